"""Open new snapshots as a result's input was opened, and match their rows to its rows."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from distdeim.arrays import Indices, is_instance
from distdeim.errors import InputError, warn
from distdeim.files.locations import StorageOptions
from distdeim.labels.alignment import order_in
from distdeim.labels.axes import counts
from distdeim.labels.labelled import has_labels
from distdeim.labels.matching import numbered
from distdeim.labels.names import label_names
from distdeim.labels.places import Places
from distdeim.labels.stacked import VARIABLE, Stacked
from distdeim.labels.units import canonical
from distdeim.matrix.layout import in_memory
from distdeim.matrix.source import Source
from distdeim.options import ReadOptions
from distdeim.readers import open_source
from distdeim.readers.flattening import as_source
from distdeim.readers.listing import is_paths
from distdeim.readers.objects import object_input
from distdeim.readers.raw_input import RawInput
from distdeim.readers.request import Request, UnknownKeyError, shape_text
from distdeim.readers.stacking import stack

#: What a table's dimensions are called if nobody named them.
_OF_TABLES = "index", "columns"


class KnownInput(Protocol):
    """What a result knows about its input."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def address(self) -> Mapping[str, Any]:
        """The options that read it, as JSON."""

    @property
    def variable(self) -> str | None: ...

    def places(self, side: int) -> Places: ...


@dataclass(frozen=True)
class Snapshots:
    """A matrix whose columns are fields on the rows of a result's input."""

    source: Source
    #: Where each row of the input is among its rows, or None if in the same place.
    order: Indices | None
    #: Whether it was given as one field, with no dimension for the columns.
    single: bool
    labelled: bool

    @classmethod
    def open(
        cls, new: Any, origin: KnownInput, key: Any, storage_options: StorageOptions
    ) -> Snapshots:
        """``key`` replaces the input's own."""
        rows, address = origin.places(0), origin.address
        names = [name for name, _, _ in rows.variables]
        if names and is_instance(new, "xarray", "DataArray") and VARIABLE in new.dims:
            new = new.assign_coords({VARIABLE: names}) if VARIABLE not in new.coords else new
            new = new.to_dataset(VARIABLE)
        if isinstance(new, list | tuple) and any(map(has_labels, new)):
            raise InputError(
                "A list of labelled arrays would lose its labels. Join snapshots with concat, or "
                "pass variables as a Dataset or a dict."
            )
        if names and isinstance(key, str):
            key = [each.strip() for each in key.split(",")]
        dims = [dim for _, _, own in rows.variables for dim in own.dims] or list(rows.dims)
        paths = is_paths(new)
        flat = isinstance(new, dict) or is_instance(new, "xarray", "Dataset")  # It has no groups.
        keys = [address.get("key"), names or origin.variable][:: -1 if flat else 1]
        reading = ReadOptions(
            next(filter(None, [key, *keys]), None),
            list(dict.fromkeys(dims)) or address.get("row_dims"),
            address.get("csv") if paths else None,
            storage_options,
        )
        read = _of_files if paths else _of_object
        source, single = read(new, reading, origin)
        if headings := _labels_among_snapshots(source, rows):
            if is_instance(new, "pandas", "DataFrame"):
                new = new.set_index(headings)
            elif paths and in_memory(source.data):  # Only text is a table that is loaded whole.
                reading = replace(reading, csv={**(reading.csv or {}), "labels": headings})
            else:
                raise InputError(
                    f"The column {headings[0]!r} of {source.name} holds the labels of the rows, "
                    "and no snapshot. Make it the table's index."
                )
            source, single = read(new, reading, origin)
        source = _renamed(source, names) if key else source
        _compare_units(source, origin)
        labelled = has_labels(new) or any(source.places(n).is_labelled for n in range(2))
        return cls(source, _order(source, origin), single, labelled)


def _labels_among_snapshots(source: Source, rows: Places) -> list[str]:
    """Return the columns of a table that were read as data, but are named like the rows' labels."""
    axis = source.col_axis
    if axis is None or axis.grid or axis.values[0].dtype.kind != "U" or source.row_axis:
        return []
    return [name for name in label_names(rows) if name in axis.values[0]]


def _renamed(source: Source, names: list[str]) -> Source:
    """Variables that are called otherwise stand for the input's, in their order."""
    variables = source.row_axis.variables if isinstance(source.row_axis, Stacked) else ()
    theirs = [each.name for each in variables]
    if not names or len(theirs) != len(names) or set(theirs) == set(names):
        return source
    axis = Stacked([replace(each, name=name) for each, name in zip(variables, names, strict=True)])
    attrs = {name: source.attrs.get(old, {}) for name, old in zip(names, theirs, strict=True)}
    return replace(source, row_axis=axis, attrs={**source.attrs, **attrs})


def _of_object(new: Any, reading: ReadOptions, origin: KnownInput) -> tuple[Source, bool]:
    if is_instance(new, "pandas", "Series"):
        source = open_source(new.to_frame())
        return replace(source, col_axis=None, dims=(source.dims[0], None)), True
    cells = is_instance(new, "anndata", "AnnData") and not reading.key
    if cells and (any(new.layers) or new.raw is not None):
        raise InputError(
            "The AnnData object holds several matrices. Say which is like the input, as in key='X'."
        )
    try:
        raws = Request.of(reading).each(partial(object_input, new))
    except UnknownKeyError:
        raise
    except InputError:  # It is one array, which has no keys.
        raws = {"": object_input(new, Request())}
    return _flattened(raws, origin)


def _of_files(new: Any, reading: ReadOptions, origin: KnownInput) -> tuple[Source, bool]:
    """One file may also be of another format than the input, or hold one snapshot."""
    from distdeim.readers.files import File
    from distdeim.readers.paths import explaining, path_inputs

    try:
        source = open_source(new, reading)
        _check_sizes(source, origin)
        return source, False
    except InputError as error:
        failure = error
    if isinstance(new, str | os.PathLike) and not isinstance(failure, UnknownKeyError):
        file, raws = File.at(os.fsdecode(new), reading.storage_options), None
        for trial in (reading, replace(reading, csv=None), replace(reading, key=None, csv=None)):
            request = Request.of(trial)
            with suppress(InputError), explaining(file, request):
                raws = raws or path_inputs(file, request)
        if raws:
            return _flattened(raws, origin)
    raise failure


def _flattened(raws: dict[str, RawInput], origin: KnownInput) -> tuple[Source, bool]:
    rows = origin.places(0)
    sides = [own for _, _, own in rows.variables] if len(raws) > 1 else [rows]
    if len(sides) != len(raws):
        raise InputError(
            f"key names {len(raws)} variables, but the input had {len(rows.variables) or 1}. "
            "Name as many, in the same order."
        )
    parts = []
    for raw, places in zip(raws.values(), sides, strict=True):
        if not raw.data.shape and places.length == 1:  # A variable with one value at a time.
            raw = replace(raw, data=np.reshape(raw.data, 1), dims=None, labels=[])
        dims = _row_dims(raw, places, origin) if raw.data.shape else None
        part, single = as_source(raw, dims, part=True), len(dims or ()) == len(raw.data.shape)
        flat = not single or part.shape[1] == 1  # One on a plane comes back as that plane.
        parts.append(part if flat else replace(part, data=part.data.reshape(-1, 1)))
    return stack(parts, list(raws)) if parts[1:] else parts[0], single


def _row_dims(raw: RawInput, places: Places, origin: KnownInput) -> list[Any]:
    """Return the dimensions that are the places: by their names, labels, or else lengths."""
    names, across, shape = raw.dims or (), origin.places(1).dims, tuple(raw.data.shape)
    named = places.dims and set(places.dims) <= set(names)
    if (not named or places.dim in _OF_TABLES) and (found := _labelled_dims(raw, places)):
        return found
    if named:
        return list(places.dims)
    if set(names) & set(across) and (places.length == 1 or set(names) - set(across)):
        return [name for name in names if name not in across]
    grid, recorded = places.shape, origin.address.get("row_dims") or ()
    if len(grids := {own.shape for _, _, own in places.variables}) == 1:
        grid, recorded = (len(places.variables), *grids.pop()), ()

    def fits(dims: list[int]) -> bool:
        return len(shape) > max(dims) and min(dims) >= 0 and tuple(shape[n] for n in dims) == grid

    with suppress(ValueError):  # The input's dimensions were named.
        ndim = len(grid) + len(origin.places(1).shape)
        numbers = [int(n) % ndim for item in recorded for n in str(item).split(",")]
        if len(shape) == len(numbers):  # One snapshot: the others are gone.
            numbers = [sorted(numbers).index(n) for n in numbers]
        table = raw.labels and len(shape) == ndim == 2 and names in ((), _OF_TABLES)
        if numbers and len(shape) in (len(numbers), ndim) and (table or fits(numbers)):
            return numbers
    first, last = ([*range(start, start + len(grid))] for start in (0, len(shape) - len(grid)))
    trailing = fits(last) and bool(recorded or grid[1:])
    if fits(first) and trailing and first != last:
        raise InputError(
            f"{raw.name} has shape {shape_text(shape)}, which does not show where its snapshots "
            "run. Name its dimensions in a DataArray, or pass another number of snapshots."
        )
    if fits(first) or trailing or (names and len(shape) == len(grid)):
        return last if trailing else first
    if len(shape) > 2 or (shape[0] != places.length and not raw.labels):
        raise _misfit(raw.name, shape, places, origin)
    return [0]


def _labelled_dims(raw: RawInput, places: Places) -> list[int]:
    """Return the dimensions that alone have the places' labels. Integers prove nothing."""
    axis, found = places.axis, []
    for ours in axis.values[: len(axis.shape)] if axis and not places.variables else ():
        holding = [
            dim
            for dim, own in enumerate(raw.labels)
            if own
            and own.values[0].dtype.kind == ours.dtype.kind not in "biu"
            and (numbered(own.values[:1], [ours])[1] >= 0).all()
        ]
        if len(holding) != 1 or holding[0] in found:
            return []
        found += holding
    return found


def _misfit(name: str, shape: tuple[int, ...], places: Places, origin: KnownInput) -> InputError:
    remedy = "Pass snapshots as columns of that length"
    if places.shape[1:]:
        remedy += f", or on the {shape_text(places.shape)} grid"
    elif shape[1:] == origin.shape[1:] and not (places.variables or origin.address.get("row_dims")):
        remedy += ". If its rows are new samples, make the SVD with row_dims=1"
    return InputError(
        f"{name} has shape {shape_text(shape)}, but a snapshot has {places.length} values. "
        f"{remedy}."
    )


def _check_sizes(source: Source, origin: KnownInput) -> None:
    rows, given = origin.places(0), source.places(0)
    ours = {name: own for name, _, own in rows.variables}
    pairs = [
        (f"{x!r} of {source.name}", ours[x], own) for x, _, own in given.variables if x in ours
    ]
    for name, own, theirs in pairs or [(source.name, rows, given)]:
        if not _may_cover(own, theirs):
            raise _misfit(name, (*theirs.shape, source.shape[1]), own, origin)


def _may_cover(own: Places, theirs: Places) -> bool:
    """Snapshots may have more places than the input, where labels say which are the input's."""
    if own.shape[1:] and theirs.shape[1:] and not (own.dims and theirs.dims):
        return [n for n in own.shape if n > 1] == [n for n in theirs.shape if n > 1]
    if theirs.length <= own.length or not (own.axis and theirs.axis and theirs.is_labelled):
        return theirs.length == own.length
    sizes = dict(zip(theirs.axis.names, theirs.shape, strict=False))
    real = {dim for x in own.axis.all_coordinates if not counts(x.values) for dim in x.dims}
    return all(n in real or sizes.get(own.axis.names[n]) == x for n, x in enumerate(own.shape))


def _order(source: Source, origin: KnownInput) -> Indices | None:
    _check_sizes(source, origin)
    rows, theirs = origin.places(0), source.places(0)
    order = order_in(rows, theirs, source.name) if theirs.is_labelled or theirs.variables else None
    if order is None and theirs.length > rows.length:
        order = np.arange(rows.length)
    if order is not None and np.bincount(order).max() > 1:
        raise InputError(
            f"{source.name} has too few labels to tell the rows apart. Label it as the input was."
        )
    return order


def _compare_units(source: Source, origin: KnownInput) -> None:
    pairs = [(name, name) for name, _, _ in origin.places(0).variables]
    for ours, theirs in pairs or [(origin.variable or "", source.variable or "")]:
        wanted = origin.places(0).attrs.get(ours, {}).get("units")
        found = source.attrs.get(theirs, {}).get("units")
        if wanted and found and canonical(wanted) != canonical(found):
            warn(
                f"{theirs!r} is in {found!r}, but the input was in {wanted!r}. Its values were "
                "used as they are, so convert them if those are different units."
            )
