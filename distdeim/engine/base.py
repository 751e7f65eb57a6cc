"""What the algorithms need from a scheduler: map over parts, and reduce up a tree."""

from __future__ import annotations

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import getitem, itemgetter
from typing import Any

from dask.task_spec import List, Task, TaskRef

from distdeim.engine.blas import all_threads
from distdeim.engine.progress import Tick, unwatched

Graph = dict[Any, Any]


@dataclass
class Counts:
    """What a job has cost so far."""

    #: Reads of the whole source. Fetching a few rows counts as the share that it decodes.
    passes: float = 0.0
    #: Times that the driver waited for the workers.
    rounds: int = 0
    tasks: int = 0
    bytes_to_client: int = 0
    scratch_bytes: int = 0


class Engine(ABC):
    """A Dask scheduler with its resources. Use it as a context manager."""

    #: Whether tasks run in other processes.
    remote: bool
    workers: int
    #: Threads, and the budget in bytes, of each worker.
    threads: int
    memory: int

    def __init__(self) -> None:
        self.counts = Counts()

    def __enter__(self) -> Engine:
        return self

    @abstractmethod
    def __exit__(self, *exception: object) -> None:
        """Stop this job's tasks and free what it holds."""

    @abstractmethod
    def run(
        self, graph: Graph, result: Any, hold: list[Any], watch: list[Any], tick: Tick | None
    ) -> tuple[Any, list[Any]]:
        """Return the value of the key ``result``, and handles to those in ``hold``.

        Handles can be arguments of later tasks. Call ``tick(1)`` as each key in ``watch`` is done.
        """

    def share(self, value: Any) -> Any:
        """Return what to pass to many tasks so that each receives ``value``."""
        return value

    def place(self, value: Any) -> Any:
        """Move ``value`` to one worker, and return a handle to it."""
        return value

    def graph_of(self, collection: Any) -> Graph:
        """Return the tasks of a Dask collection, optimised, to be part of later graphs."""
        keys = collection.__dask_keys__()
        return dict(collection.__dask_optimize__(collection.__dask_graph__(), keys))

    def compute(self, collection: Any) -> Any:
        """Compute a Dask collection in one round."""
        keys, key = collection.__dask_keys__(), (f"finish-{uuid.uuid4().hex}", 0)
        graph = self.graph_of(collection)
        finish, extra = collection.__dask_postcompute__()
        graph[key] = Task(key, finish, _references(keys), *extra)
        self.counts.rounds += 1
        self.counts.tasks += len(graph)
        return self.run(graph, key, [], [], None)[0]

    def assign(self, graph: Graph, leaves: list[Any]) -> Sequence[str | None]:
        """Prepare a pass's graph, and return each leaf's worker. None leaves that to Dask."""
        return [None] * len(leaves)

    def require_visible(self, check: Callable[[], None], name: str) -> None:  # noqa: B027
        """Raise ``InputError`` if ``check`` raises ``OSError`` on a worker in another process."""

    def map_reduce(
        self,
        function: Callable[..., Any],
        arguments: Sequence[tuple[Any, ...]],
        merge: Callable[[list[Any]], Any],
        *,
        name: str,
        inputs: Mapping[Any, Any] | None = None,
        hold: bool = False,
        fan_in: int = 8,
        tick: Tick | None = None,
    ) -> tuple[Any, list[Any]]:
        """Call ``function`` on each tuple of arguments, and merge the results in order up a tree.

        With ``hold``, it returns a pair: the first item stays on the worker, and only the second
        is merged. ``inputs`` is the graph of any keys among the arguments. Neighbours on one worker
        merge first, unless a single merge takes all results.
        """
        token = uuid.uuid4().hex
        graph: Graph = dict(inputs or {})

        def add(kind: str, number: Any, *call: Any) -> Any:
            key = (f"{name}{kind}-{token}", number)
            graph[key] = Task(key, *call)
            self.counts.tasks += 1
            return key

        leaves = [add("", i, function, *args) for i, args in enumerate(arguments)]
        held, level = [], leaves
        if hold:
            held = [add("-held", i, getitem, TaskRef(key), 0) for i, key in enumerate(leaves)]
            level = [add("-sent", i, getitem, TaskRef(key), 1) for i, key in enumerate(leaves)]
        watch = level

        def tree(level: list[Any]) -> Any:
            while len(level) > 1:
                groups = [level[i : i + fan_in] for i in range(0, len(level), fan_in)]
                # Only large summaries merge in pairs, and at the root nothing else runs.
                alone = fan_in == 2 and len(groups) == 1 and not self.remote
                step = _merge_on_all_cores if alone else _merge_values
                level = [
                    add("-merge", self.counts.tasks, step, merge, *map(TaskRef, group))
                    if len(group) > 1
                    else group[0]
                    for group in groups
                ]
            return level[0]

        homes = self.assign(graph, leaves)
        if len(level) > fan_in and any(homes):
            runs = groupby(zip(homes, level, strict=True), itemgetter(0))
            level = [tree([key for _, key in run]) for _, run in runs]
        self.counts.rounds += 1
        return self.run(graph, tree(level), held, watch, None if tick is unwatched else tick)


def _references(keys: Any) -> Any:
    return List(*map(_references, keys)) if isinstance(keys, list) else TaskRef(keys)


def _merge_values(merge: Callable[[list[Any]], Any], *values: Any) -> Any:
    return merge(list(values))


def _merge_on_all_cores(merge: Callable[[list[Any]], Any], *values: Any) -> Any:
    with all_threads():
        return merge(list(values))
