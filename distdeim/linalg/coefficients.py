"""The coefficients of new snapshots in the modes of an SVD, in one pass over the snapshots.

The pass goes along the snapshots or along their rows, whichever suits their chunks and the memory.
What it needs to know of each row is packed into one tall array, called the row table.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import matmul
from typing import NamedTuple

import numpy as np

from distdeim import arrays
from distdeim.arrays import Array, DType, Factor, Indices, Slab, SparseArray, Vector
from distdeim.errors import InputError, warning_filter_lock
from distdeim.io.snapshots import Snapshots
from distdeim.job import Job
from distdeim.labels.timeline import MONTHS
from distdeim.linalg.expansion import InputDescription, blanked, block_bytes
from distdeim.linalg.tsqr import in_pairs
from distdeim.preprocessing import Inverse, diagonal, is_mass
from distdeim.runtime.layout import Demand, chunk_shape, in_memory
from distdeim.runtime.lazy_arrays import as_dask
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.opening import load_if_cheap, open_beside
from distdeim.runtime.slabs import dense, double_dtype
from distdeim.runtime.source import LazyMatrix, Source, changed_input_error
from distdeim.runtime.tasks import add, add_fields

#: A smaller penalty would drown in the rounding of a Gram matrix whose norm is at most 1.
_LEAST_PENALTY = 1e-12
#: The variance that the modes miss counts as smooth up to this multiple of the next mode's.
_SMOOTH_MODES = 3
_STAGE = "Projecting on the modes"


def project(
    job: Job,
    snapshots: Snapshots,
    U: Factor,
    origin: InputDescription,
    inverse: Inverse,
    ratios: Array | None,
    dtype: DType,
) -> Factor:
    """Return (U / scale)ᴴ W ((snapshots − mean) / scale), with a column for each snapshot.

    Parameters
    ----------
    inverse : Inverse
        The SVD's transforms, with any column means in the order of the snapshots. A scale of the
        columns is not used, since it cancels in their coefficients.
    ratios : ndarray or None
        The explained variance ratio of each mode, and of the next if that is known. With these,
        snapshots with gaps are fitted by regularised least squares. With None, gaps are an error.
    """
    source, k = snapshots.source, U.shape[1]
    rows = len(U) - len(origin.missing.rows)
    projector = _Projector(
        k=k,
        rows=rows,
        col_means=None if inverse.col_means is None else np.asarray(inverse.col_means),
        months=inverse.months,
        penalties=None if ratios is None else _Penalties.of(ratios.astype(float), k, rows),
        had_empty=len(origin.missing.cols) > 0,
        name=source.name,
    )
    with warning_filter_lock, np.errstate(all="ignore"):
        table = _row_table(U, origin, inverse, fits_gaps=ratios is not None)
        table = in_order(table, snapshots.order, source.shape[0])
    coefficients = _run_pass(job, load_if_cheap(source, job.engine), table, projector, dtype)
    if not in_memory(source.data) and source.has_changed():
        raise changed_input_error(source)
    return coefficients


def _run_pass(
    job: Job, source: Source, table: Factor, projector: _Projector, dtype: DType
) -> Factor:
    """Go along the snapshots with the table in memory, or along the rows with the sums there."""
    rows, count = source.shape
    sum_bytes = count * projector.entries * double_dtype(dtype).itemsize
    along_columns = Demand(rows, projector.entries, int(table.nbytes))
    along_rows = Demand(count, table.shape[1], sum_bytes)
    matrix, by_columns = open_either_way(job, source, {True: along_columns, False: along_rows})
    if not by_columns:
        beside = cut_alike(job, matrix, table)
        sums = matrix.reduce(projector.of_rows, beside=beside, **in_pairs(add_fields, _STAGE))
        return projector.solved(sums).T.astype(dtype)
    step, k = projector.of_columns, projector.k
    tall, _ = matrix.map(step, np.asarray(table), cols=k, dtype=dtype, stage=_STAGE)
    eager = in_memory(source.data) or tall.nbytes <= job.engine.memory // 8
    coefficients: Factor = job.deliver(tall, "the coefficients", (), eager=eager).T
    return coefficients


def open_either_way(
    job: Job, source: Source, demands: Mapping[bool, Demand]
) -> tuple[Matrix, bool]:
    """Return the snapshots, which may hold NaN, and whether they were opened as their transpose.

    ``demands[True]`` is the memory that a pass over the transpose needs, and ``demands[False]``
    the memory for a pass over slabs of rows.
    """
    by_columns = demands[True].summary_bytes < demands[False].summary_bytes
    if not in_memory(source.data):  # Prefer the way in which no chunk has to be cut.
        height, width = chunk_shape(source.data)
        whole_columns, whole_rows = height == source.shape[0], width == source.shape[1]
        if whole_columns != whole_rows:
            by_columns = whole_columns
    try:
        layout = job.lay_out(source, by_columns, demands[by_columns])
    except InputError:
        by_columns = not by_columns
        layout = job.lay_out(source, by_columns, demands[by_columns])
    return replace(job.open_input(source, by_columns, layout), unchecked=False), by_columns


def in_order(table: Factor, order: Indices | None, length: int) -> Factor:
    """Move row i of a table to row ``order[i]`` of ``length`` rows. The others hold zeros."""
    if order is not None:
        places = np.full(length, len(order))
        places[order] = np.arange(len(order))
        table = np.concatenate([table, np.zeros_like(table[:1])])[places]
    return table.rechunk({1: -1}) if arrays.is_dask(table) else table


def cut_alike(job: Job, matrix: Matrix, table: Factor) -> Matrix:
    """Cut a table into the matrix's slabs. A lazy table goes to scratch, to be read from there."""
    if arrays.is_dask(table):
        stored = job.open_array(table, "the modes").copy(spill=True).rows.data
        assert isinstance(stored, LazyMatrix)
        return matrix.alike(stored)
    return open_beside(matrix, table, "the modes")


def _row_table(U: Factor, origin: InputDescription, inverse: Inverse, *, fits_gaps: bool) -> Factor:
    """Return what ``_Projector`` needs of each row of the input. Masked rows hold zeros.

    The columns are 1, the mean, and P such that the coefficients are Pᴴ (x − mean). To fit gaps,
    the factor that makes the modes orthonormal follows, and then the orthonormal modes. A
    climatology comes last, and the column of the mean is then zero.
    """
    block = block_bytes(origin)
    if not arrays.is_dask(U) and U.nbytes > max(block, origin.settings.budget // 32):
        # Several copies are made, which need not all be in memory.
        U = as_dask(U, (max(1, block // (16 * U.shape[1])), -1))
    U = U.astype(double_dtype(U.dtype))

    def column(vector: Vector | None, default: float) -> Factor:
        if vector is None:
            return np.full_like(U[:, :1].real, default)
        return vector[:, None].astype(double_dtype(vector.dtype))

    scale = column(inverse.row_scale, 1)
    weights = column(diagonal(inverse.weights), 1)
    modes = blanked(U / scale, origin.missing.rows, 0)
    weighted = times_mass(inverse.weights, modes) if is_mass(inverse.weights) else weights * modes
    mean = column(None if inverse.has_climatology else inverse.row_means, 0)
    columns = [column(None, 1), mean, weighted / scale]
    if fits_gaps:
        columns += [np.sqrt(weights) / scale, np.sqrt(weights) * modes]
    if inverse.has_climatology:
        columns.append(inverse.row_means)
    return blanked(np.concatenate(columns, axis=1), origin.missing.rows, 0)


def times_mass(mass: SparseArray, vectors: Factor) -> Factor:
    """Return M V. Each block of a lazy product reads only the blocks of V that M couples it to."""
    if not arrays.is_dask(vectors):
        return mass @ vectors
    lazy = vectors.rechunk({1: -1})
    edges = np.cumsum((0, *lazy.chunks[0]))
    blocks = []
    for low, high in pairwise(edges):
        rows = mass[low:high].tocsr()
        shape = (int(high - low),), lazy.chunks[1]
        terms = []
        for n in np.unique(np.searchsorted(edges, rows.indices, side="right") - 1).tolist():
            product = partial(matmul, rows[:, edges[n] : edges[n + 1]])
            terms.append(lazy.blocks[n].map_blocks(product, chunks=shape, meta=lazy._meta))
        blocks.append(add(terms))
    return np.concatenate(blocks)


class _Penalties(NamedTuple):
    """What regularises the fit of a snapshot with gaps. Variances are shares of the total."""

    #: The variance of each coefficient.
    ratios: Array
    #: The variance that the modes miss in one row.
    noise: float
    #: The smooth part of the variance that the modes miss in all rows.
    smooth: float

    @classmethod
    def of(cls, ratios: Array, k: int, rows: int) -> _Penalties:
        rest = max(1 - ratios[:k].sum(), 0)
        return cls(ratios[:k], rest / rows, min(rest, _SMOOTH_MODES * ratios[k:].sum()))

    def added_to(self, grams: Array, full_gram: Array) -> Array:
        """Regularise the modes' Gram matrices at the known rows, given the one at all rows.

        In a part of the domain, smooth modes are no longer orthogonal. The discarded modes are
        assumed to overlap there as much as the kept modes do, which makes them a stronger noise.
        """
        k = len(full_gram)
        traces = grams.trace(axis1=1, axis2=2).real
        overlaps = grams - full_gram * (traces / full_gram.trace().real)[:, None, None]
        leaked = arrays.squares(overlaps)[:, ~np.eye(k, dtype=bool)].sum(axis=1)
        leaked /= max(k - 1, 1) * np.maximum(traces, _LEAST_PENALTY)
        noise = np.maximum(self.noise, self.smooth * leaked)
        penalties = np.maximum(noise[:, None] / self.ratios, _LEAST_PENALTY)
        return np.asarray(grams + penalties[:, None, :] * np.eye(k))


class _Sums(NamedTuple):
    """Sums over some rows, for each snapshot."""

    #: Pᴴ (x − mean), with zeros for the values that are not finite.
    products: Array
    #: The numbers of NaN and of infinite values.
    gaps: Array
    infinite: Array
    #: To fit gaps: QᴴQ and Qᴴx side by side, for the orthonormal modes Q at the known rows.
    normal_equations: Array
    #: QᴴQ at all rows.
    full_gram: Array


@dataclass(frozen=True)
class _Projector:
    """Turns snapshots into coefficients, from whole columns or from sums over slabs of rows."""

    k: int
    #: The number of rows that are not masked.
    rows: int
    #: The mean of each snapshot, if the columns were centred.
    col_means: Array | None
    #: The month of each snapshot, if a climatology was subtracted.
    months: Indices | None
    #: None unless gaps are fitted.
    penalties: _Penalties | None
    #: Whether the SVD's input had snapshots that are missing throughout.
    had_empty: bool
    name: str

    @property
    def entries(self) -> int:
        """The size of one snapshot's sums."""
        return (self.k + 2) * (1 if self.penalties is None else self.k + 1)

    def of_rows(self, slab: Slab, table: Array, start: int) -> _Sums:
        """The step of a pass over slabs of rows."""
        return self.sums(slab, table)

    def of_columns(self, slab: Slab, start: int, table: Array, *, out: Array) -> None:
        """The step of a pass over the transpose, whose slabs hold whole snapshots."""
        out[...] = self.solved(self.sums(slab.T, table, start), start)

    def sums(self, slab: Slab, table: Array, first: int = 0) -> _Sums:
        """Sum over the rows of a slab, whose first column is the snapshot numbered ``first``."""
        k, count = self.k, slab.shape[1]
        present, mean, dual = table[:, 0] != 0, table[:, 1], table[:, 2 : 2 + k].conj()
        shift = np.zeros(count) if self.col_means is None else self.col_means[first : first + count]
        if self.months is not None:
            slab = dense(slab) - table[:, -MONTHS:][:, self.months[first : first + count]]
        if arrays.is_scipy_sparse(slab) and self.penalties is None and np.isfinite(slab.data).all():
            products = slab.T @ dual - mean @ dual - np.outer(shift, dual.sum(axis=0))
            zeros = np.zeros(count, int)
            return _Sums(products, zeros, zeros, np.empty(0), np.empty(0))
        values = dense(slab) - mean[:, None]
        if self.col_means is not None:
            values = values - shift
        values[~present] = 0
        gaps, infinite = np.isnan(values), np.isinf(values)
        values[gaps | infinite] = 0
        normal = full_gram = np.empty(0)
        if self.penalties is not None:
            factors, modes = table[:, 2 + k, None], table[:, 3 + k : 3 + 2 * k]
            normal = np.empty((count, k, k + 1), values.dtype)
            normal[:, :, :k] = full_gram = modes.conj().T @ modes
            normal[:, :, k] = (factors * values).T @ modes.conj()
            for col in np.flatnonzero(gaps.any(axis=0)):
                known = modes[~gaps[:, col]]
                normal[col, :, :k] = known.conj().T @ known
        return _Sums(values.T @ dual, gaps.sum(axis=0), infinite.sum(axis=0), normal, full_gram)

    def solved(self, sums: _Sums, first: int = 0) -> Array:
        """Return a row of coefficients for each snapshot: NaN if it is missing throughout."""
        if sums.infinite.any():
            number = first + int(np.flatnonzero(sums.infinite)[0])
            raise InputError(f"Snapshot {number} of {self.name} holds infinity. Correct it.")
        coefficients = sums.products
        empty = (sums.gaps == self.rows) & (self.had_empty or self.penalties is not None)
        if len(gappy := np.flatnonzero((sums.gaps > 0) & ~empty)):
            if self.penalties is None:
                raise InputError(
                    f"Snapshot {first + gappy[0]} of {self.name} holds NaN in "
                    f"{sums.gaps[gappy[0]]} of the rows that the SVD did not mask. Fill them in, "
                    "or make the SVD with gaps='fill'."
                )
            normal = sums.normal_equations[gappy]
            grams = self.penalties.added_to(normal[..., : self.k], sums.full_gram)
            coefficients[gappy] = np.linalg.solve(grams, normal[..., self.k :])[..., 0]
        coefficients[empty] = np.nan
        return coefficients
