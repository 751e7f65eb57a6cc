"""Draw one side of a matrix in one panel: its picks, over a background with a value for each place.

A side with two dimensions or with positions is drawn as a map, whether it is a plain grid, a
curvilinear grid, a mesh or some stations. Every other side is drawn along a line.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.arrays import Array, Indices, is_instance
from distdeim.display.summary import counted
from distdeim.display.text import matplotlib_text, readable_cells
from distdeim.io.formats.meshes.files import has_vtk
from distdeim.labels import geography
from distdeim.labels.axes import Axis, Coordinate, Places, is_numbering

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The caption of values that the caller chose.
FIELD = "field"
_MASKED_COLOUR, _OUTSIDE_COLOUR, _PICK_COLOUR = "0.62", "0.85", "#d95f02"
#: Roughly the most that a panel can show: points of a line, cells along an edge, and mesh nodes.
_LINE_POINTS, _MOST_CELLS, _MOST_NODES = 2000, 600, 100_000
#: A larger mesh is drawn from a sample of its nodes, and not from its cells.
_MOST_MESH_CELLS = 2_000_000
#: More names or sensor numbers than this would hide each other.
_MOST_NAMES, _MOST_NUMBERS = 25, 60
#: Fewer points are stations, between which nothing is known, and not the nodes of a mesh.
_FEWEST_NODES = 200
#: A triangle this many times longer than is usual at each of its corners spans a hole or a bay.
_TOO_LONG = 2.5


@dataclass(frozen=True)
class PanelData:
    """What a panel shows: the rows or the columns of a matrix, or one of its stacked variables."""

    places: Places
    #: The variable's name, if the side has several.
    variable: str
    picks: Indices
    #: Whether the side has any picks, even if they all lie in its other variables.
    picked: bool
    #: The number of the sensor that reads each pick, for a network.
    sensors: Indices | None
    #: The weight of each pick, for a cubature rule.
    weights: Array | None
    missing: Indices
    #: The real values of the background, or None if there are none at hand.
    values: Array | None
    caption: str
    #: For a network: how many of its first sensors are existing stations.
    existing: int = 0

    @property
    def is_existing(self) -> Array:
        """Which picks belong to existing stations."""
        return (
            np.zeros(len(self.picks), bool)
            if self.sensors is None
            else self.sensors <= self.existing
        )

    @cached_property
    def flat_axis(self) -> int | None:
        """The axis along which the mesh is seen, if there is one whose cells can be drawn."""
        mesh = self.places.axis.mesh if self.places.axis else None
        if mesh is None or len(mesh.cells) > _MOST_MESH_CELLS or not has_vtk():
            return None
        from distdeim.io.formats.meshes.grids import flat_axis

        return flat_axis(mesh)

    @cached_property
    def positions(self) -> tuple[Coordinate, Coordinate] | None:
        """The vertical and the horizontal coordinate, if this is a curvilinear grid or a mesh."""
        axis, attrs = self.places.axis, self.places.attrs
        if axis is None:
            return None
        if self.flat_axis is not None:
            horizontal, vertical = (
                x for n, x in enumerate(axis.coordinates) if n != self.flat_axis
            )
            return vertical, horizontal
        cartesian = {
            geography.direction(each.name, attrs.get(each.name, {})): each
            for each in reversed(geography.cartesian(axis, attrs))
        }
        # A mesh may lie in any plane, and then one of its coordinates is constant.
        varying = [cartesian[x] for x in ("x", "y", "z") if x in cartesian]
        varying = [x for x in varying if np.nanmin(x.values) < np.nanmax(x.values)]
        planar = (varying[1], varying[0]) if len(varying) > 1 else None
        for pair in (geography.on_sphere(axis, attrs), planar):
            if not pair or (dims := pair[0].dims) != pair[1].dims or len(dims) > 2:
                continue
            # A section, such as depth against the distance along a track, is no mesh.
            labels = axis.values[dims[0]]
            if len(dims) == 2 or not axis.grid or labels.dtype.kind in "iuU":
                return pair
        return None

    def layout_of(self, dim: int) -> Coordinate:
        """Return the coordinate to draw a label by: true positions, if it only numbers cells."""
        axis, attrs = self.places.axis, self.places.attrs
        assert axis is not None
        label = axis.all_coordinates[dim]
        if not axis.grid and len(axis.names) > 1:
            return label
        angles = [geography.latitude(axis, attrs), geography.longitude(axis, attrs)]
        numbered = is_numbering(label.values)
        for each in filter(None, [*angles, *geography.cartesian(axis, attrs)]):
            if each.dims == label.dims and (numbered or np.array_equal(each.values, label.values)):
                candidate = self._unwrapped(each)
                if _is_monotonic(candidate.values):
                    return candidate
        return self._unwrapped(label)

    def _unwrapped(self, coordinate: Coordinate) -> Coordinate:
        """Continue longitudes past the date line or the prime meridian, to keep them in order."""
        values = coordinate.values
        turn = geography.period_of(coordinate, self.places.attrs)
        if not turn or values.dtype.kind not in "iuf" or _is_monotonic(values):
            return coordinate
        return replace(coordinate, values=np.unwrap(values * 1.0, period=turn))

    @property
    def is_field(self) -> bool:
        return bool(self.positions or self.plane)

    @property
    def plane(self) -> tuple[int, int] | None:
        """The numbers of the vertical and the horizontal label, if two labels span a plane."""
        axis, attrs = self.places.axis, self.places.attrs
        if axis is None:
            return None
        dims = [dim for dim, values in enumerate(axis.values) if len(values) > 1]
        scattered = len(dims) == 2 and all(axis.values[dim].dtype.kind in "iuf" for dim in dims)
        if len(dims) < 2 or not (axis.grid or scattered):
            return None
        first = self.layout_of(dims[-2])
        is_x = geography.direction(first.name, attrs.get(first.name, {})) == "x"
        is_horizontal = is_x or geography.period_of(first, attrs)
        return (dims[-1], dims[-2]) if is_horizontal else (dims[-2], dims[-1])

    def background(self) -> Array:
        """Return the values with NaN where they are missing, and zeros if there are none."""
        values = np.zeros(self.places.length) if self.values is None else self.values.astype(float)
        values[self.missing] = np.nan
        values[np.isinf(values)] = np.nan
        return values


def _is_monotonic(values: Array) -> bool:
    """Whether labels are finite numbers or dates in strict order, and so can lay out an axis."""
    if values.dtype.kind not in "iufM" or not np.isfinite(values).all():
        return False
    return bool((values[:-1] < values[1:]).all() or (values[:-1] > values[1:]).all())


def _tidy_dates(panel: Axes, x: Array) -> None:
    if x.dtype.kind == "M":
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        locator = AutoDateLocator(minticks=3, maxticks=7)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def draw_picks(panel: Axes, side: PanelData) -> None:
    count = len(side.picks if side.sensors is None else np.unique(side.sensors))
    noun = f"selected {side.places.noun}" if side.sensors is None else "sensor"
    noun = noun if side.weights is None else "weighted element"
    heading = counted(count, noun) if side.picked else side.caption
    if side.sensors is not None and (old := len(np.unique(side.sensors[side.is_existing]))):
        heading = f"{old} existing (■), {count - old} new (●)"
    variable = f"{matplotlib_text(side.variable, 36)}\n" if side.variable else ""
    panel.set_title(variable + heading)
    if side.places.axis and side.is_field:
        _draw_map(panel, side, side.places.axis)
    else:
        _draw_line(panel, side)


def _draw_line(panel: Axes, side: PanelData) -> None:
    axis, picks = side.places.axis, side.picks
    values = side.background()
    x, name = np.arange(side.places.length), side.places.noun
    labels = []
    if axis is not None:
        dim = int(np.argmax([len(points) for points in axis.values]))
        coordinate = side.layout_of(dim)
        if _is_monotonic(coordinate.values):
            x, name = coordinate.values, matplotlib_text(coordinate.name)
        else:
            labels = readable_cells(axis.columns(picks)[axis.names[dim]])
    size = 28 if len(picks) <= 50 else 8
    # A curve over unordered names would mean nothing, so the picks are then listed in their order.
    if side.values is None or (labels and side.caption != FIELD):
        order = np.arange(len(picks)) if side.sensors is None else side.sensors
        _draw_dots(panel, side, x[picks], order, size, _PICK_COLOUR)
        panel.update_datalim([(panel.convert_xunits(end), 0) for end in x[[0, -1]]])
        panel.autoscale_view()
        panel.invert_yaxis()
        panel.set_ylabel("pivot order" if side.sensors is None else "sensor")
        panel.locator_params("y", integer=True, min_n_ticks=1)
        if 0 < len(labels) <= _MOST_NAMES:
            names = [matplotlib_text(label, 20) for label in labels]
            panel.set_yticks(order, names, fontsize="x-small")
            panel.grid(axis="y", color="0.92")
            panel.set_axisbelow(True)
    else:
        kept = _envelope(values)
        panel.plot(x[kept], values[kept], "-" if len(x) > 1 else "o", color="0.45", linewidth=0.9)
        _draw_dots(
            panel, side, x[picks], np.nan_to_num(values[picks]), size, _PICK_COLOUR, zorder=3
        )
        _number_sensors(panel, side, x[picks], np.nan_to_num(values[picks]))
        panel.set_ylabel(side.caption if side.picked else "")
    if len(gaps := np.flatnonzero(np.isnan(values))):
        gaps = gaps[np.unique(gaps * _LINE_POINTS // side.places.length, return_index=True)[1]]
        heights, rug = np.full(len(gaps), 0.02), panel.get_xaxis_transform()
        panel.plot(x[gaps], heights, "|", color=_MASKED_COLOUR, transform=rug, label="masked")
        panel.legend(fontsize="small")
    panel.set_xlabel(name)
    if x.dtype.kind in "iuf" and np.abs(x[[0, -1]]).max() >= 1e5:  # Long numbers would collide.
        panel.locator_params("x", nbins=4)
    _tidy_dates(panel, x)


def _envelope(values: Array) -> Indices:
    """Thin a long line to the indices of each short segment's extremes, which look the same."""
    segment = len(values) // _LINE_POINTS
    if segment < 3:
        return np.arange(len(values))
    starts = np.arange(0, len(values) - segment + 1, segment)
    table = values[: starts[-1] + segment].reshape(-1, segment)
    lowest = np.nan_to_num(table, nan=np.inf).argmin(axis=1)
    highest = np.nan_to_num(table, nan=-np.inf).argmax(axis=1)
    rest = np.arange(starts[-1] + segment, len(values))
    return np.unique(np.concatenate([starts + lowest, starts + highest, rest]))


def _draw_map(panel: Axes, side: PanelData, axis: Axis) -> None:
    from matplotlib.patches import Patch

    shape = axis.shape
    values = side.background()
    caption = side.caption if side.picked else ""
    if is_vector := axis.mesh is not None and len(shape) > 1:
        vectors = values.reshape(shape)
        if (np.ptp(vectors, axis=1) > 0).any():  # Otherwise one value was given for each node.
            values = np.linalg.norm(vectors, axis=1).repeat(shape[1])
            caption = f"{caption}, magnitude" if side.picked else "magnitude"
    vertical, horizontal = _map_coordinates(side, axis)
    style = _colours(values, blank=side.values is None)
    if transform := _cartopy_transform(panel):
        # Cartopy masks the cells that wrap round the globe, and they would then span the map.
        style["cmap"] = style["cmap"].with_extremes(bad=(0, 0, 0, 0))
        panel.set_facecolor(_MASKED_COLOUR)

    # The background is averaged over the dimensions that the map does not show.
    others = tuple(dim for dim in range(len(shape)) if dim not in vertical.dims + horizontal.dims)
    image = np.ma.masked_invalid(values.reshape(shape)).mean(others, keepdims=True).filled(np.nan)
    spread = np.broadcast_arrays(horizontal.spread(shape), vertical.spread(shape), image)
    x, y, image = (each.squeeze(others) for each in spread)
    if side.flat_axis is not None:
        drawn = _draw_cells(panel, axis, side.flat_axis, image, style | transform)
    elif x.ndim == 2 and (not side.positions or (_is_smooth(x) and _is_smooth(y))):
        row_step, col_step = (length // _MOST_CELLS + 1 for length in image.shape)
        x, y, cells = (each[::row_step, ::col_step] for each in (x, y, image))
        if side.positions:
            x, y = _corners(x), _corners(y)
        elif vertical.dims < horizontal.dims:
            x, y = x[0], y[:, 0]
        else:
            x, y, cells = x[:, 0], y[0], cells.T
        drawn = panel.pcolormesh(x, y, cells, rasterized=True, **style, **transform)
    else:
        drawn = _draw_mesh(panel, x.ravel(), y.ravel(), image.ravel(), style | transform)
    if side.values is not None:
        averaged = [matplotlib_text(axis.names[dim]) for dim in others if shape[dim] > 1]
        if averaged and side.picked and not is_vector:
            caption += f", mean over {', '.join(averaged)}"
        panel.figure.colorbar(drawn, ax=panel, label=caption)

    picked_x, picked_y = (each.at(side.picks, shape) for each in (horizontal, vertical))
    size = 34 if side.sensors is None else 18
    if len(side.picks) > 50:
        size = 10
    areas = size if side.weights is None else 4 + 20 * size * side.weights / side.weights.max()
    dots = {"edgecolors": "white", "clip_on": False, "zorder": 3, **transform}
    _draw_dots(panel, side, picked_x, picked_y, areas, "black", **dots)
    _number_sensors(panel, side, picked_x, picked_y)
    if np.isnan(image).any():
        entry = Patch(color=_MASKED_COLOUR, label="masked")
        legend = panel.legend(handles=[entry], fontsize="small", handlelength=1, borderaxespad=0)
        legend.set(loc="lower right", bbox_to_anchor=(1, 1), frame_on=False)
    panel.set(xlabel=matplotlib_text(horizontal.name), ylabel=matplotlib_text(vertical.name))
    _tidy_dates(panel, x)


def _draw_dots(
    panel: Axes,
    side: PanelData,
    x: Array,
    y: Array,
    areas: float | Array,
    colour: str,
    **style: Any,
) -> None:
    """Draw a dot for each pick, and a square for each of an existing station."""
    old = side.is_existing
    panel.scatter(x[~old], y[~old], areas, colour, **style)
    if old.any():
        panel.scatter(x[old], y[old], 1.5 * areas, colour, marker="s", **style)


def _number_sensors(panel: Axes, side: PanelData, x: Array, y: Array) -> None:
    """Write the number of each of the first sensors beside it."""
    from matplotlib.patheffects import withStroke

    if side.sensors is None:
        return
    coords = _cartopy_transform(panel).get("transform", "data")
    outline = withStroke(linewidth=1.6, foreground="white")
    style = {"fontsize": 8, "fontweight": "bold", "path_effects": [outline], "zorder": 4}
    for number, first in zip(*np.unique(side.sensors, return_index=True), strict=True):
        if number <= _MOST_NUMBERS:
            point = (x[first], y[first])
            text = panel.annotate(str(number), point, (2.5, 2.5), coords, "offset points")
            text.set(in_layout=False, **style)


def _cartopy_transform(panel: Axes) -> dict[str, Any]:
    """Return the keyword that tells Cartopy's axes that the data are in degrees, or nothing."""
    if is_instance(panel, "cartopy.mpl.geoaxes", "GeoAxes"):
        return {"transform": sys.modules["cartopy.crs"].PlateCarree()}
    return {}


def _in_one_piece(longitudes: Array) -> Array:
    """Add 360° where that joins what the date line, or the prime meridian, has cut."""
    values = longitudes.astype(float)
    if values.ndim == 2 and np.isfinite(values).all():
        joined = np.unwrap(values, period=360, axis=1)
        joined += np.unwrap(joined[:, :1], period=360, axis=0) - joined[:, :1]
        if _is_smooth(joined):
            return np.asarray(joined)
    ordered = np.unique(values[np.isfinite(values)])
    gaps = np.diff(ordered)
    if not len(gaps) or np.ptp(ordered) > 360 or gaps.max() <= 2 * (360 - np.ptp(ordered)) + 30:
        return values
    return np.where(values <= ordered[gaps.argmax()], values + 360, values)


def _map_coordinates(side: PanelData, axis: Axis) -> tuple[Coordinate, Coordinate]:
    """Return a map's vertical and horizontal coordinate: positions, or else two of the labels."""
    if side.positions:
        vertical, horizontal = side.positions
        if geography.period_of(horizontal, side.places.attrs) == 360:
            horizontal = replace(horizontal, values=_in_one_piece(horizontal.values))
        return vertical, horizontal

    def drawable(dim: int) -> Coordinate:
        label = side.layout_of(dim)
        if not axis.grid or _is_monotonic(label.values):
            return label
        return Coordinate(f"{label.name} (position)", label.dims, np.arange(len(label.values)))

    assert side.plane is not None
    return drawable(side.plane[0]), drawable(side.plane[1])


def _is_smooth(points: Array) -> bool:
    """Whether cells can be drawn: a grid's coordinate has no gaps, and no jumps as round a pole."""
    steps = [np.abs(np.diff(points.astype(float), axis=dim)) for dim in (0, 1)]
    return all(bool((step <= 0.5 * np.ptp(points)).all()) for step in steps if step.size)


def _corners(centres: Array) -> Array:
    """Return the corners of a curvilinear grid's cells: the means of four centres."""
    padded: Array = np.pad(centres.astype(float), 1, "reflect", reflect_type="odd")
    return np.asarray((padded[:-1, :-1] + padded[1:, :-1] + padded[:-1, 1:] + padded[1:, 1:]) / 4)


def _colours(values: Array, *, blank: bool) -> dict[str, Any]:
    """Return the colour map and its limits, which are centred on zero if values have both signs."""
    from matplotlib import colormaps

    present = values[~np.isnan(values)]
    low, high = (present.min(), present.max()) if len(present) else (0, 0)
    name, reach = "viridis", max(-low, high)
    if blank:
        name, low, high = "Greys", -0.1, 1
    elif min(-low, high) > 0.02 * reach:
        name, low, high = "RdBu_r", -reach, reach
    return {"cmap": colormaps[name].with_extremes(bad=_MASKED_COLOUR), "vmin": low, "vmax": high}


def _draw_cells(panel: Axes, axis: Axis, flat: int, values: Array, style: dict[str, Any]) -> Any:
    """Draw the values of a mesh's nodes or cells on its own cells, seen along the axis ``flat``."""
    from distdeim.io.formats.meshes.grids import surface_triangles

    assert axis.mesh is not None
    points, triangles, faces = surface_triangles(axis.mesh, axis.names[0], values)
    x, y = np.delete(points, flat, axis=1).T
    panel.margins(0)
    panel.set_facecolor(_OUTSIDE_COLOUR)
    if 0.2 * np.ptp(y) < np.ptp(x) < 5 * np.ptp(y):
        panel.set_aspect("equal")
    return panel.tripcolor(x, y, triangles=triangles, facecolors=faces, rasterized=True, **style)


def _draw_mesh(panel: Axes, x: Array, y: Array, values: Array, style: dict[str, Any]) -> Any:
    """Draw scattered values: as triangles if they fill a region, and otherwise as dots.

    Values at the same point, such as those of several depths, are averaged.
    """
    located = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(located) > _MOST_NODES:  # A stride would show the nodes' numbering as stripes.
        located = np.random.default_rng(0).choice(located, _MOST_NODES, replace=False)
    points, which = np.unique(x[located] + 1j * y[located], return_inverse=True)
    known = np.isfinite(values[located])
    counts = np.bincount(which, known, len(points))
    sums = np.bincount(which, np.where(known, values[located], 0), len(points))
    x, y = points.real, points.imag
    values = sums / np.where(counts, counts, np.nan)
    if (triangles := _triangles(x, y)) is None:
        dots = {"plotnonfinite": True, "edgecolors": "0.7", "linewidths": 0.3, **style}
        return panel.scatter(x, y, 14, values, **dots)
    corners = np.ma.masked_invalid(values[triangles])
    faces = np.where(corners.count(axis=1) > 1, corners.mean(axis=1).filled(np.nan), np.nan)
    panel.margins(0)
    return panel.tripcolor(x, y, triangles=triangles, facecolors=faces, rasterized=True, **style)


def _triangles(x: Array, y: Array) -> Array | None:
    """Return the Delaunay triangles that lie within the region, or None if the points fill none.

    The mesh's own cells are unknown, so triangles over holes and bays are told by their length.
    """
    from scipy.spatial import Delaunay, QhullError

    if len(x) < _FEWEST_NODES or not (np.ptp(x) and np.ptp(y)):
        return None
    points = np.stack([x - x.min(), y - y.min()], axis=1)
    if not 0.02 < np.ptp(x) / np.ptp(y) < 50:  # The units differ, as for depth and distance.
        points /= points.max(axis=0)
    try:
        triangles: Array = Delaunay(points).simplices
    except QhullError:
        return None
    corners = points[triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    least = np.full(len(points), np.inf)
    np.minimum.at(least, triangles, longest[:, None])
    # A node's smallest triangle may be tiny by chance, so it takes the largest of its neighbours'.
    usual = np.zeros(len(points))
    inner = longest <= 2 * _TOO_LONG * least[triangles].min(axis=1)
    np.maximum.at(usual, triangles[inner], least[triangles[inner]].max(axis=1, keepdims=True))
    kept = longest <= _TOO_LONG * np.maximum(usual, least)[triangles].max(axis=1)
    return triangles[kept] if kept.mean() > 0.8 else None
