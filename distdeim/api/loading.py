"""``distdeim.load``."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from distdeim.errors import InputError
from distdeim.files.locations import redact
from distdeim.job import Settings
from distdeim.results.cur import CUR
from distdeim.results.selection import Selection
from distdeim.results.svd import SVD


def load(
    path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
) -> Selection | SVD | CUR:
    """Open a result that was written through ``out`` or ``save``. Large factors stay on disk."""
    return load_within(path, Settings(storage_options=storage_options))


def load_within(path: str | os.PathLike[str], settings: Settings) -> Selection | SVD | CUR:
    """Open a result for a job, whose memory it must fit."""
    from distdeim.store.reading import read_result

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{type(path).__name__} is not a path. Pass a result's path or URL.")
    stored = read_result(path, settings.storage_options)
    for kind in (Selection, SVD, CUR):
        if stored.kind == kind._kind:
            return kind._opened(stored, settings)
    raise InputError(
        f"'{redact(path)}' holds a {stored.kind!r}, which is no result of this version."
    )
