"""Draw selected points where they lie: on a grid, among scattered points, or along an axis."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.display.figures import literal
from distdeim.display.text import readable_cells
from distdeim.matrix.source import Axis, Coordinate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PICK, _MASKED = "#d95f02", "0.62"
#: The caption of values that the caller chose.
FIELD = "field"
#: More labels than this would hide each other.
_NAMED = 25
#: About as many cells, points along a line, and scattered points as a panel can show.
_CELLS, _LINE_POINTS, _DOTS = 600, 2000, 20000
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


def draw_picks(panel: Axes, side: Side) -> None:
    count = len(side.picks)
    selected = f"{count} selected {side.noun}{'s' * (count != 1)}"
    heading = selected if side.picked else side.caption
    panel.set_title(f"{literal(side.variable, 36)}\n{heading}" if side.variable else heading)
    if side.is_field:
        _draw_field(panel, side)
    else:
        _draw_line(panel, side)


def _laid_out(side: Side, axis: Axis) -> tuple[Coordinate, Coordinate]:
    """Return what runs up and across: named positions, or else two of the labels."""
    if side.positions:
        return side.positions
    assert side.plane is not None
    up, across = (axis.all_coordinates[dim] for dim in side.plane)

    def usable(each: Coordinate) -> Coordinate:
        points = _positions(each.values) if axis.grid else each.values
        return (
            each
            if points is each.values
            else Coordinate(f"{each.name} (position)", each.dims, points)
        )

    return usable(up), usable(across)


def _is_smooth(points: Array) -> bool:
    """Cells can be drawn unless a coordinate is missing, or jumps as at the date line."""
    steps = [np.abs(np.diff(points.astype(float), axis=dim)) for dim in (0, 1)]
    return all(bool((step <= 0.5 * np.ptp(points)).all()) for step in steps if step.size)


def _draw_field(panel: Axes, side: Side) -> None:
    from matplotlib.patches import Patch

    axis, values, caption = side.axis, side.background(), side.caption
    assert axis is not None
    colours, shape = _colours(values, blank=side.values is None), axis.shape
    up, across = _laid_out(side, axis)
    others = tuple(dim for dim in range(len(shape)) if dim not in up.dims + across.dims)
    image = np.ma.masked_invalid(values.reshape(shape)).mean(others, keepdims=True).filled(np.nan)
    if averaged := [literal(axis.names[dim]) for dim in others if shape[dim] > 1]:
        caption += f", mean over {', '.join(averaged)}"
    spread = np.broadcast_arrays(across.spread(shape), up.spread(shape), image)
    x, y, image = (each.squeeze(others) for each in spread)
    if axis.grid and (not side.positions or (_is_smooth(x) and _is_smooth(y))):
        kept: Any = tuple(slice(None, None, length // _CELLS + 1) for length in image.shape)
        x, y, cells = x[kept], y[kept], image[kept]
        if side.positions:
            x, y = _corners(x), _corners(y)
        elif up.dims < across.dims:
            x, y = x[0], y[:, 0]
        else:
            x, y, cells = x[:, 0], y[0], cells.T
        drawn: Any = panel.pcolormesh(x, y, cells, rasterized=True, **colours)
    else:
        kept = slice(0, None, image.size // _DOTS + 1)
        dots: Any = {"plotnonfinite": True, "edgecolors": "0.7", "linewidths": 0.3, **colours}
        drawn = panel.scatter(x.flat[kept], y.flat[kept], 14, image.flat[kept], **dots)
    picked_x, picked_y = (each.at(side.picks, shape) for each in (across, up))
    masked = np.isnan(image).any()
    if side.values is not None:
        panel.figure.colorbar(drawn, ax=panel, label=caption if side.picked else "")
    size = 34 if len(side.picks) <= 50 else 10
    panel.scatter(picked_x, picked_y, size, "black", edgecolors="white", clip_on=False, zorder=3)
    if masked:
        entry = Patch(color=_MASKED, label="masked")
        place: Any = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        panel.legend(handles=[entry], frameon=False, fontsize="small", handlelength=1, **place)
    panel.set(xlabel=literal(across.name), ylabel=literal(up.name))
    _tidy_dates(panel, x)


def _corners(centres: Array) -> Array:
    """Return the corners of a curvilinear grid's cells: the means of four centres."""
    padded: Array = np.pad(centres.astype(float), 1, "reflect", reflect_type="odd")
    corners: Array = padded[:-1, :-1] + padded[1:, :-1] + padded[:-1, 1:] + padded[1:, 1:]
    return corners / 4


def _colours(values: Array, *, blank: bool) -> dict[str, Any]:
    """Centre the colours on zero if the values have both signs."""
    from matplotlib import colormaps

    present = values[~np.isnan(values)]
    low, high = (present.min(), present.max()) if len(present) else (0, 0)
    name, reach = "viridis", max(-low, high)
    if blank:
        name, low, high = "Greys", -0.1, 1
    elif min(-low, high) > 0.02 * reach:
        name, low, high = "RdBu_r", -reach, reach
    return {"cmap": colormaps[name].with_extremes(bad=_MASKED), "vmin": low, "vmax": high}


def _positions(coordinates: Array) -> Array:
    """Return coordinates that can lay out an axis, or else 0, 1, 2 and so on."""
    if coordinates.dtype.kind in "iufM" and np.isfinite(coordinates).all():
        before, after = coordinates[:-1], coordinates[1:]
        if (before < after).all() or (before > after).all():
            return coordinates
    return np.arange(len(coordinates))


def _draw_line(panel: Axes, side: Side) -> None:
    axis, values, picks = side.axis, side.background(), side.picks
    x, name, labels = np.arange(side.length), side.noun, []
    if axis is not None:
        dim = int(np.argmax([len(points) for points in axis.values]))
        if (points := _positions(axis.values[dim])) is axis.values[dim]:
            x, name = points, literal(axis.names[dim])
        else:
            labels = readable_cells(axis.columns(picks)[axis.names[dim]])
    size = 28 if len(picks) <= 50 else 8
    # Named things have no order for a curve to show, and their names say more.
    if side.values is None or (labels and side.caption != FIELD):
        panel.scatter(x[picks], np.arange(len(picks)), size, _PICK)
        panel.update_datalim([(panel.convert_xunits(end), 0) for end in x[[0, -1]]])
        panel.autoscale_view()
        panel.invert_yaxis()
        panel.set_ylabel("pivot order")
        panel.locator_params("y", integer=True, min_n_ticks=1)
        if 0 < len(labels) <= _NAMED:
            names = [literal(label, 20) for label in labels]
            panel.set_yticks(range(len(picks)), names, fontsize="x-small")
            panel.grid(axis="y", color="0.92")
            panel.set_axisbelow(True)
    else:
        kept = _envelope(values)
        panel.plot(x[kept], values[kept], "-" if len(x) > 1 else "o", color="0.45", linewidth=0.9)
        panel.scatter(x[picks], np.nan_to_num(values[picks]), size, _PICK, zorder=3)
        panel.set_ylabel(side.caption if side.picked else "")
    if len(gaps := np.flatnonzero(np.isnan(values))):
        gaps = gaps[np.unique(gaps * _LINE_POINTS // side.length, return_index=True)[1]]
        rug: Any = {"transform": panel.get_xaxis_transform(), "label": "masked"}
        panel.plot(x[gaps], np.full(len(gaps), 0.02), "|", color=_MASKED, **rug)
        panel.legend(fontsize="small")
    panel.set_xlabel(name)
    if x.dtype.kind in "iuf" and np.abs(x[[0, -1]]).max() >= 1e5:  # Long numbers would collide.
        panel.locator_params("x", nbins=4)
    _tidy_dates(panel, x)


def _envelope(values: Array) -> Indices:
    """Return the points that draw the same line: the extremes of each short stretch."""
    stretch = len(values) // _LINE_POINTS
    if stretch < 3:
        return np.arange(len(values))
    starts = np.arange(0, len(values) - stretch + 1, stretch)
    table = values[: starts[-1] + stretch].reshape(-1, stretch)
    lowest = np.nan_to_num(table, nan=np.inf).argmin(axis=1)
    highest = np.nan_to_num(table, nan=-np.inf).argmax(axis=1)
    rest = np.arange(starts[-1] + stretch, len(values))
    return np.unique(np.concatenate([starts + lowest, starts + highest, rest]))


def _tidy_dates(panel: Axes, x: Array) -> None:
    if x.dtype.kind == "M":
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        locator = AutoDateLocator(minticks=3, maxticks=7)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))
