"""``svd`` and ``cur`` of a centred field that is stored by time step, beside a floor and peers."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from workflows.benchmarks import problems
from workflows.benchmarks.field_contenders import exact_values
from workflows.benchmarks.out_of_core import PLAIN_WIDTH, over, peak
from workflows.benchmarks.racing import Entry, Record, race, require_same_indices
from workflows.benchmarks.report import Ratio, Table

STEPS, SIDE, K = 2000, 500, 50
ACCURACY = ["projection", "values"]
PEERS = {
    "Dask's `svd_compressed`": "dask_svd",
    "xeofs": "xeofs_svd",
    "scikit-learn's `IncrementalPCA`": "incremental_pca",
    "pyMOR's HAPOD": "pymor_hapod",
}


def field_job(task: str, path: str, **options: Any) -> Entry:
    """The files name their time, so only the Zarr array needs to be told its rows."""
    given = {"path": path, "k": K, "center": "rows", "memory": "1GiB"}
    given |= {"row_dims": ["y", "x"]} if path.endswith(".zarr") else {}
    if task == "svd":
        return "field_contenders.distdeim_svd", given | options
    return "job", given | {"task": task} | options


def _layouts(folder: Path) -> dict[str, str]:
    return {
        "Zarr, a chunk for each step": problems.field_store(folder, STEPS, SIDE),
        "40 NetCDF-4 files": problems.field_files(folder, STEPS, SIDE),
    }


def _added_mib(run: Record) -> float:
    return (run["peak"] - run["before"]) / 2**20


def steps(folder: Path, repeats: int) -> Iterator[Table]:
    """The headline jobs, over a plain pass, and on two workers over threads.

    Keeping l modes costs 7 l flops for each entry, where l is 120 for ``svd`` and 75 for ``cur``. A
    plain pass costs 320.
    """
    table = Table("A field stored by time step, 2 GB within 1 GiB", ["Job", "Storage"])
    for layout, path in _layouts(folder).items():
        entries = {"plain": ("field_contenders.plain_pass", {"path": path, "width": PLAIN_WIDTH})}
        for task in ("svd", "cur"):
            entries[task] = field_job(task, path)
            entries[f"{task}, two workers"] = field_job(task, path, workers=2)
            entries[f"{task}, stored"] = field_job(task, path, write=True)
        runs = race(entries, repeats)
        require_same_indices(runs["cur"], runs["cur, two workers"])
        for task in ("svd", "cur"):
            info = runs[task]["info"]
            cells = {
                "Over a plain pass (3.5)": over(runs, task, "plain", 3.5),
                "With `out`": over(runs, f"{task}, stored", "plain"),
                "Two workers over threads (1.3)": over(runs, f"{task}, two workers", task, 1.3),
                "Passes": f"{info['passes']:g}",
                "Scratch over the matrix (0.25)": Ratio(
                    info["scratch_bytes"] / 1e6, 4 * STEPS * SIDE**2 / 1e6, 0.25, "MB"
                ),
                "Peak over the budget": peak(runs[task]),
            }
            table.add([f"`{task}`", layout], cells)
    yield table


def peers(folder: Path, repeats: int) -> Iterator[Table]:
    """The same SVD by what users would pick instead. Each runs once."""
    table = Table("The SVD of that field, at k = 50", ["Storage", "By"])
    for layout, path in _layouts(folder).items():
        exact_values(path)  # No contender's memory may include this.
        options = {"path": path, "k": K, "errors": ACCURACY}
        entries = {"distdeim": field_job("svd", path, errors=ACCURACY)}
        entries |= {label: (f"field_contenders.{name}", options) for label, name in PEERS.items()}
        runs = race(entries, 1)
        for label, run in runs.items():
            projection, values = run["errors"]
            cells = {
                "Time over distdeim's": over(runs, label, "distdeim"),
                "Peak, MiB": f"{_added_mib(run):.0f}",
                "Projection error over the optimum": f"{projection:.5f}",
                "Worst singular value": f"{100 * values:.2g} %",
            }
            table.add([layout, label], cells)
    yield table


def growth(folder: Path, repeats: int) -> Iterator[Table]:
    """Ten times the steps, a budget that cannot hold the modes, and ``place``."""
    table = Table("A 160 × 160 field: 20000 steps over 2000", ["Job"])
    for task in ("svd", "cur"):
        paths = {str(count): problems.field_store(folder, count, 160) for count in (2000, 20_000)}
        runs = race({count: field_job(task, path) for count, path in paths.items()}, repeats)
        cells = {
            "Time (11)": over(runs, "20000", "2000", 11),
            "Peaks, MiB": " and ".join(f"{_added_mib(run):.0f}" for run in runs.values()),
        }
        table.add([f"`{task}`"], cells)
    yield table

    table = Table("Other jobs on the 2 GB field in Zarr", ["Job", "Budget"])
    path = problems.field_store(folder, STEPS, SIDE)
    entries = {
        "`svd`, whose modes take 114 MiB": field_job("svd", path, memory="96MiB"),
        "`svd`, by the streaming solver": field_job("svd", path, solver="streaming"),
        "`cur`": field_job("cur", path, errors=["fro"]),
        "`cur`, by one sketch of a copy": field_job("cur", path, svd="streaming", errors=["fro"]),
        "`place`, 20 sensors": field_job("place", path, count=20),
    }
    del entries["`place`, 20 sensors"][1]["k"]
    for label, run in race(entries, 1).items():
        info, budget = run["info"], entries[label][1]["memory"]
        cells = {
            "Seconds": f"{run['seconds']:.1f}",
            "Solver": info["solver"],
            "Passes": f"{info['passes']:g}",
            "GB written to scratch": f"{info['scratch_bytes'] / 1e9:.2f}",
            "Peak over the budget": peak(run, budget),
            "Frobenius error": "".join(f"{error:.4f}" for error in run["errors"]),
        }
        table.add([label, budget], cells)
    yield table
