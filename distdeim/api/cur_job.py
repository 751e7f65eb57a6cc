"""A call of ``cur``, in its stages: prepare, choose, refine, and compute the core."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distdeim.api.cur_plan import PlannedCur
from distdeim.api.pickers import Picker, PivotPicker, SingularPicker
from distdeim.arrays import Array, Indices
from distdeim.errors import InputError, warn
from distdeim.lowrank.mass import with_mass
from distdeim.lowrank.one_pass import decompose_once
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.missing import Missing
from distdeim.options import SolverOptions
from distdeim.results.cur import CUR, FACTORS, PRODUCTS, Quality
from distdeim.selection.constraints import Constraints
from distdeim.skeleton import refine
from distdeim.skeleton.core import Core, Projected, project, stays_sparse
from distdeim.skeleton.own_units import in_own_units
from distdeim.skeleton.survey import Skeleton
from distdeim.skeleton.tiled_core import ProjectedTiles, project_tiles
from distdeim.skeleton.tolerance import Grown, grow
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


class CurJob(PlannedCur):
    #: The time in the stages that pick and refine, which is what differs between methods.
    selecting_seconds = 0.0
    #: That of the sketch's products.
    precision = "double"

    def compute(self) -> CUR:
        if self.solver.one_pass:  # An earlier release's picks were from other vectors.
            self.checkpoints = self.checkpoints.within("sketch")
        raw = self.open()
        return allowing_gaps(
            self._factor,
            raw,
            self.source,
            self.transposed,
            self.checkpoints,
            bool(self.options.transforming.gaps),
        )

    def _factor(self, raw: Matrix, missing: Missing) -> CUR:
        data, usable, picker = self._prepare(raw, missing)
        before, proposal = self.space.progress.total, None
        choice = self._choose(picker)
        if self.options.refine:
            choice, proposal = self._refine(data, picker, choice, usable)
        self.selecting_seconds += self.space.progress.total - before
        if proposal:
            choice, core = self._confirm(picker, choice, proposal)
        else:
            choice, core = self._core(data, picker, choice)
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
        data, spectrum = self.untransformed(raw, missing), None
        if self.solver.one_pass and not self.tiling:
            data, spectrum = decompose_once(
                data, self.options.transforming, self.goal.cap, self.solver, self.source.name
            )
            self.precision = spectrum.precision
        else:
            data = data.by(self.options.transforming)
            spectrum = self.decompose(data, self.goal.cap) if self.tiling and not given else None
        self._data, self.matrix, removed = data, with_mass(data), data.removed
        if not self.method.uses_svd:
            return data, usable, PivotPicker(usable, self.checkpoints, self.source.name, removed)
        return data, usable, SingularPicker(self, self.options, usable, removed, spectrum or given)

    def _choose(self, picker: Picker) -> Choice:
        grown = listed = None
        if self.options.tol is None:
            skeleton = picker.pick(picker.reach(self.matrix, self.goal.cap, self.checkpoints))
        else:
            grown = grow(picker, self.goal, partial(self._make_room, picker), self.checkpoints)
            skeleton = grown.skeleton
        if self.solver.one_pass and isinstance(picker, SingularPicker):
            listed = picker.shortlist(skeleton)
        return Choice(skeleton, picker.quality(skeleton, warning=True), grown, listed)

    def _fetch(
        self, data: Transformed, picker: Picker, choice: Choice, *, last: bool = False
    ) -> tuple[Choice, Any]:
        """Make the pass that fetches C. If rows are listed, pick again among them."""
        skeleton, quality, grown, listed = choice
        rows, cols = np.sort(skeleton.rows) if listed is None else listed, skeleton.cols
        V: Any = picker.vectors(0 if listed is None else len(cols))
        found: Projected | ProjectedTiles
        if self.across:
            across = data.across(self.across, self.options.transforming)
            found = project_tiles(self.matrix, across, rows, cols, V)
        elif last:
            found = self._project(picker, rows, cols, V)
        else:
            found = project(self.matrix, rows, cols, V)
        if listed is not None and isinstance(picker, SingularPicker):
            skeleton, quality = picker.pick_again(skeleton, quality, listed, found.image)
        return Choice(skeleton, quality, grown), found

    def _project(self, picker: Picker, rows: Indices, cols: Indices, V: Array) -> Projected:
        """Make the last pass, which writes C where users will read it."""
        matrix, flip, estimate, destination = self.matrix, self.transposed, None, {}
        if self.precision != "double" and isinstance(picker, SingularPicker):
            estimate = picker.triangle(cols)
        if not stays_sparse(matrix):
            like = matrix.leading(len(cols))
            destination = self.destination(like, *FACTORS[flip], eager=self.eager, transposed=flip)
        found = project(matrix, rows, cols, V, estimate, **destination)
        if not destination:
            return found
        C = self.delivered(destination)
        return replace(found, C=C.T if flip else C)

    def _refine(
        self, data: Transformed, picker: Picker, start: Choice, usable: Sequence[Constraints]
    ) -> tuple[Choice, refine.Proposal]:
        """Return what the job would choose without refining, and a proposal to better that."""
        checkpoints, fetched = self.checkpoints.within("refine"), list[Any]()
        if (saved := checkpoints.recall("picked-again")) is not None:
            skeleton = start.skeleton._replace(rows=saved["rows"])
            eta, bound = tuple(saved["eta"].tolist()), float(saved["bound"])
            start = Choice(skeleton, replace(start.quality, eta=eta, bound=bound))
        elif start.listed is not None:
            start, *fetched = self._fetch(data, picker, start)
            figures = {"eta": start.quality.eta, "bound": start.quality.bound}
            checkpoints.remember("picked-again", {"rows": start.skeleton.rows, **figures})
        return start, refine.propose(
            self.matrix,
            start.skeleton,
            picker.vectors(len(start.skeleton.rows)),
            usable,
            seed=self.options.solving.seed,
            local=partial(self.open_array, name="the sketch", here=True),
            checkpoints=checkpoints,
            fetched=fetched,
        )

    def _confirm(
        self, picker: Picker, choice: Choice, proposal: refine.Proposal
    ) -> tuple[Choice, Core]:
        """Return the factors of the proposal if it proves better, and else of the choice."""
        proposed = picker.quality(proposal.refined)
        picker.release()  # C takes the place of U in memory.
        skeleton, core, error = proposal.confirm(self.matrix)
        quality = proposed if skeleton is proposal.refined else choice.quality
        return Choice(skeleton, replace(quality, errors={"fro": error}), choice.grown), core

    def _core(self, data: Transformed, picker: Picker, choice: Choice) -> tuple[Choice, Core]:
        picker.release()
        choice, found = self._fetch(data, picker, choice, last=True)
        rows, grown = choice.skeleton.rows, choice.grown
        core = found.core(rows)
        error = grown.errors[len(rows)] if grown else core.frobenius_error
        errors = {} if error is None else {"fro": error}
        return choice._replace(quality=replace(choice.quality, errors=errors)), core

    def _result(self, data: Transformed, choice: Choice, core: Core, info: dict[str, Any]) -> CUR:
        skeleton, quality, grown, _ = choice
        if grown is None:
            self.warn_of_rank(len(skeleton.rows), self.goal.cap)
        elif grown.limit and quality.errors["fro"] > self.goal.tol:
            self._warn_of_miss(grown, quality.errors["fro"])
        indices = Skeleton(*skeleton[:: -1 if self.transposed else 1])
        core = in_own_units(core, data.scaling, *skeleton)
        factors, product = self._factors(core), self._product(core)
        origin = self.origin(data.missing)
        return CUR(indices, factors, product, data.fitted, quality, origin, info | self.costs(data))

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

    def _make_room(self, picker: Picker, wanted: int, above: int) -> tuple[Matrix, int] | None:
        """Plan the next stage of the search for a rank, and cut the matrix anew if it must be."""
        try:
            if wanted != self.ceiling:
                self.adopt(self._plan_up_to(wanted, above))
        except InputError:
            return None
        picker.release()
        if (data := self.recut(self._data)) is not self._data:
            self._data, self.matrix = data, with_mass(data)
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
        flip = self.transposed
        tall, wide = core.C, core.R
        if isinstance(tall, Matrix):
            tall = self.deliver(tall, *FACTORS[flip], eager=self.eager, transposed=flip)
        elif flip:
            tall = tall.T
        if isinstance(wide, Matrix):
            wide = self.deliver(wide, *FACTORS[not flip], eager=self.eager, transposed=not flip)
        elif flip:
            wide = wide.T
        return (wide, core.M.T, tall) if flip else (tall, core.M, wide)

    def _product(self, core: Core) -> Any:
        """Return M R of the matrix as it is cut. On tiles it is lazy, whatever the input is."""
        if not isinstance(core.MR, Matrix):
            return core.MR
        flip = self.transposed
        product = self.deliver(core.MR, *PRODUCTS[flip], eager=False, transposed=not flip)
        return product.T if flip else product
