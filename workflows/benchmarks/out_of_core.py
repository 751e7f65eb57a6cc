"""Jobs on matrices larger than their budget: their time over a floor, and their peak memory."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes

from workflows.benchmarks import problems
from workflows.benchmarks.racing import Entry, Record, race, require_same_indices
from workflows.benchmarks.report import Ratio, Table

BASIS = ("basis", (5_000_000, 100), (50_000, 100))
DATA = ("data", (500_000, 1000), (5000, 1000))
SINGLE = ("data", (1_000_000, 1000), (10_000, 1000), "float32")
#: The columns of a plain pass's sketch.
PLAIN_WIDTH = 80


def select(path: Any, **options: Any) -> Entry:
    return "job", {"task": "select", "path": path, "method": "block-qr", "memory": "1GiB"} | options


def cur(path: Any, **options: Any) -> Entry:
    return "job", {"task": "cur", "path": path, "k": 50, "memory": "1GiB", "write": True} | options


def peak(record: Record, budget: str = "1GiB") -> Ratio:
    """The most that the job added to the interpreter's resident memory, over its budget."""
    return Ratio((record["peak"] - record["before"]) / 2**20, parse_bytes(budget) / 2**20, 1, "MiB")


def over(runs: dict[str, Record], ours: str, peer: str, target: float | None = None) -> Ratio:
    return Ratio(runs[ours]["seconds"], runs[peer]["seconds"], target)


def _counts(record: Record, budget: str = "1GiB") -> dict[str, object]:
    return {
        "Passes": f"{record['info']['passes']:.1f}",
        "Peak over the budget": peak(record, budget),
        "GB of scratch": f"{record['info']['scratch_bytes'] / 1e9:.1f}",
    }


def stores(folder: Path, repeats: int) -> Iterator[Table]:
    """The headline jobs, on threads and on worker processes. Those with no target run once.

    The basis of ``select`` is only nearly orthonormal, so its time includes one more read of the
    copy in scratch, for the Gram matrix.
    """
    threads = Table("Out of core, on threads", ["Job", "Peer", "Target"])
    cluster = Table("Out of core, on two single-threaded workers", ["Job", "Peer", "Target"])

    def add(job: str, runs: dict[str, Record], ours: str, peer: str, target: float | None) -> None:
        row, cells = [job, peer, str(target or "")], {"Ratio": over(runs, ours, peer, target)}
        if ours == "two workers":
            require_same_indices(runs[ours], runs[peer])
            sent = runs[ours]["info"]["bytes_to_client"] / 2**20
            cluster.add(row, cells | {"MiB to the client": f"{sent:.1f}"})
        else:
            threads.add(row, cells | _counts(runs[ours]))

    path = problems.store(folder, *BASIS)
    runs = race({"a decode": ("floor", {"path": path}), "threads": select(path)}, repeats)
    runs |= race({"two workers": select(path, workers=2)}, 1)
    add("`select`", runs, "threads", "a decode", 3.5)
    add("`select`", runs, "two workers", "threads", None)

    def against_a_plain_pass(path: str) -> dict[str, Entry]:
        return {
            "a plain pass": ("floor", {"path": path, "width": PLAIN_WIDTH}),
            "threads": cur(path),
        }

    path = problems.store(folder, *DATA)
    runs = race(against_a_plain_pass(path) | {"two workers": cur(path, workers=2)}, repeats)
    runs |= race({"one worker": cur(path, workers=1), "refined": cur(path, refine=True)}, 1)
    add("`cur`", runs, "threads", "a plain pass", 2.5)
    add("`cur`, `refine=True`", runs | {"`cur`": runs["threads"]}, "refined", "`cur`", None)
    add("`cur`", runs, "two workers", "threads", 1.2)
    add("`cur`", runs, "two workers", "one worker", None)

    runs = race(against_a_plain_pass(problems.store(folder, *SINGLE)), repeats)
    add("`cur`, 1000000 × 1000 float32", runs, "threads", "a plain pass", 2.5)
    yield from (threads, cluster)


def solvers(folder: Path, repeats: int) -> Iterator[Table]:
    """The randomized solvers, on a store that is small beside the budget, as dask-ml needs."""
    table = Table("`cur` of a 50000 × 1000 store, with a budget of 4 GiB", ["`svd`"])
    path = problems.store(folder, "data", (50_000, 1000), (5000, 1000))
    options = {"memory": "4GiB", "errors": ["fro"]}
    runs = race({svd: cur(path, svd=svd, **options) for svd in ("streaming", "dask-ml")}, repeats)
    for svd, run in runs.items():
        cells = {
            "Time over streaming's": over(runs, svd, "streaming"),
            "Frobenius error": f"{run['errors'][0]:.4f}",
        }
        table.add([svd], cells | _counts(run, "4GiB"))
    yield table


def shapes(folder: Path, repeats: int) -> Iterator[Table]:
    """Peak memory for other layouts, and for a tenfold matrix."""
    table = Table("Memory for other layouts", ["Input of `cur`", "k", "Budget"])
    wide = problems.store(folder, "data", (1000, 500_000), (10, 500_000))
    tiled = problems.store(folder, "data", (16_000, 16_000), (1000, 1000), "float32")
    square = problems.sparse(folder, 1_000_000, 1_000_000, 5_000_000)
    entries = {
        "1000 × 500000, chunked by rows": cur(wide),
        "500000 × 1000, as a Dask array": cur(problems.store(folder, *DATA), given_as="dask"),
        # These two budgets cannot hold the sketches of the short side.
        "16000 × 16000 float32, in 1000 × 1000 tiles": cur(tiled, k=100, memory="96MiB"),
        "1000000 × 1000000, 5000000 entries": cur(square, k=20, memory="256MiB"),
    }
    for label, run in race(entries, 1).items():
        k, budget = (entries[label][1][name] for name in ("k", "memory"))
        table.add(
            [label, str(k), budget], {"Seconds": f"{run['seconds']:.1f}"} | _counts(run, budget)
        )
    yield table

    table = Table("A tenfold matrix, with a budget of 256 MiB", ["Job", "Target"])
    for job, (kind, (rows, cols), chunks), target in ((select, BASIS, 11.5), (cur, DATA, None)):
        paths = {n: problems.store(folder, kind, (rows // n, cols), chunks) for n in (10, 1)}
        entries = {f"1/{n}": job(path, memory="256MiB") for n, path in paths.items()}
        runs = race(entries, repeats if target else 1)
        scratch = (f"{run['info']['scratch_bytes'] / 1e9:.1f}" for run in runs.values())
        cells = {
            "Time over a tenth's": over(runs, "1/1", "1/10", target),
            "A tenth's peak over the budget": peak(runs["1/10"], "256MiB"),
            "Peak over the budget": peak(runs["1/1"], "256MiB"),
            "GB of scratch": " and ".join(scratch),
        }
        table.add([f"`{job.__name__}`", str(target or "")], cells)
    yield table


def huge(folder: Path, repeats: int) -> Iterator[Table]:
    """One CUR of 32 GB. The matrix is generated in every pass, and is never on disk."""
    made = ("data", (4_000_000, 1000), (10_000, 1000))
    (run,) = race({"32 GB": cur(made, given_as="generated", memory="4GiB")}, 1).values()
    table = Table("Larger than the machine's memory", ["Input of `cur`"])
    cells = {"Seconds": f"{run['seconds']:.0f}", "Passes": f"{run['info']['passes']:.1f}"}
    table.add(["4000000 × 1000 (32 GB)"], cells | {"Peak over the 4 GiB budget": peak(run, "4GiB")})
    yield table
