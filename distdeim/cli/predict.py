"""``distdeim predict``: from a file of readings to a file of fields."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
from dask.system import CPU_COUNT

from distdeim.arrays import Array, Factor
from distdeim.cli import report
from distdeim.cli.clusters import job_options
from distdeim.display.summary import counted
from distdeim.display.tables import csv_target, long_csv, write_pieces
from distdeim.errors import InputError, StorageError, one_line
from distdeim.io.fields import files_among
from distdeim.io.formats.meshes.files import with_their_parts
from distdeim.job import Settings
from distdeim.linalg.expansion import block_bytes
from distdeim.results import on_mesh
from distdeim.results.base import Result
from distdeim.results.conventions import CONVENTIONS, without_dangling_names, without_stacking
from distdeim.results.grids import import_xarray
from distdeim.results.network import Network
from distdeim.results.readings import Readings
from distdeim.runtime.disk import atomic_write
from distdeim.runtime.locations import redact

if TYPE_CHECKING:
    from pyvista import UnstructuredGrid
    from xarray import DataArray, Dataset

_SUFFIXES = ".nc", ".nc4", ".csv"
_SERIES_SUFFIX = ".pvd"
#: A thread holds the factors of a block, temporary arrays, and the block on its way to the file.
_BLOCKS_PER_THREAD = 8


def open_network(path: str, settings: Settings) -> Network:
    stored = Result._open(path, settings)
    if not isinstance(stored, Network):
        raise InputError(
            f"'{redact(path)}' holds a {stored._kind}. Pass the output of place. To interpolate "
            "from the points of select, call Selection.interpolate in Python."
        )
    return stored


def predict_to_file(
    network: str, readings: str, out: str, given: Mapping[str, Any], *, std: bool, as_json: bool
) -> None:
    """Write the fields that a stored network predicts. ``given`` holds the other flags."""
    net = open_network(network, Settings(given["memory"], storage_options=given["storage_options"]))
    protected = [*net._paths(out), *with_their_parts(files_among(readings))]
    target = csv_target(out, protected, "field.nc")
    is_on_mesh = target.suffix.lower() in (*on_mesh.GRID_SUFFIXES, _SERIES_SUFFIX)
    if not is_on_mesh and target.suffix.lower() not in _SUFFIXES:
        raise InputError(
            f"'{out}' is of no known format. Pass a name that ends in .nc or .csv, or for a mesh "
            "in .vtu or .pvd."
        )
    if target.exists() and not given["overwrite"]:
        raise InputError(f"'{out}' exists. Pass --overwrite to replace it, or another name.")
    found = Readings.of(readings, net._origin, net._parser(), given["csv"])
    found = replace(found, labelled=True)
    dead = np.isnan(found.values)
    values = {"": net._fields(found.values, found)} | ({"_std": net._std(~dead)} if std else {})
    if target.suffix.lower() == _SERIES_SUFFIX:
        for step in on_mesh.step_files(target, dead.shape[1]):
            if csv_target(step, protected).exists() and not given["overwrite"]:
                raise InputError(f"'{step}' exists. Pass --overwrite, or another name.")
    with job_options({name: given[name] for name in ("workers", "memory")}) as options:
        scheduler = options["client"].get if "client" in options else "threads"
        with dask.config.set(scheduler=scheduler, num_workers=_threads(net)):
            if is_on_mesh:
                fields = _write_on_mesh(values, found, target)
            else:
                fields = _write(values, found, target, out)
    counts = {"sensors": len(net), "times": dead.shape[1], "dead": int(dead.sum())}
    if as_json:
        report.print_json({"kind": "field", "path": str(target), "variables": fields, **counts})
        return
    title = f"{counted(dead.shape[1], 'field')} from {counted(len(net), 'sensor')}"
    missing = f"{counts['dead']} of {dead.size} readings" if dead.any() else ""
    report.show_facts(title, {"variables": ", ".join(fields), "dead": missing, "saved in": out})


def _threads(net: Network) -> int:
    """Return how many threads can make blocks of the fields at once, within the budget."""
    covariances = net._covariances
    chunk_bytes = math.prod(getattr(covariances, "chunksize", [0])) * covariances.dtype.itemsize
    per_thread = _BLOCKS_PER_THREAD * max(block_bytes(net._origin), chunk_bytes // 2)
    return int(min(CPU_COUNT, max(1, net._origin.settings.budget // per_thread)))


def _by_name(fields: DataArray | Dataset, suffix: str) -> dict[str, DataArray]:
    """Return the variables of a field, under names that NetCDF allows."""
    variables = fields if isinstance(fields, Mapping) else {fields.name or "field": fields}
    return {f"{name}{suffix}".replace("/", "_"): each for name, each in variables.items()}


def _write_on_mesh(values: Mapping[str, Factor], found: Readings, target: Path) -> list[str]:
    """Write the fields, by their suffix, as one grid or as a series. Return the arrays' names."""
    origin, count = found.origin, found.values.shape[1]

    def grid_of(columns: Mapping[str, Array]) -> UnstructuredGrid:
        fields = on_mesh.MeshFields(origin)
        for suffix, each in columns.items():
            fields.add_snapshots(each, suffix)
        return fields.grid

    def steps() -> Iterator[UnstructuredGrid]:
        width = max(1, origin.settings.budget // (8 * origin.shape[0] * values[""].dtype.itemsize))
        for low in range(0, count, width):
            batch = {name: np.asarray(x[:, low : low + width]) for name, x in values.items()}
            for step in range(batch[""].shape[1]):
                yield grid_of({name: each[:, [step]] for name, each in batch.items()})

    if target.suffix.lower() == _SERIES_SUFFIX:
        on_mesh.write_series(steps(), _times(found), target)
    else:
        on_mesh.write_grid(grid_of({name: np.asarray(x) for name, x in values.items()}), target)
    names = origin.places(0).variable_names or [origin.variable or "field"]
    return [name + suffix for suffix in values for name in names]


def _times(found: Readings) -> Array:
    """Return the times of the readings if they are distinct numbers, and else 0, 1, 2 and so on."""
    count, labels = found.values.shape[1], found.coords.get(next(iter(found.sizes), ""), ())
    times = np.asarray(labels[-1] if isinstance(labels, tuple) and labels else labels)
    with suppress(ValueError, TypeError):
        if times.dtype.kind not in "mM" and len(np.unique(times.astype(float))) == count:
            return times.astype(float)
    return np.arange(count)


def _write(values: Mapping[str, Factor], found: Readings, target: Path, name: str) -> list[str]:
    """Write the file whole or not at all, and a block at a time. Return the variables' names."""
    fields, memory = _by_name(found.shaped(values[""]), ""), found.origin.settings.budget
    if "_std" in values:
        fields |= _by_name(found.shaped_deviations(values["_std"]), "_std")
    dataset = without_stacking(import_xarray().Dataset(fields, attrs={"Conventions": CONVENTIONS}))
    if target.suffix.lower() == ".csv":
        mappings = {each.encoding.get("grid_mapping") for each in fields.values()} - {None}
        write_pieces(long_csv(dataset.drop_vars(mappings), memory), target, ())
        return list(fields)
    dataset = without_dangling_names(dataset)
    try:
        is_complex = any(each.dtype.kind == "c" for each in fields.values())
        # A field and its deviation need the same covariances. Dask would keep them all in memory
        # from one to the other, so each variable is written by itself.
        with atomic_write(target, ".nc") as draft:
            for number, variable in enumerate(fields):
                dataset[[variable]].to_netcdf(
                    draft, mode="a" if number else "w", engine="h5netcdf", invalid_netcdf=is_complex
                )
    except OSError as error:
        cause = error.strerror or one_line(error)
        raise StorageError(f"Cannot write '{name}': {cause}.") from error
    except (ValueError, TypeError) as error:
        raise InputError(f"NetCDF cannot hold this field: {one_line(error)}. Write CSV.") from None
    return list(fields)
