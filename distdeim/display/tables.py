"""Picks as a table, and a table as CSV that spreadsheets do not execute."""

from __future__ import annotations

import os
import re
import uuid
from collections.abc import Iterable
from itertools import chain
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


def csv_text(columns: Table, *, header: bool = True, whole: Table | None = None) -> str:
    """Return a table as CSV, with all text quoted.

    Parameters
    ----------
    columns : dict
        The values of each column, by its name.
    header : bool, optional
        Whether to begin with the names.
    whole : dict, optional
        If this is a piece of a table, all times of each column of times, so that every piece
        writes them alike.

    Returns
    -------
    str
    """
    body = []
    for name, values in columns.items():
        texts = cells(values, (whole or {}).get(name))
        body.append(texts if values.dtype.kind in "biufM" else list(map(_text_cell, texts)))
    names = [list(map(_text_cell, columns))] if header else []
    return "".join(",".join(line) + "\n" for line in chain(names, zip(*body, strict=True)))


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
    write_pieces([text], path, protected)
    return None


def write_pieces(
    pieces: Iterable[str], path: str | os.PathLike[str], protected: Iterable[str | None]
) -> None:
    """Write a text file whole or not at all, holding one piece of it at a time.

    Parameters
    ----------
    pieces : iterable of str
        The text.
    path : str or path-like
        The file to write.
    protected : iterable of str
        The paths that it may not lie in or replace.
    """
    target = csv_target(path, protected)
    draft = target.with_name(f".{uuid.uuid4().hex}.csv")
    try:
        with open(draft, "wb") as file:
            for text in pieces:
                file.write(text.encode("utf-8", "backslashreplace"))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise StorageError(f"Cannot write '{os.fspath(path)}': {error.strerror}.") from error
    finally:
        draft.unlink(missing_ok=True)
