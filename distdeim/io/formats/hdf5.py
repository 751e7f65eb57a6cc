"""HDF5 files, which NetCDF-4, AnnData's ``.h5ad`` and MATLAB v7.3 files are too."""

from __future__ import annotations

import glob
import os
import posixpath
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from distdeim.arrays import Array, DType
from distdeim.errors import InputError
from distdeim.io.files import File
from distdeim.io.fingerprints import digest, local_stamp
from distdeim.io.formats.hdf5_chunks import has_chunk_table, read_box, read_by_table
from distdeim.io.formats.tree_search import tree_input
from distdeim.io.formats.trees import MAX_DEPTH, Node, Tree, UnreadableError
from distdeim.io.limits import Shape, require
from distdeim.io.metadata import as_text
from distdeim.io.packing import default_fill
from distdeim.io.reader_interface import RawInput, ReadRequest
from distdeim.io.stored_arrays import Box, StoredArray, page_chunks

if TYPE_CHECKING:
    import h5py

#: The attributes in which HDF5 and NetCDF-4 tie variables to their dimensions.
_SCALE_ATTRS = ("DIMENSION_LIST", "REFERENCE_LIST", "NAME", "_Netcdf4Dimid", "_Netcdf4Coordinates")


@contextmanager
def open_hdf5(file: File) -> Iterator[h5py.File]:
    library = require("h5py", "netcdf" if file.suffix.startswith(".nc") else "hdf5", file.name)
    place = nullcontext(file.location) if file.local else file.open()
    with place as stream, library.File(stream, "r") as handle:
        yield handle


def _numeric_dtype(stored: DType) -> DType:
    """Return the type of a dataset's values. MATLAB stores a complex number as a record."""
    if stored.names == ("real", "imag"):
        return np.result_type(stored[0], np.complex64)
    return np.dtype(stored.str) if stored.kind in "biufc" else stored


def _load_filters(dataset: h5py.Dataset, name: str) -> None:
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


def source_files(dataset: h5py.Dataset, depth: int = 0) -> Iterator[str]:
    """Yield the files that hold a dataset's values.

    Raise if a virtual dataset's source is missing, because HDF5 would read it as the fill value.
    """
    import h5py

    holder = dataset.file
    local = holder.driver != "fileobj"
    if local:
        yield holder.filename
    yield from (name for name, _, _ in dataset.external or ())
    parts = dataset.virtual_sources() if dataset.is_virtual and depth < MAX_DEPTH else []
    for name, path in dict.fromkeys((part.file_name, part.dset_name) for part in parts):
        missing = InputError(
            f"The virtual dataset {dataset.name!r} needs {path!r} in {name!r}, which is missing or "
            "not on a local disk. Put that file beside it."
        )
        found = _find_virtual_source(name, holder.filename) if local else []
        if not found and name != ".":  # The name "." stands for the dataset's own file.
            raise missing
        for file in found if name != "." else [None]:
            with h5py.File(file, "r") if file else nullcontext(holder) as handle:
                if path in handle:
                    yield from source_files(handle[path], depth + 1)
                elif "%b" in path:
                    yield handle.filename
                else:
                    raise missing


def _find_virtual_source(name: str, holder: str) -> list[str]:
    """Search for a virtual dataset's source as HDF5 does. ``%b`` stands for a series of files."""
    prefixes = filter(None, os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep))
    folders = [*prefixes, os.path.dirname(holder), "", os.path.dirname(os.path.realpath(holder))]
    relative = os.path.basename(name) if os.path.isabs(name) else name
    places = [os.path.join(folder, relative) for folder in folders]
    for place in [name, *places] if os.path.isabs(name) else places:
        if found := glob.glob(glob.escape(place).replace("%b", "[0-9]*").replace("%%", "%")):
            return sorted(found)
    return []


def dataset_stamp(dataset: h5py.Dataset) -> str | None:
    """Stamp the files of an open dataset, if it has any and is not open for writing."""
    paths = [*dict.fromkeys(source_files(dataset))] if dataset and dataset.file.mode == "r" else []
    on_disk = paths and all(map(os.path.isfile, paths))
    return _combined_stamp(local_stamp(paths[0]), paths[1:]) if on_disk else None


def _combined_stamp(stamp: str | None, others: list[str]) -> str | None:
    """Add the stamps of further local files to one file's stamp."""
    return digest(stamp, tuple(map(local_stamp, others))) if stamp and others else stamp


class Hdf5Array(StoredArray):
    """An HDF5 dataset. Each read opens the file, so that no handle or lock outlives a job.

    A dataset that has no file on disk is loaded at once.
    """

    #: The first release pickled a loaded dataset without this attribute.
    _file: File | None = None
    #: Whether reads can bypass h5py. Older pickles lack this attribute.
    _has_table = False

    def __init__(self, file: File | None, path: str, dataset: Any, shape: Shape = ()) -> None:
        """Where ``shape`` exceeds the dataset's own, reads are padded with NetCDF's fill value."""
        _load_filters(dataset, repr(dataset.name) if file is None else file.name)
        self._file, self._path, self._extent = file, path, dataset.shape
        self._values = None if file else dataset[...]
        self.shape, self.dtype = shape or dataset.shape, _numeric_dtype(dataset.dtype)
        self.chunks = dataset.chunks or page_chunks(self.shape, self.dtype.itemsize)
        own = os.path.abspath(file.location if file else dataset.file.filename)
        #: The other files that the dataset reads, through links or as a virtual dataset.
        self.others = sorted({*map(os.path.abspath, source_files(dataset))} - {own})
        self._has_table = bool(file and file.local and not self.others) and has_chunk_table(dataset)

    def check_visible(self) -> None:
        for file in [self._file, *map(File.at, self.others)] if self._file else []:
            file.check_visible()

    def read(self, box: Box) -> Array:
        if self._file is None:
            return self._numbers(np.asarray(self._values)[box])
        if self._has_table:
            values = read_by_table(self._file.location, self._path, self._extent, box)
            if values is not None:
                return self._numbers(values)
        if self.others:
            self.check_visible()
        with open_hdf5(self._file) as handle:
            dataset = handle[self._path]
            if dataset.shape != self._extent:
                raise OSError(f"its shape changed from {self._extent} to {dataset.shape}")
            _load_filters(dataset, self._file.name)
            values = self._numbers(read_box(dataset, box))
            padding = [(0, x.stop - x.start - n) for x, n in zip(box, values.shape, strict=True)]
            if not np.any(padding):
                return values
            fill = dataset.attrs.get("_FillValue", default_fill(self.dtype) or dataset.fillvalue)
            return np.pad(values, padding, constant_values=fill)

    def _numbers(self, values: Array) -> Array:
        pairs = values.dtype.names == ("real", "imag")
        return (values["real"] + 1j * values["imag"]).astype(self.dtype) if pairs else values


class _Attributes(Mapping[str, object]):
    """The attributes of a group or dataset, read on demand, because each is slow to read."""

    def __init__(self, item: h5py.HLObject) -> None:
        self._attrs = item.attrs
        self._names = dict.fromkeys(name for name in item.attrs if name not in _SCALE_ATTRS)

    def __getitem__(self, name: str) -> object:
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
    """An open HDF5 file. ``file`` is None if the file cannot be opened again by its path."""

    def __init__(self, handle: h5py.File, file: File | None, name: str) -> None:
        self._handle, self._file, self.name = handle, file, name
        self._others: set[str] = set()
        self._nodes: dict[str, Node | None] = {}
        self._items: dict[str, h5py.HLObject] = {}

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
        dims, scales = _dimensions(item) if named else (None, ())
        return Node(path, attrs, item.shape, _numeric_dtype(item.dtype), dims, scales)

    def children(self, path: str) -> list[str]:
        return [name for name in self._handle[path or "/"] if isinstance(name, str)]

    def stored(self, path: str, shape: Shape = ()) -> Hdf5Array:
        array = Hdf5Array(self._file, path, self._items.get(path) or self._handle[path], shape)
        self._others.update(array.others)
        return array

    def values(self, node: Node) -> Array:
        stored = self.stored(node.path)
        item = self._items.get(node.path)
        # Opening the file again would take longer than reading a short coordinate.
        if item and (item.shape, item.dtype) == (stored.shape, stored.dtype) and item.size < 2**16:
            return np.asarray(item[()])
        return super().values(node)

    def read(self, base: str, request: ReadRequest) -> RawInput:
        raw, path = tree_input(self, base, request)
        if file := self._file:
            others = sorted(self._others)
            raw.versioned(lambda: _combined_stamp(file.stamp(), others), file.location)
            raw.key = path
            if self._handle.mode != "r":  # This process may have writes that are not on disk yet.
                raw.stamp = None
        return raw


def _dimensions(dataset: h5py.Dataset) -> tuple[tuple[str, ...] | None, tuple[str, ...]]:
    """Return the names of a dataset's dimensions, and the relative paths of their scales.

    A dimension without a scale is named after its label.
    """
    if not {"DIMENSION_LIST", "DIMENSION_LABELS"} & set(dataset.attrs):
        return None, ()
    try:
        group = posixpath.dirname(dataset.name)
        scales = [posixpath.relpath(d[0].name, group) if len(d) else d.label for d in dataset.dims]
    except (RuntimeError, KeyError, TypeError, ValueError):  # A copy of a dataset loses its scales.
        return None, ()
    scales = [scale or f"dim_{axis}" for axis, scale in enumerate(scales)]
    names = tuple(map(posixpath.basename, scales))
    return names if len(set(names)) == len(set(scales)) else tuple(scales), tuple(scales)


def _is_netcdf4(handle: h5py.File) -> bool:
    """Whether a file is NetCDF-4. Before version 4.4.1, only its dimensions were marked as such."""
    items = (item for item in map(handle.get, islice(handle, 100)) if item is not None)
    return "_NCProperties" in handle.attrs or any("_Netcdf4Dimid" in item.attrs for item in items)


class _Netcdf4Tree(Hdf5Tree):
    """A NetCDF-4 file, which is HDF5 with conventions for dimensions.

    h5netcdf visits every variable when it opens a file, so it is used only for unusual variables.
    """

    def __init__(self, handle: h5py.File, file: File | None, name: str) -> None:
        super().__init__(handle, file, name)
        self._library = require("h5netcdf", "netcdf", name)
        #: The HDF5 path of each variable, by its NetCDF path.
        self._paths: dict[str, str] = {}
        self._lengths: dict[h5py.h5d.DatasetID, tuple[str, int]] = {}

    @cached_property
    def _netcdf(self) -> Any:
        return self._library.File(self._handle, phony_dims="access")

    def _node(self, path: str, *, named: bool = True) -> Node | None:
        above, name = posixpath.split(path)
        # NetCDF renames a variable that has a dimension's name but is not its coordinate.
        renamed = posixpath.join(above, f"_nc4_non_coord_{name}")
        self._paths[path] = own = renamed if renamed in self._handle else path
        node = super()._node(own, named=False)
        if node is None or node.shape is None:
            return node
        item = self._items[own]
        is_scale = node.words("CLASS") == ["DIMENSION_SCALE"]
        if is_scale and "not a netCDF variable" in as_text(item.attrs.get("NAME", "")):
            return None
        attrs = {"_FillValue": default_fill(node.dtype), **node.attrs}
        node = replace(node, path=path, attrs=attrs)
        found = []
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

    def _dimension(self, scale: h5py.h5d.DatasetID) -> tuple[str, int]:
        """Return a dimension's name and length. If unlimited, its longest variable decides."""
        import h5py

        if scale not in self._lengths:
            if (name := h5py.h5i.get_name(scale)) is None:
                raise KeyError("the scale has been deleted")
            lengths = [scale.shape[0]]
            if scale.get_space().get_simple_extent_dims(True) == (h5py.h5s.UNLIMITED,):
                for user, axis in h5py.Dataset(scale).attrs.get("REFERENCE_LIST", ()):
                    with suppress(KeyError):  # The variable has been deleted.
                        lengths += [h5py.h5r.dereference(user, scale).shape[axis]]
            self._lengths[scale] = posixpath.basename(as_text(name)), max(lengths)
        return self._lengths[scale]

    def children(self, path: str) -> list[str]:
        names = (name.removeprefix("_nc4_non_coord_") for name in super().children(path))
        return list(dict.fromkeys(names))

    def stored(self, path: str, shape: Shape = ()) -> Hdf5Array:
        node = self.node(path)
        return super().stored(self._paths[path], node.shape if node and node.shape else ())


def _tree(handle: h5py.File, file: File | None, name: str) -> Hdf5Tree:
    return _Netcdf4Tree(handle, file, name) if _is_netcdf4(handle) else Hdf5Tree(handle, file, name)


def hdf5_input(file: File, request: ReadRequest) -> dict[str, RawInput]:
    with open_hdf5(file) as handle:
        return request.each(partial(_tree(handle, file, file.name).read, ""))


def hdf5_object_input(item: h5py.Dataset | h5py.Group, request: ReadRequest) -> RawInput:
    """Read an open h5py object, through its file's path if it has one."""
    if not item:
        raise InputError("The HDF5 file is closed. Pass its path, or keep it open.")
    handle = item.file
    on_disk = handle.driver in ("sec2", "stdio", "windows") and os.path.isfile(handle.filename)
    file = File.at(handle.filename) if on_disk else None
    if file and handle.mode != "r":
        handle.flush()  # Reads go through the path.
    tree = _tree(handle, file, file.name if file else "the HDF5 object")
    return tree.read(item.name.strip("/"), request)
