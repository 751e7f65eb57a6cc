"""The groups of options that several public functions share."""

# The calls in the classes return dataclass fields.
# ruff: noqa: RUF009

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, get_args

from distdeim import checks
from distdeim.options.declaration import Options, always_stored, never_stored, option
from distdeim.typing import Join, Method

_Gaps = Literal["fill"]
_Center = Literal["columns", "rows", "months"]
_Scale = Literal["variables", "rows", "columns"]

_seed = partial(checks.integer, least=0, most=2**32 - 1)
_delta = partial(checks.number, low=0, high=1e300, wanted=">= 0, such as 0.01")
_rho = partial(checks.number, low=1e-300, high=1, wanted="above 0 and at most 1, such as 0.95")
_storage_options = partial(
    never_stored,
    None,
    "secrets",
    "Pass a setting to the fsspec file system of a URL, such as 'anon=true' for a public bucket. "
    "Repeat the flag for several settings, or pass one JSON object.",
    section="input",
)


@dataclass(frozen=True)
class ReadOptions(Options):
    """How an input is read."""

    section = "input"

    key: str | Sequence[str] | None = never_stored(
        None,
        "names",
        "The variable or array to read, if the input holds several. A list such as 'u,v' stacks "
        "the variables as rows of one matrix. A pattern with * joins an array for each step. In "
        "CSV files with a step each, it names a column, or a field with a column per component.",
    )
    row_dims: Sequence[str | int] | str | int | None = never_stored(
        None,
        "dims",
        "The dimensions that are flattened into the rows, by name ('lat,lon') or by number "
        "('1,2'). The other dimensions form the columns. A single array with more than two "
        "dimensions needs this flag. If several files are joined, time forms the columns by "
        "default.",
    )
    csv: Mapping[str, Any] | None = never_stored(
        None,
        "csv",
        "Say how to read a text table, if its layout is ambiguous or wrongly detected. You can set "
        "the line of column names ('header=true'), the leading columns of labels ('labels=1'), the "
        "marks ('delimiter=comma', 'decimal=point'), the encoding ('encoding=cp1252'), the lines "
        "to skip ('skip_rows=2', 'skip_footer=1') and the text of missing cells ('missing=-999'). "
        "Repeat the flag for each setting.",
    )
    storage_options: Mapping[str, Any] | None = _storage_options()
    join: Join | None = option(
        None,
        "text",
        "Say what several files are, if they are not consecutive times. 'runs' puts parameter runs "
        "or ensemble members side by side. 'rows' stacks the pieces of one field, such as a file "
        "for each MPI rank.",
        choices=get_args(Join),
    )

    def recorded(self) -> dict[str, Any]:
        """Return, as JSON, what a result needs beside the path and key to read its input again."""
        dims = self.row_dims
        if dims is not None:
            listed = dims if isinstance(dims, Iterable) and not isinstance(dims, str) else [dims]
            dims = [dim if isinstance(dim, str) else int(dim) for dim in listed]
        csv = None if self.csv is None else dict(self.csv)
        return {"row_dims": dims, "csv": csv, **self.request()}


@dataclass(frozen=True)
class TransformOptions(Options):
    """The preprocessing. The transforms that are not None apply in this order."""

    section = "preprocessing"

    gaps: _Gaps | None = option(
        None,
        "text",
        "Fill scattered missing values from a low-rank fit, in many more passes. Without this "
        "flag they are an error. Rows and columns that are missing throughout, such as land "
        "cells, are always left out.",
        choices=get_args(_Gaps),
    )
    center: _Center | None = always_stored(
        None,
        "text",
        "Subtract the mean of each column or of each row. If the columns are snapshots, 'rows' "
        "removes the time mean, as EOF analysis does. If they have dates, 'months' removes each "
        "row's mean for each calendar month. By default nothing is subtracted.",
        choices=get_args(_Center),
    )
    scale: _Scale | None = option(
        None,
        "text",
        "Give each stacked variable the same total variance, or divide each row or each column by "
        "its standard deviation. The result is still in the units of the input.",
        choices=get_args(_Scale),
    )
    weights: object = never_stored(
        None,
        "weights",
        "Weight the rows in the inner product. 'coslat' weights the cells of a latitude-longitude "
        "grid by their area, the cosine of the latitude. 'volume' takes the cell sizes from the "
        "mesh of the input. A file can hold the cell sizes, not their square roots "
        "('grid.nc:area'), or a sparse mass matrix ('mass.npz').",
    )

    def used(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    @property
    def by_months(self) -> bool:
        return self.center == "months"

    @property
    def scales_what_it_centres(self) -> bool:
        """Whether one pass gives the means and the divisors, because they are of the same side."""
        same_side = (self.center == "columns") == (self.scale == "columns")
        return self.center in ("rows", "columns") and self.scale is not None and same_side

    @property
    def only_centring(self) -> bool:
        """Whether plain centring is the only transform, so that a sketch can be centred later."""
        return [*self.used()] == ["center"] and not self.by_months


@dataclass(frozen=True)
class SolverOptions(Options):
    """The parameters of the randomized SVD."""

    section = "svd"

    seed: int = always_stored(0, "integer", "The seed of all randomized steps.", check=_seed)
    n_iter: int | None = always_stored(
        None,
        "integer",
        "The number of power iterations of the randomized SVD. Each takes one more pass over the "
        "input, and improves the accuracy if the singular values decay slowly.",
    )
    n_oversamples: int | None = always_stored(
        None,
        "integer",
        "The number of vectors beyond the rank that the randomized or the incremental SVD works "
        "with. More of them improve the accuracy, and need more memory.",
    )


@dataclass(frozen=True)
class MethodOptions(Options):
    """A name from the table in ``selection/methods.py``, and the method's parameters."""

    section = "method"

    b: int | Literal["auto"] = always_stored(
        10,
        "width",
        "The block size, which is the number of indices that the block and adaptive methods "
        "select in one step. Only the adaptive methods also take 'auto'.",
        section="job",
    )
    method: str = always_stored(
        "block-qr",
        "text",
        "The selection method. 'deim' takes one vector at a time, 'qdeim' and 'maxvol' take all "
        "at once, and the block methods take B at a time. The adaptive methods choose between one "
        "vector and a block at each step.",
        section="job",
        choices=get_args(Method),
        check=None,  # The job looks the name up in the table of methods.
    )
    exact: bool = always_stored(
        True,
        "flag",
        "Return the indices of the serial algorithm, however the input is chunked. --no-exact "
        "runs one round of tournament pivoting for each block, which needs less communication, "
        "but the indices then depend on the chunks.",
    )
    delta: float = always_stored(
        0.01,
        "number",
        "The MaxVol methods exchange rows until no interpolation coefficient exceeds 1 + X in "
        "magnitude.",
        check=_delta,
    )
    rho: float = always_stored(
        0.95,
        "number",
        "The adaptive methods take a block if the second largest entry of the next residual is at "
        "least X times the largest.",
        check=_rho,
    )


@dataclass(frozen=True)
class RunOptions(Options):
    """Where and how a job runs.

    ``memory``, and the size of a cluster, can change which SVD solver ``auto`` takes and whether
    single precision is used. They can thus change a randomized result, and the rows that are picked
    from it. The result's plan says which route was taken. ``select``, and a named solver with an
    explicit ``n_iter``, do not depend on these options.
    """

    section = "running"

    memory: int | str | None = never_stored(
        None,
        "size",
        "The memory budget, such as '2GiB'. On a cluster it applies to each worker. By default it "
        "is half of the free memory, or half of a worker's limit.",
    )
    client: object = never_stored(
        None,
        "text",
        "Run on the existing Dask cluster whose scheduler has this address.",
        "ADDRESS",
        flag="--scheduler",
    )
    out: str | os.PathLike[str] | None = never_stored(
        None,
        "path",
        "Store the result in this Zarr group. If the job is stopped, the same command resumes it. "
        "Without this flag the result is only printed.",
        section="job",
        check=None,
    )
    overwrite: bool = never_stored(
        False, "flag", "Replace an earlier output of the same name.", section="job"
    )
    scratch: str | os.PathLike[str] | None = never_stored(
        None,
        "path",
        "The folder or URL for temporary arrays that do not fit in memory. Every worker must see "
        "it. By default they go into --out, or else into the system's temporary folder.",
    )
    storage_options: Mapping[str, Any] | None = _storage_options()
    progress: bool | None = never_stored(
        None, "flag", "Show or hide the progress bars. By default they are shown on a terminal."
    )
