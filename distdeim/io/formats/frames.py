"""pandas and Dask data frames."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from distdeim.arrays import Array, DType, Indices
from distdeim.errors import InputError, abbreviated, warning_filter_lock
from distdeim.io.formats.table_columns import ColumnKind, TypedTable, columns_to_read, holds_numbers
from distdeim.io.limits import check_array
from distdeim.io.metadata import index_axis
from distdeim.io.reader_interface import RawInput, ReadRequest

_NAME = "the DataFrame"
#: A partition's index, the type of its numbers, their checksum, and the columns that may be labels.
_PartitionSurvey = tuple[pd.Index, DType, Array, pd.DataFrame]


def frame_input(frame: object, request: ReadRequest) -> RawInput:
    """Read a pandas or Dask frame by the same rules as a CSV or Parquet file of the same table."""
    if not isinstance(frame, pd.DataFrame):
        request.refuse_key(_NAME)
        return _dask_frame_input(frame)
    with warning_filter_lock:
        return _pandas_input(frame, request)


def _pandas_input(frame: pd.DataFrame, request: ReadRequest) -> RawInput:
    check_array(_NAME, frame.shape, np.dtype(float))
    dims, index = _dims(frame), index_axis(frame.index)
    frame = _with_numeric_types(frame)
    kinds = _kinds(frame)
    widths = {}
    for col, kind in enumerate(kinds):
        if kind == "text" and (width := _list_width(frame.iloc[:, col])) is not None:
            kinds[col], widths[col] = "nested", width
    if not widths:
        request.refuse_key(_NAME)
    table = TypedTable(_NAME, len(frame), frame.columns.tolist(), kinds, partial(_column, frame))
    roles = table.roles(widths, request)
    rows = table.row_axis(roles, index)
    if roles.key is not None:
        values = _stacked_lists(frame.iloc[:, roles.data[0]], widths[roles.data[0]])
        name = f"{roles.key!r} in {_NAME}"
        return RawInput(values, name, dims=dims, labels=[rows, None], variable=roles.key)
    _refuse_numbers_as_text(table, roles.text)
    if len(roles.data) < len(kinds):
        frame = frame.iloc[:, roles.data]
    labels = [rows, index_axis(frame.columns)]
    if all(isinstance(x, pd.SparseDtype) and x.fill_value == 0 for x in set(frame.dtypes.tolist())):
        return RawInput(frame.sparse.to_coo(), _NAME, dims=dims, labels=labels)
    return RawInput(_values(frame, _common_type(frame)), _NAME, dims=dims, labels=labels)


def _with_numeric_types(frame: pd.DataFrame) -> pd.DataFrame:
    """Give a numeric type to columns of objects or categories that hold numbers."""
    if all(kind.kind != "O" for kind in set(frame.dtypes.tolist())):
        return frame
    frame = frame.copy(deep=False)
    for col, kind in enumerate(frame.dtypes):
        if kind.kind == "O" and (numbers := _as_numbers(frame.iloc[:, col])) is not None:
            frame.isetitem(col, numbers)
    return frame


def _as_numbers(column: pd.Series) -> pd.Series | None:
    """Return a column of objects with a numeric type, or None if it holds more than numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.dtype.categories.dtype.kind not in "biufc":
            return None
        column = column.astype(object)
    contents = pd.api.types.infer_dtype(column.dropna())
    if contents in ("decimal", "empty"):
        return column.astype(object).where(column.notna(), np.nan).astype(float)
    # Numbers beside None or NA make a column of objects.
    converted = column.convert_dtypes() if contents != "string" else column
    return converted if converted.dtype.kind in "biufc" else None


def _kinds(frame: pd.DataFrame) -> list[ColumnKind]:
    numeric: dict[str, Any] = dict.fromkeys("iu", "integer") | dict.fromkeys("bfc", "number")
    return [numeric.get(dtype.kind, "text") for dtype in frame.dtypes.tolist()]


def _column(frame: pd.DataFrame, col: int) -> Array:
    column = frame.iloc[:, col]
    if column.dtype.kind in "iuf" and column.hasnans:
        return np.asarray(column.to_numpy(float, na_value=np.nan))
    return np.asarray(column)


def _list_width(column: pd.Series) -> int | None:
    """Return the length of a column's lists of numbers, 0 for other containers, or else None."""
    present = column.dropna()
    if present.empty or not isinstance(present.iloc[0], np.ndarray | list | tuple | dict):
        return None
    try:
        lengths, first = set(map(len, present)), np.asarray(present.iloc[0])
    except (TypeError, ValueError):  # Some cell is a single value, or the first is ragged.
        return 0
    numeric = first.ndim == 1 and first.dtype.kind in "biufc"
    return lengths.pop() if numeric and len(lengths) == 1 else 0


def _stacked_lists(column: pd.Series, width: int) -> Array:
    """Return a matrix with a row for each list, and NaN where a cell has none."""
    present = np.asarray(column.notna())
    try:
        rows = np.array(column[present].tolist())
        rows = rows.astype(rows.dtype if rows.dtype.kind in "fc" else float, copy=False)
    except (TypeError, ValueError):
        raise InputError(
            f"The lists in {abbreviated(column.name)} of {_NAME} hold more than numbers. "
            "Convert their items to numbers."
        ) from None
    if present.all():
        return rows
    values = np.full((len(column), width), np.nan, rows.dtype)
    values[present] = rows
    return values


def _refuse_numbers_as_text(table: TypedTable, text_columns: list[int]) -> None:
    """Refuse numbers stored as text, which would be taken for labels and silently left out."""
    if odd := [col for col in text_columns if holds_numbers(table.names[col], table.read(col))]:
        raise _not_numeric([table.names[col] for col in odd])


def _not_numeric(names: list[Hashable]) -> InputError:
    return InputError(
        f"{_NAME} has columns that are not numeric: {abbreviated(names)}. Convert them with "
        "pandas.to_numeric, drop them, or make them labels with set_index."
    )


def _dims(frame: pd.DataFrame) -> tuple[str, str]:
    return str(frame.index.name or "index"), str(frame.columns.name or "columns")


def _common_type(frame: pd.DataFrame) -> DType:
    if names := [name for name, kind in frame.dtypes.items() if kind.kind not in "biufc"]:
        raise _not_numeric(names)
    return np.result_type(*map(_numpy_type, set(frame.dtypes.tolist())))


def _numpy_type(kind: DType | pd.api.extensions.ExtensionDtype) -> DType:
    if isinstance(kind, np.dtype):
        return kind
    inner = np.dtype(kind.subtype if isinstance(kind, pd.SparseDtype) else kind.numpy_dtype)
    return inner if inner.kind in "fc" else np.dtype(float)  # It may hold NA.


def _values(frame: pd.DataFrame, dtype: DType) -> Array:
    if all(isinstance(kind, np.dtype) for kind in set(frame.dtypes.tolist())):
        return np.asarray(frame.to_numpy(dtype))
    return np.asarray(frame.to_numpy(dtype, na_value=np.nan))


def _survey(part: pd.DataFrame, candidates: Indices, numeric: Indices) -> _PartitionSurvey:
    """Read a partition once. ``candidates`` are the columns that may turn out to be labels."""
    numbers = part.iloc[:, numeric] if len(numeric) < part.shape[1] else part
    dtype = _common_type(numbers) if len(part) else np.dtype(bool)
    return part.index, dtype, _checksum(_values(numbers, dtype)), part.iloc[:, candidates]


def _checksum(values: Array) -> Array:
    """Return a weighted sum that changes with the order of the rows, and its rounding scale."""
    with np.errstate(all="ignore"):
        weighted = values.real * np.cos(np.arange(values.shape[1]))  # Centred rows sum to 0.
        sums = weighted.sum(axis=1, where=np.isfinite(weighted))
        return np.array([np.cos(np.arange(len(sums)) ** 1.5) @ sums, np.linalg.norm(sums)])


def _as_surveyed(values: Array, checksums: Array, block_id: tuple[int, ...] = (0,)) -> Array:
    """Pass a block through, but raise if it differs from the partition that was surveyed."""
    before, scale = checksums[block_id[0]]
    if abs(_checksum(values)[0] - before) > 1e-5 * scale:
        raise InputError(
            f"{_NAME} has other rows, or has them in another order, each time that it is "
            "computed. Pass its persist(), or save it as Parquet."
        )
    return values


def _dask_frame_input(frame: Any) -> RawInput:
    """Survey the partitions in one pass, and return their numbers as a Dask array."""
    import dask.array
    from dask.base import compute
    from dask.delayed import delayed
    from dask.utils import get_default_shuffle_method

    from distdeim.io.formats.dask_arrays import dask_input

    check_array(_NAME, (1, len(frame.columns)), np.dtype(float))
    # A shuffle on disk leaves the rows in another order each time.
    stable = {"dataframe.shuffle.method": "tasks"} if get_default_shuffle_method() == "disk" else {}
    with warning_filter_lock, dask.config.set(stable):
        parts = frame.to_delayed()
        dims, kinds = _dims(frame), _kinds(frame)
    numeric = [col for col, kind in enumerate(kinds) if kind != "text"]
    candidates = columns_to_read(frame.columns, kinds)
    label_cols, number_cols = np.array(candidates, int), np.array(numeric, int)
    surveys = compute(*(delayed(_survey)(part, label_cols, number_cols) for part in parts))
    indices, types, checksums, columns = zip(*surveys, strict=True)
    gathered = pd.concat(columns, ignore_index=True)

    def read(col: int) -> Array:
        return _column(gathered, candidates.index(col))

    table = TypedTable(_NAME, len(gathered), frame.columns, kinds, read)
    roles = table.roles({}, ReadRequest())
    _refuse_numbers_as_text(table, roles.text)
    if roles.text:
        parts = [delayed(_some_columns, pure=True)(part, number_cols) for part in parts]
    # Dask declares a column as integers even if it holds nulls, so use the surveyed types too.
    dtype = np.result_type(_common_type(frame._meta.iloc[:, numeric]), *types)
    to_values = delayed(_values, pure=True)
    blocks = [
        dask.array.from_delayed(to_values(part, dtype), (len(index), len(numeric)), dtype)
        for part, index in zip(parts, indices, strict=True)
    ]
    raw = dask_input(dask.array.concatenate(blocks))
    raw.data = raw.data.map_blocks(_as_surveyed, np.array(checksums), meta=raw.data._meta)
    if roles.identifiers:
        raw.data = raw.data[:, np.searchsorted(numeric, roles.data)]
    # Partitions that are each numbered from 0 have no labels.
    labelled = any(index_axis(index) for index in indices)
    index = index_axis(indices[0].append(list(indices[1:]))) if labelled else None
    names = frame.columns[roles.data] if len(roles.data) < len(kinds) else frame.columns
    labels = [table.row_axis(roles, index), index_axis(names)]
    return replace(raw, name=_NAME, dims=dims, labels=labels)


def _some_columns(part: pd.DataFrame, positions: Indices) -> pd.DataFrame:
    return part.iloc[:, positions]
