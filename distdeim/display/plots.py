"""The plot of a result: its spectrum or error curve, and the picks on a sample of the data."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.display.figures import log_if_wide, panels_for
from distdeim.display.picks import draw_picks
from distdeim.display.side import FIELD, Side
from distdeim.errors import InputError
from distdeim.files.locations import StorageOptions
from distdeim.labels.alignment import align
from distdeim.labels.places import Places
from distdeim.matrix.layout import chunk_shape, stored_entries
from distdeim.matrix.missing import Missing
from distdeim.matrix.source import LazyMatrix
from distdeim.readers.fields import load_field

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A background is not worth decoding more than this for.
_READ_BYTES = 2**30
_BAND_BYTES = 32 * 2**20
#: Longer sides are drawn as positions alone, without any array of their length.
LONGEST = 3 * 10**7
_SPECTRUM_WIDTH, _LINE_WIDTH, _FIELD_WIDTH = 3.2, 4.0, 5.2
_EXPLAINED = "#1b7f5c"


class Layer(NamedTuple):
    """The picks of one side, and a matrix whose first column is drawn behind them."""

    picks: Indices
    matrix: Any
    caption: str
    #: If the picks are read by sensors: the number of each one's.
    sensors: Indices | None = None


class Curve(NamedTuple):
    """The relative error with one, two and more sensors, and the one that was asked for."""

    expected: Array
    held_out: Array
    tol: float | None


def plot(
    layers: list[Layer],
    places: list[Places],
    missing: Missing,
    spectrum: tuple[Array, int] | None,
    field: Any,
    explained: Array | None,
    ax: Any,
    storage: StorageOptions,
) -> Figure:
    """``spectrum`` holds singular values, and how many are kept. ``field`` replaces a matrix.

    ``explained`` holds the share of the variance of each that is kept.
    """
    sides = _sides(layers, places[: len(layers)], missing, field, storage)
    widths = (
        [_FIELD_WIDTH if side.is_field else _LINE_WIDTH for side in sides] if sides[1:] else [6.0]
    )
    first = [_SPECTRUM_WIDTH + 0.6 * (explained is not None)] * (spectrum is not None)
    main = len(first) if field is not None or sides[0].picked else 0
    if field is not None:
        main += next(n for n, side in enumerate(sides) if side.caption.startswith(FIELD))
    figure, panels = panels_for(first + widths, ax, main)
    if spectrum is not None and (panel := panels.pop(0)):
        _draw_spectrum(panel, *spectrum)
        if explained is not None:
            _draw_explained(panel, explained)
    _draw_sides(panels, sides)
    return figure


def plot_network(
    layer: Layer,
    places: Places,
    missing: Missing,
    curve: Curve,
    field: Any,
    ax: Any,
    storage: StorageOptions,
) -> Figure:
    """Draw the sensors of each variable, and then the error against their number."""
    sides = _sides([layer], [places], missing, field, storage)
    figure, panels = panels_for([6.4] * len(sides) + [_LINE_WIDTH], ax)
    if panel := panels.pop():
        _draw_curve(panel, curve)
    _draw_sides(panels, sides)
    return figure


def _draw_sides(panels: list[Axes | None], sides: list[Side]) -> None:
    for panel, side in zip(panels, sides, strict=True):
        if panel and side.length <= LONGEST:
            draw_picks(panel, side)
        elif panel:
            panel.plot(side.picks, np.arange(len(side.picks)), ".")
            panel.set(xlim=(0, side.length), xlabel=side.noun, ylabel="pivot order")


def _draw_curve(panel: Axes, curve: Curve) -> None:
    from matplotlib.ticker import MaxNLocator

    counts, size = np.arange(1, len(curve.expected) + 1), 3 if len(curve.expected) < 80 else 0
    panel.plot(counts, curve.held_out, "o-", markersize=size, label="held out")
    panel.plot(counts, curve.expected, ".--", color="0.5", markersize=size, label="expected")
    log_if_wide(panel)
    if curve.tol:
        panel.axhline(curve.tol, color=_EXPLAINED, linewidth=1, label="tol")
    if panel.get_yscale() == "linear":
        panel.set_ylim(bottom=0)
    panel.legend(fontsize="small")
    panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    panel.set(title="Error of the field", xlabel="sensors", ylabel="relative error")


def _draw_spectrum(panel: Axes, values: Array, rank: int) -> None:
    from matplotlib.ticker import MaxNLocator

    numbers, size = np.arange(1, len(values) + 1), 4 if len(values) < 80 else 1.5
    panel.plot(numbers[:rank], values[:rank], "o-", markersize=size, label="kept")
    if len(values) > rank:
        style: Any = {"color": "0.6", "markersize": size, "label": "beyond k"}
        panel.plot(numbers[rank:], values[rank:], "o", **style)
        panel.legend(fontsize="small")
    log_if_wide(panel)
    panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    panel.set(title="Singular values", xlabel="$j$", ylabel=r"$\sigma_j$")


def _draw_explained(panel: Axes, ratios: Array) -> None:
    totals, twin = 100 * np.cumsum(ratios), panel.twinx()
    numbers, size = np.arange(1, len(totals) + 1), 3 if len(totals) < 80 else 0
    twin.plot(numbers, totals, "s-", color=_EXPLAINED, markersize=size, linewidth=1)
    twin.set_ylim(0, 104)
    twin.set_ylabel("explained variance, cumulative (%)", color=_EXPLAINED)
    twin.tick_params("y", colors=_EXPLAINED)
    if legend := panel.get_legend():
        legend.set_loc("center right")


def _sides(
    layers: list[Layer], places: list[Places], missing: Missing, field: Any, storage: StorageOptions
) -> list[Side]:
    """Pair each side's picks with what to draw behind them."""
    target, given = (None, None) if field is None else _aligned(field, places, storage)
    sides = []
    values: Array | None
    for number, (picks, matrix, caption, sensors) in enumerate(layers):
        if number == target:
            values, caption = given, FIELD
        else:
            values = _first_column(matrix)
        if values is not None and values.dtype.kind == "c":
            values, caption = np.abs(values), f"{caption}, modulus"
        own, gaps = places[number], (missing.rows, missing.cols)[number]
        for name, span, part in own.variables or [("", slice(0, own.length), own)]:
            rows = (each[(span.start <= each) & (each < span.stop)] for each in (picks, gaps))
            inside, absent = (each - span.start for each in rows)
            shown = None if values is None else values[span]
            here = (span.start <= picks) & (picks < span.stop)
            about = (
                shown,
                caption,
                name,
                bool(len(picks)),
                None if sensors is None else sensors[here],
            )
            sides.append(Side(own.noun, part.length, part.axis, inside, absent, *about, own.attrs))
    return sides


def _aligned(field: object, sides: list[Places], storage: StorageOptions) -> tuple[int, Array]:
    """Return the side that a field is of, and its values there, with NaN where it is masked."""
    size = np.size(field) if isinstance(field, np.ndarray | list | tuple) else None
    if size is not None and all(size != side.length and not side.variables for side in sides):
        wanted = " or ".join(f"{side.length} {side.noun}s" for side in sides)
        raise InputError(f"field has {size} values. Pass one for each of the {wanted}.")
    failures, length = [], getattr(field, "size", size)
    # Labels are better evidence than a length.
    for side in sorted(
        sides, key=lambda side: (size is None and not side.axis, length != side.length)
    ):
        try:
            values = align(side, load_field(field, side, "field", storage), "field").numbers()
        except InputError as error:
            failures.append(error)
            continue
        return int(side is not sides[0]), values.astype(np.result_type(values.dtype, float))
    raise failures[0]


def _first_column(matrix: Any) -> Array | None:
    """Read a column in bounded memory, unless that would take long or show mostly zeros."""
    if matrix is None or matrix.shape[0] > LONGEST or stored_entries(matrix) is not None:
        return None
    length, (chunk_rows, chunk_cols) = matrix.shape[0], chunk_shape(matrix)
    row_bytes = chunk_cols * matrix.dtype.itemsize
    if length * row_bytes > _READ_BYTES:
        return None
    if isinstance(matrix, LazyMatrix):
        band = chunk_rows * math.ceil(_BAND_BYTES / (chunk_rows * row_bytes))
        windows = (slice(low, min(low + band, length)) for low in range(0, length, band))
        return np.concatenate([matrix.read(rows, slice(0, 1))[:, 0].copy() for rows in windows])
    return np.asarray(matrix[:, 0])
