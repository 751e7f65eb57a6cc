"""Find the header, the labels and the decimal mark in the first rows of a table.

A guess is made only where one reading is plausible. Otherwise the message names the option.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from distdeim.errors import InputError, warn
from distdeim.readers.delimited.cells import Cells, Kinds, is_failed_formula
from distdeim.readers.delimited.columns import label_columns
from distdeim.readers.delimited.options import Options
from distdeim.readers.delimited.rows import Row, read_sample, split
from distdeim.readers.text import TextFile

_ENOUGH_VOTES = 200
_YEAR = re.compile(r"(18|19|20)\d\d")


@dataclass(frozen=True)
class Layout:
    delimiter: str
    #: The line on which the data begins, and the number of lines up to any footer.
    start: int
    stop: int | None
    width: int
    #: Lines of column names, each as wide as the table, and the line that names the labels.
    header: list[list[str]]
    titles: list[str]
    label_columns: list[int]
    data_columns: list[int]
    cells: Cells


def find_layout(text: TextFile, options: Options) -> Layout:
    name, kinds, stop = text.file.name, Kinds(options), None
    delimiter, rows = read_sample(text.lines(options.encoding), options, kinds)
    if not any(any(row.cells) for row in rows):
        raise InputError(f"{name} holds no rows. Pass a table of numbers.")
    if options.skip_footer:
        lines = itertools.islice(text.lines(options.encoding), rows[0].line - 1, None)
        stop = deque(split(lines, delimiter, rows[0].line), options.skip_footer)[0].line - 1
        if not any(any(row.cells) for row in rows if row.line <= stop):
            raise InputError(f"{name} has no rows left. Lower the csv option skip_footer.")
    rows = [row for row in rows if stop is None or row.line <= stop]
    return Sample(rows, delimiter, options, kinds, name).layout(stop)


def _filled_width(cells: list[str]) -> int:
    return next(width for width in range(len(cells), 0, -1) if cells[width - 1])


def _forms(rows: list[Row], columns: Iterable[int]) -> set[str]:
    """Return how some cells are written: "Site 12" as "Aa 9", and "-0.25" as "9.9"."""
    forms = "\n".join(row.cells[column].lstrip("-") for column in columns for row in rows)
    for run, mark in ((r"\d+", "9"), ("[a-z]+", "a"), ("[A-Z]+", "A")):
        forms = re.sub(run, mark, forms)
    return set(forms.split("\n")) - {""}


def is_comment(row: Row, delimiter: str, kinds: Kinds) -> bool:
    """Not a label such as "#7", a header "#,a,b" or a spreadsheet's "#N/A"."""
    first, *others = row.cells
    if not first.startswith("#") or kinds.is_missing(first) or is_failed_formula(first):
        return False
    if first == "#":
        return delimiter == " " or not any(others)
    return first[1] == " " or not any(map(kinds.is_number, others))


class UnclearLineError(InputError):
    """A line may be a title, a header or data."""


class Sample:
    """The first rows of a file, trimmed.

    If the ``labels`` are given that the table is to be matched with, it need hold no numbers.
    """

    def __init__(
        self,
        rows: list[Row],
        delimiter: str,
        options: Options,
        kinds: Kinds,
        name: str,
        labels: frozenset[str] | None = None,
    ) -> None:
        self._labels = labels or frozenset()
        self._delimiter, self._options, self._kinds, self._name = delimiter, options, kinds, name
        self._lines, rows = [row.line for row in rows], [row for row in rows if any(row.cells)]
        plain = [row for row in rows if not self._is_comment(row)]
        self._comments = [row for row in rows if self._is_comment(row)] if plain else []
        self._rows = plain or rows
        # Titles are at the top, so the lower rows show what the table is like.
        lower = self._rows[len(self._rows) // 2 :]
        numeric = [row for row in self._rows if any(map(kinds.is_number, row.cells))]
        self._body = [row for row in numeric if row.line >= lower[0].line] or numeric
        if labels is not None and not self._body:
            self._body = lower
        if not self._body:
            raise InputError(
                f"{name} holds no numbers: line {rows[-1].line} reads "
                f"{delimiter.join(rows[-1].cells)[:50]!r}. Pass a table of numbers, or set the "
                "csv option delimiter or skip_rows."
            )
        self.width = Counter(len(row.cells) for row in self._body).most_common(1)[0][0]
        self._body = [row for row in self._body if len(row.cells) == self.width]
        some = self._body[:: len(self._body) // 15 + 1]
        # Columns in which a row of data has no text.
        self._numeric = [
            column
            for column in range(self.width)
            if 2 * sum(kinds.is_text(row.cells[column]) for row in some) < len(some)
        ]

    @property
    def filled_numeric(self) -> list[int]:
        """The columns that hold numbers, and are not just blank."""
        return [
            c for c in self._numeric if any(self._kinds.is_number(x.cells[c]) for x in self._body)
        ]

    def _is_comment(self, row: Row) -> bool:
        return row.cells[0] not in self._labels and is_comment(row, self._delimiter, self._kinds)

    def _error(self, row: Row, finding: str) -> InputError:
        cells = [cell[:20] for cell in row.cells[:4]] + ["..."] * (len(row.cells) > 4)
        return UnclearLineError(f"Line {row.line} of {self._name} ({', '.join(cells)}) {finding}")

    def layout(self, stop: int | None) -> Layout:
        header_rows, data = self.split_header()
        if not data:
            raise InputError(f"{self._name} has no rows below its header. Check the csv options.")
        header = [self.aligned(row) for row in header_rows]
        rows = [row for row in data if len(row.cells) == self.width]
        given, table = self._options.labels, [row.cells for row in rows]
        labels = label_columns(header, table, self.width, given, self._kinds, self._name)
        columns = [column for column in range(self.width) if column not in labels]
        if not columns:
            raise InputError(
                f"{self._name} has no column of numbers. Set the csv option labels or delimiter."
            )
        # Data that is labelled "#1" may look like a comment, and a missing row is blank.
        above = [row.line for row in self._rows if row.line < data[0].line]
        start = data[0].line if above or self._comments else self._lines[0]
        if header_rows and above:
            start = next(line for line in self._lines if line > max(above))
        titles, first = header[-1] if header else [], data[0].cells
        if header[1:] and labels and not any(first[len(labels) :]):  # pandas names its index there.
            titles, start = (first + [""] * self.width)[: self.width], data[0].line + 1
        cells = self.decimal_mark(rows, columns)
        return Layout(
            self._delimiter, start, stop, self.width, header, titles, labels, columns, cells
        )

    def _texts_and_numbers(self, row: Row) -> tuple[int, int]:
        cells = [row.cells[column] for column in self._numeric if column < len(row.cells)]
        return sum(map(self._kinds.is_text, cells)), sum(map(self._kinds.is_number, cells))

    def _is_title(self, row: Row) -> bool:
        """A line with text that fills too little of the table's width to be its header."""
        if self._options.skip_rows is not None or not any(map(self._kinds.is_text, row.cells)):
            return False
        used = sum(any(other.cells[c] for other in self._body) for c in range(self.width))
        filled = sum(map(bool, row.cells))
        texts, numbers = self._texts_and_numbers(row)
        below = self._rows[self._rows.index(row) + 1 :]
        named_below = any(self._is_names(other) for other in below[:20])
        if named_below:
            return filled < used - 1 or filled == 1 < used or _filled_width(row.cells) > self.width
        if len(row.cells) == self.width and not texts:
            return False  # A label with its values, or with blanks.
        apart = len(below) > 1 and row.line + 1 < below[0].line == below[1].line - 1
        if apart and len(row.cells) < used and not numbers:
            return True
        if self._may_be_split(row):
            return False
        lone = filled == 1 < used and (bool(row.cells[0]) or used > 2)
        return lone or (len(row.cells) < used - 1 and not numbers)

    def _may_be_split(self, row: Row) -> bool:
        """Whether the rows below could be this header's, cut apart at their decimal commas."""
        if self._delimiter != "," or not len(row.cells) < self.width <= 2 * len(row.cells):
            return False
        cells = (other.cells[column] for other in self._body for column in self._numeric)
        return all(cell.lstrip("-").isdecimal() for cell in cells)

    def _is_names(self, row: Row) -> bool:
        texts, numbers = self._texts_and_numbers(row)
        fits = self.width - 1 <= len(row.cells) + 1 and _filled_width(row.cells) <= self.width
        return fits and texts > numbers and 2 * texts >= len(self._numeric) - 1

    def split_header(self) -> tuple[list[Row], list[Row]]:
        rows = self._rows
        while len(rows) > 1 and self._is_title(rows[0]):
            rows = rows[1:]
        count = self._options.header
        if count is None:
            count = int(self._is_header(rows[0], rows[1:]))
            if count and len(rows) > 1 and self._is_second_header(rows[0], rows[1], rows[2:]):
                raise self._error(
                    rows[1],
                    "looks like a second line of names. Set the csv option header=2 if both lines "
                    f"name the columns, skip_rows={rows[1].line - 1} if only this one does, or "
                    "header=1 if it is data.",
                )
        if not count and self._options.header is None:
            return self._commented_header(rows[0]), rows
        if self._options.header and (found := self._commented_header(rows[0])):
            numbers_first = not self._texts_and_numbers(rows[0])[0]
            return (found, rows) if numbers_first else (rows[:count], rows[count:])
        return rows[:count], rows[count:]

    def _commented_header(self, first: Row) -> list[Row]:
        """``numpy.savetxt`` writes the column names as a comment."""
        for row in self._comments:
            if row.line == first.line - 1:
                cells = [row.cells[0].lstrip("# "), *row.cells[1:]]
                cells = cells[1:] if self._delimiter == " " and not cells[0] else cells
                names = Row(row.line, cells)
                if len(cells) == self.width > 1 and self._is_names(names):
                    return [names]
        return []

    def _is_header(self, row: Row, below: list[Row]) -> bool:
        texts, numbers = self._texts_and_numbers(row)
        body = [other for other in below if len(other.cells) == self.width]
        if texts > numbers or (body and self._is_shares(row) and not self._is_shares(body[0])):
            return True
        cornered = not row.cells[0] and all(row.cells[1:]) and self.width > 1
        question = "Set the csv option header=true if it names the columns, or header=false."
        if cornered and body and all(other.cells[0] for other in body):
            # As pandas and spreadsheets write it, unless the first value is just missing.
            across = row.cells[1:]
            if self._is_ordered(across, [other.cells[0] for other in body]):
                return True
            if 0 not in self._numeric:
                if not (texts or self._kinds.runs(across) or all(map(str.isdecimal, across))):
                    warn(str(self._error(row, f"was read as column names. {question}")))
                return True
            raise self._error(row, f"begins with a blank, then holds numbers. {question}")
        if texts:
            title = f"If it is a title, set skip_rows={row.line}."
            raise self._error(row, f"mixes text and numbers. {question} {title}")
        if body and self._names_columns(row, body[:10]):
            raise self._error(row, f"looks like column names, unlike the rows below it. {question}")
        if len(body) > 2 and self._stands_out(row, body[:10]):
            warn(str(self._error(row, f"was read as data, but is unlike the rest. {question}")))
        return False

    def _is_shares(self, row: Row) -> bool:
        """Whether it names quantiles, as "25%" and "50%"."""
        cells = [row.cells[column] for column in self._numeric if column < len(row.cells)]
        return len(cells) > 1 and all(cell.endswith("%") for cell in cells)

    def _is_second_header(self, first: Row, row: Row, below: list[Row]) -> bool:
        """pandas repeats an upper level's names, and gives the index's name a line of its own."""
        if self._is_names(row):
            return True
        body = [other for other in below if len(other.cells) == self.width]
        if not body or len(row.cells) != self.width:
            return False
        names, labelled = list(filter(None, first.cells)), 0 not in self._numeric
        if labelled and not (first.cells[0] or row.cells[0]) and all(r.cells[0] for r in body):
            return True
        unlike = _forms([row], self._numeric).isdisjoint(_forms(body[:10], self._numeric))
        unlike = unlike and all(row.cells[c].strip("0") for c in self._numeric[-1:])
        index_named = labelled and not any(body[0].cells[column] for column in self._numeric)
        repeated = len(set(names)) < len(names)
        if repeated and labelled and _forms([row], [0]).isdisjoint(_forms(body[:10], [0])):
            unlike |= len({row.cells[column] for column in self._numeric}) < len(self._numeric)
        return repeated and (unlike or index_named or self._names_columns(row, body[:10]))

    def _stands_out(self, row: Row, body: list[Row]) -> bool:
        """Whether its numbers are in order, and they or its label are written in another way."""
        if len(row.cells) != self.width or len(self._numeric) < 2:
            return False
        labels = set(range(self.width)) - set(self._numeric)
        return self._kinds.runs([row.cells[column] for column in self._numeric]) and any(
            part and _forms([row], part).isdisjoint(_forms(body, part))
            for part in (labels, self._numeric)
        )

    def _is_ordered(self, across: list[str], down: list[str]) -> bool:
        """Whether a top row and a first column both look like an index."""
        counting = across == [str(number) for number in range(len(across))]
        return counting or all(
            len(cells) > 2 and self._kinds.runs(cells) for cells in (across, down)
        )

    def _names_columns(self, row: Row, body: list[Row]) -> bool:
        """Whether a row of numbers looks like column numbers, years, wavelengths or codes."""
        first, *others = (
            [cell for column in self._numeric for cell in each.cells[column : column + 1] if cell]
            for each in [row, *body]
        )

        def even(cells: list[str]) -> bool:
            steps, slack = self._kinds.steps(cells), 0.25 if len(cells) > 5 else 1e-5
            return len(steps) > 1 and steps[0] != 0 and np.allclose(steps, steps[0], slack, 0)

        below = [cell.lstrip("-").isdecimal() for cells in others for cell in cells]
        whole = all(cell.lstrip("-").isdecimal() for cell in first)
        if whole and len(set(first)) == len(first) > 2 and len(below) > 8 and not any(below):
            return True
        years = [len(cells) > 1 and all(map(_YEAR.fullmatch, cells)) for cells in [first, *others]]
        if years[0] and not any(years[1:]) and self._kinds.runs(first):
            return True
        if not even(first) or any(map(even, others)):
            return False
        labelled = len(self._numeric) < self.width or first[:2] == ["0", "1"]
        return labelled or len(first) > 4 or (whole and not all(below))

    def aligned(self, row: Row) -> list[str]:
        cells = row.cells
        first = [other.cells[0] for other in self._body]
        distinct = len(set(first)) == len(first) and not self._may_be_split(row)
        numbered = self.width > 2 and all(map(str.isdecimal, first))
        numbered = numbered and (distinct or self._kinds.runs(first))
        labelled = 0 not in self._numeric or numbered
        if len(cells) == self.width - 1 and labelled and any(r.cells[-1] for r in self._body):
            return ["", *cells]  # R leaves out the corner.
        used = max(_filled_width(other.cells) for other in self._body)
        if len(cells) < used or _filled_width(cells) > self.width:
            raise self._error(
                row,
                f"is not as wide as the {self.width} columns below it. Set the csv "
                f"option skip_rows={row.line} if it is a title, or check delimiter and decimal.",
            )
        return (cells + [""] * self.width)[: self.width]

    def decimal_mark(self, rows: list[Row], columns: list[int]) -> Cells:
        """Choose the decimal mark by the cells that can be read in only one way."""
        point, comma = self._kinds.point, self._kinds.comma
        if self._options.decimal:
            return point if self._options.decimal == "." else comma
        votes = {point: 0, comma: 0}
        either: tuple[Row, str] | None = None
        for row in itertools.takewhile(lambda _: sum(votes.values()) < _ENOUGH_VOTES, rows):
            for cell in (row.cells[column] for column in columns[:200]):
                if "," in cell or "." in cell:
                    readers = [reader for reader in votes if reader.value(cell) is not None]
                    if len(readers) == 1:
                        votes[readers[0]] += 1
                    elif readers and cell != "." and ("," in cell or self._delimiter == ";"):
                        either = either or (row, cell)
        if any(votes.values()):
            return point if votes[point] >= votes[comma] else comma
        if either:
            raise InputError(
                f"Line {either[0].line} of {self._name} holds {either[1]!r}, whose mark may "
                "separate decimals or thousands. Set the csv option decimal=point or decimal=comma."
            )
        return point
