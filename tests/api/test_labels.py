"""What has labels is matched by them. The expected values come from plain arrays in order."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from distdeim import InputError
from distdeim.convert import convert
from distdeim.selection.constraints import parse_rows
from tests import serial
from tests.io.reading import open_source
from tests.labels.arguments import aligned
from tests.matrices import gaussian, orthonormal

GRID = ("lat", "lon")
NAMES = [f"well {i}" for i in range(20)]
U = orthonormal(20, 4)
BASIS = pd.DataFrame(U, pd.Index(NAMES, name="site"))
FIELD = xr.DataArray(
    gaussian(9, 36).reshape(9, 6, 6),
    {"time": pd.date_range("2001", periods=9), "lat": np.arange(6) / 10, "lon": np.arange(6) * 7.3},
)
BARRED = (FIELD.lat > 0.25) & (FIELD.lon > 10)
BENT = xr.DataArray(FIELD.values, dims=("time", "y", "x")).assign_coords(
    lat=(("y", "x"), np.add.outer(np.arange(6.0), np.arange(6) / 9)),
    lon=(("x", "y"), np.add.outer(np.arange(6.0), np.arange(6) / -7)),
)


def rows_of(value, data=FIELD, row_dims=GRID):
    return parse_rows(value, open_source(data, row_dims=row_dims).places(0), "exclude").tolist()


TURNS = {
    "transposed": lambda m: m.T,
    "north up": lambda m: m.sortby("lat", ascending=False),
    "rolled": lambda m: m.roll(lon=2, roll_coords=True).T,
    "single precision": lambda m: m.assign_coords(lat=m.lat.astype("f4"))[::-1],
    "recomputed": lambda m: m.assign_coords(lat=np.arange(6) * 0.1)[::-1],
    "larger": lambda m: m.reindex(lat=[9.0, *m.lat.values], fill_value=True),
    "without coordinates": lambda m: m.drop_vars(GRID).T,
    "other names": lambda m: m.rename(lat="latitude", lon="longitude").T[::-1],
    "one other name": lambda m: m.rename(lon="x").T[::-1],
    "variable": lambda m: m.T.variable,
    "one time": lambda m: m.T.expand_dims(time=1),
    "stacked": lambda m: m.stack(cell=("lon", "lat")),
    "series": lambda m: m.T.to_series()[::-1],
    "table": lambda m: m.T.to_pandas()[::-1],
    "integers": lambda m: m.T.astype("i1"),
    "floats": lambda m: m.T.astype(float),
    "lazy": lambda m: m.T.chunk(2),
}


@pytest.mark.parametrize("turn", TURNS)
def test_a_labelled_mask_bars_the_same_cells_however_it_is_laid_out(turn):
    assert rows_of(TURNS[turn](BARRED)) == np.flatnonzero(BARRED).tolist()


@settings(max_examples=40)
@given(st.integers(0, 999), st.booleans())
def test_any_reordering_of_a_field_is_undone(seed, stacked):
    rng = np.random.default_rng(seed)
    sizes = dict(zip("zyx", rng.integers(1, 5, 3), strict=True))
    coords = {dim: rng.permutation(n) * 1.5 - 2 for dim, n in sizes.items()}
    values = xr.DataArray(rng.random(tuple(sizes.values())), coords)
    data = values.expand_dims(time=2)
    options = {"row_dims": "cell"} if stacked else {"row_dims": tuple(sizes)}
    places = open_source(data.stack(cell=list(sizes)) if stacked else data, **options).places(0)
    mixed = values.isel({dim: rng.permutation(n) for dim, n in sizes.items()})
    mixed = mixed.transpose(*map(str, rng.permutation(list(sizes))))
    at = rng.permutation(values.size)[:5]
    assert_array_equal(aligned(places, mixed, "field"), values.values.ravel())
    assert_array_equal(aligned(places, mixed, "samples", at), values.values.ravel()[at])


def test_a_mask_along_one_dimension_bars_whole_lines():
    assert rows_of((FIELD.lon > 30)[::-1]) == list(range(5, 36, 6))


def test_a_mask_on_a_curvilinear_grid_is_matched_by_its_latitudes():
    barred = (BENT.lat > 3) & (BENT.lon < 2)
    flipped = barred[::-1]
    numbered, renamed = flipped.assign_coords(y=range(6)), flipped.rename(lat="nav_lat", lon="LON")
    for turned in (
        barred.T,
        flipped,
        flipped.T[::-1],
        flipped.stack(z=("y", "x")),
        numbered,
        renamed,
    ):
        assert rows_of(turned, BENT, ("y", "x")) == np.flatnonzero(barred).tolist()


@pytest.mark.parametrize(
    ("mask", "pattern"),
    [
        (BARRED[1:], "no entry for lat '0.0'"),
        (BARRED.assign_coords(lon=BARRED.lon + 1), "no entry for lon"),
        (BARRED.isel(lat=[0, 0, 1, 2, 3, 4, 5]), "several entries for lat"),
        (BARRED.rename(lon="depth").drop_vars("depth"), "the dimension 'depth'"),
        (FIELD > 0, "the dimension 'time'"),
        (BARRED.drop_vars(GRID)[1:], "5 entries along 'lat', not 6"),
        (xr.DataArray(BARRED.values, dims=("a", "b")), "Label it by 'lat', 'lon'"),
        (BARRED.where(BARRED), "masked entries"),
        (np.ones((4, 9), bool), r"shape \(4, 9\).*\(6, 6\)"),
        (255 * BARRED.values.ravel(), "more than zeros and ones"),
        (np.arange(35) % 2, "35 entries, but there are 36 rows"),
    ],
)
def test_a_mask_that_does_not_fit_is_refused_with_the_cause(mask, pattern):
    with pytest.raises(InputError, match=pattern):
        rows_of(mask)


@pytest.mark.parametrize(
    ("value", "rows"),
    [
        (["well 7"], [7]),
        ("well 7", [7]),
        (["well 9", 2, "well 1"], [9, 2, 1]),
        ({"well 3", 1}, [1, 3]),
        (BASIS.index[[5, 4]], [5, 4]),
        (pd.Series([11, 3]), [11, 3]),
        ([0, 1], [0, 1]),
        (np.arange(20) // 18, [18, 19]),
        (pd.Series(np.arange(20) < 2, NAMES)[::-1], [0, 1]),
        (pd.Series(np.arange(20) < 2, NAMES).astype("boolean").sample(20, random_state=0), [0, 1]),
        (pd.Series(np.arange(20) < 2), [0, 1]),
    ],
)
def test_rows_are_named_by_label_position_or_mask(value, rows):
    assert rows_of(value, BASIS, None) == rows


def test_integers_are_positions_even_where_the_labels_are_integers():
    frame = pd.DataFrame(U, np.arange(20)[::-1])
    assert rows_of([3], frame, None) == [3]
    assert rows_of(pd.Series(np.arange(20) == 3), frame, None) == [16]


def test_cells_dates_and_unknown_labels():
    result = distdeim.cur(
        FIELD, 3, row_dims=GRID, include_rows=[(0.3, 14.6)], include_cols=["2001-01-05"]
    )
    assert (result.rows[0], result.cols[0]) == (20, 4)
    assert rows_of(result.row_labels) == result.rows.tolist()
    assert rows_of(result.col_labels, FIELD, "time") == result.cols.tolist()
    with pytest.raises(InputError, match=r"'well 70', which labels no row.*'well 0'"):
        rows_of(["well 1", "well 70"], BASIS, None)


def test_a_shuffled_default_index_is_matched_only_where_the_matrix_has_one():
    barred = pd.Series(np.arange(20) < 5)[::-1]
    assert rows_of(barred, pd.DataFrame(U), None) == list(range(5))
    with pytest.raises(InputError, match="in another order, but the matrix has no labels"):
        rows_of(barred, U, None)


def test_repeated_labels_match_in_the_same_order_only():
    frame = pd.DataFrame(U, NAMES[:10] * 2)
    barred = pd.Series(np.arange(20) < 3, frame.index)
    assert rows_of(barred, frame, None) == [0, 1, 2]
    assert rows_of(["well 1"], frame, None) == [1, 11]
    with pytest.raises(InputError, match="several entries"):
        rows_of(barred[::-1], frame, None)


def test_each_side_of_a_cur_goes_by_its_own_labels():
    frame = pd.DataFrame(gaussian(20, 20), NAMES, NAMES[::-1])
    barred = pd.Series(np.arange(20) < 12, NAMES)
    result = distdeim.cur(frame, 5, exclude_rows=barred, exclude_cols=barred)
    assert result.rows.min() >= 12
    assert result.cols.max() < 8


def test_readings_come_in_any_order_and_any_form():
    selection = distdeim.select(BASIS, extra=2)
    truth = BASIS @ gaussian(4, 3)
    some = truth.iloc[selection.indices][::-1]
    for samples in (some, some.T, truth[::-1], xr.DataArray(some, dims=("site", "time")).T):
        assert_allclose(selection.interpolate(samples), truth)
    by_number = some[0].set_axis(selection.indices[::-1])
    for samples in (some[0], by_number, some[0][::-1].reset_index(drop=True)):
        assert_allclose(selection.interpolate(samples), truth[0])
    with pytest.raises(InputError, match="no entry for site"):
        selection.interpolate(some.rename({selection.labels[0]: "elsewhere"}))


def test_readings_on_a_grid_are_matched_by_their_coordinates(tmp_path):
    distdeim.svd(FIELD, 9, row_dims=GRID, out=tmp_path / "modes")
    distdeim.select(tmp_path / "modes", out=tmp_path / "sensors")
    selection, whole = distdeim.load(tmp_path / "sensors"), FIELD.values.reshape(9, -1).T
    where = selection.to_frame()[::-1]
    points = FIELD.sel({dim: xr.DataArray(where[dim].values, dims="sensor") for dim in GRID})
    assert_allclose(selection.interpolate(points), whole)
    assert_allclose(selection.interpolate(FIELD[2].T[::-1]), whole[:, 2])
    with pytest.raises(InputError, match="too few labels"):
        selection.interpolate(FIELD[2].drop_vars("lon").rename(lon="station"))


def test_another_basis_is_matched_by_label():
    selection, other = distdeim.select(BASIS), pd.DataFrame(orthonormal(20, 4, 1), NAMES)
    assert_allclose(selection.interpolate(other.values[selection, 1], basis=other[::-1]), other[1])


def test_a_matrix_in_another_order_than_its_svd_or_its_result_is_refused():
    frame = pd.DataFrame(gaussian(20, 6), NAMES)
    with pytest.raises(InputError, match="labels of the SVD, but in another order"):
        distdeim.cur(frame[::-1], 3, svd=distdeim.svd(frame, 3))
    with pytest.raises(InputError, match="labels of the result, but in another order"):
        distdeim.cur(frame, 3).error(matrix=frame[::-1])


def test_a_square_matrix_is_transposed_again_for_its_error():
    A = gaussian(8, 8)
    result = distdeim.cur(A, 3, row_dims=1)
    assert result.error(matrix=A) == pytest.approx(
        serial.cur_error(A.T, result.rows, result.cols, 2)
    )


@pytest.mark.parametrize("form", ["object", "NETCDF4", "NETCDF3_CLASSIC", "zarr", "converted"])
def test_two_dimensional_coordinates_reach_the_table_and_the_store(tmp_path, form):
    data, options, path = BENT, {"row_dims": ("x", "y")}, tmp_path / "in"
    if form == "zarr":
        BENT.to_dataset(name="t").to_zarr(data := path, zarr_format=2)
    elif form == "converted":
        data, options = convert(BENT, path, **options).path, {}
    elif form != "object":
        BENT.to_netcdf(data := path, format=form)
    result = distdeim.cur(data, 4, out=tmp_path / "out", **options)
    cells = BENT.stack(cell=("x", "y")).isel(cell=result.rows)
    for found in (result, distdeim.load(tmp_path / "out")):
        assert_array_equal(found.to_frame()[["row_lat", "row_lon"]].T, [cells.lat, cells.lon])
        assert found.row_labels == cells.cell.values.tolist()
    assert_array_equal(xr.open_zarr(tmp_path / "out")["row_axis_2"], BENT.lat.T)


def test_a_mesh_keeps_its_positions_beside_its_node_numbers():
    x, y = gaussian(2, 20)
    coords = {"node": np.arange(20) + 101, "x": ("node", x), "y": ("node", y)}
    selection = distdeim.select(xr.DataArray(U, coords, ("node", "mode")))
    assert selection.labels == (selection.indices + 101).tolist()
    assert_array_equal(selection.to_frame()[["x", "y"]].T, [x[selection], y[selection]])


def test_on_a_curvilinear_grid_readings_bases_and_matrices_go_by_their_latitudes():
    modes = distdeim.svd(BENT, 9, row_dims=("y", "x"))
    field = distdeim.select(modes).interpolate(BENT[3, ::-1].stack(cell=("y", "x")))
    assert_allclose(field, BENT[3].values.ravel())
    with pytest.raises(InputError, match="in another order"):
        distdeim.cur(BENT[:, ::-1], 3, row_dims=("y", "x"), svd=modes)


def test_positions_that_repeat_or_are_missing_do_not_stop_a_transposed_mask():
    data = BENT.assign_coords(lat=BENT.lat.where(BENT.lat > 2), lon=BENT.lon.where(BENT.lat > 2))
    barred = data[0] > 0
    assert rows_of(barred.T, data, ("y", "x")) == np.flatnonzero(barred).tolist()


def test_a_default_index_is_a_label_for_other_matrices_and_for_readings():
    frame = pd.DataFrame(U)
    selection = distdeim.select(frame)
    assert_allclose(selection.interpolate(U[selection, 1], basis=frame[::-1]), U[:, 1])
    assert_allclose(selection.interpolate(frame.iloc[selection.indices[::-1]].T), U)
    with pytest.raises(InputError, match="in another order"):
        distdeim.cur(frame[::-1], 3, svd=distdeim.svd(frame, 3))
    with pytest.raises(InputError, match="no entry for"):
        selection.interpolate(pd.Series(1.0, [0, 2, 5, 9]))
    with pytest.warns(distdeim.DistdeimWarning, match="taken in order"):
        field = distdeim.select(U).interpolate(pd.Series(U[selection, 1], [0, 2, 5, 9]))
    assert_allclose(field, U[:, 1])


def test_square_readings_are_turned_by_the_name_of_their_dimension():
    selection = distdeim.select(xr.DataArray(U, dims=("node", "mode")))
    assert_allclose(selection.interpolate(xr.DataArray(U[selection].T, dims=("t", "node"))), U)


def test_row_numbers_are_not_taken_for_a_level_of_labels_that_repeat():
    index = pd.MultiIndex.from_product([list("abcde"), range(4)], names=["site", "depth"])
    frame, barred = pd.DataFrame(U, index), pd.Series(np.isin(np.arange(20), [2, 7]))
    assert rows_of(barred, frame, None) == rows_of(barred[::-1], frame, None) == [2, 7]
    assert rows_of(index[[2, 7]].swaplevel(), frame, None) == [2, 7]


def test_spans_of_time_are_labels_and_no_positions():
    frame = pd.DataFrame(U, pd.to_timedelta(np.arange(20), "h"))
    assert rows_of(frame.index[[2]], frame, None) == [2]
    assert rows_of([pd.Timedelta(hours=2)], frame, None) == [2]
