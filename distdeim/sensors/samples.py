"""Samples of the rows and of the sites that depend on the seed, but not on the chunking.

They are priority samples (Duffield, Lund and Thorup, 2007): each gets its size over a uniform
random number, and the highest are kept. Sums over such a sample can be made unbiased.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from distdeim.arrays import Array, Indices, Vector, random_rows
from distdeim.matrix.vectors import entries
from distdeim.selection.pool import largest
from distdeim.sensors.modes import Modes, Spread
from distdeim.sensors.sites import Offers, Sites

#: So many rows measure an error to within a few per cent.
JUDGED = 1024

_Drawn = tuple[Indices, Array]


def _priorities(numbers: Indices, sizes: Array, seed: int) -> Array:
    digits = (random_rows(numbers, 3, seed) + 1) / 2
    return np.asarray(sizes / (digits @ [1, 2.0**-15, 2.0**-30] - 2.0**-16))


def _highest(count: int, drawn: list[_Drawn]) -> _Drawn:
    numbers, priorities = map(np.concatenate, zip(*drawn, strict=True))
    kept = largest(priorities, count)
    return numbers[kept], priorities[kept]


def _ranked(drawn: _Drawn) -> _Drawn:
    order = np.lexsort((drawn[0], -drawn[1]))
    return drawn[0][order], drawn[1][order]


def _row_sizes(offers: Offers, spread: Spread, weights: Vector | None) -> tuple[Array, Array]:
    """Half of the sample goes by variance. The other half finds errors where that is small."""
    own = np.ones(len(offers.numbers)) if weights is None else entries(weights, offers.numbers)
    return own * (spread.of_rows(offers.rows) + spread.usual), own


def _draw_rows(spread: Spread, weights: Vector | None, seed: int, offers: Offers) -> _Drawn:
    priorities = _priorities(offers.numbers, _row_sizes(offers, spread, weights)[0], seed)
    return _highest(JUDGED + 1, [(offers.numbers, priorities)])


@dataclass(frozen=True)
class Judged:
    """The rows on which errors are measured, in ascending order."""

    numbers: Indices
    rows: Array
    weights: Array
    #: How many rows each stands for.
    multiples: Array
    #: The variance of the error that filling has left in each.
    unfilled: Array

    @classmethod
    def drawn(cls, modes: Modes, seed: int) -> Judged:
        sites, step = Sites(exclude=modes.missing), partial(_draw_rows, modes.spread, modes.weights)
        drawn = modes.scan(sites, partial(step, seed), partial(_highest, JUDGED + 1))
        numbers, priorities = _ranked(drawn)
        bar = priorities[JUDGED:].sum()
        offers = modes.offers(sites, np.sort(numbers[priorities > bar]))
        sizes, weights = _row_sizes(offers, modes.spread, modes.weights)
        multiples = np.maximum(bar / sizes, 1)
        return cls(offers.numbers, offers.rows, weights, multiples, modes.unfilled(offers.numbers))

    def weights_beside(self, sensors: Indices) -> Array:
        """Return each row's weight in a sum. One with a sensor is like no other."""
        return np.asarray(
            self.weights * np.where(np.isin(self.numbers, sensors), 1, self.multiples)
        )


def _draw_sites(spread: Spread, count: int, seed: int, offers: Offers) -> _Drawn:
    sizes = (spread.of_rows(offers.rows) + spread.usual) / np.maximum(offers.cost, 1e-100)
    return _highest(count, [(offers.numbers, _priorities(offers.numbers, sizes, seed))])


@dataclass(frozen=True)
class Candidates:
    """The included sites, and a sample of the others that favours high variance and low cost."""

    offers: Offers
    #: From the highest priority on.
    ranked: Indices

    @classmethod
    def drawn(cls, modes: Modes, sites: Sites, count: int, seed: int) -> Candidates:
        step = partial(_draw_sites, modes.spread, count, seed)
        ranked = _ranked(modes.scan(sites, step, partial(_highest, count)))[0]
        return cls(modes.offers(sites, np.union1d(ranked, sites.include)), ranked)

    def leading(self, count: int, sites: Sites) -> Offers:
        """Return a smaller sample, under these constraints."""
        numbers = np.union1d(self.ranked[:count], sites.include)
        return Offers(sites, numbers, self.offers.rows[self.offers.positions(numbers)])
