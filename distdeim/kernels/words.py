"""Check a text of numbers in a fraction of the time that parsing it takes."""

from __future__ import annotations

import numpy as np

from distdeim.kernels.library import compiled


def plain_words(lines: bytes) -> int | None:
    """Count the words. Return None for NUL, a letter but E, or a sign or comma after a digit."""
    if lines[0] == 0 or (lines[0] > 57 and lines[:1] not in b"eE"):
        return None
    if library := compiled():
        counts = np.empty(2, np.int64)
        library.count_words(len(lines), lines, counts.ctypes.data)
        return None if counts[1] else int(counts[0]) + (lines[0] > 32)
    codes, count = np.frombuffer(lines, np.uint8), np.count_nonzero
    gaps, within = codes <= 32, (codes[1:] - 43 <= 2) & (codes[:-1] - 46 <= 11)
    if count(codes > 57) != count(codes | 32 == 101) or count(within) or b"\0" in lines:
        return None
    return int(count(gaps[:-1] > gaps[1:])) + (lines[0] > 32)
