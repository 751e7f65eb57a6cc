"""The tasks of a Dask input run where ``dask.annotate`` says."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from distributed import Client, LocalCluster, get_worker
from numpy.testing import assert_allclose

import distdeim
from distdeim.convert import convert
from tests.io.reading import read

A = np.random.default_rng(0).standard_normal((400, 3)) @ np.random.default_rng(1).random((3, 10))


@pytest.fixture(scope="module")
def client():
    """Two workers, of which only the one named 1 has the resource "disk"."""
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **local) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        connected.sync(cluster.workers[1].set_resources, disk=1)
        yield connected


def from_the_disk_of_one_worker(block):
    assert get_worker().name == 1
    return block


def of_delayed_calls(notes):
    with dask.annotate(**notes):
        calls = [dask.delayed(from_the_disk_of_one_worker)(block) for block in np.split(A, 8)]
    return da.concatenate([da.from_delayed(call, (50, 10), float) for call in calls])


def of_blocks(notes):
    plain = da.from_array(A / 2, (50, 5))
    with dask.annotate(**notes):
        restricted = plain.map_blocks(from_the_disk_of_one_worker, meta=plain._meta)
    return 2 * restricted


def of_sparse_blocks(notes):
    return of_blocks(notes).map_blocks(scipy.sparse.csr_array)


@pytest.mark.parametrize(
    ("build", "notes", "solver"),
    [
        (of_delayed_calls, {"workers": [1]}, "streaming"),
        (of_delayed_calls, {"resources": {"disk": 1}}, "exact"),
        pytest.param(of_blocks, {"workers": lambda key: [1]}, "dask-ml", marks=pytest.mark.slow),
        pytest.param(
            of_sparse_blocks, {"resources": {"disk": 1}}, "streaming", marks=pytest.mark.slow
        ),
    ],
)
def test_a_job_runs_annotated_tasks_where_they_belong(client, tmp_path, build, notes, solver):
    result = distdeim.cur(build(notes), 3, svd=solver, client=client, out=tmp_path / "out")
    assert_allclose(result.C @ result.M @ result.R, A, atol=1e-9)
    assert result.error(2) < 1e-6


def test_a_conversion_does_so_too(client, tmp_path):
    convert(of_blocks({"workers": [1]}), tmp_path / "out", client=client)
    assert_allclose(read(tmp_path / "out"), A)
