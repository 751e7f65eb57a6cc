"""Cut a matrix along both sides, for when not even n × l arrays fit in memory.

It is opened twice, by rows and by columns. A task then owns some rows of a product, and sums
them over its tiles, so that no partial sum ever leaves it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import product

from distdeim.arrays import is_dask
from distdeim.engine.base import Engine
from distdeim.matrix import layout as cutting
from distdeim.matrix.chunked import Matrix, Workspace
from distdeim.matrix.layout import Layout, chunk_shape, in_memory, slab_and_band, stored_entries
from distdeim.matrix.opening import open_matrix, rechunked
from distdeim.matrix.shuffled import shuffled
from distdeim.matrix.source import Source
from distdeim.slabs import double

Pair = tuple[int, int]

#: The longest edge of a dense tile, and the most rows in a sparse slab.
_DENSE_EDGE, _SPARSE_EDGE = 2**12, 2**18
#: Arrays with a row for each of a tile's rows, and for each of its columns, in a task.
_MADE_COPIES, _SLICE_COPIES = 4, 2


@dataclass(frozen=True)
class Tiling:
    """The layouts of the input and of its transpose."""

    layouts: tuple[Layout, Layout]
    #: If the input is first copied to scratch: the windows that are read, and the copy's chunks.
    copying: tuple[Pair, Pair] | None

    def open(self, source: Source, transposed: bool, space: Workspace) -> tuple[Matrix, Matrix]:
        """Return the matrix as it is cut, and its transpose."""
        if self.copying:
            source = replace(
                source, data=rechunked(source.data, source.shape[1], *self.copying, space)
            )
        own, other = self.layouts[:: -1 if transposed else 1]
        rows, cols = source.shape[:: -1 if transposed else 1]
        matrix = open_matrix(source, transposed, cols, own, space)
        if matrix.sparse and not in_memory(source.data):
            source, transposed = replace(source, data=shuffled(matrix, other.slab_rows)), True
        return matrix, open_matrix(source, not transposed, rows, other, space)


def _copying(source: Source, edge: int, most_entries: int) -> tuple[Pair, Pair]:
    """Return windows of whole chunks, and chunks of about this edge that divide them."""
    chunks = chunk_shape(source.data)
    cuts = [
        (min(edge, chunk), chunk) if chunk == length else slab_and_band(chunk, edge)
        for chunk, length in zip(chunks, source.shape, strict=True)
    ]
    for axis, chunk in enumerate(chunks):
        if chunk < min(edge, source.shape[axis]):
            room = most_entries // cuts[1 - axis][1]
            cuts[axis] = slab_and_band(chunk, max(chunk, min(edge, room)))
    return (cuts[0][1], cuts[1][1]), (cuts[0][0], cuts[1][0])


def _tiling(
    source: Source, transposed: bool, width: int, engine: Engine, edge: int, copied: bool
) -> Tiling | None:
    data, shape, entries = source.data, source.shape, stored_entries(source.data)
    item, lanes = double(data.dtype).itemsize, engine.workers * engine.threads
    units, copying, task = list(chunk_shape(data)), None, 0
    if copied:
        window_bytes = engine.memory // (8 * engine.threads)
        copying = _copying(source, edge, window_bytes // data.dtype.itemsize)
        units, task = list(copying[1]), 4 * math.prod(copying[0]) * data.dtype.itemsize
    wanted = [min(edge, -(-length // max(4, lanes))) for length in shape]
    if entries is None:
        slabs = bands = [
            max(1, most // unit) * unit for most, unit in zip(wanted, units, strict=True)
        ]
        read = math.prod(slabs) * (2 * data.dtype.itemsize + 2 * item)
    else:
        units[not transposed] = 1  # That side is read from a transposed copy.
        slabs, bands = map(list, zip(*map(slab_and_band, units, wanted), strict=True))
        share = max(band / length for band, length in zip(bands, shape, strict=True))
        read = 6 * int(entries * share + max(bands)) * (item + 8)
    if 2 * slabs[not transposed] > shape[not transposed]:
        return None
    task = max(task, read + (_MADE_COPIES + _SLICE_COPIES) * max(slabs) * width * item)
    working = engine.threads * task + cutting.summaries_alive(engine.threads) * width**2 * item
    spare = cutting.spare_bytes(engine, working, engine.workers)

    def layout(axis: int) -> Layout:
        length, band = shape[axis], bands[axis]
        stored_bytes = (entries or math.prod(shape)) * item
        parts = max(4 * lanes, stored_bytes // cutting.PART_BYTES)
        part = band * -(-length // (parts * band))
        if is_dask(data) and not copied and axis == transposed:
            part = band
        sizes = min(cutting.SLAB_BYTES, task // 4), engine.threads, working, spare
        return Layout(slabs[axis], band, part, *sizes, tile_cols=slabs[1 - axis])

    return Tiling((layout(0), layout(1)), copying)


def plan_tiles(source: Source, transposed: bool, width: int, engine: Engine) -> Tiling | None:
    """Return the largest tiles that fit beside products this wide, or None if there are none."""
    data, sparse = source.data, stored_entries(source.data) is not None
    if source.shape[not transposed] < 4 * width:  # It is not the short side that is too long.
        return None
    ways = [False] if sparse or in_memory(data) else [True] if is_dask(data) else [False, True]
    longest = _SPARSE_EDGE if sparse else _DENSE_EDGE
    edges = [edge for step in range(30) if (edge := int(longest * 0.7**step)) >= 32]
    for copied, share, edge in product(ways, (0.5, 1.0), edges):
        tiling = _tiling(source, transposed, width, engine, edge, copied)
        if tiling and tiling.layouts[0].working_bytes <= share * engine.memory:
            return tiling
    return None
