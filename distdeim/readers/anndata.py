"""Single-cell data: AnnData on disk, and 10x Genomics' HDF5 files."""

from __future__ import annotations

import posixpath
from dataclasses import replace

from distdeim.arrays import Array
from distdeim.errors import InputError
from distdeim.labels.axes import Axis, Coordinate, label_array
from distdeim.readers.labels import label_axis, text
from distdeim.readers.raw_input import RawInput, check_array
from distdeim.readers.request import Shape
from distdeim.readers.trees import Node, Tree

#: The tables that label the rows and the columns of the matrices in each slot.
TABLES = {"X": ("obs", "var"), "raw/X": ("obs", "raw/var"), "layers": ("obs", "var")}
TABLES |= {"obsm": ("obs", ""), "varm": ("var", ""), "obsp": ("obs",) * 2, "varp": ("var",) * 2}


def sparse_node(tree: Tree, group: Node) -> Node | None:
    """Recognise a sparse matrix in AnnData's encoding, old or new, or in Cell Ranger's."""
    if _kind(group) in ("csr", "csc"):
        shape = group.attrs.get("shape", group.attrs.get("h5sparse_shape", ()))
    elif tree.within(group, "barcodes") and (sizes := tree.within(group, "shape")):
        shape = tree.values(sizes)
    else:
        return None
    return replace(group, shape=tuple(map(int, shape)), layout=_sparse_input)


def _kind(group: Node) -> str:
    return text(group.attrs.get("encoding-type", group.attrs.get("h5sparse_format", "")))[:3]


def _sparse_input(tree: Tree, group: Node, name: str) -> RawInput:
    from distdeim.readers.sparse import CompressedMatrix

    paths = [posixpath.join(group.path, part) for part in ("data", "indices", "indptr")]
    if len(shape := group.shape or ()) != 2 or not all(map(tree.node, paths)):
        raise InputError(
            f"{name} is damaged: a sparse group needs a shape, data, indices and indptr. "
            "Write it again."
        )
    parts = [tree.stored(path) for path in paths]
    check_array(name, shape, parts[0].dtype)
    raw = RawInput(CompressedMatrix(parts, shape, _kind(group) == "csr", name), name)
    if not _kind(group):  # A row for each feature, as in Cell Ranger's Matrix Market files.
        keys = (
            ("features/name", "features/id")
            if tree.within(group, "features")
            else ("gene_names", "genes")
        )
        names, ids, cells = (_column(tree, group, key) for key in (*keys, "barcodes"))
        further = () if ids is None else (Coordinate("id", (0,), ids),)
        features = None if names is None else Axis(("feature",), (names,), coordinates=further)
        raw.labels = [features, label_axis(["barcode"], [cells])]
    return raw


def stored_labels(tree: Tree, path: str, shape: Shape) -> list[Axis | None]:
    """Return the labels of a matrix, if it is part of an AnnData group."""
    for slot, tables in TABLES.items():
        inner = f"/{path if slot.endswith('X') else posixpath.dirname(path)}"
        root = inner.endswith(f"/{slot}") and tree.node(inner.removesuffix(f"/{slot}").lstrip("/"))
        if root and is_anndata(tree, root):
            return [_table_axis(tree, root, *side) for side in zip(tables, shape, strict=True)]
    return []


def _table_axis(tree: Tree, root: Node, key: str, length: int) -> Axis | None:
    if not key or not (table := tree.within(root, key)):
        return None
    column = text(table.attrs.get("_index", "_index"))
    if table.shape is None:
        values = _column(tree, table, column)
    else:  # Before version 0.7 a table was an array of records.
        values = tree.values(table)[table.dtype.names[0]] if table.dtype.names else None
    if values is None or values.shape != (length,):
        return None
    return label_axis(
        [posixpath.basename(key) if column in ("_index", "index") else column], [values]
    )


def _column(tree: Tree, group: Node, key: str) -> Array | None:
    """Read a plain, nullable or categorical column."""
    node = tree.within(group, key)
    if node is None or node.shape is not None:
        return label_array(tree.values(node)) if node else None
    codes, categories = _column(tree, node, "codes"), _column(tree, node, "categories")
    return (
        _column(tree, node, "values") if codes is None or categories is None else categories[codes]
    )


def is_anndata(tree: Tree, group: Node) -> bool:
    marked = group.words("encoding-type") == ["anndata"]
    return marked or all(tree.within(group, name) for name in ("obs", "var"))
