"""Choose the prior, and measure the error, on snapshots that were held out.

Each fold places its own sensors. Those of all snapshots have seen the held-out ones, and would
look better than they are.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices, squares
from distdeim.sensors.folds import Fold
from distdeim.sensors.modes import Modes, Spread
from distdeim.sensors.posterior import Posterior
from distdeim.sensors.prior import Prior
from distdeim.sensors.samples import Judged
from distdeim.sensors.sites import Offers
from distdeim.sensors.trials import Trial

#: Given some sites, a prior and a count, it returns the sites for that many sensors.
Chooser = Callable[[Offers, Posterior, int], Indices]

#: The noises that are tried, over the variance of an average row.
_NOISES = 10.0 ** np.arange(-14, 2.1, 0.25)
_TAPERS, _POWERS = (0.0, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 1.0), (1.0, 0.75, 0.5)
#: A step away from the plain prior must lower the squared error to this share.
_BETTER = 0.998


def least_noise(spread: Spread) -> float:
    return float(_NOISES[0] * spread.usual)


def unseen_variance(folds: list[Fold], spread: Spread, modes: int) -> float:
    """Return what the first modes leave of an average row of the held-out snapshots."""
    left = 0.0
    for fold in folds:
        vectors = fold.vectors[:, :modes]
        left += squares(fold.held_out - vectors @ (vectors.conj().T @ fold.held_out)).sum()
    found = (left / sum(fold.count for fold in folds) + spread.beyond) / spread.extent
    return max(found, least_noise(spread))


@dataclass(frozen=True)
class Validation:
    trials: list[Trial]
    spread: Spread

    @classmethod
    def of(
        cls,
        folds: list[Fold],
        judged: Judged,
        modes: Modes,
        offers: Offers,
        choose: Chooser,
        prior: Prior,
        count: int,
    ) -> Validation:
        """``choose`` places sensors among the offers, for each fold's version of the prior."""
        trials, discounted = [], modes.discount(offers, prior.noise)
        for fold in folds:
            variances = prior.variances(fold.variances)
            own = Posterior.of(fold.vectors[:, : prior.modes], variances, prior.noise)
            trials.append(Trial.of(fold, judged, modes, offers, choose(discounted, own, count)))
        return cls(trials, modes.spread)

    def first(self, count: int) -> Validation:
        return replace(self, trials=[trial.first(count) for trial in self.trials])

    def best_prior(self, modes: int | None, noise: float | None, *, shrink: bool) -> Prior:
        """Return the prior of least error. From the plain one, go down each ladder in turn."""
        spread = self.spread
        noises = _NOISES * spread.usual if noise is None else np.array([noise])

        @cache
        def tried(prior: Prior) -> tuple[float, float]:
            errors = np.sum([trial.errors(prior, noises) for trial in self.trials], axis=0)
            # Where the noise makes no difference, a higher one is the safer.
            floor = 1e-14 * sum(trial.total for trial in self.trials)
            errors = np.maximum(errors, floor)
            best = np.flatnonzero(_BETTER * errors <= errors.min())[-1]
            return errors.min(), noises[best]

        ladders: dict[str, Sequence[Any]] = {"taper": _TAPERS, "power": _POWERS} if shrink else {}
        prior, before = Prior(modes or len(spread.variances)), None
        if not modes:
            halves = {prior.modes >> shift for shift in range(prior.modes.bit_length())}
            sharp = Prior(_before_the_drop(spread.variances))
            ladders["modes"] = sorted({*halves, sharp.modes}, reverse=True)
            prior = sharp if tried(sharp)[0] < tried(prior)[0] else prior
        while prior != before:
            before = prior
            for name, ladder in ladders.items():
                prior = _descended(prior, name, ladder, lambda each: tried(each)[0])
        return replace(prior, noise=float(tried(prior)[1]))

    def curve(self, prior: Prior, added: float, count: int) -> tuple[Array, list[Array]]:
        """Return the relative error for each count, and each fold's squared errors by row.

        A fold that found room for fewer sensors keeps its last error.
        """
        errors, of_rows = np.zeros(count), []
        for trial in self.trials:
            own, each = trial.outcome(prior, added)
            errors += np.append(trial.total, own).take(np.arange(1, count + 1), mode="clip")
            of_rows.append(each)
        return np.sqrt(errors / sum(trial.total for trial in self.trials)), of_rows


def _before_the_drop(variances: Array) -> int:
    """Return how many modes come before the steepest drop. The last ones of noise drop too."""
    some = variances[: len(variances) * 3 // 4 + 1]
    return int((some[1:] / some[:-1]).argmin()) + 1 if len(some) > 1 else 1


def _descended(
    prior: Prior, name: str, ladder: Sequence[Any], error: Callable[[Prior], float]
) -> Prior:
    """Step along one parameter's values while the error falls. Return the best that was met."""
    start, best = ladder.index(getattr(prior, name)), prior
    for onward in (ladder[start + 1 :], ladder[:start][::-1]):
        last = prior
        for value in onward:
            step = replace(prior, **{name: value})
            if error(step) > error(last):
                break
            last, best = step, step if error(step) < _BETTER * error(best) else best
        if best is not prior:
            break
    return best
