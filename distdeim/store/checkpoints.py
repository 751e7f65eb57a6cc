"""What an algorithm sees of checkpoints. Without an output, nothing is kept."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from distdeim.arrays import Array
from distdeim.files.locations import redact

if TYPE_CHECKING:
    from distdeim.matrix.zarr_chunks import ZarrMatrix
    from distdeim.store.output import Output


@dataclass(frozen=True)
class Checkpoints:
    """Named states of a job. ``prefix`` keeps apart the runs of one algorithm within it."""

    output: Output | None = None
    prefix: str = ""

    def within(self, name: str) -> Checkpoints:
        return Checkpoints(self.output, f"{self.prefix}{name}-")

    def recall(self, name: str) -> dict[str, Array] | None:
        return self.output.recall(self.prefix + name) if self.output else None

    def remember(self, name: str, arrays: Mapping[str, Any]) -> None:
        if self.output:
            self.output.remember(self.prefix + name, arrays)

    def new_matrix(
        self, name: str, shape: tuple[int, int], chunks: tuple[int, int], dtype: Any
    ) -> ZarrMatrix | None:
        """Return an array for workers to fill. ``remember`` something afterwards to say it is."""
        if not self.output:
            return None
        return self._wrap(self.output.checkpoint_array(self.prefix + name, shape, chunks, dtype))

    def recall_matrix(self, name: str) -> ZarrMatrix | None:
        array = self.output.recall_array(self.prefix + name) if self.output else None
        return None if array is None else self._wrap(array)

    def _wrap(self, array: Any) -> ZarrMatrix:
        from distdeim.matrix.zarr_chunks import ZarrMatrix

        assert self.output is not None
        return ZarrMatrix(array, f"a checkpoint in '{redact(self.output.path)}'", whole=True)
