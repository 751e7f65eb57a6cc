"""The job's own process is killed, or loses its scheduler."""

import json
import multiprocessing
import os
import random
import shutil
import signal
import sys
import time

import numpy as np
import psutil
import pytest

import distdeim
from distdeim.cli import main
from distdeim.runtime.cluster import ClusterEngine
from tests.faults.problem import OPTIONS, assert_same_picks
from tests.incremental.steps import assert_same_svd, product, weather, write_files
from tests.matrices import orthonormal, stored
from tests.sensors.plain import Dense, snapshots
from tests.systems import not_on_windows

pytestmark = [pytest.mark.slow, not_on_windows("There is no SIGKILL")]
CHANGES = ("os.rename", "os.mkdir", "os.remove", "os.rmdir", "shutil.rmtree")


def doomed_job(path, options, journal, limit):
    """Run a job, note each change that it makes to files, and die just before number ``limit``."""
    descriptor = os.open(journal, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    count = 0

    def audit(event, arguments):
        nonlocal count
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if (writes or event in CHANGES) and "__pycache__" not in str(arguments):
            count += 1
            if count >= limit:
                os.kill(os.getpid(), signal.SIGKILL)
            os.write(descriptor, f"{event} {arguments[event == 'os.rename']}\n".encode())

    sys.addaudithook(audit)
    if "command" in options:
        main([*options["command"].split(), path], standalone_mode=False)
    else:
        (distdeim.place if "count" in options else distdeim.cur)(path, **options)


def attempt(path, options, journal, limit=float("inf")):
    """Return the exit status, and the journal of this and earlier attempts."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["distdeim.api", "distdeim.store.output", __name__])
    process = context.Process(target=doomed_job, args=(path, options, journal, limit))
    process.start()
    process.join()
    return process.exitcode, journal.read_text().splitlines()


def steps_done(journal):
    return sum(line.startswith("os.rename") and line.endswith(".npz") for line in journal)


@pytest.mark.parametrize(("engine", "points"), [("threads", 20), ("cluster", 5)])
def test_a_job_killed_at_seeded_points_resumes_and_repeats_no_finished_step(
    problem, tmp_path, request, engine, points
):
    options = {**OPTIONS, "b": 2, "out": problem.out}
    if engine == "cluster":
        options["client"] = request.getfixturevalue("cluster").scheduler_address
    status, undisturbed = attempt(problem.path, options, tmp_path / "journal")
    expected = distdeim.load(problem.out)
    assert status == 0
    assert steps_done(undisturbed) >= 8
    problem.check(**OPTIONS | {"b": 2})

    # One point from each stretch of the run, so that the commit and the tidying are hit too.
    chance, found = random.Random(4), set()
    for point in range(points):
        limit = 1 + int((point + chance.random()) / points * (len(undisturbed) - 2))
        options["out"] = out = tmp_path / f"killed-at-{limit}.zarr"
        journal = out.with_suffix(".journal")
        assert attempt(problem.path, options, journal, limit)[0] == -signal.SIGKILL
        try:
            assert_same_picks(distdeim.load(out), expected)
            found.add("complete")
        except distdeim.InputError as error:
            found.add("unfinished" if "is unfinished" in str(error) else str(error))
        status, both = attempt(problem.path, options, journal)
        assert status == 0
        assert steps_done(both) <= steps_done(undisturbed) + 1, limit
        assert_same_picks(distdeim.load(out), expected)
        assert not (out / "_distdeim").exists()
    assert "unfinished" in found
    assert not [message for message in found if "damaged" in message]
    assert "complete" in found or engine == "cluster"


@pytest.mark.parametrize("updating", [False, True], ids=["job", "update"])
def test_a_killed_incremental_svd_resumes_and_leaves_any_earlier_one_whole(tmp_path, updating):
    values, first, earlier = weather(1000), tmp_path / "first.zarr", None

    def run(out, limit=float("inf")):
        command = f"svd -k 2 --center rows --update --out {out}"
        return attempt(pattern, {"command": command}, out.with_suffix(".journal"), limit)

    def output(name):
        return shutil.copytree(first, tmp_path / name) if updating else tmp_path / name

    pattern = write_files(tmp_path / "run", values[:, :200], 200)
    if updating:
        assert run(first)[0] == 0
        earlier = distdeim.load(first)
    write_files(tmp_path / "run", values[:, 200:], 200, 200)
    status, undisturbed = run(output("undisturbed.zarr"))
    expected = distdeim.load(tmp_path / "undisturbed.zarr")
    assert (status, len(expected.V)) == (0, 1000)
    assert steps_done(undisturbed) >= 4

    chance, lengths, points = random.Random(4), set(), 14
    for point in range(points):
        limit = 1 + int((point + chance.random()) / points * (len(undisturbed) - 2))
        out = output(f"killed-at-{limit}.zarr")
        assert run(out, limit)[0] == -signal.SIGKILL
        if updating:
            left = distdeim.load(out)
            lengths.add(len(left.V))
            whole = earlier if len(left.V) == 200 else expected
            np.testing.assert_allclose(product(left), product(whole), atol=1e-9)
        status, both = run(out)
        assert status == 0
        assert steps_done(both) <= steps_done(undisturbed) + 1, limit
        assert_same_svd(distdeim.load(out), expected)
    assert lengths == ({200, 1000} if updating else set())


def test_a_resume_removes_the_scratch_of_a_killed_job(tmp_path, machine):
    basis = orthonormal(60_000, 40)
    scratch = tmp_path / "scratch"
    (scratch / "distdeim-of-another-job.zarr").mkdir(parents=True)
    command = ["distdeim", "select", stored(tmp_path / "U.zarr", basis, (2000, 40)), "--json", "-v"]
    command += ["--memory", "12MiB", "--scratch", scratch, "--out", tmp_path / "out.zarr"]
    gate = machine.pause_at("Selecting rows")
    first = machine.start(*command)
    first.expect("Paused")
    first.kill_group()
    assert len(os.listdir(scratch)) > 1
    gate.unlink()
    assert json.loads(machine.run(*command))["indices"] == distdeim.select(basis).indices.tolist()
    assert os.listdir(scratch) == ["distdeim-of-another-job.zarr"]


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_to_the_whole_group_stops_the_job_and_says_how_to_resume(
    machine, problem, stop, status
):
    job = problem.job_file()
    gate = machine.pause_at("Selecting rows")
    running = machine.start("distdeim", "run", job, "--workers", 1)
    running.expect("Paused")
    second = machine.start("distdeim", "run", job, "--overwrite").finish(2)
    assert f"in use by another job (process {running.pid}" in second.log
    children = psutil.Process(running.pid).children(recursive=True)
    os.killpg(running.pid, stop)
    last = running.finish(status).log.splitlines()[-1]
    assert last.endswith(f"to resume: distdeim run {job} --workers 1"), running.log
    assert "Traceback" not in running.log
    psutil.wait_procs(children, 20)
    assert not [child for child in children if child.is_running() and child.status() != "zombie"]
    assert not {"scratch", "claims"} & set(os.listdir(problem.out / "_distdeim"))

    gate.unlink()
    resumed = machine.start("distdeim", "run", job).finish()
    assert "Resuming" in resumed.log
    assert "SVD: pass" not in resumed.log
    problem.check()


def test_a_job_whose_scheduler_is_killed_resumes_on_a_new_one(machine, problem):
    job = problem.job_file(cluster={"kind": "scheduler", "address": "${ADDRESS}", "workers": 1})
    gate = machine.pause_at("Selecting rows")
    scheduler, address = machine.scheduler()
    machine.worker(address)
    running = machine.start("distdeim", "run", job, ADDRESS=address)
    running.expect("Paused")
    scheduler.kill_group()
    gate.unlink()
    last = running.finish(1).log.splitlines()[-1]
    assert last.startswith(f"Error: Lost the scheduler at {address}. Checkpoints are kept")
    assert "Traceback" not in running.log

    _, address = machine.scheduler()
    machine.worker(address)
    resumed = machine.start("distdeim", "run", job, ADDRESS=address).finish()
    assert "SVD: pass" not in resumed.log
    problem.check()


def test_a_scheduler_that_dies_within_a_round_ends_the_wait(machine):
    scheduler, address = machine.scheduler()
    machine.worker(address)
    lost = pytest.raises(ConnectionError, match=f"Lost the scheduler at {address}")
    with lost, ClusterEngine(address, None) as engine:
        engine.map_reduce(time.sleep, [(900,)], len, name="x", tick=lambda _: scheduler.kill())


def test_killed_placement_resumes_and_ends_with_the_dense_sensors(tmp_path):
    X = snapshots(2600, 120)
    path, dense = stored(tmp_path / "X.zarr", X, (400, 120)), Dense(X, 60, 0.01)
    options = {"count": 16, "modes": 60, "noise": 0.01, "include": [7], "memory": "24MB"}
    _, undisturbed = attempt(path, options | {"out": tmp_path / "first.zarr"}, tmp_path / "journal")
    assert sum("so-far.npz" in line for line in undisturbed) >= 3
    expected = dense.greedy(16, include=[7])
    saves = [
        n for n, line in enumerate(undisturbed) if line.startswith("os.rename") and ".npz" in line
    ]
    for limit in (*(n + 2 for n in saves[1::2]), len(undisturbed) - 20):
        options["out"], journal = tmp_path / f"net-{limit}.zarr", tmp_path / f"journal-{limit}"
        assert attempt(path, options, journal, limit)[0] == -signal.SIGKILL
        status, both = attempt(path, options, journal)
        assert status == 0
        assert steps_done(both) <= steps_done(undisturbed) + 1
        net = distdeim.load(options["out"])
        assert net.indices.tolist() == expected
        assert net.predict(X[expected, :2]) == pytest.approx(
            dense.predict(expected, X[expected, :2])
        )
