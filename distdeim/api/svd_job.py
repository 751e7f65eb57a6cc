"""``distdeim.svd``, and what ``cur`` shares with it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from distdeim.api import options
from distdeim.api.inputs import Centred, allowing_gaps, centred
from distdeim.errors import warn
from distdeim.job import Job, Settings
from distdeim.lowrank.solvers import SOLVERS, Solver, choose_solver
from distdeim.lowrank.subspace import Spectrum, decompose
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.layout import in_memory
from distdeim.matrix.missing import NOTHING_MISSING, Missing
from distdeim.matrix.opening import load_if_cheap, open_matrix, should_transpose
from distdeim.readers import open_source
from distdeim.results.origin import Origin
from distdeim.results.svd import SVD
from distdeim.slabs import double, precision


def svd(
    matrix: Any,
    k: int,
    *,
    solver: str = "auto",
    seed: int = 0,
    n_iter: int | None = None,
    n_oversamples: int | None = None,
    center: Literal["columns", "rows"] | None = None,
    key: str | None = None,
    row_dims: Sequence[str | int] | str | None = None,
    csv: Mapping[str, Any] | None = None,
    memory: int | str | None = None,
    client: Any = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    scratch: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> SVD:
    """Compute the k leading singular triplets: A ≈ U diag(s) Vᴴ.

    If the numerical rank is below k, it warns and returns that many.

    Parameters
    ----------
    matrix
        A path or URL, or a NumPy, SciPy sparse, Zarr, Dask, xarray, pandas or AnnData object.
    solver
        ``"exact"`` (LAPACK, or Lanczos if sparse), the randomized ``"dask-ml"`` or
        ``"streaming"``, or ``"auto"``.
    seed, n_iter, n_oversamples
        For the randomized solvers: the seed, the power iterations (default 2), each one pass,
        and the extra vectors (default k / 2, at least 20).
    center
        ``"columns"`` subtracts each column's mean, and ``"rows"`` each row's, without storing
        the centred matrix.

    The other options are those of ``select``.
    """
    with SvdJob(**locals()) as job:
        return job.run()


class FactorJob(Job):
    """A job that starts from the SVD of a matrix, which is cut along its long side."""

    #: Settled by the plan.
    solver: Solver

    def __init__(self, matrix: Any, solver: str, given: Mapping[str, Any]) -> None:
        super().__init__(Settings.among(given))
        self.solver_name = solver
        self.randomness = {
            name: None if given[name] is None else options.integer(name, given[name], 0)
            for name in ("n_iter", "n_oversamples")
        }
        self.seed = options.integer("seed", given["seed"], 0, 2**32 - 1)
        center = given["center"]
        self.center = (
            None if center is None else options.choice("center", center, ("columns", "rows"))
        )
        reading = {name: given[name] for name in ("key", "row_dims", "csv", "storage_options")}
        self.source = open_source(matrix, **reading)
        self.eager = in_memory(self.source.data)
        self.reading = options.reading_info(given["row_dims"], given["csv"])

    @property
    def former_fault(self) -> str:
        return (
            "exact sparse solver could miss repeated singular values" if self.solver.lanczos else ""
        )

    def orient(self) -> None:
        """Settle which way the matrix is cut."""
        self.source = load_if_cheap(self.source, self.engine)
        self.transposed = should_transpose(self.source)
        self.long, self.short = self.source.shape[:: -1 if self.transposed else 1]

    def choose_solver(self, k: int) -> Solver:
        arguments = (self.solver_name, self.source, self.transposed, self.engine)
        given: dict[str, Any] = self.randomness
        return choose_solver(*arguments, k=k, seed=self.seed, **given)

    def plan_passes(self, solver: Solver, k: int, more_passes: int) -> None:
        """Plan for an SVD of rank k and some further passes."""
        source, dtype = self.source, self.source.data.dtype
        self.layout = self.lay_out(source, self.transposed, solver.demand(source, self.short))
        sketch = self.long * solver.width * double(dtype).itemsize
        kept = [sketch, self.long * k * precision(dtype).itemsize]
        passes = solver.passes + more_passes + (self.center is not None)
        self.announce(source, self.transposed, self.layout, passes, kept)

    def request(self) -> dict[str, Any]:
        """Return the options of the SVD as they were given."""
        return {
            "solver": self.solver_name,
            "seed": self.seed,
            "center": self.center,
            **self.randomness,
        }

    def solver_info(self, solver: Solver, used: str, k: int) -> dict[str, Any]:
        """Return the options of the SVD as they were used."""
        settled = {"n_iter": solver.n_iter, "n_oversamples": solver.width - k}
        return self.request() | {"solver": used} | settled

    def open(self) -> Matrix:
        return open_matrix(self.source, self.transposed, self.short, self.layout, self.space)

    def origin(self, missing: Missing = NOTHING_MISSING) -> Origin:
        """Describe the input, given the gaps of the matrix as it is cut."""
        return Origin.of(self.source, missing.flipped(self.transposed), self.reading, self.settings)

    def decompose(self, matrix: Centred, k: int, solver: Solver) -> Spectrum:
        arguments = (matrix.matrix, k, solver, self.checkpoints)
        return decompose(*arguments, self.source.name, matrix.removed)

    def warn_of_rank(self, rank: int, k: int) -> None:
        if rank < k:
            warn(
                f"The numerical rank of {self.source.name} is {rank}, below k={k}, "
                f"so the result has rank {rank}."
            )


class SvdJob(FactorJob):
    """A call of ``svd``, checked and planned on entry."""

    def __init__(self, matrix: Any, **given: Any) -> None:
        super().__init__(matrix, options.choice("solver", given["solver"], SOLVERS), given)
        self.k = options.rank(given["k"], self.source)

    def prepare(self) -> None:
        self.orient()
        self.solver = self.choose_solver(self.k)
        self.plan_passes(self.solver, self.k, 0)

    def run(self) -> SVD:
        if self.claim("svd", {"k": self.k, **self.request()}, self.source):
            return SVD._reloaded(self, self.origin())
        raw, transposed = self.open(), self.transposed

        def attempt(missing: Missing) -> tuple[Spectrum, Centred, Missing]:
            matrix = centred(self, raw, missing, self.center, transposed, eager=self.eager)
            return self.decompose(matrix, self.k, self.solver), matrix, missing

        spectrum, matrix, missing = allowing_gaps(self, self.source, raw, transposed, attempt)
        self.warn_of_rank(spectrum.rank, self.k)
        tall, short = spectrum.U, spectrum.V
        short[missing.cols] = 0
        if transposed and short.dtype.kind == "c":  # Aᵀ = U Σ Vᴴ gives A = V̄ Σ Uᵀ.
            tall, short = replace(tall, adjust=np.conj), short.conj()
        name, dim = ("V", "col") if transposed else ("U", "row")
        delivered = self.deliver(tall, name, (dim, "mode"), eager=self.eager)
        info = {
            "k": spectrum.rank,
            "requested_k": self.k,
            **self.solver_info(self.solver, spectrum.solver, self.k),
            "shape": list(self.source.shape),
            **self.info(),
        }
        vectors = (short, delivered) if transposed else (delivered, short)
        return SVD(vectors, spectrum.s, matrix.mean, self.origin(missing), info)._finish(self)
