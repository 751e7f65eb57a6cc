"""``Labelled``: an argument as values and labels, whichever object or file it came from.

It is a minimal ``DataArray`` that needs no xarray, and whose values may stay in their file.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from distdeim.arrays import Array, Indices, is_instance
from distdeim.errors import InputError
from distdeim.labels.axes import VARIABLE, Attributes, Coordinate, label_array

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
        """Read the values at some positions, as ``Labelled.at`` describes."""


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
    def of_pandas(cls, table: pd.Series | pd.DataFrame, levels: int | None) -> Labelled:
        """Convert a pandas object. An index of tuples is split into a label for each entry.

        Only tuples of ``levels`` entries are split, or tuples of any length if ``levels`` is None.
        """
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
        """Whether it has neither labels nor named dimensions."""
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
        """Return the coordinate that is named after a dimension, or else all that run along it."""
        found = [each for each in self.labels if each.dims == (dim,)]
        return [each for each in found if each.name and each.name == self.dims[dim]] or found

    def by_variable(self, names: list[str], needed: list[str]) -> dict[str, Labelled] | None:
        """Split the argument by stacked variable, or return None if nothing tells them apart.

        ``names`` are all the variables. They are told apart by a label called "variable", else by
        any label that holds the ``needed`` names, else by position along a dimension "variable".
        """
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
        drop_dim = self.dims[dim] == VARIABLE or not rest.along(dim)
        return {
            name: rest.isel(dim, at.reshape(()) if drop_dim and len(at) == 1 else at)
            for name, at in entries.items()
            if len(at)
        }

    def isel(self, dim: int, at: Indices) -> Labelled:
        """Index one dimension, which a scalar removes. Labels that become all blank are dropped."""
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
        return Labelled(_Subset(self, dim, at), names, tuple(labels), self.attrs)


@dataclass(frozen=True)
class _Subset:
    """The ``LazyValues`` at some ``positions`` along one dimension of an argument."""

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
