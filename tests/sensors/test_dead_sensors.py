"""The prediction intervals hold whichever sensors are dead."""

import dataclasses
import itertools
import pickle
import tarfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import distdeim
from distdeim import DistdeimWarning
from tests.sensors.fields import covered, draw, errors_and_deviations, outages, rms
from tests.sensors.plain import Dense, snapshots


@pytest.mark.parametrize("phases", [False, True])
def test_every_pattern_of_five_sensors_has_intervals_of_the_right_width(phases):
    past, new = draw("low rank", 100, 200)
    if phases:
        past, new = (x * np.exp(1j * np.arange(100))[:, None] for x in (past, new))
    net = distdeim.place(past, 5)
    for size in range(1, 6):
        for dead in itertools.combinations(range(5), size):
            errors, std = errors_and_deviations(net, new, dead)
            assert 0.9 < np.mean(errors <= 1.96 * std) < 0.99
            assert rms(std) == pytest.approx(rms(errors), rel=0.2)


def test_a_dead_sensor_that_the_others_replace_does_not_widen_the_intervals():
    past, new = draw("low rank", 100, 100)
    assert errors_and_deviations(distdeim.place(past, 12), new, [0, 3])[1].max() < 1e-5


@pytest.mark.sampled(3)
@pytest.mark.parametrize("kind", ["pulse", "smooth", "decaying"])
def test_large_outages_of_a_dense_network_have_intervals_of_the_right_width(kind):
    past, new = draw(kind, 200, 200)
    net = distdeim.place(past, 36)
    for name in ("one side", "all but one", "all"):
        errors, std = errors_and_deviations(net, new, outages(net)[name])
        assert np.mean(errors <= 1.96 * std) > 0.88
        assert 0.7 < rms(std) / rms(errors) < 3


@pytest.mark.parametrize("dtype", [float, complex])
def test_what_dead_sensors_add_is_that_of_plain_cross_validation(dtype):
    X, options = snapshots(80, 40, dtype=dtype), {"modes": 12, "noise": 1e-3}
    net = distdeim.place(X, 6, **options, stretches=10)
    rows, dead, whole = net.indices, [1, 4], Dense(X, **options)
    living, added = np.delete(rows, dead), np.zeros(80)
    for fold in range(5):
        held = np.arange(40) // 4 % 5 == fold
        readings = X[rows][:, held]
        imputed = readings.copy()
        imputed[dead] = Dense(X[:, ~held], **options).predict(living, X[living][:, held])[
            rows[dead]
        ]
        change = whole.predict(rows, readings) - whole.predict(rows, imputed)
        added += (np.abs(change) ** 2).sum(axis=1) / 40
    complete, reduced = (errors_and_deviations(net, X[:, :1], x)[1][:, 0] for x in ([], dead))
    assert_allclose(reduced**2 - complete**2, added, 1e-6)


def test_many_patterns_at_once_give_what_each_gives_alone_also_after_storing(tmp_path):
    past, new = draw("badly scaled", 100, 60, fresh=12)
    net = distdeim.place(past, 8, scale="rows")
    net.save(tmp_path / "net.zarr")
    readings = np.where(np.random.default_rng(0).random((8, 12)) < 0.3, np.nan, new[net.indices])
    alone = np.transpose([net.predict(column, return_std=True)[1] for column in readings.T])
    for each in (net, distdeim.load(tmp_path / "net.zarr"), pickle.loads(pickle.dumps(net))):
        assert_allclose(each.predict(readings, return_std=True)[1], alone)


def test_a_network_without_folds_falls_back_on_the_posterior_with_a_warning():
    past, new = draw("low rank", 100, 200)
    net = distdeim.place(past, 5)
    net._estimator = dataclasses.replace(net._estimator, folds=None)
    with pytest.warns(DistdeimWarning, match="not cross-validated"):
        assert 0.9 < covered(net, new, [0]) < 0.99


@pytest.mark.filterwarnings("error")
def test_a_released_network_warns_only_of_deviations_with_dead_sensors(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "fixtures" / "networks.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    net = distdeim.load(tmp_path / "network.zarr")
    readings = net.mean[net.indices]
    complete = net.predict(readings, return_std=True)[1]
    readings[0] = np.nan
    assert_allclose(net.predict(readings), net.mean)
    with pytest.warns(DistdeimWarning, match="An earlier release"):
        assert rms(net.predict(readings, return_std=True)[1]) > rms(complete)
