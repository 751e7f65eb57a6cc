"""The inner product of a mass matrix M, with no factor of M.

A row of M A needs rows of A from other slabs. So M A is computed once, from a copy of A in which
any row can be read, and later passes read it beside that copy. They do not read the input again.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.lowrank.tiles import add_sparse_product, published
from distdeim.lowrank.tsqr import (
    Projection,
    merge_projections,
    project_slab,
    tall_triangle,
    whitening,
)
from distdeim.matrix.chunked import InnerProduct, Matrix, copy_rows
from distdeim.matrix.opening import open_beside
from distdeim.slabs import along, double, frobenius, times, unit_for
from distdeim.transforms import Transformed
from distdeim.transforms.mass_matrix import is_mass, least_eigenvalue, with_unit_diagonal

#: A basis whose Gram matrix has a factor of a higher condition than this is orthonormalised again.
_ONE_STEP = 30


def _weigh(mass: Any, start: int, reading: Any, holder: Any, *, out: Array) -> None:
    out[...] = 0
    add_sparse_product(mass, reading, holder, max(len(out), 16), out)


def _adjoint_product(slab: Array, weighed: Array, start: int) -> Array:
    return along(slab, weighed)


def _power(slab: Array, weighed: Array, start: int, directions: Array) -> Projection:
    return project_slab(weighed, times(slab, directions))


def _normal(slab: Array, weighed: Array, start: int, vectors: Array, scale: float) -> Array:
    return np.asarray(along(scale * (slab @ (scale * vectors)), weighed).conj().T)


def _square(
    slab: Array, weighed: Array, start: int, less: Callable[[Array], Array] | None
) -> tuple[float, float]:
    """Return a slab's share of the squared norm, in the square of a unit, and that unit."""
    if less:
        slab, weighed = slab - less(slab), weighed - less(weighed)
    size = frobenius(slab)
    if (unit := unit_for(size)) != 1:
        slab, weighed = slab / unit, weighed / unit
    return float(np.vdot(slab, weighed).real), unit if size else 0.0


def _add_squares(parts: list[tuple[float, float]]) -> tuple[float, float]:
    largest = max(unit for _, unit in parts)
    return sum(square * (unit / largest) ** 2 for square, unit in parts if unit), largest


def _columns(slab: Array, start: int, cols: Indices, *, out: Array) -> None:
    out[...] = slab[:, cols]


def _readable(matrix: Matrix) -> Matrix:
    """Return a matrix in which each task can read any row."""
    if isinstance(matrix.rows.data, np.ndarray):
        return replace(matrix, rows=replace(matrix.rows, is_source=False))
    return published(matrix, copy_rows, cols=matrix.shape[1])


class Mass(InnerProduct):
    """Of one matrix, whose rows the transforms have multiplied by the roots of M's diagonal."""

    def __init__(self, matrix: Matrix, mass: Any) -> None:
        self._matrix, self._unit = matrix, with_unit_diagonal(mass)
        self._rows = open_beside(matrix, self._unit, "M")

    def _weighed(self, readable: Matrix) -> Matrix:
        options: dict[str, Any] = {"cols": readable.shape[1], "dtype": double(readable.dtype)}
        operand = readable.reading(), readable.rows.data
        return self._rows.map(_weigh, *operand, order="C", **options)[0]

    @cached_property
    def _pair(self) -> tuple[Matrix, Matrix]:
        with self._matrix.space.progress.stage("Multiplying by the mass matrix", 1):
            own = _readable(self._matrix)
            weighed = self._weighed(own)
        own.space.engine.counts.passes += own.rows.data is self._matrix.rows.data
        return own, weighed

    def _reduce(self, step: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        own, weighed = self._pair
        return own.reduce(step, *arguments, beside=weighed, fan_in=2, **{"merge": sum, **options})

    @cached_property
    def stretch(self) -> float:
        return 1 / math.sqrt(least_eigenvalue(self._unit))

    def norm(self, less: Callable[[Array], Array] | None = None) -> float:
        square, unit = self._reduce(_square, less, merge=_add_squares)
        return float(unit) * math.sqrt(max(square, 0))

    def gram(self, vectors: Array, scale: float) -> Array:
        block = vectors.reshape(len(vectors), -1)
        return np.asarray(self._reduce(_normal, block, scale).reshape(vectors.shape))

    def power(self, directions: Array, stage: str) -> Array:
        return np.asarray(self._reduce(_power, directions, merge=merge_projections, stage=stage)[1])

    def project(self, directions: Array, stage: str | None) -> tuple[Matrix, Array, Array]:
        own, weighed = self._pair
        if directions.ndim == 1:
            basis = own.map(_columns, directions, cols=len(directions), stage=stage)[0]
        else:
            basis = own.times(directions, stage=stage)
        weights = whitening(tall_triangle(basis))[0]
        for _ in range(2 * bool(weights.size)):
            basis = _readable(basis.times(weights, order="C"))
            gram = basis.reduce(_adjoint_product, beside=self._weighed(basis), merge=sum, fan_in=2)
            triangle = np.linalg.cholesky(gram, upper=True)
            weights = np.linalg.inv(triangle)
            if np.linalg.cond(triangle) < _ONE_STEP:
                break
        else:
            if not weights.size:
                width = basis.shape[1]
                return basis, np.zeros((width, width)), np.zeros((width, own.shape[1]))
        # From the very basis whose Gram matrix is known: directions that rounding made count too.
        image = basis.reduce(_adjoint_product, beside=weighed, merge=sum, fan_in=2)
        return basis, triangle, weights.conj().T @ image


def with_mass(data: Transformed) -> Matrix:
    """Return the transformed matrix, with its inner product if the weights are a mass matrix."""
    matrix, weights = data.matrix, data.fitted.weights
    return replace(matrix, inner=Mass(matrix, weights)) if is_mass(weights) else matrix
