import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from distdeim.errors import StorageError
from distdeim.matrix.readers import open_source, parquet
from tests.inputs.reading import dense, labels, matrix, read, refused


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(matrix()),
        pd.DataFrame(matrix(), pd.RangeIndex(3, 16), np.arange(7) / 2).astype("f4"),
        pd.DataFrame(matrix(), pd.Index(list("abcdefghijklm"), name="gene"), list("tuvwxyz")),
        pd.DataFrame(matrix(), pd.date_range("2020", periods=13)),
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
