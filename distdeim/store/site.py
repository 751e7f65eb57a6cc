"""A folder that one job writes a store to: refused or claimed, worked in, and left tidy."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from distdeim.errors import InputError, StorageError
from distdeim.files.folder import Denied, Folder
from distdeim.files.locations import absolute, is_url, redact, split_query
from distdeim.store.claim import Claim
from distdeim.store.header import WORK


class Site(ABC):
    """It is claimed for the length of a ``with`` block. ``inputs`` are the paths that are read."""

    def __init__(self, folder: Folder, inputs: Sequence[str]) -> None:
        _refuse_unwritable(folder)
        _refuse_overlap(folder, inputs)
        self.folder = folder
        self._claim: Claim | None = None
        self._started = self._committed = self._new_folder = False

    @abstractmethod
    def _needs_claim(self) -> bool:
        """Raise if what is there is in the way. Return whether there is anything to write."""

    @abstractmethod
    def _start(self) -> None:
        """Look again, as another job may just have ended. Set ``_started`` if work begins."""

    @abstractmethod
    def _tidy(self, error: BaseException | None) -> None:
        """Remove the work files that no later job needs."""

    def __enter__(self) -> Self:
        folder = self.folder
        try:
            if self._needs_claim():
                self._new_folder = bool(folder.local and not folder.local.exists())
                self._claim = Claim(folder)
                self._start()
        except BaseException as error:
            self.__exit__(None, None)
            if isinstance(error, Denied):
                raise InputError(f"{error}. Choose another output.") from None
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, *traceback: object) -> None:
        try:
            # Untidiness must not hide the error, nor fail a job whose work is stored.
            with suppress(StorageError):
                if self._started and self._claim and self._claim.held():
                    self._tidy(error)
        finally:
            if self._claim:
                self._claim.release()
                self._claim = None
                self.folder.remove_if_empty(WORK)
            if self._new_folder:
                self.folder.remove_if_empty("")

    def _check_claim(self) -> None:
        if self._claim is None or not self._started or self._committed:
            raise RuntimeError(f"{self.folder.name} is not open for writing")
        self._claim.check()


def _refuse_unwritable(folder: Folder) -> None:
    """Refuse web servers, archives and caches, which several processes cannot write to."""
    scheme = folder.path.partition("://")[0] if is_url(folder.path) else ""
    if scheme in ("http", "https", "zip", "tar", "reference") or "::" in scheme:
        raise InputError(
            f"The output {folder.name} is behind {scheme}://, where workers cannot write. "
            "Choose a folder or a plain object-store URL."
        )


def _refuse_overlap(folder: Folder, inputs: Sequence[str]) -> None:
    """Refuse an output that is an input, holds one or lies within one."""
    output = _parts(str(folder.local or folder.path))
    for path in inputs:
        source = _parts(os.fspath(path))
        if source == output:
            relation = "is"
        elif source[: len(output)] == output:
            relation = "contains"
        elif output[: len(source)] == source:
            relation = "lies within"
        else:
            continue
        raise InputError(
            f"The output {folder.name} {relation} the input '{redact(os.fspath(path))}', which "
            "is never written to. Choose another output."
        )


def _parts(path: str) -> tuple[Any, ...]:
    """Split a location into components that are equal for the same place."""
    path = path.rpartition("::")[2]  # The file that holds the rest of a chained URL.
    path = path.removeprefix("file://").removeprefix("local://")
    if not is_url(path):
        return Path(os.path.realpath(absolute(path))).parts
    scheme, _, rest = split_query(path)[0].partition("://")
    host, *names = rest.strip("/").split("/")
    scheme = {"s3a": "s3", "gcs": "gs", "abfs": "az"}.get(scheme.lower(), scheme.lower())
    return (scheme, host.rpartition("@")[2], *filter(None, names))


def refuse_foreign(folder: Folder, writer: str = "distdeim") -> None:
    """Refuse a place without our header unless it is empty, or nearly started by a job."""
    if folder.is_file():
        raise InputError(
            f"The output {folder.name} is a file, which is never overwritten. "
            "Choose a new path; the result is a Zarr folder."
        )
    if set(folder.names()) - {WORK}:
        raise InputError(
            f"The output {folder.name} is a folder that {writer} did not write, which is never "
            "overwritten. Choose a new or empty one."
        )
