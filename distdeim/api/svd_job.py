"""A call of ``svd``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from distdeim.api.factor_job import FactorJob
from distdeim.api.task import Plan
from distdeim.arrays import Array
from distdeim.errors import InputError, warn
from distdeim.lowrank.mass import with_mass
from distdeim.lowrank.solvers import Solver
from distdeim.lowrank.subspace import Spectrum
from distdeim.lowrank.to_tolerance import FIRST_RANK, Tolerance, decompose_to
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.missing import Missing
from distdeim.options import SvdOptions
from distdeim.results.svd import SVD
from distdeim.transforms import Transformed
from distdeim.transforms.mask import allowing_gaps

_REMEDIES = {
    "cap": "Raise k, or tol.",
    "memory": "A higher rank does not fit. Raise memory, or tol.",
    "rank": "The rest is below the precision of its values. Raise tol.",
}


class SvdJob(FactorJob[SVD]):
    result_type = SVD
    options: SvdOptions

    @property
    def cap(self) -> int:
        return self.options.k or min(self.source.shape)

    def make_plan(self) -> Plan:
        options = self.options
        self.orient()
        if options.tol is None:
            return self._plan(self.choose_solver(options.solver, self.cap), self.cap)
        self.solver = self.choose_solver(options.solver, first := min(FIRST_RANK, self.cap))
        if (options.solver, self.solver.name) == ("auto", "dask-ml"):  # Its start is one more pass.
            self.solver = replace(self.solver, name="streaming")
        return self._plan_up_to(first, 0)

    def _plan(self, solver: Solver, k: int) -> Plan:
        """Plan for rank k, or refuse it and change nothing."""
        in_tiles = solver.suits_tiles(self.options.solver) and self.options.tol is None
        plan = self.plan_svd(solver, k, in_tiles=in_tiles)
        self.solver, self.ceiling = solver, k
        return plan

    def _plan_up_to(self, wanted: int, above: int) -> Plan:
        """Plan for ``wanted``, or else for a lower rank above ``above`` that fits, or refuse."""
        while True:
            try:
                return self._plan(self.choose_solver(self.solver.name, wanted), wanted)
            except InputError:
                if (wanted := (wanted + above) // 2) <= above:
                    raise

    def compute(self) -> SVD:
        raw, transposed, fill = self.open(), self.transposed, bool(self.options.transforming.gaps)
        spectrum, data = allowing_gaps(
            self._decompose, raw, self.source, transposed, self.checkpoints, fill
        )
        requested = self.cap if self.options.tol is None else spectrum.rank
        self.warn_of_rank(spectrum.rank, requested)
        left, right = self.singular_vectors(spectrum, data)
        U, V = self._vectors(left, "U", "row"), self._vectors(right, "V", "col")
        info = self.request() | self.solver_info(spectrum.solver, self.ceiling)
        info |= {"k": spectrum.rank, "requested_k": requested, "shape": list(self.source.shape)}
        found = spectrum.s, spectrum.norm or None, data.fitted
        return SVD((U, V), *found, self.origin(data.missing), info | self.costs(data))

    def _decompose(self, raw: Matrix, missing: Missing) -> tuple[Spectrum, Transformed]:
        data, tol = self.untransformed(raw, missing).by(self.options.transforming), self.options.tol
        if tol is None:
            return self.decompose(data, self.cap), data
        matrix = with_mass(data)

        def make_room(wanted: int, above: int) -> tuple[Matrix, Solver, int] | None:
            nonlocal data, matrix
            try:
                if wanted > self.ceiling:
                    self.adopt(self._plan_up_to(wanted, max(above, self.ceiling)))
            except InputError:
                return None if above else (matrix, self.solver, self.ceiling)
            if (recut := self.recut(data)) is not data:
                data, matrix = recut, with_mass(recut)
            return matrix, self.solver, self.ceiling

        name = self.source.name
        spectrum, error, limit = decompose_to(
            Tolerance(tol, self.cap), make_room, self.checkpoints, name, data.removed
        )
        if limit:
            finding = f"The error of {name} is {error:.3g} at k={spectrum.rank}, above tol={tol}."
            warn(f"{finding} {_REMEDIES[limit]}")
        return spectrum, data

    def _vectors(self, vectors: Array | Matrix, name: str, dim: str) -> Any:
        if isinstance(vectors, np.ndarray):
            return vectors
        return self.deliver(vectors, name, (dim, "mode"), eager=self.eager)
