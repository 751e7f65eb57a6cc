"""Open any input as a ``Source``. Each format's module is imported when it is needed."""

from __future__ import annotations

import os
from typing import Any

from distdeim.matrix.source import Source
from distdeim.options import ReadOptions
from distdeim.readers.flattening import as_source
from distdeim.readers.objects import object_input
from distdeim.readers.request import Request

__all__ = ["open_source"]


def open_source(data: Any, options: ReadOptions | None = None, spill: str | None = None) -> Source:
    """Open a path, a URL or an array as a matrix, reading as little of it as possible.

    Given a folder to ``spill`` to, text and compressed arrays are unpacked there, not in memory.
    """
    if isinstance(data, Source):
        return data
    request = Request(**vars(options) if options else {}, spill=spill)
    if isinstance(data, str | os.PathLike):
        from distdeim.readers.paths import read_path

        return read_path(os.fsdecode(data), request)
    request.refuse_csv("the input")
    return as_source(object_input(data, request), request.row_dims)
