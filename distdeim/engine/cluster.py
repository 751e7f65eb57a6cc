"""A ``distributed`` cluster.

Nothing is scattered, because scattered data dies with its worker. Every value on the cluster is
the result of a task, which Dask runs again if it has to.
"""

from __future__ import annotations

import pickle
import time
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from dask.task_spec import Task
from distributed import Client, Future, KilledWorker, rejoin
from distributed.comm.core import CommClosedError

from distdeim.engine import connection, workers
from distdeim.engine.base import Engine, Graph
from distdeim.engine.memory import DEFAULT_SHARE, free_memory
from distdeim.engine.progress import Tick
from distdeim.errors import InputError, StorageError
from distdeim.version import __version__

#: Values above this many bytes go to each worker once, not inside every task.
_SHARED_BYTES = 2**18
#: Dask warns of graphs above 10 MB.
_GRAPH_BYTES = 9 * 10**6
#: How often a job that waits for a round looks at its progress and its connection.
_LOOK_SECONDS = 0.05
#: How long a job that ends waits for its tasks to leave the cluster.
_DRAIN_SECONDS = 10.0


def _pickled_bytes(value: Any) -> int:
    buffers: list[pickle.PickleBuffer] = []
    header = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(header) + sum(memoryview(buffer).nbytes for buffer in buffers)


async def _briefly_await(future: Future[Any]) -> None:
    """Time out in the event loop: in the caller, the traceback would keep its blocks alive."""
    with suppress(TimeoutError):
        await future.exception(timeout=_LOOK_SECONDS)  # Unlike ``result``, it fetches nothing.


@dataclass(eq=False)
class _Parcel:
    """A value in this process that workers may ask for."""

    value: Any


class ClusterEngine(Engine):
    """Runs graphs through a client. One that it opened from an address, it also closes."""

    remote = True
    _seceded = False

    def __init__(self, client: Client | str, memory: int | None) -> None:
        super().__init__()
        self._owned = isinstance(client, str)
        self.client = connection.connect(client) if isinstance(client, str) else client
        connection.require_usable(self.client)
        self._address = connection.address_of(self.client)
        self._topic = f"distdeim-{uuid.uuid4().hex}"
        self._subscribed = False
        self._parcels: weakref.WeakValueDictionary[str, _Parcel] = weakref.WeakValueDictionary()
        #: Each live future, with what computing it again would need from this process.
        self._futures: weakref.WeakKeyDictionary[Future[Any], list[Any]]
        self._futures = weakref.WeakKeyDictionary()
        self._groups: set[str] = set()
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
        return self

    def _survey(self, memory: int | None) -> None:
        client = self.client
        present = connection.wait_for_workers(client)
        connection.require_same_version(client)
        # Workers that are still queued count, or the plan would depend on who came first.
        self.workers = max(len(present), len(getattr(client.cluster, "plan", ())))
        self.threads = max(worker["nthreads"] for worker in present)
        limits = [worker["memory_limit"] for worker in present]
        if memory is None and not all(limits):
            hosts = [worker["host"] for worker in present]
            free = min(connection.ask_workers(client, free_memory).values(), default=free_memory())
            limits = [*filter(None, limits), free // max(map(hosts.count, hosts))]
        self.memory = memory or int(min(limits) * DEFAULT_SHARE)

    def __exit__(self, *exception: object) -> None:
        client = self.client
        try:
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

        def ask(method: Any, *arguments: Any, **options: Any) -> Any:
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
        function: Callable[..., Any],
        arguments: Sequence[tuple[Any, ...]],
        *others: Any,
        **options: Any,
    ) -> tuple[Any, list[Any]]:
        function = partial(workers.supervised, __version__, function)
        value, held = super().map_reduce(function, arguments, *others, **options)
        # Scratch arrays and parcels go with their last reference, but a lost part needs them.
        for future, call in zip(held, arguments, strict=False):
            needs = (self._futures[item] if isinstance(item, Future) else item for item in call)
            self._futures[future].extend(needs)
        return value, held

    def run(
        self, graph: Graph, result: Any, hold: list[Any], watch: list[Any], tick: Tick | None
    ) -> tuple[Any, list[Any]]:
        with self._explaining():
            root, *others = self._submit(graph, [result, *hold, *(watch if tick else [])])
            held, watched = others[: len(hold)], others[len(hold) :]
            del others
            value = self._result(root, watched, tick)
        self.counts.bytes_to_client += _pickled_bytes(value)
        return value, held

    def share(self, value: Any) -> Any:
        size = _pickled_bytes(value)
        if size < _SHARED_BYTES:
            return value
        if size > _GRAPH_BYTES:
            return self.place(value)
        # The scheduler keeps the bytes for as long as anything computed from them lives.
        key = (f"operand-{uuid.uuid4().hex}", 0)
        task = Task(key, pickle.loads, pickle.dumps(value, protocol=5))
        with self._explaining():
            return self._submit({key: task}, [key])[0]

    def place(self, value: Any) -> Any:
        # In the graph, the whole input would stay with the scheduler. So a worker asks for it.
        name, parcel = uuid.uuid4().hex, _Parcel(value)
        self._parcels[name] = parcel
        key = (f"input-{self._topic}", name)
        with self._explaining():
            if not self._subscribed:
                self.client.subscribe_topic(self._topic, self._send_parcel)
                self._subscribed = True
            (future,) = self._submit({key: Task(key, workers.fetch, self._topic, name)}, [key])
        self._futures[future].append(parcel)
        return future

    async def _send_parcel(self, event: tuple[float, dict[str, str]]) -> None:
        name, address = event[1]["name"], event[1]["address"]
        if (parcel := self._parcels.get(name)) is not None:
            arguments = (workers.deliver, address, name, parcel.value)
            await self.client.run(*arguments, workers=[address], on_error="ignore")

    def compute(self, collection: Any) -> Any:
        with self._explaining():
            return self._result(self._track(self.client.compute(collection)), [], None)

    def require_visible(self, check: Callable[[], None], name: str) -> None:
        with self._explaining():
            answers = connection.ask_workers(self.client, workers.failure_of, check)
        for worker, failure in answers.items():
            if failure is not None:
                raise workers.unseen(worker, name, failure)

    def _submit(self, graph: Graph, keys: list[Any]) -> list[Future[Any]]:
        return [self._track(future) for future in self.client.get(graph, keys, sync=False)]

    def _track(self, future: Future[Any]) -> Future[Any]:
        self._futures.setdefault(future, [])
        self._groups.add(str(future.key[0] if isinstance(future.key, tuple) else future.key))
        return future

    def _result(self, root: Future[Any], watched: list[Future[Any]], tick: Tick | None) -> Any:
        """Wait for a future. Those in ``watched`` are dropped as they finish, to free them."""
        next_survey, warned = time.monotonic() + connection.PATIENCE_SECONDS, False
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
                next_survey, warned = time.monotonic() + connection.PATIENCE_SECONDS, deserted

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
