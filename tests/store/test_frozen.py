"""Stores that earlier versions wrote open whole. Their values are checked against NumPy."""

import json
import tarfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

import distdeim
from distdeim.store.result_format import FORMAT
from tests import serial
from tests.preprocessing.plain import Plain
from tests.sensors.plain import Dense
from tests.store import freezing
from tests.store.freezing import BASIS, FIXTURES, LAND, NAMES, SEASONS, SPARSE, TIMES, WIDE, A


def unpacked(number, factory):
    target = factory.mktemp("frozen")
    with tarfile.open(FIXTURES / f"format-{number}.tar.gz") as archive:
        archive.extractall(target, filter="data")
    return target


@pytest.fixture(scope="module", params=range(1, FORMAT + 1))
def folder(request, tmp_path_factory):
    return unpacked(request.param, tmp_path_factory)


@pytest.fixture(scope="module", params=range(2, FORMAT + 1))
def later(request, tmp_path_factory):
    return unpacked(request.param, tmp_path_factory)


def test_a_selection_opens_whole(folder):
    selection = distdeim.load(folder / "selection.zarr")
    assert len(selection) == 5
    np.testing.assert_array_equal(selection.indices[:4], serial.select(BASIS, 4, 2, "block-qr"))
    assert selection.eta == pytest.approx(np.linalg.norm(np.linalg.pinv(BASIS[selection]), 2))
    np.testing.assert_allclose(selection.interpolate(A[selection, 2]), A[:, 2], atol=1e-12)


def test_an_svd_opens_whole_and_can_be_used(folder):
    found, mean = distdeim.load(folder / "svd.zarr"), A.mean(axis=0)
    U, s, Vh = np.linalg.svd(A - mean)
    np.testing.assert_allclose(found.mean, mean)
    np.testing.assert_allclose(found.s, s[:4])
    np.testing.assert_allclose((found.U * found.s) @ found.V.T, (U[:, :4] * s[:4]) @ Vh[:4])
    rows = distdeim.cur(A, 4, 2, svd=folder / "svd.zarr").rows
    np.testing.assert_array_equal(rows, serial.select(U, 4, 2, "block-qr"))


AT_SEA = np.where(np.arange(len(A))[:, None] == LAND, 0, A)


@pytest.mark.parametrize(
    ("name", "matrix"), [("labelled", A), ("gridded", AT_SEA), ("sparse", SPARSE), ("wide", WIDE)]
)
def test_a_cur_opens_whole(folder, name, matrix):
    found = distdeim.load(folder / f"{name}.zarr")
    C, R = (x.toarray() if name == "sparse" else np.nan_to_num(x) for x in (found.C, found.R))
    assert C.dtype == R.dtype == matrix.dtype
    np.testing.assert_allclose(C, matrix[:, found.cols], atol=1e-12)
    np.testing.assert_allclose(R, matrix[found.rows], atol=1e-12)
    np.testing.assert_allclose(found.M, np.linalg.pinv(C) @ matrix @ np.linalg.pinv(R), atol=1e-4)
    np.testing.assert_allclose(np.nan_to_num(found.reconstruct()), C @ found.M @ R, atol=1e-5)
    expected = serial.cur_error(matrix, found.rows, found.cols, "fro")
    assert found.error("fro") == pytest.approx(expected, rel=1e-5)
    assert found.info["k"] == 4
    assert (found.bound is None) == (name == "wide")


def test_labels_and_gaps_come_back(folder):
    table, grid = (distdeim.load(folder / f"{name}.zarr") for name in ("labelled", "gridded"))
    assert list(table.row_labels) == [NAMES[row] for row in table.rows]
    assert list(table.col_labels) == list(TIMES[table.cols])
    assert list(grid.row_labels) == [(10.0 * (row // 6), row % 6) for row in grid.rows]
    assert grid.missing_rows.tolist() == [LAND]


def test_an_unfinished_job_is_called_so_and_can_be_finished(folder):
    with pytest.raises(distdeim.InputError, match="is unfinished"):
        distdeim.load(folder / "unfinished.zarr")
    # The last bit of a cosine, and so the input's fingerprint, may differ between machines.
    found = distdeim.cur(A, 4, 2, out=folder / "unfinished.zarr", overwrite=True)
    np.testing.assert_array_equal(found.rows, serial.select(np.linalg.svd(A).U, 4, 2, "block-qr"))


def test_joined_and_stacked_modes_open_whole(later):
    found, u = distdeim.load(later / "joined.zarr"), freezing.field().values.reshape(24, 10)
    weights = np.tile(np.repeat(np.cos(np.radians(10.0 * np.arange(4))), 6), 2)
    plain = Plain(np.vstack([u, 9 * u**2]), "rows", "variables", weights, [24, 48])
    np.testing.assert_allclose(found.U * found.s @ found.V.T, plain.best(4), atol=1e-12)
    np.testing.assert_allclose(found.weights, weights)
    np.testing.assert_allclose(found.scale, plain.scale.ravel())
    ratios = plain.s[:4] ** 2 / sum(plain.s**2)
    np.testing.assert_allclose(found.explained_variance_ratio, ratios)
    modes = found.to_xarray().U_u
    assert (modes.dims, modes.attrs["units"]) == (("mode", "lat", "lon"), "m/s")
    picks, basis = distdeim.load(later / "scaled.zarr"), found.U / plain.scale
    np.testing.assert_array_equal(picks.indices[:4], serial.select(basis, 4, 4, "block-qr"))
    assert [label[0] for label in picks.labels] == ["uv"[row // 24] for row in picks]
    fit = found.U @ np.linalg.lstsq(basis[picks], 1 / plain.scale[picks, 0])[0]
    np.testing.assert_allclose(picks.interpolate(np.ones(6)), fit, atol=1e-12)


def test_weighted_and_filled_results_open_whole(later):
    found = distdeim.load(later / "mass.zarr")
    np.testing.assert_allclose(found.U.T @ found.weights @ found.U, np.eye(4), atol=1e-12)
    np.testing.assert_array_equal(found.weights.toarray(), freezing.MASS.toarray())
    found, plain = distdeim.load(later / "weighted.zarr"), Plain(A, None, "columns", freezing.AREAS)
    np.testing.assert_allclose(found.reconstruct(), plain.cur(found.rows, found.cols), atol=1e-12)
    assert found.error(2) == pytest.approx(plain.error(found.reconstruct().compute(), 2))
    found = distdeim.load(later / "filled.zarr")
    np.testing.assert_allclose(found.reconstruct(), freezing.SMOOTH, atol=1e-6)
    found._quality.errors.clear()  # So that the stored model fills the gaps again.
    assert found.error("fro", matrix=freezing.CLOUDY) < 1e-6


def test_only_results_that_the_first_release_would_misread_have_the_second_format(tmp_path):
    def written(matrix, *arguments, function=distdeim.svd, **options):
        function(matrix, *arguments, **options, out=tmp_path / "out", overwrite=True)
        return json.loads((tmp_path / "out/zarr.json").read_text())["attributes"]["distdeim"][
            "format"
        ]

    for half, values in enumerate(np.hsplit(A, 2)):
        np.save(tmp_path / f"part{half}.npy", values)
    for function in (distdeim.svd, distdeim.cur):
        for options in ({"scale": "rows"}, {"weights": freezing.AREAS}, {"gaps": "fill"}):
            assert written(A, 3, function=function, **options) == 2
        assert written(tmp_path / "part*.npy", 3, function=function) == 2
        assert written({"u": A, "v": A}, 3, function=function, key=["u", "v"]) == 2
        assert written(A, function=function, tol=0.2, center="rows") == 1
    stacked = distdeim.svd({"u": A, "v": A}, 3, key=["u", "v"])
    assert written(stacked, function=distdeim.select) == 2
    assert written(distdeim.svd(A, 3, scale="rows"), function=distdeim.select) == 2


def test_networks_open_whole(tmp_path):
    with tarfile.open(FIXTURES / "networks.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    net, dense = distdeim.load(tmp_path / "network.zarr"), Dense(A, 6, 1e-3)
    assert net.indices.tolist() == dense.greedy(4)
    field, std = net.predict(A[net.indices], return_std=True)
    np.testing.assert_allclose(field, dense.predict(net.indices, A[net.indices]))
    assert np.mean(np.abs(field - A) < 2 * std) > 0.9
    net = distdeim.load(tmp_path / "groups.zarr")
    used = {name: net.info[name] for name in ("modes", "noise", "power", "taper")}
    at_sea = freezing.field().values.reshape(24, 10)
    weights = np.repeat(np.cos(np.radians([0, 10, 20, 30])), 6)
    dense = Dense(at_sea, **used, weights=weights, scale=at_sea.std(axis=1))
    found = net.predict(freezing.field()).transpose(..., "time").values.reshape(24, 10)
    np.testing.assert_allclose(found, dense.predict(net.indices, A[net.indices]), 1e-6)
    assert (len(net), len(net.curve), net.to_frame().lon.nunique()) == (2, 2, 2)


@pytest.mark.parametrize("number", range(3, FORMAT + 1))
def test_climatologies_and_named_stations_open_whole(number, tmp_path_factory):
    folder = unpacked(number, tmp_path_factory)
    assert_allclose(distdeim.load(folder / "seasons.zarr").inverse_transform(), SEASONS, atol=1e-12)
    net = distdeim.load(folder / "stations.zarr")
    assert_allclose(net.mean, SEASONS.groupby("time.month").mean())
    table = net.to_frame()
    assert table.name.tolist() == ["Zürich", "007", "sensor 3"]
    assert_allclose(table.distance, [0.2, 0.1, 0])
    assert_allclose(net.curve.rms, net.curve.held_out * net.curve.rms_no_sensors)
    readings = SEASONS[net.indices].to_pandas().set_axis(table.name)
    assert_allclose(net.predict(readings), net.predict(SEASONS))
