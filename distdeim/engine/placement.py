"""Give each worker a run of neighbouring parts, so that their summaries merge where they are made.

Left to itself, Dask sends a task to a worker that has its arguments, so one large operand draws a
whole pass to its holder. A *home* is a loose restriction: idle workers may still steal the task.
"""

from __future__ import annotations

import asyncio
import uuid
from bisect import bisect_right
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from itertools import accumulate
from typing import Any

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import GraphNode, Task
from distributed import Client

from distdeim.engine.base import Graph

#: For each annotation, such as "workers" or "resources", its value by the key of a task.
Annotations = dict[str, dict[Any, Any]]

#: How often a running job asks the scheduler for its workers.
_REFRESH_SECONDS = 0.5


def deal(count: int, threads: Mapping[str, int]) -> list[str | None]:
    """Return a home for each of ``count`` parts, in runs as long as the workers have threads."""
    if not threads:
        return [None] * count
    names, ends = list(threads), list(accumulate(threads.values()))
    middles = ((2 * part + 1) * ends[-1] // (2 * count) for part in range(count))
    return [names[bisect_right(ends, middle)] for middle in middles]


def absorb_inputs(graph: Graph, leaves: list[Any], ours: set[Any]) -> bool:
    """Let each leaf make its own block of a Dask array. Return whether all of them can.

    A block that is a task of its own must stay in Dask's queue, which keeps few in memory at once.
    So must one that branches, or that lies on some worker already. ``ours`` are the keys of the
    job's own operands and parts.
    """
    if len(leaves) == 1 or not all(isinstance(task, GraphNode) for task in graph.values()):
        return False
    users = Counter(key for task in graph.values() for key in task.dependencies)
    fused: Graph = {}
    needs: Counter[Any] = Counter()
    for leaf in leaves:
        chain = [graph[leaf]]
        while len(own := [k for k in chain[-1].dependencies if users[k] == 1 and k in graph]) == 1:
            chain.append(graph[own[0]])
        fused[leaf] = Task.fuse(*chain, key=leaf)
        needs.update(fused[leaf].dependencies - ours)
    if absorbed := all(count == len(leaves) for count in needs.values()):
        graph.update(fused)
    return absorbed


def annotations_of(graph: Any) -> Annotations:
    """Return what ``dask.annotate`` has noted on the layers of a graph."""
    found: Annotations = {}
    for layer in getattr(graph, "layers", {}).values():
        for name, value in (layer.annotations or {}).items():
            values = {key: value(key) if callable(value) else value for key in layer}
            found.setdefault(name, {}).update(values)
    return found


def pinned(
    graph: Graph, homes: Mapping[Any, str | None], annotations: Annotations | None = None
) -> HighLevelGraph:
    """Return the graph with its tasks' homes, and with the annotations of the input's tasks.

    ``dask.annotate`` would affect other threads.
    """
    name = uuid.uuid4().hex
    merged: Annotations = {
        "workers": dict(homes),
        "allow_other_workers": dict.fromkeys(homes, True),
    }
    for kind, values in (annotations or {}).items():
        merged.setdefault(kind, {}).update({key: values[key] for key in graph if key in values})
    notes = {kind: values.get for kind, values in merged.items()}
    return HighLevelGraph({name: MaterializedLayer(graph, notes)}, {name: set()})


class Roster:
    """The running workers, kept up to date in the client's loop, so that no round waits for it."""

    def __init__(self, client: Client, threads: Mapping[str, int]) -> None:
        self._client, self._salt = client, uuid.uuid4().hex
        self._named: set[str] = set()
        self._last: Any = None
        self._adopt(threads)

    def _adopt(self, threads: Mapping[str, int]) -> None:
        # Equal workers are shuffled, or all jobs with few parts would choose the same ones.
        order = sorted(threads, key=lambda name: (threads[name], hash(self._salt + name)))
        self.threads = {name: threads[name] for name in order}

    def note(self, homes: Mapping[Any, str | None], last: Any) -> None:
        """Record the homes in a graph that has been sent, and one of its keys."""
        self._last = last
        self._named.update(filter(None, homes.values()))

    async def follow(self) -> None:
        """Run until cancelled."""
        client: Any = self._client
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


def unpin(dask_scheduler: Any, gone: set[str], last: Any) -> bool:
    """Free the tasks whose home has gone. Return whether the key ``last`` had arrived by then.

    Dask offers a task that found no worker at all only to those that it names, even loosely.
    """
    stranded = {}
    for task in dask_scheduler.tasks.values():
        if (
            task.loose_restrictions
            and task.worker_restrictions
            and task.worker_restrictions <= gone
        ):
            task.worker_restrictions = None
            if task.state == "no-worker":
                stranded[task.key] = "released"
    dask_scheduler.transitions(stranded, f"unpin-{uuid.uuid4().hex}")
    return last in dask_scheduler.tasks
