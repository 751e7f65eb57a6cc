"""What is refused, with which words, and what only looks as if it should be."""

import warnings

import dask.array as da
import numpy as np
import pytest
import zarr
from scipy import sparse

import distdeim
from distdeim import DistdeimWarning, InputError
from tests import serial
from tests.api.checks import SOLVERS, assert_is_cur_of
from tests.matrices import gaussian, orthonormal, stored, with_spectrum

U = orthonormal(60, 8)
every_function = pytest.mark.parametrize("call", [distdeim.select, distdeim.svd, distdeim.cur])
selecting = pytest.mark.parametrize("call", [distdeim.select, distdeim.cur])
factoring = pytest.mark.parametrize("call", [distdeim.svd, distdeim.cur])


def refusal(call, *arguments, **options):
    """Return the message, which the command line must be able to print as one line."""
    with pytest.raises(InputError) as caught:
        call(*arguments, **options)
    assert isinstance(caught.value, ValueError)
    assert "\n" not in str(caught.value)
    return str(caught.value)


@every_function
@pytest.mark.parametrize("name", ["absent.zarr", "absent.npy", "absent", "no/such/folder.npz"])
def test_a_missing_path_is_named_and_not_created(call, name, tmp_path):
    assert str(tmp_path / name) in refusal(call, tmp_path / name, 2)
    assert not list(tmp_path.iterdir())


NO_MATRICES = {
    "none": None,
    "number": 3.5,
    "dict": {"a": 1},
    "function": len,
    "scalar-array": np.array(1.0),
    "text": np.array([["a", "b"], ["c", "d"]]),
    "objects": np.array([[None, {}], [1, 2]], object),
    "dates": np.zeros((3, 3), "datetime64[s]"),
    "records": np.zeros((3, 3), [("x", float), ("y", float)]),
    "ragged": [[1.0, 2.0], [3.0]],
    "cube": np.ones((4, 4, 4)),
    "no-rows": np.empty((0, 5)),
    "no-columns": np.empty((5, 0)),
    "empty-sparse": sparse.csr_array((0, 5)),
    "empty-dask": da.zeros((0, 5)),
}


@every_function
@pytest.mark.parametrize("thing", NO_MATRICES.values(), ids=NO_MATRICES)
def test_what_is_no_matrix_or_empty_is_refused(call, thing):
    assert refusal(call, thing, 1)


@every_function
def test_files_that_hold_no_matrix_are_refused_by_name(call, tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "blank.npy").touch()
    (tmp_path / "noise.npz").write_bytes(np.random.default_rng(0).bytes(500))
    zarr.create_group(tmp_path / "group.zarr")
    zarr.create_array(tmp_path / "empty.zarr", shape=(0, 4), chunks=(2, 2), dtype="f8")
    for path in tmp_path.iterdir():
        assert path.name in refusal(call, path, 1)


@every_function
@pytest.mark.parametrize("k", [0, -1, 9, 10**30, 2.0, 2.5, "3", True, np.nan, [2]], ids=repr)
def test_a_bad_k_is_quoted(call, k):
    assert f"k={k!r}" in refusal(call, U, k)


@every_function
def test_k_is_limited_by_the_rows_too(call):
    with warnings.catch_warnings(action="ignore"):  # select also warns that the basis is wide.
        assert "k <= 8" in refusal(call, U.T, 9)


def test_cur_needs_to_be_told_how_much_to_keep():
    assert "k" in refusal(distdeim.cur, U)


@selecting
@pytest.mark.parametrize("b", [0, -3, 2.0, "2", True, None, "auto"], ids=repr)
def test_a_bad_b_is_quoted(call, b):
    assert f"b={b!r}" in refusal(call, U, 4, b)


@selecting
def test_an_unknown_method_lists_the_known_ones(call):
    message = refusal(call, U, 4, method="block_qr")
    assert "Did you mean 'block-qr'" in message
    assert all(method in message for method in serial.METHODS)


@selecting
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("method", None),
        ("delta", -0.1),
        ("delta", np.nan),
        ("delta", "0.1"),
        ("rho", 0),
        ("rho", 1.5),
        ("exact", "false"),
    ],
)
def test_a_bad_option_of_selection_is_quoted(call, name, value):
    assert f"{name}={value!r}" in refusal(call, U, 4, **{name: value})


@factoring
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("center", "both"),
        ("center", True),
        ("seed", -1),
        ("seed", 0.5),
        ("n_iter", -1),
        ("n_oversamples", 1.5),
    ],
)
def test_a_bad_option_of_the_svd_is_quoted(call, name, value):
    assert f"{name}={value!r}" in refusal(call, U, 4, **{name: value})


@every_function
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("memory", "plenty"),
        ("memory", -5),
        ("memory", 0),
        ("memory", 100),
        ("client", 8786),
        ("out", 5),
        ("overwrite", "no"),
        ("scratch", 5),
        ("progress", "no"),
        ("storage_options", "anon"),
        ("key", "A"),
    ],
)
def test_a_bad_setting_is_named(call, name, value):
    assert name in refusal(call, U, 4, **{name: value})


def test_an_unknown_solver_lists_the_known_ones():
    assert "streaming" in refusal(distdeim.svd, U, 4, solver="lapack")
    assert "streaming" in refusal(distdeim.cur, U, 4, svd="lapack")


@every_function
@pytest.mark.parametrize(
    ("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity"), (complex(1, np.nan), "NaN")]
)
@pytest.mark.parametrize("hold", ["numpy", "dask", "sparse"])
def test_a_value_that_is_not_finite_is_located(call, value, word, hold):
    A = U.astype(type(value))
    A[41, 7] = value
    held = {"numpy": A, "dask": da.from_array(A, (25, 5)), "sparse": sparse.csc_array(A)}[hold]
    assert f"{word} at row 41, column 7" in refusal(call, held, 8)


@pytest.mark.parametrize("method", serial.METHODS)
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("place", [(0, 0), (59, 7)])
def test_every_method_finds_nan_in_a_store(tmp_path, method, exact, place):
    A = U.copy()
    A[place] = np.nan
    path = stored(tmp_path / "U.zarr", A, (30, 8))
    message = refusal(distdeim.select, path, 8, 3, method=method, exact=exact)
    assert "U.zarr" in message
    assert "NaN at row {}, column {}".format(*place) in message


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("center", [None, "columns", "rows"])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_every_solver_locates_a_fault_in_a_wide_matrix(solver, center, value, word):
    A = gaussian(12, 70)
    A[3, 55] = value
    message = refusal(distdeim.cur, A, 4, svd=solver, center=center)
    assert f"{word} at row 3, column 55" in message


def test_columns_of_a_basis_beyond_k_are_not_read():
    A = U.copy()
    A[5, 6] = np.nan
    assert list(distdeim.select(A, 6, 3)) == serial.select(U, 6, 3, "block-qr").tolist()


@pytest.mark.parametrize("method", serial.METHODS)
@pytest.mark.parametrize("fault", ["zero", "zero-column", "repeated", "combined", "few-rows"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_basis_of_rank_below_k_is_refused(method, fault, dtype):
    A = U.copy()
    if fault == "zero":
        A[:] = 0
    elif fault == "few-rows":
        A = np.tile(A[:7], (9, 1))
    else:
        A[:, 6] = {"zero-column": 0, "repeated": A[:, 1], "combined": A[:, :6].sum(axis=1)}[fault]
    A = A.astype(dtype)
    assert "below k=8" in refusal(distdeim.select, A, 8, 3, method=method)
    chunked = da.from_array(A, (30, -1))
    assert "below k=8" in refusal(distdeim.select, chunked, 8, 3, method=method, exact=False)


@factoring
@pytest.mark.parametrize("hold", [np.asarray, sparse.csr_array])
def test_a_zero_matrix_has_no_factors(call, hold):
    assert "zero" in refusal(call, hold(np.zeros((200, 100))), 2)
    assert "centred" in refusal(call, hold(np.full((20, 6), 0.1)), 2, center="columns")


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_asking_for_more_than_the_rank_warns_and_returns_the_rank(solver, dtype):
    A = with_spectrum(80, 30, [3, 2, 1, 0.5], dtype=dtype)
    with pytest.warns(DistdeimWarning, match="rank .* is 4, below k=9") as caught:
        result = distdeim.cur(A, 9, 3, svd=solver)
    assert [warning.filename for warning in caught] == [__file__]
    assert len(result.rows) == result.info["k"] == 4
    assert_is_cur_of(result, A, 1e-6)
    with pytest.warns(DistdeimWarning, match="rank .* is 4"):
        assert distdeim.svd(A, 9, solver=solver).s == pytest.approx([3, 2, 1, 0.5], rel=1e-5)


def test_raw_data_given_as_a_basis_warns_and_points_to_cur():
    raw = 5 + gaussian(200, 6)
    with pytest.warns(DistdeimWarning, match="use cur"):
        selection = distdeim.select(raw, 6, 2)
    assert list(selection) == serial.select(raw, 6, 2, "block-qr").tolist()


def test_a_wide_array_is_no_basis_by_default():
    assert "row_dims=1 makes the points the rows" in refusal(distdeim.select, U.T)
