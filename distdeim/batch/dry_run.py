"""Check and plan every step of a job before its cluster starts. Nothing is written."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from dask.utils import parse_bytes

from distdeim import api
from distdeim.batch.clusters import local_limit
from distdeim.batch.jobfile import JobFile
from distdeim.batch.steps import Step
from distdeim.engine.planned import PlannedEngine
from distdeim.errors import withholding_warnings

#: Stands for a cluster whose size is not known yet, so that no step is refused for want of memory.
_AMPLE_BYTES = 2**50


@dataclass(frozen=True)
class Forecast:
    """What a step will cost, and what is in its output: new, resumes, replaces or finished."""

    step: Step
    plan: dict[str, Any]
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


def rehearse(data: Any, steps: list[Step], client: Any) -> list[Forecast]:
    """Return a forecast for each step, or raise what the first faulty one would."""
    forecasts: dict[str, Forecast] = {}
    for step in steps:
        options = {**step.options, "client": client}
        if step.after is None or forecasts[step.after.name].output == "finished":
            plan, output = _rehearse_call(step.task, data, options)
        else:
            # Its SVD does not exist yet: plan it with one of its own, and take off those passes.
            own_svd = {**step.after.options, "k": options["k"], "client": client, "out": None}
            options |= {"svd": own_svd["solver"], "out": None}
            plan, output = _rehearse_call(step.task, data, options)
            saved = _rehearse_call("svd", data, own_svd)[0]
            plan["passes"] -= saved["passes"] - saved["rechunk"]
        forecasts[step.name] = Forecast(step, plan, output)
    return list(forecasts.values())


def _rehearse_call(task: str, data: Any, options: dict[str, Any]) -> tuple[dict[str, Any], str]:
    with withholding_warnings():  # The run itself will give them.
        job = api.new_job(task, data, **options)
        job.rehearsing = True
        with job:
            return job.plan, job.rehearse()
