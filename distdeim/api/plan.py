"""The plan of a job: its route, the reason for it, its passes and its memory.

A plan is made before any pass, from the shape, the storage, the options and the budget. Making one
changes nothing. If no plan fits, the refusal names the option at fault.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, combinations
from typing import NamedTuple

from dask.utils import format_bytes

from distdeim.api.matrix_input import MatrixInput, MatrixOptions
from distdeim.errors import InputError, withholding_warnings
from distdeim.labels.timeline import MONTHS
from distdeim.linalg.incremental_svd import needs_first_pass
from distdeim.linalg.routes import Route, columns_instead, route_by_columns
from distdeim.linalg.solvers import Solver, choose_solver, incremental_solver
from distdeim.options import CurOptions, SolverOptions, SvdOptions
from distdeim.preprocessing import diagonal, fitting_passes, is_mass, options_needing_whole_rows
from distdeim.runtime.engine import Engine
from distdeim.runtime.layout import chunk_shape, in_memory, stored_entries
from distdeim.runtime.lazy_arrays import blocks_of
from distdeim.runtime.memory import MemoryRefusal, refusal
from distdeim.runtime.scaling import negligible_weight
from distdeim.runtime.slabs import double_dtype, result_dtype
from distdeim.selection.methods import method_of
from distdeim.skeleton.refinement import REFINING_PASSES, refining_size
from distdeim.skeleton.tolerance import MOST_PER_PASS

#: The solver of a job that computes no SVD.
_NO_SOLVER = Solver("none", 0, 0)
#: Beyond this weight or its reciprocal, ordinary values may leave the range of single precision.
_LARGEST_WEIGHT = 1e30
#: With fewer chunks, reading one of them again costs too large a share of a pass.
_FEWEST_CHUNKS = 16
#: A climatology that is held in memory takes at most the reciprocal of this share of the budget.
_BUDGET_PER_CLIMATOLOGY = 8


@dataclass(frozen=True)
class Plan:
    """How a job will run, and what that will cost."""

    algorithm: str
    route: Route
    passes: int
    #: The budget of each worker, and their number.
    memory: int
    workers: int
    #: The bytes of the arrays that are kept between passes, in memory and in scratch.
    kept_bytes: int
    scratch_bytes: int
    solver: Solver = _NO_SOLVER
    #: The highest rank that it has room for.
    rank: int = 0
    #: The sentence that says why the algorithm was chosen, if there was a choice.
    why: str = ""

    @classmethod
    def of(
        cls, algorithm: str, route: Route, engine: Engine, passes: int, kept: Sequence[int] = ()
    ) -> Plan:
        """``kept`` holds the sizes of arrays that live at the same time, in memory if they fit."""
        in_memory_bytes = scratch_bytes = 0
        if route.copies_input:
            rows, cols = route.source.shape
            scratch_bytes = rows * cols * max(4, route.source.data.dtype.itemsize)
            passes += 1
        for size in kept:
            if in_memory_bytes + size <= route.layout.spare_bytes:
                in_memory_bytes += size
            else:
                scratch_bytes += size
        memory, workers = engine.memory, engine.workers
        return cls(algorithm, route, passes, memory, workers, in_memory_bytes, scratch_bytes)

    @property
    def description(self) -> str:
        return f"{self.algorithm}, {self.route}"

    @property
    def reason(self) -> str:
        return f"{self.why} {self.route.reason}".strip()

    @property
    def parts(self) -> int:
        if self.route.batched:
            return self.route.batched.layout.runs
        rows, _ = self.route.oriented(*self.route.source.shape)
        return -(-rows // self.route.layout.part_rows)

    @property
    def working_bytes(self) -> int:
        """The bytes that each worker needs during a pass."""
        return (self.route.batched or self.route).layout.working_bytes

    def as_dict(self) -> dict[str, int | str]:
        """Return ``info["plan"]`` of the result."""
        layout = self.route.layout
        return {
            "memory": self.memory,
            "working_bytes": self.working_bytes,
            "kept_bytes": self.kept_bytes,
            "scratch_bytes": self.scratch_bytes,
            "passes": self.passes,
            "workers": self.workers,
            "threads": (self.route.batched or self.route).layout.threads,
            "parts": self.parts,
            "slab_rows": layout.slab_rows,
            "transposed": self.route.transposed,
            "rechunk": self.route.copies_input,
            "tile_cols": layout.tile_cols,
            "route": self.description,
            "reason": self.reason,
        }

    def __str__(self) -> str:
        return (
            f"{self.passes} passes in {self.parts} parts; of {format_bytes(self.memory)} a worker, "
            f"{format_bytes(self.working_bytes)} for a pass; {format_bytes(self.kept_bytes)} kept "
            f"in memory, {format_bytes(self.scratch_bytes)} in scratch. "
            f"Route: {self.description}. {self.reason}"
        ).strip()


def plan_svd(
    matrix: MatrixInput[SvdOptions],
    ranks: Sequence[int],
    engine: Engine,
    *,
    dask_ml: bool = True,
    earlier: Solver | None = None,
    incremental: bool = False,
) -> Plan:
    """Plan an SVD for the first of some descending ranks that fits.

    ``dask_ml`` and ``incremental`` say whether ``auto`` may take those solvers. A search for a rank
    keeps the solver of its ``earlier`` plan.
    """
    asked, weights = matrix.options.solver, matrix.known.weights
    if asked == "incremental":
        return _plan_incremental(matrix, ranks[0], engine, 0)
    first = earlier or _choose_solver(matrix, asked, ranks[0], engine)
    if asked == "auto" and first.name == "dask-ml" and not dask_ml:
        first = replace(first, name="streaming")
    # The rows of negligible weight are fitted by one more pass.
    refits = weights is not None and negligible_weight(diagonal(weights)) is not None

    def plan_rank(k: int, tiles: bool) -> Plan:
        solver = replace(_choose_solver(matrix, first.name, k, engine), reason=first.reason)
        tiled_cols = solver.sketch_size if tiles and _works_in_tiles(solver, asked) else 0
        plan = _plan_passes(matrix, solver, k, engine, _Work(solver.sketch_size, 0, tiled_cols))
        return replace(plan, passes=plan.passes + 1) if refits else plan

    by_rows = partial(_first_that_fits, plan_rank, ranks)
    if asked != "auto" or not incremental or first.name == "dask-ml":
        return by_rows()
    return _by_columns_if_better(matrix, by_rows, matrix.options.solving, ranks[0], engine, 0)


def plan_cur(matrix: MatrixInput[CurOptions], ranks: Sequence[int], engine: Engine) -> Plan:
    """Plan a CUR factorization for the first of some descending ranks that fits."""

    def plan_rank(k: int, tiles: bool) -> Plan:
        solver = _cur_solver(matrix, k, engine)
        if solver.in_single:
            try:
                return _plan_cur_rank(matrix, solver, k, engine, tiles=False)
            except MemoryRefusal:
                # Double precision needs no buffers for partial row blocks, so it may still fit.
                solver = replace(solver, block_rows=0)
        return _plan_cur_rank(matrix, solver, k, engine, tiles=tiles)

    options, k = matrix.options, ranks[0]
    by_rows = partial(_first_that_fits, plan_rank, ranks)
    # These make many passes, or passes that need whole rows.
    needing_rows = {
        "tol": options.tol is not None,
        "refine=True": options.refine,
        "a mass matrix as weights": is_mass(matrix.known.weights),
    }
    if options.svd == "incremental":
        if option := next((label for label, used in needing_rows.items() if used), None):
            raise InputError(
                f"svd='incremental' does not combine with {option}. Leave one out, or compute the "
                "SVD first and pass it as svd."
            )
        return _plan_incremental(matrix, k, engine, 1)
    is_automatic = options.svd == "auto" and options.solving.n_iter is None
    may_be_incremental = is_automatic and method_of(options.selecting).uses_svd
    may_read_columns = may_be_incremental or matrix.svd is not None
    if not may_read_columns or any(needing_rows.values()):
        return by_rows()
    # The picks need a good subspace, but not the last digits of its singular values.
    extra = k // 2 if options.solving.n_oversamples is None else options.solving.n_oversamples
    solving = replace(options.solving, n_oversamples=extra)
    return _by_columns_if_better(matrix, by_rows, solving, k, engine, 1)


def _by_columns_if_better(
    matrix: MatrixInput[MatrixOptions],
    plan_by_rows: Callable[[], Plan],
    solving: SolverOptions,
    k: int,
    engine: Engine,
    more_passes: int,
) -> Plan:
    """Return the plan in blocks of rows or in tiles, unless the storage favours whole columns."""
    transforming = matrix.options.transforming
    by_rows = None
    with suppress(MemoryRefusal):
        by_rows = plan_by_rows()
    # The incremental solver has factors only for the rows of the matrix as it is cut.
    has_factors = transforming.scale is not None or transforming.weights is not None
    suits = not transforming.gaps and not (matrix.transposed and has_factors)
    if transforming.by_months:
        suits &= not matrix.transposed and _memory_for_climatology(matrix) <= engine.memory
    is_cheap = by_rows and by_rows.solver.name == "exact" and not by_rows.route.copies_input
    if suits and not is_cheap:
        solver = incremental_solver(solving, k, matrix.highest_rank, "")
        usual, size = by_rows.route if by_rows else None, solver.sketch_size
        route = columns_instead(usual, matrix.source, matrix.transposed, size, engine)
        if route and _fits_mass(matrix, route):
            return _plan_batches(matrix, solver, route, k, engine, more_passes)
    return by_rows or plan_by_rows()  # A refused plan raises its error again.


def _memory_for_climatology(matrix: MatrixInput[MatrixOptions]) -> int:
    """Return the budget that the incremental solver needs to hold a climatology beside its own."""
    row_bytes = MONTHS * double_dtype(matrix.source.data.dtype).itemsize
    return _BUDGET_PER_CLIMATOLOGY * matrix.source.shape[0] * row_bytes


def _fits_mass(matrix: MatrixInput[MatrixOptions], route: Route) -> bool:
    """A mass matrix reads scattered rows of the modes and of a batch, so both must be in memory."""
    assert route.batched is not None
    layout = route.batched.layout
    return not is_mass(matrix.known.weights) or layout.keeps_run


def _plan_incremental(
    matrix: MatrixInput[MatrixOptions], k: int, engine: Engine, more_passes: int
) -> Plan:
    """Plan the incremental solver where it is asked for. It then adds the input's own columns."""
    source, transforming, update = matrix.source, matrix.options.transforming, matrix.update
    refused = {
        "gaps='fill'": transforming.gaps,
        "a LinearOperator": matrix.is_matrix_free,
        "a sparse matrix": not update and stored_entries(source.data) is not None,
    }
    if cause := next((label for label, applies in refused.items() if applies), None):
        remedy = "Store the snapshots" if matrix.stream else "Leave the solver out"
        raise InputError(f"The solver 'incremental' does not combine with {cause}. {remedy}.")
    if matrix.stream and not update and needs_first_pass(transforming):
        raise InputError(
            f"scale={transforming.scale!r} needs all the snapshots beforehand, but an iterator "
            "gives them once. Scale them yourself, or start with stored snapshots and update that."
        )
    if transforming.by_months and (needed := _memory_for_climatology(matrix)) > engine.memory:
        what = f"With center='months', the incremental solver on {source.name}"
        raise refusal(what, needed, engine.memory, "leave the solver out")
    reason = "" if matrix.stream or update else "The solver 'incremental' was asked for."
    solver = incremental_solver(matrix.options.solving, k, matrix.highest_rank, reason)
    earlier = (update.rows, update.svd.U[0].dtype) if update else (None, None)
    route = route_by_columns(source, False, solver.sketch_size, engine, *earlier)
    if not _fits_mass(matrix, route):
        assert route.batched is not None
        needed = engine.memory + route.batched.layout.scratch_bytes
        what = f"With a mass matrix as weights, the incremental solver on {source.name}"
        raise refusal(what, needed, engine.memory, "lower k")
    return _plan_batches(matrix, solver, route, k, engine, more_passes)


def _plan_batches(
    matrix: MatrixInput[MatrixOptions],
    solver: Solver,
    route: Route,
    k: int,
    engine: Engine,
    passes: int,
) -> Plan:
    assert route.batched is not None
    algorithm = str(solver)
    if matrix.svd is not None:
        algorithm, solver = "the given SVD", replace(_NO_SOLVER, sketch_size=k)
    else:
        fits_first = needs_first_pass(matrix.options.transforming) and not matrix.update
        passes += 1 + fits_first + matrix.options.transforming.by_months
    factor_bytes = route.batched.rows * k * route.batched.dtype.itemsize
    plan = Plan.of(algorithm, route, engine, passes, [factor_bytes])
    scratch_bytes = plan.scratch_bytes + route.batched.layout.scratch_bytes
    return replace(plan, scratch_bytes=scratch_bytes, why=solver.reason, solver=solver, rank=k)


def _first_that_fits(plan_rank: Callable[[int, bool], Plan], ranks: Sequence[int]) -> Plan:
    """Tiles double the passes, so a lower rank in blocks of whole rows is preferred to them."""
    in_row_blocks = [(k, False) for k in ranks] if len(ranks) > 1 else []
    *preferred, last = in_row_blocks + [(k, True) for k in ranks]
    for k, tiles in preferred:
        with suppress(MemoryRefusal):
            return plan_rank(k, tiles)
    return plan_rank(*last)


def _choose_solver(matrix: MatrixInput[MatrixOptions], name: str, k: int, engine: Engine) -> Solver:
    return choose_solver(name, matrix.options.solving, k, matrix.source, matrix.transposed, engine)


def _works_in_tiles(solver: Solver, asked: object) -> bool:
    """Only the streaming solver does. It stands in for a dask-ml that ``auto`` has chosen."""
    return solver.name in ("streaming", "none") or (solver.name == "dask-ml" and asked == "auto")


def _cur_solver(matrix: MatrixInput[CurOptions], k: int, engine: Engine) -> Solver:
    """Return the solver of ``cur``, which is a single sketch unless an option asks for more."""
    options, method = matrix.options, method_of(matrix.options.selecting)
    if method.vectors_without_svd:
        return replace(_NO_SOLVER, sketch_size=method.vectors_without_svd(k, matrix.shape[1]))
    if matrix.svd is not None:
        return replace(_NO_SOLVER, sketch_size=k)
    solver = _choose_solver(matrix, str(options.svd), k, engine)
    has_iteration_options = options.solving != SolverOptions(solver.seed)
    needs_range_finder = (
        solver.name == "exact"
        or options.svd == solver.name == "dask-ml"
        or has_iteration_options
        or options.tol is not None
        or is_mass(matrix.known.weights)
    )
    if needs_range_finder:
        return solver
    return solver.in_one_pass(k, matrix.source, engine, single=_may_use_single(matrix))


def _may_use_single(matrix: MatrixInput[CurOptions]) -> bool:
    """Whether the transforms let a sketch try single precision without a pass in vain."""
    transforming, weights = matrix.options.transforming, diagonal(matrix.known.weights)
    if weights is not None:
        largest = max(float(block.max()) for block in blocks_of(weights))
        return 1 / _LARGEST_WEIGHT < largest < _LARGEST_WEIGHT
    if transforming.only_centring and (transforming.center == "columns") != matrix.transposed:
        # The sketch first reads one row, to stand in for the means.
        chunk_rows = chunk_shape(matrix.source.data)[matrix.transposed]
        return chunk_rows * _FEWEST_CHUNKS <= matrix.shape[0]
    return True


class _Work(NamedTuple):
    """What a job does beside its SVD."""

    #: The most vectors that any of its passes holds.
    vectors: int
    passes: int
    #: The most columns of a product with tiles, or zero if it cannot run in tiles.
    tiled_cols: int


def _plan_cur_rank(
    matrix: MatrixInput[CurOptions], solver: Solver, k: int, engine: Engine, *, tiles: bool
) -> Plan:
    options, method = matrix.options, method_of(matrix.options.selecting)
    vectors, fetched = solver.sketch_size, k
    passes = method.passes_without_svd + 1  # One more pass gives the core.
    if options.refine:
        vectors = max(vectors, refining_size(k, matrix.shape) + 1)
        passes += REFINING_PASSES
    if options.tol is not None:
        fetched = min(MOST_PER_PASS * k, matrix.shape[1])
        vectors = max(vectors, fetched)
        passes += 1
    tiled_cols = 0
    if tiles and method.uses_svd and _works_in_tiles(solver, options.svd):
        tiled_cols = max(vectors, 2 * fetched)  # One pass gives both R and the projection on C.
    plan = _plan_passes(matrix, solver, k, engine, _Work(vectors, passes, tiled_cols))
    if not method.uses_svd:
        return replace(plan, algorithm="pivoted QR")
    return plan if matrix.svd is None else replace(plan, algorithm="the given SVD")


def _plan_passes(
    matrix: MatrixInput[MatrixOptions], solver: Solver, k: int, engine: Engine, work: _Work
) -> Plan:
    """Plan the transforms, an SVD of rank k and some further work."""
    source, known, transforming = matrix.source, matrix.known, matrix.options.transforming
    rows, cols = matrix.shape
    demand = replace(solver, sketch_size=work.vectors).demand(source, cols)
    route = matrix.route(demand, engine, work.tiled_cols)
    if route.tiling and solver.name == "dask-ml":
        solver = replace(solver, name="streaming")

    item = double_dtype(source.data.dtype).itemsize
    sample_bytes = work.vectors * (4 if solver.in_single else item)  # These are for one row.
    factor_bytes = k * result_dtype(source.data.dtype).itemsize
    fitting, passes = fitting_passes(transforming, known), solver.passes + work.passes
    if route.tiling:
        passes = fitting + 2 * passes
        if stored_entries(source.data) is not None and not in_memory(source.data):
            passes += 1  # A sparse input is also copied to its transpose.
        plan = Plan.of(str(solver), route, engine, passes)
        vectors_bytes = (rows + cols) * (3 * work.vectors * item + factor_bytes)
        plan = replace(plan, scratch_bytes=plan.scratch_bytes + vectors_bytes)
    else:
        kept = [rows * sample_bytes, rows * factor_bytes]
        if is_mass(known.weights):
            # One pass copies A and multiplies it by the mass matrix. The SVD then reads both.
            kept += [rows * cols * item] * (1 if matrix.eager else 2)
            passes = 1 + passes - max(solver.iterations, 1)
        if solver.one_pass and transforming.only_centring:  # The sketch finds the means.
            fitting -= 1
        plan = Plan.of(str(solver), route, engine, fitting + passes, kept)
    return replace(plan, why=solver.reason, solver=solver, rank=k)


#: The value that leaves an option out, if that is not None.
_LEFT_OUT = {"svd": "auto", "solver": "auto", "method": "block-qr", "refine": False}


def _costly_options(matrix: MatrixInput[MatrixOptions]) -> dict[str, str]:
    """Return the options of a call that need much memory or whole rows, as a message shows them."""
    options, found = matrix.options, {}
    for name in ("svd", "solver"):
        if getattr(options, name, None) in ("exact", "dask-ml", "incremental"):
            found[name] = f"{name}={getattr(options, name)!r}"
    if isinstance(options, CurOptions) and not method_of(options.selecting).uses_svd:
        found["method"] = f"method={options.selecting.method!r}"
    found |= options_needing_whole_rows(options.transforming, matrix.known)
    if isinstance(options, CurOptions) and options.refine:
        found["refine"] = "refine=True"
    if options.tol is not None:
        found["tol"] = f"tol={options.tol}"
    if options.solving.n_oversamples:
        found["n_oversamples"] = f"n_oversamples={options.solving.n_oversamples}"
    return found


def naming_the_cause(
    plan: Callable[[MatrixInput[MatrixOptions]], Plan], matrix: MatrixInput[MatrixOptions]
) -> Plan:
    """Return ``plan(matrix)``. If that does not fit, name the fewest options that are at fault.

    An option is at fault if the job fits without it. So the remedy in the message is true.
    """
    try:
        return plan(matrix)
    except MemoryRefusal as error:
        refused = error
    costly = {} if matrix.stream or matrix.update else _costly_options(matrix)
    for culprits in chain(*(combinations(costly, count + 1) for count in range(len(costly)))):
        try:
            with withholding_warnings():
                other = plan(matrix.without({name: _LEFT_OUT.get(name) for name in culprits}))
        except MemoryRefusal:
            continue
        rows, cols = matrix.source.shape
        labels = " and ".join(costly[name] for name in culprits)
        what = f"With {labels}, this job on {matrix.source.name} (shape {rows} x {cols})"
        remedy = f"leave out {' and '.join(culprits)}"
        if matrix.svd is not None and {"gaps", "weights"} & set(culprits):
            remedy += " (also when you compute the SVD)"
        if "tol" in culprits:
            remedy += f" and pass k={other.rank}"
        if other.route.tiling:
            remedy += ", so that the job can run in tiles"
        raise refusal(what, refused.needed, refused.allowed, remedy)
    if matrix.is_matrix_free:
        what = f"A LinearOperator is never cut into tiles, so this job on {matrix.source.name}"
        raise refusal(what, refused.needed, refused.allowed, "lower k")
    raise refused
