"""Subtract each column's mean, or each row's."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices, Slab
from distdeim.matrix.opening import blocks_of, lazy_vector
from distdeim.slabs import Shifted, double, frobenius
from distdeim.transforms import Transformed

_STAGE = "Computing the means"


def fit(data: Transformed, center: str) -> Transformed:
    """Centre a matrix. That takes a pass, unless its mean is known or in a checkpoint."""
    shape, axis = data.with_gaps.shape, int((center == "rows") != data.transposed)
    count = shape[axis] - len(data.missing.cols if axis else data.missing.rows)
    mean = _means(data, axis, count) if data.mean is None else data.mean
    removed = math.hypot(*map(frobenius, blocks_of(mean))) * math.sqrt(shape[axis])
    data = replace(data, mean=mean, removed=removed)
    if axis:
        return data.then(partial(_less_row_means, count, bool(data.missing)))
    return data.then(partial(_less_column_means, np.asarray(mean)))


def _less_column_means(means: Array, slab: Slab, rows: slice | Indices) -> Slab:
    if isinstance(slab, np.ndarray):
        return slab - means
    return Shifted(slab, np.ones(slab.shape[0]), means)


def _less_row_means(count: int, has_gaps: bool, slab: Slab, rows: slice | Indices) -> Slab:
    """They are summed again, because they may be too many to send to every task."""
    means = (np.nansum(slab, axis=1) if has_gaps else _sums(slab, 0, 1)) / count
    if isinstance(slab, np.ndarray):
        return slab - means[:, None]
    return Shifted(slab, means, np.ones(slab.shape[1]))


def _sums(slab: Slab, start: int, axis: int) -> Array:
    return np.asarray(slab.sum(axis=axis))


def _row_means(slab: Slab, start: int, count: int, *, out: Array) -> None:
    out[:, 0] = _sums(slab, start, 1) / count


def means_fit(nbytes: int, memory: int) -> bool:
    """Whether means are kept in memory. Collecting and storing them takes a few copies."""
    return nbytes <= max(memory // 16, 2**20)


def _means(data: Transformed, axis: int, count: int) -> Any:
    """Return the means along ``axis``, each of ``count`` values: 0 gives each column's."""
    matrix, checkpoints = data.matrix, data.checkpoints
    if (saved := checkpoints.recall("mean")) is not None:
        return saved["mean"]
    space, total, dtype = matrix.space, matrix.shape[0], double(matrix.dtype)
    if not axis or data.eager or means_fit(total * dtype.itemsize, space.engine.memory):
        mean = (
            matrix.reduce(_sums, axis, merge=np.concatenate if axis else sum, stage=_STAGE) / count
        )
        checkpoints.remember("mean", {"mean": mean})
        return mean
    stored = checkpoints.recall("long-mean") and checkpoints.recall_matrix("long-mean")
    if not stored:
        layout = (total, 1), (matrix.layout.slab_rows, 1), dtype
        stored = checkpoints.new_matrix("long-mean", *layout) or space.new_scratch(*layout)
        matrix.map(_row_means, count, cols=1, into=stored, stage=_STAGE)
        checkpoints.remember("long-mean", {"whole": True})
        if checkpoints.output is None:
            space.scratch.outlive(stored)
    length = min(space.engine.memory // 256, 2**20)
    return lazy_vector(stored, stored.chunks[0] * max(1, length // stored.chunks[0]))
