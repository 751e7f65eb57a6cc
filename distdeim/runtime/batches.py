"""Read a matrix in batches of whole columns, and compute on each batch by blocks of rows.

All threads of a process work on one batch, so its memory does not grow with their number. They
decode different columns, and then compute on different rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Self, TypeAlias

import numpy as np

from distdeim.arrays import Array, DenseOrSparse, DType, Indices
from distdeim.runtime.batch_layout import BatchLayout
from distdeim.runtime.engine import (
    Counts,
    ThreadEngine,
    all_threads,
    single_threaded,
    stop_if_cancelled,
)
from distdeim.runtime.locations import is_url
from distdeim.runtime.progress import Tick, unwatched
from distdeim.runtime.slabs import NonFiniteError
from distdeim.runtime.source import ColumnStream, LazyMatrix
from distdeim.runtime.tall import Tall, TallSpace, put, window
from distdeim.runtime.tasks import Merge, Summary, fieldwise, merge_summaries
from distdeim.runtime.workspace import Workspace

#: What batches are read from.
Readable: TypeAlias = DenseOrSparse | LazyMatrix
#: Each thread gets this many groups of blocks in a round, so that all end at about the same time.
_GROUPS_PER_THREAD = 4


@dataclass(frozen=True)
class RawBatch:
    """Consecutive columns as they are stored. They are valid until the next batch is read."""

    #: Their numbers in the matrix, and their place in the buffer.
    cols: slice
    place: slice
    buffer: Tall

    @property
    def width(self) -> int:
        return int(self.cols.stop - self.cols.start)

    def block(self, rows: slice | Indices) -> Array:
        return window(self.buffer, rows, self.place)

    def column(self, number: int) -> Array:
        first = self.place.start + number
        return window(self.buffer, slice(0, self.buffer.shape[0]), slice(first, first + 1))[:, 0]


@dataclass
class _Filling:
    """A buffer that holds the columns from ``first`` to ``stop``, once its reads have ended."""

    buffer: Tall
    first: int
    stop: int
    reads: list[Future[None]] = field(default_factory=list)


@dataclass(frozen=True)
class BatchedMatrix:
    """A matrix with its layout. Unlike a ``BatchReader``, it can be sent to a worker."""

    data: Readable
    layout: BatchLayout
    #: The type of its batches.
    dtype: DType
    #: The local folder for what does not fit in memory, if it is not the temporary one.
    folder: str | None = None
    #: The rows of ``data`` that are read, if they are not all of them in their order.
    order: Indices | None = None

    @property
    def rows(self) -> int:
        return self.data.shape[0] if self.order is None else len(self.order)

    def within(self, space: Workspace) -> BatchedMatrix:
        """Return it with the job's scratch, and with no more memory than the job has left."""
        layout, folder = self.layout, space.scratch.parent
        layout = replace(layout, tall_bytes=layout.tall_bytes - space.reserved_bytes)
        return replace(self, layout=layout, folder=None if is_url(folder) else folder)

    def reduce(
        self, space: Workspace, work: BatchWork[Summary], merge: Merge[Summary], stage: str | None
    ) -> Summary:
        """Run a pass in which the order of merging does not matter, and return its summary."""
        engine, cols, here = space.engine, self.data.shape[1], self.within(space)
        batch_cols = self.layout.batch_cols
        batches = -(-cols // batch_cols)
        parts = min(batches, engine.workers * engine.threads // self.layout.threads)
        with ExitStack() as stack:
            total = parts if engine.remote else cols
            tick = stack.enter_context(space.progress.stage(stage, total)) if stage else unwatched
            if not engine.remote:
                reader = stack.enter_context(BatchReader(here, cols, engine.counts, tick))
                return work(reader, slice(0, cols))
            edges = [min(batch_cols * (batches * n // parts), cols) for n in range(parts + 1)]
            return here.on_workers(space, work, merge, edges, tick)

    def on_workers(
        self,
        space: Workspace,
        work: BatchWork[Summary],
        merge: Merge[Summary],
        edges: Sequence[int],
        tick: Tick,
    ) -> Summary:
        """Run a task for the columns between each two edges, and merge up a binary tree."""
        engine = space.engine
        shared = engine.share((self, work))
        calls = [(shared, slice(*pair)) for pair in pairwise(edges)]
        outcome: tuple[Summary, Counts] | NonFiniteError
        outcome, _ = engine.map_reduce(
            _run_columns,
            calls,
            partial(merge_summaries, partial(_merge_outcomes, merge)),
            name="batches",
            fan_in=2,
            same_tree=True,
            tick=tick,
        )
        if isinstance(outcome, NonFiniteError):
            raise outcome
        summary: Summary
        summary, counts = outcome
        engine.counts.passes += counts.passes
        engine.counts.scratch_bytes += counts.scratch_bytes
        return summary


def _run_columns(
    shared: tuple[BatchedMatrix, BatchWork[Summary]], cols: slice
) -> tuple[Summary, Counts] | NonFiniteError:
    (matrix, work), counts = shared, Counts()
    try:
        with BatchReader(matrix, cols.stop, counts) as reader:
            return work(reader, cols), counts
    except NonFiniteError as error:
        return error.with_traceback(None)


def _merge_outcomes(
    merge: Merge[Summary], outcomes: list[tuple[Summary, Counts]]
) -> tuple[Summary, Counts] | NonFiniteError:
    try:
        return fieldwise(merge, _add_counts)(outcomes)
    except NonFiniteError as error:
        return error.with_traceback(None)


def _add_counts(counts: Sequence[Counts]) -> Counts:
    scratch_bytes = sum(each.scratch_bytes for each in counts)
    return Counts(passes=sum(each.passes for each in counts), scratch_bytes=scratch_bytes)


class BatchReader:
    """The threads and the buffers of one process, for the length of a ``with`` block.

    It reads no further than the column ``end``, and adds its costs to ``counts``.
    """

    def __init__(
        self, matrix: BatchedMatrix, end: int, counts: Counts, tick: Tick = unwatched
    ) -> None:
        self.matrix, self.layout, self._end, self._tick = matrix, matrix.layout, end, tick
        self.space = TallSpace(
            self.layout.tall_bytes, self.layout.block_rows, matrix.folder, counts
        )
        height = self.layout.block_rows
        tops = range(0, matrix.rows, height)
        self.blocks = [slice(top, min(top + height, matrix.rows)) for top in tops]
        self._engine = ThreadEngine(1, self.layout.threads)
        self._engine.counts = self._counts = counts
        # These threads are not the engine's, so that waiting for storage holds up no computation.
        self._readers = ThreadPoolExecutor(self.layout.readers, "distdeim-read")
        self._held: _Filling | None = None
        self._spare: Tall | None = None

    def __enter__(self) -> Self:
        self._running = ExitStack()
        self._running.enter_context(single_threaded())
        self._running.callback(self._readers.shutdown, cancel_futures=True)
        self._running.enter_context(self._engine)
        return self

    def __exit__(self, *exception: object) -> None:
        self._running.close()
        self._held = self._spare = None

    def reduce(self, step: Callable[[slice], Summary], merge: Merge[Summary] | None) -> Summary:
        """Call ``step`` on the rows of each fixed block, and merge the summaries in order."""
        count = min(len(self.blocks), _GROUPS_PER_THREAD * self.layout.threads)
        if 1 in (count, self.layout.threads):
            return _fold(step, merge, self.blocks)
        cuts = pairwise(len(self.blocks) * n // count for n in range(count + 1))
        calls = [(step, merge, self.blocks[low:high]) for low, high in cuts]
        merge_all = partial(merge_summaries, merge)
        summary: Summary = self._engine.map_reduce(_fold, calls, merge_all, name="blocks")[0]
        return summary

    def copy(self, source: Tall, cols: slice, target: Tall) -> Tall:
        """Copy some columns to the front of ``target``, and return that."""
        self.reduce(lambda rows: put(target, rows.start, 0, window(source, rows, cols)), None)
        return target

    def batches(self, cols: slice) -> Iterator[RawBatch]:
        """Yield these columns in batches of the planned width."""
        for low in range(cols.start, cols.stop, self.layout.batch_cols):
            yield self.read(low, min(low + self.layout.batch_cols, cols.stop))

    def read(self, low: int, high: int) -> RawBatch:
        """Return the columns that follow the last batch. A stream gives fewer where it ends."""
        stop_if_cancelled()
        if isinstance(self.matrix.data, ColumnStream):
            return self._take(self.matrix.data, low, high)
        self._request(low, high, in_place=True)
        held = self._wait()
        assert held is not None
        place = slice(low - held.first, high - held.first)
        nbytes = math.prod(held.buffer.shape) * held.buffer.dtype.itemsize
        has_room = self._spare is not None or nbytes <= self.space.free_bytes
        if self.layout.reads_ahead and has_room and high < self._end:
            self._request(high, min(2 * high - low, self._end), in_place=False)
        self._tick(high - low)
        return RawBatch(slice(low, high), place, held.buffer)

    def _wait(self) -> _Filling | None:
        while self._held and self._held.reads:
            self._held.reads.pop(0).result()
            stop_if_cancelled()
        return self._held

    def _request(self, low: int, high: int, *, in_place: bool) -> None:
        """Start reading up to the end of the chunk that holds the last of these columns.

        What is at hand of them already is copied, so that no chunk is decoded twice.
        """
        if self._held and self._held.first <= low and high <= self._held.stop:
            return
        held, data = self._wait(), self.matrix.data
        first = held.stop if held and held.first <= low < held.stop else low
        edges = _window_edges(data, first, high, self.layout.window[1])
        stop = min(edges[-1], self._end)
        buffer = held.buffer if held and in_place else self._spare
        if held and not in_place:
            self._spare = held.buffer
        if buffer is None or buffer.shape[1] < stop - low:
            chunk_cols = data.chunks[1] if isinstance(data, LazyMatrix) else 1
            width = min(high - low + chunk_cols - 1, data.shape[1])
            buffer = self.space.new((self.matrix.rows, width), self.matrix.dtype)
        if held and first > low:
            self.copy(held.buffer, slice(low - held.first, first - held.first), buffer)
        spans = [slice(max(a, first), min(b, stop)) for a, b in pairwise(edges)]
        reads = [read for span in spans for read in self._start(span, buffer, span.start - low)]
        self._held = _Filling(buffer, low, stop, reads)
        self._counts.passes += (edges[-1] - edges[0]) / data.shape[1]

    def _start(self, cols: slice, buffer: Tall, place: int) -> list[Future[None]]:
        """Start reading some columns into a place in a buffer, a window at a time."""
        data, order = self.matrix.data, self.matrix.order
        total = data.shape[0]
        height = self.layout.window[0] if order is None else total

        def read(top: int) -> None:
            values = window(data, slice(top, min(top + height, total)), cols)
            put(buffer, top, place, values if order is None else values[order])

        return [self._readers.submit(read, top) for top in range(0, total, height)]

    def _take(self, stream: ColumnStream, low: int, high: int) -> RawBatch:
        if self._spare is None or self._spare.shape[1] < high - low:
            self._spare = self.space.new((self.matrix.rows, high - low), self.matrix.dtype)
        width = 0
        with all_threads():  # The caller's solver runs here, with the BLAS threads that it had.
            for piece in stream.take(high - low):
                put(self._spare, 0, width, piece)
                width += piece.shape[1]
        return RawBatch(slice(low, low + width), slice(0, width), self._spare)

    def take(self, cols: Indices, finish: Callable[[Array, slice], Array], dtype: DType) -> Tall:
        """Return single columns, after ``finish(column, its slice of the matrix)``."""
        data, rows = self.matrix.data, slice(0, self.matrix.rows)
        taken = self.space.new((rows.stop, len(cols)), dtype)
        chunk_cols = data.chunks[1] if isinstance(data, LazyMatrix) else 1
        chunk_of = cols // chunk_cols

        def read(chunk: int) -> None:
            places = np.flatnonzero(chunk_of == chunk)
            span = slice(int(cols[places].min()), int(cols[places].max()) + 1)
            columns = np.empty((rows.stop, len(places)), data.dtype, "F")
            for top in range(0, rows.stop, self.layout.window[0]):
                band = slice(top, min(top + self.layout.window[0], rows.stop))
                columns[band] = window(data, band, span)[:, cols[places] - span.start]
            for column, place, col in zip(columns.T, places, cols[places], strict=True):
                put(taken, 0, int(place), finish(column[:, None], slice(col, col + 1)))

        chunks = np.unique(chunk_of)
        list(self._readers.map(read, chunks))
        self._counts.passes += min(len(chunks) * chunk_cols / data.shape[1], 1)
        return taken


#: Computes the summary of some columns, which it reads from the reader.
BatchWork: TypeAlias = Callable[[BatchReader, slice], Summary]


def _fold(
    step: Callable[[slice], Summary], merge: Merge[Summary] | None, blocks: Sequence[slice]
) -> Summary:
    with np.errstate(all="ignore"):  # The callers look at the results for NaN and overflow.
        summary = step(blocks[0])
        for rows in blocks[1:]:
            stop_if_cancelled()
            summary = merge_summaries(merge, [summary, step(rows)])
    return summary


def _window_edges(data: Readable, low: int, high: int, window_cols: int) -> list[int]:
    """Return the edges of windows of whole chunks that cover the columns from low to high."""
    if not isinstance(data, LazyMatrix):
        return [*range(low, high, window_cols), high]
    chunks = data.column_edges(low, high)
    return [*chunks[:-1][:: max(1, window_cols // data.chunks[1])], chunks[-1]]
