"""The transforms between an input and the matrix that is factored.

``TRANSFORMS`` lists them in their order. Jobs, plans, results and stores go through that list.
A transform adds a step that changes each slab as the slab is read, so the transformed matrix is
never stored. Steps see NaN in the missing rows and columns, and keep it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from distdeim.arrays import Array, Indices, Slab
from distdeim.options import TransformOptions
from distdeim.preprocessing.climatology import largest_means, subtract_monthly_means
from distdeim.preprocessing.gaps import FillGaps
from distdeim.preprocessing.mask import masked
from distdeim.preprocessing.standardization import DivideByScales, SubtractMeans
from distdeim.preprocessing.transform import Fitted, Inverse, Removed, ScaledVector, Transform
from distdeim.preprocessing.weights import WeightRows, diagonal, is_mass
from distdeim.runtime.lazy_arrays import block_length
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.missing import Missing
from distdeim.runtime.scaling import Scaling, split_scaling
from distdeim.runtime.slabs import SlabTransform
from distdeim.store.checkpoints import Checkpoints

__all__ = ["TRANSFORMS", "Fitted", "Inverse", "Transformed", "diagonal", "is_mass"]

TRANSFORMS: tuple[Transform, ...] = (FillGaps(), SubtractMeans(), DivideByScales(), WeightRows())


def _requested(options: TransformOptions) -> list[Transform]:
    return [each for each in TRANSFORMS if getattr(options, each.option) is not None]


def fitting_passes(options: TransformOptions, known: Fitted) -> int:
    """Return the passes that fitting takes, unless a sketch finds the means on its way."""
    if known.mean is not None or known.scale is not None or known.filling:
        return 0  # These come from a given SVD, which has fitted every transform.
    return sum(transform.passes(options) for transform in _requested(options))


def options_needing_whole_rows(options: TransformOptions, known: Fitted) -> dict[str, str]:
    """Return the options that rule out tiles, each with the words that a message has for it."""
    labels = {each.option: each.needs_whole_rows(options, known) for each in TRANSFORMS}
    return {option: label for option, label in labels.items() if label}


def inverse_of(fitted: Fitted, options: TransformOptions) -> Inverse:
    """Return the map that undoes all transforms."""
    inverse = Inverse()
    for transform in reversed(TRANSFORMS):
        inverse = transform.invert(inverse, fitted, options)
    return inverse


@dataclass(frozen=True)
class Transformed:
    """A matrix with the transforms applied so far, and what fitting the next one may need."""

    #: The matrix with NaN in its gaps. It is the input's transpose if ``transposed``.
    with_gaps: Matrix
    #: The missing rows and columns of ``with_gaps``.
    missing: Missing
    transposed: bool
    fitted: Fitted = field(default_factory=Fitted)
    #: Whether fitted vectors are kept in memory, however long they are.
    eager: bool = False
    checkpoints: Checkpoints = field(default_factory=Checkpoints)
    #: The row of the input at which each of its stacked variables ends.
    ends: tuple[int, ...] = ()
    #: The rank and the seed of the decomposition, which the model that fills gaps also uses.
    rank: int = 0
    seed: int = 0
    #: The axis along which centring has averaged, or None if the matrix is not centred.
    centred: int | None = None
    #: For ``center="months"``: the calendar month of each of the input's columns, from 0.
    months: Indices | None = None

    @property
    def matrix(self) -> Matrix:
        """The matrix that the algorithms see, with zeros in the gaps."""
        return masked(self.with_gaps, self.missing)

    @property
    def scaling(self) -> Scaling:
        """The factors by which scales and weights multiply the rows and the columns."""
        return split_scaling(self.with_gaps)[1]

    @property
    def removed(self) -> Removed:
        """The means that centring subtracted, as they were scaled afterwards."""
        if self.centred is None:
            return Removed()
        factors = self.scaling.rows, self.scaling.cols
        assert self.fitted.mean is not None
        sizes = largest_means(self.fitted.mean)
        means = [None if axis == self.centred else sizes for axis in range(2)]
        vectors = tuple(map(ScaledVector, self.with_gaps.shape, factors, means))
        step = block_length(self.with_gaps.space.engine.memory)
        norms, peaks = zip(*(vector.norm_and_peak(step) for vector in vectors), strict=True)
        return Removed(vectors, norms, peaks)

    @property
    def subtract_climatology(self) -> Callable[[Slab, slice | Indices, slice | Indices], Array]:
        """The step that subtracts the fitted monthly means from a slab."""
        assert self.fitted.mean is not None
        assert self.months is not None
        return partial(subtract_monthly_means, self.fitted.mean, self.months, self.transposed)

    def axis_of(self, side: str | None) -> int:
        """Return the axis of ``with_gaps`` to average over for ``center=side`` or ``scale=side``.

        That is 0 for a value per column of ``with_gaps``, and 1 for a value per row.
        """
        if side == "columns":
            return 1 if self.transposed else 0
        return 0 if self.transposed else 1

    def knowing(self, **parameters: Any) -> Transformed:
        """Return a copy with these fields of ``Fitted``."""
        return replace(self, fitted=replace(self.fitted, **parameters))

    def then(self, step: SlabTransform) -> Transformed:
        """Return a copy that passes each slab through one more step."""
        return replace(self, with_gaps=self.with_gaps.then(step))

    def scaled(self, side: str | None, **factors: Any) -> Transformed:
        """Set some ``ScaleFactors`` of one of the input's sides. All factors share one step."""
        plain, scaling = split_scaling(self.with_gaps)
        if self.axis_of(side) == 1:
            scaling = replace(scaling, rows=replace(scaling.rows, **factors))
        else:
            scaling = replace(scaling, cols=replace(scaling.cols, **factors).among(slice(None)))
        return replace(self, with_gaps=plain.then(scaling))

    def fit_transform(self, options: TransformOptions) -> Transformed:
        """Fit and apply the transforms that the options ask for. Each fit may take passes."""
        data = self
        for transform in _requested(options):
            data = replace(data, fitted=transform.fit(data, options))
            data = transform.apply(data, options)
        return data

    def transposed_view(self, transpose: Matrix, options: TransformOptions) -> Matrix:
        """Apply the fitted transforms to ``transpose``, which is the input cut the other way."""
        missing = self.missing.flipped(True)
        data = Transformed(transpose, missing, not self.transposed, self.fitted, months=self.months)
        return data.fit_transform(options).matrix
