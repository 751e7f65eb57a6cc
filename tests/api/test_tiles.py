"""A matrix whose short side is too long for the budget is cut along both, to the same result."""

import pickle
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr

import distdeim
from distdeim.store.checkpoints import Checkpoints
from tests.allocations import peak_of
from tests.api.checks import assert_is_cur_of, centred, dense, relative
from tests.api.test_counts import watched
from tests.api.test_two_passes import picks
from tests.matrices import gaussian, stored, with_spectrum

A = with_spectrum(520, 450, 1 / np.arange(1, 61)) + 0.01
SPARSE = scipy.sparse.random_array((520, 450), density=0.02, rng=0, format="csr")
SPARSE = (SPARSE * 0.9 ** (np.arange(450) % 50)).tocsr()
TIGHT, SKETCH = {"memory": "700kB"}, {"svd": "streaming"}


def sparse_store(values, folder):
    group = zarr.create_group(folder / "A.zarr")
    group.attrs.update({"encoding-type": f"{values.format}_matrix", "shape": list(values.shape)})
    for name in ("data", "indices", "indptr"):
        group.create_array(name, data=getattr(values, name), chunks=(500,))
    return folder / "A.zarr"


def sparse_dask(values):
    return da.from_array(scipy.sparse.csr_matrix(values), (130, -1), asarray=False)


HOLDERS = {
    "numpy": (A, lambda folder: A),
    "tiles": (A, lambda folder: stored(folder / "A", A, (70, 60))),
    "sparse": (SPARSE, lambda folder: SPARSE),
    "sparse store": (SPARSE, lambda folder: sparse_store(SPARSE, folder)),
}
SLOW_HOLDERS = {
    "rows": (A, lambda folder: stored(folder / "A", A, (5, 450))),
    "columns": (A, lambda folder: stored(folder / "A", A, (520, 5))),
    "wide": (A.T, lambda folder: stored(folder / "A", A.T, (60, 70))),
    "dask": (A, lambda folder: da.from_array(A, (70, 60))),
    "sparse columns": (SPARSE.T, lambda folder: sparse_store(SPARSE.T, folder)),
    "sparse wide": (SPARSE.T, lambda folder: SPARSE.T),
    "sparse dask": (SPARSE, lambda folder: sparse_dask(SPARSE)),
}


@pytest.fixture(params=[*HOLDERS, *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW_HOLDERS)])
def held(request, tmp_path):
    values, hold = (HOLDERS | SLOW_HOLDERS)[request.param]
    return values, hold(tmp_path)


def assert_same_cur(found, whole, values, tolerance=1e-10):
    assert found.info["plan"]["tile_cols"]
    assert not whole.info["plan"]["tile_cols"]
    assert picks(found) == picks(whole)
    C, R = dense(values)[:, found.cols], dense(values)[found.rows]
    assert max(relative(dense(found.C) - C, C), relative(dense(found.R) - R, R)) <= tolerance
    assert relative(found.M - whole.M, whole.M) <= 100 * tolerance
    assert found.error("fro") == pytest.approx(whole.error("fro"), rel=100 * tolerance)
    assert found.eta == pytest.approx(whole.eta, rel=100 * tolerance)


@pytest.mark.sampled(3)
def test_cur_is_that_of_an_ample_budget(held, tmp_path):
    values, data = held
    whole = distdeim.cur(data, 6, 3, **SKETCH)
    found = distdeim.cur(data, 6, 3, scratch=tmp_path / "scratch", **TIGHT)
    assert_same_cur(found, whole, values)
    assert scipy.sparse.issparse(found.C) == scipy.sparse.issparse(found.R) == (values.size < 1e5)
    assert not list((tmp_path / "scratch").glob("*"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("held", "center"),
    [
        *((name, "rows") for name in ("numpy", "sparse", "rows", "wide", "sparse columns", "dask")),
        *((name, "columns") for name in ("tiles", "sparse store", "columns", "sparse wide")),
        ("sparse dask", "columns"),
    ],
    indirect=["held"],
)
def test_centring_and_both_errors_work_on_tiles(held, center):
    values, data = held
    whole = distdeim.cur(data, 6, 3, center=center, **SKETCH)
    found = distdeim.cur(data, 6, 3, center=center, **TIGHT)
    assert_same_cur(found, whole, centred(dense(values), center))
    assert found.error(2) == pytest.approx(whole.error(2), rel=1e-5)
    assert relative(found.reconstruct() - whole.reconstruct(), dense(values)) < 1e-10


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_svd_is_that_of_an_ample_budget(dtype, wide):
    values = with_spectrum(*((450, 520) if wide else (520, 450)), 1 / np.arange(1, 61), 0, dtype)
    memory = "700kB" if dtype == np.float32 else "1300kB"
    found = distdeim.svd(values, 4, n_iter=1, memory=memory)
    whole = distdeim.svd(values, 4, n_iter=1, solver="streaming")
    assert found.info["plan"]["tile_cols"]
    assert found.info["passes"] == found.info["plan"]["passes"] == 4
    for name in "UsV":
        assert getattr(found, name).dtype == getattr(whole, name).dtype
        np.testing.assert_allclose(
            getattr(found, name), getattr(whole, name), 0, 100 * np.finfo(dtype).eps
        )


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
def test_a_steep_complex_spectrum_loses_no_digits(wide):
    values = with_spectrum(520, 450, np.logspace(0, -14, 12), dtype=complex)
    values = values.T if wide else values
    found, whole = distdeim.cur(values, 8, memory="1300kB"), distdeim.cur(values, 8)
    assert found.info["plan"]["tile_cols"]
    assert picks(found) == picks(whole)
    for norm in (2, "fro"):
        assert found.error(norm) == pytest.approx(whole.error(norm), rel=1e-3)


def test_tiles_take_fewer_threads_only_if_they_must():
    whole = distdeim.cur(A, 6, **SKETCH)
    with dask.config.set(num_workers=16):
        found = distdeim.cur(A, 6, **TIGHT)
    assert 2 <= found.info["plan"]["threads"] < 16
    assert_same_cur(found, whole, A)
    with dask.config.set(num_workers=2):
        assert distdeim.cur(A, 6, **TIGHT).info["plan"]["threads"] == 2


def test_the_reads_are_the_planned_four(tmp_path):
    array, reads = watched(tmp_path, A, (70, 60))
    found = distdeim.cur(array, 6, **TIGHT)
    assert reads() == found.info["passes"] == found.info["plan"]["passes"] == 4
    assert "4 passes in tiles" in found._repr_html_()


@pytest.mark.slow
def test_iterations_a_given_svd_and_constraints_work_on_tiles():
    options = {"include_cols": [3], "exclude_rows": range(100)}
    whole = distdeim.cur(A, 6, n_iter=2, **options, **SKETCH)
    assert_same_cur(distdeim.cur(A, 6, n_iter=2, **options, **TIGHT), whole, A)
    found = distdeim.cur(A, 20, svd=distdeim.svd(A, 20), memory="600kB")
    assert found.info["passes"] == found.info["plan"]["passes"] == 2
    assert_same_cur(found, distdeim.cur(A, 20), A)


@pytest.mark.slow
def test_gaps_are_left_out_and_faults_are_named():
    values = A.copy()
    values[[3, 400]] = values[:, 333] = np.nan
    with pytest.warns(distdeim.DistdeimWarning, match="2 of 520 rows and 1 of 450 columns"):
        found, whole = (distdeim.cur(values, 6, center="rows", **how) for how in (TIGHT, SKETCH))
    assert picks(found) == picks(whole)
    assert found.error("fro") == pytest.approx(whole.error("fro"))
    for fault in (np.nan, np.inf):
        values[410, 420] = fault
        with pytest.raises(distdeim.InputError, match="at row 410, column 420"):
            distdeim.cur(values, 6, **TIGHT)
    with pytest.raises(distdeim.InputError, match="All of the array is zero"):
        distdeim.cur(0 * A, 6, **TIGHT)


def true_error(found, values):
    """The error of the best core for the result's rows and columns, by LAPACK."""
    C, R = values[:, found.cols], values[found.rows]
    Q_C, Q_R = np.linalg.qr(C).Q, np.linalg.qr(R.conj().T).Q
    kept = Q_C @ (Q_C.conj().T @ values @ Q_R) @ Q_R.conj().T
    return np.linalg.norm(values - kept) / np.linalg.norm(values)


@pytest.mark.sampled(3)
def test_refining_gives_the_picks_of_an_ample_budget(held):
    values, data = held
    whole = distdeim.cur(data, 6, 3, refine=True, **SKETCH)
    found = distdeim.cur(data, 6, 3, refine=True, memory="850kB")
    assert_same_cur(found, whole, values)
    assert found.error("fro") == pytest.approx(true_error(found, dense(values)))
    assert found.error("fro") < found.info["start_error"]


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("scale", [1, 1e200])
def test_refining_a_steep_complex_spectrum_measures_its_residuals(wide, scale):
    values = with_spectrum(520, 450, np.logspace(0, -12, 16), dtype=complex)
    values = values.T if wide else values
    whole = distdeim.cur(scale * values, 8, refine=True, **SKETCH)
    found = distdeim.cur(scale * values, 8, refine=True, memory="1700kB")
    assert found.info["plan"]["tile_cols"]
    assert found.error("fro") == pytest.approx(true_error(found, values), rel=1e-6)
    assert found.error("fro") == pytest.approx(whole.error("fro"), rel=0.05)
    assert found.error("fro") < found.info["start_error"] < 1e-4


@pytest.mark.parametrize("tol", [0.05, pytest.param(1e-7, marks=pytest.mark.slow)])
def test_tol_gives_the_lowest_rank_that_meets_it(tol):
    values = with_spectrum(900, 800, 0.4 ** np.arange(60))
    svd = distdeim.svd(values, tol=tol, memory="1200kB")
    assert svd.info["plan"]["tile_cols"]
    assert len(svd.s) == np.ceil(np.log(tol) / np.log(0.4))
    assert np.linalg.norm(values - svd.U * svd.s @ svd.V.T) <= tol * np.linalg.norm(values)
    found = distdeim.cur(values, b=3, tol=tol, memory="1200kB")
    assert found.info["plan"]["tile_cols"]
    assert found.error("fro") == pytest.approx(true_error(found, values), rel=1e-5)
    *lower, last = (error for _, error in found.info["errors_by_rank"])
    assert last <= tol < min(lower)


@pytest.mark.slow
@pytest.mark.parametrize(("function", "tol"), [(distdeim.svd, 1e-3), (distdeim.cur, 5e-3)])
def test_a_search_that_outgrows_whole_rows_goes_on_in_tiles(function, tol, caplog):
    values = with_spectrum(3000, 2500, 0.9 ** np.arange(200)) + np.arange(3000)[:, None]
    with caplog.at_level("INFO", "distdeim"):
        found = function(values, tol=tol, center="rows", memory="12MB")
    plans = [line for line in caplog.messages if line.startswith("Plan")]
    assert "in blocks of rows" in plans[0]
    assert "in tiles" in plans[-1]
    rebuilt = found.reconstruct() if function is distdeim.cur else found.inverse_transform()
    anomalies = centred(values, "rows")
    assert np.linalg.norm(values - rebuilt) <= tol * np.linalg.norm(anomalies)


@pytest.mark.slow
def test_a_search_that_went_on_in_tiles_resumes_to_the_same_svd(tmp_path, monkeypatch):
    values = with_spectrum(700, 600, 0.78 ** np.arange(80))
    call = partial(distdeim.svd, values, tol=1e-4, n_oversamples=10, memory="1500kB")
    whole, remember = call(), Checkpoints.remember

    def stopping(self, name, arrays):
        if name == "svd":
            raise KeyboardInterrupt
        remember(self, name, arrays)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "remember", stopping)
        with pytest.raises(KeyboardInterrupt):
            call(out=tmp_path / "out")
    found = call(out=tmp_path / "out")
    assert found.info["plan"]["tile_cols"]
    assert len(found.s) == 38  # 0.78 ** 38 is the first power below 1e-4.
    np.testing.assert_allclose(found.U, whole.U, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
def test_the_short_factors_stay_lazy_when_stored_saved_and_pickled(tmp_path, wide):
    values = with_spectrum(900, 800, 1 / np.arange(1, 61))
    values = values.T if wide else values
    path, options = stored(tmp_path / "A", values, (50, 50)), {"memory": "1MB"}
    written = distdeim.cur(path, 24, out=tmp_path / "out", **options)
    unwritten = distdeim.cur(path, 24, **options)
    assert all(isinstance(x, da.Array) for x in (written.C, written.R, written._product))
    unwritten.save(tmp_path / "saved")
    loaded = map(distdeim.load, (tmp_path / "out", tmp_path / "saved"))
    for found in (pickle.loads(pickle.dumps(unwritten)), *loaded):
        assert picks(found) == picks(written)
        assert (
            relative(found.reconstruct() - dense(found.C) @ found.M @ dense(found.R), values)
            < 1e-12
        )
    assert_is_cur_of(distdeim.load(tmp_path / "out"), values)


@pytest.mark.slow
def test_workers_give_the_same_result(held, client):
    values, data = held
    found = distdeim.cur(data, 6, 3, memory="700kB")
    assert found.info["scheduler"] == "distributed"
    assert_same_cur(found, distdeim.cur(data, 6, 3, **SKETCH), values)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_less_is_allocated_than_one_n_by_l_array(tmp_path, kind):
    if kind == "dense":
        n, k, budget = 6000, 20, 1_800_000
        data = stored(
            tmp_path / "A", gaussian(n, n, dtype=np.float32), (100, 100), compressors=None
        )
    else:
        n, k, budget = 20_000, 20, 6_000_000
        data = sparse_store(
            scipy.sparse.random_array((n, n), density=2e-4, rng=0).tocsr(), tmp_path
        )
    distdeim.cur(A, 5, out=tmp_path / "imports")
    found, peak = peak_of(lambda: distdeim.cur(data, k, memory=budget, out=tmp_path / "out"))
    assert peak < budget < 8 * n * (k + found.info["n_oversamples"])
