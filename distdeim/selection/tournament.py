"""Apply a pivot rule to the rows of all chunks of a narrow block, without gathering the block.

1. ``first_pool``: each chunk sends its likely winners up a tree, to form a pool of candidates.
2. ``decide_exactly``: the rule decides on the pool. A pass then looks for *challengers*, the rows
   that beat one of its choices. They join the pool, and the rule decides again, until none is left.

The picks are therefore those of the serial algorithm, whatever the chunks are.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices, Slab
from distdeim.kernels.scores import TILE, mapped_norms
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.slabs import NonFiniteError, dense, double_dtype, row_squares
from distdeim.selection.panels import Residual
from distdeim.selection.pivot_rules import TIE, TIED_SQUARE, Certificate, Decision, PivotRule

#: In a noisy basis, the winners of a million rows are nearly always among this many entrants.
_ENTRANTS = 8192
#: If one row in this many enters, the leverages nearly always prove that no other row can win.
_RULING_OUT = 32
#: An upper bound on the relative error of a leverage.
_MARGIN = 1e-6
_TILE_ENTRIES = 2**19
#: Rows whose squared score is at least this share of a winner's also count as challengers. They
#: are the likely winners once an earlier choice has been corrected.
NEAR = 0.9


@dataclass(frozen=True)
class Pool:
    """Candidate rows of a matrix, sorted by their index."""

    indices: Indices
    rows: Array
    #: The score by which each row was shortlisted, such as its leverage.
    scores: Array
    #: An upper bound on the scores of all rows outside the pool.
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
        """Add the rows of another pool, and keep this pool's bound on the remaining rows."""
        both = join([self, other])
        first = np.unique(both.indices, return_index=True)[1]
        rows = gather_rows(both.rows, first)
        return Pool(both.indices[first], rows, both.scores[first], self.rest)


def gather_rows(slab: Slab, positions: Indices) -> Array:
    """Return rows of a slab, in Fortran order if the slab has that order."""
    if isinstance(slab, np.ndarray) and slab.strides[0] == slab.itemsize:
        if slab.flags.f_contiguous:  # Otherwise ``take`` would copy all of it.
            return slab.T.take(positions, axis=1).T
        return np.asfortranarray(slab[positions])
    return dense(slab[positions, :])


def join(pools: list[Pool]) -> Pool:
    """Concatenate the pools of neighbouring chunks."""
    indices = np.concatenate([pool.indices for pool in pools])
    rows = np.concatenate([pool.rows.T for pool in pools], axis=1).T
    scores = np.concatenate([pool.scores for pool in pools])
    return Pool(indices, rows, scores, max(pool.rest for pool in pools))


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
        # A threshold from a sample leaves few scores to partition.
        sample = scores[::stride]
        rank = len(sample) - 8 - 3 * count // (2 * stride)
        above = np.flatnonzero(scores >= np.partition(sample, rank)[rank])
        if len(above) >= count:
            return above[np.argpartition(scores[above], -count)[-count:]]
    return np.argpartition(scores, -count)[-count:]


def contenders(ratios: Array, each: int, bar: float = NEAR) -> Indices:
    """Return the positions of the best ``each`` rows for every choice, if they reach ``bar``.

    ``ratios`` has shape (choices, rows). The first row that ties with the best is always kept.
    """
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
    # Several times faster than ``np.unique``, which hashes.
    ordered = np.sort(np.concatenate([NO_ROWS, *found]))
    first = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=first[1:])
    return ordered[first]


def pool_room(matrix: Matrix, most: int = 1024) -> int:
    """Return how many rows a chunk or a node of the tree may send, at most ``most``."""
    rows, cols = matrix.shape
    # Dozens of pools are alive at once: in the threads, in the tree, and as they are joined.
    size = min(matrix.layout.slab_bytes, matrix.space.engine.memory // 64)
    affordable = size // (cols * double_dtype(matrix.dtype).itemsize)
    return max(16, min(most, affordable, rows // 16))


def all_rows(block: Array, start: int) -> Pool:
    """Return all of a chunk's rows, without scores."""
    return Pool(np.arange(start, start + len(block)), block, np.zeros(len(block)), -np.inf)


def unchecked_winners(block: Residual, rule: PivotRule) -> Indices:
    """Return the winners of a plain tournament, for ``exact=False``. They depend on the chunks."""
    pool: Pool = block.reduce(partial(_chunk_winners, rule=rule), partial(_merge_winners, rule))
    return pool.indices[rule.decide(pool.rows).picks]


def _chunk_winners(block: Array, start: int, rule: PivotRule) -> Pool:
    return _merge_winners(rule, [all_rows(block, start)])


def _merge_winners(rule: PivotRule, pools: list[Pool]) -> Pool:
    pool = pools[0] if len(pools) == 1 else join(pools)
    picks = rule.decide(pool.rows).picks
    return pool.keeping(np.sort(picks) if len(picks) else np.arange(1))


def first_pool(block: Residual, rule: PivotRule, *, keep: bool) -> Pool:
    """Return the likely winners of all chunks. ``keep`` is passed on to ``Residual.reduce``."""
    rows, remote = block.like.shape[0], block.like.space.engine.remote
    # On a cluster, the data that is sent must not grow with the number of rows.
    room = pool_room(block.like, _ENTRANTS if remote else max(_ENTRANTS, rows // _RULING_OUT))
    stride = max(1, 2 * rows // min(room, _ENTRANTS))
    r_inverse = np.triu(np.linalg.inv(block.r_factor))
    step = partial(_entrants, r_inverse=r_inverse, share=room / rows, stride=stride)
    pool: Pool = block.reduce(step, partial(_merge_entrants, rule, room, stride), keep=keep)
    return pool


def _entrants(block: Array, start: int, r_inverse: Array, share: float, stride: int) -> Pool:
    """Return a ``share`` of a chunk's rows, those of highest leverage, and an even sample.

    A residual is far larger in some directions than in others, but a rule picks in all of them.
    A row's leverage, its squared norm in ``block @ r_inverse``, weighs all directions alike. In a
    noisy basis the winners have high leverage. In a smooth field, the rows of high leverage lie in
    a few spots, and the sample covers the rest of the field.
    """
    norms = mapped_norms(block, r_inverse)
    if not np.isfinite(norms.max()):  # NaN or infinity in the basis always ends up here.
        raise NonFiniteError
    top = largest(norms, block.shape[1] + int(share * len(norms)))
    rest = float(norms[top].min()) if len(top) < len(norms) else -np.inf
    positions = merge_positions([top, np.arange(-start % stride, len(block), stride)])
    return Pool.of(block, start, norms, positions, rest)


def _merge_entrants(rule: PivotRule, room: int, stride: int, pools: list[Pool]) -> Pool:
    """Join pools. If too many rows result, keep the rule's winners and the highest leverages."""
    pool = join(pools)
    if len(pool.indices) <= 3 * room:
        return pool
    pool = pool.keeping(_shortlist(pool, 2 * room, stride))
    return pool.keeping(_shortlist(pool, room, stride, rule.decide(pool.rows).picks))


def _shortlist(pool: Pool, room: int, stride: int, *winners: Indices) -> Indices:
    sample = np.flatnonzero(pool.indices % stride == 0)
    return merge_positions([largest(pool.scores, room), sample, *winners])


def _challengers(block: Array, start: int, certificate: Certificate, each: int, least: int) -> Pool:
    """Return a chunk's rows that beat, or nearly beat, one of the certified choices."""
    tiles, peaks = certificate.peaks(block, NEAR)
    # An adaptive step counts several close entries, and each may lie in a different tile.
    tiles = tiles[contenders(peaks, max(least, 2 + each // 16))]
    in_tiles = (tiles[:, None] * TILE + np.arange(TILE)).ravel()
    in_tiles = in_tiles[in_tiles < len(block)]
    rows = gather_rows(block, in_tiles)
    positions = _best_contenders(rows, certificate, each)
    found = gather_rows(rows, positions)
    return Pool(start + in_tiles[positions], found, row_squares(found), np.inf)


def _best_contenders(rows: Array, certificate: Certificate, each: int) -> Indices:
    tile = max(256, _TILE_ENTRIES // certificate.weights.shape[1])
    tiles = ((low, rows[low : low + tile].T) for low in range(0, len(rows), tile))
    return merge_positions([low + contenders(certificate.ratios(x), each) for low, x in tiles])


def _merge_challengers(certificate: Certificate, each: int, pools: list[Pool]) -> Pool:
    pool = join(pools)
    if len(pool.indices) <= each * certificate.weights.shape[1]:
        return pool
    return pool.keeping(_best_contenders(pool.rows, certificate, each))


def decide_exactly(
    block: Residual, rule: PivotRule, pool: Pool, least: int
) -> tuple[Decision, Pool]:
    """Decide on the pool, and enlarge it until no other row of the block would change that.

    A chunk may send at least ``least`` challengers for each choice. The picks of the decision are
    positions in the returned pool.
    """
    decision, room = rule.decide(pool.rows), pool_room(block.like)
    # No pass is needed if the leverages of the rows outside the pool are too low for them to win.
    while pool.rest > 0 and pool.rest * decision.certificate.gain(block.r_factor) >= 1 - _MARGIN:
        certificate = decision.certificate
        each = max(least, room // max(8, len(decision.tops)))
        merge = partial(_merge_challengers, certificate, each)
        step = partial(_challengers, certificate=certificate, each=each, least=least)
        found = block.reduce(step, merge)
        places = np.searchsorted(pool.indices, found.indices).clip(max=len(pool.indices) - 1)
        newcomers = found.rows[pool.indices[places] != found.indices]
        if certificate.ratios(newcomers.T).max(initial=0) < TIED_SQUARE * (1 - TIE):
            break
        before, picked = decision, pool.indices[decision.picks]
        pool = pool.union(found)
        decision = rule.decide(pool.rows)
        same_picks = np.array_equal(picked, pool.indices[decision.picks])
        # The best challengers changed nothing, so they only tie with winners of smaller index.
        if same_picks and _same_decision(before, decision):
            break
    return decision, pool


def _same_decision(before: Decision, after: Decision) -> bool:
    if before.tops.shape != after.tops.shape or before.next_width != after.next_width:
        return False
    old, new = before.certificate.weights, after.certificate.weights
    same_tops = (np.abs(after.tops - before.tops) <= TIE / 8 * before.tops).all()
    # On a symmetric grid, other rows can give equal scores. So compare the weights too.
    return bool(same_tops and (np.abs(new - old) <= 1e-9 * np.abs(old).max(axis=0)).all())
