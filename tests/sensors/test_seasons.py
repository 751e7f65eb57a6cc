"""Seasons, ensembles and trends: the folds follow time, and the reported errors are true."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import distdeim
from distdeim import DistdeimWarning, InputError
from distdeim.labels.axes import Axis, Places
from distdeim.sensors.folds import ModalCoefficients, Split
from tests.sensors.fields import placed, rms

pytestmark = pytest.mark.filterwarnings("error::distdeim.DistdeimWarning", "ignore:Left out")

NONE = np.empty(0, int)


def field(months, seed=0, seasons=8.0, memory=0.5, calendar="standard"):
    """Return monthly anomalies with some memory, on a clipped seasonal cycle like that of ice."""
    rng, x, k = np.random.default_rng(seed), np.linspace(0, 1, 300)[:, None], np.arange(1, 41)
    shocks = rng.standard_normal((40, months + 50))
    amplitudes = lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks)[:, 50:]
    values = np.sin(np.pi * k * x + rng.uniform(0, 7, 40)) / k @ amplitudes
    cycle = np.cos(np.pi * np.arange(months) / 6 + 9 * x) * (1 + np.sin(20 * x))
    values += seasons * cycle.clip(0, 1) + 0.05 * rng.standard_normal(values.shape)
    times = xr.date_range("1990-01-01", periods=months, freq="MS", calendar=calendar)
    return xr.DataArray(values, {"x": x[:, 0], "time": times}, name="ice")


def coverage(net, new):
    estimate, std = net.predict(new, return_std=True)
    return float((abs(estimate - new) <= 1.96 * std).sum() / new.count())


@pytest.mark.parametrize("years", [7, 12, 30])
@pytest.mark.parametrize("seed", range(2))
def test_with_seven_years_the_figures_hold_and_the_seasons_pay(years, seed):
    ice = field(12 * years + 240, seed)
    past, new = ice[:, : 12 * years], ice[:, 12 * years :]
    net, (plain, _) = distdeim.place(past, 8, center="months"), placed(past, 8)
    error, last = rms((net.predict(new) - new).values), net.curve.iloc[-1]
    alone = rms((new.groupby("time.month") - past.groupby("time.month").mean()).values)
    assert error < 0.8 * min(alone, rms((plain.predict(new) - new).values))
    assert net.score(new) == pytest.approx(error / alone)
    assert (last.rms, last.rms_no_sensors) == pytest.approx((error, alone), rel=0.2)
    assert 0.92 < coverage(net, new) < 0.99


def test_each_fold_fits_its_climatology_without_its_own_years():
    ice = field(12 * 7 + 5)
    modes = distdeim.svd(ice, 89 - 12, center="months")
    split = Split.by_seasons(modes._origin.places(1), NONE, 30)
    folds = ModalCoefficients.of(modes.V, modes.s, split).folds()
    for number, fold in enumerate(folds):
        held_out = (ice.time.dt.year - 1990) % 5 == number
        climatology = ice[:, ~held_out].groupby("time.month").mean()
        training, testing = (
            (ice[:, x].groupby("time.month") - climatology).values for x in (~held_out, held_out)
        )
        found = modes.U @ fold.held_out
        assert_allclose(found @ found.T, testing @ testing.T, atol=1e-8)
        found = modes.U @ fold.vectors * np.sqrt(fold.variances * (training.shape[1] - 12))
        assert_allclose(found @ found.T, training @ training.T, atol=1e-8)


@pytest.mark.parametrize("months", [13, 25, 42, 72])
def test_a_short_record_gets_a_warning(months):
    net, messages = placed(field(months), 3, center="months")
    assert any("record is too short" in each for each in messages)
    assert np.isfinite(net.curve.values).all()


def test_a_network_that_is_worse_than_the_climatology_says_so():
    with pytest.warns(DistdeimWarning, match="climatology, without any sensor.*center='months'"):
        distdeim.place(field(120, seasons=30), 2)
    distdeim.place(field(120, seasons=0), 2)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_predict_puts_back_the_climatology_of_each_readings_month(calendar, tmp_path):
    ice = field(100, calendar=calendar)
    past, new = ice[:, :84], ice[:, 84:]
    distdeim.place(past, 4, center="months", out=tmp_path / "net.zarr")
    net, climatology = distdeim.load(tmp_path / "net.zarr"), past.groupby("time.month").mean()
    with pytest.warns(DistdeimWarning, match="All readings are missing"):
        assert_allclose(net.predict(new * np.nan), climatology.sel(month=new.time.dt.month))
    expected = net.predict(new)
    log = new[net.indices].to_dataframe().reset_index()
    log.to_csv(tmp_path / "log.csv", index=False)
    assert_allclose(net.predict(tmp_path / "log.csv"), expected)
    assert_allclose(net.predict(new[:, 5]), expected[:, 5])
    assert_allclose(net.predict(new[:, ::-1]), expected[:, ::-1])
    assert net.score(new[:, 5]) == pytest.approx(net.score(new[:, [5]]))
    for undated in (net.predict, net.score):
        with pytest.raises(InputError, match="date of each snapshot"):
            undated(new.values[net.indices] if undated == net.predict else new.values)


def test_an_svd_of_the_anomalies_gives_the_same_network():
    ice = field(96)
    expected = distdeim.place(ice, 4, center="months")
    net = distdeim.place(distdeim.svd(ice, 84, center="months"), 4)
    assert_array_equal(net.indices, expected.indices)
    assert_allclose(net.curve, expected.curve, 1e-6)
    assert_allclose(net.predict(ice), expected.predict(ice), 1e-6)


def test_seasons_combine_with_gaps_scales_and_weights():
    ice = field(240)
    past, new = ice[:, :120], ice[:, 120:]
    past = past.where(np.random.default_rng(0).random(past.shape) > 0.03)
    net = distdeim.place(past, 20, center="months", gaps="fill", scale="rows", weights=1 + ice.x)
    assert net.curve.held_out.iloc[-1] == pytest.approx(net.score(new), rel=0.25)
    assert coverage(net, new) > 0.9


def test_a_large_seasonal_network_stays_lazy(tmp_path):
    ice = field(96).interp(x=np.linspace(0, 1, 30_000))
    ice.to_zarr(tmp_path / "ice.zarr", encoding={"ice": {"chunks": (1000, 96)}}, consolidated=False)
    net = distdeim.place(tmp_path / "ice.zarr", 4, center="months", memory="20MB")
    expected = distdeim.place(ice, 4, center="months")
    assert not isinstance(net.mean, np.ndarray)
    for found, wanted in zip(*(x.predict(ice[:, :5], True) for x in (net, expected)), strict=True):
        assert_allclose(found, wanted, atol=1e-6)
    assert net.score(tmp_path / "ice.zarr") == pytest.approx(expected.score(ice))


TIMES, MEMBERS = np.arange(40) * 2.5, np.array(["b", "a", "c"])
#: Labels of 120 snapshots, with the time of each.
LAYOUTS = {
    "members first": (Axis(("member", "time"), (MEMBERS, TIMES), True), np.tile(TIMES, 3)),
    "times first": (Axis(("step", "run"), (TIMES, MEMBERS), True), TIMES.repeat(3)),
    "unnamed": (Axis(("dim_0", "dim_1"), (np.arange(3), np.arange(40)), True), np.tile(TIMES, 3)),
    "runs": (Axis(("run", "time"), (MEMBERS.repeat(40), np.tile(TIMES, 3))), np.tile(TIMES, 3)),
    "concatenated": (Axis(("time",), (np.tile(TIMES[::-1], 3),)), np.tile(TIMES[::-1], 3)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_folds_hold_out_the_same_times_of_all_members(layout):
    axis, times = LAYOUTS[layout]
    subsets = Split.by_time(Places("column", 120, axis), NONE, 10).subsets(0, 120)
    assert_array_equal(subsets, times // 10 % 5 + 5 * (times >= 80))


def test_many_alike_members_do_not_make_up_for_few_times_or_years():
    rng = np.random.default_rng(0)
    members = field(12).expand_dims(member=8) + 0.01 * rng.standard_normal((8, 300, 12))
    net, messages = placed(members[..., :4], 3, row_dims="x")
    assert any("4 distinct times are too few" in each for each in messages)
    assert net.curve.held_out[3] > 0.3
    _, messages = placed(members, 3, row_dims="x", center="months")
    assert any("record is too short" in each for each in messages)


def test_members_that_share_a_history_do_not_flatter_the_curve(tmp_path):
    whole = field(260, seasons=0, memory=0)
    noise = 0.01 * np.random.default_rng(0).standard_normal((3, 1, 1)) * whole[:, :60].values
    members = xr.concat(
        [whole[:, :60] + each for each in noise], pd.Index([0, 1, 2], name="member")
    )
    for number in range(3):
        members[number].drop_vars("member").to_netcdf(tmp_path / f"run{number}.nc")
    nets = [distdeim.place(x, 30, row_dims="x") for x in (members, members.transpose("time", ...))]
    nets.append(distdeim.place(tmp_path / "run*.nc", 30, row_dims="x", join="runs"))
    for net in nets:
        assert_allclose(net.curve.held_out, nets[0].curve.held_out, 0.02)
        assert net.curve.held_out[30] == pytest.approx(net.score(whole[:, 60:]), rel=0.25)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("slope", [0, 0.03, 0.1])
def test_under_a_trend_the_intervals_hold_or_there_is_a_warning(slope, seed, recwarn):
    ice = field(180, seed, seasons=0)
    ice = ice + slope * np.outer(np.sin(60 * ice.x) + 1, np.arange(-100, 80).clip(0))
    covered = coverage(distdeim.place(ice[:, :100], 10), ice[:, 100:])
    warned = any("times worse than held-out ones" in str(each.message) for each in recwarn)
    assert warned == (slope > 0) == (covered < 0.9)


@pytest.mark.parametrize("count", [5, 10, 20])
def test_a_short_real_record_has_true_figures_and_a_warning(data, count):
    sst = xr.load_dataset(data / "ostia_monthly.nc").surface_temperature
    with pytest.warns(DistdeimWarning, match="record is too short"):
        net = distdeim.place(sst[:42], count, center="months", row_dims=("latitude", "longitude"))
    assert net.curve.held_out[count] == pytest.approx(net.score(sst[42:]), rel=0.25)
    assert coverage(net, sst[42:]) > 0.85


@pytest.mark.parametrize(("past", "later"), [(120, 40), (140, 20), (160, 80)])
def test_a_warming_climate_gets_a_warning(data, past, later):
    with xr.open_dataset(data / "A1B_north_america.nc", decode_times=False) as run:
        air = run.air_temperature.load()
    net = distdeim.place(air[:past], 10, row_dims=("latitude", "longitude"))
    with pytest.warns(DistdeimWarning, match="drifted from the snapshots"):
        assert coverage(net, air[past : past + later]) < 0.9


def test_the_month_is_that_of_the_date_as_it_is_written(tmp_path):
    ice = field(90)
    net, new = distdeim.place(ice[:, :84], 4, center="months"), ice[:, 84:]
    log = new[net.indices].to_dataframe().reset_index()
    zoned = log.assign(time=log.time.dt.tz_localize("Europe/Berlin"))
    zoned.to_csv(tmp_path / "log.csv", index=False)
    undated = log.drop(columns="time")
    for given in (
        zoned,
        tmp_path / "log.csv",
        zoned.pivot(index="x", columns="time", values="ice"),
        undated.assign(Year=log.time.dt.year, Month=log.time.dt.month),
        undated.assign(month=log.time.dt.strftime("%Y-%m")),
        undated.assign(Time="12:00", Day=log.time.dt.strftime("%Y-%m-%d")),
    ):
        assert_allclose(net.predict(given), net.predict(new))
    one = new[:, 2].drop_vars("time").assign_coords(created=ice.time[7].values, time=new.time[2])
    one.to_netcdf(tmp_path / "one.nc")
    assert_allclose(net.predict(one), net.predict(new)[:, 2])
    assert net.score(tmp_path / "one.nc") == pytest.approx(net.score(new[:, [2]]))
    leads = (new.time - new.time[0]).values
    forecast = (
        new.rename(time="step").assign_coords(step=leads).expand_dims(time=new.time[:1].values)
    )
    assert net.score(forecast) == pytest.approx(net.score(new))


@pytest.mark.parametrize("rows", [300, 60])
def test_filling_leaves_room_for_the_seasons_and_reports_a_month_that_was_never_seen(rows):
    rng = np.random.default_rng(0)
    anomalies = rng.standard_normal((rows, 3)) @ rng.standard_normal((3, 120))
    ice = field(120)[:rows].copy(data=anomalies + np.tile(9 * rng.standard_normal((rows, 12)), 10))
    gappy = ice.where(rng.random(ice.shape) > 0.1)
    modes = distdeim.svd(gappy, 3, center="months", gaps="fill")
    assert_allclose(modes.s, distdeim.svd(ice, 3, center="months").s, 0.02)
    gappy[5, ::12] = np.nan
    with pytest.warns(DistdeimWarning) as caught:
        distdeim.svd(gappy, 3, center="months", gaps="fill")
    assert "In 1 of the rows, some calendar month has no known" in str(caught[0].message)


def test_an_earlier_network_whose_members_followed_each_other_gets_a_warning():
    members = xr.concat([field(30, seed, seasons=0) for seed in range(2)], "member")
    by_member, by_time = (
        distdeim.place(each, 3, row_dims="x") for each in (members, members.transpose("time", ...))
    )
    by_member._revision = by_time._revision = 2
    pickle.loads(pickle.dumps(by_time))
    with pytest.warns(DistdeimWarning, match="did not hold out the same times of all members"):
        pickle.loads(pickle.dumps(by_member))
