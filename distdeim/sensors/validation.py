"""Cross-validation: choose the prior, and measure the error, on held-out snapshots.

Each fold places its own sensors: the final sensors have seen the held-out snapshots, and would look
better than they are.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from distdeim.arrays import Array, Indices, squared_norms, squares
from distdeim.sensors import posterior
from distdeim.sensors.folds import Fold
from distdeim.sensors.modes import FieldVariance, RowSample, SnapshotModes
from distdeim.sensors.posterior import Posterior, Prior
from distdeim.sensors.sites import Candidates

#: A method of placement. Given candidates, a prior and a count, it returns that many sites.
Chooser = Callable[[Candidates, Posterior, int], Indices]

#: The noise variances that are tried, relative to the variance of an average row.
_NOISES = 10.0 ** np.arange(-14, 2.1, 0.25)
_TAPERS = (0.0, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 1.0)
_POWERS = (1.0, 0.75, 0.5)
#: A change of a hyperparameter must lower the squared error to this share.
_BETTER = 0.998
#: A squared error below this share of the error without sensors is rounding.
_RESOLUTION = 1e-14


class SampledFold:
    """A fold on the rows of a sample. The trials of different sensors share it."""

    def __init__(self, fold: Fold, sample: RowSample, variance: FieldVariance) -> None:
        self.fold, self.sample, self.variance = fold, sample, variance

    @cached_property
    def truth(self) -> Array:
        """Columns with the same Gram matrix as the held-out anomalies in the sampled rows."""
        return np.asarray(self.sample.rows @ self.fold.held_out)

    @cached_property
    def training_modes(self) -> Array:
        return np.asarray(self.sample.rows @ self.fold.vectors)

    def unmodelled(self, rows: Array, fill_variances: Array) -> Array:
        """Return some rows' sums of squares beyond the modes, over the held-out snapshots."""
        truncated = squares(rows) @ self.variance.residual_weights(rows.shape[1])
        return np.asarray(self.fold.count * (truncated + fill_variances))

    @cached_property
    def unmodelled_in_sample(self) -> Array:
        return self.unmodelled(self.sample.rows, self.sample.fill_variances)

    @cached_property
    def errors_of_mean(self) -> Array:
        """Each sampled row's sum of squared errors, if the estimate is the training mean."""
        return np.asarray(squared_norms(self.truth) + self.unmodelled_in_sample)


@dataclass(frozen=True)
class Trial:
    """Some sensors, and how well they rebuild the held-out snapshots of one fold.

    Variance beyond the modes is treated as independent noise, in the readings and in the field.
    The methods' ``extra_noise`` is a further variance that only the readings have.

    Attributes
    ----------
    on
        The fold, and the rows on which errors are measured.
    sensors, rows, fill_variances
        The numbers of the rows that are read, their rows of the modes, and their fill errors.
    ends
        How many rows the first one, two and more sites read.
    factors
        Further weights of the sampled rows in the errors.
    """

    on: SampledFold
    sensors: Indices
    rows: Array
    ends: Indices
    fill_variances: Array
    factors: Array | float = 1.0
    #: The untapered covariances for the latest number of modes and power.
    _cache: dict[tuple[int, float], tuple[Array, ...]] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, on: SampledFold, modes: SnapshotModes, pool: Candidates, picks: Indices) -> Trial:
        """Return the trial of the sites ``picks``, which are in the ``pool``."""
        sensors, ends = pool.sites.rows(picks), pool.sites.sizes(picks).cumsum()
        fill_variances = modes.fill_variances_at(sensors)
        return cls(on, sensors, pool.read(picks), ends, fill_variances)

    def first(self, count: int) -> Trial:
        """Return the trial of the first ``count`` sites."""
        if count >= len(self.ends):
            return self
        ends = self.ends[:count]
        kept = slice(ends.max(initial=0))
        sensors, rows, fill = self.sensors[kept], self.rows[kept], self.fill_variances[kept]
        return replace(self, sensors=sensors, rows=rows, ends=ends, fill_variances=fill)

    @cached_property
    def weights(self) -> Array:
        return self.on.sample.summation_weights(self.sensors) * self.factors

    @cached_property
    def _training_modes(self) -> Array:
        return np.asarray(self.rows @ self.on.fold.vectors)

    @cached_property
    def baseline(self) -> float:
        """The squared error without any sensor, when the estimate is the training mean."""
        return float(self.weights @ self.on.errors_of_mean)

    def readings(self, extra_noise: float = 0.0) -> Array:
        """Return columns with the same Gram matrix as the held-out readings."""
        noise = (
            self.on.unmodelled(self.rows, self.fill_variances) + self.on.fold.count * extra_noise
        )
        return np.hstack([self.rows @ self.on.fold.held_out, np.diag(np.sqrt(noise))])

    def covariances(self, prior: Prior) -> tuple[Array, Array, Array]:
        """Return the prior covariances of sampled rows with sensors, and among the sensors.

        The third array holds the prior variance of each sampled row.
        """
        if (key := (prior.modes, prior.power)) not in self._cache:
            variances, sensors = prior.variances(self.on.fold.variances), self._training_modes
            self._cache.clear()
            of_sample = posterior.cross_covariances(self.on.training_modes, sensors, variances)
            self._cache[key] = of_sample + posterior.cross_covariances(sensors, sensors, variances)
        cross, of_rows, among, of_sensors = self._cache[key]
        among = prior.tapered(among, of_sensors, of_sensors) + np.diag(self.fill_variances)
        return prior.tapered(cross, of_rows, of_sensors), among, of_rows

    def errors_by_noise(self, prior: Prior, noises: Array) -> Array:
        """Return the squared error for each noise variance, from one eigendecomposition."""
        cross, among, _ = self.covariances(prior)
        values, vectors = np.linalg.eigh(posterior.with_noise(among, 0))
        readings = vectors.conj().T @ self.readings()
        linear, quadratic = self._inner_products(cross @ vectors, readings, self.on.truth)
        inverses = 1 / (values.clip(0) + noises[:, None])
        squared = (inverses @ quadratic * inverses).sum(axis=1)
        return np.asarray(self.baseline - 2 * inverses @ linear + squared)

    def errors_by_count(self, prior: Prior, extra_noise: float) -> tuple[Array, Array]:
        """Return the squared error with one, two and more sites, and each row's mean with all."""
        cross, among, _ = self.covariances(prior)
        whitening = posterior.inverse_cholesky(posterior.with_noise(among, prior.noise))
        fields = cross @ whitening
        readings = whitening.conj().T @ self.readings(extra_noise)
        residual = -fields @ readings
        residual[:, : self.on.truth.shape[1]] += self.on.truth
        of_rows = squared_norms(residual) + self.on.unmodelled_in_sample
        # Sum from the last reading back, so that a small error is no difference of large ones.
        linear, quadratic = self._inner_products(fields, readings, residual)
        decreases = 2 * linear + 2 * np.triu(quadratic).sum(axis=1) - quadratic.diagonal()
        later = np.append(np.cumsum(decreases[::-1])[::-1], 0)
        return (self.weights @ of_rows + later[self.ends]).clip(0), of_rows / self.on.fold.count

    def _inner_products(self, fields: Array, readings: Array, target: Array) -> tuple[Array, Array]:
        """Return the weighted inner products of the estimate's terms with ``target``, and in pairs.

        Term j is the outer product of ``fields[:, j]`` and ``readings[j]``.
        """
        weighted = fields.conj().T * self.weights
        linear = (weighted @ target * readings[:, : target.shape[1]].conj()).sum(axis=1).real
        return linear, (weighted @ fields * (readings.conj() @ readings.T)).real

    def reading_covariance(self, prior: Prior) -> Array:
        """Return the covariance of the readings with their noise. This needs no sampled row."""
        variances, sensors = prior.variances(self.on.fold.variances), self._training_modes
        among, own = posterior.cross_covariances(sensors, sensors, variances)
        among = prior.tapered(among, own, own) + np.diag(self.fill_variances)
        return posterior.with_noise(among, prior.noise)

    def whitened_mean_square(self, prior: Prior, extra_noise: float) -> float:
        """Return the mean square of the whitened readings, which is 1 if the prior is right."""
        whitening = posterior.inverse_cholesky(self.reading_covariance(prior))
        total = squares(whitening.conj().T @ self.readings(extra_noise)).sum()
        return float(total / max(self.on.fold.count * len(whitening), 1))


def least_noise(variance: FieldVariance) -> float:
    return float(_NOISES[0] * variance.per_row)


def projection_error(folds: list[Fold], variance: FieldVariance, modes: int) -> float:
    """Return the mean squared error per row of the best fit of held-out snapshots by some modes."""
    error = 0.0
    for fold in folds:
        vectors = fold.vectors[:, :modes]
        error += squares(fold.held_out - vectors @ (vectors.conj().T @ fold.held_out)).sum()
    per_snapshot = error / sum(fold.count for fold in folds) + variance.truncated
    return max(per_snapshot / variance.total_weight, least_noise(variance))


def best_prior(trials: list[Trial], modes: int | None, noise: float | None, shrink: bool) -> Prior:
    """Return the prior of least error, by coordinate descent from the sample covariance.

    A given number of ``modes`` or ``noise`` is kept. Only ``shrink`` allows a taper or a power.
    """
    variance = trials[0].on.variance
    noises = _NOISES * variance.per_row if noise is None else np.array([noise])
    resolution = _RESOLUTION * sum(trial.baseline for trial in trials)

    @cache
    def errors_by_noise(prior: Prior) -> Array:
        errors = [trial.errors_by_noise(prior, noises) for trial in trials]
        return np.asarray(np.maximum(np.sum(errors, axis=0), resolution))

    def error(prior: Prior) -> float:
        return float(errors_by_noise(prior).min())

    prior = Prior(modes or len(variance.of_modes))
    counts = {prior.modes}
    if not modes:
        at_drop = Prior(_modes_before_drop(variance.of_modes))
        halves = (prior.modes >> shift for shift in range(prior.modes.bit_length()))
        counts = {*halves, at_drop.modes}
        prior = min(prior, at_drop, key=error)
    before = None
    while prior != before:
        before = prior
        if shrink:
            prior = _descend(prior, [replace(prior, taper=each) for each in _TAPERS], error)
            prior = _descend(prior, [replace(prior, power=each) for each in _POWERS], error)
        line = [replace(prior, modes=count) for count in sorted(counts, reverse=True)]
        prior = _descend(prior, line, error)
    return replace(prior, noise=_best_noise(noises, errors_by_noise(prior)))


def with_best_noise(trials: list[Trial], prior: Prior) -> Prior:
    """Return the prior with the noise variance that suits other sensors than it was tuned for."""
    noises = _NOISES * trials[0].on.variance.per_row
    errors = np.sum([trial.errors_by_noise(prior, noises) for trial in trials], axis=0)
    resolved = np.maximum(errors, _RESOLUTION * sum(trial.baseline for trial in trials))
    return replace(prior, noise=_best_noise(noises, resolved))


def _best_noise(noises: Array, errors: Array) -> float:
    """Where the noise makes no difference, the highest is the safest."""
    return float(noises[_BETTER * errors <= errors.min()][-1])


def error_curve(
    trials: list[Trial], prior: Prior, extra_noise: float, count: int
) -> tuple[Array, list[Array]]:
    """Return the relative error with 1 to ``count`` sensors, and each fold's errors by row.

    A fold that found room for fewer sensors keeps its last error.
    """
    total, of_rows = np.zeros(count), []
    for trial in trials:
        by_count, by_row = trial.errors_by_count(prior, extra_noise)
        total += np.append(trial.baseline, by_count).take(np.arange(1, count + 1), mode="clip")
        of_rows.append(by_row)
    return np.sqrt(total / sum(trial.baseline for trial in trials)), of_rows


def _modes_before_drop(variances: Array) -> int:
    """Return how many modes precede the steepest drop, ignoring the tail, where noise drops too."""
    head = variances[: len(variances) * 3 // 4 + 1]
    return int((head[1:] / head[:-1]).argmin()) + 1 if len(head) > 1 else 1


def _descend(start: Prior, line: list[Prior], error: Callable[[Prior], float]) -> Prior:
    """Walk along ``line`` from ``start`` while the error falls: forwards, or else backwards."""
    position = line.index(start)
    best = start
    for path in (line[position:], line[position::-1]):
        for last, prior in pairwise(path):
            if error(prior) > error(last):
                break
            if error(prior) < _BETTER * error(best):
                best = prior
        if best is not start:
            break
    return best
