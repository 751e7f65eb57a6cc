"""What every pivot rule takes and returns, and how ties are broken."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from distdeim.arrays import Array, Indices, squares
from distdeim.kernels.scores import squared_scores, tile_peaks
from distdeim.slabs import NonFiniteError

#: Magnitudes within this relative distance are tied, and the smallest index wins. BLAS rounds
#: differently for each chunk shape, and the projection amplifies that by its condition number.
TIE = 1e-12
#: A squared score at least this share of the largest is tied with it.
TIED_SQUARE = 1 - 2 * TIE
#: Stands in for a threshold of zero. Scaling keeps every real score far above it.
TINY = 1e-140


def first_largest(scores: Array, tied: float = 1 - TIE) -> tuple[int, float]:
    """Return the position of the first score that is tied with the largest, and the largest."""
    last = int(scores.argmax())
    top = float(scores[last])
    if not top < math.inf:  # NaN or infinity anywhere in a block ends up here.
        raise NonFiniteError
    return int((scores[: last + 1] >= tied * top).argmax()), top


@dataclass(frozen=True)
class Certificate:
    """Lets anyone check a rule's choices against rows that the rule did not see.

    Each choice has the form "this row maximises that score". A row's squared scores, over those
    of the winners, are ``|row @ weights|²``, or ``scales`` times their sums from each one on.
    """

    weights: Array
    scales: Array | None = None

    def ratios(self, columns: Array) -> Array:
        """Return a line for each choice, given rows as columns. One or more beats the winner."""
        return squared_scores(columns, self.weights, self.scales)

    def peaks(self, block: Array, bar: float) -> tuple[Indices, Array]:
        """Return the tiles of rows with a ratio of ``bar``, and each choice's largest in each."""
        return tile_peaks(block, self.weights, self.scales, self.gains, bar)

    @property
    def gains(self) -> Array:
        """For each choice, no row's ratio exceeds this multiple of its squared norm."""
        # With scales, the weights are orthonormal.
        return squares(self.weights).sum(axis=0) if self.scales is None else self.scales

    def gain(self, frame: Array) -> float:
        """No ratio of the row ``y @ frame`` exceeds this multiple of the squared norm of y."""
        lines = frame @ self.weights
        if self.scales is None:
            return float(squares(lines).sum(axis=0).max())
        summed = np.triu(np.ones((len(self.scales), lines.shape[1])))
        norms = np.linalg.svd(lines * summed[:, None], compute_uv=False)[:, 0]
        return float((self.scales * norms**2).max())


@dataclass(frozen=True)
class Decision:
    """The rows that a rule picks. There are fewer than columns if the rank is too low."""

    #: Positions among the rows given.
    picks: Indices
    #: The score that won each choice, or that a row would have needed.
    tops: Array
    certificate: Certificate
    #: For the adaptive methods: the width of the block that comes after the picks, or 0.
    next_width: int = 0


class Rule(Protocol):
    def decide(self, rows: Array) -> Decision:
        """Pick among rows that are in the order of their indices."""


@dataclass(frozen=True)
class Roundoff:
    """The size of the rounding errors in each column. A score below it counts as zero."""

    #: Errors that came in through projections.
    inherited: Array
    #: The error of an entry, relative to the largest of its column.
    relative: float

    def of(self, rows: Array) -> Array:
        """Return each column's error, judging its size by these rows."""
        largest = np.abs(rows).max(axis=0, initial=0)
        return np.asarray(np.maximum(self.inherited[: rows.shape[1]], self.relative * largest))

    def projected(self, rows: Array, weights: Array) -> Roundoff:
        """Return the roundoff of ``matrix @ weights``, given some large rows of the matrix."""
        return Roundoff(np.sqrt(self.of(rows) ** 2 @ squares(weights)), self.relative)

    @classmethod
    def of_input(cls, dtype: np.dtype[np.generic], cols: int) -> Roundoff:
        """Allow for the input's own rounding, and for growth in the double precision solves."""
        return cls(np.zeros(cols), max(16 * float(np.finfo(dtype.name).eps), 1e-13))
