"""The sketch of a default ``cur``: one read, with no power iteration and no test matrix to send.

Its V is as good as after half a power iteration. Its U is rougher, and serves to shortlist rows.
The test matrix is a hash of the seed, so each task makes it for itself.

The sketch is in single precision where that is safe. Means, scales and weights are then applied in
double precision, before the rows are rounded. If centring is the only transform, the sketch finds
the means on its way in either precision, so that centring costs no pass.

Single precision must round alike on any chunking, or the picks would differ. So the rows are
multiplied in *fixed blocks*, which begin at multiples of one height wherever the slabs do, and the
blocks' products are summed in double precision. Where the edge of a slab cuts a block, the pieces
travel up the reduction tree until they meet. Only the last digits of the means and the scales can
still depend on the chunks.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import lapack

from distdeim.arrays import Array, Indices, Slab, aligned_empty, random_rows, squares
from distdeim.linalg.sketches import Sketch, Triplets, singular_triplets
from distdeim.linalg.solvers import Solver
from distdeim.linalg.tsqr import (
    QRProjection,
    in_pairs,
    merge_projections,
    project_slab,
    threads_for,
)
from distdeim.preprocessing.standardization import Means
from distdeim.runtime.engine import stop_if_cancelled
from distdeim.runtime.matrix import Matrix, as_stored, lean
from distdeim.runtime.missing import Missing
from distdeim.runtime.slabs import dense, require_finite, times, within, zero_rows
from distdeim.runtime.tasks import add, fieldwise

_STAGE = "SVD: pass 1 of 1"
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)
#: YᵀA squares the spectrum. A block whose Y has a higher condition number is multiplied in double.
_MOST_CONDITION = 200.0
#: The rounding of Y hides singular values below this share of A's norm.
_LEAST_VALUE = 2e-5
#: The share of σ_k by which rounding may move QᵀA.
_MOST_NOISE = 0.02


def sketch_once(matrix: Matrix, solver: Solver, k: int) -> Triplets:
    """Return the triplets of one sketch. If single precision proves too rough, repeat in double."""
    matrix = replace(matrix, unchecked=False)  # Ω has no zero, so any NaN shows in Y.
    if solver.in_single:
        sample, sums = sketch_in_single(matrix, solver.sketch_size, solver.seed, solver.block_rows)
        if triplets := sums.triplets(sample, k):
            return triplets
        del sample, sums
    sample, (r_factor, projection), _ = _sketch_in_double(matrix, solver, None)
    return singular_triplets(Sketch(sample, r_factor, matrix.with_array(projection.conj().T)))


@dataclass(frozen=True)
class MeanProjection:
    """Centring as a projection of the sketch, for which the means need not be known.

    Centring the rows of A is the same as centring the columns of Ω. To centre the columns of A, the
    sample gets a first column of ones, and the projection on that column is dropped.
    """

    means: Means
    missing: Missing

    @property
    def of_columns(self) -> bool:
        return self.means.axis == 0

    def centre_right_vectors(self, vectors: Array) -> None:
        """If the rows of A are centred, subtract each vector's mean in place."""
        if not self.of_columns:
            vectors[self.missing.cols] = 0
            vectors -= vectors.sum(axis=0) / self.means.count
            vectors[self.missing.cols] = 0


def sketch_and_centre(
    matrix: Matrix, solver: Solver, k: int, centring: MeanProjection
) -> tuple[Triplets, Array]:
    """Return the triplets of the centred matrix, and the sums that give its means."""
    matrix = replace(matrix, unchecked=False)
    if solver.in_single and (found := _centre_in_single(matrix, solver, k, centring)):
        return found
    sample, (r_factor, projection), sums = _sketch_in_double(matrix, solver, centring)
    centring.centre_right_vectors(projection.T)
    first = 1 if centring.of_columns else 0
    adjoint = matrix.with_array(projection[first:].conj().T)
    triplets = singular_triplets(Sketch(sample, r_factor[first:, first:], adjoint))
    if centring.of_columns:  # U must have no component along the column of ones.
        shift = -r_factor[:1, 1:] / r_factor[0, 0] @ triplets.weights
        triplets = replace(triplets, weights=np.concatenate([shift, triplets.weights]))
    return triplets, sums


def _sketch_in_double(
    matrix: Matrix, solver: Solver, centring: MeanProjection | None
) -> tuple[Matrix, QRProjection, Array]:
    size = solver.sketch_size
    cols = size + 1 if centring and centring.of_columns else size  # For the column of ones.
    order: Literal["C", "F"] = "C" if matrix.sparse else "F"
    merge = fieldwise(merge_projections, centring.means.merge if centring else add)
    sample, (projected, sums) = matrix.map(
        _sketch_slab, solver.seed, size, centring, cols=cols, order=order, **in_pairs(merge, _STAGE)
    )
    return sample, projected, sums


def _sketch_slab(
    slab: Slab, start: int, seed: int, size: int, centring: MeanProjection | None, *, out: Array
) -> tuple[QRProjection, Array]:
    test_matrix = random_rows(np.arange(slab.shape[1]), size, seed)
    if centring:
        centring.centre_right_vectors(test_matrix)
    with np.errstate(over="ignore", invalid="ignore"):
        times(slab, test_matrix, out[:, -size:])
    del test_matrix
    if centring and centring.of_columns:
        out[:, 0] = 1
        out[within(centring.missing.rows, start, len(out)), 0] = 0
    require_finite(out)
    return project_slab(slab, out), centring.means.of_slab(slab, start) if centring else np.empty(0)


class _Piece(NamedTuple):
    """Some rows of A and of Y, from a fixed block that the edge of a slab cuts."""

    start: int
    rows: Array
    sample: Array


@dataclass
class BlockSums:
    """YᵀY and YᵀA, summed over whole fixed blocks, and the pieces of the incomplete blocks."""

    gram: Array
    product: Array
    #: The variance of the rounding errors in ``product``, summed along one of its rows.
    noise: float = 0.0
    blocks: int = 0
    blocks_in_double: int = 0
    pieces: list[_Piece] = field(default_factory=list)
    #: What ``centre`` took from the mean of the diagonal of ``gram``. It was rounded with the rest.
    removed: float = 0.0

    def add_block(self, rows: Array, sample: Array) -> None:
        precise = sample.astype(np.float64)
        gram = precise.T @ precise
        self.gram += gram
        self.blocks += 1
        # The last pivot of a Cholesky factorization estimates Y's smallest singular value.
        size, order = float(gram.diagonal().mean()), min(len(rows) // 2, sample.shape[1])
        factor, failed = lapack.dpotrf(gram[:order, :order])
        if not failed and 1e-20 < size < min((_MOST_CONDITION * factor[-1, -1]) ** 2, 1e20):
            self.product += sample.T @ rows
            self.noise += (2 * _SINGLE_EPSILON * size) ** 2
        elif size:
            self.product += precise.T @ rows.astype(np.float64)
            if sample[-1].any():  # The matrix's last block may merely be too short.
                self.blocks_in_double += 1

    def centre(self, count: int, sample_means: Array, means: Array) -> None:
        """Turn these into the sums of Y and A less their column means, over ``count`` rows."""
        self.gram -= count * np.outer(sample_means, sample_means)
        self.product -= count * np.outer(sample_means, means)
        self.removed = count * float(squares(sample_means).mean())

    def triplets(self, sample: Matrix, k: int) -> Triplets | None:
        """Return the first k triplets, or None if they do not stand clear of rounding errors."""
        size = float(self.gram.diagonal().mean()) + self.removed
        if not 1e-50 < size < 1e60:
            return None
        values, vectors = np.linalg.eigh(self.gram)
        kept = values > 1e-13 * values[-1]
        whitening = vectors[:, kept] / np.sqrt(values[kept])
        with threads_for(self.product):
            projection = whitening.T @ self.product
            # Squaring in double precision loses less than single precision has lost already.
            gram = projection @ projection.T
        values, vectors = np.linalg.eigh(gram)
        values = np.sqrt(np.maximum(values[::-1], 0))
        left = vectors[:, ::-1][:, :k].copy()
        noise = math.sqrt(self.noise * squares(whitening).sum())
        norm = math.sqrt(3 * size)  # The entries of Ω have the variance 1/3.
        if len(values) < k or values[k - 1] < max(_LEAST_VALUE * norm, noise / _MOST_NOISE):
            return None
        with threads_for(projection):
            right = sample.with_array(((left / values[:k]).T @ projection).T)
        precision = "mixed" if self.blocks_in_double else "single"
        return Triplets(sample, whitening @ left, values, right, precision=precision)


def sketch_in_single(matrix: Matrix, size: int, seed: int, height: int) -> tuple[Matrix, BlockSums]:
    """Return Y, and the sums over a real dense matrix in fixed blocks of this height."""
    total = matrix.shape[0]
    merging = in_pairs(partial(_merge_blocks, height, total), _STAGE)
    return matrix.map(
        _sketch_blocks, seed, height, total, cols=size, dtype=np.float32, order="C", **merging
    )


def _centre_in_single(
    matrix: Matrix, solver: Solver, k: int, centring: MeanProjection
) -> tuple[Triplets, Array] | None:
    """Do the work of ``sketch_and_centre``, or return None if single precision is too rough.

    A row's mean is known as soon as the row is read. The columns' means are not, so the first row
    is subtracted in their place. That leaves means of the size of the anomalies, and those are
    subtracted from the sums afterwards.
    """
    means, absent = centring.means, centring.missing.rows
    total, height, shift = matrix.shape[0], solver.block_rows, None
    if centring.of_columns:
        shift = dense(matrix.take(np.setdiff1d(np.arange(len(absent) + 1), absent)[:1]))[0]
        require_finite(shift)
    arguments = solver.seed, height, total, centring, shift
    merge = fieldwise(partial(_merge_blocks, height, total), means.merge, add, add)
    merging = in_pairs(merge, _STAGE)
    sample, (sums, totals, of_sample, of_rounded) = matrix.map(
        _centre_blocks, *arguments, cols=solver.sketch_size, dtype=np.float32, order="C", **merging
    )
    if shift is not None:
        if not (np.isfinite(sums.gram).all() and np.isfinite(totals).all()):
            return None
        sums.centre(means.count, of_sample / means.count, of_rounded / means.count)
        sample = sample.then(partial(_centre_sample, of_sample / means.count, absent))
    triplets = sums.triplets(sample, k)
    return None if triplets is None else (triplets, totals)


def _centre_sample(
    means: Array, absent: Indices, slab: Slab, rows: slice | Indices, cols: slice
) -> Array:
    centred = dense(slab) - means
    return zero_rows(absent, centred, rows, cols) if len(absent) else centred


@lean
@as_stored
def _centre_blocks(
    slab: Array,
    start: int,
    seed: int,
    height: int,
    total: int,
    centring: MeanProjection,
    shift: Array | None,
    *,
    out: Array,
) -> tuple[BlockSums, Array, Array, Array]:
    """Sketch the slab less its row means, or else less ``shift``.

    Also return the sums for the means, and with a shift the column sums of Y and of the rounded
    rows. Only sums of the very values that were multiplied cancel in ``BlockSums.centre``.
    """
    of_sample, of_rounded = np.zeros(out.shape[1]), np.zeros(slab.shape[1])
    means, missing = centring.means, centring.missing
    with np.errstate(all="ignore"):
        totals = slab.sum(axis=means.axis, dtype=np.float64)
    offsets = np.broadcast_to(totals[:, None] / means.count if shift is None else shift, slab.shape)

    def write(rows: slice, block: Array) -> None:
        np.subtract(slab[rows], offsets[rows], out=block)  # This rounds only the difference.
        block[within(missing.rows, start + rows.start, len(block))] = 0
        block[:, missing.cols] = 0
        if shift is not None:
            of_rounded[:] += block.sum(axis=0, dtype=np.float64)

    sums = _sketch_blocks(slab, start, seed, height, total, write, out=out)
    if shift is not None:
        with np.errstate(all="ignore"):
            of_sample = out.sum(axis=0, dtype=np.float64)
    return sums, means.of_sums(totals, start), of_sample, of_rounded


def _new_block(height: int, cols: int) -> Array:
    return aligned_empty((height, cols), np.float32, "C")


def _fill_block(block: Array, pieces: Iterable[tuple[int, Array]]) -> Array:
    """Copy in the rows that start at these row numbers, and put zeros elsewhere."""
    end = 0
    for start, rows in pieces:
        first = start % len(block)
        block[end:first] = 0
        end = first + len(rows)
        block[first:end] = rows
    block[end:] = 0
    return block


def _is_whole_block(low: int, high: int, height: int, total: int) -> bool:
    return low % height == 0 and high == min(low + height, total)


@lean
@as_stored
def _sketch_blocks(
    slab: Array,
    start: int,
    seed: int,
    height: int,
    total: int,
    write: Callable[[slice, Array], None] | None = None,
    *,
    out: Array,
) -> BlockSums:
    """``write(rows, block)`` puts some rows of the slab in a block, in place of a plain copy."""
    cols, size, stop = slab.shape[1], out.shape[1], start + len(slab)
    test_matrix = random_rows(np.arange(cols), size, seed, np.float32)
    sums = BlockSums(np.zeros((size, size)), np.zeros((size, cols)))
    rows, sample = _new_block(height, cols), _new_block(height, size)
    for top in range(start - start % height, stop, height):
        stop_if_cancelled()
        low, high = max(top, start), min(top + height, stop)
        in_slab, in_block = slice(low - start, high - start), slice(low - top, high - top)
        with np.errstate(all="ignore"):
            rows[: in_block.start] = rows[in_block.stop :] = 0
            if write:
                write(in_slab, rows[in_block])
            else:
                rows[in_block] = slab[in_slab]
            np.matmul(rows, test_matrix, out=sample)
            out[in_slab] = sample[in_block]
            if _is_whole_block(low, high, height, total):
                sums.add_block(rows, sample)
            else:
                sums.pieces.append(_Piece(low, rows[in_block].copy(), sample[in_block].copy()))
        if not np.isfinite(sample[:, 0]).all():  # Ω has no zero, so every column would show NaN.
            require_finite(slab[in_slab])  # Finite rows may be too large for single precision.
    return sums


def _merge_blocks(height: int, total: int, parts: Sequence[BlockSums]) -> BlockSums:
    """Add up neighbouring sums, and add the fixed blocks whose pieces are now all at hand."""
    with np.errstate(all="ignore"):
        sums = BlockSums(
            add([part.gram for part in parts]),
            add([part.product for part in parts]),
            sum(part.noise for part in parts),
            sum(part.blocks for part in parts),
            sum(part.blocks_in_double for part in parts),
        )
        size, cols = sums.product.shape
        waiting = [piece for part in parts for piece in part.pieces]
        for _, group in groupby(waiting, lambda piece: piece.start // height):
            pieces = list(group)
            low, high = pieces[0].start, pieces[-1].start + len(pieces[-1].rows)
            if _is_whole_block(low, high, height, total):
                sums.add_block(
                    _fill_block(_new_block(height, cols), [(x.start, x.rows) for x in pieces]),
                    _fill_block(_new_block(height, size), [(x.start, x.sample) for x in pieces]),
                )
            else:
                sums.pieces += pieces
    return sums
