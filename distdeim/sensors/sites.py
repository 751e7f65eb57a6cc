"""Where a sensor may stand, given those that stand already. A site is a row, or a group."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices, squared_norms
from distdeim.sensors.groups import Groups
from distdeim.sensors.spacing import Spacing
from distdeim.slabs import within

#: Costs that add up to the budget are within it, whatever rounding says.
_LENIENCE = 1e-12


@dataclass(frozen=True)
class Quota:
    #: The region of each row. The last limit is that of the rows in none, whose region is -1.
    regions: Indices
    limits: Array


@dataclass(frozen=True)
class Sites:
    """The constraints, by the first row of each site."""

    include: Indices = field(default_factory=NO_ROWS.copy)
    #: In ascending order.
    exclude: Indices = field(default_factory=NO_ROWS.copy)
    groups: Groups | None = None
    cost: Array | None = None
    budget: float | None = None
    #: If enough must be left to buy a count: the included sites, and the cheapest that go together.
    cheapest: Indices = field(default_factory=NO_ROWS.copy)
    spacing: Spacing | None = None
    quota: Quota | None = None

    @property
    def size(self) -> int:
        """The most rows that one has."""
        return self.groups.largest if self.groups else 1

    def usable(self, length: int) -> int:
        """Return how many are not excluded, given the number of rows."""
        return (len(self.groups.firsts) if self.groups else length) - len(self.exclude)

    def among(self, start: int, length: int) -> Indices:
        """Return those in a range of rows that are not excluded."""
        sites = np.arange(length) if not self.groups else within(self.groups.firsts, start, length)
        barred = np.zeros(length, bool)
        barred[within(self.exclude, start, length)] = True
        return start + sites[~barred[sites]]

    def rows(self, sites: Indices) -> Indices:
        """Return the rows that some sites read, site after site."""
        members = self.groups.members(sites) if self.groups else sites
        return members[members >= 0]

    def sizes(self, sites: Indices) -> Indices:
        lines = self.groups.members(sites) if self.groups else sites[:, None]
        return np.asarray((lines >= 0).sum(axis=1))

    def points(self, sites: Indices) -> Array:
        assert self.spacing is not None
        lines = self.groups.members(sites) if self.groups else sites[:, None]
        return self.spacing.points(np.where(lines < 0, lines[:, :1], lines))

    def without_budget(self) -> Sites:
        return replace(self, budget=None, cheapest=NO_ROWS)

    def reserving(self, count: int, length: int) -> Sites:
        """Find the cheapest way to ``count`` sensors, for which each choice must leave enough."""
        numbers = self.among(0, length)
        offers, picks = Offers(self, numbers, np.empty((len(numbers), 0))), self.include
        free = offers.narrowed(offers.located, picks, picks)
        while len(picks) < count and free.any():
            picks = np.append(picks, numbers[np.where(free, offers.cost, np.inf).argmin()])
            free = offers.narrowed(free, picks, picks[-1:])
        return replace(self, cheapest=picks)

    def affordable(self) -> int:
        """Return how many of the cheapest the budget buys."""
        assert self.cost is not None
        return int((np.cumsum(self.cost[self.cheapest]) <= self.allowance(NO_ROWS)).sum())

    def allowance(self, picks: Indices) -> float:
        """Return what is left of the budget."""
        if self.cost is None or self.budget is None:
            return math.inf
        return self.budget * (1 + _LENIENCE) - float(self.cost[picks].sum())


@dataclass(frozen=True)
class Offers:
    """Some sites that are not excluded, in ascending order, and their rows of the modes."""

    sites: Sites
    numbers: Indices
    rows: Array

    @cached_property
    def cost(self) -> Array:
        cost = self.sites.cost
        return np.ones(len(self.numbers)) if cost is None else cost[self.numbers]

    @cached_property
    def _points(self) -> Array:
        return self.sites.points(self.numbers)

    @cached_property
    def located(self) -> Array:
        """Which are open before any sensor stands: no distance can be kept from nowhere."""
        if self.sites.spacing is None:
            return np.ones(len(self.numbers), bool)
        return np.isfinite(squared_norms(self._points.reshape(len(self.numbers), -1)))

    def positions(self, sites: Indices) -> Indices:
        return np.searchsorted(self.numbers, sites)

    def read(self, sites: Indices) -> Array:
        """Return the rows of the modes that some of them read, site after site."""
        rows = self.rows[self.positions(sites)]
        if rows.ndim == 2:
            return rows
        return np.asarray(rows[np.arange(rows.shape[1]) < self.sites.sizes(sites)[:, None]])

    def keeping(self, positions: Indices) -> Offers:
        return Offers(self.sites, self.numbers[positions], self.rows[positions])

    def narrowed(self, free: Array, picks: Indices, new: Indices) -> Array:
        """Return which stay open once the sensors ``new``, which are among the picks, stand."""
        sites, free = self.sites, free.copy()
        at = self.positions(new).clip(max=len(free) - 1)
        free[at[self.numbers[at] == new]] = False
        if sites.spacing and len(new):
            free &= sites.spacing.clear(self._points, sites.points(new))
        if quota := sites.quota:
            taken = np.bincount(quota.regions[picks] % len(quota.limits), None, len(quota.limits))
            free &= (taken < quota.limits)[quota.regions[self.numbers]]
        return free

    def worth(self, free: Array, picks: Indices) -> Array:
        """Return the factor of each gain in the next choice: one over the cost, or else NaN."""
        sites = self.sites
        if sites.cost is None:
            return np.where(free, 1.0, np.nan)
        later = sites.cheapest[~np.isin(sites.cheapest, picks)]
        reserve = sites.cost[later[: max(len(sites.cheapest) - len(picks) - 1, 0)]].sum()
        free = free & (self.cost <= sites.allowance(picks) - reserve)
        return 1 / np.where(free, self.cost, np.nan)
