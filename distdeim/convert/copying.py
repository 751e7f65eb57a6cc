"""Copy a source into Zarr within the memory budget."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import zarr
from dask.optimization import cull
from dask.task_spec import TaskRef
from zarr.codecs import BloscCodec

from distdeim.arrays import Array, Slab
from distdeim.engine.base import Engine
from distdeim.engine.memory import refusal
from distdeim.files.folder import Folder
from distdeim.matrix.chunked import Matrix, Workspace
from distdeim.matrix.layout import Layout, chunk_shape, in_memory, stored_entries
from distdeim.matrix.opening import open_matrix, should_transpose
from distdeim.matrix.source import Source
from distdeim.matrix.tasks import Reading, chained
from distdeim.matrix.zarr_chunks import ZarrMatrix
from distdeim.store.nodes import create_array, create_sparse

CHUNK_BYTES = 16 * 2**20
_SMALLEST_CHUNK_BYTES = 2**16
#: A window is held encoded and decoded, and once more while it is unpacked or transposed.
_WINDOW_COPIES = 3
#: A chunk is held in order, compressed, and in zarr's own buffer.
_CHUNK_COPIES = 3
_CODEC = BloscCodec(cname="lz4", shuffle="shuffle")


def _chunk_and_band(source_rows: int, wanted: int, total: int) -> tuple[int, int]:
    """Return the rows of a chunk, between half and all of those wanted, and of a task."""
    if wanted >= total:
        return total, total
    if source_rows <= wanted:
        rows = wanted // source_rows * source_rows
        return rows, rows
    pieces = -(-source_rows // wanted)
    even = (count for count in range(pieces, 2 * pieces) if source_rows % count == 0)
    rows = -(-source_rows // next(even, pieces))
    return rows, -(-source_rows // rows) * rows


def plan_copy(source: Source, engine: Engine) -> Layout:
    """Prefer large chunks, then a single pass, then many threads. Refuse what cannot fit."""
    data, long = source.data, int(should_transpose(source))
    total, cols = source.shape[long], source.shape[1 - long]
    source_rows, source_cols = chunk_shape(data)[long], chunk_shape(data)[1 - long]
    entries, item = stored_entries(data), data.dtype.itemsize
    row_bytes = cols * item if entries is None else (entries // total + 1) * (item + 8)
    copies = 0 if in_memory(data) and entries is None else _WINDOW_COPIES
    thread_counts = [engine.threads] if engine.remote else range(engine.threads, 0, -1)
    size, least = CHUNK_BYTES, None
    while size >= _SMALLEST_CHUNK_BYTES or least is None:
        rows, band = _chunk_and_band(source_rows, max(1, size // row_bytes), total)
        writing = _CHUNK_COPIES * rows * row_bytes
        plans: list[tuple[int, int, tuple[int, int] | None]] = [
            (threads, copies * band * row_bytes + writing, None) for threads in thread_counts
        ]
        if entries is None and copies:
            # Bands that do not fit go through scratch, in windows of fewer columns.
            unit = band * source_cols * max(item, 8)
            for threads in thread_counts:
                across = max(1, min(engine.memory // threads // 2, 32 * size) // (copies * unit))
                window = band, min(cols, across * source_cols)
                task = max(copies * across * unit, writing + 2 * rows * cols * max(item, 8))
                plans.append((threads, task, window))
        for threads, task, through in plans:
            if threads * task <= engine.memory:
                part = rows if through else band
                return Layout(rows, part, part, size, threads, threads * task, 0, through)
            least = min(least or threads * task, threads * task)
        size //= 2
    raise refusal(f"Converting {source.name}", least, engine.memory, "store it in smaller chunks")


def _open(source: Source, layout: Layout, space: Workspace) -> tuple[Matrix, bool]:
    transposed = should_transpose(source)
    space.engine.threads = layout.threads
    return open_matrix(source, transposed, source.shape[not transposed], layout, space), transposed


def _windows(matrix: Matrix) -> list[tuple[Any, int, int, int]]:
    """Return the arguments with which ``Reading.window`` reads each part."""
    total, step = matrix.shape[0], matrix.layout.part_rows
    lows = enumerate(range(0, total, step))
    return [(*matrix.holder(part), low, min(low + step, total)) for part, low in lows]


def copy_dense(
    source: Source, layout: Layout, folder: Folder, key: str, space: Workspace
) -> tuple[int, int]:
    """Write an array at ``key``, and return its chunks."""
    matrix, transposed = _open(source, layout, space)
    engine, rows, cols = space.engine, matrix.layout.slab_rows, matrix.shape[1]
    dtype = source.data.dtype.newbyteorder("=")
    if dtype.type in (np.longdouble, np.clongdouble):  # Zarr has no such types.
        dtype = matrix.dtype
    chunks = (cols, rows) if transposed else (rows, cols)
    array = create_array(folder, key, source.shape, chunks, dtype, ["rows", "cols"], _CODEC)
    target = ZarrMatrix(array, folder.name)
    engine.require_visible(target.check_visible, folder.name)
    reading = matrix.reading()
    calls = [(target, transposed, reading, *window) for window in _windows(matrix)]
    with space.progress.stage("Converting", len(calls)) as tick:
        engine.map_reduce(
            _write_band, calls, len, name="convert", inputs=matrix.rows.graph, tick=tick
        )
    return target.chunks


def _write_band(target: ZarrMatrix, transposed: bool, reading: Reading, *window: Any) -> None:
    band, rows = reading.window(*window), target.chunks[transposed]
    start: int = window[2]
    for low in range(0, len(band), rows):
        chunk = band[low : low + rows]
        chunk = np.ascontiguousarray(chunk.T if transposed else chunk, target.dtype)
        target.write(*((0, start + low) if transposed else (start + low, 0)), chunk)


class _Vector:
    """A one-dimensional array that grows by whole chunks."""

    def __init__(self, folder: Folder, key: str, dim: str, dtype: Any, chunk: int) -> None:
        self._folder, self._key = folder, key
        self._create = partial(
            create_array, folder, key, [0], dtype=dtype, dims=[dim], codec=_CODEC
        )
        self._array: zarr.Array[Any] | None = None
        self._buffer, self._filled = np.empty(chunk, dtype), 0

    def extend(self, values: Array) -> None:
        while len(values):
            taken = min(len(values), len(self._buffer) - self._filled)
            self._buffer[self._filled : self._filled + taken] = values[:taken]
            self._filled, values = self._filled + taken, values[taken:]
            if self._filled == len(self._buffer):
                self.flush()

    def flush(self) -> None:
        if self._array is None:  # Late, so that a short vector gets a short chunk.
            self._array = self._create([self._filled])
        if self._filled:
            with self._folder.naming("write", self._key):
                self._array.append(self._buffer[: self._filled])
        self._filled = 0


def copy_sparse(source: Source, layout: Layout, folder: Folder, key: str, space: Workspace) -> int:
    """Write a group in AnnData's encoding at ``key``, and return the number of entries.

    Where an entry goes depends on all before it, so tasks only read, a few parts at a time, and
    this process writes.
    """
    matrix, transposed = _open(source, layout, space)
    engine, dtype = space.engine, source.data.dtype
    create_sparse(folder, key, "csc" if transposed else "csr", source.shape)
    chunk = matrix.layout.slab_bytes // 16
    index_type = np.int32 if matrix.shape[1] < 2**31 else np.int64
    data = _Vector(folder, f"{key}/data", "entry", dtype, chunk)
    indices = _Vector(folder, f"{key}/indices", "entry", index_type, chunk)
    pointers = _Vector(folder, f"{key}/indptr", "pointer", np.int64, max(1, chunk // 8))
    pointers.extend(np.zeros(1))
    entries, reading = 0, matrix.reading()
    calls = [(reading, *window) for window in _windows(matrix)]
    with space.progress.stage("Converting", len(calls)) as tick:
        for first in range(0, len(calls), engine.threads):
            wave = calls[first : first + engine.threads]
            keys = [holder.key for _, holder, *_ in wave if type(holder) is TaskRef]
            graph, _ = cull(matrix.rows.graph, keys)
            slabs, _ = engine.map_reduce(
                _read_part, wave, chained, name="convert", inputs=graph, tick=tick
            )
            for slab in slabs:
                data.extend(slab.data[: slab.nnz])
                indices.extend(slab.indices[: slab.nnz])
                pointers.extend(slab.indptr[1:].astype(np.int64) + entries)
                entries += slab.nnz
            del slabs, slab
    for vector in (data, indices, pointers):
        vector.flush()
    return int(entries)


def _read_part(reading: Reading, *window: Any) -> list[Slab]:
    return [reading.window(*window)]
