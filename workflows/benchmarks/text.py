"""Loading text, beside the libraries that parse it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

from workflows.benchmarks import problems
from workflows.benchmarks.out_of_core import over
from workflows.benchmarks.racing import race
from workflows.benchmarks.report import Table

TARGET = 1.5


def text(folder: Path, repeats: int) -> Iterator[Table]:
    table = Table("Loading text", ["File", "MB"])
    files = {
        "CSV, 100000 × 50, 17 digits": (problems.table(folder, None, False), "pandas_csv", {}),
        "CSV, 100000 × 50, 3 decimals": (problems.table(folder, 3, False), "pandas_csv", {}),
        "CSV, the same with labels": (
            problems.table(folder, 3, True),
            "pandas_csv",
            {"index_col": 0},
        ),
        "Matrix Market, 2000000 entries by rows": (problems.market(folder, False), "mmread", {}),
        "Matrix Market, the same shuffled": (problems.market(folder, True), "mmread", {}),
    }
    if (path := Path(os.environ.get("DISTDEIM_DATA", "."), "pkustk02.mtx")).exists():
        files["Matrix Market, pkustk02"] = (str(path), "mmread", {})
    for name, (file, peer, options) in files.items():
        entries = {"ours": ("load_text", {"path": file}), "peer": (peer, {"path": file, **options})}
        if peer == "mmread":  # pandas needs no time for its conversion.
            entries["tocsr"] = (peer, {"path": file, "converted": True})
        runs, row = race(entries, 2 * repeats - 1), [name, f"{os.path.getsize(file) / 1e6:.0f}"]
        table.put(row, f"Over the peer (target {TARGET})", over(runs, "ours", "peer", TARGET))
        if "tocsr" in runs:
            table.put(row, "With its `tocsr`", over(runs, "ours", "tocsr"))
    yield table
