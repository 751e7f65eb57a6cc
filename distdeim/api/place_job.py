"""A call of ``place``: on snapshots, or on their SVD."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distdeim.api.factor_job import FactorJob
from distdeim.api.given_svd import describe
from distdeim.api.placing import Placing
from distdeim.api.task import Plan, Task
from distdeim.arrays import Array, Vector
from distdeim.errors import InputError
from distdeim.job import Settings
from distdeim.lowrank.solvers import Solver
from distdeim.lowrank.starts import wide_gram_start
from distdeim.lowrank.subspace import Spectrum, decompose, first_subspace
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.layout import Demand, in_memory, plan_layout
from distdeim.matrix.missing import NOTHING_MISSING, Missing
from distdeim.matrix.opening import load_if_cheap, open_matrix
from distdeim.options import PlaceOptions, ReadOptions, SolverOptions, SvdOptions
from distdeim.readers.fields import files_among
from distdeim.results.network import Network
from distdeim.results.origin import Origin
from distdeim.results.streaming import cut_alike
from distdeim.results.svd import Vectors, is_svd
from distdeim.sensors.decomposed import Decomposed
from distdeim.sensors.modes import FAINT, mostly_faint
from distdeim.slabs import double, precision
from distdeim.transforms import Transformed
from distdeim.transforms.mask import allowing_gaps
from distdeim.transforms.mass_matrix import is_mass
from distdeim.transforms.weights import diagonal

#: The modes only have to span most of the snapshots, so the last ones need not have converged.
#: Given ``modes`` are a promise, and get one more iteration.
_ITERATIONS, _OVERSAMPLES = 1, 4


def place_job(snapshots: Any, options: PlaceOptions, settings: Settings) -> Task[Network]:
    kind = _OfSvd if is_svd(snapshots, settings) else _OfSnapshots
    return kind(snapshots, options, settings)


class _OfSnapshots(FactorJob[Network]):
    result_type = Network
    options: SvdOptions

    def __init__(self, snapshots: Any, options: PlaceOptions, settings: Settings) -> None:
        centred, solving = replace(options.transforming, center="rows"), options.solving
        solving = SolverOptions(
            solving.seed,
            _ITERATIONS + bool(options.modes) if solving.n_iter is None else solving.n_iter,
            _OVERSAMPLES if solving.n_oversamples is None else solving.n_oversamples,
        )
        of_svd = SvdOptions(1, options.solver, solving, centred, options.reading)
        super().__init__(snapshots, of_svd, settings)
        self.placing = Placing(
            replace(options, transforming=centred), self.origin(), self.source.name
        )
        self.also_reads += files_among(*options.per_row_values())
        self.rank = self.placing.rank()
        self._given_weights = weights = diagonal(self.known.weights)
        if not (options.modes or is_mass(self.known.weights)) and mostly_faint(
            weights, self._weightless
        ):
            # Sensors outside a region of interest would otherwise seem free of noise.
            self.known = replace(self.known, weights=weights.clip(FAINT * weights.max()))
        # Gaps are filled from a model of far lower rank.
        self.options = replace(of_svd, k=min(self.rank, self.placing.options.count or self.rank))

    def make_plan(self) -> Plan:
        self.orient()
        asked = self.options.solver
        solver: Solver = self.choose_solver(asked, self.rank)
        if (asked, solver.name) == ("auto", "dask-ml"):  # Its start depends on the chunks.
            solver = replace(solver, name="streaming")
        self.solver = solver
        plan = self.plan_svd(solver, self.rank, in_tiles=solver.suits_tiles(asked))
        self.placing.reserve(self, self.rank)
        if self.options.transforming.gaps:  # One more pass judges the fill.
            return replace(plan, passes=plan.passes + 1)
        return plan

    def request(self) -> dict[str, Any]:
        return self.placing.request() | self.weighting

    def former_fault(self) -> str:
        return ""

    def compute(self) -> Network:
        raw, fill = self.open(), bool(self.options.transforming.gaps)
        spectrum, data = allowing_gaps(
            self._decompose, raw, self.source, self.transposed, self.checkpoints, fill
        )
        U, V = self.singular_vectors(spectrum, data)
        with_gaps = None
        if data.fitted.filling is not None:
            with_gaps = _by_rows(self, self.origin(), U) if self.transposed else (raw, U)
        U = U if isinstance(U, Matrix) else self.open_array(U, "the modes")
        values, origin = spectrum.s[: spectrum.rank], self.origin(data.missing)
        info = self.request() | self.solver_info(spectrum.solver, self.rank)
        scaled = self.options.transforming.scale
        found = Decomposed(
            U, values, V, spectrum.norm, data.fitted, origin.missing, scaled, with_gaps
        )
        network = self.placing.network(self, found, origin, info, eager=self.eager)
        network.weights = self._given_weights
        network.info |= self.costs(data)
        return network

    def _decompose(self, raw: Matrix, missing: Missing) -> tuple[Spectrum, Transformed]:
        if len(rows := missing.flipped(self.transposed).rows):
            self.placing.require_room(rows)
        data = self.untransformed(raw, missing).by(self.options.transforming)
        if self.solver.name != "exact" or is_mass(self.known.weights):
            return self.decompose(data, self.rank), data
        arguments = self.rank, self.solver, self.checkpoints, self.source.name, data.removed
        return decompose(data.matrix, *arguments, partial(self._start, data.matrix)), data

    def _start(self, matrix: Matrix) -> Array:
        quick = wide_gram_start(matrix, self.solver.width)
        return first_subspace(matrix, self.solver) if quick is None else quick


class _OfSvd(Task[Network]):
    result_type = Network
    options: PlaceOptions

    def __init__(self, svd: Any, options: PlaceOptions, settings: Settings) -> None:
        super().__init__(settings)
        vectors = Vectors.open(svd, ReadOptions("U"), settings)
        self.options, self.svd, self.source, self.reading = options, vectors.svd, vectors.source, {}
        made = self.svd.info
        if made["center"] == "columns":
            raise InputError(
                "The SVD was made with center='columns', but readings do not tell a snapshot's "
                "own mean. Compute it with center='rows'."
            )
        given = {
            **options.transforming.used(),
            **options.reading.recorded(),
            "key": options.reading.key,
        }
        given |= {name: getattr(options.solving, name) for name in ("n_iter", "n_oversamples")}
        given["solver"] = None if options.solver == "auto" else options.solver
        agreed = {**made, **self.svd._origin.address, "center": "rows"}
        for name, value in given.items():
            if value is not None and not _agrees(value, agreed.get(name)):
                raise InputError(
                    f"{name} is given, but the SVD has been made already. Leave it out, or pass "
                    "it to svd."
                )
        self.placing = Placing(options, self.origin(), "the SVD")
        self.also_reads += files_among(*options.per_row_values())
        if (options.modes or 0) > made["requested_k"]:
            raise InputError(
                f"modes={options.modes} exceeds the {len(self.svd.s)} singular vectors of the SVD. "
                "Lower it, or compute more."
            )

    def origin(self, missing: Missing = NOTHING_MISSING) -> Origin:
        """That of the snapshots."""
        return replace(self.svd._origin, settings=replace(self.settings, out=None, overwrite=False))

    def make_plan(self) -> Plan:
        (rows, k), dtype = self.source.shape, self.source.data.dtype
        self.layout = self.lay_out(self.source, False, Demand(k, k, k * k * double(dtype).itemsize))
        self.placing.reserve(self, k)
        return self.plan_of(
            1, [rows * k * precision(dtype).itemsize] * (not in_memory(self.source.data))
        )

    def request(self) -> dict[str, Any]:
        return self.placing.request() | {"svd": describe(self.svd)}

    def former_fault(self) -> str:
        return ""

    def compute(self) -> Network:
        svd, k = self.svd, self.source.shape[1]
        U = replace(open_matrix(self.source, False, k, self.layout, self.space), unchecked=False)
        V = svd.V if isinstance(svd.V, np.ndarray) else self.open_array(svd.V, "V of the SVD")
        norm = float(svd._values[0] / np.sqrt(svd.explained_variance_ratio[0]))
        made = {name: svd.info.get(name) for name in ("gaps", "scale", "weights", "solver")}
        info = self.request() | made | {"center": "rows"}
        origin, scaled = self.origin(), made["scale"]
        with_gaps = None if svd._fitted.filling is None else _by_rows(self, origin, svd.U)
        found = Decomposed(
            U, svd._values[:k], V, norm, svd._fitted, origin.missing, scaled, with_gaps
        )
        network = self.placing.network(self, found, origin, info, eager=in_memory(self.source.data))
        network.info |= self.info()
        return network


def _by_rows(job: Task[Network], origin: Origin, U: Vector) -> tuple[Matrix, Matrix] | None:
    """Return the snapshots with their gaps and U, cut alike along the rows.

    There are none if the snapshots are gone or have changed, or if their rows are too long.
    """
    cols, k = origin.shape[1], U.shape[1]
    demand = Demand(cols, cols + k, 3 * cols * k * double(U.dtype).itemsize)
    try:
        source = load_if_cheap(origin.open(None, "snapshots"), job.engine)
        layout = plan_layout(source, False, demand, job.engine)
    except InputError:
        return None
    snapshots = open_matrix(source, False, cols, layout, job.space)
    return snapshots, cut_alike(job, snapshots, U)


def _agrees(given: Any, made: Any) -> bool:
    plain = isinstance(given, str | int | list | tuple | dict)
    return plain and (list(given) if isinstance(given, tuple) else given) == made
