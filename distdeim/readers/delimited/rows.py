"""Split a text into rows of cells, finding the delimiter if need be."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from distdeim.readers.delimited.cells import Kinds, trim, trimmed
from distdeim.readers.delimited.options import Options

#: In order of preference. A comma comes late because it may be a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_END = "\uffff"
_SAMPLE_LINES = 200
_SAMPLE_LETTERS = 2**17
_FEWEST_LINES = 12
_SCORED_LETTERS = 2000


class Row(NamedTuple):
    line: int
    cells: list[str]


def split(lines: Iterable[str], delimiter: str, first: int, blank: bool = False) -> Iterator[Row]:
    """Yield the rows that are not ``blank``, or all. ``first`` is the number of the first line."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    lines = (line if line.strip(" \n") else "\n" for line in lines)
    # An open quote swallows the rest of the file, and this last line with it.
    lines = itertools.chain(lines, ["\n", _END])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END):
                if cells != [_END]:
                    raise csv.Error
            elif any(map(trim, cells)) or (blank and cells):
                yield Row(line, cells)
            line = first + reader.line_num
    except csv.Error:
        raise csv.Error(f"line {line} opens a quote that is not closed") from None


def read_sample(stream: Iterable[str], options: Options, kinds: Kinds) -> tuple[str, list[Row]]:
    """Return the delimiter, and the first rows, blank ones too."""
    first, head, filled, letters = 1 + (options.skip_rows or 0), [], 0, 0
    lines = itertools.islice(stream, first - 1, None)
    for line in lines:
        head.append(line)
        filled += bool(line.strip(' \t\n,;"')) and not line.startswith("#")
        letters += len(line)
        if filled >= _SAMPLE_LINES or (letters > _SAMPLE_LETTERS and filled >= _FEWEST_LINES):
            break
    delimiter = options.delimiter
    if head and (hint := _HINT.fullmatch(head[0])):  # Excel's way to declare it.
        delimiter, head[0] = delimiter or hint[1], "\n"
    delimiter = delimiter or _detect(head, options, kinds)
    rows = split(itertools.chain(head, lines), delimiter, first, blank=True)
    rows = itertools.takewhile(lambda row: row.line < first + len(head), rows)
    return delimiter, [Row(row.line, trimmed(row.cells)) for row in rows]


def _detect(lines: list[str], options: Options, kinds: Kinds) -> str:
    """Take the delimiter that splits most lines alike, and most of their text into numbers."""
    lines = [line for line in lines if line.strip()]
    lines = [line for line in lines if not line.startswith("#")] or lines

    def score(delimiter: str) -> float:
        marks = " \t" if delimiter == " " else delimiter
        if not any(mark in line for mark in marks for line in lines):
            return 0
        rows: list[list[str]] = []
        with suppress(csv.Error):  # The lines may end within a quoted cell.
            rows.extend(row.cells for row in split(lines, delimiter, 1))
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if sum(widths.values()) <= len(rows) / 4:
            return 0
        cells = [cell for row in rows[-30:] for cell in trimmed(row[:20]) if cell]
        numeric = sum(min(len(cell), _SCORED_LETTERS) for cell in cells if kinds.is_number(cell))
        share = numeric / max(1, sum(min(len(cell), _SCORED_LETTERS) for cell in cells))
        return 1e-9 + share * max(widths.values()) / len(rows)

    scores = {mark: score(mark) for mark in _DELIMITERS if mark != options.decimal}
    best = max(scores.values())
    # Spaces inside labels and numbers, or commas inside numbers, must not outvote a real one.
    found = (mark for mark, value in scores.items() if value > 0 and value >= best / 2)
    return next(found, ";" if options.decimal == "," else ",")
