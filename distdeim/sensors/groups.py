"""The rows that one instrument reads together. A group is known by its first row."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distdeim.arrays import Indices


@dataclass(frozen=True)
class Groups:
    #: The rows that have data, group after group, in the order of their first rows.
    rows: Indices
    #: Where each group begins among those, and where the last one ends.
    edges: Indices

    @classmethod
    def of(cls, codes: Indices, missing: Indices) -> Groups:
        """Rows of the same code are a group. One with a negative code is alone."""
        rows = np.delete(np.arange(len(codes)), missing)
        codes = np.where(codes[rows] < 0, -1 - rows, codes[rows])
        _, first, which = np.unique(codes, return_index=True, return_inverse=True)
        order = np.argsort(first[which], kind="stable")
        return cls(rows[order], np.flatnonzero(np.diff(first[which][order], prepend=-1, append=-1)))

    @cached_property
    def firsts(self) -> Indices:
        return self.rows[self.edges[:-1]]

    @cached_property
    def largest(self) -> int:
        return int(np.diff(self.edges).max())

    def members(self, sites: Indices) -> Indices:
        """Return a line of rows for each group. A short one is filled with -1."""
        numbers = np.searchsorted(self.firsts, sites)
        at = self.edges[numbers, None] + np.arange(self.largest)
        return np.where(at < self.edges[numbers + 1, None], self.rows.take(at, mode="clip"), -1)

    def holding(self, rows: Indices) -> Indices:
        """Return the groups of some rows, once each, in the order of those rows."""
        order = np.argsort(self.rows)
        at = order[np.searchsorted(self.rows, rows, sorter=order)]
        sites = self.firsts[np.searchsorted(self.edges, at, side="right") - 1]
        return sites[np.sort(np.unique(sites, return_index=True)[1])]
