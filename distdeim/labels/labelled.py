"""A pandas or xarray argument as plain values and labels, and what its labels' names may mean."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distdeim.arrays import Array, is_instance
from distdeim.errors import InputError
from distdeim.labels.axes import Axis, Coordinate, counts, label_array
from distdeim.labels.matching import same_labels
from distdeim.labels.stacked import VARIABLE


def has_labels(value: Any) -> bool:
    in_xarray = is_instance(value, "xarray", "DataArray", "Variable")
    return in_xarray or is_instance(value, "pandas", "Series", "DataFrame")


def as_array_like(value: Any, option: str) -> Any:
    """Compute a Dask series or frame, and take a Dataset's only variable. Their labels stay."""
    if is_instance(value, "xarray", "Dataset"):
        if len(names := [name for name, each in value.items() if each.ndim]) != 1:
            raise InputError(f"{option} is a Dataset of {len(names)} variables. Pass one of them.")
        return value[names[0]]
    lazy = is_instance(value, "dask.dataframe", "Series", "DataFrame")
    return value.compute() if lazy else value


@dataclass(frozen=True)
class Labelled:
    """An argument's values, the names of its dimensions, and the labels along them."""

    values: Array
    dims: tuple[str, ...]
    labels: tuple[Coordinate, ...]

    @classmethod
    def of(cls, value: Any, levels: int | None = 1) -> Labelled | None:
        """Return None for what cannot have labels.

        Tuples of ``levels`` labels are taken apart, or of any number if that is None.
        """
        labels: list[Coordinate] = []
        if isinstance(value, Labelled):
            return value
        if isinstance(value, Axis):  # It stands for its own row numbers.
            values = np.arange(np.prod(value.shape)).reshape(value.shape)
            return cls(values, value.names if value.grid else ("",), value.all_coordinates)
        if not has_labels(value):
            return None
        if is_instance(value, "pandas", "Series", "DataFrame"):
            for dim, index in enumerate(value.axes):
                tuples = (isinstance(x, tuple) and levels in (None, len(x)) for x in index)
                if levels != 1 == index.nlevels and len(index) and all(tuples):
                    import pandas as pd

                    index = pd.MultiIndex.from_arrays([*itertools.zip_longest(*index)])
                for level, name in enumerate(index.names):
                    values = label_array(index.get_level_values(level))
                    labels.append(Coordinate("" if name is None else str(name), (dim,), values))
            return cls(np.asarray(value), ("",) * value.ndim, tuple(labels))
        for name, coord in getattr(value, "coords", {}).items():
            stacked = name in value.indexes and name in value.dims
            if coord.ndim and not (stacked and value.indexes[name].nlevels > 1):
                coord = coord.transpose(*value.dims, missing_dims="ignore")
                dims = value.get_axis_num(coord.dims)
                labels.append(Coordinate(str(name), dims, label_array(coord.values)))
        return cls(np.asarray(value), tuple(map(str, value.dims)), tuple(labels))

    def along(self, dim: int) -> list[Coordinate]:
        """Return a dimension's own coordinate, or else all that run along it."""
        found = [each for each in self.labels if each.dims == (dim,)]
        return [each for each in found if each.name and each.name == self.dims[dim]] or found

    def leading_with(self, dim: int) -> Labelled:
        """Return a matrix, transposed if ``dim`` is its second dimension."""
        if not dim:
            return self
        labels = (
            replace(each, dims=(1 - each.dims[0],)) for each in self.labels if not each.dims[1:]
        )
        return Labelled(self.values.T, self.dims[::-1], tuple(labels))

    def by_variable(self, names: list[str], needed: list[str]) -> dict[str, Labelled] | None:
        """Return each variable's share, if a dimension or a label tells the variables apart."""
        flat = [each for each in self.labels if len(each.dims) == 1]
        found = [each for each in flat if each.name == VARIABLE] or [
            each for each in flat if each.values.dtype.kind == "U" and {*needed} <= {*each.values}
        ]
        if not found and VARIABLE in self.dims:
            dim = self.dims.index(VARIABLE)
            if self.values.shape[dim] == len(names):
                found = [Coordinate(VARIABLE, (dim,), np.array(names))]
        if not found:
            return None
        rest = replace(self, labels=tuple(each for each in self.labels if each is not found[0]))
        entries = {name: np.flatnonzero(found[0].values == name) for name in names}
        (dim,) = found[0].dims
        alone = self.dims[dim] == VARIABLE or not rest.along(dim)
        return {
            name: rest._taken(dim, at[0] if alone and len(at) == 1 else at)
            for name, at in entries.items()
            if len(at)
        }

    def _taken(self, dim: int, at: Any) -> Labelled:
        """Index a dimension. A number removes it, and labels that are then all blank go too."""
        kept = [n for n in range(self.values.ndim) if n != dim or np.ndim(at)]
        labels = []
        for each in self.labels:
            values = each.values.take(at, each.dims.index(dim)) if dim in each.dims else each.values
            blank = np.isin(values, ("", "nan")) if values.dtype.kind == "U" else values != values
            if values.ndim and not blank.all():
                dims = tuple(kept.index(n) for n in each.dims if n in kept)
                labels.append(Coordinate(each.name, dims, values))
        values = np.asarray(self.values.take(at, dim))
        return Labelled(values, tuple(self.dims[n] for n in kept), tuple(labels))

    def renamed_by_value(self, axis: Axis) -> Labelled:
        """Give a coordinate the axis's name for it, if it alone holds the very same labels."""
        names, labels = {each.name for each in axis.all_coordinates}, list(self.labels)
        taken = {each.name for each in labels} | set(self.dims)
        for own in axis.all_coordinates:
            if own.name not in taken and not counts(own.values):
                others = (n for n, each in enumerate(self.labels) if each.name not in names)
                same = [n for n in others if same_labels(self.labels[n].values, own.values)]
                if len(same) == 1 and labels[same[0]].name not in names:
                    labels[same[0]] = replace(labels[same[0]], name=own.name)
        return replace(self, labels=tuple(labels))

    def pairings(self, axis: Axis) -> Iterator[Labelled]:
        """Yield it under each set of the axis's names that its own, if it has any, may mean."""
        along = [self.along(dim) for dim in range(self.values.ndim)]
        trials: list[tuple[Sequence[Coordinate], Sequence[str]]] = []
        for labels in along:
            if len(labels) == 1 and not axis.grid:
                columns = zip(axis.names, axis.values, strict=True)
                trials += [
                    (labels, [name]) for name, own in columns if _may_be(labels[0].values, own)
                ]
            elif len(labels) == len(axis.names):
                trials.append((labels, axis.names))
        single = [labels[0] for labels in along if len(labels) == 1]
        if axis.grid and len(single) == self.values.ndim == 1 and not counts(single[0].values):
            columns = zip(axis.names, axis.values, strict=True)
            trials += [(single, [n]) for n, own in columns if same_labels(single[0].values, own)]
        if len(axis.names) > 1:
            trials += [
                (some, axis.names) for some in itertools.permutations(single, len(axis.names))
            ]
        for some, names in trials:
            renamed = (replace(each, name=name) for each, name in zip(some, names, strict=True))
            yield replace(self, labels=tuple(renamed))


def _may_be(theirs: Array, ours: Array) -> bool:
    """An integer for every row numbers the rows, and is no list of labels that repeat."""
    numbers = theirs.dtype.kind in "iu" and len(np.unique(theirs)) == len(ours)
    return not numbers or len(np.unique(ours)) == len(ours)
