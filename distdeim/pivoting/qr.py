"""The QR rule: the pivots of a column-pivoted QR of the block's conjugate transpose."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice

import numpy as np

from distdeim.arrays import Array, squared_norms, squares
from distdeim.pivoting.decision import TINY, Certificate, Decision, Roundoff, first_largest
from distdeim.pivoting.greedy import STALE, Span, greedy_picks


def roundoff_score(errors: Array, residual: Array) -> float:
    """Return the squared score that rounding errors alone give along a residual row."""
    energy = squares(residual)
    total = float(energy.sum())
    along = float(energy @ errors**2) / total if total else 0.0
    # Projecting a row mixes a little of its largest column into the others.
    return max(along, (1e-2 * float(errors.max())) ** 2, TINY**2)


@dataclass(frozen=True)
class QRRule:
    """Take the row of largest norm, project it out, and repeat."""

    roundoff: Roundoff

    def decide(self, rows: Array) -> Decision:
        width = rows.shape[1]
        state = Span(rows[:0])
        picks: list[int] = []
        tops: list[float] = []
        while len(picks) < width:
            residuals = state.residual(rows)
            scores = squared_norms(residuals)
            scores[picks] = -np.inf
            best = first_largest(scores)[0]
            level = roundoff_score(self.roundoff.of(rows[[*picks, best]]), residuals[best])
            if scores[best] <= level:
                tops.append(level)
                break
            run = greedy_picks(state, rows, scores, max(STALE * scores[best], level))
            for pick in islice(run, width - len(picks)):
                picks.append(pick.position)
                tops.append(pick.top)
                state = pick.state
        # A row's score at step i is its energy along directions i, i + 1, ...
        directions = state.basis.conj().T
        if len(picks) < width:
            directions = np.linalg.qr(directions, mode="complete").Q
        certificate = Certificate(directions, 1 / np.array(tops))
        return Decision(np.array(picks, np.int64), np.array(tops), certificate)
