"""HDF5 files, which NetCDF-4, AnnData's ``.h5ad`` and MATLAB v7.3 files are too."""

from __future__ import annotations

import glob
import os
import posixpath
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from distdeim.arrays import Array
from distdeim.errors import InputError
from distdeim.readers.files import File
from distdeim.readers.fingerprints import digest, local_stamp
from distdeim.readers.labels import text
from distdeim.readers.limits import require
from distdeim.readers.packing import default_fill
from distdeim.readers.raw_input import RawInput
from distdeim.readers.request import Request, Shape
from distdeim.readers.tree_search import tree_input
from distdeim.readers.trees import MAX_DEPTH, Node, Tree, UnreadableError
from distdeim.readers.windows import Box, Stored, page_chunks

#: The attributes in which HDF5 and NetCDF-4 tie variables to their dimensions.
_STRUCTURE = ("DIMENSION_LIST", "REFERENCE_LIST", "NAME", "_Netcdf4Dimid", "_Netcdf4Coordinates")


@contextmanager
def opened(file: File) -> Iterator[Any]:
    h5py = require("h5py", "netcdf" if file.suffix.startswith(".nc") else "hdf5", file.name)
    place = nullcontext(file.location) if file.local else file.open()
    with place as stream, h5py.File(stream, "r") as handle:
        yield handle


def _number_type(stored: np.dtype[Any]) -> np.dtype[Any]:
    """MATLAB keeps a complex number as a record."""
    if stored.names == ("real", "imag"):
        return np.result_type(stored[0], np.complex64)
    return np.dtype(stored.str) if stored.kind in "biufc" else stored


def _load_filters(dataset: Any, name: str) -> None:
    """Register compression plug-ins, such as Zstandard or Blosc, if the dataset needs one."""
    from h5py.h5z import filter_avail

    settings = dataset.id.get_create_plist()
    for number in (settings.get_filter(index)[0] for index in range(settings.get_nfilters())):
        if not filter_avail(number):
            with suppress(ImportError):
                import hdf5plugin  # noqa: F401
        if not filter_avail(number):
            raise InputError(
                f"{name} is compressed with the HDF5 filter {number}, which is not installed. "
                "Run: pip install hdf5plugin"
            )


def sources(dataset: Any, depth: int = 0) -> Iterator[str]:
    """Yield the files that hold a dataset's values. HDF5 reads a lost one as the fill value."""
    import h5py

    own, local = (holder := dataset.file).filename, holder.driver != "fileobj"
    yield from [own] * local + [name for name, _, _ in dataset.external or ()]
    parts = dataset.virtual_sources() if dataset.is_virtual and depth < MAX_DEPTH else []
    for name, path in dict.fromkeys((part.file_name, part.dset_name) for part in parts):
        found = _located(name, own) if local else []
        for file in found if name != "." else [None]:
            with h5py.File(file, "r") if file else nullcontext(dataset.file) as handle:
                if path not in handle and "%b" not in path:
                    break
                yield from (
                    sources(handle[path], depth + 1) if path in handle else [handle.filename]
                )
        else:
            if found or name == ".":
                continue
        raise InputError(
            f"The virtual dataset {dataset.name!r} needs {path!r} in {name!r}, which is missing or "
            "not on a local disk. Put that file beside it."
        )


def _located(name: str, own: str) -> list[str]:
    """Search for a virtual dataset's source as HDF5 does. ``%b`` stands for a series of them."""
    prefixes = filter(None, os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep))
    folders = [*prefixes, os.path.dirname(own), "", os.path.dirname(os.path.realpath(own))]
    whole, relative = ([name], os.path.basename(name)) if os.path.isabs(name) else ([], name)
    places = [*whole, *(os.path.join(folder, relative) for folder in folders)]
    series = (
        glob.glob(glob.escape(place).replace("%b", "[0-9]*").replace("%%", "%")) for place in places
    )
    return sorted(next(filter(None, series), []))


def dataset_stamp(dataset: Any) -> str | None:
    """Stamp the files of an open dataset, if it has any and is not open for writing."""
    paths = list(dict.fromkeys(sources(dataset))) if dataset and dataset.file.mode == "r" else []
    return _joined(*map(local_stamp, paths)) if paths and all(map(os.path.isfile, paths)) else None


def _joined(first: str | None, *others: str) -> str | None:
    return first and (digest(first, others) if others else first)


class Hdf5Array(Stored):
    """Each read opens the file, so no handle or lock outlives a job. With no file it is loaded."""

    def __init__(self, file: File | None, path: str, dataset: Any, shape: Shape = ()) -> None:
        """A ``shape`` beyond the dataset's own is made up with NetCDF's fill value."""
        _load_filters(dataset, repr(dataset.name) if file is None else file.name)
        self._file, self._path, self._extent = file, path, dataset.shape
        self._values = None if file else dataset[...]
        self.shape, self.dtype = shape or dataset.shape, _number_type(dataset.dtype)
        self.chunks = dataset.chunks or page_chunks(self.shape, self.dtype.itemsize)
        own = file.location if file else dataset.file.filename
        #: The other files that it reads, through links or as a virtual dataset.
        self.others = sorted({*map(os.path.abspath, sources(dataset))} - {os.path.abspath(own)})

    def check_visible(self) -> None:
        for file in [self._file, *map(File.at, self.others)] if self._file else []:
            file.check_visible()

    def read(self, box: Box) -> Array:
        if self._file is None:
            return self._numbers(np.asarray(self._values)[box])
        if self.others:
            self.check_visible()
        with opened(self._file) as handle:
            dataset = handle[self._path]
            if dataset.shape != self._extent:
                raise OSError(f"its shape changed from {self._extent} to {dataset.shape}")
            _load_filters(dataset, self._file.name)
            values = self._numbers(np.asarray(dataset[box]))
            short = [
                (0, span.stop - span.start - n) for span, n in zip(box, values.shape, strict=True)
            ]
            if not np.any(short):
                return values
            fill = dataset.attrs.get("_FillValue", default_fill(self.dtype) or dataset.fillvalue)
            return np.pad(values, short, constant_values=fill)

    def _numbers(self, values: Array) -> Array:
        pairs = values.dtype.names == ("real", "imag")
        return (values["real"] + 1j * values["imag"]).astype(self.dtype) if pairs else values


class _Attributes(Mapping[str, Any]):
    """Those of an open group or dataset. Each is slow to read, and most are never needed."""

    def __init__(self, item: Any) -> None:
        self._attrs = item.attrs
        self._names = dict.fromkeys(name for name in item.attrs if name not in _STRUCTURE)

    def __getitem__(self, name: str) -> Any:
        import h5py

        with suppress(OSError, TypeError):  # A type that NumPy does not have.
            if name in self._names and not isinstance(value := self._attrs[name], h5py.Empty):
                return value[0] if np.shape(value) == (1,) else value
        raise KeyError(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class Hdf5Tree(Tree):
    def __init__(self, handle: Any, file: File | None, name: str) -> None:
        self._handle, self._file, self.name = handle, file, name
        self._others: set[str] = set()
        self._nodes: dict[str, Node | None] = {}
        self._items: dict[str, Any] = {}

    def node(self, path: str) -> Node | None:
        if path not in self._nodes:
            self._nodes[path] = self._node(path)
        return self._nodes[path]

    def _node(self, path: str, *, named: bool = True) -> Node | None:
        import h5py

        try:
            item = self._items[path] = self._handle[path or "/"]
        except (KeyError, RuntimeError, OSError):  # Absent, or a link that leads nowhere.
            with suppress(KeyError, RuntimeError):
                link = self._handle.get(path, getlink=True)
                if isinstance(link, h5py.ExternalLink):
                    raise UnreadableError(
                        f"{path!r} in {self.name} links to {link.path!r} in {link.filename!r}, "
                        "which is missing. Restore it, or name another array with key."
                    ) from None
            return None
        lazy = _Attributes(item)
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return Node(path, lazy) if isinstance(item, h5py.Group) else None
        attrs = {name: value for name in lazy if (value := lazy.get(name)) is not None}
        dims = _dimensions(item) if named else (None, ())
        return Node(path, attrs, item.shape, _number_type(item.dtype), *dims)

    def children(self, path: str) -> list[str]:
        return [name for name in self._handle[path or "/"] if isinstance(name, str)]

    def stored(self, path: str, shape: Shape = ()) -> Hdf5Array:
        array = Hdf5Array(self._file, path, self._items.get(path) or self._handle[path], shape)
        self._others.update(array.others)
        return array

    def values(self, node: Node) -> Array:
        stored, item = self.stored(node.path), self._items.get(node.path)
        plain = item and (item.shape, item.dtype) == (stored.shape, stored.dtype)
        # Opening the file again would take longer than reading a short coordinate.
        return (
            np.asarray(item[()]) if item and plain and item.size < 2**16 else super().values(node)
        )

    def read(self, base: str, request: Request) -> RawInput:
        raw, path = tree_input(self, base, request)
        if file := self._file:
            others = sorted(self._others)
            raw.versioned(lambda: _joined(file.stamp(), *map(local_stamp, others)), file.location)
            raw.key = path
            if self._handle.mode != "r":  # This process may have writes that are not on disk yet.
                raw.stamp = None
        return raw


def _dimensions(dataset: Any) -> tuple[tuple[str, ...] | None, tuple[str, ...]]:
    """Name the dimensions after their scales, or else their labels, and give the way to each."""
    if not {"DIMENSION_LIST", "DIMENSION_LABELS"} & set(dataset.attrs):
        return None, ()
    try:
        group = posixpath.dirname(dataset.name)
        ways = [posixpath.relpath(d[0].name, group) if len(d) else d.label for d in dataset.dims]
    except (RuntimeError, KeyError, TypeError, ValueError):  # A copy of a dataset loses its scales.
        return None, ()
    ways = [way or f"dim_{axis}" for axis, way in enumerate(ways)]
    names = tuple(map(posixpath.basename, ways))
    return names if len(set(names)) == len(set(ways)) else tuple(ways), tuple(ways)


def _is_netcdf4(handle: Any) -> bool:
    """Before version 4.4.1 only the dimensions were marked."""
    items = (handle.get(name) for name, _ in zip(handle, range(100), strict=False))
    return "_NCProperties" in handle.attrs or any(
        item is not None and "_Netcdf4Dimid" in item.attrs for item in items
    )


class _Netcdf4Tree(Hdf5Tree):
    """NetCDF-4 is HDF5, with a structure that h5netcdf reads.

    That visits every variable first, so it is left for what is unusual.
    """

    def __init__(self, handle: Any, file: File | None, name: str) -> None:
        super().__init__(handle, file, name)
        self._library, self._paths = require("h5netcdf", "netcdf", name), dict[str, str]()
        self._lengths: dict[Any, tuple[str, int]] = {}

    @cached_property
    def _netcdf(self) -> Any:
        return self._library.File(self._handle, phony_dims="access")

    def _node(self, path: str, *, named: bool = True) -> Node | None:
        above, name = posixpath.split(path)
        renamed = posixpath.join(above, f"_nc4_non_coord_{name}")  # It is named like a dimension.
        self._paths[path] = own = renamed if renamed in self._handle else path
        node = super()._node(own, named=False)
        if node is None or node.shape is None:
            return node
        item, is_scale = self._items[own], node.words("CLASS") == ["DIMENSION_SCALE"]
        if is_scale and "not a netCDF variable" in text(item.attrs.get("NAME", "")):
            return None
        attrs = {"_FillValue": default_fill(node.dtype), **node.attrs}
        node, found = replace(node, path=path, attrs=attrs), []
        if is_scale and (item.ndim > 1 or own != path):
            found = list(zip(self._netcdf[path].dimensions, self._netcdf[path].shape, strict=True))
        else:
            from h5py.h5r import dereference

            with suppress(KeyError):  # A copy of a dataset loses its scales.
                lists = item.attrs.get("DIMENSION_LIST", ())
                scales = [dereference(each[-1], item.id) for each in lists if len(each)]
                found = [self._dimension(scale) for scale in ([item.id] if is_scale else scales)]
        if len(found) != item.ndim:
            return node
        shape = tuple(max(length, n) for (_, length), n in zip(found, item.shape, strict=True))
        return replace(node, shape=shape, dims=tuple(dim for dim, _ in found))

    def _dimension(self, scale: Any) -> tuple[str, int]:
        """Return a name and a length. An unlimited one is as long as its longest variable."""
        import h5py

        if scale not in self._lengths:
            if (name := h5py.h5i.get_name(scale)) is None:
                raise KeyError("the scale has been deleted")
            lengths = [scale.shape[0]]
            if scale.get_space().get_simple_extent_dims(True) == (h5py.h5s.UNLIMITED,):
                users = h5py.Dataset(scale).attrs.get("REFERENCE_LIST", ())
                for user, axis in users:
                    with suppress(KeyError):  # It has been deleted.
                        lengths += [h5py.h5r.dereference(user, scale).shape[axis]]
            self._lengths[scale] = posixpath.basename(text(name)), max(lengths)
        return self._lengths[scale]

    def children(self, path: str) -> list[str]:
        names = (name.removeprefix("_nc4_non_coord_") for name in super().children(path))
        return list(dict.fromkeys(names))

    def stored(self, path: str, shape: Shape = ()) -> Hdf5Array:
        node = self.node(path)
        return super().stored(self._paths[path], (node and node.shape) or ())


def _tree(handle: Any, file: File | None, name: str) -> Hdf5Tree:
    return (_Netcdf4Tree if _is_netcdf4(handle) else Hdf5Tree)(handle, file, name)


def hdf5_input(file: File, request: Request) -> dict[str, RawInput]:
    with opened(file) as handle:
        return request.each(partial(_tree(handle, file, file.name).read, ""))


def hdf5_object_input(item: Any, request: Request) -> RawInput:
    if not item:
        raise InputError("The HDF5 file is closed. Pass its path, or keep it open.")
    handle = item.file
    on_disk = handle.driver in ("sec2", "stdio", "windows") and os.path.isfile(handle.filename)
    file = File.at(handle.filename) if on_disk else None
    if file and handle.mode != "r":
        handle.flush()  # Reads go through the path.
    tree = _tree(handle, file, file.name if file else "the HDF5 object")
    return tree.read(item.name.strip("/"), request)
