"""The labels of rows that are several variables, one below the other."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.labels.axes import Axis, Named

#: The name of the label that tells the variables apart.
VARIABLE = "variable"


@dataclass(frozen=True)
class Variable:
    """One of the stacked variables, with the labels that it would have alone."""

    name: str
    length: int
    axis: Axis | None
    #: The name of its rows' dimension, if they are one that has a name.
    dim: str | None = None

    def columns(self, indices: Indices, *, further: bool = False) -> dict[str, Array]:
        """Return the labels of some of its rows. If it has none, they are its own row numbers."""
        own = {self.dim or "position": indices}
        own = self.axis.columns(indices, further=further) if self.axis else own
        return {name + "_" * (name == VARIABLE): values for name, values in own.items()}


class Stacked(Axis):
    """Each row is labelled by its variable, and by that variable's own labels."""

    variables: tuple[Variable, ...]

    def __init__(self, variables: Sequence[Variable]) -> None:
        own = (name for each in variables for name in each.columns(np.empty(0, np.int64)))
        names = tuple(dict.fromkeys([VARIABLE, *own]))
        vars(self).update(variables=tuple(variables), names=names, grid=False, coordinates=())

    def __repr__(self) -> str:
        return f"Stacked({self.variables!r})"

    @property
    def spans(self) -> list[slice]:
        """The rows of each variable."""
        ends = accumulate((each.length for each in self.variables), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.spans[-1].stop,)

    @property
    def values(self) -> tuple[Array, ...]:
        """The labels of all rows. They are made on each call, and are as long as the side."""
        return tuple(self.columns(np.arange(self.shape[0])).values())

    def split(self, indices: Indices) -> Iterator[tuple[Variable, Indices, Indices]]:
        """Yield each variable, which of ``indices`` lie in it, and their numbers within it."""
        for each, span in zip(self.variables, self.spans, strict=True):
            inside = np.flatnonzero((span.start <= indices) & (indices < span.stop))
            yield each, inside, indices[inside] - span.start

    def columns(self, indices: Indices, *, further: bool = False) -> dict[str, Array]:
        """A label that a row's variable does not have is NaN, NaT or empty."""
        pieces: dict[str, list[tuple[Indices, Array]]] = {name: [] for name in self.names}
        for each, inside, own in self.split(np.asarray(indices)):
            labels = {VARIABLE: np.full(len(own), each.name), **each.columns(own, further=further)}
            for name, values in labels.items():
                pieces.setdefault(name, []).append((inside, values))
        count = len(self.variables)
        return {name: _merged(own, len(indices), len(own) < count) for name, own in pieces.items()}

    def take(self, indices: Indices) -> list[Any]:
        """Return a tuple for each row: its variable's name, and then that variable's labels."""
        labels: list[Any] = [None] * len(indices)
        for each, inside, own in self.split(np.asarray(indices)):
            several = each.axis is not None and len(each.axis.names) > 1
            found = each.axis.take(own) if each.axis else own.tolist()
            for place, label in zip(inside, found, strict=True):
                labels[place] = (each.name, *(label if several else (label,)))
        return labels

    def stored(self, prefix: str, side: str) -> tuple[dict[str, Any], dict[str, Named]]:
        """The variables' arrays are numbered through, each variable's from its ``first``."""
        records = []
        arrays: dict[str, Named] = {}
        for each in self.variables:
            first = len(arrays)
            record, own = each.axis.stored("", "0") if each.axis else (None, {})
            about = {"name": each.name, "length": each.length, "dim": each.dim}
            records.append({**about, "axis": record, "first": first})
            for number, (values, dims) in own.items():
                name, *dims_ = (f"{prefix}{first + int(n)}" for n in (number, *dims))
                arrays[name] = values, tuple(dims_)
        return {"variables": records}, arrays


def restored_axis(record: Mapping[str, Any], read: Callable[[int], Array]) -> Axis:
    """The inverse of ``stored``, for either kind of axis."""
    if "variables" not in record:
        return Axis.restored(record, read)
    variables = []
    for each in record["variables"]:
        own = partial(lambda first, number: read(first + number), each["first"])
        axis = each["axis"] and Axis.restored(each["axis"], own)
        variables.append(Variable(each["name"], each["length"], axis, each["dim"]))
    return Stacked(variables)


def _merged(pieces: list[tuple[Indices, Array]], length: int, incomplete: bool) -> Array:
    """Return the variables' labels as one column: of text, if no other type holds them all."""
    arrays = [values for _, values in pieces]
    kinds = {"f" if each.dtype.kind in "biu" else each.dtype.kind for each in arrays}
    rounded = any(each.dtype.kind in "iu" and (np.abs(each) > 2**53).any() for each in arrays)
    if len(kinds) > 1 or (rounded and (incomplete or np.result_type(*arrays).kind == "f")):
        arrays = [each.astype(str) for each in arrays]
    dtype = np.result_type(*arrays)
    dtype = np.dtype(float) if incomplete and dtype.kind in "biu" else dtype
    column = np.zeros(length, dtype)
    if incomplete and dtype.kind != "U":
        column[:] = "NaT" if dtype.kind in "mM" else np.nan
    for (inside, _), values in zip(pieces, arrays, strict=True):
        column[inside] = values
    return column
