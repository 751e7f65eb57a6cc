"""Weights, costs or regions in a file: ``area.npy``, ``grid.nc:area`` or ``matrices.mat:M``."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from distdeim.errors import InputError
from distdeim.files.locations import StorageOptions, describe, is_url
from distdeim.matrix.source import LazyMatrix
from distdeim.options import ReadOptions
from distdeim.readers import open_source
from distdeim.readers.files import File
from distdeim.readers.limits import require


def weights_file(given: Any) -> tuple[str | None, str | None]:
    """Return the file that ``weights`` names, if any, and the array within it."""
    if not isinstance(given, str | os.PathLike) or given == "coslat":
        return None, None
    text = os.fsdecode(given)
    path, _, key = text.rpartition(":")
    named = is_url(path) and "/" not in key if is_url(text) else os.path.exists(path)
    return (path, key) if named and not os.path.exists(text) else (text, None)


def read_weights(given: Any, storage_options: StorageOptions, option: str = "weights") -> Any:
    """Return what a file holds, with its labels. Anything but a path is returned as it is."""
    path, key = weights_file(given)
    if path is None:
        return given
    file = File.at(path, storage_options)
    if file.local and not os.path.exists(file.location):
        other = "'coslat'" if option == "weights" else "a label of the rows"
        raise InputError(
            f"{option}={file.name} is neither {other} nor a file. Name an array in a file as "
            "grid.nc:area."
        )
    try:
        if file.suffix == ".npy":
            with file.open() as stream:
                return np.load(stream, allow_pickle=False)
        if file.suffix in (".nc", ".nc4", ".zarr"):
            return _variable(file, key)
    except (OSError, ValueError, EOFError) as error:
        cause = describe(error, path, storage_options)
        raise InputError(f"Cannot read the {option} in {file.name}: {cause}.") from None
    source = open_source(path, ReadOptions(key, storage_options=storage_options))
    data, axis = source.data, source.row_axis
    if isinstance(data, LazyMatrix):
        data = data.read(slice(0, data.shape[0]), slice(0, data.shape[1]))
    if axis is None or data.shape[1] > 1:
        return data
    import pandas as pd

    return pd.Series(data[:, 0], pd.MultiIndex.from_arrays(axis.values, names=axis.names))


def _variable(file: File, key: str | None) -> Any:
    xarray = require("xarray", "netcdf", file.name)
    options: dict[str, Any] = {"decode_times": False}
    if file.suffix == ".zarr":
        options |= {"engine": "zarr", "consolidated": False, "storage_options": file.options}
    whole = file.local or file.suffix == ".zarr"
    with xarray.open_dataset(file.location if whole else file.open(), **options) as stored:
        if stored.sizes or key:
            names = [name for name, array in stored.data_vars.items() if array.ndim]
            if key not in stored.variables and (key or len(names) != 1):
                raise ValueError(f"name one of its variables ({', '.join(names)}), as in FILE:NAME")
            return stored[key or names[0]].load()
    raise ValueError("it holds no variable")
