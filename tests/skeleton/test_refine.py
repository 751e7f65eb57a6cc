"""``cur(refine=True)``."""

import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distdeim
from distdeim.selection.refinement import Barrier
from distdeim.skeleton import refinement
from distdeim.skeleton.core import Skeleton
from tests import serial
from tests.matrices import gaussian, orthonormal, stored
from tests.skeleton.cases import chunked, decaying, indices, problems, pulses, values


@pytest.mark.slow
def test_jester_beats_every_published_error(data):
    with open(data / "published.csv") as file:
        lines = [line for line in csv.DictReader(file) if line["matrix"] == "jester"]
    ratings, ratios = np.load(data / "jester_14116x100.npz")["A"], []
    shared = distdeim.svd(ratings, 50, center="columns")
    for k in range(5, 55, 5):
        best = min(float(line["relative_error"]) for line in lines if int(line["k"]) == k)
        ratios.append(distdeim.cur(ratings, k, 5, svd=shared, refine=True).error(2) / best)
    assert max(ratios) < 1
    assert np.exp(np.mean(np.log(ratios))) < 0.85


@pytest.mark.slow
@settings(max_examples=20)
@given(problems(), st.integers(1, 14), st.sampled_from(["block-qr", "deim", "pivoted-qr"]))
def test_it_is_never_worse_and_does_not_depend_on_chunking(problem, k, method):
    matrix, pieces, center = problem
    plain = distdeim.cur(matrix, k, 4, method=method, center=center)
    found = distdeim.cur(matrix, k, 4, method=method, center=center, refine=True)
    before, after = (
        serial.cur_error(values(matrix, center), *indices(each), "fro") for each in (plain, found)
    )
    assert after < before or indices(found) == indices(plain)
    assert found.info["start_error"] == pytest.approx(before, rel=1e-6)
    assert found.error("fro") == pytest.approx(after, rel=1e-6)
    again = distdeim.cur(pieces, k, 4, method=method, center=center, refine=True)
    assert indices(again) == indices(found)


@pytest.mark.sampled(4)
@pytest.mark.parametrize("k", [8, 36])
@pytest.mark.parametrize("dtype", [float, complex])
def test_it_gains_on_a_smooth_field_also_where_squares_cancel(k, dtype):
    matrix = pulses(700, 300) * (np.exp(5j * np.linspace(0, 1, 300)) if dtype is complex else 1)
    plain, found = (distdeim.cur(matrix, k, refine=flag) for flag in (False, True))
    for norm in (2, "fro"):
        assert found.error(norm) < 0.9 * plain.error(norm)
    assert k == 8 or found.error("fro") < 1e-8


def test_a_proposal_that_loses_on_the_matrix_is_dropped(monkeypatch):
    matrix, propose = pulses(200, 90), refinement.propose

    def poor(*arguments, **options):
        proposal = propose(*arguments, **options)
        return refinement.Refinement(
            proposal.start, proposal.start_error, Skeleton(*[np.arange(6)] * 2)
        )

    monkeypatch.setattr(refinement, "propose", poor)
    plain, found = (distdeim.cur(matrix, 6, refine=flag) for flag in (False, True))
    assert indices(found) == indices(plain)
    assert found.eta == plain.eta
    np.testing.assert_array_equal(found.M, plain.M)


@pytest.mark.parametrize("shape", [(150, 60), (60, 150)])
def test_eta_and_the_bound_are_those_of_the_refined_indices(shape):
    matrix = decaying(*shape, 1e-5)
    found = distdeim.cur(matrix, 8, refine=True)
    left, _, right = np.linalg.svd(matrix)
    picked = left[found.rows, :8], right[:8, found.cols]
    assert found.error("fro") < found.info["start_error"]
    assert found.eta == pytest.approx([np.linalg.norm(np.linalg.inv(each), 2) for each in picked])
    assert found.error(2) <= found.bound


def test_equal_rows_are_not_taken_twice_and_do_not_make_the_chunking_matter():
    matrix = np.tile(decaying(150, 70, 1e-3), (5, 2))
    found = distdeim.cur(matrix, 10, refine=True)
    assert len(set(found.rows % 150)) == len(set(found.cols % 70)) == 10
    assert indices(distdeim.cur(chunked(matrix, (97, 140)), 10, refine=True)) == indices(found)


@pytest.mark.parametrize("shape", [(40, 5), (5, 5), (30, 1)])
def test_an_exact_factorization_is_left_alone(shape):
    matrix, k = gaussian(*shape), shape[1]
    assert indices(distdeim.cur(matrix, k, refine=True)) == indices(distdeim.cur(matrix, k))


def test_it_takes_two_passes_and_fetches_the_rows_once_more(tmp_path):
    path = stored(tmp_path / "A.zarr", decaying(600, 100, 1e-2), (50, 100))
    plain, found = (distdeim.cur(path, 8, svd="streaming", refine=flag) for flag in (False, True))
    assert found.info["plan"]["passes"] == plain.info["plan"]["passes"] + 2
    assert 2 <= found.info["passes"] - plain.info["passes"] <= 3


@pytest.mark.parametrize("dtype", [float, complex])
def test_gains_are_the_barriers_ratios_also_after_exchanges(dtype):
    spectrum = np.geomspace(1, 0.05, 9)
    rows, picks = orthonormal(30, 9, dtype=dtype) * spectrum, [3, 7, 11, 20]
    tails = np.random.default_rng(0).random(30) * 1e-4
    whole = np.hstack([rows, np.diag(np.sqrt(tails))])

    def residual(chosen):
        """What the chosen rows, tails included, leave of the sketch."""
        target, basis = np.eye(9, 39) * spectrum[:, None], np.linalg.qr(whole[chosen].conj().T).Q
        return target - target @ basis @ basis.conj().T

    level = 1.1 * np.linalg.norm(residual(picks), 2) ** 2

    def determinant(chosen):
        return np.linalg.det(level * np.eye(9) - residual(chosen) @ residual(chosen).conj().T).real

    barrier = Barrier(rows[picks], tails[picks], spectrum)
    fits = barrier.fits(rows, tails)
    for _ in range(3):
        gains = barrier.gains(fits, 0) / 2**16
        gains[picks] = 0
        for row in set(range(30)) - set(picks):
            for position in range(4):
                other = [*picks[:position], row, *picks[position + 1 :]]
                expected = determinant(other) / determinant(picks)
                assert gains[row, position] == pytest.approx(expected, rel=1e-3, abs=1e-4)
        row, position = divmod(int(gains.argmax()), 4)
        picks[position] = row
        for gram, fit in zip(barrier.grams, fits, strict=True):
            fit.exchange(position, row, rows[row] * gram.scale, tails[row])


@pytest.mark.parametrize(("noise", "further"), [(1e-1, 2), (3e-4, 2), (1e-7, 4), (0, 2)])
def test_the_further_passes_are_those_that_the_manual_gives(noise, further):
    matrix = gaussian(300, 6) @ gaussian(6, 80, 1) + noise * gaussian(300, 80, 2)
    plain, found = (distdeim.cur(matrix, 6, refine=flag) for flag in (False, True))
    assert (indices(found) != indices(plain)) == bool(noise)
    assert found.info["passes"] - plain.info["passes"] == further
