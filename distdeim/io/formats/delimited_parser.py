"""The options of delimited text, and the parsers of its cells, rows and blocks of rows.

Blocks of plain rows go to Arrow's parser, which rounds correctly, and refuses a row of the wrong
width or a stray byte in a number. pandas' parser would silently pad the row or cut the number.
"""

import codecs
import csv
import itertools
import math
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from distdeim.arrays import Array
from distdeim.errors import InputError
from distdeim.io.formats.text import TextFile

_COUNT_WORDS = {"true": 1, "yes": 1, "false": 0, "no": 0, "none": 0}
_NAMED_MARKS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "pipe": "|"}
_DECIMAL_MARKS = {"point": ".", ".": ".", "comma": ",", ",": ","}


@dataclass(frozen=True)
class Options:
    """The ``csv`` options. An option that is None is detected from the file.

    Fingerprints hash the ``repr``, so the names of the class and of its fields must not change.
    """

    #: The number of lines of column names.
    header: int | None = None
    #: The number of leading columns of labels, or the names of the columns of labels.
    labels: int | tuple[str, ...] | None = None
    #: A space stands for any run of white space.
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    skip_footer: int | None = None
    #: Further cells that mean "no value".
    missing: tuple[str, ...] = ()


def _count(value: object) -> int:
    number = _COUNT_WORDS.get(value.strip().lower(), value) if isinstance(value, str) else value
    if not isinstance(number, str | Integral) or int(number) < 0:
        raise ValueError
    return int(number)


def _names(value: object) -> tuple[str, ...]:
    items = value if isinstance(value, list | tuple) else str(value).split(",")
    return tuple(str(item).strip() for item in items)


def _labels(value: object) -> int | tuple[str, ...]:
    is_name = isinstance(value, str) and not value.isdecimal() and value.lower() not in _COUNT_WORDS
    return _names(value) if is_name or isinstance(value, list | tuple) else _count(value)


def _delimiter(value: object) -> str:
    mark = _NAMED_MARKS.get(value, value) if isinstance(value, str) else ""
    if len(mark) != 1 or mark.isalnum() or mark in '"\r\n.-+':
        raise ValueError
    return mark


def _encoding(value: str) -> str:
    "".encode(value)  # Raises for anything but the name of a text encoding.
    return codecs.lookup(value).name


#: For each option, the function that parses it and the description of its valid values.
_PARSERS: dict[str, tuple[Callable[..., Any], str]] = {
    "header": (_count, "true, false or a number of lines"),
    "labels": (_labels, "true, false, a number of leading columns, or column names"),
    "delimiter": (_delimiter, "comma, semicolon, tab, space or one other character"),
    "decimal": (lambda value: _DECIMAL_MARKS[str(value)], "point or comma"),
    "encoding": (_encoding, "a name such as utf-8, utf-16 or cp1252"),
    "skip_rows": (_count, "a number of lines"),
    "skip_footer": (_count, "a number of rows"),
    "missing": (_names, "the text of missing cells"),
}


def parse_options(given: Mapping[str, object] | None) -> Options:
    """Check the ``csv`` options, which may be Python values or strings from the command line."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"csv={given!r} is not a mapping. Pass one such as {{'header': False}}.")
    parsed = {}
    for key, value in (given or {}).items():
        name = str(key).replace("-", "_")
        if name not in _PARSERS:
            choices = ", ".join(_PARSERS)
            raise InputError(f"The csv option {key!r} is unknown. Choose from {choices}.")
        parse, valid = _PARSERS[name]
        try:
            if value is not None:
                parsed[name] = parse(value)
        except (ValueError, TypeError, LookupError):
            raise InputError(f"The csv option {name}={value!r} is invalid. Pass {valid}.") from None
    return Options(**parsed)


_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "none", "<na>", "#n/a", "#na", "?", "."}
_NOT_FINITE = {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity", "nan")}
TRUTHS = {"true": True, "false": False}
_WORD_VALUES = {**TRUTHS, **{word: float(word) for word in _NOT_FINITE}}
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
#: A number with a unit or a symbol, which is refused: "$5", "12 %", "(3.5)", "<0.1", "7-".
_DECORATED_NUMBER = re.compile(r"[-+(<>~≈'=\"$€£¥₹ ]*[0-9.,][0-9.,' ]*[-)%‰°$€£¥₹*\" ]*")
#: What spreadsheets write for a failed formula, in any language, such as "#DIV/0!".
_FAILED_FORMULA = re.compile(r"#[¡¿]?[^\W\d]+(/0)?[!?]|Err:5\d\d")
#: An integer that can be converted without changing its spelling. "007" is a name instead.
INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
#: The label of a last row that sums up the others.
SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


def is_failed_formula(cell: str) -> bool:
    return _FAILED_FORMULA.fullmatch(cell) is not None and cell[3:] == cell[3:].upper()


def trim(cell: str) -> str:
    """Strip white space and invisible characters from a cell."""
    return cell.strip(_PADDING)


def trimmed(cells: list[str]) -> list[str]:
    return [cell.strip(_PADDING) for cell in cells]


class CellParser:
    """Converts cells to numbers, given the decimal mark."""

    def __init__(self, decimal: str, options: Options) -> None:
        self.decimal = decimal
        self._missing = _MISSING | {text.lower() for text in options.missing}
        #: The same markers for Arrow, which compares them case-sensitively.
        self.null_values = [*_MISSING, *map(str.upper, _MISSING), "NaN", "None", *options.missing]
        #: Markers are also compared as numbers, so that "-999" matches "-999.0".
        self.missing_numbers = [x for x in map(self._real, options.missing) if x is not None]

    def is_missing(self, cell: str) -> bool:
        return cell.lower() in self._missing

    def masked(self, values: Array) -> Array:
        """Replace the numbers that mark missing values, such as -999, with NaN."""
        markers = self.missing_numbers
        return np.where(np.isin(values, markers), np.nan, values) if markers else values

    def is_hash_value(self, cell: str) -> bool:
        """Whether a cell that begins with "#" is a value, such as "#N/A", and not a comment."""
        return self.is_missing(cell) or is_failed_formula(cell)

    def value(self, cell: str) -> float | complex | None:
        """Return a trimmed cell's number, NaN if it is missing, or None if it is text."""
        lowered = cell.lower()
        if lowered in self._missing:
            return math.nan
        if lowered in _WORD_VALUES:
            return float(_WORD_VALUES[lowered])
        cell = cell.translate(_TYPOGRAPHY)
        if (real := self._real(cell)) is not None:
            return real
        # NumPy writes "1+-2j", and MATLAB "1 - 2i".
        cell = cell.replace(" ", "").replace("+-", "-").replace(self.decimal, ".")
        match = _COMPLEX.fullmatch(cell)
        return complex(float(match[1] or 0), float(match[2])) if match else None

    def _real(self, cell: str) -> float | None:
        match = _NUMBERS[self.decimal].fullmatch(cell)
        if not match or not (match["whole"] or match["fraction"]):
            return None
        whole = match["whole"].replace(match["mark"] or " ", "")
        return float(f"{match['sign']}{whole}.{match['fraction'] or 0}e{match['exponent'] or 0}")

    def values(self, cells: list[str]) -> list[float | complex | None]:
        """Return the ``value`` of each cell, quickly if all are ordinary numbers."""
        joined = "\n".join(cells)
        if "_" not in joined and joined.isascii() and (self.decimal == "." or "." not in joined):
            with suppress(ValueError):
                return [float(cell.replace(self.decimal, ".")) for cell in cells]
        return [self.value(cell) for cell in cells]


class CellClassifier:
    """Tells numbers from text before the decimal mark is known."""

    def __init__(self, options: Options) -> None:
        self.point, self.comma = CellParser(".", options), CellParser(",", options)
        self.is_missing = self.point.is_missing

    def number(self, cell: str) -> float | complex | None:
        value = self.point.value(cell)
        return self.comma.value(cell) if value is None else value

    def is_text(self, cell: str) -> bool:
        if _PLAIN.fullmatch(cell) or self.number(cell) is not None or is_failed_formula(cell):
            return False
        # A date such as 31.12.2024 is text.
        return not _DECORATED_NUMBER.fullmatch(cell) or (cell.count(".") > 1 and "," not in cell)

    def is_number(self, cell: str) -> bool:
        return not self.is_missing(cell) and not self.is_text(cell)

    def steps(self, cells: list[str]) -> Array:
        """Return the differences between successive cells, with NaN for all but real numbers."""
        with np.errstate(invalid="ignore"):
            return np.diff([n if isinstance(n, float) else np.nan for n in map(self.number, cells)])

    def is_monotonic(self, cells: list[str]) -> bool:
        """Whether the cells are strictly increasing or strictly decreasing numbers."""
        steps = self.steps(cells)
        return bool((steps > 0).all() or (steps < 0).all())


#: In order of preference. A comma comes late because it may be a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_EXCEL_DELIMITER_LINE = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_END_MARKER = "\uffff"
_SAMPLE_LINES = 200
_SAMPLE_LETTERS = 2**17
_FEWEST_LINES = 12
_SCORED_LETTERS = 2000


class Row(NamedTuple):
    """The cells of a row, and the number of the line on which it begins, counted from 1."""

    line: int
    cells: list[str]


def split_rows(lines: Iterable[str], delimiter: str, first: int) -> Iterator[Row]:
    """Yield the rows, including rows of bare delimiters. ``first`` numbers the first line."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    lines = (line if line.strip(" \n") else "\n" for line in lines)
    # An unclosed quote swallows the rest of the file, so it shows as a cell that holds the marker.
    lines = itertools.chain(lines, ["\n", _END_MARKER])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END_MARKER):
                if cells != [_END_MARKER]:
                    raise csv.Error
            elif cells:
                yield Row(line, cells)
            line = first + reader.line_num
    except csv.Error:
        raise csv.Error(f"line {line} opens a quote that is not closed") from None


def read_sample(text: TextFile, options: Options) -> tuple[str, list[Row]]:
    """Return the delimiter and the first rows, trimmed, from which the layout is detected."""
    first = 1 + (options.skip_rows or 0)
    lines = text.lines(options.encoding, first)
    head = []
    filled = letters = 0
    for line in lines:
        head.append(line)
        if line.strip(' \t\n,;"') and not line.startswith("#"):
            filled += 1
        letters += len(line)
        if filled >= _SAMPLE_LINES or (letters > _SAMPLE_LETTERS and filled >= _FEWEST_LINES):
            break
    delimiter = options.delimiter
    if head and (declared := _EXCEL_DELIMITER_LINE.fullmatch(head[0])):
        delimiter = delimiter or declared[1]
        head[0] = "\n"
    delimiter = delimiter or _detect_delimiter(head, options, CellClassifier(options))
    rows = split_rows(itertools.chain(head, lines), delimiter, first)
    rows = itertools.takewhile(lambda row: row.line < first + len(head), rows)
    return delimiter, [Row(row.line, trimmed(row.cells)) for row in rows]


def _detect_delimiter(lines: list[str], options: Options, kinds: CellClassifier) -> str:
    """Return the delimiter that best splits the lines into numbers and into equally long rows."""
    lines = [line for line in lines if line.strip()]
    lines = [line for line in lines if not line.startswith("#")] or lines

    def score(delimiter: str) -> float:
        marks = " \t" if delimiter == " " else delimiter
        if not any(mark in line for mark in marks for line in lines):
            return 0
        rows: list[list[str]] = []
        with suppress(csv.Error):  # The lines may end within a quoted cell.
            rows.extend(x.cells for x in split_rows(lines, delimiter, 1) if any(map(trim, x.cells)))
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if sum(widths.values()) <= len(rows) / 4:
            return 0
        cells = [cell for row in rows[-30:] for cell in trimmed(row[:20]) if cell]
        numeric = sum(min(len(cell), _SCORED_LETTERS) for cell in cells if kinds.is_number(cell))
        share = numeric / max(1, sum(min(len(cell), _SCORED_LETTERS) for cell in cells))
        return 1e-9 + share * max(widths.values()) / len(rows)

    scores = {mark: score(mark) for mark in _DELIMITERS if mark != options.decimal}
    best = max(scores.values())
    # Spaces inside labels and numbers, or commas inside numbers, must not outvote the delimiter.
    found = (mark for mark, value in scores.items() if value > 0 and value >= best / 2)
    return next(found, ";" if options.decimal == "," else ",")


#: The matrix of numbers in some rows, and a list for each column of labels.
ParsedRows = tuple[Array, list[list[str]]]
#: With fewer rows than this, Arrow's import and its overhead per column cost more than they save.
_FEWEST_ROWS = 200
#: Larger files are parsed in blocks, because Arrow holds a second copy of the numbers.
_LARGEST_FILE = 2**29


@dataclass(frozen=True)
class DelimitedLayout:
    """Where the header, the labels and the numbers of a delimited file are."""

    delimiter: str
    #: The line on which the data begins.
    start: int
    width: int
    cells: CellParser
    #: The lines of column names, padded to ``width``.
    header: list[list[str]]
    label_columns: list[int]
    data_columns: list[int]
    #: The line that names the label columns.
    titles: Sequence[str] = ()
    #: The number of lines above the footer, if there is one.
    stop: int | None = None


def blocks_of_whole_rows(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Join consecutive blocks wherever a quoted cell continues from one into the next."""
    held: list[bytes] = []
    for block in blocks:
        unclosed = bool(held) != (b'"' in block and block.count(b'"') % 2 == 1)
        held.append(block)
        if not unclosed:
            yield b"".join(held)
            held.clear()
    yield b"".join(held)


def parse_block(block: bytes, lines: int, layout: DelimitedLayout) -> ParsedRows | None:
    """Parse a block of ``lines`` lines with Arrow. Return None if it is short or irregular."""
    if lines < _FEWEST_ROWS:
        return None
    import pyarrow

    # Python may hang at exit if an Arrow thread has to release a Python object, so pass a copy.
    copy = pyarrow.BufferOutputStream()
    copy.write(_single_spaced(block) if layout.delimiter == " " and b'"' not in block else block)
    return _arrow_parse(pyarrow.BufferReader(copy.getvalue()), 0, layout)


def parse_file(text: TextFile, layout: DelimitedLayout) -> ParsedRows | None:
    """Parse a whole file with Arrow. Return None unless it is local, regular and plain UTF-8."""
    file = text.file
    if not file.local or text.codec or text.encoding != "utf-8" or layout.stop or text.bare_returns:
        return None
    if not _FEWEST_ROWS * 8 * layout.width < file.size() <= _LARGEST_FILE:
        return None
    import pyarrow

    return _arrow_parse(pyarrow.OSFile(os.fsencode(file.location)), layout.start - 1, layout)


def _single_spaced(block: bytes) -> bytes:
    """Leave one space between the cells of aligned columns, and none around them."""
    codes = np.frombuffer(block.replace(b"\t", b" ") + b"\n", np.uint8)
    kept = codes[:-1][(codes[:-1] != 32) | (codes[1:] > 32)]
    return bytes(kept).replace(b"\n ", b"\n").lstrip(b" ")


def _arrow_parse(stream: object, skip: int, layout: DelimitedLayout) -> ParsedRows | None:
    """Return None if any row needs the slower parser, which reads cell by cell."""
    import pyarrow.csv

    names = list(map(str, range(layout.width)))
    spaced = layout.delimiter == " "
    types = dict.fromkeys(names, "double") | {str(c): "string" for c in layout.label_columns}
    size = min(max(2**20, 2**13 * layout.width), 2**28)
    try:
        table = pyarrow.csv.read_csv(
            stream,
            pyarrow.csv.ReadOptions(column_names=names, skip_rows=skip, block_size=size),
            pyarrow.csv.ParseOptions(
                delimiter=layout.delimiter, newlines_in_values=bool(layout.label_columns)
            ),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                decimal_point=layout.cells.decimal,
                null_values=[cell for cell in layout.cells.null_values if cell or not spaced],
            ),
        )
    except ValueError:
        return None
    if not len(table) or "\n" in str(table[-1][-1]):  # An open quote swallows the other rows.
        return None
    labels = [trimmed(table[column].to_pylist()) for column in layout.label_columns]
    for column, cells in zip(layout.label_columns, labels, strict=True):
        # Give up at repeated headers, spacer rows, comments, and quotes that follow a space.
        blank_or_heading = {"", *(line[column] for line in layout.header)}
        joined = "\n" + "\n".join(cells)
        irregular = (spaced or cells is labels[0]) and not blank_or_heading.isdisjoint(cells)
        if irregular or "\n#" in joined or '\n"' in joined:
            return None
        if "\r" in joined:
            cells[:] = (re.sub("\r\n?", "\n", cell) for cell in cells)
    values = np.empty((len(table), len(layout.data_columns)), order="F")
    for column, numbers in zip(layout.data_columns, values.T, strict=True):
        parts = [part.to_numpy(zero_copy_only=False) for part in table[column].chunks]
        np.concatenate(parts, out=numbers)
    return values, labels
