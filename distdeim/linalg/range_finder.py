"""The range finder: subspace iteration from a start, until a stopping rule is met.

It is the one loop of the SVD (Halko, Martinsson and Tropp, 2011, algorithm 4.4). The solvers differ
in their ``starts``, and the operator supplies the inner product and the passes. Only the single
sketch of a default ``cur``, ``Operator.sketch_once``, needs no loop.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Literal, Protocol

import numpy as np

from distdeim.arrays import Array
from distdeim.linalg.operator import Operator
from distdeim.linalg.rank import numerical_rank
from distdeim.linalg.sketches import Triplets, singular_triplets
from distdeim.linalg.solvers import Solver
from distdeim.linalg.starts import first_subspace, lapack_svd
from distdeim.linalg.vectors import orthonormalize
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.slabs import frobenius
from distdeim.store.checkpoints import Checkpoints

#: Below this tolerance ‖A‖² − ‖QᴴA‖² has too few digits, so the passes measure their residual.
_LEAST_BY_DIFFERENCE = 1e-4
#: The estimates of this many last singular values are too low to count on.
_UNCONVERGED = 8

#: What kept an error above its tolerance: the cap k, the memory budget, or the numerical rank.
Limit = Literal["cap", "memory", "rank"]


class StoppingRule(ABC):
    """Counts the passes of the range finder, and says when and how it goes on."""

    #: The name of its checkpoint.
    checkpoint: str
    #: Whether each sketch must measure its residual.
    precise = False

    @property
    @abstractmethod
    def operator(self) -> Operator:
        """The matrix for the next pass."""

    @abstractmethod
    def start(self) -> Matrix:
        """Return the first test matrix."""

    @abstractmethod
    def state(self) -> dict[str, int | str]:
        """Return what a checkpoint must hold beside the test matrix."""

    @abstractmethod
    def resume(self, test_matrix: Matrix, state: Mapping[str, Array]) -> Matrix:
        """Continue from a checkpoint, and return the test matrix for the next pass."""

    @abstractmethod
    def begin_pass(self) -> tuple[str, bool]:
        """Return the name of the next pass, and whether it could be the last."""

    @abstractmethod
    def is_met(self, triplets: Triplets) -> bool:
        """Whether to stop, after a pass that could be the last."""

    def next_test_matrix(self, right: Matrix) -> Matrix:
        """Return the test matrix that follows the right singular vectors of such a pass."""
        return right


def find_range(rule: StoppingRule, checkpoints: Checkpoints) -> Triplets:
    """Iterate until the rule is met, and return the triplets of the last sketch.

    A pass that cannot be the last is a plain power step, and keeps no sample.
    """
    if saved := checkpoints.recall(rule.checkpoint):
        test_matrix = rule.resume(rule.operator.matrix.with_array(saved.pop("directions")), saved)
    else:
        test_matrix = _checkpointed(rule.start(), rule, checkpoints)
    while True:
        stage, may_be_last = rule.begin_pass()
        if not may_be_last:
            test_matrix = rule.operator.power_step(test_matrix, stage)
            test_matrix = _checkpointed(test_matrix, rule, checkpoints)
            continue
        # Each of these is deleted once it is used, because the budget holds only a few at a time.
        sketch = rule.operator.sketch(test_matrix, stage, precise=rule.precise)
        del test_matrix
        triplets = singular_triplets(sketch)
        del sketch
        if rule.is_met(triplets):
            return triplets
        test_matrix = triplets.right
        del triplets
        test_matrix = _checkpointed(rule.next_test_matrix(test_matrix), rule, checkpoints)


def _checkpointed(test_matrix: Matrix, rule: StoppingRule, checkpoints: Checkpoints) -> Matrix:
    if test_matrix.small:  # A chunked one is computed again, to the same result.
        checkpoints.remember(rule.checkpoint, {"directions": test_matrix.gather(), **rule.state()})
    return test_matrix


class FixedPasses(StoppingRule):
    """Stop after the solver's number of passes."""

    checkpoint = "subspace"

    def __init__(self, A: Operator, solver: Solver, start: Callable[[], Matrix] | None) -> None:
        """``start`` supplies the first subspace, in place of the solver's own."""
        self._operator, self._start = A, start
        self._total = self._left = solver.iterations
        #: The solver. After a resumption it has the name of the one that made the start.
        self.solver = solver

    @property
    def operator(self) -> Operator:
        return self._operator

    def start(self) -> Matrix:
        return self._start() if self._start else first_subspace(self._operator, self.solver)

    def state(self) -> dict[str, int | str]:
        return {"left": self._left, "solver": self.solver.name}

    def resume(self, test_matrix: Matrix, state: Mapping[str, Array]) -> Matrix:
        self.solver = replace(self.solver, name=str(state["solver"]))
        self._left = int(state["left"])
        self._total = max(self._left, self._total)
        return self._operator.right_vectors(test_matrix)

    def begin_pass(self) -> tuple[str, bool]:
        self._left -= 1
        return f"SVD: pass {self._total - self._left} of {self._total}", self._left == 0

    def is_met(self, triplets: Triplets) -> bool:
        return True


class Growable(Protocol):
    """A matrix whose job can be planned again, for a higher rank."""

    @property
    def operator(self) -> Operator: ...
    @property
    def solver(self) -> Solver: ...
    @property
    def ceiling(self) -> int:
        """The highest rank that the present plan has room for."""

    def make_room(self, wanted: int, more_than: int) -> bool:
        """Plan for ``wanted``, or for a lower rank above ``more_than``. Return whether one fits."""


def errors_by_rank(values: Array, norm: float, residual: float) -> Array:
    """Return the relative Frobenius error of keeping 0, 1, 2 and so on of the singular values."""
    tails = np.append(np.cumsum(np.square(values[::-1] / norm))[::-1], 0)
    return np.asarray(np.sqrt(tails + (residual / norm) ** 2))


class Tolerance(StoppingRule):
    """Stop at the lowest rank whose relative Frobenius error is at most ``tol``.

    Each pass shows how the singular values fall, and so how many vectors the next pass needs.
    """

    checkpoint = "growing"

    def __init__(self, matrix: Growable, tol: float, cap: int) -> None:
        self._matrix, self._tol, self._cap = matrix, tol, cap
        self.precise = tol < _LEAST_BY_DIFFERENCE
        #: LAPACK's start holds every vector that is needed, so no pass can call for more.
        self._is_direct = matrix.solver.name == "exact" and not matrix.solver.lanczos
        #: The passes in all, and those since the test matrix last grew.
        self._passes = self._age = 0
        self._sketch_size = 0
        self._out_of_memory = False
        #: The outcome, once the rule is met. ``limit`` is None if the error is within ``tol``.
        self.rank, self.error = 0, math.inf
        self.limit: Limit | None = None

    @property
    def operator(self) -> Operator:
        return self._matrix.operator

    def start(self) -> Matrix:
        A = self.operator
        if not (self._is_direct and A.is_euclidean):
            return self._orthonormal(first_subspace(A, self._matrix.solver))
        values, vectors = lapack_svd(A.matrix)
        rank = self._rank_for(errors_by_rank(values, frobenius(values) or 1.0, 0))
        return self._orthonormal(A.matrix.with_array(vectors[:, : rank + 1]))

    def state(self) -> dict[str, int | str]:
        counts = {"rank": self._matrix.ceiling, "passes": self._passes, "age": self._age}
        return {**counts, "out_of_memory": self._out_of_memory}

    def resume(self, test_matrix: Matrix, state: Mapping[str, Array]) -> Matrix:
        grow_to(self._matrix, int(state["rank"]))
        self._passes, self._age = int(state["passes"]), int(state["age"])
        self._out_of_memory = bool(state.get("out_of_memory", False))
        return self._orthonormal(self.operator.right_vectors(test_matrix))

    def begin_pass(self) -> tuple[str, bool]:
        self._passes += 1
        self._age += 1
        return f"SVD: pass {self._passes}", True

    def is_met(self, triplets: Triplets) -> bool:
        size, iterations = self._sketch_size, self._matrix.solver.iterations
        found = numerical_rank(self.operator, triplets, size)
        complete = size >= min(self.operator.shape)
        missed = 0 if complete else _missed(triplets)
        errors = errors_by_rank(triplets.values, triplets.norm, missed)
        wanted = self._rank_for(errors)
        self.rank = min(wanted, found)
        self.error = float(errors[self.rank])

        exhausted = complete or self._is_direct or found < size
        needs_more = not exhausted and wanted > max(self._matrix.ceiling, size - _UNCONVERGED)
        if needs_more and not self._out_of_memory:
            self._grow(wanted)
            return False
        # Vectors that were added late get two passes, if the others have had all of theirs.
        settled = self._age >= iterations or (self._age > 1 and self._passes > iterations)
        if not (complete or settled):
            return False
        if self.error > self._tol:
            if not exhausted and size < self._matrix.solver.sketch_size:
                self._age = 0  # The job was resumed with more memory, which it has not used yet.
                return False
            # The budget has cut the last step short. Tiles may still reach further.
            if needs_more and self._grow(wanted):
                return False
            self.limit = "memory" if self._out_of_memory else "rank"
            if self.rank == self._cap:
                self.limit = "cap"
        return True

    def next_test_matrix(self, right: Matrix) -> Matrix:
        A, solver = self.operator, self._matrix.solver
        if solver.name == "exact" and self._age == 0:  # Lanczos runs again, for more vectors.
            return self._orthonormal(first_subspace(A, solver))
        return self._orthonormal(A.padded(right, solver.sketch_size, solver.seed + self._passes))

    def _orthonormal(self, test_matrix: Matrix) -> Matrix:
        self._sketch_size = test_matrix.shape[1]
        return orthonormalize(test_matrix)[0]

    def _grow(self, wanted: int) -> bool:
        """Make room for a higher rank, and return whether there is any."""
        size = self._matrix.solver.sketch_size
        grown = self._matrix.make_room(wanted, self._matrix.ceiling)
        self._out_of_memory = self._matrix.ceiling < wanted
        if self._matrix.solver.sketch_size != size:
            self._age = 0
        return grown

    def _rank_for(self, errors: Array) -> int:
        """Return the lowest rank that meets ``tol``. If none does, extrapolate, rather too far."""
        if errors[-1] <= self._tol:
            return min(int(np.argmax(errors <= self._tol)), self._cap)
        last = len(errors) - 1
        half = last // 2
        decay = math.log(errors[half] / errors[-1]) / (last - half)
        needed = last + math.log(errors[-1] / self._tol) / max(decay, 1e-9)
        return min(int(min(max(1.3 * needed, 1.5 * last), 8 * last)), self._cap)


def grow_to(matrix: Growable, rank: int) -> None:
    """Make room for the rank that a checkpoint was written with, as far as the budget allows."""
    while matrix.ceiling < rank and matrix.make_room(rank, matrix.ceiling):
        pass


def _missed(triplets: Triplets) -> float:
    """Return the Frobenius norm of what all the triplets together miss."""
    if triplets.residual is not None:
        return triplets.residual
    captured = frobenius(triplets.values) / triplets.norm
    return triplets.norm * math.sqrt(max(1 - captured**2, 0))
