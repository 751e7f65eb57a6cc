"""MATLAB files. What lies within a variable has a key such as ``Problem.A`` or ``runs{2}``."""

import dataclasses
import math
import re
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from distdeim.arrays import Array
from distdeim.errors import InputError, warn
from distdeim.io import limits
from distdeim.io.files import File
from distdeim.io.formats.hdf5 import Hdf5Array, open_hdf5
from distdeim.io.limits import Shape, check_array, shape_text
from distdeim.io.metadata import as_text
from distdeim.io.reader_interface import RawInput, ReadRequest, is_proper_matrix
from distdeim.io.sparse import CompressedMatrix, checked_csr
from distdeim.io.stored_arrays import ReversedAxes

#: Where the SuiteSparse collection keeps its matrix, beside right-hand sides and the like.
_SUITESPARSE_KEY = "Problem.A"
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMERIC = {"double", "single", "logical", "sparse", *_INTEGERS}
_MAX_DEPTH = 8
_HEADER_BYTES = 128
#: The data types of the elements in a version 5 file.
_MI_MATRIX = 14
_ELEMENT_TYPES = {*range(1, 8), 9, 12, 13, _MI_MATRIX, 16, 17, 18}
#: Keeps a file with a huge cell array quick to open.
_MAX_CHECKED_TAGS = 10_000


def matlab_input(file: File, request: ReadRequest) -> RawInput:
    if request.key:
        request = dataclasses.replace(request, key=request.key.strip("/").replace("/", "."))
    with file.open() as stream:
        if scipy.io.matlab.matfile_version(stream)[0] < 2:
            return _v5_input(file, stream, request)
    with open_hdf5(file) as handle:
        return _v73_input(file, handle, request)


def _choose(file: File, shapes: dict[str, Shape], unread: list[str], request: ReadRequest) -> str:
    """Return the key to read. Top-level matrices are preferred to those in cells and struct arrays.

    ``unread`` names the MATLAB objects, whose contents cannot be read.
    """
    inner = [key for key in shapes if is_proper_matrix(shapes[key]) and {"(", "{"} & set(key)]
    outer = {key: shape for key, shape in shapes.items() if key not in inner}
    preferred = request.key is None and any(map(is_proper_matrix, outer.values()))
    key = request.choose(file.name, outer if preferred else shapes, _SUITESPARSE_KEY)
    if request.key is None and unread and not is_proper_matrix(shapes[key]):
        raise InputError(
            f"{file.name} holds no matrix but for the MATLAB object {unread[0]!r}, which cannot be "
            f"read. Save its numbers as an array, or pass key={key!r}."
        )
    if preferred and inner and key != _SUITESPARSE_KEY:
        warn(f"Read {key!r} of {file.name}, which also holds {inner[0]!r}. Choose with key.")
    return key


def _v5_input(file: File, stream: BinaryIO, request: ReadRequest) -> RawInput:
    _check_elements(file, stream, size := file.size())
    listed = {name: (tuple(map(int, dims)), kind) for name, dims, kind in scipy.io.whosmat(stream)}
    listed.pop("__function_workspace__", None)
    shapes = {name: shape for name, (shape, kind) in listed.items() if kind in _NUMERIC}
    wanted = re.split(r"[.({]", request.key or "")[0]
    members: dict[str, Any] = {}
    for name, (_, kind) in listed.items():
        if kind in ("struct", "cell") and (name == wanted or wanted not in listed):
            members |= dict(_v5_arrays(name, _load(stream, name)))  # whosmat omits their contents.
    shapes |= {key: value.shape for key, value in members.items()}
    unread = [name for name, (_, kind) in listed.items() if kind in ("object", "opaque")]
    key = _choose(file, shapes, unread, request)
    name, shape = file.name_of(key), shapes[key]
    # Logical matrices are listed alike, whether they are sparse or not.
    if key in listed and listed[key][1] not in ("sparse", "logical"):
        if math.prod(shape) > size * limits.MAX_DEFLATE:
            raise InputError(
                f"{name} claims the shape {shape_text(shape)}, which {size} bytes cannot hold. "
                "Check that its header is intact."
            )
        limits.check_fits(name, math.prod(shape), "Save it with -v7.3, which is read lazily.")
    value = members[key] if key in members else _load(stream, key)
    if scipy.sparse.issparse(value):
        check_array(name, shape, value.dtype)
        limits.check_sparse_shape(name, shape, value.nnz)
        csc = value.tocsc()
        value = checked_csr(csc.data, csc.indices, csc.indptr, shape[::-1]).T
    return file.holding(value, key)


def _check_elements(file: File, stream: BinaryIO, size: int) -> None:
    """Follow the tags to the end of the file. SciPy crashes on an element of an unknown type."""
    head = stream.read(_HEADER_BYTES)
    if 0 in head[:4]:
        return  # Version 4 has no tags, and SciPy checks it.
    tag_format = "<II" if head[126:] == b"IM" else ">II"
    position, inner_tags = _HEADER_BYTES, 0
    while position < size:
        stream.seek(position)
        kind, length = struct.unpack(tag_format, stream.read(8).ljust(8, b"\0"))
        position, end = position + 8, position + 8 + length
        limits.check_file_size(file.name, end, size)
        # A compressed variable has a checksum. A matrix's contents follow its own tag.
        while kind == _MI_MATRIX and position + 8 <= end and inner_tags < _MAX_CHECKED_TAGS:
            stream.seek(position)
            inner, length = struct.unpack(tag_format, stream.read(8))
            if inner >> 16:  # A short element holds its length and data in the tag.
                inner, length = inner & 0xFFFF, 0
            if inner not in _ELEMENT_TYPES or position + 8 + length > end:
                raise ValueError(f"the element at byte {position} is invalid")
            position += 8 + (0 if inner == _MI_MATRIX else length + -length % 8)
            inner_tags += 1
        position = end


def _load(stream: BinaryIO, name: str) -> Any:
    """Load one variable, as a NumPy array or a SciPy sparse array."""
    return scipy.io.loadmat(stream, variable_names=[name], spmatrix=False)[name]


def _v5_arrays(key: str, value: Array) -> Iterator[tuple[str, Array]]:
    """Yield the numeric arrays in a struct or a cell array, named as MATLAB indexes them."""
    if scipy.sparse.issparse(value) or value.dtype.kind in "biufc":
        yield key, value
    elif type(value) is np.ndarray and value.dtype.kind in "OV":
        for number, item in enumerate(value.ravel("F"), 1):
            record = f"{key}({number})" if value.size > 1 else key
            for name in value.dtype.names or ():
                yield from _v5_arrays(f"{record}.{name}", item[name])
            if value.dtype == object and item is not None:
                yield from _v5_arrays(f"{key}{{{number}}}", item)


def _v73_arrays(key: str, item: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Yield the numeric arrays in a v7.3 variable by their keys, and None for MATLAB objects.

    Cells and struct arrays hold HDF5 references, which are followed.
    """
    kind = "" if item is None or depth > _MAX_DEPTH else as_text(item.attrs.get("MATLAB_class", ""))
    if kind in _NUMERIC or (kind and "MATLAB_object_decode" in item.attrs):
        yield key, item if kind in _NUMERIC else None
    elif kind == "cell" and item.dtype == object:
        for number, reference in enumerate(item[...].flat, 1):
            yield from _v73_arrays(f"{key}{{{number}}}", item.file[reference], depth + 1)
    elif kind == "struct" and hasattr(item, "items"):
        for name, member in item.items():
            if member is None or "MATLAB_class" in member.attrs:
                yield from _v73_arrays(f"{key}.{name}", member, depth + 1)
                continue
            for number, reference in enumerate(member[...].flat, 1):
                yield from _v73_arrays(f"{key}({number}).{name}", item.file[reference], depth + 1)


def _v73_shape(item: Any) -> Shape:
    if "MATLAB_sparse" in item.attrs:
        return int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
    return (0, 0) if item.attrs.get("MATLAB_empty") else item.shape[::-1]  # Stored in reverse.


def _v73_input(file: File, handle: Any, request: ReadRequest) -> RawInput:
    found = dict(pair for name, item in handle.items() for pair in _v73_arrays(name, item))
    items = {key: item for key, item in found.items() if item is not None}
    shapes = {key: _v73_shape(item) for key, item in items.items()}
    key = _choose(file, shapes, sorted(found.keys() - items.keys()), request)
    name, shape, item = file.name_of(key), shapes[key], items[key]
    check_array(name, shape, np.dtype(float))
    if "MATLAB_sparse" not in item.attrs:
        limits.check_dense_shape(name, shape)
        return file.holding(ReversedAxes(Hdf5Array(file, item.name, item)), key)
    if "data" not in item:  # All zeros.
        limits.check_sparse_shape(name, shape, 0)
        return file.holding(scipy.sparse.csr_array(shape), key)
    parts = [Hdf5Array(file, item[part].name, item[part]) for part in ("data", "ir", "jc")]
    return file.holding(CompressedMatrix(parts, shape, False, name), key)
