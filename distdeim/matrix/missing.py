"""Tell rows and columns that are missing throughout from faults in the data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices, Slab
from distdeim.errors import InputError
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.source import Source
from distdeim.matrix.strips import Strip
from distdeim.matrix.tasks import chained, fieldwise

_NOWHERE = np.iinfo(np.int64).max
_STAGE = "Looking for missing values"


@dataclass(frozen=True)
class Missing:
    """The rows and columns that are left out. Passes see zeros there."""

    rows: Indices
    cols: Indices
    #: How many values are missing outside those, and are to be filled.
    scattered: int = 0

    def __bool__(self) -> bool:
        return bool(len(self.rows) or len(self.cols) or self.scattered)

    def flipped(self, transposed: bool) -> Missing:
        return Missing(self.cols, self.rows, self.scattered) if transposed else self


NOTHING_MISSING = Missing(NO_ROWS, NO_ROWS)


#: The empty rows. For each column, over the other rows: how many values it has, and its first gap.
#: Each slab's first (row, column, kind) that is a fault whatever the rest holds.
_Census = tuple[Indices, Indices, Indices, list[tuple[int, int, str]]]


def _count(slab: Slab, start: int) -> _Census:
    if isinstance(slab, Strip):
        empty = np.ones(slab.shape[0], bool)
        for _, tile in slab.tiles():
            empty &= np.isnan(tile).all(axis=1)
        tiles = (_count_dense(tile, start, cols.start, empty) for cols, tile in slab.tiles())
        return fieldwise(itemgetter(0), np.concatenate, np.concatenate, chained)([*tiles])  # type: ignore[no-any-return]
    if not isinstance(slab, np.ndarray):
        entries, cols = slab.tocoo(), slab.shape[1]
        bad = np.flatnonzero(~np.isfinite(entries.data))[:1]
        kind = "NaN" if np.isnan(entries.data[bad]).any() else "infinity"
        faults = [(start + int(entries.row[i]), int(entries.col[i]), kind) for i in bad]
        return NO_ROWS, np.ones(cols, int), np.full(cols, _NOWHERE), faults
    return _count_dense(slab, start, 0, np.asarray(np.isnan(slab).all(axis=1)))


def _count_dense(slab: Array, start: int, first_col: int, empty: Array) -> _Census:
    gaps, infinite = np.isnan(slab), np.isinf(slab)
    faults = []
    if infinite.any():
        row, col = divmod(int(infinite.argmax()), slab.shape[1])
        faults = [(start + row, first_col + col, "infinity")]
    values = len(slab) - gaps.sum(axis=0)
    gaps[empty] = False
    first_gap = np.where(gaps.any(axis=0), start + gaps.argmax(axis=0), _NOWHERE)
    return start + np.flatnonzero(empty), values, first_gap, faults


def _labels(source: Source, row: int, col: int) -> str:
    """Name an entry as its file does, where a header and labels shift the numbers."""
    sides = (("row", source.row_axis, row), ("column", source.col_axis, col))
    named = [f"{side} {str(axis.take(np.array([i]))[0])[:60]!r}" for side, axis, i in sides if axis]
    return f" ({'; '.join(named)})" if named else ""


def find_missing(matrix: Matrix, source: Source, transposed: bool, fill: bool | None) -> Missing:
    """Return what is missing. Infinity, or NaN that is scattered, is an error that says where.

    Scattered NaN is counted if it is to be filled. ``fill`` is None if it cannot be.
    """
    name, raw = source.name, replace(matrix, unchecked=False)
    merge = fieldwise(np.concatenate, sum, partial(np.min, axis=0), chained)
    empty, values, first_gap, faults = raw.reduce(_count, merge=merge, stage=_STAGE)
    missing = Missing(empty, np.flatnonzero(values == 0))
    gaps = np.where(values > 0, first_gap, _NOWHERE)
    fault = min(faults, default=None)
    if fault is None and gaps.min() < _NOWHERE and fill:
        holes = matrix.shape[0] - len(empty) - values[values > 0]
        missing = replace(missing, scattered=int(holes.sum()))
    elif fault is None and gaps.min() < _NOWHERE:
        fault = (int(gaps.min()), int(gaps.argmin()), "NaN")
    elif fault is None and missing and (min(matrix.shape) == 1 or not values.any()):
        # One entry is no evidence of a mask, and a mask over everything leaves no matrix.
        row, col = (int(side[0]) if len(side) else 0 for side in (missing.rows, missing.cols))
        fault = (row, col, "NaN")
    if fault is not None:
        row, col = fault[1::-1] if transposed else fault[:2]
        what = "NaN (a missing value)" if fault[2] == "NaN" and missing else fault[2]
        where = f"row {row}, column {col}{_labels(source, row, col)}"
        remedy = "Fill it in, or mask the whole row."
        if fault[2] == "NaN" and fill is not None and values.any() and min(matrix.shape) > 1:
            dense = " a dense matrix and" if matrix.sparse else ""
            remedy += f" To have scattered gaps filled, pass{dense} gaps='fill'."
        raise InputError(f"{name} holds {what} at {where}. {remedy}{source.range_note}")
    if not missing:
        raise InputError(f"The values of {name} are so large that they overflow. Scale it down.")
    return missing
