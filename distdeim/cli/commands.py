"""The commands. Each imports what it needs when it runs, so that ``--help`` stays quick."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

import distdeim
from distdeim.cli import flags
from distdeim.cli.clusters import job_options
from distdeim.errors import InputError, note_resumable
from distdeim.options import (
    TASKS,
    CurOptions,
    PlaceOptions,
    ReadOptions,
    RunOptions,
    SelectOptions,
    SvdOptions,
)

if TYPE_CHECKING:
    from distdeim.results.base import Result

Paths = str | list[str]

#: Up to this many entries, a CUR's error is measured without being asked for.
_QUICK_ENTRIES = 2**25


@click.command()
@flags.paths("basis")
@flags.of(SelectOptions)
@flags.storing
def select(basis: Paths, **given: object) -> None:
    """Select k rows of a basis, such as singular vectors.

    BASIS is a path or URL, or the output of the svd command. For raw data, use cur.
    """
    _compute("select", basis, given)


@click.command()
@flags.paths("matrix")
@flags.of(SvdOptions)
@click.option(
    "--update", is_flag=True, help="Add the files that --out has not used yet, or start --out."
)
@flags.storing
def svd(matrix: Paths, **given: object) -> None:
    """Compute the k leading singular values and vectors.

    MATRIX is a path or URL, or many files: a folder, a quoted glob or a list. Pass --out to keep
    the vectors for select or cur.
    """
    _compute("svd", matrix, given)


@click.command()
@flags.paths("matrix")
@flags.of(CurOptions)
@flags.error
@flags.storing
def cur(matrix: Paths, norms: Sequence[str], **given: object) -> None:
    """Approximate a matrix by k of its rows and columns.

    MATRIX is a path or URL: Zarr, NumPy, HDF5, NetCDF, MATLAB, Matrix Market, AnnData, Parquet or
    CSV. A folder, a quoted glob or a list of them is joined along the columns. Indices start at 0,
    and errors are relative. Pass --out to keep C, M and R.
    """
    _compute("cur", matrix, given, norms)


@click.command()
@flags.paths("snapshots")
@flags.of(PlaceOptions)
@flags.storing
def place(snapshots: Paths, **given: object) -> None:
    """Place sensors from which the whole field can be rebuilt.

    SNAPSHOTS has a row for each place and a column for each time, in any form that svd takes, or
    is the output of svd. Pass --out to keep the network for predict.
    """
    if all(given[name] is None for name in ("count", "tol", "budget")):
        raise click.UsageError("Missing option '--count', '--tol' or '--budget'.")
    _compute("place", snapshots, given)


@click.command()
@flags.paths("path")
@flags.error
@flags.of(ReadOptions)
@flags.export
@flags.running
def info(
    path: Paths, norms: Sequence[str], export: str | None, as_json: bool, **given: Any
) -> None:
    """Describe a stored result, or how an input is read.

    If PATH is no matrix without further options, list what it holds and name those options.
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
                if not (norms or export) and (contents := contents_of(path, reading)):
                    report.show_contents(contents, refusal, as_json)
                    return
            raise
        if norms or export:
            raise InputError(
                f"{source.name} is a matrix, but --error and --export need a result. Run cur."
            )
        report.show_source(source, reading.row_dims, as_json)
        return
    result = distdeim.load(path, storage_options=storage)
    protected = [path, *result._origin.locations(None if export == "-" else export)]
    report.check_export(export, given.pop("overwrite"), as_json, protected)
    if norms:
        with job_options(given) as options:
            settings = replace(result._origin.settings, **options)
            result._origin = replace(result._origin, settings=settings)
            _measure(result, norms)
    report.deliver(result, as_json, export)


@click.command()
@flags.paths("matrix")
@click.argument("out")
@flags.of(ReadOptions)
@flags.running
def convert(matrix: Paths, out: str, as_json: bool, **given: object) -> None:
    """Copy any input to well-chunked Zarr.

    OUT keeps the labels, and needs no --key, --row-dims or --csv. Sparse matrices stay sparse.
    """
    from distdeim.cli import report
    from distdeim.convert import convert

    with job_options(given) as options:
        converted = convert(matrix, out, **options)
    report.show_converted(converted, as_json)


@click.command()
@click.argument("network")
@click.argument("readings")
@click.option("--out", required=True, metavar="FILE", help="The field: a .nc or .csv file.")
@click.option("--std/--no-std", default=True, help="Add the error's standard deviation (default).")
@flags.of(ReadOptions, "csv", "storage_options")
@flags.of(RunOptions, "memory", "overwrite")
@flags.workers
@flags.as_json
def predict(
    network: str, readings: str, out: str, std: bool, as_json: bool, **given: object
) -> None:
    """Rebuild the whole field from the readings of sensors.

    NETWORK is the output of place. READINGS is a table, such as that of place's --export with a
    column of values for each time, or a NetCDF file. An empty cell is a dead sensor.
    """
    from distdeim.cli.predict import predict_to_file

    predict_to_file(network, readings, out, given, std=std, as_json=as_json)


@click.command(short_help="Run a batch job from a TOML file.")
@click.argument("path", metavar="JOB.toml")
@click.option("--dry-run", is_flag=True, help="Check the job and print its plan; write nothing.")
@flags.workers
@flags.overwrite
@flags.as_json
def run(path: str, dry_run: bool, workers: int | None, overwrite: bool, as_json: bool) -> None:
    """Run the job that a TOML file describes, or resume it.

    The file names the task, the input, the output, the options, any sweep and the cluster.
    --workers replaces its cluster. Each stage is logged on stderr.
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
COMMANDS = [select, svd, cur, place, predict, info, convert, run]


def _compute(task: str, data: Paths, given: dict[str, Any], norms: Sequence[str] = ()) -> None:
    """Call the public function ``task`` with the ``given`` flags, and print its result."""
    updates = given.pop("update", False)
    if task in ("svd", "cur") and given["k"] is None and given["tol"] is None:
        raise click.UsageError("Missing option '-k' or '--tol'.")
    from distdeim.cli import report
    from distdeim.io.fields import files_among
    from distdeim.io.files import locations_read

    export, as_json = given.pop("export"), given.pop("as_json")
    to_file = export not in (None, "-")
    read = locations_read(data, given["storage_options"], export) if to_file else []
    per_row = [given.get(name) for name in TASKS[task].per_row()]
    protected = [*read, given["out"], given.get("svd"), *files_among(*per_row)]
    report.check_export(export, given["overwrite"], as_json, protected)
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
    report.deliver(result, as_json, export, given["out"])


def _update(data: Paths, options: Mapping[str, object]) -> Result:
    from distdeim.api.update_driver import update_store
    from distdeim.job import Settings

    return update_store(data, SvdOptions.among(options), Settings.among(options))


def _measure(result: Result, norms: Sequence[str]) -> None:
    """Compute the errors in these norms. The result caches them for its summary."""
    for norm in norms:
        if not isinstance(result, distdeim.CUR):
            raise InputError("Only a CUR has an error to measure. Leave --error out.")
        result.error("fro" if norm == "fro" else 2)
