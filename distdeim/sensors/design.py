"""From the modes to a design: validate, choose the sites, and say what they are worth."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.errors import InputError, warn
from distdeim.options import PlaceOptions
from distdeim.selection.trail import Trail
from distdeim.sensors import error_bars, validation
from distdeim.sensors.folds import FOLDS, Coefficients, Fold
from distdeim.sensors.greedy import designed, exchanged, ordered
from distdeim.sensors.modes import FAINT, Modes, mostly_faint
from distdeim.sensors.posterior import Posterior
from distdeim.sensors.prior import Prior
from distdeim.sensors.rounds import greedy_rounds
from distdeim.sensors.samples import Candidates, Judged
from distdeim.sensors.sites import Offers, Sites
from distdeim.sensors.sizes import require_memory, sample_size
from distdeim.sensors.validation import Chooser, Validation
from distdeim.store.checkpoints import Checkpoints

#: Without a count, ``tol`` starts from the first and doubles it up to the second.
_FIRST_COUNT, _MOST_FOR_TOL = 16, 512
#: What the modes and the samples are sized for, if there is no count.
USUAL_COUNT = 100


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
        self.cap = max(min(options.count or _MOST_FOR_TOL, self.usable), len(sites.include))
        self._require_memory(min(options.count or 1, self.usable))
        with modes.matrix.space.progress.stage("Drawing samples", 1):
            self.judged = Judged.drawn(modes, seed)
            size = sample_size(options.count or max(USUAL_COUNT // sites.size, 1), sites.size)
            self.candidates = Candidates.drawn(modes, sites, size, seed)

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
                raise self.shortfall(len(picks), f"tol={options.tol:g} needs more")
        elif options.count is None:
            sample = self.candidates.offers
            bought = designed(sample, self._posterior(self._choosing(self.cap)), self.usable)
            validated = self._validated(max(len(bought), 1))
            picks = self._picks(validated, self.usable, self.sites)
        elif chosen is not None:
            validated, picks = self._validated(options.count, choose), chosen
        else:
            validated, picks = self._counted(options.count)
        if not len(picks):
            raise self.shortfall(0, "one is needed")
        if len(picks) > validated.count:
            tried = self._trials(self.folds, len(picks), validated.choosing, designed)
            validated = replace(validated, validation=tried)
        return self._appraised(validated, picks, greedy=chosen is None)

    def _counted(self, count: int) -> tuple[_Validated, Indices]:
        """If fewer fit, find a count that does, as a call with that count would."""
        fitting = min(count, self.usable)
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
        raise self.shortfall(fitting, f"count={count}")

    def _thrifty(self, validated: _Validated) -> Indices:
        """The greedy choice ran out of money. Have it hold some back, or else take the cheapest."""
        sites = self.sites.reserving(validated.count, self.modes.matrix.shape[0])
        if sites.affordable() < validated.count:
            return sites.cheapest[: sites.affordable()]
        if len(picks := self._picks(validated, validated.count, sites)) == validated.count:
            return picks
        offers = self.modes.offers(sites, np.sort(sites.cheapest))
        return ordered(offers, self._posterior(validated.choosing), sites.cheapest)

    def shortfall(self, fitting: int, wanted: str) -> InputError:
        given = [x for x in ("exclude", "budget", "spacing", "quota") if self.options.uses(x)]
        noun = "sensor fits" if fitting == 1 else "sensors fit"
        cause = f"with this {', '.join(given)}" if given else "in the rows that have data"
        remedy = f"Pass count={fitting}" if fitting else ""
        remedy += f"{', or relax' if fitting else 'Relax'} {' or '.join(given)}" * bool(given)
        return InputError(f"Only {fitting} {noun} {cause}, but {wanted}. {remedy}.")

    def _choosing(self, count: int) -> Prior:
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
        context = folds, self.judged, self.modes.spread
        return Validation.of(*context, offers, choose, prior, count)

    def _validated(self, count: int, choose: Chooser = designed) -> _Validated:
        options, choosing = self.options, self._choosing(count)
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
        sample = replace(self.candidates.offers, sites=sites)
        name = f"sensors-{count}-{len(sites.cheapest)}-so-far"
        progress, prior = self.modes.matrix.space.progress, self._posterior(validated.choosing)
        with progress.stage("Placing sensors", min(count, validated.count)) as tick:
            trail = Trail(self.checkpoints, name, tick)
            return greedy_rounds(self.modes, sample, prior, count, trail)

    def _appraised(self, validated: _Validated, picks: Indices, *, greedy: bool) -> Design:
        options, prior, spread = self.options, validated.prior, self.modes.spread
        size = sample_size(len(picks), self.sites.size)
        offers = self.modes.extended(self.candidates.leading(size, self.sites), picks)
        if greedy and options.refines:
            with self.modes.matrix.space.progress.stage("Exchanging sensors", 1):
                picks = exchanged(offers, self._posterior(validated.choosing), picks)
        trials = validated.validation.first(len(picks))
        held_out, of_rows = trials.curve(prior, self._added(prior), len(picks))
        if options.tol is not None and held_out[-1] > options.tol:
            remedy = "Raise tol" + (", or count." if len(picks) == self.cap < self.usable else ".")
            finding = f"The held-out error is {held_out[-1]:.3g} with {len(picks)} sensors"
            warn(f"{finding}, above tol={options.tol:g}. {remedy}")
        self._check_weights(picks)
        posterior, expected = self._posterior(Prior(prior.modes, prior.noise)), []
        for rows in offers.rows[offers.positions(picks)]:
            posterior = posterior.after(rows)[0]
            expected.append(posterior.total + spread.left_out(prior.modes).sum())
        bars = error_bars.calibrated(trials, prior, of_rows)
        surprise = max(trial.surprise(prior, self._added(prior)) for trial in trials.trials)
        errors = np.sqrt(np.array(expected) / spread.total), held_out
        late = self._late_error(validated, len(picks), held_out[-1])
        return Design(offers, picks, prior, *errors, bars, surprise, late)

    def _check_weights(self, picks: Indices) -> None:
        """Weighted modes hold of a weightless row only what it shares with the others."""
        weights, spread = self.modes.weights, self.modes.spread
        degrees = sum(fold.count for fold in self.folds) - 1
        if not mostly_faint(weights, self.modes.missing) or len(spread.variances) >= degrees:
            return
        assert weights is not None
        if weights[self.sites.rows(picks)].min() <= 10 * FAINT * weights.max():
            warn(
                f"Sensors stand on rows of almost no weight, which {len(spread.variances)} modes "
                "may not describe, so the error may be larger than is reported. Check it with "
                "score, or give those rows a tenth of the weight."
            )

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
