"""The sensors and the estimate are those of the plain dense version, however the work is cut."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from distdeim.selection.methods import BASIS_METHODS
from tests import serial
from tests.allocations import peak_of
from tests.matrices import gaussian, stored, symmetric_grid
from tests.preprocessing.plain import mass_matrix
from tests.sensors.plain import Dense, snapshots

pytestmark = pytest.mark.filterwarnings("ignore:Left out", "ignore:The held-out error")

WHOLE = snapshots(300, 70)
X, NEW = WHOLE[:, :60], WHOLE[:, 60:]
PLAIN = {"modes": 30, "noise": 0.01}


def assert_like(net, dense, count, new=NEW, tolerance=1e-8):
    assert net.indices.tolist() == dense.greedy(count)
    readings = new[net.indices]
    assert_allclose(net.predict(readings), dense.predict(net.indices, readings), tolerance)


def test_the_sensors_the_estimate_and_the_expected_error_are_the_plain_ones():
    net, dense = distdeim.place(X, 15, **PLAIN), Dense(X, **PLAIN)
    assert_like(net, dense, 15)
    beyond = dense.total - np.trace(dense.C)
    left = [dense.left(net.indices[:count]) + beyond for count in range(1, 16)]
    assert_allclose(net.curve.expected, np.sqrt(np.array(left) / dense.total))
    error = NEW - dense.predict(net.indices, NEW[net.indices])
    assert net.score(NEW) == pytest.approx(np.linalg.norm(error) / np.linalg.norm(NEW - dense.mean))


@pytest.mark.sampled(5)
@pytest.mark.parametrize("chunks", [None, (300, 60), (41, 60), (7, 60), (300, 7), (64, 16)])
def test_a_tournament_gives_them_on_any_chunking(tmp_path, tournament, chunks):
    data = X if chunks is None else stored(tmp_path / "X.zarr", X, chunks)
    assert_like(distdeim.place(data, 20, **PLAIN), Dense(X, **PLAIN), 20)
    assert 2 < len(tournament) < 20


@pytest.mark.sampled(2)
@pytest.mark.parametrize("small", [False, True])
def test_the_defaults_do_not_depend_on_chunks_or_memory(tmp_path, request, small):
    if small:
        request.getfixturevalue("tournament")
    data = snapshots(5000, 180)
    first = distdeim.place(data, 12, solver="streaming")
    for chunks, memory in ((333, 180), "40MB"), ((5000, 13), None):
        path = stored(tmp_path / "X.zarr", data, chunks)
        net = distdeim.place(path, 12, solver="streaming", memory=memory)
        assert_array_equal(net.indices, first.indices)
        assert_allclose(net.curve, first.curve, 1e-6)
        readings = data[net.indices, :3]
        assert_allclose(net.predict(readings, True), first.predict(readings, True), 1e-6)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("grouped", [False, True])
def test_a_cluster_gives_them(tmp_path, tournament, client, grouped):
    group = np.arange(300) % 150 if grouped else None
    path, dense = stored(tmp_path / "X.zarr", X, (40, 60)), Dense(X, **PLAIN)
    for data in (path, X):
        net = distdeim.place(data, 8, **PLAIN, group=group, client=client)
        assert net.info["scheduler"] == "distributed"
        assert net.indices.tolist() == dense.greedy(8, group=group)
        assert net.score(path) == pytest.approx(distdeim.place(X, 8, **PLAIN, group=group).score(X))
    assert tournament


FORMS = {
    "dask": lambda: da.from_array(X, (70, 25)),
    "sparse": lambda: scipy.sparse.csr_array(X),
    "operator": lambda: scipy.sparse.linalg.aslinearoperator(X),
    "centred SVD": lambda: distdeim.svd(X, 40, center="rows"),
    "SVD with the mean in it": lambda: distdeim.svd(X, 60),
}


@pytest.mark.sampled(3)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_input_gives_them(form):
    assert_like(distdeim.place(FORMS[form](), 10, **PLAIN), Dense(X, **PLAIN), 10)


def test_a_stored_svd_gives_them_without_its_input(tmp_path):
    scale = X.std(axis=1)
    distdeim.svd(X, 40, center="rows", scale="rows", out=tmp_path / "svd.zarr")
    for _ in range(2):
        net = distdeim.place(tmp_path / "svd.zarr", 10, **PLAIN, out=tmp_path / "net.zarr")
        assert_like(net, Dense(X, **PLAIN, scale=scale), 10)


@pytest.mark.sampled(4)
@pytest.mark.parametrize("dtype", [np.complex128, np.float32])
@pytest.mark.parametrize("shape", [(300, 60), (50, 400)])
def test_other_types_and_more_snapshots_than_places_give_them(tournament, dtype, shape):
    data = snapshots(*shape, dtype=dtype)
    tolerance = 1e-5 if dtype == np.float32 else 1e-8
    assert_like(distdeim.place(data, 9, **PLAIN), Dense(data, **PLAIN), 9, data[:, :3], tolerance)


@pytest.mark.parametrize("scale", [None, "columns"])
@pytest.mark.parametrize("size", [1e-100, 1e100])
def test_the_units_do_not_matter(size, scale):
    net, usual = (distdeim.place(each, 8, scale=scale) for each in (X * size, X))
    assert_array_equal(net.indices, usual.indices)
    found = np.array(net.predict(NEW[net.indices] * size, True)) / size
    assert_allclose(found, usual.predict(NEW[net.indices], True), 1e-7)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("kind", ["cells", "some zero", "mass"])
def test_weights_scales_and_land_are_accounted_for(tournament, kind):
    data, weights = X.copy(), 1.0 + np.arange(300) % 7
    if kind == "mass":
        weights = mass_matrix(300)
    else:
        data[100:130], weights[200:] = np.nan, weights[200:] * (kind == "cells")
    net = distdeim.place(data, 10, **PLAIN, weights=weights, scale="rows")
    whole = weights.toarray() if kind == "mass" else weights
    dense = Dense(data, **PLAIN, weights=whole, scale=data.std(axis=1))
    assert_like(net, dense, 10)
    factors = np.sqrt(dense.W.diagonal())[:, None] / dense.scale * ~dense.land[:, None]
    error = np.nan_to_num(NEW - dense.predict(net.indices, NEW[net.indices]))
    expected = np.linalg.norm(factors * error) / np.linalg.norm(factors * (NEW - dense.mean))
    assert net.score(NEW) == pytest.approx(expected)


def test_snapshots_that_are_missing_throughout_are_left_out():
    data = np.insert(X, [3, 3, 40], np.nan, axis=1)
    net, usual = distdeim.place(data, 8), distdeim.place(X, 8)
    assert_array_equal(net.indices, usual.indices)
    assert_allclose(net.curve, usual.curve, 1e-7)


def test_the_default_estimate_is_that_of_the_prior_that_it_reports():
    data = snapshots(300, 24, noise=0.02)
    net = distdeim.place(data[:, :20], 25)
    used = {name: net.info[name] for name in ("modes", "noise", "power", "taper")}
    assert used["taper"] > 0
    readings = data[net.indices, 20:]
    assert_allclose(
        net.predict(readings), Dense(data[:, :20], **used).predict(net.indices, readings)
    )


def test_exchanges_lower_the_posterior_variance_and_leave_the_order_of_value():
    dense = Dense(X, **PLAIN)
    greedy, refined = (distdeim.place(X, 10, **PLAIN, refine=x) for x in (False, True))
    assert refined.info["power"] == 1
    assert dense.left(refined.indices) < 0.98 * dense.left(greedy.indices)
    others = np.setdiff1d(range(300), refined.indices)
    assert refined.indices.tolist() == dense.greedy(10, exclude=others)


def test_of_equal_rows_the_first_wins(tournament):
    data = np.tile(X[::6], (40, 1))
    assert distdeim.place(data, 8, **PLAIN).indices.max() < 50
    mirrored = symmetric_grid(15, 24) / np.arange(1, 25) @ np.linalg.qr(gaussian(40, 24)).Q.T
    mirrored = np.hstack([mirrored, -mirrored])
    net = distdeim.place(mirrored, 6, modes=24, noise=1e-6)
    assert net.indices.tolist() == Dense(mirrored, 24, 1e-6).greedy(6)


def test_smooth_snapshots_without_noise_are_rebuilt_to_many_digits(tournament):
    x, t = np.linspace(0, 1, 2000)[:, None], np.random.default_rng(0).random(150)
    data = np.exp(-20 * (x - t) ** 2)
    assert distdeim.place(data[:, :120], 25).score(data[:, 120:]) < 1e-6


def test_gains_that_fall_by_many_orders_still_choose_rightly(tournament):
    """The reference shrinks F itself, in extended precision."""
    data = np.linalg.qr(gaussian(400, 20)).Q * 0.45 ** np.arange(20) @ gaussian(20, 50, 1)
    U, s, _ = np.linalg.svd(data - data.mean(axis=1, keepdims=True), full_matrices=False)
    F, noise, expected = (U * s / 7)[:, :20].astype(np.longdouble), 1e-15, []
    for _ in range(18):
        own = (F**2).sum(axis=1) + noise
        expected.append(best := int((((F @ (F.T @ F)) * F).sum(axis=1) / own).argmax()))
        F = F - np.outer(F @ F[best], F[best]) / (own[best] + np.sqrt(own[best] * noise))
    assert distdeim.place(data, 18, modes=20, noise=noise).indices.tolist() == expected


@pytest.mark.parametrize("method", BASIS_METHODS)
def test_the_papers_methods_choose_from_as_many_modes_and_share_the_estimate(method):
    net = distdeim.place(X, 12, **PLAIN, method=method, b=4)
    U = np.linalg.svd(X - X.mean(axis=1, keepdims=True), full_matrices=False).U
    assert_array_equal(net.indices, serial.select(U, 12, 4, method))
    readings = NEW[net.indices]
    assert_allclose(net.predict(readings), Dense(X, **PLAIN).predict(net.indices, readings))
    assert net.curve.held_out[12] == pytest.approx(net.score(NEW), rel=0.3)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 30), st.integers(2, 25), st.integers(1, 8), st.integers(0, 99))
def test_any_small_matrix_gives_a_usable_network(rows, cols, count, seed):
    data, count = gaussian(rows, cols, seed), min(count, rows)
    net = distdeim.place(data, count)
    assert len(set(net.indices)) == count
    assert np.isfinite(net.predict(data[net.indices], return_std=True)).all()
    assert np.isfinite(net.curve).all(axis=None)
    modes = min(rows, cols - 1)
    plain = distdeim.place(data, count, modes=modes, noise=0.3)
    assert_like(plain, Dense(data, modes, 0.3), count, data, 1e-6)


@pytest.mark.slow
def test_a_large_network_stays_within_its_memory_and_reads_the_input_thrice(tmp_path):
    data = snapshots(120_000, 200)
    path = stored(tmp_path / "X.zarr", data, (4000, 200))
    distdeim.place(X, 3, out=tmp_path / "imports.zarr")
    options = {"memory": "48MB", "out": tmp_path / "net.zarr", "solver": "streaming"}
    net, peak = peak_of(lambda: distdeim.place(path, 30, **options))
    assert peak < 48e6 < data.nbytes / 3
    assert net.info["passes"] == 3
    usual = distdeim.place(data, 30, solver="streaming")
    assert_array_equal(net.indices, usual.indices)
    readings = data[net.indices, :40].copy()
    readings[3, 5] = np.nan
    found, expected = (each.predict(readings, return_std=True) for each in (net, usual))
    assert all(isinstance(each, da.Array) for each in found)
    assert_allclose(da.compute(*found), expected, 1e-6)
    assert net.score(path) == pytest.approx(usual.score(data))
