"""``distdeim run``: a batch job from a TOML file."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import click

from distdeim.cli import flags
from distdeim.cli.terminal import aligned, log_to_stderr, say
from distdeim.files.locations import redact

if TYPE_CHECKING:
    from distdeim.batch.jobfile import JobFile
    from distdeim.batch.steps import Step
    from distdeim.results.base import Result


@click.command(short_help="Run a batch job from a TOML file.")
@click.argument("path", metavar="JOB.toml")
@click.option("--dry-run", is_flag=True, help="Check the job and print its plan; write nothing.")
@flags.workers
@flags.overwrite
@flags.as_json
def run(path: str, dry_run: bool, workers: int | None, overwrite: bool, as_json: bool) -> None:
    """Run the job that a TOML file describes, or resume it.

    The file names the task, the input, the output, the options, any sweep and the cluster.
    --workers replaces its cluster. Each stage is logged on stderr.
    """
    from distdeim.batch.jobfile import read_job

    job = read_job(path)
    if workers is not None:
        job = dataclasses.replace(job, cluster_kind="local", cluster={"workers": workers})
    if overwrite:
        job = dataclasses.replace(job, overwrite=True)
    if dry_run:
        _show_plan(job, as_json)
        return
    from distdeim.batch.running import run_job

    with log_to_stderr():
        results = run_job(job)
    _show_results(job, results, as_json)


def _show_plan(job: JobFile, as_json: bool) -> None:
    from dask.utils import format_bytes

    from distdeim.batch.running import plan_job
    from distdeim.cli.report import print_json

    forecasts, script = plan_job(job), None
    if job.cluster_kind in ("slurm", "pbs"):
        from distdeim.batch.queues import job_script

        script = job_script(job.cluster_kind, **job.cluster)
    if as_json:
        steps = [
            {"name": step.name, "out": redact(step.out), "output": output, "plan": vars(plan)}
            for step, plan, output in forecasts
        ]
        print_json({"cluster": job.cluster_kind, "steps": steps, "script": script})
        return
    plan = forecasts[0].plan
    columns = {
        "step": [it.step.name for it in forecasts],
        "passes": [str(it.plan.passes) for it in forecasts],
    }
    sizes = {"working": "working_bytes", "kept": "kept_bytes", "scratch": "scratch_bytes"}
    for heading, name in sizes.items():
        columns[heading] = [format_bytes(getattr(it.plan, name)) for it in forecasts]
    columns["output"] = [it.output for it in forecasts]
    say(
        *(f"input    {redact(path)}" for path in job.inputs),
        f"out      {redact(job.out)}",
        f"cluster  {job.cluster_kind}: {plan.workers} x {plan.threads} threads",
        f"memory   {format_bytes(plan.memory)} for each",
        "",
        *aligned(columns, [False, True, True, True, True, False]),
    )
    if script:
        say("", "Each worker job runs:", "", *script.splitlines())


def _show_results(job: JobFile, results: list[tuple[Step, Result]], as_json: bool) -> None:
    from distdeim.cli import report

    if not job.sweep:
        report.show(results[0][1], as_json, {"saved in": redact(job.out)})
        return
    records = {step.name: report.record(result) for step, result in results}
    if as_json:
        steps = [
            {"name": step.name, "out": redact(step.out), **records[step.name]}
            for step, _ in results
        ]
        report.print_json({"kind": "sweep", "steps": steps})
        return
    if job.task == "select":
        figures = {"eta": [record["eta"] for record in records.values()]}
    else:
        figures = {
            "error (fro)": [record.get("errors", {}).get("fro") for record in records.values()],
            "bound": [record.get("bound") for record in records.values()],
        }
    figures["seconds"] = [record["info"]["seconds"] for record in records.values()]
    columns = {"step": list(records)}
    for heading, values in figures.items():
        columns[heading] = ["-" if value is None else f"{value:.3g}" for value in values]
    say(*aligned(columns, [False, *(True for _ in figures)]), "", f"Saved in {redact(job.out)}")
