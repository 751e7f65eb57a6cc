"""Labels of any origin become NumPy arrays of numbers, times or text."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from distdeim.arrays import Array
from distdeim.errors import warn
from distdeim.labels.axes import Axis, label_array
from distdeim.labels.calendars import TimeUnits
from distdeim.labels.times import has_epoch
from distdeim.readers.hashed_labels import hashed_dates
from distdeim.readers.packing import find_packing

_DESCRIBING = "long_name", "standard_name", "calendar", "axis", "positive"


def text(value: Any) -> str:
    """Return a name or an attribute as text. HDF5 hands many over as bytes."""
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def described(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Return the attributes that say what values mean. Not every file spells units as CF does."""
    found = {name: attrs.get(name) for name in _DESCRIBING}
    found["units"] = next((attrs[x] for x in ("units", "Units", "unit", "Unit") if x in attrs), "")
    texts = {
        name: (value if type(value) is str else " ".join(map(text, np.ravel(value)))).strip()
        for name, value in found.items()
        if value is not None
    }
    return {name: value for name, value in texts.items() if value}


def grid_mapping_name(attrs: Mapping[Any, Any]) -> str:
    """Return the name of the variable that describes a field's map projection.

    Parameters
    ----------
    attrs : mapping
        The field's attributes. Of several, as in "crs: x y wgs: lat lon", the first counts.

    Returns
    -------
    str
        Empty if the field names none.
    """
    return text(attrs.get("grid_mapping", "")).partition(":")[0].strip()


def described_mapping(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Return the parameters of a map projection, each as JSON, so that numbers stay numbers.

    Parameters
    ----------
    attrs : mapping
        The attributes of a grid mapping variable. Those of the file format are left out.

    Returns
    -------
    dict
    """
    found = {}
    for name, value in attrs.items():
        items = np.ravel(value)
        internal = str(name).startswith(("_", "DIMENSION_")) or name == "coordinates"
        if items.dtype.kind in "iufSU" and not internal:
            plain = items.tolist() if items.dtype.kind in "iuf" else list(map(text, items))
            found[str(name)] = json.dumps(plain[0] if len(plain) == 1 else plain)
    return found


def time_attrs(attrs: Mapping[str, Any]) -> dict[str, str]:
    """Return the attributes that decode times, as text.

    Parameters
    ----------
    attrs : mapping
        A coordinate's attributes, as its file holds them.

    Returns
    -------
    dict
        Its ``units`` and ``calendar``, if it has them.
    """
    return {name: text(attrs[name]) for name in ("units", "calendar") if name in attrs}


def label_axis(names: Iterable[str], columns: Iterable[Any]) -> Axis:
    """Return columns of labels under distinct names."""
    distinct: list[str] = []
    for name in names:
        while name in distinct:
            name += "_"
        distinct.append(name)
    return Axis(tuple(distinct), tuple(label_array(column) for column in columns))


def index_axis(index: Any, unnamed: str = "label") -> Axis | None:
    """Return the labels of a pandas index. The default one, 0, 1, 2 and so on, has none."""
    ranged = type(index).__name__ == "RangeIndex"
    if ranged and (index.start, index.step, index.name) == (0, 1, None):
        return None
    names = [
        text(name) if name is not None else unnamed if index.nlevels == 1 else f"level_{level}"
        for level, name in enumerate(index.names)
    ]
    return label_axis(names, map(index.get_level_values, range(index.nlevels)))


def _dates(numbers: Array, attrs: Mapping[str, str]) -> Array:
    if units := TimeUnits.of(attrs):
        return units.dates(numbers)
    dates = hashed_dates(numbers, attrs)  # cftime reads as much of an epoch as it can.
    warn(
        f"The epoch of {attrs['units']!r} was read as {hashed_dates(np.zeros(1), attrs)[0]} UTC. "
        "If that is wrong, write it as in '2000-01-31 06:00:00 -05:00'."
    )
    return dates


def coordinate(
    values: Array,
    attrs: Mapping[str, Any],
    name: str,
    decode_dates: Callable[[Array, Mapping[str, str]], Array] = _dates,
) -> Array:
    """Decode a CF coordinate.

    Parameters
    ----------
    values : ndarray
        The values as the file holds them.
    attrs : mapping
        The coordinate's attributes.
    name : str
        How messages refer to the file.
    decode_dates : callable, optional
        Turns numbers into dates, given the units and the calendar.

    Returns
    -------
    ndarray
        Numbers, dates or text. Times stay numbers if their units or calendar are unknown.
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
    return label_array(values, text(attrs.get("_Encoding", "utf-8")))
