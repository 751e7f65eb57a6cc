"""One block of the loop, and how a pivot rule is applied to its rows across all chunks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

from distdeim.arrays import Array, Indices
from distdeim.matrix.chunked import Matrix
from distdeim.pivoting.decision import Decision, Roundoff, Rule
from distdeim.pivoting.lu import AdaptiveRule, LURule
from distdeim.pivoting.maxvol import CERTIFIED_WIDTH
from distdeim.selection import tournament
from distdeim.selection.panels import Panels, Residual
from distdeim.selection.pool import Pool
from distdeim.selection.trail import Trail


class RankError(Exception):
    """The columns ran out of independent directions."""

    def __init__(self, column: int) -> None:
        #: The basis is dependent within its columns up to this one.
        self.column = column


@dataclass(frozen=True)
class Pivoting:
    """A pivot rule. Either form returns too few picks if the block's rank is too low."""

    #: Decides among some rows, with a certificate against all others.
    narrow: Callable[[Roundoff], Rule]
    #: The same picks, in rounds of its own, where certificates would be slow.
    wide: Callable[[Matrix, Roundoff, Trail], Indices] | None = None

    def in_rounds(self, width: int) -> Callable[[Matrix, Roundoff, Trail], Indices] | None:
        """Return the wide form, if a block of this width needs it."""
        return self.wide if width > CERTIFIED_WIDTH else None


DEIM = Pivoting(LURule)


@dataclass(frozen=True)
class Schedule:
    """A method, settled for one basis."""

    rule: Pivoting
    #: Of the widest block.
    width: int
    exact: bool = True
    adaptive: bool = False
    rho: float = 1.0
    #: Whether an adaptive block is as wide as the number of close entries.
    variable: bool = False

    def within(self, k: int) -> Schedule:
        """Return the schedule for fewer columns."""
        return deim_schedule(1) if k == 1 else replace(self, width=min(self.width, k))


def deim_schedule(k: int) -> Schedule:
    """DEIM steps give the same pivots however many are taken from one projection."""
    return Schedule(DEIM, min(12, k))


class Block:
    """The residual of ``width`` columns after the picks. It is computed once a rule needs it."""

    def __init__(self, panels: Panels, method: Schedule, picks: Indices, width: int) -> None:
        self._panels, self._method, self._picks, self._width = panels, method, picks, width
        self._basis = panels.base.matrix
        self._pool: Pool | None = None

    def pick(self, pivoting: Pivoting) -> Indices:
        """Return as many rows as there are columns."""
        roundoff = self._projection[1]
        rule = pivoting.narrow(roundoff)
        if not self._method.exact and pivoting is not DEIM:
            enter = partial(tournament.plain_entrants, rule=rule)
            pool = self._residual.look(enter, partial(tournament.plain_match, rule))
            picks: Indices = pool.indices[rule.decide(pool.rows).picks]
        elif wide := pivoting.in_rounds(self._width):
            picks = wide(self._residual.matrix(), roundoff, Trail())
        else:
            picks = self._decide(rule, 2)[1]
        if len(picks) < self._width:
            raise RankError(len(self._picks) + self._width - 1)
        return picks

    def deim_steps(self) -> tuple[Indices, int]:
        """Return the DEIM steps that are clear, and the width of the block after them, or 0."""
        method, left = self._method, self._panels.base.stop - len(self._picks)
        narrowest, most = (2, self._width) if method.variable else (method.width, 2)
        if left < narrowest:  # The paper takes DEIM steps once fewer than b columns remain.
            return self.pick(DEIM), 0
        steps = min(left - narrowest + 1, self._width, CERTIFIED_WIDTH)
        rule = AdaptiveRule(self._projection[1], method.rho, most, steps)
        decision, picks = self._decide(rule, most + 1)
        if not len(picks) and not decision.next_width:
            raise RankError(len(self._picks))
        width = decision.next_width if method.variable else decision.next_width and method.width
        return picks, min(width, left - len(picks))

    def following(self, picks: Indices, width: int) -> Block:
        """Return the block after these picks. If that is this one, its work is not repeated."""
        same = self._method.exact and (len(picks), width) == (len(self._picks), self._width)
        return self if same else Block(self._panels, self._method, picks, width)

    @cached_property
    def _projection(self) -> tuple[Array, Roundoff]:
        return self._panels.columns(self._picks).weights(
            self._picks, len(self._picks) + self._width
        )

    @cached_property
    def _residual(self) -> Residual:
        return Residual(self._panels.columns(self._picks), self._projection[0], self._picks)

    def _decide(self, rule: Rule, least: int) -> tuple[Decision, Indices]:
        """Return the rule's decision on all rows, and the rows that it picks."""
        pool = self._pool or self._enter(rule)
        decision, self._pool = tournament.repair(self._residual, rule, pool, least)
        self._panels.revisited = self._residual.looks > 1
        return decision, self._pool.indices[decision.picks]

    def _enter(self, rule: Rule) -> Pool:
        block, basis = self._residual, self._basis
        cached = 16 * basis.shape[0] * self._method.width <= basis.layout.slab_bytes
        # A block in memory that fits the cache needs no tournament.
        if basis.resident and cached and block.fits:
            return tournament.everyone(block.matrix().gather(), 0)
        return tournament.enter(block, rule, keep=self._panels.revisited)
