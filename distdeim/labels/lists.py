"""The rows that an argument names: by their numbers, by their labels, or with a mask."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Iterator, KeysView, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices, is_instance
from distdeim.errors import InputError, abbreviated, warn
from distdeim.labels.alignment import Field, align, as_labelled
from distdeim.labels.axes import Axis
from distdeim.labels.labelled import ROW_NUMBER, Labelled, has_labels
from distdeim.labels.lookup import places_labelled, places_with
from distdeim.labels.names import listed
from distdeim.labels.places import Places
from distdeim.labels.tables import (
    CHOSEN,
    Keys,
    integer_label,
    is_default,
    is_identifier,
    split,
    value_table,
    with_keys,
    with_leading_labels,
)

if TYPE_CHECKING:
    import pandas as pd

#: ``load_field`` for one option, as a function of the value and of the places that it is for.
Load = Callable[[object, Places], Field]

_INDEX_OR_RANGE = re.compile(r"(-?[0-9]{1,18})|([0-9]{1,18}):([0-9]{1,18})")
_TUPLES = re.compile(r"(\s*\( *[-+0-9.e]+ *(, *[-+0-9.e]+ *)+\)\s*,?)+\s*")
#: A longer range is a slip, and would take gigabytes to spell out.
_LONGEST_RANGE = 10**8
#: More zeros and ones than this are a mask of the wrong length, not rows 0 and 1 over again.
_MOST_REPEATS = 4
#: These columns of an exported table may hold only zeros and ones, and are no mask.
_EXPORTED = re.compile(r"(sensor|cost|held_out)_?|(row|col)(_.*)?")


class NoFileError(InputError):
    """Text that was taken for the path of a file names none."""


def spelt_out(text: str) -> Indices | list[tuple[float, ...]] | None:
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


def named_rows(value: object, places: Places, option: str, load: Load) -> Indices:
    """Return distinct indices in the order given. Text that is no label is left to ``load``."""
    if value is None:
        return NO_ROWS
    rows = _Naming(places, option, load).of_argument(value)
    outside = rows[(rows < 0) | (rows >= places.length)]
    if len(outside):
        raise InputError(
            f"{option} names {places.noun} {outside[0]}, but there are {places.length} "
            f"{places.noun}s. Pass indices from 0 to {places.length - 1}."
        )
    return rows[np.sort(np.unique(rows, return_index=True)[1])].astype(np.int64)


class _Naming:
    def __init__(self, places: Places, option: str, load: Load) -> None:
        self._places, self._option, self._load = places, option, load

    def of_argument(self, value: object) -> Indices:
        places = self._places
        if isinstance(value, tuple) and len(value) == 1 and isinstance(value[0], np.ndarray):
            value = value[0]  # As ``numpy.where`` returns it.
        if isinstance(value, Iterator | KeysView):
            value = list(value)
        if isinstance(value, tuple) and any(map(_is_integer_array, value)):
            raise InputError(
                f"{self._option} holds positions along several dimensions. Pass the mask itself, "
                "or its numpy.flatnonzero."
            )
        is_scalar = not isinstance(value, Iterable | os.PathLike) and not hasattr(value, "shape")
        is_tuple = isinstance(value, tuple) and _is_one_label(value, places)
        if isinstance(value, str) or is_tuple or (is_scalar and not isinstance(value, bool)):
            value = [value]
        if isinstance(value, set | frozenset):
            value = sorted(value, key=lambda x: (0, x) if _is_index(x) else (1, str(x)))
        if is_instance(value, "pandas", "MultiIndex"):
            return self._of_levels(value)
        if isinstance(value, list | tuple):
            return self._of_list(value)
        if isinstance(value, dict) and places.variables:
            return self._of_variables(value)
        return self._of_field(self._load(value, places))

    def _of_levels(self, index: pd.MultiIndex) -> Indices:
        names = self._places.axis.names if self._places.axis else ()
        return self._of_items(index.reorder_levels(names) if {*index.names} == {*names} else index)

    def _of_variables(self, value: Mapping[str, object]) -> Indices:
        """Each variable's entry is what it would take alone. One without an entry has no rows."""
        variables = {name: (span, own) for name, span, own in self._places.variables}
        found = [NO_ROWS]
        for name, share in value.items():
            if name not in variables:
                raise InputError(
                    f"{self._option} names {name!r}, which is no variable. Choose from "
                    f"{listed([*variables])}."
                )
            span, own = variables[name]
            found.append(
                span.start + named_rows(share, own, f"{self._option} for {name!r}", self._load)
            )
        return np.concatenate(found)

    def _of_list(self, items: Sequence[object]) -> Indices:
        """A list holds indices and labels, a mask, or a labelled mask for each variable."""
        if len(items) == len(self._places.variables) > 0 and all(map(has_labels, items)):
            return self._of_field(self._load(items, self._places))
        if items and all(isinstance(item, list) for item in items):
            is_array = not self._are_lists_of_labels(items)  # type: ignore[arg-type]
        else:
            is_array = all(isinstance(x, Real | np.bool_) or _is_mask_row(x) for x in items)
        if not is_array:
            return self._of_items(items)
        given = as_labelled(items, self._option)
        values = given.whole()
        if values.dtype.kind == "f" and values.ndim == 1 and not _only_zeros_and_ones(values):
            return self._of_items(items)  # Its integers stay positions.
        return self._of_array(given, is_list=True)

    def _are_lists_of_labels(self, lists: Sequence[list[object]]) -> bool:
        """A job file has lists where Python has tuples."""
        axis, entries = self._places.axis, [entry for item in lists for entry in item]
        if axis is None or max(map(len, lists)) > max(len(axis.names), 2):
            return False
        return len(entries) != self._places.length and not all(x in (0, 1) for x in entries)

    def _of_field(self, field: Field) -> Indices:
        if isinstance(field, Mapping):
            return self._of_variables(field)
        if is_instance(field, "pandas", "DataFrame"):
            return self._of_table(field)
        given = as_labelled(field, self._option, self._places)
        return self._of_array(given, is_list=isinstance(field, range))

    def _of_array(self, given: Labelled, *, is_list: bool = False) -> Indices:
        places, option, values = self._places, self._option, given.whole()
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
                f"{self._option} has masked entries{where}. Say what they are, as .filled() or "
                ".fillna() do."
            )

    def _of_items(self, given: Iterable[object]) -> Indices:
        """Integers are positions, and anything else is a label if the places have it."""
        items = [_as_label(item) for item in given]
        labels = [x for x in items if not _is_index(x) and not isinstance(x, os.PathLike)]
        found = iter(places_labelled(self._places, labels))
        pieces = [NO_ROWS]
        for item in items:
            if _is_index(item):
                pieces.append(np.array([item], np.int64))
            elif isinstance(item, os.PathLike):
                pieces.append(self._of_field(self._load(item, self._places)))
            else:
                rows = next(found)
                pieces.append(rows if len(rows) else self._of_other_text(item))
        return np.concatenate(pieces)

    def _of_other_text(self, item: object) -> Indices:
        """Text that labels no row may spell ranges or coordinates, or name a coordinate or file."""
        if not isinstance(item, str) or not item.strip():
            raise self._unknown(item)
        if len(alone := places_labelled(self._places, [item])[0]):
            return alone
        # A lone integer in quotes is a label, so one that is not found must not become a position.
        if not re.fullmatch(r"\s*-?\d+\s*", item) and (spelt := spelt_out(item)) is not None:
            return spelt if isinstance(spelt, np.ndarray) else self._of_items(spelt)
        try:
            return self._of_field(self._load(item, self._places))
        except NoFileError:
            if re.search(r"[/\\]|\.[a-z][a-z0-9]{1,6}(:.+)?$", item, re.IGNORECASE):
                raise
            raise self._unknown(item) from None

    def _unknown(self, label: object) -> InputError:
        axis, noun, shown = self._places.axis, self._places.noun, abbreviated(label)
        if axis is None:
            return InputError(
                f"{self._option} is neither {noun} indices nor a mask, and the {noun}s have "
                f"no labels for {shown} to name. Pass integers or booleans."
            )
        return InputError(
            f"{self._option} names {shown}, which labels no {noun}. Pass indices, a mask, or "
            f"labels such as {axis.take(np.zeros(1, np.int64))[0]!r}."
        )

    def _of_table(self, frame: pd.DataFrame) -> Indices:
        """A table lists places, unless it has a truth value for each of them."""
        if not len(frame):
            warn(f"The table of {self._option} has no lines, so it names no {self._places.noun}.")
            return NO_ROWS
        if frame.shape[1] == 1 and is_default(frame.columns):
            return self._of_field(frame.iloc[:, 0])
        if CHOSEN in frame.columns and not _holds_truths(frame[CHOSEN]):
            return self._of_field(frame[CHOSEN].dropna())
        keys, rest = split(frame, self._places, self._option)
        table = with_keys(rest, keys) if keys else with_leading_labels(frame)
        table = table[[CHOSEN]] if CHOSEN in table.columns else table
        if keys:
            table = table[[x for x in table if not _EXPORTED.fullmatch(str(x))]]
        truths = [n for n in range(table.shape[1]) if _holds_truths(table.iloc[:, n])]
        wide = len(truths) == table.shape[1] > 1 and not (keys and self._covers_alone(keys))
        if keys and not wide:
            return self._of_lines(keys, table, truths)
        if table.shape[1] == 1:
            self._refuse_integer_labels(table.iloc[:, 0], is_mask=bool(truths))
            return self._of_field(table.iloc[:, 0])
        if wide or (truths[-1:] == [table.shape[1] - 1] and len(table) > 2):
            mask = value_table(frame, self._places, self._option, text=False)
            return self._of_array(as_labelled(mask, self._option, self._places))
        if is_default(frame.columns):
            return self._of_cells(frame)
        names = self._places.axis.names if self._places.axis else ["index"]
        raise InputError(
            f"{self._option} has the columns {listed(frame.columns)}, which do not say which "
            f"{self._places.noun}s are meant. Head them {listed(names)}."
        )

    def _refuse_integer_labels(self, column: pd.Series, *, is_mask: bool) -> None:
        """Under a heading that says neither, integers may be positions or the places' labels."""
        name = integer_label(self._places)
        if name is None or is_mask or column.dtype.kind not in "iu" or str(column.name) == "0":
            return
        if all(map(len, places_with(self._places, {name: column.to_numpy()}, self._option))):
            raise InputError(
                f"The column {listed([column.name])} of {self._option} may hold indices or labels. "
                f"Head it 'index' or {name!r}."
            )

    def _covers_alone(self, keys: Keys) -> bool:
        """Whether the columns of labels leave nothing for the header to say."""
        names = self._places.axis.names if self._places.axis else ()
        return ROW_NUMBER in keys or {*names} <= {*keys}

    def _of_lines(self, keys: Keys, table: pd.DataFrame, truths: list[int]) -> Indices:
        """Return the places of a table's lines, or of those that a column of truth values picks."""
        if CHOSEN in table.columns and truths:
            picked = table[CHOSEN].fillna(0).to_numpy(bool)
            return self._of_keys({name: labels[picked] for name, labels in keys.items()})
        flags = [table.columns[n] for n in truths if _tells_lines_apart(table.iloc[:, n])]
        if table.shape[1] == len(flags) == 1:
            return self._of_truths(table.iloc[:, 0])
        rows = self._of_keys(keys, found_only=bool(truths))
        is_mask = len(np.unique(rows)) == self._places.length and table.shape[1] > 0
        if flags and not is_mask:
            raise InputError(
                f"{self._option} lists only some {self._places.noun}s, and its column "
                f"{listed(flags[:1])} is false for some of those. Name that column as FILE:NAME to "
                "go by it, or remove it."
            )
        if not is_mask:
            return self._of_keys(keys) if truths else rows
        if len(truths) != 1:
            raise InputError(
                f"{self._option} has a line for every {self._places.noun}, so it is a mask, but "
                f"{len(truths)} of its columns {listed(table.columns)} hold only true and false, "
                "or 1 and 0. Give it one such column, or name one as FILE:NAME."
            )
        return self._of_truths(table.iloc[:, truths[0]])

    def _of_truths(self, column: pd.Series) -> Indices:
        given = as_labelled(column, self._option, self._places)
        self._refuse_missing(given, given.whole())
        return self._of_array(replace(given, array=given.whole().astype(bool)))

    def _of_keys(self, keys: Keys, *, found_only: bool = False) -> Indices:
        """A line that names no place is an error, unless only those ``found`` are asked for."""
        if ROW_NUMBER in keys:
            return keys[ROW_NUMBER]
        found = places_with(self._places, keys, self._option)
        lost = np.flatnonzero([not len(rows) for rows in found])
        if len(lost) and not found_only:
            raise self._unknown(Axis(tuple(keys), tuple(keys.values())).take(lost[:1])[0])
        return np.concatenate([NO_ROWS, *found])

    def _of_cells(self, frame: pd.DataFrame) -> Indices:
        """A table without a header holds a place on each line, or else one in each cell."""
        lines = list(frame.astype(object).itertuples(index=False, name=None))
        cells = [cell for line in lines for cell in line if cell == cell]
        numbers = all(isinstance(cell, int | float) for cell in cells)
        as_lines = places_labelled(self._places, lines)
        if not all(map(len, as_lines)):
            whole = [int(x) if isinstance(x, float) and x.is_integer() else x for x in cells]
            return self._of_items(lines if numbers and not all(map(_is_index, whole)) else whole)
        if all(_is_index(cell) and 0 <= cell < self._places.length for cell in cells):
            raise InputError(
                f"The numbers of {self._option} may be indices, or labels such as {lines[0]}. "
                "Give the table a header, or write one index on each line."
            )
        return np.concatenate(as_lines)


def _is_index(item: object) -> bool:
    return isinstance(item, int | np.integer) and not isinstance(item, bool | np.timedelta64)


def _is_integer_array(item: object) -> bool:
    return isinstance(item, np.ndarray) and item.dtype.kind == "i"


def _is_mask_row(item: object) -> bool:
    if isinstance(item, tuple):
        return isinstance(next(iter(item), 0), bool | np.bool_)
    return isinstance(item, np.ndarray)


def _as_label(item: object) -> object:
    if isinstance(item, list):
        return tuple(item)
    if isinstance(item, np.str_ | np.float64):
        return item.item()
    return item.to_numpy() if is_instance(item, "pandas", "Timedelta") else item  # type: ignore[attr-defined]


def _is_one_label(value: tuple[object, ...], places: Places) -> bool:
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
        return len(places_labelled(places, [value])[0]) > 0
    return True


def _is_missing(values: Array) -> Array:
    if values.dtype != object:
        return np.asarray(values != values)
    import pandas as pd

    return np.asarray(pd.isna(values))


def _only_zeros_and_ones(values: Array) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _holds_truths(column: pd.Series) -> bool:
    cells = column.dropna()
    return (
        len(cells) > 0
        and cells.dtype.kind in "biufO"
        and bool(cells.isin([0, 1, False, True]).all())
    )


def _tells_lines_apart(truths: pd.Series) -> bool:
    """Whether a column of truth values says no to a line. Zeros and ones may be other numbers."""
    values = truths.dropna().tolist()
    if any(isinstance(value, bool) for value in values):
        return not all(values)
    return any(values) and not all(values) and not is_identifier(truths.name)


def _is_mask(values: Array, length: int, *, is_list: bool, labelled: bool) -> bool:
    """Zeros and ones are a mask unless they are few enough to name the first two rows."""
    if values.dtype.kind not in "iuf" or not values.size:
        return values.dtype.kind == "b"
    if not _only_zeros_and_ones(values):
        return False
    if values.size == length:
        return not is_list or length > len(np.unique(values.flat[:3]))
    return values.size > (2 if labelled else _MOST_REPEATS)
