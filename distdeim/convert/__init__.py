"""Stream any input into a Zarr group that later jobs read quickly."""

from __future__ import annotations

import json
import os
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from distdeim.convert.copying import copy_dense, copy_sparse, plan_copy
from distdeim.engine.choice import open_engine
from distdeim.engine.progress import Progress
from distdeim.errors import InputError, abbreviated
from distdeim.files.folder import Folder
from distdeim.files.locations import redact
from distdeim.matrix.chunked import Workspace
from distdeim.matrix.layout import Layout, stored_entries
from distdeim.matrix.scratch import Scratch
from distdeim.matrix.source import Source, changed_meanwhile
from distdeim.options import ReadOptions, checks
from distdeim.readers import open_source
from distdeim.readers.listing import is_paths, places_read
from distdeim.readers.tree_search import CONVERTED, CONVERTED_VERSION
from distdeim.store import work
from distdeim.store.header import WORK, group_document
from distdeim.store.nodes import write_dense
from distdeim.store.site import Site, refuse_foreign

_MEMBER = re.compile(r"X|(rows|cols)_\d+")
_STAGING = f"{WORK}/staged"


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
    key: str | Sequence[str] | None = None,
    row_dims: str | int | Sequence[str | int] | None = None,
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
        raise InputError(f"out={abbreviated(out)} is not a path. Pass a new path such as 'A.zarr'.")
    for name, value in {"overwrite": overwrite, "progress": progress}.items():
        if not isinstance(value, int | None):
            checks.flag(name, value)
    reading = ReadOptions(key, row_dims, csv, storage_options)
    # A file is opened late, because text is unpacked into the output's scratch folder.
    source = None if is_paths(data) else open_source(data, reading)
    locations = source.locations if source else places_read(data, storage_options, os.fspath(out))
    folder = Folder(out, storage_options)
    with _Conversion(folder, list(locations), overwrite) as target:
        with (
            closing(Scratch(folder.join(work.SCRATCH), storage_options)) as scratch,
            open_engine(client, memory) as engine,
            _spill_folder(folder, engine.remote) as spill,
        ):
            source = source or open_source(data, reading, spill)
            if len(source.keys) > 1:
                raise InputError(
                    f"A conversion holds one variable, not {source.name}. Convert each by itself, "
                    "or pass the same key to svd or cur."
                )
            layout = plan_copy(source, engine)
            space = Workspace(engine, scratch, Progress(progress))
            chunks, nnz, axes = _write(source, layout, folder, target.begin(), space)
        if source.has_changed():
            raise changed_meanwhile(source)
        target.commit(axes)
    return Converted(redact(folder.path), source.shape, source.data.dtype, chunks, nnz)


class _Conversion(Site):
    """Arrays are staged only to replace others, because an object store copies what it moves."""

    def __init__(self, folder: Folder, inputs: list[Any], overwrite: bool) -> None:
        super().__init__(folder, inputs)
        self._overwrite = overwrite

    def _needs_claim(self) -> bool:
        try:
            header = json.loads(self.folder.get("zarr.json") or b"")
            self._replacing = bool(header["attributes"][CONVERTED]["complete"])
        except (ValueError, KeyError, TypeError):
            refuse_foreign(self.folder, "convert")
            self._replacing = False
        if self._replacing and not self._overwrite:
            raise InputError(
                f"The output {self.folder.name} holds a converted matrix. Set overwrite to replace "
                "it, or choose a new path."
            )
        return True

    def _start(self) -> None:
        self._started = self._needs_claim()
        work.remove_all(self.folder)  # What a killed job left.

    def _tidy(self, error: BaseException | None) -> None:
        work.remove_all(self.folder)

    def begin(self) -> str:
        """Return the prefix under which to write the arrays."""
        if not self._replacing:
            self._publish()
        return f"{_STAGING}/" * self._replacing

    def commit(self, axes: dict[str, Any]) -> None:
        self.folder.sync(_STAGING if self._replacing else "")
        self._check_claim()
        if self._replacing:
            self._publish()
        self._write_header(complete=True, **axes)

    def _publish(self) -> None:
        """Mark the store incomplete, and replace its arrays with any that are staged."""
        folder = self.folder
        self._write_header(complete=False)
        work.publish(
            folder, _STAGING, folder.names(_STAGING), filter(_MEMBER.fullmatch, folder.names())
        )

    def _write_header(self, **fields: Any) -> None:
        record = {"version": CONVERTED_VERSION, **fields}
        self.folder.put("zarr.json", group_document({CONVERTED: record}), via=WORK)


@contextmanager
def _spill_folder(folder: Folder, remote: bool) -> Iterator[str | None]:
    """Yield a local folder that every task sees, if there is one."""
    if folder.local:
        (folder.local / work.SCRATCH).mkdir()
        yield str(folder.local / work.SCRATCH)
    elif remote:
        yield None
    else:
        with tempfile.TemporaryDirectory(prefix="distdeim-") as path:
            yield path


def _write(
    source: Source, layout: Layout, folder: Folder, prefix: str, space: Workspace
) -> tuple[tuple[int, int] | None, int | None, dict[str, Any]]:
    """Write the matrix and its labels. Return its chunks, its entries, and the labels' records."""
    chunks = nnz = None
    if stored_entries(source.data) is None:
        chunks = copy_dense(source, layout, folder, f"{prefix}X", space)
    else:
        nnz = copy_sparse(source, layout, folder, f"{prefix}X", space)
    axes: dict[str, Any] = {"variable": source.variable, "described": dict(source.attrs)}
    for side, axis in (("rows", source.row_axis), ("cols", source.col_axis)):
        if axis is not None:
            axes[side], arrays = axis.stored(f"{side}_", side)
            for name, (values, dims) in arrays.items():
                write_dense(folder, prefix + name, values, dims)
    return chunks, nnz, axes
