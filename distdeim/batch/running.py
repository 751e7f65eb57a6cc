"""Run a job file: check every step, start the cluster, and call the steps in order."""

from __future__ import annotations

import importlib.util
import tempfile
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from distdeim.batch.clusters import existing_cluster, local_cluster
from distdeim.batch.dry_run import Forecast, dry_run, planned_cluster
from distdeim.batch.jobfile import JobFile
from distdeim.batch.steps import Step, open_input, steps_of
from distdeim.errors import InputError, logger
from distdeim.files.folder import Folder
from distdeim.files.locations import absolute, redact
from distdeim.readers.listing import places_read

if TYPE_CHECKING:
    from distributed import Client

    from distdeim.results.base import Result


def plan_job(job: JobFile) -> list[Forecast]:
    """Return each step's plan. No cluster is started; a running one is asked for its size."""
    _check_report(job)
    data, steps = open_input(job), steps_of(job)
    forecasts = dry_run(data, steps, planned_cluster(job))
    if job.cluster_kind != "scheduler":
        return forecasts
    with existing_cluster(**job.cluster) as client:
        return dry_run(data, steps, client)


def run_job(job: JobFile) -> list[tuple[Step, Result]]:
    """Return each step's result. If all are stored already, no cluster is started."""
    _check_report(job)
    data = open_input(job)
    forecasts = dry_run(data, steps_of(job), planned_cluster(job))
    results, started = [], time.perf_counter()
    with ExitStack() as stack:
        client = None
        if any(forecast.output != "finished" for forecast in forecasts):
            client = stack.enter_context(_start_cluster(job))
            if job.report:
                stack.enter_context(_reporting(job, job.report))
        for number, forecast in enumerate(forecasts, 1):
            step = forecast.step
            heading = f"Step {number} of {len(forecasts)}: {step.name}"
            stored = " is already" if forecast.output == "finished" else ", to be stored"
            logger.info("%s%s in '%s'", heading, stored, redact(step.out))
            # A stored step passed the plan with the planned cluster.
            unstarted = forecast.output == "finished" and client is None
            results.append(
                (step, step.job(data, planned_cluster(job) if unstarted else client).run())
            )
    logger.info("Done in %.1f s", time.perf_counter() - started)
    return results


def _start_cluster(job: JobFile) -> AbstractContextManager[Client | None]:
    if job.cluster_kind == "threads":
        return nullcontext()
    if job.cluster_kind == "local":
        return local_cluster(job.cluster["workers"], job.options.get("memory"))
    if job.cluster_kind == "scheduler":
        return existing_cluster(**job.cluster)
    from distdeim.batch.queues import queued_cluster

    return queued_cluster(job.cluster_kind, **job.cluster)


def _check_report(job: JobFile) -> None:
    if job.report is None:
        return
    if job.cluster_kind == "threads":
        raise InputError(
            "report needs a cluster, because Dask reports on none of its threads. "
            "Add [cluster], or pass --workers."
        )
    # A sweep's output is a plain folder. A single result's must be empty when it starts.
    inputs = [("input", path) for path in places_read(job.input, job.storage_options, job.report)]
    for name, path in [*inputs, ("output", None if job.sweep else job.out)]:
        if path and f"{redact(job.report)}/".startswith(f"{redact(absolute(path))}/"):
            raise InputError(f"report lies within the {name}. Choose a path beside it.")
    if not all(map(importlib.util.find_spec, ("bokeh", "jinja2"))):
        raise InputError("report needs Bokeh. Run: pip install bokeh jinja2")


@contextmanager
def _reporting(job: JobFile, path: str) -> Iterator[None]:
    """Write Dask's performance report after a job that succeeds, as one self-contained page."""
    from distributed import performance_report

    with tempfile.TemporaryDirectory(prefix="distdeim-") as temporary:
        page = Path(temporary, "report.html")
        report: Any = performance_report(str(page), mode="inline")
        report.__enter__()
        yield  # After a failure the scheduler may be gone, and asking it would hang.
        location, mark, query = path.partition("?") if "://" in path else (path, "", "")
        parent, _, name = location.rpartition("/")
        try:
            report.__exit__(None, None, None)
            Folder(parent + mark + query or "/", job.storage_options).put(name, page.read_bytes())
        except Exception as error:  # The results are stored, and matter more.
            logger.warning("The performance report was not written: %s", error)
        else:
            logger.info("Wrote the performance report to '%s'", redact(path))
