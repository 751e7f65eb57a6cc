"""A vector that a pass finds, such as the means, and its checkpoint."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from distdeim.arrays import Array, Vector
from distdeim.matrix.opening import lazy_vector, vector_fits
from distdeim.matrix.vectors import block_length
from distdeim.transforms import Transformed

if TYPE_CHECKING:
    from distdeim.matrix.zarr_chunks import ZarrMatrix


@dataclass(frozen=True)
class Collected:
    name: str
    #: Where tasks write entries that are too many for memory.
    stored: ZarrMatrix | None = None

    @classmethod
    def along(cls, data: Transformed, name: str, axis: int, dtype: Any) -> Collected:
        """``axis`` is the one that is summed over, so that 1 gives an entry for each row."""
        matrix, space = data.with_gaps, data.with_gaps.space
        total = matrix.shape[0]
        if not axis or data.eager or vector_fits(total * dtype.itemsize, space.engine.memory):
            return cls(name)
        layout = (total, 1), (matrix.layout.slab_rows, 1), dtype
        stored = data.checkpoints.new_matrix(f"long-{name}", *layout)
        return cls(name, stored or space.new_scratch(*layout))

    def put(self, values: Array, start: int) -> Array:
        """Return what the step must send of a slab's entries."""
        if self.stored is None:
            return values
        self.stored.write(start, 0, values[:, None])
        return values[:0]

    def finish(self, sent: Array, data: Transformed) -> Vector:
        """Return the vector, and checkpoint it."""
        if self.stored is None:
            data.checkpoints.remember(self.name, {self.name: sent})
            return sent
        data.checkpoints.remember(f"long-{self.name}", {"whole": True})
        if data.checkpoints.output is None:
            data.with_gaps.space.scratch.outlive(self.stored)
        return _lazy(self.stored, data)


def _lazy(stored: ZarrMatrix, data: Transformed) -> Vector:
    length = block_length(data.with_gaps.space.engine.memory)
    return lazy_vector(stored, stored.chunks[0] * max(1, length // stored.chunks[0]))


def recalled(data: Transformed, name: str) -> Vector | None:
    checkpoints, long = data.checkpoints, f"long-{name}"
    if (saved := checkpoints.recall(name)) is not None:
        return saved[name]
    stored = checkpoints.recall_matrix(long) if checkpoints.recall(long) else None
    return stored and _lazy(stored, data)
