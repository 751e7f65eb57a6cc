"""The stores and pickles of each release open whole, work, and are returned by the same call."""

import io
import json
import pickle
import tarfile
from importlib.metadata import version
from pathlib import Path

import fsspec
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from packaging.version import Version

import distdeim
from distdeim import DistdeimWarning
from tests.store.released import FIXTURES
from tests.store.released_results import (
    AREA,
    CALLS,
    FRAME,
    LAT,
    LAZY_STORE,
    MASS,
    A,
    long_matrix,
)

# The first release kept no total variance, which cannot be found once the input has moved.
pytestmark = pytest.mark.filterwarnings(
    "ignore:explained_variance_ratio is left out", "ignore:.* from an earlier release"
)

RELEASES = ("f3c1cb7", "d0d5375")
COSLAT = np.repeat(np.cos(np.radians(LAT)), 6)


def archive_of(release):
    return tarfile.open(FIXTURES / f"results-{release}.tar.gz")


def frozen_calls():
    """Return each release with the name of each call that it supported."""
    pairs = []
    for release in RELEASES:
        with archive_of(release) as archive:
            members = set(archive.getnames())
        pairs += [(release, name) for name in CALLS if f"./pickles/{name}.pickle" in members]
    return pairs


PICKLED = frozen_calls()
#: These took a column of identifiers for data, so the same input is now another matrix.
MISREAD = {"cur-parquet-id"}
STORED = [(release, name) for release, name in PICKLED if CALLS[name].function != "compare"]


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    unpacked = {release: tmp_path_factory.mktemp(release) for release in RELEASES}
    for release, target in unpacked.items():
        with archive_of(release) as archive:
            archive.extractall(target, filter="data")
    return unpacked


@pytest.fixture(autouse=True)
def inside(release, folders, monkeypatch):
    monkeypatch.chdir(folders[release])


def version_in_archive(library):
    return json.loads(Path("versions.json").read_text()).get(library)


class ReleaseUnpickler(pickle.Unpickler):
    """Skips a test whose pickle holds objects that another version of their library made."""

    def find_class(self, module, name):
        library = module.partition(".")[0]
        written_by = version_in_archive(library)
        if written_by and Version(version(library)) < Version(written_by):
            pytest.skip(f"The pickle holds objects of {library} {written_by}")
        try:
            return super().find_class(module, name)
        except (AttributeError, ImportError):
            if written_by and version(library) != written_by:
                pytest.skip(f"{library} has lost {name} since version {written_by}")
            raise


def unpickled(path):
    return ReleaseUnpickler(io.BytesIO(Path(path).read_bytes())).load()


def plain(values):
    return np.nan_to_num(values.toarray() if scipy.sparse.issparse(values) else np.asarray(values))


def root_of_weights(call):
    """Return the matrix F for which the call's inner product is that of F x and F y."""
    weights = call.options.get("weights")
    if weights is None:
        return np.eye(len(call.matrix))
    if weights is MASS:
        return np.linalg.cholesky(MASS.toarray()).T
    return np.diag(np.sqrt(COSLAT if str(weights) == "coslat" else AREA))


def transformed(call):
    """Return the call's matrix less its mean, and the matrix that scales and weights that."""
    centred = plain(call.matrix)
    anomalies = centred - centred.mean(axis=1, keepdims=True)
    if call.options.get("center"):
        centred = anomalies
    variances = np.ones(len(centred))
    if call.options.get("scale") == "rows":
        variances = anomalies.var(axis=1)
    elif call.options.get("scale") == "variables":
        variances = np.repeat(anomalies.var(axis=1).reshape(2, -1).sum(axis=1), 24)
    return centred, root_of_weights(call) / np.sqrt(variances)


def check_selection(result, call, again):
    basis = call.matrix[:, :3]
    field = result.interpolate(basis[result.indices, 1], basis=again)
    assert_allclose(np.ravel(field), basis[:, 1], atol=1e-10)
    assert_array_equal(result.to_frame()["index"], result.indices)
    assert_array_equal(result.to_xarray()["index"], result.indices)


def check_svd(result, call, again):
    assert_allclose(result.to_frame().s, result.s)
    assert_allclose(result.to_xarray().s, result.s)
    if "gaps" in call.options:
        filled = result.inverse_transform(result.transform(call.matrix))
        assert_allclose(filled, A, atol=0.2)
        return
    centred, metric = transformed(call)
    tolerance = 1e-5 if result.s.dtype == np.float32 else 1e-10
    _, values, right = np.linalg.svd(metric @ centred)
    assert_allclose(result.s, values[:3], rtol=tolerance)
    best = centred @ right[:3].T @ right[:3]
    assert_allclose(result.U * result.s @ result.V.T, best, atol=100 * tolerance)
    coefficients = result.transform(call.input())
    if hasattr(coefficients, "dims"):
        coefficients = coefficients.transpose("mode", ...)
    assert_allclose(coefficients, (result.V * result.s).T, atol=100 * tolerance)


def check_cur(result, call, again):
    centred, metric = transformed(call)
    C, M, R = plain(result.C), plain(result.M), plain(result.R)
    assert_allclose(C, centred[:, result.cols], atol=1e-12)
    assert_allclose(R, centred[result.rows], atol=1e-12)
    error = np.linalg.norm(metric @ (centred - C @ M @ R), 2) / np.linalg.norm(metric @ centred, 2)
    assert result.error(2, matrix=again) == pytest.approx(error, rel=1e-3)
    assert_array_equal(result.to_frame().row, result.rows)
    assert_allclose(result.to_xarray().M, M)


def check_comparison(result, call, again):
    values = np.linalg.svd(call.matrix).S
    assert_allclose(result.svd.s[:3], values[:3])
    table = result.to_frame()
    assert list(table.method) == ["deim", "deim", "block-qr", "block-qr"]
    afresh = [distdeim.cur(A, row.k, method=row.method).error(2) for row in table.itertuples()]
    assert_allclose(table.error, afresh, rtol=1e-3)
    assert_allclose(result.to_xarray().error.values.ravel(), table.error)


def check_network(result, call, again):
    truth = A if "gaps" in call.options else call.matrix
    field, std = result.predict(truth[result.indices], return_std=True)
    field, std = as_matrix(field), as_matrix(std)
    assert_array_equal(np.isnan(field), np.isnan(truth))
    assert np.nanmin(std) >= 0
    anomalies = truth - truth.mean(axis=1, keepdims=True)
    assert np.linalg.norm(plain(field - truth)) < 0.1 * np.linalg.norm(plain(anomalies))
    assert result.score(A if "gaps" in call.options else call.input()) < 0.1
    assert_array_equal(result.to_frame()["index"], result.indices)
    assert_array_equal(result.to_xarray()["index"], result.indices)


def as_matrix(field):
    """Return predicted fields, whose snapshots are the only dimension of length 16, as columns."""
    if hasattr(field, "data_vars"):
        return np.vstack([as_matrix(variable) for variable in field.values()])
    return np.moveaxis(np.asarray(field), field.shape.index(16), -1).reshape(-1, 16)


CHECKS = {
    "select": check_selection,
    "svd": check_svd,
    "cur": check_cur,
    "compare": check_comparison,
    "place": check_network,
}


@pytest.mark.parametrize(("release", "name"), PICKLED)
def test_a_pickle_works(name):
    call = CALLS[name]
    # A pickle holds an input that was an object. The files have moved since.
    again = call.input() if isinstance(call.data, str) or "memmap" in name else None
    again = call.matrix if name in MISREAD else again
    CHECKS[call.function](unpickled(f"pickles/{name}.pickle"), call, again)


@pytest.mark.parametrize(("release", "name"), STORED)
def test_a_store_works(name):
    call = CALLS[name]
    again = call.matrix if name in MISREAD else call.input()
    CHECKS[call.function](distdeim.load(f"{name}.zarr"), call, again)


@pytest.mark.sampled(5)
@pytest.mark.parametrize(("release", "name"), STORED)
def test_only_a_store_that_may_be_spoiled_gets_a_warning(name, recwarn):
    distdeim.load(f"{name}.zarr")
    spoiled = name in {"svd-gaps", "place-gaps", "svd-points-joined", *MISREAD}
    assert [DistdeimWarning] * spoiled == [each.category for each in recwarn]


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", MISREAD)
def test_a_store_of_a_misread_input_is_not_returned(name):
    with pytest.raises(distdeim.InputError, match="made from another input"):
        CALLS[name](out=f"{name}.zarr")


@pytest.mark.sampled(5)
@pytest.mark.parametrize(("release", "name"), [x for x in STORED if x[1] not in MISREAD])
def test_the_same_call_returns_the_store(name):
    if name == "cur-dask-sparse" and version("dask") != version_in_archive("dask"):
        pytest.skip("The fingerprint of a graph with several layers depends on Dask's version")
    header = Path(f"{name}.zarr/zarr.json")
    before, stored = header.read_bytes(), distdeim.load(header.parent)
    found = CALLS[name](out=header.parent)
    assert header.read_bytes() == before
    assert found.info == stored.info


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_selection_from_an_svd_works():
    selection = unpickled("of-svd.pickle")
    modes = np.linalg.svd(A - A.mean(axis=1, keepdims=True)).U[:, :3]
    assert selection.labels == list(FRAME.index[selection.indices])
    assert_allclose(selection.interpolate(modes[selection.indices]), modes, atol=1e-10)


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickle_of_a_loaded_result_works():
    check_cur(unpickled("loaded.pickle"), CALLS["cur-frame"], FRAME)


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickle_reads_its_lazy_factor_from_its_store():
    memory = fsspec.filesystem("memory")
    memory.put("lazy.zarr", LAZY_STORE, recursive=True)
    try:
        result = unpickled("lazy.pickle")
        assert_array_equal(result.C.compute(), long_matrix()[:, result.cols].compute())
    finally:
        memory.rm(LAZY_STORE, recursive=True)


@pytest.mark.parametrize("release", ["d0d5375"])
def test_a_pickle_computes_its_lazy_weights():
    result = unpickled("formula.pickle")
    weights = np.repeat(np.cos(np.radians(LAT)), 40_000)
    assert_allclose(result.weights.compute(), weights)
    assert result.s[0] == pytest.approx(np.sqrt(2 * weights.sum()))
