"""A call of ``cur``. ``run_cur`` is its driver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distdeim.api.matrix_input import MatrixInput, describe_svd, given_svd, with_svd
from distdeim.api.plan import Plan, naming_the_cause, plan_cur
from distdeim.api.preprocessed import PreprocessedMatrix, open_and_run
from distdeim.api.problem import Problem
from distdeim.arrays import Factor, Indices, SparseArray
from distdeim.errors import InputError
from distdeim.job import Job, Settings
from distdeim.linalg.norms import error_demand
from distdeim.linalg.operator import Cross, FetchHints
from distdeim.linalg.routes import OpenedInput
from distdeim.options import CurOptions, SolverOptions
from distdeim.results.cur import CUR, FACTORS, PRODUCTS
from distdeim.runtime.engine import Engine
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.missing import Missing
from distdeim.selection.constraints import Constraints
from distdeim.selection.methods import method_of
from distdeim.skeleton import refinement
from distdeim.skeleton.core import Core, Skeleton, core_matrix, inverse_transform
from distdeim.skeleton.pickers import Picker, Quality, SvdPicker
from distdeim.skeleton.pivoted_qr import PivotedQrPicker
from distdeim.skeleton.refinement import Refinement
from distdeim.skeleton.tolerance import RankRange, RankSearch, search_rank

CurMatrix = PreprocessedMatrix[CurOptions]


def run_cur(
    problem: CurProblem, job: Job, plan: Plan, opened: OpenedInput, missing: Missing
) -> CUR:
    """Preprocess the matrix, pick its rows and columns, refine them, and compute the core."""
    options, loaded = problem.options, replace(problem.input, source=plan.route.source)
    if loaded.svd is not None and not missing:
        missing = loaded.svd._origin.missing.flipped(plan.route.transposed)
    constraints, ranks = problem.constraints_and_ranks(plan, missing)

    def replan(wanted: int, more_than: int) -> Plan:
        return plan_cur(loaded, ranks.ceilings_to_try(wanted, more_than), job.engine)

    prepared = PreprocessedMatrix(loaded, job, plan, opened, missing, replan)
    if plan.solver.name == "incremental":  # Its pass has found what is missing.
        constraints, ranks = problem.constraints_and_ranks(plan, prepared.data.missing)
    picker: Picker
    if method_of(options.selecting).uses_svd:
        picker = SvdPicker(prepared, options.selecting, constraints)
    else:
        picker = PivotedQrPicker(prepared, constraints)

    before = job.space.progress.total
    choice = _choose(prepared, picker, ranks)
    if options.refine:
        choice = _propose_exchanges(prepared, picker, choice, constraints)
    problem.selecting_seconds += job.space.progress.total - before

    if choice.refinement:
        choice, core = _confirm_exchanges(prepared, picker, choice, choice.refinement)
    else:
        choice, core = _compute_core(prepared, picker, choice)
    problem.warn_of_shortfall(prepared, choice, ranks.cap)
    core = inverse_transform(core, prepared.data.scaling, choice.skeleton)
    return problem.result(job, prepared, choice, core)


class Choice(NamedTuple):
    """Rows and columns of the matrix as it is cut, and what is known of them."""

    skeleton: Skeleton
    quality: Quality
    #: The search that found their number, if ``tol`` asked for one.
    search: RankSearch | None = None
    #: After a single sketch: the rows among which to pick again, once a pass has fetched them.
    shortlist: Indices | None = None
    refinement: Refinement | None = None


def _choose(prepared: CurMatrix, picker: Picker, ranks: RankRange) -> Choice:
    """Pick as many rows and columns as the cap, or as ``tol`` needs."""
    search = shortlist = None
    if (tol := prepared.input.options.tol) is None:
        skeleton = picker.pick(picker.prepare(ranks.cap, prepared.job.checkpoints))
    else:
        search = search_rank(prepared, picker, tol, ranks, prepared.job.checkpoints)
        skeleton = search.skeleton
    if prepared.solver.one_pass and isinstance(picker, SvdPicker):
        shortlist = picker.shortlist(skeleton.rows)
    return Choice(skeleton, picker.quality(skeleton, warning=True), search, shortlist)


def _fetch(
    prepared: CurMatrix, picker: Picker, choice: Choice, hints: FetchHints
) -> tuple[Choice, Cross]:
    """Read C and R. If rows are shortlisted, pick the rows again among them on the way.

    ``hints.destination`` says where C goes, and is set only in the job's last pass. That pass may
    use single precision, if the sketch did. An earlier one may not, because refining compares
    small differences of errors.
    """
    (rows, cols), A = choice.skeleton, prepared.operator
    if hints.destination and prepared.last_svd:
        hints = hints._replace(in_single=prepared.last_svd.precision == "single")
    if choice.shortlist is None:
        return choice, A.fetch(cols, np.sort(rows), None, hints).with_rows(rows)
    assert isinstance(picker, SvdPicker)
    assert prepared.last_svd is not None
    if hints.destination and prepared.last_svd.precision != "double":
        hints = hints._replace(estimate=picker.estimated_r_factor(cols))
    fetched = A.fetch(cols, choice.shortlist, picker.right_vectors(len(cols)), hints)
    if better := picker.pick_rows_again(choice.shortlist, fetched.products):
        choice = _with_rows(picker, choice, *better)
    return choice._replace(shortlist=None), fetched.with_rows(choice.skeleton.rows)


def _with_rows(picker: SvdPicker, choice: Choice, rows: Indices, eta_rows: float) -> Choice:
    assert choice.quality.eta is not None
    quality = picker.quality_of(len(rows), eta_rows, choice.quality.eta[1])
    return Choice(choice.skeleton._replace(rows=rows), quality, choice.search)


def _compute_core(prepared: CurMatrix, picker: Picker, choice: Choice) -> tuple[Choice, Core]:
    """Make the last pass, which writes C where the user will read it."""
    picker.release()  # C takes the place of U in memory.
    route, eager = prepared.plan.route, prepared.input.eager
    (name, dims), _ = route.oriented(*FACTORS)
    destination = partial(
        prepared.job.destination, name=name, dims=dims, eager=eager, transposed=route.transposed
    )
    choice, cross = _fetch(prepared, picker, choice, FetchHints(destination))
    core = core_matrix(cross)
    k = len(choice.skeleton.rows)
    error = choice.search.errors[k] if choice.search else core.frobenius_error
    errors = {} if error is None else {"fro": error}
    return choice._replace(quality=replace(choice.quality, errors=errors)), core


def _propose_exchanges(
    prepared: CurMatrix, picker: Picker, start: Choice, constraints: Sequence[Constraints]
) -> Choice:
    """Return what the job would choose without refining, with a proposal to better that."""
    job, seed = prepared.job, prepared.input.options.solving.seed
    projected = None
    if start.shortlist is not None:
        assert isinstance(picker, SvdPicker)
        if saved := job.checkpoints.recall("refine-start-rows"):
            start = _with_rows(picker, start, saved["rows"], float(saved["eta"]))
        else:
            start, cross = _fetch(prepared, picker, start, FetchHints())
            projected = cross.projected
            del cross  # Its C is large, and the sketch needs the room.
            assert start.quality.eta is not None
            rows, eta = start.skeleton.rows, start.quality.eta[0]
            job.checkpoints.remember("refine-start-rows", {"rows": rows, "eta": eta})
    right = picker.right_vectors(len(start.skeleton.rows))
    proposal = refinement.propose(
        prepared.operator, start.skeleton, right, projected, constraints, seed, job
    )
    return start._replace(refinement=proposal)


def _confirm_exchanges(
    prepared: CurMatrix, picker: Picker, start: Choice, proposal: Refinement
) -> tuple[Choice, Core]:
    """Return the proposal with its core if it proves better on the matrix, and else the start."""
    proposed_quality = picker.quality(proposal.proposed)
    picker.release()  # C takes the place of U in memory.
    skeleton, core, error = proposal.confirm(prepared.operator)
    quality = proposed_quality if skeleton is proposal.proposed else start.quality
    return start._replace(skeleton=skeleton, quality=replace(quality, errors={"fro": error})), core


class CurProblem(Problem[CUR]):
    result_type = CUR
    #: Whether the caller will measure the result's error, so that the budget must allow that too.
    measures_error = False
    #: The time that picking and refining took, which is what differs between methods.
    selecting_seconds = 0.0

    def __init__(self, matrix: object, options: CurOptions, settings: Settings) -> None:
        method, svd = method_of(options.selecting), given_svd(options.svd, settings)
        if not method.uses_svd and (svd is not None or options.svd != "auto"):
            raise InputError(
                f"method={options.selecting.method!r} uses no SVD. Leave svd out, or change the "
                "method."
            )
        self.input = MatrixInput.open(matrix, options, settings)
        super().__init__(self.input.source, options, settings)
        rows, cols = self.source.places(0), self.source.places(1)
        storage = options.reading.storage_options
        #: The constraints on the rows and on the columns of the input.
        self._constraints = (
            Constraints.parse(options.include_rows, options.exclude_rows, rows, storage, "_rows"),
            Constraints.parse(options.include_cols, options.exclude_cols, cols, storage, "_cols"),
        )
        if svd is not None:
            self.input = with_svd(self.input, svd)
            self.also_reads += (svd._stored_at,)
        self.options = self.input.options
        self._ranks = self._rank_range(self._constraints)

    def request(self) -> dict[str, object]:
        solver = self.options.svd if self.input.svd is None else describe_svd(self.input.svd)
        rows, cols = self._constraints
        return {**self.input.request(), "solver": solver, **rows.request(), **cols.request()}

    def _rank_range(self, constraints: Sequence[Constraints]) -> RankRange:
        """Return the ranks that constraints on the input's two sides allow, or refuse them."""
        sides = list(zip(constraints, self.source.shape, strict=True))
        cap = min(length - len(side.exclude) for side, length in sides)
        if self.input.svd is not None:
            cap = min(cap, self.input.svd.info["requested_k"])
        cap = self.options.k or max(cap, 1)
        for side, length in sides:
            side.check_count(length, cap)
        least = max(1, *(len(side.include) for side in constraints))
        b = self.options.selecting.b
        return RankRange(10 if b == "auto" else b, least, cap)

    def constraints_and_ranks(
        self, plan: Plan, missing: Missing
    ) -> tuple[Sequence[Constraints], RankRange]:
        """Return the constraints on the cut matrix, less what is missing, and their ranks."""
        rows, cols = plan.route.oriented(*self._constraints)
        usable = rows.without(missing.rows), cols.without(missing.cols)
        return usable, self._rank_range(plan.route.oriented(*usable))

    def plan(self, engine: Engine) -> Plan:
        loaded, tol = self.input.loaded(engine), self.options.tol
        ranks = [self._ranks.cap]
        if tol is not None:
            ranks = self._ranks.ceilings_to_try(self._ranks.first_ceiling, 0)
        # A stored result holds its errors if it could not open its input again.
        stores_errors = self.settings.out is not None and not loaded.is_matrix_free
        needs_error = self.measures_error or (
            stores_errors and self.origin(loaded.source).transient
        )

        def plan_for(given: MatrixInput[CurOptions]) -> Plan:
            if needs_error:  # Refuse now what ``CUR.error`` would refuse after the job.
                k = self._ranks.cap if tol is None else self._ranks.least
                given.route(error_demand(given.shape[1], k, self.source.data.dtype), engine, k)
            return plan_cur(given, ranks, engine)

        return naming_the_cause(plan_for, loaded)

    def solve(self, job: Job, plan: Plan) -> CUR:
        return open_and_run(self.input, job, plan, partial(run_cur, self, job, plan))

    def warn_of_shortfall(self, prepared: CurMatrix, choice: Choice, cap: int) -> None:
        """Warn of a rank below k, or of an error above ``tol``."""
        k, search, tol = len(choice.skeleton.rows), choice.search, self.options.tol
        if search is None or tol is None:
            prepared.warn_of_rank(k, cap)
        elif search.limit and choice.quality.errors["fro"] > tol:
            if search.limit == "memory":
                remedy = "A higher rank does not fit. Raise memory, or tol."
            elif search.limit == "cap" and self.options.k:
                remedy = "Raise k, or tol."
            elif search.limit == "cap" and self.input.svd is not None:
                remedy = "The SVD has no more vectors. Compute more, or raise tol."
            else:
                remedy = "The numerical rank of what may be selected is no higher. Raise tol."
            prepared.warn_of_miss(choice.quality.errors["fro"], k, remedy)

    def result(self, job: Job, prepared: CurMatrix, choice: Choice, core: Core) -> CUR:
        """Hand the factors to the user, as factors of the input and not of its transpose."""
        route, cross, quality = prepared.plan.route, core.cross, choice.quality
        flipped = route.transposed

        def as_factor(
            tall: Matrix | SparseArray, side: int, transposed: bool
        ) -> Factor | SparseArray:
            if not isinstance(tall, Matrix):
                return tall.T if transposed else tall
            name, dims = route.oriented(*FACTORS)[side]
            return job.deliver(tall, name, dims, eager=self.input.eager, transposed=transposed)

        written = cross.destination
        left = job.open_written(written) if written else as_factor(cross.C, 0, flipped)
        C, R = route.oriented(left, as_factor(cross.R_transposed, 1, not flipped))
        # A chunked M R stays lazy even if the input is in memory, because users never see it.
        name, dims = route.oriented(*PRODUCTS)[0]
        product = job.deliver(core.MR_transposed, name, dims, eager=False, transposed=not flipped)
        if quality.eta is not None:
            quality = replace(quality, eta=route.oriented(*quality.eta))
        return CUR(
            route.oriented(*choice.skeleton),
            (C, core.M.T if flipped else core.M, R),
            product.T if flipped else product,
            prepared.data.fitted,
            quality,
            self.origin(route.source, prepared.missing),
            self._info(prepared, choice),
        )

    def _info(self, prepared: CurMatrix, choice: Choice) -> dict[str, object]:
        svd = prepared.last_svd
        info = self.request() | prepared.info(None if svd is None else svd.solver)
        if self.input.svd is not None:
            info |= vars(SolverOptions.among(self.input.svd.info))
        elif svd is None:
            info |= {"n_iter": None, "n_oversamples": None}
        else:
            info["precision"] = svd.precision
        if choice.search:
            info["errors_by_rank"] = [list(pair) for pair in choice.search.errors.items()]
        if choice.refinement:
            info["start_error"] = choice.refinement.start_error
        return info | {"k": len(choice.skeleton.rows), "requested_k": self.options.k}
