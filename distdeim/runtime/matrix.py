"""``Matrix``, the one type that the algorithms see, wherever the rows are.

A *pass* reads every row once. The rows are cut into *parts*, and each part is one Dask task. A task
decodes its part one *band* at a time, and calls a *step* function on each *slab* of the band. The
step returns a small *summary*, and the summaries are merged up a tree.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from distdeim.arrays import Array, DenseOrSparse, DType, Indices, Slab, aligned_empty
from distdeim.runtime import slabs, tasks
from distdeim.runtime.engine import Graph
from distdeim.runtime.layout import Layout
from distdeim.runtime.slabs import MatrixFree, NonFiniteError, SlabTransform, times
from distdeim.runtime.source import LazyMatrix
from distdeim.runtime.tasks import Holder, MapOutput, Merge, Pass, Reading, Summary
from distdeim.runtime.workspace import Workspace

if TYPE_CHECKING:
    from distdeim.runtime.zarr_chunks import ZarrMatrix

Step = TypeVar("Step", bound=Callable[..., object])

#: Below this many entries, handing an array in memory to threads costs more than it saves.
_INLINE_ENTRIES = 2_500_000
#: The chunk width of scratch in an object store, where a chunk cannot be read in part.
_REMOTE_CHUNK_COLS = 16
#: How many of the planned parts ``in_long_parts`` may join into one.
_LONGEST_PARTS = 4


@dataclass(frozen=True)
class RowStorage:
    """Where the rows of a matrix are."""

    #: One holder of all rows, or a list with a Dask future or task reference for each part.
    data: Holder | list[object]
    #: The tasks that those references name.
    graph: Graph = field(default_factory=dict)
    #: How many rows are decoded together. It is a multiple of the layout's ``slab_rows``.
    band_rows: int = 1
    #: Whether reading these rows counts as a pass over the user's input.
    is_source: bool = False
    #: If this is not zero, a step gets a ``Strip`` of tiles this wide.
    tile_cols: int = 0


@dataclass(frozen=True)
class Matrix:
    """A matrix that is cut into parts of rows. The matrices made from it are cut alike.

    A step is called as ``step(slab, start, *arguments)``. It gets consecutive rows in double
    precision, which it must not change, and the number of the first row.
    """

    space: Workspace
    layout: Layout
    rows: RowStorage
    shape: tuple[int, int]
    dtype: DType
    sparse: bool = False
    #: Whether the job's input is in this process's memory, and the job runs in this process.
    resident: bool = False
    #: These are applied in order to each slab as it is read, so their result is never stored.
    transforms: tuple[SlabTransform, ...] = ()
    #: Whether passes look for NaN and infinity, until one pass has covered the whole source.
    unchecked: bool = False
    #: Whether it is a single slab in this process, on which a pass calls its step directly.
    small: bool = False

    @property
    def is_matrix_free(self) -> bool:
        """Whether the matrix is a ``LinearOperator``, which is always a single slab."""
        return isinstance(self.rows.data, MatrixFree)

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize

    @property
    def stored(self) -> bool:
        """Whether the rows are read from storage."""
        return isinstance(self.rows.data, LazyMatrix)

    @property
    def cheap_to_reread(self) -> bool:
        """Whether the matrix is dense and can be read many times at little cost."""
        if self.sparse or self.transforms or self.rows.graph:
            return False
        return not (self.stored and self.rows.is_source)

    def then(self, transform: SlabTransform) -> Matrix:
        """Return a view with one more transform."""
        return replace(self, transforms=(*self.transforms, transform))

    def leading(self, cols: int) -> Matrix:
        """Return a view of the first columns."""
        return replace(self, shape=(self.shape[0], cols))

    def alike(self, stored: LazyMatrix) -> Matrix:
        """Return ``stored``, which has as many rows as this matrix, cut in the same way."""
        rows = RowStorage(stored, band_rows=self.layout.slab_rows)
        return Matrix(self.space, self.layout, rows, stored.shape, stored.dtype)

    def with_array(self, array: Array) -> Matrix:
        """Return an array of this process as a small matrix of the same job."""
        shape = (array.shape[0], array.shape[1])
        return Matrix(self.space, self.layout, RowStorage(array), shape, array.dtype, small=True)

    def _whole(self) -> Slab:
        """Return the only slab of a small matrix."""
        assert isinstance(self.rows.data, np.ndarray)
        return self.reading().read(self.rows.data, 0, 0, self.shape[0])

    def blank(self) -> Matrix:
        """Return a matrix without columns, cut like this one, for a pass that reads nothing."""
        shape = (self.shape[0], 0)
        return Matrix(self.space, self.layout, RowStorage(np.empty(shape)), shape, self.dtype)

    def in_long_parts(self) -> Matrix:
        """Cut a stored matrix into fewer parts, since a cluster's scheduler slows short passes."""
        engine, layout = self.space.engine, self.layout
        if not (engine.remote and self.stored):
            return self
        band = self.rows.band_rows
        share = -(-self.shape[0] // (engine.workers * engine.threads * band))
        part_rows = min(share * band, _LONGEST_PARTS * layout.part_rows)
        return replace(self, layout=replace(layout, part_rows=part_rows))

    def reduce(
        self,
        step: Callable[..., Summary],
        *arguments: object,
        merge: Merge[Summary],
        beside: Matrix | None = None,
        stage: str | None = None,
        fan_in: int = 8,
    ) -> Summary:
        """Run a pass and return the merged summary.

        With ``beside``, the step gets that matrix's slab as its second argument. ``stage`` names
        the pass in the log and its progress bar. ``fan_in`` summaries are merged at a time, so
        keep it small if they are large.
        """
        if self.small:
            return step(*(each._whole() for each in (self, beside) if each), 0, *arguments)
        return self._run_pass(Pass(step, arguments, merge, fan_in), beside, stage)[0]

    def map(
        self,
        step: Callable[..., Summary],
        *arguments: object,
        cols: int,
        dtype: DTypeLike | None = None,
        order: Literal["C", "F"] = "F",
        spill: bool = False,
        into: ZarrMatrix | None = None,
        transposed: bool = False,
        merge: Merge[Summary] | None = None,
        beside: Matrix | None = None,
        stage: str | None = None,
        fan_in: int = 8,
    ) -> tuple[Matrix, Summary]:
        """Like ``reduce``, but the step also fills ``out=``, its rows of a new matrix.

        The new matrix stays in memory if it fits and ``spill`` is off, and otherwise goes to
        scratch. With ``into`` it goes to that array, whose chunks must be one slab high. With
        ``transposed``, ``into`` gets the transpose, and the returned matrix must not be read.
        """
        space = self.space
        dtype = np.dtype(dtype or slabs.double_dtype(self.dtype))
        shape = (self.shape[0], cols)
        if self.small:
            out = np.empty(shape, dtype, order)
            operands = (each._whole() for each in (self, beside) if each)
            return self.with_array(out), step(*operands, 0, *arguments, out=out)
        nbytes = shape[0] * cols * dtype.itemsize
        height = self.layout.slab_rows
        space.scratch.tidy()
        if into is None and (spill or nbytes > space.spare_bytes):
            chunk_cols = min(cols, _REMOTE_CHUNK_COLS) if "://" in space.scratch.parent else cols
            if getattr(step, "lean", False):  # A lean step leaves room to collect a taller chunk.
                height = self.layout.scratch_rows(cols * dtype.itemsize)
            into = space.new_scratch(shape, (height, chunk_cols), dtype)
        target: Array | ZarrMatrix | None = into
        if into is None and not space.engine.remote:
            target = aligned_empty(shape, dtype, order)
        output = MapOutput(cols, dtype, order, target, transposed, 0 if into is None else height)
        summary, held = self._run_pass(Pass(step, arguments, merge, fan_in, output), beside, stage)
        rows = RowStorage(held if target is None else target, band_rows=height)
        if into is None:
            space.reserve(rows, nbytes)
        return Matrix(space, self.layout, rows, shape, dtype, resident=self.resident), summary

    def times(self, weights: Array, **options: Any) -> Matrix:
        """Return ``self @ weights``, stored as by ``map``, which gets the ``options``."""
        return self.map(multiply, weights, cols=weights.shape[1], **options)[0]

    def copy(self, **options: Any) -> Matrix:
        """Return a dense copy, by default of the same dtype. It is stored as by ``map``."""
        options.setdefault("dtype", self.dtype)
        return self.map(copy_rows, cols=self.shape[1], **options)[0]

    def take(self, indices: Indices) -> DenseOrSparse:
        """Return a few rows, in the order given, in double precision."""
        reading, data, engine = self.reading(), self.rows.data, self.space.engine
        if isinstance(data, np.ndarray | MatrixFree):
            return tasks.take_rows(reading, indices, data)
        wanted, positions = np.unique(indices, return_inverse=True)
        if isinstance(data, LazyMatrix) and data.mapped and not self.rows.is_source:
            return tasks.take_rows(reading, wanted, data)[
                positions
            ]  # This is cheaper than any task.
        part_of = wanted // self.layout.part_rows
        shared = engine.share(reading)
        parts = np.unique(part_of).tolist()
        calls = [(shared, wanted[part_of == part], *self.holder(part)) for part in parts]
        if self.rows.is_source:
            height = data.chunks[0] if isinstance(data, LazyMatrix) else self.rows.band_rows
            decoded_rows = len(np.unique(wanted // height)) * height
            engine.counts.passes += min(1.0, decoded_rows / self.shape[0])
        rows, _ = engine.map_reduce(
            tasks.take_rows, calls, slabs.stack, name="take", inputs=self.rows.graph
        )
        return rows[positions]

    def gather(self) -> Array:
        """Return the whole matrix as a NumPy array. It must be small, or in memory already."""
        data = self.rows.data
        if isinstance(data, np.ndarray) and not self.transforms:
            return data[:, : self.shape[1]]
        return self.reduce(_cast, self.dtype, merge=np.concatenate)

    def reading(self) -> Reading:
        """Return how a pass that starts now reads this matrix."""
        unchecked = self.unchecked and self.space.engine.counts.passes < 1
        band_rows = self.rows.band_rows if self.stored else 1
        reading = Reading(self.shape[1], band_rows, self.transforms, unchecked, self.rows.tile_cols)
        return replace(reading, ahead=self.layout.bands_ahead) if self.rows.is_source else reading

    def holder(self, part: int) -> tuple[object, int]:
        """Return a part's ``Holder``, or Dask's reference to it, and the holder's first row."""
        if isinstance(self.rows.data, list):
            return self.rows.data[part], part * self.layout.part_rows
        return self.rows.data, 0

    def _slab_rows(self, matrices: list[Matrix], work: Pass[Summary]) -> int:
        """Return the slab height for a pass. It exceeds the planned one if the rows are narrow."""
        if self.rows.tile_cols or any(
            matrix.sparse or (matrix.stored and not matrix.cheap_to_reread) for matrix in matrices
        ):
            return self.layout.slab_rows
        cols = 2  # The columns that the step allocates, with an allowance for a few vectors.
        heights = [matrix.rows.band_rows for matrix in matrices if matrix.stored]
        if work.output is not None:
            cols += work.output.cols
            if work.output.chunk_rows:
                heights.append(work.output.chunk_rows)
        for matrix in matrices:
            usable = matrix.dtype == np.float64 or getattr(work.step, "as_stored", False)
            is_view = usable and not (matrix.transforms or matrix.unchecked or matrix.stored)
            if not (is_view and getattr(work.step, "lean", False)):
                cols += matrix.shape[1]
        return self.layout.joined_rows(cols * slabs.double_dtype(self.dtype).itemsize, heights)

    def _run_pass(
        self, work: Pass[Summary], beside: Matrix | None, stage: str | None
    ) -> tuple[Summary, list[object]]:
        """Return the merged summary, and a future for each part of an output that workers keep."""
        engine, total, output = self.space.engine, self.shape[0], work.output
        matrices = [self] if beside is None else [self, beside]
        made_cols = 0 if output is None else output.cols
        keeps_dtype = getattr(work.step, "as_stored", False)
        readings = tuple(replace(matrix.reading(), as_stored=keeps_dtype) for matrix in matrices)
        slab_rows = self._slab_rows(matrices, work)
        is_cheap = self.resident and total * (self.shape[1] + made_cols) < _INLINE_ENTRIES
        inline = is_cheap or any(matrix.is_matrix_free for matrix in matrices)
        part_rows = total if inline else self.layout.part_rows
        shared = engine.share(replace(work, slab_rows=slab_rows, readings=readings))
        calls: list[tuple[Any, ...]] = []
        for part, low in enumerate(range(0, total, part_rows)):
            holders, origins = zip(*(matrix.holder(part) for matrix in matrices), strict=True)
            calls.append((shared, low, min(low + part_rows, total), origins, *holders))
        summary: Summary
        held: list[object] = []
        task: Callable[..., Any] = tasks.run_part  # The type of its result depends on the output.
        with self.space.progress.stage(stage, len(calls)) if stage else nullcontext() as tick:
            if inline:
                summary = task(*calls[0])
            else:
                summary, held = engine.map_reduce(
                    task,
                    calls,
                    partial(tasks.merge_summaries, work.merge),
                    name=getattr(work.step, "__name__", "pass").strip("_").replace("_", "-"),
                    inputs={**self.rows.graph, **matrices[-1].rows.graph},
                    hold=output is not None and output.target is None,
                    fan_in=work.fan_in,
                    tick=tick,
                )
        if isinstance(summary, NonFiniteError):
            raise summary
        if any(matrix.rows.is_source for matrix in matrices):
            engine.counts.passes += 1
        return summary, held


def lean(step: Step) -> Step:
    """Mark a step that makes no temporary as wide as its slab, so that it can get more rows."""
    vars(step)["lean"] = True
    return step


def as_stored(step: Step) -> Step:
    """Mark a step that takes slabs of any dtype, and so needs no copy in double precision."""
    vars(step)["as_stored"] = True
    return step


@lean
@as_stored
def multiply(slab: Slab, start: int, weights: Array, *, out: Array) -> None:
    """The step that computes ``slab @ weights``."""
    times(slab, weights, out)


def copy_rows(slab: Slab, start: int, *, out: Array) -> None:
    """The step that makes a dense copy."""
    values = slabs.dense(slab)
    # A change of memory order is several times faster in blocks that fit the cache.
    height = max(64, 2**15 // values.shape[1])
    for low in range(0, len(values), height):
        out[low : low + height] = values[low : low + height]


def _cast(slab: Slab, start: int, dtype: DType) -> Array:
    return slabs.dense(slab).astype(dtype)
