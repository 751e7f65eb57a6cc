"""Rows that must be picked, and rows that must not."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from hashlib import sha256

import numpy as np

from distdeim.arrays import Array, Indices, squares
from distdeim.errors import InputError
from distdeim.files.locations import StorageOptions
from distdeim.labels.lists import named_rows
from distdeim.labels.places import Places
from distdeim.pivoting.decision import Roundoff, first_largest
from distdeim.readers.fields import load_field

#: A leading column is preferred unless another has a pivot this many times larger.
_PIVOT_THRESHOLD = 10


class UnmetError(InputError):
    """The rows that may be picked are too few, or their rank is too low."""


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
