"""The candidate rows that chunks send up the tree."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distdeim.arrays import Array, Indices, Slab
from distdeim.matrix.chunked import Matrix
from distdeim.pivoting.decision import TIED_SQUARE
from distdeim.slabs import dense, double

#: Rows whose squared score is at least this share of a winner's are sent along: they are the
#: likely winners once an earlier choice has been repaired.
NEAR = 0.9


@dataclass(frozen=True)
class Pool:
    """Some rows of a matrix, in the order of their indices."""

    indices: Indices
    rows: Array
    #: Each row's squared norm, or other score that only falls.
    scores: Array
    #: No row left out has a higher score.
    rest: float

    @classmethod
    def of(cls, slab: Slab, start: int, scores: Array, positions: Indices, rest: float) -> Pool:
        return cls(start + positions, gather_rows(slab, positions), scores[positions], rest)

    def keeping(self, positions: Indices) -> Pool:
        """Return the rows at some ascending positions."""
        rest = max(self.rest, best_of_rest(self.scores, positions))
        rows = gather_rows(self.rows, positions)
        return Pool(self.indices[positions], rows, self.scores[positions], rest)

    def union(self, other: Pool) -> Pool:
        """Add the rows of another pool. The bound on the rest stays this pool's."""
        both = join([self, other])
        first = np.unique(both.indices, return_index=True)[1]
        rows = gather_rows(both.rows, first)
        return Pool(both.indices[first], rows, both.scores[first], self.rest)


def gather_rows(slab: Slab, positions: Indices) -> Array:
    """Return rows of a slab, keeping columns contiguous if they were."""
    if isinstance(slab, np.ndarray) and slab.strides[0] == slab.itemsize:
        if slab.flags.f_contiguous:  # Otherwise ``take`` would copy all of it.
            return slab.T.take(positions, axis=1).T
        return np.asfortranarray(slab[positions])
    return dense(slab[positions, :])


def join(pools: list[Pool]) -> Pool:
    """Concatenate the pools of neighbouring chunks."""
    return Pool(
        np.concatenate([pool.indices for pool in pools]),
        np.concatenate([pool.rows.T for pool in pools], axis=1).T,
        np.concatenate([pool.scores for pool in pools]),
        max(pool.rest for pool in pools),
    )


def best_of_rest(scores: Array, positions: Indices) -> float:
    """Return the highest score at any other position."""
    others = scores.copy()
    others[positions] = -np.inf
    return float(others.max(initial=-np.inf))


def largest(scores: Array, count: int) -> Indices:
    """Return the positions of the ``count`` largest scores, in no order."""
    if len(scores) <= count:
        return np.arange(len(scores))
    stride = len(scores) // 1024
    if stride > 4 and len(scores) > 16 * count:
        # A sample gives a bar that leaves few scores to partition.
        sample = scores[::stride]
        rank = len(sample) - 8 - 3 * count // (2 * stride)
        above = np.flatnonzero(scores >= np.partition(sample, rank)[rank])
        if len(above) >= count:
            return above[np.argpartition(scores[above], -count)[-count:]]
    return np.argpartition(scores, -count)[-count:]


def contenders(ratios: Array, each: int, bar: float = NEAR) -> Indices:
    """Return the best rows near or above the winner of any choice, and each one's first tied."""
    near = np.flatnonzero(ratios.max(axis=0) >= bar)
    if len(near) <= each:
        return near
    ratios = ratios.take(near, axis=1)
    wanted = ratios >= bar
    crowded = np.flatnonzero(np.count_nonzero(wanted, axis=1) > each)
    lines = ratios[crowded]
    wanted[crowded] = False
    chosen = np.asarray(wanted.any(axis=0))
    chosen[np.argpartition(lines, -each, axis=1)[:, -each:]] = True
    chosen[(lines >= TIED_SQUARE * lines.max(axis=1, keepdims=True)).argmax(axis=1)] = True
    return near[chosen]


def merge_positions(found: list[Indices]) -> Indices:
    """Return the distinct positions in ascending order."""
    if not found:
        return np.empty(0, np.int64)
    # Several times faster than ``np.unique``, which hashes.
    ordered = np.sort(np.concatenate(found))
    first = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=first[1:])
    return ordered[first]


def pool_room(matrix: Matrix, most: int = 1024) -> int:
    """Return how many rows a chunk or a node of the tree may send. It does not grow with m."""
    rows, cols = matrix.shape
    # Dozens of pools are alive at once: in the threads, in the tree, and as they are joined.
    size = min(matrix.layout.slab_bytes, matrix.space.engine.memory // 64)
    affordable = size // (cols * double(matrix.dtype).itemsize)
    return max(16, min(most, affordable, rows // 16))
