"""Greedy rules whose squared scores fall by ``|row @ direction|²`` with each pick.

Pivoted QR is one. Rectangular MaxVol (Mikhalev and Oseledets), which oversamples, is another.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from scipy.linalg import solve_triangular

from distdeim.arrays import Array, squares
from distdeim.kernels.products import tall_product
from distdeim.pivoting.decision import TIED_SQUARE, first_largest

#: Subtraction cancels. Once the top score falls to this share of the last fresh one, scores
#: are computed afresh, which keeps their error below the tolerance for ties.
STALE = 1 / 32
_SPARE_ROWS = 32


class Greedy(Protocol):
    """The state of a rule after some picks."""

    def residual(self, rows: Array) -> Array:
        """Return vectors whose squared norms are the rows' scores."""

    def after(self, row: Array) -> tuple[Self, Array]:
        """Return the state once ``row`` is picked, and the direction by which scores fall."""


@dataclass
class _Shelf:
    """Rows with room after them, so that a growing basis is seldom copied."""

    rows: Array
    used: int


@dataclass(frozen=True)
class Span:
    """Pivoted QR: a row's score is its squared distance from the span of the picked rows."""

    #: Orthonormal rows.
    basis: Array
    #: Begins with the basis, and is shared with earlier and later states.
    shelf: _Shelf | None = None

    def residual(self, rows: Array) -> Array:
        if not len(self.basis):
            return rows
        along = rows @ self.basis.conj().T
        # In the order of the rows, since subtracting across orders is several times slower.
        inside = np.matmul(along, self.basis, out=np.empty_like(rows, along.dtype))
        return np.asarray(np.subtract(rows, inside, out=inside))

    def after(self, row: Array) -> tuple[Span, Array]:
        unit = self.residual(self.residual(row))  # Twice, for orthogonality.
        unit = unit / np.sqrt(np.vdot(unit, unit).real)
        count, shelf = len(self.basis), self.shelf
        if shelf is None or not shelf.used == count < len(shelf.rows):
            shelf = _Shelf(np.empty((count + _SPARE_ROWS, len(unit)), unit.dtype), count)
            shelf.rows[:count] = self.basis
        shelf.rows[count], shelf.used = unit, count + 1
        return Span(shelf.rows[: count + 1], shelf), unit.conj()


@dataclass(frozen=True)
class Volume:
    """Rectangular MaxVol: adding a row multiplies det(SᴴS) of the picked rows S by 1 + score."""

    #: Z with Z Zᴴ = (SᴴS)⁻¹.
    factor: Array

    @classmethod
    def of(cls, picked: Array) -> Volume:
        triangle = np.linalg.qr(picked, mode="r")
        return cls(solve_triangular(triangle, np.eye(len(triangle))))

    def residual(self, rows: Array) -> Array:
        return tall_product(rows, self.factor)

    def after(self, row: Array) -> tuple[Volume, Array]:
        image = row @ self.factor
        root = np.sqrt(1 + squares(image).sum())
        direction = self.factor @ image.conj() / root
        return Volume(self.factor - np.outer(direction, image / (1 + root))), direction


State = TypeVar("State", bound=Greedy)


class Pick(NamedTuple, Generic[State]):
    position: int
    top: float
    direction: Array
    state: State


def greedy_picks(state: State, rows: Array, scores: Array, floor: float) -> Iterator[Pick[State]]:
    """Pick rows until the top score is below ``floor``. ``scores`` is updated in place."""
    while True:
        position, top = first_largest(scores, TIED_SQUARE)
        if top < floor:
            return
        state, direction = state.after(rows[position])
        yield Pick(position, top, direction, state)
        scores -= squares(rows @ direction)
        scores[position] = -np.inf
