"""One pass over new snapshots, along their rows or their columns, beside what a result knows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from distdeim.arrays import Indices, is_dask
from distdeim.errors import InputError
from distdeim.job import Job
from distdeim.matrix.chunked import Matrix
from distdeim.matrix.layout import Demand, chunk_shape, in_memory
from distdeim.matrix.opening import open_beside
from distdeim.matrix.source import Source


def in_order(operand: Any, order: Indices | None, length: int) -> Any:
    """Return a row for each row of the snapshots. Those that the result lacks hold zeros."""
    if order is not None:
        places = np.full(length, len(order))
        places[order] = np.arange(len(order))
        operand = np.concatenate([operand, np.zeros_like(operand[:1])])[places]
    return operand.rechunk({1: -1}) if is_dask(operand) else operand


def open_either_way(
    job: Job, source: Source, demands: Mapping[bool, Demand]
) -> tuple[Matrix, bool]:
    """Return the snapshots, which may hold NaN, and whether they are cut along the columns.

    ``demands`` holds what each of the two ways needs.
    """
    rows, count = source.shape
    by_columns = demands[True].summary_bytes < demands[False].summary_bytes
    if not in_memory(source.data):  # Then no chunk has to be cut.
        height, breadth = chunk_shape(source.data)
        by_columns = height == rows if (height == rows) != (breadth == count) else by_columns
    try:
        layout = job.lay_out(source, by_columns, demands[by_columns])
    except InputError:
        by_columns = not by_columns
        layout = job.lay_out(source, by_columns, demands[by_columns])
    return replace(job.open_input(source, by_columns, layout), unchecked=False), by_columns


def cut_alike(job: Job, matrix: Matrix, operand: Any) -> Matrix:
    """Cut the operand like the matrix. A lazy one goes to scratch, to be read a slab at a time."""
    if is_dask(operand):
        return matrix.alike(job.open_array(operand, "the modes").copy(spill=True).rows.data)
    return open_beside(matrix, operand, "the modes")
