"""DEIM steps, which are the pivots of LU with partial pivoting."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distdeim.arrays import Array
from distdeim.pivoting.decision import TIE, TINY, Certificate, Decision, Roundoff, first_largest


class Step(NamedTuple):
    #: None if the column's residual is only roundoff; ``top`` is then the roundoff level.
    pivot: int | None
    top: float
    #: Of the residual, until the next step.
    magnitudes: Array
    #: The residual is ``rows @ weights``.
    weights: Array


def eliminate(rows: Array, roundoff: Roundoff, work: Array | None = None) -> Iterator[Step]:
    """Eliminate column by column, pivoting on the modulus (LAPACK uses |re| + |im|).

    Each line of ``work`` receives a column's residual, and then its weights. A column is touched
    only when its turn comes (Crout's order), so stopping early saves the rest.
    """
    count, width = rows.shape
    if work is None:
        work = np.empty((width, count + width), rows.dtype)
    multipliers = np.zeros((width, width), rows.dtype)
    errors, pivots = roundoff.inherited[:width], list[int]()
    magnitudes = np.empty(count)
    for col, line in enumerate(work):
        residual, weights = line[:count], line[count:]
        if col:
            np.matmul(-multipliers[:col, col], work[:col], out=line)
            residual += rows[:, col]
        else:
            residual[:], weights[:] = rows[:, 0], 0
        # The identity undergoes the same operations as the rows, and so records them.
        weights[col] = 1
        residual[pivots] = 0
        pivot, top = first_largest(np.abs(residual, out=magnitudes))
        errors = np.maximum(errors, roundoff.relative * np.abs(rows[pivot]))
        spread = weights * errors
        level = max(math.sqrt(np.vdot(spread, spread).real), TINY)
        if top <= level:
            yield Step(None, level, magnitudes, weights)
            continue
        yield Step(pivot, top, magnitudes, weights)
        pivots.append(pivot)
        multipliers[col] = (rows[pivot] - work[:col, pivot] @ multipliers[:col]) / line[pivot]


def decision_of(steps: list[Step], picked: int, next_width: int = 0) -> Decision:
    """Return the pivots of the first ``picked`` steps, with a certificate for all steps."""
    tops = np.array([step.top for step in steps])
    picks = np.array([step.pivot for step in steps[:picked] if step.pivot is not None], np.int64)
    weights = np.array([step.weights for step in steps]).T / tops
    return Decision(picks, tops, Certificate(weights), next_width)


@dataclass(frozen=True)
class LURule:
    """One DEIM step for each column."""

    roundoff: Roundoff

    def decide(self, rows: Array) -> Decision:
        return decision_of(list(eliminate(rows, self.roundoff)), rows.shape[1])


@dataclass(frozen=True)
class AdaptiveRule:
    """DEIM steps for as long as one entry stands out, ``steps`` at most.

    It stops at the first column with several entries within the factor ``rho`` of the largest.
    Their number, counted up to ``most``, is the decision's ``next_width``.
    """

    roundoff: Roundoff
    rho: float
    most: int
    steps: int

    def decide(self, rows: Array) -> Decision:
        taken: list[Step] = []
        for step in eliminate(rows[:, : self.steps], self.roundoff):
            weights = np.concatenate([step.weights, np.zeros(rows.shape[1] - self.steps)])
            if step.pivot is None:
                return decision_of([*taken, step._replace(weights=weights)], len(taken))
            bar = self.rho * step.top * (1 - TIE)
            close = np.sort(step.magnitudes[step.magnitudes >= bar])[-self.most :]
            # Any other row that reaches this score would change the pivot or the count.
            needed = close[0] if len(close) == self.most else bar
            taken.append(step._replace(top=float(needed), weights=weights))
            if len(close) > 1:
                return decision_of(taken, len(taken) - 1, len(close))
        return decision_of(taken, len(taken))
