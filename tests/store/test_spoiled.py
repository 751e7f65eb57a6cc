"""A result that a fault of a release spoiled is never returned as if it were sound."""

import pickle
import tarfile
import warnings
from pathlib import Path

import pytest

import distdeim
from distdeim import DistdeimWarning, InputError
from tests.store.spoiled import ARCHIVE, CALLS

#: Today these inputs or options are read otherwise, so the same call asks for another result.
OTHER_REQUEST = {"unwritten", "group", "identifier"}


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch, name):
    with tarfile.open(ARCHIVE) as archive:
        wanted = [x for x in archive if ".zarr" not in x.name or x.name.startswith(f"./{name}.")]
        archive.extractall(tmp_path, wanted, filter="data")
    monkeypatch.chdir(tmp_path)


def warned_of(name):
    return pytest.warns(DistdeimWarning, match=f"earlier release.*{CALLS[name][1]}")


@pytest.mark.sampled(5)
@pytest.mark.parametrize("name", CALLS)
def test_loading_warns_even_after_saving_again(name):
    with warned_of(name):
        distdeim.load(f"{name}.zarr").save("copy.zarr")
    with warned_of(name):
        distdeim.load("copy.zarr")


@pytest.mark.sampled(7)
@pytest.mark.parametrize("name", sorted(CALLS.keys() - {"epoch"}))  # Its input has moved.
def test_unpickling_warns(name):
    with warned_of(name):
        pickle.loads(Path(f"{name}.pickle").read_bytes())


@pytest.mark.sampled(5)
@pytest.mark.filterwarnings("ignore::distdeim.DistdeimWarning")
@pytest.mark.parametrize("name", CALLS)
def test_the_same_call_warns_or_refuses_until_it_overwrites(name):
    call, out = CALLS[name][0], f"{name}.zarr"
    with pytest.raises(InputError) if name in OTHER_REQUEST else warned_of(name):
        call(out=out)
    try:
        call(out=out, overwrite=True)
    except InputError:
        assert name in ("range", "spacing", "unwritten")  # These have no sound answer.
        return
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pickle.loads(pickle.dumps(distdeim.load(out)))
