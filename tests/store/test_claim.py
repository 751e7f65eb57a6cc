import json
import subprocess
import sys
import time

import pytest

from distdeim.errors import InputError, StorageError
from distdeim.runtime.folder import Folder
from distdeim.store import claim
from distdeim.store.output import Output
from tests.systems import in_memory, not_on_windows

HOLDER = """
import sys
from distdeim.store import claim
from distdeim.store.output import Output
if sys.argv[2] == "no locks":
    claim._lock = lambda *arguments, **options: None
with Output(sys.argv[1], "svd", {}) as output:
    output.remember("step", {"value": 1})
    print("claimed", flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def short_lease(monkeypatch):
    monkeypatch.setattr(claim, "HEARTBEAT_SECONDS", 0.05)
    monkeypatch.setattr(claim, "LEASE_SECONDS", 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("locks", ["locks", "no locks"])
def test_a_second_job_is_refused_until_the_first_is_killed(tmp_path, locks, caplog):
    command = [sys.executable, "-c", HOLDER, tmp_path, locks]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline().strip() == b"claimed"
        for overwrite in (False, True):
            with pytest.raises(InputError, match=rf"in use by another job \(process {holder.pid}"):
                Output(tmp_path, "svd", {}, overwrite=overwrite).__enter__()
        holder.kill()
    with caplog.at_level("INFO", "distdeim"), Output(tmp_path, "svd", {}) as output:
        assert output.recall("step") == {"value": 1}
    assert "watching" not in caplog.text


def test_a_heartbeat_holds_an_object_store(tmp_path, short_lease):
    out = in_memory(tmp_path)
    with Output(out, "svd", {}) as first:
        with pytest.raises(InputError, match="in use"):
            Output(out, "svd", {}).__enter__()
        first.commit({})


@pytest.mark.slow
@pytest.mark.parametrize("place", [str, in_memory])
@pytest.mark.parametrize(("age", "watched"), [(0, True), (3600, False)])
def test_a_silent_claim_from_another_machine_lapses(
    tmp_path, short_lease, caplog, place, age, watched
):
    out = place(tmp_path)
    record = {"host": "node7", "kernel": "other", "locked": True, "beat": time.time() - age}
    Folder(out).put(f"{claim.CLAIMS}/4", json.dumps(record).encode())
    with caplog.at_level("INFO", "distdeim"), Output(out, "svd", {}):
        assert Folder(out).names(claim.CLAIMS) == ["5"]
    assert ("node7" in caplog.text) == watched


@not_on_windows("A claim that is open cannot be taken over")
def test_a_job_that_lost_its_claim_neither_writes_nor_tidies(tmp_path, monkeypatch):
    with Output(tmp_path, "svd", {}) as frozen:
        monkeypatch.setattr(claim, "_is_alive", lambda *_: False)
        successor = Output(tmp_path, "svd", {}).__enter__()
        successor.write("s", [1.0], ["mode"])
        for write in (lambda: frozen.remember("step", {}), lambda: frozen.commit({})):
            with pytest.raises(StorageError, match="taken over"):
                write()
    successor.commit({})
    successor.__exit__(None, None, None)
    assert Folder(tmp_path).names() == ["s", "zarr.json"]
