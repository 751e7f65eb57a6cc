"""Fields as CSV in pieces, against pandas."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from distdeim.display.tables import long_csv
from tests.allocations import peak_of


def fields(times, height):
    rng = np.random.default_rng(0)
    coords = {
        "time": pd.date_range("2020-01-01", periods=times, freq="12h"),
        "x": np.arange(5) / 4,
        "depth": (("x", "y"), rng.random((5, height))),
    }
    values = rng.standard_normal((times, height, 5))
    return xr.Dataset({"u": (("time", "y", "x"), values), "mean": ("x", rng.random(5))}, coords)


@pytest.mark.parametrize("memory", [400, 5000, 2**30])
def test_the_pieces_make_up_the_table_of_pandas(memory):
    dataset = fields(3, 4)
    text = "".join(long_csv(dataset.chunk(time=2), memory))
    found = pd.read_csv(io.StringIO(text), parse_dates=["time"])
    pd.testing.assert_frame_equal(found, dataset.to_dataframe().reset_index(), check_dtype=False)
    assert "2020-01-02T00:00" in text


def test_the_text_is_never_held_whole():
    dataset, memory = fields(10, 300), 2**19
    list(long_csv(fields(1, 1), memory))
    length, peak = peak_of(lambda: sum(map(len, long_csv(dataset, memory))))
    assert peak < memory < length
