"""Read a ``cost`` that covers only the candidates, and perhaps the existing stations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices
from distdeim.errors import InputError
from distdeim.labels import tables
from distdeim.labels.alignment import Field
from distdeim.labels.axes import Places
from distdeim.labels.labelled import ROW_NUMBER, Labelled
from distdeim.labels.matching import listed
from distdeim.labels.nearest import Cells
from distdeim.labels.site_names import respelt
from distdeim.labels.site_tables import SiteTable, as_names
from distdeim.sensors.named_sites import NamedSites, SiteList

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class SiteCosts:
    """A ``cost`` that covers only the listed sites. An existing station that it lacks is free.

    It is known by the sites of each list, or by the lines of a table of its own, or both.
    """

    by_list: Sequence[Array] = ()
    table: SiteTable | None = None
    by_line: Array | None = None

    @classmethod
    def of_column(cls, heading: str, lists: Sequence[SiteList]) -> SiteCosts | None:
        """Return the costs in a column of the candidates' table, if it has such a column."""
        columns = [each.column(heading) for each in lists]
        if columns[1] is None:
            return None
        absent = (np.full(len(each.names), np.nan) for each in lists)
        return cls([y if x is None else _numbers(x) for x, y in zip(columns, absent, strict=True)])

    @classmethod
    def of_field(
        cls, field: Field, lists: Sequence[SiteList], places: Places, given: object
    ) -> SiteCosts | None:
        """Return the costs by name, by position or in order. Return None if they cover all rows.

        ``given`` is the option ``candidates``.
        """
        import pandas as pd

        candidates = lists[1]
        if isinstance(field, Labelled) and len(field.shape) == 1 and field.labels:
            own = {x.name: x.values for x in field.labels if x.dims}
            field = pd.DataFrame({**own, tables.CHOSEN: field.whole()})
        if isinstance(field, pd.Series) and _is_column(field, given):
            field = field.loc[cast(pd.DataFrame, given).index].to_numpy()
        if isinstance(field, pd.Series | pd.DataFrame):
            frame = field.to_frame(tables.CHOSEN) if isinstance(field, pd.Series) else field
            if frame.shape[1] == 1 and _are_row_numbers(frame.index, candidates, places):
                field = frame.loc[candidates.rows].to_numpy()
            elif frame.shape[1] > 1 or not tables.is_default_index(frame.index):
                return cls._of_table(tables.index_as_columns(frame), lists, places)
        elif not isinstance(field, np.ndarray | list | tuple):
            return None
        if getattr(field, "size", None) == places.length:
            return None
        return cls._in_order(np.asarray(field, object).reshape(-1), lists, places)

    @classmethod
    def _in_order(
        cls, values: Array, lists: Sequence[SiteList], places: Places
    ) -> SiteCosts | None:
        """Take a value for each site of the candidates, and for each row that no table lists."""
        import pandas as pd

        stations, candidates = lists
        entries = candidates.located(NO_ROWS)
        starts = np.flatnonzero((entries.sites < 0) | (np.diff(entries.sites, prepend=-1) != 0))
        if len(values) not in (len(starts), len(candidates.names)) or len(values) == places.length:
            return None
        costs, free = _numbers(pd.Series(values)), np.full(len(stations.names), np.nan)
        if len(values) == len(candidates.names):
            return cls([free, costs])
        sites, rows = entries.sites[starts], entries.rows[starts]
        by_site = np.full(len(candidates.names), np.nan)
        by_site[sites[sites >= 0]] = costs[sites >= 0]
        plain = SiteTable(places, "cost", {ROW_NUMBER: rows[sites < 0]}, None)
        return cls([free, by_site], plain, costs[sites < 0])

    @classmethod
    def _of_table(
        cls, frame: pd.DataFrame, lists: Sequence[SiteList], places: Places
    ) -> SiteCosts | None:
        known = np.concatenate([each.names for each in lists])
        known = known[known != ""]
        keys, rest = tables.split_keys(frame, places, "cost")
        chosen = tables.values_heading(rest, "cost")
        names = {x: respelt(as_names(rest[x]), known) for x in rest if x != chosen and len(known)}
        hits = {heading: np.isin(each, known).sum() for heading, each in names.items()}
        heading = max(hits, key=hits.__getitem__) if any(hits.values()) else None
        by_name = heading is not None and len(np.unique(names[heading])) == len(frame)
        if not by_name and not _lists_some_places(keys, places):
            return None
        rest = rest[[chosen]] if chosen else rest.drop(columns=[] if heading is None else [heading])
        if (numeric := tables.numeric_columns(rest, "cost")).shape[1] != 1:
            raise InputError(
                f"cost has the columns {listed(frame.columns)}. Head the costs 'cost', or name "
                "their column as FILE:NAME."
            )
        values = _numbers(numeric.iloc[:, 0])
        if not by_name:
            return cls(table=SiteTable(places, "cost", keys, None), by_line=values)
        cost_of = dict(zip(names[heading].tolist(), values, strict=True))
        if absent := [name for name in lists[1].names.tolist() if name not in cost_of]:
            raise InputError(
                f"cost has no entry for the candidate {listed(absent)}. Give it one, or NaN to "
                "rule it out."
            )
        return cls(
            [np.array([cost_of.get(x, np.nan) for x in each.names.tolist()]) for each in lists]
        )

    def of_rows(self, sites: NamedSites, missing: Indices) -> Array:
        """Return the cost of each of the allowed rows."""
        rows = np.unique(sites.rows)
        entries = sites.first_entries(rows)
        existing, numbers = sites.existing[entries], sites.sites[entries]
        costs, covered = np.full(len(rows), np.nan), np.zeros(len(rows), bool)
        for by_site, own in zip(self.by_list, (existing, ~existing), strict=False):
            here = own & (numbers >= 0)
            costs[here], covered[here] = by_site[numbers[here]], True
        if self.table is not None and self.by_line is not None:
            found = self.table.located(missing)
            _, at, lines = np.intersect1d(rows, found.rows, return_indices=True)
            costs[at], covered[at] = self.by_line[found.sites[lines]], True
        if len(absent := rows[~covered & ~existing & ~np.isin(rows, missing)]):
            raise InputError(
                f"cost has no entry for the candidate in row {absent[0]}. Give it one, or NaN to "
                "rule it out."
            )
        return np.where(existing & np.isnan(costs), 0, costs)


def _lists_some_places(keys: tables.Keys, places: Places) -> bool:
    """Whether each line of a table is one place, and the lines are too few for all places."""
    first = places.unstacked[0]
    are_places = len(first.shape) == 1 or tables.keys_suffice(keys, first)
    if not keys or not (are_places or Cells.located_by(first, keys)):
        return False
    return len(next(iter(keys.values()))) < min(each.node_count for each in places.unstacked)


def _is_column(costs: pd.Series, table: object) -> bool:
    """Whether costs have the index of the table of candidates, in any order."""
    import pandas as pd

    if not isinstance(table, pd.DataFrame):
        return False
    is_unique = costs.index.is_unique and table.index.is_unique
    return bool(is_unique and len(costs) == len(table) and costs.index.isin(table.index).all())


def _are_row_numbers(index: pd.Index, candidates: SiteList, places: Places) -> bool:
    if candidates.tables or index.dtype.kind not in "iu" or tables.integer_label(places):
        return False
    return np.array_equal(np.sort(index), np.sort(candidates.rows))


def _numbers(column: pd.Series) -> Array:
    numeric = tables.numeric_columns(column.to_frame("cost"), "cost")
    values: Array = numeric["cost"].to_numpy(float, na_value=np.nan)
    if len(bad := values[values < 0]):
        raise InputError(f"cost is {bad[0]:g} for a site. Pass costs above zero.")
    return values
