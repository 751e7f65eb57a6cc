"""``distdeim demo``: a CUR of a matrix several times larger than its memory budget."""

from __future__ import annotations

import shutil
import sys
import tempfile
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import distdeim
from distdeim.cli import flags
from distdeim.cli.commands import job_options
from distdeim.cli.terminal import say, tell
from distdeim.errors import InputError, abbreviated
from distdeim.options.checks import integer

if TYPE_CHECKING:
    from distdeim.results.cur import CUR

_SMALLEST = 2**20


@click.command()
@click.option("-k", "--k", default=40, metavar="K", help="How many rows and columns (40).")
@click.option("--size", default="1GB", metavar="SIZE", help="The size of the matrix (1GB).")
@click.option("--memory", default="128MiB", metavar="SIZE", help="Working memory (128MiB).")
@click.option(
    "--scratch",
    type=click.Path(exists=True, file_okay=False, writable=True),
    metavar="PATH",
    help="Where to keep the matrix meanwhile (the temporary folder).",
)
@flags.workers
@flags.progress
@flags.verbose
@flags.as_json
def demo(k: int, size: str, scratch: str | None, as_json: bool, **given: Any) -> None:
    """Factor a generated matrix that exceeds the memory budget.

    The matrix holds snapshots of a two-dimensional advection-diffusion equation. It is written to
    a temporary Zarr store, which is removed at the end.
    """
    import dask.array  # noqa: F401  The job will need it; count it among the libraries.

    from distdeim.cli import report, snapshots
    from distdeim.engine.memory import parse_memory
    from distdeim.engine.progress import Progress

    side = snapshots.grid_side(_checked_size(size, scratch or tempfile.gettempdir()))
    integer("k", k, 1, min(side**2, snapshots.TIMES))
    memory = {"matrix": 4 * side**2 * snapshots.TIMES, "budget": parse_memory(given["memory"])}
    with (
        tempfile.TemporaryDirectory(prefix="distdeim-demo-", dir=scratch) as folder,
        job_options(**given) as options,
    ):
        memory["libraries"] = peak_memory()
        path = Path(folder, "snapshots.zarr")
        tell(f"Writing {snapshots.TIMES} snapshots on a {side} x {side} grid to {path}")
        snapshots.write_snapshots(path, side, Progress(given["progress"]))
        tell(f"Running: distdeim cur {path.name} -k {k} --row-dims y,x --memory {given['memory']}")
        result = distdeim.cur(path, k, row_dims=("y", "x"), scratch=folder, **options)
        result.error("fro")
        memory["peak"] = peak_memory()
        if "client" in options:
            memory["worker_peak"] = max(options["client"].run(peak_memory).values())
    if as_json:
        report.print_json({**report.record(result), "memory": memory})
    else:
        _show(result, memory)


def _checked_size(size: str, folder: str) -> int:
    from dask.utils import format_bytes, parse_bytes

    try:
        wanted = parse_bytes(size)
    except (ValueError, OverflowError):
        wanted = 0
    if wanted < _SMALLEST:
        raise InputError(
            f"size={abbreviated(size)} is not a size of 1MiB or more. Pass one such as 500MB."
        )
    if wanted > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"The matrix needs up to {format_bytes(wanted)}, but '{folder}' has "
            f"{format_bytes(free)} free. Lower --size, or pass another folder as --scratch."
        )
    return wanted


def peak_memory() -> int:
    """Return the most resident memory that this process has had, as the kernel counts it."""
    if sys.platform == "linux":  # Its getrusage also counts what the parent had before exec.
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])
    elif sys.platform == "win32":
        import psutil

        return int(psutil.Process().memory_info().peak_wset)
    else:
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _show(result: CUR, memory: dict[str, Any]) -> None:
    from distdeim.cli import report

    text = {name: f"{size / 2**20:.0f} MiB" for name, size in memory.items()}
    facts = result._facts()
    del facts["input"]  # It is gone.
    ratio = memory["matrix"] / memory["budget"]
    facts["matrix"] = f"{text['matrix']}, {ratio:.1f} times the budget of {text['budget']}"
    facts["peak memory"] = f"{text['peak']}, of which Python and libraries {text['libraries']}"
    if "worker_peak" in text:
        facts["on a worker"] = text["worker_peak"]
    report.show_facts(result._title(), facts)
    for heading, indices in (("Rows (grid points)", result.rows), ("Columns (times)", result.cols)):
        lines = textwrap.wrap(" ".join(map(str, indices)), 76)
        say("", f"{heading}, in pivot order:", *(f"  {line}" for line in lines))
