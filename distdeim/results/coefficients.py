"""The coefficients of snapshots in the modes of an SVD, in one pass over the snapshots."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import matmul
from typing import Any, NamedTuple

import numpy as np

from distdeim.arrays import Array, Indices, Slab, is_dask, is_instance, is_sparse, squares
from distdeim.errors import InputError, one_at_a_time
from distdeim.job import Job
from distdeim.matrix.layout import Demand, in_memory
from distdeim.matrix.opening import load_if_cheap
from distdeim.matrix.source import Source, changed_meanwhile
from distdeim.readers.snapshots import Snapshots
from distdeim.results.conventions import without_dangling_names
from distdeim.results.fields import Modes
from distdeim.results.grids import MODE, Labeller, blanked, block_bytes
from distdeim.results.streaming import cut_alike, in_order, open_either_way
from distdeim.slabs import dense, double, precision
from distdeim.transforms.mass_matrix import is_mass
from distdeim.transforms.weights import diagonal

#: A smaller penalty would drown in the rounding of a Gram matrix whose norm is at most 1.
_LEAST_PENALTY = 1e-12
#: What the modes miss is taken to be as smooth as they are, up to so many times the next mode.
_SMOOTH_MODES = 3


class _Penalties(NamedTuple):
    """What regularises the fit of a snapshot with gaps. Variances are shares of the total."""

    #: The variance of each coefficient.
    ratios: Array
    #: The variance of what the modes miss in one row, and that of its smooth part in all rows.
    noise: float
    smooth: float

    @classmethod
    def of(cls, ratios: Array, k: int, rows: int) -> _Penalties:
        rest = max(1 - ratios[:k].sum(), 0)
        return cls(ratios[:k], rest / rows, min(rest, _SMOOTH_MODES * ratios[k:].sum()))

    def added_to(self, grams: Array, whole: Array) -> Array:
        """Regularise the modes' Gram matrices at the known rows, given the one at all rows.

        In a part of the domain, smooth modes are no longer orthogonal. The modes that were left
        out are taken to overlap there as much as these do, which makes them a stronger noise.
        """
        k, traces = len(whole), grams.trace(axis1=1, axis2=2).real
        overlaps = grams - whole * (traces / whole.trace().real)[:, None, None]
        leaked = squares(overlaps)[:, ~np.eye(k, dtype=bool)].sum(axis=1)
        leaked /= max(k - 1, 1) * np.maximum(traces, _LEAST_PENALTY)
        noise = np.maximum(self.noise, self.smooth * leaked)
        penalties = np.maximum(noise[:, None] / self.ratios, _LEAST_PENALTY)
        return np.asarray(grams + penalties[:, None, :] * np.eye(k))


def coefficients_of(modes: Modes, values: Array, new: Any, key: Any, ratios: Array | None) -> Any:
    """Return what ``SVD.transform`` does.

    Parameters
    ----------
    modes : Modes
        The left singular vectors, with the transforms of their matrix.
    values : ndarray
        The singular values. Coefficients are of their size, and so at least of their precision.
    new, key
        The snapshots, and the names of their variables.
    ratios : ndarray or None
        If gaps are to be fitted: the explained variance of each mode, and of the next if known.
    """
    origin, k = modes.origin, modes.U.shape[1]
    snapshots = Snapshots.open(new, origin, key, origin.settings.storage_options)
    source, labeller = snapshots.source, None
    if snapshots.labelled:
        labeller = Labeller(replace(origin, attrs=source.attrs), [MODE])
    rows = origin.shape[0] - len(origin.missing.rows)
    penalties = None if ratios is None else _Penalties.of(ratios.astype(float), k, rows)
    shift = modes.column_means(source.places(1), source.name)
    fit = _Fit(k, rows, shift, penalties, bool(len(origin.missing.cols)), source.name)
    with one_at_a_time, np.errstate(all="ignore"):
        operand = _operand(modes, penalties is not None, snapshots.order, source.shape[0])
    dtype = np.result_type(modes.U.dtype, values.dtype, precision(source.data.dtype))
    with Job(origin.current_settings()) as job:
        found = _stream(job, load_if_cheap(source, job.engine), operand, fit, dtype)
    if not in_memory(source.data) and source.has_changed():
        raise changed_meanwhile(source)
    if labeller is None:
        return found[:, 0] if snapshots.single else found
    grid = labeller.grid(source.places(1))
    labeller.coordinate(MODE, (MODE,), np.arange(k))
    labelled = labeller.array("coefficients", (MODE, *grid), found.reshape(k, *grid.values()))
    labelled = labelled.squeeze(list(grid)) if snapshots.single else labelled
    if not is_instance(new, "xarray", "DataArray", "Dataset"):
        return labelled
    # The snapshots' own coordinates include the scalar ones, and keep their time zones.
    others = [name for name, x in new.coords.items() if name == MODE or {*x.dims} - {*grid}]
    return without_dangling_names(labelled.assign_coords(new.drop_vars(others).coords))


def _operand(modes: Modes, fitting: bool, order: Indices | None, length: int) -> Any:
    """Return what ``_Fit`` needs of each row of the snapshots. Rows to ignore hold zeros.

    Its columns are 1, the mean, and P such that the coefficients are Pᴴ (x − mean). To fit gaps,
    the factor that makes the modes orthonormal follows, and those orthonormal modes.
    """
    U, mass, block = modes.U, is_mass(modes.weights), block_bytes(modes.origin)
    if not is_dask(U) and U.nbytes > max(block, modes.origin.settings.budget // 32):
        import dask.array as da

        # Several copies are made, which need not all be in memory.
        U = da.from_array(U, (max(1, block // (16 * U.shape[1])), -1), name=False)
    U = U.astype(double(U.dtype))

    def column(vector: Any, otherwise: float) -> Any:
        if vector is None:
            return np.full_like(U[:, :1].real, otherwise)
        return vector[:, None].astype(double(vector.dtype))

    scale = column(modes.row_scale, 1)
    weights = column(diagonal(modes.weights), 1)
    unscaled = blanked(U / scale, modes.origin.missing.rows, 0)
    weighted = _times_mass(modes.weights, unscaled) if mass else weights * unscaled
    columns = [column(None, 1), column(modes.row_means, 0), weighted / scale]
    columns += [np.sqrt(weights) / scale, np.sqrt(weights) * unscaled] * fitting
    operand = blanked(np.concatenate(columns, axis=1), modes.origin.missing.rows, 0)
    return in_order(operand, order, length)


def _times_mass(mass: Any, vectors: Any) -> Any:
    """A block of lazy vectors meets only the blocks that the mass matrix couples it to."""
    if not is_dask(vectors):
        return mass @ vectors
    vectors, bands = vectors.rechunk({1: -1}), []
    edges = np.cumsum((0, *vectors.chunks[0]))
    for low, high in pairwise(edges):
        band, terms = mass[low:high].tocsr(), []
        for n in np.unique(np.searchsorted(edges, band.indices, side="right") - 1).tolist():
            product = partial(matmul, band[:, edges[n] : edges[n + 1]])
            shape = (int(high - low),), vectors.chunks[1]
            terms.append(vectors.blocks[n].map_blocks(product, chunks=shape, meta=vectors._meta))
        bands.append(sum(terms[1:], terms[0]))
    return np.concatenate(bands)


class _Sums(NamedTuple):
    """Sums over some rows, for each snapshot."""

    products: Array
    holes: Array
    infinite: Array
    #: To fit gaps: QᴴQ and Qᴴx, for the orthonormal modes Q at the rows that are known.
    normal: Array
    #: QᴴQ at all rows.
    whole: Array


def _added(sums: list[_Sums]) -> _Sums:
    return _Sums(*(sum(terms[1:], terms[0]) for terms in zip(*sums, strict=True)))


@dataclass(frozen=True)
class _Fit:
    """Turns snapshots into coefficients, from whole columns or from sums over slabs of rows."""

    k: int
    #: How many are not masked.
    rows: int
    #: The mean of each snapshot, if the columns were centred.
    shift: Array | None
    #: What is added to the diagonal of a snapshot's normal equations, if gaps are fitted.
    penalties: _Penalties | None
    #: Whether the input had snapshots that are missing throughout.
    had_empty: bool
    name: str

    @property
    def entries(self) -> int:
        """The size of one snapshot's sums."""
        return (self.k + 2) * (1 if self.penalties is None else self.k + 1)

    def sums(self, slab: Slab, operand: Array, first: int = 0) -> _Sums:
        """The slab's columns are the snapshots from the ``first``."""
        k, count = self.k, slab.shape[1]
        present, mean, dual = operand[:, 0] != 0, operand[:, 1], operand[:, 2 : 2 + k].conj()
        shift = np.zeros(count) if self.shift is None else self.shift[first : first + count]
        if is_sparse(slab) and self.penalties is None and np.isfinite(slab.data).all():
            products = slab.T @ dual - mean @ dual - np.outer(shift, dual.sum(axis=0))
            none = np.zeros(count, int)
            return _Sums(products, none, none, np.empty(0), np.empty(0))
        values = dense(slab) - mean[:, None]
        values = values if self.shift is None else values - shift
        values[~present] = 0
        holes, infinite = np.isnan(values), np.isinf(values)
        values[holes | infinite] = 0
        normal = whole = np.empty(0)
        if self.penalties is not None:
            roots, modes = operand[:, 2 + k, None], operand[:, 3 + k :]
            normal = np.empty((count, k, k + 1), values.dtype)
            normal[:, :, :k] = whole = modes.conj().T @ modes
            normal[:, :, k] = (roots * values).T @ modes.conj()
            for col in np.flatnonzero(holes.any(axis=0)):
                known = modes[~holes[:, col]]
                normal[col, :, :k] = known.conj().T @ known
        return _Sums(values.T @ dual, holes.sum(axis=0), infinite.sum(axis=0), normal, whole)

    def solved(self, sums: _Sums, first: int = 0) -> Array:
        """Return a row for each snapshot: NaN for one that is missing throughout."""
        found, k = sums.products, self.k
        empty = (sums.holes == self.rows) & (self.had_empty or self.penalties is not None)
        gappy = np.flatnonzero((sums.holes > 0) & ~empty)
        if sums.infinite.any():
            number = first + int(np.flatnonzero(sums.infinite)[0])
            raise InputError(f"Snapshot {number} of {self.name} holds infinity. Correct it.")
        if len(gappy) and self.penalties is None:
            raise InputError(
                f"Snapshot {first + gappy[0]} of {self.name} holds NaN in {sums.holes[gappy[0]]} "
                "of the rows that the SVD did not mask. Fill them in, or make the SVD with "
                "gaps='fill'."
            )
        if len(gappy) and self.penalties is not None:
            grams = self.penalties.added_to(sums.normal[gappy, :, :k], sums.whole)
            found[gappy] = np.linalg.solve(grams, sums.normal[gappy, :, k:])[..., 0]
        found[empty] = np.nan
        return found


def _project_rows(slab: Slab, operand: Array, start: int, fit: _Fit) -> _Sums:
    return fit.sums(slab, operand)


def _project_columns(slab: Slab, start: int, operand: Array, fit: _Fit, *, out: Array) -> None:
    out[...] = fit.solved(fit.sums(slab.T, operand, start), start)


def _stream(job: Job, source: Source, operand: Any, fit: _Fit, dtype: np.dtype[Any]) -> Any:
    """Go along the snapshots with the operand in memory, or along the rows with the sums there."""
    (rows, count), width, item = source.shape, operand.shape[1], double(dtype).itemsize
    demands = {
        True: Demand(rows, fit.entries, operand.nbytes),
        False: Demand(count, width, count * fit.entries * item),
    }
    matrix, by_columns = open_either_way(job, source, demands)
    stage = "Projecting on the modes"
    if not by_columns:
        beside = cut_alike(job, matrix, operand)
        sums = matrix.reduce(_project_rows, fit, merge=_added, beside=beside, stage=stage, fan_in=2)
        return fit.solved(sums).T.astype(dtype)
    options: Any = {"cols": fit.k, "dtype": dtype, "stage": stage}
    found = matrix.map(_project_columns, np.asarray(operand), fit, **options)[0]
    eager = in_memory(source.data) or found.nbytes <= job.engine.memory // 8
    return job.deliver(found, "the coefficients", (), eager=eager).T
