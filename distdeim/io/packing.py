"""The CF conventions for missing and packed values, for files and xarray objects alike.

A *marker* is a stored value that means "missing": a ``_FillValue`` or a ``missing_value``.
"""

import base64
import math
import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distdeim.arrays import Array, DType
from distdeim.errors import InputError, abbreviated, warn

#: What NetCDF stores where nothing was written. Bytes have no such value.
_FILLS = {"i2": -32767, "i4": -(2**31 - 1), "i8": -(2**63 - 2), "u2": 65535, "u4": 2**32 - 1}
_FILLS |= {"u8": 2**64 - 2, "f4": 15 * 2**119, "f8": 15 * 2**119}
_OTHER_SIGN = str.maketrans("iu", "ui")
_MARKER_KEYS = ("_FillValue", "missing_value")
Interval = tuple[float, float]
#: An attribute's number. A NumPy scalar keeps its type, which CF gives a meaning.
Number = np.number[Any] | float


@dataclass(frozen=True)
class Packing:
    """Turns stored values into data: ``stored * scale + offset``, and NaN for the markers.

    The ``repr`` of this class is part of fingerprints, and so may never change.
    """

    markers: tuple[np.generic, ...]
    scale: float
    offset: float
    #: Whether unsigned integers are stored as signed ones, or the reverse (``_Unsigned``).
    unsigned: bool
    dtype: DType
    #: The range of valid data, and the data that stands for "never written", in final units.
    valid: Interval | None = field(default=None, repr=False)
    unwritten: Interval | None = field(default=None, repr=False)
    #: The data that stands for markers which xarray has failed to mask, in final units.
    unmasked: tuple[Interval, ...] = field(default=(), repr=False)

    @property
    def recodes(self) -> bool:
        """Whether unpacking does more than to mask ranges of values."""
        return bool(self.markers or self.unsigned or (self.scale, self.offset) != (1, 0))

    def __call__(self, stored: Array) -> Array:
        values = stored.view(stored.dtype.str.translate(_OTHER_SIGN)) if self.unsigned else stored
        missing = [found for marker in self.markers if (found := stored == marker).any()]
        if self.recodes:  # Most NetCDF variables have a marker that never occurs, and need no copy.
            changes = bool(missing) or (self.scale, self.offset) != (1, 0)
            values = values.astype(self.dtype, copy=changes)
        for found in missing:
            values[found] = np.nan
        if self.scale != 1:
            values *= self.scale
        if self.offset != 0:
            values += self.offset
        gaps = (values < self.valid[0]) | (values > self.valid[1]) if self.valid else None
        for low, high in filter(None, (self.unwritten, *self.unmasked)):
            marked = (low <= values) & (values <= high)
            gaps = marked if gaps is None else gaps | marked
        if gaps is not None and gaps.any():
            values = np.where(gaps, np.nan, values)
        return values.astype(self.dtype, copy=False)


def default_fill(dtype: DType) -> Number | None:
    """Return the value that NetCDF stores where nothing was written, if the type has one."""
    return dtype.type(_FILLS[dtype.str[1:]]) if dtype.str[1:] in _FILLS else None


def find_packing(
    attrs: Mapping[str, object], dtype: DType, name: str, applied: Mapping[str, Any] | None = None
) -> Packing | None:
    """Return the packing that an array's attributes describe, or None if the array has none.

    For an xarray object, ``applied`` is its encoding: the attributes that xarray has already
    applied, and the stored type. An empty encoding means that the array was computed. Its valid
    range is then ignored, because that attribute may be left over from the data that the array was
    computed from.
    """
    if dtype.kind not in "iufc":
        return None
    dtype = dtype.newbyteorder("=")
    unsigned = _has_other_sign(attrs, dtype)
    numbers = _numbers(attrs, "_FillValue", name)
    if dtype.kind == "c" and len(numbers) == 2:
        numbers = [np.complex128(complex(numbers[0], numbers[1]))]
    numbers += _numbers(attrs, "missing_value", name)
    markers = dict.fromkeys(m for number in numbers for m in _as_stored(number, dtype, unsigned))
    scale, offset = (_numbers(attrs, key, name)[:1] for key in ("scale_factor", "add_offset"))
    if dtype.kind in "fc":
        unpacked = np.promote_types(dtype, np.float32)
    else:  # CF: the unpacked data has the type of the two attributes.
        single = {type(number) for number in scale + offset} == {np.float32}
        unpacked = np.dtype(np.float32 if single and dtype.itemsize <= 2 else np.float64)
    valid = unwritten = None
    unmasked: tuple[Interval, ...] = ()
    if dtype.kind != "c" and applied is None:
        valid = _valid_range(attrs, dtype, name)
    elif dtype.kind != "c" and applied and "dtype" in applied:
        original, stored = {**applied, **attrs}, np.dtype(applied["dtype"])
        valid = _valid_range(original, stored, name)
        fill = default_fill(stored)
        from_zarr = "compressor" in applied or "compressors" in applied
        if fill is not None and original.get("_FillValue") is None and not from_zarr:
            unwritten = _unpacked_interval(fill, fill, original, stored, name)
        overlooked = _overlooked_markers(applied, stored, name)
        unmasked = tuple(_unpacked_interval(x, x, original, stored, name) for x in overlooked)
    factor, shift = _scaling(attrs, name)
    packing = Packing(tuple(markers), factor, shift, unsigned, unpacked, valid, unwritten, unmasked)
    return packing if packing.recodes or valid or unwritten or unmasked else None


def _overlooked_markers(applied: Mapping[str, object], stored: DType, name: str) -> list[float]:
    """Return the stored values that mean "missing", but that xarray has taken for data.

    xarray looks for an attribute's exact value, so it misses a marker that is given as text, or the
    double 1e20 among single-precision values.
    """
    if stored.kind not in "iuf":
        return []
    unsigned = _has_other_sign(applied, stored)
    given = (item for key in _MARKER_KEYS for item in np.asarray(applied.get(key, ())).flat)
    masked = {item.item() for item in given if isinstance(item, np.number)}
    stored = stored.newbyteorder("=")
    meant = np.dtype(stored.str.translate(_OTHER_SIGN)) if unsigned else stored
    numbers = (number for key in _MARKER_KEYS for number in _numbers(applied, key, name))
    markers = (marker for number in numbers for marker in _as_stored(number, stored, unsigned))
    values = {marker.view(meant).item() for marker in markers if marker.item() not in masked}
    return sorted(values - masked)


def _valid_range(attrs: Mapping[str, object], stored: DType, name: str) -> Interval | None:
    """Return the range of valid data in final units, or None if the attributes give none."""
    ends = _numbers(attrs, "valid_range", name)
    if len(ends) != 2:
        ends = [*_numbers(attrs, "valid_min", name), -math.inf][:1]
        ends += [*_numbers(attrs, "valid_max", name), math.inf][:1]
    if not any(map(math.isfinite, ends)):
        return None
    if _has_other_sign(attrs, stored):
        size = 256**stored.itemsize
        least = -size // 2 if stored.kind == "u" else 0
        # Wrap each end into the range of the type that is meant.
        for n, end in enumerate(ends):
            if -math.inf < end < least or (least and -least <= end < size):
                ends[n] = (int(end) - least) % size + least
    if stored.kind != "f" and not any(isinstance(end, int | np.integer) for end in ends):
        # A range that has the type of the unpacked data also has the units of that data.
        factor, shift = _scaling(attrs, name)
        ends = sorted((end - shift) / factor for end in ends)
    with np.errstate(over="ignore"):
        low, high = map(stored.type, ends) if stored.kind == "f" else ends
    return _unpacked_interval(low, high, attrs, stored, name)


def _unpacked_interval(
    low: Number, high: Number, attrs: Mapping[str, object], stored: DType, name: str
) -> Interval:
    """Return a range of stored values as data, widened by what unpacking may round."""
    factor, shift = _scaling(attrs, name)
    ends = np.array([low, high], float)
    if stored.kind != "f":
        ends += (-0.5, 0.5)
    ends = np.sort(ends * factor + shift)
    if stored.kind == "f" and (factor, shift) != (1, 0):
        ends += 2 * np.finfo(stored).eps * (np.abs(ends) + abs(shift)) * (-1, 1)
    return ends[0], ends[1]


def _scaling(attrs: Mapping[str, object], name: str) -> tuple[float, float]:
    scale, offset = (_numbers(attrs, key, name) for key in ("scale_factor", "add_offset"))
    return float(scale[0]) if scale else 1.0, float(offset[0]) if offset else 0.0


def _has_other_sign(attrs: Mapping[str, object], stored: DType) -> bool:
    """Whether ``_Unsigned`` says that the integers differ in signedness from their stored type."""
    word = attrs.get("_Unsigned")
    word = word.decode("latin-1") if isinstance(word, bytes) else str(word)
    return (stored.kind, word.lower()) in (("i", "true"), ("u", "false"))


def fill_masked(array: Array) -> Array:
    """Return a plain array, with NaN in place of the masked entries of a masked array."""
    values = np.asarray(np.ma.getdata(array))
    if values.dtype.kind not in "biufc" or not np.ma.is_masked(array):
        return values
    return np.where(np.ma.getmaskarray(array), np.nan, values)


def _numbers(attrs: Mapping[str, object], key: str, name: str) -> list[Number]:
    """Return the numbers in an attribute. A malformed marker is ignored, with a warning."""
    try:
        return [] if attrs.get(key) is None else [*map(_number, np.asarray(attrs[key]).flat)]
    except (ValueError, TypeError, struct.error):
        fault = f"{name} has {key}={abbreviated(attrs[key])}, which is not a number."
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


def _as_stored(number: Number, dtype: DType, unsigned: bool) -> list[np.generic]:
    """Return the stored values that a marker stands for, whatever type its attribute has."""
    if dtype.kind in "fc" and not np.isnan(number):
        # Single-precision 1e20 is 1.00000002e20 as a double, and a file may hold either.
        spellings = [number, float(str(number))] if isinstance(number, np.float32) else [number]
        with np.errstate(over="ignore"):
            return [dtype.type(spelling) for spelling in spellings]
    if not np.isfinite(number) or number != int(number):
        return []
    limits, whole = np.iinfo(dtype), int(number)
    if unsigned and not limits.min <= whole <= limits.max:
        whole += 2**limits.bits if whole < limits.min else -(2**limits.bits)
    return [dtype.type(whole)] if limits.min <= whole <= limits.max else []
