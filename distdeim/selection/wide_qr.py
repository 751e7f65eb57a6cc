"""Run a greedy rule over a wide matrix: QDEIM, pivoted QR and oversampling.

The chunks keep each row's score. A round lowers the scores by the picks made since the last, and
sends the best rows. The root goes on picking among those for as long as its top score exceeds
that of every row left behind. Where that is not long, as in a smooth field, it guesses further
picks, and the next round also sends the best rows for each guess.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from distdeim.arrays import Array, Indices, Slab, squares
from distdeim.matrix.chunked import Matrix, lean
from distdeim.pivoting.decision import TIED_SQUARE, TINY, Roundoff, first_largest
from distdeim.pivoting.greedy import STALE, Greedy, Span, Volume, greedy_picks
from distdeim.pivoting.qr import roundoff_score
from distdeim.selection.pool import (
    Pool,
    best_of_rest,
    contenders,
    join,
    largest,
    merge_positions,
    pool_room,
)
from distdeim.selection.trail import Trail
from distdeim.slabs import NonFiniteError, dense, double, row_squares, times, within

#: How many picks the root guesses, when the bound settles fewer than ``_ENOUGH``.
_GUESSES, _ENOUGH = 16, 6
#: Fresh scores of a sparse matrix cost as much as a dense one's, so they come much later.
_STALE_SPARSE = 1e-6
#: The rows that a chunk sends for each guess.
_EACH = 32
_TILE_ENTRIES = 2**16


@dataclass(frozen=True)
class _Round:
    """What the chunks are told."""

    #: The state from which to compute scores afresh, or else the directions to lower them by.
    state: Greedy | None
    settled: Array
    taken: Indices
    guessed: Array
    guessed_tops: Array
    room: int
    #: Every row whose index is a multiple of this is sent too, to make better guesses from.
    stride: int | None

    def contenders(self, scores: Array, losses: Array) -> Indices:
        """Return the best rows for each guess, given their losses along all guesses before it."""
        ratios = np.empty((len(self.guessed), len(scores)))
        ratios[0] = scores
        for step, loss in enumerate(losses):
            np.subtract(ratios[step], loss, out=ratios[step + 1])
        ratios *= (1 / self.guessed_tops)[:, None]
        return contenders(ratios, _EACH, 0.999)

    def shortlist(self, indices: Indices, scores: Array, *contenders: Indices) -> Indices:
        """Return the positions of the rows worth sending."""
        found = [largest(scores, self.room), np.array([first_largest(scores, TIED_SQUARE)[0]])]
        if self.stride:
            found.append(np.flatnonzero(indices % self.stride == 0))
        positions = merge_positions([*found, *contenders])
        return positions[scores[positions] > -np.inf]


def _losses(rows: Slab, directions: Array) -> Array:
    """Return a line for each direction."""
    return squares(times(rows, directions.T)).T


def _fresh_scores(slab: Slab, state: Greedy) -> Array:
    if isinstance(state, Span) and not len(state.basis):
        return row_squares(slab)
    tile = max(16, _TILE_ENTRIES // slab.shape[1])
    tiles = (dense(slab[low : low + tile, :]) for low in range(0, slab.shape[0], tile))
    return np.concatenate([row_squares(state.residual(rows)) for rows in tiles])


@lean
def _score_afresh(slab: Slab, start: int, todo: _Round, *, out: Array) -> Pool:
    assert todo.state is not None
    out[:, 0] = _fresh_scores(slab, todo.state)
    if not np.isfinite(out.max()):
        raise NonFiniteError
    out[within(todo.taken, start, len(out))] = -np.inf
    return _candidates(slab, start, todo, out[:, 0])


@lean
def _lower_scores(slab: Slab, old: Array, start: int, todo: _Round, *, out: Array) -> Pool:
    settled, scores, found = len(todo.settled), out[:, 0], []
    directions = np.concatenate([todo.settled, todo.guessed[:-1]])
    scores[:] = old[:, 0]
    scores[within(todo.taken, start, len(scores))] = -np.inf
    is_dense = isinstance(slab, np.ndarray)
    tile = max(16, _TILE_ENTRIES // max(len(directions), 1)) if is_dense else len(scores)
    for low in range(0, len(scores), tile):
        losses = _losses(slab[low : low + tile] if is_dense else slab, directions)
        scores[low : low + tile] -= losses[:settled].sum(axis=0)
        if len(todo.guessed):
            found.append(low + todo.contenders(scores[low : low + tile], losses[settled:]))
    return _candidates(slab, start, todo, scores, *found)


def _candidates(slab: Slab, start: int, todo: _Round, scores: Array, *found: Indices) -> Pool:
    positions = todo.shortlist(np.arange(start, start + len(scores)), scores, *found)
    return Pool.of(slab, start, scores, positions, best_of_rest(scores, positions))


def _merge(todo: _Round, pools: list[Pool]) -> Pool:
    pool, found = join(pools), []
    if len(pool.indices) <= 2 * todo.room + len(pools):
        return pool
    if len(todo.guessed):
        found.append(todo.contenders(pool.scores, _losses(pool.rows, todo.guessed[:-1])))
    return pool.keeping(todo.shortlist(pool.indices, pool.scores, *found))


def _cheapest(state: Greedy) -> Greedy:
    """Return a state with the same scores. Late in a pivoted QR, few directions are left."""
    if not isinstance(state, Span):
        return state
    count, cols = state.basis.shape
    if 3 * count <= cols:
        return Span(state.basis)  # Without the shelf, which would be sent to every task.
    left = np.random.default_rng(0).standard_normal((cols - count, cols))
    for _ in range(2):  # The first leaves errors as large as the random rows' condition number.
        left = np.linalg.qr(state.residual(left).T).Q.T
    return Volume(np.ascontiguousarray(left.conj().T))


def greedy_rounds(
    matrix: Matrix, state: Greedy, count: int, taken: Indices, roundoff: Roundoff | None
) -> Iterator[Indices]:
    """Yield the next ``count`` picks, a few at a time, exactly as one pass each would find them.

    Rows in ``taken`` are never picked. With ``roundoff``, it ends if only that is left.
    """
    room = pool_room(matrix, max(512, min(4096, matrix.shape[0] // 256)))
    stride = max(1, matrix.shape[0] // room)
    none = np.empty((0, matrix.shape[1]), double(matrix.dtype))
    scores: Matrix | None = None
    settled: list[Array] = []
    guesses: list[tuple[int, float, Array]] = []
    errors, floor, by_bound = np.zeros(matrix.shape[1]), 0.0, 0
    while count:
        todo = _Round(
            _cheapest(state) if scores is None else None,
            np.array(settled) if settled else none,
            np.sort(taken),
            np.array([direction for _, _, direction in guesses]) if guesses else none,
            np.array([max(top, TINY**2) for _, top, _ in guesses]),
            room,
            stride if by_bound < _ENOUGH else None,
        )
        step = _score_afresh if scores is None else _lower_scores
        options = {"cols": 1, "dtype": np.float64, "merge": partial(_merge, todo), "fan_in": 4}
        scores, pool = matrix.map(step, todo, beside=scores, **options)  # type: ignore[arg-type]
        if todo.state is not None:
            best = int(pool.scores.argmax())
            floor = (_STALE_SPARSE if matrix.sparse else STALE) * pool.scores[best]
            if roundoff is not None:
                errors = np.maximum(errors, roundoff.of(pool.rows))
                level = roundoff_score(errors, state.residual(pool.rows[best]))
                if pool.scores[best] <= level:
                    return
                floor = max(floor, level)

        expected = [index for index, _, _ in guesses]
        picks: list[int] = []
        settled, guesses, by_bound, stale = [], [], 0, True
        for pick in islice(greedy_picks(state, pool.rows, pool.scores.copy(), floor), count):
            index, done = int(pool.indices[pick.position]), len(picks)
            bounded = pick.top * TIED_SQUARE > pool.rest
            # The chunks sent their best rows for the start, and for the state before each guess.
            covered = done == 0 or (done < len(expected) and picks == expected[:done])
            if not guesses and (bounded or covered):
                picks.append(index)
                settled.append(pick.direction)
                state, by_bound = pick.state, by_bound + bounded
            elif by_bound < _ENOUGH and len(guesses) < _GUESSES:
                guesses.append((index, pick.top, pick.direction))
            else:
                stale = False
                break
        if stale and not guesses and (pool.rest < floor or not picks):
            scores = None
        taken, count = np.concatenate([taken, np.array(picks, np.int64)]), count - len(picks)
        yield np.array(picks, np.int64)


def wide_qr(block: Matrix, roundoff: Roundoff, trail: Trail) -> Indices:
    """Return the pivots of a QR factorization of the block's rows, continuing from the trail."""
    picks, width = trail.picks, block.shape[1]
    known = block.take(picks) if len(picks) else np.empty((0, width), double(block.dtype))
    span = Span(np.linalg.qr(known.T).Q.T)
    for new in greedy_rounds(block, span, width - len(picks), picks, roundoff):
        trail.extend(new)
    return trail.picks
