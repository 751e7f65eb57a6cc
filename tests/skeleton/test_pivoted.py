"""``cur(method="pivoted-qr")`` against LAPACK's geqp3."""

from functools import partial

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import distdeim
from tests import serial
from tests.matrices import gaussian, stored
from tests.skeleton.cases import chunked, decaying, indices, problems, pulses, scattered, values

pivoted = partial(distdeim.cur, method="pivoted-qr")


def lapack(matrix, k):
    sides = matrix.conj().T, matrix
    return tuple(scipy.linalg.qr(side, pivoting=True, mode="r")[1][:k].tolist() for side in sides)


@settings(max_examples=25)
@given(problems(), st.integers(1, 20))
def test_the_pivots_are_lapacks_on_any_chunking(problem, k):
    matrix, pieces, center = problem
    expected = lapack(values(matrix, center), k)
    for form in (matrix, pieces):
        assert indices(pivoted(form, k, center=center)) == expected


@pytest.mark.sampled(2)
@pytest.mark.parametrize("sparse", [False, True])
def test_the_pivots_are_lapacks_where_squares_cancel(sparse):
    matrix = decaying(300, 200, 1e-120)  # A factor of 4 for each singular value.
    form = scipy.sparse.csr_array(matrix) if sparse else matrix
    assert indices(pivoted(chunked(form, (70, 200)), 18)) == lapack(matrix, 18)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("matrix", [pulses(900, 600), gaussian(900, 600)], ids=["smooth", "flat"])
def test_a_stored_matrix_takes_fewer_passes_than_it_has_pivots(tmp_path, matrix):
    found = pivoted(stored(tmp_path / "A.zarr", matrix, (100, 600)), 20)
    assert indices(found) == lapack(matrix, 20)
    assert found.info["passes"] < 20


def test_the_first_of_equal_rows_and_columns_wins():
    matrix = gaussian(70, 60)
    assert indices(pivoted(chunked(np.tile(matrix, (3, 2)), 50), 12)) == lapack(matrix, 12)


def test_excluded_rows_and_columns_still_count_in_the_other_sides_norms():
    matrix = gaussian(200, 150)
    found = pivoted(matrix, 10, exclude_rows=range(100, 200), exclude_cols=range(120, 150))
    assert indices(found) == (lapack(matrix[:100], 10)[0], lapack(matrix[:, :120], 10)[1])


def test_including_the_first_pivots_gives_the_rest():
    matrix = gaussian(200, 150, dtype=complex)
    rows, cols = lapack(matrix, 12)
    found = pivoted(matrix, 12, include_rows=rows[:5], include_cols=cols[:3])
    assert indices(found) == (rows, cols)


@pytest.mark.parametrize("form", [np.asarray, np.float32, scipy.sparse.csr_array])
def test_it_stops_at_the_numerical_rank(form):
    matrix = gaussian(200, 6) @ gaussian(6, 150, 1)
    with pytest.warns(distdeim.DistdeimWarning, match="rank .* is 6, below k=10"):
        found = pivoted(form(matrix), 10)
    assert indices(found) == lapack(matrix, 6)
    assert found.error("fro") < 1e-6


def test_it_has_an_error_but_no_bound():
    matrix = scattered(200, 120)
    found = pivoted(matrix, 8)
    assert found.eta is found.bound is found.info["solver"] is None
    assert scipy.sparse.issparse(found.C)
    assert found.error(2) == pytest.approx(serial.cur_error(values(matrix), *indices(found), 2))


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (np.zeros((9, 5)), {}, "is zero"),
        (np.ones((9, 5)), {"center": "rows"}, "zero once it is centred"),
        (np.eye(9, 5), {"exclude_rows": range(5)}, "usable part of .* is zero"),
        (np.eye(9, 5), {"svd": "exact"}, "uses no SVD"),
        (np.where(np.eye(9, 5), np.inf, 1), {}, "infinity at row 0, column 0"),
    ],
)
def test_unusable_input_is_explained(matrix, options, message):
    with pytest.raises(distdeim.InputError, match=message):
        pivoted(matrix, 2, **options)


def test_select_does_not_take_it():
    with pytest.raises(distdeim.InputError, match="pivoted-qr"):
        distdeim.select(np.eye(4), method="pivoted-qr")


@pytest.mark.sampled(4)
@pytest.mark.parametrize("name", ["young1c.mtx", "west0479.mtx", "burgers_shock.mat", "NLS.mat"])
def test_each_pivot_of_a_real_matrix_has_the_largest_residual(data, name):
    """These have symmetries, so that rounding decides which of the tied pivots LAPACK takes."""
    key = {"burgers_shock.mat": "usol", "NLS.mat": "uu"}.get(name)
    matrix = scipy.io.loadmat(data / name)[key] if key else scipy.io.mmread(data / name).toarray()
    found = pivoted(data / name, 15, key=key)
    for side, picks in ((matrix.T, found.rows), (matrix, found.cols)):
        for pick in picks:
            norms = np.linalg.norm(side, axis=0)
            assert norms[pick] == pytest.approx(norms.max(), rel=1e-8)
            unit = side[:, pick] / norms[pick]
            side = side - np.outer(unit, unit.conj() @ side)
