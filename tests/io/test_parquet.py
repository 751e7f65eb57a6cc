import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from distdeim.errors import DistdeimWarning, StorageError
from distdeim.io.fingerprints import content_stamp, digest, local_stamp
from distdeim.io.formats import parquet
from tests.io.reading import dense, labels, matrix, open_source, read, refused


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(matrix()),
        pd.DataFrame(matrix(), pd.RangeIndex(3, 16), np.arange(7) / 2).astype("f4"),
        pd.DataFrame(matrix(), pd.Index(list("abcdefghijklm"), name="gene"), list("tuvwxyz")),
        pd.DataFrame(matrix(), pd.date_range("2020", periods=13)),
        pd.DataFrame(matrix(), pd.period_range("2020-01", periods=13, freq="M")),
        pd.DataFrame(matrix(), columns=pd.date_range("2020", periods=7)),
        pd.DataFrame(matrix(4, 4), columns=pd.MultiIndex.from_product([["p", "q"], ["s", "t"]])),
        pd.DataFrame(matrix(4, 2), columns=pd.CategoricalIndex(["u", "v"])),
        pd.DataFrame({"n": pd.array([1, None, 3], "Int64"), "b": [True, False, True]}),
    ],
)
def test_a_file_gives_what_its_frame_gives(tmp_path, monkeypatch, frame):
    monkeypatch.setattr(parquet, "_BATCH_ENTRIES", 4)
    monkeypatch.setattr(parquet, "_COLUMNS_AT_ONCE", 2)
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=5)
    found, expected = open_source(tmp_path / "a.parquet"), open_source(frame)
    assert found.data.chunks == (min(5, len(frame)), 1)
    assert_array_equal(dense(found), expected.data, strict=True)
    assert labels(found.row_axis) == labels(expected.row_axis)
    assert labels(found.col_axis) == labels(expected.col_axis)
    assert_array_equal(read(tmp_path / "a.parquet", row_dims=1), expected.data.T)


def test_the_parts_of_a_folder_are_read_in_numeric_order(tmp_path):
    for part in range(11):
        table = pa.table({"name": [f"row {part}"], "x": [part], "y": [0.5]})
        pq.write_table(table, tmp_path / f"part.{part}.parquet")
    with pytest.warns(DistdeimWarning, match="by number, as Dask does"):
        source = open_source(tmp_path)
    assert_array_equal(dense(source)[:, 0], range(11))
    assert labels(source.row_axis)[10] == "row 10"


def test_a_column_of_lists_is_a_matrix(tmp_path):
    path = tmp_path / "a.parquet"
    pq.write_table(pa.table({"text": list("abc"), "vector": [None, [1.0, 2], [3, 4]]}), path)
    assert_array_equal(read(path), [[np.nan, np.nan], [1, 2], [3, 4]])
    pq.write_table(pa.table({"vector": [[1.0, 2], [3], [4, 5, 6]]}), path)
    refused(path, "lists of one length")
    pq.write_table(pa.table({"vector": [[1.0] * 20] * 300 + [[2.0]]}), path)
    with pytest.raises(StorageError, match="not all 20 long"):
        read(path)


def test_unusable_files_are_refused(tmp_path):
    path = tmp_path / "a.parquet"
    pq.write_table(pa.table({"text": ["a"]}), path)
    refused(path, "no numeric column")
    path.write_bytes(path.read_bytes()[:-9])
    refused(path, "truncated")


@settings(max_examples=25)
@given(st.sampled_from(["names", "numbers", "hive"]), st.booleans(), st.integers(0, 999))
@pytest.mark.filterwarnings("ignore:Joined the parts")
def test_a_folder_is_read_as_pandas_reads_it(tmp_path_factory, layout, indexed, seed):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("parts")
    frame = pd.DataFrame(matrix(24, 3, seed), [f"r{i}" for i in range(24)], list("abc"))
    if layout == "hive":
        keys = {"site": rng.choice(["oslo", "rome", "a b"], 24), "year": rng.integers(8, 12, 24)}
        frame.assign(**keys).to_parquet(folder, partition_cols=list(keys), index=indexed)
    for part in range(12 * (layout != "hive")):
        word = "".join(rng.choice(list("xyZ"), rng.integers(1, 5))) if layout == "names" else "p"
        name = f"{word}-{part}.{rng.choice(['parquet', 'parquet.gzip', 'pq'])}"
        frame[2 * part : 2 * part + 2].to_parquet(folder / name, index=indexed)
    (folder / "_SUCCESS").touch()
    source, expected = open_source(folder), pd.read_parquet(folder)
    assert_array_equal(dense(source), expected[list("abc")])
    names = [expected.index] * indexed + [expected[key] for key in expected.columns[3:]]
    found = source.row_axis.values if source.row_axis else ()
    assert [list(column) for column in found] == [list(column) for column in names]


def test_parts_that_an_earlier_release_joined_in_another_order_have_another_fingerprint(tmp_path):
    for name in ("berlin", "oslo"):
        pq.write_table(pa.table({"x": [1.0], "y": [2.0]}), tmp_path / f"{name}.parquet")
    source = open_source(tmp_path)
    labelled = [None, (("label",), content_stamp(np.array(["x", "y"])))]
    assert source.fingerprint() != digest(
        local_stamp(tmp_path), (None, (2, 2), (0,), None), labelled
    )
    (tmp_path / "oslo.parquet").rename(tmp_path / "zurich.parquet")
    assert open_source(tmp_path).fingerprint() == digest(
        local_stamp(tmp_path), (None, (2, 2), (0,), None), labelled
    )


def test_columns_that_are_left_out_are_named(tmp_path):
    path, A = tmp_path / "a.parquet", matrix(3, 4)
    scalars = {"u": A[:, 0], "v": A[:, 1], "w": A[:, 2]}
    tensor = pa.FixedShapeTensorArray.from_numpy_ndarray(A.reshape(3, 2, 2))
    for more, values, pattern in [
        ({"tags": [[1, 2], [3], [4, 5, 6]]}, A[:, :3], "left out 'tags'"),
        ({"place": [[1, 2]] * 3, "meta": [{"a": 1}] * 3}, A[:, :3], "left out 'place', 'meta'"),
        ({"embedding": tensor}, A, "the lists in 'embedding', and left out 'u', 'v', 'w'"),
    ]:
        pq.write_table(pa.table(scalars | more), path)
        with pytest.warns(DistdeimWarning, match=pattern):
            assert_array_equal(read(path), values)


def test_parts_may_differ_in_precision_and_in_the_order_of_their_columns(tmp_path):
    pq.write_table(pa.table({"x": np.float32([1]), "y": np.float32([2])}), tmp_path / "a.parquet")
    pq.write_table(pa.table({"y": [0.1], "x": [0.3]}), tmp_path / "b.parquet")
    assert_array_equal(read(tmp_path), [[1, 2], [0.3, 0.1]])
    pq.write_table(pa.table({"y": ["text"], "x": [0.3]}), tmp_path / "b.parquet")
    refused(tmp_path, "columns of .* clash")
