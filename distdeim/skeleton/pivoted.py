"""The first pivots of a column-pivoted QR factorization of A and of Aᴴ, in few passes.

Rows lie within chunks, and ``greedy_rounds`` finds them. Columns cross all chunks. A pass
projects A on a pool of them, which gives every column's exact score for as long as the pivots
come from that pool. Once one does not, the later pivots are guessed, and make the next pool.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from distdeim.arrays import Array, Indices, Slab
from distdeim.errors import InputError
from distdeim.lowrank.rank import pivot_tolerance
from distdeim.matrix.chunked import Matrix
from distdeim.pivoting.decision import TIED_SQUARE, Roundoff, first_largest
from distdeim.pivoting.greedy import Span
from distdeim.selection.constraints import Constraints
from distdeim.selection.methods import pool_width
from distdeim.selection.wide_qr import greedy_rounds
from distdeim.skeleton.sketch import Sketch, column_squares, in_range, merge_sketches, sketch_slab
from distdeim.skeleton.survey import Skeleton
from distdeim.slabs import NonFiniteError, dense, frobenius
from distdeim.store.checkpoints import Checkpoints
from distdeim.transforms.removed import Removed

#: Scores of a sparse matrix are differences of squares down to this share of the first.
_ROUGH = 1e-6


def _project(slab: Slab, start: int, pool: Indices, precise: bool) -> tuple[Sketch, float]:
    with np.errstate(over="ignore", invalid="ignore"):  # The norm tells, and the pass is repeated.
        return sketch_slab(slab, dense(slab[:, pool]), precise), frobenius(slab)


def _merge(precise: bool, parts: list[tuple[Sketch, float]]) -> tuple[Sketch, float]:
    sketches, norms = zip(*parts, strict=True)
    with np.errstate(over="ignore", invalid="ignore"):
        return merge_sketches(precise, list(sketches)), math.hypot(*norms)


def _pivots(residual: Array, tails: Array, barred: Indices) -> Iterator[tuple[int, Array]]:
    """Yield each pivot with the scores that it won against. ``residual`` is used up.

    Tails count as orthogonal to each other, which makes a guess of what follows a pivot with one.
    """
    tails = tails.copy()
    tails[barred] = -np.inf
    while True:
        scores = column_squares(residual) + tails
        pivot, top = first_largest(scores, TIED_SQUARE)
        if not top > 0:
            return
        yield pivot, scores
        column, score = residual[:, pivot].copy(), scores[pivot]
        shrink = 1 / (score + math.sqrt(score) * math.sqrt(tails[pivot]))
        residual -= np.outer(shrink * column, column.conj() @ residual)
        tails[pivot] = -np.inf


class PivotedQR:
    """Pivots of rows and columns, which a later call continues."""

    def __init__(
        self,
        constraints: Sequence[Constraints],
        checkpoints: Checkpoints,
        name: str,
        removed: Removed,
    ) -> None:
        """``removed`` is what centring took away."""
        self._constraints, self._checkpoints = constraints, checkpoints
        self._name, self._removed = name, removed
        saved = checkpoints.recall("pivots") or {}
        self._rows: Indices = saved.get("rows", constraints[0].include)
        self._cols: Indices = saved.get("cols", constraints[1].include)
        #: ‖A‖_F and the largest norm of a column, once a pass has found them.
        self.norm, self._largest = (float(saved.get(key, 0)) for key in ("norm", "largest"))
        #: The columns that are likely to come next.
        self._likely: Indices = saved.get("likely", np.empty(0, np.int64))

    def extend(self, matrix: Matrix, k: int) -> Skeleton:
        """Return the first k pivots, or fewer if only rounding errors are left."""
        self._extend_columns(matrix, k)
        self._extend_rows(matrix, min(k, len(self._cols)))
        rank = min(k, len(self._rows), len(self._cols))
        for constraints in self._constraints:
            if len(constraints.include) > rank:
                raise self._dependent(constraints)
        if not rank:
            what = "zero once it is centred" if self._removed.norm else "zero"
            part = "the usable part of " if self.norm > self._tolerance(matrix) else ""
            raise InputError(f"All of {part}{self._name} is {what}. Check the input.")
        return Skeleton(self._rows, self._cols).leading(rank)

    def _remember(self) -> None:
        picks = {"rows": self._rows, "cols": self._cols, "likely": self._likely}
        self._checkpoints.remember("pivots", {**picks, "norm": self.norm, "largest": self._largest})

    def _tolerance(self, matrix: Matrix) -> float:
        return pivot_tolerance(matrix, self._largest, self._removed, 1)

    def _dependent(self, constraints: Constraints) -> InputError:
        return InputError(
            f"The {len(constraints.include)} {constraints.side}s of include{constraints.suffix} "
            f"exceed the rank that they have in the usable part of {self._name}. Include fewer."
        )

    def _sketch(self, matrix: Matrix, pool: Indices, precise: bool) -> tuple[Sketch, float]:
        """Return the sketch of the matrix times a factor, and the factor."""
        scaled, factor = in_range(matrix, self.norm or 1.0)
        merge, stage = partial(_merge, precise), "Pivoting on the columns"
        sketch, norm = scaled.reduce(_project, pool, precise, merge=merge, stage=stage, fan_in=2)
        if not math.isfinite(norm):
            raise NonFiniteError
        if not self.norm:
            self.norm = norm
            if in_range(matrix, norm or 1.0)[1] != 1:
                return self._sketch(matrix, pool, precise)
        return sketch, factor

    def _extend_columns(self, matrix: Matrix, k: int) -> None:
        wanted, total = self._constraints[1], matrix.shape[1]
        usable = np.setdiff1d(np.arange(total), wanted.exclude)
        width, precise = pool_width(k, len(usable)), not matrix.sparse
        while len(self._cols) < k or not self.norm:
            done, pool = len(self._cols), np.concatenate([self._cols, self._likely])[:width]
            others = np.setdiff1d(usable, pool)
            spread = np.linspace(0, len(others), width - len(pool), endpoint=False)
            pool = np.concatenate([pool, others[spread.astype(np.int64)]])
            ((triangle, image), tails), factor = self._sketch(matrix, pool, precise)
            tails = np.maximum(tails, 0)
            tails[pool] = 0
            self._largest = math.sqrt((column_squares(image) + tails).max()) / factor
            floor = (self._tolerance(matrix) * factor) ** 2
            if (np.abs(triangle.diagonal()[: len(wanted.include)]) ** 2 <= floor).any():
                raise self._dependent(wanted)
            # Without a column outside the pool there are no tails, and so no rough ones.
            rough = not precise and width < len(usable)
            trusted = max(floor, rough * _ROUGH * (self._largest * factor) ** 2)

            sure: list[int] = []
            guessed: list[int] = []
            rivals, spent = None, True
            barred = np.concatenate([wanted.exclude, self._cols])
            for pivot, scores in _pivots(image[done:], tails, barred):
                if done + len(sure) + len(guessed) >= k or scores[pivot] <= floor:
                    break
                if rivals is None and scores[pivot] > trusted:
                    sure.append(pivot)
                    rivals = None if pivot in pool else scores
                else:
                    guessed.append(pivot)
                    precise |= rivals is None
                    rivals = scores if rivals is None else rivals
            if rivals is not None or rough:
                # Rough scores cannot tell the end of the rank from small singular values.
                spent, precise = False, precise or rivals is None
            self._cols = np.concatenate([self._cols, np.array(sure, np.int64)])
            ranked = usable if rivals is None else np.argsort(-rivals, kind="stable")
            ranked = ranked[~np.isin(ranked, [*barred, *sure, *guessed])][: width * (not spent)]
            self._likely = np.concatenate([np.array(guessed, np.int64), ranked])
            self._remember()
            if spent or not self.norm:
                return

    def _extend_rows(self, matrix: Matrix, k: int) -> None:
        wanted, (scaled, factor) = self._constraints[0], in_range(matrix, self.norm or 1.0)
        if len(self._rows) >= k and len(self._rows) > len(wanted.include):
            return
        known = np.empty((0, matrix.shape[1]))
        if len(self._rows):
            known = dense(scaled.take(self._rows))
        basis, triangle = np.linalg.qr(known.T)
        sizes = np.abs(known[: len(wanted.include)]).max(axis=1)
        roundoff = Roundoff.of_input(matrix.dtype, matrix.shape[1])
        floor = roundoff.relative * sizes + factor * pivot_tolerance(matrix, 0, self._removed, 0)
        if (np.abs(triangle.diagonal()[: len(sizes)]) <= floor).any():
            raise self._dependent(wanted)
        taken, count = np.concatenate([self._rows, wanted.exclude]), max(k - len(self._rows), 0)
        with matrix.space.progress.stage("Pivoting on the rows", count) as tick:
            for new in greedy_rounds(scaled, Span(basis.T), count, taken, roundoff):
                self._rows = np.concatenate([self._rows, new])
                self._remember()
                tick(len(new))
