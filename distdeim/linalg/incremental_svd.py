"""The whole incremental solver: fit the transforms, make the pass, and form the vectors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Factor, Indices, Vector
from distdeim.errors import InputError
from distdeim.job import Job
from distdeim.linalg.incremental import Columns, Merger, PartialSvd, RowProduct, Truncation
from distdeim.linalg.merge_tree import find_modes
from distdeim.linalg.operator import Operator
from distdeim.linalg.range_finder import Limit
from distdeim.linalg.rank import numerical_rank
from distdeim.linalg.sketches import Sketch, Triplets, singular_triplets
from distdeim.linalg.svd import TruncatedSvd, form_vectors
from distdeim.options import TransformOptions
from distdeim.preprocessing import Fitted, Transformed, diagonal, is_mass
from distdeim.preprocessing.batches import InPass, Mask, UnusableEntry, row_moments, sums_by_month
from distdeim.preprocessing.climatology import sums_to_means
from distdeim.preprocessing.standardization import (
    Moments,
    VectorOutput,
    checkpointed_vector,
    find_scales,
    subtract_row_means,
)
from distdeim.preprocessing.weights import with_unit_diagonal
from distdeim.runtime.batches import BatchedMatrix, BatchReader
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.missing import Missing, entry_error
from distdeim.runtime.scaling import ScaleFactors, Scaling, negligible_weight, split_scaling
from distdeim.runtime.slabs import frobenius
from distdeim.runtime.source import Source
from distdeim.runtime.tall import Tall, put
from distdeim.runtime.tasks import add, fieldwise
from distdeim.store.checkpoints import Checkpoints

#: Stands for the column that has set a mask, if that column is one of an earlier SVD.
_EARLIER = -1


def needs_first_pass(options: TransformOptions) -> bool:
    """Whether the scales depend on all columns, so that a pass must find them beforehand."""
    return options.scale is not None and (options.scale != "columns" or options.center == "rows")


@dataclass(frozen=True)
class EarlierSvd:
    """An SVD to which the matrix adds its columns. The vectors are in the input's units."""

    #: The leading vectors, and then any spare ones.
    U: Sequence[Factor]
    V: Sequence[Factor]
    values: Array
    #: The Frobenius norm of what all these modes leave out.
    dropped: float
    fitted: Fitted
    missing: Missing

    def mask(self) -> Mask:
        rows = np.zeros(len(self.U[0]), bool)
        rows[self.missing.rows] = True
        return Mask(rows, _EARLIER)

    def as_partial(self, reader: BatchReader, in_pass: InPass, job: Job) -> PartialSvd:
        dtype = np.result_type(reader.matrix.dtype, self.U[0].dtype)
        left, first = reader.space.new((reader.matrix.rows, len(self.values)), dtype), 0
        for vectors in self.U:
            values = self.values[first : first + vectors.shape[1]]
            step = partial(_put_scaled, left, first, values)
            job.open_array(vectors, "the earlier modes", here=True).reduce(step, merge=len)
            first += len(values)
        cols, fitted = len(self.V[0]), self.fitted
        present = np.ones(cols)
        present[self.missing.cols] = 0
        means = np.asarray(fitted.mean) if in_pass.centres_cols else np.zeros(cols)
        divisors = np.asarray(fitted.scale) if in_pass.scales_cols else np.ones(cols)
        right = np.column_stack([*(np.asarray(V) / divisors[:, None] for V in self.V), present])
        return PartialSvd(
            0,
            cols,
            left,
            self.values,
            self.dropped,
            int(present.sum()),
            self.mask(),
            np.asarray(fitted.mean) if in_pass.centres_rows else None,
            PartialSvd.additions_of(Columns(right, means, divisors)),
        )


def _put_scaled(left: Tall, first: int, values: Array, slab: Array, start: int) -> None:
    put(left, start, first, slab * values)


@dataclass(frozen=True)
class IncrementalPass:
    """What the pass has found: the modes B = A V, and the transforms and gaps of A."""

    #: B, in the input's units.
    left: Matrix
    #: The R factor of B in the inner product of the weights.
    r_factor: Array
    columns: Columns
    dropped: float
    precision: str
    truncation: Truncation
    fitted: Fitted
    missing_rows: Indices

    @property
    def missing(self) -> Missing:
        return Missing(self.missing_rows, np.flatnonzero(self.columns.right[:, -1] == 0))

    def _triplets(self, A: Operator) -> Triplets:
        right = self.columns.right[:, :-1]
        if not right.size:
            return Triplets(self.left, np.empty((0, 0)), np.empty(0), A.matrix.with_array(right))
        projection = A.matrix.with_array(right @ self.r_factor.conj().T)
        triplets = singular_triplets(Sketch(self.left, self.r_factor, projection))
        norm = math.hypot(frobenius(triplets.values), self.dropped)
        return replace(triplets, condition=1.0, norm=norm, residual=self.dropped)

    def svd(self, A: Operator, k: int, *, spare: bool) -> tuple[TruncatedSvd, float, Limit | None]:
        """Return the SVD of rank k or for the tolerance, its error, and what kept that error high.

        With ``spare`` it also holds the further modes, which an update needs.
        """
        triplets, scaling = self._triplets(A), Scaling(split_scaling(A.matrix)[1].rows)

        def scaled(vectors: Matrix) -> Matrix:
            return vectors.then(scaling) if scaling else vectors

        def formed(modes: slice) -> TruncatedSvd:
            right = A.matrix.with_array(triplets.right.gather()[:, modes])
            some = replace(triplets, weights=triplets.weights[:, modes], right=right)
            svd = form_vectors(A, some, right.shape[1], "incremental", Checkpoints())
            return replace(svd, U=scaled(svd.U), precision=self.precision)

        truncation, errors = self.truncation, None
        if truncation.tol is not None:
            k, errors = truncation.wanted_rank(triplets.values, self.dropped)
        rank = numerical_rank(A, replace(triplets, sample=scaled(self.left)), k or 1)
        svd, count = formed(slice(0, rank)), len(triplets.values)
        if spare:
            further = formed(slice(rank, count)) if count > rank else None
            svd = replace(svd, spare=further, dropped=self.dropped)
        if errors is None or errors[rank] <= (truncation.tol or 0):
            return svd, 0.0, None
        limit: Limit = "cap" if rank == truncation.cap else "rank"
        return svd, float(errors[rank]), "memory" if rank == truncation.most else limit


def incremental_pass(
    data: Transformed,
    options: TransformOptions,
    batched: BatchedMatrix,
    truncation: Truncation,
    job: Job,
    source: Source,
    earlier: EarlierSvd | None = None,
    col_order: Indices | None = None,
    *,
    rough: bool = False,
) -> IncrementalPass:
    """Decompose a matrix, to which no transform has been applied yet.

    With ``earlier``, that SVD's columns come first, its scales stay, and ``col_order`` may reorder
    all columns afterwards. Such an update is one more merge, of the earlier modes with the modes of
    the new columns. ``rough`` is that of ``Merger``.
    """
    try:
        fitted = earlier.fitted if earlier else _fit_beforehand(data, options, batched)
        in_pass, product = _in_pass(data, options, fitted), _product(options, fitted)
        merger = Merger(truncation, in_pass, product, rough)
        mask = earlier.mask() if earlier else None
        svd = find_modes(batched, merger, job.space, data.checkpoints, mask)
        with BatchReader(batched.within(job.space), 0, job.engine.counts) as reader:
            if earlier:
                svd = merger.merge(reader, earlier.as_partial(reader, merger.in_pass, job), svd)
            r_factor = merger.r_factor(reader, svd) if len(svd.values) else np.empty((0, 0))
    except UnusableEntry as entry:
        raise _entry_error(entry, source, data.transposed, batched.order, not earlier) from None
    if svd.mask is None:
        raise entry_error(source, 0, 0, "NaN", "")
    columns = svd.columns()
    if col_order is not None:
        columns = Columns(*(each[col_order] for each in columns))
    if merger.in_pass.centres_rows:
        fitted = replace(fitted, mean=svd.row_means)
    if merger.in_pass.centres_cols:
        fitted = replace(fitted, mean=columns.means)
    if merger.in_pass.scales_cols:
        fitted = replace(fitted, scale=columns.divisors)
    # A matrix of zeros has no modes, and is refused once its rank is known.
    modes = svd.left if len(svd.values) else np.zeros((batched.rows, 1), batched.dtype)
    left = job.open_tall(modes, "the modes", max(len(svd.values), 1))
    missing_rows = np.flatnonzero(svd.mask.rows) if svd.mask.rows.any() else NO_ROWS
    return IncrementalPass(
        left, r_factor, columns, svd.dropped, svd.precision, truncation, fitted, missing_rows
    )


def _fit_beforehand(data: Transformed, options: TransformOptions, batched: BatchedMatrix) -> Fitted:
    """Find what depends on all columns: a climatology, and the scales or the means for those."""
    if data.months is not None:
        data = data.knowing(mean=_monthly_means(data, data.months, batched))
    if not needs_first_pass(options):
        return data.fitted
    measure = partial(moments_of_rows, data, options, batched)
    if options.scale == "columns":
        mean = checkpointed_vector(data, "mean")
        if mean is None:
            mean = VectorOutput("mean").finish(measure().means, data)
        return replace(data.fitted, mean=mean)
    centred = 0 if options.center == "columns" else 1 if options.by_months else None
    data = replace(data, centred=centred, eager=True)
    return replace(data.fitted, scale=find_scales(data, options.scale, measure=measure)[0])


def moments_of_rows(
    data: Transformed, options: TransformOptions, batched: BatchedMatrix
) -> Moments:
    """Measure each row in one pass, less any climatology or any means of the columns."""
    in_pass = InPass(centres_cols=options.center == "columns")
    if data.months is not None:
        in_pass = InPass(subtract=data.subtract_climatology)
    work, space = partial(row_moments, in_pass), data.with_gaps.space
    return batched.reduce(space, work, Moments.merged, "Computing the variances")


def _monthly_means(data: Transformed, months: Indices, batched: BatchedMatrix) -> Array:
    if (known := checkpointed_vector(data, "mean")) is None:
        work, space = partial(sums_by_month, months), data.with_gaps.space
        found = batched.reduce(space, work, fieldwise(add, add), "Computing the monthly means")
        known = VectorOutput("mean").finish(sums_to_means(*found), data)
    return np.asarray(known)


def _in_pass(data: Transformed, options: TransformOptions, fitted: Fitted) -> InPass:
    scales_cols = options.scale == "columns"
    if options.center is None:
        return InPass(scales_cols=scales_cols)
    if data.months is not None:
        subtract = replace(data, fitted=fitted).subtract_climatology
        return InPass(scales_cols=scales_cols, subtract=subtract)
    if data.axis_of(options.center) == 0:
        return InPass(centres_cols=True, scales_cols=scales_cols)
    if scales_cols:  # The divisors rest on the means, which therefore cannot change any more.
        return InPass(
            scales_cols=True, subtract=partial(subtract_row_means, np.asarray(fitted.mean))
        )
    return InPass(centres_rows=True)


def _product(options: TransformOptions, fitted: Fitted) -> RowProduct:
    """Return the inner product that the scales of the rows and the weights give."""
    divisors: Vector | None = None if options.scale == "columns" else fitted.scale
    weights = diagonal(fitted.weights)
    negligible = None if weights is None else negligible_weight(weights)
    factors = ScaleFactors(divisors, weights, negligible).at(slice(None))
    mass = with_unit_diagonal(fitted.weights) if is_mass(fitted.weights) else None
    return RowProduct(factors, mass)


def _entry_error(
    entry: UnusableEntry, source: Source, transposed: bool, order: Indices | None, may_fill: bool
) -> InputError:
    if entry.col == _EARLIER:
        return InputError(
            f"{source.name} has a value in row {entry.row}, which is missing throughout in the "
            "earlier snapshots. Mask that row in the new ones too."
        )
    row = entry.row if order is None else int(order[entry.row])
    place = (entry.col, row) if transposed else (row, entry.col)
    filling = "pass gaps='fill' with the default solver"
    return entry_error(source, *place, entry.kind, filling * (may_fill and entry.kind == "NaN"))
