"""``cur(tol=...)``."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distdeim
from distdeim import DistdeimWarning, InputError
from tests import serial
from tests.matrices import gaussian, stored, with_spectrum
from tests.skeleton.cases import decaying, indices, problems, pulses, values

FAST = decaying(400, 160, 1e-20)
SLOW = with_spectrum(400, 160, 1 / np.arange(1, 161))


def lowest_plain_rank(matrix, tol, b, **options):
    ranks = [*range(b, min(matrix.shape), b), min(matrix.shape)]
    return next(k for k in ranks if distdeim.cur(matrix, k, b, **options).error("fro") <= tol)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("svd", ["exact", "streaming"])
@pytest.mark.parametrize(
    ("matrix", "tol"),
    [(FAST, 1e-2), (FAST, 1e-10), (SLOW, 0.3), (SLOW, 0.1)],
    ids=["fast", "fast and tiny", "slow", "slow and long"],
)
def test_the_rank_is_at_most_a_block_above_the_lowest_that_would_do(matrix, tol, svd):
    found = distdeim.cur(matrix, b=10, tol=tol, svd=svd)
    error = serial.cur_error(matrix, *indices(found), "fro")
    assert error <= tol
    assert found.error("fro") == pytest.approx(error, rel=1e-4)
    assert found.info["k"] == len(found.rows) <= lowest_plain_rank(matrix, tol, 10, svd=svd) + 10


@pytest.mark.sampled(3)
@pytest.mark.parametrize("method", [*serial.METHODS, "pivoted-qr"])
def test_with_an_exact_svd_it_is_plain_cur_at_the_lowest_rank(method):
    matrix = decaying(150, 70, 1e-7)
    found = distdeim.cur(matrix, b=8, tol=2e-4, method=method)
    plain = distdeim.cur(
        matrix, lowest_plain_rank(matrix, 2e-4, 8, method=method), 8, method=method
    )
    assert indices(found) == indices(plain)
    assert found.eta == (None if plain.eta is None else pytest.approx(plain.eta))
    for k, error in found.info["errors_by_rank"]:
        assert error == pytest.approx(distdeim.cur(matrix, k, 8, method=method).error("fro"), 1e-5)


@pytest.mark.slow
@settings(max_examples=12)
@given(problems(), st.sampled_from(["block-qr", "adaptive-qr", "pivoted-qr"]), st.floats(0.3, 0.9))
def test_it_is_met_on_any_chunking(problem, method, tol):
    matrix, pieces, center = problem
    found = distdeim.cur(matrix, tol=tol, method=method, center=center)
    assert serial.cur_error(values(matrix, center), *indices(found), "fro") <= tol
    assert indices(distdeim.cur(pieces, tol=tol, method=method, center=center)) == indices(found)


def test_one_pass_measures_many_ranks(tmp_path):
    found = distdeim.cur(stored(tmp_path / "A.zarr", SLOW, (50, 160)), b=2, tol=0.15)
    ranks = [rank for rank, _ in found.info["errors_by_rank"]]
    assert ranks == list(range(2, len(found.rows) + 1, 2))
    assert len(ranks) > 24
    assert found.info["passes"] <= 12


def test_k_is_the_cap_and_a_miss_is_a_warning():
    with pytest.warns(DistdeimWarning, match=r"is 0\.\d+ at k=47, above tol=0.01. Raise k"):
        found = distdeim.cur(SLOW, 47, tol=0.01)
    assert indices(found) == indices(distdeim.cur(SLOW, 47))
    assert len(distdeim.cur(FAST, 47, tol=0.1).rows) < 47


def test_refining_may_make_up_for_a_miss():
    matrix = pulses(300, 100)
    tol = 0.95 * distdeim.cur(matrix, 10).error("fro")
    assert distdeim.cur(matrix, 10, tol=tol, refine=True).error("fro") <= tol


@pytest.mark.parametrize("method", ["block-qr", "pivoted-qr"])
def test_it_ends_at_the_numerical_rank(method):
    matrix = gaussian(200, 33) @ gaussian(33, 120, 1)
    assert len(distdeim.cur(matrix, tol=1e-10, method=method).rows) == 33
    with pytest.warns(DistdeimWarning, match="at k=33, above tol=1e-30. The numerical rank"):
        distdeim.cur(matrix, tol=1e-30, method=method)


def test_a_given_svd_is_the_cap():
    shared = distdeim.svd(SLOW, 45)
    found = distdeim.cur(SLOW, tol=0.25, svd=shared)
    assert indices(found) == indices(distdeim.cur(SLOW, tol=0.25))
    with pytest.warns(DistdeimWarning, match="at k=45.* The SVD has no more vectors"):
        distdeim.cur(SLOW, tol=0.01, svd=shared)


def test_the_highest_rank_that_fits_in_memory_is_returned():
    matrix = gaussian(500, 400)
    with pytest.warns(DistdeimWarning, match="A higher rank does not fit. Raise memory"):
        found = distdeim.cur(matrix, tol=0.01, memory="4MiB")
    assert found.error("fro") == pytest.approx(serial.cur_error(matrix, *indices(found), "fro"))
    assert found.info["plan"]["working_bytes"] <= 4 * 2**20


def test_exclusions_that_rule_out_a_high_rank_do_not_rule_out_a_low_one():
    matrix = FAST.copy()
    matrix[15:300] = 0
    found = distdeim.cur(matrix, b=5, tol=0.5, exclude_rows=range(300, 400))
    assert found.error("fro") <= 0.5
    assert found.rows.max() < 15


@pytest.mark.parametrize("tol", [0, 1, -0.1, float("nan"), "0.1", True])
def test_a_tolerance_must_lie_between_zero_and_one(tol):
    with pytest.raises(InputError, match="above 0 and below 1"):
        distdeim.cur(FAST, tol=tol)


def test_k_or_tol_is_needed():
    with pytest.raises(InputError, match="Neither k nor tol"):
        distdeim.cur(FAST)
