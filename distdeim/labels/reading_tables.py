"""Readings in a table, whose columns or headings say where and when each was taken."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.errors import InputError, warn
from distdeim.labels.axes import label_array
from distdeim.labels.dates import are_ambiguous_dates, as_dates
from distdeim.labels.labelled import ROW_NUMBER, Labelled
from distdeim.labels.matching import numbered, whole_numbers
from distdeim.labels.names import are_times, label_names, listed, own_spellings, plain_heading
from distdeim.labels.places import Places
from distdeim.labels.rounding import exact_labels
from distdeim.labels.stacked import VARIABLE
from distdeim.labels.tables import (
    CHOSEN,
    Keys,
    flattened,
    is_unnamed,
    numeric_columns,
    split,
    text_labels,
    with_keys,
    with_leading_labels,
)

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Sensors:
    """The rows that are read, and the ways in which readings may refer to them."""

    places: Places
    indices: Indices
    #: The result's own table, which may come back with readings added.
    table: Mapping[str, Array]
    #: The name of the input's variable. If it has none, ``predict`` writes "field".
    variable: str
    #: What the argument is called: "readings" or "samples".
    option: str

    @property
    def _sensor_heading(self) -> str | None:
        """The name of the table's column of sensor numbers. A selection has none."""
        first = next(iter(self.table))
        return first if first.startswith("sensor") else None

    def by_row_numbers(self, given: Labelled) -> Labelled:
        """If an array is labelled only by sensor numbers, replace those by row numbers."""
        theirs = {each.name: each.values for each in given.labels if each.dims}
        if self._sensor_heading not in theirs or own_spellings(theirs, given.attrs, self.places):
            return given
        rows = self._rows_of(theirs[self._sensor_heading], {})
        if rows is None:
            return given
        labels = (
            replace(x, name=ROW_NUMBER, values=rows) if x.name == self._sensor_heading else x
            for x in given.labels
        )
        return replace(given, labels=tuple(labels))

    def _rows_of(self, numbers: Array, keys: Keys) -> Indices | None:
        """Return the rows that sensor numbers stand for. In a group, labels tell them apart."""
        numbers, names = whole_numbers(numbers), [name for name in keys if name in self.table]
        if self._sensor_heading is None or numbers.dtype.kind not in "iu" or not len(numbers):
            return None
        ours = [self.table[name] for name in (self._sensor_heading, *names)]
        codes, found = numbered(ours, [numbers, *(keys[name] for name in names)])
        if len(np.unique(codes)) < len(codes) or (found < 0).any():
            return None
        return self.indices[np.argsort(codes)[found]]

    def readings_in(self, given: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
        """Return a table with the places as its index, and with a column for each time."""
        frame = self._places_down(given.to_frame(CHOSEN) if given.ndim == 1 else given)
        if frame.columns.nlevels > 1:
            return frame
        keys, rest = split(
            self._variables_down(flattened(frame)), self.places, f"the {self.option}"
        )
        rest = self._with_own_headings(rest)
        keys = self._with_sensor_numbers(keys, rest)
        when = self._time_column(rest, keys)
        described = [x for x in rest if x in self.table or (keys and is_unnamed(x))]
        rest = rest.drop(columns=[heading for heading in described if heading != when])
        if when is None and not keys:
            return self._wide(with_leading_labels(frame), labelled=False)
        if when is None:
            return self._wide(with_keys(rest, keys), labelled=True)
        if not keys:
            return self._by_headings(rest, when)
        return self._pivoted(rest, keys, when)

    def _with_own_headings(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Spell headings as the result's table does, unless they are the places' labels."""
        ours = filter(None, (*self.table, self.variable, self.places.across))
        known, labels = {plain_heading(name): name for name in ours}, text_labels(self.places)
        return frame.rename(columns=lambda x: x if x in labels else known.get(plain_heading(x), x))

    def _places_down(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Transpose a table whose header is named after the places' labels."""
        names = {str(name): np.empty(0) for name in frame.columns.names if name is not None}
        named = own_spellings(names, {}, self.places) or names.keys() & {
            "index",
            self._sensor_heading,
        }
        if frame.index.nlevels == 1 and (named or frame.columns.nlevels > 1):
            return frame.T
        return frame

    def _variables_down(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Turn a column for each stacked variable into lines that name their variable."""
        variables = [name for name, _, _ in self.places.variables if name in frame]
        if not variables or VARIABLE in frame:
            return frame
        return frame.melt([x for x in frame if x not in variables], variables, VARIABLE, CHOSEN)

    def _with_sensor_numbers(self, keys: Keys, rest: pd.DataFrame) -> Keys:
        """Go by the column of sensors where the labels do not identify the rows."""
        axis = self.places.axis
        complete = ROW_NUMBER in keys or (axis is not None and {*axis.names} <= {*keys})
        if self._sensor_heading in rest and not complete:
            numbers = label_array(rest[self._sensor_heading])
            if (rows := self._rows_of(numbers, keys)) is not None:
                keys = {ROW_NUMBER: rows}
            elif not keys and axis is not None and len(axis.names) == 1:
                keys = {axis.names[0]: numbers}  # They are the user's names for the places.
        for name in ("index", self._sensor_heading):
            if name in rest and not keys and as_dates(rest[name]) is None:
                names = label_names(self.places) or ["index"]
                raise InputError(
                    f"The column {name!r} of the {self.option} does not tell the selected rows "
                    f"apart. Label them by {listed(names)}, as the result's table does."
                )
        return keys

    def _time_column(self, frame: pd.DataFrame, keys: Keys) -> object:
        """Return its heading, or None. A column of dates is joined to one of hours."""
        found = [x for x in frame if x != CHOSEN and are_times(x, None, self.places)]
        dated = [x for x in frame if x not in found and are_times(x, frame[x], self.places)]
        # Where each place has one line, different dates describe the places, and are no times.
        if keys and dated and with_keys(frame, keys).index.is_unique:
            dated = [heading for heading in dated if frame[heading].nunique() == 1]
        found = found or dated[:1]
        if len(found) == 2 and plain_heading(found[0]) == "date":
            frame[found[1]] = frame.pop(found[0]).astype(str) + " " + frame[found[1]].astype(str)
            return found[1]
        return found[0] if found else None

    def _value_columns(self, frame: pd.DataFrame, *, only_one: bool) -> pd.DataFrame:
        """The column that is named like the input's variable needs no others."""
        named = [name for name in (CHOSEN, self.variable) if name in frame.columns][:1]
        values = numeric_columns(frame[named] if named else frame, f"the {self.option}")
        if not values.shape[1] or (only_one and values.shape[1] > 1):
            found = f"the columns {listed(frame.columns)}" if frame.shape[1] else "only labels"
            raise InputError(
                f"The {self.option} have {found}. Beside the labels, pass one column of values "
                "and one of times, or a column of values for each time."
            )
        return values

    def _wide(self, frame: pd.DataFrame, *, labelled: bool) -> pd.Series | pd.DataFrame:
        """Return a table with a line for each place. A lone column that is no time is one field."""
        found = self._value_columns(frame, only_one=False)
        headings = found.columns.infer_objects()
        if (dates := as_dates(headings)) is not None:
            return found.set_axis(dates, axis=1)
        one_field = len(headings) == 1 and not are_times(headings.name, None, self.places)
        if one_field and (labelled or isinstance(headings[0], str)):
            return found.iloc[:, 0]
        kinds = {re.sub(r"[\d.]+", "", str(name)) for name in headings}
        if labelled and self._sensor_heading and len(kinds) > 1 and headings.name is None:
            warn(f"Each of the columns {listed(headings)} was taken for the readings of one time.")
        return found.set_axis(headings, axis=1)

    def _times(self, frame: pd.DataFrame, when: object) -> pd.Index:
        """Remove the column of times from a table, and return it: as dates, if it holds any."""
        import pandas as pd

        column = frame.pop(when)
        if column.isna().any():
            raise InputError(f"A reading has no {when}. Fill it in, or remove its row.")
        dates = as_dates(column)
        if dates is None and are_ambiguous_dates(column):
            warn(
                f"Dates such as {column.iloc[0]!r} do not show whether the day or the month comes "
                "first, so they stay text, in the order given. Write them as 2024-01-31."
            )
        unnamed = not isinstance(when, str) or when == "index" or when.startswith("Unnamed")
        name = self.places.across or "time" if unnamed else when
        return pd.Index(column if dates is None else dates).rename(name)

    def _by_headings(self, frame: pd.DataFrame, when: object) -> pd.DataFrame:
        """Return a table that has a line for each time, and is headed by the places, transposed."""
        times = self._times(frame, when)
        table = numeric_columns(frame, f"the {self.option}").set_axis(times).T
        headings = table.index.infer_objects()
        keys, _ = split(table.iloc[:, :0].set_axis(headings), self.places, f"the {self.option}")
        if not keys and (rows := self._headed_by_sensors(label_array(headings))) is not None:
            keys = {ROW_NUMBER: rows}
        if keys:
            return with_keys(table, keys)
        numbers = whole_numbers(label_array(headings))  # Parquet's headings are always text.
        return table.set_axis(numbers if numbers.dtype.kind == "i" else headings)

    def _headed_by_sensors(self, headings: Array) -> Indices | None:
        """Take the headings for sensor numbers, unless they are the sensors' labels or indices."""
        labels = self.places.axis.names[:1] if self.places.axis else ()
        known = [self.indices, *(self.table[name] for name in labels if name in self.table)]
        if any((numbered([headings], [each])[1] >= 0).all() for each in known):
            return None
        return self._rows_of(headings, {})

    def _pivoted(self, frame: pd.DataFrame, keys: Keys, when: object) -> pd.DataFrame:
        """Return a long table as a wide one. Dates and numbers are sorted."""
        times = self._times(frame, when)
        values = self._value_columns(frame, only_one=True)
        # One place may be spelt in two ways, and must get one line all the same.
        keys = self._identifying(keys if self.places.variables else exact_labels(keys, self.places))
        long = with_keys(values, keys).set_index(times, append=True).iloc[:, 0]
        if long.index.has_duplicates:
            label = ", ".join(map(str, long.index[long.index.duplicated()][0]))
            raise InputError(f"The {self.option} have several entries for {label}. Keep one.")
        found = long.unstack(-1)
        return found.sort_index(axis=1) if times.dtype.kind in "iufmM" else found[times.unique()]

    def _identifying(self, keys: Keys) -> Keys:
        """Leave out the further coordinates of named stations: a logged position may drift."""
        names = self.places.axis.names if self.places.axis else ()
        if names and all(name in keys and keys[name].dtype.kind == "U" for name in names):
            return {name: keys[name] for name in names}
        return keys
