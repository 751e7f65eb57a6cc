"""Inputs that are Python objects. No library is imported just to recognise its types."""

from __future__ import annotations

import posixpath
from collections.abc import Mapping
from typing import Any

import numpy as np

from distdeim.arrays import is_instance, is_sparse
from distdeim.errors import InputError, one_line
from distdeim.readers.labels import index_axis
from distdeim.readers.packing import fill_masked
from distdeim.readers.raw_input import RawInput
from distdeim.readers.request import Request

_NAME = "the array"


def object_input(data: Any, request: Request) -> RawInput:
    """Return the array that the request means, within any supported object."""
    if type(data) is np.ndarray and request.key is None:
        return RawInput(data, _NAME)
    if is_instance(data, "anndata.abc", "CSRDataset", "CSCDataset"):
        data = data.group  # A backed sparse matrix.
    if is_instance(data, "zarr", "Array", "Group"):
        from distdeim.readers.zarr_stores import zarr_object_input

        return zarr_object_input(data, request)
    if is_instance(data, "h5py", "Dataset", "Group"):
        from distdeim.readers.hdf5 import hdf5_object_input

        return hdf5_object_input(data, request)
    if is_instance(data, "xarray", "DataArray", "Dataset", "Variable"):
        from distdeim.readers.xarray_objects import xarray_input

        return xarray_input(data, request, object_input)
    if is_instance(data, "anndata", "AnnData", "Raw"):
        return _anndata_input(data, request)
    if isinstance(data, Mapping) and not is_sparse(data):
        return _mapping_input(data, request)
    if is_instance(data, "pyarrow", "Table") or is_instance(data, "polars", "DataFrame"):
        data = data.to_pandas()
    if is_instance(data, "pandas", "DataFrame") or is_instance(data, "dask.dataframe", "DataFrame"):
        from distdeim.readers.frames import frame_input

        return frame_input(data, request)
    request.refuse_key(_NAME)
    if is_instance(data, "scipy.sparse.linalg", "LinearOperator"):
        raise InputError(
            "Only svd, cur and compare take an operator. Pass its entries, or its SVD."
        )
    if is_instance(data, "netCDF4", "Variable"):
        data = data[...]  # As an array it would lose its mask.
    if is_instance(data, "dask.array", "Array"):
        from distdeim.readers.dask_arrays import dask_input

        return dask_input(data)
    if is_sparse(data):
        return RawInput(data, "the sparse matrix")
    if isinstance(data, np.memmap):
        from distdeim.readers.raw import memmap_input

        return memmap_input(data)
    return RawInput(_dense(data), _NAME)


def _mapping_input(arrays: Mapping[Any, Any], request: Request) -> RawInput:
    """Choose among what ``numpy.load`` or ``scipy.io.loadmat`` returned."""
    shapes = {
        key: tuple(value.shape)
        for key, value in arrays.items()
        if isinstance(key, str) and getattr(getattr(value, "dtype", None), "kind", "O") in "biufc"
    }
    key = request.choose("the mapping", shapes)
    raw = object_input(arrays[key], Request())
    raw.name, own = f"the array {key!r}", raw.attrs.pop(raw.variable or "", {})
    raw.variable, raw.attrs[key] = key, own
    return raw


def _anndata_input(adata: Any, request: Request) -> RawInput:
    """Read an ``AnnData``, or its ``raw``, which has only some of the slots."""
    from distdeim.readers.anndata import TABLES

    matrices, indices = {"X": adata.X}, {"obs": adata.obs_names, "var": adata.var_names}
    if (unfiltered := getattr(adata, "raw", None)) is not None:
        matrices["raw/X"], indices["raw/var"] = unfiltered.X, unfiltered.var_names
    for slot in ("layers", "obsm", "varm", "obsp", "varp"):
        matrices |= {f"{slot}/{key}": item for key, item in getattr(adata, slot, {}).items() if key}
    shapes = {key: tuple(item.shape) for key, item in matrices.items() if hasattr(item, "shape")}
    key = request.choose("the AnnData object", shapes, "X")
    raw = object_input(matrices[key], Request())
    raw.name = f"{key!r} in the AnnData object"
    if len(shapes[key]) == 2:
        tables = TABLES.get(key) or TABLES[key.split("/")[0]]
        raw.labels = [
            index_axis(indices[table], posixpath.basename(table)) if table else own
            for table, own in zip(tables, raw.labels or (None, None), strict=True)
        ]
    return raw


def _is_ragged(data: Any) -> bool:
    """Whether nested lists differ in length, at any depth."""
    level = [data]
    while nested := [x for x in level if isinstance(x, list | tuple) or getattr(x, "ndim", 0) > 0]:
        if len(nested) < len(level) or len(set(map(len, nested))) > 1:
            return True
        level = [item for row in nested for item in row] if isinstance(data, list | tuple) else []
    return False


def _dense(data: Any) -> np.ndarray[Any, Any]:
    masked = isinstance(data, list | tuple) and any(np.ma.isMaskedArray(row) for row in data)
    try:
        array = np.ma.array(data) if masked else np.asanyarray(data)
    except (ValueError, TypeError, RuntimeError) as error:
        cause = "its rows differ in length" if _is_ragged(data) else one_line(error)
        raise InputError(
            f"The {type(data).__name__} is not a matrix: {cause}. Pass a two-dimensional array."
        ) from None
    if array.ndim == 0 and array.dtype.kind not in "biufc":
        raise InputError(
            f"An object of type {type(data).__name__} is not a matrix. Pass a path or URL, a list "
            "of them, or a NumPy, SciPy sparse, Zarr, Dask, xarray or pandas object."
        )
    return fill_masked(array)
