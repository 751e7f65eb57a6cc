"""The error of filled values, from the uncertainty of the model and from held-out values.

A gap is harder to fill than a known value if its row or column has few known values, or if these
lie far from it. The theory of regression gives the variance of each prediction, as the noise times
one plus the leverages of its row and its column. The held-out values calibrate that variance, and
its mean over the gaps is the squared error that is reported.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from distdeim.arrays import Array, squares
from distdeim.transforms.held_out import HeldOut

#: With fewer known values than this for each parameter, each of them has a leverage of its own.
FEW_PER_PARAMETER = 3
#: An error that rests on fewer values than this, in effect, is uncertain by a fifth or more.
_FEWEST_EFFECTIVE = 15
#: If correlated residuals cause the first share of the gaps' variance, the gaps count as clustered.
#: From the second share on, their fill counts as an extrapolation.
_CLUSTERED, _EXTRAPOLATED = 0.03, 0.45


def traces(first: Array, second: Array) -> Array:
    """Return the trace of ``second.conj().T @ first``, for stacks of matrices. It must be real."""
    return np.asarray(np.einsum("...ab,...ab->...", first, second.conj()).real)


class Leverages(NamedTuple):
    """The variance that each regression adds to its predictions, in units of the noise."""

    #: At a value that is held out among the known ones.
    of_held: Array
    of_gaps: Array
    #: The part of ``of_gaps`` that is due to correlated residuals.
    of_correlation: Array


class Regressions(NamedTuple):
    """Many ridge regressions, each on the known values of one row or one column."""

    #: The inverse of each Gram matrix plus its penalty.
    inverses: Array
    #: The Gram matrices of the regressors at the known values, and the one at all values.
    grams: Array
    gram_of_all: Array
    #: The numbers of known values, and of all values.
    known: Array
    length: float

    @property
    def freedom(self) -> Array:
        """The effective number of parameters of each."""
        return np.asarray(np.clip(traces(self.inverses, self.grams), 0, self.known))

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
        freedom, unknown = self.freedom, np.maximum(self.length - self.known, 1)
        of_unknown = np.maximum(traces(self.inverses, self.gram_of_all) - freedom, 0) / unknown
        # A held-out value lies among many known ones, as in generalized cross-validation. If they
        # are few, it is like any other unknown value.
        among_known = freedom / np.maximum(self.known - freedom, 1e-12)
        of_held = np.where(self.known < FEW_PER_PARAMETER * freedom, of_unknown, among_known)
        # Residuals are orthogonal to the regressors, so the part of them that the fit absorbs at
        # the known values has the opposite sign in the gaps. That gives the second term.
        of_correlation = (inflation - 1) * (of_unknown + 2 * freedom / unknown)
        return Leverages(of_held, of_unknown + of_correlation, of_correlation)


class ErrorSums(NamedTuple):
    """Sums from which the error of the fill follows. All but the first three have its units."""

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

        Parameters
        ----------
        final : ErrorSums
            The sums of the last iteration, in which no value was held out.
        """
        if not self.weighted_variances:
            return 0.0
        noise = self.weighted_errors / self.weighted_variances
        return math.sqrt(noise * final.gap_variances / final.gaps)


def error_sums(
    errors: Array,
    known: Array,
    held: Array,
    units: Array,
    sample: HeldOut,
    of_rows: Leverages,
    of_cols: Leverages,
) -> ErrorSums:
    """Return the sums for some rows.

    Parameters
    ----------
    errors : ndarray
        The values less their estimates, in the model's units.
    known, held : ndarray of bool
        Which values are known, and which of these were held out.
    units : ndarray
        The model's unit for each value.
    sample : HeldOut
        It gives the importance of each held-out value.
    of_rows, of_cols : Leverages
        Those of these rows, and of all columns.
    """
    rows, cols = np.nonzero(held)
    squared = squares(errors[rows, cols])
    if sample.scattered:
        variances = 1 + of_rows.of_held[rows] + of_cols.of_held[cols]
    else:
        variances = 1 + of_rows.of_gaps[rows] + of_cols.of_gaps[cols]
    weights = sample.importance(known, rows, cols) * squares(units[rows, cols])
    gaps = ~known & (sample.known > 0)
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
