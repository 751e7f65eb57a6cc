"""Classic NetCDF: CDF-1, CDF-2 and CDF-5.

The C library returns zeros past a truncated end, serves one thread at a time and
takes no fsspec URL, and SciPy lacks CDF-5. The header says where each variable lies.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from distdeim.readers import limits
from distdeim.readers.files import File
from distdeim.readers.labels import text
from distdeim.readers.packing import default_fill
from distdeim.readers.raw import RawArray
from distdeim.readers.raw_input import RawInput
from distdeim.readers.request import Request
from distdeim.readers.tree_search import tree_input
from distdeim.readers.trees import Node, Tree

#: By their numbers in the header, from 1.
_TYPES = dict(
    enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], 1)
)
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12


class ClassicTree(Tree):
    def __init__(self, file: File, stream: BinaryIO) -> None:
        self.name, self._stream, self._size = file.name, stream, file.size()
        version = stream.read(4)[3]
        self._count_bytes = 8 if version == 5 else 4
        records = self._integer()
        dims = [(self._name(), self._integer()) for _ in self._items(_DIMENSIONS)]
        self._nodes, starts, slices = {"": Node("", self._attributes())}, {}, {}
        for _ in self._items(_VARIABLES):
            name, own = (
                self._name(),
                [dims[self._integer()] for _ in range(min(self._integer(), 1024))],
            )
            attrs, dtype = self._attributes(), self._dtype()
            self._integer()  # The size, which overflows in large files.
            starts[name], shape = self._integer(4 if version == 1 else 8), tuple(n for _, n in own)
            attrs.setdefault("_FillValue", default_fill(dtype))
            self._nodes[name] = Node(name, attrs, shape, dtype, tuple(dim for dim, _ in own))
            if shape[:1] == (0,):  # The record dimension.
                slices[name] = dtype.itemsize * math.prod(shape[1:])
        # One record holds a slice of each of its variables, padded unless there is only one.
        record_bytes = sum(size + -size % 4 * (len(slices) > 1) for size in slices.values())
        if slices and records == 256**self._count_bytes - 1:  # Written as a stream, uncounted.
            records = (self._size - min(map(starts.__getitem__, slices))) // record_bytes
        self._arrays = {}
        for name, start in starts.items():
            node = self._nodes[name]
            shape = tuple(length or records for length in node.shape or ())
            array = RawArray.packed(file, start, shape, node.dtype, record_bytes * (name in slices))
            if 0 not in shape and array.end > self._size:
                raise limits.truncated(file.name, array.end, self._size)
            self._arrays[name], self._nodes[name] = array, replace(node, shape=shape)

    def _take(self, size: int) -> bytes:
        if self._stream.tell() + size > self._size or size > 2**26:
            raise ValueError("its NetCDF header runs past the end of the file")
        return self._stream.read(size + -size % 4)[:size]

    def _integer(self, size: int | None = None) -> int:
        return int.from_bytes(self._take(size or self._count_bytes), "big")

    def _name(self) -> str:
        if not (name := text(self._take(self._integer()))):
            raise ValueError("its NetCDF header holds an empty name")
        return name

    def _dtype(self) -> np.dtype[Any]:
        if (number := self._integer(4)) not in _TYPES:
            raise ValueError(f"its NetCDF header names the unknown type {number}")
        return np.dtype(_TYPES[number])

    def _items(self, tag: int) -> range:
        if self._integer(4) not in (0, tag):
            raise ValueError("its NetCDF header is out of order")
        return range(self._integer())

    def _attributes(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {}
        for _ in self._items(_ATTRIBUTES):
            name, dtype = self._name(), self._dtype()
            data = self._take(self._integer() * dtype.itemsize)
            attrs[name] = text(data.rstrip(b"\0")) if dtype == "S1" else np.frombuffer(data, dtype)
        return attrs

    def node(self, path: str) -> Node | None:
        return self._nodes.get(path)

    def children(self, path: str) -> list[str]:
        return list(self._arrays)

    def stored(self, path: str) -> RawArray:
        return self._arrays[path]


def classic_input(file: File, request: Request) -> dict[str, RawInput]:
    with file.open() as stream:
        tree = ClassicTree(file, stream)
    return request.each(lambda x: tree_input(tree, "", x)[0].versioned(file.stamp, file.location))
