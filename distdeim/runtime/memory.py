"""The memory budget: what the user allows, or a share of what is free."""

import numbers
from contextlib import suppress
from pathlib import Path

import psutil
from dask.utils import format_bytes, parse_bytes

from distdeim.errors import InputError, abbreviated

#: The share of the free memory, or of a worker's limit, that a job takes by default.
DEFAULT_SHARE = 0.5


def parse_memory(memory: object) -> int | None:
    """Return the budget in bytes, or None for the default."""
    if memory is None:
        return None
    size = 0
    with suppress(ValueError, OverflowError):
        if isinstance(memory, str) and any(character.isdigit() for character in memory):
            size = parse_bytes(memory)
        elif isinstance(memory, numbers.Real) and not isinstance(memory, bool):
            size = int(float(memory))
    if size <= 0:
        raise InputError(
            f"memory={abbreviated(memory)} is not a size. Pass bytes, or text such as '2GiB'."
        )
    return size


def local_budget(memory: int | None) -> int:
    """Return the budget of this process: ``memory`` if it is given, or else the default."""
    return memory or int(free_memory() * DEFAULT_SHARE)


def free_memory(root: Path = Path("/")) -> int:
    """Return the bytes that this process may still use, within every cgroup above it."""
    free = int(psutil.virtual_memory().available)
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return free
    for line in memberships:
        _, controllers, name = line.split(":", 2)
        if controllers == "":
            mount, limit_file = "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, limit_file = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # No such level here, or "max".
                limit = int((root / mount / folder / limit_file).read_text())
                # The group's own usage counts page cache, which the kernel gives back on demand.
                free = min(free, max(limit - psutil.Process().memory_info().rss, limit // 8))
    return free


class MemoryRefusal(InputError):
    """A job does not fit in its memory budget. ``needed`` and ``allowed`` are in bytes."""

    needed: int
    allowed: int


def refusal(what: str, needed: int, allowed: int, remedy: str) -> MemoryRefusal:
    """Return the error for a job that cannot fit. ``remedy`` completes "Raise memory, or"."""
    error = MemoryRefusal(
        f"{what} needs {format_bytes(needed)} of memory, but {format_bytes(allowed)} is allowed. "
        f"Raise memory, or {remedy}."
    )
    error.needed, error.allowed = needed, allowed
    return error
