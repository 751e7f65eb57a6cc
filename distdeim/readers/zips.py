"""A Zarr store inside a zip archive."""

from __future__ import annotations

import dataclasses
import functools
import os
import weakref
import zipfile
from typing import Any

from zarr.abc.store import Store
from zarr.storage import MemoryStore

from distdeim.readers.files import File


@functools.lru_cache(maxsize=4)
def _opened(file: File, prefix: str, version: str, process: int) -> tuple[zipfile.ZipFile, Any]:
    """Return an archive and its members. A forked process must not share a position in it."""
    archive = zipfile.ZipFile(stream := file.open())
    weakref.finalize(archive, stream.close)
    members = (m for m in archive.infolist() if m.filename.startswith(prefix) and not m.is_dir())
    return archive, {member.filename.removeprefix(prefix): member for member in members}


class ZippedStore(MemoryStore):
    """A read-only store under a folder of a local or remote archive, listed from its directory.

    zarr's ``ZipStore`` takes neither a prefix nor a URL, and reads the archive's whole directory
    again in every task that it is sent to.
    """

    def __init__(self, file: File, prefix: str) -> None:
        Store.__init__(self, read_only=True)
        self.file, self._place = file, (prefix, file.stamp() or os.urandom(16).hex())

    @property
    def _store_dict(self) -> Any:  # type: ignore[override]
        return _opened(self.file, *self._place, os.getpid())[1]

    def get_sync(self, key: str, *, prototype: Any = None, byte_range: Any = None) -> Any:
        archive, members = _opened(self.file, *self._place, os.getpid())
        if (member := members.get(key)) is None or byte_range is None:
            return member and prototype.buffer.from_bytes(archive.read(member))
        size = member.file_size
        asked = {"offset": 0, "suffix": size, "end": size} | dataclasses.asdict(byte_range)
        start = max(asked.get("start", asked["offset"]), size - asked["suffix"])
        # Seeking within a member reads it from its start, which a shard cannot afford.
        direct = member.compress_type == zipfile.ZIP_STORED
        with self.file.open() if direct else archive.open(member) as stream:
            stream.seek(start + (self.file.member_offset(member) if direct else 0))
            return prototype.buffer.from_bytes(stream.read(max(0, min(size, asked["end"]) - start)))

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        return self.get_sync(key, prototype=prototype, byte_range=byte_range)
