"""Readings in a table, whose columns or headings say where and when each was taken.

The keys of the places are found as ``tables`` describes. A column of sensor numbers, as in the
result's own table, may stand in for them, and so may the names of a network's sites. A column such
as "member" or "run" tells apart readings of the same place and time. The layout follows from which
columns there are:

====  ===========  =====================================================================
Keys  Time column  Layout
====  ===========  =====================================================================
yes   yes          long: a line for each place and time, and one column of values
yes   no           wide: a line for each place, and a column for each time
no    yes          a line for each time, and a column for each place
no    no           wide, with the places in their order or under labels in the first columns
====  ===========  =====================================================================
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.errors import InputError, warn
from distdeim.labels import matching, tables
from distdeim.labels.axes import (
    VARIABLE,
    Coordinate,
    Places,
    label_array,
    label_names,
    plain_heading,
)
from distdeim.labels.labelled import ROW_NUMBER, Labelled
from distdeim.labels.lookup import places_of_lines
from distdeim.labels.matching import listed
from distdeim.labels.site_names import SiteNames, unused_readings
from distdeim.labels.site_tables import as_names, is_name_heading, name_headings
from distdeim.labels.tables import CHOSEN, Keys
from distdeim.labels.times import (
    are_ambiguous_dates,
    are_times,
    as_dates,
    as_local_dates,
    is_date_part,
    is_version,
    merge_dates,
)

if TYPE_CHECKING:
    import pandas as pd

Table = TypeVar("Table", bound="pd.Series | pd.DataFrame")
#: The key of the rows that were found by the names of their sites.
_BY_NAME = "row of the named site"


@dataclass(frozen=True)
class ReadingsParser:
    """Matches readings to the selected rows ``indices``, by labels, indices or sensor numbers."""

    places: Places
    indices: Indices
    #: The result's own table, which may come back with readings added.
    table: Mapping[str, Array]
    #: The name of the input's variable. If it has none, ``predict`` writes "field".
    variable: str
    #: What the argument is called: "readings" or "samples".
    option: str
    names: SiteNames | None = None
    #: Parsing fills this in: the time as it was written, for each time that it converted to UTC.
    local_times: dict[np.datetime64, np.datetime64] = field(default_factory=dict)

    @property
    def _sensor_heading(self) -> str | None:
        """The heading of the sensor numbers in the result's table. A selection has none."""
        first = next(iter(self.table))
        return first if first.startswith("sensor") else None

    @property
    def known_labels(self) -> frozenset[str]:
        """The texts by which a place or a site may be known."""
        names = self.names.names.tolist() if self.names else []
        return tables.text_labels(self.places).union(names)

    def by_row_numbers(self, given: Labelled, variable: str | None = None) -> Labelled:
        """If an array is labelled by names or only by sensor numbers, label it by row numbers.

        If the array is for one stacked ``variable``, the numbers are those within that variable.
        """
        if named := self._by_names(given, variable):
            return named
        if variable is not None:
            return given
        heading = self._sensor_heading
        theirs = {each.name: each.values for each in given.labels if each.dims}
        if heading not in theirs or matching.match_names(theirs, given.attrs, self.places):
            return given
        if (rows := self._rows_of(theirs[heading], {})) is None:
            return given
        labels = (
            replace(x, name=ROW_NUMBER, values=rows) if x.name == heading else x
            for x in given.labels
        )
        return replace(given, labels=tuple(labels))

    def _by_names(self, given: Labelled, variable: str | None) -> Labelled | None:
        if (names := self.names) is None:
            return None
        first = 0
        if variable is not None:
            own = self.table[VARIABLE] == variable
            names = SiteNames(names.names[own], self.indices[own], {})
            first = next(span.start for x, span, _ in self.places.variables if x == variable)
        for label in given.labels:
            may_be_names = label.values.dtype.kind == "U" or is_name_heading(label.name)
            if len(label.dims) != 1 or not may_be_names or label.name in label_names(self.places):
                continue
            if names.count_in(as_names(label.values)):
                keys = {x.name: x.values for x in given.labels if x.dims == label.dims}
                rows = names.rows(as_names(label.values), keys)
                used = given.isel(label.dims[0], np.flatnonzero(rows >= 0))
                numbers = Coordinate(ROW_NUMBER, label.dims, rows[rows >= 0] - first)
                others = (each for each in used.labels if each.dims != label.dims)
                return replace(used, labels=(numbers, *others))
        return None

    def _rows_of(self, numbers: Array, keys: Keys) -> Indices | None:
        """Return the row of each sensor number, or None unless each stands for exactly one.

        A sensor may read a group of rows, and then the ``keys`` must tell those rows apart.
        """
        numbers = matching.whole_numbers(numbers)
        names = [name for name in keys if name in self.table]
        if self._sensor_heading is None or numbers.dtype.kind not in "iu" or not len(numbers):
            return None
        ours = [self.table[name] for name in (self._sensor_heading, *names)]
        codes, found = matching.common_codes(ours, [numbers, *(keys[name] for name in names)])
        if len(np.unique(codes)) < len(codes) or (found < 0).any():
            return None
        return self.indices[np.argsort(codes)[found]]

    def readings_in(self, given: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
        """Return a table with the places as its index, and with a column for each time."""
        found = self._readings_in(given.to_frame(CHOSEN) if given.ndim == 1 else given)
        if self.names and found.index.names == [_BY_NAME]:  # A site without readings has failed.
            return found.reindex(self.indices).rename_axis(ROW_NUMBER)
        return found

    def _readings_in(self, given: pd.DataFrame) -> pd.Series | pd.DataFrame:
        frame = self._places_as_lines(given)
        if frame.columns.nlevels > 1:
            return frame
        flat = self._variables_as_lines(tables.index_as_columns(frame))
        by_name = self._keys_by_name(flat)
        keys, rest = by_name or tables.split_keys(flat, self.places, f"the {self.option}")
        rest = self._with_own_headings(rest)
        keys = keys if by_name else self._with_sensor_numbers(keys, rest)
        time_heading = self._time_column(rest, keys)
        # Columns that were copied from the result's table describe the sensors, and are no values.
        described = [x for x in rest if x in self.table or (keys and tables.is_unnamed(x))]
        rest = rest.drop(columns=[heading for heading in described if heading != time_heading])
        if time_heading is None and not keys:
            return self._from_wide(tables.with_leading_labels(frame), labelled=False)
        if time_heading is None:
            table = tables.with_keys(rest, keys)
            return self._from_wide(
                self._without_repeats(table) if by_name else table, labelled=True
            )
        if not keys:
            return self._from_lines_of_times(rest, time_heading)
        return self._from_long(rest, keys, time_heading)

    def _keys_by_name(self, frame: pd.DataFrame) -> tuple[Keys, pd.DataFrame] | None:
        """If a column holds names of sites, return the rows of its lines, and the other columns."""
        if self.names is None or frame.columns.has_duplicates:
            return None
        textual = [x for x in frame if frame[x].dtype.kind not in "biufcmM" and x != CHOSEN]
        headings = [x for x in (*name_headings(frame), *textual) if x != VARIABLE]
        if (numbers := self._sensor_heading) in frame:  # It may hold names that are numbers.
            headings = [x for x in headings if x != numbers]
            headings += [] if self._are_sensor_numbers(as_names(frame[numbers])) else [numbers]
        counts = {x: self.names.count_in(as_names(frame[x])) for x in headings}
        if not any(counts.values()):
            return None
        heading = max(counts, key=counts.__getitem__)
        frame = frame.dropna(how="all")
        others = {
            x: label_array(frame[x][:1]) for x in frame if isinstance(x, str) and x != heading
        }
        spelt = matching.match_names(others, {}, self.places)
        keys = {name: label_array(frame[x].infer_objects()) for x, name in spelt.items()}
        given = as_names(frame[heading])
        if self._has_every_cell(keys) and not np.isin(given, self.names.names).all():
            return None  # The cells' own labels decide, and the names may be the user's other ones.
        rows = self.names.rows(given, keys)
        # Further names, such as a code beside the name, and a logged position are no values.
        rest = frame.drop(columns=[heading, *spelt, *name_headings(frame)])
        return {_BY_NAME: rows[rows >= 0]}, rest[rows >= 0].reset_index(drop=True)

    def _has_every_cell(self, keys: Keys) -> bool:
        """Whether some keys hold the exact labels of all the rows that are read."""
        if not keys or not tables.keys_suffice(keys, self.places):
            return False
        ours = [self.table[name] for name in keys]
        return bool((matching.common_codes(list(keys.values()), ours)[1] >= 0).all())

    def _are_sensor_numbers(self, labels: Array) -> bool:
        """Whether labels are the numbers of all sensors. Warn if they may be meant as names."""
        assert self.names is not None
        numbers = self.table[str(self._sensor_heading)].astype(str)
        if not np.array_equal(np.unique(labels), np.unique(numbers)):
            return False
        if (np.isin(self.names.names, numbers) & (self.names.names != numbers)).any():
            warn(
                f"The labels {listed(np.unique(numbers).tolist())} were taken for the numbers of "
                "the sensors, although some sites have such names. If they are names, put them in "
                "a column 'name'."
            )
        return True

    def _with_own_headings(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Spell headings as the result's table does, unless they are the places' labels."""
        ours = filter(None, (*self.table, self.variable, self.places.other_dim))
        known = {plain_heading(name): name for name in ours}
        labels = self.known_labels
        return frame.rename(columns=lambda x: x if x in labels else known.get(plain_heading(x), x))

    def _places_as_lines(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Transpose a table whose header is named after the places' labels, or has levels."""
        names = {str(name): np.empty(0) for name in frame.columns.names if name is not None}
        numbered = "index" in names or self._sensor_heading in names
        named = numbered or matching.match_names(names, {}, self.places)
        has_levels = frame.columns.nlevels > 1
        if self.names and not has_levels and self._names_in_header(frame.columns):
            columns = tables.index_as_columns(frame).items()
            timed = (is_date_part(x) or are_times(x, each, self.places) for x, each in columns)
            return frame if any(timed) else frame.T
        # pandas leaves the name "variable" on the header of a pivot, even beside other columns.
        if list(names) == [VARIABLE] and not {*frame.columns} <= {*self.places.variable_names}:
            return frame
        return frame.T if frame.index.nlevels == 1 and (named or has_levels) else frame

    def _names_in_header(self, header: pd.Index) -> bool:
        given = not tables.is_default_index(header) and self.names
        return bool(given and given.count_in(as_names(header)))

    def _variables_as_lines(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Turn a column for each stacked variable into lines that name their variable."""
        variables = [name for name in self.places.variable_names if name in frame]
        if not variables or VARIABLE in frame:
            return frame
        return frame.melt([x for x in frame if x not in variables], variables, VARIABLE, CHOSEN)

    def _with_sensor_numbers(self, keys: Keys, rest: pd.DataFrame) -> Keys:
        """Return the keys, or those of the column of sensor numbers if the keys do not suffice."""
        if self._sensor_heading in rest and not tables.keys_suffice(keys, self.places):
            numbers = label_array(rest[self._sensor_heading])
            if (rows := self._rows_of(numbers, keys)) is not None:
                keys = {ROW_NUMBER: rows}
            elif not keys and len(self.places.index_names) == 1:
                keys = {self.places.index_names[0]: numbers}  # The user's names for the places.
        for name in ("index", self._sensor_heading):
            if name in rest and not keys and as_dates(rest[name]) is None:
                names = label_names(self.places) or ["index"]
                raise InputError(
                    f"The column {name!r} of the {self.option} does not tell the selected rows "
                    f"apart. Label them by {listed(names)}, as the result's table does."
                )
        return keys

    def _time_column(self, frame: pd.DataFrame, keys: Keys) -> object:
        """Return the heading of the column of times, or None.

        Columns with the parts of a date or with the time of day are first merged, within ``frame``.
        """
        merge_dates(frame, label_names(self.places))
        found = [x for x in frame if x != CHOSEN and are_times(x, None, self.places)]
        dated = [x for x in frame if x not in found and are_times(x, frame[x], self.places)]
        # Where each place has one line, different dates describe the places, and are no times.
        if keys and dated and tables.with_keys(frame, keys).index.is_unique:
            dated = [heading for heading in dated if frame[heading].nunique() == 1]
        found = found or dated[:1]
        return found[0] if found else None

    def _value_columns(self, frame: pd.DataFrame, *, only_one: bool) -> pd.DataFrame:
        """Return the chosen column, else the one named like the input, else all numeric ones."""
        named = [name for name in (CHOSEN, self.variable) if name in frame.columns][:1]
        values = tables.numeric_columns(frame[named] if named else frame, f"the {self.option}")
        if not values.shape[1] or (only_one and values.shape[1] > 1):
            found = f"the columns {listed(frame.columns)}" if frame.shape[1] else "only labels"
            raise InputError(
                f"The {self.option} have {found}. Beside the labels, pass one column of values "
                "and one of times, or a column of values for each time."
            )
        return values

    def _from_wide(self, frame: pd.DataFrame, *, labelled: bool) -> pd.Series | pd.DataFrame:
        """Return the values of a wide table. A lone column that is no time is a single field."""
        found = self._value_columns(frame, only_one=False)
        headings = found.columns.infer_objects()
        if (dates := as_dates(headings)) is not None:
            self._remember_local(headings, dates)
            return found.set_axis(dates, axis=1)
        one_field = len(headings) == 1 and not are_times(headings.name, None, self.places)
        if one_field and (labelled or isinstance(headings[0], str)):
            return found.iloc[:, 0]
        # Headings such as "t1" and "t2" are plausible times, but "depth" and "value" are not.
        kinds = {re.sub(r"[\d.]+", "", str(name)) for name in headings}
        if labelled and self._sensor_heading and len(kinds) > 1 and headings.name is None:
            warn(f"Each of the columns {listed(headings)} was taken for the readings of one time.")
        return found.set_axis(headings, axis=1)

    def _remember_local(self, written: pd.Index | pd.Series, dates: pd.Index) -> None:
        if (local := as_local_dates(written)) is not None:
            self.local_times.update(zip(np.asarray(dates), np.asarray(local), strict=True))

    def _pop_times(self, frame: pd.DataFrame, heading: object) -> pd.Index:
        """Remove the column of times from a table, and return it: as dates, if it holds any."""
        import pandas as pd

        column = frame.pop(heading)
        if column.isna().any():
            raise InputError(f"A reading has no {heading}. Fill it in, or remove its row.")
        dates = as_dates(column)
        if dates is None and are_ambiguous_dates(column):
            warn(
                f"Dates such as {column.iloc[0]!r} do not show whether the day or the month comes "
                "first, so they stay text, in the order given. Write them as 2024-01-31."
            )
        if dates is not None:
            self._remember_local(column, dates)
        named = isinstance(heading, str) and not re.fullmatch("index|Unnamed.*", heading)
        name = heading if named else (self.places.other_dim or "time")
        return pd.Index(column if dates is None else dates).rename(name)

    def _with_members(self, times: pd.Index, frame: pd.DataFrame, keys: Keys) -> pd.Index:
        """If places repeat their times, move any column of members from the table to the times."""
        import pandas as pd

        members = [x for x in frame if is_version(plain_heading(x))]
        if not members or pd.MultiIndex.from_arrays([times, *keys.values()]).is_unique:
            return times
        return pd.MultiIndex.from_arrays([*(frame.pop(heading) for heading in members), times])

    def _without_repeats(self, table: Table) -> Table:
        """Refuse a table whose index has a label twice."""
        if table.index.has_duplicates:
            first = table.index[table.index.duplicated()][0]
            entries = list(first) if isinstance(first, tuple) else [first]
            if self.names and table.index.names[0] == _BY_NAME:
                entries[0] = self.names.names[self.indices == entries[0]][0]
            label = ", ".join(map(str, entries))
            raise InputError(f"The {self.option} have several entries for {label}. Keep one.")
        return table

    def _from_lines_of_times(self, frame: pd.DataFrame, time_heading: object) -> pd.DataFrame:
        """Transpose a table that has a line for each time, and the places in its header."""
        times = self._with_members(self._pop_times(frame, time_heading), frame, {})
        table = tables.numeric_columns(frame, f"the {self.option}").set_axis(times).T
        headings = table.index.infer_objects()
        numbered = self.names and not is_name_heading(headings.name)
        numbered = numbered and self._are_sensor_numbers(as_names(headings))
        if self.names and not numbered and self._names_in_header(headings):
            named = self.names.rows(as_names(headings), {})
            return self._without_repeats(
                tables.with_keys(table[named >= 0], {_BY_NAME: named[named >= 0]})
            )
        index_alone = table.iloc[:, :0].set_axis(headings)
        keys, _ = tables.split_keys(index_alone, self.places, f"the {self.option}")
        if not keys and (rows := self._headed_by_sensors(label_array(headings))) is not None:
            keys = {ROW_NUMBER: rows}
        if keys:
            return tables.with_keys(table, keys)
        # Parquet's headings are always text.
        numbers = matching.whole_numbers(label_array(headings))
        return table.set_axis(numbers if numbers.dtype.kind == "i" else headings)

    def _headed_by_sensors(self, headings: Array) -> Indices | None:
        """Take the headings for sensor numbers, unless they are the sensors' labels or indices."""
        labels = self.places.index_names[:1]
        known = [self.indices, *(self.table[name] for name in labels if name in self.table)]
        if any(matching.occur_in(each, headings).all() for each in known):
            return None
        return self._rows_of(headings, {})

    def _from_long(self, frame: pd.DataFrame, keys: Keys, time_heading: object) -> pd.DataFrame:
        """Return a long table as a wide one. Dates and numbers are sorted."""
        times = self._pop_times(frame, time_heading)
        times = self._with_members(times, frame, keys)
        values = self._value_columns(frame, only_one=True)
        # One place may be spelt in two ways, and must get one line all the same.
        if not self.places.variables:
            keys = matching.snap_labels(keys, self.places)
        # Named stations go by their names alone, because a logged position may drift.
        names = self.places.index_names
        if names and all(name in keys and keys[name].dtype.kind == "U" for name in names):
            keys = {name: keys[name] for name in names}
        long = tables.with_keys(values, keys).set_index(times, append=True).iloc[:, 0]
        levels = list(range(-times.nlevels, 0))
        long = self._without_repeats(long)
        self._warn_of_unknown_places(long.index.droplevel(levels), times.nunique())
        found = long.unstack(levels if levels[1:] else -1)
        is_ordered = times.get_level_values(-1).dtype.kind in "iufmM"
        return found.sort_index(axis=1) if is_ordered else found[times.unique()]

    def _warn_of_unknown_places(self, lines: pd.Index, times: int) -> None:
        """Warn of labels that no place has, if they lack some times, as a misspelt one does."""
        counts = lines.value_counts(sort=False)
        partial = counts.index[counts < times]
        if not len(partial) or not {*partial.names} <= {*label_names(self.places)}:
            return
        keys = {name: label_array(partial.get_level_values(name)) for name in partial.names}
        found = places_of_lines(self.places, keys, f"the {self.option}")
        unknown = [label for label, rows in zip(partial, found, strict=True) if not len(rows)]
        if unknown:
            known = [
                str(x) for name in keys for x in self.table.get(name, ()) if isinstance(x, str)
            ]
            texts = [", ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in unknown]
            warn(unused_readings(texts, known))
