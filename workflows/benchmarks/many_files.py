"""From a folder of files to stored modes, as whole processes with their imports."""

from __future__ import annotations

import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from workflows.benchmarks import problems
from workflows.benchmarks.out_of_core import over
from workflows.benchmarks.racing import Entry, race
from workflows.benchmarks.report import Ratio, Table

CURRENTS = [f"{side}ward_eulerian_current_velocity" for side in ("east", "north")]
K, OPEN_FILES = 10, 256


def files(folder: Path, repeats: int) -> Iterator[Table]:
    archive = Path(os.environ.get("DISTDEIM_DATA", "."), "globcurrent_2002.zip")
    with tempfile.TemporaryDirectory() as out:
        if archive.exists():
            yield _currents(problems.unpacked(folder, archive), out, repeats)
        else:
            print(f"Left out {archive.name}: it is not in DISTDEIM_DATA.", file=sys.stderr)
        yield _growth(folder, out, repeats)


def _svd(path: str, out: str, *more: str, open_files: int | None = None) -> Entry:
    flags = f"-k {K} --row-dims lat,lon --center rows --overwrite".split()
    arguments = ["svd", path, *flags, "--out", f"{out}/modes.zarr", *more]
    return "command", {"arguments": arguments, "open_files": open_files}


def _currents(path: str, out: str, repeats: int) -> Table:
    table = Table("Area-weighted modes of two currents, from 365 files", ["Peer"])
    peers = {"`open_mfdataset`, `load` and xeofs": True, "`open_mfdataset` and xeofs": False}
    entries = {"ours": _svd(path, out, "--key", ",".join(CURRENTS), "--weights", "coslat")}
    for peer, load in peers.items():
        options = {"path": path, "keys": CURRENTS, "k": K, "out": f"{out}/{load}.nc", "load": load}
        entries[peer] = "xeofs_modes", options
    runs = race(entries, repeats)
    for peer, load in peers.items():
        peaks = (runs[label]["peak"] / 2**20 for label in ("ours", peer))
        cells = {
            "Time (target 1)": over(runs, "ours", peer, 1),
            "Peak memory (target 1)": Ratio(*peaks, 1, "MiB"),
            "Difference": f"{_difference(f'{out}/modes.zarr', f'{out}/{load}.nc'):.0e}",
        }
        table.add([peer], cells)
    return table


def _difference(ours: str, theirs: str) -> float:
    """Return the largest relative difference of a singular value, or of a cosine from 1."""
    import xarray as xr

    import distdeim

    dec, found = distdeim.load(ours), xr.load_dataset(theirs)
    # xeofs leaves its modes multiplied by the roots of the weights.
    roots = np.sqrt(np.cos(np.deg2rad(found.lat)))
    fields = [(found[key] * roots).transpose("lat", "lon", "mode").fillna(0) for key in CURRENTS]
    cosines = np.sum(np.reshape(fields, (-1, K)) * np.asarray(dec.U), axis=0)
    difference = max(*abs(found.s.values / dec.s - 1), *abs(1 - abs(cosines)))
    if not difference < 0.01:
        raise SystemExit(f"The modes differ from those of xeofs by {difference:.3g}.")
    return difference


def _growth(folder: Path, out: str, repeats: int) -> Table:
    table = Table(f"Small NetCDF files, with at most {OPEN_FILES} open", ["Files"])
    paths = {str(count): problems.snapshots(folder, count) for count in (100, 1000, 10_000)}
    runs = race({n: _svd(path, out, open_files=OPEN_FILES) for n, path in paths.items()}, repeats)
    for count, run in runs.items():
        cells = {"Seconds": f"{run['seconds']:.1f}", "Peak MiB": f"{run['peak'] / 2**20:.0f}"}
        table.add([count], cells)
    table.put(["10000"], "Over a tenth's (target 10)", over(runs, "10000", "1000", 10))
    return table
