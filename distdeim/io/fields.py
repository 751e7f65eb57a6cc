"""Load a *field*: an argument with a value for each row, such as weights, a mask or readings.

A field may be any object or file that a matrix may be, and the same readers read it. It may also be
a table in an Excel workbook.
"""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distdeim.arrays import Array, is_dask, is_instance, is_sparse
from distdeim.errors import InputError, warn
from distdeim.io.files import File
from distdeim.io.flattening import read_coordinate
from distdeim.io.formats.spreadsheets import SPREADSHEET_SUFFIXES, read_table
from distdeim.io.objects import object_input
from distdeim.io.packing import fill_masked
from distdeim.io.reader_interface import (
    ExpectedField,
    FieldUse,
    RawInput,
    ReadRequest,
    SeveralArraysError,
    UnknownKeyError,
)
from distdeim.io.stored_arrays import Box, StoredArray, StoredValues, unpacked
from distdeim.labels.alignment import Field
from distdeim.labels.axes import Coordinate, Places, label_names
from distdeim.labels.labelled import ROW_NUMBER, Labelled, LazyValues, is_pandas
from distdeim.labels.lists import NoFileError
from distdeim.labels.matching import listed
from distdeim.labels.reading_tables import ReadingsParser
from distdeim.labels.tables import CHOSEN, integer_label, is_default_index, is_heading, text_labels
from distdeim.runtime.locations import NameOrFile, StorageOptions, absolute, is_url
from distdeim.runtime.source import LazyMatrix


def load_field(
    value: object,
    places: Places,
    option: str,
    storage_options: StorageOptions = None,
    *,
    use: FieldUse = "numbers",
    sensors: ReadingsParser | None = None,
    csv: Mapping[str, object] | None = None,
) -> Field:
    """Return the argument ``option`` in a form that ``align`` takes. A large array stays unread.

    Text that names one of the places' coordinates stands for that coordinate's values. Other text,
    and any ``Path``, is a file, in which ``FILE:NAME`` names a variable or a column. A sparse
    matrix stays sparse only if it is square and given as weights, since it may then be a mass
    matrix.

    ``use`` says what the argument holds. If ``sensors`` is given, the argument holds their
    readings.
    """
    size, use = (len(sensors.indices), "readings") if sensors else (places.length, use)
    labels = sensors.known_labels if sensors else text_labels(places)
    expected = ExpectedField(partial(is_heading, places=places), labels, size, use)
    request = ReadRequest(csv=csv, storage_options=storage_options, expected=expected)
    field = _FieldLoader(places, option, request, sensors, expected.listing).load(value)
    if sensors is None:
        return field
    if is_pandas(field):
        return sensors.readings_in(field)
    if isinstance(field, Mapping):
        return {
            name: sensors.by_row_numbers(x, name) if isinstance(x, Labelled) else x
            for name, x in field.items()
        }
    return sensors.by_row_numbers(field) if isinstance(field, Labelled) else field


def files_among(*values: object) -> tuple[str, ...]:
    """Return the files that some arguments name. No output may overlap them."""
    found: list[str] = []
    for value in values:
        if isinstance(value, str | os.PathLike):
            path = _path_and_key(value)[0]
            found += [path] if is_url(path) or os.path.exists(path) else []
        elif isinstance(value, dict):
            found += files_among(*value.values())
        elif isinstance(value, list | tuple):
            # A list may hold a name for each row, and such a name may match a folder by chance.
            named = files_among(*(x for x in value[:1000] if isinstance(x, str | os.PathLike)))
            found += [path for path in named if os.path.splitext(path)[1] or os.path.isfile(path)]
    return tuple(found)


def _path_and_key(value: str | os.PathLike[str]) -> tuple[str, str | None]:
    """Split ``grid.nc:area``. A colon may also be part of a file's name, or of a URL."""
    text = value.location if isinstance(value, NameOrFile) else os.fsdecode(value)
    path, _, key = text.rpartition(":")
    if is_url(text):
        named = is_url(path) and "/" not in key and not path.endswith(":")
    else:
        named = bool(path) and os.path.exists(absolute(path)) and not os.path.exists(absolute(text))
    return (path, key) if named else (text, None)


@dataclass(frozen=True)
class _FieldLoader:
    """Loads one argument. Each private method handles one form that the argument may take."""

    places: Places
    option: str
    request: ReadRequest
    sensors: ReadingsParser | None
    #: Whether the argument lists some of the rows, as ``include`` does.
    is_list: bool

    def load(self, value: Any) -> Field:
        if isinstance(value, str) and value in label_names(self.places) and self.places.axis:
            rows = np.arange(self.places.length)
            return self.places.axis.columns(rows, further=True)[value]
        if isinstance(value, str | os.PathLike):
            return self._file(value)
        if is_instance(value, "dask.dataframe", "Series", "DataFrame"):
            return value.compute()
        if is_instance(value, "pyarrow", "Table") or is_instance(value, "polars", "DataFrame"):
            return value.to_pandas()
        if isinstance(value, dict) and not is_sparse(value):
            return self._dict(value)
        if isinstance(value, list | tuple):
            return self._list(value)
        is_plain = np.isscalar(value) or isinstance(value, np.ndarray | range | Labelled)
        if is_plain or is_instance(value, "pandas", "Series", "DataFrame", "Index"):
            return value
        return self._object(value)

    def _dict(self, value: dict[object, object]) -> Field:
        """Load a dict that holds a field for each stacked variable, or a value for each label."""
        variable = self.sensors.variable if self.sensors else None
        own = {name: places for name, _, places in self.places.variables}
        if own and not any(isinstance(key, tuple) for key in value):
            return {
                str(name): replace(self, places=own.get(str(name), self.places)).load(share)
                for name, share in value.items()
                if self.sensors is None or name in own or not own.keys() & value.keys()
            }
        if variable in value:
            return self.load(value[variable])
        import pandas as pd

        try:
            several = any(np.ndim(each) for each in value.values())  # type: ignore[arg-type]
            table = pd.DataFrame(value).T if several else pd.Series(value)
        except ValueError:
            raise InputError(f"{self.option} is ragged. Pass rows that are equally long.") from None
        rows = self.sensors.indices if self.sensors else np.arange(self.places.length)
        has_rows = table.index.dtype.kind == "i" and np.isin(rows, table.index).all()
        by_number = has_rows and not integer_label(self.places)
        return table.rename_axis(ROW_NUMBER) if by_number else table

    def _list(self, items: list[object] | tuple[object, ...]) -> Field:
        """Match a list of one array for each stacked variable by the arrays' names, or in order."""
        names = self.places.variable_names
        if self.sensors or len(items) != len(names) or len(names) < 2:
            return items
        if not all(isinstance(item, list) or getattr(item, "shape", ()) for item in items):
            return items
        named = {getattr(item, "name", None): item for item in items}
        in_order: dict[object, object] = dict(zip(names, items, strict=True))
        return self._dict(named if named.keys() == in_order.keys() else in_order)

    def _object(self, value: object) -> Field:
        container = isinstance(value, Mapping) or is_instance(value, "zarr", "Group")
        several = container and not is_sparse(value)
        try:
            return self._read_arrays(partial(object_input, value), None, several=several)
        except SeveralArraysError as error:
            raise InputError(
                f"{self.option} is a {type(value).__name__} of {len(error.names)} variables. "
                "Pass one of them."
            ) from None

    def _file(self, value: str | os.PathLike[str]) -> Field:
        from distdeim.io.paths import path_inputs, reporting_open_errors

        path, key = _path_and_key(value)
        file = File.at(path, self.request.storage_options)
        what = f"the {self.option}" if self.sensors else self.option
        if file.local and not os.path.exists(file.location):
            raise NoFileError(self._no_file_message(file, what))

        def read(request: ReadRequest) -> RawInput:
            with reporting_open_errors(file, request):
                return path_inputs(file, request)[""]

        try:
            if self._is_empty_list(file):
                return []
            if file.suffix in SPREADSHEET_SUFFIXES:
                assert self.request.expected is not None
                self.request.refuse_csv(file.name)
                return self._table(*read_table(file, key, self.request.expected.is_heading))
            if self.places.variable_names and self.sensors is None:
                with suppress(SeveralArraysError):  # A file's only array serves all variables.
                    return self._read_arrays(read, key, several=False)
            return self._read_arrays(read, key, several=True)
        except SeveralArraysError as error:
            raise InputError(
                f"Cannot read {what} in {file.name}: name one of its variables "
                f"({', '.join(error.names[:20])}), as in FILE:NAME."
            ) from None
        except InputError as error:
            raise InputError(f"Cannot read {what}. {error}") from None

    def _no_file_message(self, file: File, what: str) -> str:
        if self.sensors:
            return f"Cannot read {what} in {file.name}: it does not exist. Pass one file."
        other = "'coslat'" if self.option == "weights" else f"a label of the {self.places.noun}s"
        return (
            f"Cannot read {file.name}: {what} is neither {other} nor a file. Name an array in a "
            "file as grid.nc:area."
        )

    def _is_empty_list(self, file: File) -> bool:
        """Whether a list of rows is an empty file. If so, warn: an export may have failed."""
        if not (self.is_list and os.path.isfile(file.location) and file.size() < 64):
            return False
        if empty := not file.head().strip(b"\xef\xbb\xbf \t\r\n,;"):
            warn(f"{file.name} is empty, so it names no row or column.")
        return empty

    def _read_arrays(
        self, read: Callable[[ReadRequest], RawInput], key: str | None, *, several: bool
    ) -> Field:
        """Read the array that ``key`` names, else the input's variables, else the only array.

        The variables are looked for only if the container may hold ``several`` arrays.
        """
        wanted = [*self.places.variable_names, self.sensors.variable if self.sensors else None]
        found = {}
        for name in filter(None, wanted if several and key is None else []):
            try:
                raw = read(replace(self.request, key=name))
            except UnknownKeyError:
                continue
            if is_pandas(raw.data):  # ``align`` picks each variable's column of the table.
                return self._table(raw.data, None)
            found[name] = self._labelled(raw)
        if found:
            return found if self.places.variable_names else next(iter(found.values()))
        raw = read(replace(self.request, key=key))
        return self._table(raw.data, key) if is_pandas(raw.data) else self._labelled(raw)

    def _table(self, frame: Any, column: str | None) -> Field:
        """Mark the named ``column`` of a table. A table of bare numbers becomes an array."""
        if column is not None:
            if column not in frame.columns:
                raise InputError(f"It has no column {column!r}, only {listed(frame.columns)}.")
            if not is_heading(column, self.places):
                return frame.rename(columns={column: CHOSEN})
            return frame[[column]] if self.is_list else frame.assign(**{CHOSEN: frame[column]})
        numeric = is_default_index(frame.index) and all(x.kind in "biufc" for x in frame.dtypes)
        one_column = frame.shape[1] == 1 and not is_heading(str(frame.columns[0]), self.places)
        if numeric and one_column and not self.is_list:
            return frame.iloc[:, 0].to_numpy()
        if numeric and self.sensors and is_default_index(frame.columns):
            return frame.to_numpy()
        return frame

    def _labelled(self, raw: RawInput) -> Field:
        """Attach an array's coordinates to its values, which stay lazy if they are dense."""
        data = raw.data
        if isinstance(data, LazyMatrix):
            data = data.whole()
        if is_dask(data) and is_sparse(data._meta):
            data = data.compute()
        if is_sparse(data):
            if self.option == "weights" and data.ndim == 2 and data.shape[0] == data.shape[1] > 1:
                return data
            data = np.asarray(data.todense())
        if isinstance(data, StoredArray) or is_dask(data):
            stored = data if isinstance(data, StoredArray) else _DaskStored(data)
            values: Array | LazyValues = StoredValues(stored, raw.packing, raw.name)
        else:
            values = unpacked(data, raw.packing)
        dims = raw.dims or ("",) * len(values.shape)
        return Labelled(values, dims, _coordinates(raw), raw.attrs, raw.variable)


def _coordinates(raw: RawInput) -> tuple[Coordinate, ...]:
    """Return an array's coordinates, each with its dimensions in the array's order."""
    found = [read_coordinate(each, raw.dims or ()) for each in raw.coordinates]
    for dim, axis in enumerate(() if found else raw.labels):  # AnnData, or a store of convert.
        columns = axis.columns(np.arange(raw.data.shape[dim]), further=True) if axis else {}
        found += [Coordinate(name, (dim,), values) for name, values in columns.items()]
    return tuple(found)


class _DaskStored(StoredArray):
    """A Dask array, of which only the chunks that hold the wanted cells are computed."""

    def __init__(self, array: Any) -> None:
        self._array, self.dtype = array, array.dtype
        self.shape = tuple(map(int, array.shape))
        self.chunks = tuple(max(1, int(length)) for length in array.chunksize)

    def read(self, box: Box) -> Array:
        return fill_masked(self._array[box].compute())

    def check_visible(self) -> None:
        """Do nothing, because only this process reads the array."""
