"""Where the tasks of a pass run, and what crosses between workers."""

import logging
import pickle
import threading
import time
from collections import Counter
from contextlib import contextmanager
from itertools import chain, groupby

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from dask.task_spec import TaskRef
from distributed import Client, LocalCluster, get_worker, wait

import distdeim
from distdeim.linalg.tsqr import project_slab
from distdeim.runtime.cluster import ClusterEngine
from distdeim.runtime.engine import ThreadEngine
from distdeim.runtime.workers import deal, unpin
from tests.faults.hosts import free_port, until
from tests.matrices import gaussian, stored

MB = 10**6
#: Holds up the tasks of one worker. As an argument it would be pickled.
GATE = threading.Event()


@contextmanager
def in_process(workers, stealing=False):
    """Workers in this process that talk over loopback.

    Stealing, and the memory manager's dropping of an operand's copies, would depend on timing.
    """
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "memory_limit": 0}
    options |= {"dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        dask.config.set({"distributed.scheduler.work-stealing": stealing}),
        dask.config.set({"distributed.scheduler.active-memory-manager.start": False}),
        LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def four():
    with in_process(4) as client:
        yield client


def arrivals(client):
    """The key and the size of each value that one worker has fetched from another."""
    logs = [worker.transfer_incoming_log for worker in client.cluster.workers.values()]
    return [item for transfer in chain(*logs) for item in transfer["keys"].items()]


def traffic(client):
    return sum(size for _, size in arrivals(client))


def here(*arguments):
    return [get_worker().address]


def make_here(*arguments):
    return np.ones(MB, np.uint8), here()


def here_once_open(part, slow):
    time.sleep(0.1)  # Dask does not steal what is quicker to run than to move.
    if get_worker().address == slow:
        GATE.wait(60)
    return [(part, get_worker().address)]


def joined(lists):
    return list(chain(*lists))


def large(part):
    return np.full(MB // 8, float(part))


def blocks(array):
    keys = array.__dask_keys__()
    return list(map(TaskRef, keys)), dict(array.__dask_optimize__(array.dask, keys))


def runs(places):
    return [len(list(run)) for _, run in groupby(places)]


def spread(engine, calls, **options):
    return engine.map_reduce(here, calls, joined, name="here", **options)[0]


def test_runs_are_as_long_as_workers_have_threads():
    assert deal(12, {"a": 1, "b": 2, "c": 3}) == [*"aabbbbcccccc"]
    assert deal(2, {}) == [None, None]
    many = {str(number): 1 for number in range(1000)}
    assert set(runs(deal(18_600, many))) == {18, 19}
    assert len(set(deal(999, many))) == 999


@pytest.mark.sampled(4)
@pytest.mark.parametrize("parts", [3, 8, 40])
@pytest.mark.parametrize("kind", ["nothing", "shared", "placed", "held", "lazy"])
def test_a_pass_gives_each_worker_one_even_run_and_moves_no_part(four, kind, parts):
    before, inputs = traffic(four), None
    with ClusterEngine(four, None) as engine:
        operand = None if kind == "nothing" else engine.share(np.ones(2 * MB, np.uint8))
        holders = range(parts)
        if kind == "placed":
            holders = [engine.place(large(part)) for part in holders]
        elif kind == "held":
            calls = [(operand,)] * parts
            _, holders = engine.map_reduce(make_here, calls, joined, name="make", hold=True)
        elif kind == "lazy":
            array = 2 * da.ones(parts * MB, chunks=MB, dtype=np.uint8)
            holders, inputs = blocks(array)
        places = spread(engine, [(operand, holder) for holder in holders], inputs=inputs)
    assert runs(places) == ([1] * 3 if parts == 3 else [parts // 4] * 4)
    assert len(set(places)) == min(parts, 4)
    assert (traffic(four) - before) // MB <= (0 if kind == "nothing" else 2 * 3)


@pytest.mark.parametrize(("parts", "fan_in"), [(4, 2), (12, 2), (37, 2), (37, 8)])
def test_all_workers_but_one_send_one_summary(four, parts, fan_in):
    before = traffic(four)
    with ClusterEngine(four, None) as engine:
        calls = [(part,) for part in range(parts)]
        total, _ = engine.map_reduce(large, calls, sum, name="large", fan_in=fan_in)
    assert total[0] == parts * (parts - 1) / 2
    assert (traffic(four) - before) // MB == 3
    assert engine.counts.tasks == (2 * parts - 1 if fan_in == 2 else 37 + 9 + 1)


def test_a_persisted_array_is_read_where_it_lies(four):
    array = da.ones(8 * MB, chunks=MB, dtype=np.uint8).persist()
    wait(array)
    owners, (holders, inputs) = four.who_has(), blocks(array)
    with ClusterEngine(four, None) as engine:
        places = spread(engine, [(holder,) for holder in holders], inputs=inputs)
    assert places == [owners[holder.key][0] for holder in holders]


def test_a_result_is_fetched_once_and_then_leaves_the_cluster(four):
    workers, scheduler = four.cluster.workers.values(), four.cluster.scheduler
    before = sum(worker.transfer_outgoing_count_total for worker in workers)
    with ClusterEngine(four, None) as engine:
        engine.map_reduce(large, [(1,)], sum, name="once")
        until(lambda: not any("once" in name for name in list(scheduler.task_groups)), "release")
    assert sum(worker.transfer_outgoing_count_total for worker in workers) == before + 1


def test_a_collection_costs_one_round_and_its_tasks(four):
    array = da.arange(50, chunks=10)
    for engine in (ThreadEngine(None), ClusterEngine(four, None)):
        with engine:
            assert engine.compute(array).tolist() == list(range(50))
        assert (engine.counts.rounds, engine.counts.tasks) == (1, 5 + 1)


@pytest.mark.slow
def test_info_counts_the_tasks_of_dask_ml(tmp_path):
    path = stored(tmp_path / "A.zarr", gaussian(2000, 100), (100, 100))
    ours = distdeim.svd(path, 5, solver="streaming", n_iter=0).info
    theirs = distdeim.svd(path, 5, solver="dask-ml", n_iter=0).info
    assert theirs["rounds"] == ours["rounds"] + 1
    assert theirs["tasks"] > ours["tasks"] + 2 * ours["plan"]["parts"]


def test_a_task_that_waits_for_a_lost_home_runs_on_a_worker_that_has_come_meanwhile():
    lost = f"tcp://127.0.0.1:{free_port()}"
    with in_process(0) as client:
        task = client.submit(abs, -3, workers=[lost], allow_other_workers=True)
        until(lambda: client.cluster.scheduler.unrunnable, "a stranded task")
        client.cluster.scale(1)
        client.wait_for_workers(1)
        assert client.run_on_scheduler(unpin, gone={lost}, last=task.key)
        assert task.result(timeout=5) == 3


@pytest.mark.slow
def test_workers_that_join_take_their_share_of_held_parts():
    with in_process(1) as client, ClusterEngine(client, None) as engine:
        _, held = engine.map_reduce(make_here, [()] * 12, joined, name="make", hold=True)
        client.cluster.scale(3)
        until(lambda: runs(spread(engine, [(one,) for one in held])) == [4] * 3, "an even pass")


@pytest.mark.slow
def test_the_others_take_the_run_of_a_stalled_worker_and_the_order_stays():
    def open_near_the_end(count):
        done.append(count)
        if sum(done) >= 20:
            GATE.set()

    done = []
    GATE.clear()
    with in_process(2, stealing=True) as client, ClusterEngine(client, None) as engine:
        calls = [(part, min(client.nthreads())) for part in range(24)]
        options = {"name": "stall", "fan_in": 2, "tick": open_near_the_end}
        visits, _ = engine.map_reduce(here_once_open, calls, joined, **options)
    assert [part for part, _ in visits] == list(range(24))
    assert max(Counter(place for _, place in visits).values()) >= 20


@pytest.mark.slow
@pytest.mark.parametrize("workers", [2, 16])
def test_an_svd_pass_moves_one_operand_and_one_summary_for_each_further_worker(tmp_path, workers):
    path = stored(tmp_path / "A.zarr", gaussian(12_800, 1000), (200, 1000))
    with in_process(workers) as client:
        options = {"solver": "streaming", "n_iter": 2, "n_oversamples": 20, "memory": "1GiB"}
        info = distdeim.svd(path, 20, client=client, **options).info
        moved = [(key[0].split("-")[0], size) for key, size in arrivals(client)]
    assert (info["passes"], info["plan"]["parts"]) == (3, 4 * workers)
    assert Counter(name for name, _ in moved)["operand"] == 3 * (workers - 1)
    # The rest is U, on its way to the client.
    summaries = sum(size for name, size in moved if name in ("sample", "sketch"))
    assert summaries == pytest.approx(3 * (workers - 1) * 8 * (1000 + 40) * 40, rel=0.02)


def traffic_of_cur(data, workers):
    with in_process(workers) as client:
        info = distdeim.cur(data, 20, client=client, memory="1GiB").info
        return traffic(client), info["plan"]["parts"]


@pytest.mark.slow
def test_a_small_sparse_matrix_costs_no_more_traffic_on_more_workers():
    A = scipy.sparse.random_array((20_000, 20_000), density=5e-4, format="csr", rng=0)
    (few, _), (many, parts) = traffic_of_cur(A, 2), traffic_of_cur(A, 16)
    assert parts == 2
    assert many <= 1.1 * few < 2 * 8 * 20_000 * (40 + 20)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [2, 16])
def test_a_cur_moves_two_summaries_for_each_further_worker(tmp_path, workers):
    path = stored(tmp_path / "A.zarr", gaussian(32_768, 500), (512, 500), compressors=None)
    with in_process(workers) as client:
        distdeim.cur(path, 20, client=client, memory="1GiB", out=tmp_path / "out")
        moved = Counter(key[0].split("-")[0] for key, _ in arrivals(client))
    assert moved["sketch"] == moved["fetch"] == workers - 1


def test_a_summary_travels_without_the_columns_that_its_rows_do_not_touch():
    band = scipy.sparse.eye_array(100, 10_000, k=4000, format="csr")
    summary = project_slab(band, gaussian(100, 8))
    sent = pickle.dumps(summary)
    assert len(sent) < summary.projection.nbytes / 20
    assert all(map(np.array_equal, pickle.loads(sent), summary))
