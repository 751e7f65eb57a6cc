"""The block loop: project the next columns, pick as many rows, and go on.

It serves arrays in memory and chunks on a cluster alike.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.matrix.chunked import Matrix
from distdeim.pivoting.decision import Roundoff, Rule
from distdeim.pivoting.greedy import Span
from distdeim.pivoting.lu import AdaptiveRule, LURule
from distdeim.pivoting.maxvol import CERTIFIED_WIDTH, MaxVolRule
from distdeim.pivoting.qr import QRRule
from distdeim.selection import tournament
from distdeim.selection.methods import Method, RuleName
from distdeim.selection.panels import Columns, Panels
from distdeim.selection.pool import Pool, pool_room
from distdeim.selection.wide_maxvol import exchange_rounds
from distdeim.selection.wide_qr import greedy_rounds
from distdeim.slabs import double

NO_ROWS = np.empty(0, np.int64)


class RankError(Exception):
    """The columns ran out of independent directions."""

    def __init__(self, column: int) -> None:
        #: The basis is dependent within its columns up to this one.
        self.column = column


@dataclass(frozen=True)
class Advance:
    """How far the loop has come."""

    picks: Indices
    #: Whether a loop started from these picks repeats no panel.
    restartable: bool


class BlockLoop:
    """Picks one row for each column of ``basis``, continuing from ``picks``."""

    def __init__(self, basis: Matrix, method: Method, roundoff: Roundoff, picks: Indices = NO_ROWS):
        self.method, self.picks, self.k = method, picks, basis.shape[1]
        self.rule_name, self.width, self.adaptive = method.schedule(self.k)
        self.exact = method.exact or basis.resident
        # A block in memory that fits the cache needs no tournament.
        self._direct = (
            basis.resident and 16 * basis.shape[0] * self.width <= basis.layout.slab_bytes
        )
        self._panels = Panels(basis, roundoff, self.width)
        #: The width of the next block, where an adaptive step has already found it.
        self._promised = 0

    def __iter__(self) -> Iterator[Advance]:
        if self.width == self.k > CERTIFIED_WIDTH and self.exact and not self.adaptive:
            # One wide block: the basis is its own residual, and each round is a checkpoint.
            base = self._panels.base
            for picks in self._wide(base.matrix, base.roundoff, self.picks):
                yield Advance(picks, True)
            return
        while len(self.picks) < self.k:
            new = self._next_block()  # Its block is freed before the next is made.
            self.picks = np.concatenate([self.picks, new])
            yield Advance(self.picks, not self._panels.holds_next(len(self.picks)))

    def _rule(self, name: RuleName, roundoff: Roundoff) -> Rule:
        if name == "maxvol":
            return MaxVolRule(roundoff, self.method.delta)
        return QRRule(roundoff) if name == "qr" else LURule(roundoff)

    def _next_block(self) -> Indices:
        done, variable = len(self.picks), self.method.b == "auto"
        left = self.k - done
        width, self._promised = self._promised, 0
        # The paper takes DEIM steps once fewer than b columns remain.
        narrowest = 2 if variable else self.width
        name = "lu" if self.adaptive and left < narrowest else self.rule_name
        look_first = self.adaptive and not width and name != "lu"
        width = width or min(self.width, left)
        columns = self._panels.columns(self.picks)
        weights, roundoff = columns.weights(self.picks, done + width)
        rule = self._rule(name, roundoff)
        exact = self.exact or name == "lu"  # A tournament of single columns is exact anyway.

        if not exact and not look_first:
            enter = partial(tournament.plain_entrants, rule=rule)
            merge = partial(tournament.plain_match, rule)
            pool = columns.residual(weights, self.picks, enter, merge)[1]
            return self._complete(pool.indices[rule.decide(pool.rows).picks], width)

        first_rule = rule
        most = width if variable else 2
        if look_first:
            steps = min(left - narrowest + 1, width, CERTIFIED_WIDTH)
            first_rule = AdaptiveRule(roundoff, self.method.rho, most, steps)
        block, pool = self._enter(columns, weights, first_rule)
        if look_first:
            decision, pool = tournament.repair(block, first_rule, pool, most + 1)
            wanted = decision.next_width if variable else decision.next_width and self.width
            if len(decision.picks) or wanted != width or not exact:
                self._promised = min(wanted, left - len(decision.picks))
                return self._complete(pool.indices[decision.picks], 0 if wanted else 1)
        if width > CERTIFIED_WIDTH and name != "lu":
            *_, picks = self._wide(block, roundoff, NO_ROWS)
            return picks
        decision, pool = tournament.repair(block, rule, pool, 2)
        return self._complete(pool.indices[decision.picks], width)

    def _enter(self, columns: Columns, weights: Array, rule: Rule) -> tuple[Matrix, Pool]:
        """Return the next block, and the pool from which to decide first."""
        rows, width = columns.matrix.shape[0], weights.shape[1]
        if self._direct:
            block = columns.residual(weights, self.picks)[0]
            return block, tournament.everyone(block.gather(), 0)
        room = pool_room(columns.matrix.leading(width), tournament.MOST_ENTRANTS)
        stride = max(1, 2 * rows // room)
        enter = partial(tournament.entrants, share=room / rows, stride=stride)
        merge = partial(tournament.match, rule, room, stride)
        return columns.residual(weights, self.picks, enter, merge)

    def _wide(self, block: Matrix, roundoff: Roundoff, picks: Indices) -> Iterator[Indices]:
        """Yield the picks of a block that is too wide for certificates, as they come."""
        width = block.shape[1]
        if self.rule_name == "qr":
            known = block.take(picks) if len(picks) else np.empty((0, width), double(block.dtype))
            span = Span(np.linalg.qr(known.T).Q.T)
            for new in greedy_rounds(block, span, width - len(picks), picks, roundoff):
                picks = np.concatenate([picks, new])
                yield picks
            yield self._complete(picks, width)
            return
        try:
            for advance in BlockLoop(block, Method("deim"), roundoff, picks):
                picks = advance.picks
                if advance.restartable:
                    yield picks
        except RankError:
            self._complete(NO_ROWS, width)
        yield from exchange_rounds(block, picks, self.method.delta)

    def _complete(self, picks: Indices, wanted: int) -> Indices:
        if len(picks) < wanted:
            raise RankError(min(len(self.picks) + wanted, self.k) - 1)
        return picks
