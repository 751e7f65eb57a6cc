"""Mask, centre and scale a batch of columns, from what that batch itself shows.

The incremental solver sees each column once, so it cannot wait for a pass that finds the missing
values or the means. The first column with data sets the mask, and all later ones must agree with
it. A batch is centred on its own row means, which the merge then corrects. That makes single
precision safe beside a large mean.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from distdeim.arrays import Array, Indices, Slab
from distdeim.labels.timeline import MONTHS
from distdeim.preprocessing.climatology import indicators
from distdeim.preprocessing.standardization import Moments, moments, standard_deviations
from distdeim.runtime.batches import BatchReader, RawBatch
from distdeim.runtime.slabs import NonFiniteError, double_dtype
from distdeim.runtime.tasks import add


class UnusableEntry(NonFiniteError):
    """Infinity, or NaN whose row and column are not missing throughout."""

    def __init__(self, row: int, col: int, kind: Literal["NaN", "infinity"]) -> None:
        super().__init__(row, col, kind)
        self.row, self.col, self.kind = row, col, kind


@dataclass(frozen=True)
class Mask:
    """The rows that are NaN in the column ``col``, and must be so in all columns with data."""

    rows: Array
    col: int

    @staticmethod
    def common(first: Mask | None, second: Mask | None) -> Mask | None:
        """Return the mask that two sets of columns share, or raise. None is that of no data."""
        if first is None or second is None:
            return first or second
        if (differs := first.rows != second.rows).any():
            row = int(differs.argmax())
            raise UnusableEntry(row, first.col if first.rows[row] else second.col, "NaN")
        return first


@dataclass(frozen=True)
class InPass:
    """The transforms that are fitted while the columns go by."""

    centres_rows: bool = False
    centres_cols: bool = False
    scales_cols: bool = False
    #: The step that subtracts means which are known already, given a block's rows and columns.
    subtract: Callable[[Array, slice | Indices, Indices], Slab] | None = None


class Batch:
    """The columns of a raw batch that have data, as the transforms leave them.

    Making it reads the buffer once or twice. ``mask`` is that of the earlier columns, if any.
    """

    def __init__(
        self, raw: RawBatch, mask: Mask | None, in_pass: InPass, reader: BatchReader
    ) -> None:
        self._raw, self._subtract = raw, in_pass.subtract
        self.mask = mask or _first_mask(raw)
        #: Which of the raw columns have data, and how many do.
        self.present = _with_data(raw, self.mask)
        self.count = int(self.present.sum())
        #: The numbers of those columns in the whole matrix.
        self.cols = raw.cols.start + np.flatnonzero(self.present)
        self._masked = self.mask.rows if self.mask and self.mask.rows.any() else None
        dtype, rows = reader.matrix.dtype, reader.matrix.rows
        precise = double_dtype(dtype)
        #: What is subtracted from each row and each raw column, and what that column is divided by.
        self.row_means: Array | None = None
        self.col_means, self.col_divisors = np.zeros(raw.width, precise), np.ones(raw.width)
        self._col_means: Array | None = None
        self._col_divisors: Array | None = None
        if not self.count:
            return
        row_sums = np.empty(rows, precise)
        col_sums = reader.reduce(partial(self._add_up, row_sums, in_pass.centres_cols), add)
        if in_pass.centres_rows:
            self.row_means = np.divide(row_sums, self.count, out=row_sums)
        if in_pass.centres_cols:
            self._col_means = col_sums / (rows - (self.mask.rows.sum() if self.mask else 0))
            self.col_means[self.present] = self._col_means
        if in_pass.scales_cols:
            found = reader.reduce(self._column_moments, Moments.merged)
            self._col_divisors = self.col_divisors[self.present] = standard_deviations(found, dtype)

    def _stored(self, rows: slice | Indices) -> Array:
        block = self._raw.block(rows)
        return block if self.count == self._raw.width else block[:, self.present]

    def _add_up(self, row_sums: Array, of_columns: bool, rows: slice) -> Array:
        """Check a block and fill in its row sums. Return its column sums, if they are wanted."""
        block = self._stored(rows)
        sums = block.sum(axis=1, dtype=row_sums.dtype, out=row_sums[rows])
        masked = None if self._masked is None else self._masked[rows]
        if masked is not None and masked.any():
            if (has_data := masked & ~np.isnan(block).all(axis=1)).any():
                assert self.mask is not None
                raise UnusableEntry(rows.start + int(has_data.argmax()), self.mask.col, "NaN")
            sums[masked] = 0
        if not np.isfinite(sums).all():
            row = int(np.isfinite(sums).argmin())
            if np.isfinite(block[row]).all():
                raise NonFiniteError  # The sum has overflowed.
            place = int(np.isfinite(block[row]).argmin())
            col = int(self.cols[place])
            is_nan = np.isnan(block[row, place])
            raise UnusableEntry(rows.start + row, col, "NaN" if is_nan else "infinity")
        if not of_columns:
            return np.empty(0)
        return np.asarray((block if masked is None else block[~masked]).sum(0, row_sums.dtype))

    def _column_moments(self, rows: slice) -> Moments:
        block = self._stored(rows).astype(self.col_means.dtype)
        return moments(self._subtract(block, rows, self.cols) if self._subtract else block, 0)

    def fill(self, rows: slice | Indices, out: Array) -> None:
        """Write some rows to ``out``, in its precision, with zeros where they are masked.

        For input in single precision, the row means are rounded too. The merge removes the rest.
        """
        block = self._stored(rows)
        if self.row_means is not None:
            means = self.row_means[rows, None].astype(np.result_type(block, out))
            np.subtract(block, means, out=out)
        elif self._subtract:
            out[...] = self._subtract(block, rows, self.cols)
        elif self._col_means is not None:
            np.subtract(block, self._col_means, out=out)
        else:
            out[...] = block
        if self._col_divisors is not None:
            out /= self._col_divisors
        if self._masked is not None:
            np.copyto(out, 0, where=self._masked[rows, None])


def _first_mask(raw: RawBatch) -> Mask | None:
    for number in range(raw.width):
        if not (gaps := np.isnan(raw.column(number))).all():
            return Mask(gaps, raw.cols.start + number)
    return None


def _with_data(raw: RawBatch, mask: Mask | None) -> Array:
    """Return which columns are not missing throughout. One unmasked row shows the candidates."""
    if mask is None:
        return np.zeros(raw.width, bool)
    row = int(mask.rows.argmin())
    present = ~np.isnan(raw.block(slice(row, row + 1))[0])
    for number in np.flatnonzero(~present).tolist():
        present[number] = not np.isnan(raw.column(number)).all()
    return np.asarray(present)


def row_moments(in_pass: InPass, reader: BatchReader, cols: slice) -> Moments:
    """Return the moments of each row over some columns. Masked rows count as zeros."""
    total, dtype = reader.matrix.rows, double_dtype(reader.matrix.dtype)
    found = Moments(np.zeros(total, int), np.zeros(total, dtype), np.zeros(total))

    def add_block(block: Array, rows: slice, _: Indices) -> None:
        merged = Moments.merged([Moments(*(each[rows] for each in found)), moments(block, 1)])
        for vector, values in zip(found, merged, strict=True):
            vector[rows] = values

    _for_each_block(add_block, in_pass, reader, cols)
    return found


def sums_by_month(months: Indices, reader: BatchReader, cols: slice) -> tuple[Indices, Array]:
    """Return how many of some columns are of each month, and each row's sum in each month."""
    sums = np.zeros((reader.matrix.rows, MONTHS), double_dtype(reader.matrix.dtype))

    def add_block(block: Array, rows: slice, numbers: Indices) -> None:
        own, which = np.unique(months[numbers], return_inverse=True)
        sums[rows, own] += block @ indicators(which)[:, : len(own)]

    with_data = _for_each_block(add_block, InPass(), reader, cols)
    return np.bincount(months[with_data], minlength=MONTHS), sums


def _for_each_block(
    use: Callable[[Array, slice, Indices], None], in_pass: InPass, reader: BatchReader, cols: slice
) -> Indices:
    """Pass each block of some columns to ``use``, with its rows and its columns that have data.

    Return the numbers of all the columns that have data.
    """
    mask, with_data = None, []

    def read_block(batch: Batch, rows: slice) -> None:
        shape = rows.stop - rows.start, batch.count
        block = np.empty(shape, double_dtype(reader.matrix.dtype), "F")
        batch.fill(rows, block)
        use(block, rows, batch.cols)

    for raw in reader.batches(cols):
        batch = Batch(raw, mask, in_pass, reader)
        mask = batch.mask
        with_data.append(batch.cols)
        if batch.count:
            reader.reduce(partial(read_block, batch), None)
    return np.concatenate(with_data)
