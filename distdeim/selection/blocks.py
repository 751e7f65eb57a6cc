"""One block of the loop, and how a pivot rule is applied to its rows across all chunks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

from distdeim.arrays import Array, Indices
from distdeim.matrix.chunked import Matrix
from distdeim.pivoting.decision import Decision, Roundoff, Rule
from distdeim.pivoting.lu import AdaptiveRule, LURule
from distdeim.pivoting.maxvol import CERTIFIED_WIDTH
from distdeim.selection import tournament
from distdeim.selection.panels import Panels
from distdeim.selection.pool import Pool, pool_room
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


def deim_schedule(k: int) -> Schedule:
    """DEIM steps give the same pivots however many are taken from one projection."""
    return Schedule(DEIM, min(12, k))


class Block:
    """The residual of ``width`` columns after the picks. It is computed once a rule needs it."""

    def __init__(self, panels: Panels, method: Schedule, picks: Indices, width: int) -> None:
        self._panels, self._method, self._picks, self._width = panels, method, picks, width
        self._basis = panels.base.matrix
        self._exact = method.exact or self._basis.resident
        self._entered: tuple[Matrix, Pool] | None = None

    def pick(self, pivoting: Pivoting) -> Indices:
        """Return as many rows as there are columns."""
        weights, roundoff = self._projection
        rule = pivoting.narrow(roundoff)
        if not self._exact and pivoting is not DEIM:
            enter = partial(tournament.plain_entrants, rule=rule)
            merge = partial(tournament.plain_match, rule)
            pool = self._panels.columns(self._picks).residual(weights, self._picks, enter, merge)[1]
            picks: Indices = pool.indices[rule.decide(pool.rows).picks]
        elif wide := pivoting.in_rounds(self._width):
            picks = wide(self._enter(rule)[0], roundoff, Trail())
        else:
            picks = self._decide(rule, 2)[1]
        if len(picks) < self._width:
            raise RankError(len(self._picks) + self._width - 1)
        return picks

    def deim_steps(self) -> tuple[Indices, int]:
        """Return the DEIM steps that are clear, and the width of the block after them, or 0."""
        method, left = self._method, self._basis.shape[1] - len(self._picks)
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
        same = self._exact and (len(picks), width) == (len(self._picks), self._width)
        return self if same else Block(self._panels, self._method, picks, width)

    @cached_property
    def _projection(self) -> tuple[Array, Roundoff]:
        return self._panels.columns(self._picks).weights(
            self._picks, len(self._picks) + self._width
        )

    def _decide(self, rule: Rule, least: int) -> tuple[Decision, Indices]:
        """Return the rule's decision on all rows, and the rows that it picks."""
        block, pool = self._enter(rule)
        decision, pool = tournament.repair(block, rule, pool, least)
        self._entered = block, pool
        return decision, pool.indices[decision.picks]

    def _enter(self, rule: Rule) -> tuple[Matrix, Pool]:
        """Return the residual, and the pool from which to decide first."""
        if self._entered:
            return self._entered
        weights, rows = self._projection[0], self._basis.shape[0]
        columns = self._panels.columns(self._picks)
        # A block in memory that fits the cache needs no tournament.
        if self._basis.resident and 16 * rows * self._method.width <= self._basis.layout.slab_bytes:
            block = columns.residual(weights, self._picks)[0]
            return block, tournament.everyone(block.gather(), 0)
        room = pool_room(columns.matrix.leading(self._width), tournament.MOST_ENTRANTS)
        stride = max(1, 2 * rows // room)
        enter = partial(tournament.entrants, share=room / rows, stride=stride)
        merge = partial(tournament.match, rule, room, stride)
        return columns.residual(weights, self._picks, enter, merge)
