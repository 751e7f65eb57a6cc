"""A result that is saved and loaded is the same result."""

import pickle
import shutil

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import distdeim
from distdeim import DistdeimWarning, InputError
from distdeim.store.result_format import StoredResult
from tests.api.checks import HOLDERS, assert_is_the_papers_cur, centred, decaying, dense
from tests.matrices import gaussian, orthonormal, stored

FIELDS = {
    distdeim.select: ["indices", "eta"],
    distdeim.svd: ["U", "s", "V", "mean"],
    distdeim.cur: ["rows", "cols", "C", "M", "R", "mean", "eta", "bound"],
}


def assert_same(call, loaded, result):
    assert type(loaded) is type(result)
    assert loaded.info == result.info
    for name in [*FIELDS[call], "missing_rows", "missing_cols"]:
        new, old = getattr(loaded, name), getattr(result, name)
        assert sparse.issparse(new) == sparse.issparse(old), name
        assert getattr(new, "dtype", None) == getattr(old, "dtype", None), name
        assert new is None if old is None else np.array_equal(dense(new), dense(old)), name


@pytest.mark.parametrize("call", FIELDS)
@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_out_and_save_store_the_same_result(tmp_path, call, dtype):
    result = call(
        orthonormal(50, 9, dtype=dtype) * np.arange(9, 0, -1, "f4"), 5, out=tmp_path / "a.zarr"
    )
    loaded = distdeim.load(tmp_path / "a.zarr")
    assert_same(call, loaded, result)
    loaded.save(tmp_path / "b.zarr")
    assert_same(call, distdeim.load(tmp_path / "b.zarr"), result)


@pytest.mark.parametrize("shape", [(70, 20), (20, 70)])
@pytest.mark.parametrize(
    ("hold", "center"), [(sparse.csr_array, None), (np.asarray, "rows")], ids=["sparse", "centred"]
)
def test_a_loaded_cur_of_an_array_knows_its_errors(tmp_path, shape, hold, center):
    A = decaying(*shape)
    result = distdeim.cur(hold(A), 5, 2, center=center)
    result.save(tmp_path / "cur.zarr")
    loaded = distdeim.load(tmp_path / "cur.zarr")
    assert sparse.issparse(loaded.C) == sparse.issparse(loaded.R) == (center is None)
    assert_same(distdeim.cur, loaded, result)
    assert_is_the_papers_cur(loaded, centred(A, center), 5, 2)
    assert dense(loaded.reconstruct()) == pytest.approx(dense(result.reconstruct()))


def test_gaps_survive_saving(tmp_path):
    A = decaying(70, 20)
    A[3] = A[:, 5] = np.nan
    with pytest.warns(DistdeimWarning, match="Left out"):
        result = distdeim.cur(stored(tmp_path / "A.zarr", A, (40, 20)), 5, 2, out=tmp_path / "cur")
    loaded = distdeim.load(tmp_path / "cur")
    assert_same(distdeim.cur, loaded, result)
    assert_is_the_papers_cur(loaded, np.nan_to_num(A), 5, 2)


def test_a_loaded_cur_finds_its_input_from_another_folder(tmp_path, monkeypatch):
    A = decaying(70, 20)
    monkeypatch.chdir(tmp_path)
    result = distdeim.cur(stored("A.zarr", A, (40, 20)), 5, 2, out="cur.zarr")
    monkeypatch.chdir(tmp_path.parent)
    assert_is_the_papers_cur(result, A, 5, 2)
    assert_is_the_papers_cur(distdeim.load(tmp_path / "cur.zarr"), A, 5, 2)


def test_a_loaded_cur_asks_for_an_input_that_has_moved_or_changed(tmp_path):
    A = decaying(70, 20)
    path = stored(tmp_path / "A.zarr", A, (40, 20))
    expected = distdeim.cur(path, 5, out=tmp_path / "cur.zarr").error(2)
    moved = shutil.move(path, tmp_path / "moved.zarr")
    loaded = distdeim.load(tmp_path / "cur.zarr")
    with pytest.raises(InputError, match="matrix="):
        loaded.error(2)
    stored(path, A[::-1], (40, 20))
    with pytest.raises(InputError, match="changed"):
        loaded.error(2)
    with pytest.raises(InputError, match="shape"):
        loaded.error(2, matrix=A[1:])
    assert loaded.error(2, matrix=moved) == pytest.approx(expected)


@pytest.mark.parametrize("held", ["numpy", "zarr", "svd", "stored-svd", "dask"])
def test_a_loaded_selection_interpolates(tmp_path, held):
    U = orthonormal(70, 6)
    basis = {
        "numpy": lambda: U,
        "zarr": lambda: stored(tmp_path / "U.zarr", U, (40, 6)),
        "svd": lambda: distdeim.svd(U * np.arange(6, 0, -1), 6),
        "stored-svd": lambda: distdeim.svd(U, 6).save(tmp_path / "svd") or tmp_path / "svd",
        "dask": lambda: da.from_array(U, 40),
    }[held]()
    distdeim.select(basis).save(tmp_path / "selection.zarr")
    loaded, field = distdeim.load(tmp_path / "selection.zarr"), U.sum(axis=1)
    if held == "dask":
        with pytest.raises(InputError, match="basis="):
            loaded.interpolate(field[loaded])
    given = {"basis": basis} if held == "dask" else {}
    assert dense(loaded.interpolate(field[loaded], **given)) == pytest.approx(field)


def test_lazy_factors_can_be_saved(tmp_path):
    A = decaying(12000, 24)
    result = distdeim.cur(stored(tmp_path / "A.zarr", A, (2000, 24)), 12, memory=2 * A.nbytes)
    assert isinstance(result.C, da.Array)
    result.save(tmp_path / "cur.zarr")
    assert np.array_equal(distdeim.load(tmp_path / "cur.zarr").C, A[:, result.cols])


def test_saving_replaces_a_result_only_when_told_to(tmp_path):
    first, second = (distdeim.cur(decaying(30, 9), k) for k in (2, 3))
    first.save(tmp_path / "cur.zarr")
    with pytest.raises(InputError, match="holds a result that was stored earlier. Pass overwrite"):
        second.save(tmp_path / "cur.zarr")
    assert_same(distdeim.cur, distdeim.load(tmp_path / "cur.zarr"), first)
    second.save(tmp_path / "cur.zarr", overwrite=True)
    assert_same(distdeim.cur, distdeim.load(tmp_path / "cur.zarr"), second)


def test_what_is_no_result_does_not_load(tmp_path):
    for path in (tmp_path / "absent.zarr", tmp_path, stored(tmp_path / "A", np.eye(3), (3, 3)), 7):
        with pytest.raises(InputError):
            distdeim.load(path)


@pytest.mark.parametrize("call", FIELDS)
@pytest.mark.parametrize("holder", ["numpy", "zarr-v3"])
def test_results_can_be_sent_to_another_process(tmp_path, call, holder):
    result = call(HOLDERS[holder](orthonormal(50, 9) * np.arange(9, 0, -1), tmp_path), 5)
    assert_same(call, pickle.loads(pickle.dumps(result)), result)


@pytest.mark.parametrize("task", ["select", "cur", "compare"])
def test_a_stored_svd_is_opened_within_the_jobs_memory(tmp_path, monkeypatch, task):
    A = gaussian(40000, 12)
    distdeim.svd(A, 10, out=tmp_path / "svd")
    loaded, read = [], StoredResult.read
    monkeypatch.setattr(
        StoredResult, "read", lambda self, name: loaded.append(name) or read(self, name)
    )
    if task == "select":
        distdeim.select(tmp_path / "svd", memory="20MiB")
    else:
        getattr(distdeim, task)(A, 10, svd=tmp_path / "svd", memory="20MiB")
    assert "V" in loaded
    assert "U" not in loaded
