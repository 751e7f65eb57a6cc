"""What ``svd``, ``cur`` and ``place`` share: a transformed matrix, and its SVD."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.api.task import Plan, R, Task, checked_rank
from distdeim.arrays import NO_ROWS
from distdeim.errors import warn
from distdeim.job import Settings
from distdeim.labels.stacked import Stacked
from distdeim.lowrank.mass import with_mass
from distdeim.lowrank.own_units import conjugated, in_own_units
from distdeim.lowrank.solvers import Solver, choose_solver
from distdeim.lowrank.subspace import Spectrum, decompose
from distdeim.lowrank.tiled_svd import decompose_tiles
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.layout import in_memory, stored_entries
from distdeim.matrix.missing import Missing
from distdeim.matrix.opening import load_if_cheap, should_transpose
from distdeim.matrix.operators import Operator
from distdeim.matrix.scaling import faint_limit
from distdeim.options import CurOptions, SvdOptions
from distdeim.readers import open_source
from distdeim.readers.fields import files_among
from distdeim.readers.operators import allowing_operator, check_adjoint
from distdeim.slabs import NonFiniteError, dense, double, precision
from distdeim.transforms import Fitted, Transformed, gaps
from distdeim.transforms.mass_matrix import is_mass
from distdeim.transforms.weights import bad_weight, checked_weights, diagonal

if TYPE_CHECKING:
    from distdeim.store.output import Output


class FactorJob(Task[R]):
    """A job that starts from the SVD of a matrix."""

    options: SvdOptions | CurOptions
    #: Settled by the plan.
    solver: Solver
    #: The rows whose weight was given as NaN.
    _weightless = NO_ROWS

    def __init__(self, matrix: Any, options: SvdOptions | CurOptions, settings: Settings) -> None:
        super().__init__(settings)
        self.options, given = options, options.transforming.weights
        self.source = source = open_source(
            allowing_operator(matrix, options.reading), options.reading
        )
        self.reading, self.eager = options.reading.recorded(), in_memory(source.data)
        self.stays_here = isinstance(source.data, Operator)
        self._products = Counter(source.data.counts if self.stays_here and source is matrix else ())
        checked_rank(options.k or 1, source)
        #: What is known of the transforms before any pass, and the weights as a request has them.
        self.known, self.weighting = Fitted(), dict[str, str]()
        if given is not None:
            weights, text, self._weightless = checked_weights(
                given, source, options.reading, settings.budget
            )
            self.known, self.weighting = Fitted(weights=weights), {"weights": text}
            if len(self._weightless) and stored_entries(source.data) is not None:
                raise bad_weight(source, self._weightless, np.nan)  # Only dense input has masks.
        self.also_reads = files_among(*options.per_row_values())

    def request(self) -> dict[str, Any]:
        return self.options.request() | self.weighting

    def former_fault(self) -> str:
        missed = "exact sparse solver could miss repeated singular values"
        return missed if self.solver.lanczos else super().former_fault()

    def adopt(self, plan: Plan) -> None:
        """Take up a plan. An operator that has made no product yet is now checked."""
        super().adopt(plan)
        if self.stays_here and not self.source.data.counts:
            check_adjoint(self.source.data)

    def _work_in(self, output: Output) -> None:
        super()._work_in(output)
        if self.options.transforming.gaps:  # An earlier release's checkpoints had another fill.
            self.checkpoints = self.checkpoints.within("filled")

    def orient(self) -> None:
        """Settle which way the matrix is cut."""
        self.source = load_if_cheap(self.source, self.engine)
        self.transposed = should_transpose(self.source) and not is_mass(self.known.weights)
        self.long, self.short = self.source.shape[:: -1 if self.transposed else 1]

    def choose_solver(self, name: str, k: int) -> Solver:
        solving = self.options.solving
        return choose_solver(name, solving, k, self.source, self.transposed, self.engine)

    @property
    def fitting_passes(self) -> int:
        """The passes that the transforms take, unless a sketch finds the means on its way."""
        options, known = self.options.transforming, self.known
        if known.mean is not None or known.scale is not None or known.filling:
            return 0
        fits = bool(options.center) + bool(options.scale) - options.scales_what_it_centres
        return fits + gaps.USUAL_PASSES * bool(options.gaps)

    @property
    def allows_tiles(self) -> bool:
        """Whether the short side may be cut too. Some inputs and transforms need whole rows."""
        fills = self.options.transforming.gaps
        return not (is_mass(self.known.weights) or fills or self.stays_here)

    def plan_passes(self, solver: Solver, k: int, passes: int, tiled_cols: int = 0) -> Plan:
        """Plan for the transforms and so many passes, which hold the vectors of an SVD of rank k.

        On tiles each of those is two.
        """
        source, dtype, options = self.source, self.source.data.dtype, self.options.transforming
        demand, item, fits = (
            solver.demand(source, self.short),
            double(dtype).itemsize,
            self.fitting_passes,
        )
        sizes = [solver.width * (4 if solver.bundle_rows else item), k * precision(dtype).itemsize]
        if is_mass(self.known.weights):  # It keeps A and M A, and reads those.
            demand = replace(demand, made_cols=demand.made_cols + self.short)
            sizes += [self.short * item] * (1 + (not self.eager))
            passes = 1 + max(passes - solver.own_passes, 0)
        tiled_cols = tiled_cols if self.allows_tiles else 0
        self.layout = self.lay_out(source, self.transposed, demand, tiled_cols)
        if self.tiling is None:
            fits -= solver.one_pass and options.only_centring
            return self.plan_of(fits + passes, [self.long * size for size in sizes])
        shuffled = stored_entries(source.data) is not None and not in_memory(source.data)
        row = 3 * solver.width * item + sizes[1]
        return self.plan_of(fits + 2 * passes + shuffled, [], (self.long + self.short) * row)

    def open(self) -> Matrix:
        """Return the input as it is cut, once a scratch folder that the plan needs has worked."""
        if self.plan.scratch_bytes and self.settings.scratch is not None:
            self.space.scratch.create((1, 1), (1, 1), np.dtype(float))
        return self.open_input(self.source, self.transposed, self.layout)

    def untransformed(self, raw: Matrix, missing: Missing) -> Transformed:
        if len(rows := np.setdiff1d(self._weightless, missing.flipped(self.transposed).rows)):
            if not missing and np.isnan(dense(raw.take(rows[:1] * (not self.transposed)))).any():
                raise NonFiniteError  # They may be masked, which the census will tell.
            raise bad_weight(self.source, rows, np.nan)
        axis, k = self.source.row_axis, self.options.k
        ends = [x.stop for x in axis.spans] if isinstance(axis, Stacked) else self.source.shape[:1]
        rank = k if k and self.options.tol is None else min(k or self.short, gaps.RANK_FOR_TOL)
        context = self.eager, self.checkpoints, tuple(ends), rank, self.options.solving.seed
        return Transformed(raw, missing, self.transposed, self.known, *context)

    def recut(self, data: Transformed) -> Transformed:
        """Return the matrix as a new plan cuts it."""
        self.space.spare_bytes, old = self.layout.spare_bytes, data.with_gaps
        sizes = self.layout.working_bytes, self.layout.spare_bytes
        if replace(old.layout, working_bytes=sizes[0], spare_bytes=sizes[1]) == self.layout:
            return data
        matrix = replace(self.open(), transforms=old.transforms, unchecked=old.unchecked)
        return replace(data, with_gaps=matrix)

    def decompose(self, data: Transformed, k: int) -> Spectrum:
        arguments = k, self.solver, self.checkpoints, self.source.name, data.removed
        if self.across is None:
            return decompose(with_mass(data), *arguments)
        across = data.across(self.across, self.options.transforming)
        return decompose_tiles(data.matrix, across, *arguments)

    def singular_vectors(self, spectrum: Spectrum, data: Transformed) -> tuple[Any, Any]:
        """Return U and V of the input, in its units. Aᵀ = U Σ Vᴴ gives A = V̄ Σ Uᵀ.

        Each is an array or a ``Matrix``.
        """
        across = self.across and data.across(self.across, self.options.transforming)
        tall, short = in_own_units(spectrum, data.matrix, across)
        if isinstance(short, np.ndarray):
            short[data.missing.cols] = 0
        if not self.transposed:
            return tall, short
        return short.conj() if isinstance(short, np.ndarray) else conjugated(short), conjugated(
            tall
        )

    def plan_svd(self, solver: Solver, k: int, *, in_tiles: bool) -> Plan:
        """Plan for an SVD of rank k in the input's units, or refuse it."""
        weights = self.known.weights
        refits = weights is not None and faint_limit(diagonal(weights)) is not None
        plan = self.plan_passes(solver, k, solver.passes, solver.width * in_tiles)
        return replace(plan, passes=plan.passes + refits)

    def solver_info(self, used: str | None, k: int) -> dict[str, Any]:
        """Return the options of the SVD as they were used."""
        return {
            "solver": used,
            "n_iter": self.solver.n_iter,
            "n_oversamples": self.solver.width - k,
        }

    def costs(self, data: Transformed) -> dict[str, Any]:
        """Return ``info``, with what filling found and the products that an operator made."""
        filling = data.fitted.filling
        products = self.source.data.counts - self._products if self.stays_here else {}
        return {**(filling.report if filling else {}), **products, **self.info()}

    def warn_of_rank(self, rank: int, k: int) -> None:
        if rank < k:
            finding = f"The numerical rank of {self.source.name} is {rank}, below k={k}"
            warn(f"{finding}, so the result has rank {rank}.", "rank")
