"""Put a mask, a field or readings in the order of a matrix's rows or columns.

Every argument that holds a value for each row goes through ``Places.align``. What has labels is
matched by them, and what has none must have the right shape.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices, is_instance
from distdeim.errors import InputError, warn
from distdeim.matrix.labelled import Labelled, as_array_like, counts, has_labels, label_array
from distdeim.matrix.matching import numbered, same_labels
from distdeim.matrix.source import Axis, Coordinate, Source
from distdeim.matrix.stacked import VARIABLE, Stacked

#: What a dimension is called if nobody named it.
UNNAMED = re.compile(r"dim_\d+")
_BY_POSITION = "or pass a plain array to go by position"


class _UnmatchedError(InputError):
    """The labels do not fit. Another way to pair them may."""


@dataclass(frozen=True)
class Places:
    """The rows, or the columns, of a matrix."""

    noun: str
    length: int
    axis: Axis | None = None
    #: Whether the matrix is a table, whose rows are known by their numbers if they have no labels.
    tabular: bool = False
    #: The name of the dimension, if it is one that has a name, and that of the other side's.
    dim: str | None = None
    across: str | None = None

    @classmethod
    def of(cls, source: Source, side: int) -> Places:
        noun, axis = (("row", source.row_axis), ("column", source.col_axis))[side]
        dims = source.dims[side], source.dims[1 - side]
        return cls(noun, source.shape[side], axis, source.tabular, *dims)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.axis.shape if self.axis else (self.length,)

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the dimensions that were flattened into it, if they have any."""
        names = self.axis.names if self.axis and self.axis.grid else (self.dim or "dim_0",)
        return () if all(map(UNNAMED.fullmatch, names)) else names

    @property
    def is_labelled(self) -> bool:
        """A plain array's grid is not."""
        if self.variables:
            return any(own.is_labelled for _, _, own in self.variables)
        return bool(self.dims or (self.axis and (self.tabular or not self.axis.grid)))

    @property
    def variables(self) -> list[tuple[str, slice, Places]]:
        """The name, rows and places of each stacked variable. It is empty if none are stacked."""
        if not isinstance(self.axis, Stacked):
            return []
        return [
            (each.name, span, replace(self, length=each.length, axis=each.axis, dim=each.dim))
            for each, span in zip(self.axis.variables, self.axis.spans, strict=True)
        ]

    def align(self, value: Any, option: str, at: Indices | None = None) -> Any:
        """Return a value for each place. Given places ``at``, return one, or a row, for each."""
        if isinstance(self.axis, Stacked):
            return _Variables(self, self.axis, option, at).values_of(value)
        value = as_array_like(value, option)
        given = Labelled.of(value, len(self.axis.names) if self.axis else 1)
        if given is not None and given.values.size:
            found = _Join(self, option, at).values_of(given)
            if found is not None:
                return found
        values = np.asanyarray(value if given is None else given.values)
        if at is not None:
            return values
        grid = self.axis.shape if self.axis and self.axis.grid else None
        if values.size != self.length:
            raise InputError(
                f"{option} has {values.size} entries, but there are {self.length} {self.noun}s. "
                f"Pass one for each {self.noun}."
            )
        if grid and values.squeeze().shape not in ((self.length,), tuple(n for n in grid if n > 1)):
            raise InputError(
                f"{option} has shape {values.shape}. Pass it flat, or with shape {grid}."
            )
        if given and given.dims == (self.across,) and not UNNAMED.fullmatch(given.dims[0]):
            warn(
                f"{option} runs along {self.across!r}, not along the {self.noun}s, so its "
                "values were taken in order. Pass a plain array if that is right."
            )
        return np.ravel(values)

    def is_like(self, other: Places) -> bool:
        """Whether another matrix's side has these labels in any order, or else this name."""
        if not (self.axis or other.axis):
            return bool(self.dim and self.dim == other.dim and not UNNAMED.fullmatch(self.dim))
        if self.variables or other.variables:
            return {each[0] for each in self.variables} == {each[0] for each in other.variables}
        if not (self.axis and other.axis) or self.axis.grid or other.axis.grid:
            return False
        return same_labels(other.axis.values[0], self.axis.values[0])

    def order_in(self, other: Places, option: str) -> Indices | None:
        """Return where each place is among another matrix's, or None if in the same place."""
        if _identical(self.axis, other.axis) or not (other.axis or other.tabular):
            return None
        order: Indices
        if self.variables and other.variables:
            order = np.concatenate([self._order_of(each, other, option) for each in self.variables])
        else:
            order = self.align(other.axis or Axis(("",), (np.arange(other.length),)), option)
        return None if counts(order) else order

    @staticmethod
    def _order_of(variable: tuple[str, slice, Places], other: Places, option: str) -> Indices:
        name, _, own = variable
        for their_name, span, theirs in other.variables:
            if their_name == name and (
                (theirs.axis and theirs.is_labelled) or theirs.length == own.length
            ):
                order = (
                    own.order_in(theirs, f"{name!r} of {option}") if theirs.is_labelled else None
                )
                return np.asarray(span.start + (np.arange(own.length) if order is None else order))
        raise InputError(f"{option} has no variable {name!r} of {own.length} {own.noun}s. Add it.")

    def refuse_reordered(self, other: Places, name: str, reference: str) -> None:
        """Raise if another matrix has these labels in another order. It may have other labels."""
        try:
            order = self.order_in(other, name)
        except InputError:
            return
        if order is not None:
            raise InputError(
                f"The {self.noun}s of {name} have the labels of {reference}, but in another "
                "order. Sort them alike."
            )

    def find(self, labels: Sequence[Any], option: str) -> list[Indices]:
        """Return the places that have each label. On a grid a label is a tuple."""
        axis = self.axis
        if axis is None:
            raise InputError(
                f"{option} is neither {self.noun} indices nor a mask, and the {self.noun}s have "
                f"no labels for {labels[0]!r} to name. Pass integers or booleans."
            )
        if isinstance(axis, Stacked):
            return _Variables(self, axis, option, None).find(labels)
        ours = [each.spread(axis.shape) for each in axis.all_coordinates]
        if all(isinstance(label, tuple) and len(label) == len(axis.names) for label in labels):
            theirs = [label_array(column) for column in zip(*labels, strict=True)]
            trials = [ours[: len(theirs)]]
        else:
            theirs = [label_array([str(x) if isinstance(x, tuple) else x for x in labels])]
            trials = [] if axis.grid else [[column] for column in ours]
        absent = np.arange(len(labels))
        for columns in trials:
            wanted, numbers = numbered(theirs, columns)
            hits = np.flatnonzero(numbers >= 0)
            numbers = numbers.ravel()[hits]
            absent = min(absent, np.flatnonzero(~np.isin(wanted, numbers)), key=len)
            if not len(absent):
                order = np.argsort(numbers, kind="stable")
                groups = np.split(hits[order], np.flatnonzero(np.diff(numbers[order])) + 1)
                return [groups[number] for number in wanted]
        raise _unknown(labels[absent[0]], option, self.noun, axis)


def _identical(ours: Axis | None, theirs: Axis | None) -> bool:
    """The usual case, which needs no array as long as a grid."""
    if ours is theirs or ours is None or theirs is None:
        return ours is theirs
    if isinstance(ours, Stacked) or isinstance(theirs, Stacked):
        pairs = getattr(ours, "variables", ()), getattr(theirs, "variables", ())
        return len(pairs[0]) == len(pairs[1]) and all(
            (a.name, a.length) == (b.name, b.length) and _identical(a.axis, b.axis)
            for a, b in zip(*pairs, strict=True)
        )
    own, others = ours.all_coordinates, theirs.all_coordinates
    return len(own) == len(others) and all(
        (a.name, a.dims) == (b.name, b.dims) and np.array_equal(a.values, b.values)
        for a, b in zip(own, others, strict=True)
    )


def _unknown(label: Any, option: str, noun: str, axis: Axis) -> InputError:
    return InputError(
        f"{option} names {label!r}, which labels no {noun}. Pass indices, a mask, or labels such "
        f"as {axis.take(np.zeros(1, np.int64))[0]!r}."
    )


class _Variables:
    """Takes an argument apart by variable, and has each variable's places align their share."""

    def __init__(self, places: Places, axis: Stacked, option: str, at: Indices | None) -> None:
        self._places, self._axis, self._option, self._at = places, axis, option, at
        self._names = [each.name for each in axis.variables]
        picked = axis.split(at) if at is not None else ()
        self._needed = [each.name for each, own, _ in picked if len(own)] or self._names

    def values_of(self, value: Any) -> Any:
        shares = self._by_name(value)
        if shares is None:
            value = as_array_like(value, self._option)
            given = Labelled.of(value, None)
            shares = self._of_plain(value) if given is None else self._of_labelled(value, given)
        if shares is None:
            flat = replace(self._places, axis=None, dim=None)
            return flat.align(value, self._option, self._at)
        if absent := [name for name in self._needed if name not in shares]:
            raise InputError(
                f"{self._option} has nothing for the variable {absent[0]!r}. Give it "
                f"{_list(self._needed)}."
            )
        return self._joined(shares) if self._at is None else self._picked(shares, self._at)

    def _by_name(self, value: Any) -> Mapping[Any, Any] | None:
        """A Dataset's only variable, if it is none of ours, is one array for all of them."""
        if not isinstance(value, Mapping):
            return None
        if is_instance(value, "xarray", "Dataset"):
            return value if any(name in value for name in self._names) else None
        if unknown := [name for name in value if name not in self._names]:
            raise InputError(
                f"{self._option} names {unknown[0]!r}, which is no variable. Choose from "
                f"{_list(self._names)}."
            )
        return value

    def _of_plain(self, value: Any) -> Mapping[str, Any] | None:
        """Return None for what holds all rows in order."""
        if self._at is not None:
            return None
        listed = isinstance(value, list | tuple) and len(value) == len(self._names) > 1
        if listed and all(np.ndim(each) for each in value):
            named = {getattr(each, "name", None): each for each in value}
            in_order = dict(zip(self._names, value, strict=True))
            return {x: named[x] for x in in_order} if named.keys() == in_order.keys() else in_order
        values, places = np.asanyarray(value), self._places
        if values.size != places.length or len(self._names) == 1:
            if any(each.length != values.size for each in self._axis.variables):
                return None
            return dict.fromkeys(self._names, values)
        if values.squeeze().ndim <= 1:
            return None
        if len(values) != len(self._names):
            raise InputError(
                f"{self._option} has shape {values.shape}. Pass it flat, or with the "
                f"{len(self._names)} variables along its first dimension."
            )
        return dict(zip(self._names, values, strict=True))

    def _of_labelled(self, value: Any, given: Labelled) -> Mapping[str, Any] | None:
        """Return None if it has only row numbers to go by."""
        if (shares := given.by_variable(self._names, self._needed)) is not None:
            return shares
        nothing = np.empty(0, np.int64)
        names = {*given.dims, *(each.name for each in given.labels)}
        own = names & self._axis.columns(nothing, further=True).keys()
        if not any(not UNNAMED.fullmatch(name) for name in own):
            labels = [each.values for each in given.labels if 0 in each.dims]
            numbers = len(labels) < 2 and all(_whole(each).dtype.kind in "iu" for each in labels)
            whole = given.values.shape == (self._places.length,)
            if numbers and (self._at is not None or whole):
                return None
        one_of_ours = getattr(value, "name", None)
        if self._at is not None or isinstance(value, Axis):  # Readings are of one variable.
            if one_of_ours in self._names:
                return {str(one_of_ours): given}
            if len(self._needed) > 1:
                raise InputError(
                    f"{self._option} does not say which variable each value is of. Pass a "
                    f"Dataset, or label it by {VARIABLE!r} too, {_BY_POSITION}."
                )
        return dict.fromkeys(self._names, given)

    def _joined(self, shares: Mapping[str, Any]) -> Any:
        parts = []
        for name, _, places in self._places.variables:
            share = shares[name]
            values = share.values if isinstance(share, Labelled) else share
            if np.ndim(values):
                parts.append(places.align(share, f"{self._option} for {name!r}"))
            else:
                parts.append(np.full(places.length, np.asarray(values)))
        return _concatenated(parts)

    def _picked(self, shares: Mapping[str, Any], at: Indices) -> Any:
        parts: list[Array] = []
        order, snapshots = [], []
        pairs = zip(self._places.variables, self._axis.split(at), strict=True)
        for (name, _, places), (variable, inside, own) in pairs:
            if not len(own):
                continue
            share, option = shares[name], f"{self._option} for {name!r}"
            part = np.atleast_1d(places.align(share, option, own))
            if len(part) != len(own) or (parts and part.shape[1:] != parts[0].shape[1:]):
                raise InputError(
                    f"{option} has shape {part.shape}. Pass a row for each of its {len(own)} "
                    "picks, as long as those of the other variables."
                )
            if part.ndim == 2 and has_labels(share) and (given := Labelled.of(share)):
                ours = {*variable.columns(own, further=True)}
                across = (each for each in given.labels if each.name not in ours)
                snapshots += [
                    each
                    for each in across
                    if each.name == places.across or (each.dims == (1,) and not each.name)
                ]
            parts.append(part)
            order.append(inside)
        if any(not np.array_equal(each.values, snapshots[0].values) for each in snapshots):
            raise InputError(
                f"The variables of {self._option} are not of the same snapshots in the same order. "
                "Align them, or pass a Dataset."
            )
        return _concatenated(parts)[np.argsort(np.concatenate(order))]

    def find(self, labels: Sequence[Any]) -> list[Indices]:
        """A label without a variable's name means every variable; a name alone, all its rows."""
        found: list[list[Indices]] = [[] for _ in labels]
        for name, span, places in self._places.variables:
            asked = {}
            for number, label in enumerate(labels):
                first, *rest = label if isinstance(label, tuple) and label else (label,)
                if not (isinstance(first, str) and first in self._names):
                    asked[number] = label
                elif first == name and rest:
                    asked[number] = tuple(rest) if rest[1:] else rest[0]
                elif first == name:
                    found[number].append(np.arange(span.start, span.stop))
            if places.axis is None and asked:
                places = replace(places, axis=Axis(("",), (np.arange(places.length),)))
            for number, rows in _those_found(places, asked).items():
                found[number].append(span.start + rows)
        for label, pieces in zip(labels, found, strict=True):
            if not pieces:
                raise _unknown(label, self._option, self._places.noun, self._axis)
        return [np.concatenate(pieces) for pieces in found]


def _those_found(places: Places, labels: Mapping[int, Any]) -> dict[int, Indices]:
    """Look up all labels at once, and one by one only if some are absent."""
    with suppress(InputError):
        found = places.find([*labels.values()], "") if labels else []
        return dict(zip(labels, found, strict=True))
    singles = [_those_found(places, dict([each])) for each in labels.items() if len(labels) > 1]
    return {number: rows for each in singles for number, rows in each.items()}


def _concatenated(parts: list[Any]) -> Any:
    join: Any = np.ma.concatenate if any(map(np.ma.isMaskedArray, parts)) else np.concatenate
    return join(parts)


class _Join:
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
                "labels that fit in several ways", f"Name them {_list(axis.names)}"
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
            raise failure or self._unmatched(finding, f"Label it by {_list(axis.names)}")
        return None

    def _by_number(self, given: Labelled) -> Array | None:
        """Integers that are not the places' labels may be their numbers."""
        first, at, (count, *others) = given.along(0), self._at, given.values.shape or (1,)
        if len(first) == 1 and self._axis is None:
            first = [replace(first[0], values=_whole(first[0].values))]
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
                    f"matrix has no labels to match it to. Sort it by its index, {_BY_POSITION}."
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
                and set(_whole(each.values).tolist()) == set(self._at.tolist())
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
            raise self._unmatched(finding, f"Give it only {_list(axis.names)}")
        moved = given.values.transpose([*index, *rest])
        values = moved[tuple(np.broadcast_to(each, self._shape) for each in index.values())]
        if self._at is None:
            return np.ravel(values)
        distinct = len(set(zip(*(each.tolist() for each in index.values()), strict=True)))
        if distinct < len(self._at) or any(
            n > 1 and d not in met for d, n in enumerate(axis.shape)
        ):
            finding = "too few labels to tell the selected rows apart"
            raise self._unmatched(finding, f"Label it by {_list(axis.names)}")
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
        return _UnmatchedError(f"{self._option} has {finding}. {remedy}, {_BY_POSITION}.")


def _whole(labels: Array) -> Array:
    """Row numbers come back as text from a CSV file's header, and as floats from an array."""
    with suppress(ValueError), np.errstate(invalid="ignore"):
        if labels.dtype.kind in "Uf":
            numbers = labels.astype(float)
            return numbers.astype(np.int64) if (numbers % 1 == 0).all() else labels
    return labels


def _list(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))
