"""The commands that mirror the functions, and ``info``."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

import distdeim
from distdeim.cli import flags
from distdeim.errors import InputError, note_resumable
from distdeim.options import TASKS, CurOptions, PlaceOptions, ReadOptions, SelectOptions, SvdOptions

if TYPE_CHECKING:
    from distdeim.results.base import Result

Paths = str | list[str]

#: Up to this many entries, a pass to measure the error is too quick to ask about.
_QUICK_ENTRIES = 2**25


@click.command()
@flags.paths("basis")
@flags.of(SelectOptions)
@flags.storing
def select(basis: Paths, **given: Any) -> None:
    """Select k rows of a basis, such as singular vectors.

    BASIS is a path or URL, or the output of the svd command. For raw data, use cur.
    """
    _compute("select", basis, **given)


@click.command()
@flags.paths("matrix")
@flags.of(SvdOptions)
@flags.storing
def svd(matrix: Paths, **given: Any) -> None:
    """Compute the k leading singular values and vectors.

    MATRIX is a path or URL, or many files: a folder, a quoted glob or a list. Pass --out to keep
    the vectors for select or cur.
    """
    if given["k"] is None and given["tol"] is None:
        raise click.UsageError("Missing option '-k' or '--tol'.")
    _compute("svd", matrix, **given)


@click.command()
@flags.paths("matrix")
@flags.of(CurOptions)
@flags.error
@flags.storing
def cur(matrix: Paths, **given: Any) -> None:
    """Approximate a matrix by k of its rows and columns.

    MATRIX is a path or URL: Zarr, NumPy, HDF5, NetCDF, MATLAB, Matrix Market, AnnData, Parquet or
    CSV. A folder, a quoted glob or a list of them is joined along the columns. Indices start at 0,
    and errors are relative. Pass --out to keep C, M and R.
    """
    if given["k"] is None and given["tol"] is None:
        raise click.UsageError("Missing option '-k' or '--tol'.")
    _compute("cur", matrix, **given)


@click.command()
@flags.paths("snapshots")
@flags.of(PlaceOptions)
@flags.storing
def place(snapshots: Paths, **given: Any) -> None:
    """Place sensors from which the whole field can be rebuilt.

    SNAPSHOTS has a row for each place and a column for each time, in any form that svd takes, or
    is the output of svd. Pass --out to keep the network for predict.
    """
    if all(given[name] is None for name in ("count", "tol", "budget")):
        raise click.UsageError("Missing option '--count', '--tol' or '--budget'.")
    _compute("place", snapshots, **given)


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
    from distdeim.readers import open_source
    from distdeim.store.reading import result_kind

    reading = ReadOptions(**{name: given.pop(name) for name in ReadOptions.declared()})
    storage = reading.storage_options
    if isinstance(path, list) or reading.key is not None or result_kind(path, storage) is None:
        try:
            source = open_source(path, reading)
        except InputError as refusal:
            if norms or export:
                raise
            _describe_contents(path, reading, refusal, as_json)
            return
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
        with job_options(**given) as options:
            settings = replace(result._origin.settings, **options)
            result._origin = replace(result._origin, settings=settings)
            _measure(result, norms)
    report.deliver(result, as_json, export)


def _describe_contents(
    path: Paths, reading: ReadOptions, refusal: InputError, as_json: bool
) -> None:
    """Describe an input that only lacks options. Raise the refusal of any other."""
    from distdeim.cli.contents import show_contents
    from distdeim.readers.contents import contents_of

    try:
        contents = contents_of(path, reading)
    except InputError:
        contents = None
    if contents is None:
        raise refusal
    show_contents(contents, refusal, as_json)


@click.command()
@flags.paths("matrix")
@click.argument("out")
@flags.of(ReadOptions)
@flags.running
def convert(matrix: Paths, out: str, as_json: bool, **given: Any) -> None:
    """Copy any input to well-chunked Zarr.

    OUT keeps the labels, and needs no --key, --row-dims or --csv. Sparse matrices stay sparse.
    """
    from distdeim.cli import report
    from distdeim.convert import convert

    with job_options(**given) as options:
        converted = convert(matrix, out, **options)
    report.show_converted(converted, as_json)


def _compute(
    task: str,
    data: Paths,
    export: str | None,
    as_json: bool,
    norms: Sequence[str] = (),
    **given: Any,
) -> None:
    from distdeim.cli import report
    from distdeim.readers.fields import files_among
    from distdeim.readers.listing import places_read

    read = places_read(data, given["storage_options"], export) if export not in (None, "-") else []
    per_row = [given.get(name) for name in TASKS[task].per_row()]
    protected = [*read, given["out"], given.get("svd"), *files_among(*per_row)]
    report.check_export(export, given["overwrite"], as_json, protected)
    with job_options(**given) as options:
        result = getattr(distdeim, task)(data, **options)
        if task == "cur" and math.prod(result._origin.shape) <= _QUICK_ENTRIES:
            norms = [*norms, "fro"]
        try:
            _measure(result, norms)
        except (KeyboardInterrupt, OSError) as stop:
            if given["out"]:
                note_resumable(stop, "The result is stored.")
            raise
    report.deliver(result, as_json, export, given["out"])


def _measure(result: Result, norms: Sequence[str]) -> None:
    """Have the result compute these errors, which it then remembers."""
    for norm in norms:
        if not isinstance(result, distdeim.CUR):
            raise InputError("Only a CUR has an error to measure. Leave --error out.")
        result.error("fro" if norm == "fro" else 2)


@contextmanager
def job_options(workers: int | None, **given: Any) -> Iterator[dict[str, Any]]:
    """Yield the options that were given, while any local workers run."""
    options = {name: value for name, value in given.items() if value is not None}
    if workers is None:
        yield options
        return
    if "client" in options:
        raise InputError("--workers starts a cluster, and --scheduler joins one. Pass only one.")
    from distdeim.batch.clusters import local_cluster

    with local_cluster(workers, options.get("memory")) as client:
        yield {**options, "client": client}
