"""Users keep pickled results, so the classes that those name stay where they are."""

import io
import pickle

import dask.array as da
import pandas as pd
import pytest

import distdeim
from tests import serial
from tests.matrices import gaussian

NAMES = {
    "job": {"Settings"},
    "matrix.missing": {"Missing"},
    "matrix.source": {"Axis", "Source"},
    "results.comparison": {"Comparison"},
    "results.cur": {"CUR", "Quality"},
    "results.network": {"Network", "Placed"},
    "results.origin": {"Origin"},
    "results.selection": {"Centring", "Selection"},
    "results.svd": {"SVD"},
    "sensors.estimate": {"Estimator"},
    "sensors.outages": {"FoldReadings"},
}


def test_a_pickled_result_names_only_these_classes():
    named = {}

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("distdeim."):
                named.setdefault(module.removeprefix("distdeim."), set()).add(name)
            return super().find_class(module, name)

    frame = pd.DataFrame(gaussian(20, 6), columns=list("abcdef"))
    modes = distdeim.svd(frame, 3, center="rows")
    results = modes, distdeim.select(modes), distdeim.cur(frame, 3), distdeim.compare(frame, 2)
    Noting(io.BytesIO(pickle.dumps((*results, distdeim.place(frame, 2))))).load()
    assert named == NAMES


def test_a_result_of_a_dask_array_opens_from_where_the_first_release_had_its_readers():
    matrix = gaussian(20, 6)
    result = distdeim.cur(da.from_array(matrix, 7), 3)
    pickled = pickle.dumps(result, protocol=3)  # Which spells modules out without their lengths.
    released = pickled.replace(b"distdeim.readers.", b"distdeim.matrix.readers.")
    assert released != pickled
    expected = serial.cur_error(matrix, result.rows, result.cols, 2)
    assert pickle.loads(released).error(2) == pytest.approx(expected)
