"""The matrix of a running ``svd``, ``cur`` or ``place``: opened, masked and transformed."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from distdeim.api.matrix_input import MatrixInput, MatrixOptions
from distdeim.api.plan import Plan
from distdeim.api.problem import apply_plan
from distdeim.arrays import Array
from distdeim.errors import InputError, warn
from distdeim.job import Job
from distdeim.labels.axes import Stacked
from distdeim.linalg.incremental import Truncation
from distdeim.linalg.incremental_svd import IncrementalPass, incremental_pass, moments_of_rows
from distdeim.linalg.one_pass import MeanProjection, sketch_and_centre
from distdeim.linalg.range_finder import Limit
from distdeim.linalg.rank import numerical_rank
from distdeim.linalg.routes import OpenedInput
from distdeim.linalg.solvers import Solver
from distdeim.linalg.starts import lapack_svd
from distdeim.linalg.svd import (
    TruncatedSvd,
    form_vectors,
    inverse_transform,
    recall_svd,
    truncated_svd,
)
from distdeim.linalg.vectors import conjugated
from distdeim.options import CurOptions
from distdeim.preprocessing import Transformed
from distdeim.preprocessing.gaps import RANK_FOR_TOL
from distdeim.preprocessing.mask import overflow_error, retry_with_missing, warn_of_missing
from distdeim.preprocessing.standardization import Means, norms_about_row_means
from distdeim.preprocessing.weights import bad_weight
from distdeim.results.svd import SVD
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.memory import MemoryRefusal
from distdeim.runtime.missing import NOTHING_MISSING, Missing
from distdeim.runtime.slabs import NonFiniteError, dense, double_dtype
from distdeim.store.checkpoints import Checkpoints

Outcome = TypeVar("Outcome")
#: ``replan(wanted, more_than)`` plans for the wanted rank, or for a lower one that fits.
Replan = Callable[[int, int], Plan]


def open_and_run(
    matrix: MatrixInput[MatrixOptions],
    job: Job,
    plan: Plan,
    work: Callable[[OpenedInput, Missing], Outcome],
) -> Outcome:
    """Open the input and call ``work``. If that meets NaN, find what is missing, and repeat."""
    fills = bool(matrix.options.transforming.gaps)
    # These prefixes keep out the checkpoints of releases that filled or sketched otherwise.
    if fills:
        job.checkpoints = job.checkpoints.within("filled")
    if plan.solver.one_pass:
        job.checkpoints = job.checkpoints.within("sketch")
    if plan.solver.name == "incremental":
        job.checkpoints = job.checkpoints.within("incremental")
    if plan.scratch_bytes and job.settings.scratch is not None:
        job.space.scratch.create((1, 1), (1, 1), np.dtype(float))  # Fail now if it is unusable.
    opened, route = plan.route.open(job), plan.route
    if route.batched:  # The incremental solver finds what is missing, or a given SVD knows it.
        try:
            return work(opened, NOTHING_MISSING)
        except NonFiniteError:
            if matrix.svd is None:
                raise overflow_error(route.source) from None
            raise InputError(
                f"{route.source.name} holds NaN or infinity, but the SVD was made without. Pass "
                "the SVD of this matrix."
            ) from None
    return retry_with_missing(
        lambda raw, missing: work(replace(opened, matrix=raw), missing),
        opened.matrix,
        route.source,
        route.transposed,
        job.checkpoints,
        fills,
    )


class PreprocessedMatrix(Generic[MatrixOptions]):
    """Fits the transforms, and gives the operator and the SVD under the job's present plan.

    A search for a rank changes that plan, and with it the operator.
    """

    def __init__(
        self,
        matrix: MatrixInput[MatrixOptions],
        job: Job,
        plan: Plan,
        opened: OpenedInput,
        missing: Missing,
        replan: Replan | None = None,
    ) -> None:
        self.input: MatrixInput[MatrixOptions] = matrix
        self.job, self._opened, self._replan = job, opened, replan
        self.plan = plan
        #: The input's missing rows and columns. ``data.missing`` has them as the matrix is cut.
        self.missing = missing.flipped(plan.route.transposed)
        source, options = matrix.source, matrix.options
        ends = source.shape[:1]
        if isinstance(source.row_axis, Stacked):
            ends = tuple(span.stop for span in source.row_axis.spans)
        rank = options.k or matrix.shape[1]
        data = Transformed(
            opened.matrix,
            missing,
            plan.route.transposed,
            matrix.known,
            eager=matrix.eager,
            checkpoints=job.checkpoints,
            ends=ends,
            rank=rank if options.tol is None else min(rank, RANK_FOR_TOL),
            seed=options.solving.seed,
            months=matrix.months,
        )
        #: Whether the sketch will find the means, so that the matrix is not centred yet.
        self._centring_waits = (
            plan.solver.one_pass and not plan.route.tiling and options.transforming.only_centring
        )
        #: What the incremental solver has found, until ``svd`` has made the vectors from it.
        self._incremental: IncrementalPass | None = None
        if plan.solver.name == "incremental":
            data = self._read_incrementally(data)
        self._refuse_missing_weights(opened.matrix)
        self._set_data(data, transform=not self._centring_waits)
        #: The last SVD, without its large U. A search for a rank continues from it.
        self.last_svd: TruncatedSvd | None = None
        self._lapack_vectors: Array | None = None

    def _read_incrementally(self, data: Transformed) -> Transformed:
        """Make the incremental solver's pass, and return the data with all that it has fitted."""
        matrix, batched, options = self.input, self._opened.batched, self.input.options
        assert batched is not None
        cap, most = options.k or matrix.highest_rank, batched.layout.most_modes
        truncation = Truncation(self.solver.sketch_size, options.tol, cap, most)
        earlier = (matrix.update.svd, matrix.update.cols) if matrix.update else (None, None)
        problem = data, options.transforming, batched, truncation, self.job, matrix.source
        rough = isinstance(options, CurOptions)
        found = self._incremental = incremental_pass(*problem, *earlier, rough=rough)
        self.missing = found.missing.flipped(data.transposed)
        if not matrix.update:
            warn_of_missing(matrix.source, self.missing)
        # An iterator or an update shows only now how many columns there are.
        whole = replace(data.with_gaps, shape=(batched.rows, len(found.columns.right)))
        return replace(data, with_gaps=whole, missing=found.missing, fitted=found.fitted)

    def incremental_svd(self, k: int, *, spare: bool) -> tuple[TruncatedSvd, float, Limit | None]:
        """Return what ``IncrementalPass.svd`` does, and free the rest of the pass."""
        found, self._incremental = self._incremental, None
        assert found is not None
        return found.svd(self.operator, k, spare=spare)

    def _set_data(self, data: Transformed, *, transform: bool = True) -> None:
        """Fit the transforms that are not fitted yet, which takes passes, and make the operator."""
        transforming = self.input.options.transforming
        self.data = data.fit_transform(transforming) if transform else data
        self.operator = self._opened.operator(self.data, transforming, self.input.source.name)

    def _refuse_missing_weights(self, raw: Matrix) -> None:
        rows = np.setdiff1d(self.input.weightless, self.missing.rows)
        if not len(rows):
            return
        if not self.missing and not self._opened.batched:
            # Any column of the input would show the NaN of a masked row.
            probe = np.zeros(1, np.int64) if self.plan.route.transposed else rows[:1]
            if np.isnan(dense(raw.take(probe))).any():
                raise NonFiniteError  # The search for NaN will tell whether the rows are masked.
        raise bad_weight(self.input.source, rows, np.nan)

    @property
    def solver(self) -> Solver:
        return self.plan.solver

    @property
    def ceiling(self) -> int:
        return self.plan.rank

    def make_room(self, wanted: int, more_than: int) -> bool:
        """Plan for ``wanted``, or for a lower rank above ``more_than``. Return whether one fits."""
        assert self._replan is not None
        if wanted == self.ceiling:
            return True
        try:
            plan = self._replan(wanted, more_than)
        except MemoryRefusal:
            return False
        before, self.plan = self.plan.route, plan
        apply_plan(self.job, plan)
        if not plan.route.cuts_like(before):
            self._opened = plan.route.open(self.job)
            self._set_data(replace(self.data, with_gaps=self._opened.matrix, centred=None))
        return True

    def svd(
        self, k: int, checkpoints: Checkpoints, start: Callable[[], Matrix] | None = None
    ) -> TruncatedSvd:
        """Return the SVD of rank k, of the matrix as it is cut and transformed."""
        solver, A, earlier = self.solver, self.operator, self.last_svd
        if self.input.svd is not None:
            svd = self._from_given_svd(self.input.svd, k)
        elif solver.name == "incremental":
            svd = self.incremental_svd(k, spare=False)[0]
        elif self._centring_waits:
            svd = self._centre_and_decompose(k, checkpoints)
        else:
            searching = self.input.options.tol is not None
            if solver.name != "exact" and earlier is not None:
                solver = replace(solver, name="streaming")
                start = partial(A.padded, earlier.V, solver.sketch_size, solver.seed)
            elif solver.name == "exact" and searching and not solver.lanczos and A.is_euclidean:
                start = self._lapack_start
            svd = truncated_svd(A, k, solver, checkpoints, start)
        self.last_svd = replace(svd, U=svd.U.blank())
        return svd

    def _lapack_start(self) -> Matrix:
        """One dense SVD gives the start for every rank of a search."""
        matrix = self.operator.matrix
        if self._lapack_vectors is None:
            self._lapack_vectors = lapack_svd(matrix)[1]
        return matrix.with_array(self._lapack_vectors[:, : self.solver.sketch_size])

    def _centre_and_decompose(self, k: int, checkpoints: Checkpoints) -> TruncatedSvd:
        data, self._centring_waits = self.data, False
        if finished := recall_svd(self.operator, checkpoints):
            self._set_data(data)  # The means are in a checkpoint too.
            return finished
        means = Means.accumulator(data, str(self.input.options.transforming.center))
        triplets, sums = sketch_and_centre(
            data.matrix, self.solver, k, MeanProjection(means, data.missing)
        )
        self._set_data(data.knowing(mean=means.finish(sums, data)))
        rank = numerical_rank(self.operator, triplets, k)
        return form_vectors(self.operator, triplets, rank, self.solver.name, checkpoints)

    def _from_given_svd(self, given: SVD, k: int) -> TruncatedSvd:
        """Turn the caller's SVD, which is in the input's units, into one of the operator."""
        route, scaling, name = self.plan.route, self.data.scaling, "the singular vectors"
        left, right = route.oriented(given.U[:, :k], given.V[:, :k])
        U = scaling.rows.applied_to(self.job.open_array(left, name))
        V = self.job.open_array(right, name, here=True)
        if scaling.cols:
            V = replace(scaling.cols.applied_to(V), dtype=double_dtype(V.dtype))
        # Aᵀ = V̄ Σ Uᵀ. The large left vectors are left unconjugated, which saves a copy and changes
        # no pivot. So for a transposed complex input, this SVD serves only for selecting.
        V = self.operator.right_vectors(conjugated(V) if route.transposed else V)
        return TruncatedSvd(U, given._values, V, given.info["solver"])

    def norms_of_anomalies(self) -> Array:
        """Return the norm of each of the input's rows less its mean. This takes a pass."""
        if (batched := self._opened.batched) is None:
            return norms_about_row_means(self.data)
        return moments_of_rows(self.data, self.input.options.transforming, batched).norms

    def singular_vectors(self, svd: TruncatedSvd) -> tuple[Matrix, Matrix]:
        """Return U and V of the input, in its units. Aᵀ = U Σ Vᴴ gives A = V̄ Σ Uᵀ."""
        U, V = inverse_transform(self.operator, svd, self.data.missing.cols)
        return (conjugated(V), conjugated(U)) if self.plan.route.transposed else (U, V)

    def info(self, solver: str | None) -> dict[str, object]:
        """Return what a result's ``info`` says of the solver, the transforms and the plan."""
        return {
            "solver": solver,
            "n_iter": self.solver.n_iter,
            "n_oversamples": max(self.solver.sketch_size - self.ceiling, 0),
            "shape": list(self.input.source.shape),
            **self.data.fitted.report,
            **self.input.products(),
            "plan": self.plan.as_dict(),
        }

    def warn_of_rank(self, rank: int, k: int) -> None:
        if rank < k:
            finding = f"The numerical rank of {self.operator.name} is {rank}, below k={k}"
            warn(f"{finding}, so the result has rank {rank}.", "rank")

    def warn_of_miss(self, error: float, rank: int, remedy: str) -> None:
        tol, name = self.input.options.tol, self.operator.name
        warn(f"The error of {name} is {error:.3g} at k={rank}, above tol={tol}. {remedy}")
