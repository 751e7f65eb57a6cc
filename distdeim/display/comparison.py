"""A comparison of methods as HTML, and as a plot in the manner of the paper's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.arrays import Array
from distdeim.display import summary
from distdeim.display.figures import log_if_wide, new_figure
from distdeim.display.markup import summary_html
from distdeim.display.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKERS = "osD^v<>P"
#: The most ranks that a summary has columns for.
_RANKS = 8


@dataclass(frozen=True)
class Figures:
    """The table and the ``info`` of a comparison, and the shape of its matrix."""

    columns: Table
    info: dict[str, Any]
    shape: tuple[int, int]

    @property
    def title(self) -> str:
        (rows, cols), methods = self.shape, summary.counted(len(self.info["methods"]), "method")
        return f"Relative error in the {self._norm} of {methods} on a {rows} x {cols} matrix"

    @property
    def _norm(self) -> str:
        return summary.NORMS[str(self.info["norm"])]

    def _by_method(self, name: str) -> Any:
        """Return a column with a row for each method, and a column for each rank."""
        return self.columns[name].reshape(len(self.info["methods"]), -1)

    def html(self, svd_facts: dict[str, str]) -> str:
        info, errors = self.info, self._by_method("error")
        table = {"method": np.array(info["methods"])}
        for n in np.unique(np.linspace(0, len(info["ks"]) - 1, _RANKS).round().astype(int)):
            table[f"k = {info['ks'][n]}"] = np.array([float(f"{e:.4g}") for e in errors[:, n]])
        facts = {name: text for name, text in svd_facts.items() if name != "cost"}
        facts |= {"b": str(info["b"]), "cost": f"{info['seconds']:.2f} s"}
        return summary_html(self.title, facts | {"all figures": ".to_frame()"}, table, len(errors))

    def plot(self, spectrum: Array) -> Figure:
        from matplotlib.ticker import MaxNLocator

        figure, panels = new_figure([3.9] * 3)
        ks, methods = np.array(self.info["ks"]), self.info["methods"]
        etas = self._by_method("eta_rows") + self._by_method("eta_cols")
        curves = self._by_method("error"), etas, self._by_method("seconds")
        for panel, values in zip(panels, curves, strict=True):
            for number, method in enumerate(methods):
                style: Any = {"marker": _MARKERS[number % len(_MARKERS)], "markerfacecolor": "none"}
                panel.plot(ks, values[number], label=method, linewidth=1.2, markersize=5, **style)
            panel.set_xlabel("rank $k$")
            panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        if self.info["norm"] == 2:
            reached = ks[ks < len(spectrum)]
            best = spectrum[reached] / spectrum[0]
            panels[0].plot(reached, best, "k--", linewidth=1, label="truncated SVD")
        panels[0].set(title=f"Error, {self._norm}", ylabel=r"$\|A - CMR\|\;/\;\|A\|$")
        panels[1].set(
            title="Error constant", ylabel=r"$\eta_{\mathrm{rows}} + \eta_{\mathrm{cols}}$"
        )
        panels[2].set(title="Time to select", ylabel="seconds")
        for panel in panels:
            log_if_wide(panel)
        legend = panels[0].get_legend_handles_labels()
        figure.legend(*legend, loc="outside right center", frameon=False, fontsize="small")
        return figure
