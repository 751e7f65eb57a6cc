"""Make Matplotlib figures that behave in scripts and in notebooks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.arrays import Array, is_instance
from distdeim.display.text import printable, shortened
from distdeim.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HEIGHT = 3.3
#: The most panels in a row.
_ACROSS = 3


def panels_for(widths: Sequence[float], ax: Any, main: int = 0) -> tuple[Figure, list[Axes | None]]:
    """Return the caller's axes, or else new ones. A single one is for the ``main`` panel."""
    if ax is None:
        figure, new = new_figure(widths)
        return figure, [*new]
    given = np.ravel(np.array(ax, object)).tolist()
    drawn = [each for each in given if each is not None]
    if not drawn or not all(is_instance(each, "matplotlib.axes", "Axes") for each in drawn):
        raise InputError(f"ax is a {type(ax).__name__}. Pass Matplotlib's Axes, or several.")
    if len(given) == 1:
        given = [given[0] if number == main else None for number in range(len(widths))]
    if len(given) != len(widths):
        raise InputError(
            f"ax holds {len(given)} axes, but the plot has {len(widths)} panels. Pass as many, "
            "with None for any to leave out, or a single one."
        )
    return drawn[0].figure.figure, given


def new_figure(widths: Sequence[float]) -> tuple[Figure, list[Axes]]:
    """Return a pyplot figure with panels whose widths are in inches: in a row, if they are few."""
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            "Plotting needs Matplotlib. Run: pip install matplotlib "
            '(or pip install ".[plot]" in a clone of distdeim)'
        ) from None
    across = len(widths) if len(widths) <= _ACROSS else 2 if len(widths) == 4 else _ACROSS
    down, ratios = -(-len(widths) // across), [max(widths[n::across]) for n in range(across)]
    figure = plt.figure(figsize=(sum(ratios), down * _HEIGHT), layout="constrained")
    panels = list(figure.subplots(down, across, width_ratios=ratios, squeeze=False).flat)
    while len(panels) > len(widths):
        panels.pop().remove()
    if "inline" in plt.get_backend():
        _show_once(figure)
    return figure, panels


def _show_once(figure: Figure) -> None:
    """Jupyter shows a cell's value, and then every open figure. Close this one once it is shown."""

    def show() -> None:
        import matplotlib.pyplot as plt
        from IPython.display import display

        del vars(figure)["_ipython_display_"]
        display(figure)
        plt.close(figure)

    vars(figure)["_ipython_display_"] = show


def literal(text: Any, length: int = 30) -> str:
    """Return users' text in the form that Matplotlib draws as it is, not as mathematics."""
    return shortened(printable(str(text)), length).replace("$", r"\$")


def log_if_wide(panel: Axes) -> None:
    """Use a logarithmic scale if the lines span well over a decade."""
    values = np.concatenate([np.asarray(line.get_ydata(), float) for line in panel.lines])
    values = values[np.isfinite(values) & (values > 0)]
    if len(values) and values.max() > 20 * values.min():
        panel.set_yscale("log", nonpositive="mask")


def tidy_dates(panel: Axes, x: Array) -> None:
    if x.dtype.kind == "M":
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        locator = AutoDateLocator(minticks=3, maxticks=7)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))
