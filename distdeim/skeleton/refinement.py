"""Lower the error of a CUR factorization by exchanging its rows and columns.

The exchanges are judged on a sketch with about 3k vectors. That needs no wider SVD: the k right
singular vectors, the k rows R, and the k rows of QᴴA for a basis Q of C serve as well.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import islice

import numpy as np

from distdeim.arrays import Array, Indices, squares
from distdeim.job import Job
from distdeim.linalg.norms import relative_error
from distdeim.linalg.operator import Operator, Projected
from distdeim.linalg.tsqr import tsqr
from distdeim.linalg.vectors import combine, orthonormalize, side_by_side
from distdeim.runtime.matrix import Matrix
from distdeim.selection.constraints import Constraints
from distdeim.selection.refinement import improving_rounds
from distdeim.skeleton.core import (
    ERROR_ACCURACY,
    LEAST_BY_DIFFERENCE,
    Core,
    Skeleton,
    core_matrix,
    frobenius_errors,
)
from distdeim.store.checkpoints import Checkpoints

#: The passes that refining always adds: one for the error of the start, and one for the sketch.
REFINING_PASSES = 2
#: The rounds of exchanges for each side. Later ones gain little.
_ROUNDS = 3
#: Below this relative size, the gain of an exchange is lost in rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Refinement:
    """A start, and a skeleton that does better on the sketch."""

    start: Skeleton
    start_error: float
    proposed: Skeleton

    def confirm(self, A: Operator) -> tuple[Skeleton, Core, float]:
        """Return whichever has the lower Frobenius error on A, with its core and that error."""
        if not all(map(np.array_equal, self.start, self.proposed)):
            core = core_matrix(A.cross(*self.proposed))
            error = core.rough_error
            if not error >= LEAST_BY_DIFFERENCE:  # It may also be NaN.
                error = relative_error(A, self.proposed.cols, core.MR_transposed, "fro")
            if error < self.start_error * (1 - ERROR_ACCURACY):
                return self.proposed, core, error
            del core
        return self.start, core_matrix(A.cross(*self.start)), self.start_error


def refining_size(k: int, shape: tuple[int, int]) -> int:
    """Return the number of vectors in the sketch."""
    return min(max(3 * k, k + 40), *shape)


def propose(
    A: Operator,
    start: Skeleton,
    right: Matrix | None,
    projected: Projected | None,
    constraints: Sequence[Constraints],
    seed: int,
    job: Job,
) -> Refinement:
    """Exchange the rows of ``start``, and then its columns.

    ``right`` holds right singular vectors, if the method has any. ``projected`` is the projection
    on the start, if a pass has made it already.
    """
    checkpoints = job.checkpoints.within("refine")
    if saved := checkpoints.recall("proposal"):
        return Refinement(start, float(saved["error"]), Skeleton(saved["rows"], saved["cols"]))
    if saved := checkpoints.recall("start"):
        error, norm = float(saved["error"]), float(saved["norm"])
        basis = A.right_vectors(A.matrix.with_array(saved.pop("directions")))
    else:
        if projected is None or projected.norm is None:
            projected = A.project(*start, "Measuring the start")
        error, norm = float(frobenius_errors(A, [start], projected)[0]), projected.norm or 0.0
        known = [each for each in (right, projected.projection, projected.rows) if each is not None]
        basis = _sketch_basis(A, known, refining_size(len(start.rows), A.shape), seed)
        del known
        if basis.small:
            saved = {"error": np.array(error), "norm": np.array(norm), "directions": basis.gather()}
            checkpoints.remember("start", saved)
    if error < _ROUNDING:
        return Refinement(start, error, start)

    of_rows, of_cols, r_factor = A.coordinates(basis, norm, error < 10 * LEAST_BY_DIFFERENCE)
    del basis, saved
    rows = _exchanged(of_rows, r_factor, start.rows, constraints[0], checkpoints)
    del of_rows
    r_factor = tsqr(of_cols.leading(of_cols.shape[1] - 1))
    of_cols = job.in_parts(of_cols, "the sketch")
    cols = _exchanged(of_cols, r_factor, start.cols, constraints[1], checkpoints)
    checkpoints.remember("proposal", {"error": error, "rows": rows, "cols": cols})
    return Refinement(start, error, Skeleton(rows, cols))


def _sketch_basis(A: Operator, known: Sequence[Matrix], size: int, seed: int) -> Matrix:
    """Return orthonormal right vectors that span the known ones, and are filled up at random."""
    if size == A.shape[1]:
        return A.matrix.with_array(np.eye(size))
    basis, r_factor = orthonormalize(reduce(side_by_side, known))
    rotation, values, _ = np.linalg.svd(_with_unit_columns(r_factor), full_matrices=False)
    # Dependent vectors leave only rounding errors, which would differ with the chunking.
    basis = combine(basis, rotation[:, : min(size, int((values > _ROUNDING).sum()))])
    if basis.shape[1] == size:
        return basis
    # The SVD started from this seed, so the span of its random vectors may be known already.
    return orthonormalize(A.padded(basis, size, seed + 1))[0]


def _with_unit_columns(array: Array) -> Array:
    """Scale the columns to length 1, without overflow. Zero columns stay zero."""
    array = array / np.maximum(np.abs(array).max(axis=0), 1e-300)
    return np.asarray(array / np.maximum(np.sqrt(squares(array).sum(axis=0)), 1))


def _exchanged(
    coordinates: Matrix,
    r_factor: Array,
    picks: Indices,
    constraints: Constraints,
    checkpoints: Checkpoints,
) -> Indices:
    """Return one side's picks after its rounds of exchanges, each of which is checkpointed."""
    name, done = f"{constraints.side}s-so-far", 0
    if saved := checkpoints.recall(name):
        picks, done = saved["indices"], int(saved["rounds"])
    rounds = islice(improving_rounds(coordinates, r_factor, picks, constraints), _ROUNDS - done)
    for number, better in enumerate(rounds, done + 1):
        picks = better
        checkpoints.remember(name, {"indices": picks, "rounds": number})
    return picks
