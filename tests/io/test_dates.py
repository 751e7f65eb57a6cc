"""CF time coordinates, against xarray's reading of them."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from distdeim.io.metadata import decode_coordinate


@pytest.mark.parametrize(
    ("units", "calendar", "values"),
    [
        ("days since 1800-1-1 00:00:0.0", "standard", [59548.5, 59913.5]),
        ("hours since 1-1-1 00:00:0.0", "standard", [17522904.0, 17522928.0]),
        ("seconds since 1970-01-01T00:00:00Z", "gregorian", [0, 1700000000]),
        ("minutes since 2000-01-01 06:00:00 +02:00", "standard", [-5, 90]),
        ("nanoseconds since 2020-02-28 12:00:00", "proleptic_gregorian", [1, 86400 * 10**9]),
    ],
)
@pytest.mark.filterwarnings("ignore:Ambiguous reference date")
def test_times_become_the_dates_that_xarray_reads(units, calendar, values):
    attrs = {"units": units, "calendar": calendar}
    expected = xr.decode_cf(xr.Dataset({"time": ("n", values, attrs)}))["time"].values
    found = decode_coordinate(np.array(values), attrs, "time")
    assert found.dtype.kind == "M"
    assert_array_equal(found, expected)


def test_dates_that_numpy_lacks_become_text():
    attrs = {"units": "days since 2001-01-01", "calendar": "360_day"}
    assert decode_coordinate(np.array([59]), attrs, "time").tolist() == ["2001-02-30 00:00:00"]


@pytest.mark.parametrize(
    ("units", "value"),
    [
        ("fortnights since 2001-01-01", 2),
        ("days since the flood", 2),
        ("months since 2001-01-01", 2),
        ("days since 2001-01-01", 1e36),
    ],
)
def test_times_that_cannot_be_read_stay_numbers(units, value):
    assert_array_equal(
        decode_coordinate(np.array([1, value]), {"units": units}, "time"), [1, value]
    )
