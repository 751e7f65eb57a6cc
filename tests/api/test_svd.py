"""``svd`` against LAPACK."""

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import distdeim
from distdeim import DistdeimWarning
from tests import serial
from tests.api.checks import SOLVERS, centred, decaying, dense, relative
from tests.matrices import gaussian, stored, with_spectrum


def assert_is_svd_of(result, A, tolerance=1e-10):
    U, V, k = dense(result.U), dense(result.V), len(result.s)
    left, values, right = np.linalg.svd(dense(A), full_matrices=False)
    assert result.s == pytest.approx(values[:k], rel=tolerance, abs=0)
    for vectors in (U, V):
        assert np.abs(vectors.conj().T @ vectors - np.eye(k)).max() < tolerance
    best = left[:, :k] * values[:k] @ right[:k]
    assert relative(U * result.s @ V.conj().T - best, best) < tolerance


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape", [(200, 50), (50, 200)])
@pytest.mark.parametrize("center", [None, "columns", "rows"])
def test_every_solver_finds_the_leading_triplets(solver, shape, center):
    A = decaying(*shape) + 0.01
    result = distdeim.svd(da.from_array(A, 110), 6, solver=solver, center=center)
    assert result.info["solver"] == solver
    assert (result.mean is None) == (center is None)
    assert_is_svd_of(result, centred(A, center), 1e-8)


@pytest.mark.parametrize("solver", ["exact", "streaming"])
@pytest.mark.parametrize("shape", [(120, 90), (90, 120)])
@pytest.mark.parametrize("dtype", ["f4", "c8", "c16"])
@pytest.mark.parametrize("hold", [np.asarray, sparse.csr_array])
def test_the_factors_keep_the_precision(solver, shape, dtype, hold):
    A = decaying(*shape, dtype=dtype)
    result = distdeim.svd(hold(A), 6, solver=solver)
    assert result.U.dtype == result.V.dtype == dtype
    assert result.s.dtype == A.real.dtype
    assert_is_svd_of(result, A, 1e-8 if dtype == "c16" else 1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_vectors_stay_orthonormal_over_twelve_decades(solver):
    values = np.geomspace(1, 1e-12, 20)
    result = distdeim.svd(with_spectrum(300, 60, values), 20, solver=solver)
    assert result.s == pytest.approx(values, rel=1e-3, abs=0)
    for vectors in (result.U, result.V):
        assert np.abs(vectors.T @ vectors - np.eye(20)).max() < 1e-12


def test_the_exact_solver_finds_small_values_of_a_sparse_matrix():
    values = 1e-10 ** (np.arange(100) / 11)
    result = distdeim.svd(sparse.csr_array(with_spectrum(150, 100, values)), 12, solver="exact")
    assert result.s == pytest.approx(values[:12], rel=1e-4, abs=0)


def test_the_exact_solver_finds_every_copy_of_a_repeated_value():
    block = sparse.random_array((40, 30), density=0.3, rng=0)
    A = sparse.block_diag([block] * 6, "csr")
    expected = np.linalg.svd(A.toarray(), compute_uv=False)[:14]
    assert distdeim.svd(A, 14, solver="exact").s == pytest.approx(expected, rel=1e-9)


def test_the_streaming_solver_depends_on_the_seed_and_not_on_the_chunks():
    A = gaussian(300, 80)
    whole, chunked, reseeded = (
        distdeim.svd(held, 5, solver="streaming", seed=seed)
        for held, seed in ((A, 1), (da.from_array(A, (70, 30)), 1), (A, 2))
    )
    assert np.abs(chunked.U - whole.U).max() < 1e-10
    assert np.abs(reseeded.U - whole.U).max() > 1e-3


def test_dask_ml_repeats_itself_for_a_seed():
    A = da.from_array(gaussian(300, 80), (100, -1))
    first, again, other = (distdeim.svd(A, 5, solver="dask-ml", seed=seed).s for seed in (1, 1, 2))
    assert first == pytest.approx(again, rel=1e-12)
    assert first != pytest.approx(other, rel=1e-6)


def test_dask_ml_copes_with_a_matrix_beyond_the_budget(tmp_path):
    A = decaying(6000, 60)
    path = stored(tmp_path / "A.zarr", A, (500, 60))
    result = distdeim.svd(path, 5, solver="dask-ml", memory=A.nbytes)
    assert result.info["solver"] == "dask-ml"
    assert_is_svd_of(result, A, 1e-8)


@pytest.mark.parametrize(("key", "shape"), [(None, (90, 30)), ("V", (90, 30)), ("V", (30, 90))])
def test_select_takes_an_svd_or_its_path_and_avoids_its_gaps(tmp_path, key, shape):
    A = decaying(*shape)
    A[4] = A[:, 9] = np.nan
    with pytest.warns(DistdeimWarning, match="Left out"):
        result = distdeim.svd(A, 8, out=tmp_path / "svd.zarr")
    assert_is_svd_of(result, np.nan_to_num(A))
    expected = serial.select(getattr(result, key or "U"), 6, 4, "block-qr").tolist()
    for basis in (result, tmp_path / "svd.zarr"):
        selection = distdeim.select(basis, 6, 4, key=key)
        assert list(selection) == expected
        assert selection.missing_rows.tolist() == [9 if key else 4]


@pytest.mark.parametrize(("last", "passes"), [(0.3, 3), (1e-12, 4)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_sparse_matrix_is_squared_only_where_that_loses_nothing(last, passes, dtype):
    matrix = with_spectrum(300, 40, np.geomspace(1, last, 40), dtype=dtype)
    careful, found = (
        distdeim.svd(each, 15, solver="streaming") for each in (matrix, sparse.csr_array(matrix))
    )
    np.testing.assert_allclose(found.s, careful.s, rtol=1e-10)
    assert found.info["passes"] == passes


@pytest.mark.parametrize("solver", ["streaming", "dask-ml"])
def test_oversampling_to_the_rank_makes_the_values_exact(solver):
    A = gaussian(300, 60) @ gaussian(60, 200)
    exact = np.linalg.svd(A, compute_uv=False)[:5]
    few, many = (
        distdeim.svd(A, 5, solver=solver, n_iter=0, n_oversamples=extra).s for extra in (2, 55)
    )
    np.testing.assert_allclose(many, exact, rtol=1e-8)
    assert (few < 0.999 * exact).all()
