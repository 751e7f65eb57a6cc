"""The standard deviation of the estimate's error in each row.

The posterior alone is far too sure: it knows only the modes that the snapshots show. So a share of
what the best single sensor leaves is added, and the sum is scaled until the intervals of the
held-out snapshots hold what they should.
"""

from __future__ import annotations

import math

import numpy as np

from distdeim.arrays import Array, squared_norms, squares
from distdeim.sensors.prior import Prior, squared_correlations, whitening, with_noise
from distdeim.sensors.trials import Trial
from distdeim.sensors.validation import Validation

#: The intervals of ±1.96 standard deviations are to hold this share of the values.
_REACH, _COVERAGE = 1.96, 0.95
#: What they hold of Gaussian errors, by the logarithm of the assumed variance over the true one.
_LOGS = np.linspace(-12, 3, 300)
_COVERED = np.array([math.erf(_REACH * math.sqrt(math.exp(x) / 2)) for x in _LOGS])
#: The weights of the single sensor's term that are tried, where 1 makes it as large as the other.
_BLENDS = (1 / 16, 1 / 4, 1, 4, 16)
#: The limits of the network's mean variance, over the mean squared error of the folds. By
#: Chebyshev's inequality, intervals that follow the errors never need more than the upper one.
_LEAST, _MOST = 0.5, 1 / ((1 - _COVERAGE) * _REACH**2)


def variance_terms(cross: Array, own: Array, left: Array, of_readings: Array) -> Array:
    """Return for each row what all readings leave, and what the best one alone leaves.

    ``own`` is the rows' variance in the prior, and ``left`` the variance beyond its modes.
    """
    explained = squared_norms(cross @ whitening(of_readings)) if len(of_readings) else 0
    nearest = squared_correlations(cross, own, of_readings.diagonal().real).max(axis=1, initial=0)
    return np.stack([(own - explained).clip(0) + left, (own * (1 - nearest)).clip(0)], axis=1)


def _terms(trial: Trial, prior: Prior) -> Array:
    cross, among, own = trial.covariances(prior)
    beyond = squares(trial.judged.rows) @ trial.spread.left_out(prior.modes) + trial.judged.unfilled
    return variance_terms(cross, own, beyond, with_noise(among, prior.noise))


def calibrated(validation: Validation, prior: Prior, errors: list[Array], final: Trial) -> Array:
    """Return the weights of the two terms of the error's variance.

    Parameters
    ----------
    validation : Validation
        The sensors of each fold.
    prior : Prior
        The prior of the estimate.
    errors : list of ndarray
        For each fold, the mean squared error in each of the judged rows.
    final : Trial
        The network's own sensors, with the modes of all snapshots.

    Returns
    -------
    ndarray of shape (2,)
    """
    trials = validation.trials
    terms = np.concatenate([_terms(trial, prior) for trial in trials])
    seen = np.concatenate(errors)
    multiples = np.concatenate([trial.judged.multiples * trial.fold.count for trial in trials])
    bars = _covering(terms, seen, multiples)

    # With few snapshots a fold has a lower rank than the network, and its terms may all but
    # vanish. Their weights are then of no use for the network, but the measured error is.
    weights = np.concatenate([trial.weights * trial.fold.count for trial in trials])
    measured = weights @ seen / sum(trial.fold.count for trial in trials)
    own_terms = final.weights @ _terms(final, prior)
    if not (stated := own_terms @ bars) > 0:
        return bars
    return np.asarray(bars * (np.clip(stated, _LEAST * measured, _MOST * measured) / stated))


def _covering(terms: Array, seen: Array, weights: Array) -> Array:
    """Return the weights of the terms with which the intervals hold their share of the errors."""
    usable = (terms.sum(axis=1) > 0) & (seen > 0)
    if not usable.any():
        return np.array([1.0, 0.0])
    terms, seen, weights = terms[usable], seen[usable], weights[usable] / weights[usable].sum()
    sizes = np.maximum(weights @ terms, 1e-30 * terms.max())

    def ratios(blend: Array) -> Array:
        return np.asarray(np.log(seen) - np.log(terms @ blend))

    def scatter(blend: Array) -> float:
        return float(weights @ np.abs(ratios(blend) - weights @ ratios(blend)))

    blend = min((np.array([1, share * sizes[0] / sizes[1]]) for share in _BLENDS), key=scatter)
    logs = ratios(blend)
    low, high = logs.min() - 1, logs.max() + 1
    for _ in range(20):
        middle = (low + high) / 2
        covered = weights @ np.interp(middle - logs, _LOGS, _COVERED)
        low, high = (middle, high) if covered < _COVERAGE else (low, middle)
    return np.asarray(np.exp(high) * blend)
