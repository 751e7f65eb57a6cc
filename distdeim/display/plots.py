"""The figure of a result: its spectrum or error curve, and the picks on a sample of the data.

This module lays out the figure and gathers the data. ``panels`` draws each side of the matrix.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from distdeim.arrays import Array, Indices, is_instance
from distdeim.display.panels import FIELD, PanelData, draw_picks
from distdeim.errors import InputError
from distdeim.io.fields import load_field
from distdeim.labels.alignment import align
from distdeim.labels.axes import Places
from distdeim.runtime.layout import chunk_shape, stored_entries
from distdeim.runtime.locations import StorageOptions
from distdeim.runtime.missing import Missing
from distdeim.runtime.source import LazyMatrix

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A background is left out if more than this would have to be decoded for it.
_READ_BYTES = 2**30
#: A background is read in bands of about this size.
_BAND_BYTES = 32 * 2**20
#: Longer sides are drawn as positions alone, without any array of their length.
LONGEST = 3 * 10**7
#: The sizes of panels, in inches.
_HEIGHT, _SPECTRUM_WIDTH, _LINE_WIDTH, _FIELD_WIDTH = 3.3, 3.2, 4.0, 5.2
_PANELS_PER_ROW = 3
GREEN = "#1b7f5c"
NEEDS_MATPLOTLIB = (
    "Plotting needs Matplotlib. Run: pip install matplotlib "
    '(or pip install ".[plot]" in a clone of distdeim)'
)


class Layer(NamedTuple):
    """The picks of one side, and a matrix whose first column is drawn behind them."""

    picks: Indices
    matrix: Any
    caption: str
    #: The number of the sensor that reads each pick, for a network.
    sensors: Indices | None = None
    #: The weight of each pick, for a cubature rule.
    weights: Array | None = None


def plot(
    sides: list[PanelData], spectrum: tuple[Array, int] | None, explained: Array | None, ax: object
) -> Figure:
    """Draw the spectrum, if there is one, and then a panel for each side and variable.

    ``spectrum`` holds the singular values and the number that are kept. ``explained`` holds the
    share of the variance of each kept mode.
    """
    widths = [6.0]
    if len(sides) > 1:
        widths = [_FIELD_WIDTH if side.is_field else _LINE_WIDTH for side in sides]
    with_field = [n for n, side in enumerate(sides) if side.caption.startswith(FIELD)]
    main = min(with_field, default=0)  # This panel is drawn if the caller gives a single Axes.
    if spectrum is not None:
        widths.insert(0, _SPECTRUM_WIDTH if explained is None else _SPECTRUM_WIDTH + 0.6)
        if with_field or sides[0].picked:
            main += 1
    figure, panels = panels_for(widths, ax, main)
    if spectrum is not None and (panel := panels.pop(0)):
        _draw_spectrum(panel, *spectrum)
        if explained is not None:
            _draw_explained(panel, explained)
    draw_panels(panels, sides)
    return figure


def draw_panels(panels: list[Axes | None], sides: list[PanelData]) -> None:
    for panel, side in zip(panels, sides, strict=True):
        if panel and side.places.length <= LONGEST:
            draw_picks(panel, side)
        elif panel:
            panel.plot(side.picks, np.arange(len(side.picks)), ".")
            panel.set(xlim=(0, side.places.length), xlabel=side.places.noun, ylabel="pivot order")


def _draw_spectrum(panel: Axes, values: Array, rank: int) -> None:
    numbers = np.arange(1, len(values) + 1)
    size = 4 if len(values) < 80 else 1.5
    panel.plot(numbers[:rank], values[:rank], "o-", markersize=size, label="kept")
    if len(values) > rank:
        panel.plot(numbers[rank:], values[rank:], "o", color="0.6", ms=size, label="beyond k")
        panel.legend(fontsize="small")
    log_if_wide(panel)
    integer_ticks(panel)
    panel.set(title="Singular values", xlabel="$j$", ylabel=r"$\sigma_j$")


def _draw_explained(panel: Axes, ratios: Array) -> None:
    twin = panel.twinx()
    numbers = np.arange(1, len(ratios) + 1)
    size = 3 if len(ratios) < 80 else 0
    twin.plot(numbers, 100 * np.cumsum(ratios), "s-", color=GREEN, markersize=size, linewidth=1)
    twin.set_ylim(0, 104)
    twin.set_ylabel("explained variance, cumulative (%)", color=GREEN)
    twin.tick_params("y", colors=GREEN)
    if legend := panel.get_legend():
        legend.set_loc("center right")


def panel_data(
    layers: list[Layer],
    places: list[Places],
    missing: Missing,
    field: object,
    storage: StorageOptions,
) -> list[PanelData]:
    """Return the picks and the background of each side, split by stacked variable.

    ``places`` has an entry for each layer. A ``field`` replaces the background of its side.
    """
    field_side, given = (None, None) if field is None else _side_of_field(field, places, storage)
    panels = []
    for side, (picks, matrix, caption, sensors, weights) in enumerate(layers):
        values, caption = (given, FIELD) if side == field_side else (_first_column(matrix), caption)
        if values is not None and values.dtype.kind == "c":
            values, caption = np.abs(values), f"{caption}, modulus"
        gaps = missing.rows if side == 0 else missing.cols
        for name, span, variable in places[side].variables_or_whole:
            inside = (span.start <= picks) & (picks < span.stop)
            data = PanelData(
                places=variable,
                variable=name,
                picks=picks[inside] - span.start,
                picked=len(picks) > 0,
                sensors=None if sensors is None else sensors[inside],
                weights=None if weights is None else weights[inside],
                missing=gaps[(span.start <= gaps) & (gaps < span.stop)] - span.start,
                values=None if values is None else values[span],
                caption=caption,
            )
            panels.append(data)
    return panels


def _side_of_field(
    field: object, sides: list[Places], storage: StorageOptions
) -> tuple[int, Array]:
    """Return the side that a field belongs to, 0 or 1, and its values, with NaN where masked."""
    size = np.size(field) if isinstance(field, np.ndarray | list | tuple) else None
    if size is not None and all(
        size not in (x.length, x.node_count) and not x.variables for x in sides
    ):
        wanted = " or ".join(f"{side.length} {side.noun}s" for side in sides)
        raise InputError(f"field has {size} values. Pass one for each of the {wanted}.")
    failures = []
    length = getattr(field, "size", size)
    # A side with labels is tried first, since labels are better evidence than an equal length.
    for side in sorted(sides, key=lambda x: (size is None and not x.axis, length != x.length)):
        try:
            values = align(side, load_field(field, side, "field", storage), "field").numbers()
        except InputError as error:
            failures.append(error)
            continue
        return 0 if side is sides[0] else 1, values.astype(np.result_type(values.dtype, float))
    raise failures[0]


def _first_column(matrix: Any) -> Array | None:
    """Read a column in bounded memory, unless that would take long or show mostly zeros."""
    if matrix is None or matrix.shape[0] > LONGEST or stored_entries(matrix) is not None:
        return None
    length = matrix.shape[0]
    chunk_rows, chunk_cols = chunk_shape(matrix)
    row_bytes = chunk_cols * matrix.dtype.itemsize
    if length * row_bytes > _READ_BYTES:
        return None
    if isinstance(matrix, LazyMatrix):
        band = chunk_rows * math.ceil(_BAND_BYTES / (chunk_rows * row_bytes))
        windows = (slice(low, min(low + band, length)) for low in range(0, length, band))
        # Each piece is copied, since a view would keep its whole decoded band in memory.
        return np.concatenate([np.array(matrix.read(rows, slice(0, 1)))[:, 0] for rows in windows])
    return np.asarray(matrix[:, 0])


def panels_for(
    widths: Sequence[float], ax: object, main: int = 0
) -> tuple[Figure, list[Axes | None]]:
    """Return a figure and an Axes for each width: new ones, or the caller's ``ax``.

    A single given Axes is used for the ``main`` panel. A panel that is None is not to be drawn.
    """
    if ax is None:
        return _new_figure(widths)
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


def _new_figure(widths: Sequence[float]) -> tuple[Figure, list[Axes | None]]:
    """Return a pyplot figure with panels whose widths are in inches: in a row, if they are few."""
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(NEEDS_MATPLOTLIB) from None
    n_cols = 2 if len(widths) == 4 else min(len(widths), _PANELS_PER_ROW)
    n_rows = math.ceil(len(widths) / n_cols)
    ratios = [max(widths[col::n_cols]) for col in range(n_cols)]
    figure = plt.figure(figsize=(sum(ratios), n_rows * _HEIGHT), layout="constrained")
    panels = list(figure.subplots(n_rows, n_cols, width_ratios=ratios, squeeze=False).flat)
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


def log_if_wide(panel: Axes) -> None:
    """Use a logarithmic scale if the lines span well over a decade."""
    values = np.concatenate([np.asarray(line.get_ydata(), float) for line in panel.lines])
    values = values[np.isfinite(values) & (values > 0)]
    if len(values) and values.max() > 20 * values.min():
        panel.set_yscale("log", nonpositive="mask")


def integer_ticks(panel: Axes) -> None:
    from matplotlib.ticker import MaxNLocator

    panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
