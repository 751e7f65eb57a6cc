"""From readings to fields and their error bars, in the input's units.

All that is needed of a row is its line of the *covariances*: those with each reading, its own
variance in the prior, and the variance that the prior leaves out.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices, Vector, squares
from distdeim.errors import InputError, warn
from distdeim.matrix.vectors import entries
from distdeim.sensors.error_bars import variance_terms
from distdeim.sensors.modes import Spread
from distdeim.sensors.prior import Prior, covariances, whitening, with_noise

#: Readings that are this many times further from the prior than held-out ones get a warning.
_ODD = 6
#: A few held-out readings may have been nearer than this by chance.
_TAME = 0.25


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

    def _units(self, where: slice | Indices) -> Any:
        return self.unit * (1.0 if self.scale is None else entries(self.scale, where)[:, None])

    def _tapered(self, rows: Array) -> tuple[Array, Array]:
        variances = self.prior.variances(self.spread.variances)
        cross, own = covariances(rows, self.sensors, variances)
        theirs = squares(self.sensors[:, : len(variances)]) @ variances
        return self.prior.tapered(cross, own, theirs), own

    def of_readings(self) -> Array:
        units = self._units(self.numbers)
        among = with_noise(self._tapered(self.sensors)[0], self.prior.noise)
        with np.errstate(over="ignore", under="ignore"):
            found: Array = units * among * np.transpose(units)
        if not ((found.diagonal().real > 1e-290) & (found.diagonal().real < 1e290)).all():
            raise InputError("The squares of the snapshots are out of range. Use other units.")
        return found

    def covariances(self, slab: Array, start: int, *, out: Array) -> None:
        units, (cross, own) = self._units(slice(start, start + len(slab))), self._tapered(slab)
        np.multiply(cross, np.transpose(self._units(self.numbers)), out=out[:, :-2])
        out[:, -2], out[:, -1] = own, squares(slab) @ self.spread.left_out(self.prior.modes)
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

    def deviations(self, rows: Array, alive: Array, *_: None) -> Array:
        """Return the error's standard deviations, for some lines of the covariances.

        ``alive`` has the shape of the coefficients.
        """
        found, (own, left) = np.empty((len(rows), alive.shape[1])), rows[:, -2:].real.T
        for some, times in _patterns(alive[:-2]):
            terms = variance_terms(rows[:, some], own, left, self.covariance[np.ix_(some, some)])
            found[:, times] = np.sqrt(terms @ self.bars)[:, None]
        return found
