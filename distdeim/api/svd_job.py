"""A call of ``svd``, and what ``cur`` shares with it."""

from __future__ import annotations

from typing import Any

from distdeim.api.task import Plan, R, Task, checked_rank
from distdeim.arrays import Array, Indices
from distdeim.errors import warn
from distdeim.job import Settings
from distdeim.lowrank.solvers import Solver, choose_solver
from distdeim.lowrank.subspace import Spectrum, decompose
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.layout import in_memory
from distdeim.matrix.missing import Missing
from distdeim.matrix.opening import load_if_cheap, open_matrix, should_transpose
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

    def plan_passes(self, solver: Solver, k: int, passes: int) -> Plan:
        """Plan for so many passes, which hold as many vectors as an SVD of rank k."""
        source, dtype = self.source, self.source.data.dtype
        self.layout = self.lay_out(source, self.transposed, solver.demand(source, self.short))
        sketch = self.long * solver.width * double(dtype).itemsize
        kept = [sketch, self.long * k * precision(dtype).itemsize]
        return self.plan_of(passes, kept)

    def solver_info(self, used: str | None, k: int) -> dict[str, Any]:
        """Return the options of the SVD as they were used."""
        return {
            "solver": used,
            "n_iter": self.solver.n_iter,
            "n_oversamples": self.solver.width - k,
        }

    def open(self) -> Matrix:
        return open_matrix(self.source, self.transposed, self.short, self.layout, self.space)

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
        return self.plan_passes(self.solver, options.k, passes)

    def request(self) -> dict[str, Any]:
        return self.options.request()

    def compute(self) -> SVD:
        raw, k, transposed = self.open(), self.options.k, self.transposed
        spectrum, data = allowing_gaps(
            self._decompose, raw, self.source, transposed, self.checkpoints
        )
        self.warn_of_rank(spectrum.rank, k)
        tall, short = spectrum.U, spectrum.V
        short[data.missing.cols] = 0
        if transposed and short.dtype.kind == "c":  # Aᵀ = U Σ Vᴴ gives A = V̄ Σ Uᵀ.
            tall, short = tall.then(_conjugate), short.conj()
        name, dim = ("V", "col") if transposed else ("U", "row")
        delivered = self.deliver(tall, name, (dim, "mode"), eager=self.eager)
        info = self.request() | self.solver_info(spectrum.solver, k)
        info |= {"k": spectrum.rank, "requested_k": k, "shape": list(self.source.shape)}
        vectors = (short, delivered) if transposed else (delivered, short)
        return SVD(vectors, spectrum.s, data.mean, self.origin(data.missing), info | self.info())

    def _decompose(self, raw: Matrix, missing: Missing) -> tuple[Spectrum, Transformed]:
        data = self.untransformed(raw, missing).by(self.options.transforming)
        arguments = data.matrix, self.options.k, self.solver, self.checkpoints
        return decompose(*arguments, self.source.name, data.removed), data


def _conjugate(slab: Array, rows: slice | Indices) -> Array:
    return slab.conj()
