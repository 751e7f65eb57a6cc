"""``place``: its time in memory and out of core, and its error on real fields."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

from workflows.benchmarks import problems, sensor_errors
from workflows.benchmarks.out_of_core import DATA, over, peak
from workflows.benchmarks.racing import race, require_same_indices
from workflows.benchmarks.report import Table


def sensors(folder: Path, repeats: int) -> Iterator[Table]:
    yield _in_memory(folder, repeats)
    yield _out_of_core(folder, repeats)


def sites(folder: Path, repeats: int) -> Iterator[Table]:
    """The peer is the same job, given the rows of the sites in place of their positions."""
    import numpy as np

    table = Table("10,000 sites on 10 million cells, over the job with their rows", ["Cells"])
    for kind in ("regular", "curvilinear", "scattered"):
        path, positions, rows = problems.sites_at_sea(folder, kind)
        shared = {"path": path, "task": "place", "count": 20, "memory": "1GiB", "write": True}
        shared["row_dims"] = "node" if kind == "scattered" else ["y", "x"]
        entries = {
            "rows": ("job", shared | {"candidates": np.load(rows).tolist()}),
            "positions": ("job", shared | {"candidates": positions}),
        }
        runs = race(entries, repeats)
        require_same_indices(runs["rows"], runs["positions"])
        cells = {
            "Ratio": over(runs, "positions", "rows", 1.25),
            "Peak over the budget": peak(runs["positions"]),
            "Peak with rows": peak(runs["rows"]),
        }
        table.add([kind], cells)
    yield table


def rebuilding(folder: Path, repeats: int) -> Iterator[Table]:
    data = Path(os.environ.get("DISTDEIM_DATA", "."))
    if (data / "globcurrent_2002.zip").exists():
        yield from sensor_errors.errors(data, folder)


def _in_memory(folder: Path, repeats: int) -> Table:
    """PySensors gets twice as many modes as sensors, and is not tuned."""
    table = Table("`place` in memory, over PySensors' TPGR (target 1)", ["Snapshots", "Sensors"])
    for rows, cols, count in ((450, 50, 20), (8192, 220, 20), (8192, 220, 50), (100_000, 500, 100)):
        shared = {"path": problems.dense(folder, rows, cols, "float64"), "count": count}
        given = {"modes": 2 * count, "noise": 1e-2 / rows / cols}
        entries = {
            "TPGR": ("pysensors_tpgr", shared | given),
            "By default": ("place_in_memory", shared),
            "With its modes and noise": ("place_in_memory", shared | given),
        }
        runs = race(entries, repeats)
        cells = {label: over(runs, label, "TPGR", 1) for label in list(entries)[1:]}
        table.add([f"{rows} × {cols}", str(count)], cells)
    return table


def _out_of_core(folder: Path, repeats: int) -> Table:
    table = Table("100 sensors from 4 GB, over `svd` at k = 100", ["On", "Target"])
    shared = {"path": problems.store(folder, *DATA), "memory": "1GiB", "write": True}
    place = shared | {"task": "place", "count": 100}
    svd = shared | {"task": "svd", "k": 100}
    runs = race({"svd": ("job", svd), "threads": ("job", place)}, repeats)
    runs |= race({"two workers": ("job", place | {"workers": 2})}, 1)
    require_same_indices(runs["threads"], runs["two workers"])
    cells = {
        "Ratio": over(runs, "threads", "svd", 2),
        "Peak over the budget": peak(runs["threads"]),
    }
    table.add(["threads", "2"], cells | {"Passes": f"{runs['threads']['info']['passes']:.1f}"})
    table.put(["two workers", ""], "Ratio", over(runs, "two workers", "svd"))
    return table
