"""Rows that were hardly observed get no sensors, and their errors are reported."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from distdeim import DistdeimWarning
from tests.matrices import stored
from tests.sensors.fields import covered, draw, errors_and_deviations, placed, rms


def clouded(rows=450, snapshots=160, seen=0.06):
    """Return snapshots in which a third of the rows is rarely seen, fresh ones, and those rows."""
    past, new = draw("decaying", rows, snapshots)
    rare = np.arange(rows) % 3 == 0
    hidden = rare[:, None] & (np.random.default_rng(1).random(past.shape) > seen)
    hidden[np.arange(rows), np.arange(rows) % snapshots] = False
    return np.where(hidden, np.nan, past), new, rare


@pytest.mark.sampled(5)
@pytest.mark.parametrize(
    ("way", "options"),
    [
        ("snapshots", {}),
        ("snapshots", {"scale": "rows"}),
        ("snapshots", {"method": "qdeim"}),
        ("wide", {}),
        ("SVD", {}),
        ("stored SVD", {}),
    ],
)
def test_rarely_seen_rows_are_avoided_and_are_in_the_error(tmp_path, way, options):
    past, new, rare = clouded(150, 300) if way == "wide" else clouded()
    if "SVD" in way:
        np.save(tmp_path / "past.npy", past)
        out = tmp_path / "svd.zarr" if way == "stored SVD" else None
        svd = distdeim.svd(tmp_path / "past.npy" if out else past, 24, gaps="fill", out=out)
        net = placed(out or svd, 10)[0]
    else:
        net = placed(past, 10, gaps="fill", **options)[0]
    assert not rare[net.indices].any()
    assert 0.85 < net.curve.held_out[10] / net.score(new) < 1.6
    assert covered(net, new, rows=rare) > 0.8
    assert covered(net, new, rows=~rare) > 0.88


@pytest.mark.sampled(4)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("count", [5, 20])
def test_a_fill_with_as_many_modes_as_snapshots_gets_true_figures(dtype, count):
    past, new = draw("decaying", 500, 10)
    hidden = np.random.default_rng(0).random(past.shape) < 0.4
    net = placed(np.where(hidden, np.nan, past).astype(dtype), count, gaps="fill")[0]
    errors, std = errors_and_deviations(net, new)
    assert 0.8 < rms(std) / rms(errors) < 2.5
    assert 0.8 < net.curve.held_out[count] / net.score(new) < 1.6
    assert net.score(new) < 0.8


def test_an_error_that_lies_in_rarely_seen_rows_gets_a_warning():
    with pytest.warns(DistdeimWarning, match="rows that were rarely observed"):
        distdeim.place(clouded(150, 100)[0], 10, gaps="fill")


@pytest.mark.slow
def test_an_included_station_that_was_rarely_seen_is_not_trusted():
    past, new, _ = clouded()
    net, free = (
        placed(past, n, gaps="fill", include=x)[0] for n, x in [(13, [0, 3, 6]), (10, None)]
    )
    assert net.score(new) < 1.1 * free.score(new)


def test_a_scale_from_a_few_values_gets_a_warning():
    past = draw("decaying", 60, 40)[0]
    past[7, 2:] = np.nan
    assert any("in 1 of the rows" in x for x in placed(past, 3, gaps="fill", scale="rows")[1])


@pytest.mark.sampled(2)
@pytest.mark.parametrize("fate", ["not stored", "overwritten"])
def test_an_svd_whose_gaps_cannot_be_found_again_gets_a_warning(tmp_path, fate):
    past = clouded(90, 40, 0.3)[0]
    svd = distdeim.svd(past, 12, gaps="fill", center="rows", out=tmp_path / "svd.zarr")
    past[np.isnan(past)] = 0
    messages = placed(tmp_path / "svd.zarr" if fate == "not stored" else svd, 3)[1]
    assert any("cannot be read again" in message for message in messages)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(120, 40), (40, 120)])
@pytest.mark.parametrize("grouped", [False, True])
def test_chunks_and_a_cluster_do_not_change_the_network(
    tmp_path, tournament, client, shape, grouped
):
    past = clouded(*shape, 0.3)[0]
    past[5], past[:, 9] = np.nan, np.nan
    options = {"gaps": "fill", "group": np.arange(shape[0]) // 2 if grouped else None}
    usual = placed(past, 4, **options)[0]
    path = stored(tmp_path / "past.zarr", past, (25, 30))
    for data, where in ((da.from_array(past, (17, 25)), None), (path, client)):
        net, messages = placed(data, 4, **options, client=where)
        assert not any("cannot be read again" in message for message in messages)
        assert_array_equal(net.indices, usual.indices)
        assert_allclose(net.curve, usual.curve, 1e-4)
