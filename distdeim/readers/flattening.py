"""The last step of reading: a ``RawInput`` with its dimensions becomes a ``Source``."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from distdeim.errors import InputError, one_at_a_time
from distdeim.labels.axes import Axis, Coordinate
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
    hashed: Any = axes
    if raw.hashed_labels and rows and cols:
        hashed = [raw.hashed_labels[side[0]] for side in (rows, cols)]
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


def _attrs(raw: RawInput, axes: tuple[Axis | None, ...]) -> dict[str, dict[str, str]]:
    """Describe the variable and the coordinates that it keeps. Dates have no units any more."""
    kinds = {x.name: x.values.dtype.kind for axis in axes if axis for x in axis.all_coordinates}
    found = {}
    for name, kind in ({raw.variable: "f"} | kinds if raw.variable else kinds).items():
        dropped = ("calendar", "units" if kind in "mMU" else "")
        found[name] = {key: x for key, x in raw.attrs.get(name, {}).items() if key not in dropped}
    return {name: attrs for name, attrs in found.items() if attrs}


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
        raise InputError(
            f"{raw.name} has {ndim} dimensions ({sizes}). Say which of them form the rows "
            f"with row_dims, such as {','.join(map(str, names[1:]))}."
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


def _axis(raw: RawInput, side: Shape) -> Axis | None:
    labels = [raw.labels[axis] if raw.labels else None for axis in side]
    dims = tuple(raw.dims[axis] if raw.dims else f"dim_{axis}" for axis in side)
    found = labels[0] if side else raw.moment
    if len(side) > 1:
        counts = (np.arange(raw.data.shape[axis]) for axis in side)
        values = tuple(own.values[0] if own else n for own, n in zip(labels, counts, strict=True))
        found = Axis(dims, values, grid=True)
    for name, own, read in raw.coordinates:
        if found and name not in found.names and own and set(own) <= set(dims):
            order = [dims.index(dim) for dim in own]
            further = Coordinate(name, tuple(sorted(order)), read().transpose(np.argsort(order)))
            found = dataclasses.replace(found, coordinates=(*found.coordinates, further))
    return found
