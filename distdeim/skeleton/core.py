"""The core matrix M = C⁺ A R⁺ of given rows and columns, and the Frobenius errors of many choices.

With the QR factorizations C = Q_C T_C and Rᴴ = Q_R T_R, the core is T_C⁺ (Q_Cᴴ A Q_R) T_R⁺ᴴ. The
operator supplies T_C and AᴴQ_C from the pass that fetches C, so the rest reads no more of A.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from distdeim.arrays import Array, Indices, Slab
from distdeim.linalg.norms import relative_error
from distdeim.linalg.operator import Cross, Operator, Projected
from distdeim.linalg.vectors import combine, conjugated, inner_products, orthonormalize
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.scaling import ScaleFactors, Scaling
from distdeim.runtime.slabs import frobenius, scaled

#: ‖A‖² − ‖QᴴA‖² cancels. It is reported as the error only above these relative errors.
_LEAST_REPORTED, _LEAST_REPORTED_IN_SINGLE = 1e-3, 0.03
#: Above this relative error, that difference has the relative accuracy ``ERROR_ACCURACY``.
LEAST_BY_DIFFERENCE, ERROR_ACCURACY = 1e-4, 1e-6


class Skeleton(NamedTuple):
    """The rows and columns of a CUR factorization, of the matrix as it is cut."""

    rows: Indices
    cols: Indices

    def leading(self, k: int) -> Skeleton:
        return Skeleton(self.rows[:k], self.cols[:k])


@dataclass(frozen=True)
class Core:
    """A ≈ C M R."""

    cross: Cross
    M: Array
    #: (M R)ᵀ, computed without M. M has entries near 1/σ_k, and products with it lose that much.
    MR_transposed: Matrix
    #: The relative Frobenius error from a difference of squares, or NaN if ‖A‖_F is not known.
    rough_error: float

    @property
    def frobenius_error(self) -> float | None:
        """``rough_error``, if it has enough digits to be reported."""
        least = _LEAST_REPORTED_IN_SINGLE if self.cross.in_single else _LEAST_REPORTED
        return self.rough_error if self.rough_error > least else None


def core_matrix(cross: Cross) -> Core:
    """Return the core of the scaled and weighted matrix."""
    col_factor, projection, rows, norm = cross.projected
    row_basis, row_factor = orthonormalize(rows)
    row_inverse = _solve_least_squares(row_factor, np.eye(len(row_factor))).conj().T
    # If included rows are dependent, their basis has directions that only rounding spans.
    rotation, values, _ = np.linalg.svd(row_factor / _column_sizes(row_factor))
    if not (independent := values > 1e-15 * values[0]).all():
        row_basis = combine(row_basis, rotation[:, independent])
        row_inverse = rotation[:, independent].conj().T @ row_inverse

    middle = inner_products(projection, row_basis)
    coefficients = _solve_least_squares(col_factor, middle)
    product = combine(conjugated(row_basis), coefficients.T)
    error = math.nan
    if norm:
        outside = max(1 - (frobenius(middle) / norm) ** 2, 0)
        error = math.sqrt(outside + (frobenius(middle - col_factor @ coefficients) / norm) ** 2)
    return Core(cross, coefficients @ row_inverse, product, error)


def _column_sizes(r_factor: Array) -> Array:
    sizes = np.abs(r_factor).max(axis=0)
    return np.where(sizes == 0, 1, sizes)


def _is_triangular(r_factor: Array) -> bool:
    return r_factor.shape[0] == r_factor.shape[1] and not np.tril(r_factor, -1).any()


def _solve_least_squares(r_factor: Array, right_sides: Array) -> Array:
    """Return R⁺ B. R is singular only if the user included dependent rows or columns."""
    if not _is_triangular(r_factor):
        padding = (0, max(r_factor.shape[1] - len(r_factor), 0)), (0, 0)
        rotation, r_factor = np.linalg.qr(np.pad(r_factor, padding))
        right_sides = rotation.conj().T @ np.pad(right_sides, padding)
    sizes = _column_sizes(r_factor)
    if (np.abs(r_factor.diagonal()) > 1e-15 * len(r_factor) * sizes).all():
        return np.asarray(solve_triangular(r_factor, right_sides))
    return np.asarray(np.linalg.lstsq(r_factor / sizes, right_sides)[0] / sizes[:, None])


def inverse_transform(core: Core, scaling: Scaling, skeleton: Skeleton) -> Core:
    """Return the core in the input's units, given the core of the scaled matrix B = D A E.

    C and R are always A's own. B ≈ (D C E[cols]) M' (D[rows] R E) gives M = E[cols] M' D[rows].
    """
    if not scaling:
        return core
    of_cols = scaling.cols.at(skeleton.cols)
    M = scaled(core.M, of_cols, scaling.rows.at(skeleton.rows))
    rows, k = core.cross.dense_rows, len(skeleton.cols)
    product, _ = core.MR_transposed.map(
        _unscale_product, scaling.cols, of_cols, M, beside=rows, cols=k, spill=True
    )
    return replace(core, M=M, MR_transposed=product)


def _unscale_product(
    product: Array,
    rows: Array,
    start: int,
    factors: ScaleFactors,
    of_cols: Array | None,
    M: Array,
    *,
    out: Array,
) -> None:
    """Fill A's (M R)ᵀ from B's. A column of negligible weight is lost in B, and comes from Rᵀ."""
    span = slice(start, start + len(out))
    out[...] = scaled(factors.undone(product, span), None, of_cols)
    negligible = factors.negligible_positions(span)
    out[negligible] = rows[negligible] @ M.T


def scaled_product(product: Matrix, scaling: Scaling, cols: Indices) -> Matrix:
    """Return a view of B's (M R)ᵀ, given A's. It reverses ``inverse_transform``."""
    if (of_cols := scaling.cols.at(cols)) is None:
        return product
    inverse = np.divide(1, of_cols, out=np.zeros_like(of_cols), where=of_cols > 0)
    return product.then(partial(_scale_product, scaling.cols, inverse))


def _scale_product(
    factors: ScaleFactors, inverse: Array, product: Slab, rows: slice | Indices, cols: slice
) -> Slab:
    return scaled(product, factors.at(rows), inverse)


def union(skeletons: Sequence[Skeleton]) -> Skeleton:
    """Return all rows and all columns of some skeletons, in the order in which they first occur."""
    sides = (np.concatenate(side) for side in zip(*skeletons, strict=True))
    return Skeleton(*(side[np.sort(np.unique(side, return_index=True)[1])] for side in sides))


def frobenius_errors(A: Operator, skeletons: Sequence[Skeleton], projected: Projected) -> Array:
    """Return the relative error of each skeleton with its best core.

    ``projected`` is the projection on their ``union``, and each skeleton's error is that of the
    union plus an error within it. If the errors are too small for a difference of squares, one
    more pass measures the best.
    """
    col_factor, projection, adjoint_rows, norm = projected
    assert norm is not None
    rows, cols = union(skeletons)
    row_basis, row_factor = orthonormalize(adjoint_rows)
    middle = inner_products(projection, row_basis) / norm

    def bases(skeleton: Skeleton) -> tuple[Array, Array, Array]:
        """Return the skeleton's Q_C, T_C and Q_R, in the union's bases."""
        left, r_factor = _qr_of_columns(col_factor, cols, skeleton.cols)
        return left, r_factor, _qr_of_columns(row_factor, rows, skeleton.rows)[0]

    inside = np.empty(len(skeletons))
    for number, (left, _, right) in enumerate(map(bases, skeletons)):
        kept = left @ (left.conj().T @ middle @ right) @ right.conj().T
        inside[number] = frobenius(middle - kept) ** 2
    outside, best = 1 - frobenius(middle) ** 2, int(inside.argmin())
    if outside + inside[best] < LEAST_BY_DIFFERENCE**2:
        left, r_factor, right = bases(skeletons[best])
        coefficients = _solve_least_squares(r_factor, left.conj().T @ middle @ right * norm)
        product = combine(conjugated(row_basis), (coefficients @ right.conj().T).T)
        outside = relative_error(A, skeletons[best].cols, product, "fro") ** 2 - inside[best]
    return np.sqrt(np.maximum(outside + inside, 0))


def _qr_of_columns(r_factor: Array, among: Indices, wanted: Indices) -> tuple[Array, Array]:
    """Return the QR factors of some columns of an R factor, whose columns are named ``among``."""
    k = len(wanted)
    if np.array_equal(among[:k], wanted) and _is_triangular(r_factor):
        return np.eye(len(r_factor), k), r_factor[:k, :k]
    order = np.argsort(among)
    return np.linalg.qr(r_factor[:, order[np.searchsorted(among, wanted, sorter=order)]])
