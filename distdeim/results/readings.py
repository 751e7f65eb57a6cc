"""The readings from which a network predicts fields, and the labels that they give them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distdeim.arrays import Array, Factor, Indices, is_instance
from distdeim.display.tables import Table
from distdeim.errors import InputError
from distdeim.io.fields import load_field
from distdeim.labels.alignment import align
from distdeim.labels.axes import label_names
from distdeim.labels.join import Match
from distdeim.labels.reading_tables import ReadingsParser
from distdeim.labels.units import calendar_dates, calendar_of
from distdeim.results.fields import labelled
from distdeim.results.grids import Labeller
from distdeim.results.origin import Origin
from distdeim.runtime.slabs import double_dtype


@dataclass(frozen=True)
class Readings:
    """Readings in the order of a network's rows, with what labels the fields made from them.

    Attributes
    ----------
    values
        A row for each of the network's indices, and a column for each time. NaN is a dead sensor.
    time_dim, coords
        The dimension of the times, or None for one set of readings, and the times' coordinates.
    labelled
        Whether the fields are to be xarray objects.
    """

    origin: Origin
    values: Array
    time_dim: str | None
    coords: Mapping[str, object]
    labelled: bool

    @classmethod
    def of(
        cls, given: object, origin: Origin, indices: Indices, table: Table, csv: Any = None
    ) -> Readings:
        """Read ``given``. It may be the network's own ``table``, with columns of readings added."""
        places, storage = origin.places(0), origin.settings.storage_options
        parser = ReadingsParser(places, indices, table, origin.variable or "field", "readings")
        loaded = load_field(given, places, "readings", storage, sensors=parser, csv=csv)
        alignment = align(places, loaded, "readings", indices)
        values = alignment.numbers()
        if np.isinf(values).any():
            raise InputError(
                f"The reading of row {indices[np.argwhere(np.isinf(values))[0, 0]]} is infinite. "
                "Pass NaN for a dead sensor."
            )
        match = alignment.matches[0]
        time_dim = _time_dimension(match, places.other_dim)
        coords: Mapping[str, object]
        if is_instance(loaded, "pandas", "DataFrame") and len(match.given.dims) == 2:
            # A DataFrame's own labels keep their type, which may be a period.
            times = np.asarray(getattr(loaded, "axes", ())[match.snapshots or 0].to_flat_index())
            coords = {time_dim: (time_dim, _in_calendar_of(origin, times))} if time_dim else {}
        else:
            coords = _time_coordinates(given, match, time_dim, origin)
        labelled = not match.given.is_plain or origin.is_labelled
        columns = values if time_dim else values[:, None]
        return cls(origin, columns.astype(double_dtype(values.dtype)), time_dim, coords, labelled)

    def shaped(self, fields: Factor) -> Any:
        """Give fields, which have a column for each time, the shape and labels that users get."""
        if not self.labelled:
            return fields if self.time_dim else fields[:, 0]
        origin, variables = self.origin, self.origin.places(0).variable_names
        sizes = {self.time_dim: fields.shape[1]} if self.time_dim else {}
        taken = {*origin.places(0).dims, *variables}
        coords = {name: coord for name, coord in self.coords.items() if name not in taken}
        labeller = Labeller(origin, [*sizes, *coords, *variables])
        return labelled(labeller, origin, fields, sizes).assign_coords(coords)

    def shaped_deviations(self, deviations: Factor) -> Any:
        """Shape standard deviations like fields, but with only a long name and units."""
        shaped = self.shaped(deviations)
        if self.labelled:
            for each in shaped.values() if isinstance(shaped, Mapping) else [shaped]:
                name = each.attrs.get("long_name") or each.name or "the field"
                units = {"units": each.attrs["units"]} if "units" in each.attrs else {}
                each.attrs = {"long_name": f"standard deviation of {name}", **units}
        return shaped


def _time_dimension(match: Match, in_input: str | None) -> str | None:
    """Name the readings' dimension of times, if they have one, given its name in the input."""
    if match.snapshots is None:
        return None
    if name := match.given.dims[match.snapshots]:
        return name
    labels = match.snapshot_labels()
    if len(labels) == 1 and labels[0].name:
        return labels[0].name
    if in_input in (None, "columns") and any(each.values.dtype.kind == "M" for each in labels):
        return "time"
    return in_input or "snapshot"


def _time_coordinates(
    given: Any, match: Match, time_dim: str | None, origin: Origin
) -> Mapping[str, object]:
    """Return the readings' coordinates that lie along the times, or hold for all readings."""
    places = origin.places(0)
    of_places = {*label_names(places), *places.dims}
    own = given.coords if is_instance(given, "xarray", "DataArray", "Dataset") else {}
    coords = {}
    for label in match.snapshot_labels():
        name = label.name or time_dim or ""
        if name in of_places:
            continue
        if name in own:  # xarray's own coordinates keep their attributes and time zones.
            coords[name] = own[name].variable
        else:
            labeller = Labeller(replace(origin, attrs=match.given.attrs), ())
            dims = (time_dim,) if time_dim and label.dims else ()
            labeller.coordinate(name, dims, label.values, name)
            coords[name] = labeller.dataset()[name].variable
    return coords


def _in_calendar_of(origin: Origin, times: Array) -> Array:
    """Convert a table's dates, which name no calendar, if the input has one that NumPy lacks."""
    columns = origin.places(1)
    attrs = columns.attrs.get(columns.dim or "", {})
    if "calendar" not in attrs or columns.axis is None or columns.axis.values[0].dtype.kind != "U":
        return times
    texts = times.astype("M8[us]").astype(str) if times.dtype.kind == "M" else times.astype(str)
    dates = calendar_dates(texts, calendar_of(attrs))
    return times if dates is None else dates
