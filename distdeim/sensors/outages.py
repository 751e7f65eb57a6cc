"""The error that dead sensors add to the estimate, by cross-validation of the pattern at hand.

Leaving readings out gives the same field as replacing them by their predictions from the living
sensors. So the error grows by the dead sensors' gains times the errors of those predictions. The
errors are measured on held-out snapshots, which takes only the sensors' own rows of each fold.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from distdeim.arrays import Array
from distdeim.sensors.folds import Fold
from distdeim.sensors.prior import Prior, with_noise
from distdeim.sensors.trials import Trial


def _square_root(columns: Array) -> Array:
    """Return a square matrix R with R Rᴴ = ``columns`` ``columns``ᴴ, given at least as many."""
    return np.asarray(np.linalg.qr(columns.conj().T, mode="r")).conj().T


@dataclass(frozen=True)
class FoldReadings:
    """The readings of a network's sensors in each fold of the cross-validation.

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
    def of(cls, network: Trial, folds: list[Fold], prior: Prior, added: float) -> FoldReadings:
        """Try the sensors of ``network`` on each fold. ``added`` is further noise in readings."""
        covariances, held_out = [], []
        for fold in folds:
            trial = replace(network, fold=fold)
            covariances.append(with_noise(trial.covariances(prior)[1], prior.noise))
            held_out.append(_square_root(trial.readings(added)))
        snapshots = sum(fold.count for fold in folds)
        return cls(np.array(covariances), np.array(held_out) / np.sqrt(snapshots))

    @classmethod
    def assuming(cls, covariance: Array) -> FoldReadings:
        """Return a single fold whose readings have exactly the fitted covariance."""
        return cls(covariance[None], np.linalg.cholesky(covariance)[None])

    def scaled(self, factors: Array) -> FoldReadings:
        """Return the folds with each reading multiplied by its factor."""
        column = factors[:, None]
        return FoldReadings(column * self.covariances * factors, column * self.held_out)

    def prediction_errors(self, alive: Array) -> Array:
        """Return a root of the second moments of the errors in predicting the dead readings.

        Parameters
        ----------
        alive : ndarray of bool, of shape (readings,)
            Which readings the others are predicted from.

        Returns
        -------
        ndarray of shape (dead readings, dead readings)
        """
        dead = ~alive
        with_living = self.covariances[:, :, alive]
        among_living = with_living[:, alive]
        # Readings may be in very different units, which would mislead the solver's pivoting.
        sizes = np.sqrt(np.einsum("fii->fi", among_living).real)[:, None, :]
        correlations = among_living / sizes / sizes.mT
        weights = np.linalg.solve(correlations.mT, (with_living[:, dead] / sizes).mT).mT / sizes
        errors = self.held_out[:, dead] - weights @ self.held_out[:, alive]
        return _square_root(np.concatenate(errors, axis=1))
