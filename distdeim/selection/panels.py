"""The oblique projection, nested so that most of its work is a few fat products.

A *panel* of residual columns comes from the basis, and its blocks from the panel, so the basis is
read once a panel. Nothing is changed in place, so a lost chunk can be computed again.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.matrix.chunked import Matrix, lean
from distdeim.matrix.tasks import Merge
from distdeim.pivoting.decision import Roundoff
from distdeim.slabs import double, times, within

#: Up to this condition number of a frame, leverages have nine digits.
_MOST_CONDITION = 1e6


def projection_weights(picked_rows: Array, done: int) -> Array:
    """Return W such that ``columns @ W`` is the residual of the columns after the first ``done``.

    The residual vanishes on the picked rows.
    """
    coefficients = np.linalg.solve(picked_rows[:, :done], picked_rows[:, done:])
    return np.concatenate([-coefficients, np.eye(picked_rows.shape[1] - done)])


Look = Callable[[Array, int], Any]


def glance(
    slab: Array,
    start: int,
    weights: Array,
    picked: Indices,
    look: Look | None,
    out: Array | None = None,
) -> Any:
    """The step that computes a residual, and looks at it while it is still in the cache."""
    with np.errstate(all="ignore"):  # NaN and infinity are reported properly later.
        residual = times(slab, weights, out)
    residual[within(picked, start, len(residual))] = 0
    return None if look is None else look(residual, start)


@lean
def project(slab: Array, start: int, *arguments: Any, out: Array) -> Any:
    """The same step, where the residual is kept."""
    return glance(slab, start, *arguments, out=out)  # type: ignore[misc]


class Pending(NamedTuple):
    """The projection on included rows, where its result would not fit in memory."""

    weights: Array
    included: Indices


class Residual:
    """Some columns times W, with zeros on the picked rows. Until it is kept, rounds compute it."""

    def __init__(self, columns: Columns, weights: Array, picks: Indices) -> None:
        if pending := columns.pending:
            weights = pending.weights[:, : len(weights)] @ weights
            picks = np.concatenate([pending.included, picks])
        self._source, self._origin = columns.matrix.leading(len(weights)), columns.origin
        self.weights, self._picked = weights, np.sort(picks)
        self._kept: Matrix | None = None
        #: A matrix that is shaped and cut like it.
        self.like = self._source.leading(weights.shape[1])
        #: How many rounds have looked at it.
        self.looks = 0

    @property
    def fits(self) -> bool:
        (rows, cols), like = self.like.shape, self.like
        return rows * cols * double(like.dtype).itemsize <= like.space.spare_bytes

    @cached_property
    def frame(self) -> Array:
        """A triangle F such that the residual times F⁻¹ has orthogonal columns of one length.

        That holds if the basis is orthonormal. Otherwise F is merely well conditioned.
        """
        weights = self.weights
        if self._origin is not None:
            weights = self._origin[:, : len(weights)] @ weights
        frame = np.linalg.qr(weights, mode="r")
        if np.isfinite(frame).all():
            values = np.linalg.svd(frame, compute_uv=False)
            if values[0] / _MOST_CONDITION < values[-1]:
                return np.asarray(frame / values[0])
        return np.eye(len(frame))

    def matrix(self) -> Matrix:
        """Keep it, in scratch if need be."""
        return self._kept or self._keep(None, None)[0]

    def look(self, step: Look, merge: Merge, *, keep: bool = True) -> Any:
        """Return the merged results of a step on its slabs, and keep it if it fits.

        Without ``keep``, the residual of columns in storage is not kept.
        """
        self.looks += 1
        if self._kept:
            return self._kept.reduce(step, merge=merge)
        if (keep or not self._source.stored) and self.fits:
            return self._keep(step, merge)[1]
        return self._source.reduce(glance, self.weights, self._picked, step, merge=merge)

    def _keep(self, step: Look | None, merge: Merge | None) -> tuple[Matrix, Any]:
        arguments = self.weights, self._picked, step
        made = self._source.map(project, *arguments, cols=self.like.shape[1], merge=merge)
        self._kept = made[0]
        return made


class Columns:
    """Columns ``first`` to ``stop`` of the basis, less their projection on all before them."""

    def __init__(
        self,
        matrix: Matrix,
        first: int,
        roundoff: Roundoff,
        *,
        origin: Array | None = None,
        pending: Pending | None = None,
    ) -> None:
        self.matrix, self.first, self.roundoff = matrix, first, roundoff
        #: The W that made the matrix from the basis, and one that it has yet to be multiplied by.
        self.origin, self.pending = origin, pending
        cols = (pending.weights if pending else matrix).shape[1]
        self.stop = first + cols
        self._picked_rows = np.empty((0, cols), double(matrix.dtype))

    def picked_rows(self, picks: Indices) -> Array:
        """Return the rows that were picked for these columns."""
        new = picks[self.first + len(self._picked_rows) :]
        if len(new):
            rows = self.matrix.take(new)
            rows = rows @ self.pending.weights if self.pending else rows
            self._picked_rows = np.concatenate([self._picked_rows, rows])
        return self._picked_rows

    def weights(self, picks: Indices, stop: int) -> tuple[Array, Roundoff]:
        """Return W and the roundoff for the residual of columns ``len(picks)`` to ``stop``."""
        rows = self.picked_rows(picks)[:, : stop - self.first]
        weights = projection_weights(rows, len(rows))
        return weights, self.roundoff.projected(rows, weights)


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

    def __init__(self, base: Columns, width: int) -> None:
        self.base, self._width, self._k, basis = base, width, base.stop, base.matrix
        column_bytes = basis.shape[0] * double(basis.dtype).itemsize
        affordable = basis.space.spare_bytes // column_bytes
        self._panel_width = panel_width(self._k, width, affordable, basis.stored)
        self._panel: Columns | None = None
        #: Whether the last block took more than one round, so that the next is worth keeping.
        self.revisited = False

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
        elif done == 0 and not (self.base.matrix.stored or self.base.pending):  # Nothing to do.
            self._panel = Columns(self.base.matrix.leading(stop), 0, self.base.roundoff)
        else:
            self._panel = None  # Frees its memory for the next.
            weights, roundoff = self.base.weights(picks, stop)
            residual = Residual(self.base, weights, picks)
            self._panel = Columns(residual.matrix(), done, roundoff, origin=residual.weights)
        return self._panel or self.base
