"""Vectors with an entry for each row: NumPy arrays, or Dask arrays if they are too long."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dask.local import get_sync
from dask.optimization import cull

from distdeim.arrays import Array, Indices, Vector
from distdeim.matrix.opening import lazy_vector, vector_fits, window_of


def block_length(memory: int) -> int:
    return max(1, min(memory // 256, 2**20))


@dataclass(frozen=True)
class _Formula:
    shape: tuple[int]
    at: Callable[[Indices], Array]
    dtype = np.dtype(float)

    def __getitem__(self, window: tuple[slice]) -> Array:
        return self.at(np.arange(window[0].start, window[0].stop))


def from_formula(length: int, at: Callable[[Indices], Array], memory: int | None) -> Vector:
    """Return the real vector whose entries a function gives. Without a budget it is in memory."""
    if memory is None or vector_fits(8 * length, memory):
        return at(np.arange(length))
    return lazy_vector(_Formula((length,), at), block_length(memory))


def entries(vector: Vector, where: slice | Indices) -> Array:
    """Return some entries. Those of a Dask vector are computed in this thread."""
    if isinstance(vector, np.ndarray):
        return vector[where]
    if isinstance(where, slice) and (window := window_of(vector, where)) is not None:
        return window
    wanted = np.arange(*where.indices(len(vector))) if isinstance(where, slice) else where
    edges, found = np.cumsum((0, *vector.chunks[0])), np.empty(len(wanted), vector.dtype)
    blocks = np.searchsorted(edges, wanted, side="right") - 1
    for block in np.unique(blocks).tolist():
        key, here = (vector.name, block), blocks == block
        found[here] = get_sync(cull(vector.dask, [key])[0], key)[wanted[here] - edges[block]]
    return found
