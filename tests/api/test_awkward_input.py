"""The mathematics holds for repeated values and for bases that are not orthonormal."""

import warnings

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import distdeim
from distdeim import DistdeimWarning, InputError
from tests.matrices import gaussian, orthonormal, smooth, stored


def laplacian(*sides, ring=False):
    total = sp.csr_array((1, 1))
    for n in sides:
        line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tolil()
        line[0, -1] = line[-1, 0] = -1.0 * ring
        total = sp.kronsum(total, line)
    return sp.csr_array(total)


REPEATED = {
    "cube": (laplacian(5, 5, 5), 16),
    "torus": (laplacian(12, 12, ring=True), 22),
    "complex": (laplacian(10, 10) * (1 + 2j), 12),
    "blocks": (sp.block_diag([scipy.linalg.hilbert(5)] * 30), 33),
    "identity": (sp.eye_array(120), 9),
    "two values": (sp.diags_array(np.repeat([3.0, 1.0], [7, 150])), 10),
    "wide": (sp.block_diag([gaussian(3, 7)] * 40), 20),
}


@pytest.mark.parametrize("name", REPEATED)
def test_the_exact_sparse_solver_finds_every_copy_of_a_singular_value(name):
    A, k = REPEATED[name]
    found = distdeim.svd(A, k, solver="exact")
    assert_allclose(found.s, scipy.linalg.svdvals(A.toarray())[:k], rtol=1e-9)
    assert_allclose(A @ found.V, found.U * found.s, atol=1e-7)


@settings(max_examples=12)
@given(st.integers(2, 6), st.integers(40, 50), st.integers(1, 18), st.integers(0, 99))
def test_copies_of_any_block_have_copies_of_its_singular_values(size, count, k, seed):
    block = gaussian(size + 1, size, seed)
    found = distdeim.svd(sp.block_diag([block] * count), k, solver="exact", seed=seed)
    assert_allclose(found.s, np.repeat(scipy.linalg.svdvals(block), count)[:k], rtol=1e-9)


def test_a_sparse_matrix_of_low_rank_has_that_many_values():
    A = sp.block_diag([np.ones((40, 40))] * 3)
    with pytest.warns(DistdeimWarning, match="rank .* is 3"):
        assert_allclose(distdeim.svd(A, 8, solver="exact").s, [40, 40, 40])


def test_the_cur_of_equal_blocks_takes_from_each():
    result = distdeim.cur(sp.block_diag([scipy.linalg.hilbert(6)] * 40), 40)
    assert sorted(result.rows // 6) == sorted(result.cols // 6) == list(range(40))


MIXINGS = {
    "scaled": 30 * np.eye(12),
    "one column": np.diag([1.0] * 11 + [1.001]),
    "graded": np.diag(np.logspace(0, -12, 12)),
    "mixed": np.eye(12) + 0.2 * gaussian(12, 12),
    "nearly dependent": orthonormal(12, 12) * np.logspace(0, -8, 12) @ orthonormal(12, 12, 1),
}


@pytest.mark.sampled(7)
@pytest.mark.parametrize("options", [{}, {"extra": 3}, {"exclude": np.arange(100)}])
@pytest.mark.parametrize("mixing", MIXINGS)
def test_eta_is_the_norm_of_the_interpolation_in_any_basis(tmp_path, mixing, options):
    Q = orthonormal(300, 12, dtype=complex if mixing == "mixed" else float)
    U = Q @ MIXINGS[mixing]
    warnings.filterwarnings("ignore", ".*far from orthogonal")
    for basis in (U, stored(tmp_path / "U", U, (70, 12))):
        selection = distdeim.select(basis, out=tmp_path / "out", overwrite=True, **options)
        expected = np.linalg.norm(np.linalg.pinv(Q[selection]), 2)
        assert selection.eta == pytest.approx(expected, rel=1e-6)
        assert distdeim.load(tmp_path / "out").eta == selection.eta


def test_interpolating_in_another_basis_uses_that_basis_alone(tmp_path):
    selection, other = distdeim.select(orthonormal(50, 5), extra=1), gaussian(50, 5, 1)
    gap = min(set(range(50)) - set(selection))
    other[gap] = np.nan
    field = np.nan_to_num(other @ np.arange(5.0))
    for basis in (other, stored(tmp_path / "other", other, (9, 5))):
        assert_allclose(selection.interpolate(field[selection], basis=basis), field, atol=1e-12)
    other[selection.indices[1:3]] = other[selection.indices[0]]
    with pytest.raises(InputError, match="missing or dependent"):
        selection.interpolate(field[selection], basis=other)


@pytest.mark.parametrize("key", ["U", "V"])
@pytest.mark.parametrize("center", ["rows", "columns"])
def test_readings_that_still_hold_the_mean_get_a_warning_and_a_linear_fit(tmp_path, center, key):
    A = 280 + gaussian(60, 5) @ gaussian(5, 40, 1)
    modes = distdeim.svd(A, 5, center=center)
    distdeim.select(modes, key=key, out=tmp_path / "out")
    selection, basis = distdeim.load(tmp_path / "out"), getattr(modes, key)
    anomalies = A - A.mean(axis=int(center == "rows"), keepdims=True)
    raw, anomalies = (A, anomalies) if key == "U" else (A.T, anomalies.T)
    for column in anomalies.T:
        assert_allclose(selection.interpolate(column[selection]), column, atol=1e-9)
    with pytest.warns(DistdeimWarning, match="still hold the mean"):
        found = selection.interpolate(raw[selection, 3])
    assert_allclose(found, basis @ np.linalg.solve(basis[selection], raw[selection, 3]))


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_included_rows_that_nearly_repeat_each_other_get_a_warning(scale):
    U = scale * smooth(2000, 10)
    with pytest.warns(DistdeimWarning, match="include .* ill-conditioned.*extra"):
        assert distdeim.select(U, include=[700, 701, 702]).eta > 1e4
    assert distdeim.select(U, include=[700, 701, 702], extra=2).eta < 100
    assert distdeim.select(U, include=[100, 700, 1500]).eta < 100


def test_an_included_row_that_sees_almost_nothing_gets_a_warning():
    A = smooth(300, 6) @ gaussian(6, 40)
    A[17] *= 1e-6
    with pytest.warns(DistdeimWarning, match="rows of include_rows .* ill-conditioned"):
        distdeim.cur(A, 6, include_rows=[17])
    with pytest.warns(DistdeimWarning, match="columns of include_cols .* ill-conditioned"):
        distdeim.cur(A.T, 6, include_cols=[17])


def largest_cosine(U):
    unit = U[:, :8] / np.linalg.norm(U[:, :8], axis=0)
    return np.abs(np.triu(unit.T @ unit, 1)).max()


@pytest.mark.parametrize("grading", [4, 12])
@pytest.mark.parametrize("consistent", [False, True])
def test_a_basis_that_is_orthonormal_on_a_graded_mesh_is_not_called_raw_data(grading, consistent):
    x = np.linspace(0, 1, 5000) ** grading
    h = np.diff(x)
    weights = (np.r_[h, 0] + np.r_[0, h]) / 2
    mass = sp.diags_array([h / 6, weights * 2 / 3, h / 6], offsets=[-1, 0, 1])
    mass = mass if consistent else sp.diags_array(weights)
    U = np.cos(np.pi * np.outer(x, np.arange(10)))
    U = U @ np.linalg.inv(np.linalg.cholesky(U.T @ (mass @ U)).T)
    assert largest_cosine(U) > 0.7
    assert len(distdeim.select(U)) == 10


@pytest.mark.parametrize("kind", ["pulses", "fronts", "layers", "noise"])
@pytest.mark.parametrize("mass", [0, 1, 100])
def test_modes_that_are_orthonormal_under_a_stiffness_matrix_are_not_called_raw_data(kind, mass):
    x, t = np.linspace(0, 1, 2000)[:, None], np.linspace(0.2, 0.8, 60)
    snapshots = (
        x
        * {
            "pulses": np.exp(-200 * (x - t) ** 2),
            "fronts": np.tanh(30 * (x - t)),
            "layers": 1 - np.exp((x - 1) / (0.01 * 100**t)),
            "noise": np.cumsum(gaussian(2000, 60), axis=0),
        }[kind]
    )
    weighted = np.vstack([np.diff(snapshots, axis=0) * 2000, np.sqrt(mass) * snapshots])
    _, s, Vh = np.linalg.svd(weighted, full_matrices=False)
    assert len(distdeim.select(snapshots @ Vh[:8].T / s[:8])) == 8


@pytest.mark.parametrize("kind", ["mixtures", "units", "pulses", "uniform", "offset"])
def test_snapshots_are_still_called_raw_data(kind):
    x, t = np.linspace(0, 1, 3000)[:, None], np.linspace(0.3, 0.5, 6)
    raw = {
        "pulses": np.sin(9 * (x - t)) * np.exp(-20 * (x - t) ** 2),
        "uniform": np.random.default_rng(0).random((3000, 6)),
        "units": (2 + gaussian(3000, 6)) * 10.0 ** np.arange(6),
        "mixtures": gaussian(3000, 10) @ gaussian(10, 8, 1),
        "offset": 2 + gaussian(3000, 8),
    }[kind]
    with pytest.warns(DistdeimWarning, match="use cur"):
        distdeim.select(raw)
