"""Turn labels and figures into text that shows as it is."""

from __future__ import annotations

import unicodedata
from typing import Any

#: Control and format characters (such as direction overrides), surrogates and line separators.
_UNSAFE = {"Cc", "Cf", "Cs", "Zl", "Zp"}
#: Persian and Indic words, and emoji, need the zero-width joiners.
_JOINERS = "\u200c\u200d"


def printable(text: str) -> str:
    """Spell out whatever could move a terminal's cursor, or break or reorder a line."""
    if text.isprintable():
        return text
    return "".join(
        letter.encode("unicode_escape").decode()
        if unicodedata.category(letter) in _UNSAFE and letter not in _JOINERS
        else letter
        for letter in text
    )


def shortened(text: str, length: int) -> str:
    """Cut out the middle of a long text: names tend to differ at their ends."""
    if len(text) <= length:
        return text
    tail = (length - 3) // 2
    return f"{text[: length - 3 - tail]}...{text[-tail:]}"


def cells(values: Any, whole: Any = None) -> list[str]:
    """Return an array's entries as text that loses nothing.

    Parameters
    ----------
    values : ndarray
        The entries.
    whole : ndarray, optional
        All values of a column that is written in pieces. Times get the precision that these need.

    Returns
    -------
    list of str
    """
    import numpy as np

    whole = values if whole is None else whole
    if values.dtype.kind == "M":
        known = whole[~np.isnat(whole)]
        for unit in ("D", "m", "s", "ms", "us"):
            if (known.astype(f"M8[{unit}]") == known).all():
                return [str(value) for value in values.astype(f"M8[{unit}]")]
    if values.dtype.kind == "m":
        known = whole[~np.isnat(whole)]
        for unit in ("D", "h", "m", "s", "ms", "us"):
            if (known.astype(f"m8[{unit}]") == known).all():
                return [str(value) for value in values.astype(f"m8[{unit}]")]
    return [str(value) for value in values]


def readable_cells(values: Any, length: int = 60) -> list[str]:
    """Return an array's entries for the eye: printable, short, and rounded if still distinct."""
    texts = cells(values)
    if values.dtype.kind == "f":
        rounded = [f"{value:.6g}" for value in values]
        texts = rounded if len(set(rounded)) == len(set(texts)) else texts
    return [shortened(printable(text), length) for text in texts]
