"""The commands. Each imports what it needs when it runs, so that ``--help`` stays quick."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, get_args

import click

import distdeim
from distdeim.cli import flags
from distdeim.cli.clusters import job_options
from distdeim.cli.help import Command, Example
from distdeim.errors import InputError, note_resumable
from distdeim.options import (
    TASKS,
    CubatureOptions,
    CurOptions,
    PlaceOptions,
    ReadOptions,
    RunOptions,
    SelectOptions,
    SvdOptions,
)
from distdeim.typing import CurMethod

if TYPE_CHECKING:
    from distdeim.results.base import Result

Paths = str | list[str]

#: Up to this many entries, a CUR's error is measured without being asked for.
_QUICK_ENTRIES = 2**25
#: What ``n_iter=None`` means to ``svd``. The solvers define it, but they import NumPy.
_SVD_ITERATIONS = 2
_METHOD_HELP = CurOptions.declared()["method"].help
_KEY_HELP = ReadOptions.declared()["key"].help


@click.command(
    cls=Command,
    examples=[
        Example(
            "Select 20 points from a basis in Zarr, five at a time, and write them to a table:",
            "distdeim select basis.zarr -k 20 -b 5 --export points.csv",
        ),
        Example(
            "Select the classical DEIM points from the modes of a stored SVD:",
            "distdeim select modes.zarr --method deim",
        ),
    ],
)
@flags.paths("basis")
@flags.of(
    SelectOptions,
    key={"help": f"{_KEY_HELP} If BASIS is a stored SVD, U is used, unless you pass 'V'."},
)
@flags.export("the indices and labels of the selected rows")
@flags.storing
def select(basis: Paths, **given: object) -> None:
    """Select DEIM interpolation points from the rows of a basis.

    BASIS has a column for each basis vector, the most important first, such as POD modes or
    singular vectors. It is a path or URL in any format that 'cur' reads, or the output of 'svd'.
    For raw data, use 'cur' instead.

    The command prints the selected rows in pivot order, counted from 0. It also prints the error
    constant eta, which bounds how much worse interpolation can be than the best fit in the basis.
    """
    _compute("select", basis, given)


@click.command(
    cls=Command,
    examples=[
        Example(
            "Compute ten area-weighted EOFs of the variable sst, from a folder of NetCDF files:",
            "distdeim svd monthly/ -k 10 --key sst --row-dims lat,lon --center rows "
            "--weights coslat --out eofs.zarr",
        ),
        Example(
            "Start an SVD, and run the same command again whenever new files have arrived:",
            "distdeim svd 'monthly/*.nc' -k 10 --key sst --center rows --out growing.zarr --update",
        ),
    ],
)
@flags.paths("matrix")
@flags.of(SvdOptions, n_iter={"default": _SVD_ITERATIONS})
@flags.flag(
    "--update",
    section="job",
    help="Add the files that the SVD in --out has not used yet, or start that SVD. An existing SVD "
    "keeps its rank and its input and preprocessing flags, so you can leave them out; to change "
    "them, start again with --overwrite. Updates use the incremental solver, and do not combine "
    "with --gaps.",
    is_flag=True,
)
@flags.export("the singular values")
@flags.storing
def svd(matrix: Paths, **given: object) -> None:
    """Compute a truncated SVD: POD modes, EOFs or principal components.

    MATRIX is a path or URL in any format that 'cur' reads, such as NetCDF or Zarr. A folder, a
    quoted glob or several paths are joined along the columns. For a field, the rows should be the
    places and the columns the times. Run 'distdeim info MATRIX' to see its variables and their
    dimensions.

    The command prints the singular values and the explained variance. Pass --out to keep the modes
    U and the time series V, which 'select', 'cur' and 'place' can then use. In Python,
    'distdeim.load("eofs.zarr").to_xarray()' returns them on the grid of the input.
    """
    _compute("svd", matrix, given)


@click.command(
    cls=Command,
    examples=[
        Example(
            "Find the ten most representative rows and columns of a table:",
            "distdeim cur ratings.csv -k 10 --center columns",
        ),
        Example(
            "Factor a sparse matrix to a relative error of 5 %, within 2 GiB of memory:",
            "distdeim cur counts.mtx --tol 0.05 --memory 2GiB --out cur.zarr",
        ),
    ],
)
@flags.paths("matrix")
@flags.of(
    CurOptions,
    method={
        "choices": get_args(CurMethod),
        "help": f"{_METHOD_HELP} 'pivoted-qr' pivots on the matrix itself, and computes no SVD.",
    },
)
@flags.error(
    "Measure the relative error in the spectral or the Frobenius norm, which takes more passes. "
    "Repeat the flag for both. Without it, the Frobenius error is shown if the job has computed it "
    f"anyway, or if the matrix has at most {_QUICK_ENTRIES:,} entries."
)
@flags.export("the indices and labels of the selected rows and columns")
@flags.storing
def cur(matrix: Paths, norms: Sequence[str], **given: object) -> None:
    """Approximate a matrix by some of its own columns and rows (CUR).

    MATRIX is a path or URL of a dense or sparse matrix: Zarr, NumPy, SciPy, HDF5, NetCDF, MATLAB,
    Matrix Market, AnnData, Parquet or CSV. A folder, a quoted glob or several paths are joined
    along the columns.

    The approximation is the product C M R, where C holds K columns of the matrix, R holds K rows,
    and M is a small core matrix. The command prints the selected rows and columns, counted from 0.
    Pass --out to keep the factors, which 'distdeim.load("cur.zarr")' opens in Python.
    """
    _compute("cur", matrix, given, norms)


@click.command(
    cls=Command,
    examples=[
        Example(
            "Place 12 sensors on a grid, and store the network and a table of its places:",
            "distdeim place sst.nc -n 12 --row-dims lat,lon --weights coslat --out network.zarr "
            "--export sensors.csv",
        ),
        Example(
            "Extend the existing stations to 12, with at least 500 km between sensors:",
            "distdeim place sst.nc -n 12 --row-dims lat,lon --include stations.csv --spacing 500km",
        ),
        Example(
            "Choose among named sites, remove the seasons, and save the figure:",
            "distdeim place sst.nc -n 6 --row-dims lat,lon --candidates sites.csv --center months "
            "--plot network.png",
        ),
    ],
)
@flags.paths("snapshots")
@flags.of(
    PlaceOptions,
    center={
        "choices": ("rows", "months"),
        "help": "With 'months', subtract each place's mean for each calendar month, which "
        "the command predict adds again. The default is 'rows', which subtracts its "
        "mean over all times.",
    },
)
@flags.export("the places of the sensors")
@flags.storing
def place(snapshots: Paths, **given: object) -> None:
    """Place sensors from which a whole field can be reconstructed.

    SNAPSHOTS has a row for each place and a column for each time, in any form that 'svd' reads. The
    time mean of each place is always subtracted. SNAPSHOTS can also be the output of 'svd'. In that
    case, leave out the flags for the input, the preprocessing and the SVD.

    The command prints the sensors in order of importance, with the relative cross-validation error
    after each. Pass --out to keep the network for 'predict'.
    """
    if all(given[name] is None for name in ("count", "tol", "budget")):
        raise click.UsageError("Missing option '--count', '--tol' or '--budget'.")
    _compute("place", snapshots, given)


@click.command(
    cls=Command,
    examples=[
        Example(
            "Select 30 elements, and write them with their weights to a table for the solver:",
            "distdeim cubature terms.npy -n 30 --export elements.csv",
        ),
        Example(
            "Select as many elements as a relative error of 0.1 % takes, and store the rule:",
            "distdeim cubature terms.npy --tol 1e-3 --out rule.zarr",
        ),
    ],
)
@flags.paths("terms")
@flags.of(CubatureOptions)
@flags.export("the indices, weights and labels of the selected elements")
@flags.storing
def cubature(terms: Paths, **given: object) -> None:
    """Select elements and positive weights for hyper-reduction (ECSW).

    TERMS has a row for each element of a mesh, and a column for each integrand, such as one reduced
    force in one snapshot. Each entry is already multiplied by the size of its element. TERMS is a
    path or URL in any format that 'cur' reads. Several files are joined along the columns.

    The command prints the selected elements, counted from 0, and their weights. The weighted sum of
    those rows approximates the sum of all rows, with the relative error that is printed too.
    """
    if given["count"] is None and given["tol"] is None:
        raise click.UsageError("Missing option '--count' or '--tol'.")
    _compute("cubature", terms, given)


@click.command(
    cls=Command,
    examples=[
        Example(
            "See what a file holds, and which flags a job on it needs:", "distdeim info sst.nc"
        ),
        Example(
            "Show a stored CUR factorization, and measure its error in the spectral norm:",
            "distdeim info result.zarr --error 2",
        ),
    ],
)
@flags.paths("path")
@flags.error(
    "If PATH is a stored CUR factorization, measure its relative error in the spectral or the "
    "Frobenius norm. This reads the original matrix again. Repeat the flag for both norms."
)
@flags.of(ReadOptions)
@flags.export("the table of a stored result")
@flags.running
def info(
    path: Paths,
    norms: Sequence[str],
    export: str | None,
    as_json: bool,
    plot: str | None,
    **given: Any,
) -> None:
    """Describe an input or a stored result.

    For an input, the command shows the shape and the labels of the matrix that a job would read.
    If the input needs flags to be read as a matrix, the command lists what the input holds, and
    names those flags.

    For the output of 'select', 'svd', 'cur', 'place' or 'cubature', the command prints the summary
    again. It computes nothing unless you pass --error, so the flags for running matter only then.
    """
    from distdeim.cli import report
    from distdeim.io import open_source
    from distdeim.io.paths import contents_of
    from distdeim.store.result_format import result_kind

    reading = ReadOptions(**{name: given.pop(name) for name in ReadOptions.declared()})
    storage = reading.storage_options
    if isinstance(path, list) or reading.key is not None or result_kind(path, storage) is None:
        try:
            source = open_source(path, reading)
        except InputError as refusal:
            with suppress(InputError):  # If the input only lacks options, list what it holds.
                if not (norms or export or plot) and (contents := contents_of(path, reading)):
                    report.show_contents(contents, refusal, as_json)
                    return
            raise
        if norms or export or plot:
            raise InputError(
                f"{source.name} is a matrix, but --error, --export and --plot need a result. "
                "Run cur."
            )
        report.show_source(source, reading.row_dims, as_json)
        return
    result = distdeim.load(path, storage_options=storage)
    protected = [path, *result._origin.locations(None if export == "-" else export)]
    overwrite = given.pop("overwrite")
    report.check_export(export, overwrite, as_json, protected)
    report.check_plot(plot, overwrite, [*protected, export])
    if norms:
        with job_options(given) as options:
            settings = replace(result._origin.settings, **options)
            result._origin = replace(result._origin, settings=settings)
            _measure(result, norms)
    report.deliver(result, as_json, export, plot)


@click.command(
    cls=Command,
    examples=[
        Example(
            "Join one variable from a folder of NetCDF files into a matrix of places by times:",
            "distdeim convert monthly/ sst.zarr --key sst --row-dims lat,lon",
        )
    ],
)
@flags.paths("matrix")
@click.argument("out")
@flags.of(
    ReadOptions,
    key={
        "help": "The one variable or array to convert, such as 'sst', if the input holds several."
    },
)
@flags.running
def convert(matrix: Paths, out: str, as_json: bool, **given: object) -> None:
    """Copy an input to a Zarr store that later jobs read quickly.

    MATRIX is any input that 'cur' reads, and OUT is the path or URL of the new store. Conversion
    pays if you will use the input more than once, and it is text or has a chunk for each time step.

    The store keeps the labels, so a job on it needs no --key, --row-dims or --csv. A sparse matrix
    stays sparse.
    """
    from distdeim.cli import report
    from distdeim.convert import convert

    with job_options(given) as options:
        converted = convert(matrix, out, **options)
    report.show_converted(converted, as_json)


@click.command(
    cls=Command,
    examples=[
        Example(
            "Reconstruct the field at each time for which the table has readings:",
            "distdeim predict sensors.zarr readings.csv --out field.nc",
        )
    ],
)
@click.argument("network")
@click.argument("readings")
@flags.flag(
    "--out",
    section="job",
    help="Write the field to this NetCDF or CSV file, such as 'field.nc' or 'field.csv'. On a "
    "mesh, a name that ends in .vtu gets all times as arrays, and one that ends in .pvd gets a "
    "file for each time. This flag is required.",
    required=True,
    metavar="FILE",
)
@flags.flag(
    "--std/--no-std",
    section="job",
    help="Also write the standard deviation of the error of each value. Its variable has the name "
    "of the field, followed by _std.",
    default=True,
)
@flags.of(ReadOptions, "csv", "storage_options")
@flags.of(RunOptions, "memory", "overwrite")
@flags.workers()
@flags.as_json
def predict(
    network: str, readings: str, out: str, std: bool, as_json: bool, **given: object
) -> None:
    """Reconstruct the whole field from the readings of the sensors.

    NETWORK is the store that 'place' wrote with --out. READINGS is a table or a NetCDF file. The
    simplest table is the one that 'place' writes with --export, to which you add a column of
    readings for each time. If the sites have names, a table of names, times and values will do. An
    empty cell marks a failed sensor, which the estimate for that time leaves out.
    """
    from distdeim.cli.predict import predict_to_file

    predict_to_file(network, readings, out, given, std=std, as_json=as_json)


@click.command(
    cls=Command,
    examples=[
        Example(
            "Measure how well a stored network reconstructs some snapshots:",
            "distdeim score sensors.zarr sst.nc",
        )
    ],
)
@click.argument("network")
@flags.paths("snapshots")
@flags.of(
    ReadOptions,
    "key",
    "storage_options",
    key={
        "help": "The variables in SNAPSHOTS, if their names differ from those in the training data."
    },
)
@flags.of(RunOptions, "memory", "client", "progress")
@flags.workers()
@flags.verbose
@flags.as_json
def score(network: str, snapshots: Paths, key: str | None, as_json: bool, **given: Any) -> None:
    """Measure the error of a stored network on new snapshots.

    NETWORK is a store that 'place' wrote. SNAPSHOTS holds the whole field, and is read
    as the input of 'place' was. Each snapshot is reconstructed from its values at the sensors.

    The command prints the relative error and the root-mean-square error in the units of the data,
    beside what cross-validation expected and the error without sensors.
    """
    from distdeim.cli import report
    from distdeim.cli.predict import open_network
    from distdeim.job import Settings

    net = open_network(network, Settings(given["memory"], storage_options=given["storage_options"]))
    with job_options(given) as options:
        net._origin = replace(net._origin, settings=replace(net._origin.settings, **options))
        found = net._score(snapshots, key)
    report.show_score(net, found, as_json)


@click.command(
    cls=Command,
    examples=[
        Example("Check a job, and see what it will need:", "distdeim run job.toml --dry-run"),
        Example("Run the job, or resume it if it was stopped:", "distdeim run job.toml"),
    ],
)
@click.argument("path", metavar="JOB.toml")
@flags.flag(
    "--dry-run",
    section="job",
    help="Check the job, and print its plan: the passes, the memory and the scratch space of each "
    "step. Nothing is written, and no cluster is started.",
    is_flag=True,
)
@flags.workers("They replace the cluster that the file describes.")
@flags.of(
    RunOptions,
    "overwrite",
    overwrite={"help": "Replace an earlier output, even if the job file does not set overwrite."},
)
@flags.as_json
def run(path: str, dry_run: bool, workers: int | None, overwrite: bool, as_json: bool) -> None:
    """Run or resume a batch job that a TOML file describes.

    The file names the task (select, svd, cur, place or cubature), its input and its output, as in
    'task = "cur"', 'input = "A.zarr"' and 'out = "cur.zarr"'. The table '[options]' holds the
    arguments of the task, such as 'k = 20'. The optional tables '[sweep]' and '[cluster]' list
    values to try, and describe a cluster such as SLURM.

    Paths are relative to the file. Each stage is logged on stderr.
    """
    from distdeim.cli.jobfile import read_job
    from distdeim.cli.run import run_job, show_plan

    job = read_job(path)
    if workers is not None:
        job = replace(job, cluster_kind="local", cluster={"workers": workers})
    job = replace(job, overwrite=overwrite or job.overwrite)
    if dry_run:
        show_plan(job, as_json)
    else:
        run_job(job, as_json)


#: In the order in which ``--help`` lists them.
COMMANDS = [select, svd, cur, place, predict, score, cubature, info, convert, run]


def _compute(task: str, data: Paths, given: dict[str, Any], norms: Sequence[str] = ()) -> None:
    """Call the public function ``task`` with the ``given`` flags, and print its result."""
    updates = given.pop("update", False)
    if task in ("svd", "cur") and not updates and given["k"] is None and given["tol"] is None:
        raise click.UsageError("Missing option '-k' or '--tol'.")
    from distdeim.cli import report
    from distdeim.io.fields import files_among
    from distdeim.io.files import locations_read
    from distdeim.io.formats.meshes.files import with_their_parts

    export, plot, as_json = given.pop("export"), given.pop("plot"), given.pop("as_json")
    files = [name for name in (export, plot) if name not in (None, "-")]
    read = with_their_parts(
        [path for name in files for path in locations_read(data, given["storage_options"], name)]
    )
    per_row = [given.get(name) for name in TASKS[task].per_row()]
    protected = [*read, given["out"], given.get("svd"), *files_among(*per_row)]
    report.check_export(export, given["overwrite"], as_json, protected)
    report.check_plot(plot, given["overwrite"], [*protected, export])
    with job_options(given) as options:
        result = _update(data, options) if updates else getattr(distdeim, task)(data, **options)
        if task == "cur" and math.prod(result._origin.shape) <= _QUICK_ENTRIES:
            norms = [*norms, "fro"]
        try:
            _measure(result, norms)
        except (KeyboardInterrupt, OSError) as stop:
            if given["out"]:
                note_resumable(stop, "The result is stored.")
            raise
    report.deliver(result, as_json, export, plot, given["out"])


def _update(data: Paths, options: Mapping[str, object]) -> Result:
    from distdeim.api.update_driver import update_store
    from distdeim.cli.terminal import tell
    from distdeim.display.summary import counted
    from distdeim.job import Settings

    result, added = update_store(data, options, Settings.among(options))
    if added is not None:
        tell(f"Added {counted(added, 'file')}." if added else "No file is new.")
    return result


def _measure(result: Result, norms: Sequence[str]) -> None:
    """Compute the errors in these norms. The result caches them for its summary."""
    for norm in norms:
        if not isinstance(result, distdeim.CUR):
            raise InputError("Only a CUR has an error to measure. Leave --error out.")
        result.error("fro" if norm == "fro" else 2)
