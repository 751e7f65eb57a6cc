"""Sites at real positions: their cells, against a search of all distances, and their names."""

import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from distdeim import DistdeimWarning, InputError
from distdeim.labels import nearest
from distdeim.labels.axes import Axis, Coordinate, Places
from distdeim.sensors.named_sites import SiteList
from tests import meshes
from tests.allocations import peak_of
from tests.sensors.fields import draw

pytestmark = pytest.mark.filterwarnings("error::distdeim.DistdeimWarning", "ignore:Left out")

GRID = {"row_dims": ("lat", "lon")}
LAT, LON = np.arange(-20.0, 21, 5), np.arange(0.0, 360, 10)
SST = xr.DataArray(
    draw("decaying", 9 * 36, 80)[0].T.reshape(80, 9, 36),
    {"time": pd.date_range("2000-01-01", periods=80), "lat": LAT, "lon": LON},
    name="sst",
).where(lambda x: (x.lon < 100) | (x.lon > 160))
STATIONS = pd.DataFrame({"name": ["TAO", "Coast"], "lat": [4.8, -1.0], "lon": [-139.0, 98.0]})
SITES = pd.DataFrame(
    {
        "name": [f"S{number}" for number in range(12)],
        "lat": np.linspace(-19, 19, 12),
        "lon": np.linspace(173, 354, 12),
        "cost": np.arange(1.0, 13),
    }
)


def kilometres(lat, lon, other_lat, other_lon):
    """The haversine formula."""
    north, east = np.radians(other_lat - lat), np.radians(other_lon - lon)
    cosines = np.cos(np.radians(lat)) * np.cos(np.radians(other_lat))
    return 2 * 6371 * np.arcsin(np.sqrt(np.sin(north / 2) ** 2 + cosines * np.sin(east / 2) ** 2))


def domain(kind, rng):
    """Return some places, and the coordinates of each row by name."""
    i, j = np.indices((30, 40))
    if kind == "regular":
        axis = Axis(
            ("lat", "lon"), (np.linspace(87, -87, 30), np.roll(np.arange(0, 360, 9.0), 7)), True
        )
    elif kind == "stretched":
        axis = Axis(("y", "x"), (1.1 ** np.arange(30), 3 * 1.05 ** np.arange(40)), True)
    elif kind == "curvilinear":  # It lies across the date line.
        lat, lon = 30 + i + 0.2 * j, (160 + 1.5 * j - 0.3 * i + 180) % 360 - 180
        further = Coordinate("lat", (0, 1), lat), Coordinate("lon", (0, 1), lon)
        axis = Axis(("j", "i"), (np.arange(30), np.arange(40)), True, further)
    else:
        names = ("x", "y", "z") if kind == "solid" else ("x", "y")
        further = tuple(Coordinate(name, (0,), rng.random(1200)) for name in names)
        axis = Axis(("node",), (np.arange(1200),), coordinates=further)
    labels = axis.columns(np.arange(1200), further=True)
    positions = {name: x for name, x in labels.items() if name not in ("i", "j", "node")}
    return Places("row", 1200, axis, dim="node"), positions


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["regular", "stretched", "curvilinear", "scattered", "solid"])
def test_each_site_moves_to_the_nearest_cell_with_data(kind, seed, monkeypatch):
    monkeypatch.setattr(nearest, "_BATCH_CELLS", 170)
    rng = np.random.default_rng(seed)
    places, cells = domain(kind, rng)
    missing = np.flatnonzero(rng.random(1200) < 0.05)
    with_data = np.delete(np.arange(1200), missing)
    near = rng.choice(1200 if places.axis.grid else with_data, 200)
    jitter = {"regular": 2.9, "stretched": 0.05, "curvilinear": 0.4}.get(kind, 0.01)
    sites = {name: x[near] + rng.uniform(-jitter, jitter, 200) for name, x in cells.items()}
    if "lat" in sites:
        apart = kilometres(sites["lat"][:, None], sites["lon"][:, None], cells["lat"], cells["lon"])
    else:
        apart = np.sqrt(sum((sites[name][:, None] - cells[name]) ** 2 for name in sites))
    apart[:, missing] = np.inf
    found = SiteList.parse(pd.DataFrame(sites), places, "include", None).located(missing)
    order = np.argsort(found.sites)
    assert_array_equal(found.rows[order], apart.argmin(axis=1))
    assert_allclose(found.distances[order], apart.min(axis=1), 1e-6)


@pytest.mark.parametrize(
    ("kind", "site"),
    [
        ("stretched", {"x": 10, "y": 0.7}),  # Its cells are far wider than they are high.
        ("stretched", {"x": 24, "y": 5}),
        ("curvilinear", {"lat": 29, "lon": -175}),
        ("scattered", {"x": 1.2, "y": 0.5}),
        ("solid", {"x": 0.5, "y": 0.5, "z": -0.5}),
    ],
)
def test_a_site_outside_the_domain_is_refused(kind, site):
    places, _ = domain(kind, np.random.default_rng(0))
    with pytest.raises(InputError, match=r"'Far' at .* more than a cell away.* nearest cell is at"):
        SiteList.parse(pd.DataFrame([{"name": "Far", **site}]), places, "include", None)


def test_a_site_far_inland_is_refused_with_its_nearest_cell_at_sea():
    inland = pd.DataFrame({"Station": ["Alice"], "Latitude": [1.0], "Longitude": [138.0]})
    for option in ("include", "candidates"):
        with pytest.raises(
            InputError, match=r"'Alice' at .* with data is at lat 0, lon 170, 3560 km"
        ):
            distdeim.place(SST, 1, **{option: inland}, **GRID)


def workbook(path, table):
    """Write a table as people do: on a later sheet, below a title, and with a blank line."""
    book = openpyxl.Workbook()
    book.active.append(["Kept by the field office"])
    sheet = book.create_sheet("Moorings")
    lines = [[None, *line] for line in table.to_numpy().tolist()]
    for line in (
        ["Our stations"],
        [],
        [None, "Station Name", "Latitude (°N)", "Lon"],
        lines[0],
        [],
    ):
        sheet.append(line)
    sheet.append(lines[1])
    book.save(path)


WRITERS = {
    "sites.xlsx": lambda table, path: table.to_excel(path, index=False),
    "indexed.xlsx": lambda table, path: table.set_index("name").to_excel(path),
    "typed.xlsx": lambda table, path: workbook(path, table),
    "sites.csv": lambda table, path: table.to_csv(path, index=False),
    "german.csv": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "sites.parquet": lambda table, path: table.to_parquet(path),
}


@pytest.mark.parametrize("names", [["TAO", "Coast"], ["NA", "007"], ["00123", "51001"]])
@pytest.mark.parametrize("file", WRITERS)
def test_stations_keep_their_names_in_every_format(file, names, tmp_path):
    WRITERS[file](STATIONS.assign(name=names), tmp_path / file)
    table = distdeim.place(SST, 3, include=tmp_path / file, **GRID).to_frame()
    assert table.name.tolist() == [*names, "sensor 3"]
    assert table[["lat", "lon"]][:2].values.tolist() == [[5, 220], [0, 90]]
    assert table.existing.tolist() == [True, True, False]
    expected = kilometres(STATIONS.lat, STATIONS.lon, table.lat[:2], table.lon[:2])
    assert_allclose(table.distance_km, [*expected, 0])
    assert list(table)[:5] == ["sensor", "index", "lat", "lon", "held_out"]


def test_a_workbook_with_several_tables_needs_the_name_of_one(tmp_path):
    path = tmp_path / "all.xlsx"
    with pd.ExcelWriter(path) as writer:
        STATIONS.to_excel(writer, sheet_name="old")
        SITES.to_excel(writer, sheet_name="new")
    with pytest.raises(InputError, match="has the sheets 'old', 'new'"):
        distdeim.place(SST, 3, include=path, **GRID)
    net = distdeim.place(SST, 3, include=f"{path}:old", candidates=f"{path}:new", **GRID)
    assert net.to_frame().name[2] in SITES.name.tolist()
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="no workbook that can be read"):
        distdeim.place(SST, 3, include=path, **GRID)


def cells_of(sites):
    lat, lon = (x.values.ravel() for x in xr.broadcast(SST.lat, SST.lon))
    apart = kilometres(sites.lat.values[:, None], sites.lon.values[:, None], lat, lon)
    return np.where(np.isnan(SST[0].values.ravel()), np.inf, apart).argmin(axis=1)


@pytest.mark.parametrize("options", [{}, {"method": "qdeim"}, {"spacing": "2500km"}, {"tol": 0.7}])
def test_candidates_give_the_network_that_excluding_all_else_does(options):
    old, new = cells_of(STATIONS), cells_of(SITES)
    others = np.setdiff1d(np.arange(9 * 36), [*old, *new])
    expected = distdeim.place(SST, 6, include=old, exclude=others, **options, **GRID)
    net = distdeim.place(SST, 6, include=STATIONS, candidates=SITES, **options, **GRID)
    assert_array_equal(net.indices, expected.indices)
    assert_allclose(net.curve, expected.curve)
    names = dict(zip([*old, *new], [*STATIONS.name, *SITES.name], strict=True))
    assert net.to_frame().name.tolist() == [names[row] for row in net.indices]


def test_too_few_candidates_are_refused():
    with pytest.raises(InputError, match="Only 12 sensors fit with this candidates"):
        distdeim.place(SST, 13, candidates=SITES, **GRID)


def test_a_cost_need_cover_only_the_candidates(tmp_path):
    SITES.to_csv(path := tmp_path / "sites.csv", index=False)
    whole = np.full(9 * 36, np.nan)
    whole[cells_of(SITES)] = SITES.cost
    shared = {"include": STATIONS, "candidates": path, "budget": 12, **GRID}
    free = np.where(np.isin(np.arange(9 * 36), cells_of(STATIONS)), 0, whole)
    expected = distdeim.place(SST, include=STATIONS, cost=free, budget=12, **GRID).to_frame()
    by_name = SITES.set_index("name").cost[::-1]
    costs = ["cost", path, f"{path}:cost", SITES, SITES.cost, SITES.cost.tolist(), whole, by_name]
    for cost in (
        *costs,
        by_name.to_dict(),
        by_name.to_xarray(),
        SITES[["lat", "lon", "cost"]][::-1],
    ):
        table = distdeim.place(SST, cost=cost, **shared).to_frame()
        assert table[["index", "cost"]].equals(expected[["index", "cost"]])
    with pytest.raises(InputError, match="no entry for the candidate 'S11'"):
        distdeim.place(SST, cost=by_name[1:], **shared)
    with pytest.raises(InputError, match="no entry for the candidate"):
        distdeim.place(SST, cost=SITES[["lat", "lon", "cost"]][1:], **shared)


def test_two_sites_in_one_cell_get_a_warning_and_one_sensor():
    twins = pd.DataFrame({"name": ["A", "B"], "lat": [0.1, -0.3], "lon": [89.0, 97.0]})
    with pytest.warns(DistdeimWarning, match="'B' at .* shares a cell with 'A' at"):
        net = distdeim.place(SST, 2, include=twins, **GRID)
    assert net.to_frame().name.tolist() == ["A", "sensor 2"]
    with pytest.warns(DistdeimWarning, match="'B' at .* shares a cell with 'Coast' at"):
        distdeim.place(SST, 2, include=STATIONS, candidates=twins[1:], **GRID)
    distdeim.place(SST, 3, include=STATIONS, candidates=pd.concat([SITES, STATIONS]), **GRID)


def test_sites_of_one_name_are_told_apart():
    with pytest.warns(DistdeimWarning, match="Several sites of the network are called 'Buoy'"):
        net = distdeim.place(SST, 2, include=STATIONS.assign(name="Buoy"), **GRID)
    assert net.to_frame().name.tolist() == ["Buoy (1)", "Buoy (2)"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"lat": [4.8, np.nan]}, "The line with 'Coast', .* has no lat"),
        ({"lat": [4.8, "1°S"]}, "not a number"),
        ({"lat": [-139.0, 98.0], "lon": [4.8, -1.0]}, "not swapped"),
        ({"active": [True, False]}, "is false for some"),
    ],
)
def test_a_faulty_table_is_refused_with_the_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        distdeim.place(SST, 3, include=STATIONS.assign(**change), **GRID)


def test_a_site_reads_the_depths_and_variables_that_have_data():
    deep = xr.concat([SST, 2 * SST.where(SST.lon > 200)], pd.Index([0, 50], name="depth"))
    both = xr.Dataset({"t": deep, "wind": SST.roll(lat=3).fillna(0) + SST[:, 0, 0]})
    options = {"key": ["t", "wind"], "row_dims": ("depth", "lat", "lon")}
    net = distdeim.place(both, 3, include=STATIONS, group=("lat", "lon"), **options)
    assert [x for x in net.labels if x[-2:] == (5, 220)] == [
        ("t", 0, 5, 220),
        ("t", 50, 5, 220),
        ("wind", 5, 220),
    ]
    chosen = STATIONS.assign(variable=["t", "wind"], depth=[50, np.nan])
    net = distdeim.place(both, 2, include=chosen, **options)
    assert net.labels == [("t", 50, 5, 220), ("wind", 0, 100)]
    assert distdeim.place(both, 2, include={"wind": STATIONS}, **options).labels[0] == (
        "wind",
        5,
        220,
    )


def test_unknowns_that_share_a_position_are_all_read():
    x, y = np.random.default_rng(0).random((2, 50)).repeat(2, axis=1)
    flow = xr.DataArray(
        draw("decaying", 100, 40)[0], {"x": ("dof", x), "y": ("dof", y)}, ("dof", "t")
    )
    site = pd.DataFrame({"name": ["probe"], "x": [x[14] + 1e-3], "y": [y[14]]})
    assert distdeim.place(flow, 3, include=site).indices[:2].tolist() == [14, 15]


@pytest.mark.parametrize("key", ["p", "c"])
def test_a_site_in_a_long_thin_cell_of_a_mesh_is_accepted(key, tmp_path):
    pyvista = pytest.importorskip("pyvista")
    grid = pyvista.RectilinearGrid(
        np.arange(5.0), np.arange(40) / 100, [0.0]
    ).cast_to_unstructured_grid()
    steps = [grid.copy() for _ in range(20)]
    for step, of_nodes, of_cells in zip(
        steps, draw("noisy", 200, 20)[0].T, draw("noisy", 156, 20)[0].T, strict=True
    ):
        step["p"], step["c"] = of_nodes, of_cells
    meshes.write_files(tmp_path, steps)
    site = pd.DataFrame({"name": ["tap"], "x": [1.3], "y": [0.203]})
    table = distdeim.place(tmp_path / "*.vtu", 2, key=key, include=site).to_frame()
    expected = (1, 0.2) if key == "p" else (1.5, 0.205)
    assert_allclose(table.loc[0, ["x", "y"]].tolist(), expected)
    assert table.distance[0] == pytest.approx(np.hypot(1.3 - expected[0], 0.203 - expected[1]))
    with pytest.raises(InputError, match="more than a cell away"):
        distdeim.place(tmp_path / "*.vtu", 2, key=key, include=site.assign(x=6.0))


def test_names_reach_the_store_the_dataset_the_plot_and_a_later_call(tmp_path):
    options = {"include": STATIONS.assign(name=["=TAO", "<b>$x$"]), "candidates": SITES, **GRID}
    net = distdeim.place(SST, 4, out=tmp_path / "net.zarr", **options)
    table = net.to_frame()
    for copy in (distdeim.load(tmp_path / "net.zarr"), pickle.loads(pickle.dumps(net))):
        assert copy.to_frame().equals(table)
        assert copy.curve.equals(net.curve)
    net.to_xarray().to_netcdf(tmp_path / "net.nc")
    assert xr.load_dataset(tmp_path / "net.nc").site_name.values.tolist() == table.name.tolist()
    assert "<b>" not in net._repr_html_()
    assert '"\'=TAO"' in net.to_csv()
    figure = net.plot()
    assert figure.legends[0].get_texts()[0].get_text() == "1 =TAO"
    assert [len(x.get_offsets()) for x in figure.axes[0].collections[1:]] == [2, 2]

    net.to_csv(tmp_path / "net.csv")
    larger = distdeim.place(SST, 5, include=tmp_path / "net.csv", **GRID).to_frame()
    assert larger.name[:4].tolist() == table.name.tolist()
    with pytest.raises(InputError, match="other options"):  # The names are part of the result.
        distdeim.place(SST, 4, out=tmp_path / "net.zarr", **options | {"include": STATIONS})


@pytest.mark.parametrize("curvilinear", [False, True])
def test_the_search_holds_nothing_as_long_as_the_cells(curvilinear):
    lat, lon = np.linspace(-80, 80, 3000), np.linspace(0, 359, 2000)
    axis = Axis(("lat", "lon"), (lat, lon), True)
    if curvilinear:
        spread = np.broadcast_arrays(lat[:, None], lon)
        further = tuple(Coordinate(x, (0, 1), y) for x, y in zip(axis.names, spread, strict=True))
        axis = Axis(("j", "i"), (np.arange(3000), np.arange(2000)), True, further)
    places = Places("row", 6_000_000, axis)
    _, peak = peak_of(lambda: SiteList.parse(SITES, places, "candidates", None))
    assert peak < 4 * places.length


@pytest.mark.parametrize(
    "position",
    [
        {"Lat (°S)": 5.2, "Lon (°W)": 140.0},
        {"lat_south": 5, "Longitude (W)": -140},
        {"Latitude (N/S)": -5, "lon [deg W]": 141},
        {"lat (degrees)": -5, "Lon (E/W)": -141},
    ],
)
def test_a_hemisphere_in_a_heading_is_respected(position):
    assert distdeim.place(SST, 1, include=pd.DataFrame([position]), **GRID).labels == [(-5, 220)]


def test_a_length_in_a_heading_is_converted():
    plane = SST.fillna(0).rename(lat="y", lon="x")
    plane = plane.assign_coords({x: (x, plane[x].values * 100, {"units": "m"}) for x in "xy"})
    site = pd.DataFrame({"x (km)": [20.2], "y [km]": [0.6]})
    assert distdeim.place(plane, 1, include=site, row_dims=("y", "x")).labels == [(500, 20_000)]


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        ({"comment": ["old", "roof"], "stn": [101, 102]}, ["101", "102"]),
        ({"location": ["Sea", "Sea"], "Station ID": ["a", "b"]}, ["a", "b"]),
        ({"installed": ["2001-01-01", "2003-05-01"], "Boje": ["a", "b"]}, ["a", "b"]),
        ({"location": ["Sea", "Sea"], "remarks": ["old", "roof"]}, []),
    ],
)
def test_the_names_are_the_column_that_tells_the_sites_apart(columns, names):
    stations = STATIONS.drop(columns="name").assign(**columns)
    assert (
        list(distdeim.place(SST, 2, include=stations, **GRID).to_frame().get("name", [])) == names
    )


def test_costs_may_follow_any_list_of_candidates():
    sites = SITES[SITES.cost > 8].sort_values("lat", ascending=False)
    rows, costs = cells_of(sites).tolist(), sites.cost.tolist()
    mixed = [(0.0, 200.0), *zip(sites.lat[1:], sites.lon[1:], strict=True)]
    for candidates, cost, own in [
        (sites, sites.cost.sort_index(), rows),
        (rows, costs, rows),
        (rows, dict(sorted(zip(rows, costs, strict=True))), rows),
        (mixed, costs, [4 * 36 + 20, *rows[1:]]),
    ]:
        table = distdeim.place(SST, 4, candidates=candidates, cost=cost, **GRID).to_frame()
        assert table.set_index("index").cost.to_dict() == dict(zip(own, costs, strict=True))


def test_a_cost_for_all_rows_still_serves_with_candidates():
    by_latitude = 1 + abs(SST.lat)
    wide = (by_latitude + 0 * SST.lon).to_pandas()
    for cost in (by_latitude, by_latitude.to_series(), wide, wide.stack(), wide.values):
        table = distdeim.place(SST, 3, candidates=SITES, cost=cost, **GRID).to_frame()
        assert_array_equal(table.cost, 1 + abs(table.lat))
