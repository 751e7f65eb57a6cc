"""From readings to fields and the standard deviations of their errors, in the input's units.

A network keeps a table of *covariances* with a line for each row of the field. The line holds the
row's covariance with each reading, its prior variance, and its variance beyond the prior's modes.

The posterior variance alone is far too small, because it knows only the modes that the snapshots
show. So a share of the variance that the best single sensor leaves is added, and the sum is scaled
until the prediction intervals of the held-out snapshots have their nominal coverage.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from distdeim.arrays import Array, Indices, Vector, squared_norms, squares
from distdeim.errors import InputError
from distdeim.preprocessing.climatology import largest_means, means_at
from distdeim.runtime.lazy_arrays import blocks_of, entries
from distdeim.sensors import posterior
from distdeim.sensors.modes import FieldVariance
from distdeim.sensors.posterior import Prior
from distdeim.sensors.validation import SampledFold, Trial

#: A standard deviation is safe to square if it lies between this and its inverse.
_LARGEST = 1e145
#: Validation compares squared errors, and cannot resolve less than this share of a row's variance.
_RESOLUTION = 1e-13
#: The relative rounding error of a mean, which is the whole error of a constant row.
_ROUNDING = 16 * np.finfo(float).eps
#: Dead sensors add at most this multiple of a row's variance. A fold may have seen nothing at a
#: sensor that was placed for its held-out snapshots, and then extrapolates far worse than that.
_MOST_ADDED = 2
#: Intervals of ±1.96 standard deviations are to hold 95 % of the values.
_QUANTILE, _COVERAGE = 1.96, 0.95
#: The intervals' coverage of Gaussian errors, by the logarithm of assumed over true variance.
_LOG_RATIOS = np.linspace(-12, 3, 300)
_COVERAGES = np.array([math.erf(_QUANTILE * math.sqrt(math.exp(x) / 2)) for x in _LOG_RATIOS])
#: The weights of the single sensor's term that are tried. At 1, both terms are equally large.
_BLENDS = (1 / 16, 1 / 4, 1, 4, 16)
#: The limits on the mean stated variance over the folds' mean squared error. By Chebyshev's
#: inequality, intervals that follow the errors never need more than the upper limit.
_LEAST_RATIO, _MOST_RATIO = 0.5, 1 / ((1 - _COVERAGE) * _QUANTILE**2)


@dataclass(frozen=True)
class FoldReadings:
    """The readings of a network's sensors in each fold, which measure what dead sensors cost.

    Leaving readings out gives the same field as replacing them by their predictions from the living
    sensors. So the field's error grows by the dead sensors' Kalman gains times the errors of those
    predictions, which are measured on the held-out snapshots.

    Attributes
    ----------
    covariances : ndarray of shape (folds, readings, readings)
        The covariance of the readings, with the noise, as fitted without each fold.
    held_out : ndarray of shape (folds, readings, readings)
        For each fold a matrix R, where R Rᴴ is the sum of y yᴴ over the anomalies y of its
        readings, divided by the number of snapshots in all folds.
    """

    covariances: Array
    held_out: Array

    @classmethod
    def of(
        cls, final: Trial, folds: list[SampledFold], prior: Prior, extra_noise: float
    ) -> FoldReadings:
        """Try the ``final`` sensors on each fold."""
        covariances, held_out = [], []
        for fold in folds:
            trial = replace(final, on=fold)
            covariances.append(trial.reading_covariance(prior))
            held_out.append(_square_root(trial.readings(extra_noise)))
        return cls(np.array(covariances), np.array(held_out) / np.sqrt(final.on.fold.count))

    def prediction_errors(self, alive: Array) -> Array:
        """Return a root of the errors' second moments, when ``alive`` readings predict the rest."""
        with_living = self.covariances[:, :, alive]
        among_living = with_living[:, alive]
        # Readings may be in very different units, which would mislead the solver's pivoting.
        sizes = np.sqrt(np.einsum("fii->fi", among_living).real)[:, None, :]
        correlations = among_living / sizes / sizes.mT
        weights = np.linalg.solve(correlations.mT, (with_living[:, ~alive] / sizes).mT).mT / sizes
        errors = self.held_out[:, ~alive] - weights @ self.held_out[:, alive]
        return _square_root(np.concatenate(errors, axis=1))


def _square_root(columns: Array) -> Array:
    """Return a square R with R Rᴴ = X Xᴴ, for a matrix X with at least as many columns as rows."""
    return np.asarray(np.linalg.qr(columns.conj().T, mode="r")).conj().T


@dataclass(frozen=True)
class Estimator:
    """The posterior mean of a field, and its standard deviation. A reading of NaN is left out.

    Released pickles and stores fix the names of the attributes.

    Attributes
    ----------
    mean, covariance
        The mean of the readings, or their twelve monthly means, and their covariance with the
        noise.
    bars
        The weights of the two terms of the error's variance, from ``calibrate_variance``.
    surprise
        The largest mean square of a fold's whitened held-out readings.
    folds
        The data that measure the error that dead sensors add. Early releases kept none.
    """

    mean: Array
    covariance: Array
    bars: Array
    surprise: float
    folds: FoldReadings | None = None

    def anomalies(self, readings: Array, months: Indices | None) -> Array:
        """Subtract the mean from a column of readings for each time, or the mean of its month."""
        return np.asarray(readings - means_at(self.mean, months))

    def coefficients(self, anomalies: Array) -> Array:
        """Return the matrix by which the table of covariances gives the anomalies of the field.

        It has a column for each time, and two rows of zeros for the table's two variances.
        """
        dtype = np.result_type(anomalies, self.covariance)
        coefficients = np.zeros((len(anomalies) + 2, anomalies.shape[1]), dtype)
        for alive, times in outage_patterns(~np.isnan(anomalies)):
            whitening = posterior.inverse_cholesky(self.covariance[np.ix_(alive, alive)])
            block = np.ix_(alive, times)
            coefficients[block] = whitening @ (whitening.conj().T @ anomalies[block])
        return coefficients

    def deviations(
        self, table: Array, alive: Array, means: Array | None, col_means: object = None
    ) -> Array:
        """Return the standard deviation of the error in some rows of the field, at each time.

        The weights in ``bars`` were calibrated with all sensors alive, and hold for that case
        alone. The error that dead sensors add is measured apart, for each pattern of outages.

        Parameters
        ----------
        table : ndarray of shape (rows, readings + 2)
            The rows' lines of the table of covariances.
        alive : ndarray of bool, of shape (readings + 2, times)
            Which readings there are at each time. The last two rows are ignored.
        means : ndarray of shape (rows,) or (rows, 12)
            The means of the rows. A lazy array that an earlier release pickled passes None.
        col_means : None
            Unused, since a network has no column means.
        """
        means = np.zeros(len(table)) if means is None else np.asarray(largest_means(means))
        # One order in memory gives a stored network the same rounding as the one that was saved.
        cross = np.asfortranarray(table[:, :-2])
        variances, unmodelled = table[:, -2:].real.T
        complete = _variance_terms(cross, variances, unmodelled, self.covariance) @ self.bars
        complete = np.maximum(complete, _RESOLUTION * variances + squares(_ROUNDING * means))
        deviations = np.empty((len(table), alive.shape[1]))
        if alive[:-2].all():
            deviations[:] = np.sqrt(complete)[:, None]
            return deviations
        # Without folds, assume a single one whose readings have exactly the fitted covariance.
        fitted = self.covariance[None]
        folds = self.folds or FoldReadings(fitted, np.linalg.cholesky(fitted))
        whitening = posterior.inverse_cholesky(self.covariance)
        kalman_gains = whitening.conj() @ (whitening.T @ cross.T)  # It has a row for each reading.
        for living, times in outage_patterns(alive[:-2]):
            total = complete
            if not living.all():
                added = kalman_gains[~living].T @ folds.prediction_errors(living)
                total = complete + np.minimum(squared_norms(added), _MOST_ADDED * variances)
            deviations[:, times] = np.sqrt(total)[:, None]
        return deviations


def outage_patterns(alive: Array) -> Iterator[tuple[Array, Indices]]:
    """Yield a mask of each set of readings that are alive together, and the set's times."""
    if alive.all():
        yield np.ones(len(alive), bool), np.arange(alive.shape[1])
        return
    patterns, which = np.unique(alive, axis=1, return_inverse=True)
    for number, pattern in enumerate(patterns.T):
        yield pattern, np.flatnonzero(which.ravel() == number)


@dataclass(frozen=True)
class FieldCovariance:
    """The prior covariance between the field and the readings, in the input's units.

    Attributes
    ----------
    sensors, sensor_rows
        The numbers of the rows that are read, and their rows of the modes.
    unit, scale
        The modes describe the snapshots divided by ``unit``, and each row by its ``scale``.
    fill_variances
        Each row's own noise, as in ``SnapshotModes``.
    """

    sensors: Indices
    sensor_rows: Array
    prior: Prior
    variance: FieldVariance
    unit: float
    scale: Vector | None
    fill_variances: Array | None

    def table(self, slab: Array, start: int, *, out: Array) -> None:
        """The step of a pass over the modes that writes the table of covariances."""
        rows = slice(start, start + len(slab))
        cross, variances = self._tapered(slab)
        np.multiply(cross, np.transpose(self._units(self.sensors)), out=out[:, :-2])
        out[:, -2] = variances
        out[:, -1] = squares(slab) @ self.variance.residual_weights(self.prior.modes)
        out[:, -1] += self._fill_variances_at(rows)
        units = self._units(rows)
        out[:, -2:] *= units
        out *= units

    def of_readings(self) -> Array:
        """Return the covariance of the readings, with their noise."""
        units = self._units(self.sensors)
        noise = self.prior.noise + self._fill_variances_at(self.sensors)
        scaled = posterior.with_noise(self._tapered(self.sensor_rows)[0], noise)
        with np.errstate(over="ignore", under="ignore"):
            covariance: Array = units * scaled * np.transpose(units)
        # Rows that are not read may be in other units than the readings, so check all scales.
        scales = () if self.scale is None else blocks_of(self.scale)
        for block in chain([np.sqrt(covariance.diagonal().real)], scales):
            if ((block <= 1 / _LARGEST) | (block >= _LARGEST)).any():
                raise InputError("The squares of the snapshots are out of range. Use other units.")
        return covariance

    def in_input_units(self, folds: FoldReadings) -> FoldReadings:
        units = np.reshape(self._units(self.sensors), (-1, 1))
        return FoldReadings(units * folds.covariances * units.T, units * folds.held_out)

    def _units(self, rows: slice | Indices) -> float | Array:
        return self.unit if self.scale is None else self.unit * entries(self.scale, rows)[:, None]

    def _fill_variances_at(self, rows: slice | Indices) -> float | Array:
        return 0.0 if self.fill_variances is None else self.fill_variances[rows]

    def _tapered(self, rows: Array) -> tuple[Array, Array]:
        """Return the tapered covariances of some rows with the sensors, and the rows' variances."""
        of_modes = self.prior.variances(self.variance.of_modes)
        cross, of_rows = posterior.cross_covariances(rows, self.sensor_rows, of_modes)
        of_sensors = squares(self.sensor_rows[:, : len(of_modes)]) @ of_modes
        return self.prior.tapered(cross, of_rows, of_sensors), of_rows


def _variance_terms(cross: Array, variances: Array, unmodelled: Array, readings: Array) -> Array:
    """Return two columns: each row's variance given all readings, and given the best one alone.

    The first three arguments are the columns of the table of covariances, and ``readings`` is the
    covariance of the readings.
    """
    explained = squared_norms(cross @ posterior.inverse_cholesky(readings)) if len(readings) else 0
    best = posterior.squared_correlations(cross, variances, readings.diagonal().real).max(
        axis=1, initial=0
    )
    given_all = (variances - explained).clip(0) + unmodelled
    return np.stack([given_all, (variances * (1 - best)).clip(0)], axis=1)


def _sampled_variance_terms(trial: Trial, prior: Prior) -> Array:
    cross, among, variances = trial.covariances(prior)
    residual = squares(trial.on.sample.rows) @ trial.on.variance.residual_weights(prior.modes)
    unmodelled = residual + trial.on.sample.fill_variances
    return _variance_terms(cross, variances, unmodelled, posterior.with_noise(among, prior.noise))


def calibrate_variance(
    trials: list[Trial], errors: list[Array], final: Trial, prior: Prior
) -> Array:
    """Return the weights of the two terms of the error's variance.

    ``errors`` holds each trial's mean squared error in each sampled row. ``final`` is the in-sample
    trial of the network's own sensors.
    """
    terms = np.concatenate([_sampled_variance_terms(trial, prior) for trial in trials])
    observed = np.concatenate(errors)
    counts = np.concatenate(
        [trial.on.sample.multiplicities * trial.on.fold.count for trial in trials]
    )
    weights = _weights_for_coverage(terms, observed, counts)

    # With few snapshots a fold has a lower rank than the network, and its terms may all but
    # vanish. Their weights would mislead the network, so tie its variance to the measured error.
    row_weights = np.concatenate([trial.weights * trial.on.fold.count for trial in trials])
    measured = row_weights @ observed / sum(trial.on.fold.count for trial in trials)
    stated = final.weights @ _sampled_variance_terms(final, prior) @ weights
    if not stated > 0:
        return weights
    limited = np.clip(stated, _LEAST_RATIO * measured, _MOST_RATIO * measured)
    return np.asarray(weights * (limited / stated))


def _weights_for_coverage(terms: Array, errors: Array, counts: Array) -> Array:
    """Return the weights of the terms that give the nominal coverage of these squared errors.

    The blend of the terms is the one that follows the errors best, and bisection finds its scale.
    ``counts`` says how many values each error stands for.
    """
    usable = (terms.sum(axis=1) > 0) & (errors > 0)
    if not usable.any():
        return np.array([1.0, 0.0])
    terms, errors = terms[usable], errors[usable]
    shares = counts[usable] / counts[usable].sum()
    sizes = np.maximum(shares @ terms, 1e-30 * terms.max())

    def log_ratios(blend: Array) -> Array:
        return np.asarray(np.log(errors) - np.log(terms @ blend))

    def scatter(blend: Array) -> float:
        return float(shares @ np.abs(log_ratios(blend) - shares @ log_ratios(blend)))

    blend = min((np.array([1, each * sizes[0] / sizes[1]]) for each in _BLENDS), key=scatter)
    logs = log_ratios(blend)
    low, high = logs.min() - 1, logs.max() + 1
    for _ in range(20):
        middle = (low + high) / 2
        coverage = shares @ np.interp(middle - logs, _LOG_RATIOS, _COVERAGES)
        low, high = (middle, high) if coverage < _COVERAGE else (low, middle)
    return np.asarray(np.exp(high) * blend)
