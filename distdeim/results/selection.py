"""The result of ``select``."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
from numpy.typing import DTypeLike

from distdeim.arrays import Array, DType, Indices, is_instance
from distdeim.display.plots import Layer
from distdeim.display.summary import counted
from distdeim.display.tables import Table, picks_table
from distdeim.docstrings import with_shared_entries
from distdeim.errors import InputError, warn
from distdeim.io import open_source
from distdeim.io.fields import load_field
from distdeim.job import Job
from distdeim.labels.alignment import align, order_in
from distdeim.labels.axes import NamedArray
from distdeim.labels.reading_tables import ReadingsParser
from distdeim.linalg.expansion import blockwise_r_factor, check_selected_rows, interpolate
from distdeim.options import ReadOptions
from distdeim.results.base import Result, read_factor
from distdeim.results.origin import Origin
from distdeim.results.svd import SVD
from distdeim.results.vectors import Vectors, is_svd
from distdeim.runtime.layout import Demand, in_memory
from distdeim.runtime.lazy_arrays import blocks_of, entries
from distdeim.runtime.opening import open_matrix
from distdeim.runtime.slabs import dense, double_dtype, frobenius, result_dtype
from distdeim.selection.conditioning import error_constant
from distdeim.typing import (
    Factor,
    Label,
    MatrixLike,
    RowValues,
)

if TYPE_CHECKING:
    from distdeim.store.result_format import StoredResult


@dataclass(frozen=True)
class Centring:
    """What readings at the selected rows look like, for modes of a matrix that was centred."""

    #: The mean that was subtracted at these rows.
    mean: Array
    #: The usual norm of the readings minus that mean.
    spread: float

    @classmethod
    def of(cls, vectors: Vectors, indices: Indices, rows: Array) -> Centring | None:
        """Return None unless the SVD was centred. ``rows`` are the vectors' rows at ``indices``."""
        svd = vectors.svd
        if svd.mean is None:
            return None
        if vectors.means is not None:
            mean = entries(vectors.means, indices)
        else:  # Each snapshot had its own mean, so their average stands for all of them.
            average = sum(block.sum() / len(svd.mean) for block in blocks_of(svd.mean))
            mean = np.full(len(indices), average, svd.mean.dtype)
        k = rows.shape[1]
        opposite = replace(vectors, key="V" if vectors.key == "U" else "U")
        other_vectors = getattr(svd, opposite.key)
        readings = rows * svd.s[:k]
        if opposite.weighted or opposite.scale is not None:  # These vectors are not orthonormal.
            readings = readings @ blockwise_r_factor(other_vectors[:, :k]).conj().T
        return cls(mean, frobenius(readings) / math.sqrt(len(other_vectors)))

    def check(self, samples: Array) -> None:
        """Warn of samples that are too large for anomalies, and much nearer the mean than zero."""
        average = samples.mean(axis=1)
        usual = self.spread / math.sqrt(min(samples.shape[1], 9))
        if frobenius(average) > 2 * max(usual, frobenius(average - self.mean)):
            warn(
                "The modes were centred, but the samples still hold the mean. Subtract the SVD's "
                "mean from them first, and add it to the field afterwards."
            )


@with_shared_entries
class Selection(Result):
    """The interpolation points of a basis, as :func:`select` returns them.

    It holds the row indices s, and the rows U[s] of the basis that the DEIM interpolant [1]_ needs.
    A selection acts like its array of indices: ``U[selection]`` gives the selected rows of a NumPy
    or Dask array, ``len(selection)`` counts them, and iterating yields them as integers.

    Attributes
    ----------
    indices : numpy.ndarray of shape (k + extra,)
        The 0-based indices of the selected rows, in the order of their selection. Any included rows
        come first.
    info : dict
        How the rows were selected. ``"k"`` is the number of basis vectors that were used.

    See Also
    --------
    select : Select rows of a basis.
    load : Open a stored selection.

    References
    ----------
    .. [1] S. Chaturantabut and D. C. Sorensen, "Nonlinear model reduction via discrete empirical
       interpolation", SIAM J. Sci. Comput. 32(5), 2737–2764, 2010.
       https://doi.org/10.1137/090766498

    Examples
    --------
    >>> import numpy as np
    >>> import distdeim
    >>> A = 1 / (1 + np.arange(200)[:, None] + np.arange(50))
    >>> modes = distdeim.svd(A, 4)
    >>> points = distdeim.select(modes)
    >>> len(points), modes.U[points].shape
    (4, (4, 4))
    >>> np.allclose(points.eta, np.linalg.norm(np.linalg.inv(modes.U[points]), 2))
    True
    """

    _kind = "selection"
    # An older pickle has none of these.
    #: The divisors of the selected rows, if the basis is of a scaled SVD.
    _scale: Array | None = None
    _centring: Centring | None = None
    _orthonormal_rows: Array | None = None

    def __init__(
        self,
        indices: Indices,
        rows: Array,
        orthonormal_rows: Array | None,
        centring: Centring | None,
        scale: Array | None,
        origin: Origin,
        info: dict[str, Any],
    ) -> None:
        super().__init__(origin, info)
        self.indices = indices
        #: U[s], and the same rows of an orthonormal basis if U is not one.
        self._rows, self._orthonormal_rows = rows, orthonormal_rows
        self._centring, self._scale = centring, scale

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[int]:
        return map(int, self.indices)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.indices, dtype=dtype, copy=copy)

    # Dask takes for an index only what has a shape, a type, ufuncs and comparisons.
    @property
    def shape(self) -> tuple[int]:
        """The shape of :attr:`indices`, which lets a selection index a Dask array."""
        return (len(self),)

    @property
    def dtype(self) -> DType:
        """The integer type of :attr:`indices`."""
        return self.indices.dtype

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        arrays = (each.indices if isinstance(each, Selection) else each for each in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __lt__(self, other: int | Indices) -> Array:
        return self.indices < other

    def __ge__(self, other: int | Indices) -> Array:
        return self.indices >= other

    def __repr__(self) -> str:
        shown = np.array2string(self.indices, threshold=12, edgeitems=4, separator=", ")
        return f"<Selection of {len(self)} rows by {self.info['method']}: {shown}>"

    @cached_property
    def eta(self) -> float:
        """The error constant η = ‖U U[s]⁺‖₂, for the basis U and the selected rows s.

        In the 2-norm, the error of interpolation is at most η times the error of the orthogonal
        projection onto the basis. If U is orthonormal, η equals ‖U[s]⁺‖₂.

        If the basis is an SVD with ``scale``, then U and both errors are in the scaled units. That
        is, they are divided by the SVD's ``scale``.
        """
        rows = self._orthonormal_rows
        return error_constant(self._rows if rows is None else rows)

    @property
    def labels(self) -> list[Label] | None:
        """A list of the selected rows' names or coordinates, or None if the input had none."""
        return self._origin.labels(0, self.indices)

    def interpolate(self, samples: RowValues, *, basis: MatrixLike | SVD | None = None) -> Factor:
        """Recover whole vectors from their values at the selected rows.

        For the basis U and the selected rows s, this returns U U[s]⁺ samples. With k rows that is
        interpolation, and with ``extra`` rows it is a least-squares fit. No mean is added. If the
        basis comes from a centred SVD, subtract its mean from the samples, and add it to the
        result.

        Parameters
        ----------
        samples : RowValues
            The values at the selected rows, in the order of :attr:`indices`. The shape is
            (len(indices),) for one vector, or (len(indices), p) for p vectors. Samples that have
            :doc:`labels </reference/labels>` may come in any order.
        basis : MatrixLike or SVD, optional
            A basis to use instead of the selection's own, both for U and for U[s]. A loaded
            selection needs it if its basis has moved or was a Dask array.

        Returns
        -------
        Factor
            The vectors, of shape (m,) or (m, p). Rows without data are zero. It is a Dask array if
            it is large and the basis is not in memory.

        Raises
        ------
        InputError
            If the samples do not match the selected rows or are not finite, or if the basis cannot
            be found or is singular on those rows.

        Warns
        -----
        DistdeimWarning
            If the modes were centred, but the samples clearly still contain the mean.

        See Also
        --------
        Network.predict : Estimate a field from noisy readings, with standard deviations.

        Examples
        --------
        >>> import numpy as np
        >>> import distdeim
        >>> A = 1 / (1 + np.arange(200)[:, None] + np.arange(50))
        >>> points = distdeim.select(distdeim.svd(A, 10))
        >>> column = points.interpolate(A[points, 7])
        >>> np.allclose(column, A[:, 7], atol=1e-6)
        True
        """
        values = self._checked(samples)
        columns = values.reshape(len(self), -1)
        origin, settings = self._origin, self._origin.current_settings()
        modes = None
        if is_svd(basis, settings):
            key = "V" if "V" in (origin.address.get("vectors"), origin.address.get("key")) else "U"
            modes = Vectors.open(basis, ReadOptions(key), settings)
        source = origin.open(modes.source if modes else basis, "basis")
        order = None if basis is None else order_in(origin.places(0), source.places(0), "basis")
        k, fields = self._rows.shape[1], columns.shape[1]
        dtype = np.result_type(result_dtype(source.data.dtype), result_dtype(values.dtype))
        if not fields:
            return cast(Factor, np.empty((source.shape[0], 0), dtype))
        at = self.indices if order is None else order[self.indices]
        with Job(settings) as job:
            made = fields * double_dtype(dtype).itemsize // 8  # Counted in real columns.
            layout = job.lay_out(source, False, Demand(k, made, 8 * k * made))
            matrix = replace(open_matrix(source, False, k, layout, job.space), unchecked=False)
            rows = self._rows
            if basis is not None or in_memory(source.data):  # An array may have been changed.
                rows = dense(matrix.take(at))
            centring = self._centring if basis is None else None
            if modes:
                centring = Centring.of(modes, at, rows)
            if centring:
                centring.check(columns.astype(double_dtype(columns.dtype)))
            units = 1 if self._scale is None else self._scale[:, None]
            scaled_rows = rows / units
            if not np.array_equal(rows, self._rows):
                check_selected_rows(scaled_rows, source.name)
            eager = in_memory(source.data)
            field = interpolate(job, matrix, scaled_rows, columns / units, dtype, eager=eager)
        field = field if order is None else field[order]
        return cast(Factor, field[:, 0] if values.ndim == 1 else field)

    def _checked(self, samples: Any) -> Array:
        """Return the samples as finite numbers, in the order of the indices."""
        origin = self._origin
        places, storage = origin.places(0), origin.settings.storage_options
        variable = origin.variable or "field"
        sensors = ReadingsParser(places, self.indices, self._table(), variable, "samples")
        field = load_field(samples, places, "samples", storage, sensors=sensors)
        values = align(places, field, "samples", self.indices).numbers()
        if not np.isfinite(values).all():
            bad = int(np.argwhere(~np.isfinite(values))[0, 0])
            raise InputError(f"Sample {bad} is missing, NaN or infinite. Fill it in.")
        one_column = is_instance(samples, "pandas", "DataFrame") and samples.shape[1] == 1
        return values.reshape(len(self), -1) if one_column else values

    def _title(self) -> str:
        rows, cols = self._origin.shape
        return f"Selection of {counted(len(self), 'row')} of a {rows} x {cols} basis"

    def _table(self) -> Table:
        return picks_table("index", "", self.indices, self._origin.row_axis)

    def _orientation(self) -> dict[str, str]:
        """The columns of a basis are its vectors, whatever their names."""
        return {}

    def _accuracy(self) -> dict[str, str]:
        return {"eta": f"{self.eta:.4g}"}

    def _layers(self, field: object) -> list[Layer]:
        try:
            basis = self._origin.open(None, "basis").data if field is None else None
        except InputError:  # The basis has moved or changed, which need not stop a plot.
            basis = None
        return [Layer(self.indices, basis, "first basis vector")]

    def _contents(self) -> tuple[dict[str, NamedArray], Mapping[str, object]]:
        arrays: dict[str, NamedArray] = {
            "indices": (self.indices, ("selected",)),
            "basis_rows": (self._rows, ("selected", "mode")),
            "sample_scale": (self._scale, ("selected",)),
        }
        if self._origin.transient:  # Otherwise ``interpolate`` would not survive saving.
            arrays["basis"] = (self._origin.open(None, "basis").data, ("row", "col"))
        if self._centring is None:
            return arrays, {"eta": self.eta}
        arrays["sample_mean"] = (self._centring.mean, ("selected",))
        return arrays, {"eta": self.eta, "sample_spread": self._centring.spread}

    @classmethod
    def _from_stored(cls, stored: StoredResult, origin: Origin) -> Self:
        attrs = stored.attrs
        if origin.source is None and "basis" in stored:
            origin = replace(origin, source=open_source(read_factor(stored, "basis", origin)))
        centring = None
        if "sample_mean" in stored:
            centring = Centring(stored.read("sample_mean"), attrs["sample_spread"])
        indices, rows = stored.read("indices"), stored.read("basis_rows")
        scale = stored.read("sample_scale") if "sample_scale" in stored else None
        selection = cls(indices, rows, None, centring, scale, origin, attrs["info"])
        selection.eta = attrs["eta"]
        return selection
