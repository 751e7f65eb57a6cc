"""Parquet files, and folders of them, read by row group."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.dataset
import pyarrow.parquet
from pyarrow import types

from distdeim.arrays import Array
from distdeim.errors import InputError, warn
from distdeim.files.locations import describe
from distdeim.labels.axes import Axis
from distdeim.matrix.source import LazyMatrix
from distdeim.readers import limits
from distdeim.readers.files import File
from distdeim.readers.fingerprints import digest
from distdeim.readers.labels import index_axis, label_axis
from distdeim.readers.raw_input import RawInput, check_array
from distdeim.readers.request import Request
from distdeim.readers.table_columns import Kind, TypedTable, holds_numbers
from distdeim.readers.windows import reading

_BATCH_ENTRIES = 2**18
#: Each column being decoded holds a page and a dictionary, of about a megabyte each.
_COLUMNS_AT_ONCE = 8
_NUMBERS = (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal, types.is_null)


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    with (
        nullcontext(file.location) if file.local else file.open() as place,
        pyarrow.parquet.ParquetFile(place, pre_buffer=False, buffer_size=2**16) as table,
    ):
        yield table


class ParquetMatrix(LazyMatrix):
    """Some numeric columns, or one column of lists of ``width`` numbers."""

    def __init__(
        self, groups: list[Any], columns: list[str], width: int, dtype: Any, name: str
    ) -> None:
        """Each of ``groups`` is a file, the number of a row group in it, and its height."""
        self.name, self.dtype = name, np.dtype(dtype)
        self._groups, self._columns, self._width = groups, columns, width
        self.shape = (sum(height for _, _, height in groups), width or len(columns))
        self.chunks = (max(height for _, _, height in groups), width or 1)

    def check_visible(self) -> None:
        self._groups[0][0].check_visible()

    def read(self, rows: slice, cols: slice) -> Array:
        shape, top = (rows.stop - rows.start, cols.stop - cols.start), -rows.start
        window = np.empty(shape, self.dtype, order="C" if self._width else "F")
        for file, number, height in self._groups:
            if window.size and -height < top < len(window):
                with reading(self.name, rows), _opened(file) as table:
                    if table.metadata.row_group(number).num_rows != height:
                        raise OSError("the file has changed")
                    self._fill(window, table, number, top, cols)
            top += height
        return window

    def _fill(self, window: Array, table: Any, group: int, start: int, cols: slice) -> None:
        """Copy in a row group that begins at row ``start`` of the window, perhaps above it."""
        names = self._columns if self._width else self._columns[cols]
        for first in range(0, len(names), _COLUMNS_AT_ONCE):
            some, top = names[first : first + _COLUMNS_AT_ONCE], start
            size = max(1, _BATCH_ENTRIES // (self._width or len(some)))
            for batch in table.iter_batches(size, [group], some, use_threads=False):
                low, high = max(0, top), min(len(window), top + len(batch))
                for index, name in enumerate(some if low < high else (), first):
                    column = batch.column(name).slice(low - top, high - low)
                    if self._width:
                        window[low:high] = self._lists(getattr(column, "storage", column))[:, cols]
                    else:
                        window[low:high, index] = self._numbers(column)
                if (top := top + len(batch)) >= len(window):
                    break

    def _numbers(self, column: Any) -> Any:
        column = column.cast(pyarrow.from_numpy_dtype(self.dtype), safe=False)
        return column.to_numpy(zero_copy_only=False)  # Nulls become NaN.

    def _lists(self, column: Any) -> Array:
        present, width = column.drop_null(), self._width
        if (np.asarray(present.value_lengths()) != width).any():
            raise ValueError(f"its lists are not all {width} long")
        values = np.full((len(column), width), np.nan, self.dtype)
        values[np.asarray(column.is_valid())] = self._numbers(present.flatten()).reshape(-1, width)
        return values


def folder_input(folder: File, request: Request) -> RawInput | None:
    """Join a data set's files in pyarrow's order, or in Dask's if Dask named them."""
    listed = folder.stamp()
    found = pyarrow.dataset.dataset(folder.location, pyarrow.schema([]), "parquet").files
    paths = [path for path in found if path.endswith(".parquet") or _begins(path, b"PAR1")]
    numeric = sorted(paths, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), path))
    dask = all(re.search(r"/part\.\d+\.parquet$", path) for path in paths)
    if numeric != paths and not any(re.search("[0-9a-f]{8}-?[0-9a-f]{4}", path) for path in paths):
        order = "by number, as Dask does" if dask else "as pandas does, with 10 before 2"
        warn(f"Joined the parts of {folder.name} {order}. Pad their numbers to settle the order.")
    if paths and (others := [x for x in found if re.search(r"\.(nc4?|h5|np[yz]|mat)$", x)]):
        warn(
            f"Read {folder.name} as one Parquet table, and left out {len(others)} other data "
            f"files. To join those, pass a pattern such as '*.{others[0].rpartition('.')[2]}'."
        )
    parts = [File.at(path) for path in (numeric if dask else paths)]
    if not parts:
        return None
    names = [os.path.relpath(file.location, folder.location) for file in parts]
    if names != sorted(names, key=lambda name: (len(name), name)):  # Not as release f3c1cb7 did.
        listed = digest(listed, names)
    opened = [file.stamp() for file in parts]

    def stamp() -> str | None:
        """Stamp the folder as it was listed. A part that has appeared since is not read."""
        now = [file.stamp() for file in parts]
        return listed if now == opened else digest(now)

    return parquet_input(folder, request, parts).versioned(stamp, folder.location)


def _begins(path: str, magic: bytes) -> bool:
    with open(path, "rb") as stream:
        return stream.read(len(magic)) == magic


def _element(kind: Any) -> Any:
    """Return the type of a column's numbers, also within lists or tensors, or None."""
    kind = kind.storage_type if isinstance(kind, pyarrow.FixedShapeTensorType) else kind
    kind = kind.value_type if "List" in type(kind).__name__ else kind
    return kind if any(test(kind) for test in _NUMBERS) else None


def _schema_and_groups(whole: File, parts: list[File]) -> tuple[Any, list[tuple[File, int, int]]]:
    pyarrow.array(pd.period_range("2000", periods=0))  # Only this makes pandas' types known.
    groups, schemas = [], []
    for file in parts:
        with _opened(file) as table:
            schemas.append(table.schema_arrow)
            heights = [table.metadata.row_group(i).num_rows for i in range(table.num_row_groups)]
        if set(schemas[-1].names) != set(schemas[0].names):
            raise InputError(f"{file.name} has other columns than {parts[0].name}. Pass one file.")
        groups += [(file, number, height) for number, height in enumerate(heights) if height]
    try:
        return pyarrow.unify_schemas(schemas, promote_options="permissive"), groups
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The columns of {whole.name} clash: {describe(error)}. Give each one name and type."
        ) from None


def parquet_input(whole: File, request: Request, parts: list[File] | None = None) -> RawInput:
    schema, groups = _schema_and_groups(whole, parts := parts or [whole])
    if request.expected:
        return whole.holding(_read_columns(whole, parts, schema, schema.names).to_pandas())
    saved = (schema.pandas_metadata or {}).get("index_columns", [])
    index = [name for name in saved if name in schema.names]
    kinds = {column.name: column.type for column in schema if column.name not in index}
    height = sum(height for _, _, height in groups)
    check_array(whole.name, (height, len(kinds)), np.dtype(float))
    limits.check_dense_shape(whole.name, (height, len(kinds)))

    names = list(kinds)
    read = functools.cache(functools.partial(_read_column, whole, parts, schema))
    table = TypedTable(
        whole.name, height, names, [*map(_kind, kinds.values())], lambda at: read(names[at])
    )
    widths = {
        at: _list_width(parts, name)
        for at, name in enumerate(names)
        if table.kinds[at] == "nested" and _element(kinds[name])
    }
    roles = table.roles(widths, request)
    key, columns = roles.key, [names[at] for at in roles.data]
    if not key and (odd := [at for at in roles.text if holds_numbers(names[at], table.read(at))]):
        warn(
            f"Took the column {names[odd[0]]!r} of {whole.name} for labels, because its numbers "
            "are stored as text. If it holds data, store it as numbers."
        )
    single = all(str(_element(kinds[name])) in ("float", "halffloat") for name in columns)
    width = widths[roles.data[0]] if key else 0
    layout = groups, columns, width, np.float32 if single else np.float64
    raw = whole.holding(ParquetMatrix(*layout, whole.name_of(key)), key)
    plain, dated = (None, None) if key else _column_labels(schema, columns)
    around = _index_axis(schema, height, {x: read(x) for x in index}), _keys(whole, parts, schema)
    raw.labels = [table.row_axis(roles, *around), dated or plain]
    hashed_rows = table.row_axis(replace(roles, identifiers=[]), *around)
    raw.hashed_labels = [hashed_rows, raw.labels[1] if request.joined else plain]
    return raw


def _kind(kind: Any) -> Kind:
    if getattr(kind, "storage_type", kind).num_fields:
        return "nested"
    return "integer" if types.is_integer(kind) else "number" if _element(kind) else "text"


def _list_width(parts: list[File], column: str) -> int:
    """Return the length of a column's lists, or 0 if they differ. Long ones are only sampled."""
    widths: set[int] = set()
    for file in parts:
        with _opened(file) as table:
            for batch in table.iter_batches(256, columns=[column]):
                lists = getattr(batch.column(0), "storage", batch.column(0))
                widths.update(lists.drop_null().value_lengths().unique().to_pylist())
                if len(widths) > 1 or max(widths, default=0) > 16:
                    return widths.pop() * (not widths)
    return max(widths, default=0)


def _column_labels(schema: Any, columns: list[str]) -> tuple[Axis | None, Axis | None]:
    """Return the names as text or numbers, and as dates or levels if pandas notes such."""
    first, *more = (schema.pandas_metadata or {}).get("column_indexes") or [{}]
    name, kind, values, restored = (
        first.get("name"),
        first.get("pandas_type", ""),
        np.array(columns),
        None,
    )
    with suppress(ValueError, TypeError, SyntaxError):  # Later columns may be named otherwise.
        if more or kind.startswith("datetime"):
            restored = index_axis(schema.empty_table().select(columns).to_pandas().columns)
        elif kind in ("int64", "float64"):
            values = values.astype(kind)
    default = name is None and np.array_equal(values, np.arange(len(columns)))
    return None if default else label_axis([str(name or "label")], [values]), restored


def _read_columns(whole: File, parts: list[File], schema: Any, columns: list[str]) -> Any:
    """Return some columns as an Arrow table, with the keys of a folder's partitions."""
    if parts == [whole]:
        with _opened(whole) as file:
            return file.read(columns)
    where = {"partitioning": "hive", "partition_base_dir": whole.location}
    paths = [file.location for file in parts]
    found = pyarrow.dataset.dataset(paths, **where).schema
    keys = [key for key in found if key.name not in schema.names]
    keyed = pyarrow.schema([*schema, *keys], schema.metadata)
    dataset = pyarrow.dataset.dataset(paths, keyed, **where)
    return dataset.to_table(columns + [key.name for key in keys])


def _read_column(whole: File, parts: list[File], schema: Any, name: str) -> Array:
    return np.asarray(_read_columns(whole, parts, schema, [name])[name].to_pandas())


def _index_axis(schema: Any, height: int, levels: dict[str, Array]) -> Axis | None:
    """Return the index that pandas saved: as columns, which are its ``levels``, or as a range."""
    for span in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(span, dict) and (span["start"], span["step"], span["name"]) != (0, 1, None):
            numbers = np.arange(span["start"], span["stop"], span["step"])
            if len(numbers) == height:
                levels = {span["name"] or "__": numbers} | levels
    names = ["label" if name.startswith("__") else name for name in levels]
    return label_axis(names, levels.values()) if levels else None


def _keys(whole: File, parts: list[File], schema: Any) -> Axis | None:
    """Return the keys of a partitioned folder, for each row."""
    keys = _read_columns(whole, parts, schema, [])
    columns = (np.asarray(column.to_pandas()) for column in keys.columns)
    return label_axis(keys.column_names, columns) if keys.num_columns else None
