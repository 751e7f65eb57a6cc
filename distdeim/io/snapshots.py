"""Open new snapshots as a result's input was opened, and match their rows to its rows."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from distdeim.arrays import Indices, is_instance
from distdeim.errors import InputError, warn, withholding_warnings
from distdeim.io import open_source
from distdeim.io.files import File, Listing, NewFiles, is_paths
from distdeim.io.flattening import as_source
from distdeim.io.limits import Shape, shape_text
from distdeim.io.objects import object_input
from distdeim.io.reader_interface import PICKED_COLUMNS, RawInput, ReadRequest, UnknownKeyError
from distdeim.io.runs import has_runs
from distdeim.io.stacking import stack
from distdeim.labels.alignment import order_in
from distdeim.labels.axes import VARIABLE, Places, Stacked, is_arange, label_names
from distdeim.labels.labelled import has_labels
from distdeim.labels.matching import common_codes
from distdeim.labels.timeline import elapsed_months, with_scalars_of
from distdeim.labels.units import canonical
from distdeim.options import ReadOptions
from distdeim.runtime.layout import in_memory
from distdeim.runtime.locations import StorageOptions
from distdeim.runtime.source import Source
from distdeim.typing import Join

#: The names of a table's dimensions if the table does not name them.
_TABLE_DIMS = "index", "columns"


class KnownInput(Protocol):
    """What a result knows about its input."""

    @property
    def address(self) -> Mapping[str, Any]:
        """The path and the options with which the input was read, as JSON."""

    @property
    def variable(self) -> str | None: ...

    def places(self, side: int) -> Places: ...


@dataclass(frozen=True)
class Snapshots:
    """A matrix whose columns are fields on the rows of a result's input."""

    source: Source
    #: The position of each of the input's rows in ``source``, or None if the orders agree.
    order: Indices | None
    #: Whether a single snapshot was given, with no dimension for the columns.
    single: bool
    labelled: bool

    @classmethod
    def open(
        cls, new: Any, origin: KnownInput, key: str | Sequence[str] | None, storage: StorageOptions
    ) -> Snapshots:
        """Open ``new`` with the options that read the input. A ``key`` replaces the input's key."""
        rows, address = origin.places(0), origin.address
        names = rows.variable_names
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
        flat = isinstance(new, dict) or is_instance(new, "xarray", "Dataset")
        keys = [address.get("key"), names or origin.variable]
        if flat:  # A flat container has no groups, so a variable's name is likelier than its path.
            keys.reverse()
        row_dims = list(dict.fromkeys(dims)) or address.get("row_dims")
        csv = address.get("csv") if paths else None
        options = ReadOptions(next(filter(None, [key, *keys]), None), row_dims, csv, storage)
        read = partial(_open_files, is_own_key=bool(key)) if paths else _open_object
        source, single = read(new, options, origin)
        if headings := _labels_among_snapshots(source, rows):
            if is_instance(new, "pandas", "DataFrame"):
                new = new.set_index(headings)
            elif paths and in_memory(source.data):  # Only text is a table that is loaded whole.
                options = replace(options, csv={**(options.csv or {}), "labels": headings})
            else:
                raise InputError(
                    f"The column {headings[0]!r} of {source.name} holds the labels of the rows, "
                    "and no snapshot. Make it the table's index."
                )
            source, single = read(new, options, origin)
        source = _renamed(source, names) if key else source
        _compare_units(source, origin)
        labelled = has_labels(new) or any(source.places(n).is_labelled for n in range(2))
        return cls(source, _row_order(source, origin), single, labelled)

    def dated_columns(
        self, new: Any, origin: KnownInput, key: str | Sequence[str] | None, storage: StorageOptions
    ) -> Places:
        """Return the columns, with the date of a single snapshot if ``new`` has it as a scalar."""
        columns = self.source.places(1)
        if elapsed_months(columns) is not None:
            return columns
        if is_instance(new, "xarray", "DataArray", "Dataset"):
            return with_scalars_of(new, columns.length)
        if isinstance(new, str | os.PathLike) and columns.length == 1:
            # In a list of files, each one's scalar time labels its column.
            with suppress(InputError), withholding_warnings():
                return self.open([new], origin, key, storage).source.places(1)
        return columns

    @classmethod
    def of_modes(cls, source: Source, origin: KnownInput) -> Snapshots:
        """Match the modes of another SVD to the input's rows.

        Its stacked variables may have other names, as a state's differ from a force's. They are
        then taken in order, unless that would give one variable's name to another.
        """
        ours, theirs = origin.places(0).variable_names, source.places(0).variable_names
        if all(a == b or a not in theirs for a, b in zip(ours, theirs, strict=False)):
            source = _renamed(source, ours)
        return cls(source, _row_order(source, origin), False, source.places(0).is_labelled)


def _labels_among_snapshots(source: Source, rows: Places) -> list[str]:
    """Return the columns of a table that were read as data, but are named like the rows' labels."""
    axis = source.col_axis
    if axis is None or axis.grid or axis.values[0].dtype.kind != "U" or source.row_axis:
        return []
    return [name for name in label_names(rows) if name in axis.values[0]]


def _renamed(source: Source, names: list[str]) -> Source:
    """Give stacked variables the input's names, in order, if their own names are different."""
    variables = source.row_axis.variables if isinstance(source.row_axis, Stacked) else ()
    theirs = [each.name for each in variables]
    if not names or len(theirs) != len(names) or set(theirs) == set(names):
        return source
    axis = Stacked([replace(each, name=name) for each, name in zip(variables, names, strict=True)])
    attrs = {name: source.attrs.get(old, {}) for name, old in zip(names, theirs, strict=True)}
    return replace(source, row_axis=axis, attrs={**source.attrs, **attrs})


def _open_object(new: Any, options: ReadOptions, origin: KnownInput) -> tuple[Source, bool]:
    """Open snapshots from a Python object. Also return whether it is a single snapshot."""
    if is_instance(new, "pandas", "Series"):
        source = open_source(new.to_frame())
        return replace(source, col_axis=None, dims=(source.dims[0], None)), True
    cells = is_instance(new, "anndata", "AnnData") and not options.key
    if cells and (any(new.layers) or new.raw is not None):
        raise InputError(
            "The AnnData object holds several matrices. Say which is like the input, as in key='X'."
        )
    try:
        raws = ReadRequest.of(options).each(partial(object_input, new))
    except UnknownKeyError:
        raise
    except InputError:  # The object is a single array, which takes no key.
        raws = {"": object_input(new, ReadRequest())}
    return _flattened(raws, origin)


def _open_files(
    new: object, options: ReadOptions, origin: KnownInput, *, is_own_key: bool
) -> tuple[Source, bool]:
    """Open snapshots from files. Also return whether they are a single snapshot.

    One file may have another format than the input, so it is also tried without ``csv`` and
    ``key``. The key picks columns of a text table only if it did so for the input, or if it
    ``is_own_key``, which the caller gave for these files.
    """
    from distdeim.io.paths import path_inputs, reporting_open_errors

    file = None
    if isinstance(new, str | os.PathLike):
        file = File.at(os.fsdecode(new), options.storage_options)
    trials = [options, replace(options, csv=None), replace(options, key=None, csv=None)]
    failures: list[InputError] = []
    if file and options.key and _has_snapshots_as_columns(file, origin):
        keyless = [replace(options, key=None), trials[-1]]
        trials = [options, *keyless] if is_own_key else keyless
    else:
        for given, join in _ways_to_join(new, origin, options.storage_options):
            try:
                source = open_source(given, replace(options, join=join))
                _check_sizes(source, origin)
                return source, False
            except InputError as error:
                failures.append(error)
    if file is None or any(isinstance(each, UnknownKeyError) for each in failures):
        raise failures[0]
    for trial in trials:
        request = ReadRequest.of(trial)
        try:
            with reporting_open_errors(file, request):
                raws = path_inputs(file, request)
        except InputError as error:
            failures.append(error)
        else:
            return _flattened(raws, origin)
    raise failures[0]


def _has_snapshots_as_columns(file: File, origin: KnownInput) -> bool:
    """Whether a file is a text table, although the input's key did not pick columns of one."""
    from distdeim.io.paths import format_of

    if any(PICKED_COLUMNS in attrs for attrs in origin.places(0).attrs.values()):
        return False
    with suppress(OSError, InputError):  # Opening the file will report the error.
        return format_of(file) == "text"
    return False


def _ways_to_join(
    new: object, origin: KnownInput, storage: StorageOptions
) -> list[tuple[object, Join | None]]:
    """Return the paths and the value of ``join`` with which to try new files, in order."""
    columns, join = origin.places(1), origin.address.get("join")
    are_runs = has_runs(columns.axis, columns.attrs)
    if isinstance(new, NewFiles) and are_runs:
        return [(new, "runs")]
    if join is None or Listing.of(new, storage) is None:
        return [(new, None)]
    if join == "rows":  # The new files may also hold the whole field.
        return [(new, "rows"), (new, None)]
    count = origin.address.get("joined", {}).get("count", 0)
    has_step_files = columns.axis and count > len(np.unique(columns.axis.values[0]))
    return [([new] if has_step_files and not isinstance(new, list | tuple) else new, "runs")]


def _flattened(raws: dict[str, RawInput], origin: KnownInput) -> tuple[Source, bool]:
    """Flatten each variable so that its rows are the input's places, and stack the variables."""
    rows = origin.places(0)
    sides = [own for _, _, own in rows.variables] if len(raws) > 1 else [rows]
    if len(sides) != len(raws):
        raise InputError(
            f"key names {len(raws)} variables, but the input had {len(rows.variables) or 1}. "
            "Name as many, in the same order."
        )
    sources = []
    for raw, places in zip(raws.values(), sides, strict=True):
        if not raw.data.shape and places.length == 1:  # A variable with one value at a time.
            raw = replace(raw, data=np.reshape(raw.data, 1), dims=None, labels=[])
        dims = _row_dims(raw, places, origin) if raw.data.shape else None
        sources.append(as_source(raw, dims, allow_vector=True))
        single = len(dims or ()) == len(raw.data.shape)
    return stack(sources, list(raws)) if len(sources) > 1 else sources[0], single


def _row_dims(raw: RawInput, places: Places, origin: KnownInput) -> Sequence[str | int]:
    """Find the dimensions that are the places: by their names, their labels or their lengths."""
    names, col_dims = raw.dims or (), origin.places(1).dims
    named = places.dims and set(places.dims) <= set(names)
    if (not named or places.dim in _TABLE_DIMS) and (found := _labelled_dims(raw, places)):
        return found
    if named:
        return list(places.dims)
    if set(names) & set(col_dims) and (places.length == 1 or set(names) - set(col_dims)):
        return [name for name in names if name not in col_dims]
    return _row_dims_by_shape(raw, places, origin)


def _row_dims_by_shape(raw: RawInput, places: Places, origin: KnownInput) -> list[int]:
    """Take the input's own ``row_dims`` if they fit, else the first or the last dimensions."""
    names, shape = raw.dims or (), tuple(raw.data.shape)
    grid, recorded = places.shape, origin.address.get("row_dims") or ()
    if len(grids := {own.shape for _, _, own in places.variables}) == 1:
        grid, recorded = (len(places.variables), *grids.pop()), ()

    def fits(dims: list[int]) -> bool:
        return len(shape) > max(dims) and min(dims) >= 0 and tuple(shape[n] for n in dims) == grid

    with suppress(ValueError):  # The input's dimensions were named.
        ndim = len(grid) + len(origin.places(1).shape)
        numbers = [int(n) % ndim for item in recorded for n in str(item).split(",")]
        if len(shape) == len(numbers):  # A single snapshot lacks the dimensions of the columns.
            numbers = [sorted(numbers).index(n) for n in numbers]
        table = raw.labels and len(shape) == ndim == 2 and names in ((), _TABLE_DIMS)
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
        raise _shape_error(raw.name, shape, places, origin)
    return [0]


def _labelled_dims(raw: RawInput, places: Places) -> list[int]:
    """Return, for each dimension of the places, the only dimension that has all of its labels.

    Integer labels are ignored, since any dimension may be numbered. Return [] if a match is
    missing.
    """
    axis, found = places.axis, []
    for ours in axis.values[: len(axis.shape)] if axis and not places.variables else ():
        holding = [
            dim
            for dim, own in enumerate(raw.labels)
            if own
            and own.values[0].dtype.kind == ours.dtype.kind not in "biu"
            and (common_codes(own.values[:1], [ours])[1] >= 0).all()
        ]
        if len(holding) != 1 or holding[0] in found:
            return []
        found += holding
    return found


def _shape_error(name: str, shape: Shape, places: Places, origin: KnownInput) -> InputError:
    remedy = "Pass snapshots as columns of that length"
    as_wide = shape[1:] == (origin.places(1).length,)
    if places.shape[1:]:
        remedy += f", or on the {shape_text(places.shape)} grid"
    elif as_wide and not (places.variables or origin.address.get("row_dims")):
        remedy += ". If its rows are new samples, make the SVD with row_dims=1"
    return InputError(
        f"{name} has shape {shape_text(shape)}, but a snapshot has {places.length} values. "
        f"{remedy}."
    )


def _check_sizes(source: Source, origin: KnownInput) -> None:
    rows, given = origin.places(0), source.places(0)
    ours = {name: own for name, _, own in rows.variables}
    pairs = [(f"{x!r} of {source.name}", ours[x], y) for x, _, y in given.variables if x in ours]
    for name, own, theirs in pairs or [(source.name, rows, given)]:
        if not _may_cover(own, theirs):
            raise _shape_error(name, (*theirs.shape, source.shape[1]), own, origin)


def _may_cover(own: Places, theirs: Places) -> bool:
    """Whether the snapshots' places can include the input's. Only labelled ones may be more."""
    if own.shape[1:] and theirs.shape[1:] and not (own.dims and theirs.dims):
        return [n for n in own.shape if n > 1] == [n for n in theirs.shape if n > 1]
    if theirs.length <= own.length or not (own.axis and theirs.axis and theirs.is_labelled):
        return theirs.length == own.length
    sizes = dict(zip(theirs.axis.names, theirs.shape, strict=False))
    real = {dim for x in own.axis.all_coordinates if not is_arange(x.values) for dim in x.dims}
    return all(n in real or sizes.get(own.axis.names[n]) == x for n, x in enumerate(own.shape))


def _row_order(source: Source, origin: KnownInput) -> Indices | None:
    """Return the position of each of the input's rows in ``source``, or None if they agree."""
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
    pairs = [(name, name) for name in origin.places(0).variable_names]
    for ours, theirs in pairs or [(origin.variable or "", source.variable or "")]:
        wanted = origin.places(0).attrs.get(ours, {}).get("units")
        found = source.attrs.get(theirs, {}).get("units")
        if wanted and found and canonical(wanted) != canonical(found):
            warn(
                f"{theirs!r} is in {found!r}, but the input was in {wanted!r}. Its values were "
                "used as they are, so convert them if those are different units."
            )
