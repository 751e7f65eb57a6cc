"""``cur`` gives the paper's factorization, however the matrix is held."""

import json

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import distdeim
from distdeim import DistdeimWarning, InputError
from tests import serial
from tests.api.checks import (
    HOLDERS,
    SOLVERS,
    assert_is_cur_of,
    assert_is_the_papers_cur,
    centred,
    decaying,
    dense,
    relative,
)
from tests.matrices import gaussian, stored

shapes = pytest.mark.parametrize("shape", [(150, 30), (30, 150)], ids=["tall", "wide"])
centres = pytest.mark.parametrize("center", [None, "columns", "rows"])


def scattered(shape, dtype=float):
    values = gaussian(*shape, dtype=dtype) * 0.97 ** np.add.outer(*map(np.arange, shape))
    return values * (np.random.default_rng(1).random(shape) < 0.15)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("holder", HOLDERS)
@shapes
def test_every_holder_gives_the_papers_factors(tmp_path, holder, shape):
    A = decaying(*shape)
    assert_is_the_papers_cur(distdeim.cur(HOLDERS[holder](A, tmp_path), 8, 3), A, 8, 3)


@pytest.mark.parametrize("method", serial.METHODS)
@shapes
def test_every_method_factors_a_complex_matrix(method, shape):
    A = decaying(*shape, dtype=complex)
    assert_is_the_papers_cur(distdeim.cur(A, 8, 3, method=method), A, 8, 3, method)


def test_delta_and_rho_reach_both_selections():
    A = decaying(300, 200)
    U, _, Vh = np.linalg.svd(A, full_matrices=False)
    options = {"method": "adaptive-maxvol", "delta": 0.3, "rho": 0.7}
    result = distdeim.cur(A, 24, 6, svd="exact", **options)
    for indices, basis in ((result.rows, U), (result.cols, Vh.T)):
        assert indices.tolist() == serial.select(basis, 24, 6, **options).tolist()
        assert indices.tolist() != serial.select(basis, 24, 6, "adaptive-maxvol").tolist()


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ("f2", "f4"),
        ("f4", "f4"),
        (">f4", "f4"),
        (">f8", "f8"),
        ("g", "f8"),
        ("c8", "c8"),
        ("c16", "c16"),
        ("i1", "f8"),
        ("u8", "f8"),
        ("?", "f8"),
    ],
)
def test_c_and_r_keep_the_precision_and_m_is_double(given, kept):
    values = gaussian(70, 15, dtype=complex if "c" in given else float)
    A = (
        values > 0 if given == "?" else 30 * np.abs(values) if given in "i1 u8" else values
    ).astype(given)
    result = distdeim.cur(A, 5, 2)
    assert result.C.dtype == result.R.dtype == result.reconstruct().dtype == kept
    assert result.M.dtype == np.result_type(kept, np.float64)
    assert result.rows.dtype == result.cols.dtype == np.int64
    assert np.array_equal(result.C, A[:, result.cols])
    assert_is_the_papers_cur(result, A.astype(result.M.dtype), 5, 2)


@pytest.mark.parametrize("center", ["columns", "rows"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("hold", [np.asarray, sparse.csr_array, lambda A: da.from_array(A, 60)])
@shapes
def test_centring_equals_subtracting_the_means_first(center, dtype, hold, shape):
    A = scattered(shape, dtype)
    result = distdeim.cur(hold(A), 6, 4, center=center)
    assert result.mean == pytest.approx(A.mean(axis=int(center == "rows")))
    assert isinstance(result.C, np.ndarray)
    assert isinstance(result.R, np.ndarray)
    assert_is_the_papers_cur(result, centred(A, center), 6, 4)
    expected = result.C @ result.M @ result.R + (A - centred(A, center))
    assert relative(dense(result.reconstruct()) - expected, A) < 1e-12


@pytest.mark.parametrize("solver", SOLVERS)
def test_centring_survives_means_far_above_the_variation(solver):
    A = decaying(150, 20) + 1e6 * np.arange(1, 21)
    result = distdeim.cur(A, 6, 3, center="columns", svd=solver)
    assert_is_the_papers_cur(result, centred(A, "columns"), 6, 3, tolerance=1e-5)


SPARSE = [sparse.csr_array, sparse.csc_array, sparse.coo_matrix, sparse.lil_array]


@pytest.mark.parametrize("hold", SPARSE)
@pytest.mark.parametrize(
    ("shape", "dtype"), [((150, 30), float), ((30, 150), complex), ((110, 90), float)]
)
def test_a_sparse_matrix_has_sparse_factors(hold, shape, dtype):
    A = scattered(shape, dtype)
    result = distdeim.cur(hold(A), 6, 4, svd="exact")
    assert result.C.nnz == np.count_nonzero(A[:, result.cols])
    assert result.R.nnz == np.count_nonzero(A[result.rows])
    assert_is_the_papers_cur(result, A, 6, 4)
    assert relative(dense(result.reconstruct()) - result.C @ result.M @ result.R, A) < 1e-12


def test_repeated_entries_of_a_sparse_matrix_add_up():
    A = sparse.csr_array(scattered((60, 20)))
    halves = (np.repeat(A.data / 2, 2), np.repeat(A.indices, 2), 2 * A.indptr)
    assert_is_the_papers_cur(distdeim.cur(sparse.csr_array(halves, A.shape), 5, 2), A, 5, 2)


@pytest.mark.parametrize("A", [decaying(60, 20, dtype=complex), sparse.csr_array(decaying(60, 20))])
def test_dask_ml_hands_complex_and_sparse_input_to_the_streaming_solver(A):
    with pytest.warns(DistdeimWarning, match="streaming"):
        result = distdeim.cur(A, 5, 2, svd="dask-ml")
    assert result.info["solver"] == "streaming"
    assert_is_the_papers_cur(result, A, 5, 2)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("solver", SOLVERS)
@shapes
@centres
def test_missing_rows_and_columns_are_left_out_and_indices_stay_the_originals(
    solver, shape, center
):
    A = decaying(*shape) + 0.1
    gaps = [0, 7, 8, 29], [3, 20]
    rows, cols = (np.setdiff1d(range(n), lost) for n, lost in zip(shape, gaps, strict=True))
    clean = distdeim.cur(A[np.ix_(rows, cols)], 6, 3, svd="exact", center=center)
    A[gaps[0]] = A[:, gaps[1]] = np.nan
    with pytest.warns(DistdeimWarning, match=f"4 of {shape[0]} rows and 2 of {shape[1]} columns"):
        result = distdeim.cur(A, 6, 3, svd=solver, center=center, n_oversamples=30)
    assert (result.missing_rows.tolist(), result.missing_cols.tolist()) == gaps
    assert result.rows.tolist() == rows[clean.rows].tolist()
    assert result.cols.tolist() == cols[clean.cols].tolist()
    for norm in (2, "fro"):
        assert result.error(norm) == pytest.approx(clean.error(norm))
    expected = np.zeros(shape)
    expected[np.ix_(rows, cols)] = clean.reconstruct()
    assert dense(result.reconstruct()) == pytest.approx(expected)


def test_masked_values_are_never_taken_for_data():
    A = decaying(80, 20)
    A[10:20] = 1e20
    with pytest.warns(DistdeimWarning, match="10 of 80 rows"):
        result = distdeim.cur(np.ma.masked_equal(A, 1e20), 6, 3)
    A[10:20] = 0
    assert_is_the_papers_cur(result, A, 6, 3)


def test_a_gap_beside_missing_rows_is_located():
    A = decaying(80, 20)
    A[10:20] = A[33, 4] = np.nan
    with pytest.raises(InputError, match="row 33, column 4"):
        distdeim.cur(A, 6)


@pytest.mark.parametrize("dtype", [float, complex])
@shapes
@centres
def test_one_svd_serves_every_smaller_k(shape, center, dtype):
    A = decaying(*shape, dtype=dtype) + 0.1
    decomposition = distdeim.svd(A, 12, center=center)
    for k in (5, 12):
        result = distdeim.cur(A, k, 3, svd=decomposition)
        assert_is_the_papers_cur(result, centred(A, center), k, 3)
        assert result.bound == pytest.approx(distdeim.cur(A, k, 3, center=center).bound)


@pytest.mark.parametrize("spell", [str, lambda path: path], ids=["text", "path"])
def test_a_stored_svd_saves_its_passes(tmp_path, spell):
    A = decaying()
    path = stored(tmp_path / "A.zarr", A, (100, 40))
    distdeim.svd(path, 12, out=tmp_path / "svd.zarr")
    result = distdeim.cur(path, 8, 3, svd=spell(tmp_path / "svd.zarr"))
    assert_is_the_papers_cur(result, A, 8, 3)
    assert result.info["passes"] <= 2


def test_an_svd_that_does_not_fit_is_refused(tmp_path):
    A = decaying(60, 20)
    decomposition = distdeim.svd(A, 5)
    with pytest.raises(InputError, match="shape"):
        distdeim.cur(A[1:], 5, svd=decomposition)
    with pytest.raises(InputError, match="k=6"):
        distdeim.cur(A, 6, svd=decomposition)
    with pytest.raises(InputError, match="center"):
        distdeim.cur(A, 5, svd=decomposition, center="rows")
    with pytest.raises(InputError, match="absent"):
        distdeim.cur(A, 5, svd=tmp_path / "absent.zarr")
    distdeim.cur(A, 5, out=tmp_path / "cur.zarr")
    with pytest.raises(InputError, match="not an SVD"):
        distdeim.cur(A, 5, svd=tmp_path / "cur.zarr")


def test_the_svd_of_another_matrix_still_gives_true_errors():
    A, other = decaying(60, 20), 1e3 * decaying(60, 20, seed=5)
    assert_is_cur_of(distdeim.cur(A, 5, svd=distdeim.svd(other, 5)), A)


@shapes
def test_a_given_svd_does_not_hide_nan(shape):
    A = decaying(*shape)
    decomposition = distdeim.svd(A, 5)
    A[11, 13] = np.nan
    with pytest.raises(InputError, match="NaN at row 11, column 13"):
        distdeim.cur(A, 5, svd=decomposition)


@pytest.mark.parametrize("wide", [False, True])
def test_a_tall_factor_beyond_the_budget_is_lazy_and_outlives_its_job(tmp_path, wide):
    A = decaying(12000, 24)
    A, chunks = (A.T, (24, 1000)) if wide else (A, (1000, 24))
    result = distdeim.cur(stored(tmp_path / "A.zarr", A, chunks), 12, 4, memory=A.nbytes)
    assert isinstance(result.R if wide else result.C, da.Array)
    assert isinstance(result.reconstruct(), da.Array)
    assert_is_the_papers_cur(result, A, 12, 4)
    assert relative(A - dense(result.reconstruct()), A) == pytest.approx(result.error("fro"))


@pytest.mark.parametrize("norm", [1, "nuc", None, True])
def test_other_norms_are_refused(norm):
    with pytest.raises(InputError, match="2 or 'fro'"):
        distdeim.cur(decaying(20, 6), 2).error(norm)


def test_info_says_what_ran_and_is_json():
    info = distdeim.cur(decaying(), np.int64(7), 3, method="block-maxvol", seed=4).info
    assert json.loads(json.dumps(info, allow_nan=False)) == info
    expected = {"method": "block-maxvol", "k": 7, "b": 3, "seed": 4, "solver": "exact"}
    assert {name: info[name] for name in expected} == expected
    assert info["versions"]["distdeim"] == distdeim.__version__
    assert info["passes"] > 0
    assert info["seconds"] > 0
