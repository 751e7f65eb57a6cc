"""An argument as values and labels, whichever object or file it came from."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from distdeim.arrays import Array, Indices, is_instance
from distdeim.errors import InputError
from distdeim.labels.axes import Attributes, Axis, Coordinate, label_array
from distdeim.labels.stacked import VARIABLE

if TYPE_CHECKING:
    import pandas as pd

#: Positions along some of an array's dimensions, by the dimension's number. They broadcast.
Index: TypeAlias = Mapping[int, Indices]
#: The name of a label that holds the numbers of the matrix's rows, or of its columns.
ROW_NUMBER = "row number"


def is_pandas(value: object) -> bool:
    return is_instance(value, "pandas", "Series", "DataFrame")


def has_labels(value: object) -> bool:
    return is_pandas(value) or is_instance(value, "xarray", "DataArray", "Variable")


def as_array_like(value: Any, option: str) -> Any:
    """Compute a Dask series or frame, and take a Dataset's only variable. Their labels stay."""
    if is_instance(value, "xarray", "Dataset"):
        if len(names := [name for name, each in value.items() if each.ndim]) != 1:
            raise InputError(f"{option} is a Dataset of {len(names)} variables. Pass one of them.")
        return value[names[0]]
    lazy = is_instance(value, "dask.dataframe", "Series", "DataFrame")
    return value.compute() if lazy else value


class LazyValues(Protocol):
    """Values that stay in their file until it is known which of them are needed."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def at(self, index: Index) -> Array:
        """As ``Labelled.at``."""


@dataclass(frozen=True)
class Labelled:
    """An argument's values, the names of its dimensions, and the labels along them."""

    array: Array | LazyValues
    #: A dimension that has no name is called "".
    dims: tuple[str, ...]
    labels: tuple[Coordinate, ...] = ()
    attrs: Attributes = field(default_factory=dict)
    name: str | None = None

    @classmethod
    def plain(cls, array: Array | LazyValues) -> Labelled:
        return cls(array, ("",) * len(array.shape))

    @classmethod
    def of_axis(cls, axis: Axis, attrs: Attributes) -> Labelled:
        """Return the numbers of another matrix's rows, under that matrix's labels."""
        numbers = np.arange(math.prod(axis.shape)).reshape(axis.shape)
        return cls(numbers, axis.names if axis.grid else ("",), axis.all_coordinates, attrs)

    @classmethod
    def of_pandas(cls, table: pd.Series | pd.DataFrame, levels: int | None) -> Labelled:
        """Tuples of ``levels`` labels are taken apart, or of any number if that is None."""
        import pandas as pd

        labels = []
        for dim, index in enumerate(table.axes):
            tuples = (isinstance(x, tuple) and levels in (None, len(x)) for x in index)
            if levels != 1 and index.nlevels == 1 and len(index) and all(tuples):
                index = pd.MultiIndex.from_arrays([*itertools.zip_longest(*index)])
            for level, name in enumerate(index.names):
                values = label_array(index.get_level_values(level))
                labels.append(Coordinate("" if name is None else str(name), (dim,), values))
        name = table.name if table.ndim == 1 and isinstance(table.name, str) else None
        return cls(np.asarray(table), ("",) * table.ndim, tuple(labels), name=name)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def is_plain(self) -> bool:
        return not (self.labels or any(self.dims))

    def at(self, index: Index) -> Array:
        """Return the values at some positions. The dimensions that ``index`` lacks come last."""
        if not isinstance(self.array, np.ndarray):
            return self.array.at(index)
        others = [dim for dim in range(self.array.ndim) if dim not in index]
        return np.asanyarray(self.array.transpose([*index, *others])[tuple(index.values())])

    def whole(self) -> Array:
        return self.at({})

    def along(self, dim: int) -> list[Coordinate]:
        """Return a dimension's own coordinate, or else all that run along it."""
        found = [each for each in self.labels if each.dims == (dim,)]
        return [each for each in found if each.name and each.name == self.dims[dim]] or found

    def renamed(self, names: Mapping[str, str]) -> Labelled:
        labels = (replace(each, name=names.get(each.name, each.name)) for each in self.labels)
        return replace(self, labels=tuple(labels))

    def by_variable(
        self, names: Sequence[str], needed: Sequence[str]
    ) -> dict[str, Labelled] | None:
        """Return each variable's share, if a dimension or a label tells the variables apart."""
        flat = [each for each in self.labels if len(each.dims) == 1]
        found = [each for each in flat if each.name == VARIABLE] or [
            each for each in flat if each.values.dtype.kind == "U" and {*needed} <= {*each.values}
        ]
        if not found and VARIABLE in self.dims:
            dim = self.dims.index(VARIABLE)
            if self.shape[dim] == len(names):
                found = [Coordinate(VARIABLE, (dim,), np.array(names))]
        if not found:
            return None
        rest = replace(self, labels=tuple(each for each in self.labels if each is not found[0]))
        entries = {name: np.flatnonzero(found[0].values == name) for name in names}
        (dim,) = found[0].dims
        alone = self.dims[dim] == VARIABLE or not rest.along(dim)
        return {
            name: rest._taken(dim, at.reshape(()) if alone and len(at) == 1 else at)
            for name, at in entries.items()
            if len(at)
        }

    def _taken(self, dim: int, at: Indices) -> Labelled:
        """Index a dimension, which a scalar removes. Labels that are then all blank go too."""
        kept = [n for n in range(len(self.dims)) if n != dim or at.ndim]
        labels = []
        for each in self.labels:
            values = each.values
            if dim in each.dims:
                values = np.asarray(values.take(at, each.dims.index(dim)))
            if (values.ndim or not each.dims) and not is_blank(values).all():
                dims = tuple(kept.index(n) for n in each.dims if n in kept)
                labels.append(Coordinate(each.name, dims, values))
        names = tuple(self.dims[n] for n in kept)
        return Labelled(_Part(self, dim, at), names, tuple(labels), self.attrs)


@dataclass(frozen=True)
class _Part:
    """Some entries along one dimension of an argument. Nothing is read to make it."""

    source: Labelled
    dim: int
    positions: Indices

    @property
    def shape(self) -> tuple[int, ...]:
        whole = self.source.shape
        return (*whole[: self.dim], *self.positions.shape, *whole[self.dim + 1 :])

    def at(self, index: Index) -> Array:
        dim = self.dim
        if not self.positions.ndim:
            shifted = {n if n < dim else n + 1: positions for n, positions in index.items()}
            return self.source.at({**shifted, dim: self.positions})
        if dim in index:
            return self.source.at({**index, dim: self.positions[index[dim]]})
        later = [n for n in range(dim, len(self.shape)) if n not in index]
        return self.source.at(index).take(self.positions, -len(later))


def is_blank(labels: Array) -> Array:
    """Return which labels are missing: NaN, NaT or empty text."""
    if labels.dtype.kind == "U":
        return np.isin(labels, ("", "nan", "None"))
    return np.asarray(labels != labels)
