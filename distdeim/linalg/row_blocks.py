"""The operator of a matrix that is read in blocks of whole rows.

Right vectors are small arrays of this process, and every task gets them whole. A slab of A gives
its rows of A Ω and, at once, its share of the projection on them. So a sketch is one read.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from distdeim.arrays import Array, DenseOrSparse, Indices, Slab, SparseArray, random_rows
from distdeim.job import Destination
from distdeim.linalg import tsqr
from distdeim.linalg.one_pass import sketch_once
from distdeim.linalg.operator import (
    Coordinates,
    Cross,
    FetchedColumns,
    FetchHints,
    Operator,
    Projected,
    scaled_adjoint,
    stays_sparse,
)
from distdeim.linalg.sketches import Sketch, Triplets
from distdeim.linalg.solvers import Solver
from distdeim.linalg.tsqr import QRProjection, TailedProjection
from distdeim.linalg.vectors import in_range, inner_products, orthonormalize
from distdeim.runtime import slabs
from distdeim.runtime.matrix import Matrix, as_stored
from distdeim.runtime.scaling import Scaling, split_scaling
from distdeim.runtime.tasks import add, chained, fieldwise, hypot

#: A power step may square the matrix while the condition number of its result is below this.
_MOST_CONDITION = 1e4
#: The random vectors that estimate the norm of what a sketch misses of a ``LinearOperator``.
_PROBES = 32
_CACHE_BYTES = 2**19


class RowBlockOperator(Operator):
    """A dense or sparse matrix whose n × l arrays fit in every task."""

    #: Whether squaring has cost digits once, after which it is not tried again.
    _squaring_failed = False

    def _right(self, array: Array) -> Matrix:
        return self.matrix.with_array(array)

    def _adjoint(self, rows: Array) -> Matrix:
        """Return the adjoint of a few rows, such as QᴴA, as right vectors."""
        return self._right(rows.conj().T)

    def right_vectors(self, vectors: Matrix) -> Matrix:
        return self._right(vectors.gather())

    def gaussian(self, count: int, seed: int) -> Matrix:
        return self._right(np.random.default_rng(seed).standard_normal((self.shape[1], count)))

    def _operand(self, right: Matrix) -> Array:
        dtype = slabs.double_dtype(self.dtype)
        return replace(right, dtype=dtype).gather().astype(dtype, copy=False)

    def apply(self, right: Matrix, stage: str | None = None) -> Matrix:
        return self.matrix.times(self._operand(right), stage=stage)

    def apply_adjoint(self, left: Matrix, stage: str | None = None) -> Matrix:
        return self._adjoint(inner_products(left, self.matrix, stage))

    def apply_normal(self, vectors: Array, scale: float, fan_in: int = 2) -> Array:
        return self.matrix.reduce(_normal_product, vectors, scale, merge=add, fan_in=fan_in)

    def without_scaling(self) -> tuple[Operator, Scaling]:
        plain, scaling = split_scaling(self.matrix)
        return RowBlockOperator(plain, self.name, self.removed), scaling

    def sketch(self, test_matrix: Matrix, stage: str, *, precise: bool = False) -> Sketch:
        operand = self._operand(test_matrix)
        # The sample keeps the memory order in which each slab's product comes.
        order: Literal["C", "F"] = "C" if self.matrix.sparse else "F"
        merging = tsqr.in_pairs(fieldwise(tsqr.merge_projections, hypot, hypot), stage)
        sample, ((r_factor, projection), norm, residual) = self.matrix.map(
            _sketch, operand, precise, cols=test_matrix.shape[1], order=order, **merging
        )
        adjoint = self._adjoint(projection)
        return Sketch(sample, r_factor, adjoint, norm, residual if precise else None)

    def sketch_once(self, solver: Solver, k: int) -> Triplets:
        return sketch_once(self.matrix, solver, k)

    def power_step(self, test_matrix: Matrix, stage: str) -> Matrix:
        operand = self._operand(test_matrix)
        # A pass in vain costs little only if the matrix is in memory.
        if self.matrix.sparse and self.in_memory and not self._squaring_failed:
            if (basis := self._squared_step(operand, stage)) is not None:
                return self._right(basis)
            self._squaring_failed = True
        merging = tsqr.in_pairs(tsqr.merge_projections, stage)
        _, projection = self.matrix.reduce(_sample_and_project, operand, **merging)
        return orthonormalize(self._adjoint(projection))[0]

    def _squared_step(self, test_matrix: Array, stage: str) -> Array | None:
        """Return a basis of AᴴA Ω from plain products, or None if squaring has cost digits.

        For a sparse matrix, the QR factorization of each slab's sample is most of a pass's work.
        """
        product = self.matrix.reduce(_normal_product, test_matrix, 1, **tsqr.in_pairs(add, stage))
        if not 1e-100 < np.abs(product).max() < 1e100:
            return None
        with tsqr.threads_for(product), suppress(np.linalg.LinAlgError):
            # Only the span matters, so one Cholesky step is orthonormal enough.
            r_factor, inverse = tsqr.cholesky_step(product.conj().T @ product)
            if np.abs(r_factor).max() * np.abs(inverse).max() < _MOST_CONDITION:
                return np.asarray(product @ inverse)
        return None

    def coordinates(self, basis: Matrix, norm: float, precise: bool) -> Coordinates:
        matrix, factor = in_range(self.matrix, norm)
        norm *= factor
        cols = basis.shape[1] + 1
        merging = tsqr.in_pairs(partial(tsqr.merge_with_tails, precise), "Sketching")
        of_rows, ((r_factor, projection), tails) = matrix.map(
            _coordinates, basis.gather(), norm, precise, cols=cols, order="C", **merging
        )
        of_cols = np.column_stack([projection.conj().T / norm, np.maximum(tails, 0) / norm**2])
        return Coordinates(of_rows, self._right(of_cols), r_factor)

    def project(self, rows: Indices, cols: Indices, stage: str) -> Projected:
        merging = tsqr.in_pairs(fieldwise(tsqr.merge_projections, hypot), stage)
        (r_factor, projection), norm = self.matrix.reduce(_project_on_columns, cols, **merging)
        adjoint_rows = self._adjoint(slabs.dense(self.matrix.take(rows)))
        return Projected(r_factor, self._adjoint(projection), adjoint_rows, norm)

    def fetch(
        self, cols: Indices, candidates: Indices, right: Matrix | None, hints: FetchHints
    ) -> FetchedColumns:
        """One pass copies C, projects A on it, and keeps the candidate rows as it goes by."""
        matrix, scaling = split_scaling(self.matrix)
        destination, estimate, _ = hints
        step: Callable[..., _Fetched] = _fetch
        arguments: tuple[object, ...] = cols, candidates, scaling
        merge_qr = tsqr.merge_projections
        if estimate is not None:
            step, merge_qr = _fetch_whitened, _add_products
            arguments += (solve_triangular(estimate, np.eye(len(cols))),)
        merging = tsqr.in_pairs(fieldwise(merge_qr, hypot, chained, chained), "Computing the core")
        target = Destination()
        C: Matrix | SparseArray
        if stays_sparse(matrix):
            qr, norm, pieces, sparse_columns = matrix.reduce(step, *arguments, **merging)
            C = slabs.as_sparse(slabs.stack(sparse_columns)).astype(matrix.dtype)
        else:
            target = destination(matrix.leading(len(cols))) if destination else target
            placing = target or Destination(order="C")
            C, (qr, norm, pieces, _) = matrix.map(
                step, *arguments, cols=len(cols), dtype=matrix.dtype, **merging, **placing
            )
        on_columns = self._on_columns(cols, qr, norm, estimate)
        in_single = estimate is not None and matrix.dtype == np.float32 and not scaling
        return self._fetched(C, candidates, pieces, right, on_columns, target, in_single)

    def _fetched(
        self,
        C: Matrix | SparseArray,
        candidates: Indices,
        pieces: Sequence[Slab],
        right: Matrix | None,
        on_columns: tuple[Array, Matrix, float | None],
        target: Destination | None = None,
        in_single: bool = False,
    ) -> FetchedColumns:
        """Finish ``fetch``, given the candidate rows in pieces, and what ``_on_columns`` gave."""
        (r_factor, projection, norm), scaling = on_columns, split_scaling(self.matrix)[1]
        products = np.empty((len(candidates), 0))
        if right is not None:
            weights = scaling.cols.applied(right.gather())
            with tsqr.threads_for(weights):
                products = np.concatenate([piece @ weights for piece in pieces])
            products = scaling.rows.applied(products, candidates)

        def with_rows(rows: Indices) -> Cross:
            R = _take(pieces, np.searchsorted(candidates, rows))
            dense_rows = self._right(
                slabs.dense(R).T.astype(slabs.double_dtype(self.dtype), copy=False)
            )
            R = R.astype(self.dtype, copy=False)
            R_transposed = self._right(R.T) if isinstance(R, np.ndarray) else R.T
            adjoint_rows = scaled_adjoint(dense_rows, scaling, rows)
            projected = Projected(r_factor, projection, adjoint_rows, norm)
            return Cross(C, R_transposed, dense_rows, projected, target or {}, in_single)

        return FetchedColumns(products, with_rows)

    def _on_columns(
        self, cols: Indices, qr: QRProjection, norm: float, estimate: Array | None
    ) -> tuple[Array, Matrix, float | None]:
        """Return the R factor of C, AᴴQ and ‖A‖_F, given what ``fetch`` has summed up."""
        r_factor, projection = qr
        if estimate is not None:
            with tsqr.threads_for(projection):
                correction, inverse = tsqr.cholesky_step(r_factor)
                r_factor, projection = correction @ estimate, inverse.T @ projection
        return r_factor, self._adjoint(projection), norm or None


class MatrixFreeOperator(RowBlockOperator):
    """A SciPy ``LinearOperator``. It is one slab, and each row or column costs a product."""

    def sketch(self, test_matrix: Matrix, stage: str, *, precise: bool = False) -> Sketch:
        """The norm and the residual are estimates from random probes (Hutchinson, 1989)."""
        sketch, cols = super().sketch(test_matrix, stage), self.shape[1]
        probes = np.eye(cols) if cols <= _PROBES else _sign_probes(cols)
        weights, rotation, _ = tsqr.whitening(sketch.r_factor)
        projection = (sketch.projection.gather() @ rotation).conj().T
        residual = self.matrix.reduce(
            _probe, probes, weights @ (projection @ probes), beside=sketch.sample, merge=hypot
        )
        return sketch._replace(
            norm=math.hypot(slabs.frobenius(projection), residual), residual=residual
        )


def _sign_probes(length: int) -> Array:
    signs = np.sign(random_rows(np.arange(length), _PROBES, seed=2**32))
    return np.asarray(signs / math.sqrt(_PROBES))


def _probe(slab: Slab, sample: Array, start: int, probes: Array, weights: Array) -> float:
    return slabs.frobenius(slab @ probes - sample @ weights)


def _normal_product(slab: Slab, start: int, vectors: Array, scale: float) -> Array:
    with np.errstate(all="ignore"):
        sample = slab @ vectors if scale == 1 else scale * (slab @ (scale * vectors))
        return np.asarray((sample.conj().T @ slab).conj().T)


def _sample_and_project(
    slab: Slab, start: int, test_matrix: Array, out: Array | None = None
) -> QRProjection:
    with np.errstate(over="ignore", invalid="ignore"):
        sample = slabs.times(slab, test_matrix, out)
    slabs.require_finite(sample)
    return tsqr.project_slab(slab, sample)


def _sketch(
    slab: Slab, start: int, test_matrix: Array, precise: bool, *, out: Array
) -> tuple[QRProjection, float, float]:
    """Fill the slab's rows of the sample. Return its projection, its norm and its residual."""
    projected = _sample_and_project(slab, start, test_matrix, out)
    if slabs.is_operator(slab):
        return projected, 0, 0
    pieces = slabs.residual_tiles(slab, out, test_matrix.conj().T) if precise else ()
    return projected, slabs.frobenius(slab), math.hypot(*map(slabs.frobenius, pieces))


def _coordinates(
    slab: Slab, start: int, basis: Array, norm: float, precise: bool, *, out: Array
) -> TailedProjection:
    coordinates = slabs.times(slab, basis)
    if precise:
        pieces = slabs.residual_tiles(slab, coordinates, basis.conj().T)
        tails = np.concatenate([slabs.row_squares(piece) for piece in pieces])
    else:
        tails = np.maximum(slabs.row_squares(slab) - slabs.row_squares(coordinates), 0)
    coordinates *= 1 / norm
    out[:, :-1] = coordinates
    out[:, -1] = tails / norm**2
    return tsqr.project_with_tails(slab, coordinates, precise)


def _project_on_columns(slab: Slab, start: int, cols: Indices) -> tuple[QRProjection, float]:
    return tsqr.project_slab(slab, slabs.dense(slab[:, cols])), slabs.frobenius(slab)


class _Fetched(NamedTuple):
    """What the pass of ``fetch`` finds in some rows."""

    #: With an estimate of the R factor, this holds YᵀY and YᵀA for the nearly orthonormal Y.
    qr: QRProjection
    #: Zero for a ``LinearOperator``.
    norm: float
    #: The candidate rows, in the input's units.
    rows: list[Slab]
    #: The rows of C, if C is sparse.
    sparse_columns: list[Slab]


def _add_products(parts: Sequence[QRProjection]) -> QRProjection:
    return QRProjection(add([x.r_factor for x in parts]), add([x.projection for x in parts]))


def _fetch(
    slab: Slab, start: int, cols: Indices, rows: Indices, scaling: Scaling, out: Array | None = None
) -> _Fetched:
    """Read a slab in the input's units, and project the scaled slab on its own columns."""
    columns = slab[:, cols]
    values = slabs.dense(columns)
    if out is not None:
        out[...] = values
    here = slabs.within(rows, start, slab.shape[0])
    kept_rows = [slab[here, :]] if len(here) else []
    span = slice(start, start + slab.shape[0])
    slab = scaling(slab, span)
    values = slabs.scaled(values, scaling.rows.at(span), scaling.cols.at(cols))
    projected = tsqr.project_slab(slab, values)
    norm = 0 if slabs.is_operator(slab) else slabs.frobenius(slab)
    return _Fetched(projected, norm, kept_rows, [columns] if out is None else [])


@as_stored
def _fetch_whitened(
    slab: Array,
    start: int,
    cols: Indices,
    candidates: Indices,
    scaling: Scaling,
    weights: Array,
    *,
    out: Array,
) -> _Fetched:
    """The same for a real dense matrix, whose scaled C times ``weights`` is near orthonormal.

    Such a slab needs no QR factorization. Without scales, it is multiplied in its own precision.
    """
    slab, columns = slab.astype(np.float64 if scaling else out.dtype, copy=False), out
    kept_rows = slab[slabs.within(candidates, start, len(slab))]
    if scaling:
        out[...] = slab[:, cols]
        slab = scaling(slab, slice(start, start + len(slab)))
        columns = np.empty(out.shape)
    norm, height = 0.0, max(1, _CACHE_BYTES // slab[0].nbytes)
    for low in range(0, len(slab), height):
        norm = math.hypot(norm, slabs.frobenius(slab[low : low + height]))
        columns[low : low + height] = slab[low : low + height, cols]
    basis = (columns @ weights).astype(columns.dtype, copy=False)
    precise = basis.astype(np.float64, copy=False)
    product = slabs.adjoint_times(basis, slab).astype(np.float64, copy=False)
    sums = QRProjection(precise.T @ precise, product)
    return _Fetched(sums, norm, [kept_rows], [])


def _take(pieces: Sequence[Slab], positions: Indices) -> DenseOrSparse:
    """Return some rows of the stack of these pieces, without forming all of that stack."""
    ascending, order = np.unique(positions, return_inverse=True)
    taken, first = [], 0
    for piece in pieces:
        taken.append(piece[slabs.within(ascending, first, piece.shape[0]), :])
        first += piece.shape[0]
    return slabs.stack(taken)[order, :]
