"""Read boxes of a Zarr array, and write windows of a two-dimensional one.

Plain local stores are decoded in the calling thread, straight into the result. zarr's own
pipeline copies each chunk twice and decodes on threads of its own, outside the memory plan.
Every other store goes through zarr.
"""

from __future__ import annotations

import asyncio
import math
import mmap
import os
import posixpath
import sys
import uuid
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numcodecs
import numpy as np
import zarr
from fsspec import AbstractFileSystem
from zarr.abc.store import ByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, ObjectStore, StorePath, WrapperStore

from distdeim.arrays import Array
from distdeim.errors import StorageError
from distdeim.runtime import disk
from distdeim.runtime.chunk_grid import overlaps
from distdeim.runtime.engine import recycled_buffer
from distdeim.runtime.locations import describe
from distdeim.runtime.source import LazyMatrix

_COMPRESSORS = ("zstd", "blosc")
#: Compressed chunks of at least this size are memory-mapped instead of read.
_MAPPED_BYTES = 2**20
#: A lock for each path that a ``ChainedStore`` is reading. All reads run in zarr's event loop.
_READING: weakref.WeakValueDictionary[str, asyncio.Lock] = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class _Files:
    """How the chunks of a plain local array lie on disk."""

    pattern: tuple[str, str]  # The path up to the chunk's first number, and the separator.
    compressor: str | None
    order: Literal["C", "F"]
    fill: complex

    def path(self, position: tuple[int, ...]) -> str:
        prefix, separator = self.pattern
        return prefix + separator.join(map(str, position))


def _plain_files(array: zarr.Array[Any]) -> _Files | None:
    """Describe the chunk files, or return None if decoding them takes more than one codec."""
    store = array.store
    if type(store) is not LocalStore or not array.dtype.isnative or not np.little_endian:
        return None
    metadata: dict[str, Any] = array.metadata.to_dict()
    if array.metadata.zarr_format == 2:
        if metadata["filters"]:
            return None
        order = metadata["order"]
        compressors = [codec.codec_id for codec in array.compressors]  # type: ignore[union-attr]
    else:
        first, *others = metadata["codecs"]
        if first["name"] != "bytes" or first.get("configuration", {}).get("endian") == "big":
            return None
        order = "C"
        compressors = [codec["name"] for codec in others]
    if len(compressors) > 1 or not set(compressors) <= set(_COMPRESSORS):
        return None
    origin = array.metadata.encode_chunk_key((0,) * array.ndim)
    prefix = os.path.join(store.root.absolute(), array.path, origin[: 1 - 2 * array.ndim])
    fill = 0 if array.fill_value is None else array.fill_value
    return _Files((prefix, origin[-2]), compressors[0] if compressors else None, order, fill)


def _metadata_file(array: zarr.Array[Any]) -> str:
    return "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"


def is_distant(array: zarr.Array[Any]) -> bool:
    """Whether each chunk is a request over a network. fsspec makes those asynchronously."""
    store = array.store
    if isinstance(store, FsspecStore):
        return not hasattr(store.fs, "sync_fs")
    return isinstance(store, ObjectStore)


def check_stored(array: zarr.Array[Any], name: str) -> None:
    """Raise unless this process sees an array. zarr would read a lost one as its fill value."""
    if not sync((array.store_path / _metadata_file(array)).exists()):
        raise FileNotFoundError(f"{name} does not exist")


class _WholeStore(WrapperStore[Store]):
    """A store in which every chunk was written. zarr would take an absent one for zeros."""

    _supports_sync_io = False  # Synchronous reads would bypass ``get``.

    async def get(self, key: str, *arguments: Any, **options: Any) -> Buffer:
        contents = await self._store.get(key, *arguments, **options)
        if contents is None:
            raise StorageError(f"The chunk '{key}' is missing")
        return contents


def requiring_all_chunks(array: zarr.Array[Any]) -> zarr.Array[Any]:
    """Return the array for reading, such that a missing chunk is an error on any file system."""
    place = StorePath(_WholeStore(array.store), array.path)
    return zarr.Array.from_dict(place, array.metadata.to_dict())


class ZarrReader:
    """Reads boxes of a numeric Zarr array that has two or more dimensions.

    ``name`` is its path in messages, free of secrets. ``whole`` says that every chunk was written,
    so that a missing file is an error.
    """

    def __init__(self, array: zarr.Array[Any], name: str, *, whole: bool = False) -> None:
        self.name, self._whole = name, whole
        self.shape, self.chunks = tuple(array.shape), tuple(array.chunks)
        self.dtype = np.dtype(array.dtype)
        self._marker, self.distant = _metadata_file(array), is_distant(array)
        self._files = _plain_files(array)
        # With plain files, the folder's path replaces the array, since it unpickles much faster.
        self._array: Any = array
        if self._files:
            self._array = Path(array.store.root, array.path).absolute()  # type: ignore[attr-defined]

    @property
    def is_plain(self) -> bool:
        """Whether the chunks are local files that are decoded without zarr."""
        return self._files is not None

    def check_visible(self) -> None:
        if not self._files:
            check_stored(self._array, self.name)
        elif not (self._array / self._marker).exists():
            raise FileNotFoundError(f"{self.name} does not exist")

    def read_box(self, box: tuple[slice, ...]) -> Array:
        """Return the values in a box. Each slice has a start and a stop."""
        if self._files:
            return self._read_files(self._files, box)
        return np.asarray((requiring_all_chunks(self._array) if self._whole else self._array)[box])

    def _read_files(self, files: _Files, box: tuple[slice, ...]) -> Array:
        parts = list(overlaps(box, self.chunks))
        if len(parts) == 1:
            part = self._decode(files, files.path(parts[0].position))[parts[0].in_chunk]
            # A view would keep the file mapped, and so its folder could not be moved or removed.
            return part.copy("K") if disk.OPEN_FILES_ARE_LOCKED and not files.compressor else part
        values = np.empty([span.stop - span.start for span in box], self.dtype, order=files.order)
        for position, in_chunk, in_box in parts:
            path, target = files.path(position), values[in_box]
            if files.compressor and target.shape == self.chunks and target.flags[files.order]:
                self._decode(files, path, target)
            else:
                target[...] = self._decode(files, path)[in_chunk]
        return values

    def _decode(self, files: _Files, path: str, out: Array | None = None) -> Array:
        """Return one chunk. A compressed one is decoded into ``out``, if that is given."""
        if out is None and files.compressor:
            size = math.prod(self.chunks) * self.dtype.itemsize
            out = recycled_buffer(size).view(self.dtype).reshape(self.chunks, order=files.order)
        try:
            with open(path, "rb") as file:
                if out is None:
                    pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
                    return np.frombuffer(pages, self.dtype).reshape(self.chunks, order=files.order)
                encoded = _contents(file)
            _decompress(files.compressor, encoded, out)
        except FileNotFoundError:
            # Zarr leaves out chunks that hold only the fill value, but not the whole array.
            self.check_visible()
            if self._whole:
                raise StorageError(f"The chunk '{path}' is missing.") from None
            if out is None:
                return np.broadcast_to(np.asarray(files.fill, self.dtype), self.chunks)
            out[...] = files.fill
        except (OSError, RuntimeError, ValueError) as error:
            raise StorageError(f"The chunk '{path}' is corrupt or unreadable: {error}") from error
        return out


class ZarrMatrix(ZarrReader, LazyMatrix):
    """A two-dimensional Zarr array, which can also be written."""

    shape: tuple[int, int]
    chunks: tuple[int, int]
    #: Whether the array will be flushed to disk. Each write then starts the flush of its chunk.
    durable = False
    #: Called whenever this object is pickled, since the copy may outlive it.
    on_copy: Callable[[], object] | None = None

    def __getstate__(self) -> dict[str, object]:
        if self.on_copy:
            self.on_copy()
        return {**vars(self), "on_copy": None}

    @property
    def mapped(self) -> bool:
        return self._files is not None and self._files.compressor is None

    def read(self, rows: slice, cols: slice) -> Array:
        try:
            return self.read_box((rows, cols))
        except MemoryError:
            raise
        except Exception as error:  # Each codec and store fails with a type of its own.
            if self._files and isinstance(error, StorageError):
                raise
            where = f"rows {rows.start} to {rows.stop - 1} of {self.name}"
            cause = error if self._files else None  # A remote failure may spell out a signed URL.
            raise StorageError(f"Cannot read {where}: {describe(error)}") from cause

    def write(self, row: int, col: int, values: Array) -> None:
        """Write whole chunks, starting at (row, col). Tasks must never share a chunk."""
        rows, cols = slice(row, row + values.shape[0]), slice(col, col + values.shape[1])
        for window, size, end in zip((rows, cols), self.chunks, self.shape, strict=True):
            if window.start % size or (window.stop % size and window.stop != end):
                raise ValueError(f"{window} is not aligned to the chunks of {self.name}")
        try:
            if self._files and self.mapped:
                self._write_files(self._files, rows, cols, values)
            else:
                array = zarr.open_array(self._array, mode="r+") if self._files else self._array
                array.with_config({"write_empty_chunks": True})[rows, cols] = values
        except OSError as error:
            raise StorageError(f"Cannot write to {self.name}: {describe(error)}") from None

    def _write_files(self, files: _Files, rows: slice, cols: slice, values: Array) -> None:
        for position, in_chunk, in_box in overlaps((rows, cols), self.chunks):
            chunk = values[in_box]
            if chunk.shape != self.chunks:
                padded = np.zeros(self.chunks, self.dtype, order=files.order)
                padded[in_chunk] = chunk
                chunk = padded
            chunk = np.asarray(chunk, self.dtype, order=files.order)
            path = Path(files.path(position))
            if path.parent != self._array:
                # Never the array's own folder: a late task must not revive removed scratch.
                path.parent.parent.mkdir(exist_ok=True)
                path.parent.mkdir(exist_ok=True)
            partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
            with open(partial, "wb") as file:
                file.write(chunk.reshape(-1, order=files.order).data)
                if sys.platform == "linux" and self.durable:
                    with suppress(OSError):  # Start the flush, without waiting.
                        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            disk.once_closed(os.replace, partial, path)


def _contents(file: BinaryIO) -> Array:
    """Return a file's bytes. A large file is mapped, since copying adds half to the decoding."""
    if os.fstat(file.fileno()).st_size >= _MAPPED_BYTES:
        with suppress(OSError):
            pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            if sys.platform == "linux":
                with suppress(AttributeError, OSError):  # It then reads ahead in large pages.
                    pages.madvise(mmap.MADV_HUGEPAGE)
            return np.frombuffer(pages, np.uint8)
    return np.fromfile(file, np.uint8)


def _decompress(compressor: str | None, encoded: Array, out: Array) -> None:
    """Fill ``out``, which the chunk must match exactly in size."""
    flat = out.reshape(-1, order="A").view(np.uint8)
    if compressor == "blosc":
        # Bytes 4 to 7 of the header hold the decoded size, and bytes 12 to 15 the encoded size.
        if len(encoded) < 16 or tuple(encoded[4:16].view("<u4")[::2]) != (len(flat), len(encoded)):
            raise ValueError("its header does not match its size")
        numcodecs.Blosc().decode(encoded, flat)
    elif _zstd_size(encoded) == len(flat):
        numcodecs.Zstd().decode(encoded, flat)
    else:
        flat[:] = np.frombuffer(numcodecs.Zstd().decode(encoded), np.uint8).reshape(flat.shape)


def _zstd_size(encoded: Array) -> int | None:
    """Return the content size in a Zstandard frame header (RFC 8878), if it has a long one."""
    header = encoded[:18].tobytes()
    if len(header) < 18:
        return None
    size_flag, single_segment, dictionary_flag = header[4] >> 6, header[4] & 32, header[4] & 3
    if dictionary_flag or size_flag < 2:
        return None
    start = 5 if single_segment else 6
    return int.from_bytes(header[start : start + 2**size_flag], "little")


class ChainedStore(FsspecStore):
    """A store on an fsspec file system that wraps others: a cache, an archive or references.

    It reads synchronously, on threads. zarr would make only the outermost file system asynchronous.
    """

    @classmethod
    def of(cls, system: AbstractFileSystem, path: str, *, read_only: bool) -> ChainedStore:
        """Return the store at a path within a synchronous file system."""
        from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

        wrapped = AsyncFileSystemWrapper(system, asynchronous=True)
        # Older versions of fsspec raise KeyError for what a zip archive lacks.
        absent = (FileNotFoundError, IsADirectoryError, NotADirectoryError, KeyError)
        return cls(wrapped, read_only=read_only, path=path, allowed_exceptions=absent)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        """Return some or all bytes of a file, or None if it does not exist."""
        path = posixpath.join(self.path, key)
        # While a cache downloads a file, a second read would find the unfinished copy.
        async with _READING.setdefault(path, asyncio.Lock()):
            if isinstance(byte_range, SuffixByteRequest):  # Caches cannot count from the end.
                try:
                    size = (await self.fs._info(path))["size"]
                except self.allowed_exceptions:
                    return None
                byte_range = RangeByteRequest(max(0, size - byte_range.suffix), size)
            return await super().get(key, prototype, byte_range)
