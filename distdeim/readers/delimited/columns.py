"""Tell a table's columns of labels from its columns of data."""

from __future__ import annotations

import itertools
import re

from distdeim.errors import InputError, warn
from distdeim.readers.delimited.cells import Kinds
from distdeim.readers.table_columns import COORDINATE_WORDS, IDENTIFIER, PERHAPS_COORDINATE

_COORDINATE = re.compile(rf"({COORDINATE_WORDS})\b", re.IGNORECASE)
_WORD_OR_DATE = re.compile(r"[^\W\d]|\d{1,4}[-/. ]\w{1,9}[-/. ]\d{2,4}")
Lines = list[list[str]]


def label_columns(
    header: Lines,
    rows: Lines,
    width: int,
    given: int | tuple[str, ...] | None,
    kinds: Kinds,
    file: str,
) -> list[int]:
    """``given`` is the csv option ``labels``."""
    names = header[-1] if header else []
    # A table need not begin in a spreadsheet's first column.
    margin = next((c for c in range(width) if any(cells[c] for cells in header + rows)), 0)
    if isinstance(given, int):
        return list(range(margin, min(margin + given, width)))
    if given is not None:
        if unknown := [name for name in given if name not in names]:
            raise InputError(
                f"The csv option labels names {unknown[0]!r}, which is not in the header of "
                f"{file}. Pass column names, or a number of leading columns."
            )
        return sorted({names.index(name) for name in given})
    columns = [[cells[column] for cells in rows] for column in range(width)]
    labels = []
    for column, cells in enumerate(columns[margin:], margin):
        if sum(map(kinds.is_text, cells)) <= sum(map(kinds.is_number, cells)):
            break
        labels.append(column)
    others = range(margin + len(labels), width)
    worded = [column for column in others if _is_worded(columns[column], kinds)]
    numeric = [column for column in others if column not in worded] if names else []
    after_text = bool(labels)
    for column in numeric[:-1]:
        if column != margin + len(labels) or (after_text and any(names[: column + 1])):
            break
        if _numbers_rows(names, columns, column, kinds, file):
            labels.append(column)
    for column in numeric:  # Further to the right, a name must be plain.
        named = IDENTIFIER.fullmatch(names[column]) and len({*numeric} - {*labels}) > 1
        if named and all(map(str.isdecimal, columns[column])):
            if column not in labels and not {*range(margin, column)} <= {*labels, *worded}:
                warn(
                    f"Took the column {names[column]!r} of {file} for labels. If it holds data, "
                    "set the csv option labels."
                )
            labels.append(column)
    data = [column for column in numeric if column not in labels]
    times = list(
        itertools.takewhile(lambda c: _may_be_time(names[c:], columns[c], kinds), data[:-1])
    )
    if times:
        warn(
            f"Took {' and '.join(repr(names[c]) for c in times)} in {file} for data. Set the csv "
            f"option labels={times[-1] - margin + 1} for labels, or labels={times[0] - margin}."
        )
    return sorted({*labels, *worded})


def _is_worded(cells: list[str], kinds: Kinds) -> bool:
    """Whether a column among the numbers holds only words or dates, as a class or remark."""
    filled = (cell for cell in cells if not kinds.is_missing(cell))
    words = (bool(_WORD_OR_DATE.match(cell)) and kinds.is_text(cell) for cell in filled)
    return next(words, False) and all(words)


def _numbers_rows(names: list[str], columns: Lines, column: int, kinds: Kinds, file: str) -> bool:
    """Whether a leading column of numbers holds labels, judging by its name."""
    if not (name := names[column]) or IDENTIFIER.fullmatch(name):
        return True
    ordered = len(columns[column]) > 2 and kinds.runs(columns[column])
    pivoted = kinds.is_text(name) and not any(map(kinds.is_text, names[column + 1 :]))
    if pivoted or (ordered and _COORDINATE.match(name)):
        first = not any(cells[0] for cells in columns[:column])
        choices = "true or labels=false" if first else f"{column + 1} or labels={column}"
        raise InputError(
            f"Column {column + 1} of {file}, {name!r}, may hold labels or data. "
            f"Set the csv option labels={choices}."
        )
    return False


def _may_be_time(names: list[str], cells: list[str], kinds: Kinds) -> bool:
    """Not so the first of "day 1", "day 2" and so on."""
    word = PERHAPS_COORDINATE.match(names[0])
    if not word or names[1].startswith(word[0]) or len(cells) < 3:
        return False
    return all(map(str.isdecimal, cells)) or bool((kinds.steps(cells) >= 0).all())
