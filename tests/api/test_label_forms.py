"""Labels come in many forms, and a decomposition has labels too."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import distdeim
from distdeim import DistdeimWarning, InputError
from tests.api.test_labels import BARRED, BASIS, FIELD, NAMES, U, rows_of
from tests.matrices import gaussian

MASK = np.arange(20) % 3 == 0
MASKED = np.flatnonzero(MASK).tolist()


def rows_in(index, value):
    return rows_of(value, pd.DataFrame(U, index), None)


def test_a_label_stands_only_for_the_row_that_it_rounds_to():
    seconds = 1.7e9 + np.arange(20.0)
    assert rows_in(seconds, [seconds[4]]) == [4]
    with pytest.raises(InputError, match="labels no row"):
        rows_in(seconds, [seconds[4] + 0.5])
    with pytest.raises(InputError, match="no entry"):
        rows_in(seconds, pd.Series([True, False, True], seconds[0] + [0, 1e3, 2e3]))


@pytest.mark.parametrize("kind", [str, np.uint64])
def test_long_identifiers_do_not_run_together(kind):
    ids = 2**60 + np.arange(20)
    assert rows_in(ids, pd.Series(MASK, ids.astype(kind))[::-1]) == MASKED


def test_times_in_another_zone_are_the_same_times():
    times = pd.date_range("2024-03-30 12:00", periods=20, freq="h", tz="Europe/Oslo")
    assert rows_in(times, pd.Series(MASK, times.tz_convert("UTC"))[::-1]) == MASKED
    assert rows_in(times, [times[17].tz_convert("Asia/Tokyo")]) == [17]


def test_a_dask_series_is_matched_by_its_labels():
    assert rows_in(NAMES, dd.from_pandas(pd.Series(MASK, NAMES)[::-1], 2, sort=False)) == MASKED


def test_what_numpy_where_returns_names_rows():
    assert rows_in(NAMES, np.where(MASK)) == MASKED


def test_a_tuple_is_one_label_of_an_index_with_levels():
    assert rows_in(pd.MultiIndex.from_product([[*"abcd"], range(5)]), ("b", 2)) == [7]
    worded = pd.MultiIndex.from_product([[*"abcd"], [*"vwxyz"]])
    assert rows_in(worded, ("b", "x")) == [7]
    assert rows_in(worded, ("b", "c")) == list(range(5, 15))


def test_text_may_spell_coordinates():
    assert rows_of("(0.1, 7.3), (0.2, 0)") == [7, 12]
    with pytest.raises(InputError, match="holds no coordinates"):
        rows_of("(0.1.2, 7.3)")


def test_a_dataset_of_one_mask_is_that_mask():
    assert rows_of(BARRED.T.to_dataset(name="land")) == np.flatnonzero(BARRED).tolist()
    with pytest.raises(InputError, match="Dataset of 2 variables"):
        rows_of(xr.Dataset({"land": BARRED, "sea": ~BARRED}))


def test_a_mask_along_one_renamed_dimension_is_known_by_its_values():
    assert rows_of((FIELD.lat > 0.25).rename(lat="latitude")[::-1]) == list(range(18, 36))


def test_a_mask_along_the_other_side_of_a_square_matrix_gets_a_warning():
    square = xr.DataArray(gaussian(20, 20), dims=("x", "time"))
    assert rows_of(xr.DataArray(MASK, dims="x"), square, None) == MASKED
    with pytest.warns(DistdeimWarning, match="along 'time', not along the rows"):
        rows_of(xr.DataArray(MASK, dims="time"), square, None)


@pytest.mark.parametrize("kind", [str, float])
def test_readings_under_row_numbers_of_another_type_go_by_those(kind):
    selection, field = distdeim.select(U), U @ [1, 2, 3, 4]
    rows = selection.indices[::-1]
    assert_allclose(selection.interpolate(pd.Series(field[rows], rows.astype(kind))), field)


def test_readings_may_be_indexed_by_a_selections_own_labels():
    svd = distdeim.svd(FIELD, 4, row_dims=("lat", "lon"))
    selection, field = distdeim.select(svd), svd.U @ [1, 2, 3, 4]
    index = pd.Index(selection.labels, tupleize_cols=False)
    assert_allclose(selection.interpolate(pd.Series(field[selection], index)[::-1]), field)


@pytest.mark.parametrize("key", ["U", "V"])
@pytest.mark.parametrize("stored", [False, True])
def test_an_svd_as_the_basis_of_an_interpolation_is_matched_by_label(tmp_path, key, stored):
    turned = (lambda frame: frame) if key == "U" else (lambda frame: frame.T)
    first, second = (pd.DataFrame(gaussian(20, 4, seed), BASIS.index) for seed in (1, 2))
    distdeim.select(distdeim.svd(turned(first), 4), key=key).save(tmp_path / "picks")
    selection, field = distdeim.load(tmp_path / "picks"), second.to_numpy() @ [1, 2, 3, 4]
    other = distdeim.svd(turned(second[::-1]), 4, out=tmp_path / "svd")
    found = selection.interpolate(field[selection], basis=tmp_path / "svd" if stored else other)
    assert_allclose(found, field)


def test_a_centred_svd_as_the_basis_warns_of_readings_that_hold_the_mean():
    A = 100 + gaussian(20, 9)
    selection, svd = distdeim.select(U), distdeim.svd(A, 4, center="rows")
    with pytest.warns(DistdeimWarning, match="still hold the mean"):
        selection.interpolate(A[selection, 0], basis=svd)


@pytest.mark.parametrize("kind", ["labels", "names"])
def test_the_svd_of_a_square_matrixs_transpose_is_refused(kind):
    A = gaussian(20, 20)
    square = pd.DataFrame(A, NAMES) if kind == "labels" else xr.DataArray(A, dims=("x", "time"))
    with pytest.raises(InputError, match="Transpose one"):
        distdeim.cur(square, 3, svd=distdeim.svd(square.T, 3))


def test_the_svd_of_a_matrix_with_the_same_labels_on_both_sides_is_taken():
    square = pd.DataFrame(gaussian(20, 20), NAMES, NAMES)
    found = distdeim.cur(square, 3, svd=distdeim.svd(square, 3))
    assert list(found.rows) == list(distdeim.cur(square, 3).rows)
