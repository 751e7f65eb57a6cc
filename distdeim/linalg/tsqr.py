"""QR factorizations of tall matrices, by TSQR (Demmel, Grigori, Hoemmen and Langou, 2012).

One pass also gives QᴴA, where Q is an orthonormal basis of a tall matrix Y that is made from A.
Each slab factors its rows of Y, and the pairs (R, QᴴA) merge up a tree. Q is never formed, and
nothing is squared, so small singular values survive.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from distdeim.arrays import Array, Slab, squares
from distdeim.runtime.engine import all_threads
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.slabs import adjoint_times, dense, residual_tiles, row_squares, times


class QRProjection(NamedTuple):
    """The R factor of Y = Q R, and the projection QᴴA, for some rows of A."""

    r_factor: Array
    projection: Array

    def __reduce__(self) -> tuple[object, ...]:
        """Send only the nonzero columns. A few sparse rows touch few columns."""
        touched = self.projection.any(axis=0)
        if touched.all():
            return QRProjection, (self.r_factor, self.projection)
        return _with_zero_columns, (self.r_factor, self.projection[:, touched], touched)


def _with_zero_columns(r_factor: Array, columns: Array, touched: Array) -> QRProjection:
    projection = np.zeros((len(columns), len(touched)), columns.dtype, "F")
    projection[:, touched] = columns
    return QRProjection(r_factor, projection)


def in_pairs(merge: Callable[..., object], stage: str | None = None) -> dict[str, Any]:
    """Return the keywords of a pass whose summaries are so large that a task merges only two."""
    return {"merge": merge, "stage": stage, "fan_in": 2}


def threads_for(tall: Array) -> AbstractContextManager[None]:
    """Give BLAS all cores for work on a large array. On a small one, more threads only wait."""
    return all_threads() if tall.size * min(tall.shape) > 2e8 else nullcontext()


def cholesky_step(gram: Array) -> tuple[Array, Array]:
    """Return R and R⁻¹, given the Gram matrix of some vectors Y. Then Y R⁻¹ is orthonormal.

    It loses the square of the condition number of Y, so each caller checks that number.
    """
    r_factor = np.linalg.cholesky(gram, upper=True)
    return r_factor, np.linalg.inv(r_factor)


def _cholesky_qr(tall: Array) -> tuple[Array, Array] | None:
    """Factor by one or two Cholesky steps, or return None if the columns are nearly dependent."""
    rows, cols = tall.shape
    if rows < 2 * cols:
        return None
    r_factor = np.eye(cols)
    for _ in range(2):
        with np.errstate(all="ignore"):
            gram = tall.conj().T @ tall
        lengths = np.sqrt(gram.diagonal().real)
        if not (lengths.min() > 1e-100 and lengths.max() < 1e100):
            return None
        try:
            factor, inverse = cholesky_step(gram / np.outer(lengths, lengths))
        except np.linalg.LinAlgError:
            return None
        # Orthogonality is lost in proportion to this sum, which is ``cols`` at best.
        amplification = squares(inverse).sum()
        if not amplification < 1e6:
            return None
        tall = times(tall, inverse / lengths[:, None])
        r_factor = (factor * lengths) @ r_factor
        if amplification < 10 * cols:
            return tall, r_factor
    return None


def thin_qr(tall: Array) -> tuple[Array, Array]:
    """Return Q and R. Cholesky steps are several times faster than Householder's, where safe."""
    return _cholesky_qr(tall) or np.linalg.qr(tall)


def r_factor_of(tall: Array) -> Array:
    """Return the R of ``thin_qr`` alone."""
    factors = _cholesky_qr(tall)
    return factors[1] if factors else np.asarray(np.linalg.qr(tall, mode="r"))


def _shorten(slab: Slab, start: int = 0) -> Array:
    rows = dense(slab)
    return r_factor_of(rows) if len(rows) > 2 * rows.shape[1] else np.array(rows)


def _merge_r_factors(parts: Sequence[Array]) -> Array:
    return _shorten(np.concatenate(parts))


def tsqr(matrix: Matrix, stage: str | None = None) -> Array:
    """Return the R factor of a chunked matrix: a few rows that have the same Gram matrix.

    A stack of rows that is less than twice as tall as wide is not made triangular.
    """
    return matrix.reduce(_shorten, **in_pairs(_merge_r_factors, stage))


class Whitening(NamedTuple):
    """If Y = Q R, then Y ``weights`` = Q ``rotation`` is an orthonormal basis of Y's range."""

    weights: Array
    rotation: Array
    #: The condition number of Y, with its columns scaled to equal size.
    condition: float


def whitening(r_factor: Array) -> Whitening:
    """Return a basis without the directions that only rounding spans. A zero Y has none left."""
    sizes = np.abs(r_factor).max(axis=0)
    sizes[sizes < np.finfo(np.float64).tiny] = 1
    left, values, right = np.linalg.svd(r_factor / sizes, full_matrices=False)
    kept = int((values > 1e-14 * values[0]).sum())
    weights = right[:kept].conj().T / values[:kept] / sizes[:, None]
    return Whitening(weights, left[:, :kept], float(values[0] / values[kept - 1]) if kept else 1.0)


def project_slab(slab: Slab, sample: Array) -> QRProjection:
    """Return R and QᴴA for one slab of A, given its rows of Y."""
    basis, r_factor = thin_qr(sample)
    return QRProjection(r_factor, adjoint_times(basis, slab))


def _stacked_qr(parts: Sequence[QRProjection]) -> tuple[list[Array], Array]:
    """Factor the parts' R factors, one below the other. Return each part's rows of Q, and R."""
    basis, r_factor = np.linalg.qr(np.concatenate([part.r_factor for part in parts]))
    return np.split(basis, np.cumsum([len(part.r_factor) for part in parts[:-1]])), r_factor


def merge_projections(parts: Sequence[QRProjection]) -> QRProjection:
    """Return R and QᴴA for all the rows that ``parts`` cover."""
    pieces, r_factor = _stacked_qr(parts)
    projection = pieces[0].conj().T @ parts[0].projection
    for piece, part in zip(pieces[1:], parts[1:], strict=True):
        projection += piece.conj().T @ part.projection
    return QRProjection(r_factor, projection)


class TailedProjection(NamedTuple):
    """A projection, and the *tail* of each column: its squared norm in A − Q QᴴA."""

    qr: QRProjection
    tails: Array


def column_squares(slab: Slab) -> Array:
    """Return the squared norm of each column."""
    return row_squares(slab.T)


def project_with_tails(slab: Slab, sample: Array, precise: bool) -> TailedProjection:
    """Like ``project_slab``, and measure what the projection misses of each column.

    A tail is a difference of squares, which errs by 1e-16 of the column's squared norm. A
    ``precise`` tail comes from the residual, at the cost of a dense product even for a sparse slab.
    """
    basis, r_factor = thin_qr(sample)
    projection = adjoint_times(basis, slab)
    if precise:
        tails = sum(map(column_squares, residual_tiles(slab, basis, projection)))
    else:
        tails = column_squares(slab) - column_squares(projection)
    return TailedProjection(QRProjection(r_factor, projection), np.asarray(tails))


def merge_with_tails(precise: bool, parts: Sequence[TailedProjection]) -> TailedProjection:
    """Like ``merge_projections``. The tails grow by what the merged basis misses of the parts."""
    pairs = [part.qr for part in parts]
    merged = merge_projections(pairs)
    tails = np.sum([part.tails for part in parts], axis=0)
    if precise:
        for piece, pair in zip(_stacked_qr(pairs)[0], pairs, strict=True):
            tails = tails + column_squares(pair.projection - piece @ merged.projection)
    else:
        tails = tails + sum(column_squares(pair.projection) for pair in pairs)
        tails = tails - column_squares(merged.projection)
    return TailedProjection(merged, np.asarray(tails))
