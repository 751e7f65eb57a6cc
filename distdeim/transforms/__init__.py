"""From an input to the matrix that is factored, by steps that apply as its slabs are read.

Each of the ``TransformOptions`` has a module of its name here, whose ``fit(data, options)`` returns
``data.then(step)``. Steps see NaN in the rows and columns that are missing, and leave it there.
"""

from __future__ import annotations

import importlib
from dataclasses import dataclass, field, replace
from typing import Any

from distdeim.arrays import Vector
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.missing import Missing
from distdeim.matrix.scaling import Scaling, unscaled
from distdeim.matrix.vectors import block_length
from distdeim.options import TransformOptions
from distdeim.slabs import Transform
from distdeim.store.checkpoints import Checkpoints
from distdeim.transforms.filling import Filling
from distdeim.transforms.mask import masked
from distdeim.transforms.removed import NOTHING_REMOVED, Removed, ScaledVector


@dataclass(frozen=True)
class Fitted:
    """What the transforms have found or were given. A step that is known here takes no pass."""

    filling: Filling | None = None
    mean: Vector | None = None
    #: The divisors of the input's rows, or of its columns.
    scale: Vector | None = None
    #: A vector for the input's rows, or a sparse mass matrix.
    weights: Any = None


@dataclass(frozen=True)
class Transformed:
    """A matrix with the steps so far, and what fitting the next may need."""

    with_gaps: Matrix
    #: Of the matrix as it is cut, which is the input's transpose if ``transposed``.
    missing: Missing
    transposed: bool
    fitted: Fitted = field(default_factory=Fitted)
    #: Whether what is fitted is kept in memory, however long it is.
    eager: bool = False
    checkpoints: Checkpoints = field(default_factory=Checkpoints)
    #: Where each of the input's variables ends, among its rows.
    ends: tuple[int, ...] = ()
    #: The rank that is wanted of it, and the seed.
    rank: int = 0
    seed: int = 0
    #: The axis along which centring has averaged, if it has.
    centred: int | None = None

    @property
    def matrix(self) -> Matrix:
        """What the algorithms see: zeros in the gaps."""
        return masked(self.with_gaps, self.missing)

    @property
    def scaling(self) -> Scaling:
        return unscaled(self.with_gaps)[1]

    @property
    def removed(self) -> Removed:
        """What centring subtracted, as it was scaled afterwards."""
        if self.centred is None:
            return NOTHING_REMOVED
        sides = self.scaling.rows, self.scaling.cols
        means = [None if side == self.centred else self.fitted.mean for side in range(2)]
        vectors = map(ScaledVector, self.with_gaps.shape, sides, means)
        return Removed.of(*vectors, step=block_length(self.with_gaps.space.engine.memory))

    def axis_of(self, side: str) -> int:
        """Return the axis along which each of the input's ``"columns"``, or else rows, runs."""
        return int((side != "columns") != self.transposed)

    def knowing(self, **found: Any) -> Transformed:
        return replace(self, fitted=replace(self.fitted, **found))

    def then(self, step: Transform) -> Transformed:
        return replace(self, with_gaps=self.with_gaps.then(step))

    def scaled(self, side: str, **factors: Any) -> Transformed:
        """Give one of the input's sides more ``Factors``. All of them make one step."""
        plain, scaling = unscaled(self.with_gaps)
        if self.axis_of(side):
            scaling = replace(scaling, rows=replace(scaling.rows, **factors))
        else:
            scaling = replace(scaling, cols=replace(scaling.cols, **factors).among(slice(None)))
        return replace(self, with_gaps=plain.then(scaling))

    def by(self, options: TransformOptions) -> Transformed:
        """Fit and add the transforms that the options ask for. Each may take a pass."""
        data = self
        for name in options.used():
            data = importlib.import_module(f"{__name__}.{name}").fit(data, options)
        return data

    def across(self, transpose: Matrix, options: TransformOptions) -> Matrix:
        """Return the input's transpose with the transforms that were fitted to the input."""
        gaps = self.missing.flipped(True)
        return Transformed(transpose, gaps, not self.transposed, self.fitted).by(options).matrix
