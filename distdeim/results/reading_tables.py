"""Readings in a file, or in a table whose columns say where and when each was taken."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from typing import Any

import numpy as np

from distdeim.display.tables import Table
from distdeim.errors import InputError, one_at_a_time
from distdeim.files.locations import describe
from distdeim.matrix.label_join import listed
from distdeim.matrix.source import LazyMatrix
from distdeim.matrix.stacked import VARIABLE
from distdeim.options import ReadOptions
from distdeim.readers import open_source
from distdeim.readers.files import File
from distdeim.readers.limits import require
from distdeim.results.origin import Origin

_TIME = re.compile(r"time|date|datetime|timestamp|snapshot", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?")


def read_readings(path: str | os.PathLike[str], origin: Origin, csv: Any = None) -> Any:
    """Return what a file holds, with its labels. ``csv`` says how to read a text table."""
    import pandas as pd

    storage = origin.settings.storage_options
    file = File.at(os.fsdecode(path), storage)
    if file.suffix in (".nc", ".nc4", ".npy"):
        try:
            if file.suffix == ".npy":
                with file.open() as stream:
                    return np.load(stream, allow_pickle=False)
            xarray = require("xarray", "netcdf", file.name)
            with one_at_a_time:
                return xarray.load_dataset(file.location if file.local else file.open())
        except (OSError, ValueError, EOFError) as error:
            cause = describe(error, os.fsdecode(path), storage)
            raise InputError(f"Cannot read the readings in {file.name}: {cause}.") from None
    source = open_source(path, ReadOptions(csv=csv, storage_options=storage))
    values, rows, cols = source.data, source.row_axis, source.col_axis
    if isinstance(values, LazyMatrix):
        values = values.read(slice(0, values.shape[0]), slice(0, values.shape[1]))
    if not (rows or cols):
        return values[:, 0] if values.shape[1] == 1 else values
    frame = pd.DataFrame(values, columns=cols.values[0] if cols else None)
    if rows:
        names = [None if name == "label" else name for name in rows.names]
        frame.index = pd.MultiIndex.from_arrays(rows.values, names=names)
        frame.index = frame.index if names[1:] else frame.index.get_level_values(0)
    return frame


def by_labels(frame: Any, origin: Origin, table: Table) -> Any:
    """Return a table with its places as the index, and a column for each time.

    Columns that are named like the network's own are labels, and no readings. With a column of
    times, each row holds the readings of one time. One column of readings is one set.
    """
    import pandas as pd

    places = origin.places(0)
    own = [*places.axis.names] if places.axis else []
    further = [name for name in table if name not in own]
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    flat = frame.reset_index(levels) if levels and frame.columns.nlevels == 1 else frame
    times = [x for x in flat if isinstance(x, str) and (x == places.across or _TIME.fullmatch(x))]
    when = next((name for name in times if name not in table), None)
    if not any(name in flat for name in table) or flat.columns.nlevels > 1:
        return _dated(frame.set_index(when) if when is not None and when in frame else frame)
    variables = [name for name, _, _ in places.variables if name in flat]
    if variables and VARIABLE not in flat:
        labels = [name for name in flat if name in table or name == when]
        flat = flat.melt(labels, variables, VARIABLE, "_".join(map(str, flat)))
    keys = [name for name in own if name in flat]
    if len(keys) < len(own) or not own:  # The network's table tells what the others label.
        flat, keys = _looked_up(flat, table, own or ["index"])
    readings = [x for x in flat if x not in (*keys, *further, when)]
    if not readings or (when is not None and readings[1:]):
        raise InputError(
            f"The readings have the columns {listed([*map(str, frame)][:8])}. Beside the labels, "
            "pass one column of values and one of times, or a column of values for each time."
        )
    if when is None:
        found = flat.set_index(keys)[readings]
        single = len(readings) == 1 and _dates(found.columns) is None
        return found.iloc[:, 0] if single else _dated(found)
    if (twice := flat.duplicated([*keys, when])).any():
        label = ", ".join(map(str, flat[twice].iloc[0][[*keys, when]]))
        raise InputError(f"The readings have several entries for {label}. Keep one.")
    found = flat.set_index([*keys, when])[readings[0]].unstack(when)
    return _dated(found[pd.unique(flat[when])])


def _looked_up(flat: Any, table: Table, keys: list[str]) -> tuple[Any, list[str]]:
    """Label rows that are known by their index, their sensor, or their further coordinates."""
    import pandas as pd

    ours, number = pd.DataFrame(table), next(iter(table))
    for known in (["index"], [number], [number, *(name for name in keys if name in flat)]):
        if all(name in flat for name in known) and not ours.duplicated(known).any():
            if known == keys:
                return flat.astype({"index": np.int64}), keys
            wanted = ours[list(dict.fromkeys([*known, *keys]))]
            rest = flat.drop(columns=[x for x in keys if x in flat and x not in known])
            return rest.merge(wanted, on=known), keys
    labels = [name for name in table if name in flat and name not in ("index", number)]
    return flat, [name for name in labels if name not in ("cost", "held_out")] or [number]


def _dates(labels: Any) -> Any:
    """Return text that spells dates as dates, or else None."""
    import pandas as pd

    if len(labels) and all(isinstance(x, str) and _ISO_DATE.fullmatch(x) for x in labels):
        with suppress(ValueError):
            return pd.DatetimeIndex(pd.to_datetime(labels, format="ISO8601"), name=labels.name)
    return None


def _dated(frame: Any) -> Any:
    for side, labels in enumerate(frame.axes):
        if (dates := _dates(labels)) is not None:
            frame = frame.set_axis(dates, axis=side)
    return frame
