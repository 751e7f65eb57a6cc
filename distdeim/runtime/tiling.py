"""Cut a matrix along both sides, for when not even an n × l sketch fits in memory.

The matrix is opened twice, by rows and by columns. A task then owns some rows of a product, and
sums them over its tiles, so that no partial sum ever leaves the task.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from distdeim.arrays import Array, SparseArray, is_dask
from distdeim.runtime import layout
from distdeim.runtime.engine import Engine
from distdeim.runtime.layout import Layout
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.opening import open_matrix, rechunked
from distdeim.runtime.slabs import as_sparse, double_dtype
from distdeim.runtime.source import LazyMatrix, Source
from distdeim.runtime.workspace import Workspace

if TYPE_CHECKING:
    from distdeim.runtime.zarr_chunks import ZarrMatrix

Pair = tuple[int, int]

#: The longest edge of a dense tile, and the most rows in a sparse slab.
_DENSE_EDGE, _SPARSE_EDGE = 2**12, 2**18
#: A task holds this many arrays that are as tall as a tile's edge and as wide as the product.
_PRODUCT_COPIES = 6
#: The entries in one chunk of the table of a ``_SparseTranspose``.
_CHUNK_ENTRIES = 2**14


class _SparseTranspose(LazyMatrix):
    """The transpose, in scratch, of a sparse matrix that can only be read by rows.

    Building it takes a pass, in which each slab writes its entries to a table, sorted by column. A
    chunk of ``height`` rows of the transpose is then one run of the table for each slab. Windows
    must consist of whole chunks.
    """

    def __init__(self, matrix: Matrix, height: int) -> None:
        rows, cols = matrix.shape
        space, dtype = matrix.space, double_dtype(matrix.dtype)
        # The table has room for every entry of every row. Chunks that stay unwritten cost nothing.
        room = -(-cols // _CHUNK_ENTRIES) * _CHUNK_ENTRIES
        self._table = space.new_scratch((rows * room, 3), (_CHUNK_ENTRIES, 3), dtype, dense=False)
        stage = "Transposing into scratch"
        offsets = replace(matrix, unchecked=False).reduce(
            _write_by_column, self._table, room, height, merge=np.concatenate, stage=stage
        )
        # Every task gets this object, so the offsets of the runs go to scratch too.
        slabs, runs = offsets.shape
        self._offsets = space.new_scratch((slabs, runs), (slabs, 256), offsets.dtype)
        self._offsets.write(0, 0, offsets)
        self.shape, self.chunks, self.dtype = (cols, rows), (height, rows), matrix.dtype
        self.nnz = int((offsets[:, -1] - offsets[:, 0]).sum())
        space.engine.counts.scratch_bytes += 3 * self.nnz * dtype.itemsize

    def read(self, rows: slice, cols: slice) -> SparseArray:
        from scipy.sparse import csr_array

        edges = slice(rows.start // self.chunks[0], -(-rows.stop // self.chunks[0]) + 1)
        ends = self._offsets.read(slice(0, self._offsets.shape[0]), edges)[:, [0, -1]]
        # Each run is copied at once, because a mapped chunk holds a file open.
        runs = [
            np.array(self._table.read(slice(low, high), slice(0, 3)))
            for low, high in ends.tolist()
            if low < high
        ]
        row, col, values = np.concatenate([np.empty((0, 3), self._table.dtype), *runs]).T
        positions = row.real.astype(np.int64) - rows.start, col.real.astype(np.int64)
        return as_sparse(csr_array((values, positions), (rows.stop - rows.start, self.shape[1])))

    def check_visible(self) -> None:
        self._table.check_visible()


def _write_by_column(
    slab: SparseArray, start: int, table: ZarrMatrix, room: int, height: int
) -> Array:
    """Write (column, row, value) triples, and return the offset of every ``height``-th column."""
    entries = slab.tocoo()
    first = start * room
    order = np.argsort(entries.col, kind="stable")
    values = np.zeros((-(-len(order) // _CHUNK_ENTRIES) * _CHUNK_ENTRIES, 3), table.dtype, "F")
    for line, given in zip(values.T, (entries.col, entries.row, entries.data), strict=True):
        line[: len(order)] = given[order]
    values[:, 1] += start
    table.write(first, 0, values)
    edges = np.arange(0, slab.shape[1] + height, height)
    return np.asarray(first + np.searchsorted(entries.col[order], edges)[None])


@dataclass(frozen=True)
class Tiling:
    """How a matrix is cut into tiles."""

    #: The layouts of the input and of its transpose.
    layouts: tuple[Layout, Layout]
    #: If the input is first copied to scratch: the windows that are read, and the copy's chunks.
    copying: tuple[Pair, Pair] | None

    def open(self, source: Source, transposed: bool, space: Workspace) -> tuple[Matrix, Matrix]:
        """Return the source and its transpose, or with ``transposed`` the same pair reversed."""
        rows, cols = source.shape
        if self.copying:
            window, chunks = self.copying
            source = replace(source, data=rechunked(source.data, cols, window, chunks, space))
        own, other = self.layouts
        if transposed:
            own, other, rows, cols = other, own, cols, rows
        matrix = open_matrix(source, transposed, cols, own, space)
        if matrix.sparse and not layout.in_memory(source.data):
            transpose = replace(source, data=_SparseTranspose(matrix, other.slab_rows))
            return matrix, open_matrix(transpose, False, rows, other, space)
        return matrix, open_matrix(source, not transposed, rows, other, space)


def _plan_copy(source: Source, edge: int, most_entries: int) -> tuple[Pair, Pair]:
    """Return a window of whole stored chunks, and new chunks of about this edge that divide it."""
    chunks = layout.chunk_shape(source.data)
    cuts = [  # For each axis, the lengths of a new chunk and of the window.
        (min(edge, chunk), chunk) if chunk == length else layout.slab_and_band(chunk, edge)
        for chunk, length in zip(chunks, source.shape, strict=True)
    ]
    for axis, chunk in enumerate(chunks):
        if chunk < min(edge, source.shape[axis]):
            room = most_entries // cuts[1 - axis][1]
            cuts[axis] = layout.slab_and_band(chunk, max(chunk, min(edge, room)))
    (chunk_rows, window_rows), (chunk_cols, window_cols) = cuts
    return (window_rows, window_cols), (chunk_rows, chunk_cols)


def _candidate(
    source: Source, short: int, width: int, engine: Engine, threads: int, edge: int, copied: bool
) -> Tiling | None:
    """Return the tiling with about this edge, or None if it would not cut the ``short`` axis."""
    data, shape = source.data, source.shape
    entries = layout.stored_entries(data)
    item = double_dtype(data.dtype).itemsize
    lanes = engine.workers * threads
    chunks = list(layout.chunk_shape(data))
    copying, copy_bytes = None, 0
    if copied:
        window_bytes = engine.memory // (8 * threads)
        copying = _plan_copy(source, edge, window_bytes // data.dtype.itemsize)
        chunks = list(copying[1])
        copy_bytes = 4 * math.prod(copying[0]) * data.dtype.itemsize
    wanted = [min(edge, -(-length // max(4, lanes))) for length in shape]
    if entries is None:
        slabs = bands = [max(1, wanted[axis] // chunks[axis]) * chunks[axis] for axis in (0, 1)]
        read_bytes = math.prod(slabs) * (2 * data.dtype.itemsize + 2 * item)
    else:
        chunks[short] = 1  # That side is read from a transposed copy.
        cuts = [layout.slab_and_band(chunks[axis], wanted[axis]) for axis in (0, 1)]
        slabs, bands = [slab for slab, _ in cuts], [band for _, band in cuts]
        share = max(bands[0] / shape[0], bands[1] / shape[1])
        read_bytes = 6 * int(entries * share + max(bands)) * (item + 8)
    if 2 * slabs[short] > shape[short]:
        return None
    task_bytes = max(copy_bytes, read_bytes + _PRODUCT_COPIES * max(slabs) * width * item)
    working = threads * task_bytes + layout.summaries_alive(threads) * width**2 * item
    spare = layout.spare_bytes(engine, working, engine.workers)
    slab_bytes = min(layout.SLAB_BYTES, task_bytes // 4)
    parts = max(4 * lanes, (entries or math.prod(shape)) * item // layout.PART_BYTES)

    def layout_along(axis: int) -> Layout:
        slab, band, tile_cols = slabs[axis], bands[axis], slabs[1 - axis]
        part = band * -(-shape[axis] // (parts * band))
        if is_dask(data) and not copied and axis != short:
            part = band  # Dask hands a task all of its blocks at once.
        return Layout(slab, band, part, slab_bytes, threads, working, spare, None, tile_cols)

    return Tiling((layout_along(0), layout_along(1)), copying)


def plan_tiles(source: Source, transposed: bool, width: int, engine: Engine) -> Tiling | None:
    """Return the largest tiles that fit beside products this wide, or None if there are none."""
    short_axis = 0 if transposed else 1
    if source.shape[short_axis] < 4 * width:  # Cutting so short a side would save no memory.
        return None
    sparse = layout.stored_entries(source.data) is not None
    if sparse or layout.in_memory(source.data):
        copies = [False]
    else:
        copies = [True] if is_dask(source.data) else [False, True]
    longest = _SPARSE_EDGE if sparse else _DENSE_EDGE
    edges = [edge for step in range(30) if (edge := int(longest * 0.7**step)) >= 32]
    # In order of preference: all threads, no copy to scratch, and half of the budget left over.
    for threads, copied, share, edge in product(engine.thread_counts, copies, (0.5, 1.0), edges):
        tiling = _candidate(source, short_axis, width, engine, threads, edge, copied)
        if tiling and tiling.layouts[0].working_bytes <= share * engine.memory:
            return tiling
    return None
