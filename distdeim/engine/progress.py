"""Log each stage of a job, and show it as a progress bar."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from distdeim.engine.bars import Bars, in_notebook
from distdeim.errors import logger

Tick = Callable[[int], object]


def unwatched(steps: int) -> None:
    """The tick of a stage without a bar."""


def _someone_is_watching() -> bool:
    return in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """The stages of one job. ``show=None`` draws bars in terminals and notebooks only."""

    def __init__(self, show: bool | None) -> None:
        self.show = _someone_is_watching() if show is None else show
        # Unasked, bars appear only for stages that keep the user waiting.
        self._bars = Bars(delay=0.5 if show is None else 0.0)
        self.seconds: dict[str, float] = {}

    @property
    def total(self) -> float:
        return sum(self.seconds.values())

    @contextmanager
    def stage(self, name: str, total: int) -> Iterator[Tick]:
        """Time a stage of ``total`` steps. Yield what advances its bar."""
        logger.info("%s", name)
        started = time.perf_counter()
        with self._bars.bar(name, total) if self.show else nullcontext(unwatched) as tick:
            yield tick
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - started
