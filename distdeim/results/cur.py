"""The result of ``cur``."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from distdeim import checks
from distdeim.arrays import Array, Indices, is_dask
from distdeim.display.plots import Layer
from distdeim.display.summary import cur_accuracy
from distdeim.display.tables import Table, picks_table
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

if TYPE_CHECKING:
    from distdeim.store.result_format import StoredResult

_BLOCK_BYTES = 32 * 2**20
#: The names and dimensions under which C and R are stored.
FACTORS = ("C", ("row", "selected_col")), ("R", ("selected_row", "col"))
#: The same for M R, and for C M if the job ran on the transpose.
PRODUCTS = ("MR", ("selected_col", "col")), ("CM", ("row", "selected_row"))
_FIGURES = ("eta_rows", "eta_cols", "bound")


class CUR(Result, WithTransforms):
    """A − mean ≈ C M R, where C holds columns and R rows of A − mean."""

    _kind = "cur"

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
        #: The selected rows and columns, in pivot order.
        self.rows, self.cols = indices
        #: C and R are sparse if A is and is not centred, and Dask arrays if they are large.
        self.C, self.M, self.R = factors
        self._keep(fitted)
        #: (η_rows + η_cols) σ_{k+1} / σ_1 bounds ``error(2)``; an estimate if σ is.
        #: None for pivoted QR.
        self.bound = quality.bound
        self._quality = quality
        #: M R, or (C M)ᵀ if the job ran on the transpose, computed without forming M.
        self._product = product
        self._transposed: bool = info["plan"]["transposed"]

    def __repr__(self) -> str:
        return f"<{self._title()}, by {self.info['method']}>"

    @property
    def eta(self) -> tuple[float, float] | None:
        """The error constants of the rows and of the columns. None for pivoted QR."""
        return self._quality.eta

    @property
    def row_labels(self) -> list[Any] | None:
        """The selected rows' names or coordinates, if the input had any."""
        return self._origin.labels(0, self.rows)

    @property
    def col_labels(self) -> list[Any] | None:
        """The selected columns' names or coordinates, if the input had any."""
        return self._origin.labels(1, self.cols)

    def error(self, norm: Literal[2, "fro"] = 2, *, matrix: object = None) -> float:
        """Return ‖A − C M R‖ / ‖A‖, of the matrix as it was centred, scaled and weighted.

        The Frobenius norm is known from the job, or takes one pass. The spectral norm takes one
        pass if the short side is at most 256, and otherwise iterates. A loaded result needs
        ``matrix`` if its input has moved or was a Dask array.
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

    def _measure(self, norm: Literal[2, "fro"], given: object) -> float:
        k, length = self._product.shape
        cols = self.rows if self._transposed else self.cols  # Of the matrix as it is cut.
        demand = error_demand(length, k, self._product.dtype)
        with reopened(self, given, demand, k, by_columns=norm == "fro") as (job, A, scaling):
            product = A.right_vectors(job.open_array(self._product.T, "M R", here=True))
            product = scaled_product(product, scaling, cols)
            return relative_error(A, cols, product, norm, self._quality.norm)

    def reconstruct(self) -> Any:
        """Return C M R, plus the mean, as a lazy Dask array.

        Prefer it to multiplying the factors, which loses digits when σ_k / σ_1 is below 1e-8.
        """
        with warning_filter_lock:
            import dask.array as da

            product = self._product if is_dask(self._product) else as_dask(self._product, (-1, -1))
            height = max(1, _BLOCK_BYTES // (product.chunksize[1] * product.itemsize))
            tall = as_dask(self.R.T if self._transposed else self.C, (height, -1))
            factors = tall, "ik", product, "kj"
            whole = da.blockwise(np.matmul, "ij", *factors, concatenate=True, dtype=product.dtype)
            whole = whole.T if self._transposed else whole
            return self._inverse.add_means(whole, self._origin.missing).astype(self.C.dtype)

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
