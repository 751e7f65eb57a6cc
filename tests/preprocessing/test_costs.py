"""What scales, weights and gaps cost in passes and memory, also where nothing fits."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import distdeim
from distdeim.runtime.lazy_arrays import entries, from_formula
from tests.allocations import peak_of
from tests.api.test_counts import watched
from tests.matrices import gaussian, stored, with_spectrum
from tests.preprocessing.plain import Plain, mass_matrix


def made(options, rows):
    sizes = 1.0 + np.arange(rows) % 7
    weights = {"sizes": sizes, "zeros": sizes - 1, "mass": mass_matrix(rows, shuffled=False)}
    return options | {"weights": weights.get(options.get("weights"))}


def name(options):
    return " ".join(f"{key}={value}" for key, value in options.items())


OPTIONS = [
    {"scale": "rows", "center": "rows"},
    {"scale": "columns"},
    {"scale": "variables", "center": "columns"},
    {"weights": "sizes"},
    {"weights": "zeros"},
    {"weights": "mass"},
]


@pytest.mark.sampled(5)
@pytest.mark.parametrize("options", OPTIONS, ids=name)
@pytest.mark.parametrize(("function", "solver"), [(distdeim.svd, "solver"), (distdeim.cur, "svd")])
@pytest.mark.parametrize("shape", [(1000, 120), (120, 1000)])
def test_an_option_adds_at_most_one_pass_and_the_plan_knows(
    tmp_path, function, solver, options, shape
):
    A, common = gaussian(*shape), {solver: "streaming", "center": options.get("center")}
    array, reads = watched(tmp_path, A, (40, 120) if shape[0] > shape[1] else (120, 40))
    found = function(array, 5, **common | made(options, len(A)))
    assert reads() == found.info["passes"] == found.info["plan"]["passes"]
    # cur finds means on its way, unless it needs them for the spreads along the other side.
    crossed = function is distdeim.cur and options.get("center") == "columns"
    assert reads() <= function(A, 5, **common).info["passes"] + 1 + crossed


@pytest.mark.sampled(3)
@pytest.mark.parametrize("options", OPTIONS[:5], ids=name)
@pytest.mark.parametrize(
    "kind",
    ["dense", *(pytest.param(x, marks=pytest.mark.slow) for x in ("wide", "complex", "sparse"))],
)
def test_they_work_on_tiles(options, kind):
    A = with_spectrum(520, 450, 0.6 ** np.arange(20), 0, complex if kind == "complex" else float)
    A = {
        "wide": A.T,
        "sparse": A * (np.arange(520)[:, None] % 5 == 0) * (np.arange(450) % 9 == 0),
    }.get(kind, A)
    given = scipy.sparse.csr_array(A) if kind == "sparse" else A
    options, memory = made(options, len(A)), "1300kB" if kind == "complex" else "700kB"
    plain = Plain(A, **options)
    dec, res = (f(given, 5, memory=memory, **options) for f in (distdeim.svd, distdeim.cur))
    assert all(found.info["plan"]["tile_cols"] for found in (dec, res))
    assert_allclose(dec.U * dec.s @ dec.V.conj().T, plain.best(5), atol=1e-9)
    assert_allclose(dec.explained_variance_ratio, plain.s[:5] ** 2 / sum(plain.s**2))
    expected = plain.cur(res.rows, res.cols)
    assert_allclose(res.reconstruct(), expected + plain.mean, atol=1e-9)
    for norm in (2, "fro"):
        assert res.error(norm) == pytest.approx(plain.error(expected, norm), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [*OPTIONS, {"gaps": "fill"}, {"tol": 0.01}], ids=name)
@pytest.mark.parametrize("function", [distdeim.svd, distdeim.cur])
@pytest.mark.filterwarnings("ignore:The fill was still improving")
def test_the_peak_is_within_the_budget(tmp_path, monkeypatch, function, options):
    # Every step of filling allocates the same, and tracing its allocations is slow.
    monkeypatch.setattr("distdeim.preprocessing.gaps._MOST_ITERATIONS", 3)
    A, budget = with_spectrum(40_000, 150, 0.5 ** np.arange(4)), 12_000_000
    A += 1e-6 * gaussian(*A.shape)
    A[::7, ::5] += np.nan if "gaps" in options else 0
    path, options = stored(tmp_path / "A", A, (500, 150)), made(options, len(A))
    function(gaussian(50, 9), 3, weights=mass_matrix(50), out=tmp_path / "imports")
    _, peak = peak_of(lambda: function(path, 4, memory=budget, out=tmp_path / "out", **options))
    if scipy.sparse.issparse(mass := options["weights"]):  # Its copies are beside the budget.
        peak -= 3 * (16 * mass.nnz)
    assert peak < budget < A.nbytes / 3


@pytest.mark.slow
@pytest.mark.parametrize("scale", ["rows", "variables"])
@pytest.mark.parametrize("workers", [False, True])
def test_vectors_too_long_for_memory_stay_lazy(tmp_path, request, scale, workers):
    A, client = gaussian(150_000, 6) + 3, request.getfixturevalue("client") if workers else None
    options = {"center": "rows", "scale": scale, "memory": "2MB", "client": client}
    dec = distdeim.svd(stored(tmp_path / "A", A, (2000, 6)), 5, **options)
    assert type(dec.scale) is type(dec.mean) is da.Array
    dec.save(tmp_path / "saved")
    spreads = A.std(axis=1) if scale == "rows" else A.var(axis=1).sum() ** 0.5
    for found in (dec, pickle.loads(pickle.dumps(dec)), distdeim.load(tmp_path / "saved")):
        assert_allclose(found.scale, spreads)
        assert_allclose(found.inverse_transform(), A, atol=1e-9)


@pytest.mark.parametrize("scale", ["rows", "columns"])
def test_sparse_input_stays_sparse(scale):
    S = scipy.sparse.random_array((30_000, 8000), density=2e-4, rng=0, format="csr")
    options = {"center": scale, "scale": scale, "weights": 1.0 + np.arange(30_000) % 3}
    _, peak = peak_of(lambda: distdeim.svd(S, 3, solver="streaming", **options))
    assert peak < 8 * 30_000 * 8000 / 20
    found = distdeim.cur(S, 3, svd="streaming", scale=scale)
    assert_allclose(found.C.toarray(), S[:, found.cols].toarray())


@pytest.mark.sampled(3)
@pytest.mark.parametrize("options", [*OPTIONS, {"gaps": "fill"}], ids=name)
def test_compare_measures_what_cur_does_and_single_precision_stays(options):
    A = with_spectrum(200, 50, 0.7 ** np.arange(50)).astype(np.float32)
    A[::7, ::5] += np.nan if "gaps" in options else 0
    options, methods = made(options, len(A)), ["deim", "block-qr", "pivoted-qr"]
    table = distdeim.compare(A, [6], methods, b=2, **options).to_frame()
    found = [distdeim.cur(A, 6, 2, method=method, **options) for method in methods]
    assert_allclose(table.error, [each.error(2) for each in found], rtol=1e-3)
    assert found[0].C.dtype == distdeim.svd(A, 3, **options).U.dtype == np.float32


def test_a_slab_computes_only_its_own_part_of_a_lazy_vector():
    asked = []
    vector = from_formula(10**6, lambda rows: asked.append(len(rows)) or 2.0 * rows, 2**24)
    assert_allclose(entries(vector, slice(65_000, 66_000)), 2 * np.arange(65_000, 66_000))
    assert asked == [1000]
    assert_allclose(entries(vector, np.array([999_999, 3])), [1_999_998, 6])
