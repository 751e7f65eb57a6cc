"""Which coordinates are latitudes, longitudes and Cartesian positions.

The CF conventions (sections 4.1, 4.2 and 5.6) identify a latitude by its units, such as
``degrees_north``, or by its standard name. The axes of a rotated grid have plain ``degrees`` and
the standard names ``grid_latitude`` and ``grid_longitude``. Tables and many files have no such
attributes, so a name counts too, unless the attributes contradict it.

cf-xarray applies the same criteria, but it does not serve here. It needs xarray objects, and the
readers and stored results work without xarray. It also returns every candidate, and does not rank
true positions above cell numbers and nominal axes.
"""

import re
from collections.abc import Mapping
from typing import Literal

import numpy as np

from distdeim.arrays import Array
from distdeim.labels.axes import Attributes, Axis, Coordinate, Places, is_arange
from distdeim.labels.units import canonical

Role = Literal["latitude", "longitude"]
Direction = Literal["x", "y", "z"]

#: The Earth's mean radius, in metres.
RADIUS = 6_371_000.0

_ROLES: tuple[Role, Role] = ("latitude", "longitude")
_UNITS: dict[str, Role] = {"degree_north": "latitude", "degree_east": "longitude"}
_ANGULAR_UNITS = re.compile(r"deg|rad|°|decimal.deg|^(dd|n|e|north|east)$", re.IGNORECASE)
_NO_UNITS = {"", "1", "-", "none", "unknown", "no_unit", "unitless", "n/a"}
#: A word that names an angle. Models put a letter before it, as in XLAT, TLONG and clat.
_ANGLE = re.compile(r"(?P<prefix>geo|nav|gps|sr|[a-z])?(?P<stem>lat(itude)?|lon(g|gitude)?|lng)s?")
_ORDINARY_WORDS = {"flat", "flats", "plat", "along"}
#: Beside one of these words, "lat" and "lon" are no positions.
_NO_POSITION = re.compile(
    r"[ij]|ind(ex|ices)?|idx|id|num(ber)?|count|dim|bnds|bounds|err(or)?|std|uncertainty|heat|flux"
)
#: What may follow "long" in the name of a longitude, as opposed to "long_name" or "long wave".
_AFTER_LONG = re.compile(r"[a-z]|deg(rees?)?|dec(imal)?|dd|east|wgs|rho|psi")
_DIRECTIONS: dict[Direction, re.Pattern[str]] = {
    "x": re.compile(r"(^|_|^coord)xc?($|_| ?[(\[])|easting|^points[:_]0$", re.IGNORECASE),
    "y": re.compile(r"(^|_|^coord)yc?($|_| ?[(\[])|northing|^points[:_]1$", re.IGNORECASE),
    "z": re.compile(r"(^|_|^coord)zc?($|_| ?[(\[])|^points[:_]2$", re.IGNORECASE),
}


def role(name: str, attrs: Mapping[str, str]) -> Role | None:
    """Return whether a coordinate or a table's column holds true latitudes or longitudes.

    Anything else gives None, including cell numbers and the axes of a rotated grid.
    """
    return None if _is_rotated(name, attrs) else _angle(name, attrs)


def period(name: str, attrs: Mapping[str, str]) -> float | None:
    """Return a full turn, 360 or 2π, for a true or rotated longitude, and otherwise None."""
    if _angle(name, attrs) != "longitude":
        return None
    return 2 * np.pi if _in_radians(attrs) else 360.0


def period_of(coordinate: Coordinate, attrs: Attributes) -> float | None:
    return period(coordinate.name, attrs.get(coordinate.name, {}))


def is_position_variable(name: str, attrs: Mapping[str, str]) -> bool:
    """Whether a variable holds positions, although its file does not declare it a coordinate.

    Without CF's attributes, its name must be exactly "lat", "longitude" or the like, because data
    variables have all kinds of names.
    """
    plain = name.lower() in ("lat", "lon", *_ROLES)
    return role(name, attrs) is not None and (plain or _declared(attrs) is not None)


def direction(name: str, attrs: Mapping[str, str]) -> Direction | None:
    """Return the Cartesian axis of a coordinate such as "x", "node_y", "easting" or "Points:2".

    CF marks projected coordinates by ``axis`` or by their standard name. A height or a depth is
    "z" only if it is called so, because its scale is seldom the horizontal one.
    """
    for letter, pattern in _DIRECTIONS.items():
        projected = attrs.get("standard_name") == f"projection_{letter}_coordinate"
        horizontal = letter != "z" and attrs.get("axis", "").lower() == letter
        if projected or pattern.search(name) or (horizontal and not _angle(name, attrs)):
            return letter
    return None


def latitude(axis: Axis, attrs: Attributes) -> Coordinate | None:
    """Return the best candidate for the true latitudes, in its own units. Some may be NaN."""
    return _best(axis, attrs, "latitude")


def longitude(axis: Axis, attrs: Attributes) -> Coordinate | None:
    """Return the best candidate for the true longitudes, in its own units. Some may be NaN."""
    return _best(axis, attrs, "longitude")


def true_position(places: Places) -> dict[str, Coordinate]:
    """Return the places' "latitude" and "longitude" under those keys, as far as they have them."""
    found: dict[str, Coordinate] = {}
    for variable in places.unstacked:
        for name in (each for each in _ROLES if each not in found):
            if variable.axis and (angle := _best(variable.axis, places.attrs, name)):
                found[name] = angle
    return found


def area_latitude(axis: Axis, attrs: Attributes) -> Coordinate | None:
    """Return the latitude whose cosine gives the cells' areas: the rotated one, if there is one."""
    return _best(axis, attrs, "latitude", rotated=True) or latitude(axis, attrs)


def on_sphere(axis: Axis, attrs: Attributes) -> tuple[Coordinate, Coordinate] | None:
    """Return a latitude and a longitude that belong together.

    They are the true positions, or else the axes of a rotated grid, which give the same distances.
    """
    for rotated in (False, True):
        north, east = (_best(axis, attrs, each, rotated=rotated) for each in _ROLES)
        if north and east:
            return north, east
    return None


def cartesian(axis: Axis, attrs: Attributes) -> list[Coordinate]:
    """Return the coordinates that locate the places in Cartesian space.

    Dimensions called x and y are left out where further coordinates locate their cells.
    """
    named = [each for each in located(axis) if direction(each.name, attrs.get(each.name, {}))]
    further = [each for each in named if each.name not in axis.names]
    covered = {dim for each in further for dim in each.dims}
    uncovered = [each for each in named if axis.grid and not set(each.dims) <= covered]
    return (further + uncovered) or named


def located(axis: Axis) -> list[Coordinate]:
    """Return the coordinates that hold real numbers, and are not missing throughout."""
    numeric = (each for each in axis.all_coordinates if each.values.dtype.kind in "iuf")
    return [each for each in numeric if np.isfinite(each.values).any()]


def degrees(angle: Coordinate, attrs: Attributes) -> Array:
    """Return the values of a latitude or a longitude in degrees."""
    values = angle.values.astype(float)
    return np.degrees(values) if _in_radians(attrs.get(angle.name, {})) else values


def unit_vectors(latitudes: Array, longitudes: Array) -> Array:
    """Return the points on the unit sphere for some degrees, along a new last axis."""
    north, east = np.radians(latitudes), np.radians(longitudes)
    ring = np.cos(north)
    return np.moveaxis(np.array([ring * np.cos(east), ring * np.sin(east), np.sin(north)]), 0, -1)


def within_one_turn(name: str, values: Array, attrs: Mapping[str, str]) -> Array:
    """Wrap longitudes into 0 to 360°, so that -90 equals 270. Other coordinates are unchanged.

    A value that rounding has put just below 0 or 360° ends up just below 0.
    """
    turn = period(name, attrs)
    if turn is None or values.dtype.kind not in "iuf":
        return values
    wrapped: Array = values - turn * np.floor(values.astype(float) / turn + 1e-6)
    return wrapped.astype(values.dtype) if values.dtype.kind == "f" else wrapped


def _best(axis: Axis, attrs: Attributes, wanted: Role, rotated: bool = False) -> Coordinate | None:
    """Return the coordinate that is most likely the ``wanted`` angle, or None.

    A position for each cell beats a one-dimensional axis, real values beat what may be cell
    numbers, and CF's attributes beat a name.
    """
    ranked = []
    for candidate in located(axis):
        name, values = candidate.name, candidate.values
        described = attrs.get(name, {})
        if _is_rotated(name, described) != rotated:
            continue
        if _angle(name, described, may_count=False) != wanted:
            continue
        # A name such as "nlat" is an angle only if its values cannot be cell numbers.
        if not _angle(name, described) and ((values >= 0) & (values == values.round())).all():
            continue
        declared = _declared(described) is not None
        # A dimension without a coordinate is numbered from zero, and those numbers are no degrees.
        # Only beside a real latitude are they taken for the whole degrees from Greenwich.
        numbered = not declared and values.ndim == 1 and is_arange(values)
        if numbered and (wanted == "latitude" or not _best(axis, attrs, "latitude", rotated)):
            continue
        ranked.append(((values.ndim, not _may_be_cell_numbers(values), declared), candidate))
    return max(ranked, key=lambda pair: pair[0])[1] if ranked else None


def _may_be_cell_numbers(values: Array) -> bool:
    return any(np.array_equal(values, first + np.arange(len(values))) for first in (0, 1))


def _declared(attrs: Mapping[str, str]) -> Role | None:
    """Return the true or rotated angle that CF's attributes declare, if any."""
    standard_name = attrs.get("standard_name", "").removeprefix("grid_")
    by_name = (each for each in _ROLES if each == standard_name)
    return next(by_name, None) or _UNITS.get(canonical(attrs.get("units", "")))


def _angle(name: str, attrs: Mapping[str, str], *, may_count: bool = True) -> Role | None:
    """Return which true or rotated angle a coordinate is, by its attributes or else by its name.

    With ``may_count=False``, names such as "nlat", which usually number cells, are angles too.
    """
    if declared := _declared(attrs):
        return declared
    units = attrs.get("units", "")
    angular = _ANGULAR_UNITS.search(units) is not None
    if not angular and units.lower() not in _NO_UNITS:
        return None
    # MPAS's latCell is in radians, so such a name counts only together with its units.
    words = _words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name) if angular else name)
    if any(map(_NO_POSITION.fullmatch, words)):
        return None
    for number, word in enumerate(words):
        match = _ANGLE.fullmatch(word)
        if not match or word in _ORDINARY_WORDS:
            continue
        if match["prefix"] in ("n", "i", "j") and may_count and not angular:
            return None  # CESM's nlat numbers the cells.
        if match["stem"] == "long" and not all(map(_AFTER_LONG.fullmatch, words[number + 1 :])):
            return None
        return "latitude" if match["stem"].startswith("lat") else "longitude"
    return None


def _is_rotated(name: str, attrs: Mapping[str, str]) -> bool:
    standard_name = attrs.get("standard_name", "")
    if standard_name.removeprefix("grid_") in _ROLES:
        return standard_name.startswith("grid_")
    if name.lower() in ("grid_latitude", "grid_longitude"):
        return True
    words = _words(name if _declared(attrs) else f"{name} {attrs.get('long_name', '')}")
    return any(re.fullmatch(r"s?rlat|s?rlon|rot|rotated", word) for word in words)


def _words(name: str) -> list[str]:
    """Split a name such as "nav_lat", "Lat (deg)" or "decimalLatitude" into lower-case words."""
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z]{2})(?=La|Lo)", " ", name).lower())


def _in_radians(attrs: Mapping[str, str]) -> bool:
    return attrs.get("units", "").lower().startswith("rad")
