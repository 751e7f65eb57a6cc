"""Grids as the first releases labelled them, and as stores and pickles still hold them.

Those releases labelled each dimension of a grid by its first coordinate, so that a mesh's nodes
were known by x alone. Such a dimension is now numbered, and known by all of its coordinates.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from distdeim.labels.axes import Axis, Coordinate, counts
from distdeim.labels.places import Places
from distdeim.labels.stacked import Stacked


def reconciled(ours: Places, theirs: Places) -> tuple[Places, Places]:
    """Label two sides alike, where one has a grid in the released form.

    Parameters
    ----------
    ours, theirs : Places
        The sides that are to be matched.

    Returns
    -------
    tuple of Places
        A dimension is numbered in both if the released form kept all of its coordinates. That of
        a table kept only the first, which then labels the dimension in both.
    """
    return (
        replace(ours, axis=_like(ours.axis, theirs.axis)),
        replace(theirs, axis=_like(theirs.axis, ours.axis)),
    )


def _like(axis: Axis | None, other: Axis | None) -> Axis | None:
    if isinstance(axis, Stacked) and isinstance(other, Stacked):
        others = {each.name: each.axis for each in other.variables}
        own = [replace(x, axis=_like(x.axis, others.get(x.name))) for x in axis.variables]
        return Stacked(own)
    if axis is None or other is None or not (axis.grid and other.grid):
        return axis
    values = list(axis.values)
    for dim, name in enumerate(axis.names):
        if name not in other.names or not (own_along := _along(axis, dim)):
            continue
        other_dim = other.names.index(name)
        other_numbered, other_along = counts(other.values[other_dim]), _along(other, other_dim)
        if other_numbered and other_along and np.array_equal(values[dim], own_along[0].values):
            values[dim] = np.arange(len(values[dim]))
        elif counts(values[dim]) and not other_numbered and not other_along:
            values[dim] = own_along[0].values
    return replace(axis, values=tuple(values))


def _along(axis: Axis, dim: int) -> list[Coordinate]:
    return [each for each in axis.coordinates if each.dims == (dim,)]
