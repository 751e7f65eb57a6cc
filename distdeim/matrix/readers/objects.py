"""Inputs that are Python objects. No library is imported just to recognise its types."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from distdeim.errors import InputError
from distdeim.matrix.readers.field import Field
from distdeim.matrix.readers.packing import fill_masked
from distdeim.matrix.readers.request import Request

_NAME = "the array"


def is_instance(data: Any, module: str, *names: str) -> bool:
    """An object cannot belong to a library that was never imported."""
    library = sys.modules.get(module)
    return library is not None and any(
        isinstance(data, getattr(library, name, ())) for name in names
    )


def is_sparse(data: Any) -> bool:
    return is_instance(data, "scipy.sparse", "sparray", "spmatrix") or is_instance(
        data, "sparse", "SparseArray"
    )


def object_field(data: Any, request: Request) -> Field:
    """Return the array that the request means, within any supported object."""
    if type(data) is np.ndarray and request.key is None:
        return Field(data, _NAME)
    if is_instance(data, "anndata.abc", "CSRDataset", "CSCDataset"):
        data = data.group  # A backed sparse matrix.
    if is_instance(data, "zarr", "Array", "Group"):
        from distdeim.matrix.readers.zarr_stores import zarr_object_field

        return zarr_object_field(data, request)
    if is_instance(data, "h5py", "Dataset", "Group"):
        from distdeim.matrix.readers.hdf5 import hdf5_object_field

        return hdf5_object_field(data, request)
    if is_instance(data, "xarray", "DataArray", "Dataset", "Variable"):
        from distdeim.matrix.readers.xarray_objects import xarray_field

        return xarray_field(data, request)
    if is_instance(data, "anndata", "AnnData", "Raw"):
        from distdeim.matrix.readers.anndata import anndata_object_field

        return anndata_object_field(data, request)
    if isinstance(data, Mapping) and not is_sparse(data):
        return _mapping_field(data, request)
    request.refuse_key(_NAME)
    if is_instance(data, "netCDF4", "Variable"):
        data = data[...]  # As an array it would lose its mask.
    if is_instance(data, "pyarrow", "Table") or is_instance(data, "polars", "DataFrame"):
        data = data.to_pandas()
    if is_instance(data, "pandas", "DataFrame") or is_instance(data, "dask.dataframe", "DataFrame"):
        from distdeim.matrix.readers.frames import frame_field

        return frame_field(data)
    if is_instance(data, "dask.array", "Array"):
        from distdeim.matrix.readers.dask_arrays import dask_field

        return dask_field(data)
    if is_sparse(data):
        return Field(data, "the sparse matrix")
    if isinstance(data, np.memmap):
        from distdeim.matrix.readers.raw import memmap_field

        return memmap_field(data)
    return Field(_dense(data), _NAME)


def _mapping_field(arrays: Mapping[Any, Any], request: Request) -> Field:
    """Choose among what ``numpy.load`` or ``scipy.io.loadmat`` returned."""
    shapes = {
        key: tuple(value.shape)
        for key, value in arrays.items()
        if isinstance(key, str) and getattr(getattr(value, "dtype", None), "kind", "O") in "biufc"
    }
    key = request.choose("the mapping", shapes)
    field = object_field(arrays[key], Request())
    field.name = f"the array {key!r}"
    return field


def _dense(data: Any) -> np.ndarray[Any, Any]:
    masked = isinstance(data, list | tuple) and any(np.ma.isMaskedArray(row) for row in data)
    try:
        array = np.ma.array(data) if masked else np.asanyarray(data)
    except (ValueError, TypeError, RuntimeError) as error:
        cause = "its rows differ in length" if "inhomogeneous" in str(error) else str(error)
        raise InputError(
            f"The {type(data).__name__} is not a matrix: {cause}. Pass a two-dimensional array."
        ) from None
    if array.ndim == 0 and array.dtype.kind not in "biufc":
        raise InputError(
            f"An object of type {type(data).__name__} is not a matrix. Pass a path, a URL, or "
            "a NumPy, SciPy sparse, Zarr, Dask, xarray or pandas object."
        )
    return fill_masked(array)
