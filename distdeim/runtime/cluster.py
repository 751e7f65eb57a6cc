"""The engine that runs a job on a ``distributed`` cluster.

Nothing is scattered, because scattered data dies with its worker. Every value on the cluster is
the result of a task, which Dask runs again if it has to.
"""

from __future__ import annotations

import asyncio
import pickle
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.task_spec import Task
from dask.typing import Key
from distributed import Client, Future, KilledWorker, rejoin
from distributed.comm.core import CommClosedError

from distdeim.errors import InputError, StorageError
from distdeim.runtime import connection, workers
from distdeim.runtime.engine import Engine, Graph, Result
from distdeim.runtime.memory import DEFAULT_SHARE, free_memory
from distdeim.runtime.progress import Tick
from distdeim.version import __version__

#: Values above this many bytes go to each worker once, not inside every task.
_SHARED_BYTES = 2**18
#: Dask warns of graphs above 10 MB.
_GRAPH_BYTES = 9 * 10**6
#: How often a job that waits for a round looks at its progress and its connection.
_LOOK_SECONDS = 0.05
#: How long a job that ends waits for its tasks to leave the cluster.
_DRAIN_SECONDS = 10.0
#: After a round this long, tasks may have been stolen, and asking where they ran costs little.
_LONG_SECONDS = 0.5
#: Parts are dealt anew once the cluster has grown by this factor.
_GROWTH = 1.25
#: The owner of a part that is yet to be dealt.
_NOWHERE = ""


def _pickled_bytes(value: object) -> int:
    buffers: list[pickle.PickleBuffer] = []
    header = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(header) + sum(memoryview(buffer).nbytes for buffer in buffers)


async def _briefly_await(future: Future[object]) -> None:
    """Time out within the event loop. In the caller, the traceback would keep arrays alive."""
    with suppress(TimeoutError):
        await future.exception(timeout=_LOOK_SECONDS)  # Unlike ``result``, it fetches nothing.


@dataclass(eq=False)
class _Parcel:
    """A value in this process that workers may ask for. The wrapper allows weak references."""

    value: object


class ClusterEngine(Engine):
    """Runs graphs through a client. If it opened the client from an address, it also closes it."""

    remote = True
    _seceded = False

    def __init__(self, client: Client | str, memory: int | None) -> None:
        super().__init__()
        self._owned = isinstance(client, str)
        self.client = connection.connect(client) if isinstance(client, str) else client
        connection.require_usable(self.client)
        tornado_loop: Any = self.client.loop
        self._loop: asyncio.AbstractEventLoop = tornado_loop.asyncio_loop
        self._address = connection.address_of(self.client)
        self._topic = f"distdeim-{uuid.uuid4().hex}"
        self._subscribed = False
        self._parcels = WeakValueDictionary[str, _Parcel]()
        #: Each live future, with the objects in this process that recomputing it would need.
        self._futures: WeakKeyDictionary[Future[object], list[object]] = WeakKeyDictionary()
        #: The Dask task groups of this job.
        self._groups: set[str] = set()
        #: The worker that has each part, or None if that is unknown.
        self._owners: WeakKeyDictionary[Future[object], str | None] = WeakKeyDictionary()
        #: The tasks of placed values, which wait for a pass to say where they are needed.
        self._unsent: WeakKeyDictionary[Future[object], Task] = WeakKeyDictionary()
        #: The workers chosen for the tasks of the next graph.
        self._homes: dict[Key, str | None] = {}
        #: The annotations of the input's tasks, from ``dask.annotate``.
        self._annotations: workers.Annotations = {}
        self._results_to_release: dict[Key, Future[object]] = {}
        self._roster_watch: futures.Future[None] | None = None
        try:
            with self._explaining():
                self._survey(memory)
        except BaseException:
            if self._owned:
                connection.close(self.client)
            raise

    def __enter__(self) -> Engine:
        # Called from a task, the job would otherwise wait for the thread that it holds.
        self._seceded = workers.leave_pool()
        self._roster_watch = asyncio.run_coroutine_threadsafe(self._roster.follow(), self._loop)
        return self

    def _survey(self, memory: int | None) -> None:
        """Wait for a worker, check the versions, and set the resources that plans go by."""
        client = self.client
        present = connection.wait_for_workers(client)
        connection.require_same_version(client)
        threads = {address: worker["nthreads"] for address, worker in present.items()}
        self._roster = workers.Roster(client, threads)
        self._dealt_to = sum(threads.values())  # The cluster's threads when parts were last dealt.
        # Workers that are still queued count, or the plan would depend on who came first.
        self.workers = max(len(present), len(getattr(client.cluster, "plan", ())))
        self.threads = max(threads.values())
        limits = [worker["memory_limit"] for worker in present.values()]
        if memory is None and not all(limits):
            hosts = [worker["host"] for worker in present.values()]
            free = min(connection.ask_workers(client, free_memory).values(), default=free_memory())
            limits = [*filter(None, limits), free // max(map(hosts.count, hosts))]
        self.memory = memory or int(min(limits) * DEFAULT_SHARE)

    def __exit__(self, *exception: object) -> None:
        client = self.client
        try:
            if self._roster_watch is not None:
                self._roster_watch.cancel()
            # A traceback may hold futures for long, so they are not left to the collector.
            for future in list(self._futures):
                future.release()
            if client.status == "running":
                if self._subscribed:
                    client.unsubscribe_topic(self._topic)
                with suppress(OSError):
                    self._drain(interrupted=exception[0] is not None)
        finally:
            if self._owned:
                connection.close(client)
            if self._seceded:
                rejoin()

    def _drain(self, *, interrupted: bool) -> None:
        """Wait until no task of this job is left, so that none writes to files being removed."""
        client, deadline = self.client, time.monotonic() + _DRAIN_SECONDS

        def ask(method: Callable[..., object], *arguments: object, **options: object) -> Any:
            call = partial(method, *arguments, **options)  # In the loop it returns a coroutine.
            return client.sync(call, callback_timeout=max(0.1, deadline - time.monotonic()))

        def busy() -> bool:
            if ask(client.run_on_scheduler, workers.groups_known, groups=list(self._groups)):
                return True
            if not interrupted:
                return False
            running = ask(client.run, workers.groups_executing, on_error="ignore")
            return any(self._groups.intersection(groups) for groups in running.values())

        while self._groups and busy() and time.monotonic() < deadline:
            time.sleep(0.005)

    def map_reduce(
        self,
        function: Callable[..., object],
        arguments: Sequence[tuple[object, ...]],
        merge: Callable[[list[Result]], Result],
        **options: Any,
    ) -> tuple[Result, list[object]]:
        function = partial(workers.supervised, __version__, function)
        started = time.monotonic()
        value, handles = super().map_reduce(function, arguments, merge, **options)
        held = [handle for handle in handles if isinstance(handle, Future)]
        if held and time.monotonic() - started > _LONG_SECONDS:
            with self._explaining():
                found = self.client.who_has(held)
            self._owners.update({one: next(iter(found.get(one.key, ())), None) for one in held})
        # Scratch arrays and parcels go with their last reference, but a lost part needs them.
        for future, call in zip(held, arguments, strict=False):
            needs = (self._futures[item] if isinstance(item, Future) else item for item in call)
            self._futures[future].extend(needs)
        return value, handles

    def graph_of(self, collection: Any) -> Graph:
        """Leave annotated tasks as they are: optimising would fuse them under other keys."""
        graph = collection.__dask_graph__()
        for name, values in workers.annotations_of(graph).items():
            self._annotations.setdefault(name, {}).update(values)
        return dict(graph) if self._is_annotated(graph) else super().graph_of(collection)

    def _is_annotated(self, graph: Graph) -> bool:
        return any(key in values for values in self._annotations.values() for key in graph)

    def assign(self, graph: Graph, leaves: list[Key]) -> list[str | None]:
        """Send each leaf to the worker that has its part, and deal the other leaves in runs."""
        threads = self._roster.threads
        total = sum(threads.values())
        if total > _GROWTH * self._dealt_to:
            self._owners.update(dict.fromkeys(self._owners, _NOWHERE))
            self._dealt_to = total
        self._dealt_to = min(self._dealt_to, total)
        ours = {future.key for future in self._futures}
        held = {future.key: future for future in self._owners}
        needs = {leaf: graph[leaf].dependencies for leaf in leaves}
        parts = {leaf: [held[key] for key in keys if key in held] for leaf, keys in needs.items()}
        reads_dask = not all(keys <= ours for keys in needs.values())
        if reads_dask and (
            self._is_annotated(graph) or not workers.absorb_inputs(graph, leaves, ours)
        ):
            return [None] * len(leaves)
        homes: dict[Key, str | None] = {}
        for leaf, inputs in parts.items():
            for owner in (self._owners[future] for future in inputs):
                if owner is None or owner in threads:
                    homes[leaf] = owner
        homeless = [leaf for leaf in leaves if leaf not in homes]
        homes.update(zip(homeless, workers.deal(len(homeless), threads), strict=True))
        for leaf, inputs in parts.items():
            self._owners.update(dict.fromkeys(inputs, homes[leaf]))
        self._homes = homes
        return [homes[leaf] for leaf in leaves]

    def run(
        self, graph: Graph, result: Key, hold: list[Key], watch: list[Key], tick: Tick | None
    ) -> tuple[object, list[object]]:
        homes, self._homes = self._homes, {}
        placed = dict(self._unsent)
        self._unsent.clear()
        spread = workers.deal(len(placed), self._roster.threads)
        for (future, task), home in zip(placed.items(), spread, strict=True):
            self._owners[future] = self._owners[future] or home
            homes[future.key] = self._owners[future]
            graph[future.key] = task
        keys = [result, *hold, *(watch if tick else [])]
        wanted = [*keys, *(future.key for future in placed)]
        with self._explaining():
            sent = workers.pinned(cull(graph, wanted)[0], homes, self._annotations)
            root, *others = self._submit(sent, wanted)[: len(keys)]
            self._roster.note(homes, result)
            self._results_to_release.clear()
            held, watched = others[: len(hold)], others[len(hold) :]
            del others
            for future in held:
                (leaf,) = graph[future.key].dependencies
                self._owners[future] = homes.get(leaf)
            value = self._result(root, watched, tick)
        self._linger(root)
        self.counts.bytes_to_client += _pickled_bytes(value)
        return value, list(held)

    def _linger(self, root: Future[object]) -> None:
        """Release a round's result only after the next graph has left, to save that graph 10 ms.

        The wait is short, because Dask would repeat the round if the result's worker died.
        """
        self._results_to_release[root.key] = root
        release = partial(self._results_to_release.pop, root.key, None)
        self._loop.call_soon_threadsafe(self._loop.call_later, _LOOK_SECONDS, release)

    def share(self, value: object) -> object:
        if (size := _pickled_bytes(value)) < _SHARED_BYTES:
            return value
        key = (f"operand-{uuid.uuid4().hex}", 0)
        if size > _GRAPH_BYTES:
            task, needs = self._fetching(key, value)
        else:
            # The scheduler keeps the bytes for as long as anything computed from them lives.
            task, needs = Task(key, pickle.loads, pickle.dumps(value, protocol=5)), []
        with self._explaining():
            (future,) = self._submit({key: task}, [key])
        self._futures[future].extend(needs)
        return future

    def place(self, value: object) -> object:
        key = (f"input-{self._topic}", uuid.uuid4().hex)
        task, needs = self._fetching(key, value)
        future = self._track(Future(key, self.client))
        self._futures[future].extend(needs)
        self._unsent[future], self._owners[future] = task, _NOWHERE
        return future

    def _fetching(self, key: Key, value: object) -> tuple[Task, list[_Parcel]]:
        """Return a task that asks this process for a value, and the parcel that must stay alive.

        A value that is put in the graph itself would stay in the scheduler's memory.
        """
        name, parcel = uuid.uuid4().hex, _Parcel(value)
        self._parcels[name] = parcel
        if not self._subscribed:
            with self._explaining():
                self.client.subscribe_topic(self._topic, self._send_parcel)
            self._subscribed = True
        return Task(key, workers.fetch, self._topic, name), [parcel]

    async def _send_parcel(self, event: tuple[float, dict[str, str]]) -> None:
        name, address = event[1]["name"], event[1]["address"]
        if (parcel := self._parcels.get(name)) is not None:
            arguments = (workers.deliver, address, name, parcel.value)
            await self.client.run(*arguments, workers=[address], on_error="ignore")

    def require_visible(self, check: Callable[[], None], name: str) -> None:
        with self._explaining():
            answers = connection.ask_workers(self.client, workers.failure_of, check)
        for worker, failure in answers.items():
            if failure is not None:
                raise workers.visibility_error(worker, name, failure)

    def _submit(self, graph: Graph | HighLevelGraph, keys: list[Key]) -> list[Future[object]]:
        return [self._track(future) for future in self.client.get(graph, keys, sync=False)]

    def _track(self, future: Future[object]) -> Future[object]:
        self._futures.setdefault(future, [])
        self._groups.add(workers.group_of(future.key))
        return future

    def _result(
        self, root: Future[object], watched: list[Future[object]], tick: Tick | None
    ) -> object:
        """Wait for a future. Each future in ``watched`` is freed as soon as it is done."""
        next_survey = time.monotonic() + connection.PATIENCE_SECONDS
        warned = False
        while True:
            self.client.sync(_briefly_await, root)
            if tick:
                count = len(watched)
                watched[:] = [future for future in watched if not future.done()]
                tick(count - len(watched))
            if root.done():
                return root.result()
            if self.client.status != "running":
                raise CommClosedError
            if time.monotonic() > next_survey:
                deserted = not connection.connected_workers(self.client)
                if deserted and not warned:
                    connection.warn_of_waiting(self.client, 0, 1)
                next_survey = time.monotonic() + connection.PATIENCE_SECONDS
                warned = deserted

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        """Turn the cluster's own failures into errors that say what happened."""
        try:
            yield
        except KilledWorker as error:
            raise ChildProcessError(
                f"{error.allowed_failures + 1} workers died while they held one task, the last at "
                f"{error.last_worker.address}. See their logs; if they ran out of memory, pass a "
                "lower memory."
            ) from None
        except (InputError, StorageError):
            raise
        except Exception as error:
            if self.client.status != "running" or isinstance(error, CommClosedError):
                raise ConnectionError(f"Lost the scheduler at {self._address}.") from None
            if isinstance(error, CancelledError):
                raise ConnectionError(
                    f"The scheduler at {self._address} dropped the job's tasks: it was restarted, "
                    "or lost scattered data that the input was made from."
                ) from None
            raise
