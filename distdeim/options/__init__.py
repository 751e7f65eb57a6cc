"""Every option of the public functions. Flags, job-file keys and stored requests follow from these.

The command imports this before it knows that it needs NumPy, so nothing here may import that.
"""

import math
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from distdeim.errors import InputError
from distdeim.options import checks, declaring
from distdeim.options.declaring import Options, group, option

SOLVERS = ("auto", "dask-ml", "streaming", "exact")
#: The default method of ``place``.
GREEDY = "greedy"

_SOLVERS = ", ".join(SOLVERS).replace("auto", "auto (default)")
_METHODS = "deim, qdeim, maxvol, block-qr (default), block-maxvol, adaptive-qr, adaptive-maxvol"
_LIST = (
    "indices, ranges and labels (3,40:50,well 7), or a file with a list, a table or a mask "
    "(stations.csv, land.nc:mask)"
)
_VALUES = "a coordinate's name, or a file (grid.nc:name, sites.csv:name)"
_CSV = "header, labels, delimiter, decimal, encoding, skip_rows, skip_footer, missing"

#: The first release stored these in every request.
_always = partial(option, stored="always")
#: These do not decide the answer, or the job stores a digest or a fingerprint in their place.
_never = partial(option, stored="never")
_places = partial(_never, None, "places")
_rank = partial(_always, form="integer", metavar="K", check=partial(checks.integer, least=1))
_seed = partial(checks.integer, least=0, most=2**32 - 1)
_delta = partial(checks.number, low=0, high=1e300, wanted=">= 0, such as 0.01")
_rho = partial(checks.number, low=1e-300, high=1, wanted="above 0 and at most 1, such as 0.95")
_tol = partial(_rho, high=math.nextafter(1, 0), wanted="above 0 and below 1, such as 1e-3")
_amount = partial(checks.number, low=0, high=1e300, wanted=">= 0")
_center = partial(checks.choice, known=("columns", "rows"))
_scale = partial(checks.choice, known=("variables", "rows", "columns"))
_gaps = partial(checks.choice, known=("fill",))
_solver = partial(checks.choice, known=SOLVERS)
_STORAGE = "For the file system of a URL; repeat for several, or pass a JSON object."
_TOL = "Choose the rank for this relative error; -k caps it."


def _require_rank(k: int | None, tol: float | None) -> None:
    if k is None and tol is None:
        raise InputError("Neither k nor tol is given. Pass the rank k, or a relative error tol.")


@dataclass(frozen=True)
class ReadOptions(Options):
    """How an input is read."""

    key: str | Sequence[str] | None = _never(
        None, "names", "Which array of a file or group to read; u,v stacks several as rows."
    )
    row_dims: Sequence[str | int] | str | int | None = _never(
        None, "dims", "The dimensions that form the rows."
    )
    csv: Mapping[str, Any] | None = _never(
        None, "csv", f"How to read a text table; repeat for several: {_CSV}."
    )
    storage_options: Mapping[str, Any] | None = _never(None, "secrets", _STORAGE)

    def recorded(self) -> dict[str, Any]:
        """Return, as JSON, what a result needs beside the path and key to read its input again."""
        dims, csv = self.row_dims, None if self.csv is None else dict(self.csv)
        if dims is not None:
            listed: Any = [dims] if isinstance(dims, str | numbers.Integral) else dims
            dims = [dim if isinstance(dim, str) else int(dim) for dim in listed]
        return {"row_dims": dims, "csv": csv, **self.request()}


@dataclass(frozen=True)
class TransformOptions(Options):
    """Each names its module in ``transforms``. They apply in this order, unless they are None."""

    gaps: Literal["fill"] | None = option(
        None, "text", "Fill scattered missing values from a low-rank fit.", "fill", check=_gaps
    )
    center: Literal["columns", "rows"] | None = _always(
        None, "text", "Subtract each column's mean, or each row's.", "columns|rows", check=_center
    )
    scale: Literal["variables", "rows", "columns"] | None = option(
        None,
        "text",
        "Give each of these the same variance.",
        "variables|rows|columns",
        check=_scale,
    )
    weights: Any = _never(
        None, "weights", "Of the rows: a file of cell sizes (grid.nc:area), or a mass matrix."
    )

    def used(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    @property
    def scales_what_it_centres(self) -> bool:
        """Whether one pass gives the means and the divisors, because they are of the same side."""
        sides = {self.center == "columns", self.scale == "columns"}
        return bool(self.center and self.scale) and len(sides) == 1

    @property
    def only_centring(self) -> bool:
        """Whether they can be fitted during a sketch, which can be centred afterwards."""
        return [*self.used()] == ["center"]


@dataclass(frozen=True)
class SolverOptions(Options):
    """The parameters of the randomized SVD."""

    seed: int = _always(0, "integer", "Seed of the randomized SVD (0).", check=_seed)
    n_iter: int | None = _always(None, "integer", "Its power iterations, one pass each.")
    n_oversamples: int | None = _always(None, "integer", "Its extra vectors.")


@dataclass(frozen=True)
class MethodOptions(Options):
    """A name from the table in ``selection/methods.py``, and the method's parameters."""

    b: int | Literal["auto"] = _always(
        10, "width", "Block width (10). Adaptive methods take 'auto'."
    )
    method: str = _always("block-qr", "text", f"{_METHODS}; for cur also pivoted-qr.")
    exact: bool = _always(
        True, "flag", "The serial algorithm's indices (default), or one tournament for each block."
    )
    delta: float = _always(0.01, "number", "MaxVol's tolerance (0.01).", check=_delta)
    rho: float = _always(
        0.95, "number", "The ratio above which adaptive steps are blocks (0.95).", check=_rho
    )


@dataclass(frozen=True)
class SelectOptions(Options):
    k: int | None = _rank(None, help="How many columns to use and rows to select (all columns).")
    selecting: MethodOptions = group(MethodOptions)
    extra: int = _always(0, "integer", "Select this many rows more than k.")
    include: Any = _places(f"Rows to select in any case: {_LIST}.")
    exclude: Any = _places("Rows never to select.")
    reading: ReadOptions = group(ReadOptions)


@dataclass(frozen=True)
class SvdOptions(Options):
    k: int | None = _rank(None, help="How many singular triplets to compute.")
    solver: str = _always("auto", "text", f"{_SOLVERS}.", check=_solver)
    solving: SolverOptions = group(SolverOptions)
    transforming: TransformOptions = group(TransformOptions)
    reading: ReadOptions = group(ReadOptions)
    tol: float | None = option(None, "number", _TOL, check=_tol)

    def __post_init__(self) -> None:
        _require_rank(self.k, self.tol)
        super().__post_init__()


@dataclass(frozen=True)
class CurOptions(Options):
    k: int | None = _rank(None, help="How many rows and columns to select.")
    selecting: MethodOptions = group(MethodOptions)
    tol: float | None = _always(None, "number", _TOL, check=_tol)
    refine: bool = _always(False, "flag", "Exchange rows and columns while that lowers the error.")
    svd: Any = _never(
        "auto", "text", f"The solver: {_SOLVERS}; or the output of the svd command.", "NAME|PATH"
    )
    include_rows: Any = _places(f"Rows to select in any case: {_LIST}.")
    exclude_rows: Any = _places("Rows never to select.")
    include_cols: Any = _places("Columns to select in any case.")
    exclude_cols: Any = _places("Columns never to select.")
    solving: SolverOptions = group(SolverOptions)
    transforming: TransformOptions = group(TransformOptions)
    reading: ReadOptions = group(ReadOptions)

    def __post_init__(self) -> None:
        _require_rank(self.k, self.tol)
        super().__post_init__()

    def of_svd(self, k: int) -> SvdOptions:
        """Return the options for an SVD that several such calls can share."""
        return SvdOptions(k, self.svd, self.solving, self.transforming, self.reading)


def _spacing(name: str, value: Any) -> str:
    size, unit = checks.distance(name, value)
    return f"{size:.15g}{unit}"


@dataclass(frozen=True)
class PlaceOptions(Options):
    count: int | None = _rank(
        None, help="How many sensors to place.", metavar="N", flag="-n --count"
    )
    tol: float | None = option(
        None, "number", "Stop at this relative error on held-out snapshots.", check=_tol
    )
    modes: int | None = _rank(None, help="How many modes the estimate uses (validated).")
    noise: float | None = option(
        None, "number", "The variance of the readings' noise (validated).", check=_amount
    )
    method: str = _always(GREEDY, "text", f"{GREEDY} (default), or a method of select.")
    b: int | Literal["auto"] = option(10, "width", "The block width of those methods (10).")
    refine: bool | None = option(
        None, "flag", "Exchange sensors, and shrink the prior (default: unless --noise is given)."
    )
    stretches: int = _always(
        30,
        "integer",
        "Into how many runs the snapshots are cut for validation (30); 5 is the strictest.",
        check=partial(checks.integer, least=5),
    )
    include: Any = _places(f"Stations that exist: {_LIST}.")
    exclude: Any = _places("Places where no sensor can stand.")
    cost: Any = _never(None, "values", f"The cost of each place: {_VALUES}.")
    budget: float | None = option(None, "number", "What all sensors may cost.", check=_amount)
    spacing: float | str | None = option(
        None, "distance", "The least distance between sensors, such as 500km.", check=_spacing
    )
    group: Any = _never(
        None,
        "values",
        "What one sensor reads together: variable, depth, or labels such as lat,lon.",
    )
    quota: Any = _never(
        None,
        "quota",
        f"At most N sensors in each region, or NAME:N,... in some. REGIONS: {_VALUES}.",
    )
    solver: str = _always("auto", "text", f"{_SOLVERS}.", check=_solver)
    solving: SolverOptions = declaring.group(SolverOptions)
    transforming: TransformOptions = declaring.group(TransformOptions)
    reading: ReadOptions = declaring.group(ReadOptions)

    def __post_init__(self) -> None:
        if self.count is None and self.tol is None and self.budget is None:
            raise InputError(
                "None of count, tol and budget is given. Pass the number of sensors, a relative "
                "error, or what they may cost."
            )
        if self.budget is not None and self.cost is None:
            raise InputError("budget is given without cost. Pass the cost of each place.")
        if self.transforming.center == "columns":
            raise InputError(
                "place subtracts each row's mean, not each column's. Leave center out."
            )
        super().__post_init__()

    def uses(self, name: str) -> bool:
        return getattr(self, name) is not None

    @property
    def refines(self) -> bool:
        return self.noise is None if self.refine is None else self.refine


@dataclass(frozen=True)
class RunOptions(Options):
    """Where and how a job runs. They do not change its answer."""

    memory: int | str | None = _never(
        None, "size", "Working memory such as 2GiB: of this process, or of each worker."
    )
    client: Any = _never(
        None, "text", "Run on the Dask cluster at this address.", "ADDRESS", flag="--scheduler"
    )
    out: str | os.PathLike[str] | None = _never(
        None,
        "path",
        "Store the result in this Zarr group. A stopped job resumes from it.",
        check=None,
    )
    overwrite: bool = _never(False, "flag", "Replace an earlier output.")
    scratch: str | os.PathLike[str] | None = _never(
        None, "path", "A folder that all workers see, for what does not fit in memory."
    )
    storage_options: Mapping[str, Any] | None = _never(None, "secrets", _STORAGE)
    progress: bool | None = _never(None, "flag", "Show progress bars (default: on a terminal).")


#: The options of a public function, apart from ``RunOptions``.
Call = SelectOptions | SvdOptions | CurOptions | PlaceOptions
TASKS: dict[str, type[Call]] = {
    "select": SelectOptions,
    "svd": SvdOptions,
    "cur": CurOptions,
    "place": PlaceOptions,
}
