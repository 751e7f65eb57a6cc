"""``distdeim.cur``."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from distdeim.api import options
from distdeim.api.given_svd import check_fit, describe, given_svd
from distdeim.api.inputs import allowing_gaps, centred
from distdeim.api.pickers import PivotPicker, SingularPicker
from distdeim.api.svd_job import FactorJob
from distdeim.errors import InputError, warn
from distdeim.job import Settings
from distdeim.lowrank.solvers import Solver
from distdeim.matrix.alignment import Places
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.missing import Missing
from distdeim.results.cur import CUR
from distdeim.results.svd import SVD
from distdeim.selection.constraints import Constraints
from distdeim.skeleton import refine as refining
from distdeim.skeleton.core import Core, compute_core
from distdeim.skeleton.pivoted import pool_width
from distdeim.skeleton.survey import Skeleton
from distdeim.skeleton.tolerance import BREADTH, Goal, Grown, grow

_given_svd = given_svd


def cur(
    matrix: Any,
    k: int | None = None,
    b: int | Literal["auto"] = 10,
    *,
    method: str = "block-qr",
    tol: float | None = None,
    refine: bool = False,
    svd: str | os.PathLike[str] | SVD = "auto",
    exact: bool = True,
    delta: float = 0.01,
    rho: float = 0.95,
    include_rows: Any = None,
    exclude_rows: Any = None,
    include_cols: Any = None,
    exclude_cols: Any = None,
    seed: int = 0,
    n_iter: int | None = None,
    n_oversamples: int | None = None,
    center: Literal["columns", "rows"] | None = None,
    key: str | None = None,
    row_dims: Sequence[str | int] | str | None = None,
    csv: Mapping[str, Any] | None = None,
    memory: int | str | None = None,
    client: Any = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    scratch: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> CUR:
    """Factor A ≈ C M R, where C is k columns of A, R is k rows, and M = C⁺ A R⁺.

    The rows are selected from the left singular vectors and the columns from the right ones.
    If the numerical rank is below k, it warns and returns that rank.

    Parameters
    ----------
    method
        A method of ``select``, or ``"pivoted-qr"``: the first pivots of column-pivoted QR
        factorizations of A and Aᴴ. That needs no SVD, and has no ``eta`` or ``bound``.
    tol
        Grow the rank by blocks of b until the relative Frobenius error is at most this. k is
        then optional, and is the cap.
    refine
        Exchange rows and columns to lower the error, in two more passes. The Frobenius error is
        never higher than without.
    svd
        A solver of ``distdeim.svd``, or a result of it for this matrix, or that result's path.
    include_rows, exclude_rows, include_cols, exclude_cols
        What must be, or must not be, selected: indices, labels or a mask.

    The other options are those of ``select`` and ``svd``.
    """
    with CurJob(**locals()) as job:
        return job.run()


class CurJob(FactorJob):
    """A call of ``cur``, checked and planned on entry."""

    def __init__(self, matrix: Any, **given: Any) -> None:
        parameters = (given[name] for name in ("method", "b", "delta", "rho", "exact"))
        self.method = options.method_options(*parameters, known=options.CUR_METHODS)
        self.pivoted = self.method.name == options.PIVOTED_QR
        self.tol = options.tolerance(given["tol"], given["k"])
        self.refine = options.flag("refine", given["refine"])
        self.given_svd = given_svd(given["svd"], Settings.among(given))
        if self.pivoted and (self.given_svd or given["svd"] != "auto"):
            raise InputError(
                "method='pivoted-qr' uses no SVD. Leave svd out, or change the method."
            )
        super().__init__(matrix, "streaming" if self.given_svd else given["svd"], given)
        self.k = None if given["k"] is None else options.rank(given["k"], self.source)
        #: For the rows and the columns of the input.
        self.constraints = [
            Constraints.parse(
                given[f"include{end}"], given[f"exclude{end}"], Places.of(self.source, side), end
            )
            for side, end in enumerate(("_rows", "_cols"))
        ]
        if self.given_svd:
            check_fit(self.given_svd, self.source, self.reading, self.k, self.center)
            self.center = self.given_svd.info["center"]
        self.goal = self._goal(self.constraints)

    def _goal(self, constraints: Sequence[Constraints]) -> Goal:
        """Return the ranks that these constraints on the input's sides allow, or refuse them."""
        sides = list(zip(constraints, self.source.shape, strict=True))
        cap = min(length - len(side.exclude) for side, length in sides)
        if self.given_svd:
            cap = min(cap, self.given_svd.info["requested_k"])
        cap = self.k or max(cap, 1)
        for side, length in sides:
            side.check_count(length, cap)
        least = max(1, *(len(side.include) for side in constraints))
        return Goal(self.tol or 0.0, 10 if self.method.b == "auto" else self.method.b, least, cap)

    @property
    def former_fault(self) -> str:
        return super().former_fault or self.method.former_fault

    def prepare(self) -> None:
        self.orient()
        if self.tol is None:
            self._plan(self.goal.cap)
        else:
            self._plan_up_to(self.goal.first_ceiling, 0)

    def _plan(self, k: int) -> None:
        """Plan for rank k, or refuse it and change nothing."""
        shape, passes = (self.long, self.short), 1 + refining.PASSES * self.refine
        if self.pivoted:  # About two passes for each side.
            solver, passes = (
                Solver("streaming", self.seed, pool_width(k, self.short), 0),
                passes + 3,
            )
        elif self.given_svd:
            solver = Solver("streaming", self.seed, k, 0)
            passes -= 1 + (self.center is not None)
        else:
            solver = self.choose_solver(k)
        widths = [solver.width, self.refine * (refining.sketch_width(k, shape) + 1)]
        if self.tol is not None:
            widths, passes = [*widths, min(BREADTH * k, self.short)], passes + 1
        self.plan_passes(replace(solver, width=max(widths)), k, passes)
        self.solver, self.ceiling = solver, k

    def _plan_up_to(self, wanted: int, above: int) -> None:
        """Plan for ``wanted``, or else for a lower rank above ``above`` that fits, or refuse."""
        while True:
            try:
                return self._plan(wanted)
            except InputError:
                lower = self.goal.ceiling(max((wanted + above - self.goal.step) // 2, above + 1))
                if lower >= wanted:
                    raise
                wanted = lower

    def request(self) -> dict[str, Any]:
        """Return everything that decides the answer, as it was given."""
        request = {**options.method_info(self.method), "k": self.k, **super().request()}
        request |= {"tol": self.tol, "refine": self.refine}
        for constraints in self.constraints:
            for name in ("include", "exclude"):
                request[name + constraints.suffix] = options.digest(getattr(constraints, name))
        if self.given_svd:
            request["solver"] = describe(self.given_svd)
        return request

    def run(self) -> CUR:
        svd_path = self.given_svd._stored_at if self.given_svd else None
        if self.claim("cur", self.request(), self.source, also_reads=svd_path):
            return CUR._reloaded(self, self.origin())
        raw = self.open()
        result = allowing_gaps(self, self.source, raw, self.transposed, partial(self._attempt, raw))
        return result._finish(self)

    def _attempt(self, raw: Matrix, missing: Missing) -> CUR:
        given, flip = self.given_svd, -1 if self.transposed else 1
        if given:
            missing = missing or given._origin.missing.flipped(self.transposed)
        mean = given.mean if given else None
        data = centred(self, raw, missing, self.center, self.transposed, mean, eager=self.eager)
        self.matrix, gaps = data.matrix, (missing.rows, missing.cols)
        constraints = list(map(Constraints.without, self.constraints[::flip], gaps))
        self.goal, growing = self._goal(constraints[::flip]), self.tol is not None
        picker = (
            PivotPicker(self, constraints, data.removed)
            if self.pivoted
            else SingularPicker(self, self.method, constraints, data.removed, given, growing)
        )
        info: dict[str, Any] = {}
        grown = None
        if growing:
            grown = grow(picker, self.goal, partial(self._make_room, picker), self.checkpoints)
            skeleton, info["errors_by_rank"] = grown.skeleton, [*map(list, grown.errors.items())]
        else:
            skeleton = picker.pick(picker.reach(self.matrix, self.goal.cap, self.checkpoints))
        k, quality = len(skeleton.rows), picker.quality(skeleton, warning=True)

        if self.refine:
            proposal = refining.propose(
                self.matrix,
                skeleton,
                picker.vectors(k),
                constraints,
                seed=self.seed,
                local=partial(self.open_array, name="the sketch", here=True),
                checkpoints=self.checkpoints.within("refine"),
            )
            better, info["start_error"] = picker.quality(proposal.refined), proposal.start_error
            picker.release()
            skeleton, core, error = proposal.confirm(self.matrix)
            quality = replace(
                better if skeleton is proposal.refined else quality, errors={"fro": error}
            )
        else:
            picker.release()  # C takes the place of U in memory.
            core = compute_core(self.matrix, *skeleton)
            if (known := grown.errors[k] if grown else core.frobenius_error) is not None:
                quality.errors["fro"] = known

        if grown is None:
            self.warn_of_rank(k, self.goal.cap)
        elif grown.limit and quality.errors["fro"] > self.goal.tol:
            self._warn_of_miss(grown, quality.errors["fro"])
        factors = self._factors(core)
        info = self._info(k, picker.solver) | info
        indices = Skeleton(*skeleton[::flip])
        return CUR(indices, factors, core.MR, data.mean, quality, self.origin(missing), info)

    def _make_room(
        self, picker: PivotPicker | SingularPicker, wanted: int, above: int
    ) -> tuple[Matrix, int] | None:
        """Plan the next stage of the search for a rank, and cut the matrix anew if it must be."""
        try:
            if wanted != self.ceiling:
                self._plan_up_to(wanted, above)
        except InputError:
            return None
        picker.release()
        self.space.spare_bytes = self.layout.spare_bytes
        old, new = (
            replace(each, working_bytes=0, spare_bytes=0)
            for each in (self.matrix.layout, self.layout)
        )
        if old != new:
            self.matrix = replace(
                self.open(), adjust=self.matrix.adjust, unchecked=self.matrix.unchecked
            )
        return self.matrix, self.ceiling

    def _warn_of_miss(self, grown: Grown, error: float) -> None:
        if grown.limit == "memory":
            cause = "A higher rank does not fit. Raise memory, or tol."
        elif grown.limit == "cap" and self.k:
            cause = "Raise k, or tol."
        elif grown.limit == "cap" and self.given_svd:
            cause = "The SVD has no more vectors. Compute more, or raise tol."
        else:
            cause = "The numerical rank of what may be selected is no higher. Raise tol."
        k = len(grown.skeleton.rows)
        warn(
            f"The error of {self.source.name} is {error:.3g} at k={k}, above tol={self.tol}. "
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

    def _info(self, k: int, used: str | None) -> dict[str, Any]:
        info = self.solver_info(self.solver, used or "", self.ceiling)
        if self.given_svd:
            info |= {key: self.given_svd.info[key] for key in ("seed", "n_iter", "n_oversamples")}
        elif used is None:
            info |= dict.fromkeys(("solver", "n_iter", "n_oversamples"))
        shape = list(self.source.shape)
        return {**info, "k": k, "requested_k": self.k, "shape": shape, **self.info()}
