"""NumPy's ``.npy`` and ``.npz``, and SciPy's sparse ``.npz``. Nothing is ever unpickled."""

from __future__ import annotations

import math
import os
import shutil
import tempfile
import zipfile
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from distdeim.arrays import Array
from distdeim.errors import InputError
from distdeim.readers import limits
from distdeim.readers.files import File
from distdeim.readers.labels import text
from distdeim.readers.raw import RawArray
from distdeim.readers.raw_input import RawInput, check_array
from distdeim.readers.request import Request, Shape
from distdeim.readers.windows import Reversed, Stored

#: Up to this size an array is loaded at once.
SMALL_BYTES = 2**24


@dataclass(frozen=True)
class _Header:
    shape: Shape
    fortran: bool
    dtype: np.dtype[Any]
    length: int

    @classmethod
    def read(cls, stream: IO[bytes]) -> _Header:
        formats = np.lib.format
        major, _ = formats.read_magic(stream)
        if major > 1:
            # NumPy reads a header of any claimed length before it checks that length.
            if int.from_bytes(stream.read(4), "little") > 2**20:
                raise ValueError("its header is absurdly long")
            stream.seek(8)
        parse = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
        return cls(*parse(stream), stream.tell())

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def check(self, name: str, size: int) -> None:
        if self.dtype.hasobject:
            raise InputError(
                f"{name} holds pickled Python objects, which are never loaded. "
                "Save it as a numeric array."
            )
        limits.check_dense_shape(name, self.shape)
        if self.length + self.nbytes > size:
            raise limits.truncated(name, self.length + self.nbytes, size)

    def stored(self, file: File, start: int = 0) -> Stored:
        shape = self.shape[:: -1 if self.fortran else 1]
        array = RawArray.packed(file, start + self.length, shape, self.dtype)
        return Reversed(array) if self.fortran else array


def npy_input(file: File, request: Request) -> RawInput:
    request.refuse_key(file.name)
    with file.open() as stream:
        header = _Header.read(stream)
    header.check(file.name, file.size())
    if not request.expected:
        check_array(file.name, header.shape, header.dtype, vector=True)
    stored = header.stored(file)
    return file.holding(stored if header.nbytes > SMALL_BYTES or request.joined else stored.whole())


class _Members:
    """The arrays of an open ``.npz``."""

    def __init__(self, file: File, archive: zipfile.ZipFile) -> None:
        self._file, self._archive = file, archive
        self.headers = {}
        for name in archive.namelist():
            if name.endswith(".npy") and not name.startswith("__MACOSX/"):
                with archive.open(name) as stream:
                    self.headers[name.removesuffix(".npy")] = _Header.read(stream)

    def checked(self, key: str) -> zipfile.ZipInfo:
        member = self._archive.getinfo(f"{key}.npy")
        ratios = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: limits.MAX_DEFLATE}
        most = min(member.compress_size, self._file.size()) * ratios.get(
            member.compress_type, 10**6
        )
        self.headers[key].check(self._file.name_of(key), min(member.file_size, most))
        return member

    def load(self, key: str) -> Array:
        member = self.checked(key)
        remedy = "Run distdeim convert on it first."
        limits.check_fits(self._file.name_of(key), self.headers[key].nbytes, remedy)
        with self._archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    def lazy(self, key: str, spill: str | None) -> Stored | None:
        """Return a member in place if it is not compressed, or unpacked into ``spill``."""
        member = self.checked(key)
        if member.compress_type == zipfile.ZIP_STORED:
            return self.headers[key].stored(self._file, self._file.member_offset(member))
        if spill is None:
            return None
        handle, path = tempfile.mkstemp(dir=spill)
        with self._archive.open(member) as stream, os.fdopen(handle, "wb") as target:
            shutil.copyfileobj(stream, target)
        return self.headers[key].stored(File.at(path))


def npz_input(file: File, archive: zipfile.ZipFile, request: Request) -> RawInput:
    members = _Members(file, archive)
    headers = members.headers
    if {"format", "shape", "data"} <= set(headers) and headers["format"].dtype.kind in "SU":
        request.refuse_key(file.name)
        return file.holding(_sparse(file, members, request.spill))
    shapes = {key: header.shape for key, header in headers.items() if header.dtype.kind in "biufc"}
    named = request.key if request.key in headers else None
    key = named or (next(iter(headers)) if len(headers) == 1 and not request.key else None)
    key = key or request.choose(file.name, shapes)
    lazy = headers[key].nbytes > SMALL_BYTES or request.joined
    stored = members.lazy(key, request.spill) if lazy else None
    return file.holding(stored or members.load(key), key)


def _sparse(file: File, members: _Members, spill: str | None) -> Any:
    """Read what ``scipy.sparse.save_npz`` wrote, checking what ``load_npz`` would trust."""
    import scipy.sparse

    from distdeim.readers.sparse import CompressedMatrix, checked_rows

    layout, entries = text(members.load("format").item()), members.headers["data"]
    shape, keys = tuple(map(int, members.load("shape"))), ("data", "indices", "indptr")
    check_array(file.name, shape, entries.dtype)
    limits.check_sparse_shape(file.name, shape, math.prod(entries.shape))
    if layout in ("csr", "csc"):
        lazy = [members.lazy(key, spill) for key in keys if entries.nbytes > SMALL_BYTES]
        if len(parts := list(filter(None, lazy))) == len(keys):
            return CompressedMatrix(parts, shape, layout == "csr", file.name)
        data, indices, pointers = map(members.load, keys)
        if layout == "csr":
            return checked_rows(data, indices, pointers, shape)
        return checked_rows(data, indices, pointers, shape[::-1]).T
    nbytes = sum(members.checked(key).file_size for key in members.headers)
    limits.check_fits(file.name, nbytes, "Save it as CSR.")
    with file.open() as stream:
        matrix = scipy.sparse.load_npz(stream)
    if layout == "bsr":
        matrix.check_format(full_check=True)
    return matrix
