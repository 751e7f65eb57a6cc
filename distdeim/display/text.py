"""Turn labels and numbers into text that shows as it is.

The command imports this module before it parses its arguments, so it must not import NumPy.
"""

from __future__ import annotations

import unicodedata
from typing import TYPE_CHECKING

from distdeim.errors import shortened

if TYPE_CHECKING:
    from distdeim.arrays import Array

#: Control and format characters (such as direction overrides), surrogates and line separators.
_UNSAFE = {"Cc", "Cf", "Cs", "Zl", "Zp"}
#: Persian and Indic words, and emoji, need the zero-width joiners.
_JOINERS = "\u200c\u200d"
#: The units in which dates and durations may be written, coarsest first.
_TIME_UNITS = {"M": ("D", "m", "s", "ms", "us"), "m": ("D", "h", "m", "s", "ms", "us")}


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


def cells(values: Array, whole: Array | None = None) -> list[str]:
    """Return an array's entries as text that loses nothing.

    Times get the coarsest unit that is exact. If ``values`` is a piece of the column ``whole``,
    that column decides the unit, so that all pieces are written alike.
    """
    kind = values.dtype.kind
    if kind in _TIME_UNITS:
        whole = values if whole is None else whole
        known = whole[whole == whole]  # NaT differs from itself.
        for unit in _TIME_UNITS[kind]:
            if (known.astype(f"{kind}8[{unit}]") == known).all():
                return [str(value) for value in values.astype(f"{kind}8[{unit}]")]
    return [str(value) for value in values]


def readable_cells(values: Array, length: int = 60) -> list[str]:
    """Return an array's entries for the eye: printable, short, and rounded if still distinct."""
    texts = cells(values)
    if values.dtype.kind == "f":
        rounded = [f"{value:.6g}" for value in values]
        texts = rounded if len(set(rounded)) == len(set(texts)) else texts
    return [shortened(printable(text), length) for text in texts]


def matplotlib_text(text: object, length: int = 30) -> str:
    """Return users' text in the form that Matplotlib draws as it is, not as mathematics."""
    return shortened(printable(str(text)), length).replace("$", r"\$")
