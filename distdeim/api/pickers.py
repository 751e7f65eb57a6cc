"""The two ways in which ``cur`` picks rows and columns: from singular vectors, or by pivoted QR."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distdeim.api.factor_job import FactorJob
from distdeim.arrays import Array, Indices
from distdeim.errors import InputError
from distdeim.lowrank.rank import arithmetic_tolerance
from distdeim.lowrank.starts import gaussian_start, lapack_svd
from distdeim.lowrank.subspace import Spectrum, decompose
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.scaling import unscaled
from distdeim.options import CurOptions
from distdeim.results.cur import Quality
from distdeim.results.svd import SVD
from distdeim.selection.conditioning import error_constant, warn_if_ill_conditioned
from distdeim.selection.constraints import Constraints
from distdeim.selection.methods import method_of
from distdeim.selection.rows import Picked, select_rows
from distdeim.skeleton.pivoted import PivotedQR
from distdeim.skeleton.shortlist import among, shortlist
from distdeim.skeleton.survey import Skeleton
from distdeim.store.checkpoints import Checkpoints
from distdeim.transforms.removed import Removed

#: An estimate of C from V is off by η at most, and the core loses the square of that.
_MOST_ETA = 2000.0


class SingularPicker:
    """Picks from the singular vectors, by one of the paper's methods."""

    def __init__(
        self,
        job: FactorJob[Any],
        options: CurOptions,
        constraints: Sequence[Constraints],
        removed: Removed,
        given: SVD | Spectrum | None,
    ) -> None:
        """``constraints`` are of the matrix as it is cut, and so is a ``Spectrum``."""
        self._job, self._method, self._constraints = job, options.selecting, constraints
        self._removed, self._given, self._growing = removed, given, options.tol is not None
        included = any(len(side.include) for side in constraints)
        self._nested = method_of(options.selecting).nested and not included
        self._bases: list[Matrix] = []
        self._top: list[Picked] = []
        self._vectors: Any = None
        self._all_vectors: Array | None = None
        #: The solver that was used.
        self.solver: str | None = None

    def reach(self, matrix: Matrix, k: int, checkpoints: Checkpoints) -> int:
        self.release()
        spectrum = self._spectrum(matrix, k, checkpoints)
        self._stretch = matrix.inner.stretch if matrix.inner else 1.0
        self._values, self.solver, short = spectrum.s, spectrum.solver, spectrum.V
        self._resolution = arithmetic_tolerance(matrix, spectrum.s[0], self._removed)
        self._vectors = short
        if not isinstance(short, Matrix):
            short = self._job.open_array(short, "the singular vectors", here=True)
        self._bases, self._checkpoints = [spectrum.U, short], checkpoints
        return spectrum.rank

    def release(self) -> None:
        """Free the tall singular vectors."""
        self._bases, self._top = [], []

    def _spectrum(self, matrix: Matrix, k: int, checkpoints: Checkpoints) -> Spectrum:
        job, given = self._job, self._given
        if isinstance(given, Spectrum):
            self._given = None  # Or its U could not be released.
            return given
        if given is not None:
            # Conjugation changes no pivot, so the transpose's tall vectors need none.
            tall, short = (given.V, given.U) if job.transposed else (given.U, given.V)
            vectors, right = job.open_array(tall[:, :k], "the singular vectors"), short[:, :k]
            scaling = unscaled(matrix)[1]
            if job.tiling:
                right = scaling.cols.on(job.open_array(right, "the singular vectors"))
            else:
                right = scaling.cols.applied(np.asarray(right))
                right = np.conj(right) if job.transposed else right
            return Spectrum(scaling.rows.on(vectors), given._values, right, given.info["solver"])
        solver = job.solver
        start: Callable[[], Array] | None = None
        if solver.name != "exact" and self._vectors is not None:
            solver = replace(solver, name="streaming")
            start = partial(_continued, self._vectors, solver.width, solver.seed)
        elif solver.name == "exact" and self._growing and not (solver.lanczos or matrix.inner):
            start = partial(self._exact_start, matrix, solver.width)
        return decompose(matrix, k, solver, checkpoints, job.source.name, self._removed, start)

    def _exact_start(self, matrix: Matrix, width: int) -> Array:
        if self._all_vectors is None:
            self._all_vectors = lapack_svd(matrix)[1]
        return self._all_vectors[:, :width]

    def _select(self, k: int, checkpoints: Checkpoints) -> list[Picked]:
        name = f"the singular vectors of {self._job.source.name}"
        return [
            select_rows(
                basis.leading(k), self._method, wanted, checkpoints, name=name, orthonormal=True
            )
            for basis, wanted in zip(self._bases, self._constraints, strict=True)
        ]

    def pick(self, k: int) -> Skeleton:
        rank = self._bases[0].shape[1]
        if k == rank or self._nested:
            try:
                self._top = self._top or self._select(rank, self._checkpoints)
                return Skeleton(*(side.indices[:k] for side in self._top))
            except InputError:
                if k == rank:
                    raise
                self._nested = False  # What is excluded may still allow a lower rank.
        sides = self._select(k, self._checkpoints.within(f"rank-{k}"))
        return Skeleton(*(side.indices for side in sides))

    def shortlist(self, skeleton: Skeleton) -> Indices:
        """Return the rows among which ``pick_again`` will pick."""
        return shortlist(self._bases[0], self._values, skeleton.rows, self._constraints[0].exclude)

    def pick_again(
        self, first: Skeleton, quality: Quality, listed: Indices, image: Array
    ) -> tuple[Skeleton, Quality]:
        """Return the picks from a better U, given the listed rows of A V."""
        k, job = len(first.rows), self._job
        better = image / self._values[:k]
        basis, wanted = job.open_array(better, "U", here=True), among(listed, self._constraints[0])
        try:
            picked = select_rows(
                basis, self._method, wanted, Checkpoints(), name="U", orthonormal=True
            )
        except InputError:  # Its last column is lost in rounding.
            return first, quality
        assert quality.eta is not None
        # Σ is a little too small, so these columns are a little longer than 1.
        etas = max(error_constant(picked.rows), 1.0), quality.eta[not job.transposed]
        return first._replace(rows=listed[picked.indices]), self._quality(k, etas)

    def triangle(self, cols: Indices) -> Array | None:
        """Estimate the triangle of these columns' QR factors, if V observes them well enough."""
        k, rows = len(cols), self.vectors(len(cols))[cols]
        if len(self._constraints[1].include) or error_constant(rows) > _MOST_ETA:
            return None
        return np.asarray(np.linalg.qr((rows * self._values[:k]).T, mode="r"))

    def least_error(self, k: int, norm: float) -> float:
        if self._nested:
            return 0.0
        return math.sqrt(max(1 - 1e-12 - float(np.square(self._values[:k] / norm).sum()), 0))

    def vectors(self, k: int) -> Any:
        """Return the leading right singular vectors: a chunked matrix, if both sides are cut."""
        V = self._vectors
        return V.leading(k) if isinstance(V, Matrix) else V[:, :k]

    def quality(self, skeleton: Skeleton, *, warning: bool = False) -> Quality:
        """Return the error constants and the bound, which hold for any rows and columns."""
        k, etas = len(skeleton.rows), []
        for side, (basis, picks) in enumerate(zip(self._bases, skeleton, strict=True)):
            if self._top and np.array_equal(self._top[side].indices[:k], picks):
                rows = self._top[side].rows[:k, :k]
            else:
                rows = basis.leading(k).take(picks)
            etas.append(error_constant(rows) * (1 if side else self._stretch))
            if warning:
                warn_if_ill_conditioned(rows, self._constraints[side], basis.shape[0])
        return self._quality(k, etas)

    def _quality(self, k: int, etas: Sequence[float]) -> Quality:
        values = self._values
        # A singular value below the solver's resolution is unknown, and may be that large.
        following = float(values[k : k + 1].max(initial=self._resolution) / values[0])
        bound = sum(etas) * following if np.isfinite(etas).all() else math.inf
        of_rows, of_cols = etas[:: -1 if self._job.transposed else 1]
        return Quality(float(values[0]), values, (of_rows, of_cols), bound)


def _continued(vectors: Array, width: int, seed: int) -> Array:
    """Return a first subspace that begins with the vectors found so far."""
    return np.hstack([vectors, gaussian_start(len(vectors), width - vectors.shape[1], seed)])


class PivotPicker(PivotedQR):
    """Picks the pivots of QR factorizations of A and Aᴴ, with no SVD."""

    solver = None

    def reach(self, matrix: Matrix, k: int, checkpoints: Checkpoints) -> int:
        self._top, self._length = self.extend(matrix, k), matrix.shape[1]
        return len(self._top.rows)

    def release(self) -> None:
        """It holds nothing large."""

    def pick(self, k: int) -> Skeleton:
        return self._top.leading(k)

    def least_error(self, k: int, norm: float) -> float:
        return 0.0

    def vectors(self, k: int) -> Array:
        return np.empty((self._length, 0))

    def quality(self, skeleton: Skeleton, *, warning: bool = False) -> Quality:
        return Quality(self.norm)


Picker = PivotPicker | SingularPicker
