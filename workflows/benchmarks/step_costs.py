"""The cost model of ``svd`` on a field that is stored by time step: fitted, checked and applied."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from distdeim.api.plan import Plan
from distdeim.api.problem import dry_run
from distdeim.api.svd_driver import SvdProblem
from distdeim.job import Settings
from distdeim.linalg.solvers import incremental_size
from distdeim.options import SvdOptions, TransformOptions
from distdeim.runtime.engine import PlannedEngine
from distdeim.runtime.source import Source
from workflows.benchmarks import problems
from workflows.benchmarks.costs import CORES, Unwritten
from workflows.benchmarks.racing import Record, run_once
from workflows.benchmarks.report import Table
from workflows.benchmarks.time_steps import K, field_job

MODES = incremental_size(K)


class Case(NamedTuple):
    side: int
    steps: int
    workers: int

    @property
    def cells(self) -> int:
        return self.side**2

    def terms(self, runs: int, cores: int) -> list[float]:
        """Return 1, the columns that one core works through, and the entries in those.

        A core has its runs, and a merge at each level of the tree. A merge costs about as much as
        a batch, which has as many columns as there are modes.
        """
        columns = self.steps / runs * -(-runs // cores) + MODES * math.log2(runs)
        return [1, columns, columns * self.cells]

    def most_sent(self, runs: int) -> float:
        """Each merge fetches at most one side from another worker: its B, means, mask and V."""
        right = math.log2(runs) * self.steps / 2 * 8 * (MODES + 4)
        return (runs - 1) * self.cells * (4 * MODES + 9) + right

    def __str__(self) -> str:
        return f"{self.steps} × {self.side} × {self.side}"


FITTED = [Case(160, 2000, 2), Case(500, 2000, 2), Case(160, 20_000, 2)]
CHECKED = [Case(300, 8000, 2), Case(300, 8000, 4)]
#: 10 TB in single precision.
HUGE = Case(1581, 1_000_000, 1000)


def _runs(record: Record) -> int:
    return record["info"]["plan"]["parts"]


def plan(case: Case) -> Plan:
    """Return the plan of a default ``svd`` on single-threaded workers with a budget of 8 GiB."""
    data = Unwritten((case.cells, case.steps), (case.cells, 1), np.float32)
    options = SvdOptions(K, transforming=TransformOptions(center="rows"))
    settings = Settings("8GiB", PlannedEngine(case.workers, 1, 2**34))
    return dry_run(SvdProblem(Source(data, str(case), str), options, settings))[0]


def costs(folder: Path, repeats: int) -> Iterator[Table]:
    records = {}
    for case in FITTED + CHECKED:
        path = problems.field_store(folder, case.steps, case.side)
        records[case] = run_once(field_job("svd", path, workers=case.workers))
    terms = [case.terms(_runs(records[case]), CORES) for case in FITTED]
    constants = np.linalg.solve(terms, [records[case]["seconds"] for case in FITTED])
    title = "By time step: {:.3g} s, {:.3g} s a column and {:.3g} s an entry".format(*constants)
    checks = Table(title, ["Field", "Workers", "Used to"])
    for case, record in records.items():
        info, runs = record["info"], _runs(record)
        sent = info["bytes_between_workers"] / 1e6, case.most_sent(runs) / 1e6
        modelled = constants @ case.terms(runs, CORES)
        cells = {
            "Runs": runs,
            "Tasks": info["tasks"],
            "MB between workers (at most)": "{:.0f} ({:.0f})".format(*sent),
            "Seconds (modelled)": f"{record['seconds']:.1f} ({modelled:.1f})",
        }
        checks.add([str(case), str(case.workers), "fit" if case in FITTED else "check"], cells)
    yield checks

    planned, prediction = plan(HUGE), Table("A prediction, not run", ["Field"])
    cells = {
        "Passes": planned.passes,
        "Runs": planned.parts,
        "GB between workers, at most": f"{HUGE.most_sent(planned.parts) / 1e9:.0f}",
        "GB of scratch": f"{planned.scratch_bytes / 1e9:.0f}",
        "Seconds of computing": f"{constants @ HUGE.terms(planned.parts, HUGE.workers):.0f}",
    }
    prediction.add([str(HUGE)], cells)
    yield prediction
