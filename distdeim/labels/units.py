"""Physical units, and the units and calendars of CF time coordinates.

``canonical`` tells whether two spellings name the same unit, as "m/s" and "m s-1" do. It converts
nothing, and a unit that it does not know equals only its own spelling. UDUNITS itself is a C
library with a database, which is more than this comparison needs.

``TimeUnits`` parses units such as "days since 2000-01-01", and cftime does the arithmetic. Each
epoch is rewritten in one spelling first, because cftime silently drops what it cannot parse, such
as the hour of "2000-01-01 06".
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from distdeim.arrays import Array

#: Each unit's symbol, and its other spellings.
_SPELLINGS = {
    "m": r"(?i:met(er|re)s?)",
    "km": r"(?i:kilomet(er|re)s?)",
    "cm": r"(?i:centimet(er|re)s?)",
    "mm": r"(?i:millimet(er|re)s?)",
    "kg": r"(?i:kilograms?)",
    "ns": r"(?i:nanosec(ond)?s?|nsecs?)",
    "us": r"(?i:microsec(ond)?s?|usecs?)",
    "ms": r"(?i:millisec(ond)?s?|msecs?)",
    "s": r"(?i:sec(ond)?s?)",
    "min": r"(?i:min(ute)?s?)",
    "h": r"(?i:hours?|hrs?)",
    "d": r"(?i:days?)",
    "week": r"(?i:weeks?)",
    "month": r"(?i:months?)",
    "year": r"(?i:years?|yrs?)",
    "K": r"(?i:kelvins?|deg(rees?)?_?k(elvin)?)",
    "degC": r"(?i:celsius|(deg(rees?)?_?|°)c(elsius)?)",
    "Pa": r"(?i:pascals?)",
    "hPa": r"(?i:hectopascals?|millibars?)|mbar",
    "W": r"(?i:watts?)",
    "percent": r"%",
    "degree": r"(?i:deg(rees?)?)|°",
    "degree_north": r"(?i:(deg(rees?)?_?|°)n(orth)?)",
    "degree_east": r"(?i:(deg(rees?)?_?|°)e(ast)?)",
}
#: The lengths that are converted into each other.
METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3, "mi": 1609.344, "nmi": 1852.0}
_FACTOR = re.compile(r"\s*(?P<operator>[/*.·]?)\s*(?P<name>[^\W\d]+|[°%]\w?|1)(?P<power>[-+]?\d+)?")


@lru_cache(maxsize=256)
def canonical(units: str) -> str:
    """Return one spelling for a product of units: "meters/second" and "m s**-1" give "m s-1".

    The symbols are sorted, each with its power. Text that is no such product is returned with its
    white space tidied.
    """
    units = " ".join(units.split())
    text = re.sub(r"\^|\*\*", "", units.replace(" per ", "/"))
    text = re.sub(r"(?i)\b(deg(?:rees?)?) (?=[a-z]+$)", r"\1_", text)
    powers: Counter[str] = Counter()
    position, divided = 0, False
    while position < len(text):
        factor = _FACTOR.match(text, position)
        # People and UDUNITS disagree on whether the K of "W/m2 K" divides or multiplies.
        if factor is None or (divided and factor["operator"] != "/"):
            return units
        divided = factor["operator"] == "/"
        power = int(factor["power"] or 1)
        if factor["name"] != "1":
            powers[_symbol(factor["name"])] += -power if divided else power
        elif factor["power"]:  # It is a number, such as 100.
            return units
        position = factor.end()
    factors = (name if power == 1 else f"{name}{power}" for name, power in sorted(powers.items()))
    return " ".join(factors) or units


def _symbol(name: str) -> str:
    known = (symbol for symbol, others in _SPELLINGS.items() if re.fullmatch(others, name))
    return next(known, name)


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
    """Whether dates lie in the range of ``datetime64[ns]``. Outside it, xarray uses cftime."""
    return not ((dates < np.datetime64("1677-09-22")) | (dates > np.datetime64("2262-04-11"))).any()


def have_nanoseconds(dates: Array) -> bool:
    """Whether dates are finer than microseconds, as xarray's rounding of floats leaves them."""
    return bool(((dates != dates.astype("M8[us]")) & ~np.isnat(dates)).any())


def calendar_of(attrs: Mapping[str, str]) -> str:
    """Return cftime's name for a coordinate's calendar, which is "standard" by default."""
    name = attrs.get("calendar", "standard").lower()
    return _CALENDARS.get(name, name)


def same_calendar(one: Mapping[str, str], other: Mapping[str, str]) -> bool:
    """Whether the dates of two coordinates, given by their attributes, can be compared.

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
        """Parse a coordinate's units, in any spelling that UDUNITS or xarray accepts.

        Return None if they are no time since an epoch, or if that epoch is not understood.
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
        """Return the attribute ``ENCODED_AS`` for dates that a file holds as ``dtype``."""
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
        """Decode finite numbers to dates in UTC: NumPy's if its calendar has them, else cftime's.

        Raise ``ValueError`` if the calendar is unknown, or gives the unit no fixed length.
        """
        if self.unit == "nanoseconds":  # xarray writes these, and cftime stops at microseconds.
            return np.asarray(self._numpy_epoch + numbers.astype("m8[ns]"))
        if self.unit == "weeks":
            return replace(self, unit="days").dates(numbers * 7.0)
        return cftime_dates(numbers, str(self), self.calendar)

    def elapsed_months(self, numbers: Array) -> Array | None:
        """Return 12 × year + month − 1 if the unit is months or years, and otherwise None."""
        if self.unit not in _MONTHS:
            return None
        year, month, day = self.date
        since = np.floor(numbers.astype(float) * _MONTHS[self.unit] + (day - 0.5) / 31)
        return np.asarray(12 * year + month - 1 + since.astype(np.int64))

    def numbers(self, dates: Array) -> Array:
        """Encode NumPy's dates, within about 290 years of the epoch, in a unit of fixed length."""
        elapsed = dates.astype("M8[us]") - self._numpy_epoch.astype("M8[us]")
        return np.asarray(elapsed / np.timedelta64(1, "us") / (_NANOSECONDS[self.unit] / 1000))

    def converted(self, numbers: Array, target: TimeUnits) -> Array | None:
        """Convert times to the ``target`` units of the same calendar.

        Return None if there is no exact conversion, as between months and days.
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
            epoch, target_epoch = (
                cftime.num2date(0, str(replace(each, unit="seconds")), self.calendar)
                for each in (self, target)
            )
        except ValueError:
            return None
        length = _NANOSECONDS[target.unit]
        offset = (epoch - target_epoch).total_seconds() / (length / 1e9)
        return np.asarray(numbers * (_NANOSECONDS[self.unit] / length) + offset)


def in_units_of(values: Array, own: Mapping[str, str], other: Mapping[str, str]) -> Array | None:
    """Convert labels with the attributes ``own`` to the units in the attributes ``other``.

    Dates, text, and labels where either side has no units are returned unchanged. Return None if
    the units differ in more than their spelling, unless both are times since an epoch.
    """
    units, other_units = own.get("units"), other.get("units")
    if values.dtype.kind not in "iuf" or not units or not other_units or units == other_units:
        return values
    source, target = TimeUnits.of(own), TimeUnits.of(other)
    if source and target:
        return values if source == target else source.converted(values, target)
    return values if canonical(units) == canonical(other_units) else None


def cftime_dates(numbers: Array, units: str, calendar: str) -> Array:
    """Decode finite numbers with cftime, to NumPy's dates if its calendar has them.

    xarray's decoder is not used, because it changes the process's warning filters.
    """
    import cftime

    dates = np.asarray(cftime.num2date(numbers, units, calendar))
    # NumPy's calendar is Gregorian throughout, and the standard one only since 1582.
    first = dates.min()
    after_reform = first.calendar == "standard" and first.year > 1582
    if first.calendar == "proleptic_gregorian" or after_reform:
        return np.array(np.vectorize(lambda date: date.isoformat())(dates), "M8[us]")
    return dates


def calendar_dates(labels: Array, calendar: str) -> Array | None:
    """Parse text such as "2001-02-30 00:00:00" to cftime's dates, or return None if any is none."""
    import cftime

    matches = [_TEXT_DATE.fullmatch(label) for label in labels.ravel().tolist()]
    fields = [[int(field or 0) for field in match.groups()] for match in matches if match]
    if len(fields) < labels.size:
        return None
    try:
        # xarray tells calendars apart by their classes, which only decoding hands out by name.
        date_type: type = type(cftime.num2date(0, "days since 2000-01-01", calendar))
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
