"""A table means the same as CSV, as Parquet and as a DataFrame."""

import warnings
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from distdeim import DistdeimWarning
from tests.io.reading import dense, labels, matrix, open_source, read, refused

A = matrix(6, 3)
DATA = dict(zip("abc", A.T, strict=True))
IDS, SITES = [17, 3, 40, 8, 25, 31], list("uvwxyz")


def as_csv(frame, folder):
    frame.to_csv(folder / "t.csv", index=frame.index.name is not None)
    return folder / "t.csv"


def as_parquet(frame, folder):
    frame.to_parquet(folder / "t.parquet")
    return folder / "t.parquet"


def as_parts(frame, folder):
    frame[:2].to_parquet(folder / "0.parquet"), frame[2:].to_parquet(folder / "1.parquet")
    return folder


TYPED = {
    "parquet": as_parquet,
    "parts": as_parts,
    "pandas": lambda frame, _: frame,
    "arrow": lambda frame, _: pyarrow.Table.from_pandas(frame),
}
FORMS = {"csv": as_csv, **TYPED, "dask": lambda frame, _: dd.from_pandas(frame, 2, sort=False)}
#: Each table, with the names and values of its labels.
TABLES = {
    "id": ({"id": IDS, **DATA}, ("id",), IDS),
    "text": ({"site": SITES, **DATA}, ("site",), SITES),
    "text last": ({**DATA, "site": SITES}, ("site",), SITES),
    "id, text": (
        {"wellID": IDS, "site": SITES, **DATA},
        ("wellID", "site"),
        zip(IDS, SITES, strict=True),
    ),
    "text, id": (
        {"site": SITES, "run_id": IDS, **DATA},
        ("site", "run_id"),
        zip(SITES, IDS, strict=True),
    ),
    "category": ({"site": pd.Categorical(SITES), **DATA}, ("site",), SITES),
    "index": (
        pd.DataFrame({**DATA, "site": SITES}, pd.Index(IDS, name="id")),
        ("id", "site"),
        zip(IDS, SITES, strict=True),
    ),
}
TABLES = {name: (pd.DataFrame(x), names, list(rows)) for name, (x, names, rows) in TABLES.items()}


@pytest.mark.filterwarnings("error::distdeim.DistdeimWarning")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("table", TABLES)
def test_identifiers_and_text_are_labels(tmp_path, form, table):
    frame, names, rows = TABLES[table]
    before = frame.copy()
    source = open_source(FORMS[form](frame, tmp_path))
    assert_allclose(dense(source), A)
    assert (source.row_axis.names, labels(source.row_axis)) == (names, rows)
    assert labels(source.col_axis) == list("abc")
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("form", FORMS)
def test_an_identifier_among_the_data_is_a_label_with_a_warning(tmp_path, form):
    with pytest.warns(DistdeimWarning, match="Took the column 'id' of .* for labels"):
        source = open_source(FORMS[form](pd.DataFrame({**DATA, "id": IDS}), tmp_path))
    assert_allclose(dense(source), A)
    assert labels(source.row_axis) == IDS


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "more",
    [{"count": IDS}, {"price index": IDS}, {"id": np.array(IDS) / 7}, {"n": pd.Categorical(IDS)}],
)
def test_other_numbers_are_data(tmp_path, form, more):
    if form == "dask" and "n" in more:
        refused(FORMS[form](pd.DataFrame(DATA | more), tmp_path), "not numeric.*'n'")
        return
    source = open_source(FORMS[form](frame := pd.DataFrame(DATA | more), tmp_path))
    assert_allclose(dense(source), frame.astype(float))
    assert source.row_axis is None


@pytest.mark.parametrize("form", FORMS)
def test_a_first_column_that_may_be_a_time_gets_a_warning(tmp_path, form):
    frame = pd.DataFrame({"time_s": np.arange(6) / 4, **DATA})
    with pytest.warns(DistdeimWarning, match="'time_s'.* for data"):
        assert_allclose(read(FORMS[form](frame, tmp_path)), frame)


def test_a_frame_read_from_csv_with_its_default_index_has_no_labels(tmp_path):
    pd.DataFrame(DATA).to_csv(tmp_path / "t.csv")
    source = open_source(pd.read_csv(tmp_path / "t.csv"))
    assert_allclose(dense(source), A)
    assert source.row_axis is None


@pytest.mark.parametrize("form", TYPED)
def test_dates_are_labels_and_decimals_are_data(tmp_path, form):
    days = pd.date_range("2020", periods=6)
    frame = pd.DataFrame(
        {"day": days, "a": A[:, 0], "b": [Decimal(n) / 4 for n in range(1, 13, 2)]}
    )
    source = open_source(TYPED[form](frame, tmp_path))
    assert_array_equal(dense(source), frame[["a", "b"]].astype(float))
    assert_array_equal(source.row_axis.values[0], days)


def test_numbers_stored_as_text_are_not_dropped_in_silence(tmp_path):
    frame = pd.DataFrame({**DATA, "depth": ["1.5", "2", "?", "3", "4", "5"]})
    refused(frame, "'depth'.*to_numeric")
    with pytest.warns(DistdeimWarning, match="'depth'.*stored as text"):
        assert_array_equal(read(as_parquet(frame, tmp_path)), A)


@pytest.mark.filterwarnings("error::distdeim.DistdeimWarning")
@pytest.mark.parametrize("form", TYPED)
@pytest.mark.parametrize("key", [None, "vector"])
def test_lists_are_rows_that_an_identifier_labels(tmp_path, form, key):
    vectors = [None, *A[1:].astype("f4")]
    source = open_source(
        TYPED[form](pd.DataFrame({"vector": vectors, "id": IDS}), tmp_path), key=key
    )
    assert_array_equal(dense(source), np.vstack([[np.nan] * 3, A[1:]]).astype("f4"), strict=True)
    assert labels(source.row_axis) == IDS


@pytest.mark.parametrize("form", TYPED)
def test_beside_text_the_identifier_of_lists_reaches_the_table_of_picks(tmp_path, form):
    frame = pd.DataFrame({"id": IDS, "site": SITES, "vector": A.tolist()})
    result = distdeim.cur(TYPED[form](frame, tmp_path), 2)
    assert result.row_labels == list(frame.site[result.rows])
    assert list(result.to_frame().row_id) == list(frame.id[result.rows])


@pytest.mark.parametrize("form", TYPED)
def test_several_columns_of_lists_need_a_key(tmp_path, form):
    frame = pd.DataFrame({"u": list(A), "v": list(2 * A), "score": A[:, 0]})
    given = TYPED[form](frame, tmp_path)
    refused(given, "several matrices: 'u' .*'v'")
    refused(given, "no numeric array with key='w'", key="w")
    with warnings.catch_warnings(action="error"):
        assert_array_equal(read(given, key=["u", "v"]), np.vstack([A, 2 * A]))
