"""Find the lowest rank, in steps of a block, at which a CUR factorization meets a tolerance.

The work comes in stages, each with a higher ceiling. One pass measures all the ranks that a stage
adds, and the way that their errors fall sets the next ceiling.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, Protocol

from distdeim.errors import InputError
from distdeim.matrix.chunked import Matrix
from distdeim.skeleton.survey import SLACK, Skeleton, survey, union
from distdeim.store.checkpoints import Checkpoints

#: The first ceiling. Below it, a pass costs little more than reading the matrix.
_FIRST_CEILING = 30
#: The rows or columns that a pass measures together are at most this many times the ceiling.
BREADTH = 2


class Picker(Protocol):
    """A way to pick rows and columns."""

    def reach(self, matrix: Matrix, k: int, checkpoints: Checkpoints) -> int:
        """Get ready to pick up to k. Return k, or the numerical rank if that is lower."""

    def pick(self, k: int) -> Skeleton:
        """Return k rows and k columns."""

    def least_error(self, k: int, norm: float) -> float:
        """Return a relative error that rank k cannot beat, if knowing it saves work, else 0."""


@dataclass(frozen=True)
class Goal:
    """What to search for, and among which ranks."""

    tol: float
    step: int
    least: int
    cap: int

    def ceiling(self, wanted: float) -> int:
        """Return a rank to try that is at least ``wanted``, unless the cap is lower."""
        return min(self.step * math.ceil(max(wanted, self.least) / self.step), self.cap)

    @property
    def first_ceiling(self) -> int:
        return self.ceiling(_FIRST_CEILING)

    def ranks(self, above: int, ceiling: int) -> list[int]:
        steps = range(self.step, ceiling, self.step)
        return [k for k in steps if k > above and k >= self.least] + [ceiling]


@dataclass(frozen=True)
class Grown:
    """The outcome of the search."""

    skeleton: Skeleton
    #: The relative error at each rank that was measured, up to the one returned.
    errors: dict[int, float]
    #: What ended the search short of the tolerance.
    limit: Literal["cap", "rank", "memory"] | None


def _next_ceiling(errors: dict[int, float], goal: Goal) -> int:
    """Extrapolate the errors of the upper half of the ranks, as if they fell geometrically."""
    last = max(errors)
    earlier = max((k for k in errors if 2 * k <= last), default=0)
    fall = math.log(max(errors.get(earlier, 1.0), errors[last]) / errors[last]) / (last - earlier)
    needed = last + math.log(errors[last] / goal.tol) / max(fall, 1e-9)
    return goal.ceiling(min(max(1.2 * needed, 1.5 * last), 3 * last))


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
        if max(map(len, union([*batch, skeleton]))) > BREADTH * ranks[-1]:
            yield batch
            batch = []
        batch.append(skeleton)
    yield batch


def grow(
    picker: Picker,
    goal: Goal,
    make_room: Callable[[int, int], tuple[Matrix, int] | None],
    checkpoints: Checkpoints,
) -> Grown:
    """Return the skeleton of the lowest rank that meets the goal, or else of the highest.

    ``make_room(wanted, above)`` returns the matrix cut for the highest ceiling up to ``wanted``
    that fits in memory, with that ceiling, or None if none above ``above`` does.
    """
    errors: dict[int, float] = {}
    wanted, done, norm = goal.first_ceiling, 0, 0.0

    def hopeless(k: int) -> bool:
        # The bound comes from estimates, so it is taken a block further on.
        return norm > 0 and picker.least_error(k + goal.step, norm) > goal.tol

    while room := make_room(wanted, done):
        matrix, ceiling = room
        stage = checkpoints.within(f"up-to-{ceiling}")
        rank = picker.reach(matrix, ceiling, stage)
        for batch in _batches(picker, goal.ranks(done, rank), hopeless):
            name = f"errors-{len(batch[0].rows)}-{len(batch[-1].rows)}"
            if (saved := stage.recall(name)) is None:
                found = survey(matrix, batch, f"Measuring ranks up to {len(batch[-1].rows)}")
                saved = {"errors": found.errors, "norm": found.norm}  # type: ignore[dict-item]
                stage.remember(name, saved)
                del found
            norm = float(saved["norm"])
            for skeleton, error in zip(batch, saved["errors"].tolist(), strict=True):
                errors[len(skeleton.rows)] = error
                if error <= goal.tol * (1 - SLACK):
                    return Grown(skeleton, errors, None)
        if rank < ceiling or rank == goal.cap:
            return Grown(picker.pick(rank), errors, "rank" if rank < ceiling else "cap")
        wanted, done = _next_ceiling(errors, goal), rank
    return Grown(picker.pick(done), errors, "memory")
