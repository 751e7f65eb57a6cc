"""A job that is stopped after any checkpoint resumes, and ends as an undisturbed one does."""

import itertools
import os
import warnings

import numpy as np
import pytest
import scipy.sparse

import distdeim
from distdeim.store.output import Output
from tests.matrices import gaussian, orthonormal, stored, with_spectrum
from tests.preprocessing.plain import mass_matrix
from tests.sensors.plain import snapshots

A = with_spectrum(400, 50, np.logspace(0, -3, 50))
WITH_GAPS = np.where(np.arange(400)[:, None] % 7 == 0, np.nan, A)
LONG = with_spectrum(400, 1800, 0.9 ** np.arange(100))
SPARSE = scipy.sparse.random_array((300, 120), density=0.1, rng=0, format="csr")
U = orthonormal(900, 48)
STREAMING = {"k": 12, "b": 2, "svd": "streaming"}
CLOUDY = np.where(gaussian(400, 50) > 1, np.nan, A)
WEIGHTED = {"center": "columns", "scale": "rows", "weights": np.arange(400) % 5}
GROWING = {"tol": 1e-4, "solver": "streaming"}
QUICK = {
    "block-qr": ("select", U, {"b": 4, "extra": 3, "include": [5]}),
    "gaps and means": ("cur", WITH_GAPS, STREAMING | {"center": "columns"}),
}
SLOW = {
    **{
        method: ("select", U, {"b": 3, "method": method})
        for method in ("deim", "qdeim", "maxvol", "block-maxvol", "adaptive-qr", "adaptive-maxvol")
    },
    "variable width": ("select", U, {"b": "auto", "method": "adaptive-qr", "rho": 0.8}),
    "tournaments": ("select", U, {"b": 4, "exact": False}),
    "wide and complex": ("cur", (A + 1j * A[::-1]).T, STREAMING),
    "iterating": ("cur", A, STREAMING | {"n_iter": 2, "center": "rows"}),
    "tiles": ("cur", with_spectrum(600, 500, 0.8 ** np.arange(50)), STREAMING | {"memory": "1MB"}),
    "sparse": ("cur", SPARSE, {"k": 8, "b": 2}),
    "dask-ml": ("cur", A, STREAMING | {"svd": "dask-ml"}),
    "tol": ("cur", A, {"tol": 0.02, "b": 4, "svd": "streaming"}),
    "refine": ("cur", A, STREAMING | {"refine": True}),
    "pivoted-qr": ("cur", A, {"k": 12, "method": "pivoted-qr"}),
    "svd": ("svd", A, {"k": 5, "solver": "streaming", "n_iter": 3}),
    "svd to tol": ("svd", with_spectrum(400, 200, 0.9 ** np.arange(200)), GROWING),
    "incremental": ("svd", LONG, {"k": 3, "solver": "incremental", "center": "rows"}),
    "incremental cur": ("cur", LONG, {"k": 3, "svd": "incremental", **WEIGHTED}),
    "scales and weights": ("cur", WITH_GAPS, STREAMING | WEIGHTED),
    "scaled variables": ("svd", A, {"k": 5, "center": "rows", "scale": "variables"}),
    "long scales": ("svd", gaussian(150_000, 4), {"k": 2, "memory": "2MB", "scale": "rows"}),
    "mass matrix": ("cur", A, STREAMING | {"weights": mass_matrix(400), "center": "rows"}),
    "sensors": ("place", snapshots(6000, 170), {"count": 14, "memory": "30MB", "scale": "rows"}),
    "filling": ("cur", CLOUDY, STREAMING | WEIGHTED | {"gaps": "fill"}),
}


class Interrupter:
    """Counts checkpoints, and presses Ctrl-C after the one numbered ``limit``."""

    def __init__(self, monkeypatch):
        self.count, self.limit = 0, None
        remember = Output.remember

        def counting(output, *arguments):
            remember(output, *arguments)
            self.count += 1
            if self.count == self.limit:
                raise KeyboardInterrupt

        monkeypatch.setattr(Output, "remember", counting)


@pytest.fixture
def interrupter(monkeypatch):
    return Interrupter(monkeypatch)


def answer(result):
    if isinstance(result, distdeim.CUR):
        return [*result.rows, *result.cols, result.error("fro")]
    return list(result.s if isinstance(result, distdeim.SVD) else result.indices)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_a_job_stopped_after_any_checkpoint_repeats_none_and_ends_the_same(
    tmp_path, interrupter, case
):
    task, data, options = (QUICK | SLOW)[case]
    if isinstance(data, np.ndarray):
        data = stored(tmp_path / "A.zarr", data, (max(100, len(data) // 50), 100))

    def call(name):
        with warnings.catch_warnings(action="ignore", category=distdeim.DistdeimWarning):
            return getattr(distdeim, task)(data, out=tmp_path / name, **options)

    expected, total = answer(call("undisturbed")), interrupter.count
    assert total >= 2
    for limit in itertools.islice(range(1, total + 1), 0, None, 1 + total // 16):
        interrupter.count, interrupter.limit = 0, limit
        with pytest.raises(KeyboardInterrupt) as stop:
            call(f"stopped-{limit}")
        assert "again to resume" in stop.value.__notes__[-1]
        assert answer(call(f"stopped-{limit}")) == pytest.approx(expected, rel=1e-9), limit
        assert interrupter.count <= total + 1, limit
    interrupter.count = 0
    assert answer(call("undisturbed")) == expected
    assert interrupter.count == 0


@pytest.mark.parametrize("limit", [2, None])
def test_work_on_an_input_that_has_changed_is_refused(tmp_path, interrupter, limit):
    path, out = stored(tmp_path / "A.zarr", A, (100, 50)), tmp_path / "out"
    interrupter.limit = limit
    with pytest.raises(KeyboardInterrupt) if limit else warnings.catch_warnings():
        distdeim.cur(path, out=out, **STREAMING)
    with pytest.raises(distdeim.InputError, match=r"other options \(seed=0, not 1\)"):
        distdeim.cur(path, out=out, seed=1, **STREAMING)
    os.replace(tmp_path / "A.zarr/c/0/0", tmp_path / "A.zarr/c/1/0")
    with pytest.raises(distdeim.InputError, match="one that has since changed"):
        distdeim.cur(path, out=out, **STREAMING)
    replaced = distdeim.cur(path, out=out, overwrite=True, **STREAMING)
    assert answer(replaced) == pytest.approx(answer(distdeim.cur(path, **STREAMING)))


def test_a_checkpoint_that_lost_a_chunk_is_computed_again(tmp_path, interrupter):
    path, out = stored(tmp_path / "A.zarr", A, (100, 50)), tmp_path / "out"
    interrupter.limit = 2
    with pytest.raises(KeyboardInterrupt):
        distdeim.cur(path, out=out, **STREAMING)
    next(out.glob("_distdeim/*/checkpoints/*U/c*")).unlink()
    resumed = distdeim.cur(path, out=out, **STREAMING)
    assert answer(resumed) == pytest.approx(answer(distdeim.cur(path, **STREAMING)))
