"""The transpose of a sparse matrix that can only be read by rows, in scratch.

Each slab writes its entries in the order of their columns. Some columns are then one run of
entries from each slab.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.arrays import Array, Slab
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.source import LazyMatrix
from distdeim.slabs import double

if TYPE_CHECKING:
    from distdeim.matrix.zarr_chunks import ZarrMatrix

_CHUNK_ENTRIES = 2**14


class _Shuffled(LazyMatrix):
    """It is read in windows of whole rows, aligned to its chunks."""

    def __init__(self, table: ZarrMatrix, marks: Array, matrix: Matrix, height: int) -> None:
        """``marks`` has a row for each slab. Every task gets this object, so they go to scratch."""
        self._table = table
        self._marks = matrix.space.new_scratch(
            (len(marks), len(marks.T)), (len(marks), 256), marks.dtype
        )
        self._marks.write(0, 0, marks)
        self.shape, self.chunks = matrix.shape[::-1], (height, matrix.shape[0])
        self.dtype, self.nnz = matrix.dtype, int((marks[:, -1] - marks[:, 0]).sum())

    def read(self, rows: slice, cols: slice) -> Slab:
        import scipy.sparse

        edges = slice(rows.start // self.chunks[0], 1 - (-rows.stop // self.chunks[0]))
        ends = self._marks.read(slice(0, self._marks.shape[0]), edges)[:, [0, -1]]
        # Copied at once, because each mapped chunk holds a file open.
        runs = [
            np.array(self._table.read(slice(low, high), slice(0, 3)))
            for low, high in ends.tolist()
            if low < high
        ]
        row, col, values = np.concatenate([np.empty((0, 3), self._table.dtype), *runs]).T
        places = row.real.astype(np.int64) - rows.start, col.real.astype(np.int64)
        return scipy.sparse.csr_array((values, places), (rows.stop - rows.start, self.shape[1]))

    def check_visible(self) -> None:
        self._table.check_visible()


def _write(slab: Slab, start: int, table: ZarrMatrix, room: int, height: int) -> Array:
    """Return where in the table each ``height`` columns of the slab begin, and where they end."""
    entries, first = slab.tocoo(), start * room
    order = np.argsort(entries.col, kind="stable")
    values = np.zeros((-(-len(order) // _CHUNK_ENTRIES) * _CHUNK_ENTRIES, 3), table.dtype, "F")
    for line, given in zip(values.T, (entries.col, entries.row, entries.data), strict=True):
        line[: len(order)] = given[order]
    values[:, 1] += start
    table.write(first, 0, values)
    edges = np.arange(0, slab.shape[1] + height, height)
    return np.asarray(first + np.searchsorted(entries.col[order], edges)[None])


def shuffled(matrix: Matrix, height: int) -> Any:
    """Return the transpose, in chunks of this many rows. It takes a pass."""
    (rows, cols), space = matrix.shape, matrix.space
    # There is room for every entry. Chunks that are never written cost nothing.
    room = -(-cols // _CHUNK_ENTRIES) * _CHUNK_ENTRIES
    table = space.new_scratch((rows * room, 3), (_CHUNK_ENTRIES, 3), double(matrix.dtype), filled=0)
    marks = replace(matrix, unchecked=False).reduce(
        _write, table, room, height, merge=np.concatenate, stage="Transposing into scratch"
    )
    transpose = _Shuffled(table, marks, matrix, height)
    space.engine.counts.scratch_bytes += 3 * (transpose.nnz or 0) * table.dtype.itemsize
    return transpose
