"""Times on their way in and out, against xarray and netCDF4."""

import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from distdeim.errors import DistdeimWarning, InputError
from distdeim.io.files import File
from distdeim.io.metadata import decode_coordinate
from distdeim.io.paths import path_inputs
from distdeim.io.reader_interface import ReadRequest
from distdeim.labels.times import is_time_heading
from distdeim.labels.units import canonical
from distdeim.results.grids import Labeller
from distdeim.results.origin import Origin
from tests.io.reading import labels, open_source, read, refused

pytestmark = pytest.mark.filterwarnings("ignore:The held-out", "ignore:Unable to decode time")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def series(numbers, name="u", **attrs):
    """Return a field at five sites, whose times are still numbers."""
    values = np.random.default_rng(2).standard_normal((len(numbers), 5))
    coords = {"time": ("time", np.asarray(numbers), attrs), "x": np.arange(5.0)}
    return xr.DataArray(values, coords, ("time", "x"), name)


@pytest.mark.parametrize(
    ("epoch", "expected"),
    [
        ("1999-3-4 5", "1999-03-04T05"),
        ("1999-03-04T05Z", "1999-03-04T05"),
        ("1999-03-04   05:30", "1999-03-04T05:30"),
        ("1999-03-04 0530", "1999-03-04T05:30"),
        ("19990304T053015", "1999-03-04T05:30:15"),
        ("1999/03/04 05:30", "1999-03-04T05:30"),
        ("1999-03-04 05:00:00.25 -6:00", "1999-03-04T11:00:00.25"),
        ("1999-03-04 05 +0130", "1999-03-04T03:30"),
        ("1999-03-04 05:00:00 2:00", "1999-03-04T03"),
        ("1999-03-04 05:00:00 UTC+2", "1999-03-04T03"),
        ("1999-03-04 5 PM", "1999-03-04T17"),
        ("04-MAR-1999 05:30", "1999-03-04T05:30"),
        ("1999-03", "1999-03-01"),
        ("1999", "1999-01-01"),
    ],
)
@pytest.mark.parametrize(("unit", "hours"), [("hours since", 1), ("Weeks after", 168)])
def test_an_epoch_keeps_its_hour_and_zone(epoch, expected, unit, hours):
    found = decode_coordinate(np.array([0, 1]), {"units": f"{unit} {epoch}"}, "time")
    assert_array_equal(found, np.datetime64(expected) + np.array([0, hours], "m8[h]"))


def test_an_epoch_that_is_only_partly_understood_gets_a_warning():
    with pytest.warns(DistdeimWarning, match="read as 1999-03-04T05:00"):
        decode_coordinate(
            np.array([0]), {"units": "days since 1999-03-04 05:00 local time"}, "time"
        )


def test_headings_of_times():
    assert all(map(is_time_heading, ["Date", "time (UTC)", "date_time", "valid_time", "snapshot"]))
    assert not any(map(is_time_heading, ["t", "lifetime", "update"]))


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("m/s", "m s-1", True),
        ("meters per second", "m.s^-1", True),
        ("kg/m2/s", "kg m**-2 s**-1", True),
        ("degrees Celsius", "degC", True),
        ("1/day", "d-1", True),
        ("m s-1", "ms-1", False),
        ("cm/s", "m/s", False),
        ("K", "degC", False),
        ("100 m", "m", False),
        ("1e-3", "1", False),
        ("W/m2 K", "W K m-2", False),
    ],
)
def test_units_are_compared_by_their_meaning(one, other, same):
    assert (canonical(one) == canonical(other)) == same


def test_files_may_spell_their_units_differently():
    for number, units in enumerate(["m/s", "m s-1"]):
        series([number]).assign_attrs(units=units).to_netcdf(f"{number}.nc")
    assert open_source("*.nc").shape == (5, 2)


def test_months_are_counted_from_the_first_files_epoch():
    series([0.5, 1.5], units="months since 1991-03-01").to_netcdf("a.nc")
    series([0.5, 1.5], units="months since 1990-1-1").to_netcdf("b.nc")
    source = open_source("*.nc")
    assert labels(source.col_axis) == [-13.5, -12.5, 0.5, 1.5]
    assert source.attrs["time"]["units"] == "months since 1991-03-01"
    series([0.5], units="months since 1995-01-15").to_netcdf("c.nc")
    refused("*.nc", "'c.nc' gives its time the units")


def test_stacked_variables_are_matched_by_what_their_times_mean():
    u = series([12, 13, 14], units="months since 2000-01-01")
    v = series([2, 1, 0], "v", units="months since 2001-01-01")
    found = read({"u": u, "v": v}, key=["u", "v"], row_dims="x")
    assert_array_equal(found, np.vstack([u.values.T, v.values[::-1].T]))


@pytest.mark.parametrize(
    ("one", "other", "message"),
    [
        ({"units": "s"}, {"units": "min"}, "the units 'min'"),
        ({"units": "years since 1900"}, {"units": "years since 1950"}, "lacks time 0"),
        ({"units": "d since 2000"}, {"units": "d since 2000", "calendar": "360_day"}, "calendar"),
    ],
)
def test_stacked_variables_whose_times_mean_something_else_are_refused(one, other, message):
    series(range(3), **one).to_netcdf("u.nc")
    series(range(3), "v", **other).to_netcdf("v.nc")
    refused("*.nc", message, key=["u", "v"])


@pytest.mark.sampled(5)
@pytest.mark.parametrize(
    ("numbers", "units", "calendar"),
    [
        (np.arange(55, 63), "days since 2001-01-01", "360_day"),
        (np.arange(8) / 3, "hours since 0001-02-28 23:00", "noleap"),
        (np.arange(8), "days since 1200-01-01", "julian"),
        (np.arange(8), "days since 1500-01-01", "standard"),
        (np.arange(8), "days since 0850-01-01", "proleptic_gregorian"),
        (np.arange(8), "days since 2300-01-01", "standard"),
        (54000 + np.arange(8) / 24, "days since 1850-01-01", "standard"),
        (np.arange(8, dtype="f4") / 10, "days since 2000-01-01", "gregorian"),
    ],
)
@pytest.mark.parametrize("by_path", [True, False])
def test_results_align_with_the_input_in_any_calendar(numbers, units, calendar, by_path):
    series(numbers, units=units, calendar=calendar).to_netcdf("a.nc")
    field = xr.load_dataarray("a.nc")
    distdeim.svd("a.nc" if by_path else field, 5, row_dims="x", out="svd.zarr")
    result = distdeim.load("svd.zarr")
    assert_allclose(field - result.inverse_transform(), np.zeros((8, 5)), atol=1e-12)
    assert (result.to_xarray().V * field).sizes["time"] == 8
    assert (result.transform("a.nc") * field).sizes["time"] == 8
    result.to_xarray().to_netcdf("modes.nc")
    with netCDF4.Dataset("modes.nc") as written:
        time = written["time"]
        assert "_FillValue" not in time.ncattrs()
        dates = netCDF4.num2date(time[:], time.units, time.calendar)
    expected = netCDF4.num2date(numbers, units, calendar)
    assert [str(date)[:19] for date in dates] == [str(date)[:19] for date in expected]


def test_dates_of_other_calendars_stay_text_in_labels_and_tables():
    series([58, 59], units="days since 2001-01-01", calendar="360_day").to_netcdf("a.nc")
    picked = distdeim.select(xr.load_dataarray("a.nc")[:, :2])
    assert set(picked.labels) == set(picked.to_frame().time)
    assert set(picked.labels) == {"2001-02-29 00:00:00", "2001-02-30 00:00:00"}


@pytest.mark.parametrize("engine", ["scipy", "netcdf4"])
def test_scalar_coordinates_are_read_and_can_be_labelled_again(engine):
    field = series([59], units="days since 2001-01-01", calendar="360_day")[0]
    field.assign_coords(run="control", height=2.0).to_netcdf("a.nc", engine=engine)
    (raw,) = path_inputs(File.at("a.nc"), ReadRequest(key="u")).values()
    scalars = {name: read() for name, dims, read in raw.coordinates if not dims}
    assert (scalars["run"], scalars["height"]) == ("control", 2)
    labeller = Labeller(Origin((5, 1), None, None, None, {}, attrs=raw.attrs), [])
    labeller.coordinate("time", (), scalars["time"], "time")
    assert labeller.dataset().time.item() == xr.load_dataset("a.nc").time.item()


def projected():
    field = series(range(12), units="days since 2000-01-01", bounds="spans")
    field = field.expand_dims(depth=[1.0, 5], axis=1) * xr.DataArray([1, -2], dims="depth")
    field.depth.attrs = {"units": "m", "positive": "down", "axis": "Z"}
    mapping = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [30.0, 60.0]}
    variables = {"u": field.assign_attrs(grid_mapping="crs"), "crs": ((), 0, mapping)}
    return xr.Dataset(variables | {"spans": (("time", "two"), np.arange(24).reshape(12, 2))})


@pytest.mark.parametrize("what", ["modes", "fields", "command"])
def test_written_files_follow_cf(what, command):
    projected().to_netcdf("a.nc")
    options = {"key": "u", "row_dims": ("depth", "x")}
    if what == "command":
        distdeim.place("a.nc", 2, out="net.zarr", **options)
        command("predict net.zarr a.nc --out out.nc")
    else:
        dataset = xr.load_dataset("a.nc")
        result = distdeim.svd(dataset, 2, **options)
        fields = result.inverse_transform(result.transform(dataset))
        (result.to_xarray() if what == "modes" else fields).to_netcdf("out.nc")
        assert dataset.time.attrs["bounds"] == "spans"
    with netCDF4.Dataset("out.nc") as written:
        mapping = written[written["U" if what == "modes" else "u"].grid_mapping]
        assert_array_equal(mapping.standard_parallel, [30, 60])
        assert (written["depth"].positive, written["depth"].axis) == ("down", "Z")
        assert "bounds" not in written["time"].ncattrs()


@pytest.mark.parametrize("out", ["field.nc", "field.csv"])
def test_the_command_predicts_in_the_calendar_of_the_readings(command, out):
    series(range(50, 62), units="days since 2001-01-01", calendar="360_day").to_netcdf("a.nc")
    distdeim.place("a.nc", 2, row_dims="x", out="net.zarr")
    command(f"predict net.zarr a.nc --out {out}")
    if out == "field.csv":
        assert "2001-02-30 00:00:00" in set(pd.read_csv(out).time)
    else:
        assert (xr.load_dataset(out).u - xr.load_dataarray("a.nc")).shape == (12, 5)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", None])
def test_place_warns_of_sensors_on_dates(form):
    days = pd.date_range("2020-01-01", periods=20)
    values = np.random.default_rng(0).standard_normal((20, 6))
    table = pd.DataFrame(values, days.strftime(form) if form else days, list("abcdef"))
    with pytest.warns(DistdeimWarning, match="rows are dates.*row_dims=1"):
        distdeim.place(table, 2)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        assert set(distdeim.place(table, 2, row_dims=1).labels) <= set("abcdef")
    assert not [each for each in seen if "dates" in str(each.message)]


def test_the_suggested_row_dims_are_the_places():
    field = xr.DataArray(np.ones((2, 3, 4, 5)), dims=("expver", "lat", "lon", "valid_time"))
    with pytest.raises(InputError, match=r"such as lat,lon\.$"):
        distdeim.svd(field, 1)
