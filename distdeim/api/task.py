"""What the public functions do alike: plan, claim the output, compute and store."""

from __future__ import annotations

import platform
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from dask.utils import format_bytes

from distdeim.errors import InputError, logger, warn
from distdeim.files.locations import is_url, redact
from distdeim.job import Job, Settings
from distdeim.matrix.layout import Layout, in_memory
from distdeim.matrix.missing import NOTHING_MISSING, Missing
from distdeim.matrix.scratch import Scratch
from distdeim.matrix.source import Source, changed_meanwhile
from distdeim.options import Call
from distdeim.readers.fingerprints import local_sample
from distdeim.results.base import Result
from distdeim.results.origin import Origin
from distdeim.store.checkpoints import Checkpoints
from distdeim.version import __version__

if TYPE_CHECKING:
    from distdeim.store.output import Output

R = TypeVar("R", bound=Result)


@dataclass(frozen=True)
class Plan:
    """What a job will cost, as known before any pass. It is ``info["plan"]`` of the result."""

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
    #: The width of a tile, if the short side is cut too.
    tile_cols: int = 0

    def __str__(self) -> str:
        return (
            f"{self.passes} passes in {self.parts} parts; of {format_bytes(self.memory)} a worker, "
            f"{format_bytes(self.working_bytes)} for a pass; {format_bytes(self.kept_bytes)} kept "
            f"in memory, {format_bytes(self.scratch_bytes)} in scratch"
        )


class Task(Job, ABC, Generic[R]):
    """One call. Making it checks the options against the input, and starts nothing."""

    result_type: type[R]
    options: Call
    source: Source
    #: How the source was read, as its result records that.
    reading: dict[str, Any]
    #: Settled by the plan: whether the matrix is cut along its columns, and how.
    transposed = False
    layout: Layout
    #: Further files that it reads, which the output must not overlap.
    also_reads: tuple[str | None, ...] = ()

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.checkpoints, self._started = Checkpoints(), time.perf_counter()

    @abstractmethod
    def make_plan(self) -> Plan:
        """Fit the work to the engine, or refuse it."""

    @abstractmethod
    def request(self) -> dict[str, Any]:
        """Return everything that decides the answer, apart from the input."""

    @abstractmethod
    def compute(self) -> R: ...

    def dry_run(self) -> tuple[Plan, str]:
        """Return the plan and what is in the output, or raise as ``run`` would. Write nothing."""
        with self:
            plan = self.make_plan()
            # A planned cluster computes nothing, so hashing is left to Dask's default.
            return plan, "new" if self.settings.out is None else self._output(None).preview()

    def run(self) -> R:
        with ExitStack() as claimed, self:  # The claim outlasts the tasks.
            self.adopt(self.make_plan())
            if self.settings.out is not None:
                output = claimed.enter_context(self._output(self.engine.compute))
                if output.finished:
                    return self._stored(self.origin())
                self._work_in(output)
            return self._finish(self.compute())

    def plan_of(self, passes: int, kept: Sequence[int], scratch: int = 0) -> Plan:
        """``kept`` holds the sizes of arrays that live at the same time, in memory if they fit."""
        source, layout, engine = self.source, self.layout, self.engine
        spare, copying = layout.spare_bytes, self.tiling.copying if self.tiling else None
        rechunk = (layout.rechunk_window or copying) is not None
        if rechunk:
            scratch += source.shape[0] * source.shape[1] * max(4, source.data.dtype.itemsize)
        for size in kept:
            spare, scratch = (spare - size, scratch) if size <= spare else (spare, scratch + size)
        sizes = engine.memory, layout.working_bytes, layout.spare_bytes - spare, scratch
        parts = -(-source.shape[self.transposed] // layout.part_rows)
        cut = parts, layout.slab_rows, self.transposed, rechunk
        return Plan(
            *sizes, passes + rechunk, engine.workers, layout.threads, *cut, layout.tile_cols
        )

    def adopt(self, plan: Plan) -> None:
        self.plan = plan
        logger.info("Plan for %s (%d x %d): %s", self.source.name, *self.source.shape, plan)

    def origin(self, missing: Missing = NOTHING_MISSING) -> Origin:
        """Describe the input, given the gaps of the matrix as it is cut."""
        return Origin.of(self.source, missing.flipped(self.transposed), self.reading, self.settings)

    def former_fault(self) -> str:
        """Say what a stored result of this plan from before revision 1 may suffer from."""
        variable = self.request().get("b") == "auto"
        return "b='auto' could make a block too narrow" if variable else ""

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
            "plan": asdict(self.plan),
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

    def _output(self, compute: Callable[[Any], Any] | None) -> Output:
        from distdeim.store.output import Output

        source, settings = self.source, self.settings
        assert settings.out is not None
        self._fingerprint = source.fingerprint(compute)
        if in_memory(source.data) and source.has_changed():  # It was read before that change.
            raise changed_meanwhile(source)
        request = self.request()
        local = [path for path in source.locations if not is_url(path)]
        if source.watched and source.path and local:
            some = dict.fromkeys(local[n] for n in (0, len(local) // 2, -1))
            request["sample"] = "".join(local_sample(path, source.keys[0]) for path in some)
        return Output(
            settings.out,
            self.result_type._kind,
            {**request, "input": self._fingerprint},
            overwrite=settings.overwrite,
            storage_options=settings.storage_options,
            inputs=[path for path in (*source.locations, *self.also_reads) if path],
        )

    def _work_in(self, output: Output) -> None:
        self.output, self.checkpoints = output, Checkpoints(output)
        space, options = self.space, self.settings.storage_options
        # Scratch in the output is shared with the workers, and the next attempt can remove it.
        if self.settings.scratch is None and (self.engine.remote or not is_url(output.path)):
            space.scratch = Scratch(output.scratch_path, options)
        else:
            space.scratch = Scratch(space.scratch.parent, options, output.run)
            if output.stopped_run:
                space.scratch.remove_leftovers(output.stopped_run)

    def _finish(self, result: R) -> R:
        """Store the result, unless the input has changed, and return it as the caller gets it."""
        source, output, origin = self.source, self.output, result._origin
        if output is None:
            if source.has_changed():
                raise changed_meanwhile(source)
            return result
        if source.path:
            address = {**origin.address, "fingerprint": self._fingerprint}
            result._origin = origin = replace(origin, address=address)
        attrs = result._write(self)
        if source.has_changed() or (
            not source.watched and source.fingerprint(self.engine.compute) != self._fingerprint
        ):
            output.discard()
            raise changed_meanwhile(source)
        output.commit(attrs)
        # Lazy factors must read from where the commit has put them.
        return self._stored(origin) if self.written else result

    def _stored(self, origin: Origin) -> R:
        """Return the result in the output, attached to the input at hand."""
        from distdeim.store.reading import read_result

        assert self.settings.out is not None
        stored = read_result(self.settings.out, self.settings.storage_options)
        attached, name = Origin.from_stored(stored, origin.settings), f"'{redact(stored.path)}'"
        if attached.shape != origin.shape:
            raise InputError(
                f"{name} holds a result for the shape {attached.shape}, but the input has shape "
                f"{origin.shape}. Pass overwrite to replace it."
            )
        if not stored.revision and (fault := self.former_fault()):
            warn(f"{name} is from a release whose {fault}. Pass overwrite to compute it again.")
        # The fingerprint covers the labels, but not the further coordinates.
        today = replace(origin, missing=attached.missing, address=attached.address)
        result = self.result_type._load(stored, today)
        result._warn_of_faults(name, attached)
        return result


def checked_rank(k: int, source: Source) -> int:
    """Return k, which neither side of the matrix may be shorter than."""
    rows, cols = source.shape
    if k > min(rows, cols):
        side = f"{cols} columns" if cols <= rows else f"{rows} rows"
        raise InputError(
            f"k={k} exceeds the {side} of {source.name} (shape {rows} x {cols}). "
            f"Pass k <= {min(rows, cols)}."
        )
    return k
