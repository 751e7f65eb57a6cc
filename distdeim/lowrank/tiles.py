"""Products with a matrix that is cut along both sides. No process holds a whole factor.

The other factor lies in scratch, row by row, and a task reads the rows that its tiles touch.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distdeim.arrays import Array, Slab
from distdeim.lowrank.starts import gram_of_slab, tall_triangle
from distdeim.lowrank.subspace import ONE_STEP_CONDITION
from distdeim.lowrank.tsqr import whitening
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.source import LazyMatrix, Transposed
from distdeim.matrix.strips import tiles_of
from distdeim.matrix.tasks import Reading, take_rows
from distdeim.slabs import Shifted, along, double, require_finite, times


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
        shift = None
        if matrix.sparse and matrix.transforms:
            import scipy.sparse

            no_rows = scipy.sparse.csr_array((0, matrix.shape[1]), dtype=matrix.dtype)
            right = matrix.reading().finish(no_rows, slice(0, 0)).right
            shift = factor.reduce(weighted_sum, right, merge=sum)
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
        touched, places = np.unique(tile.indices, return_inverse=True)
        narrow = type(tile)((tile.data, places, tile.indptr), (tile.shape[0], len(touched))).tocsc()
        reading = Reading(self.stored.shape[1], 1)
        for low in range(0, len(touched), self.most_rows):
            block = slice(low, low + self.most_rows)
            out += narrow[:, block] @ take_rows(reading, touched[block], self.stored)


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


def _multiply(slab: Slab, start: int, operand: Operand, *, out: Array) -> None:
    out[...] = 0
    with np.errstate(over="ignore", invalid="ignore"):
        for window, tile in tiles_of(slab):
            operand.add_product(tile, window, out)
            del tile  # Before the next is read.
    require_finite(out)


def multiplied(matrix: Matrix, factor: Matrix, stage: str | None = None) -> Matrix:
    """Return the product with a factor from ``published``, in scratch."""
    options: dict[str, Any] = {"cols": factor.shape[1], "order": "C", "spill": True}
    return matrix.map(_multiply, Operand.of(factor, matrix), stage=stage, **options)[0]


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
