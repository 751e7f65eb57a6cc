"""Warnings for the cases in which cross-validation cannot vouch for a network's figures."""

from __future__ import annotations

import numpy as np

from distdeim.arrays import Indices, squares
from distdeim.errors import warn
from distdeim.sensors.folds import FOLDS
from distdeim.sensors.modes import FAINT, Modes, Spread, mostly_faint
from distdeim.sensors.samples import Judged

#: With fewer, some folds hold out a single snapshot, and the figures are mostly chance.
_FEWEST_SNAPSHOTS = 2 * FOLDS
#: Fewer modes do not show in which rows the rest of the variance lies.
_FEWEST_MODES = 8
#: Validation compares squared errors, so a relative error below this is rounding.
_NEGLIGIBLE = 1e-6


def warn_of(modes: Modes, judged: Judged, rows: Indices, snapshots: int, error: float) -> None:
    """Warn of each reason why the held-out error or the standard deviations may be untrue.

    Parameters
    ----------
    modes : Modes
        The modes of the snapshots.
    judged : Judged
        The rows on which the error was measured.
    rows : ndarray of int
        The rows that the sensors read.
    snapshots : int
        How many snapshots have data.
    error : float
        The network's relative error on held-out snapshots.
    """
    if snapshots < _FEWEST_SNAPSHOTS:
        warn(
            f"{snapshots} snapshots are too few for cross-validation, so the held-out error and "
            f"the standard deviations may be far from the truth. Pass at least {_FEWEST_SNAPSHOTS}"
            ", or check the network on new snapshots with score."
        )
    if error > _NEGLIGIBLE:
        _check_rare_rows(modes.spread, error)
        _check_truncation(modes.spread, judged, len(rows), error)
    if len(modes.spread.variances) < snapshots - 1:
        _check_weights(modes, rows)


def _check_rare_rows(spread: Spread, error: float) -> None:
    """The errors of such rows are inferred from few values, and are themselves uncertain."""
    if spread.in_rare_rows > 0.2 * error**2 * spread.total:
        warn(
            f"Much of the held-out error of {error:.2g} lies in rows that were rarely observed, "
            "where it can only be estimated. Check the network on new snapshots with score, or "
            "mask those rows."
        )


def _check_truncation(spread: Spread, judged: Judged, readings: int, error: float) -> None:
    """What the computed modes leave out is not validated, but taken for noise like the last ones.

    That fails if the sensors would resolve further modes. It also fails if the noise is very
    uneven, since the last modes then lie in the noisiest rows alone.
    """
    count, share = len(spread.variances), spread.beyond / (error**2 * spread.total)
    if share < 0.05:
        return
    if count < _FEWEST_MODES or (count < 2 * readings and share > 0.3):
        remedy = "Compute more modes"
    elif _is_uneven(spread, judged):
        remedy = "It differs widely between rows, so pass scale='rows' or compute more modes"
    else:
        return
    warn(
        f"Some of the held-out error of {error:.2g} lies beyond the computed modes (k={count}), "
        f"where it is not validated, so it and the standard deviations may be too small. {remedy}."
    )


def _is_uneven(spread: Spread, judged: Judged) -> bool:
    """Whether the median row that varies has under a third of the mean variance left out."""
    variances = squares(judged.rows) @ spread.left_out(len(spread.variances))
    multiples = np.where(variances > 1e-20 * variances.max(), judged.multiples, 0)
    small = variances < np.average(variances, weights=multiples) / 3
    return bool(multiples[small].sum() > multiples.sum() / 2)


def _check_weights(modes: Modes, rows: Indices) -> None:
    """Weighted modes hold of a weightless row only what it shares with the others."""
    weights = modes.weights
    if weights is None or not mostly_faint(weights, modes.missing):
        return
    if weights[rows].min() <= 10 * FAINT * weights.max():
        warn(
            f"Sensors stand on rows of almost no weight, which {len(modes.spread.variances)} "
            "modes may not describe, so the error may be larger than is reported. Check it with "
            "score, or give those rows a tenth of the weight."
        )
