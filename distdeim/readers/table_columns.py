"""Which columns of a Parquet table or a DataFrame are the matrix, and which are its labels.

The rules are those for delimited text, so that a table means the same however it is kept.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from distdeim.arrays import Array
from distdeim.errors import InputError, abbreviated, warn
from distdeim.labels.axes import Axis, Coordinate, counts, label_array
from distdeim.readers.labels import label_axis
from distdeim.readers.request import Request

#: The name of a column that identifies rows, such as "id", "station_id" or "index".
IDENTIFIER = re.compile(
    r"(?i:unnamed: 0(\.\d)?|level_0|index|idx|(.*[ _.-])?id|row ?names?|#)|.*[a-z]I[dD]"
)
COORDINATE_WORDS = "t|time|timestamp|date|year|month|day|step|no|nr|row|sample|label|name"
#: The start of the name of a column that may count time.
PERHAPS_COORDINATE = re.compile(
    rf"({COORDINATE_WORDS}|datetime|timestep|week|hour|epoch|frame|iteration)(?![a-z])",
    re.IGNORECASE,
)
#: What pandas calls the nameless first column of a CSV file.
_UNNAMED = "Unnamed: 0"

#: What a column holds. Dates count as text, and "nested" is lists or records.
Kind = Literal["integer", "number", "text", "nested"]


@dataclass(frozen=True)
class Roles:
    """The positions of a table's columns, by what they are read as."""

    #: The matrix: columns of numbers, or the one column of lists that ``key`` names.
    data: list[int]
    key: str | None
    text: list[int]
    identifiers: list[int]


@dataclass(frozen=True)
class TypedTable:
    """A table whose columns have types."""

    #: How messages refer to it.
    name: str
    height: int
    names: Sequence[Hashable]
    kinds: Sequence[Kind]
    #: Returns a column by its position. It is called for few of them.
    read: Callable[[int], Array]

    def roles(self, widths: Mapping[int, int], request: Request) -> Roles:
        """Choose the matrix. ``widths`` has the length of each column's lists of numbers."""
        numeric = [at for at, kind in enumerate(self.kinds) if kind in ("integer", "number")]
        least = 1 if request.key else max(1, len(numeric))
        lists = {str(self.names[at]): at for at, width in widths.items() if width >= least}
        shapes = {name: (self.height, widths[at]) for name, at in lists.items()}
        key = request.choose(self.name, shapes) if lists or request.key else None
        if key is None and not numeric:
            raise InputError(
                f"{self.name} has no numeric column, or lists of one length. Pass numbers."
            )
        identifiers = self._identifiers(numeric, may_take_all=key is not None)
        numbers = [at for at in numeric if at not in identifiers]
        data = [lists[key]] if key else numbers
        nested = [at for at, kind in enumerate(self.kinds) if kind == "nested"]
        others = [at for at in (numbers + nested if key else nested) if at not in data]
        if others and request.key is None:
            taken = f"the lists in {key!r}" if key else "its columns of numbers"
            left_out = ", ".join(abbreviated(self.names[at]) for at in others[:5])
            warn(f"Read {self.name} as {taken}, and left out {left_out}.")
        if key is None:
            self._warn_of_guesses(data, identifiers)
        return Roles(data, key, [at for at, x in enumerate(self.kinds) if x == "text"], identifiers)

    def _identifiers(self, numeric: list[int], *, may_take_all: bool) -> list[int]:
        """Leading columns need only the name. Further right they must hold whole numbers too."""

        def is_named(at: int) -> bool:
            name = self.names[at]
            return isinstance(name, str) and IDENTIFIER.fullmatch(name) is not None

        leading = itertools.takewhile(is_named, (at for n, at in enumerate(numeric) if n == at))
        integers = (at for at in numeric if self.kinds[at] == "integer" and is_named(at))
        found = sorted({*leading, *(at for at in integers if (self.read(at) >= 0).all())})
        return found if may_take_all or len(found) < len(numeric) else found[:-1]

    def _warn_of_guesses(self, data: list[int], identifiers: list[int]) -> None:
        for at in identifiers:
            if at > data[0]:
                warn(
                    f"Took the column {abbreviated(self.names[at])} of {self.name} for labels. "
                    "If it holds data, rename it."
                )
        if len(data) > 1 and self._may_be_time(*data[:2]):
            warn(
                f"Took the column {abbreviated(self.names[data[0]])} of {self.name} for data. "
                "If it holds labels, make it the index, with set_index."
            )

    def _may_be_time(self, first: int, second: int) -> bool:
        """Judge by its name and order. The first of "day 1", "day 2" and so on is data."""
        word = PERHAPS_COORDINATE.match(str(self.names[first]))
        if not word or str(self.names[second]).startswith(word[0]) or self.height < 3:
            return False
        if self.kinds[first] == "integer":
            return True
        values = self.read(first)
        return values.dtype.kind == "f" and bool((np.diff(values) >= 0).all())

    def row_axis(self, roles: Roles, index: Axis | None, keys: Axis | None = None) -> Axis | None:
        """Return the labels: the ``index``, the columns of labels, and the ``keys`` of partitions.

        Where rows of lists have other labels, identifiers become further coordinates, because the
        labels that releases gave such rows must keep their form.
        """
        beside = roles.identifiers if roles.key and (index or keys or roles.text) else []
        own = sorted({*roles.text, *roles.identifiers} - {*beside})
        if not (own or beside or keys):
            return index
        columns = [*_columns(index), *((self._title(at), self.read(at)) for at in own)]
        axis = label_axis(*zip(*columns, *_columns(keys), strict=True))
        if not index and [self.names[at] for at in own] == [_UNNAMED] and counts(axis.values[0]):
            return keys
        further = (Coordinate(self._title(at), (0,), label_array(self.read(at))) for at in beside)
        return replace(axis, coordinates=tuple(x for x in further if x.name not in axis.names))

    def _title(self, at: int) -> str:
        name = self.names[at]
        words = " ".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name)
        numbering = words == _UNNAMED and self.kinds[at] != "text"
        return "label" if numbering or words.startswith("__") else words


def _columns(axis: Axis | None) -> list[tuple[str, Array]]:
    return list(zip(axis.names, axis.values, strict=True)) if axis else []


def holds_numbers(name: Hashable, text: Array) -> bool:
    """Whether a column of text is mostly numbers, and is not named as an identifier."""
    import pandas as pd

    if text.dtype.kind in "mM" or IDENTIFIER.fullmatch(str(name)):
        return False
    sample = pd.Series(text[:200], dtype=object).dropna().astype(str)
    return bool(2 * pd.to_numeric(sample, errors="coerce").count() > len(sample))


def columns_to_read(names: Sequence[Hashable], kinds: Sequence[Kind]) -> list[int]:
    """Return the columns that a ``TypedTable`` may read, to gather them in one pass."""
    labels = {
        at for at, x in enumerate(names) if kinds[at] == "text" or IDENTIFIER.fullmatch(str(x))
    }
    first_data = itertools.islice((at for at in range(len(names)) if at not in labels), 1)
    times = (at for at in first_data if PERHAPS_COORDINATE.match(str(names[at])))
    return sorted({*labels, *times})
