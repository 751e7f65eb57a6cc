"""Look up the places of one variable in a labelled argument."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.errors import InputError, warn
from distdeim.labels.axes import Axis, Coordinate, counts
from distdeim.labels.labelled import Labelled
from distdeim.labels.matching import numbered
from distdeim.labels.places import UNNAMED, Places

BY_POSITION = "or pass a plain array to go by position"


class _UnmatchedError(InputError):
    """The labels do not fit. Another way to pair them may."""


class Join:
    """Looks up some places, or all, in one labelled argument."""

    def __init__(self, places: Places, option: str, at: Indices | None) -> None:
        self._places, self._option, self._at = places, option, at
        axis = places.axis
        if axis is not None and all(map(UNNAMED.fullmatch, axis.names)) and not places.tabular:
            axis = None  # A plain array's grid.
        self._axis = axis
        self._shape = (len(at),) if at is not None else axis.shape if axis else (places.length,)

    def values_of(self, given: Labelled) -> Array | None:
        """Return None if there are no labels to go by."""
        axis, failure = self._axis, None
        if axis is None:
            given = self._facing(given)
            numbers = self._by_number(given)
            return given.values if numbers is None and self._at is not None else numbers
        shared = {each.name for each in given.labels} | set(given.dims)
        shared &= {each.name for each in axis.all_coordinates}
        if any(not UNNAMED.fullmatch(name) for name in shared) or set(given.dims) == {*axis.names}:
            return self._by_name(given.renamed_by_value(axis), axis)
        found = []
        for renamed in given.pairings(axis):
            try:
                found.append(self._by_name(renamed, axis))
            except _UnmatchedError as error:
                failure = failure or error
        if self._at is None and any(not np.array_equal(found[0], other) for other in found[1:]):
            raise self._unmatched(
                "labels that fit in several ways", f"Name them {listed(axis.names)}"
            )
        if found:
            return found[0]
        if (numbers := self._by_number(self._facing(given))) is not None:
            return numbers
        labelled = [each for each in given.labels if not counts(each.values)]
        if self._at is not None:  # Further dimensions hold several fields.
            labelled = [each for each in labelled if 0 in each.dims]
        named = [dim for dim in given.dims if dim and not UNNAMED.fullmatch(dim)]
        if labelled or (axis.grid and self._at is None and len(named) > 1):
            finding = f"none of the labels of the {self._places.noun}s"
            raise failure or self._unmatched(finding, f"Label it by {listed(axis.names)}")
        return None

    def _by_number(self, given: Labelled) -> Array | None:
        """Integers that are not the places' labels may be their numbers."""
        first, at, (count, *others) = given.along(0), self._at, given.values.shape or (1,)
        if len(first) == 1 and self._axis is None:
            first = [replace(first[0], values=whole_numbers(first[0].values))]
        if len(first) != 1 or first[0].values.dtype.kind not in "iu":
            return None
        labels, places = first[0].values, self._places
        wanted = np.arange(places.length) if at is None else at
        if (counts(labels) and count == len(wanted)) or (at is None and count != places.length):
            return None
        within = bool(((labels >= 0) & (labels < places.length)).all())
        if within and count in (len(wanted), places.length) and np.isin(wanted, labels).all():
            if at is None and not places.tabular:
                raise InputError(
                    f"{self._option} has the index 0 to {count - 1} in another order, but the "
                    f"matrix has no labels to match it to. Sort it by its index, {BY_POSITION}."
                )
            found: Array = given.values[self._lookup(first, [wanted])]
            return found.reshape(len(wanted), *(() if at is None else others))
        if within and self._axis is None and not counts(labels, int(labels[0])):
            if places.tabular:
                self._lookup(first, [wanted])
            warn(
                f"The index of {self._option} does not hold the numbers of the {places.noun}s that "
                "it is for, so its values were taken in order. Pass a plain array if that is right."
            )
        return None

    def _facing(self, given: Labelled) -> Labelled:
        """Turn readings whose second dimension has the places' name, or their numbers."""
        if self._at is None or given.values.ndim != 2:
            return given
        fits = [
            (name == self._places.dim and not UNNAMED.fullmatch(name))
            or any(
                not counts(each.values)
                and set(whole_numbers(each.values).tolist()) == set(self._at.tolist())
                for each in given.along(dim)
            )
            for dim, name in enumerate(given.dims)
        ]
        return given.leading_with(fits[1] and not fits[0])

    def _ours(self, coordinate: Coordinate, axis: Axis) -> Array:
        if self._at is None:
            return coordinate.spread(axis.shape)
        return coordinate.at(self._at, axis.shape)

    def _by_name(self, given: Labelled, axis: Axis) -> Array:
        theirs, sizes = {each.name: each for each in given.labels}, given.values.shape
        index: dict[int, Any] = {}
        met: set[int] = set()

        def grouped(coordinates: Sequence[Coordinate]) -> dict[tuple[int, ...], list[Coordinate]]:
            groups: dict[tuple[int, ...], list[Coordinate]] = {}
            for own in coordinates:
                if own.name in theirs:
                    groups.setdefault(theirs[own.name].dims, []).append(own)
            return groups

        def join(dims: tuple[int, ...], group: list[Coordinate]) -> None:
            ours = [self._ours(own, axis) for own in group]
            found = self._lookup([theirs[own.name] for own in group], ours)
            index.update(zip(dims, np.unravel_index(found, [sizes[d] for d in dims]), strict=True))
            met.update(dim for own in group for dim in own.dims)

        def agrees(own: Coordinate) -> bool:
            other = theirs[own.name]
            found = other.values[tuple(index[dim] for dim in other.dims)]
            numbers, wanted = numbered([found], [self._ours(own, axis)])
            return bool((numbers.reshape(found.shape) == wanted).all())

        # A dimension that has no coordinate is numbered in its place, which proves nothing.
        further, proven = grouped(axis.coordinates), set[int]()
        for dims, group in grouped(axis.all_coordinates[: len(axis.names)]).items():
            numbers_only = all(counts(own.values) for own in group)
            try:
                join(dims, group)
            except _UnmatchedError:
                described = any(set(dims) <= set(others) for others in further)
                real = theirs[group[0].name].values.dtype.kind not in "iu"
                if not numbers_only or not (described or (axis.grid and real)):
                    raise
            proven.update(() if numbers_only else dims)
        for dim, name in enumerate(given.dims):
            if dim not in index and name in axis.names:
                own_dim = axis.names.index(name) if axis.grid else 0
                if sizes[dim] == axis.shape[own_dim] or not any(dim in dims for dims in further):
                    index[dim] = self._positions(axis, own_dim, name, sizes[dim])
                    met.add(own_dim)
        for dims, group in further.items():
            placed = set(dims) <= index.keys()
            if not placed or not (set(dims) <= proven or all(map(agrees, group))):
                join(dims, group)
        return self._gathered(given, axis, index, met)

    def _gathered(self, given: Labelled, axis: Axis, index: dict[int, Any], met: set[int]) -> Array:
        """Index the argument's dimensions. ``met`` holds those of ours that they match."""
        sizes = given.values.shape
        rest = [dim for dim in range(len(sizes)) if dim not in index]
        spare = [given.dims[dim] or "columns" for dim in rest if sizes[dim] > 1]
        if len(spare) > (self._at is not None):
            finding = f"the dimension {spare[0]!r}, which the {self._places.noun}s do not have"
            raise self._unmatched(finding, f"Give it only {listed(axis.names)}")
        moved = given.values.transpose([*index, *rest])
        values = moved[tuple(np.broadcast_to(each, self._shape) for each in index.values())]
        if self._at is None:
            return np.ravel(values)
        distinct = len(set(zip(*(each.tolist() for each in index.values()), strict=True)))
        if distinct < len(self._at) or any(
            n > 1 and d not in met for d, n in enumerate(axis.shape)
        ):
            finding = "too few labels to tell the selected rows apart"
            raise self._unmatched(finding, f"Label it by {listed(axis.names)}")
        return np.reshape(values, (len(self._at), -1) if rest else -1)

    def _positions(self, axis: Axis, dim: int, name: str, size: int) -> Array:
        """Return the places along a dimension that the argument names, but does not label."""
        if self._at is not None and not axis.grid and size == len(self._at):
            return np.arange(size)
        if size != axis.shape[dim]:
            finding = f"{size} entries along {name!r}, not {axis.shape[dim]}"
            raise self._unmatched(finding, "Give it coordinates")
        return self._ours(Coordinate(name, (dim,), np.arange(size)), axis)

    def _lookup(self, theirs: list[Coordinate], ours: list[Array]) -> Indices:
        """Return where the argument has each of our labels."""
        numbers, wanted = numbered([each.values for each in theirs], ours)
        if np.array_equal(numbers, wanted.ravel()):  # Then labels may repeat.
            return np.arange(len(numbers)).reshape(wanted.shape)
        entries = np.bincount(numbers)[wanted] * (wanted >= 0)
        if (entries != 1).any():
            first = int(np.argmax(entries != 1))
            label = ", ".join(str(np.broadcast_to(own, wanted.shape).flat[first]) for own in ours)
            names = ", ".join(each.name for each in theirs if each.name) or "the label"
            finding = f"{'several entries' if entries.flat[first] else 'no entry'} for {names}"
            raise self._unmatched(f"{finding} {label[:60]!r}", "Give it one")
        places = np.empty(len(numbers), np.int64)
        places[numbers] = np.arange(len(numbers))
        return places[wanted]

    def _unmatched(self, finding: str, remedy: str) -> InputError:
        return _UnmatchedError(f"{self._option} has {finding}. {remedy}, {BY_POSITION}.")


def whole_numbers(labels: Array) -> Array:
    """Row numbers come back as text from a CSV file's header, and as floats from an array."""
    with suppress(ValueError), np.errstate(invalid="ignore"):
        if labels.dtype.kind in "Uf":
            numbers = labels.astype(float)
            return numbers.astype(np.int64) if (numbers % 1 == 0).all() else labels
    return labels


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))
