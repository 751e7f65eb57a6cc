"""From any SVD of the snapshots to the modes of their anomalies."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distdeim.arrays import Array, Vector, squares
from distdeim.errors import InputError, warn
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.missing import Missing
from distdeim.matrix.opening import blocks_of, lazy_vector, vector_fits
from distdeim.matrix.scaling import Factors
from distdeim.matrix.vectors import entries
from distdeim.sensors.fill_errors import RowModel, fill_variances
from distdeim.sensors.folds import Coefficients
from distdeim.sensors.modes import Modes, Spread
from distdeim.transforms import Fitted
from distdeim.transforms.filling import Filling
from distdeim.transforms.weights import diagonal

#: A smaller share of a variance may be rounding alone.
_ROUNDING = 1e-14
#: The prior standard deviation of the error of a row's mean, over that of an average row.
_VAGUE = 3
#: The least noise in the regression of a row, over its variance, that leaves a few digits.
_LEAST_NOISE = 1e-10
#: If all gaps together are fewer than this share of the snapshots, every row is well observed.
_HARMLESS_GAPS = 0.25
#: A row is rarely observed if it is known in less than this share of the snapshots.
_RARELY = 0.2
#: The standard deviation of fewer values may be several times too small.
_FEWEST_FOR_SCALE = 10
#: The largest mean weight, and the inverse of the smallest, whose modes fit single precision.
_WEIGHT_RANGE = 1e50


@dataclass(frozen=True)
class Decomposed:
    """An SVD, in the units of the snapshots."""

    U: Matrix
    s: Array
    V: Array | Matrix
    #: That of all that was decomposed.
    norm: float
    fitted: Fitted
    missing: Missing
    #: The option ``scale``.
    scaled: str | None
    #: If gaps were filled and the input can be read: the input by rows, and U cut alike.
    with_gaps: tuple[Matrix, Matrix] | None = None

    @property
    def of_columns(self) -> bool:
        """Whether the scale is that of the columns, which V has undone."""
        return self.scaled == "columns"

    @property
    def scale(self) -> Vector | None:
        return None if self.of_columns else self.fitted.scale

    @property
    def present(self) -> tuple[int, int]:
        """How many rows and snapshots have data."""
        return self.U.shape[0] - len(self.missing.rows), self.V.shape[0] - len(self.missing.cols)

    def coefficients(self, stretches: int) -> tuple[Coefficients, float]:
        """Return them in a unit that keeps gains, which are fourth powers, in range. And that."""
        found = Coefficients.of(self.V, self.s, self.missing.cols, stretches)
        largest = max(np.abs(piece[:, 1:]).max(initial=0) for piece in found.pieces)
        unit = math.ldexp(1, math.frexp(largest)[1])
        return found.scaled(np.ones(len(self.s)) / unit), unit

    def mean(self, coefficients: Coefficients, unit: float, *, eager: bool) -> Vector:
        """If the SVD was not centred, it is as much of the mean as the modes hold."""
        if self.fitted.mean is not None:
            return self.fitted.mean
        U, own = self.U, unit * coefficients.moments()[0][:, None]
        if eager or vector_fits(U.shape[0] * own.itemsize, U.space.engine.memory):
            return np.array(U.times(own).gather()[:, 0])
        stored = U.times(own, spill=True).rows.data
        U.space.scratch.outlive(stored)
        return lazy_vector(stored, stored.chunks[0])

    def modes(
        self, coefficients: Coefficients, unit: float, *, grouped: bool
    ) -> tuple[Modes, Coefficients]:
        """Return the modes of the scaled anomalies, and the snapshots in them.

        They are those of the SVD, unless that was not centred, or its columns were scaled.
        """
        missing, matrix = self.missing, Factors(self.scale).on(self.U)
        degrees = self.present[1] - 1
        held = sum(squares(piece[:, 1:]).sum() for piece in coefficients.pieces) / degrees
        left = 1 / squares(self.s / self.norm).sum() - 1
        if self.fitted.mean is not None and not self.of_columns:
            variances = squares(self.s / unit) / degrees
        else:
            _, rotation, variances = coefficients.moments()
            if variances.sum() < 1e3 * _ROUNDING * held:
                raise InputError(
                    "The snapshots are all alike, as far as an SVD that holds their mean can tell. "
                    "Compute it with center='rows'."
                )
            kept = variances > _ROUNDING * variances[0]
            variances, rotation = variances[kept], rotation[:, kept]
            matrix, coefficients = matrix.times(rotation), coefficients.rotated(rotation)
        if not matrix.at_hand or (grouped and isinstance(matrix.rows.data, list)):
            spill = grouped and matrix.space.engine.remote
            matrix = matrix.copy(spill=spill, stage="Reading the modes")
        matrix = replace(matrix, rows=replace(matrix.rows, is_source=False), unchecked=False)
        weights, extent = diagonal(self.fitted.weights), self.present[0]
        if weights is not None:
            whole = sum(block.sum() for block in blocks_of(weights))
            extent = whole - entries(weights, missing.rows).sum()
            if not 1 / _WEIGHT_RANGE < extent / self.present[0] < _WEIGHT_RANGE:
                raise InputError(
                    f"The weights are {extent / self.present[0]:.3g} on average, which is out of "
                    "range. Only their ratios matter, so pass them in other units."
                )
        beyond = held * left * (left > _ROUNDING)
        spread = Spread(variances, float(beyond), float(extent))
        modes = Modes(matrix.in_long_parts(), spread, weights, missing.rows)
        return self._with_fill_errors(modes, unit), coefficients

    def _with_fill_errors(self, modes: Modes, unit: float) -> Modes:
        """Add the errors of filled values: to each row, or else to all rows alike."""
        if (filling := self.fitted.filling) is None:
            return modes
        spread, filled = modes.spread, filling.report["filled"]
        measured = float(spread.variances.sum()) * self._unfilled()
        if self.with_gaps is not None:
            model = self._row_model(filling, spread, unit)
            variances, known, gaps = fill_variances(*self.with_gaps, model)
            if gaps == filled:  # Otherwise the input has changed since it was decomposed.
                self._check_scales(known)
                return self._with_row_errors(modes, variances, known, measured)
        if filled > _HARMLESS_GAPS * self.present[1]:
            warn(
                "Gaps were filled, and the snapshots cannot be read again to tell where. Sensors "
                "may stand on rows that were hardly observed, and the error may be larger than is "
                "reported. Pass the snapshots themselves, or check the network with score."
            )
        return replace(modes, spread=replace(spread, beyond=spread.beyond + measured))

    def _with_row_errors(self, modes: Modes, variances: Array, known: Array, least: float) -> Modes:
        """Return the modes with these errors in their rows, raised to a total of ``least``.

        That is what the fill has measured of itself. It matters where rows are few, since each
        has then shaped the singular vectors, and fits them too well.
        """
        weighted = variances if modes.weights is None else variances * np.asarray(modes.weights)
        total = float(weighted.sum())
        factor = least / total if 0 < total < least else 1
        in_rare_rows = float(weighted[known < _RARELY * self.present[1]].sum())
        spread = replace(modes.spread, unfilled=factor * total, in_rare_rows=factor * in_rare_rows)
        return replace(modes, spread=spread, fill_variances=factor * variances)

    def _check_scales(self, known: Array) -> None:
        count = np.count_nonzero((known > 0) & (known < min(_FEWEST_FOR_SCALE, self.present[1])))
        if count and self.scaled == "rows":
            warn(
                f"scale='rows' rests on fewer than {_FEWEST_FOR_SCALE} known values in {count} of "
                "the rows, so their scaled errors may be far larger than is reported. Mask those "
                "rows, or leave scale out."
            )

    def _row_model(self, filling: Filling, spread: Spread, unit: float) -> RowModel:
        """Beyond the rank of the fill, the modes hold nothing of the gaps, and count as noise."""
        rank, root = min(filling.modes.shape[1], len(self.s)), math.sqrt(spread.extent)
        V = self.V.leading(rank).gather() if isinstance(self.V, Matrix) else self.V[:, :rank]
        present = np.ones(len(V), bool)
        present[self.missing.cols] = False
        constant = np.full(len(V), _VAGUE * math.sqrt(spread.usual))
        regressors = np.column_stack([constant, V.conj() * (self.s[:rank] / unit / root)])
        regressors[~present] = 0
        known_share = 1 - filling.report["filled"] / math.prod(self.present)
        beyond = spread.variances[rank:].sum() + spread.beyond
        noise = max(beyond / spread.extent / known_share, _LEAST_NOISE * spread.usual)
        return RowModel(regressors, present, noise, root, self.fitted.mean, self.scale, unit)

    def _unfilled(self) -> float:
        """Return the share of the variance that filled values lack, or they would flatter."""
        report: dict[str, Any] = self.fitted.filling.report if self.fitted.filling else {}
        if not (report.get("held_out_error") and report.get("held_out_mean_error")):
            return 0.0
        share = report["filled"] / math.prod(self.present)
        lost = share * min(report["held_out_error"] / report["held_out_mean_error"], 1) ** 2
        return float(lost / (1 - lost))
