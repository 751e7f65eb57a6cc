"""The version is the same wherever it stands, and a stored result tells which one computed it."""

import re
import tarfile
from pathlib import Path

import numpy as np
import pytest

import distdeim
from tests.matrices import gaussian
from tests.store.released import FIXTURES

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("name", "before"),
    [
        ("CITATION.cff", "\nversion: "),
        ("cluster/kubernetes/Dockerfile", "-t distdeim:"),
        ("cluster/kubernetes/dask-job.yaml", "image: distdeim:"),
    ],
)
def test_each_file_that_names_the_version_names_this_one(name, before):
    found = re.findall(rf"{before}(\S+)", (ROOT / name).read_text(encoding="utf-8"))
    assert set(found) == {distdeim.__version__}


def test_info_shows_the_version_that_computed_a_result(command):
    np.save("A.npy", gaussian(30, 8))
    command("cur A.npy -k 3 --out cur.zarr")
    assert f"computed by distdeim {distdeim.__version__}\n" in command("info cur.zarr").stdout
    assert command.json("info cur.zarr")["info"]["versions"]["distdeim"] == distdeim.__version__


@pytest.mark.parametrize("release", ["f3c1cb7", "d0d5375"])
def test_a_result_of_an_earlier_release_keeps_its_version_when_it_is_copied(command, release):
    with tarfile.open(FIXTURES / f"release-{release}.tar.gz") as archive:
        archive.extractall(filter="data")
    distdeim.load("svd-npy.zarr").save("copy.zarr")
    for name in ("svd-npy.zarr", "copy.zarr"):
        assert "computed by distdeim 0.1.0\n" in command(f"info {name}").stdout
