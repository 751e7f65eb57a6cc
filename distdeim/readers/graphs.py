"""Find out what a Dask graph, or a lazy xarray variable, reads."""

from __future__ import annotations

import glob
import io
import os
import re
import sys
import threading
import types
from collections.abc import Iterator
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from distdeim.arrays import is_instance
from distdeim.engine.base import Engine
from distdeim.files.locations import is_url, redact
from distdeim.readers.fingerprints import content_stamp, digest, local_stamp

#: Code from these packages reads only the files that its arguments name.
_TRANSPARENT = {
    *("dask", "dask_expr", "distdeim", "distributed", "toolz", "cytoolz", "tlz", "cloudpickle"),
    *("numpy", "scipy", "sparse", "pandas", "pyarrow", "xarray", "zarr", "anndata", "cftime"),
    *("h5py", "h5netcdf", "netCDF4", "builtins", "collections", "copyreg", "dataclasses"),
    *("datetime", "enum", "functools", "_functools", "operator", "_operator", "pathlib", "typing"),
}
#: A layer's name without one was chosen by hand, and says nothing of its arguments.
_TOKEN = re.compile("[0-9a-f]{12}")
_LOCKS = (type(threading.Lock()), type(threading.RLock()))


class _Discard(io.RawIOBase):
    def write(self, data: Any) -> int:
        return memoryview(data).nbytes


class Inputs(cloudpickle.Pickler):  # type: ignore[misc]
    """The arrays and files behind an object. Pickling reaches them inside any wrapper."""

    def __init__(self, data: Any) -> None:
        super().__init__(_Discard())
        self._found: dict[int, Any] = {}
        self._words: set[str] = set()
        layers = data.dask.layers if hasattr(data, "dask") else {"": data}
        #: Whether it may read anything else, as a user's own function can.
        self.opaque = not all(_TOKEN.search(str(name)) for name in layers if name)
        self._delayed = any(str(name).startswith("from-value") for name in layers)
        for part in layers.values():
            try:
                self.dump(part)
            except Exception:  # A graph for threads may hold anything.
                self.opaque = True

    def persistent_id(self, item: Any) -> int | None:
        if isinstance(item, str | os.PathLike):
            path = os.fsdecode(item)
            if "." not in path or not os.path.isfile(path):
                # Outside a delayed call, a word is a name even if some folder shares it.
                meant = self._delayed or os.sep in path.strip(os.sep)
                if meant and path not in self._words:
                    self._words.add(path)
                    self.opaque |= _may_name_a_file(path)
                self.opaque |= is_url(path) or ("*" in path and "." in path)
                return None
        elif isinstance(item, types.FunctionType | types.BuiltinFunctionType | type):
            package = (item.__module__ or "builtins").partition(".")[0]
            self.opaque |= package not in _TRANSPARENT
            return None
        elif isinstance(item, _LOCKS):
            return 0
        elif is_instance(item, "distributed", "Future"):  # Its key may outlast its files.
            self.opaque = True
            return 0
        elif not (_is_numbers(item) or _is_zarr(item) or is_instance(item, "h5py", "Dataset")):
            return None
        self._found[id(item)] = item
        return 0

    def version(self) -> str:
        """Return text that changes when any of the files does. No value is read."""
        return digest(sorted(set(map(str, self._file_stamps()))))

    def stamps(self) -> list[str] | None:
        """Return a stamp of each array and file, or None if there may be other inputs."""
        stamps = set() if self.opaque else set(self._file_stamps())
        if self.opaque or None in stamps or any(True for _ in self._spread()):
            return None
        arrays = (item for item in self._found.values() if _is_numbers(item))
        return sorted({*map(str, stamps), *map(content_stamp, arrays)})

    def require_virtual_sources(self, name: str) -> None:
        """Raise if a virtual dataset of this name lacks a source, which would be read as zeros."""
        for item in self._spread():
            if item is not None and item.name.rpartition("/")[2] == name:
                from distdeim.readers.hdf5 import sources

                list(sources(item))

    def _spread(self) -> Iterator[Any]:
        for path in {item for item in self._found.values() if isinstance(item, str | os.PathLike)}:
            yield from _spread_members(path)

    def _file_stamps(self) -> Iterator[str | None]:
        for item in self._found.values():
            if isinstance(item, str | os.PathLike):
                yield local_stamp(os.fsdecode(item))
            elif _is_zarr(item):
                from distdeim.readers.zarr_stores import node_stamp

                yield node_stamp(item.store, item.path)
            elif not _is_numbers(item):
                from distdeim.readers.hdf5 import dataset_stamp

                yield dataset_stamp(item)

    def zarr_arrays(self) -> list[Any]:
        return [item for item in self._found.values() if _is_zarr(item)]


def _spread_members(path: Any) -> Iterator[Any]:
    """Yield the members of an HDF5 file whose values are in other files, or None if unsure."""
    with open(path, "rb") as stream:
        if stream.read(4) != b"\x89HDF":
            return
    try:
        import h5py

        with h5py.File(path, "r") as file:
            links: dict[str, Any] = {}
            file.visititems_links(links.__setitem__)
            for name, link in links.items():
                item = file.get(name) if isinstance(link, h5py.HardLink) else None
                spread = isinstance(item, h5py.Dataset) and (item.is_virtual or item.external)
                if spread or isinstance(link, h5py.ExternalLink):
                    yield item
    except (ImportError, OSError):
        yield None


def _may_name_a_file(word: str) -> bool:
    """Some loaders add a suffix, as ``loadmat`` does."""
    path = os.path.expanduser(word)
    stem = word and word.isprintable() and not _TOKEN.search(word)  # A graph is full of keys.
    return os.path.exists(path) or bool(stem and glob.glob(glob.escape(path) + ".*"))


def _is_numbers(item: Any) -> bool:
    return type(item) in (np.ndarray, np.memmap) and item.dtype.kind in "biufc"


def _is_zarr(item: Any) -> bool:
    return is_instance(item, "zarr", "Array")


def require_stores_visible(data: Any, engine: Engine) -> None:
    """Raise ``InputError`` if a worker cannot see a Zarr array that ``data`` refers to.

    Read through zarr, its chunks would be zeros there, and no error.
    """
    if "zarr" not in sys.modules:
        return
    from zarr.storage import FsspecStore, LocalStore

    from distdeim.matrix.zarr_chunks import check_stored

    for array in Inputs(data).zarr_arrays():
        if isinstance(store := array.store, LocalStore | FsspecStore):
            root = store.root if isinstance(store, LocalStore) else store.path
            name = f"the Zarr array in '{redact(str(root))}'"
            engine.require_visible(partial(check_stored, array, "it"), name)
