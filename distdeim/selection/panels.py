"""The residual of each block of columns, computed so that most work is in a few large products.

A *panel* is a run of columns several blocks wide, from which the earlier picks have been projected
out. Each panel is computed from the basis, and each block from its panel, so the basis is read once
for each panel. Nothing is changed in place, so a lost chunk can be computed again.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.runtime.matrix import Matrix, lean
from distdeim.runtime.slabs import double_dtype, times, within
from distdeim.runtime.tasks import Merge, Summary
from distdeim.selection.pivot_rules import Roundoff

#: Up to this condition number of ``Residual.r_factor``, leverages are accurate to nine digits.
_MOST_CONDITION = 1e6


def _inspect_residual(
    slab: Array,
    start: int,
    weights: Array,
    picked: Indices,
    inspect: Callable[[Array, int], object] | None,
    out: Array | None = None,
) -> Any:
    """The step that computes a residual, and inspects it while it is still in the cache."""
    with np.errstate(all="ignore"):  # NaN and infinity are reported properly later.
        residual = times(slab, weights, out)
    residual[within(picked, start, len(residual))] = 0
    return None if inspect is None else inspect(residual, start)


#: The same step for a residual that is kept. It writes to ``out``, and so makes no temporary.
#: ``partial`` makes a copy, because ``lean`` marks its argument in place.
_keep_residual = lean(partial(_inspect_residual))


class PendingProjection(NamedTuple):
    """The projection that removes included rows, deferred because its result would not fit."""

    weights: Array
    included: Indices


class Residual:
    """Columns times W, with zeros on the picked rows. Until it is kept, each pass computes it."""

    def __init__(self, columns: ResidualColumns, weights: Array, picks: Indices) -> None:
        if pending := columns.pending:
            weights = pending.weights[:, : len(weights)] @ weights
            picks = np.concatenate([pending.included, picks])
        self._source, self._from_basis = columns.matrix.leading(len(weights)), columns.from_basis
        self.weights, self._picked = weights, np.sort(picks)
        self._kept: Matrix | None = None
        #: A matrix with the shape and the chunks of the residual.
        self.like = self._source.leading(weights.shape[1])
        #: How many times ``reduce`` has been called.
        self.passes = 0

    @property
    def fits(self) -> bool:
        """Whether the residual can be kept in memory."""
        rows, cols = self.like.shape
        return rows * cols * double_dtype(self.like.dtype).itemsize <= self.like.space.spare_bytes

    @cached_property
    def r_factor(self) -> Array:
        """The R of the residual's QR factorization, scaled to norm 1. It needs no pass.

        It is the true factor only if the basis is orthonormal, but it is always well conditioned.
        """
        weights = self.weights
        if self._from_basis is not None:
            weights = self._from_basis[:, : len(weights)] @ weights
        r_factor = np.linalg.qr(weights, mode="r")
        if np.isfinite(r_factor).all():
            values = np.linalg.svd(r_factor, compute_uv=False)
            if values[0] / _MOST_CONDITION < values[-1]:
                return np.asarray(r_factor / values[0])
        return np.eye(len(r_factor))

    def matrix(self) -> Matrix:
        """Return the residual as a matrix, kept in memory or else in scratch."""
        if self._kept is None:
            arguments = self.weights, self._picked, None
            self._kept = self._source.map(_keep_residual, *arguments, cols=self.like.shape[1])[0]
        return self._kept

    def reduce(
        self, step: Callable[[Array, int], Summary], merge: Merge[Summary], *, keep: bool = True
    ) -> Summary:
        """Run a step on all slabs of the residual, and keep the residual if it fits in memory.

        Without ``keep``, a residual of columns in storage is not kept.
        """
        self.passes += 1
        if self._kept:
            return self._kept.reduce(step, merge=merge)
        source, arguments = self._source, (self.weights, self._picked, step)
        if not self.fits or (source.stored and not keep):
            return source.reduce(_inspect_residual, *arguments, merge=merge)
        cols = self.like.shape[1]
        self._kept, summary = source.map(_keep_residual, *arguments, cols=cols, merge=merge)
        return summary


@dataclass(eq=False)
class ResidualColumns:
    """Columns ``first`` to ``stop`` of the basis, less their interpolant from earlier columns."""

    matrix: Matrix
    first: int
    roundoff: Roundoff
    #: ``matrix`` is the basis times ``from_basis``, and has yet to be projected by ``pending``.
    from_basis: Array | None = None
    pending: PendingProjection | None = None

    def __post_init__(self) -> None:
        cols = (self.pending.weights if self.pending else self.matrix).shape[1]
        self.stop = self.first + cols
        self._picked_rows = np.empty((0, cols), double_dtype(self.matrix.dtype))

    def weights(self, picks: Indices, stop: int) -> tuple[Array, Roundoff]:
        """Return W and the roundoff for the residual of columns ``len(picks)`` to ``stop``.

        That residual is the columns up to ``stop`` times W, and it vanishes on the picked rows.
        """
        if len(new := picks[self.first + len(self._picked_rows) :]):  # Fetch each row only once.
            rows = self.matrix.take(new)
            rows = rows @ self.pending.weights if self.pending else rows
            self._picked_rows = np.concatenate([self._picked_rows, rows])
        picked, done = self._picked_rows[:, : stop - self.first], len(self._picked_rows)
        coefficients = np.linalg.solve(picked[:, :done], picked[:, done:])
        weights = np.concatenate([-coefficients, np.eye(picked.shape[1] - done)])
        return weights, self.roundoff.projected(picked, weights)


def panel_width(k: int, width: int, affordable: int, stored: bool) -> int:
    """Return the width of a panel, or ``k`` if blocks should come straight from the basis.

    Wider panels mean fewer reads of the basis, but more work for each block. The two costs balance
    near √(k b), and panels pay only if there are many blocks. A basis in storage costs more to
    read, so its panels are as wide as the ``affordable`` number of columns allows.
    """
    if not stored and k < 16 * width:
        return k
    best = k // 2 if stored else round(0.85 * math.sqrt(k * width))
    panel = min(best + width // 2, affordable - width) // width * width
    return panel if panel >= (3 if stored else 2) * width else k


class Panels:
    """Supplies the columns from which each block of at most ``width`` is projected."""

    def __init__(self, base: ResidualColumns, width: int) -> None:
        self.base, self._width, self._k = base, width, base.stop
        basis = base.matrix
        column_bytes = basis.shape[0] * double_dtype(basis.dtype).itemsize
        affordable = basis.space.spare_bytes // column_bytes
        self._panel_width = panel_width(self._k, width, affordable, basis.stored)
        self._panel: ResidualColumns | None = None
        #: Whether the last block took several passes. The next block is then worth keeping.
        self.revisited = False

    def holds_next(self, done: int) -> bool:
        """Whether the current panel holds the block after ``done`` picks."""
        return self._panel is not None and self._panel.stop >= min(done + self._width, self._k)

    def columns(self, picks: Indices) -> ResidualColumns:
        """Return the columns from which to compute the next block: a panel, or else the basis."""
        done = len(picks)
        if self.holds_next(done):
            return self._panel or self.base
        stop = min(done + self._panel_width, self._k)
        if self._panel_width == self._k or done + self._width >= self._k:
            self._panel = None
        elif done == 0 and not (self.base.matrix.stored or self.base.pending):
            # Nothing has been picked yet, so the first panel is a view of the basis. A view is slow
            # to read, so it takes the odd blocks, and all later panels have the full width.
            stop = (self._k - 1) % self._panel_width // self._width * self._width + self._width
            self._panel = ResidualColumns(self.base.matrix.leading(stop), 0, self.base.roundoff)
        else:
            self._panel = None  # Free the old panel before the new one is allocated.
            weights, roundoff = self.base.weights(picks, stop)
            residual = Residual(self.base, weights, picks)
            self._panel = ResidualColumns(residual.matrix(), done, roundoff, residual.weights)
        return self._panel or self.base
