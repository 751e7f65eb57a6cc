"""The rank test keeps the modes that single precision data has, and drops those of its rounding."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import distdeim
from tests import fields
from tests.matrices import gaussian, stored, with_spectrum


@pytest.fixture(autouse=True)
def expecting_lower_ranks(no_unexpected_warning):
    warnings.filterwarnings("ignore", "The numerical rank")


def on_an_offset(offset, shape):
    """Five modes, of which the last is eight times what rounding makes."""
    rounding = np.spacing(np.float32(offset)) / np.sqrt(12) * np.sqrt(shape).sum()
    return (offset + with_spectrum(*shape, 8 * rounding * 3.0 ** np.arange(5)[::-1])).astype("f4")


@pytest.mark.parametrize("solver", ["exact", "streaming"])
@pytest.mark.parametrize("center", [None, "rows", "columns"])
@pytest.mark.parametrize("shape", [(900, 150), (60, 700)])
@pytest.mark.parametrize("offset", [260, 1010, 6.4e6])
def test_modes_on_a_large_offset_are_kept_and_those_of_rounding_are_not(
    offset, shape, center, solver
):
    A, rank = on_an_offset(offset, shape), 5 if center else 6
    exact = A - (A.mean(int(center == "rows"), float, keepdims=True) if center else np.zeros(1))
    found = distdeim.svd(A, 12, center=center, solver=solver)
    assert_allclose(found.s, np.linalg.svd(exact, compute_uv=False)[:rank], rtol=1e-3)
    assert len(distdeim.cur(A, 12, center=center, svd=solver).rows) == rank


def test_they_are_kept_in_tiles_and_by_pivoted_qr(tmp_path):
    A = on_an_offset(1010, (520, 450))
    tiled = distdeim.svd(stored(tmp_path / "A", A, (50, 50)), 7, center="rows", memory="700kB")
    assert tiled.info["plan"]["tile_cols"]
    assert len(tiled.s) == 5
    # A single column shows a mode less clearly than the whole matrix does.
    assert len(distdeim.cur(A, 12, center="rows", method="pivoted-qr").rows) in (3, 4, 5)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(("frozen", "k"), [(1, 12), (3, 12), (100, 9)])
def test_nearly_constant_rows_do_not_cut_the_rank_of_the_others(frozen, k, wide):
    shape = (300, 500) if wide else (1000, 200)
    anomalies = fields.mixture(np.random.default_rng(0), *shape, 0.6 ** np.arange(12), 0)
    A = 290 + anomalies
    A[:frozen] = 271.4 + 2e-4 * anomalies[:frozen] / anomalies[:frozen].std(axis=1, keepdims=True)
    found = distdeim.svd(A.astype("f4"), k, center="rows", scale="rows")
    assert len(found.s) == k


@pytest.mark.parametrize("rank", [1, 4, 60])
def test_a_product_in_single_precision_has_the_rank_of_its_factors(rank):
    A = gaussian(700, rank).astype("f4") @ gaussian(rank, 200, 1).astype("f4")
    assert len(distdeim.svd(A, rank + 10).s) == rank


def test_rounding_alone_has_no_modes():
    A = (5000 + 100 * gaussian(400, 1) + 1e-4 * gaussian(400, 90, 1)).astype("f4")
    with pytest.raises(distdeim.InputError, match="zero once it is centred"):
        distdeim.svd(A, 3, center="rows")
