"""Write arrays to an object store without making tasks wait for it.

Tasks write a copy in local scratch, which the job also reads. Other threads upload each chunk.
"""

from __future__ import annotations

import shutil
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from distdeim.runtime.locations import REQUESTS_AT_ONCE, is_url

if TYPE_CHECKING:
    from distdeim.runtime.workspace import Workspace
    from distdeim.runtime.zarr_chunks import ZarrMatrix

#: The share of the memory budget for the chunks of one array that are on their way.
_MEMORY_SHARE = 1 / 16
#: A chunk exists as it was read, in the store's order, and encoded.
_CHUNK_COPIES = 3
#: The share of the free disk space that a copy may take. Other scratch needs room too.
_DISK_SHARE = 1 / 4


class Uploads:
    """The uploads of one job. Without a ``space`` for the copies, tasks write to the store."""

    def __init__(self, space: Workspace | None = None) -> None:
        self._space = space
        self._pools: list[ThreadPoolExecutor] = []
        self._pending: list[Future[None]] = []

    def behind(self, target: ZarrMatrix) -> ZarrMatrix:
        """Return the array to fill in place of ``target``, which is whole only after ``wait``.

        That is ``target`` itself if it is local, on a cluster, or if local scratch has no room.
        """
        space, item = self._space, target.dtype.itemsize
        if space is None or space.engine.remote or not target.distant:
            return target
        if not _has_room(space.scratch.parent, target.shape[0] * target.shape[1] * item):
            return target
        each = _CHUNK_COPIES * target.chunks[0] * target.chunks[1] * item
        threads = min(max(1, int(space.engine.memory * _MEMORY_SHARE) // each), REQUESTS_AT_ONCE)
        pool = ThreadPoolExecutor(threads, "distdeim-upload")
        self._pools.append(pool)
        copy = space.new_scratch(target.shape, target.chunks, target.dtype)
        copy.on_write = partial(self._start, pool, target)
        space.reserve(copy, threads * each)
        return copy

    def wait(self) -> None:
        """Return once the store has all that was written, or raise the error of an upload."""
        for upload in self._pending:
            upload.result()
        self._pending.clear()

    def close(self) -> None:
        """Cancel the uploads that have not begun, and wait for the others."""
        for pool in self._pools:
            pool.shutdown(cancel_futures=True)

    def _start(
        self,
        pool: ThreadPoolExecutor,
        target: ZarrMatrix,
        copy: ZarrMatrix,
        rows: slice,
        cols: slice,
    ) -> None:
        def upload(top: int) -> None:
            chunk_rows = slice(top, min(top + target.chunks[0], rows.stop))
            target.write(top, cols.start, copy.read(chunk_rows, cols))

        tops = range(rows.start, rows.stop, target.chunks[0])
        self._pending.extend([pool.submit(upload, top) for top in tops])


def _has_room(folder: str, size: int) -> bool:
    """Whether a folder, which need not exist yet, is local and has ample room for these bytes."""
    if is_url(folder):
        return False
    existing = next(path for path in (Path(folder), *Path(folder).parents) if path.exists())
    return size <= shutil.disk_usage(existing).free * _DISK_SHARE
