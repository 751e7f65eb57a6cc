"""The rows that an argument such as ``include`` or ``exclude`` names.

The argument may be indices, labels, ranges such as "40:50", a mask, a table, the path of a file
with any of these, or a mapping with an entry for each stacked variable. In a list, an integer is
always an index, and anything else is first tried as a label.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Iterator, KeysView, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices, is_instance
from distdeim.errors import InputError, abbreviated, warn
from distdeim.labels import tables
from distdeim.labels.alignment import Field, align, as_labelled, require_variable
from distdeim.labels.axes import VARIABLE, Axis, Places
from distdeim.labels.labelled import ROW_NUMBER, Labelled, has_labels
from distdeim.labels.lookup import places_of_lines, places_with_labels, position_names
from distdeim.labels.matching import listed
from distdeim.labels.site_tables import Located
from distdeim.labels.tables import CHOSEN, Keys

if TYPE_CHECKING:
    import pandas as pd

#: ``load_field`` for one option, as a function of the value and of the places that it is for.
Load = Callable[[object, Places], Field]
#: Finds the rows of sites that need not lie on cells, given their keys and any further columns.
Locate = Callable[[Keys, "pd.DataFrame | None"], Located]

_INDEX_OR_RANGE = re.compile(r"(-?[0-9]{1,18})|([0-9]{1,18}):([0-9]{1,18})")
_TUPLES = re.compile(r"(\s*\( *[-+0-9.e]+ *(, *[-+0-9.e]+ *)+\)\s*,?)+\s*")
#: A longer range is a typing error, and its indices would take gigabytes.
_LONGEST_RANGE = 10**8
#: More zeros and ones than this are a mask of the wrong length, and not repeated indices.
_MOST_REPEATS = 4
#: These columns of an exported table may hold only zeros and ones, and are no mask.
_EXPORTED = re.compile(r"(sensor|cost|held_out|existing|distance(_km)?)_?|(row|col)(_.*)?")


class NoFileError(InputError):
    """Text was taken for a path, but there is no such file."""


def _parse_text(text: str) -> Indices | list[tuple[float, ...]] | None:
    """Return the indices in ``3,40:50``, or the coordinates in ``(45, 7.5), (50, 10)``."""
    words = [word for word in re.split(r"[,;\s]+", text) if word]
    if all(map(_INDEX_OR_RANGE.fullmatch, words)):
        return np.concatenate([NO_ROWS, *map(_range, words)])
    if not _TUPLES.fullmatch(text):
        return None
    try:
        return [tuple(map(float, each.split(","))) for each in re.findall(r"\((.*?)\)", text)]
    except ValueError:
        raise InputError(f"{text[:40]!r} holds no coordinates. Pass such as (45, 7.5).") from None


def _range(word: str) -> Indices:
    first, colon, end = word.partition(":")
    start = int(first)
    stop = int(end) if colon else start + 1
    if not 0 < stop - start <= _LONGEST_RANGE:
        raise InputError(
            f"The range {word} must hold from 1 to {_LONGEST_RANGE} indices. Its end is not "
            "among them."
        )
    return np.arange(start, stop)


def named_rows(
    value: object, places: Places, option: str, load: Load, locate: Locate | None = None
) -> Indices:
    """Return the distinct indices that an argument names, in the order given.

    ``load`` converts whatever is not a plain list of indices or labels, such as a path.
    ``locate`` replaces the exact search for the lines of a table, and for positions that it misses.
    """
    if value is None:
        return NO_ROWS
    rows = _RowFinder(places, option, load, locate).of_argument(value)
    if len(outside := rows[(rows < 0) | (rows >= places.length)]):
        raise InputError(
            f"{option} names {places.noun} {outside[0]}, but there are {places.length} "
            f"{places.noun}s. Pass indices from 0 to {places.length - 1}."
        )
    return rows[np.sort(np.unique(rows, return_index=True)[1])].astype(np.int64)


@dataclass(frozen=True)
class _RowFinder:
    """Each ``of_`` method returns the rows that one form of argument names, perhaps repeatedly."""

    places: Places
    option: str
    load: Load
    locate: Locate | None

    def of_argument(self, value: object) -> Indices:
        places = self.places
        if isinstance(value, tuple) and len(value) == 1 and isinstance(value[0], np.ndarray):
            value = value[0]  # As ``numpy.where`` returns it.
        if isinstance(value, Iterator | KeysView):
            value = list(value)
        arrays = [x for x in value if isinstance(x, np.ndarray)] if isinstance(value, tuple) else []
        if any(each.dtype.kind == "i" for each in arrays):
            raise InputError(
                f"{self.option} holds positions along several dimensions. Pass the mask itself, "
                "or its numpy.flatnonzero."
            )
        is_scalar = not isinstance(value, Iterable | os.PathLike) and not hasattr(value, "shape")
        is_tuple = isinstance(value, tuple) and _is_one_label(value, places)
        if isinstance(value, str) or is_tuple or (is_scalar and not isinstance(value, bool)):
            value = [value]
        if isinstance(value, set | frozenset):
            value = sorted(value, key=lambda x: (0, x) if _is_index(x) else (1, str(x)))
        if is_instance(value, "pandas", "MultiIndex"):
            return self._of_multiindex(value)
        if isinstance(value, list | tuple):
            return self._of_list(value)
        if isinstance(value, dict) and places.variables:
            return self._of_variables(value)
        return self._of_field(self.load(value, places))

    def _of_multiindex(self, index: pd.MultiIndex) -> Indices:
        names = self.places.index_names
        return self._of_items(index.reorder_levels(names) if {*index.names} == {*names} else index)

    def _of_variables(self, value: Mapping[str, object]) -> Indices:
        """Each entry names rows of one stacked variable, as if that variable stood alone."""
        variables = {name: (span.start, own) for name, span, own in self.places.variables}
        found = [NO_ROWS]
        for name, share in value.items():
            require_variable(name, self.places, self.option)
            start, own = variables[name]
            option, locate = f"{self.option} for {name!r}", None
            if self.locate:
                locate = partial(_locate_in_variable, self.locate, name, start)
            found.append(start + named_rows(share, own, option, self.load, locate))
        return np.concatenate(found)

    def _of_list(self, items: Sequence[object]) -> Indices:
        """A list holds indices and labels, a mask, or a labelled mask for each variable."""
        if len(items) == len(self.places.variables) > 0 and all(map(has_labels, items)):
            return self._of_field(self.load(items, self.places))
        lists = [item for item in items if isinstance(item, list)]
        if items and len(lists) == len(items):
            is_array = not self._are_lists_of_labels(lists)
        else:
            is_array = all(isinstance(x, Real | np.bool_) or _is_mask_row(x) for x in items)
        if not is_array:
            return self._of_items(items)
        given = as_labelled(items, self.option)
        values = given.whole()
        if values.dtype.kind == "f" and values.ndim == 1 and not _only_zeros_and_ones(values):
            return self._of_items(items)  # Among floats, the integers must remain indices.
        return self._of_array(given, is_list=True)

    def _are_lists_of_labels(self, lists: Sequence[list[object]]) -> bool:
        """Whether nested lists are labels, and not a mask. A job file has lists for tuples."""
        axis, entries = self.places.axis, [entry for item in lists for entry in item]
        if axis is None or max(map(len, lists)) > max(len(axis.names), 2):
            return False
        return len(entries) != self.places.length and not all(x in (0, 1) for x in entries)

    def _of_field(self, field: Field) -> Indices:
        if isinstance(field, Mapping):
            return self._of_variables(field)
        if is_instance(field, "pandas", "DataFrame"):
            return self._of_table(field)
        given = as_labelled(field, self.option, self.places)
        return self._of_array(given, is_list=isinstance(field, range))

    def _of_array(self, given: Labelled, *, is_list: bool = False) -> Indices:
        """An array is a mask, or a vector of indices or labels."""
        places, option, values = self.places, self.option, given.whole()
        self._refuse_missing(given, values)
        if values.dtype == object and all(isinstance(x, bool | np.bool_) for x in values.flat):
            values = values.astype(bool if values.size else int)
        if _is_mask(values, places.length, is_list=is_list, labelled=not given.is_plain):
            mask = align(places, replace(given, array=values), f"The mask {option}")
            return np.flatnonzero(mask.values())
        if values.ndim > 1 or values.dtype.kind == "c":
            raise InputError(
                f"{option} is neither {places.noun} indices nor a mask. Pass integers, labels or "
                "booleans."
            )
        rows = values.ravel()
        if rows.dtype.kind not in "iu":
            rows = self._of_items(rows)
        # A few distinct values, with one for each row, are probably a field of categories.
        if len(rows) == places.length > 3 * len(np.unique(rows)) + 1:
            raise InputError(
                f"{option} has a value for each {places.noun}, but more than zeros and ones. Pass "
                "booleans, or distinct indices."
            )
        return rows

    def _refuse_missing(self, given: Labelled, values: Array) -> None:
        missing = np.ma.getmaskarray(values) | _is_missing(np.asarray(values))
        if missing.any():
            labels = [x.values[missing][0] for x in given.along(0)] if values.ndim == 1 else []
            where = f", and so no truth value for {listed(labels)}" if labels else ""
            raise InputError(
                f"{self.option} has masked entries{where}. Say what they are, as .filled() or "
                ".fillna() do."
            )

    def _of_items(self, given: Iterable[object]) -> Indices:
        """Integers are indices, and anything else is a label if the places have it."""
        items = [_as_label(item) for item in given]
        labels = [x for x in items if not _is_index(x) and not isinstance(x, os.PathLike)]
        found = iter(self._with_nearest(labels, places_with_labels(self.places, labels)))
        pieces = [NO_ROWS]
        for item in items:
            if _is_index(item):
                pieces.append(np.array([item], np.int64))
            elif isinstance(item, os.PathLike):
                pieces.append(self._of_field(self.load(item, self.places)))
            else:
                rows = next(found)
                pieces.append(rows if len(rows) else self._of_other_text(item))
        return np.concatenate(pieces)

    def _with_nearest(self, labels: list[object], found: list[Indices]) -> list[Indices]:
        """Locate the tuples of numbers that label no place, if they may be positions."""
        names = position_names(self.places) if self.locate else []
        lost = [
            number
            for number, label in enumerate(labels)
            if not len(found[number]) and isinstance(label, tuple) and len(label) == len(names)
            if all(isinstance(each, Real) for each in label)
        ]
        if lost and names and self.locate:
            positions = np.array([labels[number] for number in lost], float)
            located = self.locate(dict(zip(names, positions.T, strict=True)), None)
            ends = np.searchsorted(located.sites, np.arange(1, len(lost)))
            for number, rows in zip(lost, np.split(located.rows, ends), strict=True):
                found[number] = rows
        return found

    def _of_other_text(self, item: object) -> Indices:
        """Text that labels no row may spell ranges or coordinates, or name a coordinate or file."""
        if not isinstance(item, str) or not item.strip():
            raise self._unknown(item)
        if len(alone := places_with_labels(self.places, [item])[0]):
            return alone
        # A lone integer in quotes is a label, so one that is not found must not become a position.
        if not re.fullmatch(r"\s*-?\d+\s*", item) and (parsed := _parse_text(item)) is not None:
            return parsed if isinstance(parsed, np.ndarray) else self._of_items(parsed)
        try:
            return self._of_field(self.load(item, self.places))
        except NoFileError:
            if re.search(r"[/\\]|\.[a-z][a-z0-9]{1,6}(:.+)?$", item, re.IGNORECASE):
                raise
            raise self._unknown(item) from None

    def _unknown(self, label: object) -> InputError:
        axis, noun, shown = self.places.axis, self.places.noun, abbreviated(label)
        if axis is None:
            return InputError(
                f"{self.option} is neither {noun} indices nor a mask, and the {noun}s have "
                f"no labels for {shown} to name. Pass integers or booleans."
            )
        return InputError(
            f"{self.option} names {shown}, which labels no {noun}. Pass indices, a mask, or "
            f"labels such as {axis.take(np.zeros(1, np.int64))[0]!r}."
        )

    def _of_table(self, frame: pd.DataFrame) -> Indices:
        """A table lists places, unless it has a boolean for each place and so is a mask."""
        if not len(frame):
            warn(f"The table of {self.option} has no lines, so it names no {self.places.noun}.")
            return NO_ROWS
        if frame.shape[1] == 1 and tables.is_default_index(frame.columns):
            return self._of_field(frame.iloc[:, 0])
        if CHOSEN in frame.columns and not _is_boolean(frame[CHOSEN]):
            return self._of_field(frame[CHOSEN].dropna())
        keys, rest = tables.split_keys(frame, self.places, self.option)
        table = tables.with_keys(rest, keys) if keys else tables.with_leading_labels(frame)
        table = table[[CHOSEN]] if CHOSEN in table.columns else table
        if keys:
            table = table[[x for x in table if not _EXPORTED.fullmatch(str(x))]]
        booleans = [n for n in range(table.shape[1]) if _is_boolean(table.iloc[:, n])]
        # A wide mask has one dimension of a grid along its lines, and the other in its header.
        wide = len(booleans) == table.shape[1] > 1 and not tables.keys_suffice(keys, self.places)
        if keys and not wide:
            return self._of_lines(keys, table, booleans, rest)
        if table.shape[1] == 1:
            self._refuse_integer_labels(table.iloc[:, 0], is_mask=bool(booleans))
            return self._of_field(table.iloc[:, 0])
        if wide or (booleans[-1:] == [table.shape[1] - 1] and len(table) > 2):
            mask = tables.value_table(frame, self.places, self.option, text=False)
            return self._of_array(as_labelled(mask, self.option, self.places))
        if tables.is_default_index(frame.columns):
            return self._of_cells(frame)
        names = self.places.index_names or ["index"]
        raise InputError(
            f"{self.option} has the columns {listed(frame.columns)}, which do not say which "
            f"{self.places.noun}s are meant. Head them {listed(names)}."
        )

    def _refuse_integer_labels(self, column: pd.Series, *, is_mask: bool) -> None:
        """Raise if integers under an unknown heading may be indices as well as labels."""
        name = tables.integer_label(self.places)
        if name is None or is_mask or column.dtype.kind not in "iu" or str(column.name) == "0":
            return
        if all(map(len, places_of_lines(self.places, {name: column.to_numpy()}, self.option))):
            raise InputError(
                f"The column {listed([column.name])} of {self.option} may hold indices or labels. "
                f"Head it 'index' or {name!r}."
            )

    def _of_lines(
        self, keys: Keys, table: pd.DataFrame, booleans: list[int], details: pd.DataFrame
    ) -> Indices:
        """Return the places of a table's lines, or of the lines where a boolean column is true.

        ``booleans`` holds the positions of the columns that have only true and false, or 1 and 0.
        ``details`` holds all columns but the keys.
        """
        if self.locate and not booleans:
            return self._of_sites(keys, details)
        if CHOSEN in table.columns and booleans:
            picked = table[CHOSEN].fillna(0).to_numpy(bool)
            return self._of_sites({name: x[picked] for name, x in keys.items()}, details[picked])
        flags = [table.columns[n] for n in booleans if _is_filter(table.iloc[:, n])]
        if table.shape[1] == len(flags) == 1:
            return self._of_boolean_column(table.iloc[:, 0])
        rows = self._of_keys(keys, found_only=bool(booleans))
        is_mask = len(np.unique(rows)) == self.places.length and table.shape[1] > 0
        if flags and not is_mask:
            raise InputError(
                f"{self.option} lists only some {self.places.noun}s, and its column "
                f"{listed(flags[:1])} is false for some of those. Name that column as FILE:NAME to "
                "go by it, or remove it."
            )
        if not is_mask:
            return self._of_sites(keys, details) if booleans else rows
        if len(booleans) != 1:
            raise InputError(
                f"{self.option} has a line for every {self.places.noun}, so it is a mask, but "
                f"{len(booleans)} of its columns {listed(table.columns)} hold only true and false, "
                "or 1 and 0. Give it one such column, or name one as FILE:NAME."
            )
        return self._of_boolean_column(table.iloc[:, booleans[0]])

    def _of_boolean_column(self, column: pd.Series) -> Indices:
        given = as_labelled(column, self.option, self.places)
        self._refuse_missing(given, given.whole())
        return self._of_array(replace(given, array=given.whole().astype(bool)))

    def _of_sites(self, keys: Keys, details: pd.DataFrame) -> Indices:
        if self.locate is None or not len(details):
            return self._of_keys(keys)
        found = self.locate(keys, details)
        if len(lost := np.setdiff1d(np.arange(len(details)), found.sites)):
            raise self._unknown(Axis(tuple(keys), tuple(keys.values())).take(lost[:1])[0])
        return found.rows

    def _of_keys(self, keys: Keys, *, found_only: bool = False) -> Indices:
        """Return the places of the lines. With ``found_only``, a line may name no place."""
        if ROW_NUMBER in keys:
            return keys[ROW_NUMBER]
        found = places_of_lines(self.places, keys, self.option)
        lost = np.flatnonzero([not len(rows) for rows in found])
        if len(lost) and not found_only:
            raise self._unknown(Axis(tuple(keys), tuple(keys.values())).take(lost[:1])[0])
        return np.concatenate([NO_ROWS, *found])

    def _of_cells(self, frame: pd.DataFrame) -> Indices:
        """A table without a header holds a place on each line, or else one in each cell."""
        lines = list(frame.astype(object).itertuples(index=False, name=None))
        cells = [cell for line in lines for cell in line if cell == cell]  # NaN is an empty cell.
        numbers = all(isinstance(cell, int | float) for cell in cells)
        as_lines = places_with_labels(self.places, lines)
        if not all(map(len, as_lines)):
            whole = [int(x) if isinstance(x, float) and x.is_integer() else x for x in cells]
            return self._of_items(lines if numbers and not all(map(_is_index, whole)) else whole)
        if all(_is_index(cell) and 0 <= cell < self.places.length for cell in cells):
            raise InputError(
                f"The numbers of {self.option} may be indices, or labels such as {lines[0]}. "
                "Give the table a header, or write one index on each line."
            )
        return np.concatenate(as_lines)


def _locate_in_variable(
    locate: Locate, name: str, start: int, keys: Keys, details: pd.DataFrame | None
) -> Located:
    """Locate sites in the stacked variable whose first row is ``start``, by its own numbers."""
    if ROW_NUMBER in keys:
        found = locate({ROW_NUMBER: start + keys[ROW_NUMBER]}, details)
    else:
        found = locate({**keys, VARIABLE: np.full(len(next(iter(keys.values()))), name)}, details)
    return found._replace(rows=found.rows - start)


def _is_index(item: object) -> bool:
    return isinstance(item, int | np.integer) and not isinstance(item, bool | np.timedelta64)


def _is_mask_row(item: object) -> bool:
    if isinstance(item, tuple):
        return isinstance(next(iter(item), 0), bool | np.bool_)
    return isinstance(item, np.ndarray)


def _as_label(item: object) -> object:
    if isinstance(item, list):
        return tuple(item)
    if isinstance(item, np.str_ | np.float64):
        return item.item()
    if is_instance(item, "pandas", "Timedelta") and hasattr(item, "to_numpy"):
        return item.to_numpy()
    return item


def _is_one_label(value: tuple[object, ...], places: Places) -> bool:
    """Whether a tuple is the label of one place, and not a list of several places.

    With variables u and v, ``("u", 10.0, 20.0)`` is one place, but ``("u", "v")`` is two variables.
    ``(3, 7)`` is two indices. In a table, a tuple of text is one label only if a place has it.
    """
    axis, names = places.axis, places.variable_names
    if names and value:
        named = [isinstance(item, str) and item in names for item in value]
        if named[0]:
            return not all(named)
        return any(_is_one_label(value, own) for own in places.unstacked)
    if not axis or not len(value) == len(axis.names) > 1:
        return False
    if all(_is_index(item) or isinstance(item, tuple | bool) for item in value):
        return False
    if not axis.grid and all(isinstance(item, str) for item in value):
        return len(places_with_labels(places, [value])[0]) > 0
    return True


def _is_missing(values: Array) -> Array:
    if values.dtype != object:
        return np.asarray(values != values)
    import pandas as pd

    return np.asarray(pd.isna(values))


def _only_zeros_and_ones(values: Array) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _is_boolean(column: pd.Series) -> bool:
    cells = column.dropna()
    may_be_boolean = len(cells) > 0 and cells.dtype.kind in "biufO"
    return may_be_boolean and bool(cells.isin([0, 1, False, True]).all())


def _is_filter(column: pd.Series) -> bool:
    """Whether a boolean column seems meant to leave out some lines.

    Zeros and ones may be ordinary numbers, so they count only if both occur.
    """
    values = column.dropna().tolist()
    if any(isinstance(value, bool) for value in values):
        return not all(values)
    return any(values) and not all(values) and not tables.is_identifier(column.name)


def _is_mask(values: Array, length: int, *, is_list: bool, labelled: bool) -> bool:
    """Whether an array is a mask. A few zeros and ones are instead the indices of two rows."""
    if values.dtype.kind not in "iuf" or not values.size:
        return values.dtype.kind == "b"
    if not _only_zeros_and_ones(values):
        return False
    if values.size == length:
        return not is_list or length > len(np.unique(values.flat[:3]))
    return values.size > (2 if labelled else _MOST_REPEATS)
