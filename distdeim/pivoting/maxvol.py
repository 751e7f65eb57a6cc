"""The MaxVol rule: exchange rows until no coefficient is much larger than one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distdeim.arrays import Array
from distdeim.kernels.exchanges import exchanged_maxima
from distdeim.kernels.products import tall_product
from distdeim.pivoting.decision import TIE, Certificate, Decision, Roundoff, first_largest
from distdeim.pivoting.lu import decision_of, eliminate

#: Wider blocks keep only the last state in their certificate: nobody checks them this way,
#: because from here on it is faster for the chunks to keep their scores between rounds.
CERTIFIED_WIDTH = 20


def exchange_bar(delta: float) -> float:
    """Return the coefficient from which an exchange pays. Rounding must never cause one."""
    return 1 + max(delta, 1e-9)


def best_exchange(row_maxima: Array, coefficients: Array) -> tuple[int, int, float]:
    """Return the row, column and size of the first largest coefficient, row by row."""
    row, top = first_largest(row_maxima)
    return row, int((np.abs(coefficients[row]) >= (1 - TIE) * top).argmax()), top


def exchange_update(coefficients: Array, col: int) -> Array:
    """Return v such that B becomes ``B - outer(B[:, col], v)`` when this row takes place col."""
    update = coefficients / coefficients[col]
    update[col] -= 1 / coefficients[col]
    return np.asarray(update)


@dataclass(frozen=True)
class MaxVolRule:
    """Start from the LU pivots t, and exchange while B = X X[t]⁻¹ has an entry above 1 + δ."""

    roundoff: Roundoff
    delta: float

    def decide(self, rows: Array) -> Decision:
        count, width = rows.shape
        factor = np.empty((width, count + width), rows.dtype)
        start = decision_of(list(eliminate(rows, self.roundoff, factor)), width)
        picks, bar = start.picks, exchange_bar(self.delta)
        if len(picks) < width:
            return start
        # B, from the well-conditioned factor L. Below it X[t]⁻¹, which undergoes the same updates.
        work = tall_product(factor.T, np.linalg.inv(factor.T[picks]))
        lines, tops = [start.certificate.weights], list(start.tops)
        maxima, identity = exchanged_maxima(work, 0, np.zeros(width)), np.eye(width)
        while True:
            # Rounding must never get a picked row picked again.
            work[picks], maxima[picks] = identity, 1
            row, col, top = best_exchange(maxima[:count], work)
            tops.append(max(top, bar))
            if top < bar or width <= CERTIFIED_WIDTH:
                lines.append(work[count:] / tops[-1])
            if top < bar:
                return Decision(picks, np.array(tops), Certificate(np.hstack(lines)))
            maxima = exchanged_maxima(work, col, exchange_update(work[row], col))
            picks[col] = row
