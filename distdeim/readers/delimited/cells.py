"""What the text of one cell means."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np

from distdeim.arrays import Array
from distdeim.readers.delimited.options import Options

_MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "null", "none", "<na>", "#n/a", "#na", "?", "."]
)
_NOT_FINITE = {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity", "nan")}
TRUTHS = {"true": True, "false": False}
_TYPOGRAPHY = str.maketrans("\u2212\u2013\xa0\u202f\u2009\u2019", "--   '")
_TYPOGRAPHY |= {wide: wide - 0xFEE0 for wide in range(0xFF0B, 0xFF1A)}  # Full-width digits.
#: White space, zero-width marks and DOS's end-of-file mark.
_PADDING = " \t\n\r\f\xa0\u2009\u202f\u3000\u200b\u200e\u200f\ufeff\x1a"
_NUMBERS = {
    decimal: re.compile(
        rf"(?P<sign>[+-]?)"
        rf"(?P<whole>[0-9]*|[1-9][0-9]{{0,2}}"
        rf"(?P<mark>[{other} '])[0-9]{{3}}(?:(?P=mark)[0-9]{{3}})*)"
        rf"(?:[{decimal}](?P<fraction>[0-9]*))?"
        rf"(?:[eEdD](?P<exponent>[+-]?[0-9]+))?"
    )
    for decimal, other in (".,", ",.")
}
_REAL = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_PLAIN = re.compile(r"-?[0-9]+[.,]?[0-9]*(?:[eE][+-]?[0-9]+)?")
_COMPLEX = re.compile(rf"\(?([+-]?{_REAL}(?=[+-]))?([+-]?{_REAL})[ij]\)?")
#: A number dressed in a way that is not read: "$5", "12 %", "(3.5)", "<0.1", "7-".
_DRESSED = re.compile(r"[-+(<>~≈'=\"$€£¥₹ ]*[0-9.,][0-9.,' ]*[-)%‰°$€£¥₹*\" ]*")
#: What spreadsheets write for a failed formula, in any language, such as "#DIV/0!".
_FAILED = re.compile(r"#[¡¿]?[^\W\d]+(/0)?[!?]|Err:5\d\d")
#: An integer that loses nothing as a number. "007" is a name.
INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
#: The label of a last row that sums up the others.
SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


def is_failed_formula(cell: str) -> bool:
    return _FAILED.fullmatch(cell) is not None and cell[3:] == cell[3:].upper()


def trim(cell: str) -> str:
    return cell.strip(_PADDING)


def trimmed(cells: list[str]) -> list[str]:
    return [cell.strip(_PADDING) for cell in cells]


class Cells:
    """Reads cells under one decimal mark."""

    def __init__(self, decimal: str, options: Options) -> None:
        self.decimal = decimal
        self._missing = _MISSING | {text.lower() for text in options.missing}
        self.spellings = [*_MISSING, *map(str.upper, _MISSING), "NaN", "None", *options.missing]
        # "-999" also marks "-999.0".
        self.missing_numbers = [
            value for text in options.missing if (value := self._real(text)) is not None
        ]

    def is_missing(self, cell: str) -> bool:
        return cell.lower() in self._missing

    def value(self, cell: str) -> float | complex | None:
        """Return a trimmed cell's number, NaN if it is missing, or None if it is text."""
        lowered = cell.lower()
        if lowered in self._missing:
            return math.nan
        if lowered in _NOT_FINITE:
            return float(lowered)
        if lowered in TRUTHS:
            return float(TRUTHS[lowered])
        cell = cell.translate(_TYPOGRAPHY)
        if (real := self._real(cell)) is not None:
            return real
        # NumPy writes "1+-2j", and MATLAB "1 - 2i".
        cell = cell.replace(" ", "").replace("+-", "-").replace(self.decimal, ".")
        if match := _COMPLEX.fullmatch(cell):
            return complex(float(match[1] or 0), float(match[2]))
        return None

    def _real(self, cell: str) -> float | None:
        match = _NUMBERS[self.decimal].fullmatch(cell)
        if not match or not (match["whole"] or match["fraction"]):
            return None
        whole = match["whole"].replace(match["mark"] or " ", "")
        return float(f"{match['sign']}{whole}.{match['fraction'] or 0}e{match['exponent'] or 0}")

    def values(self, cells: list[str]) -> list[Any]:
        """Return the ``value`` of each cell, quickly if all are ordinary numbers."""
        joined = "\n".join(cells)
        if "_" not in joined and joined.isascii() and (self.decimal == "." or "." not in joined):
            with suppress(ValueError):
                return [float(cell.replace(self.decimal, ".")) for cell in cells]
        return [self.value(cell) for cell in cells]


class Kinds:
    """Tells numbers from text before the decimal mark is known."""

    def __init__(self, options: Options) -> None:
        self.point, self.comma = Cells(".", options), Cells(",", options)

    def is_missing(self, cell: str) -> bool:
        return self.point.is_missing(cell)

    def number(self, cell: str) -> float | complex | None:
        value = self.point.value(cell)
        return self.comma.value(cell) if value is None else value

    def is_text(self, cell: str) -> bool:
        if _PLAIN.fullmatch(cell) or self.number(cell) is not None or is_failed_formula(cell):
            return False
        # A date such as 31.12.2024 is text.
        return not _DRESSED.fullmatch(cell) or (cell.count(".") > 1 and "," not in cell)

    def is_number(self, cell: str) -> bool:
        return not self.is_missing(cell) and not self.is_text(cell)

    def steps(self, cells: list[str]) -> Array:
        with np.errstate(invalid="ignore"):
            return np.diff([n if isinstance(n, float) else np.nan for n in map(self.number, cells)])

    def runs(self, cells: list[str]) -> bool:
        """Whether numbers rise, or fall, throughout."""
        steps = self.steps(cells)
        return bool((steps > 0).all() or (steps < 0).all())
