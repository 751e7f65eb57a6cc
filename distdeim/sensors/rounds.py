"""The greedy design among all sites, by a tournament with check and repair.

A pool of sites in memory proposes the next picks. A pass scores every site at each of those steps,
and sends up the ones that come near the winner. With them in the pool, the picks are right up to
the first that changes, and so is that one. A gain can rise, so every round scores every site.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices
from distdeim.selection.trail import Trail
from distdeim.sensors.greedy import Standing, choices, greedy
from distdeim.sensors.modes import Modes
from distdeim.sensors.posterior import Posterior
from distdeim.sensors.rivals import Proposal, Rivals, check
from distdeim.sensors.sites import Offers
from distdeim.slabs import double

#: A round checks twice as many picks as the last one settled, or the rest of those that it checked.
_FEWEST_STEPS, _MOST_STEPS = 12, 40
_POOL_BYTES = 16 * 2**20
#: Kept gains have lost most of their digits once the variance has fallen to this share.
_STALE = 1e-5

_Run = Iterator[tuple[int, Array]]


def greedy_rounds(
    modes: Modes, sample: Offers, prior: Posterior, count: int, trail: Trail
) -> Indices:
    """Return the plain greedy choice: ``count`` sites, or as many as fit. The sample is a start."""
    sites, (length, rank) = sample.sites, modes.matrix.shape
    size = min(_POOL_BYTES, modes.matrix.space.engine.memory // 32)
    room = size // (rank * sites.size * double(modes.matrix.dtype).itemsize)
    picks = trail.extend(NO_ROWS if len(trail.picks) else sites.include)
    whole = sites.usable(length) <= max(room, len(sample.numbers))
    pool = modes.extended(sample, sites.among(0, length) if whole else picks)
    posterior = prior.after(pool.rows[pool.positions(picks)])[0] if len(picks) else prior
    if whole:
        return trail.extend(greedy(Standing.of(pool, posterior, picks), count - len(picks)))
    run, kept, scored_at = choices(Standing.of(pool, posterior, picks)), None, 0.0
    new, since, steps = NO_ROWS, np.empty((rank, 0)), 0
    while len(picks) < count:
        steps = max(_FEWEST_STEPS, 2 * len(new), steps - len(new))
        steps = min(steps, _MOST_STEPS, count - len(picks))
        if kept is None or not len(new) or posterior.total < _STALE * scored_at:
            posterior, kept, scored_at = posterior.upright(), None, posterior.total
        proposal = _proposed(islice(run, steps), pool, posterior, picks, max(2, room // steps))
        exact, (rivals, kept) = kept is None, check(modes, sites, proposal, kept, since)
        wanted = np.concatenate([sample.numbers, proposal.picks[len(picks) :], rivals.sites])
        pool = modes.extended(pool.keeping(np.flatnonzero(np.isin(pool.numbers, wanted))), wanted)
        if not len(rivals.sites) and len(proposal.picks) == len(picks):
            break
        run = choices(Standing.of(pool, posterior, picks))
        new, run = _settled(run, proposal, rivals, exact=exact)
        if len(new):
            posterior, since = posterior.after(pool.rows[pool.positions(new)])
            picks = trail.extend(new)
    return picks


def _proposed(run: _Run, pool: Offers, posterior: Posterior, picks: Indices, room: int) -> Proposal:
    """If the pool has no open site, one step is checked, in which any other is a rival."""
    proposed, bars, changes, later = list[int](), [], [], posterior
    for site, scores in run:
        if proposed:
            later, change = later.after(pool.rows[pool.positions(np.array(proposed[-1:]))])
            changes.append(change)
        proposed.append(site)
        # No more than a few times as many of all sites pass the bar, once the pool is a good one.
        rank = min(room // 2, len(scores))
        bars.append(max(min(np.partition(scores, -rank)[-rank], 0.999 * scores.max()), 0))
    ahead = np.concatenate([picks, np.array(proposed, np.int64)])
    return Proposal(posterior, ahead, len(picks), changes, np.array(bars or [0.0]), room)


def _settled(run: _Run, proposal: Proposal, rivals: Rivals, *, exact: bool) -> tuple[Indices, _Run]:
    """Return the picks that stand, and the rest of the run. ``exact`` scores settle the first."""
    new, proposed = list[int](), proposal.picks[proposal.known :].tolist()
    for step, (site, scores) in enumerate(islice(run, len(proposal.bars))):
        if not ((exact and not step) or rivals.settle(step, scores.max(), proposal)):
            return np.array(new, np.int64), chain([(site, scores)], run)
        new.append(site)
        if new != proposed[: step + 1]:
            break
    return np.array(new, np.int64), run
