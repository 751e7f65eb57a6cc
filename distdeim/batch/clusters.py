"""Start a cluster on this machine, or connect to one that is running."""

from __future__ import annotations

import logging
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from distdeim.errors import InputError, abbreviated, logger, one_line

if TYPE_CHECKING:
    from distributed import Client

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


def local_limit(workers: int, memory: str | int | None) -> int:
    """Return the bytes at which Dask restarts a local worker.

    That is its share of the machine, raised where it would leave the job's ``memory`` no room.
    """
    if isinstance(workers, bool) or not isinstance(workers, int) or workers < 1:
        raise InputError(
            f"workers={abbreviated(workers)} is not a positive integer. Pass 1 or more."
        )
    from distributed.system import MEMORY_LIMIT

    from distdeim.engine.memory import parse_memory

    budget = parse_memory(memory)
    needed = 0 if budget is None else 2 * budget + _WORKER_OVERHEAD
    return int(min(MEMORY_LIMIT, max(MEMORY_LIMIT // workers, needed)))


@contextmanager
def local_cluster(workers: int, memory: str | int | None = None) -> Iterator[Client]:
    """Run single-threaded worker processes that listen on loopback only.

    ``memory`` is the job's working memory on each.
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
    if sys.platform == "win32":
        yield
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

    from distdeim.engine.connection import close, wait_for_workers

    files = {"tls_ca_file": tls_ca_file, "tls_client_cert": tls_cert, "tls_client_key": tls_key}
    files = {name: path for name, path in files.items() if path}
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
        client = Client(
            address,
            scheduler_file=scheduler_file,
            security=Security(**files),
            timeout=timeout,
        )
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
