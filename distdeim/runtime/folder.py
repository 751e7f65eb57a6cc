"""A folder on a disk or a prefix on an object store, with the few operations a result needs."""

from __future__ import annotations

import errno
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from distdeim.errors import InputError, StorageError
from distdeim.runtime import disk, locations, s3
from distdeim.runtime.locations import REQUESTS_AT_ONCE, Location, StorageOptions

if TYPE_CHECKING:
    from zarr.abc.store import Store

_UNUSABLE = (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError)
#: How many operations on a disk may wait at once.
_OVERLAPPED = 16
Item = TypeVar("Item")
Value = TypeVar("Value")


class StorageDenied(StorageError):
    """The location cannot be used at all, so trying again will not help."""


class Folder:
    """Files addressed by keys such as ``"U/zarr.json"``. Failures raise ``StorageError``."""

    #: The folder's place on this machine, or None on an object store.
    local: Path | None = None
    #: Whether each operation is a request over a network, so that it pays to overlap them.
    distant = False
    _on_s3 = False

    def __init__(self, path: Location, storage_options: StorageOptions = None) -> None:
        self.path = locations.absolute(path)
        #: How messages refer to the folder, quotes included.
        self.name = f"'{locations.redact(os.fspath(path))}'"
        self._options = storage_options
        if locations.is_url(self.path):
            self._fs, root = locations.filesystem(self.path, storage_options, folder=True)
            self._root = root.rstrip("/")
            if isinstance(self._fs.protocol, tuple) and "file" in self._fs.protocol:
                self.local = Path(root)
            self.distant = bool(self._fs.async_impl)
            self._on_s3 = self.distant and "s3" in self._fs.protocol
        else:
            self.local = Path(self.path)

    def __reduce__(self) -> tuple[object, ...]:
        return Folder, (self.path, self._options)

    def store(self, *, read_only: bool) -> Store:
        """Return the folder as a Zarr store."""
        path = str(self.local) if self.local else self.path
        return zarr_store(path, None if self.local else self._options, read_only=read_only)

    def join(self, key: str) -> str:
        """Return the path or URL of a key."""
        return str(self.local / key) if self.local else locations.join_url(self.path, key)

    def each(self, call: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
        """Return the result of a call for each item. On an object store the calls overlap."""
        if not self.distant:
            return [call(item) for item in items]
        return _overlap(call, list(items), 1, REQUESTS_AT_ONCE)

    def get(self, key: str) -> bytes | None:
        """Return a file's contents, or None if there is no such file."""
        absent = suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError)
        with self.naming("read", key), absent:
            if self.local:
                return (self.local / key).read_bytes()
            return bytes(self._fs.cat_file(self._remote(key)))
        return None

    def put(self, key: str, contents: bytes, *, via: str | None = None) -> None:
        """Write a file atomically and durably. ``via`` is the folder for the temporary file."""
        with self.naming("write", key):
            if not self.local:
                self._pipe(key, contents)
                return
            target = self.local / key
            target.parent.mkdir(parents=True, exist_ok=True)
            partial = (self.local / via if via else target.parent) / f"{uuid.uuid4().hex}.partial"
            try:
                partial.write_bytes(contents)
                disk.flush(partial, barrier=True)
                disk.once_closed(os.replace, partial, target)
                disk.flush(target.parent)
            finally:
                partial.unlink(missing_ok=True)

    def put_all(self, files: Mapping[str, bytes]) -> None:
        """Write several files, in no particular order."""
        self.each(lambda key: self.put(key, files[key]), files)

    def put_new(self, key: str, contents: bytes) -> bool:
        """Write a file unless it exists. Return whether it now holds these contents."""
        if self.local:
            with self.naming("write", key):  # On Windows, a file in the way is a FileExistsError.
                (self.local / key).parent.mkdir(parents=True, exist_ok=True)
        with self.naming("write", key), suppress(FileExistsError):
            if self.local:
                with open(self.local / key, "xb", buffering=0) as file:
                    try:
                        # A disk that fills up accepts some bytes, and fails only on the rest.
                        while file.tell() < len(contents):
                            file.write(contents[file.tell() :])
                    except OSError:
                        (self.local / key).unlink()
                        raise
            else:
                self._pipe(key, contents, mode="create")
        # A repeated request finds its own first attempt, and some stores ignore the condition.
        return self.get(key) == contents

    def sync(self, key: str) -> None:
        """Flush a folder's contents to disk, so that a crash cannot keep only later writes.

        An object store needs no flush, since it answers a write only when the write is durable.
        """
        if not self.local:
            return
        with self.naming("write", key):
            place = self.local / key
            above = (folder for folder in place.parents if folder.is_relative_to(self.local.parent))
            _overlap(disk.flush, [*place.rglob("*"), place, *above], _OVERLAPPED)

    def is_file(self) -> bool:
        """Whether a file lies where the folder should be."""
        with self.naming("read", ""):
            if self.local:
                return os.path.lexists(self.local) and not self.local.is_dir()
            return bool(self._fs.isfile(self._remote("")))

    def names(self, key: str = "") -> list[str]:
        """Return the names of the files and folders directly in a folder."""
        with self.naming("list", key), suppress(FileNotFoundError, NotADirectoryError):
            if self.local:
                return sorted(os.listdir(self.local / key))
            if self._on_s3:
                entries = dict(s3.listing(self._fs, self._remote(key), deep=False))
                return sorted(entries.keys() - {""})
            prefix = self._remote(key) + "/"
            found = self._fs.ls(prefix[:-1], detail=False)
            names = {path.removeprefix(prefix).strip("/") for path in found if prefix in path}
            return sorted(names - {""})
        return []

    def sizes(self, key: str) -> dict[str, int]:
        """Return the size of every file below a folder, by its path from there."""
        with self.naming("list", key):
            if self.local:
                return dict(_local_sizes(self.local / key, ""))
            if self._on_s3:
                return dict(s3.listing(self._fs, self._remote(key), deep=True))
            prefix = self._remote(key) + "/"
            return {
                path.removeprefix(prefix): int(details["size"])
                for path, details in self._fs.find(prefix[:-1], detail=True).items()
                if path.startswith(prefix) and not path.endswith("/")
            }

    def sizes_of(self, key: str, names: Iterable[str]) -> dict[str, int]:
        """Return ``sizes``, but from a web server, which cannot list, only those of ``names``."""
        if self.local or not locations.is_on_web(self._fs):
            return self.sizes(key)
        found = {}
        for name in names:
            with self.naming("read", f"{key}/{name}"), suppress(FileNotFoundError):
                found[name] = int(self._fs.size(self._remote(f"{key}/{name}")))
        return found

    def remove_file(self, key: str) -> None:
        with self.naming("remove", key), suppress(FileNotFoundError):
            if self.local:
                disk.once_closed(Path.unlink, self.local / key)
            else:
                self._fs.rm_file(self._remote(key))

    def remove(self, key: str) -> None:
        """Remove a folder and everything in it, if it exists."""
        with self.naming("remove", key):
            if self.local:
                _remove_tree(self.local / key)
                return
            # ``rm`` would take brackets and asterisks in the user's path for a pattern.
            keys = [f"{key}/{name}" for name in self.sizes(key)]
            if not (self._on_s3 and s3.delete(self._fs, [*map(self._remote, keys)])):
                _overlap(self.remove_file, keys)
            self.remove_if_empty(key)

    def remove_many(self, key: str) -> None:
        """Like ``remove``, on threads: each large file waits for the disk, or for a server."""
        with self.naming("remove", key), suppress(OSError):  # ``remove`` reports what lasts.
            if self.local and not (folder := self.local / key).is_symlink():
                _overlap(lambda name: os.unlink(folder / name), os.listdir(folder), _OVERLAPPED)
        self.remove(key)

    def remove_if_empty(self, key: str) -> None:
        with suppress(OSError):
            if self.local:
                (self.local / key).rmdir()
            elif key and not self._fs.async_impl:  # Object stores have no folders to remove.
                for name in self.names(key):
                    self.remove_if_empty(f"{key}/{name}")
                self._fs.rmdir(self._remote(key))

    def publish(self, source: str, target: str) -> None:
        """Replace the folder ``target`` with ``source``, by renaming on disk or else by copying."""
        self.remove(target)
        with self.naming("write", target):
            if self.local:
                disk.once_closed(Path.rename, self.local / source, self.local / target)
                disk.flush((self.local / target).parent)
                return
            files = self.sizes(source)
            self.each(lambda x: self._copy(f"{source}/{x}", f"{target}/{x}", files[x]), files)

    @contextmanager
    def naming(self, verb: str, key: str) -> Iterator[None]:
        """Turn whatever the storage raises into a ``StorageError`` that names the path."""
        try:
            yield
        except (StorageError, InputError, MemoryError):
            raise
        except Exception as error:  # Each file system fails with types of its own.
            cause = getattr(error, "strerror", None) or locations.describe(
                error, self.path, self._options
            )
            place = locations.redact(self.join(key) if key else self.path)
            denied = isinstance(error, _UNUSABLE) or getattr(error, "errno", None) == errno.EROFS
            kind = StorageDenied if denied else StorageError
            # A traceback would print a remote store's own message, secrets and all.
            raise kind(f"Cannot {verb} '{place}': {cause}") from error if self.local else None

    def _remote(self, key: str) -> str:
        self._fs.invalidate_cache()  # Other processes write here too.
        return "/".join(filter(None, [self._root, key]))

    def _copy(self, source: str, target: str, size: int) -> None:
        if self._on_s3 and size <= s3.LARGEST_COPY:
            s3.copy(self._fs, self._remote(source), self._remote(target))
        elif self.distant:
            self._fs.cp_file(self._remote(source), self._remote(target))
        else:
            self._pipe(target, self._fs.cat_file(self._remote(source)))

    def _pipe(self, key: str, contents: bytes, **options: str) -> None:
        path = self._remote(key)
        if not self._fs.async_impl:
            self._fs.makedirs(path.rpartition("/")[0], exist_ok=True)
        self._fs.pipe_file(path, contents, **options)


def _overlap(
    call: Callable[[Item], Value],
    items: list[Item],
    serial_up_to: int = 0,
    threads: int = _OVERLAPPED,
) -> list[Value]:
    """Call a function on each item, on threads if there are more than ``serial_up_to`` items."""
    values: list[Value] = []
    with ThreadPoolExecutor(threads) as pool:
        apply = map if len(items) <= serial_up_to else pool.map
        for low in range(0, len(items), 1024):  # In batches, since a waiting call takes 2 kB.
            values += apply(call, items[low : low + 1024])
    return values


def _local_sizes(folder: Path, prefix: str) -> Iterator[tuple[str, int]]:
    with suppress(FileNotFoundError, NotADirectoryError):
        for entry in list(os.scandir(folder)):
            if entry.is_dir():
                yield from _local_sizes(Path(entry.path), f"{prefix}{entry.name}/")
            else:
                with suppress(FileNotFoundError):
                    yield prefix + entry.name, entry.stat().st_size


def _remove_tree(folder: Path) -> None:
    if folder.is_symlink():
        folder.unlink()
    # A cancelled task may still add a file while the folder is being emptied.
    for _ in range(3):
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return
    disk.once_closed(shutil.rmtree, folder)


def zarr_store(path: Location, storage_options: StorageOptions = None, *, read_only: bool) -> Store:
    """Return a Zarr store that can be sent to workers. Nothing is created."""
    from zarr.storage import FsspecStore, LocalStore

    if not locations.is_url(path):
        return LocalStore(locations.absolute(path), read_only=read_only)
    system, inner = locations.filesystem(path, storage_options, folder=True)
    url, options = locations.fsspec_arguments(os.fspath(path), storage_options, folder=True)
    if locations.is_chain(url) or url.startswith("reference://"):
        from distdeim.runtime.zarr_chunks import ChainedStore

        return ChainedStore.of(system, inner, read_only=read_only)
    return FsspecStore.from_url(url, storage_options=options, read_only=read_only)
