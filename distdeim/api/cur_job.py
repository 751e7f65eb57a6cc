"""A call of ``cur``, in its stages: prepare, choose, refine, and compute the core."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distdeim.api.given_svd import check_fit, describe, given_svd
from distdeim.api.pickers import Picker, PivotPicker, SingularPicker
from distdeim.api.svd_job import FactorJob
from distdeim.api.task import Plan
from distdeim.arrays import Indices
from distdeim.errors import InputError, warn
from distdeim.job import Settings
from distdeim.lowrank.one_pass import decompose_once
from distdeim.lowrank.solvers import Solver
from distdeim.matrix.alignment import Places
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.missing import Missing
from distdeim.options import CurOptions, SolverOptions, TransformOptions
from distdeim.results.cur import CUR, Quality
from distdeim.selection.constraints import Constraints
from distdeim.selection.methods import method_of
from distdeim.skeleton import refine
from distdeim.skeleton.core import Core, compute_core, project
from distdeim.skeleton.survey import Skeleton
from distdeim.skeleton.tolerance import BREADTH, Goal, Grown, grow
from distdeim.transforms import Transformed
from distdeim.transforms.mask import allowing_gaps


class Choice(NamedTuple):
    """Rows and columns, and what is known of them."""

    skeleton: Skeleton
    quality: Quality
    #: The search that found their number, if ``tol`` asked for one.
    grown: Grown | None = None
    #: The rows among which to pick again, once the pass for the core has fetched them.
    listed: Indices | None = None


class CurJob(FactorJob[CUR]):
    result_type = CUR
    options: CurOptions

    def __init__(self, matrix: Any, options: CurOptions, settings: Settings) -> None:
        self.method, given = method_of(options.selecting), given_svd(options.svd, settings)
        if not self.method.uses_svd and (given or options.svd != "auto"):
            raise InputError(
                f"method={options.selecting.method!r} uses no SVD. Leave svd out, or change the "
                "method."
            )
        super().__init__(matrix, options, settings)
        rows, cols = (Places.of(self.source, side) for side in range(2))
        #: For the rows and the columns of the input.
        self.constraints = [
            Constraints.parse(options.include_rows, options.exclude_rows, rows, "_rows"),
            Constraints.parse(options.include_cols, options.exclude_cols, cols, "_cols"),
        ]
        if given:
            check_fit(given, self.source, self.reading, options)
            self.options = replace(options, transforming=TransformOptions.among(given.info))
            self.also_reads = given._stored_at
        self.given_svd = given
        self.goal = self._goal(self.constraints)
        #: The time in the stages that pick and refine, which is what differs between methods.
        self.selecting_seconds = 0.0
        self.precision = "double"

    def make_plan(self) -> Plan:
        self.orient()
        if self.options.tol is None:
            return self._plan(self.goal.cap)
        return self._plan_up_to(self.goal.first_ceiling, 0)

    def request(self) -> dict[str, Any]:
        solver = describe(self.given_svd) if self.given_svd else self.options.svd
        rows, cols = (side.request() for side in self.constraints)
        return self.options.request() | {"solver": solver} | rows | cols

    def compute(self) -> CUR:
        if self.solver.one_pass:  # An earlier release's picks were from other vectors.
            self.checkpoints = self.checkpoints.within("sketch")
        raw = self.open()
        return allowing_gaps(self._factor, raw, self.source, self.transposed, self.checkpoints)

    def _factor(self, raw: Matrix, missing: Missing) -> CUR:
        data, usable, picker = self._prepare(raw, missing)
        before = self.space.progress.total
        choice = self._choose(picker)
        proposal = self._refine(picker, choice, usable) if self.options.refine else None
        self.selecting_seconds += self.space.progress.total - before
        choice, core = self._core(picker, choice, proposal)
        return self._result(data, choice, core, self._info(picker, choice, proposal))

    def _prepare(
        self, raw: Matrix, missing: Missing
    ) -> tuple[Transformed, list[Constraints], Picker]:
        """Return the matrix to factor, the constraints on its sides as it is cut, and a picker."""
        given, flip = self.given_svd, -1 if self.transposed else 1
        if given:
            missing = missing or given._origin.missing.flipped(self.transposed)
        gaps = missing.rows, missing.cols
        usable = list(map(Constraints.without, self.constraints[::flip], gaps))
        self.goal = self._goal(usable[::flip])
        data, spectrum = self.untransformed(raw, missing, given.mean if given else None), None
        if self.solver.one_pass:
            data, spectrum = decompose_once(
                data, self.options.transforming, self.goal.cap, self.solver, self.source.name
            )
            self.precision = spectrum.precision
        else:
            data = data.by(self.options.transforming)
        self.matrix = data.matrix
        if not self.method.uses_svd:
            return (
                data,
                usable,
                PivotPicker(usable, self.checkpoints, self.source.name, data.removed),
            )
        return (
            data,
            usable,
            SingularPicker(self, self.options, usable, data.removed, spectrum or given),
        )

    def _choose(self, picker: Picker) -> Choice:
        grown = None
        if self.options.tol is None:
            skeleton = picker.pick(picker.reach(self.matrix, self.goal.cap, self.checkpoints))
        else:
            grown = grow(picker, self.goal, partial(self._make_room, picker), self.checkpoints)
            skeleton = grown.skeleton
        quality = picker.quality(skeleton, warning=True)
        if not (self.solver.one_pass and isinstance(picker, SingularPicker)):
            return Choice(skeleton, quality, grown)
        listed = picker.shortlist(skeleton)
        if self.options.refine:  # It must start from what the job would return without it.
            return Choice(*picker.pick_again(skeleton, quality, listed, self.matrix.take(listed)))
        return Choice(skeleton, quality, listed=listed)

    def _refine(
        self, picker: Picker, start: Choice, usable: Sequence[Constraints]
    ) -> refine.Proposal:
        return refine.propose(
            self.matrix,
            start.skeleton,
            picker.vectors(len(start.skeleton.rows)),
            usable,
            seed=self.options.solving.seed,
            local=partial(self.open_array, name="the sketch", here=True),
            checkpoints=self.checkpoints.within("refine"),
        )

    def _core(
        self, picker: Picker, choice: Choice, proposal: refine.Proposal | None
    ) -> tuple[Choice, Core]:
        """Return the factors of the proposal if it proves better, and else of the choice."""
        skeleton, quality, grown, listed = choice
        proposed = picker.quality(proposal.refined) if proposal else quality
        picker.release()  # C takes the place of U in memory.
        error: float | None
        if proposal:
            skeleton, core, error = proposal.confirm(self.matrix)
            quality = proposed if skeleton is proposal.refined else quality
        elif listed is not None and isinstance(picker, SingularPicker):
            found = project(self.matrix, listed, skeleton.cols, single=self.precision == "single")
            skeleton, quality = picker.pick_again(skeleton, quality, listed, found.rows)
            core = found.core(np.searchsorted(listed, skeleton.rows))
            error = core.frobenius_error
        else:
            core = compute_core(self.matrix, *skeleton)
            error = grown.errors[len(skeleton.rows)] if grown else core.frobenius_error
        quality = replace(quality, errors={} if error is None else {"fro": error})
        return Choice(skeleton, quality, grown), core

    def _result(self, data: Transformed, choice: Choice, core: Core, info: dict[str, Any]) -> CUR:
        skeleton, quality, grown, _ = choice
        if grown is None:
            self.warn_of_rank(len(skeleton.rows), self.goal.cap)
        elif grown.limit and quality.errors["fro"] > self.goal.tol:
            self._warn_of_miss(grown, quality.errors["fro"])
        indices = Skeleton(*skeleton[:: -1 if self.transposed else 1])
        factors, origin = self._factors(core), self.origin(data.missing)
        return CUR(indices, factors, core.MR, data.mean, quality, origin, info | self.info())

    def _info(
        self, picker: Picker, choice: Choice, proposal: refine.Proposal | None
    ) -> dict[str, Any]:
        info = self.request() | self.solver_info(picker.solver, self.ceiling)
        if self.given_svd:
            info |= vars(SolverOptions.among(self.given_svd.info))
        elif picker.solver is None:
            info |= {"n_iter": None, "n_oversamples": None}
        if picker.solver is not None and not self.given_svd:
            info["precision"] = self.precision
        if choice.grown:
            info["errors_by_rank"] = [*map(list, choice.grown.errors.items())]
        if proposal:
            info["start_error"] = proposal.start_error
        ranks = {"k": len(choice.skeleton.rows), "requested_k": self.options.k}
        return info | ranks | {"shape": list(self.source.shape)}

    def _goal(self, constraints: Sequence[Constraints]) -> Goal:
        """Return the ranks that these constraints on the input's sides allow, or refuse them."""
        sides = list(zip(constraints, self.source.shape, strict=True))
        cap = min(length - len(side.exclude) for side, length in sides)
        if self.given_svd:
            cap = min(cap, self.given_svd.info["requested_k"])
        cap = self.options.k or max(cap, 1)
        for side, length in sides:
            side.check_count(length, cap)
        least = max(1, *(len(side.include) for side in constraints))
        b = self.options.selecting.b
        return Goal(self.options.tol or 0.0, 10 if b == "auto" else b, least, cap)

    def _plan(self, k: int) -> Plan:
        """Plan for rank k, or refuse it and change nothing."""
        options, method, seed = self.options, self.method, self.options.solving.seed
        transforms = len(options.transforming.used())
        if method.own_width:
            solver = Solver("streaming", seed, method.own_width(k, self.short), 0)
            passes = transforms + method.own_passes
        elif self.given_svd:
            solver, passes = Solver("streaming", seed, k, 0), 0
        else:
            solver = self.choose_solver(options.svd, k)
            if self._in_two_passes(solver):
                centred, memory = transforms > 0, self.engine.memory
                solver = solver.in_one_pass(self.source, self.short, memory, centred=centred)
            passes = solver.passes + (0 if solver.one_pass else transforms)
        width, passes = solver.width, passes + 1  # The core.
        if options.refine:
            sketch = refine.sketch_width(k, (self.long, self.short)) + 1
            width, passes = max(width, sketch), passes + refine.PASSES
        if options.tol is not None:
            width, passes = max(width, min(BREADTH * k, self.short)), passes + 1
        plan = self.plan_passes(replace(solver, width=width), k, passes)
        self.solver, self.ceiling = solver, k
        return plan

    def _in_two_passes(self, solver: Solver) -> bool:
        """Whether the solver is randomized, and nothing asks for it to iterate."""
        options = self.options
        asked = options.svd == solver.name == "dask-ml" or options.solving.n_iter is not None
        return solver.name != "exact" and not asked and options.tol is None

    def _plan_up_to(self, wanted: int, above: int) -> Plan:
        """Plan for ``wanted``, or else for a lower rank above ``above`` that fits, or refuse."""
        while True:
            try:
                return self._plan(wanted)
            except InputError:
                lower = self.goal.ceiling(max((wanted + above - self.goal.step) // 2, above + 1))
                if lower >= wanted:
                    raise
                wanted = lower

    def _make_room(self, picker: Picker, wanted: int, above: int) -> tuple[Matrix, int] | None:
        """Plan the next stage of the search for a rank, and cut the matrix anew if it must be."""
        try:
            if wanted != self.ceiling:
                self.adopt(self._plan_up_to(wanted, above))
        except InputError:
            return None
        picker.release()
        self.space.spare_bytes, old = self.layout.spare_bytes, self.matrix
        sizes = self.layout.working_bytes, self.layout.spare_bytes
        if replace(old.layout, working_bytes=sizes[0], spare_bytes=sizes[1]) != self.layout:
            self.matrix = replace(self.open(), transforms=old.transforms, unchecked=old.unchecked)
        return self.matrix, self.ceiling

    def _warn_of_miss(self, grown: Grown, error: float) -> None:
        if grown.limit == "memory":
            cause = "A higher rank does not fit. Raise memory, or tol."
        elif grown.limit == "cap" and self.options.k:
            cause = "Raise k, or tol."
        elif grown.limit == "cap" and self.given_svd:
            cause = "The SVD has no more vectors. Compute more, or raise tol."
        else:
            cause = "The numerical rank of what may be selected is no higher. Raise tol."
        k = len(grown.skeleton.rows)
        warn(
            f"The error of {self.source.name} is {error:.3g} at k={k}, above tol={self.goal.tol}. "
            + cause
        )

    def _factors(self, core: Core) -> tuple[Any, Any, Any]:
        """Return C, M and R of the input, as users get them."""
        transposed, tall = self.transposed, core.C
        name, dims = (
            ("R", ("selected_row", "col")) if transposed else ("C", ("row", "selected_col"))
        )
        if isinstance(tall, Matrix):
            tall = self.deliver(tall, name, dims, eager=self.eager, transposed=transposed)
        elif transposed:
            tall = tall.T
        return (core.R.T, core.M.T, tall) if transposed else (tall, core.M, core.R)
