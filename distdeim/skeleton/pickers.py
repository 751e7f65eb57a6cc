"""How ``cur`` picks rows and columns. The picker that needs no SVD is in ``pivoted_qr``."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices, squared_norms
from distdeim.errors import InputError
from distdeim.job import Job
from distdeim.linalg.operator import Operator
from distdeim.linalg.rank import arithmetic_tolerance
from distdeim.linalg.svd import TruncatedSvd
from distdeim.options import MethodOptions
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.slabs import dense, within
from distdeim.selection.conditioning import error_constant, warn_if_ill_conditioned
from distdeim.selection.constraints import Constraints
from distdeim.selection.methods import method_of
from distdeim.selection.rows import Picked, select_rows
from distdeim.skeleton.core import Skeleton
from distdeim.store.checkpoints import Checkpoints

#: The last pass may precondition C by an R factor that is estimated from Σ Vᴴ. That leaves a
#: condition number of up to about η, which the Gram matrix squares. Above this η, it uses a TSQR.
_MOST_ETA = 2000.0
#: For each row to be picked, this many rows are shortlisted for their size.
_LARGE_ROWS = 2


@dataclass(frozen=True)
class Quality:
    """What is known of a factorization's accuracy without another pass."""

    #: The size of A: σ₁, or its Frobenius norm if there was no SVD.
    norm: float
    #: The singular values that the solver found. Without an SVD, these three fields are None.
    spectrum: Array | None = None
    #: The error constants of the rows and of the columns.
    eta: tuple[float, float] | None = None
    bound: float | None = None
    #: The relative errors that have been measured so far, under "2" and "fro".
    errors: dict[str, float] = field(default_factory=dict)


class Decomposable(Protocol):
    """The preprocessed matrix of a running job."""

    job: Job

    @property
    def operator(self) -> Operator: ...
    def svd(self, k: int, checkpoints: Checkpoints) -> TruncatedSvd: ...


class Picker(ABC):
    """Picks the rows and columns of the matrix as it is cut, for any rank up to a ceiling."""

    @abstractmethod
    def prepare(self, k: int, checkpoints: Checkpoints) -> int:
        """Get ready to pick up to k. Return k, or the numerical rank if that is lower."""

    @abstractmethod
    def pick(self, k: int) -> Skeleton:
        """Return k rows and k columns."""

    @abstractmethod
    def quality(self, skeleton: Skeleton, *, warning: bool = False) -> Quality:
        """Return the error constants and the bound. With ``warning``, warn if they are poor."""

    @abstractmethod
    def release(self) -> None:
        """Free what is large, once nothing more will be picked."""

    def least_error(self, k: int, norm: float) -> float:
        """Return a relative error that rank k cannot beat, if knowing it saves work, or else 0."""
        return 0.0

    def right_vectors(self, k: int) -> Matrix | None:
        """Return the leading right singular vectors, if the method has any."""
        return None


class SvdPicker(Picker):
    """Picks rows from U and columns from V, by one of the paper's methods."""

    def __init__(
        self, matrix: Decomposable, method: MethodOptions, constraints: Sequence[Constraints]
    ) -> None:
        self._matrix, self._method = matrix, method
        self._constraints, self._job = constraints, matrix.job
        has_included = any(len(side.include) for side in constraints)
        #: Whether the picks for a lower rank are the first picks for a higher one.
        self._nested = method_of(method).nested and not has_included
        #: U and V, and the picks from all their columns.
        self._bases: list[Matrix] = []
        self._picked: list[Picked] = []

    def prepare(self, k: int, checkpoints: Checkpoints) -> int:
        self.release()
        svd = self._matrix.svd(k, checkpoints)
        self._values, self._right, self._checkpoints = svd.s, svd.V, checkpoints
        self._bases = [svd.U, self._job.in_parts(svd.V, "the singular vectors")]
        return svd.rank

    def release(self) -> None:
        self._bases, self._picked = [], []

    def pick(self, k: int) -> Skeleton:
        rank = self._right.shape[1]
        if k == rank or self._nested:
            try:
                self._picked = self._picked or self._select(rank, self._checkpoints)
                return Skeleton(*(side.indices[:k] for side in self._picked))
            except InputError:
                if k == rank:
                    raise
                self._nested = False  # The excluded rows may still leave enough for a lower rank.
        sides = self._select(k, self._checkpoints.within(f"rank-{k}"))
        return Skeleton(*(side.indices for side in sides))

    def _select(self, k: int, checkpoints: Checkpoints) -> list[Picked]:
        name = f"the singular vectors of {self._matrix.operator.name}"
        return [
            select_rows(
                basis.leading(k), self._method, wanted, checkpoints, name=name, orthonormal=True
            )
            for basis, wanted in zip(self._bases, self._constraints, strict=True)
        ]

    def least_error(self, k: int, norm: float) -> float:
        if self._nested:  # Then a lower rank costs no further selection.
            return 0.0
        captured = float(np.square(self._values[:k] / norm).sum())
        return math.sqrt(max(1 - 1e-12 - captured, 0))

    def right_vectors(self, k: int) -> Matrix:
        return self._right.leading(k)

    def quality(self, skeleton: Skeleton, *, warning: bool = False) -> Quality:
        k, etas = len(skeleton.rows), []
        for side, (basis, picks) in enumerate(zip(self._bases, skeleton, strict=True)):
            if self._picked and np.array_equal(self._picked[side].indices[:k], picks):
                rows = self._picked[side].rows[:k, :k]
            else:
                rows = dense(basis.leading(k).take(picks))
            etas.append(error_constant(rows))
            if warning:
                warn_if_ill_conditioned(rows, self._constraints[side], basis.shape[0])
        return self.quality_of(k, etas[0] * self._matrix.operator.norm_ratio, etas[1])

    def quality_of(self, k: int, eta_rows: float, eta_cols: float) -> Quality:
        """Return the bound (η_rows + η_cols) σ_{k+1} / σ_1 (Sorensen and Embree, 2016)."""
        largest = float(self._values[0])
        # A singular value below the solver's resolution is unknown, and may be as large as that.
        resolution = arithmetic_tolerance(self._matrix.operator, largest)
        following = float(self._values[k : k + 1].max(initial=resolution)) / largest
        eta = eta_rows + eta_cols
        bound = eta * following if math.isfinite(eta) else math.inf
        return Quality(largest, self._values, (eta_rows, eta_cols), bound)

    def shortlist(self, picks: Indices) -> Indices:
        """Return the ascending rows among which ``pick_rows_again`` will pick.

        After a single sketch U is rough, and A V Σ⁻¹ is better. Some rows of that product need only
        the same rows of A, which the pass for C can keep as it goes by. So R needs no pass of its
        own. The shortlist holds the first picks, the largest rows of U Σ, and an even sample.
        """
        U, exclude = self._bases[0], self._constraints[0].exclude
        (total, k), count = U.shape, _LARGE_ROWS * len(picks)
        scales = self._values[:k] / self._values[0]
        large, _ = U.reduce(_largest_rows, scales, exclude, count, merge=partial(_highest, count))
        # The sample is spread evenly over the rows that are not excluded.
        ranks = (2 * np.arange(k) + 1) * (total - len(exclude)) // (2 * k)
        sample = ranks + np.searchsorted(exclude - np.arange(len(exclude)), ranks, side="right")
        return np.setdiff1d(np.concatenate([picks, large, sample]), exclude)

    def pick_rows_again(self, shortlist: Indices, products: Array) -> tuple[Indices, float] | None:
        """Return better rows and their error constant, given the shortlisted rows of A V."""
        better = self._job.open_array(products / self._values[: products.shape[1]], "U", here=True)
        included = np.searchsorted(shortlist, self._constraints[0].include)
        wanted = replace(self._constraints[0], include=included, exclude=NO_ROWS)
        # These are rows of a nearly orthonormal basis, so η needs no orthonormalization.
        try:
            picked = select_rows(
                better, self._method, wanted, Checkpoints(), name="U", orthonormal=True
            )
        except InputError:  # The last column is lost in rounding.
            return None
        # The sketch underestimates Σ, so the computed η can fall below its true lower bound of 1.
        return shortlist[picked.indices], max(error_constant(picked.rows), 1.0)

    def estimated_r_factor(self, cols: Indices) -> Array | None:
        """Estimate the R factor of these columns of A from Σ Vᴴ, if V observes them well enough."""
        k = len(cols)
        rows = dense(self._right.leading(k).take(cols))
        if len(self._constraints[1].include) or error_constant(rows) > _MOST_ETA:
            return None
        return np.asarray(np.linalg.qr((rows * self._values[:k]).T, mode="r"))


def _highest(count: int, parts: Sequence[tuple[Indices, Array]]) -> tuple[Indices, Array]:
    """Keep the highest scores, in the order of their rows. Of equal scores, the first wins."""
    indices, scores = map(np.concatenate, zip(*parts, strict=True))
    if len(scores) <= count:
        return indices, scores
    near = np.flatnonzero(scores >= np.partition(scores, -count)[-count])
    kept = np.sort(near[np.argsort(-scores[near], kind="stable")[:count]])
    return indices[kept], scores[kept]


def _largest_rows(
    slab: Array, start: int, scales: Array, exclude: Indices, count: int
) -> tuple[Indices, Array]:
    # The norms are rounded, so that equal rows tie on any chunking.
    scores = squared_norms(slab * scales).astype(np.float32)
    scores[within(exclude, start, len(scores))] = -1
    return _highest(count, [(np.arange(start, start + len(scores)), scores)])
