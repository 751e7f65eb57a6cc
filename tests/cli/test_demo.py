import json
import signal
import subprocess
import time

import numpy as np
import pytest
import zarr

from distdeim.cli import demo
from distdeim.runtime.progress import Progress
from tests import serial
from tests.cli.test_process import DISTDEIM, run
from tests.systems import not_on_windows


def test_the_snapshots_solve_their_equation():
    x, t = np.linspace(-0.8, 0.8, 321), 1 + 2e-3 * np.arange(3)
    u = np.einsum("pyt,pxt->yxt", *demo.profiles(x, t), dtype=float)
    u_y, u_x, u_t = np.gradient(u, x, x, t)
    laplacian = np.gradient(u_y, x, axis=0) + np.gradient(u_x, x, axis=1)
    carried = (u_t - x[:, None, None] * u_x + x[:, None] * u_y)[2:-2, 2:-2, 1]
    diffused = demo._DIFFUSIVITY * laplacian[2:-2, 2:-2, 1]
    assert np.linalg.norm(carried - diffused) < 0.1 * np.linalg.norm(diffused)


def test_the_demo_prints_its_true_error_and_leaves_nothing(command, tmp_path):
    found = command.json("demo --size 1.6MB -k 12 --memory 32MiB --scratch .")
    text = command("demo --size 1.6MB -k 12 --memory 32MiB --scratch .").stdout
    assert list(tmp_path.iterdir()) == []
    demo.write_snapshots(tmp_path / "u.zarr", 20, Progress(False))
    A = zarr.open_array(tmp_path / "u.zarr/u")[...].reshape(400, 1000).astype(float)
    error = serial.cur_error(A, found["rows"], found["cols"], "fro")
    assert found["errors"]["fro"] == pytest.approx(error, rel=1e-4)
    assert " ".join(map(str, found["rows"])) in text
    assert "peak memory" in text


@pytest.mark.slow
def test_the_demo_stays_near_a_budget_far_below_its_matrix(tmp_path):
    memory = json.loads(run("demo", "--json", "--scratch", tmp_path).stdout)["memory"]
    assert memory["matrix"] > 7 * memory["budget"]
    assert 0 < memory["peak"] - memory["libraries"] < 1.25 * memory["budget"]
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
@not_on_windows("SIGTERM ends a process at once")
def test_a_stopped_demo_leaves_nothing(tmp_path):
    with subprocess.Popen([*DISTDEIM, "demo", "--scratch", tmp_path]) as job:
        while not list(tmp_path.glob("*/snapshots.zarr/u/c/3")):
            assert job.poll() is None
            time.sleep(0.01)
        job.send_signal(signal.SIGTERM)
    assert job.returncode == 143
    assert list(tmp_path.iterdir()) == []
