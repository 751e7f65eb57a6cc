"""The pivot rules for wide blocks, where the chunks keep their scores between passes.

**Greedy rules** (QDEIM, pivoted QR and oversampling). The chunks keep each row's score. A pass
lowers the scores by the latest picks, and returns the best rows. The driver picks among those rows
for as long as its top score exceeds the score of every row outside the pool. In a smooth field that
bound confirms few picks. So the driver also guesses further picks, and the next pass returns the
best rows for each guess, which confirm or refute it.

**MaxVol.** The chunks keep the coefficients B = X X[t]⁻¹. The driver guesses the next exchanges
from a pool of rows with large coefficients. A pass applies the confirmed exchanges, tries the
guesses on every row, and returns the best rows for each guess. The guesses are confirmed in order.
At the first one where another row is better, that row is taken and the later guesses are discarded.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices, Slab, squares
from distdeim.kernels.exchanges import chain_maxima, exchanged_maxima
from distdeim.kernels.products import tall_product
from distdeim.runtime.matrix import Matrix, lean
from distdeim.runtime.slabs import NonFiniteError, dense, double_dtype, row_squares, times, within
from distdeim.selection import pivot_rules, tournament
from distdeim.selection.block_deim import PivotLog, RankError, block_deim, deim_schedule
from distdeim.selection.panels import ResidualColumns
from distdeim.selection.pivot_rules import GreedyState, Roundoff, Span, Volume
from distdeim.selection.tournament import Pool, near_winners

#: How many picks the driver guesses, if the bound confirms fewer than ``_ENOUGH``.
_GUESSES, _ENOUGH = 16, 6
#: Replaces ``STALE`` for a sparse matrix, whose fresh scores cost as much as if it were dense.
_STALE_SPARSE = 1e-6
#: How many rows a chunk sends for each guess.
_EACH = 32
_BATCH_ENTRIES = 2**17
#: How many exchanges of MaxVol the driver guesses.
_FEWEST_GUESSES, _MOST_GUESSES = 8, 32


@dataclass(frozen=True)
class _ScoreRound:
    """The arguments of one pass."""

    #: If given, the scores are computed afresh from this state.
    state: GreedyState | None
    #: Otherwise the kept scores are lowered along these directions of the confirmed picks.
    settled: Array
    taken: Indices
    #: The direction and the winning score of each guess.
    guessed: Array
    guessed_tops: Array
    room: int
    #: Every row whose index is a multiple of this is sent too, to make better guesses from.
    stride: int | None

    def near_winners(self, scores: Array, losses: Array) -> Indices:
        """Return the best rows for each guess, given their losses along all guesses before it."""
        ratios = np.empty((len(self.guessed), len(scores)))
        ratios[0] = scores
        for step, loss in enumerate(losses):
            np.subtract(ratios[step], loss, out=ratios[step + 1])
        ratios *= (1 / self.guessed_tops)[:, None]
        return near_winners(ratios, _EACH, 0.999)

    def rows_to_send(self, indices: Indices, scores: Array, *wanted: Indices) -> Indices:
        """Return the positions of the rows worth sending, which include the ``wanted`` ones."""
        found = [
            tournament.largest(scores, self.room),
            np.array([pivot_rules.first_largest(scores, pivot_rules.TIED_SQUARE)[0]]),
        ]
        if self.stride:
            found.append(np.flatnonzero(indices % self.stride == 0))
        positions = tournament.merge_positions([*found, *wanted])
        return positions[scores[positions] > -np.inf]


def _losses(rows: Slab, directions: Array) -> Array:
    """Return how much each direction lowers each score, with shape (directions, rows)."""
    return squares(times(rows, directions.T)).T


def _fresh_scores(slab: Slab, state: GreedyState) -> Array:
    if isinstance(state, Span) and not len(state.basis):
        return row_squares(slab)
    size = max(16, _BATCH_ENTRIES // slab.shape[1])
    batches = (dense(slab[low : low + size, :]) for low in range(0, slab.shape[0], size))
    return np.concatenate([row_squares(state.residual(rows)) for rows in batches])


@lean
def _score_afresh(slab: Slab, start: int, work: _ScoreRound, *, out: Array) -> Pool:
    assert work.state is not None
    out[:, 0] = _fresh_scores(slab, work.state)
    if not np.isfinite(out.max()):
        raise NonFiniteError
    out[within(work.taken, start, len(out))] = -np.inf
    return _candidates(slab, start, work, out[:, 0])


@lean
def _lower_scores(slab: Slab, old: Array, start: int, work: _ScoreRound, *, out: Array) -> Pool:
    scores, found = out[:, 0], []
    settled = len(work.settled)
    directions = np.concatenate([work.settled, work.guessed[:-1]])
    scores[:] = old[:, 0]
    scores[within(work.taken, start, len(scores))] = -np.inf
    is_dense = isinstance(slab, np.ndarray)
    batch_size = max(16, _BATCH_ENTRIES // max(len(directions), 1)) if is_dense else len(scores)
    for low in range(0, len(scores), batch_size):
        losses = _losses(slab[low : low + batch_size, :] if is_dense else slab, directions)
        scores[low : low + batch_size] -= losses[:settled].sum(axis=0)
        if len(work.guessed):
            found.append(low + work.near_winners(scores[low : low + batch_size], losses[settled:]))
    return _candidates(slab, start, work, scores, *found)


def _candidates(slab: Slab, start: int, work: _ScoreRound, scores: Array, *found: Indices) -> Pool:
    positions = work.rows_to_send(np.arange(start, start + len(scores)), scores, *found)
    bound = tournament.max_score_elsewhere(scores, positions)
    return Pool.of(slab, start, scores, positions, bound)


def _merge_scores(work: _ScoreRound, pools: list[Pool]) -> Pool:
    pool, found = tournament.join(pools), []
    if len(pool.indices) <= 2 * work.room + len(pools):
        return pool
    if len(work.guessed):
        found.append(work.near_winners(pool.scores, _losses(pool.rows, work.guessed[:-1])))
    return pool.keeping(work.rows_to_send(pool.indices, pool.scores, *found))


def _cheapest(state: GreedyState) -> GreedyState:
    """Return the state that computes the same scores most cheaply.

    Late in a pivoted QR, the complement of the span is smaller than the span, so project on that.
    """
    if not isinstance(state, Span):
        return state
    count, cols = state.basis.shape
    if 3 * count <= cols:
        return Span(state.basis)  # Without the buffer, which would be sent to every task.
    left = np.random.default_rng(0).standard_normal((cols - count, cols))
    for _ in range(2):  # One projection leaves errors that grow with the condition number.
        left = np.linalg.qr(state.residual(left).T).Q.T
    return Volume(np.ascontiguousarray(left.conj().T))


def greedy_rounds(
    matrix: Matrix, state: GreedyState, count: int, taken: Indices, roundoff: Roundoff | None
) -> Iterator[Indices]:
    """Yield the next ``count`` picks, a few at a time, exactly as one pass each would find them.

    Rows in ``taken`` are never picked. With ``roundoff``, the picks end early if all remaining
    scores are rounding errors.
    """
    room = tournament.pool_room(matrix, max(512, min(4096, matrix.shape[0] // 256)))
    stride = max(1, matrix.shape[0] // room)
    no_directions = np.empty((0, matrix.shape[1]), double_dtype(matrix.dtype))
    scores: Matrix | None = None
    settled: list[Array] = []
    guesses: list[tuple[int, float, Array]] = []
    errors = np.zeros(matrix.shape[1])
    floor = 0.0  # Once the top score falls below this, all scores are computed afresh.
    by_bound = 0  # How many picks of the last round the bound confirmed.
    while count:
        fresh = _cheapest(state) if scores is None else None
        confirmed = np.array(settled) if settled else no_directions
        guessed = np.array([direction for _, _, direction in guesses]) if guesses else no_directions
        tops = np.array([max(top, pivot_rules.TINY**2) for _, top, _ in guesses])
        sampling = stride if by_bound < _ENOUGH else None
        work = _ScoreRound(fresh, confirmed, np.sort(taken), guessed, tops, room, sampling)
        step = _score_afresh if scores is None else _lower_scores
        merge = partial(_merge_scores, work)
        scores, pool = matrix.map(
            step, work, beside=scores, cols=1, merge=merge, dtype=float, fan_in=4
        )
        if fresh is not None:
            best = int(pool.scores.argmax())
            floor = (_STALE_SPARSE if matrix.sparse else pivot_rules.STALE) * pool.scores[best]
            if roundoff is not None:
                errors = np.maximum(errors, roundoff.of(pool.rows))
                level = pivot_rules.roundoff_score(errors, state.residual(pool.rows[best]))
                if pool.scores[best] <= level:
                    return
                floor = max(floor, level)

        expected = [index for index, _, _ in guesses]
        picks: list[int] = []
        settled, guesses = [], []
        by_bound, stale = 0, True
        for pick in islice(
            pivot_rules.greedy_picks(state, pool.rows, pool.scores.copy(), floor), count
        ):
            index, done = int(pool.indices[pick.position]), len(picks)
            bounded = pick.top * pivot_rules.TIED_SQUARE > pool.max_score_outside
            # The pool holds the best of all rows for the current state and before each guess.
            covered = done == 0 or (done < len(expected) and picks == expected[:done])
            if not guesses and (bounded or covered):
                picks.append(index)
                settled.append(pick.direction)
                state = pick.state
                if bounded:
                    by_bound += 1
            elif by_bound < _ENOUGH and len(guesses) < _GUESSES:
                guesses.append((index, pick.top, pick.direction))
            else:
                stale = False
                break
        if stale and not guesses and (pool.max_score_outside < floor or not picks):
            scores = None
        taken = np.concatenate([taken, np.array(picks, np.int64)])
        count -= len(picks)
        yield np.array(picks, np.int64)


def wide_qr(block: Matrix, roundoff: Roundoff, log: PivotLog) -> Indices:
    """Return the pivots of a QR factorization of the block's rows, continuing from the log."""
    picks, width = log.picks, block.shape[1]
    dtype = double_dtype(block.dtype)
    known = dense(block.take(picks)) if len(picks) else np.empty((0, width), dtype)
    span = Span(np.linalg.qr(known.T).Q.T)
    for new in greedy_rounds(block, span, width - len(picks), picks, roundoff):
        log.extend(new)
    return log.picks


class _Exchange(NamedTuple):
    """The best exchange in some state. It is made only if ``top`` reaches ``exchange_bar``."""

    row: int
    col: int
    top: float
    update: Array


@dataclass(frozen=True)
class _ExchangeRound:
    """The arguments of one pass: ``settled`` confirmed exchanges, followed by the guessed ones."""

    cols: Indices
    updates: Array
    settled: int
    #: The coefficient that a row must beat, after the confirmed exchanges and after each guess.
    tops: Array
    #: The share of its rows that a chunk sends, and how many rows a node of the tree sends.
    share: float
    room: int

    def rows_to_send(self, maxima: Array, count: int) -> Indices:
        ratios = maxima / self.tops[:, None]
        return tournament.merge_positions(
            [tournament.largest(maxima[0], count), near_winners(ratios, 4, 0.99)]
        )


def _apply_exchanges(B: Array, start: int, work: _ExchangeRound, *, out: Array) -> Pool:
    """The step that updates B by the confirmed exchanges, and tries the guessed ones."""
    maxima = chain_maxima(B, work.cols, work.updates, work.settled, out)
    positions = work.rows_to_send(maxima, 1 + int(work.share * len(B)))
    return Pool.of(out, start, maxima[0], positions, np.inf)


def _coefficients(
    block: Array, start: int, inverse: Array, picks: Indices, work: _ExchangeRound, *, out: Array
) -> Pool:
    """The step that computes the first B."""
    tall_product(block, inverse, out)
    # However ill-conditioned the block is, a picked row must not be picked again.
    places = np.flatnonzero((start <= picks) & (picks < start + len(out)))
    out[picks[places] - start] = places[:, None] == np.arange(len(picks))
    return _apply_exchanges(out, start, work, out=out)


def _merge_maxima(work: _ExchangeRound, pools: list[Pool]) -> Pool:
    pool = tournament.join(pools)
    if len(pool.indices) <= 2 * work.room:
        return pool
    guesses = work.cols[work.settled :], work.updates[work.settled :]
    maxima = chain_maxima(pool.rows, *guesses, 0, np.empty_like(pool.rows))
    return pool.keeping(work.rows_to_send(maxima, work.room))


def _exchanges(pool: Pool, bar: float) -> Iterator[_Exchange]:
    """Yield MaxVol's exchanges among the pool's rows. Once converged, repeat one below ``bar``."""
    coefficients, maxima = np.array(pool.rows, order="F"), pool.scores
    while True:
        row, col, top = pivot_rules.best_exchange(maxima, coefficients)
        best = coefficients[row]
        update = pivot_rules.exchange_update(best, col) if top >= bar else np.zeros_like(best)
        yield _Exchange(int(pool.indices[row]), col, top, update)
        maxima = exchanged_maxima(coefficients, col, update)


def wide_maxvol(block: Matrix, roundoff: Roundoff, log: PivotLog, *, delta: float) -> Indices:
    """Start from DEIM's rows, or continue from the log, and exchange while the volume grows."""
    try:
        picks = block_deim(ResidualColumns(block, 0, roundoff), deim_schedule(block.shape[1]), log)
    except RankError:
        return NO_ROWS
    rows, width = block.shape
    bar, room = pivot_rules.exchange_bar(delta), tournament.pool_room(block, 8192)
    inverse = np.linalg.inv(dense(block.take(picks)))
    work = _ExchangeRound(picks[:0], inverse[:0], 0, np.array([bar]), room / rows, room)
    merge = partial(_merge_maxima, work)
    B, pool = block.map(_coefficients, inverse, picks, work, cols=width, order="C", merge=merge)
    guessed: list[_Exchange] = []
    while True:
        picks, settled = picks.copy(), []
        path = _exchanges(pool, bar)
        # The pool holds the best of all rows for the current state and after each guess.
        for guess in [*guessed, None]:
            exchange = next(path)
            if exchange.top < bar:
                log.move_to(picks)
                return picks
            picks[exchange.col] = exchange.row
            settled.append(exchange)
            if guess is None or (guess.row, guess.col) != (exchange.row, exchange.col):
                break
        log.move_to(picks)
        ahead = list(islice(path, min(max(_FEWEST_GUESSES, 2 * len(settled)), _MOST_GUESSES) + 1))
        guessed = [exchange for exchange in ahead[:-1] if exchange.top >= bar]
        cols = np.array([exchange.col for exchange in settled + guessed], np.int64)
        updates = np.array([exchange.update for exchange in settled + guessed])
        tops = np.array([max(exchange.top, bar) for exchange in ahead[: len(guessed) + 1]])
        work = replace(work, cols=cols, updates=updates, settled=len(settled), tops=tops)
        merge = partial(_merge_maxima, work)
        B, pool = B.map(_apply_exchanges, work, cols=width, order="C", merge=merge)
