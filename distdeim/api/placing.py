"""What ``place`` does once the SVD is at hand."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distdeim.api.task import Task
from distdeim.arrays import Array, Indices, Vector
from distdeim.engine.memory import refusal
from distdeim.errors import InputError
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.opening import blocks_of, lazy_vector, vector_fits
from distdeim.matrix.scaling import Factors
from distdeim.matrix.vectors import entries
from distdeim.options import GREEDY, MethodOptions, PlaceOptions, checks
from distdeim.results.network import Network, Placed
from distdeim.results.origin import Origin
from distdeim.selection.constraints import Constraints
from distdeim.selection.methods import BASIS_METHODS, method_of
from distdeim.selection.rows import select_rows
from distdeim.sensors.design import USUAL_COUNT, Design, Designer, sample_size
from distdeim.sensors.estimate import Covariances, Estimator
from distdeim.sensors.folds import FOLDS, Coefficients
from distdeim.sensors.modes import Modes, Spread
from distdeim.sensors.posterior import Posterior
from distdeim.sensors.rules import Rules
from distdeim.sensors.samples import JUDGED
from distdeim.sensors.sites import Offers, Sites
from distdeim.slabs import double
from distdeim.store.checkpoints import Checkpoints
from distdeim.transforms import Fitted
from distdeim.transforms.weights import diagonal

#: The SVD has this many modes more than there are readings, and at least twice as many.
_SPARE_MODES = 100
#: A smaller share of a variance may be rounding alone.
_ROUNDING = 1e-14
_ONLY_GREEDY = "tol", "cost", "budget", "spacing", "group", "quota"


@dataclass(frozen=True)
class Decomposed:
    """The SVD of the snapshots, in their units."""

    U: Matrix
    s: Array
    V: Array | Matrix
    #: That of all that was decomposed.
    norm: float
    fitted: Fitted
    origin: Origin
    info: dict[str, Any]


class Placing:
    """Making it checks the options against the snapshots, which messages call ``name``."""

    def __init__(self, options: PlaceOptions, origin: Origin, name: str) -> None:
        self.options, self.shape, self.name = options, origin.shape, name
        if checks.choice("method", options.method, [GREEDY, *BASIS_METHODS]) != GREEDY:
            method_of(MethodOptions(options.b, options.method), of_basis=True)
            for option in filter(options.uses, _ONLY_GREEDY):
                raise InputError(
                    f"method={options.method!r} knows nothing of {option}. Leave out one of them."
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
        self.rules = Rules.parse(options, origin.places(0), origin.attrs or {})

    def request(self) -> dict[str, Any]:
        return self.options.request() | self.rules.request()

    def rank(self) -> int:
        """Return how many modes to compute. If that is most of them, it is all."""
        options = self.options
        readings = (options.count or USUAL_COUNT) * (1 + options.uses("group"))
        rank = max(readings + max(readings, _SPARE_MODES), (options.modes or 0) * 5 // 4)
        return min(self.shape) if min(self.shape) <= 1.5 * rank else rank

    def check_memory(self, rank: int, dtype: Any, allowed: int) -> None:
        """The samples and the folds are held by this process, whatever the number of rows."""
        count, rows = min(self.options.count or USUAL_COUNT, self.shape[0]), self.shape[0]
        sampled = 3 * min(sample_size(count, 1), rows) + (FOLDS + 1) * min(JUDGED, rows)
        needed = (sampled + 3 * FOLDS * rank) * (rank + count) * double(dtype).itemsize
        if needed > allowed:
            raise refusal(f"Placing sensors on {self.name}", needed, allowed, "lower count")

    def network(self, job: Task[Network], found: Decomposed, *, eager: bool) -> Network:
        options, fitted, missing = self.options, found.fitted, found.origin.missing
        sites = self.rules.sites(missing.rows, options.count)
        scale = None if found.info.get("scale") == "columns" else fitted.scale
        unit = math.ldexp(1, math.frexp(found.s[0])[1])  # Gains are fourth powers.
        coefficients = Coefficients.of(found.V, found.s / unit, missing.cols, options.stretches)
        if (mean := fitted.mean) is None:
            mean = _mean(found.U, unit * coefficients.moments()[0], eager=eager)
        modes, coefficients = _modes(found, coefficients, unit, scale, sites)
        noise = None if options.noise is None else options.noise / unit / unit
        designer = Designer(modes, coefficients, sites, options, noise, job.checkpoints)
        design = designer.design() if options.method == GREEDY else self._selected(job, designer)

        numbers, prior = sites.rows(design.picks), design.prior
        step = Covariances(
            design.offers.read(design.picks), numbers, prior, modes.spread, unit, scale
        )
        like = replace(modes.matrix, shape=(self.shape[0], len(numbers) + 2))
        like = replace(like, dtype=double(like.dtype))
        to = job.destination(like, "covariances", ("row", "term"), eager=eager)
        stage = "Computing the covariances"
        made = modes.matrix.map(step.covariances, cols=like.shape[1], stage=stage, **to)[0]
        covariances = job.delivered(to) if to else np.require(made.gather(), requirements="W")
        estimator = Estimator(
            entries(mean, numbers), step.of_readings(), design.bars, design.surprise
        )
        costs = None if sites.cost is None else sites.cost[design.picks]
        placed = Placed(numbers, sites.sizes(design.picks), costs, design.expected, design.held_out)
        used = {**vars(prior), "noise": prior.noise * unit * unit, "refine": options.refines}
        used["late_error"] = design.late_error
        used["noise"] = used["noise"] if options.noise is None else options.noise
        sizes = {"count": len(design.picks), "k": len(found.s), "shape": list(self.shape)}
        known = Fitted(None, mean, scale, diagonal(fitted.weights))
        return Network(
            placed, estimator, covariances, known, found.origin, found.info | used | sizes
        )

    def _selected(self, job: Task[Network], designer: Designer) -> Design:
        """Choose by a method of ``select``: from all rows, and for each fold from a sample."""
        sites, matrix, count = designer.sites, designer.modes.matrix, self.options.count or 0
        if count > designer.usable:
            raise designer.shortfall(designer.usable, f"count={count}")
        selecting = MethodOptions(self.options.b, self.options.method)
        select = partial(select_rows, options=selecting, name=self.name, orthonormal=True)

        def of_sample(offers: Offers, prior: Posterior, count: int) -> Indices:
            assert prior.variances is not None
            k = min(count, int((prior.variances > 1e-14 * prior.variances[0]).sum()))
            basis, triangle = np.linalg.qr(offers.rows @ prior.root[:, :k])
            sizes = np.abs(triangle.diagonal())
            k = int(np.logical_and.accumulate(sizes > 1e-10 * sizes.max(initial=0)).sum())
            if not k:
                return sites.include
            included = Constraints(offers.positions(sites.include), sites.include[:0])
            own = job.open_array(basis[:, :k], "the modes", here=True)
            picked = select(own, constraints=included, checkpoints=Checkpoints(), extra=count - k)
            return offers.numbers[picked.indices]

        k, constraints = min(count, designer.rank), Constraints(sites.include, sites.exclude)
        basis = matrix.leading(k)
        picked = select(
            basis, constraints=constraints, checkpoints=job.checkpoints, extra=count - k
        )
        return designer.design(of_sample, picked.indices)


def _modes(
    found: Decomposed, coefficients: Coefficients, unit: float, scale: Any, sites: Sites
) -> tuple[Modes, Coefficients]:
    """Return the modes of the scaled anomalies, and the snapshots in them.

    They are those of the SVD, unless that was not centred, or its columns were scaled.
    """
    fitted, missing, matrix = found.fitted, found.origin.missing, Factors(scale).on(found.U)
    (rows, cols), squared = found.origin.shape, np.square(found.s / unit)
    degrees, whole = cols - len(missing.cols) - 1, (found.norm / unit) ** 2
    variances, left = squared / degrees, whole - squared.sum()
    left *= left > _ROUNDING * whole
    if fitted.mean is None or scale is not fitted.scale:
        _, rotation, variances = coefficients.moments()
        if not (kept := variances > _ROUNDING**2 * whole + _ROUNDING * variances[0]).any():
            raise InputError("The snapshots are all alike, so sensors have nothing to tell.")
        left *= sum(np.vdot(x[:, 1:], x[:, 1:]).real for x in coefficients.pieces) / squared.sum()
        variances, rotation = variances[kept], rotation[:, kept]
        matrix, coefficients = matrix.times(rotation), coefficients.rotated(rotation)
    if not matrix.at_hand or (sites.groups and isinstance(matrix.rows.data, list)):
        spill = bool(sites.groups) and matrix.space.engine.remote
        matrix = matrix.copy(spill=spill, stage="Reading the modes")
    matrix = replace(matrix, rows=replace(matrix.rows, is_source=False), unchecked=False)
    weights, extent = diagonal(fitted.weights), float(rows - len(missing.rows))
    if weights is not None:
        extent = sum(x.sum() for x in blocks_of(weights)) - entries(weights, missing.rows).sum()
    spread = Spread(variances, left / degrees, extent)
    return Modes(matrix.in_long_parts(), spread, weights, missing.rows), coefficients


def _mean(U: Matrix, coefficients: Array, *, eager: bool) -> Vector:
    """Return the mean of snapshots whose SVD was not centred, as far as its modes hold it."""
    memory = U.space.engine.memory
    if eager or vector_fits(U.shape[0] * coefficients.itemsize, memory):
        return np.array(U.times(coefficients[:, None]).gather()[:, 0])
    stored = U.times(coefficients[:, None], spill=True).rows.data
    U.space.scratch.outlive(stored)
    return lazy_vector(stored, stored.chunks[0])
