"""``select`` with extra, included and excluded rows, and with ``b="auto"``."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distdeim
from distdeim import InputError
from tests import serial
from tests.matrices import gaussian, orthonormal, smooth, stored, symmetric_grid
from tests.skeleton.cases import SEEDS, chunked, constraints, decaying, indices, problems, values

METHODS = st.sampled_from(serial.METHODS)
ADAPTIVE = ["adaptive-qr", "adaptive-maxvol"]


@st.composite
def bases(draw):
    """A basis, and a chunked copy of it."""
    k, seed = draw(st.integers(1, 28)), draw(SEEDS)
    kind = draw(st.sampled_from(["real", "complex", "smooth", "grid"]))
    rows = draw(st.integers(200, 1200))
    if kind == "grid":
        basis = symmetric_grid(23, k)
    elif kind == "smooth":
        basis = smooth(rows, k, seed)
    else:
        basis = orthonormal(rows, k, seed, complex if kind == "complex" else float)
    return basis, chunked(basis, (draw(st.integers(40, 400)), draw(st.integers(k // 2 + 1, k))))


def largest_volumes(basis, picks, extra, exclude=()):
    """Add the rows that raise det(SᴴS) most, one at a time, by trying each."""
    picks = list(picks)
    for _ in range(extra):
        gram = basis[picks].conj().T @ basis[picks]
        volumes = np.linalg.slogdet(gram + basis.conj()[:, :, None] * basis[:, None, :])[1]
        volumes[[*picks, *exclude]] = -np.inf
        picks.append(int(volumes.argmax()))
    return picks


def check_constraints(case, method, b, extra, included, share, seed, **options):
    basis, pieces = case
    k = basis.shape[1]
    include, exclude = constraints(seed, len(basis), min(included, k), share)
    # Rows drawn at random may depend on each other, on a grid above all.
    extra += len(include) - np.linalg.matrix_rank(basis[include], 1e-10) if len(include) else 0
    asked = {"method": method, "extra": extra, "include": include, "exclude": exclude}
    whole = distdeim.select(basis, k, b, **asked, **options)
    picks = whole.indices.tolist()
    assert len(set(picks)) == len(picks) == k + extra
    assert picks[: len(include)] == include.tolist()
    assert not set(picks) & set(exclude.tolist())
    assert whole.eta == pytest.approx(np.linalg.norm(np.linalg.pinv(basis[picks]), 2), rel=1e-5)
    assert distdeim.select(pieces, k, b, **asked, **options).indices.tolist() == picks


OPTIONS = st.integers(1, 12), st.integers(0, 30), st.integers(0, 6), st.sampled_from([0, 0.1, 0.6])


@settings(max_examples=40)
@given(bases(), METHODS, *OPTIONS, SEEDS)
def test_constraints_hold_on_any_chunking(case, method, b, extra, included, share, seed):
    check_constraints(case, method, b, extra, included, share, seed)


@pytest.mark.slow
@settings(max_examples=8)
@given(bases(), METHODS, *OPTIONS, SEEDS)
def test_constraints_hold_on_a_cluster(client, case, method, b, extra, included, share, seed):
    check_constraints(case, method, b, extra, included, share, seed, client=client)


@settings(max_examples=15)
@given(bases(), METHODS, st.integers(1, 12), SEEDS)
def test_excluding_rows_is_deleting_them(case, method, b, seed):
    basis, pieces = case
    mask = np.random.default_rng(seed).random(len(basis)) < 0.4
    expected = np.flatnonzero(~mask)[serial.select(basis[~mask], basis.shape[1], b, method)]
    found = distdeim.select(pieces, b=b, method=method, exclude=mask)
    assert found.indices.tolist() == expected.tolist()


@settings(max_examples=20)
@given(bases(), st.sampled_from(ADAPTIVE), st.sampled_from([0.5, 0.8, 0.95]))
def test_the_variable_width_is_the_papers_on_any_chunking(case, method, rho):
    expected = serial.select(case[0], case[0].shape[1], "auto", method, rho=rho).tolist()
    for form in case:
        assert distdeim.select(form, b="auto", method=method, rho=rho).indices.tolist() == expected


@pytest.mark.sampled(5)
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("k", [6, 24])
def test_the_variable_width_counts_close_entries_that_lie_far_apart(k, seed):
    basis = orthonormal(200, k, seed)
    expected = serial.select(basis, k, "auto", "adaptive-qr", rho=0.8).tolist()
    found = distdeim.select(chunked(basis, (159, k)), b="auto", method="adaptive-qr", rho=0.8)
    assert found.indices.tolist() == expected


@pytest.mark.slow
@pytest.mark.parametrize("method", ADAPTIVE)
def test_a_cluster_gives_the_same_widths_and_extra_rows(client, tmp_path, method):
    basis = smooth(900, 26)
    include, exclude = constraints(0, 900, 0, 0.3)
    usable = np.setdiff1d(np.arange(900), exclude)
    expected = usable[serial.select(basis[usable], 26, "auto", method)]
    path = stored(tmp_path / "U.zarr", basis, (128, 26))
    found = distdeim.select(
        path, b="auto", method=method, extra=3, include=include, exclude=exclude, client=client
    )
    assert found.indices.tolist() == largest_volumes(basis, expected, 3, exclude)


@pytest.mark.parametrize("dtype", [float, complex])
def test_each_extra_row_adds_the_most_volume(dtype):
    basis = orthonormal(500, 7, dtype=dtype)
    expected = largest_volumes(basis, serial.select(basis, 7, 3, "block-qr"), 25)
    assert distdeim.select(chunked(basis, 60), b=3, extra=25).indices.tolist() == expected


def test_extra_rows_may_use_up_a_basis_with_zero_rows():
    basis = np.vstack([np.zeros((20, 3)), orthonormal(10, 3)])
    assert sorted(distdeim.select(chunked(basis, 7), extra=27)) == list(range(30))


def test_interpolation_with_extra_rows_is_least_squares():
    basis, fields = orthonormal(200, 6, dtype=complex), gaussian(200, 3)
    found = distdeim.select(basis, extra=9)
    expected = basis @ np.linalg.lstsq(basis[found], fields[found])[0]
    np.testing.assert_allclose(found.interpolate(fields[found]), expected, atol=1e-12)
    assert found.eta < distdeim.select(basis).eta


def test_including_the_first_picks_of_deim_gives_the_rest():
    basis = orthonormal(300, 12)
    expected = serial.select(basis, 12, 1, "deim").tolist()
    assert list(distdeim.select(basis, method="deim", include=expected[:5])) == expected


def test_more_rows_than_columns_can_be_included_as_extra_ones():
    found = distdeim.select(orthonormal(100, 3), extra=4, include=[9, 8, 7, 6, 5])
    assert list(found) == largest_volumes(orthonormal(100, 3), [9, 8, 7, 6, 5], 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exclude": range(37)}, "Only 3 of the 40 rows are usable, but 4"),
        ({"exclude": range(30), "extra": 7}, "Only 10 of the 40 rows are usable, but 11"),
        ({"include": range(5)}, "names 5 rows, but only 4"),
        ({"include": [3], "exclude": [3]}, "both name row 3"),
        ({"include": [40]}, "from 0 to 39"),
        ({"exclude": [-1]}, "from 0 to 39"),
        ({"exclude": np.ones(39, bool)}, "has 39 entries, but there are 40 rows"),
        ({"include": [1.5]}, "neither row indices nor a mask"),
        ({"include": "3"}, "neither row indices nor a mask"),
        ({"include": [0, 1]}, "have rank 1 .* pass extra=1"),
        ({"exclude": range(4, 40)}, "on the usable rows is below k=4"),
        ({"b": "auto"}, "adaptive-qr or adaptive-maxvol"),
    ],
)
def test_impossible_constraints_are_explained(options, message):
    basis = orthonormal(40, 4)
    basis[1] = basis[0]
    with pytest.raises(InputError, match=message):
        distdeim.select(basis, **options)


def test_a_mask_that_has_gaps_of_its_own_is_refused():
    mask = np.ma.masked_array(np.zeros(40, bool), mask=np.arange(40) < 5)
    with pytest.raises(InputError, match="exclude has masked entries"):
        distdeim.select(orthonormal(40, 4), exclude=mask)


CHOICES = st.sampled_from(
    [{}, {"method": "maxvol"}, {"refine": True}, {"method": "pivoted-qr"}, {"tol": 0.7}]
)


@pytest.mark.slow
@settings(max_examples=20)
@given(problems(), CHOICES, st.integers(0, 3), SEEDS)
def test_cur_keeps_the_constraints_of_both_sides_on_any_chunking(problem, choice, included, seed):
    matrix, pieces, center = problem
    sides = [constraints(seed, length, included, 0.3) for length in matrix.shape]
    asked = dict(zip(["include_rows", "exclude_rows"], sides[0], strict=True))
    asked |= dict(zip(["include_cols", "exclude_cols"], sides[1], strict=True))
    warnings.filterwarnings("ignore", ".*above tol")  # The fixture puts the filters back.
    whole = distdeim.cur(matrix, 9, 3, center=center, **asked, **choice)
    for picks, (include, exclude) in zip(indices(whole), sides, strict=True):
        assert len(set(picks)) == len(picks)
        assert picks[:included] == include.tolist()
        assert not set(picks) & set(exclude.tolist())
    expected = serial.cur_error(values(matrix, center), whole.rows, whole.cols, "fro")
    assert whole.error("fro") == pytest.approx(expected, rel=1e-6)
    assert indices(distdeim.cur(pieces, 9, 3, center=center, **asked, **choice)) == indices(whole)


@pytest.mark.parametrize("choice", [{}, {"method": "pivoted-qr"}, {"tol": 0.01}])
@pytest.mark.parametrize("option", ["include_rows", "include_cols"])
def test_cur_refuses_to_include_a_row_twice_over(option, choice):
    matrix = decaying(50, 30, 1e-3)
    matrix[1], matrix[:, 1] = matrix[0], matrix[:, 0]
    with pytest.raises(InputError, match=f"{option} .*rank.* Include fewer"):
        distdeim.cur(matrix, 6, **{option: [0, 1]}, **choice)
