"""What is known of the rows, or the columns, of a matrix."""

from __future__ import annotations

import re
from dataclasses import dataclass

from distdeim.matrix.source import Axis

#: What a dimension is called if nobody named it.
UNNAMED = re.compile(r"dim_\d+")


@dataclass(frozen=True)
class Side:
    """Its length, labels and names."""

    noun: str
    length: int
    axis: Axis | None = None
    #: Whether the matrix is a table, whose rows are known by their numbers if they have no labels.
    tabular: bool = False
    #: The name of the dimension, if it is one that has a name, and that of the other side's.
    dim: str | None = None
    across: str | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.axis.shape if self.axis else (self.length,)

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the dimensions that were flattened into it, if they have any."""
        names = self.axis.names if self.axis and self.axis.grid else (self.dim or "dim_0",)
        return () if all(map(UNNAMED.fullmatch, names)) else names
