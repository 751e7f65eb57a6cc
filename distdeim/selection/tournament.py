"""Pick the rows of one narrow block from all chunks: tournament, check and repair."""

from __future__ import annotations

from functools import partial

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.kernels.scores import TILE, mapped_norms
from distdeim.pivoting.decision import TIE, TIED_SQUARE, Certificate, Decision, Rule
from distdeim.selection.panels import Residual
from distdeim.selection.pool import (
    NEAR,
    Pool,
    contenders,
    gather_rows,
    join,
    largest,
    merge_positions,
    pool_room,
)
from distdeim.slabs import NonFiniteError, row_squares

#: In noise, the winners of a million rows are nearly always among this many entrants.
_ENTRANTS = 8192
#: With one row in this many, the leverages nearly always rule out all others too.
_RULING_OUT = 32
#: More than the relative error of a leverage.
_MARGIN = 1e-6
_TILE_ENTRIES = 2**19


def everyone(block: Array, start: int) -> Pool:
    """Return all of a chunk's rows, without scores."""
    return Pool(np.arange(start, start + len(block)), block, np.zeros(len(block)), -np.inf)


def plain_entrants(block: Array, start: int, rule: Rule) -> Pool:
    """Return the rule's winners among a chunk's rows."""
    return plain_match(rule, [everyone(block, start)])


def plain_match(rule: Rule, pools: list[Pool]) -> Pool:
    """Return the rule's winners among the winners of some chunks."""
    pool = pools[0] if len(pools) == 1 else join(pools)
    picks = rule.decide(pool.rows).picks
    return pool.keeping(np.sort(picks) if len(picks) else np.arange(1))


def enter(block: Residual, rule: Rule, *, keep: bool) -> Pool:
    """Return the pool from which to decide first."""
    rows, remote = block.like.shape[0], block.like.space.engine.remote
    # What crosses a network may not grow with the rows.
    room = pool_room(block.like, _ENTRANTS if remote else max(_ENTRANTS, rows // _RULING_OUT))
    stride = max(1, 2 * rows // min(room, _ENTRANTS))
    triangle = np.triu(np.linalg.inv(block.frame))
    step = partial(entrants, triangle=triangle, share=room / rows, stride=stride)
    pool: Pool = block.look(step, partial(match, rule, room, stride), keep=keep)
    return pool


def entrants(block: Array, start: int, triangle: Array, share: float, stride: int) -> Pool:
    """Return a ``share`` of a chunk's rows, those of highest leverage, and an even sample.

    A residual is far larger in some directions than in others, and a rule picks in all of them.
    The leverage, which is the squared norm in ``block @ triangle``, weighs them alike. In noise
    the winners have high leverage. In a smooth field such rows lie in a few spots, and the sample
    finds the others.
    """
    norms = mapped_norms(block, triangle)
    if not np.isfinite(norms.max()):  # NaN or infinity in the basis always ends up here.
        raise NonFiniteError
    top = largest(norms, block.shape[1] + int(share * len(norms)))
    rest = float(norms[top].min()) if len(top) < len(norms) else -np.inf
    positions = merge_positions([top, np.arange(-start % stride, len(block), stride)])
    return Pool.of(block, start, norms, positions, rest)


def match(rule: Rule, room: int, stride: int, pools: list[Pool]) -> Pool:
    """Merge entrants. If there are too many, the rule's winners go on with the large rows."""
    pool = join(pools)
    if len(pool.indices) <= 3 * room:
        return pool
    pool = pool.keeping(_shortlist(pool, 2 * room, stride))
    return pool.keeping(_shortlist(pool, room, stride, rule.decide(pool.rows).picks))


def _shortlist(pool: Pool, room: int, stride: int, *winners: Indices) -> Indices:
    sample = np.flatnonzero(pool.indices % stride == 0)
    return merge_positions([largest(pool.scores, room), sample, *winners])


def challengers(block: Array, start: int, certificate: Certificate, each: int, least: int) -> Pool:
    """Return a chunk's rows that beat, or nearly beat, a choice made at the root."""
    tiles, peaks = certificate.peaks(block, NEAR)
    # An adaptive step counts the best ``least`` rows, and each may lie in a tile of its own.
    tiles = tiles[contenders(peaks, max(least, 2 + each // 16))]
    reach = (tiles[:, None] * TILE + np.arange(TILE)).ravel()
    reach = reach[reach < len(block)]
    rows = gather_rows(block, reach)
    positions = _best_contenders(rows, certificate, each)
    found = gather_rows(rows, positions)
    return Pool(start + reach[positions], found, row_squares(found), np.inf)


def _best_contenders(rows: Array, certificate: Certificate, each: int) -> Indices:
    tile = max(256, _TILE_ENTRIES // certificate.weights.shape[1])
    lows = range(0, len(rows), tile)
    return merge_positions(
        [low + contenders(certificate.ratios(rows[low : low + tile].T), each) for low in lows]
    )


def _merge_challengers(certificate: Certificate, each: int, pools: list[Pool]) -> Pool:
    pool = join(pools)
    if len(pool.indices) <= each * certificate.weights.shape[1]:
        return pool
    return pool.keeping(_best_contenders(pool.rows, certificate, each))


def repair(block: Residual, rule: Rule, pool: Pool, least: int) -> tuple[Decision, Pool]:
    """Decide on the pool, and enlarge it until no other row of the block would change that.

    Chunks send ``least`` rows or more for each choice. The picks are positions in the new pool.
    """
    decision, room = rule.decide(pool.rows), pool_room(block.like)
    while pool.rest > 0 and pool.rest * decision.certificate.gain(block.frame) >= 1 - _MARGIN:
        certificate = decision.certificate
        each = max(least, room // max(8, len(decision.tops)))
        merge = partial(_merge_challengers, certificate, each)
        step = partial(challengers, certificate=certificate, each=each, least=least)
        found: Pool = block.look(step, merge)
        places = np.searchsorted(pool.indices, found.indices).clip(max=len(pool.indices) - 1)
        newcomers = found.rows[pool.indices[places] != found.indices]
        if certificate.ratios(newcomers.T).max(initial=0) < TIED_SQUARE * (1 - TIE):
            break
        before, picked = decision, pool.indices[decision.picks]
        pool = pool.union(found)
        decision = rule.decide(pool.rows)
        # The best challengers changed nothing, so they were ties with larger indices.
        if _same(before, decision) and np.array_equal(picked, pool.indices[decision.picks]):
            break
    return decision, pool


def _same(before: Decision, after: Decision) -> bool:
    if before.tops.shape != after.tops.shape or before.next_width != after.next_width:
        return False
    old, new = before.certificate.weights, after.certificate.weights
    # Equal scores reached through other rows, as on a symmetric grid, are another path.
    return bool(
        (np.abs(after.tops - before.tops) <= TIE / 8 * before.tops).all()
        and (np.abs(new - old) <= 1e-9 * np.abs(old).max(axis=0)).all()
    )
