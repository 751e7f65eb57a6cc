"""Readings as loggers give them: by name, of several members, and with faults."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import distdeim
from distdeim import DistdeimWarning, InputError
from tests.sensors.fields import KINDS, draw, placed

pytestmark = pytest.mark.filterwarnings("error::distdeim.DistdeimWarning")

GRID = {"row_dims": ("lat", "lon")}
FIELD = xr.DataArray(
    290 + np.hstack(draw("decaying", 200, 100, fresh=12)).T.reshape(112, 10, 20),
    {
        "time": pd.date_range("2000-01-01", periods=112, freq="h"),
        "lat": np.arange(10.0),
        "lon": np.arange(0.0, 40, 2),
    },
    name="sst",
)
PAST, LATER = FIELD[:100], FIELD[100:]
SITES = pd.DataFrame(
    {
        "name": ["Alpha", "Bravo Bay", "Écho", "0042"],
        "lat": [1.2, 3.9, 6.3, 8.8],
        "lon": [3.3, 30.5, 12.9, 21.2],
    }
)


def log_of(net, field=LATER):
    """Return a long table of the network's readings, with its names and the cells' positions."""
    table = net.to_frame()
    lines = [
        field.sel(lat=x.lat, lon=x.lon).to_dataframe().reset_index().assign(name=x.get("name"))
        for _, x in table.iterrows()
    ]
    return pd.concat(lines, ignore_index=True).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def net():
    return distdeim.place(PAST, 5, include=SITES, **GRID)


def wide(log):
    return log.pivot(index="time", columns="name", values="sst")


FORMS = {
    "long": lambda log: log[["time", "name", "sst"]],
    "long, with other headings": lambda log: log[["name", "time", "sst"]].set_axis(
        ["Buoy", "Date", "T (K)"], axis=1
    ),
    "long, headed sensor": lambda log: log[["time", "name", "sst"]].rename(
        columns={"name": "sensor"}
    ),
    "long, with true positions": lambda log: log.assign(lat=log.lat + 0.31, lon=log.lon - 0.77),
    "long, retyped": lambda log: log.assign(name=log.name.str.upper().str.lstrip("0") + " "),
    "a line for each time": lambda log: wide(log).rename_axis(columns=None).reset_index(),
    "a line for each site": lambda log: wide(log).T.rename(columns=str).reset_index(),
}


def test_an_infinite_reading_is_refused_with_its_sensor_and_time(net):
    log = wide(log_of(net))
    log.loc["2000-01-05 07:00", "Bravo Bay"] = np.inf
    with pytest.raises(InputError, match=r"'Bravo Bay' .* at time 2000-01-05T07:00 is infinite"):
        net.predict(log)


@pytest.mark.parametrize("suffix", [None, ".csv", ".xlsx", ".parquet"])
@pytest.mark.parametrize("form", FORMS)
def test_readings_by_name_give_the_field_that_the_cells_do(net, form, suffix, tmp_path):
    given = FORMS[form](log_of(net))
    if suffix:
        write = {".csv": given.to_csv, ".xlsx": given.to_excel, ".parquet": given.to_parquet}
        write[suffix](given := tmp_path / f"log{suffix}", index=False)
    found, expected = net.predict(given), net.predict(LATER)
    assert_allclose(found, expected, 1e-12)
    assert (found[found.dims[0]].values == expected.time.values).all()


def test_names_may_label_an_index_a_dict_or_a_dimension(net, tmp_path):
    table, expected = wide(log_of(net)), net.predict(LATER)
    array = xr.DataArray(table.rename_axis(columns="station"), name="sst")
    array.to_netcdf(tmp_path / "log.nc")
    series = log_of(net).set_index(["name", "time"]).sst
    plain = table.reset_index(drop=True).rename_axis(columns=None)
    for given in (table, table.T, array, array.T, tmp_path / "log.nc", series, plain):
        assert_allclose(net.predict(given), expected, 1e-12)
    for given in (table.iloc[3], table.iloc[3].to_dict(), array[3]):
        assert_allclose(net.predict(given), expected[3], 1e-12)


def test_a_site_with_several_variables_is_read_by_name_and_variable():
    both = xr.Dataset({"u": FIELD, "v": FIELD.roll(lon=7)})
    options = {"key": ["u", "v"], "group": "variable", **GRID}
    net = distdeim.place(both.isel(time=slice(100)), 4, include=SITES, **options)
    later, cells = both.isel(time=slice(100, None)), net.to_frame().set_index("name")[::2]
    at_sites = later.sel(lat=xr.DataArray(cells.lat), lon=xr.DataArray(cells.lon))
    at_sites = at_sites.drop_vars(["lat", "lon"])
    log = at_sites.to_dataframe().reset_index()
    long = log.melt(["time", "name"])
    pivot = long.pivot(index=["time", "name"], columns="variable", values="value").reset_index()
    for given in (at_sites, log, long, pivot):
        xr.testing.assert_allclose(net.predict(given), net.predict(later))
    long.loc[0, "variable"] = "uu"
    with pytest.warns(DistdeimWarning, match="No sensor is labelled 'uu'"):
        net.predict(long)
    with pytest.raises(InputError, match="Label them by 'variable' too"):
        net.predict(log[["time", "name", "u"]].rename(columns={"u": "value"}))


@pytest.mark.parametrize("lines", [1, 12])
def test_a_misspelt_name_is_reported_with_the_likely_one(net, lines):
    log = log_of(net)[["time", "name", "sst"]]
    wrong = log.index[log.name == "Bravo Bay"][:lines]
    log.loc[wrong, "name"] = "Bravo Bya"
    with pytest.warns(DistdeimWarning) as caught:
        found = net.predict(log)
    assert "Is 'Bravo Bya' meant to be 'Bravo Bay'?" in str(caught[0].message)
    assert len(caught) == (1 if lines == 1 else 2)  # The second says that it has no readings.
    log.loc[wrong, ["name", "sst"]] = "Bravo Bay", np.nan
    assert_allclose(found, net.predict(log))


def test_a_misspelt_label_of_the_input_is_reported_but_another_of_its_places_is_not():
    table = pd.DataFrame(PAST.values.reshape(100, -1)[:, :30], PAST.time.to_index())
    table = table.rename(columns="Well {}".format).rename_axis(columns="well")
    net = distdeim.place(table.T, 3)
    log = table[:5].stack().rename("level").reset_index()
    unread = log.index[~log.well.isin(net.labels)][0]
    net.predict(log := log.drop(unread))
    log.loc[log.index[log.well == net.labels[0]][2], "well"] = "Wel 7"
    with pytest.warns(DistdeimWarning, match="No sensor is labelled 'Wel 7'"):
        net.predict(log)


def test_a_mistyped_position_is_reported(net):
    log = log_of(net).drop(columns="name")
    log.loc[0, "lat"] = 77.0
    with pytest.warns(DistdeimWarning, match="No sensor is labelled '77.0, "):
        net.predict(log)


def test_a_site_that_reads_twice_at_one_time_is_refused_by_name(net):
    log = log_of(net)
    with pytest.raises(InputError, match="several entries for Alpha, 2000-01-05 04"):
        net.predict(pd.concat([log, log.loc[[0]]]))


@pytest.mark.parametrize("times", [1, 12])
@pytest.mark.parametrize("late", ["1s", "1min", "30min"])
def test_clocks_that_differ_are_reported_and_no_time_is_changed(net, late, times):
    log = log_of(net, LATER[:times])
    log.loc[log.name == "Alpha", "time"] += pd.Timedelta(late)
    for given in (log, wide(log), xr.DataArray(wide(log))):
        with pytest.warns(DistdeimWarning, match=f"clocks .* give {2 * times} fields"):
            assert net.predict(given).sizes["time"] == 2 * times


def test_sensors_that_only_read_less_often_get_no_warning(net):
    log = log_of(net)
    assert net.predict(log[(log.name == "Alpha") | (log.time.dt.hour % 3 == 0)]).sizes["time"] == 12


def test_each_implausible_reading_is_named_with_its_sensor_and_time(net):
    log = wide(log_of(net))
    log.loc["2000-01-05 07:00", ["Alpha", "Écho"]] = 0, -999
    log.loc["2000-01-05 09:00", ["0042", "Alpha"]] = 27.0, np.nan
    with pytest.warns(DistdeimWarning, match="3 readings implausible") as caught:
        found = net.predict(log)
    for finding in (
        "'Alpha' (lat 1, lon 4) reads 0 at time 2000-01-05T07:00",
        "'Écho' (lat 6, lon 12) reads -999 at time 2000-01-05T07:00",
        "'0042' (lat 9, lon 22) reads 27 at time 2000-01-05T09:00",
    ):
        assert finding in str(caught[0].message)
    assert len(caught) == 1
    assert found[3].min() < 200  # The readings were used as they are.


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("count", [1, 8])
def test_a_long_record_gets_a_warning_only_if_a_reading_is_wrong(kind, count):
    past, new = draw(kind, 150, 100, fresh=8760)
    net, _ = placed(past, count)
    readings = new[net.indices]
    net.predict(readings)
    readings[-1, 5000] += 30 * readings[-1].std()
    with pytest.warns(DistdeimWarning, match=rf"1 reading .* sensor {count} .* in column 5000"):
        net.predict(readings)


def test_a_reading_of_usual_size_that_its_neighbours_contradict_is_reported():
    past, new = draw("smooth", 150, 200, fresh=50)
    net, _ = placed(past, 25)
    readings = new[net.indices]
    middle = np.argsort(net.indices)[12]
    readings[middle, 7] += readings[middle].std()
    with pytest.warns(DistdeimWarning, match=rf"sensor {middle + 1} .* in column 7"):
        net.predict(readings)


def ensemble():
    members = [LATER + 0.1 * number for number in range(3)]
    return xr.concat(members, pd.Index(["a", "b", "c"], name="member"))


@pytest.mark.parametrize("order", [("member", "time"), ("time", "member")])
def test_several_members_are_predicted_and_scored_at_once(net, order, tmp_path):
    members = ensemble().transpose(*order, ...)
    each = [net.predict(members.sel(member=x, drop=True), return_std=True) for x in "abc"]
    members.to_netcdf(tmp_path / "members.nc")
    log = log_of(net, members)
    by_name = log.pivot(index=["member", "time"], columns="name", values="sst")
    for given in (members, tmp_path / "members.nc", log, log.drop(columns="name"), by_name):
        for found, expected in zip(net.predict(given, True), zip(*each, strict=True), strict=True):
            xr.testing.assert_allclose(found, xr.concat(expected, members.member))
    mean = net.mean.reshape(10, 20)
    error = np.linalg.norm(members - net.predict(members)) / np.linalg.norm(members - mean)
    assert net.score(members) == pytest.approx(error)


def test_members_with_different_times_are_listed_as_snapshots(net):
    log = log_of(net, ensemble())
    found = net.predict(log[(log.member != "b") | (log.time.dt.hour < 8)])
    assert found.sizes["snapshot"] == 12 + 4 + 12
    assert_allclose(found[found.member == "b"], net.predict(ensemble()[1, :4]))


def test_an_implausible_reading_is_named_with_its_member(net):
    members = ensemble()
    members.loc["b", "2000-01-05 07:00", 1, 4] = 0
    with pytest.warns(DistdeimWarning, match="reads 0 at time 2000-01-05T07:00.*, member b"):
        net.predict(members)


def test_a_dropout_of_the_whole_network_names_every_sensor(net):
    log = wide(log_of(net))
    log.iloc[4] = 0
    with pytest.warns(DistdeimWarning, match="5 readings implausible") as caught:
        net.predict(log)
    assert len(caught) == 1


def test_names_that_may_be_sensor_numbers_are_never_confused_in_silence():
    net = distdeim.place(PAST, 4, include=SITES.assign(name=[3, 1, 2, 4]), **GRID)
    log, expected = log_of(net)[["time", "name", "sst"]], net.predict(LATER)
    log["name"] = log.name.astype(int)
    for given in (log, wide(log)):
        assert_allclose(net.predict(given), expected)
    log = log.rename(columns={"name": "sensor"}).replace({"sensor": {3: 1, 1: 2, 2: 3}})
    for given in (
        log,
        log.pivot(index="time", columns="sensor", values="sst").rename_axis(columns=None),
    ):
        with pytest.warns(DistdeimWarning, match="taken for the numbers of the sensors"):
            assert_allclose(net.predict(given), expected)


def test_exact_cells_overrule_other_names(net):
    assert_allclose(net.predict(log_of(net).replace("Alpha", "Alfa")), net.predict(LATER))


def test_unusable_names_are_refused_with_the_right_ones(net):
    with pytest.raises(InputError, match="names of the sites will do too: 'Alpha', 'Bravo Bay'"):
        net.predict({"Alfa": 290.0})
    with pytest.raises(InputError, match="several columns named 'Alpha'"):
        net.predict(pd.DataFrame([["2024-01-01", 1, 2]], columns=["time", "Alpha", "Alpha"]))


def test_a_date_and_a_time_of_day_are_joined_in_either_order(net):
    log = log_of(net)
    parts = {"Time": log.time.dt.strftime("%H:%M"), "Date": log.time.dt.strftime("%Y-%m-%d")}
    found = net.predict(log[["name", "sst"]].assign(**parts))
    assert (found[found.dims[0]].values == LATER.time.values).all()


def test_snapshots_in_other_units_do_not_score_well_in_silence(net):
    with pytest.warns(DistdeimWarning, match="times as far from the mean"):
        net.score(LATER - 273.15)
