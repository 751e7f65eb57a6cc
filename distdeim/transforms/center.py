"""Subtract each column's mean, or each row's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distdeim.arrays import Array, Indices, Slab, Vector
from distdeim.options import TransformOptions
from distdeim.slabs import Shifted, double
from distdeim.transforms import Transformed
from distdeim.transforms.collected import Collected, recalled
from distdeim.transforms.spreads import find_spreads


def fit(data: Transformed, options: TransformOptions) -> Transformed:
    """Centre a matrix. That takes a pass, unless its mean is known or in a checkpoint."""
    center = str(options.center)
    axis, count = _axis_and_count(data, center)
    mean = recalled(data, "mean") if data.fitted.mean is None else data.fitted.mean
    if mean is None and options.scales_what_it_centres:
        scale, mean = find_spreads(data, options, with_means=True)
        data = data.knowing(scale=scale)
    elif mean is None:
        means = Means.to_find(data, center)
        sums = data.matrix.reduce(means.of_slab, merge=means.merge, stage="Computing the means")
        mean = means.finish(sums, data)
    data = replace(data.knowing(mean=mean), centred=axis)
    if axis and (data.with_gaps.rows.tile_cols or data.with_gaps.operator):
        return data.then(partial(_less_known_row_means, np.asarray(mean)))
    if axis:
        return data.then(partial(_less_row_means, count, bool(data.missing)))
    return data.then(partial(_less_column_means, np.asarray(mean)))


def _less_column_means(means: Array, slab: Slab, rows: slice | Indices, cols: slice) -> Slab:
    if isinstance(slab, np.ndarray):
        return slab - means[cols]
    return Shifted(slab, np.ones(slab.shape[0]), means)


def _less_known_row_means(means: Array, tile: Array, rows: slice | Indices, cols: slice) -> Slab:
    if isinstance(tile, np.ndarray):
        return tile - means[rows, None]
    return Shifted(tile, means[rows], np.ones(tile.shape[1]))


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
    axis = data.axis_of(center)
    return axis, data.with_gaps.shape[axis] - len(data.missing.cols if axis else data.missing.rows)


@dataclass(frozen=True)
class Means:
    """The means as a step and its merge, so that they can join any pass over the matrix."""

    axis: int
    count: int
    collected: Collected

    @classmethod
    def to_find(cls, data: Transformed, center: str) -> Means:
        axis, count = _axis_and_count(data, center)
        return cls(axis, count, Collected.along(data, "mean", axis, double(data.with_gaps.dtype)))

    def of_slab(self, slab: Slab, start: int) -> Array:
        sums = np.asarray(slab.sum(axis=self.axis))
        return self.collected.put(sums / self.count, start) if self.axis else sums

    def merge(self, sums: list[Array]) -> Array:
        return np.concatenate(sums) if self.axis else np.sum(sums, axis=0)

    def finish(self, sums: Array, data: Transformed) -> Vector:
        """Return the means, and checkpoint them."""
        return self.collected.finish(sums if self.axis else sums / self.count, data)
