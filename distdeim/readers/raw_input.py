"""What every reader returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np

from distdeim.arrays import Array
from distdeim.errors import InputError
from distdeim.files.locations import redact
from distdeim.labels.axes import Axis
from distdeim.labels.times import may_be_time
from distdeim.readers.labels import label_axis
from distdeim.readers.packing import Packing
from distdeim.readers.request import Shape, shape_text

Stamp = Callable[[], str | None]
#: A coordinate that is still to be read: its name, its dimensions, and what reads it.
Unread = tuple[str, tuple[str, ...], Callable[[], Array]]


@dataclass
class RawInput:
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
    #: Every coordinate, decoded. A scalar one has no dimensions.
    coordinates: Sequence[Unread] = ()
    packing: Packing | None = None
    path: str | None = None
    key: str | None = None
    came_from: str | None = None
    variable: str | None = None
    #: What ``described`` keeps of its own attributes, and of those of its coordinates, by name.
    attrs: dict[str, Mapping[str, str]] = dataclasses.field(default_factory=dict)
    #: If it is one of many files: the time that it has beside its dimensions.
    moment: Axis | None = None
    hashed_moment: Axis | None = None

    def versioned(self, stamp: Stamp, location: str | None) -> RawInput:
        """Say that all of the data lies in files, which this stamps."""
        self.stamp, self.version, self.path = stamp, stamp, location and redact(location)
        return self

    def attach(self, coordinates: Iterable[Unread]) -> None:
        """Keep the coordinates that a file declares, and label the dimensions by them.

        Parameters
        ----------
        coordinates : iterable of tuple
            The name, the dimensions and the reader of each.
        """
        self.coordinates = list(coordinates)
        self.labels = self.labels_from(self.coordinates)

    def labels_from(self, coordinates: Sequence[Unread]) -> list[Axis | None]:
        """Label each dimension by its own coordinate, or else by all that run along it.

        Parameters
        ----------
        coordinates : sequence of tuple
            The name, the dimensions and the reader of each.

        Returns
        -------
        list
            An ``Axis`` for each dimension, or None if it has no coordinate.
        """
        labels = []
        for dim in self.dims or ():
            along = {name: read for name, dims, read in coordinates if dims == (dim,)}
            along = {dim: along[dim]} if dim in along else along
            labels.append(label_axis(along, (read() for read in along.values())) if along else None)
        return labels

    def time_dims(self) -> list[str]:
        """Return the dimensions that may be times, by their names, attributes or labels."""
        found = []
        for dim, axis in zip(self.dims or (), self.labels or repeat(None), strict=False):
            values = axis.values[0] if axis and len(axis.names) == 1 else None
            if may_be_time(dim, self.attrs.get(dim, {}), values):
                found.append(dim)
        return found

    def as_hashed(self) -> RawInput:
        """Return the input with the labels that its fingerprint holds."""
        labels, moment = self.hashed_labels or self.labels, self.hashed_moment or self.moment
        return dataclasses.replace(self, labels=labels, moment=moment)


def check_array(name: str, shape: Shape, dtype: np.dtype[Any], *, vector: bool = False) -> None:
    """Refuse what cannot become a matrix, or a ``vector`` of one."""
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
    if len(shape) == 1 and not vector:
        raise InputError(
            f"{name} is one-dimensional (length {shape[0]}), not a matrix. "
            "Make it one column with reshape(-1, 1), or one row with reshape(1, -1)."
        )
