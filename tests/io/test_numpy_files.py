import io
import os
import zipfile

import numpy as np
import psutil
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from distdeim.errors import StorageError
from distdeim.io.formats import npy, raw
from distdeim.runtime.source import LazyMatrix
from tests.io.reading import (
    dense,
    is_sparse,
    matrix,
    open_source,
    read,
    refused,
    sparse_matrix,
)
from tests.systems import not_on_windows


@pytest.fixture
def always_large(monkeypatch):
    monkeypatch.setattr(npy, "SMALL_BYTES", 0)
    monkeypatch.setattr(raw, "_SPAN_BYTES", 100)


@settings(max_examples=120)
@given(
    shape=st.lists(st.integers(1, 5), min_size=2, max_size=4),
    order=st.sampled_from("CF"),
    dtype=st.sampled_from(["<f8", ">f4", "c16", "i2"]),
    draw=st.data(),
)
def test_any_window_of_any_flattening_equals_numpys(
    tmp_path, always_large, shape, order, dtype, draw
):
    values = np.asarray(np.arange(np.prod(shape)).reshape(shape), dtype, order=order)
    np.save(tmp_path / "a.npy", values)
    axes = draw.draw(st.permutations(range(len(shape))))
    rows = axes[: draw.draw(st.integers(1, len(shape) - 1))]
    moved = np.moveaxis(values, rows, range(len(rows)))
    expected = moved.reshape(np.prod(moved.shape[: len(rows)]), -1)
    window = tuple(
        slice(*sorted(draw.draw(st.tuples(st.integers(0, n), st.integers(0, n)))))
        for n in expected.shape
    )
    found = open_source(tmp_path / "a.npy", row_dims=rows).data.read(*window)
    assert_array_equal(found, expected[window])
    assert found.dtype.isnative


@pytest.mark.parametrize("view", [np.s_[:], np.s_[3:, 2:5], np.s_[::2], np.s_[::-1]])
@pytest.mark.parametrize("transpose", [False, True])
def test_a_view_of_a_memory_map_gives_its_own_values(tmp_path, view, transpose):
    A = matrix()
    np.save(tmp_path / "a.npy", A)
    mapped = np.load(tmp_path / "a.npy", mmap_mode="r")[view]
    source = open_source(mapped.T if transpose else mapped)
    assert isinstance(source.data, LazyMatrix) == (mapped.strides[0] > 0)
    assert_array_equal(dense(source), A[view].T if transpose else A[view])


@not_on_windows("A mapped file cannot be replaced")
def test_a_map_that_differs_from_its_file_is_read_from_memory(tmp_path):
    path, A = tmp_path / "a.npy", matrix()
    np.save(path, A)
    private, shared = np.load(path, mmap_mode="c"), np.load(path, mmap_mode="r")
    private[-1, -1] = 7
    assert read(private)[-1, -1] == 7
    np.save(tmp_path / "b.npy", -A)
    os.replace(tmp_path / "b.npy", path)
    assert_array_equal(read(shared), A)


def test_a_read_leaves_nothing_mapped_or_open(tmp_path, always_large):
    np.save(tmp_path / "a.npy", matrix())
    window = open_source(tmp_path / "a.npy").data.read(slice(0, 13), slice(1, 3))
    process = psutil.Process()
    assert window.shape == (13, 2)
    assert not [
        m
        for m in process.memory_maps() + process.open_files()
        if "a.npy" in m.path and str(tmp_path) in m.path
    ]


@pytest.mark.parametrize("cols", [slice(0, 7), slice(1, 3)])
def test_a_file_cut_short_after_opening_fails_with_its_name(tmp_path, always_large, cols):
    np.save(tmp_path / "a.npy", matrix())
    data = open_source(tmp_path / "a.npy").data
    os.truncate(tmp_path / "a.npy", 300)
    with pytest.raises(StorageError, match=r"a\.npy"):
        data.read(slice(0, 13), cols)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_the_one_matrix_of_an_archive_needs_no_key(tmp_path, always_large, save):
    path, A = tmp_path / "a.npz", matrix()
    save(path, x=np.arange(3), column=np.ones((13, 1)), A=A, note=np.array([{}]))
    assert_array_equal(read(path), A)
    assert isinstance(open_source(path).data, LazyMatrix) == (save is np.savez)
    spilled = open_source(path, spill=str(tmp_path))
    assert isinstance(spilled.data, LazyMatrix)
    assert_array_equal(dense(spilled), A)
    assert read(path, key="column").shape == (13, 1)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
@pytest.mark.parametrize("compressed", [False, True])
def test_a_sparse_archive_stays_sparse(tmp_path, always_large, layout, compressed):
    A = sparse_matrix()
    scipy.sparse.save_npz(tmp_path / "a.npz", A.asformat(layout), compressed)
    source = open_source(tmp_path / "a.npz")
    assert is_sparse(source)
    assert_array_equal(dense(source), A.toarray())


@pytest.mark.parametrize(
    ("change", "pattern"),
    [
        ({"indices": [0, 10**6]}, "index outside"),
        ({"indices": [0, -1]}, "index outside"),
        ({"indptr": [0, 9, 2]}, "out of order"),
        ({"shape": [2, 10**10]}, "claims the shape"),
        ({"shape": [3, 2]}, "do not fit"),
    ],
)
def test_a_damaged_sparse_archive_is_refused(tmp_path, change, pattern):
    parts = {
        "format": b"csr",
        "shape": [2, 2],
        "data": [1, 2],
        "indices": [0, 1],
        "indptr": [0, 1, 2],
    }
    np.savez(tmp_path / "a.npz", **parts | change)
    refused(tmp_path / "a.npz", pattern)


class Marks:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([[Marks(tmp_path / "unpickled")]])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", objects)
    refused(tmp_path / "a.npy", "pickled")
    refused(tmp_path / "a.npz", "pickled")
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(
    ("shape", "pattern"),
    [((10**5, 10**5), "truncated"), ((10**12, 10**12), "beyond the limits"), ((-2, 3), "limits")],
)
def test_a_header_that_claims_too_much_is_refused(tmp_path, shape, pattern):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    (tmp_path / "a.npy").write_bytes(header.getvalue() + bytes(80))
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(tmp_path / "a.npy", "A.npy")
    refused(tmp_path / "a.npy", pattern)
    refused(tmp_path / "a.npz", pattern)


def test_paths_that_hold_no_matrix_are_refused_with_the_cause(tmp_path):
    refused(tmp_path / "absent.zarr", "absent.zarr' does not exist")
    refused("", "path is empty")
    refused(tmp_path, "folder, but not a Zarr")
    for name, contents, pattern in [
        ("a.csv", b"", "0 bytes"),
        ("a.npy", b"<html>Not found</html>", "does not begin as a .npy"),
        ("a.png", b"\x89PNG\r\n\x1a\n\0\0\0\r", "no known format"),
    ]:
        (tmp_path / name).write_bytes(contents)
        refused(tmp_path / name, pattern)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    refused(tmp_path / "a.xlsx", "Save the sheet as CSV")
