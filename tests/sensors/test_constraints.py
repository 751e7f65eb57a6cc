"""Each constraint, and all together, against the plain dense version."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from distdeim import DistdeimWarning, InputError
from distdeim.selection import rows as selection
from tests.matrices import stored
from tests.sensors.plain import Dense, flat, globe, kilometres, snapshots

pytestmark = pytest.mark.filterwarnings("ignore:Left out", "ignore:The held-out error")

FIELD, GRID, PLAIN = globe(), {"row_dims": ("lat", "lon")}, {"modes": 30, "noise": 0.01}
X = flat(FIELD)
LAT, LON = (each.ravel() for each in np.meshgrid(FIELD.lat, FIELD.lon, indexing="ij"))
APART = kilometres(LAT, LON)
COST = np.random.default_rng(0).uniform(1, 4, 288)
REGIONS, GROUPS = np.arange(288) // 72, np.arange(288) // 48 * 24 + np.arange(288) % 24


def spaced(rows, new):
    return not rows or APART[np.ix_(rows, new)].min() >= 3000


def shared(rows, new):
    return (REGIONS[rows] == REGIONS[new[0]]).sum() < [99, 99, 1, 2][REGIONS[new[0]]]


CASES = {
    "include": ({"include": [200, 5]}, {}),
    "exclude": ({"exclude": list(range(150, 288))}, {}),
    "cost": ({"cost": COST}, {}),
    "budget": ({"cost": COST, "budget": 14.0}, {}),
    "spacing": ({"spacing": "3000km"}, {"fits": spaced}),
    "group": ({"group": GROUPS}, {}),
    "quota": ({"quota": (REGIONS, {2: 1, 3: 2})}, {"fits": shared}),
    "all": (
        {"include": [200], "exclude": [250, 251], "cost": COST, "budget": 22.0, "group": GROUPS}
        | {"spacing": "3000km", "quota": (np.arange(288) // 144, {0: 3})},
        {
            "fits": lambda rows, new: (
                spaced(rows, new)
                and (new[0] >= 144 or len({*GROUPS[[x for x in rows if x < 144]]}) < 3)
            )
        },
    ),
}


def expected(case):
    options, more = CASES[case]
    known = {name: x for name, x in options.items() if name not in ("spacing", "quota")}
    return Dense(X, **PLAIN).greedy(99 if "budget" in options else 10, **known, **more)


def placed(data, case, **more):
    options = CASES[case][0]
    return distdeim.place(data, None if "budget" in options else 10, **options, **more, **GRID)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("case", CASES)
def test_a_constraint_gives_the_plain_sensors_and_estimate(case):
    net, dense = placed(FIELD, case, **PLAIN), Dense(X, **PLAIN)
    assert net.indices.tolist() == expected(case) != dense.greedy(len(net))
    found = net.predict(X[net.indices, :4])
    assert_allclose(flat(found), dense.predict(net.indices, X[net.indices, :4]))


@pytest.mark.sampled(5)
@pytest.mark.parametrize("lines", [1, 5])
@pytest.mark.parametrize("case", CASES)
def test_a_tournament_keeps_it_on_any_chunking(tournament, case, lines):
    assert placed(FIELD.chunk(lat=lines), case, **PLAIN).indices.tolist() == expected(case)
    assert tournament


@pytest.mark.sampled(3)
@pytest.mark.parametrize("case", CASES)
def test_exchanges_keep_it(case):
    options, more = CASES[case]
    net = placed(FIELD, case)
    sites = [rows.tolist() for _, rows in net.to_frame().groupby("sensor")["index"]]
    assert set(options.get("include", ())) <= set(net.indices)
    assert not set(options.get("exclude", ())) & set(net.indices)
    if "budget" in options:
        spent = sum(COST[rows].max() for rows in sites)
        assert net.to_frame().cost.sum() == pytest.approx(spent)
        assert spent <= options["budget"]
    for number, new in enumerate(sites if more else ()):
        assert more["fits"]([row for rows in sites[:number] for row in rows], new)


def test_labelled_constraints_match_in_any_order_and_from_files(tmp_path):
    def gridded(values):
        return FIELD[0].drop_vars("time").copy(data=values.reshape(12, 24))[::-1].T

    grid = xr.Dataset(
        {"price": gridded(COST), "basin": gridded(REGIONS), "rig": gridded(GROUPS // 2)}
    )
    grid.to_netcdf(path := tmp_path / "grid.nc")
    plain = {"cost": COST, "quota": (REGIONS, 2), "group": GROUPS // 2}
    forms = [
        (FIELD, [grid.price, grid.basin, grid.rig]),
        (FIELD, [f"{path}:{name}" for name in grid]),
        (FIELD.assign_coords(grid.sortby("lat")), list(grid)),
    ]
    del plain["group"]
    for data, (cost, regions, _) in forms:
        net = distdeim.place(data, 8, cost=cost, quota=(regions, 2), **PLAIN, **GRID)
        assert_array_equal(net.indices, distdeim.place(X, 8, **plain, **PLAIN).indices)
    for data, (_, _, group) in forms:
        net = distdeim.place(data, 4, group=group, **PLAIN, **GRID)
        assert net.indices.tolist() == Dense(X, **PLAIN).greedy(4, group=GROUPS // 2)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("group", ["variable", ("lat", "lon"), "lat,lon"])
def test_one_sensor_reads_both_components(tournament, group):
    both = xr.Dataset({"u": FIELD, "v": globe(seed=5)})
    net = distdeim.place(both, 6, key=["u", "v"], group=group, spacing="3000km", **PLAIN, **GRID)
    dense = Dense(np.vstack([X, flat(both.v)]), **PLAIN)

    def fits(rows, new):
        return spaced([row % 288 for row in rows], [new[0]])

    assert net.indices.tolist() == dense.greedy(6, group=np.arange(576) % 288, fits=fits)
    assert (len(net), net.to_frame().sensor.tolist()[:4]) == (6, [1, 1, 2, 2])


def test_a_mooring_reads_the_depths_that_have_water(tournament):
    values = snapshots(5 * 60, 50).T.reshape(50, 5, 60).copy()
    values[:, np.arange(5)[:, None] > np.arange(60) % 6 - 1] = np.nan
    ocean = xr.DataArray(values, dims=("time", "depth", "x"))
    net = distdeim.place(ocean, 5, row_dims=("depth", "x"), group="depth", **PLAIN)
    assert net.indices.tolist() == Dense(flat(ocean), **PLAIN).greedy(5, group=np.arange(300) % 60)


@pytest.mark.sampled(4)
@pytest.mark.parametrize(
    ("units", "spacing"), [("", 45), ("km", 45), ("m", "0.045km"), ("kilometres", "45000 m")]
)
def test_spacing_is_in_the_units_of_plane_coordinates(units, spacing):
    plane = FIELD.rename(lat="y", lon="x")
    plane.x.attrs = plane.y.attrs = {"units": units} if units else {}
    apart = np.hypot(LAT[:, None] - LAT, LON[:, None] - LON)

    def fits(rows, new):
        return not rows or apart[np.ix_(rows, new)].min() >= 45 - 1e-9

    net = distdeim.place(plane, 10, spacing=spacing, row_dims=("y", "x"), **PLAIN)
    assert net.indices.tolist() == Dense(X, **PLAIN).greedy(10, fits=fits)


def test_spacing_finds_the_coordinates_of_a_curvilinear_grid_a_mesh_and_a_table():
    curved = xr.DataArray(FIELD.values, dims=("time", "y", "x"))
    curved = curved.assign_coords(
        nav_lat=(("y", "x"), LAT.reshape(12, 24)), nav_lon=(("y", "x"), LON.reshape(12, 24) % 360)
    )
    radians = {"lat": ("node", np.radians(LAT), {"units": "radians"})}
    radians["lon"] = "node", np.radians(LON), {"units": "radians"}
    mesh = xr.DataArray(X, radians, ("node", "time"))
    table = pd.DataFrame(X, pd.MultiIndex.from_arrays([LON, LAT], names=["Longitude", "Latitude"]))
    for data, dims in ((curved, ("y", "x")), (mesh, None), (table, None)):
        net = distdeim.place(
            data, 10, spacing=f"{np.degrees(3000 / 6371)}deg", row_dims=dims, **PLAIN
        )
        assert net.indices.tolist() == expected("spacing")


def test_stations_that_stand_too_near_each_other_stay():
    with pytest.warns(DistdeimWarning, match="row 97 .* nearer to another"):
        net = distdeim.place(FIELD, 6, include=[96, 200, 97], spacing="3000km", **GRID)
    assert net.indices[:3].tolist() == [96, 200, 97]


def test_the_papers_methods_take_stations_that_see_nothing():
    data = np.vstack([np.full((5, 60), 3.0), snapshots()])
    assert distdeim.place(data, 6, method="deim", include=[0, 1]).indices[:2].tolist() == [0, 1]
    assert set(distdeim.place(data, 6, method="qdeim", exclude=range(8, 305)).indices) > {5, 6, 7}


def test_the_papers_methods_take_no_other_fault_for_a_lack_of_rank(monkeypatch):
    prepare = selection._prepare

    def without_scratch(basis, *arguments):
        if basis.shape[1] == 6:
            raise InputError("A worker cannot see the scratch.")
        return prepare(basis, *arguments)

    monkeypatch.setattr(selection, "_prepare", without_scratch)
    with pytest.raises(InputError, match="cannot see the scratch"):
        distdeim.place(X, 6, method="deim")


def test_a_quota_of_a_mask_limits_only_where_it_is_true():
    net = distdeim.place(X, 10, quota=(np.arange(288) >= 100, 1))
    assert (net.indices >= 100).sum() == 1


def test_a_count_that_only_thrift_affords_is_placed():
    budget = 1.05 * np.sort(COST[~np.isnan(X[:, 0])])[:10].sum()
    assert len(Dense(X, **PLAIN).greedy(10, cost=COST, budget=budget)) < 10
    for more in ({}, {"spacing": "500km"}):
        net = distdeim.place(FIELD, 10, cost=COST, budget=budget, **PLAIN, **GRID, **more)
        assert len(set(net.indices)) == 10
        assert COST[net.indices].sum() <= budget


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    ("options", "fitting"),
    [
        ({"spacing": "9000km"}, None),
        ({"spacing": "50000km"}, 1),
        ({"quota": (REGIONS, 2)}, 8),
        ({"cost": 2, "budget": 11}, 5),
        ({"cost": COST, "budget": 9, "spacing": "4000km"}, None),
        ({"exclude": np.arange(288) > 6}, 7),
        ({"exclude": np.arange(288) > 6, "method": "qdeim"}, 7),
        ({"group": np.arange(288) % 9}, 9),
    ],
)
def test_what_cannot_be_met_says_how_many_fit_and_that_many_do(options, fitting):
    with pytest.raises(InputError, match=r"^Only \d+ sensors? fits? .* count=20") as refusal:
        distdeim.place(FIELD, 20, **options, **GRID)
    told = int(re.search(r"\d+", str(refusal.value))[0])
    assert told == (fitting or told)
    assert len(distdeim.place(FIELD, told, **options, **GRID)) == told


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": None}, "None of count, tol and budget"),
        ({"count": None, "tol": 0.01, "quota": (REGIONS, 1)}, "Only 4 sensors fit .* tol=0.01"),
        ({"count": None, "cost": COST, "budget": 0.5}, "Only 0 sensors fit with this budget"),
        ({"budget": 3}, "budget is given without cost"),
        ({"cost": -COST}, "cost is -.* for row 0"),
        ({"cost": COST * (np.arange(288) != 7)}, "cost is 0 for row 7"),
        ({"cost": COST[1:]}, "cost has 287 entries"),
        ({"cost": "price"}, "neither a label of the rows nor a file"),
        ({"cost": COST, "budget": 3, "include": [0, 1, 2]}, "of the 3 included sensors fit"),
        ({"include": [99]}, "row 99, which is missing"),
        ({"include": range(6)}, "include names 6 rows"),
        ({"include": [0], "exclude": [24], "group": GROUPS}, "a row of it is excluded"),
        ({"exclude": np.ones(288, bool)}, "No sensor fits"),
        ({"spacing": 500}, "has no unit"),
        ({"spacing": "5 furlongs"}, "500km"),
        ({"spacing": -1}, "out of range"),
        ({"group": "depth"}, "not among the labels of the rows: 'lat', 'lon'"),
        ({"quota": 3}, "quota is no pair"),
        ({"quota": (REGIONS, {7: 1})}, "7, which is no region"),
        ({"quota": (REGIONS, 1.5)}, "not an integer"),
        ({"quota": (REGIONS, 1), "include": [0, 1]}, "Only 1 of the 2 included"),
        ({"quota": (REGIONS, 1), "group": "lon"}, "several regions"),
        ({"method": "deim", "cost": COST}, "cost needs method=.greedy."),
        ({"method": "gredy"}, "Did you mean 'greedy'"),
        ({"center": "columns"}, "each row's mean"),
        ({"modes": 51}, "modes <= 50"),
        ({"noise": -1}, "noise=-1 is out of range"),
    ],
)
def test_a_bad_option_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        distdeim.place(FIELD, **{"count": 5, **options}, **GRID)


def test_unusable_input_is_refused():
    cases = [
        (X, {"spacing": 1}, "no coordinates"),
        (X[:, :1], {}, "1 snapshot"),
        (np.ones((9, 9)), {}, "zero once it is centred"),
        (distdeim.svd(np.ones((9, 9)), 1), {}, "all alike"),
        (distdeim.svd(X, 5, center="columns"), {}, "center='rows'"),
        (distdeim.svd(X, 5), {"weights": COST}, "weights is given, but the SVD has been made"),
        (distdeim.svd(X, 5), {"modes": 6}, "exceeds the 5 singular vectors"),
        (distdeim.svd(snapshots() + 3e6, 10), {}, "holds their mean"),
        (snapshots() * 1e160, {}, "out of range|overflow"),
        (snapshots(9000, 50), {"memory": "1MB"}, "Raise memory"),
        (snapshots(4000, 30), {"memory": "24MB", "group": np.arange(4000) // 200}, "of 200 rows"),
    ]
    for data, options, message in cases:
        with pytest.raises(InputError, match=message):
            distdeim.place(data, **{"count": 3, **options})


def test_another_constraint_is_another_job(tmp_path):
    path, out = stored(tmp_path / "X.zarr", X, (100, 50)), tmp_path / "net.zarr"
    options = {"cost": COST, "group": GROUPS, "quota": (GROUPS // 72, 3), "include": [3]}
    first = distdeim.place(path, 5, **options, out=out)
    assert distdeim.place(path, 5, **options, out=out).info["seconds"] == first.info["seconds"]
    changes = {
        "cost": COST + 1,
        "group": np.arange(288),
        "quota": (GROUPS // 72, 2),
        "include": [4],
    }
    for name, value in (changes | {"noise": 1, "stretches": 5}).items():
        with pytest.raises(InputError, match=name):
            distdeim.place(path, 5, **options | {name: value}, out=out)
