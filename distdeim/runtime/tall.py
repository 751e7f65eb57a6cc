"""Tall arrays that one process rewrites in place: in memory if they fit, and else in a file."""

from __future__ import annotations

import tempfile
import threading
import weakref
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from distdeim.arrays import Array, DenseOrSparse, DType, Indices, aligned_empty
from distdeim.errors import StorageError
from distdeim.runtime.engine import Counts
from distdeim.runtime.slabs import dense
from distdeim.runtime.source import LazyMatrix
from distdeim.runtime.workspace import existing_folder

#: An array in Fortran order, or one in storage. Only an array and a ``TallFile`` can be written.
Tall: TypeAlias = Array | LazyMatrix


class TallFile(LazyMatrix):
    """A file without a name, which the system removes even if this process is killed.

    It holds one block of rows after the other, each in Fortran order. It is not memory-mapped,
    because mapped pages would count as this process's memory.
    """

    def __init__(self, shape: tuple[int, int], dtype: DType, space: TallSpace) -> None:
        self.shape, self.dtype, self.chunks = shape, dtype, (space.block_rows, 1)
        self._folder, self._counts = existing_folder(space.folder), space.counts
        self._lock = threading.Lock()
        try:
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        except OSError as error:
            raise self._failure(error) from None
        weakref.finalize(self, self._file.close)

    def _failure(self, error: OSError) -> StorageError:
        return StorageError(f"Cannot write to scratch in '{self._folder}': {error.strerror}")

    def _blocks(self, rows: slice) -> Iterator[tuple[int, int]]:
        """Yield the first row and the end of each overlap of these rows with a block."""
        height = self.chunks[0]
        for top in range(rows.start - rows.start % height, rows.stop, height):
            yield max(top, rows.start), min(top + height, rows.stop)

    def _seek(self, row: int, col: int) -> None:
        block, within = divmod(row, self.chunks[0])
        entries = (block * self.shape[1] + col) * self.chunks[0] + within
        self._file.seek(entries * self.dtype.itemsize)

    def read(self, rows: slice, cols: slice) -> Array:
        height, pieces = self.chunks[0], []
        for low, high in self._blocks(rows):
            block = np.empty((cols.stop - cols.start, height), self.dtype)
            with self._lock:
                self._seek(low - low % height, cols.start)
                self._file.readinto(block.reshape(-1).view(np.uint8).data)
            pieces.append(block[:, low % height :][:, : high - low])
        return (pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)).T

    def write(self, row: int, col: int, values: Array) -> None:
        try:
            for low, high in self._blocks(slice(row, row + len(values))):
                columns = np.ascontiguousarray(values[low - row : high - row].T, self.dtype)
                is_whole = high - low == self.chunks[0]
                with self._lock:
                    for offset, run in enumerate([columns.ravel()] if is_whole else columns):
                        self._seek(low, col + offset)
                        self._file.write(run.view(np.uint8).data)
                    self._file.flush()
                    self._counts.scratch_bytes += columns.nbytes
        except OSError as error:
            raise self._failure(error) from None

    def check_visible(self) -> None:
        """Only the process that made the file refers to it."""


def window(tall: DenseOrSparse | LazyMatrix, rows: slice | Indices, cols: slice) -> Array:
    """Return a window, which must not be changed. Only an array can give scattered rows."""
    if isinstance(tall, LazyMatrix):
        assert isinstance(rows, slice)
        return dense(tall.read(rows, cols))
    return dense(tall[rows, cols])


def put(tall: Tall, row: int, col: int, values: Array) -> None:
    """Write values, starting at (row, col)."""
    if isinstance(tall, TallFile):
        tall.write(row, col, values)
        return
    assert isinstance(tall, np.ndarray)
    tall[row : row + values.shape[0], col : col + values.shape[1]] = values


class TallSpace:
    """Makes tall arrays, in memory for as long as ``free_bytes`` lasts, and then in ``folder``."""

    def __init__(self, free_bytes: int, block_rows: int, folder: str | None, counts: Counts):
        self.free_bytes, self.block_rows = free_bytes, block_rows
        self.folder, self.counts = folder, counts

    def new(self, shape: tuple[int, int], dtype: DType) -> Tall:
        size = shape[0] * shape[1] * dtype.itemsize
        if size > self.free_bytes:
            return TallFile(shape, dtype, self)
        array = aligned_empty(shape, dtype, "F")
        self.free_bytes -= size
        weakref.finalize(array.base, self._release, size)  # Every view refers to this base.
        return array

    def _release(self, size: int) -> None:
        self.free_bytes += size
