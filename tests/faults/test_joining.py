"""Workers that come late, or cannot do the job."""

import shutil
import time
from functools import partial

import dask.array as da
import pytest
import xarray
import zarr

import distdeim
from distdeim.runtime.cluster import ClusterEngine
from tests.faults.hosts import ROOT, require
from tests.faults.problem import OPTIONS, assert_same_picks, at_each_stage

pytestmark = pytest.mark.slow


def test_a_job_waits_for_its_first_worker_and_ends_on_one_that_joined_later(
    machine, problem, monkeypatch
):
    monkeypatch.setattr("distdeim.runtime.connection.PATIENCE_SECONDS", 0.2)
    _, address = machine.scheduler()
    lines, workers = [], []

    def staff(line):
        lines.append(line)
        if "no workers" in line:
            workers.append(machine.worker(address))
        elif line == "Selecting rows" and len(workers) == 1:
            workers.append(machine.worker(address))
            workers[1].expect("Registered to")
            workers[0].kill_group()
        elif line == "Computing the core":
            workers[1].kill_group()

    with at_each_stage(staff):
        result = distdeim.cur(problem.values, client=address, **OPTIONS)
    assert_same_picks(result, problem.expected)
    assert len(workers) == 3
    assert lines[0] == f"The scheduler at {address} has no workers; waiting"


def test_a_pass_whose_only_worker_dies_ends_on_a_new_one(machine, tmp_path):
    def wait_for(flag, part):
        (flag.parent / "started").touch()
        while not flag.exists():
            time.sleep(0.01)
        return [part]

    def replace_once_started(done):
        if (tmp_path / "started").exists() and not flag.exists():
            first.kill_group()
            flag.touch()
            machine.worker(address)

    _, address = machine.scheduler()
    first, flag = machine.worker(address), tmp_path / "go"
    with ClusterEngine(address, None) as engine:
        calls = [(flag, engine.place(part)) for part in range(6)]
        joined = partial(sum, start=[])
        parts, _ = engine.map_reduce(
            wait_for, calls, joined, name="wait", tick=replace_once_started
        )
    assert parts == list(range(6))


@pytest.mark.parametrize("fault", ["sees no data", "has another version"])
def test_an_unfit_worker_is_refused_at_the_start_and_when_it_joins(machine, problem, fault):
    # zarr itself reads a sharded array, and would take the absent shards for zeros.
    sharded = problem.folder / "sharded.zarr"
    zarr.create_array(sharded, data=problem.values, chunks=(100, 90), shards=(500, 90))
    if fault == "sees no data":
        require("mount")
        hide = 'mount -t tmpfs none "$0" && exec "$@"'
        wrapper, variables = ("unshare", "--mount", "sh", "-c", hide, sharded), {}
        message = r"The worker tcp://\S+ cannot see .*sharded\.zarr"
    else:
        other = machine.folder / "other"
        shutil.copytree(ROOT / "distdeim", other / "distdeim")
        (other / "distdeim" / "version.py").write_text('__version__ = "0.0.1"')
        wrapper, variables = (), {"PYTHONPATH": str(other)}
        message = r"The worker tcp://\S+ runs distdeim 0\.0\.1, but this job runs"
    _, address = machine.scheduler()
    fit, lines = machine.worker(address), []

    def swap(line):
        if line.startswith("Computing the core"):
            machine.worker(address, *wrapper, **variables).expect("Registered to")
            fit.kill_group()

    with at_each_stage(swap), pytest.raises(distdeim.InputError, match=message):
        distdeim.cur(sharded, client=address, **OPTIONS)
    with at_each_stage(lines.append), pytest.raises(distdeim.InputError, match=message):
        distdeim.cur(sharded, client=address, **OPTIONS)
    assert not [line for line in lines if line.startswith("SVD")]
    for lazy in (da.from_zarr(sharded) * 2, xarray.DataArray(da.from_zarr(sharded))):
        with pytest.raises(distdeim.InputError, match=message):
            distdeim.cur(lazy, client=address, **OPTIONS)


def test_a_worker_without_distdeim_is_named(machine, problem):
    (machine.folder / "distdeim.py").write_text("raise ImportError('not installed')")
    _, address = machine.scheduler()
    machine.worker(address, PYTHONPATH=str(machine.folder))
    with pytest.raises(distdeim.InputError, match=r"worker tcp://\S+ cannot import distdeim"):
        distdeim.cur(problem.path, client=address, **OPTIONS)
