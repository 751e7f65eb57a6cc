"""Whole fields from few numbers: U c + mean from coefficients, and U U[s]⁺ f from samples."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from distdeim.arrays import Array, DType, Factor, Indices, Slab, is_dask
from distdeim.errors import InputError, warning_filter_lock
from distdeim.job import Job, Settings, is_small
from distdeim.labels.axes import Places
from distdeim.preprocessing import Inverse
from distdeim.preprocessing.climatology import means_at
from distdeim.runtime.lazy_arrays import as_dask
from distdeim.runtime.matrix import Matrix, multiply
from distdeim.runtime.missing import Missing
from distdeim.runtime.slabs import within

if TYPE_CHECKING:
    from dask.array.core import Array as DaskArray


class InputDescription(Protocol):
    """What the functions here need to know about the input of a result."""

    @property
    def missing(self) -> Missing: ...
    @property
    def settings(self) -> Settings: ...
    @property
    def transient(self) -> bool:
        """Whether the input was an array in memory."""

    def places(self, side: int) -> Places: ...


def block_bytes(origin: InputDescription) -> int:
    """Return the size of a lazy array's blocks, of which several threads may each hold a few."""
    return min(32 * 2**20, origin.settings.budget // 16)


def native_copy(values: Array) -> Array:
    """Return a copy whose type names no byte order. Zarr's types name one, and netCDF4 warns."""
    native = values.dtype.newbyteorder("=")
    return np.array(values, native).view(native)


def blanked(values: Factor, rows: Indices, blank: float = np.nan) -> Factor:
    """Return a copy that holds ``blank`` in some rows. The copy of a lazy array is lazy."""
    if not is_dask(values):
        return blank_block(values, rows, blank)
    from dask.delayed import delayed

    # As a task of their own, the row numbers travel once, and not with each block.
    shared = delayed(rows, traverse=False)
    lazy: DaskArray = values.map_blocks(blank_block, shared, blank, meta=native_copy(values._meta))
    return lazy


def blank_block(block: Array, gaps: Indices, blank: float, block_info: Any = None) -> Array:
    """Copy a block, with ``blank`` in the rows ``gaps``. Pickles of lazy fields call this."""
    start = block_info[0]["array-location"][0][0] if block_info else 0
    block = native_copy(block)
    block[within(gaps, start, len(block))] = blank
    return block


def expand(
    U: Factor,
    coefficients: Factor,
    origin: InputDescription,
    inverse: Inverse,
    real_block: Callable[..., Array] | None = None,
) -> Factor:
    """Return U c plus the means, with NaN in the masked rows. A large result is a Dask array.

    ``real_block`` replaces that formula by a function with real values. It gets some rows of U,
    some columns of c, and the row means and column means that belong to these. If ``inverse`` has
    the columns' months, those follow.
    """
    (rows, k), count = U.shape, coefficients.shape[1]
    block: Callable[..., Array] = real_block or expand_block
    dtype = np.dtype(float) if real_block else np.result_type(U.dtype, coefficients.dtype)
    size, budget = rows * count * dtype.itemsize, origin.settings.budget
    fits = is_small(size, budget) or (origin.transient and size <= budget // 4)
    means = [inverse.row_means, inverse.col_means]
    means += [] if inverse.months is None else [inverse.months]
    if fits and not is_dask(U) and not is_dask(coefficients):
        field = block(U, coefficients, *(x if x is None else np.asarray(x) for x in means))
        field[origin.missing.rows] = np.nan
        return field
    import dask.array as da

    entries = block_bytes(origin) // dtype.itemsize
    tallest = min(int(U.chunksize[0]) if is_dask(U) else rows, entries // k)
    heights = _block_heights(origin.places(0), tallest)
    width = max(1, entries // max(*heights, k))

    with warning_filter_lock:
        arguments = [as_dask(U, (heights, -1)), "ik", as_dask(coefficients, (-1, width)), "kj"]
        cuts = [((heights, -1), "im") if inverse.has_climatology else ((heights,), "i")]
        for vector, (chunks, index) in zip(means, cuts + [((width,), "j")] * 2, strict=False):
            arguments += [None, None] if vector is None else [as_dask(vector, chunks), index]
        lazy = da.blockwise(block, "ij", *arguments, concatenate=True, meta=np.empty((0, 0), dtype))
        return blanked(lazy, origin.missing.rows)


def _block_heights(places: Places, tallest: int) -> tuple[int, ...]:
    """Cut the rows into blocks of whole lines of each variable's grid, with at least one line.

    Dask can then reshape each block to the grid by itself. Otherwise it joins neighbouring blocks,
    and holds many of them meanwhile.
    """
    heights: list[int] = []
    for grid in places.unstacked:
        line = math.prod([size for size in grid.shape if size > 1][1:])
        height = max(1, tallest // line) * line
        heights += [min(height, grid.length - start) for start in range(0, grid.length, height)]
    return tuple(heights)


def expand_block(
    U: Array,
    coefficients: Array,
    row_means: Array | None,
    col_means: Array | None,
    months: Indices | None = None,
) -> Array:
    """Return one block of U c plus the means. Pickles of lazy fields call this."""
    field: Array = U @ coefficients
    if row_means is not None:
        field += means_at(row_means, months)
    if col_means is not None:
        field += col_means
    return field


def check_selected_rows(rows: Array, name: str) -> None:
    """Raise unless U[s] has full column rank. That may fail if s was selected for another basis."""
    sizes = np.abs(rows).max(axis=0)
    usable = np.isfinite(sizes).all() and sizes.all()
    if not usable or np.linalg.matrix_rank(rows / sizes) < rows.shape[1]:
        raise InputError(
            f"The selected rows of {name} are missing or dependent, so they do not determine "
            "a field in it. Select from that basis."
        )


def interpolate(
    job: Job, basis: Matrix, rows: Array, samples: Array, dtype: DType, *, eager: bool
) -> Factor:
    """Return U U[s]⁺ samples in one pass over the basis U, given ``rows`` = U[s]."""
    Q, R = np.linalg.qr(rows)
    coefficients = np.linalg.solve(R, Q.conj().T @ samples)
    cols = samples.shape[1]
    fields = basis.map(_interpolate_slab, coefficients, cols=cols, dtype=dtype, order="C")[0]
    delivered: Factor = job.deliver(fields, "the field", (), eager=eager)
    return delivered


def _interpolate_slab(slab: Slab, start: int, coefficients: Array, *, out: Array) -> None:
    """Multiply by the coefficients. A row of the basis that is missing throughout gives zeros."""
    multiply(slab, start, coefficients, out=out)
    if isinstance(slab, np.ndarray) and len(gaps := np.flatnonzero(np.isnan(out[:, 0]))):
        out[gaps[np.isnan(slab[gaps]).all(axis=1)]] = 0


def blockwise_r_factor(vectors: Factor) -> Array:
    """Return R of a QR factorization. A lazy array is read a block at a time, in this thread."""
    r_factor: Array = np.empty((0, vectors.shape[1]))
    for block in vectors.rechunk({1: -1}).blocks.ravel() if is_dask(vectors) else [vectors]:
        rows = block.compute(scheduler="sync") if is_dask(block) else block
        r_factor = np.asarray(np.linalg.qr(np.vstack([r_factor, rows]), mode="r"))
    return r_factor
