"""Turn a job file into the calls that it stands for."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

from distdeim.batch.jobfile import JobFile, option_names
from distdeim.errors import InputError
from distdeim.files.folder import Folder
from distdeim.files.locations import redact
from distdeim.lowrank.solvers import SOLVERS
from distdeim.readers import open_source
from distdeim.store.reading import result_kind

#: The methods that have no block width.
_WITHOUT_B = ("deim", "qdeim", "maxvol", "pivoted-qr")
#: The method that looks at the matrix itself, not at singular vectors.
_WITHOUT_SVD = "pivoted-qr"
#: The options of ``cur`` that say how to get its SVD.
_OF_THE_SVD = ("svd", "seed", "n_iter", "n_oversamples")


@dataclass(frozen=True, repr=False)  # A repr would show the storage options.
class Step:
    """One call of ``select``, ``svd`` or ``cur`` on the job's input."""

    name: str
    task: str
    options: dict[str, Any]
    #: The step whose output is this one's ``svd``.
    after: Step | None = None

    @property
    def out(self) -> str:
        return str(self.options["out"])


def open_input(job: JobFile) -> Any:
    """Open the input once for all steps. A stored SVD stays a path, by which it is recognised."""
    if result_kind(job.input, job.storage_options):
        return job.input
    reading = {name: job.options.get(name) for name in ("key", "row_dims", "csv")}
    return open_source(job.input, storage_options=job.storage_options, **reading)


def steps_of(job: JobFile) -> list[Step]:
    """Return the job's calls in order. Those of a sweep share one SVD, of the largest k."""
    shared = {**job.options, "overwrite": job.overwrite, "storage_options": job.storage_options}
    if not job.sweep:
        return [Step(job.task, job.task, {**shared, "out": job.out})]
    if result_kind(job.out, job.storage_options):
        raise InputError(
            f"The output '{redact(job.out)}' holds a single result, but a sweep fills a folder "
            "with several. Choose another output."
        )
    folder = Folder(job.out, job.storage_options)
    variants = {name: shared | changes for name, changes in _variants(job).items()}
    users = {name for name, options in variants.items() if options.get("method") != _WITHOUT_SVD}
    steps, svd = [], None
    if job.task == "cur" and users and shared.get("svd", "auto") in SOLVERS:
        names = (*option_names("svd"), "overwrite", "storage_options")
        options = {name: shared[name] for name in names if name in shared}
        options["k"] = max(variants[name]["k"] for name in users)
        options["solver"] = shared.get("svd", "auto")
        svd = Step("svd", "svd", {**options, "out": folder.join("svd.zarr")})
        steps.append(svd)
    for name, options in variants.items():
        options["out"] = folder.join(f"{name}.zarr")
        if users and (svd or name not in users):
            options = {key: value for key, value in options.items() if key not in _OF_THE_SVD}
        if svd and name in users:
            steps.append(Step(name, job.task, {**options, "svd": svd.out}, svd))
        else:
            steps.append(Step(name, job.task, options))
    return steps


def _variants(job: JobFile) -> dict[str, dict[str, Any]]:
    """Return each combination of the sweep's values, under a name such as ``k20-b5-block-qr``."""
    swept = [key for key in ("k", "b", "method") if key in job.sweep]
    variants = {}
    for values in itertools.product(*(job.sweep[key] for key in swept)):
        changes = dict(zip(swept, values, strict=True))
        if changes.get("method") in _WITHOUT_B:
            changes.pop("b", None)
        words = [value if key == "method" else f"{key}{value}" for key, value in changes.items()]
        variants["-".join(words)] = changes
    return variants
