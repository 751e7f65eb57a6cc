"""Open any input as a ``Source``. Each format's module is imported when it is needed."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial
from typing import Any

from distdeim.matrix.source import Source
from distdeim.options import ReadOptions
from distdeim.readers.listing import Listing
from distdeim.readers.objects import object_input
from distdeim.readers.request import Request, UnknownKeyError
from distdeim.readers.stacking import stacked_source

__all__ = ["open_source"]


def open_source(data: Any, options: ReadOptions | None = None, spill: str | None = None) -> Source:
    """Open a path, a URL, many files or an array as a matrix, reading as little of it as possible.

    Given a folder to ``spill`` to, text and compressed arrays are unpacked there, not in memory.
    """
    if isinstance(data, Source):
        return data
    options = options or ReadOptions()
    key = options.key
    try:
        return _open(data, Request.of(options, spill))
    except UnknownKeyError:
        if not isinstance(key, str) or "," not in key:
            raise
    # No array has this name, so it is a list as the command line writes one.
    return open_source(data, replace(options, key=[x.strip() for x in key.split(",")]), spill)


def _open(data: Any, request: Request) -> Source:
    if listing := Listing.of(data, request.storage_options):
        from distdeim.readers.joining import joined_source

        return joined_source(listing, request)
    if isinstance(data, str | os.PathLike):
        from distdeim.readers.paths import read_path

        return read_path(os.fsdecode(data), request)
    request.refuse_csv("the input")
    raws = request.each(partial(object_input, data))
    return stacked_source(list(raws.values()), request.keys, request.row_dims)
