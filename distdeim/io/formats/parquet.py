"""Parquet files, and folders of them, read by row group."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.dataset
from pyarrow import DataType, Schema, Table, types
from pyarrow.parquet import ParquetFile

from distdeim.arrays import Array, DType
from distdeim.errors import InputError, warn
from distdeim.io import limits
from distdeim.io.files import File
from distdeim.io.fingerprints import digest
from distdeim.io.formats.table_columns import ColumnKind, TypedTable, holds_numbers
from distdeim.io.limits import check_array
from distdeim.io.metadata import index_axis, label_axis
from distdeim.io.reader_interface import RawInput, ReadRequest
from distdeim.io.stored_arrays import reporting_read_errors
from distdeim.labels.axes import Axis
from distdeim.runtime.locations import describe
from distdeim.runtime.source import LazyMatrix

_BATCH_ENTRIES = 2**18
#: Each column being decoded holds a page and a dictionary, of about a megabyte each.
_COLUMNS_AT_ONCE = 8
_NUMBERS = (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal, types.is_null)


class _RowGroup(NamedTuple):
    file: File
    number: int
    height: int


@contextmanager
def _open_parquet(file: File) -> Iterator[ParquetFile]:
    opening = nullcontext(file.location) if file.local else file.open()
    with opening as place, ParquetFile(place, pre_buffer=False, buffer_size=2**16) as table:
        yield table


class ParquetMatrix(LazyMatrix):
    """One column of lists of ``width`` numbers or, if ``width`` is 0, some numeric columns."""

    def __init__(
        self, groups: list[_RowGroup], columns: list[str], width: int, dtype: DType, name: str
    ) -> None:
        self.name, self.dtype = name, dtype
        self._groups, self._columns, self._width = groups, columns, width
        self.shape = (sum(group.height for group in groups), width or len(columns))
        self.chunks = (max(group.height for group in groups), width or 1)

    def check_visible(self) -> None:
        self._groups[0].file.check_visible()

    def read(self, rows: slice, cols: slice) -> Array:
        shape = (rows.stop - rows.start, cols.stop - cols.start)
        top = -rows.start  # The row of the window at which the next row group begins.
        window = np.empty(shape, self.dtype, order="C" if self._width else "F")
        for file, number, height in self._groups:
            if window.size and -height < top < len(window):
                with reporting_read_errors(self.name, rows), _open_parquet(file) as table:
                    if table.metadata.row_group(number).num_rows != height:
                        raise OSError("the file has changed")
                    self._fill(window, table, number, top, cols)
            top += height
        return window

    def _fill(self, window: Array, table: ParquetFile, group: int, start: int, cols: slice) -> None:
        """Copy in a row group that begins at row ``start`` of the window, perhaps above it."""
        names = self._columns if self._width else self._columns[cols]
        for first in range(0, len(names), _COLUMNS_AT_ONCE):
            some = names[first : first + _COLUMNS_AT_ONCE]
            top = start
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

    def _numbers(self, column: pyarrow.Array) -> Array:
        column = column.cast(pyarrow.from_numpy_dtype(self.dtype), safe=False)
        return np.asarray(column.to_numpy(zero_copy_only=False))  # Nulls become NaN.

    def _lists(self, column: pyarrow.Array) -> Array:
        """Return a row for each list, which is NaN where the list is null."""
        width = self._width
        present = column.drop_null()
        if (np.asarray(present.value_lengths()) != width).any():
            raise ValueError(f"its lists are not all {width} long")
        values = np.full((len(column), width), np.nan, self.dtype)
        values[np.asarray(column.is_valid())] = self._numbers(present.flatten()).reshape(-1, width)
        return values


def folder_input(folder: File, request: ReadRequest) -> RawInput | None:
    """Join a data set's files in pyarrow's order, or in Dask's if Dask named them."""
    listed = folder.stamp()
    found = pyarrow.dataset.dataset(folder.location, pyarrow.schema([]), "parquet").files
    paths = [x for x in found if x.endswith(".parquet") or File.at(x).head(4) == b"PAR1"]
    if not paths:
        return None
    numeric = sorted(paths, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), path))
    dask = all(re.search(r"/part\.\d+\.parquet$", path) for path in paths)
    if numeric != paths and not any(re.search("[0-9a-f]{8}-?[0-9a-f]{4}", path) for path in paths):
        order = "by number, as Dask does" if dask else "as pandas does, with 10 before 2"
        warn(f"Joined the parts of {folder.name} {order}. Pad their numbers to settle the order.")
    if others := [x for x in found if re.search(r"\.(nc4?|h5|np[yz]|mat)$", x)]:
        warn(
            f"Read {folder.name} as one Parquet table, and left out {len(others)} other data "
            f"files. To join those, pass a pattern such as '*.{others[0].rpartition('.')[2]}'."
        )
    parts = [File.at(path) for path in (numeric if dask else paths)]
    names = [os.path.relpath(file.location, folder.location) for file in parts]
    # An earlier release joined the parts in this order. Any other needs a fingerprint of its own.
    if names != sorted(names, key=lambda name: (len(name), name)):
        listed = digest(listed, names)
    opened = [file.stamp() for file in parts]

    def stamp() -> str | None:
        """Stamp the folder as it was listed. A part that has appeared since is not read."""
        now = [file.stamp() for file in parts]
        return listed if now == opened else digest(now)

    return parquet_input(folder, request, parts).versioned(stamp, folder.location)


def _number_type(kind: DataType) -> DataType | None:
    """Return the type of a column's numbers, also within lists or tensors, or None."""
    kind = kind.storage_type if isinstance(kind, pyarrow.FixedShapeTensorType) else kind
    kind = kind.value_type if "List" in type(kind).__name__ else kind
    return kind if any(test(kind) for test in _NUMBERS) else None


def _schema_and_groups(whole: File, parts: list[File]) -> tuple[Schema, list[_RowGroup]]:
    """Return the common schema of a table's files, and their non-empty row groups in order."""
    pyarrow.array(pd.period_range("2000", periods=0))  # Registers pandas' extension types.
    groups, schemas = [], []
    for file in parts:
        with _open_parquet(file) as table:
            schemas.append(table.schema_arrow)
            heights = [table.metadata.row_group(i).num_rows for i in range(table.num_row_groups)]
        if set(schemas[-1].names) != set(schemas[0].names):
            raise InputError(f"{file.name} has other columns than {parts[0].name}. Pass one file.")
        groups += [_RowGroup(file, n, height) for n, height in enumerate(heights) if height]
    try:
        return pyarrow.unify_schemas(schemas, promote_options="permissive"), groups
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The columns of {whole.name} clash: {describe(error)}. Give each one name and type."
        ) from None


def parquet_input(whole: File, request: ReadRequest, parts: list[File] | None = None) -> RawInput:
    """Read the file ``whole``, or the folder ``whole`` that consists of the files ``parts``."""
    schema, groups = _schema_and_groups(whole, parts := parts or [whole])
    if request.expected:
        return whole.holding(_read_columns(whole, parts, schema, schema.names).to_pandas())
    saved = (schema.pandas_metadata or {}).get("index_columns", [])
    index = [name for name in saved if name in schema.names]
    kinds = {column.name: column.type for column in schema if column.name not in index}
    height = sum(group.height for group in groups)
    check_array(whole.name, (height, len(kinds)), np.dtype(float))
    limits.check_dense_shape(whole.name, (height, len(kinds)))

    names = list(kinds)
    read = functools.cache(functools.partial(_read_column, whole, parts, schema))
    contents = [_kind(kind) for kind in kinds.values()]
    table = TypedTable(whole.name, height, names, contents, lambda col: read(names[col]))
    lists = [c for c, x in enumerate(names) if contents[c] == "nested" and _number_type(kinds[x])]
    widths = {col: _list_width(parts, names[col]) for col in lists}
    roles = table.roles(widths, request)
    key, columns = roles.key, [names[col] for col in roles.data]
    if not key and (odd := [c for c in roles.text if holds_numbers(names[c], table.read(c))]):
        warn(
            f"Took the column {names[odd[0]]!r} of {whole.name} for labels, because its numbers "
            "are stored as text. If it holds data, store it as numbers."
        )
    single = all(str(_number_type(kinds[name])) in ("float", "halffloat") for name in columns)
    width = widths[roles.data[0]] if key else 0
    dtype = np.dtype(np.float32 if single else np.float64)
    raw = whole.holding(ParquetMatrix(groups, columns, width, dtype, whole.name_of(key)), key)
    plain, dated = (None, None) if key else _column_labels(schema, columns)
    saved_index = _index_axis(schema, height, {name: read(name) for name in index})
    keys = _partition_keys(whole, parts, schema)
    raw.labels = [table.row_axis(roles, saved_index, keys), dated or plain]
    # Fingerprints keep the labels of earlier releases, which had no identifiers or dated columns.
    hashed_rows = table.row_axis(replace(roles, identifiers=[]), saved_index, keys)
    raw.hashed_labels = [hashed_rows, raw.labels[1] if request.joined else plain]
    return raw


def _kind(kind: DataType) -> ColumnKind:
    if getattr(kind, "storage_type", kind).num_fields:
        return "nested"
    if types.is_integer(kind):
        return "integer"
    return "number" if _number_type(kind) else "text"


def _list_width(parts: list[File], column: str) -> int:
    """Return the length of a column's lists, or 0 if they differ. Long ones are only sampled."""
    widths: set[int] = set()
    for file in parts:
        with _open_parquet(file) as table:
            for batch in table.iter_batches(256, columns=[column]):
                lists = getattr(batch.column(0), "storage", batch.column(0))
                widths.update(lists.drop_null().value_lengths().unique().to_pylist())
                if len(widths) > 1 or max(widths, default=0) > 16:
                    return widths.pop() if len(widths) == 1 else 0
    return max(widths, default=0)


def _column_labels(schema: Schema, columns: list[str]) -> tuple[Axis | None, Axis | None]:
    """Return the column names as text or numbers, and as the dates or levels that pandas saved."""
    first, *more = (schema.pandas_metadata or {}).get("column_indexes") or [{}]
    name, kind = first.get("name"), first.get("pandas_type", "")
    values, restored = np.array(columns), None
    with suppress(ValueError, TypeError, SyntaxError):  # Later columns may be named otherwise.
        if more or kind.startswith("datetime"):
            restored = index_axis(schema.empty_table().select(columns).to_pandas().columns)
        elif kind in ("int64", "float64"):
            values = values.astype(kind)
    default = name is None and np.array_equal(values, np.arange(len(columns)))
    return None if default else label_axis([str(name or "label")], [values]), restored


def _read_columns(whole: File, parts: list[File], schema: Schema, columns: list[str]) -> Table:
    """Return some columns as an Arrow table, with the keys of a folder's partitions."""
    if parts == [whole]:
        with _open_parquet(whole) as file:
            return file.read(columns)
    where = {"partitioning": "hive", "partition_base_dir": whole.location}
    paths = [file.location for file in parts]
    found = pyarrow.dataset.dataset(paths, **where).schema
    keys = [key for key in found if key.name not in schema.names]
    keyed = pyarrow.schema([*schema, *keys], schema.metadata)
    dataset = pyarrow.dataset.dataset(paths, keyed, **where)
    return dataset.to_table(columns + [key.name for key in keys])


def _read_column(whole: File, parts: list[File], schema: Schema, name: str) -> Array:
    return np.asarray(_read_columns(whole, parts, schema, [name])[name].to_pandas())


def _index_axis(schema: Schema, height: int, levels: dict[str, Array]) -> Axis | None:
    """Return the index that pandas saved: as columns, which are its ``levels``, or as a range."""
    for span in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(span, dict) and (span["start"], span["step"], span["name"]) != (0, 1, None):
            numbers = np.arange(span["start"], span["stop"], span["step"])
            if len(numbers) == height:
                levels = {span["name"] or "__": numbers} | levels
    # Arrow and Dask give an unnamed index a name that begins with "__".
    names = ["label" if name.startswith("__") else name for name in levels]
    return label_axis(names, levels.values()) if levels else None


def _partition_keys(whole: File, parts: list[File], schema: Schema) -> Axis | None:
    """Return the keys of a partitioned folder, for each row."""
    keys = _read_columns(whole, parts, schema, [])
    columns = (np.asarray(column.to_pandas()) for column in keys.columns)
    return label_axis(keys.column_names, columns) if keys.num_columns else None
