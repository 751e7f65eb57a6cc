"""Exchange picked rows for others, to shrink what their span leaves of a matrix.

Let E be that residual, and τ a little above ‖E‖₂². An exchange is made if it raises the barrier
det(I − E Eᴴ / τ). For a large τ this would minimise the Frobenius norm. Near ‖E‖₂² it weighs the
largest singular values most, so that both norms fall.

The rows are given by their coordinates X along some right singular vectors, with values Σ, and
by their *tails*: the squared norms of the rest, which count as orthogonal to each other. For
picked rows S, the barrier is a constant times det(X_S W X_Sᴴ) / det(X_S X_Sᴴ), where
W = τ (τ − Σ²)⁻¹. One formula gives the change of such a determinant for all exchanges at once.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from distdeim.arrays import Array, Indices, squares

#: τ / ‖E‖₂². Lower values favour the spectral norm, and higher ones the Frobenius norm.
_MARGIN = 1.1
#: Gains are counted in these steps, so that rounding errors do not decide between equal rows.
_STEP = 2.0**-16
#: A smaller gain is not worth an exchange.
_LEAST_GAIN = 1.001 / _STEP
#: How often τ is lowered for one pool of candidates.
_SWEEPS = 4


@dataclass
class _Fit:
    """Some rows, fitted by the picked ones in an inner product whose weights are ``signs``."""

    signs: Array
    picked: Array
    picked_tails: Array
    #: The inverse of the picked rows' Gram matrix.
    inverse: Array
    coefficients: Array
    residuals: Array
    #: The residuals' products with themselves, tails included.
    distances: Array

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
        self.basis, triangle = np.linalg.qr(stacked)
        signed = np.append(self.signs, np.ones(len(tails)))[:, None] * self.basis
        middle = np.linalg.inv(self.basis.conj().T @ signed)
        self.along = signed[: len(weights)] @ middle
        self.unmix = np.linalg.inv(triangle).conj().T
        self.inverse = self.unmix.conj().T @ middle @ self.unmix

    def fit(self, rows: Array, tails: Array) -> _Fit:
        residuals = rows * self.scale
        along = residuals @ self.along
        residuals -= along @ self.basis[: len(self.scale)].conj().T
        coefficients = along @ self.unmix
        distances = squares(residuals) @ self.signs + squares(coefficients) @ self.tails + tails
        own = self.picked.copy(), self.tails.copy(), self.inverse
        return _Fit(self.signs, *own, coefficients, residuals, distances)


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
        return [gram.fit(rows, tails) for gram in self.grams]

    def gains(self, fits: list[_Fit], locked: int) -> Array:
        """Return the barrier's factor, in steps, if row i takes position ``locked`` + j."""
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
