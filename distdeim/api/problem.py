"""``Problem``, a call whose arguments have been checked, and the functions that run one.

Every public function takes the same steps: check, plan, claim the output, solve, store.
"""

from __future__ import annotations

import platform
import sys
import time
from abc import ABC, abstractmethod
from contextlib import ExitStack
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Generic, TypeVar

from distdeim.api.plan import Plan
from distdeim.errors import InputError, logger, warn
from distdeim.io.fields import files_among
from distdeim.io.fingerprints import local_sample
from distdeim.io.objects import check_adjoint
from distdeim.job import Job, Settings
from distdeim.options import Call
from distdeim.results.base import Result
from distdeim.results.origin import Origin
from distdeim.runtime.engine import Engine
from distdeim.runtime.layout import in_memory
from distdeim.runtime.locations import is_url, redact
from distdeim.runtime.missing import NOTHING_MISSING, Missing
from distdeim.runtime.slabs import MatrixFree
from distdeim.runtime.source import ColumnStream, Source, changed_input_error
from distdeim.runtime.workspace import Scratch
from distdeim.store.checkpoints import Checkpoints
from distdeim.version import __version__

if TYPE_CHECKING:
    from distdeim.store.output import Output

R = TypeVar("R", bound=Result, covariant=True)


class Problem(ABC, Generic[R]):
    """One call of a public function. Making it only checks the options against the input."""

    result_type: type[R]

    def __init__(self, source: Source, options: Call, settings: Settings) -> None:
        self.source, self.settings = source, settings
        #: The options with which the source was read, as a result records them.
        self.reading = options.reading.recorded()
        #: Further files that the call reads, which the output must not overlap.
        self.also_reads: tuple[str | None, ...] = files_among(*options.per_row_values())

    @abstractmethod
    def request(self) -> dict[str, object]:
        """Return everything that decides the answer, apart from the input."""

    @abstractmethod
    def plan(self, engine: Engine) -> Plan:
        """Fit the work to the engine, or refuse it."""

    @abstractmethod
    def solve(self, job: Job, plan: Plan) -> R:
        """Carry out the plan."""

    def origin(self, source: Source, missing: Missing = NOTHING_MISSING) -> Origin:
        """Describe the input for the result, given its source and its missing rows and columns."""
        return Origin.of(source, missing, self.reading, self.settings)

    def former_fault(self, plan: Plan) -> str:
        """Name the fault that a stored result from before revision 1 may have, if there is one."""
        if plan.solver.lanczos:
            return "exact sparse solver could miss repeated singular values"
        return "b='auto' could make a block too narrow" if self.request().get("b") == "auto" else ""


def run(problem: Problem[R]) -> R:
    """Solve a problem, or return the result that its output holds already."""
    started = time.perf_counter()
    # The job closes first, so that no task can still write when the output is released.
    with ExitStack() as claimed, _new_job(problem) as job:
        plan = problem.plan(job.engine)
        apply_plan(job, plan)
        source, fingerprint = plan.route.source, ""
        if problem.settings.out is not None:
            fingerprint = source.fingerprint(job.engine.compute)
            output = claimed.enter_context(_output(problem, source, fingerprint))
            if output.finished:
                return _stored_result(problem, plan, problem.origin(source))
            _work_in(job, output)

        result = problem.solve(job, plan)
        result.info |= _costs(job, time.perf_counter() - started)
        if job.output is not None:
            _store(result, job, job.output, source, fingerprint)
        elif source.has_changed():
            raise changed_input_error(source)
        # Lazy factors must read from where the commit has put them.
        return _stored_result(problem, plan, result._origin) if job.written else result


def dry_run(problem: Problem[Result]) -> tuple[Plan, str]:
    """Return the plan and the state of the output, or raise as ``run`` would. Write nothing."""
    with _new_job(problem) as job:
        plan = problem.plan(job.engine)
        source = plan.route.source
        job.apply_layout(source, plan.route.layout)
        if problem.settings.out is None:
            return plan, "new"
        # A planned cluster computes nothing, so any hashing is left to Dask's default scheduler.
        return plan, _output(problem, source, source.fingerprint(None)).preview()


def apply_plan(job: Job, plan: Plan) -> None:
    """Set a job up for a plan, and log that plan."""
    source = plan.route.source
    job.apply_layout(source, plan.route.layout)
    logger.info("Plan for %s (%d x %d): %s", source.name, *source.shape, plan)
    if isinstance(source.data, MatrixFree) and not source.data.counts:
        check_adjoint(source.data)


def _new_job(problem: Problem[Result]) -> Job:
    return Job(problem.settings, local=isinstance(problem.source.data, MatrixFree | ColumnStream))


def _costs(job: Job, seconds: float) -> dict[str, object]:
    """Return what the job has cost, and what ran it."""
    versions = {"distdeim": __version__, "python": platform.python_version()}
    for name in ("numpy", "scipy", "dask", "distributed", "dask_ml", "zarr"):
        if name in sys.modules:
            versions[name.replace("_", "-")] = getattr(sys.modules[name], "__version__", "")
    return {
        **asdict(job.engine.counts),
        "passes": round(job.engine.counts.passes, 3),
        "seconds": seconds,
        "stages": dict(job.space.progress.seconds),
        "scheduler": "distributed" if job.engine.remote else "threads",
        "versions": versions,
    }


def _output(problem: Problem[Result], source: Source, fingerprint: str) -> Output:
    """Return the output, which is not claimed yet."""
    from distdeim.store.output import Output

    settings = problem.settings
    assert settings.out is not None
    if in_memory(source.data) and source.has_changed():  # It was read before that change.
        raise changed_input_error(source)
    request = problem.request()
    local = [path for path in source.locations if not is_url(path)]
    if source.watched and source.path and local:
        sampled = dict.fromkeys([local[0], local[len(local) // 2], local[-1]])
        request["sample"] = "".join(local_sample(path, source.keys[0]) for path in sampled)
    return Output(
        settings.out,
        problem.result_type._kind,
        {**request, "input": fingerprint},
        overwrite=settings.overwrite,
        storage_options=settings.storage_options,
        inputs=[path for path in (*source.locations, *problem.also_reads) if path],
    )


def _work_in(job: Job, output: Output) -> None:
    """Give the job the output for its checkpoints, and perhaps for its scratch."""
    job.output, job.checkpoints = output, Checkpoints(output)
    space, options = job.space, job.settings.storage_options
    # Scratch in the output is shared with the workers, and the next attempt can remove it.
    if job.settings.scratch is None and (job.engine.remote or not is_url(output.path)):
        space.scratch = Scratch(output.scratch_path, options)
    else:
        space.scratch = Scratch(space.scratch.parent, options, output.run)
        if output.stopped_run:
            space.scratch.remove_leftovers(output.stopped_run)


def _store(result: Result, job: Job, output: Output, source: Source, fingerprint: str) -> None:
    """Write the result and commit it, unless the input has changed since the job began."""
    if source.path:
        address = {**result._origin.address, "fingerprint": fingerprint}
        result._origin = replace(result._origin, address=address)
    attrs = result._write(job)
    if source.has_changed() or (
        not source.watched and source.fingerprint(job.engine.compute) != fingerprint
    ):
        output.discard()
        raise changed_input_error(source)
    output.commit(attrs)


def _stored_result(problem: Problem[R], plan: Plan, origin: Origin) -> R:
    """Return the result in the output, attached to the input at hand."""
    from distdeim.store.result_format import read_result

    assert problem.settings.out is not None
    stored = read_result(problem.settings.out, problem.settings.storage_options)
    recorded, name = Origin.from_stored(stored, origin.settings), f"'{redact(stored.path)}'"
    if recorded.shape != origin.shape:
        raise InputError(
            f"{name} holds a result for the shape {recorded.shape}, but the input has shape "
            f"{origin.shape}. Pass overwrite to replace it."
        )
    if not stored.revision and (fault := problem.former_fault(plan)):
        warn(f"{name} is from a release whose {fault}. Pass overwrite to compute it again.")
    # The fingerprint covers the labels but not the further coordinates, so today's are taken.
    origin = replace(origin, missing=recorded.missing, address=recorded.address)
    result = problem.result_type._load(stored, origin)
    result._warn_of_faults(name, recorded)
    return result
