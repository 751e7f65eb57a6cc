"""Picks as a table, and a table as CSV that spreadsheets do not execute."""

from __future__ import annotations

import os
import re
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

from distdeim.arrays import Array, Indices
from distdeim.display.text import cells
from distdeim.errors import InputError, StorageError, abbreviated
from distdeim.files.locations import absolute, is_url, redact
from distdeim.labels.axes import Axis

Table: TypeAlias = dict[str, Array]

#: Spreadsheets take these, and their full-width forms, for the start of a formula.
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@－＝＋＠]")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def picks_table(heading: str, prefix: str, indices: Indices, axis: Axis | None) -> Table:
    """Return picks in pivot order, with their labels."""
    columns: Table = {heading: indices}
    for name, values in (axis.columns(indices, further=True) if axis else {}).items():
        name = prefix + name
        while name in columns:
            name += "_"
        columns[name] = values
    return columns


def csv_text(columns: Table) -> str:
    """Return a table as CSV, with all text quoted."""
    body = [
        cells(values) if values.dtype.kind in "biufM" else map(_text_cell, cells(values))
        for values in columns.values()
    ]
    lines = [map(_text_cell, columns), *zip(*body, strict=True)]
    return "".join(",".join(line) + "\n" for line in lines)


def _text_cell(text: str) -> str:
    """Quotes alone do not stop a formula; a leading apostrophe does."""
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"'


def csv_target(
    path: str | os.PathLike[str], protected: Iterable[str | None], like: str = "selection.csv"
) -> Path:
    """Return where a file may be written: not over, or within, anything ``protected``."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"{abbreviated(path)} is not a path. Pass a file name such as '{like}'.")
    name = f"'{redact(path)}'"
    if is_url(path):
        raise InputError(f"{name} is a URL, but only a local file can be written. Pass a path.")
    target = Path(os.path.realpath(absolute(path)))
    for other in protected:
        if other and not is_url(other) and target.is_relative_to(os.path.realpath(absolute(other))):
            raise InputError(f"Writing {name} would change '{other}'. Choose another file.")
    if target.exists() and not target.is_file():
        raise InputError(f"{name} is not a file. Pass a file name such as '{like}'.")
    if not os.access(target.parent, os.W_OK) or not target.parent.is_dir():
        raise InputError(f"The folder of {name} is missing or read-only. Choose another file.")
    return target


def write_csv(
    columns: Table, path: str | os.PathLike[str] | None, protected: Iterable[str | None]
) -> str | None:
    """Write a table whole or not at all. Without a path, return the text."""
    text = csv_text(columns)
    if path is None:
        return text
    target = csv_target(path, protected)
    draft = target.with_name(f".{uuid.uuid4().hex}.csv")
    try:
        with open(draft, "wb") as file:
            file.write(text.encode("utf-8", "backslashreplace"))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise StorageError(f"Cannot write '{os.fspath(path)}': {error.strerror}.") from error
    finally:
        draft.unlink(missing_ok=True)
    return None
