"""Run a job file: check every step, start the cluster, call the steps, and print the results."""

from __future__ import annotations

import importlib.util
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dask.utils import format_bytes

from distdeim.api.problem import run
from distdeim.cli import report
from distdeim.cli.clusters import existing_cluster, job_script, local_cluster, queued_cluster
from distdeim.cli.jobfile import JobFile
from distdeim.cli.steps import Step, forecasts_of, open_input, planned_cluster
from distdeim.cli.terminal import aligned, log_to_stderr, say
from distdeim.errors import InputError, logger
from distdeim.io.files import locations_read
from distdeim.runtime.folder import Folder
from distdeim.runtime.locations import absolute, redact, with_slashes

if TYPE_CHECKING:
    from distributed import Client

    from distdeim.results.base import Result


def run_job(job: JobFile, as_json: bool) -> None:
    """Run the steps and print their results. If all are stored already, no cluster is started."""
    _check_report(job)
    with log_to_stderr():
        data, planned = open_input(job), planned_cluster(job)
        forecasts = forecasts_of(job, data, planned)
        results, started = [], time.perf_counter()
        with ExitStack() as stack:
            client: object = planned  # It is enough for reading the stored results.
            if any(forecast.output != "finished" for forecast in forecasts):
                client = stack.enter_context(_start_cluster(job))
                if job.report:
                    stack.enter_context(_reporting(job, job.report))
            for number, (step, _, output) in enumerate(forecasts, 1):
                heading = f"Step {number} of {len(forecasts)}: {step.name}"
                stored = " is already" if output == "finished" else ", to be stored"
                logger.info("%s%s in '%s'", heading, stored, redact(step.out))
                results.append((step, run(step.problem(data, client))))
        logger.info("Done in %.1f s", time.perf_counter() - started)
    _show_results(job, results, as_json)


def _start_cluster(job: JobFile) -> AbstractContextManager[Client | None]:
    if job.cluster_kind == "threads":
        return nullcontext()
    if job.cluster_kind == "local":
        return local_cluster(job.cluster["workers"], job.options.get("memory"))
    if job.cluster_kind == "scheduler":
        return existing_cluster(**job.cluster)
    return queued_cluster(job.cluster_kind, **job.cluster)


def _check_report(job: JobFile) -> None:
    """Refuse a performance report that could not be written, before any work is done."""
    if job.report is None:
        return
    if job.cluster_kind == "threads":
        raise InputError(
            "report needs a cluster, because Dask reports on none of its threads. "
            "Add [cluster], or pass --workers."
        )
    # The report may lie in a sweep's output, which is a plain folder, but not in a result's store.
    inputs = locations_read(job.input, job.storage_options, job.report)
    for name, paths in (("input", inputs), ("output", [] if job.sweep else [job.out])):
        folders = tuple(f"{with_slashes(redact(absolute(path)))}/" for path in paths if path)
        if f"{with_slashes(redact(job.report))}/".startswith(folders):
            raise InputError(f"report lies within the {name}. Choose a path beside it.")
    if not all(map(importlib.util.find_spec, ("bokeh", "jinja2"))):
        raise InputError("report needs Bokeh. Run: pip install bokeh jinja2")


@contextmanager
def _reporting(job: JobFile, path: str) -> Iterator[None]:
    """Write Dask's performance report after a job that succeeds, as one self-contained page."""
    from distributed import performance_report

    with tempfile.TemporaryDirectory(prefix="distdeim-") as temporary:
        page = Path(temporary, "report.html")
        recording = ExitStack()
        recording.enter_context(performance_report(str(page), mode="inline"))
        # A failure leaves the recording open. The scheduler may be gone, and closing would hang.
        yield
        location, mark, query = path.partition("?") if "://" in path else (path, "", "")
        parent, name = location.rsplit("/", 1) if "://" in path else os.path.split(location)
        try:
            recording.close()
            Folder(parent + mark + query, job.storage_options).put(name, page.read_bytes())
        except Exception as error:  # The results are stored, and matter more.
            logger.warning("The performance report was not written: %s", error)
        else:
            logger.info("Wrote the performance report to '%s'", redact(path))


def _entry(step: Step, **facts: object) -> dict[str, Any]:
    """Return what ``--json`` prints for a step."""
    return {"name": step.name, "out": redact(step.out), **facts}


def show_plan(job: JobFile, as_json: bool) -> None:
    """Print each step's plan. No cluster is started; a running one is asked for its size."""
    _check_report(job)
    data = open_input(job)
    forecasts = forecasts_of(job, data, planned_cluster(job))
    if job.cluster_kind == "scheduler":
        with existing_cluster(**job.cluster) as client:
            forecasts = forecasts_of(job, data, client)
    queued = job.cluster_kind in ("slurm", "pbs")
    script = job_script(job.cluster_kind, **job.cluster) if queued else None
    if as_json:
        steps = [_entry(step, output=state, plan=plan.as_dict()) for step, plan, state in forecasts]
        report.print_json({"cluster": job.cluster_kind, "steps": steps, "script": script})
        return
    plans = {step.name: plan for step, plan, _ in forecasts}
    columns = {"step": list(plans), "passes": [str(plan.passes) for plan in plans.values()]}
    for kind in ("working", "kept", "scratch"):
        sizes = (plan.as_dict()[f"{kind}_bytes"] for plan in plans.values())
        columns[kind] = [format_bytes(int(size)) for size in sizes]
    columns["output"] = [forecast.output for forecast in forecasts]
    plan = forecasts[0].plan
    say(
        *(f"input    {redact(path)}" for path in job.inputs),
        f"out      {redact(job.out)}",
        f"cluster  {job.cluster_kind}: {plan.workers} x {plan.route.layout.threads} threads",
        f"memory   {format_bytes(plan.memory)} for each",
        "",
        *aligned(columns, [False, True, True, True, True, False]),
    )
    routes: dict[str, list[str]] = {}
    for name, plan in plans.items():
        routes.setdefault(f"{plan.description}. {plan.reason}".strip(), []).append(name)
    say("", *(f"route    {', '.join(names)}: {text}" for text, names in routes.items()))
    if script:
        say("", "Each worker job runs:", "", *script.splitlines())


def _show_results(job: JobFile, results: list[tuple[Step, Result]], as_json: bool) -> None:
    """Print the summary of a single result, or a table with a line for each step of a sweep."""
    if not job.sweep:
        report.show(results[0][1], as_json, job.out)
        return
    records = [_entry(step, **report.record(result)) for step, result in results]
    if as_json:
        report.print_json({"kind": "sweep", "steps": records})
        return
    if job.task == "select":
        figures = {"eta": [record["eta"] for record in records]}
    else:
        errors = [record.get("errors", {}).get("fro") for record in records]
        figures = {"error (fro)": errors, "bound": [record.get("bound") for record in records]}
    figures["seconds"] = [record["info"]["seconds"] for record in records]
    columns = {"step": [record["name"] for record in records]}
    for heading, values in figures.items():
        columns[heading] = ["-" if value is None else f"{value:.3g}" for value in values]
    say(*aligned(columns, [False, *(True for _ in figures)]), "", f"Saved in {redact(job.out)}")
