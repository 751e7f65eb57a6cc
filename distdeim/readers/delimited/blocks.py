"""Hand plain rows to Arrow's parser: a whole file, or else a block.

It rounds correctly, and refuses a row of another width and a stray byte in a number. pandas' parser
fills up the one and stops at the other, so that it would need a scan of its own.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from distdeim.arrays import Array
from distdeim.readers.delimited.cells import trimmed
from distdeim.readers.delimited.layout import Layout
from distdeim.readers.text import TextFile

#: The numbers of some rows, and each column of their labels.
Parsed = tuple[Array, list[list[str]]]
#: Fewer cells than this in a column repay neither Arrow's work for it, nor its import.
_FEWEST_ROWS = 200
#: Arrow holds a file's numbers once more.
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


def parse_block(block: bytes, lines: int, layout: Layout) -> Parsed | None:
    """Return None unless all rows are plain."""
    if lines < _FEWEST_ROWS:
        return None
    import pyarrow

    # A copy: Python may hang at its exit if one of Arrow's threads has to release an object.
    copy = pyarrow.BufferOutputStream()
    copy.write(_single_spaced(block) if layout.delimiter == " " and b'"' not in block else block)
    return _parse(pyarrow.BufferReader(copy.getvalue()), 0, layout)


def parse_file(text: TextFile, layout: Layout) -> Parsed | None:
    """Return None unless it is a local file of plain rows, which Arrow can skip to."""
    file = text.file
    if not file.local or text.codec or text.encoding != "utf-8" or layout.stop or text.bare_returns:
        return None
    if not _FEWEST_ROWS * 8 * layout.width < file.size() <= _LARGEST_FILE:
        return None
    import pyarrow

    return _parse(pyarrow.OSFile(os.fsencode(file.location)), layout.start - 1, layout)


def _single_spaced(block: bytes) -> bytes:
    """Leave one space between the cells of aligned columns, and none around them."""
    codes = np.frombuffer(block.replace(b"\t", b" ") + b"\n", np.uint8)
    kept = codes[:-1][(codes[:-1] != 32) | (codes[1:] > 32)]
    return bytes(kept).replace(b"\n ", b"\n").lstrip(b" ")


def _parse(stream: Any, skip: int, layout: Layout) -> Parsed | None:
    import pyarrow.csv

    names, spaced = list(map(str, range(layout.width))), layout.delimiter == " "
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
                null_values=[cell for cell in layout.cells.spellings if cell or not spaced],
            ),
        )
    except ValueError:
        return None
    if not len(table) or "\n" in str(table[-1][-1]):  # An open quote swallows the other rows.
        return None
    labels = [trimmed(table[column].to_pylist()) for column in layout.label_columns]
    for column, cells in zip(layout.label_columns, labels, strict=True):
        # Leave out repeated headers, spacers, comments, and quotes that follow a space.
        odd, joined = {"", *(line[column] for line in layout.header)}, "\n" + "\n".join(cells)
        if (spaced or cells is labels[0]) and not odd.isdisjoint(cells):
            return None
        if "\n#" in joined or '\n"' in joined:
            return None
        if "\r" in joined:
            cells[:] = (re.sub("\r\n?", "\n", cell) for cell in cells)
    values = np.empty((len(table), len(layout.data_columns)), order="F")
    for column, numbers in zip(layout.data_columns, values.T, strict=True):
        parts = [part.to_numpy(zero_copy_only=False) for part in table[column].chunks]
        np.concatenate(parts, out=numbers)
    return values, labels
