"""The SVD of the lowest rank that meets a tolerance.

The subspace is iterated as for a fixed rank, but each pass shows how the values fall, and so how
many vectors the next one needs.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distdeim.arrays import Array
from distdeim.lowrank import starts
from distdeim.lowrank.rank import numerical_rank
from distdeim.lowrank.solvers import Solver
from distdeim.lowrank.subspace import (
    Spectrum,
    Swept,
    first_subspace,
    recall_spectrum,
    spectrum_of,
    sweep,
)
from distdeim.lowrank.tsqr import thin_qr
from distdeim.matrix.chunked import Matrix
from distdeim.slabs import double, frobenius
from distdeim.store.checkpoints import Checkpoints
from distdeim.transforms.removed import Removed

#: The rank that the first pass has room for.
FIRST_RANK = 40
#: Below this, ‖A‖² − ‖QᴴA‖² has too few digits, and the passes measure what they miss.
_BY_DIFFERENCE = 1e-4
#: Estimates of the last few values are too low to count on.
_MARGIN = 8

#: Plans for a rank, or else for a lower one above the second number. Returns None if none fits.
MakeRoom = Callable[[int, int], tuple[Matrix, Solver, int] | None]


def errors_by_rank(values: Array, norm: float, outside: float) -> Array:
    """Return the relative error of keeping 0, 1, 2 and so on of the values."""
    tails = np.append(np.cumsum(np.square(values[::-1] / norm))[::-1], 0)
    return np.asarray(np.sqrt(tails + (outside / norm) ** 2))


@dataclass(frozen=True)
class Tolerance:
    tol: float
    cap: int

    def rank_for(self, errors: Array) -> int:
        """Return the lowest rank that meets it. If none does, extrapolate, and rather too far."""
        if errors[-1] <= self.tol:
            return min(int(np.argmax(errors <= self.tol)), self.cap)
        last, half = len(errors) - 1, (len(errors) - 1) // 2
        fall = math.log(errors[half] / errors[-1]) / (last - half)
        needed = last + math.log(errors[-1] / self.tol) / max(fall, 1e-9)
        return min(int(min(max(1.3 * needed, 1.5 * last), 8 * last)), self.cap)

    def exact_start(self, matrix: Matrix) -> Array:
        """Return as many right singular vectors as it takes, and one more."""
        values, vectors = starts.lapack_svd(matrix)
        errors = errors_by_rank(values, frobenius(values) or 1.0, 0)
        return vectors[:, : self.rank_for(errors) + 1]


def _errors(swept: Swept, complete: bool) -> Array:
    values, norm = swept.triplets.values, swept.norm
    by_difference = norm * math.sqrt(max(1 - (frobenius(values) / norm) ** 2, 0))
    outside = by_difference if swept.outside is None else swept.outside
    return errors_by_rank(values, norm, 0 if complete else outside)


def _widened(known: Array, solver: Solver, passes: int) -> Array:
    more = starts.gaussian_start(
        len(known), max(solver.width - known.shape[1], 0), solver.seed + passes
    )
    return np.hstack([known[:, : solver.width], more])


def decompose_to(
    goal: Tolerance, make_room: MakeRoom, checkpoints: Checkpoints, name: str, removed: Removed
) -> tuple[Spectrum, float, str]:
    """Return the triplets, their error, and what kept it too high: "cap", "memory" or "rank"."""
    state: dict[str, Any] = checkpoints.recall("growing") or {"rank": min(FIRST_RANK, goal.cap)}
    room = make_room(int(state["rank"]), 0)
    assert room is not None
    matrix, solver, ceiling = room
    if (end := checkpoints.recall("grown")) and (done := recall_spectrum(matrix, checkpoints)):
        return done, float(end["error"]), str(end["limit"])
    direct, passes, age = solver.name == "exact" and not solver.lanczos, 0, 0
    if "directions" in state:
        directions, passes, age = state.pop("directions"), int(state["passes"]), int(state["age"])
    elif direct and not matrix.inner:
        directions = goal.exact_start(matrix)
    else:
        directions = first_subspace(matrix, solver)
    precise, full = goal.tol < _BY_DIFFERENCE, False
    while True:
        passes, age, width = passes + 1, age + 1, directions.shape[1]
        directions = thin_qr(directions.astype(double(matrix.dtype)))[0]
        swept = sweep(matrix, directions, f"SVD: pass {passes}", precise=precise)
        found = numerical_rank(matrix, swept.triplets.modes(swept.sketch), width, name, removed)
        complete = width >= min(matrix.shape)
        errors, spent = _errors(swept, complete), complete or direct or found < width
        wanted = goal.rank_for(errors)
        if not (spent or full) and ceiling < wanted > width - _MARGIN:
            room, before = make_room(wanted, ceiling), solver.width
            matrix, solver, ceiling = room or (matrix, solver, ceiling)
            full, age = ceiling < wanted, age if solver.width == before else 0
        elif complete or age >= solver.own_passes or (age > 1 and passes > solver.own_passes):
            break
        directions = swept.triplets.right
        del swept
        anew = solver.name == "exact" and not age
        directions = (
            first_subspace(matrix, solver) if anew else _widened(directions, solver, passes)
        )
        progress = {"rank": ceiling, "passes": passes, "age": age}
        checkpoints.remember("growing", {"directions": directions, **progress})
    rank, limit = min(wanted, found), ""
    if errors[rank] > goal.tol:
        limit = "cap" if rank == goal.cap else "memory" if full else "rank"
    checkpoints.remember("grown", {"limit": limit, "error": errors[rank]})
    spectrum = spectrum_of(
        matrix, swept.sketch, swept.triplets, rank, checkpoints, solver.name, norm=swept.norm
    )
    return spectrum, float(errors[rank]), limit
