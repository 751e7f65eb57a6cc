"""The SVD solvers, which differ only in the first subspace that they give the passes."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import eigh

from distdeim.arrays import Array, Slab
from distdeim.errors import one_at_a_time
from distdeim.lowrank.tsqr import tall_triangle, thin_qr, threads_for, triangle_of
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.opening import band_array
from distdeim.slabs import dense, double

#: dask-ml keeps what it reads in memory, with temporaries.
DASK_ML_COPIES = 3
#: Squared singular values that differ by less than this share count as equal.
_TIE = 1e-9
#: With fewer columns, LAPACK's whole SVD costs too little to try for less.
_FEWEST_FOR_GRAM = 200
#: How many rounding errors a Gram matrix may leave in a singular vector.
_MOST_SQUARING = 1e4


def gaussian_start(length: int, width: int, seed: int) -> Array:
    """Return random directions that depend on the seed alone."""
    return np.random.default_rng(seed).standard_normal((length, width))


def dask_ml_start(matrix: Matrix, width: int, seed: int) -> Array:
    """Return the components of dask-ml's randomized ``TruncatedSVD``.

    Its power steps are not orthonormalised and lose the small singular values, so it takes none.
    If the matrix exceeds the budget, it runs on one range of rows after another.
    """
    with one_at_a_time:
        from dask_ml.decomposition import TruncatedSVD

    (rows, cols), space, band = matrix.shape, matrix.space, matrix.layout.band_rows
    array = band_array(matrix)
    height = band * max(1, space.spare_bytes // (DASK_ML_COPIES * band * cols * 8))
    found = np.empty((0, cols))
    lows = range(0, rows if cols > 1 else 0, height)
    with space.progress.stage("SVD: first subspace from dask-ml", len(lows)) as tick:
        for low in lows:
            model = TruncatedSVD(
                min(width, cols - 1), "randomized", n_iter=0, random_state=seed, compute=False
            )
            with one_at_a_time:
                model.fit(array[low : low + height])
                lazy = model.singular_values_[:, None] * model.components_
            scaled = space.engine.compute(lazy)
            _, values, right = np.linalg.svd(np.concatenate([found, scaled]), full_matrices=False)
            found = values[:width, None] * right[:width]
            tick(1)
    space.engine.counts.passes += len(lows) > 0
    start = gaussian_start(cols, width, seed)
    start[:, : len(found)] = found.T
    return thin_qr(start)[0]


def gram_of_slab(slab: Slab, start: int) -> Array:
    rows = dense(slab)
    with np.errstate(all="ignore"):
        return np.asarray(rows.conj().T @ rows)


def gram_start(matrix: Matrix, width: int) -> Array | None:
    """Return the leading right singular vectors and a few more, from the eigenvectors of AᴴA.

    Return None unless the spectrum shows that the pass after it leaves them as good as LAPACK's.
    """
    cols, count = matrix.shape[1], width + max(8, width // 4)
    if not matrix.resident or matrix.operator or cols < max(_FEWEST_FOR_GRAM, 3 * count):
        return None
    sample = dense(matrix.take(np.linspace(0, matrix.shape[0] - 1, 2 * count).astype(np.int64)))
    rough = np.linalg.svd(triangle_of(sample.T), compute_uv=False)
    if not rough[width - 2] > rough[0] / math.sqrt(_MOST_SQUARING):  # It would be in vain.
        return None
    gram = matrix.reduce(gram_of_slab, merge=sum, stage="SVD: Gram matrix", fan_in=2)
    if not 1e-200 < gram.diagonal().real.max() < 1e200:
        return None
    leading = cols - count, cols - 1
    values, vectors = eigh(gram, subset_by_index=leading, overwrite_a=True, check_finite=False)
    values = values[::-1] / values[-1]
    # Vectors of equal values are arbitrary, and the picks depend on which are taken.
    distinct = (values[1:width] < values[: width - 1] * (1 - 1e-6)).all()
    # Squaring errs by 1e-16 over this gap, and the pass shrinks that by the ratio of the values.
    last, beyond = values[width - 2], max(values[-1], 1e-16)
    clear = last > beyond and (last - beyond) * math.sqrt(last / beyond) > 1 / _MOST_SQUARING
    seen = values[width - 1] > 1e-10  # The last value is needed too, for the bound.
    return np.asarray(vectors[:, ::-1]) if distinct and clear and seen else None


def wide_gram_start(matrix: Matrix, width: int) -> Array | None:
    """Return eigenvectors of AᴴA, or None if a σ among them is below a thousandth of the first.

    It suits most of the vectors of centred rows, whose dependent columns make TSQR slow.
    """
    if not matrix.resident or matrix.operator or matrix.sparse:
        return None
    gram = matrix.reduce(gram_of_slab, merge=sum, stage="SVD: Gram matrix", fan_in=2)
    if not 1e-200 < gram.diagonal().real.max() < 1e200:
        return None
    values, vectors = (each[..., ::-1] for each in np.linalg.eigh(gram))
    return (
        vectors[:, :width] if values[min(width, len(values) - 1) - 1] > 1e-6 * values[0] else None
    )


def lapack_svd(matrix: Matrix) -> tuple[Array, Array]:
    """Return the singular values and right vectors, from LAPACK's SVD of the TSQR triangle."""
    short = tall_triangle(matrix, "SVD: triangle")
    with threads_for(short):
        if len(short) > short.shape[1]:
            short = triangle_of(short)
        _, values, right = np.linalg.svd(short, full_matrices=False)
    return values, right.conj().T


def _gram_product(slab: Slab, start: int, vectors: Array, scale: float) -> Array:
    image = slab @ (scale * vectors)
    return np.asarray((scale * image.conj().T @ slab).conj().T)


def gram_product(matrix: Matrix, vectors: Array, scale: float, fan_in: int = 8) -> Array:
    """Return AᴴA times some vectors, for A scaled to keep that in range."""
    if matrix.inner:
        return matrix.inner.gram(vectors, scale)
    return np.asarray(matrix.reduce(_gram_product, vectors, scale, merge=sum, fan_in=fan_in))


def _largest_product(slab: Slab, start: int, vector: Array) -> float:
    return float(np.abs(slab @ vector).max())


def lanczos_start(matrix: Matrix, width: int, seed: int) -> Array:
    """Return the leading right singular vectors of a sparse matrix, from ARPACK.

    One Krylov sequence holds one copy of a repeated singular value, and rounding adds only some of
    the others. So ARPACK runs again on the rest of the space, until nothing there is large enough.
    """
    cols, dtype = matrix.shape[1], double(matrix.dtype)
    random, rng = gaussian_start(cols, width, seed), np.random.default_rng([seed, 1])
    scale = 1 / (matrix.reduce(_largest_product, random[:, 0], merge=max) or 1.0)

    def apply(vectors: Array, known: Array | None = None) -> Any:
        """Multiply by AᴴA, within the complement of the ``known`` vectors."""
        if known is None:
            return gram_product(matrix, vectors, scale)
        image = apply(vectors - known @ (known.conj().T @ vectors))
        return image - known @ (known.conj().T @ image)

    def ritz(vectors: Array) -> tuple[Array, Array]:
        values, rotation = np.linalg.eigh(vectors.conj().T @ apply(vectors))
        return values[::-1], vectors @ rotation[:, ::-1]

    with matrix.space.progress.stage("SVD: Lanczos", 1):
        found = _arpack(apply, width, random[:, 0].astype(dtype), rng, 0)[1]
        basis = thin_qr(np.hstack([found, random[:, found.shape[1] :]]))[0]
        values = ritz(basis)[0]
        while True:
            # Below this, a value is no better than the last, or is lost in the squaring.
            bar = values[-1] * (1 + _TIE) + 1e-14 * values[0]
            rest, start = partial(apply, known=basis), rng.standard_normal(cols).astype(dtype)
            largest = _arpack(rest, 1, start, rng, _TIE, shift=bar)[0].max(initial=0)
            if largest <= bar:
                return basis
            count = max(1, int((values < largest).sum()))
            found = _arpack(rest, count, start, rng, 0, shift=bar)[1]
            values, vectors = ritz(thin_qr(np.hstack([basis, found]))[0])
            values, basis = values[:width], vectors[:, :width]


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
            if count == 1 and hasattr(error, "eigenvalues"):  # This must not pass for exact.
                raise
            count //= 2
        else:
            order = np.argsort(-values)
            return values[order] - shift, vectors[:, order]
    return np.empty(0), np.empty((len(start), 0), start.dtype)
