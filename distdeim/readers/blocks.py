"""Matrices side by side, or one below the other, as one."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from distdeim.arrays import Indices, Slab, is_dask, is_sparse
from distdeim.errors import InputError, one_at_a_time
from distdeim.matrix.layout import chunk_shape, in_memory, stored_entries
from distdeim.matrix.opening import lazy_array
from distdeim.matrix.source import LazyMatrix


class Blocks(LazyMatrix):
    """Lazy matrices, and perhaps some in memory, joined along an axis. If one is sparse, it is.

    ``order`` says where each line along that axis lies among those of all the blocks.
    """

    def __init__(self, blocks: Sequence[Any], axis: int, order: Indices | None = None) -> None:
        self._blocks, self._axis = list(blocks), axis
        self._starts = np.cumsum([0, *(block.shape[axis] for block in blocks)])
        self._order = None if order is None or (np.diff(order) > 0).all() else order
        length, across = int(self._starts[-1]), blocks[0].shape[1 - axis]
        self.shape = (across, length) if axis else (length, across)
        self.dtype = np.result_type(*{block.dtype for block in blocks})
        chunks = np.max([chunk_shape(block) for block in blocks], axis=0)
        entries = [stored_entries(block) for block in blocks]
        if any(count is not None for count in entries):
            sizes = (math.prod(block.shape) for block in blocks)
            self.nnz = sum(size if n is None else n for n, size in zip(entries, sizes, strict=True))
            if chunks[1 - axis] < across and chunks[axis] == np.diff(self._starts).max():
                chunks[axis] = length  # They can be cut only the other way.
        self.chunks = int(chunks[0]), int(chunks[1])
        self.scattered = any(getattr(block, "scattered", False) for block in blocks)

    def check_visible(self) -> None:
        for block in self._blocks:
            if isinstance(block, LazyMatrix):
                block.check_visible()

    def read(self, rows: slice, cols: slice) -> Slab:
        along, across = (cols, rows) if self._axis else (rows, cols)
        shape = along.stop - along.start, across.stop - across.start
        pieces = self._pieces(along, across) if all(shape) else iter(())
        if self.nnz is None:
            window = np.empty(shape, self.dtype)
            for places, piece in pieces:
                window[places] = piece
            return window.T if self._axis else window
        from scipy.sparse import csr_array, vstack

        found = [(np.r_[places], csr_array(piece, dtype=self.dtype)) for places, piece in pieces]
        lines = csr_array(shape, dtype=self.dtype)
        if found:
            lines = vstack([piece for _, piece in found], format="csr")
        if found and self._order is not None:
            lines = lines[np.argsort(np.concatenate([places for places, _ in found]))]
        return lines.T.tocsr() if self._axis else lines

    def _pieces(self, along: slice, across: slice) -> Iterator[tuple[slice | Indices, Slab]]:
        """Yield lines of one block at a time, as rows, after their places in the window."""
        starts, count = self._starts, along.stop - along.start
        wanted = np.r_[along] if self._order is None else self._order[along]
        places = np.argsort(wanted, kind="stable")
        wanted = wanted[places]
        owners = np.searchsorted(starts, wanted, side="right") - 1
        # Lines that lie far apart are read apart, so that no piece is much larger than the window.
        runs = (wanted - wanted[np.searchsorted(owners, owners)]) // max(
            count, self.chunks[self._axis]
        )
        cuts = [0, *np.flatnonzero(np.diff(owners) | np.diff(runs)) + 1, count]

        def piece(ends: tuple[int, int]) -> tuple[slice | Indices, Slab]:
            run, owner = slice(*ends), owners[ends[0]]
            block, own = self._blocks[owner], wanted[run] - starts[owner]
            span = slice(int(own[0]), int(own[-1]) + 1)
            window = (across, span) if self._axis else (span, across)
            lines = block.read(*window) if isinstance(block, LazyMatrix) else block[window]
            lines = lines.T if self._axis else lines
            if len(own) < lines.shape[0]:
                lines = (lines.tocsr() if is_sparse(lines) else lines)[own - own[0]]
            return run if self._order is None else places[run], lines

        return self._map(piece, pairwise(cuts))

    def _map(self, call: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        return map(call, items)


def below_each_other(matrices: Sequence[Any], orders: Sequence[Indices | None]) -> Any:
    """Stack matrices of any kind, each with its columns in the given order, or in its own."""
    with one_at_a_time:
        blocks = [_reordered(*pair) for pair in zip(matrices, orders, strict=True)]
        if any(map(is_dask, blocks)):
            return _dask_stack(blocks)
    stack = Blocks(blocks, 0)
    if not all(map(in_memory, blocks)):
        return stack
    return stack.read(slice(0, stack.shape[0]), slice(0, stack.shape[1]))


def _reordered(matrix: Any, order: Indices | None) -> Any:
    if order is None:
        return matrix
    return matrix[:, order] if is_dask(matrix) else Blocks([matrix], 1, order)


def _dask_stack(blocks: Sequence[Any]) -> Any:
    import dask.array as da

    if any(stored_entries(block) is not None for block in blocks) and not all(
        is_dask(block) and is_sparse(block._meta) and block.chunks[1] == blocks[0].chunks[1]
        for block in blocks
    ):
        raise InputError(
            "Sparse variables stack with Dask arrays only if all are sparse Dask arrays with the "
            "same chunks of columns. Chunk them alike, or compute them."
        )
    arrays = (lazy_array(x, 2**29) if isinstance(x, LazyMatrix) else x for x in blocks)
    return da.concatenate(list(arrays))
