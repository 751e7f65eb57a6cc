"""Every method gives the indices of the paper's pseudocode, however the rows are cut."""

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import distdeim
from tests import serial
from tests.matrices import orthonormal, smooth, stored, symmetric_grid

DTYPES = [np.float64, np.float32, np.complex128, np.complex64]


@st.composite
def problems(draw, most_rows=700):
    """A basis, k, b and a chunk shape."""
    cols = draw(st.integers(1, 45))
    rows, seed = draw(st.integers(cols, most_rows)), draw(st.integers(0, 999))
    kind = draw(st.sampled_from(["random", "random", "smooth", "uneven"]))
    if kind == "smooth" and rows > 8 * cols:
        basis = smooth(rows, cols, seed)
    else:
        basis = orthonormal(rows, cols, seed, draw(st.sampled_from(DTYPES)))
    if kind == "uneven":  # Row norms over three decades.
        sizes = 10 ** np.random.default_rng(seed).uniform(-3, 0, (rows, 1))
        basis = np.linalg.qr(sizes * basis).Q.astype(basis.dtype)
    k = draw(st.one_of(st.just(cols), st.integers(1, cols)))
    chunks = draw(st.integers(max(1, rows // 40), rows)), draw(st.integers(-(-cols // 3), cols))
    return basis, k, draw(st.integers(1, 40)), chunks


def assert_serial(source, basis, k, b, method, **options):
    selection = distdeim.select(source, k, b, method=method, **options)
    np.testing.assert_array_equal(selection.indices, serial.select(basis, k, b, method))


@pytest.mark.sampled(5)
@pytest.mark.parametrize("method", serial.METHODS)
@settings(max_examples=12)
@given(problem=problems())
def test_indices_equal_the_serial_ones_on_threads(tmp_path_factory, kernels, method, problem):
    basis, k, b, chunks = problem
    assert_serial(basis, basis, k, b, method)
    assert_serial(np.asfortranarray(basis), basis, k, b, method)
    assert_serial(stored(tmp_path_factory.mktemp("U"), basis, chunks), basis, k, b, method)


@pytest.mark.slow
@pytest.mark.parametrize("method", serial.METHODS)
@settings(max_examples=60)
@given(problem=problems(most_rows=6000), memory=st.sampled_from([None, "2MB", "6MB"]))
def test_indices_equal_the_serial_ones_in_any_budget(kernels, method, problem, memory):
    basis, k, b, chunks = problem
    chunks = (min(chunks[0], 300), chunks[1])
    assert_serial(basis, basis, k, b, method, memory=memory)
    assert_serial(da.from_array(basis, chunks), basis, k, b, method, memory=memory)


@pytest.mark.slow
@pytest.mark.parametrize("method", serial.METHODS)
@settings(max_examples=3)
@given(problem=problems())
def test_indices_equal_the_serial_ones_on_two_workers(tmp_path_factory, client, method, problem):
    basis, k, b, chunks = problem
    assert_serial(stored(tmp_path_factory.mktemp("U"), basis, chunks), basis, k, b, method)


@pytest.mark.slow
@pytest.mark.parametrize("method", serial.METHODS)
@settings(max_examples=8)
@given(problem=problems(most_rows=3000), lazy=st.booleans())
def test_arrays_give_the_serial_indices_on_two_workers(client, method, problem, lazy):
    basis, k, b, chunks = problem
    assert_serial(da.from_array(basis, chunks) if lazy else basis, basis, k, b, method)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("method", serial.METHODS)
@pytest.mark.parametrize(("side", "k", "b"), [(21, 18, 4), (40, 36, 10)])
def test_ties_on_a_symmetric_grid_do_not_depend_on_chunking(kernels, method, side, k, b):
    basis = symmetric_grid(side, k)
    expected = serial.select(basis, k, b, method)
    for source in (basis, *(da.from_array(basis, (rows, k)) for rows in (37, side * 5, 431))):
        np.testing.assert_array_equal(distdeim.select(source, k, b, method=method), expected)


@pytest.mark.slow
@pytest.mark.parametrize("method", serial.METHODS)
@pytest.mark.parametrize("make", [orthonormal, smooth])
def test_panels_change_no_index(tmp_path, method, make):
    basis = make(2500, 70)
    assert_serial(basis, basis, 70, 4, method)
    assert_serial(stored(tmp_path, basis, (200, 70)), basis, 70, 4, method, memory="1500kB")


@pytest.mark.slow
@pytest.mark.parametrize("method", serial.METHODS)
@pytest.mark.parametrize(
    "make",
    [
        lambda: orthonormal(120_000, 40),
        lambda: smooth(120_000, 40),
        lambda: symmetric_grid(301, 40),
        lambda: np.tile(orthonormal(3000, 40), (40, 1)),
        lambda: orthonormal(4000, 200),
    ],
    ids=["random", "smooth", "symmetric", "repeated", "wide"],
)
def test_large_bases_give_the_serial_indices(kernels, method, make):
    basis = make()
    assert_serial(basis, basis, basis.shape[1], 10, method)


def test_deim_gives_the_pivots_of_lapacks_lu():
    basis = orthonormal(3000, 200)
    order = np.arange(len(basis))
    for row, other in enumerate(scipy.linalg.lu_factor(basis)[1]):
        order[[row, other]] = order[[other, row]]
    np.testing.assert_array_equal(distdeim.select(basis, method="deim"), order[:200])


def test_qdeim_gives_the_pivots_of_lapacks_qr():
    basis = orthonormal(3000, 200)
    pivots = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1]
    np.testing.assert_array_equal(distdeim.select(basis, method="qdeim"), pivots[:200])


@pytest.mark.sampled(3)
@pytest.mark.parametrize("method", serial.METHODS)
def test_a_plain_tournament_takes_fewer_rounds_for_a_similar_constant(tmp_path, method):
    basis = orthonormal(6000, 36)
    path = stored(tmp_path, basis, (100, 36))
    exact, plain = (distdeim.select(path, 36, 6, method=method, exact=e) for e in (True, False))
    assert len(set(plain)) == 36
    assert plain.eta < 2 * exact.eta
    if not method.startswith("adaptive"):
        assert plain.info["rounds"] <= exact.info["rounds"]


@pytest.mark.parametrize(
    ("method", "setting"),
    [
        ("block-maxvol", {"delta": 0.3}),
        ("maxvol", {"delta": 0.3}),
        ("adaptive-maxvol", {"delta": 0.3}),
        ("adaptive-qr", {"rho": 0.5}),
    ],
)
def test_a_tolerance_changes_the_indices_as_in_the_serial_version(tmp_path, method, setting):
    basis = orthonormal(600, 24, 1)
    expected = serial.select(basis, 24, 8, method, **setting).tolist()
    assert expected != serial.select(basis, 24, 8, method).tolist()
    for form in (basis, stored(tmp_path / "U", basis, (70, 24))):
        assert distdeim.select(form, 24, 8, method=method, **setting).indices.tolist() == expected
