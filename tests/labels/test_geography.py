"""Which coordinates are positions, and what tables, weights, spacing and plots make of them."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from distdeim.errors import DistdeimWarning, InputError
from distdeim.io.formats import trees
from distdeim.labels import geography
from tests.io.reading import open_source

pytestmark = pytest.mark.filterwarnings("ignore:Left out", "ignore:The held-out")

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
J, I = np.indices((7, 8))  # noqa: E741
LAT, LON = -35 + 14.0 * J + I, (335 + 7.0 * I + J) % 360
YX = ("j", "i")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def values(times=12):
    return np.random.default_rng(1).standard_normal((times, *LAT.shape))


def ocean(dims=YX, **coords):
    coords = {"nav_lat": (dims, LAT), "nav_lon": (dims, LON)} | coords
    return xr.DataArray(values(), coords, ("time", *dims), "sst")


def repeated(lat=LAT, times=12):
    dims, shape = ("Time", *YX), (times, *LAT.shape)
    coords = {
        "XLAT": (dims, np.broadcast_to(lat, shape), NORTH),
        "XLONG": (dims, np.broadcast_to(LON, shape), EAST),
    }
    return xr.Dataset({"T2": (dims, values(times))}, coords)


def as_given(dataset, route):
    if route == "xarray":
        return dataset
    if route == "zarr":
        dataset.to_zarr("a.zarr", consolidated=False)
        return "a.zarr"
    dataset.to_netcdf("a.nc", engine=route)
    return "a.nc"


def least_distance(rows):
    """Return the shortest great-circle distance between cells in km, by the haversine formula."""
    north, east = np.radians(LAT.flat[rows]), np.radians(LON.flat[rows])
    a, b = np.triu_indices(len(rows), 1)
    across = np.cos(north[a]) * np.cos(north[b]) * np.sin((east[a] - east[b]) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(np.sin((north[a] - north[b]) / 2) ** 2 + across)).min()


ROUTES = pytest.mark.parametrize("route", ["xarray", "scipy", "netcdf4", "zarr"])
HEADINGS = {
    "latitude": "Latitude|lat|lat (deg)|nav_lat|XLAT|TLAT|lat_rho|geolat|decimalLatitude|Lat [°N]",
    "longitude": "LON|long|lng|Long (deg)|XLONG_U|station_longitude|lon2d",
    None: "nlat|nlon|rlat|grid_longitude|lat_index|lon_bnds|long_name|flat|latent_heat|salon|x",
}


@pytest.mark.parametrize("role", HEADINGS)
def test_headings_name_true_positions(role):
    assert {geography.role(name, {}) for name in HEADINGS[role].split("|")} == {role}


@pytest.mark.parametrize(
    ("name", "attrs", "role", "period"),
    [
        ("yc", {"units": "degreeN"}, "latitude", None),
        ("xc", {"standard_name": "longitude"}, "longitude", 360),
        ("lonCell", {"units": "radians"}, "longitude", 2 * np.pi),
        ("lonCell", {}, None, None),
        ("lon", {"standard_name": "grid_longitude", "units": "degrees"}, None, 360),
        ("lon", {"units": "km"}, None, None),
        ("nlon", {"units": "1"}, None, None),
    ],
)
def test_attributes_outrank_names(name, attrs, role, period):
    assert (geography.role(name, attrs), geography.period(name, attrs)) == (role, period)


@pytest.mark.parametrize(
    "axes",
    [
        {"nlat": np.arange(1, 8), "nlon": np.arange(1, 9)},
        {"lat": np.arange(1.0, 8), "lon": np.arange(1.0, 9)},
        {"yh": ("yh", np.linspace(-30, 50, 7), NORTH), "xh": ("xh", np.linspace(0, 20, 8), EAST)},
    ],
    ids=["cell numbers", "cell numbers called lat", "nominal axes"],
)
def test_true_positions_win(axes):
    field = ocean(tuple(axes), **axes)
    net = distdeim.place(field, 4, row_dims=tuple(axes), weights="coslat", spacing="2500km")
    assert_allclose(net.weights, np.cos(np.radians(LAT)).ravel())
    assert least_distance(net.indices) >= 2500


def test_a_rotated_grid_has_its_own_areas_and_true_distances():
    rlat = np.linspace(-9, 9, 7)
    field = ocean(("rlat", "rlon"), rlat=rlat, rlon=np.linspace(-4, 4, 8))
    net = distdeim.place(field, 4, row_dims="rlat,rlon", weights="coslat", spacing="2500km")
    assert_allclose(net.weights, np.repeat(np.cos(np.radians(rlat)), 8))
    assert least_distance(net.indices) >= 2500
    bare = open_source(field.reset_coords(drop=True), row_dims="rlat,rlon")
    assert geography.latitude(bare.row_axis, bare.attrs) is None


@ROUTES
def test_positions_may_be_plain_data_variables(route):
    dataset = xr.Dataset(
        {"v": (("time", *YX), values()), "phi": (YX, LAT, NORTH), "lam": (YX, LON, EAST)}
    )
    net = distdeim.place(as_given(dataset, route), 3, key="v", row_dims=YX, weights="coslat")
    assert_allclose(net.weights, np.cos(np.radians(LAT)).ravel())
    assert_array_equal(net.to_frame().lam, LON.flat[net.indices])


@ROUTES
def test_stations_are_labelled_by_undeclared_positions(route):
    dataset = xr.Dataset(
        {"v": (("time", "site"), values()[:, 0]), "lat": ("site", LAT[0]), "lon": ("site", LON[0])}
    )
    picked = distdeim.cur(as_given(dataset, route), 2, key="v", row_dims="site")
    table = distdeim.select(distdeim.svd(dataset, 2, key="v", row_dims="site")).to_frame()
    assert_array_equal(table.lon, LON[0, table["index"]])
    assert {frozenset(label) for label in picked.row_labels} == {
        frozenset([LAT[0, row], LON[0, row]]) for row in picked.rows
    }


@ROUTES
@pytest.mark.parametrize("most_values", [10, 10**6])
def test_positions_that_are_repeated_for_each_time_are_collapsed(route, most_values, monkeypatch):
    monkeypatch.setattr(trees, "_MOST_VALUES", most_values)
    axis = open_source(as_given(repeated(), route), key="T2", row_dims=YX).row_axis
    assert_array_equal(axis.columns(np.arange(56), further=True)["XLAT"], LAT.ravel())


@ROUTES
def test_a_moving_nest_gets_a_warning(route):
    nest = repeated(LAT + (np.arange(12) > 8)[:, None, None])
    with pytest.warns(DistdeimWarning, match="'XLAT' changes along 'Time'"):
        source = open_source(as_given(nest, route), key="T2", row_dims=YX)
    assert geography.latitude(source.row_axis, source.attrs) is None


def test_files_of_two_domains_are_refused():
    for hour in range(2):
        repeated(LAT + hour, times=1).assign_coords(Time=[hour]).to_netcdf(f"{hour}.nc")
    with pytest.raises(InputError, match=r"1\.nc.*other values of XLAT"):
        open_source("*.nc", key="T2")


def test_positions_may_be_missing_where_the_data_is():
    land = (J < 2) & (I < 3)
    lat, lon = (np.where(land, np.nan, each) for each in (LAT, LON))
    field = ocean(nav_lat=(YX, lat), nav_lon=(YX, lon))
    options = {"row_dims": YX, "weights": "coslat"}
    net = distdeim.place(field.where(~land), 4, spacing="1500km", **options)
    assert_allclose(net.weights[~land.ravel()], np.cos(np.radians(LAT[~land])))
    assert least_distance(net.indices) >= 1500
    with pytest.raises(InputError, match="row 0"):
        distdeim.svd(field, 2, **options)


@pytest.mark.parametrize("spacing", [100, "100deg"])
def test_spacing_along_a_parallel_wraps_round(spacing):
    lon = np.arange(0, 360, 10.0)
    data = np.random.default_rng(0).standard_normal((40, 36))
    data[:, [0, -1]] *= 30  # The two ends are worth most, and are neighbours.
    field = xr.DataArray(data, {"lon": lon}, ("time", "lon"))
    one, other = distdeim.place(field, 2, row_dims="lon", spacing=spacing).labels
    assert 100 <= abs(one - other) <= 260


def test_files_and_variables_may_count_longitudes_from_either_meridian():
    field = xr.DataArray(values()[:, 0], {"time": range(12), "lon": LON[0]}, name="u")
    western = field.assign_coords(lon=(field.lon + 180) % 360 - 180)
    field[:5].to_netcdf("a.nc")
    western[5:].to_netcdf("b.nc")
    assert open_source("*.nc").shape == (8, 12)
    both = {"u": field, "v": western.sortby("lon")}
    found = distdeim.svd(both, 2, key=["u", "v"], row_dims="time").s
    assert_allclose(found, np.sqrt(2) * np.linalg.svd(field.values, compute_uv=False)[:2])


def drawn(field, dims):
    """Return the names of a map's axes, and the extent of its x axis."""
    panel = distdeim.place(field, 2, row_dims=dims).plot().axes[0]
    return panel.get_xlabel(), panel.get_ylabel(), np.ptp(panel.get_xlim())


def test_maps_use_true_positions_in_one_piece():
    assert drawn(ocean(), YX) == ("nav_lon", "nav_lat", pytest.approx(63, abs=2))
    coords = {"phi": ("j", LAT[:, 0], NORTH), "lam": ("i", LON[0], EAST)}
    regular = xr.DataArray(values(), coords, ("time", *YX))
    assert drawn(regular, YX[::-1]) == ("lam", "phi", pytest.approx(56))


def test_a_map_without_longitudes_falls_back_on_the_cells():
    assert drawn(ocean(nav_lon=(YX, LON * np.nan)), YX) == ("i", "j", pytest.approx(8))
