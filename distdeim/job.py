"""One call's resources: its scheduler, scratch space, output and plan."""

from __future__ import annotations

import logging
import os
import platform
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from dask.utils import format_bytes

from distdeim.arrays import Array
from distdeim.engine.blas import single_threaded
from distdeim.engine.choice import open_engine
from distdeim.engine.progress import Progress, logger
from distdeim.engine.threads import ThreadEngine
from distdeim.errors import InputError
from distdeim.files import locations
from distdeim.matrix.chunked import Matrix, Workspace
from distdeim.matrix.layout import Demand, Layout, in_memory, plan_layout
from distdeim.matrix.opening import lazy_array, open_matrix
from distdeim.matrix.scratch import Scratch
from distdeim.matrix.source import Source, changed_meanwhile
from distdeim.readers.fingerprints import local_sample
from distdeim.readers.graphs import require_stores_visible
from distdeim.store.checkpoints import Checkpoints
from distdeim.version import __version__

if TYPE_CHECKING:
    from distdeim.store.output import Output

#: Factors up to this size come back as NumPy arrays, whatever the input was.
SMALL_BYTES = 16 * 2**20


@dataclass(frozen=True)
class Settings:
    """The options that say where and how a job runs, but do not change its answer."""

    memory: int | str | None = None
    client: Any = None
    out: str | os.PathLike[str] | None = None
    overwrite: bool = False
    scratch: str | os.PathLike[str] | None = None
    storage_options: Mapping[str, Any] | None = None
    progress: bool | None = None

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> Settings:
        """Pick the settings from all of a call's options."""
        settings = cls(**{field.name: options[field.name] for field in fields(cls)})
        if not isinstance(settings.scratch, str | os.PathLike | None):
            raise InputError(f"scratch={settings.scratch!r} is not a path. Pass a folder or URL.")
        if not isinstance(settings.overwrite, bool | np.bool_):
            raise InputError(f"overwrite={settings.overwrite!r} is not True or False.")
        if not isinstance(settings.progress, bool | np.bool_ | None):
            raise InputError(f"progress={settings.progress!r} is not True, False or None.")
        if not isinstance(settings.storage_options, Mapping | None):  # Its value may be a secret.
            kind = type(settings.storage_options).__name__
            raise InputError(f"storage_options is a {kind}, not a dict. Pass a dict.")
        return settings


class _RehearsalOverError(Exception):
    """Ends a rehearsal where the job would claim its output."""


class Job:
    """A context manager that leaves nothing behind: no task, no scratch, no BLAS setting."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.output: Output | None = None
        self.checkpoints = Checkpoints()
        #: The arrays of the result that workers have already written to the output.
        self.written: set[str] = set()
        self.plan: dict[str, Any] = {}
        self._input: Source | None = None
        #: That of the input, once an output is claimed.
        self.fingerprint: str | None = None
        self._started = time.perf_counter()
        #: Set before entering a job that is only to be rehearsed.
        self.rehearsing = False

    def __enter__(self) -> Self:
        settings = self.settings
        self.engine = open_engine(settings.client, settings.memory)
        parent = None if settings.scratch is None else os.fspath(settings.scratch)
        scratch = Scratch(parent, settings.storage_options)
        self.space = self._here = Workspace(self.engine, scratch, Progress(settings.progress))
        # They close in this order: tasks must stop before their files go, and the claim last.
        self._running, self._claimed = ExitStack(), ExitStack()
        self._running.callback(lambda: self.space.scratch.close())
        self._running.enter_context(single_threaded())
        self._running.enter_context(self.engine)
        try:
            self.prepare()
        except BaseException:
            self._running.close()
            raise
        return self

    @property
    def former_fault(self) -> str:
        """What results of this plan from before revision 1 may suffer from, if anything."""
        return ""

    def prepare(self) -> None:
        """Make the plan, once the engine is open. Each task has its own."""

    def run(self) -> Any:
        """Return the result. Each task has its own, which begins with ``claim``."""
        raise NotImplementedError

    def rehearse(self) -> str:
        """Say what the job would find in its output, or raise as it would. Nothing is written."""
        assert self.rehearsing
        try:
            self.run()
        except _RehearsalOverError as over:
            return str(over)
        raise RuntimeError("The job ran without claiming its output")

    def __exit__(self, *exception: Any) -> None:
        try:
            self._running.__exit__(*exception)
        finally:
            self._claimed.__exit__(*exception)

    def lay_out(self, source: Source, transposed: bool, demand: Demand) -> Layout:
        """Fit the job's passes over its input to the budget, or refuse it."""
        layout = plan_layout(source, transposed, demand, self.engine)
        self.engine.threads, self.space.spare_bytes = layout.threads, layout.spare_bytes
        if self.engine.remote and source.path is None and not in_memory(source.data):
            require_stores_visible(source.data, self.engine)
        return layout

    def announce(
        self,
        source: Source,
        transposed: bool,
        layout: Layout,
        passes: int,
        kept: Sequence[int],
        scratch: int = 0,
    ) -> None:
        """Make and log the plan.

        ``kept`` holds the sizes of arrays that live at the same time, in memory if they fit.
        ``scratch`` bytes go to scratch in any case.
        """
        spare = layout.spare_bytes
        if layout.rechunk_window is not None:
            passes += 1
            scratch += source.shape[0] * source.shape[1] * max(4, source.data.dtype.itemsize)
        for size in kept:
            spare, scratch = (spare - size, scratch) if size <= spare else (spare, scratch + size)
        rows = source.shape[transposed]
        self.plan = {
            "memory": self.engine.memory,
            "working_bytes": layout.working_bytes,
            "kept_bytes": layout.spare_bytes - spare,
            "scratch_bytes": scratch,
            "passes": passes,
            "workers": self.engine.workers,
            "threads": layout.threads,
            "parts": -(-rows // layout.part_rows),
            "slab_rows": layout.slab_rows,
            "transposed": transposed,
            "rechunk": layout.rechunk_window is not None,
        }
        logger.log(
            logging.DEBUG if self.rehearsing else logging.INFO,
            "Plan for %s (%d x %d): %d passes in %d parts; of %s a worker, %s for a pass; "
            "%s kept in memory, %s in scratch",
            source.name,
            *source.shape,
            passes,
            self.plan["parts"],
            *map(format_bytes, (self.engine.memory, layout.working_bytes)),
            *map(format_bytes, (self.plan["kept_bytes"], scratch)),
        )

    def claim(
        self, kind: str, request: Mapping[str, Any], source: Source, also_reads: str | None = None
    ) -> bool:
        """Claim the output, if there is one. Return whether it already holds this result."""
        settings, self._input = self.settings, source
        if settings.out is None:
            if self.rehearsing:
                raise _RehearsalOverError("new")
            return False
        from distdeim.store.output import Output

        # A planned cluster computes nothing, so a rehearsal leaves that to Dask's default.
        self.fingerprint = source.fingerprint(None if self.rehearsing else self.engine.compute)
        if in_memory(source.data) and source.has_changed():  # It was read before that change.
            raise changed_meanwhile(source)
        if source.watched and source.path and not locations.is_url(source.path):
            request = {**request, "sample": local_sample(source.path, source.key)}
        output = Output(
            settings.out,
            kind,
            {**request, "input": self.fingerprint},
            overwrite=settings.overwrite,
            storage_options=settings.storage_options,
            inputs=[path for path in (source.location, also_reads) if path],
        )
        if self.rehearsing:
            raise _RehearsalOverError(output.preview())
        self.output = self._claimed.enter_context(output)
        self.checkpoints = Checkpoints(output)
        # Scratch in the output is shared with the workers, and the next attempt can remove it.
        if settings.scratch is None and (self.engine.remote or not locations.is_url(output.path)):
            self.space.scratch = Scratch(output.scratch_path, settings.storage_options)
        else:
            parent = self.space.scratch.parent
            self.space.scratch = Scratch(parent, settings.storage_options, output.run)
            if output.stopped_run:
                self.space.scratch.remove_leftovers(output.stopped_run)
        return output.finished

    def confirm_input(self) -> None:
        """Raise if the input is no longer what the job began with, and keep nothing made of it."""
        source = self._input
        if source is None:
            return
        hashed = self.output is not None and not source.watched
        if source.has_changed() or (
            hashed and source.fingerprint(self.engine.compute) != self.fingerprint
        ):
            if self.output is not None:
                self.output.discard()
            raise changed_meanwhile(source)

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

    def deliver(
        self,
        matrix: Matrix,
        name: str,
        dims: Sequence[str],
        *,
        eager: bool,
        transposed: bool = False,
    ) -> Any:
        """Return a tall factor as users get it: NumPy if ``eager`` or small, otherwise Dask.

        The Dask array reads from the output or from scratch, never from the cluster's memory.
        """
        if eager or matrix.nbytes <= min(SMALL_BYTES, self.engine.memory // 8):
            array: Array = np.require(matrix.gather(), requirements="W")
            return array.T if transposed else array
        from distdeim.matrix.zarr_chunks import ZarrMatrix

        flip = slice(None, None, -1 if transposed else 1)
        shape: Any = matrix.shape[flip]
        chunks: Any = (matrix.layout.slab_rows, matrix.shape[1])[flip]
        if self.output is None:
            target = self.space.new_scratch(shape, chunks, matrix.dtype)
        else:
            where = f"'{locations.redact(self.output.path)}'"
            target = ZarrMatrix(self.output.create(name, shape, chunks, matrix.dtype, dims), where)
            self.engine.require_visible(target.check_visible, where)
            self.written.add(name)
        order: Any = "F" if (self.output is None) != transposed else "C"
        matrix.copy(into=target, transposed=transposed, order=order, stage=f"Writing {name}")
        if self.output is None:
            self.space.scratch.outlive(target)
        return lazy_array(target, self.engine.memory)

    def info(self) -> dict[str, Any]:
        """Return what the job has cost, and what ran it."""
        counts = asdict(self.engine.counts)
        libraries = ("numpy", "scipy", "dask", "distributed", "dask_ml", "zarr")
        return {
            **counts,
            "passes": round(counts["passes"], 3),
            "seconds": time.perf_counter() - self._started,
            "stages": dict(self.space.progress.seconds),
            "scheduler": "distributed" if self.engine.remote else "threads",
            "plan": self.plan,
            "versions": {
                "distdeim": __version__,
                "python": platform.python_version(),
                **{
                    name.replace("_", "-"): getattr(sys.modules[name], "__version__", None)
                    for name in libraries
                    if name in sys.modules
                },
            },
        }
