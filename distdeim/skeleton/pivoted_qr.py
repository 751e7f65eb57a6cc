"""The first pivots of column-pivoted QR factorizations of A and of Aᴴ, in few passes.

Each row lies within one chunk, so ``greedy_rounds`` finds the rows. A column crosses all chunks.
A pass therefore projects A on a *pool* of columns, which gives every column's exact score for as
long as the pivots come from that pool. The first pivot from outside the pool is still certain. The
later ones are guessed, and form the next pool.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices, Slab
from distdeim.errors import InputError
from distdeim.linalg import tsqr
from distdeim.linalg.operator import Operator
from distdeim.linalg.rank import pivot_tolerance
from distdeim.linalg.tsqr import TailedProjection
from distdeim.linalg.vectors import in_range
from distdeim.runtime.slabs import NonFiniteError, dense, frobenius, unit_for
from distdeim.selection.constraints import Constraints
from distdeim.selection.methods import pool_width
from distdeim.selection.pivot_rules import TIED_SQUARE, Roundoff, Span, first_largest
from distdeim.selection.wide_rules import greedy_rounds
from distdeim.skeleton.core import Skeleton
from distdeim.skeleton.pickers import Decomposable, Picker, Quality
from distdeim.store.checkpoints import Checkpoints

#: A sparse matrix's scores are differences of squares, trusted down to this share of the first.
_LEAST_ROUGH_SCORE = 1e-6


def _project(
    slab: Slab, start: int, pool: Indices, precise: bool
) -> tuple[TailedProjection, float]:
    with np.errstate(over="ignore", invalid="ignore"):  # The norm shows any overflow.
        return tsqr.project_with_tails(slab, dense(slab[:, pool]), precise), frobenius(slab)


def _merge(
    precise: bool, parts: Sequence[tuple[TailedProjection, float]]
) -> tuple[TailedProjection, float]:
    projections, norms = zip(*parts, strict=True)
    with np.errstate(over="ignore", invalid="ignore"):
        return tsqr.merge_with_tails(precise, projections), math.hypot(*norms)


def _pivots(residual: Array, tails: Array, barred: Indices) -> Iterator[tuple[int, Array]]:
    """Yield each pivot, with the scores that it won against. ``residual`` is overwritten.

    ``residual`` holds the columns' coordinates in the pool's basis, and ``tails`` what that basis
    misses. Tails are taken as orthogonal to each other, so what follows a pivot that has a tail is
    only a guess.
    """
    tails = tails.copy()
    tails[barred] = -np.inf
    while True:
        scores = tsqr.column_squares(residual) + tails
        pivot, top = first_largest(scores, TIED_SQUARE)
        if not top > 0:
            return
        yield pivot, scores
        column, score = residual[:, pivot].copy(), scores[pivot]
        shrink = 1 / (score + math.sqrt(score) * math.sqrt(tails[pivot]))
        residual -= np.outer(shrink * column, column.conj() @ residual)
        tails[pivot] = -np.inf


class PivotedQrPicker(Picker):
    """Picks the first pivots. It keeps those found so far, and a higher rank continues them."""

    def __init__(self, matrix: Decomposable, constraints: Sequence[Constraints]) -> None:
        self._matrix, self._constraints = matrix, constraints
        saved = matrix.job.checkpoints.recall("pivots") or {}
        self._rows: Indices = saved.get("rows", constraints[0].include)
        self._cols: Indices = saved.get("cols", constraints[1].include)
        #: ‖A‖_F and the largest norm of a column. They are zero until a pass has found them.
        self.norm, self._largest = float(saved.get("norm", 0)), float(saved.get("largest", 0))
        #: The columns that are likely to come next.
        self._likely: Indices = saved.get("likely", NO_ROWS)

    def prepare(self, k: int, checkpoints: Checkpoints) -> int:
        """The pivots of all ranks share one checkpoint, which is the job's own."""
        A = self._matrix.operator
        self._extend_columns(A, k)
        self._extend_rows(A, min(k, len(self._cols)))
        rank = min(k, len(self._rows), len(self._cols))
        for constraints in self._constraints:
            if len(constraints.include) > rank:
                raise _dependent(A, constraints)
        if not rank:
            what = "zero once it is centred" if A.removed.norm else "zero"
            part = "the usable part of " if self.norm > pivot_tolerance(A, self._largest, 1) else ""
            raise InputError(f"All of {part}{A.name} is {what}. Check the input.")
        return rank

    def pick(self, k: int) -> Skeleton:
        return Skeleton(self._rows, self._cols).leading(k)

    def quality(self, skeleton: Skeleton, *, warning: bool = False) -> Quality:
        return Quality(self.norm)

    def release(self) -> None:
        """This picker holds nothing large."""

    def _remember(self) -> None:
        picks = {"rows": self._rows, "cols": self._cols, "likely": self._likely}
        sizes = {"norm": self.norm, "largest": self._largest}
        self._matrix.job.checkpoints.remember("pivots", {**picks, **sizes})

    def _project(self, A: Operator, pool: Indices, precise: bool) -> tuple[TailedProjection, float]:
        """Return the projection on the pool, of A times a factor that keeps squares in range."""
        scaled, factor = in_range(A.matrix, self.norm or 1.0)
        merging = tsqr.in_pairs(partial(_merge, precise), "Pivoting on the columns")
        found, norm = scaled.reduce(_project, pool, precise, **merging)
        if not math.isfinite(norm):
            raise NonFiniteError
        if not self.norm:
            self.norm = norm
            if unit_for(norm or 1.0) != 1:  # Only now is it known that a factor is needed.
                return self._project(A, pool, precise)
        return found, factor

    def _next_pool(self, usable: Indices, size: int) -> Indices:
        """Return the pivots so far, the likely next ones, and an even sample of the others."""
        pool = np.concatenate([self._cols, self._likely])[:size]
        others = np.setdiff1d(usable, pool)
        spread = np.linspace(0, len(others), size - len(pool), endpoint=False)
        return np.concatenate([pool, others[spread.astype(np.int64)]])

    def _extend_columns(self, A: Operator, k: int) -> None:
        wanted = self._constraints[1]
        usable = np.setdiff1d(np.arange(A.shape[1]), wanted.exclude)
        size = pool_width(k, len(usable))
        precise = not A.matrix.sparse  # Precise tails would cost a sparse matrix a dense product.
        while len(self._cols) < k or not self.norm:
            done, pool = len(self._cols), self._next_pool(usable, size)
            ((r_factor, projection), tails), factor = self._project(A, pool, precise)
            tails = np.maximum(tails, 0)
            tails[pool] = 0
            self._largest = math.sqrt((tsqr.column_squares(projection) + tails).max()) / factor
            rounding = (pivot_tolerance(A, self._largest, 1) * factor) ** 2
            if (np.abs(r_factor.diagonal()[: len(wanted.include)]) ** 2 <= rounding).any():
                raise _dependent(A, wanted)
            # If every column is in the pool, there are no tails that could be rough.
            rough, trusted = not precise and size < len(usable), rounding
            if rough:
                trusted = max(rounding, _LEAST_ROUGH_SCORE * (self._largest * factor) ** 2)

            certain: list[int] = []
            guessed: list[int] = []
            last_exact_scores = None  # This stays None for as long as the pivots are in the pool.
            barred = np.concatenate([wanted.exclude, self._cols])
            for pivot, scores in _pivots(projection[done:], tails, barred):
                if done + len(certain) + len(guessed) >= k or scores[pivot] <= rounding:
                    break
                if last_exact_scores is not None:
                    guessed.append(pivot)
                elif scores[pivot] <= trusted:
                    guessed.append(pivot)
                    last_exact_scores, precise = scores, True
                else:
                    certain.append(pivot)
                    if pivot not in pool:
                        last_exact_scores = scores
            if last_exact_scores is not None:
                ranked = np.argsort(-last_exact_scores, kind="stable")
            elif rough:  # Rough scores cannot tell the end of the rank from small singular values.
                ranked, precise = usable, True
            else:
                ranked = NO_ROWS
            others = ranked[~np.isin(ranked, [*barred, *certain, *guessed])][:size]
            self._cols = np.concatenate([self._cols, np.array(certain, np.int64)])
            self._likely = np.concatenate([np.array(guessed, np.int64), others])
            self._remember()
            if not len(ranked) or not self.norm:
                return

    def _extend_rows(self, A: Operator, k: int) -> None:
        wanted, cols = self._constraints[0], A.shape[1]
        if len(self._rows) >= k and len(self._rows) > len(wanted.include):
            return
        scaled, factor = in_range(A.matrix, self.norm or 1.0)
        known = dense(scaled.take(self._rows)) if len(self._rows) else np.empty((0, cols))
        basis, r_factor = np.linalg.qr(known.T)
        sizes = np.abs(known[: len(wanted.include)]).max(axis=1)
        roundoff = Roundoff.of_input(A.dtype, cols)
        rounding = roundoff.relative * sizes + factor * pivot_tolerance(A, 0, 0)
        if (np.abs(r_factor.diagonal()[: len(sizes)]) <= rounding).any():
            raise _dependent(A, wanted)
        taken, count = np.concatenate([self._rows, wanted.exclude]), max(k - len(self._rows), 0)
        with scaled.space.progress.stage("Pivoting on the rows", count) as tick:
            for new in greedy_rounds(scaled, Span(basis.T), count, taken, roundoff):
                self._rows = np.concatenate([self._rows, new])
                self._remember()
                tick(len(new))


def _dependent(A: Operator, constraints: Constraints) -> InputError:
    return InputError(
        f"The {len(constraints.include)} {constraints.side}s of include{constraints.suffix} "
        f"exceed the rank that they have in the usable part of {A.name}. Include fewer."
    )
