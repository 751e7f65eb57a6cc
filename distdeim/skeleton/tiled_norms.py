"""The errors of ``norms``, for a matrix that is cut along both sides. M R comes transposed."""

from __future__ import annotations

import math
from collections.abc import Generator
from functools import partial

import numpy as np
from scipy.linalg import eigh_tridiagonal

from distdeim.arrays import Array, Indices, Slab
from distdeim.lowrank import tiles
from distdeim.lowrank.starts import gaussian_start
from distdeim.matrix.chunked import Matrix, copy_rows
from distdeim.matrix.strips import copy_columns, tiles_of
from distdeim.matrix.tasks import fieldwise, hypot
from distdeim.skeleton.norms import MOST_PASSES, ratio_of_norms, warn_of_no_convergence
from distdeim.slabs import dense, frobenius

#: The edge of the pieces in which a residual is formed.
_EDGE = 256


def _residual_norms(
    slab: Slab, start: int, cols: Indices, product: tiles.Operand
) -> tuple[float, float]:
    columns = np.empty((slab.shape[0], len(cols)), product.stored.dtype)
    for window, tile in tiles_of(slab, cols):
        copy_columns(tile, window, cols, columns)
    residual = whole = 0.0
    for window, tile in tiles_of(slab):
        for first in range(0, tile.shape[1], _EDGE):
            band, low = tile[:, first : first + _EDGE], window.start + first
            right = product.rows(slice(low, low + band.shape[1])).T
            for top in range(0, len(columns), _EDGE):
                values = dense(band[top : top + _EDGE, :])
                residual = math.hypot(
                    residual, frobenius(values - columns[top : top + _EDGE] @ right)
                )
                whole = math.hypot(whole, frobenius(values))
    return residual, whole


def frobenius_error(matrix: Matrix, cols: Indices, product: Matrix) -> float:
    """Return ‖E‖_F / ‖A‖_F."""
    stored = tiles.published(product, copy_rows, cols=len(cols))
    operand, merge = tiles.Operand(stored.rows.data, _EDGE, None), fieldwise(hypot, hypot)
    residual, whole = matrix.reduce(
        _residual_norms, cols, operand, merge=merge, stage="Measuring the error"
    )
    return float(residual / whole)


def _top_eigenvalue(length: int, roundoff: float) -> Generator[Array, Array, float]:
    """Lanczos with three vectors. Their loss of orthogonality only repeats the top value."""
    vector, before = gaussian_start(length, 1, 0), np.zeros(1)
    diagonal, beside, top = list[float](), [frobenius(vector)], 0.0
    for _ in range(MOST_PASSES):
        current = vector / beside[-1]
        vector = (yield current) - beside[-1] * before
        diagonal.append(float(np.vdot(current, vector).real))
        vector, before = vector - diagonal[-1] * current, current
        beside.append(frobenius(vector))
        values, vectors = eigh_tridiagonal(diagonal, beside[1:-1])
        top = max(float(values[-1]), 0.0)
        if beside[-1] * abs(vectors[-1, -1]) <= 1e-4 * top + roundoff * math.sqrt(top) or not top:
            return top
    warn_of_no_convergence()
    return top


def _scaled_conjugate(matrix: Matrix, scale: float) -> Matrix:
    width = matrix.shape[1]
    return tiles.published(matrix, tiles.conjugate_product, scale * np.eye(width), cols=width)


def _sizes(slab: Array, start: int) -> Array:
    return np.asarray(np.abs(slab).sum(axis=0))


def spectral_error(
    matrix: Matrix, across: Matrix, cols: Indices, product: Matrix, largest: float
) -> float:
    """Return ‖E‖₂ / ‖A‖₂, in two passes for each iteration."""

    def gram(vectors: Array) -> Array:
        given = tiles.written(across, vectors.shape[1], lambda rows: vectors[rows] / largest)
        image = _scaled_conjugate(tiles.multiplied(matrix, given), 1 / largest)
        return tiles.multiplied(across, image).gather().conj()

    roundoff = 1e-15 * (1 + float(product.reduce(_sizes, merge=sum).max()))
    with matrix.space.progress.stage("Measuring the error", 1):
        return ratio_of_norms(
            partial(_top_eigenvalue, matrix.shape[1], roundoff),
            gram,
            cols,
            lambda vectors: product.reduce(tiles.weighted_sum, vectors, merge=sum).T,
            lambda few: product.times(few.conj()).gather().conj(),
            product.dtype,
        )
