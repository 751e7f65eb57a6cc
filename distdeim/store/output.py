"""The folder where one job keeps its checkpoints and finally its result.

Until ``commit``, everything is written below the work folder, so an older result stays intact.
``commit`` replaces the header, which makes the new result the valid one, and then moves the arrays
into place. If that move is interrupted, the next job to open the output finishes it.

An object store can move an array only by copying it, and each request takes long. Small arrays
therefore wait in memory for ``commit``. If there is no older result, they go straight into place.
"""

from __future__ import annotations

import json
import os
import uuid
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from io import BytesIO
from itertools import chain
from typing import Any, Literal

import numpy as np
import zarr
from numpy.typing import ArrayLike, DTypeLike

from distdeim.arrays import Array
from distdeim.errors import InputError, StorageError, abbreviated, logger, note_resumable
from distdeim.runtime.folder import Folder
from distdeim.runtime.locations import StorageOptions, warn_of_misleading_suffix
from distdeim.store import result_format, work_folder
from distdeim.store.claim import refuse_if_claimed
from distdeim.store.result_format import WORK, Header, Sizes, faulty_chunk, read_raw_header

#: The most bytes of a result that wait in memory for the commit to an object store.
_WAITING_BYTES = 8 * 2**20


class Output(work_folder.ClaimedFolder):
    """A job's output, claimed for the length of a ``with`` block.

    ``request`` holds, as JSON, whatever decides the answer: the options and, under ``"input"``,
    the input's fingerprint. Checkpoints and results are reused only for an equal request.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        kind: str,
        request: Mapping[str, object],
        *,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
        inputs: Sequence[str] = (),
    ) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"out={abbreviated(path)} is not a path. Pass a folder's path or URL.")
        super().__init__(Folder(path, storage_options), inputs)
        warn_of_misleading_suffix(path, "a Zarr folder")
        self.path = self.folder.path
        #: Whether the result is already there. Nothing is claimed then, and nothing may be written.
        self.finished = False
        run = uuid.uuid4().hex[:12]
        self._header = Header(kind, "running", result_format.to_json(dict(request)), run)
        self._overwrite = overwrite
        self.scratch_path = self.folder.join(f"{work_folder.SCRATCH}/{uuid.uuid4().hex[:12]}")
        #: The ``run`` of the last job in this folder, if that job was stopped before tidying up.
        self.stopped_run: str | None = None
        self._members: set[str] = set()
        #: The files of the members that are not staged yet, by their names within each member.
        self._waiting: dict[str, dict[str, bytes]] = {}
        #: The checkpoints that this attempt has made. Unless it has resumed, there are no others.
        self._checkpoints: set[str] = set()
        self._resumed = False
        #: The header's fields as ``_inspect`` last read them, or None if there was no header.
        self._found: dict[str, object] | None = None
        #: Whether the folder has no result, not even a damaged one, that must outlast a failure.
        self._vacant = False
        #: The checkpoint arrays that have not been flushed to disk yet.
        self._unsynced: list[str] = []

    @property
    def run(self) -> str:
        """A name that all attempts at this result share."""
        return self._header.run

    def preview(self) -> Literal["new", "resumes", "replaces", "finished"]:
        """Say what entering the ``with`` block would do, or raise as it would. Write nothing."""
        result = self._inspect()
        if self.finished:
            return "finished"
        refuse_if_claimed(self.folder)
        earlier = self._resumable(work_folder.last_job(self.folder), result)
        if earlier and not result_format.job_difference(self._header, earlier):
            return "resumes"
        return "replaces" if result or earlier else "new"

    def recall(self, name: str) -> dict[str, Array] | None:
        """Return a checkpoint, or None if there is none or it fails its checksum."""
        key = self._checkpoint_key(name) + ".npz"
        if not self._may_hold(key) or (contents := self.folder.get(key)) is None:
            return None
        try:
            with np.load(BytesIO(contents), allow_pickle=False) as archive:
                return dict(archive)
        except Exception:  # The zip and the NumPy format fail in many ways.
            logger.warning("The checkpoint %s in %s is damaged", name, self.folder.name)
            return None

    def remember(self, name: str, arrays: Mapping[str, ArrayLike]) -> None:
        """Store small arrays under a name, all or nothing."""
        buffer = BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for key, value in arrays.items():
                with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                    np.save(member, np.asarray(value), allow_pickle=False)
        self._check_claim(trust_lease=True)
        while self._unsynced:  # This checkpoint may record that those arrays are complete.
            self.folder.sync(self._unsynced.pop())
        key = self._checkpoint_key(name) + ".npz"
        self._checkpoints.add(key)
        self.folder.put(key, buffer.getvalue(), via=WORK)

    def checkpoint_array(
        self, name: str, shape: Sizes, chunks: Sizes, dtype: DTypeLike
    ) -> zarr.Array[Any]:
        """Create or replace an array for workers to fill, kept until the result is stored."""
        self._check_claim(trust_lease=True)
        key = self._checkpoint_key(name)
        self._checkpoints.add(key)
        dims = [f"axis_{axis}" for axis in range(len(shape))]
        self._unsynced.append(key)
        return result_format.create_array(self.folder, key, shape, chunks, dtype, dims)

    def recall_array(self, name: str) -> zarr.Array[Any] | None:
        """Return an array from ``checkpoint_array`` if all its chunks are there."""
        if not self._may_hold(key := self._checkpoint_key(name)):
            return None
        array = result_format.open_array(self.folder, key, read_only=False)
        return None if array is None or faulty_chunk(array, self.folder.sizes(key)) else array

    def create(
        self, name: str, shape: Sizes, chunks: Sizes, dtype: DTypeLike, dims: Sequence[str]
    ) -> zarr.Array[Any]:
        """Create or replace an array of the result. Workers must write every chunk."""
        key = self._add_member(name)
        return result_format.create_array(self.folder, key, shape, chunks, dtype, dims)

    def write(self, name: str, value: object, dims: Sequence[str]) -> None:
        """Add a NumPy or SciPy sparse array to the result."""
        is_new = name not in self._members
        key = self._add_member(name)
        if hasattr(value, "tocsr"):
            result_format.write_sparse(self.folder, key, value, dims)
            return
        array = np.asarray(value)
        waiting = sum(map(len, self._waiting_files().values()))
        if is_new and not self.folder.local and waiting + array.nbytes <= _WAITING_BYTES:
            self._waiting[name] = result_format.encode_dense(array, dims)
        else:
            result_format.write_dense(self.folder, key, array, dims)

    def write_vector(
        self, name: str, blocks: Iterable[Array], like: Any, dims: Sequence[str]
    ) -> None:
        """Add a vector that is too long for memory. ``like`` is the Dask array of its blocks."""
        array = self.create(name, like.shape, [int(like.chunksize[0])], like.dtype, dims)
        start = 0
        for block in blocks:
            with self.folder.naming("write", name):
                array[start : start + len(block)] = block
            start += len(block)

    def discard(self) -> None:
        """Remove this job's checkpoints, which no later attempt may use."""
        self._check_claim()
        work_folder.clear(self.folder)
        self._checkpoints.clear()

    def commit(self, attrs: Mapping[str, object]) -> None:
        """Make the arrays from ``create`` and ``write`` the result."""
        folder = self.folder
        entries = folder.each(lambda name: list(self._entries(name)), sorted(self._members))
        header = replace(self._header, attrs=dict(attrs), manifest=dict(chain(*entries)))
        if self._vacant and not folder.local:
            self._commit_in_place(header)
        else:
            self._commit_staged(header)
        self._committed = True

    def _commit_in_place(self, header: Header) -> None:
        """Put the arrays in place while the state is "running", and then mark them complete."""
        folder, files = self.folder, self._waiting_files()
        self._check_claim()
        # If this job is killed now, the manifest tells the next job which arrays to remove.
        result_format.write_header(folder, replace(self._header, manifest=header.manifest))
        folder.put_all(files)
        staged = sorted(self._members - self._waiting.keys())
        folder.each(lambda name: folder.publish(f"{header.staging}/{name}", name), staged)
        self._check_claim(trust_lease=True)
        work_folder.mark_complete(folder, header, files)

    def _commit_staged(self, header: Header) -> None:
        """Replace the older result by one write of the header, and then move the arrays."""
        folder = self.folder
        if self._waiting:
            self._check_claim(trust_lease=True)
            if self._resumed:  # An earlier attempt may have staged other chunks.
                folder.each(folder.remove, [f"{header.staging}/{name}" for name in self._waiting])
            folder.put_all(self._waiting_files(f"{header.staging}/"))
        folder.sync(header.staging)
        self._check_claim()
        old = result_format.parse_header(read_raw_header(folder) or {})
        obsolete = sorted(old.members - self._members) if old else []
        folder.put(f"{WORK}/{self._header.run}/obsolete.json", json.dumps(obsolete).encode())
        header = replace(header, state="staged")
        result_format.write_header(folder, header)
        work_folder.complete_staged(folder, header)

    def _waiting_files(self, prefix: str = "") -> dict[str, bytes]:
        """Return the files that wait for the commit, by their keys below ``prefix``."""
        members = self._waiting.items()
        return {f"{prefix}{name}/{x}": files[x] for name, files in members for x in files}

    def _entries(self, name: str) -> Iterator[tuple[str, dict[str, int]]]:
        """Check that a staged array is whole, and yield its manifest entries (three if sparse)."""
        if name in self._waiting:
            chunks = [len(x) for file, x in self._waiting[name].items() if file != "zarr.json"]
            yield name, {"chunks": len(chunks), "bytes": sum(chunks)}
            return
        folder, staging = self.folder, self._header.staging
        files = folder.sizes(f"{staging}/{name}")
        for leftover in (file for file in files if file.endswith(".partial")):
            folder.remove_file(f"{staging}/{name}/{leftover}")
        sparse = "indptr/zarr.json" in files
        for prefix in [f"{vector}/" for vector in result_format.SPARSE_VECTORS] if sparse else [""]:
            key = f"{name}/{prefix}".rstrip("/")
            array = result_format.open_array(folder, f"{staging}/{key}", read_only=True)
            sizes = {file.removeprefix(prefix): size for file, size in files.items()}
            fault = "zarr.json is missing" if array is None else faulty_chunk(array, sizes)
            if array is None or fault:
                raise StorageError(
                    f"Cannot finish {folder.name}: {key}/{fault}. Check that every worker sees "
                    "the same storage at that path."
                )
            yield key, result_format.manifest_entry(array, sizes)

    def _inspect(self) -> Header | None:
        """Return the header of an existing result, and set ``finished`` if it is this job's result.

        Raise if the folder holds something that must not be overwritten.
        """
        folder = self.folder
        self.finished = False
        self._found = fields = read_raw_header(folder)
        if fields is None:
            work_folder.refuse_foreign(folder)
            return None
        result_format.refuse_newer(folder, fields)
        found = result_format.parse_header(fields)
        if found is None and not self._overwrite:
            raise result_format.damaged_error(folder, "its zarr.json is unreadable")
        if found is None or found.state == "running":
            return None
        if not self._overwrite:
            self._refuse_other("a result", found, "replace it")
            result_format.StoredResult(folder, found)  # This raises if the result is damaged.
            self.finished = True
        return found

    def _refuse_other(self, what: str, other: Header, remedy: str) -> None:
        if how := result_format.job_difference(self._header, other):
            raise InputError(
                f"{self.folder.name} holds {what} {how}. "
                f"Pass overwrite to {remedy}, or choose another output."
            )

    def _resumable(self, earlier: Header | None, result: Header | None) -> Header | None:
        """Return the ``earlier`` job if it has left checkpoints. Raise if they are in the way."""
        if not earlier or (result and earlier.run == result.run):
            return None
        if not work_folder.has_progress(self.folder, earlier):
            return None
        if not self._overwrite and not self.finished:
            self._refuse_other("checkpoints", earlier, "discard them")
        return earlier

    def _needs_claim(self) -> bool:
        """A finished result is returned without a claim, which works on read-only storage too."""
        found = self._inspect()
        return not (self.finished and found) or work_folder.needs_tidying(self.folder, found)

    def _start(self) -> None:
        folder, header = self.folder, self._header
        result = self._inspect()
        if result and result.state == "staged":
            work_folder.complete_staged(self.folder, result)
        last = work_folder.last_job(folder)
        earlier = self._resumable(last, result)
        if earlier and self.finished:
            return
        if last:
            self.stopped_run = str(last.run)
        if earlier and not result_format.job_difference(self._header, earlier):
            logger.info("Resuming from the checkpoints in %s", folder.name)
            if earlier.attrs["checkpoint_version"] != work_folder.CHECKPOINT_VERSION:
                logger.warning(
                    "The checkpoints in %s are from another version of distdeim. Any step that "
                    "this version cannot continue is computed again",
                    folder.name,
                )
            self._header = header = replace(header, run=earlier.run)
            self._resumed = True
            work_folder.remove_scratch(self.folder)
        else:
            work_folder.clear(self.folder)
        if self.finished:
            return
        self._started = True
        job: dict[str, object] = {"kind": header.kind, "request": header.request, "run": header.run}
        job["checkpoint_version"] = work_folder.CHECKPOINT_VERSION
        folder.put(f"{WORK}/zarr.json", result_format.group_document(job))
        self._vacant = self._found is None or self._found.get("state") == "running"
        if self._vacant:
            self._remove_unfinished(self._found or {})
            result_format.write_header(folder, header)

    def _tidy(self, error: BaseException | None) -> None:
        folder = self.folder
        fields = {} if self._committed else read_raw_header(folder) or {}
        staged = fields.get("state") == "staged"
        if not self._committed and (staged or work_folder.has_progress(folder, self._header)):
            work_folder.remove_scratch(folder)
            if error:
                note_resumable(error, f"Checkpoints are kept in {folder.name}.")
            return
        work_folder.clear(folder)
        if fields.get("state") == "running":
            self._remove_unfinished(fields)
            folder.remove_file("zarr.json")

    def _remove_unfinished(self, fields: dict[str, object]) -> None:
        """Remove the arrays that a job put in place, given the "running" header that it left."""
        if unfinished := result_format.parse_header(fields):
            self.folder.each(self.folder.remove, sorted(unfinished.members))

    def _may_hold(self, key: str) -> bool:
        """Whether a checkpoint may exist, which saves asking an object store for most of them."""
        return self._resumed or key in self._checkpoints

    def _checkpoint_key(self, name: str) -> str:
        return f"{WORK}/{self._header.run}/checkpoints/{name}"

    def _add_member(self, name: str) -> str:
        """Register an array of the result, and return the key at which to stage it."""
        if not result_format.is_member_name(name):
            raise ValueError(f"{name!r} cannot name an array of a result")
        self._check_claim(trust_lease=True)
        self._members.add(name)
        self._waiting.pop(name, None)
        return f"{self._header.staging}/{name}"
