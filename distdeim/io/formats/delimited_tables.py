"""Read a text table of stations, costs or readings as a DataFrame.

The rules for a matrix apply, with two differences. Such a table may hold only text. And it will be
matched to a matrix's rows, whose number and labels resolve cases that are otherwise ambiguous.
"""

from __future__ import annotations

import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from statistics import median

import numpy as np
import pandas as pd

from distdeim.arrays import Array
from distdeim.errors import InputError, warn, withholding_warnings
from distdeim.io.formats import delimited_parser as parser
from distdeim.io.formats.delimited_layout import LayoutDetector, UnclearLineError, is_comment
from distdeim.io.formats.delimited_parser import (
    CellClassifier,
    CellParser,
    DelimitedLayout,
    Options,
    Row,
)
from distdeim.io.formats.table_columns import Lines
from distdeim.io.formats.text import TextFile
from distdeim.io.reader_interface import ExpectedField
from distdeim.labels import geography
from distdeim.labels.site_tables import is_name_heading

#: The delimiter of a file that has one cell on each line.
_NO_DELIMITER = "\x1f"
#: Spreadsheets pad lines with delimiters.
_PADDING = "\n\t,; "
_INDICES = re.compile(r"-?\d+(:\d+)?([,;\s]+-?\d+(:\d+)?)*")
_DECIMAL_COMMA = re.compile(r"-?\d+(,\d+)?")
_RULE = re.compile(r"[-=_*]{3,}")
_MASK_CELLS = {"", "0", "1", *parser.TRUTHS}
#: The number of lines, and of cells in each line, that are searched for a known heading.
_SEARCHED = 40
_BLOCK_BYTES = 2**20
_SAVETXT_INTEGER = re.compile(r"-?\d\.\d+e\+\d\d")
_DIGITS = re.compile(r"-?[0-9]{1,18}")
#: The number of rows and of columns that are examined for the decimal mark and for types.
_EXAMINED = 300


def read_table(text: TextFile, options: Options, expected: ExpectedField) -> pd.DataFrame:
    """Return the table with its header as columns, or with 0, 1, 2 and so on if it has none."""
    table = _TableText(text, options, expected)
    return pd.DataFrame() if table.is_empty else _FrameBuilder(table, options, expected).frame()


class _TableText:
    """The rows of a text table, with the delimiter and the header that were detected for it."""

    def __init__(self, text: TextFile, options: Options, expected: ExpectedField) -> None:
        self.text, self._options, self._expected = text, options, expected
        self._kinds = CellClassifier(options)
        self.delimiter, self.sample = parser.read_sample(text, options)
        self._first = self.sample[0].line if self.sample else 1
        head = itertools.islice(text.lines(options.encoding, self._first), 200)
        lines = [line.strip(_PADDING) for line in head]
        lines = [parser.trim(line) for line in lines if line and not line.startswith("# ")]
        spaces_detected = options.delimiter is None and self.delimiter == " "
        if spaces_detected and (mark := _non_space_delimiter(lines)):
            self._resample(mark)
        self.is_empty = not (lines and self._filled())
        #: Whether the file lists indices, ranges or coordinates, and has no columns.
        self.is_list = not self.is_empty and expected.listing and self._looks_like_a_list(lines)
        detected = options.delimiter is None and not self.is_empty
        if detected and (self.is_list or self._is_one_column(lines)):
            self._resample(_NO_DELIMITER)

    def _resample(self, delimiter: str) -> None:
        self.delimiter = delimiter
        self.sample = list(itertools.islice(self.rows(self._first), len(self.sample)))

    def rows(self, first: int, lines: Iterable[str] | None = None) -> Iterator[Row]:
        """Split ``lines``, or else the rest of the file, into rows, from line ``first`` on."""
        lines = self.text.lines(self._options.encoding, first) if lines is None else lines
        if self.delimiter == _NO_DELIMITER:
            lines = (line.strip(_PADDING) + "\n" for line in lines)
        for row in parser.split_rows(lines, self.delimiter, first):
            yield Row(row.line, parser.trimmed(row.cells))

    def is_comment(self, row: Row) -> bool:
        """Whether a row is a comment, or a horizontal rule such as "-----"."""
        if row.cells[0] in self._expected.labels:
            return False
        is_rule = all(map(_RULE.fullmatch, filter(None, row.cells))) and any(row.cells)
        return is_rule or is_comment(row, self.delimiter, self._kinds)

    def _filled(self) -> list[Row]:
        """Return the sampled rows that are neither blank nor comments."""
        return [row for row in self.sample if any(row.cells) and not self.is_comment(row)]

    @property
    def has_labels(self) -> bool:
        """Whether the rows are matched by label, so that their number does not matter."""
        rows = self._filled()
        return bool(self._header_by_headings(rows)) or any(map(self._kinds.is_text, rows[-1].cells))

    def _looks_like_a_list(self, lines: list[str]) -> bool:
        """Whether the lines hold coordinates in brackets, or indices that form no table."""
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
        expected, kinds = self._expected, self._kinds
        filled = self._filled()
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
        worded = (row for row in rows[:5] if len(row) == words and not kinds.is_number(row[-1]))
        headed = any(expected.is_heading(cell) for row in worded for cell in row)
        return not (numbers == words or numbers > 1 or labelled or (headed and numbers))

    def layout(self) -> tuple[LayoutDetector, list[list[str]], int]:
        """Return the detector, the lines of the header, and the number of the body's first line."""
        options = self._options
        filled = self._filled()
        rows = [x for x in self.sample if x.cells[0].startswith("#") or not self.is_comment(x)]
        if options.header is None and (headed := self._header_by_headings(filled)):
            rows = [row for row in rows if row.line >= headed[0].line]
            options = replace(options, header=len(headed), skip_rows=0)
        elif options.header is None and (count := self._header_by_labels(filled)) is not None:
            options = replace(options, header=count, skip_rows=0)

        labels = self._expected.labels
        detector = LayoutDetector(rows, self.delimiter, options, self.text.file.name, labels)
        with withholding_warnings():  # A wrong guess shows when the table is matched.
            try:
                names, body = detector.split_header(options.header)
            except UnclearLineError:
                names, body = detector.split_header(1)
        if names:
            # A heading in quotes may run over several lines.
            below = (row.line for row in self.sample if row.line > names[-1].line)
            start = next(below, names[-1].line + 1)
        else:  # Unless a title was skipped, the first values may be missing.
            start = self._first if body[0].line == filled[0].line else body[0].line
        return detector, [detector.aligned_header(row) for row in names], start

    def _header_by_headings(self, rows: list[Row]) -> list[Row]:
        """Return the header, if a heading such as "lat" or "time" shows which line it is."""
        expected = self._expected

        def is_heading(cell: str) -> bool:
            return cell not in expected.labels and expected.is_heading(cell)

        def filled_cells(row: Row) -> int:
            return sum(map(bool, row.cells))

        # pandas gives each level of a header its own line, which begins with the level's name.
        levels = list(itertools.takewhile(lambda row: is_heading(row.cells[0]), rows))
        labels_follow = not any(is_heading(x) for row in levels for x in row.cells[1:_SEARCHED])
        if labels_follow and len(levels) > 1 and min(map(filled_cells, levels[:2])) > 1:
            return levels
        candidates = [x for x in rows[:_SEARCHED] if any(map(is_heading, x.cells[:_SEARCHED]))]
        best = max(candidates, key=filled_cells, default=None)
        if best is None or 2 * filled_cells(best) < max(map(filled_cells, rows)):
            return []
        # A line below a label or below a line of numbers is a remark, not a header.
        for cells in (row.cells for row in rows if row.line < best.line):
            if not expected.labels.isdisjoint(cells) or all(map(self._kinds.is_number, cells)):
                return []
        return [best]

    def _header_by_labels(self, rows: list[Row]) -> int | None:
        """Return the number of header lines if the labels or the table's use show it, or None."""
        first = rows[0].cells
        labels = self._expected.labels
        if self.is_list or not any(self._kinds.is_number(x) for row in rows for x in row.cells):
            return 0
        if not labels.isdisjoint(first):
            found = [sum(cell in labels for cell in row.cells) for row in rows[:2]]
            return 1 if len(rows) > 1 and found[0] > max(found[1], 1) else 0
        if first[-1] == "0" and len(first) > 1 and not any(first[:-1]) and len(rows) > 1:
            return 1  # pandas writes the header ",0" for an unnamed Series with an unnamed index.
        if not self._expected.listing:
            return None
        truths = [{cell.lower() for cell in row.cells} <= _MASK_CELLS for row in rows]
        above_mask = len(rows) > 1 and all(truths[1:]) and not truths[0]
        if all(map(self._kinds.is_number, first)):
            return 1 if above_mask and len(first) > 2 else 0
        # Among indices, text may be a misspelt label.
        one_column = sum(map(bool, rows[-1].cells)) == 1
        return 0 if labels and one_column and not above_mask else None


def _non_space_delimiter(lines: list[str]) -> str | None:
    """Return a delimiter other than the space that most lines hold, outside their numbers."""
    for mark in ";|,":
        between = re.compile(rf"[^\d]{re.escape(mark)}|{re.escape(mark)}[^\d]")
        if 2 * sum(bool(between.search(line)) for line in lines) > len(lines):
            return mark
    return None


def _is_position(text: str, labels: frozenset[str]) -> bool:
    """Whether a cell of a list is a row number, and not a label such as "007"."""
    return bool(parser.INTEGER.fullmatch(text) or (_DIGITS.fullmatch(text) and text not in labels))


class _FrameBuilder:
    """Cuts a table's body to its data, and gives each column a type."""

    def __init__(self, table: _TableText, options: Options, expected: ExpectedField) -> None:
        self._table, self._name = table, table.text.file.name
        self._options, self._expected = options, expected
        self._kinds = CellClassifier(options)
        self._detector, self._header, self._start = table.layout()

    def frame(self) -> pd.DataFrame:
        if (column := self._long_column()) is not None:
            return pd.DataFrame(column, columns=self._header[0] if self._header else None)
        header, body = self._without_margins(self._header, self._body())
        if self._options.header is None and body.size:
            header, body = self._settle_header_by_size(header, body)
        cells = self._cell_parser(header, body)
        frame = pd.DataFrame({n: self._as_typed(column, cells) for n, column in enumerate(body.T)})
        if self._expected.listing and len(header) == 1 and body.shape[1] > 1:
            for number in (n for n, text in enumerate(header[0]) if is_name_heading(text)):
                # As numbers, the sites "007" and "NA" would lose their names.
                if (frame[number].astype(str) != body[:, number]).any():
                    frame[number] = np.where(body[:, number] == "", np.nan, body[:, number])
        if not header:
            self._warn_of_decimal_commas(frame)
            return frame
        if len(header) == 1:
            headings = [self._heading(text, n, cells) for n, text in enumerate(header[0])]
            return frame.set_axis(pd.Index(headings, object), axis=1)
        # The header is a MultiIndex as pandas writes it. A last line with one cell names the index.
        index_name = None if any(header[-1][1:]) else header.pop()[0]
        levels = [[self._heading(x, n, cells) for n, x in enumerate(line[1:])] for line in header]
        columns = pd.MultiIndex.from_arrays(levels, names=[line[0] or None for line in header])
        return frame.set_index(0).rename_axis(index_name).set_axis(columns, axis=1)

    def _long_column(self) -> Array | None:
        """Parse a long file with one number on each line by Arrow. Return None for other files."""
        plain = self._expected.use == "numbers" and self._detector.filled_numeric == [0]
        one_column = self._detector.width <= 1 and len(self._header) <= 1
        if not (plain and one_column and self._options == Options()):
            return None
        table, cells = self._table, self._kinds.point
        layout = DelimitedLayout(table.delimiter, self._start, 1, cells, self._header, [], [0])
        parsed = parser.parse_file(table.text, layout)
        return parsed[0] if parsed and len(parsed[0]) == self._expected.size else None

    def _body(self) -> Array:
        """Return the cells below the header as text, without any spacers or row of totals."""
        body = self._all_cells()
        filled = np.flatnonzero((body != "").any(axis=1))
        filled = filled[: len(filled) - (self._options.skip_footer or 0)]
        if len(filled) > 1 and self._options.skip_footer is None:
            first = next(filter(None, body[filled[-1]].tolist()))
            if parser.SUMMARY.fullmatch(first) and first not in self._expected.labels:
                filled = filled[:-1]
        # Lines of bare delimiters are missing values if the table is too short without them.
        width = int((body != "").any(axis=0).sum())
        for height in (self._expected.size, self._expected.size / max(width, 1)):
            if len(filled) < height == len(body) and not self._table.has_labels:
                return body
        return body[filled]

    def _all_cells(self) -> Array:
        """Return every cell below the header, in a two-dimensional array of strings."""
        table, width, cells = self._table, self._detector.width, self._kinds.point
        line = max(table.sample[-1].line, self._start)  # Arrow parses what follows the sample.
        sampled = itertools.takewhile(lambda row: row.line < line, table.rows(self._start))
        parts = [self._checked(sampled)]
        as_text = list(range(width))
        layout = DelimitedLayout(table.delimiter, line, width, cells, self._header, as_text, [])
        blocks = table.text.blocks(_BLOCK_BYTES, slice(line - 1, None), self._options.encoding)
        for block in parser.blocks_of_whole_rows(blocks):
            count = block.count(b"\n")
            if table.delimiter != _NO_DELIMITER and (
                parsed := parser.parse_block(block, count, layout)
            ):
                parts.append(np.array(parsed[1], object).T)
            else:
                parts.append(self._checked(table.rows(line, io.StringIO(block.decode(), None))))
            line += count
        return np.concatenate(parts)

    def _checked(self, rows: Iterable[Row]) -> Array:
        """Return the cells of the rows of data. A line may leave off only remarks and blanks."""
        kept = []
        width, numeric = self._detector.width, self._detector.filled_numeric
        needed = 0 if self._expected.listing or not numeric else numeric[-1] + 1
        for row in rows:
            cells = self._detector.padded(row.cells)
            if self._table.is_comment(row) or cells in self._header:
                continue
            if self._header and row.line == self._start and self._holds_units(cells, numeric):
                continue
            if any(row.cells[width:]) or (any(cells) and len(row.cells) < needed):
                raise InputError(
                    f"Line {row.line} of {self._name} has {len(row.cells)} cells, but the "
                    f"table has {width} columns. Correct it, or copy the file again if it is "
                    "truncated."
                )
            kept.append(cells)
        return np.array(kept, object).reshape(-1, width)

    def _holds_units(self, cells: list[str], numeric: list[int]) -> bool:
        """Whether the line below the header is a second one, such as "deg, deg, K"."""
        if any(cell[:1].isdigit() or cell in self._expected.labels for cell in cells):
            return False
        above_numbers = [cells[column] for column in numeric]
        has_text = any(map(self._kinds.is_text, above_numbers))
        return has_text and not any(map(self._kinds.is_number, above_numbers))

    def _without_margins(self, header: Lines, body: Array) -> tuple[Lines, Array]:
        """Drop the blank columns that have no heading. Without a header, only outer ones go."""
        used = (body != "").any(axis=0)
        for line in header:
            used |= np.array(line) != ""
        kept = np.flatnonzero(used)
        if len(kept) and not header:
            kept = np.arange(kept[0], kept[-1] + 1)
            if self._expected.use == "readings" and (blank := len(used) - len(kept)):
                warn(
                    f"Skipped {blank} blank column(s) at the edge of {self._name}. If they "
                    "are times without any reading, give the table a header."
                )
            elif body.size == self._expected.size:  # The blank columns are the edge of a grid.
                return header, body
        return [[line[column] for column in kept] for line in header], body[:, kept]

    def _settle_header_by_size(self, header: Lines, body: Array) -> tuple[Lines, Array]:
        """Decide by the expected number of values whether a doubtful first line is a header."""
        expected = self._expected
        height, width = body.shape
        counting = [str(number) for number in range(width)]  # pandas' default header.
        if header:
            if len(header) > 1 or not all(map(self._kinds.is_number, header[0])):
                return header, body
            if (height + 1) * width == expected.size and not self._table.has_labels:
                return [], np.concatenate([np.array(header, body.dtype), body])
            return ([] if header[0] == counting else header), body
        first = body[0].tolist()
        one_too_many = expected.size in (height - 1, (height - 1) * width)
        if first == counting and one_too_many and body.size != expected.size:
            if height > 1 and not all(cell.lower() in parser.TRUTHS for cell in body[1].tolist()):
                warn(
                    f"{self._name} has one line too many, so its first was taken for the "
                    "header that pandas writes. Give it a header of words, or none."
                )
            return [], body[1:]
        if first == ["0"] and height > 1 and body[1, 0] in expected.labels:
            raise InputError(
                f"The first line of {self._name}, 0, may be an index or pandas' header. "
                "Remove or move it."
            )
        if width == 1 and one_too_many and not expected.listing and self._kinds.is_text(first[0]):
            return [first], body[1:]
        return header, body

    def _cell_parser(self, header: Lines, body: Array) -> CellParser:
        """Return the parser for the decimal mark of the columns that hold no labels."""
        corner = body[:_EXAMINED, :_EXAMINED]
        rows = [Row(line, cells) for line, cells in enumerate(corner.tolist(), self._start)]
        labels = self._expected.labels
        unlabelled = [n for n, column in enumerate(corner.T) if labels.isdisjoint(column.tolist())]
        try:
            return self._detector.cell_parser(rows, unlabelled)
        except InputError:
            # A latitude or a longitude has no thousands, so any mark in it is the decimal mark.
            for heading, column in zip(header[-1] if header else (), corner.T, strict=False):
                for cells in (self._kinds.point, self._kinds.comma):
                    if geography.role(heading, {}) and cells.decimal in "".join(column.tolist()):
                        return cells
            raise

    def _as_typed(self, column: Array, cells: CellParser) -> Array:
        """Return a column as booleans, numbers, text or a mixture, with NaN where it is missing."""
        if (numbers := self._plain_numbers(column, cells)) is not None:
            return numbers
        codes, distinct = pd.factorize(column)
        labels = self._expected.labels
        missing = np.array([cells.is_missing(x) and x not in labels for x in distinct], bool)
        values = self._values(distinct[~missing].tolist(), cells)
        kinds = set(map(type, values))
        numeric = kinds <= {int, float, complex} or (kinds == {bool} and not missing.any())
        typed = np.array(values, None if numeric else object)
        if missing.any():
            whole = np.full(len(distinct), np.nan, np.result_type(typed.dtype, float))
            whole[~missing] = typed
            typed = whole
        typed = cells.masked(typed) if typed.dtype.kind in "if" else typed
        return np.asarray(typed[codes])

    def _plain_numbers(self, column: Array, cells: CellParser) -> Array | None:
        """Convert a long column at once, if it begins with real numbers and holds nothing else."""
        if len(column) <= _EXAMINED or cells.missing_numbers or self._expected.use == "names":
            return None
        if self._as_typed(column[:_EXAMINED], cells).dtype.kind != "f":
            return None
        text = "\n".join(column.tolist())
        other_mark = "," if cells.decimal == "." else "."
        if "_" in text or other_mark in text or text.count("\n") != len(column) - 1:
            return None
        try:
            return np.array([float(x or "nan") for x in text.replace(",", ".").split("\n")])
        except ValueError:
            return None

    def _values(self, texts: list[str], cells: CellParser) -> Sequence[object]:
        """Convert a column's distinct cells. The labels of the matrix's rows stay text."""
        labels = self._expected.labels
        is_list = self._expected.listing and not self._header
        holds_labels = any(x in labels and not parser.INTEGER.fullmatch(x) for x in texts)
        if self._table.is_list or holds_labels:
            return [int(x) if is_list and _is_position(x, labels) else x for x in texts]
        values = self._numbers(texts, cells)
        # As numbers, the groups "1.1" and "1.10" would be one.
        merged = self._expected.use == "names" and len(set(values)) < len({*map(str.lower, texts)})
        return list(texts) if merged else values

    @staticmethod
    def _numbers(texts: list[str], cells: CellParser) -> Sequence[object]:
        """Convert cells to booleans, integers or other numbers. Text is returned as it is."""
        if all(text.lower() in parser.TRUTHS for text in texts):
            return [parser.TRUTHS[text.lower()] for text in texts]
        if all(map(_DIGITS.fullmatch, texts)):
            return list(map(int, texts))
        numbers = cells.values(texts)
        if all(map(_SAVETXT_INTEGER.fullmatch, texts)):
            exact = [int(x) for x in numbers if isinstance(x, float) and x.is_integer()]
            if len(exact) == len(texts) and all(abs(x) < 2**53 for x in exact):
                return exact
        if None not in numbers:
            return numbers
        mixed = [text if x is None else x for text, x in zip(texts, numbers, strict=True)]
        is_integer = parser.INTEGER.fullmatch
        return [int(text) if is_integer(text) else x for text, x in zip(texts, mixed, strict=True)]

    def _heading(self, text: str, position: int, cells: CellParser) -> object:
        """Return a column's name: a number where the heading is one, and pandas' name if blank."""
        if not text:
            return f"Unnamed: {position}"
        if text in self._expected.labels or text.lower() in parser.TRUTHS:
            return text
        number = int(text) if parser.INTEGER.fullmatch(text) else cells.value(text)
        return number if isinstance(number, int | float) and np.isfinite(number) else text

    def _warn_of_decimal_commas(self, frame: pd.DataFrame) -> None:
        """Warn if two columns of integers may be one column of numbers with decimal commas."""
        detected_comma = self._table.delimiter == "," and not self._options.delimiter
        if not detected_comma or frame.shape != (self._expected.size, 2):
            return
        integers = all(kind.kind == "i" for kind in frame.dtypes) and (frame[1] >= 0).all()
        if integers and (np.diff(np.sort(frame[0])) != 1).any() and not self._expected.listing:
            warn(
                f"{self._name} was read as two columns of whole numbers. If its commas are "
                "decimal points, give it a header, or set --csv decimal=,"
            )
