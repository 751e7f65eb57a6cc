"""Rows that are several variables: their labels, and arguments that are matched to them."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distdeim
from distdeim import InputError
from distdeim.cli.report import record
from distdeim.io import open_source
from distdeim.labels.alignment import is_same_side, order_in, refuse_reordered
from distdeim.labels.axes import Axis, Coordinate, Places, Stacked, Variable
from distdeim.selection.constraints import parse_rows
from tests.labels.arguments import aligned
from tests.matrices import gaussian

LAT, LON, DEPTH = np.array([10.0, 20.0]), np.array([1.0, 2.0, 3.0]), np.array([5, 50])
GRID = Axis(("lat", "lon"), (LAT, LON), grid=True)
PAIR = Places("row", 12, Stacked([Variable(name, 6, GRID) for name in "uv"]), True, None, "time")
MIXED = Stacked(
    [
        Variable("u", 6, GRID),
        Variable("t", 12, Axis(("depth", "lat", "lon"), (DEPTH, LAT, LON), grid=True)),
        Variable("p", 2, Axis(("site",), (np.array(["a", "b"]),), False,
                              (Coordinate("height", (0,), np.array([7.0, 8.0])),))),
        Variable("q", 3, None),
    ]
)  # fmt: skip
PICKS = np.array([22, 4, 19, 13])
LABELS = [("q", 2), ("u", 20.0, 2.0), ("p", "b"), ("t", 50, 10.0, 2.0)]
BOTH = xr.DataArray(np.arange(12.0).reshape(2, 2, 3), {"variable": [*"uv"], "lat": LAT, "lon": LON})
TURNED = BOTH[::-1, ::-1].transpose("lon", "variable", "lat")
AREA = BOTH[0].drop_vars("variable")


def test_each_row_has_the_labels_of_its_own_variable():
    assert MIXED.take(PICKS) == LABELS
    table = pd.DataFrame(MIXED.columns(PICKS, further=True))
    assert [*table] == ["variable", "lat", "lon", "depth", "site", "position", "height"]
    assert [*table["site"]] == ["", "", "b", ""]
    np.testing.assert_array_equal(table["depth"], [np.nan, np.nan, np.nan, 50])


def test_labels_of_picks_take_no_memory_for_all_rows():
    side = np.arange(10**6)
    huge = Axis(("y", "x"), (side, side), grid=True)
    axis = Stacked([Variable("a", 10**12, huge), Variable("b", 10**12, None)])
    assert axis.take(np.array([10**12 + 5, 10**6])) == [("b", 5), ("a", 1, 0)]


def test_long_integers_are_not_rounded_where_a_variable_lacks_them():
    ids = Axis(("id",), (np.array([2**60 + 1]),))
    axis = Stacked([Variable("a", 1, ids), Variable("b", 1, None)])
    assert [*axis.columns(np.arange(2))["id"]] == [str(2**60 + 1), ""]


def test_labels_survive_a_store_a_pickle_and_json(tmp_path):
    source = replace(open_source(gaussian(23, 4)), row_axis=MIXED)
    picked = distdeim.select(source, include=LABELS)
    picked.save(tmp_path / "s.zarr")
    for each in (picked, distdeim.load(tmp_path / "s.zarr"), pickle.loads(pickle.dumps(picked))):
        assert each.labels == LABELS
        assert json.dumps(record(each)["labels"]) == json.dumps(LABELS)
        assert each.to_csv() == picked.to_csv()
    assert "row_axis_4" in xr.open_zarr(tmp_path / "s.zarr", consolidated=False).variables


@pytest.mark.parametrize(
    "given",
    [
        TURNED,
        TURNED.to_dataset("variable"),
        TURNED.rename(variable="component"),
        TURNED.to_series(),
        TURNED.stack(row=TURNED.dims),
        TURNED.to_dataset("variable").to_dataframe(),
        BOTH.drop_vars("variable"),
        {"v": TURNED[:, 0], "u": BOTH.values[0]},
        [TURNED[:, 1], TURNED[:, 0]],
        BOTH.values,
        BOTH.values.ravel(),
        pd.Series(BOTH.values.ravel())[::-1],
    ],
    ids=lambda given: type(given).__name__,
)
def test_a_value_for_each_row_may_come_in_many_forms(given):
    np.testing.assert_array_equal(aligned(PAIR, given, "weights"), np.arange(12))


@pytest.mark.parametrize("given", [AREA.T[::-1], AREA.values, AREA.to_dataset(name="area")])
def test_one_grid_applies_to_every_variable(given):
    np.testing.assert_array_equal(aligned(PAIR, given, "weights"), np.arange(12) % 6)


def test_values_are_spread_over_what_they_do_not_vary_along():
    places = Places("row", 18, Stacked(MIXED.variables[:2]))
    np.testing.assert_array_equal(aligned(places, AREA, "w"), np.arange(18) % 6)
    for each in ({"t": 2, "u": 1}, xr.DataArray([2, 1], {"variable": ["t", "u"]})):
        np.testing.assert_array_equal(aligned(places, each, "w"), [1] * 6 + [2] * 12)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"u": AREA}, "nothing for the variable 'v'"),
        ({"u": AREA, "w": AREA}, "'w', which is no variable"),
        (BOTH[:1], "nothing for the variable 'v'"),
        (AREA[:1], "for 'u' has no entry for lat"),
        (AREA.values.T, r"shape \(3, 2\)"),
        (np.ones((6, 2)), "along its first dimension"),
        (np.ones(7), "7 entries"),
        (pd.Series(1.0, [*"abcdefghijkl"]), "none of the labels"),
    ],
)
def test_what_does_not_fit_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        aligned(PAIR, given, "weights")


def test_readings_are_matched_by_variable_and_place():
    at, times = np.array([7, 2, 11]), xr.DataArray([1, 10], {"time": [0.5, 1.5]})
    series = pd.Series(at, PAIR.axis.take(at))[::-1]
    for given in (TURNED, TURNED.to_dataset("variable"), series, {"u": [2], "v": [7, 11]}, at):
        np.testing.assert_array_equal(aligned(PAIR, given, "samples", at), at)
    many = (times * TURNED).to_dataset("variable")
    np.testing.assert_array_equal(aligned(PAIR, many, "samples", at), np.outer(at, [1, 10]))
    with pytest.raises(InputError, match="same snapshots"):
        aligned(PAIR, {"u": many.u, "v": many.v[::-1]}, "samples", at)
    with pytest.raises(InputError, match="which variable"):
        aligned(PAIR, AREA, "samples", at)
    ragged = pd.Series(PICKS, LABELS)[::-1]
    np.testing.assert_array_equal(
        aligned(Places("row", 23, MIXED), ragged, "samples", PICKS), PICKS
    )


@pytest.mark.parametrize(
    ("given", "rows"),
    [
        (("v", 20.0, 1.0), [9]),
        ((20.0, 1.0), [3, 9]),
        ("v", range(6, 12)),
        ([("v", 10, 2), 0], [7, 0]),
        ({"v": AREA > 3}, [10, 11]),
        ({"v": [0], "u": [(10.0, 3.0)]}, [6, 2]),
        (AREA > 4, [5, 11]),
        ((TURNED > 4).to_dataset("variable")[["u", "v"]], range(5, 12)),
    ],
)
def test_rows_are_named_with_or_without_their_variable(given, rows):
    assert [*parse_rows(given, PAIR, "exclude")] == [*rows]


def test_an_unknown_label_is_refused():
    with pytest.raises(InputError, match=r"labels such as \('u', 10.0, 1.0\)"):
        parse_rows([("u", 11.0, 1.0)], PAIR, "include")


def test_another_order_of_variables_or_of_coordinates_is_found():
    flipped = Axis(("lat", "lon"), (LAT[::-1], LON), grid=True)
    other = replace(PAIR, axis=Stacked([Variable("v", 6, flipped), Variable("u", 6, GRID)]))
    assert is_same_side(PAIR, other)
    assert [*order_in(PAIR, other, "basis")] == [6, 7, 8, 9, 10, 11, 3, 4, 5, 0, 1, 2]
    assert order_in(PAIR, pickle.loads(pickle.dumps(PAIR)), "basis") is None
    with pytest.raises(InputError, match="another order"):
        refuse_reordered(PAIR, other, "B", "A")
    with pytest.raises(InputError, match="which variable"):
        order_in(PAIR, Places("row", 6, GRID), "basis")


def test_a_plot_has_a_panel_for_each_variable():
    source = replace(open_source(gaussian(23, 4)), row_axis=MIXED)
    figure = distdeim.select(source, include=LABELS).plot()
    titles = [panel.get_title() for panel in figure.axes if panel.get_title()]
    assert titles == [f"{name}\n1 selected row" for name in "utpq"]


def test_a_list_of_named_variables_goes_by_their_names():
    fields = BOTH.to_dataset("variable")
    np.testing.assert_array_equal(aligned(PAIR, [fields.v, fields.u], "field"), np.arange(12))


def test_the_only_array_of_a_file_serves_all_variables_whatever_its_name(tmp_path):
    AREA.rename("u").to_netcdf(tmp_path / "one.nc")
    BOTH.to_dataset("variable").to_netcdf(tmp_path / "each.nc")
    np.testing.assert_array_equal(aligned(PAIR, tmp_path / "one.nc"), np.arange(12) % 6)
    np.testing.assert_array_equal(aligned(PAIR, tmp_path / "each.nc"), np.arange(12))
