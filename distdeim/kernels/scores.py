"""Pivot scores of the rows of a narrow block, reduced while they are in the cache.

Here a *tile* is a cache tile of ``TILE`` rows, and a *choice* is one step of a pivot rule.
"""

import numpy as np

from distdeim.arrays import Array, Indices, squared_norms, squares
from distdeim.kernels.library import compiled, stride_along

#: The rows in a tile. ``scores.c`` has the same number.
TILE = 32
_CACHED_ENTRIES = 2**17
#: The kernel keeps a tile, and a few numbers for each column of the weights, on the stack.
_MOST_WIDTH, _MOST_WEIGHTS = 64, 4096


def squared_scores(columns: Array, weights: Array, scales: Array | None) -> Array:
    """Return the scores of some rows, given as ``columns``, with one row of scores for each choice.

    The score for choice i is ``|row @ weights[:, i]|²``. With ``scales``, it is ``scales[i]`` times
    the sum of those squares from i on.
    """
    products = squares(weights.T @ columns)
    if scales is None:
        return products
    return np.asarray(np.triu(np.outer(scales, np.ones(len(products)))) @ products)


def pivot_rows(
    block: Array, basis: Array, scores: Array, floor: float, tied: float
) -> tuple[Indices, Array, Array] | None:
    """Return QR pivots down to a positive ``floor``, their scores, and the basis that they extend.

    ``scores`` is overwritten. The result is None if no kernel applies, and the caller must then do
    the same in NumPy.
    """
    (rows, width), done = block.shape, len(basis)
    library, stride, tiles = compiled(), stride_along(block, 0), -(-rows // TILE)
    if library is None or stride is None:
        return None
    lines, picks, tops = np.empty((width, width)), np.full(width, -1, np.int64), np.empty(width)
    lines[:done] = basis
    arrays = scores, lines, picks, tops, np.empty(tiles), np.empty(tiles, np.int64)
    where = (each.ctypes.data for each in arrays)
    library.pivot_rows(rows, width, block.ctypes.data, stride, done, floor, tied, *where)
    stop = done + np.count_nonzero(picks >= 0)
    return picks[done:stop], tops[done:stop], lines[:stop]


def lu_rows(block: Array, work: Array, tied: float) -> tuple[Indices, Array] | None:
    """Return the pivots of LU and their moduli. ``work`` is filled as by ``eliminate``.

    The result is None if no kernel applies, or if it meets a value that is not finite.
    """
    (rows, width), library, stride = block.shape, compiled(), stride_along(block, 0)
    if library is None or stride is None or rows < TILE or width > _MOST_WIDTH:
        return None
    picks, tops = np.empty(width, np.int64), np.empty(width)
    work[:, rows:] = 0
    results = work.ctypes.data, stride_along(work, 1), picks.ctypes.data, tops.ctypes.data
    library.lu_rows(rows, width, block.ctypes.data, stride, tied, *results)
    # Every column enters the last residual.
    return (picks, tops) if np.isfinite(work[-1]).all() else None


def mapped_norms(block: Array, r_factor: Array) -> Array:
    """Return the squared norms of the rows of ``block @ r_factor``, an upper triangle."""
    library, stride = compiled(), stride_along(block, 0)
    if library is None or stride is None or len(block) < TILE:
        with np.errstate(all="ignore"):
            return squared_norms((r_factor.T @ block.T).T)
    lines, norms = np.ascontiguousarray(r_factor.T, np.float64), np.empty(len(block))
    where = (block.ctypes.data, stride, lines.ctypes.data, norms.ctypes.data)
    library.mapped_norms(*block.shape, *where)
    return norms


def tile_peaks(
    block: Array, weights: Array, scales: Array | None, gains: Array, threshold: float
) -> tuple[Indices, Array]:
    """Return the tiles in which a score reaches ``threshold``, and each choice's peak in them.

    A peak below the threshold may be returned as zero. No score of choice i may exceed ``gains[i]``
    times the row's squared norm.
    """
    (rows, width), count, choices = block.shape, weights.shape[1], len(gains)
    library, stride = compiled(), stride_along(block, 0)
    if library and stride is not None and width <= _MOST_WIDTH and count <= _MOST_WEIGHTS:
        peaks = np.empty((-(-rows // TILE), choices))
        found = np.empty(len(peaks) + 1, np.int64)
        lines, weights = (np.ascontiguousarray(each, np.float64) for each in (weights.T, weights))
        library.tile_peaks(
            *(rows, width, block.ctypes.data, stride),
            *(count, lines.ctypes.data, weights.ctypes.data),
            *(choices, None if scales is None else scales.ctypes.data, gains.ctypes.data),
            *(threshold, peaks.ctypes.data, found.ctypes.data),
        )
        return found[1 : 1 + found[0]], np.ascontiguousarray(peaks[: found[0]].T)
    step = max(8, _CACHED_ENTRIES // (count * TILE)) * TILE
    tiles, pieces = [], []
    for low in range(0, rows, step):
        columns = block[low : low + step].T
        reach = np.flatnonzero(squares(columns).sum(axis=0) * gains.max() >= threshold)
        scores = squared_scores(columns[:, reach], weights, scales)
        near = scores.max(axis=0) >= threshold
        numbers, firsts = np.unique((low + reach[near]) // TILE, return_index=True)
        tiles.append(numbers)
        pieces.append(np.maximum.reduceat(scores[:, near], firsts, axis=1))
    return np.concatenate(tiles), np.hstack(pieces)
