"""Classic NetCDF: CDF-1, CDF-2 and CDF-5.

The header, which says where each variable lies, is parsed here. The C library returns zeros past a
truncated end, serves one thread at a time and takes no fsspec URL, and SciPy lacks CDF-5.
"""

import math
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from distdeim.arrays import DType
from distdeim.io import limits
from distdeim.io.files import File
from distdeim.io.formats.raw import RawArray
from distdeim.io.formats.tree_search import tree_input
from distdeim.io.formats.trees import Node, Tree
from distdeim.io.metadata import as_text
from distdeim.io.packing import default_fill
from distdeim.io.reader_interface import RawInput, ReadRequest

#: The types that the header numbers from 1.
_TYPES = ["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"]
#: The tags of the header's three lists.
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12


class ClassicTree(Tree):
    """The variables of a classic NetCDF file, all in the root group."""

    def __init__(self, file: File, stream: BinaryIO) -> None:
        self.name, self._stream, self._size = file.name, stream, file.size()
        version = stream.read(4)[3]
        self._count_bytes = 8 if version == 5 else 4
        records = self._integer()
        dims = [(self._name(), self._integer()) for _ in self._items(_DIMENSIONS)]
        self._nodes = {"": Node("", self._attributes())}
        starts, slices = {}, {}  # In bytes: each variable's offset, and its share of a record.
        for _ in self._items(_VARIABLES):
            name = self._name()
            own = [dims[self._integer()] for _ in range(min(self._integer(), 1024))]
            attrs, dtype = self._attributes(), self._dtype()
            self._integer()  # Skip the variable's size, which overflows in large files.
            starts[name] = self._integer(4 if version == 1 else 8)
            shape = tuple(length for _, length in own)
            attrs.setdefault("_FillValue", default_fill(dtype))
            self._nodes[name] = Node(name, attrs, shape, dtype, tuple(dim for dim, _ in own))
            if shape[:1] == (0,):  # The header gives the record dimension the length 0.
                slices[name] = dtype.itemsize * math.prod(shape[1:])
        # One record holds a slice of each of its variables, padded unless there is only one.
        alignment = 4 if len(slices) > 1 else 1
        record_bytes = sum(size + -size % alignment for size in slices.values())
        if slices and records == 256**self._count_bytes - 1:  # A streamed file has no count.
            records = (self._size - min(starts[name] for name in slices)) // record_bytes
        self._arrays = {}
        for name, start in starts.items():
            node = self._nodes[name]
            shape = tuple(length or records for length in node.shape or ())
            stride = record_bytes if name in slices else 0
            array = self._arrays[name] = RawArray.packed(file, start, shape, node.dtype, stride)
            if 0 not in shape:
                limits.check_file_size(file.name, array.end, self._size)
            self._nodes[name] = replace(node, shape=shape)

    def _take(self, size: int) -> bytes:
        """Read ``size`` bytes of the header, and skip their padding to a multiple of four."""
        if self._stream.tell() + size > self._size or size > 2**26:
            raise ValueError("its NetCDF header runs past the end of the file")
        return self._stream.read(size + -size % 4)[:size]

    def _integer(self, size: int | None = None) -> int:
        return int.from_bytes(self._take(size or self._count_bytes), "big")

    def _name(self) -> str:
        if not (name := as_text(self._take(self._integer()))):
            raise ValueError("its NetCDF header holds an empty name")
        return name

    def _dtype(self) -> DType:
        if not 1 <= (number := self._integer(4)) <= len(_TYPES):
            raise ValueError(f"its NetCDF header names the unknown type {number}")
        return np.dtype(_TYPES[number - 1])

    def _items(self, tag: int) -> range:
        if self._integer(4) not in (0, tag):
            raise ValueError("its NetCDF header is out of order")
        return range(self._integer())

    def _attributes(self) -> dict[str, object]:
        attrs: dict[str, object] = {}
        for _ in self._items(_ATTRIBUTES):
            name, dtype = self._name(), self._dtype()
            data = self._take(self._integer() * dtype.itemsize)
            is_text = dtype == "S1"
            attrs[name] = as_text(data.rstrip(b"\0")) if is_text else np.frombuffer(data, dtype)
        return attrs

    def node(self, path: str) -> Node | None:
        return self._nodes.get(path)

    def children(self, path: str) -> list[str]:
        return list(self._arrays)

    def stored(self, path: str) -> RawArray:
        return self._arrays[path]


def classic_input(file: File, request: ReadRequest) -> dict[str, RawInput]:
    with file.open() as stream:
        tree = ClassicTree(file, stream)
    return request.each(lambda x: tree_input(tree, "", x)[0].versioned(file.stamp, file.location))
