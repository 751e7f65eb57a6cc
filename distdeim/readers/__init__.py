"""Open any input as a ``Source``. Each format's module is imported when it is needed."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from distdeim.errors import InputError
from distdeim.matrix.source import Source
from distdeim.readers.flattening import as_source
from distdeim.readers.objects import object_input
from distdeim.readers.request import Request, RowDims

__all__ = ["open_source"]


def open_source(
    data: Any,
    *,
    key: str | None = None,
    row_dims: RowDims = None,
    csv: Mapping[str, Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    spill: str | None = None,
) -> Source:
    """Open a path, a URL or an array as a matrix, reading as little of it as possible.

    Given a folder to ``spill`` to, text and compressed arrays are unpacked there, not in memory.
    """
    if isinstance(data, Source):
        return data
    if key is not None and not isinstance(key, str):
        raise InputError(f"key={key!r} is not a name. Pass a string, such as key='X'.")
    request = Request(key, row_dims, csv, storage_options, spill)
    if isinstance(data, str | os.PathLike):
        from distdeim.readers.paths import read_path

        return read_path(os.fsdecode(data), request)
    request.refuse_csv("the input")
    return as_source(object_input(data, request), row_dims)
