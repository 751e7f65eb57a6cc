"""Sparse matrices: in memory, and as compressed rows or columns in storage."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse, vstack

from distdeim.arrays import Array, DType, SparseArray
from distdeim.errors import InputError
from distdeim.io.limits import Shape, check_sparse_shape, shape_text
from distdeim.io.stored_arrays import StoredArray, reporting_read_errors
from distdeim.runtime.source import LazyMatrix

#: How many entries are decoded at a time if a window keeps only a fraction of each line.
_PIECE_ENTRIES = 2**20


def canonical_csr(matrix: Any) -> SparseArray:
    """Return a ``csr_array`` with sorted indices and no duplicates, leaving the input as it is."""
    if not issparse(matrix):
        if matrix.fill_value != 0:
            raise InputError(
                f"The sparse matrix has fill_value={matrix.fill_value}, not 0. "
                "Pass it with a fill value of 0, or as a dense array."
            )
        matrix = matrix.asformat("coo").to_scipy_sparse()
    result = csr_array(matrix)
    if not result.has_canonical_format:
        result = result.copy()
        result.sum_duplicates()
    canonical: SparseArray = result
    return canonical


def sparse_matrix(array: Any, rows: Shape, cols: Shape) -> SparseArray:
    """Flatten a SciPy or pydata sparse array, so that the axes ``rows`` form its rows."""
    if len(rows) == len(cols) == 1:
        return canonical_csr(array if rows == (0,) else array.T)
    shape = tuple(math.prod(array.shape[axis] for axis in side) for side in (rows, cols))
    return canonical_csr(array.transpose(rows + cols).reshape(shape))


def checked_csr(data: Array, indices: Array, pointers: Array, shape: Shape) -> csr_array:
    """Build a ``csr_array`` from a file's arrays. SciPy would crash on an index out of range."""
    lines, width = shape
    if not {indices.dtype.kind, pointers.dtype.kind} <= {"i", "u"} or len(pointers) != lines + 1:
        raise ValueError("its indices are not integers, or do not fit its shape")
    if pointers[0] != 0 or (pointers[1:] < pointers[:-1]).any() or pointers[-1] > len(indices):
        raise ValueError("its index pointers are out of order")
    if len(indices) and not 0 <= indices.min() <= indices.max() < width:
        raise ValueError(f"it holds an index outside 0 to {width - 1}")
    index_type = np.int32 if max(width, len(indices)) < 2**31 else np.int64
    indices, pointers = indices.astype(index_type, copy=False), pointers.astype(index_type)
    data = data.astype(_sparse_dtype(data.dtype), copy=False)
    return csr_array((data, indices, pointers), shape=shape)


def _sparse_dtype(dtype: DType) -> DType:
    """SciPy has no sparse half precision, and no foreign byte order."""
    return np.promote_types(dtype, np.float32) if dtype.kind == "f" else dtype.newbyteorder("=")


class CompressedMatrix(LazyMatrix):
    """A CSR or CSC matrix as three stored arrays. A *line* is a row of CSR, a column of CSC."""

    def __init__(
        self, vectors: Sequence[StoredArray], shape: Shape, by_rows: bool, name: str
    ) -> None:
        """``vectors`` are the data, the indices and the index pointers."""
        self.name, self._by_rows = name, by_rows
        self._data, self._indices, self._pointers = vectors
        self.shape = (int(shape[0]), int(shape[1]))
        self.dtype = _sparse_dtype(self._data.dtype)
        lines, self._width = self.shape if by_rows else self.shape[::-1]
        fits = self._pointers.shape == (lines + 1,) and all(len(x.shape) == 1 for x in vectors)
        entries = int(self._pointers.read((slice(lines, lines + 1),))[0]) if fits else -1
        if not fits or not 0 <= entries <= min(self._data.shape[0], self._indices.shape[0]):
            raise InputError(
                f"{name} is damaged: its data, indices and index pointers do not fit the shape "
                f"{shape_text(self.shape)}. Write it again."
            )
        check_sparse_shape(name, self.shape, entries)
        # As many lines as one chunk of entries spans, on average.
        span = max(1, min(lines, self._data.chunks[0] * lines // max(1, entries)))
        self.nnz = entries
        self.chunks = (span, self._width) if by_rows else (self._width, span)

    def check_visible(self) -> None:
        self._pointers.check_visible()

    def read(self, rows: slice, cols: slice) -> SparseArray:
        with reporting_read_errors(self.name, rows):
            if self._by_rows:
                return canonical_csr(self._read_lines(rows, cols))
            return canonical_csr(self._read_lines(cols, rows).T)

    def _read_lines(self, lines: slice, within: slice) -> csr_array:
        """Return the positions ``within`` of some lines, with each line as a row."""
        pointers = self._pointers.read((slice(lines.start, lines.stop + 1),)).astype(np.int64)
        if (np.diff(pointers, prepend=0, append=self.nnz or 0) < 0).any():
            raise ValueError("its index pointers are out of order")
        if within.stop - within.start == self._width or len(pointers) == 1:
            whole = self._decode(pointers)
            return whole if len(pointers) > 1 else whole[:, within]
        marks = np.arange(pointers[0], pointers[-1], max(_PIECE_ENTRIES, self._data.chunks[0]))
        cuts = np.unique([0, *np.searchsorted(pointers, marks), len(pointers) - 1])
        pieces = (pointers[start : stop + 1] for start, stop in itertools.pairwise(cuts))
        return vstack([self._decode(piece)[:, within] for piece in pieces], format="csr")

    def _decode(self, pointers: Array) -> csr_array:
        """Return the whole lines between consecutive index pointers, as rows."""
        shape = len(pointers) - 1, self._width
        if pointers[0] == pointers[-1]:
            return csr_array(shape, dtype=self.dtype)
        box = (slice(int(pointers[0]), int(pointers[-1])),)
        data, indices = self._data.read(box), self._indices.read(box)
        return checked_csr(data, indices, pointers - pointers[0], shape)
