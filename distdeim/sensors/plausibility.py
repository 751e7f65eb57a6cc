"""Find the readings that the model of a field, and the other readings, make implausible.

Each reading is compared with its prediction from the other readings at that time. For anomalies y
with the covariance K, the error of that prediction is (K⁻¹ y)ᵢ / (K⁻¹)ᵢᵢ, and its variance is
1 / (K⁻¹)ᵢᵢ. Where cross-validation has measured a larger variance, that one is used.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distdeim.arrays import Array, Indices, squared_norms, squares
from distdeim.display.summary import counted
from distdeim.errors import InputError, warn
from distdeim.sensors import posterior
from distdeim.sensors.estimate import Estimator, outage_patterns

#: A reading is implausible this many standard deviations from its prediction. Gaussian errors never
#: reach that, and the margin allows for heavier tails and for an estimated variance.
_OUTLIER = 8
#: All readings get a warning if they are this many times further from the prior than held-out ones.
_MISFIT = 6
#: A few held-out readings may have a whitened mean square below this by chance.
_LEAST_MEAN_SQUARE = 0.25
#: With this many times the variance that they assume, 95 % intervals hold only 90 % of the values.
_UNDER_COVERING = 1.42
#: A drift must be this unlikely by chance. The model fits some directions better than others, so it
#: takes several sensors to make one degree of freedom of the test.
_FALSE_ALARMS, _SENSORS_PER_DEGREE = 1e-3, 4
#: At most this many outliers are sought at one time, and named for one sensor.
_MOST_AT_ONCE, _MOST_TIMES = 3, 3
_MOST_SENSORS = 8


class Names(NamedTuple):
    """How a message names the sensor of a row of the readings, and the time of a column."""

    sensor: Callable[[int], str]
    time: Callable[[int], str]


def refuse_infinite(readings: Array, names: Names) -> None:
    if len(infinite := np.argwhere(np.isinf(readings))):
        row, column = infinite[0].tolist()
        raise InputError(
            f"The reading of {names.sensor(row)}{names.time(column)} is infinite. Pass NaN for a "
            "dead sensor."
        )


def warn_of_implausible(
    estimator: Estimator, readings: Array, anomalies: Array, names: Names
) -> None:
    """Warn of missing readings, of readings that do not fit as a whole, and of single outliers."""
    alive = ~np.isnan(anomalies)
    if not alive.any():
        if alive.size:
            warn("All readings are missing, so the field is the mean of the snapshots.")
        return
    distances, misfits, hopeless = _outliers(estimator, anomalies)
    rest = np.where(distances > 0, np.nan, anomalies)
    counts, usual = (~np.isnan(rest)).sum(axis=0), max(estimator.surprise, _LEAST_MEAN_SQUARE)
    ratios = misfits[counts > 0] / counts[counts > 0] / usual
    typical = float(np.median(ratios)) if len(ratios) else 1.0
    if typical > _MISFIT**2:
        warn(
            f"The readings fit the snapshots {math.sqrt(typical):.2g} times worse than held-out "
            "ones, so the field and its standard deviations are unreliable. Check their units and "
            "order. If they are noisier than the snapshots, pass their variance to place as "
            "noise."
        )
    elif len(ratios):
        distances[:, hopeless] = np.where(alive[:, hopeless], distances[:, hopeless].max(axis=0), 0)
        rest[:, hopeless] = np.nan
        _warn_of_drift(estimator.covariance * usual, rest, ratios[~hopeless[counts > 0]])
    # Among readings that all fit badly, only one that stands out from those is an outlier.
    distances[distances <= _OUTLIER * math.sqrt(typical)] = 0
    if distances.any():
        _warn_of_outliers(readings, distances, names)


def warn_of_other_units(found: Array, usual: Array, name: str) -> None:
    """Warn if the anomalies of some snapshots are far larger than usual, in any variable.

    A wrong offset is easy to estimate, so it would make the relative error look good.
    """
    if (far := (found > _MISFIT * usual) & (usual > 0)).any():
        warn(
            f"The values of {name} lie {(found[far] / usual[far]).max():.2g} times as far from the "
            "mean as the training snapshots did, so the relative error says little. Check their "
            "units, and mask any fill values."
        )


def _outliers(estimator: Estimator, anomalies: Array) -> tuple[Array, Array, Array]:
    """Return each outlier's error in standard deviations, and each time's yᴴ K⁻¹ y without them.

    The third array flags the times that have too many outliers to tell which readings are right.

    An outlier makes its neighbours look wrong too. So only the worst reading of a time is blamed,
    and the others are then judged without it. Most of them must remain, to outvote the outliers.
    """
    inflation = _measured_over_fitted(estimator)
    distances, misfits = np.zeros(anomalies.shape), np.zeros(anomalies.shape[1])
    rest, times = anomalies.copy(), np.arange(anomalies.shape[1])
    hopeless = np.zeros(len(times), bool)
    most = np.clip(((~np.isnan(anomalies)).sum(axis=0) - 1) // 2, 1, _MOST_AT_ONCE)
    for number in range(_MOST_AT_ONCE + 1):
        errors, misfits[times] = _standardized_errors(estimator.covariance, rest[:, times])
        worst = errors.argmax(axis=0)
        sizes = errors.max(axis=0) / inflation[worst]
        blamed = (sizes > _OUTLIER) & (number < most[times])
        hopeless[times[(sizes > _OUTLIER) & ~blamed]] = True
        worst, times = worst[blamed], times[blamed]
        distances[worst, times], rest[worst, times] = sizes[blamed], np.nan
        if not len(times):
            break
    return distances, misfits, hopeless


def _warn_of_drift(covariance: Array, anomalies: Array, ratios: Array) -> None:
    """Warn if the readings fit too badly for the intervals to hold, because their mean has moved.

    ``ratios`` holds each time's whitened mean square, which is about 1 for held-out snapshots. The
    snapshots cannot show this: a trend may begin after them, and one that they have is modelled.
    """
    from scipy.special import chdtri

    if not len(ratios) or (ratio := float(ratios.clip(max=_MISFIT**2).mean())) <= _UNDER_COVERING:
        return
    alive = ~np.isnan(anomalies)
    seen, times = alive.any(axis=1), alive.any(axis=0)
    known = anomalies[np.ix_(seen, times)]
    mean = np.nanmean(known, axis=1, keepdims=True)
    whitening = posterior.inverse_cholesky(covariance[np.ix_(seen, seen)]).conj().T
    shift, scatter = squares(whitening @ mean).mean(), whitening @ np.nan_to_num(known - mean)
    # Times that resemble each other count as fewer, by the rule for a first-order autoregression.
    lagged = np.vdot(scatter[:, 1:], scatter[:, :-1]).real
    memory = np.clip(lagged / max(squares(scatter).sum(), 1e-300), 0, 1)
    independent = max(alive.sum() / len(mean) * (1 - memory) / (1 + memory), 1)
    degrees = max(len(mean) / _SENSORS_PER_DEGREE, 1)
    by_chance = chdtri(degrees, _FALSE_ALARMS) / degrees / independent
    if shift > max((ratio - 1) / 2, by_chance):
        warn(
            f"The readings have drifted from the snapshots, as under a trend: they fit "
            f"{math.sqrt(ratio):.2g} times worse than held-out ones. The error is then larger than "
            "the curve and the standard deviations say. Train on snapshots that are more like the "
            "present. If the field has not changed, the sensors may be at fault. Check their units "
            "and order, and their calibration."
        )


def _precision(covariance: Array) -> Array:
    whitening = posterior.inverse_cholesky(covariance)
    return np.asarray(whitening @ whitening.conj().T)


def _standardized_errors(covariance: Array, anomalies: Array) -> tuple[Array, Array]:
    """Return each reading's error in standard deviations, and yᴴ K⁻¹ y for each time."""
    errors, misfits = np.zeros(anomalies.shape), np.zeros(anomalies.shape[1])
    for alive, times in outage_patterns(~np.isnan(anomalies)):
        whitening = posterior.inverse_cholesky(covariance[np.ix_(alive, alive)])
        block = np.ix_(alive, times)
        whitened = whitening.conj().T @ anomalies[block]
        errors[block] = np.abs(whitening @ whitened) / np.sqrt(squared_norms(whitening))[:, None]
        with np.errstate(over="ignore"):
            misfits[times] = squares(whitened).sum(axis=0)
    return errors, misfits


def _measured_over_fitted(estimator: Estimator) -> Array:
    """Return how many times each reading's held-out error exceeds the model's, but at least 1."""
    if (folds := estimator.folds) is None:
        return np.full(len(estimator.covariance), np.sqrt(max(estimator.surprise, 1)))
    measured = np.zeros(len(estimator.covariance))
    for covariance, held_out in zip(folds.covariances, folds.held_out, strict=True):
        precision = _precision(covariance)
        measured += squared_norms(precision / precision.diagonal().real[:, None] @ held_out)
    return np.asarray(np.sqrt(measured * _precision(estimator.covariance).diagonal().real).clip(1))


def _warn_of_outliers(readings: Array, distances: Array, names: Names) -> None:
    """Name the worst outliers of the worst sensors. ``distances`` is zero for other readings."""

    def worst(sizes: Array, count: int) -> Indices:
        return np.argsort(-sizes, kind="stable")[: min(count, np.count_nonzero(sizes))]

    findings = []
    for row in worst(distances.max(axis=1), _MOST_SENSORS).tolist():
        times = np.sort(worst(distances[row], _MOST_TIMES)).tolist()
        values = ", ".join(f"{readings[row, col]:.6g}{names.time(col)}" for col in times)
        more = np.count_nonzero(distances[row]) - len(times)
        findings.append(
            f"{names.sensor(row)} reads {values}" + (f" and {more} more" if more else "")
        )
    count = np.count_nonzero(distances)
    warn(
        f"The other readings and the snapshots make {counted(int(count), 'reading')} implausible, "
        f"by up to {distances.max():.3g} standard deviations: {'; '.join(findings)}. The field "
        "uses all readings as they are. Check their units and order, and replace a faulty one by "
        "NaN or an empty cell."
    )
