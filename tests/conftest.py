import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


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
