"""Keep BLAS to one thread while Dask supplies the parallelism."""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  Loads SciPy's own BLAS, so that the controller finds it.
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users = 0
#: The caller's setting, while the limit holds.
_before: list[int] | None = None


@functools.cache
def _controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _exchange(threads: list[int]) -> list[int]:
    """Set each library's threads, and return what they were.

    threadpoolctl 3.8 ignores other threads while one has a limit open, and here another thread may
    be the one to undo it. So the change is made within a limit on nothing, which closes at once.
    """
    libraries = _controller().lib_controllers
    before = [library.num_threads for library in libraries]
    with _controller().select(user_api="none").limit():
        for library, count in zip(libraries, threads, strict=True):
            library.set_num_threads(count)
    return before


def _count_users(change: int) -> None:
    """The setting belongs to the process: the first user makes it and the last one undoes it."""
    global _users, _before
    with _lock:
        _users += change
        if _users > 0 and _before is None:
            _before = _exchange([1] * len(_controller()))
        elif _users <= 0 and _before is not None:
            _exchange(_before)
            _before = None


@contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS to one thread, and put the caller's setting back afterwards."""
    _count_users(+1)
    try:
        yield
    finally:
        _count_users(-1)


@contextmanager
def all_threads() -> Iterator[None]:
    """Lift the limit for one large factorization between passes, unless another job runs."""
    _count_users(-1)
    try:
        yield
    finally:
        _count_users(+1)
