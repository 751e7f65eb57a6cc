"""One call's resources: its scheduler, scratch space and output."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, Self, TypedDict

import numpy as np

from distdeim.arrays import Array, Factor
from distdeim.io.formats.dask_arrays import require_stores_visible
from distdeim.options import RunOptions
from distdeim.runtime import locations
from distdeim.runtime.engine import Engine, ThreadEngine, single_threaded
from distdeim.runtime.layout import Demand, Layout, in_memory, plan_layout
from distdeim.runtime.lazy_arrays import lazy_array
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.memory import local_budget, parse_memory
from distdeim.runtime.opening import open_matrix
from distdeim.runtime.progress import Progress
from distdeim.runtime.source import LazyMatrix, Source
from distdeim.runtime.workspace import Scratch, Workspace, open_engine
from distdeim.store.checkpoints import Checkpoints

if TYPE_CHECKING:
    from distdeim.runtime.zarr_chunks import ZarrMatrix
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


class Destination(TypedDict, total=False):
    """The keywords of ``Matrix.map`` that write its result where the user will read it."""

    into: ZarrMatrix
    transposed: bool
    order: Literal["C", "F"]


class Job:
    """A context manager that leaves nothing behind: no task, no scratch, no BLAS setting."""

    def __init__(self, settings: Settings, *, local: bool = False) -> None:
        """A ``local`` job uses no cluster, because its input exists only in this process."""
        self.settings, self._local = settings, local
        self.output: Output | None = None
        self.checkpoints = Checkpoints()
        #: The arrays of the result that workers have already written to the output.
        self.written: set[str] = set()
        self._planned_spare_bytes = 0

    def __enter__(self) -> Self:
        settings = self.settings
        if self._local:
            self.engine: Engine = ThreadEngine(parse_memory(settings.memory))
        else:
            self.engine = open_engine(settings.client, settings.memory)
        parent = None if settings.scratch is None else os.fspath(settings.scratch)
        scratch, progress = Scratch(parent, settings.storage_options), Progress(settings.progress)
        self.space = self._local_space = Workspace(self.engine, scratch, progress)
        self._running = ExitStack()  # Tasks must stop before their files go.
        self._running.callback(lambda: self.space.scratch.close())
        self._running.enter_context(single_threaded())
        self._running.enter_context(self.engine)
        return self

    def __exit__(self, *exception: object) -> None:
        self._running.close()

    def apply_layout(self, source: Source, layout: Layout) -> None:
        """Take the threads and the spare memory that a layout of the input leaves."""
        self.engine.threads = layout.threads
        # The arrays that are kept under an earlier layout still take their share.
        self.space.spare_bytes += layout.spare_bytes - self._planned_spare_bytes
        self._planned_spare_bytes = layout.spare_bytes
        if self.engine.remote and source.path is None and not in_memory(source.data):
            require_stores_visible(source.data, self.engine)

    def lay_out(self, source: Source, transposed: bool, demand: Demand) -> Layout:
        """Fit passes over blocks of whole rows to the budget, or refuse them."""
        layout = plan_layout(source, transposed, demand, self.engine)
        self.apply_layout(source, layout)
        return layout

    def open_input(self, source: Source, transposed: bool, layout: Layout) -> Matrix:
        """Return all of the input, or of its transpose, in blocks of whole rows."""
        cols = source.shape[0] if transposed else source.shape[1]
        return open_matrix(source, transposed, cols, layout, self.space)

    def open_array(self, array: Factor | LazyMatrix, name: str, *, here: bool = False) -> Matrix:
        """Open a tall array other than the input. With ``here``, it stays off any cluster."""
        space = self.space
        if here and self.engine.remote:
            if self._local_space is space:
                engine = self._running.enter_context(ThreadEngine(self.engine.memory))
                spare_bytes = engine.memory // 2
                self._local_space = Workspace(engine, space.scratch, space.progress, spare_bytes)
            space = self._local_space
        source, cols = Source(array, name, str), array.shape[1]
        layout = plan_layout(source, False, Demand(cols, 0, 0), space.engine)
        matrix = open_matrix(source, False, cols, layout, space)
        return replace(matrix, rows=replace(matrix.rows, is_source=False))

    def open_tall(self, tall: Array | LazyMatrix, name: str, cols: int | None = None) -> Matrix:
        """Open a tall array that this process has made, and count its memory while it lives."""
        matrix = replace(self.open_array(tall, name, here=True), unchecked=False)
        if isinstance(tall, np.ndarray):
            matrix.space.reserve(matrix.rows, tall.nbytes)
        return matrix if cols is None else matrix.leading(cols)

    def in_parts(self, matrix: Matrix, name: str) -> Matrix:
        """Cut a small matrix into parts for this process's threads. Others are cut already."""
        return self.open_array(matrix.gather(), name, here=True) if matrix.small else matrix

    def destination(
        self, like: Matrix, name: str, dims: Sequence[str], *, eager: bool, transposed: bool = False
    ) -> Destination:
        """Return where a tall factor goes: to the output or to scratch, never to workers' memory.

        The destination is empty for a factor that the user gets as a NumPy array.
        """
        if eager or like.small or is_small(like.nbytes, self.engine.memory):
            return Destination()
        from distdeim.runtime.zarr_chunks import ZarrMatrix

        shape, chunks = like.shape, (like.layout.slab_rows, like.shape[1])
        if transposed:
            shape, chunks = (shape[1], shape[0]), (chunks[1], chunks[0])
        # A task fills its rows in the order of the chunks: columns in scratch, rows in the output.
        if self.output is None:
            target = self.space.new_scratch(shape, chunks, like.dtype)
            return Destination(into=target, transposed=transposed, order="C" if transposed else "F")
        where = f"'{locations.redact(self.output.path)}'"
        target = ZarrMatrix(self.output.create(name, shape, chunks, like.dtype, dims), where)
        target.durable = True
        self.engine.require_visible(target.check_visible, where)
        self.written.add(name)
        return Destination(into=target, transposed=transposed, order="F" if transposed else "C")

    def open_written(self, destination: Destination) -> Factor:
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
    ) -> Factor:
        """Return a tall factor as users get it: NumPy if ``eager`` or small, otherwise Dask."""
        if destination := self.destination(matrix, name, dims, eager=eager, transposed=transposed):
            matrix.copy(**destination, stage=f"Writing {name}")
            return self.open_written(destination)
        array: Array = np.require(matrix.gather(), requirements="W")
        return array.T if transposed else array
