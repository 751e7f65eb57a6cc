"""The task that runs one part of a pass, slab by slab, and the merges of its summaries.

``matrix.py`` defines the terms *pass*, *part*, *step* and *summary*.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeAlias, TypeVar

import numpy as np

from distdeim.arrays import Array, DenseOrSparse, DType, Indices, Slab, aligned_empty
from distdeim.runtime import slabs
from distdeim.runtime.engine import single_threaded, stop_if_cancelled
from distdeim.runtime.read_ahead import read_ahead
from distdeim.runtime.slabs import MatrixFree, NonFiniteError, SlabTransform
from distdeim.runtime.source import LazyMatrix

if TYPE_CHECKING:
    from distdeim.runtime.zarr_chunks import ZarrMatrix

Summary = TypeVar("Summary")
Addable = TypeVar("Addable", bound=Array | complex)
Fields = TypeVar("Fields", bound=tuple[object, ...])
#: Combines the summaries of neighbouring slabs, given from top to bottom, into one summary.
Merge: TypeAlias = Callable[[list[Summary]], Summary]
#: Rows in memory as they are stored, before any transform.
RawSlab: TypeAlias = DenseOrSparse | MatrixFree
#: The object from which a task reads the rows of its part. It may hold other rows too.
Holder: TypeAlias = RawSlab | LazyMatrix


@dataclass(frozen=True)
class Strip:
    """Takes the place of a dense slab whose rows are too long to hold. It is read in *tiles*."""

    shape: tuple[int, int]
    tile_cols: int
    #: Returns the tile that has these columns.
    read: Callable[[slice], Slab]

    def tiles(self, holding: Indices | None = None) -> Iterator[tuple[slice, Array]]:
        """Yield (columns, tile) pairs. With ``holding``, skip tiles with none of those columns."""
        cols, width = self.shape[1], self.tile_cols
        lows = range(0, cols, width) if holding is None else np.unique(holding // width) * width
        for low in map(int, lows):
            stop_if_cancelled()
            window = slice(low, min(low + width, cols))
            yield window, slabs.dense(self.read(window))

    def sum(self, axis: int) -> Array:
        sums = (tile.sum(axis=axis) for _, tile in self.tiles())
        return np.asarray(sum(sums)) if axis == 1 else np.concatenate(list(sums))


def tiles_of(slab: Slab | Strip, holding: Indices | None = None) -> Iterable[tuple[slice, Slab]]:
    """Return the (columns, tile) pairs of a strip. Any other slab is one tile."""
    return slab.tiles(holding) if isinstance(slab, Strip) else [(slice(0, slab.shape[1]), slab)]


def copy_columns(tile: Slab, window: slice, cols: Indices, out: Array) -> None:
    """Copy column ``cols[j]`` to ``out[:, j]`` if it lies in the tile, which spans ``window``."""
    order = np.argsort(cols)
    in_tile = slabs.within(cols[order], window.start, tile.shape[1])
    in_out = order[np.searchsorted(cols[order], in_tile + window.start)]
    out[:, in_out] = slabs.dense(tile[:, in_tile])


@dataclass(frozen=True)
class Reading:
    """How the stored rows of a matrix become the slabs that a step sees.

    The methods number rows as the whole matrix does. ``origin`` is the holder's first row.
    """

    #: How many leading columns are read.
    cols: int
    band_rows: int
    transforms: tuple[SlabTransform, ...] = ()
    check_finite: bool = False
    #: If this is not zero, a step gets a ``Strip`` of tiles this wide.
    tile_cols: int = 0
    #: Whether slabs keep their dtype, unless a transform needs double precision.
    as_stored: bool = False
    #: How many further bands are fetched while one is in use.
    ahead: int = 0

    def window(self, holder: Holder, origin: int, low: int, high: int) -> RawSlab:
        """Return rows ``low`` to ``high`` as they are stored."""
        if isinstance(holder, LazyMatrix):
            return holder.read(slice(low - origin, high - origin), slice(0, self.cols))
        return _slice_rows(holder, low - origin, high - origin, self.cols)

    def finish(self, raw: RawSlab, rows: slice | Indices, cols: slice = slice(None)) -> Slab:
        """Check stored values, convert them to double precision, and apply the transforms."""
        if self.check_finite:
            slabs.require_finite(raw)
        if self.transforms or not self.as_stored:
            raw = raw.astype(slabs.double_dtype(raw.dtype), copy=False)
        slab: Slab = raw
        del raw  # The first transform must be able to free the converted copy.
        for transform in self.transforms:
            slab = transform(slab, rows, cols)
        return slab

    def read(self, holder: Holder, origin: int, low: int, high: int) -> Slab:
        """Return rows ``low`` to ``high`` as one slab."""
        return self.finish(self.window(holder, origin, low, high), slice(low, high))

    def tile(self, holder: Holder, origin: int, rows: slice, cols: slice) -> Slab:
        own = slice(rows.start - origin, rows.stop - origin)
        raw = holder.read(own, cols) if isinstance(holder, LazyMatrix) else holder[own, cols]
        return self.finish(raw, rows, cols)

    def slabs(
        self, holder: Holder, origin: int, low: int, high: int, height: int
    ) -> Iterator[Slab | Strip]:
        """Yield rows ``low`` to ``high`` in slabs of this height, decoding a band at a time."""
        band_rows = max(self.band_rows, height)
        spans = [(start, min(start + band_rows, high)) for start in range(low, high, band_rows)]
        bands = read_ahead((partial(self.window, holder, origin, *x) for x in spans), self.ahead)
        for start, stop in spans:
            if self.tile_cols:
                read = partial(self.tile, holder, origin, slice(start, stop))
                yield Strip((stop - start, self.cols), self.tile_cols, read)
                continue
            band = next(bands)
            for top in range(0, stop - start, height):
                rows = slice(start + top, min(start + top + height, stop))
                yield self.finish(_slice_rows(band, top, top + height, self.cols), rows)
            del band  # Free this band before the next is decoded.


def _slice_rows(array: RawSlab, low: int, high: int, cols: int) -> RawSlab:
    if low == 0 and high >= array.shape[0] and cols == array.shape[1]:
        return array  # Slicing a sparse array would copy it.
    return array[low:high, :cols]


@dataclass(frozen=True)
class MapOutput:
    """The matrix that ``Matrix.map`` fills, one row for each row that the pass reads."""

    cols: int
    dtype: DType
    order: Literal["C", "F"]
    #: An array for all rows, in this process or in storage. If None, each task keeps its own rows.
    target: Array | ZarrMatrix | None
    #: Whether the target holds the transpose.
    transposed: bool = False
    #: The rows in a chunk of a target in storage, and otherwise zero.
    chunk_rows: int = 0

    @contextmanager
    def filling(self, low: int, high: int) -> Iterator[Array]:
        """Yield an array to fill with rows ``low`` to ``high``, and store it afterwards."""
        if isinstance(self.target, np.ndarray):
            yield self.target[low:high]
            return
        out = aligned_empty((high - low, self.cols), self.dtype, self.order)
        yield out
        if self.target is not None and self.transposed:
            self.target.write(0, low, out.T)
        elif self.target is not None:
            self.target.write(low, 0, out)


@dataclass(frozen=True)
class Pass(Generic[Summary]):
    """Everything that the tasks of one pass share."""

    step: Callable[..., Summary]
    arguments: tuple[object, ...]
    merge: Merge[Summary] | None
    #: How many summaries are merged at a time.
    fan_in: int
    output: MapOutput | None = None
    slab_rows: int = 0
    #: One entry for each matrix that the pass reads.
    readings: tuple[Reading, ...] = ()


def merge_summaries(merge: Merge[Summary] | None, summaries: list[Summary]) -> Summary:
    """Merge summaries, or pass on a ``NonFiniteError`` among them.

    The error travels up the tree as a value, because a raised one would fill the workers' logs.
    """
    for summary in summaries:
        if isinstance(summary, NonFiniteError):
            return summary
    return summaries[0] if merge is None or len(summaries) == 1 else merge(summaries)


def run_part(
    work: Pass[Summary], low: int, high: int, origins: tuple[int, ...], *holders: Holder
) -> Summary | NonFiniteError | tuple[Array, Summary | NonFiniteError]:
    """Apply the step to rows ``low`` to ``high``, and return the merged summary.

    ``holders[i]`` begins at row ``origins[i]``. The holders are separate arguments so that Dask
    replaces each future by its value. If the output has no target, the result is a pair of this
    part's output rows and the summary.
    """
    output = work.output
    height = high - low
    if output is not None and output.chunk_rows:
        height = max(output.chunk_rows, work.slab_rows)
    streams = [
        reading.slabs(holder, origin, low, high, work.slab_rows)
        for reading, holder, origin in zip(work.readings, holders, origins, strict=True)
    ]
    summaries: list[Summary] = []
    summary: Summary | NonFiniteError
    kept_rows = None
    try:
        with single_threaded():
            for first in range(low, high, height):
                stop = min(first + height, high)
                with output.filling(first, stop) if output else nullcontext() as out:
                    if output and output.target is None:
                        kept_rows = out
                    _run_slabs(work, streams, range(first, stop, work.slab_rows), out, summaries)
                del out  # Free these rows before the next are allocated.
            summary = merge_summaries(work.merge, summaries)
    except NonFiniteError:
        summary = NonFiniteError()
    return summary if kept_rows is None else (kept_rows, summary)


def _run_slabs(
    work: Pass[Summary],
    streams: list[Iterator[Slab | Strip]],
    starts: range,
    out: Array | None,
    summaries: list[Summary],
) -> None:
    """Run the step at each of ``starts``, filling ``out`` and adding to ``summaries``."""
    for start in starts:
        stop_if_cancelled()
        offset = start - starts.start
        keywords = {} if out is None else {"out": out[offset : offset + starts.step]}
        # The slabs get no name, which would keep them alive while the next are read.
        summaries.append(
            work.step(*[next(stream) for stream in streams], start, *work.arguments, **keywords)
        )
        if len(summaries) >= work.fan_in:
            summaries[:] = [merge_summaries(work.merge, summaries)]


def take_rows(reading: Reading, rows: Indices, holder: Holder, origin: int = 0) -> DenseOrSparse:
    """Return some rows. From storage they must ascend, and each of their chunks is decoded once."""
    if not isinstance(holder, LazyMatrix):
        return slabs.stack([reading.finish(holder[rows - origin, : reading.cols], rows)])

    def fetch(group: Indices) -> RawSlab:
        first, stop = int(group[0]), int(group[-1]) + 1
        return reading.window(holder, 0, first, stop)[group - first, :]

    groups = np.split(rows, np.flatnonzero(np.diff(rows // holder.chunks[0])) + 1)
    fetched = read_ahead((partial(fetch, group) for group in groups), reading.ahead)
    pieces = []
    for group in groups:
        stop_if_cancelled()
        pieces.append(reading.finish(next(fetched), group))
    return slabs.stack(pieces)


def add(summaries: Sequence[Addable]) -> Addable:
    """Merge numbers or numeric arrays by adding them."""
    total: Addable = functools.reduce(operator.add, summaries)
    return total


def add_fields(summaries: Sequence[Fields]) -> Fields:
    """Merge named tuples by adding each of their fields."""
    return type(summaries[0])(*map(add, zip(*summaries, strict=True)))


def hypot(norms: Sequence[float]) -> float:
    """Merge the Frobenius norms of slabs."""
    return math.hypot(*norms)


def chained(lists: Sequence[list[Summary]]) -> list[Summary]:
    """Merge lists by concatenating them."""
    return [item for items in lists for item in items]


def fieldwise(*merges: Callable[..., object]) -> Callable[[list[Fields]], Fields]:
    """Return the merge for summaries that are tuples, given a merge for each of their fields."""
    return partial(_merge_fields, merges)


def _merge_fields(merges: Sequence[Callable[..., object]], summaries: list[Fields]) -> Any:
    fields = zip(merges, zip(*summaries, strict=True), strict=True)
    return tuple(merge(list(values)) for merge, values in fields)
