"""The pass that finds the divisors of ``scale``: standard deviations, of the known values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distdeim.arrays import Array, Indices, Slab, Vector
from distdeim.matrix.tasks import fieldwise
from distdeim.matrix.vectors import from_formula
from distdeim.options import TransformOptions
from distdeim.slabs import NonFiniteError, double, frobenius
from distdeim.transforms import Transformed
from distdeim.transforms.collected import Collected, recalled
from distdeim.transforms.moments import Moments, merged, moments

_STAGE = "Computing the variances"


@dataclass(frozen=True)
class _Spreads:
    """From moments to means, to divisors, and to the root of each variable's total variance."""

    means: Collected | None
    divisors: Collected | None
    ends: tuple[int, ...]
    #: Whether the values are anomalies from the means along the other side.
    about_zero: bool
    rounding: float

    def of(self, found: Moments, start: int) -> tuple[Array, Array, Array]:
        spreads = found.norms / np.sqrt(np.maximum(found.known, 1))
        if not np.isfinite(spreads).all():
            raise NonFiniteError
        # Dividing by a spread that only rounding has made would turn it into a signal.
        spreads[spreads <= self.rounding * np.abs(found.means)] = 0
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


def of_columns(slab: Slab, start: int) -> Moments:
    return moments(slab, 0)


def _of_variable(ends: tuple[int, ...], values: Array, rows: Indices) -> Array:
    return values[np.searchsorted(ends, rows, side="right")]


def _for_each_row(data: Transformed, totals: Array) -> Vector:
    memory = None if data.eager else data.with_gaps.space.engine.memory
    return from_formula(data.ends[-1], partial(_of_variable, data.ends, _divisors(totals)), memory)


def find_spreads(
    data: Transformed, options: TransformOptions, *, with_means: bool = False
) -> tuple[Vector, Vector | None]:
    """Return the divisors, from a checkpoint or a pass, and if asked the means along that side."""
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
    )
    if axis:
        merge = fieldwise(np.concatenate, np.concatenate, np.hypot.reduce)
        means, divisors, totals = matrix.reduce(spreads.of_slab, merge=merge, stage=_STAGE)
    else:
        means, divisors, totals = spreads.of(
            matrix.reduce(of_columns, merge=merged, stage=_STAGE), 0
        )
    if spreads.divisors:
        scale = spreads.divisors.finish(divisors, data)
    else:
        scale = _for_each_row(data, Collected(name).finish(totals, data))
    return scale, spreads.means and spreads.means.finish(means, data)
