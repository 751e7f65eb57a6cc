"""The labels of rows that are several variables, one below the other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from distdeim.arrays import Array, Indices
from distdeim.matrix.source import Axis


@dataclass(frozen=True)
class Variable:
    """One of the stacked variables, with the labels that it would have alone."""

    name: str
    length: int
    axis: Axis | None
    #: The name of its rows' dimension, if they are one that has a name.
    dim: str | None = None


class Stacked(Axis):
    """Each row is labelled by its variable, and by that variable's own labels."""

    variables: tuple[Variable, ...]

    def __init__(self, variables: Sequence[Variable]) -> None:
        own = (name for each in variables if each.axis for name in each.axis.names)
        names = tuple(dict.fromkeys(["variable", *own]))
        vars(self).update(variables=tuple(variables), names=names, grid=False, coordinates=())

    @property
    def spans(self) -> list[slice]:
        """The rows of each variable."""
        ends = accumulate((each.length for each in self.variables), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.spans[-1].stop,)

    def columns(self, indices: Indices, *, further: bool = False) -> dict[str, Array]:
        which = np.searchsorted([span.stop for span in self.spans], indices, side="right")
        return {"variable": np.array([each.name for each in self.variables])[which]}
