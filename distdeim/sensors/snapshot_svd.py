"""From any SVD of the snapshots to the modes of their anomalies, with the errors of filled gaps.

Filled values follow the modes exactly. A row that was hardly observed therefore looks free of
noise, and seems easy both to read and to rebuild. One pass over the unfilled snapshots corrects
this. Each row's known values are regressed on the leading right singular vectors, with a Gaussian
prior, and the posterior gives the squared error to expect in the row's gaps. Placement, validation
and the estimate all treat that error as noise of the row.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distdeim.arrays import Array, Indices, Vector, squared_norms, squares
from distdeim.errors import InputError, warn
from distdeim.labels.timeline import MONTHS
from distdeim.preprocessing import Fitted
from distdeim.preprocessing.climatology import means_at
from distdeim.preprocessing.filling import Filling
from distdeim.preprocessing.weights import diagonal
from distdeim.runtime.lazy_arrays import blocks_of, entries, lazy_vector, vector_fits
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.missing import Missing
from distdeim.runtime.scaling import ScaleFactors
from distdeim.runtime.tasks import add
from distdeim.sensors.folds import ModalCoefficients, Split
from distdeim.sensors.modes import NEGLIGIBLE_WEIGHT, FieldVariance, SnapshotModes

#: A smaller share of a variance may be rounding alone.
_ROUNDING = 1e-14
#: The modes fit single precision if the mean weight lies between this and its inverse.
_WEIGHT_RANGE = 1e50
#: The prior standard deviation of the error in a row's mean, relative to an average row's.
_MEAN_UNCERTAINTY = 3
#: With less noise than this share of its variance, a row's regression would lose all digits.
_LEAST_NOISE = 1e-10
#: If all gaps together are fewer than this share of the snapshots, every row is well observed.
_HARMLESS_GAPS = 0.25
#: A row is rarely observed if it is known in less than this share of the snapshots.
_RARELY = 0.2
#: The standard deviation of fewer values may be several times too small.
_FEWEST_FOR_SCALE = 10
#: A row's variance has a finite posterior mean only if more values than this are known.
_FEWEST_KNOWN = 3
#: The entries of the regression's largest temporary array, unless a single row needs more.
_BLOCK_ENTRIES = 2**18


@dataclass(frozen=True)
class SnapshotSvd:
    """An SVD of the snapshots, in their own units.

    Attributes
    ----------
    norm
        The Frobenius norm of the matrix that was decomposed.
    scaled
        The option ``scale``. If it is "columns", V has already undone the scaling.
    with_gaps
        If gaps were filled and the input can be read: the input, and U cut into the same parts.
    months
        The calendar month of each snapshot, if the mean is a climatology.
    row_norms
        The norm of each row's anomalies, if it was measured for a region of interest.
    """

    U: Matrix
    s: Array
    V: Array | Matrix
    norm: float
    fitted: Fitted
    missing: Missing
    scaled: str | None
    with_gaps: tuple[Matrix, Matrix] | None = None
    months: Indices | None = None
    row_norms: Array | None = None

    @property
    def row_scale(self) -> Vector | None:
        return None if self.scaled == "columns" else self.fitted.scale

    @property
    def _rows_with_data(self) -> int:
        return self.U.shape[0] - len(self.missing.rows)

    @property
    def _snapshots_with_data(self) -> int:
        return int(self.V.shape[0]) - len(self.missing.cols)

    @property
    def is_complete(self) -> bool:
        """Whether there is a mode for each degree of freedom of the anomalies."""
        means = 1 if self.months is None else len(np.unique(self.months))
        return len(self.s) >= min(self._snapshots_with_data - means, self._rows_with_data)

    def coefficients(self, split: Split) -> tuple[ModalCoefficients, float]:
        """Return the coefficients, divided among the folds, and the unit that they are in.

        The unit is a power of two that keeps gains, which are fourth powers, within range.
        """
        found = ModalCoefficients.of(self.V, self.s, split)
        unit = math.ldexp(1, math.frexp(np.abs(found.values).max())[1])
        return found.scaled(np.ones(len(self.s)) / unit), unit

    def mean(self, coefficients: ModalCoefficients, unit: float, *, eager: bool) -> Vector:
        """Return the mean or the climatology. Without centring, it is projected onto U."""
        if self.fitted.mean is not None:
            return self.fitted.mean
        U = self.U
        in_modes = unit * coefficients.moments()[0].T
        if eager or vector_fits(U.shape[0] * in_modes.itemsize, U.space.engine.memory):
            return np.array(U.times(in_modes).gather()[:, 0])
        from distdeim.runtime.zarr_chunks import ZarrMatrix

        stored = U.times(in_modes, spill=True).rows.data
        assert isinstance(stored, ZarrMatrix)
        U.space.scratch.outlive(stored)
        return lazy_vector(stored, stored.chunks[0])

    def modes(
        self, coefficients: ModalCoefficients, unit: float, *, grouped: bool
    ) -> tuple[SnapshotModes, ModalCoefficients]:
        """Return the modes of the scaled anomalies, and the snapshots' coefficients in them.

        The modes are U, or a rotation of U if the SVD was not centred or its columns were scaled.
        """
        matrix = ScaleFactors(self.row_scale).applied_to(self.U)
        degrees = coefficients.degrees_of_freedom
        captured = squares(coefficients.values).sum() / degrees
        if self.fitted.mean is not None and self.scaled != "columns":
            variances = squares(self.s / unit) / degrees
        else:
            _, rotation, variances = coefficients.moments()
            if variances.sum() < 1e3 * _ROUNDING * captured:
                raise InputError(
                    "The snapshots are all alike, as far as an SVD that holds their mean can tell. "
                    "Compute it with center='rows'."
                )
            kept = variances > _ROUNDING * variances[0]
            variances, rotation = variances[kept], rotation[:, kept]
            matrix, coefficients = matrix.times(rotation), coefficients.rotated(rotation)
        # A group's rows may lie in several parts, so every task must be able to read every part.
        if not matrix.cheap_to_reread or (grouped and isinstance(matrix.rows.data, list)):
            spill = grouped and matrix.space.engine.remote
            matrix = matrix.copy(spill=spill, stage="Reading the modes")
        matrix = replace(matrix, rows=replace(matrix.rows, is_source=False), unchecked=False)
        weights = diagonal(self.fitted.weights)
        truncated_ratio = 1 / squares(self.s / self.norm).sum() - 1
        truncated = float(captured * truncated_ratio) if truncated_ratio > _ROUNDING else 0.0
        if self.months is not None:  # New snapshots also differ by the error of the climatology.
            truncated *= 2 - degrees / self._snapshots_with_data
        variance = FieldVariance(variances, truncated, self._total_weight(weights))
        modes = SnapshotModes(matrix.in_long_parts(), variance, weights, self.missing.rows)
        if self.fitted.filling is not None:
            modes = self._with_fill_errors(modes, self.fitted.filling, unit)
        if self.row_norms is not None:
            modes = self._with_noise_outside_region(
                modes, self.row_norms / unit / math.sqrt(degrees)
            )
        return modes, coefficients

    def _with_noise_outside_region(self, modes: SnapshotModes, spreads: Array) -> SnapshotModes:
        """Give each row of negligible weight the variance that the modes miss there, as its noise.

        Such a row hardly shapes the modes, so it would seem to hold nothing but what the region of
        interest holds too. ``spreads`` are the true standard deviations of the rows.
        """
        step = partial(_modelled_variances, modes.variance)
        modelled = modes.matrix.map(step, cols=1, dtype=float)[0].gather()[:, 0]
        if self.row_scale is not None:
            spreads = spreads / np.asarray(self.row_scale)
        weights = np.asarray(modes.weights)
        outside = weights <= 10 * NEGLIGIBLE_WEIGHT * weights.max()
        noise = np.where(outside, squares(spreads) - modelled, 0).clip(0)
        known = 0 if modes.fill_variances is None else modes.fill_variances
        return replace(modes, fill_variances=noise + known)

    def _total_weight(self, weights: Vector | None) -> float:
        if weights is None:
            return float(self._rows_with_data)
        total = sum(block.sum() for block in blocks_of(weights))
        total -= entries(weights, self.missing.rows).sum()
        if not 1 / _WEIGHT_RANGE < (average := total / self._rows_with_data) < _WEIGHT_RANGE:
            raise InputError(
                f"The weights are {average:.3g} on average, which is out of range. Only their "
                "ratios matter, so pass them in other units."
            )
        return float(total)

    def _with_fill_errors(
        self, modes: SnapshotModes, filling: Filling, unit: float
    ) -> SnapshotModes:
        """Add the errors of filled values: row by row if possible, or else to all rows alike."""
        variance, filled = modes.variance, filling.report["filled"]
        filled_share = filled / (self._rows_with_data * self._snapshots_with_data)
        measured = float(variance.of_modes.sum()) * _relative_fill_error(filling, filled_share)
        if self.with_gaps is not None:
            snapshots, U = self.with_gaps
            of_seasons = 0 if self.months is None else MONTHS - 1
            rank = max(filling.modes.shape[1] - of_seasons, 1)
            model = self._row_regression(rank, filled_share, variance, unit)
            by_row, gaps = replace(snapshots, unchecked=False).map(
                model.step, cols=2, dtype=float, beside=U, merge=add, stage="Judging the fill"
            )
            if gaps == filled:  # Otherwise the input has changed since it was decomposed.
                variances, known = np.array(by_row.gather().T)
                self._warn_of_uncertain_scales(known)
                return self._with_row_errors(modes, variances, known, measured)
        if filled > _HARMLESS_GAPS * self._snapshots_with_data:
            warn(
                "Gaps were filled, and the snapshots cannot be read again to tell where. Sensors "
                "may stand on rows that were hardly observed, and the error may be larger than is "
                "reported. Pass the snapshots themselves, or check the network with score."
            )
        return replace(modes, variance=replace(variance, truncated=variance.truncated + measured))

    def _with_row_errors(
        self, modes: SnapshotModes, variances: Array, known: Array, measured: float
    ) -> SnapshotModes:
        """Give the rows these error variances, scaled up to the total that the fill ``measured``.

        The scaling matters if rows are few. Each row has then shaped the singular vectors, and the
        regression fits it too well. ``known`` counts each row's known values.
        """
        weighted = variances if modes.weights is None else variances * np.asarray(modes.weights)
        total = float(weighted.sum())
        factor = measured / total if 0 < total < measured else 1
        rare = float(weighted[known < _RARELY * self._snapshots_with_data].sum())
        variance = replace(modes.variance, fill_error=factor * total, rare_fill_error=factor * rare)
        return replace(modes, variance=variance, fill_variances=factor * variances)

    def _warn_of_uncertain_scales(self, known: Array) -> None:
        enough = min(_FEWEST_FOR_SCALE, self._snapshots_with_data)
        count = np.count_nonzero((known > 0) & (known < enough))
        if count and self.scaled == "rows":
            warn(
                f"scale='rows' rests on fewer than {_FEWEST_FOR_SCALE} known values in {count} of "
                "the rows, so their scaled errors may be far larger than is reported. Mask those "
                "rows, or leave scale out."
            )

    def _row_regression(
        self, fill_rank: int, filled_share: float, variance: FieldVariance, unit: float
    ) -> _RowRegression:
        """Set up the regression. Modes beyond the fill's rank say nothing of gaps, so are noise."""
        rank = min(fill_rank, len(self.s))
        V = self.V.leading(rank).gather() if isinstance(self.V, Matrix) else self.V[:, :rank]
        root_weight = math.sqrt(variance.total_weight)
        constant = np.full(len(V), _MEAN_UNCERTAINTY * math.sqrt(variance.per_row))
        regressors = np.column_stack([constant, V.conj() * (self.s[:rank] / unit / root_weight)])
        regressors[self.missing.cols] = 0
        residual = variance.of_modes[rank:].sum() + variance.truncated
        noise = residual / variance.total_weight / (1 - filled_share)
        noise = max(noise, _LEAST_NOISE * variance.per_row)
        transforms = self.fitted.mean, self.months, self.row_scale
        return _RowRegression(regressors, self.missing.cols, noise, root_weight, *transforms, unit)


def _modelled_variances(variance: FieldVariance, slab: Array, start: int, *, out: Array) -> None:
    out[:, 0] = variance.of_sites(slab)


def _relative_fill_error(filling: Filling, filled_share: float) -> float:
    """Return the variance that filled values lack, relative to the variance in the modes."""
    error = filling.report.get("held_out_error")
    error_of_mean = filling.report.get("held_out_mean_error")
    if not (error and error_of_mean):
        return 0.0
    lost = filled_share * min(error / error_of_mean, 1) ** 2
    return float(lost / (1 - lost))


@dataclass(frozen=True)
class _RowRegression:
    """A row, less its mean and over its scale, is ``regressors @ c`` plus noise, for c ~ N(0, I).

    Attributes
    ----------
    regressors : ndarray of shape (snapshots, 1 + modes)
        A constant, which stands for the error of the mean, and the modes in time.
    missing
        The snapshots without any data.
    noise
        The variance of the noise in an average row.
    to_coefficients
        The factor that turns a scaled row of U into c.
    mean, months, scale
        What was subtracted from each row, perhaps by month, and what the row was divided by.
    unit
        A further divisor of all values, which keeps their squares in range.
    """

    regressors: Array
    missing: Indices
    noise: float
    to_coefficients: float
    mean: Vector | None
    months: Indices | None
    scale: Vector | None
    unit: float

    def step(self, slab: Array, U: Array, start: int, *, out: Array) -> int:
        """Write each row's error variance and number of known values. Return the number of gaps."""
        snapshots = len(self.regressors) - len(self.missing)
        counts = slab.shape[1] - np.isnan(slab).sum(axis=1)
        filled = np.flatnonzero((counts > 0) & (counts < snapshots))
        span = slice(start, start + len(slab))
        means = np.zeros(len(slab)) if self.mean is None else entries(self.mean, span)
        scales = np.ones(len(slab)) if self.scale is None else entries(self.scale, span)
        height = max(1, min(_BLOCK_ENTRIES, slab.size) // self.regressors.size)
        out[:, 0], out[:, 1] = 0, counts
        for low in range(0, len(filled), height):
            rows = filled[low : low + height]
            anomalies = slab[rows] - means_at(means[rows], self.months)
            anomalies = anomalies / scales[rows, None] / self.unit
            in_modes = U[rows, : self.regressors.shape[1] - 1] / scales[rows, None]
            coefficients = np.pad(in_modes * self.to_coefficients, ((0, 0), (1, 0)))
            out[rows, 0] = self._squared_errors(anomalies, coefficients) / snapshots
        return int((snapshots - counts[filled]).sum())

    def _squared_errors(self, anomalies: Array, coefficients: Array) -> Array:
        """Return each row's expected sum of squared errors in its gaps, which hold NaN.

        ``coefficients`` holds the c that each row was filled with.
        """
        regressors = self.regressors
        known = ~np.isnan(anomalies)
        gaps = ~known
        gaps[:, self.missing] = False
        counts, values = known.sum(axis=1), np.nan_to_num(anomalies)
        known_gram = (regressors.conj().T * known[:, None, :]) @ regressors
        gap_gram = regressors.conj().T @ regressors - known_gram
        # The relative term keeps a row with few values solvable when there is no noise.
        ridge = self.noise + 1e-13 * np.einsum("nii->ni", known_gram).real
        system = known_gram + ridge[:, :, None] * np.eye(ridge.shape[1])
        # An explicit inverse would leave rounding errors in the residuals that pass for noise.
        right = np.concatenate([(values @ regressors.conj())[..., None], gap_gram], axis=2)
        solved = np.linalg.solve(system, right)
        fitted = solved[..., 0]

        # Rows differ in size, so each has its own factor on the prior and the noise.
        residuals = np.where(known, values - fitted @ regressors.T, 0)
        misfit = squared_norms(residuals) / self.noise + squared_norms(fitted)
        sizes = misfit / np.maximum(counts - _FEWEST_KNOWN, 1)
        sizes = np.where(counts > _FEWEST_KNOWN, sizes, np.maximum(sizes, 1))
        uncertainty = np.einsum("nii->n", solved[..., 1:]).real.clip(0) + gaps.sum(axis=1)
        disagreement = np.where(gaps, (fitted - coefficients) @ regressors.T, 0)
        return np.asarray(sizes * self.noise * uncertainty + squared_norms(disagreement))
