"""From an input to the matrix that is factored, by steps that apply as its slabs are read.

Each of the ``TransformOptions`` has a module of its name here, whose ``fit(data, value)`` returns
``data.then(step)``. Steps see NaN in the rows and columns that are missing, and leave it there.
"""

from __future__ import annotations

import importlib
from dataclasses import dataclass, field, replace
from typing import Any

from distdeim.matrix.chunked import Matrix
from distdeim.matrix.missing import Missing
from distdeim.options import TransformOptions
from distdeim.slabs import Transform
from distdeim.store.checkpoints import Checkpoints
from distdeim.transforms.mask import masked


@dataclass(frozen=True)
class Transformed:
    """A matrix with the steps so far, and what fitting the next may need."""

    with_gaps: Matrix
    #: Of the matrix as it is cut, which is the input's transpose if ``transposed``.
    missing: Missing
    transposed: bool
    #: Whether what is fitted is kept in memory, however long it is.
    eager: bool = False
    checkpoints: Checkpoints = field(default_factory=Checkpoints)
    #: What centring subtracts, once it is known. A Dask array if it is too long for memory.
    mean: Any = None
    #: The spectral norm of what was subtracted.
    removed: float = 0.0

    @property
    def matrix(self) -> Matrix:
        """What the algorithms see: zeros in the gaps."""
        return masked(self.with_gaps, self.missing)

    def then(self, step: Transform) -> Transformed:
        return replace(self, with_gaps=self.with_gaps.then(step))

    def by(self, options: TransformOptions) -> Transformed:
        """Fit and add the transforms that the options ask for. Each may take a pass."""
        data = self
        for name, value in options.used().items():
            data = importlib.import_module(f"{__name__}.{name}").fit(data, value)
        return data

    def across(self, transpose: Matrix, options: TransformOptions) -> Matrix:
        """Return the input's transpose with the transforms that were fitted to the input."""
        gaps = self.missing.flipped(True)
        return Transformed(transpose, gaps, not self.transposed, mean=self.mean).by(options).matrix
