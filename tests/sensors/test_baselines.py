"""The errors in the units of the data, against the errors on fresh snapshots."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import distdeim
from distdeim.sensors.sites import Groups, Sites
from tests.sensors.fields import draw, rms

pytestmark = pytest.mark.filterwarnings("error::distdeim.DistdeimWarning")


def error_of(net, new, weights=1.0):
    errors = net.predict(new[net.indices]) - new
    return rms(np.sqrt(weights / np.mean(weights)).reshape(-1, 1) * errors)


@pytest.mark.parametrize("scale", [None, "rows"])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_three_errors_are_those_on_fresh_snapshots(scale, weighted):
    sizes = np.linspace(1, 30, 2000)[:, None]
    past, new = (sizes * each for each in draw("decaying", 2000, 200))
    weights = np.linspace(3, 0.1, 2000) if weighted else np.ones(2000)
    options = {"scale": scale, "weights": weights if weighted else None}
    net, rng = distdeim.place(past, 10, **options), np.random.default_rng(1)
    last = net.curve.iloc[-1]
    assert last.rms == pytest.approx(error_of(net, new, weights), rel=0.1)
    anomalies = np.sqrt(weights / weights.mean())[:, None] * (new - past.mean(axis=1)[:, None])
    assert last.rms_no_sensors == pytest.approx(rms(anomalies), rel=0.1)
    drawn = [
        distdeim.place(past, 10, include=rng.choice(2000, 10, False), **options) for _ in range(6)
    ]
    assert last.rms_random == pytest.approx(
        rms(np.array([error_of(x, new, weights) for x in drawn])), rel=0.15
    )
    score = net._score(new, None)
    assert_allclose(
        [*score.rms, *score.rms_no_sensors], [error_of(net, new, weights), rms(anomalies)]
    )


def test_each_variable_has_errors_in_its_own_units():
    values = np.hstack(draw("decaying", 600, 200))
    both = xr.Dataset({"t": (("x", "time"), values[::2]), "p": (("x", "time"), 1e4 * values[1::2])})
    past, new = both.isel(time=slice(200)), both.isel(time=slice(200, None))
    net = distdeim.place(past, 8, key=["t", "p"], scale="variables")
    last, errors = net.curve.iloc[-1], net.predict(new) - new
    for number, name in enumerate(both):
        assert last[f"rms_{name}"] == pytest.approx(rms(errors[name].values), rel=0.1)
        assert last[f"rms_{name}"] < last[f"rms_random_{name}"] < last[f"rms_no_sensors_{name}"]
        assert net._score(new, None).rms[number] == pytest.approx(rms(errors[name].values))


@pytest.mark.parametrize(
    ("sites", "allowed"),
    [
        (Sites(np.array([4]), np.array([0, 1, 5, 9])), [2, 3, 6, 7, 8]),
        (Sites(np.array([4]), only=np.array([1, 4, 7, 9])), [1, 7, 9]),
        (
            Sites(np.array([4]), np.array([2]), Groups.of(np.arange(10) // 2, np.empty(0, int))),
            [0, 6, 8],
        ),
    ],
)
def test_random_networks_keep_the_stations_and_take_every_allowed_site_equally(sites, allowed):
    rng = np.random.default_rng(0)
    drawn = np.array([sites.at_random(3, 10, rng) for _ in range(1500)])
    assert (drawn[:, 0] == 4).all()
    assert (drawn[:, 1] != drawn[:, 2]).all()
    found, counts = np.unique(drawn[:, 1:], return_counts=True)
    assert found.tolist() == allowed
    assert_allclose(counts, 3000 / len(allowed), 0.1)


@pytest.mark.parametrize("stored", ["in memory", "by time step", "wide"])
def test_sensors_outside_a_region_of_interest_have_their_own_noise(stored, tmp_path):
    rows, count = (150, 400) if stored == "wide" else (600, 400)
    past, new = draw("decaying", rows, count)
    region, noisy = np.arange(rows) < rows // 3, np.arange(rows) % 4 > 0
    rng = np.random.default_rng(0)
    past, new = (x + (noisy & ~region)[:, None] * rng.standard_normal(x.shape) for x in (past, new))
    solver = "incremental" if stored == "by time step" else "auto"
    net = distdeim.place(
        past, 4 if stored == "wide" else 8, weights=region, exclude=region, solver=solver
    )
    assert noisy[net.indices].sum() <= 1
    assert net.curve.rms.iloc[-1] == pytest.approx(error_of(net, new, 1.0 * region), rel=0.2)
