"""Find the places that have given labels. Several places may share a label, or none may have it.

``join`` goes the other way: it finds each place in an argument.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distdeim.arrays import NO_ROWS, Indices
from distdeim.errors import InputError
from distdeim.labels.axes import VARIABLE, Axis, Places, is_numbering, label_array
from distdeim.labels.geography import cartesian, on_sphere, true_position
from distdeim.labels.labelled import is_blank
from distdeim.labels.matching import as_floats, common_codes, listed, snap_labels
from distdeim.labels.tables import Keys


def places_with_labels(places: Places, labels: Sequence[object]) -> list[Indices]:
    """Return the places of each label. On a grid, a label is a tuple of coordinates."""
    if places.variables:
        return _in_variables(places, labels)
    axis = places.axis
    found = [NO_ROWS] * len(labels)
    if axis is None:
        return found
    entries = [label if isinstance(label, tuple) else (label,) for label in labels]
    names = {count: _possible_names(places, axis, count) for count in set(map(len, entries))}
    # A tuple that fits no coordinates may be a single label, which the axis holds as text.
    entries = [entry if names[len(entry)] else (str(entry),) for entry in entries]
    # Labels that have text in the same entries form columns, and are looked up together.
    forms: dict[tuple[bool, ...], list[int]] = {}
    for number, entry in enumerate(entries):
        forms.setdefault(tuple(isinstance(x, str) for x in entry), []).append(number)
    for form, numbers in forms.items():
        columns = [label_array(x) for x in zip(*(entries[n] for n in numbers), strict=True)]
        namings = _possible_names(places, axis, len(form))
        trials = [dict(zip(each, columns, strict=True)) for each in namings]
        for number, rows in zip(numbers, _first_found(places, trials, len(numbers)), strict=True):
            found[number] = rows
    return found


def _possible_names(places: Places, axis: Axis, count: int) -> list[Sequence[str]]:
    """Return the sets of coordinates that a label of ``count`` entries may mean, best first."""
    if count == 1:
        return [] if axis.grid else [[each.name] for each in axis.all_coordinates]
    position = [each.name for each in true_position(places).values()]
    further = [each.name for each in axis.coordinates]
    options: list[Sequence[str]] = [axis.names, position or further]
    return [names for names in options if len(names) == count]


def position_names(places: Places) -> list[str]:
    """Return the coordinates that a tuple of numbers gives, if it is a position and no label."""
    axis = places.unstacked[0].axis
    if axis is None:
        return []
    straight = (x for x in cartesian(axis, places.attrs) if np.ptp(x.values) != 0)
    names = [each.name for each in on_sphere(axis, places.attrs) or straight]
    return list(axis.names) if {*names} == {*axis.names} else names


def _in_variables(places: Places, labels: Sequence[object]) -> list[Indices]:
    """Look up labels among stacked variables.

    A label may begin with a variable's name, and otherwise applies to every variable. A name
    alone means all rows of that variable.
    """
    names = places.variable_names
    found: list[list[Indices]] = [[NO_ROWS] for _ in labels]
    for name, span, own in places.variables:
        asked: dict[int, object] = {}
        for number, label in enumerate(labels):
            first, *rest = label if isinstance(label, tuple) and label else (label,)
            if not (isinstance(first, str) and first in names):
                asked[number] = label
            elif first == name and rest:
                asked[number] = tuple(rest) if len(rest) > 1 else rest[0]
            elif first == name:
                found[number].append(np.arange(span.start, span.stop))
        answers = places_with_labels(_with_labels(own), list(asked.values()))
        for number, rows in zip(asked, answers, strict=True):
            found[number].append(span.start + rows)
    return [np.concatenate(pieces) for pieces in found]


def _with_labels(variable: Places) -> Places:
    """Return a stacked variable with its own row numbers as labels, if it has no others."""
    if variable.axis is not None:
        return variable
    numbers = Axis((variable.dim or "position",), (np.arange(variable.length),))
    return replace(variable, axis=numbers)


def places_of_lines(places: Places, columns: Keys, option: str) -> list[Indices]:
    """Return the places of each line of a table, whose columns have the places' own names."""
    count = len(next(iter(columns.values())))
    if not places.variables:
        return _first_found(places, _column_sets(places, columns, option), count)
    found = [NO_ROWS] * count
    for name, span, own in places.variables:
        lines = np.flatnonzero(columns.get(VARIABLE, np.full(count, name)) == name)
        labels = {x: each[lines] for x, each in columns.items() if not is_blank(each[lines]).all()}
        labels.pop(VARIABLE, None)
        if labels:
            rows = places_of_lines(_with_labels(own), labels, option)
        else:
            rows = [np.arange(own.length)] * len(lines)
        for line, more in zip(lines, rows, strict=True):
            found[line] = np.concatenate([found[line], span.start + more])
    return found


def _column_sets(places: Places, columns: Keys, option: str) -> list[Keys]:
    """Return the sets of columns to try: first all, and then only the most reliable.

    For each dimension, real labels are more reliable than further coordinates, and those are more
    reliable than cell numbers. Raise if the columns leave a dimension undetermined.
    """
    assert places.axis is not None
    axis = places.axis
    given = [each for each in axis.all_coordinates if each.name in columns]
    position = {each.name for each in true_position(places).values()}
    covered = {dim for each in given for dim in each.dims}
    lacking = [axis.names[dim] for dim, n in enumerate(axis.shape) if n > 1 and dim not in covered]
    half_a_position = len(position) == 2 and len(position & {*columns}) == 1
    if half_a_position and all(each.name in position for each in given):
        lacking = list(position - {*columns})
    if lacking and not (len(position) == 2 and position <= {*columns}):
        raise InputError(
            f"{option} has no column {listed(lacking)}, so it does not say which {places.noun}s "
            "are meant. Add that column, or pass a mask."
        )
    real = [x for x in given if x.name in axis.names and not (axis.grid and is_numbering(x.values))]
    settled = {dim for each in real for dim in each.dims}
    further = [x for x in given if x.name not in axis.names and not {*x.dims} <= settled]
    settled |= {dim for each in further for dim in each.dims}
    numbers = [x for x in given if x.name in axis.names and not {*x.dims} <= settled]
    return [{x.name: columns[x.name] for x in some} for some in (given, real + further + numbers)]


def _first_found(places: Places, trials: list[Keys], count: int) -> list[Indices]:
    """Return the places of ``count`` lines, each by the first set of columns that finds any.

    All sets are tried with the labels as they are, before any is tried with rounding allowed.
    """
    found = [NO_ROWS] * count
    for rounded in (False, True):
        for trial in filter(None, trials):
            if not (lines := [n for n, rows in enumerate(found) if not len(rows)]):
                return found
            labels = {name: values[lines] for name, values in trial.items()}
            labels = snap_labels(labels, places) if rounded else labels
            for line, rows in zip(lines, _places_having(places, labels), strict=True):
                found[line] = rows
    return found


def _places_having(places: Places, labels: Keys) -> list[Indices]:
    """Return, for each line of the columns ``labels``, all places with exactly those labels."""
    ours = {each.name: each.spread(places.shape) for each in places.all_coordinates}
    # A file's name is tried as a label too, and must not turn a whole mesh's numbers into text.
    for name, theirs in labels.items():
        is_text = theirs.dtype.kind == "U" and ours[name].dtype.kind in "iuf"
        if is_text and all(as_floats(each) is None for each in theirs[:, None]):
            return [NO_ROWS] * len(theirs)
    line_codes, codes = common_codes(list(labels.values()), [ours[name] for name in labels])
    codes = np.broadcast_to(codes, places.shape).ravel()
    hits = np.flatnonzero(codes >= 0)
    hits = hits[np.argsort(codes[hits], kind="stable")]
    starts, stops = (np.searchsorted(codes[hits], line_codes, side) for side in ("left", "right"))
    return [hits[start:stop] for start, stop in zip(starts, stops, strict=True)]
