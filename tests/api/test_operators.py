"""A SciPy ``LinearOperator`` is factored by its block products, which are counted."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import distdeim
from distdeim.convert import convert
from tests.matrices import with_spectrum

pytestmark = pytest.mark.filterwarnings("error::distdeim.DistdeimWarning")

A = with_spectrum(900, 700, 0.6 ** np.arange(60))


class Counted(LinearOperator):
    def __init__(self, values):
        super().__init__(values.dtype, values.shape)
        self.values, self.widths = values, []

    def _matmat(self, block):
        self.widths.append(block.shape[1])
        return self.values @ block

    def _rmatmat(self, block):
        self.widths.append(block.shape[1])
        return self.values.conj().T @ block


@pytest.mark.sampled(4)
@pytest.mark.parametrize("values", [A, (A + 1j * A[::-1]).T], ids=["tall", "wide and complex"])
@pytest.mark.parametrize("function", [distdeim.svd, distdeim.cur])
def test_the_result_is_that_of_the_matrix_from_a_few_block_products(function, values):
    found, expected = function(operator := Counted(values), 8), function(values, 8)
    assert found.info["products"] == sum(operator.widths) < 300
    assert found.info["block_products"] == len(operator.widths) < 12
    if function is distdeim.svd:
        assert_allclose(found.s, np.linalg.svdvals(values)[:8])
        assert_allclose(found.explained_variance_ratio, expected.explained_variance_ratio)
    else:
        assert_array_equal([found.rows, found.cols], [expected.rows, expected.cols])
        assert_allclose(found.C, values[:, found.cols], atol=1e-15)
        assert found.error(2) == pytest.approx(expected.error(2))


@pytest.mark.slow
def test_an_operator_too_large_to_form_is_factored():
    n = 200_000
    values = 0.5 ** np.arange(n)

    def product(block):
        return np.fft.ifft(values[:, None] * np.fft.fft(block, axis=0), axis=0)

    operator = LinearOperator((n, n), None, matmat=product, rmatmat=product, dtype=complex)
    assert_allclose(distdeim.svd(operator, 3, n_iter=0, n_oversamples=9).s, values[:3], rtol=1e-3)


def test_one_with_vector_products_alone_works_and_is_not_pickled():
    operator = LinearOperator(A.shape, lambda x: A @ x, lambda y: A.T @ y)
    found = pickle.loads(pickle.dumps(distdeim.cur(operator, 5)))
    with pytest.raises(distdeim.InputError, match="Pass it as matrix="):
        found.error(2)
    assert found.error(2, matrix=operator) == pytest.approx(distdeim.cur(A, 5).error(2))


def test_methods_are_compared_on_it():
    tables = (distdeim.compare(x, [3, 6], ["deim", "qdeim"]).to_frame() for x in (Counted(A), A))
    assert_allclose(*(table.error for table in tables), rtol=1e-6)


def test_a_store_belongs_to_its_operator(tmp_path):
    first, again = distdeim.svd(Counted(A), 4, out=tmp_path / "out"), Counted(A)
    assert_array_equal(distdeim.svd(again, 4, out=tmp_path / "out").s, first.s)
    assert sum(again.widths) == 5  # The adjoint's check and the fingerprint.
    with pytest.raises(distdeim.InputError, match="another input"):
        distdeim.svd(Counted(A[::-1]), 4, out=tmp_path / "out")


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (LinearOperator(A.shape, lambda x: A @ x), "no working adjoint"),
        (aslinearoperator(A * np.nan), "NaN or infinity"),
        (LinearOperator(A.shape, lambda x: 1j * A @ x, dtype=float), "products are complex"),
        (
            LinearOperator(A.shape, lambda x: A @ x, lambda y: A[::-1].T @ y),
            "differs from the adjoint",
        ),
        (LinearOperator(A.shape, lambda x: 1j * A @ x, lambda y: 1j * A.T @ y), "conjugate"),
    ],
)
@pytest.mark.parametrize("function", [distdeim.svd, distdeim.cur])
def test_a_faulty_operator_is_refused(function, operator, message):
    with pytest.raises(distdeim.InputError, match=message):
        function(operator, 3)


def test_an_adjoint_that_is_slightly_off_gives_a_warning():
    with pytest.warns(distdeim.DistdeimWarning, match="by a relative 0.01"):
        distdeim.svd(LinearOperator(A.shape, lambda x: A @ x, lambda y: 1.01 * A.T @ y), 3)


def test_what_needs_entries_says_so(tmp_path):
    for call in (distdeim.select, lambda operator: convert(operator, tmp_path / "out")):
        with pytest.raises(distdeim.InputError, match="Only svd, cur, place and compare"):
            call(Counted(A))
