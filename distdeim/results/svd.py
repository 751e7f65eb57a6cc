"""The result of ``svd``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, cast, overload

import numpy as np

from distdeim.arrays import NO_ROWS, Array
from distdeim.display import summary
from distdeim.display.plots import Layer
from distdeim.display.tables import Table
from distdeim.docstrings import with_shared_entries
from distdeim.errors import InputError
from distdeim.job import Settings
from distdeim.labels.axes import NamedArray
from distdeim.preprocessing import Fitted
from distdeim.results.base import Result, read_factor
from distdeim.results.faults import Evidence
from distdeim.results.fields import ModalBasis
from distdeim.results.fitted import WithTransforms, reopened, stored_fitted
from distdeim.results.origin import Origin
from distdeim.runtime.layout import Demand
from distdeim.typing import (
    ClientLike,
    Coefficients,
    Factor,
    Field,
    Key,
    Keywords,
    MatrixLike,
    MemorySize,
    PathOrUrl,
    SnapshotsLike,
)

if TYPE_CHECKING:
    from dask.array.core import Array as DaskArray
    from xarray import DataArray, Dataset

    from distdeim.store.result_format import StoredResult

#: The name and the dimensions of each stored array of spare vectors.
SPARE_U, SPARE_V = ("spare_U", ("row", "spare_mode")), ("spare_V", ("col", "spare_mode"))


@with_shared_entries
class SVD(Result, WithTransforms):
    """A truncated singular value decomposition, as :func:`svd` returns it.

    For a matrix A of shape (m, n), whose columns are the snapshots, it holds the k leading
    singular values and vectors of A − mean:

        A − mean ≈ U diag(s) Vᴴ

    The mean is zero unless ``center`` was given. This holds in the units of the input, also with
    ``scale`` and ``weights``, which change only the inner product in which U and V are orthonormal.

    Attributes
    ----------
    U : array of shape (m, k)
        The left singular vectors as columns, which are the spatial modes. They are a NumPy array,
        or :ref:`a Dask array if they are large <large-results>`.
    s : numpy.ndarray of shape (k,)
        The singular values, the largest first. They have the precision of ``U``, unless they lie
        beyond its range.
    V : array of shape (n, k)
        The right singular vectors as columns, with a row for each snapshot.
    info : dict
        How the decomposition was computed. ``"k"`` is its rank, which may be below
        ``"requested_k"``, and ``"solver"`` is the solver that ran. For a ``LinearOperator``,
        ``"products"`` counts the vectors that it multiplied, and ``"block_products"`` the calls.

        With ``gaps="fill"``, ``"filled"`` is the number of values that were filled.
        ``"held_out_error"`` is their expected root-mean-square error before truncation to rank k,
        which is calibrated by cross-validation on known values. ``"held_out_mean_error"`` is the
        same error for filling with means.

    See Also
    --------
    svd : Compute a truncated SVD.
    load : Open a stored one.

    Examples
    --------
    >>> import numpy as np
    >>> import distdeim
    >>> A = 1 / (1 + np.arange(200)[:, None] + np.arange(50))
    >>> modes = distdeim.svd(A, 10, center="rows")
    >>> np.allclose(modes.U * modes.s @ modes.V.T + modes.mean[:, None], A, atol=1e-6)
    True
    """

    _kind = "svd"
    U: Factor
    V: Factor
    #: The Frobenius norm of the matrix as it was transformed. An older result does not know it.
    _norm: float | None = None
    #: What ``update`` needs, and only the incremental solver leaves: the vectors of the further
    #: singular values if there are any, and the Frobenius norm of what all the modes leave out.
    _spare_U: Array | DaskArray | None = None
    _spare_V: Array | DaskArray | None = None
    _dropped: float | None = None
    #: The stamp of each file that was used, by its location, if the input was read from files.
    _files: dict[str, str] | None = None
    #: Whether those include the files of the first snapshots, and not only those of updates.
    _lists_first_files = False

    def __init__(
        self,
        vectors: tuple[Any, Any],
        values: Array,
        norm: float | None,
        fitted: Fitted,
        origin: Origin,
        info: dict[str, Any],
    ) -> None:
        super().__init__(origin, info)
        self.U, self.V = vectors
        kept = values[: self.U.shape[1]]
        limits = np.finfo(self.U.real.dtype)
        in_range = float(limits.tiny) <= kept.min() and kept.max() <= float(limits.max)
        self.s: Array = kept.astype(limits.dtype if in_range else float)
        #: All singular values that the solver found, which may be more than are kept.
        self._values = values
        self._norm = norm
        self._keep(fitted)

    @property
    def explained_variance_ratio(self) -> Array:
        """The share of the total variance that each mode explains, as an array of shape (k,).

        Each entry is σ² divided by the squared Frobenius norm of the whole centred, scaled and
        weighted matrix, so the entries sum to less than 1 if modes are left out. If an earlier
        release stored the result without that norm, the first use takes a pass over the input.
        """
        if self._norm is None:
            rows, cols = self._origin.shape
            demand = Demand(rows if self.info["plan"]["transposed"] else cols, 0, 0)
            try:
                with reopened(self, None, demand, 1) as (_, A, _):
                    self._norm = A.norm("Measuring variance")
            except InputError as error:  # Its remedy is an argument, which a property cannot take.
                raise InputError(
                    "An earlier release made this SVD without the total variance, and its input "
                    "cannot be read again. Compute the SVD again."
                ) from error
        return np.square(self._values[: len(self.s)] / self._norm)

    # mypy does not see that a DataArray is one of the kinds of ``Coefficients``.
    @overload
    def transform(  # type: ignore[overload-overlap]
        self, new: DataArray | Dataset, *, key: Key | None = None
    ) -> DataArray: ...
    @overload
    def transform(self, new: MatrixLike, *, key: Key | None = None) -> Coefficients: ...
    def transform(self, new: MatrixLike, *, key: Key | None = None) -> Coefficients | DataArray:
        """Project snapshots onto the modes, and return their coefficients.

        The snapshots get the same mask, mean, scale and weights W as the input had:

            coefficients = (U / scale)ᴴ W ((new − mean) / scale)

        For the SVD's own input, if it had no gaps, that gives diag(s) Vᴴ, the principal components.

        Parameters
        ----------
        new : MatrixLike
            One snapshot of shape (m,), or p snapshots as columns, of shape (m, p). They may be any
            array or file that :func:`svd` takes, and are read in one pass, in the same way as the
            input was. If they have labels, they are matched to the input's rows by label.
        key : str or sequence of str, optional
            The names of the variables in ``new``, in the input's order, if they differ from the
            input's names.

        Returns
        -------
        Coefficients
            An array of shape (k,) or (k, p). If ``new`` has labels, it is an ``xarray.DataArray``
            whose first dimension is ``mode``.

        Raises
        ------
        InputError
            If the rows of ``new`` do not match the input's, or if it holds NaN that is not allowed.
            Also if the SVD was made with ``center="columns"`` and ``new`` has other columns, or
            with ``center="months"`` and ``new`` has no dates.

        See Also
        --------
        SVD.inverse_transform : Turn coefficients back into snapshots.
        SVD.update : Let new snapshots change the modes.

        Notes
        -----
        Rows that had no data in the input are ignored. NaN in any other row is allowed only if the
        SVD was made with ``gaps="fill"``. A snapshot with gaps is then fitted to its known values
        by regularised least squares, with more regularisation if those values all lie in one region
        of the domain.

        Examples
        --------
        >>> import numpy as np
        >>> import distdeim
        >>> A = 1 / (1 + np.arange(200)[:, None] + np.arange(50))
        >>> modes = distdeim.svd(A, 3, center="rows")
        >>> np.allclose(modes.transform(A), modes.s[:, None] * modes.V.T)
        True
        """
        ratios = None
        if self.info.get("gaps"):
            relative = self._values[: len(self.s) + 1] / self._values[0]
            ratios = self.explained_variance_ratio[0] * np.square(relative)
        return cast(Coefficients, self._modal_basis().coefficients(new, key, ratios))

    def inverse_transform(self, coefficients: MatrixLike | None = None) -> Field:
        """Return the snapshots U c + mean that have the given coefficients c.

        They are in the units of the input, with NaN in the rows that had no data. They are lazy if
        they are large.

        Parameters
        ----------
        coefficients : array, pandas object or xarray.DataArray, optional
            A plain array has the shape (k,), or (k, p) for p snapshots. A ``DataArray`` needs a
            dimension ``mode``, whose coordinate may name only some of the modes. By default, the
            input's own coefficients are used. The result is then U diag(s) Vᴴ + mean, the rank-k
            approximation of the input, in which any gaps are filled.

        Returns
        -------
        Field
            Plain coefficients give an array of shape (m,) or (m, p). Labelled coefficients give an
            ``xarray.DataArray`` on the input's grid, with its coordinates and units, or a
            ``Dataset`` if it had several variables. So does the default, if the input had labels.

        Raises
        ------
        InputError
            If the coefficients have the wrong shape, or name a mode that the SVD does not have.
            With ``center="months"``, also if they have no dates.

        See Also
        --------
        SVD.transform : Compute the coefficients of snapshots.

        Notes
        -----
        Times come back as xarray holds them in the input, in any calendar and also from a loaded
        result, so ``field - modes.inverse_transform()`` aligns. A stacked dimension gets its
        ``MultiIndex`` back, and can be unstacked.

        Examples
        --------
        >>> import numpy as np
        >>> import distdeim
        >>> A = 1 / (1 + np.arange(200)[:, None] + np.arange(50))
        >>> modes = distdeim.svd(A, 10, center="rows")
        >>> np.allclose(modes.inverse_transform(modes.transform(A[:, 7])), A[:, 7], atol=1e-6)
        True
        """
        basis = self._modal_basis()
        fields = basis.own_fields(self.V) if coefficients is None else basis.fields(coefficients)
        return cast(Field, fields)

    @with_shared_entries
    def update(
        self,
        new: SnapshotsLike,
        *,
        key: Key | None = None,
        memory: MemorySize | None = None,
        client: ClientLike | None = None,
        out: PathOrUrl | None = None,
        overwrite: bool = False,
        scratch: PathOrUrl | None = None,
        storage_options: Keywords | None = None,
        progress: bool | None = None,
    ) -> SVD:
        """Return the SVD of the earlier snapshots together with some new ones.

        Only the new snapshots are read, so the earlier ones need not exist any more. The mean is
        updated, unless the scales of the columns depend on it. The rank or ``tol``, the weights
        and the scales stay as in the first fit. See :doc:`/how-to/update-modes`.

        This SVD does not change. Neither does its store, unless you name that store as ``out`` and
        set ``overwrite``. The store is then replaced once the new result is complete.

        Parameters
        ----------
        new : SnapshotsLike
            One snapshot or many, in any form that :meth:`transform` takes, or an iterator of them.
            If they have labels, they are matched to the rows by label. Among several files, the
            ones that the SVD has already used are skipped. An SVD of runs takes new runs, and an
            SVD of the files of MPI ranks takes new snapshots in pieces or whole.
        key : str or sequence of str, optional
            The names of the variables in ``new``, if they differ from the input's names.

        Returns
        -------
        SVD
            A new SVD. Its ``V`` has a row for each earlier snapshot, and then one for each new
            snapshot. If ``new`` also lists files that were used, all rows are sorted by time.

        Raises
        ------
        InputError
            If the new snapshots have other rows or another mask, if one has a time that the SVD
            has already, or if a file that was used has changed. Also if this SVD filled gaps, or
            removed a climatology.
        StorageError
            If a read or write fails while the job runs.

        Warns
        -----
        DistdeimWarning
            If this SVD has no spare modes, so that the update is less accurate.

        See Also
        --------
        svd : Compute the first SVD.
        SVD.transform : Project new snapshots without changing the modes.

        Notes
        -----
        The incremental solver keeps spare modes beyond the k that it returns, which make a series
        of updates about as accurate as one run of that solver. The other solvers keep none.
        For a small input, ``solver="auto"`` takes another solver, so pass
        ``solver="incremental"`` if you intend to update.

        Examples
        --------
        >>> import numpy as np
        >>> import distdeim
        >>> A = 1 / (1 + np.arange(200)[:, None] + np.arange(50))
        >>> first = distdeim.svd(A[:, :30], 5, solver="incremental", center="rows")
        >>> both = first.update(A[:, 30:])
        >>> both.V.shape
        (50, 5)
        >>> np.allclose(both.s, distdeim.svd(A, 5, center="rows").s)
        True
        """
        from distdeim.api.update_driver import update

        storage_options = storage_options or self._origin.settings.storage_options
        settings = Settings(memory, client, out, overwrite, scratch, storage_options, progress)
        return update(self, new, key, settings)

    def _evidence(self, origin: Origin) -> Evidence:
        ratios = self._explained()
        single = self.U.real.dtype == np.float32
        error = None if ratios is None else float(np.sqrt(max(1 - ratios.sum(), 0)))
        return replace(super()._evidence(origin), single_precision=single, error=error)

    def _modal_basis(self) -> ModalBasis:
        return ModalBasis(self.U, self.s, self._origin, self._inverse_of_input)

    def __repr__(self) -> str:
        return f"<{self._title()}, by {self.info['solver']}>"

    def _title(self) -> str:
        return "SVD of rank {} of a {} x {} matrix".format(len(self.s), *self._origin.shape)

    def _table(self) -> Table:
        return {"mode": np.arange(len(self.s)), "s": self.s}

    def _explained(self) -> Array | None:
        return None if self._norm is None else self.explained_variance_ratio

    def _accuracy(self) -> dict[str, str]:
        ratios = self._explained()
        return {} if ratios is None else {"explained": summary.explained(ratios, self.info)}

    def _spectrum(self) -> tuple[Array, int]:
        return self._values, len(self.s)

    def _layers(self, field: object) -> list[Layer]:
        left, right = "First left vector", "First right vector"
        return [Layer(NO_ROWS, self.U, left), Layer(NO_ROWS, self.V, right)]

    def _contents(self) -> tuple[dict[str, NamedArray], Mapping[str, object]]:
        arrays: dict[str, NamedArray] = {
            "U": (self.U, ("row", "mode")),
            "s": (self.s, ("mode",)),
            "V": (self.V, ("col", "mode")),
            "spectrum": (self._values, ("estimate",)),
            SPARE_U[0]: (self._spare_U, SPARE_U[1]),
            SPARE_V[0]: (self._spare_V, SPARE_V[1]),
        }
        files = {"files": self._files, "lists_first_files": self._lists_first_files}
        attrs = {"norm": self._norm, "dropped": self._dropped, **files}
        return arrays | self._transform_state(), attrs

    @classmethod
    def _from_stored(cls, stored: StoredResult, origin: Origin) -> Self:
        vectors = read_factor(stored, "U", origin), read_factor(stored, "V", origin)
        values, norm = stored.read("spectrum"), stored.attrs.get("norm")
        fitted, attrs = stored_fitted(stored, origin), stored.attrs
        svd = cls(vectors, values, norm, fitted, origin, attrs["info"])
        svd._dropped, svd._files = attrs.get("dropped"), attrs.get("files")
        svd._lists_first_files = attrs.get("lists_first_files", False)
        if SPARE_U[0] in stored:
            svd._spare_U = read_factor(stored, SPARE_U[0], origin)
            svd._spare_V = read_factor(stored, SPARE_V[0], origin)
        return svd
