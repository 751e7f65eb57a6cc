"""The interface through which an algorithm saves and restores its state."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from distdeim.arrays import Array
from distdeim.runtime.locations import redact

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, DTypeLike

    from distdeim.runtime.zarr_chunks import ZarrMatrix
    from distdeim.store.output import Output


@dataclass(frozen=True)
class Checkpoints:
    """The named checkpoints of a job. Without an ``output``, nothing is kept.

    ``prefix`` keeps the checkpoints apart if a job runs the same algorithm several times.
    """

    output: Output | None = None
    prefix: str = ""

    def within(self, name: str) -> Checkpoints:
        """Return the checkpoints of a stage, whose names cannot clash with another stage's."""
        return Checkpoints(self.output, f"{self.prefix}{name}-")

    def recall(self, name: str) -> dict[str, Array] | None:
        """Return the arrays that were remembered under ``name``, or None if there are none."""
        return self.output.recall(self.prefix + name) if self.output else None

    def remember(self, name: str, arrays: Mapping[str, ArrayLike]) -> None:
        """Store small arrays under ``name``, all or nothing."""
        if self.output:
            self.output.remember(self.prefix + name, arrays)

    def new_matrix(
        self, name: str, shape: tuple[int, int], chunks: tuple[int, int], dtype: DTypeLike
    ) -> ZarrMatrix | None:
        """Create a large array for workers to fill, or return None without an output.

        Call ``remember`` afterwards, to record that the array is filled.
        """
        if not self.output:
            return None
        return self._wrap(self.output.checkpoint_array(self.prefix + name, shape, chunks, dtype))

    def recall_matrix(self, name: str) -> ZarrMatrix | None:
        """Return an array from ``new_matrix``, or None unless all of its chunks are there."""
        array = self.output.recall_array(self.prefix + name) if self.output else None
        return None if array is None else self._wrap(array)

    def _wrap(self, array: Any) -> ZarrMatrix:
        from distdeim.runtime.zarr_chunks import ZarrMatrix

        assert self.output is not None
        return ZarrMatrix(array, f"a checkpoint in '{redact(self.output.path)}'", whole=True)
