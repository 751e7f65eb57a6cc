"""The block discrete empirical interpolation method, in memory and on a cluster alike.

Gidisu and Hochstenbach, "Block Discrete Empirical Interpolation Methods", arXiv:2208.02213. With
the QR rule this loop is the paper's B-DEIM-RRQR, and with the MaxVol rule its B-DEIM-MaxVol. The
adaptive step makes them AdapBlock-RRQR and AdapBlock-MaxVol. ``methods.py`` has the table.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.progress import Tick, unwatched
from distdeim.runtime.slabs import dense, times
from distdeim.selection import pivot_rules, tournament
from distdeim.selection.constraints import UNCONSTRAINED, Constraints, NoAllowedRowError, RowMask
from distdeim.selection.panels import Panels, Residual, ResidualColumns
from distdeim.selection.pivot_rules import AdaptiveRule, Decision, LURule, PivotRule, Roundoff
from distdeim.store.checkpoints import Checkpoints


def block_deim(U: ResidualColumns, schedule: Schedule, log: PivotLog) -> Indices:
    """Return s, one row for each of the k columns of U, continuing from the picks in the log."""
    k, b, s = U.stop, schedule.width, log.picks
    panels = Panels(U, b)
    while (j := len(s)) < k:
        # The next b columns, less their interpolant on the rows s:
        # X = U[:, j : j + b] − U[:, :j] U[s, :j]⁻¹ U[s, j : j + b]
        X = Block(panels, schedule, s, min(b, k - j))
        if schedule.adaptive:
            # DEIM steps while one entry stands out, and then a block where several are close.
            t, width = X.deim_steps()
            s = log.extend(t, panels)
            if not width:
                continue
            X = X.following(s, width)
        # As many rows of X as it has columns, by pivoted QR or MaxVol.
        t = X.pick(schedule.rule)
        s = log.extend(t, panels)
    return s


class PivotLog:
    """The rows picked so far. The log saves them in checkpoints, and advances a progress bar.

    It starts with the picks of an interrupted job. Without arguments, it is a plain empty list.
    """

    def __init__(
        self, checkpoints: Checkpoints | None = None, name: str = "", tick: Tick = unwatched
    ) -> None:
        self._checkpoints, self._name, self._tick = checkpoints or Checkpoints(), name, tick
        self.picks: Indices = (self._checkpoints.recall(name) or {}).get("indices", NO_ROWS)
        self._shown = 0

    def extend(self, new: Indices, panels: Panels | None = None) -> Indices:
        """Append picks, and return all of them.

        No checkpoint is saved within a panel, since a resumed job would compute the panel again.
        """
        if len(new):
            picks = np.concatenate([self.picks, new])
            self.move_to(picks, checkpoint=not (panels and panels.holds_next(len(picks))))
        return self.picks

    def move_to(self, picks: Indices, *, checkpoint: bool = True) -> None:
        """Replace all picks, as an exchange of rows requires."""
        if checkpoint:
            self._checkpoints.remember(self._name, {"indices": picks})
        self._tick(len(picks) - self._shown)
        self.picks, self._shown = picks, len(picks)


class RankError(Exception):
    """The columns of the basis up to and including ``column`` are linearly dependent."""

    def __init__(self, column: int) -> None:
        self.column = column


WideRule = Callable[[Matrix, Roundoff, PivotLog], Indices]


@dataclass(frozen=True)
class Pivoting:
    """A pivot rule in its two forms. Both return too few picks if the block's rank is too low.

    A block is *narrow* if it has at most ``MAX_TOURNAMENT_WIDTH`` columns, and otherwise *wide*.
    """

    #: Makes the rule that picks among rows in memory. A tournament extends it to all chunks.
    narrow: Callable[[Roundoff], PivotRule]
    #: Finds the same picks by passes of its own, where a tournament would be slow.
    wide: WideRule | None = None

    def wide_form(self, width: int) -> WideRule | None:
        """Return the wide form, if a block of this width needs it."""
        return self.wide if width > pivot_rules.MAX_TOURNAMENT_WIDTH else None


DEIM = Pivoting(LURule)


@dataclass(frozen=True)
class Schedule:
    """A method with its parameters fixed for one basis."""

    rule: Pivoting
    #: The number of columns in the widest block.
    width: int
    #: Whether the winners of a tournament are checked against all rows.
    exact: bool = True
    adaptive: bool = False
    #: An adaptive method calls an entry close if it is at least this share of the largest.
    rho: float = 1.0
    #: Whether an adaptive block is as wide as the number of close entries.
    variable_width: bool = False
    #: The loop consults them only if a pick can bar other rows.
    constraints: Constraints = UNCONSTRAINED

    def within(self, k: int) -> Schedule:
        """Return the schedule for a basis of only k columns."""
        return deim_schedule(1) if k == 1 else replace(self, width=min(self.width, k))


def deim_schedule(k: int) -> Schedule:
    """Return classical DEIM. It runs in blocks, since LU of a block gives the same pivots."""
    return Schedule(DEIM, min(12, k))


class Block:
    """The residual of the ``width`` columns that follow the picks, computed when first needed."""

    def __init__(self, panels: Panels, schedule: Schedule, picks: Indices, width: int) -> None:
        self._panels, self._schedule, self._picks, self._width = panels, schedule, picks, width
        self._pool: tournament.Pool | None = None

    def pick(self, pivoting: Pivoting) -> Indices:
        """Return as many rows as the block has columns."""
        pivots = self._pivots(pivoting)
        if len(pivots) < self._width:
            raise RankError(len(self._picks) + self._width - 1)
        return self._replace_barred(pivots, pivoting)

    def deim_steps(self) -> tuple[Indices, int]:
        """Return the pivots that stand out clearly, and the width of the block after them, or 0."""
        schedule = self._schedule
        cols_left = self._panels.base.stop - len(self._picks)
        narrowest = 2 if schedule.variable_width else schedule.width
        most_close = self._width if schedule.variable_width else 2
        if cols_left < narrowest:  # The paper takes DEIM steps once fewer than b columns remain.
            return self.pick(DEIM), 0
        steps = min(cols_left - narrowest + 1, self._width, pivot_rules.MAX_TOURNAMENT_WIDTH)
        _, roundoff = self._weights_and_roundoff
        rule = AdaptiveRule(roundoff, schedule.rho, most_close, steps)
        decision, pivots = self._decide(rule, rows_per_choice=most_close + 1)
        if not len(pivots) and not decision.next_width:
            raise RankError(len(self._picks))
        accepted = schedule.constraints.allowed_prefix(self._picks, pivots)
        if len(pivots) and not len(accepted):  # The pivot is barred, so take the best allowed row.
            return Block(self._panels, schedule, self._picks, 1).pick(DEIM), 0
        if len(accepted) < len(pivots) or not decision.next_width:
            return accepted, 0
        width = decision.next_width if schedule.variable_width else schedule.width
        return pivots, min(width, cols_left - len(pivots))

    def following(self, picks: Indices, width: int) -> Block:
        """Return the block after these picks. An unchanged block is reused with its work."""
        same = self._schedule.exact and (len(picks), width) == (len(self._picks), self._width)
        return self if same else Block(self._panels, self._schedule, picks, width)

    @cached_property
    def _weights_and_roundoff(self) -> tuple[Array, Roundoff]:
        stop = len(self._picks) + self._width
        return self._panels.columns(self._picks).weights(self._picks, stop)

    @cached_property
    def _residual(self) -> Residual:
        weights, _ = self._weights_and_roundoff
        return Residual(self._panels.columns(self._picks), weights, self._picks)

    def _pivots(self, pivoting: Pivoting) -> Indices:
        """Apply the pivot rule to the rows of all chunks."""
        _, roundoff = self._weights_and_roundoff
        rule = pivoting.narrow(roundoff)
        if not self._schedule.exact and pivoting is not DEIM:
            return tournament.unchecked_winners(self._residual, rule)
        if wide := pivoting.wide_form(self._width):
            return wide(self._residual.matrix(), roundoff, PivotLog())
        return self._decide(rule, rows_per_choice=2)[1]

    def _decide(self, rule: PivotRule, rows_per_choice: int) -> tuple[Decision, Indices]:
        """Run the tournament. Return the rule's decision on all rows, and the rows it picks."""
        block, pool = self._residual, self._pool or self._first_pool(rule)
        decision, self._pool = tournament.decide_exactly(block, rule, pool, rows_per_choice)
        self._panels.revisited = block.passes > 1
        return decision, self._pool.indices[decision.picks]

    def _first_pool(self, rule: PivotRule) -> tournament.Pool:
        block, basis = self._residual, self._panels.base.matrix
        block_entries = basis.shape[0] * self._schedule.width
        fits_cache = block_entries * np.dtype(complex).itemsize <= basis.layout.slab_bytes
        if basis.resident and fits_cache and block.fits:  # So small a block needs no tournament.
            return tournament.all_rows(block.matrix().gather(), 0)
        return tournament.first_pool(block, rule, keep=self._panels.revisited)

    def _replace_barred(self, pivots: Indices, pivoting: Pivoting) -> Indices:
        """Accept the pivots in order. From the first that is barred, choose among allowed rows.

        The accepted rows are projected out of the block, the barred rows are set to zero, and the
        same rule picks again. For LU and QR, each pivot is thus the best of the allowed rows.
        """
        constraints, picks = self._schedule.constraints, self._picks
        accepted = constraints.allowed_prefix(picks, pivots)
        if constraints.row_filter is None or len(accepted) == len(pivots):
            return pivots
        _, roundoff = self._weights_and_roundoff
        block, applied = self._residual.matrix(), 0
        while len(accepted) < len(pivots):
            picks = np.concatenate([picks, accepted])
            taken = np.concatenate([constraints.include, picks])
            rows = dense(block.take(pivots))
            weights = _null_space(rows[: len(accepted)])
            width = weights.shape[1]
            # The rows that the first ``applied`` picks bar are zero already.
            allowed = partial(constraints.row_filter, picks=taken, new=taken[applied:])
            block = block.map(_project_allowed, weights, allowed, cols=width)[0]
            roundoff, applied = roundoff.projected(rows, weights), len(taken)
            panels = Panels(ResidualColumns(block, 0, roundoff), width)
            pivots = Block(panels, Schedule(pivoting, width), NO_ROWS, width)._pivots(pivoting)
            accepted = constraints.allowed_prefix(picks, pivots)
        if len(pivots) < block.shape[1]:
            raise NoAllowedRowError(len(constraints.include) + len(picks) + len(pivots))
        return np.concatenate([picks[len(self._picks) :], pivots])


def _project_allowed(
    slab: Array, start: int, weights: Array, allowed: RowMask, *, out: Array
) -> None:
    """The step that computes ``slab @ weights``, with zeros in the rows that are not allowed."""
    times(slab, weights, out)
    out[~allowed(np.arange(start, start + len(out)))] = 0


def _null_space(rows: Array) -> Array:
    """Return an orthonormal basis N of the null space of p independent rows of a block X.

    Pivoted QR of X N continues that of X after those rows, since N is orthonormal. So does LU,
    since column i of N involves only the first p + i + 1 columns of X.
    """
    count, width = rows.shape
    last_axes = np.eye(width)[:, count:][:, ::-1]
    return np.linalg.qr(np.hstack([rows.conj().T, last_axes])).Q[:, count:][:, ::-1].copy()
