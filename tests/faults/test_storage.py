"""Object stores that fail now and then, full disks, corrupt chunks, and secrets."""

import functools
import http.server
import json
import re
import socket
import sys
import threading
from pathlib import Path

import pytest
import zarr

import distdeim
from tests.faults.hosts import free_port, require, until
from tests.faults.problem import OPTIONS, assert_same_picks
from tests.matrices import orthonormal

SECRET = "s3cr3t/Of+TheTest"


class Bucket:
    """An S3 bucket on loopback. Requests fail now and then while ``switch`` exists."""

    def __init__(self, machine):
        import s3fs

        port, self.switch = free_port(), machine.folder / "failing"
        self.server = machine.start(
            sys.executable, "-m", "tests.faults.s3_server", port, self.switch
        )

        def listening():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        until(listening, lambda: self.server.log)
        self.options = {"key": "test", "secret": SECRET, "endpoint_url": f"http://127.0.0.1:{port}"}
        self.files = s3fs.S3FileSystem(**self.options, use_listings_cache=False)
        self.files.mkdir("bucket")

    def upload(self, values, chunks):
        place = {"store": "s3://bucket/A.zarr", "storage_options": self.options}
        zarr.create_array(**place, data=values, chunks=chunks)

    def job_file(self, problem, **keys):
        hidden = self.options | {"secret": "${SECRET}"}
        places = {"input": "s3://bucket/A.zarr", "out": "s3://bucket/out.zarr"}
        return problem.job_file(**places, storage_options=hidden, **keys)


@pytest.fixture
def bucket(machine, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for variables in (monkeypatch.setenv, machine.environment.__setitem__):
        variables("NO_PROXY", "127.0.0.1")
        variables("AWS_DEFAULT_REGION", "us-east-1")
    machine.environment["SECRET"] = SECRET
    return Bucket(machine)


@pytest.mark.slow
def test_a_killed_job_resumes_on_a_failing_object_store_and_keeps_its_secret(
    machine, problem, bucket
):
    bucket.upload(problem.values, (500, 90))
    report = "s3://bucket/report.html"
    job = bucket.job_file(problem, cluster={"kind": "local", "workers": 2}, report=report)
    bucket.switch.touch()
    gate = machine.pause_at("Selecting rows")
    killed = machine.start("distdeim", "run", job)
    killed.expect("Paused")
    killed.kill_group()
    bucket.switch.unlink()
    with pytest.raises(distdeim.InputError, match="unfinished"):
        distdeim.load("s3://bucket/out.zarr", storage_options=bucket.options)
    texts = list(bucket.files.cat(bucket.files.find("bucket/out.zarr")).values())

    bucket.switch.touch()
    gate.unlink()
    resumed = machine.start("distdeim", "run", job, "--json").finish()
    bucket.switch.unlink()
    assert "SVD: pass" not in resumed.log
    assert {"GET", "PUT"} <= set(bucket.server.output.split())
    result = distdeim.load("s3://bucket/out.zarr", storage_options=bucket.options)
    assert_same_picks(result, problem.expected)
    assert result.error(2) == pytest.approx(problem.expected.error(2))
    assert not bucket.files.find("bucket/out.zarr/_distdeim")
    texts += bucket.files.cat([*bucket.files.find("bucket/out.zarr"), report]).values()
    texts += [text.encode() for text in (killed.log, resumed.log, resumed.output)]
    assert not [text for text in texts if SECRET.encode() in text]


@pytest.mark.slow
def test_scratch_on_a_failing_object_store_is_used_and_removed(bucket):
    basis = orthonormal(40_000, 24)
    bucket.upload(basis, (2500, 24))
    bucket.switch.touch()
    options = {"memory": "8MiB", "scratch": "s3://bucket/tmp", "storage_options": bucket.options}
    selection = distdeim.select("s3://bucket/A.zarr", b=8, **options)
    bucket.switch.unlink()
    assert "failed" in bucket.server.output
    assert selection.info["scratch_bytes"] > 0
    assert selection.indices.tolist() == distdeim.select(basis, b=8).indices.tolist()
    assert not bucket.files.find("bucket/tmp")


@pytest.mark.slow
def test_a_full_disk_is_named_and_the_job_resumes_once_there_is_room(machine, problem):
    require("mount")
    host, disk = machine.new_host(), machine.folder / "disk"
    disk.mkdir()
    machine.run("mount", "-t", "tmpfs", "-o", "size=400k", "none", disk, host=host)
    job = problem.job_file(out=str(disk / "cur.zarr"))
    # The first has no room for U, which tasks write; the second none for the result.
    for more in ("1000k", "10m"):
        last = machine.start("distdeim", "run", job, host=host).finish(1).log.splitlines()[-1]
        assert last.startswith("Error: Cannot write")
        assert all(text in last for text in (f"{disk}/cur.zarr", "No space left", "to resume"))
        machine.run("mount", "-o", f"remount,size={more}", disk, host=host)
    resumed = machine.start("distdeim", "run", job, "--json", host=host).finish()
    assert "SVD: pass" not in resumed.log
    assert json.loads(resumed.output)["rows"] == problem.expected.rows.tolist()


@pytest.mark.parametrize("engine", ["threads", pytest.param("client", marks=pytest.mark.slow)])
def test_a_corrupt_chunk_is_named(problem, request, engine):
    chunk = Path(problem.path, "c/3/0")
    chunk.write_bytes(chunk.read_bytes()[:1000])
    client = None if engine == "threads" else request.getfixturevalue("client")
    named = re.escape(f"'{chunk.parents[1]}") + ".3/0' is corrupt"
    with pytest.raises(distdeim.StorageError, match=named):
        distdeim.cur(problem.path, client=client, out=problem.out, **OPTIONS)


@pytest.mark.slow
def test_the_secrets_in_a_url_reach_neither_the_log_nor_the_result(problem, caplog, monkeypatch):
    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    handler = functools.partial(Quiet, directory=problem.folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://me:hush1@127.0.0.1:{server.server_port}/A.zarr?signature=hush2"
        try:
            with caplog.at_level("INFO", "distdeim"):
                result = distdeim.cur(url, out=problem.out, **OPTIONS)
            with pytest.raises(distdeim.InputError) as refusal:
                distdeim.cur(url.replace("A.zarr", "absent.zarr"), **OPTIONS)
        finally:
            server.shutdown()
    problem.check()
    header = (problem.out / "zarr.json").read_text()
    for text in (caplog.text, header, str(refusal.value)):
        assert "127.0.0.1" in text
        assert "hush" not in text
    assert "hush" not in repr(result.info)
