"""Storage by time step is read in its own order. Neither it nor the workers change the answer."""

import shutil
from functools import cache

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import distdeim
from distdeim import DistdeimWarning, StorageError
from tests.allocations import peak_of
from tests.api.checks import assert_is_cur_of
from tests.api.test_counts import watched
from tests.incremental.steps import (
    assert_is_nearly_best,
    assert_same_svd,
    by_step,
    labelled,
    weather,
    write_files,
)
from tests.matrices import stored
from tests.preprocessing.plain import Plain

#: It has four runs at this rank.
A, K = weather(1000), 4
CENTRED = {"center": "rows", "solver": "incremental"}
GRID = {"row_dims": ("lat", "lon")}


@cache
def large():
    """38 MB in single precision, so that a budget of 16 MB cannot hold it."""
    return weather(600, (100, 160), np.float32)


@pytest.fixture(scope="module")
def large_store(tmp_path_factory):
    return by_step(tmp_path_factory.mktemp("large") / "A", large())


HOLDERS = {
    "steps": lambda folder: (by_step(folder / "A", A, 7), {}),
    "tiles": lambda folder: (stored(folder / "A", A, (100, 90)), {}),
    "rows": lambda folder: (stored(folder / "A", A, (50, 1000)), {}),
    "files": lambda folder: (write_files(folder, A, 170), {}),
    "dask": lambda folder: (da.from_array(A, (100, (1, 399, 0, 600))), {}),
    "dask with shared work": lambda folder: (da.from_array(A, (240, 1000)).rechunk((240, 9)), {}),
    "xarray": lambda folder: (labelled(A).chunk(time=33), GRID),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_the_answer_does_not_depend_on_the_storage(tmp_path, holder):
    data, options = HOLDERS[holder](tmp_path)
    assert_same_svd(distdeim.svd(data, K, **CENTRED, **options), distdeim.svd(A, K, **CENTRED))


@pytest.mark.slow
@pytest.mark.parametrize("holder", HOLDERS)
def test_the_answer_does_not_depend_on_the_workers(tmp_path, client, holder):
    data, options = HOLDERS[holder](tmp_path)
    found = distdeim.svd(data, K, client=client, out=tmp_path / "out", **CENTRED, **options)
    assert found.info["plan"]["workers"] == 2
    assert_same_svd(found, distdeim.svd(A, K, **CENTRED))


@pytest.mark.parametrize(
    ("task", "options", "passes"),
    [
        ("svd", {"k": K}, 1),
        ("svd", {"k": K, "weights": np.linspace(1, 2, 16_000)}, 1),
        ("svd", {"k": K, "scale": "rows"}, 2),
        ("svd", {"tol": 0.7, "memory": "38MB"}, 1),
        ("cur", {"k": K}, 2 + K / 60),
        ("place", {"count": K, "memory": "38MB"}, 1),
    ],
)
def test_auto_reads_steps_once_or_twice_and_copies_nothing(tmp_path, task, options, passes):
    array, reads = watched(tmp_path / "A", large(), (16_000, 10))
    found = getattr(distdeim, task)(array, center="rows", **{"memory": "32MB"} | options)
    assert found.info["solver"] == "incremental"
    assert int(passes) <= reads() <= passes
    assert found.info["passes"] == pytest.approx(reads(), abs=0.01)
    assert not found.info["plan"]["rechunk"]
    if "k" in options:  # A search or a network keeps many modes for so few columns.
        assert found.info["scratch_bytes"] <= 0.25 * large().nbytes


@pytest.mark.parametrize(("steps", "runs", "written"), [(500, 2, 0), (1000, 4, 2), (2000, 8, 5)])
def test_scratch_holds_only_the_modes_of_merged_runs_that_wait(tmp_path, steps, runs, written):
    """A single run waits in memory. A larger subtree waits in a file, which merges rewrite."""
    path = by_step(tmp_path / "A", weather(steps), 50)
    info = distdeim.svd(path, K, **CENTRED).info
    assert info["plan"]["parts"] == runs
    assert info["scratch_bytes"] == written * len(A) * (2 * K + 20) * 8


def test_auto_keeps_other_solvers_for_a_matrix_stored_by_rows(tmp_path):
    found = distdeim.svd(stored(tmp_path / "A", large(), (500, 600)), K, memory="32MB")
    assert found.info["solver"] != "incremental"


def test_steps_that_are_the_rows_of_a_wide_matrix_are_read_in_their_order(tmp_path):
    values = large().T
    found = distdeim.svd(
        stored(tmp_path / "A", values, (5, 16_000)), K, center="columns", memory="32MB"
    )
    assert (found.info["solver"], found.info["passes"]) == ("incremental", 1)
    assert_is_nearly_best(found, values, center="columns")


def test_modes_that_exceed_the_budget_go_to_scratch(large_store, tmp_path):
    options = {**CENTRED, "scratch": tmp_path, "memory": "12MB"}
    found, peak = peak_of(lambda: distdeim.svd(large_store, 15, **options))
    assert found.info["scratch_bytes"] > 0
    assert peak < 12e6
    assert_same_svd(found, distdeim.svd(large(), 15, **CENTRED), 1e-4)


@pytest.mark.slow
def test_modes_that_exceed_the_workers_budget_go_to_shared_scratch(large_store, client, tmp_path):
    found = distdeim.svd(large_store, 15, client=client, memory="12MB", scratch=tmp_path, **CENTRED)
    assert found.info["scratch_bytes"] > 0
    assert_same_svd(found, distdeim.svd(large(), 15, **CENTRED), 1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_cur_holds_the_right_columns_rows_and_core(tmp_path, dtype):
    values = weather(300, dtype=dtype)
    found = distdeim.cur(by_step(tmp_path / "A", values, 9), 8, svd="incremental", center="rows")
    plain = Plain(values, "rows")
    assert_is_cur_of(found, plain.centred, 1e-5 if dtype == np.float32 else 1e-10)
    exact = distdeim.cur(values, 8, svd="exact", center="rows")
    assert found.error("fro") <= 1.05 * exact.error("fro")


@pytest.mark.parametrize("where", ["here", pytest.param("cluster", marks=pytest.mark.slow)])
def test_cur_takes_masks_scales_and_weights(tmp_path, request, where):
    values = weather(300, dtype=np.float32)
    values[::11] = np.nan
    transforms = {"center": "rows", "scale": "rows", "weights": 1 + np.arange(len(values)) % 5}
    options = {"client": request.getfixturevalue("client")} if where == "cluster" else {}
    path = by_step(tmp_path / "A", values, 9)
    with pytest.warns(DistdeimWarning, match="Left out 22 of 240 rows"):
        found = distdeim.cur(path, 8, svd="incremental", **transforms, **options)
    plain = Plain(values, **transforms)
    expected = plain.cur(found.rows, found.cols)
    C, R = np.nan_to_num(np.asarray(found.C)), np.asarray(found.R)
    np.testing.assert_allclose(C @ found.M @ R, expected, atol=1e-3)
    assert found.error("fro") == pytest.approx(plain.error(expected), rel=1e-4)


@pytest.mark.parametrize("noise", [1e-2, 1e-5])
def test_cur_reports_a_small_error_truly(tmp_path, noise):
    rng = np.random.default_rng(0)
    signal = rng.standard_normal((400, 5)) @ rng.standard_normal((5, 300))
    values = (signal + noise * rng.standard_normal(signal.shape)).astype(np.float32)
    found = distdeim.cur(by_step(tmp_path / "A", values, 9), 5, svd="incremental")
    plain = Plain(values)
    assert found.error("fro") == pytest.approx(plain.error(plain.cur(found.rows, found.cols)), 1e-3)


def test_a_copy_that_the_disk_cannot_hold_is_refused_before_it_starts(tmp_path, monkeypatch):
    array, reads = watched(tmp_path / "A", large(), (16_000, 10))
    usage = shutil.disk_usage(tmp_path)._replace(free=large().nbytes // 2)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(StorageError, match="free"):
        distdeim.svd(array, K, solver="streaming", memory="16MB", scratch=tmp_path)
    assert reads() == 0


def test_the_times_of_many_files_label_the_right_vectors(tmp_path):
    found = distdeim.svd(write_files(tmp_path, A[:, :90], 30), K, **CENTRED)
    xr.testing.assert_equal(found.to_xarray().time, labelled(A[:, :90]).time)


@pytest.mark.parametrize("form", [tuple, list, ",".join])
def test_a_stored_result_recognises_its_files_however_row_dims_was_given(tmp_path, form):
    pattern, out = write_files(tmp_path / "run", A[:, :60], 30), tmp_path / "out"
    expected = distdeim.cur(pattern, K, row_dims=form(["lat", "lon"]), out=out).error(2)
    assert distdeim.load(out).error(2) == pytest.approx(expected)
