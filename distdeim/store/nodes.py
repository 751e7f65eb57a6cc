"""The arrays of a result or a checkpoint: creating them, and checking that they are whole."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec
from zarr.storage import MemoryStore, StorePath

from distdeim.arrays import Array
from distdeim.files.folder import Folder
from distdeim.store.header import group_document

CHUNK_BYTES = 16 * 2**20
SPARSE_PARTS = ("data", "indices", "indptr")


def create_array(
    folder: Folder,
    key: str,
    shape: Sequence[int],
    chunks: Sequence[int],
    dtype: Any,
    dims: Sequence[str],
    codec: Any = None,
) -> zarr.Array[Any]:
    """Replace whatever is at ``key`` with an array that has no chunks yet."""
    # Made in memory first, because zarr would also write a header for every folder above it.
    documents: dict[str, Any] = {}
    zarr.create_array(
        MemoryStore(documents),
        shape=tuple(int(size) for size in shape),
        chunks=tuple(max(1, int(size)) for size in chunks),
        dtype=dtype,
        compressors=[codec] if codec else None,
        dimension_names=tuple(dims),
        chunk_key_encoding={"name": "default", "separator": "."},
        zarr_format=3,
    )
    document = documents["zarr.json"].to_bytes()
    folder.remove(key)
    folder.put(f"{key}/zarr.json", document)
    return _array(folder, key, document, read_only=False)


def open_array(folder: Folder, key: str, *, read_only: bool) -> zarr.Array[Any] | None:
    """Return the array at ``key``, or None if its metadata is missing or unreadable."""
    document = folder.get(f"{key}/zarr.json")
    try:
        return _array(folder, key, document, read_only=read_only) if document else None
    except (ValueError, KeyError, TypeError, AttributeError):
        return None


def _array(folder: Folder, key: str, document: bytes, *, read_only: bool) -> zarr.Array[Any]:
    place = StorePath(folder.store(read_only=read_only), key)
    array = zarr.Array.from_dict(place, json.loads(document))
    # Every chunk is written, so that a missing one always means damage.
    return array.with_config({"write_empty_chunks": True})


def write_dense(folder: Folder, key: str, value: Array, dims: Sequence[str]) -> None:
    """Store an array from memory, in chunks along its longest dimension."""
    if value.dtype.kind == "S":
        value = np.char.decode(value, "utf-8", "replace")
    text = value.dtype.kind in "UOT"
    chunks = list(value.shape)
    if value.nbytes > CHUNK_BYTES:
        longest = int(np.argmax(value.shape))
        chunks[longest] = -(-chunks[longest] // math.ceil(value.nbytes / CHUNK_BYTES))
    # A large factor stays plain, like those that workers write, so that it can be mapped.
    checksum = text or value.ndim != 2 or value.nbytes <= CHUNK_BYTES
    dtype = str if text else value.dtype.newbyteorder("=")
    array = create_array(
        folder, key, value.shape, chunks, dtype, dims, Crc32cCodec() if checksum else None
    )
    if text:
        strings = [str(item).encode(errors="replace").decode() for item in value.flat]
        value = np.array(strings, np.dtypes.StringDType()).reshape(value.shape)
    if value.size:
        with folder.naming("write", key):
            array[...] = value


def create_sparse(folder: Folder, key: str, form: str, shape: Sequence[int], **more: Any) -> None:
    """Replace whatever is at ``key`` with an empty group for a CSR or CSC matrix, as in AnnData."""
    encoding = {"encoding-type": f"{form}_matrix", "encoding-version": "0.1.0"}
    folder.remove(key)
    folder.put(
        f"{key}/zarr.json", group_document({**encoding, "shape": [*map(int, shape)], **more})
    )


def write_sparse(folder: Folder, key: str, value: Any, dims: Sequence[str]) -> None:
    """Store a sparse array as a group of its three vectors."""
    if value.format != "csc":
        value = value.tocsr()
    create_sparse(folder, key, value.format, value.shape, dimension_names=list(dims))
    for part, dim in zip(SPARSE_PARTS, ("entry", "entry", "pointer"), strict=True):
        write_dense(folder, f"{key}/{part}", getattr(value, part), [dim])


def chunk_keys(array: zarr.Array[Any]) -> Iterator[str]:
    counts = [-(-size // step) for size, step in zip(array.shape, array.chunks, strict=True)]
    return map(array.metadata.encode_chunk_key, itertools.product(*map(range, counts)))


def faulty_chunk(array: zarr.Array[Any], sizes: dict[str, int]) -> str | None:
    """Describe the first chunk that is missing from ``sizes`` or has the wrong size."""
    expected = None
    if array.dtype.kind not in "OT":
        expected = math.prod(array.chunks) * array.dtype.itemsize + 4 * len(array.compressors)
    for key in chunk_keys(array):
        if key not in sizes:
            return f"{key} is missing"
        if expected not in (None, sizes[key]):
            return f"{key} has {sizes[key]} bytes instead of {expected}"
    return None


def whole_array(folder: Folder, key: str) -> zarr.Array[Any] | None:
    """Return the array at ``key`` if every one of its chunks is there."""
    array = open_array(folder, key, read_only=False)
    return None if array is None or faulty_chunk(array, folder.sizes(key)) else array


def inventory(array: zarr.Array[Any], sizes: dict[str, int]) -> dict[str, int]:
    """Return an array's entry in the manifest."""
    stored = [sizes[key] for key in chunk_keys(array)]
    return {"chunks": len(stored), "bytes": sum(stored)}
