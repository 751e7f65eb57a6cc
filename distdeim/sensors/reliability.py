"""Warn of each reason why a network's validated errors and intervals may not hold in use."""

import numpy as np

from distdeim.arrays import Indices, squares
from distdeim.errors import warn
from distdeim.sensors.design import Design
from distdeim.sensors.folds import FOLDS, ModalCoefficients, Split
from distdeim.sensors.modes import (
    NEGLIGIBLE_WEIGHT,
    FieldVariance,
    RowSample,
    SnapshotModes,
    marks_region_of_interest,
)
from distdeim.sensors.snapshot_svd import SnapshotSvd

#: With fewer snapshots, some folds hold out a single one, and the figures are mostly chance.
_FEWEST_SNAPSHOTS = 2 * FOLDS
#: Fewer modes do not show in which rows the truncated variance lies.
_FEWEST_MODES = 8
#: Validation compares squared errors, so a relative error below this is rounding.
_NEGLIGIBLE_ERROR = 1e-6
#: With fewer years, the error of a climatology is a large and uncertain share of the whole error.
_FEWEST_YEARS = 7
#: A climatology whose relative error is below this explains more than chance would.
_SEASONAL = 0.95


def warn_if_unreliable(
    design: Design,
    modes: SnapshotModes,
    svd: SnapshotSvd,
    unit: float,
    split: Split,
    seasons: Split | None,
) -> None:
    """``split`` gave the design's folds, and ``seasons`` is the split for a climatology, if any."""
    _warn_of_weak_validation(modes, design, split.times)
    _warn_of_unmeasured_rows(modes, svd, design.final.sensors)
    if split is seasons:
        _warn_of_short_record(split)
    elif seasons:
        _warn_of_seasons(ModalCoefficients.of(svd.V, svd.s / unit, seasons), modes.variance, design)


def _warn_of_weak_validation(modes: SnapshotModes, design: Design, times: int) -> None:
    """Warn if the snapshots or the modes are too few to show the network's error."""
    final, error = design.final, design.held_out[-1]
    variance, snapshots = modes.variance, final.on.fold.count
    if times < _FEWEST_SNAPSHOTS:
        noun = "snapshots" if times == snapshots else "distinct times"
        warn(
            f"{times} {noun} are too few for cross-validation, so the held-out error and the "
            f"standard deviations may be far from the truth. Pass at least {_FEWEST_SNAPSHOTS}, "
            "or check the network on new snapshots with score."
        )
    if error > _NEGLIGIBLE_ERROR:
        if variance.rare_fill_error > 0.2 * error**2 * variance.total:
            warn(
                f"Much of the held-out error of {error:.2g} lies in rows that were rarely "
                "observed, where it can only be estimated. Check the network on new snapshots "
                "with score, or mask those rows."
            )
        _warn_of_truncation(variance, final.on.sample, len(final.sensors), error)


def _warn_of_unmeasured_rows(modes: SnapshotModes, svd: SnapshotSvd, sensors: Indices) -> None:
    """Truncated modes describe a row without weight only as far as it resembles the other rows."""
    count, weights = len(modes.variance.of_modes), modes.weights
    if svd.row_norms is not None or svd.is_complete or weights is None:
        return
    has_region = marks_region_of_interest(weights, modes.missing)
    if has_region and weights[sensors].min() <= 10 * NEGLIGIBLE_WEIGHT * weights.max():
        warn(
            f"Sensors stand on rows of almost no weight, which {count} modes may not describe, so "
            "the error may be larger than is reported. Check it with score, or pass the snapshots "
            "in place of their SVD."
        )


def _warn_of_truncation(
    variance: FieldVariance, sample: RowSample, readings: int, error: float
) -> None:
    """Warn if the truncated variance cannot be treated as noise that lies where the last modes do.

    That assumption fails if the sensors would resolve further modes. It also fails if the noise is
    very uneven, since the last modes then lie in the noisiest rows alone.
    """
    count = len(variance.of_modes)
    share = variance.truncated / (error**2 * variance.total)
    if share < 0.05:
        return
    if count < _FEWEST_MODES or (count < 2 * readings and share > 0.3):
        remedy = "Compute more modes"
    elif _noise_is_uneven(variance, sample):
        remedy = "It differs widely between rows, so pass scale='rows' or compute more modes"
    else:
        return
    warn(
        f"Some of the held-out error of {error:.2g} lies beyond the computed modes (k={count}), "
        f"where it is not validated, so it and the standard deviations may be too small. {remedy}."
    )


def _noise_is_uneven(variance: FieldVariance, sample: RowSample) -> bool:
    """Whether the median truncated variance of the rows that vary is under a third of the mean."""
    truncated = squares(sample.rows) @ variance.residual_weights(len(variance.of_modes))
    counts = np.where(truncated > 1e-20 * truncated.max(), sample.multiplicities, 0)
    small = truncated < np.average(truncated, weights=counts) / 3
    return bool(counts[small].sum() > counts.sum() / 2)


def _warn_of_short_record(split: Split) -> None:
    if round(split.years) < _FEWEST_YEARS:
        warn(
            f"The record is too short for center='months': each monthly mean rests on "
            f"{split.years:.2g} years, and {_FEWEST_YEARS} are needed. The error in other years "
            "may be larger than the curve and the standard deviations say. Pass a longer record, "
            "or check the network with score."
        )


def _warn_of_seasons(by_months: ModalCoefficients, variance: FieldVariance, design: Design) -> None:
    """Warn if a network that ignores the seasons is worse than the climatology without sensors."""
    beyond_modes = variance.truncated + variance.fill_error
    error = np.sqrt((by_months.error_of_means() + beyond_modes) / variance.total)
    if error < min(design.held_out[-1], _SEASONAL):
        warn(
            f"The monthly climatology, without any sensor, has a held-out error of {error:.2g}, "
            f"and this network has {design.held_out[-1]:.2g}. Pass center='months', so that the "
            "sensors only have to find the departures from the seasonal cycle."
        )
