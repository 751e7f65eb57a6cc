"""From readings to fields and their error bars, in the input's units.

All that is needed of a row is its line of the *covariances*: those with each reading, its own
variance in the prior, and the variance that the prior leaves out.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices, Vector, squared_norms, squares
from distdeim.errors import InputError, warn
from distdeim.matrix.opening import blocks_of
from distdeim.matrix.vectors import entries
from distdeim.sensors.error_bars import variance_terms
from distdeim.sensors.modes import Spread
from distdeim.sensors.outages import FoldReadings
from distdeim.sensors.prior import Prior, covariances, whitening, with_noise

#: Readings that are this many times further from the prior than held-out ones get a warning.
_ODD = 6
#: A few held-out readings may have been nearer than this by chance.
_TAME = 0.25
#: The largest standard deviation, and the inverse of the smallest, whose square is safe to use.
_LARGEST = 1e145
#: Validation compares squared errors, and cannot resolve less than this share of a row's variance.
_RESOLUTION = 1e-13
#: The relative rounding error of a mean, which is all the error of a constant row.
_ROUNDING = 16 * np.finfo(float).eps
#: Dead sensors add at most this multiple of a row's variance. A fold may have seen nothing at a
#: sensor that was placed for its held-out snapshots, and then extrapolates far worse than that.
_MOST_ADDED = 2


@dataclass(frozen=True)
class Covariances:
    """The step that makes them from the modes."""

    #: The rows of the modes that are read, and their numbers.
    sensors: Array
    numbers: Indices
    prior: Prior
    spread: Spread
    #: The modes' variances are in this unit squared, and the rows were divided by the scale.
    unit: float
    scale: Vector | None
    #: The variance of the error that filling has left in each row, or None.
    fill_variances: Array | None

    def _units(self, where: slice | Indices) -> Any:
        return self.unit * (1.0 if self.scale is None else entries(self.scale, where)[:, None])

    def _unfilled(self, where: slice | Indices) -> float | Array:
        return 0.0 if self.fill_variances is None else self.fill_variances[where]

    def _tapered(self, rows: Array) -> tuple[Array, Array]:
        variances = self.prior.variances(self.spread.variances)
        cross, own = covariances(rows, self.sensors, variances)
        theirs = squares(self.sensors[:, : len(variances)]) @ variances
        return self.prior.tapered(cross, own, theirs), own

    def in_input_units(self, folds: FoldReadings) -> FoldReadings:
        """Return the folds' readings in the units of the snapshots."""
        return folds.scaled(np.ravel(self._units(self.numbers)))

    def of_readings(self) -> Array:
        units = self._units(self.numbers)
        noise = self.prior.noise + self._unfilled(self.numbers)
        among = with_noise(self._tapered(self.sensors)[0], noise)
        with np.errstate(over="ignore", under="ignore"):
            found: Array = units * among * np.transpose(units)
        sizes = [np.sqrt(found.diagonal().real)]
        # Rows that are not read may be in other units than those that are.
        for block in chain(sizes, () if self.scale is None else blocks_of(self.scale)):
            if ((block <= 1 / _LARGEST) | (block >= _LARGEST)).any():
                raise InputError("The squares of the snapshots are out of range. Use other units.")
        return found

    def covariances(self, slab: Array, start: int, *, out: Array) -> None:
        rows = slice(start, start + len(slab))
        units, (cross, own) = self._units(rows), self._tapered(slab)
        np.multiply(cross, np.transpose(self._units(self.numbers)), out=out[:, :-2])
        out[:, -2], out[:, -1] = own, squares(slab) @ self.spread.left_out(self.prior.modes)
        out[:, -1] += self._unfilled(rows)
        out[:, -2:] *= units
        out *= units


def _patterns(alive: Array) -> Iterator[tuple[Indices, Indices]]:
    """Yield each set of sensors that are alive together, and the snapshots in which they are."""
    if alive.all():
        yield np.arange(len(alive)), np.arange(alive.shape[1])
        return
    patterns, which = np.unique(alive, axis=1, return_inverse=True)
    for number, pattern in enumerate(patterns.T):
        yield np.flatnonzero(pattern), np.flatnonzero(which.ravel() == number)


@dataclass(frozen=True)
class Estimator:
    """What is known of the readings. A reading that is NaN is left out."""

    mean: Array
    #: Their covariance, with the noise.
    covariance: Array
    #: The weights of the terms of ``error_bars``.
    bars: Array
    #: The mean square that held-out readings had at most, once whitened.
    surprise: float
    #: What measures the error that dead sensors add. A network of an earlier release lacks it.
    folds: FoldReadings | None = None

    def check(self, readings: Array, coefficients: Array) -> None:
        """Warn of no readings, or of ones that the snapshots make all but impossible."""
        alive = ~np.isnan(readings)
        if alive.size and not alive.any():
            warn("All readings are missing, so the field is the mean of the snapshots.")
        anomalies = np.where(alive, readings - self.mean[:, None], 0)
        found = np.vdot(anomalies, coefficients[:-2]).real / max(alive.sum(), 1)
        if (ratio := np.sqrt(max(found, 0) / max(self.surprise, _TAME))) > _ODD:
            warn(
                f"The readings fit the snapshots {ratio:.2g} times worse than held-out ones, so "
                "the field and its error bars are unreliable. Check their units and order. If "
                "they are noisier than the snapshots, pass their variance to place as noise."
            )

    def coefficients(self, readings: Array) -> Array:
        """Return the columns that the covariances are multiplied by, to give each anomaly."""
        anomalies = readings - self.mean[:, None]
        dtype = np.result_type(anomalies, self.covariance)
        found = np.zeros((len(anomalies) + 2, anomalies.shape[1]), dtype)
        for alive, times in _patterns(~np.isnan(readings)):
            triangle, both = whitening(self.covariance[np.ix_(alive, alive)]), np.ix_(alive, times)
            found[both] = triangle @ (triangle.conj().T @ anomalies[both])
        return found

    def deviations(self, rows: Array, alive: Array, means: Array, *_: None) -> Array:
        """Return the error's standard deviations, for some lines of the covariances.

        The weights in ``bars`` were calibrated with all sensors alive, and hold for that case
        alone. What dead sensors add is measured apart, for each pattern of them.

        Parameters
        ----------
        rows : ndarray of shape (rows, readings + 2)
            The lines of the covariances.
        alive : ndarray of bool, of shape (readings + 2, times)
            Which readings there are at each time. The last two rows are ignored.
        means : ndarray of shape (rows,)
            The means of those rows.

        Returns
        -------
        ndarray of shape (rows, times)
        """
        # One order in memory gives a stored network the same rounding as the one that was saved.
        cross, (own, left) = np.asfortranarray(rows[:, :-2]), rows[:, -2:].real.T
        complete = variance_terms(cross, own, left, self.covariance) @ self.bars
        complete = np.maximum(complete, _RESOLUTION * own + squares(_ROUNDING * means))
        found = np.empty((len(rows), alive.shape[1]))
        if alive[:-2].all():
            found[:] = np.sqrt(complete)[:, None]
            return found
        folds = self.folds or FoldReadings.assuming(self.covariance)
        inverse_root = whitening(self.covariance)
        gains = inverse_root.conj() @ (inverse_root.T @ cross.T)  # A row for each reading.
        for some, times in _patterns(alive[:-2]):
            living, variances = alive[:-2, times[0]], complete
            if len(some) < len(living):
                added = gains[~living].T @ folds.prediction_errors(living)
                variances = complete + np.minimum(squared_norms(added), _MOST_ADDED * own)
            found[:, times] = np.sqrt(variances)[:, None]
        return found
