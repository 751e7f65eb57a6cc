"""What is chosen and promised from held-out snapshots holds on new ones."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from distdeim import DistdeimWarning
from tests.matrices import gaussian
from tests.sensors.plain import Dense, flat, snapshots

pytestmark = pytest.mark.filterwarnings(
    "ignore:Left out", "error:The held-out", "error:The readings"
)


def coverage(net, new, readings=None):
    field, std = net.predict(new[net.indices] if readings is None else readings, return_std=True)
    return np.mean(np.abs(field - new) <= 1.96 * std)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_curve_is_that_of_plain_cross_validation(dtype):
    X, options = snapshots(120, 40, dtype=dtype), {"modes": 12, "noise": 1e-3}
    errors, total = np.zeros(6), 0
    for fold in range(5):
        held = np.arange(40) // 4 % 5 == fold
        dense = Dense(X[:, ~held], **options)
        rows, new = dense.greedy(6), X[:, held]
        total += np.linalg.norm(new - dense.mean) ** 2
        for count in range(1, 7):
            found = dense.predict(rows[:count], new[rows[:count]])
            errors[count - 1] += np.linalg.norm(new - found) ** 2
    net = distdeim.place(X, 6, **options, stretches=10)
    assert_allclose(net.curve.held_out, np.sqrt(errors / total))


@pytest.mark.sampled(4)
@pytest.mark.parametrize(
    ("rows", "cols", "count", "noise"),
    [(300, 30, 10, 0.05), (300, 30, 40, 0.05), (6000, 400, 15, 0.3), (40, 900, 8, 0.02)],
)
def test_the_error_and_its_bars_hold_on_new_snapshots(rows, cols, count, noise):
    X, new = np.split(snapshots(rows, cols + 300, noise=noise), [cols], axis=1)
    net = distdeim.place(X, count)
    assert 0.95 < net.curve.held_out[count] / net.score(new) < 1.4
    assert 0.93 < coverage(net, new) < 0.985
    readings = new[net.indices]
    readings[::2] = np.nan
    assert 0.9 < coverage(net, new, readings) < 0.995


def test_the_bars_hold_for_each_variable_and_beyond_the_modes_of_a_short_svd():
    whole = np.vstack([snapshots(200, 500), 1e4 * snapshots(200, 500, seed=7, noise=0.3)])
    net = distdeim.place(distdeim.svd(whole[:, :200], 12, center="rows", scale="rows"), 12)
    field, std = net.predict(whole[net.indices, 200:], return_std=True)
    inside = np.abs(field - whole[:, 200:]) <= 1.96 * std
    assert all(0.87 < part.mean() < 0.99 for part in np.split(inside, 2))


def test_the_rank_and_the_noise_of_a_known_field_are_found():
    X = gaussian(4000, 6) @ gaussian(6, 150, 1) + 0.5 * gaussian(4000, 150, 2)
    info = distdeim.place(X, 20).info
    assert info["modes"] == 6
    assert 0.25 / 2 < info["noise"] < 0.25 * 2


def test_given_noise_is_in_the_curve_and_the_bars():
    X, new = np.split(snapshots(300, 500, noise=0), [200], axis=1)
    net = distdeim.place(X, 30, noise=0.5**2, refine=True)
    readings = new[net.indices] + 0.5 * gaussian(30, 300, 9)
    error = np.linalg.norm(net.predict(readings) - new) / np.linalg.norm(new - net.mean[:, None])
    assert net.curve.held_out[30] == pytest.approx(error, rel=0.1)
    assert 0.92 < coverage(net, new, readings) < 0.98


def test_readings_in_other_units_or_another_order_get_a_warning():
    X = snapshots(300, 100, noise=0.01)
    net = distdeim.place(X, 30)
    for readings in (X[net.indices] + 273, X[np.sort(net.indices)]):
        with pytest.warns(DistdeimWarning, match="Check their units and order"):
            net.predict(readings)


def test_a_field_that_changes_slowly_gets_a_warning_whose_remedy_works():
    steps = np.arange(700)
    slow = gaussian(120, 700) @ np.exp(-(((steps[:, None] - steps) / 12) ** 2))
    X, future = np.split(gaussian(300, 120, 1) / np.arange(1, 121) ** 0.7 @ slow, [250], axis=1)
    with pytest.warns(DistdeimWarning, match="pass stretches=5"):
        flattered = distdeim.place(X, 30)
    assert flattered.curve.held_out[30] < 0.6 * flattered.score(future)
    net = distdeim.place(X, 30, stretches=5)
    assert net.curve.held_out[30] == pytest.approx(net.score(future), rel=0.2)
    assert 0.85 < coverage(net, future) < 0.99


@pytest.mark.sampled(3)
@pytest.mark.parametrize("tol", [0.4, 0.2, 0.1])
def test_tol_stops_at_the_first_count_that_reaches_it(tol):
    X, new = np.split(snapshots(300, 400), [200], axis=1)
    net = distdeim.place(X, tol=tol)
    assert net.curve.held_out.iloc[-1] <= tol < net.curve.held_out.iloc[:-1].min()
    assert 0.75 * tol < net.score(new) < 1.05 * tol


def test_a_tol_out_of_reach_gives_the_cap_and_a_warning():
    with pytest.warns(DistdeimWarning, match="with 5 sensors, above tol=0.01. Raise tol, or count"):
        assert len(distdeim.place(snapshots(), 5, tol=0.01)) == 5


@pytest.mark.slow
def test_scattered_gaps_are_filled_and_left_out_of_the_score():
    X, new = np.split(snapshots(300, 200), 2, axis=1)
    cloudy, later = (np.where(gaussian(300, 100, n) > 1, np.nan, x) for n, x in enumerate([X, new]))
    net = distdeim.place(cloudy, 15, gaps="fill")
    assert net.score(new) < 1.1 * distdeim.place(X, 15).score(new)
    error = np.nansum((later - net.predict(later[net.indices])) ** 2)
    assert net.score(later) ** 2 == pytest.approx(error / np.nansum((later.T - net.mean) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(("count", "greedy"), [(20, 0.60), (50, 0.48)])
def test_another_run_of_air_temperature_is_rebuilt_better_than_by_plain_greedy(data, count, greedy):
    def run(number):
        with xr.open_dataset(
            data / f"TREFHT.B06.{number}.atm.1890-1999ANN.nc", decode_times=False
        ) as x:
            return flat(x.TREFHT)

    net, new = distdeim.place(np.hstack([run(57), run(59)]), count), run(60)
    assert net.score(new) < greedy - 0.01
    assert 0.92 < coverage(net, new) < 0.98


@pytest.mark.parametrize("width", [10, 40])
def test_sensors_outside_a_region_of_interest_are_judged_honestly(width):
    X, new = np.split(snapshots(300, 400), [150], axis=1)
    region = (np.arange(300) >= 40) & (np.arange(300) < 40 + width)
    net = distdeim.place(X, 5, weights=region, exclude=region)
    assert_array_equal(net.weights, region)
    assert net.curve.held_out[5] == pytest.approx(net.score(new), rel=0.15)
    with pytest.warns(DistdeimWarning, match="rows of almost no weight"):
        distdeim.place(distdeim.svd(X, 9, center="rows", weights=region), 5, exclude=region)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("share", [0.5, 0.7])
def test_filled_gaps_do_not_flatter_the_error(share):
    X, new = np.split(snapshots(300, 200), 2, axis=1)
    cloudy = np.where(np.random.default_rng(0).random(X.shape) < share, np.nan, X)
    net = distdeim.place(cloudy, 20, gaps="fill")
    assert 0.9 < net.curve.held_out[20] / net.score(new) < 1.6
    assert 0.85 < coverage(net, new) < 0.995
