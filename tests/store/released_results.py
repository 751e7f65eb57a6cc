"""Calls for every kind of result and of labels, whose stores and pickles a release wrote.

``tests.store.released`` freezes them. A call may be added here, but never changed.
"""

import json
import os
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import scipy.sparse
import xarray
import zarr

import distdeim

#: A pickle may hold objects of these libraries, which an older version of theirs cannot load.
LIBRARIES = ("dask", "pandas", "xarray", "zarr")

LAZY_STORE = "memory://released/lazy.zarr"

# Integers over a power of two, so that their hashes are the same on every machine.
NOISE = (np.arange(1, 385).reshape(24, 16) ** 3 % 251 - 125) / 64
A = NOISE[:, :3] @ NOISE[3:6] + NOISE / 64 + 2
ROWS = np.arange(24)
AT_SEA = np.where(ROWS[:, None] == 7, np.nan, A)
CLOUDY = np.where(np.arange(A.size).reshape(A.shape) % 23 == 5, np.nan, A)
BOTH = np.vstack([A, 8 * A[::-1]])
SPARSE = scipy.sparse.csr_array(np.where(np.abs(A) > 2, A, 0))
AREA = 1 + ROWS / 8
MASS = scipy.sparse.diags_array([0.25, 1, 0.25], offsets=[-1, 0, 1], shape=(24, 24)).tocsr()

TIMES = np.arange("2001-01-01", "2001-01-17", dtype="M8[D]").astype("M8[ns]")
LAT, LON = 10.0 * np.arange(4), 30.0 * np.arange(6)
X, Y = ROWS // 4 * 0.1, ROWS % 4 * 0.25 + 0.05
FRAME = pd.DataFrame(A, pd.Index([f"well {row}" for row in ROWS], name="site"), TIMES)
GRID = {"row_dims": ("lat", "lon")}
PLANE = {"row_dims": ("y", "x")}
WRF = {"key": "T2", "row_dims": ("south_north", "west_east")}
VECTORS = {"row_dims": ("node", "comp")}
STACK = {"key": ["u", "v"], **GRID}


def cube(matrix):
    return matrix.T.reshape(16, 4, 6)


def gridded(matrix, time=TIMES):
    coords = {"time": time, "lat": LAT, "lon": LON}
    return xarray.DataArray(cube(matrix), coords, ("time", "lat", "lon"), "sst", {"units": "K"})


def on_the_grid(values):
    return xarray.DataArray(values.reshape(4, 6), {"lat": LAT, "lon": LON}, ("lat", "lon"))


FIELD = gridded(AT_SEA)
WINDS = xarray.Dataset({"u": gridded(BOTH[:24]), "v": gridded(BOTH[24:])})
BENT = xarray.DataArray(cube(A), {"time": TIMES}, ("time", "y", "x"), "sst").assign_coords(
    lat=(("y", "x"), (40 + ROWS // 6 + ROWS % 6 / 8).reshape(4, 6)),
    lon=(("y", "x"), (10 + ROWS % 6 - ROWS // 6 / 8).reshape(4, 6)),
)
MESH = xarray.DataArray(A.T.reshape(16, 12, 2), dims=("time", "node", "comp"), name="velocity")
MESH = MESH.assign_coords(x=("node", X[:12]), y=("node", Y[:12]))
RULES = {"include": [3], "exclude": [0, 1], "cost": AREA, "quota": (ROWS // 12, 3)}


@dataclass(frozen=True)
class Call:
    """A call of rank or count 3, and the matrix that its input holds."""

    function: str
    #: The input, or a function that makes it.
    data: object
    options: dict = field(default_factory=dict)
    matrix: object = field(default_factory=A.copy)

    def input(self):
        return self.data() if isinstance(self.data, Callable) else self.data

    def __call__(self, **more):
        size = [2, 3] if self.function == "compare" else 3
        return getattr(distdeim, self.function)(self.input(), size, **self.options, **more)


def chunked(matrix, name):
    """A name of Dask's own making would depend on its version."""
    return da.from_array(matrix, 8, name=f"{name}-0123456789ab")


def packed():
    integers = chunked(cube(A * 4096).astype("i4"), "packed")
    return xarray.DataArray(integers, FIELD.coords, FIELD.dims, attrs={"scale_factor": 1 / 4096})


def long_matrix():
    return da.tile(da.from_array(np.tile(A[:, :4], (1000, 1))), (30, 1))


def long_field():
    """Return a field whose weights are too many for a small budget, and are computed on demand."""
    values = da.broadcast_to(da.arange(3.0)[:, None, None], (3, 4, 40_000), chunks=(3, 1, 40_000))
    return xarray.DataArray(values, {"lat": LAT}, ("time", "lat", "lon"))


def zarr_in_memory():
    return zarr.create_array({}, data=cube(A), chunks=(8, 2, 6))


def lazily_opened(data):
    store = zarr.storage.MemoryStore()
    data.to_zarr(store, consolidated=False)
    return xarray.open_zarr(store, chunks=None, consolidated=False)


def mapped():
    return np.load("in/A.npy", mmap_mode="r")


CALLS = {
    "select-array": Call("select", A, {"extra": 1, "include": [5], "exclude": ROWS < 2}),
    "select-frame": Call("select", FRAME, {"include": ["well 3"], "exclude": ["well 0"]}),
    "select-dask": Call("select", lambda: chunked(A, "matrix")),
    "select-mesh": Call("select", MESH, VECTORS),
    "select-points": Call("select", "in/points.csv", {"csv": {"labels": 2}}),
    "svd-array": Call("svd", A, {"center": "rows"}),
    "svd-frame": Call("svd", FRAME, {"center": "rows", "scale": "rows"}),
    "svd-dask": Call("svd", lambda: chunked(A, "matrix")),
    "svd-field": Call("svd", FIELD, GRID, AT_SEA),
    "svd-coslat": Call("svd", FIELD, {**GRID, "weights": "coslat"}, AT_SEA),
    "svd-bent": Call("svd", BENT, PLANE),
    "svd-winds": Call("svd", WINDS, {**STACK, "center": "rows", "scale": "variables"}, BOTH),
    "svd-winds-file": Call("svd", "in/winds.nc", STACK, BOTH),
    "svd-mass": Call("svd", A, {"weights": MASS}),
    "svd-gaps": Call("svd", CLOUDY, {"center": "rows", "gaps": "fill"}, CLOUDY),
    "svd-weights-npy": Call("svd", "in/A.npy", {"weights": "in/area.npy"}),
    "svd-weights-nc": Call("svd", "in/field.nc", {**GRID, "weights": "in/grid.nc:area"}, AT_SEA),
    "svd-weights-series": Call("svd", FRAME, {"weights": pd.Series(AREA, FRAME.index)[::-1]}),
    "svd-joined": Call("svd", "in/days/*.nc", GRID, AT_SEA),
    "svd-points": Call("svd", "in/points.csv", {"csv": {"labels": "x,y"}}),
    "svd-points-joined": Call(
        "svd", "in/steps/*.csv", {"csv": {"labels": "x,y"}, "row_dims": (0, 1)}
    ),
    "svd-mesh": Call("svd", MESH, VECTORS),
    "svd-mesh-file": Call("svd", "in/mesh.nc", VECTORS),
    "svd-latitude": Call("svd", "in/latitude.nc", {"row_dims": ("latitude", "longitude")}),
    "svd-wrf": Call("svd", "in/wrf.nc", WRF),
    "svd-noleap": Call("svd", "in/noleap.nc", GRID),
    "svd-noleap-object": Call("svd", lambda: xarray.load_dataarray("in/noleap.nc"), GRID),
    "svd-hours": Call("svd", "in/hours.nc", GRID),
    "svd-hours-joined": Call("svd", "in/hours/*.nc", GRID),
    "svd-zone": Call("svd", "in/zone.nc", GRID),
    "svd-months": Call("svd", "in/months.nc", GRID),
    "svd-multiindex": Call("svd", gridded(A).stack(cell=("lat", "lon")), {"row_dims": "cell"}),
    "svd-embeddings": Call("svd", "in/embeddings.parquet"),
    "svd-missing-value": Call("svd", "in/missing_value.nc", GRID, AT_SEA),
    "cur-array": Call("cur", A, {"include_rows": [2], "exclude_cols": [0]}),
    "cur-sparse": Call("cur", SPARSE, {}, SPARSE.toarray()),
    "cur-frame": Call("cur", FRAME, {"center": "rows"}),
    "cur-dask": Call("cur", lambda: chunked(A, "matrix")),
    "cur-dask-sparse": Call(
        "cur",
        lambda: chunked(A, "matrix").map_blocks(scipy.sparse.csr_array, name="sparse-0123456789ab"),
    ),
    "cur-dask-packed": Call("cur", packed, GRID),
    "cur-zarr-object": Call("cur", zarr_in_memory, {"row_dims": (1, 2)}),
    "cur-lazy-xarray": Call("cur", lambda: lazily_opened(FIELD).sst, GRID, AT_SEA),
    "cur-lazy-winds": Call("cur", lambda: lazily_opened(WINDS), STACK, BOTH),
    "cur-memmap": Call("cur", mapped),
    "cur-memmap-view": Call("cur", lambda: mapped()[2:, ::2], {}, A[2:, ::2]),
    "cur-mask": Call("cur", FIELD, {**GRID, "exclude_rows": on_the_grid(ROWS < 6)}, AT_SEA),
    "cur-winds": Call("cur", WINDS, {**STACK, "scale": "variables"}, BOTH),
    "cur-weights": Call("cur", A, {"weights": AREA}),
    "cur-embeddings": Call("cur", "in/embeddings.parquet"),
    "cur-parquet-id": Call("cur", "in/numbered.parquet", {}, np.column_stack([100 + ROWS, A])),
    "compare-frame": Call("compare", FRAME, {"methods": ["deim", "block-qr"]}),
    "compare-file": Call("compare", "in/A.npy", {"methods": ["deim", "block-qr"]}),
    "place-array": Call("place", A, RULES),
    "place-frame": Call("place", FRAME, {"include": ["well 3"], "scale": "rows"}),
    "place-dask": Call("place", lambda: chunked(A, "matrix")),
    "place-field": Call("place", FIELD, {**GRID, "weights": "coslat", "spacing": "1500km"}, AT_SEA),
    "place-files": Call(
        "place",
        "in/days/*.nc",
        {**GRID, "cost": "in/grid.nc:area", "quota": ("in/grid.nc:basin", 2), "include": [(0, 30)]},
        AT_SEA,
    ),
    "place-winds": Call("place", WINDS, {**STACK, "group": "variable"}, BOTH),
    "place-bent": Call("place", BENT, {**PLANE, "spacing": "100km"}),
    "place-mesh": Call("place", "in/mesh.nc", {**VECTORS, "group": ROWS // 2}),
    "place-points": Call("place", "in/points.csv", {"csv": {"labels": "x,y"}}),
    "place-noleap": Call("place", "in/noleap.nc", GRID),
    "place-mass": Call("place", A, {"weights": MASS}),
    "place-gaps": Call("place", CLOUDY, {"gaps": "fill"}, CLOUDY),
}


def write_inputs():
    for folder in ("days", "hours", "steps"):
        os.makedirs(f"in/{folder}")
    np.save("in/A.npy", A)
    np.save("in/area.npy", AREA)
    write_tables()
    write_netcdf_files()


def write_tables():
    points, values = pd.DataFrame({"x": X, "y": Y}), pd.DataFrame(A).add_prefix("t")
    points.join(values).to_csv("in/points.csv", index=False, float_format="%.17g")
    for step in range(16):
        table = points.round(2).assign(p=A[:, step])
        table.to_csv(f"in/steps/step{step}.csv", index=False)
    ids = pd.DataFrame({"id": 100 + ROWS})
    ids.assign(embedding=list(A)).to_parquet("in/embeddings.parquet", index=False)
    ids.join(values).to_parquet("in/numbered.parquet", index=False)


def write_netcdf_files():
    def write(data, name, **options):
        data.to_netcdf(f"in/{name}.nc", format="NETCDF3_CLASSIC", **options)

    def timed(units, **attrs):
        return gridded(A, ("time", np.arange(16.0), {"units": units, **attrs}))

    write(FIELD, "field")
    write(WINDS, "winds")
    write(MESH, "mesh")
    grid = xarray.Dataset({"area": on_the_grid(AREA), "basin": on_the_grid(ROWS // 12)})
    write(grid.isel(lat=slice(None, None, -1)), "grid")
    write(timed("days since 2000-02-20", calendar="noleap"), "noleap")
    write(timed("hours since 2000-01-01 06"), "hours")
    write(timed("hours since 2000-01-01 06:00:00 -06:00"), "zone")
    write(timed("months since 1990-01-01"), "months")
    for part in range(2):
        half = slice(8 * part, 8 * part + 8)
        write(FIELD[half], f"days/part{part}")
        write(timed("hours since 2000-01-01 06")[half], f"hours/part{part}")

    flagged = FIELD.astype("f4").fillna(-9999).assign_attrs(missing_value=np.float64(-9999))
    write(flagged, "missing_value", encoding={"sst": {"_FillValue": None}})

    north, east = {"units": "degrees_north"}, {"units": "degrees_east"}
    renamed = {"lat": ("latitude", LAT, north), "lon": ("longitude", LON, east)}
    write(
        xarray.Dataset({"sst": (("time", "latitude", "longitude"), cube(A))}, renamed), "latitude"
    )

    dims = ("Time", "south_north", "west_east")
    repeated = {
        "XLAT": (dims, np.tile(BENT.lat.values, (16, 1, 1)), {"units": "degree_north"}),
        "XLONG": (dims, np.tile(BENT.lon.values, (16, 1, 1)), {"units": "degree_east"}),
        "XTIME": ("Time", 60.0 * np.arange(16), {"units": "minutes since 2001-01-01 00:00:00"}),
    }
    write(xarray.Dataset({"T2": (dims, cube(A))}, repeated), "wrf")


def write_results():
    """Write a store and a pickle for each call that the installed release supports."""
    os.mkdir("pickles")
    Path("versions.json").write_text(json.dumps({name: version(name) for name in LIBRARIES}))
    for name, call in CALLS.items():
        try:
            result = call()
        except (AttributeError, TypeError, distdeim.InputError) as error:
            print(f"Left out {name}: {error}")
            continue
        Path(f"pickles/{name}.pickle").write_bytes(pickle.dumps(result, protocol=4))
        if call.function != "compare":
            call(out=f"{name}.zarr")
    write_further_pickles()


def write_further_pickles():
    """Pickle the results that no single call gives."""
    modes = distdeim.svd(FRAME, 3, center="rows")
    results = {"of-svd": distdeim.select(modes), "loaded": distdeim.load("cur-frame.zarr")}
    # Under a small budget, the factors of a long input stay in their store. A store in fsspec's
    # memory has the same address on every machine.
    results["lazy"] = distdeim.cur(long_matrix(), 3, memory="64MiB", out=LAZY_STORE)
    assert isinstance(results["lazy"].C, da.Array)
    fsspec.filesystem("memory").get(LAZY_STORE, "lazy.zarr", recursive=True)
    if hasattr(distdeim, "place"):
        options = {"center": "rows", "weights": "coslat", "memory": "16MiB"}
        results["formula"] = distdeim.svd(long_field(), 1, **GRID, **options)
        assert isinstance(results["formula"].weights, da.Array)
    for name, result in results.items():
        Path(f"{name}.pickle").write_bytes(pickle.dumps(result, protocol=4))
