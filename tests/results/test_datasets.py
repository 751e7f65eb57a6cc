"""``to_xarray`` puts each result on its input's grid, in a form that files can hold."""

import sys
import tarfile

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from tests.matrices import gaussian
from tests.store.released import CALLS, FIXTURES
from tests.systems import not_on_windows

pytestmark = pytest.mark.filterwarnings("ignore:Left out", "ignore::zarr.errors.ZarrUserWarning")
GRID = {"row_dims": ("lat", "lon")}


def assert_close(found, expected, atol=1e-9):
    found = found.transpose(*expected.dims)
    xr.testing.assert_allclose(found, expected, rtol=0, atol=atol)


def assert_writable(dataset, folder, **options):
    dataset.to_netcdf(folder / "r.nc", **options)
    dataset.to_zarr(folder / "r.zarr", mode="w", consolidated=False, zarr_format=2)
    with xr.open_dataset(folder / "r.nc", **options) as read:
        xr.testing.assert_identical(read, dataset)
    xr.testing.assert_equal(xr.open_zarr(folder / "r.zarr", consolidated=False), dataset)


def test_the_factors_of_an_svd_multiply_to_the_labelled_field(sea, tmp_path):
    sea[3] = np.nan
    dec = distdeim.svd(sea, 10, center="rows", **GRID)
    found = dec.to_xarray()
    assert (found.U.dims, found.V.dims) == (("mode", "lat", "lon"), ("time", "mode"))
    assert_close(xr.dot(found.U, found.s, found.V, dim="mode") + found["mean"], sea)
    assert (found.U.units, found["mean"].units, found.lat.units) == ("K", "K", "degrees_north")
    assert_array_equal(found["mean"].isnull(), sea[0].isnull())
    assert not np.isnan(dec.U).any()
    assert_writable(found, tmp_path)
    dec.save(tmp_path / "svd.zarr")
    xr.testing.assert_identical(distdeim.load(tmp_path / "svd.zarr").to_xarray(), found)


def test_each_variable_has_its_own_modes_grid_and_units(currents, tmp_path):
    options = {"key": ["t", "u"], "row_dims": ("z", "lat", "lon"), "weights": "coslat"}
    found = distdeim.svd(currents, 11, center="rows", scale="variables", **options).to_xarray()
    for name, field in currents.items():
        U, mean = found[f"U_{name}"], found[f"mean_{name}"]
        assert_close(xr.dot(U, found.s, found.V, dim="mode") + mean, field)
        assert U.units == mean.units == found[f"scale_{name}"].units == field.units
    norms = sum(
        (found[f"weights_{x}"] * (found[f"U_{x}"] / found[f"scale_{x}"]) ** 2).sum(dims)
        for x, dims in (("t", ("lat", "lon")), ("u", ("z", "lat")))
    )
    assert_allclose(norms, 1)
    assert_writable(found, tmp_path)


def test_variables_whose_coordinates_differ_do_not_share_them(sea):
    fields = {"a/u": sea, "v": sea.assign_coords(lon=sea.lon + 5)}
    found = distdeim.svd(fields, 3, key=list(fields), **GRID).to_xarray()
    assert (found.U_a_u.dims, found.U_v.dims) == (("mode", "lat", "lon"), ("mode", "lat", "lon_v"))
    assert_array_equal(found.lon_v, sea.lon + 5)


def test_weighted_modes_and_variances_are_those_of_eofs(data):
    from eofs.xarray import Eof

    path = data / "sst_ndjfm_anom.nc"
    options = {"key": "sst", "row_dims": ("latitude", "longitude"), "center": "rows"}
    dec = distdeim.svd(path, 4, weights="coslat", solver="exact", **options)
    found, sst = dec.to_xarray(), xr.load_dataset(path).sst
    roots = np.sqrt(np.cos(np.radians(sst.latitude.values.astype(float))))[:, None]
    peer = Eof(sst, weights=roots)
    assert_allclose(found.explained_variance_ratio, peer.varianceFraction(4), rtol=1e-5)
    assert_allclose(abs(found.U * roots), abs(peer.eofs(neofs=4)), atol=1e-5)
    assert_allclose(abs(dec.transform(path).T), abs(peer.pcs(npcs=4)), atol=1e-4)


def test_a_cur_has_the_labels_of_its_picks(sea, tmp_path):
    found = distdeim.cur(sea, 11, center="rows", **GRID).to_xarray()
    anomaly = sea - sea.mean("time")
    assert_allclose(found.C, anomaly.sel(time=found.col_time), atol=1e-9)
    assert_allclose(found.R, anomaly.sel(lat=found.row_lat, lon=found.row_lon).T, atol=1e-9)
    whole = xr.dot(found.C, found.M, found.R, dim=["selected_row", "selected_col"])
    assert_close(whole + found["mean"], sea, 1e-7)
    assert_writable(found, tmp_path)


def test_a_selection_indexes_the_field(sea, tmp_path):
    picks = distdeim.select(distdeim.svd(sea, 4, **GRID))
    found = picks.to_xarray()
    assert_array_equal(sea.sel(lat=found.lat, lon=found.lon), sea.values.reshape(12, -1)[:, picks])
    assert found.lat.units == "degrees_north"
    assert_writable(found, tmp_path)


def test_a_comparison_is_indexed_by_method_and_rank(tmp_path):
    result = distdeim.compare(gaussian(30, 9), [4, 2, 3], ["qdeim", "deim"])
    found = result.to_xarray()
    for row in result.to_frame().itertuples():
        assert found.error.sel({"method": row.method, "k": row.k}) == row.error
    assert_writable(found, tmp_path)


def test_curvilinear_and_mesh_coordinates_stay():
    values, lat = gaussian(5, 12), gaussian(3, 4, seed=1)
    bent = xr.DataArray(values.reshape(5, 3, 4), {"lat": (("y", "x"), lat)}, ("time", "y", "x"))
    mesh = xr.DataArray(values, {n: ("node", lat.ravel()) for n in "xy"}, ("time", "node"))
    for field in (bent, mesh):
        found = distdeim.svd(field, 5, row_dims=field.dims[1:]).to_xarray()
        assert_close(xr.dot(found.U, found.s, found.V, dim="mode"), field)


@not_on_windows("Zarr names a folder after each variable")
def test_awkward_names_and_repeated_labels_can_be_written(awkward, tmp_path):
    clashing = xr.DataArray(gaussian(4, 3), {"mode": [1, 1, 2, 2], "s": [*"abc"]})
    slashed = pd.DataFrame(gaussian(4, 3), pd.Index([*"aabb"], name="m/s "))
    levels = pd.DataFrame(gaussian(4, 3), pd.MultiIndex.from_product([[*"ab"], [1, 2]]))
    for matrix in (awkward, clashing, slashed, levels, gaussian(4, 3)):
        assert_writable(distdeim.cur(matrix, 2).to_xarray(), tmp_path)
        for result in (distdeim.svd(matrix, 2), distdeim.select(matrix)):
            result.to_xarray().to_netcdf(tmp_path / "other.nc")
    assert distdeim.svd(clashing, 2).to_xarray().U.dims == ("mode", "mode_")


def test_complex_factors_stay_complex(tmp_path):
    A = gaussian(7, 4, dtype=complex)
    found = distdeim.svd(A, 4).to_xarray()
    assert_allclose(xr.dot(found.U, found.s, found.V.conj(), dim="mode"), A)
    assert_writable(found, tmp_path, auto_complex=True)


@pytest.mark.parametrize(("memory", "lazy"), [(None, False), ("4MiB", True)])
def test_sparse_factors_are_dense_and_lazy_if_large(memory, lazy, tmp_path):
    A = scipy.sparse.random_array((20000, 20), density=0.01, rng=0, format="csr")
    result = distdeim.cur(A, 4, memory=memory)
    found = result.to_xarray()
    assert bool(found.C.chunks) == lazy
    assert_array_equal(found.C.T, A[:, result.cols].toarray())
    assert_writable(found, tmp_path)


def test_lazy_modes_stay_lazy(tmp_path):
    values = gaussian(6, 190 * 210).reshape(6, 190, 210)
    values[:, 150:, :7] = np.nan
    field = xr.DataArray(values, dims=("time", "lat", "lon"))
    found = distdeim.svd(field.chunk(lat=20), 5, center="rows", memory="8MiB", **GRID).to_xarray()
    assert found.U.data.npartitions > 1
    assert_close(
        xr.dot(found.U, found.s, found.V, dim="mode") + found["mean"],
        field.assign_coords(lat=found.lat, lon=found.lon),
    )
    assert_array_equal(found.U[2].isnull(), field[0].isnull())
    assert_writable(found, tmp_path)


def test_results_of_the_last_release_are_labelled(tmp_path, monkeypatch):
    with tarfile.open(FIXTURES / "release-f3c1cb7.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    assert np.isnan(distdeim.load("cur-field.zarr").to_xarray().C[:, 1, 1]).all()
    assert distdeim.load("cur-bent.zarr").to_xarray().C.dims == ("selected_col", "y", "x")
    assert len(distdeim.load("select-svd.zarr").to_xarray().index) == 4
    old, A = distdeim.load("svd-npy.zarr"), CALLS["svd-npy"][3]
    assert "explained" not in old._facts()
    assert_allclose(old.transform(A), old.s[:, None] * old.V.T)
    with pytest.warns(distdeim.DistdeimWarning, match="ratio is left out.*Compute the SVD again"):
        assert "U" in distdeim.load("svd-sparse.zarr").to_xarray()


def test_without_xarray_the_error_says_what_to_install(monkeypatch):
    dec = distdeim.svd(gaussian(5, 3), 2)
    monkeypatch.setitem(sys.modules, "xarray", None)
    assert dec.inverse_transform(dec.transform(gaussian(5, 3))).shape == (5, 3)
    with pytest.raises(ImportError, match="pip install xarray"):
        dec.to_xarray()


def test_a_network_numbers_its_sensors_even_if_the_rows_are_labelled_sensor():
    names = pd.Index([f"s{number}" for number in range(20)], name="sensor")
    network = distdeim.place(pd.DataFrame(gaussian(20, 40), names), 3)
    dataset = network.to_xarray()
    assert dataset["sensor"].values.tolist() == [1, 2, 3]
    assert dataset["sensor_"].values.tolist() == network.labels
