"""Lower the error of a CUR factorization by exchanging its rows and columns.

The exchanges are judged on a sketch with about 3k directions. It needs no wider SVD: the k
singular vectors, the k rows R and the k rows of QᴴA, for a basis Q of C, serve as well.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices, Slab
from distdeim.lowrank.starts import gaussian_start
from distdeim.lowrank.tsqr import thin_qr, triangle_of
from distdeim.matrix.chunked import Matrix
from distdeim.selection.constraints import Constraints
from distdeim.selection.refine_rounds import improving_rounds
from distdeim.skeleton.core import Core, Projected, compute_core
from distdeim.skeleton.norms import frobenius_error
from distdeim.skeleton.sketch import Sketch, in_range, merge_sketches, normalised, sketch_slab
from distdeim.skeleton.survey import SLACK, TRUSTED, Skeleton, survey
from distdeim.slabs import residual_tiles, row_squares, times
from distdeim.store.checkpoints import Checkpoints

#: The passes that it always adds: the start's error, and the sketch.
PASSES = 2
#: Rounds over the sketch, for each side. Later ones gain little.
_ROUNDS = 3
#: Below this relative error, the gains of exchanges are lost in rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Proposal:
    """A start, and what does better than it on the sketch."""

    start: Skeleton
    start_error: float
    refined: Skeleton

    def confirm(self, matrix: Matrix) -> tuple[Skeleton, Core, float]:
        """Return whichever has the lower Frobenius error on A, with its factors and that error."""
        if not all(map(np.array_equal, self.start, self.refined)):
            core = compute_core(matrix, *self.refined)
            error = core.rough_error
            if not error >= TRUSTED:
                error = frobenius_error(matrix, self.refined.cols, core.MR)
            if error < self.start_error * (1 - SLACK):
                return self.refined, core, error
            del core
        return self.start, compute_core(matrix, *self.start), self.start_error


def sketch_width(k: int, shape: tuple[int, int]) -> int:
    """Return the number of directions in the sketch."""
    return min(max(3 * k, k + 40), *shape)


def _directions(known: Sequence[Array], width: int, seed: int) -> Array:
    """Return an orthonormal basis that spans the known vectors, filled up at random."""
    length = len(known[0])
    if width == length:
        return np.eye(length)
    basis, triangle = thin_qr(np.hstack([normalised(vectors) for vectors in known]))
    rotation, values, _ = np.linalg.svd(triangle, full_matrices=False)
    # What dependent vectors leave is rounding, and would differ with the chunking.
    basis = basis @ rotation[:, : min(width, int((values > _ROUNDING).sum()))]
    if basis.shape[1] == width:
        return np.asarray(basis)
    # The SVD's own start has the same seed, and its directions may be known already.
    return thin_qr(np.hstack([basis, gaussian_start(length, width - basis.shape[1], seed + 1)]))[0]


def _sketch(
    slab: Slab, start: int, directions: Array, norm: float, precise: bool, *, out: Array
) -> Sketch:
    """The step that keeps each row's coordinates and tail, relative to the norm of A."""
    coordinates = times(slab, directions)
    if precise:
        tiles = residual_tiles(slab, coordinates, directions.conj().T)
        tails = np.concatenate([row_squares(tile) for tile in tiles])
    else:
        tails = np.maximum(row_squares(slab) - row_squares(coordinates), 0)
    coordinates *= 1 / norm
    out[:, :-1], out[:, -1] = coordinates, tails / norm**2
    return sketch_slab(slab, coordinates, precise)


def _improved(
    sketch: Matrix,
    triangle: Array,
    picks: Indices,
    constraints: Constraints,
    checkpoints: Checkpoints,
) -> Indices:
    name, done = f"{constraints.side}s-so-far", 0
    if (saved := checkpoints.recall(name)) is not None:
        picks, done = saved["indices"], int(saved["rounds"])
    rounds = islice(improving_rounds(sketch, triangle, picks, constraints), _ROUNDS - done)
    for number, better in enumerate(rounds, done + 1):
        picks = better
        checkpoints.remember(name, {"indices": picks, "rounds": number})
    return picks


def propose(
    matrix: Matrix,
    start: Skeleton,
    vectors: Array,
    constraints: Sequence[Constraints],
    *,
    seed: int,
    local: Callable[[Array], Matrix],
    checkpoints: Checkpoints,
    fetched: list[Projected],
) -> Proposal:
    """Exchange rows and columns of ``start``.

    ``vectors`` are right singular vectors, if any are known. ``local`` opens an array of this
    process as a matrix. ``fetched`` holds the start's pass, if one was made, and is emptied.
    """
    if (saved := checkpoints.recall("proposal")) is not None:
        return Proposal(start, float(saved["error"]), Skeleton(saved["rows"], saved["cols"]))
    if (saved := checkpoints.recall("start")) is None:
        found = survey(matrix, [start], "Measuring the start", fetched.pop() if fetched else None)
        known = vectors, found.image.conj().T, found.picked.conj().T
        directions = _directions(known, sketch_width(len(start.rows), matrix.shape), seed)
        saved = {"error": found.errors[0], "norm": np.array(found.norm), "directions": directions}
        checkpoints.remember("start", saved)
        del found, known, directions
    fetched.clear()
    error, precise = float(saved["error"]), bool(saved["error"] < 10 * TRUSTED)
    if error < _ROUNDING:
        return Proposal(start, error, start)

    matrix, factor = in_range(matrix, float(saved["norm"]))
    norm, width = float(saved["norm"]) * factor, saved["directions"].shape[1]
    how: dict[str, Any] = {"merge": partial(merge_sketches, precise), "stage": "Sketching"}
    sketch, ((triangle, image), tails) = matrix.map(
        _sketch, saved.pop("directions"), norm, precise, cols=width + 1, order="C", fan_in=2, **how
    )
    rows = _improved(sketch, triangle, start.rows, constraints[0], checkpoints)
    del sketch
    columns = np.column_stack([image.conj().T / norm, np.maximum(tails, 0) / norm**2])
    del image
    triangle = triangle_of(columns[:, :-1])
    cols = _improved(local(columns), triangle, start.cols, constraints[1], checkpoints)
    checkpoints.remember("proposal", {"error": error, "rows": rows, "cols": cols})
    return Proposal(start, error, Skeleton(rows, cols))
