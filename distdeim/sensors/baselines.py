"""The error of a network in the units of the data, beside the errors of two baselines.

One baseline has no sensors. The other keeps the existing stations, and draws the further sites at
random from those that are allowed. It has the same folds and the same prior as the network, except
that the noise variance is tuned for its own sensors.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distdeim.arrays import Array, Vector
from distdeim.runtime.lazy_arrays import entries
from distdeim.sensors.design import Design
from distdeim.sensors.folds import FOLDS
from distdeim.sensors.modes import SnapshotModes
from distdeim.sensors.posterior import Prior
from distdeim.sensors.sites import Sites
from distdeim.sensors.validation import Trial, error_curve, with_best_noise

#: Each fold draws random networks until it has tried this many sensors, but not more networks than
#: the second figure. A large network differs less from one draw to the next.
_SENSORS_TRIED, _MOST_DRAWS = 20, 4


def by_variable(variables: Sequence[str], **figures: Array) -> dict[str, Array]:
    """Split arrays whose last axis runs over the variables, under names such as ``rms_u``.

    If no variables are stacked, there is one with an empty name, and the arrays keep their names.
    """
    return {
        f"{name}_{variable}" if variable else name: values[..., number]
        for number, variable in enumerate(variables)
        for name, values in figures.items()
    }


@dataclass(frozen=True)
class Baselines:
    """Cross-validated errors with one, two and more sensors. Results pickle this class.

    Attributes
    ----------
    rms, rms_random : ndarray of shape (sensors, variables)
        The weighted root-mean-square error of the network, and of random sensors.
    rms_no_sensors : ndarray of shape (variables,)
        The same for the mean, or for the climatology.
    random : ndarray of shape (sensors,)
        The relative error of random sensors.
    """

    rms: Array
    rms_random: Array
    rms_no_sensors: Array
    random: Array

    def columns(self, variables: Sequence[str]) -> dict[str, Array]:
        """Return the columns of ``Network.curve``, given the names of the variables."""
        no_sensors = np.tile(self.rms_no_sensors, (len(self.rms), 1))
        return by_variable(
            variables, rms=self.rms, rms_no_sensors=no_sensors, rms_random=self.rms_random
        )

    def summary(self, units: Mapping[str, str]) -> str:
        """Describe the errors with all sensors, given each variable's units by its name."""
        figures = self.rms[-1], self.rms_random[-1], self.rms_no_sensors
        return "; ".join(
            f"{name} {rms:.3g} {unit}".strip()
            + f", against {random:.3g} at random sites and {none:.3g} without sensors"
            for (name, unit), rms, random, none in zip(units.items(), *figures, strict=True)
            if not np.isnan(rms)
        )

    def as_json(self) -> dict[str, object]:
        """Return the figures for a store's header, in which they cost no further requests."""
        return {name: np.ma.masked_invalid(x).tolist() for name, x in vars(self).items()}

    @classmethod
    def from_json(cls, figures: Mapping[str, object]) -> Baselines:
        return cls(**{name: np.array(values, float) for name, values in figures.items()})

    @classmethod
    def of(
        cls,
        design: Design,
        modes: SnapshotModes,
        sites: Sites,
        units: RowUnits,
        *,
        seed: int,
        tunes_noise: bool,
    ) -> Baselines:
        """Measure the errors of a design. ``tunes_noise`` says that no noise was given."""
        count, noise = len(design.picks), design.extra_noise
        drawn = _random_trials(design, modes, sites, seed)
        prior = with_best_noise(drawn[:FOLDS], design.prior) if tunes_noise else design.prior
        relative, _ = error_curve(drawn, prior, noise, count)
        # With the existing stations alone, both networks are the same.
        existing = len(sites.include)
        relative[:existing] = design.held_out[:existing]
        if len(units.spans) == 1 and units.scale is None:  # The relative errors need only a unit.
            size = units.unit * _rms_without_sensors(design.trials[0], design.trials[0])
            rms, random = size * design.held_out[:, None], size * relative[:, None]
            return cls(rms, random, np.array([size]), relative)
        own = [units.rms_errors(trials, design.prior, noise, count) for trials in design.trials]
        rms, random = np.max(own, axis=0)[1:], units.rms_errors(drawn, prior, noise, count)[1:]
        random[:existing] = rms[:existing]
        return cls(rms, random, own[0][0], relative)


@dataclass(frozen=True)
class RowUnits:
    """What turns the errors of validation into the units of each variable.

    The modes describe the snapshots divided by ``unit``, and each row by its ``scale``. ``spans``
    are the rows of the variables.
    """

    unit: float
    scale: Vector | None
    spans: Sequence[slice]

    def rms_errors(
        self, trials: list[Trial], prior: Prior, extra_noise: float, count: int
    ) -> Array:
        """Return the errors with 0 to ``count`` sensors, in a column for each variable.

        A variable has NaN if the sample has none of its rows, because they have almost no weight.
        """
        sample = trials[0].on.sample
        scales = np.ones(len(sample.numbers))
        if self.scale is not None:
            scales = entries(self.scale, sample.numbers)
        errors = np.full((count + 1, len(self.spans)), np.nan)
        for number, span in enumerate(self.spans):
            inside = (span.start <= sample.numbers) & (sample.numbers < span.stop)
            if not inside.any():
                continue
            largest = scales[inside].max()  # Relative scales keep the squares in range.
            factors = np.square(np.where(inside, scales, 0) / largest)
            in_units = _reweighted(trials, factors)
            size = _rms_without_sensors(in_units, _reweighted(trials, inside))
            errors[:, number] = self.unit * largest * size
            if size:
                errors[1:, number] *= error_curve(in_units, prior, extra_noise, count)[0]
        return errors


def _reweighted(trials: list[Trial], factors: Array) -> list[Trial]:
    return [replace(trial, factors=factors) for trial in trials]


def _rms_without_sensors(trials: list[Trial], weighted: list[Trial]) -> float:
    """Return the root of the trials' squared errors, over the total weight of the others."""
    total_weight = sum(trial.weights.sum() * trial.on.fold.count for trial in weighted)
    return float(np.sqrt(sum(trial.baseline for trial in trials) / total_weight))


def _random_trials(design: Design, modes: SnapshotModes, sites: Sites, seed: int) -> list[Trial]:
    """Return trials in which random sites follow the included ones, as many as the design has."""
    rng, length = np.random.default_rng(seed), modes.matrix.shape[0]
    draws = min(-(-_SENSORS_TRIED // len(design.picks)), _MOST_DRAWS)
    folds = [trial.on for trial in design.trials[0]] * draws
    networks = [sites.at_random(len(design.picks), length, rng) for _ in folds]
    pool = modes.candidates(sites, np.unique(networks))
    return [Trial.of(fold, modes, pool, x) for fold, x in zip(folds, networks, strict=True)]
