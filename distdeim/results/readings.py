"""The readings from which a network predicts fields, and the labels that they give them."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.arrays import Array, Factor, Indices, is_instance
from distdeim.display.text import cells
from distdeim.errors import InputError, warn
from distdeim.io.fields import load_field
from distdeim.io.runs import SNAPSHOT
from distdeim.labels.alignment import Field, align
from distdeim.labels.axes import (
    UNNAMED,
    Attributes,
    Axis,
    Coordinate,
    Places,
    label_array,
    label_names,
    plain_heading,
)
from distdeim.labels.join import ExtraDimensionError, Match, UnmatchedError
from distdeim.labels.labelled import ROW_NUMBER, Labelled, has_labels, is_pandas
from distdeim.labels.matching import listed
from distdeim.labels.reading_tables import ReadingsParser
from distdeim.labels.times import is_version, may_be_time
from distdeim.labels.units import calendar_dates, calendar_of
from distdeim.results.fields import labelled
from distdeim.results.grids import Labeller
from distdeim.results.origin import Origin
from distdeim.runtime.slabs import double_dtype

if TYPE_CHECKING:
    from pandas import MultiIndex


@dataclass(frozen=True)
class Readings:
    """Readings in the order of a network's rows, with what labels the fields made from them.

    Attributes
    ----------
    values
        A row for each of the network's indices, and a column for each time. NaN is a dead sensor.
    sizes
        The dimensions of the columns: any members, and then the times. One set has none.
    coords
        The coordinates along those dimensions, as xarray takes them.
    columns
        The same labels for each column, by which messages name it and its month is known.
    labelled
        Whether the fields are to be xarray objects.
    """

    origin: Origin
    values: Array
    sizes: Mapping[str, int]
    coords: Mapping[str, object]
    columns: Places
    labelled: bool

    @classmethod
    def of(cls, given: object, origin: Origin, parser: ReadingsParser, csv: Any = None) -> Readings:
        """Read ``given``. It may be the network's own table, with columns of readings added."""
        storage = origin.settings.storage_options
        loaded = load_field(given, parser.places, "readings", storage, sensors=parser, csv=csv)
        try:
            found = cls._of_members(given, loaded, origin, parser.indices)
        except UnmatchedError as error:
            if parser.names is None:
                raise
            names = listed([*dict.fromkeys(parser.names.names.tolist())])
            raise InputError(f"{error} The names of the sites will do too: {names}.") from None
        _warn_of_unlike_clocks(found)
        return replace(found, columns=_in_local_time(found.columns, parser.local_times))

    @classmethod
    def _of_members(
        cls, given: object, loaded: Field, origin: Origin, indices: Indices
    ) -> Readings:
        """Match one member at a time, if there is a dimension beside the places and the times."""
        try:
            return cls._of_times(given, loaded, origin, indices)
        except ExtraDimensionError as error:
            if not (dim := error.dim) or UNNAMED.fullmatch(dim):
                raise
        arrays = loaded.values() if isinstance(loaded, Mapping) else [loaded]
        first = next(x for x in arrays if isinstance(x, Labelled) and dim in x.dims)
        count = first.shape[first.dims.index(dim)]
        members = [
            cls._of_members(given, _member(loaded, dim, n), origin, indices) for n in range(count)
        ]
        spanning = [x for x in first.labels if first.dims.index(dim) in x.dims]
        own = [each for each in spanning if len(each.dims) == 1]
        # A label along both members and times, such as a forecast's, may differ between members.
        dropped = [] if has_labels(given) else [each.name for each in spanning]
        coords = {name: x for name, x in members[0].coords.items() if name not in dropped}
        coords |= {x.name: _coordinate(given, x, (dim,), origin, first.attrs) for x in own}
        values = np.hstack([each.values for each in members])
        columns = _side_by_side([each.columns for each in members], own)
        sizes = {dim: count, **members[0].sizes}
        return replace(members[0], values=values, sizes=sizes, coords=coords, columns=columns)

    @classmethod
    def _of_times(cls, given: object, loaded: Field, origin: Origin, indices: Indices) -> Readings:
        places = origin.places(0)
        alignment = align(places, loaded, "readings", indices)
        values, match = alignment.numbers(), alignment.matches[0]
        time_dim = _time_dimension(match, places.other_dim)
        values = (values if time_dim else values[:, None]).astype(double_dtype(values.dtype))
        sizes = {time_dim: values.shape[1]} if time_dim else {}
        of_places = {*label_names(places), *places.dims, ROW_NUMBER}
        labels = [replace(x, name=x.name or time_dim or "") for x in match.snapshot_labels()]
        labels = [each for each in labels if each.name not in of_places]
        coords: Mapping[str, object]
        if time_dim and is_instance(loaded, "pandas", "DataFrame") and len(match.given.dims) == 2:
            # A DataFrame's own labels keep their type, which may be a period.
            header = getattr(loaded, "axes", ())[match.snapshots or 0]
            if header.nlevels > 1 and any(is_version(plain_heading(x)) for x in header.names):
                sizes, coords = _members_in_header(header, origin)
            else:
                times = np.asarray(header.to_flat_index())
                coords = {time_dim: (time_dim, _in_calendar_of(origin, times))}
        else:
            dims, attrs = tuple(sizes), match.given.attrs
            coords = {
                x.name: _coordinate(given, x, dims if x.dims else (), origin, attrs) for x in labels
            }
        # A line of a wide table is a Series whose name is its date.
        if is_pandas(given) and isinstance(date := getattr(given, "name", None), datetime.date):
            labels.append(Coordinate("time", (), label_array(date)))
        columns = _columns(values.shape[1], labels, match.given.attrs)
        is_labelled = not match.given.is_plain or origin.is_labelled
        return cls(origin, values, sizes, coords, columns, is_labelled)

    def time_of(self, column: int) -> str:
        """Return the words that say in a message when a reading was taken."""
        labels = self.columns.all_coordinates[1:]
        varying = [x for x in labels if (x.values != x.values[0]).any()]
        shown = varying or [x for x in labels if may_be_time(x.name, {}, x.values)][:1]
        texts = [f"{x.name} {cells(x.values[[column]], x.values)[0]}" for x in shown]
        return f" at {', '.join(texts)}" if texts else f" in column {column}" * bool(self.sizes)

    def shaped(self, fields: Factor) -> Any:
        """Give fields, which have a column for each time, the shape and labels that users get."""
        if not self.labelled:
            return fields if self.sizes else fields[:, 0]
        origin, variables = self.origin, self.origin.places(0).variable_names
        taken = {*origin.places(0).dims, *variables}
        coords = {name: coord for name, coord in self.coords.items() if name not in taken}
        labeller = Labeller(origin, [*self.sizes, *coords, *variables])
        return labelled(labeller, origin, fields, self.sizes).assign_coords(coords)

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


def _coordinate(
    given: Any, label: Coordinate, dims: tuple[str, ...], origin: Origin, attrs: Attributes
) -> object:
    """Return a label of the readings as a coordinate along ``dims``."""
    if is_instance(given, "xarray", "DataArray", "Dataset") and label.name in given.coords:
        return given.coords[label.name].variable  # It keeps its attributes and its time zone.
    labeller = Labeller(replace(origin, attrs=attrs), ())
    labeller.coordinate(label.name, dims, label.values, label.name)
    return labeller.dataset()[label.name].variable


def _member(loaded: Field, dim: str, number: int) -> Field:
    """Return one member's readings."""
    if isinstance(loaded, Mapping):
        return {name: _member(share, dim, number) for name, share in loaded.items()}
    if not isinstance(loaded, Labelled) or dim not in loaded.dims:
        return loaded
    return loaded.isel(loaded.dims.index(dim), np.array(number))


def _members_in_header(
    header: MultiIndex, origin: Origin
) -> tuple[dict[str, int], dict[str, object]]:
    """Return the sizes and coordinates for a table's columns of (member, time).

    They are a grid if all members have the same times, and otherwise a list of snapshots.
    """
    levels = {str(name): header.get_level_values(name) for name in header.names}
    distinct = {name: each.unique() for name, each in levels.items()}
    is_grid = header.equals(header.from_product(list(distinct.values())))
    values = {name: np.asarray(x) for name, x in (distinct if is_grid else levels).items()}
    values[str(header.names[-1])] = _in_calendar_of(origin, values[str(header.names[-1])])
    if is_grid:
        return {name: len(x) for name, x in values.items()}, {x: (x, values[x]) for x in values}
    return {SNAPSHOT: len(header)}, {name: (SNAPSHOT, x) for name, x in values.items()}


def _columns(count: int, labels: Sequence[Coordinate], attrs: Attributes) -> Places:
    """Describe the columns by labels that have a value for each column, or one for all."""
    each_column = (Coordinate(x.name, (0,), np.broadcast_to(x.values, count)) for x in labels)
    axis = Axis(("",), (np.arange(count),), coordinates=tuple(each_column))
    return Places("column", count, axis, attrs=attrs)


def _in_local_time(columns: Places, local: Mapping[np.datetime64, np.datetime64]) -> Places:
    """Label columns by their times as written. Midnight on the first is in another month in UTC."""
    labels = [
        replace(x, values=np.array([local.get(time, time) for time in x.values]))
        if local and x.values.dtype.kind == "M"
        else x
        for x in columns.all_coordinates[1:]
    ]
    return _columns(columns.length, labels, columns.attrs)


def _side_by_side(members: Sequence[Places], own: Sequence[Coordinate]) -> Places:
    """Join the columns of several members, which have the labels ``own``."""
    alike = zip(*(each.all_coordinates[1:] for each in members), strict=True)
    labels = [replace(x[0], values=np.concatenate([own.values for own in x])) for x in alike]
    labels += [replace(x, values=x.values.repeat(members[0].length)) for x in own]
    return _columns(sum(each.length for each in members), labels, members[0].attrs)


def _warn_of_unlike_clocks(readings: Readings) -> None:
    """Warn of times that are close together but have no sensor in common.

    Each of them gives a field from only some sensors, although they are probably meant as one.
    """
    alive, columns = ~np.isnan(readings.values), readings.columns
    labels = [x for x in columns.all_coordinates[1:] if x.values.dtype.kind in "iufmM"]
    times = [x for x in labels if may_be_time(x.name, columns.attrs.get(x.name, {}), x.values)]
    if alive.all() or not times:
        return
    used = np.flatnonzero(alive.any(axis=0))
    values, firsts, which = np.unique(times[0].values[used], return_index=True, return_inverse=True)
    reported = np.zeros((len(values), len(alive)), bool)
    np.logical_or.at(reported, which, alive[:, used].T)
    elapsed = (values - values[:1]).astype(float)
    intervals = np.concatenate([np.diff(elapsed[own]) for own in reported.T])
    usual = np.median(intervals) if len(intervals) else np.inf
    apart = ~(reported[:-1] & reported[1:]).any(axis=1) & (np.diff(elapsed) <= usual / 2)
    if apart.any():
        first, second = used[firsts[apart.argmax() :][:2]].tolist()
        warn(
            f"The sensors' clocks seem to differ: some read{readings.time_of(first)}, and the "
            f"others{readings.time_of(second)}. So the readings give {len(values)} fields, each "
            "from only some of the sensors. No time was changed. Round the times to the sampling "
            "interval."
        )


def _in_calendar_of(origin: Origin, times: Array) -> Array:
    """Convert a table's dates, which name no calendar, if the input has one that NumPy lacks."""
    columns = origin.places(1)
    attrs = columns.attrs.get(columns.dim or "", {})
    if "calendar" not in attrs or columns.axis is None or columns.axis.values[0].dtype.kind != "U":
        return times
    texts = times.astype("M8[us]").astype(str) if times.dtype.kind == "M" else times.astype(str)
    dates = calendar_dates(texts, calendar_of(attrs))
    return times if dates is None else dates
