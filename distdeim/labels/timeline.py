"""When each snapshot was taken: its calendar month, and its position in time.

The columns of an ensemble are a grid of members by times, in either order, and those of joined runs
are a list of (run, time). Both may repeat a time, so the order of the columns is not that of time.
"""

from __future__ import annotations

import calendar
import math
import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.errors import InputError
from distdeim.labels.axes import Axis, Coordinate, Places, label_array, plain_heading
from distdeim.labels.times import as_dates, is_time, is_time_heading, is_version, may_be_time
from distdeim.labels.units import TimeUnits

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

MONTHS = 12
#: What forecasts call the time from their start.
_LEADS = "step", "lead", "lead_time", "leadtime"
#: The year and the month of a date as text, in any calendar.
_YEAR_AND_MONTH = re.compile(r"(-?\d{4,})-(0[1-9]|1[0-2])(-\d.*)?")


def elapsed_months(snapshots: Places) -> Indices | None:
    """Return 12 × year + month − 1 for each snapshot, or None unless all have dates.

    Integer labels called "year" and "month" count as dates. Without years, the snapshots are taken
    to be in the order of time.
    """
    if snapshots.variables or not (labels := snapshots.all_coordinates):
        return None
    everywhere = np.arange(snapshots.length)
    # A forecast is labelled by its start too, but its season is that of the time that it is for.
    leads = [each for each in labels if each.values.dtype.kind == "m" and each.name in _LEADS]
    for label in sorted(labels, key=_unlikeliness):
        values = _at(label, everywhere, snapshots) if label.values.dtype.kind == "M" else None
        if (
            values is not None
            and leads
            and label.name != "valid_time"
            and label.dims != leads[0].dims
        ):
            return _elapsed_months(values + _at(leads[0], everywhere, snapshots), {})
        found = _elapsed_months(label.values.ravel(), snapshots.attrs.get(label.name, {}))
        if found is not None:
            months = Coordinate(label.name, label.dims, found.reshape(label.values.shape))
            return _at(months, everywhere, snapshots)
    integers = {plain_heading(x.name): x for x in labels if x.values.dtype.kind in "iu"}
    if "month" not in integers or not np.isin(integers["month"].values - 1, range(MONTHS)).all():
        return None
    month = _at(integers["month"], everywhere, snapshots).astype(np.int64) - 1
    if "year" in integers:
        return MONTHS * _at(integers["year"], everywhere, snapshots).astype(np.int64) + month
    return np.asarray(np.cumsum(np.diff(month, prepend=0) % MONTHS))


def _unlikeliness(label: Coordinate) -> tuple[bool, ...]:
    """Rank the labels that may be the snapshots' dates, and not that of a file's creation."""
    is_constant = (label.values == label.values.flat[0]).all()
    return label.name != "valid_time", not is_time_heading(label.name), bool(is_constant)


def _at(label: Coordinate, numbers: Indices, snapshots: Places) -> Array:
    """Return a label of some snapshots. It may be a scalar, which holds for all of them."""
    return np.broadcast_to(label.at(numbers, snapshots.shape), numbers.shape)


def _elapsed_months(values: Array, attrs: Mapping[str, str]) -> Indices | None:
    """As ``elapsed_months``, for NumPy's dates, dates as text, or numbers since an epoch."""
    if values.dtype.kind == "M":
        known = not np.isnat(values).any()
        return values.astype("M8[M]").astype(np.int64) + MONTHS * 1970 if known else None
    if values.dtype.kind == "U":
        texts, which = np.unique(values, return_inverse=True)
        dates = [match for text in texts.tolist() if (match := _YEAR_AND_MONTH.fullmatch(text))]
        if len(dates) == len(texts):
            return np.array([MONTHS * int(x[1]) + int(x[2]) - 1 for x in dates], np.int64)[which]
        parsed = as_dates(values)
        return None if parsed is None else _elapsed_months(np.asarray(parsed), {})
    units = TimeUnits.of(attrs)
    if units is None or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return None
    if (months := units.elapsed_months(values)) is not None:
        return months
    with suppress(ValueError, OverflowError):
        decoded = units.dates(values)
        return _elapsed_months(decoded if decoded.dtype.kind == "M" else decoded.astype(str), {})
    return None


def calendar_months(snapshots: Places, name: str, remedy: str) -> Indices:
    """Return the month of each snapshot, from 0 for January. ``name`` has these snapshots."""
    if (elapsed := elapsed_months(snapshots)) is None:
        raise InputError(
            f"center='months' needs the date of each snapshot, which is not known for {name}. "
            f"{remedy}"
        )
    return elapsed % MONTHS


def require_known_months(months: Indices, known: Array, name: str) -> None:
    """Refuse snapshots of a month that a climatology lacks. ``known`` has a flag for each month."""
    if len(absent := months[~known[months]]):
        raise InputError(
            f"The climatology has no {calendar.month_name[absent[0] + 1]}, because no snapshot was "
            f"of that month. Leave it out of {name}, or train on snapshots that cover it."
        )


def places_along(labelled: DataArray | Dataset, dims: Sequence[Hashable]) -> Places:
    """Describe the snapshots of an xarray object, which run along ``dims``, by its coordinates."""
    own = {str(name): x for name, x in labelled.coords.items() if {*x.dims} <= {*dims}}
    sizes = [labelled.sizes[dim] for dim in dims] or [1]
    coordinates = []
    for name, each in own.items():
        spanned = [dim for dim in dims if dim in each.dims]
        values = label_array(each.transpose(*spanned).values)
        coordinates.append(Coordinate(name, tuple(map(dims.index, spanned)), values))
    coordinates.sort(key=lambda each: each.name not in dims)
    numbers = tuple(map(np.arange, sizes))
    axis = Axis(("",) * len(sizes), numbers, grid=True, coordinates=tuple(coordinates))
    attrs = {name: {key: str(value) for key, value in x.attrs.items()} for name, x in own.items()}
    return Places("column", math.prod(sizes), axis, attrs=attrs)


def with_scalars_of(labelled: DataArray | Dataset, count: int) -> Places:
    """Describe ``count`` snapshots that all have the scalar coordinates of an xarray object."""
    scalars = places_along(labelled, [])
    labels = tuple(each for each in scalars.all_coordinates if not each.dims)
    return replace(scalars, length=count, axis=Axis(("",), (np.arange(count),), coordinates=labels))


def time_steps(snapshots: Places) -> Indices | None:
    """Number the snapshots by their times, so that all members have one number at the same time.

    Return None if the labels say no more than the order of the columns does.
    """
    if snapshots.axis is None or not (times := _time_labels(snapshots)):
        return None
    everywhere, steps = np.arange(snapshots.length), np.zeros(snapshots.length, np.int64)
    for ranks in map(_ranks, times):
        combined = steps * ranks.values.size + _at(ranks, everywhere, snapshots)
        steps = np.unique(combined, return_inverse=True)[1]
    return None if np.array_equal(steps, everywhere) else steps


def _time_labels(snapshots: Places) -> list[Coordinate]:
    """Return the labels that order the snapshots in time, the coarsest first."""
    axis, attrs = snapshots.axis, snapshots.attrs
    assert axis is not None
    varying = [x for x in axis.all_coordinates if (x.values != x.values.flat[0]).any()]
    labels = [each for each in varying if each.name in axis.names]
    for some in (labels, varying):
        if times := [x for x in some if is_time(x.name, attrs.get(x.name, {}), x.values)]:
            # Dates come before the lead times of a forecast.
            times.sort(key=lambda each: each.values.dtype.kind == "m")
            return times if some is labels else times[:1]
    # Beyond true times, only a grid or a label of members shows that the order is not that of time.
    if len(labels) < 2 or not (axis.grid or any(is_version(each.name) for each in labels)):
        return []
    if times := [x for x in labels if may_be_time(x.name, attrs.get(x.name, {}), x.values)]:
        units = "year", "month", "day", "hour"
        return sorted(times, key=lambda x: (*units, x.name.lower()).index(x.name.lower()))
    # No name suggests a time, so the label with the most values is taken for one.
    labels = [each for each in labels if not is_version(each.name)] or labels
    return [max(labels, key=lambda each: len(np.unique(each.values)))]


def _ranks(label: Coordinate) -> Coordinate:
    """Replace a label's values by their ranks. Text that is no date keeps the order that it has."""
    values = label.values.ravel()
    _, firsts, ranks = np.unique(values, return_index=True, return_inverse=True)
    if values.dtype.kind == "U" and not is_time("", {}, values):
        ranks = np.argsort(np.argsort(firsts))[ranks]
    return Coordinate(label.name, label.dims, ranks.reshape(label.values.shape))
