"""Improve a selection of rows by exchanges, a pool of candidates for each round.

The chunks score every exchange of one of their rows for a picked one, and send the best. The
root then makes many exchanges within that pool. Which rows it holds depends on their scores and
indices alone, so neither the chunking nor the memory changes the result.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.matrix.chunked import Matrix
from distdeim.pivoting.refine_objective import Barrier, exchanged
from distdeim.selection.constraints import Constraints
from distdeim.slabs import within

#: The pool holds this many rows of each kind: the best, the best for each position, and an even
#: sample. In a smooth field the best are all neighbours, and one exchange uses them up.
_SHARE = 256
_TILE_ENTRIES = 2**16


class _Candidates(NamedTuple):
    indices: Indices
    #: Each row's best gain, and the position that gives it.
    gains: Array
    positions: Indices
    rows: Array


@dataclass(frozen=True)
class _Round:
    """What the chunks are told."""

    barrier: Barrier
    rotation: Array
    locked: int
    #: The excluded and the picked rows, in ascending order.
    barred: Indices
    each: int
    stride: int

    def shortlist(self, found: _Candidates) -> _Candidates:
        """Return the rows worth sending. Of equal ones, the first wins."""
        keep = found.indices % self.stride == 0
        ranked = np.argsort(-found.gains, kind="stable")
        keep[ranked[:_SHARE]] = True
        ranked = ranked[np.argsort(found.positions[ranked], kind="stable")]
        groups = found.positions[ranked]
        keep[ranked[np.arange(len(groups)) - np.searchsorted(groups, groups) < self.each]] = True
        keep &= found.gains > -np.inf
        return _Candidates(*(field[keep] for field in found))


def _split(rows: Array, rotation: Array) -> tuple[Array, Array]:
    """Return the coordinates along the singular vectors, and the tails."""
    return rows[:, :-1] @ rotation, rows[:, -1].real


def _score(slab: Array, start: int, todo: _Round) -> _Candidates:
    best, positions = np.empty(len(slab)), np.empty(len(slab), np.int64)
    tile = max(64, _TILE_ENTRIES // slab.shape[1])
    for low in range(0, len(slab), tile):
        fits = todo.barrier.fits(*_split(slab[low : low + tile], todo.rotation))
        gains = todo.barrier.gains(fits, todo.locked)
        best[low : low + tile], positions[low : low + tile] = gains.max(1), gains.argmax(1)
    best[within(todo.barred, start, len(slab))] = -np.inf
    return todo.shortlist(_Candidates(start + np.arange(len(slab)), best, positions, slab))


def _merge(todo: _Round, parts: list[_Candidates]) -> _Candidates:
    return todo.shortlist(_Candidates(*map(np.concatenate, zip(*parts, strict=True))))


def improving_rounds(
    sketch: Matrix, triangle: Array, picks: Indices, constraints: Constraints
) -> Iterator[Indices]:
    """Yield better picks after each round, until one finds none.

    A row of ``sketch`` holds a row's coordinates in an orthonormal basis, then its tail.
    ``triangle`` is R of the coordinates' QR factors. Included rows are the first of ``picks``.
    """
    locked, (total, _) = len(constraints.include), sketch.shape
    if locked == len(picks):
        return
    _, values, right = np.linalg.svd(triangle, full_matrices=False)
    rotation, picked = right.conj().T, sketch.take(picks)
    each, stride = max(4, _SHARE // (len(picks) - locked)), max(1, total // _SHARE)
    while True:
        barrier = Barrier(*_split(picked, rotation), values)
        barred = np.union1d(constraints.exclude, picks)
        todo = _Round(barrier, rotation, locked, barred, each, stride)
        stage = f"Refining {constraints.side}s"
        pool = sketch.reduce(_score, todo, merge=partial(_merge, todo), stage=stage, fan_in=4)
        indices, rows = np.concatenate([picks, pool.indices]), np.concatenate([picked, pool.rows])
        better = exchanged(*_split(rows, rotation), values, np.arange(len(picks)), locked)
        if np.array_equal(indices[better], picks):
            return
        picks, picked = indices[better], rows[better]
        yield picks
