"""The CUR factors for given rows and columns: M = C⁺ A R⁺, from QR factors, in one pass."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from distdeim.arrays import Array, Indices, Slab
from distdeim.lowrank.tsqr import Projection, merge_projections, project_slab, thin_qr
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.tasks import chained, fieldwise, hypot
from distdeim.slabs import dense, frobenius, stack, within

#: Below this relative error, ‖A‖² − ‖QᴴA‖² has lost too many digits to report.
_TRUSTED_DIFFERENCE = 1e-3


@dataclass(frozen=True)
class Core:
    """A ≈ C M R."""

    #: A chunked matrix, or a sparse array.
    C: Matrix | Slab
    M: Array
    R: Slab
    #: M R, computed without M. M has entries near 1/σ_k, and products with it lose that much.
    MR: Array
    norm: float
    #: The relative Frobenius error by difference, so only good to about 1e-8.
    rough_error: float

    @property
    def frobenius_error(self) -> float | None:
        """The relative error, if the difference shows it to ten digits."""
        return self.rough_error if self.rough_error > _TRUSTED_DIFFERENCE else None


def _columns(
    slab: Slab, start: int, rows: Indices, cols: Indices, *, out: Array | None = None
) -> tuple[Projection, float, list[Slab], list[Slab]]:
    """Return QᴴA and the norm of a slab, with its part of R, and of C if that is not stored."""
    columns, here = slab[:, cols], within(rows, start, slab.shape[0])
    values = dense(columns)
    if out is not None:
        out[...] = values
    picked = [stack([slab[here, :]])] if len(here) else []
    kept = [columns] if out is None else []
    return project_slab(slab, values), frobenius(slab), picked, kept


def solve_least_squares(triangle: Array, right_sides: Array) -> Array:
    """Return T⁺ B. T is singular only if the user included dependent rows or columns."""
    sizes = np.abs(triangle).max(axis=0)
    sizes[sizes == 0] = 1
    if (np.abs(triangle.diagonal()) > 1e-15 * len(triangle) * sizes).all():
        return np.asarray(solve_triangular(triangle, right_sides))
    return np.asarray(np.linalg.lstsq(triangle / sizes, right_sides)[0] / sizes[:, None])


def _row_space(rows: Array) -> tuple[Array, Array]:
    """Return an orthonormal basis Q of the span of Rᴴ, and Qᴴ R⁺."""
    sizes = np.abs(rows).max(axis=1)
    sizes[sizes == 0] = 1
    basis, triangle = thin_qr(rows.conj().T)
    values = np.linalg.svd(triangle / sizes, compute_uv=False)
    independent = values > 1e-15 * values[0]
    inverse = solve_least_squares(triangle, np.eye(len(triangle))).conj().T
    if independent.all():
        return basis, inverse
    left = np.linalg.svd(triangle / sizes).U
    return basis @ left[:, independent], left[:, independent].conj().T @ inverse


def compute_core(matrix: Matrix, rows: Indices, cols: Indices) -> Core:
    """Return the factors. C and R of a sparse matrix are sparse, unless it is centred."""
    merge = fieldwise(merge_projections, hypot, chained, chained)
    options: dict[str, Any] = {"merge": merge, "stage": "Computing the core", "fan_in": 2}
    ascending, places = np.unique(rows, return_inverse=True)
    if matrix.sparse and not matrix.transforms:
        summary = matrix.reduce(_columns, ascending, cols, **options)
        columns = stack(summary[3]).astype(matrix.dtype)
    else:
        options |= {"cols": len(cols), "dtype": matrix.dtype, "order": "C"}
        columns, summary = matrix.map(_columns, ascending, cols, **options)
    (triangle, image), norm, pieces, _ = summary
    picked = stack(pieces)[places]
    row_basis, row_inverse = _row_space(dense(picked))
    projected = image @ row_basis
    coefficients = solve_least_squares(triangle, projected)
    product = coefficients @ row_basis.conj().T
    outside = 1 - (frobenius(projected) / norm) ** 2
    inside = (frobenius(projected - triangle @ coefficients) / norm) ** 2
    error = math.sqrt(max(outside, 0) + inside)
    core = coefficients @ row_inverse
    return Core(columns, core, picked.astype(matrix.dtype), product, norm, error)
