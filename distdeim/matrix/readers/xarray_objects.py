"""xarray's ``DataArray`` and ``Dataset``."""

from __future__ import annotations

import os
from functools import partial
from typing import Any

import numpy as np
import xarray

from distdeim.arrays import Array
from distdeim.matrix.graphs import Inputs
from distdeim.matrix.locations import absolute
from distdeim.matrix.readers.field import Field
from distdeim.matrix.readers.labels import index_axis, label_array
from distdeim.matrix.readers.objects import object_field
from distdeim.matrix.readers.packing import find_packing
from distdeim.matrix.readers.request import Request
from distdeim.matrix.readers.windows import Box, Stored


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


def xarray_field(item: Any, request: Request) -> Field:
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
        field = Field(_LazyVariable(variable), name, version=inputs.version)
    else:
        field = object_field(variable.data, Request())
        if variable.chunks is not None:
            Inputs(variable.data).require_virtual_sources(str(item.name))
    field.name, field.dims = name, tuple(map(str, item.dims))
    stacked = {dim: index for dim, index in item.indexes.items() if dim in item.dims}
    stacked = {dim: index for dim, index in stacked.items() if index.nlevels > 1}
    field.attach(
        (str(key), tuple(map(str, coord.dims)), partial(label_array, coord))
        for key, coord in item.coords.items()
        if key not in stacked
    )
    for dim, index in stacked.items():
        field.labels[item.dims.index(dim)] = index_axis(index)
    # xarray moves the attributes that it applies to the encoding, so any others are still due.
    field.packing = find_packing(item.attrs, item.dtype, name, item.encoding)
    if isinstance(source := item.encoding.get("source"), str) and os.path.exists(source):
        field.came_from = absolute(source)
    return field


def _choose(dataset: Any, request: Request) -> Any:
    bounds = {(each.attrs | each.encoding).get("bounds") for each in dataset.variables.values()}
    names = {
        str(name): name
        for name, variable in dataset.variables.items()
        if variable.dtype.kind in "biufc"
        and (name == request.key or (name not in bounds and name in dataset.data_vars))
    }
    return names[request.choose("the Dataset", {key: dataset[names[key]].shape for key in names})]
