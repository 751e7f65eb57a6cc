"""The figures and the example of Gidisu and Hochstenbach."""

import csv
from pathlib import Path

import numpy as np
import pytest

import distdeim
from tests import serial
from tests.matrices import stored

PUBLISHED = Path(__file__).parents[2] / "workflows" / "paper" / "published.csv"
KS = range(5, 51, 5)


def published_errors(method):
    with PUBLISHED.open() as file:
        rows = [row for row in csv.DictReader(file) if row["matrix"] == "jester"]
    return {int(row["k"]): float(row["relative_error"]) for row in rows if row["method"] == method}


@pytest.fixture(scope="module")
def jester(data):
    return np.load(data / "jester_14116x100.npz")["A"]


@pytest.fixture(scope="module")
def vectors(jester, tmp_path_factory):
    """LAPACK's singular vectors of the centred ratings, each with a store of many chunks."""
    U, _, Vh = np.linalg.svd(jester - jester.mean(axis=0), full_matrices=False)
    folder = tmp_path_factory.mktemp("jester")
    return (
        stored(folder / "U.zarr", U[:, :50], (1000, 50)),
        stored(folder / "V.zarr", Vh[:50].T, (25, 50)),
    )


@pytest.mark.sampled(3)
@pytest.mark.parametrize("method", serial.METHODS)
@pytest.mark.parametrize(
    "ks",
    [[20], pytest.param([k for k in KS if k != 20], marks=pytest.mark.slow)],
    ids=["20", "rest"],
)
def test_jester_errors_are_the_published_and_a_store_gives_the_same_indices(
    jester, vectors, method, ks
):
    published = published_errors(method)
    assert list(published) == list(KS)
    for k in ks:
        result = distdeim.cur(jester, k, 5, method=method, svd="exact", center="columns")
        assert result.error(2) == pytest.approx(published[k], abs=1e-6), k
        assert result.error(2) <= result.bound
        for store, expected in zip(vectors, (result.rows, result.cols), strict=True):
            chunked = distdeim.select(store, k, 5, method=method)
            assert chunked.info["plan"]["parts"] > 1
            assert chunked.indices.tolist() == expected.tolist(), k


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["exact", "streaming", "dask-ml", "auto"])
def test_each_solver_factors_jester_in_less_memory_than_it_takes(jester, tmp_path, solver):
    path = stored(tmp_path / "jester.zarr", jester, (500, 100))
    result = distdeim.cur(path, 20, 5, svd=solver, center="columns", memory=jester.nbytes // 2)
    expected = serial.cur_error(jester - jester.mean(axis=0), result.rows, result.cols, 2)
    assert result.error(2) == pytest.approx(expected, rel=1e-9)
    assert expected <= 1.25 * published_errors("block-qr")[20]


EPSILON = 1e-15
EXAMPLE = np.array(
    [[3**-0.5 + EPSILON, 0], [3**-0.5, 2**-0.5 + EPSILON], [3**-0.5, -(2**-0.5)]],
)


@pytest.mark.parametrize("chunks", [None, (1, 2), (2, 1)])
@pytest.mark.parametrize("method", ["block-qr", "block-maxvol"])
def test_blocks_find_better_rows_than_deim_in_the_papers_example(tmp_path, method, chunks):
    basis = EXAMPLE if chunks is None else stored(tmp_path / "U.zarr", EXAMPLE, chunks)
    one_by_one = distdeim.select(basis, method="deim")
    block = distdeim.select(basis, 2, 2, method=method)
    assert set(one_by_one) == {0, 1}
    assert set(block) == {1, 2}
    assert block.eta == pytest.approx(np.linalg.norm(np.linalg.inv(EXAMPLE[[1, 2]]), 2))
    assert block.eta < one_by_one.eta
