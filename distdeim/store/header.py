"""The root ``zarr.json`` of a result: the one file whose replacement changes its state."""

from __future__ import annotations

import json
import math
import os
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

import numpy as np

from distdeim.errors import InputError
from distdeim.files.folder import Folder

#: The newest. A result has the oldest that holds it, so that earlier releases open what they can.
FORMAT = 2
#: The folder within a result that holds claims, checkpoints and scratch while a job runs.
WORK = "_distdeim"
#: Entries of a request that are fingerprints of data, and so mean nothing to the user.
_FINGERPRINTS = ("input", "sample")


@dataclass(frozen=True)
class Header:
    """What a result says about itself. docs/format.md describes the fields."""

    kind: str
    state: Literal["running", "staged", "complete"]
    request: dict[str, Any]
    run: str
    attrs: dict[str, Any] = field(default_factory=dict)
    manifest: dict[str, dict[str, int]] = field(default_factory=dict)

    @property
    def format(self) -> int:
        """2 if the first release would take it for a result of one plain, complete matrix."""
        info, attrs = self.attrs.get("info", {}), self.attrs
        transformed = any(info.get(name) for name in ("gaps", "scale", "weights"))
        stacked = any("variables" in attrs.get(side, {}) for side in ("row_axis", "col_axis"))
        return 2 if transformed or stacked or attrs.get("input", {}).get("joined") else 1

    @property
    def members(self) -> set[str]:
        """The names of the result's arrays, dense and sparse."""
        return {key.partition("/")[0] for key in self.manifest}

    @property
    def staging(self) -> str:
        """Where the arrays are written before they take their place."""
        return f"{WORK}/{self.run}/staged"


def to_json(value: Any) -> Any:
    """Return ``value`` in JSON's types. Infinity and NaN, which JSON lacks, become objects."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.astype(str).tolist() if value.dtype.kind in "mM" else value.tolist()
    if isinstance(value, dict):
        return {str(key): to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _from_json(value: Any) -> Any:
    if isinstance(value, dict):
        if value.keys() == {"$float"}:
            return float(value["$float"])
        return {key: _from_json(item) for key, item in value.items()}
    return [_from_json(item) for item in value] if isinstance(value, list) else value


def group_document(attributes: dict[str, Any], **extensions: Any) -> bytes:
    """Return the ``zarr.json`` of a group."""
    # Attributes come first, so that even a truncated header can be recognised.
    document = {"attributes": attributes, "zarr_format": 3, "node_type": "group", **extensions}
    return json.dumps(document, indent=1, allow_nan=False).encode()


def write_header(folder: Folder, header: Header, nodes: dict[str, Any] | None = None) -> None:
    """Replace the header. Readers such as xarray see only the ``nodes``, given as metadata."""
    consolidated = {"kind": "inline", "must_understand": False, "metadata": nodes or {}}
    attributes = {"distdeim": {"format": header.format, **to_json(asdict(header))}}
    document = group_document(attributes, consolidated_metadata=consolidated)
    folder.put("zarr.json", document, via=WORK)


def read_stamp(folder: Folder) -> dict[str, Any] | None:
    """Return the header's fields as stored: empty if unreadable, None if it is not ours."""
    document = folder.get("zarr.json")
    if document is None:
        return None
    try:
        stamp = json.loads(document)["attributes"]["distdeim"]
    except ValueError:
        return {} if b'"distdeim": {' in document else None
    except (KeyError, TypeError):
        return None
    return stamp if isinstance(stamp, dict) and "format" in stamp else None


def refuse_newer(folder: Folder, stamp: dict[str, Any]) -> None:
    version = stamp.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"{folder.name} has result format {version}, from a newer distdeim; this one reads "
            f"formats up to {FORMAT}. Upgrade distdeim."
        )


def parse_header(stamp: dict[str, Any]) -> Header | None:
    """Return the header, or None if a field is missing or could point outside the result."""
    types = {"kind": str, "state": str, "request": dict, "run": str, "attrs": dict}
    if stamp.get("format") not in range(1, FORMAT + 1) or not isinstance(
        stamp.get("manifest"), dict
    ):
        return None
    if not all(isinstance(stamp.get(name), kind) for name, kind in types.items()):
        return None
    if stamp["state"] not in ("running", "staged", "complete") or not stamp["run"].isalnum():
        return None
    for key, entry in stamp["manifest"].items():
        if not all(map(is_member_name, key.split("/"))) or not isinstance(entry, dict):
            return None
        if not all(isinstance(entry.get(name), int) for name in ("chunks", "bytes")):
            return None
    described = (stamp[name] for name in ("kind", "state", "request", "run"))
    return replace(Header(*described), attrs=_from_json(stamp["attrs"]), manifest=stamp["manifest"])


def is_member_name(name: str) -> bool:
    """Whether a name is safe as one component of a path within a result."""
    return bool(name.strip(".")) and name not in (WORK, "zarr.json") and not set(name) & set("/\\")


def difference(job: Header, earlier: Header) -> str:
    """Say how an earlier job differed from this one, or return nothing if it did not."""
    if job.kind != earlier.kind:
        return f"of another kind ({earlier.kind}, not {job.kind})"
    request, old = job.request, earlier.request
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
