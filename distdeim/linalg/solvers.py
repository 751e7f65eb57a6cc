"""The SVD solvers: which one ``auto`` takes and why, their parameters, and what they need."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from dask.utils import format_bytes

from distdeim.errors import warn
from distdeim.options import SolverOptions
from distdeim.runtime.engine import Engine
from distdeim.runtime.layout import Demand, in_memory, stored_entries, summaries_alive
from distdeim.runtime.slabs import MatrixFree, double_dtype
from distdeim.runtime.source import Source

DEFAULT_ITERATIONS = 2
#: dask-ml keeps what it reads in memory, and with its temporaries that makes this many copies.
DASK_ML_COPIES = 3
#: ``auto`` is exact up to this m n², which takes about a second.
_CHEAP_FLOPS = 4e9
#: ``auto`` is exact only if the budget holds this many n × n arrays.
_EXACT_COPIES = 64
#: For fewer entries, single precision saves only milliseconds.
_FEWEST_IN_SINGLE = 2**22
#: With fewer spare modes, the incremental solver loses those that grow late.
_FEWEST_SPARE = 20


@dataclass(frozen=True)
class Solver:
    """A solver, settled for one matrix and one rank k."""

    #: "exact", "dask-ml", "streaming", "incremental", or "none" for a job that computes no SVD.
    name: str
    seed: int
    #: The number of vectors that it iterates on, which is more than k where the matrix allows.
    sketch_size: int
    n_iter: int = 0
    #: Whether the exact solver is ARPACK, not LAPACK.
    lanczos: bool = False
    #: Whether it is the single sketch of a default ``cur``, whose second pass improves on U.
    one_pass: bool = False
    #: The height of the fixed blocks in which that sketch uses single precision. Zero means double.
    block_rows: int = 0
    #: Why it was chosen, as a sentence for the plan.
    reason: str = ""

    @property
    def in_single(self) -> bool:
        """Whether its sketch is tried in single precision."""
        return self.block_rows > 0

    @property
    def iterations(self) -> int:
        """The passes of the range finder, after its start."""
        if self.name == "none":
            return 0
        if self.name == "exact":
            # ARPACK works on AᴴA, and a second pass restores the digits that squaring lost.
            return 2 if self.lanczos else 1
        return self.n_iter + 1 if self.name == "streaming" else max(1, self.n_iter)

    @property
    def passes(self) -> int:
        """All its passes. A start that is not random counts as one, even if ARPACK takes many."""
        return self.iterations + 1 if self.name in ("exact", "dask-ml") else self.iterations

    def __str__(self) -> str:
        if self.name == "incremental":
            return "incremental SVD"
        if self.name == "exact":
            return "exact SVD by Lanczos" if self.lanczos else "exact SVD"
        if self.one_pass:
            return "one sketch in single precision" if self.in_single else "one sketch"
        return "randomized SVD by dask-ml" if self.name == "dask-ml" else "randomized SVD"

    def demand(self, source: Source, cols: int) -> Demand:
        """Return what its passes need over a matrix with this many columns."""
        item = double_dtype(source.data.dtype).itemsize
        if self.name == "exact" and not self.lanczos:
            return Demand(cols, cols, cols * cols * item)
        # A summary also carries the float32 pieces of a fixed block that a slab's edge cuts.
        summary_bytes = cols * (self.sketch_size * item + 4 * self.block_rows)
        return Demand(cols, self.sketch_size, summary_bytes, self.block_rows or 1)

    def in_one_pass(self, k: int, source: Source, engine: Engine, *, single: bool) -> Solver:
        """Return the single sketch that replaces it in a default ``cur``.

        That sketch uses single precision if ``single`` allows it, and if it pays and fits.
        """
        cols, data = min(source.shape), source.data
        # Beyond this size, more vectors gain less than they cost. BLAS prefers multiples of four.
        size = min(4 * math.ceil(min(self.sketch_size, k + 25 + k // 6) / 4), cols)
        # At this height, the two products outweigh all else that a block costs.
        height = 1024 if cols <= 512 or size > 128 else 512
        suits = single and data.dtype.kind != "c" and stored_entries(data) is None
        pays = math.prod(source.shape) >= _FEWEST_IN_SINGLE
        fits = summaries_alive(engine.threads) * 4 * height * cols <= engine.memory // 4
        sketch = Solver("streaming", self.seed, size, one_pass=True, reason=self.reason)
        return replace(sketch, block_rows=height) if suits and pays and fits else sketch


def incremental_size(k: int) -> int:
    """Return how many modes the incremental solver keeps, so that the first k are accurate."""
    return 2 * k + _FEWEST_SPARE


def incremental_solver(options: SolverOptions, k: int, most: int, reason: str) -> Solver:
    """Return the incremental solver for a matrix whose rank is at most ``most``."""
    extra = options.n_oversamples
    size = incremental_size(k) if extra is None else k + max(extra, _FEWEST_SPARE)
    return Solver("incremental", options.seed, min(size, most), reason=reason)


def choose_solver(
    name: str, options: SolverOptions, k: int, source: Source, transposed: bool, engine: Engine
) -> Solver:
    """Settle ``auto`` and the defaults, for the matrix as it is cut."""
    rows, cols = reversed(source.shape) if transposed else source.shape
    sparse = stored_entries(source.data) is not None
    # Half as many vectors again keep σ_k within a few per cent, even where the spectrum is flat.
    extra = max(20, k // 2) if options.n_oversamples is None else options.n_oversamples
    size = min(k + max(extra, 1), rows, cols)  # One vector more than k gives σ_{k+1} for the bound.
    suits_dask_ml = not sparse and source.data.dtype.kind != "c"
    reason = f"The solver {name!r} was asked for."
    if name == "auto":
        reason = _why_not_exact(source, rows, cols, size, engine.memory)
        nbytes = rows * cols * double_dtype(source.data.dtype).itemsize
        fits = DASK_ML_COPIES * nbytes <= engine.memory * engine.workers // 2
        if not reason:
            name, reason = "exact", "The exact SVD is cheap at this size, and fits in memory."
        elif suits_dask_ml and fits and not in_memory(source.data):
            name = "dask-ml"
        else:
            name = "streaming"
    elif name == "dask-ml" and not suits_dask_ml:
        warn(f"dask-ml takes only real dense input, so the streaming solver ran on {source.name}.")
        name, reason = "streaming", "dask-ml takes only real dense input."
    if name == "exact":
        size = min(k + 1, rows, cols)
        lanczos = sparse and cols > max(4 * size, 64)
        return Solver(name, options.seed, size, lanczos=lanczos, reason=reason)
    n_iter = DEFAULT_ITERATIONS if options.n_iter is None else options.n_iter
    return Solver(name, options.seed, size, n_iter, reason=reason)


def _why_not_exact(source: Source, rows: int, cols: int, sketch_size: int, memory: int) -> str:
    """Return the sentence that says why ``auto`` is randomized, or nothing if it is exact."""
    if isinstance(source.data, MatrixFree) and cols > sketch_size:
        return "The exact SVD of a LinearOperator would take many more products."
    if rows * cols**2 > _CHEAP_FLOPS and cols > 2 * sketch_size:
        return "The exact SVD would be slow at this size."
    needed = _EXACT_COPIES * cols**2 * double_dtype(source.data.dtype).itemsize
    if needed > memory:
        return (
            f"The exact SVD would be taken with {format_bytes(needed)}, but memory is "
            f"{format_bytes(memory)}, so the result can differ from one with more memory."
        )
    return ""
