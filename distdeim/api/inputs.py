"""Get an input ready for the algorithms: its gaps and its means."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from distdeim.errors import InputError, warn
from distdeim.job import Job
from distdeim.matrix.centering import (
    adjusted,
    centering_axis,
    compute_means,
    means_fit,
    write_row_means,
)
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.missing import NOTHING_MISSING, Missing, find_missing
from distdeim.matrix.opening import blocks_of, lazy_vector
from distdeim.matrix.source import Source
from distdeim.slabs import NonFiniteError, double, frobenius

Outcome = TypeVar("Outcome")


def allowing_gaps(
    job: Job, source: Source, matrix: Matrix, transposed: bool, run: Callable[[Missing], Outcome]
) -> Outcome:
    """Call ``run`` as if nothing were missing. If it meets NaN, find the gaps and call it again.

    Clean data thus pays for no extra pass. ``run`` gets the gaps of the matrix as it is cut.
    """
    saved = job.checkpoints.recall("missing")
    if saved is None:
        try:
            return run(NOTHING_MISSING)
        except NonFiniteError:
            pass  # Leaving the handler frees what the attempt held.
        missing = find_missing(matrix, source, transposed)
        job.checkpoints.remember("missing", {"rows": missing.rows, "cols": missing.cols})
    else:
        missing = Missing(saved["rows"], saved["cols"])
    try:
        outcome = run(missing)
    except NonFiniteError:
        raise InputError(f"The values of {source.name} overflow. Scale it down.") from None
    given = missing.flipped(transposed)
    sides = zip((given.rows, given.cols), source.shape, ("rows", "columns"), strict=True)
    counts = " and ".join(f"{len(gaps)} of {all} {side}" for gaps, all, side in sides if len(gaps))
    warn(f"Left out {counts} of {source.name}, which are missing throughout.{source.range_note}")
    return outcome


@dataclass(frozen=True)
class Centred:
    """A matrix with zeros in its gaps, less its means."""

    matrix: Matrix
    #: A Dask array if it is too long for memory.
    mean: Any
    #: The spectral norm of what was subtracted.
    removed: float


def centred(
    job: Job,
    raw: Matrix,
    missing: Missing,
    center: str | None,
    transposed: bool,
    mean: Any = None,
    *,
    eager: bool,
) -> Centred:
    """Centre a matrix. That takes a pass, unless its ``mean`` is given or in a checkpoint.

    If ``eager``, the means are a NumPy array however many there are.
    """
    axis = centering_axis(center, transposed)
    if axis is None:
        return Centred(adjusted(raw, missing), None, 0.0)
    if mean is None and (saved := job.checkpoints.recall("mean")) is not None:
        mean = saved["mean"]
    nbytes = raw.shape[1 - axis] * double(raw.dtype).itemsize
    if mean is None and axis and not eager and not means_fit(nbytes, job.engine.memory):
        mean = _stored_row_means(job, adjusted(raw, missing), missing)
    elif mean is None:
        mean = compute_means(adjusted(raw, missing), axis, missing)
        job.checkpoints.remember("mean", {"mean": mean})
    removed = math.hypot(*map(frobenius, blocks_of(mean))) * math.sqrt(raw.shape[axis])
    return Centred(adjusted(raw, missing, axis, mean), mean, removed)


def _stored_row_means(job: Job, matrix: Matrix, missing: Missing) -> Any:
    """Return the means as a Dask array that reads from a checkpoint, or else from scratch."""
    checkpoints, rows = job.checkpoints, matrix.layout.slab_rows
    stored = checkpoints.recall("long-mean") and checkpoints.recall_matrix("long-mean")
    if not stored:
        layout = (matrix.shape[0], 1), (rows, 1), double(matrix.dtype)
        stored = checkpoints.new_matrix("long-mean", *layout) or job.space.new_scratch(*layout)
        write_row_means(matrix, missing, stored)
        checkpoints.remember("long-mean", {"whole": True})
        if job.output is None:
            job.space.scratch.outlive(stored)
    length = min(job.engine.memory // 256, 2**20)
    return lazy_vector(stored, stored.chunks[0] * max(1, length // stored.chunks[0]))
