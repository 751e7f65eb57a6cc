"""What the units and the calendar of a CF time coordinate mean.

cftime does the arithmetic. It is handed each epoch in one spelling, because it drops without a word
what it cannot parse, such as the hour of "2000-01-01 06".
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from distdeim.arrays import Array
from distdeim.labels.units import canonical

_CALENDARS = {
    "gregorian": "standard",
    "gregorian_proleptic": "proleptic_gregorian",  # ROMS spells it so.
    "365_day": "noleap",
    "365_days": "noleap",
    "no_leap": "noleap",
    "366_day": "all_leap",
    "360_days": "360_day",
    "360": "360_day",
}
#: The units of a fixed length: the name that cftime knows, and the length in nanoseconds.
_FIXED = {
    "ns": ("nanoseconds", 1),
    "us": ("microseconds", 10**3),
    "ms": ("milliseconds", 10**6),
    "s": ("seconds", 10**9),
    "min": ("minutes", 60 * 10**9),
    "h": ("hours", 3600 * 10**9),
    "d": ("days", 86400 * 10**9),
    "week": ("weeks", 7 * 86400 * 10**9),
}
_NANOSECONDS = dict(_FIXED.values())
_MONTHS = {"months": 1, "years": 12, "common_years": 12}
_UNITS = re.compile(r"\s*(\w+)\s+(?:since|after|from|ref|@)\s+(.+?)\s*", re.IGNORECASE)
_ZONE = r"(\s*(Z|UTC|GMT))?(\s*(?P<zone>(?:[-+]|(?<=\s))\d\d?(:?\d\d)?))?(\s*(UTC|GMT))?"
_CLOCK = r"(?P<hour>\d\d?)(:?(?P<minute>\d\d?)(:?(?P<second>\d\d?)(?P<fraction>\.\d*)?)?)?"
#: UDUNITS's timestamps, with separators and packed.
_EPOCHS = [
    re.compile(rf"{date}((T|_|\s+){_CLOCK})?{_ZONE}", re.IGNORECASE)
    for date in (
        r"(?P<year>-?\d{1,4}|\d{5,6}(?=-))([-/](?P<month>\d\d?)([-/](?P<day>\d\d?))?)?",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    )
]
_TEXT_DATE = re.compile(r"(-?\d+)-(\d\d)-(\d\d)[ T](\d\d):(\d\d):(\d\d)(?:\.(\d{6}))?")


def fit_in_nanoseconds(dates: Array) -> bool:
    """Say whether xarray holds dates as NumPy's. Outside their range, it uses cftime's.

    Parameters
    ----------
    dates : ndarray
        NumPy's dates.

    Returns
    -------
    bool
    """
    return not ((dates < np.datetime64("1677-09-22")) | (dates > np.datetime64("2262-04-11"))).any()


def have_nanoseconds(dates: Array) -> bool:
    """Say whether dates are finer than microseconds, as xarray's rounding of floats leaves them.

    Parameters
    ----------
    dates : ndarray
        NumPy's dates.

    Returns
    -------
    bool
    """
    return bool(((dates != dates.astype("M8[us]")) & ~np.isnat(dates)).any())


def calendar_of(attrs: Mapping[str, str]) -> str:
    """Return a coordinate's calendar under the name that cftime gives it.

    Parameters
    ----------
    attrs : mapping
        The coordinate's attributes. Without a calendar, it has the standard one.

    Returns
    -------
    str
    """
    name = attrs.get("calendar", "standard").lower()
    return _CALENDARS.get(name, name)


def same_calendar(one: Mapping[str, str], other: Mapping[str, str]) -> bool:
    """Say whether the dates of two coordinates can be compared.

    Parameters
    ----------
    one, other : mapping
        The attributes of each.

    Returns
    -------
    bool
        The standard and the proleptic calendar count as one, since they agree after 1582.
    """
    names = {calendar_of(one), calendar_of(other)}
    return len(names) == 1 or names == {"standard", "proleptic_gregorian"}


@dataclass(frozen=True)
class TimeUnits:
    """Units such as "hours since 2000-01-01 06:00 +02:00", in a calendar."""

    #: In the plural, such as "hours".
    unit: str
    #: The epoch's year, month and day, and its time of day as "06:00:00".
    date: tuple[int, int, int]
    clock: str
    #: How many minutes the epoch's zone is ahead of UTC.
    zone: int
    calendar: str

    @classmethod
    def of(cls, attrs: Mapping[str, str]) -> TimeUnits | None:
        """Parse the units of a coordinate, in any spelling that UDUNITS or xarray accepts.

        Parameters
        ----------
        attrs : mapping
            The coordinate's attributes.

        Returns
        -------
        TimeUnits or None
            None if the units are no time since an epoch, or if that epoch is not understood.
        """
        if not (parts := _UNITS.fullmatch(attrs.get("units", ""))):
            return None
        symbol = canonical(parts[1].lower())
        unit = _FIXED[symbol][0] if symbol in _FIXED else symbol.removesuffix("s") + "s"
        if unit not in _NANOSECONDS and unit not in _MONTHS:
            return None
        if not (epoch := _timestamp(parts[2]) or _timestamp(_in_iso_form(parts[2]))):
            return None
        year, month, day = (int(epoch[name] or 1) for name in ("year", "month", "day"))
        clock = ":".join(f"{int(epoch[name] or 0):02}" for name in ("hour", "minute", "second"))
        clock += (epoch["fraction"] or "").rstrip("0").rstrip(".")
        return cls(unit, (year, month, day), clock, _minutes(epoch["zone"]), calendar_of(attrs))

    def encoding(self, dtype: np.dtype[np.generic]) -> str:
        """Return the attribute ``ENCODED_AS`` of dates that a file holds in these units.

        Parameters
        ----------
        dtype : dtype
            The type of the numbers in the file.

        Returns
        -------
        str
        """
        return f"{dtype.name} {self.calendar} {self}"

    def __str__(self) -> str:
        hours, minutes = divmod(abs(self.zone), 60)
        zone = f" {'-' if self.zone < 0 else '+'}{hours:02}:{minutes:02}" if self.zone else ""
        return f"{self.unit} since {self._local_epoch}{zone}"

    @property
    def _local_epoch(self) -> str:
        year, month, day = self.date
        return f"{year:04}-{month:02}-{day:02} {self.clock}"

    @property
    def _numpy_epoch(self) -> np.datetime64:
        return np.datetime64(self._local_epoch, "ns") - np.timedelta64(self.zone, "m")

    def dates(self, numbers: Array) -> Array:
        """Return the dates that numbers in these units stand for, in UTC.

        Parameters
        ----------
        numbers : ndarray
            Finite numbers.

        Returns
        -------
        ndarray
            NumPy's dates if its calendar has them, and otherwise cftime's.

        Raises
        ------
        ValueError
            If the calendar is unknown, or gives the unit no fixed length, as for most months.
        """
        if self.unit == "nanoseconds":  # xarray writes these, and cftime stops at microseconds.
            return np.asarray(self._numpy_epoch + numbers.astype("m8[ns]"))
        if self.unit == "weeks":
            return replace(self, unit="days").dates(numbers * 7.0)
        return cftime_dates(numbers, str(self), self.calendar)

    def numbers(self, dates: Array) -> Array:
        """Return NumPy's dates as numbers in these units, which must have a fixed length.

        Parameters
        ----------
        dates : ndarray
            Dates within about 290 years of the epoch.

        Returns
        -------
        ndarray
        """
        elapsed = dates.astype("M8[us]") - self._numpy_epoch.astype("M8[us]")
        return np.asarray(elapsed / np.timedelta64(1, "us") / (_NANOSECONDS[self.unit] / 1000))

    def converted(self, numbers: Array, target: TimeUnits) -> Array | None:
        """Return numbers in these units as numbers in other units of the same calendar.

        Parameters
        ----------
        numbers : ndarray
            The times in these units.
        target : TimeUnits
            The units to express them in.

        Returns
        -------
        ndarray or None
            None if there is no exact conversion, as between months and days.
        """
        if self.unit in _MONTHS and target.unit in _MONTHS:
            if (self.date[2], self.clock, self.zone) != (target.date[2], target.clock, target.zone):
                return None
            months = 12 * (self.date[0] - target.date[0]) + self.date[1] - target.date[1]
            elapsed = numbers.astype(float) * _MONTHS[self.unit] + months
            return np.asarray(elapsed / _MONTHS[target.unit])
        if self.unit in _MONTHS or target.unit in _MONTHS:
            return None
        import cftime

        try:
            own, other = (
                cftime.num2date(0, str(replace(each, unit="seconds")), self.calendar)
                for each in (self, target)
            )
        except ValueError:
            return None
        length = _NANOSECONDS[target.unit]
        offset = (own - other).total_seconds() / (length / 1e9)
        return np.asarray(numbers * (_NANOSECONDS[self.unit] / length) + offset)


def in_units_of(values: Array, own: Mapping[str, str], other: Mapping[str, str]) -> Array | None:
    """Return a coordinate's labels in the units of another coordinate.

    Parameters
    ----------
    values : ndarray
        The labels. Dates and text have no units, and are returned as they are.
    own, other : mapping
        The attributes of the two coordinates. Where either has no units, they are taken to agree.

    Returns
    -------
    ndarray or None
        None if the units differ in more than their spelling, unless both are times since an epoch.
    """
    units = own.get("units"), other.get("units")
    if values.dtype.kind not in "iuf" or not (units[0] and units[1]) or units[0] == units[1]:
        return values
    source, target = TimeUnits.of(own), TimeUnits.of(other)
    if source and target:
        return values if source == target else source.converted(values, target)
    return values if canonical(units[0]) == canonical(units[1]) else None


def cftime_dates(numbers: Array, units: str, calendar: str) -> Array:
    """Decode times with cftime, as netCDF4 does. xarray's decoder changes the warning filters.

    Parameters
    ----------
    numbers : ndarray
        Finite numbers.
    units, calendar : str
        As cftime takes them.

    Returns
    -------
    ndarray
        NumPy's dates if its calendar has them, and otherwise cftime's.
    """
    import cftime

    dates = np.asarray(cftime.num2date(numbers, units, calendar))
    # NumPy's calendar is Gregorian throughout, and the standard one only since 1582.
    first = dates.min()
    if first.calendar == "proleptic_gregorian" or (
        first.calendar == "standard" and first.year > 1582
    ):
        return np.array(np.vectorize(lambda date: date.isoformat())(dates), "M8[us]")
    return dates


def calendar_dates(labels: Array, calendar: str) -> Array | None:
    """Return cftime's dates for labels that hold them as text.

    Parameters
    ----------
    labels : ndarray
        Text such as "2001-02-30 00:00:00", of any shape.
    calendar : str
        The calendar that they are of.

    Returns
    -------
    ndarray or None
        None if a label is no date of that calendar.
    """
    import cftime

    matches = [_TEXT_DATE.fullmatch(label) for label in labels.ravel().tolist()]
    fields = [[int(field or 0) for field in match.groups()] for match in matches if match]
    if len(fields) < labels.size:
        return None
    try:
        # xarray tells calendars apart by their classes, which only decoding hands out by name.
        date_type: Callable[..., object] = type(
            cftime.num2date(0, "days since 2000-01-01", calendar)
        )
        return np.array([date_type(*each) for each in fields]).reshape(labels.shape)
    except ValueError:
        return None


def _timestamp(text: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(text) for pattern in _EPOCHS)), None)


def _in_iso_form(epoch: str) -> str:
    """Rewrite an epoch such as Ferret's "01-JAN-2000 06:00" with pandas, as xarray does."""
    if re.search(r"\d{4}", epoch):
        import pandas as pd

        with suppress(ValueError, OverflowError):
            return str(pd.Timestamp(epoch).isoformat())
    return ""


def _minutes(zone: str | None) -> int:
    """Return the offset of a zone that is written as "-6", "-6:00" or "-0600"."""
    digits = re.sub(r"\D", "", zone or "0")
    hours, minutes = divmod(int(digits), 100) if len(digits) > 2 else (int(digits), 0)
    offset = 60 * hours + minutes
    return -offset if zone and zone.startswith("-") else offset
