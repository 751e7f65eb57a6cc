"""The truncated SVD: from the range finder's triplets to U and V, and back to the input's units."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.errors import InputError
from distdeim.linalg.operator import Operator
from distdeim.linalg.range_finder import FixedPasses, Growable, Tolerance, find_range, grow_to
from distdeim.linalg.rank import numerical_rank
from distdeim.linalg.sketches import Triplets
from distdeim.linalg.solvers import Solver
from distdeim.linalg.tsqr import cholesky_step
from distdeim.linalg.vectors import ONE_STEP_CONDITION, gram_of_slab
from distdeim.runtime.lazy_arrays import block_length
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.scaling import ScaleFactors, split_scaling
from distdeim.runtime.slabs import zero_rows
from distdeim.runtime.tasks import add
from distdeim.store.checkpoints import Checkpoints

#: The first entry of a right vector that reaches this share of its largest is made positive.
_NEAR_PEAK = 0.999
_REFITTING = "Fitting the rows of zero weight"


@dataclass(frozen=True)
class TruncatedSvd:
    """A ≈ U diag(s) Vᴴ, of the matrix as it is cut and transformed."""

    U: Matrix
    #: Every singular value that was found, which is more than there are vectors.
    s: Array
    V: Matrix
    solver: str
    #: The precision of the products with A.
    precision: str = "double"
    #: The Frobenius norm of A, or zero if the solver has not measured it.
    norm: float = 0.0
    #: For an update: the further modes that the solver found, and the norm of all that it dropped.
    spare: TruncatedSvd | None = None
    dropped: float | None = None

    @property
    def rank(self) -> int:
        return self.V.shape[1]


def truncated_svd(
    A: Operator,
    k: int,
    solver: Solver,
    checkpoints: Checkpoints,
    start: Callable[[], Matrix] | None = None,
) -> TruncatedSvd:
    """Return the k leading singular triplets, or fewer if the numerical rank is lower.

    ``start`` supplies the first test matrix, in place of the solver's own.
    """
    if finished := recall_svd(A, checkpoints):
        return finished
    if solver.one_pass:
        triplets = A.sketch_once(solver, k)
    else:
        rule = FixedPasses(A, solver, start)
        triplets = find_range(rule, checkpoints)
        solver = rule.solver
    triplets = replace(triplets, values=triplets.values[: solver.sketch_size])
    return form_vectors(A, triplets, numerical_rank(A, triplets, k), solver.name, checkpoints)


def svd_to_tolerance(
    matrix: Growable, tol: float, cap: int, checkpoints: Checkpoints
) -> tuple[TruncatedSvd, float, str | None]:
    """Return the SVD of the lowest rank that meets ``tol``, its error, and any ``Limit``."""
    if checkpoints.recall("svd") and (outcome := checkpoints.recall("grown")):
        grow_to(matrix, int(outcome.get("ceiling", 0)))
        if finished := recall_svd(matrix.operator, checkpoints):
            return finished, float(outcome["error"]), str(outcome["limit"]) or None
    rule = Tolerance(matrix, tol, cap)
    triplets = find_range(rule, checkpoints)
    checkpoints.remember(
        "grown", {"limit": rule.limit or "", "error": rule.error, "ceiling": matrix.ceiling}
    )
    svd = form_vectors(matrix.operator, triplets, rule.rank, matrix.solver.name, checkpoints)
    return svd, rule.error, rule.limit


def recall_svd(A: Operator, checkpoints: Checkpoints) -> TruncatedSvd | None:
    """Return the SVD that ``form_vectors`` has checkpointed, if it has."""
    saved, U = checkpoints.recall("svd"), checkpoints.recall_matrix("U")
    if saved is None or U is None:
        return None
    if "V" in saved:
        V = A.right_vectors(A.matrix.with_array(saved["V"]))
    elif (stored := checkpoints.recall_matrix("V")) is not None:
        V = A.right_vectors(A.matrix.alike(stored))
    else:
        return None
    precision, norm = str(saved.get("precision", "double")), float(saved.get("norm", 0))
    return TruncatedSvd(A.matrix.alike(U), saved["s"], V, str(saved["solver"]), precision, norm)


def form_vectors(
    A: Operator, triplets: Triplets, rank: int, solver: str, checkpoints: Checkpoints
) -> TruncatedSvd:
    """Form the leading vectors with fixed signs, in the input's precision, and checkpoint them."""
    sample, weights, right = triplets.sample, triplets.weights[:, :rank], triplets.right
    if triplets.condition > ONE_STEP_CONDITION:
        weights = weights @ cholesky_step(sample.reduce(_gram_of_product, weights, merge=add))[1]
    right = right.leading(rank)
    phases = _phases(right)

    # U has no more digits than the sample that it is made from.
    dtype = A.dtype if triplets.precision == "double" else sample.dtype
    into = checkpoints.new_matrix("U", (A.shape[0], rank), (sample.layout.slab_rows, rank), dtype)
    fits = not right.stored and A.shape[0] * rank * dtype.itemsize <= sample.space.spare_bytes
    if into is not None and into.distant and fits:  # Later passes then make no requests for U.
        U = sample.times(weights * phases, dtype=dtype)
        U.copy(into=into, order="C")
    else:
        U = sample.times(weights * phases, dtype=dtype, into=into, spill=right.stored)
    into = None
    if not right.small:
        chunks = (right.layout.slab_rows, rank)
        into = checkpoints.new_matrix("V", right.shape, chunks, A.dtype)
    V = right.map(
        _scale_columns, phases, cols=rank, dtype=A.dtype, order="C", into=into, spill=True
    )[0]

    svd = TruncatedSvd(U, triplets.values, V, solver, triplets.precision, triplets.norm)
    vectors = {"V": V.gather()} if V.small else {}
    checkpoints.remember(
        "svd",
        {"s": svd.s, "solver": solver, "precision": svd.precision, "norm": svd.norm, **vectors},
    )
    return svd


def _gram_of_product(slab: Array, start: int, weights: Array) -> Array:
    return gram_of_slab(slab @ weights, start)


def _scale_columns(slab: Array, start: int, factors: Array, *, out: Array) -> None:
    np.multiply(slab, factors, out=out, casting="same_kind")


def _phases(right: Matrix) -> Array:
    """Return the signs that make each vector positive at its peak, so that runs can be compared."""
    largest = right.reduce(_largest_entries, merge=partial(np.max, axis=0))
    peaks = right.reduce(_first_entries_above, _NEAR_PEAK * largest, merge=_first_nonzero)
    return np.asarray(np.abs(peaks) / peaks)


def _largest_entries(slab: Array, start: int) -> Array:
    return np.asarray(np.abs(slab).max(axis=0))


def _first_entries_above(slab: Array, start: int, thresholds: Array) -> Array:
    """Return the first entry of each column that reaches its threshold, or zero."""
    reached = np.abs(slab) >= thresholds
    first = reached.argmax(axis=0), np.arange(slab.shape[1])
    return np.where(reached[first], slab[first], 0)


def _first_nonzero(parts: Sequence[Array]) -> Array:
    values = np.array(parts)
    return np.asarray(values[(values != 0).argmax(axis=0), np.arange(values.shape[1])])


def inverse_transform(
    A: Operator, svd: TruncatedSvd, missing_cols: Indices
) -> tuple[Matrix, Matrix]:
    """Return U and V in the input's units, by dividing them by the scales and weights.

    A row of negligible weight took no part in the fit, and cannot be divided back. Its row of U is
    taken from A V Σ⁻¹, which costs a pass. The same holds for a column and V.
    """
    plain, scaling = A.without_scaling()
    rows, cols = scaling.rows, scaling.cols
    _require_in_range(rows, svd.U)
    _require_in_range(cols, svd.V)
    # The incremental solver's U is a view of one that is in the input's units.
    U, is_view = split_scaling(svd.U)
    U = U if is_view else rows.applied_to(U, ScaleFactors.undone)
    V = cols.applied_to(svd.V, ScaleFactors.undone)
    if rows.negligible_weight is not None and not is_view:
        U = _refitted(U, rows, plain.apply(cols.applied_to(svd.V), _REFITTING), svd.s)
    if cols.negligible_weight is not None:
        V = _refitted(V, cols, plain.apply_adjoint(rows.applied_to(svd.U), _REFITTING), svd.s)
    if len(missing_cols):  # Householder's QR leaves rounding errors in rows that were zero.
        V = V.then(partial(zero_rows, missing_cols))
    return U, V


def _refitted(vectors: Matrix, factors: ScaleFactors, product: Matrix, values: Array) -> Matrix:
    cols, dtype, spill = vectors.shape[1], vectors.dtype, vectors.stored
    return vectors.map(
        _refit_slab, factors, values[:cols], beside=product, cols=cols, dtype=dtype, spill=spill
    )[0]


def _refit_slab(
    vectors: Array, product: Array, start: int, factors: ScaleFactors, values: Array, *, out: Array
) -> None:
    out[...] = vectors
    negligible = factors.negligible_positions(slice(start, start + len(out)))
    out[negligible] = product[negligible] / values


def _require_in_range(factors: ScaleFactors, vectors: Matrix) -> None:
    """Refuse factors that would make unit vectors overflow their type, or vanish in it."""
    limits = np.finfo(vectors.dtype.name)
    if not factors or limits.bits == 64:
        return
    length, step = vectors.shape[0], block_length(vectors.space.engine.memory)
    least = np.inf
    for low in range(0, length, step):
        span = slice(low, min(low + step, length))
        usable = np.delete(np.asarray(factors.at(span)), factors.negligible_positions(span))
        least = usable.min(initial=least)
    if not 1 / float(limits.max) < least < 1e-4 / float(limits.tiny):
        raise InputError(
            f"With these scales and weights the modes reach about {1 / least:.0e}, which "
            f"{limits.dtype} cannot hold. Change the units, or pass double precision."
        )
