"""Scratch space: uncompressed Zarr arrays for what does not fit in memory."""

from __future__ import annotations

import atexit
import contextlib
import os
import tempfile
import uuid
import weakref
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from distdeim.errors import StorageError
from distdeim.files import locations
from distdeim.files.folder import Folder

if TYPE_CHECKING:
    from distdeim.matrix.zarr_chunks import ZarrMatrix


class Scratch:
    """Makes arrays below ``parent`` (default: the temporary folder) and removes them again.

    Once the last reference to an array in this process goes, ``tidy`` removes it. The rest go at
    ``close``. An array's name holds the ``tag``, by which a later job finds what a killed one has
    left.
    """

    def __init__(
        self, parent: str | None, storage_options: Mapping[str, Any] | None, tag: str = ""
    ) -> None:
        self._tag = tag
        self.parent = locations.absolute(parent or tempfile.gettempdir()).rstrip("/")
        self._options = storage_options if locations.is_url(self.parent) else None
        self._arrays: dict[str, weakref.ref[ZarrMatrix]] = {}

    def create(self, shape: tuple[int, int], chunks: tuple[int, int], dtype: Any) -> ZarrMatrix:
        """Return a new array. Its chunks are in Fortran order, so leading columns read alone."""
        import zarr

        from distdeim.matrix.zarr_chunks import ZarrMatrix

        self.tidy()
        key = f"distdeim-{self._tag}{uuid.uuid4().hex}.zarr"
        path = self._folder.join(key)
        name = f"the scratch array '{locations.redact(path)}'"
        try:
            array = zarr.create_array(
                locations.zarr_store(path, self._options, read_only=False),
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

    def outlive(self, matrix: ZarrMatrix) -> None:
        """Keep an array for as long as it is referred to, because a result reads from it.

        Nothing tells when a cluster or a pickle has done with it, so then it lasts until exit.
        """
        key = next(key for key, array in self._arrays.items() if array() is matrix)
        owner = os.getpid()

        def remove() -> None:
            if os.getpid() == owner:  # Not in a forked child.
                self._remove(key)

        when_unused = weakref.finalize(matrix, remove)
        matrix.on_copy = lambda: when_unused.detach() and atexit.register(remove)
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
        with contextlib.suppress(StorageError):  # It must not hide why the job is ending.
            self._folder.remove(name)
