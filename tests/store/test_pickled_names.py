"""Every name that a release's pickle of a result can hold still resolves."""

import io
import pickle
import subprocess
import sys

import numpy as np
import pytest

import distdeim
from tests.matrices import gaussian
from tests.store.released import FIXTURES

NAMES = (FIXTURES / "pickled-names.txt").read_text().split()


def resolved(name):
    module, _, attribute = name.rpartition(".")
    return pickle.Unpickler(io.BytesIO()).find_class(module, attribute)


@pytest.mark.parametrize("name", NAMES)
def test_a_pickled_name_resolves_to_a_class_or_function(name):
    assert callable(resolved(name))


@pytest.mark.slow
def test_the_names_resolve_before_distdeim_is_imported():
    pickles = [b"c%s\n%s\n." % tuple(name.encode().rsplit(b".", 1)) for name in NAMES]
    subprocess.run(
        [sys.executable, "-c", f"import pickle; [*map(pickle.loads, {pickles})]"], check=True
    )


def test_the_first_releases_hdf5_dataset_without_a_file_is_still_read():
    values = np.arange(6.0).reshape(2, 3)
    array = object.__new__(resolved("distdeim.matrix.readers.hdf5._Loaded"))
    vars(array).update(_values=values, shape=(2, 3), dtype=values.dtype, chunks=(1, 1))
    array.check_visible()
    assert np.array_equal(array.read(np.s_[0:2, 1:3]), values[:, 1:])


def test_a_released_lazy_standard_deviation_is_computed_without_the_means():
    network = distdeim.place(gaussian(60, 30), 3)
    alive = np.ones((5, 1), bool)
    found = network._estimator.deviations(network._covariances, alive, None, None)
    assert np.allclose(found, network._std())


@pytest.mark.parametrize(
    "name",
    ["factoring.cur", "decomposing.svd", "selecting.select", "loading.load", "comparing.compare"],
)
def test_a_function_that_the_first_release_pickled_is_the_present_one(name):
    assert resolved(f"distdeim.api.{name}") is getattr(distdeim, name.partition(".")[2])
