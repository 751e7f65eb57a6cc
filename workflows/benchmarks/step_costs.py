"""The cost model of ``svd`` on a field that is stored by time step: fitted, checked and applied."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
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
from workflows.benchmarks.costs import CORES, FITTED, Unwritten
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

    def entries_in_turn(self, runs: int, cores: int) -> float:
        """What one core works through: its runs, and a merge at each level of the tree.

        A merge costs about as much as a batch, which has as many columns as there are modes.
        """
        return self.cells * (self.steps / runs * -(-runs // cores) + MODES * math.log2(runs))

    def most_sent(self, runs: int) -> int:
        """Each merge fetches the modes of at most one of its sides from another worker."""
        return (runs - 1) * self.cells * (4 * MODES + 8)

    def __str__(self) -> str:
        return f"{self.steps} × {self.side} × {self.side}"


CASES = [Case(160, 2000, 2), Case(500, 2000, 2), Case(160, 20_000, 2), Case(160, 20_000, 4)]
#: 10 TB in single precision.
HUGE = Case(1581, 1_000_000, 1000)


@dataclass(frozen=True)
class Model:
    fixed_seconds: float
    core_seconds_per_entry: float

    @classmethod
    def fitted(cls, cases: list[Case], records: list[Record]) -> Model:
        pairs = zip(cases, records, strict=True)
        entries = [case.entries_in_turn(_runs(record), CORES) for case, record in pairs]
        slope, fixed = np.polyfit(entries, [record["seconds"] for record in records], 1)
        return cls(fixed, slope)

    def seconds(self, case: Case, runs: int, cores: int) -> float:
        return self.fixed_seconds + self.core_seconds_per_entry * case.entries_in_turn(runs, cores)


def _runs(record: Record) -> int:
    return record["info"]["plan"]["parts"]


def plan(case: Case) -> Plan:
    """Return the plan of a default ``svd`` on single-threaded workers with a budget of 8 GiB."""
    data = Unwritten((case.cells, case.steps), (case.cells, 1), np.float32)
    options = SvdOptions(K, transforming=TransformOptions(center="rows"))
    settings = Settings("8GiB", PlannedEngine(case.workers, 1, 2**34))
    return dry_run(SvdProblem(Source(data, str(case), str), options, settings))[0]


def costs(folder: Path, repeats: int) -> Iterator[Table]:
    paths = [problems.field_store(folder, case.steps, case.side) for case in CASES]
    pairs = zip(paths, CASES, strict=True)
    records = [run_once(field_job("svd", path, workers=case.workers)) for path, case in pairs]
    model = Model.fitted(CASES[:FITTED], records[:FITTED])
    title = f"By time step, measured (and modelled by {model})"
    checks = Table(title, ["Field", "Workers", "Used to"])
    for number, (case, record) in enumerate(zip(CASES, records, strict=True)):
        info, runs = record["info"], _runs(record)
        sent = info["bytes_between_workers"] / 1e6, case.most_sent(runs) / 1e6
        cells = {
            "Runs": runs,
            "Tasks": info["tasks"],
            "MB between workers (at most)": "{:.0f} ({:.0f})".format(*sent),
            "Seconds": f"{record['seconds']:.1f} ({model.seconds(case, runs, CORES):.1f})",
        }
        checks.add([str(case), str(case.workers), "fit" if number < FITTED else "check"], cells)
    yield checks

    planned, prediction = plan(HUGE), Table("A prediction, not run", ["Field"])
    cells = {
        "Passes": planned.passes,
        "Runs": planned.parts,
        "GB between workers, at most": f"{HUGE.most_sent(planned.parts) / 1e9:.0f}",
        "GB of scratch": f"{planned.scratch_bytes / 1e9:.0f}",
        "Seconds of computing": f"{model.seconds(HUGE, planned.parts, HUGE.workers):.0f}",
    }
    prediction.add([str(HUGE)], cells)
    yield prediction
