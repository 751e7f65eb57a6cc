"""Reach a scheduler, and check that it and its workers can run a job."""

from __future__ import annotations

import asyncio
import logging
import pkgutil
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, Scheduler, Worker

from distdeim.errors import InputError, abbreviated, logger, one_line
from distdeim.runtime.engine import Result
from distdeim.runtime.workers import version_error
from distdeim.version import __version__

#: A job that has had no worker for this long says so.
PATIENCE_SECONDS = 10.0
_NOT_IN_THE_LOOP = "Call distdeim in a thread: await asyncio.to_thread(distdeim.select, ...)."


def connect(address: str) -> Client:
    """Open a client that does not become the default one, or raise ``InputError``."""
    if _serves_in_this_thread():
        raise InputError(
            f"This call would block the event loop in which the cluster runs. {_NOT_IN_THE_LOOP}"
        )
    # Dask waits for ever if a server accepts the connection but never greets, so use a thread.
    seconds = 2 * parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    outcome: Future[Client] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(Client(address, set_as_default=False))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, name="distdeim-connect", daemon=True).start()
    try:
        return outcome.result(seconds)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        outcome.add_done_callback(lambda late: None if late.exception() else close(late.result()))
        cause = one_line(error).rstrip(".") or f"no answer in {seconds:g} s"
        raise InputError(
            f"Cannot reach the scheduler {abbreviated(address)}: {cause}. Check the address."
        ) from error


def _serves_in_this_thread() -> bool:
    """Whether a scheduler or a worker needs this thread's event loop in order to answer."""
    try:
        running = asyncio.get_running_loop()
    except RuntimeError:
        return False
    servers = [*Scheduler._instances, *Worker._instances]
    return any(
        server.status.name == "running" and getattr(server.loop, "asyncio_loop", None) is running
        for server in servers
    )


def close(client: Client) -> None:
    """Close a client, without the traceback that it logs if it was trying to reconnect."""
    noisy = logging.getLogger("distributed.client")
    noisy.addFilter(drop := lambda _: False)
    try:
        client.close()
    finally:
        noisy.removeFilter(drop)


def require_usable(client: Client) -> None:
    if client.asynchronous:
        raise InputError(f"The Dask client is asynchronous. {_NOT_IN_THE_LOOP}")
    if client.status != "running":
        raise InputError(f"The Dask client is {client.status}. Pass one that is connected.")


def address_of(client: Client) -> str:
    return str(getattr(client.scheduler, "address", None))


def connected_workers(client: Client) -> dict[str, dict[str, Any]]:
    """Describe the workers by address, as the scheduler knows them now."""
    scheduler: Any = client.scheduler
    return dict(client.sync(scheduler.identity, n_workers=-1)["workers"])


def wait_for_workers(client: Client, count: int = 1) -> dict[str, dict[str, Any]]:
    """Return the workers once there are ``count``. There is no limit: queues take hours."""
    if len(workers := connected_workers(client)) >= count:
        return workers
    # An adaptive cluster starts a worker only for a task.
    demand = client.submit(int, key=f"demand-{uuid.uuid4().hex}")
    warn_at = time.monotonic() + PATIENCE_SECONDS
    try:
        while len(workers := connected_workers(client)) < count:
            if demand.status in ("error", "cancelled"):
                demand.result()
            if time.monotonic() > warn_at:
                warn_of_waiting(client, len(workers), count)
                warn_at = float("inf")
            time.sleep(0.1)
    finally:
        demand.release()
    return workers


def warn_of_waiting(client: Client, present: int, wanted: int) -> None:
    shortage = f"{present} of {wanted} workers" if present else "no workers"
    logger.warning("The scheduler at %s has %s; waiting", address_of(client), shortage)


def ask_workers(
    client: Client, function: Callable[..., Result], *arguments: object
) -> dict[str, Result]:
    """Return each worker's answer or exception. A worker that dies meanwhile is left out."""
    answers = client.run(function, *arguments, on_error="return")
    return {worker: answer for worker, answer in answers.items() if not isinstance(answer, OSError)}


def require_same_version(client: Client) -> None:
    """Check distdeim's version on the workers, and on the scheduler, which also unpickles tasks."""
    # This function is in the standard library, so it also runs where distdeim is missing.
    resolve, name = pkgutil.resolve_name, "distdeim.version:__version__"
    answers = {f"worker {who}": found for who, found in ask_workers(client, resolve, name).items()}
    scheduler = f"scheduler {address_of(client)}"
    try:
        answers[scheduler] = client.run_on_scheduler(resolve, name)
    except ImportError as error:
        answers[scheduler] = error
    for who, answer in answers.items():
        if isinstance(answer, Exception):
            raise InputError(f"The {who} cannot import distdeim ({answer}). Install it there.")
        if answer != __version__:
            raise version_error(who, answer, __version__)
