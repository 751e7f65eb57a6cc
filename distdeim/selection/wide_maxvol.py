"""MaxVol exchanges on a wide block, several in a round.

The chunks keep B = X X[t]⁻¹. The root guesses the next exchanges from a pool of rows with large
coefficients. A round applies the exchanges that are settled, tries the guesses on every row, and
sends the best rows for each. The guesses are settled up to the first that such a row overturns.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices
from distdeim.kernels.exchanges import chain_maxima, exchanged_maxima
from distdeim.kernels.products import tall_product
from distdeim.matrix.chunked import Matrix
from distdeim.pivoting.decision import Roundoff
from distdeim.pivoting.maxvol import best_exchange, exchange_bar, exchange_update
from distdeim.selection.block_deim import block_deim
from distdeim.selection.blocks import RankError, deim_schedule
from distdeim.selection.panels import Columns
from distdeim.selection.pool import Pool, contenders, join, largest, merge_positions, pool_room
from distdeim.selection.trail import Trail

_FEWEST_GUESSES, _MOST_GUESSES = 8, 32


class _Exchange(NamedTuple):
    """The best exchange from some state. It is made only if ``top`` reaches the bar."""

    row: int
    col: int
    top: float
    update: Array


@dataclass(frozen=True)
class _Round:
    """What the chunks are told: the settled exchanges, and then the guessed ones."""

    cols: Indices
    updates: Array
    settled: int
    #: What a row must reach to matter, after the settled exchanges and after each guess.
    tops: Array
    #: The share of its rows that a chunk sends, and the most rows that a node of the tree does.
    share: float
    room: int

    def shortlist(self, maxima: Array, count: int) -> Indices:
        ratios = maxima / self.tops[:, None]
        return merge_positions([largest(maxima[0], count), contenders(ratios, 4, 0.99)])


def _apply(old: Array, start: int, todo: _Round, *, out: Array) -> Pool:
    maxima = chain_maxima(old, todo.cols, todo.updates, todo.settled, out)
    positions = todo.shortlist(maxima, 1 + int(todo.share * len(old)))
    return Pool.of(out, start, maxima[0], positions, np.inf)


def _begin(
    block: Array, start: int, inverse: Array, picks: Indices, todo: _Round, *, out: Array
) -> Pool:
    tall_product(block, inverse, out)
    # However ill-conditioned the block is, a picked row must not be picked again.
    places = np.flatnonzero((start <= picks) & (picks < start + len(out)))
    out[picks[places] - start] = places[:, None] == np.arange(len(picks))
    return _apply(out, start, todo, out=out)


def _merge(todo: _Round, pools: list[Pool]) -> Pool:
    pool = join(pools)
    if len(pool.indices) <= 2 * todo.room:
        return pool
    guesses = todo.cols[todo.settled :], todo.updates[todo.settled :]
    maxima = chain_maxima(pool.rows, *guesses, 0, np.empty_like(pool.rows))
    return pool.keeping(todo.shortlist(maxima, todo.room))


def _path(pool: Pool, bar: float) -> Iterator[_Exchange]:
    """Yield the exchanges among the pool's rows, and then for ever one below the bar."""
    work, maxima = np.array(pool.rows, order="F"), pool.scores
    while True:
        row, col, top = best_exchange(maxima, work)
        update = exchange_update(work[row], col) if top >= bar else np.zeros_like(work[row])
        yield _Exchange(int(pool.indices[row]), col, top, update)
        maxima = exchanged_maxima(work, col, update)


def wide_maxvol(block: Matrix, roundoff: Roundoff, trail: Trail, *, delta: float) -> Indices:
    """Start from DEIM's rows, or continue from the trail, and exchange while the volume grows."""
    try:
        picks = block_deim(Columns(block, 0, roundoff), deim_schedule(block.shape[1]), trail)
    except RankError:
        return NO_ROWS
    (rows, width), bar, room = block.shape, exchange_bar(delta), pool_room(block, 8192)
    inverse = np.linalg.inv(block.take(picks))
    todo = _Round(picks[:0], inverse[:0], 0, np.array([bar]), room / rows, room)
    old, pool = block.map(
        _begin, inverse, picks, todo, cols=width, order="C", merge=partial(_merge, todo)
    )
    guessed: list[_Exchange] = []
    while True:
        picks, path, settled = picks.copy(), _path(pool, bar), []
        # The chunks sent their best rows for the start, and for the state after each guess.
        for guess in [*guessed, None]:
            exchange = next(path)
            if exchange.top < bar:
                trail.move_to(picks)
                return picks
            picks[exchange.col] = exchange.row
            settled.append(exchange)
            if guess is None or (guess.row, guess.col) != (exchange.row, exchange.col):
                break
        trail.move_to(picks)
        ahead = list(islice(path, min(max(_FEWEST_GUESSES, 2 * len(settled)), _MOST_GUESSES) + 1))
        guessed = [exchange for exchange in ahead[:-1] if exchange.top >= bar]
        todo = _Round(
            np.array([exchange.col for exchange in settled + guessed], np.int64),
            np.array([exchange.update for exchange in settled + guessed]),
            len(settled),
            np.array([max(exchange.top, bar) for exchange in ahead[: len(guessed) + 1]]),
            todo.share,
            room,
        )
        old, pool = old.map(_apply, todo, cols=width, order="C", merge=partial(_merge, todo))
