"""What ``place`` does once the SVD is at hand."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distdeim.api.task import Task
from distdeim.arrays import Indices
from distdeim.display.orientation import warn_of_sensors_on_dates
from distdeim.errors import InputError
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.vectors import entries
from distdeim.options import GREEDY, MethodOptions, PlaceOptions, checks
from distdeim.results.network import Network, Placed
from distdeim.results.origin import Origin
from distdeim.selection.methods import BASIS_METHODS, method_of
from distdeim.sensors.capacity import require_room
from distdeim.sensors.decomposed import Decomposed
from distdeim.sensors.design import USUAL_COUNT, Designer
from distdeim.sensors.estimate import Covariances, Estimator
from distdeim.sensors.interpolation import interpolating
from distdeim.sensors.rules import Rules
from distdeim.sensors.sizes import require_memory
from distdeim.slabs import double
from distdeim.transforms import Fitted

#: The SVD has this many modes more than there are readings, and at least twice as many.
_SPARE_MODES = 100
_ONLY_GREEDY = "tol", "cost", "budget", "spacing", "group", "quota"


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
        warn_of_sensors_on_dates(origin.places(0), origin.places(1), origin.address.get("row_dims"))
        self.require_room(origin.missing.rows)

    def require_room(self, missing: Indices) -> None:
        """Refuse sensors that cannot fit, given the rows that are known to have no data."""
        require_room(self.rules, self.options, missing)

    def request(self) -> dict[str, Any]:
        return self.options.request() | self.rules.request()

    def rank(self) -> int:
        """Return how many modes to compute. If that is most of them, it is all."""
        options = self.options
        readings = (options.count or USUAL_COUNT) * (1 + options.uses("group"))
        rank = max(readings + max(readings, _SPARE_MODES), (options.modes or 0) * 5 // 4)
        return min(self.shape) if min(self.shape) <= 1.5 * rank else rank

    def reserve(self, job: Task[Network], rank: int) -> None:
        """Keep room for validation, or refuse early. The design checks again when it knows more."""
        rows, dtype = self.shape[0], job.source.data.dtype
        count = (self.options.count or 1) if self.options.tol is None else 1
        needed = require_memory(count, 1, (rows, rank), dtype, job.engine.memory)
        job.space.spare_bytes = max(job.space.spare_bytes - needed * (not job.engine.remote), 0)

    def network(
        self,
        job: Task[Network],
        found: Decomposed,
        origin: Origin,
        info: dict[str, Any],
        *,
        eager: bool,
    ) -> Network:
        options, sites = self.options, self.rules.sites(found.missing.rows, self.options.count)
        coefficients, unit = found.coefficients(options.stretches)
        mean = found.mean(coefficients, unit, eager=eager)
        modes, coefficients = found.modes(coefficients, unit, grouped=bool(sites.groups))
        noise = None if options.noise is None else options.noise / unit / unit
        designer = Designer(modes, coefficients, sites, options, noise, job.checkpoints)
        if options.method == GREEDY:
            design = designer.design()
        else:
            design = interpolating(designer, partial(job.open_array, name="the modes", here=True))

        rows, prior = sites.rows(design.picks), design.prior
        read = design.offers.read(design.picks)
        step = Covariances(read, rows, prior, modes.spread, unit, found.scale, modes.fill_variances)
        estimator = Estimator(
            entries(mean, rows),
            step.of_readings(),
            design.bars,
            design.surprise,
            step.in_input_units(design.folds),
        )
        costs = None if sites.cost is None else sites.cost[design.picks]
        placed = Placed(rows, sites.sizes(design.picks), costs, design.expected, design.held_out)
        info = info | vars(prior) | {"refine": options.refines, "late_error": design.late_error}
        info["noise"] = prior.noise * unit * unit if options.noise is None else options.noise
        info |= {"count": len(design.picks), "k": len(found.s), "shape": list(self.shape)}
        fitted = Fitted(None, mean, found.scale, modes.weights)
        return Network(
            placed, estimator, _made(job, modes.matrix, step, eager), fitted, origin, info
        )


def _made(job: Task[Network], modes: Matrix, step: Covariances, eager: bool) -> Any:
    """Return the covariances as users get them, without a copy."""
    cols = len(step.numbers) + 2
    like = replace(modes, shape=(modes.shape[0], cols), dtype=double(modes.dtype))
    to = job.destination(like, "covariances", ("row", "term"), eager=eager)
    made = modes.map(step.covariances, cols=cols, stage="Computing the covariances", **to)[0]
    return job.delivered(to) if to else np.require(made.gather(), requirements="W")
