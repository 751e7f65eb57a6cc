"""Dask's threaded scheduler, in the caller's process."""

from __future__ import annotations

import threading
import weakref
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import dask
import dask.threaded
import numpy as np
from dask.system import CPU_COUNT

from distdeim.arrays import Array
from distdeim.engine.base import Engine, Graph
from distdeim.engine.memory import local_budget
from distdeim.engine.progress import Tick

_this_thread = threading.local()


def stop_if_cancelled() -> None:
    """End a long task early once its job has been interrupted."""
    stopped = getattr(_this_thread, "stopped", None)
    if stopped is not None and stopped.is_set():
        raise CancelledError


def recycled(size: int) -> Array:
    """Return bytes to fill. The system clears fresh ones, at a fifth of the cost of decoding them.

    A job's own thread gets its last ones again, once no array refers to them.
    """
    if not hasattr(_this_thread, "bytes"):  # Any other would hold them after the job.
        return np.empty(size, np.uint8)
    if len(_this_thread.bytes) != size or _this_thread.lent() is not None:
        _this_thread.bytes = b""  # First, so that the thread never holds two.
        _this_thread.bytes = np.empty(size, np.uint8).data
    # Every view of an array over a buffer has that array as its base.
    lent = np.frombuffer(_this_thread.bytes, np.uint8)
    _this_thread.lent = weakref.ref(lent)
    return lent


def _begin_thread(stopped: threading.Event) -> None:
    _this_thread.stopped, _this_thread.bytes, _this_thread.lent = stopped, b"", lambda: None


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
                self.threads, "distdeim", _begin_thread, (self._stopped,)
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
