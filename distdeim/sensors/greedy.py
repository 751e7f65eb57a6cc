"""The greedy A-optimal design among sites in memory, and exchanges that improve on it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices
from distdeim.sensors.posterior import Gains, Posterior, products
from distdeim.sensors.sites import Offers

#: Scores within this share of the best are tied with it, and the first row wins. Gains that have
#: followed changes have fewer digits than the scores of DEIM.
TIED = 1 - 1e-9
#: If a winner is less sure than this share of its score, all that may beat it are scored afresh.
_DOUBT = 1e-10
#: An exchange must raise a sensor's gain by this factor.
_WORTHWHILE = 1.001
_SWEEPS = 2


@dataclass(frozen=True)
class Standing:
    """The sensors so far, and what each of some sites would add to them."""

    offers: Offers
    posterior: Posterior
    gains: Gains
    free: Array
    picks: Indices

    @classmethod
    def of(cls, offers: Offers, posterior: Posterior, picks: Indices = NO_ROWS) -> Standing:
        """The posterior is that after the picks, which need not be among the offers."""
        upright, free = posterior.upright(), offers.narrowed(offers.located, picks, picks)
        return cls(offers, upright, Gains.of(offers.rows, upright), free, picks)

    def after(self, new: Indices) -> Standing:
        """Place sensors at some of the offers."""
        if not len(new):
            return self
        offers, picks = self.offers, np.concatenate([self.picks, new])
        posterior, change = self.posterior.after(offers.rows[offers.positions(new)])
        gains = self.gains.after(products(offers.rows, change))
        return Standing(offers, posterior, gains, offers.narrowed(self.free, picks, new), picks)

    def scored(self, worth: Array) -> tuple[Standing, Array]:
        """Return the gains times ``worth``, with -1 where that is NaN. The best ones are exact."""
        gains, doubts = self.gains.values()
        highest = np.fmax((gains + doubts) * worth, -1)
        top = highest.argmax()
        if not (self.gains.first and highest[top] > 0 and doubts[top] > _DOUBT * gains[top]):
            return self, highest
        near = np.flatnonzero(highest >= max(TIED * (gains[top] - doubts[top]) * worth[top], 0))
        if 16 * len(near) > len(highest):
            upright = self.posterior.upright()
            fresh = replace(self, posterior=upright, gains=Gains.of(self.offers.rows, upright))
            return fresh.scored(worth)
        highest[near] = Gains.of(self.offers.rows[near], self.posterior).values()[0] * worth[near]
        return self, highest


def winner(scores: Array) -> int:
    return int((scores >= TIED * scores.max()).argmax())


def choices(standing: Standing) -> Iterator[tuple[int, Array]]:
    """Yield the best site after those before, with all scores, until none is open."""
    offers = standing.offers
    while True:
        standing, scores = standing.scored(offers.worth(standing.free, standing.picks))
        if scores.max() < 0:
            return
        site = offers.numbers[[winner(scores)]]
        yield int(site[0]), scores
        standing = standing.after(site)


def greedy(standing: Standing, count: int) -> Indices:
    """Return up to ``count`` more sites."""
    return np.array([site for site, _ in islice(choices(standing), count)], np.int64)


def designed(offers: Offers, prior: Posterior, count: int) -> Indices:
    """Return the included sites, and the greedy choice of more, up to ``count`` in all."""
    include = offers.sites.include
    more = greedy(Standing.of(offers, prior).after(include), max(count - len(include), 0))
    return np.concatenate([include, more])


def exchanged(offers: Offers, prior: Posterior, picks: Indices) -> Indices:
    """Move each sensor in turn to its best site, given the others. Return them in order of value.

    The included ones stay. Without a budget, no sensor moves to a dearer site.
    """
    include = offers.sites.include
    start, movable = Standing.of(offers, prior).after(include), picks[len(include) :]
    for _ in range(_SWEEPS * bool(len(movable))):
        before, movable = movable, _sweep(start, movable)
        if np.array_equal(before, movable):
            break
    return ordered(offers, prior, np.concatenate([include, movable]))


def ordered(offers: Offers, prior: Posterior, picks: Indices) -> Indices:
    """Return sensors that go together in order of value, after the included ones."""
    own = offers.keeping(offers.positions(np.sort(picks)))
    unbound = replace(own.sites.without_budget(), spacing=None, quota=None)
    return designed(replace(own, sites=unbound), prior, len(picks))


def _sweep(others: Standing, movable: Indices) -> Indices:
    """Halving gives each sensor the posterior of all others, and never has to undo a reading."""
    if half := len(movable) // 2:
        if half > 1:  # Otherwise each of the sensors would have to score afresh.
            others = others.scored(np.where(others.free, 1.0, np.nan))[0]
        first = _sweep(others.after(movable[half:]), movable[:half])
        return np.concatenate([first, _sweep(others.after(first), movable[half:])])
    offers, sites = others.offers, others.offers.sites
    (own,) = offers.positions(movable)
    most = offers.cost[own] if sites.budget is None else sites.allowance(others.picks)
    scores = others.scored(np.where(others.free & (offers.cost <= most), 1.0, np.nan))[1]
    best = winner(scores)
    return offers.numbers[[best]] if scores[best] > _WORTHWHILE * max(scores[own], 0) else movable
