"""The modes of the snapshots, as the passes that place sensors read them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices, Vector, squares
from distdeim.matrix.chunked import Matrix, lean
from distdeim.matrix.scaling import Factors
from distdeim.matrix.tasks import Merge, Reading, take_rows
from distdeim.sensors.sites import Offers, Sites

#: The share of the largest weight below which a row hardly enters the modes.
FAINT = 1e-6


def mostly_faint(weights: Vector | None, missing: Indices) -> bool:
    """Whether weights mark a region of interest. The poles of a globe are too few to."""
    if not isinstance(weights, np.ndarray):
        return False
    return bool(np.mean(np.delete(weights, missing) <= FAINT * weights.max()) > 0.1)


@dataclass(frozen=True)
class Spread:
    """How the variance of the snapshots lies in the modes, and beyond them."""

    #: That of each mode's coefficient, largest first.
    variances: Array
    #: The total that the modes leave out.
    beyond: float
    #: The sum of the weights of the rows with data.
    extent: float
    #: The total of the errors that filling has left in the rows, if those are known by row.
    unfilled: float = 0.0
    #: The part of it that lies in rarely observed rows.
    in_rare_rows: float = 0.0

    @property
    def total(self) -> float:
        return float(self.variances.sum()) + self.beyond + self.unfilled

    @property
    def usual(self) -> float:
        """The variance of an average row."""
        return self.total / self.extent

    def left_out(self, kept: int) -> Array:
        """Return the weights of |B|² that give each row's variance beyond the first modes.

        What is beyond all modes is taken to lie where the later half of them do.
        """
        later = np.arange(len(self.variances)) >= len(self.variances) // 2
        shares = (later + self.variances / self.variances.sum()) / (later.sum() + 1)
        return np.asarray(self.beyond * shares + self.variances * (np.arange(len(later)) >= kept))

    def of_rows(self, rows: Array) -> Array:
        """Return the variance of each, or of each group."""
        each = squares(rows) @ (self.variances + self.left_out(len(self.variances)))
        return np.asarray(each if each.ndim == 1 else each.sum(axis=1))


@dataclass(frozen=True)
class Modes:
    """B, in which the scaled snapshots have uncorrelated coefficients. BᴴWB = I."""

    #: It is at hand, and if there are groups, any task can read any of its rows.
    matrix: Matrix
    spread: Spread
    #: The diagonal of W, or None.
    weights: Vector | None
    missing: Indices
    #: The variance of the error that filling has left in each row, or None.
    fill_variances: Array | None = None

    def unfilled(self, rows: Indices) -> Array:
        """Return the variance of the error that filling has left in some rows."""
        return np.zeros(rows.shape) if self.fill_variances is None else self.fill_variances[rows]

    def discounted(self, noise: float) -> Modes:
        """Return the modes by which to choose sensors, if all readings are to have this noise.

        A reading with the further noise of filled gaps tells as much as a smaller row without it.
        """
        if self.fill_variances is None:
            return self
        divisors = np.sqrt(1 + self.fill_variances / noise)
        return replace(self, matrix=Factors(divisors).on(self.matrix))

    def discount(self, offers: Offers, noise: float) -> Offers:
        """Return some offers as the ``discounted`` modes have them."""
        if self.fill_variances is None:
            return offers
        groups = offers.sites.groups
        rows = groups.members(offers.numbers) if groups else offers.numbers
        divisors = np.sqrt(1 + self.fill_variances[rows] / noise)
        return replace(offers, rows=offers.rows / divisors[..., None])

    def offers(self, sites: Sites, numbers: Indices) -> Offers:
        return Offers(sites, numbers, _rows_of(sites, numbers, self.matrix.take))

    def extended(self, offers: Offers, numbers: Indices) -> Offers:
        """Return the offers and some more, which are read if they are not among them."""
        if not len(new := np.setdiff1d(numbers, offers.numbers)):
            return offers
        both = np.union1d(offers.numbers, new)
        if len(new) > 2 * len(offers.numbers):  # Reading the few again saves a copy of the many.
            return self.offers(offers.sites, both)
        rows = np.empty((len(both), *offers.rows.shape[1:]), offers.rows.dtype)
        rows[np.searchsorted(both, offers.numbers)] = offers.rows
        rows[np.searchsorted(both, new)] = self.offers(offers.sites, new).rows
        return Offers(offers.sites, both, rows)

    def scan(self, sites: Sites, step: Callable[[Offers], Any], merge: Merge) -> Any:
        """Run a step on all sites that are not excluded, some at a time. Merge its summaries."""
        matrix, merging = self.matrix, partial(merge_found, merge)
        if not sites.groups:
            return matrix.reduce(_scan_rows, sites, step, merge=merging)
        tile = max(
            1, matrix.layout.slab_bytes // (32 * (matrix.shape[1] + 4 * sites.size) * sites.size)
        )
        read = partial(_read, matrix.reading(), matrix.rows.data)
        return matrix.blank().reduce(_scan_groups, sites, read, tile, step, merging, merge=merging)


def _read(reading: Reading, holder: Any, rows: Indices) -> Array:
    return np.asarray(take_rows(reading, rows, holder))


def _rows_of(sites: Sites, numbers: Indices, read: Callable[[Indices], Array]) -> Array:
    """A short group is filled with rows of zeros, which tell nothing."""
    if not sites.groups:
        return np.ascontiguousarray(read(numbers))
    members = sites.groups.members(numbers)
    wanted, positions = np.unique(members[members >= 0], return_inverse=True)
    found = read(wanted)
    rows = np.zeros((*members.shape, found.shape[1]), found.dtype)
    rows[members >= 0] = found[positions]
    return rows


def merge_found(merge: Merge, summaries: list[Any]) -> Any:
    found = [each for each in summaries if each is not None]
    return merge(found) if found else None


def _scan_rows(slab: Array, start: int, sites: Sites, step: Callable[[Offers], Any]) -> Any:
    numbers = sites.among(start, len(slab))
    rows = slab if len(numbers) == len(slab) else slab[numbers - start]
    return step(Offers(sites, numbers, rows)) if len(numbers) else None


@lean
def _scan_groups(
    blank: Array,
    start: int,
    sites: Sites,
    read: Callable[[Indices], Array],
    tile: int,
    step: Callable[[Offers], Any],
    merge: Merge,
) -> Any:
    """A group belongs to the task that has its first row, and that reads the others."""
    numbers, found = sites.among(start, len(blank)), None
    for low in range(0, len(numbers), tile):
        some = numbers[low : low + tile]
        found = merge([found, step(Offers(sites, some, _rows_of(sites, some, read)))])
    return found
