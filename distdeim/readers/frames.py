"""pandas and Dask data frames."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from distdeim.arrays import Array, Indices
from distdeim.errors import InputError, abbreviated, one_at_a_time
from distdeim.readers.labels import index_axis
from distdeim.readers.raw_input import RawInput, check_array
from distdeim.readers.request import Request
from distdeim.readers.table_columns import Kind, Roles, TypedTable, columns_to_read, holds_numbers

_NAME = "the DataFrame"
#: Of a partition: its index, the type of its numbers, their sketch, and what may be its labels.
_Survey = tuple[pd.Index, np.dtype[Any], Array, pd.DataFrame]


def frame_input(frame: Any, request: Request) -> RawInput:
    """Read a table as a CSV or Parquet file of it is read."""
    if not isinstance(frame, pd.DataFrame):
        request.refuse_key(_NAME)
        return _dask_frame_input(frame)
    with one_at_a_time:
        return _pandas_input(frame, request)


def _pandas_input(frame: Any, request: Request) -> RawInput:
    check_array(_NAME, frame.shape, np.dtype(float))
    dims, index, frame = _dims(frame), index_axis(frame.index), _with_numeric_types(frame)
    kinds = _kinds(frame)
    widths = {}
    for at in (at for at, kind in enumerate(kinds) if kind == "text"):
        if (width := _list_width(frame.iloc[:, at])) is not None:
            kinds[at], widths[at] = "nested", width
    if not widths:
        request.refuse_key(_NAME)
    table = TypedTable(_NAME, len(frame), frame.columns.tolist(), kinds, partial(_column, frame))
    roles = table.roles(widths, request)
    rows = table.row_axis(roles, index)
    if roles.key is not None:
        values = _stacked_lists(frame.iloc[:, roles.data[0]], widths[roles.data[0]])
        name = f"{roles.key!r} in {_NAME}"
        return RawInput(values, name, dims=dims, labels=[rows, None], variable=roles.key)
    _refuse_numbers_as_text(table, roles)
    if len(roles.data) < len(kinds):
        frame = frame.iloc[:, roles.data]
    labels = [rows, index_axis(frame.columns)]
    if all(
        isinstance(kind, pd.SparseDtype) and kind.fill_value == 0
        for kind in set(frame.dtypes.tolist())
    ):
        return RawInput(frame.sparse.to_coo(), _NAME, dims=dims, labels=labels)
    return RawInput(_values(frame, _common_type(frame)), _NAME, dims=dims, labels=labels)


def _with_numeric_types(frame: Any) -> Any:
    """Give a numeric type to columns of objects or categories that hold numbers."""
    if all(kind.kind != "O" for kind in set(frame.dtypes.tolist())):
        return frame
    frame = frame.copy(deep=False)
    for at, kind in enumerate(frame.dtypes):
        if kind.kind == "O" and (numbers := _as_numbers(frame.iloc[:, at])) is not None:
            frame.isetitem(at, numbers)
    return frame


def _as_numbers(column: Any) -> Any:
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


def _kinds(frame: Any) -> list[Kind]:
    numeric: dict[str, Kind] = {"i": "integer", "u": "integer", **dict.fromkeys("bfc", "number")}
    return [numeric.get(dtype.kind, "text") for dtype in frame.dtypes.tolist()]


def _column(frame: Any, at: int) -> Array:
    column = frame.iloc[:, at]
    if column.dtype.kind in "iuf" and column.hasnans:
        return np.asarray(column.to_numpy(float, na_value=np.nan))
    return np.asarray(column)


def _list_width(column: Any) -> int | None:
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


def _stacked_lists(column: Any, width: int) -> Array:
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


def _refuse_numbers_as_text(table: TypedTable, roles: Roles) -> None:
    """Taken for labels, such a column would silently be missing from the matrix."""
    if odd := [at for at in roles.text if holds_numbers(table.names[at], table.read(at))]:
        raise _not_numeric([table.names[at] for at in odd])


def _not_numeric(names: list[Hashable]) -> InputError:
    return InputError(
        f"{_NAME} has columns that are not numeric: {abbreviated(names)}. Convert them with "
        "pandas.to_numeric, drop them, or make them labels with set_index."
    )


def _dims(frame: Any) -> tuple[str, str]:
    return str(frame.index.name or "index"), str(frame.columns.name or "columns")


def _common_type(frame: Any) -> np.dtype[Any]:
    if names := [name for name, kind in frame.dtypes.items() if kind.kind not in "biufc"]:
        raise _not_numeric(names)
    return np.result_type(*map(_numpy_type, set(frame.dtypes.tolist())))


def _numpy_type(kind: Any) -> np.dtype[Any]:
    if isinstance(kind, np.dtype):
        return kind
    inner = np.dtype(kind.subtype if isinstance(kind, pd.SparseDtype) else kind.numpy_dtype)
    return inner if inner.kind in "fc" else np.dtype(float)  # It may hold NA.


def _values(frame: Any, dtype: np.dtype[Any]) -> Array:
    if all(isinstance(kind, np.dtype) for kind in set(frame.dtypes.tolist())):
        return np.asarray(frame.to_numpy(dtype))
    return np.asarray(frame.to_numpy(dtype, na_value=np.nan))


def _survey(part: Any, candidates: Indices, numeric: Indices) -> _Survey:
    """Read a partition once. ``candidates`` are the columns that may turn out to be labels."""
    numbers = part.iloc[:, numeric] if len(numeric) < part.shape[1] else part
    dtype = _common_type(numbers) if len(part) else np.dtype(bool)
    return part.index, dtype, _sketch(_values(numbers, dtype)), part.iloc[:, candidates]


def _sketch(values: Array) -> Array:
    """Return a sum that changes with the order of the rows, and the scale of its rounding."""
    with np.errstate(all="ignore"):
        weighted = values.real * np.cos(np.arange(values.shape[1]))  # Centred rows sum to 0.
        sums = weighted.sum(axis=1, where=np.isfinite(weighted))
        return np.array([np.cos(np.arange(len(sums)) ** 1.5) @ sums, np.linalg.norm(sums)])


def _as_surveyed(values: Array, sketches: Array, block_id: tuple[int, ...] = (0,)) -> Array:
    before, scale = sketches[block_id[0]]
    if abs(_sketch(values)[0] - before) > 1e-5 * scale:
        raise InputError(
            f"{_NAME} has other rows, or has them in another order, each time that it is "
            "computed. Pass its persist(), or save it as Parquet."
        )
    return values


def _dask_frame_input(frame: Any) -> RawInput:
    import dask.array
    from dask.base import compute
    from dask.delayed import delayed
    from dask.utils import get_default_shuffle_method

    from distdeim.readers.dask_arrays import dask_input

    check_array(_NAME, (1, len(frame.columns)), np.dtype(float))
    # A shuffle on disk leaves the rows in another order each time.
    stable = {"dataframe.shuffle.method": "tasks"} if get_default_shuffle_method() == "disk" else {}
    with one_at_a_time, dask.config.set(stable):
        parts, dims, kinds = frame.to_delayed(), _dims(frame), _kinds(frame)
    numeric = [at for at, kind in enumerate(kinds) if kind != "text"]
    candidates = columns_to_read(frame.columns, kinds)
    positions = np.array(candidates, int), np.array(numeric, int)
    surveys = compute(*(delayed(_survey)(part, *positions) for part in parts))
    indices, types, sketches, columns = zip(*surveys, strict=True)
    gathered = pd.concat(columns, ignore_index=True)
    table = TypedTable(
        _NAME,
        len(gathered),
        frame.columns,
        kinds,
        lambda at: _column(gathered, candidates.index(at)),
    )
    roles = table.roles({}, Request())
    _refuse_numbers_as_text(table, roles)
    if roles.text:
        parts = [delayed(_some_columns, pure=True)(part, positions[1]) for part in parts]
    # Dask declares integers even beside a null.
    dtype = np.result_type(_common_type(frame._meta.iloc[:, numeric]), *types)
    blocks = [
        dask.array.from_delayed(
            delayed(_values, pure=True)(part, dtype), (len(index), len(numeric)), dtype
        )
        for part, index in zip(parts, indices, strict=True)
    ]
    raw = dask_input(dask.array.concatenate(blocks))
    raw.data = raw.data.map_blocks(_as_surveyed, np.array(sketches), meta=raw.data._meta)
    if roles.identifiers:
        raw.data = raw.data[:, np.searchsorted(numeric, roles.data)]
    # Partitions that are each numbered from 0 have no labels.
    labelled = any(index_axis(index) for index in indices)
    index = index_axis(indices[0].append(list(indices[1:]))) if labelled else None
    names = frame.columns[roles.data] if len(roles.data) < len(kinds) else frame.columns
    raw.name, raw.dims, raw.labels = _NAME, dims, [table.row_axis(roles, index), index_axis(names)]
    return raw


def _some_columns(part: Any, positions: Indices) -> Any:
    return part.iloc[:, positions]
