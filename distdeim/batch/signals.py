"""Stop on SIGTERM as on Ctrl-C: by an exception, so that every ``with`` block tidies up."""

from __future__ import annotations

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class Terminated(KeyboardInterrupt):
    """The process received SIGTERM, as batch systems send before they kill a job."""


@contextmanager
def stop_on_sigterm() -> Iterator[None]:
    """Raise ``Terminated`` in the main thread at the first SIGTERM, and ignore any others.

    Batch systems and wrappers often send several, which would cut the tidying short.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def stop(number: int, frame: FrameType | None) -> None:
        signal.signal(signal.SIGTERM, lambda *_: None)
        raise Terminated

    def again(number: int) -> None:
        if sys.unraisablehook is lost:  # The command has not ended meanwhile.
            os.kill(os.getpid(), number)

    def lost(event: sys.UnraisableHookArgs) -> None:
        """Python drops an exception that lands in a finalizer, so send that signal again."""
        if not isinstance(event.exc_value, KeyboardInterrupt):
            usual(event)
            return
        if (number := exit_status(event.exc_value) - 128) == signal.SIGTERM:
            signal.signal(number, stop)
        threading.Timer(0.05, again, [number]).start()

    usual, sys.unraisablehook = sys.unraisablehook, lost
    previous = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        sys.unraisablehook = usual
        signal.signal(signal.SIGTERM, previous)


def exit_status(stop: KeyboardInterrupt) -> int:
    """Return the shell's status for a stop: 143 after SIGTERM, 130 after Ctrl-C."""
    return 128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT)


def stop_message(stop: KeyboardInterrupt) -> str:
    """Return one line that says how to go on. An output notes its checkpoints on the exception."""
    notes = getattr(stop, "__notes__", None)
    advice = notes[-1] if notes else "Nothing was kept; only a job with an output can resume."
    return f"{'Terminated' if isinstance(stop, Terminated) else 'Interrupted'}. {advice}"
