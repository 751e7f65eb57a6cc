"""One side of a matrix as a plot sees it: its picks, the values behind them, and its geometry."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.labels import geography
from distdeim.labels.axes import Attributes, Axis, Coordinate, counts

#: The caption of values that the caller chose.
FIELD = "field"
MASKED = "0.62"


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
    #: The attributes of its coordinates, by their names.
    attrs: Attributes

    @cached_property
    def positions(self) -> tuple[Coordinate, Coordinate] | None:
        """Return the coordinates that run up and across a curvilinear grid or a mesh."""
        axis = self.axis
        if axis is None:
            return None
        cartesian = {
            geography.direction(each.name, self.attrs.get(each.name, {})): each
            for each in reversed(geography.cartesian(axis, self.attrs))
        }
        # A mesh may lie in any plane, and then one of its coordinates is constant.
        varying = [cartesian[x] for x in ("x", "y", "z") if x in cartesian]
        varying = [x for x in varying if np.nanmin(x.values) < np.nanmax(x.values)]
        planar = (varying[1], varying[0]) if len(varying) > 1 else None
        for pair in (geography.on_sphere(axis, self.attrs), planar):
            if not pair or (dims := pair[0].dims) != pair[1].dims or len(dims) > 2:
                continue
            # A section, such as depth against the distance along a track, is no mesh.
            labels = axis.values[dims[0]]
            if len(dims) == 2 or not axis.grid or labels.dtype.kind in "iuU":
                return pair
        return None

    def period(self, coordinate: Coordinate) -> float | None:
        """Return the length of a full turn, if a coordinate is a longitude."""
        return geography.period(coordinate.name, self.attrs.get(coordinate.name, {}))

    def along(self, dim: int) -> Coordinate:
        """Return what lays out one of the labels: its true positions, if it only numbers cells.

        Longitudes run on past the date line or the prime meridian, so that they stay in order.
        """
        assert self.axis is not None
        axis, found = self.axis, self.axis.all_coordinates[dim]
        if not axis.grid and len(axis.names) > 1:
            return found
        positions = [find(axis, self.attrs) for find in (geography.latitude, geography.longitude)]
        numbered = counts(found.values) or counts(found.values, 1)
        for each in filter(None, [*positions, *geography.cartesian(axis, self.attrs)]):
            if each.dims == found.dims and (numbered or np.array_equal(each.values, found.values)):
                candidate = self._unwrapped(each)
                if along_axis(candidate.values) is candidate.values:
                    return candidate
        return self._unwrapped(found)

    def _unwrapped(self, coordinate: Coordinate) -> Coordinate:
        values, turn = coordinate.values, self.period(coordinate)
        if not turn or values.dtype.kind not in "iuf" or along_axis(values) is values:
            return coordinate
        return Coordinate(coordinate.name, coordinate.dims, np.unwrap(values * 1.0, period=turn))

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
        first = self.along(up)
        eastward = geography.direction(first.name, self.attrs.get(first.name, {})) == "x"
        return (across, up) if eastward or self.period(first) else (up, across)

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
