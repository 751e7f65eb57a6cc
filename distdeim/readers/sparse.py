"""Sparse matrices: in memory, and as compressed rows or columns in storage."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from distdeim.arrays import Array
from distdeim.errors import InputError
from distdeim.matrix.source import LazyMatrix
from distdeim.readers.limits import check_sparse_shape
from distdeim.readers.request import Shape, shape_text
from distdeim.readers.windows import Stored, reading

#: Entries decoded at a time when a window keeps only some of them.
_PIECE_ENTRIES = 2**20


def canonical(matrix: Any) -> Any:
    """Return a ``csr_array`` with sorted indices and no duplicates, leaving the input as it is."""
    if not scipy.sparse.issparse(matrix):
        if matrix.fill_value != 0:
            raise InputError(
                f"The sparse matrix has fill_value={matrix.fill_value}, not 0. "
                "Pass it with a fill value of 0, or as a dense array."
            )
        matrix = matrix.asformat("coo").to_scipy_sparse()
    result = scipy.sparse.csr_array(matrix)
    if not result.has_canonical_format:
        result = result.copy()
        result.sum_duplicates()
    return result


def sparse_matrix(array: Any, rows: Shape, cols: Shape) -> Any:
    """Flatten a SciPy or pydata sparse array."""
    if len(rows) == len(cols) == 1:
        return canonical(array if rows == (0,) else array.T)
    shape = tuple(math.prod(array.shape[axis] for axis in side) for side in (rows, cols))
    return canonical(array.transpose(rows + cols).reshape(shape))


def checked_rows(data: Array, indices: Array, pointers: Array, shape: Shape) -> Any:
    """Build a ``csr_array`` from a file's arrays. SciPy would follow a wild index and crash."""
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
    return scipy.sparse.csr_array((data, indices, pointers), shape=shape)


def _sparse_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """SciPy has no sparse half precision, and no foreign byte order."""
    return np.promote_types(dtype, np.float32) if dtype.kind == "f" else dtype.newbyteorder("=")


class CompressedMatrix(LazyMatrix):
    """A CSR or CSC matrix as three stored arrays. A *line* is a row of CSR, a column of CSC."""

    def __init__(self, parts: Sequence[Stored], shape: Shape, by_rows: bool, name: str) -> None:
        self.name, self._by_rows = name, by_rows
        self._data, self._indices, self._pointers = parts
        self.shape = (int(shape[0]), int(shape[1]))
        self.dtype = _sparse_dtype(self._data.dtype)
        lines, self._width = self.shape if by_rows else self.shape[::-1]
        fits = self._pointers.shape == (lines + 1,) and all(len(part.shape) == 1 for part in parts)
        entries = int(self._pointers.read((slice(lines, lines + 1),))[0]) if fits else -1
        if not fits or not 0 <= entries <= min(self._data.shape[0], self._indices.shape[0]):
            raise InputError(
                f"{name} is damaged: its data, indices and index pointers do not fit the shape "
                f"{shape_text(self.shape)}. Write it again."
            )
        check_sparse_shape(name, self.shape, entries)
        # As many lines as one chunk of entries spans, on average.
        span = max(1, min(lines, self._data.chunks[0] * lines // max(1, entries)))
        self.nnz, self.chunks = entries, (span, self._width) if by_rows else (self._width, span)

    def check_visible(self) -> None:
        self._pointers.check_visible()

    def read(self, rows: slice, cols: slice) -> Any:
        with reading(self.name, rows):
            if self._by_rows:
                return canonical(self._read_lines(rows, cols))
            return canonical(self._read_lines(cols, rows).T)

    def _read_lines(self, lines: slice, across: slice) -> Any:
        pointers = self._pointers.read((slice(lines.start, lines.stop + 1),)).astype(np.int64)
        if (np.diff(pointers, prepend=0, append=self.nnz or 0) < 0).any():
            raise ValueError("its index pointers are out of order")
        if across.stop - across.start == self._width or len(pointers) == 1:
            whole = self._decode(pointers)
            return whole if len(pointers) > 1 else whole[:, across]
        marks = np.arange(pointers[0], pointers[-1], max(_PIECE_ENTRIES, self._data.chunks[0]))
        cuts = np.unique([0, *np.searchsorted(pointers, marks), len(pointers) - 1])
        pieces = [
            self._decode(pointers[start : stop + 1])[:, across]
            for start, stop in itertools.pairwise(cuts)
        ]
        return scipy.sparse.vstack(pieces, format="csr")

    def _decode(self, pointers: Array) -> Any:
        box, shape = (slice(int(pointers[0]), int(pointers[-1])),), (len(pointers) - 1, self._width)
        if pointers[0] == pointers[-1]:
            return scipy.sparse.csr_array(shape, dtype=self.dtype)
        return checked_rows(
            self._data.read(box), self._indices.read(box), pointers - pointers[0], shape
        )
