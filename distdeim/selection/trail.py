"""The picks so far, as checkpoints and progress bars are told of them."""

import numpy as np

from distdeim.arrays import NO_ROWS, Indices
from distdeim.engine.progress import Tick, unwatched
from distdeim.selection.panels import Panels
from distdeim.store.checkpoints import Checkpoints


class Trail:
    """It starts where a stopped job left off. Without arguments it is empty, and tells nobody."""

    def __init__(
        self, checkpoints: Checkpoints | None = None, name: str = "", tick: Tick = unwatched
    ) -> None:
        self._checkpoints, self._name, self._tick = checkpoints or Checkpoints(), name, tick
        self.picks: Indices = (self._checkpoints.recall(name) or {}).get("indices", NO_ROWS)
        self._shown = 0

    def extend(self, new: Indices, panels: Panels | None = None) -> Indices:
        """Add picks, and return all. No checkpoint falls within a panel, which it would repeat."""
        if len(new):
            picks = np.concatenate([self.picks, new])
            self.move_to(picks, checkpoint=not (panels and panels.holds_next(len(picks))))
        return self.picks

    def move_to(self, picks: Indices, *, checkpoint: bool = True) -> None:
        if checkpoint:
            self._checkpoints.remember(self._name, {"indices": picks})
        self._tick(len(picks) - self._shown)
        self.picks, self._shown = picks, len(picks)
