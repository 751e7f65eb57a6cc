"""Calls that release d0d5375 answered wrongly: python -m tests.store.spoiled

Run it with that release's package installed. It freezes a store and a pickle of each.
"""

import os
import pickle
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
import xarray

import distdeim
from tests.store.released import FIXTURES, set_times
from tests.store.released_results import CLOUDY, GRID, MASS, NOISE, ROWS, A, Call, cube, gridded

ARCHIVE = FIXTURES / "spoiled-d0d5375.tar.gz"

#: As in CESM's ocean files, nlat and nlon count the cells from 1.
OCEAN = xarray.DataArray(cube(A), dims=("time", "nlat", "nlon")).assign_coords(
    nlat=np.arange(1, 5),
    nlon=np.arange(1, 7),
    lat=(("nlat", "nlon"), (80 + ROWS // 6 / 64).reshape(4, 6), {"units": "degrees_north"}),
    lon=(("nlat", "nlon"), (ROWS % 6 / 2).reshape(4, 6), {"units": "degrees_east"}),
)
CELLS = {"row_dims": ("nlat", "nlon")}
MESH = xarray.DataArray(A.T.reshape(16, 12, 2), dims=("time", "node", "comp")).assign_coords(
    x=("node", ROWS[:12] // 3 / 4), y=("node", ROWS[:12] % 3 / 4)
)
ON_A_MEAN = (2**17 + (NOISE[:, :3] * [1, 1 / 8, 1 / 16]) @ NOISE[3:6] / 8).astype("f4")
LARGE_COLUMN = scipy.sparse.csr_array(np.column_stack([2**31 + A[:, 0], A[:, 1:] * (A[:, 1:] > 2)]))
UNWRITTEN = np.where(ROWS[:, None] == 23, 15.0 * 2**119, A)
CONSTANT_COLUMN = np.tile(np.column_stack([np.full(24, 0.1), A[:, 1:]]), (9, 1))

#: Each call, with what its warning says.
CALLS = {
    "gaps": (Call("svd", CLOUDY, {"gaps": "fill"}), "its gaps"),
    "placed-on-gaps": (Call("place", CLOUDY, {"gaps": "fill"}), "its gaps"),
    "rank": (Call("svd", ON_A_MEAN, {"center": "rows"}), "lack real modes"),
    "bound": (Call("cur", UNWRITTEN, {"svd": "exact", "exclude_rows": [23]}), "its bound"),
    "variance": (Call("svd", LARGE_COLUMN, {"center": "columns"}), "the large mean"),
    "range": (Call("cur", A * 2.0**508, {"weights": MASS}), "out of range"),
    "scale": (Call("svd", CONSTANT_COLUMN, {"scale": "columns"}), "constant"),
    "unwritten": (Call("svd", A, {"weights": "area.nc"}), "fill value for a weight"),
    "coslat": (Call("svd", OCEAN, {**CELLS, "weights": "coslat"}), "true latitudes"),
    "spacing": (Call("place", OCEAN, {**CELLS, "spacing": "100km"}), "closer than spacing"),
    "group": (Call("place", MESH, {"row_dims": ("node", "comp"), "group": "node"}), "first coord"),
    "joined": (Call("svd", "step*.csv", {"csv": {"labels": 2}, "row_dims": (0, 1)}), "first coord"),
    "identifier": (Call("svd", "numbered.parquet"), "identifiers for data"),
    "epoch": (Call("svd", "hours.nc", GRID), "the hour or the zone"),
    "snapshots": (Call("place", A[:, :4]), "snapshots are too few"),
    "modes": (Call("place", "three-modes"), "too few modes"),
}


def write_inputs():
    distdeim.svd(A, 3, center="rows", out="three-modes")
    area = xarray.DataArray(np.where(ROWS == 5, 15 * 2.0**119, 1).astype("f4"), name="area")
    area.to_netcdf("area.nc", format="NETCDF3_CLASSIC", encoding={"area": {"_FillValue": None}})
    hours = gridded(A, ("time", np.arange(16.0), {"units": "hours since 2000-01-01 06"}))
    hours.to_netcdf("hours.nc", format="NETCDF3_CLASSIC")
    pd.DataFrame({"id": 100 + ROWS}).join(pd.DataFrame(A).add_prefix("t")).to_parquet(
        "numbered.parquet"
    )
    for step in range(4):
        table = pd.DataFrame({"x": ROWS // 4 + 0.5, "y": ROWS % 4 + 0.5, "p": A[:, step]})
        table.to_csv(f"step{step}.csv", index=False)


if __name__ == "__main__":
    if ARCHIVE.exists():
        raise SystemExit(f"{ARCHIVE.name} is frozen already.")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        write_inputs()
        set_times()
        for name, (call, _) in CALLS.items():
            Path(f"{name}.pickle").write_bytes(pickle.dumps(call(out=f"{name}.zarr"), protocol=4))
        for header in Path().glob("*.zarr/zarr.json"):  # So that each finds its input anywhere.
            header.write_text(header.read_text().replace(f"{Path.cwd()}/", ""))
        shutil.make_archive(str(ARCHIVE).removesuffix(".tar.gz"), "gztar")
