"""The place where one job keeps its checkpoints and, at last, its result.

Until ``commit``, everything is written below one work folder, so an older result stays as it
was. ``commit`` then replaces the header, which makes the new result the valid one, and moves its
arrays into place. Whoever finds that move cut off can finish it.
"""

from __future__ import annotations

import io
import json
import os
import uuid
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import zarr

from distdeim.arrays import Array
from distdeim.errors import InputError, StorageError, abbreviated, logger, note_resumable
from distdeim.files.folder import Folder
from distdeim.store import nodes, work
from distdeim.store.claim import refuse_if_claimed
from distdeim.store.header import (
    WORK,
    Header,
    difference,
    group_document,
    is_member_name,
    parse_header,
    read_stamp,
    refuse_newer,
    to_json,
    write_header,
)
from distdeim.store.reading import Stored, damaged
from distdeim.store.site import Site, refuse_foreign


class Output(Site):
    """A job's output, claimed for the length of a ``with`` block.

    ``request`` holds, as JSON, whatever decides the answer: the options and, under ``"input"``,
    the input's fingerprint. Checkpoints and results are reused only for an equal request.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        kind: str,
        request: Mapping[str, Any],
        *,
        overwrite: bool = False,
        storage_options: Any = None,
        inputs: Sequence[str] = (),
    ) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"out={abbreviated(path)} is not a path. Pass a folder's path or URL.")
        super().__init__(Folder(path, storage_options), inputs)
        self.path = self.folder.path
        #: Whether the result is already there. Nothing is claimed then, and nothing may be written.
        self.finished = False
        self._header = Header(kind, "running", to_json(dict(request)), uuid.uuid4().hex[:12])
        self._overwrite = overwrite
        self.scratch_path = self.folder.join(f"{work.SCRATCH}/{uuid.uuid4().hex[:12]}")
        #: The ``run`` of the job that last worked here, if it did not tidy up.
        self.stopped_run: str | None = None
        self._members: set[str] = set()
        self._unsynced: list[str] = []

    @property
    def run(self) -> str:
        """A name that all attempts at this result share."""
        return self._header.run

    def preview(self) -> Literal["new", "resumes", "replaces", "finished"]:
        """Say what entering would lead to, or refuse as it would, without writing anything."""
        result = self._inspect()
        if self.finished:
            return "finished"
        refuse_if_claimed(self.folder)
        earlier = self._resumable(result)
        if earlier and not difference(self._header, earlier):
            return "resumes"
        return "replaces" if result or earlier else "new"

    def recall(self, name: str) -> dict[str, Array] | None:
        """Return a checkpoint, or None if there is none or it fails its checksum."""
        contents = self.folder.get(self._checkpoint(name) + ".npz")
        if contents is None:
            return None
        try:
            with np.load(io.BytesIO(contents), allow_pickle=False) as archive:
                return {key: archive[key] for key in archive.files}
        except Exception:  # The zip and the NumPy format fail in many ways.
            logger.warning("The checkpoint %s in %s is damaged", name, self.folder.name)
            return None

    def remember(self, name: str, arrays: Mapping[str, Any]) -> None:
        """Store small arrays under a name, all or nothing."""
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for key, value in arrays.items():
                with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                    np.save(member, np.asarray(value), allow_pickle=False)
        self._check_claim()
        while self._unsynced:  # This checkpoint may say that they are whole.
            self.folder.sync(self._unsynced.pop())
        self.folder.put(self._checkpoint(name) + ".npz", buffer.getvalue(), via=WORK)

    def checkpoint_array(
        self, name: str, shape: Sequence[int], chunks: Sequence[int], dtype: Any
    ) -> zarr.Array[Any]:
        """Create or replace an array for workers to fill, kept until the result is stored."""
        self._check_claim()
        key, dims = self._checkpoint(name), [f"axis_{axis}" for axis in range(len(shape))]
        self._unsynced.append(key)
        return nodes.create_array(self.folder, key, shape, chunks, dtype, dims)

    def recall_array(self, name: str) -> zarr.Array[Any] | None:
        """Return an array from ``checkpoint_array`` if all its chunks are there."""
        return nodes.whole_array(self.folder, self._checkpoint(name))

    def create(
        self,
        name: str,
        shape: Sequence[int],
        chunks: Sequence[int],
        dtype: Any,
        dims: Sequence[str],
    ) -> zarr.Array[Any]:
        """Create or replace an array of the result. Workers must write every chunk."""
        return nodes.create_array(self.folder, self._add(name), shape, chunks, dtype, dims)

    def write(self, name: str, value: Any, dims: Sequence[str]) -> None:
        """Add a NumPy or SciPy sparse array to the result."""
        if hasattr(value, "tocsr"):
            nodes.write_sparse(self.folder, self._add(name), value, dims)
        else:
            nodes.write_dense(self.folder, self._add(name), np.asarray(value), dims)

    def write_vector(
        self, name: str, blocks: Iterable[Array], like: Any, dims: Sequence[str]
    ) -> None:
        """Add a vector that is too long for memory. ``like`` is the Dask array of its blocks."""
        array, start = self.create(name, like.shape, like.chunksize, like.dtype, dims), 0
        for block in blocks:
            with self.folder.naming("write", name):
                array[start : start + len(block)] = block
            start += len(block)

    def discard(self) -> None:
        """Remove this job's checkpoints, which no later attempt may use."""
        self._check_claim()
        work.remove_all(self.folder)

    def commit(self, attrs: Mapping[str, Any]) -> None:
        """Make the arrays from ``create`` and ``write`` the result."""
        folder, staging = self.folder, self._header.staging
        manifest = {}
        for name in sorted(self._members):
            files = folder.sizes(f"{staging}/{name}")
            for leftover in (file for file in files if file.endswith(".partial")):
                folder.remove_file(f"{staging}/{name}/{leftover}")
            sparse = "indptr/zarr.json" in files
            for part in [f"{part}/" for part in nodes.SPARSE_PARTS] if sparse else [""]:
                key = f"{name}/{part}".rstrip("/")
                array = nodes.open_array(folder, f"{staging}/{key}", read_only=True)
                sizes = {file.removeprefix(part): size for file, size in files.items()}
                fault = (
                    "zarr.json is missing" if array is None else nodes.faulty_chunk(array, sizes)
                )
                if array is None or fault:
                    raise StorageError(
                        f"Cannot finish {folder.name}: {key}/{fault}. Check that every worker "
                        "sees the same storage at that path."
                    )
                manifest[key] = nodes.inventory(array, sizes)
        folder.sync(staging)
        self._check_claim()
        old = parse_header(read_stamp(folder) or {})
        obsolete = sorted(old.members - self._members) if old else []
        folder.put(f"{WORK}/{self._header.run}/obsolete.json", json.dumps(obsolete).encode())
        header = replace(self._header, state="staged", attrs=dict(attrs), manifest=manifest)
        write_header(folder, header)
        work.settle(self.folder, header)
        self._committed = True

    def _inspect(self) -> Header | None:
        """Return the header of the result that is there, if any. Raise if it is in the way."""
        folder = self.folder
        self.finished = False
        stamp = read_stamp(folder)
        if stamp is None:
            refuse_foreign(folder)
            return None
        refuse_newer(folder, stamp)
        found = parse_header(stamp)
        if found is None and not self._overwrite:
            raise damaged(folder, "its zarr.json is unreadable")
        if found is None or found.state == "running":
            return None
        if not self._overwrite:
            self._refuse_other("a result", found, "replace it")
            Stored(folder, found)
            self.finished = True
        return found

    def _refuse_other(self, what: str, other: Header, remedy: str) -> None:
        if how := difference(self._header, other):
            raise InputError(
                f"{self.folder.name} holds {what} {how}. "
                f"Pass overwrite to {remedy}, or choose another output."
            )

    def _resumable(self, result: Header | None) -> Header | None:
        """Return the stopped job whose checkpoints are here. Raise if they are in the way."""
        earlier = work.last_job(self.folder)
        if (
            not earlier
            or (result and earlier.run == result.run)
            or not work.has_progress(self.folder, earlier)
        ):
            return None
        if not self._overwrite and not self.finished:
            self._refuse_other("checkpoints", earlier, "discard them")
        return earlier

    def _needs_claim(self) -> bool:
        """Returning a stored result takes none, so it works on read-only storage too."""
        found = self._inspect()
        return not (self.finished and found) or work.needs_tidying(self.folder, found)

    def _start(self) -> None:
        folder, header, result = self.folder, self._header, self._inspect()
        if result and result.state == "staged":
            work.settle(self.folder, result)
        earlier = self._resumable(result)
        if earlier and self.finished:
            return
        if last := work.last_job(self.folder):
            self.stopped_run = str(last.run)
        if earlier and not difference(self._header, earlier):
            logger.info("Resuming from the checkpoints in %s", folder.name)
            self._header = header = replace(header, run=earlier.run)
            work.remove_scratch(self.folder)
        else:
            work.remove_all(self.folder)
        if self.finished:
            return
        self._started = True
        job = {"kind": header.kind, "request": header.request, "run": header.run}
        folder.put(f"{WORK}/zarr.json", group_document(job))
        if read_stamp(folder) is None or work.is_placeholder(self.folder):
            write_header(folder, header)

    def _tidy(self, error: BaseException | None) -> None:
        folder = self.folder
        staged = (read_stamp(folder) or {}).get("state") == "staged"
        if not self._committed and (staged or work.has_progress(folder, self._header)):
            work.remove_scratch(folder)
            if error:
                note_resumable(error, f"Checkpoints are kept in {folder.name}.")
            return
        work.remove_all(folder)
        if work.is_placeholder(folder):
            folder.remove_file("zarr.json")

    def _checkpoint(self, name: str) -> str:
        return f"{WORK}/{self._header.run}/checkpoints/{name}"

    def _add(self, name: str) -> str:
        if not is_member_name(name):
            raise ValueError(f"{name!r} cannot name an array of a result")
        self._check_claim()
        self._members.add(name)
        return f"{self._header.staging}/{name}"
