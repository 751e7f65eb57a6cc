"""Where a sensor may stand, given the sensors that stand already.

A *site* is what one sensor reads: a row, or a group of rows. It is identified by its first row.
``Candidates.narrowed`` is the one place that applies ``spacing`` and ``quota`` after a pick. The
greedy design calls it directly, and the paper's methods through ``Sites.allows_rows``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from distdeim import checks
from distdeim.arrays import NO_ROWS, Array, Indices, squared_norms
from distdeim.errors import InputError
from distdeim.labels import geography
from distdeim.labels.axes import Attributes, Axis, Coordinate, Places, is_arange
from distdeim.labels.units import METRES, canonical
from distdeim.runtime.slabs import within
from distdeim.selection.tournament import merge_positions

#: Relative allowances for rounding, so that a budget or a spacing may be met exactly.
_BUDGET_SLACK, _SPACING_SLACK = 1e-12, 1e-9
#: The positions of at most this many rows are computed at once.
_BATCH_ROWS = 2**15


@dataclass(frozen=True)
class Quota:
    #: The region of each row, or -1 for a row in no region.
    regions: Indices
    #: The most sensors in each region. The last entry, for region -1, is infinite.
    limits: Array


@dataclass(frozen=True)
class Sites:
    """The constraints of ``place``, in terms of sites."""

    include: Indices = field(default_factory=NO_ROWS.copy)
    #: In ascending order.
    exclude: Indices = field(default_factory=NO_ROWS.copy)
    groups: Groups | None = None
    cost: Array | None = None
    budget: float | None = None
    #: The cheapest complete network, included sites first. If given, each pick must leave enough of
    #: the budget to complete the network from it.
    cheapest: Indices = field(default_factory=NO_ROWS.copy)
    spacing: Spacing | None = None
    quota: Quota | None = None
    #: With candidates: all sites that are allowed, in ascending order. None of them is excluded.
    only: Indices | None = None

    @property
    def size(self) -> int:
        """The number of rows in the largest site."""
        return self.groups.largest if self.groups else 1

    def usable(self, length: int) -> int:
        """Return how many sites are not excluded, given the number of rows."""
        if self.only is not None:
            return len(self.only)
        return (len(self.groups.firsts) if self.groups else length) - len(self.exclude)

    def among(self, start: int, length: int) -> Indices:
        """Return the sites that begin in a range of rows and are not excluded."""
        if self.only is not None:
            return start + within(self.only, start, length)
        sites = np.arange(length) if not self.groups else within(self.groups.firsts, start, length)
        barred = np.zeros(length, bool)
        barred[within(self.exclude, start, length)] = True
        return start + sites[~barred[sites]]

    def barred(self, length: int) -> Indices:
        """Return the sites that are excluded or are no candidates, given the number of rows."""
        if self.only is None:
            return self.exclude
        every = self.groups.firsts if self.groups else np.arange(length)
        return np.delete(every, np.searchsorted(every, self.only))

    def at_random(self, count: int, length: int, rng: np.random.Generator) -> Indices:
        """Return the included sites, and then others that are allowed, all equally likely."""
        drawn = rng.choice(self.usable(length), count, replace=False)
        if self.only is not None or self.groups:
            drawn = self.among(0, length)[drawn]
        else:  # Each number moves past the excluded rows before it.
            drawn += np.searchsorted(self.exclude - np.arange(len(self.exclude)), drawn, "right")
        return np.append(self.include, drawn[~np.isin(drawn, self.include)])[:count]

    def members(self, sites: Indices) -> Indices:
        """Return the rows of each site, with shape (sites, size). Smaller sites end in -1."""
        return self.groups.members(sites) if self.groups else sites[:, None]

    def rows(self, sites: Indices) -> Indices:
        """Return the rows that some sites read, site after site."""
        members = self.members(sites)
        return members[members >= 0]

    def sizes(self, sites: Indices) -> Indices:
        return np.asarray((self.members(sites) >= 0).sum(axis=1))

    def of_rows(self, rows: Indices) -> Indices:
        """Return the site of each row. With groups, a row without data has the site -1."""
        return self.groups.site_of_row[rows] if self.groups else rows

    def points(self, sites: Indices) -> Array:
        """Return the positions of the sites' rows, with shape (sites, size, axes)."""
        assert self.spacing is not None
        members = self.members(sites)
        return self.spacing.points(np.where(members < 0, members[:, :1], members))

    def allows_rows(self, rows: Indices, picks: Indices, new: Indices) -> Array:
        """The ``RowFilter`` of the paper's methods. A picked row stands for its whole site."""
        own, picks, new = self.of_rows(rows), self.of_rows(picks), self.of_rows(new)
        usable = np.setdiff1d(merge_positions([own[own >= 0]]), self.exclude, assume_unique=True)
        if self.only is not None:
            usable = np.intersect1d(usable, self.only, assume_unique=True)
        allowed, batch_size = [NO_ROWS], _BATCH_ROWS // self.size
        for low in range(0, len(usable), batch_size):
            some = Candidates(self, usable[low : low + batch_size])
            allowed.append(some.numbers[some.narrowed(some.located, picks, new)])
        return np.isin(own, np.concatenate(allowed))

    def without_budget(self) -> Sites:
        return replace(self, budget=None, cheapest=NO_ROWS)

    def reserving(self, count: int, length: int) -> Sites:
        """Return these constraints with the ``cheapest`` network of ``count`` sensors."""
        numbers, picks = self.among(0, length), self.include
        candidates = Candidates(self, numbers)
        free = candidates.narrowed(candidates.located, picks, picks)
        while len(picks) < count and free.any():
            picks = np.append(picks, numbers[np.where(free, candidates.cost, np.inf).argmin()])
            free = candidates.narrowed(free, picks, picks[-1:])
        return replace(self, cheapest=picks)

    def affordable(self) -> int:
        """Return how many sites of ``cheapest`` the budget buys."""
        assert self.cost is not None
        return int((np.cumsum(self.cost[self.cheapest]) <= self.allowance(NO_ROWS)).sum())

    def allowance(self, picks: Indices) -> float:
        """Return what the picks leave of the budget."""
        if self.cost is None or self.budget is None:
            return math.inf
        return self.budget * (1 + _BUDGET_SLACK) - float(self.cost[picks].sum())


@dataclass(frozen=True)
class Candidates:
    """Some sites that are not excluded, in ascending order, and their rows of the modes."""

    sites: Sites
    #: The first row of each site.
    numbers: Indices
    #: The shape is (sites, modes), or with groups (sites, size, modes), padded with zeros.
    #: Left out if only the constraints are to be applied.
    rows: Array = field(default_factory=NO_ROWS.copy)

    @cached_property
    def cost(self) -> Array:
        cost = self.sites.cost
        return np.ones(len(self.numbers)) if cost is None else cost[self.numbers]

    @cached_property
    def _points(self) -> Array:
        return self.sites.points(self.numbers)

    @cached_property
    def located(self) -> Array:
        """Which sites are allowed before any pick. ``spacing`` bars a site with no position."""
        if self.sites.spacing is None:
            return np.ones(len(self.numbers), bool)
        return np.isfinite(squared_norms(self._points.reshape(len(self.numbers), -1)))

    def positions(self, sites: Indices) -> Indices:
        return self.numbers.searchsorted(sites)

    def read(self, sites: Indices) -> Array:
        """Return the rows of the modes that some of the sites read, site after site."""
        rows = self.rows[self.positions(sites)]
        return rows if rows.ndim == 2 else rows[self.sites.members(sites) >= 0]

    def keeping(self, positions: Indices) -> Candidates:
        return Candidates(self.sites, self.numbers[positions], self.rows[positions])

    def narrowed(self, free: Array, picks: Indices, new: Indices) -> Array:
        """Return a mask of the sites that are still allowed after the picks.

        ``free`` is the mask from before the latest picks, which are ``new``.
        """
        sites, free = self.sites, free.copy()
        at = np.minimum(self.positions(new), len(free) - 1)
        free[at[self.numbers[at] == new]] = False
        if sites.spacing and len(new):
            free &= sites.spacing.clear(self._points, sites.points(new))
        if quota := sites.quota:
            count = len(quota.limits)
            taken = np.bincount(quota.regions[picks] % count, minlength=count)
            free &= (taken < quota.limits)[quota.regions[self.numbers]]
        return free

    def worth(self, free: Array, picks: Indices) -> Array:
        """Return the weight of each site's gain: 1 / cost, or NaN if it is barred or too dear."""
        sites = self.sites
        if sites.cost is None:
            return np.where(free, 1.0, np.nan)
        later = sites.cheapest[~np.isin(sites.cheapest, picks)]
        reserve = sites.cost[later[: max(len(sites.cheapest) - len(picks) - 1, 0)]].sum()
        free = free & (self.cost <= sites.allowance(picks) - reserve)
        return 1 / np.where(free, self.cost, np.nan)


@dataclass(frozen=True)
class Groups:
    """The rows that each sensor reads together."""

    #: The rows that have data, group after group, in the order of their first rows.
    rows: Indices
    #: Where each group begins in ``rows``, and where the last group ends.
    edges: Indices
    #: For every row of the matrix, the first row of its group, or -1 if the row has no data.
    site_of_row: Indices

    @classmethod
    def of(cls, codes: Indices, missing: Indices) -> Groups:
        """Group the rows that share a code. A row with a negative code is a group of its own."""
        rows, site_of_row = np.delete(np.arange(len(codes)), missing), np.full(len(codes), -1)
        codes = np.where(codes[rows] < 0, -1 - rows, codes[rows])
        _, first, which = np.unique(codes, return_index=True, return_inverse=True)
        site_of_row[rows] = rows[first[which]]
        rows = rows[np.argsort(site_of_row[rows], kind="stable")]
        edges = np.flatnonzero(np.diff(site_of_row[rows], prepend=-1, append=-1))
        return cls(rows, edges, site_of_row)

    @cached_property
    def firsts(self) -> Indices:
        return self.rows[self.edges[:-1]]

    @cached_property
    def largest(self) -> int:
        return int(np.diff(self.edges).max())

    def members(self, sites: Indices) -> Indices:
        """Return the rows of each group, with shape (groups, largest). Smaller groups end in -1."""
        numbers = np.searchsorted(self.firsts, sites)
        at = self.edges[numbers, None] + np.arange(self.largest)
        return np.where(at < self.edges[numbers + 1, None], self.rows.take(at, mode="clip"), -1)

    def holding(self, rows: Indices) -> Indices:
        """Return the distinct groups that hold some rows, in the order of those rows."""
        sites = self.site_of_row[rows]
        return sites[np.sort(np.unique(sites, return_index=True)[1])]


@dataclass(frozen=True)
class Spacing:
    """The least distance between sensors. Rows become points, and distances are Euclidean."""

    #: For latitude and longitude, the distance is a chord of the unit sphere.
    least: float
    #: For each variable: its first row, its grid and its coordinates.
    parts: tuple[tuple[int, tuple[int, ...], tuple[Coordinate, ...]], ...]
    on_sphere: bool
    #: Off the sphere: the length of a full turn of each coordinate that is a longitude.
    periods: tuple[float | None, ...] = ()

    @classmethod
    def parse(cls, given: object, places: Places, attrs: Attributes) -> Spacing:
        size, unit = checks.distance("spacing", given)
        variables = places.variables_or_whole
        found = [_coordinates(own, attrs, name) for name, _, own in variables]
        on_sphere, first = found[0]
        if any((each[0], len(each[1])) != (on_sphere, len(first)) for each in found):
            raise InputError(
                "spacing cannot be measured between variables with unlike coordinates. Give all "
                "of them the same kind."
            )
        if on_sphere:
            least = _chord(size, unit)
        else:
            least = size * _in_own_units(unit, [x for _, own in found for x in own], attrs)
        pairs = zip(variables, found, strict=True)
        parts = tuple((span.start, own.shape, each[1]) for (_, span, own), each in pairs)
        periods = tuple(geography.period(each.name, attrs.get(each.name, {})) for each in first)
        return cls(least, parts, on_sphere, () if on_sphere else periods)

    def points(self, rows: Indices) -> Array:
        """Return a point for each row, along a new last axis."""
        which = np.searchsorted([start for start, _, _ in self.parts], rows, side="right") - 1
        found = np.empty((*rows.shape, len(self.parts[0][2])))
        for number, (start, grid, coordinates) in enumerate(self.parts):
            here = which == number
            found[here] = np.stack([x.at(rows[here] - start, grid) for x in coordinates], axis=1)
        return geography.unit_vectors(found[..., 0], found[..., 1]) if self.on_sphere else found

    def clear(self, points: Array, taken: Array) -> Array:
        """Return which sites are far enough from the ``taken`` points. See ``Sites.points``."""
        flat = points.reshape(-1, points.shape[-1])
        far = np.ones(len(flat), bool)
        for point in {*map(tuple, taken.reshape(-1, flat.shape[1]).tolist())}:
            offsets = flat - point
            for dim, turn in enumerate(self.periods):
                if turn:
                    offsets[:, dim] = (offsets[:, dim] + turn / 2) % turn - turn / 2
            far &= squared_norms(offsets) >= (1 - _SPACING_SLACK) * self.least**2
        return np.asarray(far.reshape(points.shape[:2]).all(axis=1))


def _coordinates(
    places: Places, attrs: Attributes, variable: str
) -> tuple[bool, tuple[Coordinate, ...]]:
    """Return whether the rows lie on a sphere, and the coordinates that locate them."""
    axis = places.axis
    if axis and (angles := geography.on_sphere(axis, attrs)):
        both = [Coordinate(x.name, x.dims, geography.degrees(x, attrs)) for x in angles]
        if len(bad := both[0].values[np.abs(both[0].values) > 90.0001]):
            raise InputError(
                f"spacing needs latitudes from -90 to 90, but {both[0].name!r} holds {bad[0]:g}. "
                "Correct it, or rename it if it is no latitude."
            )
        return True, tuple(both)
    if axis and (found := geography.cartesian(axis, attrs) or _numeric_labels(axis)):
        return False, tuple(found)
    whose = f"the rows of {variable!r}" if variable else "the rows"
    raise InputError(
        f"spacing needs to know where {whose} are, and they have no coordinates. Label them by "
        "lat and lon, or by x and y, or pass row_dims for a grid."
    )


def _numeric_labels(axis: Axis) -> list[Coordinate]:
    """Return the numeric labels. Coordinates along a dimension replace labels that only count."""
    numeric, found = geography.located(axis), []
    further = [each for each in numeric if each.name not in axis.names]
    for label in (each for each in numeric if each.name in axis.names):
        along = [each for each in further if each.dims == label.dims]
        found += along if along and axis.grid and is_arange(label.values) else [label]
    return found


def _chord(size: float, unit: str) -> float:
    """Return the chord of the unit sphere for a great-circle distance."""
    if not unit:
        raise InputError(
            f"spacing={size:g} has no unit, and the rows have latitude and longitude. Pass "
            f"'{size:g}km' or '{size:g}deg'."
        )
    angle = math.radians(size) if unit == "deg" else size * METRES[unit] / geography.RADIUS
    return 2 * math.sin(angle / 2) if angle <= math.pi else 3.0  # Longer than any chord.


def _in_own_units(unit: str, coordinates: list[Coordinate], attrs: Attributes) -> float:
    """Return the length of ``unit``, measured in the units of the coordinates."""
    own = {canonical(attrs.get(each.name, {}).get("units", "").lower()) for each in coordinates}
    names = ", ".join(dict.fromkeys(each.name for each in coordinates))
    if len(own - {""}) > 1:
        raise InputError(
            f"spacing cannot be measured in {names}, whose units differ. Give them the same."
        )
    if not unit:
        return 1.0
    turns = {geography.period(each.name, attrs.get(each.name, {})) for each in coordinates}
    if unit == "deg" and (turn := turns.pop()) and not turns:  # The places lie on one parallel.
        return turn / 360
    if unit not in METRES or not own <= METRES.keys():
        raise InputError(
            f"spacing is in {unit}, but the coordinates {names} have no units to convert it to. "
            "Pass a plain number, in their units."
        )
    return METRES[unit] / METRES[own.pop()]
