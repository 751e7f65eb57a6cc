"""A Zarr store on an fsspec file system that wraps others: a cache, an archive or references."""

from __future__ import annotations

import asyncio
import posixpath
import weakref
from typing import Any

from zarr.abc.store import ByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore

#: The reads in progress, by path. All of them run in zarr's event loop.
_READING: weakref.WeakValueDictionary[str, asyncio.Lock] = weakref.WeakValueDictionary()


class ChainedStore(FsspecStore):
    """Reads through a synchronous file system, on threads.

    zarr would make only the outermost file system asynchronous, and not those within it.
    """

    @classmethod
    def of(cls, system: Any, path: str, *, read_only: bool) -> ChainedStore:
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
