import sys

import dask.array as da
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from tests.matrices import gaussian, orthonormal, stored

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("ignore:Left out")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def points(panel):
    return np.asarray(panel.collections[-1].get_offsets())


@pytest.mark.parametrize("row_dims", [("lat", "lon"), ("lon", "lat"), "time"])
def test_picks_lie_at_their_coordinates_and_land_is_masked(ocean, row_dims):
    result = distdeim.cur(ocean, 4, row_dims=row_dims)
    spectrum, *sides = result.plot().axes[:3]
    clean = ocean.stack(cell=("lat", "lon")).dropna("cell")
    assert_allclose(spectrum.lines[0].get_ydata(), np.linalg.svd(clean, compute_uv=False)[:4])
    side, other = ("col", "row") if row_dims == "time" else ("row", "col")
    panel, frame = sides[side == "col"], result.to_frame()
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("lon", "lat")
    assert_array_equal(points(panel), frame[[f"{side}_lon", f"{side}_lat"]])
    image = panel.collections[0].get_array()
    assert_allclose(image.filled(np.nan), ocean[frame[other][0]])
    assert image.mask.sum() == 6
    assert panel.get_legend().texts[0].get_text() == "masked"


def test_a_given_field_is_drawn_however_it_is_laid_out(ocean):
    selection = distdeim.select(distdeim.svd(ocean, 3, row_dims=("lat", "lon")))
    field = ocean[5]
    land_as_number = np.ma.masked_equal(field.fillna(1e20), 1e20)
    for given in (field.T, field.values.ravel(), land_as_number):
        image = selection.plot(field=given).axes[0].collections[0].get_array()
        assert_array_equal(image.filled(np.nan), field)
    for wrong, cause in ((np.ones(5), "54 rows"), (field.values.T, r"shape \(6, 9\)")):
        with pytest.raises(distdeim.InputError, match=cause):
            selection.plot(field=wrong)


@pytest.mark.parametrize("form", ["array", "dask", "zarr"])
def test_picks_lie_on_the_first_basis_vector(tmp_path, form):
    U = orthonormal(20011, 3)
    if form == "zarr":
        selection = distdeim.select(stored(tmp_path / "U.zarr", U, (9000, 2)))
    else:
        selection = distdeim.select(da.from_array(U, 9000) if form == "dask" else U)
    (panel,) = selection.plot().axes
    assert_array_equal(points(panel).T, [selection.indices, U[selection, 0]])
    x, y = panel.lines[0].get_data()
    assert_array_equal(y, U[x, 0])
    assert len(x) < 5000
    assert (y.min(), y.max()) == (U[:, 0].min(), U[:, 0].max())


def test_a_selection_whose_basis_is_gone_is_still_drawn(tmp_path):
    np.save(path := tmp_path / "U.npy", orthonormal(30, 3))
    selection = distdeim.select(path, out=tmp_path / "s.zarr")
    path.unlink()
    (panel,) = distdeim.load(tmp_path / "s.zarr").plot().axes
    assert_array_equal(points(panel).T, [selection.indices, range(3)])


def test_a_cur_without_an_svd_has_no_spectrum():
    figure = distdeim.cur(gaussian(20, 9), 3, method="pivoted-qr").plot()
    assert [panel.get_title() for panel in figure.axes] == ["3 selected rows", "3 selected columns"]


@pytest.mark.filterwarnings("ignore:Glyph")
def test_labels_are_drawn_as_text(awkward):
    figure = distdeim.cur(awkward, 8).plot()
    figure.canvas.draw()
    shown = {label.get_text() for label in figure.axes[1].get_yticklabels()}
    assert {"<b>", r"\$\frac\$", r"a\nb"} <= shown


def test_a_missing_library_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        distdeim.select(np.eye(3)).plot()


def unusual_inputs():
    scattered = pd.MultiIndex.from_arrays(gaussian(2, 30), names=["x", "y"])
    cube = xr.DataArray(gaussian(24, 5).reshape(2, 3, 4, 5), dims=["depth", "lat", "lon", "time"])
    gappy = gaussian(30, 5)
    gappy[4:9] = np.nan
    dates = pd.date_range("2020-01-01", periods=30, freq="h")
    return {
        "one entry": (np.ones((1, 1)), None),
        "complex": (gaussian(9, 30, dtype=np.complex64), None),
        "tiny": (gaussian(9, 5, dtype=np.float32) * np.float32(1e-20), None),
        "sparse": (scipy.sparse.random_array((30, 20), density=0.3, rng=0), None),
        "gaps": (gappy, None),
        "scattered": (pd.DataFrame(gappy, scattered), None),
        "dates": (pd.DataFrame(gappy, dates, dates[:5] - dates[0]), None),
        "sparse dates": (
            pd.DataFrame(gaussian(30, 5), dates).astype(pd.SparseDtype(float, 0)),
            None,
        ),
        "three dimensions": (cube, ("depth", "lat", "lon")),
        "one level": (cube[:1, :, :, :], ("depth", "lat")),
        "named grid": (cube.assign_coords(lat=list("abc"), lon=[350, 0, 10, 20]), ("lat", "lon")),
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning:matplotlib", "error::RuntimeWarning")
@pytest.mark.parametrize("name", unusual_inputs())
def test_every_pick_of_an_unusual_input_is_in_view(name):
    matrix, row_dims = unusual_inputs()[name]
    k = min(3, *matrix.shape[-2:])
    dec = distdeim.svd(matrix, k, row_dims=row_dims)
    for result in (dec, distdeim.select(dec), distdeim.cur(matrix, k, row_dims=row_dims)):
        figure = result.plot()
        figure.canvas.draw()
        panels = [panel for panel in figure.axes if "selected" in panel.get_title()]
        assert len(panels) == {"svd": 0, "selection": 1, "cur": 2}[result._kind]
        for panel in panels:
            assert sum(panel.viewLim.contains(*point) for point in points(panel)) == k


def test_a_labelled_field_is_drawn_on_the_side_and_in_the_order_that_its_labels_say():
    names = list("abcdef")
    result = distdeim.cur(pd.DataFrame(gaussian(6, 6), names, np.arange(6) / 2), 2)
    field = pd.Series(np.arange(6.0), np.arange(6) / 2)
    panel = result.plot(field=field[::-1]).axes[2]
    assert panel.get_ylabel() == "field"
    assert_array_equal(panel.lines[0].get_ydata(), field)


def test_a_north_up_field_is_drawn_where_it_belongs(ocean):
    selection = distdeim.select(distdeim.svd(ocean, 3, row_dims=("lat", "lon")))
    image = selection.plot(field=ocean[5].sortby("lat")).axes[0].collections[0].get_array()
    assert_array_equal(image.filled(np.nan), ocean[5])


@pytest.mark.parametrize("kind", ["curvilinear", "date line", "mesh"])
def test_picks_lie_at_their_latitudes_on_a_curvilinear_grid_or_a_mesh(kind):
    j, i = np.mgrid[:6, :9]
    lat, lon = 40 + j + i / 3, (i - j / 4 + (176 if kind == "date line" else 0) + 180) % 360 - 180
    data = xr.DataArray(gaussian(5, 54).reshape(5, 6, 9), dims=("time", "j", "i"))
    data = data.assign_coords(nav_lon=(("j", "i"), lon), nav_lat=(("j", "i"), lat))
    lon = lon % 360 if kind == "date line" else lon  # It is drawn in one piece.
    if kind == "mesh":
        data = data.stack(node=("j", "i"), create_index=False).assign_coords(node=range(54))
    selection = distdeim.select(distdeim.svd(data, 4, row_dims=data.dims[1:]))
    panel = selection.plot().axes[0]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("nav_lon", "nav_lat")
    assert_allclose(points(panel).T, [lon.flat[selection.indices], lat.flat[selection.indices]])
    if kind != "mesh":
        corners = panel.collections[0].get_coordinates()
        assert_allclose((corners[1:, 1:] + corners[:-1, :-1]) / 2, np.dstack([lon, lat]))
    else:
        assert_array_equal(panel.collections[0].get_offsets() @ [1, 1j], np.unique(lon + 1j * lat))


@pytest.mark.parametrize("extent", [(150, 215), (-30, 35)])
@pytest.mark.parametrize("start", [0, -180])
@pytest.mark.parametrize("kind", ["curvilinear", "mesh"])
def test_a_region_is_drawn_in_one_piece_wherever_its_longitudes_are_cut(extent, start, kind):
    j, i = np.mgrid[:16, :20]
    lat, true = 20 + j + i / 3, np.linspace(*extent, 20) - j / 4
    data = xr.DataArray(gaussian(5, 320).reshape(5, 16, 20), dims=("time", "j", "i"))
    data = data.assign_coords(lon=(("j", "i"), (true - start) % 360 + start), lat=(("j", "i"), lat))
    if kind == "mesh":
        data = data.stack(node=("j", "i"), create_index=False)
    selection = distdeim.select(distdeim.svd(data, 4, row_dims=data.dims[1:]))
    panel = selection.plot().axes[0]
    assert type(panel.collections[0]).__name__ == (
        "PolyCollection" if kind == "mesh" else "QuadMesh"
    )
    assert np.ptp(panel.get_xlim()) < 80
    assert np.ptp(points(panel)[:, 0] - true.flat[selection.indices]) < 1e-9


def test_a_mesh_is_filled_but_for_its_hole():
    radii, angles = np.meshgrid(
        np.geomspace(1, 4, 14), np.linspace(0, 2 * np.pi, 60, endpoint=False)
    )
    nodes = (radii * np.exp(1j * (angles + 0.05 * np.log(radii)))).ravel()
    coords = {"x": ("node", nodes.real), "y": ("node", nodes.imag)}
    data = xr.DataArray(gaussian(len(nodes), 5), coords, ("node", "time"))
    panel = distdeim.select(distdeim.svd(data, 3)).plot(field=np.abs(nodes)).axes[0]
    corners = np.array([path.vertices[:3] for path in panel.collections[0].get_paths()])
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    assert areas.sum() == pytest.approx(np.pi * (16 - 1), rel=0.01)
    assert_allclose(panel.collections[0].get_array(), np.hypot(*corners.mean(axis=1).T), 0.01)


def test_numbered_sensors_lie_on_the_error_bars_beside_the_curve(ocean):
    net = distdeim.place(ocean, 4, row_dims=("lat", "lon"))
    panel, curve = net.plot().axes[:2]
    where = net.to_frame()[["lon", "lat"]].values
    assert_array_equal(points(panel), where)
    assert [(text.get_text(), *text.xy) for text in panel.texts] == [
        (str(number), *place) for number, place in enumerate(where, 1)
    ]
    std = net.predict(ocean[0], return_std=True)[1]
    assert_allclose(panel.collections[0].get_array().filled(np.nan), std)
    table, lines = net.curve, {line.get_label(): line.get_ydata() for line in curve.lines}
    assert_array_equal([lines["held out"], lines["expected"]], [table.held_out, table.expected])
    assert_allclose(lines["random sites"], table.rms_random / table.rms_no_sensors)


def test_every_plot_draws_on_the_callers_axes(ocean):
    grid = {"row_dims": ("lat", "lon")}
    modes, line = distdeim.svd(ocean, 4, **grid), distdeim.place(gaussian(30, 20), 3)
    titles = [
        (modes, ["Singular values", "First left vector", "First right vector"], 0),
        (distdeim.select(modes), ["4 selected rows"], 0),
        (
            distdeim.cur(ocean, 4, **grid),
            ["Singular values", "4 selected rows", "4 selected columns"],
            1,
        ),
        (
            distdeim.compare(ocean, [2, 3], "deim", **grid),
            ["Error, 2-norm", "Error constant", "Time to select"],
            0,
        ),
        (distdeim.place(ocean, 3, **grid), ["3 sensors", "Error of the field"], 0),
        (line, ["3 sensors", "Error of the field"], 0),
    ]
    for result, expected, main in titles:
        figure = plt.figure()
        single, *panels = figure.subfigures(2)[0].subplots(1, len(expected) + 1)
        assert result.plot(ax=single) is result.plot(ax=panels) is figure
        assert [each.get_title() for each in (single, *panels)] == [expected[main], *expected]
        assert plt.get_fignums() == [figure.number]
        plt.close(figure)
    panel = plt.subplots()[1]
    line.plot(ax=[None, panel])
    assert panel.get_title() == "Error of the field"
    for ax, message in (([panel] * 3, "has 2 panels"), (panel.figure, "ax is a Figure")):
        with pytest.raises(distdeim.InputError, match=message):
            line.plot(ax=ax)
