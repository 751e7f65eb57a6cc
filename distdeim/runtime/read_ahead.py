"""Overlap the reads from an object store, where each request waits for tens of milliseconds."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Value = TypeVar("Value")


def read_ahead(reads: Iterable[Callable[[], Value]], ahead: int) -> Iterator[Value]:
    """Yield the result of each read in order, while the next ``ahead`` reads run on threads."""
    if not ahead:
        yield from (read() for read in reads)
        return
    pool = ThreadPoolExecutor(ahead + 1, "distdeim-read")
    started: deque[Future[Value]] = deque()
    try:
        for read in reads:
            started.append(pool.submit(read))
            if len(started) > ahead:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
    finally:
        # The garbage collector may close this generator in any thread, so it must not wait.
        pool.shutdown(wait=False, cancel_futures=True)
