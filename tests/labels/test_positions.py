"""Positions are matched with one tolerance, whichever argument holds them."""

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from distdeim import InputError
from distdeim.convert import convert
from distdeim.io.fields import load_field
from distdeim.labels.alignment import align
from distdeim.selection.constraints import parse_rows
from tests.io.reading import open_source
from tests.labels.arguments import aligned
from tests.matrices import gaussian


def places_of(field):
    return open_source(field.expand_dims(time=2), row_dims=field.dims).places(0)


def numbered(lat, lon):
    cells = np.arange(len(lat) * len(lon)).reshape(len(lat), len(lon))
    return xr.DataArray(cells, {"lat": lat, "lon": lon}, ("lat", "lon"))


def curvilinear(rng, first=0):
    y, x = np.indices((5, 6))
    lat, lon = 7 * y + x + rng.random((5, 6)), 150 + 11 * x - y + rng.random((5, 6))
    coords = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    return xr.DataArray(6 * y + x, coords | {"y": first + y[:, 0], "x": first + x[0]}, ("y", "x"))


@settings(max_examples=30)
@given(st.integers(0, 999), st.booleans(), st.sampled_from(["{:.1f}", "{:.3f}", "{:.5g}", "f4"]))
def test_rounded_and_western_positions_find_their_cells(seed, bent, form):
    rng = np.random.default_rng(seed)
    regular = numbered(np.arange(-60, 60, 25) + rng.random(), np.arange(0, 360, 50) + rng.random())
    field = curvilinear(rng) if bent else regular
    table = field.rename("cell").to_dataframe().reset_index()[["lat", "lon", "cell"]]
    table["lon"] = (table.lon + 180) % 360 - 180
    for name in ("lat", "lon"):
        table[name] = (
            table[name].astype(form) if form == "f4" else table[name].map(form.format).astype(float)
        )
    table, places = table.sample(frac=1, random_state=seed), places_of(field)
    assert_array_equal(aligned(places, table), np.arange(field.size))
    some = table[:3]
    assert_array_equal(parse_rows(some[["lon", "lat"]], places, "include"), some.cell)
    assert_array_equal(
        parse_rows([*zip(some.lat, some.lon, strict=True)], places, "include"), some.cell
    )
    assert_array_equal(
        aligned(places, some.set_index(["lat", "lon"]).cell, at=some.cell.values), some.cell
    )


def test_a_position_that_two_cells_round_to_names_neither():
    places = places_of(numbered([9.75, 10.25], [0.0, 50]))
    assert parse_rows([(10.3, 50.0)], places, "include").tolist() == [3]
    with pytest.raises(InputError, match="labels no row"):
        parse_rows([(10.0, 50.0)], places, "include")


def test_a_finer_grid_is_not_taken_for_a_rounded_one():
    coarse, fine = (
        numbered(1.25 + 2.5 * np.arange(4), [0.0, 9]),
        numbered(np.arange(11.0), [0.0, 9]),
    )
    for other in (fine, fine.to_series()):
        with pytest.raises(InputError, match="no entry for lat"):
            aligned(places_of(coarse), other)


def test_either_grid_may_repeat_a_meridian():
    closed, plain = numbered([0.0, 9], [0, 120, 240, 360]), numbered([0.0, 9], [-120, 0, 120])
    assert aligned(places_of(closed), plain).tolist()[:4] == [1, 2, 0, 1]
    assert aligned(places_of(plain), closed).tolist()[:3] == [2, 0, 1]


@pytest.mark.parametrize("first", [0, 1])
def test_true_positions_overrule_the_numbers_of_cells(first):
    field = curvilinear(np.random.default_rng(0), first)
    flipped = field[::-1].assign_coords(y=field.y.values)
    assert_array_equal(aligned(places_of(field), flipped), np.arange(30))
    table = flipped.rename("cell").to_dataframe().reset_index()[:2]
    assert_array_equal(parse_rows(table, places_of(field), "include"), table.cell)


def test_equal_axes_of_another_domain_are_refused():
    field = curvilinear(np.random.default_rng(0), 0.5)
    assert_array_equal(
        aligned(places_of(field), field.assign_coords(lat=field.lat + 0.013)), range(30)
    )
    with pytest.raises(InputError, match="no entry for lat, lon"):
        aligned(places_of(field), field.assign_coords(lat=field.lat - 40))


def test_positions_may_be_missing_on_land_in_either():
    field = curvilinear(np.random.default_rng(0))
    at_sea = field.assign_coords(lat=field.lat.where(field > 4), lon=field.lon.where(field > 4))
    assert_array_equal(aligned(places_of(at_sea), field.T), np.arange(30))
    assert_array_equal(aligned(places_of(field), at_sea.T), np.arange(30))


def test_the_alignment_says_where_it_found_each_place():
    field = numbered([10.0, 20], [1.0, 2, 3])
    places, readings = places_of(field), field[::-1].expand_dims(time=[5, 6]).T
    (match,) = align(places, load_field(readings, places, "x"), "x", np.array([5, 0])).matches
    assert {dim: at.tolist() for dim, at in match.index.items()} == {0: [2, 0], 1: [0, 1]}
    assert match.snapshots == 2


def test_only_the_chunks_with_sensors_are_computed():
    past = xr.DataArray(gaussian(40, 64).reshape(40, 8, 8), dims=("time", "y", "x"))
    net, computed = distdeim.place(past, 3, row_dims=("y", "x"), modes=5, noise=0.1), []

    def noted(block, block_id=None):
        computed.append(block_id)
        return block

    lazy = da.from_array(past.values, (20, 2, 2)).map_blocks(noted, meta=past.values[:0])
    assert_allclose(net.predict(past.copy(data=lazy)), net.predict(past))
    cells = {(y // 2, x // 2) for y, x in net.labels}
    assert sorted(computed) == sorted((t, *cell) for t in range(2) for cell in cells)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    "opened", [str, xr.open_dataset, lambda x: xr.open_dataarray(x, chunks={})]
)
def test_what_netcdf_marks_as_missing_is_missing(tmp_path, form, opened):
    with netCDF4.Dataset(path := tmp_path / "area.nc", "w", format=form) as file:
        file.createDimension("cell", 4)
        area = file.createVariable("area", "f4", ("cell",))
        area.valid_max = 10
        area[:3] = [2, 99, 3]
    places = places_of(xr.DataArray(np.zeros(4), dims="cell"))
    assert_array_equal(aligned(places, opened(path)), [2, np.nan, 3, np.nan])


@pytest.mark.parametrize("regions", [[True, False, True], ["north", "south", "north"], [3, 4, 3]])
@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_regions_keep_their_type_in_netcdf(tmp_path, regions, form):
    field = xr.DataArray(regions, {"cell": [1.5, 2.5, 3.5]}, name="region")
    field[::-1].to_netcdf(tmp_path / "a.nc", format=form)
    found = aligned(places_of(field.cell), tmp_path / "a.nc", "quota")
    assert (found.tolist(), found.dtype.kind) == (regions, field.dtype.kind)


def test_a_labelled_mass_matrix_is_put_in_order(tmp_path):
    names, mass = list("abcd"), np.diag([2.0, 3, 4, 5]) + np.eye(4, k=1) + np.eye(4, k=-1)
    data = pd.DataFrame(gaussian(4, 9), names)
    pd.DataFrame(mass, names, names).iloc[::-1, [2, 0, 3, 1]].to_csv(tmp_path / "M.csv")
    assert_array_equal(distdeim.svd(data, 2, weights=tmp_path / "M.csv").weights.toarray(), mass)


@pytest.mark.parametrize("opened", [str, xr.load_dataset])
def test_positions_that_are_plain_variables_are_not_taken_for_the_values(tmp_path, opened):
    field = curvilinear(np.random.default_rng(0)).drop_vars(["y", "x"])
    field[::-1].rename("area").reset_coords().to_netcdf(tmp_path / "grid.nc")
    assert_array_equal(aligned(places_of(field), opened(tmp_path / "grid.nc")), np.arange(30))


def test_a_converted_field_keeps_its_grid_as_an_argument(tmp_path):
    field = numbered([10.0, 20], [1.0, 2, 3])
    convert(field[::-1].expand_dims(time=1), tmp_path / "a.zarr", row_dims=("lon", "lat"))
    assert_array_equal(aligned(places_of(field), tmp_path / "a.zarr"), np.arange(6))


@pytest.mark.parametrize("day", [pd.Timestamp("2001-01-03"), np.datetime64("2001-01-03"), 2])
def test_one_date_needs_no_list(day):
    days = open_source(pd.DataFrame(gaussian(2, 4), columns=pd.date_range("2001", periods=4)))
    assert parse_rows(day, days.places(1), "include_cols").tolist() == [2]
