"""The transforms of ``center`` and ``scale``: subtract means, and divide by standard deviations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from distdeim.arrays import Array, DType, Indices, Slab, Vector, squares
from distdeim.labels.axes import NamedArray
from distdeim.labels.timeline import MONTHS
from distdeim.options import TransformOptions
from distdeim.preprocessing import climatology
from distdeim.preprocessing.transform import Fitted, Inverse, Transform, VectorReader, dimension_of
from distdeim.runtime import lazy_arrays, slabs
from distdeim.runtime.scaling import split_scaling
from distdeim.runtime.slabs import NonFiniteError, Shifted
from distdeim.runtime.tasks import Strip, add, fieldwise

if TYPE_CHECKING:
    from distdeim.preprocessing import Transformed
    from distdeim.runtime.zarr_chunks import ZarrMatrix
    from distdeim.store.result_format import StoredResult

_STAGE = "Computing the variances"
_TINY = np.finfo(float).tiny
#: The relative error that a sum of some thousand equal values may have in double precision.
_ROUNDING_OF_SUMS = 1e-13


class SubtractMeans(Transform):
    """Subtract the mean of each column, or of each row, or each row's mean for each month."""

    option = "center"

    def fit(self, data: Transformed, options: TransformOptions) -> Fitted:
        mean = checkpointed_vector(data, "mean") if data.fitted.mean is None else data.fitted.mean
        if mean is None and options.by_months:
            mean = _monthly_means(data)
        if mean is None and options.scales_what_it_centres:
            scale, mean = find_scales(data, options.scale, and_means=True)
            return replace(data.fitted, mean=mean, scale=scale)
        if mean is None:
            means = Means.accumulator(data, options.center)
            sums = data.matrix.reduce(means.of_slab, merge=means.merge, stage="Computing the means")
            mean = means.finish(sums, data)
        return replace(data.fitted, mean=mean)

    def apply(self, data: Transformed, options: TransformOptions) -> Transformed:
        axis = data.axis_of(options.center)
        data = replace(data, centred=axis)
        if data.months is not None:
            return data.then(data.subtract_climatology)
        if axis == 0:
            return data.then(partial(_subtract_column_means, np.asarray(data.fitted.mean)))
        in_pieces = data.with_gaps.rows.tile_cols or data.with_gaps.layout.batch_cols
        if in_pieces or data.with_gaps.is_matrix_free:
            return data.then(partial(subtract_row_means, np.asarray(data.fitted.mean)))
        return data.then(partial(_centre_rows, _present_count(data, axis), bool(data.missing)))

    def invert(self, inverse: Inverse, fitted: Fitted, options: TransformOptions) -> Inverse:
        if options.center == "columns":
            return replace(inverse, col_means=fitted.mean)
        return replace(inverse, row_means=fitted.mean)

    def state(self, fitted: Fitted, options: TransformOptions) -> dict[str, NamedArray]:
        dims = ("row", "month") if options.by_months else dimension_of(options.center)
        return {"mean": (fitted.mean, dims)}

    def restore(self, fitted: Fitted, stored: StoredResult, read_vector: VectorReader) -> Fitted:
        return replace(fitted, mean=read_vector("mean"))

    def passes(self, options: TransformOptions) -> int:
        return 1


class DivideByScales(Transform):
    """Give each variable, each row or each column the same variance."""

    option = "scale"

    def fit(self, data: Transformed, options: TransformOptions) -> Fitted:
        if data.fitted.scale is not None:
            return data.fitted
        return replace(data.fitted, scale=find_scales(data, options.scale)[0])

    def apply(self, data: Transformed, options: TransformOptions) -> Transformed:
        return data.scaled(options.scale, divisors=data.fitted.scale)

    def invert(self, inverse: Inverse, fitted: Fitted, options: TransformOptions) -> Inverse:
        if options.scale == "columns":
            return replace(inverse, col_scale=fitted.scale)
        return replace(inverse, row_scale=fitted.scale)

    def state(self, fitted: Fitted, options: TransformOptions) -> dict[str, NamedArray]:
        return {"scale": (fitted.scale, dimension_of(options.scale))}

    def restore(self, fitted: Fitted, stored: StoredResult, read_vector: VectorReader) -> Fitted:
        return replace(fitted, scale=read_vector("scale"))

    def passes(self, options: TransformOptions) -> int:
        """The pass that finds the means of a side finds the scales of that side too."""
        return 0 if options.scales_what_it_centres else 1


def _subtract_column_means(means: Array, slab: Slab, rows: slice | Indices, cols: slice) -> Slab:
    if isinstance(slab, np.ndarray):
        return slab - means[cols]
    return Shifted(slab, np.ones(slab.shape[0]), means)


def subtract_row_means(means: Array, tile: Slab, rows: slice | Indices, cols: object) -> Slab:
    if isinstance(tile, np.ndarray):
        return tile - means[rows, None]
    return Shifted(tile, means[rows], np.ones(tile.shape[1]))


def _centre_rows(count: int, has_gaps: bool, slab: Any, rows: slice | Indices, cols: slice) -> Slab:
    """Subtract row means that are computed anew, since there may be too many to send to tasks."""
    sums = np.nansum(slab, axis=1) if has_gaps else np.asarray(slab.sum(axis=1))
    return subtract_row_means(sums / count, slab, slice(None), cols)


def _present_count(data: Transformed, axis: int) -> int:
    """Return the length of an axis without its missing rows or columns."""
    missing = data.missing.rows if axis == 0 else data.missing.cols
    return data.with_gaps.shape[axis] - len(missing)


def _monthly_means(data: Transformed) -> Vector:
    """Find the climatology in one pass, and checkpoint it."""
    assert data.months is not None
    present = np.delete(data.months, data.missing.flipped(data.transposed).cols)
    to_means = partial(climatology.sums_to_means, np.bincount(present, minlength=MONTHS))
    sums = partial(climatology.monthly_sums, data.months, data.transposed)
    dtype = slabs.double_dtype(data.with_gaps.dtype)
    output = VectorOutput.along(data, "mean", data.axis_of("rows"), dtype, MONTHS)
    run = partial(data.matrix.reduce, stage="Computing the monthly means")
    if data.transposed:
        return output.finish(to_means(run(sums, merge=add)), data)
    return output.finish(run(_put_means, sums, to_means, output, merge=np.concatenate), data)


def _put_means(
    slab: Slab,
    start: int,
    sums: Callable[[Slab, int], Array],
    to_means: Callable[[Array], Array],
    output: VectorOutput,
) -> Array:
    return output.put(to_means(sums(slab, start)), start)


@dataclass(frozen=True)
class Means:
    """The step and the merge that compute the means, so that any pass can find them on its way."""

    #: The axis that is summed over, and the number of values in each sum.
    axis: int
    count: int
    output: VectorOutput

    @classmethod
    def accumulator(cls, data: Transformed, center: str | None) -> Means:
        axis = data.axis_of(center)
        output = VectorOutput.along(data, "mean", axis, slabs.double_dtype(data.with_gaps.dtype))
        return cls(axis, _present_count(data, axis), output)

    def of_slab(self, slab: Any, start: int) -> Array:
        """Return a slab's column sums, or else its row means, which are already final."""
        return self.of_sums(np.asarray(slab.sum(axis=self.axis)), start)

    def of_sums(self, sums: Array, start: int) -> Array:
        """Return what ``of_slab`` does, given the slab's sums along ``axis``."""
        return sums if self.axis == 0 else self.output.put(sums / self.count, start)

    def merge(self, sums: list[Array]) -> Array:
        return np.sum(sums, axis=0) if self.axis == 0 else np.concatenate(sums)

    def finish(self, sums: Array, data: Transformed) -> Vector:
        """Return the means, and checkpoint them."""
        return self.output.finish(sums / self.count if self.axis == 0 else sums, data)


class Moments(NamedTuple):
    """The first two moments of each row, or of each column."""

    #: The number of values that are not NaN.
    known: Array
    means: Array
    #: The norms of the deviations from the means. Their squares could leave the range of floats.
    norms: Array

    @staticmethod
    def merged(parts: list[Moments]) -> Moments:
        """Return the moments of all values, given the moments of disjoint sets of them."""
        known = np.sum([part.known for part in parts], axis=0)
        shares = [(part.known / np.maximum(known, 1), part.means) for part in parts]
        means = sum(share * own for share, own in shares)
        # A second sum corrects the rounding error of the first.
        means = means + sum(share * (own - means) for share, own in shares)
        norms = np.zeros(len(known))
        for part in parts:
            between = np.sqrt(part.known) * np.abs(part.means - means)
            norms = np.hypot(norms, np.hypot(part.norms, between))
        return Moments(known, np.asarray(means), norms)


def moments(slab: Slab, axis: int) -> Moments:
    """Return the moments of each column of a slab for axis 0, and of each row for axis 1."""
    if isinstance(slab, Strip):
        tiles = (slabs.dense(tile) for _, tile in slab.tiles())
    elif slabs.is_operator(slab):
        tiles = (slabs.dense(slab[:, cols]) for cols in slabs.column_blocks(slab.shape[1]))
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            return _of_rows(slab.T if axis == 0 else slab)
    found: list[Moments] = []
    for tile in tiles:
        found.append(moments(tile, axis))
        if axis == 1:
            found = [Moments.merged(found)]
    return Moments(*map(np.concatenate, zip(*found, strict=True)))


def _of_rows(slab: Slab) -> Moments:
    if isinstance(slab, np.ndarray):
        return _of_dense_rows(slab)
    return _of_shifted_rows(slab) if isinstance(slab, Shifted) else _of_sparse_rows(slab)


def _of_dense_rows(slab: Array) -> Moments:
    gaps = np.isnan(slab)
    known = slab.shape[1] - gaps.sum(axis=1)
    values = np.where(gaps, 0, slab)
    means = values.sum(axis=1) / np.maximum(known, 1)
    values -= means[:, None]
    values[gaps] = 0
    norms = slabs.row_norms(values)
    # The rounding error of a long sum must not give a constant row a spread.
    if len(flat := np.flatnonzero(norms < 1e-10 * np.sqrt(known) * np.abs(means))):
        corrections = values[flat].sum(axis=1) / known[flat]
        means[flat] += corrections
        norms[flat] = slabs.row_norms(np.where(gaps[flat], 0, values[flat] - corrections[:, None]))
    return Moments(known, means, norms)


def _of_shifted_rows(shifted: Shifted) -> Moments:
    """Return the moments of ``sparse - outer(left, right)`` without forming that matrix."""
    slab, unit = shifted.normalized()
    own = _of_rows(slab.sparse)
    shift = slab.right - slab.right.mean()
    cross = (slab.left.conj() * (slab.sparse @ shift.conj())).real
    whole = squares(own.norms) + squares(slab.left) * squares(shift).sum()
    deviations = np.where(whole - 2 * cross > 1e-14 * whole, whole - 2 * cross, 0)
    means = own.means - slab.left * slab.right.mean()
    return Moments(own.known, unit * means, unit * np.sqrt(deviations))


def _of_sparse_rows(slab: Any) -> Moments:
    rows, cols = slab.shape
    stored = slab.tocoo()
    means = np.asarray(slab.sum(axis=1)) / cols
    zeros = cols - np.bincount(stored.row, minlength=rows)
    # The rounding error of a long sum must not give a constant row a spread.
    if not zeros.all():
        from scipy.sparse import coo_array

        stored_less_means = (stored.data - means[stored.row], (stored.row, stored.col))
        corrections = coo_array(stored_less_means, slab.shape) @ np.full(cols, 1 / cols)
        means = np.where(zeros == 0, means + corrections, means)
    # Each row is measured in the mean size of its entries, so that no square leaves the range.
    units = np.maximum(np.bincount(stored.row, np.abs(stored.data), rows) / cols, _TINY)
    deviations = (stored.data - means[stored.row]) / units[stored.row]
    total = np.bincount(stored.row, squares(deviations), rows) + zeros * squares(means / units)
    return Moments(np.full(rows, cols), means, units * np.sqrt(total))


@dataclass(frozen=True)
class VectorOutput:
    """Collects a vector that a pass computes, such as the means, and checkpoints it."""

    name: str
    #: Where tasks write the entries if there are too many for memory.
    stored: ZarrMatrix | None = None

    @classmethod
    def along(
        cls, data: Transformed, name: str, axis: int, dtype: DType, width: int = 1
    ) -> VectorOutput:
        """``axis`` is the one that is summed over, so that 1 gives an entry for each row.

        An entry may be ``width`` numbers, and the vector is then a matrix.
        """
        matrix = data.with_gaps
        length = matrix.shape[0]
        fits = lazy_arrays.vector_fits(length * width * dtype.itemsize, matrix.space.engine.memory)
        if axis == 0 or data.eager or fits:
            return cls(name)
        layout = (length, width), (matrix.layout.slab_rows, width), dtype
        stored = data.checkpoints.new_matrix(f"long-{name}", *layout)
        return cls(name, stored or matrix.space.new_scratch(*layout))

    def put(self, values: Array, start: int) -> Array:
        """Take a slab's entries. Return what its task must send back: all of them, or none."""
        if self.stored is None:
            return values
        self.stored.write(start, 0, values.reshape(len(values), -1))
        return values[:0]

    def finish(self, sent: Array, data: Transformed) -> Vector:
        """Return the vector, given the joined results of ``put``, and checkpoint it."""
        if self.stored is None:
            data.checkpoints.remember(self.name, {self.name: sent})
            return sent
        data.checkpoints.remember(f"long-{self.name}", {"whole": True})
        if data.checkpoints.output is None:
            data.with_gaps.space.scratch.outlive(self.stored)
        return _lazy(self.stored, data)


def _lazy(stored: ZarrMatrix, data: Transformed) -> Vector:
    memory = data.with_gaps.space.engine.memory
    if stored.shape[1] > 1:
        return lazy_arrays.lazy_array(stored, memory)
    chunks_per_block = max(1, lazy_arrays.block_length(memory) // stored.chunks[0])
    return lazy_arrays.lazy_vector(stored, stored.chunks[0] * chunks_per_block)


def checkpointed_vector(data: Transformed, name: str) -> Vector | None:
    """Return the vector that a ``VectorOutput`` of this name finished in an earlier run, if any."""
    checkpoints = data.checkpoints
    if (saved := checkpoints.recall(name)) is not None:
        return np.asarray(saved[name])
    is_whole = checkpoints.recall(f"long-{name}")
    stored = checkpoints.recall_matrix(f"long-{name}") if is_whole else None
    return None if stored is None else _lazy(stored, data)


@dataclass(frozen=True)
class ScalePrior:
    """A log-normal distribution of the standard deviations of all rows, or of all columns."""

    mean: float
    variance: float

    @classmethod
    def of(cls, divisors: Vector) -> ScalePrior:
        """Estimate the prior from divisors. A divisor of 1 marks a constant, and is left out."""
        sums = np.zeros(3)
        for block in lazy_arrays.blocks_of(divisors):
            logarithms = np.log(block[block != 1])
            sums += len(logarithms), logarithms.sum(), logarithms @ logarithms
        mean, square = sums[1:] / max(sums[0], 1)
        return cls(float(mean), max(float(square - mean**2), 0))

    def posterior(self, spreads: Array, known: Array) -> Array:
        """Shrink standard deviations towards the prior, the more so the fewer values are known.

        Two values can be nearly equal by chance, and one always seems constant.
        """
        from scipy.special import digamma, polygamma

        counts = np.maximum(known, 2)
        bias = (digamma((counts - 1) / 2) + np.log(2 / counts)) / 2
        sampling_variance = polygamma(1, (counts - 1) / 2) / 4
        trust = np.where(spreads > 0, self.variance / (self.variance + sampling_variance), 0)
        measured = np.log(_divisors(spreads)) - bias
        return np.asarray(np.exp(self.mean + trust * (measured - self.mean)))


@dataclass(frozen=True)
class _ScaleStep:
    """Turns moments into means, and into divisors or the root of each variable's total variance."""

    #: None if the means are not wanted.
    means: VectorOutput | None
    #: None if whole variables are scaled.
    divisors: VectorOutput | None
    ends: tuple[int, ...]
    #: Whether the values are anomalies from the means along the other side.
    about_zero: bool
    #: A standard deviation up to this share of its mean is only a rounding error.
    rounding: float
    prior: ScalePrior | None
    #: The climatology that was subtracted from the rows, whose rounding errors remain in them.
    monthly_means: Vector | None = None

    def of(self, found: Moments, start: int) -> tuple[Array, Array, Array]:
        spreads = found.norms / np.sqrt(np.maximum(found.known, 1))
        if not np.isfinite(spreads).all():
            raise NonFiniteError
        # Dividing by a spread that only rounding has made would turn it into a signal.
        spreads[spreads <= self.rounding * np.abs(found.means)] = 0
        if self.monthly_means is not None:
            removed = lazy_arrays.entries(self.monthly_means, slice(start, start + len(spreads)))
            rounding = max(self.rounding, _ROUNDING_OF_SUMS)
            spreads[spreads <= rounding * climatology.largest_means(removed)] = 0
        if self.prior:
            spreads = self.prior.posterior(spreads, found.known)
        means = self.means.put(found.means, start) if self.means else np.empty(0)
        if self.divisors:
            return means, self.divisors.put(_divisors(spreads), start), np.empty(0)
        if self.about_zero:
            spreads = np.hypot(spreads, np.abs(found.means))
        variables = np.split(spreads, np.maximum(np.array(self.ends[:-1], int) - start, 0))
        return means, np.empty(0), np.array([slabs.frobenius(each) for each in variables])

    def of_slab(self, slab: Slab, start: int) -> tuple[Array, Array, Array]:
        return self.of(moments(slab, 1), start)


def _divisors(spreads: Array) -> Array:
    """Return the standard deviations, with 1 for any that is too small to have a reciprocal."""
    return np.where(spreads >= _TINY, spreads, 1)


def _of_columns(slab: Slab, start: int) -> Moments:
    return moments(slab, 0)


def _norms_of_rows(slab: Slab, start: int) -> Array:
    return moments(slab, 1).norms


def norms_about_row_means(data: Transformed) -> Array:
    """Return the norm of each of the input's rows, as it is centred but not scaled, in one pass."""
    matrix = replace(split_scaling(data.with_gaps)[0], unchecked=False)
    if data.transposed:
        return matrix.reduce(_of_columns, merge=Moments.merged, stage=_STAGE).norms
    return matrix.reduce(_norms_of_rows, merge=np.concatenate, stage=_STAGE)


def _of_variable(ends: tuple[int, ...], values: Array, rows: Indices) -> Array:
    """Return the value of each row's variable. Pickles of lazy scales name this function."""
    return values[np.searchsorted(ends, rows, side="right")]


def _for_each_row(data: Transformed, totals: Vector) -> Vector:
    """Return the divisor of each row, given the root of each variable's total variance."""
    memory = None if data.eager else data.with_gaps.space.engine.memory
    divisor_of = partial(_of_variable, data.ends, _divisors(np.asarray(totals)))
    return lazy_arrays.from_formula(data.ends[-1], divisor_of, memory)


def _rounding_of(dtype: DType) -> float:
    return 4 * float(np.finfo(dtype.name).eps)


def standard_deviations(found: Moments, dtype: DType) -> Array:
    """Return the divisors that standardise rows or columns of this type, given their moments."""
    step = _ScaleStep(None, VectorOutput("scale"), (), False, _rounding_of(dtype), None)
    return step.of(found, 0)[1]


def find_scales(
    data: Transformed,
    side: str | None,
    *,
    and_means: bool = False,
    prior: ScalePrior | None = None,
    measure: Callable[[], Moments] | None = None,
) -> tuple[Vector, Vector | None]:
    """Return the divisors of ``scale=side``, and if asked the means of the same side.

    They come from a checkpoint or from one pass over the known values. Divisors that rest on few
    values are drawn towards a ``prior``. ``measure`` makes that pass in another way than by rows.
    """
    axis = data.axis_of(side)
    of_variables = side == "variables"
    name = "variable-scale" if of_variables else "scale"
    if not and_means and (known := checkpointed_vector(data, name)) is not None:
        return _for_each_row(data, known) if of_variables else known, None
    matrix = replace(data.with_gaps, unchecked=data.matrix.unchecked)
    same_side = data.centred == axis
    step = _ScaleStep(
        means=Means.accumulator(data, side).output if and_means else None,
        divisors=None if of_variables else VectorOutput.along(data, name, axis, np.dtype(float)),
        ends=data.ends,
        about_zero=data.centred not in (None, axis),
        rounding=_rounding_of(matrix.dtype),
        prior=prior,
        monthly_means=data.fitted.mean if data.months is not None and same_side else None,
    )
    if measure:
        means, divisors, totals = step.of(measure(), 0)
    elif axis == 0:
        columns = matrix.reduce(_of_columns, merge=Moments.merged, stage=_STAGE)
        means, divisors, totals = step.of(columns, 0)
    else:
        merge = fieldwise(np.concatenate, np.concatenate, np.hypot.reduce)
        means, divisors, totals = matrix.reduce(step.of_slab, merge=merge, stage=_STAGE)
    if step.divisors:
        scale = step.divisors.finish(divisors, data)
    else:
        scale = _for_each_row(data, VectorOutput(name).finish(totals, data))
    return scale, step.means.finish(means, data) if step.means else None
