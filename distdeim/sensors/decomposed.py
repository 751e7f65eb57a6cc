"""From any SVD of the snapshots to the modes of their anomalies."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distdeim.arrays import Array, Vector, squares
from distdeim.errors import InputError
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.missing import Missing
from distdeim.matrix.opening import blocks_of, lazy_vector, vector_fits
from distdeim.matrix.scaling import Factors
from distdeim.matrix.vectors import entries
from distdeim.sensors.folds import Coefficients
from distdeim.sensors.modes import Modes, Spread
from distdeim.transforms import Fitted
from distdeim.transforms.weights import diagonal

#: A smaller share of a variance may be rounding alone.
_ROUNDING = 1e-14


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
    #: Whether the scale is that of the columns, which V has undone.
    of_columns: bool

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
        beyond = held * left * (left > _ROUNDING) + variances.sum() * self._unfilled()
        spread = Spread(variances, float(beyond), float(extent))
        return Modes(matrix.in_long_parts(), spread, weights, missing.rows), coefficients

    def _unfilled(self) -> float:
        """Return the share of the variance that filled values lack, or they would flatter."""
        report: dict[str, Any] = self.fitted.filling.report if self.fitted.filling else {}
        if not (report.get("held_out_error") and report.get("held_out_mean_error")):
            return 0.0
        share = report["filled"] / math.prod(self.present)
        lost = share * min(report["held_out_error"] / report["held_out_mean_error"], 1) ** 2
        return float(lost / (1 - lost))
