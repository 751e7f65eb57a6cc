"""Check a text of numbers in a fraction of the time that parsing it takes."""

import re

import numpy as np

from distdeim.kernels.library import compiled

_PLAIN = bytes(range(1, 33)) + b"+-.0123456789"


def plain_words(lines: bytes, values: int) -> int | None:
    """Count the words of whole lines, each of which should end in ``values`` real numbers.

    Return None for a byte that no number holds, a sign within digits, a word that ends in E or a
    sign, a decimal point anywhere but in those numbers, and an exponent if there are none.
    """
    if not re.match(rb"[\1- +\-.\d]", lines) or not lines.endswith(b"\n"):
        return None
    first_word = 1 if lines[0] > 32 else 0  # Other words are counted by the space before them.
    if library := compiled():
        counts = np.empty(2, np.int64)
        library.count_words(len(lines), lines, values, counts.ctypes.data)
        return None if counts[1] else int(counts[0]) + first_word
    codes, count = np.frombuffer(lines, np.uint8), np.count_nonzero
    # Spaces have codes up to 32, the signs are 43 and 45, and letters come after the digits.
    gaps, signs, letters = codes <= 32, codes - 43 <= 2, codes > 57
    odd = (signs[1:] & ~(gaps | letters)[:-1]) | (gaps[1:] & (signs | letters)[:-1])
    rest = rb"(?!\d*+(?:[eE][-+]?+\d*+)?+(?:[ \t\r]++[^\s]++){0,%d}+[ \t\r]*+\n)" % (values - 1)
    if count(odd) or lines.translate(None, _PLAIN + b"eE" * values):
        return None
    if re.search(rb"\." + (rest if values else b""), lines):
        return None
    return int(count(gaps[:-1] > gaps[1:])) + first_word
