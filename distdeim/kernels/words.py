"""Check a text of numbers in a fraction of the time that parsing it takes."""

from __future__ import annotations

import re

import numpy as np

from distdeim.kernels.library import compiled


def plain_words(lines: bytes, values: int) -> int | None:
    """Count the words of whole lines, each of which should end in ``values`` real numbers.

    Return None for NUL, a letter but E, a sign or comma after a digit, a word that ends in E or a
    sign, and a decimal point anywhere but in those numbers.
    """
    if lines[0] == 0 or (lines[0] > 57 and lines[:1] not in b"eE") or lines[-1] != 10:
        return None
    if library := compiled():
        counts = np.empty(2, np.int64)
        library.count_words(len(lines), lines, values, counts.ctypes.data)
        return None if counts[1] else int(counts[0]) + (lines[0] > 32)
    codes, count = np.frombuffer(lines, np.uint8), np.count_nonzero
    gaps, signs, letters = codes <= 32, codes - 43 <= 2, codes > 57
    odd = (signs[1:] & (codes[:-1] - 46 <= 11)) | (gaps[1:] & (signs | letters)[:-1])
    rest = rb"(?!\d*+(?:[eE][-+]?+\d*+)?+(?:[ \t\r]++[^\s]++){0,%d}+[ \t\r]*+\n)" % (values - 1)
    if count(letters) != count(codes | 32 == 101) or count(odd) or b"\0" in lines:
        return None
    if re.search(rb"\." + (rest if values else b""), lines):
        return None
    return int(count(gaps[:-1] > gaps[1:])) + (lines[0] > 32)
