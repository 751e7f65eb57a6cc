"""The format of a stored result: its header, its arrays, and the checks on opening it.

The header is the root ``zarr.json``. Replacing that one file is what changes a result's state. Its
*manifest* lists the number and the total size of each array's chunks.
See docs/reference/stored-format.md.
"""

from __future__ import annotations

import itertools
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.abc.codec import BytesBytesCodec
from zarr.codecs import Crc32cCodec
from zarr.core.buffer import Buffer
from zarr.storage import MemoryStore, StorePath

from distdeim.arrays import Array, Factor
from distdeim.errors import InputError, StorageError
from distdeim.runtime.folder import Folder
from distdeim.runtime.lazy_arrays import lazy_array, lazy_vector
from distdeim.runtime.locations import Location, StorageOptions, redact
from distdeim.runtime.zarr_chunks import ZarrMatrix, requiring_all_chunks

#: The newest format. A result gets the oldest format that can hold it, for earlier releases' sake.
FORMAT = 3
#: The folder within a result that holds claims, checkpoints and scratch while a job runs.
WORK = "_distdeim"
#: Entries of a request that are fingerprints of data, and so mean nothing to the user.
_FINGERPRINTS = ("input", "sample")
#: The results of earlier revisions kept no names of sites, so their requests lack that digest.
_FIRST_WITH_SITES = 3
#: The shape of an array, or of its chunks.
Sizes = Sequence[int]
CHUNK_BYTES = 16 * 2**20
#: Up to this size, an array takes less time to arrive from an object store than to be asked for.
_SMALL_BYTES = 2**20
SPARSE_VECTORS = ("data", "indices", "indptr")


@dataclass(frozen=True)
class Header:
    """What a result says about itself. docs/reference/stored-format.md describes the fields."""

    kind: str
    state: Literal["running", "staged", "complete"]
    request: dict[str, object]
    run: str
    attrs: dict[str, Any] = field(default_factory=dict)
    manifest: dict[str, dict[str, int]] = field(default_factory=dict)

    @property
    def format(self) -> int:
        """The format number: the lowest whose readers all understand this result."""
        info, attrs = self.attrs.get("info", {}), self.attrs
        if info.get("center") == "months":
            return 3
        transformed = any(info.get(name) for name in ("gaps", "scale", "weights"))
        stacked = any("variables" in attrs.get(side, {}) for side in ("row_axis", "col_axis"))
        return 2 if transformed or stacked or attrs.get("input", {}).get("joined") else 1

    @property
    def members(self) -> set[str]:
        """The names of the result's arrays, dense and sparse."""
        return {key.partition("/")[0] for key in self.manifest}

    @property
    def staging(self) -> str:
        """The folder in which the arrays are written before they are moved into place."""
        return f"{WORK}/{self.run}/staged"


def to_json(value: object) -> Any:
    """Return ``value`` in JSON's types. Infinity and NaN, which JSON lacks, become objects."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.astype(str).tolist() if value.dtype.kind in "mM" else value.tolist()
    if isinstance(value, dict):
        return {str(key): to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _from_json(value: object) -> Any:
    if isinstance(value, dict):
        if value.keys() == {"$float"}:
            return float(value["$float"])
        return {key: _from_json(item) for key, item in value.items()}
    return [_from_json(item) for item in value] if isinstance(value, list) else value


def group_document(attributes: Mapping[str, object], **extensions: object) -> bytes:
    """Return the ``zarr.json`` of a group."""
    # Attributes come first, so that even a truncated header can be recognised.
    document = {"attributes": attributes, "zarr_format": 3, "node_type": "group", **extensions}
    return json.dumps(document, indent=1, allow_nan=False).encode()


def write_header(folder: Folder, header: Header, nodes: Mapping[str, object] | None = None) -> None:
    """Replace the header. ``nodes`` is the metadata of the arrays that xarray is to see."""
    consolidated = {"kind": "inline", "must_understand": False, "metadata": nodes or {}}
    attributes = {"distdeim": {"format": header.format, **to_json(asdict(header))}}
    document = group_document(attributes, consolidated_metadata=consolidated)
    folder.put("zarr.json", document, via=WORK)


def read_raw_header(folder: Folder) -> dict[str, object] | None:
    """Return the header's fields unchecked: {} if they are unreadable, None if it is no result."""
    if (document := folder.get("zarr.json")) is None:
        return None
    try:
        fields = json.loads(document)["attributes"]["distdeim"]
    except ValueError:
        return {} if b'"distdeim": {' in document else None
    except (KeyError, TypeError):
        return None
    return fields if isinstance(fields, dict) and "format" in fields else None


def refuse_newer(folder: Folder, fields: Mapping[str, object]) -> None:
    if isinstance(version := fields.get("format"), int) and version > FORMAT:
        raise InputError(
            f"{folder.name} has result format {version}, from a newer distdeim; this one reads "
            f"formats up to {FORMAT}. Upgrade distdeim."
        )


def parse_header(fields: dict[str, Any]) -> Header | None:
    """Return the header, or None if a field is missing or could point outside the result."""
    types = {"kind": str, "state": str, "request": dict, "run": str, "attrs": dict}
    types["manifest"] = dict
    if fields.get("format") not in range(1, FORMAT + 1):
        return None
    if not all(isinstance(fields.get(name), kind) for name, kind in types.items()):
        return None
    if fields["state"] not in ("running", "staged", "complete") or not fields["run"].isalnum():
        return None
    for key, entry in fields["manifest"].items():
        if not all(map(is_member_name, key.split("/"))) or not isinstance(entry, dict):
            return None
        if not all(isinstance(entry.get(name), int) for name in ("chunks", "bytes")):
            return None
    return Header(**{name: fields[name] for name in types} | {"attrs": _from_json(fields["attrs"])})


def is_member_name(name: str) -> bool:
    """Whether a name is safe as one component of a path within a result."""
    return bool(name.strip(".")) and name not in (WORK, "zarr.json") and not set(name) & set("/\\")


def job_difference(job: Header, earlier: Header) -> str:
    """Say how an earlier job differs from this job, or return "" if they are the same."""
    if job.kind != earlier.kind:
        return f"of another kind ({earlier.kind}, not {job.kind})"
    request, old = job.request, earlier.request
    if "saved" in request or "saved" in old:  # `save` makes a request that equals no other.
        return "" if request == old else "that was stored earlier"
    changed = [name for name in {**request, **old} if request.get(name) != old.get(name)]
    if "sample" not in request or "sample" not in old:  # A request need not have a sample.
        changed = [name for name in changed if name != "sample"]
    if "sites" not in old and earlier.attrs.get("revision", 0) < _FIRST_WITH_SITES:
        changed = [name for name in changed if name != "sites"]
    options = [
        f"{name}={_brief(old.get(name))}, not {_brief(request.get(name))}"
        for name in changed
        if name not in _FINGERPRINTS
    ]
    if options:
        return f"made with other options ({'; '.join(options)})"
    return "made from another input, or one that has since changed" if changed else ""


def _brief(value: object) -> str:
    text = repr(value) if isinstance(value, str | bool | None) else json.dumps(value)
    return text if len(text) <= 40 else text[:37] + "..."


def create_array(
    folder: Folder,
    key: str,
    shape: Sizes,
    chunks: Sizes,
    dtype: DTypeLike,
    dims: Sequence[str],
    codec: BytesBytesCodec | None = None,
) -> zarr.Array[Any]:
    """Replace whatever is at ``key`` with an array that has no chunks yet."""
    # Made in memory first, because zarr would also write a header for every folder above it.
    files: dict[str, Buffer] = {}
    _array_in_memory(files, shape, chunks, dtype, dims, codec)
    document = files["zarr.json"].to_bytes()
    folder.remove(key)
    folder.put(f"{key}/zarr.json", document)
    return _array(folder, key, document, read_only=False)


def _array_in_memory(
    files: dict[str, Buffer],
    shape: Sizes,
    chunks: Sizes,
    dtype: DTypeLike,
    dims: Sequence[str],
    codec: BytesBytesCodec | None,
) -> zarr.Array[Any]:
    return zarr.create_array(
        MemoryStore(files),
        shape=tuple(int(size) for size in shape),
        chunks=tuple(max(1, int(size)) for size in chunks),
        dtype=dtype,
        compressors=[codec] if codec else None,
        dimension_names=tuple(dims),
        chunk_key_encoding={"name": "default", "separator": "."},
        zarr_format=3,
        config={"write_empty_chunks": True},
    )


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
    value, chunks, dtype, codec = _as_stored(value)
    array = create_array(folder, key, value.shape, chunks, dtype, dims, codec)
    if value.size:
        with folder.naming("write", key):
            array[...] = value


def encode_dense(value: Array, dims: Sequence[str]) -> dict[str, bytes]:
    """Return the files that ``write_dense`` would write, by their names within the array."""
    value, chunks, dtype, codec = _as_stored(value)
    files: dict[str, Buffer] = {}
    array = _array_in_memory(files, value.shape, chunks, dtype, dims, codec)
    if value.size:
        array[...] = value
    return {name: contents.to_bytes() for name, contents in files.items()}


def _as_stored(value: Array) -> tuple[Array, Sizes, DTypeLike, BytesBytesCodec | None]:
    """Return an array's values as zarr takes them, with its chunks, its type and its checksum."""
    if value.dtype.kind == "S":
        value = np.char.decode(value, "utf-8", "replace")
    text = value.dtype.kind in "UOT"
    chunks = list(value.shape)
    if value.nbytes > CHUNK_BYTES:
        longest = int(np.argmax(value.shape))
        chunks[longest] = -(-chunks[longest] // math.ceil(value.nbytes / CHUNK_BYTES))
    # A large factor gets no checksum, so that it can be memory-mapped like one that workers wrote.
    checksum = text or value.ndim != 2 or value.nbytes <= CHUNK_BYTES
    dtype = str if text else value.dtype.newbyteorder("=")
    if text:
        strings = [str(item).encode(errors="replace").decode() for item in value.flat]
        value = np.array(strings, np.dtypes.StringDType()).reshape(value.shape)
    return value, chunks, dtype, Crc32cCodec() if checksum else None


def create_sparse(folder: Folder, key: str, form: str, shape: Sizes, **more: object) -> None:
    """Replace whatever is at ``key`` with an empty group for a CSR or CSC matrix, as in AnnData."""
    encoding = {"encoding-type": f"{form}_matrix", "encoding-version": "0.1.0"}
    document = group_document({**encoding, "shape": [*map(int, shape)], **more})
    folder.remove(key)
    folder.put(f"{key}/zarr.json", document)


def write_sparse(folder: Folder, key: str, value: Any, dims: Sequence[str]) -> None:
    """Store a sparse array as a group of its three vectors."""
    value = value if value.format == "csc" else value.tocsr()
    create_sparse(folder, key, value.format, value.shape, dimension_names=list(dims))
    for vector, dim in zip(SPARSE_VECTORS, ("entry", "entry", "pointer"), strict=True):
        write_dense(folder, f"{key}/{vector}", getattr(value, vector), [dim])


def chunk_keys(array: zarr.Array[Any]) -> Iterator[str]:
    counts = [-(-size // step) for size, step in zip(array.shape, array.chunks, strict=True)]
    return map(array.metadata.encode_chunk_key, itertools.product(*map(range, counts)))


def faulty_chunk(array: zarr.Array[Any], sizes: dict[str, int]) -> str | None:
    """Describe the first chunk that is missing from the files' ``sizes`` or has the wrong size."""
    expected = None
    if array.dtype.kind not in "OT":
        expected = math.prod(array.chunks) * array.dtype.itemsize + 4 * len(array.compressors)
    for key in chunk_keys(array):
        if key not in sizes:
            return f"{key} is missing"
        if expected not in (None, sizes[key]):
            return f"{key} has {sizes[key]} bytes instead of {expected}"
    return None


def manifest_entry(array: zarr.Array[Any], sizes: dict[str, int]) -> dict[str, int]:
    """Return an array's entry in the manifest."""
    stored = [sizes[key] for key in chunk_keys(array)]
    return {"chunks": len(stored), "bytes": sum(stored)}


def damaged_error(folder: Folder, fault: str) -> InputError:
    return InputError(
        f"{folder.name} is damaged: {fault}. Restore it, or compute it again with overwrite."
    )


def _confirm(folder: Folder, run: str) -> None:
    """Raise unless the folder still holds the result of this ``run``."""
    if (read_raw_header(folder) or {}).get("run") != run:
        raise StorageError(
            f"{folder.name} was replaced or removed after it was opened. Load it again."
        )


class StoredResult:
    """A finished result in storage. Opening it checks that every chunk is there, but reads none."""

    def __init__(self, folder: Folder, header: Header) -> None:
        self._folder, self.path = folder, folder.path
        self.kind, self.attrs, self.request = header.kind, header.attrs, header.request
        #: A picklable function that raises once another result has replaced this one.
        self.confirm = partial(_confirm, folder, header.run)
        self.revision = header.attrs.get("revision", 0)
        self._keys = {name: name for name in header.members}
        if header.state == "staged":  # Its job stopped while moving the arrays into place.
            for name in header.members & set(folder.names(header.staging)):
                self._keys[name] = f"{header.staging}/{name}"
        arrays = folder.each(lambda item: self._verify(*item), header.manifest.items())
        self._arrays = dict(zip(header.manifest, arrays, strict=True))
        self._fetched: dict[str, Array] = {}

    def __contains__(self, name: object) -> bool:
        return name in self._keys

    def is_sparse(self, name: str) -> bool:
        return name in self and name not in self._arrays

    def array(self, name: str) -> zarr.Array[Any]:
        """Return a dense array without reading it."""
        if name not in self._arrays:
            names = ", ".join(sorted(self._keys))
            raise InputError(f"{self._folder.name} holds no array {name!r}. It has {names}.")
        return self._arrays[name]

    def fetch_small_arrays(self) -> None:
        """Fetch the small arrays from an object store all at once, for ``read`` to return."""
        if self._folder.distant:
            keys = [key for key, array in self._arrays.items() if array.nbytes <= _SMALL_BYTES]
            self._fetched = dict(zip(keys, self._folder.each(self.read, keys), strict=True))

    def read(self, name: str) -> Any:
        """Return a NumPy array, or a SciPy sparse array if it was stored as one."""
        if name in self._fetched:
            return self._fetched.pop(name)
        if self.is_sparse(name):
            return self._read_sparse(name)
        array = self.array(name)
        with self._folder.naming("read", name):
            try:
                value = np.asarray(requiring_all_chunks(array)[...])
            except (ValueError, RuntimeError) as error:
                raise damaged_error(self._folder, f"a chunk of {name} is corrupt") from error
        return np.array(value.tolist(), str) if value.dtype.kind in "OT" else value

    def lazy(self, name: str, memory: int) -> Factor:
        """Return a Dask array, in blocks that suit this budget."""
        array, where = self.array(name), f"{name} of '{redact(self.path)}'"
        if array.ndim == 1:
            return lazy_vector(requiring_all_chunks(array), array.chunks[0], self.confirm)
        return lazy_array(ZarrMatrix(array, where, whole=True), memory, self.confirm)

    def _read_sparse(self, name: str) -> Any:
        from scipy import sparse

        vectors = tuple(self.read(f"{name}/{vector}") for vector in SPARSE_VECTORS)
        document = self._folder.get(f"{self._keys[name]}/zarr.json")
        layouts = {"csr_matrix": sparse.csr_array, "csc_matrix": sparse.csc_array}
        try:
            attributes = json.loads(document or b"")["attributes"]
            value = layouts[attributes["encoding-type"]](vectors, shape=tuple(attributes["shape"]))
            value.check_format()
        except (ValueError, KeyError, TypeError) as error:
            raise damaged_error(self._folder, f"{name} is not a valid sparse matrix") from error
        return value

    def _verify(self, key: str, entry: dict[str, int]) -> zarr.Array[Any]:
        """Open an array, and check its chunks against its ``entry`` in the manifest."""
        name, slash, vector = key.partition("/")
        place = self._keys[name] + slash + vector
        if (array := open_array(self._folder, place, read_only=True)) is None:
            raise damaged_error(self._folder, f"{key}/zarr.json is missing or unreadable")
        sizes = self._folder.sizes_of(place, chunk_keys(array))
        if fault := faulty_chunk(array, sizes):
            raise damaged_error(self._folder, f"the chunk {key}/{fault}")
        if any(entry[field] != count for field, count in manifest_entry(array, sizes).items()):
            raise damaged_error(self._folder, f"the chunks of {key} are not the size they were")
        return array


def read_result(path: Location, storage_options: StorageOptions = None) -> StoredResult:
    """Open a result, or raise an ``InputError`` that says what is there instead."""
    folder = Folder(path, storage_options)
    fields = read_raw_header(folder)
    unfinished = InputError(
        f"{folder.name} is unfinished: its job is still running or was stopped. "
        "Run the same job again to resume it."
    )
    if fields is None:
        names = folder.names()
        if names == [WORK]:
            raise unfinished
        if not names and not folder.is_file() and not (folder.local and folder.local.exists()):
            raise InputError(f"{folder.name} does not exist. Check the path.")
        raise InputError(
            f"{folder.name} is not a distdeim result. Pass the output of select, svd or cur."
        )
    refuse_newer(folder, fields)
    if (header := parse_header(fields)) is None:
        raise damaged_error(folder, "its zarr.json is unreadable")
    if header.state == "running":
        raise unfinished
    return StoredResult(folder, header)


def is_finished(path: Location, storage_options: StorageOptions = None) -> bool:
    """Whether a job has stored its result at ``path``. That result may be damaged."""
    fields = read_raw_header(Folder(path, storage_options))
    return fields is not None and fields.get("state") != "running"


def result_kind(path: Location, storage_options: StorageOptions = None) -> str | None:
    """Return the kind of result at ``path``, finished or not, or None if it is anything else."""
    try:
        fields = read_raw_header(Folder(path, storage_options))
    except (OSError, ValueError, ImportError):
        return None
    return None if fields is None else str(fields.get("kind", "unknown"))
