"""The least distance between sensors: along the sphere, or in the coordinates' units."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices, squared_norms
from distdeim.errors import InputError
from distdeim.labels import geography
from distdeim.labels.axes import Attributes, Axis, Coordinate, counts
from distdeim.labels.places import Places
from distdeim.labels.units import canonical
from distdeim.options import checks

#: The Earth's mean radius, in metres.
_RADIUS = 6_371_000.0
_METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3, "mi": 1609.344, "nmi": 1852.0}
#: Points that are just the spacing apart are far enough, whatever rounding says.
_LENIENCE = 1e-9


@dataclass(frozen=True)
class Spacing:
    """Places as points in space, between which straight lines are measured."""

    #: The shortest line that is allowed. On the sphere it is a chord of the unit sphere.
    least: float
    #: For each variable: its first row, its grid and its coordinates.
    parts: tuple[tuple[int, tuple[int, ...], tuple[Coordinate, ...]], ...]
    on_sphere: bool
    #: Off the sphere: the length of a full turn of each coordinate that is a longitude.
    periods: tuple[float | None, ...] = ()

    @classmethod
    def parse(cls, given: Any, places: Places, attrs: Attributes) -> Spacing:
        size, unit = checks.distance("spacing", given)
        sides = places.variables or [("", slice(0, places.length), places)]
        found = [_coordinates(own, attrs, name) for name, _, own in sides]
        on_sphere, first = found[0]
        if any((each[0], len(each[1])) != (on_sphere, len(first)) for each in found):
            raise InputError(
                "spacing cannot be measured between variables with unlike coordinates. Give all "
                "of them the same kind."
            )
        if on_sphere:
            least = _chord(size, unit)
        else:
            least = size * _in_own_units(unit, [x for _, own in found for x in own], attrs)
        pairs = zip(sides, found, strict=True)
        parts = tuple((span.start, own.shape, each[1]) for (_, span, own), each in pairs)
        periods = tuple(geography.period(each.name, attrs.get(each.name, {})) for each in first)
        return cls(least, parts, on_sphere, () if on_sphere else periods)

    def points(self, rows: Indices) -> Array:
        """Return a point for each row, along a new last axis."""
        which = np.searchsorted([start for start, _, _ in self.parts], rows, side="right") - 1
        found = np.empty((*rows.shape, len(self.parts[0][2])))
        for number, (start, grid, coordinates) in enumerate(self.parts):
            here = which == number
            found[here] = np.stack([x.at(rows[here] - start, grid) for x in coordinates], axis=1)
        if not self.on_sphere:
            return found
        north, east = np.moveaxis(np.radians(found), -1, 0)
        ring = np.cos(north)
        return np.stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)], axis=-1)

    def clear(self, points: Array, taken: Array) -> Array:
        """Return which sites, of shape (sites, rows, axes), are far enough from those taken."""
        flat = points.reshape(-1, points.shape[-1])
        far = np.ones(len(flat), bool)
        for point in {*map(tuple, taken.reshape(-1, flat.shape[1]).tolist())}:
            offsets = flat - point
            for dim, turn in enumerate(self.periods):
                if turn:
                    offsets[:, dim] = (offsets[:, dim] + turn / 2) % turn - turn / 2
            far &= squared_norms(offsets) >= (1 - _LENIENCE) * self.least**2
        return np.asarray(far.reshape(points.shape[:2]).all(axis=1))


def _coordinates(
    places: Places, attrs: Attributes, variable: str
) -> tuple[bool, tuple[Coordinate, ...]]:
    """Return whether they are degrees on the sphere, and the coordinates that locate a place."""
    axis, whose = places.axis, f"the rows of {variable!r}" if variable else "the rows"
    if axis and (angles := geography.on_sphere(axis, attrs)):
        both = [Coordinate(x.name, x.dims, geography.degrees(x, attrs)) for x in angles]
        if len(bad := both[0].values[np.abs(both[0].values) > 90.0001]):
            raise InputError(
                f"spacing needs latitudes from -90 to 90, but {both[0].name!r} holds {bad[0]:g}. "
                "Correct it, or rename it if it is no latitude."
            )
        return True, tuple(both)
    if axis and (found := geography.cartesian(axis, attrs) or _numeric_labels(axis)):
        return False, tuple(found)
    raise InputError(
        f"spacing needs to know where {whose} are, and they have no coordinates. Label them by "
        "lat and lon, or by x and y, or pass row_dims for a grid."
    )


def _numeric_labels(axis: Axis) -> list[Coordinate]:
    """Return the labels that are numbers. A numbered dimension yields to its own coordinates."""
    numeric, found = geography.located(axis), []
    further = [each for each in numeric if each.name not in axis.names]
    for label in (each for each in numeric if each.name in axis.names):
        along = [each for each in further if each.dims == label.dims]
        found += along if along and axis.grid and counts(label.values) else [label]
    return found


def _chord(size: float, unit: str) -> float:
    if not unit:
        raise InputError(
            f"spacing={size:g} has no unit, and the rows have latitude and longitude. Pass "
            f"'{size:g}km' or '{size:g}deg'."
        )
    angle = math.radians(size) if unit == "deg" else size * _METRES[unit] / _RADIUS
    return 2 * math.sin(angle / 2) if angle <= math.pi else 3.0


def _in_own_units(unit: str, coordinates: list[Coordinate], attrs: Attributes) -> float:
    """Return the length of a unit, in that of the coordinates."""
    own = {canonical(attrs.get(each.name, {}).get("units", "").lower()) for each in coordinates}
    names = ", ".join(dict.fromkeys(each.name for each in coordinates))
    if len(own - {""}) > 1:
        raise InputError(
            f"spacing cannot be measured in {names}, whose units differ. Give them the same."
        )
    if not unit:
        return 1.0
    turns = {geography.period(each.name, attrs.get(each.name, {})) for each in coordinates}
    if unit == "deg" and (turn := turns.pop()) and not turns:  # The places lie on one parallel.
        return turn / 360
    if unit not in _METRES or not own <= _METRES.keys():
        raise InputError(
            f"spacing is in {unit}, but the coordinates {names} have no units to convert it to. "
            "Pass a plain number, in their units."
        )
    return _METRES[unit] / _METRES[own.pop()]
