"""From the modes to a design: validate, choose the sites, and say what they are worth."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import dataclass, replace

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.errors import warn
from distdeim.options import PlaceOptions
from distdeim.selection.trail import Trail
from distdeim.sensors import caveats, error_bars, validation
from distdeim.sensors.capacity import shortfall
from distdeim.sensors.folds import FOLDS, Coefficients, Fold
from distdeim.sensors.greedy import designed, exchanged, ordered
from distdeim.sensors.modes import Modes
from distdeim.sensors.outages import FoldReadings
from distdeim.sensors.posterior import Posterior
from distdeim.sensors.prior import Prior
from distdeim.sensors.rounds import greedy_rounds
from distdeim.sensors.samples import Candidates, Judged
from distdeim.sensors.sites import Offers, Sites
from distdeim.sensors.sizes import require_memory, sample_size, validation_bytes
from distdeim.sensors.trials import Trial
from distdeim.sensors.validation import Chooser, Validation
from distdeim.store.checkpoints import Checkpoints

#: Without a count, ``tol`` starts from the first and doubles it up to the second.
_FIRST_COUNT, _MOST_FOR_TOL = 16, 512
#: What the modes and the samples are sized for, if there is no count.
USUAL_COUNT = 100
#: Errors that differ by less than this factor may do so by the sample of rows alone.
_CLEARLY_WORSE = 1.1


@dataclass(frozen=True)
class Design:
    #: They hold the picks, which are in order of value.
    offers: Offers
    picks: Indices
    prior: Prior
    #: The relative error with one, two and more sensors: by the modes, and on held-out snapshots.
    expected: Array
    held_out: Array
    #: The weights of the terms of ``error_bars``.
    bars: Array
    #: The largest mean square of a fold's whitened readings.
    surprise: float
    #: The relative error on the last fifth of the snapshots, if only the others are known.
    late_error: float | None
    folds: FoldReadings


@dataclass(frozen=True)
class _Validated:
    validation: Validation
    count: int
    prior: Prior
    #: The prior that sites are chosen by.
    choosing: Prior
    choose: Chooser


class Designer:
    """``noise`` is that of the options, in the units of the modes' variances."""

    def __init__(
        self,
        modes: Modes,
        coefficients: Coefficients,
        sites: Sites,
        options: PlaceOptions,
        noise: float | None,
        checkpoints: Checkpoints,
    ) -> None:
        self.modes, self.sites, self.options = modes, sites, options
        self.folds, self.late = coefficients.folds(), coefficients.last_fifth()
        self.checkpoints, spread, seed = checkpoints, modes.spread, options.solving.seed
        self.noise = None if noise is None else max(noise, validation.least_noise(spread))
        self.rank = len(spread.variances[: options.modes])
        self.usable = sites.usable(modes.matrix.shape[0])
        #: The most sensors that the options allow, and the most that will be tried.
        self.allowed = self.cap = max(
            min(options.count or _MOST_FOR_TOL, self.usable), len(sites.include)
        )
        sampled_for = options.count or max(USUAL_COUNT // sites.size, 1)
        if options.tol is None:
            self._require_memory(min(options.count or 1, self.usable))
        else:
            self._require_memory(max(len(sites.include), 1))
            self.cap = self._most_in_memory(self.allowed)
            sampled_for = min(sampled_for, self.cap) if self.cap < self.allowed else sampled_for
        with modes.matrix.space.progress.stage("Drawing samples", 1):
            self.judged = Judged.drawn(modes, seed)
            size = sample_size(sampled_for, sites.size)
            self.candidates = Candidates.drawn(modes, sites, size, seed)

    def _most_in_memory(self, limit: int) -> int:
        matrix = self.modes.matrix

        def needed(count: int) -> int:
            return validation_bytes(count, self.sites.size, matrix.shape, matrix.dtype)

        return bisect_right(range(1, limit + 1), matrix.space.engine.memory, key=needed)

    def _require_memory(self, count: int) -> None:
        matrix = self.modes.matrix
        require_memory(
            count, self.sites.size, matrix.shape, matrix.dtype, matrix.space.engine.memory
        )

    def design(self, choose: Chooser = designed, chosen: Indices | None = None) -> Design:
        """Without arguments it is greedy. Another method says how it chooses, and what it did."""
        options = self.options
        if options.tol is not None:
            validated = self._to_tolerance(options.tol)
            picks = self._picks(validated, validated.count, self.sites)
            if len(picks) < validated.count:
                raise shortfall(self.options, len(picks), f"tol={options.tol:g} needs more")
        elif options.count is None:
            sample = self.candidates.offers
            bought = designed(sample, self._posterior(self.choosing(self.cap)), self.usable)
            validated = self._validated(max(len(bought), 1))
            picks = self._picks(validated, self.usable, self.sites)
        elif chosen is not None:
            validated, picks = self._validated(options.count, choose), chosen
        else:
            validated, picks = self._counted(options.count)
        if not len(picks):
            raise shortfall(self.options, 0, "one is needed")
        if len(picks) > validated.count:
            tried = self._trials(self.folds, len(picks), validated.choosing, designed)
            validated = replace(validated, validation=tried)
        return self._appraised(validated, picks, greedy=chosen is None)

    def _counted(self, count: int) -> tuple[_Validated, Indices]:
        """If fewer fit, find a count that does, as a call with that count would."""
        fitting = min(count, self.usable)
        if fitting < count and not any(map(self.options.uses, ("budget", "spacing", "quota"))):
            raise shortfall(self.options, fitting, f"count={count}")
        while fitting:
            validated = self._validated(fitting)
            picks = self._picks(validated, fitting, self.sites)
            if len(picks) < fitting and self.sites.budget is not None:
                picks = max(picks, self._thrifty(validated), key=len)
            if len(picks) == count:
                return validated, picks
            if len(picks) == fitting:
                break
            fitting = len(picks)
        raise shortfall(self.options, fitting, f"count={count}")

    def _thrifty(self, validated: _Validated) -> Indices:
        """The greedy choice ran out of money. Have it hold some back, or else take the cheapest."""
        sites = self.sites.reserving(validated.count, self.modes.matrix.shape[0])
        if sites.affordable() < validated.count:
            return sites.cheapest[: sites.affordable()]
        if len(picks := self._picks(validated, validated.count, sites)) == validated.count:
            return picks
        offers = self.modes.offers(sites, np.sort(sites.cheapest))
        offers = self.modes.discount(offers, validated.choosing.noise)
        return ordered(offers, self._posterior(validated.choosing), sites.cheapest)

    def choosing(self, count: int) -> Prior:
        """The noise of the choice is what as many modes as readings leave out."""
        readings = min(count * self.sites.size, self.rank)
        noise = self.noise or validation.unseen_variance(self.folds, self.modes.spread, readings)
        return Prior(self.rank, noise)

    def _posterior(self, prior: Prior) -> Posterior:
        found = self.modes.spread.variances
        return Posterior.of(np.eye(len(found), prior.modes), prior.variances(found), prior.noise)

    def _trials(self, folds: list[Fold], count: int, prior: Prior, choose: Chooser) -> Validation:
        self._require_memory(count)
        size = sample_size(count, self.sites.size) // 4
        offers = self.candidates.leading(size, self.sites.without_budget())
        return Validation.of(folds, self.judged, self.modes, offers, choose, prior, count)

    def _validated(self, count: int, choose: Chooser = designed) -> _Validated:
        options, choosing = self.options, self.choosing(count)
        with self.modes.matrix.space.progress.stage("Validating", 1):
            trials = self._trials(self.folds, count, choosing, choose)
            modes = self.rank if options.modes else None
            prior = trials.best_prior(modes, self.noise, shrink=options.refines)
        noise = choosing.noise if options.refines else prior.noise
        return _Validated(trials, count, prior, replace(prior, noise=noise), choose)

    def _added(self, prior: Prior) -> float:
        """Return the part of a given noise that readings have, and the snapshots do not."""
        spread = self.modes.spread
        return max((self.noise or 0) - spread.left_out(prior.modes).sum() / spread.extent, 0)

    def _to_tolerance(self, tol: float) -> _Validated:
        """Return the fewest sensors that reach it, or else the most that are allowed."""
        least = max(len(self.sites.include), 1)
        count = min(max(_FIRST_COUNT, least), self.cap)
        while True:
            found = self._validated(count)
            errors = found.validation.curve(found.prior, self._added(found.prior), count)[0]
            if len(enough := np.flatnonzero(errors[least - 1 :] <= tol)):
                return replace(found, count=least + int(enough[0]))
            placed = max(len(trial.ends) for trial in found.validation.trials)
            if placed < count or count == self.cap:
                return found
            count = min(2 * count, self.cap)

    def _picks(self, validated: _Validated, count: int, sites: Sites) -> Indices:
        noise = validated.choosing.noise
        sample = self.modes.discount(replace(self.candidates.offers, sites=sites), noise)
        name = f"sensors-{count}-{len(sites.cheapest)}-so-far"
        progress, prior = self.modes.matrix.space.progress, self._posterior(validated.choosing)
        with progress.stage("Placing sensors", min(count, validated.count)) as tick:
            trail = Trail(self.checkpoints, name, tick)
            return greedy_rounds(self.modes.discounted(noise), sample, prior, count, trail)

    def _appraised(self, validated: _Validated, picks: Indices, *, greedy: bool) -> Design:
        options, prior, spread = self.options, validated.prior, self.modes.spread
        size = sample_size(len(picks), self.sites.size)
        offers = self.modes.extended(self.candidates.leading(size, self.sites), picks)
        if greedy and options.refines:
            with self.modes.matrix.space.progress.stage("Exchanging sensors", 1):
                discounted = self.modes.discount(offers, validated.choosing.noise)
                picks = exchanged(discounted, self._posterior(validated.choosing), picks)
        snapshots, added = sum(fold.count for fold in self.folds), self._added(prior)
        everything = Fold.of_all(spread.variances, snapshots)
        final = Trial.of(everything, self.judged, self.modes, offers, picks)
        trials = validated.validation.first(len(picks))
        held_out, bars = self._errors(trials, final, prior)
        self._check_tolerance(len(picks), held_out[-1])
        caveats.warn_of(self.modes, self.judged, final.sensors, snapshots, held_out[-1])
        posterior, expected = self._posterior(Prior(prior.modes, prior.noise)), []
        left = spread.left_out(prior.modes).sum() + spread.unfilled
        for rows in self.modes.discount(offers, prior.noise).rows[offers.positions(picks)]:
            posterior = posterior.after(rows)[0]
            expected.append(posterior.total + left)
        folds = FoldReadings.of(final, self.folds, prior, added)
        surprise = max(trial.surprise(prior, added) for trial in trials.trials)
        errors = np.sqrt(np.array(expected) / spread.total), held_out
        late = self._late_error(validated, len(picks), held_out[-1])
        return Design(offers, picks, prior, *errors, bars, surprise, late, folds)

    def _errors(self, trials: Validation, final: Trial, prior: Prior) -> tuple[Array, Array]:
        """Return the held-out error for each count, and the weights of the error's variance.

        The folds choose among a sample of the sites, and may all miss a misleading one that the
        network has taken. Its error on its own snapshots is then the larger, and is the one to go
        by, since new snapshots are no easier.
        """
        count, added = len(final.ends), self._added(prior)
        held_out, of_rows = trials.curve(prior, added, count)
        in_sample = replace(trials, trials=[final])
        fitted, fitted_rows = in_sample.curve(prior, added, count)
        if fitted[-1] > _CLEARLY_WORSE * held_out[-1]:
            trials, held_out, of_rows = in_sample, np.maximum(held_out, fitted), fitted_rows
        return held_out, error_bars.calibrated(trials, prior, of_rows, final)

    def _check_tolerance(self, count: int, error: float) -> None:
        if (tol := self.options.tol) is None or error <= tol:
            return
        remedy = "Raise tol."
        if count == self.cap < self.allowed:
            remedy = "Validating more sensors does not fit. Raise memory, or tol."
        elif count == self.cap < self.usable:
            remedy = "Raise tol, or count."
        warn(f"The held-out error is {error:.3g} with {count} sensors, above tol={tol:g}. {remedy}")

    def _late_error(self, validated: _Validated, count: int, held_out: float) -> float | None:
        """Stretches among the others are easier than the future, if the field changes slowly."""
        if self.late is None:
            return None
        trial = self._trials([self.late], count, validated.choosing, validated.choose)
        error = float(trial.curve(validated.prior, self._added(validated.prior), count)[0][-1])
        if error > max(1.5 * held_out, held_out + 0.05) and self.options.stretches > FOLDS:
            warn(
                f"The held-out error of {held_out:.2g} and its bars hold for times among those of "
                f"the snapshots. On their last fifth it is {error:.2g}, if only the earlier ones "
                f"are known. For later times, pass stretches={FOLDS}."
            )
        return error
