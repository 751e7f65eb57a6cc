"""What a job does to a caller's client."""

import time
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.linalg
from distributed import Client, LocalCluster

import distdeim
from distdeim.runtime.cluster import ClusterEngine
from distdeim.runtime.engine import stop_if_cancelled
from tests.faults.hosts import free_port
from tests.matrices import orthonormal, stored


def qr_pivots(basis):
    return scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]].tolist()


def assert_open_and_empty(client):
    assert client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks)) == []
    assert not any(client.run(lambda dask_worker: len(dask_worker.state.executing)).values())
    assert client.submit(abs, -3).result() == 3


@pytest.mark.slow
def test_ctrl_c_stops_running_tasks_and_leaves_the_client_open_and_empty(client, tmp_path):
    def endless(flag, operand, part):
        flag.touch()
        while True:
            stop_if_cancelled()
            time.sleep(0.01)

    def interrupt_once_it_runs(done):
        if (tmp_path / "running").exists():
            raise KeyboardInterrupt

    def job():
        with ClusterEngine(client, None) as engine:
            operand = engine.share(np.ones(10**5))
            calls = [(tmp_path / "running", operand, engine.place(part)) for part in range(6)]
            engine.map_reduce(endless, calls, len, name="endless", tick=interrupt_once_it_runs)

    with pytest.raises(KeyboardInterrupt) as stop:
        job()
    assert stop.traceback  # It still holds the job's futures.
    assert_open_and_empty(client)


def test_a_job_leaves_the_callers_own_futures_and_nothing_else(client):
    basis, own = orthonormal(500, 6), client.submit(abs, -5)
    assert list(distdeim.select(basis, client=client)) == qr_pivots(basis)
    assert client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks)) == [own.key]
    basis[77, 2] = np.inf
    with pytest.raises(distdeim.InputError, match="row 77"):
        distdeim.select(basis, client=client)
    assert client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks)) == [own.key]


@pytest.mark.slow
def test_large_values_cause_no_warning_and_an_input_does_not_stay_with_the_scheduler(client):
    def bytes_kept(dask_scheduler):
        import pickle

        return sum(len(pickle.dumps(task.run_spec)) for task in dask_scheduler.tasks.values())

    large = np.ones(2 * 10**6)
    with warnings.catch_warnings(action="error"), ClusterEngine(client, None) as engine:
        placed = engine.place(large)
        assert engine.map_reduce(len, [(placed,)], sum, name="length")[0] == len(large)
        assert client.run_on_scheduler(bytes_kept) < 10**4
        calls = [(engine.share(large), placed)] * 3
        assert engine.map_reduce(np.dot, calls, sum, name="dot")[0] == 3 * len(large)


def test_a_dask_array_that_reads_a_store_runs_on_the_workers(client, tmp_path):
    basis = orthonormal(500, 6)
    lazy = -da.from_zarr(stored(tmp_path / "U.zarr", basis, (250, 3)))
    assert list(distdeim.select(lazy, client=client)) == qr_pivots(basis)


def test_an_unusable_client_is_refused(cluster):
    basis = orthonormal(50, 3)
    with Client(cluster) as closed:
        pass
    with pytest.raises(distdeim.InputError, match="client is closed"):
        distdeim.select(basis, client=closed)
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}),
        pytest.raises(distdeim.InputError, match="Cannot reach the scheduler"),
    ):
        distdeim.select(basis, client=f"tcp://127.0.0.1:{free_port()}")


@pytest.mark.slow
def test_an_adaptive_cluster_without_workers_starts_one():
    basis = orthonormal(500, 6)
    expected = list(distdeim.select(basis))
    listen = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, threads_per_worker=1, **listen) as cluster, Client(cluster):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=600)
        assert list(distdeim.select(basis)) == expected
