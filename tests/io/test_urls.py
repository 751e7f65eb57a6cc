"""URLs mean what they mean to fsspec: chains, wildcards, references and folders."""

import json
import shutil
import uuid

import fsspec
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from distdeim.runtime.locations import join_url, redact
from tests.io.reading import dense, matrix, open_source, read, refused
from tests.io.test_remote import FILES, SECRET, folder, server  # noqa: F401

A = matrix()


def put_column(url, column):
    with fsspec.open(url, "wb") as file:
        np.save(file, A[:, column])


@pytest.fixture
def bucket():
    """A folder in fsspec's memory, with a dot in its name, that holds three columns."""
    url = f"memory://{uuid.uuid4().hex}/v2.1"
    for column in range(3):
        put_column(f"{url}/u{column}.npy", column)
    return url


@pytest.fixture(scope="module")
def archives(folder, tmp_path_factory):  # noqa: F811
    """A zip and a tar archive of every format, and of a folder with a file for each column."""
    root = tmp_path_factory.mktemp("archives")
    shutil.copytree(folder, root / "all")
    (root / "all/run.1").mkdir()
    for column in range(A.shape[1]):
        np.savetxt(root / f"all/run.1/u{column}.csv", A[:, column])
    return {kind: shutil.make_archive(root / "all", kind, root / "all") for kind in ("zip", "tar")}


@pytest.mark.parametrize("cache", ["", "simplecache::", "filecache::", "simplecache://::"])
@pytest.mark.parametrize("ending", ["", "/", "/*", "/u?.npy", "/u[0-9].npy", "/**/*.npy"])
def test_a_folder_or_pattern_names_the_files_that_are_there_now(bucket, cache, ending):
    url = cache + bucket + ending
    assert_array_equal(read(url), A[:, :3])
    put_column(f"{bucket}/u3.npy", 3)
    assert_array_equal(read(url), A[:, :4])


def test_a_question_mark_matches_one_character_also_in_a_folder(bucket):
    put_column(f"{bucket}/u10.npy", 4)
    url = bucket.replace("v2.1", "v?.?") + "/u?.npy"
    source = open_source(url)
    assert_array_equal(dense(source), A[:, :3])
    assert source.path == url
    refused(f"{bucket}/w?.npy", r"w\?.npy' does not exist, and matches no file")


def test_a_cache_that_checks_its_files_reads_one_that_was_rewritten(tmp_path):
    options = {"filecache": {"check_files": True, "cache_storage": str(tmp_path / "cache")}}
    for rows in (5, 6):
        np.save(tmp_path / "a.npy", A[:rows])
        url = f"filecache::file://{tmp_path}/a.npy"
        assert_array_equal(read(url, storage_options=options), A[:rows])


def test_a_stored_result_finds_its_pattern_again(bucket, tmp_path):
    result = distdeim.cur(f"simplecache::{bucket}/u?.npy", 2, out=tmp_path / "out")
    assert distdeim.load(tmp_path / "out").error(2) == pytest.approx(result.error(2))


@pytest.mark.parametrize("name", [*FILES, "a.parquet"])
@pytest.mark.parametrize("chain", ["zip://{}::{}", "simplecache::zip://{}::file://{}"])
def test_every_format_is_read_within_a_zip_archive(archives, name, chain):
    assert_array_equal(read(chain.format(name, archives["zip"])), A)


@pytest.mark.parametrize("members", ["run.1", "run.1/", "run.1/*.csv", "*/u?.csv", "**/u*.csv"])
def test_the_members_of_an_archive_are_joined(archives, members):
    assert_array_equal(read(f"zip://{members}::{archives['zip']}"), A)


def test_the_members_of_a_tar_archive_are_joined(archives):
    assert_array_equal(read(f"tar://./run.1/u[01].csv::{archives['tar']}"), A[:, :2])


def test_the_top_of_an_archive_is_a_folder(folder, tmp_path):  # noqa: F811
    store = shutil.make_archive(tmp_path / "store", "zip", folder / "g.zarr")
    assert_array_equal(read(f"zip://::{store}"), A)
    assert_array_equal(read(f"zip::file://{store}"), A)


@pytest.mark.parametrize("name", ["a.zarr", "g.zarr", "a.nc", "a.csv"])
def test_a_cache_of_a_web_server_keeps_its_query_secret(server, name):  # noqa: F811
    source = open_source(f"simplecache::{server.url.format(name)}")
    assert_array_equal(dense(source), A)
    assert SECRET not in repr(source)


@pytest.mark.slow
def test_an_archive_on_a_web_server_is_read(server, folder, archives):  # noqa: F811
    shutil.copy(archives["zip"], folder / "all.zip")
    source = open_source(f"zip://run.1/u?.csv::{server.url.format('all.zip')}")
    assert_array_equal(dense(source), A)
    assert SECRET not in repr(source)


def references(target):
    """Return kerchunk's references to the values of A in a .npy file."""
    array = {"zarr_format": 2, "shape": A.shape, "chunks": A.shape, "dtype": "<f8", "order": "C"}
    array |= {"compressor": None, "filters": None, "fill_value": None}
    found = {".zgroup": json.dumps({"zarr_format": 2}), "A/.zarray": json.dumps(array)}
    return {"version": 1, "refs": found | {"A/0.0": [target, 128, A.nbytes]}}


@pytest.mark.parametrize("on_web", [False, True])
def test_references_are_read_however_their_url_is_written(folder, server, tmp_path, on_web):  # noqa: F811
    listed = references(server.url.format("a.npy") if on_web else str(folder / "a.npy"))
    (path := tmp_path / "references.json").write_text(json.dumps(listed))
    assert_array_equal(read("reference://", storage_options={"fo": str(path)}), A)
    assert_array_equal(read("reference://A", storage_options={"fo": listed}), A)
    assert_array_equal(read(f"reference://::{path}"), A)
    assert_array_equal(read(f"reference::file://{path}", key="A"), A)


def test_a_job_on_references_is_stored_and_reused(folder, tmp_path):  # noqa: F811
    options = {"storage_options": {"fo": references(str(folder / "a.npy"))}}
    first, again = (distdeim.svd("reference://", 3, out=tmp_path / "out", **options) for _ in "12")
    assert_allclose(first.s, np.linalg.svd(A).S[:3])
    assert again.info == first.info


@pytest.mark.parametrize("inner", ["", "run"])
def test_a_group_in_an_obstore_is_listed(tmp_path, inner):
    stores = pytest.importorskip("obstore.store")
    zarr.open_group(tmp_path / "in").create_array("run/A", data=A, chunks=(4, 7))
    store = zarr.storage.ObjectStore(stores.LocalStore(tmp_path / "in"), read_only=True)
    group = zarr.open_group(store, path=inner, mode="r")
    result = distdeim.svd(group, 3, out=tmp_path / "out")
    assert_allclose(result.s, np.linalg.svd(A).S[:3])


@pytest.mark.slow
def test_chained_s3_urls_list_afresh(monkeypatch, folder, client):  # noqa: F811
    pytest.importorskip("s3fs")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    moto = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    moto.start()
    try:
        endpoint = f"http://127.0.0.1:{moto.get_host_and_port()[1]}"
        s3 = {"key": "testing", "secret": SECRET, "endpoint_url": endpoint}
        s3["client_kwargs"] = {"region_name": "us-west-1"}
        writer = fsspec.filesystem("s3", **s3, skip_instance_cache=True)
        writer.mkdir("chained")
        writer.put(str(folder), "chained/in", recursive=True)
        options = {"storage_options": {"s3": s3}}
        for url in ("simplecache::s3://chained/in/g.zarr", "zip://::s3://chained/in/a.npz"):
            assert_array_equal(read(url, **options).reshape(A.shape), A)
        for count in (2, 3):
            for column in range(count):
                with writer.open(f"chained/v2.1/u{column}.npy", "wb") as file:
                    np.save(file, A[:, column])
            for name in ("v2.1", "v2.1/u?.npy"):
                assert_array_equal(read(f"s3://chained/{name}", storage_options=s3), A[:, :count])
                for cache in ("simplecache", "filecache", "blockcache"):
                    url = f"{cache}::s3://chained/{name}"
                    assert_array_equal(read(url, **options), A[:, :count])
        assert "use_listings_cache" not in s3
        url = "simplecache::s3://chained/in/a.zarr"
        result = distdeim.svd(url, 3, client=client, **options)
        assert_allclose(result.s, np.linalg.svd(A).S[:3])
    finally:
        moto.stop()


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("s3://bucket/u?.npy", "s3://bucket/u?.npy"),
        ("s3://bucket/year=20??/month=1/*.nc", "s3://bucket/year=20??/month=1/*.nc"),
        ("az://box/u?.npy?sv=1&sig=2", "az://box/u?.npy"),
        ("https://host/a.npy?token", "https://host/a.npy"),
        ("zip://u?.npy::https://me:pw@host/a.zip?token", "zip://u?.npy::https://host/a.zip"),
    ],
)
def test_a_wildcard_is_shown_and_a_query_is_not(url, shown):
    assert redact(url) == shown


@pytest.mark.parametrize(
    ("url", "joined"),
    [
        ("https://host/a/?token=1", "https://host/a/b?token=1"),
        ("zip://a::s3://bucket/a.zip", "zip://a/b::s3://bucket/a.zip"),
        ("simplecache::s3://bucket/a", "simplecache::s3://bucket/a/b"),
        ("http://[::1]:8000/a", "http://[::1]:8000/a/b"),
        ("reference://", "reference://b"),
    ],
)
def test_a_name_is_joined_to_the_path_of_a_url(url, joined):
    assert join_url(url, "b") == joined
