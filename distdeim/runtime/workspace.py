"""The resources of one job: its engine, its scratch space and its spare memory."""

from __future__ import annotations

import atexit
import contextlib
import os
import shutil
import sys
import tempfile
import uuid
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from dask.utils import format_bytes
from numpy.typing import DTypeLike

from distdeim.errors import InputError, StorageError, abbreviated
from distdeim.runtime import locations
from distdeim.runtime.engine import Engine, PlannedEngine, ThreadEngine
from distdeim.runtime.folder import Folder, zarr_store
from distdeim.runtime.memory import DEFAULT_SHARE, free_memory, parse_memory
from distdeim.runtime.progress import Progress

if TYPE_CHECKING:
    from distdeim.runtime.zarr_chunks import ZarrMatrix


def existing_folder(path: str | None) -> Path:
    """Return the nearest folder that exists at or above a local path, or the temporary folder."""
    folder = Path(path or tempfile.gettempdir())
    return next(each for each in (folder, *folder.parents) if each.exists())


class Scratch:
    """Uncompressed Zarr arrays for what does not fit in memory, by default in the temporary folder.

    ``tidy`` removes the arrays to which this process no longer refers, and ``close`` removes the
    rest. Each array's name holds the ``tag``, by which a later job finds the leftovers of a job
    that was killed.
    """

    def __init__(
        self, parent: str | None, storage_options: locations.StorageOptions, tag: str = ""
    ) -> None:
        self._tag = tag
        self.parent = locations.absolute(parent or tempfile.gettempdir()).rstrip("/")
        self._options = storage_options if locations.is_url(self.parent) else None
        self._arrays: dict[str, weakref.ref[ZarrMatrix]] = {}

    def create(
        self, shape: tuple[int, int], chunks: tuple[int, int], dtype: DTypeLike
    ) -> ZarrMatrix:
        """Return a new array. Its chunks are in Fortran order, so leading columns read alone."""
        import zarr

        from distdeim.runtime.zarr_chunks import ZarrMatrix

        self.tidy()
        key = f"distdeim-{self._tag}{uuid.uuid4().hex}.zarr"
        path = self._folder.join(key)
        name = f"the scratch array '{locations.redact(path)}'"
        try:
            array = zarr.create_array(
                zarr_store(path, self._options, read_only=False),
                shape=shape,
                chunks=chunks,
                dtype=dtype,
                compressors=None,
                zarr_format=2,
                order="F",
            )
        except OSError as error:
            self._remove(key)
            cause = locations.describe(error, path, self._options)
            raise StorageError(f"Cannot create {name}: {cause}") from None
        matrix = ZarrMatrix(array, name, whole=True)
        self._arrays[key] = weakref.ref(matrix)
        return matrix

    def require_room(self, size: int, purpose: str) -> None:
        """Raise if the disk lacks so many bytes, before a long job fills it. A URL is trusted."""
        if locations.is_url(self.parent):
            return
        folder = existing_folder(self.parent)
        if size > (free := shutil.disk_usage(folder).free):
            raise StorageError(
                f"{purpose} needs {format_bytes(size)} of scratch, but '{folder}' has "
                f"{format_bytes(free)} free. Pass a larger disk as scratch, or raise memory."
            )

    def outlive(self, matrix: ZarrMatrix) -> None:
        """Let an array outlive the job for as long as it is referred to, since a result reads it.

        Once the array has been pickled, copies may exist anywhere, so it then lasts until exit.
        """
        key = next(key for key, array in self._arrays.items() if array() is matrix)
        owner = os.getpid()

        def remove() -> None:
            if os.getpid() == owner:  # Not in a forked child.
                self._remove(key)

        def keep_until_exit() -> None:
            if finalizer.detach():
                atexit.register(remove)

        finalizer = weakref.finalize(matrix, remove)
        matrix.on_copy = keep_until_exit
        del self._arrays[key]

    def tidy(self) -> None:
        """Remove the arrays that are no longer used. A finalizer could not safely start threads."""
        self._remove_arrays([key for key, array in self._arrays.items() if array() is None])

    def close(self) -> None:
        self._remove_arrays(list(self._arrays))

    def remove_leftovers(self, tag: str) -> None:
        """Remove the arrays of a job that is known to have ended."""
        with contextlib.suppress(StorageError):
            for name in self._folder.names():
                if name.startswith(f"distdeim-{tag}"):
                    self._remove(name)

    @property
    def _folder(self) -> Folder:
        return Folder(self.parent, self._options)

    def _remove_arrays(self, keys: list[str]) -> None:
        for key in keys:
            with contextlib.suppress(StorageError):
                self._folder.remove_many(key)
            del self._arrays[key]

    def _remove(self, name: str) -> None:
        # A failure here must not hide why the job is ending.
        with contextlib.suppress(StorageError):
            self._folder.remove(name)


@dataclass
class Workspace:
    """What the matrices of one job share."""

    engine: Engine
    scratch: Scratch
    progress: Progress
    #: The bytes still free for matrices kept in memory, over all workers.
    spare_bytes: int = 0
    #: The bytes that those matrices take.
    reserved_bytes: int = 0

    def reserve(self, owner: object, size: int) -> None:
        """Count ``size`` bytes as taken for as long as ``owner`` lives."""
        self.spare_bytes -= size
        self.reserved_bytes += size
        weakref.finalize(owner, self._release, size)

    def _release(self, size: int) -> None:
        self.spare_bytes += size
        self.reserved_bytes -= size

    def new_scratch(
        self, shape: tuple[int, int], chunks: tuple[int, int], dtype: DTypeLike, dense: bool = True
    ) -> ZarrMatrix:
        """Return a scratch array that every worker can see.

        If it is not ``dense``, only some chunks will be written, and the caller counts their bytes.
        """
        array = self.scratch.create(shape, chunks, dtype)
        self.engine.require_visible(array.check_visible, f"{array.name}; set scratch or out")
        if dense:
            self.engine.counts.scratch_bytes += shape[0] * shape[1] * array.dtype.itemsize
        return array


def open_engine(client: object, memory: object) -> Engine:
    """Use the given client or address, else the active client, else threads.

    Within a Dask task the default is that task's own thread, with its share of the worker's memory.
    """
    budget = parse_memory(memory)
    if isinstance(client, PlannedEngine):
        planned = PlannedEngine(client.workers, client.threads, client.limit)
        planned.memory = budget or planned.memory
        return planned
    # Without ``distributed`` loaded no client can be active, and importing it is slow.
    if client is None and "distributed" in sys.modules:
        from distributed import default_client

        from distdeim.runtime.workers import hosting_worker

        with contextlib.suppress(ValueError):  # No client is active.
            client = default_client()
        worker = hosting_worker()
        # An input that was persisted from within the task needs the cluster.
        persisted = worker and client is worker._client and getattr(client, "futures", None)
        if worker and not persisted:
            limit = worker.memory_manager.memory_limit or free_memory()
            return ThreadEngine(budget or int(limit * DEFAULT_SHARE / worker.state.nthreads), 1)
    if client is None:
        return ThreadEngine(budget)

    from distributed import Client

    from distdeim.runtime.cluster import ClusterEngine

    if not isinstance(client, Client | str):
        raise InputError(
            f"client={abbreviated(client)} is neither a Dask client nor a scheduler's address."
        )
    return ClusterEngine(client, budget)
