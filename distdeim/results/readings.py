"""Put readings in the order of a network's rows, and label the fields that are made from them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices, is_instance, is_sparse
from distdeim.display.tables import Table
from distdeim.errors import InputError, one_at_a_time
from distdeim.labels.alignment import align
from distdeim.labels.labelled import as_array_like, has_labels
from distdeim.labels.places import Places
from distdeim.results.fields import labelled, variable_names
from distdeim.results.grids import Labeller
from distdeim.results.origin import Origin
from distdeim.results.reading_files import read_readings
from distdeim.results.reading_tables import are_times, by_labels
from distdeim.slabs import double


@dataclass(frozen=True)
class Readings:
    origin: Origin
    #: A row for each index and a column for each time, with NaN for a dead sensor.
    values: Array
    #: The dimension of the times, unless there is one set, and the coordinates that go with it.
    across: dict[Any, int]
    labelled: bool
    coords: Mapping[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Any, origin: Origin, indices: Indices, table: Table) -> Readings:
        """``table`` is the network's own, which may come back with readings added."""
        places = origin.places(0)
        given = _usual_form(given, origin, table)
        values = _numbers(_aligned(given, places, indices))
        if values.ndim not in (1, 2) or len(values) != len(indices):
            turned = values.shape[1:] == indices.shape and len(values) != places.length
            raise InputError(
                f"The readings have shape {values.shape}. Pass a row{', not a column,' * turned} "
                f"for each of the {len(indices)} indices, with NaN, and no blank line, for a dead "
                "sensor."
            )
        if np.isinf(values).any():
            raise InputError(
                f"The reading of row {indices[np.argwhere(np.isinf(values))[0, 0]]} is infinite. "
                "Pass NaN for a dead sensor."
            )
        some, own, at = _first_variable(given, places, indices)
        has_own = has_labels(some)
        across, coords = _times(some, own, at, values.shape[1:]) if has_own else ({}, {})
        if values.ndim == 2 and not across:
            across = {origin.dims[1] or "snapshot": values.shape[1]}
        both = has_own or any(origin.places(side).is_labelled for side in range(2))
        return cls(origin, values[:, None] if values.ndim == 1 else values, across, both, coords)

    def shaped(self, fields: Any, title: str = "") -> Any:
        """Return fields with a column for each time as users get them. ``title`` renames them."""
        if not self.labelled:
            return fields if self.across else fields[:, 0]
        origin = self.origin
        taken = {*origin.places(0).dims, *variable_names(origin)}
        coords = {name: x for name, x in self.coords.items() if name not in taken}
        labeller = Labeller(origin, [*self.across, *coords, *variable_names(origin)])
        found = labelled(labeller, origin, fields, self.across).assign_coords(coords)
        for each in (found.values() if isinstance(found, Mapping) else [found]) if title else ():
            name = each.attrs.get("long_name") or each.name or "the field"
            units = {"units": each.attrs["units"]} if "units" in each.attrs else {}
            each.attrs = {"long_name": title.format(name), **units}
        return found


def _usual_form(given: Any, origin: Origin, table: Table) -> Any:
    """Return the readings as ``Places.align`` takes them: with any times last."""
    places = origin.places(0)
    variables = [name for name, _, _ in places.variables]
    if isinstance(given, str | os.PathLike):
        given = read_readings(given, origin)
    if isinstance(given, Mapping) and not variables and origin.variable in given:
        given = given[origin.variable]
    if isinstance(given, Mapping) and any(name in given for name in variables):
        return given
    if isinstance(given, dict):
        import pandas as pd

        several = any(map(np.ndim, given.values()))
        given = pd.DataFrame(given).T if several else pd.Series(given)
    given = as_array_like(given, "readings")
    if is_instance(given, "xarray", "DataArray") and given.ndim <= 2:
        times = [x for x in given.dims if are_times(x, given.indexes.get(x), places)]
        given, sensor = given.transpose(..., *times), next(iter(table))
        numbered = sensor in given.indexes and {*given[sensor].values} == {*table[sensor]}
        if numbered and not any(name in given.coords for name in list(table)[1:]):
            rows = given.sel({sensor: table[sensor]}).drop_vars(sensor)
            return rows if len(table[sensor]) == given.sizes[sensor] else given
    if is_instance(given, "pandas", "Series", "DataFrame"):
        return by_labels(given, origin, table)
    if isinstance(given, list | tuple) and any(map(np.ma.isMaskedArray, given)):
        return [np.ma.filled(np.ma.asarray(row) * 1.0, np.nan) for row in given]
    return given.toarray() if is_sparse(given) else given


def _aligned(given: Any, places: Places, indices: Indices) -> Any:
    try:
        return align(places, given, "readings", indices)
    except InputError:
        raise
    except ValueError:
        raise InputError(
            f"The readings are ragged. Pass one row for each of the {len(indices)} indices, all "
            "equally long."
        ) from None


def _numbers(values: Any) -> Array:
    """None and masked entries are dead sensors too."""
    if values.dtype.kind == "O":
        import pandas as pd

        items = np.where(pd.isna(values), np.nan, values).tolist()
        values = np.array(items).reshape(values.shape)
    if values.dtype.kind not in "biufc":
        raise InputError(
            f"The readings have the type {values.dtype}. Pass numbers, with NaN for a dead sensor."
        )
    return np.asarray(np.ma.filled(values.astype(double(values.dtype)), np.nan))


def _first_variable(given: Any, places: Places, indices: Indices) -> tuple[Any, Places, Indices]:
    """Return readings that show the times, with their places and the rows that are read there."""
    for name, span, own in places.variables if isinstance(given, Mapping) else ():
        if (
            len(inside := indices[(span.start <= indices) & (indices < span.stop)])
            and name in given
        ):
            return given[name], own, inside - span.start
    return (
        as_array_like(given, "readings") if not isinstance(given, dict) else given,
        places,
        indices,
    )


def _times(
    given: Any, places: Places, indices: Indices, shape: tuple[int, ...]
) -> tuple[dict[Any, int], dict[Any, Any]]:
    """Return the dimension that was not matched to the places, and its coordinates."""
    table = is_instance(given, "pandas", "Series", "DataFrame")
    if table and (not shape or given.ndim == 1):
        return {}, {}
    names = list(range(given.ndim) if table else given.dims)
    spare = [name for name, size in zip(names, given.shape, strict=True) if (size,) == shape]
    if spare[1:]:  # Aligning the positions along a dimension shows where that one has gone.
        positions = np.indices(given.shape, sparse=True)
        for name in spare:
            marks = np.broadcast_to(positions[names.index(name)], given.shape)
            with one_at_a_time:
                twin = type(given)(marks, *given.axes) if table else given.copy(data=marks)
            if (align(places, twin, "readings", indices) == np.arange(shape[0])).all():
                spare = [name] + [each for each in spare if each != name]
                if name not in places.dims:
                    break
    if table:
        labels = given.axes[spare[0]]
        dim = labels.name if isinstance(labels.name, str) else places.across
        dim = "time" if dim in (None, "columns") and labels.dtype.kind == "M" else dim or "snapshot"
        return {dim: len(labels)}, {dim: (dim, np.asarray(labels.to_flat_index()))}
    axis = places.axis
    ours = {*places.dims, *(axis.columns(indices[:0], further=True) if axis else ())}
    kept = {x: each.variable for x, each in given.coords.items() if {*each.dims} <= {*spare[:1]}}
    return dict(zip(spare, shape, strict=False)), {x: kept[x] for x in kept if x not in ours}
