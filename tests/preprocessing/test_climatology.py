"""``center="months"`` in ``svd`` and ``cur``, against xarray's ``groupby`` and LAPACK."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import distdeim
from distdeim import InputError

pytestmark = pytest.mark.filterwarnings("ignore:Left out")

MONTHS = {"center": "months", "row_dims": "cell"}


def record(cells=60, count=50, freq="MS", calendar="standard", dtype=float, start="2001-03-01"):
    """Return a field whose anomalies have rank 4, and whose seasons are far larger."""
    rng = np.random.default_rng(0)
    times = xr.date_range(start, periods=count, freq=freq, calendar=calendar)
    values = rng.standard_normal((count, 4)) * [8, 4, 2, 1] @ rng.standard_normal((4, cells))
    values = values + 280 + 30 * rng.standard_normal((12, cells))[np.array(times.month) - 1]
    coords = {"time": times, "cell": np.arange(cells) / 2}
    return xr.DataArray(values.astype(dtype), coords, name="ice")


def anomalies(field):
    by_month = field.astype(float).groupby("time.month")
    return (by_month - by_month.mean()).fillna(0).transpose("cell", ...).values


def stored(path, field, chunks):
    field.to_zarr(path, encoding={"ice": {"chunks": chunks}}, consolidated=False)
    return path


#: For each route: the size of the field, its chunks, further options, and a word of the plan.
ROUTES = {
    "in memory": ((60, 50), None, {}, "blocks of rows"),
    "wide": ((20, 90), None, {}, "blocks of columns"),
    "by rows": ((9000, 40), (40, 500), {"memory": "2MB"}, "blocks of rows"),
    "by time step": ((3000, 400), (1, 3000), {"memory": "6MB"}, "batches of columns"),
    "tiles": ((900, 800), (100, 100), {"memory": "900kB"}, "tiles"),
    "wide tiles": ((800, 900), (100, 100), {"memory": "900kB"}, "tiles"),
}


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("route", ROUTES)
def test_every_route_factors_the_anomalies_and_puts_the_seasons_back(route, masked, tmp_path):
    shape, chunks, options, planned = ROUTES[route]
    field = record(*shape)
    if masked:
        field[:, 3] = field[7] = np.nan
    given = field if chunks is None else stored(tmp_path / "ice.zarr", field, chunks)
    modes = distdeim.svd(given, 4, **MONTHS, **options)
    assert planned in modes.info["plan"]["route"]
    assert_allclose(modes.s, np.linalg.svd(anomalies(field), compute_uv=False)[:4], 1e-8)
    climatology = field.groupby("time.month").mean().T
    assert_allclose(modes.mean, climatology.fillna(0), 1e-12)
    assert_allclose(modes.inverse_transform().transpose("time", ...), field, 1e-8)
    if not masked:
        assert modes.info["passes"] <= modes.info["plan"]["passes"]
        assert_allclose(modes.transform(given), np.asarray(modes.V).T * modes.s[:, None], atol=1e-6)

    factors = distdeim.cur(given, 4, **MONTHS, **options)
    assert_allclose(factors.C, anomalies(field)[:, factors.cols], atol=1e-4)
    assert_allclose(factors.reconstruct(), field.fillna(0).T, atol=1e-3)
    assert factors.error("fro") < 1e-5


@pytest.mark.parametrize("solver", ["exact", "incremental", "streaming"])
@pytest.mark.parametrize("scale", ["rows", "columns", "variables"])
def test_scales_are_those_of_the_anomalies(scale, solver):
    field = record()
    field[:, 0] = 271.35  # These have no anomalies, but for the rounding of their means.
    field[:, 1] = 271.35 + np.sin(field.time.dt.month)
    B = anomalies(field)
    B[:2] = 0
    divisors = {
        "rows": np.append([1, 1], B.std(axis=1)[2:])[:, None],
        "columns": B.std(axis=0),
        "variables": np.sqrt(B.var(axis=1).sum()),
    }
    modes = distdeim.svd(field, 4, scale=scale, solver=solver, **MONTHS)
    assert_allclose(modes.s, np.linalg.svd(B / divisors[scale], compute_uv=False)[:4], 1e-8)
    assert_allclose(modes.inverse_transform(), field, 1e-8)


@pytest.mark.parametrize("calendar", ["standard", "360_day", "noleap", "julian", "all_leap"])
def test_any_calendar_gives_its_own_months(calendar, tmp_path):
    field = record(count=700, freq="2D", calendar=calendar)
    expected = np.linalg.svd(anomalies(field[:600]), compute_uv=False)[:4]
    field[:600].to_netcdf(tmp_path / "ice.nc")
    undecoded = xr.load_dataarray(tmp_path / "ice.nc", decode_times=False)
    for given in (field[:600], tmp_path / "ice.nc", undecoded):
        distdeim.svd(given, 4, **MONTHS).save(tmp_path / "svd.zarr", overwrite=True)
        modes = pickle.loads(pickle.dumps(distdeim.load(tmp_path / "svd.zarr")))
        assert_allclose(modes.s, expected, 1e-9)
        for new in (field[600:], field[650]):
            assert_allclose(modes.inverse_transform(modes.transform(new)), new, 1e-9)


def test_dates_may_be_text_periods_months_since_an_epoch_or_numbers_of_months():
    field = record(start="2001-01-01", count=48)
    table, expected = field.to_pandas(), distdeim.svd(field, 4, **MONTHS).mean
    since = xr.DataArray(
        np.arange(48) + 0.5, dims="time", attrs={"units": "months since 2001-01-01"}
    )
    by_year = field.values.reshape(4, 12, -1)
    years = {"year": np.arange(2001, 2005), "month": np.arange(1, 13), "cell": field.cell}
    for given in (
        table.set_axis(table.index.strftime("%Y-%m")).T,
        table.set_axis(table.index.strftime("%d %b %Y")).T,
        table.to_period().T,
        field.assign_coords(time=since).T,
    ):
        assert_allclose(distdeim.svd(given, 4, center="months").mean, expected)
    assert_allclose(distdeim.svd(xr.DataArray(by_year, years), 4, **MONTHS).mean, expected)


def test_all_members_share_one_climatology_in_either_order():
    both = xr.concat([record(), record()[:, ::-1].assign_coords(cell=record().cell)], "member")
    expected = both.groupby("time.month").mean(["time", "member"]).T
    for given in (both, both.transpose("time", "cell", "member")):
        modes = distdeim.svd(given, 20, **MONTHS)
        assert_allclose(modes.mean, expected)
        assert_allclose(modes.inverse_transform().transpose(*both.dims), both, 1e-8)
        assert_allclose(modes.inverse_transform(modes.transform(both)), both, 1e-8)


def test_a_long_climatology_stays_out_of_memory_and_resumes_from_its_store(tmp_path):
    field = record(20_000, 30, dtype="f4")
    path, out = stored(tmp_path / "ice.zarr", field, (30, 1000)), tmp_path / "svd.zarr"
    modes = distdeim.svd(path, 4, scale="rows", memory="4MB", out=out, **MONTHS)
    assert not isinstance(modes.mean, np.ndarray)
    assert_allclose(modes.mean, field.astype(float).groupby("time.month").mean().T, 1e-12)
    assert_allclose(modes.inverse_transform(), field, 1e-5)
    assert_allclose(modes.inverse_transform(modes.transform(field[:3])), field[:3], 1e-5)
    assert zarr.open_group(out, mode="r").attrs["distdeim"]["format"] == 3
    factors = distdeim.cur(path, 4, svd=out, row_dims="cell", memory="4MB")
    assert_allclose(factors.reconstruct(), field.T, 1e-4)


def test_the_climatology_is_exported_by_month():
    field = record()
    exported = distdeim.svd(field, 4, **MONTHS).to_xarray()["mean"]
    xr.testing.assert_allclose(exported, field.groupby("time.month").mean())


def test_a_month_that_was_never_seen_is_refused():
    field = record(count=100)
    winter = field[field.time.dt.month.isin([12, 1, 2])]
    modes = distdeim.svd(winter, 4, **MONTHS)
    assert_array_equal(np.flatnonzero(~np.isnan(modes.mean[0])), [0, 1, 11])
    assert_allclose(distdeim.cur(winter, 4, **MONTHS).reconstruct(), winter.T, 1e-8)
    with pytest.raises(InputError, match="has no March"):
        modes.transform(field)


def test_what_has_no_months_is_refused_with_the_cause():
    field = record()
    modes = distdeim.svd(field, 4, **MONTHS)
    dated = pd.DataFrame.sparse.from_spmatrix(sparse.eye(50), columns=field.time.values)
    for call, cause in {
        lambda: distdeim.svd(field.values, 4, center="months"): "Label the columns by their dates",
        lambda: distdeim.svd(field, 4, center="months"): "Its rows are dates",
        lambda: distdeim.svd(field[:12], 4, **MONTHS): "record is too short",
        lambda: distdeim.svd(dated, 4, center="months"): "needs a dense matrix",
        lambda: distdeim.svd(iter(field), 4, center="months"): "iterator",
        lambda: modes.update(field): "cannot be updated",
        lambda: modes.transform(field.values.T): "date of each snapshot",
        lambda: modes.inverse_transform(np.ones(4)): "date of each snapshot",
    }.items():
        with pytest.raises(InputError, match=cause):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("route", ["by rows", "by time step"])
def test_workers_find_the_same_climatology(route, client, tmp_path):
    shape, chunks, options, _ = ROUTES[route]
    field = record(*shape)
    path = stored(tmp_path / "ice.zarr", field, chunks)
    modes = distdeim.svd(path, 4, client=client, scratch=tmp_path, **MONTHS, **options)
    assert_allclose(modes.inverse_transform(), field, 1e-8)
