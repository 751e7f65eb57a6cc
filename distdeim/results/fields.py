"""The arguments and results of ``SVD.transform`` and ``SVD.inverse_transform``, with labels."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.arrays import Array, Factor, is_dask, is_instance
from distdeim.errors import InputError, warning_filter_lock
from distdeim.io import open_source
from distdeim.io.snapshots import Snapshots
from distdeim.job import Job
from distdeim.labels.alignment import order_in
from distdeim.labels.axes import Places, is_arange
from distdeim.labels.labelled import as_array_like, has_labels
from distdeim.labels.timeline import places_along
from distdeim.linalg.coefficients import project
from distdeim.linalg.expansion import blanked, expand, expand_block
from distdeim.options import ReadOptions
from distdeim.preprocessing import Inverse
from distdeim.results.conventions import without_dangling_names
from distdeim.results.grids import MODE, Labeller, import_xarray
from distdeim.results.origin import Origin
from distdeim.runtime.slabs import result_dtype

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_COEFFICIENTS = "the array of coefficients"
#: The name under which earlier releases pickled this function in lazy fields.
_block = expand_block


@dataclass(frozen=True)
class ModalBasis:
    """The left singular vectors of an SVD, which map between snapshots and their coefficients."""

    U: Factor
    #: The singular values. Coefficients are of their size, so they need at least their precision.
    s: Array
    origin: Origin
    inverse: Inverse

    def coefficients(
        self, new: Any, key: str | Sequence[str] | None, ratios: Array | None
    ) -> Factor | DataArray:
        """Return the coefficients of snapshots, with their labels. ``project`` explains ratios."""
        origin, k = self.origin, self.U.shape[1]
        snapshots = Snapshots.open(new, origin, key, origin.settings.storage_options)
        source = snapshots.source
        labeller = None
        if snapshots.labelled:  # Without xarray this fails, which should happen before the pass.
            labeller = Labeller(replace(origin, attrs=source.attrs), [MODE])
        columns = source.places(1)
        if self.inverse.has_climatology:
            columns = snapshots.dated_columns(new, origin, key, origin.settings.storage_options)
        inverse = self._inverse_for(columns, source.name)
        dtype = np.result_type(self.U.dtype, self.s.dtype, result_dtype(source.data.dtype))
        with Job(origin.current_settings()) as job:
            values = project(job, snapshots, self.U, origin, inverse, ratios, dtype)
        if labeller is None:
            return values[:, 0] if snapshots.single else values
        grid = labeller.grid(source.places(1))
        labeller.coordinate(MODE, (MODE,), np.arange(k))
        array = labeller.array("coefficients", (MODE, *grid), values.reshape(k, *grid.values()))
        if snapshots.single:
            array = array.squeeze(list(grid))
        if not is_instance(new, "xarray", "DataArray", "Dataset"):
            return array
        # The snapshots' own coordinates include the scalar ones, and keep their time zones.
        others = [name for name, x in new.coords.items() if name == MODE or {*x.dims} - {*grid}]
        return without_dangling_names(array.assign_coords(new.drop_vars(others).coords))

    def own_fields(self, V: Factor) -> Factor | DataArray | Dataset:
        """Return U diag(s) Vᴴ + mean, which approximates the SVD's own input."""
        origin = self.origin
        with warning_filter_lock:
            coefficients = blanked(V.conj() * self.s, origin.missing.cols).T
        values = expand(self.U, coefficients, origin, self.inverse)
        if not origin.is_labelled:
            return values
        labeller = Labeller(origin, origin.places(0).variable_names)
        return labelled(labeller, origin, values, labeller.grid(origin.places(1)))

    def fields(self, given: object) -> Factor | DataArray | Dataset:
        """Return U c + mean, for coefficients c in any form that a user may pass."""
        values = as_array_like(given, "coefficients")
        if has_labels(values):
            return self._labelled_fields(_as_data_array(values))
        if not is_dask(values):
            try:
                values = np.asanyarray(values)
            except ValueError:  # The rows have different lengths.
                values = np.empty(0, object)
        if values.ndim not in (1, 2) or len(values) != self.U.shape[1]:
            raise self._wrong_shape(values.shape)
        columns = _as_floats(values[:, None] if values.ndim == 1 else values)
        inverse = self._inverse_for(Places("column", columns.shape[1]), _COEFFICIENTS)
        fields = expand(self.U, columns, self.origin, inverse)
        return fields[:, 0] if values.ndim == 1 else fields

    def _labelled_fields(self, given: DataArray) -> DataArray | Dataset:
        origin, k = self.origin, self.U.shape[1]
        if MODE not in given.dims:
            raise InputError(
                f"The coefficients have no dimension {MODE!r}, only {given.dims}. Name it so, or "
                "pass a plain array."
            )
        given = given.transpose(MODE, ...)
        modes = given[MODE].values.tolist()
        if MODE not in given.coords and len(modes) != k:
            raise self._wrong_shape(given.shape)
        if not (len(set(modes)) == len(modes) > 0 and set(modes) <= set(range(k))):
            raise InputError(
                f"The coefficients are of the modes {str(modes)[:60]}. Label them by distinct "
                f"numbers from 0 to {k - 1}."
            )
        other_sizes = {dim: size for dim, size in given.sizes.items() if dim != MODE}
        columns = Places("column", math.prod(other_sizes.values()))
        if self.inverse.has_climatology:
            columns = places_along(given, list(other_sizes))
        elif other_sizes and self.inverse.col_means is not None:  # Labels must match the means.
            columns = open_source(given, ReadOptions(row_dims=MODE)).places(1)
        inverse = self._inverse_for(columns, _COEFFICIENTS)
        with warning_filter_lock:
            values = _as_floats(given.data.reshape(len(modes), columns.length))
            U = self.U if modes == [*range(k)] else self.U[:, np.array(modes, int)]
        kept = given.drop_vars([name for name, x in given.coords.items() if MODE in x.dims]).coords
        labeller = Labeller(origin, [*other_sizes, *kept, *origin.places(0).variable_names])
        fields = labelled(labeller, origin, expand(U, values, origin, inverse), other_sizes)
        return without_dangling_names(fields.assign_coords(kept))

    def _inverse_for(self, columns: Places, name: str) -> Inverse:
        """Return the inverse for these columns. Column means exist only for the input's columns."""
        if self.inverse.col_means is None:
            return self.inverse.for_dates_of(columns, name)
        own = self.origin.places(1)
        with suppress(InputError):
            if columns.length == own.length:
                order = order_in(own, columns, name) if columns.is_labelled else None
                means = np.asarray(self.inverse.col_means)
                if order is None:
                    return replace(self.inverse, col_means=means)
                if np.bincount(order).max() == 1:
                    return replace(self.inverse, col_means=means[np.argsort(order)])
        raise InputError(
            f"The SVD holds the means of its own {own.length} columns, and {name} has other "
            "columns. For new samples, make the samples the columns (transpose the input, or name "
            "the features in row_dims) and pass center='rows'."
        )

    def _wrong_shape(self, shape: tuple[int, ...]) -> InputError:
        k = self.U.shape[1]
        return InputError(
            f"The coefficients have shape {shape}. Pass {k} numbers, one for each mode, or an "
            f"array of {k} rows with a column for each snapshot."
        )


def _as_floats(values: Factor) -> Factor:
    if values.dtype.kind not in "biufc":
        raise InputError(f"The coefficients have the type {values.dtype}. Pass numbers.")
    values = values.astype(result_dtype(values.dtype))
    return values.filled(np.nan) if isinstance(values, np.ma.MaskedArray) else values


def _as_data_array(coefficients: Any) -> DataArray:
    """Return labelled coefficients as a DataArray, with a dimension "mode" where one is implied.

    If a table names no such dimension, its rows are the modes. A default index is not a label.
    """
    given: DataArray = import_xarray().DataArray(coefficients)
    is_table = is_instance(coefficients, "pandas", "Series", "DataFrame")
    if is_table and MODE not in given.dims and coefficients.index.name is None:
        given = given.rename({given.dims[0]: MODE})
        return given.drop_vars(MODE) if is_arange(given[MODE].values) else given
    return given.expand_dims(MODE) if MODE in given.coords and not given[MODE].ndim else given


def labelled(
    labeller: Labeller, origin: Origin, fields: Factor, other_sizes: Mapping[Any, int]
) -> DataArray | Dataset:
    """Put fields on the input's grid. ``other_sizes`` gives the dimensions of their columns.

    A table keeps its layout. Otherwise the snapshots come first, as they do in files.
    """
    on_grid = labeller.fields(0, fields, other_sizes, first=bool(origin.address.get("row_dims")))
    variables = {}
    for name, (dims, values) in on_grid.items():
        attrs = dict((origin.attrs or {}).get(name or origin.variable or "", {}))
        attrs.pop("grid_mapping", None)
        variables[name] = dims, values, attrs, labeller.grid_mapping(0, name)
    if "" not in variables:
        return labeller.dataset(variables)
    array = labeller.array(origin.variable, *on_grid[""])
    _, _, array.attrs, array.encoding = variables[""]
    return array
