"""``select`` and what a ``Selection`` can do."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import sparse

import distdeim
from distdeim import DistdeimWarning, InputError
from tests import serial
from tests.api.checks import HOLDERS, dense
from tests.matrices import gaussian, orthonormal, stored

U = orthonormal(200, 24)


@pytest.mark.parametrize("holder", HOLDERS)
def test_every_holder_gives_the_papers_indices_and_interpolates(tmp_path, holder):
    selection = distdeim.select(HOLDERS[holder](U, tmp_path), 19, 4)
    assert list(selection) == serial.select(U, 19, 4, "block-qr").tolist()
    field = U[:, :19] @ np.arange(19)
    assert dense(selection.interpolate(field[selection])) == pytest.approx(field)


def test_the_defaults_are_all_columns_in_blocks_of_ten():
    assert list(distdeim.select(U)) == serial.select(U, 24, 10, "block-qr").tolist()


def test_a_selection_indexes_arrays():
    selection = distdeim.select(U, 7)
    assert len(selection) == 7
    assert selection.indices.dtype == np.int64
    assert np.array_equal(U[selection], U[selection.indices])
    assert np.array_equal(U.T[:, selection], U[selection.indices].T)
    assert selection.eta == pytest.approx(np.linalg.norm(np.linalg.inv(U[selection, :7]), 2))
    assert selection.labels is None


@pytest.mark.parametrize("method", serial.METHODS)
def test_in_memory_the_plain_tournament_is_exact(method):
    selection = distdeim.select(U, 24, 5, method=method, exact=False)
    assert list(selection) == serial.select(U, 24, 5, method).tolist()


@pytest.mark.parametrize("dtype", ["f2", "f4", "c8"])
def test_selection_runs_in_double_precision(dtype):
    basis = orthonormal(200, 24, dtype=dtype)
    assert list(distdeim.select(basis, 24, 5)) == serial.select(basis, 24, 5, "block-qr").tolist()


@pytest.mark.parametrize("hold", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("dtype", [bool, np.uint8])
def test_integers_and_booleans_are_promoted(hold, dtype):
    basis = np.eye(9, dtype=dtype)[:, [5, 2, 7]]
    assert list(distdeim.select(hold(basis), method="deim")) == [5, 2, 7]


@pytest.mark.parametrize("basis_type", [float, complex])
@pytest.mark.parametrize("field_type", [float, complex])
def test_interpolation_is_within_eta_of_projection(basis_type, field_type):
    basis, fields = orthonormal(200, 12, dtype=basis_type), gaussian(200, 3, 1, field_type)
    selection = distdeim.select(basis, 12, 5)
    found = selection.interpolate(fields[selection])
    assert found == pytest.approx(basis @ np.linalg.solve(basis[selection], fields[selection]))
    best = fields - basis @ (basis.conj().T @ fields)
    assert np.linalg.norm(fields - found, 2) <= selection.eta * np.linalg.norm(best, 2)


def test_a_field_beyond_the_budget_is_lazy(tmp_path):
    basis = orthonormal(12000, 8)
    selection = distdeim.select(stored(tmp_path / "U.zarr", basis, (1500, 8)), memory="2MB")
    fields = basis @ gaussian(8, 10)
    found = selection.interpolate(fields[selection])
    assert isinstance(found, da.Array)
    assert np.abs(dense(found) - fields).max() < 1e-13


@pytest.mark.parametrize(
    "samples",
    [[1, 2], np.ones((3, 2, 2)), 1.0, ["a", "b", "c"], [1, np.nan, 3], [[1], [2, 3], [4]]],
    ids=["few", "cube", "number", "text", "nan", "ragged"],
)
def test_bad_samples_are_refused(samples):
    with pytest.raises(InputError, match=r"[Ss]ample"):
        distdeim.select(U, 3).interpolate(samples)


@pytest.mark.parametrize("hold", [np.asarray, lambda A: da.from_array(A, (50, -1))])
def test_missing_rows_are_never_selected_and_interpolate_to_zero(hold):
    basis = np.full((300, 24), np.nan)
    basis[100:] = U
    with pytest.warns(DistdeimWarning, match="100 of 300 rows"):
        selection = distdeim.select(hold(basis), 24, 5)
    assert list(selection) == (100 + serial.select(U, 24, 5, "block-qr")).tolist()
    assert selection.missing_rows.tolist() == list(range(100))
    field = basis.sum(axis=1)
    assert dense(selection.interpolate(field[selection])) == pytest.approx(np.nan_to_num(field))


def test_a_selection_indexes_a_dask_array():
    selection, lazy = distdeim.select(U, 7), da.from_array(U, (50, 6))
    rows = U[selection.indices]
    assert np.array_equal(lazy[selection].compute(), rows)
    assert np.array_equal(lazy[selection, 2:5].compute(), rows[:, 2:5])
    assert np.array_equal(lazy.T[:, selection].compute(), rows.T)
    assert np.array_equal(lazy[:, 0][selection].compute(), rows[:, 0])
    assert np.array_equal(xr.DataArray(lazy)[selection], rows)
    with pytest.raises(IndexError, match="out of bounds"):
        lazy[: max(selection)][selection]
