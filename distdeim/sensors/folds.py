"""The modes of most snapshots, and the snapshots that they have not seen, from V and σ alone."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from distdeim.arrays import Array, Indices, squares
from distdeim.matrix.chunked import Matrix

FOLDS = 5
#: Neighbours in time are alike, so whole stretches are held out. With several in each fold, no
#: season or trend is missing from all that a fold learns from.
_STRETCHES = 4 * FOLDS


def _compressed(pieces: list[Array]) -> Array:
    rows = np.concatenate(pieces)
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows


def _merged(summaries: list[list[Array]]) -> list[Array]:
    return [_compressed(list(pieces)) for pieces in zip(*summaries, strict=True)]


def _by_fold(missing: Indices, count: int, slab: Array, start: int) -> list[Array]:
    numbers = np.arange(start, start + len(slab))
    places = numbers - np.searchsorted(missing, numbers)
    folds = np.where(
        np.isin(numbers, missing), -1, places * min(_STRETCHES, count) // count % FOLDS
    )
    rows = np.hstack([np.ones((len(slab), 1)), slab])
    return [_compressed([rows[folds == fold]]) for fold in range(min(FOLDS, count))]


@dataclass(frozen=True)
class Fold:
    """All in the coordinates of the modes of all snapshots."""

    #: The eigenvectors and eigenvalues of the covariance without this fold, largest first.
    vectors: Array
    variances: Array
    #: Columns with the same second moments as its snapshots, less the mean of the others.
    held_out: Array
    count: int


@dataclass(frozen=True)
class Coefficients:
    """The snapshots in the modes. Each fold is a few rows with the Gram matrix of its [1, zᴴ]."""

    pieces: list[Array]

    @classmethod
    def of(cls, V: Array | Matrix, s: Array, missing: Indices) -> Coefficients:
        step = partial(_by_fold, missing, V.shape[0] - len(missing))
        found = V.reduce(step, merge=_merged, fan_in=2) if isinstance(V, Matrix) else step(V, 0)
        return cls([piece * np.concatenate([[1], s]) for piece in found])

    def rotated(self, vectors: Array) -> Coefficients:
        return Coefficients([np.hstack([x[:, :1], x[:, 1:] @ vectors]) for x in self.pieces])

    def moments(self, without: int | None = None) -> tuple[Array, Array, Array]:
        """Return the mean, and the covariance's eigenvectors and eigenvalues, largest first."""
        rows = np.concatenate([x for fold, x in enumerate(self.pieces) if fold != without])
        ones, count = rows[:, :1], _count(rows)
        mean = (ones.conj().T @ rows[:, 1:])[0].conj() / count
        centred = _less(rows, mean)
        variances, vectors = np.linalg.eigh(centred.conj().T @ centred / max(count - 1, 1))
        kept = slice(None, -1 - max(1, min(count - 1, len(variances))), -1)
        return mean, np.ascontiguousarray(vectors[:, kept]), variances[kept].clip(0)

    def folds(self) -> list[Fold]:
        found = []
        for number, piece in enumerate(self.pieces):
            mean, vectors, variances = self.moments(number)
            found.append(Fold(vectors, variances, _less(piece, mean).conj().T, _count(piece)))
        return found


def _count(rows: Array) -> int:
    return round(float(squares(rows[:, 0]).sum()))


def _less(rows: Array, mean: Array) -> Array:
    return np.asarray(rows[:, 1:] - rows[:, :1] * mean.conj())
