"""Each kernel, compiled or in NumPy, gives what its plain formula does."""

import os

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

from distdeim.kernels.exchanges import chain_maxima, exchanged_maxima
from distdeim.kernels.library import _SIGNATURES, compiled, load
from distdeim.kernels.products import adjoint_product, tall_product
from distdeim.kernels.scores import TILE, mapped_norms, tile_peaks
from distdeim.kernels.words import plain_words
from distdeim.runtime.slabs import NonFiniteError
from distdeim.selection.pivot_rules import LURule, MaxVolRule, QRRule, Roundoff
from tests import serial
from tests.matrices import gaussian, orthonormal

ROWS, SEEDS = st.integers(1, 200), st.integers(0, 999)
ORDERS, ENDS = st.sampled_from("CF"), ["any", "zeros", "identity"]
pytestmark = pytest.mark.usefixtures("kernels")


@pytest.fixture(params=["compiled", "narrow", "numpy"])
def kernels(request, monkeypatch):
    """Fails unless just those C functions ran that the test's ``runs`` mark names, or none."""
    monkeypatch.setenv("DISTDEIM_KERNELS", request.param)
    mark, ran = request.node.get_closest_marker("runs"), set()
    if request.param != "numpy" and compiled() is None and not os.environ.get("CI"):
        pytest.skip("Outside CI there need be no compiler")
    used = compiled() is load(8) if mark.kwargs.get("wide_only") else True
    for library in filter(None, (load(4), load(8))):
        for name in _SIGNATURES:
            function = getattr(library, name)

            def counted(*arguments, name=name, function=function):
                ran.add(name)
                function(*arguments)

            monkeypatch.setattr(library, name, counted)
    yield
    assert ran == (set(mark.args) if used and request.param != "numpy" else set())


def framed(values, order):
    """Return a copy that is a view into a frame of NaN, which a stray read or write would show."""
    frame = np.full(np.add(values.shape, 6), np.nan, order=order)
    frame[3:-3, 3:-3] = values
    return frame[3:-3, 3:-3]


def assert_frame_is_whole(view):
    assert np.isnan(view.base).sum() == view.base.size - view.size


@pytest.mark.runs("multiply_rows", "multiply_columns")
@settings(max_examples=150)
@given(ROWS, st.integers(1, 150), st.integers(1, 100), ORDERS, st.sampled_from(ENDS), SEEDS)
def test_a_product_is_that_of_blas(rows, inner, cols, order, end, seed):
    tall, weights = gaussian(rows, inner, seed), gaussian(inner, cols, seed + 1)
    if end == "zeros":
        weights = np.triu(weights, cols - inner)
    elif end == "identity":
        weights[-cols:] = np.eye(cols)[-inner:]
    out = framed(np.zeros((rows, cols)), "F")
    tall_product(framed(tall, order), weights, out)
    np.testing.assert_allclose(out, tall @ weights, atol=1e-12)
    assert_frame_is_whole(out)


@pytest.mark.runs("multiply_columns", wide_only=True)
@settings(max_examples=30)
@given(st.integers(1, 400), st.integers(100, 300), st.integers(1, 90), ORDERS, SEEDS)
def test_an_adjoint_product_is_that_of_blas(rows, cols, width, order, seed):
    narrow, tall = gaussian(rows, width, seed), gaussian(rows, cols, seed + 1)
    found = adjoint_product(framed(narrow, order), framed(tall, "C"))
    np.testing.assert_allclose(found, narrow.T @ tall, atol=1e-11)


@pytest.mark.runs("mapped_norms")
@settings(max_examples=50)
@given(ROWS, st.integers(1, 20), SEEDS)
def test_mapped_norms_are_those_of_the_product(rows, width, seed):
    block, triangle = gaussian(rows, width, seed), np.triu(gaussian(width, width, seed + 1))
    found = mapped_norms(framed(block, "F"), triangle)
    np.testing.assert_allclose(found, ((block @ triangle) ** 2).sum(axis=1), atol=1e-12)


@pytest.mark.runs("pivot_rows", "multiply_columns")
@settings(max_examples=100)
@given(st.integers(20, 300), st.integers(1, 20), st.floats(0.3, 1), st.integers(1, 3), SEEDS)
def test_qr_pivots_are_lapacks_and_the_first_of_equal_rows(rows, width, decay, copies, seed):
    block = gaussian(rows, width, seed) * decay ** np.arange(width) @ orthonormal(width, width)
    triangle, pivots = scipy.linalg.qr(block.T, mode="r", pivoting=True)
    rule = QRRule(Roundoff(np.zeros(width), 1e-15))
    decision = rule.decide(framed(np.tile(block, (copies, 1)), "F"))
    sure = np.abs(triangle.diagonal()) > 1e-3 * abs(triangle[0, 0])
    np.testing.assert_array_equal(decision.picks[sure], pivots[:width][sure])
    np.testing.assert_allclose(decision.winning_scores[sure], triangle.diagonal()[sure] ** 2)
    directions = decision.certificate.weights
    np.testing.assert_allclose(directions.T @ directions, np.eye(width), atol=1e-12)


@pytest.mark.runs("lu_rows")
@settings(max_examples=100)
@given(st.integers(20, 300), st.integers(1, 20), st.floats(0.5, 1), st.integers(1, 3), SEEDS)
def test_lu_pivots_are_lapacks_and_the_first_of_equal_rows(rows, width, decay, copies, seed):
    block = gaussian(rows, width, seed) * decay ** np.arange(width) @ orthonormal(width, width)
    order, lower, upper = scipy.linalg.lu(block, p_indices=True)
    rule = LURule(Roundoff(np.zeros(width), 1e-15))
    decision = rule.decide(framed(np.tile(block, (copies, 1)), "F"))
    np.testing.assert_array_equal(decision.picks, np.argsort(order)[:width])
    np.testing.assert_allclose(decision.winning_scores, np.abs(upper.diagonal()))
    np.testing.assert_allclose(decision.certificate.ratios(block.T), lower[order].T ** 2, atol=1e-7)


@pytest.mark.runs("lu_rows")
@pytest.mark.parametrize("row", [0, 40, 99])
def test_lu_takes_the_first_tied_row_and_neither_roundoff_nor_nan(row):
    block, rule = framed(gaussian(101, 3), "F"), LURule(Roundoff(np.zeros(3), 1e-13))
    block[[row, 100], 0] = -9, 9 + 1e-13
    assert rule.decide(block).picks[0] == row
    for dependent in (block[:, 0] / 3, 0):
        block[:, 1] = dependent
        assert list(rule.decide(block).picks) == serial.lu_pivots(block[:, ::2])
    block[:, 1], block[row + 1, 2] = np.arange(101), np.nan
    with pytest.raises(NonFiniteError):
        rule.decide(block)


@pytest.mark.runs("lu_rows", "multiply_columns", "maxvol", "exchange")
@pytest.mark.parametrize("most", [1, 4])
def test_maxvol_is_the_same_however_many_exchanges_are_compiled(monkeypatch, most):
    monkeypatch.setattr("distdeim.selection.pivot_rules._COMPILED_EXCHANGES", most)
    for seed, width in enumerate(range(1, 24)):
        block = gaussian(30 + 17 * seed, width, seed)
        rule = MaxVolRule(Roundoff(np.zeros(width), 1e-15), 0.01)
        decision = rule.decide(framed(np.tile(block, (2, 1)), "F"))
        assert list(decision.picks) == serial.maxvol_pivots(block, 0.01)
        twin = rule.decide(block.astype(complex))  # No kernel takes complex numbers.
        np.testing.assert_allclose(decision.winning_scores, twin.winning_scores)
        found, expected = decision.certificate.weights, twin.certificate.weights
        np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.runs("tile_peaks")
@settings(max_examples=100)
@given(ROWS, st.integers(1, 20), st.booleans(), st.booleans(), st.floats(0, 1), SEEDS)
def test_a_peak_is_the_largest_score_of_its_tile_unless_that_is_below_the_bar(
    rows, width, summed, slow, share, seed
):
    block = gaussian(rows, width, seed)
    block = 50 + block.cumsum(axis=0) if slow else block
    weights = orthonormal(width, width, seed) if summed else gaussian(width, 3 * width, seed + 1)
    scores, scales, gains = (block @ weights).T ** 2, None, (weights**2).sum(axis=0)
    if summed:
        scales = gains = np.linspace(1, 2, width)
        scores = scales[:, None] * scores[::-1].cumsum(axis=0)[::-1]
    expected = np.maximum.reduceat(scores, np.arange(0, rows, TILE), axis=1)
    bar = share * expected.max()
    tiles, peaks = tile_peaks(framed(block, "F"), weights, scales, gains, bar)
    assert (peaks.max(axis=0) >= bar).all()
    found = np.zeros_like(expected)
    found[:, tiles] = peaks
    matters = expected > bar * (1 + 1e-9)
    np.testing.assert_allclose(found[matters], expected[matters], rtol=1e-6)
    assert (found[~matters] <= bar * (1 + 1e-6)).all()


@pytest.mark.runs("exchange", "exchange_chain")
@settings(max_examples=100)
@given(ROWS, st.integers(1, 70), st.integers(1, 5), st.integers(0, 5), SEEDS)
def test_exchanges_are_rank_one_updates(rows, width, count, kept, seed):
    states, updates = [gaussian(rows, width, seed)], gaussian(count, width, seed + 1)
    cols, kept = np.random.default_rng(seed).integers(width, size=count), min(kept, count)
    for col, update in zip(cols, updates, strict=True):
        states.append(states[-1] - np.outer(states[-1][:, col], update))
    expected = np.abs(states).max(axis=2)

    out = framed(np.zeros((rows, width)), "C")
    found = chain_maxima(framed(states[0], "C"), cols, updates, kept, out)
    np.testing.assert_allclose(found, expected[kept:], atol=1e-10)
    np.testing.assert_allclose(out, states[kept], atol=1e-10)
    assert_frame_is_whole(out)

    work = framed(states[0], "F")
    np.testing.assert_allclose(exchanged_maxima(work, cols[0], updates[0]), expected[1], atol=1e-10)
    np.testing.assert_allclose(work, states[1], atol=1e-10)
    assert_frame_is_whole(work)


@pytest.mark.runs("count_words")
@settings(max_examples=200)
@given(st.integers(1, 60), st.integers(1, 2), st.sampled_from(b" ,-+.DE/*\0\xa0"), SEEDS)
def test_words_are_counted_unless_a_line_would_be_misread(count, values, stray, seed):
    rng = np.random.default_rng(seed)
    numbers = [" ".join(map(repr, row)) for row in (rng.normal(size=(count, values)) ** 9).tolist()]
    text = "".join(
        f"{i}1 72\t{row}{rng.choice(['', ' ', chr(13)])}\n" for i, row in enumerate(numbers)
    )
    assert plain_words(text.encode(), values) == count * (2 + values)
    # Within the first index, or after the last digit of a line.
    line = rng.integers(count)
    lines = text.encode().split(b"\n")
    faults = (
        lines[line][:1] + bytes([stray]) + lines[line][1:],
        lines[line].strip() + bytes([stray]),
    )
    for fault, harmless in zip(faults, (b" E", b" "), strict=True):
        found = plain_words(b"\n".join([*lines[:line], fault, *lines[line + 1 :]]), values)
        assert (found is None) == (stray not in harmless)
