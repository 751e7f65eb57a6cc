"""Hand plain rows to pandas: a whole file, which it parses on threads, or else a block."""

from __future__ import annotations

import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from distdeim.arrays import Array
from distdeim.errors import one_at_a_time
from distdeim.matrix.readers.delimited.cells import trim
from distdeim.matrix.readers.delimited.layout import Layout
from distdeim.matrix.readers.text import TextFile

#: The numbers of some rows, and each column of their labels.
Parsed = tuple[Array, list[list[str]]]
#: Fewer rows than this repay neither pandas' work for each column, nor its import.
_FEWEST_ROWS = 200
#: pandas holds a file's numbers up to three times over.
_LARGEST_FILE = 2**29


def whole_rows(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Join the blocks between which a quoted cell runs on."""
    held: list[bytes] = []
    for block in blocks:
        unclosed = bool(held) != (b'"' in block and block.count(b'"') % 2 == 1)
        held.append(block)
        if not unclosed:
            yield b"".join(held)
            held.clear()
    yield b"".join(held)


def parse_block(block: bytes, layout: Layout) -> Parsed | None:
    """Return None unless all rows are plain."""
    return _parse(io.BytesIO(block), 0, lambda: [block], layout)


def parse_file(text: TextFile, layout: Layout) -> Parsed | None:
    """Return None unless it is a local file of plain rows, which pandas can skip to."""
    file, above = text.file, layout.start - 1
    if not file.local or text.codec or text.encoding != "utf-8" or file.size() > _LARGEST_FILE:
        return None
    if layout.stop or text.bare_returns:
        return None
    if any(line.count('"') % 2 for line in itertools.islice(text.lines(), above)):
        return None
    return _parse(file.location, above, lambda: text.blocks(2**18, slice(above, None)), layout)


def _label(cell: str) -> str:
    return trim(cell.replace("\r\n", "\n"))


def _parse(
    place: Any, skip: int, blocks: Callable[[], Iterable[bytes]], layout: Layout
) -> Parsed | None:
    lines, spaced = 0, False
    for block in blocks():
        if b"#" in block or b"\0" in block:
            return None
        lines, spaced = (
            lines + (lines < _FEWEST_ROWS and block.count(b"\n")),
            spaced or b" " in block,
        )
    if lines < _FEWEST_ROWS:
        return None
    import pandas as pd

    exact = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    spellings, labelled = layout.cells.spellings, bool(layout.label_columns)
    options = {
        "sep": r"\s+" if layout.delimiter == " " else layout.delimiter,
        "decimal": layout.cells.decimal,
        "dtype": dict.fromkeys(layout.data_columns, np.dtype(float)) if labelled else float,
        "na_values": dict.fromkeys(layout.data_columns, spellings) if labelled else spellings,
        "keep_default_na": False,
        "converters": dict.fromkeys(layout.label_columns, _label),
        "skipinitialspace": spaced,
        **({} if exact else {"float_precision": "round_trip"}),
    }
    try:
        with one_at_a_time:
            frame = pd.read_csv(place, header=None, skiprows=skip, compression=None, **options)
    except ValueError:
        return None
    if frame.shape[1] != layout.width:
        return None
    labels = [frame.pop(column).tolist() for column in layout.label_columns]
    if labels and {"", *(line[layout.label_columns[0]] for line in layout.header)} & {*labels[0]}:
        return None
    values = frame.to_numpy(np.dtype(float))
    if np.isnan(values[:, -1]).any() or (labels and "" in labels[-1]):  # Or a short row, filled up.
        unquoted = (
            re.sub(rb'"[^"]*"', b"", block) if b'"' in block else block
            for block in whole_rows(blocks())
        )
        marks = sum(block.count(layout.delimiter.encode()) for block in unquoted)
        if layout.delimiter == " " or marks != len(values) * (layout.width - 1):
            return None
    return values, labels
