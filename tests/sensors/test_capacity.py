"""Sensors that cannot fit are refused before any work, and ``tol`` stops where memory ends."""

import dask.array as da
import numpy as np
import pytest

import distdeim
from distdeim import DistdeimWarning, InputError
from distdeim.api.preprocessed import PreprocessedMatrix
from distdeim.sensors.validation import Trial
from tests.matrices import gaussian

ROWS = np.arange(40)


def unreadable(block):
    raise AssertionError("The snapshots were read.")


def forbidden(*arguments):
    raise AssertionError("Work was done.")


@pytest.mark.sampled(5)
@pytest.mark.parametrize(
    ("options", "fitting"),
    [
        ({}, 40),
        ({"method": "qdeim"}, 40),
        ({"exclude": ROWS >= 6}, 6),
        ({"cost": np.where(ROWS < 7, 1, np.nan)}, 7),
        ({"cost": 1.0 + ROWS, "budget": 10}, 4),
        ({"cost": 1.0 + ROWS, "budget": 13, "include": [9]}, 3),
        ({"group": ROWS // 5}, 8),
        ({"quota": (ROWS % 3, 2)}, 6),
        ({"quota": (ROWS < 20, 1), "cost": 1.0 + ROWS, "budget": 45}, 3),
    ],
)
def test_too_many_sensors_are_refused_unread_with_a_count_that_fits(options, fitting):
    snapshots = gaussian(40, 20)
    lazy = da.from_array(snapshots, 10).map_blocks(unreadable, meta=snapshots[:0, :0])
    with pytest.raises(InputError, match=f"^Only {fitting} sensors fit .* Pass count={fitting}"):
        distdeim.place(lazy, fitting + 1, **options)
    assert len(distdeim.place(snapshots, fitting, **options)) == fitting


def test_more_sensors_than_rows_with_data_are_refused_before_any_validation(monkeypatch):
    snapshots = np.where(ROWS[:, None] < 10, gaussian(40, 20), np.nan)
    with pytest.warns(DistdeimWarning, match="Left out"):
        svd = distdeim.svd(snapshots, 5, center="rows")
    monkeypatch.setattr(Trial, "of", forbidden)
    monkeypatch.setattr(PreprocessedMatrix, "singular_vectors", forbidden)
    for given in (snapshots, svd):
        with pytest.raises(InputError, match="Only 10 sensors fit"):
            distdeim.place(given, 11)


def test_with_tol_a_count_above_the_rows_is_only_a_limit():
    assert len(distdeim.place(gaussian(40, 3) @ gaussian(3, 30, 1), 10_000, tol=0.01)) == 3


@pytest.mark.sampled(2)
@pytest.mark.parametrize("count", [None, 400])
def test_tol_gives_the_most_sensors_that_fit_in_memory_with_a_warning(count):
    snapshots = gaussian(600, 40)
    with pytest.warns(DistdeimWarning, match="above tol=0.01.* Raise memory"):
        net = distdeim.place(snapshots, count, tol=0.01, memory="6MiB")
    assert len(net) > 32
    with pytest.raises(InputError, match="Raise memory"):
        distdeim.place(snapshots, len(net) + 1, memory="6MiB")
