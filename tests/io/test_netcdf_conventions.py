"""NetCDF's conventions, for paths and xarray objects alike, against the netCDF4 library."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from distdeim.errors import DistdeimWarning
from tests.io.reading import dense, labels, matrix, open_source, read

ROUTES = {
    "path": lambda path: path,
    "lazy": xr.open_dataset,
    "loaded": xr.load_dataset,
    "dask": lambda path: xr.open_dataset(path, chunks={"time": 2}),
    "undecoded": lambda path: xr.open_dataset(path, mask_and_scale=False),
}


def new_file(path, layout="NETCDF4"):
    file = netCDF4.Dataset(path, "w", format=layout)
    file.createDimension("time", None), file.createDimension("x", 4)
    return file


@settings(max_examples=80)
@given(
    layout=st.sampled_from(["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"]),
    dtype=st.sampled_from(["f4", "f8", "i2", "i4"]),
    fill=st.sampled_from([None, -99]),
    valid=st.sampled_from([{}, {"valid_range": [3, 40]}, {"valid_min": 3}, {"valid_max": 40}]),
    packed=st.sampled_from(
        [{}, {"scale_factor": 0.001}, {"scale_factor": -0.3, "add_offset": 7.0}]
    ),
    route=st.sampled_from(list(ROUTES)),
    seed=st.integers(0, 999),
)
def test_values_and_gaps_are_those_of_netcdf4(
    tmp_path_factory, layout, dtype, fill, valid, packed, route, seed
):
    path = tmp_path_factory.mktemp("netcdf") / "a.nc"
    with new_file(path, layout) as file:
        file.createVariable("time", "i4", "time")[:] = 10 * np.arange(7)
        variable = file.createVariable("v", dtype, ("time", "x"), fill_value=fill)
        variable.setncatts({key: np.array(ends, dtype) for key, ends in valid.items()} | packed)
        variable.set_auto_maskandscale(False)
        values = np.random.default_rng(seed).choice([-99, 2, 3, 17, 40, 41], (5, 4))
        variable[:2], variable[3:6] = values[:2], values[2:]  # Records 2 and 6 are never written.
    with netCDF4.Dataset(path) as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    source = open_source(ROUTES[route](path))
    assert np.isnan(expected[[2, 6]]).all()
    assert_allclose(dense(source), expected, rtol=1e-6)
    assert labels(source.row_axis) == list(range(0, 70, 10))


@pytest.mark.parametrize("route", ["path", "lazy"])
def test_a_valid_range_of_the_unpacked_type_is_in_unpacked_units(tmp_path, route):
    with new_file(tmp_path / "a.nc") as file:
        variable = file.createVariable("air", "i2", ("time", "x"))
        variable.scale_factor, variable.add_offset = np.float32([0.01, 477.65])
        variable[0] = [200, 300, 400, 250]
        variable.valid_range = np.float32([185.16, 331.16])
    assert_allclose(read(ROUTES[route](tmp_path / "a.nc")), [[200, 300, np.nan, 250]], rtol=1e-6)


def test_a_valid_range_spares_computed_arrays_and_is_named_where_it_makes_gaps(tmp_path):
    with new_file(tmp_path / "a.nc") as file:
        variable = file.createVariable("v", "f8", ("time", "x"))
        variable[:], variable.valid_min = 9 + matrix(6, 4), 0.0
    array = xr.load_dataset(tmp_path / "a.nc").v
    assert_array_equal(read((array - 20).assign_attrs(array.attrs)), array - 20)
    array[2] = -1
    with pytest.warns(DistdeimWarning, match="Left out 1 of 6 rows.*valid_min.* 0 to inf"):
        distdeim.cur(array, 2)
    array[3, 1] = -1
    with pytest.raises(distdeim.InputError, match=r"row 3, column 1.*valid_min"):
        distdeim.cur(array, 2)


def test_string_attributes_groups_and_shared_names_mean_what_they_do_in_netcdf4(tmp_path):
    with new_file(path := tmp_path / "a.nc") as file:
        file.createVariable("x", "f8", ("time", "x"))[:] = matrix(3, 4)
        file.createVariable("time", "f8", "time")[:] = range(3)
        file["time"].setncattr_string("units", "days since 2000-01-01")
        file.createVariable("place/lat", "f8", "x")[:] = [10, 20, 30, 40]
        file["x"].setncattr_string("coordinates", "/place/lat")
        file["x"].setncatts({"missing_value": "none"})
    for key in (None, "x"):
        with pytest.warns(DistdeimWarning, match="missing_value.*not a number"):
            source = open_source(path, key=key)
        assert_array_equal(dense(source), matrix(3, 4))
        assert labels(source.row_axis) == list(np.arange("2000-01-01", "2000-01-04", dtype="M8[D]"))
        assert labels(source.col_axis) == [10, 20, 30, 40]


def test_a_ugrid_variable_gets_the_positions_of_its_mesh(tmp_path):
    with new_file(path := tmp_path / "a.nc") as file:
        file.createDimension("corner", 3)
        mesh = file.createVariable("mesh", "i4")
        mesh.face_coordinates, mesh.face_node_connectivity = "face_x face_y", "corners"
        file.createVariable("corners", "i4", ("x", "corner"))[:] = 0
        for name, values in (("face_x", [1, 2, 3, 4]), ("face_y", [5, 6, 7, 8])):
            file.createVariable(name, "f8", "x")[:] = values
        variable = file.createVariable("depth", "f8", ("time", "x"))
        variable[:], variable.mesh, variable.location = matrix(3, 4), "mesh", "face"
    assert labels(open_source(path).col_axis) == [(1, 5), (2, 6), (3, 7), (4, 8)]


def test_records_that_a_variable_without_filling_lacks_are_missing(tmp_path):
    with new_file(tmp_path / "a.nc") as file:
        file.createVariable("time", "f8", "time")[:] = np.arange(5)
        file.createVariable("v", "f8", ("time", "x"), fill_value=False)[:3] = matrix(3, 4)
    assert_array_equal(read(tmp_path / "a.nc"), [*matrix(3, 4), *np.full((2, 4), np.nan)])


@pytest.mark.parametrize("route", ROUTES)
def test_bytes_that_are_marked_as_signed_are_read_as_xarray_reads_them(tmp_path, route):
    with new_file(tmp_path / "a.nc") as file:
        variable = file.createVariable("v", "u1", ("time", "x"), fill_value=128)
        variable.set_auto_maskandscale(False)
        variable.setncatts({"_Unsigned": "false", "valid_range": np.array([254, 100], "u1")})
        variable[:] = [[255, 1, 128, 100], [254, 253, 101, 0]]
    expected = [[-1, 1, np.nan, 100], [-2, np.nan, np.nan, 0]]
    assert_array_equal(read(ROUTES[route](tmp_path / "a.nc")), expected)


def test_one_missing_time_leaves_the_others_dates(tmp_path):
    times = np.array(["2020-01-01", "NaT", "2020-01-03"], "M8[ns]")
    xr.DataArray(matrix(3, 4), {"time": times}, ("time", "x")).to_netcdf(tmp_path / "a.nc")
    assert_array_equal(open_source(tmp_path / "a.nc").row_axis.values[0], times)


def test_the_unusual_dimensions_of_netcdf4_are_those_of_its_library(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "a.nc"
    variables = {"long": "tx", "short": "xt", "x": "yx", "y": "yz", "square": "yy", "g/u": "zt"}
    with netCDF4.Dataset(path, "w") as file:
        for name, length in {"t": None, "x": 3, "y": 4, "z": 2}.items():
            file.createDimension(name, length)
        for name, dims in variables.items():
            variable = file.createVariable(name, "f8", tuple(dims))
            shape = {"long": (5, 3), "short": (3, 2)}.get(name, variable.shape)
            variable[: shape[0], : shape[1]] = rng.random(shape)
    with netCDF4.Dataset(path) as file:
        for name, dims in variables.items():
            source = open_source(path, key=name)
            assert (source.shape, source.dims) == (file[name].shape, tuple(dims))
            if name != "short":
                np.testing.assert_array_equal(read(path, key=name), file[name][:])


def test_a_netcdf4_variable_is_never_cut_to_a_shorter_dimension(tmp_path):
    A, path = matrix(4, 6), tmp_path / "a.nc"
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("t", None), file.createDimension("x", 4)
        file.createVariable("x", "f8", ("x", "t"))[:] = A
        file.createVariable("short", "f8", ("t", "x"))[:3] = 0
    assert_array_equal(read(path, key="x"), A)


def test_a_netcdf4_variable_that_has_lost_its_dimensions_is_read(tmp_path):
    A, path, copy = matrix(), tmp_path / "a.nc", tmp_path / "copy.nc"
    xr.DataArray(A, dims=("t", "x"), name="u").to_netcdf(path)
    with h5py.File(path, "a") as file, h5py.File(copy, "w") as other:
        file.copy("u", other)
        del file["x"]
    for source in map(open_source, (path, copy)):
        assert_array_equal(dense(source), A)
        assert source.dims == (None, None)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("kind", "marker", "more"),
    [
        ("f4", np.float64(1e20), {}),
        ("f4", np.float64(-99.9), {"scale_factor": np.float32(0.5), "add_offset": np.float32(3)}),
        ("f4", np.array([-99.9, 1e20]), {}),
        ("f4", "-1.e+34", {}),
        ("f8", np.float32(1e20), {}),
        ("i2", "-999", {"scale_factor": 0.25}),
    ],
)
def test_a_missing_value_of_another_type_than_its_variable_masks(
    tmp_path, route, kind, marker, more
):
    stored = np.arange(12).reshape(3, 4).astype(kind)
    stored[1, 2] = float(str(np.ravel(marker)[-1]))
    with new_file(path := tmp_path / "a.nc") as file:
        variable = file.createVariable("t", kind, ("time", "x"))
        variable[:] = stored
        variable.setncatts({"missing_value": marker, **more})
    expected = np.arange(12.0).reshape(3, 4) * more.get("scale_factor", 1) + more.get(
        "add_offset", 0
    )
    expected[1, 2] = np.nan
    assert_array_equal(read(ROUTES[route](path)), expected)
