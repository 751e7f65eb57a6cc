"""Every option of the public functions. Flags, job-file keys and stored requests follow from these.

``distdeim --help`` imports this module, so it must not import NumPy.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, Literal, Self

from distdeim import checks
from distdeim.errors import InputError

#: Takes an option's name and value. It returns the value to use, or raises ``InputError``.
Check = Callable[[str, object], object]
#: How a value is written, on the command line and in a job file.
Form = Literal[
    "integer",
    "number",
    "text",
    "names",
    "flag",
    "width",
    "size",
    "path",
    "places",
    "dims",
    "csv",
    "secrets",
    "weights",
    "values",
    "distance",
    "quota",
]
#: The check for each form, unless an option names its own.
_CHECKS: dict[Form, Check] = {
    "integer": partial(checks.integer, least=0),
    "names": checks.array_names,
    "csv": checks.settings,
    "dims": checks.dimensions,
    "flag": checks.flag,
    "width": checks.block_width,
    "path": checks.path,
    "secrets": checks.secrets,
}


@dataclass(frozen=True)
class Option:
    """The declaration of one option, from which its flag, check and stored form follow."""

    default: object
    form: Form
    #: ``help``, ``metavar`` and ``flag`` are for the command line.
    help: str
    metavar: str | None = None
    flag: str | None = None
    check: Check | None = None
    #: When the option enters the stored request, which must be equal for a job to reuse a store.
    #: A new option must keep "if used", or every earlier store would be refused.
    stored: Literal["if used", "always", "never"] = "if used"

    def is_stored(self, value: object) -> bool:
        return self.stored == "always" or (self.stored == "if used" and value != self.default)


def option(default: object, form: Form, help: str, metavar: str | None = None, **more: Any) -> Any:
    """Declare a field of ``Options``."""
    more.setdefault("check", _CHECKS.get(form))
    return field(default=default, metadata={Option: Option(default, form, help, metavar, **more)})


def option_group(kind: type[Options]) -> Any:
    """Declare a field that holds options of its own."""
    return field(default_factory=kind, metadata={Options: kind})


@dataclass(frozen=True)
class Options:
    """Options, checked as they are built. What depends on the input is checked by the job."""

    def __post_init__(self) -> None:
        for each in fields(self):
            declared, value = each.metadata.get(Option), getattr(self, each.name)
            left_out = value is None and each.default is None
            if declared and declared.check and not left_out:
                object.__setattr__(self, each.name, declared.check(each.name, value))

    @classmethod
    def declared(cls) -> dict[str, Option]:
        """Return every option by its name, including the options within groups."""
        found: dict[str, Option] = {}
        for each in fields(cls):
            inner = each.metadata.get(Options)
            found |= inner.declared() if inner else {each.name: each.metadata[Option]}
        return found

    @classmethod
    def per_row(cls) -> list[str]:
        """Return the names of the options that list rows, or have a value for each."""
        forms = ("places", "values", "weights", "quota")
        return [name for name, each in cls.declared().items() if each.form in forms]

    def _by_name(self) -> dict[str, object]:
        """Return the value of every option by its name, including the options within groups."""
        found: dict[str, object] = {}
        for each in fields(self):
            value = getattr(self, each.name)
            found |= value._by_name() if Options in each.metadata else {each.name: value}
        return found

    def per_row_values(self) -> list[object]:
        """Return the values of the ``per_row`` options."""
        return [self._by_name()[name] for name in self.per_row()]

    @classmethod
    def among(cls, given: Mapping[str, object]) -> Self:
        """Build the options from what a job file or a store names. The rest get their defaults."""
        values = {}
        for each in fields(cls):
            if inner := each.metadata.get(Options):
                values[each.name] = inner.among(given)
            elif each.name in given:
                values[each.name] = given[each.name]
        return cls(**values)

    def request(self) -> dict[str, Any]:
        """Return the options that decide the answer, as a store keeps them."""
        declared, values = self.declared(), self._by_name()
        return {name: value for name, value in values.items() if declared[name].is_stored(value)}


SOLVERS = ("auto", "dask-ml", "streaming", "exact", "incremental")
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

#: Declares an option that released stores have in every request, even at its default.
_always = partial(option, stored="always")
#: Declares an option that stays out of the request. A job may store a digest in its place.
_never = partial(option, stored="never")
_places = partial(_never, None, "places")
_rank = partial(_always, form="integer", metavar="K", check=partial(checks.integer, least=1))
_seed = partial(checks.integer, least=0, most=2**32 - 1)
_delta = partial(checks.number, low=0, high=1e300, wanted=">= 0, such as 0.01")
_rho = partial(checks.number, low=1e-300, high=1, wanted="above 0 and at most 1, such as 0.95")
_tol = partial(_rho, high=math.nextafter(1, 0), wanted="above 0 and below 1, such as 1e-3")
_amount = partial(checks.number, low=0, high=1e300, wanted=">= 0")
_center = partial(checks.choice, known=("columns", "rows"))
_SCALED = ("variables", "rows", "columns")
_scale = partial(checks.choice, known=_SCALED)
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
        dims = self.row_dims
        if dims is not None:
            listed = dims if isinstance(dims, Iterable) and not isinstance(dims, str) else [dims]
            dims = [dim if isinstance(dim, str) else int(dim) for dim in listed]
        csv = None if self.csv is None else dict(self.csv)
        return {"row_dims": dims, "csv": csv, **self.request()}


@dataclass(frozen=True)
class TransformOptions(Options):
    """The preprocessing. The transforms that are not None apply in this order."""

    gaps: Literal["fill"] | None = option(
        None, "text", "Fill scattered missing values from a low-rank fit.", "fill", check=_gaps
    )
    center: Literal["columns", "rows"] | None = _always(
        None, "text", "Subtract each column's mean, or each row's.", "columns|rows", check=_center
    )
    scale: Literal["variables", "rows", "columns"] | None = option(
        None, "text", "Give each of these the same variance.", "|".join(_SCALED), check=_scale
    )
    weights: object = _never(
        None, "weights", "Of the rows: a file of cell sizes (grid.nc:area), or a mass matrix."
    )

    def used(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    @property
    def scales_what_it_centres(self) -> bool:
        """Whether one pass gives the means and the divisors, because they are of the same side."""
        same_side = (self.center == "columns") == (self.scale == "columns")
        return self.center is not None and self.scale is not None and same_side

    @property
    def only_centring(self) -> bool:
        """Whether centring is the only transform. A sketch can then be centred afterwards."""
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
    selecting: MethodOptions = option_group(MethodOptions)
    extra: int = _always(0, "integer", "Select this many rows more than k.")
    include: object = _places(f"Rows to select in any case: {_LIST}.")
    exclude: object = _places("Rows never to select.")
    reading: ReadOptions = option_group(ReadOptions)


@dataclass(frozen=True)
class SvdOptions(Options):
    k: int | None = _rank(None, help="How many singular triplets to compute.")
    solver: str = _always("auto", "text", f"{_SOLVERS}.", check=_solver)
    solving: SolverOptions = option_group(SolverOptions)
    transforming: TransformOptions = option_group(TransformOptions)
    reading: ReadOptions = option_group(ReadOptions)
    tol: float | None = option(None, "number", _TOL, check=_tol)

    def __post_init__(self) -> None:
        _require_rank(self.k, self.tol)
        super().__post_init__()


@dataclass(frozen=True)
class CurOptions(Options):
    k: int | None = _rank(None, help="How many rows and columns to select.")
    selecting: MethodOptions = option_group(MethodOptions)
    tol: float | None = _always(None, "number", _TOL, check=_tol)
    refine: bool = _always(False, "flag", "Exchange rows and columns while that lowers the error.")
    svd: Any = _never(
        "auto", "text", f"The solver: {_SOLVERS}; or the output of the svd command.", "NAME|PATH"
    )
    include_rows: object = _places(f"Rows to select in any case: {_LIST}.")
    exclude_rows: object = _places("Rows never to select.")
    include_cols: object = _places("Columns to select in any case.")
    exclude_cols: object = _places("Columns never to select.")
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
        None, help="How many sensors to place.", metavar="N", flag="-n --count"
    )
    tol: float | None = option(
        None, "number", "Stop at this relative error on held-out snapshots.", check=_tol
    )
    modes: int | None = _rank(None, help="How many modes the estimate uses (validated).")
    noise: float | None = option(
        None, "number", "The variance of the readings' noise (validated).", check=_amount
    )
    method: str = _always(
        GREEDY, "text", f"{GREEDY} (default), or a method of select (no --tol, --cost or --budget)."
    )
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
    include: object = _places(f"Stations that exist: {_LIST}.")
    exclude: object = _places("Places where no sensor can stand.")
    cost: object = _never(None, "values", f"The cost of each place: {_VALUES}.")
    budget: float | None = option(None, "number", "What all sensors may cost.", check=_amount)
    spacing: float | str | None = option(
        None, "distance", "The least distance between sensors, such as 500km.", check=_spacing
    )
    group: object = _never(
        None,
        "values",
        "What one sensor reads together: variable, depth, or labels such as lat,lon.",
    )
    quota: object = _never(
        None,
        "quota",
        f"At most N sensors in each region, or NAME:N,... in some. REGIONS: {_VALUES}.",
    )
    solver: str = _always("auto", "text", f"{_SOLVERS}.", check=_solver)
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
    """Where and how a job runs.

    ``memory``, and the size of a cluster, can change which SVD solver ``auto`` takes and whether
    single precision is used. They can thus change a randomized result, and the rows that are picked
    from it. The result's plan says which route was taken. ``select``, and a named solver with an
    explicit ``n_iter``, do not depend on these options.
    """

    memory: int | str | None = _never(
        None, "size", "Working memory such as 2GiB: of this process, or of each worker."
    )
    client: object = _never(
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
