"""The means of ``center="months"``: for each row, one mean for each calendar month.

They are a matrix of twelve columns, from January on. A month without snapshots has NaN.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from distdeim.arrays import Array, Factor, Indices, Slab
from distdeim.errors import InputError, warn
from distdeim.labels.timeline import MONTHS, calendar_months, elapsed_months
from distdeim.runtime.layout import stored_entries
from distdeim.runtime.lazy_arrays import entries
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.missing import Missing
from distdeim.runtime.slabs import dense
from distdeim.runtime.source import Source
from distdeim.runtime.tasks import Strip, add, tiles_of


def months_of_input(source: Source) -> Indices:
    """Return the month of each column, or refuse an input that has no climatology to remove."""
    if stored_entries(source.data) is not None:
        raise InputError(
            f"center='months' needs a dense matrix, and {source.name} is none. Pass center='rows'."
        )
    remedy = "Label the columns by their dates, such as 2024-01-31, or pass center='rows'."
    if elapsed_months(source.places(0)) is not None:
        remedy = "Its rows are dates. Name the places in row_dims, or pass row_dims=1 for a table."
    months = calendar_months(source.places(1), f"the columns of {source.name}", remedy)
    if np.bincount(months).max() == 1:
        raise InputError(
            f"No calendar month occurs twice in {source.name}, so center='months' would leave "
            "nothing. The record is too short. Pass a longer one, or center='rows'."
        )
    return months


def indicators(months: Indices) -> Array:
    """Return a row for each snapshot, with a one in the column of its month and zeros elsewhere."""
    return np.asarray(np.eye(MONTHS)[months])


def monthly_sums(months: Indices, transposed: bool, slab: Slab | Strip, start: int) -> Array:
    """Return twelve sums for each of the input's rows that a slab holds, or holds a part of."""
    if transposed:
        own = indicators(months[start : start + slab.shape[0]])
        return np.concatenate([dense(tile).T @ own for _, tile in tiles_of(slab)])
    return np.asarray(sum(dense(tile) @ indicators(months[cols]) for cols, tile in tiles_of(slab)))


def warn_of_unseen_months(
    with_gaps: Matrix, months: Indices, transposed: bool, missing: Missing
) -> None:
    """Warn of rows that have no known value in some month, whose mean there is only a guess."""
    present = np.unique(np.delete(months, missing.flipped(transposed).cols))
    run = partial(replace(with_gaps, unchecked=False).reduce, merge=add, stage="Counting the gaps")
    if transposed:
        count = _rows_lacking(present, run(_known_by_month, months, True))
    else:
        count = run(_count_lacking, months, present)
    if count:
        warn(
            f"In {count} of the rows, some calendar month has no known value at all. Its mean is "
            "then inferred from other rows and months, and may be far off, with an error that is "
            "not in any reported figure. Mask those rows, or check the result there."
        )


def _known_by_month(slab: Array, start: int, months: Indices, transposed: bool) -> Array:
    return monthly_sums(months, transposed, 1.0 - np.isnan(slab), start)


def _rows_lacking(present: Indices, counts: Array) -> int:
    return int((counts.any(axis=1) & ~counts[:, present].all(axis=1)).sum())


def _count_lacking(slab: Array, start: int, months: Indices, present: Indices) -> int:
    return _rows_lacking(present, _known_by_month(slab, start, months, False))


def sums_to_means(counts: Indices, sums: Array) -> Array:
    """Divide sums by the number of snapshots in each month."""
    return np.asarray(sums * (1 / np.where(counts > 0, counts, np.nan)))


def subtract_monthly_means(
    means: Factor,
    months: Indices,
    transposed: bool,
    slab: Slab,
    rows: slice | Indices,
    cols: slice | Indices,
) -> Array:
    """Return the anomalies of a slab, whose rows are the snapshots if it is ``transposed``."""
    places, times = (cols, rows) if transposed else (rows, cols)
    values = dense(slab).T if transposed else dense(slab)
    own = entries(means, places)
    # The means are repeated in the slab's own order in memory, and their copy becomes the result.
    if values.strides[0] < values.strides[1]:
        anomalies = own.T.take(months[times], axis=0).T
    else:
        anomalies = own.take(months[times], axis=1)
    np.subtract(values, anomalies, out=anomalies)
    return anomalies.T if transposed else anomalies


def means_at(means: Array, months: Indices | None) -> Array:
    """Return row means so that they broadcast to snapshots. A climatology needs their months."""
    return means[:, None] if means.ndim == 1 else means[:, months]


def known_months(means: Factor) -> Array:
    """Return for each month whether a climatology has it."""
    return np.asarray(~np.isnan(entries(means, slice(0, 1))[0]))


def largest_means(means: Factor) -> Factor:
    """Return the size of each row's mean, or of the largest of its monthly means."""
    return means if means.ndim == 1 else np.nan_to_num(abs(means)).max(axis=1)
