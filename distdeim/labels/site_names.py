"""Match readings to a network's rows by the names of its sites."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.errors import InputError, warn
from distdeim.labels import geography, matching
from distdeim.labels.axes import VARIABLE
from distdeim.labels.labelled import ROW_NUMBER
from distdeim.labels.matching import listed, plain_text
from distdeim.labels.tables import Keys


def _comparable(name: str) -> str:
    """Return a name without what retyping changes. A spreadsheet also drops leading zeros."""
    return re.sub(r"^0+(?=\d+$)", "", plain_text(name))


def respelt(given: Array, known: Array) -> Array:
    """Spell names as the known ones are, where retyping alone makes them differ."""
    ours: dict[str, list[str]] = {}
    for name in dict.fromkeys(known.tolist()):
        ours.setdefault(_comparable(name), []).append(name)
    distinct, which = np.unique(given, return_inverse=True)
    alike = [ours.get(_comparable(name), []) for name in distinct.tolist()]
    found = [x[0] if len(x) == 1 else name for x, name in zip(alike, distinct, strict=True)]
    return np.array(found, str)[which]


@dataclass(frozen=True)
class SiteNames:
    """The name of the site of each of the rows ``indices``, whose labels are in ``table``."""

    names: Array
    indices: Indices
    table: Mapping[str, Array]
    #: The input's stacked variables, of which a site need not read all.
    variables: Sequence[str] = ()

    def count_in(self, given: Array) -> int:
        """Return how many of the sites some labels name."""
        return int(np.isin(np.unique(self.names), respelt(np.unique(given), self.names)).sum())

    def rows(self, given: Array, keys: Keys) -> Indices:
        """Return the row of each name, or -1. Warn of unknown names, and of absent sites.

        A site may have several rows, which ``keys`` such as the variable must then tell apart.
        """
        given = respelt(given, self.names)
        further = [name for name in keys if name in self.table and self._is_within_sites(name)]
        ours = [self.names, *(self.table[name] for name in further)]
        codes, found = matching.common_codes(ours, [given, *(keys[name] for name in further)])
        if len(np.unique(codes)) < len(codes):
            needed = [x for x in self.table if x not in ("index", "sensor") and self._varies(x)]
            raise InputError(
                "The readings are labelled by the names of the sites, but a site has several "
                f"sensors. Label them by {listed(needed[:1] or [ROW_NUMBER])} too."
            )
        if unknown := np.setdiff1d(given, self.names).tolist():
            warn(unused_readings(unknown, self.names.tolist()))
        if VARIABLE in further and (
            strange := np.setdiff1d(keys[VARIABLE], self.variables).tolist()
        ):
            warn(unused_readings(strange, list(self.variables)))
        silent = np.flatnonzero(~np.isin(codes, found))
        if labels := [", ".join(str(column[row]) for column in ours) for row in silent]:
            warn(f"There are no readings for {listed(labels)}, so that counts as failed.")
        return np.where(found < 0, -1, self.indices[np.argsort(codes)[found]])

    def _varies(self, label: str) -> bool:
        """Whether a label differs between the rows of one site."""
        pairs = set(zip(self.names.tolist(), self.table[label].astype(str).tolist(), strict=True))
        return len(pairs) > len(set(self.names.tolist()))

    def _is_within_sites(self, label: str) -> bool:
        """Whether a label chooses among a site's readings. A logged position does not."""
        is_position = geography.role(label, {}) or geography.direction(label, {})
        return label == VARIABLE or self._varies(label) or not (is_position or label == ROW_NUMBER)


def unused_readings(unknown: list[str], known: list[str]) -> str:
    """Return the warning for readings under labels that are not known, with any likely spelling."""
    guesses = ((name, difflib.get_close_matches(name, known, 1)) for name in unknown[:8])
    hints = [
        f" Is {name[:40]!r} meant to be {close[0][:40]!r}?" for name, close in guesses if close
    ]
    return (
        f"No sensor is labelled {listed(unknown)}, so those readings are not used."
        f"{''.join(hints[:3])} Correct the labels, or remove those readings."
    )
