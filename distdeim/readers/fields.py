"""Load an argument that has a value for each row: weights, costs, masks, stations or readings.

It may be any object or file that a matrix may be, and the same readers read it.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from distdeim.arrays import Array, is_dask, is_instance, is_sparse
from distdeim.errors import InputError, warn
from distdeim.files.locations import NameOrFile, StorageOptions, is_url
from distdeim.labels.alignment import Field
from distdeim.labels.axes import Coordinate
from distdeim.labels.labelled import ROW_NUMBER, Labelled, LazyValues, is_pandas
from distdeim.labels.lists import NoFileError
from distdeim.labels.names import label_names, listed
from distdeim.labels.places import Places
from distdeim.labels.reading_tables import Sensors
from distdeim.labels.tables import CHOSEN, integer_label, is_default, is_heading, text_labels
from distdeim.matrix.source import LazyMatrix
from distdeim.readers.files import File
from distdeim.readers.objects import object_input
from distdeim.readers.packing import fill_masked
from distdeim.readers.points import StoredValues, unpacked
from distdeim.readers.raw_input import RawInput
from distdeim.readers.request import Expected, Request, SeveralArraysError, UnknownKeyError, Use
from distdeim.readers.windows import Box, Stored

if TYPE_CHECKING:
    import dask.array as da
    import pandas as pd


def load_field(
    value: object,
    places: Places,
    option: str,
    storage_options: StorageOptions = None,
    *,
    use: Use = "numbers",
    sensors: Sensors | None = None,
    csv: Mapping[str, object] | None = None,
) -> Field:
    """Return an argument in a form that ``align`` takes. A large array is not read yet.

    Text that names one of the places' coordinates stands for its values. Other text, and any
    ``Path``, is a file, in which ``FILE:NAME`` names a variable or a column. A sparse matrix stays
    sparse only if it is square, and so may be a mass matrix.

    ``use`` says what the argument holds. Given ``sensors``, it holds their readings.
    """
    size, use = (len(sensors.indices), "readings") if sensors else (places.length, use)
    expected = Expected(partial(is_heading, places=places), text_labels(places), size, use)
    request = Request(csv=csv, storage_options=storage_options, expected=expected)
    field = _Loader(places, option, request, sensors).load(value)
    if sensors is None:
        return field
    if is_pandas(field):
        return sensors.readings_in(field)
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
            # A list may hold a name for each row, of which one may be a folder's by chance.
            named = files_among(*(x for x in value[:1000] if isinstance(x, str | os.PathLike)))
            found += [path for path in named if os.path.splitext(path)[1] or os.path.isfile(path)]
    return tuple(found)


def _path_and_key(value: str | os.PathLike[str]) -> tuple[str, str | None]:
    """Split ``grid.nc:area``. A colon may also be part of a file's name, or of a URL."""
    text = value.location if isinstance(value, NameOrFile) else os.fsdecode(value)
    if is_url(text):
        path, _, key = text.rpartition(":")
        named = is_url(path) and "/" not in key and not path.endswith(":")
        return (path, key) if named else (text, None)
    path, _, key = text.rpartition(":")
    exists = [os.path.exists(File.at(each).location) if each else False for each in (text, path)]
    return (path, key) if exists[1] and not exists[0] else (text, None)


@dataclass(frozen=True)
class _Loader:
    places: Places
    option: str
    request: Request
    sensors: Sensors | None

    @property
    def _variables(self) -> list[str]:
        return [name for name, _, _ in self.places.variables]

    @property
    def _expected(self) -> Expected:
        assert self.request.expected is not None
        return self.request.expected

    def load(self, value: object) -> Field:
        if isinstance(value, str) and value in label_names(self.places) and self.places.axis:
            rows = np.arange(self.places.length)
            return self.places.axis.columns(rows, further=True)[value]
        if isinstance(value, str | os.PathLike):
            return self._file(value)
        if is_instance(value, "dask.dataframe", "Series", "DataFrame"):
            return value.compute()  # type: ignore[attr-defined]
        if is_instance(value, "pyarrow", "Table") or is_instance(value, "polars", "DataFrame"):
            return value.to_pandas()  # type: ignore[attr-defined]
        if is_pandas(value) or isinstance(value, Labelled):
            return value
        if isinstance(value, dict) and not is_sparse(value):
            return self._dict(value)
        if isinstance(value, list | tuple):
            return self._list(value)
        is_index = is_instance(value, "pandas", "Index")
        if is_index or np.isscalar(value) or isinstance(value, np.ndarray | range):
            return value
        return self._object(value)

    def _dict(self, value: dict[object, object]) -> Field:
        """A dict holds an argument for each variable, or else a value for each label."""
        variable = self.sensors.variable if self.sensors else None
        if self._variables and not any(isinstance(key, tuple) for key in value):
            own = {name: places for name, _, places in self.places.variables}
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
        if has_rows and not integer_label(self.places):
            return table.rename_axis(ROW_NUMBER)
        return table

    def _list(self, items: list[object] | tuple[object, ...]) -> Field:
        """A list with an array for each stacked variable goes by their names, or else in order."""
        names = self._variables
        if self.sensors or len(items) != len(names) or len(names) < 2:
            return items
        if not all(isinstance(item, list) or getattr(item, "shape", ()) for item in items):
            return items
        named = {getattr(item, "name", None): item for item in items}
        in_order: dict[object, object] = dict(zip(names, items, strict=True))
        return self._dict(named if named.keys() == in_order.keys() else in_order)

    def _object(self, value: object) -> Field:
        def read(request: Request) -> dict[str, RawInput]:
            return request.each(partial(object_input, value))

        container = isinstance(value, Mapping) or is_instance(value, "zarr", "Group")
        try:
            return self._chosen(read, None, several=container and not is_sparse(value))
        except SeveralArraysError as error:
            raise InputError(
                f"{self.option} is a {type(value).__name__} of {len(error.names)} variables. "
                "Pass one of them."
            ) from None

    def _file(self, value: str | os.PathLike[str]) -> Field:
        from distdeim.readers.paths import explaining, path_inputs

        path, key = _path_and_key(value)
        file = File.at(path, self.request.storage_options)
        what = f"the {self.option}" if self.sensors else self.option
        if file.local and not os.path.exists(file.location):
            raise NoFileError(self._no_file(file, what))

        def read(request: Request) -> dict[str, RawInput]:
            with explaining(file, request):
                return path_inputs(file, request)

        try:
            if self._lists_nothing(file):
                return []
            if self._variables and self.sensors is None:
                with suppress(SeveralArraysError):  # A file's only array serves all variables.
                    return self._chosen(read, key, several=False)
            return self._chosen(read, key, several=True)
        except SeveralArraysError as error:
            raise InputError(
                f"Cannot read {what} in {file.name}: name one of its variables "
                f"({', '.join(error.names[:20])}), as in FILE:NAME."
            ) from None
        except InputError as error:
            raise InputError(f"Cannot read {what}. {error}") from None

    def _no_file(self, file: File, what: str) -> str:
        if self.sensors:
            return f"Cannot read {what} in {file.name}: it does not exist. Pass one file."
        other = "'coslat'" if self.option == "weights" else f"a label of the {self.places.noun}s"
        return (
            f"Cannot read {file.name}: {what} is neither {other} nor a file. Name an array in a "
            "file as grid.nc:area."
        )

    def _lists_nothing(self, file: File) -> bool:
        """A failed export leaves an empty file."""
        if not (self._expected.listing and os.path.isfile(file.location) and file.size() < 64):
            return False
        with file.open() as stream:
            empty = not stream.read().strip(b"\xef\xbb\xbf \t\r\n,;")
        if empty:
            warn(f"{file.name} is empty, so it names no row or column.")
        return empty

    def _chosen(
        self, read: Callable[[Request], dict[str, RawInput]], key: str | None, *, several: bool
    ) -> Field:
        """Read the array that ``key`` names, else the input's variables, else the only array."""
        wanted = [*self._variables, self.sensors.variable if self.sensors else None]
        found = {}
        for name in filter(None, wanted if several and key is None else []):
            try:
                (raw,) = read(replace(self.request, key=name)).values()
            except UnknownKeyError:
                continue
            if is_pandas(raw.data):  # Its columns are told apart later.
                return self._table(raw.data, None)
            found[name] = self._field(raw)
        if found:
            return found if self._variables else next(iter(found.values()))
        (raw,) = read(replace(self.request, key=key)).values()
        return self._table(raw.data, key) if is_pandas(raw.data) else self._field(raw)

    def _table(self, frame: pd.DataFrame, column: str | None) -> Field:
        if column is not None:
            if column not in frame.columns:
                raise InputError(f"It has no column {column!r}, only {listed(frame.columns)}.")
            if not is_heading(column, self.places):
                return frame.rename(columns={column: CHOSEN})
            if self._expected.listing:
                return frame[[column]]
            return frame.assign(**{CHOSEN: frame[column]})
        numeric = all(kind.kind in "biufc" for kind in frame.dtypes) and is_default(frame.index)
        one_column = frame.shape[1] == 1 and not is_heading(str(frame.columns[0]), self.places)
        if numeric and one_column and not self._expected.listing:
            return frame.iloc[:, 0].to_numpy()
        if numeric and self.sensors and is_default(frame.columns):
            return frame.to_numpy()
        return frame

    def _field(self, raw: RawInput) -> Field:
        data = raw.data
        if isinstance(data, LazyMatrix):
            data = data.read(slice(0, data.shape[0]), slice(0, data.shape[1]))
        if is_dask(data) and is_sparse(data._meta):
            data = data.compute()
        if is_sparse(data):
            if self.option == "weights" and data.ndim == 2 and data.shape[0] == data.shape[1] > 1:
                return data
            data = np.asarray(data.todense())
        values: Array | LazyValues
        if isinstance(data, Stored) or is_dask(data):
            stored = data if isinstance(data, Stored) else _DaskStored(data)
            values = StoredValues(stored, raw.packing, raw.name)
        else:
            values = unpacked(data, raw.packing)
        dims = raw.dims or ("",) * len(values.shape)
        return Labelled(values, dims, _coordinates(raw), raw.attrs, raw.variable)


def _coordinates(raw: RawInput) -> tuple[Coordinate, ...]:
    """Return an array's coordinates, each with its dimensions in the array's order."""
    found = []
    for name, dims, read in raw.coordinates:
        order = [(raw.dims or ()).index(dim) for dim in dims]
        found.append(Coordinate(name, tuple(sorted(order)), read().transpose(np.argsort(order))))
    for dim, axis in enumerate(() if found else raw.labels):  # AnnData, or a store of convert.
        columns = axis.columns(np.arange(raw.data.shape[dim]), further=True) if axis else {}
        found += [Coordinate(name, (dim,), values) for name, values in columns.items()]
    return tuple(found)


class _DaskStored(Stored):
    """A Dask array, of which only the chunks that hold the wanted cells are computed."""

    def __init__(self, array: da.Array) -> None:
        self._array, self.dtype = array, array.dtype
        self.shape = tuple(map(int, array.shape))
        self.chunks = tuple(max(1, int(length)) for length in array.chunksize)

    def read(self, box: Box) -> Array:
        return fill_masked(self._array[box].compute())

    def check_visible(self) -> None:
        """It is read by this process alone."""
