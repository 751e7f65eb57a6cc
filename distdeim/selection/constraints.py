"""Rows that must be picked, rows that must not, and rows that earlier picks rule out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from typing import Protocol

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices, squares
from distdeim.errors import InputError
from distdeim.io.fields import load_field
from distdeim.labels.axes import Places
from distdeim.labels.lists import named_rows
from distdeim.runtime.locations import StorageOptions
from distdeim.selection.pivot_rules import Roundoff, first_largest

#: A leading column is preferred unless another has a pivot this many times larger.
_PIVOT_THRESHOLD = 10


class UnmetError(InputError):
    """The rows that may be picked are too few, or their rank is too low."""


class NoAllowedRowError(UnmetError):
    """After ``count`` picks, the rows that are still allowed see none of the remaining columns."""

    def __init__(self, count: int) -> None:
        super().__init__(f"The constraints leave no pivot after the first {count}.")
        self.count = count


class RowFilter(Protocol):
    """Constraints that depend on the picks. ``place`` supplies ``Sites.allows_rows``."""

    def __call__(self, rows: Indices, picks: Indices, new: Indices) -> Array:
        """Return a mask of the rows that may follow the picks.

        A barred row must stay barred as picks are added. ``new`` are the latest of the picks, and
        the filter may overlook a row that the picks before those have barred already.
        """


#: A ``RowFilter`` whose picks are fixed.
RowMask = Callable[[Indices], Array]


def parse_rows(
    value: object, places: Places, option: str, storage_options: StorageOptions = None
) -> Indices:
    """Return distinct indices, in the order given, from indices, labels, a mask or a file."""
    load = partial(load_field, option=option, storage_options=storage_options, use="list")
    return named_rows(value, places, option, load)


@dataclass(frozen=True)
class Constraints:
    """What a selection of rows, or of columns, must respect."""

    include: Indices
    #: In ascending order.
    exclude: Indices
    #: "row" or "column", and the suffix of the options' names, for messages.
    side: str = "row"
    suffix: str = ""
    #: Set if a pick can bar other rows. It must bar the picked and the excluded rows too.
    row_filter: RowFilter | None = None

    @classmethod
    def parse(
        cls,
        include: object,
        exclude: object,
        places: Places,
        storage_options: StorageOptions,
        suffix: str = "",
    ) -> Constraints:
        included = parse_rows(include, places, f"include{suffix}", storage_options)
        excluded = np.sort(parse_rows(exclude, places, f"exclude{suffix}", storage_options))
        return cls.checked(included, excluded, places, suffix)

    @classmethod
    def checked(
        cls, included: Indices, excluded: Indices, places: Places, suffix: str = ""
    ) -> Constraints:
        if len(both := included[np.isin(included, excluded)]):
            raise InputError(
                f"include{suffix} and exclude{suffix} both name {places.noun} {both[0]}. "
                "Take it out of one of them."
            )
        return cls(included, excluded, places.noun, suffix)

    def request(self) -> dict[str, str | None]:
        """Return digests of the two lists, by which a stored result is recognised."""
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
        self.refuse_included_among(missing)
        return replace(self, exclude=np.union1d(self.exclude, missing))

    def refuse_included_among(self, missing: Indices) -> None:
        if len(absent := self.include[np.isin(self.include, missing)]):
            raise InputError(
                f"include{self.suffix} names {self.side} {absent[0]}, which is missing "
                "throughout. Leave it out."
            )

    def check_count(self, length: int, count: int) -> None:
        """Raise unless exactly ``count`` rows can be picked."""
        if len(self.include) > count:
            raise UnmetError(
                f"include{self.suffix} names {len(self.include)} {self.side}s, but only {count} "
                "are selected. Include fewer, or select more."
            )
        if (usable := length - len(self.exclude)) < count:
            raise UnmetError(
                f"Only {usable} of the {length} {self.side}s are usable, but {count} are to be "
                "selected. Select fewer" + (", or exclude fewer." if usable < length else ".")
            )

    def allowed_prefix(self, earlier: Indices, pivots: Indices) -> Indices:
        """Return the pivots up to the first that an included row or an earlier pick bars."""
        if self.row_filter is None:
            return pivots
        picks = np.concatenate([self.include, earlier, pivots])
        allowed, applied = np.ones(len(pivots), bool), 0
        for step in range(len(pivots)):
            count = len(picks) - len(pivots) + step
            allowed &= self.row_filter(pivots, picks[:count], picks[applied:count])
            if not allowed[step]:
                return pivots[:step]
            applied = count
        return pivots


UNCONSTRAINED = Constraints(NO_ROWS, NO_ROWS)


def vanishing_weights(included_rows: Array, roundoff: Roundoff) -> Array:
    """Return W such that ``basis @ W`` spans the part of the basis that is zero on included rows.

    Each independent row eliminates one column: the earliest in which its pivot is large enough.
    The other columns keep their order, so including DEIM's first picks leads to its later ones.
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
