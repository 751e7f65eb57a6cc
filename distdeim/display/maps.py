"""Draw a field and the picks on it: on a plain or curvilinear grid, on a mesh, or at stations."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.arrays import Array, is_instance
from distdeim.display.figures import literal, tidy_dates
from distdeim.display.meshes import draw_mesh
from distdeim.display.side import MASKED, Side, along_axis
from distdeim.labels.axes import Axis, Coordinate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: About as many cells along a side, and as many numbers, as a panel can show.
_CELLS, _NUMBERED = 600, 60


def draw_map(panel: Axes, side: Side) -> None:
    from matplotlib.patches import Patch

    axis, values, caption = side.axis, side.background(), side.caption
    assert axis is not None
    style, shape = _colours(values, blank=side.values is None), axis.shape
    up, across = _laid_out(side, axis)
    if side.positions and side.period(across) == 360:
        across = Coordinate(across.name, across.dims, _in_one_piece(across.values))
    if where := _on_globe(panel):  # Cartopy masks the cells that wrap, which then span the map.
        style["cmap"] = style["cmap"].with_extremes(bad=(0, 0, 0, 0))
        panel.set_facecolor(MASKED)
    others = tuple(dim for dim in range(len(shape)) if dim not in up.dims + across.dims)
    image = np.ma.masked_invalid(values.reshape(shape)).mean(others, keepdims=True).filled(np.nan)
    if averaged := [literal(axis.names[dim]) for dim in others if shape[dim] > 1]:
        caption += f", mean over {', '.join(averaged)}"
    spread = np.broadcast_arrays(across.spread(shape), up.spread(shape), image)
    x, y, image = (each.squeeze(others) for each in spread)
    if x.ndim == 2 and (not side.positions or (_is_smooth(x) and _is_smooth(y))):
        kept: Any = tuple(slice(None, None, length // _CELLS + 1) for length in image.shape)
        x, y, cells = x[kept], y[kept], image[kept]
        if side.positions:
            x, y = _corners(x), _corners(y)
        elif up.dims < across.dims:
            x, y = x[0], y[:, 0]
        else:
            x, y, cells = x[:, 0], y[0], cells.T
        drawn: Any = panel.pcolormesh(x, y, cells, rasterized=True, **style, **where)
    else:
        drawn = draw_mesh(panel, x.ravel(), y.ravel(), image.ravel(), style | where)
    picked_x, picked_y = (each.at(side.picks, shape) for each in (across, up))
    if side.values is not None:
        panel.figure.colorbar(drawn, ax=panel, label=caption if side.picked else "")
    size = 10 if len(side.picks) > 50 else 34 if side.sensors is None else 18
    dots: Any = {"edgecolors": "white", "clip_on": False, "zorder": 3, **where}
    panel.scatter(picked_x, picked_y, size, "black", **dots)
    number_sensors(panel, side, picked_x, picked_y)
    if np.isnan(image).any():
        entry = Patch(color=MASKED, label="masked")
        place: Any = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        panel.legend(handles=[entry], frameon=False, fontsize="small", handlelength=1, **place)
    panel.set(xlabel=literal(across.name), ylabel=literal(up.name))
    tidy_dates(panel, x)


def number_sensors(panel: Axes, side: Side, x: Array, y: Array) -> None:
    """Write the numbers of the most valuable ones beside them."""
    from matplotlib.patheffects import withStroke

    if side.sensors is None:
        return
    style: Any = {"xytext": (2.5, 2.5), "textcoords": "offset points", "fontsize": 8, "zorder": 4}
    style |= {"path_effects": [withStroke(linewidth=1.6, foreground="white")], "weight": "bold"}
    style |= {"xycoords": _on_globe(panel).get("transform", "data"), "in_layout": False}
    for number, first in zip(*np.unique(side.sensors, return_index=True), strict=True):
        if number <= _NUMBERED:
            panel.annotate(str(number), (x[first], y[first]), **style)


def _on_globe(panel: Axes) -> dict[str, Any]:
    """Cartopy's axes would take degrees for the units of their projection."""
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


def _laid_out(side: Side, axis: Axis) -> tuple[Coordinate, Coordinate]:
    """Return what runs up and across: named positions, or else two of the labels."""
    if side.positions:
        return side.positions
    assert side.plane is not None
    up, across = (side.along(dim) for dim in side.plane)

    def usable(each: Coordinate) -> Coordinate:
        points = along_axis(each.values) if axis.grid else each.values
        return (
            each
            if points is each.values
            else Coordinate(f"{each.name} (position)", each.dims, points)
        )

    return usable(up), usable(across)


def _is_smooth(points: Array) -> bool:
    """Cells can be drawn unless a coordinate is missing, or jumps as round a pole."""
    steps = [np.abs(np.diff(points.astype(float), axis=dim)) for dim in (0, 1)]
    return all(bool((step <= 0.5 * np.ptp(points)).all()) for step in steps if step.size)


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
    return {"cmap": colormaps[name].with_extremes(bad=MASKED), "vmin": low, "vmax": high}
