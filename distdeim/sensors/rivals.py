"""The pass that checks proposed picks against every site, and sends up their rivals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.matrix.chunked import Matrix
from distdeim.selection.pool import largest
from distdeim.sensors.greedy import TIED
from distdeim.sensors.modes import Modes, merge_found
from distdeim.sensors.posterior import Gains, Posterior, products
from distdeim.sensors.sites import Offers, Sites


@dataclass(frozen=True)
class Proposal:
    """The next picks, as a task checks them."""

    #: Upright, and after the first ``known`` picks.
    posterior: Posterior
    picks: Indices
    known: int
    #: The change of each proposed pick but the last.
    changes: list[Array]
    #: For each step, the least score that is sent up, and how many are at most.
    bars: Array
    room: int


@dataclass(frozen=True)
class Rivals:
    """Scores that reach the bar, or bounds on them from above, with their steps and sites."""

    steps: Indices
    sites: Indices
    scores: Array

    def settle(self, step: int, score: float, proposal: Proposal) -> bool:
        """Whether a winner among the rivals is that of all sites."""
        scores = np.sort(self.scores[self.steps == step])
        unsent = scores[-proposal.room] if len(scores) >= proposal.room else proposal.bars[step]
        return bool(unsent < TIED * score or TIED * scores.max(initial=0) <= score)


def _best(room: int, found: list[Rivals], slack: int = 2) -> Rivals:
    """Keep the best of each step, and the first of those that are tied with its winner."""
    fields = zip(*((each.steps, each.sites, each.scores) for each in found), strict=True)
    steps, sites, scores = map(np.concatenate, fields)
    count = steps.max(initial=0) + 1
    if len(steps) <= slack * room * count:
        return Rivals(steps, sites, scores)
    kept = np.zeros(len(steps), bool)
    for step in np.unique(steps):
        own = np.flatnonzero(steps == step)
        tied = own[scores[own] >= TIED * scores[own].max()]
        kept[own[largest(scores[own], room)]] = kept[tied[sites[tied].argmin()]] = True
    return Rivals(steps[kept], sites[kept], scores[kept])


def _rivals(proposal: Proposal, offers: Offers, gains: Gains, changed: Array) -> Rivals:
    """``gains`` are those after the known picks, and ``changed`` is the rows times the changes."""
    picks, known, width = proposal.picks, proposal.known, 2 * offers.sites.size
    free, found = offers.narrowed(offers.located, picks[:known], picks[:known]), []
    for step, bar in enumerate(proposal.bars):
        standing = picks[: known + step]
        if step:
            gains = gains.after(changed[..., (step - 1) * width : step * width])
            free = offers.narrowed(free, standing, standing[-1:])
        values, doubts = gains.values()
        scores = (values + doubts) * offers.worth(free, standing)
        near = np.flatnonzero(scores >= bar)
        found.append(Rivals(np.full(len(near), step), offers.numbers[near], scores[near]))
    return _best(proposal.room, found)


def _check_groups(proposal: Proposal, changes: Array, offers: Offers) -> Rivals:
    gains = Gains.of(offers.rows, proposal.posterior)
    return _rivals(proposal, offers, gains, products(offers.rows, changes))


def _check_rows(
    slab: Array,
    kept: Array,
    start: int,
    sites: Sites,
    proposal: Proposal,
    changes: Array,
    *,
    out: Array,
) -> Rivals | None:
    """The changes since the gains were ``kept`` come after the proposal's own."""
    changed, own = products(slab, changes), 2 * len(proposal.changes)
    if kept.shape[1]:
        reach, variance, *first = kept.T
        gains = Gains(reach, variance, proposal.posterior.noise, (first[0], first[1]))
        gains = gains.after(changed[:, own:])
    else:
        gains = Gains.of(slab, proposal.posterior)
    out.T[...] = gains.reach, gains.own, *(gains.first or (gains.reach, gains.own))
    if not len(numbers := sites.among(start, len(slab))):
        return None
    if len(numbers) < len(slab):
        gains, changed = gains.keeping(numbers - start), changed.T[:own, numbers - start].T
    return _rivals(proposal, Offers(sites, numbers, slab[:0]), gains, changed)


def check(
    modes: Modes, sites: Sites, proposal: Proposal, kept: Matrix | None, since: Array
) -> tuple[Rivals, Matrix | None]:
    """Return the rivals, and the gains of single rows, to be ``kept`` for the next round.

    Following the change ``since`` they were kept costs far less than computing them afresh.
    """
    merge, matrix = partial(_best, proposal.room), modes.matrix
    changes = np.hstack([*proposal.changes, since[:, : 0 if kept is None else None]])
    if sites.groups:
        found = modes.scan(sites, partial(_check_groups, proposal, changes), merge)
    else:
        options: dict[str, Any] = {"cols": 4, "dtype": float, "merge": partial(merge_found, merge)}
        beside = kept or matrix.blank()
        kept, found = matrix.map(_check_rows, sites, proposal, changes, beside=beside, **options)
    return _best(proposal.room, [found], slack=1), kept
