"""Rows that must be picked, and rows that must not."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices, is_instance, squares
from distdeim.errors import InputError
from distdeim.labels.alignment import align, find
from distdeim.labels.labelled import as_array_like, has_labels
from distdeim.labels.places import Places
from distdeim.labels.stacked import VARIABLE
from distdeim.pivoting.decision import Roundoff, first_largest

#: A leading column is preferred unless another has a pivot this many times larger.
_PIVOT_THRESHOLD = 10
#: More zeros and ones than this are a mask of the wrong length, not rows 0 and 1 over again.
_MOST_REPEATS = 4


class UnmetError(InputError):
    """The rows that may be picked are too few, or their rank is too low."""


def parse_rows(value: Any, places: Places, option: str) -> Indices:
    """Return distinct indices, in the order given, from indices, labels or a mask."""
    if value is None:
        return np.empty(0, np.int64)
    if isinstance(value, tuple) and len(value) == 1 and isinstance(value[0], np.ndarray):
        value = value[0]  # As ``numpy.where`` returns it.
    named = isinstance(value, Mapping) and any(each[0] in value for each in places.variables)
    if named or (isinstance(value, dict) and places.variables):
        return _of_variables(value, places, option)
    value = _listed(as_array_like(value, option), places)
    if np.ma.is_masked(value) or (has_labels(value) and np.any(np.asarray(value.isnull()))):
        raise InputError(
            f"{option} has masked entries. Say what they are, with .filled() or .fillna()."
        )
    if isinstance(value, set | frozenset):
        value = sorted(value, key=lambda item: (0, item) if _is_index(item) else (1, str(item)))
    if isinstance(value, tuple) and _is_one_label(value, places):
        value = [value]
    if places.axis and hasattr(value, "reorder_levels") and not has_labels(value):
        named = set(value.names) == set(places.axis.names)
        value = value.reorder_levels(places.axis.names) if named else value
    given = _as_array(value)
    if _is_mask(value, given, places.length):
        return np.flatnonzero(align(places, value, f"The mask {option}"))
    if given.ndim > 1 or given.dtype.kind == "c":
        raise InputError(
            f"{option} is neither {places.noun} indices nor a mask. Pass integers, labels or "
            "booleans."
        )
    if given.size and given.dtype.kind not in "iu":
        given = _with_labels_found(
            value if isinstance(value, list | tuple) else given, places, option
        )
    given = given.ravel()
    if len(given) == places.length > 3 * len(np.unique(given)) + 1:
        raise InputError(
            f"{option} has a value for each {places.noun}, but more than zeros and ones. Pass "
            "booleans, or distinct indices."
        )
    outside = given[(given < 0) | (given >= places.length)]
    if len(outside):
        raise InputError(
            f"{option} names {places.noun} {outside[0]}, but there are {places.length} "
            f"{places.noun}s. Pass indices from 0 to {places.length - 1}."
        )
    return given[np.sort(np.unique(given, return_index=True)[1])].astype(np.int64)


def _listed(value: Any, places: Places) -> Any:
    """Return the labels that a table holds in its columns, or a job file in lists."""
    names = [*places.axis.names] if places.axis else []
    if is_instance(value, "pandas", "DataFrame") and value.columns.nlevels == 1:
        spelt = {str(column).lower(): column for column in value}
        labels = [spelt[name.lower()] for name in names if name.lower() in spelt]
        if labels[1:] and all(name.lower() in spelt or name == VARIABLE for name in names):
            return [*value[labels].itertuples(index=False, name=None)]
        numbered = "index" in value and value["index"].dtype.kind in "iu"
        return value["index"].tolist() if numbered else value
    if names[1:] and isinstance(value, list) and all(type(item) is list for item in value):
        items = [x for item in value for x in item]
        if {*map(len, value)} <= {len(names), len(names) - 1} and len(items) != places.length:
            return value if all(x in (0, 1) for x in items) else [*map(tuple, value)]
    return value


def _of_variables(value: Mapping[Any, Any], places: Places, option: str) -> Indices:
    """Each variable's entry is what it would take alone. One without an entry has no rows named."""
    variables = {name: (span, own) for name, span, own in places.variables}
    found = []
    for name in value:
        if name in variables:
            span, own = variables[name]
            found.append(span.start + parse_rows(value[name], own, f"{option} for {name!r}"))
        elif not is_instance(value, "xarray", "Dataset"):
            raise InputError(
                f"{option} names {name!r}, which is no variable. Choose from "
                f"{', '.join(map(repr, variables))}."
            )
    return np.concatenate([np.empty(0, np.int64), *found])


def _is_index(item: object) -> bool:
    return isinstance(item, int | np.integer) and not isinstance(item, bool | np.timedelta64)


def _is_one_label(value: tuple[Any, ...], places: Places) -> bool:
    """Whether a tuple holds a label of each level, and is no list of several places."""
    axis, names = places.axis, [name for name, _, _ in places.variables]
    if names and value:
        named = [isinstance(item, str) and item in names for item in value]
        if named[0]:
            return not all(named)
        return any(_is_one_label(value, own) for _, _, own in places.variables)
    if not axis or not len(value) == len(axis.names) > 1:
        return False
    if all(_is_index(item) or isinstance(item, tuple | bool) for item in value):
        return False
    if not axis.grid and all(isinstance(item, str) for item in value):
        try:
            find(places, [value], "")
        except InputError:
            return False
    return True


def _as_array(value: Any) -> Array:
    """A tuple within a list is one label, and no row of an array."""
    if isinstance(value, list | tuple) and any(
        isinstance(item, tuple) and not isinstance(next(iter(item), 0), bool | np.bool_)
        for item in value
    ):
        return np.fromiter(value, object)
    try:
        given = np.asarray(value)
    except (TypeError, ValueError):
        return np.empty((0, 0), object)
    if given.dtype == object and {type(item) for item in given.flat} <= {bool, np.bool_}:
        return given.astype(bool if given.size else int)
    return given


def _is_mask(value: Any, given: Array, length: int) -> bool:
    """Zeros and ones are a mask unless they are few enough to name the first two rows."""
    if given.dtype.kind not in "iuf" or not given.size:
        return given.dtype.kind == "b"
    if not ((given == 0) | (given == 1)).all():
        return False
    if given.size == length:
        return length > len(np.unique(given.flat[:3])) or hasattr(value, "dtype")
    return given.size > (2 if has_labels(value) else _MOST_REPEATS)


def _with_labels_found(items: Any, places: Places, option: str) -> Indices:
    items = list(np.ravel(items) if isinstance(items, np.ndarray) else items)
    items = [tuple(item) if isinstance(item, list) else item for item in items]
    labels = [item for item in items if not _is_index(item)]
    labels = [
        item.to_numpy() if is_instance(item, "pandas", "Timedelta") else item for item in labels
    ]
    labels = [item.item() if isinstance(item, np.str_ | np.float64) else item for item in labels]
    found = iter(find(places, labels, option) if labels else ())
    return np.concatenate([[item] if _is_index(item) else next(found) for item in items])


@dataclass(frozen=True)
class Constraints:
    """What a selection of rows, or of columns, must respect."""

    include: Indices
    #: In ascending order.
    exclude: Indices
    #: "row" or "column", and the suffix of the options' names, for messages.
    side: str = "row"
    suffix: str = ""

    @classmethod
    def parse(
        cls, include: object, exclude: object, places: Places, suffix: str = ""
    ) -> Constraints:
        included = parse_rows(include, places, f"include{suffix}")
        excluded = np.sort(parse_rows(exclude, places, f"exclude{suffix}"))
        both, side = included[np.isin(included, excluded)], places.noun
        if len(both):
            raise InputError(
                f"include{suffix} and exclude{suffix} both name {side} {both[0]}. "
                "Take it out of one of them."
            )
        return cls(included, excluded, side, suffix)

    def request(self) -> dict[str, str | None]:
        """Return short stand-ins for the two lists, for a stored request."""
        return {
            name + self.suffix: f"{len(rows)} indices, {sha256(rows.tobytes()).hexdigest()[:16]}"
            if len(rows)
            else None
            for name, rows in (("include", self.include), ("exclude", self.exclude))
        }

    def __bool__(self) -> bool:
        return bool(len(self.include) or len(self.exclude))

    def without(self, missing: Indices) -> Constraints:
        """Also exclude the rows that have no data."""
        if not len(missing):
            return self
        absent = self.include[np.isin(self.include, missing)]
        if len(absent):
            raise InputError(
                f"include{self.suffix} names {self.side} {absent[0]}, which is missing "
                "throughout. Leave it out."
            )
        return Constraints(self.include, np.union1d(self.exclude, missing), self.side, self.suffix)

    def check_count(self, length: int, count: int) -> None:
        """Raise unless exactly ``count`` rows can be picked."""
        if len(self.include) > count:
            raise UnmetError(
                f"include{self.suffix} names {len(self.include)} {self.side}s, but only {count} "
                "are selected. Include fewer, or select more."
            )
        usable = length - len(self.exclude)
        if usable < count:
            raise UnmetError(
                f"Only {usable} of the {length} {self.side}s are usable, but {count} are to be "
                "selected. Select fewer" + (", or exclude fewer." if usable < length else ".")
            )


def vanishing_weights(included_rows: Array, roundoff: Roundoff) -> Array:
    """Return W such that ``basis @ W`` is what the included rows cannot observe.

    Each independent row uses up one column, the earliest that it sees well. The others keep
    their order, so including the first picks of DEIM gives the rest of them.
    """
    width = included_rows.shape[1]
    residual, weights = included_rows.copy(), np.eye(width, dtype=included_rows.dtype)
    errors = roundoff.of(included_rows)
    while weights.shape[1]:
        sizes = np.abs(residual).max(axis=0)
        sizes[sizes <= np.sqrt(errors**2 @ squares(weights))] = 0
        if not sizes.any():
            break
        col = int((sizes * _PIVOT_THRESHOLD >= sizes.max()).argmax())
        row = first_largest(np.abs(residual[:, col]))[0]
        multipliers = residual[row] / residual[row, col]
        residual = np.delete(residual - np.outer(residual[:, col], multipliers), col, axis=1)
        weights = np.delete(weights - np.outer(weights[:, col], multipliers), col, axis=1)
        residual[row] = 0
    return weights
