"""Subtract means as slabs are read, so that the centred matrix is never stored."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from distdeim.arrays import Array, Slab
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.missing import Missing, zero_gaps
from distdeim.slabs import Shifted

if TYPE_CHECKING:
    from distdeim.matrix.zarr_chunks import ZarrMatrix


@dataclass(frozen=True)
class _Adjustment:
    """Centre a slab by the column means or by its own row means, then zero its gaps."""

    masked: bool
    col_means: Array | None = None
    #: The number of values in a row, if rows are centred.
    row_length: int | None = None

    def __call__(self, slab: Slab) -> Slab:
        rows, cols = slab.shape
        is_dense = isinstance(slab, np.ndarray)
        if self.col_means is not None:
            means = self.col_means
            slab = slab - means if is_dense else Shifted(slab, np.ones(rows), means)
        elif self.row_length is not None:
            means = _sums(slab, 0, 1, self.masked) / self.row_length
            slab = slab - means[:, None] if is_dense else Shifted(slab, means, np.ones(cols))
        return zero_gaps(slab) if self.masked else slab


def _sums(slab: Slab, start: int, axis: int, masked: bool) -> Array:
    return np.asarray(np.nansum(slab, axis=axis) if masked else slab.sum(axis=axis))


def compute_means(matrix: Matrix, axis: int, missing: Missing) -> Array:
    """Return the means along ``axis`` of the values that are there: 0 gives each column's."""
    merge = np.concatenate if axis else sum
    raw = replace(matrix, adjust=None)
    sums = raw.reduce(_sums, axis, bool(missing), merge=merge, stage="Computing the means")
    return np.asarray(sums / (matrix.shape[axis] - len((missing.rows, missing.cols)[axis])))


def write_row_means(matrix: Matrix, missing: Missing, into: ZarrMatrix) -> None:
    """Put each row's mean in storage, for a matrix with too many rows to hold them in memory."""
    count, raw = matrix.shape[1] - len(missing.cols), replace(matrix, adjust=None)
    raw.map(_row_means, bool(missing), count, cols=1, into=into, stage="Computing the means")


def _row_means(slab: Slab, start: int, masked: bool, count: int, *, out: Array) -> None:
    out[:, 0] = _sums(slab, start, 1, masked) / count


def means_fit(nbytes: int, memory: int) -> bool:
    """Whether means are kept in memory. Collecting and storing them takes a few copies."""
    return nbytes <= max(memory // 16, 2**20)


def adjusted(
    matrix: Matrix, missing: Missing, axis: int | None = None, means: Array | None = None
) -> Matrix:
    """Return the matrix with zeros where it is missing, less its ``means`` along ``axis``."""
    if axis is None and not missing:
        return matrix
    row_length = matrix.shape[1] - len(missing.cols) if axis == 1 else None
    adjust = _Adjustment(bool(missing), np.asarray(means) if axis == 0 else None, row_length)
    return replace(matrix, adjust=adjust, unchecked=matrix.unchecked and not missing)


def centering_axis(center: str | None, transposed: bool) -> int | None:
    """Return the axis along which means are taken, in the matrix as it is cut."""
    return None if center is None else int((center == "rows") != transposed)
