"""The greedy design among all sites, by a tournament with check and repair.

A pool of sites in memory proposes the next picks. A pass scores every site at each of those steps,
and sends up the ones that come near the winner. With them in the pool, the picks are right up to
the first that changes, and so is that one. A gain can rise, so every round scores every site.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices
from distdeim.selection.trail import Trail
from distdeim.sensors.greedy import TIED, Standing, greedy
from distdeim.sensors.modes import Modes
from distdeim.sensors.posterior import Gains, Posterior, products
from distdeim.sensors.sites import Offers, Sites
from distdeim.slabs import double

#: The rows that a round checks. Their changes then cost about as much as the scores at its start.
_STEPS = 40
#: Sites with this share of a winner's score are the likely winners after a repair.
_NEAR = 0.7
_POOL_BYTES = 32 * 2**20


@dataclass(frozen=True)
class _Proposal:
    """The next picks, as a task checks them."""

    #: Upright, and after the first ``known`` picks.
    posterior: Posterior
    picks: Indices
    known: int
    #: The changes of the proposed picks but the last, side by side.
    changes: Array
    #: For each step, the least score that is sent up, and how many are at most.
    bars: Array
    room: int


@dataclass(frozen=True)
class _Rivals:
    """Scores that reach the bar, or bounds on them, with their steps and sites."""

    steps: Indices
    sites: Indices
    scores: Array

    def tops(self, count: int) -> Array:
        tops = np.full(count, -1.0)
        np.maximum.at(tops, self.steps, self.scores)
        return tops


def _best_rivals(room: int, found: list[_Rivals], slack: int = 2) -> _Rivals:
    """Keep the best of each step, and the first of those that are tied with its winner."""
    all_ = _Rivals(*map(np.concatenate, zip(*(vars(x).values() for x in found), strict=True)))
    count = all_.steps.max(initial=0) + 1
    if len(all_.steps) <= slack * room * count:
        return all_
    tied = all_.scores >= TIED * all_.tops(count)[all_.steps]
    first = np.full(count, np.iinfo(np.int64).max)
    np.minimum.at(first, all_.steps[tied], all_.sites[tied])
    order = np.lexsort((-all_.scores, all_.steps))
    steps = all_.steps[order]
    places = np.arange(len(order)) - np.searchsorted(steps, steps)
    kept = order[(places < room) | (all_.sites[order] == first[steps])]
    return _Rivals(all_.steps[kept], all_.sites[kept], all_.scores[kept])


def _check(proposal: _Proposal, offers: Offers) -> _Rivals:
    picks, known, width = proposal.picks, proposal.known, 2 * offers.sites.size
    gains, changed = Gains.of(offers.rows, proposal.posterior), None
    free, found = offers.narrowed(offers.located, picks[:known], picks[:known]), []
    for step, bar in enumerate(proposal.bars):
        standing = picks[: known + step]
        if step:
            changed = products(offers.rows, proposal.changes) if changed is None else changed
            gains = gains.after(changed[..., (step - 1) * width : step * width])
            free = offers.narrowed(free, standing, standing[-1:])
        scores = sum(gains.values()) * offers.worth(free, standing)
        near = np.flatnonzero(scores >= bar)
        found.append(_Rivals(np.full(len(near), step), offers.numbers[near], scores[near]))
    return _best_rivals(proposal.room, found)


def pool_room(modes: Modes, sites: Sites) -> int:
    """Return how many sites a pool may hold."""
    size = min(_POOL_BYTES, modes.matrix.space.engine.memory // 32)
    return int(size // (modes.matrix.shape[1] * sites.size * double(modes.matrix.dtype).itemsize))


def _joined(offers: list[Offers]) -> Offers:
    numbers, first = np.unique(np.concatenate([x.numbers for x in offers]), return_index=True)
    rows = np.empty((len(numbers), *offers[0].rows.shape[1:]), offers[0].rows.dtype)
    edges = np.cumsum([0, *(len(each.numbers) for each in offers)])
    for each, (low, high) in zip(offers, pairwise(edges), strict=True):
        own = (low <= first) & (first < high)
        rows[own] = each.rows[first[own] - low]
    return Offers(offers[0].sites, numbers, rows)


def extended(modes: Modes, offers: Offers, numbers: Indices) -> Offers:
    """Return the offers and some more, which are read if they are not among them."""
    new = np.setdiff1d(numbers, offers.numbers)
    return _joined([offers, modes.offers(offers.sites, new)]) if len(new) else offers


def greedy_rounds(
    modes: Modes, sample: Offers, prior: Posterior, count: int, trail: Trail
) -> Indices:
    """Return the plain greedy choice: ``count`` sites, or as many as fit. The sample is a start."""
    sites, length = sample.sites, modes.matrix.shape[0]
    room, stride = pool_room(modes, sites), max(2, _STEPS // sites.size)
    picks = trail.extend(NO_ROWS if len(trail.picks) else sites.include)
    whole = sites.usable(length) <= room
    pool = extended(modes, sample, sites.among(0, length) if whole else picks)
    posterior = prior.after(pool.rows[pool.positions(picks)])[0] if len(picks) else prior
    if whole:
        return trail.extend(greedy(Standing.of(pool, posterior, picks), count - len(picks))[0])
    while len(picks) < count:
        posterior, steps = posterior.upright(), min(stride, count - len(picks))
        proposed, tops = greedy(Standing.of(pool, posterior, picks), steps)
        changes, later = [np.empty((len(prior.root), 0))], posterior
        for rows in pool.rows[pool.positions(proposed[:-1])]:
            later, change = later.after(rows)
            changes.append(change)
        bars = _NEAR * tops if len(tops) else np.zeros(1)
        ahead, each = np.concatenate([picks, proposed]), max(2, room // (2 * len(bars)))
        proposal = _Proposal(posterior, ahead, len(picks), np.hstack(changes), bars, each)
        rivals = modes.scan(sites, partial(_check, proposal), partial(_best_rivals, each))
        rivals = _best_rivals(each, [rivals], slack=1)
        kept = np.concatenate([sample.numbers, proposed, rivals.sites])
        pool = extended(modes, pool.keeping(np.flatnonzero(np.isin(pool.numbers, kept))), kept)
        found, scores = greedy(Standing.of(pool, posterior, picks), len(bars))
        if not len(found):
            break
        # The first step was scored exactly. A later one needs all before it as they were proposed.
        sure = TIED * rivals.tops(len(bars))[1 : len(found)] <= scores[1:]
        sure &= found[:-1] == proposed[: len(found) - 1]
        new = found[: 1 + int(np.logical_and.accumulate(sure).sum())]
        posterior, picks = posterior.after(pool.rows[pool.positions(new)])[0], trail.extend(new)
    return picks
