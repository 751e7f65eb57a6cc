"""Every option of the public functions. Flags, job-file keys and stored requests follow from these.

This module has the options of each function, and ``groups`` has the options that they share.
``distdeim --help`` imports this package, so it must not import NumPy.
"""

# The calls in the classes return dataclass fields.
# ruff: noqa: RUF009

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, get_args

from distdeim import checks
from distdeim.errors import InputError
from distdeim.options.declaration import (
    Form,
    Option,
    Options,
    Section,
    always_stored,
    never_stored,
    option,
    option_group,
)
from distdeim.options.groups import (
    MethodOptions,
    ReadOptions,
    RunOptions,
    SolverOptions,
    TransformOptions,
)
from distdeim.typing import PlaceMethod, Solver

__all__ = [
    "GREEDY",
    "SOLVERS",
    "TASKS",
    "Call",
    "CubatureOptions",
    "CurOptions",
    "Form",
    "MethodOptions",
    "Option",
    "Options",
    "PlaceOptions",
    "ReadOptions",
    "RunOptions",
    "Section",
    "SelectOptions",
    "SolverOptions",
    "SvdOptions",
    "TransformOptions",
    "option",
]

SOLVERS: tuple[str, ...] = get_args(Solver)
#: The default method of ``place``.
GREEDY = "greedy"

_LIST = (
    "LIST holds labels, indices, and ranges that leave out their end ('3,40:43'), or else "
    "coordinates ('(10,20),(30,40)'). It can also name a file with a list or a table "
    "('stations.csv'), a mask in a file ('grid.nc:coast'), or a coordinate that is a mask. The "
    "flag can be repeated."
)
_SOLVER = (
    "The SVD solver. 'exact' uses LAPACK, or Lanczos if the matrix is sparse. 'streaming' and "
    "'dask-ml' are randomized, and 'incremental' reads the columns of a dense matrix once, in "
    "order. 'auto' chooses by the size and the layout of the input."
)

_places = partial(never_stored, None, "places", section="constraints")
_rank = partial(always_stored, None, "integer", metavar="K", check=partial(checks.integer, least=1))
_solver = partial(always_stored, "auto", "text", _SOLVER, section="svd", choices=SOLVERS)
_tol = partial(
    checks.number, low=1e-300, high=math.nextafter(1, 0), wanted="above 0 and below 1, such as 1e-3"
)
_amount = partial(checks.number, low=0, high=1e300, wanted=">= 0")


def _require_rank(k: int | None, tol: float | None) -> None:
    if k is None and tol is None:
        raise InputError("Neither k nor tol is given. Pass the rank k, or a relative error tol.")


@dataclass(frozen=True)
class SelectOptions(Options):
    k: int | None = _rank(
        "The number of rows to select, from the first K columns of the basis. By default all "
        "columns are used."
    )
    selecting: MethodOptions = option_group(MethodOptions)
    extra: int = always_stored(
        0, "integer", "Oversample: select N more rows than K, for a more stable least-squares fit."
    )
    include: object = _places(f"Select these rows in any case. They count towards K. {_LIST}")
    exclude: object = _places("Never select these rows. LIST is written as for --include.")
    reading: ReadOptions = option_group(ReadOptions)
    group: object = never_stored(
        None,
        "values",
        "Select K whole groups of rows, and N more with --extra. With 'node' or 'cell', a group is "
        "all components and stacked variables at one node or cell. With other labels or a file of "
        "values, the rows that share a value form a group. It does not combine with --method.",
        section="constraints",
    )

    def __post_init__(self) -> None:
        if self.group is not None and self.selecting.method != MethodOptions.method:
            raise InputError(
                f"method={self.selecting.method!r} selects single rows, so it does not combine "
                "with group. Leave method out."
            )
        super().__post_init__()


@dataclass(frozen=True)
class SvdOptions(Options):
    k: int | None = _rank("The rank, which is the number of modes to compute. Pass -k or --tol.")
    solver: str = _solver()
    solving: SolverOptions = option_group(SolverOptions)
    transforming: TransformOptions = option_group(TransformOptions)
    reading: ReadOptions = option_group(ReadOptions)
    tol: float | None = option(
        None,
        "number",
        "Use the lowest rank whose relative error in the Frobenius norm is at most X, such as "
        "'0.05'. If -k is given too, it is the highest rank allowed.",
        check=_tol,
    )

    def __post_init__(self) -> None:
        _require_rank(self.k, self.tol)
        super().__post_init__()


@dataclass(frozen=True)
class CurOptions(Options):
    k: int | None = _rank(
        "The rank, which is the number of rows and of columns to select. Pass -k or --tol."
    )
    selecting: MethodOptions = option_group(MethodOptions)
    tol: float | None = always_stored(
        None,
        "number",
        "Raise the rank until the relative error in the Frobenius norm is at most X, such as "
        "'0.05'. If -k is given too, it is the highest rank allowed.",
        check=_tol,
    )
    refine: bool = always_stored(
        False,
        "flag",
        "After the selection, exchange rows and columns for others that lower the error. This "
        "takes a few more passes.",
        section="method",
    )
    svd: Any = never_stored(
        "auto",
        "text",
        f"{_SOLVER} To reuse an SVD of this matrix, pass the output of the svd command instead, "
        "such as 'modes.zarr'.",
        "NAME|PATH",
        section="svd",
        choices=SOLVERS,
        check=None,
    )
    include_rows: object = _places(f"Select these rows in any case. They count towards K. {_LIST}")
    exclude_rows: object = _places("Never select these rows. LIST is as for --include-rows.")
    include_cols: object = _places(
        "Select these columns in any case. LIST is as for --include-rows."
    )
    exclude_cols: object = _places("Never select these columns. LIST is as for --include-rows.")
    solving: SolverOptions = option_group(SolverOptions)
    transforming: TransformOptions = option_group(TransformOptions)
    reading: ReadOptions = option_group(ReadOptions)

    def __post_init__(self) -> None:
        _require_rank(self.k, self.tol)
        super().__post_init__()

    def of_svd(self, k: int) -> SvdOptions:
        """Return the options for an SVD that several such calls can share."""
        return SvdOptions(k, self.svd, self.solving, self.transforming, self.reading)


def _spacing(name: str, value: object) -> str:
    size, unit = checks.distance(name, value)
    return f"{size:.15g}{unit}"


@dataclass(frozen=True)
class PlaceOptions(Options):
    count: int | None = _rank(
        "The number of sensors to place. Pass -n, --tol or --budget.",
        metavar="N",
        flag="-n --count",
    )
    tol: float | None = option(
        None,
        "number",
        "Place the fewest sensors whose relative cross-validation error is at most X, such as "
        "'0.3'. If -n is given too, it is the highest number allowed.",
        check=_tol,
    )
    modes: int | None = _rank(
        "The number of POD modes from which the field is estimated. By default it is chosen by "
        "cross-validation.",
        metavar="N",
        section="method",
    )
    noise: float | None = option(
        None,
        "number",
        "The variance of the measurement noise, in the units of the input after any --scale. By "
        "default it is chosen by cross-validation.",
        section="method",
        check=_amount,
    )
    method: str = always_stored(
        GREEDY,
        "text",
        "The placement method. 'greedy' adds, at each step, the sensor that lowers the posterior "
        "variance most. The others are the DEIM methods of the select command, which do not "
        "combine with --tol, --cost or --budget.",
        section="method",
        choices=get_args(PlaceMethod),
        check=None,
    )
    b: int | Literal["auto"] = option(
        10,
        "width",
        "The block size of the block and adaptive methods. Only the adaptive methods also take "
        "'auto'.",
        section="method",
    )
    refine: bool | None = option(
        None,
        "flag",
        "Move each greedy sensor to its best place given the others, and shrink the prior "
        "covariance as far as cross-validation favours. By default this is done unless --noise is "
        "given.",
        section="method",
    )
    stretches: int = always_stored(
        30,
        "integer",
        "The number of contiguous blocks into which five-fold cross-validation cuts the "
        "snapshots. The lowest, '5', is the strictest test, and suits a field that changes slowly.",
        section="method",
        check=partial(checks.integer, least=5),
    )
    include: object = _places(
        f"Keep these existing stations. They count towards -n, --budget and --quota. {_LIST} A "
        "table, also in Excel, may give names and positions. Each site then moves to the nearest "
        "cell that has data."
    )
    candidates: object = _places(
        "Put new sensors only at these sites. LIST is written as for --include."
    )
    exclude: object = _places("Put no sensor at these places. LIST is written as for --include.")
    cost: object = never_stored(
        None,
        "values",
        "The cost of a sensor at each place, as a variable in a file ('grid.nc:cost'), a column "
        "of a table ('sites.csv:cost') or the name of a coordinate. With --candidates, it need "
        "cover only those. Sensors are then chosen by their gain per unit of cost.",
        section="constraints",
    )
    budget: float | None = option(
        None,
        "number",
        "The limit on the total cost, which needs --cost. Without -n or --tol, sensors are added "
        "until the budget is spent.",
        section="constraints",
        check=_amount,
    )
    spacing: float | str | None = option(
        None,
        "distance",
        "The minimum distance between sensors. With latitude and longitude it needs a unit, as in "
        "'500km' or '5deg'. Otherwise it is a number in the units of the coordinates.",
        section="constraints",
        check=_spacing,
    )
    group: object = never_stored(
        None,
        "values",
        "Let one sensor read several rows. With 'variable' it reads all stacked variables at its "
        "place, and with a vertical dimension such as 'depth' all levels. With other coordinates "
        "('lat,lon') or a file of values, the rows that share a value form one sensor.",
        section="constraints",
    )
    quota: object = never_stored(
        None,
        "quota",
        "Allow at most N sensors in each region ('grid.nc:basin=3'), or limit only some regions "
        "('grid.nc:basin=north:2,south:1'). REGIONS gives the region of each place, and is "
        "written as for --cost.",
        section="constraints",
    )
    solver: str = _solver()
    solving: SolverOptions = option_group(SolverOptions)
    transforming: TransformOptions = option_group(TransformOptions)
    reading: ReadOptions = option_group(ReadOptions)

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
                "place subtracts each row's mean, not each column's. Leave center out, or pass "
                "'months'."
            )
        super().__post_init__()

    def uses(self, name: str) -> bool:
        return getattr(self, name) is not None

    @property
    def refines(self) -> bool:
        return self.noise is None if self.refine is None else self.refine


@dataclass(frozen=True)
class CubatureOptions(Options):
    count: int | None = _rank(
        "The number of elements to select. Pass -n or --tol.", metavar="N", flag="-n --count"
    )
    tol: float | None = always_stored(
        None,
        "number",
        "Add elements until the relative error of the totals is at most X, such as '1e-3'. If -n "
        "is given too, it is the highest number allowed.",
        check=_tol,
    )
    reading: ReadOptions = option_group(ReadOptions)

    def __post_init__(self) -> None:
        if self.count is None and self.tol is None:
            raise InputError(
                "Neither count nor tol is given. Pass the number of elements, or a relative error."
            )
        super().__post_init__()


#: The options of a public function, apart from ``RunOptions``.
Call = SelectOptions | SvdOptions | CurOptions | PlaceOptions | CubatureOptions
TASKS: dict[str, type[Call]] = {
    "select": SelectOptions,
    "svd": SvdOptions,
    "cur": CurOptions,
    "place": PlaceOptions,
    "cubature": CubatureOptions,
}
