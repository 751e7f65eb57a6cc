"""Find the lowest rank, in steps of a block, at which a CUR factorization meets a tolerance.

The work comes in stages, each with a higher ceiling. One pass measures all the ranks that a stage
adds, and the way that their errors fall sets the next ceiling.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from distdeim.errors import InputError
from distdeim.linalg.operator import Operator
from distdeim.linalg.range_finder import Growable, Limit
from distdeim.skeleton.core import ERROR_ACCURACY, Skeleton, frobenius_errors, union
from distdeim.skeleton.pickers import Picker
from distdeim.store.checkpoints import Checkpoints

#: The first ceiling. Below it, a pass costs little more than reading the matrix.
_FIRST_CEILING = 30
#: The rows or columns that a pass measures together are at most this many times the ceiling.
MOST_PER_PASS = 2


@dataclass(frozen=True)
class RankRange:
    """The ranks that a CUR factorization may have: the multiples of ``step``, and the cap."""

    step: int
    #: No lower rank holds all the included rows and columns.
    least: int
    cap: int

    def at_least(self, wanted: float) -> int:
        """Return the lowest rank that is at least ``wanted``, unless the cap is lower."""
        return min(self.step * math.ceil(max(wanted, self.least) / self.step), self.cap)

    @property
    def first_ceiling(self) -> int:
        return self.at_least(_FIRST_CEILING)

    def between(self, more_than: int, ceiling: int) -> list[int]:
        """Return the ranks above one rank and below a ceiling, and then that ceiling."""
        steps = range(self.step, ceiling, self.step)
        return [k for k in steps if k > more_than and k >= self.least] + [ceiling]

    def ceilings_to_try(self, wanted: int, more_than: int) -> list[int]:
        """Return ``wanted``, and ever lower ranks above ``more_than``, in case it does not fit."""
        ranks = [wanted]
        while True:
            lower = self.at_least(max((ranks[-1] + more_than - self.step) // 2, more_than + 1))
            if lower >= ranks[-1]:
                return ranks
            ranks.append(lower)


@dataclass(frozen=True)
class RankSearch:
    """The outcome of the search."""

    skeleton: Skeleton
    #: The relative error at each rank that was measured, up to the skeleton's.
    errors: dict[int, float]
    #: What ended the search short of the tolerance, if anything did.
    limit: Limit | None


def _next_ceiling(errors: dict[int, float], tol: float, ranks: RankRange) -> int:
    """Extrapolate the errors of the upper half of the ranks, as if they fell geometrically."""
    last = max(errors)
    earlier = max((k for k in errors if 2 * k <= last), default=0)
    decay = math.log(max(errors.get(earlier, 1.0), errors[last]) / errors[last]) / (last - earlier)
    needed = last + math.log(errors[last] / tol) / max(decay, 1e-9)
    return ranks.at_least(min(max(1.2 * needed, 1.5 * last), 3 * last))


def _batches(
    picker: Picker, ranks: list[int], hopeless: Callable[[int], bool]
) -> Iterator[list[Skeleton]]:
    """Yield the skeletons of these ranks, as many at a time as one pass can measure."""
    batch: list[Skeleton] = []
    for k in ranks:
        if k < ranks[-1] and hopeless(k):
            continue
        try:
            skeleton = picker.pick(k)
        except InputError:  # Constraints that rule out one rank may allow another.
            if k < ranks[-1]:
                continue
            if batch:
                yield batch
            raise
        if max(map(len, union([*batch, skeleton]))) > MOST_PER_PASS * ranks[-1]:
            yield batch
            batch = []
        batch.append(skeleton)
    yield batch


def search_rank(
    matrix: Growable, picker: Picker, tol: float, ranks: RankRange, checkpoints: Checkpoints
) -> RankSearch:
    """Return the skeleton of the lowest rank that meets ``tol``, or else of the highest rank."""
    errors: dict[int, float] = {}
    wanted, done, norm = ranks.first_ceiling, 0, 0.0

    def hopeless(k: int) -> bool:
        # The bound comes from estimated singular values, so it is taken one block further on.
        return norm > 0 and picker.least_error(k + ranks.step, norm) > tol

    while matrix.make_room(wanted, done):
        ceiling = matrix.ceiling
        stage = checkpoints.within(f"up-to-{ceiling}")
        rank = picker.prepare(ceiling, stage)
        for batch in _batches(picker, ranks.between(done, rank), hopeless):
            measured, norm = _measure(matrix.operator, batch, stage)
            for skeleton, error in zip(batch, measured, strict=True):
                errors[len(skeleton.rows)] = error
                if error <= tol * (1 - ERROR_ACCURACY):
                    return RankSearch(skeleton, errors, None)
        if rank < ceiling or rank == ranks.cap:
            return RankSearch(picker.pick(rank), errors, "rank" if rank < ceiling else "cap")
        wanted, done = _next_ceiling(errors, tol, ranks), rank
    return RankSearch(picker.pick(done), errors, "memory")


def _measure(
    A: Operator, skeletons: list[Skeleton], checkpoints: Checkpoints
) -> tuple[list[float], float]:
    """Return the relative errors of some skeletons of ascending rank, and ‖A‖_F."""
    lowest, highest = len(skeletons[0].rows), len(skeletons[-1].rows)
    name = f"errors-{lowest}-{highest}"
    if saved := checkpoints.recall(name):
        return saved["errors"].tolist(), float(saved["norm"])
    projected = A.project(*union(skeletons), f"Measuring ranks up to {highest}")
    errors, norm = frobenius_errors(A, skeletons, projected), projected.norm or 0.0
    checkpoints.remember(name, {"errors": errors, "norm": norm})
    return errors.tolist(), norm
