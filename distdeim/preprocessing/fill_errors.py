"""The error of filled values, from the uncertainty of the model and from held-out values.

A gap is harder to fill than a known value if its row or column has few known values, or if these
lie far from it. The theory of regression gives the variance of each prediction, as the noise times
one plus the leverages of its row and its column. The held-out values calibrate that variance, and
its mean over the gaps is the squared error that is reported.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from distdeim.arrays import Array, Indices, random_rows, squares

#: The share of the known values that is held out. A row or a column with fewer known values than
#: most has more gaps to stand for, so its share rises, up to the second figure.
_USUAL_SHARE, _LARGEST_SHARE = 0.05, 0.25
#: A small matrix holds out a larger share, so as to reach this number.
_WANTED = 100
#: ``BorrowedGaps`` are laid over one in this many rows or columns.
_ONE_IN = 3
#: With fewer known values than this for each parameter, each of them has a leverage of its own.
_FEW_PER_PARAMETER = 3
#: An error that rests on fewer values than this, in effect, is uncertain by a fifth or more.
_FEWEST_EFFECTIVE = 15
#: If correlated residuals cause the first share of the gaps' variance, the gaps count as clustered.
#: From the second share on, their fill counts as an extrapolation.
_CLUSTERED, _EXTRAPOLATED = 0.03, 0.45


@dataclass(frozen=True)
class HeldOut:
    """A scattered sample of the known values, which depends on their places and the seed alone."""

    seed: int
    #: The number of known values in each column, within the rows that are fitted.
    known: Array
    #: The number of rows that are fitted.
    rows: int

    #: Whether the values lie among known ones, and not in regions without any.
    scattered: ClassVar[bool] = True

    def among(self, known: Array, rows: Indices) -> Array:
        """Return the mask of the values that are held out. Each row keeps at least one.

        ``known`` marks the known values of some rows, and ``rows`` holds the numbers of these rows.
        """
        held = self._drawn(known, rows) & known & (self.known > 1)
        return np.asarray(held & (known & ~held).any(axis=1, keepdims=True))

    def importance(self, known: Array, rows: Indices, cols: Indices) -> Array:
        """Return weights that make a mean over held-out values stand for a mean over the gaps.

        Most gaps lie in the rows and columns that have the fewest known values. So each value is
        weighted by the odds of a gap in its row, times the odds of a gap in its column, over its
        chance of being held out.

        ``known`` marks the known values of some rows. ``rows`` and ``cols`` are positions in it.
        """
        of_rows = _odds(known.sum(axis=1)[rows], int(np.count_nonzero(self.known)))
        row_shares, col_shares = self._shares(known)
        chances = np.maximum(row_shares[rows], col_shares[cols])
        return np.asarray(of_rows * _odds(self.known[cols], self.rows) / chances)

    def sums(
        self,
        errors: Array,
        known: Array,
        held: Array,
        units: Array,
        of_rows: Leverages,
        of_cols: Leverages,
    ) -> ErrorSums:
        """Return the sums of the errors in some rows.

        Parameters
        ----------
        errors : ndarray
            The values less their estimates, in the model's units.
        known, held : ndarray of bool
            Which values are known, and which of these were held out.
        units : ndarray
            The model's unit for each value.
        of_rows, of_cols : Leverages
            The leverages of these rows, and of all columns.
        """
        rows, cols = np.nonzero(held)
        squared = squares(errors[rows, cols])
        if self.scattered:
            variances = 1 + of_rows.of_held[rows] + of_cols.of_held[cols]
        else:
            variances = 1 + of_rows.of_gaps[rows] + of_cols.of_gaps[cols]
        weights = self.importance(known, rows, cols) * squares(units[rows, cols])
        gaps = ~known & (self.known > 0)
        sizes = squares(np.where(gaps, units, 0))
        by_row, by_col = sizes.sum(axis=1), sizes.sum(axis=0)
        return ErrorSums(
            held=len(rows),
            squared_errors=squared.sum(),
            noise=(squared / variances).sum(),
            weighted_errors=weights @ squared,
            weighted_variances=weights @ variances,
            squared_terms=squares(weights * variances).sum(),
            gaps=int(np.count_nonzero(gaps)),
            gap_variances=by_row @ (1 + of_rows.of_gaps) + by_col @ of_cols.of_gaps,
            within_rows=by_row @ of_rows.of_correlation,
            within_cols=by_col @ of_cols.of_correlation,
        )

    def _drawn(self, known: Array, rows: Indices) -> Array:
        """Draw a uniform 15-bit number for each value, as the sum of its row's and its column's."""

        def uniform(numbers: Indices, seed: int) -> Array:
            return np.asarray(random_rows(numbers, 1, seed) * 2**14 + 2**14).astype(np.uint16)

        draws = uniform(rows, self.seed) + uniform(np.arange(len(self.known)), self.seed + 1).T
        of_rows, of_cols = ((2**15 * share).astype(np.uint16) for share in self._shares(known))
        return np.asarray((draws & 0x7FFF) < np.maximum(of_rows[:, None], of_cols))

    def _shares(self, known: Array) -> list[Array]:
        """Return the share to hold out in each of some rows, and in each column."""
        total = self.known.sum()
        sides = (known.sum(axis=1), self.rows), (self.known, np.count_nonzero(self.known))
        rarities = (total / length / np.maximum(counts, 1) for counts, length in sides)
        usual = max(_USUAL_SHARE, _WANTED / total)
        return [np.clip(usual * x, usual, _LARGEST_SHARE) for x in rarities]


def _odds(known: Array, total: int) -> Array:
    """Return the odds of a gap. The halves give some weight to a row or column without gaps."""
    return np.asarray((total - known + 0.5) / (known + 0.5))


@dataclass(frozen=True)
class BorrowedGaps(HeldOut):
    """The known values under a copy of the gaps, which is shifted by half of the columns.

    They have the shape of the real gaps, such as clouds or the outages of an instrument.
    """

    #: Whether the copy is laid over some of the rows, and not over some of the columns.
    over_rows: bool

    scattered: ClassVar[bool] = False

    def importance(self, known: Array, rows: Indices, cols: Indices) -> Array:
        """Return equal weights, since these values are distributed as the gaps are."""
        return np.ones(len(rows))

    def _drawn(self, known: Array, rows: Indices) -> Array:
        usable = np.flatnonzero(self.known)
        drawn = np.zeros_like(known)
        donors = np.roll(usable, len(usable) // 2)
        if self.over_rows:
            drawn[:, usable] = ~known[:, donors] & (rows % _ONE_IN == 0)[:, None]
        else:
            drawn[:, usable[::_ONE_IN]] = ~known[:, donors[::_ONE_IN]]
        return drawn


def traces(first: Array, second: Array) -> Array:
    """Return the trace of ``second.conj().T @ first``, for stacks of matrices. It must be real."""
    return np.asarray(np.einsum("...ab,...ab->...", first, second.conj()).real)


class Leverages(NamedTuple):
    """The variance that each regression adds to its predictions, in units of the noise."""

    #: At a value that is held out among the known ones.
    of_held: Array
    #: On average over the gaps.
    of_gaps: Array
    #: The part of ``of_gaps`` that is due to correlated residuals.
    of_correlation: Array


class Regressions(NamedTuple):
    """Many ridge regressions, each on the known values of one row or one column."""

    #: The inverse of each Gram matrix plus its penalty.
    inverses: Array
    #: The Gram matrices of the regressors at the known values, and their Gram matrix at all values.
    grams: Array
    gram_of_all: Array
    #: The numbers of known values, and of all values.
    known: Array
    length: float

    @property
    def freedom(self) -> Array:
        """The effective number of parameters of each regression."""
        return np.asarray(np.clip(traces(self.inverses, self.grams), 0, self.known))

    def have_few_values(self, parameters: Array | int) -> Array:
        """Mark the regressions whose known values are few for this number of parameters."""
        return self.known < _FEW_PER_PARAMETER * parameters

    def inflation(self, probe_sides: Array, probe_squares: Array) -> Array:
        """Return the factors by which correlated residuals raise the variance of the coefficients.

        A factor is near 1 for scattered gaps, and large for a smooth field that is seen in one
        region only. It is a sandwich estimate: the part of some typical residuals that the
        regression explains, over the part that it would explain if they were independent.

        Parameters
        ----------
        probe_sides : ndarray
            The right sides for a few random combinations of the residuals of all regressions.
        probe_squares : ndarray
            The sum of squares of these combinations at the known values.
        """
        explained = traces(probe_sides, self.inverses @ probe_sides)
        independent = self.freedom * probe_squares / np.maximum(self.known, 1)
        ratios = np.divide(explained, independent, np.ones(len(explained)), where=independent > 0)
        return np.asarray(np.maximum(ratios, 1))

    def leverages(self, inflation: Array) -> Leverages:
        """Return the leverages, given the result of ``inflation``."""
        freedom = self.freedom
        unknown = np.maximum(self.length - self.known, 1)
        of_unknown = np.maximum(traces(self.inverses, self.gram_of_all) - freedom, 0) / unknown
        # A held-out value lies among many known ones, as in generalized cross-validation. If few
        # values are known, a held-out value is like any other unknown one.
        among_known = freedom / np.maximum(self.known - freedom, 1e-12)
        of_held = np.where(self.have_few_values(freedom), of_unknown, among_known)
        # Residuals are orthogonal to the regressors, so the part of them that the fit absorbs at
        # the known values has the opposite sign in the gaps. That gives the second term.
        of_correlation = (inflation - 1) * (of_unknown + 2 * freedom / unknown)
        return Leverages(of_held, of_unknown + of_correlation, of_correlation)


class ErrorSums(NamedTuple):
    """Sums from which the error of the fill follows. Only the first three use the model's units."""

    #: The number of held-out values, and the sums of their squared errors in the model's units:
    #: as they are, and divided by one plus their leverages.
    held: float
    squared_errors: float
    noise: float
    #: Over the held-out values, weighted by importance: the squared errors, and their variances
    #: in units of the noise.
    weighted_errors: float
    weighted_variances: float
    #: The sum of the squares of the terms of ``weighted_variances``.
    squared_terms: float
    #: The number of gaps, and the sum of their variances in units of the noise.
    gaps: float
    gap_variances: float
    #: The parts of that sum which are due to correlation within rows, and within columns.
    within_rows: float
    within_cols: float

    @property
    def is_clustered(self) -> bool:
        """Whether scattered values may be easier to predict than the gaps in ways unknown."""
        return max(self.within_rows, self.within_cols) > _CLUSTERED * self.gap_variances

    @property
    def is_extrapolated(self) -> bool:
        """Whether much of the error is that of extending a fit beyond the region of its data."""
        return self.within_rows + self.within_cols > _EXTRAPOLATED * self.gap_variances

    @property
    def is_uncertain(self) -> bool:
        """Whether the effective size of the held-out sample, by Kish's formula, is too small."""
        return self.weighted_variances**2 <= _FEWEST_EFFECTIVE * self.squared_terms

    def error_in(self, final: ErrorSums) -> float:
        """Return the root mean square error in the gaps, as these held-out values calibrate it.

        ``final`` holds the sums of the last iteration, in which no value was held out.
        """
        if not self.weighted_variances:
            return 0.0
        noise = self.weighted_errors / self.weighted_variances
        return math.sqrt(noise * final.gap_variances / final.gaps)
