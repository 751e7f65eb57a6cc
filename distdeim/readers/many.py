"""The matrix of many files. It holds no handle and no data."""

from __future__ import annotations

import functools
import math
import pickle
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from distdeim.arrays import Indices, Slab
from distdeim.errors import withholding_warnings
from distdeim.matrix.layout import stored_entries
from distdeim.matrix.source import LazyMatrix
from distdeim.readers.blocks import Blocks
from distdeim.readers.files import File
from distdeim.readers.flattening import as_source
from distdeim.readers.paths import path_inputs
from distdeim.readers.request import Request
from distdeim.readers.windows import reading

T = TypeVar("T")

#: What is worth opening a file for: on a disk, and at a URL.
_LOCAL_BYTES, _REMOTE_BYTES = 2**20, 2**23
_REQUESTS = 8


def few_at_a_time(call: Callable[[Any], T], items: Iterable[Any], remote: bool) -> Iterator[T]:
    """Map in order. Only waiting for a server gains from threads."""
    if not remote:
        yield from map(call, items)
        return
    with ThreadPoolExecutor(_REQUESTS) as pool:
        waiting: deque[Future[T]] = deque()
        for item in items:
            waiting.append(pool.submit(call, item))
            if len(waiting) > _REQUESTS:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


class Reloaded(LazyMatrix):
    """A file that can only be loaded whole. It is loaded for each read, and then dropped."""

    def __init__(self, file: File, request: Request, loaded: Any) -> None:
        self._file, self._request = file, request
        self.shape = self.chunks = loaded.shape
        self.dtype, self.nnz = loaded.dtype, stored_entries(loaded)

    def check_visible(self) -> None:
        self._file.check_visible()

    def read(self, rows: slice, cols: slice) -> Slab:
        with reading(self._file.name, rows), withholding_warnings():
            (raw,) = path_inputs(self._file, self._request).values()
            loaded = as_source(raw, self._request.row_dims, part=True).data
            if (loaded.shape, loaded.dtype) != (self.shape, self.dtype):
                raise OSError("it has changed since it was opened")
            return loaded[rows, cols]


class Joined(Blocks):
    """Files side by side. Its chunks are so tall that a pass opens each file only a few times."""

    def __init__(self, blocks: Sequence[LazyMatrix], order: Indices | None, remote: bool) -> None:
        super().__init__(blocks, 1, order)
        self.scattered, self._remote = True, remote
        (rows, cols), (height, width) = self.shape, self.chunks
        if self.nnz is None:
            row_bytes = self.dtype.itemsize * cols / len(blocks)
            worth = (_REMOTE_BYTES if remote else _LOCAL_BYTES) / row_bytes
            self.chunks = _divisible(min(rows, height * math.ceil(worth / height)), rows), width

    def check_visible(self) -> None:
        for block in (self._blocks[0], self._blocks[-1]):
            block.check_visible()

    def _map(self, call: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        return few_at_a_time(call, items, self._remote)

    @functools.cached_property
    def _packed(self) -> bytes:
        import cloudpickle

        return zlib.compress(cloudpickle.dumps(vars(self)))

    def __reduce__(self) -> tuple[Any, ...]:
        """Files are much alike, so a task carries a few bytes for each."""
        return _unpacked, (self._packed,)


@functools.lru_cache(maxsize=8)
def _unpacked(packed: bytes) -> Joined:
    """Undo ``Joined.__reduce__``, once for all the tasks of a worker."""
    matrix = object.__new__(Joined)
    vars(matrix).update(pickle.loads(zlib.decompress(packed)), _packed=packed)
    return matrix


def _divisible(height: int, rows: int) -> int:
    """Return a like height that can be cut into equal slabs of about any size."""
    small = np.flatnonzero(height % np.arange(1, math.isqrt(height) + 1) == 0) + 1
    if all(b <= 8 * a for a, b in pairwise([*small, *height // small[::-1]])):
        return height
    wanted = -(-rows // max(2, -(-rows // height)))
    step = 2 ** max(0, wanted.bit_length() - 4)
    return int(-(-wanted // step) * step)
