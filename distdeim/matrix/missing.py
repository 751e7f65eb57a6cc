"""Tell rows and columns that are missing throughout from faults in the data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distdeim.arrays import Indices, Slab
from distdeim.errors import InputError
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.source import Source

_NOWHERE = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Missing:
    """The rows and columns that are left out. Passes see zeros there."""

    rows: Indices
    cols: Indices

    def __bool__(self) -> bool:
        return bool(len(self.rows) or len(self.cols))

    def flipped(self, transposed: bool) -> Missing:
        return Missing(self.cols, self.rows) if transposed else self


NOTHING_MISSING = Missing(np.empty(0, np.int64), np.empty(0, np.int64))


class _Census(NamedTuple):
    empty_rows: Indices
    #: For each column, over the other rows: how many values it has, and its first gap.
    values: Indices
    first_gap: Indices
    #: The first (row, column, kind) that is a fault whatever the rest holds.
    fault: tuple[int, int, str] | None


def _count(slab: Slab, start: int) -> _Census:
    if not isinstance(slab, np.ndarray):
        entries, cols = slab.tocoo(), slab.shape[1]
        bad = np.flatnonzero(~np.isfinite(entries.data))[:1]
        faults = [
            (start + int(entries.row[i]), int(entries.col[i]), _kind(entries.data[i])) for i in bad
        ]
        no_gaps = np.full(cols, _NOWHERE)
        return _Census(NOTHING_MISSING.rows, np.ones(cols, int), no_gaps, min(faults, default=None))
    gaps, infinite = np.isnan(slab), np.isinf(slab)
    fault = None
    if infinite.any():
        row, col = divmod(int(infinite.argmax()), slab.shape[1])
        fault = (start + row, col, "infinity")
    empty = gaps.all(axis=1)
    values = len(slab) - gaps.sum(axis=0)
    gaps[empty] = False
    first_gap = np.where(gaps.any(axis=0), start + gaps.argmax(axis=0), _NOWHERE)
    return _Census(start + np.flatnonzero(empty), values, first_gap, fault)


def _kind(value: complex) -> str:
    return "NaN" if np.isnan(value) else "infinity"


def _merge(parts: list[_Census]) -> _Census:
    return _Census(
        np.concatenate([part.empty_rows for part in parts]),
        np.sum([part.values for part in parts], axis=0),
        np.min([part.first_gap for part in parts], axis=0),
        min((part.fault for part in parts if part.fault), default=None),
    )


def _labels(source: Source, row: int, col: int) -> str:
    """Name an entry as its file does, where a header and labels shift the numbers."""
    sides = (("row", source.row_axis, row), ("column", source.col_axis, col))
    named = [f"{side} {str(axis.take(np.array([i]))[0])[:60]!r}" for side, axis, i in sides if axis]
    return f" ({'; '.join(named)})" if named else ""


def find_missing(matrix: Matrix, source: Source, transposed: bool) -> Missing:
    """Return what is missing throughout. Any other NaN or infinity is an error that says where."""
    name, raw = source.name, replace(matrix, unchecked=False)
    census: _Census = raw.reduce(_count, merge=_merge, stage="Looking for missing values")
    missing = Missing(census.empty_rows, np.flatnonzero(census.values == 0))
    gaps = np.where(census.values > 0, census.first_gap, _NOWHERE)
    fault = census.fault
    if fault is None and gaps.min() < _NOWHERE:
        fault = (int(gaps.min()), int(gaps.argmin()), "NaN")
    elif fault is None and missing and (min(matrix.shape) == 1 or not census.values.any()):
        # One entry is no evidence of a mask, and a mask over everything leaves no matrix.
        row, col = (int(side[0]) if len(side) else 0 for side in (missing.rows, missing.cols))
        fault = (row, col, "NaN")
    if fault is not None:
        row, col = fault[1::-1] if transposed else fault[:2]
        what = "NaN (a missing value)" if fault[2] == "NaN" and missing else fault[2]
        where = f"row {row}, column {col}{_labels(source, row, col)}"
        remedy = f"Fill it in, or mask the whole row.{source.range_note}"
        raise InputError(f"{name} holds {what} at {where}. {remedy}")
    if not missing:
        raise InputError(f"The values of {name} are so large that they overflow. Scale it down.")
    return missing
