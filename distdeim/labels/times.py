"""Which coordinates are times, and how dates are written in tables.

The CF conventions (section 4.4) identify a time by its units, such as "days since 2000-01-01", or
by its standard name. Tables have no such attributes, so dates and a few names count too.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection, Mapping, Sequence
from itertools import takewhile
from typing import TYPE_CHECKING

import numpy as np

from distdeim.arrays import Array
from distdeim.labels.axes import (
    Attributes,
    Coordinate,
    Places,
    label_array,
    label_names,
    plain_heading,
)
from distdeim.labels.units import TimeUnits

if TYPE_CHECKING:
    import pandas as pd

#: The ``plain_heading`` of a column of times.
_HEADING = re.compile(r"((valid_)?(times?|dates?|date_?time|time_?stamp)|snapshot)(_utc|_gmt)?")
#: Names that suggest a time, without proving it.
_SUGGESTIVE = re.compile(
    r"t|(.*[_ ])?(x?times?|date(time)?s?|timestamps?|(time)?steps?|snapshots?|year|month|day|hour)"
    r"([_ ](counter|index)|\d)?",
    re.IGNORECASE,
)
#: Dimensions that number versions of a field, and not places: ERA5's expver, and ensemble members.
_VERSIONS = re.compile(r"(?i)expver|number|realizations?|ens(emble)?|(ens\w*)?members?(_id)?|runs?")

#: Dates that sort correctly as text, in any calendar.
_ISO_DATE = re.compile(r"-?\d{4,}-\d\d(-\d\d([ T]\d\d:\d\d(:[\d.]+)?)?)?")
#: Text that looks like a date. This loose pattern serves hints, and the strict ones below parsing.
_DATE_LIKE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])(\d\d?|[A-Za-z]{3})\3\d{4})([ T]\d.*)?"
)
_TIME_OF_DAY = r"([ T]\d\d?(:\d\d){0,2}(\.\d+)? ?([AP]M)? ?(Z|UTC|[-+][\d:]+)?)?"
_DATE_PARTS = "year", "month", "day"
_OFFSET = re.compile(r"(?<=:\d\d)(\.\d+)? ?[-+]\d\d(:?\d\d)?$")
#: Each unambiguous way to write a date, with pandas' ``dayfirst`` for it.
_FORMS = {
    r"\d{4}[-/]\d\d?[-/]\d\d?": False,
    r"\d\d?\.\d\d?\.\d{4}": True,
    r"\d\d?[- ][A-Za-z]{3,9}[- ]\d{4}|[A-Za-z]{3,9} \d\d?, \d{4}": False,
}
#: In a date such as 01/02/2024, either of the two groups may be the month.
_YEAR_LAST = re.compile(rf"(\d\d?)[-/](\d\d?)[-/]\d{{4}}{_TIME_OF_DAY}")


def is_time(name: str, attrs: Mapping[str, str], values: Array | None = None) -> bool:
    """Whether a coordinate or a dimension is a time. ``values`` are its labels, if at hand."""
    if values is not None and (values.dtype.kind in "mM" or are_iso_dates(values.ravel()[:1])):
        return True
    named = {name.lower(), attrs.get("standard_name")} & {"time", "times", "t"}
    return bool(named) or has_epoch(attrs)


def may_be_time(name: str, attrs: Mapping[str, str], values: Array | None = None) -> bool:
    """Whether a coordinate or a dimension is a time, or looks like one, as "step" and "year" do.

    The answer serves hints, and never decides the order of data.
    """
    if is_time(name, attrs, values) or attrs.get("axis") == "T" or _SUGGESTIVE.fullmatch(name):
        return True
    return values is not None and are_dates(values, attrs)


def is_time_heading(heading: str) -> bool:
    """Whether a heading such as "Date" or "time (UTC)" means times. "t" may be a temperature."""
    return _HEADING.fullmatch(plain_heading(heading)) is not None


def has_epoch(attrs: Mapping[str, str]) -> bool:
    """Whether a coordinate's units count from a date."""
    return " since " in attrs.get("units", "") or TimeUnits.of(attrs) is not None


def are_iso_dates(values: Array) -> bool:
    """Whether labels are dates as text, with the year first and no time zone.

    Dates stay text in a table, and in the calendars that NumPy lacks.
    """
    return values.dtype.kind == "U" and all(map(_ISO_DATE.fullmatch, values.tolist()))


def are_dates(values: Array, attrs: Mapping[str, str]) -> bool:
    """Whether labels are dates: NumPy's, numbers since an epoch, or text, judging by the first."""
    if values.dtype.kind == "U":
        return any(pattern.fullmatch(values.flat[0]) for pattern in (_ISO_DATE, _DATE_LIKE))
    return values.dtype.kind == "M" or has_epoch(attrs)


def is_version(name: str) -> bool:
    """Whether a dimension or a column numbers the members of an ensemble, or the like."""
    return _VERSIONS.fullmatch(name) is not None


def likely_place_dims(dims: Sequence[str], times: Collection[str]) -> list[str]:
    """Return the dimensions of a field that look like places, to suggest as ``row_dims``.

    ``times`` are the dimensions that may be times. If it is empty, the first is taken for the time.
    """
    snapshots = times or dims[:1]
    places = [dim for dim in dims if dim not in snapshots and not is_version(dim)]
    return places or list(dims[1:])


def time_labels(places: Places) -> dict[str, Array | None]:
    """Return, by name, the labels of one variable that may be times and have several values.

    A dimension that has no labels maps to None.
    """
    labels: dict[str, Array | None] = dict.fromkeys(places.dims)
    if places.axis:
        labels.update(zip(places.axis.names, places.axis.values, strict=True))
    return {
        name: values
        for name, values in labels.items()
        if may_be_time(name, places.attrs.get(name, {}), values)
        and (places.length if values is None else len(values)) > 1
    }


def as_dates(labels: pd.Index | pd.Series | Array) -> pd.Index | None:
    """Return the labels as dates in UTC, or None unless all are dates or unambiguous as text."""
    if labels.dtype.kind in "biufcm" or not len(labels):
        return None
    import pandas as pd

    codes, distinct = pd.factorize(pd.Index(labels))
    parsed = labels.dtype.kind == "M" or all(isinstance(x, datetime.date) for x in distinct)
    dayfirst = {False} if parsed else _dayfirst_options(distinct)
    if len(dayfirst) != 1 or (codes < 0).any():
        return None
    iso = parsed or all(re.match(r"\d{4}-\d\d-\d\d[^AP]*$", x) for x in distinct)
    form = {"format": "ISO8601"} if iso else {"format": "mixed", "dayfirst": dayfirst.pop()}
    try:
        dates = pd.to_datetime(distinct, utc=True, **form).tz_localize(None)
    except ValueError:
        return None
    return dates[codes].rename(getattr(labels, "name", None))


def as_local_dates(labels: pd.Index | pd.Series) -> pd.Index | None:
    """Return dates as the clocks of their zone show them, or None if they have no zone."""
    if not len(labels) or not _OFFSET.search(str(next(iter(labels)))):
        return None
    return as_dates(np.array([_OFFSET.sub("", str(each)) for each in labels]))


def is_date_part(heading: object) -> bool:
    return plain_heading(heading) in _DATE_PARTS


def merge_dates(frame: pd.DataFrame, labels: Collection[str]) -> None:
    """Replace columns of years, months and days, or of dates and hours, by one column of times.

    This changes ``frame``. The columns ``labels`` say where a value is, and are left alone.
    """
    headings = {plain_heading(x): x for x in frame if x not in labels}
    clock = next(
        (x for name, x in headings.items() if name != "date" and is_time_heading(name)), None
    )
    date = headings.get("date", headings.get("day", headings.get("month")))
    if clock is not None and _holds_dates(frame[clock]):
        if "date" in headings:
            del frame[headings["date"]]
        return
    parts = [headings[name] for name in takewhile(headings.__contains__, _DATE_PARTS)]
    if "date" not in headings and parts[1:] and all(frame[x].dtype.kind in "iu" for x in parts):
        year, *rest = (frame.pop(x).astype(str).str.zfill(2) for x in parts)
        date = "time" if clock is None else "date"
        frame[date] = year.str.zfill(4).str.cat(rest, sep="-")
    if date is None or not (plain_heading(date) == "date" or _holds_dates(frame[date])):
        return
    if clock is not None:
        frame[clock] = frame.pop(date).astype(str) + " " + frame[clock].astype(str)
    elif is_date_part(date) and as_dates(frame[date]) is None:  # Such as "2010-01".
        frame["time"] = frame.pop(date)


def _holds_dates(column: pd.Series) -> bool:
    return as_dates(column) is not None or are_iso_dates(label_array(column))


def are_ambiguous_dates(labels: pd.Series) -> bool:
    """Whether the labels are dates like 01/02/2024, and none shows which number is the month."""
    return len(_dayfirst_options(labels.unique())) > 1


def _dayfirst_options(texts: pd.Index | Array) -> set[bool]:
    """Return the values of pandas' ``dayfirst`` that fit all the texts: none, one or both."""
    if not len(texts) or not all(isinstance(text, str) for text in texts):
        return set()
    for form, day_first in _FORMS.items():
        if all(re.fullmatch(f"({form}){_TIME_OF_DAY}", text) for text in texts):
            return {day_first}
    matches = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    if len(matches) < len(texts):
        return set()
    month_group = {False: 1, True: 2}
    return {first for first, n in month_group.items() if all(int(x[n]) <= 12 for x in matches)}


def are_times(name: object, labels: pd.Index | Array | None, places: Places) -> bool:
    """Whether a dimension or a column of readings runs over the snapshots, and not the ``places``.

    If the places are themselves dates, only the name of the matrix's other dimension counts.
    """
    if any(each.values.dtype.kind == "M" for each in places.all_coordinates):
        return name == places.other_dim
    if name in label_names(places) or name in places.dims:
        return False
    if isinstance(name, str) and (name == places.other_dim or is_time_heading(name)):
        return True
    return labels is not None and as_dates(labels) is not None


def is_time_coordinate(coordinate: Coordinate, attrs: Attributes, places: Places) -> bool:
    """As ``are_times``, but a coordinate's attributes may show that it is a time too."""
    name, described = coordinate.name, attrs.get(coordinate.name, {})
    if described and name not in label_names(places) and is_time(name, described):
        return True
    return are_times(name or None, coordinate.values, places)
