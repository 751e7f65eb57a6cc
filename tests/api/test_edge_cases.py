"""Input that looks as if it could be an error, and is not."""

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import distdeim
from tests import serial
from tests.api.checks import SOLVERS, assert_is_cur_of, assert_is_the_papers_cur, decaying, dense
from tests.matrices import gaussian, orthonormal, stored

every_method = pytest.mark.parametrize("method", serial.METHODS)
every_solver = pytest.mark.parametrize("solver", SOLVERS)


def assert_selects_as_the_paper(held, U, k, b, method):
    expected = serial.select(U, k, b, method).tolist()
    assert list(distdeim.select(held, k, b, method=method)) == expected
    rough = distdeim.select(held, k, b, method=method, exact=False)
    assert len(set(rough)) == k
    assert np.linalg.matrix_rank(U[rough][:, :k]) == k


@every_method
def test_a_b_above_k_means_one_block(method):
    U = orthonormal(80, 6)
    huge, whole = (list(distdeim.select(U, 6, b, method=method)) for b in (10**12, 6))
    assert huge == whole == serial.select(U, 6, 6, method).tolist()


def test_numpy_integers_are_integers():
    U = orthonormal(80, 6)
    selection = distdeim.select(U, np.uint8(5), np.int64(2))
    assert list(selection) == serial.select(U, 5, 2, "block-qr").tolist()


@every_method
def test_a_single_column_gives_its_largest_entry(method):
    assert list(distdeim.select(np.array([[0.1], [-0.9], [0.4]]), method=method)) == [1]
    with pytest.warns(distdeim.DistdeimWarning, match="more columns than rows"):
        assert list(distdeim.select(np.array([[2.0, 3.0]]), 1, method=method)) == [0]


@every_solver
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1)])
def test_a_single_row_or_column_is_reproduced(solver, shape):
    A = gaussian(*shape)
    result = distdeim.cur(A, 1, svd=solver)
    assert (result.rows[0], result.cols[0]) == np.unravel_index(np.abs(A).argmax(), shape)
    assert_is_cur_of(result, A)
    assert dense(result.reconstruct()) == pytest.approx(A)


@every_solver
@pytest.mark.parametrize("shape", [(30, 7), (7, 30), (7, 7)])
def test_the_largest_k_reproduces_the_matrix(solver, shape):
    A = gaussian(*shape)
    result = distdeim.cur(A, 7, 3, svd=solver)
    assert_is_cur_of(result, A)
    assert result.error(2) < 1e-13
    assert result.error(2) <= result.bound < 1e-12


@pytest.mark.parametrize("shape", [(1, 9), (9, 1), (30, 7), (7, 7)])
def test_a_sparse_matrix_takes_the_largest_k_too(shape):
    A = gaussian(*shape)
    assert_is_cur_of(distdeim.cur(sparse.csr_array(A), min(shape), svd="exact"), A)


@every_method
def test_chunks_may_have_fewer_rows_than_b(method):
    U = orthonormal(21, 7)
    assert_selects_as_the_paper(da.from_array(U, (2, -1)), U, 7, 5, method)


@every_method
def test_chunks_may_be_empty_or_all_zero(method):
    U = np.zeros((80, 7))
    U[20:40], U[60:] = np.split(orthonormal(40, 7), 2)
    held = da.from_array(U, ((0, 20, 20, 0, 20, 20, 0), -1))
    assert_selects_as_the_paper(held, U, 7, 3, method)


@every_solver
def test_chunks_that_a_store_never_wrote_are_zeros(tmp_path, solver):
    A = np.zeros((200, 12))
    A[100:150] = decaying(50, 12)
    path = stored(tmp_path / "A.zarr", A, (50, 12))
    assert len(list((tmp_path / "A.zarr" / "c").iterdir())) == 1
    assert_is_the_papers_cur(distdeim.cur(path, 5, 2, svd=solver), A, 5, 2)


@every_method
def test_of_duplicated_rows_the_first_is_taken(method):
    U = np.tile(orthonormal(25, 7), (3, 1)) / np.sqrt(3)
    assert_selects_as_the_paper(da.from_array(U, (20, -1)), U, 7, 3, method)
    assert max(distdeim.select(U, 7, 3, method=method)) < 25


@every_solver
def test_duplicated_rows_and_columns_are_never_taken_twice(solver):
    A = np.tile(decaying(30, 10), (2, 2))
    result = distdeim.cur(A, 6, 3, svd=solver)
    assert len(set(result.rows % 30)) == len(set(result.cols % 10)) == 6
    assert_is_cur_of(result, A)


SCALES = [(np.float32, 1e20), (np.float32, 1e-20), (np.float64, 1e200), (np.float64, 1e-200)]


@every_method
@pytest.mark.parametrize(("dtype", "scale"), SCALES)
def test_scale_changes_no_index(method, dtype, scale):
    U = orthonormal(90, 9)
    scaled = (U * scale).astype(dtype)
    selection = distdeim.select(scaled, 9, 4, method=method)
    assert list(selection) == serial.select(U, 9, 4, method).tolist()
    assert selection.eta == pytest.approx(np.linalg.norm(np.linalg.inv(U[selection]), 2), rel=1e-5)


@every_solver
@pytest.mark.parametrize(("dtype", "scale"), SCALES)
def test_scale_changes_no_relative_error(solver, dtype, scale):
    A = decaying(90, 20)
    expected = distdeim.cur(A, 6, 3, svd="exact")
    result = distdeim.cur((A * scale).astype(dtype), 6, 3, svd=solver)
    assert result.rows.tolist() == expected.rows.tolist()
    assert result.cols.tolist() == expected.cols.tolist()
    assert result.M * scale == pytest.approx(expected.M, rel=1e-3)
    assert result.bound == pytest.approx(expected.bound, rel=1e-4)
    for norm in (2, "fro"):
        assert result.error(norm) == pytest.approx(expected.error(norm), rel=1e-4)
    assert dense(result.reconstruct()) / scale == pytest.approx(
        dense(expected.reconstruct()), abs=1e-6
    )
