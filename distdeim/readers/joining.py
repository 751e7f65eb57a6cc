"""Many files become one source. Each is opened once, compared with the first, and closed."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from distdeim.arrays import Array
from distdeim.errors import InputError, logger, warn, withholding_warnings
from distdeim.files.locations import absolute, redact
from distdeim.labels.axes import ENCODED_AS, Axis, counts
from distdeim.labels.calendars import calendar_of, in_units_of, same_calendar
from distdeim.labels.times import has_epoch
from distdeim.labels.units import canonical
from distdeim.matrix.layout import in_memory
from distdeim.matrix.source import Source
from distdeim.readers.columns import (
    Columns,
    expected_row_dims,
    hashed_columns,
    join_columns,
    same_places,
    short_names,
    snapshot_axis,
    with_comparable_labels,
)
from distdeim.readers.files import File, file_name
from distdeim.readers.fingerprints import content_stamp, digest, matrix_stamp
from distdeim.readers.flattening import as_source, coordinate_attrs, hashed_axes
from distdeim.readers.listing import NUMBER, Listing, naturally
from distdeim.readers.many import Joined, Reloaded, few_at_a_time
from distdeim.readers.paths import explaining, path_inputs
from distdeim.readers.raw_input import RawInput, Stamp
from distdeim.readers.request import Request, UnknownKeyError, shape_text
from distdeim.readers.stacking import check_row_dims, own_row_dims, stack

#: What each of a thousand files warns of is said for so many.
_WARNINGS = 3


def joined_source(listing: Listing, request: Request) -> Source:
    request, files = replace(request, joined=True), listing.files
    _refuse_twice(files)
    _warn_of_strays(listing)
    series = {key: _Series(key, request) for key in request.keys or [""]}
    remote, holders, said = not all(file.local for file in files), dict[str, Any](), []
    opened = few_at_a_time(partial(_open, request), files, remote)
    for file, finder, (raws, warnings) in zip(files, listing.finders, opened, strict=True):
        said += warnings
        for key, (raw, version) in raws.items():
            other, keys = holders.setdefault(key, (file, raws.keys()))
            if lacking := keys ^ raws.keys():
                key = min(lacking)
                has, lacks = (file, other) if key in raws else (other, file)
                raise InputError(
                    f"{lacks.name} lacks {key!r}, which {has.name} has. Leave that file out."
                )
            series[key].add(file, finder, raw, version)
    shown = _shown(listing.entries)
    if lacking_keys := [key for key in series if key not in holders]:
        raise UnknownKeyError(
            f"No file of {shown!r} has key={lacking_keys[0]!r}. They hold {', '.join(holders)}."
        )
    said = list(dict.fromkeys(said))
    for number, (message, topic) in enumerate(said[:_WARNINGS], 1):
        more = len(said) - number if number == _WARNINGS else 0
        warn(message + f" {more} more warnings about these files are left out." * bool(more), topic)
    if request.keys:
        check_row_dims([each.model for each in series.values()], request.row_dims)
    # From here on the working folder may change.
    listing = replace(listing, entries=[absolute(entry) for entry in listing.entries])
    sources = [each.source(listing, shown, remote) for each in series.values()]
    by_place = [x for x in sources if not x.col_axis or x.col_axis.names == ("file",)]
    apart = len({frozenset(keys) for _, keys in holders.values()}) > 1
    if by_place and (apart or any(each.reordered for each in series.values())):
        raise InputError(
            f"{by_place[0].name} has no coordinate to match its columns by, and the other "
            "variables lie in other files or are sorted by theirs. Give it the same coordinate."
        )
    return stack(sources, request.keys) if request.keys else sources[0]


def _open(request: Request, file: File) -> tuple[dict[str, tuple[RawInput, Any]], list[Any]]:
    """Return each variable with the version of its file, and the reader's warnings."""
    with explaining(file, request), withholding_warnings() as warnings:
        before = file.stamp() if os.path.isfile(file.location) else None
        try:
            raws = path_inputs(file, request)
        except UnknownKeyError as error:
            raise UnknownKeyError(f"{error} Or leave that file out, with a pattern.") from None
        versions = {key: (raw, raw.version and raw.version()) for key, raw in raws.items()}
        if before and before != file.stamp():
            raise InputError(f"{file.name} is being written. Wait for that, or leave it out.")
    return versions, warnings


def _refuse_twice(files: Sequence[File]) -> None:
    seen: dict[str, File] = {}
    for file in files:
        path = os.path.realpath(file.location) if file.local else file.location
        if (other := seen.setdefault(path, file)) is not file:
            raise InputError(f"{file.name} is the same file as {other.name}. Pass each once.")


def _shown(entries: Sequence[str]) -> str:
    """Return one line that stands for all entries."""
    if len(entries) == 1:
        return redact(entries[0])
    root, names = short_names(entries)
    return f"{root}{{{', '.join([names[0], '...', names[-1]] if names[3:] else names)}}}"


class _Series:
    """One variable, gathered file by file. Only the first file's row labels are kept."""

    model: RawInput
    _file: File
    first: Source
    _hashed_rows: Axis | None
    #: Whether its columns are in another order than in the files.
    reordered: bool

    def __init__(self, key: str, request: Request) -> None:
        self._request = replace(request, key=key or request.key, keys=())
        self._stacked = bool(request.keys)
        #: The first file waits for the second, which shows what the columns are.
        self._waiting: list[tuple[File, int, RawInput]] = []
        self._blocks: list[Any] = []
        self._columns: list[Columns] = []
        self._stamps: list[Stamp | None] = []
        self._versions: list[tuple[Stamp | None, Any]] = []
        self._keys: set[str | None] = set()
        self._coordinates: dict[str, tuple[Array, File]] = {}
        #: The attributes of the values and of each coordinate, in the first file that has them.
        self._meanings: dict[tuple[str, str], tuple[Mapping[str, str], File]] = {}
        #: The dates that the files store in different units or types.
        self._mixed_encodings: set[str] = set()

    def add(self, file: File, finder: int, raw: RawInput, version: Any) -> None:
        if not self._stamps:
            self.model, self._file = raw, file
        self._check_name(file, raw)
        self._stamps.append(raw.stamp)
        self._versions.append((raw.version, version))
        raw.version = None
        self._waiting.append((file, finder, raw))
        if len(self._stamps) > 1:
            self._take_waiting()

    def _take_waiting(self) -> None:
        if not self._blocks:
            dims, last = self._request.row_dims, self._waiting[-1][2]
            if dims is None:
                dims = expected_row_dims(self.model, None if last is self.model else last)
            elif self._stacked:
                dims = own_row_dims(self.model, dims)
            self._request = replace(self._request, row_dims=dims)
        while self._waiting:
            file, finder, raw = self._waiting.pop(0)
            with explaining(file, self._request):
                source = as_source(raw, self._request.row_dims, part=True)
            data, count = source.data, source.shape[1]
            hashed_rows, hashed = hashed_axes(raw, self._request.row_dims, part=True)
            if not self._blocks:
                self.first, self._hashed_rows = source, hashed_rows
            self._check_units(file, raw)
            axis = snapshot_axis(raw, source.col_axis, count)
            axis = axis and self._in_common_units(file, raw, axis)
            hashed = snapshot_axis(raw.as_hashed(), hashed, count)
            self._columns.append(Columns(file, finder, count, axis, hashed))
            self._check_grid(file, source)
            self._blocks.append(Reloaded(file, self._request, data) if in_memory(data) else data)

    def _check_name(self, file: File, raw: RawInput) -> None:
        """Refuse another variable. Without dimensions, as in MATLAB, a name may count the steps."""
        self._keys.add(raw.key)
        counter = "" if raw.dims else r"\d+"
        if len({re.sub(counter, "", each.variable or "") for each in (raw, self.model)} - {""}) > 1:
            raise InputError(
                f"{file.name} holds {raw.variable!r}, but {self._file.name} holds "
                f"{self.model.variable!r}. Narrow the pattern, or stack both with key."
            )

    def _check_units(self, file: File, raw: RawInput) -> None:
        """Refuse values in other units than those of the first file that gives any."""
        attrs = raw.attrs.get(raw.variable or "", {})
        if "units" in attrs:
            usual, other = self._meanings.setdefault(("", "units"), (attrs, file))
            if canonical(attrs["units"]) != canonical(usual["units"]):
                raise _unlike(file, other, "values the units", attrs["units"], usual["units"])

    def _in_common_units(self, file: File, raw: RawInput, axis: Axis) -> Axis:
        """Count a file's times from the first file's epoch. Refuse other units and calendars."""
        converted = []
        for each in axis.all_coordinates:
            name, values, attrs = each.name, each.values, raw.attrs.get(each.name, {})
            is_label = name in axis.names
            if attrs.get(ENCODED_AS) != self.model.attrs.get(name, {}).get(ENCODED_AS):
                self._mixed_encodings.add(name)
            if is_label and (has_epoch(attrs) or "calendar" in attrs):
                usual, other = self._meanings.setdefault((name, "calendar"), (attrs, file))
                if not same_calendar(attrs, usual):
                    calendars = _calendar_name(attrs), _calendar_name(usual)
                    raise _unlike(file, other, f"{name} the calendar", *calendars)
            if "units" in attrs and values.dtype.kind not in "MU":
                usual, other = self._meanings.setdefault((name, "units"), (attrs, file))
                if (common := in_units_of(values, attrs, usual)) is not None:
                    values = common
                elif is_label:
                    raise _unlike(file, other, f"{name} the units", attrs["units"], usual["units"])
                else:
                    continue  # A further coordinate that cannot be joined is left out.
            converted.append(replace(each, values=values))
        count = len(axis.names)
        labels = tuple(each.values for each in converted[:count])
        return Axis(axis.names, labels, axis.grid, tuple(converted[count:]))

    def _check_grid(self, file: File, source: Source) -> None:
        """Compare each coordinate with that of the first file that has it."""
        grids, other = [_grid(each) for each in (source, self.first)], self._file
        difference = "{} rows, not {}".format(*grids) * (grids[0].lower() != grids[1].lower())
        for own in source.row_axis.all_coordinates if source.row_axis and not difference else ():
            usual, holder = self._coordinates.setdefault(own.name.lower(), (own.values, file))
            attrs = source.attrs.get(own.name, {})
            if holder is not file and not same_places(own.name, usual, own.values, attrs):
                difference, other = f"other values of {own.name}, or another order", holder
        own_names, usual_names = _sole_identifiers(source), _sole_identifiers(self.first)
        if own_names and usual_names and not difference and not own_names & usual_names:
            difference = f"the coordinates {', '.join(sorted(own_names))}, which that file lacks"
        if difference:
            raise InputError(
                f"{file.name} has another grid than {other.name}: {difference}. "
                "Regrid it or leave it out, or correct row_dims."
            )

    def source(self, listing: Listing, shown: str, remote: bool) -> Source:
        self._take_waiting()
        first, stamps, versions = self.first, self._stamps, self._versions
        columns = with_comparable_labels(self._columns)
        axis, order, by = join_columns(columns, self.model.attrs)
        hashed = self._hashed_rows, hashed_columns(columns, self.model.attrs, axis, order)
        self.reordered = order is not None and bool((order[1:] < order[:-1]).any())
        data, key = Joined(self._blocks, order, remote), first.key if len(self._keys) == 1 else None
        names = short_names([part.file.location for part in self._columns])[1]
        labels = [x and (x.names, content_stamp(*x.values)) for x in hashed]
        settings = names, key, self._request.row_dims, data.shape, labels
        _warn_of_shell_order(listing, axis, by)
        if not by:
            _warn_of_odd_names([part.file for part in self._columns if part.finder == 0])

        def fingerprint(compute: Callable[[Any], Any] | None = None) -> str:
            found = list(few_at_a_time(lambda stamp: stamp and stamp(), stamps, remote))
            return digest(found if all(found) else matrix_stamp(data), settings)

        def changed() -> bool:
            same = few_at_a_time(lambda x: (x[0] and x[0]()) == x[1], versions, remote)
            try:
                return not all(same)  # A file that has appeared since is no part of this input.
            except (OSError, InputError):
                return True

        record = _record(listing, by)
        logger.info("Joined %d files %s, as %d x %d", len(names), record["order"], *data.shape)
        moment = self.model.moment
        snapshots = axis and axis.names in (("file",), moment and moment.names)
        return replace(
            first,
            data=data,
            name=f"{key!r} in {shown!r}" if key else repr(shown),
            fingerprint=fingerprint,
            path=_shown(listing.entries),
            key=key,
            col_axis=axis,
            tabular=first.tabular or axis is not None,
            dims=(first.dims[0], axis.names[0] if axis and snapshots else first.dims[1]),
            changed=changed,
            watched=all(version for _, version in versions),
            files=tuple(map(redact, listing.locations)),
            joined=record,
            attrs=self._attrs(axis),
        )

    def _attrs(self, axis: Axis | None) -> dict[str, Mapping[str, str]]:
        """Describe the joined variable and its coordinates, as the first file does."""
        attrs = dict(self.first.attrs)
        for each in axis.all_coordinates if axis else ():
            own = coordinate_attrs(each.values, self.model.attrs.get(each.name, {}))
            if each.name in self._mixed_encodings and ENCODED_AS in own:
                # No single file's floats stand for all dates, but their calendar still does.
                exact = "int64 " + own[ENCODED_AS].partition(" ")[2]
                own = coordinate_attrs(each.values, own | {ENCODED_AS: exact})
            if own or each.name in attrs:
                attrs[each.name] = own
        return attrs


def _unlike(file: File, other: File, what: str, own: str, usual: str) -> InputError:
    return InputError(
        f"{file.name} gives its {what} {own!r}, but {other.name} {usual!r}. "
        "Convert them, or correct that attribute."
    )


def _calendar_name(attrs: Mapping[str, str]) -> str:
    return "standard" if same_calendar(attrs, {}) else calendar_of(attrs)


def _sole_identifiers(source: Source) -> set[str]:
    """Return the names of the coordinates along those dimensions of a grid that are numbered."""
    axis = source.row_axis
    if axis is None or not axis.grid:
        return set()
    along_one = (each for each in axis.coordinates if len(each.dims) == 1)
    return {each.name.lower() for each in along_one if counts(axis.values[each.dims[0]])}


def _grid(source: Source) -> str:
    if (axis := source.row_axis) is None:
        return f"{source.shape[0]} {source.dims[0] or 'unlabelled'}"
    return f"{shape_text(axis.shape)} ({', '.join(axis.names)})"


def _record(listing: Listing, by: str) -> dict[str, Any]:
    """Return what a result keeps, to say what was joined and to find it again."""
    found = f"by {by}" if by else "in natural order"
    order = found if listing.finders[0] == listing.finders[-1] >= 0 else "as listed"
    record: dict[str, Any] = {"count": len(listing.files), "order": order}
    if listing.strays:
        record |= {"strays": len(listing.strays), "first_strays": listing.strays[:5]}
    if len(listing.entries) > 1 or listing.finders[0] < 0:
        record["root"], record["names"] = short_names(listing.entries)
    return record


def _warn_of_shell_order(listing: Listing, axis: Axis | None, by: str) -> None:
    """A list keeps its order, but one that a shell has sorted puts step10 before step2."""
    paths = listing.locations
    if max(listing.finders) >= 0 or paths not in (
        sorted(paths),
        sorted(paths, key=lambda path: re.sub(r"[\W_]", "", path).casefold()),
    ):
        return
    if axis and by:
        values = axis.values[axis.names.index(by)]
        amiss = len(set((values[1:] > values[:-1]).tolist())) > 1
    else:
        amiss = paths != naturally(paths)
    if amiss:
        warn(
            f"The files are joined as listed, which is alphabetical and not by {by or 'number'}. "
            "To sort them, pass a pattern in quotes."
        )


def _warn_of_strays(listing: Listing) -> None:
    """Such as day5.nc.gz or day5.nc.part, unless day5.nc is there too."""
    names, ending = {file_name(x) for x in listing.locations}, listing.files[0].suffix
    for stray in listing.strays if ending else ():
        stem, found, _ = stray.partition(f"{ending}.")
        if found and stem + ending not in names:
            warn(f"Left out {stray!r}. If it is data, complete or unpack it as {stem + ending!r}.")
            return


def _warn_of_odd_names(files: Sequence[File]) -> None:
    """Nothing else tells mesh.npy or p_1.npy from the snapshots u_1.npy and u_2.npy."""
    patterns = [NUMBER.sub("*", os.path.splitext(file_name(x.location))[0].lower()) for x in files]
    for usual, count in Counter(patterns).most_common(1):
        if 1 < count < len(files) and "*" in usual:
            odd = next(file for file, own in zip(files, patterns, strict=True) if own != usual)
            warn(
                f"{odd.name} is joined with {count} files named {usual!r}. If it is not one of "
                "them, narrow the pattern. A list of files is taken as it is."
            )
