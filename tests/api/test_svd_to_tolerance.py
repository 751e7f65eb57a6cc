"""``svd(tol=)`` returns the lowest rank that meets it, which LAPACK's values tell."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import distdeim
from tests.api.test_counts import watched
from tests.matrices import gaussian, stored, with_spectrum
from tests.preprocessing.plain import Plain

pytestmark = pytest.mark.filterwarnings("error::distdeim.DistdeimWarning")

A = with_spectrum(1500, 300, 0.9 ** np.arange(300))


def error(dec, values):
    return np.linalg.norm(values - dec.U * dec.s @ dec.V.conj().T) / np.linalg.norm(values)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("solver", ["exact", "streaming", "dask-ml"])
@pytest.mark.parametrize("tol", [0.95, 0.05, 1e-3, 1e-11])
def test_the_rank_is_the_lowest_that_meets_it(solver, tol):
    dec, plain = distdeim.svd(A, tol=tol, solver=solver), Plain(A)
    assert len(dec.s) == dec.info["k"] == plain.rank_for(tol)
    assert error(dec, A) <= tol
    assert dec.explained_variance_ratio.sum() == pytest.approx(1 - error(dec, A) ** 2)


@pytest.mark.parametrize("solver", ["exact", "streaming"])
def test_a_flat_sparse_spectrum_meets_it_too(solver):
    S = scipy.sparse.random_array((900, 400), density=0.02, rng=0, format="csr")
    dec, lowest = distdeim.svd(S, tol=0.8, solver=solver), Plain(S.toarray()).rank_for(0.8)
    assert error(dec, S.toarray()) <= 0.8
    assert lowest <= len(dec.s) <= lowest * (1 if solver == "exact" else 1.05)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("tol", [0.3, 0.01, 1e-4])
def test_it_takes_at_most_one_pass_more_than_a_known_rank(tmp_path, tol):
    array, reads = watched(tmp_path, A, (100, 300))
    dec = distdeim.svd(array, tol=tol, solver="streaming")
    assert reads() == dec.info["passes"]
    assert reads() <= distdeim.svd(A, len(dec.s), solver="streaming").info["passes"] + 1


@pytest.mark.parametrize("solver", ["exact", "streaming"])
def test_k_is_a_cap_and_the_warning_gives_the_error(solver):
    assert len(distdeim.svd(A, 100, tol=0.05, solver=solver).s) == Plain(A).rank_for(0.05)
    with pytest.warns(distdeim.DistdeimWarning, match=r"is 0.349 at k=10, above tol=0.05. Raise k"):
        assert len(distdeim.svd(A, 10, tol=0.05, solver=solver).s) == 10


@pytest.mark.slow
def test_a_rank_that_does_not_fit_in_memory_is_told(tmp_path):
    noise = gaussian(1500, 600)
    path = stored(tmp_path / "A", noise, (20, 600))
    with pytest.warns(distdeim.DistdeimWarning, match="Raise memory") as caught:
        dec = distdeim.svd(path, tol=0.01, memory="5MB")
    assert f"is {float(error(dec, noise)):.3g} at k={len(dec.s)}" in str(caught[0].message)


@pytest.mark.parametrize("solver", ["exact", "streaming"])
def test_a_low_rank_and_the_precision_end_the_growth(solver):
    low = with_spectrum(500, 200, [3, 2, 1])
    assert_allclose(distdeim.svd(low, tol=1e-10, solver=solver).s, [3, 2, 1])
    with pytest.warns(distdeim.DistdeimWarning, match="below the precision"):
        assert len(distdeim.svd(low.astype(np.float32), tol=1e-10, solver=solver).s) == 3


@pytest.mark.parametrize("tol", [None, 0, 1, -0.1, np.nan, "0.1"])
def test_without_a_rank_or_a_tolerance_it_is_refused(tol):
    with pytest.raises(distdeim.InputError, match="tol"):
        distdeim.svd(A, tol=tol)


@pytest.mark.parametrize("solver", ["exact", "streaming", "dask-ml"])
def test_the_explained_variance_is_that_of_scikit_learn(solver):
    from sklearn.decomposition import PCA

    found = distdeim.svd(A + 1, 5, center="columns", solver=solver)
    expected = PCA(5, svd_solver="full").fit(A + 1).explained_variance_ratio_
    assert_allclose(found.explained_variance_ratio, expected, rtol=1e-6)
    assert list(found.to_frame()) == ["mode", "s"]
