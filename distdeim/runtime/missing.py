"""Tell rows and columns that are missing throughout from faults in the data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices, Slab
from distdeim.errors import InputError
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.slabs import as_sparse
from distdeim.runtime.source import Source
from distdeim.runtime.tasks import Strip, add, chained, fieldwise

#: Stands for the row of the first gap in a column that has no gap.
_NOWHERE = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Missing:
    """The rows and columns that are left out. Passes see zeros there."""

    rows: Indices
    cols: Indices
    #: How many values are missing outside these rows and columns, and are to be filled.
    scattered: int = 0

    def __bool__(self) -> bool:
        return bool(len(self.rows) or len(self.cols) or self.scattered)

    def flipped(self, transposed: bool) -> Missing:
        return Missing(self.cols, self.rows, self.scattered) if transposed else self


NOTHING_MISSING = Missing(NO_ROWS, NO_ROWS)


#: An entry that makes the input unusable: its row, its column, and "NaN" or "infinity".
_Fault = tuple[int, int, str]
#: The summary of the search: the empty rows; for each column, its number of values and its first
#: gap outside the empty rows; and the first entry of each slab that is a fault in any case.
_Census = tuple[Indices, Indices, Indices, list[_Fault]]


def _count(slab: Slab | Strip, start: int) -> _Census:
    if isinstance(slab, np.ndarray):
        return _count_dense(slab, start, 0, np.asarray(np.isnan(slab).all(axis=1)))
    if isinstance(slab, Strip):
        empty = np.ones(slab.shape[0], bool)
        for _, tile in slab.tiles():
            empty &= np.isnan(tile).all(axis=1)
        tiles = [_count_dense(tile, start, cols.start, empty) for cols, tile in slab.tiles()]
        return fieldwise(itemgetter(0), np.concatenate, np.concatenate, chained)(tiles)
    # A sparse matrix cannot be masked, so every NaN in it is a fault.
    entries, cols = as_sparse(slab).tocoo(), slab.shape[1]
    bad = np.flatnonzero(~np.isfinite(entries.data))[:1]
    kind = "NaN" if np.isnan(entries.data[bad]).any() else "infinity"
    faults = [(start + int(entries.row[i]), int(entries.col[i]), kind) for i in bad]
    return NO_ROWS, np.ones(cols, int), np.full(cols, _NOWHERE), faults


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
    """Return what is missing, once a pass has met NaN or infinity, or say where the fault is.

    Infinity is always a fault. Scattered NaN is counted if ``fill`` is true, and is otherwise a
    fault. ``fill=None`` means that the caller cannot fill gaps, so the message does not offer it.
    """
    merge = fieldwise(np.concatenate, add, partial(np.min, axis=0), chained)
    empty, values, first_gap, faults = replace(matrix, unchecked=False).reduce(
        _count, merge=merge, stage="Looking for missing values"
    )
    missing = Missing(empty, np.flatnonzero(values == 0))
    gaps = np.where(values > 0, first_gap, _NOWHERE)
    # One entry is no evidence of a mask, and a mask over everything leaves no matrix.
    can_mask = min(matrix.shape) > 1 and values.any()
    fault = min(faults, default=None)
    if fault is None and gaps.min() < _NOWHERE and fill:
        holes = matrix.shape[0] - len(empty) - values[values > 0]
        missing = replace(missing, scattered=int(holes.sum()))
    elif fault is None and gaps.min() < _NOWHERE:
        fault = (int(gaps.min()), int(gaps.argmin()), "NaN")
    elif fault is None and missing and not can_mask:
        row, col = (int(side[0]) if len(side) else 0 for side in (missing.rows, missing.cols))
        fault = (row, col, "NaN")
    if fault is not None:
        row, col, kind = fault
        what = "NaN (a missing value)" if kind == "NaN" and missing else kind
        filling = ""
        if kind == "NaN" and fill is not None and can_mask:
            filling = f"pass{' a dense matrix and' if matrix.sparse else ''} gaps='fill'"
        raise entry_error(source, *((col, row) if transposed else (row, col)), what, filling)
    if not missing:
        name = source.name
        raise InputError(f"The values of {name} are so large that they overflow. Scale it down.")
    return missing


def entry_error(source: Source, row: int, col: int, what: str, filling: str) -> InputError:
    """Return the error for an unusable entry. ``filling`` says how to have it filled, if it can."""
    where = f"row {row}, column {col}{_labels(source, row, col)}"
    remedy = "Fill it in, or mask the whole row."
    if filling:
        remedy += f" To have scattered gaps filled, {filling}."
    return InputError(f"{source.name} holds {what} at {where}. {remedy}{source.range_note}")
