"""The factors between a matrix in the user's units and the one that is decomposed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices, Slab, Vector
from distdeim.errors import InputError
from distdeim.runtime.lazy_arrays import blocks_of, entries
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.slabs import SlabT, scaled

#: Dividing by a weight below this share of the largest would magnify rounding errors too much.
_NEGLIGIBLE = 1e-12
#: Beyond this factor or its reciprocal, the modes cannot be given in the user's units.
_LARGEST_FACTOR = 1e305


def negligible_weight(weights: Vector) -> float | None:
    """Return the weight up to which a row counts as left out, or None if no weight is so small."""
    ends = np.array([(block.min(), block.max()) for block in blocks_of(weights)])
    limit = _NEGLIGIBLE * ends.max()
    return limit if ends.min() <= limit else None


@dataclass(frozen=True)
class ScaleFactors:
    """The factors √weights / divisors of the rows, or of the columns. None stands for ones."""

    divisors: Vector | None = None
    weights: Vector | None = None
    #: Weights up to this one are too small to divide by. None if there are no such weights.
    negligible_weight: float | None = None

    def __bool__(self) -> bool:
        return self.divisors is not None or self.weights is not None

    def at(self, where: slice | Indices) -> Array | None:
        """Return some of the factors, or None if all factors are 1."""
        roots = None if self.weights is None else np.sqrt(entries(self.weights, where))
        if self.divisors is None:
            return roots
        if roots is None:
            return np.asarray(1 / entries(self.divisors, where))
        with np.errstate(over="ignore"):
            factors = roots / entries(self.divisors, where)
        counted = np.delete(factors, self.negligible_positions(where))
        if counted.min(initial=1) < 1 / _LARGEST_FACTOR or counted.max(initial=1) > _LARGEST_FACTOR:
            raise InputError(
                "The roots of the weights, divided by the scales, are out of the range of floats. "
                "Change the unit of the weights or of the values."
            )
        return np.asarray(factors)

    def negligible_positions(self, where: slice | Indices) -> Indices:
        """Return the positions within ``where`` whose weight is too small to divide by."""
        if self.weights is None or self.negligible_weight is None:
            return NO_ROWS
        return np.flatnonzero(entries(self.weights, where) <= self.negligible_weight)

    def applied(self, tall: SlabT, rows: slice | Indices = slice(None), *_: slice) -> SlabT:
        """Multiply the rows of ``tall`` by the factors ``rows``. This is a ``SlabTransform``."""
        return scaled(tall, self.at(rows), None)

    def undone(self, tall: Array, rows: slice | Indices = slice(None), *_: slice) -> Array:
        """Divide the rows of ``tall`` by the factors ``rows``, except where a factor is zero."""
        factors = self.at(rows)
        return tall if factors is None else tall / np.where(factors == 0, 1, factors)[:, None]

    def among(self, where: slice | Indices) -> ScaleFactors:
        """Return the factors of some rows only, in memory."""
        divisors = None if self.divisors is None else entries(self.divisors, where)
        weights = None if self.weights is None else entries(self.weights, where)
        return ScaleFactors(divisors, weights, self.negligible_weight)

    def applied_to(self, tall: Matrix, method: Callable[..., Slab] = applied) -> Matrix:
        """Return a view of a matrix, with ``applied`` or ``undone`` as one more transform."""
        return tall.then(partial(method, self)) if self else tall


@dataclass(frozen=True)
class Scaling:
    """The ``SlabTransform`` that multiplies the rows and the columns of a ``Matrix``."""

    rows: ScaleFactors = ScaleFactors()
    cols: ScaleFactors = ScaleFactors()

    def __bool__(self) -> bool:
        return bool(self.rows or self.cols)

    def __call__(self, slab: SlabT, rows: slice | Indices, cols: slice = slice(None)) -> SlabT:
        return scaled(slab, self.rows.at(rows), self.cols.at(cols))


def split_scaling(matrix: Matrix) -> tuple[Matrix, Scaling]:
    """Return the matrix without its ``Scaling``, and so in the user's units, and that scaling."""
    for scaling in matrix.transforms:
        if isinstance(scaling, Scaling):
            others = tuple(each for each in matrix.transforms if each is not scaling)
            return replace(matrix, transforms=others), scaling
    return matrix, Scaling()
