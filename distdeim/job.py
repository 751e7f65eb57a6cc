"""One call's resources: its scheduler, scratch space and output."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from distdeim.arrays import Array
from distdeim.engine.blas import single_threaded
from distdeim.engine.choice import open_engine
from distdeim.engine.memory import local_budget, parse_memory
from distdeim.engine.progress import Progress
from distdeim.engine.threads import ThreadEngine
from distdeim.errors import InputError
from distdeim.files import locations
from distdeim.matrix.chunked import Matrix, Workspace
from distdeim.matrix.layout import Demand, Layout, in_memory, plan_layout
from distdeim.matrix.opening import lazy_array, open_matrix
from distdeim.matrix.scratch import Scratch
from distdeim.matrix.source import Source
from distdeim.matrix.tiling import Tiling, plan_tiles
from distdeim.options import RunOptions
from distdeim.readers.graphs import require_stores_visible

if TYPE_CHECKING:
    from distdeim.store.output import Output

#: Factors up to this size come back as NumPy arrays, whatever the input was.
SMALL_BYTES = 16 * 2**20


def is_small(nbytes: int, memory: int) -> bool:
    return nbytes <= min(SMALL_BYTES, memory // 8)


@dataclass(frozen=True)
class Settings(RunOptions):
    """The options that say where and how a job runs, as a result keeps them for further passes."""

    @property
    def budget(self) -> int:
        """The bytes that this process may use."""
        return local_budget(parse_memory(self.memory))


class Job:
    """A context manager that leaves nothing behind: no task, no scratch, no BLAS setting."""

    #: Whether it uses no cluster, because its input is an operator of this process.
    stays_here = False

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.output: Output | None = None
        #: The arrays of the result that workers have already written to the output.
        self.written: set[str] = set()
        #: If the input is cut along both sides: how, and once it is open, its transpose.
        self.tiling: Tiling | None = None
        self.across: Matrix | None = None

    def __enter__(self) -> Self:
        settings = self.settings
        self.engine = (
            ThreadEngine(parse_memory(settings.memory))
            if self.stays_here
            else open_engine(settings.client, settings.memory)
        )
        parent = None if settings.scratch is None else os.fspath(settings.scratch)
        scratch = Scratch(parent, settings.storage_options)
        self.space = self._here = Workspace(self.engine, scratch, Progress(settings.progress))
        self._running = ExitStack()  # Tasks must stop before their files go.
        self._running.callback(lambda: self.space.scratch.close())
        self._running.enter_context(single_threaded())
        self._running.enter_context(self.engine)
        return self

    def __exit__(self, *exception: Any) -> None:
        self._running.__exit__(*exception)

    def lay_out(
        self, source: Source, transposed: bool, demand: Demand, tiled_cols: int = 0
    ) -> Layout:
        """Fit the job's passes over its input to the budget, or refuse it.

        A job that can work on tiles says how many columns its products with them have.
        """
        try:
            layout, self.tiling = plan_layout(source, transposed, demand, self.engine), None
        except InputError:
            tiling = plan_tiles(source, transposed, tiled_cols, self.engine) if tiled_cols else None
            if tiling is None:
                raise
            layout, self.tiling = tiling.layouts[transposed], tiling
        self.engine.threads, self.space.spare_bytes = layout.threads, layout.spare_bytes
        if self.engine.remote and source.path is None and not in_memory(source.data):
            require_stores_visible(source.data, self.engine)
        return layout

    def open_input(self, source: Source, transposed: bool, layout: Layout) -> Matrix:
        """Return all of the input, as it was laid out. If it is in tiles, also set ``across``."""
        if self.tiling is None:
            return open_matrix(source, transposed, source.shape[not transposed], layout, self.space)
        matrix, self.across = self.tiling.open(source, transposed, self.space)
        return matrix

    def open_array(self, array: Any, name: str, *, here: bool = False) -> Matrix:
        """Return a tall array beside the input as a matrix: ``here``, in this process."""
        space = self.space
        if here and self.engine.remote:
            if self._here is space:
                engine = self._running.enter_context(ThreadEngine(self.engine.memory))
                self._here = Workspace(engine, space.scratch, space.progress, engine.memory // 2)
            space = self._here
        source, cols = Source(array, name, str), array.shape[1]
        layout = plan_layout(source, False, Demand(cols, 0, 0), space.engine)
        matrix = open_matrix(source, False, cols, layout, space)
        return replace(matrix, rows=replace(matrix.rows, is_source=False))

    def destination(
        self, like: Matrix, name: str, dims: Sequence[str], *, eager: bool, transposed: bool = False
    ) -> dict[str, Any]:
        """Return the options of ``map`` that put a tall factor where users will read it.

        That is the output or scratch, never the cluster's memory. There are none if it is small.
        """
        if eager or is_small(like.nbytes, self.engine.memory):
            return {}
        from distdeim.matrix.zarr_chunks import ZarrMatrix

        flip = slice(None, None, -1 if transposed else 1)
        shape: Any = like.shape[flip]
        chunks: Any = (like.layout.slab_rows, like.shape[1])[flip]
        if self.output is None:
            target = self.space.new_scratch(shape, chunks, like.dtype)
        else:
            where = f"'{locations.redact(self.output.path)}'"
            target = ZarrMatrix(self.output.create(name, shape, chunks, like.dtype, dims), where)
            target.durable = True
            self.engine.require_visible(target.check_visible, where)
            self.written.add(name)
        order = "F" if (self.output is None) != transposed else "C"
        return {"into": target, "transposed": transposed, "order": order}

    def delivered(self, destination: dict[str, Any]) -> Any:
        """Return the factor in a destination as a Dask array, once it has been filled."""
        if self.output is None:
            self.space.scratch.outlive(destination["into"])
        return lazy_array(destination["into"], self.engine.memory)

    def deliver(
        self,
        matrix: Matrix,
        name: str,
        dims: Sequence[str],
        *,
        eager: bool,
        transposed: bool = False,
    ) -> Any:
        """Return a tall factor as users get it: NumPy if ``eager`` or small, otherwise Dask."""
        if destination := self.destination(matrix, name, dims, eager=eager, transposed=transposed):
            matrix.copy(**destination, stage=f"Writing {name}")
            return self.delivered(destination)
        array: Array = np.require(matrix.gather(), requirements="W")
        return array.T if transposed else array
