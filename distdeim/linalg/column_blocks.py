"""The operator of a matrix that is stored by columns, such as a chunk or a file for each time step.

It is read in batches of whole columns, and is never copied. Its tall vectors stay in this process,
also if a cluster reads the batches.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distdeim.arrays import Array, DType, Indices
from distdeim.job import Job
from distdeim.linalg.operator import MEASURING, FetchedColumns, FetchHints
from distdeim.linalg.row_blocks import RowBlockOperator
from distdeim.linalg.vectors import StoredFactor, orthonormalize
from distdeim.preprocessing.transform import Removed
from distdeim.runtime import slabs
from distdeim.runtime.batches import BatchedMatrix, BatchReader, RawBatch
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.scaling import Scaling, split_scaling
from distdeim.runtime.source import LazyMatrix
from distdeim.runtime.tasks import Reading, add, fieldwise, hypot


class ColumnBlockOperator(RowBlockOperator):
    """A dense matrix of which a few whole columns are cheap to read, and a few whole rows are not.

    The inherited passes by rows would decode each chunk many times. A plan therefore takes this
    operator only for the incremental solver and for the passes below.
    """

    def __init__(
        self, matrix: Matrix, name: str, removed: Removed, batched: BatchedMatrix, job: Job
    ) -> None:
        super().__init__(matrix, name, removed)
        self._batched, self._job = batched, job

    def _take(self, matrix: Matrix, cols: Indices, dtype: DType) -> Matrix:
        """Return some columns of A, or of A without its scaling. Only their chunks are read."""
        space, reading = matrix.space, matrix.reading()

        def finish(column: Array, place: slice) -> Array:
            return slabs.dense(reading.finish(column, slice(0, len(column)), place))

        reader = BatchReader(self._batched.within(space), 0, space.engine.counts)
        with space.progress.stage("Fetching the columns", 1), reader:
            return self._job.open_tall(reader.take(cols, finish, dtype), "the columns")

    def _for_tasks(self, vectors: Matrix) -> StoredFactor:
        factor = StoredFactor.of(vectors, self._batched.layout.block_rows)
        if isinstance(factor.holder, LazyMatrix):
            name = "the job's scratch; set scratch or out"
            self.matrix.space.engine.require_visible(factor.holder.check_visible, name)
        return factor

    def fetch(
        self, cols: Indices, candidates: Indices, right: Matrix | None, hints: FetchHints
    ) -> FetchedColumns:
        """C is read alone. One pass then projects A on C, and keeps the candidate rows."""
        plain, scaling = split_scaling(self.matrix)
        C = self._take(plain, cols, self.dtype)
        scaled_columns = C.then(replace(scaling, cols=scaling.cols.among(cols)))
        basis, r_factor = orthonormalize(scaled_columns if scaling else C)
        if hints.in_single:
            basis = basis.copy(dtype=self._batched.dtype, spill=basis.stored)
        factor = self._for_tasks(basis)
        factor = replace(factor, reading=replace(factor.reading, as_stored=hints.in_single))
        work = _Projecting(plain.reading(), scaling, factor, candidates)
        del basis, factor
        found = self._batched.reduce(self.matrix.space, work, _side_by_side, "Computing the core")
        slabs.require_finite(found.projection)
        on_columns = r_factor, self._adjoint(found.projection), found.norm
        return self._fetched(C, candidates, [found.rows], right, on_columns, None, hints.in_single)

    def skeleton_residual(self, cols: Indices, product: Matrix) -> float:
        C = self._for_tasks(self._take(self.matrix, cols, slabs.double_dtype(self.dtype)))
        work = partial(_residual_norms, self.matrix.reading(), C, product.gather().T)
        merge = fieldwise(hypot, hypot)
        residual, norm = self._batched.reduce(self.matrix.space, work, merge, MEASURING)
        slabs.require_finite(np.array(norm))
        return float(residual / norm)


class _Projection(NamedTuple):
    """QᴴA, the candidate rows in the input's units, and the Frobenius norm, of a part of A."""

    projection: Array
    rows: Array
    norm: float


def _side_by_side(parts: Sequence[_Projection]) -> _Projection:
    projections, rows, norms = zip(*parts, strict=True)
    return _Projection(np.hstack(projections), np.hstack(rows), hypot(norms))


def _one_below_the_other(parts: Sequence[_Projection]) -> _Projection:
    projections, rows, norms = zip(*parts, strict=True)
    return _Projection(add(projections), np.vstack(rows), hypot(norms))


@dataclass(frozen=True)
class _Projecting:
    """The pass of ``fetch``, over some columns."""

    reading: Reading
    scaling: Scaling
    basis: StoredFactor
    candidates: Indices

    def __call__(self, reader: BatchReader, cols: slice) -> _Projection:
        steps = (partial(self._of_block, raw) for raw in reader.batches(cols))
        return _side_by_side([reader.reduce(step, _one_below_the_other) for step in steps])

    def _of_block(self, raw: RawBatch, rows: slice) -> _Projection:
        tile = slabs.dense(self.reading.finish(raw.block(rows), rows, raw.cols))
        kept_rows = tile[slabs.within(self.candidates, rows.start, len(tile))]
        # The tile is rounded to the precision of the basis only after the means have come off.
        basis = self.basis.rows(rows)
        tile = self.scaling(tile, rows, raw.cols).astype(basis.dtype, copy=False)
        product = (tile.T @ basis.conj()).T.astype(slabs.double_dtype(basis.dtype), copy=False)
        return _Projection(product, kept_rows, slabs.frobenius(tile))


def _residual_norms(
    reading: Reading, C: StoredFactor, product: Array, reader: BatchReader, cols: slice
) -> tuple[float, float]:
    """Return the Frobenius norms of A − C ``product`` and of A, in some columns."""

    def of_block(raw: RawBatch, rows: slice) -> tuple[float, float]:
        tile = slabs.dense(reading.finish(raw.block(rows), rows, raw.cols))
        approximation = (product[:, raw.cols].T @ C.rows(rows).T).T
        return slabs.frobenius(tile - approximation), slabs.frobenius(tile)

    merge = fieldwise(hypot, hypot)
    return merge([reader.reduce(partial(of_block, raw), merge) for raw in reader.batches(cols)])
