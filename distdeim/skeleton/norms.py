"""The error of a CUR factorization, streamed: no m × n array is ever formed.

The residual is E = A − A[:, p] (M R). It is computed, not inferred from a difference of norms,
so errors far below 1e-8 are measured correctly.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from functools import partial
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices, Slab
from distdeim.errors import warn
from distdeim.lowrank.starts import gaussian_start, gram_product
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.layout import Demand
from distdeim.matrix.tasks import fieldwise, hypot
from distdeim.slabs import column_blocks, dense, frobenius

_BLOCK, _MOST_VECTORS, MOST_PASSES = 12, 96, 300
#: With this few columns, one pass for the whole Gram matrix beats iterating.
_DIRECT_COLS = 256


def error_demand(cols: int, k: int, item: int) -> Demand:
    """Return what either norm needs."""
    vectors = 2 * (cols if cols <= _DIRECT_COLS else _BLOCK)
    return Demand(cols, max(k, vectors), cols * max(k, vectors) * item)


def _residual_norms(slab: Slab, start: int, cols: Indices, product: Array) -> tuple[float, float]:
    tile = max(1, 2**18 // slab.shape[1])
    residual = whole = 0.0
    for low in range(0, slab.shape[0], tile):
        rows = dense(slab[low : low + tile, :])
        residual = math.hypot(residual, frobenius(rows - rows[:, cols] @ product))
        whole = math.hypot(whole, frobenius(rows))
    return residual, whole


def _of_operator(slab: Slab, start: int, cols: Indices, product: Array) -> tuple[float, float]:
    columns, residual, whole = dense(slab[:, cols]), 0.0, 0.0
    for block in column_blocks(slab.shape[1]):
        values = dense(slab[:, block])
        residual = math.hypot(residual, frobenius(values - columns @ product[:, block]))
        whole = math.hypot(whole, frobenius(values))
    return residual, whole


def _approximation(cols: Indices, product: Array, rows: Array) -> Array:
    return np.asarray(rows[:, cols] @ product)


def frobenius_error(matrix: Matrix, cols: Indices, product: Array) -> float:
    """Return ‖E‖_F / ‖A‖_F in one pass."""
    if inner := matrix.inner:
        return inner.norm(partial(_approximation, cols, product)) / inner.norm()
    merge, stage = fieldwise(hypot, hypot), "Measuring the error"
    step = _of_operator if matrix.operator else _residual_norms
    residual, whole = matrix.reduce(step, cols, product, merge=merge, stage=stage)
    return float(residual / whole)


def _top_eigenvalue(length: int, roundoff: float) -> Generator[Array, Array, float]:
    """Block Lanczos with restarts, as a coroutine: it yields vectors and is sent their images."""
    basis = np.eye(length) if length <= _DIRECT_COLS else gaussian_start(length, _BLOCK, 0)
    basis = np.linalg.qr(basis).Q
    images = yield basis
    top = -1.0
    for _ in range(MOST_PASSES):
        small = basis.conj().T @ images
        values, vectors = np.linalg.eigh((small + small.conj().T) / 2)
        previous, top = top, max(float(values[-1]), 0.0)
        leading = vectors[:, -_BLOCK:]
        residuals = images @ leading - (basis @ leading) * values[-_BLOCK:]
        # The eigenvalue's error is about the square of this residual.
        settled = np.linalg.norm(residuals[:, -1]) <= 1e-5 * top + roundoff * math.sqrt(top)
        if settled or basis.shape[1] == length or abs(top - previous) <= 1e-11 * top:
            return top
        if basis.shape[1] + _BLOCK > _MOST_VECTORS:
            kept = vectors[:, -_MOST_VECTORS // 3 :]
            basis, images = basis @ kept, images @ kept
        for _ in range(2):
            residuals = np.linalg.qr(residuals - basis @ (basis.conj().T @ residuals)).Q
        basis = np.hstack([basis, residuals])
        images = np.hstack([images, (yield residuals)])
    warn_of_no_convergence()
    return top


def warn_of_no_convergence() -> None:
    warn(f"The spectral norm had not converged after {MOST_PASSES} passes, and may be too low.")


def ratio_of_norms(
    solver: Callable[[], Generator[Array, Array, float]],
    gram: Callable[[Array], Array],
    cols: Indices,
    product: Callable[[Array], Array],
    adjoint: Callable[[Array], Array],
    dtype: np.dtype[Any],
) -> float:
    """Return ‖E‖₂ / ‖A‖₂, given products with AᴴA, M R and its adjoint. Both share their passes."""
    solvers = {name: solver() for name in ("residual", "whole")}
    asked = {name: next(each) for name, each in solvers.items()}
    squared: dict[str, float] = {}
    while asked:
        if "residual" in asked:  # E = A (I − P M R), where P takes the columns.
            vectors = asked["residual"] = asked["residual"].astype(dtype)
            vectors[cols] -= product(vectors)
        images = gram(np.hstack(list(asked.values())))
        for name, image in zip(list(asked), np.hsplit(images, len(asked)), strict=True):
            if name == "residual":
                image = image - adjoint(image[cols])
            try:
                asked[name] = solvers[name].send(image)
            except StopIteration as finished:
                squared[name] = finished.value
                del asked[name]
    return math.sqrt(squared["residual"] / squared["whole"])


def spectral_error(matrix: Matrix, cols: Indices, product: Array, largest: float) -> float:
    """Return ‖E‖₂ / ‖A‖₂. ``largest`` estimates ‖A‖₂."""
    roundoff = 1e-15 * (1 + float(np.abs(product).sum(axis=1).max()))
    with matrix.space.progress.stage("Measuring the error", 1):
        return ratio_of_norms(
            partial(_top_eigenvalue, matrix.shape[1], roundoff),
            lambda vectors: gram_product(matrix, vectors, 1 / largest, fan_in=2),
            cols,
            lambda vectors: product @ vectors,
            lambda few: product.conj().T @ few,
            product.dtype,
        )
