"""A comparison of methods as HTML, and as a plot in the manner of the paper's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.arrays import Array
from distdeim.display import summary
from distdeim.display.plots import integer_ticks, log_if_wide, panels_for
from distdeim.display.summary import summary_html
from distdeim.display.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKERS = "osD^v<>P"
_Y_LABELS = r"$\|A - CMR\|\;/\;\|A\|$", r"$\eta_{\mathrm{rows}} + \eta_{\mathrm{cols}}$", "seconds"
#: The most ranks that a summary has columns for.
_RANKS = 8


@dataclass(frozen=True)
class ComparisonView:
    """The table and the ``info`` of a comparison, and the shape of its matrix."""

    columns: Table
    info: Mapping[str, Any]
    shape: tuple[int, int]

    @property
    def title(self) -> str:
        rows, cols = self.shape
        methods = summary.counted(len(self.info["methods"]), "method")
        return f"Relative error in the {self._norm} of {methods} on a {rows} x {cols} matrix"

    @property
    def _norm(self) -> str:
        return summary.NORMS[str(self.info["norm"])]

    def _by_method(self, name: str) -> Array:
        """Reshape one of the table's columns to a row for each method and a column for each k."""
        return self.columns[name].reshape(len(self.info["methods"]), -1)

    def html(self, svd_facts: dict[str, str]) -> str:
        info, errors = self.info, self._by_method("error")
        table = {"method": np.array(info["methods"])}
        for n in np.unique(np.linspace(0, len(info["ks"]) - 1, _RANKS).round().astype(int)):
            table[f"k = {info['ks'][n]}"] = np.array([float(f"{e:.4g}") for e in errors[:, n]])
        facts = {name: text for name, text in svd_facts.items() if name != "cost"}
        facts |= {"b": str(info["b"]), "cost": f"{info['seconds']:.2f} s"}
        return summary_html(self.title, facts | {"all figures": ".to_frame()"}, table, len(errors))

    def plot(self, spectrum: Array, ax: object) -> Figure:
        """Draw the error, the error constant and the time of each method against the rank."""
        figure, panels = panels_for([3.9] * 3, ax)
        ks = np.array(self.info["ks"])
        etas = self._by_method("eta_rows") + self._by_method("eta_cols")
        curves = self._by_method("error"), etas, self._by_method("seconds")
        titles = f"Error, {self._norm}", "Error constant", "Time to select"
        for panel, values, title, ylabel in zip(panels, curves, titles, _Y_LABELS, strict=True):
            if panel is None:
                continue
            for method, curve, marker in zip(self.info["methods"], values, cycle(_MARKERS)):
                panel.plot(ks, curve, marker=marker, label=method, lw=1.2, ms=5, mfc="none")
            if panel is panels[0] and self.info["norm"] == 2:
                reached = ks[ks < len(spectrum)]
                best = spectrum[reached] / spectrum[0]
                panel.plot(reached, best, "k--", linewidth=1, label="truncated SVD")
            panel.set(title=title, xlabel="rank $k$", ylabel=ylabel)
            integer_ticks(panel)
            log_if_wide(panel)
        first = next(filter(None, panels))
        if ax is None:
            legend = first.get_legend_handles_labels()
            figure.legend(*legend, loc="outside right center", frameon=False, fontsize="small")
        else:
            first.legend(fontsize="small")
        return figure
