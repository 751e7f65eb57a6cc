"""Find the delimiter and the header of a table of stations, costs or readings.

They are found as for a matrix. Unlike a matrix, such a table may hold only text, and the labels
that it is about to be matched with settle what a matrix's file would leave open.
"""

from __future__ import annotations

import io
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from statistics import median

from distdeim.errors import withholding_warnings
from distdeim.readers.delimited.blocks import parse_block, whole_rows
from distdeim.readers.delimited.cells import TRUTHS, Kinds, trim, trimmed
from distdeim.readers.delimited.layout import Layout, Sample, UnclearLineError, is_comment
from distdeim.readers.delimited.options import Options
from distdeim.readers.delimited.rows import Row, read_sample, split
from distdeim.readers.request import Expected
from distdeim.readers.text import TextFile

#: The delimiter of a file that has one cell on each line.
_NO_DELIMITER = "\x1f"
#: Spreadsheets pad lines with delimiters.
_PADDING = "\n\t,; "
_INDICES = re.compile(r"-?\d+(:\d+)?([,;\s]+-?\d+(:\d+)?)*")
_DECIMAL_COMMA = re.compile(r"-?\d+(,\d+)?")
_RULE = re.compile(r"[-=_*]{3,}")
_MASK_CELLS = {"", "0", "1", *TRUTHS}
#: A header is looked for in so many lines, and by so many of its cells.
_NEAR = 40
_BLOCK_BYTES = 2**20


class TableText:
    def __init__(self, text: TextFile, options: Options, expected: Expected) -> None:
        self.text, self._options, self._expected = text, options, expected
        self.name, self._kinds = text.file.name, Kinds(options)
        self.delimiter, self._sample = read_sample(
            text.lines(options.encoding), options, self._kinds
        )
        self._first = self._sample[0].line if self._sample else 1
        lines = [line.strip(_PADDING) for line in itertools.islice(self._lines(self._first), 200)]
        lines = [trim(line) for line in lines if line and not line.startswith("# ")]
        if options.delimiter is None and self.delimiter == " " and (mark := _usual_mark(lines)):
            self._resample(mark)
        self.is_empty = not (lines and self._filled())
        self.is_list = not self.is_empty and expected.listing and self._spells_a_list(lines)
        detected = options.delimiter is None and not self.is_empty
        if detected and (self.is_list or self._is_one_column(lines)):
            self._resample(_NO_DELIMITER)

    def _resample(self, delimiter: str) -> None:
        self.delimiter = delimiter
        self._sample = list(itertools.islice(self.rows(self._first), len(self._sample)))

    def _lines(self, first: int) -> Iterator[str]:
        return itertools.islice(self.text.lines(self._options.encoding), first - 1, None)

    def rows(self, first: int) -> Iterator[Row]:
        """Yield the rows from a line on, also those of bare delimiters."""
        return self._split(self._lines(first), first)

    def _split(self, lines: Iterable[str], first: int) -> Iterator[Row]:
        if self.delimiter == _NO_DELIMITER:
            lines = (line.strip(_PADDING) + "\n" for line in lines)
        for row in split(lines, self.delimiter, first, blank=True):
            yield Row(row.line, trimmed(row.cells))

    @property
    def end_of_sample(self) -> int:
        """The line on which the last of the rows begins that the layout was found from."""
        return self._sample[-1].line

    def batches(self, first: int, layout: Layout) -> Iterator[list[list[str]] | Iterator[Row]]:
        """Yield the rest of a long table: columns of cells from Arrow's parser, or else rows."""
        blocks = self.text.blocks(_BLOCK_BYTES, slice(first - 1, None), self._options.encoding)
        for block in whole_rows(blocks):
            count = block.count(b"\n")
            parsed = self.delimiter != _NO_DELIMITER and parse_block(block, count, layout)
            yield parsed[1] if parsed else self._split(io.StringIO(block.decode(), None), first)
            first += count

    def is_comment(self, row: Row) -> bool:
        labels = self._expected.labels
        if row.cells[0] in labels:
            return False
        is_rule = all(map(_RULE.fullmatch, filter(None, row.cells))) and any(row.cells)
        return is_rule or is_comment(row, self.delimiter, self._kinds)

    def _filled(self) -> list[Row]:
        return [row for row in self._sample if any(row.cells) and not self.is_comment(row)]

    @property
    def has_labels(self) -> bool:
        """Whether its lines are labelled, so that their number says nothing."""
        rows = self._filled()
        return bool(self._headed(rows)) or any(map(self._kinds.is_text, rows[-1].cells))

    def _spells_a_list(self, lines: list[str]) -> bool:
        """Whether it holds coordinates in brackets, or indices and ranges that form no table."""
        if all(line.startswith("(") and line.endswith(")") for line in lines):
            return True
        rows = self._filled()
        if not all(map(_INDICES.fullmatch, lines)):
            return False
        has_corner = not rows[0].cells[0] and all(row.cells[0] for row in rows[1:])
        widths = {sum(map(bool, row.cells)) for row in rows}
        ragged = len(widths) > 1 and not has_corner
        return ragged or len(rows) == 1 or any(":" in line for line in lines)

    def _is_one_column(self, lines: list[str]) -> bool:
        """Whether the spaces or commas on each line belong to a label, or to a number."""
        expected, kinds, filled = self._expected, self._kinds, self._filled()
        rows = [[*filter(None, row.cells)] for row in filled]
        if 2 * sum(line in expected.labels for line in lines) >= len(lines):
            return True
        if all(map(_DECIMAL_COMMA.fullmatch, lines[1:])) and len(set(map(len, rows))) > 1:
            return len(filled[0].cells) == 1 or all(kinds.is_number(x) for x in filled[0].cells)
        if self.delimiter != " ":
            return False
        numbers = median(sum(map(kinds.is_number, row)) for row in rows)
        words = median(map(len, rows))
        labelled = any(row[0] in expected.labels for row in rows)
        headed = any(
            len(row) == words
            and any(map(expected.is_heading, row))
            and not kinds.is_number(row[-1])
            for row in rows[:5]
        )
        return not (numbers == words or numbers > 1 or labelled or (headed and numbers))

    def layout(self) -> tuple[Sample, list[list[str]], int]:
        """Return the table's form, its lines of headings, and the first line of its body."""
        options, filled = self._options, self._filled()
        rows = [x for x in self._sample if x.cells[0].startswith("#") or not self.is_comment(x)]
        if options.header is None and (headed := self._headed(filled)):
            rows = [row for row in rows if row.line >= headed[0].line]
            options = replace(options, header=len(headed), skip_rows=0)
        elif options.header is None and (count := self._header_by_labels(filled)) is not None:
            options = replace(options, header=count, skip_rows=0)

        def examined(options: Options) -> tuple[Sample, list[Row], list[Row]]:
            labels = self._expected.labels
            sample = Sample(rows, self.delimiter, options, self._kinds, self.name, labels)
            return sample, *sample.split_header()

        with withholding_warnings():  # A wrong guess shows when the table is matched.
            try:
                sample, names, body = examined(options)
            except UnclearLineError:
                sample, names, body = examined(replace(options, header=1))
        if names:
            # A heading in quotes may run over several lines.
            below = (row.line for row in self._sample if row.line > names[-1].line)
            start = next(below, names[-1].line + 1)
        else:  # Unless a title was skipped, the first values may be missing.
            start = self._first if body[0].line == filled[0].line else body[0].line
        return sample, [sample.aligned(row) for row in names], start

    def _headed(self, rows: list[Row]) -> list[Row]:
        """Return the header, if a heading such as "lat" or "time" shows which line it is."""
        expected = self._expected

        def is_heading(cell: str) -> bool:
            return cell not in expected.labels and expected.is_heading(cell)

        def filled_cells(row: Row) -> int:
            return sum(map(bool, row.cells))

        # pandas gives each level of a header its own line, which begins with the level's name.
        levels = list(itertools.takewhile(lambda row: is_heading(row.cells[0]), rows))
        labels_follow = not any(is_heading(x) for row in levels for x in row.cells[1:_NEAR])
        if labels_follow and len(levels) > 1 and min(map(filled_cells, levels[:2])) > 1:
            return levels
        candidates = [row for row in rows[:_NEAR] if any(map(is_heading, row.cells[:_NEAR]))]
        best = max(candidates, key=filled_cells, default=None)
        if best is None or 2 * filled_cells(best) < max(map(filled_cells, rows)):
            return []
        # Below a label or a line of numbers it is a remark, and no header.
        above = [row.cells for row in rows if row.line < best.line]
        for cells in above:
            if not expected.labels.isdisjoint(cells) or all(map(self._kinds.is_number, cells)):
                return []
        return [best]

    def _header_by_labels(self, rows: list[Row]) -> int | None:
        """Return the number of header lines, where the labels or the use of the table show it."""
        expected, first = self._expected, rows[0].cells
        labels = expected.labels
        if self.is_list or not any(self._kinds.is_number(x) for row in rows for x in row.cells):
            return 0
        if not labels.isdisjoint(first):
            found = [sum(cell in labels for cell in row.cells) for row in rows[:2]]
            return int(len(rows) > 1 and found[0] > max(found[1], 1))
        if first[-1] == "0" and len(first) > 1 and not any(first[:-1]) and len(rows) > 1:
            return 1  # As pandas heads a Series that has no name, nor has its index.
        if not expected.listing:
            return None
        truths = [{cell.lower() for cell in row.cells} <= _MASK_CELLS for row in rows]
        above_mask = len(rows) > 1 and all(truths[1:]) and not truths[0]
        if all(map(self._kinds.is_number, first)):
            return int(above_mask and len(first) > 2)
        # Among indices, text may be a misspelt label.
        one_column = sum(map(bool, rows[-1].cells)) == 1
        return 0 if labels and one_column and not above_mask else None


def _usual_mark(lines: list[str]) -> str | None:
    """Return a delimiter other than the space that most lines hold, outside their numbers."""
    for mark in ";|,":
        between = re.compile(rf"[^\d]{re.escape(mark)}|{re.escape(mark)}[^\d]")
        if 2 * sum(bool(between.search(line)) for line in lines) > len(lines):
            return mark
    return None
