"""A call of ``select``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from distdeim.api.task import Plan, Task, checked_rank
from distdeim.errors import InputError, warn
from distdeim.job import Settings
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.layout import Demand, in_memory
from distdeim.matrix.missing import NOTHING_MISSING, Missing
from distdeim.matrix.opening import open_matrix
from distdeim.matrix.scaling import Factors
from distdeim.options import SelectOptions, checks
from distdeim.readers import open_source
from distdeim.readers.fields import files_among
from distdeim.results.selection import Centring, Selection
from distdeim.results.svd import Vectors, is_svd
from distdeim.selection.conditioning import warn_if_ill_conditioned
from distdeim.selection.constraints import Constraints
from distdeim.selection.methods import method_of
from distdeim.selection.rows import Picked, kept_sizes, select_rows
from distdeim.slabs import double, precision
from distdeim.transforms.mask import allowing_gaps, masked


class SelectJob(Task[Selection]):
    result_type = Selection
    options: SelectOptions

    def __init__(self, basis: Any, options: SelectOptions, settings: Settings) -> None:
        super().__init__(settings)
        self.options, self.method = options, method_of(options.selecting, of_basis=True)
        self.modes: Vectors | None = None
        if is_svd(basis, settings):
            key = checks.choice("key", options.reading.key or "U", ("U", "V"))
            self.modes = Vectors.open(basis, replace(options.reading, key=key), settings)
        self.source = self.modes.source if self.modes else open_source(basis, options.reading)
        self.reading = options.reading.recorded() | ({"vectors": key} if self.modes else {})
        #: Scaled modes are selected from in those units, so that no variable outweighs the others.
        self.factors = Factors(self.modes.scale if self.modes else None)
        rows, cols = self.source.shape
        if options.k is None and cols > rows:
            raise InputError(
                f"{self.source.name} has more columns than rows (shape {rows} x {cols}), so it is "
                f"no basis. Pass k <= {rows}, transpose it, or use cur for raw data."
            )
        self.k = checked_rank(options.k or cols, self.source)
        places = self.source.places(0)
        storage = options.reading.storage_options
        self.constraints = Constraints.parse(options.include, options.exclude, places, storage)
        self.also_reads = files_among(*options.per_row_values())
        self.constraints.check_count(rows, self.k + options.extra)

    def make_plan(self) -> Plan:
        source, k = self.source, self.k
        item = double(source.data.dtype).itemsize
        method = self.method.schedule(self.options.selecting, k)
        self.layout = layout = self.lay_out(source, False, Demand(k, method.width, k * k * item))
        copied = (
            not in_memory(source.data) or len(self.constraints.exclude) > 0 or bool(self.factors)
        )
        basis = (source.shape[0], k), precision(source.data.dtype)
        kept, spilled = kept_sizes(*basis, method, layout.spare_bytes, copied)
        # A source that is rechunked into scratch is used where it then lies.
        return self.plan_of(1, kept, 0 if layout.rechunk_window else spilled)

    def request(self) -> dict[str, Any]:
        return self.options.request() | {"k": self.k} | self.constraints.request()

    def compute(self) -> Selection:
        source = self.source
        raw = open_matrix(source, False, self.k, self.layout, self.space)
        picked, missing = allowing_gaps(self._select, raw, source, False, self.checkpoints)
        warn_if_ill_conditioned(picked.orthonormal_rows, self.constraints, source.shape[0])
        if picked.cosine and not self.modes:
            warn(
                f"The columns of {source.name} are far from orthogonal (cosine {picked.cosine:.2f})"
                ". If they are snapshots, and no basis such as singular vectors, use cur."
            )
        info = {**self.options.request(), "k": self.k, "shape": list(source.shape), **self.info()}
        indices, rows = picked.indices, self.factors.undone(picked.rows, picked.indices)
        if self.modes and self.factors:
            info["scale"] = self.modes.svd.info["scale"]
        centring = Centring.of(self.modes, indices, rows) if self.modes else None
        known = picked.orthonormal_rows, centring, self.factors.among(indices).divisors
        return Selection(indices, rows, *known, self.origin(missing), info)

    def _select(self, raw: Matrix, missing: Missing) -> tuple[Picked, Missing]:
        name, options = self.source.name, self.options
        known = self.modes is not None and not self.modes.weighted
        if len(missing.cols):
            raise InputError(
                f"Column {missing.cols[0]} of {name} is NaN or missing throughout, so it is no "
                "basis vector. Drop it, or lower k."
            )
        gaps = missing or (self.modes.gaps if self.modes else NOTHING_MISSING)
        usable = self.constraints.without(gaps.rows)
        arguments = (
            self.factors.on(masked(raw, missing)),
            options.selecting,
            usable,
            self.checkpoints,
        )
        return select_rows(*arguments, name=name, extra=options.extra, orthonormal=known), gaps
