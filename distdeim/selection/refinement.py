"""Exchange picked rows for others, to reduce the error of projecting a matrix on their span.

Let E be that error, and τ a little above ‖E‖₂². An exchange is made if it raises the barrier
det(I − E Eᴴ / τ). For a large τ this would minimise the Frobenius norm. Near ‖E‖₂² it weighs the
largest singular values most, so that both norms fall.

The rows are given by their coordinates X along some right singular vectors, with values Σ, and
by their *tails*: the squared norms of the rest, which count as orthogonal to each other. For
picked rows S, the barrier is a constant times det(X_S W X_Sᴴ) / det(X_S X_Sᴴ), where
W = τ (τ − Σ²)⁻¹. One formula gives the change of such a determinant for all exchanges at once.

In each pass, the chunks score every exchange of one of their rows for a picked row, and send the
best rows. The driver then makes many exchanges within that pool. The pool depends only on the
scores and indices of the rows, so neither the chunking nor the memory changes the result.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from distdeim.arrays import Array, Indices, squares
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.slabs import dense, within
from distdeim.selection.constraints import Constraints

#: τ / ‖E‖₂². Lower values favour the spectral norm, and higher ones the Frobenius norm.
_MARGIN = 1.1
#: Gains are counted in these steps, so that rounding errors do not decide between equal rows.
_STEP = 2.0**-16
#: A smaller gain is not worth an exchange.
_LEAST_GAIN = 1.001 / _STEP
#: How often τ is lowered for one pool of candidates.
_SWEEPS = 4
#: The pool holds this many rows of each kind: the best overall, the best for each position, and an
#: even sample. In a smooth field the best rows are neighbours, and one exchange uses them all up.
_SHARE = 256
_BATCH_ENTRIES = 2**16


class _Fit:
    """The least-squares fit of some rows by the picked rows, in the inner product of ``gram``."""

    def __init__(self, gram: _Gram, rows: Array, tails: Array) -> None:
        self.signs, self.inverse = gram.signs, gram.inverse
        self.picked, self.picked_tails = gram.picked.copy(), gram.tails.copy()
        self.residuals = rows * gram.scale
        along = self.residuals @ gram.along
        self.residuals -= along @ gram.basis[: len(gram.scale)].conj().T
        self.coefficients = along @ gram.unmix
        fitted_tails = squares(self.coefficients) @ gram.tails
        #: The inner product of each residual with itself, including its tail.
        self.distances = squares(self.residuals) @ gram.signs + fitted_tails + tails

    def ratios(self) -> Array:
        """Return the factor by which the determinant changes if row i takes position j."""
        ratios = squares(self.coefficients)
        ratios += self.distances[:, None] * self.inverse.diagonal().real
        return ratios

    def exchange(self, position: int, index: int, row: Array, tail: float) -> None:
        """Add the row at ``index`` and drop the pick at ``position``: a change of rank two."""
        distance, residual = self.distances[index], self.residuals[index]
        border = np.append(self.coefficients[index], -1)
        products = self.residuals @ (self.signs * residual.conj())
        added = (products + self.coefficients @ (self.picked_tails * border[:-1].conj())) / distance
        inverse = np.pad(self.inverse, (0, 1)) + np.outer(border.conj(), border) / distance

        pivot = inverse[position, position].real
        dual = inverse[position] / pivot
        dropped = self.coefficients[:, position] - added * border[position]
        freed = dual[:-1] @ self.picked + dual[-1] * row
        inverse -= np.outer(inverse[:, position], dual)

        order = np.arange(len(self.picked))
        order[position] = len(order)
        both = np.stack([added, dropped], axis=1)
        self.coefficients[:, position] = 0
        self.coefficients -= both @ np.stack([border, dual])[:, order]
        self.residuals -= both @ np.stack([residual, -freed])
        self.distances += squares(dropped) / pivot - squares(added) * distance
        self.inverse = inverse[np.ix_(order, order)]
        self.picked[position], self.picked_tails[position] = row, tail


class _Gram:
    """The Gram matrix of the picked rows for diagonal weights, factored without forming it."""

    def __init__(self, picked: Array, tails: Array, weights: Array) -> None:
        self.scale, self.signs = np.sqrt(np.abs(weights)), np.sign(weights)
        self.picked, self.tails = picked * self.scale, tails
        stacked = np.concatenate([self.picked.conj().T, np.diag(np.sqrt(tails))])
        self.basis, r_factor = np.linalg.qr(stacked)
        signed = np.append(self.signs, np.ones(len(tails)))[:, None] * self.basis
        middle = np.linalg.inv(self.basis.conj().T @ signed)
        self.along = signed[: len(weights)] @ middle
        self.unmix = np.linalg.inv(r_factor).conj().T
        #: The inverse of the Gram matrix.
        self.inverse = self.unmix.conj().T @ middle @ self.unmix


class Barrier:
    """The barrier at some picked rows. The largest of the singular ``values`` is about 1."""

    def __init__(self, picked: Array, tails: Array, values: Array) -> None:
        plain = _Gram(picked, tails, np.ones(len(values)))
        basis, width = plain.basis, len(values)
        residual = values[:, None] * (np.eye(width, len(basis)) - basis[:width] @ basis.conj().T)
        # The tails may add up to a singular value as large as the last one known.
        level = _MARGIN * max(np.linalg.norm(residual, 2), values[-1], 1e-15) ** 2
        gaps = level - values**2
        gaps = np.copysign(np.maximum(np.abs(gaps), 1e-3 * level), gaps)
        self.grams = plain, _Gram(picked, tails, level / gaps)
        # Both ratios are rounding errors if the new row depends on the others.
        self._roundoff = 1e-8 + 1e-27 * float(plain.inverse.diagonal().real.max())

    def fits(self, rows: Array, tails: Array) -> list[_Fit]:
        return [_Fit(gram, rows, tails) for gram in self.grams]

    def gains(self, fits: list[_Fit], locked: int) -> Array:
        """Return the barrier's growth, in units of ``_STEP``, if row i replaces pick locked + j."""
        plain, weighted = (fit.ratios()[:, locked:] for fit in fits)
        return np.asarray(np.rint(weighted / ((np.abs(plain) + self._roundoff) * _STEP)))


def exchanged(rows: Array, tails: Array, values: Array, picks: Indices, locked: int) -> Indices:
    """Return better picks, as positions among ``rows``. The first ``locked`` of them stay."""
    picks = picks.copy()
    for _ in range(_SWEEPS):
        barrier = Barrier(rows[picks], tails[picks], values)
        fits = barrier.fits(rows, tails)
        for count in range(max(4, len(picks) // 2)):
            gains = barrier.gains(fits, locked)
            gains[picks] = 0
            index, position = divmod(int(gains.argmax()), gains.shape[1])
            if not gains[index, position] > _LEAST_GAIN:
                if not count:
                    return picks
                break
            picks[locked + position] = index
            for gram, fit in zip(barrier.grams, fits, strict=True):
                fit.exchange(locked + position, index, rows[index] * gram.scale, tails[index])
    return picks


class _Shortlist(NamedTuple):
    indices: Indices
    #: Each row's best gain, and the position that gives it.
    gains: Array
    positions: Indices
    rows: Array


@dataclass(frozen=True)
class _RefinementRound:
    """The arguments of one pass."""

    barrier: Barrier
    rotation: Array
    locked: int
    #: The excluded and the picked rows, in ascending order.
    barred: Indices
    #: How many rows are sent for each position, and the stride of the even sample.
    each: int
    stride: int

    def shortlist(self, found: _Shortlist) -> _Shortlist:
        """Return the rows worth sending. Among equal gains, the first row wins."""
        keep = found.indices % self.stride == 0
        ranked = np.argsort(-found.gains, kind="stable")
        keep[ranked[:_SHARE]] = True
        ranked = ranked[np.argsort(found.positions[ranked], kind="stable")]
        groups = found.positions[ranked]
        keep[ranked[np.arange(len(groups)) - np.searchsorted(groups, groups) < self.each]] = True
        keep &= found.gains > -np.inf
        return _Shortlist(*(field[keep] for field in found))


def _split(rows: Array, rotation: Array) -> tuple[Array, Array]:
    """Return the coordinates along the singular vectors, and the tails."""
    return rows[:, :-1] @ rotation, rows[:, -1].real


def _score(slab: Array, start: int, work: _RefinementRound) -> _Shortlist:
    best, positions = np.empty(len(slab)), np.empty(len(slab), np.int64)
    batch_size = max(64, _BATCH_ENTRIES // slab.shape[1])
    for low in range(0, len(slab), batch_size):
        batch = slice(low, low + batch_size)
        fits = work.barrier.fits(*_split(slab[batch], work.rotation))
        gains = work.barrier.gains(fits, work.locked)
        best[batch], positions[batch] = gains.max(1), gains.argmax(1)
    best[within(work.barred, start, len(slab))] = -np.inf
    return work.shortlist(_Shortlist(start + np.arange(len(slab)), best, positions, slab))


def _merge(work: _RefinementRound, parts: list[_Shortlist]) -> _Shortlist:
    return work.shortlist(_Shortlist(*map(np.concatenate, zip(*parts, strict=True))))


def improving_rounds(
    sketch: Matrix, r_factor: Array, picks: Indices, constraints: Constraints
) -> Iterator[Indices]:
    """Yield better picks after each pass, until a pass finds no improvement.

    A row of ``sketch`` holds a row's coordinates in an orthonormal basis, then its tail.
    ``r_factor`` is the R of the coordinates' QR factors. Included rows are the first of ``picks``.
    """
    locked = len(constraints.include)
    if locked == len(picks):
        return
    _, values, right = np.linalg.svd(r_factor, full_matrices=False)
    rotation, picked = right.conj().T, dense(sketch.take(picks))
    each = max(4, _SHARE // (len(picks) - locked))
    stride = max(1, sketch.shape[0] // _SHARE)
    while True:
        barrier = Barrier(*_split(picked, rotation), values)
        barred = np.union1d(constraints.exclude, picks)
        work = _RefinementRound(barrier, rotation, locked, barred, each, stride)
        stage = f"Refining {constraints.side}s"
        pool = sketch.reduce(_score, work, merge=partial(_merge, work), stage=stage, fan_in=4)
        indices, rows = np.concatenate([picks, pool.indices]), np.concatenate([picked, pool.rows])
        better = exchanged(*_split(rows, rotation), values, np.arange(len(picks)), locked)
        if np.array_equal(indices[better], picks):
            return
        picks, picked = indices[better], rows[better]
        yield picks
