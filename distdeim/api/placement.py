"""``Placement``: the checked options of ``place``, and the network that they give for an SVD."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from distdeim import checks
from distdeim.arrays import DType, Factor, Indices
from distdeim.display.summary import warn_of_sensors_on_dates
from distdeim.errors import InputError
from distdeim.job import Job
from distdeim.options import GREEDY, MethodOptions, PlaceOptions
from distdeim.preprocessing import Fitted
from distdeim.results.network import Network, Placed
from distdeim.results.origin import Origin
from distdeim.runtime.lazy_arrays import entries
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.slabs import double_dtype
from distdeim.selection.methods import BASIS_METHODS, method_of
from distdeim.sensors.baselines import Baselines, RowUnits
from distdeim.sensors.design import USUAL_COUNT, Designer, require_memory
from distdeim.sensors.estimate import Estimator, FieldCovariance
from distdeim.sensors.folds import Split
from distdeim.sensors.interpolation import interpolating
from distdeim.sensors.place_constraints import PlaceConstraints, require_room
from distdeim.sensors.reliability import warn_if_unreliable
from distdeim.sensors.snapshot_svd import SnapshotSvd

#: The SVD has this many modes more than there are readings, and at least twice as many.
_SPARE_MODES = 100
_ONLY_GREEDY = "tol", "budget", "cost"


class Placement:
    """The options of ``place``, checked against the snapshots, which messages call ``name``."""

    def __init__(self, options: PlaceOptions, origin: Origin, name: str) -> None:
        self.options, self.shape = options, origin.shape
        if checks.choice("method", options.method, [GREEDY, *BASIS_METHODS]) != GREEDY:
            method_of(MethodOptions(options.b, options.method), of_basis=True)
            if option := next(filter(options.uses, _ONLY_GREEDY), None):
                raise InputError(
                    f"{option} needs method='greedy', not {options.method!r}. Leave one out."
                )
        rows, cols = origin.shape
        if cols < 2:
            raise InputError(
                f"{name} has 1 snapshot (shape {rows} x 1), which does not show how the field "
                "varies. Pass a column for each of many."
            )
        if (options.modes or 0) > min(rows, cols):
            raise InputError(
                f"modes={options.modes} exceeds the shorter side of {name} (shape {rows} x {cols})"
                f". Pass modes <= {min(rows, cols)}."
            )
        self.constraints = PlaceConstraints.parse(options, origin.places(0), origin.attrs or {})
        warn_of_sensors_on_dates(origin.places(0), origin.places(1), origin.address.get("row_dims"))
        self.require_room(origin.missing.rows)

    def require_room(self, missing: Indices) -> None:
        """Refuse sensors that cannot fit, given the rows that are known to have no data."""
        require_room(self.constraints.on_cells_with_data(missing), self.options, missing)

    def request(self) -> dict[str, object]:
        return self.options.request() | self.constraints.request()

    def rank(self) -> int:
        """Return how many modes to compute: all of them, if most would be needed."""
        options = self.options
        # The usual group is a pair of components.
        readings = (options.count or USUAL_COUNT) * (2 if options.uses("group") else 1)
        rank = max(readings + max(readings, _SPARE_MODES), (options.modes or 0) * 5 // 4)
        return min(self.shape) if min(self.shape) <= 1.5 * rank else rank

    def validation_bytes(self, rank: int, dtype: DType, memory: int) -> int:
        """Return what validation needs, or refuse early. The design checks again later."""
        count = (self.options.count or 1) if self.options.tol is None else 1
        return require_memory(1, (self.shape[0], rank), dtype, memory, count)

    def reserve(self, job: Job, rank: int, dtype: DType) -> None:
        """Keep room for validation."""
        needed = self.validation_bytes(rank, dtype, job.engine.memory)
        if not job.engine.remote:  # Validation runs in this process, not on a cluster's workers.
            job.space.spare_bytes = max(job.space.spare_bytes - needed, 0)

    def network(
        self, job: Job, svd: SnapshotSvd, origin: Origin, info: Mapping[str, object], *, eager: bool
    ) -> Network:
        """Place the sensors, given the snapshots' SVD. ``eager`` keeps all arrays in memory."""
        options = self.options
        constraints = self.constraints.on_cells_with_data(svd.missing.rows)
        assert constraints.named is not None
        constraints.named.warn_of_shared_cells()
        sites = constraints.sites(svd.missing.rows, options.count)
        record = origin.places(1), svd.missing.cols, options.stretches
        seasons = Split.by_seasons(*record)
        split = seasons if seasons and svd.months is not None else Split.by_time(*record)
        coefficients, unit = svd.coefficients(split)
        mean = svd.mean(coefficients, unit, eager=eager)
        modes, coefficients = svd.modes(coefficients, unit, grouped=bool(sites.groups))
        noise = None if options.noise is None else options.noise / unit / unit
        designer = Designer(modes, coefficients, sites, options, noise, job.checkpoints)
        if options.method == GREEDY:
            design = designer.design()
        else:
            design = interpolating(designer, partial(job.open_array, name="the modes", here=True))
        warn_if_unreliable(design, modes, svd, unit, split, seasons)

        rows, prior = sites.rows(design.picks), design.prior
        covariance = FieldCovariance(
            rows, design.rows, prior, modes.variance, unit, svd.row_scale, modes.fill_variances
        )
        moments = entries(mean, rows), covariance.of_readings()
        folds = covariance.in_input_units(design.folds)
        estimator = Estimator(*moments, design.variance_weights, design.whitened_mean_square, folds)
        costs = None if sites.cost is None else sites.cost[design.picks]
        spans = [span for _, span, _ in origin.places(0).variables_or_whole]
        units, seed = RowUnits(unit, svd.row_scale, spans), options.solving.seed
        baselines = Baselines.of(design, modes, sites, units, seed=seed, tunes_noise=noise is None)
        sizes = sites.sizes(design.picks)
        labels = constraints.named.labels(rows, sizes, np.isin(design.picks, sites.include))
        placed = Placed(rows, sizes, costs, design.expected, design.held_out, baselines, labels)
        info = {**info, **vars(prior), "refine": options.refines, "late_error": design.late_error}
        info["noise"] = prior.noise * unit * unit if options.noise is None else options.noise
        info |= {"count": len(design.picks), "k": len(svd.s), "shape": list(self.shape)}
        fitted = Fitted(None, mean, svd.row_scale, modes.weights)
        table = _covariance_table(job, modes.matrix, covariance, eager)
        return Network(placed, estimator, table, fitted, origin, info)


def _covariance_table(job: Job, modes: Matrix, covariance: FieldCovariance, eager: bool) -> Factor:
    """Compute the table of covariances directly where the result keeps it, without a copy."""
    cols = len(covariance.sensors) + 2
    like = replace(modes, shape=(modes.shape[0], cols), dtype=double_dtype(modes.dtype))
    to = job.destination(like, "covariances", ("row", "term"), eager=eager)
    table, _ = modes.map(covariance.table, cols=cols, stage="Computing the covariances", **to)
    return job.open_written(to) if to else np.require(table.gather(), requirements="W")
