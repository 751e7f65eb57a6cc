"""An output folder while a job writes to it: the checks, the claim, and the work folder.

The work folder, ``_distdeim``, holds the job's description, claims, checkpoints, scratch and staged
arrays. It is removed once the result is complete.
"""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

from distdeim.errors import InputError, StorageError
from distdeim.runtime import disk
from distdeim.runtime.folder import Folder, StorageDenied
from distdeim.runtime.locations import absolute, is_url, redact, split_query
from distdeim.store.claim import Claim
from distdeim.store.result_format import WORK, Header, is_member_name, write_header

SCRATCH = f"{WORK}/scratch"
#: Raise this when a step stops using its earlier checkpoints, so that a resumed job says so.
CHECKPOINT_VERSION = 1
_Place = Path | tuple[str, ...]


def last_job(folder: Folder) -> Header | None:
    """Return the description of the job that the work folder belongs to, if there is one."""
    try:
        job = json.loads(folder.get(f"{WORK}/zarr.json") or b"")["attributes"]
        attrs = {"checkpoint_version": job.get("checkpoint_version")}
        return Header(job["kind"], "running", dict(job["request"]), job["run"], attrs)
    except (ValueError, KeyError, TypeError):
        return None


def has_progress(folder: Folder, job: Header) -> bool:
    """Whether the job has stored any checkpoint."""
    run = str(job.run)
    return run.isalnum() and bool(folder.names(f"{WORK}/{run}/checkpoints"))


def needs_tidying(folder: Folder, result: Header) -> bool:
    """Whether the job that stored a result was stopped before it had cleared up."""
    if result.state == "complete" and not folder.names(WORK):
        return False
    earlier = last_job(folder)
    writable = not folder.local or os.access(folder.local, os.W_OK)
    return writable and (earlier is None or earlier.run == result.run)


def publish_staged(
    folder: Folder, staging: str, members: Iterable[str], obsolete: Iterable[str]
) -> None:
    """Remove obsolete arrays and move staged ones into place. It can be repeated if interrupted."""
    folder.each(folder.remove, filter(is_member_name, obsolete))
    staged = sorted(set(members) & set(folder.names(staging)))
    folder.each(lambda name: folder.publish(f"{staging}/{name}", name), staged)


def complete_staged(folder: Folder, header: Header) -> None:
    """Move a staged result's arrays into place, and mark it complete."""
    obsolete = []
    with suppress(ValueError, TypeError):
        obsolete = list(json.loads(folder.get(f"{WORK}/{header.run}/obsolete.json") or b"[]"))
    publish_staged(folder, header.staging, header.members, obsolete)
    mark_complete(folder, header, {})


def mark_complete(folder: Folder, header: Header, at_hand: Mapping[str, bytes]) -> None:
    """Write the final header. Files that are ``at_hand`` are not read again for it."""
    keys = sorted(header.members | set(header.manifest))
    files = [f"{key}/zarr.json" for key in keys]
    documents = folder.each(lambda file: at_hand.get(file) or folder.get(file), files)
    metadata = {}
    for key, document in zip(keys, documents, strict=True):
        with suppress(ValueError):  # Readers of a damaged result will say so.
            metadata[key] = json.loads(document or b"")
    write_header(folder, replace(header, state="complete"), metadata)


def remove_scratch(folder: Folder) -> None:
    folder.remove(SCRATCH)
    _remove_partial_files(folder, folder.names(WORK))


def _remove_partial_files(folder: Folder, names: Iterable[str]) -> None:
    for name in names:
        if name.endswith(".partial"):
            folder.remove_file(f"{WORK}/{name}")


def clear(folder: Folder) -> None:
    """Remove everything in the work folder except the claims."""
    names = folder.names(WORK)
    if "zarr.json" in names:  # The description goes first: without it, nothing else is ever reused.
        folder.remove_file(f"{WORK}/zarr.json")
    _remove_partial_files(folder, names)
    for name in names:
        if name.isalnum() and name != "claims":
            folder.remove(f"{WORK}/{name}")


class ClaimedFolder(ABC):
    """An output folder that is claimed for the length of a ``with`` block.

    ``inputs`` are the paths that the job reads, which the output must not overlap.
    """

    def __init__(self, folder: Folder, inputs: Sequence[str]) -> None:
        _refuse_unwritable(folder)
        _refuse_overlap(folder, inputs)
        self.folder = folder
        self._claim: Claim | None = None
        self._started = self._committed = self._new_folder = False

    @abstractmethod
    def _needs_claim(self) -> bool:
        """Raise if the folder's contents are in the way. Return whether there is work to do."""

    @abstractmethod
    def _start(self) -> None:
        """Inspect the folder again under the claim, and set ``_started`` if work begins.

        Another job may have ended since ``_needs_claim`` was called.
        """

    @abstractmethod
    def _tidy(self, error: BaseException | None) -> None:
        """Remove the work files that no later job needs."""

    def __enter__(self) -> Self:
        try:
            if self._needs_claim():
                self._new_folder = bool(self.folder.local and not self.folder.local.exists())
                self._claim = Claim(self.folder)
                self._start()
        except BaseException as error:
            self.__exit__(None, None)
            if isinstance(error, StorageDenied):
                raise InputError(f"{error}. Choose another output.") from None
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, *traceback: object) -> None:
        try:
            # A failure to tidy up must not hide the error, nor fail a job whose work is stored.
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

    def _check_claim(self, *, trust_lease: bool = False) -> None:
        if self._claim is None or not self._started or self._committed:
            raise RuntimeError(f"{self.folder.name} is not open for writing")
        self._claim.check(trust_lease=trust_lease)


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
    output = _place(str(folder.local or folder.path))
    for path in inputs:
        source = _place(os.fspath(path))
        if _lies_within(source, output):
            relation = "is" if _lies_within(output, source) else "contains"
        elif _lies_within(output, source):
            relation = "lies within"
        else:
            continue
        raise InputError(
            f"The output {folder.name} {relation} the input '{redact(os.fspath(path))}', which "
            "is never written to. Choose another output."
        )


def _lies_within(inner: _Place, outer: _Place) -> bool:
    if isinstance(inner, tuple) and isinstance(outer, tuple):
        return inner[: len(outer)] == outer
    return isinstance(inner, Path) and isinstance(outer, Path) and disk.lies_within(inner, outer)


def _place(path: str) -> _Place:
    """Resolve a local path, or split a URL into components that are equal for the same place."""
    if is_url(path):
        path = path.rpartition("::")[2]  # The file that holds the rest of a chained URL.
        path = path.removeprefix("file://").removeprefix("local://")
    if not is_url(path):
        return Path(os.path.realpath(absolute(path)))
    scheme, _, rest = split_query(path)[0].partition("://")
    host, *names = rest.strip("/").split("/")
    scheme = {"s3a": "s3", "gcs": "gs", "abfs": "az"}.get(scheme.lower(), scheme.lower())
    return (scheme, host.rpartition("@")[2], *filter(None, names))


def refuse_foreign(folder: Folder, writer: str = "distdeim") -> None:
    """Refuse an output without a header, unless it is empty or holds only a work folder."""
    if folder.is_file():
        raise InputError(
            f"The output {folder.name} is a file, which is never overwritten. "
            "Choose a new path; the result is a Zarr folder."
        )
    if set(folder.names()) - {WORK, ".DS_Store"}:  # The Finder leaves that in a folder it shows.
        raise InputError(
            f"The output {folder.name} is a folder that {writer} did not write, which is never "
            "overwritten. Choose a new or empty one."
        )
