"""What is known of the rows, or the columns, of a matrix."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace

from distdeim.labels.axes import Attributes, Axis
from distdeim.labels.stacked import Stacked

#: What a dimension is called if nobody named it.
UNNAMED = re.compile(r"dim_\d+")


@dataclass(frozen=True)
class Places:
    """The length, labels and names of one side of a matrix."""

    #: "row" or "column", for messages.
    noun: str
    length: int
    axis: Axis | None = None
    #: Whether the matrix is a table, whose rows are known by their numbers if they have no labels.
    tabular: bool = False
    #: The name of the dimension, if it is one that has a name, and that of the other side's.
    dim: str | None = None
    across: str | None = None
    attrs: Attributes = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.axis.shape if self.axis else (self.length,)

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the dimensions that were flattened into it, if they have any."""
        names = self.axis.names if self.axis and self.axis.grid else (self.dim or "dim_0",)
        return () if all(map(UNNAMED.fullmatch, names)) else names

    @property
    def is_labelled(self) -> bool:
        """Whether it has labels or named dimensions. A plain array's grid has neither."""
        if self.variables:
            return any(own.is_labelled for _, _, own in self.variables)
        return bool(self.dims or (self.axis and (self.tabular or not self.axis.grid)))

    @property
    def variables(self) -> list[tuple[str, slice, Places]]:
        """The name, rows and places of each stacked variable. It is empty if none are stacked."""
        if not isinstance(self.axis, Stacked):
            return []
        return [
            (each.name, span, replace(self, length=each.length, axis=each.axis, dim=each.dim))
            for each, span in zip(self.axis.variables, self.axis.spans, strict=True)
        ]
