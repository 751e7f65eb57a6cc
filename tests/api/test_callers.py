"""Calls from tasks, threads and event loops end, and what they return can be sent elsewhere."""

import asyncio
import gc
import pickle
import socket
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, worker_client
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import distdeim
from distdeim import job
from distdeim.errors import withholding_warnings
from distdeim.sklearn import CURSelector
from tests import serial
from tests.allocations import peak_of
from tests.matrices import gaussian, orthonormal, stored

U, A = orthonormal(300, 5), gaussian(300, 12)
EXPECTED = serial.select(U, 5, 10, "block-qr").tolist()
#: Long enough for any machine. It turns a hang into a failure.
PATIENCE = 120


@pytest.mark.slow
@pytest.mark.parametrize("explicit", [False, True])
def test_calls_that_hold_every_thread_of_a_cluster_finish(client, explicit):
    options = {"client": client.scheduler.address} if explicit else {}
    futures = [client.submit(distdeim.select, U, pure=False, **options) for _ in range(2)]
    for future in futures:
        selection = future.result(PATIENCE)
        assert list(selection) == EXPECTED
        assert selection.info["scheduler"] == ("distributed" if explicit else "threads")


@pytest.mark.slow
def test_a_second_call_in_each_task_finishes_too(client):
    def twice(address):
        return [list(distdeim.select(U, client=address)) for _ in range(2)]

    futures = [client.submit(twice, client.scheduler.address, pure=False) for _ in range(2)]
    assert [future.result(PATIENCE) for future in futures] == [[EXPECTED] * 2] * 2


@pytest.mark.slow
def test_cross_validation_on_joblibs_dask_backend_gives_the_serial_scores(cluster):
    model = make_pipeline(CURSelector(5), Ridge())
    expected = cross_val_score(model, A, A[:, 0], cv=3)
    with Client(cluster), joblib.parallel_config(backend="dask"):
        folds = joblib.Parallel(n_jobs=2, timeout=PATIENCE)(
            joblib.delayed(cross_val_score)(model, A, A[:, 0], cv=3) for _ in range(2)
        )
    assert_allclose(folds, [expected] * 2)


def test_an_event_loop_is_refused_with_advice_that_works():
    async def main():
        local = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
        async with Client(
            n_workers=1, dashboard_address=None, asynchronous=True, **local
        ) as client:
            for given in (None, client, client.scheduler.address):
                with pytest.raises(distdeim.InputError, match=r"asyncio\.to_thread"):
                    distdeim.select(U, client=given)
                call = asyncio.to_thread(distdeim.select, U, client=given)
                assert list(await asyncio.wait_for(call, PATIENCE)) == EXPECTED

    asyncio.run(main())


def test_a_port_that_never_answers_is_given_up():
    briefly = dask.config.set({"distributed.comm.timeouts.connect": "300ms"})
    with socket.create_server(("127.0.0.1", 0)) as silent, briefly:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(distdeim.InputError, match="Cannot reach"):
            distdeim.select(U, client=address)


@pytest.mark.slow
def test_calls_on_several_threads_leave_the_warning_filters_as_they_were(tmp_path):
    path = stored(tmp_path / "A.zarr", A, (50, 12))
    xr.DataArray(A, {"time": pd.date_range("2001", periods=300)}, ("time", "x")).to_netcdf(
        tmp_path / "A.nc"
    )
    pd.DataFrame(A).add_prefix("c").to_csv(tmp_path / "A.csv")
    calls = [
        lambda: distdeim.svd(path, 3, solver="dask-ml"),
        lambda: distdeim.cur(lazy, 3).reconstruct(),
        lambda: distdeim.cur(tmp_path / "A.nc", 3),
        lambda: distdeim.cur(tmp_path / "A.csv", 3),
        lambda: distdeim.compare(A, [2], ["deim"]),
    ]
    lazy = da.from_zarr(path).T
    for call in calls:  # Imports add filters of their own.
        call()
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda call: call(), sorted(calls * 4, key=calls.index)))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before


def test_one_threads_comparison_swallows_no_warning_of_another():
    with withholding_warnings() as withheld, ThreadPoolExecutor(1) as pool:
        with pytest.raises(distdeim.DistdeimWarning, match="rank"):
            pool.submit(distdeim.svd, np.ones((9, 4)), 2).result()
        assert withheld == []


@pytest.fixture
def lazy_svd(tmp_path, monkeypatch):
    monkeypatch.setattr(job, "SMALL_BYTES", 0)
    path = stored(tmp_path / "A.zarr", A, (50, 12))
    return lambda: distdeim.svd(path, 4, scratch=tmp_path / "scratch")


@pytest.mark.slow
def test_a_lazy_factor_outlives_persist_and_pickling(lazy_svd, client):
    expected = distdeim.svd(A, 4).U
    pickled = pickle.dumps(lazy_svd().U)
    factor = lazy_svd().U
    busy = [client.submit(time.sleep, 0.3, pure=False) for _ in range(2)]
    factor = factor.persist()
    gc.collect()
    assert_allclose(factor.compute(), expected, atol=1e-12)
    assert_allclose(pickle.loads(pickled).compute(), expected, atol=1e-12)
    client.gather(busy)


@pytest.mark.slow
def test_a_pickled_result_outlives_its_process_which_leaves_no_scratch(tmp_path):
    stored(tmp_path / "A.zarr", A, (50, 12))
    code = (
        "import pickle, sys, distdeim, distdeim.job; distdeim.job.SMALL_BYTES = 0\n"
        "modes = distdeim.svd('A.zarr', 4, scratch='scratch'); pickle.dumps(modes.U)\n"
        "sys.stdout.buffer.write(pickle.dumps((modes, distdeim.select(modes))))"
    )
    modes, selection = pickle.loads(
        subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)
    )
    expected = distdeim.svd(A, 4).U
    assert list((tmp_path / "scratch").iterdir()) == []
    assert_allclose(modes.U.compute(), expected, atol=1e-12)
    assert_allclose(selection.interpolate(expected[selection]), expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("wide", "out"), [(False, None), (True, "out")])
def test_means_along_the_long_side_stay_within_the_budget(tmp_path, wide, out):
    tall = gaussian(1_000_000, 3, dtype="f4")
    path = stored(
        tmp_path / "A", tall.T if wide else tall, (20_000, 3)[:: 1 - 2 * wide], compressors=None
    )
    options = {"center": "columns" if wide else "rows", "memory": "6MiB", "scratch": tmp_path}
    distdeim.cur(stored(tmp_path / "small", A, (50, 12)), 2, out=tmp_path / "warm")  # For imports.
    result, peak = peak_of(lambda: distdeim.cur(path, 2, out=out and tmp_path / out, **options))
    assert peak < 6 * 2**20 < result.mean.nbytes
    means = tall.mean(axis=1, dtype=float)
    assert_allclose(result.mean, means, atol=1e-15)
    assert_allclose(result.reconstruct(), tall.T if wide else tall, atol=1e-5)
    result.save(tmp_path / "saved")
    assert_array_equal(distdeim.load(tmp_path / "saved").mean, result.mean)


def select_persisted():
    with worker_client() as inner:
        return distdeim.select(inner.persist(da.from_array(U, (100, 5)) + 0)).indices


@pytest.mark.slow
def test_a_task_can_select_from_an_array_that_it_has_persisted(client):
    assert client.submit(select_persisted, pure=False).result(PATIENCE).tolist() == EXPECTED


def test_a_call_within_the_graph_of_another_finishes():
    def picked(block):
        return block[distdeim.select(da.from_array(block)).indices]

    unknown = {"chunks": ((np.nan,) * 3, (5,)), "meta": U[:0]}
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(distdeim.cur, da.from_array(U, (100, 5)).map_blocks(picked, **unknown), 2)
        assert job.result(PATIENCE).info["shape"] == [15, 5]
