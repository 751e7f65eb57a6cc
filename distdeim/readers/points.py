"""Read a few cells of a large array, such as those of the sensors, in bounded memory."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.labels.labelled import Index
from distdeim.readers.packing import Packing
from distdeim.readers.windows import Box, Stored, reading

#: With more cells than this, one box around all is read, and not one for each chunk.
_FEW_CELLS = 2**12
#: The most that is read at a time, unless one chunk is larger.
_BOX_BYTES = 2**22


@dataclass(frozen=True)
class StoredValues:
    """An array in storage, as the ``LazyValues`` of a labelled argument."""

    stored: Stored
    packing: Packing | None
    name: str

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape

    def at(self, index: Index) -> Array:
        if not index:
            return self._read(tuple(slice(0, length) for length in self.shape))
        grid = np.broadcast_shapes(*(each.shape for each in index.values()))
        cells = {dim: np.broadcast_to(each, grid).ravel() for dim, each in index.items()}
        others = [dim for dim in range(len(self.shape)) if dim not in index]
        groups = self._by_chunk(cells)
        parts = [
            self._cells({dim: x[group] for dim, x in cells.items()}, others) for group in groups
        ]
        values = np.concatenate(parts)[np.argsort(np.concatenate(groups))]
        return values.reshape(*grid, *values.shape[1:])

    def _by_chunk(self, cells: Index) -> list[Indices]:
        chunks = np.stack([each // self.stored.chunks[dim] for dim, each in cells.items()], axis=1)
        if len(chunks) > _FEW_CELLS:
            return [np.arange(len(chunks))]
        distinct, which = np.unique(chunks, axis=0, return_inverse=True)
        return [np.flatnonzero(which.ravel() == number) for number in range(len(distinct))]

    def _cells(self, cells: Index, others: list[int]) -> Array:
        """Read the box around some cells, in steps along the longest of the other dimensions."""
        box = [slice(0, length) for length in self.shape]
        for dim, each in cells.items():
            box[dim] = slice(int(each.min()), int(each.max()) + 1)
        within = tuple(each - box[dim].start for dim, each in cells.items())
        if not others or 0 in self.shape:
            return self._read(tuple(box)).transpose([*cells, *others])[within]
        along = max(others, key=lambda dim: self.shape[dim])
        length, chunk = self.shape[along], self.stored.chunks[along]
        size = math.prod(span.stop - span.start for span in box) * self.stored.dtype.itemsize
        step = chunk * max(1, _BOX_BYTES * length // (size * chunk))
        parts = []
        for start in range(0, length, step):
            box[along] = slice(start, min(start + step, length))
            parts.append(self._read(tuple(box)).transpose([*cells, *others])[within])
        return np.concatenate(parts, axis=1 + others.index(along))

    def _read(self, box: Box) -> Array:
        with reading(self.name, box[0] if box else slice(0, 1)):
            return unpacked(self.stored.read(box), self.packing)


def unpacked(stored: Array, packing: Packing | None) -> Array:
    """Apply CF's attributes. Integers stay integers if none is missing, since they may be names."""
    if packing is None:
        return stored
    values = packing(stored.reshape(-1)).reshape(stored.shape)
    unchanged = stored.dtype.kind in "iu" and np.array_equal(values, stored)
    return stored if unchanged else values
