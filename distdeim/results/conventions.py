"""What labelled results need to align with their input in xarray, and to be written as CF."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from distdeim.arrays import Array
from distdeim.labels.axes import ENCODED_AS
from distdeim.labels.times import has_epoch
from distdeim.labels.units import (
    TimeUnits,
    calendar_dates,
    calendar_of,
    fit_in_nanoseconds,
    have_nanoseconds,
)

if TYPE_CHECKING:
    import xarray

XarrayObject = TypeVar("XarrayObject", bound="xarray.DataArray | xarray.Dataset")

CONVENTIONS = "CF-1.11"
#: The attributes of a coordinate that name other variables, which results do not carry.
_REFERENCES = "bounds", "climatology", "formula_terms", "ancillary_variables"


def as_in_xarray(labels: Array, attrs: Mapping[str, str]) -> tuple[Array, dict[str, str | None]]:
    """Return labels as xarray holds the input's coordinate, so that the two align.

    ``attrs`` are that coordinate's attributes. Only dates change: text becomes cftime's dates, and
    the dates of a file are decoded as xarray would decode them. The second value is the encoding
    with which xarray is to write them, where its default would not do.
    """
    if labels.dtype.kind == "U" and ("calendar" in attrs or has_epoch(attrs)):
        dates = calendar_dates(labels, calendar_of(attrs))
        return labels if dates is None else dates, {}
    if labels.dtype.kind != "M" or ENCODED_AS not in attrs or np.isnat(labels).any():
        return labels, {}
    dtype, calendar, units = attrs[ENCODED_AS].split(" ", 2)
    if not fit_in_nanoseconds(labels):
        dates = calendar_dates(np.asarray(labels.astype("M8[us]").astype(str)), calendar)
        return labels if dates is None else dates, {}
    if np.dtype(dtype).kind == "f" and (parsed := TimeUnits.of({"units": units})):
        if not have_nanoseconds(labels):
            labels = _rounded_as_in_xarray(labels, parsed, dtype)
        if have_nanoseconds(labels):  # xarray would write nanoseconds, which few programs read.
            return labels, {"units": units, "calendar": calendar, "dtype": "float64"}
    return labels, {}


def _rounded_as_in_xarray(dates: Array, units: TimeUnits, dtype: str) -> Array:
    """Decode a file's floats again. Where cftime finds 01:00, xarray may find 00:59:59.9999997."""
    import xarray

    # From a more distant epoch xarray cannot count nanoseconds, and it uses cftime too.
    years = dates.astype("M8[Y]").astype(int) + 1970
    near = 1678 <= units.date[0] <= 2261 and (np.abs(years - units.date[0]) < 290).all()
    if not near or units.unit in ("weeks", "nanoseconds"):
        return dates
    numbers = units.numbers(dates.ravel()).astype(dtype)
    encoded = xarray.Dataset({"dates": ("n", numbers, {"units": str(units)})})
    decoded = xarray.decode_cf(encoded)["dates"].values.reshape(dates.shape)
    error = np.abs(decoded - dates).max(initial=np.timedelta64(0, "ns"))
    return decoded if np.timedelta64(0, "s") < error < np.timedelta64(1, "s") else dates


def without_dangling_names(labelled: XarrayObject) -> XarrayObject:
    """Return a shallow copy whose coordinates name no absent variables, such as ``bounds``."""
    labelled = copy(labelled)
    for coordinate in labelled.coords.values():
        for attributes in (coordinate.attrs, coordinate.encoding):
            for name in _REFERENCES:
                if str(attributes.get(name)) not in labelled.coords:
                    attributes.pop(name, None)
    return labelled


def without_stacking(dataset: xarray.Dataset) -> xarray.Dataset:
    """Return a Dataset with plain coordinates for each MultiIndex, which no file can hold."""
    indexes = dataset.indexes
    stacked = [dim for dim in dataset.dims if dim in indexes and indexes[dim].nlevels > 1]
    return dataset.reset_index(stacked) if stacked else dataset
