"""Log each stage of a job, and draw its progress bar in a terminal or in Jupyter."""

import contextvars
import html
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from distdeim.errors import logger

#: Advances a stage's bar by so many steps.
Tick = Callable[[int], object]
#: Redraws a bar, given the steps done so far and whether the stage has ended.
Draw = Callable[[int, bool], None]

_REDRAW_SECONDS = 0.25
_CELL = '<td style="text-align:left;padding:0 0.6em 0 0">'


def in_notebook() -> bool:
    """Whether this process is a Jupyter kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class Bars:
    """The progress bars of one job. Stages shorter than ``delay`` seconds get none."""

    def __init__(self, delay: float) -> None:
        self._delay = delay
        self._lines: dict[object, str] = {}
        self._display: Any = None  # IPython's handle to the table of bars.
        self._lock = threading.Lock()

    @contextmanager
    def bar(self, name: str, total: int) -> Iterator[Tick]:
        """Yield the tick of a new bar. A thread draws the bar, so its clock runs between steps."""
        open_bar = self._in_notebook if in_notebook() else self._on_terminal
        draw = open_bar(name, max(total, 1))
        done = 0
        ended = threading.Event()

        def tick(steps: int) -> None:
            nonlocal done
            done += steps

        def keep_drawing() -> None:
            while not ended.wait(_REDRAW_SECONDS):
                draw(min(done, total), False)

        # The context tells a kernel which cell the output belongs to.
        context = contextvars.copy_context()
        thread = threading.Thread(target=context.run, args=(keep_drawing,), daemon=True)
        draw(0, False)
        thread.start()
        try:
            yield tick
            done = total = max(total, 1)
        finally:
            ended.set()
            thread.join()
            draw(min(done, total), True)

    def _on_terminal(self, name: str, total: int) -> Draw:
        from tqdm import tqdm

        layout = "{desc:<22} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        always = {"miniters": 0, "mininterval": 0, "smoothing": 0, "dynamic_ncols": True}
        bar = tqdm(desc=name, total=total, bar_format=layout, delay=self._delay, **always)

        def draw(done: int, ended: bool) -> None:
            bar.update(done - bar.n)
            if ended:
                bar.close()

        return draw

    def _in_notebook(self, name: str, total: int) -> Draw:
        """Draw in plain HTML, which needs no widget extension and stays in a saved notebook."""
        from IPython.display import display

        key, started = object(), time.perf_counter()

        def draw(done: int, ended: bool) -> None:
            seconds = time.perf_counter() - started
            if seconds < self._delay:
                return
            clock = f"{seconds:.1f} s"
            if done < total and ended:
                clock += ", stopped"
            elif 0 < done < total:
                clock += f", {seconds * (total - done) / done:.0f} s left"
            label = f'<div style="min-width:14em">{html.escape(name)}</div>'
            cells = label, f'<progress value="{done}" max="{total}"></progress>', clock
            with self._lock:
                row = "".join(f"{_CELL}{cell}</td>" for cell in cells)
                self._lines[key] = f'<tr style="background:none">{row}</tr>'
                style = "margin:0;width:auto;table-layout:auto;font-size:0.9em"
                content = {
                    "text/html": f'<table style="{style}">{"".join(self._lines.values())}</table>',
                    "text/plain": f"{name}: {done / total:.0%}, {clock}",
                }
                if self._display is None:
                    self._display = display(content, raw=True, display_id=True)
                else:
                    self._display.update(content, raw=True)

        return draw


def unwatched(steps: int) -> None:
    """The tick of a stage without a bar."""


def _someone_is_watching() -> bool:
    return in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """The stages of one job. ``show=None`` draws bars in terminals and notebooks only."""

    def __init__(self, show: bool | None) -> None:
        self.show = _someone_is_watching() if show is None else show
        # Bars that were not asked for appear only for stages that keep the user waiting.
        self._bars = Bars(delay=0.5 if show is None else 0.0)
        self.seconds: dict[str, float] = {}

    @property
    def total(self) -> float:
        return sum(self.seconds.values())

    @contextmanager
    def stage(self, name: str, total: int) -> Iterator[Tick]:
        """Time a stage of ``total`` steps. Yield the tick of its bar."""
        logger.info("%s", name)
        started = time.perf_counter()
        with self._bars.bar(name, total) if self.show else nullcontext(unwatched) as tick:
            yield tick
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - started
