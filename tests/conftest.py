import gc
import json
import os
import shlex
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.linalg  # noqa: F401  Loads the second BLAS, so that it is limited too.
import xarray as xr
from click.testing import CliRunner
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from distdeim.cli import main
from tests.matrices import gaussian
from tests.systems import WINDOWS

#: Labels that mean something to a browser, a spreadsheet, a terminal or Matplotlib.
AWKWARD = ["<b>", "=1+1", "\x1b[2Jred", "a\nb", "$\\frac$", 'say "hi", twice', "@x", "東京"]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Test modules factor matrices while they are imported, before any fixture limits the threads.
threadpool_limits(1, "blas")

#: Their slow tests take a minute or so each. Started last, they would leave the other cores idle.
LONGEST = ("test_packaging.py", "test_demo.py", "test_notebooks.py", "test_paper.py")


@pytest.hookimpl(tryfirst=True)  # Before ``-m`` selects by the marks.
def pytest_collection_modifyitems(items):
    seen = Counter()
    for item in items:
        sampled = item.get_closest_marker("sampled")
        if sampled and not item.get_closest_marker("slow"):
            function = item.path, item.originalname
            if seen[function] % sampled.args[0]:
                item.add_marker(pytest.mark.slow)
            seen[function] += 1
    items.sort(key=lambda item: item.path.name not in LONGEST)


def pytest_collection_finish():
    """Keep the libraries and the collected tests out of every later garbage collection."""
    gc.freeze()


@pytest.fixture(scope="session")
def data():
    """The folder of public test matrices."""
    folder = os.environ.get("DISTDEIM_DATA")
    if not folder:
        pytest.skip("DISTDEIM_DATA does not name the folder of public test matrices")
    return Path(folder)


@pytest.fixture(scope="session")
def cluster():
    """Two single-threaded worker processes on loopback."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as running:
        yield running


@pytest.fixture
def client(cluster):
    from distributed import Client

    with Client(cluster) as connected:
        yield connected


@pytest.fixture(params=["compiled", "numpy"])
def kernels(request, monkeypatch):
    from distdeim.kernels.library import compiled

    monkeypatch.setenv("DISTDEIM_KERNELS", request.param)
    if request.param == "compiled" and compiled() is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("The kernels were not compiled")


class Command:
    """Runs the command line in this process."""

    def __call__(self, line, status=0):
        words = shlex.shlex(line, posix=True)
        words.whitespace_split, words.commenters = True, ""
        if WINDOWS:  # A backslash is part of a path.
            words.escape = ""
        outcome = CliRunner().invoke(main, list(words), catch_exceptions=False)
        assert outcome.exit_code == status, outcome.output
        return outcome

    def json(self, line):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        return json.loads(self(f"{line} --json").stdout, parse_constant=refuse)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command()


@pytest.fixture
def awkward():
    """A square table, so that rank 8 selects every label."""
    return pd.DataFrame(gaussian(8, 8), pd.Index(AWKWARD, name="=<i>"), AWKWARD)


@pytest.fixture
def ocean():
    """A field with land in one corner, and dates."""
    values = gaussian(12, 6 * 9).reshape(12, 6, 9)
    values[:, :2, :3] = np.nan
    coords = {
        "time": pd.date_range("2001-01-01", periods=12, freq="MS"),
        "lat": np.linspace(50, -50, 6),
        "lon": np.arange(9) * 10.0 - 40,
    }
    return xr.DataArray(values, coords, name="sst")


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """On matrices this small, BLAS threads only wait for each other."""
    with threadpool_limits(1, "blas"):
        yield
