"""Every argument with a value for each row, in every container, by every way of calling.

The expected answer comes from a plain array in the order of the rows. The containers are laid out
otherwise: north up, transposed or shuffled, and with longitudes from -180.
"""

import json
import shlex
from pathlib import Path

import h5py
import numpy as np
import pyarrow
import pytest
import scipy.io
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import distdeim
from tests.faults.problem import write_job
from tests.matrices import gaussian

GRID = {"row_dims": ["lat", "lon"]}
LAT, LON = np.linspace(-50, 50, 4), 30.25 + 70 * np.arange(5)
VALUES = 15 + (gaussian(40, 12) * 0.7 ** np.arange(12)) @ gaussian(12, 20, 1)
FIELD = xr.DataArray(
    VALUES.reshape(40, 4, 5), {"time": np.arange(40.0), "lat": LAT, "lon": LON}, name="sst"
)
CELLS = np.arange(20)
BARRED = CELLS % 3 != 1

#: Each argument's function, its other options, and its values in the order of the rows.
ARGUMENTS = {
    "weights": ("svd", {"k": 3}, 1.5 + CELLS**2 / 4),
    "exclude_rows": ("cur", {"k": 3}, BARRED),
    "include_rows": ("cur", {"k": 3}, np.isin(CELLS, [3, 16])),
    "exclude": ("select", {"k": 3}, BARRED),
    "include": ("place", {"count": 3}, np.isin(CELLS, [3, 16])),
    "cost": ("place", {"count": 3}, 0.5 + (7 * CELLS % 20) ** 2),
    "group": ("place", {"count": 3}, 10 + 7 * CELLS % 20 // 2),
    "quota": ("place", {"count": 3}, np.where(CELLS < 17, 5, CELLS)),
    "readings": ("predict", {}, VALUES[7]),
    "samples": ("interpolate", {}, VALUES[7]),
    "field": ("plot", {}, VALUES[7]),
}
SMALL_MODEL = {"modes": 6, "noise": 0.01}


def turned(values):
    array = xr.DataArray(values.reshape(4, 5), {"lat": LAT, "lon": LON}, name="v")
    return array.assign_coords(lon=(LON + 180) % 360 - 180).sortby("lon")[::-1].T


def long(values):
    return turned(values).to_dataframe().reset_index().sample(frac=1, random_state=0)


def typed(values):
    """As a person keeps it: other headings, rounded positions, and remarks beside figures."""
    table = long(values).round({"lat": 2}).rename(columns={"lat": "Latitude", "lon": "LON"})
    return table if values.dtype.kind == "i" else table.assign(note="checked")


def written(name, write):
    def container(values):
        write(values, name)
        return name

    return container


def in_hdf5(values, name):
    with h5py.File("grid.h5", "w") as file:
        file["mesh/v"], file["mesh/other"] = values, np.ones(20)


def in_dataset(values, name):
    xr.Dataset({"v": turned(values), "other": 0 * turned(values)}).to_netcdf("both.nc")


OBJECTS = {
    "list": lambda values: values.tolist(),
    "gridded array": lambda values: values.reshape(4, 5),
    "DataArray": turned,
    "lazy DataArray": lambda values: turned(values).chunk(2),
    "Dataset": lambda values: turned(values).to_dataset(),
    "Series": lambda values: turned(values).to_series(),
    "dict": lambda values: turned(values).T.to_series().to_dict(),
    "long DataFrame": long,
    "typed DataFrame": typed,
    "wide DataFrame": lambda values: turned(values).to_pandas(),
    "Arrow table": lambda values: pyarrow.Table.from_pandas(long(values), preserve_index=False),
    "Path": lambda values: Path(FILES["NetCDF-4"](values)),
}
FILES = {
    "NumPy": written("grid.npy", lambda values, name: np.save(name, values)),
    "npz": written("grid.npz", lambda values, name: np.savez(name, v=values)),
    "MATLAB": written("grid.mat", lambda values, name: scipy.io.savemat(name, {"v": values})),
    "HDF5": written("grid.h5:mesh/v", in_hdf5),
    "NetCDF-4": written("grid.nc", lambda values, name: turned(values).to_netcdf(name)),
    "classic NetCDF without a suffix": written(
        "gridfile", lambda values, name: turned(values).to_netcdf(name, format="NETCDF3_CLASSIC")
    ),
    "one of two variables": written("both.nc:v", in_dataset),
    "Zarr": written(
        "grid.zarr", lambda values, name: turned(values).to_zarr(name, consolidated=False)
    ),
    "plain text": written("grid.txt", lambda values, name: np.savetxt(name, values)),
    "long CSV": written("grid.csv", lambda values, name: long(values).to_csv(name)),
    "spreadsheet's CSV": written(
        "grid.csv",
        lambda values, name: typed(values).to_csv(
            name, index=False, sep=";", decimal=",", encoding="utf-16"
        ),
    ),
    "one of two columns": written(
        "grid.csv:v", lambda values, _: long(values).assign(other=1).to_csv("grid.csv")
    ),
    "wide CSV": written("grid.csv", lambda values, name: turned(values).to_pandas().to_csv(name)),
    "Parquet": written("grid.parquet", lambda values, name: typed(values).to_parquet(name)),
}
#: Readings without labels hold only the sensors' rows, and a table's header is their times.
BY_POSITION = {"list", "NumPy", "npz", "MATLAB", "HDF5", "plain text"}
ONLY_FOR_ALL_ROWS = {"gridded array", "wide DataFrame", "wide CSV"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    FIELD.to_netcdf(folder / "sst.nc")
    distdeim.place(folder / "sst.nc", 4, **SMALL_MODEL, **GRID, out=folder / "net.zarr")
    distdeim.select(distdeim.svd(FIELD, 4, **GRID, out=folder / "svd.zarr")).save(
        folder / "sel.zarr"
    )
    return folder


def options_of(argument, given):
    task, options, _ = ARGUMENTS[argument]
    options = options | {argument: [given, 1] if argument == "quota" else given}
    return options | (SMALL_MODEL if task == "place" else {}) | ({} if task == "select" else GRID)


def input_of(task, folder):
    return str(folder / ("svd.zarr" if task == "select" else "sst.nc"))


def answer_of(result):
    return next(getattr(result, name) for name in ("indices", "rows", "s") if hasattr(result, name))


def in_python(argument, given, folder, command):
    task = ARGUMENTS[argument][0]
    if task == "predict":
        return np.ravel(distdeim.load(folder / "net.zarr").predict(given))
    if task == "interpolate":
        return np.ravel(distdeim.load(folder / "sel.zarr").interpolate(given))
    if task == "plot":
        panel = Figure().subplots()
        distdeim.load(folder / "sel.zarr").plot(field=given, ax=panel)
        return panel.collections[0].get_array().ravel()
    return answer_of(getattr(distdeim, task)(input_of(task, folder), **options_of(argument, given)))


def by_command(argument, given, folder, command):
    task = ARGUMENTS[argument][0]
    if task == "predict":
        command(f"predict {folder}/net.zarr {given} --out out.nc --no-std")
        return xr.load_dataarray("out.nc").values.ravel()
    options = options_of(argument, given) | ({} if task == "select" else {"row_dims": "lat,lon"})
    options |= {"quota": f"{given}=1"} if argument == "quota" else {}
    flags = [f"--{name.replace('_', '-')} {shlex.quote(str(x))}" for name, x in options.items()]
    command(f"{task} {input_of(task, folder)} {' '.join(flags)} --out out.zarr")
    return answer_of(distdeim.load("out.zarr"))


def by_job_file(argument, given, folder, command):
    """The job file lies in another folder, from which its paths are counted."""
    task, options = ARGUMENTS[argument][0], options_of(argument, f"../{given}")
    Path("job").mkdir()
    job = {"task": task, "input": input_of(task, folder), "out": "out.zarr", "options": options}
    write_job(Path("job/job.toml"), **json.loads(json.dumps(job)))
    command("run job/job.toml")
    return answer_of(distdeim.load("job/out.zarr"))


def crossings():
    """All run in CI. The quick tests take every 13th, which covers each of the three factors."""
    found = []
    for argument, (task, _, _) in ARGUMENTS.items():
        for container in {**OBJECTS, **FILES}:
            if task in ("predict", "interpolate") and container in ONLY_FOR_ALL_ROWS:
                continue
            ways = [in_python]
            if container in FILES and task not in ("interpolate", "plot"):
                ways += [by_command] if task == "predict" else [by_command, by_job_file]
            found += [(argument, container, way) for way in ways]
    return [
        pytest.param(*each, marks=[pytest.mark.slow] if number % 13 else [])
        for number, each in enumerate(found)
    ]


@pytest.fixture(scope="module")
def expected(folder):
    answers = {}

    def answer(argument):
        if argument not in answers:
            answers[argument] = in_python(argument, plain_values(argument, folder), folder, None)
        return answers[argument]

    return answer


def plain_values(argument, folder):
    task, _, values = ARGUMENTS[argument]
    result = {"predict": "net.zarr", "interpolate": "sel.zarr"}.get(task)
    return values[distdeim.load(folder / result).indices] if result else values


@pytest.mark.filterwarnings("error")
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore:The held-out", "ignore:numpy.nd")
@pytest.mark.parametrize(("argument", "container", "way"), crossings())
def test_the_answer_is_the_same(argument, container, way, folder, expected, command):
    values = plain_values(argument, folder) if container in BY_POSITION else ARGUMENTS[argument][2]
    given = {**OBJECTS, **FILES}[container](values)
    assert_allclose(way(argument, given, folder, command), expected(argument), rtol=1e-10)


@pytest.mark.filterwarnings("ignore:The held-out")
@pytest.mark.parametrize("argument", ARGUMENTS)
def test_the_answer_would_show_values_that_are_taken_in_another_order(argument, folder, expected):
    other = in_python(argument, np.roll(plain_values(argument, folder), 7), folder, None)
    assert other.shape != expected(argument).shape or not np.allclose(other, expected(argument))


@pytest.mark.sampled(3)
@pytest.mark.filterwarnings("ignore:The held-out")
@pytest.mark.parametrize(
    "argument", [x for x in ARGUMENTS if ARGUMENTS[x][0] in ("svd", "cur", "place")]
)
def test_the_name_of_a_coordinate_stands_for_its_values(argument, expected, command):
    task, _, values = ARGUMENTS[argument]
    FIELD.assign_coords({"v.1": (("lat", "lon"), values.reshape(4, 5))}).to_netcdf("sst.nc")
    options = options_of(argument, "v.1")
    write_job(Path("job.toml"), task=task, input="sst.nc", out="out.zarr", options=options)
    command("run job.toml")
    for result in (getattr(distdeim, task)("sst.nc", **options), distdeim.load("out.zarr")):
        assert_allclose(answer_of(result), expected(argument))
