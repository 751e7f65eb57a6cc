"""The incremental SVD against LAPACK on the matrix that NumPy has transformed."""

import warnings
import zipfile

import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from scipy.sparse.linalg import aslinearoperator

import distdeim
from distdeim import DistdeimWarning, InputError
from tests.incremental.steps import (
    LAT,
    LON,
    assert_is_nearly_best,
    by_step,
    labelled,
    product,
    weather,
)
from tests.matrices import gaussian, with_spectrum
from tests.preprocessing.plain import Plain, mass_matrix

A = weather(300)
WEIGHTS = {"none": None, "diagonal": np.arange(len(A)) % 7 / 3, "mass": mass_matrix(len(A))}


def incremental(data, k=None, **options):
    return distdeim.svd(data, k, solver="incremental", **options)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("scale", [None, "rows", "columns", "variables"])
@pytest.mark.parametrize("center", [None, "rows", "columns"])
def test_each_transform_gives_the_modes_of_the_transformed_matrix(center, scale, weights, dtype):
    values = weather(200, dtype=dtype) - (270 if center is None else 0)
    transforms = {"center": center, "scale": scale, "weights": WEIGHTS[weights]}
    found = incremental(values, 6, **transforms)
    assert found.U.dtype == dtype
    assert_is_nearly_best(found, values, **transforms)


@settings(max_examples=40)
@given(
    st.integers(2, 70),
    st.integers(2, 260),
    st.integers(1, 8),
    st.sampled_from([None, "rows", "columns"]),
    st.sampled_from([1e-150, 1, 1e150]),
)
def test_the_reported_error_is_true_for_any_shape_and_unit(rows, cols, k, center, unit):
    values, k = gaussian(rows, cols) * 0.9 ** np.arange(rows)[:, None], min(k, rows - 1, cols - 1)
    found, plain = incremental(values * unit, k, center=center), Plain(values, center)
    for vectors in (found.U, found.V):
        np.testing.assert_allclose(vectors.T @ vectors, np.eye(k), atol=1e-10)
    reported = 1 - found.explained_variance_ratio.sum()
    assert plain.error(product(found) / unit) ** 2 == pytest.approx(reported, abs=1e-10)
    np.testing.assert_allclose(found.s / unit, plain.s[:k], rtol=0.01)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_single_precision_does_not_overflow(unit):
    values = (A * unit).astype(np.float32)
    found = incremental(values, 5, center="rows")
    np.testing.assert_allclose(found.s, Plain(values, "rows").s[:5], rtol=0.01)


def test_a_large_mean_costs_single_precision_no_digits():
    values = (A + 1e5).astype(np.float32)
    found = incremental(values, 5, center="rows")
    assert found.info["precision"] == "single"
    assert_is_nearly_best(found, values, center="rows")


@pytest.mark.parametrize(("dtype", "decades"), [(np.float64, 11), (np.float32, 4.5)])
def test_a_steep_spectrum_is_resolved_as_far_as_by_the_other_solvers(dtype, decades):
    spectrum = np.logspace(0, -2 * decades, 41)
    values = with_spectrum(300, 400, spectrum, dtype=dtype)
    np.testing.assert_allclose(incremental(values, 21).s, spectrum[:21], rtol=0.01)
    with pytest.warns(DistdeimWarning, match="numerical rank"):
        ranks = [len(distdeim.svd(values, 40, solver=x).s) for x in ("incremental", "streaming")]
    assert ranks[0] == ranks[1]


@pytest.mark.parametrize("tol", [0.5, 0.2, 0.05])
def test_a_tolerance_is_met_in_one_pass_at_nearly_the_lowest_rank(tmp_path, tol):
    found = incremental(by_step(tmp_path / "A", A, 10), tol=tol, center="rows")
    plain = Plain(A, "rows")
    assert plain.error(product(found)) <= tol
    assert len(found.s) <= plain.rank_for(tol) + 1
    assert found.info["passes"] == 1


def test_a_tolerance_that_k_prevents_is_warned_of():
    with pytest.warns(DistdeimWarning, match="above tol=0.01. Raise k"):
        assert len(incremental(A, 4, tol=0.01, center="rows").s) == 4


@pytest.mark.parametrize("center", [None, "rows", "columns"])
@pytest.mark.parametrize("absent", [[], [0, 1, 150], list(range(70))], ids=["none", "few", "first"])
def test_masked_rows_and_missing_snapshots_are_found_in_the_same_pass(tmp_path, center, absent):
    values = A - 280
    values[::9], values[:, absent] = np.nan, np.nan
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = incremental(by_step(tmp_path / "A", values, 10), 5, center=center)
        exact = distdeim.svd(values, 5, center=center, solver="exact")
    assert len(caught) % 2 == 0  # Both solvers warn alike.
    assert found.info["passes"] == 1
    assert_is_nearly_best(found, values, center=center)
    np.testing.assert_array_equal(np.isnan(found.U), np.isnan(exact.U))
    np.testing.assert_array_equal(np.isnan(found.V), np.isnan(exact.V))


@pytest.mark.parametrize("col", [0, 17, 299])
@pytest.mark.parametrize(("value", "kind"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_a_stray_entry_is_named(col, value, kind):
    values = A.copy()
    values[31, col] = value
    with pytest.raises(InputError, match=rf"{kind}.*row 31, column {col}\b"):
        incremental(values, 5, center="rows")


def test_several_variables_are_scaled_and_weighted_by_area():
    other = 100 * weather(300, seed=1)
    data = xr.Dataset({"T": labelled(A), "p": labelled(other)})
    options = {"center": "rows", "scale": "variables"}
    found = incremental(
        data, 6, key=["T", "p"], row_dims=("lat", "lon"), weights="coslat", **options
    )
    area = np.tile(np.repeat(np.cos(np.radians(LAT)), len(LON)), 2)
    ends = [len(A), 2 * len(A)]
    assert_is_nearly_best(found, np.vstack([A, other]), weights=area, ends=ends, **options)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (A, {"gaps": "fill"}, "gaps='fill'"),
        (scipy.sparse.csr_array(A), {}, "a sparse matrix"),
        (aslinearoperator(A), {}, "a LinearOperator"),
    ],
)
def test_what_it_cannot_do_is_refused(data, options, cause):
    with pytest.raises(InputError, match=f"does not combine with {cause}"):
        incremental(data, 5, **options)


def test_a_constant_field_has_no_modes():
    with pytest.raises(InputError, match="zero"):
        incremental(np.full((50, 200), 280.0), 3, center="rows")


def currents(data):
    with zipfile.ZipFile(data / "globcurrent_2002.zip") as archive:
        names = sorted(name for name in archive.namelist() if name.endswith(".nc"))
        days = [xr.load_dataset(archive.read(name), decode_times=False) for name in names]
    return np.concatenate([day["eastward_eulerian_current_velocity"] for day in days])


REAL_FIELDS = {
    "currents": currents,
    "air": lambda data: xr.load_dataset(data / "A1B_north_america.nc").air_temperature.values,
    "climate": lambda data: (
        xr.load_dataset(
            data / "TREFHT.B06.57.atm.1890-1999ANN.nc", decode_times=False
        ).TREFHT.values
    ),
}


def real_fields(data):
    """Yield each field as a matrix, without its land."""
    for read in REAL_FIELDS.values():
        field = read(data)
        values = field.reshape(len(field), -1).T
        yield values[~np.isnan(values).any(axis=1)]


def svd_losses(data):
    """Return the errors of the values and of the projections, of one run and of twelve updates."""
    losses = []
    for values in real_fields(data):
        centred = values - values.mean(axis=1, keepdims=True, dtype=float)
        exact = np.linalg.svdvals(centred)
        for k in (10, 30):
            first, *later = np.array_split(values, 13, axis=1)
            with warnings.catch_warnings(action="ignore", category=DistdeimWarning):
                updated = distdeim.svd(iter([first]), k, center="rows")
                for part in later:
                    updated = updated.update(part)
            both, best = (incremental(values, k, center="rows"), updated), norm(exact[k:])
            worst = [np.abs(found.s / exact[:k] - 1).max() for found in both]
            losses.append([worst, [norm(centred - product(found)) / best for found in both]])
    return np.array(losses).transpose(1, 2, 0)


@pytest.mark.slow
def test_on_real_fields_one_run_and_twelve_updates_are_nearly_best(data):
    of_values, of_projections = svd_losses(data)
    assert of_values.max() <= 0.01
    assert of_projections.max() <= 1.002


def cur_losses(data):
    """Return the errors over those from the exact SVD: by time step, and by one sketch."""
    losses = []
    for values in real_fields(data):
        for k in (10, 20, 30):
            # These are the spare modes that ``auto`` keeps for a CUR.
            routes = {"svd": "incremental", "n_oversamples": k // 2}, {"svd": "streaming"}
            exact = distdeim.cur(values, k, center="rows", svd="exact").error("fro")
            errors = [distdeim.cur(values, k, center="rows", **x).error("fro") for x in routes]
            losses.append(np.array(errors) / exact)
    return np.array(losses).T


@pytest.mark.slow
def test_on_real_fields_cur_is_as_accurate_as_from_one_sketch(data):
    by_step, by_sketch = cur_losses(data)
    assert by_step.mean() <= by_sketch.mean() + 0.01
    assert by_step.max() <= 1.07


@pytest.mark.parametrize(
    ("values", "precision"),
    [
        (A + 1e9, "mixed"),
        (A * 1e60, "double"),
        (with_spectrum(240, 300, np.logspace(0, -10, 40)), "double"),
    ],
    ids=["large mean", "huge", "steep"],
)
def test_cur_merges_double_input_in_single_precision_only_where_that_is_safe(values, precision):
    found = distdeim.cur(values, 12, svd="incremental", center="rows")
    assert found.info["precision"] == precision
    exact = distdeim.cur(values, 12, svd="exact", center="rows")
    assert found.error("fro") <= 1.05 * exact.error("fro")
