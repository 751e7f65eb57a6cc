"""Stream any input into a Zarr group that later jobs read quickly."""

from __future__ import annotations

import json
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from distdeim.convert.copying import copy_dense, copy_sparse, plan_copy
from distdeim.engine.choice import open_engine
from distdeim.engine.progress import Progress
from distdeim.errors import InputError, StorageError
from distdeim.files.folder import Denied, Folder
from distdeim.files.locations import redact
from distdeim.matrix.chunked import Workspace
from distdeim.matrix.layout import Layout, stored_entries
from distdeim.matrix.scratch import Scratch
from distdeim.matrix.source import Source, changed_meanwhile
from distdeim.readers import open_source
from distdeim.readers.request import RowDims
from distdeim.readers.tree_search import CONVERTED, CONVERTED_VERSION
from distdeim.store.claim import Claim
from distdeim.store.header import WORK, group_document
from distdeim.store.nodes import write_dense
from distdeim.store.refusals import refuse_overlap, refuse_unwritable

_MEMBER = re.compile(r"X|(rows|cols)_\d+")
_SCRATCH, _STAGED = f"{WORK}/scratch", f"{WORK}/staged"


@dataclass(frozen=True)
class Converted:
    """What ``convert`` wrote. A dense matrix has ``chunks``, and a sparse one ``nnz``."""

    path: str
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    chunks: tuple[int, int] | None
    nnz: int | None


def convert(
    data: Any,
    out: str | os.PathLike[str],
    *,
    key: str | None = None,
    row_dims: RowDims = None,
    csv: Mapping[str, Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    memory: int | str | None = None,
    client: Any = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> Converted:
    """Copy a matrix, with its labels, to the Zarr group ``out``, chunked along its long side.

    Values keep their type, missing ones become NaN, and a sparse matrix stays sparse. ``overwrite``
    replaces an earlier conversion, and nothing else; that stays usable until the new one is whole.
    """
    if not isinstance(out, str | os.PathLike) or not os.fspath(out).strip():
        raise InputError(f"out={out!r} is not a path. Pass a new path such as 'A.zarr'.")
    folder = Folder(out, storage_options)
    refuse_unwritable(folder)

    def opened(spill: str | None = None) -> Source:
        options: dict[str, Any] = {"csv": csv, "storage_options": storage_options, "spill": spill}
        return open_source(data, key=key, row_dims=row_dims, **options)

    # A file is opened late, because text is unpacked into the output's scratch folder.
    source = None if isinstance(data, str | os.PathLike) else opened()
    location = source.location if source else data
    refuse_overlap(folder, [location] if location else [])
    _must_replace(folder, overwrite)
    with _claimed(folder) as claim:
        replacing = _must_replace(folder, overwrite)  # Another job may just have finished.
        with (
            closing(Scratch(folder.join(_SCRATCH), storage_options)) as scratch,
            open_engine(client, memory) as engine,
            _spill_folder(folder, engine.remote) as spill,
        ):
            source = source or opened(spill)
            layout = plan_copy(source, engine)
            if not replacing:
                _write_header(folder, complete=False)
            space = Workspace(engine, scratch, Progress(progress))
            chunks, nnz, axes = _write(source, layout, folder, f"{_STAGED}/" * replacing, space)
        if source.has_changed():
            raise changed_meanwhile(source)
        folder.sync(_STAGED if replacing else "")
        claim.check()
        if replacing:
            _write_header(folder, complete=False)
            _remove_members(folder)
            for name in folder.names(_STAGED):
                folder.publish(f"{_STAGED}/{name}", name)
        _write_header(folder, complete=True, **axes)
    return Converted(redact(folder.path), source.shape, source.data.dtype, chunks, nnz)


def _must_replace(folder: Folder, overwrite: bool) -> bool:
    """Return whether a complete conversion is in the way. Refuse whatever else is."""
    if folder.is_file():
        raise InputError(
            f"The output {folder.name} is a file, which is never overwritten. Choose a new path."
        )
    try:
        complete = bool(
            json.loads(folder.get("zarr.json") or b"")["attributes"][CONVERTED]["complete"]
        )
    except (ValueError, KeyError, TypeError):
        if set(folder.names()) - {WORK}:
            raise InputError(
                f"The output {folder.name} is a folder that convert did not write, which is never "
                "overwritten. Choose a new or empty one."
            ) from None
        return False
    if complete and not overwrite:
        raise InputError(
            f"The output {folder.name} holds a converted matrix. Set overwrite to replace it, "
            "or choose a new path."
        )
    return complete


@contextmanager
def _claimed(folder: Folder) -> Iterator[Claim]:
    """Hold the output against other jobs, and leave no work files in it."""
    existed = folder.local is None or folder.local.exists()
    try:
        claim = Claim(folder)
    except Denied as error:
        raise InputError(f"{error}. Choose another output.") from None
    try:
        for key in (_SCRATCH, _STAGED):  # What a killed job left.
            folder.remove(key)
        yield claim
    finally:
        with suppress(StorageError):
            for key in (_SCRATCH, _STAGED) if claim.held() else ():
                folder.remove(key)
        claim.release()
        folder.remove_if_empty(WORK)
        if not existed:
            folder.remove_if_empty("")


@contextmanager
def _spill_folder(folder: Folder, remote: bool) -> Iterator[str | None]:
    """Yield a local folder that every task sees, if there is one."""
    if folder.local:
        (folder.local / _SCRATCH).mkdir()
        yield str(folder.local / _SCRATCH)
    elif remote:
        yield None
    else:
        with tempfile.TemporaryDirectory(prefix="distdeim-") as path:
            yield path


def _write_header(folder: Folder, **fields: Any) -> None:
    record = {"version": CONVERTED_VERSION, **fields}
    folder.put("zarr.json", group_document({CONVERTED: record}), via=WORK)


def _remove_members(folder: Folder) -> None:
    for name in folder.names():
        if _MEMBER.fullmatch(name):
            folder.remove(name)


def _write(
    source: Source, layout: Layout, folder: Folder, prefix: str, space: Workspace
) -> tuple[tuple[int, int] | None, int | None, dict[str, Any]]:
    """Write the matrix and its labels. Return its chunks, its entries, and the labels' records."""
    if not prefix:
        _remove_members(folder)
    chunks = nnz = None
    if stored_entries(source.data) is None:
        chunks = copy_dense(source, layout, folder, f"{prefix}X", space)
    else:
        nnz = copy_sparse(source, layout, folder, f"{prefix}X", space)
    axes = {}
    for side, axis in (("rows", source.row_axis), ("cols", source.col_axis)):
        if axis is not None:
            axes[side], arrays = axis.stored(f"{side}_", side)
            for name, (values, dims) in arrays.items():
                write_dense(folder, prefix + name, values, dims)
    return chunks, nnz, axes
