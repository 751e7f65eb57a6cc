"""pandas and Dask data frames."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from distdeim.arrays import Array
from distdeim.errors import InputError, one_at_a_time
from distdeim.matrix.readers.field import Field, check_array
from distdeim.matrix.readers.labels import index_axis

_NAME = "the DataFrame"


def frame_field(frame: Any) -> Field:
    if not isinstance(frame, pd.DataFrame):
        return _dask_frame_field(frame)
    with one_at_a_time:
        return _pandas_field(frame)


def _pandas_field(frame: Any) -> Field:
    check_array(_NAME, frame.shape, np.dtype(float))
    labels = [index_axis(frame.index), index_axis(frame.columns)]
    dims, kinds = _dims(frame), set(frame.dtypes)
    if all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in kinds):
        return Field(frame.sparse.to_coo(), _NAME, dims=dims, labels=labels)
    if np.dtype(object) in kinds:
        # Numbers beside None or NA make a column of objects.
        frame = frame.apply(lambda col: col.convert_dtypes() if col.dtype == object else col)
    return Field(_values(frame, _common_type(frame)), _NAME, dims=dims, labels=labels)


def _dims(frame: Any) -> tuple[str, str]:
    return str(frame.index.name or "index"), str(frame.columns.name or "columns")


def _common_type(frame: Any) -> np.dtype[Any]:
    if names := [repr(name) for name, kind in frame.dtypes.items() if kind.kind not in "biufc"]:
        listed = ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
        raise InputError(
            f"{_NAME} has columns that are not numeric: {listed}. Drop them, or make them labels "
            "with set_index."
        )
    return np.result_type(*map(_numpy_type, set(frame.dtypes)))


def _numpy_type(kind: Any) -> np.dtype[Any]:
    if isinstance(kind, np.dtype):
        return kind
    inner = np.dtype(kind.subtype if isinstance(kind, pd.SparseDtype) else kind.numpy_dtype)
    return inner if inner.kind in "fc" else np.dtype(float)  # It may hold NA.


def _values(frame: Any, dtype: np.dtype[Any]) -> Array:
    if all(isinstance(kind, np.dtype) for kind in set(frame.dtypes)):
        return np.asarray(frame.to_numpy(dtype))
    return np.asarray(frame.to_numpy(dtype, na_value=np.nan))


def _dask_frame_field(frame: Any) -> Field:
    import dask.array
    from dask.base import compute
    from dask.delayed import delayed

    from distdeim.matrix.readers.dask_arrays import dask_field

    check_array(_NAME, (1, len(frame.columns)), np.dtype(float))
    with one_at_a_time:
        dtype, parts, dims = _common_type(frame), frame.to_delayed(), _dims(frame)
    indices = compute(*(part.index for part in parts))
    blocks = [
        dask.array.from_delayed(
            delayed(_values, pure=True)(part, dtype), (len(index), len(frame.columns)), dtype
        )
        for part, index in zip(parts, indices, strict=True)
    ]
    field = dask_field(dask.array.concatenate(blocks))
    # Partitions that are each numbered from 0 have no labels.
    labelled = any(index_axis(index) for index in indices)
    rows = index_axis(indices[0].append(list(indices[1:]))) if labelled else None
    field.name, field.dims, field.labels = _NAME, dims, [rows, index_axis(frame.columns)]
    return field
