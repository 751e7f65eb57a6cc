"""Decode a file's attributes, labels and CF coordinates into text and NumPy arrays."""

import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from distdeim.arrays import Array
from distdeim.errors import warn
from distdeim.io.packing import find_packing
from distdeim.labels.axes import Axis, label_array
from distdeim.labels.times import has_epoch
from distdeim.labels.units import TimeUnits, cftime_dates

_DESCRIBING = "long_name", "standard_name", "calendar", "axis", "positive"


def as_text(value: object) -> str:
    """Return a name or an attribute as text. HDF5 returns many as bytes."""
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def descriptive_attrs(attrs: Mapping[str, object]) -> dict[str, str]:
    """Return the attributes that say what values mean. Not every file spells units as CF does."""
    found = {name: attrs.get(name) for name in _DESCRIBING}
    found["units"] = next((attrs[x] for x in ("units", "Units", "unit", "Unit") if x in attrs), "")
    texts = {name: _joined_text(value) for name, value in found.items() if value is not None}
    return {name: text for name, text in texts.items() if text}


def _joined_text(value: object) -> str:
    return (value if type(value) is str else " ".join(map(as_text, np.asarray(value).flat))).strip()


def grid_mapping_name(attrs: Mapping[str, object]) -> str:
    """Return the name of the variable that describes a field's map projection, or "".

    If the attribute names several, as in "crs: x y wgs: lat lon", the first one counts.
    """
    return as_text(attrs.get("grid_mapping", "")).partition(":")[0].strip()


def grid_mapping_attrs(attrs: Mapping[str, object]) -> dict[str, str]:
    """Return the parameters of a map projection, each as JSON, so that numbers stay numbers."""
    found = {}
    for name, value in attrs.items():
        items = np.asarray(value).ravel()
        internal = str(name).startswith(("_", "DIMENSION_")) or name == "coordinates"
        if items.dtype.kind in "iufSU" and not internal:
            plain = items.tolist() if items.dtype.kind in "iuf" else list(map(as_text, items))
            found[str(name)] = json.dumps(plain[0] if len(plain) == 1 else plain)
    return found


def time_attrs(attrs: Mapping[str, object]) -> dict[str, str]:
    """Return a coordinate's ``units`` and ``calendar`` as text, as far as it has them."""
    return {name: as_text(attrs[name]) for name in ("units", "calendar") if name in attrs}


def label_axis(names: Iterable[str], columns: Iterable[object]) -> Axis:
    """Make an ``Axis`` from columns of labels. A repeated name gets a trailing underscore."""
    distinct: list[str] = []
    for name in names:
        while name in distinct:
            name += "_"
        distinct.append(name)
    return Axis(tuple(distinct), tuple(label_array(column) for column in columns))


def index_axis(index: Any, unnamed: str = "label") -> Axis | None:
    """Return the labels of a pandas index, or None for the default index 0, 1, 2 and so on."""
    is_range = type(index).__name__ == "RangeIndex"
    if is_range and (index.start, index.step, index.name) == (0, 1, None):
        return None
    levels = range(index.nlevels)
    defaults = [unnamed] if len(levels) == 1 else [f"level_{level}" for level in levels]
    names = [defaults[n] if name is None else as_text(name) for n, name in enumerate(index.names)]
    return label_axis(names, map(index.get_level_values, levels))


def _dates(numbers: Array, attrs: Mapping[str, str]) -> Array:
    """Decode times. An epoch that ``TimeUnits`` cannot parse is left to cftime, with a warning."""
    if units := TimeUnits.of(attrs):
        return units.dates(numbers)
    dates = hashed_dates(numbers, attrs)  # cftime reads as much of an epoch as it can.
    warn(
        f"The epoch of {attrs['units']!r} was read as {hashed_dates(np.zeros(1), attrs)[0]} UTC. "
        "If that is wrong, write it as in '2000-01-31 06:00:00 -05:00'."
    )
    return dates


def decode_coordinate(
    values: Array,
    attrs: Mapping[str, object],
    name: str,
    decode_dates: Callable[[Array, Mapping[str, str]], Array] = _dates,
) -> Array:
    """Decode a CF coordinate of the file ``name`` into numbers, dates or text.

    ``decode_dates`` turns numbers into dates, given the units and the calendar. Times stay numbers
    if their units or their calendar are unknown.
    """
    if values.dtype == "S1" and values.ndim == 2:
        values = np.array([b"".join(letters) for letters in values.tolist()])
    packing = find_packing(attrs, values.dtype, name, applied={})
    decoded = packing(np.atleast_1d(values)).reshape(values.shape) if packing else values
    if packing and ((packing.scale, packing.offset) != (1, 0) or np.any(decoded != values)):
        values = decoded  # Otherwise integers stay integers.
    if values.dtype.kind in "iuf" and has_epoch(meaning := time_attrs(attrs)):
        known = np.isfinite(values) & (values > -(2.0**63))  # xarray writes NaT as that number.
        with suppress(ValueError, TypeError, OverflowError):
            dates = decode_dates(values[known], meaning)
            values = np.full(values.shape, "NaT", dates.dtype)
            values[known] = dates
    return label_array(values, as_text(attrs.get("_Encoding", "utf-8")))


def hashed_dates(numbers: Array, attrs: Mapping[str, str]) -> Array:
    """Decode times as fingerprints hold them. Raise ``ValueError`` if they stay numbers there.

    A fingerprint includes the labels, and must stay what it was in the first releases. Those
    releases passed a file's units to cftime unchanged, although cftime misreads some epochs and
    rejects others.
    """
    units = attrs.get("units", "")
    unit, since, epoch = units.partition(" since ")
    if not since:
        raise ValueError(f"{units!r} has no epoch")
    if unit.strip() == "nanoseconds":
        return np.asarray(np.datetime64(epoch.strip(), "ns") + numbers.astype("m8[ns]"))
    return cftime_dates(numbers, units, attrs.get("calendar", "standard"))


def is_hashed_as_read(attrs: Mapping[str, str]) -> bool:
    """Whether ``hashed_dates`` gives the correct dates for these units, as it usually does."""
    if (units := TimeUnits.of(attrs)) is None:
        return True
    sample = np.arange(2)
    try:
        return np.array_equal(units.dates(sample), hashed_dates(sample, attrs))
    except (ValueError, TypeError, OverflowError):
        return False
