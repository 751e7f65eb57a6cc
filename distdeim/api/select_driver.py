"""A call of ``select``."""

from dataclasses import replace
from functools import partial

import numpy as np

from distdeim import checks
from distdeim.api.matrix_input import checked_rank
from distdeim.api.plan import Plan
from distdeim.api.problem import Problem
from distdeim.arrays import NO_ROWS, Array
from distdeim.display.summary import how_to_transpose
from distdeim.errors import InputError, warn
from distdeim.io import open_source
from distdeim.io.fingerprints import content_stamp
from distdeim.job import Job, Settings
from distdeim.linalg.routes import choose_route
from distdeim.options import SelectOptions
from distdeim.preprocessing.mask import masked, retry_with_missing
from distdeim.results.sample_mesh import Grouping
from distdeim.results.selection import Selection
from distdeim.results.vectors import Centring, Vectors, is_svd
from distdeim.runtime.engine import Engine
from distdeim.runtime.layout import Demand, in_memory
from distdeim.runtime.lazy_arrays import entries
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.missing import Missing
from distdeim.runtime.opening import open_matrix
from distdeim.runtime.scaling import ScaleFactors
from distdeim.runtime.slabs import double_dtype, result_dtype
from distdeim.selection.conditioning import warn_if_ill_conditioned
from distdeim.selection.constraints import Constraints
from distdeim.selection.methods import method_of
from distdeim.selection.rows import Picked, kept_sizes, select_rows
from distdeim.sensors.place_constraints import PlaceConstraints
from distdeim.sensors.row_options import RowOptions
from distdeim.sensors.whole_groups import WholeGroups

#: What ``info`` calls the method if whole groups are selected.
_BY_GROUPS = "greedy-determinant"


class SelectProblem(Problem[Selection]):
    result_type = Selection

    def __init__(self, basis: object, options: SelectOptions, settings: Settings) -> None:
        self.options, self._method = options, method_of(options.selecting, of_basis=True)
        #: The singular vectors that are the basis, if it is the result of ``svd``.
        self._modes: Vectors | None = None
        if is_svd(basis, settings):
            key = checks.choice("key", options.reading.key or "U", ("U", "V"))
            self._modes = Vectors.open(basis, replace(options.reading, key=key), settings)
            super().__init__(self._modes.source, options, settings)
            self.reading["vectors"] = key
        else:
            super().__init__(open_source(basis, options.reading), options, settings)
        # Scaled modes are selected from in the scaled units, so that no variable outweighs others.
        self._factors = ScaleFactors(self._modes.scale if self._modes else None)
        rows, cols = self.source.shape
        if cols > rows:
            remedy = how_to_transpose(self.source.places(1), options.reading.row_dims, "points")
            too_wide = (
                f"A basis cannot have more columns than rows, but {self.source.name} has the shape "
                f"{rows} x {cols}. If each row is a basis vector, {remedy}. If it is raw data, "
                "use cur."
            )
            if options.k is None:
                raise InputError(too_wide)
            warn(too_wide)
        self.k = checked_rank(options.k or cols, self.source)
        places, storage = self.source.places(0), options.reading.storage_options
        self._constraints = Constraints.parse(options.include, options.exclude, places, storage)
        #: With ``group``: the constraints with each row's group, and the values that formed these.
        self._grouped: PlaceConstraints | None = None
        self._group_values: Array | None = None
        if options.group is None:
            self._constraints.check_count(rows, self.k + options.extra)
        else:
            codes, self._group_values = RowOptions(places, storage).groups(options.group)
            self._grouped = PlaceConstraints(places, self._constraints, codes)

    def request(self) -> dict[str, object]:
        constraints = self._grouped or self._constraints
        request = {**self.options.request(), "k": self.k, **constraints.request()}
        if (values := self._group_values) is not None and values.dtype.kind in "iuf":
            request["group_values"] = content_stamp(values.astype(float))[:16]  # Results keep them.
        return request

    def plan(self, engine: Engine) -> Plan:
        source, k, dtype = self.source, self.k, self.source.data.dtype
        schedule = self._method.schedule(self.options.selecting, k)
        demand = Demand(k, schedule.width, k * k * double_dtype(dtype).itemsize)
        route = choose_route(source, False, demand, engine)
        is_changed = len(self._constraints.exclude) > 0 or bool(self._factors)
        needs_copy = is_changed or not in_memory(source.data)
        shape, spare_bytes = (source.shape[0], k), route.layout.spare_bytes
        kept, spilled = kept_sizes(shape, result_dtype(dtype), schedule, spare_bytes, needs_copy)
        if self._grouped:  # No block is kept, and a cluster's workers all read the whole basis.
            kept, spilled = ([], sum(kept[:1]) + spilled) if engine.remote else (kept[:1], spilled)
        method = _BY_GROUPS if self._grouped else self.options.selecting.method
        plan = Plan.of(method, route, engine, 1, kept)
        if route.copies_input:  # The basis is then used where that copy lies.
            return plan
        return replace(plan, scratch_bytes=plan.scratch_bytes + spilled)

    def solve(self, job: Job, plan: Plan) -> Selection:
        source, modes, factors = self.source, self._modes, self._factors
        raw = open_matrix(source, False, self.k, plan.route.layout, job.space)
        select = partial(self._select, job)
        picked, missing = retry_with_missing(select, raw, source, False, job.checkpoints)
        constraints, grouping = self._constraints, None
        if self._grouped and (codes := self._grouped.group) is not None:
            grouping = Grouping.of(codes, self._group_values, picked.indices)
            included = np.isin(codes[picked.indices], codes[constraints.include])
            constraints = replace(constraints, include=picked.indices[included])
        warn_if_ill_conditioned(picked.orthonormal_rows, constraints, source.shape[0])
        if picked.cosine and not modes:
            warn(
                f"The columns of {source.name} are far from orthogonal (cosine {picked.cosine:.2f})"
                ". If they are snapshots, and no basis such as singular vectors, use cur."
            )
        info = {**self.options.request(), "k": self.k, "shape": list(source.shape)}
        info["plan"] = plan.as_dict()
        if grouping:
            info |= {"method": _BY_GROUPS, "exact": True, "groups": grouping.count}
        if modes and factors:
            info["scale"] = modes.svd.info["scale"]
        rows = factors.undone(picked.rows, picked.indices)
        return Selection(
            picked.indices,
            rows,
            picked.orthonormal_rows,
            Centring.of(modes, picked.indices, rows) if modes else None,
            None if factors.divisors is None else entries(factors.divisors, picked.indices),
            self.origin(source, missing),
            info,
            grouping,
        )

    def _select(self, job: Job, raw: Matrix, missing: Missing) -> tuple[Picked, Missing]:
        """Return the picks, and the rows that have no data."""
        name, modes = self.source.name, self._modes
        if len(missing.cols):
            raise InputError(
                f"Column {missing.cols[0]} of {name} is NaN or missing throughout, so it is no "
                "basis vector. Drop it, or lower k."
            )
        gaps = modes.gaps if modes and not missing else missing
        constraints, extra, rule = self._constraints.without(gaps.rows), self.options.extra, None
        if self._grouped:
            groups = WholeGroups.of(self._grouped, gaps.rows, self.k, extra)
            barred = np.union1d(groups.sites.rows(groups.sites.exclude), gaps.rows)
            constraints, rule = Constraints(NO_ROWS, barred), groups.pick
        picked = select_rows(
            self._factors.applied_to(masked(raw, missing)),
            self.options.selecting,
            constraints,
            job.checkpoints,
            name=name,
            extra=extra,
            orthonormal=modes is not None and not modes.weighted,
            rule=rule,
        )
        return picked, gaps
