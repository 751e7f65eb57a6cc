"""The known values that the fit of a gap model does not see, and how they stand for the gaps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distdeim.arrays import Array, Indices, random_rows

#: The share of the known values that is held out. A row or a column with fewer known values than
#: most has more gaps to stand for, so its share rises, up to the second figure.
_USUAL_SHARE, _LARGEST_SHARE = 0.05, 0.25
#: A small matrix holds out a larger share, so as to reach this number.
_WANTED = 100
#: One row or column in so many borrows gaps.
_ONE_IN = 3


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

        Parameters
        ----------
        known : ndarray of bool
            Which values of some rows are known.
        rows : ndarray of int
            The numbers of these rows in the matrix.
        """
        held = self._drawn(known, rows) & known & (self.known > 1)
        return np.asarray(held & (known & ~held).any(axis=1, keepdims=True))

    def importance(self, known: Array, rows: Indices, cols: Indices) -> Array:
        """Return weights that make a mean over held-out values stand for a mean over the gaps.

        Most gaps lie in the rows and columns that have the fewest known values. So each value is
        weighted by the odds of a gap in its row, times the odds of a gap in its column, over its
        chance of being held out.

        Parameters
        ----------
        known : ndarray of bool
            Which values of some rows are known.
        rows, cols : ndarray of int
            The positions in ``known`` of the values to weight.
        """
        of_rows = _odds(known.sum(axis=1)[rows], int(np.count_nonzero(self.known)))
        shares = self._shares(known)
        chances = np.maximum(shares[0][rows], shares[1][cols])
        return np.asarray(of_rows * _odds(self.known[cols], self.rows) / chances)

    def _drawn(self, known: Array, rows: Indices) -> Array:
        sides = rows, np.arange(len(self.known))
        down, across = (
            (random_rows(side, 1, self.seed + n) * 2**14 + 2**14).astype(np.uint16)
            for n, side in enumerate(sides)
        )
        of_rows, of_cols = ((2**15 * share).astype(np.uint16) for share in self._shares(known))
        return np.asarray((down + across.T) & 0x7FFF < np.maximum(of_rows[:, None], of_cols))

    def _shares(self, known: Array) -> list[Array]:
        """Return the share to hold out in each of some rows, and in each column."""
        total = self.known.sum()
        sides = (known.sum(axis=1), self.rows), (self.known, np.count_nonzero(self.known))
        rarities = (total / length / np.maximum(counts, 1) for counts, length in sides)
        usual = max(_USUAL_SHARE, _WANTED / total)
        return [np.clip(usual * x, usual, _LARGEST_SHARE) for x in rarities]


def _odds(known: Array, total: int) -> Array:
    """The halves keep a row or a column without gaps in the sample."""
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
        usable, drawn = np.flatnonzero(self.known), np.zeros_like(known)
        donors = np.roll(usable, len(usable) // 2)
        if self.over_rows:
            drawn[:, usable] = ~known[:, donors] & (rows % _ONE_IN == 0)[:, None]
        else:
            drawn[:, usable[::_ONE_IN]] = ~known[:, donors[::_ONE_IN]]
        return drawn
