"""The sketch of a centred, scaled or weighted matrix uses single precision where that is safe."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import distdeim
from distdeim.linalg import solvers
from tests import serial
from tests.api.checks import centred, dense, relative
from tests.api.test_counts import watched
from tests.api.test_two_passes import SKETCH, picks, plain_two_passes
from tests.matrices import stored, with_spectrum

K = 10
#: Its entries are near 1.
ANOMALIES = 400 * with_spectrum(2500, 90, 1 / np.arange(1, 91))
SIDES = ["rows", "columns"]


@pytest.fixture(autouse=True)
def single(monkeypatch):
    """Let small matrices take the way of large ones."""
    monkeypatch.setattr(solvers, "_FEWEST_IN_SINGLE", 0)


def with_means(anomalies, center, size):
    """Add another mean of about this size to each row, or to each column."""
    shape = (len(anomalies), 1) if center == "rows" else (1, anomalies.shape[1])
    return anomalies + size * np.random.default_rng(1).uniform(0.5, 1.5, shape)


def cell_sizes(rows):
    return np.random.default_rng(2).uniform(0.2, 3, rows)


def route(result):
    return result.info["precision"], result.info["passes"]


def assert_matches_numpy(found, values, center=None, scale=None, weights=None):
    """The picks are those of the scheme in double precision, and the core is the best for them."""
    plain = centred(dense(values), center)
    factors = np.ones(plain.shape)
    if scale:
        factors /= plain.std(axis=int(scale == "rows"), keepdims=True)
    if weights is not None:
        factors *= np.sqrt(weights / weights.max())[:, None]
    B = plain * factors
    B, factors = B / np.abs(B).max(), factors / np.abs(B).max()
    tall = len(B) > B.shape[1]
    expected = plain_two_passes(B if tall else B.T, K, K, "block-qr")
    assert picks(found) == (expected if tall else expected[::-1])
    C, R = dense(found.C), dense(found.R)
    size = np.abs(plain).max()
    assert_allclose(C, plain[:, found.cols], 1e-7, 1e-6 * size)
    assert_allclose(R, plain[found.rows], 1e-7, 1e-6 * size)
    best = serial.cur_error(B, found.rows, found.cols, "fro")
    assert found.error("fro") == pytest.approx(best, rel=1e-3)
    if best > 1e-4:  # Below this, the product of the factors loses digits.
        assert relative(B - C @ found.M @ R * factors, B) == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("center", SIDES)
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(
    ("dtype", "mean"), [("f4", 280), ("f4", 1e5), ("f8", 1e5), ("f8", 1e9), ("i2", 1e4)]
)
def test_a_large_mean_comes_off_before_the_rounding(center, wide, dtype, mean):
    anomalies = (ANOMALIES.T if wide else ANOMALIES) * (100 if dtype == "i2" else 1)
    values = with_means(anomalies, center, mean).astype(dtype)
    found = distdeim.cur(values, K, center=center, **SKETCH)
    assert route(found) == ("single", 2)
    assert_allclose(found.mean, dense(values).mean(axis=int(center == "rows")), 1e-13)
    assert_matches_numpy(found, values, center)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(
    ("center", "scale", "weighted", "passes"),
    [
        (None, None, True, 2),
        (None, "columns", False, 3),
        ("rows", None, True, 3),
        ("rows", "rows", False, 3),
        ("columns", "columns", True, 3),
        ("columns", "rows", True, 4),
    ],
)
def test_scales_and_weights_keep_single_precision(dtype, wide, center, scale, weighted, passes):
    values = with_means(ANOMALIES.T if wide else ANOMALIES, center, 1e5 if center else 0)
    values = values.astype(dtype)
    weights = cell_sizes(len(values)) if weighted else None
    options = {"center": center, "scale": scale, "weights": weights}
    found = distdeim.cur(values, K, **options, **SKETCH)
    assert route(found) == ("single", passes)
    assert_matches_numpy(found, values, **options)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(
    ("unit", "weight", "expected"),
    [
        (1, 1e10, ("single", 2)),
        (1, 1e28, ("mixed", 2)),
        (1, 1e-28, ("mixed", 2)),
        (1, 1e90, ("double", 2)),
        (1, 1e-90, ("double", 2)),
        (1e30, 1e28, ("double", 3)),
        (1e-30, 1e-28, ("double", 3)),
    ],
)
def test_weights_beyond_single_precision_get_double(wide, unit, weight, expected):
    values = (unit * (ANOMALIES.T if wide else ANOMALIES)).astype(np.float32)
    weights = weight * cell_sizes(len(values))
    found = distdeim.cur(values, K, weights=weights, **SKETCH)
    assert route(found) == expected
    assert_matches_numpy(found, values, weights=weights)


@pytest.mark.parametrize("wide", [False, True])
def test_rows_of_negligible_weight_may_hold_any_value(wide):
    values = (ANOMALIES.T if wide else ANOMALIES).astype(np.float32)
    weights = cell_sizes(len(values))
    values[::7], weights[::7], weights[1::7] = 1e36, 0, 1e-85
    found = distdeim.cur(values, K, weights=weights, **SKETCH)
    assert route(found) == ("single", 2)
    B = values * np.sqrt(weights)[:, None]
    assert weights[found.rows].min() > 0.1
    assert found.error("fro") == pytest.approx(serial.cur_error(B, found.rows, found.cols, "fro"))


@pytest.mark.parametrize("center", SIDES)
@pytest.mark.parametrize(
    ("anomalies", "unit", "expected"),
    [
        (with_spectrum(2500, 90, np.logspace(0, -30, 90)), 1, ("mixed", 2)),
        (with_spectrum(2500, 90, np.logspace(0, -70, 90)), 1, ("double", 3)),
        (ANOMALIES, 1e60, ("double", 3)),
        (ANOMALIES, 1e-60, ("double", 3)),
        (with_spectrum(2500, 90, 1 / np.arange(1, 91), dtype=complex), 1, ("double", 2)),
    ],
    ids=["falling", "steep", "huge", "tiny", "complex"],
)
def test_what_single_precision_cannot_resolve_is_centred_in_double(
    center, anomalies, unit, expected
):
    values = unit * with_means(anomalies, center, 1)
    found = distdeim.cur(values, K, center=center, **SKETCH)
    assert route(found) == expected
    assert_matches_numpy(found, values, center)


@pytest.mark.parametrize(("size", "expected"), [(30, ("mixed", 2)), (1e5, ("double", 3))])
def test_a_first_row_far_from_the_column_means_spoils_nothing(size, expected):
    values = with_means(ANOMALIES, "columns", size)
    values[0] = 0
    found = distdeim.cur(values, K, center="columns", **SKETCH)
    assert route(found) == expected
    assert_matches_numpy(found, values, "columns")


@pytest.mark.parametrize("center", SIDES)
def test_missing_rows_and_columns_stay_out_of_the_sketch(monkeypatch, center):
    values = with_means(ANOMALIES, center, 280).astype(np.float32)
    values[[0, 1, 77, 2499]] = values[:, 5] = np.nan
    with pytest.warns(distdeim.DistdeimWarning, match="Left out"):
        found = distdeim.cur(values, K, center=center, **SKETCH)
    monkeypatch.undo()
    with pytest.warns(distdeim.DistdeimWarning, match="Left out"):
        precise = distdeim.cur(values, K, center=center, **SKETCH)
    assert (route(found), route(precise)) == (("single", 3), ("double", 3))
    assert picks(found) == picks(precise)
    assert_allclose(found.mean, precise.mean, 1e-13)
    assert found.bound == pytest.approx(precise.bound, rel=0.2)
    assert found.error("fro") == pytest.approx(precise.error("fro"), rel=1e-4)


@pytest.mark.parametrize("center", SIDES)
@pytest.mark.parametrize("row", [0, 2499])
def test_centring_does_not_hide_a_fault(center, row):
    values = ANOMALIES.copy()
    values[row, 7] = np.inf
    with pytest.raises(distdeim.InputError, match=f"at row {row}, column 7"):
        distdeim.cur(values, K, center=center, **SKETCH)


@pytest.mark.parametrize(("center", "passes"), [("rows", 2), ("columns", 2.04)])
def test_a_store_gives_the_picks_of_the_array(tmp_path, center, passes):
    values = with_means(ANOMALIES, center, 280).astype(np.float32)
    array, reads = watched(tmp_path, values, (100, 90))
    found = distdeim.cur(array, K, center=center, **SKETCH)
    assert route(found) == ("single", passes)
    assert reads() == pytest.approx(passes)
    assert_matches_numpy(found, values, center)


def test_means_too_long_for_memory_are_stored_on_the_way(tmp_path):
    values = (with_spectrum(300_000, 24, 1e3 / np.arange(1, 25)) + 280).astype(np.float32)
    path = stored(tmp_path / "A", values, (2000, 24), compressors=None)
    found = distdeim.cur(path, 2, center="rows", memory="16MiB", **SKETCH)
    assert not isinstance(found.mean, np.ndarray)
    assert found.info["precision"] != "double"
    assert_allclose(found.mean, dense(values).mean(axis=1), 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"center": "columns"}, {"center": "rows", "scale": "rows"}])
def test_workers_give_the_picks_of_threads(tmp_path, cluster, options):
    values = with_means(ANOMALIES, options["center"], 280).astype(np.float32)
    path = stored(tmp_path / "A", values, (100, 90))
    found = distdeim.cur(path, K, client=cluster.scheduler_address, **options, **SKETCH)
    assert (found.info["precision"], found.info["scheduler"]) == ("single", "distributed")
    assert_matches_numpy(found, values, **options)
