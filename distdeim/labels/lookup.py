"""Find the places that have given labels. Several may share one, and none may have it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices
from distdeim.errors import InputError
from distdeim.labels.axes import Axis, label_array
from distdeim.labels.labelled import is_blank
from distdeim.labels.matching import numbered
from distdeim.labels.names import is_numbering, listed, true_position
from distdeim.labels.places import Places
from distdeim.labels.rounding import exact_labels
from distdeim.labels.stacked import VARIABLE


def places_labelled(places: Places, labels: Sequence[object]) -> list[Indices]:
    """Return the places of each label. On a grid a label is a tuple, or a true position."""
    if places.variables:
        return _in_variables(places, labels)
    found, axis = [NO_ROWS] * len(labels), places.axis
    if axis is None:
        return found
    # Labels of one form are looked up together.
    forms: dict[tuple[bool, ...], list[int]] = {}
    entries = [label if isinstance(label, tuple) else (label,) for label in labels]
    names = {count: _names_for(places, axis, count) for count in set(map(len, entries))}
    entries = [entry if names[len(entry)] else (str(entry),) for entry in entries]
    for number, entry in enumerate(entries):
        forms.setdefault(tuple(isinstance(x, str) for x in entry), []).append(number)
    for form, numbers in forms.items():
        columns = [label_array(x) for x in zip(*(entries[n] for n in numbers), strict=True)]
        trials = [dict(zip(x, columns, strict=True)) for x in _names_for(places, axis, len(form))]
        for number, rows in zip(numbers, _first_found(places, trials, len(numbers)), strict=True):
            found[number] = rows
    return found


def _names_for(places: Places, axis: Axis, count: int) -> list[Sequence[str]]:
    """Return the coordinates that a label with so many entries may be of, the likeliest first."""
    if count == 1:
        return [] if axis.grid else [[each.name] for each in axis.all_coordinates]
    position = [each.name for each in true_position(places).values()]
    further = [each.name for each in axis.coordinates]
    options: list[Sequence[str]] = [axis.names, position or further]
    return [names for names in options if len(names) == count]


def _in_variables(places: Places, labels: Sequence[object]) -> list[Indices]:
    """A label without a variable's name means every variable; a name alone, all of its rows."""
    names = [name for name, _, _ in places.variables]
    found: list[list[Indices]] = [[NO_ROWS] for _ in labels]
    for name, span, own in places.variables:
        asked: dict[int, object] = {}
        for number, label in enumerate(labels):
            first, *rest = label if isinstance(label, tuple) and label else (label,)
            if not (isinstance(first, str) and first in names):
                asked[number] = label
            elif first == name and rest:
                asked[number] = tuple(rest) if rest[1:] else rest[0]
            elif first == name:
                found[number].append(np.arange(span.start, span.stop))
        for number, rows in zip(
            asked, places_labelled(_numbered(own), [*asked.values()]), strict=True
        ):
            found[number].append(span.start + rows)
    return [np.concatenate(pieces) for pieces in found]


def _numbered(variable: Places) -> Places:
    """A stacked variable that has no labels is labelled by its own row numbers."""
    if variable.axis is not None:
        return variable
    return replace(
        variable, axis=Axis((variable.dim or "position",), (np.arange(variable.length),))
    )


def places_with(places: Places, columns: Mapping[str, Array], option: str) -> list[Indices]:
    """Return the places of each line of a table, whose columns have the places' own names."""
    count = len(next(iter(columns.values())))
    if not places.variables:
        return _first_found(places, _identifying(places, columns, option), count)
    found = [NO_ROWS] * count
    for name, span, own in places.variables:
        lines = np.flatnonzero(columns.get(VARIABLE, np.full(count, name)) == name)
        labels = {x: each[lines] for x, each in columns.items() if not is_blank(each[lines]).all()}
        labels.pop(VARIABLE, None)
        rows = (
            places_with(_numbered(own), labels, option)
            if labels
            else [np.arange(own.length)] * len(lines)
        )
        for line, more in zip(lines, rows, strict=True):
            found[line] = np.concatenate([found[line], span.start + more])
    return found


def _identifying(
    places: Places, columns: Mapping[str, Array], option: str
) -> list[dict[str, Array]]:
    """Return the sets of columns to try: all, and then only those that outrank the others.

    Names and real coordinates outrank further ones, and those outrank the numbers of cells.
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


def _first_found(
    places: Places, trials: Iterable[Mapping[str, Array]], count: int
) -> list[Indices]:
    """Return each line's places by the first set of labels that has any: exactly, else rounded."""
    found, trials = [NO_ROWS] * count, [trial for trial in trials if trial]
    for rounded in (False, True):
        for trial in trials:
            if not (lines := [n for n, rows in enumerate(found) if not len(rows)]):
                return found
            labels = {name: values[lines] for name, values in trial.items()}
            labels = exact_labels(labels, places) if rounded else labels
            for line, rows in zip(lines, _having(places, labels), strict=True):
                found[line] = rows
    return found


def _having(places: Places, labels: Mapping[str, Array]) -> list[Indices]:
    assert places.axis is not None
    shape = places.axis.shape
    ours = {each.name: each.spread(shape) for each in places.axis.all_coordinates}
    wanted, numbers = numbered(list(labels.values()), [ours[name] for name in labels])
    numbers = np.broadcast_to(numbers, shape).ravel()
    hits = np.flatnonzero(numbers >= 0)
    hits = hits[np.argsort(numbers[hits], kind="stable")]
    starts, stops = (np.searchsorted(numbers[hits], wanted, side) for side in ("left", "right"))
    return [hits[start:stop] for start, stop in zip(starts, stops, strict=True)]
