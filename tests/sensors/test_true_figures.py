"""Each figure that a network reports is true of fresh snapshots, or comes with a warning.

The tolerances are those of docs/explanation/accuracy.md.
"""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from distdeim import DistdeimWarning, InputError
from tests.sensors.fields import KINDS, covered, draw, errors_and_deviations, outages, placed, rms


def assert_true(net, new, snapshots):
    errors = errors_and_deviations(net, new)[0]
    true = np.linalg.norm(errors) / np.linalg.norm(new - net.mean[:, None])
    assert net.score(new) == pytest.approx(true, rel=1e-6, abs=1e-9)
    factor, least_coverage = (1.25, 0.88) if snapshots >= 100 else (2, 0.8)
    held_out = net.curve.held_out.iloc[-1]
    assert true < factor * held_out + 0.01
    assert held_out < 2 * factor * true + 0.01
    for name, dead in outages(net).items():
        assert covered(net, new, dead) > least_coverage, name


@pytest.mark.sampled(5)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("snapshots", "count"), [(15, 4), (30, 20), (120, 5), (200, 15)])
def test_ordinary_fields_get_true_figures_and_no_warning(kind, snapshots, count):
    past, new = draw(kind, 150, snapshots)
    net, messages = placed(past, count)
    assert not messages
    assert_true(net, new, snapshots)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(80))
def test_random_requests_get_true_figures_or_a_warning(seed):
    rng = np.random.default_rng(seed)
    kind, rows = rng.choice(KINDS), rng.choice([60, 300, 1200])
    snapshots, count = rng.choice([4, 20, 40, 100, 250]), rng.choice([2, 8, 20])
    past, new = draw(kind, rows, snapshots, seed)
    options = rng.choice(
        [{}, {"refine": False}, {"method": "qdeim"}, {"group": np.arange(rows) // 2}]
    )
    if rng.random() < 0.3:
        past = np.where(rng.random(past.shape) < 0.15, np.nan, past)
        options = options | {"gaps": "fill"}
    net, messages = placed(past, count, **options)
    if not messages:
        assert_true(net, new, snapshots)
    assert snapshots < 20 or "gaps" in options or not messages


@pytest.mark.sampled(7)
@pytest.mark.parametrize("snapshots", [2, 3, 4, 5, 9])
@pytest.mark.parametrize("kind", ["low rank", "noisy", "badly scaled"])
def test_very_few_snapshots_get_a_warning_and_deviations_of_the_size_of_the_field(kind, snapshots):
    past, new = draw(kind, 200, snapshots)
    with pytest.warns(DistdeimWarning, match=f"{snapshots} snapshots are too few"):
        net = distdeim.place(past, 5)
    for dead in outages(net).values():
        assert rms(errors_and_deviations(net, new, dead)[1]) < 10 * rms(new - net.mean[:, None])


def test_a_misleading_sensor_that_no_fold_has_tried_is_in_the_held_out_error():
    rng = np.random.default_rng(0)
    values = rng.choice([-1, 1], (3000, 1)) * rng.standard_normal(340)
    values += 0.1 * rng.standard_normal(values.shape)
    # The row has the largest share in the first mode, but as much noise again.
    values[1234] = 1.2 * values[1234] + rng.standard_normal(340)
    net = distdeim.place(values[:, :40], 1, modes=1, noise=0.1)
    assert net.indices.tolist() == [1234]
    assert net.curve.held_out[1] == pytest.approx(net.score(values[:, :40]), rel=0.1)
    assert covered(net, values[:, 40:]) > 0.85


@pytest.mark.parametrize(("modes", "count"), [(2, 2), (12, 30)])
def test_an_svd_with_too_few_modes_gets_a_warning(modes, count):
    svd = distdeim.svd(draw("decaying", 150, 100)[0], modes, center="rows")
    with pytest.warns(DistdeimWarning, match=rf"beyond the computed modes \(k={modes}\)"):
        distdeim.place(svd, count)


def test_very_uneven_noise_beyond_the_modes_gets_a_warning_whose_remedy_works():
    rng = np.random.default_rng(0)
    past, new = np.split(rng.lognormal(0, 1, (500, 1)) * rng.standard_normal((500, 600)), [400], 1)
    with pytest.warns(DistdeimWarning, match="pass scale='rows'"):
        distdeim.place(past, 5)
    net, messages = placed(past, 5, scale="rows")
    assert not messages
    assert covered(net, new) == pytest.approx(0.95, abs=0.03)


def test_constant_rows_lie_within_their_intervals():
    past, new = draw("decaying", 30, 250)
    past[::3] = new[::3] = 1.7
    assert covered(distdeim.place(past, 4), new, rows=slice(None, None, 3)) == 1


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    ("unit", "scale"), list(itertools.product([1e-160, 1e-140, 1e140, 1e160], [None, "rows"]))
)
def test_extreme_units_give_the_same_network_or_a_refusal(unit, scale):
    past, new = draw("decaying", 100, 40, fresh=5)
    if not 1e-145 < unit < 1e145:
        with pytest.raises(InputError, match=r"out of range|overflow"):
            distdeim.place(past * unit, 5, scale=scale)
        return
    net, usual = (distdeim.place(x, 5, scale=scale) for x in (past * unit, past))
    assert_array_equal(net.indices, usual.indices)
    assert_allclose(net.curve / [1, 1, unit, unit, unit], usual.curve, 1e-6)
    found = np.array(errors_and_deviations(net, new * unit, [0])) / unit
    assert_allclose(found, errors_and_deviations(usual, new, [0]), 1e-6, 1e-9)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("weight", [1e-200, 1e100])
def test_weights_in_extreme_units_are_refused(weight):
    with pytest.raises(InputError, match="Only their ratios matter"):
        distdeim.place(draw("decaying", 50, 20)[0], 3, weights=np.full(50, weight))


@pytest.mark.sampled(3)
@pytest.mark.parametrize("size", [30, 1, 0.1])
def test_single_precision_with_a_large_mean_gets_true_figures_or_a_warning(size):
    past, new = ((101325 + size * x).astype(np.float32) for x in draw("decaying", 150, 100))
    net, messages = placed(past, 8)
    assert size < 30 or not messages
    if not messages:
        assert_true(net, new.astype(float), 100)
