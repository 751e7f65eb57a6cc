"""``distdeim place``, ``distdeim predict`` and the job step give what the functions do."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from tests.faults.problem import write_job
from tests.sensors.plain import flat, globe, snapshots

pytestmark = pytest.mark.filterwarnings("ignore:Left out", "ignore:The held-out")

PAST, LATER = globe(54)[:50], globe(54)[50:]
DAYS = np.datetime_as_string(LATER.time, "D")
GRID = xr.Dataset({"price": 1 + abs(PAST.lat) / 50, "band": (PAST.lat > 0) + 1})


@pytest.fixture
def net(command):
    PAST.to_netcdf("sst.nc")
    command("place sst.nc --row-dims lat,lon -n 5 --out net.zarr --export sensors.csv")
    return distdeim.load("net.zarr")


def test_flags_and_a_job_file_give_the_functions_sensors(command):
    PAST.to_netcdf("sst.nc")
    GRID.to_netcdf("grid.nc")
    options = {"budget": 9, "spacing": "2000km", "weights": "coslat", "row_dims": ["lat", "lon"]}
    expected = distdeim.place("sst.nc", cost=GRID.price, quota=(GRID.band, {1: 1}), **options)
    flags = "--budget 9 --spacing 2000km --weights coslat --row-dims lat,lon"
    told = command.json(f"place sst.nc {flags} --cost grid.nc:price --quota grid.nc:band=1:1")
    assert (told["kind"], told["indices"]) == ("network", expected.indices.tolist())
    assert told["held_out"] == pytest.approx(list(expected.curve.held_out))

    options |= {"cost": "../grid.nc:price", "quota": ["../grid.nc:band", {"1": 1}]}
    Path("job").mkdir()
    write_job(
        Path("job/job.toml"), task="place", input="../sst.nc", out="net.zarr", options=options
    )
    assert "new" in command("run job/job.toml --dry-run").stdout
    assert command.json("run job/job.toml")["indices"] == told["indices"]
    assert "of 9\n" in command("info job/net.zarr").stdout


def exported(net):
    return pd.read_csv("sensors.csv").join(pd.DataFrame(flat(LATER)[net.indices], columns=DAYS))


FILES = {
    "the exported table": lambda net: exported(net)[::-1].to_csv(index=False),
    "a spreadsheet's": lambda net: exported(net).to_csv(index=False, sep=";", decimal=","),
    "long": lambda net: LATER.to_dataframe().to_csv(),
    "a logger's": lambda net: exported(net).set_index("index")[DAYS].T.rename_axis("date").to_csv(),
}


@pytest.mark.sampled(4)
@pytest.mark.parametrize("form", FILES)
def test_predict_writes_the_field_and_its_bars(command, net, form):
    Path("readings.csv").write_text(FILES[form](net))
    outcome = command("predict net.zarr readings.csv --out field.nc --json")
    told = json.loads(outcome.stdout)
    assert outcome.stderr == ""
    assert (told["variables"], told["times"], told["dead"]) == (["sst", "sst_std"], 4, 0)
    found, expected = xr.load_dataset("field.nc"), net.predict(LATER, return_std=True)
    assert_allclose([found.sst, found.sst_std], expected)
    assert_array_equal(found[found.sst.dims[0]], LATER.time)
    assert found.sst.units == "K"


def test_an_empty_cell_is_a_dead_sensor(command, net):
    table = exported(net)
    table.loc[2, DAYS] = table.loc[0, DAYS[1]] = np.nan
    table.to_csv("readings.csv", index=False)
    assert "5 of 20" in command("predict net.zarr readings.csv --out f.nc --no-std").stdout
    assert_allclose(xr.load_dataarray("f.nc"), net.predict(table[DAYS].values))


def test_plain_and_named_rows_get_a_table(command):
    X = snapshots(30, 40)
    names = ["=1+1", *(f"well {n}" for n in range(29))]
    np.save("X.npy", X)
    pd.DataFrame(X, names).add_prefix("day ").to_csv("X.csv")
    for source, labels in (("X.npy", False), ("X.csv", True)):
        indices = command.json(f"place {source} -n 4 --out net.zarr --overwrite")["indices"]
        readings = pd.Series(X[indices, 0], np.array(names)[indices], name="level")
        readings[:: -1 if labels else 1].to_csv("readings.csv", index=labels, header=labels)
        command("predict net.zarr readings.csv --out field.csv --overwrite")
        text = Path("field.csv").read_text()
        expected = distdeim.load("net.zarr").predict(readings.values)
        assert_allclose(pd.read_csv(io.StringIO(text)).field, np.ravel(expected))
    assert '"\'=1+1"' in text


@pytest.mark.slow
def test_workers_write_a_field_that_is_larger_than_memory(command):
    X = snapshots(20_000, 60)
    net = distdeim.place(X, 5, out="net.zarr")
    np.save("readings.npy", readings := np.tile(X[net.indices], 4))
    command("predict net.zarr readings.npy --out field.nc --workers 2")
    assert_allclose(xr.load_dataset("field.nc").field, net.predict(readings))


@pytest.mark.sampled(5)
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("place sst.nc", "Missing option '--count'"),
        ("place sst.nc -n 3 --quota band", "neither REGIONS=N"),
        ("place sst.nc --row-dims lat,lon -n 30 --spacing 9000km", "sensors fit with this spacing"),
        ("place sst.nc -n 3 --cost r.csv --export r.csv --overwrite", "would change"),
        ("predict net.zarr r.csv --out sst.nc --overwrite", "would change"),
        ("predict net.zarr r.csv --out r.csv --overwrite", "would change"),
        ("predict net.zarr r.csv --out sensors.csv", "exists"),
        ("predict net.zarr r.csv --out field.png", "ends in .nc or .csv"),
        ("predict net.zarr sensors.csv --out f.nc", "Beside the labels"),
        ("predict net.zarr none.nc --out f.nc", "Cannot read the readings"),
        ("predict svd.zarr r.csv --out f.nc", "Pass the output of place"),
    ],
)
def test_a_mistake_is_told_in_one_line_and_nothing_is_written(command, net, line, message):
    exported(net).to_csv("r.csv", index=False)
    distdeim.svd(flat(PAST), 2, out="svd.zarr")
    before = {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}
    assert message in command(line, 2).stderr
    assert {path: path.read_bytes() for path in Path().iterdir() if path.is_file()} == before


@pytest.mark.slow
def test_stations_are_included_by_their_coordinates(command, net):
    Path("pairs.txt").write_text("(37.5, -60)\n(-7.5, 15)\n")
    Path("stations.csv").write_text("name,lon,lat\nA,-60,37.5\nB,15,-7.5\n")
    line = "place sst.nc --row-dims lat,lon -n 6 --include"
    for given in ("'(37.5, -60),(-7.5,15)'", "pairs.txt", "stations.csv"):
        assert command.json(f"{line} {given}")["labels"][:2] == [[37.5, -60], [-7.5, 15]]
    assert command.json(f"{line} sensors.csv")["indices"][:5] == net.indices.tolist()
    options = {"count": 2, "row_dims": ["lat", "lon"], "include": [[37.5, -60]]}
    write_job(Path("job.toml"), task="place", input="sst.nc", out="job.zarr", options=options)
    assert command.json("run job.toml")["labels"][0] == [37.5, -60]
    more = distdeim.place(PAST, 6, row_dims=("lat", "lon"), include=net.to_frame()[["lon", "lat"]])
    assert more.labels[:5] == net.labels


def test_rounded_coordinates_and_other_longitudes_find_their_cells(command):
    odd = PAST.assign_coords(lat=PAST.lat * 0.987654, lon=PAST.lon + 0.123456)
    net = distdeim.place(odd, 5, row_dims=("lat", "lon"), out="net.zarr")
    values = flat(LATER)[net.indices, 0]
    table = net.to_frame().assign(
        Latitude=lambda x: x.lat.round(1), lon=lambda x: x.lon.round(2) % 360
    )
    table[["Latitude", "lon"]].assign(sst=values, quality=1)[::-1].to_csv("r.csv", index=False)
    assert command("predict net.zarr r.csv --out f.nc").stderr == ""
    assert_allclose(xr.load_dataset("f.nc").sst, net.predict(values))


def test_a_lone_column_of_decimal_commas_gets_a_warning(command, net):
    Path("r.csv").write_text(
        "".join(f"{x:.1f}\n" for x in flat(LATER)[net.indices, 0]).replace(".", ",")
    )
    assert "decimal=," in command("predict net.zarr r.csv --out f.nc").stderr
    assert command.json("predict net.zarr r.csv --out g.nc --csv decimal=,")["times"] == 1


def test_two_commands_go_from_named_sites_to_a_field(command):
    sst = globe(108).assign_coords(time=pd.date_range("2001-01-01", periods=108, freq="MS"))
    sst[:96].to_netcdf("sst.nc")
    sea = sst[0].to_series().dropna().index.to_frame(index=False)[::7]
    sites = sea.assign(lat=sea.lat * 0.99, name=[f"S{n}" for n in range(len(sea))], price=2.0)
    sites[:2].to_excel("stations.xlsx", index=False)
    sites[2:].to_csv("sites.csv", index=False)
    told = command.json(
        "place sst.nc --row-dims lat,lon --include stations.xlsx --candidates sites.csv --cost "
        "sites.csv:price --budget 6 --center months --out net.zarr --plot net.png --export net.csv"
    )
    table = pd.read_csv("net.csv")
    assert told["existing"] == table.existing.tolist() == [True, True, False, False, False]
    assert told["name"] == table.name.tolist()
    assert Path("net.png").read_bytes().startswith(b"\x89PNG")

    at_sites = sst[96:].sel(
        {x: table.set_index("name")[x].to_xarray() for x in ("lat", "lon")}, method="nearest"
    )
    at_sites.drop_vars(["lat", "lon"]).to_dataframe().to_csv("log.csv")
    command("predict net.zarr log.csv --out field.nc")
    expected = distdeim.load("net.zarr").predict(sst[96:])
    assert_allclose(xr.load_dataset("field.nc")[sst.name], expected)


def test_score_prints_the_errors_on_new_snapshots(net, command):
    LATER.rename("other").to_netcdf("later.nc")
    told = command.json("score net.zarr later.nc --key other")
    assert told["error"] == pytest.approx(net.score(LATER))
    assert told["rms"] == pytest.approx(float(np.sqrt(((net.predict(LATER) - LATER) ** 2).mean())))
    assert told["rms_no_sensors"] == pytest.approx(told["rms"] / told["error"])
    assert (
        f"{told['rms']:.3g}" in command("score net.zarr later.nc --key other --memory 50MB").stdout
    )


@pytest.mark.parametrize(
    "job",
    [
        "svd A.npy -k 3",
        "cur A.npy -k 3",
        "select A.npy -k 3",
        "cubature A.npy -n 3",
        "place A.npy -n 3 --export -",
        "info net.zarr",
    ],
)
def test_plot_saves_the_figure_of_any_result(net, command, job):
    np.save("A.npy", snapshots(40, 30))
    command(f"{job} --plot figure.svg")
    assert b"<svg" in Path("figure.svg").read_bytes()


def test_an_unusable_plot_is_refused_before_the_job(command):
    np.save("A.npy", snapshots(40, 30))
    Path("old.png").write_text("mine")
    for name, cause in {"old.png": "exists", "a.txt": "no picture", "no/a.png": "missing"}.items():
        assert cause in command(f"svd A.npy -k 3 --out svd.zarr --plot {name}", status=2).stderr
    assert not Path("svd.zarr").exists()
    assert Path("old.png").read_text() == "mine"
