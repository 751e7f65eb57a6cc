"""Flat factors as xarray variables on the input's grid, with NaN where it was masked."""

from __future__ import annotations

import json
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.arrays import Array, Factor, Indices, is_sparse
from distdeim.errors import warning_filter_lock
from distdeim.job import is_small
from distdeim.labels import geography
from distdeim.labels.axes import ENCODED_AS, STACKED_IN, UNNAMED, Places, is_arange
from distdeim.linalg.expansion import blank_block, blanked, block_bytes, native_copy
from distdeim.results.conventions import CONVENTIONS, as_in_xarray
from distdeim.results.origin import Origin
from distdeim.runtime.lazy_arrays import as_dask
from distdeim.runtime.slabs import dense

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

MODE = "mode"
#: The characters that NetCDF or Zarr forbids in a name, at its start, or at its end.
_ILLEGAL = re.compile(r"[/\\\x00-\x1f\x7f\ud800-\udfff]|^(?![\w\x80-\U0010ffff])|\s$")
#: What a name stands for: a description, and the values if there are any.
_Meaning = tuple[object, Array | None]
#: The name under which earlier releases pickled this function in lazy fields.
_blanked = blank_block


def import_xarray() -> ModuleType:
    try:
        import xarray
    except ImportError:
        raise ImportError(
            "Labelled results need xarray. Run: pip install xarray "
            '(or pip install ".[netcdf]" in a clone of distdeim)'
        ) from None
    return xarray


class Labeller:
    """Collects the variables of a Dataset, and the coordinates of the sides that they lie along.

    The input's names stay, unless they are ``reserved`` or mean two things. Then they get a suffix.
    """

    def __init__(
        self, origin: Origin, reserved: Iterable[Hashable], *, for_files: bool = False
    ) -> None:
        self._xarray = import_xarray()
        self._origin, self._for_files = origin, for_files
        self._attrs = origin.attrs or {}
        #: What each name stands for. Variables on one grid share its names.
        self._taken: dict[Hashable, _Meaning | None] = dict.fromkeys(reserved)
        self._coords: dict[str, Any] = {}
        self._variables: dict[str, object] = {}
        #: The levels of each dimension that had a MultiIndex.
        self._levels: dict[str, list[str]] = {}

    def _name(self, name: str, meaning: _Meaning | None = None, suffix: str = "") -> str:
        """Return the name, with a suffix if it is already taken for another ``meaning``."""
        legal = _ILLEGAL.sub("_", name) if self._for_files else name
        if legal not in self._taken:
            self._taken[legal] = meaning
            return legal
        known = self._taken[legal]
        if meaning and known and known[0] == meaning[0] and _same(known[1], meaning[1]):
            return legal
        return self._name(f"{legal}_{suffix}", meaning)

    def coordinate(self, name: str, dims: tuple[str, ...], values: Array, of: str = "") -> None:
        """Add labels as a coordinate that aligns with the input's, and that CF can describe.

        The coordinate gets the attributes of the input's coordinate named ``of``. If these give a
        calendar, dates that are text become cftime's. A scalar coordinate has no ``dims``.
        """
        with warning_filter_lock:
            values, encoding = as_in_xarray(native_copy(values), self._attrs.get(of, {}))
        dropped = {ENCODED_AS, STACKED_IN}
        if values.dtype.kind not in "iufc":  # xarray writes the units and the calendar of dates.
            dropped |= {"units", "calendar"}
        attrs = {key: text for key, text in self._attrs.get(of, {}).items() if key not in dropped}
        if dims == (name,) and not (values != values).any():
            encoding["_FillValue"] = None  # CF allows no missing values in such a coordinate.
        self._coords[name] = (dims, values, attrs, encoding)

    def picks(self, dim: str, prefix: str, side: int, indices: Indices) -> None:
        """Label a dimension that runs over selected rows or columns."""
        axis = self._origin.places(side).axis
        for name, values in (axis.columns(indices, further=True) if axis else {}).items():
            own = self._name(prefix + name)
            self.coordinate(own, (dim,), values, name)
            self._coords[own][2].pop("axis", None)  # Scattered points are no axis of a grid.

    def grid(self, places: Places, variable: str = "") -> dict[str, int]:
        """Add a side's coordinates. Return its dimensions with their lengths."""
        axis, sizes = places.axis, places.shape
        names = [places.dim or places.noun[:3]]
        if variable and sizes == (1,) and not places.is_labelled:  # A scalar at each time.
            return {}
        labels = axis.all_coordinates if axis else ()
        if axis and axis.names == ("label",):  # A table's labels, which nobody named.
            labels = (replace(labels[0], name=names[0]), *labels[1:])
        elif axis and (axis.grid or (len(axis.names) == 1 and not places.dim)):
            names = list(axis.names)
        own = {each.name: each.values for each in labels if each.name in names}
        dims = [
            self._name(name, ((places.noun, size), own.get(name)), variable)
            for name, size in zip(names, sizes, strict=True)
        ]
        described = {dim for each in (axis.coordinates if axis else ()) for dim in each.dims}
        levels: dict[str, list[str]] = {}
        for each in labels:
            along = tuple(dims[dim] for dim in each.dims)
            if each.name not in names:
                name = self._name(each.name, (along, each.values), variable)
                self.coordinate(name, along, each.values, each.name)
                if self._attrs.get(each.name, {}).get(STACKED_IN) == names[each.dims[0]]:
                    levels.setdefault(along[0], []).append(name)
                continue
            # On a grid, a dimension without a coordinate was numbered in its place.
            numbered = len(names) > 1 and is_arange(each.values) and each.name not in self._attrs
            if not (numbered and (UNNAMED.fullmatch(each.name) or each.dims[0] in described)):
                self.coordinate(along[0], along, each.values, each.name)
        for dim in levels:
            self._coords.pop(dim, None)
        self._levels |= levels
        return dict(zip(dims, sizes, strict=True))

    def add(self, name: str, dims: tuple[str, ...], values: Array, title: str) -> None:
        """Add a variable that lies along neither side."""
        self._variables[name] = (dims, native_copy(values), {"long_name": title})

    def along(
        self,
        side: int,
        name: str,
        values: Any,
        title: str,
        other_dim: str | None = None,
        *,
        first: bool = True,
        units: bool = True,
    ) -> None:
        """Add a vector along a side, or a matrix whose columns run along ``other_dim``.

        That dimension comes ``first``, or else last. Each stacked variable becomes a separate
        variable, such as ``U_u`` and ``U_v``.
        """
        missing = self._origin.missing.flipped(bool(side)).rows
        with warning_filter_lock:
            values = blanked(self._dense(values), missing)
        sizes = {other_dim: values.shape[1]} if other_dim else {}
        for variable, field in self.fields(side, values, sizes, first=first).items():
            own = self._name(f"{name}_{variable}") if variable else name
            attrs = {"long_name": title} | (self._units(variable) if units else {})
            self._variables[own] = (*field, attrs, self.grid_mapping(side, variable))

    def fields(
        self, side: int, values: Factor, other_sizes: Mapping[Any, int], *, first: bool
    ) -> dict[str, tuple[tuple[str, ...], Factor]]:
        """Return each variable's dimensions and values. A side's only variable is called ""."""
        fields = {}
        for variable, span, own in self._origin.places(side).variables_or_whole:
            grid = self.grid(own, variable)
            sizes = {**other_sizes, **grid} if first else {**grid, **other_sizes}
            with warning_filter_lock:
                part = values[span].T if first else values[span]
                fields[variable] = tuple(sizes), part.reshape(tuple(sizes.values()))
        return fields

    def grid_mapping(self, side: int, variable: str) -> dict[str, str]:
        """Add the input's map projection as a scalar coordinate, if it applies to a side.

        ``variable`` is the name of a stacked variable, or "" for the only one. Return the encoding
        by which xarray makes a field refer to the projection, which may be empty.
        """
        places = self._origin.places(side)
        axis = {name: own for name, _, own in places.variables}.get(variable, places).axis
        own = self._attrs.get(variable or self._origin.variable or "", {})
        if axis is None or not (mapping := own.get("grid_mapping")) or mapping not in self._attrs:
            return {}
        if not (geography.on_sphere(axis, self._attrs) or geography.cartesian(axis, self._attrs)):
            return {}
        name = self._name(mapping, ("grid mapping", None))
        parameters = {key: json.loads(value) for key, value in self._attrs[mapping].items()}
        self._coords[name] = ((), np.int32(0), parameters)
        return {"grid_mapping": name}

    def _units(self, variable: str) -> dict[str, str]:
        """Return a variable's units. A mix of variables has units only if they all agree."""
        stacked = self._origin.places(0).variable_names
        names = [variable] if variable else stacked or [self._origin.variable or ""]
        units, *others = {self._attrs.get(name, {}).get("units") for name in names}
        return {"units": units} if units and not others else {}

    def _dense(self, values: Any) -> Any:
        """Files hold no sparse arrays, so a large one is made dense a block at a time."""
        if not is_sparse(values):
            return values
        row_bytes = values.shape[1] * values.dtype.itemsize
        if is_small(values.shape[0] * row_bytes, self._origin.settings.budget):
            return dense(values)
        return as_dask(values, (max(1, block_bytes(self._origin) // row_bytes), -1))

    def array(self, name: str | None, dims: tuple[str, ...], values: Factor) -> DataArray:
        """Return one variable, with the coordinates."""
        with warning_filter_lock:
            plain = self._xarray.DataArray(values, self._coords, dims, name)
            found: DataArray = self._with_multi_indexes(plain)
        found.name = name  # A name of None would otherwise become the name of the Dask array.
        return found

    def dataset(self, variables: Mapping[str, object] | None = None, **attrs: object) -> Dataset:
        """Return what was added, or else these ``variables``, with the coordinates."""
        dataset_type = self._xarray.Dataset
        if self._levels:
            from distdeim.results.stacked_dataset import StackedDataset

            dataset_type = StackedDataset
        if self._for_files:
            attrs["Conventions"] = CONVENTIONS
        with warning_filter_lock:
            plain = dataset_type(variables or self._variables, self._coords, attrs)
            found: Dataset = self._with_multi_indexes(plain)
        return found

    def _with_multi_indexes(self, labelled: Any) -> Any:
        """Restore the indexes of stacked dimensions, so that they align and can be unstacked."""
        for levels in self._levels.values():
            labelled = labelled.set_xindex(levels)
        return labelled


def _same(ours: Array | None, theirs: Array | None) -> bool:
    if ours is None or theirs is None:
        return ours is theirs
    return np.array_equal(ours, theirs, equal_nan=ours.dtype.kind == theirs.dtype.kind == "f")
