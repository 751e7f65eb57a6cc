"""``transform`` and ``inverse_transform``, against plain NumPy."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from distdeim import DistdeimWarning, InputError
from tests.allocations import peak_of
from tests.matrices import gaussian, stored, with_spectrum

pytestmark = pytest.mark.filterwarnings("ignore:Left out")
GRID = {"row_dims": ("lat", "lon")}


def own(dec):
    return np.asarray(dec.s[:, None] * dec.V.conj().T)


def mass(rows):
    return scipy.sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(rows, rows)).tocsr()


@pytest.mark.parametrize("shape", [(40, 9), (9, 40)])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("center", "scale", "weights"),
    [
        (None, None, None),
        ("rows", "rows", np.arange),
        ("columns", "columns", np.arange),
        ("rows", "columns", mass),
        ("columns", "rows", mass),
    ],
)
def test_the_input_has_its_own_coefficients(shape, dtype, center, scale, weights):
    A = gaussian(*shape, dtype=dtype) + 3
    A[4] = np.nan
    weights = weights and weights(len(A))
    dec = distdeim.svd(A, 5, center=center, scale=scale, weights=weights, solver="exact")
    assert_allclose(dec.transform(A), own(dec), atol=1e-10)
    mean = 0 if center is None else dec.mean if center == "columns" else dec.mean[:, None]
    expected = dec.U @ own(dec) + mean
    expected[4] = np.nan
    assert_allclose(dec.inverse_transform(), expected, atol=1e-10)
    assert_allclose(dec.inverse_transform(own(dec)), expected, atol=1e-10)


def test_snapshots_may_come_in_any_form(sea, tmp_path):
    dec = distdeim.svd(sea, 4, center="rows", weights="coslat", **GRID)
    expected = xr.DataArray(own(dec), {"mode": range(4), "time": sea.time})
    turned = sea[:, ::-1].roll(lon=2, roll_coords=True).transpose("lon", "time", "lat").fillna(7)
    turned.to_netcdf(tmp_path / "turned.nc")
    for day in range(12):
        sea[day].to_netcdf(tmp_path / f"day{day}.nc")
    for new in (
        turned,
        turned.chunk(lon=4, time=5),
        turned.to_dataset().assign(other=sea),
        turned.rename(lat="latitude", lon="longitude"),
        turned.reindex(lat=[60, *sea.lat.values]),
        turned.stack(cell=("lon", "lat")),
        turned.to_series().unstack("time"),
        tmp_path / "turned.nc",
        tmp_path / "day*.nc",
    ):
        xr.testing.assert_allclose(dec.transform(new), expected)
    flat = sea.values.reshape(12, -1).T
    np.save(tmp_path / "flat.npy", flat)
    sparse = scipy.sparse.csc_array(np.nan_to_num(flat))
    for new in (sea.values, flat, flat.reshape(6, 9, 12), da.from_array(flat, 7), sparse):
        found = dec.transform(new)
        assert type(found) is np.ndarray
        assert_allclose(found, expected, atol=1e-10)
    assert_allclose(dec.transform(tmp_path / "flat.npy"), expected)
    xr.testing.assert_allclose(dec.transform(turned[:, 3]), expected[:, 3])
    singles = sea.values[3], flat[:, 3], sea[3].chunk(lat=2), turned[:, 3].to_series()
    for new in (*singles, scipy.sparse.coo_array(np.nan_to_num(flat[:, 3])), tmp_path / "day3.nc"):
        assert_allclose(dec.transform(new), own(dec)[:, 3])


def test_a_plain_array_is_read_as_the_input_was():
    cube = gaussian(25, 5).reshape(5, 5, 5)
    dec = distdeim.svd(cube, 3, row_dims=(2, 1))
    assert_allclose(dec.transform(cube), own(dec))
    assert_allclose(dec.transform(cube[1]), own(dec)[:, 1])
    named = distdeim.svd(xr.DataArray(cube, dims=("time", "lat", "lon")), 3, **GRID)
    with pytest.raises(InputError, match="does not show where its snapshots run"):
        named.transform(cube)


def test_a_table_is_matched_by_its_labels():
    frame = pd.DataFrame(gaussian(9, 4), columns=[*"abcd"])
    dec = distdeim.svd(frame, 4, row_dims=1, center="rows")
    assert_allclose(dec.transform(frame[[*"dbca"]]), own(dec))
    assert_allclose(dec.transform(frame.iloc[2, ::-1]), own(dec)[:, 2])
    assert_allclose(dec.inverse_transform(dec.transform(frame)).to_pandas()[[*"abcd"]], frame)


@pytest.mark.parametrize("as_file", [False, True])
def test_as_many_samples_as_features_do_not_turn_a_table(as_file, tmp_path):
    def given(table, name):
        table.to_csv(tmp_path / name, index=False)
        return tmp_path / name if as_file else table

    frame = pd.DataFrame(gaussian(9, 4), columns=[*"abcd"])
    dec = distdeim.svd(given(frame, "old.csv"), 3, row_dims=1, center="rows")
    frame.assign(e=1.0)[:4].to_csv(tmp_path / "more.csv", index=False)
    frame[[*"abc"]][:4].to_csv(tmp_path / "fewer.csv", index=False)
    for new in (frame[:4].T, frame.assign(e=1.0)[:4], tmp_path / "more.csv"):
        assert_allclose(dec.transform(new), own(dec)[:, :4])
    for new in (frame[[*"abc"]][:4], tmp_path / "fewer.csv"):
        with pytest.raises(InputError, match="a snapshot has 4 values"):
            dec.transform(new)


def test_new_samples_as_rows_are_refused_with_the_remedy():
    dec = distdeim.svd(gaussian(9, 4), 3, center="columns")
    for new in (gaussian(5, 4), pd.DataFrame(gaussian(15, 4))):
        with pytest.raises(InputError, match="new samples, make the SVD with row_dims=1"):
            dec.transform(new)


def test_labels_find_dimensions_that_are_called_otherwise(sea):
    dec = distdeim.svd(sea, 3, **GRID)
    new = sea[:6].rename(time="t", lat="y", lon="x").transpose("x", "t", "y")
    assert_allclose(dec.transform(new), own(dec)[:, :6])


def test_another_grid_is_refused_unless_labels_match_it(sea, tmp_path):
    cube, finer = gaussian(30, 7).reshape(5, 6, 7), gaussian(60, 7).reshape(5, 12, 7)
    np.save(tmp_path / "turned.npy", cube.transpose(1, 0, 2))
    dims = "y", "x", "time"
    old, new = (xr.DataArray(each, {"y": np.arange(5.0)}, dims) for each in (cube, finer))
    for matrix, key, other in (
        (cube, None, tmp_path / "turned.npy"),
        (old, None, new),
        (xr.Dataset({"u": old, "v": old**2}), ["u", "v"], xr.Dataset({"u": new, "v": new})),
    ):
        with pytest.raises(InputError, match="on the 5 x 6 grid"):
            distdeim.svd(matrix, 3, key=key, row_dims=(0, 1)).transform(other)
    dec = distdeim.svd(old, 3, row_dims=(0, 1))
    assert_allclose(dec.transform(old.reindex(y=np.arange(-2.0, 9))), own(dec))


def test_key_names_several_variables_that_are_called_otherwise(currents, tmp_path):
    dec = distdeim.svd(currents, 3, key=["t", "u"], row_dims=("z", "lat", "lon"))
    new = currents.rename(t="thetao", u="uo").isel(lat=slice(None, None, -1))
    new.to_netcdf(tmp_path / "new.nc")
    for given in (new, tmp_path / "new.nc"):
        for key in (["thetao", "uo"], "thetao,uo"):
            assert_allclose(dec.transform(given, key=key), own(dec))
    with pytest.warns(DistdeimWarning, match="in 'm/s', but the input was in 'cm/s'"):
        dec.transform(new.assign(uo=new.uo.assign_attrs(units="m/s")), key="thetao,uo")


def test_fields_come_back_on_the_calendar_of_the_snapshots(sea):
    days = xr.date_range("2001", periods=12, calendar="noleap", use_cftime=True)
    sea = sea.assign_coords(time=days)
    dec = distdeim.svd(sea, 12, **GRID)
    for new in (sea, sea.expand_dims(run=[1, 2]).stack(sample=("run", "time"))):
        back = dec.inverse_transform(dec.transform(new))
        xr.testing.assert_allclose(back.transpose(*new.dims), new)


def test_several_variables_go_there_and_back(currents, tmp_path):
    options = {"key": ["t", "u"], "row_dims": ("z", "lat", "lon"), "scale": "variables"}
    dec = distdeim.svd(currents, 11, center="rows", out=tmp_path / "svd.zarr", **options)
    turned = currents[["u", "t"]].isel(lat=slice(None, None, -1)).transpose("lat", ...)
    turned.to_netcdf(tmp_path / "new.nc")
    for each in (dec, distdeim.load(tmp_path / "svd.zarr")):
        for new in (turned, tmp_path / "new.nc", dict(turned)):
            xr.testing.assert_allclose(each.inverse_transform(each.transform(new)), currents)
        assert each.inverse_transform().u.units == "cm/s"
    one = dec.inverse_transform(dec.transform(turned.isel(time=2)))
    xr.testing.assert_allclose(one, currents.isel(time=2))
    assert_allclose(dec.transform({name: x.values for name, x in currents.items()}), own(dec))
    assert_allclose(dec.transform(dec.inverse_transform(own(dec))), own(dec), atol=1e-9)
    with pytest.raises(InputError, match="'u'"):
        dec.transform(currents[["t"]])
    with pytest.raises(InputError):
        dec.transform(currents.t)


def test_a_variable_may_have_one_value_for_each_snapshot(sea):
    both = xr.Dataset({"t": sea, "index": sea.mean(("lat", "lon")) ** 2})
    dec = distdeim.svd(both, 11, key=["t", "index"], center="rows", **GRID)
    for new in (both, both.isel(time=4)):
        xr.testing.assert_allclose(dec.inverse_transform(dec.transform(new)), new)


def test_several_dimensions_of_snapshots_are_kept():
    runs = xr.DataArray(
        gaussian(6, 8).reshape(2, 3, 8), {"run": [7, 8], "time": [0, 1, 2], "x": range(8)}
    )
    dec = distdeim.svd(runs, 6, row_dims="x")
    found = dec.transform(runs)
    assert found.dims == ("mode", "run", "time")
    field = dec.inverse_transform(found.stack(sample=("run", "time"))).unstack()
    xr.testing.assert_allclose(field.transpose(*runs.dims), runs)


def test_variables_on_one_grid_may_be_one_array(sea):
    both = xr.Dataset({"u": sea, "v": sea**2})
    dec = distdeim.svd(both, 3, key=["u", "v"], **GRID)
    assert_allclose(dec.transform(both[["v", "u"]].to_array()), own(dec))
    assert_allclose(dec.transform(both.to_array().values[:, 0]), own(dec)[:, 0])


def test_snapshots_that_do_not_fit_are_refused(sea):
    dec = distdeim.svd(sea, 3, **GRID)
    for new, message in (
        (sea.where(sea.time != sea.time[5]), "Snapshot 5 .* NaN in 48 .*gaps='fill'"),
        (sea.where(sea.lon < 40, np.inf), "infinity"),
        (sea.assign_coords(lon=sea.lon + 1), "no entry for lon"),
        (sea[:, 1:], "a snapshot has 54 values"),
        (sea.isel(lon=0), "a snapshot has 54 values"),
        (sea.values.reshape(12, 54), "a snapshot has 54 values"),
        (sea.values[0].T, "on the 6 x 9 grid"),
        (sea.to_dataset(name="salt"), "key='sst'"),
        ([sea[0, ::-1], sea[1, ::-1]], "would lose its labels"),
        (3.0, "single number"),
        ("absent.nc", "absent.nc"),
    ):
        with pytest.raises(InputError, match=message):
            dec.transform(new)
    assert_allclose(dec.transform(sea.to_dataset(name="salt"), key="salt"), own(dec))
    with pytest.warns(DistdeimWarning, match="in 'degC', but the input was in 'K'"):
        dec.transform(sea.assign_attrs(units="degC"))


def test_a_snapshot_that_is_missing_throughout_stays_missing(sea):
    sea[5] = np.nan
    dec = distdeim.svd(sea, 11, **GRID)
    xr.testing.assert_allclose(dec.inverse_transform(dec.transform(sea)), sea)
    xr.testing.assert_allclose(dec.inverse_transform(), sea)


def test_means_of_columns_apply_to_those_columns_alone(sea):
    dec = distdeim.svd(sea, 12, center="columns", **GRID)
    rolled = sea.roll(time=5, roll_coords=True)
    assert_allclose(dec.transform(rolled), np.roll(own(dec), 5, axis=1), atol=1e-10)
    xr.testing.assert_allclose(dec.inverse_transform(dec.transform(rolled)), rolled)
    later = sea.assign_coords(time=sea.time + np.timedelta64(1, "D"))
    for new in (later, sea[:3], sea[0]):
        with pytest.raises(InputError, match="make the samples the columns"):
            dec.transform(new)
    with pytest.raises(InputError, match="make the samples the columns"):
        dec.inverse_transform(np.ones(12))


def test_coefficients_are_matched_by_their_modes(sea):
    dec = distdeim.svd(sea, 4, center="rows", **GRID)
    found, modes = dec.transform(sea), dec.to_xarray()
    for some in (found.T[:, ::-1], found[[2, 0]], found[1], found.expand_dims(run=[7, 8])):
        field = dec.inverse_transform(some)
        some = some if "mode" in some.dims else some.expand_dims("mode")
        expected = xr.dot(some, modes.U, dim="mode") + modes["mean"]
        xr.testing.assert_allclose(field, expected.transpose(*field.dims))
        assert (field.name, field.units, field.dims[-2:]) == ("sst", "K", ("lat", "lon"))
    for table in (found.to_pandas()[::-1], found.to_pandas().T):
        xr.testing.assert_allclose(dec.inverse_transform(table), dec.inverse_transform())
    xr.testing.assert_allclose(dec.inverse_transform(found.to_dataset()), dec.inverse_transform())
    shifted, samples = found.assign_coords(mode=[1, 2, 3, 4]), pd.DataFrame(found.values.T[:3])
    for bad in (shifted, found.rename(mode="pc"), found.values.T, samples, modes):
        with pytest.raises(InputError, match="coefficients"):
            dec.inverse_transform(bad)


@pytest.mark.parametrize("count", [1, 30])
@pytest.mark.parametrize("weighted", [np.arange(1.0, 201), mass(200)], ids=["cells", "mass"])
def test_snapshots_with_gaps_are_fitted_to_what_is_known(count, weighted):
    A = with_spectrum(200, 30, [9, 5, 3]) + 0.01 * gaussian(200, 30) + 2
    cloudy = np.where(gaussian(200, 30, seed=3) > 0.5, np.nan, A)
    dec = distdeim.svd(cloudy, 3, center="rows", scale="rows", weights=weighted, gaps="fill")
    roots = np.sqrt(weighted.diagonal() if weighted.ndim == 2 else weighted) / dec.scale
    Q, ratios = roots[:, None] * dec.U, dec.explained_variance_ratio
    noise = (dec.s[0] ** 2 / ratios[0] - (dec.s**2).sum()) / A.size
    found = dec.transform(cloudy[:, :count])
    for col in range(count):
        known = ~np.isnan(cloudy[:, col])
        gram = Q[known].T @ Q[known] + np.diag(noise * 30 / dec.s**2)
        expected = np.linalg.solve(gram, Q[known].T @ (roots * (cloudy[:, col] - dec.mean))[known])
        assert_allclose(found[:, col], expected)
    assert np.std(dec.inverse_transform(found) - A[:, :count]) < 0.03


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    field = xr.DataArray(
        gaussian(8, 200 * 150).reshape(8, 200, 150) + 5,
        {"time": range(8), "lat": np.linspace(-80, 80, 200), "lon": np.arange(150.0)},
        name="h",
    )
    field[:, 120:130, :9] = np.nan
    path = tmp_path_factory.mktemp("large") / "h.zarr"
    field.chunk(lat=10).to_zarr(path, consolidated=False)
    return field, path


@pytest.mark.parametrize("weights", ["coslat", mass(30000)], ids=["cells", "mass"])
def test_lazy_modes_give_the_same_coefficients_and_a_lazy_field(large, weights):
    field, path = large
    dec = distdeim.svd(path, 7, center="rows", weights=weights, memory="12MiB", **GRID)
    assert isinstance(dec.U, da.Array)
    for new in (path, field[:, ::-1].transpose("lon", ...)):
        assert_allclose(found := dec.transform(new), own(dec), atol=1e-8)
    back = dec.inverse_transform(found)
    assert back.chunks
    xr.testing.assert_allclose(back, field)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [None, "12MiB"])
def test_snapshots_are_projected_on_a_cluster(large, client, memory):
    field, path = large
    dec = distdeim.svd(path, 7, center="rows", client=client, memory=memory, **GRID)
    for new in (path, field.chunk(time=2)):
        assert_allclose(dec.transform(new), own(dec), atol=1e-8)
    xr.testing.assert_allclose(dec.inverse_transform(), field)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("shape", [(60_000, 24), (24, 60_000)])
def test_memory_stays_within_the_budget(tmp_path, shape):
    A = gaussian(*shape)
    path = stored(tmp_path / "A.zarr", A, tuple(min(n, 2000) for n in shape))
    dec = distdeim.svd(path, 12, center="rows", memory="8MiB")
    found, peak = peak_of(lambda: dec.transform(path))
    assert peak < 8 * 2**20
    assert_allclose(found, np.asarray(dec.U).T @ (A - A.mean(axis=1, keepdims=True)), atol=1e-8)


def test_single_precision_stays_single_and_inputs_are_not_changed():
    A = gaussian(20, 6, dtype=np.float32)
    A[3] = np.nan
    before, dec = A.copy(), distdeim.svd(A, 3)
    assert dec.transform(A).dtype == dec.inverse_transform().dtype == np.float32
    assert_array_equal(A, before)


@pytest.mark.parametrize(("key", "scale"), [("U", "columns"), ("V", "rows")])
def test_the_usual_size_of_readings_is_in_their_own_units(key, scale):
    A = 1000 * gaussian(8, 8) + 1e5
    dec = distdeim.svd(A, 7, center="rows", scale=scale, weights=np.arange(1.0, 9))
    picks = distdeim.select(dec, key=key)
    anomalies = A - dec.mean[:, None]
    readings = anomalies[picks] if key == "U" else anomalies[:, picks]
    assert_allclose(picks._centring.spread, np.linalg.norm(readings) / np.sqrt(8))
