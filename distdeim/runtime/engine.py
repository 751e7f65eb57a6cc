"""Engines, which run the tasks of a job: their common interface, and the engine on local threads.

An engine maps a function over parts and merges the results up a tree. One such graph is a *round*.
``cluster.py`` has the engine for ``distributed``. This module also limits the threads of BLAS,
because Dask supplies the parallelism.
"""

from __future__ import annotations

import functools
import threading
import uuid
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import groupby
from operator import getitem, itemgetter
from typing import Any, NoReturn, TypeVar

import dask
import dask.threaded
import numpy as np
import scipy.linalg  # noqa: F401  Loads SciPy's own BLAS, so that the controller finds it.
from dask.system import CPU_COUNT
from dask.task_spec import List, Task, TaskRef
from dask.typing import Key, NestedKeys
from threadpoolctl import ThreadpoolController

from distdeim.arrays import Array
from distdeim.runtime.memory import DEFAULT_SHARE, local_budget
from distdeim.runtime.progress import Tick, unwatched

Graph = dict[Key, Any]
Result = TypeVar("Result")

#: A task's ``is_cancelled``, and in a ``ThreadEngine`` the ``buffer`` that was last ``lent``.
_this_thread = threading.local()

_blas_lock = threading.Lock()
#: How many callers want BLAS to run on one thread.
_blas_users = 0
#: The thread count that each BLAS library had before the limit, or None if no limit is in force.
_blas_before: list[int] | None = None


@functools.cache
def _blas_controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _set_blas_threads(threads: list[int]) -> list[int]:
    """Set the thread count of each library, and return the earlier counts.

    threadpoolctl 3.8 ignores other threads while one has a limit open, and here another thread may
    undo the change. So the change is made within a limit on no library, which closes at once.
    """
    libraries = _blas_controller().lib_controllers
    before = [library.num_threads for library in libraries]
    with _blas_controller().select(user_api="none").limit():
        for library, count in zip(libraries, threads, strict=True):
            library.set_num_threads(count)
    return before


def _count_blas_users(change: int) -> None:
    """The limit belongs to the process, so the first user sets it and the last user lifts it."""
    global _blas_users, _blas_before
    with _blas_lock:
        _blas_users += change
        if _blas_users > 0 and _blas_before is None:
            _blas_before = _set_blas_threads([1] * len(_blas_controller()))
        elif _blas_users <= 0 and _blas_before is not None:
            _set_blas_threads(_blas_before)
            _blas_before = None


@contextmanager
def _counting_blas_users(change: int) -> Iterator[None]:
    _count_blas_users(change)
    try:
        yield
    finally:
        _count_blas_users(-change)


def single_threaded() -> AbstractContextManager[None]:
    """Limit BLAS to one thread, and put the caller's setting back afterwards."""
    return _counting_blas_users(+1)


def all_threads() -> AbstractContextManager[None]:
    """Lift the limit on BLAS for one large factorization, unless another job is running."""
    return _counting_blas_users(-1)


def set_cancellation(is_cancelled: Callable[[], bool] | None) -> None:
    """Set the function that ``stop_if_cancelled`` asks in this thread."""
    _this_thread.is_cancelled = is_cancelled


def stop_if_cancelled() -> None:
    """End a long task early once its job has been interrupted."""
    is_cancelled = getattr(_this_thread, "is_cancelled", None)
    if is_cancelled is not None and is_cancelled():
        raise CancelledError


def recycled_buffer(size: int) -> Array:
    """Return ``size`` bytes to fill, reusing this thread's last buffer if no array refers to it.

    The operating system clears fresh memory, which costs a fifth as much as decoding a chunk.
    """
    if not hasattr(_this_thread, "buffer"):  # A foreign thread would keep it after the job.
        return np.empty(size, np.uint8)
    if len(_this_thread.buffer) != size or _this_thread.lent() is not None:
        _this_thread.buffer = b""  # Drop the old buffer first, so that there are never two.
        _this_thread.buffer = np.empty(size, np.uint8).data
    # Every view of an array over a buffer has that array as its base, and so keeps it alive.
    lent = np.frombuffer(_this_thread.buffer, np.uint8)
    _this_thread.lent = weakref.ref(lent)
    return lent


@dataclass
class Counts:
    """What a job has cost so far."""

    #: Reads of the whole source. Fetching a few rows counts as the share that it decodes.
    passes: float = 0.0
    #: How often the driver has waited for the workers.
    rounds: int = 0
    tasks: int = 0
    bytes_to_client: int = 0
    scratch_bytes: int = 0


class Engine(ABC):
    """A Dask scheduler with its resources. Use it as a context manager."""

    #: Whether tasks run in other processes.
    remote: bool
    workers: int
    #: The threads of each worker.
    threads: int
    #: The memory budget of each worker, in bytes.
    memory: int

    def __init__(self) -> None:
        self.counts = Counts()

    @property
    def thread_counts(self) -> Sequence[int]:
        """The numbers of threads that a plan may take, from the most down. A cluster's is fixed."""
        return [self.threads] if self.remote else range(self.threads, 0, -1)

    def __enter__(self) -> Engine:
        return self

    def __exit__(self, *exception: object) -> None:  # noqa: B027
        """Stop this job's tasks and free what it holds."""

    @abstractmethod
    def run(
        self, graph: Graph, result: Key, hold: list[Key], watch: list[Key], tick: Tick | None
    ) -> tuple[Any, list[object]]:
        """Return the value of the key ``result``, and a handle to each key in ``hold``.

        Handles can be arguments of later tasks. ``tick`` counts the finished keys of ``watch``.
        """

    def share(self, value: object) -> object:
        """Return what to pass to many tasks so that each receives ``value``."""
        return value

    def place(self, value: object) -> object:
        """Move ``value`` to one worker, and return a handle to it."""
        return value

    def graph_of(self, collection: Any) -> Graph:
        """Return the tasks of a Dask collection, optimised, to be part of later graphs."""
        keys = collection.__dask_keys__()
        return dict(collection.__dask_optimize__(collection.__dask_graph__(), keys))

    def compute(self, collection: Any) -> Any:
        """Compute a Dask collection in one round."""
        key = (f"finish-{uuid.uuid4().hex}", 0)
        graph = self.graph_of(collection)
        finish, extra = collection.__dask_postcompute__()
        graph[key] = Task(key, finish, _references(collection.__dask_keys__()), *extra)
        self.counts.rounds += 1
        self.counts.tasks += len(graph)
        return self.run(graph, key, [], [], None)[0]

    def assign(self, graph: Graph, leaves: list[Key]) -> Sequence[str | None]:
        """Prepare a pass's graph, and return each leaf's worker. None leaves that to Dask."""
        return [None] * len(leaves)

    def require_visible(self, check: Callable[[], None], name: str) -> None:  # noqa: B027
        """Raise ``InputError`` if ``check`` raises ``OSError`` on a worker in another process."""

    def map_reduce(
        self,
        function: Callable[..., object],
        arguments: Sequence[tuple[object, ...]],
        merge: Callable[[list[Result]], Result],
        *,
        name: str,
        inputs: Graph | None = None,
        hold: bool = False,
        fan_in: int = 8,
        same_tree: bool = False,
        tick: Tick | None = None,
    ) -> tuple[Result, list[object]]:
        """Call ``function`` on each tuple of arguments, and merge the results in order up a tree.

        With ``hold``, ``function`` returns a pair. The first item stays on the worker, and a handle
        to it is returned; only the second item is merged. ``inputs`` is the graph of any task
        references among the arguments. Neighbours on one worker merge first, unless a single merge
        takes all results, or ``same_tree`` asks for a tree that does not depend on the workers.
        """
        token = uuid.uuid4().hex
        graph: Graph = dict(inputs or {})

        def add(kind: str, number: int, call: Callable[..., object], *operands: object) -> Key:
            key = (f"{name}{kind}-{token}", number)
            graph[key] = Task(key, call, *operands)
            self.counts.tasks += 1
            return key

        leaves = [add("", i, function, *args) for i, args in enumerate(arguments)]
        held: list[Key] = []
        level = leaves
        if hold:
            held = [add("-held", i, getitem, TaskRef(key), 0) for i, key in enumerate(leaves)]
            level = [add("-sent", i, getitem, TaskRef(key), 1) for i, key in enumerate(leaves)]
        watch = level

        def tree(level: list[Key]) -> Key:
            while len(level) > 1:
                groups = [level[i : i + fan_in] for i in range(0, len(level), fan_in)]
                # Summaries that merge in pairs are large, and nothing runs beside the last merge.
                alone = fan_in == 2 and len(groups) == 1 and not self.remote
                level = [
                    add("-merge", self.counts.tasks, _merge, merge, alone, *map(TaskRef, group))
                    if len(group) > 1
                    else group[0]
                    for group in groups
                ]
            return level[0]

        homes = self.assign(graph, leaves)
        if len(level) > fan_in and any(homes) and not same_tree:
            runs = groupby(zip(homes, level, strict=True), itemgetter(0))
            level = [tree([key for _, key in run]) for _, run in runs]
        self.counts.rounds += 1
        return self.run(graph, tree(level), held, watch, None if tick is unwatched else tick)


def _references(keys: NestedKeys | Key) -> List | TaskRef:
    return List(*map(_references, keys)) if isinstance(keys, list) else TaskRef(keys)


def _merge(merge: Callable[[list[Result]], Result], on_all_cores: bool, *values: Result) -> Result:
    with all_threads() if on_all_cores else nullcontext():
        return merge(list(values))


def _begin_thread(stopped: threading.Event) -> None:
    set_cancellation(stopped.is_set)
    _this_thread.buffer, _this_thread.lent = b"", lambda: None


class ThreadEngine(Engine):
    """Runs graphs on a thread pool of its own, so that no task outlives the job."""

    remote = False
    workers = 1

    def __init__(self, memory: int | None, threads: int | None = None) -> None:
        super().__init__()
        self.threads = threads or int(dask.config.get("num_workers", None) or CPU_COUNT)
        self.memory = local_budget(memory)
        self._stopped = threading.Event()
        self._pool = self._new_pool()

    def _new_pool(self) -> ThreadPoolExecutor:
        """Return a pool of the current size. Its threads start with its first tasks."""
        self._pool_threads = self.threads
        return ThreadPoolExecutor(self.threads, "distdeim", _begin_thread, (self._stopped,))

    def __exit__(self, *exception: object) -> None:
        self._stopped.set()
        self._pool.shutdown(cancel_futures=True)

    def run(
        self, graph: Graph, result: Key, hold: list[Key], watch: list[Key], tick: Tick | None
    ) -> tuple[Any, list[object]]:
        if self._pool_threads != self.threads:  # A plan lowers ``threads`` when memory is short.
            self._pool.shutdown()
            self._pool = self._new_pool()
        callbacks = None
        if tick is not None:
            watched = set(watch)
            # The fourth of Dask's five callbacks runs after each task.
            callbacks = [(None, None, None, lambda key, *_: tick(int(key in watched)), None)]
        keys = [result, *hold]
        value, *held = dask.threaded.get(graph, keys, pool=self._pool, callbacks=callbacks)
        return value, held


class PlannedEngine(Engine):
    """A cluster that has not been started, for dry runs. Each worker has ``limit`` bytes."""

    remote = True

    def __init__(self, workers: int, threads: int, limit: int) -> None:
        super().__init__()
        self.workers, self.threads, self.limit = workers, threads, limit
        self.memory = int(limit * DEFAULT_SHARE)

    def _refuse(self, *arguments: object, **options: object) -> NoReturn:
        raise RuntimeError("A planned cluster runs nothing")

    run = share = place = _refuse
