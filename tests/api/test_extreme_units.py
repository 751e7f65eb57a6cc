"""A change of unit changes no answer, or else is refused."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import distdeim
from tests import fields
from tests.matrices import gaussian
from tests.preprocessing.plain import Plain, mass_matrix

A = fields.mixture(np.random.default_rng(0), 90, 30, [1, 0.5, 0.3, 0.2], 0.02)
THINNED = A * (gaussian(90, 30, 5) > 0)
CONTAINERS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "operator": aslinearoperator}
OPTIONS = {
    "plain": {},
    "centred": {"center": "columns"},
    "standardized": {"center": "rows", "scale": "rows"},
    "crossed": {"center": "columns", "scale": "rows"},
    "variables": {"scale": "variables"},
    "cells": {"weights": np.arange(90.0)},
    "mass": {"weights": mass_matrix(90), "center": "rows"},
}


@pytest.mark.sampled(5)
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.parametrize("contain", CONTAINERS.values(), ids=CONTAINERS)
def test_the_figures_do_not_depend_on_the_unit(contain, options):
    def figures(unit):
        given = contain(unit * THINNED)
        dec, res = distdeim.svd(given, tol=0.5, **options), distdeim.cur(given, tol=0.7, **options)
        s = dec.s if "scale" in options else dec.s / unit
        return [*s, *dec.explained_variance_ratio, *res.rows, res.error("fro"), res.error(2)]

    expected = figures(1)
    for unit in (1e-170, 1e160):
        assert_allclose(figures(unit), expected, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-170, 1e-140, 1e155])
def test_gaps_in_values_whose_squares_are_out_of_range_need_a_scale(unit):
    gappy = np.where(gaussian(90, 30, 5) > 1, np.nan, A)
    with pytest.raises(distdeim.InputError, match="gaps='fill' needs sizes from"):
        distdeim.svd(unit * gappy, 4, gaps="fill")
    plain, far = (distdeim.svd(x * gappy, 4, gaps="fill", scale="rows") for x in (1, unit))
    assert far.info["held_out_error"] / unit == pytest.approx(plain.info["held_out_error"])


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.parametrize("contain", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize(("dtype", "size"), [("f8", 1e12), ("f8", 1e37), ("f4", 1e37)])
def test_the_bound_holds_beside_an_excluded_row_of_fill_values(dtype, size, contain, options):
    warnings.filterwarnings("ignore", "The numerical rank")
    values = THINNED.astype(dtype)
    values[40] = size * np.linspace(1, 2, 30)
    res = distdeim.cur(contain(values), 4, svd="exact", exclude_rows=[40], **options)
    plain = Plain(values, **options)
    error = plain.error(np.asarray(res.reconstruct(), float) - plain.mean, 2)
    assert res.error(2) == pytest.approx(error, rel=1e-3, abs=1e-6)
    assert res.error(2) <= res.bound


def test_the_bound_of_a_full_rank_allows_for_rounding():
    res = distdeim.cur(A, 30, svd="exact")
    assert 0 < res.error(2) <= res.bound < 1e-11


@pytest.mark.parametrize("scale", [None, "rows", "columns"])
@pytest.mark.parametrize("wide", [False, True])
def test_a_sparse_matrix_is_centred_without_cancellation(wide, scale):
    values = THINNED.copy()
    values[:, 3] = 2e9 + A[:, 3]
    values, center = (values.T, "rows") if wide else (values, "columns")
    dec = distdeim.svd(scipy.sparse.csr_array(values), tol=0.4, center=center, scale=scale)
    plain = Plain(values, center, scale)
    shares = plain.s[: plain.rank_for(0.4)] ** 2 / sum(plain.s**2)
    assert_allclose(dec.explained_variance_ratio, shares, rtol=1e-4)


def test_singular_values_beyond_single_precision_are_double():
    values = (3e37 * A).astype("f4")
    dec = distdeim.svd(values, 3)
    assert_allclose(dec.s, np.linalg.svd(values.astype(float), compute_uv=False)[:3])
    assert_allclose(dec.transform(values) / dec.s[:, None], dec.V.T, atol=1e-5)


@pytest.mark.parametrize("weight", [1e-90, 1e90])
def test_modes_beyond_single_precision_are_refused(weight):
    with pytest.raises(distdeim.InputError, match="float32 cannot hold"):
        distdeim.svd(A.astype("f4"), 3, weights=np.full(90, weight))


def test_weights_and_scales_whose_ratio_overflows_are_refused():
    with pytest.raises(distdeim.InputError, match="out of the range of floats"):
        distdeim.svd(1e-250 * A, 3, scale="rows", weights=np.full(90, 1e200))
