"""Which of a side's coordinates are latitude and longitude."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Literal

import numpy as np

from distdeim.arrays import Array
from distdeim.labels.axes import Attributes, Axis, Coordinate, counts

_LATITUDE = r"(^|_)[a-z]?lat(itude)?s?($|[_\d])", "latitude", r"degrees?[_ ]?n(orth)?"
_LONGITUDE = r"(^|_)[a-z]?lon(g|gitude)?s?($|[_\d])", "longitude", r"degrees?[_ ]?e(ast)?"


def latitude(axis: Axis, attrs: Attributes) -> Coordinate | None:
    return _angle(axis, attrs, *_LATITUDE)


def longitude(axis: Axis, attrs: Attributes) -> Coordinate | None:
    """Whole degrees from zero are real ones, if there is a latitude to go with them."""
    return _angle(axis, attrs, *_LONGITUDE, numbered=latitude(axis, attrs) is not None)


def _angle(
    axis: Axis, attrs: Attributes, name: str, standard: str, units: str, *, numbered: bool = False
) -> Coordinate | None:
    """A dimension's own labels come first: a rotated grid's cells shrink with its own latitude."""
    counted = None
    for each in axis.all_coordinates:
        known = attrs.get(each.name, {})
        described = known.get("standard_name", "").endswith(standard)
        described |= bool(re.fullmatch(units, known.get("units", ""), re.IGNORECASE))
        if each.values.dtype.kind in "iuf" and (described or re.search(name, each.name, re.I)):
            # A dimension without a coordinate is numbered, and those numbers are no degrees.
            if described or each.values.ndim > 1 or not counts(each.values):
                return each
            counted = counted or each
    return counted if numbered else None


def degrees(angle: Coordinate, attrs: Attributes) -> Array:
    values = angle.values.astype(float)
    in_radians = attrs.get(angle.name, {}).get("units", "").lower().startswith("rad")
    return np.degrees(values) if in_radians else values


def role(name: str, attrs: Mapping[str, str]) -> Literal["latitude", "longitude"] | None:
    """Return which true angle a coordinate or a table's column is, by its name and attributes."""
    if attrs.get("standard_name") == "latitude" or re.search(_LATITUDE[0], name, re.I):
        return "latitude"
    if attrs.get("standard_name") == "longitude" or re.search(_LONGITUDE[0], name, re.I):
        return "longitude"
    return None


def period(name: str, attrs: Mapping[str, str]) -> float | None:
    """Return the length of a full turn in a coordinate's units, if it is a longitude."""
    if role(name, attrs) != "longitude":
        return None
    return 2 * np.pi if attrs.get("units", "").lower().startswith("rad") else 360.0
