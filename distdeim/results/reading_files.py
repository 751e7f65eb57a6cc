"""Readings in a file, with their labels."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from distdeim.errors import InputError, one_at_a_time, warn, withholding_warnings
from distdeim.files.locations import describe
from distdeim.matrix.source import LazyMatrix, Source
from distdeim.options import ReadOptions
from distdeim.readers import open_source
from distdeim.readers.files import File
from distdeim.readers.limits import require
from distdeim.results.origin import Origin


def read_readings(
    path: str | os.PathLike[str], origin: Origin, csv: Mapping[str, Any] | None = None
) -> Any:
    """Return an array, a DataFrame or a Dataset. ``csv`` says how to read a text table."""
    import pandas as pd

    storage = origin.settings.storage_options
    file = File.at(os.fsdecode(path), storage)
    if file.suffix in (".nc", ".nc4", ".npy", ".zarr"):
        try:
            return _whole(file)
        except (OSError, ValueError, EOFError) as error:
            cause = describe(error, os.fsdecode(path), storage)
            raise InputError(
                f"Cannot read the readings in {file.name}: {cause}. Pass one file."
            ) from None
    source = _table(path, csv, storage)
    values, rows, cols = source.data, source.row_axis, source.col_axis
    if isinstance(values, LazyMatrix):
        values = values.read(slice(0, values.shape[0]), slice(0, values.shape[1]))
    if not rows and values.shape[1] == 1:
        return values[:, 0]
    if not (rows or cols):
        if values.shape[1] == 2 and not (csv or (values % 1).any() or (values[:, 1] < 0).any()):
            warn(
                f"{file.name} was read as two times of whole numbers. If its commas are decimal "
                "points, set --csv decimal=,"
            )
        return values
    frame = pd.DataFrame(values, columns=cols.values[0] if cols else None)
    if rows:
        names = [None] if rows.names == ("label",) else rows.names
        frame.index = pd.MultiIndex.from_arrays(rows.values, names=names)
        frame.index = frame.index if names[1:] else frame.index.get_level_values(0)
    return frame


def _whole(file: File) -> Any:
    if file.suffix == ".npy":
        with file.open() as stream:
            return np.load(stream, allow_pickle=False)
    xarray = require("xarray", "netcdf", file.name)
    with one_at_a_time:
        if file.suffix == ".zarr":
            options = {"consolidated": False, "storage_options": file.options or None}
            return xarray.load_dataset(file.location, engine="zarr", **options)
        return xarray.load_dataset(file.location if file.local else file.open())


def _table(path: Any, csv: Mapping[str, Any] | None, storage: Any) -> Source:
    """What is in doubt for a matrix is not for readings: numbers may head them, or label them."""

    def opened(options: Any) -> Source:
        return open_source(path, ReadOptions(csv=options, storage_options=storage))

    with withholding_warnings() as messages:
        try:
            source = opened(csv)
        except InputError as error:
            if "header=true" not in str(error) or "header" in (csv or {}):
                raise
            source = opened({**(csv or {}), "header": True})
    for message, topic in messages:
        if "for labels" not in message:
            warn(message, topic)
    return source
