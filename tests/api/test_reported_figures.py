"""Each figure that a result reports is true, by NumPy, or comes with a warning."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import distdeim
from tests.fields import KINDS, field, filled_values, gaps
from tests.preprocessing.plain import Plain, mass_matrix

SEEDS = [*range(15), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(15, 200))]


def drawn(seed):
    """Return a field, options for it, and the same transforms in plain NumPy."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    kind, dtype = KINDS[seed % len(KINDS)], pick(np.float32, np.float64)
    grid, count = pick(((12, 15), 3), ((12, 15), 12), ((12, 15), 70), ((6, 8), 300))
    A = (field(kind, rng, grid, count) + pick(0, 0, 300)).astype(dtype)
    rows = len(A)
    options = {
        "center": pick(None, "rows", "columns"),
        "scale": pick(None, None, "rows", "columns"),
        "weights": pick(None, None, rng.uniform(0.1, 9, rows), mass_matrix(rows, seed)),
    }
    given = scipy.sparse.csr_array(A) if rng.random() < 0.2 else A
    plain, k = Plain(A, **options), min(pick(1, 3, 8), count - 2)
    # The input's own rounding, which single precision factors share, relative to what is factored.
    rounding = np.finfo(dtype).eps * np.linalg.norm(plain.weighted(A)) / plain.s[0]
    solver = pick("exact", "streaming")
    return SimpleNamespace(**locals())


def recorded(function, *arguments, **options):
    """Return the result, and the package's warnings. Any other warning is an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", distdeim.DistdeimWarning)
        return function(*arguments, **options), [str(each.message) for each in caught]


def check_rank(case, rank, messages):
    """Only modes near the rounding of the input may be dropped, and only that gives a warning."""
    assert bool(messages) == (rank < case.k), messages
    if rank < case.k:
        assert case.plain.s[rank] / case.plain.s[0] < 50 * case.rounding


@pytest.mark.parametrize("seed", SEEDS)
def test_singular_values_and_explained_variance(seed):
    case = drawn(seed)
    dec, messages = recorded(distdeim.svd, case.given, case.k, solver=case.solver, **case.options)
    check_rank(case, len(dec.s), messages)
    s, close = case.plain.s, 1e-5 if case.solver == "exact" else 0.03
    assert_allclose(dec.s, s[: len(dec.s)], rtol=close)
    assert_allclose(dec.explained_variance_ratio, dec.s.astype(float) ** 2 / sum(s**2), rtol=1e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_svd_meets_its_tolerance(seed):
    case = drawn(seed)
    tol = case.pick(0.3, 0.03, 1e-3, 1e-6)
    dec, messages = recorded(distdeim.svd, case.given, tol=tol, solver=case.solver, **case.options)
    error = case.plain.error((dec.U.astype(float) * dec.s) @ dec.V.T)
    if messages:
        assert tol < 50 * case.rounding, messages
    else:
        assert error <= tol * (1 + 1e-6) + 2 * np.finfo(case.dtype).eps
        assert len(dec.s) <= 1.1 * case.plain.rank_for(tol) + 1


@pytest.mark.parametrize("seed", SEEDS)
def test_the_errors_and_the_bound_of_a_cur(seed):
    case = drawn(seed)
    more = case.pick({}, {}, {"refine": True}, {"exclude_rows": [0, 1]}, {"method": "pivoted-qr"})
    more = more if "method" in more else more | {"svd": case.solver}
    res, messages = recorded(distdeim.cur, case.given, case.k, 2, **case.options, **more)
    check_rank(case, len(res.rows), messages)
    approximation = np.asarray(res.reconstruct(), float) - case.plain.mean
    for norm in (2, "fro"):
        true = case.plain.error(approximation, norm)
        assert res.error(norm) == pytest.approx(true, rel=1e-3, abs=4 * case.rounding + 1e-12)
    assert res.bound is None or res.error(2) <= res.bound


@pytest.mark.parametrize("seed", SEEDS)
def test_the_cur_meets_its_tolerance(seed):
    case = drawn(seed)
    tol = case.pick(0.3, 0.03, 1e-4)
    res, messages = recorded(distdeim.cur, case.given, tol=tol, svd=case.solver, **case.options)
    error = case.plain.error(case.plain.cur(res.rows, res.cols))
    # Pseudoinverses cost the plain version half of its digits.
    assert res.error("fro") == pytest.approx(error, rel=1e-3, abs=3e-7)
    assert tol < 50 * case.rounding if messages else error <= tol, messages


@pytest.mark.parametrize("seed", SEEDS)
def test_the_error_constants(seed):
    case = drawn(seed)
    A, k = case.A.astype(float), case.k
    U, s, Vt = np.linalg.svd(A, full_matrices=False)
    k = min(k, np.count_nonzero(s > 1e-5 * s[0]))
    res = distdeim.cur(case.given, k, 2, svd="exact")
    sides = U[res.rows, :k], Vt[:k, res.cols]
    etas = [np.linalg.norm(np.linalg.inv(side), 2) for side in sides]
    assert_allclose(res.eta, etas, rtol=1e-3)
    assert res.bound == pytest.approx(sum(etas) * s[k] / s[0], rel=1e-3, abs=1e-9)
    basis = (U[:, :k] * 10 ** case.rng.uniform(-3, 3, k)).astype(case.dtype)
    selection = distdeim.select(basis, b=2, extra=case.pick(0, 3))
    true = np.linalg.norm(np.linalg.pinv(U[selection.indices, :k]), 2)
    assert selection.eta == pytest.approx(true, rel=1e-3)


def gappy(seed):
    """Return a field, its mask, and the result of filling it with the warnings that gave."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    kind = KINDS[seed % 4]
    pattern = ["scattered", "dense", "cloudy days", "rare rows", "clouds"][seed % 5]
    grid, count = pick(((20, 25), 10), ((20, 25), 48), ((10, 12), 240))
    A, mask = field(kind, rng, grid, count) + pick(0, 300), gaps(pattern, rng, grid, count)
    given = np.where(mask, np.nan, A).astype(pick(np.float32, np.float64))
    options = {"center": "rows", "scale": pick(None, "rows"), "gaps": "fill"}
    dec, messages = recorded(distdeim.svd, given, pick(3, 5), **options)
    return SimpleNamespace(**locals())


@pytest.mark.sampled(7)
@pytest.mark.parametrize("seed", SEEDS[:60])
def test_the_held_out_error_is_that_of_the_gaps(seed):
    case = gappy(seed)
    errors = (filled_values(case.dec, case.given) - case.A)[case.mask]
    ratio = case.dec.info["held_out_error"] / np.sqrt(np.mean(errors**2))
    if case.kind != "badly scaled" and case.pattern in ("scattered", "dense"):
        assert not case.messages
        assert 0.7 < ratio < 1.4
    else:
        assert case.messages or 0.5 < ratio < 2
