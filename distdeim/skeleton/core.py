"""The CUR factors for given rows and columns: M = C⁺ A R⁺, from QR factors, in one pass."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from distdeim.arrays import Array, Indices, Slab
from distdeim.lowrank.tiles import common_shift
from distdeim.lowrank.tsqr import Projection, merge_projections, project_slab, thin_qr, threads_for
from distdeim.matrix.chunked import InnerProduct, Matrix, as_stored
from distdeim.matrix.scaling import Scaling, unscaled
from distdeim.matrix.tasks import chained, fieldwise, hypot
from distdeim.slabs import along, dense, double, frobenius, is_operator, scaled, stack, within

#: Below this relative error, ‖A‖² − ‖QᴴA‖² has lost too many digits to report.
_TRUSTED_DIFFERENCE, _TRUSTED_IN_SINGLE = 1e-3, 0.03
_CACHED_BYTES = 2**19


@dataclass(frozen=True)
class Core:
    """A ≈ C M R. C and R are in the user's units, and the rest is of the matrix as it is scaled."""

    #: A chunked matrix, a sparse array, or a Dask array if it is already where users read it.
    C: Matrix | Slab
    M: Array
    #: If this or the next is a chunked matrix, it holds the transpose.
    R: Matrix | Slab
    #: M R, computed without M. M has entries near 1/σ_k, and products with it lose that much.
    MR: Any
    #: The relative Frobenius error by difference, and the least at which that can be reported.
    rough_error: float
    trusted: float = _TRUSTED_DIFFERENCE
    #: The transpose of R, if M R is a chunked matrix.
    dense_rows: Matrix | None = None

    @property
    def frobenius_error(self) -> float | None:
        return self.rough_error if self.rough_error > self.trusted else None


def _columns(
    slab: Slab,
    start: int,
    rows: Indices,
    cols: Indices,
    scaling: Scaling,
    *,
    out: Array | None = None,
) -> tuple[Projection, float, list[Slab], list[Slab]]:
    """Return QᴴA and the norm of a slab, with its part of R, and of C if that is not stored."""
    columns, here = slab[:, cols], within(rows, start, slab.shape[0])
    values = dense(columns)
    if out is not None:
        out[...] = values
    picked = [slab[here, :]] if len(here) else []
    kept = [columns] if out is None else []
    span = slice(start, start + slab.shape[0])
    slab, values = scaling(slab, span), scaled(values, scaling.rows.at(span), scaling.cols.at(cols))
    return project_slab(slab, values), 0 if is_operator(slab) else frobenius(slab), picked, kept


@as_stored
def _weighted_columns(
    slab: Array, start: int, rows: Indices, cols: Indices, weights: Array, *, out: Array
) -> tuple[tuple[Array, Array], float, list[Slab], list[Slab]]:
    """The same with YᵀY and YᵀA for Y = C W, in the precision of C."""
    slab, norm = slab.astype(out.dtype, copy=False), 0.0
    step = max(1, _CACHED_BYTES // slab[0].nbytes)
    for low in range(0, len(slab), step):
        norm = math.hypot(norm, frobenius(slab[low : low + step]))
        out[low : low + step] = slab[low : low + step, cols]
    basis = (out @ weights).astype(out.dtype, copy=False)
    precise, product = basis.astype(np.float64, copy=False), along(basis, slab)
    sums = precise.T @ precise, product.astype(np.float64, copy=False)
    return sums, norm, [slab[within(rows, start, len(slab))]], []


def _added(arrays: list[Array]) -> Array:
    return np.asarray(sum(arrays[1:], arrays[0]))


def stays_sparse(matrix: Matrix) -> bool:
    """Whether C and R are sparse."""
    return matrix.sparse and not matrix.operator and common_shift(matrix) is None


def solve_least_squares(triangle: Array, right_sides: Array) -> Array:
    """Return T⁺ B. T is singular only if the user included dependent rows or columns."""
    sizes = np.abs(triangle).max(axis=0)
    sizes[sizes == 0] = 1
    if (np.abs(triangle.diagonal()) > 1e-15 * len(triangle) * sizes).all():
        return np.asarray(solve_triangular(triangle, right_sides))
    return np.asarray(np.linalg.lstsq(triangle / sizes, right_sides)[0] / sizes[:, None])


def _row_space(rows: Array) -> tuple[Array, Array]:
    """Return an orthonormal basis Q of the span of Rᴴ, and Qᴴ R⁺."""
    basis, triangle = thin_qr(rows.conj().T)
    sizes = np.abs(triangle).max(axis=0)
    sizes[sizes == 0] = 1
    values = np.linalg.svd(triangle / sizes, compute_uv=False)
    independent = values > 1e-15 * values[0]
    inverse = solve_least_squares(triangle, np.eye(len(triangle))).conj().T
    if independent.all():
        return basis, inverse
    left = np.linalg.svd(triangle / sizes).U
    return basis @ left[:, independent], left[:, independent].conj().T @ inverse


@dataclass(frozen=True)
class Projected:
    """What the pass gives: C, the projection of A on it, and some rows."""

    C: Matrix | Slab
    projection: Projection
    #: Zero for an operator, whose norm would cost a product for each column.
    norm: float
    listed: Indices
    #: The listed rows, in the user's units.
    pieces: list[Slab]
    #: Those rows times V.
    image: Array
    dtype: np.dtype[Any]
    trusted: float
    scaling: Scaling

    def take(self, rows: Indices) -> Slab:
        return self.scaling(self._own(rows), rows)

    def _own(self, rows: Indices) -> Slab:
        ascending, order = np.unique(np.searchsorted(self.listed, rows), return_inverse=True)
        ends = np.cumsum([0, *(piece.shape[0] for piece in self.pieces)]).tolist()
        spans = zip(self.pieces, ends, strict=False)
        taken = stack([part[within(ascending, low, part.shape[0]), :] for part, low in spans])
        return taken[order].astype(double(self.dtype), copy=False)

    def core(self, rows: Indices) -> Core:
        """Return the factors for these of the listed rows."""
        (triangle, image), norm, picked = self.projection, self.norm or math.nan, self._own(rows)
        with threads_for(image):
            row_basis, row_inverse = _row_space(dense(self.scaling(picked, rows)))
            projected = image @ row_basis
            coefficients = solve_least_squares(triangle, projected)
            product = coefficients @ row_basis.conj().T
        outside = 1 - (frobenius(projected) / norm) ** 2
        inside = (frobenius(projected - triangle @ coefficients) / norm) ** 2
        error = math.sqrt(max(outside, 0) + inside)
        factors = self.C, coefficients @ row_inverse, picked.astype(self.dtype, copy=False)
        return Core(*factors, product, error, self.trusted)


def project(
    matrix: Matrix,
    listed: Indices,
    cols: Indices,
    V: Array,
    estimate: Array | None = None,
    **keeping: Any,
) -> Projected:
    """Make the pass, and keep the rows that are listed, in ascending order.

    ``keeping`` tells ``map`` where a dense C goes.

    An ``estimate`` of C's triangle, for a real dense matrix that is not scaled, makes C nearly
    orthonormal. That spares each slab its QR factors, and lets it be multiplied in the matrix's
    own precision.
    """
    step: Any = _columns
    inner, (matrix, scaling) = matrix.inner, unscaled(matrix)
    arguments, merge = [listed, cols, scaling], merge_projections
    if estimate is not None:
        arguments[-1] = solve_triangular(estimate, np.eye(len(cols)))
        step, merge = _weighted_columns, fieldwise(_added, _added)  # type: ignore[assignment]
    options: dict[str, Any] = {"stage": "Computing the core", "fan_in": 2}
    options["merge"] = fieldwise(merge, hypot, chained, chained)
    if stays_sparse(matrix):
        summary = matrix.reduce(step, *arguments, **options)
        columns = stack(summary[3]).astype(matrix.dtype)
    else:
        options |= {"cols": len(cols), "dtype": matrix.dtype, "order": "C", **keeping}
        columns, summary = matrix.map(step, *arguments, **options)
    (triangle, image), norm, pieces = summary[:3]
    if inner:
        (triangle, image), norm = on_columns(inner, cols), inner.norm()
    with threads_for(image):
        if estimate is not None:
            factor = np.linalg.cholesky(triangle, upper=True)
            triangle, image = factor @ estimate, np.linalg.inv(factor).T @ image
        right = scaling.cols.applied(V)
        better = scaling.rows.applied(np.concatenate([piece @ right for piece in pieces]), listed)
    single = estimate is not None and matrix.dtype == np.float32
    known = Projection(triangle, image), norm, listed, pieces, better, matrix.dtype
    return Projected(
        columns, *known, _TRUSTED_IN_SINGLE if single else _TRUSTED_DIFFERENCE, scaling
    )


def on_columns(inner: InnerProduct, cols: Indices) -> Projection:
    """Return the projection of A on some of its columns, in another inner product."""
    image = inner.project(cols, None)[2]
    image = np.pad(image, ((0, len(cols) - len(image)), (0, 0)))  # If they are dependent.
    rotation, triangle = np.linalg.qr(image[:, cols])
    return Projection(triangle, rotation.conj().T @ image)


def compute_core(matrix: Matrix, rows: Indices, cols: Indices) -> Core:
    """Return the factors. C and R of a sparse matrix are sparse, unless it is centred."""
    return project(matrix, np.sort(rows), cols, np.empty((matrix.shape[1], 0))).core(rows)
