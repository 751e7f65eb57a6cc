"""The result of ``compare``."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from distdeim.arrays import Array
from distdeim.display.comparison import ComparisonView
from distdeim.display.tables import write_csv
from distdeim.results.grids import import_xarray
from distdeim.results.svd import SVD

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from xarray import Dataset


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
        return f"{self._view().title}\n{table}"

    def _repr_html_(self) -> str:
        return self._view().html(self.svd._facts())

    def to_frame(self) -> DataFrame:
        """Return a DataFrame of method, k, error, eta_rows, eta_cols and seconds."""
        import pandas as pd

        return pd.DataFrame(self._columns)

    def to_xarray(self) -> Dataset:
        """Return the same figures as an xarray Dataset, with the dimensions method and k.

        Choose one as ``.sel({"method": "deim"})``, since ``sel`` has an option of that name.
        """
        coords = {"method": list(self.info["methods"]), "k": list(self.info["ks"])}
        figures = {
            name: (tuple(coords), values.reshape(len(coords["method"]), -1).copy())
            for name, values in self._columns.items()
            if name not in coords
        }
        attrs = {"title": self._view().title, "norm": str(self.info["norm"])}
        dataset: Dataset = import_xarray().Dataset(figures, coords, attrs)
        return dataset

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Write ``to_frame()`` as CSV, or return the text if there is no path."""
        return write_csv(self._columns, path, () if path is None else self.svd._paths(path))

    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the error, η and time against k, with a line for each method.

        ``ax`` takes a Matplotlib ``Axes`` for each of the three, or one for the error.
        """
        return self._view().plot(self.svd._values, ax)

    def _view(self) -> ComparisonView:
        return ComparisonView(self._columns, self.info, self.svd._origin.shape)
