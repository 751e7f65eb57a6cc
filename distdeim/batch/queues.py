"""Workers as SLURM or PBS jobs, through dask-jobqueue, replaced when they reach their wall time."""

from __future__ import annotations

import logging
import os
import shlex
import shutil
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client, SchedulerPlugin

from distdeim.batch.clusters import LOOPBACK
from distdeim.errors import InputError, logger, one_line

#: How often the batch system is asked about jobs that have no worker connected.
POLL_SECONDS = 10.0


def cluster_options(
    kind: str,
    *,
    cores: int,
    memory: str,
    processes: int | None = None,
    host: str | None = None,
    tls: bool = True,
    directives: list[str] | None = None,
    prologue: list[str] | None = None,
    python: str = sys.executable,
    **others: Any,
) -> dict[str, Any]:
    """Return dask-jobqueue's arguments for the ``[cluster]`` table of a job file."""
    try:
        from dask_jobqueue.pbs import PBSJob
        from dask_jobqueue.slurm import SLURMJob
    except ImportError:
        raise InputError(
            f"A {kind} cluster needs dask-jobqueue. Run: pip install dask-jobqueue cryptography"
        ) from None

    class WorkerJob(SLURMJob if kind == "slurm" else PBSJob):  # type: ignore[misc]
        """Quotes the paths of the TLS files, which dask-jobqueue pastes into a shell script."""

        def __init__(self, *arguments: Any, security: Any = None, **options: Any) -> None:
            words = list(options.pop("worker_extra_args", None) or [])
            files = security.get_tls_config_for_role("worker") if security else {}
            for name in ("ca_file", "cert", "key") if files else ():
                words += [f"--tls-{name.replace('_', '-')}", shlex.quote(files[name])]
            super().__init__(*arguments, worker_extra_args=words or None, **options)

    scheduler = {"dashboard_address": f"{LOOPBACK}:0", **({"host": host} if host else {})}
    return {
        "job_cls": WorkerJob,
        "job_name": "distdeim-worker",
        "cores": cores,
        "processes": processes or cores,
        "memory": memory,
        "python": shlex.quote(python),
        "job_extra_directives": directives,
        "job_script_prologue": prologue,
        "scheduler_options": scheduler,
        # Whoever reaches a scheduler can run code as its owner, and the nodes are shared.
        "security": True if tls else None,
        "shared_temp_directory": os.getcwd(),
        "silence_logs": logging.CRITICAL,
        **others,
    }


def job_script(kind: str, *, jobs: int = 1, **table: Any) -> str:
    """Return the script that each worker job would run, without its TLS files."""
    options = cluster_options(kind, **table)
    # Naming a log folder would create it.
    unused = ("scheduler_options", "security", "shared_temp_directory", "silence_logs")
    for name in (*unused, "log_directory"):
        options.pop(name, None)
    return str(options.pop("job_cls")("SCHEDULER", name="NAME", **options).job_script())


@contextmanager
def queued_cluster(kind: str, *, jobs: int = 1, **table: Any) -> Iterator[Client]:
    """Run a scheduler here and keep ``jobs`` worker jobs submitted until the block ends."""
    options = cluster_options(kind, **table)
    from dask_jobqueue.core import JobQueueCluster

    submit = options["job_cls"].submit_command
    if not shutil.which(submit):
        raise InputError(f"{submit} is not on the PATH. Run this job where {kind} is installed.")
    try:
        cluster: Any = JobQueueCluster(**options)
    except (ImportError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot start the {kind} cluster: {one_line(error)}") from error
    with cluster, Client(cluster) as client:
        keeper = _Keeper(kind, cluster, client)
        try:
            cluster.sync(keeper.submit, jobs)
        except RuntimeError as error:
            raise InputError(f"{submit} refused the worker job: {one_line(error)}") from None
        logger.info("Submitted %d %s jobs; dashboard at %s", jobs, kind, client.dashboard_link)
        keeper.start()
        try:
            yield client
        except Exception:
            if keeper.failure:
                raise InputError(keeper.failure) from None
            raise
        finally:
            keeper.stopped.set()
            keeper.join(5)


class _Roll(SchedulerPlugin):
    """Notes which jobs have workers connected, and which ever had."""

    def __init__(self) -> None:
        self.present: dict[str, str] = {}
        self.seen: set[str] = set()

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self.present[worker] = str(scheduler.workers[worker].name).partition("-")[0]
        self.seen.add(self.present[worker])

    def remove_worker(self, scheduler: Any, worker: str, **details: Any) -> None:
        self.present.pop(worker, None)


class _Keeper(threading.Thread):
    """Submits a job again after it has ended, provided that its workers had connected.

    Dask's adaptive scaling is no substitute: it does not notice the end of a job that ran several
    workers, and it would submit a broken script for ever.
    """

    def __init__(self, kind: str, cluster: Any, client: Client) -> None:
        super().__init__(name="keeper", daemon=True)
        self.stopped = threading.Event()
        self.failure: str | None = None
        self._kind, self._cluster, self._client = kind, cluster, client
        self._jobs: dict[str, Any] = {}
        self._roll = _Roll()
        cluster.scheduler.add_plugin(self._roll, name="distdeim-roll")
        self._count = 0

    async def submit(self, count: int) -> None:
        cluster = self._cluster
        for _ in range(count):
            self._count += 1
            name = f"job{self._count}"
            options = cluster.new_spec["options"]
            job = cluster.new_spec["cls"](cluster.scheduler_address, name=name, **options)
            await job
            self._jobs[name] = job
            # The cluster cancels its jobs when it closes, and when it finds one without a spec.
            cluster.worker_spec[name], cluster.workers[name] = cluster.new_spec, job

    def run(self) -> None:
        while not self.stopped.wait(POLL_SECONDS):
            for name in self._jobs.keys() - set(self._roll.present.copy().values()):
                if self._has_ended(self._jobs[name].job_id) and not self.stopped.is_set():
                    self._replace(name)
            if not self._jobs:
                self.failure = (
                    f"Every {self._kind} job ended before its workers connected. See the jobs' "
                    "logs, and check python, prologue and interface in [cluster]."
                )
                self._client.close()
                return

    def _replace(self, name: str) -> None:
        job_id = self._jobs[name].job_id
        if name not in self._roll.seen:
            logger.warning("Worker job %s ended before it connected", job_id)
        else:
            logger.info("Worker job %s has ended; submitting another", job_id)
            try:
                self._cluster.sync(self.submit, 1)
            except RuntimeError as error:
                logger.warning("Submitting failed, and will be tried again: %s", one_line(error))
                return
        del self._jobs[name]
        self._cluster.worker_spec.pop(name, None)
        self._cluster.workers.pop(name, None)

    def _has_ended(self, job_id: str) -> bool:
        """Ask the batch system. While it cannot answer, the job counts as queued."""
        command = ["squeue", "--noheader", "--jobs"] if self._kind == "slurm" else ["qstat"]
        with suppress(OSError, subprocess.TimeoutExpired):
            answer = subprocess.run([*command, job_id], capture_output=True, text=True, timeout=30)
            if answer.returncode == 0:
                # Torque lists a completed job for a while, in state C.
                return not answer.stdout.strip() or answer.stdout.split()[-2:-1] == ["C"]
            signs = ("Invalid job id", "Unknown Job Id", "Job has finished")
            return any(sign in answer.stderr for sign in signs)
        return False
