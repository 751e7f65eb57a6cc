"""Subspace iteration, one pass over the matrix for each step, in memory that is free of m."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distdeim.arrays import Array, Slab, random_rows
from distdeim.lowrank import starts
from distdeim.lowrank.rank import FactoredModes, numerical_rank
from distdeim.lowrank.solvers import Solver
from distdeim.lowrank.tsqr import (
    Projection,
    merge_projections,
    project_slab,
    thin_qr,
    threads_for,
    whitening,
)
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.tasks import fieldwise, hypot
from distdeim.slabs import (
    NonFiniteError,
    along,
    double,
    frobenius,
    is_operator,
    residual_tiles,
    times,
)
from distdeim.store.checkpoints import Checkpoints
from distdeim.transforms.removed import NOTHING_REMOVED, Removed

#: A step with AᴴA stands if its largest direction is less than this many times its smallest.
_MOST_SPREAD = 1e4
#: A right vector's first entry that reaches this share of its largest is made positive.
NEAR_PEAK = 0.999
#: Y W is orthonormal only to as many rounding errors as its condition. Above this, it is redone.
ONE_STEP_CONDITION = 1e3
#: The random vectors from which the norm of the rest of an operator is estimated.
_PROBES = 32


@dataclass(frozen=True)
class Spectrum:
    """A ≈ U diag(s) Vᴴ. There are fewer than k vectors if the numerical rank is lower."""

    U: Matrix
    #: Every singular value that was found, which is more than there are vectors.
    s: Array
    #: A matrix if both sides are cut.
    V: Array | Matrix
    solver: str
    #: That of the products with A.
    precision: str = "double"
    #: The Frobenius norm of A, or zero if the solver has not measured it.
    norm: float = 0.0

    @property
    def rank(self) -> int:
        return int(self.V.shape[1])


class Triplets(NamedTuple):
    """A ≈ (Y ``weights``) diag(``values``) ``right``ᴴ."""

    weights: Array
    values: Array
    right: Array
    #: That of Y's scaled columns.
    condition: float

    def modes(self, sketch: Matrix) -> FactoredModes:
        """Return the triplets as the rank test takes them, given Y."""
        return FactoredModes(self.values, (sketch, self.weights), self.right)


def _iterate(slab: Slab, start: int, directions: Array, *, out: Array | None = None) -> Projection:
    with np.errstate(over="ignore", invalid="ignore"):
        out = times(slab, directions, out)
    if not np.isfinite(out).all():
        raise NonFiniteError
    return project_slab(slab, out)


class Swept(NamedTuple):
    """What a pass gives that may be the last."""

    #: Y, from which the weights of the triplets make U.
    sketch: Matrix
    triplets: Triplets
    norm: float
    #: The norm of what the triplets miss, or more, if that was measured and is no difference.
    outside: float | None


def _measuring(
    slab: Slab, start: int, directions: Array, precise: bool, *, out: Array
) -> tuple[Projection, float, float]:
    projection = _iterate(slab, start, directions, out=out)
    if is_operator(slab):
        return projection, 0, 0
    tiles = residual_tiles(slab, out, directions.conj().T) if precise else ()
    return projection, frobenius(slab), hypot([*map(frobenius, tiles)])


def _probed(slab: Slab, sketch: Array, start: int, probes: Array, weights: Array) -> float:
    return frobenius(slab @ probes - sketch @ weights)


def _projected(directions: Array, slab: Array) -> Array:
    return np.asarray(slab @ directions @ directions.conj().T)


def sweep(matrix: Matrix, directions: Array, stage: str, *, precise: bool = False) -> Swept:
    """Make a pass that keeps Y = A Ω, so that U = Y W costs no further one.

    If it is ``precise``, Ω must be orthonormal. The norms of an operator are estimates.
    """
    if inner := matrix.inner:
        sketch, *last = inner.project(directions, stage)
        triplets = singular_triplets(Projection(*last))._replace(condition=1.0)
        missed = inner.norm(partial(_projected, directions)) if precise else None
        return Swept(sketch, triplets, inner.norm(), missed)
    options: dict[str, Any] = {"cols": directions.shape[1], "fan_in": 2, "stage": stage}
    options["order"] = "C" if matrix.sparse else "F"  # As each kind's product comes.
    options["merge"] = fieldwise(merge_projections, hypot, hypot)
    sketch, (projection, norm, outside) = matrix.map(_measuring, directions, precise, **options)
    del directions
    triplets = singular_triplets(projection)
    if not matrix.operator:
        return Swept(sketch, triplets, norm, outside if precise else None)
    probes = np.sign(random_rows(np.arange(matrix.shape[1]), _PROBES, 2**32)) / math.sqrt(_PROBES)
    probes = probes if len(probes) > _PROBES else np.eye(len(probes))
    weights = triplets.weights * triplets.values @ (triplets.right.conj().T @ probes)
    outside = matrix.reduce(_probed, probes, weights, beside=sketch, merge=hypot)
    return Swept(sketch, triplets, math.hypot(frobenius(triplets.values), outside), outside)


def _normal_product(slab: Slab, start: int, directions: Array) -> Array:
    with np.errstate(all="ignore"):
        return along(times(slab, directions), slab)


def _squared_step(matrix: Matrix, directions: Array, stage: str) -> Array | None:
    """Return a basis of AᴴA Ω, or None if squaring has cost digits that matter.

    For a sparse matrix, the QR factors that a pass avoids squaring with are most of its work.
    """
    image = matrix.reduce(_normal_product, directions, merge=sum, stage=stage, fan_in=2)
    if not 1e-100 < np.abs(image).max() < 1e100:
        return None
    with threads_for(image), suppress(np.linalg.LinAlgError):
        # Only the span matters, so one Cholesky step is orthonormal enough.
        triangle = np.linalg.cholesky(image @ image.conj().T, upper=True)
        inverse = np.linalg.inv(triangle)
        if np.abs(triangle).max() * np.abs(inverse).max() < _MOST_SPREAD:
            return np.asarray(image.conj().T @ inverse)
    return None


def _power_step(matrix: Matrix, directions: Array, stage: str) -> Array:
    """Return a basis of Aᴴ Q, for a basis Q of A Ω."""
    if matrix.inner:
        image = matrix.inner.power(directions, stage)
    else:
        _, image = matrix.reduce(
            _iterate, directions, stage=stage, merge=merge_projections, fan_in=2
        )
    with threads_for(image):
        return thin_qr(image.conj().T)[0]


def first_subspace(matrix: Matrix, solver: Solver) -> Array:
    if solver.name == "dask-ml":
        return starts.dask_ml_start(matrix, solver.width, solver.seed)
    if solver.lanczos:
        return starts.lanczos_start(matrix, solver.width, solver.seed)
    if solver.name == "exact" and matrix.inner:
        return np.eye(matrix.shape[1])
    if solver.name == "exact":
        quick = starts.gram_start(matrix, solver.width)
        return starts.lapack_svd(matrix)[1][:, : solver.width] if quick is None else quick
    return starts.gaussian_start(matrix.shape[1], solver.width, solver.seed)


def _gram_of_product(slab: Array, start: int, weights: Array) -> Array:
    product = slab @ weights
    return np.asarray(product.conj().T @ product)


def recall_spectrum(matrix: Matrix, checkpoints: Checkpoints) -> Spectrum | None:
    done, stored = checkpoints.recall("svd"), checkpoints.recall_matrix("U")
    if done is None or stored is None:
        return None
    names = str(done["solver"]), str(done.get("precision", "double"))
    return Spectrum(matrix.alike(stored), done["s"], done["V"], *names, float(done.get("norm", 0)))


def decompose(
    matrix: Matrix,
    k: int,
    solver: Solver,
    checkpoints: Checkpoints,
    name: str,
    removed: Removed = NOTHING_REMOVED,
    start: Callable[[], Array] | None = None,
) -> Spectrum:
    """Return the leading k singular triplets of a matrix, checkpointing every pass.

    ``start`` supplies the first subspace, n × ``solver.width``, in place of the solver's own.
    """
    if done := recall_spectrum(matrix, checkpoints):
        return done
    state = checkpoints.recall("subspace")
    if state is None:
        state = {
            "directions": start() if start else first_subspace(matrix, solver),
            "left": np.array(solver.own_passes),
            "solver": np.array(solver.name),
        }
        checkpoints.remember("subspace", state)
    directions, left = state.pop("directions").astype(double(matrix.dtype)), int(state["left"])
    total = max(left, solver.own_passes)
    squaring = matrix.sparse and matrix.resident  # Where a pass in vain costs little.
    squaring &= not (matrix.inner or matrix.operator)
    for number in range(total - left + 1, total):
        stage = f"SVD: pass {number} of {total}"
        following = _squared_step(matrix, directions, stage) if squaring else None
        squaring = following is not None
        directions = _power_step(matrix, directions, stage) if following is None else following
        del following
        checkpoints.remember(
            "subspace", {**state, "directions": directions, "left": total - number}
        )

    held = [directions]  # So that the pass can free them.
    del directions
    sketch, triplets, norm, _ = sweep(matrix, held.pop(), f"SVD: pass {total} of {total}")
    triplets = triplets._replace(values=triplets.values[: solver.width])
    rank = numerical_rank(matrix, triplets.modes(sketch), k, name, removed)
    return spectrum_of(matrix, sketch, triplets, rank, checkpoints, str(state["solver"]), norm=norm)


def spectrum_of(
    matrix: Matrix,
    sketch: Matrix,
    triplets: Triplets,
    rank: int,
    checkpoints: Checkpoints,
    solver: str,
    precision: str = "double",
    norm: float = 0.0,
) -> Spectrum:
    """Make U from Y, and checkpoint the decomposition."""
    weights, right = triplets.weights[:, :rank], triplets.right[:, :rank]
    if triplets.condition > ONE_STEP_CONDITION:
        gram = sketch.reduce(_gram_of_product, weights, merge=sum)
        weights = weights @ np.linalg.inv(np.linalg.cholesky(gram, upper=True))
    # Signs are arbitrary. Fixing them makes runs comparable.
    sizes = np.abs(right)
    peaks = right[(sizes >= NEAR_PEAK * sizes.max(axis=0)).argmax(axis=0), range(rank)]
    del sizes
    phases = np.abs(peaks) / peaks

    shape, chunks = (matrix.shape[0], rank), (matrix.layout.slab_rows, rank)
    dtype = matrix.dtype if precision == "double" else sketch.dtype  # U has no more digits than Y.
    into = checkpoints.new_matrix("U", shape, chunks, dtype)
    left_vectors = sketch.times(weights * phases, dtype=dtype, into=into)
    right = (right * phases).astype(matrix.dtype, copy=False)
    names: dict[str, Any] = {"solver": solver, "precision": precision, "norm": norm}
    checkpoints.remember("svd", {"s": triplets.values, "V": right, **names})
    return Spectrum(left_vectors, triplets.values, right, **names)


def singular_triplets(last: Projection) -> Triplets:
    weights, rotation, condition = whitening(last.triangle)
    if not weights.size:
        return Triplets(weights, np.empty(0), last.image.T[:, :0], condition)
    with threads_for(last.image):
        basis, triangle = thin_qr(last.image.conj().T)
    small = (triangle @ rotation).conj().T
    small_left, values, small_right = np.linalg.svd(small, full_matrices=False)
    with threads_for(basis):
        right = basis @ small_right.conj().T
    return Triplets(weights @ small_left, values, right, condition)
