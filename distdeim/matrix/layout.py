"""Decide, before any work, how a matrix is cut so that a pass fits in memory.

A task reads its *part* one *band* at a time, aligned to the store's chunks, and computes on one
*slab* of the band at a time. Its memory therefore depends on neither the part nor the matrix.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from distdeim.arrays import is_dask
from distdeim.engine.base import Engine
from distdeim.engine.memory import refusal
from distdeim.matrix.source import LazyMatrix, Source
from distdeim.slabs import Implicit, double

#: Large enough to hide Python's overhead, small enough to stay in the last-level cache.
SLAB_BYTES = 8 * 2**20
#: A lost worker, or the slowest task of a pass, costs about this much work.
PART_BYTES = 512 * 2**20
_PARTS_PER_THREAD = 4
#: Temporaries of the size of its slab that a step may have at once.
_SLAB_COPIES = 4
#: Joining chunks of scratch copies them, which pays from this many on.
_JOINED = 3
#: Beyond this size, the time to make, open and remove a file no longer matters.
_FILE_BYTES = 2**20


@dataclass(frozen=True)
class Demand:
    """What an algorithm needs beside the slab that it reads."""

    #: The leading columns that it reads, after any transposition.
    cols: int
    #: The columns of the dense arrays that it makes from a slab.
    made_cols: int
    #: The bytes of the largest summary or operand, such as the n × l sketch.
    summary_bytes: int
    #: The rows that it multiplies at a time. Slabs are best cut at multiples of that.
    unit_rows: int = 1


@dataclass(frozen=True)
class Layout:
    """How passes go over one matrix."""

    slab_rows: int
    band_rows: int
    part_rows: int
    slab_bytes: int
    threads: int
    #: The bytes that each worker needs during a pass.
    working_bytes: int
    #: The bytes left, over all workers, for arrays kept between passes.
    spare_bytes: int
    #: If bands are too large: the windows in which the matrix is first copied to scratch.
    rechunk_window: tuple[int, int] | None = None
    #: If the other side is cut too: into how many columns at a time.
    tile_cols: int = 0

    def scratch_rows(self, row_bytes: int) -> int:
        """Return the height of a scratch chunk: whole slabs, enough to be worth a file.

        It divides a part, so that no two tasks write to one chunk.
        """
        slabs = self.part_rows // self.slab_rows
        most = min(slabs, self.slab_bytes // (2 * self.slab_rows * row_bytes))
        return self.slab_rows * next((n for n in range(most, 1, -1) if slabs % n == 0), 1)

    def joined_rows(self, row_bytes: int, heights: list[int]) -> int:
        """Return the rows of a slab of narrow arrays, some stored in chunks of these heights.

        Slabs are joined so that Python's overhead stays small. The result is a part of one chunk,
        or several whole ones.
        """
        spans = [height // self.slab_rows for height in heights]
        for n in range(self.slab_bytes // (self.slab_rows * row_bytes), 1, -1):
            if all(span % n == 0 or (n % span == 0 and n >= _JOINED * span) for span in spans):
                return n * self.slab_rows
        return self.slab_rows


def in_memory(data: Any) -> bool:
    return not isinstance(data, LazyMatrix) and not is_dask(data)


def stored_entries(data: Any) -> int | None:
    """Return the number of entries of a sparse matrix, and None for a dense one."""
    if isinstance(data, np.ndarray):
        return None
    if is_dask(data):
        # Unknown until computed. The user's own blocks had to fit, so assume one per cent.
        return None if isinstance(data._meta, np.ndarray) else int(data.size // 100 + 1)
    return None if data.nnz is None else int(data.nnz)


def chunk_shape(data: Any) -> tuple[int, int]:
    """Return the smallest window that can be read without waste."""
    if in_memory(data):
        return 1, 1
    rows, cols = data.chunksize if is_dask(data) else data.chunks
    return int(min(rows, data.shape[0])), int(min(cols, data.shape[1]))


def _round_up(value: int, step: int) -> int:
    return -(-value // step) * step


def slab_and_band(chunk_rows: int, wanted_rows: int) -> tuple[int, int]:
    """Join small chunks into one slab, or split a large one into equal slabs."""
    if chunk_rows <= wanted_rows:
        rows = wanted_rows // chunk_rows * chunk_rows
        return rows, rows
    pieces = -(-chunk_rows // wanted_rows)
    divisors = (count for count in range(pieces, 8 * pieces) if chunk_rows % count == 0)
    return chunk_rows // next(divisors, 1), chunk_rows


def _evenly(count: int, lanes: int, most: int) -> int:
    """Return the size, from ``most`` down to half, of the groups that lanes finish soonest."""
    sizes = range(most, most // 2, -1)
    return min(sizes, key=lambda size: _round_up(count, lanes * size))


def summaries_alive(threads: int) -> int:
    """Return how many there are at once: in threads as they merge, in the tree and the driver."""
    return 3 * threads + 6


def spare_bytes(engine: Engine, working: int, workers: int) -> int:
    """Return what passes leave free on so many workers. Parts never spread quite evenly."""
    return max(0, int((engine.memory - working) * workers * (0.75 if engine.remote else 0.95)))


def plan_layout(source: Source, transposed: bool, demand: Demand, engine: Engine) -> Layout:
    """Return the fastest layout that fits the budget, or refuse the job."""
    data, (rows, all_cols) = source.data, source.shape
    chunk_rows, chunk_cols = chunk_shape(data)
    if transposed:
        rows, all_cols, chunk_rows, chunk_cols = all_cols, rows, chunk_cols, chunk_rows
    entries = stored_entries(data)
    item = double(data.dtype).itemsize
    if entries is None:
        decoded_cols = min(all_cols, _round_up(demand.cols, chunk_cols))
        read_row, row = decoded_cols * data.dtype.itemsize, demand.cols * item
    else:
        read_row = row = (entries // rows + 1) * (item + 8)
    row += demand.made_cols * item
    resident = in_memory(data)
    # Encoded and decoded bytes; a Dask array's next block may be ready as well.
    band_copies = 0 if resident else 3 if is_dask(data) else 2
    most_tasks = rows
    if engine.remote and entries is not None and demand.summary_bytes:
        # A sparse part must outweigh the summary that it sends, or more workers only add traffic.
        most_tasks = max(1, (item * rows + entries) * demand.made_cols // demand.summary_bytes)

    def fit(threads: int, slab_bytes: int, rechunk: bool) -> Layout:
        lanes = engine.workers * threads
        tasks = lanes if resident and not engine.remote else lanes * _PARTS_PER_THREAD
        tasks = min(tasks, most_tasks)
        wanted = max(1, min(slab_bytes // max(row, band_copies and read_row), -(-rows // tasks)))
        slab, band = slab_and_band(chunk_rows, wanted)
        if isinstance(data, Implicit):
            slab = band = rows
        elif chunk_rows == 1 < demand.unit_rows <= wanted:
            slab = band = demand.unit_rows * _evenly(
                -(-rows // demand.unit_rows), tasks, -(-wanted // demand.unit_rows)
            )
        task = band_copies * band * read_row + _SLAB_COPIES * slab * row
        if demand.unit_rows > 1:  # A whole unit in single precision, and perhaps in double too.
            task += demand.unit_rows * demand.cols * (4 + item)
        window = None
        if rechunk:
            chunk_bytes = band * chunk_cols * data.dtype.itemsize
            across = max(1, 4 * slab_bytes // chunk_bytes)
            window = band, min(chunk_cols * across, demand.cols)
            # A chunk of the copy is only as wide as a window, so it is tall, to be worth a file.
            worth = _FILE_BYTES // (window[1] * data.dtype.itemsize)
            slabs, most = (
                band // slab,
                min(worth, 2 * slab_bytes // read_row, rows // tasks) // slab,
            )
            band = slab * next((n for n in range(most, 1, -1) if slabs % n == 0), 1)
            copying = band_copies * chunk_bytes * -(-window[1] // chunk_cols)
            # Copying and computing happen one after the other.
            computing = max(band * read_row, slab * row) + _SLAB_COPIES * slab * row
            task = max(copying + 2 * band * window[1] * item, computing)
        working = threads * task + summaries_alive(threads) * demand.summary_bytes
        part = _round_up(-(-rows // tasks), band)
        if is_dask(data) and not rechunk:
            part = band  # Dask hands a task all of its blocks at once.
        elif not resident:
            part = min(part, _round_up(PART_BYTES // read_row + 1, band))
        if demand.unit_rows > 1:
            part = band * _evenly(-(-rows // band), lanes, part // band)
        spare = spare_bytes(engine, working, min(engine.workers, most_tasks))
        return Layout(slab, band, part, slab_bytes, threads, working, spare, window)

    # An SVD merges a summary for every slab, so slabs should outweigh it.
    summary = demand.summary_bytes
    largest = max(SLAB_BYTES, min(48 * summary, 4 * SLAB_BYTES), 4 * summary)
    sizes = [largest >> shift for shift in range(max(1, largest.bit_length() - 12))]
    rechunking = [False] if resident or entries is not None else [False, True]
    thread_counts = [engine.threads] if engine.remote else range(engine.threads, 0, -1)
    # Best is to leave half of the budget for arrays kept between passes, and next to make no
    # copy. Small slabs come last: their time goes to Python, which threads do not share.
    tries = [
        *product([engine.threads], rechunking, (0.5, 1.0), sizes[:4]),
        *product(thread_counts, rechunking, [1.0], sizes[:7]),
        *product(thread_counts[-1:], rechunking, [1.0], sizes[7:]),
    ]
    needs = []
    for threads, rechunk, share, size in tries:
        layout = fit(threads, size, rechunk)
        if layout.working_bytes <= share * engine.memory:
            return layout
        needs.append(layout.working_bytes)
    shape = " x ".join(map(str, source.shape))
    remedy = "lower k" if resident else "lower k, or store the matrix in smaller chunks"
    raise refusal(f"This job on {source.name} (shape {shape})", min(needs), engine.memory, remedy)
