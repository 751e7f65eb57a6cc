"""Draw selected points where they lie: on a map, or along an axis."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.display.figures import literal, tidy_dates
from distdeim.display.maps import draw_map, number_sensors
from distdeim.display.side import FIELD, MASKED, Side, along_axis
from distdeim.display.text import readable_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PICK = "#d95f02"
#: More labels than this would hide each other.
_NAMED = 25
#: About as many points along a line as a panel can show.
_LINE_POINTS = 2000


def draw_picks(panel: Axes, side: Side) -> None:
    count = len(side.picks if side.sensors is None else np.unique(side.sensors))
    noun = f"selected {side.noun}" if side.sensors is None else "sensor"
    selected = f"{count} {noun}{'s' * (count != 1)}"
    heading = selected if side.picked else side.caption
    panel.set_title(f"{literal(side.variable, 36)}\n{heading}" if side.variable else heading)
    if side.is_field:
        draw_map(panel, side)
    else:
        _draw_line(panel, side)


def _draw_line(panel: Axes, side: Side) -> None:
    axis, values, picks = side.axis, side.background(), side.picks
    x, name, labels = np.arange(side.length), side.noun, []
    if axis is not None:
        dim = int(np.argmax([len(points) for points in axis.values]))
        along = side.along(dim)
        if along_axis(along.values) is along.values:
            x, name = along.values, literal(along.name)
        else:
            labels = readable_cells(axis.columns(picks)[axis.names[dim]])
    size = 28 if len(picks) <= 50 else 8
    # Named things have no order for a curve to show, and their names say more.
    if side.values is None or (labels and side.caption != FIELD):
        order = np.arange(len(picks)) if side.sensors is None else side.sensors
        panel.scatter(x[picks], order, size, _PICK)
        panel.update_datalim([(panel.convert_xunits(end), 0) for end in x[[0, -1]]])
        panel.autoscale_view()
        panel.invert_yaxis()
        panel.set_ylabel("pivot order" if side.sensors is None else "sensor")
        panel.locator_params("y", integer=True, min_n_ticks=1)
        if 0 < len(labels) <= _NAMED:
            names = [literal(label, 20) for label in labels]
            panel.set_yticks(order, names, fontsize="x-small")
            panel.grid(axis="y", color="0.92")
            panel.set_axisbelow(True)
    else:
        kept = _envelope(values)
        panel.plot(x[kept], values[kept], "-" if len(x) > 1 else "o", color="0.45", linewidth=0.9)
        panel.scatter(x[picks], np.nan_to_num(values[picks]), size, _PICK, zorder=3)
        number_sensors(panel, side, x[picks], np.nan_to_num(values[picks]))
        panel.set_ylabel(side.caption if side.picked else "")
    if len(gaps := np.flatnonzero(np.isnan(values))):
        gaps = gaps[np.unique(gaps * _LINE_POINTS // side.length, return_index=True)[1]]
        rug: Any = {"transform": panel.get_xaxis_transform(), "label": "masked"}
        panel.plot(x[gaps], np.full(len(gaps), 0.02), "|", color=MASKED, **rug)
        panel.legend(fontsize="small")
    panel.set_xlabel(name)
    if x.dtype.kind in "iuf" and np.abs(x[[0, -1]]).max() >= 1e5:  # Long numbers would collide.
        panel.locator_params("x", nbins=4)
    tidy_dates(panel, x)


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
