"""Products with a matrix that is cut along both sides. No process holds a whole factor.

The other factor lies in scratch, row by row, and a task reads the rows that its tiles touch.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distdeim.arrays import Array, Slab
from distdeim.lowrank.starts import gram_of_slab
from distdeim.lowrank.subspace import ONE_STEP_CONDITION
from distdeim.lowrank.tsqr import tall_triangle, whitening
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.source import LazyMatrix, Transposed
from distdeim.matrix.strips import tiles_of
from distdeim.matrix.tasks import Reading, hypot, take_rows
from distdeim.slabs import Shifted, along, double, frobenius, require_finite, times


@dataclass(frozen=True)
class Operand:
    """X in storage, as the tasks that compute A X get it."""

    stored: LazyMatrix
    #: The most rows to hold at once.
    most_rows: int
    #: If the slabs are ``Shifted``: their common ``right``, times X.
    shift: Any

    @classmethod
    def of(cls, factor: Matrix, matrix: Matrix) -> Operand:
        right = common_shift(matrix)
        shift = None if right is None else factor.reduce(weighted_sum, right, merge=sum)
        return cls(factor.rows.data, matrix.layout.tile_cols, shift)

    def rows(self, window: slice) -> Array:
        return np.asarray(self.stored.read(window, slice(0, self.stored.shape[1])))

    def add_product(self, tile: Slab, window: slice, out: Array) -> None:
        """Add a tile, which has these columns of A, times the matching rows of X."""
        if isinstance(tile, np.ndarray):
            out += tile @ self.rows(window)
            return
        if isinstance(tile, Shifted):
            out -= np.multiply.outer(tile.left, self.shift)
            tile = tile.sparse
        add_sparse_product(tile, Reading(self.stored.shape[1], 1), self.stored, self.most_rows, out)


def common_shift(matrix: Matrix) -> Array | None:
    """Return the ``right`` of a sparse matrix's slabs, if its transforms make them ``Shifted``."""
    if not (matrix.sparse and matrix.transforms):
        return None
    import scipy.sparse

    no_rows = scipy.sparse.csr_array((0, matrix.shape[1]), dtype=matrix.dtype)
    slab = matrix.reading().finish(no_rows, slice(0, 0))
    return slab.right if isinstance(slab, Shifted) else None


def add_sparse_product(tile: Any, reading: Reading, holder: Any, most: int, out: Array) -> None:
    """Add a sparse tile times a matrix. Read only the rows that it touches, ``most`` at once."""
    touched, places = np.unique(tile.indices, return_inverse=True)
    narrow = type(tile)((tile.data, places, tile.indptr), (tile.shape[0], len(touched))).tocsc()
    for low in range(0, len(touched), most):
        block = slice(low, low + most)
        out += narrow[:, block] @ take_rows(reading, touched[block], holder)


def weighted_sum(slab: Array, start: int, weights: Array) -> Array:
    """The step that computes ``weights.T @ matrix``."""
    return np.asarray(weights[start : start + len(slab)].T @ slab)


def inner_product(slab: Array, other: Array, start: int) -> Array:
    """The step that computes ``matrix.T @ beside``."""
    return along(slab.conj(), other)


def conjugate_product(slab: Array, start: int, weights: Array, *, out: Array) -> None:
    times(slab, weights, out)
    if out.dtype.kind == "c":
        np.conjugate(out, out=out)


def _multiply(slab: Slab, start: int, operand: Operand, measure: bool, *, out: Array) -> float:
    out[...], norm = 0, 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        for window, tile in tiles_of(slab):
            operand.add_product(tile, window, out)
            norm = math.hypot(norm, frobenius(tile)) if measure else 0
            del tile  # Before the next is read.
    require_finite(out)
    return norm


def multiplied(matrix: Matrix, factor: Matrix, stage: str | None = None) -> Matrix:
    """Return the product with a factor from ``published``, in scratch."""
    return measured_product(matrix, factor, stage, False)[0]


def measured_product(
    matrix: Matrix, factor: Matrix, stage: str | None, measure: bool
) -> tuple[Matrix, float]:
    """The same, with the matrix's Frobenius norm if that is to be measured."""
    options: dict[str, Any] = {"cols": factor.shape[1], "order": "C", "spill": True, "merge": hypot}
    return matrix.map(_multiply, Operand.of(factor, matrix), measure, stage=stage, **options)


def _by_rows(like: Matrix, cols: int) -> Any:
    """Scratch keeps columns contiguous, so an operand is stored as its transpose."""
    shape, chunks = (cols, like.shape[0]), (cols, like.layout.slab_rows)
    return like.space.new_scratch(shape, chunks, double(like.dtype))


def published(matrix: Matrix, step: Callable[..., None], *arguments: Any, cols: int) -> Matrix:
    """Like ``map``, for a result that will be an operand."""
    target = _by_rows(matrix, cols)
    matrix.map(step, *arguments, cols=cols, order="C", into=target, transposed=True)
    return matrix.alike(Transposed(target))


def written(like: Matrix, cols: int, make: Callable[[slice], Array]) -> Matrix:
    """Return an operand with as many rows as ``like``, which this process makes from the top."""
    target, total, height = _by_rows(like, cols), like.shape[0], like.layout.slab_rows
    for low in range(0, total, height):
        target.write(0, low, make(slice(low, min(low + height, total))).T)
    return like.alike(Transposed(target))


def conjugate_basis(tall: Matrix) -> tuple[Matrix, Array] | None:
    """Return the conjugate of an orthonormal basis Q as an operand, and W with Q = ``tall`` W.

    The transpose of A times that operand is (QᴴA)ᵀ. Return None if ``tall`` is zero.
    """
    weights, _, condition = whitening(tall_triangle(tall))
    if not weights.size:
        return None
    last = weights
    if condition > ONE_STEP_CONDITION:
        tall = tall.times(weights, spill=True)
        gram = tall.reduce(gram_of_slab, merge=sum, fan_in=2)
        last = np.linalg.inv(np.linalg.cholesky(gram, upper=True))
        weights = weights @ last
    return published(tall, conjugate_product, last, cols=last.shape[1]), weights
