"""Parse and check the constraints of ``place``, and refuse more sensors than can fit.

``select`` with ``group`` uses those of them that it shares.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices
from distdeim.errors import InputError, warn
from distdeim.io.fingerprints import content_stamp
from distdeim.labels.axes import Attributes, Places
from distdeim.options import PlaceOptions
from distdeim.selection.constraints import Constraints, parse_rows
from distdeim.selection.tournament import merge_positions
from distdeim.sensors.named_sites import NamedSites, SiteList
from distdeim.sensors.row_options import RowOptions
from distdeim.sensors.site_costs import SiteCosts
from distdeim.sensors.sites import Groups, Quota, Sites, Spacing

#: The work for a site grows with the cube of its rows.
_LARGEST_GROUP = 1000


@dataclass(frozen=True)
class PlaceConstraints:
    """The constraints by row. ``sites`` applies them once the rows without data are known."""

    places: Places
    constraints: Constraints
    #: The number of each row's group.
    group: Indices | None
    cost: Array | None = None
    budget: float | None = None
    spacing: Spacing | None = None
    quota: Quota | None = None
    #: The stations and the candidates on their present rows, and any cost that covers only those.
    named: NamedSites | None = None
    site_costs: SiteCosts | None = None

    @classmethod
    def parse(cls, options: PlaceOptions, places: Places, attrs: Attributes) -> PlaceConstraints:
        given = RowOptions(places, storage := options.reading.storage_options)
        names = ["include", "candidates"] if options.uses("candidates") else ["include"]
        lists = [SiteList.parse(getattr(options, x), places, x, storage) for x in names]
        named = NamedSites.of(lists, NO_ROWS)
        excluded = np.sort(parse_rows(options.exclude, places, "exclude", storage))
        cost = (
            None if options.cost is None else given.costs(options.cost, lists, options.candidates)
        )
        rules = cls(
            places,
            Constraints(NO_ROWS, excluded),
            None if options.group is None else given.groups(options.group)[0],
            None if isinstance(cost, SiteCosts) else cost,
            options.budget,
            None if options.spacing is None else Spacing.parse(options.spacing, places, attrs),
            None if options.quota is None else given.quota(options.quota),
            site_costs=cost if isinstance(cost, SiteCosts) else None,
        )._with_sites(named, NO_ROWS)
        if rules.group is None and len(rules.constraints.include) > (options.count or np.inf):
            rules.constraints.check_count(places.length, options.count or 0)
        return rules

    def on_cells_with_data(self, missing: Indices) -> PlaceConstraints:
        """Move the sites that were given by their positions off the rows without data."""
        if self.named is None or not len(missing) or not len(self.named.rows):
            return self
        return self._with_sites(NamedSites.of(self.named.lists, missing), missing)

    def _with_sites(self, named: NamedSites, missing: Indices) -> PlaceConstraints:
        constraints = Constraints.checked(named.included, self.constraints.exclude, self.places)
        cost = self.cost
        if self.site_costs is not None:
            cost = np.zeros(self.places.length)  # The rows that are not allowed are never read.
            cost[named.allowed] = self.site_costs.of_rows(named, missing)
        elif (
            cost is not None and named.allowed is not None and np.isnan(cost[named.included]).any()
        ):
            cost = cost.copy()
            cost[named.included] = np.nan_to_num(cost[named.included], posinf=np.inf)
        return replace(self, constraints=constraints, named=named, cost=cost)

    @property
    def allowed(self) -> Indices | None:
        """With candidates: their rows and the included ones, in ascending order."""
        return None if self.named is None else self.named.allowed

    def request(self) -> dict[str, str | None]:
        """Return digests of the arrays, by which a stored result is recognised."""
        stamps = self.constraints.request() | (self.named.request() if self.named else {})
        for name, values in (("group", self.group), ("cost", self.cost)):
            if values is not None:
                stamps[name] = content_stamp(values)[:16]
        if self.quota:
            stamps["quota"] = content_stamp(self.quota.regions, self.quota.limits)[:16]
        return stamps

    def barred(self) -> Indices:
        """Return the rows that are excluded or have no finite cost, as far as they are allowed."""
        barred, allowed = self.constraints.exclude, self.allowed
        if self.cost is None:
            return barred
        if allowed is None:
            return np.union1d(barred, np.flatnonzero(~np.isfinite(self.cost)))
        return np.union1d(barred, allowed[~np.isfinite(self.cost[allowed])])

    def sites(self, missing: Indices, count: int | None) -> Sites:
        """Return the constraints by site, or refuse them.

        A group loses its rows without data. It is barred if any of its remaining rows is barred,
        it is a candidate if any of them is one, and it costs as much as its dearest row.
        """
        self.constraints.refuse_included_among(missing)
        include, barred = self.constraints.include, self.barred()
        cost, only = self.cost, self.allowed
        groups = None if self.group is None else Groups.of(self.group, missing)
        if groups is None:
            barred = merge_positions([barred, missing])
        else:
            self._check_groups(groups)
            include = groups.holding(include)
            if only is not None:
                only = np.sort(groups.holding(np.setdiff1d(only, missing)))
            barred = np.sort(groups.holding(np.setdiff1d(barred, missing)))
            if cost is not None:
                cost = cost.copy()
                largest = np.maximum if only is None else np.fmax
                cost[groups.firsts] = largest.reduceat(cost[groups.rows], groups.edges[:-1])
        if only is not None:
            only = np.setdiff1d(only, barred, assume_unique=True)
        limits = self.budget, NO_ROWS, self.spacing, self.quota
        sites = Sites(include, barred, groups, cost, *limits, only)
        self._check_included(sites, count)
        if not sites.usable(self.places.length):
            what = "place" if only is None else "candidate"
            raise InputError(f"No sensor fits, since every {what} is excluded or has no data.")
        if cost is not None:
            others = np.setdiff1d(sites.among(0, len(cost)), include, assume_unique=True)
            if len(free := others[cost[others] == 0]):
                raise InputError(
                    f"cost is 0 for {self._named(free[0])}, and gains are divided by it. Only "
                    "included places may be free. Include it, or give it a small cost."
                )
        return sites

    def _named(self, row: int) -> str:
        axis, named = self.places.axis, self.named
        if named and (names := named.names[(named.rows == row) & (named.names != "")]).size:
            return f"site {str(names[0])!r}"
        return f"row {row}" + (f" ({axis.take(np.array([row]))[0]!r})" if axis else "")

    def _check_groups(self, groups: Groups) -> None:
        if groups.largest > _LARGEST_GROUP:
            raise InputError(
                f"group puts {groups.largest} rows into one group, and {_LARGEST_GROUP} are "
                "allowed. Name what tells places apart, as in group=('lat', 'lon')."
            )
        if self.quota:
            regions, firsts = self.quota.regions, groups.site_of_row[groups.rows]
            if len(split := firsts[regions[firsts] != regions[groups.rows]]):
                raise InputError(
                    f"The group of {self._named(split[0])} lies in several regions of quota. "
                    "Give all its rows the same region."
                )

    def _check_included(self, sites: Sites, count: int | None) -> None:
        include = sites.include
        if len(barred := include[np.isin(include, sites.exclude)]):
            raise InputError(
                f"include names the place of {self._named(barred[0])}, but a row of it is "
                "excluded or has no finite cost. Leave it out, or allow it."
            )
        if len(include) > (count or np.inf):
            raise InputError(
                f"include names {len(include)} sensors, but count={count}. Raise count."
            )
        if sites.cost is not None and sites.allowance(include) < 0:
            fit = replace(sites, cheapest=include).affordable()
            raise InputError(
                f"Only {fit} of the {len(include)} included sensors fit in budget={sites.budget:g}"
                f": they cost {sites.cost[include].sum():g}. Give those already paid the cost 0."
            )
        if quota := sites.quota:
            regions, taken = np.unique(quota.regions[include], return_counts=True)
            for region in regions[taken > quota.limits[regions]]:
                crowded = include[quota.regions[include] == region]
                raise InputError(
                    f"Only {quota.limits[region]:g} of the {len(crowded)} included sensors "
                    f"fit in the region of {self._named(crowded[0])}. Raise its quota."
                )
        if sites.spacing and len(include):
            points = sites.points(include)
            if len(lost := include[~np.isfinite(points).all(axis=(1, 2))]):
                raise InputError(
                    f"include names {self._named(lost[0])}, whose coordinates are missing, so "
                    "spacing cannot be kept from it. Fill them in."
                )
            for n in range(1, len(include)):
                if not sites.spacing.clear(points[n : n + 1], points[:n])[0]:
                    warn(
                        f"The included {self._named(include[n])} is nearer to another than "
                        "spacing. Both stay, and the new sensors keep their distance."
                    )
                    break


def _most_sensors(rules: PlaceConstraints, missing: Indices) -> int:
    """Return an upper bound on the number of sensors. The bound ignores ``spacing``."""
    length, include = rules.places.length, rules.constraints.include
    barred = merge_positions([rules.barred(), missing])
    if rules.allowed is not None:
        rows = np.setdiff1d(rules.allowed, barred, assume_unique=True)
    elif rules.cost is None and rules.group is None and rules.quota is None:
        return length - len(barred)
    else:
        rows = np.delete(np.arange(length), barred)
    cost = np.broadcast_to(1.0, length) if rules.cost is None else rules.cost
    # The included rows come first, and the others from the cheapest on.
    rows = rows[np.lexsort((cost[rows], ~np.isin(rows, include)))]
    quota = rules.quota
    if rules.group is not None:
        groups = np.where(rules.group[rows] < 0, -1 - rows, rules.group[rows])
        _, firsts, which = np.unique(groups, return_index=True, return_inverse=True)
        # A group may span regions only through rows that later prove to have no data.
        if quota and (quota.regions[rows] != quota.regions[rows[firsts]][which]).any():
            quota = None
        rows = rows[np.sort(firsts)]
    if quota is not None:
        regions = quota.regions[rows]
        order = np.argsort(regions, kind="stable")
        ranks = np.arange(len(rows)) - np.searchsorted(regions[order], regions[order])
        rows = rows[np.sort(order[ranks < quota.limits[regions[order]]])]
    # With spacing, only the design can find a count that the budget is sure to buy.
    if rules.budget is None or rules.spacing is not None:
        return len(rows)
    return Sites(cost=cost, budget=rules.budget, cheapest=rows).affordable()


def shortfall(options: PlaceOptions, fitting: int, wanted: str) -> InputError:
    """Return the error that only ``fitting`` sensors fit. ``wanted`` says what asks for more."""
    names = "candidates", "exclude", "group", "budget", "spacing", "quota"
    given = [name for name in names if options.uses(name)]
    noun = "sensor fits" if fitting == 1 else "sensors fit"
    cause = f"with this {', '.join(given)}" if given else "in the rows that can be read"
    remedies = [f"pass count={fitting}"] if fitting else []
    if given:
        remedies.append(f"relax {' or '.join(given)}")
    remedy = ", or ".join(remedies).capitalize()
    return InputError(f"Only {fitting} {noun} {cause}, but {wanted}. {remedy}.")


def require_room(rules: PlaceConstraints, options: PlaceOptions, missing: Indices) -> None:
    """Refuse a request that the constraints rule out, before the snapshots are read.

    ``missing`` are the rows known so far to have no data. With ``tol``, ``count`` is only a limit.
    """
    include, most = rules.constraints.include, _most_sensors(rules, missing)
    count = options.count if options.tol is None else None
    if most >= max(count or 1, len(include)):
        return
    if len(include) or (not most and rules.budget is None):
        rules.sites(missing, options.count)  # Its errors name the place at fault.
    if most < (count or 1):
        raise shortfall(options, most, f"count={count}" if count else "one is needed")
