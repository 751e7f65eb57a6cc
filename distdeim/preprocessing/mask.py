"""Leave out the rows and columns that are missing throughout."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from distdeim.arrays import Array, Indices, Slab
from distdeim.errors import InputError, warn
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.missing import NOTHING_MISSING, Missing, find_missing
from distdeim.runtime.slabs import NonFiniteError
from distdeim.runtime.source import Source
from distdeim.store.checkpoints import Checkpoints

Outcome = TypeVar("Outcome")


def _zero_nan(slab: Slab, rows: slice | Indices, cols: slice) -> Array:
    values = np.asarray(slab)  # Only dense matrices have gaps.
    return np.where(np.isnan(values), 0, values)


def masked(matrix: Matrix, missing: Missing) -> Matrix:
    """Return the matrix with zeros where it is missing."""
    return replace(matrix.then(_zero_nan), unchecked=False) if missing else matrix


def overflow_error(source: Source) -> InputError:
    return InputError(f"The values of {source.name} overflow. Scale it down.")


def retry_with_missing(
    run: Callable[[Matrix, Missing], Outcome],
    matrix: Matrix,
    source: Source,
    transposed: bool,
    checkpoints: Checkpoints,
    fill: bool | None = None,
) -> Outcome:
    """Call ``run`` on the matrix. If it meets NaN, find the missing values and call it again.

    Clean data thus pays for no extra pass. ``run`` gets ``matrix`` and its missing rows and
    columns. ``fill`` says whether scattered gaps are filled, or is None if the job cannot fill.
    """
    if (saved := checkpoints.recall("missing")) is None:
        try:
            return run(matrix, NOTHING_MISSING)
        except NonFiniteError:
            if matrix.is_matrix_free:  # A LinearOperator has no missing values.
                raise overflow_error(source) from None
        # This is outside the handler, whose traceback holds the arrays of the first attempt.
        missing = find_missing(matrix, source, transposed, fill)
        checkpoints.remember("missing", vars(missing))
    else:
        missing = Missing(saved["rows"], saved["cols"], int(saved.get("scattered", 0)))
    try:
        outcome = run(matrix, missing)
    except NonFiniteError:
        raise overflow_error(source) from None
    warn_of_missing(source, missing.flipped(transposed))
    return outcome


def warn_of_missing(source: Source, missing: Missing) -> None:
    """Say how many rows and columns of the input were left out, if any were."""
    sides = zip((missing.rows, missing.cols), source.shape, ("rows", "columns"), strict=True)
    counts = " and ".join(
        f"{len(absent)} of {size} {side}" for absent, size, side in sides if len(absent)
    )
    if counts:
        message = f"Left out {counts} of {source.name}, which are missing throughout."
        warn(message + source.range_note, "gaps")
