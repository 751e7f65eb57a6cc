"""A default randomized ``cur`` reads its input twice, in single precision where that is safe."""

import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import distdeim
from distdeim.arrays import random_rows
from distdeim.io import open_source
from distdeim.job import Job, Settings
from distdeim.linalg import solvers
from distdeim.linalg.one_pass import sketch_in_single
from distdeim.runtime.layout import Demand
from tests import serial
from tests.api.checks import HOLDERS, assert_is_cur_of, centred, dense, serial_cur
from tests.api.test_counts import watched
from tests.matrices import gaussian, stored, with_spectrum

A = with_spectrum(2500, 90, 1 / np.arange(1, 91))
SKETCH = {"svd": "streaming"}


@pytest.fixture
def single(monkeypatch):
    """Let small matrices take the way of large ones."""
    monkeypatch.setattr(solvers, "_FEWEST_IN_SINGLE", 0)


def picks(result):
    return result.rows.tolist(), result.cols.tolist()


def plain_two_passes(A, k, b, method, seed=0):
    """The scheme of docs/explanation/svd.md, on a whole array."""
    directions = random_rows(np.arange(A.shape[1]), 4 * -(-(k + 20) // 4), seed)
    Q = np.linalg.qr(A @ directions).Q
    left, s, Vh = np.linalg.svd(Q.conj().T @ A, full_matrices=False)
    U, s, V = Q @ left[:, :k], s[:k], Vh[:k].conj().T
    large = np.argsort(-np.linalg.norm(U * s, axis=1))[: 2 * k]
    sample = (2 * np.arange(k) + 1) * len(A) // (2 * k)
    listed = np.unique([*serial.select(U, k, b, method), *large, *sample])
    rows = listed[serial.select(A[listed] @ V / s, k, b, method)]
    return rows.tolist(), serial.select(V, k, b, method).tolist()


@settings(max_examples=25)
@given(
    st.integers(1, 12),
    st.sampled_from(serial.METHODS),
    st.sampled_from([None, "rows", "columns"]),
    st.sampled_from([np.float64, np.complex128]),
    st.sampled_from([np.asarray, scipy.sparse.csr_array]),
    st.integers(0, 1000),
)
def test_the_picks_are_those_of_the_plain_scheme(k, method, center, dtype, holder, seed):
    values = with_spectrum(150, 50, 1 / np.arange(1, 51), seed, dtype) + 0.1
    found = distdeim.cur(holder(values), k, 3, method=method, center=center, seed=seed, **SKETCH)
    assert picks(found) == plain_two_passes(centred(values, center), k, 3, method, seed)
    assert found.info["passes"] == 2
    assert_is_cur_of(found, centred(values, center))


@pytest.mark.parametrize("center", [None, "rows", "columns"])
@pytest.mark.parametrize("shape", ["tall", "wide"])
def test_a_store_of_one_chunk_is_read_twice_whatever_its_mean(tmp_path, single, center, shape):
    values = (A if shape == "tall" else A.T) + (1e4 if center else 0)
    array, reads = watched(tmp_path, values, values.shape)
    found = distdeim.cur(array, 8, center=center, **SKETCH)
    assert reads() == found.info["passes"] == found.info["plan"]["passes"] == 2
    needs_a_row = center == ("columns" if shape == "tall" else "rows")
    assert found.info["precision"] == ("double" if needs_a_row else "single")
    assert_is_cur_of(found, centred(values, center), 1e-8)
    assert found.error("fro") < 1.1 * distdeim.cur(values, 8, center=center).error("fro")


@pytest.mark.parametrize("center", ["rows", "columns"])
def test_means_leave_out_what_is_missing(center):
    values = A[:400] + 3
    gappy = np.insert(np.insert(values, [0, 77], np.nan, axis=0), 5, np.nan, axis=1)
    with pytest.warns(distdeim.DistdeimWarning, match="Left out"):
        found = distdeim.cur(gappy, 6, center=center, **SKETCH)
    expected = np.nan_to_num(gappy)
    expected[~np.isnan(gappy)] = centred(values, center).ravel()
    assert found.info["passes"] == 3  # With the census.
    assert not {0, 78} & set(found.rows)
    assert_is_cur_of(found, expected)
    assert found.error("fro") < 1.1 * distdeim.cur(values, 6, center=center).error("fro")


def test_means_too_long_for_memory_take_no_pass_either(tmp_path):
    values = gaussian(140_000, 24) + 5
    path = stored(tmp_path / "A", values, (2000, 24), compressors=None)
    found = distdeim.cur(path, 2, center="rows", memory="8MiB", **SKETCH)
    assert isinstance(found.mean, da.Array)
    assert found.info["passes"] == 2
    np.testing.assert_allclose(found.mean, values.mean(axis=1))


@settings(max_examples=15)
@given(st.integers(1, 700), st.integers(1, 8))
def test_single_precision_rounds_alike_on_any_chunking(rows, chunks):
    def sums(data):
        with Job(Settings()) as job:
            source = open_source(data)
            raw = job.open_input(source, False, job.lay_out(source, False, Demand(90, 0, 0)))
            sketch, found = sketch_in_single(raw, 20, 0, 128)
            return sketch.gather(), found

    values = A[: rows * chunks + 3]
    (Y, whole), (Y_cut, cut) = sums(values), sums(da.from_array(values, (rows, 90)))
    assert np.array_equal(Y, Y_cut)
    assert not cut.pieces
    assert cut.blocks == -(-len(values) // 128)
    size = np.abs(whole.product).max()
    assert np.abs(cut.product - whole.product).max() < 1e-14 * size
    assert np.abs(cut.product - Y.T.astype(float) @ values).max() < 1e-5 * size


@pytest.mark.sampled(3)
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64])
def test_every_holder_gives_the_same_picks_and_exact_copies(tmp_path, single, dtype):
    values = (1e6 * A).astype(dtype)
    expected = plain_two_passes(values.astype(float), 10, 10, "block-qr")
    for name in ("numpy", "fortran", "zarr-v2", "dask-uneven"):
        found = distdeim.cur(HOLDERS[name](values, tmp_path), 10, **SKETCH)
        assert (picks(found), found.info["precision"]) == (expected, "single")
        assert np.array_equal(found.C, values[:, found.cols])
        assert np.array_equal(found.R, values[found.rows])
    assert_is_cur_of(found, values, 1e-6 if dtype == np.float32 else 1e-10)


@pytest.mark.parametrize(
    ("values", "precision", "passes"),
    [
        (A + 0.3, "mixed", 2),
        (with_spectrum(2500, 90, np.logspace(0, -36, 90)), "mixed", 2),
        (with_spectrum(2500, 90, np.logspace(0, -90, 90)), "double", 3),
        (A + 1e3, "double", 3),
        (A * 1e-15, "mixed", 2),
        (A * 1e-60, "double", 3),
        (A * 1e60, "double", 3),
    ],
    ids=["mean", "falling", "steep", "huge mean", "small", "tiny", "huge"],
)
def test_what_single_precision_cannot_resolve_is_done_in_double(single, values, precision, passes):
    found = distdeim.cur(values, 10, **SKETCH)
    assert (found.info["precision"], found.info["passes"]) == (precision, passes)
    exact = serial.cur_error(values, *serial_cur(values, 10, 10), "fro")
    assert found.error("fro") < 1.1 * exact


def test_a_large_mean_costs_the_core_of_a_single_precision_matrix_nothing(single):
    values = (A + 1).astype(np.float32)
    found = distdeim.cur(values, 10, **SKETCH)
    assert found.info["precision"] == "mixed"
    best = serial.cur_error(dense(values), found.rows, found.cols, "fro")
    assert found.error("fro") == pytest.approx(best, rel=1e-4)


def test_a_low_rank_is_found_in_double(single):
    with pytest.warns(distdeim.DistdeimWarning, match="rank of the array is 4"):
        found = distdeim.cur(with_spectrum(2500, 90, [1, 1, 0.5, 1e-9]), 10, **SKETCH)
    assert found.error("fro") < 1e-13


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_single_precision_does_not_hide_a_fault(single, value):
    values = A.copy()
    values[2499, 7] = value
    with pytest.raises(distdeim.InputError, match="at row 2499, column 7"):
        distdeim.cur(values, 10, **SKETCH)


def test_the_second_pick_respects_the_constraints():
    free = distdeim.cur(A, 8, **SKETCH)
    exclude = np.union1d(free.rows, np.arange(0, 2000))
    allowed = np.setdiff1d(np.arange(2500), exclude)
    found = distdeim.cur(A, 8, include_rows=allowed[[9, 2]], exclude_rows=exclude, **SKETCH)
    assert found.rows[:2].tolist() == allowed[[9, 2]].tolist()
    assert np.isin(found.rows, allowed).all()
    assert_is_cur_of(found, A)


def test_an_explicit_n_iter_picks_from_the_vectors_of_svd():
    found, modes = distdeim.cur(A, 8, n_iter=2, **SKETCH), distdeim.svd(A, 8, solver="streaming")
    assert picks(found) == picks(distdeim.cur(A, 8, svd=modes))


@pytest.mark.slow
def test_a_large_matrix_is_sketched_in_single_precision_on_workers_too(tmp_path, cluster):
    values = with_spectrum(15_000, 600, 1 / np.arange(1, 201))
    path = stored(tmp_path / "A", values, (1100, 600))
    found = distdeim.cur(path, 30, client=cluster.scheduler_address)
    assert (found.info["precision"], found.info["passes"]) == ("single", 2)
    assert found.info["scheduler"] == "distributed"
    assert picks(found) == picks(distdeim.cur(values, 30))


def real_matrices(data):
    """Yield each matrix with its ranks, and how it is centred."""
    runs = (data / f"TREFHT.B06.{run}.atm.1890-1999ANN.nc" for run in (57, 59, 60))
    fields = [xr.load_dataset(run, decode_times=False).TREFHT.values for run in runs]
    temperature = np.concatenate(fields).reshape(330, -1).T
    yield temperature, (20, 50), None
    yield temperature, (20, 50), "rows"
    yield np.load(data / "jester_14116x100.npz")["A"], (10, 20), "columns"
    yield scipy.io.loadmat(data / "ALLAML.mat")["X"], (10, 20), None
    yield scipy.io.loadmat(data / "burgers_shock.mat")["usol"], (10, 20), None
    yield scipy.io.loadmat(data / "NLS.mat")["uu"], (10, 20), None
    for name in ("west0479.mtx", "young1c.mtx", "10x_v3_matrix.mtx.gz", "pkustk02.mtx"):
        yield scipy.io.mmread(data / name).tocsr(), (20, 50), None


def losses(data, norm, **options):
    """Return the errors over those from the exact SVD, as means of five seeds, and the passes."""
    ratios, passes = [], set()
    for values, ranks, center in real_matrices(data):
        for k in ranks:
            with warnings.catch_warnings(action="ignore"):
                exact = distdeim.cur(values, k, center=center, svd="exact").error(norm)
                how = {"center": center, **SKETCH, **options}
                runs = [distdeim.cur(values, k, seed=seed, **how) for seed in range(5)]
            passes |= {run.info["passes"] for run in runs}
            ratios.append(np.mean([run.error(norm) for run in runs]) / exact)
    return ratios, passes


@pytest.mark.slow
def test_two_passes_lose_little_on_real_matrices(data):
    ratios, passes = losses(data, "fro")
    assert passes == {2}
    assert np.mean(ratios) <= 1.02
    assert max(ratios) <= 1.07


@pytest.mark.parametrize(
    ("values", "passes"),
    [
        (with_spectrum(600, 210, 1 / np.arange(1, 211)), 3),
        (with_spectrum(600, 210, 1 / np.arange(1, 211), dtype=complex), 3),
        (with_spectrum(600, 210, np.logspace(0, -100, 210)), 3),
        (with_spectrum(600, 210, [*1 / np.arange(1, 13), *[1e-9] * 50]), 4),
        (with_spectrum(600, 210, 1 / np.arange(1, 211)) + 100, 3),
    ],
    ids=["real", "complex", "steep", "cliff", "mean"],
)
def test_the_exact_solver_keeps_a_gram_matrix_only_if_the_spectrum_allows(values, passes):
    found = distdeim.cur(values, 12, 4)
    assert found.info["passes"] == passes
    assert picks(found) == tuple(side.tolist() for side in serial_cur(values, 12, 4))
    expected = np.linalg.svd(dense(values), compute_uv=False)
    np.testing.assert_allclose(distdeim.svd(values, 12).s, expected[:12], 0, 1e-14 * expected[0])
