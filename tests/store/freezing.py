"""Write the stores that later versions must open: python -m tests.store.freezing

Run it once for each new format. The archives of earlier formats never change.
"""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import scipy.sparse
import xarray

import distdeim
from distdeim.store.output import Output
from distdeim.store.result_format import FORMAT

FIXTURES = Path(__file__).parents[1] / "fixtures"

# No random generator, whose stream could change.
A = np.cos(0.37 * np.outer(np.arange(1, 25), np.arange(1, 11)) ** 1.1) * 0.7 ** np.arange(10)
BASIS = np.linalg.qr(A[:, :4]).Q
SPARSE = np.where(np.abs(A) > 0.5 * 0.7 ** np.arange(10), A, 0)
WIDE = (A + 1j * A[::-1]).T.astype(np.complex64)
NAMES = ["=1+1", "<b>", "Zürich", *(f"site {number}" for number in range(21))]
TIMES = pd.date_range("2001-01-01", periods=10)
LAND = 7


def field():
    values = np.where(np.arange(24)[:, None] == LAND, np.nan, A).reshape(4, 6, 10)
    return xarray.DataArray(values, {"lat": 10.0 * np.arange(4), "lon": range(6), "time": TIMES})


AREAS = 1.0 + np.arange(24) % 5
MASS = scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=(-1, 0, 1), shape=(24, 24)).tocsr()
SMOOTH = np.cos(np.add.outer(np.arange(60), 1.7 * np.arange(30)))
CLOUDY = np.where(np.add.outer(3 * np.arange(60), np.arange(30)) % 11 == 0, np.nan, SMOOTH)
GRID = {"row_dims": ("lat", "lon")}


def write_second_format():
    both = xarray.Dataset({"u": field().assign_attrs(units="m/s"), "v": 9 * field() ** 2})
    for half in range(2):
        both.isel(time=slice(5 * half, 5 * half + 5)).to_netcdf(f"part{half}.nc")
    options = {"center": "rows", "scale": "variables", "weights": "coslat", **GRID}
    modes = distdeim.svd("part*.nc", 4, key=["u", "v"], **options, out="joined.zarr")
    distdeim.select(modes, extra=2, out="scaled.zarr")
    header = Path("joined.zarr/zarr.json")
    header.write_text(header.read_text().replace(str(Path.cwd()), "/moved"))
    distdeim.svd(A, 4, weights=MASS, out="mass.zarr")
    distdeim.cur(A, 4, 2, scale="columns", weights=AREAS, out="weighted.zarr")
    distdeim.cur(CLOUDY, 2, gaps="fill", scale="rows", out="filled.zarr")


def write_networks():
    distdeim.place(A, 4, modes=6, noise=1e-3, out="network.zarr")
    options = {"weights": "coslat", "scale": "rows", "group": "lon", "cost": AREAS, **GRID}
    distdeim.place(field(), 2, **options, out="groups.zarr")


SEASONS = xarray.DataArray(
    np.cos(0.37 * np.outer(np.arange(1, 25), np.arange(1, 97)) ** 1.1) + np.arange(96) % 12,
    {"x": np.arange(24.0), "time": pd.date_range("2001-01-01", periods=96, freq="MS")},
)
STATIONS = pd.DataFrame({"name": ["Zürich", "007"], "x": [3.2, 16.9]})


def write_third_format():
    distdeim.svd(SEASONS, 24, center="months", out="seasons.zarr")
    distdeim.place(SEASONS, 3, center="months", include=STATIONS, out="stations.zarr")


def write_all():
    write_third_format()
    write_second_format()
    write_networks()
    distdeim.select(BASIS, b=2, extra=1, out="selection.zarr")
    distdeim.svd(A, 4, center="columns", out="svd.zarr")
    distdeim.cur(pd.DataFrame(A, NAMES, TIMES), 4, 2, out="labelled.zarr")
    distdeim.cur(field(), 4, 2, row_dims=("lat", "lon"), out="gridded.zarr")
    distdeim.cur(scipy.sparse.csr_array(SPARSE), 4, 2, out="sparse.zarr")
    distdeim.cur(WIDE, 4, method="pivoted-qr", out="wide.zarr")
    stopping = mock.patch.object(Output, "commit", side_effect=KeyboardInterrupt)
    with stopping, contextlib.suppress(KeyboardInterrupt):
        distdeim.cur(A, 4, 2, out="unfinished.zarr")


if __name__ == "__main__":
    archive = FIXTURES / f"format-{FORMAT}"
    if archive.with_suffix(".tar.gz").exists():
        raise SystemExit(f"{archive.name} is frozen already.")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        write_all()
        shutil.make_archive(str(archive), "gztar")
