"""pandas and Dask data frames."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from distdeim.arrays import Array
from distdeim.errors import InputError, one_at_a_time
from distdeim.readers.labels import index_axis
from distdeim.readers.raw_input import RawInput, check_array

_NAME = "the DataFrame"


def frame_input(frame: Any) -> RawInput:
    if not isinstance(frame, pd.DataFrame):
        return _dask_frame_input(frame)
    with one_at_a_time:
        return _pandas_input(frame)


def _pandas_input(frame: Any) -> RawInput:
    check_array(_NAME, frame.shape, np.dtype(float))
    labels = [index_axis(frame.index), index_axis(frame.columns)]
    dims, kinds = _dims(frame), set(frame.dtypes)
    if all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in kinds):
        return RawInput(frame.sparse.to_coo(), _NAME, dims=dims, labels=labels)
    if np.dtype(object) in kinds:
        # Numbers beside None or NA make a column of objects.
        frame = frame.apply(lambda col: col.convert_dtypes() if col.dtype == object else col)
    return RawInput(_values(frame, _common_type(frame)), _NAME, dims=dims, labels=labels)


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


def _survey(part: Any) -> tuple[Any, np.dtype[Any], Array]:
    dtype = _common_type(part) if len(part) else np.dtype(bool)
    return part.index, dtype, _sketch(_values(part, dtype))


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
        declared, parts, dims = _common_type(frame), frame.to_delayed(), _dims(frame)
    indices, types, sketches = zip(*compute(*map(delayed(_survey), parts)), strict=True)
    dtype = np.result_type(declared, *types)  # Dask declares integers even beside a null.
    blocks = [
        dask.array.from_delayed(
            delayed(_values, pure=True)(part, dtype), (len(index), len(frame.columns)), dtype
        )
        for part, index in zip(parts, indices, strict=True)
    ]
    raw = dask_input(dask.array.concatenate(blocks))
    raw.data = raw.data.map_blocks(_as_surveyed, np.array(sketches), meta=raw.data._meta)
    # Partitions that are each numbered from 0 have no labels.
    labelled = any(index_axis(index) for index in indices)
    rows = index_axis(indices[0].append(list(indices[1:]))) if labelled else None
    raw.name, raw.dims, raw.labels = _NAME, dims, [rows, index_axis(frame.columns)]
    return raw
