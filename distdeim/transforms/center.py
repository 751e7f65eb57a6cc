"""Subtract each column's mean, or each row's."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.arrays import Array, Indices, Slab
from distdeim.matrix.opening import blocks_of, lazy_vector, vector_fits
from distdeim.slabs import Shifted, double, frobenius
from distdeim.transforms import Transformed

if TYPE_CHECKING:
    from distdeim.matrix.zarr_chunks import ZarrMatrix

_STAGE = "Computing the means"


def fit(data: Transformed, center: str) -> Transformed:
    """Centre a matrix. That takes a pass, unless its mean is known or in a checkpoint."""
    shape, (axis, count) = data.with_gaps.shape, _axis_and_count(data, center)
    mean = _recalled_or_found(data, center) if data.mean is None else data.mean
    removed = math.hypot(*map(frobenius, blocks_of(mean))) * math.sqrt(shape[axis])
    data = replace(data, mean=mean, removed=removed)
    if axis and data.with_gaps.rows.tile_cols:
        return data.then(partial(_less_known_row_means, np.asarray(mean)))
    if axis:
        return data.then(partial(_less_row_means, count, bool(data.missing)))
    return data.then(partial(_less_column_means, np.asarray(mean)))


def _less_column_means(means: Array, slab: Slab, rows: slice | Indices, cols: slice) -> Slab:
    if isinstance(slab, np.ndarray):
        return slab - means[cols]
    return Shifted(slab, np.ones(slab.shape[0]), means)


def _less_known_row_means(means: Array, tile: Array, rows: slice | Indices, cols: slice) -> Slab:
    return tile - means[rows, None]


def _less_row_means(
    count: int, has_gaps: bool, slab: Slab, rows: slice | Indices, cols: slice
) -> Slab:
    """They are summed again, because they may be too many to send to every task."""
    means = (np.nansum(slab, axis=1) if has_gaps else np.asarray(slab.sum(axis=1))) / count
    if isinstance(slab, np.ndarray):
        return slab - means[:, None]
    return Shifted(slab, means, np.ones(slab.shape[1]))


def _axis_and_count(data: Transformed, center: str) -> tuple[int, int]:
    """Return the axis to average along, where 0 gives each column's mean, and its usable length."""
    axis = int((center == "rows") != data.transposed)
    return axis, data.with_gaps.shape[axis] - len(data.missing.cols if axis else data.missing.rows)


@dataclass(frozen=True)
class Means:
    """The means as a step and its merge, so that they can join any pass over the matrix."""

    axis: int
    count: int
    #: Where tasks write means that are too many for memory.
    stored: ZarrMatrix | None = None

    @classmethod
    def to_find(cls, data: Transformed, center: str) -> Means:
        matrix, (axis, count) = data.with_gaps, _axis_and_count(data, center)
        space, total, dtype = matrix.space, matrix.shape[0], double(matrix.dtype)
        if not axis or data.eager or vector_fits(total * dtype.itemsize, space.engine.memory):
            return cls(axis, count)
        layout = (total, 1), (matrix.layout.slab_rows, 1), dtype
        stored = data.checkpoints.new_matrix("long-mean", *layout) or space.new_scratch(*layout)
        return cls(axis, count, stored)

    def of_slab(self, slab: Slab, start: int) -> Array:
        sums = np.asarray(slab.sum(axis=self.axis))
        if self.stored is None:
            return sums
        self.stored.write(start, 0, sums[:, None] / self.count)
        return sums[:0]

    def merge(self, sums: list[Array]) -> Array:
        return np.concatenate(sums) if self.axis else np.sum(sums, axis=0)

    def finish(self, sums: Array, data: Transformed) -> Any:
        """Return the means, and checkpoint them."""
        if self.stored is None:
            data.checkpoints.remember("mean", {"mean": sums / self.count})
            return sums / self.count
        data.checkpoints.remember("long-mean", {"whole": True})
        if data.checkpoints.output is None:
            data.with_gaps.space.scratch.outlive(self.stored)
        return _lazy(self.stored, data)


def _lazy(stored: ZarrMatrix, data: Transformed) -> Any:
    length = min(data.with_gaps.space.engine.memory // 256, 2**20)
    return lazy_vector(stored, stored.chunks[0] * max(1, length // stored.chunks[0]))


def _recalled_or_found(data: Transformed, center: str) -> Any:
    checkpoints = data.checkpoints
    if (saved := checkpoints.recall("mean")) is not None:
        return saved["mean"]
    if stored := checkpoints.recall("long-mean") and checkpoints.recall_matrix("long-mean"):
        return _lazy(stored, data)
    means = Means.to_find(data, center)
    return means.finish(data.matrix.reduce(means.of_slab, merge=means.merge, stage=_STAGE), data)
