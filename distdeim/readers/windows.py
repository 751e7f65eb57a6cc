"""Read a stored array of any dimension as a matrix, a window at a time."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

from distdeim.arrays import Array
from distdeim.errors import StorageError
from distdeim.files.locations import describe
from distdeim.matrix.source import LazyMatrix
from distdeim.readers.packing import Packing
from distdeim.readers.request import Shape

Box: TypeAlias = tuple[slice, ...]

_PAGE_BYTES = 4096


class Stored(ABC):
    """An array in storage. Like a ``LazyMatrix``, it pickles small and serves several threads."""

    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape
    #: A faster reader, if there is one, for a matrix that is used as it is stored.
    matrix: LazyMatrix | None = None

    @abstractmethod
    def read(self, box: Box) -> Array:
        """Return a box. Each slice has a start and a stop."""

    @abstractmethod
    def check_visible(self) -> None:
        """Raise ``OSError`` unless this process sees the storage."""

    def whole(self) -> Array:
        return self.read(tuple(slice(0, side) for side in self.shape))


class Reversed(Stored):
    """An array whose dimensions are stored in reverse order."""

    def __init__(self, inner: Stored) -> None:
        self._inner = inner
        self.shape, self.dtype, self.chunks = inner.shape[::-1], inner.dtype, inner.chunks[::-1]

    def read(self, box: Box) -> Array:
        return self._inner.read(box[::-1]).T

    def check_visible(self) -> None:
        self._inner.check_visible()


def page_chunks(shape: Shape, itemsize: int, fastest: int = -1) -> Shape:
    """Return the cheap unit of an array that is not chunked: a page along its fastest axis."""
    chunks = [1] * len(shape)
    if shape:
        chunks[fastest] = max(1, min(shape[fastest], _PAGE_BYTES // max(1, itemsize)))
    return tuple(chunks)


@contextmanager
def reading(name: str, rows: slice) -> Iterator[None]:
    """Report any failure to read a window as a ``StorageError``."""
    try:
        yield
    except (StorageError, MemoryError):
        raise
    except Exception as error:  # Each library and store fails with a type of its own.
        # Not chained: the cause of a remote failure may spell out a signed URL.
        raise StorageError(
            f"Cannot read rows {rows.start} to {rows.stop - 1} of {name}: {describe(error)}"
        ) from None


def boxes(start: int, stop: int, shape: Sequence[int]) -> Iterator[Box]:
    """Cover a range of C-order positions with few boxes, in order."""
    if len(shape) <= 1:
        yield (slice(start, stop),) * len(shape)
        return
    plane = math.prod(shape[1:])
    while start < stop:
        index, within = divmod(start, plane)
        count = 0 if within else (stop - start) // plane
        if count:
            yield (slice(index, index + count), *(slice(0, side) for side in shape[1:]))
            start += count * plane
        else:
            end = min(plane, within + stop - start)
            for box in boxes(within, end, shape[1:]):
                yield (slice(index, index + 1), *box)
            start += end - within


def _flat_chunk(shape: Sequence[int], chunks: Sequence[int]) -> int:
    """Return the shortest run of C-order positions that holds whole chunks."""
    for axis, (side, chunk) in enumerate(zip(shape, chunks, strict=True)):
        if min(side, chunk) > 1:
            return min(side, chunk) * math.prod(shape[axis + 1 :])
    return 1


class Flattened(LazyMatrix):
    """The matrix whose rows run over some axes of an array, and its columns over the others."""

    def __init__(
        self, stored: Stored, rows: Shape, cols: Shape, packing: Packing | None, name: str
    ) -> None:
        self.name = name
        self._stored, self._order, self._packing = stored, rows + cols, packing
        self._grids = [[stored.shape[axis] for axis in side] for side in (rows, cols)]
        self.shape = (math.prod(self._grids[0]), math.prod(self._grids[1]))
        self.dtype = packing.dtype if packing else stored.dtype.newbyteorder("=")
        self.chunks = (
            _flat_chunk(self._grids[0], [stored.chunks[axis] for axis in rows]),
            _flat_chunk(self._grids[1], [stored.chunks[axis] for axis in cols]),
        )

    @property
    def stored(self) -> Stored:
        """The array that it flattens."""
        return self._stored

    @property
    def row_axes(self) -> Shape:
        """The axes of that array which form the rows."""
        return self._order[: len(self._grids[0])]

    def check_visible(self) -> None:
        self._stored.check_visible()

    def read(self, rows: slice, cols: slice) -> Array:
        shape = (rows.stop - rows.start, cols.stop - cols.start)
        if 0 in shape:
            return np.empty(shape, self.dtype)
        row_boxes = list(boxes(rows.start, rows.stop, self._grids[0]))
        col_boxes = list(boxes(cols.start, cols.stop, self._grids[1]))
        with reading(self.name, rows):
            if len(row_boxes) == len(col_boxes) == 1:
                return self._read_box(row_boxes[0], col_boxes[0])
            window = np.empty(shape, self.dtype)
            top = 0
            for row_box in row_boxes:
                left = 0
                for col_box in col_boxes:
                    part = self._read_box(row_box, col_box)
                    window[top : top + len(part), left : left + part.shape[1]] = part
                    left += part.shape[1]
                top += len(part)
            return window

    def _read_box(self, row_box: Box, col_box: Box) -> Array:
        spans = dict(zip(self._order, row_box + col_box, strict=True))
        values = self._stored.read(tuple(spans[axis] for axis in sorted(spans)))
        values = self._packing(values) if self._packing else values.astype(self.dtype, copy=False)
        height = math.prod(span.stop - span.start for span in row_box)
        return values.transpose(self._order).reshape(height, -1)
