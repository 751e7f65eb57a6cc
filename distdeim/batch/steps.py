"""Turn a job file into the calls that it stands for."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any

from distdeim.api.cur_job import CurJob
from distdeim.api.place_job import place_job
from distdeim.api.select_job import SelectJob
from distdeim.api.svd_job import SvdJob
from distdeim.api.task import Task
from distdeim.batch.jobfile import JobFile
from distdeim.errors import InputError
from distdeim.files.folder import Folder
from distdeim.files.locations import redact
from distdeim.job import Settings
from distdeim.options import (
    SOLVERS,
    TASKS,
    Call,
    CurOptions,
    PlaceOptions,
    ReadOptions,
    SelectOptions,
    SolverOptions,
    SvdOptions,
)
from distdeim.readers import open_source
from distdeim.selection.methods import METHODS, method_of
from distdeim.store.reading import result_kind


@dataclass(frozen=True, repr=False)  # A repr would show the storage options.
class Step:
    """One call of a public function on the job's input."""

    name: str
    options: Call
    settings: Settings
    #: The step whose output is this one's ``svd``.
    after: Step | None = None

    @property
    def out(self) -> str:
        return str(self.settings.out)

    def job(self, data: Any, client: Any) -> Task[Any]:
        settings = replace(self.settings, client=client)
        if isinstance(self.options, SelectOptions):
            return SelectJob(data, self.options, settings)
        if isinstance(self.options, SvdOptions):
            return SvdJob(data, self.options, settings)
        if isinstance(self.options, PlaceOptions):
            return place_job(data, self.options, settings)
        return CurJob(data, self.options, settings)


def open_input(job: JobFile) -> Any:
    """Open the input once for all steps. A stored SVD stays a path, by which it is recognised."""
    if isinstance(job.input, str) and result_kind(job.input, job.storage_options):
        return job.input
    reading = ReadOptions.among({**job.options, "storage_options": job.storage_options})
    return open_source(job.input, reading)


def steps_of(job: JobFile) -> list[Step]:
    """Return the job's calls in order. Those of a sweep share one SVD, of the largest k."""
    shared = {**job.options, "overwrite": job.overwrite, "storage_options": job.storage_options}
    kind, settings = TASKS[job.task], Settings.among({"progress": False, **shared})
    if not job.sweep:
        return [Step(job.task, kind.among(shared), replace(settings, out=job.out))]
    if result_kind(job.out, job.storage_options):
        raise InputError(
            f"The output '{redact(job.out)}' holds a single result, but a sweep fills a folder "
            "with several. Choose another output."
        )
    folder = Folder(job.out, job.storage_options)

    def step(name: str, options: Call, after: Step | None = None) -> Step:
        return Step(name, options, replace(settings, out=folder.join(f"{name}.zarr")), after)

    variants = {name: kind.among(shared | changes) for name, changes in _variants(job).items()}
    curs = {name: each for name, each in variants.items() if isinstance(each, CurOptions)}
    users = {name: each for name, each in curs.items() if method_of(each.selecting).uses_svd}
    if not users:
        return [step(name, options) for name, options in variants.items()]
    largest = max(users.values(), key=lambda each: each.k or 0)
    svd = step("svd", largest.of_svd(largest.k or 0)) if largest.svd in SOLVERS else None
    steps = [svd] if svd else []
    for name, options in curs.items():
        if name not in users:
            steps.append(step(name, replace(options, svd="auto", solving=SolverOptions())))
        elif svd:
            steps.append(step(name, replace(options, svd=svd.out, solving=SolverOptions()), svd))
        else:
            steps.append(step(name, options))
    return steps


def _variants(job: JobFile) -> dict[str, dict[str, Any]]:
    """Return each combination of the sweep's values, under a name such as ``k20-b5-block-qr``."""
    swept = [key for key in ("k", "b", "method") if key in job.sweep]
    variants = {}
    for values in itertools.product(*(job.sweep[key] for key in swept)):
        changes = dict(zip(swept, values, strict=True))
        if (method := METHODS.get(changes.get("method", ""))) and method.width != "b":
            changes.pop("b", None)
        words = [value if key == "method" else f"{key}{value}" for key, value in changes.items()]
        variants["-".join(words)] = changes
    return variants
