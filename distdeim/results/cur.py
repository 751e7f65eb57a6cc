"""The result of ``cur``."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from distdeim import checks
from distdeim.arrays import Array, Indices, is_dask
from distdeim.display.plots import Layer
from distdeim.display.summary import cur_accuracy
from distdeim.display.tables import Table, picks_table
from distdeim.docstrings import with_shared_entries
from distdeim.errors import warning_filter_lock
from distdeim.job import is_small
from distdeim.labels.axes import NamedArray
from distdeim.linalg.norms import error_demand, relative_error
from distdeim.preprocessing import Fitted
from distdeim.results.base import Result, read_factor
from distdeim.results.faults import Evidence
from distdeim.results.fitted import WithTransforms, reopened, stored_fitted
from distdeim.results.origin import Origin
from distdeim.runtime.lazy_arrays import as_dask
from distdeim.skeleton.core import scaled_product
from distdeim.skeleton.pickers import Quality
from distdeim.typing import (
    CurFactor,
    Label,
    MatrixLike,
    Norm,
)

if TYPE_CHECKING:
    from dask.array.core import Array as DaskArray

    from distdeim.store.result_format import StoredResult

_BLOCK_BYTES = 32 * 2**20
#: The names and dimensions under which C and R are stored.
FACTORS = ("C", ("row", "selected_col")), ("R", ("selected_row", "col"))
#: The same for M R, and for C M if the job ran on the transpose.
PRODUCTS = ("MR", ("selected_col", "col")), ("CM", ("row", "selected_row"))
_FIGURES = ("eta_rows", "eta_cols", "bound")


@with_shared_entries
class CUR(Result, WithTransforms):
    """A CUR factorization, as :func:`cur` returns it.

    For a matrix A of shape (m, n), it holds k columns C and k rows R of A − mean, and the core
    matrix M = C⁺ (A − mean) R⁺, so that

        A − mean ≈ C M R

    The mean is zero unless ``center`` was given. All factors are in the units of the input. With
    ``scale`` or ``weights``, M minimises the scaled and weighted error instead of the plain one.
    The error constants and the error bound follow [1]_.

    Attributes
    ----------
    rows : numpy.ndarray of shape (k,)
        The 0-based indices of the selected rows, in the order of their selection.
    cols : numpy.ndarray of shape (k,)
        The 0-based indices of the selected columns, in the order of their selection.
    C : array of shape (m, k)
        The selected columns. They are a SciPy sparse array if A is sparse and was not centred.
        Otherwise they are a NumPy array, or :ref:`a Dask array if they are large <large-results>`.
    M : numpy.ndarray of shape (k, k)
        The core matrix, which is always in double precision.
    R : array of shape (k, n)
        The selected rows, which are sparse, in memory or lazy by the same rule as ``C``.
    bound : float or None
        An upper bound on the relative error in the 2-norm, which costs no pass over A. It is
        the sum of the two constants in :attr:`eta`, times σₖ₊₁ / σ₁. It is a guarantee with the
        exact solver and an estimate with the others. It is None for ``method="pivoted-qr"``.
    info : dict
        How the factorization was computed. ``"k"`` is its rank, which may be below
        ``"requested_k"``. ``"solver"`` names the SVD solver. If the call computed an SVD itself,
        ``"precision"`` is the precision of its products. With ``tol``, ``"errors_by_rank"`` lists
        each rank that was tried, with its Frobenius error. With ``refine``, ``"start_error"`` is
        the Frobenius error before the exchanges. The keys for filled gaps and for operators are
        as in :attr:`SVD.info`.

    See Also
    --------
    cur : Compute a CUR factorization.
    load : Open a stored one.

    References
    ----------
    .. [1] D. C. Sorensen and M. Embree, "A DEIM induced CUR factorization", SIAM J. Sci. Comput.
       38(3), A1454–A1482, 2016. https://doi.org/10.1137/140978430

    Examples
    --------
    >>> import numpy as np
    >>> import distdeim
    >>> A = 1 / (1 + np.arange(200)[:, None] + np.arange(50))
    >>> factors = distdeim.cur(A, 5)
    >>> factors.C.shape, factors.M.shape, factors.R.shape
    ((200, 5), (5, 5), (5, 50))
    >>> factors.error(2) <= factors.bound
    True
    """

    _kind = "cur"
    C: CurFactor
    R: CurFactor

    def __init__(
        self,
        indices: tuple[Indices, Indices],
        factors: tuple[Any, Array, Any],
        product: Any,
        fitted: Fitted,
        quality: Quality,
        origin: Origin,
        info: dict[str, Any],
    ) -> None:
        super().__init__(origin, info)
        self.rows, self.cols = indices
        self.C, self.M, self.R = factors
        self._keep(fitted)
        self.bound = quality.bound
        self._quality = quality
        #: M R, or (C M)ᵀ if the job ran on the transpose, computed without forming M.
        self._product = product
        self._transposed: bool = info["plan"]["transposed"]

    def __repr__(self) -> str:
        return f"<{self._title()}, by {self.info['method']}>"

    @property
    def eta(self) -> tuple[float, float] | None:
        """The error constants η of the rows and of the columns, as a pair of floats.

        They are ‖U[rows]⁻¹‖₂ and ‖V[cols]⁻¹‖₂, for the k leading singular vectors U and V of the
        matrix after any centring, scaling and weighting. Smaller is better.

        The value is None for ``method="pivoted-qr"``, which uses no singular vectors.
        """
        return self._quality.eta

    @property
    def row_labels(self) -> list[Label] | None:
        """A list of the selected rows' names or coordinates, or None if the input had none."""
        return self._origin.labels(0, self.rows)

    @property
    def col_labels(self) -> list[Label] | None:
        """A list of the selected columns' names or coordinates, or None if the input had none."""
        return self._origin.labels(1, self.cols)

    def error(self, norm: Norm = 2, *, matrix: MatrixLike | None = None) -> float:
        """Return the relative error ‖A − C M R‖ / ‖A‖.

        Here A is the matrix after any centring, scaling and weighting. It is streamed, and the
        residual is never formed. The Frobenius error is usually known from the factorization, and
        otherwise takes one pass over A. The spectral error can take
        :doc:`several </explanation/svd>`. Each error is measured only once.

        Parameters
        ----------
        norm : {2, "fro"}, default=2
            The spectral norm or the Frobenius norm.
        matrix : MatrixLike, optional
            The matrix that was factored. Only a loaded result needs it, and only if its input has
            moved, or was a Dask array or a ``LinearOperator``.

        Returns
        -------
        float
            The relative error.

        Raises
        ------
        InputError
            If the matrix is needed but cannot be found, or is not the one that was factored.

        Warns
        -----
        DistdeimWarning
            If the iteration for the spectral norm does not converge.

        See Also
        --------
        CUR.bound : A bound on the spectral error that needs no pass.
        CUR.reconstruct : Form the approximation itself.

        Examples
        --------
        >>> import numpy as np
        >>> import distdeim
        >>> A = 1 / (1 + np.arange(200)[:, None] + np.arange(50))
        >>> factors = distdeim.cur(A, 5)
        >>> residual = A - factors.C @ factors.M @ factors.R
        >>> np.allclose(factors.error("fro"), np.linalg.norm(residual) / np.linalg.norm(A))
        True
        """
        norm, known = checks.norm("norm", norm), self._quality.errors
        if str(norm) not in known:
            known[str(norm)] = self._measure(norm, matrix)
        return known[str(norm)]

    def _evidence(self, origin: Origin) -> Evidence:
        error = self._quality.errors.get("fro")
        single = self.C.dtype in (np.float32, np.complex64)
        return replace(
            super()._evidence(origin), single_precision=single, error=error, bound=self.bound
        )

    def _measure(self, norm: Norm, given: object) -> float:
        k, length = self._product.shape
        cols = self.rows if self._transposed else self.cols  # Of the matrix as it is cut.
        demand = error_demand(length, k, self._product.dtype)
        with reopened(self, given, demand, k, by_columns=norm == "fro") as (job, A, scaling):
            product = A.right_vectors(job.open_array(self._product.T, "M R", here=True))
            product = scaled_product(product, scaling, cols)
            return relative_error(A, cols, product, norm, self._quality.norm)

    def reconstruct(self) -> DaskArray:
        """Return the approximation C M R + mean as a lazy array.

        Prefer this to ``C @ M @ R``, which loses digits once σₖ / σ₁ is below about 1e-8.

        Returns
        -------
        dask.array.Array of shape (m, n)
            The approximation, which is dense even if A is sparse. Slice it to compute only some
            of its entries, or pass it to ``numpy.asarray`` for all of them.

        See Also
        --------
        CUR.error : Measure the error without forming the approximation.

        Examples
        --------
        >>> import numpy as np
        >>> import distdeim
        >>> A = 1 / (1 + np.arange(200)[:, None] + np.arange(50))
        >>> approximation = distdeim.cur(A, 10).reconstruct()
        >>> np.allclose(approximation[:3].compute(), A[:3], atol=1e-5)
        True
        """
        with warning_filter_lock:
            import dask.array as da

            product = self._product if is_dask(self._product) else as_dask(self._product, (-1, -1))
            height = max(1, _BLOCK_BYTES // (product.chunksize[1] * product.itemsize))
            tall = as_dask(self.R.T if self._transposed else self.C, (height, -1))
            factors = tall, "ik", product, "kj"
            whole = da.blockwise(np.matmul, "ij", *factors, concatenate=True, dtype=product.dtype)
            whole = whole.T if self._transposed else whole
            with_means = self._inverse_of_input.add_means(whole, self._origin.missing)
            return cast("DaskArray", with_means.astype(self.C.dtype))

    def _title(self) -> str:
        return "CUR of rank {} of a {} x {} matrix".format(len(self.rows), *self._origin.shape)

    def _table(self) -> Table:
        rows = picks_table("row", "row_", self.rows, self._origin.row_axis)
        return rows | picks_table("col", "col_", self.cols, self._origin.col_axis)

    def _accuracy(self) -> dict[str, str]:
        return cur_accuracy(self._quality.errors, self.bound, self.eta, self.info)

    def _spectrum(self) -> tuple[Array, int] | None:
        values = self._quality.spectrum
        return None if values is None else (values, len(self.rows))

    def _layers(self, field: Any) -> list[Layer]:
        column, row = f"column {self.cols[0]}", f"row {self.rows[0]}"
        return [Layer(self.rows, self.C, column), Layer(self.cols, self.R.T, row)]

    def _contents(self) -> tuple[dict[str, NamedArray], dict[str, Any]]:
        quality = self._quality
        # A loaded result could not measure them.
        if self._origin.transient and "products" not in self.info:
            self.error(2)
            self.error("fro")
        arrays: dict[str, NamedArray] = {
            "rows": (self.rows, ("selected_row",)),
            "cols": (self.cols, ("selected_col",)),
            "M": (self.M, ("selected_col", "selected_row")),
        }
        for (name, dims), factor in zip(FACTORS, (self.C, self.R), strict=True):
            arrays[name] = (factor, dims)
        name, dims = PRODUCTS[self._transposed]
        arrays[name] = (self._product.T if self._transposed else self._product, dims)
        arrays |= self._transform_state()
        if quality.eta is None:
            return arrays, {"norm": quality.norm, "errors": quality.errors}
        arrays["spectrum"] = (quality.spectrum, ("estimate",))
        # JSON has no infinity, which dependent included rows give.
        figures = zip(_FIGURES, (*quality.eta, quality.bound), strict=True)
        attrs = {name: None if value == np.inf else value for name, value in figures}
        return arrays, {**attrs, "errors": quality.errors}

    @classmethod
    def _from_stored(cls, stored: StoredResult, origin: Origin) -> Self:
        attrs, errors = stored.attrs, dict(stored.attrs["errors"])
        if "spectrum" in stored:
            rows, cols, bound = (np.inf if attrs[key] is None else attrs[key] for key in _FIGURES)
            values = stored.read("spectrum")
            quality = Quality(float(values[0]), values, (rows, cols), bound, errors)
        else:
            quality = Quality(attrs["norm"], errors=errors)
        name, memory = "CM" if "CM" in stored else "MR", origin.settings.budget
        lazy = attrs["info"]["plan"].get("tile_cols") and not is_small(
            stored.array(name).nbytes, memory
        )
        product = stored.lazy(name, memory) if lazy else stored.read(name)
        return cls(
            (stored.read("rows"), stored.read("cols")),
            (read_factor(stored, "C", origin), stored.read("M"), read_factor(stored, "R", origin)),
            product.T if name == "CM" else product,
            stored_fitted(stored, origin),
            quality,
            origin,
            attrs["info"],
        )
