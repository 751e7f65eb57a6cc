"""Which coordinates are latitudes, longitudes and Cartesian positions.

The CF conventions (sections 4.1, 4.2 and 5.6) identify a latitude by its units, such as
``degrees_north``, or by its standard name. The axes of a rotated grid have plain ``degrees`` and
the standard names ``grid_latitude`` and ``grid_longitude``. Tables and many files have no such
attributes, so a name counts too, unless the attributes contradict it.

cf-xarray applies the same criteria, but it does not serve here. It needs xarray objects, and the
readers and stored results work without xarray. It also returns every candidate, and does not rank
true positions above cell numbers and nominal axes.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Literal

import numpy as np

from distdeim.arrays import Array
from distdeim.labels.axes import Attributes, Axis, Coordinate, counts
from distdeim.labels.units import canonical

Role = Literal["latitude", "longitude"]
Direction = Literal["x", "y", "z"]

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
    """Say whether a coordinate, or a table's column, holds true latitudes or longitudes.

    Parameters
    ----------
    name : str
        The coordinate's name, or the column's heading.
    attrs : mapping
        Its attributes, which may be empty.

    Returns
    -------
    {"latitude", "longitude"} or None
        None for anything else, which includes cell numbers and the axes of a rotated grid.
    """
    return None if _is_rotated(name, attrs) else _angle(name, attrs)


def period(name: str, attrs: Mapping[str, str]) -> float | None:
    """Return the length of a full turn, if a coordinate is a true or a rotated longitude.

    Parameters
    ----------
    name : str
        The coordinate's name, or a column's heading.
    attrs : mapping
        Its attributes, which may be empty.

    Returns
    -------
    float or None
        360, or 2π if the units are radians. None if the coordinate is not periodic.
    """
    if _angle(name, attrs) != "longitude":
        return None
    return 2 * np.pi if _in_radians(attrs) else 360.0


def is_position_variable(name: str, attrs: Mapping[str, str]) -> bool:
    """Say whether a variable that a file does not declare as a coordinate holds positions.

    Parameters
    ----------
    name : str
        The variable's name. Without CF's attributes, it must be just "lat", "longitude" or the
        like, since data have all kinds of names.
    attrs : mapping
        Its attributes.

    Returns
    -------
    bool
    """
    plain = name.lower() in ("lat", "lon", *_ROLES)
    return role(name, attrs) is not None and (plain or _declared(attrs) is not None)


def direction(name: str, attrs: Mapping[str, str]) -> Direction | None:
    """Say along which Cartesian axis a coordinate runs.

    Parameters
    ----------
    name : str
        The coordinate's name, such as "x", "node_y", "easting" or ParaView's "Points:2".
    attrs : mapping
        Its attributes. CF marks projected coordinates by ``axis`` or by their standard name.

    Returns
    -------
    {"x", "y", "z"} or None
        A height or a depth is "z" only if it is called so, since its scale is seldom that of x.
    """
    for letter, pattern in _DIRECTIONS.items():
        projected = attrs.get("standard_name") == f"projection_{letter}_coordinate"
        horizontal = letter != "z" and attrs.get("axis", "").lower() == letter
        if projected or pattern.search(name) or (horizontal and not _angle(name, attrs)):
            return letter
    return None


def latitude(axis: Axis, attrs: Attributes) -> Coordinate | None:
    """Return the true latitudes of a side's places.

    Parameters
    ----------
    axis : Axis
        The side's labels and further coordinates.
    attrs : mapping
        The attributes of each coordinate, by its name.

    Returns
    -------
    Coordinate or None
        The best candidate, in its own units. It may be NaN in some places, but not in all.
    """
    return _best(axis, attrs, "latitude", rotated=False)


def longitude(axis: Axis, attrs: Attributes) -> Coordinate | None:
    """Return the true longitudes of a side's places.

    Parameters
    ----------
    axis : Axis
        The side's labels and further coordinates.
    attrs : mapping
        The attributes of each coordinate, by its name.

    Returns
    -------
    Coordinate or None
        The best candidate, in its own units. It may be NaN in some places, but not in all.
    """
    return _best(axis, attrs, "longitude", rotated=False)


def area_latitude(axis: Axis, attrs: Attributes) -> Coordinate | None:
    """Return the latitudes whose cosines the cells' areas follow.

    Parameters
    ----------
    axis : Axis
        The side's labels and further coordinates.
    attrs : mapping
        The attributes of each coordinate, by its name.

    Returns
    -------
    Coordinate or None
        A rotated grid's own latitude, and otherwise the true one.
    """
    return _best(axis, attrs, "latitude", rotated=True) or latitude(axis, attrs)


def on_sphere(axis: Axis, attrs: Attributes) -> tuple[Coordinate, Coordinate] | None:
    """Return a latitude and a longitude that belong together.

    Parameters
    ----------
    axis : Axis
        The side's labels and further coordinates.
    attrs : mapping
        The attributes of each coordinate, by its name.

    Returns
    -------
    tuple of Coordinate, or None
        The true positions, or else the axes of a rotated grid, which give the same distances.
    """
    for rotated in (False, True):
        north, east = (_best(axis, attrs, each, rotated=rotated) for each in _ROLES)
        if north and east:
            return north, east
    return None


def cartesian(axis: Axis, attrs: Attributes) -> list[Coordinate]:
    """Return the coordinates that locate a side's places in Cartesian space.

    Parameters
    ----------
    axis : Axis
        The side's labels and further coordinates.
    attrs : mapping
        The attributes of each coordinate, by its name.

    Returns
    -------
    list of Coordinate
        Dimensions called x and y are left out where further coordinates locate their cells.
    """
    named = [each for each in located(axis) if direction(each.name, attrs.get(each.name, {}))]
    further = [each for each in named if each.name not in axis.names]
    covered = {dim for each in further for dim in each.dims}
    uncovered = [each for each in named if axis.grid and not set(each.dims) <= covered]
    return further + uncovered or named


def located(axis: Axis) -> list[Coordinate]:
    """Return the coordinates that hold real numbers, and are not missing throughout.

    Parameters
    ----------
    axis : Axis
        The side's labels and further coordinates.

    Returns
    -------
    list of Coordinate
    """
    numeric = (each for each in axis.all_coordinates if each.values.dtype.kind in "iuf")
    return [each for each in numeric if np.isfinite(each.values).any()]


def degrees(angle: Coordinate, attrs: Attributes) -> Array:
    """Return the values of a latitude or a longitude in degrees.

    Parameters
    ----------
    angle : Coordinate
        The latitude or longitude, in degrees or radians.
    attrs : mapping
        The attributes of each coordinate, by its name.

    Returns
    -------
    ndarray
    """
    values = angle.values.astype(float)
    return np.degrees(values) if _in_radians(attrs.get(angle.name, {})) else values


def within_one_turn(name: str, values: Array, attrs: Mapping[str, str]) -> Array:
    """Return longitudes from 0 to 360°, so that -90 and 270 compare as equal.

    Parameters
    ----------
    name : str
        The coordinate's name.
    values : ndarray
        Its values. They are returned as they are if it is no longitude.
    attrs : mapping
        Its attributes.

    Returns
    -------
    ndarray
        A value that rounding has put just below 0 or 360° ends up just below 0.
    """
    turn = period(name, attrs)
    if turn is None or values.dtype.kind not in "iuf":
        return values
    turns = np.floor(values.astype(float) / turn + 1e-6)
    wrapped: Array = values - turn * turns
    return wrapped.astype(values.dtype) if values.dtype.kind == "f" else wrapped


def _best(axis: Axis, attrs: Attributes, wanted: Role, *, rotated: bool) -> Coordinate | None:
    """Rank the candidates. A position for each cell beats a nominal axis, and CF beats a name."""
    ranked = []
    for each in axis.all_coordinates:
        own, values = attrs.get(each.name, {}), each.values
        if values.dtype.kind not in "iuf" or _is_rotated(each.name, own) != rotated:
            continue
        if _angle(each.name, own, may_count=False) != wanted or not np.isfinite(values).any():
            continue
        if not _angle(each.name, own) and ((values >= 0) & (values == values.round())).all():
            continue
        declared = _declared(own) is not None
        # A dimension without a coordinate is numbered from zero, and those numbers are no degrees.
        # Only beside a real latitude are they taken for the whole degrees from Greenwich.
        numbered = not declared and values.ndim == 1 and counts(values)
        if numbered and (
            wanted == "latitude" or not _best(axis, attrs, "latitude", rotated=rotated)
        ):
            continue
        ranked.append(((values.ndim, not _may_be_cell_numbers(values), declared), each))
    return max(ranked, key=lambda pair: pair[0])[1] if ranked else None


def _may_be_cell_numbers(values: Array) -> bool:
    if values.ndim != 1 or values[0] not in (0, 1):
        return False
    return np.array_equal(values, values[0] + np.arange(len(values), dtype=float))


def _declared(attrs: Mapping[str, str]) -> Role | None:
    """Return the angle that CF's attributes declare, be it a true or a rotated one."""
    standard_name = attrs.get("standard_name", "").removeprefix("grid_")
    by_name = (each for each in _ROLES if each == standard_name)
    return next(by_name, None) or _UNITS.get(canonical(attrs.get("units", "")))


def _angle(name: str, attrs: Mapping[str, str], *, may_count: bool = True) -> Role | None:
    """Return which angle a coordinate is, be it a true or a rotated one.

    ``may_count`` is False if its values are known to be no cell numbers.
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
