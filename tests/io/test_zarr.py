import json
import shutil
import zipfile

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from distdeim.errors import StorageError
from distdeim.io import sparse
from distdeim.runtime.zarr_chunks import ZarrMatrix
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

LAYOUTS = [
    {"zarr_format": 2},
    {"zarr_format": 2, "order": "F", "compressors": None},
    {"zarr_format": 3},
    {"zarr_format": 3, "shards": (8, 6)},
]


def zipped(folder, prefix="", compression=zipfile.ZIP_STORED):
    path = folder.with_suffix(".zip")
    with zipfile.ZipFile(path, "w", compression) as archive:
        for file in folder.rglob("*"):
            archive.write(file, prefix + file.relative_to(folder).as_posix())
    return path


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_way_to_name_an_array_reads_it_lazily(tmp_path, layout):
    A, path = matrix(), tmp_path / "a.zarr"
    array = zarr.create_array(path, data=A, chunks=(4, 3), **layout)
    in_memory = zarr.create_array({}, data=A, chunks=(4, 3), **layout)
    for data in (path, f"{path}/", path.as_uri(), array, in_memory):
        source = open_source(data)
        assert isinstance(source.data, ZarrMatrix)
        assert_array_equal(dense(source), A)
    assert_array_equal(read(path, row_dims=1), A.T)
    assert_array_equal(read(zipped(path)), A)
    assert_array_equal(read(zipped(path, "some/folder/", zipfile.ZIP_DEFLATED)), A)


def test_objects_of_an_open_zip_store_are_read(tmp_path):
    zarr.open_group(tmp_path / "g.zarr").create_array("A", data=matrix())
    with zarr.storage.ZipStore(zipped(tmp_path / "g.zarr"), mode="r") as store:
        assert_array_equal(read(zarr.open_group(store, mode="r")), matrix())


@pytest.mark.parametrize("version", [2, 3])
def test_a_group_needs_a_key_only_when_there_is_a_choice(tmp_path, version):
    path = tmp_path / "g.zarr"
    group = zarr.open_group(path, zarr_format=version)
    refused(path, "holds no numeric matrix")
    group.create_array("x", data=np.arange(3))
    group.create_array("deep/U", data=matrix())
    assert open_source(path).key == "deep/U"
    group.create_array("V", data=matrix(seed=1))
    refused(path, r"'V' \(13 x 7\), 'deep/U' \(13 x 7\)")
    for key in ("W", "deep", "../g.zarr/V", ""):
        refused(path, "Choose from 'V'", key=key)
    refused(path, "one-dimensional", key="x")
    for options in ({"key": "/V"}, {"key": "V"}):
        assert_array_equal(read(path, **options), matrix(seed=1))
        assert_array_equal(read(group, **options), matrix(seed=1))
    assert_array_equal(read(group["deep"]), matrix())


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("fill", [0, -9])
def test_a_plain_fill_value_is_data(tmp_path, version, fill):
    zarr.create_array(
        tmp_path / "a", shape=(3, 2), dtype="f8", fill_value=fill, zarr_format=version
    )
    assert_array_equal(read(tmp_path / "a"), np.full((3, 2), fill))


@pytest.mark.sampled(3)
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": 1e20, "dtype": "f4"},
        {"_FillValue": None, "missing_value": -999.0},
        {"_FillValue": -32768, "dtype": "i2", "scale_factor": 0.01, "add_offset": 3.0},
        {},
    ],
)
def test_a_field_written_by_xarray_reads_as_xarray_reads_it(tmp_path, version, encoding):
    values = matrix(4, 30).reshape(4, 5, 6)
    values[:, 1, 2], values[0, 0, 0] = np.nan, 0
    coords = {"time": np.arange(4).astype("M8[D]").astype("M8[ns]"), "lat": np.arange(5) / 2}
    path = tmp_path / "f.zarr"
    dataset = xr.Dataset({"f": (("time", "lat", "lon"), values)}, coords)
    dataset.coords["area"] = ("lat", "lon"), np.ones((5, 6))
    encoding = {"f": encoding | {"chunks": (3, 2, 4)}}
    dataset.to_zarr(path, zarr_format=version, encoding=encoding, consolidated=False)
    expected = xr.open_zarr(path, consolidated=False).f.stack(cell=("lat", "lon")).T
    assert expected.isnull().sum() == 4
    refused(path, r"\(time 4, lat 5, lon 6\).*row_dims, such as lat,lon")
    for data in (path, path / "f", zarr.open_array(path / "f"), zarr.open_group(path)["f"]):
        source = open_source(data, row_dims=("lat", "lon"))
        assert source.data.chunks == (12, 3)
        assert_allclose(dense(source), expected, rtol=1e-14)
    source = open_source(path / "f", row_dims=("lat", "lon"))
    assert labels(source.row_axis) == expected.cell.values.tolist()
    assert labels(source.col_axis) == list(coords["time"])


def write_sparse(group, A):
    group.attrs.update({"encoding-type": f"{A.format}_matrix", "shape": list(A.shape)})
    for part in ("data", "indices", "indptr"):
        group.create_array(part, data=getattr(A, part), chunks=(8,))


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_sparse_group_is_read_in_slices(tmp_path, monkeypatch, layout):
    monkeypatch.setattr(sparse, "_PIECE_ENTRIES", 10)
    A = sparse_matrix().tolil()
    A[:9], A[:, 4] = 0, 0
    write_sparse(zarr.open_group(tmp_path / "a"), A.asformat(layout))
    source = open_source(tmp_path / "a")
    assert is_sparse(source)
    assert source.data.nnz == A.nnz
    assert_array_equal(dense(source), A.toarray())
    assert_array_equal(source.data.read(slice(0, 23), slice(0, 11)).toarray(), A.toarray())
    assert_array_equal(read(tmp_path / "a", row_dims=1), A.toarray().T)


@pytest.mark.parametrize("part", ["indices", "indptr"])
def test_a_wild_index_in_a_sparse_group_is_an_error_and_no_crash(tmp_path, part):
    group = zarr.open_group(tmp_path / "a")
    write_sparse(group, sparse_matrix())
    group[part][5] = 10**9
    with pytest.raises(StorageError, match=r"index.*(outside|out of order)"):
        read(tmp_path / "a")


def test_a_store_that_vanishes_is_not_read_as_its_fill_value(tmp_path):
    zarr.create_array(tmp_path / "a", data=np.ones((2, 3, 4)))
    data = open_source(tmp_path / "a", row_dims=0).data
    shutil.rmtree(tmp_path / "a")
    with pytest.raises(StorageError, match="does not exist"):
        data.read(slice(0, 2), slice(0, 12))


@pytest.mark.parametrize(
    ("change", "pattern"),
    [
        ({"shape": [10**15, 10**15]}, "beyond the limits"),
        ({"chunks": [10**7, 10**7]}, "smaller chunks"),
        ({"filters": [{"id": "pickle"}]}, "pickle"),
        ({"compressor": {"id": "pickle"}}, "pickle"),
        ({"compressor": {"id": "unheard-of"}}, "unheard-of"),
        ({"shape": "wide"}, "Cannot read"),
    ],
)
def test_unusable_metadata_is_refused(tmp_path, change, pattern):
    zarr.create_array(tmp_path / "a", data=matrix(), zarr_format=2)
    file = tmp_path / "a" / ".zarray"
    file.write_text(json.dumps(json.loads(file.read_text()) | change))
    refused(tmp_path / "a", pattern)


def test_labels_are_never_unpickled(tmp_path):
    dataset = xr.Dataset({"A": (("x", "y"), matrix(2))}, {"x": np.array(["a", "b"], object)})
    dataset.to_zarr(tmp_path / "a", zarr_format=2, consolidated=False)
    file = tmp_path / "a" / "x" / ".zarray"
    change = {"dtype": "|O", "filters": [{"id": "vlen-utf8"}, {"id": "pickle"}]}
    file.write_text(json.dumps(json.loads(file.read_text()) | change))
    refused(tmp_path / "a", "pickled data in 'x'")


def test_a_fingerprint_follows_the_array_and_not_its_neighbours(tmp_path):
    group = zarr.open_group(tmp_path / "g")
    array = group.create_array("A", data=matrix(), chunks=(4, 7))
    before = open_source(tmp_path / "g", key="A").fingerprint()
    group.create_array("result/U", data=matrix())
    assert open_source(tmp_path / "g", key="A").fingerprint() == before
    array[12, 6] = 0
    assert open_source(tmp_path / "g", key="A").fingerprint() != before


@settings(max_examples=40)
@given(
    layout=st.sampled_from(LAYOUTS),
    dtype=st.sampled_from(["<f4", ">f8", "c16", "i2", "?"]),
    packed=st.sampled_from([None, zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED]),
    seed=st.integers(0, 999),
)
def test_what_zarr_writes_is_read_as_zarr_reads_it(tmp_path_factory, layout, dtype, packed, seed):
    path, rng = tmp_path_factory.mktemp("zarr") / "a.zarr", np.random.default_rng(seed)
    shape = tuple(rng.integers(2, 20, 2).tolist())
    array = zarr.create_array(path, shape=shape, chunks=(4, 3), dtype=dtype, fill_value=1, **layout)
    array[shape[0] // 2 :] = (9 * matrix(*shape, seed)).astype(dtype)[shape[0] // 2 :]
    assert_array_equal(read(path if packed is None else zipped(path, "in/", packed)), array[...])


@pytest.mark.parametrize(
    "change",
    [
        {"codecs": [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "jpeg9"}]},
        {"codecs": [{"name": "numcodecs.pcodec", "configuration": {}}]},
        {"data_type": "float8_e4m3"},
        {"chunk_grid": {"name": "hexagonal", "configuration": {}}},
        {"storage_transformers": [{"name": "manifest"}]},
        {"a_later_field": {"must_understand": True}},
    ],
)
def test_a_missing_codec_or_a_newer_feature_is_not_called_damage(tmp_path, change):
    group = zarr.open_group(tmp_path / "g")
    group.create_array("A", data=matrix())
    file = tmp_path / "g/A/zarr.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | change))
    for path in (tmp_path / "g", tmp_path / "g/A"):
        assert "damage" not in refused(path, "needs a codec or a Zarr feature.*Upgrade zarr")
