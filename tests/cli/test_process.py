"""The command as a process: its start, its workers, and its end by a signal."""

import json
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distdeim
from distdeim.cli.terminal import command_line
from tests.matrices import gaussian, orthonormal, stored
from tests.systems import not_on_windows

DISTDEIM = [sys.executable, "-m", "distdeim"]


def run(*arguments, **options):
    words = [*DISTDEIM, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, check=True, **options)


def test_the_help_imports_no_numerical_library():
    words = [sys.executable, "-X", "importtime", "-m", "distdeim", "--help"]
    outcome = subprocess.run(words, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in outcome.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "scipy", "dask", "zarr", "pandas"}
    assert outcome.stdout.startswith("Usage: distdeim ")


def test_the_public_names_resolve_and_no_others_are_listed():
    assert [name for name in dir(distdeim) if name[0] != "_"] == sorted(
        set(distdeim.__all__) - {"__version__"}
    )
    for name in set(distdeim.__all__) - {"__version__"}:
        assert getattr(distdeim, name).__name__ == name
    with pytest.raises(AttributeError, match="selct"):
        _ = distdeim.selct


@pytest.mark.slow
def test_any_module_can_be_the_first_that_is_imported():
    """A worker imports whichever module its first task needs."""
    package = Path(distdeim.__file__).parent
    files = (path.relative_to(package.parent).with_suffix("") for path in package.rglob("*.py"))
    names = [".".join(file.parts).removesuffix(".__init__") for file in files]
    program = (
        "import importlib, sys\n"
        "for name in sys.argv[1:]:\n"
        "    for loaded in [key for key in sys.modules if key.startswith('distdeim')]:\n"
        "        del sys.modules[loaded]\n"
        "    importlib.import_module(name)\n"
    )
    assert len(names) > 50
    subprocess.run([sys.executable, "-c", program, *names], check=True)


@not_on_windows("The command is quoted for cmd and PowerShell")
@settings(max_examples=25)
@given(st.lists(st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"))))
def test_a_shell_reads_the_resume_command_as_it_was_typed(words):
    words = [*words, "$(false) `x` 'a' \"b\" *", "it's\n\x1b\\7"]
    line = command_line(words)
    assert line.isprintable() or not "".join(words[:-2]).isprintable()
    program = "distdeim() { printf '%s\\0' \"$@\"; }; " + line
    printed = subprocess.run(["bash", "-c", program], capture_output=True, check=True).stdout
    assert printed.decode().split("\0")[:-1] == words


def test_the_resume_command_shows_no_secret():
    words = shlex.split(
        "cur s3://me:hunter2@b/A.zarr --out=s3://b/o?sig=hunter2 --storage-options anon=false "
        """--storage-options=secret=hunter2 --storage-options '{"token": "a=hunter2"}'"""
    )
    line = command_line(words)
    assert "hunter2" not in line
    assert all(text in line for text in ("s3://b/A.zarr", "anon=false", "secret=***"))


@pytest.mark.slow
@pytest.mark.parametrize("workers", [[], ["--workers", "2"]])
@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
@not_on_windows("One process cannot send these signals to another")
def test_a_stopped_command_prints_the_one_that_resumes_it(tmp_path, number, status, workers):
    A = gaussian(20000, 100)
    stored(tmp_path / "my $A.zarr", A, (2000, 100))
    words = ["cur", "my $A.zarr", "-k", "5", "--svd", "streaming", "--n-iter", "12", *workers]
    words += ["--out", "it's.zarr", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*DISTDEIM, *words], cwd=tmp_path, process_group=0, **pipes) as job:
        while not list(tmp_path.glob("it's.zarr/_distdeim/*/checkpoints/*")):
            assert job.poll() is None, job.stderr.read()
            time.sleep(0.01)
        children = psutil.Process(job.pid).children(recursive=True)
        # A terminal signals the whole group.
        (os.killpg if number == signal.SIGINT else os.kill)(job.pid, number)
        printed, advice = job.communicate(timeout=120)
    assert (job.returncode, printed, advice.count("\n")) == (status, "", 1), advice
    alive = psutil.wait_procs(children, timeout=10)[1]
    assert [child for child in alive if child.status() != psutil.STATUS_ZOMBIE] == []
    again = shlex.split(advice.partition("resume: ")[2])
    assert again == ["distdeim", *words]
    expected = distdeim.cur(A, 5, svd="streaming", n_iter=12)
    assert json.loads(run(*again[1:], cwd=tmp_path).stdout)["rows"] == expected.rows.tolist()


@pytest.mark.slow
def test_local_workers_listen_on_loopback_only_and_give_the_same_indices(tmp_path):
    U = orthonormal(400, 6)
    words = [*DISTDEIM, "select", stored(tmp_path / "U.zarr", U, (50, 6)), "--workers=2", "--json"]
    hosts = set()
    with psutil.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as job:
        while job.poll() is None:
            try:
                for process in (job, *job.children(recursive=True)):
                    hosts |= {c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"}
            except psutil.Error:
                pass  # One of them has just ended.
            time.sleep(0.1)
        found, complaints = json.load(job.stdout), job.stderr.read()
    assert (hosts, complaints) == ({"127.0.0.1"}, b"")
    assert found["info"]["plan"]["workers"] == 2
    assert found["indices"] == distdeim.select(U).indices.tolist()


@pytest.mark.slow
def test_a_scheduler_is_joined_by_its_address(command, cluster):
    np.save("U.npy", orthonormal(40, 3))
    found = command.json(f"select U.npy --scheduler {cluster.scheduler_address}")
    assert found["info"]["scheduler"] == "distributed"
    assert found["indices"] == command.json("select U.npy")["indices"]


@pytest.mark.slow
def test_a_plain_terminal_and_a_closed_pipe_cause_no_traceback(tmp_path, awkward):
    awkward.to_parquet(path := tmp_path / "a.parquet")
    plain = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert r"\u6771\u4eac" in run("cur", path, "-k", 8, env=plain).stdout
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*DISTDEIM, "cur", path, "-k", "8"], **pipes) as job:
        job.stdout.close()
        assert job.stderr.read() == b""
