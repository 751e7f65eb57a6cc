"""The SVD solvers, which differ only in the first subspace that they give the passes."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from distdeim.arrays import Array, Slab
from distdeim.engine.blas import all_threads
from distdeim.errors import one_at_a_time
from distdeim.lowrank.tsqr import thin_qr, triangle_of
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.opening import band_array
from distdeim.slabs import dense, double

#: dask-ml keeps what it reads in memory, with temporaries.
DASK_ML_COPIES = 3
#: Squared singular values that differ by less than this share count as equal.
_TIE = 1e-9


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


def _shorten(slab: Slab, start: int = 0) -> Array:
    rows = dense(slab)
    return triangle_of(rows) if len(rows) > 2 * rows.shape[1] else np.array(rows)


def _merge_triangles(parts: list[Array]) -> Array:
    return _shorten(np.concatenate(parts))


def lapack_start(matrix: Matrix, width: int) -> Array:
    """Return the leading right singular vectors, from LAPACK's SVD of the TSQR triangle."""
    short = matrix.reduce(_shorten, merge=_merge_triangles, stage="SVD: triangle", fan_in=2)
    with all_threads():
        if len(short) > short.shape[1]:
            short = triangle_of(short)
        return np.asarray(np.linalg.svd(short, full_matrices=False).Vh[:width].conj().T)


def gram_product(slab: Slab, start: int, vectors: Array, scale: float) -> Array:
    """The step that computes AᴴA times some vectors, for A scaled to keep that in range."""
    image = slab @ (scale * vectors)
    return np.asarray((scale * image.conj().T @ slab).conj().T)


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
            return matrix.reduce(gram_product, vectors, scale, merge=sum)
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
