"""A call leaves the caller's data, process and disk as it found them."""

import gc
import subprocess
import sys
import tempfile
import textwrap
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress

import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

import distdeim
from distdeim import DistdeimWarning, InputError
from tests import serial
from tests.api.checks import SOLVERS, assert_is_the_papers_cur, decaying, dense
from tests.matrices import orthonormal, stored

FUNCTIONS = [distdeim.select, distdeim.svd, distdeim.cur]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("method", serial.METHODS)
@pytest.mark.parametrize("order", "CF")
def test_a_basis_is_not_modified(method, order):
    # LAPACK writes through a read-only flag, so the values are compared too.
    U = np.array(orthonormal(90, 20), order=order)
    before, U.flags.writeable = U.copy(), False
    for b in (3, 20):
        distdeim.select(U, 20, b, method=method)
    assert np.array_equal(U, before)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("order", "gaps"), [("C", []), ("F", []), ("C", [4])])
@pytest.mark.parametrize("center", [None, "columns"])
def test_a_matrix_is_not_modified_nor_shared_with_the_result(solver, order, gaps, center):
    A = np.array(decaying(60, 12), order=order)
    A[gaps] = np.nan
    before = A.copy()
    with pytest.warns(DistdeimWarning) if gaps else nullcontext():
        result = distdeim.cur(A, 12, 4, svd=solver, center=center)
    result.error(2)
    assert np.array_equal(A, before, equal_nan=True)
    assert not any(np.shares_memory(A, factor) for factor in (result.C, result.R))


@pytest.mark.parametrize("call", FUNCTIONS)
def test_a_sparse_matrix_keeps_its_order_and_its_explicit_zeros(call):
    parts = np.array([2.0, 0, 1, 3, 1]), np.array([2, 1, 0, 1, 1]), np.array([0, 3, 5, 5, 5])
    A = sparse.csr_array(tuple(part.copy() for part in parts), (4, 3))
    call(A, 2)
    assert all(map(np.array_equal, (A.data, A.indices, A.indptr), parts))


def test_a_given_svd_is_not_modified():
    A = decaying(60, 12)
    decomposition = distdeim.svd(A, 6, center="columns")
    before = {name: getattr(decomposition, name).copy() for name in ("U", "s", "V", "mean")}
    distdeim.cur(A, 6, 2, svd=decomposition)
    distdeim.select(decomposition)
    assert all(np.array_equal(getattr(decomposition, name), old) for name, old in before.items())


@pytest.mark.parametrize("call", FUNCTIONS)
def test_a_store_is_not_modified_even_when_named_as_the_output(tmp_path, call):
    path = stored(tmp_path / "U.zarr", orthonormal(60, 6), (30, 6))
    before = contents(tmp_path)
    result = call(path, 4)
    for out in (path, tmp_path, tmp_path / "U.zarr" / "c"):
        with pytest.raises(InputError):
            call(path, 4, out=out, overwrite=True)
        with pytest.raises(InputError):
            result.save(out, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("call", FUNCTIONS)
@pytest.mark.parametrize("entry", [0.1, np.nan], ids=["success", "failure"])
def test_blas_threads_are_restored(call, entry):
    U = orthonormal(60, 6)
    U[3, 2] = entry
    with threadpool_limits(3, "blas"):
        before = blas_threads()
        with suppress(InputError):
            call(U, 4)
        assert blas_threads() == before


def test_calls_from_several_threads_agree_and_restore_blas():
    matrices = [decaying(80, 20, seed) for seed in range(8)]
    with threadpool_limits(3, "blas"), ThreadPoolExecutor(4) as pool:
        before = blas_threads()
        results = list(pool.map(lambda A: distdeim.cur(da.from_array(A, 40), 6, 3), matrices))
        assert blas_threads() == before
    for result, A in zip(results, matrices, strict=True):
        assert_is_the_papers_cur(result, A, 6, 3)


def test_blas_threads_are_restored_by_whichever_thread_ends_last():
    """In a new process, since under the tests' own limit threadpoolctl ignores other threads."""
    if not blas_threads():
        pytest.skip("threadpoolctl cannot limit this BLAS, as with Apple's Accelerate")
    script = """
        import numpy as np, distdeim
        from concurrent.futures import ThreadPoolExecutor
        from threadpoolctl import threadpool_info
        from distdeim.runtime.engine import single_threaded
        def show():
            print({pool["num_threads"] for pool in threadpool_info()})
        show()
        with ThreadPoolExecutor(1) as other:
            held = single_threaded()
            with single_threaded():
                other.submit(held.__enter__).result()
            show()
            other.submit(held.__exit__, None, None, None).result()
        show()
        distdeim.cur(np.random.default_rng(0).random((4000, 700)), 5, svd="streaming")
        show()
    """
    output = subprocess.check_output([sys.executable, "-c", textwrap.dedent(script)], text=True)
    before, during, *after = output.split()
    assert (during, after) == ("{1}", [before, before])


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_call_is_silent_and_leaves_numpys_state(capfd, solver):
    def state():
        return np.geterr(), repr(np.random.get_state())  # noqa: NPY002

    before = state()
    distdeim.cur(decaying(60, 30), 4, svd=solver).error(2)
    assert state() == before
    assert capfd.readouterr() == ("", "")


def test_scratch_lasts_as_long_as_the_lazy_factors(tmp_path, monkeypatch):
    A, temporary = decaying(12000, 24), tmp_path / "temporary"
    temporary.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    C = distdeim.cur(da.from_array(A, (2000, -1)), 12, memory=2 * A.nbytes).C
    gc.collect()
    assert contents(temporary)
    assert np.isin(dense(C)[-1], A[-1]).all()
    del C
    gc.collect()
    assert not list(temporary.iterdir())
