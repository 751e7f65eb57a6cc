"""The last step of every reader: an array with its dimensions becomes a ``Source``."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distdeim.arrays import Array
from distdeim.errors import InputError, one_at_a_time
from distdeim.matrix.locations import redact
from distdeim.matrix.readers.fingerprints import content_stamp, digest, matrix_stamp
from distdeim.matrix.readers.labels import label_axis
from distdeim.matrix.readers.packing import Packing
from distdeim.matrix.readers.request import RowDims, Shape, shape_text
from distdeim.matrix.readers.windows import Flattened, Stored
from distdeim.matrix.source import Axis, Coordinate, LazyMatrix, Source, Transposed

Stamp = Callable[[], str | None]
#: A coordinate that is still to be read: its name, its dimensions, and what reads it.
Unread = tuple[str, tuple[str, ...], Callable[[], Array]]


@dataclass
class Field:
    """An array as a reader finds it."""

    #: A NumPy, SciPy sparse or Dask array, a ``Stored``, or a ``LazyMatrix``.
    data: Any
    name: str
    #: Returns text that changes when the data does, or None to have the entries hashed.
    stamp: Stamp | None = None
    #: The same, quickly, for as much of the data as lies in files.
    version: Stamp | None = None
    dims: tuple[str, ...] | None = None
    #: The labels along each dimension, if it is of a kind that can have any.
    labels: list[Axis | None] = dataclasses.field(default_factory=list)
    #: The labels as fingerprints have always held them, where they are now read more fully.
    hashed_labels: list[Axis | None] | None = None
    coordinates: Sequence[Unread] = ()
    packing: Packing | None = None
    path: str | None = None
    key: str | None = None
    came_from: str | None = None

    def versioned(self, stamp: Stamp, location: str | None) -> Field:
        """Say that all of the data lies in files, which this stamps."""
        self.stamp, self.version, self.path = stamp, stamp, location and redact(location)
        return self

    def attach(self, coordinates: Iterable[Unread]) -> None:
        """Label each dimension by its own coordinate, or else by all that run along it."""
        self.coordinates, self.labels = list(coordinates), []
        for dim in self.dims or ():
            along = {name: read for name, dims, read in self.coordinates if dims == (dim,)}
            along = {dim: along[dim]} if dim in along else along
            self.labels.append(
                label_axis(along, (read() for read in along.values())) if along else None
            )


def check_array(name: str, shape: Shape, dtype: np.dtype[Any]) -> None:
    """Refuse what cannot become a matrix."""
    if dtype.kind not in "biufc":
        raise InputError(
            f"{name} holds values of type {dtype}, not numbers. Convert it to a numeric type."
        )
    if len(shape) == 0:
        raise InputError(f"{name} is a single number, not a matrix. Pass a two-dimensional array.")
    if 0 in shape:
        raise InputError(
            f"{name} is empty (shape {shape_text(shape)}). Pass at least one row and one column."
        )
    if len(shape) == 1:
        raise InputError(
            f"{name} is one-dimensional (length {shape[0]}), not a matrix. "
            "Make it one column with reshape(-1, 1), or one row with reshape(1, -1)."
        )


def as_source(field: Field, row_dims: RowDims) -> Source:
    """Check the field, decode it and flatten it, all lazily if it is lazy."""
    shape = field.data.shape
    check_array(field.name, shape, field.data.dtype)
    if any(
        axis and math.prod(axis.shape) != n for axis, n in zip(field.labels, shape, strict=False)
    ):
        raise InputError(f"The labels of {field.name} do not fit its shape. Pass it without them.")
    rows, cols = _split(field, row_dims)
    data = _matrix(field, rows, cols)
    axes = _axis(field, rows), _axis(field, cols)
    hashed = (
        [field.hashed_labels[side[0]] for side in (rows, cols)] if field.hashed_labels else axes
    )
    stamp, version, packing = field.stamp, field.version, field.packing
    settings: tuple[Any, ...] = (
        field.key,
        shape,
        rows,
        packing if packing and packing.recodes else None,
    )
    valid = packing.valid if packing else None
    settings += tuple(map(float, valid)) if valid and stamp else ()
    opened = version and version()

    def fingerprint(compute: Callable[[Any], Any] | None = None) -> str:
        labels = [axis and (axis.names, content_stamp(*axis.values)) for axis in hashed]
        return digest((stamp and stamp()) or matrix_stamp(data, compute), settings, labels)

    def changed() -> bool:
        try:
            return (version and version()) != opened
        except OSError:
            return True

    source = Source(data, field.name, fingerprint, field.path, field.key, *axes, bool(field.labels))
    watched = bool(opened) and stamp is version
    dims = tuple(
        field.dims[side[0]] if field.dims and not side[1:] else None for side in (rows, cols)
    )
    return dataclasses.replace(
        source,
        dims=dims,
        changed=changed,
        watched=watched,
        valid_range=valid,
        came_from=field.came_from,
    )


def _split(field: Field, row_dims: RowDims) -> tuple[Shape, Shape]:
    """Return the axes that form the rows, and those that form the columns."""
    ndim = len(field.data.shape)
    if row_dims is None and ndim == 2:
        return (0,), (1,)
    names: tuple[str | int, ...] = field.dims or tuple(range(ndim))
    if field.dims:
        sizes = ", ".join(f"{dim} {n}" for dim, n in zip(names, field.data.shape, strict=True))
    else:
        sizes = f"shape {shape_text(field.data.shape)}"
    if row_dims is None:
        raise InputError(
            f"{field.name} has {ndim} dimensions ({sizes}). Say which of them form the rows "
            f"with row_dims, such as {','.join(map(str, names[1:]))}."
        )
    rows, numbers = [], {str(number): number % ndim for number in range(-ndim, ndim)}
    for item in _items(row_dims, names):
        if (named := isinstance(item, str) and item in names) or str(item) in numbers:
            rows.append(names.index(item) if named else numbers[str(item)])
        else:
            raise InputError(
                f"row_dims names {item!r}, which is no dimension of {field.name} ({sizes}). "
                f"Choose from {', '.join(map(str, names))}."
            )
    if len(set(rows)) < len(rows):
        raise InputError(f"row_dims={row_dims!r} names a dimension twice. Name each once.")
    if not 0 < len(rows) < ndim:
        raise InputError(
            f"row_dims={row_dims!r} leaves {field.name} ({sizes}) without "
            f"{'columns' if rows else 'rows'}. Name some of its dimensions, but not all."
        )
    return tuple(rows), tuple(axis for axis in range(ndim) if axis not in rows)


def _items(row_dims: Any, names: tuple[str | int, ...]) -> list[Any]:
    """List the dimensions, also from the command line's "lat,lon"."""
    if isinstance(row_dims, str):
        return [row_dims] if row_dims in names else [part.strip() for part in row_dims.split(",")]
    if isinstance(row_dims, list | tuple | range | np.ndarray):
        return [item for entry in row_dims for item in _items(entry, names)]
    return [row_dims]


def _matrix(field: Field, rows: Shape, cols: Shape) -> Any:
    data = field.data
    if isinstance(data, Stored):
        return Flattened(data, rows, cols, field.packing, field.name)
    if isinstance(data, np.ndarray):
        data = field.packing(data) if field.packing else data
        height = math.prod(data.shape[axis] for axis in rows)
        return data if rows + cols == (0, 1) else data.transpose(rows + cols).reshape(height, -1)
    if isinstance(data, LazyMatrix):
        return data if rows == (0,) else Transposed(data)
    if hasattr(data, "dask"):
        from distdeim.matrix.readers.dask_arrays import dask_matrix

        with one_at_a_time:
            return dask_matrix(data, rows, cols, field.packing)
    from distdeim.matrix.readers.sparse import sparse_matrix

    return sparse_matrix(data, rows, cols)


def _axis(field: Field, side: Shape) -> Axis | None:
    labels = [field.labels[axis] if field.labels else None for axis in side]
    dims = tuple(field.dims[axis] if field.dims else f"dim_{axis}" for axis in side)
    found = labels[0]
    if len(side) > 1:
        counts = (np.arange(field.data.shape[axis]) for axis in side)
        values = tuple(own.values[0] if own else n for own, n in zip(labels, counts, strict=True))
        found = Axis(dims, values, grid=True)
    for name, own, read in field.coordinates:
        if found and name not in found.names and own and set(own) <= set(dims):
            order = [dims.index(dim) for dim in own]
            further = Coordinate(name, tuple(sorted(order)), read().transpose(np.argsort(order)))
            found = dataclasses.replace(found, coordinates=(*found.coordinates, further))
    return found
