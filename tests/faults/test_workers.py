"""Workers that die."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import SchedulerPlugin

import distdeim
from distdeim.cli.clusters import local_cluster
from distdeim.runtime.cluster import ClusterEngine
from tests.faults.hosts import until
from tests.faults.problem import OPTIONS, assert_same_picks, at_each_stage
from tests.matrices import stored, with_spectrum
from tests.systems import not_on_windows

pytestmark = [pytest.mark.slow, not_on_windows("There is no SIGKILL")]


class Killer(SchedulerPlugin):
    """Once it is armed, kills the worker that finishes the next task, along with the result."""

    def __init__(self):
        self.pids, self.armed, self.struck = {}, None, []

    def transition(self, key, start, finish, *arguments, worker=None, **details):
        if self.armed and finish == "memory" and worker in self.pids:
            os.kill(self.pids.pop(worker), signal.SIGKILL)
            self.struck.append(self.armed)
            self.armed = None


@pytest.fixture(scope="module")
def mortal():
    """A client whose two workers are restarted when they die, and their killer."""
    with local_cluster(2) as client:
        killer = Killer()
        client.cluster.scheduler.add_plugin(killer)
        yield client, killer


@pytest.mark.parametrize("case", ["checkpoints", "input in memory", "scratch", "dask-ml", "tiles"])
def test_workers_killed_in_the_svd_the_selection_and_the_core_change_nothing(
    mortal, tmp_path, case
):
    client, killer = mortal
    # With 900 columns the operands of the SVD are too large to travel inside the tasks.
    shape = (120_000, 60) if case == "scratch" else (3000, 900)
    values = with_spectrum(*shape, np.logspace(0, -3, 60))
    path = stored(tmp_path / "A.zarr", values, (100, 100) if case == "tiles" else (500, shape[1]))
    options = (
        OPTIONS
        | {
            "checkpoints": {"out": tmp_path / "cur.zarr", "n_iter": 2},
            "input in memory": {},
            # The sketch goes to scratch, and is needed again for the parts of U that are lost.
            "scratch": {"memory": "32MiB", "scratch": tmp_path / "scratch"},
            "dask-ml": {"svd": "dask-ml"},
            "tiles": {"memory": "2MiB", "scratch": tmp_path / "scratch"},
        }[case]
    )
    data = values if case == "input in memory" else path
    client.wait_for_workers(2)
    expected = distdeim.cur(data, client=client, **options | {"out": None})
    stages = ["SVD: first" if case == "dask-ml" else "SVD: pass 1", "Selecting rows", "Computing"]
    killer.struck.clear()

    def arm(line):
        for stage in stages:
            if line.startswith(stage) and stage not in killer.struck:
                until(lambda: len(client.run(os.getpid, on_error="ignore")) == 2, "two workers")
                killer.pids, killer.armed = client.run(os.getpid), stage

    with at_each_stage(arm):
        result = distdeim.cur(data, client=client, **options)
    assert client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks)) == []
    assert killer.struck == stages
    assert_same_picks(result, expected)
    assert (result.info["scratch_bytes"] > 0) == ("scratch" in options)


def test_a_task_that_kills_every_worker_ends_the_job(mortal):
    client, _ = mortal
    scheduler = client.cluster.scheduler
    allowed, scheduler.allowed_failures = scheduler.allowed_failures, 1
    try:
        refusal = pytest.raises(ChildProcessError, match=r"2 workers died .* lower memory")
        with refusal, ClusterEngine(client, None) as engine:
            engine.map_reduce(os._exit, [(1,)], len, name="fatal")
    finally:
        scheduler.allowed_failures = allowed


def test_two_jobs_share_a_client(mortal, problem):
    client, _ = mortal
    with ThreadPoolExecutor(2) as pool:
        inputs = [problem.values, problem.path]
        for result in pool.map(lambda data: distdeim.cur(data, client=client, **OPTIONS), inputs):
            assert_same_picks(result, problem.expected)
