import json
import os
import uuid

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from distdeim import convert as convert_module
from distdeim.convert import convert
from distdeim.errors import InputError, StorageError
from distdeim.runtime.source import LazyMatrix, Source
from tests.allocations import peak_of
from tests.io.reading import (
    dense,
    is_sparse,
    labels,
    matrix,
    open_source,
    read,
    refused,
    sparse_matrix,
)
from tests.io.test_zarr import write_sparse


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(convert_module, "CHUNK_BYTES", 512)
    monkeypatch.setattr(convert_module, "_SMALLEST_CHUNK_BYTES", 64)


def assert_same(found, expected):
    assert is_sparse(found) == is_sparse(expected)
    assert_array_equal(dense(found), dense(expected), strict=True)
    for one, other in [(found.row_axis, expected.row_axis), (found.col_axis, expected.col_axis)]:
        assert labels(one) == labels(other)
        assert one is None or (one.names, one.grid) == (other.names, other.grid)


@settings(max_examples=25)
@given(
    shape=st.tuples(st.integers(1, 40), st.integers(1, 40)),
    chunks=st.tuples(st.integers(1, 40), st.integers(4, 40)),
    dtype=st.sampled_from(["f8", "f4", "c16", "u1", "?"]),
    kind=st.sampled_from(["numpy", "dask", "zarr", "sparse", "sparse dask"]),
)
def test_any_matrix_comes_back_the_same(tmp_path, small_chunks, shape, chunks, dtype, kind):
    A = (sparse_matrix(*shape).toarray() * 100).astype(dtype)
    data = {
        "numpy": lambda: A,
        "dask": lambda: da.from_array(A, chunks),
        "zarr": lambda: zarr.array(A, chunks=chunks),
        "sparse": lambda: scipy.sparse.csc_array(A),
        "sparse dask": lambda: da.from_array(A, chunks).map_blocks(scipy.sparse.csr_array),
    }[kind]()
    out = tmp_path / uuid.uuid4().hex
    written = convert(data, out)
    assert_same(open_source(out), open_source(data))
    assert sorted(os.listdir(out)) == ["X", "zarr.json"]
    if "sparse" in kind:
        assert written.nnz == np.count_nonzero(A)
    else:
        assert min(shape) in written.chunks
        assert_array_equal(zarr.open_group(out)["X"], A)


@pytest.mark.parametrize("source_rows", [1, 7, 1000, 20971, 20972, 100_003, 10**6])
def test_chunks_hold_8_to_16_mib_whatever_the_sources_are(source_rows):
    wanted = convert_module.CHUNK_BYTES // 800
    rows, band = convert_module._chunk_and_band(source_rows, wanted, 10**6)
    assert 8 * 2**20 * 0.999 <= rows * 800 <= 16 * 2**20
    assert band % rows == 0
    assert band >= source_rows


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_stored_sparse_matrix_keeps_its_direction(tmp_path, small_chunks, layout):
    write_sparse(zarr.open_group(tmp_path / "a"), sparse_matrix(60, 30).asformat(layout))
    convert(tmp_path / "a", tmp_path / "b")
    assert zarr.open_group(tmp_path / "b")["X"].attrs["encoding-type"] == f"{layout}_matrix"
    assert_same(open_source(tmp_path / "b"), open_source(tmp_path / "a"))


def test_labels_grids_and_gaps_survive(tmp_path):
    values = matrix(2, 12).reshape(2, 3, 4)
    values[:, 1, 1] = np.nan
    coords = {"time": pd.date_range("2020", periods=2), "a/b": ["ü", "", "=1+1"]}
    field = xr.DataArray(values, coords, ("time", "a/b", "x"))
    convert(field, tmp_path / "f", row_dims=("a/b", "x"))
    for data in (tmp_path / "f", tmp_path / "f" / "X"):
        assert_same(open_source(data), open_source(field, row_dims=("a/b", "x")))
    assert_array_equal(xr.open_zarr(tmp_path / "f", consolidated=False).X, values.reshape(2, 12).T)


@pytest.mark.parametrize("out", ["local", "memory"])
def test_text_is_converted_and_replaced_without_leftovers(tmp_path, out):
    out = str(tmp_path / "out") if out == "local" else f"memory://{uuid.uuid4().hex}/out"
    (tmp_path / "a.csv").write_text("n,u,v\na,1,2\nb,3,4\n")
    convert(tmp_path / "a.csv", out)
    assert_same(open_source(out), open_source(tmp_path / "a.csv"))
    with pytest.raises(InputError, match="Set overwrite"):
        convert(sparse_matrix(), out)
    convert(sparse_matrix(), out, overwrite=True)
    assert_same(open_source(out), open_source(sparse_matrix()))
    assert list(zarr.open_group(out, mode="r")) == ["X"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["zarr", "dask", "numpy", "sparse", "sparse dask", "csv"])
def test_a_cluster_writes_the_same(tmp_path, client, small_chunks, kind):
    A = sparse_matrix(50, 9).toarray()
    zarr.create_array(tmp_path / "a.zarr", data=A, chunks=(50, 1))
    np.savetxt(tmp_path / "a.csv", A, delimiter=",")
    data = {
        "zarr": tmp_path / "a.zarr",
        "dask": da.from_array(A, 7),
        "numpy": A,
        "sparse": scipy.sparse.csr_array(A),
        "sparse dask": da.from_array(A, 7).map_blocks(scipy.sparse.csr_array),
        "csv": tmp_path / "a.csv",
    }[kind]
    convert(data, tmp_path / "out", client=client, memory=5000)
    assert_array_equal(read(tmp_path / "out"), A)


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [(500, 100), (20_000, 2)])
def test_memory_stays_within_a_budget_far_below_the_matrix(tmp_path, chunks):
    A = matrix(20_000, 100)
    zarr.create_array(tmp_path / "a", data=A, chunks=chunks)
    convert(A[:2], tmp_path / "imports")
    written, peak = peak_of(lambda: convert(tmp_path / "a", tmp_path / "b", memory=A.nbytes // 4))
    assert peak < A.nbytes // 4
    assert written.chunks[1] == 100
    assert_array_equal(read(tmp_path / "b"), A)


def test_a_budget_below_one_chunk_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"needs .* of memory"):
        convert(zarr.array(matrix(200, 100), chunks=(200, 100)), tmp_path / "b", memory="10kB")
    assert not (tmp_path / "b").exists()


def test_nothing_but_an_earlier_conversion_is_overwritten(tmp_path):
    convert(matrix(), tmp_path / "a")
    zarr.create_array(tmp_path / "theirs", data=matrix())
    (tmp_path / "file").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    for data, out, pattern in [
        (tmp_path / "a", "a", "is the input"),
        (tmp_path / "a" / "X", "a", "contains the input"),
        (zarr.open_array(tmp_path / "a" / "X"), "a", "contains the input"),
        (tmp_path / "a", "a/inner", "lies within"),
        (matrix(), "theirs", "did not write"),
        (matrix(), "file", "is a file"),
        (matrix(), "file/below", "Choose another output"),
        (tmp_path / "absent.csv", "new", "does not exist"),
    ]:
        with pytest.raises(InputError, match=pattern):
            convert(data, tmp_path / out, overwrite=True)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert not (tmp_path / "new").exists()


def test_a_lazy_input_may_read_from_what_it_replaces(tmp_path):
    convert(matrix(), tmp_path / "a")
    convert(da.from_zarr(tmp_path / "a" / "X") * 2, tmp_path / "a", overwrite=True)
    assert_array_equal(read(tmp_path / "a"), 2 * matrix())


class FailsHalfway(LazyMatrix):
    shape, dtype, chunks = (100, 4), np.dtype(float), (1, 4)

    def read(self, rows, cols):
        if rows.stop > 50:
            raise StorageError("gone")
        return np.ones((rows.stop - rows.start, 4))

    def check_visible(self):
        pass


def test_a_half_written_output_is_refused_and_a_failed_overwrite_loses_nothing(
    tmp_path, small_chunks
):
    out, failing = tmp_path / "a", Source(FailsHalfway(), "the matrix", str)
    with pytest.raises(StorageError, match="gone"):
        convert(failing, out)
    for data in (out, out / "X", zarr.open_group(out), zarr.open_array(out / "X")):
        refused(data, "incomplete")
    convert(matrix(), out)
    with pytest.raises(StorageError, match="gone"):
        convert(failing, out, overwrite=True)
    assert_array_equal(read(out), matrix())


def test_a_lost_chunk_and_a_newer_format_are_noticed(tmp_path):
    convert(matrix(), tmp_path / "a")
    (tmp_path / "a" / "X" / "c.0.0").unlink()
    with pytest.raises(StorageError, match="missing"):
        read(tmp_path / "a")
    header = json.loads((tmp_path / "a" / "zarr.json").read_text())
    header["attributes"]["distdeim_matrix"]["version"] = 2
    (tmp_path / "a" / "zarr.json").write_text(json.dumps(header))
    refused(tmp_path / "a", "Upgrade distdeim")
