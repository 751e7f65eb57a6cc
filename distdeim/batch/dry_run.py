"""Check and plan every step of a job before its cluster starts. Nothing is written."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from dask.utils import parse_bytes

from distdeim.api.cur_job import CurJob
from distdeim.api.svd_job import SvdJob
from distdeim.api.task import Plan
from distdeim.batch.clusters import local_limit
from distdeim.batch.jobfile import JobFile
from distdeim.batch.steps import Step
from distdeim.engine.planned import PlannedEngine
from distdeim.errors import withholding_warnings
from distdeim.lowrank.solvers import DEFAULT_ITERATIONS
from distdeim.options import CurOptions, SvdOptions

#: Stands for a cluster whose size is not known yet, so that no step is refused for want of memory.
_AMPLE_BYTES = 2**50


class Forecast(NamedTuple):
    """What a step will cost, and what is in its output: new, resumes, replaces or finished."""

    step: Step
    plan: Plan
    output: str


def planned_cluster(job: JobFile) -> PlannedEngine | None:
    """Return the cluster that the job file asks for, or None for threads."""
    table = job.cluster
    if job.cluster_kind == "threads":
        return None
    if job.cluster_kind == "local":
        limit = local_limit(table["workers"], job.options.get("memory"))
        return PlannedEngine(table["workers"], 1, limit)
    if job.cluster_kind == "scheduler":
        return PlannedEngine(table.get("workers", 1), 1, _AMPLE_BYTES)
    processes = table.get("processes", table["cores"])
    limit = parse_bytes(table["memory"]) // processes
    return PlannedEngine(table.get("jobs", 1) * processes, table["cores"] // processes, limit)


def dry_run(data: Any, steps: list[Step], client: Any) -> list[Forecast]:
    """Return a forecast for each step, or raise what the first faulty one would."""
    forecasts: dict[str, Forecast] = {}
    with withholding_warnings():  # The run itself will give them.
        for step in steps:
            if step.after is None or forecasts[step.after.name].output == "finished":
                plan, output = step.job(data, client).dry_run()
            else:
                plan, output = _before_its_svd(data, step, step.after, client), "new"
            forecasts[step.name] = Forecast(step, plan, output)
    return list(forecasts.values())


def _before_its_svd(data: Any, step: Step, svd: Step, client: Any) -> Plan:
    """Plan a step with an SVD of its own, and take off that one's passes."""
    assert isinstance(step.options, CurOptions)
    assert isinstance(svd.options, SvdOptions)
    settings = replace(step.settings, client=client, out=None)
    solving = svd.options.solving
    if solving.n_iter is None:  # Without it, cur would sketch otherwise than svd does.
        solving = replace(solving, n_iter=DEFAULT_ITERATIONS)
    whole = replace(step.options, svd=svd.options.solver, solving=solving)
    plan = CurJob(data, whole, settings).dry_run()[0]
    saved = SvdJob(data, whole.of_svd(whole.k or 0), settings).dry_run()[0]
    return replace(plan, passes=plan.passes - saved.passes + saved.rechunk)
