"""The workers of a ``distributed`` cluster: which of them gets a task, and what runs there.

Each worker gets a run of neighbouring parts, so that their summaries merge where they are made.
Left to itself, Dask sends a task to a worker that has its arguments, so one large operand would
draw a whole pass to one worker. A task's *home* is a loose restriction: an idle worker may still
steal the task.
"""

from __future__ import annotations

import asyncio
import queue
import time
import uuid
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import accumulate

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import GraphNode, Task
from dask.typing import Key
from distributed import Client, Reschedule, Scheduler, Worker, get_worker, secede
from distributed.scheduler import Recs

from distdeim.errors import InputError
from distdeim.runtime.engine import Graph, Result, set_cancellation
from distdeim.version import __version__

#: For each annotation, such as "workers" or "resources", its value by the key of a task.
Annotations = dict[str, dict[Key, object]]

#: How often a running job asks the scheduler for its workers.
_REFRESH_SECONDS = 0.5
#: A worker asks for a value again after this long, in case the request or its answer was lost.
_ASK_AGAIN_SECONDS = 60.0

#: Where ``fetch`` waits for ``deliver``, by the worker's address and the value's name.
_mailboxes: dict[tuple[str, str], queue.SimpleQueue[object]] = {}


def deal(count: int, threads: Mapping[str, int]) -> list[str | None]:
    """Return a home for each of ``count`` parts, in runs proportional to the threads."""
    if not threads:
        return [None] * count
    names, ends = list(threads), list(accumulate(threads.values()))
    middles = ((2 * part + 1) * ends[-1] // (2 * count) for part in range(count))
    return [names[bisect_right(ends, middle)] for middle in middles]


def absorb_inputs(graph: Graph, leaves: list[Key], ours: set[Key]) -> bool:
    """Fuse into each leaf the tasks that make its block of a Dask array, if all leaves allow it.

    Return whether the graph was changed. Only then may the leaves get homes: a block that remains
    a task of its own must stay in Dask's queue, which keeps few blocks in memory at once. That is
    the case if the block's graph branches, or if the block lies on a worker already. ``ours`` are
    the keys of the job's own operands and parts.
    """
    if len(leaves) == 1 or not all(isinstance(task, GraphNode) for task in graph.values()):
        return False
    users = Counter(key for task in graph.values() for key in task.dependencies)
    fused: Graph = {}
    needs: Counter[Key] = Counter()
    for leaf in leaves:
        chain = [graph[leaf]]
        while len(own := [k for k in chain[-1].dependencies if users[k] == 1 and k in graph]) == 1:
            chain.append(graph[own[0]])
        fused[leaf] = Task.fuse(*chain, key=leaf)
        needs.update(fused[leaf].dependencies - ours)
    if absorbed := all(count == len(leaves) for count in needs.values()):
        graph.update(fused)
    return absorbed


def annotations_of(graph: object) -> Annotations:
    """Return what ``dask.annotate`` has noted on the layers of a graph."""
    found: Annotations = {}
    for layer in getattr(graph, "layers", {}).values():
        for name, value in (layer.annotations or {}).items():
            values = {key: value(key) if callable(value) else value for key in layer}
            found.setdefault(name, {}).update(values)
    return found


def pinned(
    graph: Graph, homes: Mapping[Key, str | None], annotations: Annotations
) -> HighLevelGraph:
    """Return the graph with its tasks' homes, and with the annotations of the input's tasks.

    ``dask.annotate`` is not used, because it would affect other threads.
    """
    name = uuid.uuid4().hex
    merged: Annotations = {"workers": {**homes}, "allow_other_workers": dict.fromkeys(homes, True)}
    for kind, values in annotations.items():
        merged.setdefault(kind, {}).update({key: values[key] for key in graph if key in values})
    notes = {kind: values.get for kind, values in merged.items()}
    return HighLevelGraph({name: MaterializedLayer(graph, notes)}, {name: set()})


class Roster:
    """The running workers, kept up to date in the client's loop, so that no round waits for it."""

    def __init__(self, client: Client, threads: Mapping[str, int]) -> None:
        self._client, self._salt = client, uuid.uuid4().hex
        #: The workers that are the home of some task that was sent.
        self._named: set[str] = set()
        self._last: Key | None = None
        self._adopt(threads)

    def _adopt(self, threads: Mapping[str, int]) -> None:
        # Equal workers are shuffled, or all jobs with few parts would choose the same ones.
        order = sorted(threads, key=lambda name: (threads[name], hash(self._salt + name)))
        self.threads = {name: threads[name] for name in order}

    def note(self, homes: Mapping[Key, str | None], last: Key | None) -> None:
        """Record the homes in a graph that has been sent, and one of its keys."""
        self._last = last
        self._named.update(filter(None, homes.values()))

    async def follow(self) -> None:
        """Keep the list of workers current, and unpin the tasks of lost ones, until cancelled."""
        client = self._client
        while True:
            await asyncio.sleep(_REFRESH_SECONDS)
            if client.scheduler is None:
                continue
            with suppress(OSError):  # The round itself reports a lost scheduler.
                self._adopt(await client.scheduler.ncores_running())
                if gone := self._named.difference(self.threads):
                    self._named -= gone
                    arrived = False
                    try:
                        arrived = await client.run_on_scheduler(unpin, gone=gone, last=self._last)
                    finally:
                        if not arrived:
                            self._named |= gone


def unpin(dask_scheduler: Scheduler, gone: set[str], last: Key | None) -> bool:
    """Free the tasks whose home has gone. Return whether the key ``last`` had arrived by then.

    Once a task has found no worker at all, Dask offers it only to the workers that its
    restriction names, even if the restriction is loose.
    """
    stranded: Recs = {}
    for task in dask_scheduler.tasks.values():
        homes = task.worker_restrictions
        if task.loose_restrictions and homes and homes <= gone:
            task.worker_restrictions = None
            if task.state == "no-worker":
                stranded[task.key] = "released"
    dask_scheduler.transitions(stranded, f"unpin-{uuid.uuid4().hex}")
    return last in dask_scheduler.tasks


def version_error(who: str, theirs: str, ours: str) -> InputError:
    return InputError(
        f"The {who} runs distdeim {theirs}, but this job runs {ours}. "
        "Install the same version everywhere."
    )


def visibility_error(worker: str, name: str, failure: object) -> InputError:
    return InputError(
        f"The worker {worker} cannot see {name} ({failure}). Use storage that all workers share."
    )


def failure_of(check: Callable[[], None]) -> str | None:
    """Return the message of the ``OSError`` that ``check`` raises, if it raises one."""
    try:
        check()
    except OSError as error:
        return str(error)
    return None


def hosting_worker() -> Worker | None:
    """Return the worker whose task this thread is running, if any."""
    with suppress(ValueError, KeyError):
        worker = get_worker()
        worker.get_current_task()
        return worker
    return None


def leave_pool() -> bool:
    """Give this task's thread back to its worker. Return whether there was one to give."""
    if hosting_worker() is not None:
        # The thread may have left already. The task's state would not show that reliably.
        with suppress(KeyError):
            secede()
            return True
    return False


def _cancellation(worker: Worker) -> Callable[[], bool]:
    """Return a function that tells whether the scheduler has withdrawn this thread's task."""
    task = worker.state.tasks.get(worker.get_current_task())
    return lambda: task is None or task.state == "cancelled"


def supervised(version: str, function: Callable[..., Result], *arguments: object) -> Result:
    """Call a task's function so that it stops when its job does.

    The checks made at the start of the job are repeated, because this worker may have joined since.
    """
    worker = get_worker()
    if version != __version__:
        raise version_error(f"worker {worker.address}", __version__, version)
    for argument in arguments:
        if hasattr(argument, "check_visible") and (failure := failure_of(argument.check_visible)):
            raise visibility_error(worker.address, "the job's data", failure)
    set_cancellation(_cancellation(worker))
    try:
        return function(*arguments)
    except CancelledError:
        raise Reschedule from None  # Not an error: by now the task may be wanted again.
    finally:
        set_cancellation(None)


def fetch(topic: str, name: str) -> object:
    """Ask the job's own process for a value, and wait for it."""
    worker = get_worker()
    is_cancelled = _cancellation(worker)
    mailbox = _mailboxes[worker.address, name] = queue.SimpleQueue()
    next_request = 0.0
    try:
        while not is_cancelled():
            if time.monotonic() >= next_request:
                worker.log_event(topic, {"name": name, "address": worker.address})
                next_request = time.monotonic() + _ASK_AGAIN_SECONDS
            with suppress(queue.Empty):
                return mailbox.get(timeout=0.1)
    finally:
        _mailboxes.pop((worker.address, name), None)
    raise Reschedule


def deliver(address: str, name: str, value: object) -> None:
    """Answer a ``fetch``."""
    if (mailbox := _mailboxes.get((address, name))) is not None:
        mailbox.put(value)


def group_of(key: Key) -> str:
    """Return the name of the Dask task group that a key belongs to."""
    return str(key[0] if isinstance(key, tuple) else key)


def groups_executing(dask_worker: Worker) -> list[str]:
    """Return the groups of the tasks that hold a thread, including cancelled ones."""
    return [group_of(task.key) for task in dask_worker.state.executing]


def groups_known(dask_scheduler: Scheduler, groups: list[str]) -> bool:
    """Whether the scheduler still knows a task of any of these groups."""
    return not dask_scheduler.task_groups.keys().isdisjoint(groups)
