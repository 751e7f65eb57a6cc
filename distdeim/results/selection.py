"""The result of ``select``."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from distdeim.arrays import Array, Indices, Slab, is_dask, is_instance
from distdeim.display.plots import Layer
from distdeim.display.summary import counted
from distdeim.display.tables import Table, picks_table
from distdeim.errors import InputError, warn
from distdeim.job import Job
from distdeim.labels.alignment import align, order_in
from distdeim.labels.axes import Named
from distdeim.labels.reading_tables import Sensors
from distdeim.matrix.chunked import multiply
from distdeim.matrix.layout import Demand, in_memory
from distdeim.matrix.opening import blocks_of, open_matrix
from distdeim.options import ReadOptions
from distdeim.readers import open_source
from distdeim.readers.fields import load_field
from distdeim.results.base import Result, read_factor
from distdeim.results.origin import Origin
from distdeim.results.svd import Vectors, is_svd
from distdeim.selection.conditioning import error_constant
from distdeim.slabs import dense, double, frobenius, precision

if TYPE_CHECKING:
    from distdeim.store.reading import Stored


@dataclass(frozen=True)
class Centring:
    """What readings at the selected rows look like, for modes of a matrix that was centred."""

    #: What was subtracted there.
    mean: Array
    #: The usual norm of the readings without it.
    spread: float

    @classmethod
    def of(cls, vectors: Vectors, indices: Indices, rows: Array) -> Centring | None:
        """``rows`` are those at ``indices`` of the singular vectors."""
        modes, key = vectors.svd, vectors.key
        if modes.mean is None:
            return None
        of_each_row = (modes.info["center"] == "rows") == (key == "U")
        mean, start = np.zeros(len(indices), modes.mean.dtype), 0
        for block in blocks_of(modes.mean):
            inside = (start <= indices) & (indices < start + len(block))
            if of_each_row:
                mean[inside] = block[indices[inside] - start]
            else:
                mean += block.sum() / len(modes.mean)
            start += len(block)
        snapshots = modes._origin.shape[key == "U"]
        readings = rows * modes.s[: rows.shape[1]]
        others = replace(vectors, key="V" if key == "U" else "U")
        if others.weighted or others.scale is not None:  # They are not orthonormal.
            readings = readings @ _triangle(getattr(modes, others.key)[:, : rows.shape[1]]).conj().T
        return cls(mean, frobenius(readings) / math.sqrt(snapshots))

    def check(self, samples: Array) -> None:
        """Warn of samples that are too large for anomalies, and much nearer the mean than zero."""
        average = samples.mean(axis=1)
        size, usual = frobenius(average), self.spread / math.sqrt(min(samples.shape[1], 9))
        if size > 2 * max(usual, frobenius(average - self.mean)):
            warn(
                "The modes were centred, but the samples still hold the mean. Subtract the SVD's "
                "mean from them first, and add it to the field afterwards."
            )


class Selection(Result):
    """Selected rows of a basis. It indexes arrays directly: ``U[selection]``."""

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
        #: The selected rows, in pivot order.
        self.indices, self._scale = indices, scale
        self._rows, self._orthonormal_rows, self._centring = rows, orthonormal_rows, centring

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[int]:
        return map(int, self.indices)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.indices, dtype=dtype, copy=copy)

    # Dask takes for an index only what has a shape, a type, ufuncs and comparisons.
    @property
    def shape(self) -> tuple[int]:
        """The shape of ``indices``."""
        return (len(self),)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of ``indices``."""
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
        """η = ‖U U[s]⁺‖₂. Interpolation is at most this many times worse than projection."""
        rows = self._orthonormal_rows
        return error_constant(self._rows if rows is None else rows)

    @property
    def labels(self) -> list[Any] | None:
        """The selected rows' names or coordinates, if the input had any."""
        axis = self._origin.row_axis
        return None if axis is None else axis.take(self.indices)

    def interpolate(self, samples: Any, *, basis: Any = None) -> Any:
        """Return the whole field, U U[s]⁺ samples, from its values at the indices.

        ``samples`` has a row for each index, and may have a column for each of several fields.
        Labelled samples may come in any order. With extra rows the fit is by least squares.
        Missing rows come back as zeros. ``basis`` is used in place of the selection's own, which
        a loaded result needs if that has moved or was a Dask array.
        """
        values = self._checked(samples)
        columns, origin = values.reshape(len(self), -1), self._origin
        modes, settings = None, origin.current_settings()
        if is_svd(basis, settings):
            key = "V" if "V" in (origin.address.get("vectors"), origin.address.get("key")) else "U"
            modes = Vectors.open(basis, ReadOptions(key), settings)
        source = origin.open(modes.source if modes else basis, "basis")
        order = None
        if basis is not None:
            order = order_in(origin.places(0), source.places(0), "basis")
        k, fields = self._rows.shape[1], columns.shape[1]
        dtype = np.result_type(precision(source.data.dtype), precision(values.dtype))
        if not fields:
            return np.empty((source.shape[0], 0), dtype)
        at = self.indices if order is None else order[self.indices]
        with Job(settings) as job:
            made = fields * double(dtype).itemsize // 8
            layout = job.lay_out(source, False, Demand(k, made, 8 * k * made))
            matrix = replace(open_matrix(source, False, k, layout, job.space), unchecked=False)
            rows = self._rows
            if basis is not None or in_memory(source.data):  # An array may have been changed.
                rows = dense(matrix.take(at))
            centring = self._centring if basis is None else modes and Centring.of(modes, at, rows)
            if centring:
                centring.check(columns.astype(double(columns.dtype)))
            units = 1 if self._scale is None else self._scale[:, None]
            checked = not np.array_equal(rows, self._rows)
            weights = _fit(rows / units, columns / units, source.name, checked=checked)
            whole = matrix.map(_field, weights, cols=fields, dtype=dtype, order="C")[0]
            field: Slab = job.deliver(whole, "the field", (), eager=in_memory(source.data))
        field = field if order is None else field[order]
        return field[:, 0] if values.ndim == 1 else field

    def _checked(self, samples: Any) -> Array:
        origin = self._origin
        places, storage = origin.places(0), origin.settings.storage_options
        sensors = Sensors(
            places, self.indices, self._table(), origin.variable or "field", "samples"
        )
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

    def _layers(self, field: Any) -> list[Layer]:
        try:
            basis = self._origin.open(None, "basis").data if field is None else None
        except InputError:  # It has moved or changed, which need not stop a plot.
            basis = None
        return [Layer(self.indices, basis, "first basis vector")]

    def _contents(self) -> tuple[dict[str, Named], dict[str, Any]]:
        arrays: dict[str, Named] = {
            "indices": (self.indices, ("selected",)),
            "basis_rows": (self._rows, ("selected", "mode")),
        }
        if self._scale is not None:
            arrays["sample_scale"] = (self._scale, ("selected",))
        if self._origin.transient:  # Otherwise ``interpolate`` would not survive saving.
            basis = self._origin.open(None, "basis").data
            arrays["basis"] = (basis, ("row", "col"))
        if self._centring is None:
            return arrays, {"eta": self.eta}
        arrays["sample_mean"] = (self._centring.mean, ("selected",))
        return arrays, {"eta": self.eta, "sample_spread": self._centring.spread}

    @classmethod
    def _from_stored(cls, stored: Stored, origin: Origin) -> Self:
        attrs, centring = stored.attrs, None
        if origin.source is None and "basis" in stored:
            origin = replace(origin, source=open_source(read_factor(stored, "basis", origin)))
        if "sample_mean" in stored:
            centring = Centring(stored.read("sample_mean"), attrs["sample_spread"])
        indices, rows = stored.read("indices"), stored.read("basis_rows")
        scale = stored.read("sample_scale") if "sample_scale" in stored else None
        selection = cls(indices, rows, None, centring, scale, origin, attrs["info"])
        selection.eta = attrs["eta"]
        return selection


def _triangle(vectors: Any) -> Array:
    """Return R of their QR factorization. Lazy ones are read a block at a time."""
    triangle: Any = np.empty((0, vectors.shape[1]))
    for block in vectors.rechunk({1: -1}).blocks.ravel() if is_dask(vectors) else [vectors]:
        rows = block.compute(scheduler="sync") if is_dask(block) else block
        triangle = np.linalg.qr(np.vstack([triangle, rows]), mode="r")
    return np.asarray(triangle)


def _fit(rows: Array, samples: Array, name: str, *, checked: bool) -> Array:
    """Return U[s]⁺ samples. Rows that were not selected for this basis are ``checked`` first."""
    if checked:
        sizes = np.abs(rows).max(axis=0)
        usable = np.isfinite(sizes).all() and sizes.all()
        if not usable or np.linalg.matrix_rank(rows / sizes) < rows.shape[1]:
            raise InputError(
                f"The selected rows of {name} are missing or dependent, so they do not determine "
                "a field in it. Select from that basis."
            )
    orthonormal, triangle = np.linalg.qr(rows)
    return np.linalg.solve(triangle, orthonormal.conj().T @ samples)


def _field(slab: Slab, start: int, weights: Array, *, out: Array) -> None:
    """The step that interpolates. A row of the basis that is missing throughout gives zeros."""
    multiply(slab, start, weights, out=out)
    if isinstance(slab, np.ndarray) and len(gaps := np.flatnonzero(np.isnan(out[:, 0]))):
        out[gaps[np.isnan(slab[gaps]).all(axis=1)]] = 0
