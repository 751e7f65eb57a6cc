"""Dask arrays: known chunks, none empty, each a NumPy array or a SciPy ``csr_array``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse

from distdeim.arrays import is_sparse
from distdeim.errors import InputError
from distdeim.readers.fingerprints import digest
from distdeim.readers.graphs import Inputs
from distdeim.readers.packing import Packing, fill_masked
from distdeim.readers.raw_input import RawInput
from distdeim.readers.request import Shape
from distdeim.readers.sparse import canonical


def dask_input(array: Any) -> RawInput:
    name, inputs = array.name, Inputs(array)
    if any(math.isnan(side) for side in array.shape):
        # On a new handle: the call changes the array that it is made on.
        array = type(array)(array.dask, array.name, array.chunks, meta=array._meta)
        array.compute_chunk_sizes()

    def stamp() -> str | None:
        """Dask's name for an array covers the operations, but not the contents of files."""
        return None if (stamps := inputs.stamps()) is None else digest(name, stamps)

    return RawInput(array, "the Dask array", stamp, version=inputs.version)


def dask_matrix(array: Any, rows: Shape, cols: Shape, packing: Packing | None) -> Any:
    """Flatten the array and make its chunks uniform in kind."""
    for axis, sizes in enumerate(array.chunks):
        if 0 in sizes:
            array = array.blocks[(slice(None),) * axis + (np.flatnonzero(sizes).tolist(),)]
    sparse = is_sparse(array._meta)
    if not sparse:
        dtype = packing.dtype if packing else array.dtype
        if np.ma.isMaskedArray(array._meta) and dtype.kind not in "fc":
            dtype = np.dtype(np.float64)
        meta = np.empty((0,) * array.ndim, dtype)
        array = array.map_blocks(_dense_block, packing, dtype, dtype=dtype, meta=meta)
    if (rows, cols) != ((0,), (1,)):
        height = math.prod(array.shape[axis] for axis in rows)
        array = array.transpose(rows + cols).reshape(height, array.size // height)
    if sparse:
        meta = scipy.sparse.csr_array((0, 0), dtype=array.dtype)
        array = array.map_blocks(_sparse_block, dtype=array.dtype, meta=meta)
    return array


def _sparse_block(block: Any) -> Any:
    return canonical(block if is_sparse(block) else scipy.sparse.csr_array(fill_masked(block)))


def _dense_block(block: Any, packing: Packing | None, dtype: np.dtype[Any]) -> Any:
    """Every block passes here, because ``from_delayed`` declares plain arrays whatever it gets."""
    if is_sparse(block):
        raise InputError(
            "The Dask array declares dense chunks, but one is sparse. Build it with "
            "meta=scipy.sparse.csr_array((0, 0))."
        )
    if packing:
        block = np.ma.array(packing(np.asarray(block)), mask=np.ma.getmask(block))
    values = fill_masked(block)
    if not np.can_cast(values.dtype, dtype, "same_kind"):
        raise InputError(
            f"The Dask array declares the type {dtype}, but a chunk is masked or holds "
            f"{block.dtype}. Build it with the dtype and meta of its chunks."
        )
    return values.astype(dtype, copy=False)
