"""Dask clusters: on this machine, already running, or as SLURM or PBS jobs.

Batch jobs are submitted through dask-jobqueue, and replaced when they reach their wall time.
"""

from __future__ import annotations

import itertools
import logging
import os
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

from distdeim.errors import InputError, abbreviated, logger, one_line

if TYPE_CHECKING:
    from distributed import Client, Scheduler

LOOPBACK = "127.0.0.1"
#: What a worker takes beyond its working memory: the interpreter and the libraries.
_WORKER_OVERHEAD = 512 * 2**20
_LOCAL_SETTINGS = {
    # Otherwise a worker that is still restarting after 15 s is closed, and never replaced.
    "distributed.deploy.lost-worker-timeout": "52w",
    # With Dask's value, glibc maps fresh pages for every temporary of every slab.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # These wake each process many times a second, on the cores that the workers need.
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "250ms",
    "distributed.worker.profile.interval": "100ms",
}
#: The keys of ``[cluster]`` that have other names in dask-jobqueue, and the keys that no job takes.
_JOBQUEUE_NAMES = {"directives": "job_extra_directives", "prologue": "job_script_prologue"}
_CLUSTER_ONLY = ("jobs", "host", "tls", "shared_temp_directory")
#: How often the batch system is asked about jobs that have no worker connected.
_POLL_SECONDS = 10.0


@contextmanager
def job_options(flags: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the flags that were given as a function's options, while any ``--workers`` run."""
    options = {name: value for name, value in flags.items() if value is not None}
    if (workers := options.pop("workers", None)) is None:
        yield options
        return
    if "client" in options:
        raise InputError("--workers starts a cluster, and --scheduler joins one. Pass only one.")
    with local_cluster(workers, options.get("memory")) as client:
        yield {**options, "client": client}


def local_limit(workers: int, memory: str | int | None) -> int:
    """Return the bytes at which Dask restarts a local worker.

    The limit is the worker's share of the machine, or more if the job's ``memory`` needs more.
    """
    if isinstance(workers, bool) or not isinstance(workers, int) or workers < 1:
        raise InputError(
            f"workers={abbreviated(workers)} is not a positive integer. Pass 1 or more."
        )
    from distributed.system import MEMORY_LIMIT

    from distdeim.runtime.memory import parse_memory

    budget = parse_memory(memory)
    needed = 0 if budget is None else 2 * budget + _WORKER_OVERHEAD
    return int(min(MEMORY_LIMIT, max(MEMORY_LIMIT // workers, needed)))


@contextmanager
def local_cluster(workers: int, memory: str | int | None = None) -> Iterator[Client]:
    """Run single-threaded worker processes that listen on loopback only.

    ``memory`` is the job's working memory on each worker.
    """
    limit = local_limit(workers, memory)
    import dask
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
        with _children_ignore_ctrl_c():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host=LOOPBACK,
                dashboard_address=f"{LOOPBACK}:0",
                worker_dashboard_address=f"{LOOPBACK}:0",
                memory_limit=limit,
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
        client = stack.enter_context(Client(cluster))
        logger.info("Started %d local workers; dashboard at %s", workers, client.dashboard_link)
        yield client


@contextmanager
def _children_ignore_ctrl_c() -> Iterator[None]:
    """Block SIGINT in the threads started here, and so in the processes that they start.

    A terminal signals the whole process group. Workers would each print a traceback, and be
    restarted just as the job is closing them.
    """
    if sys.platform == "win32":  # There the process ignores Ctrl-C, and children inherit that.
        import ctypes

        set_handler = ctypes.windll.kernel32.SetConsoleCtrlHandler
        set_handler(None, True)
        try:
            yield
        finally:
            set_handler(None, False)
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # Starting it later would lift the block.
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


@contextmanager
def existing_cluster(
    address: str | None = None,
    *,
    scheduler_file: str | None = None,
    tls_ca_file: str | None = None,
    tls_cert: str | None = None,
    tls_key: str | None = None,
    timeout: float = 30,
    workers: int = 0,
) -> Iterator[Client]:
    """Connect to a scheduler, which is left running, and wait until it has that many ``workers``.

    TLS files default to Dask's configuration.
    """
    from distributed import Client, Security

    from distdeim.runtime.connection import close, wait_for_workers

    files = {"tls_ca_file": tls_ca_file, "tls_client_cert": tls_cert, "tls_client_key": tls_key}
    if scheduler_file:
        deadline = time.monotonic() + timeout  # Dask would wait for the file for ever.
        while not os.path.exists(scheduler_file):
            if time.monotonic() > deadline:
                raise InputError(
                    f"The scheduler file '{scheduler_file}' did not appear within {timeout:g} s. "
                    "Start the scheduler with --scheduler-file, or correct the path."
                )
            time.sleep(0.1)
    place = address or f"the address in '{scheduler_file}'"
    try:
        security = Security(**{name: path for name, path in files.items() if path})
        client = Client(address, scheduler_file=scheduler_file, security=security, timeout=timeout)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        cause = one_line(error.__cause__ or error).rstrip(".")
        raise InputError(
            f"Cannot connect to the scheduler at {place}: {cause}. "
            "Check that it runs and, for tls://, the CA file, certificate and key."
        ) from error
    try:
        logger.info("Connected to the scheduler at %s", place)
        wait_for_workers(client, workers)
        yield client
    finally:
        close(client)


def _worker_job(kind: str, table: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return dask-jobqueue's class and arguments for a job, given a job file's ``[cluster]``."""
    try:
        from dask_jobqueue.pbs import PBSJob
        from dask_jobqueue.slurm import SLURMJob
    except ImportError:
        raise InputError(
            f"A {kind} cluster needs dask-jobqueue. Run: pip install dask-jobqueue cryptography"
        ) from None

    class WorkerJob(SLURMJob if kind == "slurm" else PBSJob):  # type: ignore[misc]
        """Quotes the paths of the TLS files, which dask-jobqueue pastes into a shell script."""

        def __init__(self, *arguments: object, security: Any = None, **options: Any) -> None:
            words = list(options.pop("worker_extra_args", None) or [])
            if security and (files := security.get_tls_config_for_role("worker")):
                for name in ("ca_file", "cert", "key"):
                    words += [f"--tls-{name.replace('_', '-')}", shlex.quote(files[name])]
            super().__init__(*arguments, worker_extra_args=words or None, **options)

    defaults = {"job_name": "distdeim-worker", "processes": table["cores"]}
    given = {_JOBQUEUE_NAMES.get(key, key): table[key] for key in table if key not in _CLUSTER_ONLY}
    python = shlex.quote(table.get("python", sys.executable))
    return WorkerJob, {**defaults, **given, "python": python}


def job_script(kind: str, **table: Any) -> str:
    """Return the script that each worker job would run, without its TLS files."""
    job_class, options = _worker_job(kind, table)
    options.pop("log_directory", None)  # The job would create this folder.
    return str(job_class("SCHEDULER", name="NAME", **options).job_script())


@contextmanager
def queued_cluster(kind: str, *, jobs: int = 1, **table: Any) -> Iterator[Client]:
    """Run a scheduler here and keep ``jobs`` worker jobs submitted until the block ends."""
    job_class, options = _worker_job(kind, table)
    from dask_jobqueue.core import JobQueueCluster
    from distributed import Client

    if not shutil.which(submit := job_class.submit_command):
        raise InputError(f"{submit} is not on the PATH. Run this job where {kind} is installed.")
    host = {"host": table["host"]} if "host" in table else {}
    try:
        cluster: Any = JobQueueCluster(
            job_cls=job_class,
            scheduler_options={"dashboard_address": f"{LOOPBACK}:0", **host},
            # Whoever reaches a scheduler can run code as its owner, and the nodes are shared.
            security=True if table.get("tls", True) else None,
            shared_temp_directory=table.get("shared_temp_directory", os.getcwd()),
            silence_logs=logging.CRITICAL,
            **options,
        )
    except (ImportError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot start the {kind} cluster: {one_line(error)}") from error
    with ExitStack() as key_files, cluster, Client(cluster) as client:
        # dask-jobqueue leaves its temporary TLS files to a garbage collection that may not come.
        for name in vars(cluster).keys() & {"_job_ca_file", "_job_cert", "_job_key"}:
            key_files.enter_context(getattr(cluster, name))
        keeper = _JobKeeper(kind, cluster, client)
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


class _JobKeeper(threading.Thread):
    """Submits a job again after it has ended, provided that its workers had connected.

    Dask's adaptive scaling is no substitute: it does not notice the end of a job that ran several
    workers, and it would submit a broken script for ever.
    """

    def __init__(self, kind: str, cluster: Any, client: Client) -> None:
        from distributed import SchedulerPlugin

        super().__init__(name="keeper", daemon=True)
        self.stopped = threading.Event()
        self.failure: str | None = None
        self._kind, self._cluster, self._client = kind, cluster, client
        self._job_ids: dict[str, str] = {}
        self._names = (f"job{number}" for number in itertools.count(1))
        self._job_of_worker: dict[str, str] = {}
        self._ever_connected: set[str] = set()
        keeper = self

        class TrackWorkers(SchedulerPlugin):
            def add_worker(self, scheduler: Scheduler, worker: str) -> None:
                job = str(scheduler.workers[worker].name).partition("-")[0]
                keeper._job_of_worker[worker] = job
                keeper._ever_connected.add(job)

            def remove_worker(self, scheduler: Scheduler, worker: str, **details: object) -> None:
                keeper._job_of_worker.pop(worker, None)

        cluster.scheduler.add_plugin(TrackWorkers(), name="distdeim-roll")

    async def submit(self, count: int) -> None:
        cluster = self._cluster
        for name in itertools.islice(self._names, count):
            options = cluster.new_spec["options"]
            job = cluster.new_spec["cls"](cluster.scheduler_address, name=name, **options)
            await job
            self._job_ids[name] = job.job_id
            # The cluster cancels its jobs when it closes, and when it finds one without a spec.
            cluster.worker_spec[name], cluster.workers[name] = cluster.new_spec, job

    def run(self) -> None:
        while not self.stopped.wait(_POLL_SECONDS):
            for name in self._job_ids.keys() - set(self._job_of_worker.copy().values()):
                if self._has_ended(self._job_ids[name]) and not self.stopped.is_set():
                    self._replace(name)
            if not self._job_ids:
                self.failure = (
                    f"Every {self._kind} job ended before its workers connected. See the jobs' "
                    "logs, and check python, prologue and interface in [cluster]."
                )
                self._client.close()
                return

    def _replace(self, name: str) -> None:
        job_id = self._job_ids[name]
        if name not in self._ever_connected:
            logger.warning("Worker job %s ended before it connected", job_id)
        else:
            logger.info("Worker job %s has ended; submitting another", job_id)
            try:
                self._cluster.sync(self.submit, 1)
            except RuntimeError as error:
                logger.warning("Submitting failed, and will be tried again: %s", one_line(error))
                return
        del self._job_ids[name]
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
