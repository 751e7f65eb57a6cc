"""A text table of stations, costs or readings, as the DataFrame that it spells."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from distdeim.arrays import Array
from distdeim.errors import InputError, warn
from distdeim.labels import geography
from distdeim.readers.delimited.blocks import parse_file
from distdeim.readers.delimited.cells import INTEGER, SUMMARY, TRUTHS, Cells, Kinds
from distdeim.readers.delimited.layout import Layout
from distdeim.readers.delimited.options import Options
from distdeim.readers.delimited.rows import Row
from distdeim.readers.delimited.table_layout import TableText
from distdeim.readers.request import Expected
from distdeim.readers.text import TextFile

_SAVETXT_INTEGER = re.compile(r"-?\d\.\d+e\+\d\d")
_DIGITS = re.compile(r"-?[0-9]{1,18}")
#: So many rows and columns show the decimal mark.
_EXAMINED = 300


def read_table(text: TextFile, options: Options, expected: Expected) -> pd.DataFrame:
    """Return the table with its header as columns, or with 0, 1, 2 and so on if it has none."""
    table = TableText(text, options, expected)
    return pd.DataFrame() if table.is_empty else _Reader(table, options, expected).frame()


def _is_position(text: str, labels: frozenset[str]) -> bool:
    """In a list an integer is a position, unless it is a label with leading zeros."""
    return bool(INTEGER.fullmatch(text) or (_DIGITS.fullmatch(text) and text not in labels))


class _Reader:
    def __init__(self, table: TableText, options: Options, expected: Expected) -> None:
        self._table, self._options, self._expected = table, options, expected
        self._kinds = Kinds(options)
        self._sample, self._header, self._start = table.layout()

    def frame(self) -> pd.DataFrame:
        if (column := self._long_column()) is not None:
            return pd.DataFrame(column, columns=self._header[0] if self._header else None)
        header, body = self._without_margins(self._header, self._body())
        if self._options.header is None and body.size:
            header, body = self._settled_by_size(header, body)
        cells = self._decimal_mark(header, body)
        frame = pd.DataFrame({n: self._typed(column, cells) for n, column in enumerate(body.T)})
        if not header:
            self._warn_of_decimal_commas(frame)
            return frame
        if len(header) == 1:
            headings = [self._heading(text, n, cells) for n, text in enumerate(header[0])]
            return frame.set_axis(pd.Index(headings, object), axis=1)
        # As pandas writes several levels. A last line with one cell names the index.
        index_name = None if any(header[-1][1:]) else header.pop()[0]
        levels = [[self._heading(x, n, cells) for n, x in enumerate(line[1:])] for line in header]
        columns = pd.MultiIndex.from_arrays(levels, names=[line[0] or None for line in header])
        return frame.set_index(0).rename_axis(index_name).set_axis(columns, axis=1)

    def _long_column(self) -> Array | None:
        """Leave a file with nothing but a number for each of many rows to Arrow's parser."""
        table, options = self._table, self._options
        plain = self._expected.use == "numbers" and self._sample.filled_numeric == [0]
        if not plain or self._sample.width > 1 or len(self._header) > 1 or options != Options():
            return None
        cells = self._kinds.point
        layout = Layout(table.delimiter, self._start, None, 1, self._header, [], [], [0], cells)
        parsed = parse_file(table.text, layout)
        return parsed[0] if parsed and len(parsed[0]) == self._expected.size else None

    def _body(self) -> Array:
        """Return the cells below the header as text, without any spacers or row of totals."""
        body, size = self._all_cells(), self._expected.size
        filled = np.flatnonzero((body != "").any(axis=1))
        filled = filled[: len(filled) - (self._options.skip_footer or 0)]
        if len(filled) > 1 and self._options.skip_footer is None:
            first = next(filter(None, body[filled[-1]].tolist()))
            if SUMMARY.fullmatch(first) and first not in self._expected.labels:
                filled = filled[:-1]
        # Lines of bare delimiters are missing values if the table is too short without them.
        width = int((body != "").any(axis=0).sum())
        for height in (size, size / max(width, 1)):
            if len(filled) < height == len(body) and not self._table.has_labels:
                return body
        return body[filled]

    def _all_cells(self) -> Array:
        table, width = self._table, self._sample.width
        rest = max(table.end_of_sample, self._start)
        head = itertools.takewhile(lambda row: row.line < rest, table.rows(self._start))
        as_text = list(range(width))
        layout = Layout(
            table.delimiter, rest, None, width, self._header, [], as_text, [], self._kinds.point
        )
        parts: list[Array] = []
        for batch in itertools.chain([head], table.batches(rest, layout)):
            if isinstance(batch, list):
                parts.append(np.array(batch, object).T)
            else:
                parts.append(np.array(list(self._checked(batch)), object).reshape(-1, width))
        return np.concatenate(parts)

    def _checked(self, rows: Iterable[Row]) -> Iterator[list[str]]:
        """Yield rows of the table's width. A line may leave off only remarks and blank cells."""
        width, numeric = self._sample.width, self._sample.filled_numeric
        needed = 0 if self._expected.listing or not numeric else numeric[-1] + 1
        for row in rows:
            cells = (row.cells + [""] * width)[:width]
            if self._table.is_comment(row) or cells in self._header:
                continue
            if self._header and row.line == self._start and self._holds_units(cells, numeric):
                continue
            if any(row.cells[width:]) or (any(cells) and len(row.cells) < needed):
                raise InputError(
                    f"Line {row.line} of {self._table.name} has {len(row.cells)} cells, but the "
                    f"table has {width} columns. Correct it, or copy the file again if it is "
                    "truncated."
                )
            yield cells

    def _holds_units(self, cells: list[str], numeric: list[int]) -> bool:
        """Whether the line below the header is a second one, such as "deg, deg, K"."""
        if any(cell[:1].isdigit() or cell in self._expected.labels for cell in cells):
            return False
        above_numbers = [cells[column] for column in numeric]
        if any(map(self._kinds.is_number, above_numbers)):
            return False
        return any(map(self._kinds.is_text, above_numbers))

    def _without_margins(
        self, header: list[list[str]], body: Array
    ) -> tuple[list[list[str]], Array]:
        """Drop the blank columns that have no heading. Without a header, only outer ones go."""
        used = (body != "").any(axis=0)
        for line in header:
            used |= np.array(line) != ""
        kept = np.flatnonzero(used)
        if len(kept) and not header:
            kept = np.arange(kept[0], kept[-1] + 1)
            if self._expected.use == "readings" and (blank := len(used) - len(kept)):
                warn(
                    f"Skipped {blank} blank column(s) at the edge of {self._table.name}. If they "
                    "are times without any reading, give the table a header."
                )
            elif body.size == self._expected.size:  # They are the edge of a grid.
                return header, body
        return [[line[column] for column in kept] for line in header], body[:, kept]

    def _settled_by_size(
        self, header: list[list[str]], body: Array
    ) -> tuple[list[list[str]], Array]:
        """Let the number of values show whether a doubtful first line is a header."""
        expected, (height, width) = self._expected, body.shape
        counting = [str(number) for number in range(width)]  # pandas' default header.
        if header:
            if len(header) > 1 or not all(map(self._kinds.is_number, header[0])):
                return header, body
            if (height + 1) * width == expected.size and not self._table.has_labels:
                return [], np.concatenate([np.array(header, body.dtype), body])
            return ([] if header[0] == counting else header), body
        first, one_too_many = body[0].tolist(), expected.size in (height - 1, (height - 1) * width)
        if first == counting and one_too_many and body.size != expected.size:
            if height > 1 and not all(cell.lower() in TRUTHS for cell in body[1].tolist()):
                warn(
                    f"{self._table.name} has one line too many, so its first was taken for the "
                    "header that pandas writes. Give it a header of words, or none."
                )
            return [], body[1:]
        if first == ["0"] and height > 1 and body[1, 0] in expected.labels:
            raise InputError(
                f"The first line of {self._table.name}, 0, may be an index or pandas' header. "
                "Remove or move it."
            )
        if width == 1 and one_too_many and not expected.listing and self._kinds.is_text(first[0]):
            return [first], body[1:]
        return header, body

    def _decimal_mark(self, header: list[list[str]], body: Array) -> Cells:
        corner = body[:_EXAMINED, :_EXAMINED]
        rows = [Row(line, cells) for line, cells in enumerate(corner.tolist(), self._start)]
        labels = self._expected.labels
        unlabelled = [n for n, column in enumerate(corner.T) if labels.isdisjoint(column.tolist())]
        try:
            return self._sample.decimal_mark(rows, unlabelled)
        except InputError:
            # An angle has no thousands, so any mark in it is the decimal one.
            for heading, column in zip(header[-1] if header else (), corner.T, strict=False):
                for cells in (self._kinds.point, self._kinds.comma):
                    if geography.role(heading, {}) and cells.decimal in "".join(column.tolist()):
                        return cells
            raise

    def _typed(self, column: Array, cells: Cells) -> Array:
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
        if cells.missing_numbers and typed.dtype.kind in "if":
            typed = np.where(np.isin(typed, cells.missing_numbers), np.nan, typed)
        return np.asarray(typed[codes])

    def _plain_numbers(self, column: Array, cells: Cells) -> Array | None:
        """Convert a long column at once, if it begins with real numbers and holds nothing else."""
        if len(column) <= _EXAMINED or cells.missing_numbers or self._expected.use == "names":
            return None
        if self._typed(column[:_EXAMINED], cells).dtype.kind != "f":
            return None
        text, other_mark = "\n".join(column.tolist()), "," if cells.decimal == "." else "."
        if "_" in text or other_mark in text or text.count("\n") != len(column) - 1:
            return None
        try:
            return np.array([float(x or "nan") for x in text.replace(",", ".").split("\n")])
        except ValueError:
            return None

    def _values(self, texts: list[str], cells: Cells) -> list[object]:
        """Return what a column's distinct cells mean. The rows' own labels stay text."""
        labels, is_list = self._expected.labels, self._expected.listing and not self._header
        if self._table.is_list or any(x in labels and not INTEGER.fullmatch(x) for x in texts):
            return [int(x) if is_list and _is_position(x, labels) else x for x in texts]
        values = self._numbers(texts, cells)
        # As numbers, the groups "1.1" and "1.10" would be one.
        merged = self._expected.use == "names" and len(set(values)) < len({*map(str.lower, texts)})
        return list(texts) if merged else values

    @staticmethod
    def _numbers(texts: list[str], cells: Cells) -> list[object]:
        if all(text.lower() in TRUTHS for text in texts):
            return [TRUTHS[text.lower()] for text in texts]
        if all(map(_DIGITS.fullmatch, texts)):
            return list(map(int, texts))
        numbers = cells.values(texts)
        if all(map(_SAVETXT_INTEGER.fullmatch, texts)) and None not in numbers:
            whole = all(number.is_integer() and abs(number) < 2**53 for number in numbers)
            return list(map(int, numbers)) if whole else numbers
        if None not in numbers:
            return numbers
        return [
            int(text) if INTEGER.fullmatch(text) else text if number is None else number
            for text, number in zip(texts, numbers, strict=True)
        ]

    def _heading(self, text: str, position: int, cells: Cells) -> object:
        if not text:
            return f"Unnamed: {position}"
        if text in self._expected.labels or text.lower() in TRUTHS:
            return text
        number = int(text) if INTEGER.fullmatch(text) else cells.value(text)
        return number if isinstance(number, int | float) and np.isfinite(number) else text

    def _warn_of_decimal_commas(self, frame: pd.DataFrame) -> None:
        """One column of decimal commas looks like two columns of integers."""
        detected_comma = self._table.delimiter == "," and not self._options.delimiter
        if not detected_comma or frame.shape != (self._expected.size, 2):
            return
        integers = all(kind.kind == "i" for kind in frame.dtypes) and (frame[1] >= 0).all()
        if integers and (np.diff(np.sort(frame[0])) != 1).any() and not self._expected.listing:
            warn(
                f"{self._table.name} was read as two columns of whole numbers. If its commas are "
                "decimal points, give it a header, or set --csv decimal=,"
            )
