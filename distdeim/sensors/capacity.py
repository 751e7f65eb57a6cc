"""Refuse more sensors than can fit, before the snapshots are read."""

from __future__ import annotations

import numpy as np

from distdeim.arrays import Indices
from distdeim.errors import InputError
from distdeim.options import PlaceOptions
from distdeim.sensors.rules import Rules
from distdeim.sensors.sites import Sites


def _most_sensors(rules: Rules, missing: Indices) -> int:
    """Return a number of sensors that no design exceeds. It takes no account of ``spacing``."""
    length, include = rules.places.length, rules.constraints.include
    barred = np.union1d(rules.constraints.exclude, missing)
    if rules.cost is None and rules.group is None and rules.quota is None:
        return length - len(barred)
    cost = np.ones(length) if rules.cost is None else rules.cost
    rows = np.delete(np.arange(length), np.union1d(barred, np.flatnonzero(~np.isfinite(cost))))
    # The included rows come first, and the others from the cheapest on.
    rows = rows[np.lexsort((cost[rows], ~np.isin(rows, include)))]
    quota = rules.quota
    if rules.group is not None:
        groups = np.where(rules.group[rows] < 0, -1 - rows, rules.group[rows])
        _, firsts, which = np.unique(groups, return_index=True, return_inverse=True)
        # A group in several regions may yet lose the rows that make it so, if they have no data.
        if quota and (quota.regions[rows] != quota.regions[rows[firsts]][which]).any():
            quota = None
        rows = rows[np.sort(firsts)]
    if quota is not None:
        regions = quota.regions[rows]
        order = np.argsort(regions, kind="stable")
        ranks = np.arange(len(rows)) - np.searchsorted(regions[order], regions[order])
        rows = rows[np.sort(order[ranks < quota.limits[regions[order]]])]
    # With spacing, only the design can tell a count that the budget is sure to buy.
    if rules.budget is None or rules.spacing is not None:
        return len(rows)
    return Sites(cost=cost, budget=rules.budget, cheapest=rows).affordable()


def shortfall(options: PlaceOptions, fitting: int, wanted: str) -> InputError:
    """Return the error for sensors that do not fit.

    Parameters
    ----------
    options : PlaceOptions
        The options, of which the message names the constraints.
    fitting : int
        How many sensors fit.
    wanted : str
        What asks for more, as the end of a sentence.

    Returns
    -------
    InputError
    """
    names = "exclude", "group", "budget", "spacing", "quota"
    given = [name for name in names if options.uses(name)]
    noun = "sensor fits" if fitting == 1 else "sensors fit"
    cause = f"with this {', '.join(given)}" if given else "in the rows that can be read"
    remedies = [f"pass count={fitting}"] if fitting else []
    if given:
        remedies.append(f"relax {' or '.join(given)}")
    remedy = ", or ".join(remedies).capitalize()
    return InputError(f"Only {fitting} {noun} {cause}, but {wanted}. {remedy}.")


def require_room(rules: Rules, options: PlaceOptions, missing: Indices) -> None:
    """Refuse a request that the constraints rule out, whatever the snapshots hold.

    Parameters
    ----------
    rules : Rules
        The constraints.
    options : PlaceOptions
        The request. With ``tol``, its ``count`` is only a limit.
    missing : ndarray of int
        The rows that are known so far to have no data.

    Raises
    ------
    InputError
        If the sensors cannot fit.
    """
    include, most = rules.constraints.include, _most_sensors(rules, missing)
    count = options.count if options.tol is None else None
    if most >= max(count or 1, len(include)):
        return
    if len(include) or (not most and rules.budget is None):
        rules.sites(missing, options.count)  # It names the included or excluded place at fault.
    if most < (count or 1):
        raise shortfall(options, most, f"count={count}" if count else "one is needed")
