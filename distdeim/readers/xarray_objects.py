"""xarray's ``DataArray`` and ``Dataset``."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray

from distdeim.arrays import Array
from distdeim.files.locations import absolute
from distdeim.labels import geography
from distdeim.labels.axes import ENCODED_AS, STACKED_IN, label_array
from distdeim.labels.calendars import TimeUnits, have_nanoseconds
from distdeim.readers.graphs import Inputs
from distdeim.readers.labels import (
    described,
    described_mapping,
    grid_mapping_name,
    index_axis,
    time_attrs,
)
from distdeim.readers.packing import find_packing
from distdeim.readers.positions import collapsed
from distdeim.readers.raw_input import RawInput, Unread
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
    siblings = {}
    if isinstance(item, xarray.Dataset):
        siblings, item = dict(item.variables), item[_choose(item, request)]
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
    _attach_coordinates(item, siblings, raw)
    # xarray moves the attributes that it applies to the encoding, so any others are still due.
    raw.packing = find_packing(item.attrs, item.dtype, name, item.encoding)
    if isinstance(source := item.encoding.get("source"), str) and os.path.exists(source):
        raw.came_from = absolute(source)
    return raw


def _attach_coordinates(item: Any, siblings: Mapping[Any, Any], raw: RawInput) -> None:
    """Give an input the coordinates of a DataArray, and the positions among its ``siblings``."""
    variables = {str(key): coord.variable for key, coord in item.coords.items()}
    raw.attrs = {name: _described(variable) for name, variable in variables.items()}
    own = raw.attrs[raw.variable or ""] = described(item.attrs)
    stacked = {dim: index for dim, index in item.indexes.items() if dim in item.dims}
    stacked = {dim: index for dim, index in stacked.items() if index.nlevels > 1}
    raw.attach(_unread(name, each) for name, each in variables.items() if name not in stacked)
    for dim, index in stacked.items():
        raw.labels[item.dims.index(dim)] = index_axis(index)
        for level in map(str, index.names):
            raw.attrs[level] = {**raw.attrs[level], STACKED_IN: str(dim)}

    coordinates, times = list(raw.coordinates), raw.time_dims()
    roles = {geography.role(name, raw.attrs[name]) for name, _, _ in coordinates}
    for key, variable in siblings.items():
        name, attrs = str(key), described(variable.attrs)
        fits = variable.dtype.kind in "iuf" and set(variable.dims) <= set(item.dims)
        if not fits or name in raw.attrs or set(variable.dims) <= set(times):
            continue
        if geography.is_position_variable(name, attrs) and geography.role(name, attrs) not in roles:
            variables[name], raw.attrs[name] = variable, attrs
            coordinates.append(_unread(name, variable))
    for number, (name, _, _) in enumerate(coordinates):
        if variables[name].dtype.kind in "iuf" and geography.role(name, raw.attrs[name]):
            read_box = partial(_read_box, variables[name])
            coordinates[number] = collapsed(
                coordinates[number], variables[name].shape, read_box, times
            )
    raw.coordinates = coordinates

    mapping = grid_mapping_name(item.encoding | item.attrs)
    if (variable := variables.get(mapping, siblings.get(mapping))) is not None:
        own["grid_mapping"], raw.attrs[mapping] = mapping, described_mapping(variable.attrs)
        raw.coordinates = [each for each in coordinates if each[0] != mapping]


def _described(variable: Any) -> dict[str, str]:
    """Describe a coordinate. cftime's dates carry their calendar, which their text will not."""
    attrs = described(variable.attrs)
    if variable.dtype == object and variable.size:
        first = _read_box(variable, (slice(0, 1),) * variable.ndim).flat[0]
        if calendar := getattr(first, "calendar", None):
            attrs["calendar"] = calendar
    units = TimeUnits.of(time_attrs(variable.encoding)) if variable.dtype.kind == "M" else None
    if units and variable.ndim == 1 and have_nanoseconds(variable.values):
        attrs[ENCODED_AS] = units.encoding(np.dtype(variable.encoding.get("dtype", float)))
    return attrs


def _unread(name: str, variable: Any) -> Unread:
    return name, tuple(map(str, variable.dims)), partial(label_array, variable)


def _read_box(variable: Any, box: Box) -> Array:
    return np.asarray(variable[box].values)


def _choose(dataset: Any, request: Request) -> Any:
    bounds = {(each.attrs | each.encoding).get("bounds") for each in dataset.variables.values()}
    names = {
        str(name): name
        for name, variable in dataset.variables.items()
        if (variable.dtype.kind in "biufc" or request.expected)
        and (name == request.key or (name not in bounds and name in dataset.data_vars))
    }
    shapes = {key: dataset[name].shape for key, name in names.items()}
    attrs = {key: described(dataset[name].attrs) for key, name in names.items()}
    positions = [key for key in names if geography.is_position_variable(key, attrs[key])]
    return names[request.choose("the Dataset", shapes, positions=positions)]
