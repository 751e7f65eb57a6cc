"""The work folder of an output: whose it is, what it holds, and how it is cleared."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from distdeim.files.folder import Folder
from distdeim.store.header import WORK, Header, is_member_name, read_stamp, write_header

SCRATCH = f"{WORK}/scratch"


def last_job(folder: Folder) -> Header | None:
    """Return the job that the work folder belongs to."""
    try:
        document = json.loads(folder.get(f"{WORK}/zarr.json") or b"")
        job = document["attributes"]
        return Header(job["kind"], "running", dict(job["request"]), job["run"])
    except (ValueError, KeyError, TypeError):
        return None


def has_progress(folder: Folder, job: Header) -> bool:
    run = str(job.run)
    return run.isalnum() and bool(folder.names(f"{WORK}/{run}/checkpoints"))


def needs_tidying(folder: Folder, result: Header) -> bool:
    """Whether the job that stored a result was stopped before it had cleared up."""
    if result.state == "complete" and not folder.names(WORK):
        return False
    earlier = last_job(folder)
    writable = not folder.local or os.access(folder.local, os.W_OK)
    return writable and (earlier is None or earlier.run == result.run)


def is_placeholder(folder: Folder) -> bool:
    return (read_stamp(folder) or {}).get("state") == "running"


def publish(folder: Folder, staging: str, members: Iterable[str], obsolete: Iterable[str]) -> None:
    """Put staged arrays in the place of earlier ones. If cut off, it can be called again."""
    for name in filter(is_member_name, obsolete):
        folder.remove(name)
    for name in sorted(set(members) & set(folder.names(staging))):
        folder.publish(f"{staging}/{name}", name)


def settle(folder: Folder, header: Header) -> None:
    """Move a staged result's arrays into place, and mark it complete."""
    obsolete = []
    with suppress(ValueError, TypeError):
        obsolete = list(json.loads(folder.get(f"{WORK}/{header.run}/obsolete.json") or b"[]"))
    publish(folder, header.staging, header.members, obsolete)
    metadata = {}
    for key in sorted(header.members | set(header.manifest)):
        with suppress(ValueError):  # Readers of a damaged result will say so.
            metadata[key] = json.loads(folder.get(f"{key}/zarr.json") or b"")
    write_header(folder, replace(header, state="complete"), metadata)


def remove_scratch(folder: Folder) -> None:
    folder.remove(SCRATCH)
    for name in folder.names(WORK):
        if name.endswith(".partial"):
            folder.remove_file(f"{WORK}/{name}")


def remove_all(folder: Folder) -> None:
    # The description goes first: without it, nothing else here is ever reused.
    folder.remove_file(f"{WORK}/zarr.json")
    remove_scratch(folder)
    for name in folder.names(WORK):
        if name.isalnum() and name != "claims":
            folder.remove(f"{WORK}/{name}")
