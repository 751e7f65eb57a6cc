"""Rows that are too long to hold, so that a task reads them a tile at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from distdeim.arrays import Array, Indices, Slab
from distdeim.engine.threads import stop_if_cancelled
from distdeim.slabs import within


@dataclass(frozen=True)
class Strip:
    """Stands in for a dense slab."""

    shape: tuple[int, int]
    tile_cols: int
    read: Callable[[slice], Array]

    def tiles(self, holding: Indices | None = None) -> Iterator[tuple[slice, Array]]:
        """Yield each tile with its columns, or only those that hold some of these."""
        cols, width = self.shape[1], self.tile_cols
        lows = range(0, cols, width) if holding is None else np.unique(holding // width) * width
        for low in map(int, lows):
            stop_if_cancelled()
            window = slice(low, min(low + width, cols))
            yield window, self.read(window)

    def sum(self, axis: int) -> Array:
        sums = (tile.sum(axis=axis) for _, tile in self.tiles())
        return np.asarray(sum(sums)) if axis else np.concatenate([*sums])


def tiles_of(slab: Slab, holding: Indices | None = None) -> Iterable[tuple[slice, Slab]]:
    """Return the tiles of a strip. Any other slab is one tile."""
    return slab.tiles(holding) if isinstance(slab, Strip) else [(slice(0, slab.shape[1]), slab)]


def copy_columns(tile: Slab, window: slice, cols: Indices, out: Array) -> None:
    """Fill those columns of ``out`` whose number in ``cols`` falls in the tile."""
    order = np.argsort(cols)
    here = within(cols[order], window.start, tile.shape[1])
    places = order[np.searchsorted(cols[order], here + window.start)]
    out[:, places] = tile[:, here] if isinstance(tile, np.ndarray) else tile[:, here].toarray()
