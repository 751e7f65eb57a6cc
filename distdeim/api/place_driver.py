"""A call of ``place``: on snapshots, or on their SVD."""

from dataclasses import replace
from functools import partial

import numpy as np

from distdeim.api.matrix_input import MatrixInput, describe_svd
from distdeim.api.placement import Placement
from distdeim.api.plan import Plan, naming_the_cause, plan_svd
from distdeim.api.preprocessed import PreprocessedMatrix, open_and_run
from distdeim.api.problem import Problem
from distdeim.arrays import Factor
from distdeim.errors import InputError
from distdeim.job import Job, Settings
from distdeim.linalg.coefficients import cut_alike
from distdeim.linalg.routes import OpenedInput, choose_route
from distdeim.linalg.starts import wide_gram_start
from distdeim.linalg.svd import TruncatedSvd
from distdeim.options import PlaceOptions, ReadOptions, SvdOptions
from distdeim.preprocessing.weights import diagonal, is_mass
from distdeim.results.network import Network
from distdeim.results.origin import Origin
from distdeim.results.svd import SVD
from distdeim.results.vectors import Vectors, is_svd
from distdeim.runtime.engine import Engine
from distdeim.runtime.layout import Demand, in_memory, plan_layout
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.missing import NOTHING_MISSING, Missing
from distdeim.runtime.opening import load_if_cheap
from distdeim.runtime.slabs import double_dtype, result_dtype
from distdeim.runtime.source import Source
from distdeim.sensors.modes import NEGLIGIBLE_WEIGHT, marks_region_of_interest
from distdeim.sensors.snapshot_svd import SnapshotSvd

#: The modes only have to span most of the snapshots, so the last ones need not have converged.
#: If the caller names a number of ``modes``, they must be accurate, and get one more iteration.
_ITERATIONS, _OVERSAMPLES = 1, 4


def place_problem(snapshots: object, options: PlaceOptions, settings: Settings) -> Problem[Network]:
    kind = _PlaceFromSvd if is_svd(snapshots, settings) else _PlaceFromSnapshots
    return kind(snapshots, options, settings)


class _PlaceFromSnapshots(Problem[Network]):
    result_type = Network

    def __init__(self, snapshots: object, options: PlaceOptions, settings: Settings) -> None:
        center = options.transforming.center or "rows"
        options = replace(options, transforming=replace(options.transforming, center=center))
        solving = options.solving
        self._may_be_incremental = solving.n_iter is None
        if solving.n_iter is None:
            solving = replace(solving, n_iter=_ITERATIONS + 1 if options.modes else _ITERATIONS)
        if solving.n_oversamples is None:
            solving = replace(solving, n_oversamples=_OVERSAMPLES)
        of_svd = SvdOptions(1, options.solver, solving, options.transforming, options.reading)
        matrix = MatrixInput.open(snapshots, of_svd, settings)
        super().__init__(matrix.source, options, settings)
        self._placement = Placement(options, self.origin(self.source), self.source.name)
        self._rank = self._placement.rank()

        known = matrix.known
        self._given_weights = weights = diagonal(known.weights)
        has_region = not is_mass(known.weights) and marks_region_of_interest(
            weights, matrix.weightless
        )
        #: Whether the modes leave out some variance of rows outside a region of interest.
        self._measures_rows = has_region and (
            self._rank < min(matrix.source.shape) or options.uses("modes")
        )
        if has_region and not options.modes and weights is not None:
            # Sensors outside a region of interest would otherwise seem free of noise.
            known = replace(known, weights=weights.clip(NEGLIGIBLE_WEIGHT * weights.max()))
        # This k is only the rank of the model that fills gaps, which is far below the modes' rank.
        of_svd = replace(of_svd, k=min(self._rank, options.count or self._rank))
        self._input = replace(matrix, options=of_svd, known=known)

    def request(self) -> dict[str, object]:
        return {**self._placement.request(), **self._input.weighting}

    def former_fault(self, plan: Plan) -> str:
        return ""

    def plan(self, engine: Engine) -> Plan:
        # The start of dask-ml depends on the chunks, and the sensors must not.
        plan = naming_the_cause(
            lambda matrix: plan_svd(
                matrix, [self._rank], engine, dask_ml=False, incremental=self._may_be_incremental
            ),
            self._input.loaded(engine),
        )
        self._placement.validation_bytes(self._rank, self.source.data.dtype, engine.memory)
        judges_fill = self._input.options.transforming.gaps is not None
        return replace(plan, passes=plan.passes + judges_fill + self._measures_rows)

    def solve(self, job: Job, plan: Plan) -> Network:
        loaded, route = replace(self._input, source=plan.route.source), plan.route
        self._placement.reserve(job, self._rank, self.source.data.dtype)

        def decompose(
            opened: OpenedInput, missing: Missing
        ) -> tuple[Matrix, PreprocessedMatrix[SvdOptions], TruncatedSvd]:
            if len(masked_rows := missing.flipped(route.transposed).rows):
                self._placement.require_room(masked_rows)
            matrix, start = PreprocessedMatrix(loaded, job, plan, opened, missing), None
            if plan.solver.name == "incremental":  # Its pass has found what is missing.
                self._placement.require_room(matrix.missing.rows)
            if plan.solver.name == "exact" and matrix.operator.is_euclidean:
                start = partial(wide_gram_start, matrix.operator, plan.solver)
            return opened.matrix, matrix, matrix.svd(self._rank, job.checkpoints, start)

        raw, matrix, svd = open_and_run(loaded, job, plan, decompose)
        U, V = matrix.singular_vectors(svd)
        origin, with_gaps = self.origin(route.source, matrix.missing), None
        if matrix.data.fitted.filling is not None:
            with_gaps = _by_rows(job, origin, U.gather()) if route.transposed else (raw, U)
        found = SnapshotSvd(
            job.open_array(U.gather(), "the modes") if U.small else U,
            svd.s[: svd.rank],
            V.gather() if V.small else V,
            svd.norm,
            matrix.data.fitted,
            origin.missing,
            loaded.options.transforming.scale,
            with_gaps,
            loaded.months,
            matrix.norms_of_anomalies() if self._measures_rows else None,
        )
        network = self._placement.network(job, found, origin, self.request(), eager=loaded.eager)
        network.weights = self._given_weights
        network.info |= matrix.info(svd.solver)
        return network


class _PlaceFromSvd(Problem[Network]):
    """A placement whose source is the U of a given SVD."""

    result_type = Network

    def __init__(self, svd: object, options: PlaceOptions, settings: Settings) -> None:
        vectors = Vectors.open(svd, ReadOptions("U"), settings)
        super().__init__(vectors.source, options, settings)
        self._svd = vectors.svd
        _require_agreement(options, self._svd)
        self._placement = Placement(options, self.origin(self.source), "the SVD")
        if (options.modes or 0) > self._svd.info["requested_k"]:
            raise InputError(
                f"modes={options.modes} exceeds the {len(self._svd.s)} singular vectors of the "
                "SVD. Lower it, or compute more."
            )

    def origin(self, source: Source, missing: Missing = NOTHING_MISSING) -> Origin:
        """Describe the snapshots from which the SVD was made."""
        settings = replace(self.settings, out=None, overwrite=False)
        return replace(self._svd._origin, settings=settings)

    def request(self) -> dict[str, object]:
        return {**self._placement.request(), "svd": describe_svd(self._svd)}

    def former_fault(self, plan: Plan) -> str:
        return ""

    def plan(self, engine: Engine) -> Plan:
        (rows, k), dtype = self.source.shape, self.source.data.dtype
        demand = Demand(k, k, k * k * double_dtype(dtype).itemsize)
        route = choose_route(self.source, False, demand, engine)
        self._placement.validation_bytes(k, dtype, engine.memory)
        kept = [] if in_memory(self.source.data) else [rows * k * result_dtype(dtype).itemsize]
        return Plan.of("the given SVD", route, engine, 1, kept)

    def solve(self, job: Job, plan: Plan) -> Network:
        svd, k, origin = self._svd, self.source.shape[1], self.origin(self.source)
        self._placement.reserve(job, k, self.source.data.dtype)
        found = SnapshotSvd(
            replace(plan.route.open(job).matrix, unchecked=False),
            svd._values[:k],
            svd.V if isinstance(svd.V, np.ndarray) else job.open_array(svd.V, "V of the SVD"),
            float(svd._values[0] / np.sqrt(svd.explained_variance_ratio[0])),
            svd._fitted,
            origin.missing,
            svd.info.get("scale"),
            None if svd._fitted.filling is None else _by_rows(job, origin, svd.U),
            svd._inverse_of_input.months,
        )
        made = {name: svd.info.get(name) for name in ("gaps", "scale", "weights", "solver")}
        info = (
            self.request() | made | {"center": svd.info["center"] or "rows", "plan": plan.as_dict()}
        )
        return self._placement.network(job, found, origin, info, eager=in_memory(self.source.data))


def _require_agreement(options: PlaceOptions, svd: SVD) -> None:
    """Refuse options for the SVD that differ from those with which the given one was made."""
    if svd.info["center"] == "columns":
        raise InputError(
            "The SVD was made with center='columns', but readings do not tell a snapshot's "
            "own mean. Compute it with center='rows'."
        )
    given = {
        **options.transforming.used(),
        **options.reading.recorded(),
        "key": options.reading.key,
        "n_iter": options.solving.n_iter,
        "n_oversamples": options.solving.n_oversamples,
        "solver": None if options.solver == "auto" else options.solver,
    }
    made = {**svd.info, **svd._origin.address, "center": svd.info["center"] or "rows"}
    for name, value in given.items():
        as_json = list(value) if isinstance(value, tuple) else value
        agrees = isinstance(as_json, str | int | list | dict) and as_json == made.get(name)
        if value is not None and not agrees:
            raise InputError(
                f"{name} is given, but the SVD has been made already. Leave it out, or pass "
                "it to svd."
            )


def _by_rows(job: Job, origin: Origin, U: Factor) -> tuple[Matrix, Matrix] | None:
    """Return the snapshots with their gaps, and U, both cut alike along the rows.

    Return None if the snapshots are gone or have changed, or if their rows are too long.
    """
    cols, k = origin.shape[1], U.shape[1]
    demand = Demand(cols, cols + k, 3 * cols * k * double_dtype(U.dtype).itemsize)
    try:
        source = load_if_cheap(origin.open(None, "snapshots"), job.engine)
        layout = plan_layout(source, False, demand, job.engine)
    except InputError:
        return None
    snapshots = job.open_input(source, False, layout)
    return snapshots, cut_alike(job, snapshots, U)
