"""The last step of reading: a ``RawInput`` with its dimensions becomes a ``Source``."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from distdeim.arrays import Array
from distdeim.errors import InputError, one_at_a_time, warn
from distdeim.labels import geography
from distdeim.labels.axes import ENCODED_AS, Axis, Coordinate
from distdeim.labels.calendars import calendar_of, fit_in_nanoseconds
from distdeim.labels.times import has_epoch, likely_place_dims
from distdeim.matrix.source import LazyMatrix, Source, Transposed
from distdeim.readers.fingerprints import content_stamp, digest, matrix_stamp
from distdeim.readers.raw_input import RawInput, check_array
from distdeim.readers.request import Shape, shape_text
from distdeim.readers.windows import Flattened, Stored


def as_source(raw: RawInput, row_dims: Any, *, part: bool = False) -> Source:
    """Check the input, decode it and flatten it, all lazily if it is lazy.

    A ``part`` of a larger matrix may have all of its dimensions on one side.
    """
    shape = raw.data.shape
    check_array(raw.name, shape, raw.data.dtype, vector=part)
    if any(axis and math.prod(axis.shape) != n for axis, n in zip(raw.labels, shape, strict=False)):
        raise InputError(f"The labels of {raw.name} do not fit its shape. Pass it without them.")
    rows, cols = _split(raw, row_dims, part)
    data = _matrix(raw, rows, cols)
    axes = _axis(raw, rows), _axis(raw, cols)
    _warn_of_moving_places(raw, rows, cols)
    hashed = hashed_axes(raw, row_dims, part=part)
    stamp, version, packing = raw.stamp, raw.version, raw.packing
    recoding = packing if packing and packing.recodes else None
    valid = packing.valid if packing else None
    settings = (raw.key, shape, rows, recoding, *map(float, valid if valid and stamp else ()))
    if packing and stamp:  # Without a stamp, the hash of the entries shows what was masked.
        settings += tuple(float(low) for low, _ in packing.unmasked)
    opened = version and version()

    def fingerprint(compute: Callable[[Any], Any] | None = None) -> str:
        labels = [axis and (axis.names, content_stamp(*axis.values)) for axis in hashed]
        return digest((stamp and stamp()) or matrix_stamp(data, compute), settings, labels)

    def changed() -> bool:
        try:
            return (version and version()) != opened
        except OSError:
            return True

    source = Source(data, raw.name, fingerprint, raw.path, raw.key, *axes, bool(raw.labels))
    watched = bool(opened) and stamp is version
    dims = tuple(raw.dims[x[0]] if raw.dims and len(x) == 1 else None for x in (rows, cols))
    return dataclasses.replace(
        source,
        dims=dims,
        changed=changed,
        watched=watched,
        valid_range=valid,
        came_from=raw.came_from,
        variable=raw.variable,
        attrs=_attrs(raw, axes),
    )


def hashed_axes(raw: RawInput, row_dims: Any, *, part: bool) -> list[Axis | None]:
    """Return the labels of the rows and the columns as fingerprints hold them.

    Parameters
    ----------
    raw : RawInput
        The input.
    row_dims, part
        As for ``as_source``.

    Returns
    -------
    list
        An ``Axis`` or None for each side. On a grid, each dimension has its first labels alone.
    """
    raw, axes = raw.as_hashed(), list[Axis | None]()
    for side in _split(raw, row_dims, part):
        labels = [raw.labels[axis] if raw.labels else None for axis in side]
        if len(side) > 1 and labels[0] and labels[0].grid and labels[0] is labels[1]:
            axes.append(labels[0])  # A stored result has handed back the grid of the whole side.
        elif len(side) > 1:
            pairs = zip(labels, (raw.data.shape[axis] for axis in side), strict=True)
            values = tuple(own.values[0] if own else np.arange(size) for own, size in pairs)
            axes.append(Axis(_dim_names(raw, side), values, grid=True))
        else:
            axes.append(labels[0] if side else raw.moment)
    return axes


def _attrs(raw: RawInput, axes: tuple[Axis | None, ...]) -> dict[str, dict[str, str]]:
    """Describe the variable, its map projection and the coordinates that it keeps."""
    own = dict(raw.attrs.get(raw.variable or "", {}))
    found = {raw.variable: own} if raw.variable else {}
    if raw.variable and (mapping := own.get("grid_mapping")):
        found[mapping] = dict(raw.attrs.get(mapping, {}))
    for each in (each for axis in axes if axis for each in axis.all_coordinates):
        found[each.name] = coordinate_attrs(each.values, raw.attrs.get(each.name, {}))
    return {name: attrs for name, attrs in found.items() if attrs}


def coordinate_attrs(values: Array, attrs: Mapping[str, str]) -> dict[str, str]:
    """Return the attributes that still apply to a decoded coordinate.

    Parameters
    ----------
    values : ndarray
        Its labels. Dates have no units any more, and NumPy's dates need no calendar.
    attrs : mapping
        Its attributes in the input.

    Returns
    -------
    dict
    """
    kept, encoded_as = dict(attrs), attrs.get(ENCODED_AS, "")
    # xarray decodes a file's dates as they are here, unless they are floats or very distant.
    decoded = values.dtype.kind == "M" and encoded_as
    if not (decoded and (encoded_as.startswith("float") or not fit_in_nanoseconds(values))):
        kept.pop(ENCODED_AS, None)
    if values.dtype.kind in "mM":
        return {key: value for key, value in kept.items() if key not in ("units", "calendar")}
    if values.dtype.kind == "U" and has_epoch(kept):
        kept["calendar"] = calendar_of(kept)
    if values.dtype.kind == "U":
        kept.pop("units", None)
    return kept


def _warn_of_moving_places(raw: RawInput, rows: Shape, cols: Shape) -> None:
    """Warn of positions that change with time, as those of a moving nest do."""
    row_names, times = set(_dim_names(raw, rows)), None
    for name, dims, _ in raw.coordinates:
        if row_names & set(dims) and geography.role(name, raw.attrs.get(name, {})):
            times = set(raw.time_dims()) if times is None else times
            if moving := times & set(dims) & set(_dim_names(raw, cols)):
                warn(
                    f"The position {name!r} changes along {min(moving)!r}, so the rows are not "
                    "fixed places, and the result has no positions. Regrid the input if they "
                    "should be."
                )
                return


def _split(raw: RawInput, row_dims: Any, part: bool) -> tuple[Shape, Shape]:
    """Return the axes that form the rows, and those that form the columns."""
    ndim = len(raw.data.shape)
    if row_dims is None and ndim == 2:
        return (0,), (1,)
    if row_dims is None and ndim == 1:
        check_array(raw.name, raw.data.shape, raw.data.dtype)
    names: tuple[str | int, ...] = raw.dims or tuple(range(ndim))
    if raw.dims:
        sizes = ", ".join(f"{dim} {n}" for dim, n in zip(names, raw.data.shape, strict=True))
    else:
        sizes = f"shape {shape_text(raw.data.shape)}"
    if row_dims is None:
        likely = likely_place_dims([str(name) for name in names], raw.time_dims())
        raise InputError(
            f"{raw.name} has {ndim} dimensions ({sizes}). Say which of them form the rows "
            f"with row_dims, such as {','.join(likely)}."
        )
    rows, numbers = [], {str(number): number % ndim for number in range(-ndim, ndim)}
    for item in listed_dims(row_dims, names):
        if (named := isinstance(item, str) and item in names) or str(item) in numbers:
            rows.append(names.index(item) if named else numbers[str(item)])
        else:
            raise InputError(
                f"row_dims names {item!r}, which is no dimension of {raw.name} ({sizes}). "
                f"Choose from {', '.join(map(str, names))}."
            )
    if len(set(rows)) < len(rows):
        raise InputError(f"row_dims={row_dims!r} names a dimension twice. Name each once.")
    if not 0 < len(rows) < ndim and not part:
        raise InputError(
            f"row_dims={row_dims!r} leaves {raw.name} ({sizes}) without "
            f"{'columns' if rows else 'rows'}. Name some of its dimensions, but not all."
        )
    return tuple(rows), tuple(axis for axis in range(ndim) if axis not in rows)


def listed_dims(row_dims: Any, names: tuple[str | int, ...]) -> list[Any]:
    """List the dimensions, also from the command line's "lat,lon"."""
    if isinstance(row_dims, str):
        return [row_dims] if row_dims in names else [part.strip() for part in row_dims.split(",")]
    if isinstance(row_dims, list | tuple | range | np.ndarray):
        return [item for entry in row_dims for item in listed_dims(entry, names)]
    return [row_dims]


def _matrix(raw: RawInput, rows: Shape, cols: Shape) -> Any:
    data = raw.data
    if isinstance(data, Stored):
        return Flattened(data, rows, cols, raw.packing, raw.name)
    if isinstance(data, np.ndarray):
        data = raw.packing(data) if raw.packing else data
        if (rows, cols) == ((0,), (1,)):
            return data
        return data.transpose(rows + cols).reshape(math.prod(data.shape[x] for x in rows), -1)
    if isinstance(data, LazyMatrix) and not (rows and cols):
        raise InputError(f"{raw.name} is a matrix. Name one of its two dimensions in row_dims.")
    if isinstance(data, LazyMatrix):
        return data if rows == (0,) else Transposed(data)
    if hasattr(data, "dask"):
        from distdeim.readers.dask_arrays import dask_matrix

        with one_at_a_time:
            return dask_matrix(data, rows, cols, raw.packing)
    from distdeim.readers.sparse import sparse_matrix

    return sparse_matrix(data, rows, cols)


def _dim_names(raw: RawInput, side: Shape) -> tuple[str, ...]:
    return tuple(raw.dims[axis] if raw.dims else f"dim_{axis}" for axis in side)


def _axis(raw: RawInput, side: Shape) -> Axis | None:
    """Return the labels of a side, with every other coordinate that lies along it."""
    if not side:
        return raw.moment
    dims = _dim_names(raw, side)
    found = _grid(raw, side) if len(side) > 1 else raw.labels[side[0]] if raw.labels else None
    taken = {each.name for each in found.all_coordinates} if found and raw.coordinates else set()
    further = []
    for name, own, read in raw.coordinates:
        if own and set(own) <= set(dims) and name not in taken:
            order = [dims.index(dim) for dim in own]
            values = read().transpose(np.argsort(order))
            further.append(Coordinate(name, tuple(sorted(order)), values))
    if not further:
        return found
    if found is None:
        return Axis(tuple(each.name for each in further), tuple(each.values for each in further))
    # Further coordinates keep the order in which the input lists them.
    ranks = {name: rank for rank, (name, _, _) in enumerate(raw.coordinates)}
    further = sorted([*found.coordinates, *further], key=lambda each: ranks.get(each.name, -1))
    return dataclasses.replace(found, coordinates=tuple(further))


def _grid(raw: RawInput, side: Shape) -> Axis:
    """Return the product of several dimensions. One that no single label identifies is numbered."""
    dims = _dim_names(raw, side)
    values, further = [], list[Coordinate]()
    for number, (dim, axis) in enumerate(zip(dims, side, strict=True)):
        own = raw.labels[axis] if raw.labels else None
        if own and own.grid:  # A converted store keeps the grid that it was flattened from.
            own = Axis(own.names, tuple(own.columns(np.arange(raw.data.shape[axis])).values()))
        if own and _first_label_identifies(own, dim if raw.dims else None):
            values.append(own.values[0])
        else:
            values.append(np.arange(raw.data.shape[axis]))
        if own is None or own.names in ((dim,), ("label",)):
            continue
        for name, column in zip(own.names, own.values, strict=True):
            while name in dims or any(name == each.name for each in further):
                name += "_"
            further.append(Coordinate(name, (number,), column))
    return Axis(dims, tuple(values), grid=True, coordinates=tuple(further))


def _first_label_identifies(labels: Axis, dim: str | None) -> bool:
    """Say whether a dimension is known by its first label, as a station is by its name.

    One of several positions, such as a node's x beside its y, never identifies it.
    """
    first = labels.values[0]
    if len(labels.names) == 1 and (dim is None or labels.names[0] in (dim, "label")):
        return True
    name = labels.names[0]
    position = first.dtype.kind == "f" or geography.direction(name, {}) or geography.role(name, {})
    if len(labels.names) > 1 and position:
        return False
    return len(np.unique(first)) == len(first)
