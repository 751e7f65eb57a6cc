"""The model of docs/explanation/cost-model.md: fitted to two runs, and checked on others."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distdeim.api.cur_driver import CurProblem
from distdeim.api.plan import Plan
from distdeim.api.problem import dry_run
from distdeim.job import Settings
from distdeim.options import CurOptions
from distdeim.runtime.engine import PlannedEngine
from distdeim.runtime.source import LazyMatrix, Source
from workflows.benchmarks import problems
from workflows.benchmarks.out_of_core import cur
from workflows.benchmarks.racing import Record, run_once
from workflows.benchmarks.report import Table

#: The rank, the sketch's width, the rows of a fixed block, and the entries in a sparse row.
K, WIDTH, BLOCK_ROWS, PER_ROW = 50, 76, 512, 10
CORES = 2


class Case(NamedTuple):
    rows: int
    cols: int
    workers: int
    #: Zero for a sparse matrix, which is cut along both sides.
    chunk_rows: int = 0

    @property
    def entries(self) -> int:
        return self.rows * (self.cols if self.chunk_rows else PER_ROW)

    @property
    def summary_bytes(self) -> int:
        """What a worker sends in the two passes. On tiles, products go through scratch."""
        return self.cols * (8 * (WIDTH + K) + 4 * BLOCK_ROWS) if self.chunk_rows else 0

    def __str__(self) -> str:
        return f"{self.rows} × {self.cols}" + ("" if self.chunk_rows else ", sparse")


TALL = [
    Case(200_000, 400, 2, 5000),
    Case(500_000, 1000, 2, 5000),
    Case(2_000_000, 400, 2, 500),
    Case(500_000, 1000, 4, 5000),
]
SPARSE = [
    Case(n, n, workers) for n, workers in ((100_000, 2), (300_000, 2), (500_000, 2), (200_000, 4))
]
#: Each shape's runs, of which the model sees the first two, and the job that it predicts.
SHAPES = [(TALL, Case(1_250_000_000, 1000, 1000, 5000)), (SPARSE, Case(10**7, 10**7, 1000))]
FITTED = 2


class Costs(NamedTuple):
    rounds: float
    tasks: float
    between_workers: float
    seconds: float

    @classmethod
    def of(cls, run: Record) -> Costs:
        info = run["info"]
        return cls(info["rounds"], info["tasks"], info["bytes_between_workers"], run["seconds"])

    def cells(self) -> list[str]:
        sizes = self.rounds, self.tasks, self.between_workers / 1e6, self.seconds
        return [f"{size:.{int(size < 20)}f}".removesuffix(".0") for size in sizes]


@dataclass(frozen=True)
class Model:
    rounds: float
    tasks_per_part: float
    #: What each further worker sends beyond its summaries: candidates, and the listed rows.
    bytes_per_worker: float
    fixed_seconds: float
    core_seconds_per_entry: float

    @classmethod
    def fitted(cls, cases: list[Case], runs: list[Record]) -> Model:
        rounds, tasks, sent, seconds = np.array([*map(Costs.of, runs)]).T
        parts = [run["info"]["plan"]["parts"] for run in runs]
        more = [
            size / (case.workers - 1) - case.summary_bytes
            for size, case in zip(sent, cases, strict=True)
        ]
        slope, fixed = np.polyfit([case.entries / CORES for case in cases], seconds, 1)
        return cls(rounds.mean(), tasks.sum() / sum(parts), float(np.mean(more)), fixed, slope)

    def costs(self, case: Case, parts: int, cores: int) -> Costs:
        sent = (case.workers - 1) * (case.summary_bytes + self.bytes_per_worker)
        seconds = self.fixed_seconds + self.core_seconds_per_entry * case.entries / cores
        return Costs(self.rounds, self.tasks_per_part * parts, sent, seconds)


class Unwritten(LazyMatrix):
    """A stored matrix, as far as a plan looks at it."""

    def __init__(
        self, shape: tuple[int, int], chunks: tuple[int, int], dtype: type, nnz: int | None = None
    ) -> None:
        self.shape, self.chunks, self.dtype, self.nnz = shape, chunks, np.dtype(dtype), nnz

    def read(self, rows: slice, cols: slice) -> Any:
        raise OSError("It has no values")

    def check_visible(self) -> None:
        raise OSError("It lies nowhere")


def plan(case: Case) -> Plan:
    """Return the plan of a default ``cur`` on single-threaded workers with a budget of 2 GiB."""
    chunks, nnz = (case.chunk_rows or 1000, case.cols), None if case.chunk_rows else case.entries
    data = Unwritten((case.rows, case.cols), chunks, float, nnz)
    source = Source(data, str(case), str, path="unwritten")
    settings = Settings("2GiB", PlannedEngine(case.workers, 1, 2**32))
    return dry_run(CurProblem(source, CurOptions(K), settings))[0]


def _run(folder: Path, case: Case) -> Record:
    shape = case.rows, case.cols
    if case.chunk_rows:
        path = problems.store(folder, "data", shape, (case.chunk_rows, case.cols))
        return run_once(cur(path, workers=case.workers))
    path = problems.sparse(folder, *shape, case.entries)
    return run_once(cur(path, workers=case.workers, memory="256MiB"))


def costs(folder: Path, repeats: int) -> Iterator[Table]:
    names = ["Rounds", "Tasks", "MB between workers", "Seconds"]
    checks = Table("Costs: measured (and modelled)", ["Matrix", "Workers", "Used to"])
    constants, predictions = (
        Table("The constants", ["Shape"]),
        Table("Predictions, not run", ["Matrix"]),
    )
    for cases, huge in SHAPES:
        runs = [_run(folder, case) for case in cases]
        model = Model.fitted(cases[:FITTED], runs[:FITTED])
        constants.add([str(huge)], {name: f"{size:.3g}" for name, size in vars(model).items()})
        for number, (case, run) in enumerate(zip(cases, runs, strict=True)):
            info, parts = run["info"], run["info"]["plan"]["parts"]
            pairs = zip(Costs.of(run).cells(), model.costs(case, parts, CORES).cells(), strict=True)
            cells = {"Passes": f"{info['passes']:g}", "Parts": parts}
            cells |= {
                name: "{} ({})".format(*pair) for name, pair in zip(names, pairs, strict=True)
            }
            cells["GB of scratch"] = f"{info['scratch_bytes'] / 1e9:.1f}"
            checks.add([str(case), str(case.workers), "fit" if number < FITTED else "check"], cells)
        planned = plan(huge)
        cells = {"Passes": planned.passes, "Parts": planned.parts}
        cells |= zip(names, model.costs(huge, planned.parts, huge.workers).cells(), strict=True)
        predictions.add(
            [str(huge)], cells | {"GB of scratch": f"{planned.scratch_bytes / 1e9:.0f}"}
        )
    yield from (checks, constants, predictions)
