"""Blocks of column vectors: their products, inner products and orthonormal bases.

A block is always a ``Matrix``. It may be a small array of this process, or chunked and far larger
than memory, and the algorithms above need not know which.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from distdeim.arrays import Array, Indices, Slab, SparseArray
from distdeim.linalg.tsqr import cholesky_step, in_pairs, thin_qr, threads_for, tsqr, whitening
from distdeim.runtime import slabs
from distdeim.runtime.matrix import Matrix, copy_rows, multiply
from distdeim.runtime.slabs import Shifted
from distdeim.runtime.source import LazyMatrix, Transposed
from distdeim.runtime.tasks import Reading, add, take_rows

if TYPE_CHECKING:
    from distdeim.runtime.zarr_chunks import ZarrMatrix

#: Whitened vectors are orthonormal to about as many rounding errors as their condition number was.
#: Above this number, they are orthonormalized once more.
ONE_STEP_CONDITION = 1e3

#: Returns the Gram matrix of a block of vectors, in some inner product.
InnerProduct = Callable[[Matrix], Array]


def combine(vectors: Matrix, weights: Array) -> Matrix:
    """Return ``vectors @ weights``. The result is in scratch if the vectors are."""
    if not vectors.small:
        return vectors.times(weights, spill=vectors.stored)
    array = vectors.gather()
    with threads_for(array):
        return vectors.with_array(array @ weights)


def _adjoint_product(left: Array, right: Slab, start: int) -> Array:
    return slabs.adjoint_times(left, right)


def inner_products(left: Matrix, right: Matrix, stage: str | None = None) -> Array:
    """Return ``leftᴴ @ right``, for two blocks that are cut alike."""
    if not left.small:
        return left.reduce(_adjoint_product, beside=right, **in_pairs(add, stage))
    array = left.gather()
    with threads_for(array):
        return np.asarray(array.conj().T @ right.gather())


def gram_of_slab(slab: Slab, start: int) -> Array:
    """The step that computes a Gram matrix."""
    rows = slabs.dense(slab)
    with np.errstate(all="ignore"):
        return np.asarray(rows.conj().T @ rows)


def euclidean(vectors: Matrix) -> Array:
    """Return the Gram matrix in the Euclidean inner product."""
    return vectors.reduce(gram_of_slab, **in_pairs(add))


def orthonormalize(vectors: Matrix, inner: InnerProduct = euclidean) -> tuple[Matrix, Array]:
    """Return Q and R with ``vectors`` = Q R, where Q is orthonormal in the inner product.

    A chunked block is whitened by its TSQR factor, and then gets Cholesky steps until it is
    orthonormal to rounding. Its Q spans only the numerical range, so its R may be wide, and is not
    triangular. If the block is zero, so are Q and R. Every task can read every row of Q.
    """
    if vectors.small and inner is euclidean:
        array = vectors.gather()
        with threads_for(array):
            basis, r_factor = thin_qr(array.astype(slabs.double_dtype(array.dtype), copy=False))
        return vectors.with_array(basis), r_factor
    r_factor = tsqr(vectors)
    weights, rotation, condition = whitening(r_factor)
    if not weights.size:
        return with_random_access(vectors), np.zeros((vectors.shape[1],) * 2)
    r_factor = rotation.conj().T @ r_factor
    if inner is not euclidean:  # The whitening knows nothing of that inner product.
        condition = np.inf
    for _ in range(2):
        if condition <= ONE_STEP_CONDITION:
            break
        vectors = with_random_access(vectors, weights)
        correction, weights = cholesky_step(inner(vectors))
        r_factor = correction @ r_factor
        condition = np.linalg.cond(correction) ** 2
    return with_random_access(vectors, weights), r_factor


def _conjugate(slab: Slab, rows: slice | Indices, cols: slice) -> Array:
    return slabs.dense(slab).conj()


def conjugated(vectors: Matrix) -> Matrix:
    """Return a view of the complex conjugate."""
    return vectors.then(_conjugate) if vectors.dtype.kind == "c" else vectors


def _join(left: Array, right: Array, start: int, *, out: Array) -> None:
    np.concatenate([left, right], axis=1, out=out)


def side_by_side(left: Matrix, right: Matrix) -> Matrix:
    """Return the vectors of two blocks that are cut alike, as one block."""
    cols = left.shape[1] + right.shape[1]
    dtype = slabs.double_dtype(np.result_type(left.dtype, right.dtype))
    return left.map(_join, beside=right, cols=cols, dtype=dtype, order="C", spill=left.stored)[0]


def _times_factor(factor: float, slab: Slab, rows: slice | Indices, cols: slice) -> Slab:
    if not isinstance(slab, Shifted):
        return slabs.scaled(slab, np.full(slab.shape[0], factor), None)
    sparse = _times_factor(factor, slab.sparse, rows, cols)
    if (slab.left == 1).all():  # Then the right vector of the shift is the one out of range.
        return Shifted(sparse, slab.left, slab.right * factor)
    return Shifted(sparse, slab.left * factor, slab.right)


def in_range(matrix: Matrix, norm: float) -> tuple[Matrix, float]:
    """Return a view of a matrix of this norm whose squares cannot overflow, and its factor.

    The factor is 1 for ordinary sizes, and otherwise a power of two, which changes no digit.
    """
    factor = 1 / slabs.unit_for(norm)
    if factor == 1:
        return matrix, 1.0
    return matrix.then(partial(_times_factor, factor)), factor


def _scratch_by_rows(like: Matrix, cols: int) -> ZarrMatrix:
    """Scratch keeps columns contiguous, so vectors that are read by rows are stored transposed."""
    shape, chunks = (cols, like.shape[0]), (cols, like.layout.slab_rows)
    return like.space.new_scratch(shape, chunks, slabs.double_dtype(like.dtype))


def mapped_to_scratch(
    matrix: Matrix, step: Callable[..., None], *arguments: object, cols: int
) -> Matrix:
    """Like ``Matrix.map``, but write to scratch row by row, so that any task can read any row."""
    target = _scratch_by_rows(matrix, cols)
    matrix.map(step, *arguments, cols=cols, order="C", into=target, transposed=True)
    return matrix.alike(Transposed(target))


def written_to_scratch(like: Matrix, cols: int, make: Callable[[slice], Array]) -> Matrix:
    """The same for rows that this process makes, from the top. They are cut as ``like`` is."""
    target = _scratch_by_rows(like, cols)
    total, height = like.shape[0], like.layout.slab_rows
    for low in range(0, total, height):
        target.write(0, low, make(slice(low, min(low + height, total))).T)
    return like.alike(Transposed(target))


def with_random_access(vectors: Matrix, weights: Array | None = None) -> Matrix:
    """Return the vectors, times any weights, in a place where every task can read every row."""
    if weights is not None:
        if vectors.stored:
            return mapped_to_scratch(vectors, multiply, weights, cols=weights.shape[1])
        vectors = vectors.times(weights, order="C")
    data = vectors.rows.data
    if isinstance(data, np.ndarray):
        return replace(vectors, rows=replace(vectors.rows, is_source=False))
    if isinstance(data, Transposed) and not vectors.rows.is_source:
        return vectors
    return mapped_to_scratch(vectors, copy_rows, cols=vectors.shape[1])


@dataclass(frozen=True)
class StoredFactor:
    """The X of a product A X, as the tasks get it. Each reads only the rows of X that it needs."""

    reading: Reading
    holder: Array | LazyMatrix
    #: The most rows to hold at once.
    most_rows: int
    #: If the slabs of A are ``Shifted``: the right vector of their shift, times X.
    shift: Array | None = None

    @classmethod
    def of(cls, factor: Matrix, most_rows: int, shift: Array | None = None) -> StoredFactor:
        """``shift`` is the right vector of the shift of A's slabs, if they have one."""
        factor = with_random_access(factor)
        holder = factor.rows.data
        assert isinstance(holder, np.ndarray | LazyMatrix)
        shifted = None if shift is None else weighted_sum(factor, shift)
        return cls(factor.reading(), holder, most_rows, shifted)

    def rows(self, window: slice) -> Array:
        return slabs.dense(self.reading.read(self.holder, 0, window.start, window.stop))

    def add_product(self, tile: Slab, window: slice, out: Array) -> None:
        """Add the product of a tile, which holds these columns of A, with the same rows of X."""
        if isinstance(tile, np.ndarray):
            out += tile @ self.rows(window)
            return
        if isinstance(tile, Shifted):
            assert self.shift is not None
            out -= np.multiply.outer(tile.left, self.shift)
            tile = tile.sparse
        self._add_sparse_product(slabs.as_sparse(tile), out)

    def _add_sparse_product(self, tile: SparseArray, out: Array) -> None:
        from scipy.sparse import csr_array

        touched, positions = np.unique(tile.indices, return_inverse=True)
        narrow = csr_array((tile.data, positions, tile.indptr), (len(out), len(touched))).tocsc()
        for low in range(0, len(touched), self.most_rows):
            block = slice(low, low + self.most_rows)
            out += narrow[:, block] @ take_rows(self.reading, touched[block], self.holder)


def _weighted_sum(slab: Array, start: int, weights: Array) -> Array:
    return np.asarray(weights[start : start + len(slab)].T @ slab)


def weighted_sum(vectors: Matrix, weights: Array) -> Array:
    """Return ``weights.T @ vectors``, for an array with a row for each of the vectors' rows."""
    return vectors.reduce(_weighted_sum, weights, merge=add)
