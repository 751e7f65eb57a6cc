"""What runs on a worker: one part of a pass, slab by slab."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from distdeim.arrays import Array, Indices, Slab, aligned_empty
from distdeim.engine.blas import single_threaded
from distdeim.engine.threads import stop_if_cancelled
from distdeim.matrix.source import LazyMatrix
from distdeim.matrix.strips import Strip
from distdeim.slabs import NonFiniteError, Transform, double, require_finite, stack

if TYPE_CHECKING:
    from distdeim.matrix.zarr_chunks import ZarrMatrix

Merge = Callable[[list[Any]], Any]


@dataclass(frozen=True)
class Reading:
    """How the stored rows of a matrix become the slabs that a step sees."""

    cols: int
    band_rows: int
    transforms: tuple[Transform, ...] = ()
    check_finite: bool = False
    #: If not zero, slabs are strips of tiles this wide.
    tile_cols: int = 0
    #: Whether slabs keep their type, unless a transform needs double precision.
    as_stored: bool = False

    def window(self, holder: Any, origin: int, low: int, high: int) -> Slab:
        """Return rows as they are stored. ``origin`` is the number of the holder's first."""
        if isinstance(holder, LazyMatrix):
            return holder.read(slice(low - origin, high - origin), slice(0, self.cols))
        return _slice_rows(holder, low - origin, high - origin, self.cols)

    def tile(self, holder: Any, origin: int, rows: slice, cols: slice) -> Slab:
        own = slice(rows.start - origin, rows.stop - origin)
        tile = holder.read(own, cols) if isinstance(holder, LazyMatrix) else holder[own, cols]
        return self.finish(tile, rows, cols)

    def finish(self, slab: Slab, rows: slice | Indices, cols: slice = slice(None)) -> Slab:
        if self.check_finite:
            require_finite(slab)
        if self.transforms or not self.as_stored:
            slab = slab.astype(double(slab.dtype), copy=False)
        for transform in self.transforms:
            slab = transform(slab, rows, cols)
        return slab

    def read(self, holder: Any, origin: int, low: int, high: int) -> Slab:
        return self.finish(self.window(holder, origin, low, high), slice(low, high))

    def slabs(self, holder: Any, origin: int, low: int, high: int, height: int) -> Iterator[Slab]:
        """Yield rows ``low`` to ``high``, in slabs of this height."""
        band_rows = max(self.band_rows, height)
        for start in range(low, high, band_rows):
            stop = min(start + band_rows, high)
            if self.tile_cols:
                read = partial(self.tile, holder, origin, slice(start, stop))
                yield Strip((stop - start, self.cols), self.tile_cols, read)
                continue
            band = self.window(holder, origin, start, stop)
            for top in range(0, stop - start, height):
                rows = slice(start + top, min(start + top + height, stop))
                yield self.finish(_slice_rows(band, top, top + height, self.cols), rows)
            del band  # Before the next one is decoded.


def _slice_rows(array: Slab, low: int, high: int, cols: int) -> Slab:
    if low == 0 and high >= array.shape[0] and cols == array.shape[1]:
        return array  # Slicing a sparse array would copy it.
    return array[low:high, :cols]


@dataclass(frozen=True)
class Product:
    """The matrix that a pass makes, one row for each row that it reads."""

    cols: int
    dtype: np.dtype[Any]
    order: Literal["C", "F"]
    #: An array for all rows, in this process or in storage. None: each part keeps its own.
    target: Array | ZarrMatrix | None
    #: Whether the target holds the transpose.
    transposed: bool = False
    #: The rows in a chunk of a target in storage, and otherwise zero.
    chunk_rows: int = 0

    @contextmanager
    def filling(self, low: int, high: int) -> Iterator[Array]:
        """Lend rows ``low`` to ``high`` to be filled, and store them afterwards."""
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
class Pass:
    """Everything that the tasks of one pass share."""

    step: Callable[..., Any]
    arguments: tuple[Any, ...]
    merge: Merge | None
    fan_in: int
    product: Product | None = None
    slab_rows: int = 0
    readings: tuple[Reading, ...] = ()


def merge_summaries(merge: Merge | None, summaries: list[Any]) -> Any:
    """Merge summaries. NaN travels up the tree as a value, to keep workers' logs clean."""
    for summary in summaries:
        if isinstance(summary, NonFiniteError):
            return summary
    return summaries[0] if merge is None or len(summaries) == 1 else merge(summaries)


def run_part(work: Pass, low: int, high: int, origins: tuple[int, ...], *holders: Any) -> Any:
    """Apply the step to rows ``low`` to ``high``. Row 0 of each holder is row ``origins[i]``.

    Return the merged summaries, after the part's rows of the product if it keeps them itself.
    """
    product, height, own = work.product, high - low, None
    if product is not None and product.chunk_rows:
        height = max(product.chunk_rows, work.slab_rows)
    streams = [
        reading.slabs(holder, origin, low, high, work.slab_rows)
        for reading, holder, origin in zip(work.readings, holders, origins, strict=True)
    ]
    summaries: list[Any] = []
    try:
        with single_threaded():
            for first in range(low, high, height):
                stop = min(first + height, high)
                with product.filling(first, stop) if product else nullcontext() as out:
                    own = out if product and product.target is None else None
                    _run_slabs(work, streams, range(first, stop, work.slab_rows), out, summaries)
                del out  # Before the next is allocated.
            summary = merge_summaries(work.merge, summaries)
    except NonFiniteError:
        summary = NonFiniteError()
    return summary if own is None else (own, summary)


def _run_slabs(
    work: Pass,
    streams: list[Iterator[Slab]],
    starts: range,
    out: Array | None,
    summaries: list[Any],
) -> None:
    """Run the step at each of ``starts``, filling ``out`` and adding to ``summaries``."""
    for start in starts:
        stop_if_cancelled()
        offset = start - starts.start
        rows = {} if out is None else {"out": out[offset : offset + starts.step]}
        summaries.append(
            work.step(*[next(each) for each in streams], start, *work.arguments, **rows)
        )
        if len(summaries) >= work.fan_in:
            summaries[:] = [merge_summaries(work.merge, summaries)]


def take_rows(reading: Reading, rows: Indices, holder: Any, origin: int = 0) -> Slab:
    """Return the given rows, in ascending order, decoding only their chunks, and each once."""
    if not isinstance(holder, LazyMatrix):
        return stack([reading.finish(holder[rows - origin, : reading.cols], rows)])
    pieces = []
    for group in np.split(rows, np.flatnonzero(np.diff(rows // holder.chunks[0])) + 1):
        stop_if_cancelled()
        first, stop = int(group[0]), int(group[-1]) + 1
        pieces.append(reading.finish(reading.window(holder, 0, first, stop)[group - first], group))
    return stack(pieces)


def fieldwise(*merges: Merge) -> Merge:
    """Return the merge for summaries that are tuples, given one for each of their fields."""
    return partial(_merge_fields, merges)


def _merge_fields(merges: tuple[Merge, ...], summaries: list[Any]) -> tuple[Any, ...]:
    fields = zip(merges, zip(*summaries, strict=True), strict=True)
    return tuple(merge(list(values)) for merge, values in fields)


def hypot(norms: list[float]) -> float:
    return math.hypot(*norms)


def chained(lists: list[list[Any]]) -> list[Any]:
    return [item for items in lists for item in items]
