"""From the modes to a design: cross-validate the prior, choose the sites, and assess them."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distdeim.arrays import Array, DType, Indices
from distdeim.errors import warn
from distdeim.options import PlaceOptions
from distdeim.runtime.memory import refusal
from distdeim.runtime.slabs import double_dtype
from distdeim.selection.block_deim import PivotLog
from distdeim.sensors.estimate import FoldReadings, calibrate_variance
from distdeim.sensors.folds import FOLDS, Fold, ModalCoefficients
from distdeim.sensors.greedy import (
    greedy_design,
    greedy_over_all_sites,
    improved_by_exchanges,
    in_greedy_order,
)
from distdeim.sensors.modes import (
    SAMPLED_ROWS,
    RowSample,
    SiteSample,
    SnapshotModes,
)
from distdeim.sensors.place_constraints import shortfall
from distdeim.sensors.posterior import Posterior, Prior
from distdeim.sensors.sites import Candidates, Sites
from distdeim.sensors.validation import (
    Chooser,
    SampledFold,
    Trial,
    best_prior,
    error_curve,
    least_noise,
    projection_error,
)
from distdeim.store.checkpoints import Checkpoints

#: Without a count, ``tol`` starts from the first number of sensors and doubles it up to the second.
_FIRST_COUNT, _MOST_FOR_TOL = 16, 512
#: Without a count, the modes and the samples are sized for this many sensors.
USUAL_COUNT = 100
#: The sample of rows alone may explain errors that differ by less than this factor.
_CLEARLY_WORSE = 1.1


@dataclass(frozen=True)
class Design:
    """The chosen sites, with the prior for the estimate and the results of cross-validation.

    Attributes
    ----------
    picks, rows
        The sites in order of value, and the rows of the modes that they read.
    expected, held_out
        The relative error with one, two and more sensors: by the posterior, and cross-validated.
    variance_weights, whitened_mean_square, folds
        The ``bars``, ``surprise`` and ``folds`` of the ``Estimator``.
    late_error
        The relative error on the last fifth of the snapshots, when trained on the earlier ones.
    final
        The trial of these sensors on the snapshots that they were placed for.
    trials, extra_noise
        One or two sets of trials, of which ``held_out`` is the larger error, and the noise that
        they add to the readings.
    """

    picks: Indices
    rows: Array
    prior: Prior
    expected: Array
    held_out: Array
    variance_weights: Array
    whitened_mean_square: float
    folds: FoldReadings
    late_error: float | None
    final: Trial
    trials: list[list[Trial]]
    extra_noise: float


@dataclass(frozen=True)
class _Tuned:
    """The priors that cross-validation found for ``count`` sensors: to estimate, and to search.

    ``extra_noise`` is the part of a given noise that readings have, and the snapshots do not.
    """

    trials: list[Trial]
    count: int
    prior: Prior
    search_prior: Prior
    extra_noise: float
    choose: Chooser


class Designer:
    """Finds a design. ``noise`` is the option of that name, in the unit of the modes' variances."""

    def __init__(
        self,
        modes: SnapshotModes,
        coefficients: ModalCoefficients,
        sites: Sites,
        options: PlaceOptions,
        noise: float | None,
        checkpoints: Checkpoints,
    ) -> None:
        self.modes, self.sites, self.options, self.checkpoints = modes, sites, options, checkpoints
        self.rank = len(modes.variance.of_modes[: options.modes])
        self.usable = sites.usable(modes.matrix.shape[0])
        self._noise = None if noise is None else max(noise, least_noise(modes.variance))
        self._stage = modes.matrix.space.progress.stage
        memory = modes.matrix.space.engine.memory
        shape, dtype = modes.matrix.shape, modes.matrix.dtype
        self._require_memory = partial(require_memory, sites.size, shape, dtype, memory)
        #: The most sensors that the options allow, and the most that the memory allows too.
        self._allowed = max(min(options.count or _MOST_FOR_TOL, self.usable), len(sites.include))
        self._most = self._allowed
        likely_count = options.count or max(USUAL_COUNT // sites.size, 1)
        if options.tol is None:
            self._require_memory(min(options.count or 1, self.usable))
        else:
            self._require_memory(max(len(sites.include), 1))
            bytes_for = partial(_validation_bytes, sites.size, shape, dtype)
            self._most = bisect_right(range(1, self._allowed + 1), memory, key=bytes_for)
            if self._most < self._allowed:
                likely_count = min(likely_count, self._most)
        with self._stage("Drawing samples", 1):
            self._row_sample = RowSample.drawn(modes, options.solving.seed)
            size = sample_size(likely_count, sites.size)
            self._site_sample = SiteSample.drawn(modes, sites, size, options.solving.seed)
        self._sampled = partial(SampledFold, sample=self._row_sample, variance=modes.variance)
        self._folds = [*map(self._sampled, coefficients.folds())]
        self._last_fifth = coefficients.last_fifth()

    def design(self, choose: Chooser = greedy_design, chosen: Indices | None = None) -> Design:
        """Return the greedy design, or assess the sites that another method has ``chosen``.

        In the latter case, each fold places its own sensors by ``choose``.
        """
        options = self.options
        if options.tol is not None:
            tuned = self._tune_to_tolerance(options.tol)
            picks = self._search(tuned, tuned.count, self.sites)
            if len(picks) < tuned.count:
                raise shortfall(options, len(picks), f"tol={options.tol:g} needs more")
        elif options.count is None:  # A search of the sample estimates what the budget buys.
            prior = self._posterior(self.search_prior(self._most))
            bought = greedy_design(self._site_sample.candidates, prior, self.usable)
            tuned = self._tune(max(len(bought), 1))
            picks = self._search(tuned, self.usable, self.sites)
        elif chosen is not None:
            tuned, picks = self._tune(options.count, choose), chosen
        else:
            tuned, picks = self._search_for_count(options.count)
        if not len(picks):
            raise shortfall(options, 0, "one is needed")
        if len(picks) > tuned.count:
            trials = self._trials(self._folds, len(picks), tuned.search_prior, greedy_design)
            tuned = replace(tuned, trials=trials)
        size = sample_size(len(picks), self.sites.size)
        pool = self.modes.extended(self._site_sample.leading(size, self.sites), picks)
        if chosen is None and options.refines:
            with self._stage("Exchanging sensors", 1):
                searched = self.modes.discount(pool, tuned.search_prior.noise)
                picks = improved_by_exchanges(searched, self._posterior(tuned.search_prior), picks)
        return self._assess(tuned, pool, picks)

    def search_prior(self, count: int) -> Prior:
        """Return the prior with which to start the search for ``count`` sensors.

        For p readings, its noise variance is the validation error of the best fit with p modes.
        """
        readings = min(count * self.sites.size, self.rank)
        folds = [each.fold for each in self._folds]
        noise = self._noise or projection_error(folds, self.modes.variance, readings)
        return Prior(self.rank, noise)

    def _posterior(self, prior: Prior) -> Posterior:
        """Return the posterior before any reading."""
        variances = self.modes.variance.of_modes
        return Posterior.from_prior(prior, np.eye(len(variances)), variances)

    def _trials(
        self, folds: list[SampledFold], count: int, prior: Prior, choose: Chooser
    ) -> list[Trial]:
        """Have each fold place ``count`` sensors among a sample of the sites."""
        self._require_memory(count)
        size = sample_size(count, self.sites.size) // 4
        pool = self._site_sample.leading(size, self.sites.without_budget())
        discounted = self.modes.discount(pool, prior.noise)
        trials = []
        for each in folds:
            start = Posterior.from_prior(prior, each.fold.vectors, each.fold.variances)
            picks = choose(discounted, start, count)
            trials.append(Trial.of(each, self.modes, pool, picks))
        return trials

    def _tune(self, count: int, choose: Chooser = greedy_design) -> _Tuned:
        options, start = self.options, self.search_prior(count)
        with self._stage("Validating", 1):
            trials = self._trials(self._folds, count, start, choose)
            modes = self.rank if options.modes else None
            prior = best_prior(trials, modes, self._noise, shrink=options.refines)
        search_prior = replace(prior, noise=start.noise) if options.refines else prior
        variance = self.modes.variance
        in_snapshots = variance.residual_weights(prior.modes).sum() / variance.total_weight
        extra_noise = float(max((self._noise or 0) - in_snapshots, 0))
        return _Tuned(trials, count, prior, search_prior, extra_noise, choose)

    def _tune_to_tolerance(self, tol: float) -> _Tuned:
        """Tune for the fewest sensors that reach ``tol``, or else for the most that are allowed."""
        least = max(len(self.sites.include), 1)
        count = min(max(_FIRST_COUNT, least), self._most)
        while True:
            tuned = self._tune(count)
            errors, _ = error_curve(tuned.trials, tuned.prior, tuned.extra_noise, count)
            if len(enough := np.flatnonzero(errors[least - 1 :] <= tol)):
                return replace(tuned, count=least + int(enough[0]))
            placed = max(len(trial.ends) for trial in tuned.trials)
            if placed < count or count == self._most:
                return tuned
            count = min(2 * count, self._most)

    def _search(self, tuned: _Tuned, count: int, sites: Sites) -> Indices:
        """Return the greedy choice among all sites, continuing from any checkpoint."""
        noise = tuned.search_prior.noise
        sample = self.modes.discount(replace(self._site_sample.candidates, sites=sites), noise)
        prior = self._posterior(tuned.search_prior)
        with self._stage("Placing sensors", min(count, tuned.count)) as tick:
            log = PivotLog(self.checkpoints, f"sensors-{count}-{len(sites.cheapest)}-so-far", tick)
            return greedy_over_all_sites(self.modes.discounted(noise), sample, prior, count, log)

    def _search_for_count(self, count: int) -> tuple[_Tuned, Indices]:
        """Place ``count`` sensors. If fewer fit, name in the refusal a count that would succeed."""
        fitting = min(count, self.usable)
        if fitting < count and not any(map(self.options.uses, ("budget", "spacing", "quota"))):
            raise shortfall(self.options, fitting, f"count={count}")
        while fitting:
            tuned = self._tune(fitting)
            picks = self._search(tuned, fitting, self.sites)
            if len(picks) < fitting and self.sites.budget is not None:
                picks = max(picks, self._search_with_reserve(tuned), key=len)
            if len(picks) == count:
                return tuned, picks
            if len(picks) == fitting:
                break
            fitting = len(picks)
        raise shortfall(self.options, fitting, f"count={count}")

    def _search_with_reserve(self, tuned: _Tuned) -> Indices:
        """Search again, saving enough budget for the later sensors. Or else take the cheapest."""
        sites = self.sites.reserving(tuned.count, self.modes.matrix.shape[0])
        if sites.affordable() < tuned.count:
            return sites.cheapest[: sites.affordable()]
        if len(picks := self._search(tuned, tuned.count, sites)) == tuned.count:
            return picks
        cheapest = self.modes.candidates(sites, np.sort(sites.cheapest))
        cheapest = self.modes.discount(cheapest, tuned.search_prior.noise)
        return in_greedy_order(cheapest, self._posterior(tuned.search_prior), sites.cheapest)

    def _assess(self, tuned: _Tuned, pool: Candidates, picks: Indices) -> Design:
        """Measure the errors of the final picks."""
        prior, extra_noise = tuned.prior, tuned.extra_noise
        snapshots = sum(each.fold.count for each in self._folds)
        in_sample = Fold.in_sample(self.modes.variance.of_modes, snapshots)
        final = Trial.of(self._sampled(in_sample), self.modes, pool, picks)
        trials = [trial.first(len(picks)) for trial in tuned.trials]
        held_out, weights, decisive = _validated_errors(trials, final, tuned)
        self._warn_of_missed_tolerance(len(picks), held_out[-1])
        surprise = max(trial.whitened_mean_square(prior, extra_noise) for trial in trials)
        expected = self._expected_errors(prior, pool, picks)
        folds = FoldReadings.of(final, self._folds, prior, extra_noise)
        late = self._late_error(tuned, len(picks), held_out[-1])
        validated = held_out, weights, surprise, folds, late, final, decisive, extra_noise
        return Design(picks, final.rows, prior, expected, *validated)

    def _expected_errors(self, prior: Prior, pool: Candidates, picks: Indices) -> Array:
        """Return the relative error after each pick, by the posterior without taper or power."""
        variance = self.modes.variance
        unmodelled = variance.residual_weights(prior.modes).sum() + variance.fill_error
        posterior = self._posterior(Prior(prior.modes, prior.noise))
        errors = []
        for rows in self.modes.discount(pool, prior.noise).rows[pool.positions(picks)]:
            posterior, _ = posterior.after(rows)
            errors.append(posterior.trace + unmodelled)
        return np.asarray(np.sqrt(np.array(errors) / variance.total))

    def _late_error(self, tuned: _Tuned, count: int, held_out: float) -> float | None:
        """Return the error on the last fifth. If the field drifts, it exceeds the folds' error."""
        if self._last_fifth is None:
            return None
        late = self._trials(
            [self._sampled(self._last_fifth)], count, tuned.search_prior, tuned.choose
        )
        error = float(error_curve(late, tuned.prior, tuned.extra_noise, count)[0][-1])
        if error > max(1.5 * held_out, held_out + 0.05) and self.options.stretches > FOLDS:
            warn(
                f"The held-out error of {held_out:.2g} and the standard deviations hold for times "
                f"among those of the snapshots. On their last fifth it is {error:.2g}, if only the "
                f"earlier ones are known. For later times, pass stretches={FOLDS}."
            )
        return error

    def _warn_of_missed_tolerance(self, count: int, error: float) -> None:
        if (tol := self.options.tol) is None or error <= tol:
            return
        remedy = "Raise tol."
        if count == self._most < self._allowed:
            remedy = "Validating more sensors does not fit. Raise memory, or tol."
        elif count == self._most < self.usable:
            remedy = "Raise tol, or count."
        warn(f"The held-out error is {error:.3g} with {count} sensors, above tol={tol:g}. {remedy}")


def _validated_errors(
    trials: list[Trial], final: Trial, tuned: _Tuned
) -> tuple[Array, Array, list[list[Trial]]]:
    """Return the held-out error for each count, the weights of its variance, and their trials.

    The folds choose among a sample of the sites, so all may miss a misleading site that the final
    design has taken. The final design's in-sample error is then the larger, and is reported,
    because new snapshots are no easier.
    """
    errors, of_rows = error_curve(trials, tuned.prior, tuned.extra_noise, len(final.ends))
    in_sample, final_rows = error_curve([final], tuned.prior, tuned.extra_noise, len(final.ends))
    if in_sample[-1] > _CLEARLY_WORSE * errors[-1]:
        weights = calibrate_variance([final], final_rows, final, tuned.prior)
        return np.maximum(errors, in_sample), weights, [trials, [final]]
    return errors, calibrate_variance(trials, of_rows, final, tuned.prior), [trials]


def sample_size(count: int, rows_each: int) -> int:
    """Return how many sites to sample for ``count`` sensors. A fold chooses among a quarter."""
    return max(min(max(2048, 32 * count), 8192) // rows_each, 8 * count)


def _validation_bytes(rows_each: int, shape: tuple[int, int], dtype: DType, count: int) -> int:
    rows, rank = shape
    readings = count * rows_each
    sampled = min(sample_size(count, rows_each) * rows_each, rows)
    sample = sampled * (4 * rank + 16 * rows_each + count)
    folds = (FOLDS + 1) * (min(SAMPLED_ROWS, rows) + 2 * rank + readings) * (rank + 2 * readings)
    return int((sample + folds) * double_dtype(dtype).itemsize)


def require_memory(
    rows_each: int, shape: tuple[int, int], dtype: DType, allowed: int, count: int
) -> int:
    """Return the bytes that validating ``count`` sensors takes on such modes, or refuse them."""
    if (needed := _validation_bytes(rows_each, shape, dtype, count)) > allowed:
        what = f"Validating {count} sensors" + (f" of {rows_each} rows" if rows_each > 1 else "")
        raise refusal(what, needed, allowed, "ask for fewer sensors")
    return needed
