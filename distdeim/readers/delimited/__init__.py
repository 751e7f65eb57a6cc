"""CSV and TSV files as people save them."""

from __future__ import annotations

import io
import logging
import os
import tempfile
from collections import defaultdict
from contextlib import nullcontext
from typing import Any, BinaryIO

import numpy as np

from distdeim.arrays import Array
from distdeim.errors import InputError, warn
from distdeim.labels.axes import Axis
from distdeim.readers.delimited.blocks import Parsed, parse_block, parse_file, whole_rows
from distdeim.readers.delimited.cells import INTEGER, SUMMARY, Kinds, is_failed_formula, trimmed
from distdeim.readers.delimited.decimals import with_decimals
from distdeim.readers.delimited.layout import Layout, find_layout
from distdeim.readers.delimited.options import Options, parse_options
from distdeim.readers.delimited.rows import Row, split
from distdeim.readers.files import File
from distdeim.readers.fingerprints import digest
from distdeim.readers.labels import label_axis
from distdeim.readers.raw import RawArray
from distdeim.readers.raw_input import RawInput
from distdeim.readers.request import Request
from distdeim.readers.text import TextFile

logger = logging.getLogger("distdeim")

_COMMENTED = " as a comment, although it holds a row of numbers. If it is data, remove its '#'."
#: The text that is parsed at a time, and the same for a table that must stay out of memory.
_BLOCK_BYTES, _SPILLED_BYTES = 2**23, 2**18


class _Complex(Exception):
    """A complex number turned up in a table that was being read as real."""


def delimited_input(text: TextFile, request: Request) -> RawInput:
    options, name = parse_options(request.csv), text.file.name
    try:
        if request.expected:
            from distdeim.readers.delimited.tables import read_table

            return text.file.holding(read_table(text, options, request.expected))
        layout = find_layout(text, options)
        try:
            table = _Table(text, layout, options, np.dtype(np.float64), request.spill)
        except _Complex:
            table = _Table(text, layout, options, np.dtype(np.complex128), request.spill)
    except UnicodeError as error:
        raise InputError(
            f"{name} is not valid {options.encoding or text.encoding} text: "
            f"{getattr(error, 'reason', error)}. Set the csv option encoding, or copy the file "
            "again if it is truncated."
        ) from None
    except InputError as error:
        hint = " It is not UTF-8, so it may need the csv option encoding." * text.guessed
        raise InputError(f"{error}{hint}") from None
    raw = text.file.holding(table.data)
    raw.versioned(lambda: (stamp := text.file.stamp()) and digest(stamp, options), raw.path)
    raw.hashed_labels = table.axes()
    raw.labels = [axis and with_decimals(axis, layout) for axis in raw.hashed_labels]
    rows = raw.labels[0]
    words = (str(word) for axis in raw.labels if axis for part in axis.values for word in part)
    if text.guessed and (sample := next((word for word in words if not word.isascii()), None)):
        warn(
            f"{name} is not UTF-8, so it was read as Windows-1252. If a label such as {sample!r} "
            "looks wrong, set the csv option encoding."
        )
    for reason, (line, *more) in table.skipped.items():
        warn(f"Skipped line {line}{f' and {len(more)} more' * bool(more)} of {name}{reason}")
    if not layout.header and (blank := len(layout.data_columns) - table.data.shape[1]):
        warn(f"Skipped {blank} blank column(s) at the edge of {name}. Indices do not count them.")
    header, labels = (
        "a" if layout.header else "no",
        rows and f"the row labels {', '.join(rows.names)}",
    )
    message = "Read %s as %d x %d, with %s header and %s"
    logger.info(message, name, *table.data.shape, header, labels or "no row labels")
    return raw


class _Table:
    """Turns the lines below the header into numbers and labels."""

    def __init__(
        self, text: TextFile, layout: Layout, options: Options, dtype: Any, spill: str | None
    ) -> None:
        self._layout, self._dtype, self._name, self._options = (
            layout,
            dtype,
            text.file.name,
            options,
        )
        self._height, self._labels = 0, [list[str]() for _ in layout.label_columns]
        #: The lines that were skipped although they may be rows, by the reason.
        self.skipped: dict[str, list[int]] = defaultdict(list)
        #: The data columns that have a name or a cell. Blank margins are no part of the table.
        self._used = np.array([any(line[c] for line in layout.header) for c in layout.data_columns])
        self.data: Any = None
        if not spill and not options.encoding and (parsed := parse_file(text, layout)):
            self.data = self._masked(self._taken(parsed))
        else:
            handle, path = tempfile.mkstemp(dir=spill) if spill else (0, "")
            target: Any = os.fdopen(handle, "wb") if spill else io.BytesIO()
            with target if spill else nullcontext():
                self._parse(text, target, _SPILLED_BYTES if spill else _BLOCK_BYTES)
        self._check_ends(text)
        used, size = np.flatnonzero(self._used), dtype.itemsize
        self._kept = slice(int(used[0]), int(used[-1]) + 1) if len(used) else slice(0, 0)
        shape, strides = (self._height, len(self._used[self._kept])), (size * len(self._used), size)
        if self.data is not None:
            self.data = self.data[:, self._kept]
        elif spill:
            self.data = RawArray(File.at(path), self._kept.start * size, shape, dtype, strides)
        else:
            self.data = np.ndarray(
                shape, dtype, target.getbuffer(), self._kept.start * size, strides
            )

    def _parse(self, text: TextFile, target: BinaryIO, size: int) -> None:
        layout, line = self._layout, self._layout.start
        lines = slice(line - 1, layout.stop)
        for block in whole_rows(text.blocks(size, lines, self._options.encoding)):
            count = block.count(b"\n")
            if parsed := parse_block(block, count, layout):
                values = self._taken(parsed)
            else:
                rows = split(io.StringIO(block.decode(), None), layout.delimiter, line, blank=True)
                values = np.array([found for found in map(self._row, rows) if found is not None])
            target.write(np.ascontiguousarray(self._masked(values), self._dtype).ravel().data)
            line += count

    def _taken(self, parsed: Parsed) -> Array:
        values, self._height = parsed[0], self._height + len(parsed[0])
        self._used[~self._used] = [
            not np.isnan(values[:, c]).all() for c in np.flatnonzero(~self._used)
        ]
        for labels, more in zip(self._labels, parsed[1], strict=True):
            labels += more
        return values

    def _masked(self, values: Array) -> Array:
        markers = self._layout.cells.missing_numbers
        return np.where(np.isin(values, markers), np.nan, values) if markers else values

    def _check_ends(self, text: TextFile) -> None:
        if not self._height:
            raise InputError(f"{self._name} has no rows of numbers. Check the csv options.")
        last = next((each[-1] for each in self._labels if SUMMARY.fullmatch(each[-1])), None)
        if last and self._options.skip_footer is None:
            lines = enumerate(text.lines(self._options.encoding), 1)
            raise InputError(
                f"Line {max(n for n, line in lines if last in line)} of {self._name} looks like a "
                "summary of the rows above it. Set the csv option skip_footer=1 to leave it out, "
                "or skip_footer=0 to keep it."
            )

    def _row(self, row: Row) -> list[Any] | None:
        """Read a row cell by cell. Return None for a comment, a spacer or a repeated header."""
        layout, cells = self._layout, trimmed(row.cells)
        if not any(cells) and (len(cells) != layout.width or layout.label_columns):
            if len(cells) == layout.width and self._height:
                self.skipped[", which has neither a label nor a number."].append(row.line)
            return None  # Otherwise it is a row that is missing throughout, as pandas writes it.
        repeats = cells in layout.header or ["", *cells] in layout.header
        if repeats and (not cells[0] or None in layout.cells.values(cells)):
            return None  # A row of data may equal a header of numbers.
        first = cells[0]
        comment = first[:1] == "#" and not (
            layout.cells.is_missing(first) or is_failed_formula(first)
        )
        if len(cells) != layout.width:  # Only blank margins may be left off a row, or added.
            needed = max(
                [*layout.label_columns, *np.array(layout.data_columns)[self._used][-1:], 0]
            )
            if any(cells[layout.width :]) or len(cells) <= (
                needed if self._height else layout.width - 1
            ):
                if comment:
                    return None
                count = f"{len(cells)} cells" if cells[1:] else f"only the cell {first[:40]!r}"
                raise InputError(
                    f"Line {row.line} of {self._name} has {count}, "
                    f"but the table has {layout.width} columns. Correct it, copy the file again if "
                    "it is truncated, or set the csv option skip_rows, skip_footer or delimiter."
                )
            cells += [""] * (layout.width - len(cells))
        given = [cells[column] for column in layout.data_columns]
        numbers = layout.cells.values(given)
        if comment and (None in numbers or not any(given) or first[1:2] == " "):
            skip = layout.data_columns[0] == 0
            if None not in numbers[skip:] and any(given[skip:]):
                self.skipped[_COMMENTED].append(row.line)
            return None
        if None in numbers:
            raise self._not_a_number(Row(row.line, cells), layout.data_columns[numbers.index(None)])
        if self._dtype.kind == "f" and complex in set(map(type, numbers)):
            raise _Complex
        if not self._used.all():
            self._used |= np.array(given, bool)
        for labels, column in zip(self._labels, layout.label_columns, strict=True):
            labels.append(cells[column])
        self._height += 1
        return numbers

    def _not_a_number(self, row: Row, column: int) -> InputError:
        cell, layout = row.cells[column], self._layout
        title = layout.header[-1][column] if layout.header else ""
        kinds = Kinds(self._options)
        if kinds.number(cell) is not None:
            mark = "point" if layout.cells.decimal == "." else "comma"
            remedy = f"The table was read with a decimal {mark}. Set the csv option decimal."
        elif is_failed_formula(cell):
            remedy = "A formula failed there. Correct it, or list it in the csv option missing."
        elif not kinds.is_text(cell):
            remedy = "Save plain numbers, without units or brackets, or set the csv option labels."
        else:
            leading = column == len(layout.label_columns) or not title
            named = [layout.header[-1][c] for c in layout.label_columns] if title else []
            labels = column + 1 if leading else ",".join([*named, title])
            remedy = (
                f"Set the csv option labels={labels} if the column holds labels, missing if this "
                "marks a missing value, or skip_rows or skip_footer if the line is no data."
            )
        where = f"column {column + 1}" + (f" ({title!r})" if title else "")
        return InputError(
            f"Line {row.line} of {self._name} holds {cell[:40]!r} in {where}, which is not a "
            f"number. {remedy}"
        )

    def axes(self) -> list[Axis | None]:
        layout, header = self._layout, self._layout.header
        titles = [layout.titles[column] if header else "" for column in layout.label_columns]
        names = [title if title and title != "Unnamed: 0" else "label" for title in titles]
        levels = ["label"] if len(header) == 1 else [f"level_{n}" for n in range(len(header))]
        columns = [[line[column] for column in layout.data_columns[self._kept]] for line in header]
        return [_axis(names, self._labels), _axis(levels, columns)]


def _axis(names: list[str], columns: list[list[str]]) -> Axis | None:
    """Labels stay as they were written, unless all are plain integers."""
    values: list[Array] = [
        np.array(list(map(int, column)) if all(map(INTEGER.fullmatch, column)) else column)
        for column in columns
    ]
    counting = names == ["label"] and np.array_equal(values[0], np.arange(len(values[0])))
    return label_axis(names, values) if values and not counting else None
