"""HDF5, AnnData, NetCDF and MATLAB, against files written by those formats' libraries."""

import re
import sys

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from distdeim.errors import DistdeimWarning, StorageError
from distdeim.runtime.source import LazyMatrix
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
from tests.systems import symlink

NETCDF = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]


@pytest.mark.parametrize(
    "layout", [{}, {"chunks": (4, 3), "compression": "gzip"}, {"dtype": ">f8"}]
)
def test_an_hdf5_dataset_is_found_and_read_lazily(tmp_path, layout):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        file.create_dataset("run/A", data=matrix(), **layout)
        file["note"], file["nothing"] = "text", h5py.Empty("f")
        file["dangling"] = h5py.SoftLink("/absent")
        assert_array_equal(read(file["run/A"]), matrix())
        assert_array_equal(read(file), matrix())
    source = open_source(path)
    assert isinstance(source.data, LazyMatrix)
    assert source.key == "run/A"
    assert_array_equal(dense(source), matrix())
    path.unlink()
    with pytest.raises(StorageError, match=r"a\.h5"):
        source.data.read(slice(0, 1), slice(0, 1))


def test_an_absurd_hdf5_shape_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", (10**9, 10**9), "f8", chunks=(10, 10))
    refused(tmp_path / "a.h5", "beyond the limits")


@pytest.mark.parametrize(("suffix", "extra"), [(".h5", "hdf5"), (".nc", "netcdf")])
def test_a_missing_library_gives_the_install_command(tmp_path, monkeypatch, suffix, extra):
    h5py.File(tmp_path / f"a{suffix}", "w").close()
    monkeypatch.setitem(sys.modules, "h5py", None)
    refused(tmp_path / f"a{suffix}", rf'pip install h5py \(or pip install "\.\[{extra}\]"')


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_an_h5ad_file_gives_x_and_the_labels_of_each_slot(tmp_path, layout):
    A, path = sparse_matrix(3, 2).asformat(layout), tmp_path / "a.h5ad"
    with h5py.File(path, "w") as file:
        file.attrs["encoding-type"] = "anndata"
        for part in ("data", "indices", "indptr"):
            file[f"X/{part}"] = getattr(A, part)
        file["X"].attrs.update({"encoding-type": f"{layout}_matrix", "shape": A.shape})
        file["obs/cell"], file["var/_index/values"] = ["a", "b", "ç"], ["g", "h"]
        file["obs"].attrs["_index"] = "cell"
        file["layers/counts"], file["obsm/pca"] = matrix(3, 2), matrix(3, 2)
    source = open_source(path)
    assert is_sparse(source)
    assert_array_equal(dense(source), A.toarray())
    for key, columns in [("X", ["g", "h"]), ("layers/counts", ["g", "h"]), ("obsm/pca", None)]:
        source = open_source(path, key=key)
        assert source.row_axis.names == ("cell",)
        assert (labels(source.row_axis), labels(source.col_axis)) == (["a", "b", "ç"], columns)


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        ({"codes": [1, -1, 0], "categories": ["a", "b"]}, ["b", "nan", "a"]),
        ({"codes": [1, -1, 0], "categories": [7, 9]}, [9, np.nan, 7]),
        ({"values": ["b", "a", "a"], "mask": [False, True, False]}, ["b", "nan", "a"]),
        ({"values": [9, 1, 7], "mask": [False, True, False]}, [9, np.nan, 7]),
    ],
)
def test_a_missing_label_in_an_h5ad_file_does_not_become_another_rows(tmp_path, column, expected):
    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        file["X"], file["var/_index"] = matrix(3, 2), ["g", "h"]
        for name, values in column.items():
            file[f"obs/_index/{name}"] = values
    assert_array_equal(open_source(tmp_path / "a.h5ad").row_axis.values[0], expected)


def write_netcdf(path, layout, dtype="f4", fill=None, records=True, **attrs):
    values = np.ma.array(matrix(4, 15).reshape(4, 3, 5) * 10)
    values[:, 1, 2] = np.ma.masked
    with netCDF4.Dataset(path, "w", format=layout) as file:
        for name, length in [("time", None if records else 4), ("lat", 3), ("lon", 5), ("two", 2)]:
            file.createDimension(name, length)
        file.createVariable("lat", "f4", "lat")[:] = [-1.5, 0, 1.5]
        file["lat"].bounds = "edges"
        file.createVariable("edges", "f4", ("lat", "two"))[:] = 0
        file.createVariable("time", "i4", "time")[:] = range(4)
        file["time"].units = "hours since 2000-01-01"
        variable = file.createVariable("f", dtype, ("time", "lat", "lon"), fill_value=fill)
        variable.setncatts(attrs)
        variable[:] = values
    with netCDF4.Dataset(path) as file:
        return file["f"][:].astype(float).filled(np.nan).reshape(4, 15).T


@pytest.mark.parametrize("layout", NETCDF)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"records": False, "fill": 1e20},
        {"dtype": "f8", "missing_value": 1e20},
        {"dtype": "i2", "scale_factor": 0.01, "add_offset": 2.0},
        {"dtype": "i2", "fill": -1, "scale_factor": np.float32(0.5)},
        {"dtype": "i1", "fill": -1, "_Unsigned": "true", "add_offset": -150.0},
    ],
)
def test_netcdf_reads_as_its_own_library_reads_it(tmp_path, layout, options):
    expected = write_netcdf(tmp_path / "a.nc", layout, **options)
    source = open_source(tmp_path / "a.nc", row_dims=("lat", "lon"))
    assert isinstance(source.data, LazyMatrix)
    assert np.isnan(expected).sum() == 4
    assert_allclose(dense(source), expected, rtol=1e-14)
    assert labels(source.row_axis)[6] == (0.0, 1)
    assert labels(source.col_axis)[3] == np.datetime64("2000-01-01T03")


@pytest.mark.parametrize(
    ("dtype", "stored", "marker"),
    [
        ("f4", 1e20, 1e20),
        ("f8", 1e20, np.float32(1e20)),
        ("f4", -9, "-9"),
        ("i2", -9, [-8.0, -9.0]),
    ],
)
def test_a_marker_of_another_type_than_the_data_still_masks(tmp_path, dtype, stored, marker):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["A"] = np.array([[stored, 0]], dtype)
        file["A"].attrs["missing_value"] = marker
    assert_array_equal(read(tmp_path / "a.h5"), [[np.nan, 0]])


def test_the_records_of_a_lone_variable_are_not_padded(tmp_path):
    A = np.arange(12, dtype="i2").reshape(4, 3)
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("t", None)
        file.createDimension("x", 3)
        file.createVariable("A", "i2", ("t", "x"))[:] = A
    assert_array_equal(read(tmp_path / "a.nc"), A)


@pytest.mark.parametrize("layout", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_station_names_label_a_dimension_without_a_coordinate(tmp_path, layout):
    array = xr.DataArray(matrix(2, 3), {"name": ("station", ["Oslo", "Bern"])}, ("station", "t"))
    array.to_netcdf(tmp_path / "a.nc", format=layout)
    source = open_source(tmp_path / "a.nc")
    assert (labels(source.row_axis), source.col_axis) == (["Oslo", "Bern"], None)


@pytest.mark.parametrize("layout", NETCDF)
def test_netcdf_cut_anywhere_is_refused(tmp_path, layout):
    path = tmp_path / "a.nc"
    write_netcdf(path, layout)
    whole = path.read_bytes()
    for length in [*range(9, len(whole), len(whole) // 20), len(whole) - 1]:
        path.write_bytes(whole[:length])
        refused(path, "truncated", row_dims="time")


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_a_mat_file_gives_dense_and_sparse_matrices(tmp_path, options):
    path, A, S = tmp_path / "a.mat", matrix() * (1 + 2j), sparse_matrix()
    scipy.io.savemat(path, {"A": A, "x": np.arange(4.0), "note": "text"}, **options)
    assert_array_equal(read(path), A)
    scipy.io.savemat(path, {"A": A, "S": S}, **options)
    refused(path, "several matrices: 'A'")
    assert is_sparse(open_source(path, key="S"))
    assert_array_equal(read(path, key="S"), S.toarray())
    path.write_bytes(path.read_bytes()[:-20])
    refused(path, "truncated", key="S")


def test_suitesparses_matrix_is_preferred_to_its_right_hand_sides(tmp_path):
    S = sparse_matrix()
    problem = {"A": S, "b": matrix(), "aux": {"c": matrix(2, 2)}, "name": "x"}
    scipy.io.savemat(tmp_path / "a.mat", {"Problem": problem})
    assert_array_equal(read(tmp_path / "a.mat"), S.toarray())
    assert_array_equal(read(tmp_path / "a.mat", key="Problem/aux/c"), matrix(2, 2))


def test_a_mat_header_that_claims_too_much_is_refused(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"A": matrix(13, 7)})
    shape, absurd = np.int32([13, 7]).tobytes(), np.int32([10**9, 10**9]).tobytes()
    path.write_bytes(path.read_bytes().replace(shape, absurd))
    refused(path, "claims the shape 1000000000 x 1000000000")


def test_a_mat_element_of_an_unknown_type_is_an_error_and_no_crash(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"A": matrix(13, 7)})
    tag, damaged = np.int32([9, 728]).tobytes(), np.int32([255, 728]).tobytes()
    path.write_bytes(path.read_bytes().replace(tag, damaged))
    refused(path, "element at byte 176 is invalid")


def test_v73_arrays_are_transposed_back(tmp_path):
    path, values = tmp_path / "a.mat", matrix(2, 12).reshape(2, 3, 4) * (1 - 1j)
    with h5py.File(path, "w", userblock_size=512) as file:
        file["s/f"] = np.rec.fromarrays([values.real.T, values.imag.T], names="real,imag")
        file["words"] = np.ones((5, 3), np.uint16)
        for key, kind in [("s", "struct"), ("s/f", "double"), ("words", "char")]:
            file[key].attrs["MATLAB_class"] = np.bytes_(kind)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert open_source(path, row_dims=0).key == "s.f"
    assert_array_equal(read(path, row_dims=(0, 1)), values.reshape(6, 4))


@settings(max_examples=25)
@given(
    block=st.sampled_from([0, 512, 4096, 2**16]),
    dtype=st.sampled_from(["<f2", ">f4", "f8", "c8", ">i2", "u8", "?"]),
    layout=st.sampled_from([{}, {"chunks": (3, 2, 1), "shuffle": True, "compression": "lzf"}]),
    seed=st.integers(0, 999),
)
def test_what_h5py_writes_is_read_as_h5py_reads_it(tmp_path, block, dtype, layout, seed):
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=block) as file:
        dataset = file.create_dataset("g/A", (7, 4, 3), dtype, **layout)
        dataset[:5] = np.abs(9 * matrix(5, 12, seed)).reshape(5, 4, 3).astype(dtype)
        file["g/x"] = x = np.random.default_rng(seed).permutation(7)
        file["g/x"].make_scale(), dataset.dims[0].attach_scale(file["g/x"])
        expected = dataset[...].reshape(7, 12)
    source = open_source(path, row_dims="x")
    assert_array_equal(dense(source), expected)
    assert labels(source.row_axis) == x.tolist()


def test_a_series_of_virtual_sources_and_a_linked_file_are_followed(tmp_path):
    for part in range(2):
        with h5py.File(tmp_path / f"p{part}.h5", "w") as file:
            file["A"] = matrix(3, 2, part)
    space = h5py.h5s.create_simple((6, 2), (h5py.h5s.UNLIMITED, 2))
    space.select_hyperslab((0, 0), (h5py.h5s.UNLIMITED, 1), (3, 1), (3, 2))
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_virtual(space, b"p%b.h5", b"A", h5py.h5s.create_simple((3, 2)))
    with h5py.File(tmp_path / "all.h5", "w") as file:
        h5py.h5d.create(file.id, b"A", h5py.h5t.NATIVE_DOUBLE, space, settings)
    (tmp_path / "elsewhere").mkdir()
    symlink(link := tmp_path / "elsewhere/link.h5", tmp_path / "all.h5")
    assert_array_equal(read(link), np.vstack([matrix(3, 2, part) for part in range(2)]))


def test_what_cannot_be_read_is_named_and_hides_no_other_matrix(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        frame = file.create_group("df")
        frame.attrs.update(pandas_type="frame", nblocks=2)
        frame["block0_values"], frame["block1_values"] = matrix(), np.ones((13, 1), int)
    refused(path, "'df' .* pandas frame in several pieces.*read_hdf")
    with h5py.File(path, "a") as file:
        file["A"], file["B"] = h5py.ExternalLink("gone.h5", "A"), matrix(seed=1)
    with pytest.warns(DistdeimWarning, match="Read 'B', and passed over.*'gone.h5'"):
        assert_array_equal(read(path), matrix(seed=1))


def test_labels_that_are_not_utf8_are_read_with_a_word(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["A"], file["site"] = matrix(2, 3), np.array(["Zürich".encode("cp1252"), b"Oslo"])
        file["site"].make_scale(), file["A"].dims[0].attach_scale(file["site"])
    with pytest.warns(DistdeimWarning, match="is not UTF-8"):
        assert labels(open_source(path).row_axis) == ["Zürich", "Oslo"]


@pytest.mark.parametrize("version", [2, 3])
def test_a_10x_file_has_a_row_for_each_feature(tmp_path, version):
    A, genes, ids = sparse_matrix(3, 4).tocsc(), ["CD4", "CD8", "CD4"], ["E1", "E2", "E3"]
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        group = file.create_group("matrix" if version == 3 else "GRCh38")
        group.update(data=A.data, indices=A.indices, indptr=A.indptr, shape=A.shape)
        keys = ("features/name", "features/id") if version == 3 else ("gene_names", "genes")
        for key, words in zip((*keys, "barcodes"), (genes, ids, list("ACGT")), strict=True):
            group[key] = np.array(words, "S")
    source = open_source(path)
    assert is_sparse(source)
    assert_array_equal(dense(source), A.toarray())
    assert (labels(source.row_axis), labels(source.col_axis)) == (genes, list("ACGT"))
    assert source.row_axis.columns(np.arange(3), further=True)["id"].tolist() == ids


@settings(max_examples=25)
@given(
    dtype=st.sampled_from(["f4", "f8", "c16", "i2", "u1", "sparse"]),
    place=st.sampled_from(["A", "s.A", "runs(2).U", "c{3}", "c{1}.A"]),
    compressed=st.booleans(),
    seed=st.integers(0, 999),
)
def test_what_savemat_writes_is_found_wherever_it_lies(tmp_path, dtype, place, compressed, seed):
    A = (
        sparse_matrix(5, 4, seed)
        if dtype == "sparse"
        else np.abs(9 * matrix(5, 4, seed)).astype(dtype)
    )
    runs, cell = np.zeros((1, 2), [("U", object)]), np.full((2, 2), "text", object)
    runs["U"][0, 0], runs["U"][0, 1] = np.ones(3), A
    cell[0, int(place == "c{3}")] = A if place == "c{3}" else {"A": A}
    contents = {"A": A, "s": {"A": A}, "runs": runs, "c": cell}
    name = re.split(r"\W", place)[0]
    scipy.io.savemat(
        path := tmp_path / "a.mat",
        {name: contents[name], "t": np.arange(9.0)},
        do_compression=compressed,
    )
    source = open_source(path)
    assert source.key == open_source(path, key=place).key == place
    assert_array_equal(dense(source), A.toarray() if dtype == "sparse" else A)


def test_matrices_in_v73_cells_and_struct_arrays_are_seen(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        references = []
        for number in range(3):
            item = file.create_dataset(f"#refs#/{number}", data=matrix(3, 2, number).T)
            item.attrs["MATLAB_class"] = np.bytes_("double")
            references.append([item.ref])
        file.create_dataset("runs/U", data=references[:2], dtype=h5py.ref_dtype)
        file.create_dataset("c", data=references[2:], dtype=h5py.ref_dtype)
        file["t"], file["B"] = np.ones((6, 1)), matrix(2, 2)
        for key, kind in [("runs", "struct"), ("c", "cell"), ("t", "double"), ("B", "double")]:
            file[key].attrs["MATLAB_class"] = np.bytes_(kind)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    for number, key in enumerate(["runs(1).U", "runs(2).U", "c{1}"]):
        assert_array_equal(read(path, key=key), matrix(3, 2, number))
    with pytest.warns(DistdeimWarning, match=r"Read 'B' .* also holds 'c\{1\}'"):
        assert_array_equal(read(path), matrix(2, 2).T)


@pytest.mark.parametrize("scales", [("axes/time", "axes/x"), ("time/values", "x/values")])
def test_a_dimension_scale_in_another_group_labels_its_dimension(tmp_path, scales):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data/v"], file["data/time"] = matrix(4, 4), np.arange(500, 504)
        for axis, path in enumerate(scales):
            file[path] = np.arange(4) + 10 * (axis + 1)
            file[path].make_scale()
            file["data/v"].dims[axis].attach_scale(file[path])
    source = open_source(tmp_path / "a.h5")
    assert labels(source.row_axis) == [10, 11, 12, 13]
    assert labels(source.col_axis) == [20, 21, 22, 23]
