"""Which of a side's coordinates an argument means by the names of its own labels or columns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from distdeim.arrays import NO_ROWS, Array
from distdeim.labels import geography
from distdeim.labels.axes import Attributes, Coordinate, counts
from distdeim.labels.dates import as_dates
from distdeim.labels.places import Places
from distdeim.labels.times import is_time, is_time_heading

if TYPE_CHECKING:
    import pandas as pd


def listed(names: Sequence[object]) -> str:
    """Return the first few names, for a message."""
    shown = ", ".join(repr(str(name)[:40]) for name in names[:8])
    return f"{shown}, ..." if len(names) > 8 else shown


def plain_heading(heading: object) -> str:
    """Return "Depth (m)" as "depth", and "Held Out" as "held_out"."""
    return "_".join(re.sub(r"(?<=\S)\s*[\[(].*[\])]\s*$", "", str(heading)).lower().split())


def label_names(places: Places) -> list[str]:
    """Return the names of the places' labels, and then those of their further coordinates."""
    return list(places.axis.columns(NO_ROWS, further=True)) if places.axis else []


def coordinates(places: Places) -> list[Coordinate]:
    """Return the labels and further coordinates, of each variable if several are stacked."""
    sides = [own for _, _, own in places.variables] or [places]
    return [each for own in sides if own.axis for each in own.axis.all_coordinates]


def true_position(places: Places) -> dict[str, Coordinate]:
    """Return the places' latitude and longitude under those names, as far as they have them."""
    found = {}
    for own in [own for _, _, own in places.variables] or [places]:
        for role, find in (("latitude", geography.latitude), ("longitude", geography.longitude)):
            if own.axis and role not in found and (each := find(own.axis, places.attrs)):
                found[role] = each
    return found


def is_numbering(labels: Array) -> bool:
    """Whether labels only count the cells, from 0 or from 1."""
    return labels.ndim == 1 and (counts(labels) or counts(labels, 1))


def own_spellings(theirs: Mapping[str, Array], attrs: Attributes, places: Places) -> dict[str, str]:
    """Return the places' name for each label that is headed alike, or is the same true angle."""
    ours = label_names(places)
    lowered = {plain_heading(name): name for name in ours if name not in theirs}
    names = {name: name for name in theirs if name in ours}
    for name in theirs:
        if name not in names and plain_heading(name) in lowered:
            names[name] = lowered.pop(plain_heading(name))
    real = {each.name for each in coordinates(places) if not is_numbering(each.values)}
    for role, own in true_position(places).items():
        candidates = [
            name
            for name, values in theirs.items()
            if geography.role(name.strip(), attrs.get(name, {})) == role
            and names.get(name) not in real
            and not (name in names and is_numbering(values))
        ]
        if len(candidates) == 1 and own.name not in names.values():
            names[candidates[0]] = own.name
    return names


def are_times(name: object, labels: pd.Index | Array | None, places: Places) -> bool:
    """Whether a dimension or a column of readings is that of the snapshots."""
    if any(each.values.dtype.kind == "M" for each in coordinates(places)):
        return name == places.across
    if name in label_names(places) or name in places.dims:
        return False
    if isinstance(name, str) and (name == places.across or is_time_heading(plain_heading(name))):
        return True
    return labels is not None and as_dates(labels) is not None


def is_time_coordinate(coordinate: Coordinate, attrs: Attributes, places: Places) -> bool:
    described = attrs.get(coordinate.name, {})
    is_ours = coordinate.name in label_names(places)
    if described and not is_ours and is_time(coordinate.name, described):
        return True
    return are_times(coordinate.name or None, coordinate.values, places)
