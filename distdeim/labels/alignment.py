"""Put a mask, a field or readings in the order of a matrix's rows or columns.

Every argument that holds a value for each row goes through ``Places.align``. What has labels is
matched by them, and what has none must have the right shape.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices, is_instance
from distdeim.errors import InputError, warn
from distdeim.labels.axes import Axis, counts, label_array
from distdeim.labels.join import BY_POSITION, Join, listed, whole_numbers
from distdeim.labels.labelled import Labelled, as_array_like, has_labels
from distdeim.labels.matching import numbered, same_labels
from distdeim.labels.places import UNNAMED, Places
from distdeim.labels.stacked import VARIABLE, Stacked


def align(places: Places, value: Any, option: str, at: Indices | None = None) -> Any:
    """Return a value for each place. Given places ``at``, return one, or a row, for each."""
    if isinstance(places.axis, Stacked):
        return _Variables(places, places.axis, option, at).values_of(value)
    value = as_array_like(value, option)
    given = Labelled.of(value, len(places.axis.names) if places.axis else 1)
    if given is not None and given.values.size:
        found = Join(places, option, at).values_of(given)
        if found is not None:
            return found
    values = np.asanyarray(value if given is None else given.values)
    if at is not None:
        return values
    grid = places.axis.shape if places.axis and places.axis.grid else None
    if values.size != places.length:
        raise InputError(
            f"{option} has {values.size} entries, but there are {places.length} {places.noun}s. "
            f"Pass one for each {places.noun}."
        )
    if grid and values.squeeze().shape not in ((places.length,), tuple(n for n in grid if n > 1)):
        raise InputError(f"{option} has shape {values.shape}. Pass it flat, or with shape {grid}.")
    if given and given.dims == (places.across,) and not UNNAMED.fullmatch(given.dims[0]):
        warn(
            f"{option} runs along {places.across!r}, not along the {places.noun}s, so its "
            "values were taken in order. Pass a plain array if that is right."
        )
    return np.ravel(values)


def is_like(places: Places, other: Places) -> bool:
    """Whether another matrix's side has these labels in any order, or else this name."""
    if not (places.axis or other.axis):
        return bool(places.dim and places.dim == other.dim and not UNNAMED.fullmatch(places.dim))
    if places.variables or other.variables:
        return {each[0] for each in places.variables} == {each[0] for each in other.variables}
    if not (places.axis and other.axis) or places.axis.grid or other.axis.grid:
        return False
    return same_labels(other.axis.values[0], places.axis.values[0])


def order_in(places: Places, other: Places, option: str) -> Indices | None:
    """Return where each place is among another matrix's, or None if in the same place."""
    if _identical(places.axis, other.axis) or not (other.axis or other.tabular):
        return None
    order: Indices
    if places.variables and other.variables:
        order = np.concatenate([_order_of(each, other, option) for each in places.variables])
    else:
        order = align(places, other.axis or Axis(("",), (np.arange(other.length),)), option)
    return None if counts(order) else order


def _order_of(variable: tuple[str, slice, Places], other: Places, option: str) -> Indices:
    name, _, own = variable
    for their_name, span, theirs in other.variables:
        if their_name == name and (
            (theirs.axis and theirs.is_labelled) or theirs.length == own.length
        ):
            order = order_in(own, theirs, f"{name!r} of {option}") if theirs.is_labelled else None
            return np.asarray(span.start + (np.arange(own.length) if order is None else order))
    raise InputError(f"{option} has no variable {name!r} of {own.length} {own.noun}s. Add it.")


def refuse_reordered(places: Places, other: Places, name: str, reference: str) -> None:
    """Raise if another matrix has these labels in another order. It may have other labels."""
    try:
        order = order_in(places, other, name)
    except InputError:
        return
    if order is not None:
        raise InputError(
            f"The {places.noun}s of {name} have the labels of {reference}, but in another "
            "order. Sort them alike."
        )


def find(places: Places, labels: Sequence[Any], option: str) -> list[Indices]:
    """Return the places that have each label. On a grid a label is a tuple."""
    axis = places.axis
    if axis is None:
        raise InputError(
            f"{option} is neither {places.noun} indices nor a mask, and the {places.noun}s have "
            f"no labels for {labels[0]!r} to name. Pass integers or booleans."
        )
    if isinstance(axis, Stacked):
        return _Variables(places, axis, option, None).find(labels)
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
    raise _unknown(labels[absent[0]], option, places.noun, axis)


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
            return align(flat, value, self._option, self._at)
        if absent := [name for name in self._needed if name not in shares]:
            raise InputError(
                f"{self._option} has nothing for the variable {absent[0]!r}. Give it "
                f"{listed(self._needed)}."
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
                f"{listed(self._names)}."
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
            numbers = len(labels) < 2 and all(
                whole_numbers(each).dtype.kind in "iu" for each in labels
            )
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
                    f"Dataset, or label it by {VARIABLE!r} too, {BY_POSITION}."
                )
        return dict.fromkeys(self._names, given)

    def _joined(self, shares: Mapping[str, Any]) -> Any:
        parts = []
        for name, _, places in self._places.variables:
            share = shares[name]
            values = share.values if isinstance(share, Labelled) else share
            if np.ndim(values):
                parts.append(align(places, share, f"{self._option} for {name!r}"))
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
            part = np.atleast_1d(align(places, share, option, own))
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
        found = find(places, [*labels.values()], "") if labels else []
        return dict(zip(labels, found, strict=True))
    singles = [_those_found(places, dict([each])) for each in labels.items() if len(labels) > 1]
    return {number: rows for each in singles for number, rows in each.items()}


def _concatenated(parts: list[Any]) -> Any:
    join: Any = np.ma.concatenate if any(map(np.ma.isMaskedArray, parts)) else np.concatenate
    return join(parts)
