"""The public functions. Each builds its options, and runs the problem that they pose."""

import os
from collections.abc import Mapping, Sequence
from typing import Literal

from distdeim.api.cur_driver import CurProblem
from distdeim.api.place_driver import place_problem
from distdeim.api.problem import run
from distdeim.api.select_driver import SelectProblem
from distdeim.api.svd_driver import SvdProblem
from distdeim.errors import InputError
from distdeim.job import Settings
from distdeim.options import (
    CurOptions,
    MethodOptions,
    PlaceOptions,
    ReadOptions,
    SelectOptions,
    SolverOptions,
    SvdOptions,
    TransformOptions,
)
from distdeim.results.base import Result
from distdeim.results.cur import CUR
from distdeim.results.network import Network
from distdeim.results.selection import Selection
from distdeim.results.svd import SVD

__all__ = ["CUR", "SVD", "Network", "Selection", "cur", "load", "place", "select", "svd"]


def select(
    basis: object,
    k: int | None = None,
    b: int | Literal["auto"] = 10,
    *,
    method: str = "block-qr",
    exact: bool = True,
    delta: float = 0.01,
    rho: float = 0.95,
    extra: int = 0,
    include: object = None,
    exclude: object = None,
    key: str | Sequence[str] | None = None,
    row_dims: Sequence[str | int] | str | None = None,
    csv: Mapping[str, object] | None = None,
    memory: int | str | None = None,
    client: object = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    scratch: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, object] | None = None,
    progress: bool | None = None,
) -> Selection:
    """Select k rows from which the first k columns of a basis interpolate well.

    Parameters
    ----------
    basis
        A path, URL or array whose columns are basis vectors, most important first, or a result
        of ``svd`` or its path. For raw data, use ``cur``.
    k
        How many columns to use and rows to select. Default: all columns.
    b
        The block width. The adaptive methods also take ``"auto"``.
    method
        ``"deim"``, ``"qdeim"``, ``"maxvol"``, ``"block-qr"``, ``"block-maxvol"``,
        ``"adaptive-qr"`` or ``"adaptive-maxvol"``.
    exact
        True gives the serial algorithm's indices on any chunking. False takes the winners of
        one tournament for each block, which needs fewer rounds.
    delta, rho
        MaxVol exchanges rows while a coefficient exceeds 1 + delta. The adaptive methods take
        a block when the two largest entries are within the factor rho.
    extra
        Select this many more rows, for a stabler least-squares fit.
    include, exclude
        Rows that must be, or must not be, selected: indices, labels, a table of labels, a mask,
        or a file of one of these. A mask with labels of its own is matched by them.
    key, row_dims, csv
        Which array of a file to read, or several to stack as rows; which of its dimensions form
        the rows; and how to read a text table.
    memory
        Working memory, such as ``"2GiB"``: for this process, or for each worker of a cluster.
    client
        A Dask client or a scheduler's address. Default: the active client, else threads.
    out, overwrite
        A Zarr group for the result and its checkpoints. The same call resumes a stopped job.
    scratch
        A folder or URL for what does not fit in memory. All workers must see it.
    storage_options
        Passed to fsspec for URLs.
    progress
        Whether to show progress bars. Default: in terminals and notebooks.
    """
    settings = Settings(memory, client, out, overwrite, scratch, storage_options, progress)
    reading = ReadOptions(key, row_dims, csv, storage_options)
    selecting = MethodOptions(b, method, exact, delta, rho)
    options = SelectOptions(k, selecting, extra, include, exclude, reading)
    return run(SelectProblem(basis, options, settings))


def svd(
    matrix: object,
    k: int | None = None,
    *,
    tol: float | None = None,
    solver: str = "auto",
    seed: int = 0,
    n_iter: int | None = None,
    n_oversamples: int | None = None,
    gaps: Literal["fill"] | None = None,
    center: Literal["columns", "rows"] | None = None,
    scale: Literal["variables", "rows", "columns"] | None = None,
    weights: object = None,
    key: str | Sequence[str] | None = None,
    row_dims: Sequence[str | int] | str | None = None,
    csv: Mapping[str, object] | None = None,
    memory: int | str | None = None,
    client: object = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    scratch: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, object] | None = None,
    progress: bool | None = None,
) -> SVD:
    """Compute the k leading singular triplets: A ≈ U diag(s) Vᴴ.

    If the numerical rank is below k, it warns and returns that many.

    Parameters
    ----------
    matrix
        A path or URL; a glob, folder or list of files, which are joined along the columns; a
        NumPy, SciPy sparse, Zarr, Dask, xarray, pandas or AnnData object; or a ``LinearOperator``.
        Or an iterator, which is read once. Each of its items is a snapshot or a block of columns;
        if they are plain arrays on a grid, name all of their dimensions in ``row_dims``.
    tol
        Return the lowest rank whose relative Frobenius error is at most this. k is then
        optional, and is the cap.
    solver
        ``"exact"`` (LAPACK, or Lanczos if sparse), the randomized ``"dask-ml"`` or
        ``"streaming"``, ``"incremental"``, or ``"auto"``. The incremental solver reads the columns
        once, in their order, and keeps the spare modes that ``SVD.update`` needs. ``"auto"`` takes
        it for an iterator, and for a large matrix that is stored by time step.
    seed, n_iter, n_oversamples
        For the randomized solvers: the seed, the power iterations (default 2), each one pass,
        and the extra vectors (default k / 2, at least 20). The incremental solver takes only
        ``n_oversamples`` (default k + 20, and never below 20).
    gaps
        ``"fill"`` fills scattered NaN from a low-rank model, in about 15 passes. ``info`` has
        its ``held_out_error``.
    center
        ``"columns"`` subtracts each column's mean, and ``"rows"`` each row's, without storing
        the centred matrix.
    scale
        Give each of the ``"variables"`` the same total variance, or standardise the ``"rows"``
        or the ``"columns"``. The result is in the input's units all the same.
    weights
        The inner product W in which UᴴWU = I and errors are measured: ``"coslat"``, the size of
        each row's cell (not its root), a sparse mass matrix, or a file such as ``"grid.nc:area"``.

    The other options are those of ``select``.
    """
    settings = Settings(memory, client, out, overwrite, scratch, storage_options, progress)
    reading = ReadOptions(key, row_dims, csv, storage_options)
    solving = SolverOptions(seed, n_iter, n_oversamples)
    transforming = TransformOptions(gaps, center, scale, weights)
    options = SvdOptions(k, solver, solving, transforming, reading, tol)
    return run(SvdProblem(matrix, options, settings))


def cur(
    matrix: object,
    k: int | None = None,
    b: int | Literal["auto"] = 10,
    *,
    method: str = "block-qr",
    tol: float | None = None,
    refine: bool = False,
    svd: str | os.PathLike[str] | SVD = "auto",
    exact: bool = True,
    delta: float = 0.01,
    rho: float = 0.95,
    include_rows: object = None,
    exclude_rows: object = None,
    include_cols: object = None,
    exclude_cols: object = None,
    seed: int = 0,
    n_iter: int | None = None,
    n_oversamples: int | None = None,
    gaps: Literal["fill"] | None = None,
    center: Literal["columns", "rows"] | None = None,
    scale: Literal["variables", "rows", "columns"] | None = None,
    weights: object = None,
    key: str | Sequence[str] | None = None,
    row_dims: Sequence[str | int] | str | None = None,
    csv: Mapping[str, object] | None = None,
    memory: int | str | None = None,
    client: object = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    scratch: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, object] | None = None,
    progress: bool | None = None,
) -> CUR:
    """Factor A ≈ C M R, where C is k columns of A, R is k rows, and M = C⁺ A R⁺.

    The rows are selected from the left singular vectors and the columns from the right ones.
    With a randomized or the incremental solver, that takes two passes over the matrix in all.
    If the numerical rank is below k, it warns and returns that rank.

    Parameters
    ----------
    method
        A method of ``select``, or ``"pivoted-qr"``: the first pivots of column-pivoted QR
        factorizations of A and Aᴴ. That needs no SVD, and has no ``eta`` or ``bound``.
    tol
        Grow the rank by blocks of b until the relative Frobenius error is at most this. k is
        then optional, and is the cap.
    refine
        Exchange rows and columns to lower the error, in two more passes, or up to five. The
        Frobenius error is never higher than without.
    svd
        A solver of ``distdeim.svd``, or a result of it for this matrix, or that result's path.
    n_iter, n_oversamples
        With either, as with ``tol`` or ``svd="dask-ml"``, the vectors are those of
        ``distdeim.svd``, which takes more passes.
    include_rows, exclude_rows, include_cols, exclude_cols
        What must be, or must not be, selected, as for ``select``.

    The other options are those of ``select`` and ``svd``.
    """
    settings = Settings(memory, client, out, overwrite, scratch, storage_options, progress)
    reading = ReadOptions(key, row_dims, csv, storage_options)
    selecting = MethodOptions(b, method, exact, delta, rho)
    solving = SolverOptions(seed, n_iter, n_oversamples)
    transforming = TransformOptions(gaps, center, scale, weights)
    constraints = include_rows, exclude_rows, include_cols, exclude_cols
    options = CurOptions(
        k, selecting, tol, refine, svd, *constraints, solving, transforming, reading
    )
    return run(CurProblem(matrix, options, settings))


def place(
    snapshots: object,
    count: int | None = None,
    *,
    tol: float | None = None,
    modes: int | None = None,
    noise: float | None = None,
    method: str = "greedy",
    b: int | Literal["auto"] = 10,
    refine: bool | None = None,
    stretches: int = 30,
    include: object = None,
    exclude: object = None,
    cost: object = None,
    budget: float | None = None,
    spacing: float | str | None = None,
    group: object = None,
    quota: object = None,
    solver: str = "auto",
    seed: int = 0,
    n_iter: int | None = None,
    n_oversamples: int | None = None,
    gaps: Literal["fill"] | None = None,
    center: Literal["rows"] | None = None,
    scale: Literal["variables", "rows", "columns"] | None = None,
    weights: object = None,
    key: str | Sequence[str] | None = None,
    row_dims: Sequence[str | int] | str | None = None,
    csv: Mapping[str, object] | None = None,
    memory: int | str | None = None,
    client: object = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    scratch: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, object] | None = None,
    progress: bool | None = None,
) -> Network:
    """Place sensors where their readings leave the least error in the whole field.

    Parameters
    ----------
    snapshots
        What ``svd`` takes, with a row for each place and a column for each snapshot, in the order
        of time. Each row's mean is subtracted. Or a result of ``svd``, or its path.
    count, tol
        How many sensors, or the relative error on held-out snapshots at which to stop. With
        both, count is the cap. With neither, the budget is spent.
    modes, noise
        How many modes the estimate uses, and the variance of the readings' noise, in the units
        that ``scale`` leaves. Default: those that do best on held-out snapshots.
    method, b
        ``"greedy"`` lowers the posterior variance most with each sensor. The methods of
        ``select`` choose from as many modes as sensors, among the places that the constraints
        still allow. They take every constraint but cost and budget, and do not take tol.
    refine
        Exchange sensors after the greedy choice, and shrink the covariance as far as that helps
        on held-out snapshots. Default: unless noise is given.
    stretches
        Cross-validation cuts the snapshots into this many contiguous blocks, and deals the blocks
        to five folds. The error and the standard deviations hold for times that are up to half a
        block away from the snapshots. 5 is the strictest.
    include, exclude
        Stations that exist, and places where none can stand, as for ``select``. The
        included count towards count, budget and quota.
    cost, budget
        The cost of each row, as an array, a table, a coordinate's name or a file, and what all
        sensors may cost. The choice goes by gain over cost.
    spacing
        The least distance between sensors: ``"500km"`` or ``"5deg"`` for latitude and longitude,
        else a number in the coordinates' units.
    group
        What one sensor reads together: ``"variable"`` or a vertical dimension; labels that tell
        sensors apart, such as ``("lat", "lon")``; or a value for each row.
    quota
        ``(regions, limit)``: each row's region, and the most sensors in any region, or a dict
        with the most in some.

    The other options are those of ``select`` and ``svd``.
    """
    settings = Settings(memory, client, out, overwrite, scratch, storage_options, progress)
    sensing = count, tol, modes, noise, method, b, refine, stretches
    constraints = include, exclude, cost, budget, spacing, group, quota
    solving = SolverOptions(seed, n_iter, n_oversamples)
    transforming = TransformOptions(gaps, center, scale, weights)
    reading = ReadOptions(key, row_dims, csv, storage_options)
    options = PlaceOptions(*sensing, *constraints, solver, solving, transforming, reading)
    return run(place_problem(snapshots, options, settings))


def load(
    path: str | os.PathLike[str], *, storage_options: Mapping[str, object] | None = None
) -> Selection | SVD | CUR | Network:
    """Open a result that was written through ``out`` or ``save``. Large factors stay on disk."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{type(path).__name__} is not a path. Pass a result's path or URL.")
    result: Selection | SVD | CUR | Network = Result._open(
        path, Settings(storage_options=storage_options)
    )
    return result
