"""The one matrix type that the algorithms see, wherever its rows are."""

from __future__ import annotations

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np

from distdeim.arrays import Array, Indices, Slab, aligned_empty
from distdeim.engine.base import Engine
from distdeim.engine.progress import Progress
from distdeim.matrix.layout import Layout
from distdeim.matrix.scratch import Scratch
from distdeim.matrix.source import LazyMatrix
from distdeim.matrix.tasks import (
    Merge,
    Pass,
    Product,
    Reading,
    merge_summaries,
    run_part,
    take_rows,
)
from distdeim.slabs import Implicit, NonFiniteError, Transform, dense, double, stack, times

if TYPE_CHECKING:
    from distdeim.matrix.zarr_chunks import ZarrMatrix

Step = TypeVar("Step", bound=Callable[..., Any])

#: Below this many entries, handing an array in memory to threads costs more than it saves.
_INLINE_ENTRIES = 2_500_000
#: The chunk width of scratch in an object store, where a chunk cannot be read in part.
_REMOTE_CHUNK_COLS = 16
#: How many of the plan's parts a task of a short round may join.
_LONGEST_PARTS = 4


@dataclass
class Workspace:
    """What the matrices of one job share."""

    engine: Engine
    scratch: Scratch
    progress: Progress
    #: The bytes still free for matrices kept in memory, over all workers.
    spare_bytes: int = 0

    def reserve(self, owner: object, size: int) -> None:
        """Count ``size`` bytes as taken for as long as ``owner`` lives."""
        self.spare_bytes -= size
        weakref.finalize(owner, self._release, size)

    def _release(self, size: int) -> None:
        self.spare_bytes += size

    def new_scratch(
        self, shape: tuple[int, int], chunks: tuple[int, int], dtype: Any, filled: int = 1
    ) -> ZarrMatrix:
        """Return a scratch array that every worker can see. Count it, if it will be ``filled``."""
        array = self.scratch.create(shape, chunks, dtype)
        self.engine.require_visible(array.check_visible, f"{array.name}; set scratch or out")
        self.engine.counts.scratch_bytes += filled * shape[0] * shape[1] * array.dtype.itemsize
        return array


@dataclass(frozen=True)
class Rows:
    """Where the rows of a matrix are."""

    #: One array or ``LazyMatrix`` for all rows, or a list with a future or key for each part.
    data: Any
    #: The graph that computes those keys.
    graph: Mapping[Any, Any] = field(default_factory=dict)
    #: The rows that are decoded together, a multiple of the layout's slab.
    band_rows: int = 1
    #: Whether reading it counts as a pass over the user's input.
    is_source: bool = False
    #: If not zero, a step gets a ``Strip`` of tiles this wide.
    tile_cols: int = 0


class InnerProduct(ABC):
    """Takes the place of passes over A where ⟨x, y⟩ = xᴴ M y, and M ties rows to each other."""

    @property
    @abstractmethod
    def stretch(self) -> float:
        """The most by which a vector's plain norm exceeds this one."""

    @abstractmethod
    def norm(self, less: Callable[[Array], Array] | None = None) -> float:
        """Return the Frobenius norm of A, or of A − less(A), where that mixes only columns."""

    @abstractmethod
    def gram(self, vectors: Array, scale: float) -> Array:
        """Return AᴴMA times the vectors, for A times ``scale``."""

    @abstractmethod
    def power(self, directions: Array, stage: str) -> Array:
        """Return QᴴMA for some basis Q of A times the directions."""

    @abstractmethod
    def project(self, directions: Array, stage: str | None) -> tuple[Matrix, Array, Array]:
        """Return Y, T and QᴴMA, where Y = Q T and QᴴMQ = I.

        Y spans A times the directions, or the columns of A that a vector of indices names.
        """


@dataclass(frozen=True)
class Matrix:
    """A matrix cut into parts of rows. Matrices made from it are cut alike.

    A *step* is a function ``step(slab, start, *arguments)``. It gets some consecutive rows in
    double precision, which it must not change, and the number of the first. It returns a small
    *summary*, and ``merge`` combines a list of neighbouring summaries into one.
    """

    space: Workspace
    layout: Layout
    rows: Rows
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    sparse: bool = False
    #: Whether the job's input was in this process's memory, and so is one chunk.
    resident: bool = False
    #: Applied in order to each slab as it is read, so that their result is never stored.
    transforms: tuple[Transform, ...] = ()
    #: Whether passes look for NaN and infinity, until one has covered the whole source.
    unchecked: bool = False
    #: If that of its columns is not the plain one.
    inner: InnerProduct | None = None

    @property
    def operator(self) -> bool:
        """Whether it is known by its products alone, and so is one slab."""
        return isinstance(self.rows.data, Implicit)

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize

    @property
    def stored(self) -> bool:
        """Whether its rows are read from storage."""
        return isinstance(self.rows.data, LazyMatrix)

    @property
    def at_hand(self) -> bool:
        """Whether it is dense and can be read again and again at little cost."""
        if self.sparse or self.transforms or self.rows.graph:
            return False
        return not (self.stored and self.rows.is_source)

    def then(self, transform: Transform) -> Matrix:
        """Return a view with one more transform."""
        return replace(self, transforms=(*self.transforms, transform))

    def leading(self, cols: int) -> Matrix:
        """Return a view of the first columns."""
        return replace(self, shape=(self.shape[0], cols))

    def alike(self, stored: LazyMatrix) -> Matrix:
        """Return a stored matrix with as many rows, cut like this one."""
        rows = Rows(stored, band_rows=self.layout.slab_rows)
        return Matrix(self.space, self.layout, rows, stored.shape, stored.dtype)

    def blank(self) -> Matrix:
        """Return a matrix without columns that is cut like this one, to ``map`` from nothing."""
        rows = Rows(np.empty((self.shape[0], 0)))
        return Matrix(self.space, self.layout, rows, rows.data.shape, self.dtype)

    def in_long_parts(self) -> Matrix:
        """Cut a stored matrix for many short rounds, which a cluster's scheduler would slow."""
        engine, layout = self.space.engine, self.layout
        if not (engine.remote and self.stored):
            return self
        band = self.rows.band_rows
        share = -(-self.shape[0] // (engine.workers * engine.threads * band))
        part_rows = min(share * band, _LONGEST_PARTS * layout.part_rows)
        return replace(self, layout=replace(layout, part_rows=part_rows))

    def reduce(
        self,
        step: Callable[..., Any],
        *arguments: Any,
        merge: Merge,
        beside: Matrix | None = None,
        stage: str | None = None,
        fan_in: int = 8,
    ) -> Any:
        """Run a pass and return the merged summary.

        With ``beside``, the step gets that matrix's slab as its second argument. ``stage`` names
        the pass in the log and its progress bar. Give large summaries a small ``fan_in``.
        """
        return self._sweep(Pass(step, arguments, merge, fan_in), beside, stage)[0]

    def map(
        self,
        step: Callable[..., Any],
        *arguments: Any,
        cols: int,
        dtype: Any = None,
        order: Literal["C", "F"] = "F",
        spill: bool = False,
        into: ZarrMatrix | None = None,
        transposed: bool = False,
        merge: Merge | None = None,
        beside: Matrix | None = None,
        stage: str | None = None,
        fan_in: int = 8,
    ) -> tuple[Matrix, Any]:
        """Like ``reduce``, but the step also fills ``out=``, its rows of a new matrix.

        That is kept in memory if it fits and ``spill`` is off, otherwise in scratch. Or it goes
        ``into`` an array whose chunks have the layout's slab rows (columns, if it is
        ``transposed``: then it cannot be read through the result).
        """
        space, dtype = self.space, np.dtype(dtype or double(self.dtype))
        shape = (self.shape[0], cols)
        size, height = shape[0] * cols * dtype.itemsize, self.layout.slab_rows
        space.scratch.tidy()
        if into is None and (spill or size > space.spare_bytes):
            chunk_cols = min(cols, _REMOTE_CHUNK_COLS) if "://" in space.scratch.parent else cols
            if getattr(step, "lean", False):  # It leaves room to collect a taller chunk.
                height = self.layout.scratch_rows(cols * dtype.itemsize)
            into = space.new_scratch(shape, (height, chunk_cols), dtype)
        target: Any = into
        if into is None and not space.engine.remote:
            target = aligned_empty(shape, dtype, order)
        product = Product(cols, dtype, order, target, transposed, 0 if into is None else height)
        summary, held = self._sweep(Pass(step, arguments, merge, fan_in, product), beside, stage)
        rows = Rows(held if target is None else target, band_rows=height)
        if into is None:
            space.reserve(rows, size)
        return Matrix(space, self.layout, rows, shape, dtype, resident=self.resident), summary

    def times(self, weights: Array, **options: Any) -> Matrix:
        """Return ``self @ weights``, kept as ``map`` keeps it."""
        return self.map(multiply, weights, cols=weights.shape[1], **options)[0]

    def copy(self, **options: Any) -> Matrix:
        """Return a dense copy, kept as ``map`` keeps it."""
        return self.map(copy_rows, cols=self.shape[1], **{"dtype": self.dtype, **options})[0]

    def take(self, indices: Indices) -> Slab:
        """Return a few rows, in the order given, in double precision."""
        reading, data, engine = self.reading(), self.rows.data, self.space.engine
        if isinstance(data, np.ndarray | Implicit):
            return take_rows(reading, indices, data)
        wanted, positions = np.unique(indices, return_inverse=True)
        if getattr(data, "mapped", False) and not self.rows.is_source:  # Cheaper than a round.
            return take_rows(reading, wanted, data)[positions]
        part_of = wanted // self.layout.part_rows
        shared = engine.share(reading)
        calls = []
        for part in np.unique(part_of).tolist():
            calls.append((shared, wanted[part_of == part], *self.holder(part)))
        if self.rows.is_source:
            unit = data.chunks[0] if self.stored else self.rows.band_rows
            engine.counts.passes += min(1.0, len(np.unique(wanted // unit)) * unit / self.shape[0])
        rows, _ = engine.map_reduce(take_rows, calls, stack, name="take", inputs=self.rows.graph)
        return rows[positions]

    def gather(self) -> Array:
        """Return the whole matrix as a NumPy array. Only for small or resident ones."""
        data = self.rows.data
        if isinstance(data, np.ndarray) and not self.transforms:
            return data[:, : self.shape[1]]
        return np.asarray(self.reduce(_cast, self.dtype, merge=stack))

    def reading(self) -> Reading:
        """Return how a pass that starts now reads this matrix."""
        unchecked = self.unchecked and self.space.engine.counts.passes < 1
        band_rows = self.rows.band_rows if self.stored else 1
        return Reading(self.shape[1], band_rows, self.transforms, unchecked, self.rows.tile_cols)

    def holder(self, part: int) -> tuple[Any, int]:
        """Return what holds a part's rows, and the number of the first row that it holds."""
        if isinstance(self.rows.data, list):
            return self.rows.data[part], part * self.layout.part_rows
        return self.rows.data, 0

    def _slab_rows(self, matrices: list[Matrix], product: Product | None, step: Any) -> int:
        if self.rows.tile_cols or any(
            matrix.sparse or (matrix.stored and not matrix.at_hand) for matrix in matrices
        ):
            return self.layout.slab_rows
        cols, heights = 2, [matrix.rows.band_rows for matrix in matrices if matrix.stored]
        if product is not None:
            cols += product.cols
            heights += [product.chunk_rows] if product.chunk_rows else []
        for matrix in matrices:
            usable = matrix.dtype == np.float64 or getattr(step, "as_stored", False)
            as_it_lies = usable and not (matrix.transforms or matrix.unchecked or matrix.stored)
            cols += 0 if as_it_lies and getattr(step, "lean", False) else matrix.shape[1]
        return self.layout.joined_rows(cols * double(self.dtype).itemsize, heights)

    def _sweep(self, work: Pass, beside: Matrix | None, stage: str | None) -> tuple[Any, list[Any]]:
        step, product = work.step, work.product
        engine, total = self.space.engine, self.shape[0]
        matrices = [self] if beside is None else [self, beside]
        made_cols = 0 if product is None else product.cols
        raw = getattr(step, "as_stored", False)
        readings = tuple(replace(matrix.reading(), as_stored=raw) for matrix in matrices)
        slab_rows = self._slab_rows(matrices, product, step)
        inline = self.resident and total * (self.shape[1] + made_cols) < _INLINE_ENTRIES
        inline |= any(matrix.operator for matrix in matrices)
        part_rows = total if inline else self.layout.part_rows
        shared = engine.share(replace(work, slab_rows=slab_rows, readings=readings))
        calls: list[tuple[Any, ...]] = []
        for part, low in enumerate(range(0, total, part_rows)):
            holders, origins = zip(*(matrix.holder(part) for matrix in matrices), strict=True)
            calls.append((shared, low, min(low + part_rows, total), origins, *holders))
        with self.space.progress.stage(stage, len(calls)) if stage else nullcontext() as tick:
            if inline:
                summary, held = run_part(*calls[0]), list[Any]()
            else:
                summary, held = engine.map_reduce(
                    run_part,
                    calls,
                    partial(merge_summaries, work.merge),
                    name=getattr(step, "__name__", "pass").strip("_").replace("_", "-"),
                    inputs={**self.rows.graph, **matrices[-1].rows.graph},
                    hold=product is not None and product.target is None,
                    fan_in=work.fan_in,
                    tick=tick,
                )
        if isinstance(summary, NonFiniteError):
            raise summary
        engine.counts.passes += any(matrix.rows.is_source for matrix in matrices)
        return summary, held


def lean(step: Step) -> Step:
    """Mark a step that makes no temporary as wide as its slab, so that it can get more rows."""
    step.lean = True  # type: ignore[attr-defined]
    return step


def as_stored(step: Step) -> Step:
    """Mark a step that takes slabs of any type, and so needs no copy in double precision."""
    step.as_stored = True  # type: ignore[attr-defined]
    return step


@lean
@as_stored
def multiply(slab: Slab, start: int, weights: Array, *, out: Array) -> None:
    """The step that computes ``slab @ weights``."""
    times(slab, weights, out)


def copy_rows(slab: Slab, start: int, *, out: Array) -> None:
    """The step that makes a dense copy."""
    slab = dense(slab)
    # A change of order is several times faster in tiles that fit the cache.
    tile = max(64, 2**15 // slab.shape[1])
    for low in range(0, len(slab), tile):
        out[low : low + tile] = slab[low : low + tile]


def _cast(slab: Slab, start: int, dtype: np.dtype[Any]) -> Array:
    return dense(slab).astype(dtype)
