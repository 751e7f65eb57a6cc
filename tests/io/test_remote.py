"""URLs, served from a folder on loopback."""

import functools
import http.server
import io
import logging
import os
import re
import sys
import threading
import traceback
import uuid

import fsspec
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from distdeim.convert import convert
from distdeim.errors import InputError, StorageError
from distdeim.io.formats import npy
from distdeim.runtime.locations import absolute, describe, filesystem, redact
from tests.io.reading import dense, matrix, open_source, read, refused
from tests.io.test_zarr import zipped

SECRET = "hunter2"
FILES = ["a.zarr", "g.zarr", "g.zip", "a.npy", "a.npz", "a.h5", "a.nc", "a.mat", "a.mtx", "a.csv"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, A = tmp_path_factory.mktemp("served"), matrix()
    zarr.create_array(folder / "a.zarr", data=A, chunks=(4, 7), shards=(8, 7))
    dataset = xr.Dataset({"A": (("x", "y"), A)})
    dataset.to_zarr(folder / "g.zarr", zarr_format=2, consolidated=True)
    zipped(folder / "g.zarr")
    dataset.to_netcdf(folder / "a.nc", format="NETCDF3_CLASSIC")
    np.save(folder / "a.npy", A)
    np.savez(folder / "a.npz", A)
    with h5py.File(folder / "a.h5", "w") as file:
        file["A"] = A
    scipy.io.savemat(folder / "a.mat", {"A": A})
    scipy.io.mmwrite(folder / "a.mtx", A)
    np.savetxt(folder / "a.csv", A, delimiter=",")
    pd.DataFrame(A).to_parquet(folder / "a.parquet")
    return folder


class Handler(http.server.SimpleHTTPRequestHandler):
    """Serves ranges, and only to those who have the token."""

    def send_head(self):
        path = self.translate_path(self.path)
        if not self.path.endswith(f"?token={SECRET}") or self.server.failing:
            return self.send_error(403)
        if not os.path.isfile(path):
            return self.send_error(404)
        with open(path, "rb") as file:
            data = file.read()
        span = re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        if span:
            data = (
                data[int(span[1]) : int(span[2] or len(data)) + 1]
                if span[1]
                else data[-int(span[2]) :]
            )
        self.send_response(206 if span else 200)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        return io.BytesIO(data)

    def log_message(self, *args):
        pass


@pytest.fixture(scope="module")
def server(folder):
    handler = functools.partial(Handler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as running:
        running.failing = False
        running.url = f"http://me:{SECRET}@127.0.0.1:{running.server_port}/{{}}?token={SECRET}"
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.shutdown()


@pytest.mark.parametrize("name", [*FILES, "a.parquet"])
def test_every_format_is_read_from_a_url_without_showing_secrets(server, name, monkeypatch, caplog):
    monkeypatch.setattr(npy, "SMALL_BYTES", 0)
    with caplog.at_level(logging.DEBUG, "distdeim"):
        source = open_source(server.url.format(name))
    assert_array_equal(dense(source), matrix())
    assert source.path == f"http://127.0.0.1:{server.server_port}/{name}"
    assert source.fingerprint() == open_source(server.url.format(name)).fingerprint()
    assert SECRET not in repr(source) + caplog.text


@pytest.mark.parametrize("name", ["a.zarr", "a.h5"])
def test_failures_show_no_secrets(server, name, monkeypatch):
    url = server.url.format(name)
    data = open_source(url).data
    with pytest.raises(InputError, match="does not exist") as absent:
        open_source(url.replace(name, f"absent-{name}"))
    monkeypatch.setattr(server, "failing", True)
    with pytest.raises(StorageError, match=name) as reading:
        data.read(slice(0, 2), slice(0, 2))
    with pytest.raises(InputError, match="403") as opening:
        open_source(url)
    for caught in (absent, reading, opening):
        assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.zarr", "g.zip", "a.h5"])
def test_worker_processes_read_a_url(server, client, name):
    data = open_source(server.url.format(name)).data
    assert_array_equal(
        client.submit(data.read, slice(2, 9), slice(1, 4)).result(), matrix()[2:9, 1:4]
    )


@pytest.mark.slow
def test_s3_is_read_and_written_by_worker_processes(folder, client, monkeypatch):
    pytest.importorskip("s3fs")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        client.run(lambda: os.environ.update(AWS_EC2_METADATA_DISABLED="true"))
        options = {
            "key": "testing",
            "secret": SECRET,
            "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "client_kwargs": {"region_name": "us-west-1"},
        }
        system, _ = filesystem("s3://bucket", options)
        system.mkdir("bucket")
        system.put(str(folder), "bucket/in", recursive=True)
        refused("s3://bucket/absent.zarr", "does not exist", storage_options=options)
        for name in ("g.zarr", "a.zarr", "g.zip", "a.h5", "a.nc", "a.csv"):
            url, out = f"s3://bucket/in/{name}", "s3://bucket/out"
            convert(url, out, storage_options=options, client=client, overwrite=True)
            assert_array_equal(read(out, storage_options=options), matrix())
        source = open_source("s3://bucket/in/g.zarr", storage_options=options)
        before = source.fingerprint()
        system.pipe("bucket/in/g.zarr/note", b"beside the array")
        assert source.fingerprint() == before
        system.pipe("bucket/in/g.zarr/A/0.0", b"changed")
        assert source.fingerprint() != before
    finally:
        server.stop()


def test_an_object_store_is_listed_and_its_changes_are_noticed(folder):
    url = f"memory://{uuid.uuid4().hex}/g.zarr"
    system = fsspec.filesystem("memory")
    system.put(str(folder / "g.zarr"), url, recursive=True)
    assert_array_equal(read(url), matrix())
    before = open_source(url).fingerprint()
    assert open_source(url).fingerprint() == before
    zarr.open_array(f"{url}/A")[0, 0] = 1
    assert open_source(url).fingerprint() != before


@pytest.mark.parametrize(
    ("path", "shown"),
    [
        ("https://me:pw@host:8/a.zarr?sig=1", "https://host:8/a.zarr"),
        ("s3://key:se/cr+et@bucket/a", "s3://bucket/a"),
        ("simplecache::https://token@host/a", "simplecache::https://host/a"),
        ("https://host:8/a@2/b", "https://host:8/a@2/b"),
        ("data/what?@.npy", "data/what?@.npy"),
    ],
)
def test_only_secrets_are_redacted(path, shown):
    assert redact(path) == shown


def test_secret_options_are_struck_from_messages():
    options = {"client_kwargs": {"aws_secret_access_key": SECRET, "region_name": "north"}}
    assert describe(OSError(f"north\nrefused {SECRET}."), "s3://b", options) == "north refused ***"


def test_a_home_folder_and_a_file_url_are_resolved():
    assert absolute("~/a") == os.path.join(os.path.expanduser("~"), "a")
    assert absolute("file:///data/a%20b") == os.path.abspath("/data/a b")
    assert absolute("file://localhost/data/a%20b") == os.path.abspath("/data/a b")


def test_an_unusable_protocol_is_refused_with_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "gcsfs", None)
    refused("gs://bucket/a.zarr", "pip install gcsfs")
    with pytest.raises(InputError, match="Protocol not known"):
        filesystem("unheard://bucket/a.zarr")
