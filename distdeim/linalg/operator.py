"""``Operator``: all that the SVD, the CUR core and the norms can ask of a matrix.

The matrix A is m × n as it is cut, which makes it the transpose of a wide input. Its transforms
have been applied. *Left* vectors have m rows and *right* vectors n, and both are a ``Matrix``.
The implementations are in ``row_blocks``, ``mass`` and ``tiles``, and ``routes`` chooses one.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from distdeim.arrays import Array, Indices, Slab, SparseArray
from distdeim.job import Destination
from distdeim.linalg.sketches import Sketch, Triplets
from distdeim.linalg.solvers import Solver
from distdeim.linalg.vectors import (
    InnerProduct,
    StoredFactor,
    conjugated,
    euclidean,
    orthonormalize,
    side_by_side,
)
from distdeim.preprocessing.transform import Removed
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.scaling import Scaling
from distdeim.runtime.slabs import Shifted, dense, frobenius, is_operator, residual_tiles
from distdeim.runtime.tasks import Strip, copy_columns, fieldwise, hypot, tiles_of

MEASURING = "Measuring the error"
#: The columns of a residual that are formed at a time. Each column of an operator costs a product
#: and is as long as the whole matrix, so fewer of those are.
_RESIDUAL_COLS, _RESIDUAL_COLS_OF_OPERATOR = 512, 32


class Projected(NamedTuple):
    """A, as some of its columns C and some of its rows R see it."""

    #: C = Q ``r_factor``, for an orthonormal Q.
    r_factor: Array
    #: AᴴQ.
    projection: Matrix
    #: Rᴴ.
    rows: Matrix
    #: The Frobenius norm of A, or None if that would have cost a product for each column.
    norm: float | None


@dataclass(frozen=True)
class Cross:
    """The columns C and the rows R of a skeleton, in the input's units and type."""

    C: Matrix | SparseArray
    R_transposed: Matrix | SparseArray
    #: Rᵀ again, dense and in double precision.
    dense_rows: Matrix
    #: The projection of the scaled and weighted matrix on its own C and R.
    projected: Projected
    #: Where C has been written for the user, if it has been.
    destination: Destination = field(default_factory=Destination)
    #: Whether the projection was computed in single precision.
    in_single: bool = False


class FetchHints(NamedTuple):
    """What may make ``Operator.fetch`` cheaper. An operator is free to ignore any hint."""

    #: Says where the user will read a matrix like C, so that C is written only once.
    destination: Callable[[Matrix], Destination] | None = None
    #: An approximation of the R factor of C.
    estimate: Array | None = None
    #: Whether the input's single precision has sufficed for all of the SVD.
    in_single: bool = False


class FetchedColumns(NamedTuple):
    """The first half of a ``Cross``. The rows can still be chosen, among some candidates."""

    #: The candidate rows of A, times the right vectors that were given.
    products: Array
    #: Returns the cross with some of the candidates as its rows.
    with_rows: Callable[[Indices], Cross]


class Coordinates(NamedTuple):
    """Each row and each column of A / ‖A‖_F, as coordinates in a low-dimensional basis.

    The last column of both matrices holds the *tail*: the squared norm that the basis misses.
    """

    of_rows: Matrix
    of_cols: Matrix
    #: The R factor of the rows' coordinates.
    r_factor: Array


class Operator(ABC):
    """A matrix, and the passes over it. The defaults here use only the two products."""

    #: How many vectors the Lanczos iteration may multiply in one pass.
    lanczos_block = 12

    def __init__(self, matrix: Matrix, name: str, removed: Removed) -> None:
        self.matrix = matrix
        self.shape, self.dtype = matrix.shape, matrix.dtype
        #: What messages call the input.
        self.name = name
        #: What centring subtracted. The input was rounded while it still held that.
        self.removed = removed

    @property
    def inner(self) -> InnerProduct:
        """The inner product of the left vectors. Adjoints and norms are taken in it."""
        return euclidean

    @property
    def is_euclidean(self) -> bool:
        return self.inner is euclidean

    @property
    def norm_ratio(self) -> float:
        """The most by which a left vector's Euclidean norm exceeds its norm in ``inner``."""
        return 1.0

    @property
    def in_memory(self) -> bool:
        """Whether its entries are in this process, so that a further pass costs little."""
        return self.matrix.resident and not self.matrix.is_matrix_free

    @abstractmethod
    def right_vectors(self, vectors: Matrix) -> Matrix:
        """Return right vectors that were made elsewhere, stored and cut as this operator's are."""

    @abstractmethod
    def gaussian(self, count: int, seed: int) -> Matrix:
        """Return random right vectors, which depend on the seed alone."""

    @abstractmethod
    def apply(self, right: Matrix, stage: str | None = None) -> Matrix:
        """Return A X."""

    @abstractmethod
    def apply_adjoint(self, left: Matrix, stage: str | None = None) -> Matrix:
        """Return Aᴴ Y."""

    @abstractmethod
    def apply_normal(self, vectors: Array, scale: float, fan_in: int = 2) -> Array:
        """Return ``scale``² AᴴA times a few vectors. The scale keeps the squares in range."""

    @abstractmethod
    def without_scaling(self) -> tuple[Operator, Scaling]:
        """Return the matrix in the input's units, and the scales and weights that it lacks."""

    @abstractmethod
    def sketch(self, test_matrix: Matrix, stage: str, *, precise: bool = False) -> Sketch:
        """Return the sample A Ω and the projection on it, in one read if the storage allows that.

        A ``precise`` sketch also measures its residual, for which Ω must be orthonormal.
        """

    @abstractmethod
    def sketch_once(self, solver: Solver, k: int) -> Triplets:
        """Return the triplets of one sketch with ``random_rows``, without a power iteration."""

    @abstractmethod
    def coordinates(self, basis: Matrix, norm: float, precise: bool) -> Coordinates:
        """Express the rows in an orthonormal basis Ω, and the columns in a basis of A Ω.

        ``norm`` is ‖A‖_F. ``precise`` tails come from residuals, not from differences of squares.
        """

    @abstractmethod
    def fetch(
        self, cols: Indices, candidates: Indices, right: Matrix | None, hints: FetchHints
    ) -> FetchedColumns:
        """Read some columns C, and multiply the ascending candidate rows by any right vectors."""

    def norm(self, stage: str | None = None) -> float:
        """Return the Frobenius norm."""
        return self.matrix.reduce(_norm, merge=hypot, stage=stage)

    def cross(self, rows: Indices, cols: Indices) -> Cross:
        """Return some rows and columns, with the projection on them."""
        return self.fetch(cols, np.sort(rows), None, FetchHints()).with_rows(rows)

    def project(self, rows: Indices, cols: Indices, stage: str) -> Projected:
        """Return the projection of ``cross`` alone, and always with the norm."""
        return self.cross(rows, cols).projected

    def power_step(self, test_matrix: Matrix, stage: str) -> Matrix:
        """Return an orthonormal basis of AᴴA Ω."""
        return orthonormalize(self.sketch(test_matrix, stage).projection)[0]

    def padded(self, right: Matrix, count: int, seed: int) -> Matrix:
        """Return exactly ``count`` right vectors: the leading given ones, and then random ones."""
        right = self.right_vectors(right)
        if right.shape[1] >= count:
            return right.leading(count)
        return side_by_side(right, self.gaussian(count - right.shape[1], seed))

    def skeleton_residual(self, cols: Indices, product: Matrix) -> float:
        """Return ‖A − A[:, cols] ``product``ᵀ‖_F / ‖A‖_F, from the entries of the residual."""
        factor = StoredFactor.of(product, _RESIDUAL_COLS)
        residual, norm = self.matrix.reduce(
            _skeleton_residual, cols, factor, merge=fieldwise(hypot, hypot), stage=MEASURING
        )
        return float(residual / norm)

    def _projection_on(self, sample: Matrix, stage: str | None) -> tuple[Matrix, Array, Matrix]:
        """Return Q and R of a sample, and AᴴQ."""
        basis, r_factor = orthonormalize(sample, self.inner)
        return basis, r_factor, self.apply_adjoint(basis, stage)


def common_shift(matrix: Matrix) -> Array | None:
    """Return the right vector of the shift, if centring makes a sparse matrix's slabs shifted."""
    if not (matrix.sparse and matrix.transforms):
        return None
    from scipy.sparse import csr_array

    no_rows = csr_array((0, matrix.shape[1]), dtype=matrix.dtype)
    slab = matrix.reading().finish(no_rows, slice(0, 0))
    return slab.right if isinstance(slab, Shifted) else None


def stays_sparse(matrix: Matrix) -> bool:
    """Whether the C and R of this matrix are sparse."""
    return matrix.sparse and not matrix.is_matrix_free and common_shift(matrix) is None


def scaled_adjoint(dense_rows: Matrix, scaling: Scaling, rows: Indices) -> Matrix:
    """Return Rᴴ of the scaled and weighted matrix, given Rᵀ in the input's units."""
    if scaling:
        dense_rows = dense_rows.then(Scaling(scaling.cols, scaling.rows.among(rows)))
    return conjugated(dense_rows)


def _norm(slab: Slab | Strip, start: int) -> float:
    return math.hypot(*(frobenius(tile) for _, tile in tiles_of(slab)))


def column_windows(slab: Slab | Strip) -> Iterator[tuple[slice, Slab]]:
    """Yield a slab a few columns at a time, with their numbers. Each tile is read once."""
    for window, tile in tiles_of(slab):
        matrix_free = is_operator(tile)
        width = _RESIDUAL_COLS_OF_OPERATOR if matrix_free else _RESIDUAL_COLS
        for low in range(0, tile.shape[1], width):
            columns = tile[:, low : low + width] if tile.shape[1] > width else tile
            first = window.start + low
            yield slice(first, first + columns.shape[1]), dense(columns) if matrix_free else columns


def residual_norms(slab: Slab | Strip, left: Array, right: StoredFactor) -> tuple[float, float]:
    """Return the Frobenius norms of ``slab − left rightᵀ`` and of the slab."""
    residual = norm = 0.0
    for window, columns in column_windows(slab):
        pieces = residual_tiles(columns, left, right.rows(window).T)
        residual = math.hypot(residual, *map(frobenius, pieces))
        norm = math.hypot(norm, frobenius(columns))
    return residual, norm


def _skeleton_residual(
    slab: Slab | Strip, start: int, cols: Indices, product: StoredFactor
) -> tuple[float, float]:
    C = np.empty((slab.shape[0], len(cols)), product.holder.dtype)
    for window, tile in tiles_of(slab, cols):
        copy_columns(tile, window, cols, C)
    return residual_norms(slab, C, product)
