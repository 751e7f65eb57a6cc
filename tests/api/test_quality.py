"""How good the solvers are, and whether the reported errors and bounds are true."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import distdeim
from tests import serial
from tests.api.checks import SOLVERS, centred, dense, relative
from tests.matrices import with_spectrum

SPECTRA = {
    "1/j": lambda j, k: 1 / j,
    "1/sqrt(j)": lambda j, k: 1 / np.sqrt(j),
    "geometric": lambda j, k: 1e-10 ** ((j - 1) / (k - 1)),
}


def solver_quality(spectrum, solver, shape, k, seeds):
    """Return the median ratio of CUR errors to the exact SVD's, and the worst error of σ_k."""
    values = SPECTRA[spectrum](np.arange(1.0, min(shape) + 1), k)
    A = with_spectrum(*shape, values)
    chunked = da.from_array(A, (shape[0] // 4, -1))
    best = distdeim.cur(A, k, svd="exact").error(2)
    ratios, deviations = [], []
    for seed in range(seeds):
        decomposition = distdeim.svd(chunked, k, solver=solver, seed=seed)
        assert decomposition.info["solver"] == solver
        deviations.append(abs(decomposition.s[k - 1] / values[k - 1] - 1))
        result = distdeim.cur(A, k, svd=decomposition)
        assert len(result.rows) == k
        ratios.append(result.error(2) / best)
    return np.median(ratios), max(deviations)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("solver", ["streaming", "dask-ml"])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize(
    ("shape", "k", "seeds"),
    [((600, 150), 20, 3), pytest.param((4000, 600), 50, 5, marks=pytest.mark.slow)],
    ids=["small", "large"],
)
def test_randomized_solvers_are_nearly_as_good_as_the_exact_svd(spectrum, solver, shape, k, seeds):
    ratio, deviation = solver_quality(spectrum, solver, shape, k, seeds)
    assert ratio <= 1.25
    assert deviation <= 0.1


@settings(max_examples=60)
@given(
    shape=st.tuples(st.integers(3, 60), st.integers(3, 60)),
    share=st.floats(0, 1),
    b=st.integers(1, 8),
    method=st.sampled_from(serial.METHODS),
    last=st.sampled_from([0.5, 1e-2, 1e-8]),
    dtype=st.sampled_from([np.float64, np.complex128]),
    center=st.sampled_from([None, "columns", "rows"]),
    seed=st.integers(0, 999),
)
def test_the_bound_is_the_papers_and_holds(shape, share, b, method, last, dtype, center, seed):
    A = with_spectrum(*shape, np.geomspace(1, last, min(shape)), seed, dtype)
    k = 1 + int(share * (min(shape) - 3))
    result = distdeim.cur(A, k, b, method=method, svd="exact", center=center)
    A = centred(A, center)
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    etas = [np.linalg.norm(np.linalg.inv(x), 2) for x in (U[result.rows, :k], Vh[:k, result.cols])]
    assert result.eta == pytest.approx(etas, rel=1e-5)
    assert result.bound == pytest.approx(sum(etas) * s[k] / s[0], rel=1e-5)
    error = serial.cur_error(A, result.rows, result.cols, 2)
    assert s[k] / s[0] * (1 - 1e-6) <= error <= result.bound
    assert result.error(2) == pytest.approx(error, rel=1e-5)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("size", [1e-2, 1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize(
    ("shape", "dtype", "hold"),
    [
        ((200, 60), float, np.asarray),
        ((60, 200), complex, lambda A: da.from_array(A, 50)),
        ((200, 60), float, sparse.csr_array),
        ((300, 270), float, np.asarray),  # Too many columns for one pass to give the norm.
    ],
    ids=["tall", "wide-complex-dask", "sparse", "iterated"],
)
def test_small_errors_are_measured_and_not_lost_to_cancellation(size, shape, dtype, hold):
    k = 12
    A = with_spectrum(*shape, size ** (np.arange(40) / k), 1, dtype)
    result = distdeim.cur(hold(A), k, 4, svd="exact")
    for norm in (2, "fro"):
        expected = serial.cur_error(A, result.rows, result.cols, norm)
        assert size / 10 < expected < size * 30
        assert result.error(norm) == pytest.approx(expected, rel=1e-4, abs=0)
        rebuilt = relative(A - dense(result.reconstruct()), A, norm)
        assert rebuilt == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_matrix_of_rank_k_is_reproduced_to_rounding(solver):
    A = with_spectrum(200, 50, np.geomspace(1, 1e-3, 9))
    result = distdeim.cur(A, 9, 4, svd=solver)
    assert max(result.error(2), result.error("fro"), result.bound) < 1e-12
    assert relative(A - result.C @ result.M @ result.R, A) < 1e-11


def test_more_iterations_bring_the_spectrum_closer():
    values = 1 / np.sqrt(np.arange(1.0, 121))
    A = with_spectrum(400, 120, values)
    gaps = [
        np.abs(distdeim.svd(A, 10, solver="streaming", n_iter=n).s - values[:10]).max()
        for n in (0, 2, 12)
    ]
    assert gaps[0] > 10 * gaps[1] > 1e4 * gaps[2]
