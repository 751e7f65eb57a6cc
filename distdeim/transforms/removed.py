"""The matrix of means that centring subtracted. The input was rounded while it still held them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from distdeim.arrays import Array, Vector
from distdeim.matrix.scaling import Factors
from distdeim.matrix.vectors import entries
from distdeim.slabs import frobenius


@dataclass(frozen=True)
class ScaledVector:
    """The means along one side, or else ones, times the scales and weights of that side."""

    length: int
    factors: Factors
    means: Vector | None

    def sizes(self, span: slice) -> Array:
        """Return the absolute values of the entries in a range."""
        count = len(range(self.length)[span])
        values = np.ones(count) if self.means is None else np.abs(entries(self.means, span))
        return np.asarray(self.factors.applied(values[:, None], span)[:, 0])


@dataclass(frozen=True)
class Removed:
    """The outer product of a vector along the rows and one along the columns, as they are cut."""

    #: The two vectors, or none if the matrix was not centred.
    vectors: tuple[ScaledVector, ...] = ()
    #: The norm of each, and its largest entry.
    norms: tuple[float, ...] = (0.0, 0.0)
    peaks: tuple[float, ...] = (0.0, 0.0)

    @classmethod
    def of(cls, *vectors: ScaledVector, step: int) -> Removed:
        """Measure the two vectors, of which ``step`` entries are read at a time."""
        norms, peaks = [], []
        for vector in vectors:
            norm = peak = 0.0
            for low in range(0, vector.length, step):
                sizes = vector.sizes(slice(low, min(low + step, vector.length)))
                norm, peak = math.hypot(norm, frobenius(sizes)), max(peak, float(sizes.max()))
            norms.append(norm)
            peaks.append(peak)
        return cls(vectors, tuple(norms), tuple(peaks))

    @property
    def norm(self) -> float:
        """The spectral norm, which is also the Frobenius norm."""
        return self.norms[0] * self.norms[1]

    def largest_norm(self, side: int) -> float:
        """Return the largest norm of a row for side 0, and of a column for side 1."""
        return self.peaks[side] * self.norms[1 - side]


NOTHING_REMOVED = Removed()
