"""Labels in HTML, DataFrames and CSV, before and after saving."""

import csv
import io
import pickle
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import distdeim
from distdeim.display.tables import csv_text
from distdeim.display.text import cells, readable_cells
from tests.conftest import AWKWARD
from tests.matrices import gaussian, orthonormal
from tests.systems import WINDOWS, symlink

pytestmark = pytest.mark.filterwarnings("ignore:Left out")

INDEXES = {
    "text": pd.Index(AWKWARD, name="index"),
    "numbers": pd.Index(np.linspace(-1, 1, 8)),
    "dates": pd.date_range("2020-01-01", periods=8, freq="1001ns"),
    "spans": pd.timedelta_range("1h", periods=8, freq="h"),
    "levels": pd.MultiIndex.from_product([["a", "b"], [3, 1, 2, -7]], names=["site", None]),
}


def test_labels_stay_text_in_html(awkward, tmp_path):
    awkward.to_parquet(path := tmp_path / ("&.parquet" if WINDOWS else "<img src=x>&.parquet"))
    dec = distdeim.svd(path, 8)
    for result in (dec, distdeim.compare(path, 2, "deim"), distdeim.cur(path, 8)):
        page = ElementTree.fromstring(result._repr_html_())
        tags = {"div", "strong", "table", "thead", "tbody", "tr", "th", "td"}
        assert {element.tag for element in page.iter()} == tags
        assert str(path) in page.itertext()
    assert {"<b>", "=1+1", "row_=<i>", r"a\nb"} <= set(page.itertext())
    assert "<b>" in ElementTree.fromstring(distdeim.select(dec)._repr_html_()).itertext()


def test_a_summary_stays_compact_and_shows_only_what_is_known():
    page = distdeim.select(orthonormal(200, 100))._repr_html_()
    assert page.count("<tr>") < 16
    assert "92 more" in page
    page = distdeim.cur(gaussian(30, 9), 3, method="pivoted-qr")._repr_html_()
    assert "30 x 9" in page
    assert not any(f">{word}" in page for word in ("eta", "bound", "None", "nan", "solver"))


@pytest.mark.parametrize("kind", INDEXES)
def test_labels_reach_the_frame_and_survive_saving(tmp_path, kind):
    index = INDEXES[kind]
    result = distdeim.cur(pd.DataFrame(gaussian(8, 8), index, index), 5)
    frame = result.to_frame()
    for side, picks in (("row", result.rows), ("col", result.cols)):
        assert_array_equal(frame[side], picks)
        named = frame.filter(like=f"{side}_")
        assert named.values.tolist() == index[picks].to_frame().values.tolist()
    result.save(tmp_path / "r.zarr")
    for copy in (distdeim.load(tmp_path / "r.zarr"), pickle.loads(pickle.dumps(result))):
        assert (copy.row_labels, copy.col_labels) == (result.row_labels, result.col_labels)
        assert_frame_equal(copy.to_frame(), frame)
        assert copy.to_csv() == result.to_csv()


def test_a_label_called_index_does_not_replace_the_indices():
    selection = distdeim.select(pd.DataFrame(orthonormal(8, 3), INDEXES["text"]))
    expected = {"index": list(selection), "index_": [AWKWARD[i] for i in selection]}
    assert selection.to_frame().to_dict("list") == expected


def test_a_grids_coordinates_are_numbers_in_csv(ocean, tmp_path):
    result = distdeim.cur(ocean, 12, row_dims=("lat", "lon"))
    assert result.to_csv(tmp_path / "a.csv") is None
    read = pd.read_csv(tmp_path / "a.csv", parse_dates=["col_time"])
    assert_frame_equal(read, result.to_frame(), check_dtype=False)
    assert read.row_lat.min() < 0


@given(st.lists(st.text("=+-@\t\r\n \"',;1a＝", max_size=5), min_size=1, max_size=4))
def test_no_text_cell_is_a_formula_and_none_is_lost(texts):
    written = csv_text({texts[0]: np.array(texts)})
    read = [cell for (cell,) in csv.reader(io.StringIO(written, newline=""))]
    for cell, text in zip(read, [texts[0], *texts], strict=True):
        assert cell in (text, f"'{text}")
        if cell.lstrip()[:1] in list("=+-@＝"):
            assert cell[0] in "+-"
            assert cell[1:].isdigit()


def test_a_formula_is_exported_behind_an_apostrophe(awkward):
    read = pd.read_csv(io.StringIO(distdeim.cur(awkward, 8).to_csv()))
    assert set(read["col_label"]) == set(AWKWARD) - {"=1+1", "@x"} | {"'=1+1", "'@x"}


def test_csv_never_replaces_the_input_nor_enters_a_result(tmp_path):
    np.savetxt(path := tmp_path / "a.csv", gaussian(6, 4), delimiter=",")
    symlink(tmp_path / "link.csv", path)
    before = path.read_bytes()
    distdeim.cur(path, 2, out=tmp_path / "r.zarr")
    for target in ("a.csv", "link.csv", "r.zarr/zarr.json"):
        with pytest.raises(distdeim.InputError, match="would change"):
            distdeim.load(tmp_path / "r.zarr").to_csv(tmp_path / target)
    assert path.read_bytes() == before


def test_shown_labels_are_short_but_stay_distinct():
    assert readable_cells(np.array([0.1 + 0.2, 2])) == ["0.3", "2"]
    assert readable_cells(np.array([1e6 + 0.25, 1e6 + 0.5])) == ["1000000.25", "1000000.5"]
    assert cells(np.array(["2001-01-01", "NaT"], "M8[ns]")) == ["2001-01-01", "NaT"]
    assert cells(INDEXES["dates"].values)[1] == "2020-01-01T00:00:00.000001001"
