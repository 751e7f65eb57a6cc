"""What summaries say about joined files, variables, transforms and the way a matrix faces."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import distdeim
from tests.matrices import gaussian, with_spectrum

pytestmark = pytest.mark.filterwarnings("ignore:Left out")
DAYS = pd.date_range("2020-01-01", periods=9)


def test_a_summary_says_what_was_joined_scaled_weighted_and_filled(ocean, command):
    cloudy = ocean.where(gaussian(12, 54, seed=1).reshape(ocean.shape) < 1)
    for day in range(12):
        xr.Dataset({"u": cloudy, "v": ocean**2}).isel(time=[day]).to_netcdf(f"day{day}.nc")
    options = "-k 2 --key u,v --row-dims lat,lon --center rows --scale variables --weights coslat"
    text = command(f"svd 'day*.nc' {options} --gaps fill --out s.zarr").stdout
    dec = distdeim.load("s.zarr")
    for line in (
        "12 files",
        "u, v on lat (6) x lon (9)",
        "each variable to the same total variance",
        "cos(latitude)",
        f"{int(cloudy.isnull().sum()) - 6 * 12} missing values",
        f"error {dec.info['held_out_error']:.4g}, against {dec.info['held_out_mean_error']:.4g}",
        f"{100 * dec.explained_variance_ratio.sum():.4g} % of the variance",
    ):
        assert line in text
        assert line in dec._repr_html_()
    assert_allclose(
        command.json("info s.zarr")["explained_variance_ratio"], dec.explained_variance_ratio
    )


def test_a_summary_counts_products_and_names_given_weights():
    A = gaussian(60, 40)
    dec = distdeim.svd(aslinearoperator(A), 3)
    assert dec._facts()["products"].startswith(f"{dec.info['products']} vectors")
    assert distdeim.cur(A, 3, weights=np.arange(60))._facts()["weights"] == "cell sizes"


def test_the_spectrum_shows_the_share_of_the_whole_matrix():
    dec = distdeim.svd(with_spectrum(30, 9, np.sqrt([60, 30, 6, 4])), 2)
    assert dec._facts()["explained"] == "90 % of the squared norm (60 + 30)"
    (panel,) = (each for each in dec.plot().axes if "explained" in each.get_ylabel())
    assert_allclose(panel.lines[0].get_ydata(), [60, 90])
    assert [*dec.to_frame()] == ["mode", "s"]


@pytest.mark.parametrize(
    ("matrix", "row_dims", "layout", "turned"),
    [
        (pd.DataFrame(gaussian(9, 4), columns=[*"abcd"]), None, "samples", 1),
        (pd.DataFrame(gaussian(9, 4), DAYS), None, "each row is a time", 1),
        (pd.DataFrame(gaussian(4, 9), columns=DAYS), 1, "each row is a time", 0),
        (gaussian(4, 9), None, "samples", 1),
        (xr.DataArray(gaussian(9, 4), dims=("time", "x")), None, "each row is a time", "x"),
        (xr.DataArray(gaussian(9, 4), dims=("sample", "feature")), None, "samples", "feature"),
        (
            xr.DataArray(gaussian(9, 4).reshape(3, 3, 4), dims=("time", "lat", "lon")),
            ("time", "lat"),
            "time runs along the rows",
            "lat,lon",
        ),
    ],
)
def test_a_matrix_that_may_face_the_wrong_way_is_described(matrix, row_dims, layout, turned):
    facts = distdeim.svd(matrix, 2, row_dims=row_dims)._facts()
    assert layout in facts["layout"]
    assert facts["to transpose"].startswith(f"row_dims={turned!r} ")
    assert "layout" not in distdeim.svd(matrix, 2, row_dims=turned)._facts()


def test_turning_a_table_also_turns_its_centring_and_scaling():
    facts = distdeim.svd(gaussian(9, 4), 2, center="columns", scale="columns")._facts()
    assert "9 samples (rows) of 4 features (columns)" in facts["layout"]
    assert facts["to transpose"].endswith("then pass center='rows' and scale='rows'")


def test_only_the_whole_is_shown_as_100_percent():
    A = with_spectrum(30, 9, np.sqrt([99.999, 0.001]))
    assert distdeim.svd(A, 1)._facts()["explained"] == "99.999 % of the squared norm"
    assert distdeim.svd(A, 2)._facts()["explained"] == "100 % of the squared norm (99.999 + 0.001)"


def test_a_variable_without_picks_still_says_what_its_colours_are(ocean):
    both = xr.Dataset({"u": ocean, "v": ocean**2})
    picks = distdeim.select(distdeim.svd(both, 2, key=["u", "v"], row_dims=(1, 2)), exclude="v")
    assert [each.get_ylabel() for each in picks.plot().axes].count("first basis vector") == 2


def test_snapshots_in_columns_need_no_remark():
    wide = gaussian(4, 9)
    for matrix in (wide.T, pd.DataFrame(wide, columns=DAYS), aslinearoperator(wide)):
        assert "layout" not in distdeim.cur(matrix, 2)._facts()


def test_dates_in_a_text_file_are_times(command):
    pd.DataFrame(gaussian(9, 4), DAYS, [*"abcd"]).to_csv("wells.csv")
    assert "each row is a time" in command("info wells.csv").stdout
    assert "layout" not in command("info wells.csv --row-dims 1").stdout


def test_a_table_is_not_written_among_the_files_that_were_joined(tmp_path):
    for part in range(2):
        np.savetxt(tmp_path / f"part{part}.csv", gaussian(9, 3, seed=part), delimiter=",")
    dec = distdeim.svd(tmp_path / "part*.csv", 2)
    for name in ("part1.csv", "part_modes.csv"):
        with pytest.raises(distdeim.InputError, match="Choose another"):
            dec.to_csv(tmp_path / name)
