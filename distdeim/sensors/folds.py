"""The modes of most snapshots, and the snapshots that they have not seen, from V and σ alone."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial

import numpy as np

from distdeim.arrays import Array, Indices, squares
from distdeim.matrix.chunked import Matrix

FOLDS = 5


def _compressed(pieces: list[Array]) -> Array:
    rows = np.concatenate(pieces)
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows


def _merged(summaries: list[list[Array]]) -> list[Array]:
    return [_compressed(list(pieces)) for pieces in zip(*summaries, strict=True)]


def _by_piece(missing: Indices, count: int, stretches: int, slab: Array, start: int) -> list[Array]:
    """Neighbours in time are alike, so whole stretches are dealt to the folds."""
    numbers = np.arange(start, start + len(slab))
    places = numbers - np.searchsorted(missing, numbers)
    late = places * FOLDS // count == FOLDS - 1
    pieces = places * min(stretches, count) // count % FOLDS + FOLDS * late
    pieces[np.isin(numbers, missing)] = -1
    rows = np.hstack([np.ones((len(slab), 1)), slab])
    return [_compressed([rows[pieces == piece]]) for piece in range(2 * FOLDS)]


@dataclass(frozen=True)
class Fold:
    """All in the coordinates of the modes of all snapshots."""

    #: The eigenvectors and eigenvalues of the covariance without this fold, largest first.
    vectors: Array
    variances: Array
    #: Columns with the same second moments as its snapshots, less the mean of the others.
    held_out: Array
    count: int

    @classmethod
    def of_all(cls, variances: Array, count: int) -> Fold:
        """Return the fold that is fitted to all ``count`` snapshots, and is tried on the same."""
        return cls(np.eye(len(variances)), variances, np.diag(np.sqrt(count * variances)), count)


@dataclass(frozen=True)
class Coefficients:
    """The snapshots in the modes, as rows that have the Gram matrix of their rows [1, zᴴ]."""

    #: Each fold without the last fifth of all snapshots, and then each within it.
    pieces: list[Array]

    @classmethod
    def of(cls, V: Array | Matrix, s: Array, missing: Indices, stretches: int) -> Coefficients:
        step = partial(_by_piece, missing, V.shape[0] - len(missing), stretches)
        found = V.reduce(step, merge=_merged, fan_in=2) if isinstance(V, Matrix) else step(V, 0)
        return cls(found).scaled(s)

    def scaled(self, factors: Array) -> Coefficients:
        return Coefficients([piece * np.concatenate([[1], factors]) for piece in self.pieces])

    def rotated(self, vectors: Array) -> Coefficients:
        return Coefficients([np.hstack([x[:, :1], x[:, 1:] @ vectors]) for x in self.pieces])

    def moments(self, without: Collection[int] = ()) -> tuple[Array, Array, Array]:
        """Return the mean, and the covariance's eigenvectors and eigenvalues, largest first."""
        rows = np.concatenate([x for piece, x in enumerate(self.pieces) if piece not in without])
        ones, count = rows[:, :1], _count(rows)
        mean = (ones.conj().T @ rows[:, 1:])[0].conj() / count
        centred = _less(rows, mean)
        variances, vectors = np.linalg.eigh(centred.conj().T @ centred / max(count - 1, 1))
        kept = slice(None, -1 - max(1, min(count - 1, len(variances))), -1)
        return mean, np.ascontiguousarray(vectors[:, kept]), variances[kept].clip(0)

    def folds(self) -> list[Fold]:
        pairs = ((fold, FOLDS + fold) for fold in range(FOLDS))
        return [self._without(pair) for pair in pairs if any(len(self.pieces[n]) for n in pair)]

    def last_fifth(self) -> Fold | None:
        """Return it as a fold, unless it is too short to say anything."""
        enough = _count(np.concatenate(self.pieces[FOLDS:])) >= 10
        return self._without(range(FOLDS, 2 * FOLDS)) if enough else None

    def _without(self, pieces: Collection[int]) -> Fold:
        mean, vectors, variances = self.moments(pieces)
        rows = _compressed([self.pieces[number] for number in pieces])
        return Fold(vectors, variances, _less(rows, mean).conj().T, _count(rows))


def _count(rows: Array) -> int:
    return round(float(squares(rows[:, 0]).sum()))


def _less(rows: Array, mean: Array) -> Array:
    return np.asarray(rows[:, 1:] - rows[:, :1] * mean.conj())
