"""What a job adds to its tasks on a ``distributed`` worker: checks, cancellation, deliveries."""

from __future__ import annotations

import queue
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from distributed import Reschedule, get_worker, secede

from distdeim.engine.threads import _this_thread
from distdeim.errors import InputError
from distdeim.version import __version__

#: A worker asks for a value again after this long, in case the request or its answer was lost.
_ASK_AGAIN_SECONDS = 60.0

_mailboxes: dict[tuple[str, str], queue.SimpleQueue[Any]] = {}


def other_version(who: str, theirs: str, ours: str) -> InputError:
    return InputError(
        f"The {who} runs distdeim {theirs}, but this job runs {ours}. "
        "Install the same version everywhere."
    )


def unseen(worker: str, name: str, failure: object) -> InputError:
    return InputError(
        f"The worker {worker} cannot see {name} ({failure}). Use storage that all workers share."
    )


def failure_of(check: Callable[[], None]) -> str | None:
    try:
        check()
    except OSError as error:
        return str(error)
    return None


def hosting_worker() -> Any:
    """Return the worker whose task this thread is running, if any."""
    try:
        worker = get_worker()
        worker.get_current_task()
    except (ValueError, KeyError):
        return None
    return worker


def leave_pool() -> bool:
    """Give this task's thread back to its worker. Return whether there was one to give."""
    if hosting_worker() is None:
        return False
    try:
        secede()
    except KeyError:  # The task's state cannot tell: it stays long-running after a rejoin.
        return False
    return True


class _Cancellation:
    """Tells whether the scheduler has withdrawn the task that runs in this thread."""

    def __init__(self) -> None:
        self.worker = get_worker()
        self._task = self.worker.state.tasks.get(self.worker.get_current_task())

    def is_set(self) -> bool:
        return self._task is None or self._task.state == "cancelled"


def supervised(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a task's function so that it stops when its job does.

    The checks made at the start of the job are repeated, because this worker may have joined since.
    """
    stopped = _Cancellation()
    address = stopped.worker.address
    if version != __version__:
        raise other_version(f"worker {address}", __version__, version)
    for argument in arguments:
        if hasattr(argument, "check_visible") and (failure := failure_of(argument.check_visible)):
            raise unseen(address, "the job's data", failure)
    _this_thread.stopped = stopped
    try:
        return function(*arguments)
    except CancelledError:
        raise Reschedule from None  # Not an error: by now the task may be wanted again.
    finally:
        _this_thread.stopped = None


def fetch(topic: str, name: str) -> Any:
    """Ask the job's own process for a value, and wait for it."""
    stopped = _Cancellation()
    place = (stopped.worker.address, name)
    mailbox = _mailboxes[place] = queue.SimpleQueue()
    next_request = 0.0
    try:
        while not stopped.is_set():
            if time.monotonic() >= next_request:
                stopped.worker.log_event(topic, {"name": name, "address": place[0]})
                next_request = time.monotonic() + _ASK_AGAIN_SECONDS
            try:
                return mailbox.get(timeout=0.1)
            except queue.Empty:
                continue
    finally:
        _mailboxes.pop(place, None)
    raise Reschedule


def deliver(address: str, name: str, value: Any) -> None:
    """Answer a ``fetch``."""
    if (mailbox := _mailboxes.get((address, name))) is not None:
        mailbox.put(value)


def groups_executing(dask_worker: Any) -> list[str]:
    """Return the groups of the tasks that hold a thread, including cancelled ones."""
    keys = [task.key for task in dask_worker.state.executing]
    return [key[0] if isinstance(key, tuple) else key for key in keys]


def groups_known(dask_scheduler: Any, groups: list[str]) -> bool:
    """Whether the scheduler still knows a task of any of these groups."""
    return not dask_scheduler.task_groups.keys().isdisjoint(groups)
