"""Dask's threaded scheduler, in the caller's process."""

from __future__ import annotations

import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import dask
import dask.threaded
from dask.system import CPU_COUNT

from distdeim.engine.base import Engine, Graph
from distdeim.engine.memory import local_budget
from distdeim.engine.progress import Tick

_this_thread = threading.local()


def stop_if_cancelled() -> None:
    """End a long task early once its job has been interrupted."""
    stopped = getattr(_this_thread, "stopped", None)
    if stopped is not None and stopped.is_set():
        raise CancelledError


class ThreadEngine(Engine):
    """Runs graphs on a pool of its own, so that no task outlives the job."""

    remote = False
    workers = 1

    def __init__(self, memory: int | None, threads: int | None = None) -> None:
        super().__init__()
        self.threads = threads or int(dask.config.get("num_workers", None) or CPU_COUNT)
        self.memory = local_budget(memory)
        self._stopped = threading.Event()
        self._pool: ThreadPoolExecutor | None = None

    def __exit__(self, *exception: object) -> None:
        self._stopped.set()
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def _executor(self) -> ThreadPoolExecutor:
        # Made late, because the plan lowers ``threads`` when memory is short.
        if self._pool is None:
            self._pool = ThreadPoolExecutor(
                self.threads, "distdeim", setattr, (_this_thread, "stopped", self._stopped)
            )
        return self._pool

    def run(
        self, graph: Graph, result: Any, hold: list[Any], watch: list[Any], tick: Tick | None
    ) -> tuple[Any, list[Any]]:
        options: dict[str, Any] = {}
        if tick is not None:
            watched = set(watch)
            options["callbacks"] = [(None, None, None, lambda key, *_: tick(key in watched), None)]
        value, *held = dask.threaded.get(graph, [result, *hold], pool=self._executor(), **options)
        return value, held
