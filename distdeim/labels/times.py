"""Which coordinates are times.

The CF conventions (section 4.4) identify a time by its units, such as "days since 2000-01-01", or
by its standard name. Tables have no such attributes, so dates and a few names count too.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence

from distdeim.arrays import Array
from distdeim.labels.calendars import TimeUnits
from distdeim.labels.places import Places

_HEADING = re.compile(r"(valid[_ ])?(times?|dates?|date[_ ]?time|time[_ ]?stamp)|snapshot", re.I)
#: A heading may end in a zone or a unit, as in "time (UTC)".
_ZONE_OR_UNIT = re.compile(r"\s*[(\[].*[)\]]$|[_ ](utc|gmt)$", re.IGNORECASE)
_SUGGESTIVE = re.compile(
    r"t|(.*[_ ])?(x?times?|date(time)?s?|timestamps?|(time)?steps?|snapshots?|year|month|day|hour)"
    r"([_ ](counter|index)|\d)?",
    re.IGNORECASE,
)
#: Dimensions that number versions of a field, and not places: ERA5's expver, and ensemble members.
_VERSIONS = re.compile(
    r"expver|number|realizations?|ens(emble)?|(ens\w*)?members?(_id)?|runs?", re.I
)
_DATE = re.compile(r"-?\d{4,}-\d\d(-\d\d([ T]\d\d:\d\d(:[\d.]+)?)?)?")
#: Dates as people and spreadsheets write them, which cannot be sorted as they stand.
_WRITTEN_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])(\d\d?|[A-Za-z]{3})\3\d{4})([ T]\d.*)?"
)


def is_time(name: str, attrs: Mapping[str, str], values: Array | None = None) -> bool:
    """Say whether a coordinate or a dimension is a time.

    Parameters
    ----------
    name : str
        Its name.
    attrs : mapping
        Its attributes, which may be empty.
    values : ndarray, optional
        Its labels, if it has any and they have been read.

    Returns
    -------
    bool
    """
    if values is not None and (values.dtype.kind in "mM" or are_iso_dates(values.ravel()[:1])):
        return True
    named = {name.lower(), attrs.get("standard_name")} & {"time", "times", "t"}
    return bool(named) or has_epoch(attrs)


def may_be_time(name: str, attrs: Mapping[str, str], values: Array | None = None) -> bool:
    """Say whether a coordinate or a dimension is a time, or looks like one.

    This also takes names such as "step" and "year". It serves hints, and never orders data.

    Parameters
    ----------
    name : str
        Its name.
    attrs : mapping
        Its attributes, which may be empty.
    values : ndarray, optional
        Its labels, if it has any and they have been read.

    Returns
    -------
    bool
    """
    if is_time(name, attrs, values) or attrs.get("axis") == "T" or _SUGGESTIVE.fullmatch(name):
        return True
    return values is not None and are_dates(values, attrs)


def is_time_heading(heading: str) -> bool:
    """Say whether a table's column holds times, by its heading alone.

    Parameters
    ----------
    heading : str
        Such as "Date" or "time (UTC)". In a table, "t" may be a temperature, so it does not count.

    Returns
    -------
    bool
    """
    return _HEADING.fullmatch(_ZONE_OR_UNIT.sub("", heading.strip())) is not None


def has_epoch(attrs: Mapping[str, str]) -> bool:
    """Say whether a coordinate's units count from a date.

    Parameters
    ----------
    attrs : mapping
        The coordinate's attributes.

    Returns
    -------
    bool
    """
    return " since " in attrs.get("units", "") or TimeUnits.of(attrs) is not None


def are_iso_dates(values: Array) -> bool:
    """Say whether labels are dates as text, with the year first and no time zone.

    Dates stay text in a table, and in the calendars that NumPy lacks.

    Parameters
    ----------
    values : ndarray
        Labels along one dimension.

    Returns
    -------
    bool
    """
    return values.dtype.kind == "U" and all(map(_DATE.fullmatch, values.tolist()))


def are_dates(values: Array, attrs: Mapping[str, str]) -> bool:
    """Say whether labels are dates in any form, judging by the first.

    Parameters
    ----------
    values : ndarray
        The labels: NumPy's dates, text, or numbers.
    attrs : mapping
        Their attributes. Numbers are dates if their units have an epoch.

    Returns
    -------
    bool
    """
    if values.dtype.kind == "U":
        return any(pattern.fullmatch(values.flat[0]) for pattern in (_DATE, _WRITTEN_DATE))
    return values.dtype.kind == "M" or has_epoch(attrs)


def likely_place_dims(dims: Sequence[str], times: Collection[str]) -> list[str]:
    """Return the dimensions of a field that look like places, to suggest as ``row_dims``.

    Parameters
    ----------
    dims : sequence of str
        The names of all its dimensions, or their numbers as text.
    times : collection of str
        Those that may be times. If there are none, the first dimension is taken for the time.

    Returns
    -------
    list of str
    """
    snapshots = times or dims[:1]
    places = [dim for dim in dims if dim not in snapshots and not _VERSIONS.fullmatch(dim)]
    return places or list(dims[1:])


def time_labels(places: Places) -> dict[str, Array | None]:
    """Return the dimensions and labels of a side that may be times, and have several values.

    Parameters
    ----------
    places : Places
        The rows or the columns of one variable.

    Returns
    -------
    dict
        The labels by their names. A dimension without labels has None.
    """
    axis = places.axis
    labels: dict[str, Array | None] = dict.fromkeys(places.dims)
    if axis:
        labels.update(zip(axis.names, axis.values, strict=True))
    return {
        name: values
        for name, values in labels.items()
        if may_be_time(name, places.attrs.get(name, {}), values)
        and (places.length if values is None else len(values)) > 1
    }
