"""The exceptions, the warning and the log that users see."""

import inspect
import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

logger = logging.getLogger("distdeim")


class InputError(ValueError):
    """The input or an option is unusable. The message names the cause and the remedy."""


class StorageError(OSError):
    """A read or write failed while a job ran. The message names the path."""


class DistdeimWarning(UserWarning):
    """The result is valid, but may not be what the caller meant to ask for."""


#: What a warning is about, if a caller within the package may want to leave it out.
Topic = Literal["gaps", "rank"] | None

_withheld: ContextVar[list[tuple[str, Topic]] | None] = ContextVar("withheld", default=None)

#: Dask, pandas and xarray swap the process's warning filters while they build a graph or decode
#: a table. Two threads that do so at once leave the wrong filters behind, so they take turns.
one_at_a_time = threading.RLock()


def warn(message: str, topic: Topic = None) -> None:
    """Issue a ``DistdeimWarning`` that points at the caller's line, outside this package."""
    if (messages := _withheld.get()) is not None:
        messages.append((message, topic))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("distdeim."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DistdeimWarning, stacklevel=level)


@contextmanager
def withholding_warnings() -> Iterator[list[tuple[str, Topic]]]:
    """Collect this thread's warnings in place of issuing them. Other threads notice nothing."""
    messages: list[tuple[str, Topic]] = []
    token = _withheld.set(messages)
    try:
        yield messages
    finally:
        _withheld.reset(token)


@contextmanager
def warning_once(but: Topic) -> Iterator[None]:
    """Issue each distinct warning at the end, except those on one topic."""
    with withholding_warnings() as messages:
        yield
    for message, topic in dict.fromkeys(messages):
        if topic != but:
            warn(message, topic)


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split())
