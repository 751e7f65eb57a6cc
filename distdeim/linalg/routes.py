"""How a job reads its matrix (by rows, by columns, in tiles or by products), and its operator."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import starmap
from operator import attrgetter
from typing import TypeVar, cast

import numpy as np
from dask.utils import format_bytes

from distdeim.arrays import DType, Indices, is_dask
from distdeim.errors import warning_filter_lock
from distdeim.job import Job
from distdeim.linalg.column_blocks import ColumnBlockOperator
from distdeim.linalg.mass import MassOperator
from distdeim.linalg.operator import Operator
from distdeim.linalg.row_blocks import MatrixFreeOperator, RowBlockOperator
from distdeim.linalg.tiles import TiledOperator
from distdeim.options import TransformOptions
from distdeim.preprocessing import Fitted, Transformed, options_needing_whole_rows
from distdeim.preprocessing.weights import is_mass
from distdeim.runtime.batch_layout import plan_batches
from distdeim.runtime.batches import BatchedMatrix, Readable
from distdeim.runtime.dask_blocks import DaskBlocks
from distdeim.runtime.engine import Engine
from distdeim.runtime.layout import (
    Demand,
    Layout,
    chunk_shape,
    in_memory,
    plan_layout,
    stored_entries,
)
from distdeim.runtime.matrix import Matrix, RowStorage
from distdeim.runtime.memory import MemoryRefusal
from distdeim.runtime.opening import rechunked, transpose
from distdeim.runtime.slabs import MatrixFree, double_dtype, result_dtype
from distdeim.runtime.source import LazyMatrix, Source
from distdeim.runtime.tiling import Tiling, plan_tiles

T = TypeVar("T")
#: A copy costs about this many times the work of a pass by columns, but keeps every worker busy.
_MOST_WORKERS_PER_RUN = 4


@dataclass(frozen=True)
class Route:
    """How the passes of a job go over its input."""

    source: Source
    #: Whether the algorithms see the transpose, so that the long side of a wide input is cut.
    transposed: bool
    layout: Layout
    #: How both sides are cut, if whole rows do not fit.
    tiling: Tiling | None = None
    #: Why it takes tiles or a copy, as a sentence for the plan.
    reason: str = ""
    #: How it is read in batches of whole columns. ``layout`` is then that of the tall factors.
    batched: BatchedMatrix | None = None

    def __str__(self) -> str:
        if isinstance(self.source.data, MatrixFree):
            return "by products with the operator"
        if self.tiling:
            return "in tiles"
        if self.batched:
            return "in batches of rows" if self.transposed else "in batches of columns"
        return "in blocks of columns" if self.transposed else "in blocks of rows"

    @property
    def copies_input(self) -> bool:
        """Whether the input is first copied to scratch, because its chunks are too large."""
        return bool(self.tiling.copying if self.tiling else self.layout.rechunk_window)

    def cuts_like(self, other: Route) -> bool:
        """Whether an input that was opened for the other route serves for this one too."""
        if self.tiling and other.tiling:
            pairs = zip(self.tiling.layouts, other.tiling.layouts, strict=True)
            return self.tiling.copying == other.tiling.copying and all(starmap(_cut_alike, pairs))
        same_slabs = self.layout.slab_bytes == other.layout.slab_bytes
        return same_slabs and _cut_alike(self.layout, other.layout)

    def oriented(self, of_rows: T, of_cols: T) -> tuple[T, T]:
        """Turn a pair for the sides of the input into one for the matrix as it is cut, or back."""
        return (of_cols, of_rows) if self.transposed else (of_rows, of_cols)

    def open(self, job: Job) -> OpenedInput:
        if self.tiling:
            return OpenedInput(*self.tiling.open(self.source, self.transposed, job.space))
        if self.batched:
            return self._open_batches(self.batched, job)
        return OpenedInput(job.open_input(self.source, self.transposed, self.layout))

    def _open_batches(self, batched: BatchedMatrix, job: Job) -> OpenedInput:
        data, cols = batched.data, batched.data.shape[1]
        job.space.scratch.require_room(batched.layout.scratch_bytes, "The incremental solver")
        if chunks := self.layout.rechunk_window:
            data = rechunked(data, cols, chunks, chunks, job.space)
        elif isinstance(data, LazyMatrix):
            job.engine.require_visible(data.check_visible, self.source.name)
        rows = RowStorage(data, band_rows=self.layout.slab_rows, is_source=True)
        matrix = Matrix(job.space, self.layout, rows, (batched.rows, cols), batched.dtype)
        return OpenedInput(matrix, batched=replace(batched, data=data), job=job)


def _cut_alike(first: Layout, second: Layout) -> bool:
    sizes = attrgetter("slab_rows", "band_rows", "part_rows", "rechunk_window", "tile_cols")
    return bool(sizes(first) == sizes(second))


def choose_route(
    source: Source, transposed: bool, demand: Demand, engine: Engine, tiled_cols: int = 0
) -> Route:
    """Take blocks of whole rows if they fit the budget, or else tiles, or raise ``MemoryRefusal``.

    ``tiled_cols`` is the most columns that a product with tiles would have. Zero rules tiles out.
    """
    try:
        route = Route(source, transposed, plan_layout(source, transposed, demand, engine))
    except MemoryRefusal as refusal:
        if not tiled_cols or isinstance(source.data, MatrixFree):
            raise
        tiling = plan_tiles(source, transposed, tiled_cols, engine)
        if tiling is None:
            raise
        reason = (
            f"Whole {'columns' if transposed else 'rows'} would need "
            f"{format_bytes(refusal.needed)}, so both sides are cut, which doubles the passes."
        )
        route = Route(source, transposed, tiling.layouts[1 if transposed else 0], tiling, reason)
    if route.copies_input:
        copying = "The input's chunks do not suit the budget, so it is copied to scratch first."
        route = replace(route, reason=f"{route.reason} {copying}".strip())
    return route


def route_by_columns(
    source: Source,
    transposed: bool,
    modes: int,
    engine: Engine,
    rows: Indices | None = None,
    dtype: DType | None = None,
) -> Route:
    """Return the route in batches of columns that keeps so many modes, or raise ``MemoryRefusal``.

    ``rows`` are the source's rows to read, and ``dtype`` that of any earlier modes.
    """
    with warning_filter_lock:
        data = transpose(source.data) if transposed else source.data
        data = (DaskBlocks.of(data) or data) if is_dask(data) else data
    own = result_dtype(data.dtype)
    dtype = own if dtype is None else np.result_type(own, dtype)
    batches = plan_batches(data, dtype, source.name, modes, engine)
    # A Dask array that is left here is replaced by its copy when the route is opened.
    batched = BatchedMatrix(cast(Readable, data), batches, dtype, order=rows)
    factor = Source(np.broadcast_to(dtype.type(), (batched.rows, modes)), source.name, str)
    summary_bytes = modes * modes * double_dtype(dtype).itemsize
    layout = plan_layout(factor, False, Demand(modes, modes, summary_bytes), engine)
    layout = replace(layout, batch_cols=batches.batch_cols)
    if not is_dask(data):
        return Route(source, transposed, layout, batched=batched)
    reason = "The blocks of the Dask array share work, so it is copied to scratch first."
    layout = replace(layout, rechunk_window=chunk_shape(data))
    return Route(source, transposed, layout, reason=reason, batched=batched)


def columns_instead(
    by_rows: Route | None, source: Source, transposed: bool, modes: int, engine: Engine
) -> Route | None:
    """Return the route by columns if the storage favours it. ``by_rows`` is None if refused.

    Blocks of rows would copy a matrix that is stored by columns, or decode it all in one task.
    """
    data, (rows, cols) = source.data, source.shape[::-1] if transposed else source.shape
    if in_memory(data) or stored_entries(data) is not None:
        return None
    chunk_cols = chunk_shape(data)[0 if transposed else 1]
    fits_uncopied = by_rows is not None and not by_rows.copies_input
    if 2 * chunk_cols > cols or (
        fits_uncopied and by_rows and 2 * by_rows.layout.band_rows <= rows
    ):
        return None
    try:
        route = route_by_columns(source, transposed, modes, engine)
    except MemoryRefusal:
        return None
    assert route.batched is not None
    batches, nbytes = route.batched.layout, rows * cols * route.batched.dtype.itemsize
    most_scratch = nbytes // (8 if fits_uncopied else 2)
    idles = engine.workers > _MOST_WORKERS_PER_RUN * batches.runs
    if route.copies_input or idles or not batches.holds_vectors:
        return None
    if batches.scratch_bytes > most_scratch:
        return None
    side = "rows" if transposed else "columns"
    return replace(route, reason=f"The input is stored by {side}, and is read in that order.")


def route_with_transforms(
    source: Source,
    transposed: bool,
    demand: Demand,
    engine: Engine,
    tiled_cols: int,
    options: TransformOptions,
    known: Fitted,
) -> Route:
    """Like ``choose_route``, for a matrix that is read through the transforms of these options."""
    if is_mass(known.weights):
        # Each slab of A is read beside a slab of its product with the mass matrix.
        demand = replace(demand, made_cols=demand.made_cols + demand.cols)
    if options_needing_whole_rows(options, known):
        tiled_cols = 0
    return choose_route(source, transposed, demand, engine, tiled_cols)


@dataclass(frozen=True)
class OpenedInput:
    """The input as a route cuts it, before any transform."""

    matrix: Matrix
    #: Its transpose, which is opened too if it is in tiles.
    transpose: Matrix | None = None
    #: The same matrix in batches of columns, if the route reads those, and the job that does.
    batched: BatchedMatrix | None = None
    job: Job | None = None

    def operator(self, data: Transformed, options: TransformOptions, name: str) -> Operator:
        """Return the operator of this input, given its matrix with the fitted transforms."""
        matrix, removed = data.matrix, data.removed
        if self.transpose is not None:
            transpose = data.transposed_view(self.transpose, options)
            return TiledOperator(matrix, name, removed, transpose)
        if self.batched and self.job:
            return ColumnBlockOperator(matrix, name, removed, self.batched, self.job)
        if is_mass(data.fitted.weights):
            return MassOperator(matrix, name, removed, data.fitted.weights)
        if matrix.is_matrix_free:
            return MatrixFreeOperator(matrix, name, removed)
        return RowBlockOperator(matrix, name, removed)
