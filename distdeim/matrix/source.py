"""What a reader hands to the algorithms: a matrix, its name and its labels."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices, Slab
from distdeim.errors import InputError

#: An array of a store, with the names of its dimensions.
Named = tuple[Any, tuple[str, ...]]


class LazyMatrix(ABC):
    """A matrix in storage, read a window at a time.

    Instances travel to workers in every task, so they pickle small and open their file where
    they are read. ``read`` is called from several threads at once.
    """

    shape: tuple[int, int]
    #: The type that ``read`` returns. Integers and booleans are promoted later.
    dtype: np.dtype[Any]
    #: The window that is decoded as a whole. Reads aligned to it waste nothing.
    chunks: tuple[int, int]
    #: The number of stored entries if ``read`` returns sparse arrays, otherwise None.
    nnz: int | None = None
    #: Whether it lies in many files, so that each pass has to open them all.
    scattered = False

    @abstractmethod
    def read(self, rows: slice, cols: slice) -> Slab:
        """Return a window, with NaN for missing values. Both slices have a start and a stop."""

    @abstractmethod
    def check_visible(self) -> None:
        """Raise ``OSError`` unless this process sees the storage."""


class Transposed(LazyMatrix):
    """The plain transpose of a matrix in storage."""

    def __init__(self, inner: LazyMatrix) -> None:
        self._inner = inner
        self.shape, self.chunks = inner.shape[::-1], inner.chunks[::-1]
        self.dtype, self.nnz = inner.dtype, inner.nnz

    def read(self, rows: slice, cols: slice) -> Slab:
        window = self._inner.read(cols, rows).T
        return window if self.nnz is None else window.tocsr()

    def check_visible(self) -> None:
        self._inner.check_visible()


@dataclass(frozen=True)
class Coordinate:
    """Labels that vary along some dimensions of a grid, given by number in ascending order."""

    name: str
    dims: tuple[int, ...]
    values: Array

    def spread(self, grid: tuple[int, ...]) -> Array:
        """Return the values in a shape that broadcasts to the grid's."""
        return self.values.reshape([n if dim in self.dims else 1 for dim, n in enumerate(grid)])

    def at(self, indices: Indices, grid: tuple[int, ...]) -> Array:
        positions = np.unravel_index(indices, grid)
        return np.asarray(self.values[tuple(positions[dim] for dim in self.dims)])


@dataclass(frozen=True)
class Axis:
    """The labels along one side of a matrix.

    On a grid, ``values`` holds each dimension's coordinates and the side is their product in C
    order. Otherwise it holds columns of labels, each as long as the side.
    """

    names: tuple[str, ...]
    values: tuple[Array, ...]
    grid: bool = False
    #: What describes the places beside their labels, such as a curvilinear grid's latitudes.
    coordinates: tuple[Coordinate, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.values if self.grid else self.values[:1]))

    @property
    def all_coordinates(self) -> tuple[Coordinate, ...]:
        """The labels, and then the further coordinates."""
        labels = enumerate(zip(self.names, self.values, strict=True))
        own = (Coordinate(name, (dim * self.grid,), values) for dim, (name, values) in labels)
        return (*own, *self.coordinates)

    def columns(self, indices: Indices, *, further: bool = False) -> dict[str, Array]:
        """Return the labels at ``indices`` by name, and if asked the ``further`` coordinates."""
        wanted = self.all_coordinates[: None if further else len(self.names)]
        return {each.name: each.at(indices, self.shape) for each in wanted}

    def take(self, indices: Indices) -> list[Any]:
        """Return the labels at ``indices``: tuples if there are several names."""
        # ``tolist`` would turn nanosecond times into integers.
        columns = [
            list(values) if values.dtype.kind in "mM" else values.tolist()
            for values in self.columns(indices).values()
        ]
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))

    def stored(self, prefix: str, side: str) -> tuple[dict[str, Any], dict[str, Named]]:
        """Return the record and the arrays, numbered after ``prefix``, that a store keeps."""
        record: dict[str, Any] = {"names": list(self.names), "grid": self.grid}
        if self.coordinates:
            record["coordinates"] = [[each.name, list(each.dims)] for each in self.coordinates]
        return record, {
            f"{prefix}{number}": (
                each.values,
                tuple(f"{prefix}{dim}" if self.grid else side for dim in each.dims),
            )
            for number, each in enumerate(self.all_coordinates)
        }

    @classmethod
    def restored(cls, record: Mapping[str, Any], read: Callable[[int], Array]) -> Axis:
        """The inverse of ``stored``. ``read`` returns an array by its number."""
        names = tuple(record["names"])
        further = enumerate(record.get("coordinates", ()), len(names))
        coordinates = tuple(Coordinate(name, tuple(dims), read(n)) for n, (name, dims) in further)
        return cls(names, tuple(map(read, range(len(names)))), record["grid"], coordinates)


@dataclass(frozen=True)
class Source:
    """An opened input: two-dimensional, numeric and not empty. Missing values are NaN."""

    #: A NumPy array, a canonical SciPy ``csr_array``, a Dask array or a ``LazyMatrix``.
    data: Any
    #: How messages refer to it: ``'A.zarr'`` with its quotes, or ``the array``. No secrets.
    name: str
    #: Returns text that changes when the data does. It may have to read all of it, and takes a
    #: function that computes a Dask array for that.
    fingerprint: Callable[..., str]
    #: The absolute path or URL that it came from, if any.
    path: str | None = None
    #: The array's name within that file, if it has one, or those of stacked variables.
    key: str | tuple[str, ...] | None = None
    row_axis: Axis | None = None
    col_axis: Axis | None = None
    #: Whether it is of a kind that can have labels, so that having none means 0, 1, 2 and so on.
    tabular: bool = False
    #: The name of each side's dimension, if it is one that has a name.
    dims: tuple[str | None, ...] = (None, None)
    #: Tells quickly whether its files have changed since it was opened, if it has any.
    changed: Callable[[], bool] | None = None
    #: Whether those files are all that it reads.
    watched: bool = False
    #: Values outside this are missing, by the input's own attributes.
    valid_range: tuple[float, ...] | None = None
    #: The file that an object was opened from. Reading that again may give another matrix.
    came_from: str | None = None
    #: The name of the variable that it is, if it is one and has a name.
    variable: str | None = None
    #: The units, long name and standard name of its variables and coordinates, by their names.
    attrs: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    #: Where its parts lie, if it has several.
    files: tuple[str, ...] = ()
    #: If it is many files, as JSON: their ``count`` and ``order``, and those of a list by name.
    joined: Mapping[str, Any] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        rows, cols = self.data.shape
        return int(rows), int(cols)

    @property
    def locations(self) -> tuple[str, ...]:
        """Where it lies, if that is known. No output may overlap those places."""
        return self.files or tuple(filter(None, [self.path or self.came_from]))

    @property
    def keys(self) -> tuple[str | None, ...]:
        return self.key if isinstance(self.key, tuple) else (self.key,)

    @property
    def range_note(self) -> str:
        """A sentence for messages about gaps, since an attribute may have outlived its data."""
        if self.valid_range is None:
            return ""
        low, high = self.valid_range
        return (
            f" Its attribute valid_range, valid_min or valid_max makes values outside {low:g} to "
            f"{high:g} missing; remove that if it no longer holds."
        )

    def has_changed(self) -> bool:
        return self.changed is not None and self.changed()


def changed_meanwhile(source: Source) -> InputError:
    return InputError(
        f"{source.name} changed while the job read it, so its result would mix two versions. "
        "Run it again once nothing writes to the input."
    )
