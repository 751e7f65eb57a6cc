"""With ``scale``, no pick and no fit depends on the units."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from tests import serial
from tests.matrices import gaussian, with_spectrum
from tests.preprocessing.plain import Plain

pytestmark = pytest.mark.filterwarnings("error")

A = with_spectrum(90, 40, 0.8 ** np.arange(40)) + 2
UNITS = np.repeat([1e-6, 1e9], [50, 40])[:, None]


def variables(values):
    return {"u": values[:50], "p": values[50:]}


@pytest.mark.parametrize("scale", ["variables", "rows"])
@pytest.mark.parametrize("method", ["deim", "block-qr", "maxvol"])
def test_picks_and_their_fit_do_not_depend_on_the_units(tmp_path, scale, method):
    options = {"key": ["u", "p"], "center": "rows", "scale": scale}
    plain = Plain(A, "rows", scale, ends=[50, 90])
    basis, samples = plain.bases(6)[0], 0.01 * gaussian(9, 2)
    distdeim.svd(variables(UNITS * A), 6, **options, out=tmp_path / "svd")
    distdeim.select(tmp_path / "svd", b=2, method=method, extra=3, out=tmp_path / "picks")
    picks = distdeim.load(tmp_path / "picks")
    assert_array_equal(picks.indices[:6], serial.select(basis, 6, 2, method))
    assert picks.eta == pytest.approx(np.linalg.norm(np.linalg.pinv(basis[picks]), 2))
    fit = plain.scale * basis @ np.linalg.lstsq(basis[picks], samples / plain.scale[picks])[0]
    assert_allclose(picks.interpolate(UNITS[picks] * samples) / UNITS, fit, atol=1e-10)
    found = distdeim.cur(variables(UNITS * A), 6, 2, method=method, **options)
    assert_array_equal(found.rows, picks.indices[:6])


@pytest.mark.parametrize("key", ["U", "V"])
def test_scaled_columns_change_only_their_own_vectors(key):
    dec = distdeim.svd(A * np.logspace(-4, 4, 40), 5, scale="columns")
    basis = Plain(A, scale="columns").bases(5)[key == "V"]
    assert_array_equal(distdeim.select(dec, b=2, key=key), serial.select(basis, 5, 2, "block-qr"))


def test_what_is_constant_keeps_its_size():
    values = np.vstack([A, np.full(40, 0.1), np.zeros(40)])
    for center in ("rows", None):
        dec = distdeim.svd(values, 30, center=center, scale="rows")
        assert_array_equal(dec.scale[-2:], 1)
        assert_allclose(dec.inverse_transform(), values, atol=1e-3)


@pytest.mark.parametrize("contain", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
def test_a_long_constant_column_keeps_its_size_despite_the_rounding_of_its_sum(contain):
    values = gaussian(3000, 20)
    values[:, :8] = np.linspace(0.1, 271.35, 8)
    found = distdeim.svd(contain(values), 3, center="columns", scale="columns")
    assert_allclose(found.scale, np.r_[np.ones(8), values[:, 8:].std(axis=0)])
