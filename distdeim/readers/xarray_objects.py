"""xarray's ``DataArray`` and ``Dataset``."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray

from distdeim.arrays import Array
from distdeim.files.locations import absolute
from distdeim.labels.axes import label_array
from distdeim.readers.graphs import Inputs
from distdeim.readers.labels import described, index_axis
from distdeim.readers.packing import find_packing
from distdeim.readers.raw_input import RawInput
from distdeim.readers.request import Request
from distdeim.readers.windows import Box, Stored


class _LazyVariable(Stored):
    """A variable that xarray has left in its file. Asking for its ``data`` would load it all."""

    def __init__(self, variable: Any) -> None:
        self._variable, self.shape, self.dtype = variable, variable.shape, variable.dtype
        preferred = variable.encoding.get("preferred_chunks", {})
        self.chunks = tuple(int(np.max(preferred.get(dim, 1))) for dim in variable.dims)

    def read(self, box: Box) -> Array:
        return np.asarray(self._variable[box].values)

    def check_visible(self) -> None:
        self.read((slice(0, 1),) * len(self.shape))


def xarray_input(
    item: Any, request: Request, object_input: Callable[[Any, Request], RawInput]
) -> RawInput:
    """``object_input`` reads the array that a variable wraps."""
    if isinstance(item, xarray.Dataset):
        item = item[_choose(item, request)]
    else:
        request.refuse_key("the DataArray")
        item = xarray.DataArray(item) if isinstance(item, xarray.Variable) else item
    name = "the DataArray" if item.name is None else f"the DataArray {item.name!r}"
    variable = item.variable
    if variable.chunks is None and not getattr(variable, "_in_memory", True):
        inputs = Inputs(variable._data)
        inputs.require_virtual_sources(str(item.name))
        raw = RawInput(_LazyVariable(variable), name, version=inputs.version)
    else:
        raw = object_input(variable.data, Request())
        if variable.chunks is not None:
            Inputs(variable.data).require_virtual_sources(str(item.name))
    raw.name, raw.dims = name, tuple(map(str, item.dims))
    raw.variable = None if item.name is None else str(item.name)
    raw.attrs = {str(key): described(coord.attrs) for key, coord in item.coords.items()}
    raw.attrs[raw.variable or ""] = described(item.attrs)
    stacked = {dim: index for dim, index in item.indexes.items() if dim in item.dims}
    stacked = {dim: index for dim, index in stacked.items() if index.nlevels > 1}
    raw.attach(
        (str(key), tuple(map(str, coord.dims)), partial(label_array, coord))
        for key, coord in item.coords.items()
        if key not in stacked
    )
    for dim, index in stacked.items():
        raw.labels[item.dims.index(dim)] = index_axis(index)
    # xarray moves the attributes that it applies to the encoding, so any others are still due.
    raw.packing = find_packing(item.attrs, item.dtype, name, item.encoding)
    if isinstance(source := item.encoding.get("source"), str) and os.path.exists(source):
        raw.came_from = absolute(source)
    return raw


def _choose(dataset: Any, request: Request) -> Any:
    bounds = {(each.attrs | each.encoding).get("bounds") for each in dataset.variables.values()}
    names = {
        str(name): name
        for name, variable in dataset.variables.items()
        if (variable.dtype.kind in "biufc" or request.expected)
        and (name == request.key or (name not in bounds and name in dataset.data_vars))
    }
    return names[request.choose("the Dataset", {key: dataset[names[key]].shape for key in names})]
