"""The folds of cross-validation, in the coordinates of the modes.

The folds need no pass over the snapshots, because V and σ of the SVD determine the mean and the
covariance of any subset. With ``center="months"``, each fold also fits its own climatology: taking
the monthly means of the training snapshots out of the anomalies gives the same as taking them out
of the input. A climatology that had seen the held-out snapshots would flatter the validation.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distdeim.arrays import Array, Indices, squares
from distdeim.labels.axes import Places
from distdeim.labels.timeline import MONTHS, elapsed_months, time_steps
from distdeim.preprocessing.climatology import indicators
from distdeim.runtime.matrix import Matrix

FOLDS = 5


@dataclass(frozen=True)
class Split:
    """Cuts the record into contiguous blocks of time, which are dealt to the folds in turn.

    Neighbours in time are alike, and so are the members of an ensemble at one time. They therefore
    stay in one fold.

    Attributes
    ----------
    missing
        The snapshots without data, which belong to no fold.
    steps, count
        The position of each snapshot in time, and the number of positions. If ``steps`` is None,
        the snapshots are in the order of time.
    times
        The number of distinct times, which exceeds ``count`` if the positions are years.
    months
        The calendar month of each snapshot, if a climatology is fitted.
    years
        With ``months``: how many years the mean of a month rests on. Members may share their
        history, so they do not count.
    """

    missing: Indices
    steps: Indices | None
    count: int
    blocks: int
    times: int
    months: Indices | None = None
    years: float = 0.0

    @classmethod
    def by_time(cls, snapshots: Places, missing: Indices, blocks: int) -> Split:
        steps = time_steps(snapshots)
        if steps is None or np.ptp(np.delete(steps, missing)) == 0:
            count = snapshots.length - len(missing)
            return cls(missing, None, count, blocks, count)
        return cls._of_steps(steps, missing, blocks)

    @classmethod
    def _of_steps(cls, steps: Indices, missing: Indices, blocks: int) -> Split:
        with_data = np.unique(np.delete(steps, missing))
        return cls(
            missing, np.searchsorted(with_data, steps), len(with_data), blocks, len(with_data)
        )

    @classmethod
    def by_seasons(cls, snapshots: Places, missing: Indices, blocks: int) -> Split | None:
        """Return the split for a climatology, or None unless the snapshots have dates.

        Its blocks are whole years. Shorter ones could give a fold the same season of every year,
        which its training snapshots would then lack. Under five years, each fold is one block.
        """
        if (elapsed := elapsed_months(snapshots)) is None:
            return None
        present = np.delete(elapsed, missing)
        by_time = cls.by_time(snapshots, missing, FOLDS)
        by_years = cls._of_steps((elapsed - present.min()) // MONTHS, missing, blocks)
        years = len(np.unique(present)) / len(np.unique(present % MONTHS))
        split = by_years if by_years.count >= FOLDS else by_time
        return replace(split, times=by_time.times, months=elapsed % MONTHS, years=years)

    def parts(self, start: int, length: int, count: int) -> Indices:
        """Cut the record into ``count`` parts. Return the part of some snapshots, or else -1."""
        numbers = np.arange(start, start + length)
        if self.steps is None:
            positions = numbers - np.searchsorted(self.missing, numbers)
        else:
            positions = self.steps[numbers]
        parts = positions * min(count, self.count) // self.count
        return np.where(np.isin(numbers, self.missing), -1, parts)

    def subsets(self, start: int, length: int) -> Indices:
        """Return the subset of some snapshots, as ``ModalCoefficients`` numbers them, or -1."""
        blocks = self.parts(start, length, self.blocks)
        is_late = self.parts(start, length, FOLDS) == FOLDS - 1
        return np.where(blocks < 0, -1, blocks % FOLDS + FOLDS * is_late)

    def regressors(self, start: int, length: int) -> Array:
        """Return the columns whose fit is the mean: ones, or else an indicator for each month."""
        if self.months is None:
            return np.ones((length, 1))
        return indicators(self.months[start : start + length])


@dataclass(frozen=True)
class Fold:
    """A split of the snapshots for training and testing, in the coordinates of the modes.

    Attributes
    ----------
    vectors, variances
        The eigenvectors and eigenvalues of the training snapshots' covariance, largest first.
    held_out
        Columns with the same Gram matrix as the held-out snapshots less the training mean.
    count
        How many snapshots are held out.
    """

    vectors: Array
    variances: Array
    held_out: Array
    count: int

    @classmethod
    def in_sample(cls, variances: Array, count: int) -> Fold:
        """Return the fold that both trains and tests on all ``count`` snapshots."""
        return cls(np.eye(len(variances)), variances, np.diag(np.sqrt(count * variances)), count)


@dataclass(frozen=True)
class ModalCoefficients:
    """The coefficients z of the snapshots in the modes, compressed by QR.

    The snapshots are divided into ``2 * FOLDS`` subsets: first each fold's snapshots before the
    last fifth of the record, and then each fold's snapshots within that fifth. A subset's factor
    has the same Gram matrix as its rows [r, zᴴ], where r are the ``Split.regressors``. So it gives
    the subset's size, means and covariance.
    """

    factors: list[Array]
    #: The number of regressors, each of which has a mean of its own.
    groups: int

    @classmethod
    def of(cls, V: Array | Matrix, s: Array, split: Split) -> ModalCoefficients:
        step = partial(_subset_factors, split)
        factors = V.reduce(step, merge=_merged, fan_in=2) if isinstance(V, Matrix) else step(V, 0)
        return cls(factors, factors[0].shape[1] - len(s)).scaled(s)

    def scaled(self, scales: Array) -> ModalCoefficients:
        of_columns = np.concatenate([np.ones(self.groups), scales])
        return replace(self, factors=[rows * of_columns for rows in self.factors])

    def rotated(self, vectors: Array) -> ModalCoefficients:
        parts = (np.hsplit(rows, [self.groups]) for rows in self.factors)
        return replace(self, factors=[np.hstack([ours, z @ vectors]) for ours, z in parts])

    @property
    def values(self) -> Array:
        """Rows with the same Gram matrix as the coefficients of all snapshots."""
        return self._rows(range(2 * FOLDS))[:, self.groups :]

    @property
    def degrees_of_freedom(self) -> int:
        """The number of snapshots, less the number of means."""
        return self._degrees(self._rows(range(2 * FOLDS)))

    def moments(self, without: Collection[int] = ()) -> tuple[Array, Array, Array]:
        """Return the means, and the covariance's eigenvectors and eigenvalues, largest first."""
        rows = self._rows([n for n in range(2 * FOLDS) if n not in without])
        degrees, means = self._degrees(rows), self._means(rows)
        centred = self._centred(rows, means)
        variances, vectors = np.linalg.eigh(centred.conj().T @ centred / degrees)
        vectors = np.ascontiguousarray(vectors[:, ::-1][:, :degrees])
        return means.conj(), vectors, variances[::-1][:degrees].clip(0)

    def folds(self) -> list[Fold]:
        """Return the folds that hold out at least one snapshot."""
        return [self._fold(subsets) for subsets in self._held_out_subsets()]

    def last_fifth(self) -> Fold | None:
        """Return the fold that holds out the last fifth, or None if that is too short to test."""
        late = range(FOLDS, 2 * FOLDS)
        return self._fold(late) if self._counts(self._rows(late)).sum() >= 10 else None

    def error_of_means(self) -> float:
        """Return the squared error of a held-out snapshot if it is estimated by the means alone."""
        total = 0.0
        for subsets in self._held_out_subsets():
            means = self._means(self._rows([n for n in range(2 * FOLDS) if n not in subsets]))
            total += squares(self._centred(self._rows(subsets), means)).sum()
        return float(total / self._counts(self._rows(range(2 * FOLDS))).sum())

    def _held_out_subsets(self) -> list[tuple[int, int]]:
        pairs = [(number, FOLDS + number) for number in range(FOLDS)]
        return [pair for pair in pairs if any(len(self.factors[n]) for n in pair)]

    def _fold(self, held_out: Collection[int]) -> Fold:
        means, vectors, variances = self.moments(without=held_out)
        rows = _compressed([self._rows(held_out)])
        anomalies = self._centred(rows, means.conj()).conj().T
        return Fold(vectors, variances, anomalies, int(self._counts(rows).sum()))

    def _rows(self, subsets: Collection[int]) -> Array:
        return np.concatenate([self.factors[number] for number in subsets])

    def _counts(self, rows: Array) -> Array:
        """Return the number of snapshots in each group."""
        return np.asarray(squares(rows[:, : self.groups]).sum(axis=0).round())

    def _degrees(self, rows: Array) -> int:
        counts = self._counts(rows)
        return max(int(counts.sum() - np.count_nonzero(counts)), 1)

    def _means(self, rows: Array) -> Array:
        """Return the mean of zᴴ in each group. It is zero for a group without snapshots."""
        regressors, z = np.hsplit(rows, [self.groups])
        return np.asarray(regressors.conj().T @ z / np.maximum(self._counts(rows), 1)[:, None])

    def _centred(self, rows: Array, means: Array) -> Array:
        return np.asarray(rows[:, self.groups :] - rows[:, : self.groups] @ means)


def _subset_factors(split: Split, slab: Array, start: int) -> list[Array]:
    """Return each subset's factor for a slab of V."""
    subsets = split.subsets(start, len(slab))
    rows = np.hstack([split.regressors(start, len(slab)), slab])
    return [_compressed([rows[subsets == subset]]) for subset in range(2 * FOLDS)]


def _merged(summaries: list[list[Array]]) -> list[Array]:
    return [_compressed(factors) for factors in zip(*summaries, strict=True)]


def _compressed(factors: Sequence[Array]) -> Array:
    rows = np.concatenate(factors)
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows
