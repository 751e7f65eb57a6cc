"""Readings in a table, whose columns or headings say where and when each was taken."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

import numpy as np

from distdeim.arrays import Array
from distdeim.display.tables import Table
from distdeim.errors import InputError, warn
from distdeim.labels.axes import label_array
from distdeim.labels.join import listed, whole_numbers
from distdeim.labels.places import Places
from distdeim.labels.stacked import VARIABLE
from distdeim.results.origin import Origin

_TIME = re.compile(r"times?|date|datetime|timestamp|snapshot", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+ ?(Z|[-+][\d:]+)?)?")
_SHORT = {"latitude": "lat", "longitude": "lon", "long": "lon"}


def are_times(name: Any, labels: Any, places: Places) -> bool:
    """Whether a dimension or a column is that of the snapshots."""
    if places.axis and any(each.dtype.kind == "M" for each in _own(places).values()):
        return bool(name == places.across)
    if name in _own(places) or name in places.dims:
        return False
    named = isinstance(name, str) and (name == places.across or bool(_TIME.fullmatch(name)))
    return named or (labels is not None and _dates(labels) is not None)


def _own(places: Places) -> dict[str, Array]:
    return places.axis.columns(np.empty(0, np.int64), further=True) if places.axis else {}


def by_labels(given: Any, origin: Origin, table: Table) -> Any:
    """Return a Series or a DataFrame with the places as its index, and a column for each time.

    Columns that are named like those of the network's ``table`` are labels, and no readings. With
    a column of times, each row holds the readings of one time.
    """
    places = origin.places(0)
    frame = _flat(given.to_frame("value") if given.ndim == 1 else given, places, table)
    when = _time_column(frame, places, table)
    if when and not any(name in frame for name in table) and not _name_labels(frame, places, table):
        wide = frame.set_index(when).T  # A row for each time.
        frame, when = _flat(wide.rename_axis(given.columns.names), places, table), None
    if not any(name in frame for name in table):
        _name_labels(frame, places, table)
    if variables := [name for name, _, _ in places.variables if name in frame]:
        labels = [name for name in frame if name in table or name == when]
        frame = frame if VARIABLE in frame else frame.melt(labels, variables, VARIABLE, " value")
    keys = _keys(frame := _identified(frame, places, table), places, table)
    readings = _value_columns(frame, [*table, when], origin.variable, long=bool(when))
    if when:
        return _pivoted(frame, keys, when, readings[0])
    found = (frame.set_index(keys) if keys else frame)[readings]
    dates = _dates(found.columns)
    if len(readings) == 1 and dates is None and not are_times(found.columns.name, None, places):
        return (
            found.iloc[:, 0] if keys or given.ndim == 1 or isinstance(readings[0], str) else found
        )
    kinds = {re.sub(r"[\d.]+", "", str(name)) for name in readings}
    if keys and dates is None and len(kinds) > 1 and found.columns.name is None:
        warn(f"Each of the columns {listed(readings[:8])} was taken for the readings of one time.")
    return found if dates is None else found.set_axis(dates, axis=1)


def _flat(frame: Any, places: Places, table: Table) -> Any:
    """Return a copy with all labels and times as columns, spelt as the network spells them."""
    import pandas as pd

    def plain(name: Any) -> Any:
        return (
            _SHORT.get(name.strip().lower(), name.strip().lower())
            if isinstance(name, str)
            else name
        )

    spelt = {plain(name): name for name in table}
    if frame.columns.nlevels > 1 or plain(frame.columns.name) in spelt:
        return _flat(frame.T, places, table) if frame.index.nlevels == 1 else frame
    levels = [frame.index.get_level_values(n) for n in range(frame.index.nlevels)]
    timed = [are_times(level.name, level, places) for level in levels]
    frame, columns = frame.copy(), dict[Any, Any]()
    if any(timed) or any(plain(level.name) in spelt for level in levels):
        for number, (level, is_time) in enumerate(zip(levels, timed, strict=True)):
            name = level.name or (places.across or "time" if is_time else f"level {number}")
            columns |= {} if name in frame else {name: level}
        front = pd.DataFrame(columns).rename_axis(columns=frame.columns.name)
        frame = pd.concat([front, frame.reset_index(drop=True)], axis=1)
    frame = frame.rename(columns=lambda x: x if x in table else spelt.get(plain(x), x))
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"The readings have several columns named {twice!r}. Name each once.")
    counted = [
        x for x in frame if re.fullmatch(r"Unnamed: \d+", str(x)) and frame[x].dtype.kind == "i"
    ]
    return frame.drop(columns=counted)


def _time_column(frame: Any, places: Places, table: Table) -> Any:
    """Return its name, or None. Columns of dates and of hours are joined."""
    if "index" in frame and _dates(frame["index"]) is not None:
        frame[places.across or "time"] = frame.pop("index")
    found = [x for x in frame if x not in table and are_times(x, frame[x], places)]
    if len(found) == 2 and str(found[0]).lower() == "date":
        frame[found[1]] = frame.pop(found[0]).astype(str) + " " + frame[found[1]].astype(str)
        return found[1]
    return found[0] if found else None


def _name_labels(frame: Any, places: Places, table: Table) -> bool:
    """Find the places' names in a column that is called otherwise, and rename that."""
    own = [name for name in _own(places) if table[name].dtype.kind == "U"]
    for ours, theirs in ((x, y) for x in own for y in frame if frame[y].dtype.kind not in "biufc"):
        if np.isin(table[ours], label_array(frame[theirs])).all():
            frame[ours] = frame.pop(theirs)
            return True
    return False


def _identified(frame: Any, places: Places, table: Table) -> Any:
    """Return the table with exact labels, from rounded ones or from the index or the sensor."""
    import pandas as pd

    ours, sensor = pd.DataFrame(table), next(iter(table))
    own = [*places.axis.names] if places.axis else ["index"]
    if known := [name for name in table if name in frame]:
        frame = frame.dropna(how="all", subset=known).copy()
    for name in {"index", sensor} & {*known}:
        frame[name] = whole_numbers(label_array(frame[name]))
    for name in known:
        if (
            name in _own(places)
            and table[name].dtype.kind == "f"
            and frame[name].dtype.kind in "iuf"
        ):
            frame[name] = _unrounded(frame[name].to_numpy(float), name, table[name], places)
    if not known or all(name in frame for name in own):
        return frame
    for by in (["index"], [sensor, *(name for name in own if name in frame)]):
        if by[0] not in frame or frame[by[0]].dtype.kind not in "iu" or ours.duplicated(by).any():
            continue
        if by[0] == "index" or frame[sensor].isin(ours[sensor]).all():
            rest = frame.drop(columns=[x for x in own if x in frame and x not in by])
            merged = rest.merge(ours[list(dict.fromkeys([*by, *own]))], on=by)
            return merged.rename_axis(columns=frame.columns.name)
    if known == [sensor] and len(own) == 1:  # They are the user's names for the places.
        return frame.rename(columns={sensor: own[0]})
    return frame


def _unrounded(theirs: Array, name: str, ours: Array, places: Places) -> Array:
    """Restore coordinates that lost decimals or 360°, if no other place could be meant."""
    sides = [own.axis for _, _, own in places.variables] or [places.axis]
    coordinates = [x for axis in sides if axis for x in axis.all_coordinates if x.name == name]
    every = np.unique(np.concatenate([each.values.ravel() for each in coordinates]))
    digits = next((n for n in range(9) if np.allclose(theirs.round(n), theirs, 0, 1e-11, True)), 9)
    reach, found = 0.5001 * 10.0**-digits, theirs.copy()
    for value in np.unique(ours[~np.isin(ours, theirs)]).astype(float):
        apart = theirs - value
        apart = (apart + 180) % 360 - 180 if "lon" in name.lower() else apart
        if np.count_nonzero(np.abs(every - value) <= 2 * reach) == 1:
            found[np.abs(apart) <= reach] = value
    return found


def _keys(frame: Any, places: Places, table: Table) -> list[str]:
    """Return the columns that say where a reading is from. If there are none, the index does."""
    own = [*places.axis.names] if places.axis else ["index"]
    known = [name for name in table if name in frame]
    if all(name in frame for name in own):
        keys = own
    elif not (keys := [name for name in known if name in _own(places)]) and known:
        raise InputError(
            f"The column {known[0]!r} of the readings does not tell the network's rows apart. "
            f"Label them by {listed(own)}, as its table does."
        )
    for name in keys if not places.variables else ():  # Variables may lack each other's labels.
        if frame[name].dtype.kind == "f" and not np.isfinite(frame[name]).all():
            raise InputError(f"A reading has no {name}. Fill it in, or remove its row.")
    if keys == ["index"] and not np.isin(table["index"], frame["index"]).all():
        absent = table["index"][~np.isin(table["index"], frame["index"])][0]
        raise InputError(f"The readings have no entry for index {absent}. Give it one, or NaN.")
    return keys


def _value_columns(frame: Any, labels: list[Any], variable: str | None, *, long: bool) -> list[Any]:
    """Columns without any number are remarks. The one of the input's variable needs no others."""
    import pandas as pd

    found = []
    for name in [variable] if variable in frame else [x for x in frame if x not in labels]:
        column = frame[name]
        if column.dtype.kind not in "biufc":
            numbers = pd.to_numeric(column.astype(object), errors="coerce")
            if len(words := column[numbers.isna() & column.notna() & (column != "")]):
                if numbers.isna().all():
                    continue
                raise InputError(
                    f"The column {name!r} of the readings holds {words.iloc[0]!r}. Pass numbers, "
                    "with NaN or an empty cell for a dead sensor."
                )
            frame[name] = numbers
        found.append(name)
    if not found or (long and found[1:]):
        raise InputError(
            f"The readings have the columns {listed([*map(str, frame)][:8])}. Beside the labels, "
            "pass one column of values and one of times, or a column of values for each time."
        )
    return found


def _pivoted(frame: Any, keys: list[str], when: Any, values: Any) -> Any:
    """Return a long table as a wide one. Dates and numbers are sorted."""
    import pandas as pd

    if frame[when].isna().any():
        raise InputError(f"A reading has no {when}. Fill it in, or remove its row.")
    if (dates := _dates(frame[when])) is not None:
        frame[when] = dates
    if (twice := frame.duplicated([*keys, when])).any():
        label = ", ".join(map(str, frame[twice].iloc[0][[*keys, when]]))
        raise InputError(f"The readings have several entries for {label}. Keep one.")
    found = frame.set_index([*keys, when])[values].unstack(when)
    ordered = frame[when].dtype.kind in "iufmM"
    return found.sort_index(axis=1) if ordered else found[pd.unique(frame[when])]


def _dates(labels: Any) -> Any:
    """Return labels that are dates, or spell them, in UTC. Otherwise return None."""
    import pandas as pd

    spelt = (isinstance(x, str) and _ISO_DATE.fullmatch(x) for x in labels)
    stamps = (isinstance(x, pd.Timestamp) for x in labels)
    if labels.dtype.kind == "M" or (len(labels) and (all(spelt) or all(stamps))):
        with suppress(ValueError):
            found = pd.to_datetime(pd.Index(labels), format="ISO8601", utc=True)
            return found.tz_localize(None).rename(getattr(labels, "name", None))
    return None
