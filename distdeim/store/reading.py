"""Open a stored result, after checking that it is finished and whole."""

from __future__ import annotations

import json
import os
from functools import partial
from typing import Any

import numpy as np
import zarr

from distdeim.errors import InputError, StorageError
from distdeim.files.folder import Folder
from distdeim.files.locations import redact
from distdeim.matrix.opening import lazy_array, lazy_vector
from distdeim.matrix.zarr_chunks import ZarrMatrix, without_gaps
from distdeim.store.header import WORK, Header, parse_header, read_stamp, refuse_newer
from distdeim.store.nodes import SPARSE_PARTS, chunk_keys, faulty_chunk, inventory, open_array


def damaged(folder: Folder, fault: str) -> InputError:
    return InputError(
        f"{folder.name} is damaged: {fault}. Restore it, or compute it again with overwrite."
    )


def _confirm(folder: Folder, run: str) -> None:
    if (read_stamp(folder) or {}).get("run") != run:
        raise StorageError(
            f"{folder.name} was replaced or removed after it was opened. Load it again."
        )


class Stored:
    """A finished result. Making one checks that every chunk is there, and reads none."""

    def __init__(self, folder: Folder, header: Header) -> None:
        self.path = folder.path
        self.kind = header.kind
        self.attrs = header.attrs
        self.request = header.request
        self._folder = folder
        #: Raises once another result has taken this one's place. It can be sent to workers.
        self.confirm = partial(_confirm, folder, header.run)
        self.revision = header.attrs.get("revision", 0)
        self._places = {name: name for name in header.members}
        if header.state == "staged":  # Its job stopped while moving the arrays into place.
            for name in header.members & set(folder.names(header.staging)):
                self._places[name] = f"{header.staging}/{name}"
        self._arrays = {key: self._verify(key, entry) for key, entry in header.manifest.items()}

    def __contains__(self, name: object) -> bool:
        return name in self._places

    @property
    def names(self) -> list[str]:
        return sorted(self._places)

    def is_sparse(self, name: str) -> bool:
        return name in self and name not in self._arrays

    def array(self, name: str) -> zarr.Array[Any]:
        """Return a dense array without reading it."""
        if name not in self._arrays:
            raise InputError(
                f"{self._folder.name} holds no array {name!r}. It has {', '.join(self.names)}."
            )
        return self._arrays[name]

    def read(self, name: str) -> Any:
        """Return a NumPy array, or a SciPy sparse array if it was stored as one."""
        if self.is_sparse(name):
            return self._read_sparse(name)
        array = self.array(name)
        with self._folder.naming("read", name):
            try:
                value = np.asarray(without_gaps(array)[...])
            except (ValueError, RuntimeError) as error:
                raise damaged(self._folder, f"a chunk of {name} is corrupt") from error
        return np.array(value.tolist(), str) if value.dtype.kind in "OT" else value

    def lazy(self, name: str, memory: int) -> Any:
        """Return a Dask array, in blocks that suit this budget."""
        array, where = self.array(name), f"{name} of '{redact(self.path)}'"
        if array.ndim == 1:
            return lazy_vector(without_gaps(array), array.chunks[0], self.confirm)
        return lazy_array(ZarrMatrix(array, where, whole=True), memory, self.confirm)

    def _read_sparse(self, name: str) -> Any:
        from scipy import sparse

        parts = tuple(self.read(f"{name}/{part}") for part in SPARSE_PARTS)
        document = self._folder.get(f"{self._places[name]}/zarr.json")
        layouts = {"csr_matrix": sparse.csr_array, "csc_matrix": sparse.csc_array}
        try:
            attributes = json.loads(document or b"")["attributes"]
            value = layouts[attributes["encoding-type"]](parts, shape=tuple(attributes["shape"]))
            value.check_format()
        except (ValueError, KeyError, TypeError) as error:
            raise damaged(self._folder, f"{name} is not a valid sparse matrix") from error
        return value

    def _verify(self, key: str, entry: dict[str, int]) -> zarr.Array[Any]:
        name, slash, part = key.partition("/")
        place = self._places[name] + slash + part
        array = open_array(self._folder, place, read_only=True)
        if array is None:
            raise damaged(self._folder, f"{key}/zarr.json is missing or unreadable")
        sizes = self._folder.sizes_of(place, chunk_keys(array))
        if fault := faulty_chunk(array, sizes):
            raise damaged(self._folder, f"the chunk {key}/{fault}")
        if any(entry[field] != count for field, count in inventory(array, sizes).items()):
            raise damaged(self._folder, f"the chunks of {key} are not the size they were")
        return array


def read_result(path: str | os.PathLike[str], storage_options: Any = None) -> Stored:
    """Open a result, or raise an ``InputError`` that says what is there instead."""
    folder = Folder(path, storage_options)
    stamp = read_stamp(folder)
    unfinished = InputError(
        f"{folder.name} is unfinished: its job is still running or was stopped. "
        "Run the same job again to resume it."
    )
    if stamp is None:
        names = folder.names()
        if names == [WORK]:
            raise unfinished
        if not names and not folder.is_file() and not (folder.local and folder.local.exists()):
            raise InputError(f"{folder.name} does not exist. Check the path.")
        raise InputError(
            f"{folder.name} is not a distdeim result. Pass the output of select, svd or cur."
        )
    refuse_newer(folder, stamp)
    header = parse_header(stamp)
    if header is None:
        raise damaged(folder, "its zarr.json is unreadable")
    if header.state == "running":
        raise unfinished
    return Stored(folder, header)


def result_kind(path: str | os.PathLike[str], storage_options: Any = None) -> str | None:
    """Return the kind of result at ``path``, finished or not, or None if it is anything else."""
    try:
        stamp = read_stamp(Folder(path, storage_options))
    except (OSError, ValueError, ImportError):
        return None
    return None if stamp is None else str(stamp.get("kind", "unknown"))
