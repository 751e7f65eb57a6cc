"""Jobs on an object store make few requests, overlap them, and keep the result safe."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import distdeim
from distdeim.errors import InputError, StorageError
from distdeim.runtime.folder import Folder
from distdeim.store import claim
from distdeim.store.output import Output
from tests.matrices import gaussian, stored, with_spectrum

INPUT, OUT = "s3://bucket/A.zarr", "s3://bucket/out.zarr"


@pytest.fixture
def no_heartbeat(monkeypatch):
    """The number of heartbeats would depend on the speed of the machine."""
    monkeypatch.setattr(claim, "HEARTBEAT_SECONDS", 1e4)
    monkeypatch.setattr(claim, "LEASE_SECONDS", 1e5)


@pytest.mark.usefixtures("no_heartbeat")
def test_place_stores_its_result_in_at_most_60_requests(s3, tmp_path):
    snapshots = gaussian(2000, 20) @ gaussian(20, 96, 1) + 0.1 * gaussian(2000, 96, 2)  # 1.5 MB
    distdeim.place(snapshots, 10, out=OUT)
    assert len(s3.requests) <= 60
    on_disk = distdeim.place(snapshots, 10, out=tmp_path / "out.zarr")
    assert_array_equal(distdeim.load(OUT).indices, on_disk.indices)
    files = Folder(tmp_path / "out.zarr").sizes(".")
    assert {f"out.zarr/{name}" for name in files} == s3.objects.keys()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "chunks", "solver"),
    [((2**21, 8), (2**16, 8), "streaming"), ((2**19, 32), (2**19, 1), "incremental")],
)
def test_a_pass_has_many_chunks_under_way(s3, tmp_path, shape, chunks, solver):
    """The store sends no chunk until 8 have been asked for."""
    path = stored(tmp_path / "A.zarr", gaussian(*shape, dtype=np.float32), chunks)
    s3.upload(tmp_path / "A.zarr", "A.zarr")
    asked, enough, stalled = [], threading.Event(), []

    def admit(method, key):
        if method == "GET" and key.startswith("A.zarr/c/"):
            asked.append(key)
            if len(asked) < 8 and not enough.wait(20):
                stalled.append(key)
            enough.set()
        return True

    s3.admit = admit
    result = distdeim.svd(INPUT, 4, solver=solver, memory="1GiB")
    assert not stalled
    np.testing.assert_allclose(result.s, distdeim.svd(path, 4, solver=solver).s, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("chunk", ["staged/C/c.1.0", "staged/rows/c.0"])
def test_a_failed_upload_leaves_the_old_result_and_the_job_resumes(s3, tmp_path, chunk):
    A = with_spectrum(40_000, 30, 0.7 ** np.arange(30))
    path = stored(tmp_path / "A.zarr", A, (5000, 30))
    options = {"svd": "streaming", "memory": "16MiB", "out": OUT, "overwrite": True}
    old = distdeim.cur(path, 3, **options)
    s3.admit = lambda method, key: not (method == "PUT" and key.endswith(chunk))
    with pytest.raises(StorageError, match="Cannot write"):
        distdeim.cur(path, 10, **options)
    assert_array_equal(distdeim.load(OUT).C, A[:, old.cols])
    del s3.admit
    new = distdeim.cur(path, 10, **options)
    assert new.info["passes"] < old.info["passes"]
    assert_array_equal(new.rows, distdeim.cur(path, 10, svd="streaming").rows)
    assert_array_equal(new.C, A[:, new.cols])


@pytest.mark.slow
def test_an_incremental_svd_resumes_from_its_checkpoint_in_the_store(s3, tmp_path):
    A = gaussian(40_000, 8) @ gaussian(8, 400, 1)
    path = stored(tmp_path / "A.zarr", A.astype(np.float32), (40_000, 10))
    s3.admit = lambda method, key: not (method == "PUT" and "runs-2/" in key)
    with pytest.raises(StorageError, match="Cannot write"):
        distdeim.svd(path, 5, solver="incremental", out=OUT)
    del s3.admit
    resumed = distdeim.svd(path, 5, solver="incremental", out=OUT)
    assert resumed.info["passes"] < 1
    expected = distdeim.svd(path, 5, solver="incremental")
    np.testing.assert_allclose(resumed.U, expected.U, atol=1e-6)


def test_a_second_job_is_refused_while_the_first_holds_the_claim(s3, monkeypatch):
    monkeypatch.setattr(claim, "HEARTBEAT_SECONDS", 0.05)
    with Output(OUT, "svd", {}), pytest.raises(InputError, match="in use by another job"):
        Output(OUT, "svd", {}).__enter__()


@pytest.mark.usefixtures("no_heartbeat")
@pytest.mark.parametrize("lapsed", [False, True])
def test_a_job_that_lost_its_claim_commits_nothing(s3, monkeypatch, lapsed):
    """Once the lease has lapsed, it writes no checkpoint either."""
    with Output(OUT, "svd", {}) as output:
        output.write("s", np.ones(3), ["mode"])
        s3.put(f"out.zarr/{claim.CLAIMS}/1", b"{}")
        before = dict(s3.objects)
        if lapsed:
            monkeypatch.setattr(claim, "LEASE_SECONDS", 0)
            with pytest.raises(StorageError, match="taken over"):
                output.remember("step", {"value": 1})
        with pytest.raises(StorageError, match="taken over"):
            output.commit({})
    assert s3.objects == before


@pytest.mark.parametrize("in_batches", [True, False])
def test_a_folder_is_listed_and_removed_in_pages(s3, in_batches):
    """Some stores delete only one object at a time."""
    names = [f"c.{number}" for number in range(1001 if in_batches else 3)]
    for key in [*(f"out.zarr/U/{name}" for name in names), "out.zarr/U2/c.0"]:
        s3.put(key, b"chunk")
    if not in_batches:
        s3.admit = lambda method, key: method != "POST"
    assert Folder(OUT).names() == ["U", "U2"]
    assert Folder(OUT).sizes("U") == dict.fromkeys(names, 5)
    Folder(OUT).remove("U")
    assert list(s3.objects) == ["out.zarr/U2/c.0"]
