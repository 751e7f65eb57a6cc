"""Find labels among other labels, which may be spelt in another type or precision."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from distdeim.arrays import Array, Indices

_ZONED_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T][\d:.]+[-+]\d\d:\d\d")
#: What ``positions`` returns for a label that is not found, and for one that is found repeatedly.
ABSENT, REPEATED = -1, -2


def positions(theirs: Sequence[Array], ours: Sequence[Array]) -> Indices:
    """Return where the columns ``theirs`` hold each of our labels, as ``numbered`` takes them."""
    numbers, wanted = numbered(theirs, ours)
    if np.array_equal(numbers, wanted.ravel()):  # In the same order, labels may repeat.
        return np.arange(len(numbers)).reshape(wanted.shape)
    found = np.empty(len(numbers), np.int64)
    found[numbers] = np.arange(len(numbers))
    found[np.flatnonzero(np.bincount(numbers) > 1)] = REPEATED
    return np.where(wanted < 0, ABSENT, found[wanted])


def numbered(theirs: Sequence[Array], ours: Sequence[Array]) -> tuple[Indices, Indices]:
    """Number the distinct labels in the columns ``theirs``, and give ``ours`` the same numbers.

    A label of ours that they lack gets -1. Our columns are broadcast against each other.
    """
    their_numbers, our_numbers = _numbered(theirs[0], ours[0])
    for column, own in zip(theirs[1:], ours[1:], strict=True):
        inner, own_inner = _numbered(column, own)
        count = int(inner.max()) + 1
        joined = np.where((our_numbers < 0) | (own_inner < 0), -1, our_numbers * count + own_inner)
        their_numbers, our_numbers = _numbered(their_numbers * count + inner, joined)
    return their_numbers, our_numbers


def same_labels(theirs: Array, ours: Array) -> bool:
    return theirs.size == ours.size and bool((numbered([theirs], [ours])[1] >= 0).all())


def as_floats(labels: Array) -> Array | None:
    """Return labels that are numbers, or that spell them with either decimal mark, as floats."""
    if labels.dtype.kind == "U" and labels.size:
        with suppress(ValueError):
            return np.char.replace(labels, ",", ".").astype(float)
    if labels.dtype.kind in "iu":
        return labels.astype(float)
    return labels if labels.dtype.kind == "f" else None


def whole_numbers(labels: Array) -> Array:
    """Row numbers come back as text from a CSV file's header, and as floats from an array."""
    numbers = as_floats(labels) if labels.dtype.kind in "Uf" else None
    if numbers is None or not (np.abs(numbers) < 2**53).all() or (numbers % 1).any():
        return labels
    return numbers.astype(np.int64)


def _numbered(theirs: Array, ours: Array) -> tuple[Indices, Indices]:
    theirs, ours = _comparable(theirs.ravel(), ours)
    distinct, numbers = np.unique(theirs, return_inverse=True)
    above = np.minimum(np.searchsorted(distinct, ours), len(distinct) - 1)
    found = np.where(distinct[above] == ours, above, -1)
    if distinct.dtype.kind == "f" and (found < 0).any():
        # Coordinates that two programs computed differ in their last digits.
        finite, own = distinct[np.isfinite(distinct)], np.unique(ours[np.isfinite(ours)])
        size, gaps = np.abs(finite).max(initial=0), np.diff(own)
        spacing = min(
            each.min(initial=np.inf) for each in (np.diff(finite), gaps[gaps > 1e-15 * size])
        )
        slack = min(1e-6 * size, 0.01 * spacing)
        for near in (np.maximum(above - 1, 0), above):
            close = np.isclose(distinct[near], ours, rtol=0, atol=slack, equal_nan=True)
            found = np.where(close & (found < 0), near, found)
    return numbers, found


def _comparable(*pair: Array) -> tuple[Array, ...]:
    """Return two arrays in one type. Text is read as the dates or numbers that the other holds."""
    kinds = {"f" if each.dtype.kind in "biu" else each.dtype.kind for each in pair}
    if kinds == {"U"} and all(each.size and _ZONED_TIME.fullmatch(each.flat[0]) for each in pair):
        import pandas as pd

        with suppress(ValueError):
            times = [pd.to_datetime(each.ravel(), utc=True, format="ISO8601") for each in pair]
            pair = tuple(
                t.tz_localize(None).to_numpy().reshape(x.shape)
                for t, x in zip(times, pair, strict=True)
            )
    if {each.dtype.kind for each in pair} in ({"U", "i"}, {"U", "u"}, {"i", "u"}):
        with suppress(ValueError, OverflowError):  # As floats, long numbers would run together.
            return tuple(each.astype(np.int64) for each in pair)
    if kinds == {"U", "f"}:
        numbers = [as_floats(each) if each.dtype.kind == "U" else each for each in pair]
        if numbers[0] is not None and numbers[1] is not None:
            pair, kinds = (numbers[0], numbers[1]), {"f"}
    if kinds == {"U", "M"}:
        with suppress(ValueError):
            pair = tuple(each.astype("M8") if each.dtype.kind == "U" else each for each in pair)
            kinds = {"M"}
    if len(kinds) == 2:
        return tuple(each.astype(str) for each in pair)
    common = np.result_type(*pair)
    if common.kind in "mM":  # As integers, a missing time equals itself.
        return tuple(each.astype(common).view(np.int64) for each in pair)
    if all(each.dtype.kind == "f" for each in pair) and any(each.itemsize == 4 for each in pair):
        common = np.dtype(np.float32)
    return tuple(each.astype(common, copy=False) for each in pair)
