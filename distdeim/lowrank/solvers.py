"""Choose an SVD solver and its parameters, and say what it needs."""

from __future__ import annotations

import math
from dataclasses import dataclass

from distdeim.engine.base import Engine
from distdeim.errors import warn
from distdeim.lowrank.starts import DASK_ML_COPIES
from distdeim.matrix.layout import Demand, in_memory, stored_entries, summaries_alive
from distdeim.matrix.operators import Operator
from distdeim.matrix.source import Source
from distdeim.options import SolverOptions
from distdeim.slabs import double

DEFAULT_ITERATIONS = 2
#: ``auto`` is exact up to this m n², which takes about a second.
_CHEAP_FLOPS = 4e9
#: For fewer entries, single precision saves only milliseconds.
_FEWEST_IN_SINGLE = 2**22


@dataclass(frozen=True)
class Solver:
    """A solver, settled for one matrix."""

    name: str
    seed: int
    #: The number of vectors that it iterates on, more than k where the matrix allows.
    width: int
    n_iter: int
    #: Whether the exact solver is ARPACK, not LAPACK.
    lanczos: bool = False
    #: Whether it is the one pass of a default ``cur``, which makes up for a rough U.
    one_pass: bool = False
    #: The rows that that pass multiplies at a time in single precision. Zero means double.
    bundle_rows: int = 0

    def suits_tiles(self, asked: str) -> bool:
        """Whether the streaming solver is what was asked for, or may stand in for it."""
        return self.name == "streaming" or (self.name, asked) == ("dask-ml", "auto")

    @property
    def own_passes(self) -> int:
        """The orthonormalised passes after the first subspace."""
        if self.name == "exact":
            # Lanczos works on AᴴA, and a second pass restores what squaring lost.
            return 2 if self.lanczos else 1
        return self.n_iter + 1 if self.name == "streaming" else max(1, self.n_iter)

    @property
    def passes(self) -> int:
        """All passes over the matrix, apart from the iterations of Lanczos."""
        return self.own_passes + (self.name != "streaming")

    def demand(self, source: Source, cols: int) -> Demand:
        item = double(source.data.dtype).itemsize
        if self.name == "exact" and not self.lanczos:
            return Demand(cols, cols, cols * cols * item)
        pieces = 4 * self.bundle_rows  # Of the bundle that a slab's edge cuts.
        return Demand(cols, self.width, cols * (self.width * item + pieces), self.bundle_rows or 1)

    def in_one_pass(self, k: int, source: Source, engine: Engine, precise: bool) -> Solver:
        """Return the randomized solver of a default ``cur``.

        ``precise`` rules single precision out, as a mean does that is not yet known.
        """
        cols = min(source.shape)
        # Beyond this, more vectors gain less than they cost. BLAS is quickest on whole fours.
        width = min(-(-min(self.width, k + 25 + k // 6) // 4) * 4, cols)
        # At this height, the two products outweigh all else that a bundle costs.
        height, data = 1024 if cols <= 512 or width > 128 else 512, source.data
        suits = not precise and data.dtype.kind != "c" and stored_entries(data) is None
        pieces = summaries_alive(engine.threads) * 4 * height * cols
        pays = math.prod(source.shape) >= _FEWEST_IN_SINGLE and pieces <= engine.memory // 4
        return Solver("streaming", self.seed, width, 0, False, True, height * (suits and pays))


def choose_solver(
    name: str, options: SolverOptions, k: int, source: Source, transposed: bool, engine: Engine
) -> Solver:
    """Settle ``auto`` and the defaults."""
    rows, cols = source.shape[:: -1 if transposed else 1]
    sparse, dtype = stored_entries(source.data) is not None, double(source.data.dtype)
    # Half as many again keeps σ_k within a few per cent even where the spectrum is flat.
    extra = max(20, k // 2) if options.n_oversamples is None else options.n_oversamples
    width = min(k + max(extra, 1), rows, cols)  # One more than k gives σ_{k+1} for the bound.
    suits_dask_ml = not sparse and dtype.kind == "f"
    if name == "auto":
        cheap = rows * cols**2 <= _CHEAP_FLOPS or cols <= 2 * width
        fits = DASK_ML_COPIES * rows * cols * dtype.itemsize <= engine.memory * engine.workers // 2
        cheap &= cols <= width or not isinstance(source.data, Operator)
        if cheap and 64 * cols**2 * dtype.itemsize <= engine.memory:
            name = "exact"
        elif suits_dask_ml and fits and not in_memory(source.data):
            name = "dask-ml"
        else:
            name = "streaming"
    elif name == "dask-ml" and not suits_dask_ml:
        warn(f"dask-ml takes only real dense input, so the streaming solver ran on {source.name}.")
        name = "streaming"
    if name == "exact":
        width = min(k + 1, rows, cols)
        return Solver(name, options.seed, width, 0, lanczos=sparse and cols > max(4 * width, 64))
    n_iter = DEFAULT_ITERATIONS if options.n_iter is None else options.n_iter
    return Solver(name, options.seed, width, n_iter)
