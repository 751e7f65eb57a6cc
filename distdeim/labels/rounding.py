"""Recognise labels that changed a little on their way: rounded, a turn apart, or retyped."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.labels import geography
from distdeim.labels.axes import Coordinate
from distdeim.labels.matching import as_floats
from distdeim.labels.names import true_position
from distdeim.labels.places import Places

_MOST_DIGITS = 9
#: Single precision rounds a longitude by this much, in degrees, even if it is then shifted to 0.
_SINGLE_PRECISION = 4e-5
#: How many of the places nearest to a position are examined.
_NEIGHBOURS = 4
#: ``to_csv`` puts an apostrophe before text that a spreadsheet would run as a formula.
_ESCAPED = re.compile(r"^'(?=[\t\r\n]|\s*[-=+@])")


def exact_labels(
    labels: Mapping[str, Array], places: Places, *, as_grid: bool = False
) -> dict[str, Array]:
    """Replace coordinates by those of the only place that they can stand for, where there is one.

    ``labels`` have one shape, and the names of the places' coordinates. If they claim to be the
    places' grid (``as_grid``) but lie between its lines too, they are another grid, and not
    a rounded copy of this one.
    """
    found, axis = dict(labels), places.axis
    # Times that differ in a decimal are other snapshots.
    may_be_rounded = places.noun == "row" or bool(true_position(places))
    groups: dict[tuple[int, ...], list[tuple[Coordinate, Array]]] = {}
    for own in axis.all_coordinates if axis else ():
        if own.name in labels and own.values.dtype.kind == labels[own.name].dtype.kind == "U":
            found[own.name] = spelt_as(labels[own.name], own.values)
        kinds = "iuf" if _period(own, places) else "f"
        if may_be_rounded and own.name in labels and own.values.dtype.kind in kinds:
            given = as_floats(labels[own.name])
            if given is not None:
                groups.setdefault(own.dims, []).append((own, given))
    for dims, group in groups.items():
        ours, theirs = [own for own, _ in group], [given.ravel() for _, given in group]
        lines = as_grid and len(dims) == len(group) == 1 and len(places.shape) > 1
        matches = _places_meant(theirs, ours, [_period(own, places) for own in ours], lines)
        for own, given in group:
            dtype = own.values.dtype if own.values.dtype.kind == "f" else np.dtype(float)
            exact = np.where(matches < 0, given.ravel(), own.values.ravel()[matches])
            found[own.name] = exact.astype(dtype).reshape(given.shape)
    return found


def plain_text(text: str) -> str:
    """Return text without what retyping or a spreadsheet changes: case, spacing and encoding."""
    return " ".join(_ESCAPED.sub("", unicodedata.normalize("NFKC", text)).casefold().split())


def spelt_as(theirs: Array, ours: Array) -> Array:
    """Replace each text by the only one of ours that has the same ``plain_text``."""
    distinct, codes = np.unique(theirs, return_inverse=True)
    if np.isin(distinct, ours).all():
        return theirs
    known = set(ours.ravel().tolist())
    spellings: dict[str, list[str]] = {}
    for label in known:
        spellings.setdefault(plain_text(label), []).append(label)
    found = []
    for text in distinct.tolist():
        alike = [] if text in known else spellings.get(plain_text(text), [])
        found.append(alike[0] if len(alike) == 1 else text)
    return np.array(found, str)[codes].reshape(theirs.shape)


def _period(coordinate: Coordinate, places: Places) -> float | None:
    return geography.period(coordinate.name, places.attrs.get(coordinate.name, {}))


def _places_meant(
    theirs: Sequence[Array],
    ours: Sequence[Coordinate],
    periods: Sequence[float | None],
    lines: bool,
) -> Indices:
    """Return for each of their points the position of ours that it stands for, or -1."""
    given = np.stack(theirs, axis=1).astype(float)
    own = np.stack([each.values.ravel() for each in ours], axis=1).astype(float)
    usable = np.flatnonzero(np.isfinite(own).all(axis=1))
    asked = np.isfinite(given).all(axis=1)
    found = np.full(len(given), -1)
    if not (len(usable) and asked.any()):
        return found
    given, own = given[asked], own[usable]
    for column, period in enumerate(periods):
        if period:
            seam = _seam(own[:, column], period)
            for points in (given, own):
                points[:, column] = seam + (points[:, column] - seam) % period
    distinct = np.unique(own.round(_MOST_DIGITS + 3), axis=0, return_index=True)[1]
    own, usable = own[distinct], usable[distinct]
    floor = np.maximum(_SINGLE_PRECISION * np.minimum(np.abs(own).max(axis=0) / 180, 1), 1e-300)
    floor = np.where([bool(period) for period in periods], _SINGLE_PRECISION, floor)
    unrounded = _only_neighbour(given, own, np.broadcast_to(floor, given.shape))
    nearest = unrounded.copy()
    for reach in zip(*(_rounding_errors(column[asked]) for column in theirs), strict=True):
        pending = nearest < 0
        reaches = np.stack(reach, axis=1)[pending] + floor
        nearest[pending] = _only_neighbour(given[pending], own, reaches)
    between = ((own.min(axis=0) < given) & (given < own.max(axis=0))).all(axis=1)
    if lines and (between & (nearest < 0)).any():
        nearest = unrounded
    found[asked] = np.where(nearest < 0, -1, usable[nearest])
    return found


def _seam(longitudes: Array, period: float) -> float:
    """Return where to cut the circle: in the middle of the widest gap between the longitudes."""
    ordered = np.unique(longitudes % period)
    gaps = np.diff(ordered, append=ordered[0] + period)
    return float(ordered[gaps.argmax()] + gaps.max() / 2 - period)


def _rounding_errors(values: Array) -> Iterator[Array]:
    """Yield the most that each value has lost: to so many decimals, then to significant digits."""
    wide = values.astype(float)
    exponents = np.floor(np.log10(np.where(wide == 0, 1e-30, np.abs(wide))))
    tolerance = 2 * np.finfo(values.dtype).eps * np.abs(wide)
    for coarsest in (np.ones(len(wide)), 10.0**exponents):
        steps = (coarsest / 10**digits for digits in range(_MOST_DIGITS))
        exact = (x for x in steps if (np.abs(np.round(wide / x) * x - wide) <= tolerance).all())
        yield 0.5001 * np.minimum(next(exact, np.zeros(len(wide))), 1)


def _only_neighbour(points: Array, places: Array, reach: Array) -> Indices:
    """Return the one place within each point's reach along every axis, or else -1."""
    from scipy.spatial import KDTree

    if not len(points):
        return np.empty(0, np.int64)
    unit, ranks = reach.max(axis=0), range(1, min(_NEIGHBOURS, len(places)) + 1)
    near = KDTree(places / unit).query(points / unit, list(ranks), p=np.inf)[1]
    within = (np.abs(places[near] - points[:, None]) <= reach[:, None]).all(axis=2)
    first = near[np.arange(len(near)), within.argmax(axis=1)]
    return np.where(within.sum(axis=1) == 1, first, -1)
