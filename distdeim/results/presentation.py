"""How every result is shown and exported: its summary, plot, tables, grids and mesh."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, overload

from distdeim.arrays import Array
from distdeim.display import plots
from distdeim.display.summary import input_facts, job_facts, orientation_facts, summary_html
from distdeim.display.tables import Table, write_csv
from distdeim.results.datasets import to_dataset
from distdeim.results.on_mesh import to_grid
from distdeim.results.origin import Origin
from distdeim.selection.methods import METHODS
from distdeim.typing import (
    AxesLike,
    MatrixLike,
    PathOrUrl,
    RowValues,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from pyvista import UnstructuredGrid
    from xarray import Dataset


class Presentable(ABC):
    """The methods of ``Result`` that show or export it, and what each kind supplies for them."""

    _kind: ClassVar[str]
    _origin: Origin
    info: dict[str, Any]

    def _repr_html_(self) -> str:
        return summary_html(self._title(), self._facts(), self._table())

    def plot(self, *, field: RowValues | None = None, ax: AxesLike | None = None) -> Figure:
        """Draw the singular values, and the selected rows and columns or the first mode.

        The first panel has the singular values, if the result has any, and for an SVD also the
        explained variance. The rows then get a panel for each variable, and the columns of an SVD
        or a CUR get one too. The background is the first basis vector, or for a CUR the first
        selected column or row. On a map, the dots of a cubature rule grow with their weights. This
        needs Matplotlib, which the extra ``plot`` installs.

        Parameters
        ----------
        field : RowValues, optional
            Values to draw as the background instead, one for each row or else one for each column.
            They may be flat, have the shape of the grid, or have labels to be matched by.
        ax : AxesLike, optional
            Matplotlib or Cartopy axes to draw on, one for each panel, with None for a panel to
            leave out. A single one gets the panel of ``field``, or else the selected rows, or else
            the singular values. By default, a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the panels.

        Raises
        ------
        InputError
            If ``field`` matches neither the rows nor the columns, or ``ax`` has the wrong length.

        See Also
        --------
        to_xarray : Get the result on the input's grid, to plot it yourself.

        Notes
        -----
        The labels of the rows or columns decide how they are drawn.

        - A grid from ``row_dims``, or a curvilinear grid, is a map with the selected points on it.
          Cells without data are grey, further dimensions are averaged, and a region across the
          date line is drawn in one piece.
        - A mesh from a solver's files is drawn on its own cells, if it is a surface or a single
          layer of cells. A vector field is shown by its magnitude.
        - Any other pair of numeric labels is a map on Delaunay triangles, without the triangles
          that span holes and bays. Fewer than 200 locations are drawn as dots.
        - With ordered coordinates, or with no labels, the points lie on a curve along the axis.
        - If the labels are names, or the background is sparse or too large to read quickly, the
          position of each point is drawn against the order of its selection.

        Curvilinear grids and meshes are drawn at the coordinates whose names indicate latitude and
        longitude, or y and x.

        Examples
        --------
        >>> import numpy as np
        >>> import distdeim
        >>> A = 1 / (1 + np.arange(200)[:, None] + np.arange(50))
        >>> distdeim.svd(A, 5).plot().savefig("modes.png")
        >>> distdeim.cur(A, 5).plot(field=A.std(axis=1)).savefig("cur.png")
        """
        layers, origin = self._layers(field), self._origin
        places = [origin.places(side) for side in range(len(layers))]
        storage = origin.settings.storage_options
        sides = plots.panel_data(layers, places, origin.missing, field, storage)
        return plots.plot(sides, self._spectrum(), self._explained(), ax)

    def to_frame(self) -> DataFrame:
        """Return the result as a table.

        The columns of the table depend on the kind of result.

        - A :class:`Selection` has ``index``, the selected rows in order, followed by their labels
          under the labels' own names. If whole groups were selected, ``group`` tells them apart.
        - A :class:`CUR` has ``row`` and ``col``, each followed by its labels as ``row_<name>`` and
          ``col_<name>``. The rows and the columns are two independent lists, so a row and a column
          on the same line are not related.
        - An :class:`SVD` has ``mode``, counted from 0, and the singular values ``s``.
        - A :class:`Network` has a line for each row that is read. It has ``sensor``, counted
          from 1; ``index`` and the labels; ``cost``, if costs were given; and ``held_out``, the
          cross-validation error with the sensors up to this one. The cost of a group of rows is
          shown on its first line. With ``include`` or ``candidates``, it also has ``name``, if the
          sites have names; ``existing``, which is true for an included station; and, for sites
          that were given by position, their ``distance_km`` or ``distance`` from their cells.
        - A :class:`Cubature` has ``index``, ``weight`` and the labels of the selected elements.

        If the input stacks several variables, the labels include ``variable``. Dates in a
        calendar that NumPy lacks are text.

        Returns
        -------
        pandas.DataFrame
            The table described above.

        See Also
        --------
        to_csv : Write this table to a file.
        to_xarray : Get the factors too, on the input's grid.

        Examples
        --------
        >>> import pandas as pd
        >>> import distdeim
        >>> sites = pd.Index(["north", "centre", "south"], name="site")
        >>> basis = pd.DataFrame([[0.6, 0.0], [0.0, 1.0], [0.8, 0.0]], index=sites)
        >>> distdeim.select(basis, method="deim").to_frame()
           index    site
        0      2   south
        1      1  centre
        """
        import pandas as pd

        return pd.DataFrame(self._table())

    def to_xarray(self) -> Dataset:
        """Return the result on the input's grid, with the input's coordinates and units.

        Rows without data are NaN, and large factors stay lazy. The variables depend on the kind of
        result. Below, *rows* and *columns* stand for the input's own dimensions.

        - An :class:`SVD` has ``U`` (mode, *rows*), which carries the units, ``s`` (mode), ``V``
          (*columns*, mode) and ``explained_variance_ratio`` (mode).
        - A :class:`CUR` has ``C`` (selected_col, *rows*), ``M`` (selected_col, selected_row) and
          ``R`` (selected_row, *columns*). The labels of the selected rows and columns are the
          coordinates ``row_<name>`` and ``col_<name>``.
        - A :class:`Selection` has ``index`` (selected), with the labels as coordinates.
        - A :class:`Network` has ``index`` and ``sensor`` (reading), with the labels as coordinates;
          the errors ``expected`` and ``held_out`` (count); and ``std`` (*rows*), the standard
          deviation of the estimate's error when all sensors work. Since the sensors' labels take
          the names of the grid's dimensions, those dimensions end in an underscore, as in ``lat_``.
          The further columns of :attr:`Network.curve` and of the table follow, such as ``rms``
          (count) and ``site_name`` (reading).
        - A :class:`Cubature` has ``index`` and ``weight`` (selected), with the labels as
          coordinates.

        An SVD, a CUR and a network also have ``mean``, ``scale`` and ``weights``, if these were
        used. A climatology has the further dimension ``month``. A mass matrix is not included. If
        the input stacks several variables, each gets its own arrays, such as ``U_sst`` for a
        variable ``sst``. This needs xarray, which the extra ``netcdf`` installs.

        Returns
        -------
        xarray.Dataset
            The variables described above.

        See Also
        --------
        to_frame : Get the indices and labels as a table.
        save : Store the result so that it can be loaded again.

        Notes
        -----
        Times come back as xarray holds them in the input, so dates in a calendar that NumPy lacks
        are cftime objects.

        A file written by ``to_netcdf`` follows the CF conventions. It keeps the calendar, the
        names of the coordinates and their attributes ``units``, ``axis`` and ``positive``, and the
        ``grid_mapping``, whose variable becomes a scalar coordinate. Cell bounds are not kept. The
        levels of a stacked dimension are written as coordinates. Complex values need
        ``to_netcdf(..., auto_complex=True)``.

        Examples
        --------
        >>> import numpy as np
        >>> import xarray as xr
        >>> import distdeim
        >>> values = np.random.default_rng(0).standard_normal((12, 4, 5))
        >>> sst = xr.DataArray(values, dims=("time", "lat", "lon"))
        >>> modes = distdeim.svd(sst, 3, row_dims=("lat", "lon"), center="rows").to_xarray()
        >>> modes["U"].dims, modes["V"].dims
        (('mode', 'lat', 'lon'), ('time', 'mode'))
        """
        return to_dataset(self, self._kind, self._title(), self._origin)

    def to_pyvista(self, *, field: MatrixLike | None = None) -> UnstructuredGrid:
        """Return the result as arrays on the input's mesh, to plot or to save for ParaView.

        The arrays lie on the nodes or on the cells, as the input did. They depend on the kind of
        result.

        - An :class:`SVD` has ``mode_0``, ``mode_1`` and so on, and the field data
          ``singular_values``.
        - A :class:`Selection` has ``selected``, which numbers the selected nodes or cells from 1 in
          their order, and is 0 elsewhere. ``sampled`` is 1 on :meth:`Selection.sample_cells`.
        - A :class:`CUR` has ``selected`` too, and ``column_<j>`` for each selected column j.
        - A :class:`Network` has ``sensor``, numbered in the same way, and ``std``.
        - A :class:`Cubature` has ``selected`` and ``weight``, which is 0 on the other elements.

        An SVD, a CUR and a network also have any ``mean``, ``scale`` and ``weights``. If the input
        stacks several variables, each gets its own arrays, such as ``mode_0_p`` for a variable
        ``p``. This needs PyVista, which the extra ``mesh`` installs. See :doc:`/reference/meshes`.

        Parameters
        ----------
        field : MatrixLike, optional
            Snapshots to add, such as the output of :meth:`Network.predict`, in any form that
            :meth:`SVD.transform` takes. Their array has the name of the input's variable, which for
            several snapshots is followed by ``_0``, ``_1`` and so on.

        Returns
        -------
        pyvista.UnstructuredGrid
            A new grid, which holds all its arrays in memory. Rows without data are NaN, and a
            complex array becomes two that end in ``_real`` and ``_imag``. If the input had the
            coordinates x, y and z but no cells, the grid has only points.

        Raises
        ------
        InputError
            If the rows have no mesh and no such coordinates, or if PyVista is not installed.

        See Also
        --------
        plot : Draw a mesh of two dimensions with Matplotlib.

        Examples
        --------
        >>> import numpy as np
        >>> import pyvista
        >>> import distdeim
        >>> disc = pyvista.Disc(r_res=5, c_res=20)
        >>> for step in range(6):
        ...     disc["T"] = np.sin(step + 5 * disc.points[:, 0])
        ...     disc.save(f"step{step}.vtp")
        >>> grid = distdeim.svd("step*.vtp", 2, key="T").to_pyvista()
        >>> grid.point_data.keys()
        ['mode_0', 'mode_1']
        >>> grid.save("modes.vtu")
        """
        return to_grid(self, self._kind, self._origin, field)

    @overload
    def to_csv(self, path: None = None) -> str: ...
    @overload
    def to_csv(self, path: PathOrUrl) -> None: ...
    def to_csv(self, path: PathOrUrl | None = None) -> str | None:
        """Write the table of ``to_frame`` as CSV, or return it as text.

        The file is in UTF-8. A label that a spreadsheet would run as a formula, such as ``=1+1``,
        gets a leading apostrophe.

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
        >>> print(distdeim.cur(A, 2).to_csv(), end="")
        "row","col"
        0,0
        4,4
        """
        return write_csv(self._table(), path, () if path is None else self._paths(path))

    def _facts(self) -> dict[str, str]:
        """Return named lines of text for a summary. Nothing is read."""
        origin = self._origin
        method = METHODS.get(self.info.get("method", ""))
        in_blocks = method is not None and method.width == "b"
        lines = input_facts(origin.address, origin.row_axis, origin.col_axis, origin.missing)
        lines |= self._orientation() | job_facts(self.info, self._accuracy(), in_blocks)
        return {name: text for name, text in lines.items() if text}

    def _orientation(self) -> dict[str, str]:
        sides = self._origin.places(0), self._origin.places(1)
        return orientation_facts(*sides, self._origin.address.get("row_dims"), self.info)

    def _explained(self) -> Array | None:
        """Return each mode's share of the variance, if that is known without reading anything."""
        return None

    def _accuracy(self) -> dict[str, str]:
        """Return the summary's lines about errors."""
        return {}

    def _spectrum(self) -> tuple[Array, int] | None:
        """Return the singular values that were found, if any, and how many are kept."""
        return None

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _table(self) -> Table: ...

    @abstractmethod
    def _layers(self, field: object) -> list[plots.Layer]:
        """Return what to draw of the rows, and perhaps of the columns."""

    @abstractmethod
    def _paths(self, target: object = None) -> list[str]:
        """Return the places that the result reads from, which a ``target`` must not be among."""
