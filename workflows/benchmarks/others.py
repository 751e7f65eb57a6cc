"""Sparse matrices, and the time to start."""

from __future__ import annotations

import os
import statistics
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from workflows.benchmarks import problems
from workflows.benchmarks.out_of_core import cur, over, peak
from workflows.benchmarks.racing import python, race
from workflows.benchmarks.report import Ratio, Table


def sparse(folder: Path, repeats: int) -> Iterator[Table]:
    table = Table("Sparse", ["Job", "Figure", "Target"])
    path = Path(os.environ.get("DISTDEIM_DATA", "."), "pkustk02.mtx")
    if path.exists():
        options = {"given_as": "sparse", "k": 500, "write": False, "memory": None, "errors": [2]}
        entries = {
            "svds": ("svds", {"path": str(path), "k": 500}),
            "cur": cur(str(path), **options),
        }
        runs = race(entries, repeats)
        runs |= race({"exact": cur(str(path), **options, svd="exact")}, 1)
        ours, exact = (runs[label]["errors"][0] for label in ("cur", "exact"))
        job = "pkustk02, k = 500"
        table.put([job, "time over `svds` alone", "1"], "Ratio", over(runs, "cur", "svds", 1))
        row = [job, "error over that from the exact SVD", "1.05"]
        table.put(row, "Ratio", Ratio(ours, exact, 1.05, ""))
    else:
        print("Left out pkustk02.mtx: it is not in the folder DISTDEIM_DATA.", file=sys.stderr)
    large = problems.sparse(folder, 1_000_000, 100_000, 10_000_000)
    (run,) = race({"cur": cur(large, memory="2GiB")}, 1).values()
    job = f"1000000 × 100000, 10⁷ entries, k = 50 ({run['seconds']:.0f} s)"
    table.put([job, "peak over the 2 GiB budget", "1"], "Ratio", peak(run, "2GiB"))
    yield table


def start(folder: Path, repeats: int) -> Iterator[Table]:
    commands = {
        "peer": ["-c", "import numpy, scipy.linalg"],
        "`import distdeim`": ["-c", "import distdeim"],
        "`distdeim --help`": ["-m", "distdeim", "--help"],
        "`from distdeim import select`": ["-c", "from distdeim import select"],
    }
    times: dict[str, list[float]] = {label: [] for label in commands}
    for _ in range(3 * repeats):
        for label, command in commands.items():
            started = time.perf_counter()
            python(*command)
            times[label].append(time.perf_counter() - started)
    peer = statistics.median(times.pop("peer"))
    table = Table("Starting a process", ["Command"])
    for label, seconds in times.items():
        ratio = Ratio(statistics.median(seconds), peer, 2)
        table.put([label], "Over `import numpy, scipy.linalg` (target 2)", ratio)
    yield table
