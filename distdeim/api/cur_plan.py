"""A call of ``cur`` up to its plan: what is asked, by which solver, and in how many passes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from distdeim.api.factor_job import FactorJob
from distdeim.api.given_svd import check_fit, describe, given_svd
from distdeim.api.task import Plan
from distdeim.errors import InputError
from distdeim.job import Settings
from distdeim.lowrank.solvers import Solver
from distdeim.options import CurOptions, SolverOptions, TransformOptions
from distdeim.results.cur import CUR
from distdeim.selection.constraints import Constraints
from distdeim.selection.methods import method_of
from distdeim.skeleton import refine
from distdeim.skeleton.norms import error_demand
from distdeim.skeleton.tolerance import BREADTH, Goal
from distdeim.slabs import double
from distdeim.transforms.mass_matrix import is_mass


class PlannedCur(FactorJob[CUR]):
    result_type = CUR
    options: CurOptions
    #: Whether the caller will measure the result's error, so that the budget must allow that too.
    measures_error = False

    def __init__(self, matrix: Any, options: CurOptions, settings: Settings) -> None:
        self.method, given = method_of(options.selecting), given_svd(options.svd, settings)
        if not self.method.uses_svd and (given or options.svd != "auto"):
            raise InputError(
                f"method={options.selecting.method!r} uses no SVD. Leave svd out, or change the "
                "method."
            )
        super().__init__(matrix, options, settings)
        rows, cols = (self.source.places(side) for side in range(2))
        storage = options.reading.storage_options
        #: For the rows and the columns of the input.
        self.constraints = [
            Constraints.parse(options.include_rows, options.exclude_rows, rows, storage, "_rows"),
            Constraints.parse(options.include_cols, options.exclude_cols, cols, storage, "_cols"),
        ]
        if given:
            check_fit(given, self.source, self.reading, options, self.weighting)
            self.known = given._fitted
            self.weighting = {name: given.info[name] for name in {"weights"} & given.info.keys()}
            self.options = replace(options, transforming=TransformOptions.among(given.info))
            self.also_reads += (given._stored_at,)
        self.given_svd = given
        self.goal = self._goal(self.constraints)

    def make_plan(self) -> Plan:
        self.orient()
        # A stored result holds its errors if it could not open its input again.
        stores_errors = self.settings.out is not None and not self.stays_here
        if self.measures_error or (stores_errors and self.origin().transient):
            self._require_room_for_error(self.goal.least if self.options.tol else self.goal.cap)
        if self.options.tol is None:
            return self._plan(self.goal.cap)
        return self._plan_up_to(self.goal.first_ceiling, 0)

    def _require_room_for_error(self, k: int) -> None:
        """Refuse the job if ``CUR.error`` would be refused after it."""
        demand = error_demand(self.short, k, double(self.source.data.dtype).itemsize)
        if is_mass(self.known.weights):
            demand = replace(demand, made_cols=demand.made_cols + demand.cols)
        threads = self.engine.threads
        self.lay_out(self.source, self.transposed, demand, k if self.allows_tiles else 0)
        self.engine.threads = threads

    def request(self) -> dict[str, Any]:
        solver = describe(self.given_svd) if self.given_svd else self.options.svd
        rows, cols = (side.request() for side in self.constraints)
        return super().request() | {"solver": solver} | rows | cols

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

    def _plan(self, k: int, *, precise: bool = False) -> Plan:
        """Plan for rank k, or refuse it and change nothing."""
        options, method, seed = self.options, self.method, self.options.solving.seed
        if method.own_width:
            solver = Solver("streaming", seed, method.own_width(k, self.short), 0)
            passes = method.own_passes
        elif self.given_svd:
            solver, passes = Solver("streaming", seed, k, 0), 0
        else:
            solver = self.choose_solver(options.svd, k)
            if self._in_two_passes(solver):
                precise = precise or bool(options.transforming.used())
                solver = solver.in_one_pass(k, self.source, self.engine, precise)
            passes = solver.passes
        width, passes = solver.width, passes + 1  # The core.
        if options.refine:
            sketch = refine.sketch_width(k, (self.long, self.short)) + 1
            width, passes = max(width, sketch), passes + refine.PASSES
        if options.tol is not None:
            width, passes = max(width, min(BREADTH * k, self.short)), passes + 1
        plain = method.uses_svd and not options.refine and options.tol is None
        in_tiles = plain and solver.suits_tiles(options.svd) and not solver.bundle_rows
        tiled_cols = max(width, 2 * k) * in_tiles  # R and CᴴA come from one pass.
        try:
            plan = self.plan_passes(replace(solver, width=width), k, passes, tiled_cols)
        except InputError:
            if not solver.bundle_rows:
                raise
            return self._plan(k, precise=True)  # Which holds no pieces of bundles.
        self.solver, self.ceiling = solver, k
        return plan

    def _in_two_passes(self, solver: Solver) -> bool:
        """Whether the solver is randomized, and nothing asks for that of ``svd``."""
        options = self.options
        tuned = options.solving != SolverOptions(solver.seed)
        asked = tuned or options.svd == solver.name == "dask-ml" or options.tol is not None
        return solver.name != "exact" and not asked and not is_mass(self.known.weights)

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
