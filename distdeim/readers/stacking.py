"""Several variables become one matrix, with the rows of each below those of the last."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.errors import InputError
from distdeim.labels.axes import Axis, counts
from distdeim.labels.calendars import calendar_of, in_units_of, same_calendar
from distdeim.labels.geography import within_one_turn
from distdeim.labels.matching import numbered
from distdeim.labels.stacked import Stacked, Variable
from distdeim.labels.times import has_epoch
from distdeim.matrix.source import Source
from distdeim.readers.blocks import below_each_other
from distdeim.readers.fingerprints import digest
from distdeim.readers.flattening import as_source, listed_dims
from distdeim.readers.raw_input import RawInput

_REMEDY = "Stack variables that share their columns, and name all other dimensions in row_dims."


def own_row_dims(raw: RawInput, row_dims: Any) -> Any:
    """Return those of the dimensions that a variable has, by name or by number."""
    if row_dims is None:
        return None
    dims, count = raw.dims or (), len(raw.data.shape)
    own = {*dims, *map(str, range(-count, count))}
    return [item for item in listed_dims(row_dims, dims) if str(item) in own]


def check_row_dims(raws: Sequence[RawInput], row_dims: Any) -> None:
    known = tuple(dict.fromkeys(dim for raw in raws for dim in raw.dims or ()))
    for item in () if row_dims is None else listed_dims(row_dims, known):
        if not any(own_row_dims(raw, [item]) for raw in raws):
            raise InputError(
                f"row_dims names {item!r}, which is no dimension of {raws[0].name} or of the other "
                f"variables. Choose from {', '.join(known) or 'their numbers'}."
            )


def stacked_source(raws: Sequence[RawInput], keys: Sequence[str], row_dims: Any) -> Source:
    if len(raws) == 1:
        return as_source(raws[0], row_dims)
    check_row_dims(raws, row_dims)
    return stack([as_source(raw, own_row_dims(raw, row_dims), part=True) for raw in raws], keys)


def stack(parts: Sequence[Source], keys: Sequence[str]) -> Source:
    """Stack the sources of these keys. The first that labels its columns gives their order."""
    first = next((part for part in parts if part.col_axis), parts[0])
    orders = [_column_order(part, first) for part in parts]
    names = [part.variable or key for part, key in zip(parts, keys, strict=True)]
    names = names if len(set(names)) == len(names) else list(keys)
    variables, attrs = [], dict[str, Any]()
    for name, part in zip(names, parts, strict=True):
        variables.append(Variable(name, part.shape[0], part.row_axis, part.dims[0]))
        attrs |= {name if own == part.variable else own: x for own, x in part.attrs.items()}
    for each in first.col_axis.all_coordinates if first.col_axis else ():
        attrs.pop(each.name, None)  # The columns keep the labels of the first, in its units.
        attrs |= {each.name: first.attrs[each.name]} if each.name in first.attrs else {}
    stamps, watches = [part.fingerprint for part in parts], [part.changed for part in parts]

    def fingerprint(compute: Callable[[Any], Any] | None = None) -> str:
        return digest(names, [stamp(compute) for stamp in stamps])

    _, within, place = first.name.partition(" in ")
    return replace(
        first,
        data=below_each_other([part.data for part in parts], orders),
        name=f"the stack of {', '.join(map(repr, keys))}{within}{place}",
        fingerprint=fingerprint,
        path=first.path if all(part.path == first.path for part in parts) else None,
        key=tuple(part.keys[0] or key for part, key in zip(parts, keys, strict=True)),
        row_axis=Stacked(variables),
        tabular=True,
        dims=(None, first.dims[1]),
        changed=lambda: any(changed and changed() for changed in watches),
        watched=all(part.watched for part in parts),
        valid_range=next(filter(None, (part.valid_range for part in parts)), None),
        files=tuple(dict.fromkeys(path for part in parts for path in part.locations)),
        variable=None,
        attrs=attrs,
    )


def _identifying(axis: Axis, other: Axis, count: int) -> dict[str, Array]:
    """Return the labels of all columns. Shared coordinates replace a dimension's mere numbers."""
    columns = np.arange(count)
    labels = axis.columns(columns)
    shared = {each.name for each in other.coordinates}
    for each in axis.coordinates if axis.grid else ():
        if each.name in shared and len(each.dims) == 1 and counts(axis.values[each.dims[0]]):
            labels.pop(axis.names[each.dims[0]], None)
            labels[each.name] = each.at(columns, axis.shape)
    return labels


def _comparable(
    part: Source, first: Source, names: tuple[str, str], theirs: Array, ours: Array
) -> tuple[Array, Array]:
    """Return one label of the columns of two variables in the same units, or refuse them."""
    own, usual = part.attrs.get(names[0], {}), first.attrs.get(names[1], {})
    dated = all(
        values.dtype.kind == "M" or "calendar" in attrs or has_epoch(attrs)
        for values, attrs in ((theirs, own), (ours, usual))
    )
    if dated and not same_calendar(own, usual):
        difference = f"the calendar {calendar_of(own)!r}, but {first.name} {calendar_of(usual)!r}"
    elif (converted := in_units_of(theirs, own, usual)) is None:
        difference = f"the units {own['units']!r}, but {first.name} {usual['units']!r}"
    else:
        return within_one_turn(names[1], converted, usual), within_one_turn(names[1], ours, usual)
    raise InputError(
        f"{part.name} gives its {names[0]} {difference}. Convert them, or correct that attribute."
    )


def _column_order(part: Source, first: Source) -> Indices | None:
    """Return where each column of the first variable lies in another, if not in the same place."""
    own, wanted, count = part.col_axis, first.col_axis, first.shape[1]
    dims = [
        sorted(x.col_axis.names) if x.col_axis and x.col_axis.grid else x.dims[1]
        for x in (part, first)
    ]
    dated = all(axis and [x.dtype.kind for x in axis.values] == ["M"] for axis in (own, wanted))
    if all(dims) and dims[0] != dims[1] and not dated:
        raise InputError(
            f"The columns of {part.name} run along {dims[0]!r}, but those of {first.name} along "
            f"{dims[1]!r}. {_REMEDY}"
        )
    if own and wanted and own is not wanted:
        theirs, ours = _identifying(own, wanted, part.shape[1]), _identifying(wanted, own, count)
        if shared := [name for name in ours if name in theirs]:
            theirs, ours = ({name: each[name] for name in shared} for each in (theirs, ours))
        pairs = (
            _comparable(part, first, (their_name, our_name), theirs[their_name], ours[our_name])
            for their_name, our_name in zip(theirs, ours, strict=False)
        )
        numbers, found = numbered(*zip(*pairs, strict=True))
        if np.array_equal(numbers, found):
            return None
        if (found < 0).any():
            label = ", ".join(f"{name} {values[found.argmin()]}" for name, values in ours.items())
            raise InputError(f"{part.name} lacks {label}, which {first.name} has. {_REMEDY}")
        if part.shape[1] == count:
            if len(np.unique(found)) < count:
                raise InputError(
                    f"The columns of {part.name} and {first.name} repeat labels, and differ in "
                    "order. Give each column a label of its own."
                )
            return np.argsort(numbers)[found]
    if part.shape[1] != count:
        raise InputError(
            f"{part.name} has {part.shape[1]} columns, but {first.name} has {count}. {_REMEDY}"
        )
    return None
