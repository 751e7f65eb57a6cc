"""The randomized SVD of a matrix that is cut along both sides, from the same random start.

Y = A Ω must be whole before Aᴴ Y begins, so each step reads the matrix twice.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from distdeim.arrays import Array, random_rows
from distdeim.lowrank import tiles
from distdeim.lowrank.rank import FactoredModes, all_zero, numerical_rank
from distdeim.lowrank.solvers import Solver
from distdeim.lowrank.subspace import NEAR_PEAK, Spectrum
from distdeim.matrix.chunked import Matrix, multiply
from distdeim.store.checkpoints import Checkpoints
from distdeim.transforms.removed import Removed


def _random(slab: Array, start: int, seed: int, *, out: Array) -> None:
    out[...] = random_rows(np.arange(start, start + len(out)), out.shape[1], seed)


def _start(across: Matrix, solver: Solver) -> Matrix:
    if solver.one_pass:
        return tiles.published(across.blank(), _random, solver.seed, cols=solver.width)
    normal = np.random.default_rng(solver.seed).standard_normal
    return tiles.written(
        across, solver.width, lambda rows: normal((rows.stop - rows.start, solver.width))
    )


def _largest(slab: Array, start: int, weights: Array) -> Array:
    return np.asarray(np.abs(slab @ weights).max(axis=0))


def _first_above(slab: Array, start: int, weights: Array, bars: Array) -> Array:
    """Return each column's first entry that reaches its bar, or zero."""
    values = slab @ weights
    values[np.abs(values) < bars] = 0
    return _first_nonzero(values)


def _first_nonzero(lines: Array | list[Array]) -> Array:
    values = np.asarray(lines)
    return np.asarray(values[(values != 0).argmax(axis=0), range(values.shape[1])])


def _phases(basis: Matrix, weights: Array) -> Array:
    """Return the signs that ``subspace`` would give the columns of ``basis @ weights``."""
    tops = basis.reduce(_largest, weights, merge=partial(np.max, axis=0))
    peaks = basis.reduce(_first_above, weights, NEAR_PEAK * tops, merge=_first_nonzero)
    return np.asarray(np.abs(peaks) / peaks)


def decompose_tiles(
    matrix: Matrix,
    across: Matrix,
    k: int,
    solver: Solver,
    checkpoints: Checkpoints,
    name: str,
    removed: Removed,
) -> Spectrum:
    """Return the leading k singular triplets, given the matrix and its transpose."""
    checkpoints = checkpoints.within("tiles")
    done, (U, V) = checkpoints.recall("svd"), map(checkpoints.recall_matrix, "UV")
    if done is not None and U is not None and V is not None:
        return Spectrum(
            matrix.alike(U),
            done["s"],
            across.alike(V),
            "streaming",
            norm=float(done.get("norm", 0)),
        )

    bases, total = [matrix, _start(across, solver)], 2 * (solver.n_iter + 1)
    for number in range(total):
        side, stage = number % 2, f"SVD: pass {number + 1} of {total}"
        last = number == total - 1
        image, norm = tiles.measured_product((matrix, across)[side], bases[1 - side], stage, last)
        found = tiles.conjugate_basis(image)
        if found is None:
            raise all_zero(name, removed)
        bases[side] = found[0]
    # A ≈ conj(bases[0]) small bases[1]ᴴ
    small = image.reduce(tiles.inner_product, beside=bases[1], merge=sum, fan_in=2)
    del image
    left, values, right = np.linalg.svd(small, full_matrices=False)
    modes = FactoredModes(values, (bases[0], left.conj()), (bases[1], right.conj().T))
    rank = numerical_rank(matrix, modes, k, name, removed)
    left, right = left[:, :rank], right[:rank].conj().T
    phases, vectors = _phases(bases[1], right), []
    steps = ("U", tiles.conjugate_product, (left * phases).conj()), ("V", multiply, right * phases)
    for basis, (letter, step, weights) in zip(bases, steps, strict=True):
        shape, chunks = (basis.shape[0], rank), (basis.layout.slab_rows, rank)
        into = checkpoints.new_matrix(letter, shape, chunks, matrix.dtype)
        made = basis.map(step, weights, cols=rank, dtype=matrix.dtype, into=into, spill=True)
        vectors.append(made[0])
    checkpoints.remember("svd", {"s": values, "norm": norm})
    return Spectrum(vectors[0], values, vectors[1], "streaming", norm=norm)
