"""The factors between a matrix in the user's units and the one that is decomposed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distdeim.arrays import Array, Indices, Slab, Vector
from distdeim.errors import InputError
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.opening import blocks_of
from distdeim.matrix.vectors import entries
from distdeim.slabs import scaled

#: Below this share of the largest weight, dividing by one would magnify rounding errors too much.
_FAINT = 1e-12
#: Beyond this factor or its reciprocal, the modes cannot be given in the user's units.
_LARGEST_FACTOR = 1e305


def faint_limit(weights: Vector) -> float | None:
    """Return the weight up to which a row counts as left out, or None if no row is."""
    ends = np.array([(block.min(), block.max()) for block in blocks_of(weights)])
    return _FAINT * ends.max() if ends.min() <= _FAINT * ends.max() else None


@dataclass(frozen=True)
class Factors:
    """√weights / divisors, along one side."""

    divisors: Vector | None = None
    weights: Vector | None = None
    faint_limit: float | None = None

    def __bool__(self) -> bool:
        return self.divisors is not None or self.weights is not None

    def at(self, where: slice | Indices) -> Array | None:
        """Return None if all are 1."""
        found = None if self.weights is None else np.sqrt(entries(self.weights, where))
        if self.divisors is None:
            return found
        if found is None:
            return np.asarray(1 / entries(self.divisors, where))
        with np.errstate(over="ignore"):
            factors = found / entries(self.divisors, where)
        counted = np.delete(factors, self.faint(where))
        if counted.min(initial=1) < 1 / _LARGEST_FACTOR or counted.max(initial=1) > _LARGEST_FACTOR:
            raise InputError(
                "The roots of the weights, divided by the scales, are out of the range of floats. "
                "Change the unit of the weights or of the values."
            )
        return np.asarray(factors)

    def faint(self, where: slice | Indices) -> Indices:
        """Return the positions among these whose values cannot be got back by dividing."""
        if self.faint_limit is None:
            return np.empty(0, np.int64)
        return np.flatnonzero(entries(self.weights, where) <= self.faint_limit)

    def applied(self, tall: Slab, rows: slice | Indices = slice(None), *_: slice) -> Slab:
        """Multiply the rows of anything that runs along this side. It can be a transform."""
        return scaled(tall, self.at(rows), None)

    def undone(self, tall: Array, rows: slice | Indices = slice(None), *_: slice) -> Array:
        """Divide them. Those of zero weight stay as they are."""
        found = self.at(rows)
        return tall if found is None else tall / np.where(found == 0, 1, found)[:, None]

    def among(self, where: slice | Indices) -> Factors:
        """Return those of some places, in memory."""
        both = (None if x is None else entries(x, where) for x in (self.divisors, self.weights))
        return Factors(next(both), next(both), self.faint_limit)

    def on(self, tall: Matrix, method: Callable[..., Slab] = applied) -> Matrix:
        """Return a view of a matrix, with ``applied`` or ``undone`` as one more transform."""
        return tall.then(partial(method, self)) if self else tall


@dataclass(frozen=True)
class Scaling:
    """The transform that multiplies the rows and the columns of a matrix, as it is cut."""

    rows: Factors = Factors()
    cols: Factors = Factors()

    def __bool__(self) -> bool:
        return bool(self.rows or self.cols)

    def __call__(self, slab: Slab, rows: slice | Indices, cols: slice = slice(None)) -> Slab:
        return scaled(slab, self.rows.at(rows), self.cols.at(cols))


def unscaled(matrix: Matrix) -> tuple[Matrix, Scaling]:
    """Return a matrix in the user's units, and the transform that was taken out for that."""
    found = [step for step in matrix.transforms if isinstance(step, Scaling)]
    if not found:
        return matrix, Scaling()
    return replace(
        matrix, transforms=tuple(x for x in matrix.transforms if x is not found[0])
    ), found[0]
