"""Put a mask, a field or readings in the order of a matrix's rows or columns.

Every argument that holds a value for each row goes through ``align``. What has labels is matched
by them, and what has none must have the right shape.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices, is_instance
from distdeim.errors import InputError
from distdeim.labels.axes import Axis, counts
from distdeim.labels.join import BY_POSITION, Join, Match
from distdeim.labels.labelled import ROW_NUMBER, Labelled, is_pandas
from distdeim.labels.matching import same_labels, whole_numbers
from distdeim.labels.names import listed, own_spellings
from distdeim.labels.places import UNNAMED, Places
from distdeim.labels.released_axes import reconciled
from distdeim.labels.stacked import VARIABLE, Stacked
from distdeim.labels.tables import value_table

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

#: An argument as ``load_field`` returns it. A mapping holds one for each stacked variable.
Field: TypeAlias = "Labelled | pd.Series | pd.DataFrame | Mapping[str, Field] | ArrayLike"


@dataclass(frozen=True)
class Alignment:
    """Where an argument holds the value of each place. Its values are read only on request."""

    #: One for each stacked variable that has some of the places, or else just one.
    matches: tuple[Match, ...]
    #: How messages call the argument.
    option: str
    #: The order in which to take the matches' places, if not one after the other.
    order: Indices | None = None

    def values(self) -> Array:
        """Return a value for each place, or a row of them if there are several snapshots."""
        parts = [match.values() for match in self.matches]
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if len(parts) > 1 and any(map(np.ma.is_masked, parts)):
            values = np.ma.array(values, mask=np.concatenate([*map(np.ma.getmaskarray, parts)]))
        return values if self.order is None else values[self.order]

    def numbers(self) -> Array:
        """Return the values as numbers, with NaN for those that are masked, None or NA."""
        values = self.values()
        if values.dtype.kind == "O":
            import pandas as pd

            items = np.where(pd.isna(values), np.nan, values).ravel().tolist()
            if all(
                isinstance(item, int | float | complex | np.number | np.bool_) for item in items
            ):
                values = np.array(items).reshape(values.shape)
        if values.dtype.kind not in "biufc":
            raise InputError(f"{self.option} has the type {values.dtype}. Pass numbers.")
        if np.ma.is_masked(values):
            values = np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
        return np.asarray(values)


def align(
    places: Places, value: Field, option: str, at: Indices | None = None, *, text: bool = False
) -> Alignment:
    """Find the value of each place in an argument, or those of the places ``at``.

    Given ``at``, the argument may hold several snapshots. ``text`` says that the values need not
    be numbers, so that a table's columns of words are no mere remarks.
    """
    if at is None and is_instance(value, "pandas", "DataFrame"):
        value = value_table(value, places, option, text=text)
    if isinstance(places.axis, Stacked):
        return _Variables(places, places.axis, option, at, text).align(value)
    match = Join(places, option, at).match(as_labelled(value, option, places))
    return Alignment((match,), option)


def as_labelled(value: Field, option: str, places: Places | None = None) -> Labelled:
    """In a pandas index, tuples are taken apart if the ``places`` have such labels."""
    if isinstance(value, Labelled):
        return value
    if is_pandas(value):
        levels = len(places.axis.names) if places and places.axis else 1
        return Labelled.of_pandas(value, None if places and places.variables else levels)
    try:
        if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
            return Labelled.plain(np.ma.stack([np.ma.asarray(item) for item in value]))
        return Labelled.plain(value if isinstance(value, np.ma.MaskedArray) else np.asarray(value))
    except (ValueError, TypeError):
        raise InputError(
            f"{option} is ragged, or is no array. Pass rows that are all equally long."
        ) from None


class _Variables:
    """Takes an argument apart by variable, and has each variable's places align their share."""

    def __init__(
        self, places: Places, axis: Stacked, option: str, at: Indices | None, text: bool
    ) -> None:
        self._places, self._axis, self._option = places, axis, option
        self._at, self._text = at, text
        self._names = [each.name for each in axis.variables]
        picked = axis.split(at) if at is not None else ()
        self._needed = [each.name for each, own, _ in picked if len(own)] or self._names

    def align(self, value: Field) -> Alignment:
        shares = self._named_shares(value)
        if shares is None:
            given = as_labelled(value, self._option, self._places)
            shares = self._of_plain(given) if given.is_plain else self._of_labelled(given)
            if shares is None:
                flat = replace(self._places, axis=None, dim=None)
                return align(flat, given, self._option, self._at)
        if absent := [name for name in self._needed if name not in shares]:
            raise InputError(
                f"{self._option} has nothing for the variable {absent[0]!r}. Give it "
                f"{listed(self._needed)}."
            )
        return self._all_places(shares) if self._at is None else self._picked(shares, self._at)

    def _named_shares(self, value: Field) -> Mapping[str, Field] | None:
        if not isinstance(value, Mapping):
            return None
        if unknown := [name for name in value if name not in self._names]:
            raise InputError(
                f"{self._option} names {unknown[0]!r}, which is no variable. Choose from "
                f"{listed(self._names)}."
            )
        return value

    def _of_plain(self, given: Labelled) -> Mapping[str, Field] | None:
        """Return None for what holds all rows in order."""
        size = math.prod(given.shape)
        if self._at is not None:
            return None
        if size != self._places.length or len(self._names) == 1:
            fits_each = all(each.length == size for each in self._axis.variables)
            return dict.fromkeys(self._names, given) if fits_each else None
        if max(given.shape) == size:
            return None
        if given.shape[0] != len(self._names):
            raise InputError(
                f"{self._option} has shape {given.shape}. Pass it flat, or with the "
                f"{len(self._names)} variables along its first dimension."
            )
        return dict(zip(self._names, given.whole(), strict=True))

    def _of_labelled(self, given: Labelled) -> Mapping[str, Field] | None:
        """Return None if it has only row numbers to go by."""
        if any(each.name == ROW_NUMBER for each in given.labels):
            return None
        if (shares := given.by_variable(self._names, self._needed)) is not None:
            return shares
        theirs = dict.fromkeys(given.dims, NO_ROWS) | {x.name: x.values for x in given.labels}
        if all(map(UNNAMED.fullmatch, own_spellings(theirs, given.attrs, self._places))):
            labels = [each.values for each in given.labels if 0 in each.dims]
            numbers = len(labels) < 2 and all(whole_numbers(x).dtype.kind in "iu" for x in labels)
            if numbers and (self._at is not None or given.shape == (self._places.length,)):
                return None
        if self._at is not None:  # Readings are of one variable.
            if given.name in self._names:
                return {str(given.name): given}
            if len(self._needed) > 1:
                raise _which_variable(self._option)
        return dict.fromkeys(self._names, given)

    def _all_places(self, shares: Mapping[str, Field]) -> Alignment:
        matches: list[Match] = []
        for name, _, places in self._places.variables:
            share, option = shares[name], f"{self._option} for {name!r}"
            if not is_pandas(share) and not (share := as_labelled(share, option)).shape:
                share = np.full(places.length, share.whole())
            matches += align(places, share, option, text=self._text).matches
        return Alignment(tuple(matches), self._option)

    def _picked(self, shares: Mapping[str, Field], at: Indices) -> Alignment:
        matches: list[Match] = []
        order, times = [], []
        pairs = zip(self._places.variables, self._axis.split(at), strict=True)
        for (name, _, places), (_, inside, own) in pairs:
            if not len(own):
                continue
            share, option = shares[name], f"{self._option} for {name!r}"
            if not is_pandas(share) and not (share := as_labelled(share, option)).shape:
                share = share.whole().reshape(1)
            (match,) = align(places, share, option, own).matches
            if matches and match.shape[1:] != matches[0].shape[1:]:
                raise InputError(
                    f"{option} has shape {match.shape}. Pass a row for each of its {len(own)} "
                    "picks, as long as those of the other variables."
                )
            if match.snapshots is not None:
                times += match.given.along(match.snapshots)[:1]
            matches.append(match)
            order.append(inside)
        if any(not np.array_equal(each.values, times[0].values) for each in times):
            raise InputError(
                f"The variables of {self._option} are not of the same snapshots in the same order. "
                "Align them, or pass a Dataset."
            )
        return Alignment(tuple(matches), self._option, np.argsort(np.concatenate(order)))


def _which_variable(option: str) -> InputError:
    return InputError(
        f"{option} does not say which variable each value is of. Pass a Dataset, or label it by "
        f"{VARIABLE!r} too, {BY_POSITION}."
    )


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
    places, other = reconciled(places, other)
    if _identical(places.axis, other.axis) or not (other.axis or other.tabular):
        return None
    if places.variables and other.variables:
        order = np.concatenate([_order_of(each, other, option) for each in places.variables])
        return None if counts(order) else order
    given = Labelled.of_axis(other.axis or Axis(("",), (np.arange(other.length),)), other.attrs)
    alignment = align(places, given, option)
    if len(alignment.matches) > 1 and all(x.given.array is given.array for x in alignment.matches):
        raise _which_variable(option)
    order = alignment.values()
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
