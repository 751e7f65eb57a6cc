"""The labels along one side of a matrix."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.errors import warn

#: The attributes that say what each variable and coordinate means, by its name.
Attributes = Mapping[str, Mapping[str, str]]
#: An attribute of the levels of an xarray MultiIndex, which names the dimension that they index.
STACKED_IN = "stacked_in"
#: An attribute of dates that were decoded from a file: their type, calendar and units there, as in
#: "float64 standard days since 2000-01-01 00:00:00".
ENCODED_AS = "encoded_as"
#: An array of a store, with the names of its dimensions.
Named = tuple[Any, tuple[str, ...]]


def label_array(values: Any, encoding: str = "utf-8") -> Array:
    array = np.asarray(values)
    if array.dtype.kind in "biufcmMU":
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    items = array.ravel().tolist()
    kinds = {type(item) for item in items}
    if kinds in ({int}, {float}, {bool}) and (numbers := np.array(items)).dtype != object:
        return numbers.reshape(array.shape)
    try:
        words = [item.decode(encoding) if type(item) is bytes else str(item) for item in items]
    except UnicodeError as error:
        warn(
            f"The label {error.args[1][:40]!r} is not {encoding.upper()}, so its like were read as "
            "Windows-1252. If they look wrong, write the labels as UTF-8."
        )
        words = [x.decode("cp1252", "replace") if type(x) is bytes else str(x) for x in items]
    return np.array(words, dtype=str).reshape(array.shape)


def counts(labels: Array, first: int = 0) -> bool:
    """Whether labels only count, as pandas' default index does."""
    return labels.dtype.kind in "iu" and np.array_equal(labels, first + np.arange(len(labels)))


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
