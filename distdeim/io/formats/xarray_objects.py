"""xarray's ``DataArray`` and ``Dataset``."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
from xarray import DataArray, Dataset, Variable

from distdeim.arrays import Array
from distdeim.io import metadata
from distdeim.io.formats.dask_arrays import GraphInputs
from distdeim.io.formats.trees import drop_constant_time
from distdeim.io.packing import find_packing
from distdeim.io.reader_interface import RawInput, ReadRequest, UnreadCoordinate
from distdeim.io.stored_arrays import Box, StoredArray
from distdeim.labels import geography
from distdeim.labels.axes import ENCODED_AS, STACKED_IN, label_array
from distdeim.labels.units import TimeUnits, have_nanoseconds
from distdeim.runtime.locations import absolute


class _LazyVariable(StoredArray):
    """A variable that xarray has left in its file. Asking for its ``data`` would load it all."""

    def __init__(self, variable: Variable) -> None:
        self._variable = variable
        self.shape, self.dtype = variable.shape, variable.dtype
        preferred = variable.encoding.get("preferred_chunks", {})
        self.chunks = tuple(int(np.max(preferred.get(dim, 1))) for dim in variable.dims)

    def read(self, box: Box) -> Array:
        return _read_box(self._variable, box)

    def check_visible(self) -> None:
        self.read((slice(0, 1),) * len(self.shape))


def xarray_input(
    item: Any, request: ReadRequest, object_input: Callable[[object, ReadRequest], RawInput]
) -> RawInput:
    """Read a DataArray, Dataset or Variable. ``object_input`` reads the array that it wraps."""
    siblings = {}
    if isinstance(item, Dataset):
        siblings, item = dict(item.variables), item[_choose(item, request)]
    else:
        request.refuse_key("the DataArray")
        item = DataArray(item) if isinstance(item, Variable) else item
    name = "the DataArray" if item.name is None else f"the DataArray {item.name!r}"
    variable = item.variable
    if variable.chunks is None and not getattr(variable, "_in_memory", True):
        inputs = GraphInputs(variable._data)
        inputs.require_virtual_sources(str(item.name))
        raw = RawInput(_LazyVariable(variable), name, version=inputs.version)
    else:
        raw = object_input(variable.data, ReadRequest())
        if variable.chunks is not None:
            GraphInputs(variable.data).require_virtual_sources(str(item.name))
    raw.name, raw.dims = name, tuple(map(str, item.dims))
    raw.variable = None if item.name is None else str(item.name)
    _attach_coordinates(item, siblings, raw)
    # xarray moves the packing attributes that it has applied to ``encoding``. Apply any others.
    raw.packing = find_packing(item.attrs, item.dtype, name, item.encoding)
    if isinstance(source := item.encoding.get("source"), str) and os.path.exists(source):
        raw.came_from = absolute(source)
    return raw


def _attach_coordinates(item: DataArray, siblings: Mapping[Any, Variable], raw: RawInput) -> None:
    """Give an input the coordinates of a DataArray, and the positions among its ``siblings``."""
    variables = {str(key): coord.variable for key, coord in item.coords.items()}
    raw.attrs = {name: _coordinate_attrs(variable) for name, variable in variables.items()}
    own = raw.attrs[raw.variable or ""] = metadata.descriptive_attrs(item.attrs)
    stacked = {dim: x for dim, x in item.indexes.items() if dim in item.dims and x.nlevels > 1}
    raw.attach(_unread(name, each) for name, each in variables.items() if name not in stacked)
    for dim, index in stacked.items():
        raw.labels[item.dims.index(dim)] = metadata.index_axis(index)
        for level in map(str, index.names):
            raw.attrs[level] = {**raw.attrs[level], STACKED_IN: str(dim)}

    coordinates = list(raw.coordinates)
    times = raw.time_dims()
    roles = {geography.role(name, raw.attrs[name]) for name, _, _ in coordinates}
    for key, variable in siblings.items():
        name, attrs = str(key), metadata.descriptive_attrs(variable.attrs)
        fits = variable.dtype.kind in "iuf" and set(variable.dims) <= set(item.dims)
        if not fits or name in raw.attrs or set(variable.dims) <= set(times):
            continue
        if geography.is_position_variable(name, attrs) and geography.role(name, attrs) not in roles:
            variables[name], raw.attrs[name] = variable, attrs
            coordinates.append(_unread(name, variable))
    for n, (name, _, _) in enumerate(coordinates):
        variable = variables[name]
        if variable.dtype.kind in "iuf" and geography.role(name, raw.attrs[name]):
            read_box = partial(_read_box, variable)
            coordinates[n] = drop_constant_time(coordinates[n], variable.shape, read_box, times)
    raw.coordinates = coordinates

    mapping = metadata.grid_mapping_name(item.encoding | item.attrs)
    if (projection := variables.get(mapping, siblings.get(mapping))) is not None:
        own["grid_mapping"] = mapping
        raw.attrs[mapping] = metadata.grid_mapping_attrs(projection.attrs)
        raw.coordinates = [each for each in coordinates if each[0] != mapping]


def _coordinate_attrs(variable: Variable) -> dict[str, str]:
    """Return a coordinate's attributes, with the calendar and encoding that its labels lose."""
    attrs = metadata.descriptive_attrs(variable.attrs)
    if variable.dtype == object and variable.size:
        first = _read_box(variable, (slice(0, 1),) * variable.ndim).flat[0]
        if calendar := getattr(first, "calendar", None):
            attrs["calendar"] = calendar
    units = (
        TimeUnits.of(metadata.time_attrs(variable.encoding)) if variable.dtype.kind == "M" else None
    )
    if units and variable.ndim == 1 and have_nanoseconds(variable.values):
        attrs[ENCODED_AS] = units.encoding(np.dtype(variable.encoding.get("dtype", float)))
    return attrs


def _unread(name: str, variable: Variable) -> UnreadCoordinate:
    return name, tuple(map(str, variable.dims)), partial(label_array, variable)


def _read_box(variable: Variable, box: Box) -> Array:
    return np.asarray(variable[box].values)


def _choose(dataset: Dataset, request: ReadRequest) -> Hashable:
    """Return the name of the variable that the request means."""
    bounds = {(each.attrs | each.encoding).get("bounds") for each in dataset.variables.values()}
    names = {
        str(name): name
        for name, variable in dataset.variables.items()
        if (variable.dtype.kind in "biufc" or request.expected)
        and (name == request.key or (name not in bounds and name in dataset.data_vars))
    }
    shapes = {key: dataset[name].shape for key, name in names.items()}
    attrs = {key: metadata.descriptive_attrs(dataset[name].attrs) for key, name in names.items()}
    positions = [key for key in names if geography.is_position_variable(key, attrs[key])]
    return names[request.choose("the Dataset", shapes, positions=positions)]
