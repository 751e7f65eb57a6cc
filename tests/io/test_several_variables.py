"""A list of keys stacks variables as rows."""

import pickle

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

import distdeim
from distdeim.convert import convert
from distdeim.errors import InputError
from distdeim.runtime.layout import in_memory
from tests.io.reading import (
    dense,
    is_sparse,
    labels,
    matrix,
    open_source,
    read,
    refused,
    sparse_matrix,
)

DAYS = pd.date_range("2001-01-01", periods=5)
OCEAN = {"key": ["u", "temp", "wind"], "row_dims": ("depth", "lat", "lon", "lon_u")}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def ocean():
    """A staggered variable, one with depth and land, and a single series."""
    draw = np.random.default_rng(0).standard_normal
    temp = draw((2, 3, 5, 4))
    temp[1, 0, :, 0] = np.nan
    variables = {
        "u": (("time", "lat", "lon_u"), draw((5, 3, 3), "f4"), {"units": "m/s", "other": 1}),
        "temp": (("depth", "lat", "time", "lon"), temp, {"long_name": "Temperature"}),
        "wind": ("time", np.arange(5, dtype="i4")),
    }
    lat = ("lat", [1.0, 2, 3], {"units": "degrees_north", "standard_name": "latitude"})
    return xr.Dataset(variables, {"time": DAYS, "lat": lat, "lon_u": [0.5, 1.5, 2.5]})


def stacked(ocean):
    return np.vstack([ocean[x].transpose(..., "time").values.reshape(-1, 5) for x in OCEAN["key"]])


def in_files(ocean):
    ocean.isel(time=[3, 4]).to_netcdf("a.nc")
    ocean.isel(time=[0, 1, 2]).to_netcdf("b.nc")
    return "*.nc"


def in_files_of_their_own(ocean):
    ocean[["u", "wind"]].to_netcdf("u.nc")
    ocean.temp.isel(time=[0, 4]).to_netcdf("temp_1.nc")
    ocean.temp.isel(time=[1, 2, 3]).to_netcdf("temp_2.nc")
    return "."


FORMS = {
    "classic": lambda ocean: ocean.to_netcdf("a.nc", engine="scipy") or "a.nc",
    "netcdf4": lambda ocean: ocean.to_netcdf("a.nc") or "a.nc",
    "zarr": lambda ocean: ocean.to_zarr("a.zarr", consolidated=False) and "a.zarr",
    "opened": lambda ocean: ocean.to_netcdf("a.nc") or xr.open_dataset("a.nc"),
    "dask": lambda ocean: ocean.assign(u=ocean.u.chunk(time=2)),
    "memory": lambda ocean: ocean,
    "files": in_files,
    "files of their own": in_files_of_their_own,
}


@pytest.mark.parametrize("form", FORMS)
def test_variables_on_different_grids_are_stacked(ocean, form):
    source = open_source(FORMS[form](ocean), **OCEAN)
    np.testing.assert_array_equal(dense(source), stacked(ocean))
    assert in_memory(source.data) == (form == "memory")
    found = [(x.name, x.length, x.axis and x.axis.names) for x in source.row_axis.variables]
    assert found == [
        ("u", 9, ("lat", "lon_u")),
        ("temp", 24, ("depth", "lat", "lon")),
        ("wind", 1, None),
    ]
    assert labels(source.col_axis) == list(DAYS)
    assert source.variable is None
    assert source.attrs == {
        "u": {"units": "m/s"},
        "temp": {"long_name": "Temperature"},
        "lat": {"units": "degrees_north", "standard_name": "latitude"},
    }


def test_one_key_in_a_list_is_that_key(ocean):
    ocean.to_netcdf("a.nc")
    one, listed = (open_source("a.nc", key=key, row_dims="lat,lon_u") for key in ("u", ["u"]))
    assert (listed.fingerprint(), listed.key, listed.variable) == (one.fingerprint(), "u", "u")


def test_commas_separate_keys_unless_an_array_has_that_name():
    u, v = matrix(3, 4), matrix(2, 4)
    np.savez("a.npz", u=u, v=v, **{"v,u": u})
    np.testing.assert_array_equal(read("a.npz", key="u, v"), np.vstack([u, v]))
    np.testing.assert_array_equal(read("a.npz", key="v,u"), u)
    assert len({open_source("a.npz", key=x).fingerprint() for x in ("u,v", ("v", "u"))}) == 2
    refused("a.npz", "no numeric array with key='w'", key="u,w")
    refused("a.npz", "names an array twice", key=["u", "u"])
    refused("a.npz", "is not a name", key=[])


def test_variables_of_one_name_are_told_apart_by_their_groups():
    with h5py.File("a.h5", "w") as file:
        file["air/u"] = file["sea/u"] = matrix()
        file["sea/u"].attrs["units"] = np.bytes_("m")
    source = open_source("a.h5", key=["air/u", "sea/u"])
    assert [each.name for each in source.row_axis.variables] == ["air/u", "sea/u"]
    assert source.attrs["sea/u"] == {"units": "m"}
    assert open_source("a.h5", key="sea/u").variable == "u"


@pytest.mark.parametrize("chunked", [False, True])
def test_sparse_variables_stay_sparse(chunked):
    parts = {"a": sparse_matrix(), "b": sparse_matrix(4) if chunked else matrix(4, 11)}
    expected = scipy.sparse.vstack([scipy.sparse.csr_array(x) for x in parts.values()]).toarray()
    if chunked:
        parts = {key: da.from_array(x, (5, -1), asarray=False) for key, x in parts.items()}
    source = open_source(parts, key=["a", "b"])
    assert is_sparse(source)
    np.testing.assert_array_equal(dense(source), expected)


@pytest.mark.parametrize("chunked", [False, True])
def test_columns_are_matched_by_label(ocean, chunked):
    u = ocean.u.chunk() if chunked else ocean.u
    parts = {"u": u, "shuffled": u[[3, 0, 4, 1, 2]], "short": u[1:]}
    A = read(parts, key=["u", "shuffled"], row_dims="lat,lon_u")
    np.testing.assert_array_equal(A[:9], A[9:])
    refused(parts, "'short' lacks time 2001-01-01", key=["u", "short"], row_dims="lat,lon_u")
    refused(parts, "'u' has 5 columns, but .* has 4", key=["short", "u"], row_dims="lat,lon_u")


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array, scipy.sparse.coo_array])
def test_numbers_in_row_dims_apply_to_the_variables_that_have_so_many(wrap):
    parts = {"u": matrix(3, 4), "p": matrix(1, 5)[0], "T": matrix(6, 4).reshape(2, 3, 4)}
    given, keys = {**parts, "u": wrap(parts["u"])}, list(parts)
    expected = np.concatenate([each.ravel() for each in parts.values()])
    np.testing.assert_array_equal(read(given, key=keys, row_dims=(0, 1, 2)), expected[:, None])
    refused(given, "names 3, which is no dimension", key=keys, row_dims=(0, 3))


def test_variables_whose_columns_differ_are_refused(ocean):
    refused(ocean, "names 'lot', which is no dimension", key=["u", "temp"], row_dims="lot")
    refused(ocean, "run along", key=["u", "temp"], row_dims="lat,lon,lon_u")
    square = xr.DataArray(matrix(3, 3), dims=("x", "y"))
    refused({"a": square, "b": square.T}, "run along 'x', but .* 'y'", key=["a", "b"])


def test_a_file_that_lacks_a_variable_is_named(ocean):
    in_files(ocean)
    ocean.isel(time=[3, 4]).drop_vars("temp").to_netcdf("a.nc")
    refused("*.nc", "'a.nc' lacks 'temp', which 'b.nc' has", **OCEAN)
    refused("*.nc", "No file of .* has key='salt'", key=["u", "salt"])


def test_variables_in_files_of_their_own_need_a_coordinate():
    for name in ("u1", "u2", "v1", "v3"):
        np.savez(name, **{name[0]: matrix()})
    refused(".", "no coordinate to match its columns by", key=["u", "v"])


def test_a_variable_without_times_is_not_stacked_with_one_that_they_sort():
    for name, times in {"1.h5": [2.0, 3], "2.h5": [0.0, 1]}.items():
        with h5py.File(name, "w") as file:
            file["u"], file["p"], file["time"] = matrix(3, 2), matrix(4, 2), times
            file["u"].dims[1].attach_scale(file["time"])
    refused(".", "'p' in '.' has no coordinate to match its columns by", key=["u", "p"])


def test_columns_are_matched_by_the_labels_that_both_variables_have():
    u = xr.DataArray(matrix(3, 5), {"time": ("step", DAYS)}, ("x", "step"))
    v = u[:, ::-1].assign_coords(cycle=("step", [5, 1, 4, 2, 3]))
    np.testing.assert_array_equal(read({"u": u, "v": v}, key=["u", "v"]), np.vstack([u, u]))


def test_a_stored_result_reads_its_variables_again(ocean):
    A = np.nan_to_num(stacked(ocean))
    with pytest.warns(distdeim.DistdeimWarning, match="Left out 1 of 34 rows"):
        result = distdeim.cur(in_files(ocean), 2, out="out.zarr", **OCEAN)
    error = np.linalg.norm(A - result.reconstruct(), 2) / np.linalg.norm(A, 2)
    for again in (distdeim.load("out.zarr"), pickle.loads(pickle.dumps(result))):
        assert again.error(2) == pytest.approx(error)


def test_a_conversion_holds_one_variable(ocean, tmp_path):
    with pytest.raises(InputError, match="holds one variable"):
        convert(ocean, "out.zarr", **OCEAN)
    assert not (tmp_path / "out.zarr").exists()
