"""One file, local or remote."""

from __future__ import annotations

import os
import struct
import zipfile
from dataclasses import dataclass, field
from typing import Any, BinaryIO, cast

from distdeim.files.locations import StorageOptions, absolute, filesystem, is_url, redact, split_url
from distdeim.readers.fingerprints import digest, local_stamp, remote_version
from distdeim.readers.raw_input import RawInput


def file_name(path: str) -> str:
    """Return the last name in a path or URL. In an archive, that is the member's name."""
    shown = split_url(redact(path))[0] if is_url(path) else path
    return os.path.basename(shown.rstrip("/"))


@dataclass(frozen=True)
class File:
    """It holds no handle, so it can be sent to workers."""

    #: Absolute, and with a URL's secrets.
    location: str = field(repr=False)
    #: As the user wrote it, in quotes and without secrets.
    name: str
    options: StorageOptions = field(default=None, repr=False, hash=False)

    @classmethod
    def at(cls, path: str, options: StorageOptions = None) -> File:
        return cls(absolute(path), repr(redact(path)), options)

    @property
    def local(self) -> bool:
        return not is_url(self.location)

    @property
    def suffix(self) -> str:
        return os.path.splitext(file_name(self.location))[1].lower()

    def open(self) -> BinaryIO:
        if self.local:
            return open(self.location, "rb")
        system, path = filesystem(self.location, self.options)
        stream = system.open(path, "rb", block_size=2**20)
        stream.opened_by = system  # An archive closes its members when it is collected.
        return cast(BinaryIO, stream)

    def size(self) -> int:
        if self.local:
            return os.path.getsize(self.location)
        system, path = filesystem(self.location, self.options)
        return int(system.size(path))

    def check_visible(self) -> None:
        try:
            self.size()
        except OSError:
            raise FileNotFoundError(f"{self.name} does not exist") from None

    def stamp(self) -> str | None:
        """Return None if the server marks no versions."""
        if self.local:
            return local_stamp(self.location)
        system, path = filesystem(self.location, self.options)
        size, mark = remote_version(system.info(path))
        return mark and digest(size, mark)

    def member_offset(self, member: zipfile.ZipInfo) -> int:
        """Return where the bytes of a zip archive's member begin, after its local header."""
        with self.open() as stream:
            stream.seek(member.header_offset + 26)
            return int(member.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4))))

    def name_of(self, key: str | None) -> str:
        return f"{key!r} in {self.name}" if key else self.name

    def holding(self, data: Any, key: str | None = None) -> RawInput:
        """Return the input of an array that came from this file."""
        raw = RawInput(data, self.name_of(key), key=key, variable=key and key.rpartition("/")[2])
        return raw.versioned(self.stamp, self.location)
