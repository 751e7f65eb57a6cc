"""What a job will cost. It is known before any pass."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from dask.utils import format_bytes

from distdeim.engine.base import Engine
from distdeim.matrix.layout import Layout
from distdeim.matrix.source import Source


@dataclass(frozen=True)
class Plan:
    """The fields of ``info["plan"]``."""

    memory: int
    working_bytes: int
    kept_bytes: int
    scratch_bytes: int
    passes: int
    workers: int
    threads: int
    parts: int
    slab_rows: int
    transposed: bool
    rechunk: bool

    @classmethod
    def of(
        cls,
        source: Source,
        transposed: bool,
        layout: Layout,
        engine: Engine,
        passes: int,
        kept: Sequence[int],
        scratch: int = 0,
    ) -> Plan:
        """``kept`` holds the sizes of arrays that live at the same time, in memory if they fit.

        ``scratch`` bytes go to scratch in any case.
        """
        spare, rechunk = layout.spare_bytes, layout.rechunk_window is not None
        if rechunk:
            scratch += source.shape[0] * source.shape[1] * max(4, source.data.dtype.itemsize)
        for size in kept:
            spare, scratch = (spare - size, scratch) if size <= spare else (spare, scratch + size)
        sizes = engine.memory, layout.working_bytes, layout.spare_bytes - spare, scratch
        cut = -(-source.shape[transposed] // layout.part_rows), layout.slab_rows, transposed
        return cls(*sizes, passes + rechunk, engine.workers, layout.threads, *cut, rechunk)

    def __str__(self) -> str:
        return (
            f"{self.passes} passes in {self.parts} parts; of {format_bytes(self.memory)} a worker, "
            f"{format_bytes(self.working_bytes)} for a pass; {format_bytes(self.kept_bytes)} kept "
            f"in memory, {format_bytes(self.scratch_bytes)} in scratch"
        )
