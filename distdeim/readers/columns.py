"""Which dimension many files are joined along, in what order, and under what labels."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.errors import InputError, warn, withholding_warnings
from distdeim.files.locations import redact
from distdeim.labels.axes import Axis, Coordinate
from distdeim.labels.geography import within_one_turn
from distdeim.labels.matching import numbered
from distdeim.labels.times import are_iso_dates, is_time
from distdeim.readers.files import File
from distdeim.readers.listing import shared_folder
from distdeim.readers.raw_input import RawInput


@dataclass(frozen=True)
class Columns:
    """Those of one file."""

    file: File
    #: The number of the glob or folder that found the file, or -1 if it was named.
    finder: int
    count: int
    axis: Axis | None
    #: The labels as the fingerprint holds them.
    hashed: Axis | None


def same_values(one: Array, other: Array) -> bool:
    """Whether labels are equal and in the same order, but for rounding."""
    if one.shape != other.shape:
        return False
    if one.dtype == other.dtype and one.tobytes() == other.tobytes():
        return True
    return np.array_equal(*numbered([one.ravel()], [other.ravel()]))


def same_places(name: str, one: Array, other: Array, attrs: Mapping[str, str]) -> bool:
    """Say whether two files agree in a coordinate, but for rounding and whole turns of longitude.

    Parameters
    ----------
    name : str
        The coordinate's name.
    one, other : ndarray
        Its values in each file.
    attrs : mapping
        Its attributes.

    Returns
    -------
    bool
    """
    if same_values(one, other):
        return True
    return same_values(within_one_turn(name, one, attrs), within_one_turn(name, other, attrs))


def _timed(name: str, values: Array | None, attrs: Mapping[str, Mapping[str, str]]) -> bool:
    return is_time(name, attrs.get(name, {}), values)


def expected_row_dims(first: RawInput, second: RawInput | None) -> Any:
    """Return the dimensions of the rows where none are named, judging by two of the files.

    None means what it does for one file: a matrix stays as it is, and anything else is refused.
    """
    shape = first.data.shape
    names: Sequence[Any] = first.dims or range(len(shape))
    labels, others = (
        [axis.values[0] if axis else None for axis in raw.labels] or [None] * len(raw.data.shape)
        for raw in (first, second or first)
    )
    apart = [
        dim
        for dim, (own, other) in enumerate(zip(labels, others, strict=False))
        if own is not None and other is not None and (numbered([own], [other])[1] < 0).all()
    ]
    called = [axis and axis.names[0] for axis in first.labels] or [None] * len(shape)
    times = [
        dim
        for dim, own in enumerate(labels)
        if any(_timed(str(x), own, first.attrs) for x in (names[dim], called[dim]))
    ]
    if len(shape) == 1:
        return [] if times and apart else list(names)
    if times and not (len(shape) == 2 and apart == [1]):
        along = next((dim for dim in times if dim in apart), times[0])
    elif first.moment and not times:
        along = None
    elif first.dims and len(apart) == 1:
        along = apart[0]
    elif first.dims and second and not apart and all(own is not None for own in labels):
        along = None
    elif len(shape) == 2 and shape[0] == 1 < shape[1] and not apart:
        along = 0  # MATLAB and text have no other way to hold a vector.
    else:
        return None
    return [name for dim, name in enumerate(names) if dim != along]


def snapshot_axis(raw: RawInput, axis: Axis | None, count: int) -> Axis | None:
    """Return the labels of a file's columns: its scalar time, if one column has no better."""
    if count > 1 or raw.moment is None:
        return axis
    pairs = zip(axis.names, axis.values, strict=True) if axis else ()
    return axis if any(_timed(*pair, raw.attrs) for pair in pairs) else raw.moment


def join_columns(
    parts: Sequence[Columns], attrs: Mapping[str, Mapping[str, str]]
) -> tuple[Axis | None, Indices | None, str]:
    """Return the labels, where each column lies among the files', and what orders them, if any."""
    first, axes = parts[0].axis, []
    for part in parts:
        if (names := part.axis and part.axis.names) != (first and first.names):
            own, usual = (", ".join(x or ["nothing"]) for x in (names, first and first.names))
            raise InputError(
                f"{part.file.name} labels its columns by {own}, but {parts[0].file.name} by "
                f"{usual}. Label them alike, or leave that file out."
            )
        axes += [part.axis] if part.axis else []
    if first is None:
        return _by_file(parts), None, ""
    lead, timed = _leading(parts, axes, attrs)
    name, dim, runs = first.names[lead], lead * first.grid, [axis.values[lead] for axis in axes]
    if not timed and len(parts) > 1 and _say_nothing(runs):
        if not first.grid or all(part.count == 1 for part in parts):
            return _by_file(parts), None, ""
        runs = np.split(np.arange(sum(map(len, runs))), np.cumsum([len(x) for x in runs])[:-1])
    owners = np.repeat(np.arange(len(parts)), [len(run) for run in runs])
    labels = _concatenated(parts, runs, name)
    keys = _sort_keys(labels) if timed or first.grid or len(first.names) == 1 else None
    if keys is not None or len(first.names) == 1 or first.grid:
        _refuse_repeats(parts, owners, name, labels, keys)
    if timed and keys is not None and labels.dtype.kind in "fM":
        _warn_of_rounded_repeats(parts, owners, name, labels)
    order = np.arange(len(labels)) if keys is None else _ordered(parts, owners, keys)

    def joined(number: int, own: Coordinate) -> Coordinate | None:
        if number == lead:
            return replace(own, values=labels[order])
        found = [
            x for a in axes for x in a.all_coordinates if (x.name, x.dims) == (own.name, own.dims)
        ]
        if len(found) < len(axes):
            return None
        if dim not in own.dims:
            known = attrs.get(own.name, {})
            agree = all(same_places(own.name, own.values, x.values, known) for x in found)
            return own if agree else None
        along = own.dims.index(dim)
        values = _concatenated(parts, [x.values for x in found], own.name, along)
        return replace(own, values=values.take(order, along))

    kept = [x for pair in enumerate(first.all_coordinates) if (x := joined(*pair))]
    count = len(first.names)
    axis = Axis(first.names, tuple(x.values for x in kept[:count]), first.grid, tuple(kept[count:]))
    starts = np.cumsum([0, *(part.count for part in parts)])
    places = [
        np.arange(start, start + math.prod(own.shape)).reshape(own.shape)
        for start, own in zip(starts, axes, strict=False)
    ]
    return axis, np.concatenate(places, dim).take(order, dim).ravel(), "" if keys is None else name


def hashed_columns(
    parts: Sequence[Columns],
    attrs: Mapping[str, Mapping[str, str]],
    axis: Axis | None,
    order: Indices | None,
) -> Axis | None:
    """Join the labels of the columns as fingerprints hold them.

    Parameters
    ----------
    parts : sequence of Columns
        The columns of each file.
    attrs : mapping
        The attributes of the first file's coordinates.
    axis, order
        What ``join_columns`` returned for the parts.

    Returns
    -------
    Axis or None
        It is ``axis`` if the hashed labels cannot be joined or give another order, since no
        result of an earlier release is then of this matrix.
    """
    if all(_same_arrays(part.axis, part.hashed) for part in parts):
        return axis
    with withholding_warnings(), suppress(InputError):
        hashed, own, _ = join_columns([replace(part, axis=part.hashed) for part in parts], attrs)
        unsorted = np.arange(sum(part.count for part in parts))
        if np.array_equal(unsorted if own is None else own, unsorted if order is None else order):
            return hashed
    return axis


def _same_arrays(one: Axis | None, other: Axis | None) -> bool:
    if one is None or other is None:
        return one is other
    return one.names == other.names and all(map(operator.is_, one.values, other.values))


def with_comparable_labels(parts: Sequence[Columns]) -> Sequence[Columns]:
    """Keep the headers of tables as text, if they are numbers in only some of the files.

    Parameters
    ----------
    parts : sequence of Columns
        The columns of each file.

    Returns
    -------
    sequence of Columns
    """

    def kinds(axis: Axis | None) -> tuple[bool, ...]:
        return tuple(values.dtype.kind == "U" for values in (axis.values if axis else ()))

    if len({kinds(part.axis) for part in parts}) > len({kinds(part.hashed) for part in parts}):
        return [replace(part, axis=part.hashed) for part in parts]
    return parts


def _leading(
    parts: Sequence[Columns], axes: Sequence[Axis], attrs: Mapping[str, Mapping[str, str]]
) -> tuple[int, bool]:
    """Return the number of the labels that run from file to file, and whether they are times."""
    first = axes[0]
    timed = [_timed(*pair, attrs) for pair in zip(first.names, first.values, strict=True)]

    def first_to_differ(dim: int) -> int:
        name, own = first.names[dim], first.values[dim]
        same = (same_places(name, own, axis.values[dim], attrs.get(name, {})) for axis in axes)
        return next((number for number, agrees in enumerate(same) if not agrees), 0)

    odd = [first_to_differ(dim) for dim in range(len(first.names))]
    lead = max(range(len(odd)), key=lambda dim: (first.grid and odd[dim] > 0, timed[dim]))
    for dim, number in enumerate(odd):
        if first.grid and number and dim != lead:
            raise InputError(
                f"{parts[number].file.name} has another {first.names[dim]} than "
                f"{parts[0].file.name}, but files are joined along {first.names[lead]} alone. "
                "Leave that file out, or regrid it."
            )
    return lead, timed[lead]


def _say_nothing(runs: Sequence[Array]) -> bool:
    """Whether labels only number each file's columns, or name the one that each has."""
    if len(runs[0]) == 1 and all(same_values(runs[0], run) for run in runs):
        return True
    return any(
        all(same_values(run, np.arange(first, first + len(run))) for run in runs)
        for first in (0, 1)
    )


def _by_file(parts: Sequence[Columns]) -> Axis | None:
    if any(part.count > 1 for part in parts):
        return None
    return Axis(("file",), (np.array(short_names([part.file.location for part in parts])[1]),))


def short_names(paths: Sequence[str]) -> tuple[str, list[str]]:
    """Return the folder that paths share, with its last slash, and the rest of each."""
    shown = [redact(path) for path in paths]
    root = shared_folder([path.partition("::")[0] for path in shown])
    return root, [path[len(root) :] for path in shown]


def _concatenated(
    parts: Sequence[Columns], runs: Sequence[Array], name: str, axis: int = 0
) -> Array:
    kinds = ["f" if run.dtype.kind in "biu" else run.dtype.kind for run in runs]
    if set(kinds) == {"M", "U"}:  # The standard calendar is text before 1583.
        runs = [
            np.char.replace(run.astype("M8[s]").astype(str), "T", " ") if kind == "M" else run
            for run, kind in zip(runs, kinds, strict=True)
        ]
    elif odd := next((n for n, kind in enumerate(kinds) if kind != kinds[0]), 0):
        raise InputError(
            f"{parts[odd].file.name} has {name} such as {runs[odd].flat[0]}, but "
            f"{parts[0].file.name} such as {runs[0].flat[0]}. Give them the same type and units."
        )
    return np.concatenate(runs, axis)


def _sort_keys(labels: Array) -> Array | None:
    """Return what orders labels that are numbers or dates."""
    if not are_iso_dates(labels):
        return labels if labels.dtype.kind in "iufmM" else None
    fields = [[*map(float, re.findall(r"^-?\d+|[\d.]+", x)), 0, 0, 0, 0][:6] for x in labels]
    return np.unique(fields, axis=0, return_inverse=True)[1].ravel()


def _refuse_repeats(
    parts: Sequence[Columns], owners: Indices, name: str, labels: Array, keys: Array | None
) -> None:
    """Names, such as barcodes, may recur, as long as a file has some of its own."""
    if keys is not None and (lost := np.isnan(keys)).any():
        file = parts[owners[lost.argmax()]].file
        raise InputError(f"{file.name} has a missing {name}. Fill it in, or leave that file out.")
    _, firsts, numbers = np.unique(
        labels if keys is None else keys, return_index=True, return_inverse=True
    )
    earlier = firsts[numbers]
    again = owners[earlier] < owners if keys is None else earlier < np.arange(len(labels))
    if not again.any():
        return
    at = int(again.argmax())
    file, other = parts[owners[at]].file, parts[owners[earlier[at]]].file
    label = np.datetime_as_string(labels[at], "auto") if labels.dtype.kind == "M" else labels[at]
    finding = f"{file.name} repeats {name} {label}" + f" of {other.name}" * (other != file)
    if keys is None and not again[owners == owners[at]].all():
        warn(f"{finding}. Both columns are kept.")
        return
    raise InputError(
        f"{finding}. Leave one out, or correct row_dims: files are joined along the columns."
    )


def _warn_of_rounded_repeats(
    parts: Sequence[Columns], owners: Indices, name: str, times: Array
) -> None:
    """Files that overlap may hold one time in two precisions, far closer than its neighbours."""
    order = np.argsort(times)
    gaps = np.diff(times[order]).astype(float)
    around = np.fmin(np.r_[np.nan, gaps][:-1], np.r_[gaps, np.nan][1:])
    close = (100 * gaps < around) & (np.diff(owners[order]) != 0)
    if close.any():
        one, other = order[close.argmax() :][:2]
        warn(
            f"{parts[owners[other]].file.name} has {name} {times[other]}, which may repeat "
            f"{times[one]} of {parts[owners[one]].file.name}. Both columns are kept."
        )


def _ordered(parts: Sequence[Columns], owners: Indices, keys: Array) -> Indices:
    """Sort the columns that each glob found: downwards, if every file with several runs so."""
    finders = np.array([part.finder for part in parts])[owners]
    within = owners[1:] == owners[:-1]
    falling = within.any() and (keys[1:] < keys[:-1])[within].all()
    ranks = np.argsort(np.argsort(keys)) * (-1 if falling else 1)
    entries = np.cumsum(np.diff(finders, prepend=0) != 0)
    return np.lexsort((ranks * (finders >= 0), entries))
