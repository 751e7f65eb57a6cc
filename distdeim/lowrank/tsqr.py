"""One pass that gives QᴴA, for Q an orthonormal basis of a tall matrix Y made from A.

Each slab factors its rows of Y, and the pairs (triangle, QᴴA) merge up a tree as in TSQR. Q is
never formed, and nothing is squared, so small singular values survive.
"""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from distdeim.arrays import Array, Slab, squares
from distdeim.engine.blas import all_threads
from distdeim.matrix.chunked import Matrix
from distdeim.slabs import along, dense, times


class Projection(NamedTuple):
    """Y = Q ``triangle``, and ``image`` = QᴴA."""

    triangle: Array
    image: Array

    def __reduce__(self) -> tuple[Any, ...]:
        """Send only the columns that are not zero, which are those that sparse rows touch."""
        touched = self.image.any(axis=0)
        if touched.all():
            return Projection, (*self,)
        return _spread, (self.triangle, self.image[:, touched], touched)


def _spread(triangle: Array, columns: Array, touched: Array) -> Projection:
    image = np.zeros((len(columns), len(touched)), columns.dtype, "F")
    image[:, touched] = columns
    return Projection(triangle, image)


def _cholesky_qr(tall: Array) -> tuple[Array, Array] | None:
    """Factor by one or two Cholesky steps, if the columns are far from dependent."""
    rows, cols = tall.shape
    triangle = np.eye(cols)
    for _ in range(2 if rows >= 2 * cols else 0):
        with np.errstate(all="ignore"):
            gram = tall.conj().T @ tall
        lengths = np.sqrt(gram.diagonal().real)
        if not (lengths.min() > 1e-100 and lengths.max() < 1e100):
            return None
        try:
            factor = np.linalg.cholesky(gram / np.outer(lengths, lengths), upper=True)
            inverse = np.linalg.inv(factor)
        except np.linalg.LinAlgError:
            return None
        # Orthogonality is lost in proportion to this, which is ``cols`` at best.
        amplification = squares(inverse).sum()
        if not amplification < 1e6:
            return None
        tall, triangle = times(tall, inverse / lengths[:, None]), (factor * lengths) @ triangle
        if amplification < 10 * cols:
            return tall, triangle
    return None


def thin_qr(tall: Array) -> tuple[Array, Array]:
    """Return Q and R. Cholesky steps are several times faster than Householder's, where safe."""
    return _cholesky_qr(tall) or np.linalg.qr(tall)


def triangle_of(tall: Array) -> Array:
    """Return R alone."""
    factors = _cholesky_qr(tall)
    return factors[1] if factors else np.asarray(np.linalg.qr(tall, mode="r"))


def whitening(triangle: Array) -> tuple[Array, Array, float]:
    """Return W and P with ``triangle`` W = P, and the condition of the triangle's scaled columns.

    P is orthonormal. Directions that only rounding spans are left out, which for zeros is all.
    """
    sizes = np.abs(triangle).max(axis=0)
    sizes[sizes < np.finfo(np.float64).tiny] = 1
    rotation, spread, mixing = np.linalg.svd(triangle / sizes, full_matrices=False)
    kept = int((spread > 1e-14 * spread[0]).sum())
    weights = mixing[:kept].conj().T / spread[:kept] / sizes[:, None]
    return weights, rotation[:, :kept], float(spread[0] / spread[kept - 1]) if kept else 1.0


def project_slab(slab: Slab, columns: Array) -> Projection:
    """Return the pair for one slab of A, given its rows of Y."""
    basis, triangle = thin_qr(columns)
    return Projection(triangle, along(basis, slab))


def threads_for(tall: Array) -> AbstractContextManager[None]:
    """Give BLAS all cores for work on a large array. On a small one they only wait, and spin on."""
    return all_threads() if tall.size * min(tall.shape) > 2e8 else nullcontext()


def merge_projections(parts: list[Projection]) -> Projection:
    """Return the pair for all the rows that ``parts`` cover."""
    basis, triangle = np.linalg.qr(np.concatenate([part.triangle for part in parts]))
    pieces = np.split(basis, np.cumsum([len(part.triangle) for part in parts[:-1]]))
    image = pieces[0].conj().T @ parts[0].image
    for piece, part in zip(pieces[1:], parts[1:], strict=True):
        image += piece.conj().T @ part.image
    return Projection(triangle, image)


def _shorten(slab: Slab, start: int = 0) -> Array:
    rows = dense(slab)
    return triangle_of(rows) if len(rows) > 2 * rows.shape[1] else np.array(rows)


def _merge_triangles(parts: list[Array]) -> Array:
    return _shorten(np.concatenate(parts))


def tall_triangle(matrix: Matrix, stage: str | None = None) -> Array:
    """Return a few rows with the matrix's singular values and right vectors, by TSQR."""
    return np.asarray(matrix.reduce(_shorten, merge=_merge_triangles, stage=stage, fan_in=2))
