"""The result of ``compare``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, overload

from distdeim.arrays import Array
from distdeim.display.comparison import ComparisonView
from distdeim.display.tables import write_csv
from distdeim.results.grids import import_xarray
from distdeim.results.svd import SVD
from distdeim.typing import (
    AxesLike,
    PathOrUrl,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from xarray import Dataset


class Comparison:
    """The errors of several CUR methods at several ranks, as :func:`compare` returns them.

    Printing it shows the whole table.

    Attributes
    ----------
    svd : SVD
        The decomposition that all methods shared. Pass it on as ``cur(..., svd=comparison.svd)``
        to factor the matrix without computing it again.
    info : dict
        The ``"methods"``, the ranks ``"ks"``, the block size ``"b"``, the ``"norm"`` of the errors,
        and the total time in ``"seconds"``.

    See Also
    --------
    compare : Run the comparison.

    Examples
    --------
    >>> import numpy as np
    >>> import distdeim
    >>> A = 1 / (1 + np.arange(200)[:, None] + np.arange(50))
    >>> comparison = distdeim.compare(A, [2, 4], ["deim", "qdeim"])
    >>> distdeim.cur(A, 4, method="qdeim", svd=comparison.svd)
    <CUR of rank 4 of a 200 x 50 matrix, by qdeim>
    """

    def __init__(self, columns: dict[str, Array], svd: SVD, info: dict[str, Any]) -> None:
        self._columns = columns
        self.svd = svd
        self.info = info

    def __repr__(self) -> str:
        table = self.to_frame().to_string(index=False, float_format="{:.4g}".format)
        return f"{self._view().title}\n{table}"

    def _repr_html_(self) -> str:
        return self._view().html(self.svd._facts())

    def to_frame(self) -> DataFrame:
        """Return a table with a line for each method and rank.

        Beside ``method`` and ``k``, it has the relative ``error``, the error constants
        ``eta_rows`` and ``eta_cols``, and the ``seconds`` that the selection took. That time leaves
        out the SVD, the core matrix and the measurement of the error. The error constants are NaN
        for ``"pivoted-qr"``.

        Returns
        -------
        pandas.DataFrame
            The table described above.

        See Also
        --------
        to_xarray : Get the same figures by method and rank.

        Examples
        --------
        >>> import numpy as np
        >>> import distdeim
        >>> A = 1 / (1 + np.arange(200)[:, None] + np.arange(50))
        >>> list(distdeim.compare(A, [2, 4]).to_frame().columns)
        ['method', 'k', 'error', 'eta_rows', 'eta_cols', 'seconds']
        """
        import pandas as pd

        return pd.DataFrame(self._columns)

    def to_xarray(self) -> Dataset:
        """Return the figures on the dimensions ``method`` and ``k``.

        Choose a method with ``.sel({"method": "deim"})``, because xarray's ``sel`` has a keyword
        ``method`` of its own.

        Returns
        -------
        xarray.Dataset
            The variables ``error``, ``eta_rows``, ``eta_cols`` and ``seconds``.

        See Also
        --------
        to_frame : Get the same figures as a table, whose columns are described there.

        Examples
        --------
        >>> import numpy as np
        >>> import distdeim
        >>> A = 1 / (1 + np.arange(200)[:, None] + np.arange(50))
        >>> errors = distdeim.compare(A, [2, 4]).to_xarray()["error"]
        >>> errors.sel({"method": "deim"}).values.round(3)
        array([0.191, 0.014])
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

    @overload
    def to_csv(self, path: None = None) -> str: ...
    @overload
    def to_csv(self, path: PathOrUrl) -> None: ...
    def to_csv(self, path: PathOrUrl | None = None) -> str | None:
        """Write the table of ``to_frame`` as CSV, or return it as text.

        The file is in UTF-8.

        Parameters
        ----------
        path : str or pathlib.Path, optional
            The local file to write. An existing file is replaced, unless it is part of the input.

        Returns
        -------
        str or None
            The text of the table if there is no ``path``, and otherwise None.

        Raises
        ------
        InputError
            If ``path`` is a URL, is part of the input, or lies in a folder that is not writable.
        StorageError
            If writing fails.

        See Also
        --------
        to_frame : Get the table, whose columns are described there.

        Examples
        --------
        >>> import numpy as np
        >>> import distdeim
        >>> A = 1 / (1 + np.arange(200)[:, None] + np.arange(50))
        >>> distdeim.compare(A, [2, 4]).to_csv("comparison.csv")
        """
        return write_csv(self._columns, path, () if path is None else self.svd._paths(path))

    def plot(self, *, ax: AxesLike | None = None) -> Figure:
        """Draw the error, the error constant and the selection time against the rank.

        Each of the three panels has a line for each method. The error constant is the sum of η for
        the rows and for the columns. In the 2-norm, a dashed line shows the error of the truncated
        SVD, which is the least possible. This needs Matplotlib, which the extra ``plot`` installs.

        Parameters
        ----------
        ax : AxesLike, optional
            Three Matplotlib axes to draw on, with None for a panel to leave out, or a single one
            for the error. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the panels.

        See Also
        --------
        to_frame : Get the figures that are drawn.

        Examples
        --------
        >>> import numpy as np
        >>> import distdeim
        >>> A = 1 / (1 + np.arange(200)[:, None] + np.arange(50))
        >>> distdeim.compare(A, [2, 4, 6], b=2).plot().savefig("comparison.png")
        """
        return self._view().plot(self.svd._values, ax)

    def _view(self) -> ComparisonView:
        return ComparisonView(self._columns, self.info, self.svd._origin.shape)
