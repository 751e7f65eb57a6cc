"""Sensors that were placed without a fold, and how well they rebuild its snapshots."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from distdeim.arrays import Array, Indices, squared_norms, squares
from distdeim.sensors.folds import Fold
from distdeim.sensors.modes import Modes, Spread
from distdeim.sensors.prior import Prior, covariances, whitening, with_noise
from distdeim.sensors.samples import Judged
from distdeim.sensors.sites import Offers


@dataclass(frozen=True)
class Trial:
    """What the modes leave out is taken for independent noise, in the readings and the field."""

    fold: Fold
    judged: Judged
    spread: Spread
    #: The rows that are read, and those rows of the modes.
    sensors: Indices
    rows: Array
    #: How many rows the first one, two and more sites read.
    ends: Indices
    #: The variance of the error that filling has left in each row that is read.
    unfilled: Array
    #: The covariances of the last spectrum that was asked for.
    _last: dict[tuple[int, float], tuple[Array, ...]] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, fold: Fold, judged: Judged, modes: Modes, offers: Offers, picks: Indices) -> Trial:
        """Return the trial of some of the offers."""
        rows, ends = offers.sites.rows(picks), offers.sites.sizes(picks).cumsum()
        return cls(fold, judged, modes.spread, rows, offers.read(picks), ends, modes.unfilled(rows))

    def first(self, count: int) -> Trial:
        """Return the trial of the first sites."""
        ends = self.ends[:count]
        kept = slice(ends.max(initial=0))
        sensors, rows, unfilled = self.sensors[kept], self.rows[kept], self.unfilled[kept]
        return replace(self, sensors=sensors, rows=rows, ends=ends, unfilled=unfilled)

    @cached_property
    def weights(self) -> Array:
        return self.judged.weights_beside(self.sensors)

    @cached_property
    def _truth(self) -> Array:
        return np.asarray(self.judged.rows @ self.fold.held_out)

    @cached_property
    def _own_modes(self) -> tuple[Array, Array]:
        return self.judged.rows @ self.fold.vectors, self.rows @ self.fold.vectors

    def _beyond(self, rows: Array, unfilled: Array) -> Array:
        left = squares(rows) @ self.spread.left_out(rows.shape[1])
        return np.asarray(self.fold.count * (left + unfilled))

    @cached_property
    def _judged_beyond(self) -> Array:
        return self._beyond(self.judged.rows, self.judged.unfilled)

    @cached_property
    def total(self) -> float:
        """The squared error of the mean alone."""
        return float(self.weights @ (squared_norms(self._truth) + self._judged_beyond))

    def readings(self, added: float = 0.0) -> Array:
        """Return columns with the readings' second moments. ``added`` is further noise."""
        noise = np.sqrt(self._beyond(self.rows, self.unfilled) + self.fold.count * added)
        return np.hstack([self.rows @ self.fold.held_out, np.diag(noise)])

    def covariances(self, prior: Prior) -> tuple[Array, Array, Array]:
        """Return those of the judged rows with the sensors, of the sensors, and of each row."""
        if (key := (prior.modes, prior.power)) not in self._last:
            variances, (judged, sensors) = prior.variances(self.fold.variances), self._own_modes
            found = (covariances(rows, sensors, variances) for rows in (judged, sensors))
            self._last.clear()
            self._last[key] = (*next(found), *next(found))
        cross, own, among, theirs = self._last[key]
        among = prior.tapered(among, theirs, theirs) + np.diag(self.unfilled)
        return prior.tapered(cross, own, theirs), among, own

    def errors(self, prior: Prior, noises: Array) -> Array:
        """Return the squared error for each noise. One eigendecomposition serves them all."""
        cross, among, _ = self.covariances(prior)
        values, vectors = np.linalg.eigh(with_noise(among, 0))
        fields, readings = cross @ vectors, vectors.conj().T @ self.readings()
        shares = 1 / (values.clip(0) + noises[:, None])
        linear, quadratic = self._terms(fields, readings, self._truth)
        return np.asarray(self.total - 2 * shares @ linear + (shares @ quadratic * shares).sum(1))

    def _terms(self, fields: Array, readings: Array, truth: Array) -> tuple[Array, Array]:
        """Return the inner products of each field times its readings with the truth, and theirs."""
        weighted = fields.conj().T * self.weights
        linear = (weighted @ truth * readings[:, : truth.shape[1]].conj()).sum(axis=1).real
        return linear, (weighted @ fields * (readings.conj() @ readings.T)).real

    def surprise(self, prior: Prior, added: float) -> float:
        """Return the mean square of the whitened readings, which is 1 if the prior is right."""
        triangle = whitening(with_noise(self.covariances(prior)[1], prior.noise))
        total = squares(triangle.conj().T @ self.readings(added)).sum()
        return float(total / max(self.fold.count * len(triangle), 1))

    def outcome(self, prior: Prior, added: float) -> tuple[Array, Array]:
        """Return the squared error with one, two and more sites, and each row's with all."""
        cross, among, _ = self.covariances(prior)
        triangle = whitening(with_noise(among, prior.noise))
        fields, readings = cross @ triangle, triangle.conj().T @ self.readings(added)
        residual = -fields @ readings
        residual[:, : self._truth.shape[1]] += self._truth
        of_rows = squared_norms(residual) + self._judged_beyond
        # From the last reading back, so that a small error is no difference of large ones.
        linear, quadratic = self._terms(fields, readings, residual)
        steps = 2 * linear + 2 * np.triu(quadratic).sum(axis=1) - quadratic.diagonal()
        later = np.append(np.cumsum(steps[::-1])[::-1], 0)
        return (self.weights @ of_rows + later[self.ends]).clip(0), of_rows / self.fold.count
