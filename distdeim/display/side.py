"""One side of a matrix as a plot sees it: its picks, the values behind them, and its geometry."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.labels.axes import Axis, Coordinate

#: The caption of values that the caller chose.
FIELD = "field"
MASKED = "0.62"
_ACROSS = {"x", "lon", "longitude", "rlon", "easting"}
#: How the names of coordinates that run across, and up, end or begin: nav_lon, XLAT, node_x.
_DIRECTIONS = [
    re.compile(rf"{word}|(^|_){letter}c?($|_)|{bearing}", re.IGNORECASE)
    for word, letter, bearing in (("lat", "y", "northing"), ("lon", "x", "easting"))
]


@dataclass(frozen=True)
class Side:
    """The rows or the columns of a matrix, with a value for each to draw behind the picks."""

    noun: str
    length: int
    axis: Axis | None
    picks: Indices
    missing: Indices
    #: Real values, or None if there are none at hand.
    values: Array | None
    caption: str
    #: Its name, if it is one of several variables.
    variable: str
    #: Whether there are picks, if only in the other variables.
    picked: bool
    #: If the picks are read by sensors: the number of each one's.
    sensors: Indices | None

    @property
    def positions(self) -> tuple[Coordinate, Coordinate] | None:
        """Return the coordinates that run up and across a curvilinear grid or a mesh."""
        axis = self.axis
        if axis is None:
            return None
        numeric = [each for each in axis.all_coordinates if each.values.dtype.kind in "iuf"]
        if axis.grid:
            numeric = [each for each in numeric if len(each.dims) == 2]
        up, across = ([each for each in numeric if way.search(each.name)] for way in _DIRECTIONS)
        found = up and across and up[0] is not across[0] and up[0].dims == across[0].dims
        return (up[0], across[0]) if found else None

    @property
    def is_field(self) -> bool:
        return bool(self.positions or self.plane)

    @property
    def plane(self) -> tuple[int, int] | None:
        """Return the label columns that run up and across, if the side is a field."""
        axis = self.axis
        if axis is None:
            return None
        dims = [dim for dim, values in enumerate(axis.values) if len(values) > 1]
        scattered = len(dims) == 2 and all(axis.values[dim].dtype.kind in "iuf" for dim in dims)
        if len(dims) < 2 or not (axis.grid or scattered):
            return None
        up, across = dims[-2:]
        return (across, up) if axis.names[up].lower() in _ACROSS else (up, across)

    def background(self) -> Array:
        """Return the values with NaN where they are missing, and zeros if there are none."""
        values = np.zeros(self.length) if self.values is None else self.values.astype(float)
        values[self.missing] = np.nan
        values[np.isinf(values)] = np.nan
        return values


def along_axis(coordinates: Array) -> Array:
    """Return coordinates that can lay out an axis, or else 0, 1, 2 and so on."""
    if coordinates.dtype.kind in "iufM" and np.isfinite(coordinates).all():
        before, after = coordinates[:-1], coordinates[1:]
        if (before < after).all() or (before > after).all():
            return coordinates
    return np.arange(len(coordinates))
