"""Calls whose stores a release wrote: python -m tests.store.released COMMIT

Run it with that release's package installed. It writes one archive for the calls below, and one for
those of ``released_results``. Each holds the input files too, because their sizes and times are
part of each fingerprint.
"""

import contextlib
import os
import shutil
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse
import xarray
import zarr

import distdeim
from distdeim.convert import convert
from tests.store import released_results

FIXTURES = Path(__file__).parents[1] / "fixtures"

# Integers over a power of two, so that their hashes are the same on every machine.
A = (np.arange(1, 241).reshape(24, 10) ** 3 % 251 - 125) / 64
SPARSE = scipy.sparse.csr_array(np.where(np.abs(A) > 1, A, 0))
NAMES = [f"well {number}" for number in range(24)]
TIMES = np.arange("2001-01-01", "2001-01-11", dtype="M8[D]").astype("M8[ns]")
FRAME = pd.DataFrame(A, pd.Index(NAMES, name="site"), list("abcdefghij"))
LAND = 7
AT_SEA = np.where(np.arange(24)[:, None] == LAND, np.nan, A)
FIELD = xarray.DataArray(
    AT_SEA.T.reshape(10, 4, 6), {"time": TIMES, "lat": 10.0 * np.arange(4), "lon": range(6)}
)
BENT = xarray.DataArray(FIELD.values, dims=("time", "y", "x")).assign_coords(
    lat=(("y", "x"), A[:, 0].reshape(4, 6))
)
GRID = {"row_dims": ("lat", "lon")}

#: For each store: the function, its input, its options, and the matrix that the input holds.
CALLS = {
    "select-array": (distdeim.select, A, {"extra": 1, "exclude": [0, 1]}, A),
    "select-zarr": (distdeim.select, "in/A.zarr", {"include": [3]}, A),
    "select-svd": (distdeim.select, "svd-npy.zarr", {}, A),
    "svd-npy": (distdeim.svd, "in/A.npy", {"center": "rows"}, A),
    "svd-sparse": (distdeim.svd, SPARSE, {}, SPARSE),
    "cur-given-svd": (distdeim.cur, "in/A.npy", {"svd": "svd-npy.zarr"}, A),
    "cur-pivoted": (distdeim.cur, A.T, {"method": "pivoted-qr"}, A.T),
    "cur-frame": (distdeim.cur, FRAME, {"refine": True}, A),
    "cur-field": (distdeim.cur, FIELD, GRID, AT_SEA),
    "cur-curvilinear": (distdeim.cur, BENT, {"row_dims": ("y", "x")}, AT_SEA),
    "cur-csv": (distdeim.cur, "in/A.csv", {"csv": {"header": True}}, A),
    "cur-mtx": (distdeim.cur, "in/A.mtx", {}, SPARSE),
    "cur-npz": (distdeim.cur, "in/A.npz", {}, SPARSE),
    "cur-mat": (distdeim.cur, "in/A.mat", {}, A),
    "cur-hdf5": (distdeim.cur, "in/A.h5", {}, A),
    "cur-parquet": (distdeim.cur, "in/A.parquet", {}, A),
    "cur-parts": (distdeim.cur, "in/parts", {}, A),
    "cur-zip": (distdeim.cur, "in/A.zip", {}, A),
    "cur-classic": (distdeim.cur, "in/classic.nc", GRID, AT_SEA),
    "cur-packed": (distdeim.cur, "in/packed.nc", GRID, AT_SEA),
    "cur-bent": (distdeim.cur, "in/bent.nc", {"row_dims": ("y", "x")}, AT_SEA),
    "cur-xarray-zarr": (distdeim.cur, "in/field.zarr", GRID, AT_SEA),
    "cur-converted": (distdeim.cur, "converted-field.zarr", {}, AT_SEA),
    "cur-converted-sparse": (distdeim.cur, "converted-sparse.zarr", {}, SPARSE),
}


def call(name):
    function, data, options, _ = CALLS[name]
    return function(data, 4, out=f"{name}.zarr", **options)


def write_inputs():
    os.makedirs("in/parts")
    np.save("in/A.npy", A)
    zarr.create_array("in/A.zarr", data=A, chunks=(8, 10))
    shutil.make_archive("in/A", "zip", "in/A.zarr")
    FRAME.to_csv("in/A.csv")
    FRAME.to_parquet("in/A.parquet")
    for part in range(12):
        FRAME[2 * part : 2 * part + 2].to_parquet(f"in/parts/{part:02}.parquet")
    scipy.io.mmwrite("in/A.mtx", SPARSE)
    scipy.sparse.save_npz("in/A.npz", SPARSE)
    scipy.io.savemat("in/A.mat", {"run": {"A": A}, "t": np.arange(10)})
    with h5py.File("in/A.h5", "w") as file:
        file["run/A"] = A
    field = FIELD.to_dataset(name="t")
    field.to_netcdf("in/classic.nc", format="NETCDF3_CLASSIC")
    packing = {"dtype": "i2", "scale_factor": 1 / 64, "_FillValue": -999}
    field.to_netcdf("in/packed.nc", encoding={"t": packing})
    field.to_zarr("in/field.zarr", zarr_format=2)
    BENT.to_netcdf("in/bent.nc")
    convert("in/classic.nc", "converted-field.zarr", **GRID)
    convert(SPARSE, "converted-sparse.zarr")


def set_times():
    """An archive keeps whole seconds exactly."""
    for path in Path().rglob("*"):
        os.utime(path, (10**9, 10**9))


def write_stores():
    write_inputs()
    for name in sorted(CALLS, key=lambda name: name != "svd-npy"):
        set_times()
        call(name)


def write_results():
    released_results.write_inputs()
    set_times()
    released_results.write_results()


if __name__ == "__main__":
    for kind, write in {"release": write_stores, "results": write_results}.items():
        archive = FIXTURES / f"{kind}-{sys.argv[1]}"
        if archive.with_suffix(".tar.gz").exists():
            print(f"{archive.name} is frozen already.")
            continue
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            write()
            shutil.make_archive(str(archive), "gztar")
