"""How large the samples are, and what they and the folds take of this process's memory."""

from __future__ import annotations

from numpy.typing import DTypeLike

from distdeim.engine.memory import refusal
from distdeim.sensors.folds import FOLDS
from distdeim.sensors.samples import JUDGED
from distdeim.slabs import double


def sample_size(count: int, rows_each: int) -> int:
    """Return among how many sites sensors are exchanged. A fold chooses among a quarter."""
    return max(min(max(2048, 32 * count), 8192) // rows_each, 8 * count)


def validation_bytes(count: int, rows_each: int, shape: tuple[int, int], dtype: DTypeLike) -> int:
    """Return the memory that validating so many sensors takes, on modes of this shape."""
    (rows, rank), readings = shape, count * rows_each
    sampled = min(sample_size(count, rows_each) * rows_each, rows)
    sample = sampled * (4 * rank + 16 * rows_each + count)
    folds = (FOLDS + 1) * (min(JUDGED, rows) + 2 * rank + readings) * (rank + 2 * readings)
    return int((sample + folds) * double(dtype).itemsize)


def require_memory(
    count: int, rows_each: int, shape: tuple[int, int], dtype: DTypeLike, allowed: int
) -> int:
    """Return the bytes for so many sensors on modes of this shape, or refuse them."""
    if (needed := validation_bytes(count, rows_each, shape, dtype)) > allowed:
        what = f"Validating {count} sensors" + (f" of {rows_each} rows" if rows_each > 1 else "")
        raise refusal(what, needed, allowed, "ask for fewer sensors")
    return needed
