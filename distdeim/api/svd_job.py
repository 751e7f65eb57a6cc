"""A call of ``svd``, and what ``cur`` shares with it."""

from __future__ import annotations

from typing import Any

import numpy as np

from distdeim.api.task import Plan, R, Task, checked_rank
from distdeim.arrays import Array, Indices
from distdeim.errors import warn
from distdeim.job import Settings
from distdeim.lowrank.solvers import Solver, choose_solver
from distdeim.lowrank.subspace import Spectrum, decompose
from distdeim.lowrank.tiled_svd import decompose_tiles
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.layout import in_memory, stored_entries
from distdeim.matrix.missing import Missing
from distdeim.matrix.opening import load_if_cheap, should_transpose
from distdeim.options import CurOptions, SvdOptions
from distdeim.readers import open_source
from distdeim.results.svd import SVD
from distdeim.slabs import double, precision
from distdeim.transforms import Transformed
from distdeim.transforms.mask import allowing_gaps


class FactorJob(Task[R]):
    """A job that starts from the SVD of a matrix, which is cut along its long side."""

    options: SvdOptions | CurOptions
    #: Settled by the plan.
    solver: Solver

    def __init__(self, matrix: Any, options: SvdOptions | CurOptions, settings: Settings) -> None:
        super().__init__(settings)
        self.options, self.source = options, open_source(matrix, options.reading)
        self.reading, self.eager = options.reading.recorded(), in_memory(self.source.data)
        checked_rank(options.k or 1, self.source)

    def former_fault(self) -> str:
        missed = "exact sparse solver could miss repeated singular values"
        return missed if self.solver.lanczos else super().former_fault()

    def orient(self) -> None:
        """Settle which way the matrix is cut."""
        self.source = load_if_cheap(self.source, self.engine)
        self.transposed = should_transpose(self.source)
        self.long, self.short = self.source.shape[:: -1 if self.transposed else 1]

    def choose_solver(self, name: str, k: int) -> Solver:
        solving = self.options.solving
        return choose_solver(name, solving, k, self.source, self.transposed, self.engine)

    def plan_passes(self, solver: Solver, k: int, passes: int, tiled_cols: int = 0) -> Plan:
        """Plan for so many passes, which hold as many vectors as an SVD of rank k.

        On tiles each of them is two, but that of the means.
        """
        source, dtype = self.source, self.source.data.dtype
        demand = solver.demand(source, self.short)
        self.layout = self.lay_out(source, self.transposed, demand, tiled_cols)
        sketch = solver.width * (4 if solver.bundle_rows else double(dtype).itemsize)
        sizes = sketch, k * precision(dtype).itemsize
        if self.tiling is None:
            return self.plan_of(passes, [self.long * size for size in sizes])
        fits = len(self.options.transforming.used()) * (passes > 1)  # A given SVD has none.
        joined = solver.one_pass and self.options.transforming.only_centring
        passes = 2 * (passes + joined) - fits
        shuffled = stored_entries(source.data) is not None and not in_memory(source.data)
        row = 3 * solver.width * double(dtype).itemsize + sizes[1]
        return self.plan_of(passes + shuffled, [], (self.long + self.short) * row)

    def decompose(self, data: Transformed, k: int) -> Spectrum:
        arguments = k, self.solver, self.checkpoints, self.source.name, data.removed
        if self.across is None:
            return decompose(data.matrix, *arguments)
        across = data.across(self.across, self.options.transforming)
        return decompose_tiles(data.matrix, across, *arguments)

    def solver_info(self, used: str | None, k: int) -> dict[str, Any]:
        """Return the options of the SVD as they were used."""
        return {
            "solver": used,
            "n_iter": self.solver.n_iter,
            "n_oversamples": self.solver.width - k,
        }

    def open(self) -> Matrix:
        return self.open_input(self.source, self.transposed, self.layout)

    def untransformed(self, raw: Matrix, missing: Missing, mean: Any = None) -> Transformed:
        return Transformed(raw, missing, self.transposed, self.eager, self.checkpoints, mean)

    def warn_of_rank(self, rank: int, k: int) -> None:
        if rank < k:
            finding = f"The numerical rank of {self.source.name} is {rank}, below k={k}"
            warn(f"{finding}, so the result has rank {rank}.", "rank")


class SvdJob(FactorJob[SVD]):
    result_type = SVD
    options: SvdOptions

    def make_plan(self) -> Plan:
        options = self.options
        self.orient()
        self.solver = self.choose_solver(options.solver, options.k)
        passes = self.solver.passes + len(options.transforming.used())
        tiled_cols = self.solver.width * self.solver.suits_tiles(options.solver)
        return self.plan_passes(self.solver, options.k, passes, tiled_cols)

    def request(self) -> dict[str, Any]:
        return self.options.request()

    def compute(self) -> SVD:
        raw, k, transposed = self.open(), self.options.k, self.transposed
        spectrum, data = allowing_gaps(
            self._decompose, raw, self.source, transposed, self.checkpoints
        )
        self.warn_of_rank(spectrum.rank, k)
        tall, short = spectrum.U, spectrum.V
        if isinstance(short, np.ndarray):
            short[data.missing.cols] = 0
        sides = zip(
            (("U", "row"), ("V", "col")),
            (short, tall) if transposed else (tall, short),
            strict=True,
        )
        U, V = (self._vectors(vectors, name, dim) for (name, dim), vectors in sides)
        info = self.request() | self.solver_info(spectrum.solver, k)
        info |= {"k": spectrum.rank, "requested_k": k, "shape": list(self.source.shape)}
        return SVD((U, V), spectrum.s, data.mean, self.origin(data.missing), info | self.info())

    def _decompose(self, raw: Matrix, missing: Missing) -> tuple[Spectrum, Transformed]:
        data = self.untransformed(raw, missing).by(self.options.transforming)
        return self.decompose(data, self.options.k), data

    def _vectors(self, vectors: Array | Matrix, name: str, dim: str) -> Any:
        conjugate = self.transposed and vectors.dtype.kind == "c"  # Aᵀ = U Σ Vᴴ gives A = V̄ Σ Uᵀ.
        if isinstance(vectors, np.ndarray):
            return vectors.conj() if conjugate else vectors
        vectors = vectors.then(_conjugate) if conjugate else vectors
        return self.deliver(vectors, name, (dim, "mode"), eager=self.eager)


def _conjugate(slab: Array, rows: slice | Indices, cols: slice) -> Array:
    return slab.conj()
