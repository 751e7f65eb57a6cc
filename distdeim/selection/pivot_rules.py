"""The pivot rules LU, QR and MaxVol, on rows in memory. No Dask and no I/O appear here.

A rule returns a ``Decision``: its picks, and a ``Certificate`` by which the tournament checks the
picks against the rows that the rule has not seen.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from scipy.linalg import solve_triangular

from distdeim.arrays import Array, Indices, aligned_empty, squared_norms, squares
from distdeim.kernels.exchanges import exchanged_maxima, first_exchanges
from distdeim.kernels.products import tall_product
from distdeim.kernels.scores import lu_rows, pivot_rows, squared_scores, tile_peaks
from distdeim.runtime.slabs import NonFiniteError

#: Magnitudes within this relative distance are tied, and the smallest index wins. BLAS rounds
#: differently for each chunk shape, and the projection amplifies that by its condition number.
TIE = 1e-12
#: A squared score at least this share of the largest is tied with it.
TIED_SQUARE = 1 - 2 * TIE
#: Replaces a threshold of zero. The basis is scaled so that every true score is far larger.
TINY = 1e-140
#: Downdating a score cancels digits. Once the top score falls to this share of the last freshly
#: computed one, all scores are computed afresh. That keeps their error below ``TIE``.
STALE = 1 / 32
#: The widest block that goes through the tournament. Wider ones are faster if the chunks keep
#: their scores between passes, so MaxVol certifies only its final state for them.
MAX_TOURNAMENT_WIDTH = 20
_SPARE_ROWS = 32
#: A narrow block seldom takes more exchanges than this.
_COMPILED_EXCHANGES = 32


def first_largest(scores: Array, tied: float = 1 - TIE) -> tuple[int, float]:
    """Return the position of the first score that is tied with the largest, and the largest."""
    last = int(scores.argmax())
    top = float(scores[last])
    if not top < math.inf:  # NaN or infinity anywhere in a block ends up here.
        raise NonFiniteError
    return int((scores[: last + 1] >= tied * top).argmax()), top


@dataclass(frozen=True)
class Certificate:
    """The scores by which a rule chose, in a form that can be applied to any other row.

    Each choice has the form "this row maximises that score". A row's *ratio* for choice i is its
    squared score divided by the winner's, so a ratio above 1 beats the winner. Without ``scales``
    the ratio is ``|row @ weights[:, i]|²``. With them, it is ``scales[i]`` times the sum of those
    squares over the columns from i on.
    """

    weights: Array
    scales: Array | None = None

    def ratios(self, columns: Array) -> Array:
        """Return the ratios, of shape (choices, rows). The rows are given transposed."""
        return squared_scores(columns, self.weights, self.scales)

    def peaks(self, block: Array, bar: float) -> tuple[Indices, Array]:
        """Return the cache tiles in which a ratio reaches ``bar``, and their largest ratios."""
        # For each choice, no row's ratio exceeds this multiple of its squared norm. With scales,
        # the weights are orthonormal.
        gains = squares(self.weights).sum(axis=0) if self.scales is None else self.scales
        return tile_peaks(block, self.weights, self.scales, gains, bar)

    def max_ratio_per_leverage(self, r_factor: Array) -> float:
        """No ratio of the row ``y @ r_factor`` exceeds this multiple of ‖y‖²."""
        weights = r_factor @ self.weights
        if self.scales is None:
            return float(squares(weights).sum(axis=0).max())
        summed = np.triu(np.ones((len(self.scales), weights.shape[1])))
        norms = np.linalg.svd(weights * summed[:, None], compute_uv=False)[:, 0]
        return float((self.scales * norms**2).max())


@dataclass(frozen=True)
class Decision:
    """The rows that a rule picks. There are fewer than columns if the rank is too low."""

    #: Positions among the rows given.
    picks: Indices
    #: For each choice, the winning score. If no row won, the score that a row would have needed.
    winning_scores: Array
    certificate: Certificate
    #: For the adaptive methods: the width of the block that comes after the picks, or 0.
    next_width: int = 0


class PivotRule(Protocol):
    def decide(self, rows: Array) -> Decision:
        """Pick among rows that are sorted by their index, so that the first wins a tie."""


@dataclass(frozen=True)
class Roundoff:
    """The size of the rounding errors in each column. A score below it counts as zero."""

    #: Errors that came in through projections.
    inherited: Array
    #: The error of an entry, relative to the largest of its column.
    relative: float

    def of(self, rows: Array) -> Array:
        """Return each column's rounding error, given some large rows of the matrix."""
        largest = np.abs(rows).max(axis=0, initial=0)
        return np.asarray(np.maximum(self.inherited[: rows.shape[1]], self.relative * largest))

    def projected(self, rows: Array, weights: Array) -> Roundoff:
        """Return the roundoff of ``matrix @ weights``, given some large rows of the matrix."""
        return Roundoff(np.sqrt(self.of(rows) ** 2 @ squares(weights)), self.relative)

    @classmethod
    def of_input(cls, dtype: np.dtype[np.generic], cols: int) -> Roundoff:
        """Allow for the input's own rounding, and for growth in the double precision solves."""
        return cls(np.zeros(cols), max(16 * float(np.finfo(dtype.name).eps), 1e-13))


class LUStep(NamedTuple):
    #: None if the column's residual is only roundoff; ``top`` is then the roundoff level.
    pivot: int | None
    top: float
    #: The moduli of the residual. The next step overwrites them.
    magnitudes: Array
    #: The residual is ``rows @ weights``.
    weights: Array


def eliminate(rows: Array, roundoff: Roundoff, work: Array | None = None) -> Iterator[LUStep]:
    """Eliminate column by column, pivoting on the modulus (LAPACK uses |re| + |im|).

    Each row of ``work`` receives a column's residual, and then its weights. A column is touched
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
            yield LUStep(None, level, magnitudes, weights)
            continue
        yield LUStep(pivot, top, magnitudes, weights)
        pivots.append(pivot)
        multipliers[col] = (rows[pivot] - work[:col, pivot] @ multipliers[:col]) / line[pivot]


def decision_of(steps: list[LUStep], picked: int, next_width: int = 0) -> Decision:
    """Return the pivots of the first ``picked`` steps, with a certificate for all steps."""
    tops = np.array([step.top for step in steps])
    picks = np.array([step.pivot for step in steps[:picked] if step.pivot is not None], np.int64)
    weights = np.array([step.weights for step in steps]).T / tops
    return Decision(picks, tops, Certificate(weights), next_width)


def _work_for(rows: Array) -> Array:
    """Return a ``work`` array for ``eliminate``, each of whose rows starts on a cache line."""
    length = sum(rows.shape)
    return aligned_empty((rows.shape[1], length + -length % 8), rows.dtype, "C")[:, :length]


def _lu_decision(rows: Array, roundoff: Roundoff, work: Array) -> Decision:
    """Take all steps of ``eliminate``. A kernel does, unless some pivot is only roundoff."""
    count, width = rows.shape
    if compiled := lu_rows(rows, work, 1 - TIE):
        (picks, tops), weights = compiled, work[:, count:]
        errors = np.maximum(roundoff.inherited[:width], roundoff.relative * np.abs(rows[picks]))
        levels = np.sqrt(squared_norms(weights * np.maximum.accumulate(errors)))
        if (tops > np.maximum(levels, TINY)).all():
            return Decision(picks, tops, Certificate(weights.T / tops))
    return decision_of(list(eliminate(rows, roundoff, work)), width)


@dataclass(frozen=True)
class LURule:
    """One DEIM step for each column. These are the pivots of LU with partial pivoting."""

    roundoff: Roundoff

    def decide(self, rows: Array) -> Decision:
        return _lu_decision(rows, self.roundoff, _work_for(rows))


@dataclass(frozen=True)
class AdaptiveRule:
    """DEIM steps for as long as one entry stands out, ``steps`` at most.

    It stops at the first column with several entries within the factor ``rho`` of the largest.
    The number of those entries, counted up to ``most``, is the decision's ``next_width``.
    """

    roundoff: Roundoff
    rho: float
    most: int
    steps: int

    def decide(self, rows: Array) -> Decision:
        taken: list[LUStep] = []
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


class GreedyState(Protocol):
    """The state of a greedy rule. Each pick lowers a row's score by ``|row @ direction|²``."""

    def residual(self, rows: Array) -> Array:
        """Return vectors whose squared norms are the rows' scores."""

    def after(self, row: Array) -> tuple[Self, Array]:
        """Return the state once ``row`` is picked, and the direction by which scores fall."""


@dataclass
class _RowBuffer:
    """Rows with spare capacity, so that a growing basis is seldom copied."""

    rows: Array
    used: int


@dataclass(frozen=True)
class Span:
    """Pivoted QR: a row's score is its squared distance from the span of the picked rows."""

    #: Orthonormal rows.
    basis: Array
    #: The storage of ``basis``, which earlier and later states share.
    buffer: _RowBuffer | None = None

    def residual(self, rows: Array) -> Array:
        if not len(self.basis):
            return rows
        along = rows @ self.basis.conj().T
        # Match the memory order of the rows. Subtracting C from Fortran order is much slower.
        inside = np.matmul(along, self.basis, out=np.empty_like(rows, along.dtype))
        return np.asarray(np.subtract(rows, inside, out=inside))

    def after(self, row: Array) -> tuple[Span, Array]:
        unit = self.residual(self.residual(row))  # Twice, for orthogonality.
        unit = unit / np.sqrt(np.vdot(unit, unit).real)
        count, buffer = len(self.basis), self.buffer
        if buffer is None or not buffer.used == count < len(buffer.rows):
            buffer = _RowBuffer(np.empty((count + _SPARE_ROWS, len(unit)), unit.dtype), count)
            buffer.rows[:count] = self.basis
        buffer.rows[count], buffer.used = unit, count + 1
        return Span(buffer.rows[: count + 1], buffer), unit.conj()


@dataclass(frozen=True)
class Volume:
    """Rectangular MaxVol (Mikhalev and Oseledets), which picks more rows than columns.

    Adding a row to the picked rows S multiplies det(SᴴS) by 1 + score.
    """

    #: Z with Z Zᴴ = (SᴴS)⁻¹.
    factor: Array

    @classmethod
    def of(cls, picked: Array) -> Volume:
        r_factor = np.linalg.qr(picked, mode="r")
        return cls(solve_triangular(r_factor, np.eye(len(r_factor))))

    def residual(self, rows: Array) -> Array:
        return tall_product(rows, self.factor)

    def after(self, row: Array) -> tuple[Volume, Array]:
        projection = row @ self.factor
        root = np.sqrt(1 + squares(projection).sum())
        direction = self.factor @ projection.conj() / root
        return Volume(self.factor - np.outer(direction, projection / (1 + root))), direction


State = TypeVar("State", bound=GreedyState)


class Pick(NamedTuple, Generic[State]):
    position: int
    top: float
    direction: Array
    state: State


def greedy_picks(state: State, rows: Array, scores: Array, floor: float) -> Iterator[Pick[State]]:
    """Pick rows until the top score is below ``floor``. ``scores`` is updated in place."""
    while True:
        position, top = first_largest(scores, TIED_SQUARE)
        if top < floor:
            return
        state, direction = state.after(rows[position])
        yield Pick(position, top, direction, state)
        scores -= squares(rows @ direction)
        scores[position] = -np.inf


def roundoff_score(errors: Array, residual: Array) -> float:
    """Return the squared score that rounding errors alone give along a residual row."""
    energy = squares(residual)
    total = float(energy.sum())
    along = float(energy @ errors**2) / total if total else 0.0
    # Projecting a row mixes a little of its largest column into the others.
    return max(along, (1e-2 * float(errors.max())) ** 2, TINY**2)


def _qr_steps(
    rows: Array, basis: Array, scores: Array, floor: float
) -> tuple[Indices, Array, Array]:
    """Pivot while the top score reaches ``floor``. Return the picks, their scores and the basis."""
    if compiled := pivot_rows(rows, basis, scores, floor, TIED_SQUARE):
        return compiled
    run = islice(greedy_picks(Span(basis), rows, scores, floor), rows.shape[1] - len(basis))
    picks, tops, _, states = zip(*run, strict=True)
    return np.array(picks), np.array(tops), states[-1].basis


@dataclass(frozen=True)
class QRRule:
    """Take the row of largest norm, project it out, and repeat: column-pivoted QR of Xᴴ."""

    roundoff: Roundoff

    def decide(self, rows: Array) -> Decision:
        width, basis = rows.shape[1], rows[:0]
        picks: list[int] = []
        tops: list[float] = []
        while len(picks) < width:
            # One product with the projector is several times faster than two with the basis.
            residuals = tall_product(rows, Span(basis).residual(np.eye(width))) if picks else rows
            scores = squared_norms(residuals)
            scores[picks] = -np.inf
            best = first_largest(scores)[0]
            level = roundoff_score(self.roundoff.of(rows[[*picks, best]]), residuals[best])
            if scores[best] <= level:
                tops.append(level)
                break
            new, won, basis = _qr_steps(rows, basis, scores, max(STALE * scores[best], level))
            picks += new.tolist()
            tops += won.tolist()
        # A row's score at step i is its energy along directions i, i + 1, ...
        directions = basis.conj().T
        if len(picks) < width:
            directions = np.linalg.qr(directions, mode="complete").Q
        certificate = Certificate(directions, 1 / np.array(tops))
        return Decision(np.array(picks, np.int64), np.array(tops), certificate)


def exchange_bar(delta: float) -> float:
    """Return the smallest coefficient that justifies an exchange. Rounding alone never does."""
    return 1 + max(delta, 1e-9)


def best_exchange(row_maxima: Array, coefficients: Array) -> tuple[int, int, float]:
    """Return the row, column and size of the first largest coefficient, row by row."""
    row, top = first_largest(row_maxima)
    return row, int((np.abs(coefficients[row]) >= (1 - TIE) * top).argmax()), top


def exchange_update(coefficients: Array, col: int) -> Array:
    """Return v such that B becomes ``B - outer(B[:, col], v)`` if this row replaces pick col."""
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
        factor = _work_for(rows)
        start = _lu_decision(rows, self.roundoff, factor)
        picks, bar = start.picks, exchange_bar(self.delta)
        if len(picks) < width:
            return start
        # ``work`` stacks B on X[t]⁻¹, as both undergo the same updates. B is computed from the
        # factor L, which is better conditioned than X.
        work = tall_product(factor.T, np.linalg.inv(factor.T[picks]), _work_for(rows).T)
        most = _COMPILED_EXCHANGES if width <= MAX_TOURNAMENT_WIDTH else 0
        won, inverses, maxima = first_exchanges(work, picks, bar, 1 - TIE, most)
        weights = [start.certificate.weights, *(inverses / won[:, None, None])]
        tops, identity = [*start.winning_scores, *won], np.eye(width)
        while True:
            # Rounding must never get a picked row picked again.
            work[picks], maxima[picks] = identity, 1
            row, col, top = best_exchange(maxima[:count], work)
            tops.append(max(top, bar))
            if top < bar or width <= MAX_TOURNAMENT_WIDTH:
                weights.append(work[count:] / tops[-1])
            if top < bar:
                return Decision(picks, np.array(tops), Certificate(np.hstack(weights)))
            maxima = exchanged_maxima(work, col, exchange_update(work[row], col))
            picks[col] = row
