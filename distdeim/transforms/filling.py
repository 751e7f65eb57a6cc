"""The model that fills gaps: each row is ``offsets + modes @ z`` plus noise, for a Gaussian z.

That is probabilistic PCA (Tipping and Bishop, 1999). A row's known values give its z, so filling
needs only the slab itself, and the filled matrix is never stored.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar

import numpy as np

from distdeim.arrays import Array, Indices, Vector
from distdeim.matrix.vectors import entries

_BLOCK_ENTRIES = 2**18


@cache
def triangle(rank: int) -> tuple[Indices, Indices]:
    rows, cols = np.triu_indices(rank)
    return rows, cols


def unpacked(packed: Array, rank: int) -> Array:
    """Return Hermitian matrices, given a row with the upper triangle of each."""
    (rows, cols), places = triangle(rank), np.empty((rank, rank), np.int64)
    places[cols, rows] = places[rows, cols] = np.arange(len(rows))
    full = packed[:, places]
    if full.dtype.kind == "c":
        full.imag *= np.where(np.tri(rank, k=-1, dtype=bool), -1, 1)
    return full


def spans(length: int, width: int, size: int) -> Iterator[slice]:
    """Cut a side so that arrays of this width stay well within a slab's size, and the cache."""
    step = max(16, min(size // 8, _BLOCK_ENTRIES) // width)
    return (slice(low, min(low + step, length)) for low in range(0, length, step))


@dataclass(frozen=True)
class Filling:
    """The model, of the matrix as it is cut, and the transform that applies it."""

    modes: Array
    #: NaN for a column that is missing throughout.
    offsets: Array
    noise: float
    transposed: bool
    #: The units of the model, where no variable outweighs the others, and which side has them.
    divisors: Vector | None = None
    of_rows: bool = True
    #: For ``info``: how many values it filled, and its error on those that were held out.
    report: dict[str, Any] = field(default_factory=dict)
    #: The modes of columns of zero weight, which are filled but tell nothing about z. These
    #: columns are zero in ``modes``, and all others are zero here.
    unweighted_modes: Array | None = None
    #: A row with this many known values or more, which are all equal, is filled with that value.
    constant_from: int | None = None

    REPORTED: ClassVar = "filled", "held_out_error", "held_out_mean_error"

    @property
    def all_modes(self) -> Array:
        """The modes of every column, including the columns of zero weight."""
        return self.modes if self.unweighted_modes is None else self.modes + self.unweighted_modes

    def blocks(self, slab: Array, rows: slice | Indices) -> Iterator[tuple[slice, Array, Array]]:
        """Yield a few rows at a time: their place, their units, and them less the offsets."""
        units = np.ones(1)
        if self.divisors is not None:
            units = (
                entries(self.divisors, rows)[:, None]
                if self.of_rows
                else entries(self.divisors, slice(None))
            )
        units = np.broadcast_to(units, slab.shape)
        for span in spans(len(slab), max(slab.shape[1], self.modes.shape[1] ** 2), slab.size):
            yield span, units[span], slab[span] / units[span] - self.offsets

    def grams(self, known: Array, size: int) -> Array:
        """Return the Gram matrix of the modes at the values that each row of a mask marks."""
        rank, (rows, cols) = self.modes.shape[1], triangle(self.modes.shape[1])
        packed, mask = np.zeros((len(known), len(rows)), self.modes.dtype), known.astype(float)
        for span in spans(len(self.modes), len(rows), size):
            packed += mask[:, span] @ (self.modes[span, rows].conj() * self.modes[span, cols])
        return unpacked(packed, rank)

    def normal_equations(self, values: Array, known: Array, size: int) -> tuple[Array, Array]:
        """Return the system that gives each row's z. Its inverse is z's covariance / noise."""
        system, diagonal = self.grams(known, size), np.arange(self.modes.shape[1])
        # The factor keeps a row with few values solvable when there is no noise.
        system[:, diagonal, diagonal] = system[:, diagonal, diagonal] * (1 + 1e-13) + self.noise
        return system, (np.where(known, values, 0) @ self.modes.conj())[..., None]

    def estimate(self, values: Array, known: Array, size: int) -> Array:
        z = np.linalg.solve(*self.normal_equations(values, known, size))[..., 0]
        return np.asarray(z @ self.all_modes.T)

    def __call__(self, slab: Array, rows: slice | Indices, cols: slice) -> Array:
        filled, usable = slab.copy(), int(np.isfinite(self.offsets).sum())
        for span, units, values in self.blocks(slab, rows):
            known = ~np.isnan(values)
            counts = known.sum(axis=1)
            if len(some := np.flatnonzero((counts > 0) & (counts < usable))):
                found = self.estimate(values[some], known[some], slab.size) + self.offsets
                at = span.start + some
                filled[at] = np.where(known[some], slab[at], found * units[some])
                if self.constant_from is not None:
                    self._keep_constant(slab, filled, at[counts[some] >= self.constant_from])
        return filled

    def _keep_constant(self, slab: Array, filled: Array, rows: Indices) -> None:
        given = slab[rows]
        gaps = np.isnan(given)
        first = given[np.arange(len(rows)), gaps.argmin(axis=1)][:, None]
        constant = ((given == first) | gaps).all(axis=1)
        filled[rows[constant]] = np.where(np.isnan(self.offsets), np.nan, first[constant])
