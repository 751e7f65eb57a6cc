"""Decide whether a job may write to a place, and say why not."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from distdeim.errors import InputError
from distdeim.files.folder import Folder
from distdeim.files.locations import absolute, is_url, redact
from distdeim.store.header import WORK

#: Entries of a request that are fingerprints of data, and so mean nothing to the user.
_FINGERPRINTS = ("input", "sample")


def refuse_unwritable(folder: Folder) -> None:
    """Refuse web servers, archives and caches, which several processes cannot write to."""
    scheme = folder.path.partition("://")[0] if is_url(folder.path) else ""
    if scheme in ("http", "https", "zip", "tar") or "::" in scheme:
        raise InputError(
            f"The output {folder.name} is behind {scheme}://, where workers cannot write. "
            "Choose a folder or a plain object-store URL."
        )


def refuse_overlap(folder: Folder, inputs: Sequence[str]) -> None:
    """Refuse an output that is an input, holds one or lies within one."""
    output = _parts(str(folder.local or folder.path))
    for path in inputs:
        source = _parts(os.fspath(path))
        if source == output:
            relation = "is"
        elif source[: len(output)] == output:
            relation = "contains"
        elif output[: len(source)] == source:
            relation = "lies within"
        else:
            continue
        raise InputError(
            f"The output {folder.name} {relation} the input '{redact(os.fspath(path))}', which "
            "is never written to. Choose another output."
        )


def _parts(path: str) -> tuple[Any, ...]:
    """Split a location into components that are equal for the same place."""
    path = path.rpartition("::")[2]  # The file that holds the rest of a chained URL.
    path = path.removeprefix("file://").removeprefix("local://")
    if not is_url(path):
        return Path(os.path.realpath(absolute(path))).parts
    scheme, _, rest = path.partition("?")[0].partition("://")
    host, *names = rest.strip("/").split("/")
    scheme = {"s3a": "s3", "gcs": "gs", "abfs": "az"}.get(scheme.lower(), scheme.lower())
    return (scheme, host.rpartition("@")[2], *filter(None, names))


def refuse_foreign(folder: Folder, writer: str = "distdeim") -> None:
    """Refuse a place without our header unless it is empty, or nearly started by a job."""
    if folder.is_file():
        raise InputError(
            f"The output {folder.name} is a file, which is never overwritten. "
            "Choose a new path; the result is a Zarr folder."
        )
    if set(folder.names()) - {WORK}:
        raise InputError(
            f"The output {folder.name} is a folder that {writer} did not write, which is never "
            "overwritten. Choose a new or empty one."
        )


def difference(kind: str, request: dict[str, Any], old_kind: str, old: dict[str, Any]) -> str:
    """Say how an earlier job differed from this one, or return nothing if it did not."""
    if kind != old_kind:
        return f"of another kind ({old_kind}, not {kind})"
    changed = [name for name in {**request, **old} if request.get(name) != old.get(name)]
    if "sample" not in request or "sample" not in old:  # A request need not have one.
        changed = [name for name in changed if name != "sample"]
    options = [
        f"{name}={_brief(old.get(name))}, not {_brief(request.get(name))}"
        for name in changed
        if name not in _FINGERPRINTS
    ]
    if options:
        return f"made with other options ({'; '.join(options)})"
    return "made from another input, or one that has since changed" if changed else ""


def _brief(value: Any) -> str:
    text = repr(value) if isinstance(value, str | bool | None) else json.dumps(value)
    return text if len(text) <= 40 else text[:37] + "..."
