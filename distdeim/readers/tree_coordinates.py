"""The coordinates that CF and UGRID give a variable in a ``Tree``."""

from __future__ import annotations

import posixpath
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from distdeim.arrays import Array
from distdeim.errors import InputError
from distdeim.labels import geography
from distdeim.labels.axes import ENCODED_AS, Axis
from distdeim.labels.calendars import TimeUnits
from distdeim.labels.times import is_time
from distdeim.readers.hashed_labels import hashed_dates, is_hashed_as_read
from distdeim.readers.labels import (
    coordinate,
    described,
    described_mapping,
    grid_mapping_name,
    time_attrs,
)
from distdeim.readers.positions import collapsed
from distdeim.readers.raw_input import RawInput, Unread
from distdeim.readers.request import Request
from distdeim.readers.trees import Node, Tree, load, resolved
from distdeim.readers.windows import Box

#: In a group of more arrays, only those named like positions are opened to look for them.
_MOST_SEARCHED = 32


def attach_coordinates(tree: Tree, node: Node, raw: RawInput, request: Request) -> None:
    """Give an input its coordinates, its labels and their attributes.

    Parameters
    ----------
    tree : Tree
        The open file.
    node : Node
        The variable.
    raw : RawInput
        The input that was made of it, which has named dimensions. It is changed in place.
    request : Request
        How the file is read.
    """
    declared = _declared(tree, node, raw)
    found = [(_Variable(tree, other, request, name), dims) for name, other, dims in declared]
    raw.attrs.update((each.name, each.attrs) for each, _ in found)
    raw.attach(
        (each.name, dims, each.reader() if dims else each.scalar_reader()) for each, dims in found
    )
    if not all(each.is_hashed_as_read for each, _ in found):
        hashed = [(each.name, dims, each.hashed_reader()) for each, dims in found]
        raw.hashed_labels = raw.labels_from(hashed)

    coordinates, times = list(raw.coordinates), raw.time_dims()
    for other in _undeclared_positions(tree, node, raw):
        if other.dims and not set(other.dims) <= set(times):
            each = _Variable(tree, other, request)
            raw.attrs[each.name] = each.attrs
            found.append((each, other.dims))
            coordinates.append((each.name, other.dims, each.reader()))
    pairs = zip(found, coordinates, strict=True)
    raw.coordinates = [each.without_time(unread, times) for (each, _), unread in pairs]

    if mapping := _nearest(tree, node.path, grid_mapping_name(node.attrs)):
        name, variable = posixpath.basename(mapping.path), raw.variable or ""
        raw.attrs[variable] = {**raw.attrs[variable], "grid_mapping": name}
        raw.attrs[name] = described_mapping(mapping.attrs)
        raw.coordinates = [each for each in raw.coordinates if each[0] != name or each[1]]


def find_time(tree: Tree, node: Node, raw: RawInput, request: Request) -> None:
    """If no dimension is a time, find one: beside the dimensions, or to label one of them.

    Parameters
    ----------
    tree : Tree
        One of many files.
    node : Node
        The variable.
    raw : RawInput
        The input that was made of it. It is changed in place.
    request : Request
        How the file is read.
    """
    dims, declared = raw.dims or (), node.words("coordinates")
    if any(is_time(dim, raw.attrs.get(dim, {})) for dim in dims):
        return
    sides: dict[Any, int] = {((x,), (raw.data.shape[n],)): n for n, x in enumerate(dims)}
    # In a forecast, "time" is when it was made.
    for name in dict.fromkeys([*{"valid_time"} & {*declared}, "time", *declared, "Time"]):
        other = _nearest(tree, node.path, name)
        if not other or other.shape is None or other.dtype.kind not in "iuf":
            continue
        time = _Variable(tree, other, request, name)
        along = sides.get((other.dims, other.shape)) if raw.labels else None
        fits = along is not None or other.shape in ((), (1,))
        if fits and other.path != node.path and is_time(time.name, time.attrs):
            raw.attrs[time.name] = time.attrs
            times = hashed = Axis((time.name,), (time.reader()().reshape(-1),))
            if not time.is_hashed_as_read:
                hashed = Axis(times.names, (time.hashed_reader()().reshape(-1),))
            if along is None:
                raw.moment, raw.hashed_moment = times, hashed
            else:
                raw.hashed_labels = list(raw.hashed_labels or raw.labels)
                raw.labels[along], raw.hashed_labels[along] = times, hashed
            return


class _Variable:
    """A variable that serves as a coordinate."""

    def __init__(self, tree: Tree, node: Node, request: Request, name: str = "") -> None:
        self._tree, self._node = tree, node
        self.name, self.attrs = posixpath.basename(name or node.path), described(node.attrs)
        # For a file by itself only CF's spelling of units counts, as it does in xarray.
        self._decoding = {**node.attrs, **self.attrs} if request.joined else node.attrs
        meaning = time_attrs(self._decoding)
        self.is_hashed_as_read = is_hashed_as_read(meaning)
        if units := TimeUnits.of(meaning):
            self.attrs[ENCODED_AS] = units.encoding(node.dtype)

    def reader(self) -> Callable[[], Array]:
        """Return what reads the coordinate, even after its tree has been closed."""
        tree, node, attrs = self._tree, self._node, self._decoding
        if not node.is_scale:  # It may be large, and is not always needed.
            stored, name = tree.stored(node.path), tree.name
            return lambda: coordinate(load(stored, name), attrs, name)
        if node.path not in tree.decoded:
            tree.decoded[node.path] = coordinate(tree.values(node), attrs, tree.name)
        return partial(np.asarray, tree.decoded[node.path])

    def scalar_reader(self) -> Callable[[], Array]:
        """Return what reads a coordinate without dimensions. Classic NetCDF spells text out."""
        if self._node.shape:
            stored, attrs, name = (
                self._tree.stored(self._node.path),
                self._decoding,
                self._tree.name,
            )
            return lambda: coordinate(load(stored, name)[None], attrs, name).reshape(())
        return self.reader()

    def hashed_reader(self) -> Callable[[], Array]:
        """Return what reads the coordinate as fingerprints hold it, while its tree is open."""
        if self.is_hashed_as_read:
            return self.reader()
        tree = self._tree
        return lambda: coordinate(tree.values(self._node), self._decoding, tree.name, hashed_dates)

    def without_time(self, unread: Unread, times: list[str]) -> Unread:
        """Collapse the coordinate, if it is a position that is repeated for each time."""
        tree, node = self._tree, self._node
        if node.dtype.kind not in "iuf" or not geography.role(self.name, self.attrs):
            return unread

        def read_box(box: Box) -> Array:
            return coordinate(tree.stored(node.path).read(box), self._decoding, tree.name)

        return collapsed(unread, node.shape or (), read_box, times)


def _declared(tree: Tree, node: Node, raw: RawInput) -> Iterator[tuple[str, Node, tuple[str, ...]]]:
    """Yield the name, the node and the dimensions of each coordinate that a variable names."""
    dims = raw.dims or ()
    scales = dict(zip(node.scales or dims, dims, strict=True))
    sizes = dict(zip(dims, raw.data.shape, strict=True))
    names = [*scales, *node.words("coordinates")]
    if mesh := _nearest(tree, node.path, "".join(node.words("mesh"))):
        names += mesh.words("".join(node.words("location")) + "_coordinates")
    for name in dict.fromkeys(names):
        other = _nearest(tree, node.path, name)
        if not other or other.shape is None or other.path == node.path:
            continue
        letters = other.dtype == "S1" and len(other.shape) == 2
        own = (other.dims or (scales.get(name, name),))[: 1 if letters else None]
        if tuple(map(sizes.get, own)) == other.shape[: 1 if letters else None]:
            yield name, other, own
        elif name not in scales:
            word = other.dtype == "S1" and len(other.shape) == 1 and own[0] not in sizes
            if word or not other.shape:
                yield name, other, ()


def _undeclared_positions(tree: Tree, node: Node, raw: RawInput) -> Iterator[Node]:
    """Yield latitudes and longitudes beside a variable, if its own coordinates lack them."""
    roles = {geography.role(name, raw.attrs[name]) for name, _, _ in raw.coordinates}
    if roles >= {"latitude", "longitude"} or not node.path:
        return
    group, names = posixpath.dirname(node.path), []
    with suppress(InputError, OSError):  # A web server or a bucket may not offer a listing.
        names = tree.children(group)
    if len(names) > _MOST_SEARCHED:
        names = [name for name in names if "lat" in name.lower() or "lon" in name.lower()]
    sizes = dict(zip(raw.dims or (), raw.data.shape, strict=True))
    for name in names:
        other = None
        with suppress(InputError):  # What cannot be read must not hide the variable.
            other = None if name in raw.attrs else tree.node(posixpath.join(group, name))
        if not other or not other.dims or tuple(map(sizes.get, other.dims)) != other.shape:
            continue
        attrs = described(other.attrs)
        wanted = other.dtype.kind in "iuf" and geography.role(name, attrs) not in roles
        if wanted and geography.is_position_variable(name, attrs):
            yield other


def _nearest(tree: Tree, path: str, name: str) -> Node | None:
    """Look for a name beside an array, then in each group above it."""
    while path and name:
        if node := tree.node(resolved(path, name)):
            return node
        path = posixpath.dirname(path)
    return None
