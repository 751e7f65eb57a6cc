"""The operator of a matrix whose columns have the inner product xᴴ M y of a mass matrix M.

No factor of M is computed. A row of M A needs rows of A from other slabs, so M A is formed once,
from a copy of A in which any row can be read. Later passes read the two side by side, and do not
read the input again. The transforms have scaled the rows by the roots of M's diagonal already.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from distdeim.arrays import Array, Indices, Slab, SparseArray
from distdeim.linalg.operator import Projected
from distdeim.linalg.row_blocks import RowBlockOperator
from distdeim.linalg.sketches import Sketch
from distdeim.linalg.tsqr import QRProjection, in_pairs, merge_projections, project_slab
from distdeim.linalg.vectors import (
    InnerProduct,
    StoredFactor,
    inner_products,
    orthonormalize,
    with_random_access,
)
from distdeim.preprocessing.transform import Removed
from distdeim.preprocessing.weights import least_eigenvalue, with_unit_diagonal
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.opening import open_beside
from distdeim.runtime.slabs import adjoint_times, dense, double_dtype, frobenius, times, unit_for
from distdeim.runtime.tasks import add

#: Approximates some rows of a matrix by combinations of their own entries.
Approximation = Callable[[Array], Array]


class MassOperator(RowBlockOperator):
    """A in the inner product of M, so that its adjoint is AᴴM."""

    def __init__(self, matrix: Matrix, name: str, removed: Removed, mass: SparseArray) -> None:
        super().__init__(matrix, name, removed)
        self._mass = with_unit_diagonal(mass)
        self._mass_rows = open_beside(matrix, self._mass, "M")

    @property
    def inner(self) -> InnerProduct:
        return lambda vectors: inner_products(vectors, self._times_mass(vectors))

    @cached_property
    def norm_ratio(self) -> float:
        return 1 / math.sqrt(least_eigenvalue(self._mass))

    def _times_mass(self, vectors: Matrix) -> Matrix:
        factor = StoredFactor.of(vectors, max(vectors.layout.slab_rows, 16))
        cols, dtype = vectors.shape[1], double_dtype(vectors.dtype)
        return self._mass_rows.map(_multiply, factor, cols=cols, dtype=dtype, order="C")[0]

    @cached_property
    def _copies(self) -> tuple[Matrix, Matrix]:
        """A and M A."""
        space = self.matrix.space
        with space.progress.stage("Multiplying by the mass matrix", 1):
            A = with_random_access(self.matrix)
            MA = self._times_mass(A)
        if A.rows.data is self.matrix.rows.data:  # An input in memory is read, but not copied.
            space.engine.counts.passes += 1
        return A, MA

    def apply(self, right: Matrix, stage: str | None = None) -> Matrix:
        return self._copies[0].times(self._operand(right), stage=stage)

    def apply_adjoint(self, left: Matrix, stage: str | None = None) -> Matrix:
        return self._adjoint(inner_products(left, self._copies[1]))

    def apply_normal(self, vectors: Array, scale: float, fan_in: int = 2) -> Array:
        A, MA = self._copies
        block = vectors.reshape(len(vectors), -1)
        product = A.reduce(_normal_product, block, scale, beside=MA, **in_pairs(add))
        return product.reshape(vectors.shape)

    def norm(self, stage: str | None = None) -> float:
        return self._residual_norm(None)

    def _residual_norm(self, approximation: Approximation | None) -> float:
        A, MA = self._copies
        square, unit = A.reduce(_squared_norm, approximation, beside=MA, merge=_add_squares)
        return unit * math.sqrt(max(square, 0))

    def skeleton_residual(self, cols: Indices, product: Matrix) -> float:
        return self._residual_norm(partial(_interpolated, cols, product.gather().T)) / self.norm()

    def sketch(self, test_matrix: Matrix, stage: str, *, precise: bool = False) -> Sketch:
        basis, _, projection = self._projection_on(self.apply(test_matrix, stage), None)
        residual = None
        if precise:
            residual = self._residual_norm(partial(_projected, test_matrix.gather()))
        return Sketch(basis, np.eye(basis.shape[1]), projection, self.norm(), residual)

    def power_step(self, test_matrix: Matrix, stage: str) -> Matrix:
        """Only the span matters here, so the basis of A Ω need not be orthonormal in M."""
        A, MA = self._copies
        merging = in_pairs(merge_projections, stage)
        _, projection = A.reduce(_power_step, self._operand(test_matrix), beside=MA, **merging)
        return orthonormalize(self._adjoint(projection))[0]

    def project(self, rows: Indices, cols: Indices, stage: str) -> Projected:
        r_factor, projection, norm = self._on_columns(cols)
        return Projected(r_factor, projection, self._adjoint(dense(self.matrix.take(rows))), norm)

    def _on_columns(self, cols: Indices, *euclidean: object) -> tuple[Array, Matrix, float]:
        """The Euclidean projection that ``fetch`` has made is of no use here."""
        C = self._copies[0].map(_copy_columns, cols, cols=len(cols))[0]
        _, r_factor, projection = self._projection_on(C, None)
        return r_factor, projection, self.norm()


def _multiply(mass: Slab, start: int, factor: StoredFactor, *, out: Array) -> None:
    out[...] = 0
    factor.add_product(mass, slice(0, mass.shape[1]), out)


def _copy_columns(A: Array, start: int, cols: Indices, *, out: Array) -> None:
    out[...] = A[:, cols]


def _power_step(A: Array, MA: Array, start: int, test_matrix: Array) -> QRProjection:
    return project_slab(MA, times(A, test_matrix))


def _normal_product(A: Array, MA: Array, start: int, vectors: Array, scale: float) -> Array:
    return np.asarray(adjoint_times(scale * (A @ (scale * vectors)), MA).conj().T)


def _interpolated(cols: Indices, product: Array, rows: Array) -> Array:
    return np.asarray(rows[:, cols] @ product)


def _projected(basis: Array, rows: Array) -> Array:
    return np.asarray(rows @ basis @ basis.conj().T)


def _squared_norm(
    A: Array, MA: Array, start: int, approximation: Approximation | None
) -> tuple[float, float]:
    """Return a slab's share of the squared norm of A, less any approximation, and its unit.

    The share is divided by the square of the unit, so that it stays in range.
    """
    if approximation:
        A, MA = A - approximation(A), MA - approximation(MA)
    size = frobenius(A)
    if (unit := unit_for(size)) != 1:
        A, MA = A / unit, MA / unit
    return float(np.vdot(A, MA).real), unit if size else 0.0


def _add_squares(parts: Sequence[tuple[float, float]]) -> tuple[float, float]:
    largest = max(unit for _, unit in parts)
    return sum(square * (unit / largest) ** 2 for square, unit in parts if unit), largest
