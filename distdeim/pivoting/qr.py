"""The QR rule: the pivots of a column-pivoted QR of the block's conjugate transpose."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice

import numpy as np

from distdeim.arrays import Array, Indices, squared_norms, squares
from distdeim.kernels.scores import pivot_rows
from distdeim.pivoting.decision import (
    TIED_SQUARE,
    TINY,
    Certificate,
    Decision,
    Roundoff,
    first_largest,
)
from distdeim.pivoting.greedy import STALE, Span, greedy_picks


def roundoff_score(errors: Array, residual: Array) -> float:
    """Return the squared score that rounding errors alone give along a residual row."""
    energy = squares(residual)
    total = float(energy.sum())
    along = float(energy @ errors**2) / total if total else 0.0
    # Projecting a row mixes a little of its largest column into the others.
    return max(along, (1e-2 * float(errors.max())) ** 2, TINY**2)


def _run(rows: Array, basis: Array, scores: Array, floor: float) -> tuple[Indices, Array, Array]:
    """Return the picks while the top score is at least ``floor``, those scores, and the basis."""
    if compiled := pivot_rows(rows, basis, scores, floor, TIED_SQUARE):
        return compiled
    run = islice(greedy_picks(Span(basis), rows, scores, floor), rows.shape[1] - len(basis))
    picks, tops, _, states = zip(*run, strict=True)
    return np.array(picks), np.array(tops), states[-1].basis


@dataclass(frozen=True)
class QRRule:
    """Take the row of largest norm, project it out, and repeat."""

    roundoff: Roundoff

    def decide(self, rows: Array) -> Decision:
        width, basis = rows.shape[1], rows[:0]
        picks: list[int] = []
        tops: list[float] = []
        while len(picks) < width:
            residuals = Span(basis).residual(rows)
            scores = squared_norms(residuals)
            scores[picks] = -np.inf
            best = first_largest(scores)[0]
            level = roundoff_score(self.roundoff.of(rows[[*picks, best]]), residuals[best])
            if scores[best] <= level:
                tops.append(level)
                break
            new, won, basis = _run(rows, basis, scores, max(STALE * scores[best], level))
            picks += new.tolist()
            tops += won.tolist()
        # A row's score at step i is its energy along directions i, i + 1, ...
        directions = basis.conj().T
        if len(picks) < width:
            directions = np.linalg.qr(directions, mode="complete").Q
        certificate = Certificate(directions, 1 / np.array(tops))
        return Decision(np.array(picks, np.int64), np.array(tops), certificate)
