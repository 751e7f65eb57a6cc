import fsspec.config
import pytest

from workflows.benchmarks.loopback_store import serving


@pytest.fixture
def s3(monkeypatch):
    """An empty object store on loopback, to which every ``s3://`` URL leads."""
    pytest.importorskip("s3fs")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with serving(0) as store:
        monkeypatch.setitem(fsspec.config.conf, "s3", store.options)
        yield store
