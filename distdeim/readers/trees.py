"""A tree of groups and arrays: Zarr, HDF5 or NetCDF."""

from __future__ import annotations

import functools
import math
import posixpath
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from distdeim.arrays import Array
from distdeim.errors import InputError
from distdeim.readers import limits
from distdeim.readers.labels import text
from distdeim.readers.raw_input import RawInput
from distdeim.readers.request import Shape
from distdeim.readers.windows import Stored

#: Links can form cycles.
MAX_DEPTH = 8


class UnreadableError(InputError):
    """One member of a tree is sound, but out of reach."""


@dataclass(frozen=True)
class Node:
    """An array, or a group. A group with a ``layout`` holds one matrix in several arrays."""

    path: str
    attrs: Mapping[str, Any]
    shape: Shape | None = None
    dtype: np.dtype[Any] = np.dtype(float)  # noqa: RUF009
    dims: tuple[str, ...] | None = None
    #: Where each dimension's coordinate lies, if its name does not say.
    scales: tuple[str, ...] = ()
    layout: Callable[[Tree, Node, str], RawInput] | None = None

    def words(self, attribute: str) -> list[str]:
        return text(self.attrs.get(attribute, "")).split()

    @property
    def is_scale(self) -> bool:
        """Whether it is the coordinate of a dimension."""
        own = self.dims == (posixpath.basename(self.path),)
        return own or self.words("CLASS") == ["DIMENSION_SCALE"]


class Tree(ABC):
    """Paths within it have no leading slash. The root's is empty."""

    #: How messages refer to the whole.
    name: str

    @functools.cached_property
    def decoded(self) -> dict[str, Array]:
        """The coordinates that have been read, by path, for the variables that share them."""
        return {}

    @abstractmethod
    def node(self, path: str) -> Node | None:
        """Return None if there is nothing at the path."""

    @abstractmethod
    def children(self, path: str) -> list[str]:
        """Return the names in a group."""

    @abstractmethod
    def stored(self, path: str) -> Stored:
        """Return an array, unread."""

    def within(self, group: Node, name: str) -> Node | None:
        return self.node(posixpath.join(group.path, name))

    def values(self, node: Node) -> Array:
        return load(self.stored(node.path), self.name)


def resolved(path: str, name: str) -> str:
    """Return the path that a name in an attribute of the array at ``path`` refers to."""
    return posixpath.normpath(posixpath.join("/", posixpath.dirname(path), name)).lstrip("/")


def load(labels: Stored, name: str) -> Array:
    limits.check_fits(f"the labels in {name}", 8 * math.prod(labels.shape), "Check their shape.")
    return labels.whole()
