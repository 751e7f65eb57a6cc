"""Labels of any origin become NumPy arrays of numbers, times or text."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from distdeim.arrays import Array
from distdeim.labels.axes import Axis, label_array
from distdeim.readers.packing import find_packing


def text(value: Any) -> str:
    """Return a name or an attribute as text. HDF5 hands many over as bytes."""
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def described(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Return the attributes that say what values mean. Not every file spells units as CF does."""
    found = {name: attrs.get(name) for name in ("long_name", "standard_name", "calendar")}
    found["units"] = next((attrs[x] for x in ("units", "Units", "unit", "Unit") if x in attrs), "")
    texts = {
        name: (value if type(value) is str else " ".join(map(text, np.ravel(value)))).strip()
        for name, value in found.items()
        if value is not None
    }
    return {name: value for name, value in texts.items() if value}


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


def coordinate(values: Array, attrs: Mapping[str, Any], name: str) -> Array:
    """Decode a CF coordinate. Times stay numbers if their units or calendar are unknown."""
    if values.dtype == "S1" and values.ndim == 2:
        values = np.array([b"".join(letters) for letters in values.tolist()])
    packing = find_packing(attrs, values.dtype, name, applied={})
    decoded = packing(values) if packing else values
    if packing and ((packing.scale, packing.offset) != (1, 0) or np.any(decoded != values)):
        values = decoded  # Otherwise integers stay integers.
    units = text(attrs.get("units", ""))
    if values.dtype.kind in "iuf" and " since " in units:
        known = np.isfinite(values) & (values > -(2.0**63))  # xarray writes NaT as that number.
        with suppress(ValueError, TypeError, OverflowError):
            dates = _dates(values[known], units, text(attrs.get("calendar", "standard")))
            values = np.full(values.shape, "NaT", dates.dtype)
            values[known] = dates
    return label_array(values, text(attrs.get("_Encoding", "utf-8")))


def _dates(values: Array, units: str, calendar: str) -> Array:
    """Use cftime, as netCDF4 does: xarray's decoder changes the process's warning filters."""
    import cftime

    unit, _, epoch = units.partition(" since ")
    if unit.strip() == "nanoseconds":  # xarray writes these, and cftime stops at microseconds.
        return np.asarray(np.datetime64(epoch.strip(), "ns") + values.astype("m8[ns]"))
    dates = np.asarray(cftime.num2date(values, units, calendar))
    # NumPy's calendar is Gregorian throughout, and the standard one only since 1582.
    first = dates.min()
    if first.calendar == "proleptic_gregorian" or (
        first.calendar == "standard" and first.year > 1582
    ):
        return np.array(np.vectorize(lambda date: date.isoformat())(dates), "M8[us]")
    return dates
