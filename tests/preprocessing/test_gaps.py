"""Scattered gaps, in real fields and in made ones whose right fill is known."""

import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from tests import fields
from tests.matrices import gaussian, stored, with_spectrum

pytestmark = pytest.mark.filterwarnings("ignore:Left out")

A = 100 * with_spectrum(300, 60, [3, 2, 1]) + 5


def holed(values, share=0.3):
    return np.where(np.random.default_rng(0).random(values.shape) < share, np.nan, values)


def rms(values):
    return np.sqrt(np.mean(abs(values) ** 2))


def filled(values, k, **options):
    dec = distdeim.svd(values, k, gaps="fill", center="rows", **options)
    return dec, np.asarray(dec.inverse_transform())


@pytest.mark.sampled(3)
@pytest.mark.parametrize("k", [5, 10, 20])
def test_a_temperature_field_is_filled_almost_as_well_as_its_best_fit(data, k):
    path = data / "TREFHT.B06.57.atm.1890-1999ANN.nc"
    field = xr.load_dataset(path, decode_times=False).TREFHT.values.reshape(110, -1).T.astype(float)
    gappy, mean = holed(field), field.mean(axis=1, keepdims=True)
    U, s, Vt = np.linalg.svd(field - mean, full_matrices=False)
    best, (dec, found) = U[:, :k] * s[:k] @ Vt[:k] + mean, filled(gappy, k)
    error, least = (rms((fit - field)[np.isnan(gappy)]) for fit in (found, best))
    assert error < 1.35 * least
    assert dec.info["held_out_error"] == pytest.approx(error, rel=0.15)


@pytest.mark.slow
def test_the_alboran_sea_is_filled_better_than_by_means_even_under_whole_clouds(data):
    path = data / "alboranSST_small.nc"
    options = {"key": "SST", "row_dims": ("lat", "lon"), "center": "rows", "gaps": "fill"}
    info = distdeim.svd(path, 3, **options).info
    assert info["held_out_error"] < 0.8 * info["held_out_mean_error"]
    sst = xr.load_dataset(path).SST.values.reshape(10, -1).T
    sea = sst[np.isfinite(sst).any(axis=1)]
    assert info["filled"] == np.isnan(sea).sum()
    # The clouds of the cloudiest days, laid over the three clearest.
    days, hidden = np.argsort(np.isnan(sea).sum(axis=0)), np.zeros(sea.shape, bool)
    hidden[:, days[:3]] = np.isnan(sea[:, days[-5:-2]]) & np.isfinite(sea[:, days[:3]])
    hidden[(np.isnan(sea) | hidden).all(axis=1)] = False
    seen = np.where(hidden, np.nan, sea)
    means = np.nanmean(seen, axis=1, keepdims=True)
    assert rms((filled(seen, 3)[1] - sea)[hidden]) < rms((means - sea)[hidden])


@pytest.mark.parametrize("wide", [False, True])
def test_the_reported_errors_are_those_of_values_that_it_never_saw(wide):
    noisy = with_spectrum(2000, 80, [900, 600, 300]) + 0.5 * gaussian(2000, 80, 1)
    noisy = noisy.T if wide else noisy
    gappy = holed(noisy)
    (dec, found), gaps = filled(gappy, 3), np.isnan(gappy)
    means = np.nanmean(gappy, axis=1, keepdims=True)
    assert dec.info["filled"] == gaps.sum()
    assert dec.info["held_out_error"] == pytest.approx(rms((found - noisy)[gaps]), rel=0.05)
    assert dec.info["held_out_mean_error"] == pytest.approx(rms((means - noisy)[gaps]), rel=0.05)


def test_the_fill_is_the_same_on_any_chunking_and_changes_no_known_value(tmp_path):
    gappy = holed(A + gaussian(*A.shape))
    before, options = gappy.copy(), {"gaps": "fill", "svd": "exact"}
    whole = distdeim.cur(gappy, 4, **options)
    cut = distdeim.cur(stored(tmp_path / "A", gappy, (7, 11)), 4, memory="1MB", **options)
    assert cut.info["plan"]["slab_rows"] != whole.info["plan"]["slab_rows"]
    assert_allclose(cut.C, whole.C, atol=1e-8)
    assert np.isfinite(whole.C).all()
    assert_array_equal(
        np.where(np.isnan(gappy[:, whole.cols]), np.nan, whole.C), gappy[:, whole.cols]
    )
    assert_array_equal(gappy, before)


@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_the_fill_does_not_depend_on_the_unit(factor):
    assert_allclose(filled(holed(factor * A), 3)[1] / factor, A, atol=1e-5)


def test_single_precision_stays_single():
    dec, found = filled(holed(A).astype(np.float32), 3)
    assert dec.U.dtype == np.float32
    assert_allclose(found, A, atol=1e-3)


def test_a_row_or_a_column_with_one_value_is_filled_within_reason():
    gappy = holed(A, 0.1)
    gappy[5, 1:] = gappy[1:, 9] = np.nan
    gappy[5, 0], gappy[0, 9] = A[5, 0], A[0, 9]
    errors = filled(gappy, 3)[1] - A
    assert abs(errors).max() < 2 * abs(A - 5).max()
    assert rms(np.delete(np.delete(errors, 5, 0), 9, 1)) < 0.02 * rms(A - 5)


def test_a_matrix_without_gaps_takes_no_pass_to_fill(tmp_path):
    path = stored(tmp_path / "A", A, (50, 60))
    plain, asked = distdeim.svd(path, 3), distdeim.svd(path, 3, gaps="fill")
    assert_allclose(asked.s, plain.s)
    assert asked.info["passes"] <= plain.info["passes"] + 1


@pytest.mark.parametrize("function", [distdeim.svd, distdeim.cur])
def test_gaps_are_an_error_that_names_the_option_and_infinity_is_no_gap(function):
    with pytest.raises(distdeim.InputError, match=r"holds NaN at row \d+, column \d+.*gaps=.fill."):
        function(holed(A), 3)
    values = holed(A)
    values[17, 4] = np.inf
    with pytest.raises(distdeim.InputError, match="at row 17, column 4"):
        function(values, 3, gaps="fill")


def cloudy(shape, transposed=False):
    """A field of rank 3 and noise 0.03. Every tenth column has about 25 known values."""
    rng = np.random.default_rng(1)
    values = fields.mixture(rng, *shape, [1, 0.7, 0.4], 0.03) + 20
    mask = rng.random(shape) < np.where(np.arange(shape[1]) % 10, 0.2, 1 - 25 / shape[0])
    return (values.T, mask.T) if transposed else (values, mask)


@pytest.mark.parametrize("transposed", [False, True], ids=["snapshots", "rows"])
@pytest.mark.parametrize("shape", [(1200, 100), (150, 400)])
def test_what_is_rarely_seen_is_filled_to_the_noise(shape, transposed):
    values, mask = cloudy(shape, transposed)
    dec, found = filled(np.where(mask, np.nan, values), 3)
    rare = mask & (mask.mean(axis=int(transposed), keepdims=True) > 0.5)
    assert rms((found - values)[rare]) < 0.036
    assert dec.info["held_out_error"] == pytest.approx(rms((found - values)[mask]), rel=0.15)


def test_a_new_snapshot_with_few_known_values_is_fitted_to_the_noise():
    values, mask = cloudy((1200, 100))
    gappy = np.where(mask, np.nan, values)
    dec = filled(gappy[:, :60], 3)[0]
    found = dec.inverse_transform(dec.transform(gappy[:, 60::10]))
    assert rms(found - values[:, 60::10]) < 0.036


def test_the_error_under_clouds_over_a_smooth_field_is_not_that_of_scattered_values():
    rng = np.random.default_rng(0)
    values, mask = fields.smooth(rng, (30, 40), 60), fields.gaps("clouds", rng, (30, 40), 60)
    gappy = np.where(mask, np.nan, values)
    dec = filled(gappy, 8)[0]
    error = rms((fields.filled_values(dec, gappy) - values)[mask])
    assert dec.info["held_out_error"] == pytest.approx(error, rel=0.3)
    assert error > 1.4 * filled(holed(values, mask.mean()), 8)[0].info["held_out_error"]


def test_a_fill_that_extrapolates_far_gives_a_warning():
    values = fields.smooth(np.random.default_rng(0), (30, 40), 60, power=6)
    gappy = holed(values, 0.1)
    gappy[100:, ::6] = np.nan
    with pytest.warns(distdeim.DistdeimWarning, match="extrapolation"):
        filled(gappy, 8)


def test_an_error_that_few_values_measure_gives_a_warning():
    with pytest.warns(distdeim.DistdeimWarning, match="held_out_error may be far off"):
        filled(holed(gaussian(10, 5)), 1)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("scale", [None, "rows"])
@pytest.mark.parametrize("size", [100, 1e37])
@pytest.mark.parametrize("shape", [(300, 50), (60, 300)])
def test_rows_of_zero_weight_do_not_change_the_fill_of_the_others(tmp_path, shape, size, scale):
    gappy = holed(fields.mixture(np.random.default_rng(2), *shape, [1, 0.7, 0.4], 0.03))
    gappy[-10:-5] = size * holed(gaussian(5, shape[1]))
    weights = np.where(np.arange(shape[0]) < shape[0] - 10, 1.0, 0)
    dec, found = filled(gappy, 3, weights=weights, scale=scale)
    alone, expected = filled(gappy[:-10], 3, scale=scale)
    assert_allclose(found[:-10], expected, atol=1e-6)
    assert dec.info["held_out_error"] == pytest.approx(alone.info["held_out_error"])
    # Those that follow the field are filled from it all the same.
    assert np.nanstd(found[-5:] - gappy[-5:]) < 0.04
    dec.save(tmp_path / "saved")
    for again in (distdeim.load(tmp_path / "saved"), pickle.loads(pickle.dumps(dec))):
        assert_array_equal(fields.filled_values(again, gappy), fields.filled_values(dec, gappy))


@pytest.mark.slow
def test_a_budget_too_small_for_all_normal_equations_costs_passes_and_changes_nothing(tmp_path):
    path = stored(tmp_path / "A", holed(with_spectrum(200, 120, [3, 2, 1])), (50, 120))
    ample, tight = (filled(path, 10, memory=x, solver="streaming")[0] for x in (None, "700kB"))
    assert tight.info["passes"] > 1.5 * ample.info["passes"]
    assert_allclose(tight.s[:3], ample.s[:3], rtol=1e-6)


def test_scaled_rows_with_one_value_or_none_that_differ_are_filled_alike_in_any_unit():
    gappy = holed(A + gaussian(*A.shape))
    gappy[5, 1:], gappy[5, 0], gappy[6, ::2], gappy[6, 1::2] = np.nan, 4, 3, np.nan
    results = {unit: filled(unit * gappy, 3, scale="rows")[0] for unit in (1, 1e-150)}
    plain, small = (fields.filled_values(dec, unit * gappy) / unit for unit, dec in results.items())
    assert_allclose(small, plain, atol=1e-5)


@pytest.mark.parametrize("shape", [(300, 40), (40, 300)])
def test_constant_rows_stay_constant_and_so_are_not_scaled_up(tmp_path, shape):
    values = 285 + fields.mixture(np.random.default_rng(0), *shape, [1, 0.5, 0.3], 0.02)
    values[:10] = 271.35
    dec = filled(holed(values), 3, scale="rows", out=tmp_path / "out")[0]
    assert_array_equal(dec.scale[:10], 1)
    assert dec.explained_variance_ratio.sum() > 0.995
    again = fields.filled_values(distdeim.load(tmp_path / "out"), holed(values))
    assert_allclose(again[:10], 271.35, rtol=1e-14)


@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_new_snapshot_under_one_large_cloud_is_not_extrapolated_wildly(noise):
    rng = np.random.default_rng(0)
    values = fields.smooth(rng, (30, 40), 100) + noise * gaussian(1200, 100)
    dec, new = filled(holed(values[:, :60], 0.1), 8)[0], values[:, 60:]
    seen = np.where(np.arange(1200)[:, None] < 200, new, np.nan)
    found = dec.inverse_transform(dec.transform(seen))
    assert rms((found - new)[200:]) < rms((dec.mean[:, None] - new)[200:])
