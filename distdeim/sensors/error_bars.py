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
from distdeim.sensors.validation import Validation

#: The intervals of ±1.96 standard deviations are to hold this share of the values.
_REACH, _COVERAGE = 1.96, 0.95
#: What they hold of Gaussian errors, by the logarithm of the assumed variance over the true one.
_LOGS = np.linspace(-12, 3, 300)
_COVERED = np.array([math.erf(_REACH * math.sqrt(math.exp(x) / 2)) for x in _LOGS])
#: The weights of the single sensor's term that are tried, where 1 makes it as large as the other.
_BLENDS = (1 / 16, 1 / 4, 1, 4, 16)


def variance_terms(cross: Array, own: Array, left: Array, of_readings: Array) -> Array:
    """Return for each row what all readings leave, and what the best one alone leaves.

    ``own`` is the rows' variance in the prior, and ``left`` the variance beyond its modes.
    """
    explained = squared_norms(cross @ whitening(of_readings)) if len(of_readings) else 0
    nearest = squared_correlations(cross, own, of_readings.diagonal().real).max(axis=1, initial=0)
    return np.stack([(own - explained).clip(0) + left, (own * (1 - nearest)).clip(0)], axis=1)


def calibrated(validation: Validation, prior: Prior, errors: list[Array]) -> Array:
    """Return the weights of the two terms, given each fold's squared errors by row."""
    left, found = validation.spread.left_out(prior.modes), []
    for trial in validation.trials:
        cross, among, own = trial.covariances(prior)
        beyond = squares(trial.judged.rows) @ left
        found.append(variance_terms(cross, own, beyond, with_noise(among, prior.noise)))
    terms, seen = np.concatenate(found), np.concatenate(errors)
    weights = np.concatenate([x.judged.multiples * x.fold.count for x in validation.trials])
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
