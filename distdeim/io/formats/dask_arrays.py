"""Dask arrays, and the files and arrays that a Dask graph or a lazy xarray variable reads."""

from __future__ import annotations

import glob
import math
import os
import re
import sys
import threading
import types
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np

from distdeim.arrays import Array, DType, SparseArray, is_instance, is_sparse
from distdeim.errors import InputError
from distdeim.io.fingerprints import content_stamp, digest, local_stamp
from distdeim.io.limits import Shape
from distdeim.io.packing import Packing, fill_masked
from distdeim.io.reader_interface import RawInput
from distdeim.runtime.engine import Engine
from distdeim.runtime.locations import is_url, redact, with_slashes

if TYPE_CHECKING:
    from dask.array.core import Array as DaskArray


def dask_input(array: DaskArray) -> RawInput:
    """Return the input of a Dask array, with any unknown chunk sizes computed."""
    name, inputs = array.name, GraphInputs(array)
    if any(math.isnan(side) for side in array.shape):
        # compute_chunk_sizes works in place, so call it on a new object with the same graph.
        array = type(array)(array.dask, array.name, array.chunks, meta=array._meta)
        array.compute_chunk_sizes()

    def stamp() -> str | None:
        """Dask's name for an array covers the operations, but not the contents of files."""
        return None if (stamps := inputs.stamps()) is None else digest(name, stamps)

    return RawInput(array, "the Dask array", stamp, version=inputs.version)


def dask_matrix(array: DaskArray, rows: Shape, cols: Shape, packing: Packing | None) -> DaskArray:
    """Flatten an array to a matrix of non-empty chunks, all NumPy arrays or all ``csr_array``."""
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
        import scipy.sparse

        meta = scipy.sparse.csr_array((0, 0), dtype=array.dtype)
        array = array.map_blocks(_sparse_block, dtype=array.dtype, meta=meta)
    return array


def _sparse_block(block: Array) -> SparseArray:
    import scipy.sparse

    from distdeim.io.sparse import canonical_csr

    return canonical_csr(block if is_sparse(block) else scipy.sparse.csr_array(fill_masked(block)))


def _dense_block(block: Array, packing: Packing | None, dtype: DType) -> Array:
    """Unpack and check a chunk, since ``from_delayed`` declares plain arrays whatever it gets."""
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


#: Code from these packages reads only the files that its arguments name.
_TRUSTED_PACKAGES = {
    *("dask", "dask_expr", "distdeim", "distributed", "toolz", "cytoolz", "tlz", "cloudpickle"),
    *("numpy", "scipy", "sparse", "pandas", "pyarrow", "xarray", "zarr", "anndata", "cftime"),
    *("h5py", "h5netcdf", "netCDF4", "builtins", "collections", "copyreg", "dataclasses"),
    *("datetime", "enum", "functools", "_functools", "operator", "_operator", "pathlib", "typing"),
}
#: Dask's hash of a layer's arguments. A name without one does not identify what the layer computes.
_TOKEN = re.compile("[0-9a-f]{12}")
_LOCKS = (type(threading.Lock()), type(threading.RLock()))


class GraphInputs(cloudpickle.Pickler):  # type: ignore[misc]
    """The arrays and files that a graph reads, for its fingerprint.

    They are found by pickling the graph to nowhere, since that reaches them inside any wrapper.
    """

    def __init__(self, data: object) -> None:
        super().__init__(types.SimpleNamespace(write=lambda data: None))
        #: The paths of files, and the arrays of NumPy, Zarr and h5py, by their ``id``.
        self.found: dict[int, Any] = {}
        self._words: set[str] = set()
        layers = data.dask.layers if hasattr(data, "dask") else {"": data}
        #: Whether the graph may read more than was found, as a user's own function can.
        self.opaque = not all(_TOKEN.search(str(name)) for name in layers if name)
        self._delayed = any(str(name).startswith("from-value") for name in layers)
        for part in layers.values():
            try:
                self.dump(part)
            except Exception:  # A graph for threads may hold anything.
                self.opaque = True

    def persistent_id(self, item: object) -> int | None:
        """Record an object that pickle meets. Return 0 to skip its contents, or None to enter."""
        if isinstance(item, str | os.PathLike):
            path = os.fsdecode(item)
            if "." not in path or not os.path.isfile(path):
                # Outside a delayed call, a bare word is no path, even if a folder has that name.
                may_be_path = self._delayed or "/" in with_slashes(path).strip("/")
                if may_be_path and path not in self._words:
                    self._words.add(path)
                    self.opaque |= _may_name_a_file(path)
                self.opaque |= is_url(path) or ("*" in path and "." in path)
                return None
        elif isinstance(item, types.FunctionType | types.BuiltinFunctionType | type):
            package = (item.__module__ or "builtins").partition(".")[0]
            self.opaque |= package not in _TRUSTED_PACKAGES
            return None
        elif isinstance(item, _LOCKS):
            return 0
        elif is_instance(item, "distributed", "Future"):  # Its key may outlast its files.
            self.opaque = True
            return 0
        elif not (_is_numeric(item) or _is_zarr(item) or is_instance(item, "h5py", "Dataset")):
            return None
        self.found[id(item)] = item
        return 0

    def version(self) -> str:
        """Return text that changes when any of the files does. No value is read."""
        return digest(sorted(set(map(str, self._file_stamps()))))

    def stamps(self) -> list[str] | None:
        """Return a stamp of each array and file, or None if there may be other inputs."""
        if self.opaque:
            return None
        if None in (stamps := set(self._file_stamps())) or list(self._external_members()):
            return None
        arrays = (item for item in self.found.values() if _is_numeric(item))
        return sorted({*map(str, stamps), *map(content_stamp, arrays)})

    def require_virtual_sources(self, name: str) -> None:
        """Raise if a virtual dataset of this name lacks a source, which would be read as zeros."""
        for item in self._external_members():
            if item is not None and item.name.rpartition("/")[2] == name:
                from distdeim.io.formats.hdf5 import source_files

                list(source_files(item))

    def _external_members(self) -> Iterator[Any]:
        for path in {item for item in self.found.values() if isinstance(item, str | os.PathLike)}:
            yield from _external_hdf5_members(path)

    def _file_stamps(self) -> Iterator[str | None]:
        for item in self.found.values():
            if isinstance(item, str | os.PathLike):
                yield local_stamp(os.fsdecode(item))
            elif _is_zarr(item):
                from distdeim.io.formats.zarr_stores import node_stamp

                yield node_stamp(item.store, item.path)
            elif not _is_numeric(item):
                from distdeim.io.formats.hdf5 import dataset_stamp

                yield dataset_stamp(item)


def _external_hdf5_members(path: str | os.PathLike[str]) -> Iterator[Any]:
    """Yield the members of an HDF5 file whose values are in other files, or None if unsure."""
    with open(path, "rb") as stream:
        if stream.read(4) != b"\x89HDF":
            return
    try:
        import h5py

        with h5py.File(path, "r") as file:
            links: dict[str, object] = {}
            file.visititems_links(links.__setitem__)
            for name, link in links.items():
                item = file.get(name) if isinstance(link, h5py.HardLink) else None
                external = isinstance(item, h5py.Dataset) and (item.is_virtual or item.external)
                if external or isinstance(link, h5py.ExternalLink):
                    yield item
    except (ImportError, OSError):
        yield None


def _may_name_a_file(word: str) -> bool:
    """Whether a word names a file, perhaps without the suffix that ``loadmat`` would add."""
    path = os.path.expanduser(word)
    stem = word and word.isprintable() and not _TOKEN.search(word)  # A graph is full of keys.
    return os.path.exists(path) or bool(stem and glob.glob(glob.escape(path) + ".*"))


def _is_numeric(item: object) -> bool:
    return (type(item) is np.ndarray or type(item) is np.memmap) and item.dtype.kind in "biufc"


def _is_zarr(item: object) -> bool:
    return is_instance(item, "zarr", "Array")


def require_stores_visible(data: object, engine: Engine) -> None:
    """Raise ``InputError`` if a worker cannot see a Zarr array that ``data`` refers to.

    On such a worker, zarr would read the missing chunks as zeros without any error.
    """
    if "zarr" not in sys.modules:
        return
    from zarr.storage import FsspecStore, LocalStore

    from distdeim.runtime.zarr_chunks import check_stored

    for array in GraphInputs(data).found.values():
        if _is_zarr(array) and isinstance(store := array.store, LocalStore | FsspecStore):
            root = store.root if isinstance(store, LocalStore) else store.path
            name = f"the Zarr array in '{redact(str(root))}'"
            engine.require_visible(partial(check_stored, array, "it"), name)
