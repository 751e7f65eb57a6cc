"""The call that wrote a store in a release returns that store, and computes nothing."""

import tarfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from tests.io.reading import dense, labels, open_source
from tests.store.released import AT_SEA, CALLS, FIXTURES, SPARSE, TIMES, A, call


@pytest.fixture(scope="module", params=["f3c1cb7", "d0d5375"])
def unpacked(request, tmp_path_factory):
    target = tmp_path_factory.mktemp("released")
    with tarfile.open(FIXTURES / f"release-{request.param}.tar.gz") as archive:
        archive.extractall(target, filter="data")
    return target


@pytest.fixture(autouse=True)
def inside(unpacked, monkeypatch):
    monkeypatch.chdir(unpacked)


def plain(matrix):
    return np.nan_to_num(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("name", CALLS)
def test_the_same_call_returns_the_stored_result(name):
    header = Path(f"{name}.zarr/zarr.json")
    before, stored = header.read_bytes(), distdeim.load(header.parent)
    found, matrix = call(name), plain(CALLS[name][3])
    assert header.read_bytes() == before
    assert found.info == stored.info
    if isinstance(found, distdeim.Selection):
        assert_array_equal(found.indices, stored.indices)
        basis = distdeim.load("svd-npy.zarr").U if name == "select-svd" else matrix
        assert_allclose(found.interpolate(basis[found, 1]), basis[:, 1], atol=1e-12)
        return
    matrix = matrix if found.mean is None else matrix - matrix.mean(axis=1, keepdims=True)
    if isinstance(found, distdeim.SVD):
        values = np.linalg.svd(matrix).S
        assert_allclose(found.s, values[:4])
        assert_allclose(found.explained_variance_ratio, values[:4] ** 2 / sum(values**2))
    else:
        assert_allclose(plain(found.C), matrix[:, found.cols], atol=1e-14)
        assert_allclose(plain(found.R), matrix[found.rows], atol=1e-14)


def test_a_conversion_opens_whole():
    field = open_source("converted-field.zarr")
    assert_array_equal(dense(field), AT_SEA)
    assert labels(field.row_axis) == [(10.0 * (row // 6), row % 6) for row in range(len(A))]
    assert labels(field.col_axis) == list(TIMES)
    assert_array_equal(dense(open_source("converted-sparse.zarr")), SPARSE.toarray())
