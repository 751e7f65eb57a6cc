"""The sites that ``include`` and ``candidates`` list, with their names and distances."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices
from distdeim.errors import warn
from distdeim.io.fields import load_field
from distdeim.io.fingerprints import content_stamp
from distdeim.labels import tables
from distdeim.labels.axes import Places, plain_heading
from distdeim.labels.lists import named_rows
from distdeim.labels.matching import listed
from distdeim.labels.site_tables import Located, SiteTable
from distdeim.runtime.locations import StorageOptions

if TYPE_CHECKING:
    import pandas as pd

#: A warning names at most this many pairs of sites.
_MOST_PAIRS = 3


@dataclass(frozen=True)
class SiteList:
    """What one option lists. Its sites are numbered through all of its tables."""

    #: All rows that it names, in order, as long as it is not known which rows have data.
    rows: Indices
    tables: tuple[SiteTable, ...]

    @classmethod
    def parse(cls, given: object, places: Places, option: str, storage: StorageOptions) -> SiteList:
        found: list[SiteTable] = []

        def locate(keys: tables.Keys, details: pd.DataFrame | None) -> Located:
            found.append(SiteTable(places, option, keys, details))
            return found[-1].located(NO_ROWS)

        load = partial(load_field, option=option, storage_options=storage, use="list")
        return cls(named_rows(given, places, option, load, locate), tuple(found))

    @property
    def names(self) -> Array:
        return np.concatenate([np.empty(0, str), *(table.names for table in self.tables)])

    def _in_tables(self, missing: Indices) -> Located:
        parts, first = [], 0
        for table in self.tables:
            found = table.located(missing)
            parts.append(found._replace(sites=found.sites + first))
            first += table.count
        return Located.joined(parts)

    def located(self, missing: Indices) -> Located:
        """Return the entries in the order given. A row that no table lists has the site -1."""
        before = self._in_tables(NO_ROWS)
        moved = self._in_tables(missing) if len(missing) else before
        others = self.rows[~np.isin(self.rows, before.rows)]
        rest = Located(np.full(len(others), -1), others, np.zeros(len(others)))
        # A site keeps its place in the order, although it may have moved to other rows.
        stood_at = np.append(before.rows[np.searchsorted(before.sites, moved.sites)], others)
        by_row = np.argsort(self.rows)
        positions = by_row[np.searchsorted(self.rows, stood_at, sorter=by_row)]
        order = np.argsort(positions, kind="stable")
        return Located(*(np.append(*pair)[order] for pair in zip(moved, rest, strict=True)))

    def described(self, site: int) -> str:
        for table in self.tables:
            if site < table.count:
                return table.described(site)
            site -= table.count
        raise IndexError(site)

    def column(self, heading: str) -> pd.Series | None:
        """Return a further column of its tables, if they all have it."""
        import pandas as pd

        found = []
        for table in self.tables:
            columns = () if table.details is None else table.details.items()
            by_heading = {plain_heading(name): column for name, column in columns}
            if (column := by_heading.get(plain_heading(heading))) is None:
                return None
            found.append(column)
        return pd.concat(found) if found else None


class SiteLabels(NamedTuple):
    """What is known of the site of each row that a network reads. Results pickle this class.

    Each is None if the call gave nothing of the kind.
    """

    names: Array | None = None
    existing: Array | None = None
    distances: Array | None = None
    #: Whether the distances are kilometres, and not in the units of the coordinates.
    in_kilometres: bool = False

    def columns(self) -> dict[str, Array]:
        """Return what is known, by its heading in the network's table and in its store."""
        columns = {"name": self.names, "existing": self.existing}
        columns["distance_km" if self.in_kilometres else "distance"] = self.distances
        return {heading: values for heading, values in columns.items() if values is not None}

    @classmethod
    def from_columns(cls, read: Callable[[str], Array | None]) -> SiteLabels:
        """Undo ``columns``. ``read`` returns the column with a heading, or else None."""
        if (kilometres := read("distance_km")) is not None:
            return cls(read("name"), read("existing"), kilometres, in_kilometres=True)
        return cls(read("name"), read("existing"), read("distance"))


NO_SITE_LABELS = SiteLabels()


@dataclass(frozen=True)
class NamedSites:
    """The existing stations and the candidates, on their rows.

    The arrays have an entry for each row of each site, and the stations come first. Where sites
    share a row, the first entry counts.
    """

    lists: Sequence[SiteList]
    rows: Indices
    existing: Array
    #: The number of each entry's site in its list, or -1.
    sites: Indices
    names: Array
    distances: Array

    @classmethod
    def of(cls, lists: Sequence[SiteList], missing: Indices) -> NamedSites:
        """``lists`` holds that of ``include``, and then that of ``candidates`` if it is given."""
        found = [each.located(missing) for each in lists]
        sites, rows, distances = map(np.concatenate, zip(*found, strict=True))
        names = [np.append(x.names, "")[own.sites] for x, own in zip(lists, found, strict=True)]
        existing = np.arange(len(rows)) < len(found[0].rows)
        return cls(lists, rows, existing, sites, np.concatenate(names), distances)

    @property
    def included(self) -> Indices:
        rows = self.rows[self.existing]
        return rows[np.sort(np.unique(rows, return_index=True)[1])]

    @property
    def allowed(self) -> Indices | None:
        """The rows on which sensors may stand, in ascending order, or None without candidates."""
        return np.unique(self.rows) if len(self.lists) > 1 else None

    def first_entries(self, rows: Indices) -> Indices:
        """Return the entry that counts for each row, or -1 if the row has none."""
        distinct, firsts = np.unique(self.rows, return_index=True)
        at = np.searchsorted(distinct, rows)
        return np.where(np.append(distinct, -1)[at] == rows, np.append(firsts, -1)[at], -1)

    def request(self) -> dict[str, str]:
        """Return digests of the candidates, and of the names and positions of all sites."""
        stamps = {}
        if (allowed := self.allowed) is not None:
            stamps["candidates"] = f"{len(allowed)} indices, {content_stamp(allowed)[:16]}"
        if self.distances.any() or (self.names != "").any():
            text = "\0".join(self.names.tolist()).encode("utf-8", "replace")
            keys = (x for each in self.lists for table in each.tables for x in table.keys.values())
            numbers = [each.astype(float) for each in keys if each.dtype.kind in "iuf"]
            stamps["sites"] = content_stamp(np.frombuffer(text, np.uint8), self.rows, *numbers)[:16]
        return stamps

    def warn_of_shared_cells(self) -> None:
        """Warn of different sites on one row. A station may be among the candidates too."""
        first = self.first_entries(self.rows)
        in_tables = (self.sites >= 0) & (self.sites[first] >= 0)
        # A site is known by its name, or else by its distance from the cell.
        has_same_place = np.isclose(self.distances, self.distances[first])
        is_same = (self.names == self.names[first]) & ((self.names != "") | has_same_place)
        shared = np.flatnonzero(in_tables & ~is_same)
        lost = {(self.existing[entry], self.sites[entry]): entry for entry in shared}
        if not lost:
            return
        entries = list(lost.values())[:_MOST_PAIRS]
        pairs = [
            f"{self._described(n)} shares a cell with {self._described(first[n])}" for n in entries
        ]
        more = f", and so do {len(lost) - len(pairs)} more" if len(lost) > len(pairs) else ""
        warn(
            f"The site {'; '.join(pairs)}{more}. A cell holds one sensor, which gets the name and "
            "the cost of the site that is listed first. The other site is left out."
        )

    def _described(self, entry: int | np.integer) -> str:
        own = self.lists[0 if self.existing[entry] else 1]
        return own.described(self.sites[entry]).removeprefix("the site ")

    def labels(self, rows: Indices, sizes: Indices, existing: Array) -> SiteLabels:
        """Describe a network's rows, given how many each sensor reads, and whether it exists."""
        if not len(self.rows):
            return NO_SITE_LABELS
        numbers = np.repeat(np.arange(1, len(sizes) + 1), sizes)
        entries = self.first_entries(rows)
        # The rows of a group that no site lists take an entry of another of its rows.
        for number in np.unique(numbers[entries < 0]):
            own = entries[numbers == number]
            entries[numbers == number] = np.where(own < 0, own.max(), own)
        spheres = [table.on_sphere for each in self.lists for table in each.tables]
        by_position = any(each is not None for each in spheres)
        distances = np.append(self.distances, 0)[entries] if by_position else None
        names = None
        if (self.names != "").any():
            sites = [(self.existing[n], self.sites[n]) if n >= 0 else None for n in entries]
            names = _distinct(np.append(self.names, "")[entries], sites, numbers)
        return SiteLabels(names, existing[numbers - 1], distances, any(spheres))


def _distinct(names: Array, sites: Sequence[object], numbers: Indices) -> Array:
    """Name a sensor that has no name by its number, and add that number to a repeated name."""
    owners = Counter(name for name, _ in set(zip(names.tolist(), sites, strict=True)) if name)
    if repeated := [name for name, count in owners.items() if count > 1]:
        warn(
            f"Several sites of the network are called {listed(repeated)}, so the number of the "
            "sensor is added to their names. Give each site a name of its own."
        )
    first_number = dict(zip(sites[::-1], numbers[::-1].tolist(), strict=True))
    found = [
        f"{name} ({first_number[site]})" if name in repeated else name or f"sensor {number}"
        for name, site, number in zip(names.tolist(), sites, numbers.tolist(), strict=True)
    ]
    return np.array(found)
