"""The flags. Each is named after an option of the functions, whose defaults apply."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import click

from distdeim.cli import values
from distdeim.cli.terminal import log_to_stderr

Command = TypeVar("Command", bound=Callable[..., Any])
Decorator = Callable[[Command], Command]

_METHODS = "deim, qdeim, maxvol, block-qr (default), block-maxvol, adaptive-qr, adaptive-maxvol"
_SOLVERS = "auto (default), exact, streaming, dask-ml"


def _flag(
    names: str,
    metavar: str | None,
    help: str,
    parse: Callable[[Any], Any] | None = None,
    **settings: Any,
) -> Decorator[Any]:
    def parsed(ctx: click.Context, parameter: click.Parameter, given: Any) -> Any:
        if given is None or given == ():
            return None
        return parse(given) if parse else given

    return click.option(*names.split(), metavar=metavar, help=help, callback=parsed, **settings)


def _together(*decorators: Decorator[Any]) -> Decorator[Any]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _indices(name: str, help: str) -> Decorator[Any]:
    return _flag(name, "LIST", help, values.indices, multiple=True)


def _start_log(ctx: click.Context, parameter: click.Parameter, wanted: bool) -> None:
    if wanted:
        ctx.find_root().with_resource(log_to_stderr())


def k(help: str, *, required: bool = False) -> Decorator[Any]:
    return _flag("-k --k", "K", help, type=int, required=required)


def method(*more: str) -> Decorator[Any]:
    return _together(
        _flag("-b --b", "B", "Block width (10). Adaptive methods take 'auto'.", values.block_width),
        _flag("--method", "NAME", f"{', '.join([_METHODS, *more])}."),
        _flag(
            "--exact/--no-exact",
            None,
            "The serial algorithm's indices (default), or one tournament for each block.",
            default=None,
        ),
        _flag("--delta", "X", "MaxVol's tolerance (0.01).", type=float),
        _flag("--rho", "X", "The ratio above which adaptive steps are blocks (0.95).", type=float),
    )


_LIST = (
    "indices, ranges and labels (3,40:50,well 7), a text file of them, or a mask in a .npy, CSV "
    "or NetCDF file (land.nc:mask)"
)
select = _together(
    _flag("--extra", "N", "Select this many rows more than k.", type=int),
    _indices("--include", f"Rows to select in any case: {_LIST}."),
    _indices("--exclude", "Rows never to select."),
)
cur = _together(
    _flag("--tol", "X", "Choose the rank for this relative error; -k caps it.", type=float),
    _flag(
        "--refine",
        None,
        "Exchange rows and columns while that lowers the error.",
        is_flag=True,
        default=None,
    ),
    _indices("--include-rows", f"Rows to select in any case: {_LIST}."),
    _indices("--exclude-rows", "Rows never to select."),
    _indices("--include-cols", "Columns to select in any case."),
    _indices("--exclude-cols", "Columns never to select."),
    _flag("--svd", "NAME|PATH", f"The solver: {_SOLVERS}; or the output of the svd command."),
)
solver = _flag("--solver", "NAME", f"{_SOLVERS}.")
decomposing = _together(
    _flag("--center", "columns|rows", "Subtract each column's mean, or each row's."),
    _flag("--seed", "N", "Seed of the randomized SVD (0).", type=int),
    _flag("--n-iter", "N", "Its power iterations, one pass each.", type=int),
    _flag("--n-oversamples", "N", "Its extra vectors.", type=int),
)
reading = _together(
    _flag("--key", "NAME", "Which array of a file or group to read."),
    _flag("--row-dims", "A,B", "The dimensions that form the rows.", values.dimensions),
    _flag(
        "--csv",
        "NAME=VALUE",
        "How to read a text table; repeat for several: header, labels, delimiter, decimal, "
        "encoding, skip_rows, skip_footer, missing.",
        values.csv_options,
        multiple=True,
    ),
    _flag(
        "--storage-options",
        "NAME=VALUE",
        "For the file system of a URL; repeat for several, or pass a JSON object.",
        values.storage_options,
        multiple=True,
    ),
)
workers = _flag("--workers", "N", "Run on N local worker processes, not on threads.", type=int)
memory = _flag(
    "--memory", "SIZE", "Working memory such as 2GiB: of this process, or of each worker."
)
progress = _flag(
    "--progress/--no-progress", None, "Show progress bars (default: on a terminal).", default=None
)
verbose = click.option(
    "-v",
    "--verbose",
    is_flag=True,
    expose_value=False,
    callback=_start_log,
    help="Log the plan and each stage on stderr.",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
running = _together(
    memory,
    workers,
    _flag("--scheduler client", "ADDRESS", "Run on the Dask cluster at this address."),
    progress,
    verbose,
    as_json,
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace an earlier output.")
storing = _together(
    _flag("--out", "PATH", "Store the result in this Zarr group. A stopped job resumes from it."),
    _flag("--scratch", "PATH", "A folder that all workers see, for what does not fit in memory."),
)
export = _flag("--export", "FILE", "Write the table as CSV; '-' prints it instead of the summary.")
error = click.option(
    "--error",
    "norms",
    type=click.Choice(["2", "fro"]),
    multiple=True,
    help="Measure a CUR's relative error in this norm, with more passes over the input.",
)
