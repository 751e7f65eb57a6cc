"""Readings in every form, dead sensors, and a network that is stored, pickled or shown."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from distdeim import InputError
from tests.matrices import stored
from tests.sensors.plain import Dense, flat, globe

pytestmark = pytest.mark.filterwarnings("ignore:Left out", "ignore:The held-out", "error:The read")

GRID, PLAIN, COUNT = {"row_dims": ("lat", "lon")}, {"modes": 30, "noise": 0.01}, 6
PAST, LATER = globe(56)[:50], globe(56)[50:]  # As many later times as sensors.
DENSE = Dense(flat(PAST), **PLAIN)


@pytest.fixture(scope="module")
def net():
    with pytest.warns(distdeim.DistdeimWarning, match="Left out"):
        return distdeim.place(PAST, COUNT, **PLAIN, **GRID)


def points(net, field=LATER):
    table = net.to_frame()[::-1]
    return field.sel(
        {name: xr.DataArray(table[name].values, dims="site") for name in ("lat", "lon")}
    )


def wide(net):
    return (
        points(net)
        .to_dataframe()
        .set_index(["lat", "lon"], append=True)
        .sst.droplevel("site")
        .unstack("time")
    )


def added(net):
    values = pd.DataFrame(flat(LATER)[net.indices], columns=LATER.time.values)
    return pd.concat([net.to_frame(), values], axis=1)[::-1]


FORMS = {
    "whole fields": lambda net: LATER.T[::-1],
    "a Dataset": lambda net: xr.Dataset({"sst": LATER, "other": 0 * LATER}),
    "points": points,
    "points, time last": lambda net: points(net).T,
    "wide": wide,
    "a row for each time": lambda net: wide(net).T,
    "long": lambda net: points(net).to_dataframe().reset_index().drop(columns="site"),
    "long, with an index": lambda net: LATER.to_dataframe(),
    "a long Series": lambda net: LATER.to_series(),
    "long, in zones": lambda net: (
        LATER.to_dataframe()
        .reset_index()
        .assign(time=lambda x: x.time.dt.tz_localize("UTC").dt.tz_convert("Etc/GMT-2"), flag=0)
        .sample(frac=1, random_state=0)
    ),
    "long, with dates and hours": lambda net: (
        (x := LATER.to_dataframe("v").reset_index())
        .drop(columns="time")
        .assign(date=x.time.dt.strftime("%Y-%m-%d"), time="00:00", note="fine")
    ),
    "a dict of series": lambda net: dict(wide(net).T.items()),
    "a dict of the variable": lambda net: {"sst": LATER},
    "in order, time first": lambda net: points(net)[:, ::-1].drop_vars(["lat", "lon"]),
    "in order, a row for each time": lambda net: pd.DataFrame(
        flat(LATER)[net.indices].T, LATER.time
    ),
    "numbered": lambda net: (
        xr.DataArray(flat(LATER)[net.indices], {"sensor": range(1, 7), "time": LATER.time})[::-1].T
    ),
    "headed by sensor": lambda net: added(net).set_index("sensor").iloc[:, 4:].T,
    "saved with its index": lambda net: added(net).assign(**{"Unnamed: 0": range(6)}),
    "the table": added,
    "by index": lambda net: added(net).drop(columns=["lat", "lon", "sensor"]),
    "by sensor": lambda net: added(net).drop(columns=["lat", "lon", "index"]),
    "headed by index": lambda net: pd.DataFrame(
        flat(LATER)[net.indices].T, LATER.time, net.indices
    ),
}


@pytest.mark.sampled(5)
@pytest.mark.parametrize("form", FORMS)
def test_labelled_readings_give_the_same_field_at_the_same_times(net, form):
    field, std = net.predict(FORMS[form](net), return_std=True)
    assert (field.name, field.dims, field.attrs) == ("sst", LATER.dims, {"units": "K"})
    assert_array_equal(field.time, LATER.time)
    assert_allclose(flat(field), DENSE.predict(net.indices, flat(LATER)[net.indices]))
    assert std.attrs == {"long_name": "standard deviation of sst", "units": "K"}
    assert_array_equal(std.isnull(), LATER.isnull())


def test_one_set_of_readings_gives_one_field(net):
    values = flat(LATER)[net.indices, 2]
    expected = DENSE.predict(net.indices, values[:, None]).reshape(12, 24)
    table, named = net.to_frame().assign(value=values), dict(zip(net.labels, values, strict=True))
    for readings in (values, list(values), table, named, pd.Series(named)[::-1], points(net)[2]):
        assert_allclose(field := net.predict(readings), expected)
    assert (field.dims, field.time) == (("lat", "lon"), LATER.time[2])


def test_a_column_that_may_be_no_time_or_holds_nothing_gets_a_warning(net):
    values = flat(LATER)[net.indices, 0]
    with pytest.warns(distdeim.DistdeimWarning, match="'value', 'backup' was taken for"):
        net.predict(net.to_frame().assign(value=values, backup=values))
    with pytest.warns(distdeim.DistdeimWarning, match="All readings are missing"):
        assert_allclose(net.predict(np.nan * values), PAST.mean("time"))


@pytest.mark.slow
def test_named_places_are_found_under_any_heading(tmp_path):
    past, later = (
        pd.DataFrame(flat(x), columns=x.time.values).rename("s{}".format) for x in (PAST, LATER)
    )
    net = distdeim.place(past, COUNT)
    expected = net.predict(later.values[net.indices])
    for name in ("label", "station", "sensor"):
        long = later.stack().rename_axis([name, "time"]).rename("level").reset_index()
        long.to_csv(tmp_path / "long.csv", index=False)
        later.T.rename_axis("date").to_csv(tmp_path / "wide.csv")
        for readings in (long, tmp_path / "long.csv", tmp_path / "wide.csv", later, later.T):
            assert_allclose(net.predict(readings), expected)


def test_plain_input_gives_plain_fields_unless_the_readings_have_labels():
    net, new = distdeim.place(flat(PAST), COUNT), flat(LATER)
    field, std = net.predict(new[net.indices, 0], return_std=True)
    assert type(field) is type(std) is np.ndarray
    assert (field.shape, std.shape, net.labels) == ((288,), (288,), None)
    assert net.predict(new[net.indices, :0]).shape == (288, 0)
    labelled = net.predict(pd.DataFrame(new, columns=pd.Index(list("abcdef"), name="run")))
    assert_allclose(labelled.sel(run="a"), field)


def test_several_variables_come_back_as_a_dataset_in_their_units():
    past, later = (
        xr.Dataset({"u": x, "v": 1e3 * x.roll(lat=3, roll_coords=False)}) for x in (PAST, LATER)
    )
    net = distdeim.place(past, 5, key=["u", "v"], group="variable", scale="variables", **GRID)
    expected = net.predict(np.vstack([flat(later.u), flat(later.v)])[net.indices])
    for readings in (later[["v", "u"]], dict(later), later.to_dataframe().reset_index()):
        found = net.predict(readings)
        assert_allclose(found.to_dataarray(), expected.to_dataarray())
        assert_array_equal(found.time, later.time)
    single = dict(
        zip(net.labels, np.vstack([flat(later.u), flat(later.v)])[net.indices, 0], strict=True)
    )
    assert_allclose(net.predict(single).v, expected.v[0])
    assert 500 < found.v.mean() / found.u.mean() < 2000


def test_a_dead_sensor_is_left_out_and_widens_the_bars(net):
    readings = flat(LATER)[net.indices]
    readings[1, 1] = readings[[0, 4], 2] = readings[:, 3] = np.nan
    field, std = map(flat, net.predict(readings, return_std=True))
    for time, values in enumerate(readings.T):
        alive = ~np.isnan(values)
        assert_allclose(field[:, [time]], DENSE.predict(net.indices[alive], values[alive, None]))
    sea = std[~DENSE.land]
    assert (sea >= sea[:, :1] * (1 - 1e-12)).all()
    assert std[net.indices[1], 1] > 2 * std[net.indices[1], 0]
    for other in (
        np.ma.masked_invalid(readings),
        np.where(np.isnan(readings), None, readings),
        [*np.ma.array(np.nan_to_num(readings), mask=np.isnan(readings))],
    ):
        assert_array_equal(flat(net.predict(other)), field)


@pytest.mark.sampled(5)
@pytest.mark.parametrize(
    ("readings", "message"),
    [
        (lambda net: np.ones(5), r"shape \(5,\)"),
        (lambda net: np.ones((2, 6)), "a row, not a column"),
        (lambda net: [1, [2, 3]], "ragged"),
        (lambda net: list("abcdef"), "Pass numbers"),
        (lambda net: [10, 10, np.inf, 10, 10, 10], "infinite"),
        (lambda net: points(net)[:, 1:], "no entry for lat, lon"),
        (lambda net: net.to_frame(), "Beside the labels"),
        (lambda net: pd.concat([FORMS["long"](net)] * 2), "several entries"),
        (lambda net: FORMS["long"](net).assign(time=pd.NaT), "has no time"),
        (lambda net: FORMS["long"](net).replace({"lat": {net.labels[0][0]: np.nan}}), "has no lat"),
        (lambda net: net.to_frame().assign(v=[1, 2, 3, 4, 5, "n/a"]), "'v' .* holds 'n/a'"),
        (lambda net: pd.concat([added(net), added(net).iloc[:, -1]], axis=1), "several columns"),
        (lambda net: pd.DataFrame({"index": list("abcdef"), "v": 10}), "does not tell"),
        (lambda net: added(net).drop(columns=["lat", "lon"])[1:], "no entry"),
    ],
)
def test_bad_readings_are_refused(net, readings, message):
    with pytest.raises(InputError, match=message):
        net.predict(readings(net))


def test_the_score_is_the_same_for_every_form_and_chunking(net, tmp_path):
    new = flat(LATER)
    error = new - DENSE.predict(net.indices, new[net.indices])
    expected = np.sqrt(np.nansum(error**2) / np.nansum((new - DENSE.mean) ** 2))
    LATER.to_netcdf(tmp_path / "later.nc")
    paths = (stored(tmp_path / f"{x[0]}.zarr", new, x) for x in ((288, 1), (50, 6), (40, 2)))
    sparse = scipy.sparse.csr_array(np.nan_to_num(new))
    for form in (new, LATER[:, ::-1].T, LATER.chunk(time=2), tmp_path / "later.nc", sparse, *paths):
        assert net.score(form) == pytest.approx(expected)
    for bad, message in (
        (new * np.inf, "infinity"),
        (new * np.nan, "nothing but"),
        (new[1:], "288"),
    ):
        with pytest.raises(InputError, match=message):
            net.score(bad)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("way", ["out", "save", "pickle"])
def test_a_stored_network_needs_no_snapshots(tmp_path, way):
    PAST.to_netcdf(path := tmp_path / "sst.nc")
    options = {"weights": "coslat", "scale": "rows", "cost": 1 + abs(PAST.lat), "group": "lon"}
    out = tmp_path / "net.zarr"
    net = distdeim.place(path, 3, **options, **GRID, out=out if way == "out" else None)
    if way == "save":
        net.save(out)
    kept = pickle.dumps(net)
    path.unlink()
    other = pickle.loads(kept) if way == "pickle" else distdeim.load(out)
    assert isinstance(other, distdeim.Network)
    assert (other.labels, repr(other), other.score(LATER)) == (
        net.labels,
        repr(net),
        net.score(LATER),
    )
    assert other.to_frame().equals(net.to_frame())
    xr.testing.assert_identical(other.to_xarray(), net.to_xarray())
    for found, expected in zip(*(x.predict(LATER, True) for x in (other, net)), strict=True):
        xr.testing.assert_identical(found, expected)


def test_the_table_the_dataset_and_the_summary_agree(net, tmp_path):
    table, dataset = net.to_frame(), net.to_xarray()
    assert list(table) == ["sensor", "index", "lat", "lon", "held_out"]
    assert list(zip(table.lat, table.lon, strict=True)) == net.labels
    assert_array_equal(table.held_out, dataset.held_out)
    assert_allclose(dataset["std"], net.predict(LATER[0], return_std=True)[1])
    assert_allclose(dataset["mean"], PAST.mean("time"))
    dataset.to_netcdf(tmp_path / "net.nc")
    assert "30 modes, noise 0.01" in net._repr_html_()
