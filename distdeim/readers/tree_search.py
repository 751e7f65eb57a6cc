"""Find a matrix and its labels in a ``Tree``."""

from __future__ import annotations

import math
import posixpath
from collections.abc import Iterator
from functools import partial
from typing import Any

from distdeim.arrays import Array
from distdeim.errors import InputError, warn
from distdeim.labels import geography
from distdeim.labels.axes import label_array
from distdeim.labels.stacked import restored_axis
from distdeim.readers import limits
from distdeim.readers.anndata import is_anndata, sparse_node, stored_labels
from distdeim.readers.labels import coordinate, described
from distdeim.readers.packing import find_packing
from distdeim.readers.raw_input import RawInput, check_array
from distdeim.readers.request import Request, is_proper
from distdeim.readers.tree_coordinates import attach_coordinates, find_time
from distdeim.readers.trees import MAX_DEPTH, Node, Tree, UnreadableError, resolved

#: The attribute of a group written by ``convert``.
CONVERTED = "distdeim_matrix"
CONVERTED_VERSION = 1
#: CF attributes whose values name variables that only describe another one.
_AUXILIARY = ["bounds", "climatology", "coordinates", "cell_measures", "ancillary_variables"]
_AUXILIARY += [
    f"{part}_connectivity" for part in ("face_node", "edge_node", "face_edge", "edge_face")
]


def tree_input(tree: Tree, base: str, request: Request) -> tuple[RawInput, str]:
    """Return the input that the request means at or below ``base``, and its path there."""
    node, key = _recognised(tree, tree.node(base) or Node(base, {})), None
    if node.shape is not None:
        request.refuse_key(tree.name)
    else:
        _converted(tree, node)
        node = _choose(tree, node, request)
        key = node.path.removeprefix(base).lstrip("/")
    parent = tree.node(posixpath.dirname(node.path)) if node.path else None
    record = parent and _converted(tree, parent)
    name = f"{key!r} in {tree.name}" if key and not record else tree.name
    raw = node.layout(tree, node, name) if node.layout else _dense(tree, node, name, request)
    raw.key, raw.variable = key, posixpath.basename(node.path) or None
    raw.attrs[raw.variable or ""] = described(node.attrs)
    if parent and record:
        raw.variable, raw.attrs = record.get("variable"), dict(record.get("described", {}))
        for side in ("rows", "cols"):
            read = partial(_saved_labels, tree, posixpath.join(parent.path, side))
            raw.labels.append(restored_axis(record[side], read) if side in record else None)
    elif raw.dims:
        attach_coordinates(tree, node, raw, request)
    elif len(raw.data.shape) == 2 and not raw.labels:
        raw.labels = stored_labels(tree, node.path, raw.data.shape)
    if request.joined:
        find_time(tree, node, raw, request)
    return raw, node.path


def _recognised(tree: Tree, node: Node) -> Node:
    return (node.shape is None and sparse_node(tree, node)) or node


def _walk(tree: Tree, group: Node, passed: list[InputError], depth: int = 0) -> Iterator[Node]:
    """Yield the arrays below a group. What cannot be read must not hide them, and is ``passed``."""
    nodes = []
    for name in tree.children(group.path):
        try:
            nodes += [_recognised(tree, node) for node in [tree.within(group, name)] if node]
        except UnreadableError as error:
            passed.append(error)
    blocks = [n for n in nodes if n.path.endswith("_values") and "value_type" not in n.attrs]
    numeric = [n for n in blocks if n.dtype.kind in "biufc"]
    if group.words("pandas_type") == ["frame_table"] or ("nblocks" in group.attrs and numeric[1:]):
        passed.append(
            InputError(
                f"{group.path!r} in {tree.name} is a pandas frame in several pieces, which only "
                "pandas joins, by unpickling. Pass pandas.read_hdf's result, or use Parquet."
            )
        )
        return
    for node in nodes:
        if node.shape is not None:
            yield node
        elif depth < MAX_DEPTH:
            yield from _walk(tree, node, passed, depth + 1)


def _choose(tree: Tree, group: Node, request: Request) -> Node:
    if (key := request.key and request.key.strip("/")) is None:
        key = "X" if CONVERTED in group.attrs or is_anndata(tree, group) else ""
    # Without a listing, which a web server may not offer and which is slow in a large tree.
    node = tree.within(group, key) if key and not {".", ".."} & set(key.split("/")) else None
    if node and (node := _recognised(tree, node)).shape is not None:
        return node
    passed: list[InputError] = []
    found = _walk(tree, group, passed)
    nodes = {each.path.removeprefix(group.path).lstrip("/"): each for each in found}
    auxiliary = {
        resolved(each.path, name)
        for each in [*nodes.values(), Node(posixpath.join(group.path, "_"), group.attrs)]
        for attribute in _AUXILIARY
        for name in each.words(attribute)
    }
    if request.takes_vectors:  # A vector may be the data, but not if it is a coordinate.
        auxiliary |= {each.path for each in nodes.values() if each.is_scale}
    numeric = [item for item in nodes.items() if item[1].dtype.kind in "biufc"]
    if request.expected and all(each.path in auxiliary for _, each in numeric):
        numeric = list(nodes.items())  # Groups and regions may be text.
    shapes = {key: each.shape or () for key, each in numeric if each.path not in auxiliary}
    positions = [key for key in shapes if _holds_positions(nodes[key])]
    if passed and not any(map(is_proper, shapes.values())):
        raise passed[0]
    key = request.choose(tree.name, shapes, positions=positions)
    if passed:
        warn(f"Read {key!r}, and passed over what follows. {passed[0]}")
    return nodes[key]


def _holds_positions(node: Node) -> bool:
    return geography.is_position_variable(posixpath.basename(node.path), described(node.attrs))


def _dense(tree: Tree, node: Node, name: str, request: Request) -> RawInput:
    if request.expected and node.dtype.kind not in "biufc":
        words = coordinate(tree.values(node), node.attrs, name)
        return RawInput(words, name, dims=node.dims and node.dims[: words.ndim])
    if request.expected and node.words("dtype") == ["bool"]:  # As xarray writes booleans.
        return RawInput(tree.values(node).astype(bool), name, dims=node.dims)
    if not request.expected:
        check_array(name, node.shape or (), node.dtype, vector=True)
    limits.check_dense_shape(name, node.shape or ())
    packing, stored = find_packing(node.attrs, node.dtype, name), tree.stored(node.path)
    chunk_bytes = math.prod(stored.chunks) * stored.dtype.itemsize
    limits.check_fits(f"one chunk of {name}", chunk_bytes, "Write it with smaller chunks.")
    plain = packing is None and request.row_dims is None and not request.takes_vectors
    return RawInput((plain and stored.matrix) or stored, name, dims=node.dims, packing=packing)


def _converted(tree: Tree, group: Node) -> Any:
    """Return the record that ``convert`` left in a group, if any. Raise if that is unusable."""
    record = group.attrs.get(CONVERTED)
    if record is not None and record.get("version") != CONVERTED_VERSION:
        raise InputError(
            f"{tree.name} has format version {record.get('version')}, but this distdeim reads "
            f"version {CONVERTED_VERSION}. Upgrade distdeim."
        )
    if record is not None and not record.get("complete"):
        raise InputError(
            f"{tree.name} is incomplete: its conversion is still running or was interrupted. "
            "Run distdeim convert again."
        )
    return record


def _saved_labels(tree: Tree, prefix: str, number: int) -> Array:
    return label_array(tree.stored(f"{prefix}_{number}").whole())
