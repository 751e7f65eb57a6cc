"""The covariance that the estimate assumes, and the estimate itself."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distdeim.arrays import Array, squares


@dataclass(frozen=True)
class Prior:
    """The sample covariance F Fᴴ of some modes, shrunk in two ways, and the noise."""

    modes: int
    noise: float = 0.0
    #: The modes' variances are raised to this power, and scaled back to their sum. Below one, the
    #: later modes stand in for those that the snapshots do not show.
    power: float = 1.0
    #: A covariance of correlation ρ is multiplied by 1 − taper + taper |ρ|². That damps the weak
    #: correlations, which few snapshots get wrong, and by Schur's theorem leaves a covariance.
    taper: float = 0.0

    def variances(self, found: Array) -> Array:
        """Return the variances of its modes, given those of all."""
        kept = found[: self.modes]
        shrunk = kept**self.power
        return shrunk * (kept.sum() / shrunk.sum()) if self.power != 1 and kept.any() else kept

    def tapered(self, covariances: Array, own: Array, of_sensors: Array) -> Array:
        """``own`` holds the variance of each row, and ``of_sensors`` that of each column."""
        if not self.taper:
            return covariances
        factors = squared_correlations(covariances, own, of_sensors)
        factors *= self.taper
        factors += 1 - self.taper
        return np.asarray(covariances * factors)


def squared_correlations(covariances: Array, own: Array, of_sensors: Array) -> Array:
    down, across = (np.where(each > 0, each, np.inf) ** -0.5 for each in (own, of_sensors))
    found = covariances * down[:, None]
    found *= across
    return squares(found)


def covariances(rows: Array, sensors: Array, variances: Array) -> tuple[Array, Array]:
    """Return those of some rows of the modes with the sensors' rows, and the rows' variances."""
    rows, sensors = rows[:, : len(variances)], sensors[:, : len(variances)]
    return rows @ (sensors * variances).conj().T, squares(rows) @ variances


def with_noise(among: Array, noise: float | Array) -> Array:
    """Return the covariance of the readings, with enough noise to outweigh rounding."""
    floor = 16 * len(among) * np.finfo(float).eps * among.diagonal().real
    return np.asarray((among + among.conj().T) / 2 + np.diag(noise + floor))


def whitening(of_readings: Array) -> Array:
    """Return the upper triangular T with T Tᴴ = K⁻¹. Its first columns suit the first readings."""
    sizes = np.sqrt(of_readings.diagonal().real)[:, None]
    factor = np.linalg.cholesky(of_readings / sizes / sizes.T, upper=True)
    return np.asarray(np.linalg.inv(factor) / sizes)
