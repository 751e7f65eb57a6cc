"""The result of ``compare``."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from distdeim.arrays import Array
from distdeim.display.comparison import Figures
from distdeim.display.tables import write_csv
from distdeim.results.grids import import_xarray
from distdeim.results.svd import SVD

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison:
    """The error, error constants and selection time of each method at each rank."""

    def __init__(self, columns: dict[str, Array], svd: SVD, info: dict[str, Any]) -> None:
        self._columns = columns
        #: The decomposition that the methods shared. Pass it on as ``cur(..., svd=...)``.
        self.svd = svd
        #: The methods, ranks, b, norm and seconds.
        self.info = info

    def __repr__(self) -> str:
        table = self.to_frame().to_string(index=False, float_format="{:.4g}".format)
        return f"{self._figures().title}\n{table}"

    def _repr_html_(self) -> str:
        return self._figures().html(self.svd._facts())

    def to_frame(self) -> Any:
        """Return a DataFrame of method, k, error, eta_rows, eta_cols and seconds."""
        import pandas as pd

        return pd.DataFrame(self._columns)

    def to_xarray(self) -> Any:
        """Return the same figures as an xarray Dataset, with the dimensions method and k.

        Choose one as ``.sel({"method": "deim"})``, since ``sel`` has an option of that name.
        """
        coords = {"method": list(self.info["methods"]), "k": list(self.info["ks"])}
        figures = {
            name: (tuple(coords), values.reshape(len(coords["method"]), -1).copy())
            for name, values in self._columns.items()
            if name not in coords
        }
        attrs = {"title": self._figures().title, "norm": str(self.info["norm"])}
        return import_xarray().Dataset(figures, coords, attrs)

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Write that table as CSV, or return the text if there is no path."""
        return write_csv(self._columns, path, () if path is None else self.svd._paths(path))

    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the error, η and time against k, with a line for each method.

        ``ax`` takes a Matplotlib ``Axes`` for each of the three, or one for the error.
        """
        return self._figures().plot(self.svd._values, ax)

    def _figures(self) -> Figures:
        return Figures(self._columns, self.info, self.svd._origin.shape)
