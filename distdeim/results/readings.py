"""Put readings in the order of a network's rows, and label the fields that are made from them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices, is_instance
from distdeim.display.tables import Table
from distdeim.errors import InputError
from distdeim.labels.alignment import align
from distdeim.labels.axes import Coordinate
from distdeim.labels.calendars import calendar_dates, calendar_of
from distdeim.labels.join import Match
from distdeim.labels.names import label_names
from distdeim.labels.reading_tables import Sensors
from distdeim.readers.fields import load_field
from distdeim.results.fields import labelled, variable_names
from distdeim.results.grids import Labeller
from distdeim.results.origin import Origin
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
    def of(
        cls,
        given: object,
        origin: Origin,
        indices: Indices,
        table: Table,
        csv: Mapping[str, object] | None = None,
    ) -> Readings:
        """``table`` is the network's own, which may come back with readings added."""
        places, storage = origin.places(0), origin.settings.storage_options
        sensors = Sensors(places, indices, table, origin.variable or "field", "readings")
        loaded = load_field(given, places, "readings", storage, sensors=sensors, csv=csv)
        alignment = align(places, loaded, "readings", indices)
        values = alignment.numbers()
        if np.isinf(values).any():
            raise InputError(
                f"The reading of row {indices[np.argwhere(np.isinf(values))[0, 0]]} is infinite. "
                "Pass NaN for a dead sensor."
            )
        match = alignment.matches[0]
        across, coords = _times(match, origin)
        if is_instance(loaded, "pandas", "DataFrame") and len(match.given.dims) == 2:
            # Its own labels keep their type, which may be a period.
            times = getattr(loaded, "axes", ())[match.snapshots or 0].to_flat_index()
            coords = {dim: (dim, _in_calendar_of(origin, np.asarray(times))) for dim in across}
        if is_instance(given, "xarray", "DataArray", "Dataset"):
            # Its own coordinates keep all of their attributes, and their zones.
            own = getattr(given, "coords", {})
            coords = {x: own[x].variable if x in own else coord for x, coord in coords.items()}
        labelled = not match.given.is_plain or any(origin.places(n).is_labelled for n in range(2))
        columns = values.reshape(len(indices), math.prod(across.values()))
        return cls(origin, columns.astype(double(values.dtype)), across, labelled, coords)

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


def _times(match: Match, origin: Origin) -> tuple[dict[str, int], dict[str, object]]:
    """Return the dimension that was not matched to the places, and its coordinates."""
    given, places, labels = match.given, origin.places(0), match.snapshot_labels()
    across = {}
    if match.snapshots is not None:
        dim = given.dims[match.snapshots] or _dimension_of_table(labels, places.across)
        across = {dim: given.shape[match.snapshots]}
        labels = [each if each.name else replace(each, name=dim) for each in labels]
    labels = [each for each in labels if each.name not in (*label_names(places), *places.dims)]
    if not labels:
        return across, {}
    labeller = Labeller(replace(origin, attrs=given.attrs), ())
    for each in labels:
        labeller.coordinate(each.name, tuple(across) if each.dims else (), each.values, each.name)
    return across, {name: each.variable for name, each in labeller.dataset().coords.items()}


def _in_calendar_of(origin: Origin, times: Array) -> Array:
    """A table names no calendar. Its dates are in the input's, if that is one that NumPy lacks."""
    columns = origin.places(1)
    attrs = columns.attrs.get(columns.dim or "", {})
    if "calendar" not in attrs or columns.axis is None or columns.axis.values[0].dtype.kind != "U":
        return times
    texts = times.astype("M8[us]").astype(str) if times.dtype.kind == "M" else times.astype(str)
    dates = calendar_dates(texts, calendar_of(attrs))
    return times if dates is None else dates


def _dimension_of_table(labels: list[Coordinate], usual: str | None) -> str:
    """Return the name of the times in a table or a plain array, given that in the input."""
    if len(labels) == 1 and labels[0].name:
        return labels[0].name
    if usual in (None, "columns") and any(each.values.dtype.kind == "M" for each in labels):
        return "time"
    return usual or "snapshot"
