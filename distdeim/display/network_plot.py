"""The figure of a network: its sensors on a map, their names, and its error curve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from distdeim.arrays import Array
from distdeim.display.panels import PanelData
from distdeim.display.plots import GREEN, draw_panels, integer_ticks, log_if_wide, panels_for
from distdeim.display.text import matplotlib_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The widths of the panels, in inches.
_MAP_WIDTH, _CURVE_WIDTH = 6.4, 4.6
#: This many names are listed, in at most this many columns.
_MOST_NAMES, _NAME_COLUMNS = 24, 6
_LINE_HEIGHT, _LETTER_WIDTH = 0.17, 0.075


class ErrorCurve(NamedTuple):
    """The relative errors with one, two and more sensors, of which the first ``existing`` exist."""

    expected: Array
    held_out: Array
    tol: float | None
    random: Array | None = None
    existing: int = 0
    #: The root-mean-square error for a relative error of one, if there is such a figure.
    rms_of_one: float | None = None
    units: str = ""


def plot_network(
    sides: list[PanelData], curve: ErrorCurve, names: Sequence[str], ax: object
) -> Figure:
    """Draw the sensors of each variable, and then the error. A new figure lists the names."""
    figure, panels = panels_for([_MAP_WIDTH] * len(sides) + [_CURVE_WIDTH], ax)
    if panel := panels.pop():
        _draw_curve(panel, curve)
    draw_panels(panels, sides)
    if ax is None and 0 < len(names) <= _MOST_NAMES:
        _list_names(figure, names, curve.existing)
    return figure


def _draw_curve(panel: Axes, curve: ErrorCurve) -> None:
    counts = np.arange(1, len(curve.expected) + 1)
    size = 3 if len(counts) < 80 else 0
    panel.plot(counts, curve.held_out, "o-", markersize=size, label="held out", zorder=3)
    panel.plot(counts, curve.expected, ".--", color="0.5", markersize=size, label="expected")
    if curve.random is not None:
        panel.plot(counts, curve.random, ".-", color="#d9822b", ms=size, label="random sites")
        panel.axhline(1, color="black", linestyle=":", linewidth=1, label="no sensors")
    log_if_wide(panel)
    if curve.tol:
        panel.axhline(curve.tol, color=GREEN, linewidth=1, label="tol")
    if curve.existing:
        panel.axvspan(0.5, curve.existing + 0.5, color="0.92", zorder=0, label="existing")
    if panel.get_yscale() == "linear":
        panel.set_ylim(bottom=0)
    panel.legend(fontsize="small", ncols=2)
    integer_ticks(panel)
    panel.set(title="Error of the field", xlabel="sensors", ylabel="relative error")
    if rms := curve.rms_of_one:
        units = f" ({matplotlib_text(curve.units, 16)})" if curve.units else ""
        in_units = (lambda error: np.multiply(error, rms), lambda error: np.divide(error, rms))
        panel.secondary_yaxis("right", functions=in_units).set_ylabel(f"RMS error{units}")


def _list_names(figure: Figure, names: Sequence[str], existing: int) -> None:
    """Add a key below the panels. Names on the map itself would cover each other."""
    from matplotlib.lines import Line2D

    markers = ["s" if number < existing else "o" for number in range(len(names))]
    handles = [Line2D([], [], color="black", marker=x, markersize=4, ls="") for x in markers]
    labels = [f"{number} {matplotlib_text(name, 22)}" for number, name in enumerate(names, 1)]
    fitting = figure.get_figwidth() // (_LETTER_WIDTH * (max(map(len, labels)) + 6))
    lines = math.ceil(len(names) / min(fitting, _NAME_COLUMNS))
    figure.set_figheight(figure.get_figheight() + lines * _LINE_HEIGHT)
    style = {"frameon": False, "fontsize": "small", "handletextpad": 0.1, "columnspacing": 1}
    figure.legend(
        handles, labels, loc="outside lower center", ncols=math.ceil(len(names) / lines), **style
    )
