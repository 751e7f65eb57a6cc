"""Tables of named sites, and the rows of a matrix that stand for them.

A site that is given by its position moves to the nearest cell that has data. Which cells have data
is known only after the first pass, so the search has two stages. The first finds the cells around
each site, and refuses a site outside the domain before anything is read. The second chooses among
those cells, and searches again only for a site that has none with data.

A site stands for all rows at its cell, in every stacked variable, unless further columns of the
table, such as "variable" or "depth", narrow that down.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from distdeim.arrays import NO_ROWS, Array, Indices
from distdeim.errors import InputError
from distdeim.labels import geography, matching
from distdeim.labels.axes import VARIABLE, Places, plain_heading
from distdeim.labels.labelled import ROW_NUMBER, is_blank
from distdeim.labels.lookup import places_of_lines
from distdeim.labels.nearest import Cells, Neighbours
from distdeim.labels.tables import Keys, is_remark
from distdeim.labels.times import as_dates

if TYPE_CHECKING:
    import pandas as pd

#: The ``plain_heading`` of a column of names, the likeliest first.
_NAME_HEADINGS = (
    r"name_?",
    r"(station|site|sensor|location|buoy|well|probe)[-_.]?name",
    r"station|site|location|label|buoy|well|probe",
    r"((station|site|sensor|wmo)[-_.]?)?(id|code|no|nr|number)|stn",
)
_SURELY_NAMES = re.compile(r"name|^(station|site)$")
#: Positions that differ by less than this share of a cell are equal but for rounding.
_ROUNDING = 1e-3


class Located(NamedTuple):
    """An entry for each row of each site: the site's number, the row, and their distance."""

    sites: Indices
    rows: Indices
    #: In kilometres on a sphere, and otherwise in the units of the coordinates.
    distances: Array

    @classmethod
    def joined(cls, parts: list[Located]) -> Located:
        """Put the entries of several parts in the order of the sites."""
        empty = cls(NO_ROWS, NO_ROWS, np.empty(0))
        sites, rows, distances = map(np.concatenate, zip(empty, *parts, strict=True))
        order = np.argsort(sites, kind="stable")
        return cls(sites[order], rows[order], distances[order])

    @classmethod
    def of_lists(cls, found: list[Indices]) -> Located:
        """Return the entries of sites that lie exactly on their rows."""
        sites = np.repeat(np.arange(len(found)), [len(rows) for rows in found])
        return cls(sites, np.concatenate([NO_ROWS, *found]), np.zeros(len(sites)))


@dataclass(frozen=True)
class _Search:
    """The search for some sites in one variable, whose first row is ``start``."""

    variable: Places
    start: int
    cells: Cells
    #: The numbers of the sites in their table, and their points.
    sites: Indices
    points: Array
    #: What is added to the first row of a cell to give the rows that the sites read there.
    offsets: Indices
    near: Neighbours
    reach: Array

    def _rows(self, cells: Indices) -> Indices:
        """Return the rows of some cells, along a new last axis."""
        at = dict(zip(self.cells.dims, np.unravel_index(cells, self.cells.shape), strict=True))
        grid = self.variable.shape
        first = np.ravel_multi_index(tuple(at.get(dim, 0) for dim in range(len(grid))), grid)
        return np.asarray(self.start + np.asarray(first)[..., None] + self.offsets)

    def _has_data(self, missing: Indices, cells: Indices) -> Array:
        return np.asarray(~_among(self._rows(cells), missing).all(axis=-1))

    def nearest(self, missing: Indices, only: Indices | None = None) -> Neighbours:
        """Return each site's nearest cell with data. ``only`` asks for an exact search for some."""
        has_data = partial(self._has_data, missing) if len(missing) else None
        if only is not None:
            return self.cells.scanned(self.points[only], 1, has_data)
        cells, distances = self.near
        if has_data:
            distances = np.where(has_data(cells), distances, np.inf)
        best = Neighbours(cells, distances).best(1)
        known = np.where(np.isfinite(self.near.distances), self.near.distances, 0).max(axis=1)
        if len(lost := np.flatnonzero(np.isinf(best.distances[:, 0]) & (known < self.reach))):
            best.cells[lost], best.distances[lost] = self.nearest(missing, lost)
        return best

    def located(self, missing: Indices) -> Located:
        """Return the rows with data of the sites that have any within their reach."""
        cells, distances = (each[:, 0] for each in self.nearest(missing))
        kept = distances <= self.reach
        sites, cells, distances = self.sites[kept], cells[kept], distances[kept]
        lengths = self.cells.lengths(
            np.where(distances > _ROUNDING * self.reach[kept], distances, 0)
        )
        found = list(self._rows(cells))
        if self._has_coincident_cells and len(cells):  # As the components of a solver's unknowns.
            same = places_of_lines(self.variable, self.cells.labels(cells), "")
            found = [np.intersect1d(self.start + rows, self._rows_like(rows)) for rows in same]
        entries = Located.of_lists(found)
        with_data = ~_among(entries.rows, missing)
        which = entries.sites[with_data]
        return Located(sites[which], entries.rows[with_data], lengths[which])

    def _rows_like(self, rows: Indices) -> Indices:
        """Return the rows that the sites would read in the cells of these rows."""
        at = np.unravel_index(rows, self.variable.shape)[self.cells.dims[0]]
        return self._rows(at).ravel()

    @property
    def _has_coincident_cells(self) -> bool:
        if len(self.cells.dims) > 1:
            return False
        cells, distances = self.near
        same = (x[:, 1:] == x[:, :-1] for x in self.cells.labels(cells).values())
        distinct = (cells[:, 1:] != cells[:, :-1]) & np.isfinite(distances[:, 1:])
        return bool(np.logical_and.reduce([distinct, *same]).any())


def _among(rows: Indices, ascending: Indices) -> Array:
    """Like ``np.isin``, without any array as long as the second argument."""
    if not len(ascending):
        return np.zeros(rows.shape, bool)
    return np.asarray(ascending.take(np.searchsorted(ascending, rows), mode="clip") == rows)


class SiteTable:
    """The lines of a table, or a list of positions, as sites.

    ``keys`` say where the sites are, and ``details`` holds the table's other columns.
    """

    def __init__(
        self, places: Places, option: str, keys: Keys, details: pd.DataFrame | None
    ) -> None:
        self._places, self._option, self.keys, self.details = places, option, keys, details
        self.count = len(next(iter(keys.values())))
        #: The name of each site, which may be empty.
        self.names = np.full(self.count, "") if details is None else _names_in(details)
        self._searches = list(self._searches_by_position() or ())
        self._labelled = None if self._searches else self._by_labels()
        self._found: dict[int, Located] = {}

    @property
    def on_sphere(self) -> bool | None:
        """Whether the distances are kilometres. It is None if the sites are given by labels."""
        return self._searches[0].cells.on_sphere if self._searches else None

    def located(self, missing: Indices) -> Located:
        """Return the rows of the sites, given the rows without data. Refuse a site without any."""
        if self._labelled is not None:
            return self._labelled
        # Rows without data are only ever added, so their number tells the calls apart.
        if (found := self._found.get(len(missing))) is None:
            found = Located.joined([search.located(missing) for search in self._searches])
            self._found[len(missing)] = found
        if len(far := np.setdiff1d(np.arange(self.count), found.sites)):
            raise self._too_far(far, missing)
        return found

    def _by_labels(self) -> Located:
        if ROW_NUMBER in self.keys:
            return Located.of_lists(list(self.keys[ROW_NUMBER][:, None]))
        found = places_of_lines(self._places, self.keys, self._option)
        if lost := [line for line, rows in enumerate(found) if self.names[line] and not len(rows)]:
            raise InputError(
                f"In {self._option}, {self.described(lost[0])} labels no row. Only a position may "
                "lie between the cells. Any other label, such as a depth, must be the input's."
            )
        return Located.of_lists(found)

    def _searches_by_position(self) -> list[_Search] | None:
        """Return the searches for the sites, or None unless positions alone say where they are."""
        searches: list[_Search] = []
        for name, span, own in self._places.variables_or_whole:
            lines = np.flatnonzero(self.keys.get(VARIABLE, np.full(self.count, name)) == name)
            lines = lines if name else np.arange(self.count)
            if not len(lines):
                continue
            keys = {x: each[lines] for x, each in self.keys.items() if not (name and x == VARIABLE)}
            keys = {x: each for x, each in keys.items() if not is_blank(each).all()}
            cells = Cells.located_by(own, keys)
            if cells is None or (further := _keys_beside(cells, keys)) is None:
                return None
            position = self._position(cells, keys, lines)
            for some, offsets in _by_offsets(own, cells, further, len(lines)):
                labels = {x: each[some] for x, each in position.items()}
                points, near = cells.points(labels), cells.neighbours(labels)
                found = points, offsets, near, cells.reach(points, near)
                searches.append(_Search(own, span.start, cells, lines[some], *found))
        searched = np.concatenate([NO_ROWS, *(each.sites for each in searches)])
        return searches if len(np.unique(searched)) == self.count else None

    def _position(self, cells: Cells, keys: Keys, lines: Indices) -> Keys:
        """Return the coordinates of some lines as numbers in the units of the cells, or raise."""
        position = {}
        for name in (each.name for each in cells.coordinates):
            blank = is_blank(keys[name])
            values = None if blank.any() else matching.as_floats(keys[name])
            if values is None or not np.isfinite(values).all():
                line = lines[blank.argmax() if values is None else np.isfinite(values).argmin()]
                raise InputError(
                    f"In {self._option}, {self.described(line)} has no number for {name}. Fill it "
                    "in, or remove that line."
                )
            position[name] = values.astype(float)
        if not cells.on_sphere:
            return position
        (north, latitudes), (east, longitudes) = position.items()
        if len(bad := np.flatnonzero(np.abs(latitudes) > 90.0001)):
            raise InputError(
                f"In {self._option}, {self.described(lines[bad[0]])} has a latitude beyond 90°. "
                "Check that latitude and longitude are not swapped."
            )
        # A table has degrees even if the cells have radians, unless all its values may be radians.
        may_be_radians = (
            np.abs(latitudes).max() <= np.pi / 2 and np.abs(longitudes).max() <= 2 * np.pi
        )
        if geography.period(east, cells.attrs.get(east, {})) != 360 and not may_be_radians:
            return {north: np.radians(latitudes), east: np.radians(longitudes)}
        return position

    def described(self, line: int) -> str:
        """Return the words for a site in a message: its name, if it has one, and its position."""
        where = _spelt({name: values[line] for name, values in self.keys.items()})
        name = str(self.names[line])
        return f"{name[:60]!r} at {where}" if name else f"the site at {where}"

    def _too_far(self, far: Indices, missing: Indices) -> InputError:
        search = next(each for each in self._searches if far[0] in each.sites)
        cell, distance = search.nearest(missing, np.flatnonzero(search.sites == far[0]))
        if np.isinf(distance).any():
            return InputError(f"No cell has data for {self.described(far[0])} in {self._option}.")
        where = _spelt({name: x.item() for name, x in search.cells.labels(cell).items()})
        length = f"{search.cells.lengths(distance).item():.4g}{' km' * search.cells.on_sphere}"
        others = [self.names[line] or self.described(line) for line in far[1:10]]
        also = f" So are {len(far) - 1} more: {matching.listed(others)}." if others else ""
        return InputError(
            f"In {self._option}, {self.described(far[0])} is more than a cell away from the data: "
            f"its nearest cell{' with data' * bool(len(missing))} is at {where}, {length} away."
            f"{also} Correct the position, or leave the site out."
        )


def _spelt(labels: dict[str, object]) -> str:
    texts = (f"{x:.7g}" if isinstance(x, float | np.floating) else str(x) for x in labels.values())
    return ", ".join(map("{} {}".format, labels, texts))


def _keys_beside(cells: Cells, keys: Keys) -> Keys | None:
    """Return the keys that choose among the rows of a cell, such as a depth.

    Return None if the rows have labels that a search by position would overrule or overlook: a
    station's name among the keys, or an index of tuples that holds more than the position.
    """
    axis, attrs = cells.axis, cells.attrs
    positional = [*(geography.on_sphere(axis, attrs) or ()), *geography.cartesian(axis, attrs)]
    names = {each.name for each in positional}
    others = [x for x in axis.all_coordinates if x.name in keys and x.name not in names]
    if ROW_NUMBER in keys or any({*each.dims} & {*cells.dims} for each in others):
        return None
    if not axis.grid and len(axis.names) > 1 and not {*axis.names} <= names:
        return None
    return {each.name: keys[each.name] for each in others}


def _by_offsets(
    variable: Places, cells: Cells, keys: Keys, count: int
) -> Iterator[tuple[Indices, Indices]]:
    """Yield each set of lines that agree in ``keys``, and the offsets of their rows in a cell."""
    axis, grid = cells.axis, variable.shape
    within = tuple(1 if dim in cells.dims else length for dim, length in enumerate(grid))
    offsets = np.ravel_multi_index(tuple(np.indices(within)), grid).ravel()
    if not keys:
        yield np.arange(count), offsets
        return
    ours = [axis.columns(offsets, further=True)[name] for name in keys]
    theirs = matching.snap_labels(keys, variable)
    line_codes, codes = matching.common_codes([theirs[name] for name in keys], ours)
    for code in np.unique(codes[codes >= 0]):
        yield np.flatnonzero(line_codes == code), offsets[codes == code]


def as_names(column: pd.Series | pd.Index | Array) -> Array:
    """Return a column as text. An empty cell is "", and a whole number has no decimals."""
    import pandas as pd

    def spelt(cell: object) -> str:
        whole = int(cell) if isinstance(cell, float) and cell.is_integer() else cell
        return matching.unescaped(str(whole).strip())

    codes, distinct = pd.factorize(np.asarray(column, object))
    names: Array = np.array([*map(spelt, distinct), ""])[codes]
    return names


def is_name_heading(heading: object) -> bool:
    return any(re.fullmatch(form, plain_heading(heading)) for form in _NAME_HEADINGS)


def name_headings(table: pd.DataFrame) -> list[Hashable]:
    """Return the headings that suggest a column of names, the likeliest first."""
    return [x for form in _NAME_HEADINGS for x in table if re.fullmatch(form, plain_heading(x))]


def _names_in(details: pd.DataFrame) -> Array:
    """Return the column of names, or empty names.

    It is the likeliest by its heading whose entries all differ. Otherwise it is one that is headed
    "name", or else the first of distinct texts that are no remarks and no dates.
    """
    headed = name_headings(details)
    distinct = (heading for heading in headed if details[heading].dropna().is_unique)
    named = (heading for heading in headed if _SURELY_NAMES.search(plain_heading(heading)))
    textual = (
        heading
        for heading, column in details.items()
        if column.is_unique and all(isinstance(cell, str) for cell in column)
        if not is_remark(heading) and as_dates(column) is None
    )
    heading = next(chain(distinct, named, textual), None)
    return np.full(len(details), "") if heading is None else as_names(details[heading])
