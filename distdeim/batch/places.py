"""What flags and job files give for ``include`` and ``exclude``: a list, or a file."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from distdeim.errors import InputError, warn
from distdeim.files.locations import describe, redact

_INDEX_OR_RANGE = re.compile(r"(-?[0-9]{1,18})|([0-9]{1,18}):([0-9]{1,18})")
_SEPARATORS = re.compile(r"[,\s]+")
_NUMBER = re.compile(r"[-+]?[0-9.]+(e[-+]?[0-9]+)?")
_PAIRS = re.compile(r"(\s*\( *[-+0-9.e]+ *(, *[-+0-9.e]+ *)+\)\s*,?)+\s*")
_SUFFIXES = (".npy", ".txt", ".csv", ".tsv", ".nc", ".nc4")
_TRUTH = {"true": True, "false": False, "1": True, "0": False, "1.0": True, "0.0": False}
#: A longer range is a slip, and would take gigabytes to spell out.
_LONGEST_RANGE = 10**8


def listed(text: str) -> Any:
    """Return the indices, ranges and labels in ``3,40:50,well 7``, or what a file holds."""
    if (indices := _indices(text)) is not None:
        return indices
    if _PAIRS.fullmatch(text):
        return _pairs(text)
    path = _split_variable(text)[0]
    if os.path.isfile(path) or path.lower().endswith(_SUFFIXES):
        return read_places(text)
    return _with_labels(next(csv.reader([text], skipinitialspace=True)))


def _pairs(text: str) -> list[tuple[float, ...]]:
    """Return the coordinates in ``(45, 7.5), (50, 10)``."""
    try:
        return [tuple(map(float, each.split(","))) for each in re.findall(r"\((.*?)\)", text)]
    except ValueError:
        raise InputError(f"{text[:40]!r} holds no coordinates. Pass such as (45, 7.5).") from None


def read_places(location: str) -> Any:
    """Return a file's indices, labels or mask. ``land.nc:mask`` names a variable."""
    path, variable = _split_variable(location)
    try:
        with open(path, "rb") as file:
            head = file.read(8)
        if head.startswith(b"\x93NUMPY"):
            # Mapping checks the header against the file's size, and never unpickles.
            return np.array(np.load(path, mmap_mode="r"))
        if head.startswith((b"CDF", b"\x89HDF")):
            return _netcdf_mask(path, variable)
        wide = head.startswith((b"\xff\xfe", b"\xfe\xff"))
        with open(path, encoding="utf-16" if wide else "utf-8-sig") as stream:
            if not (text := stream.read()).strip():  # As a failed export leaves it.
                warn(f"'{redact(path)}' is empty, so it names no row or column.")
            return _text(text)
    except (OSError, ValueError, EOFError, csv.Error) as error:
        cause = "It is not UTF-8 text" if isinstance(error, UnicodeError) else describe(error, path)
        raise InputError(
            f"Cannot read '{redact(path)}': {cause}. Pass indices or labels in a text file, or a "
            "mask in a .npy, CSV or NetCDF file."
        ) from None


def _split_variable(location: str) -> tuple[str, str | None]:
    path, _, variable = location.rpartition(":")
    named = not os.path.isfile(location) and os.path.isfile(path)
    return (path, variable) if named else (location, None)


def _netcdf_mask(path: str, variable: str | None) -> Any:
    import xarray

    with xarray.open_dataset(path) as dataset:
        names = [str(name) for name, array in dataset.data_vars.items() if array.ndim]
        if variable not in names and (variable or len(names) != 1):
            raise ValueError(f"name one of its variables ({', '.join(names)}), as in FILE:NAME")
        return dataset[variable or names[0]].load()


def _text(text: str) -> Any:
    """Read a list of indices or labels, or a table of truth values with or without labels."""
    # Spreadsheets pad rows, and sheets, with delimiters.
    lines = [line.rstrip(" \t,;") for line in text.splitlines()]
    lines = [line for line in lines if line and not line.startswith(("# ", "sep="))]
    delimiter = next((mark for mark in "\t;," if lines and mark in lines[-1]), None)
    cells = csv.reader(lines, delimiter=delimiter or ",")
    rows = [[_whole(cell.strip()) for cell in row] for row in cells]
    if not delimiter and all(_NUMBER.fullmatch(word) for line in lines for word in line.split()):
        rows = [list(map(_whole, line.split())) for line in lines]
    if len(rows) > 1 and len(set(map(len, rows))) == 1 and (mask := _mask(rows)) is not None:
        return mask
    if _PAIRS.fullmatch("\n".join(lines)):
        return _pairs("\n".join(lines))
    if (stations := _stations(rows)) is not None:
        return stations
    if rows and rows[0][0] == "" and len(rows[0]) == 2:  # A Series of indices or labels.
        return _with_labels([row[-1] for row in rows[1:]])
    if (indices := _indices(" ".join(cell for row in rows for cell in row))) is not None:
        return indices
    strays = [line for row, line in zip(rows, lines, strict=True) if row[-1].lower() not in _TRUTH]
    if delimiter and 2 * len(strays) < len(rows):
        raise ValueError(f"it is like a mask, but for the line {[*lines[:1], *strays][-1][:40]!r}")
    if rows[0] == ["0"]:
        raise ValueError("its first line, 0, may be an index or pandas' header. Remove or move it")
    return _with_labels(
        [row[0] if len(row) == 1 else line for row, line in zip(rows, lines, strict=True)]
    )


def _stations(rows: list[list[str]]) -> Any:
    """Return None unless a header is above an exported table, or above columns of coordinates."""
    if len(rows) < 2 or len(rows[0]) < 2 or any(map(_NUMBER.fullmatch, rows[0])):
        return None
    if max(map(len, rows)) > len(rows[0]):  # Shorter ones have lost only their padding.
        return None
    columns = {
        name: np.array(cells, float)
        for name, *cells in zip(*rows, strict=False)
        if all(_NUMBER.fullmatch(cell.lower()) for cell in cells)
    }
    if (index := columns.get("index")) is not None:
        if len(strays := index[(index != index.round()) | (np.abs(index) > 2**53)]):
            raise ValueError(f"its column index holds {strays[0]:g}, which is no index")
        return index.astype(int).tolist()
    import pandas as pd

    return pd.DataFrame(columns) if len(columns) > 1 else None


def _whole(cell: str) -> str:
    """``numpy.savetxt`` writes 3 as 3.000e+00."""
    whole = re.fullmatch(r"\d\.\d+e\+\d\d", cell) and float(cell).is_integer()
    return str(int(float(cell))) if whole else cell


def _mask(rows: list[list[str]]) -> Any:
    """Return None unless the table ends in a column of truth values."""
    truths = np.array([[_TRUTH.get(cell.lower(), -1) for cell in row] for row in rows])
    worded = rows[1][-1].isalpha() and not rows[0][-1].isalpha()
    header = rows[0] if truths[0, -1] < 0 or not rows[0][0] or worded else []
    body, truths = rows[bool(header) :], truths[bool(header) :]
    named = int(not rows[0][0] or truths[0, 0] < 0)
    if len(header) > 2 and len(body) == 1 and (truths[0, named:] >= 0).all():  # Along one line.
        import pandas as pd

        return pd.Series(truths[0, named:].astype(bool), _labels(header[named:]))
    if (truths[:, -1] < 0).any() or (len(body) < 3 and not rows[1][-1].isalpha()):
        return None
    if (truths >= 0).all():
        return truths.astype(bool)
    import pandas as pd

    *columns, _ = map(_labels, zip(*body, strict=True))
    if (
        header
        and len(header) > 2
        and (truths[:, 1:] >= 0).all()
        and len({*columns[0]}) == len(body)
    ):
        index = pd.Index(columns[0], name=header[0] or None)
        return pd.DataFrame(truths[:, 1:].astype(bool), index, _labels(header[1:]))
    index = pd.MultiIndex.from_arrays(columns, names=header[:-1] or None)
    return pd.Series(truths[:, -1].astype(bool), index)


def _labels(cells: Sequence[str]) -> Any:
    whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", cell) for cell in cells)
    return np.array(cells, int if whole else str)


def _with_labels(words: list[str]) -> list[Any]:
    items: list[Any] = []
    for word in filter(None, map(str.strip, words)):
        items += _span(word).tolist() if _INDEX_OR_RANGE.fullmatch(word) else [word]
    return items


def _indices(text: str) -> Any:
    """Return None if the text holds more than indices and ranges."""
    words = [word for word in _SEPARATORS.split(text) if word]
    if not all(map(_INDEX_OR_RANGE.fullmatch, words)):
        return None
    indices = np.concatenate([np.empty(0, np.int64), *map(_span, words)])
    return indices if len(indices) > 2 else indices.tolist()  # As an array, 0,1 may be a mask.


def _span(word: str) -> Any:
    first, colon, end = word.partition(":")
    start = int(first)
    stop = int(end) if colon else start + 1
    if not 0 < stop - start <= _LONGEST_RANGE:
        raise InputError(
            f"The range {word} must hold from 1 to {_LONGEST_RANGE} indices. Its end is not "
            "among them."
        )
    return np.arange(start, stop)
