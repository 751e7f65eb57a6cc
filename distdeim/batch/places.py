"""What flags and job files give for ``include`` and ``exclude``: a list, or a file."""

from __future__ import annotations

import csv
import os
import re
from typing import Any

import numpy as np

from distdeim.errors import InputError
from distdeim.matrix.locations import describe, redact

_INDEX_OR_RANGE = re.compile(r"(-?[0-9]{1,18})|([0-9]{1,18}):([0-9]{1,18})")
_SEPARATORS = re.compile(r"[,\s]+")
_SUFFIXES = (".npy", ".txt", ".csv", ".tsv", ".nc", ".nc4")
_TRUTH = {"true": True, "false": False, "1": True, "0": False, "1.0": True, "0.0": False}
#: A longer range is a slip, and would take gigabytes to spell out.
_LONGEST_RANGE = 10**8


def listed(text: str) -> Any:
    """Return the indices, ranges and labels in ``3,40:50,well 7``, or what a file holds."""
    if (indices := _indices(text)) is not None:
        return indices
    path = _split_variable(text)[0]
    if os.path.isfile(path) or path.lower().endswith(_SUFFIXES):
        return read_places(text)
    return _with_labels(next(csv.reader([text], skipinitialspace=True)))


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
            return _text(stream.read())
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
    lines = [line for line in text.splitlines() if line.strip()]
    # pandas begins a table with the blank name of its index.
    if not text.startswith(",") and (indices := _indices(text)) is not None:
        return indices
    delimiter = next((mark for mark in "\t;," if mark in lines[-1]), ",")
    rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)]
    header = rows[0] if rows[0][-1].lower() not in _TRUTH or not rows[0][0] else None
    body = rows[1:] if header else rows
    if not body or any(row[-1].lower() not in _TRUTH or len(row) != len(rows[0]) for row in body):
        if (indices := _indices(text)) is not None:
            return indices
        whole = zip(rows, map(str.strip, lines), strict=True)
        return _with_labels([row[0] if len(row) == 1 else line for row, line in whole])
    *columns, truths = zip(*body, strict=True)
    mask = np.array([_TRUTH[cell.lower()] for cell in truths])
    if not columns:
        return mask
    import pandas as pd

    labels = [
        np.array(cells, int if all(re.fullmatch(r"0|[1-9]\d{0,17}", c) for c in cells) else str)
        for cells in columns
    ]
    return pd.Series(mask, pd.MultiIndex.from_arrays(labels, names=header and header[:-1]))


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
