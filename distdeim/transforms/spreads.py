"""The pass that finds the divisors of ``scale``: standard deviations, of the known values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distdeim.arrays import Array, Indices, Slab, Vector
from distdeim.matrix.opening import blocks_of
from distdeim.matrix.tasks import fieldwise
from distdeim.matrix.vectors import from_formula
from distdeim.options import TransformOptions
from distdeim.slabs import NonFiniteError, double, frobenius
from distdeim.transforms import Transformed
from distdeim.transforms.collected import Collected, recalled
from distdeim.transforms.moments import Moments, merged, moments

_STAGE = "Computing the variances"


@dataclass(frozen=True)
class SpreadPrior:
    """A log-normal distribution of the standard deviations of all rows, or of all columns."""

    mean: float
    variance: float

    @classmethod
    def of(cls, divisors: Vector) -> SpreadPrior:
        """Estimate it from divisors, without those of 1, which stand for what is constant."""
        sums = np.zeros(3)
        for block in blocks_of(divisors):
            logarithms = np.log(block[block != 1])
            sums += len(logarithms), logarithms.sum(), logarithms @ logarithms
        mean, square = sums[1:] / max(sums[0], 1)
        return cls(float(mean), max(float(square - mean**2), 0))

    def posterior(self, spreads: Array, known: Array) -> Array:
        """Return likelier standard deviations than those measured from so many known values.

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
class _Spreads:
    """From moments to means, to divisors, and to the root of each variable's total variance."""

    means: Collected | None
    divisors: Collected | None
    ends: tuple[int, ...]
    #: Whether the values are anomalies from the means along the other side.
    about_zero: bool
    rounding: float
    prior: SpreadPrior | None

    def of(self, found: Moments, start: int) -> tuple[Array, Array, Array]:
        spreads = found.norms / np.sqrt(np.maximum(found.known, 1))
        if not np.isfinite(spreads).all():
            raise NonFiniteError
        # Dividing by a spread that only rounding has made would turn it into a signal.
        spreads[spreads <= self.rounding * np.abs(found.means)] = 0
        if self.prior:
            spreads = self.prior.posterior(spreads, found.known)
        means = self.means.put(found.means, start) if self.means else np.empty(0)
        if self.divisors:
            return means, self.divisors.put(_divisors(spreads), start), np.empty(0)
        if self.about_zero:
            spreads = np.hypot(spreads, np.abs(found.means))
        variables = np.split(spreads, np.maximum(np.array(self.ends[:-1], int) - start, 0))
        return means, np.empty(0), np.array([frobenius(each) for each in variables])

    def of_slab(self, slab: Slab, start: int) -> tuple[Array, Array, Array]:
        return self.of(moments(slab, 1), start)


def _divisors(spreads: Array) -> Array:
    """What is constant keeps its size, and so does what is too small to have a reciprocal."""
    return np.where(spreads >= np.finfo(float).tiny, spreads, 1)


def _of_columns(slab: Slab, start: int) -> Moments:
    return moments(slab, 0)


def _of_variable(ends: tuple[int, ...], values: Array, rows: Indices) -> Array:
    return values[np.searchsorted(ends, rows, side="right")]


def _for_each_row(data: Transformed, totals: Array) -> Vector:
    memory = None if data.eager else data.with_gaps.space.engine.memory
    return from_formula(data.ends[-1], partial(_of_variable, data.ends, _divisors(totals)), memory)


def find_spreads(
    data: Transformed,
    options: TransformOptions,
    *,
    with_means: bool = False,
    prior: SpreadPrior | None = None,
) -> tuple[Vector, Vector | None]:
    """Return the divisors, from a checkpoint or a pass, and if asked the means along that side.

    Parameters
    ----------
    data : Transformed
        The matrix with the steps so far.
    options : TransformOptions
        Its ``scale`` names the side.
    with_means : bool
        Whether to find the means too.
    prior : SpreadPrior, optional
        Divisors that rest on few values are drawn towards it.
    """
    axis, of_variables = data.axis_of(str(options.scale)), options.scale == "variables"
    name = "variable-scale" if of_variables else "scale"
    if not with_means and (known := recalled(data, name)) is not None:
        return _for_each_row(data, known) if of_variables else known, None
    matrix = replace(data.with_gaps, unchecked=data.matrix.unchecked)
    spreads = _Spreads(
        Collected.along(data, "mean", axis, double(matrix.dtype)) if with_means else None,
        None if of_variables else Collected.along(data, "scale", axis, np.dtype(float)),
        data.ends,
        data.centred not in (None, axis),
        4 * float(np.finfo(matrix.dtype.name).eps),
        prior,
    )
    if axis:
        merge = fieldwise(np.concatenate, np.concatenate, np.hypot.reduce)
        means, divisors, totals = matrix.reduce(spreads.of_slab, merge=merge, stage=_STAGE)
    else:
        means, divisors, totals = spreads.of(
            matrix.reduce(_of_columns, merge=merged, stage=_STAGE), 0
        )
    if spreads.divisors:
        scale = spreads.divisors.finish(divisors, data)
    else:
        scale = _for_each_row(data, Collected(name).finish(totals, data))
    return scale, spreads.means and spreads.means.finish(means, data)
