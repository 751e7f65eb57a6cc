"""What refine, tol and pivoted QR share with plain ``cur``: inputs, memory, clusters, saving."""

import numpy as np
import pytest
import scipy.sparse

import distdeim
from distdeim.store.checkpoints import Checkpoints
from tests.allocations import peak_of
from tests.matrices import gaussian, stored
from tests.skeleton.cases import decaying, indices, scattered

CHOICES = {
    "refine": {"k": 10, "refine": True},
    "tol": {"tol": 0.02},
    "pivoted": {"k": 10, "method": "pivoted-qr"},
    "all": {"tol": 0.1, "method": "pivoted-qr", "refine": True},
}
each_choice = pytest.mark.parametrize("choice", CHOICES.values(), ids=CHOICES)
A = decaying(260, 120, 1e-5)


@pytest.mark.slow
@each_choice
def test_a_cluster_gives_the_same_indices(cluster, tmp_path, choice):
    path = stored(tmp_path / "A.zarr", A.T, (120, 65))
    found = distdeim.cur(path, client=cluster.scheduler_address, **choice)
    assert found.info["scheduler"] == "distributed"
    assert indices(found) == indices(distdeim.cur(A.T, **choice))


@pytest.mark.sampled(4)
@each_choice
def test_a_stored_result_loads_whole(tmp_path, choice):
    path = stored(tmp_path / "A.zarr", A, (100, 120))
    found = distdeim.cur(A, **choice)
    distdeim.cur(path, out=tmp_path / "cur.zarr", **choice)
    loaded = distdeim.load(tmp_path / "cur.zarr")
    assert indices(loaded) == indices(found)
    for name in ("eta", "bound"):
        assert getattr(loaded, name) == pytest.approx(getattr(found, name))
    for name in ("k", "method", "tol", "refine", "solver"):
        assert loaded.info[name] == found.info[name]
    assert loaded.info.keys() == found.info.keys()
    assert loaded.error(2) == pytest.approx(found.error(2))
    np.testing.assert_allclose(loaded.reconstruct(), found.C @ found.M @ found.R, atol=1e-10)


def test_an_output_is_not_taken_for_that_of_other_options(tmp_path):
    distdeim.cur(A, 10, out=tmp_path / "cur.zarr")
    for other in ({"refine": True}, {"tol": 0.9}):
        with pytest.raises(distdeim.InputError, match=next(iter(other))):
            distdeim.cur(A, 10, out=tmp_path / "cur.zarr", **other)


@pytest.mark.slow
@each_choice
def test_a_job_that_stops_at_its_last_checkpoint_only_computes_the_core(
    tmp_path, monkeypatch, choice
):
    path, remember, names = stored(tmp_path / "A.zarr", A, (65, 120)), Checkpoints.remember, []
    last = None

    def counting(self, name, arrays):
        remember(self, name, arrays)
        names.append(name)
        if len(names) == last:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoints, "remember", counting)
    whole = distdeim.cur(path, out=tmp_path / "whole.zarr", **choice)
    last = 2 * len(names)
    with pytest.raises(KeyboardInterrupt):
        distdeim.cur(path, out=tmp_path / "cur.zarr", **choice)
    resumed = distdeim.cur(path, out=tmp_path / "cur.zarr", **choice)
    assert indices(resumed) == indices(whole)
    assert resumed.info["passes"] <= 2 < whole.info["passes"]


@pytest.mark.sampled(3)
@each_choice
@pytest.mark.parametrize("wide", [False, True])
def test_missing_rows_and_columns_are_left_out(choice, wide):
    matrix = A.T if wide else A
    gappy = np.pad(matrix, ((7, 0), (3, 0)), constant_values=np.nan)
    with pytest.warns(distdeim.DistdeimWarning, match="Left out 7 of"):
        found = distdeim.cur(gappy, center="columns", **choice)
    assert found.rows.min() >= 7
    assert found.cols.min() >= 3
    # The random directions of a sketch differ with the shape.
    expected = distdeim.cur(matrix, center="columns", **choice).error("fro")
    assert found.error("fro") == pytest.approx(expected, rel=0.05 if "refine" in choice else 1e-9)


@pytest.mark.sampled(3)
@each_choice
@pytest.mark.parametrize("exponent", [-700, 700])
def test_the_scale_of_the_matrix_changes_nothing(choice, exponent):
    assert indices(distdeim.cur(np.ldexp(A, exponent), **choice)) == indices(
        distdeim.cur(A, **choice)
    )


@each_choice
def test_single_precision_stays_single(choice):
    found = distdeim.cur(A.astype(np.float32), **choice)
    assert found.C.dtype == found.R.dtype == np.float32
    assert found.error("fro") == pytest.approx(distdeim.cur(A, **choice).error("fro"), rel=0.05)


@pytest.mark.slow
@each_choice
def test_a_stored_matrix_is_factored_within_the_budget(tmp_path, choice):
    matrix = gaussian(60_000, 200) * np.geomspace(1, 1e-9, 200) @ gaussian(200, 200, 1)
    path, budget = stored(tmp_path / "A.zarr", matrix, (1000, 200), compressors=None), 24 * 2**20
    distdeim.cur(A, out=tmp_path / "imports.zarr", **choice)
    found, peak = peak_of(lambda: distdeim.cur(path, memory=budget, **choice))
    assert peak < budget < matrix.nbytes / 3
    assert found.info["plan"]["working_bytes"] < budget


@pytest.mark.slow
@pytest.mark.parametrize("center", [None, "columns"])
@pytest.mark.parametrize("choice", [CHOICES["refine"], CHOICES["pivoted"], {"tol": 0.99}])
def test_a_sparse_matrix_is_never_made_dense(choice, center):
    matrix = scipy.sparse.block_diag([scattered(100, 50, seed) for seed in range(150)], "csr")
    _, peak = peak_of(lambda: distdeim.cur(matrix, center=center, memory="128MiB", **choice))
    assert peak < 128 * 2**20 < 8 * matrix.shape[0] * matrix.shape[1] / 5
