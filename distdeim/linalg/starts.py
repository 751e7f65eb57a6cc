"""The starts of the range finder: the first test matrix of each SVD solver.

``streaming`` starts at random. ``dask-ml`` and ``exact`` start from singular vectors that dask-ml,
LAPACK or ARPACK has found, and the range finder's passes then restore their accuracy and give U.
"""

import inspect
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import eigh

from distdeim.arrays import Array, Slab
from distdeim.errors import warning_filter_lock
from distdeim.linalg.operator import Operator
from distdeim.linalg.solvers import DASK_ML_COPIES, Solver
from distdeim.linalg.tsqr import in_pairs, r_factor_of, thin_qr, threads_for, tsqr
from distdeim.linalg.vectors import gram_of_slab
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.opening import band_array
from distdeim.runtime.slabs import dense, double_dtype
from distdeim.runtime.tasks import add

#: Squared singular values that differ by less than this share count as equal.
_TIE = 1e-9
#: With fewer columns, LAPACK's whole SVD costs too little to try for less.
_FEWEST_FOR_GRAM = 200
#: How many rounding errors a Gram matrix may leave in a singular vector.
_MOST_SQUARING = 1e4


def first_subspace(A: Operator, solver: Solver) -> Matrix:
    """Return the solver's first test matrix."""
    size = solver.sketch_size
    if solver.name == "streaming":
        return A.gaussian(size, solver.seed)
    if solver.name == "dask-ml":
        start = _dask_ml_start(A, size, solver.seed)
    elif solver.lanczos:
        start = _arpack_start(A, size, solver.seed)
    elif not A.is_euclidean:  # LAPACK knows no other inner product, so all vectors are sketched.
        start = np.eye(A.shape[1])
    elif (quick := _gram_start(A, size)) is not None:
        start = quick
    else:
        start = lapack_svd(A.matrix)[1][:, :size]
    return A.matrix.with_array(start)


def _dask_ml_start(A: Operator, size: int, seed: int) -> Array:
    """Return the components of dask-ml's randomized ``TruncatedSVD``.

    Its power steps are not orthonormalised and lose the small singular values, so it takes none.
    If the matrix exceeds the budget, it runs on one range of rows after another.
    """
    with warning_filter_lock:
        from dask_ml.decomposition import TruncatedSVD

    rows, cols = A.shape
    space, band, array = A.matrix.space, A.matrix.layout.band_rows, band_array(A.matrix)
    height = band * max(1, space.spare_bytes // (DASK_ML_COPIES * band * cols * 8))
    found = np.empty((0, cols))
    lows = range(0, rows if cols > 1 else 0, height)
    with space.progress.stage("SVD: first subspace from dask-ml", len(lows)) as tick:
        for low in lows:
            model = TruncatedSVD(
                min(size, cols - 1), "randomized", n_iter=0, random_state=seed, compute=False
            )
            with warning_filter_lock:
                model.fit(array[low : low + height])
                lazy = model.singular_values_[:, None] * model.components_
            scaled = space.engine.compute(lazy)
            _, values, right = np.linalg.svd(np.concatenate([found, scaled]), full_matrices=False)
            found = values[:size, None] * right[:size]
            tick(1)
    if lows:
        space.engine.counts.passes += 1
    start = A.gaussian(size, seed).gather()
    start[:, : len(found)] = found.T
    return thin_qr(start)[0]


def _gram_matrix(A: Operator) -> Array | None:
    """Return AᴴA, or None if its entries are out of range."""
    gram = A.matrix.reduce(gram_of_slab, **in_pairs(add, "SVD: Gram matrix"))
    return gram if 1e-200 < gram.diagonal().real.max() < 1e200 else None


def _gram_start(A: Operator, size: int) -> Array | None:
    """Return the leading right singular vectors and a few more, as eigenvectors of AᴴA.

    Return None unless the spectrum shows that the next pass leaves them as good as LAPACK's.
    """
    rows, cols = A.shape
    count = size + max(8, size // 4)
    if not A.in_memory or cols < max(_FEWEST_FOR_GRAM, 3 * count):
        return None
    sample = dense(A.matrix.take(np.linspace(0, rows - 1, 2 * count).astype(np.int64)))
    rough = np.linalg.svd(r_factor_of(sample.T), compute_uv=False)
    if not rough[size - 2] > rough[0] / math.sqrt(_MOST_SQUARING):
        return None  # A sample of the rows shows that the spectrum is too steep.
    if (gram := _gram_matrix(A)) is None:
        return None
    leading = cols - count, cols - 1
    values, vectors = eigh(gram, subset_by_index=leading, overwrite_a=True, check_finite=False)
    values = values[::-1] / values[-1]
    # Vectors of equal values are arbitrary, and the picks depend on which are taken.
    distinct = (values[1:size] < values[: size - 1] * (1 - 1e-6)).all()
    # Squaring errs by 1e-16 over this gap, and the pass shrinks that by the ratio of the values.
    last, beyond = values[size - 2], max(values[-1], 1e-16)
    separated = last > beyond and (last - beyond) * math.sqrt(last / beyond) > 1 / _MOST_SQUARING
    resolved = values[size - 1] > 1e-10  # The bound needs σ_{k+1} too.
    return np.asarray(vectors[:, ::-1]) if distinct and separated and resolved else None


def wide_gram_start(A: Operator, solver: Solver) -> Matrix:
    """Return an exact start for most of the singular vectors of a matrix with centred rows.

    Such a matrix has dependent columns, which make TSQR slow. So the eigenvectors of AᴴA are taken,
    unless one of their singular values is below a thousandth of the first.
    """
    if A.in_memory and not A.matrix.sparse and (gram := _gram_matrix(A)) is not None:
        values, vectors = (each[..., ::-1] for each in np.linalg.eigh(gram))
        if values[min(solver.sketch_size, len(values) - 1) - 1] > 1e-6 * values[0]:
            return A.matrix.with_array(vectors[:, : solver.sketch_size])
    return first_subspace(A, solver)


def lapack_svd(matrix: Matrix) -> tuple[Array, Array]:
    """Return the singular values and right vectors, from LAPACK's SVD of the R factor."""
    short = tsqr(matrix, "SVD: QR factorization")
    with threads_for(short):
        if len(short) > short.shape[1]:
            short = r_factor_of(short)
        _, values, right = np.linalg.svd(short, full_matrices=False)
    return values, right.conj().T


def _largest_product(slab: Slab, start: int, vector: Array) -> float:
    return float(np.abs(slab @ vector).max())


def _arpack_start(A: Operator, size: int, seed: int) -> Array:
    """Return the leading right singular vectors of a sparse matrix, from ARPACK.

    One Krylov sequence holds one copy of a repeated singular value, and rounding adds only some of
    the others. So ARPACK runs again on the rest of the space, until nothing there is large enough.
    """
    cols, dtype = A.shape[1], double_dtype(A.dtype)
    random, rng = A.gaussian(size, seed).gather(), np.random.default_rng([seed, 1])
    size_of_A = A.matrix.reduce(_largest_product, random[:, 0], merge=partial(np.max, axis=0))
    scale = 1 / (float(size_of_A) or 1.0)

    def apply(vectors: Array, known: Array | None = None) -> Array:
        """Multiply by AᴴA, within the complement of the ``known`` vectors."""
        if known is None:
            return A.apply_normal(vectors, scale, fan_in=8)
        image = apply(vectors - known @ (known.conj().T @ vectors))
        return np.asarray(image - known @ (known.conj().T @ image))

    def ritz(vectors: Array) -> tuple[Array, Array]:
        values, rotation = np.linalg.eigh(vectors.conj().T @ apply(vectors))
        return values[::-1], vectors @ rotation[:, ::-1]

    with A.matrix.space.progress.stage("SVD: Lanczos", 1):
        found = _arpack(apply, size, random[:, 0].astype(dtype), rng, 0)[1]
        basis = thin_qr(np.hstack([found, random[:, found.shape[1] :]]))[0]
        values = ritz(basis)[0]
        while True:
            # Below this, a value is no better than the last, or is lost in the squaring.
            threshold = values[-1] * (1 + _TIE) + 1e-14 * values[0]
            rest, start = partial(apply, known=basis), rng.standard_normal(cols).astype(dtype)
            largest = _arpack(rest, 1, start, rng, _TIE, shift=threshold)[0].max(initial=0)
            if largest <= threshold:
                return basis
            count = max(1, int((values < largest).sum()))
            found = _arpack(rest, count, start, rng, 0, shift=threshold)[1]
            values, vectors = ritz(thin_qr(np.hstack([basis, found]))[0])
            values, basis = values[:size], vectors[:, :size]


def _arpack(
    apply: Callable[[Array], Array],
    count: int,
    start: Array,
    rng: np.random.Generator,
    tol: float,
    shift: float = 0,
) -> tuple[Array, Array]:
    """Return the largest eigenpairs: ``count`` of them, or fewer if the Krylov space runs out.

    ``tol`` is relative to a value plus ``shift``, so that mere rounding errors need not converge.
    """
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    shifted = (lambda vector: apply(vector) + shift * vector) if shift else apply
    operator = LinearOperator((len(start),) * 2, matvec=shifted, dtype=start.dtype)
    # Newer versions would draw their restarts from an unseeded generator.
    seeded = {"rng": rng} if "rng" in inspect.signature(eigsh).parameters else {}
    while count:
        try:
            values, vectors = eigsh(operator, count, v0=start, tol=tol, **seeded)
        except ArpackError as error:
            if count == 1 and hasattr(error, "eigenvalues"):  # No convergence is a failure.
                raise
            count //= 2
        else:
            order = np.argsort(-values)
            return values[order] - shift, vectors[:, order]
    return np.empty(0), np.empty((len(start), 0), start.dtype)
