"""A transform is told which rows of the whole matrix its slab holds, wherever they are kept."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

from distdeim.io import open_source
from distdeim.job import Job, Settings
from distdeim.options import TransformOptions
from distdeim.preprocessing import Transformed
from distdeim.runtime.layout import Demand
from distdeim.runtime.missing import Missing
from distdeim.runtime.opening import band_array, open_matrix
from tests.matrices import gaussian, stored

A, WEIGHTS = gaussian(3000, 24), np.arange(1.0, 3001)
KINDS = {
    "array": lambda folder, A: A,
    "tall chunks": lambda folder, A: stored(folder / "A", A, (900, 24)),
    "small chunks": lambda folder, A: stored(folder / "A", A, (70, 5)),
    "columns": lambda folder, A: stored(folder / "A", A, (len(A), 1)),
    "dask": lambda folder, A: da.from_array(A, (410, 7)),
}


def weighted(weights, slab, rows, cols):
    return slab * weights[rows, None]


def opened(job, data):
    source = open_source(data)
    layout = job.lay_out(source, False, Demand(24, 0, 0))
    return open_matrix(source, False, 24, layout, job.space)


def check(data, client):
    with Job(Settings(900_000, client)) as job:
        matrix = opened(job, data).then(partial(weighted, WEIGHTS))
        expected, some = A * WEIGHTS[:, None], np.array([2999, 7, 1801, 1800, 450])
        assert matrix.layout.slab_rows <= len(A) / 2
        assert_allclose(matrix.gather(), expected)
        assert_allclose(matrix.take(some), expected[some])
        assert_allclose(job.engine.compute(band_array(matrix)), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_passes_and_fetched_rows_see_each_rows_own_weight(tmp_path, kind):
    check(KINDS[kind](tmp_path, A), None)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_so_do_those_on_a_cluster(tmp_path, client, kind):
    check(KINDS[kind](tmp_path, A), client)


@pytest.mark.parametrize(("center", "axis"), [("columns", 0), ("rows", 1)])
def test_centring_follows_earlier_steps_and_leaves_zeros_in_the_gaps(tmp_path, center, axis):
    gappy, missing = A.copy(), Missing(np.array([5, 2000]), np.array([3]))
    gappy[missing.rows], gappy[:, missing.cols] = np.nan, np.nan
    expected = np.ma.masked_invalid(gappy * WEIGHTS[:, None])
    expected -= expected.mean(axis, keepdims=True)
    with Job(Settings(900_000)) as job:
        data = Transformed(opened(job, KINDS["tall chunks"](tmp_path, gappy)), missing, False)
        found = (
            data.then(partial(weighted, WEIGHTS))
            .fit_transform(TransformOptions(center=center))
            .matrix.gather()
        )
    assert_allclose(found, expected.filled(0), atol=1e-9)
