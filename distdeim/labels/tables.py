"""Which columns of a table say where a value is, and which hold the values.

A CSV or Parquet file arrives here as a DataFrame, so all three follow the same rules. A table's
rows are called *lines*, to keep them apart from the matrix's rows. A column that says which place
a line is for is a *key*. An index counts as a column.

``split_keys`` finds the keys. A column is a key if:

1. its heading names one of the places' coordinates, in any spelling that ``match_names`` accepts;
2. it is headed "index", and so holds row numbers;
3. it is headed like "id" or "station", and the places have a single label of integers;
4. it holds text or dates of which at least half are the places' labels; or
5. it alone holds all the values of one of the places' numeric labels.

If there are both labels and row numbers, the labels decide, since the numbers may be those of
another matrix. If there is no key, leading columns that hold text or have no heading become the
index, and ``join`` tries to match that.

``value_table`` then finds the values. They are the column that the caller chose with FILE:NAME,
else the column that is headed like the option ("cost" for ``cost``), else all numeric columns.
Several columns of values are a wide table, whose header labels a second dimension of the grid.

For example, ``cost`` may be a table with the columns "Station", "Cost (EUR)" and "remark". The
first is a key by rule 1 or 4, the second holds the values, and the third is ignored.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from numbers import Number
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from distdeim.arrays import Array
from distdeim.errors import InputError, warn
from distdeim.labels import axes, geography, matching
from distdeim.labels.axes import Places
from distdeim.labels.labelled import ROW_NUMBER, is_blank
from distdeim.labels.matching import listed
from distdeim.labels.times import as_dates, is_time_heading
from distdeim.labels.units import METRES, canonical

if TYPE_CHECKING:
    import pandas as pd

#: A table's key columns, under the names of the places' coordinates or ``ROW_NUMBER``.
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
#: In a wider table, the columns are snapshots or grid lines, so none is tried as a numeric key.
_MOST_COLUMNS = 20
#: Ends a heading such as "Lon (°W)", "lon [deg W]" or "lat_south", but not "Lon (E/W)".
_WEST_OR_SOUTH = re.compile(
    r"(?i)([\[(°]|deg(rees?)?[ _]|deg|[a-z°][ _])(w|s|west|south)[\])]?\s*$"
)
_REMARK = re.compile(r"(remark|note|comment)s?|description")


def is_heading(cell: str, places: Places) -> bool:
    """Whether a cell of a text file is the heading of a column of labels or of times."""
    word = axes.plain_heading(cell)
    ours = (*axes.label_names(places), *places.dims, places.other_dim or "time")
    if word in map(axes.plain_heading, ours) or word in _USUAL_HEADINGS:
        return True
    return is_time_heading(word) or geography.role(cell, {}) is not None


def text_labels(places: Places) -> frozenset[str]:
    """Return all labels and further coordinates of the places that are text."""
    textual = (each.values for each in places.all_coordinates if each.values.dtype.kind == "U")
    return frozenset(label for values in textual for label in values.ravel().tolist())


def is_unnamed(heading: object) -> bool:
    return isinstance(heading, str) and _UNNAMED.fullmatch(heading) is not None


def is_default_index(index: pd.Index) -> bool:
    """Whether an index or a header is just pandas' 0, 1, 2 and so on."""
    return index.nlevels == 1 and index.name is None and axes.is_arange(np.asarray(index))


def index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a table with its index as its first columns, as a CSV file holds it."""
    if is_default_index(frame.index):
        return frame
    names = [f"Unnamed: {n}" if x is None else x for n, x in enumerate(frame.index.names)]
    repeated = [level for level, name in enumerate(names) if name in frame.columns]
    if len(repeated) == len(names):
        return frame.reset_index(drop=True)
    return frame.rename_axis(names).droplevel(repeated).reset_index()


def split_keys(frame: pd.DataFrame, places: Places, option: str) -> tuple[Keys, pd.DataFrame]:
    """Return a table's keys, and the table without them. The module's docstring has the rules."""
    if frame.columns.nlevels > 1:
        return {}, frame
    frame = index_as_columns(frame)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"{option} has several columns named {twice!r}. Name each once.")
    names = _keys_by_heading(frame, places)
    names |= _keys_by_text(frame.drop(columns=list(names)), places, set(names.values()))
    if len(frame) >= places.length:
        names |= _keys_by_numbers(frame.drop(columns=list(names)), places, set(names.values()))
    if not names:
        return {}, frame
    frame = frame.dropna(how="all").reset_index(drop=True)
    keys = {name: _column_labels(frame[heading], name, places) for heading, name in names.items()}
    for heading, name in names.items():
        _check_key(frame, keys[name], heading, name, places, option)
        keys[name] = _as_headed(keys[name], str(heading), places.attrs.get(name, {}), option)
    if ROW_NUMBER in keys and len(keys) > 1:
        numbers = keys.pop(ROW_NUMBER)
        keys = {ROW_NUMBER: numbers} if _rows_have_labels(numbers, keys, places) else keys
    elif ROW_NUMBER in keys and len(frame) > 1 and axes.is_arange(keys[ROW_NUMBER]):
        angles = [x for x in frame if isinstance(x, str) and geography.role(x, {})]
        if angles:
            warn(
                f"The {places.noun}s have no coordinate like {angles[0]!r}, so the lines of "
                f"{option} were matched by their index, which only counts them."
            )
    unnamed = [x for x in frame if is_unnamed(x) and as_dates(frame[x]) is None]
    return keys, frame.drop(columns=[*names, *unnamed])


def _keys_by_heading(frame: pd.DataFrame, places: Places) -> dict[object, str]:
    """Map the heading of each column that is a key by rules 1 to 3 to the key's name."""
    ours = axes.label_names(places)
    headings = {x: x for x in frame if isinstance(x, str) and x != CHOSEN}
    # The table of a CUR has the indices under "row" and "col", and labels such as "row_lat".
    side = places.noun[:3]
    prefixed = {x: x.removeprefix(f"{side}_") for x in headings if x not in ours}
    prefixed = {x: name for x, name in prefixed.items() if name in ours}
    if prefixed or (side in headings and len(places.shape) == 1 and side not in ours):
        headings = prefixed | ({side: "index"} if side in headings else {})
    elif "index" in ours and "index_" in headings:  # Exported, with a label called "index".
        headings |= {"index_": "index", "index": ROW_NUMBER}
    theirs = {name: axes.label_array(frame[heading][:100]) for heading, name in headings.items()}
    spelt = matching.match_names(theirs, {}, places)
    names: dict[object, str] = {x: spelt[name] for x, name in headings.items() if name in spelt}
    own = integer_label(places)
    for heading, name in headings.items():
        if heading in names or matching.as_floats(theirs[name]) is None:
            continue
        is_unlabelled_dim = name == places.dim and not ours
        if axes.plain_heading(name) == "index" or name == ROW_NUMBER or is_unlabelled_dim:
            names[heading] = ROW_NUMBER
        elif is_identifier(name) and own and own not in names.values():
            names[heading] = own
    return names


def is_remark(heading: object) -> bool:
    return _REMARK.fullmatch(axes.plain_heading(heading)) is not None


def is_identifier(heading: object) -> bool:
    return axes.plain_heading(heading) in _IDENTIFIERS


def integer_label(places: Places) -> str | None:
    """Return the name of the places' only label, if that is an integer such as a station's."""
    axis = places.axis
    if axis is None or len(axis.names) > 1 or axis.values[0].dtype.kind not in "iu":
        return None
    return axis.names[0]


def _keys_by_text(frame: pd.DataFrame, places: Places, known: set[str]) -> dict[object, str]:
    """As ``_keys_by_heading``, for rule 4. ``known`` names the keys that are already found."""
    found: dict[object, str] = {}
    textual = [x for x, kind in frame.dtypes.items() if kind.kind not in "biufc" and x != CHOSEN]
    for own in places.all_coordinates:
        sought = own.name in places.index_names and own.name not in [*known, *found.values()]
        if not sought or own.values.dtype.kind not in "UM":
            continue
        for heading in (x for x in textual if x not in found):
            theirs = np.unique(_column_labels(frame[heading].dropna(), own.name, places))
            hits = np.count_nonzero(matching.occur_in(theirs, own.values))
            if hits and 2 * hits >= min(len(theirs), len(own.values)):
                found[heading] = own.name
                break
    return found


def _keys_by_numbers(frame: pd.DataFrame, places: Places, known: set[str]) -> dict[object, str]:
    """Map headings to the unmatched numeric coordinates whose values they alone hold (rule 5).

    The result is empty unless every such coordinate is matched.
    """
    axis = places.axis
    if axis is None or places.variables or not 1 < frame.shape[1] <= _MOST_COLUMNS:
        return {}
    pairs = zip(axis.names, axis.values, strict=True)
    sought = {name: x for name, x in pairs if name not in known and x.dtype.kind in "iuf"}
    value_headings = {CHOSEN, *(name for names in _VALUE_HEADINGS.values() for name in names)}
    numeric = [
        x for x, kind in frame.dtypes.items() if kind.kind in "iuf" and x not in value_headings
    ]
    found: dict[object, str] = {}
    for name, own in sought.items():
        # Cell numbers, or fewer than three values, could match a column by chance.
        if axes.is_numbering(own) or len(own) < 3:
            return {}
        holding = [x for x in numeric if matching.occur_in(own, frame[x].to_numpy()).all()]
        if len(holding) != 1 or holding[0] in found:
            return {}
        found[holding[0]] = name
    return found


def _column_labels(column: pd.Series, name: str, places: Places) -> Array:
    """Return a column as labels. Text is spelt as the places spell it."""
    labels = axes.label_array(column.infer_objects())
    if name == ROW_NUMBER:
        return matching.whole_numbers(labels)
    if labels.dtype.kind != "U":
        return labels
    labels = np.where(column.isna(), "", labels)
    for own in (each for each in places.all_coordinates if each.name == name):
        if own.values.dtype.kind == "M" and (dates := as_dates(column)) is not None:
            return axes.label_array(dates)
        if own.values.dtype.kind == "U":
            labels = matching.snap_text(labels, own.values)
    return labels


def _as_headed(labels: Array, heading: str, attrs: Mapping[str, str], option: str) -> Array:
    """Convert positions under a heading such as "Lon (°W)" or "x (km)" to the places' own units."""
    if labels.dtype.kind not in "iuf":
        return labels
    if geography.role(heading, {}) and _WEST_OR_SOUTH.search(heading):
        if (labels < 0).any() and (labels > 0).any():
            raise InputError(
                f"The column {heading!r} of {option} has both signs, so its hemispheres are "
                "unclear. Give degrees north and east."
            )
        return np.asarray(-np.abs(labels.astype(float)))
    unit = re.search(r"[\[(](\w+)[\])]\s*$", heading)
    theirs, ours = (
        METRES.get(canonical(x.lower())) for x in (unit[1] if unit else "", attrs.get("units", ""))
    )
    return labels * (theirs / ours) if theirs and ours and theirs != ours else labels


def _check_key(
    frame: pd.DataFrame, labels: Array, heading: object, name: str, places: Places, option: str
) -> None:
    """Raise if a key has a blank cell, or text where the places have numbers."""
    ours = [each.values for each in places.all_coordinates if each.name == name]
    # Stacked variables lack each other's labels, and a grid may lack its positions on land.
    may_be_blank = name != axes.VARIABLE and (
        places.variables or any(is_blank(x).any() for x in ours)
    )
    further = name != ROW_NUMBER and places.axis is not None and name not in places.axis.names
    blank = is_blank(labels)
    if ours and ours[0].dtype.kind == labels.dtype.kind == "U":
        blank &= ~np.isin(labels, ours[0])
    if blank.any() and not (may_be_blank or further):
        others = frame.drop(columns=[heading]).iloc[blank.argmax()].dropna().tolist()[:4]
        which = f"The line with {matching.listed(others)} in" if others else "A line of"
        raise InputError(f"{which} {option} has no {heading}. Fill it in, or remove that line.")
    if name == ROW_NUMBER and labels.dtype.kind not in "iu":
        stray = next(x for x in labels[:, None] if matching.whole_numbers(x).dtype.kind not in "iu")
        raise InputError(f"In {option}, its column {heading} holds {stray[0]}, which is no index.")
    if ours and ours[0].dtype.kind in "iuf" and labels.dtype.kind == "U":
        for stray in np.unique(labels[~blank])[:, None]:
            if matching.as_floats(stray) is None:
                raise InputError(
                    f"The column {heading!r} of {option} holds {str(stray[0])[:40]!r}, which is "
                    "not a number. Write it without units, or remove that line."
                )


def _rows_have_labels(numbers: Array, keys: Keys, places: Places) -> bool:
    """Whether the rows with these numbers have these labels."""
    if places.axis is None or not ((numbers >= 0) & (numbers < places.length)).all():
        return False
    ours = places.axis.columns(numbers, further=True)
    for name, theirs in keys.items():
        given = ~is_blank(theirs)
        if given.any():
            their_codes, our_codes = matching.common_codes([theirs[given]], [ours[name][given]])
            if not np.array_equal(their_codes, our_codes):
                return False
    return True


def keys_suffice(keys: Keys, places: Places) -> bool:
    """Whether the keys identify the places, without help from the header or other columns."""
    return ROW_NUMBER in keys or (places.axis is not None and {*places.axis.names} <= {*keys})


def with_keys(frame: pd.DataFrame, keys: Keys) -> pd.DataFrame:
    """Return the table with the keys as its index."""
    import pandas as pd

    index = pd.MultiIndex.from_arrays(list(keys.values()), names=list(keys))
    return frame.set_axis(index if len(keys) > 1 else index.get_level_values(0))


def with_leading_labels(frame: pd.DataFrame) -> pd.DataFrame:
    """Move the first columns into the index, if they have no heading or hold text.

    The first column also moves if its heading alone is not a number, as in a wide table whose
    header reads "lat/lon, 0, 10, 20".
    """
    if not is_default_index(frame.index) or frame.columns.nlevels > 1:
        return frame
    headings = list(frame.columns)
    count = 0
    while count < len(headings) - 1 and _may_be_key(frame.iloc[:, count]):
        count += 1
    first, others = (
        matching.as_floats(axes.label_array(some)) for some in (headings[:1], headings[1:])
    )
    if not count and len(headings) > 2 and first is None and others is not None:
        count = 1
    return _with_index(frame, count)


def _with_index(frame: pd.DataFrame, count: int) -> pd.DataFrame:
    if not count:
        return frame
    headings = list(frame.columns[:count])
    names = [x if isinstance(x, str) and not is_unnamed(x) else None for x in headings]
    indexed = frame.set_index(headings).rename_axis(names)
    return indexed.set_axis(indexed.columns.infer_objects(), axis=1)


def _may_be_key(column: pd.Series) -> bool:
    """Whether a column has no heading, or most of its cells are text and not numbers."""
    cells = column.dropna()[:100]
    others = (axes.label_array([x]) for x in cells if not isinstance(x, Number | np.bool_))
    words = [x for x in others if matching.as_floats(x) is None]
    return is_unnamed(column.name) or 2 * len(words) > len(cells)


def numeric_columns(frame: pd.DataFrame, option: str) -> pd.DataFrame:
    """Return the columns that hold numbers. A column of only words is a remark, and is dropped.

    Words are an error in a column that also has numbers, is the only one, or is headed by a date.
    """
    import pandas as pd

    kept = np.ones(frame.shape[1], bool)
    textual = [n for n, kind in enumerate(frame.dtypes) if kind.kind not in "biufc"]
    frame = frame.copy() if textual else frame
    for position in textual:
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


def values_heading(table: pd.DataFrame, option: str) -> str | None:
    """Return the column that the caller chose, or else one that is headed like the option."""
    usual = _VALUE_HEADINGS.get(option, ())
    named = (x for x in table if isinstance(x, str) and axes.plain_heading(x) in usual)
    return CHOSEN if CHOSEN in table.columns else next(named, None)


def value_table(
    frame: pd.DataFrame, places: Places, option: str, *, text: bool
) -> pd.Series | pd.DataFrame | Array:
    """Return the values of a table that has one for each place, with its keys as their index.

    A table of several columns without any labels comes back as a plain array. With ``text``, the
    values may be words.
    """
    keys, rest = split_keys(frame, places, option)
    table = with_keys(rest, keys) if keys else with_leading_labels(frame)
    chosen = [*filter(None, [values_heading(table, option)])]
    if chosen and is_default_index(table.index):
        _warn_of_unused_columns(table.drop(columns=chosen), places, option)
    table = table[chosen] if chosen else table
    if is_default_index(table.index) and table.size != places.length:
        table = _with_index(table, _numeric_label_columns(table, places))
    if not text:
        table = numeric_columns(table, option)
    elif table.shape[1] > 1:
        table = table[[x for x in table if not is_remark(x)]]
    if not table.shape[1]:
        raise InputError(
            f"{option} has the columns {listed(frame.columns)}, and none of them holds values. "
            "Add a column of numbers beside the labels."
        )
    if table.shape[1] == 1 and places.length > 1:
        return table.iloc[:, 0]
    return table.to_numpy() if all(map(is_default_index, table.axes)) else table


def _warn_of_unused_columns(others: pd.DataFrame, places: Places, option: str) -> None:
    """Warn if the values are taken in order, although another column may be meant as a key."""
    suspects = [others[x] for x in others if not is_remark(x)]
    if not (places.axis and places.is_labelled):
        # Only shuffled row numbers could be a key.
        integers = [x for x in suspects if x.dtype.kind in "iu"]
        suspects = [x for x in integers if x.is_unique and not x.is_monotonic_increasing]
    if suspects:
        warn(
            f"None of the columns {listed(others.columns)} of {option} holds the labels of the "
            f"{places.noun}s, so its values were taken in order. Head the labels "
            f"{listed(axes.label_names(places) or ['index'])}."
        )


def _numeric_label_columns(table: pd.DataFrame, places: Places) -> int:
    """Return how many leading columns are labels, if the table is too large to be only values."""
    count = table.shape[1] - 1
    if count < 1 or table.shape == (places.length, places.length):
        return 0
    first = np.asarray(table.iloc[:, 0])
    if count == 1 and first.dtype.kind in "iu":
        has_header = not is_default_index(table.columns)
        return 1 if axes.is_numbering(np.sort(first)) or places.is_labelled or has_header else 0
    return count if places.is_labelled and count == len(places.index_names) else 0
