"""Make Matplotlib figures that behave in scripts and in notebooks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.display.text import printable, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HEIGHT = 3.3
#: The most panels in a row.
_ACROSS = 3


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
