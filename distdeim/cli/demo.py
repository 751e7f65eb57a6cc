"""``distdeim demo``: a CUR of a matrix several times larger than its memory budget.

The matrix holds snapshots of a tracer that a rotating flow carries round while it diffuses.
u_t + (−y, x) · ∇u = κ Δu has exact solutions: Gaussian puffs whose centres circle the origin
while their variances grow by 2κt. A puff is the product of a function of y and one of x.
"""

from __future__ import annotations

import math
import shutil
import sys
import tempfile
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import distdeim
from distdeim.checks import integer
from distdeim.cli import flags
from distdeim.cli.clusters import job_options
from distdeim.cli.help import Command, Example
from distdeim.cli.terminal import say, tell
from distdeim.errors import InputError, abbreviated

if TYPE_CHECKING:
    from distdeim.arrays import Array
    from distdeim.results.cur import CUR
    from distdeim.runtime.progress import Progress

_SMALLEST_BYTES = 2**20
TIMES = 1000
_DIFFUSIVITY = 3e-4
#: Each puff's distance from the origin, angle, initial width and height.
_PUFFS = [(0.62, 0.0, 0.10, 1.0), (0.40, 2.2, 0.08, 0.8), (0.25, 4.3, 0.12, -0.6)]
_CHUNK_BYTES = 4 * 2**20


@click.command(
    cls=Command,
    examples=[
        Example(
            "Factor a matrix of 100 MB within a budget of 32 MiB:",
            "distdeim demo -k 20 --size 100MB --memory 32MiB",
        )
    ],
)
@flags.flag(
    "-k",
    "--k",
    section="job",
    help="The rank, which is the number of rows and of columns to select.",
    default=40,
    metavar="K",
)
@flags.flag("--size", section="job", help="The size of the matrix.", default="1GB", metavar="SIZE")
@flags.flag(
    "--memory",
    section="running",
    help="The memory budget. With --workers it applies to each worker.",
    default="128MiB",
    metavar="SIZE",
)
@flags.flag(
    "--scratch",
    section="running",
    help="Write the matrix into this existing folder. By default it goes into the system's "
    "temporary folder.",
    type=click.Path(exists=True, file_okay=False, writable=True),
    metavar="PATH",
)
@flags.workers()
@flags.progress
@flags.verbose
@flags.as_json
def demo(k: int, size: str, scratch: str | None, as_json: bool, **given: Any) -> None:
    """Try a CUR of a generated matrix that exceeds the memory budget.

    The matrix holds snapshots of a two-dimensional advection-diffusion equation. It is written to
    a temporary Zarr store, which is removed at the end. The command prints the error of the CUR
    factorization and the peak memory.
    """
    # The job needs these libraries. Importing them now counts their memory apart from the job's.
    import dask.array  # noqa: F401
    import zarr  # noqa: F401

    from distdeim.cli import report
    from distdeim.runtime.memory import parse_memory
    from distdeim.runtime.progress import Progress

    matrix_bytes = _checked_size(size, scratch or tempfile.gettempdir())
    side = round(math.sqrt(matrix_bytes / (4 * TIMES)))
    integer("k", k, 1, min(side**2, TIMES))
    memory = {"matrix": 4 * side**2 * TIMES, "budget": parse_memory(given["memory"]) or 0}
    with (
        tempfile.TemporaryDirectory(prefix="distdeim-demo-", dir=scratch) as folder,
        job_options(given) as options,
    ):
        memory["libraries"] = peak_memory()
        path = Path(folder, "snapshots.zarr")
        tell(f"Writing {TIMES} snapshots on a {side} x {side} grid to {path}")
        write_snapshots(path, side, Progress(given["progress"]))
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
    from dask.utils import format_bytes

    from distdeim.cli.jobfile import bytes_in

    if (wanted := bytes_in(size)) < _SMALLEST_BYTES:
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
    if sys.platform == "linux":  # There, getrusage includes the parent's memory before exec.
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])
    elif sys.platform == "win32":
        import psutil

        return int(psutil.Process().memory_info().peak_wset)
    else:
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _show(result: CUR, memory: dict[str, int]) -> None:
    from distdeim.cli import report

    text = {name: f"{size / 2**20:.0f} MiB" for name, size in memory.items()}
    facts = result._facts()
    del facts["input"]  # The temporary store has been removed.
    ratio = memory["matrix"] / memory["budget"]
    facts["matrix"] = f"{text['matrix']}, {ratio:.1f} times the budget of {text['budget']}"
    facts["peak memory"] = f"{text['peak']}, of which Python and libraries {text['libraries']}"
    if "worker_peak" in text:
        facts["on a worker"] = text["worker_peak"]
    report.show_facts(result._title(), facts)
    for heading, indices in (("Rows (grid points)", result.rows), ("Columns (times)", result.cols)):
        lines = textwrap.wrap(" ".join(map(str, indices)), 76)
        say("", f"{heading}, in pivot order:", *(f"  {line}" for line in lines))


def profiles(points: Array, times: Array) -> tuple[Array, Array]:
    """Return the puffs' factors along y and along x, each indexed by puff, point and time."""
    import numpy as np

    radius, angle, width, height = np.array(_PUFFS).T[..., None, None]
    phase = angle + times
    variance = width**2 + 2 * _DIFFUSIVITY * times

    def bell(centres: Array) -> Array:
        exponent = (points[:, None] - centres) ** 2 / (2 * variance)
        # Far tails would be denormal in single precision, which is slow.
        return np.where(exponent < 30, np.exp(-exponent), 0).astype(np.float32)

    peaks = (height * width**2 / variance).astype(np.float32)
    return peaks * bell(radius * np.sin(phase)), bell(radius * np.cos(phase))


def write_snapshots(path: Path, side: int, progress: Progress) -> None:
    """Write one turn of the flow as the array ``u`` of a Zarr group, a chunk at a time."""
    import numpy as np
    import zarr

    points, times = np.linspace(-1, 1, side), np.linspace(0, 2 * np.pi, TIMES)
    group = zarr.create_group(path)
    for name, values in (("y", points), ("x", points), ("time", times)):
        group.create_array(name, data=values, dimension_names=[name])
    lines = max(1, _CHUNK_BYTES // (4 * TIMES * side))
    field = group.create_array(
        "u",
        shape=(side, side, TIMES),
        chunks=(lines, side, TIMES),
        dtype="float32",
        compressors=None,
        dimension_names=["y", "x", "time"],
    )
    along_y, along_x = profiles(points, times)
    starts = range(0, side, lines)
    # Zarr goes on writing after a signal. The pool waits for that, so the folder can be removed.
    stage = progress.stage("Writing the snapshots", len(starts))
    with stage as tick, ThreadPoolExecutor(1) as pool:
        for start in starts:
            band = slice(start, start + lines)
            values = np.einsum("pyt,pxt->yxt", along_y[:, band], along_x)
            pool.submit(field.set_basic_selection, band, values).result()
            tick(1)
