"""Arrays that lie in a file uncompressed: ``.npy``, members of ``.npz``, and memory maps."""

from __future__ import annotations

import math
import mmap
import os
from collections.abc import Mapping, Sequence
from typing import Any, BinaryIO

import numpy as np

from distdeim.arrays import Array, DType
from distdeim.errors import InputError
from distdeim.io import limits
from distdeim.io.files import File
from distdeim.io.limits import Shape
from distdeim.io.reader_interface import RawInput
from distdeim.io.stored_arrays import Box, Flattened, StoredArray, page_chunks
from distdeim.labels.axes import Axis
from distdeim.runtime.source import Source

#: The most of the file that a strided read maps or fetches at once.
_SPAN_BYTES = 2**22


def _extent(shape: Shape, strides: Shape, itemsize: int) -> int:
    """Return the bytes from the first entry to the end of the last."""
    return itemsize + sum((n - 1) * stride for n, stride in zip(shape, strides, strict=True))


class RawArray(StoredArray):
    """An array at an offset in a file, with strides in bytes.

    A read copies its box and keeps nothing mapped, so resident memory stays flat.
    """

    def __init__(self, file: File, offset: int, shape: Shape, dtype: DType, strides: Shape) -> None:
        self._file, self._offset, self._strides = file, offset, strides
        self.shape, self.dtype = shape, dtype
        # From the axis that varies slowest in the file to the fastest.
        self._order = sorted(range(len(shape)), key=lambda axis: (shape[axis] > 1, -strides[axis]))
        self.chunks = page_chunks(shape, dtype.itemsize, self._order[-1] if shape else -1)

    @classmethod
    def packed(
        cls, file: File, offset: int, shape: Shape, dtype: DType, record_bytes: int = 0
    ) -> RawArray:
        """Return an array in C order. ``record_bytes``, unless 0, is its first axis's stride."""
        strides = [dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        if record_bytes:
            strides[0] = record_bytes
        return cls(file, offset, shape, dtype, tuple(strides))

    @property
    def end(self) -> int:
        """The size that the file must have."""
        return self._offset + _extent(self.shape, self._strides, self.dtype.itemsize)

    def check_visible(self) -> None:
        self._file.check_visible()

    def read(self, box: Box) -> Array:
        strides = tuple(self._strides[axis] for axis in self._order)
        out = np.empty([box[axis].stop - box[axis].start for axis in self._order], self.dtype)
        skipped = sum(span.start * stride for span, stride in zip(box, self._strides, strict=True))
        if out.size:
            with self._file.open() as stream:
                self._fill(stream, out, self._offset + skipped, strides)
        return out.transpose(sorted(range(out.ndim), key=self._order.__getitem__))

    def _fill(self, stream: Any, out: Array, start: int, strides: Shape) -> None:
        """Fill ``out`` from byte ``start``: in one read if it is contiguous, or else in spans."""
        extent = _extent(out.shape, strides, out.itemsize)
        axes = zip(out.shape, strides, out.strides, strict=True)
        if all(n == 1 or stored == wanted for n, stored, wanted in axes):
            stream.seek(start)
            if stream.readinto(out.reshape(-1).view(np.uint8).data) != extent:
                raise OSError("the file is truncated")
        elif extent <= _SPAN_BYTES:
            self._gather(stream, out, start, strides, extent)
        elif (step := _SPAN_BYTES // max(1, strides[0])) > 1 and step < len(out):
            for first in range(0, len(out), step):
                self._fill(stream, out[first : first + step], start + first * strides[0], strides)
        else:
            for index in range(len(out)):
                self._fill(stream, out[index, ...], start + index * strides[0], strides[1:])

    def _gather(self, stream: BinaryIO, out: Array, start: int, strides: Shape, size: int) -> None:
        """Copy strided entries out of one span of the file, through a map if the file is local."""
        if not self._file.local:
            stream.seek(start)
            out[...] = np.ndarray(out.shape, self.dtype, stream.read(size), 0, strides)
            return
        lead = start % mmap.ALLOCATIONGRANULARITY
        first = start - lead
        with mmap.mmap(stream.fileno(), lead + size, access=mmap.ACCESS_READ, offset=first) as span:
            out[...] = np.ndarray(out.shape, self.dtype, span, lead, strides)


class _MappedArray(RawArray):
    """The part of a file that a ``numpy.memmap`` shows."""

    def view(self) -> dict[str, object]:
        shape, strides = list(self.shape), list(self._strides)
        return {"offset": self._offset, "shape": shape, "dtype": self.dtype.str, "strides": strides}

    def as_input(self) -> RawInput:
        raw = self._file.holding(self)
        # Writes through a map do not reliably change the file's time, so hash the entries.
        raw.stamp = raw.version = None
        return raw


def memmap_view(source: Source) -> dict[str, object] | None:
    """Return, as JSON, which part of its file a memory-mapped input is. Others give None."""
    data = source.data
    if not (isinstance(data, Flattened) and isinstance(data.stored, _MappedArray)):
        return None
    return {**data.stored.view(), "rows": list(data.row_axes)}


def memmap_input_from_view(
    path: str, view: Mapping[str, Any], axes: Sequence[Axis | None]
) -> RawInput:
    """Open again the input that ``memmap_view`` described.

    ``axes`` are the labels of the rows and columns, which the fingerprint holds and the file lacks.
    """
    file = File.at(path)
    shape, strides = tuple(view["shape"]), tuple(view["strides"])
    array = _MappedArray(file, view["offset"], shape, np.dtype(view["dtype"]), strides)
    if not os.path.isfile(file.location):
        raise InputError(f"{file.name} does not exist. Check the path.")
    limits.check_file_size(file.name, array.end, file.size())
    raw = array.as_input()
    raw.hashed_labels = [axes[0] if dim in view["rows"] else axes[1] for dim in range(len(shape))]
    return raw


def memmap_input(array: np.memmap[Any, Any]) -> RawInput:
    """Read a memory map through its file, unless the two may differ."""
    root = array
    while isinstance(root.base, np.memmap):
        root = root.base
    path = str(root.filename or "")
    copy_on_write = root.mode == "c"
    if copy_on_write or min(array.strides, default=0) <= 0 or not _still_mapped(path, root):
        return RawInput(np.asarray(array), "the array")
    # A view keeps the ``offset`` of the map that it came from.
    offset = root.offset + array.ctypes.data - root.ctypes.data
    return _MappedArray(File.at(path), offset, array.shape, array.dtype, array.strides).as_input()


def _still_mapped(path: str, root: np.memmap[Any, Any]) -> bool:
    """Whether the path still names the mapped file, judged by its size and its first bytes."""
    pages: Any = root.base
    mapped = isinstance(pages, mmap.mmap) and os.path.isfile(path)
    if not mapped or os.path.getsize(path) != pages.size():
        return False
    head = root.reshape(-1, order="A")[:512].tobytes()
    with open(path, "rb") as stream:
        stream.seek(root.offset)
        return stream.read(len(head)) == head
