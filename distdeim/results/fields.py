"""Fields from their coefficients in some modes: U c + mean, in the input's units."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from distdeim.arrays import Array, is_dask, is_instance
from distdeim.errors import InputError, one_at_a_time
from distdeim.job import is_small
from distdeim.labels.alignment import order_in
from distdeim.labels.axes import counts
from distdeim.labels.labelled import as_array_like, has_labels
from distdeim.labels.places import Places
from distdeim.options import ReadOptions
from distdeim.readers import open_source
from distdeim.results.conventions import without_dangling_names
from distdeim.results.grids import MODE, Labeller, blanked, block_bytes, import_xarray
from distdeim.results.origin import Origin
from distdeim.slabs import precision


@dataclass(frozen=True)
class Modes:
    """Left singular vectors, and what was done to the input before they were found."""

    U: Any
    origin: Origin
    row_means: Any = None
    col_means: Any = None
    #: A scale of the columns cancels in their coefficients.
    row_scale: Any = None
    weights: Any = None

    def column_means(self, columns: Places, name: str) -> Array | None:
        """Return what centring took from these columns, which must be the input's."""
        if self.col_means is None:
            return None
        own = self.origin.places(1)
        with suppress(InputError):
            if columns.length == own.length:
                order = order_in(own, columns, name) if columns.is_labelled else None
                if order is None or np.bincount(order).max() == 1:
                    means = np.asarray(self.col_means)
                    return means if order is None else means[np.argsort(order)]
        raise InputError(
            f"The SVD holds the means of its own {own.length} columns, and {name} has other "
            "columns. For new samples, make the samples the columns (transpose the input, or name "
            "the features in row_dims) and pass center='rows'."
        )


def decomposed(modes: Modes, s: Array, V: Any) -> Any:
    """Return the input's own snapshots, as the modes give them."""
    origin = modes.origin
    with one_at_a_time:
        coefficients = blanked(V.conj() * s, origin.missing.cols).T
    field = combined(modes, modes.U, coefficients, modes.col_means)
    if not any(origin.places(side).is_labelled for side in range(2)):
        return field
    labeller = Labeller(origin, variable_names(origin))
    return labelled(labeller, origin, field, labeller.grid(origin.places(1)))


def fields(modes: Modes, coefficients: Any) -> Any:
    """Return what ``SVD.inverse_transform`` does for some coefficients."""
    coefficients = as_array_like(coefficients, "coefficients")
    if has_labels(coefficients):
        return _of_labelled(modes, _as_data_array(coefficients))
    k, values = modes.U.shape[1], coefficients
    if not is_dask(values):
        try:
            values = np.asanyarray(values)
        except ValueError:
            values = np.empty(0, object)
    if values.ndim not in (1, 2) or len(values) != k:
        raise _misshapen(values.shape, k)
    columns = _numbers(values[:, None] if values.ndim == 1 else values)
    means = modes.column_means(Places("column", columns.shape[1]), "the array of coefficients")
    field = combined(modes, modes.U, columns, means)
    return field[:, 0] if values.ndim == 1 else field


def _misshapen(shape: tuple[int, ...], k: int) -> InputError:
    return InputError(
        f"The coefficients have shape {shape}. Pass {k} numbers, one for each mode, or an array "
        f"of {k} rows with a column for each snapshot."
    )


def _numbers(values: Any) -> Any:
    if values.dtype.kind not in "biufc":
        raise InputError(f"The coefficients have the type {values.dtype}. Pass numbers.")
    values = values.astype(precision(values.dtype))
    return values.filled(np.nan) if np.ma.isMaskedArray(values) else values


def _as_data_array(coefficients: Any) -> Any:
    """A table's modes are its rows, unless its columns are called so. A count labels none."""
    given = import_xarray().DataArray(coefficients)
    table = is_instance(coefficients, "pandas", "Series", "DataFrame")
    if table and MODE not in given.dims and coefficients.index.name is None:
        given = given.rename({given.dims[0]: MODE})
        return given.drop_vars(MODE) if counts(given[MODE].values) else given
    return given.expand_dims(MODE) if MODE in given.coords and not given[MODE].ndim else given


def _of_labelled(modes: Modes, given: Any) -> Any:
    origin, k = modes.origin, modes.U.shape[1]
    if MODE not in given.dims:
        raise InputError(
            f"The coefficients have no dimension {MODE!r}, only {given.dims}. Name it so, or pass "
            "a plain array."
        )
    numbers = given[MODE].values.tolist()
    if MODE not in given.coords and len(numbers) != k:
        raise _misshapen(given.transpose(MODE, ...).shape, k)
    if not (len(set(numbers)) == len(numbers) > 0 and set(numbers) <= set(range(k))):
        raise InputError(
            f"The coefficients are of the modes {str(numbers)[:60]}. Label them by distinct "
            f"numbers from 0 to {k - 1}."
        )
    given = given.transpose(MODE, ...)
    across = {dim: size for dim, size in given.sizes.items() if dim != MODE}
    columns, means = Places("column", math.prod(across.values())), None
    if modes.col_means is not None:
        if across:
            columns = open_source(given, ReadOptions(row_dims=MODE)).places(1)
        means = modes.column_means(columns, "the array of coefficients")
    with one_at_a_time:
        values = _numbers(given.data.reshape(len(numbers), columns.length))
        U = modes.U if numbers == [*range(k)] else modes.U[:, np.array(numbers, int)]
    kept = given.drop_vars([name for name, x in given.coords.items() if MODE in x.dims]).coords
    labeller = Labeller(origin, [*across, *kept, *variable_names(origin)])
    field = labelled(labeller, origin, combined(modes, U, values, means), across)
    return without_dangling_names(field.assign_coords(kept))


def variable_names(origin: Origin) -> list[str]:
    return [name for name, _, _ in origin.places(0).variables]


def labelled(labeller: Labeller, origin: Origin, field: Any, across: dict[Any, int]) -> Any:
    """A table keeps its layout. Otherwise the snapshots come first, as in files."""
    found = labeller.fields(0, field, across, first=bool(origin.address.get("row_dims")))
    variables = {}
    for name, (dims, values) in found.items():
        attrs = dict((origin.attrs or {}).get(name or origin.variable or "", {}))
        attrs.pop("grid_mapping", None)
        variables[name] = dims, values, attrs, labeller.grid_mapping(0, name)
    if "" in variables:
        return labeller.array(origin.variable, *variables[""])
    return labeller.dataset(variables)


def combined(modes: Modes, U: Any, coefficients: Any, col_means: Any, block: Any = None) -> Any:
    """Return U c + mean with NaN on the masked rows: as a Dask array if it is large.

    ``block`` is another function of rows of U and columns of c to take, which has real values.
    """
    origin, row_means = modes.origin, modes.row_means
    (rows, k), count = U.shape, coefficients.shape[1]
    dtype, budget = np.result_type(U.dtype, coefficients.dtype), origin.settings.budget
    dtype, block = (np.dtype(float), block) if block else (dtype, _block)
    size, at_hand = rows * count * dtype.itemsize, not (is_dask(U) or is_dask(coefficients))
    if at_hand and (is_small(size, budget) or (origin.transient and size <= budget // 4)):
        parts = (None if each is None else np.asarray(each) for each in (row_means, col_means))
        field = block(U, coefficients, *parts)
        field[origin.missing.rows] = np.nan
        return field
    import dask.array as da

    entries = block_bytes(origin) // dtype.itemsize
    heights = _heights(origin.places(0), min(U.chunksize[0] if is_dask(U) else rows, entries // k))
    width = max(1, entries // max(*heights, k))

    def cut(values: Any, chunks: Any) -> Any:
        return values.rechunk(chunks) if is_dask(values) else da.from_array(values, chunks, False)

    with one_at_a_time:
        arguments = [cut(U, (heights, -1)), "ik", cut(coefficients, (-1, width)), "kj"]
        for means, length, index in ((row_means, heights, "i"), (col_means, width, "j")):
            arguments += [None, None] if means is None else [cut(means, (length,)), index]
        meta = np.empty((0, 0), dtype)
        field = da.blockwise(block, "ij", *arguments, concatenate=True, meta=meta)
        return blanked(field, origin.missing.rows)


def _heights(places: Places, most: int) -> tuple[int, ...]:
    """Cut the rows into blocks of whole lines of each variable's grid, with at least one line.

    Dask then puts each block on the grid by itself. Otherwise it joins neighbouring blocks, and
    holds many of them meanwhile.
    """
    heights: list[int] = []
    for own in [own for _, _, own in places.variables] or [places]:
        line = math.prod([size for size in own.shape if size > 1][1:])
        height = max(1, most // line) * line
        heights += [min(height, own.length - start) for start in range(0, own.length, height)]
    return tuple(heights)


def _block(U: Array, coefficients: Array, row_means: Any, col_means: Any) -> Array:
    field: Array = U @ coefficients
    if row_means is not None:
        field += row_means[:, None]
    if col_means is not None:
        field += col_means
    return field
