"""Factors and vectors that are too large for memory, as Dask arrays that read from storage."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import numpy as np
from dask.base import compute
from dask.local import get_sync
from dask.optimization import cull
from dask.task_spec import Task

from distdeim.arrays import Array, Factor, Indices, SparseArray, Vector, is_dask, is_scipy_sparse
from distdeim.runtime.slabs import dense
from distdeim.runtime.source import LazyMatrix

if TYPE_CHECKING:
    import zarr
    from dask.array.core import Array as DaskArray

#: A matrix or a vector that is read a window at a time.
Readable: TypeAlias = "LazyMatrix | _Formula | zarr.Array[Any]"
#: The names of Dask arrays that read from scratch begin with this.
_FROM_SCRATCH = "distdeim-scratch-"
#: Called after each read. It raises if the storage has since been given other values.
Confirm = Callable[[], None] | None
Value = TypeVar("Value")


@dataclass(frozen=True)
class _Formula:
    """A vector whose entries are computed from their indices."""

    shape: tuple[int]
    at: Callable[[Indices], Array]
    dtype = np.dtype(float)

    def __getitem__(self, window: tuple[slice]) -> Array:
        return self.at(np.arange(window[0].start, window[0].stop))


def vector_fits(nbytes: int, memory: int) -> bool:
    """Whether a vector, such as the means, stays in memory. Storing it takes a few copies."""
    return nbytes <= max(memory // 16, 2**20)


def block_length(memory: int) -> int:
    """Return the length of the Dask blocks of a vector that does not stay in memory."""
    return max(1, min(memory // 256, 2**20))


def lazy_array(data: LazyMatrix, memory: int, confirm: Confirm = None) -> DaskArray:
    """Return a Dask array that reads from dense storage, and keeps a scratch array alive.

    The array is cut along its long side, into blocks that suit a later job with this budget.
    """
    is_wide = data.shape[0] < data.shape[1]
    chunk_length = data.chunks[1] if is_wide else data.chunks[0]
    line_bytes = min(data.shape) * data.dtype.itemsize
    most_bytes = min(32 * 2**20, memory // 16)
    length = chunk_length * max(1, most_bytes // (chunk_length * line_bytes))
    if data.mapped:  # Reading part of a mapped chunk costs only that part.
        length = min(length, max(1, most_bytes // line_bytes))
    return _in_blocks(data, data.shape, (-1, length) if is_wide else (length, -1), confirm)


def lazy_vector(data: Readable, length: int, confirm: Confirm = None) -> DaskArray:
    """Return a stored vector, or a matrix of one column, as a Dask array in blocks this long."""
    return _in_blocks(data, data.shape[:1], (length,), confirm)


def as_dask(values: Factor | SparseArray, chunks: tuple[object, ...]) -> DaskArray:
    """Return a dense Dask array in these chunks. Sparse values are made dense a block at a time."""
    import dask.array as da

    if is_scipy_sparse(values):
        meta = np.empty((0, 0), values.dtype)
        blocks = da.from_array(values.tocsr(), chunks, name=False, asarray=False, meta=meta)
        values = blocks.map_blocks(dense, meta=meta)
    lazy = values if is_dask(values) else da.from_array(values, chunks, name=False)
    return cast("DaskArray", lazy.rechunk(chunks))


def from_formula(length: int, at: Callable[[Indices], Array], memory: int | None) -> Vector:
    """Return the real vector with the entries ``at(indices)``. Without a budget it is in memory."""
    if memory is None or vector_fits(8 * length, memory):
        return at(np.arange(length))
    return lazy_vector(_Formula((length,), at), block_length(memory))


def _in_blocks(
    data: Readable, shape: tuple[int, ...], block: tuple[int, ...], confirm: Confirm
) -> DaskArray:
    from dask.array.core import Array as DaskArray
    from dask.array.core import normalize_chunks, slices_from_chunks

    name = (_FROM_SCRATCH if getattr(data, "on_copy", None) else "read-") + uuid.uuid4().hex
    chunks = normalize_chunks(block, shape)
    keys = ((name, *position) for position in np.ndindex(*map(len, chunks)))
    windows = zip(keys, slices_from_chunks(chunks), strict=True)
    graph = {key: Task(key, _read_copy, data, window, confirm) for key, window in windows}
    return DaskArray(graph, name, chunks, meta=np.empty((0,) * len(shape), data.dtype))


def _read_copy(data: Readable, window: tuple[slice, ...], confirm: Confirm = None) -> Array:
    """Read a window. A mapped chunk is copied, since it is read-only and vanishes with its file.

    Pickles name this function, and the oldest of them call it without ``confirm``.
    """
    try:
        if not isinstance(data, LazyMatrix):
            return np.asarray(data[(window[0],)])
        if len(window) == 1:
            return np.require(dense(data.read(window[0], slice(0, 1)))[:, 0], requirements="W")
        return np.require(dense(data.read(*window)), requirements="W")
    finally:
        if confirm:
            confirm()


def _block(vector: DaskArray, number: int) -> Array:
    """Compute one block in this thread, which may be running a task already."""
    key = (vector.name, number, *[0] * (vector.ndim - 1))
    return np.asarray(get_sync(cull(vector.dask, [key])[0], key))


def blocks_of(vector: Vector) -> Iterator[Array]:
    """Yield a NumPy vector whole, and a Dask vector a block at a time."""
    if not is_dask(vector):
        return iter([vector])
    return (_block(vector, number) for number in range(vector.numblocks[0]))


def entries(vector: Vector, where: slice | Indices) -> Array:
    """Return some entries of a vector in memory, or rows of a matrix that is cut only by rows."""
    if not is_dask(vector):
        return vector[where]
    if isinstance(where, slice):
        start, stop, step = where.indices(len(vector))
        task = vector.dask[vector.name, *[0] * vector.ndim]
        if getattr(task, "func", None) is _read_copy:
            # A ``lazy_vector`` can read just the window, without the blocks around it.
            data, _, confirm = task.args
            window = slice(start, stop), *(slice(0, length) for length in vector.shape[1:])
            return np.asarray(_read_copy(data, window, confirm))
        where = np.arange(start, stop, step)
    edges = np.cumsum((0, *vector.chunks[0]))
    block_of = np.searchsorted(edges, where, side="right") - 1
    found = np.empty((len(where), *vector.shape[1:]), vector.dtype)
    for number in np.unique(block_of).tolist():
        here = block_of == number
        found[here] = _block(vector, number)[where[here] - edges[number]]
    return found


def self_contained(value: Value) -> Value | DaskArray:
    """Return a value fit to pickle: a Dask array that reads from scratch is loaded into memory."""
    if not is_dask(value) or not any(name.startswith(_FROM_SCRATCH) for name in value.dask.layers):
        return value
    return as_dask(compute(value, scheduler="threads")[0], value.chunks)
