"""Tell which columns of a table say where a value is, and which hold the values.

A CSV or Parquet file arrives here as the DataFrame that it spells, so all three mean the same.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from numbers import Number
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from distdeim.arrays import Array
from distdeim.errors import InputError, warn
from distdeim.labels import geography
from distdeim.labels.axes import counts, label_array
from distdeim.labels.dates import as_dates
from distdeim.labels.labelled import ROW_NUMBER, is_blank
from distdeim.labels.matching import as_floats, numbered, whole_numbers
from distdeim.labels.names import (
    coordinates,
    is_numbering,
    label_names,
    listed,
    own_spellings,
    plain_heading,
)
from distdeim.labels.places import Places
from distdeim.labels.rounding import spelt_as
from distdeim.labels.stacked import VARIABLE
from distdeim.labels.times import is_time_heading

if TYPE_CHECKING:
    import pandas as pd

#: The columns that say where each line is from, under the places' names or ``ROW_NUMBER``.
Keys: TypeAlias = dict[str, Array]
#: The heading that a column gets if the caller named it, as in ``sites.csv:cost``.
CHOSEN = "chosen column"
#: What pandas calls a column that has no heading.
_UNNAMED = re.compile(r"Unnamed: \d+(\.\d+)?|level_\d+")
_IDENTIFIERS = {"id", "label", "name", "site", "station"}
_USUAL_HEADINGS = {"index", "sensor", "row", "col", *_IDENTIFIERS}
#: Among several columns, these hold the values of an option.
_VALUE_HEADINGS = {
    "weights": ("weights", "weight"),
    "cost": ("cost", "costs"),
    "group": ("group",),
    "quota": ("region",),
}
#: In a wider table, the columns are snapshots or the lines of a grid.
_MOST_COLUMNS = 20
_REMARK = re.compile(r"(remark|note|comment)s?|description")


def is_heading(cell: str, places: Places) -> bool:
    """Whether a cell of a text file is the heading of a column of labels or of times."""
    word = plain_heading(cell)
    ours = {
        plain_heading(name)
        for name in (*label_names(places), *places.dims, places.across or "time")
    }
    if word in ours or word in _USUAL_HEADINGS:
        return True
    return is_time_heading(word) or geography.role(cell, {}) is not None


def text_labels(places: Places) -> frozenset[str]:
    worded = (each.values for each in coordinates(places) if each.values.dtype.kind == "U")
    return frozenset(label for values in worded for label in values.ravel().tolist())


def is_unnamed(heading: object) -> bool:
    return isinstance(heading, str) and _UNNAMED.fullmatch(heading) is not None


def is_default(index: pd.Index) -> bool:
    """Whether an index or a header is just pandas' 0, 1, 2 and so on."""
    return index.nlevels == 1 and index.name is None and counts(np.asarray(index))


def flattened(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table with its index as its first columns, as a CSV file holds it."""
    if is_default(frame.index):
        return frame
    names = [f"Unnamed: {n}" if x is None else x for n, x in enumerate(frame.index.names)]
    repeated = [level for level, name in enumerate(names) if name in frame.columns]
    if len(repeated) == len(names):
        return frame.reset_index(drop=True)
    return frame.rename_axis(names).droplevel(repeated).reset_index()


def split(frame: pd.DataFrame, places: Places, option: str) -> tuple[Keys, pd.DataFrame]:
    """Return the columns that say where each line is from, and the table without them.

    They are known by their headings, or else by holding the places' names. Labels overrule a
    column of row numbers, which may be of another matrix.
    """
    if frame.columns.nlevels > 1:
        return {}, frame
    frame = flattened(frame)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"{option} has several columns named {twice!r}. Name each once.")
    names = _key_headings(frame, places)
    names |= _columns_of_names(frame.drop(columns=list(names)), places, names.values())
    if len(frame) >= places.length:
        names |= _columns_of_numbers(frame.drop(columns=list(names)), places, names.values())
    if not names:
        return {}, frame
    frame = frame.dropna(how="all").reset_index(drop=True)
    keys = {name: _column_labels(frame[heading], name, places) for heading, name in names.items()}
    for heading, name in names.items():
        _check_key(keys[name], heading, name, places, option)
    if ROW_NUMBER in keys and len(keys) > 1:
        numbers = keys.pop(ROW_NUMBER)
        keys = {ROW_NUMBER: numbers} if _have_labels(numbers, keys, places) else keys
    elif ROW_NUMBER in keys and len(frame) > 1 and counts(keys[ROW_NUMBER]):
        angles = [x for x in frame if isinstance(x, str) and geography.role(x, {})]
        if angles:
            warn(
                f"The {places.noun}s have no coordinate like {angles[0]!r}, so the lines of "
                f"{option} were matched by their index, which only counts them."
            )
    unnamed = [x for x in frame if is_unnamed(x) and as_dates(frame[x]) is None]
    return keys, frame.drop(columns=[*names, *unnamed])


def _key_headings(frame: pd.DataFrame, places: Places) -> dict[object, str]:
    """Return the places' name for each heading that has one. A CUR's table has prefixes."""
    ours, side = label_names(places), places.noun[:3]
    headings = {x: x for x in frame if isinstance(x, str) and x != CHOSEN}
    prefixed = {x: x.removeprefix(f"{side}_") for x in headings if x not in ours}
    prefixed = {x: name for x, name in prefixed.items() if name in ours}
    if prefixed or (side in headings and not places.shape[1:] and side not in ours):
        headings = prefixed | ({side: "index"} if side in headings else {})
    elif "index" in ours and "index_" in headings:  # An exported table has both.
        headings |= {"index_": "index", "index": ROW_NUMBER}
    theirs = {name: label_array(frame[heading][:100]) for heading, name in headings.items()}
    spelt = own_spellings(theirs, {}, places)
    names: dict[object, str] = {x: spelt[name] for x, name in headings.items() if name in spelt}
    own = integer_label(places)
    for heading, name in headings.items():
        if heading in names or as_floats(theirs[name]) is None:
            continue
        if (
            plain_heading(name) == "index"
            or name == ROW_NUMBER
            or (name == places.dim and not ours)
        ):
            names[heading] = ROW_NUMBER
        elif is_identifier(name) and own and own not in names.values():
            names[heading] = own
    return names


def is_identifier(heading: object) -> bool:
    return plain_heading(heading) in _IDENTIFIERS


def integer_label(places: Places) -> str | None:
    """Return the name of the places' only label, if that is an integer such as a station's."""
    axis = places.axis
    if axis is None or len(axis.names) > 1 or axis.values[0].dtype.kind not in "iu":
        return None
    return axis.names[0]


def _columns_of_names(
    frame: pd.DataFrame, places: Places, known: Collection[str]
) -> dict[object, str]:
    """Find the places' names, or their dates, in columns of text that are headed otherwise."""
    found: dict[object, str] = {}
    worded = [x for x, kind in frame.dtypes.items() if kind.kind not in "biufc" and x != CHOSEN]
    labels = places.axis.names if places.axis else ()
    for own in coordinates(places):
        sought = own.name in labels and own.name not in [*known, *found.values()]
        if not sought or own.values.dtype.kind not in "UM":
            continue
        for heading in (x for x in worded if x not in found):
            theirs = np.unique(_column_labels(frame[heading].dropna(), own.name, places))
            hits = np.count_nonzero(numbered([own.values], [theirs])[1] >= 0)
            if hits and 2 * hits >= min(len(theirs), len(own.values)):
                found[heading] = own.name
                break
    return found


def _columns_of_numbers(
    frame: pd.DataFrame, places: Places, known: Collection[str]
) -> dict[object, str]:
    """Find the places' numeric labels in columns that are headed otherwise but hold them all."""
    axis = places.axis
    if axis is None or places.variables or not 1 < frame.shape[1] <= _MOST_COLUMNS:
        return {}
    pairs = zip(axis.names, axis.values, strict=True)
    sought = {name: x for name, x in pairs if name not in known and x.dtype.kind in "iuf"}
    values = {CHOSEN, *(name for names in _VALUE_HEADINGS.values() for name in names)}
    numeric = [x for x, kind in frame.dtypes.items() if kind.kind in "iuf" and x not in values]
    found: dict[object, str] = {}
    for name, own in sought.items():
        if is_numbering(own) or len(own) < 3:
            return {}
        holding = [x for x in numeric if (numbered([frame[x].to_numpy()], [own])[1] >= 0).all()]
        if len(holding) != 1 or holding[0] in found:
            return {}
        found[holding[0]] = name
    return found


def _column_labels(column: pd.Series, name: str, places: Places) -> Array:
    """Return a column as labels. Text is spelt as the places spell it."""
    labels = label_array(column.infer_objects())
    if name == ROW_NUMBER:
        return whole_numbers(labels)
    if labels.dtype.kind != "U":
        return labels
    labels = np.where(column.isna(), "", labels)
    for own in (each for each in coordinates(places) if each.name == name):
        if own.values.dtype.kind == "M" and (dates := as_dates(column)) is not None:
            return label_array(dates)
        if own.values.dtype.kind == "U":
            labels = spelt_as(labels, own.values)
    return labels


def _check_key(labels: Array, heading: object, name: str, places: Places, option: str) -> None:
    ours = [each.values for each in coordinates(places) if each.name == name]
    # Stacked variables lack each other's labels, and a grid may lack its positions on land.
    may_be_blank = name != VARIABLE and (places.variables or any(is_blank(x).any() for x in ours))
    further = name != ROW_NUMBER and places.axis is not None and name not in places.axis.names
    blank = is_blank(labels)
    if ours and ours[0].dtype.kind == labels.dtype.kind == "U":
        blank &= ~np.isin(labels, ours[0])
    if blank.any() and not (may_be_blank or further):
        raise InputError(f"A line of {option} has no {heading}. Fill it in, or remove that line.")
    if name == ROW_NUMBER and labels.dtype.kind not in "iu":
        stray = next(x for x in labels[:, None] if whole_numbers(x).dtype.kind not in "iu")
        raise InputError(f"In {option}, its column {heading} holds {stray[0]}, which is no index.")
    if ours and ours[0].dtype.kind in "iuf" and labels.dtype.kind == "U":
        for stray in np.unique(labels[~blank])[:, None]:
            if as_floats(stray) is None:
                raise InputError(
                    f"The column {heading!r} of {option} holds {str(stray[0])[:40]!r}, which is "
                    "not a number. Write it without units, or remove that line."
                )


def _have_labels(numbers: Array, keys: Keys, places: Places) -> bool:
    """Whether the rows with these numbers have these labels."""
    if places.axis is None or not ((numbers >= 0) & (numbers < places.length)).all():
        return False
    ours = places.axis.columns(numbers, further=True)
    for name, theirs in keys.items():
        given = ~is_blank(theirs)
        if given.any() and not np.array_equal(*numbered([theirs[given]], [ours[name][given]])):
            return False
    return True


def with_keys(frame: pd.DataFrame, keys: Keys) -> pd.DataFrame:
    import pandas as pd

    index = pd.MultiIndex.from_arrays(list(keys.values()), names=list(keys))
    return frame.set_axis(index if len(keys) > 1 else index.get_level_values(0))


def with_leading_labels(frame: pd.DataFrame) -> pd.DataFrame:
    """Make an index of the first columns, if they have no heading, hold text, or are a corner."""
    if not is_default(frame.index) or frame.columns.nlevels > 1:
        return frame
    headings, count = list(frame.columns), 0
    while count < len(headings) - 1 and (
        is_unnamed(headings[count]) or _holds_text(frame.iloc[:, count])
    ):
        count += 1
    corner, across = (as_floats(label_array(some)) for some in (headings[:1], headings[1:]))
    has_corner = len(headings) > 2 and corner is None and across is not None
    return _with_index(frame, count or int(has_corner))


def _with_index(frame: pd.DataFrame, count: int) -> pd.DataFrame:
    if not count:
        return frame
    headings = list(frame.columns[:count])
    names = [x if isinstance(x, str) and not is_unnamed(x) else None for x in headings]
    indexed = frame.set_index(headings).rename_axis(names)
    return indexed.set_axis(indexed.columns.infer_objects(), axis=1)


def _holds_text(column: pd.Series) -> bool:
    """Whether most of a column's cells are no numbers."""
    if column.dtype.kind in "biufc":
        return False
    cells = column.dropna()[:100]
    numbers = [
        isinstance(x, Number | np.bool_) or as_floats(label_array([x])) is not None for x in cells
    ]
    return 2 * sum(numbers) < len(numbers)


def numeric_columns(frame: pd.DataFrame, option: str) -> pd.DataFrame:
    """Return the columns that hold numbers. Beside those, one without any number is a remark."""
    import pandas as pd

    kept = np.ones(frame.shape[1], bool)
    worded = [n for n, kind in enumerate(frame.dtypes) if kind.kind not in "biufc"]
    frame = frame.copy() if worded else frame
    for position in worded:
        column = frame.iloc[:, position].astype(object)
        is_time = frame.dtypes.iloc[position].kind in "mM"
        numbers = pd.to_numeric(column.astype(str) if is_time else column, errors="coerce")
        words = column[numbers.isna() & column.notna() & (column != "")]
        is_data = frame.shape[1] == 1 or as_dates(frame.columns[[position]]) is not None
        if len(words) and (numbers.notna().any() or is_data):
            raise InputError(
                f"The column {listed([frame.columns[position]])} of {option} holds "
                f"{str(words.iloc[0])[:40]!r}. Pass numbers, with an empty cell for a missing one."
            )
        kept[position] = not len(words)
        frame.isetitem(position, numbers)
    return frame.iloc[:, kept]


def value_table(
    frame: pd.DataFrame, places: Places, option: str, *, text: bool
) -> pd.Series | pd.DataFrame | Array:
    """Return a table with a value for each place as values under labels, or as a plain array."""
    keys, rest = split(frame, places, option)
    table = with_keys(rest, keys) if keys else with_leading_labels(frame)
    usual = _VALUE_HEADINGS.get(option, ())
    named = [x for x in table if isinstance(x, str) and plain_heading(x) in usual]
    chosen = [CHOSEN] if CHOSEN in table.columns else named[:1]
    if chosen and is_default(table.index):
        _warn_of_unused_columns(table.drop(columns=chosen), places, option)
    table = table[chosen] if chosen else table
    if is_default(table.index) and table.size != places.length:
        table = _with_index(table, _numeric_label_columns(table, places))
    if not text:
        table = numeric_columns(table, option)
    elif table.shape[1] > 1:
        table = table[[x for x in table if not _REMARK.fullmatch(plain_heading(x))]]
    if not table.shape[1]:
        raise InputError(
            f"{option} has the columns {listed(frame.columns)}, and none of them holds values. "
            "Add a column of numbers beside the labels."
        )
    if table.shape[1] == 1 and places.length > 1:
        return table.iloc[:, 0]
    return table.to_numpy() if is_default(table.index) and is_default(table.columns) else table


def _warn_of_unused_columns(others: pd.DataFrame, places: Places, option: str) -> None:
    """The values are taken in order, although another column may have been meant to place them."""
    columns = [others[x] for x in others if not _REMARK.fullmatch(plain_heading(x))]
    shuffled = [x for x in columns if x.dtype.kind in "iu" and not x.is_monotonic_increasing]
    if columns if places.axis and places.is_labelled else [x for x in shuffled if x.is_unique]:
        warn(
            f"None of the columns {listed(others.columns)} of {option} holds the labels of the "
            f"{places.noun}s, so its values were taken in order. Head the labels "
            f"{listed(label_names(places) or ['index'])}."
        )


def _numeric_label_columns(table: pd.DataFrame, places: Places) -> int:
    """Return how many leading columns are labels, if the table is too large to be only values."""
    count = table.shape[1] - 1
    if count < 1 or table.shape == (places.length, places.length):
        return 0
    first = np.asarray(table.iloc[:, 0])
    if count == 1 and first.dtype.kind in "iu":
        numbered_lines = is_numbering(np.sort(first))
        return int(numbered_lines or places.is_labelled or not is_default(table.columns))
    return count if places.axis and places.is_labelled and count == len(places.axis.names) else 0
