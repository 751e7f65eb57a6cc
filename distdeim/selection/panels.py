"""The oblique projection, nested so that most of its work is a few fat products.

A *panel* of residual columns comes from the basis, and its blocks from the panel, so the basis is
read once a panel. Nothing is changed in place, so a lost chunk can be computed again.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.matrix.chunked import Matrix, lean, multiply
from distdeim.pivoting.decision import Roundoff
from distdeim.slabs import double, within


def projection_weights(picked_rows: Array, done: int) -> Array:
    """Return W such that ``columns @ W`` is the residual of the columns after the first ``done``.

    The residual vanishes on the picked rows.
    """
    coefficients = np.linalg.solve(picked_rows[:, :done], picked_rows[:, done:])
    return np.concatenate([-coefficients, np.eye(picked_rows.shape[1] - done)])


@lean
def project(
    slab: Array,
    start: int,
    weights: Array,
    picked: Indices,
    then: Callable[[Array, int], Any] | None,
    *,
    out: Array,
) -> Any:
    """The step that computes a residual, and looks at it while it is still in the cache."""
    with np.errstate(all="ignore"):  # NaN and infinity are reported properly later.
        multiply(slab, start, weights, out=out)
    out[within(picked, start, len(out))] = 0
    return None if then is None else then(out, start)


class Columns:
    """Columns ``first`` to ``stop`` of the basis, less their projection on all before them."""

    def __init__(self, matrix: Matrix, first: int, roundoff: Roundoff) -> None:
        self.matrix, self.first, self.roundoff = matrix, first, roundoff
        self.stop = first + matrix.shape[1]
        self._picked_rows = np.empty((0, matrix.shape[1]), double(matrix.dtype))

    def picked_rows(self, picks: Indices) -> Array:
        """Return the rows that were picked for these columns."""
        new = picks[self.first + len(self._picked_rows) :]
        if len(new):
            self._picked_rows = np.concatenate([self._picked_rows, self.matrix.take(new)])
        return self._picked_rows

    def weights(self, picks: Indices, stop: int) -> tuple[Array, Roundoff]:
        """Return W and the roundoff for the residual of columns ``len(picks)`` to ``stop``."""
        rows = self.picked_rows(picks)[:, : stop - self.first]
        weights = projection_weights(rows, len(rows))
        return weights, self.roundoff.projected(rows, weights)

    def residual(
        self, weights: Array, picks: Indices, then: Any = None, merge: Any = None
    ) -> tuple[Matrix, Any]:
        """Return the columns times W, and the merged results of ``then`` on its slabs."""
        columns = self.matrix.leading(len(weights))
        return columns.map(
            project, weights, np.sort(picks), then, cols=weights.shape[1], merge=merge
        )


def panel_width(k: int, width: int, affordable: int, stored: bool) -> int:
    """Return the width of a panel, or ``k`` if blocks should come straight from the basis.

    Reading the basis for each panel and the panel for each block balance near √(k b), and writing
    panels pays only if there are many blocks. A basis in storage is dearer to read, so its panels
    are as wide as memory allows.
    """
    if not stored and k < 16 * width:
        return k
    best = k // 2 if stored else round(0.85 * math.sqrt(k * width))
    panel = min(best + width // 2, affordable - width) // width * width
    return panel if panel >= (3 if stored else 2) * width else k


class Panels:
    """Supplies the columns from which each block of at most ``width`` is projected."""

    def __init__(self, basis: Matrix, roundoff: Roundoff, width: int) -> None:
        self.base, self._width, self._k = Columns(basis, 0, roundoff), width, basis.shape[1]
        column_bytes = basis.shape[0] * double(basis.dtype).itemsize
        affordable = basis.space.spare_bytes // column_bytes
        self._panel_width = panel_width(self._k, width, affordable, basis.stored)
        self._panel: Columns | None = None

    def holds_next(self, done: int) -> bool:
        """Whether the panel at hand holds the block after ``done`` picks."""
        return self._panel is not None and self._panel.stop >= min(done + self._width, self._k)

    def columns(self, picks: Indices) -> Columns:
        """Return the narrowest projection that holds the next block."""
        done = len(picks)
        if self.holds_next(done):
            return self._panel or self.base
        stop = min(done + self._panel_width, self._k)
        if self._panel_width == self._k or done + self._width >= self._k:
            self._panel = None
        elif done == 0 and not self.base.matrix.stored:  # Nothing to project yet.
            self._panel = Columns(self.base.matrix.leading(stop), 0, self.base.roundoff)
        else:
            self._panel = None  # Frees its memory for the next.
            weights, roundoff = self.base.weights(picks, stop)
            self._panel = Columns(self.base.residual(weights, picks)[0], done, roundoff)
        return self._panel or self.base
