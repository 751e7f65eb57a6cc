"""The CF conventions for missing and packed values, for files and xarray objects alike."""

from __future__ import annotations

import base64
import math
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distdeim.arrays import Array
from distdeim.errors import InputError, warn

#: What NetCDF stores where nothing was written. Bytes have no such value.
_FILLS = {"i2": -32767, "i4": -(2**31 - 1), "i8": -(2**63 - 2), "u2": 65535, "u4": 2**32 - 1}
_FILLS |= {"u8": 2**64 - 2, "f4": 15 * 2**119, "f8": 15 * 2**119}
Interval = tuple[float, float]


@dataclass(frozen=True)
class Packing:
    """Turns stored values into data: ``stored * scale + offset``, and NaN for the markers.

    Its ``repr`` is part of fingerprints, and so may never change.
    """

    markers: tuple[Any, ...]
    scale: float
    offset: float
    unsigned: bool
    dtype: np.dtype[Any]
    #: Open intervals of data that count as missing: outside the valid range, and never written.
    invalid: tuple[Interval, ...] = field(default=(), repr=False)
    unwritten: tuple[Interval, ...] = field(default=(), repr=False)

    @property
    def recodes(self) -> bool:
        return bool(self.markers or self.unsigned or (self.scale, self.offset) != (1, 0))

    def __call__(self, stored: Array) -> Array:
        values = stored.view(stored.dtype.str.replace("i", "u")) if self.unsigned else stored
        values = values.astype(self.dtype) if self.recodes else values
        for marker in self.markers:
            values[stored == marker] = np.nan
        if self.scale != 1:
            values *= self.scale
        if self.offset != 0:
            values += self.offset
        for low, high in self.invalid + self.unwritten:
            if (inside := (low < values) & (values < high)).any():
                values = np.where(inside, np.nan, values)
        return values.astype(self.dtype, copy=False)


def default_fill(dtype: np.dtype[Any]) -> Any:
    return dtype.type(_FILLS[dtype.str[1:]]) if dtype.str[1:] in _FILLS else None


def find_packing(
    attrs: Mapping[Any, Any],
    dtype: np.dtype[Any],
    name: str,
    applied: Mapping[Any, Any] | None = None,
) -> Packing | None:
    """Return what an array's attributes call for, or None if it holds its data as it is.

    ``applied`` is xarray's encoding: what it has decoded, from which type. An array that has none
    was computed, and its attributes may still name the valid range of what it was computed from.
    """
    if dtype.kind not in "iufc":
        return None
    dtype = dtype.newbyteorder("=")
    unsigned = dtype.kind == "i" and attrs.get("_Unsigned") in ("true", "True", b"true", b"True")
    numbers = _numbers(attrs, "_FillValue", name)
    numbers = [complex(*numbers)] if dtype.kind == "c" and len(numbers) == 2 else numbers
    numbers += _numbers(attrs, "missing_value", name)
    markers = dict.fromkeys(m for number in numbers for m in _as_stored(number, dtype, unsigned))
    scale, offset = (_numbers(attrs, key, name)[:1] for key in ("scale_factor", "add_offset"))
    if dtype.kind in "fc":
        unpacked = np.promote_types(dtype, np.float32)
    else:  # CF: the unpacked data has the type of the two attributes.
        single = {type(number) for number in scale + offset} == {np.float32}
        unpacked = np.dtype(np.float32 if single and dtype.itemsize <= 2 else np.float64)
    gaps: Any = ()
    if dtype.kind != "c" and (applied is None or "dtype" in applied):
        original = {**(applied or {}), **attrs}
        zarr = applied is None or {"compressor", "compressors"} & applied.keys()
        gaps = _gaps(original, np.dtype((applied or {}).get("dtype", dtype)), name, not zarr)
    factor, shift = float(scale[0]) if scale else 1.0, float(offset[0]) if offset else 0.0
    packing = Packing(tuple(markers), factor, shift, unsigned, unpacked, *gaps)
    return packing if packing.recodes or any(gaps) else None


def _gaps(attrs: Mapping[Any, Any], stored: np.dtype[Any], name: str, netcdf: bool) -> Any:
    """Return what xarray leaves as data: values outside the valid range, and default fills."""
    scale, offset = (_numbers(attrs, key, name) for key in ("scale_factor", "add_offset"))
    factor, shift = float([*scale, 1][0]), float([*offset, 0][0])

    def data(low: Any, high: Any) -> Any:
        return tuple(sorted(np.float64(end) * factor + shift for end in (low, high)))

    ends = _numbers(attrs, "valid_range", name)
    if len(ends) != 2:
        ends = [*_numbers(attrs, "valid_min", name), -math.inf][:1]
        ends += [*_numbers(attrs, "valid_max", name), math.inf][:1]
    whole = stored.kind in "iu"
    if stored.kind == "i" and str(attrs.get("_Unsigned")).lower() in ("true", "b'true'"):
        ends = [end + 256.0**stored.itemsize if -math.inf < end < 0 else end for end in ends]
    if whole and (scale or offset) and not any(isinstance(end, np.integer) for end in ends):
        # The range has the type of the unpacked data, and so its units.
        ends = sorted((end - shift) / factor for end in ends)
    with np.errstate(over="ignore"):
        ends = [end if whole else stored.type(end) for end in ends]
    slack = 0.5 * whole
    low, high = data(float(ends[0]) - slack, float(ends[1]) + slack)
    invalid = tuple(gap for gap in ((-math.inf, low), (high, math.inf)) if gap[0] < gap[1])
    fill = default_fill(stored) if netcdf and attrs.get("_FillValue") is None else None
    slack = max(0.5, 0 if fill is None or stored.str[2] in "24" * whole else 1e-7 * abs(int(fill)))
    return invalid, () if fill is None else (data(float(fill) - slack, float(fill) + slack),)


def fill_masked(array: Array) -> Array:
    """Return a plain array with NaN where a masked one is masked."""
    values = np.asarray(np.ma.getdata(array))
    if values.dtype.kind not in "biufc" or not np.ma.is_masked(array):
        return values
    return np.where(np.ma.getmaskarray(array), np.nan, values)


def _numbers(attrs: Mapping[Any, Any], key: str, name: str) -> list[Any]:
    try:
        return [] if attrs.get(key) is None else [_number(item) for item in np.ravel(attrs[key])]
    except (ValueError, TypeError, struct.error):
        fault = f"{name} has {key}={attrs[key]!r}, which is not a number."
    if key in ("scale_factor", "add_offset"):
        raise InputError(f"{fault} Correct that attribute.")
    warn(f"{fault} It marks no value as missing.")
    return []


def _number(item: Any) -> Any:
    try:
        return item if isinstance(item, np.number) else float(item)
    except ValueError:
        # In Zarr v3, xarray writes a float's _FillValue as the base64 of a double.
        return struct.unpack("<d", base64.b64decode(item, validate=True))[0]


def _as_stored(number: Any, dtype: np.dtype[Any], unsigned: bool) -> list[Any]:
    """Return the stored values that a marker stands for. Its own type often differs."""
    if dtype.kind in "fc" and not np.isnan(number):
        # Single-precision 1e20 is 1.00000002e20 as a double, and a file may hold either.
        spellings = [number, float(str(number))] if isinstance(number, np.float32) else [number]
        with np.errstate(over="ignore"):
            return [dtype.type(spelling) for spelling in spellings]
    if not np.isfinite(number) or number != int(number):
        return []
    limits, whole = np.iinfo(dtype), int(number)
    whole -= 2**limits.bits * (unsigned and whole > limits.max)
    return [dtype.type(whole)] if limits.min <= whole <= limits.max else []
