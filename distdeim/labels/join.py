"""Find the places of one variable in a labelled argument, much as a database joins two tables.

``Join.match`` takes the first of these ways that applies:

1. The argument has no labels, and is taken by position.
2. It has a label that is declared to hold row numbers.
3. Some of its labels or dimensions have the names of the places' coordinates.
4. Its labels have other names or none, but their values fit the places' labels.
5. Its index is of integers that can only be row numbers.
6. Its labels merely count, so it is taken by position. Other labels are an error.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.errors import InputError, warn
from distdeim.labels import geography, matching
from distdeim.labels.axes import UNNAMED, Axis, Coordinate, Places, is_arange, is_numbering
from distdeim.labels.labelled import ROW_NUMBER, Index, Labelled, is_blank
from distdeim.labels.matching import ABSENT, listed
from distdeim.labels.times import are_times, is_time_coordinate

BY_POSITION = "or pass a plain array to go by position"


class UnmatchedError(InputError):
    """The labels do not fit the places. They may still fit under other names."""


class ExtraDimensionError(UnmatchedError):
    """The argument has a dimension ``dim`` beside those of the places and of any snapshots."""

    dim: str


@dataclass(frozen=True)
class Match:
    """Where an argument holds the values of some places."""

    given: Labelled
    #: The position of each place along the argument's dimensions that were matched. If this is
    #: empty, the argument holds the places' values in their order.
    index: Index
    #: The shape of the places, which the positions broadcast to.
    grid: tuple[int, ...]
    #: The dimension along which the argument holds several values for each place, if any.
    snapshots: int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        several = () if self.snapshots is None else (self.given.shape[self.snapshots],)
        return (math.prod(self.grid), *several)

    def values(self) -> Array:
        index = {dim: np.broadcast_to(each, self.grid) for dim, each in self.index.items()}
        return self.given.at(index).reshape(self.shape)

    def snapshot_labels(self) -> list[Coordinate]:
        """Return the labels along the snapshots, and those that hold for all values."""
        return [each for each in self.given.labels if each.dims in ((), (self.snapshots,))]


class Join:
    """Looks up all places, or only the places ``at``, in one argument.

    An argument for the places ``at`` holds readings, and may have a dimension of snapshots.
    """

    def __init__(self, places: Places, option: str, at: Indices | None) -> None:
        self._places, self._option, self._at = places, option, at
        axis = places.axis
        if axis is not None and all(map(UNNAMED.fullmatch, axis.names)) and not places.tabular:
            axis = None  # A plain array's grid.
        self._axis = axis
        whole = axis.shape if axis else (places.length,)
        self._grid = whole if at is None else (len(at),)

    def match(self, given: Labelled) -> Match:
        """Locate the places in an argument, in the first way that the module's docstring allows."""
        if given.is_plain or 0 in given.shape:
            return self._by_position(given, 0)
        for each in given.labels:
            if each.name == ROW_NUMBER:
                return self._by_row_numbers(given, each)
        axis, failure = self._axis, None
        if axis is not None:
            theirs = {each.name: each.values for each in given.labels if each.name and each.dims}
            names = matching.match_names(theirs, given.attrs, self._places)
            labels = (replace(each, name=names.get(each.name, each.name)) for each in given.labels)
            given = replace(given, labels=tuple(labels))
            shared = {each.name for each in given.labels if each.dims} | set(given.dims)
            shared &= {each.name for each in axis.all_coordinates}
            if not all(map(UNNAMED.fullmatch, shared)) or set(given.dims) == set(axis.names):
                return self._by_name(self._renamed_by_value(given, axis), axis)
            try:
                if found := self._by_guessed_names(given, axis):
                    return found
            except UnmatchedError as error:
                failure = error
        dim = self._dimension_of_places(given)
        if numbers := self._index_of_row_numbers(given, dim):
            return self._by_row_numbers(given, numbers)
        if axis is not None and self._has_labels(given, dim, axis):
            finding = f"none of the labels of the {self._places.noun}s"
            raise failure or self._unmatched(finding, f"Label it by {listed(axis.names)}")
        return self._by_position(given, dim)

    def _by_position(self, given: Labelled, dim: int) -> Match:
        """Take an argument's values in their order. For readings, ``dim`` runs over the places."""
        shape, places, option = given.shape, self._places, self._option
        if self._at is not None:
            count = len(self._at)
            if given.is_plain and shape == (1, count) and count > 1:  # MATLAB's vectors are rows.
                return Match(given, {1: np.arange(count)}, self._grid)
            snapshots = 1 - dim if len(shape) == 2 else None
            named = len(shape) in (1, 2) and given.dims[dim] == (places.dim or places.noun[:3])
            if named and shape[dim] == places.length != count:  # It is the whole field.
                return Match(given, {dim: self._at}, self._grid, snapshots)
            if len(shape) not in (1, 2) or shape[dim] != count:
                turned = shape[1:] == (count,) and shape[0] != places.length
                row = "a row, not a column," if turned else "one row"
                raise InputError(
                    f"The {option} have shape {shape}. Pass numbers, with {row} for each of the "
                    f"{count} indices. A missing one is NaN, and no blank line."
                )
            return Match(given, {dim: np.arange(count)}, self._grid, snapshots)
        if math.prod(shape) != places.length:
            return self._for_all_components(given)
        squeezed = [n for n in shape if n > 1]
        both_grids = len(places.shape) > 1 and len(squeezed) > 1
        if both_grids and squeezed != [n for n in places.shape if n > 1]:
            raise InputError(
                f"{option} has shape {shape}. Pass it flat, or with shape {places.shape}."
            )
        if given.dims == (places.other_dim,) and not UNNAMED.fullmatch(given.dims[0]):
            warn(
                f"{option} runs along {places.other_dim!r}, not along the {places.noun}s, so its "
                "values were taken in order. Pass a plain array if that is right."
            )
        return Match(given, {}, self._grid)

    def _for_all_components(self, given: Labelled) -> Match:
        """Take a value for each node of a vector field, and refuse any other number of values."""
        places, size = self._places, math.prod(given.shape)
        is_vector = size in given.shape
        if places.component_dim is not None and is_vector and size == places.node_count:
            for index in given.labels:
                numbers = matching.whole_numbers(index.values)
                if not is_arange(numbers) and is_arange(np.sort(numbers, axis=None)):
                    raise self._unordered(size)
            nodes = np.expand_dims(np.arange(size), places.component_dim)
            by_dim = {dim: nodes % length for dim, length in enumerate(given.shape)}
            return Match(given, by_dim, places.shape)
        remedy = f"Pass one for each {places.noun}"
        if places.component_dim is not None:
            remedy += f", or {places.node_count} for the nodes"
        elif len(places.shape) == 1 and places.length in (2 * size, 3 * size):
            remedy += ", or give the input a dimension of components if these are for its nodes"
        raise InputError(
            f"{self._option} has {size} entries, but there are {places.length} "
            f"{places.noun}s. {remedy}."
        )

    def _unordered(self, count: int) -> InputError:
        return InputError(
            f"{self._option} has the index 0 to {count - 1} in another order, but the "
            f"matrix has no labels to match it to. Sort it by its index, {BY_POSITION}."
        )

    def _dimension_of_places(self, given: Labelled) -> int:
        """Return the dimension of readings that runs over the places: 0, unless labels say 1."""
        if self._at is None or len(given.dims) != 2:
            return 0
        picks = set(self._at.tolist())
        for dim, name in enumerate(given.dims):
            if name == self._places.dim and not UNNAMED.fullmatch(name):
                return dim
            labels = (each.values for each in given.along(dim) if not is_arange(each.values))
            if any(set(matching.whole_numbers(each).tolist()) == picks for each in labels):
                return dim
        return 1 if self._holds_times(given, 0) and not self._holds_times(given, 1) else 0

    def _holds_times(self, given: Labelled, dim: int) -> bool:
        if given.dims[dim] and are_times(given.dims[dim], None, self._places):
            return True
        return any(is_time_coordinate(x, given.attrs, self._places) for x in given.along(dim))

    def _row_numbers(self) -> Indices:
        return np.arange(self._places.length).reshape(self._grid) if self._at is None else self._at

    def _by_row_numbers(self, given: Labelled, numbers: Coordinate) -> Match:
        named = replace(numbers, name="index") if numbers.name == ROW_NUMBER else numbers
        found = self._lookup([named], [self._row_numbers()], exact=True)
        return self._finished(given, {numbers.dims[0]: found})

    def _index_of_row_numbers(self, given: Labelled, dim: int) -> Coordinate | None:
        """Return the argument's index along ``dim`` if it holds row numbers, and otherwise None.

        An index that only counts the argument's own entries says nothing, and gives None too.
        """
        along, at, places = given.along(dim), self._at, self._places
        if len(along) != 1:
            return None
        index = along[0]
        if self._axis is None:
            index = replace(index, values=matching.whole_numbers(index.values))
        labels, count = index.values, len(index.values)
        if labels.dtype.kind not in "iu":
            return None
        wanted = self._row_numbers().ravel()
        if (is_arange(labels) and count == len(wanted)) or (at is None and count != places.length):
            return None
        within = labels.min() >= 0 and labels.max() < places.length
        if within and count in (len(wanted), places.length) and np.isin(wanted, labels).all():
            if at is None and not places.tabular:
                raise self._unordered(count)
            return index
        # Perhaps the index counts from 1, or lacks some rows. For a table, the lookup says which.
        nearly_within = labels.min() >= 0 and labels.max() <= places.length
        if nearly_within and self._axis is None and not is_arange(labels, int(labels[0])):
            if places.tabular:
                return index
            warn(
                f"The index of {self._option} does not hold the numbers of the {places.noun}s that "
                "it is for, so its values were taken in order. Pass a plain array if that is right."
            )
        return None

    def _has_labels(self, given: Labelled, dim: int, axis: Axis) -> bool:
        """Whether the argument has labels that would be ignored if it were taken in order."""
        labelled = [each for each in given.labels if each.dims and not is_arange(each.values)]
        if self._at is not None:  # The other dimension holds several fields.
            labelled = [each for each in labelled if dim in each.dims]
        named = [name for name in given.dims if name and not UNNAMED.fullmatch(name)]
        return bool(labelled) or (axis.grid and self._at is None and len(named) > 1)

    def _renamed_by_value(self, given: Labelled, axis: Axis) -> Labelled:
        """Name a label after one of the axis's coordinates, if it alone holds the same values."""
        names, labels = {each.name for each in axis.all_coordinates}, list(given.labels)
        taken = {each.name for each in labels} | set(given.dims)
        for own in axis.all_coordinates:
            if own.name not in taken and not is_arange(own.values):
                others = (n for n, each in enumerate(labels) if each.name not in names)
                same = [n for n in others if matching.same_labels(labels[n].values, own.values)]
                if len(same) == 1:
                    labels[same[0]] = replace(labels[same[0]], name=own.name)
        # The header of a wide table has no name. It is the one dimension that the rows lack.
        lacking = {*axis.names} - {each.name for each in labels} - {*given.dims}
        unnamed = [n for n, each in enumerate(labels) if not each.name and each.dims]
        if self._at is None and axis.grid and len(lacking) == len(unnamed) == 1:
            header, name = labels[unnamed[0]], lacking.pop()
            ours = axis.values[axis.names.index(name)]
            is_default = is_arange(header.values) and not is_arange(ours)
            is_numeric = matching.as_floats(header.values) is not None
            if is_numeric and len(header.values) > 1 and not is_default:
                labels[unnamed[0]] = replace(header, name=name)
        return replace(given, labels=tuple(labels))

    def _by_guessed_names(self, given: Labelled, axis: Axis) -> Match | None:
        """Try each way to give the argument's labels the axis's names, if there is any."""
        found, failures = [], []
        position = tuple(each.name for each in geography.true_position(self._places).values())
        for renamed in _possible_namings(given, axis, position):
            # Integers may be row numbers, which must not pass for rounded coordinates.
            exact = not axis.grid and all(x.values.dtype.kind in "iu" for x in renamed.labels)
            try:
                match = self._by_name(renamed, axis, exact=exact)
            except UnmatchedError as error:
                failures.append(error)
                continue
            others = [each for each in given.labels if each.dims in ((), (match.snapshots,))]
            found.append(replace(match, given=replace(given, labels=tuple(others))))
        if failures and not found:
            raise failures[0]
        rivals = found[1:] if self._at is None else []
        if any(not np.array_equal(found[0].values(), other.values()) for other in rivals):
            raise InputError(
                f"{self._option} has labels that fit in several ways. Name them "
                f"{listed(axis.names)}, {BY_POSITION}."
            )
        return found[0] if found else None

    def _our_values(self, own: Coordinate, axis: Axis) -> Array:
        """Return a coordinate at the places that are sought, so that it broadcasts to ``_grid``."""
        return own.spread(axis.shape) if self._at is None else own.at(self._at, axis.shape)

    def _by_name(self, given: Labelled, axis: Axis, *, exact: bool = False) -> Match:
        """Match an argument whose labels have the axis's names. ``exact`` forbids rounding."""
        theirs = {each.name: each for each in given.labels if each.dims}
        sizes = given.shape
        index: dict[int, Indices] = {}
        matched_dims: set[int] = set()  # These are the axis's, whereas ``index`` has theirs.

        def grouped(coordinates: Sequence[Coordinate]) -> dict[tuple[int, ...], list[Coordinate]]:
            """Group our coordinates by the argument's dimensions along which it has them."""
            groups: dict[tuple[int, ...], list[Coordinate]] = {}
            for own in coordinates:
                if own.name in theirs:
                    groups.setdefault(theirs[own.name].dims, []).append(own)
            return groups

        def join(dims: tuple[int, ...], group: list[Coordinate]) -> None:
            ours = [self._our_values(own, axis) for own in group]
            found = self._lookup([theirs[own.name] for own in group], ours, exact=exact)
            index.update(zip(dims, np.unravel_index(found, [sizes[d] for d in dims]), strict=True))
            matched_dims.update(dim for own in group for dim in own.dims)

        # First match by the labels. Cell numbers prove nothing, since any other grid has them too.
        further = grouped(axis.coordinates)
        proven: set[int] = set()
        for dims, group in grouped(axis.all_coordinates[: len(axis.names)]).items():
            numbering = is_numbering if axis.grid else is_arange
            numbers_only = all(numbering(own.values) for own in group)
            try:
                join(dims, group)
            except UnmatchedError:
                # Where we have only cell numbers, one of the two later stages may still succeed.
                described = any(set(dims) <= set(others) for others in further)
                real = theirs[group[0].name].values.dtype.kind not in "iu"
                unlabelled = all(is_arange(own.values) for own in group)
                if not ((numbers_only and described) or (unlabelled and axis.grid and real)):
                    raise
            if not numbers_only:
                proven.update(dims)
        # Then match by position along the remaining dimensions that have our names.
        for dim, name in enumerate(given.dims):
            if dim not in index and name in axis.names:
                own_dim = axis.names.index(name) if axis.grid else 0
                if sizes[dim] == axis.shape[own_dim] or not any(dim in dims for dims in further):
                    index[dim] = self._unlabelled_positions(axis, own_dim, name, sizes[dim])
                    matched_dims.add(own_dim)
        # Last, check the further coordinates, and match by them wherever they disagree.
        for dims, group in further.items():
            if set(dims) <= index.keys():
                where = tuple(index[dim] for dim in dims)
                found = {own.name: theirs[own.name].values[where] for own in group}
                if self._agree(group, found, axis, roughly=set(dims) <= proven):
                    continue
            join(dims, group)
        if self._at is not None:
            self._require_distinct(index, matched_dims, axis)
        return self._finished(given, index)

    def _agree(
        self, group: list[Coordinate], found: dict[str, Array], axis: Axis, *, roughly: bool
    ) -> bool:
        """Whether their further coordinates, ``found`` at the matched places, equal ours.

        Where real labels have matched, it is enough that a grid's true positions agree ``roughly``.
        """
        if roughly:
            angles = {each.name for each in geography.true_position(self._places).values()}
            on_grid = [own for own in group if own.name in angles and len(own.dims) > 1]
            return all(self._in_same_cells(own, found[own.name], axis) for own in on_grid)

        def equal(own: Coordinate, theirs: Array) -> bool:
            ours = self._our_values(own, axis)
            numbers, wanted = matching.common_codes([theirs], [ours])
            same = numbers.reshape(theirs.shape) == wanted
            return bool((same | is_blank(theirs) | is_blank(ours)).all())

        if all(equal(own, found[own.name]) for own in group):
            return True
        restored = matching.snap_labels(found, self._places)
        return all(equal(own, restored[own.name]) for own in group)

    def _in_same_cells(self, own: Coordinate, theirs: Array, axis: Axis) -> bool:
        """Whether most of their positions lie within half a typical cell of ours."""
        if theirs.dtype.kind not in "iuf":
            return True
        apart = np.abs(theirs - self._our_values(own, axis))
        if period := geography.period_of(own, self._places.attrs):
            apart = np.abs((apart + period / 2) % period - period / 2)
        steps = [np.abs(np.diff(own.values, axis=dim)) for dim in range(own.values.ndim)]
        steps = [each[np.isfinite(each)] for each in steps]
        cell = max((float(np.median(each)) for each in steps if each.size), default=np.inf)
        # Near a pole any longitude is in the same cell, so most places decide, and not all.
        return bool(np.mean(apart > cell / 2) < 0.25)

    def _require_distinct(self, index: Index, matched_dims: set[int], axis: Axis) -> None:
        """Raise unless each place has a reading of its own. Readings are never broadcast."""
        distinct = len(set(zip(*(each.tolist() for each in index.values()), strict=True)))
        unmatched = [dim for dim, n in enumerate(axis.shape) if n > 1 and dim not in matched_dims]
        selected_rows = self._grid[0]
        if distinct < selected_rows or unmatched:
            finding = "too few labels to tell the selected rows apart"
            raise self._unmatched(finding, f"Label it by {listed(axis.names)}")

    def _finished(self, given: Labelled, index: Index) -> Match:
        """Return the match, unless a dimension is left over. Readings may have one of snapshots."""
        rest = [dim for dim in range(len(given.dims)) if dim not in index]
        rest.sort(key=lambda dim: (given.shape[dim] == 1, not self._holds_times(given, dim)))
        snapshots = rest.pop(0) if rest and self._at is not None else None
        for dim in (dim for dim in rest if given.shape[dim] > 1):
            if not given.dims[dim] and given.along(dim):
                finding = f"the columns {listed(given.along(dim)[0].values.tolist())}"
                raise self._unmatched(finding, "Keep one column of values, name it as FILE:NAME")
            noun = self._places.noun
            finding = f"the dimension {given.dims[dim]!r}, which the {noun}s do not have"
            names = self._axis.names if self._axis else ("index",)
            error = ExtraDimensionError(
                *self._unmatched(finding, f"Give it only {listed(names)}").args
            )
            error.dim = given.dims[dim]
            raise error
        return Match(given, index, self._grid, snapshots)

    def _unlabelled_positions(self, axis: Axis, dim: int, name: str, size: int) -> Array:
        """Return the places along a dimension that the argument names, but does not label."""
        if self._at is not None and not axis.grid and size == len(self._at):
            return np.arange(size)
        if size != axis.shape[dim]:
            finding = f"{size} entries along {name!r}, not {axis.shape[dim]}"
            raise self._unmatched(finding, "Give it coordinates")
        return self._our_values(Coordinate(name, (dim,), np.arange(size)), axis)

    def _lookup(self, theirs: list[Coordinate], ours: list[Array], *, exact: bool) -> Indices:
        """Return where the argument has each of our labels, or raise. Exact matches come first."""
        found = matching.find_labels([each.values for each in theirs], ours)
        if not exact and (found == ABSENT).any():
            as_grid = self._at is None or len(theirs) == 1
            labels = {each.name: each.values for each in theirs}
            restored = list(matching.snap_labels(labels, self._places, as_grid=as_grid).values())
            # Where our own grid repeats a meridian, both copies get one spelling.
            own = matching.snap_labels(dict(zip(labels, ours, strict=True)), self._places)
            rounded = matching.find_labels(restored, list(own.values()))
            found = np.where(found == ABSENT, rounded, found)
        if (found < 0).any():
            first = int(np.argmax(found < 0))
            label = ", ".join(str(np.broadcast_to(own, found.shape).flat[first]) for own in ours)
            names = ", ".join(each.name for each in theirs if each.name) or "the label"
            entries = "no entry" if found.flat[first] == ABSENT else "several entries"
            raise self._unmatched(f"{entries} for {names} {label[:60]!r}", "Give it one")
        return found

    def _unmatched(self, finding: str, remedy: str) -> InputError:
        return UnmatchedError(f"{self._option} has {finding}. {remedy}, {BY_POSITION}.")


def _possible_namings(given: Labelled, axis: Axis, position: tuple[str, ...]) -> Iterator[Labelled]:
    """Yield the argument with its labels renamed, in each way that may fit the axis.

    ``position`` holds the names of the places' true latitude and longitude.
    """
    along = [given.along(dim) for dim in range(len(given.dims))]
    trials: list[tuple[Sequence[Coordinate], Sequence[str]]] = []
    columns = list(zip(axis.names, axis.values, strict=True))
    for labels in along:
        if len(labels) == 1 and not axis.grid:
            fitting = [name for name, own in columns if _may_be_labels(labels[0].values, own)]
            trials += [(labels, [name]) for name in fitting]
        elif len(labels) == len(axis.names):
            trials.append((labels, axis.names))
        if len(labels) == len(position) == 2 and {*position} != {*axis.names}:
            trials.append((labels, position))
    single = [labels[0] for labels in along if len(labels) == 1]
    if axis.grid and len(single) == len(along) == 1 and not is_arange(single[0].values):
        fitting = [name for name, own in columns if matching.same_labels(single[0].values, own)]
        trials += [(single, [name]) for name in fitting]
    if len(axis.names) > 1:
        trials += [(some, axis.names) for some in itertools.permutations(single, len(axis.names))]
    for some, names in trials:
        renamed = (replace(each, name=name) for each, name in zip(some, names, strict=True))
        yield replace(given, labels=tuple(renamed))


def _may_be_labels(theirs: Array, ours: Array) -> bool:
    """Distinct integers for all rows are row numbers, and no labels, if our labels repeat."""
    numbers = theirs.dtype.kind in "iu" and len(np.unique(theirs)) == len(ours)
    return not numbers or len(np.unique(ours)) == len(ours)
