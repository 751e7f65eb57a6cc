"""``--include`` and ``--exclude``, and the same keys of a job file, go by label too."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import distdeim
from distdeim.labels.axes import Axis, Places
from distdeim.selection.constraints import parse_rows
from tests.faults.problem import write_job
from tests.matrices import orthonormal

pytestmark = pytest.mark.filterwarnings("ignore:Left out")
NAMES = [f"well {i}" for i in range(20)]
U = orthonormal(20, 4)
WELLS = Places("row", 20, Axis(("site",), (np.array(NAMES),)))


def test_labels_and_labelled_masks_name_the_rows_of_a_table(command):
    pd.DataFrame(U, NAMES, list("abcd")).to_csv("U.csv")
    barred = pd.Series(np.arange(20) < 12, NAMES)[::-1]
    barred.to_csv("truth.csv"), barred.astype(int).to_csv("ones.csv", header=False, sep=";")
    Path("names.txt").write_text("\n".join(NAMES[:12]), "utf-16")
    np.savetxt("ones.txt", np.arange(20) < 12, "%d")
    expected = distdeim.select(U, exclude=range(12), include=[17, 13]).indices.tolist()
    for given in ("truth.csv", "ones.csv", "names.txt", "ones.txt", "'0:11,well 11'"):
        line = f"select U.csv --exclude {given} --include 'well 17' --include 13"
        assert command.json(line)["indices"] == expected
    options = {"exclude": "truth.csv", "include": ["well 17", 13]}
    write_job(Path("job.toml"), task="select", input="U.csv", out="out", options=options)
    assert command.json("run job.toml")["indices"] == expected
    assert "'well 70', which labels no row" in command("select U.csv --include 'well 70'", 2).stderr
    assert "Cannot read 'absent.npy'" in command("select U.csv --exclude absent.npy", 2).stderr


def test_a_netcdf_mask_is_matched_by_its_coordinates(command, ocean):
    barred = (ocean.lat > 0) | (ocean.lon > 25)
    ocean.to_netcdf("sst.nc")
    turned = barred.T.sortby("lat").astype("i1").to_dataset(name="land")
    turned.to_netcdf("one.nc"), turned.assign(sea=1 - turned.land).to_netcdf("two.nc")
    expected = distdeim.cur(ocean, 4, row_dims=("lat", "lon"), exclude_rows=barred.values)
    line = "cur sst.nc -k 4 --row-dims lat,lon --exclude-rows"
    for given in ("one.nc", "two.nc:land"):
        assert command.json(f"{line} {given}")["rows"] == expected.rows.tolist()
    assert "(land, sea), as in FILE:NAME" in command(f"{line} two.nc", 2).stderr


@pytest.mark.parametrize(
    ("line", "pattern"),
    [
        ("k\xa0= 3".encode(), "line 2 has a no-break space (U+00A0) in column 2"),
        ("\xa0\xa0k = 3".encode(), "line 2 has a no-break space"),
        ("k = 3\xa0".encode(), "line 2 has a no-break space"),
        ("key = “A”".encode(), "left double quotation mark"),
        ("key = 'Zürich'".encode("cp1252"), "line 2 is not UTF-8"),
    ],
)
def test_what_an_editor_does_not_show_in_a_job_file_is_named(command, line, pattern):
    Path("job.toml").write_bytes(b"[options]\n" + line + b"\n")
    assert pattern in command("run job.toml", 2).stderr


MASK = pd.Series(np.isin(np.arange(12), [2, 7]))
GRID = pd.DataFrame(
    MASK.values.reshape(3, 4), pd.Index([5.5, 6.5, 7.5], name="lat"), [10, 20, 30, 40]
)
WRITERS = {
    "ones": lambda path: MASK.astype(int).to_csv(path, header=False),
    "tabs": lambda path: MASK.astype(int)[::-1].to_csv(path, sep="\t"),
    "one column": lambda path: MASK.to_csv(path, index=False),
    "indices": lambda path: pd.Series([2, 7]).to_csv(path),
    "savetxt mask": lambda path: np.savetxt(path, MASK),
    "savetxt indices": lambda path: np.savetxt(path, [2, 7], header="barred"),
    "savetxt grid": lambda path: np.savetxt(path, GRID, "%d"),
    "wide": lambda path: GRID[::-1].to_csv(path),
    "wide, transposed": lambda path: GRID.T.rename_axis("lon").astype(int).to_csv(path),
    "long": lambda path: GRID.rename_axis(columns="lon").T.stack().to_csv(path),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_a_file_names_the_same_rows_however_pandas_or_numpy_wrote_it(tmp_path, writer):
    WRITERS[writer](path := str(tmp_path / "a.csv"))
    axis = Axis(("lat", "lon"), (GRID.index.values, GRID.columns.values), grid=True)
    assert parse_rows(path, Places("row", 12, axis, True), "exclude").tolist() == [
        2,
        7,
    ]


def test_a_lone_zero_above_labels_is_not_guessed_at(tmp_path):
    pd.Series(["well 2", "well 7"]).to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(distdeim.InputError, match="may be an index or pandas' header"):
        parse_rows(path, WELLS, "include")


@pytest.mark.parametrize("cell", ["3.7", "1e30"])
def test_an_index_in_a_table_is_not_rounded(tmp_path, cell):
    (path := tmp_path / "a.csv").write_text("index,depth,note\n3.0,2.5,new\n5,7,\n")
    assert parse_rows(path, WELLS, "include").tolist() == [3, 5]
    path.write_text(f"index,depth\n{cell},2.5\n5,7\n")
    with pytest.raises(distdeim.InputError, match="its column index holds"):
        parse_rows(path, WELLS, "include")


@pytest.mark.parametrize("text", ["sensor,index\n1,3\n2,1,005", "lat,lon\n15,30\n7,5,45"])
def test_a_line_with_more_cells_than_the_header_is_not_cut_short(tmp_path, text):
    (path := tmp_path / "a.csv").write_text(text)
    axis = Axis(("lat", "lon"), (np.array([7, 15]), np.array([5, 30, 45])), grid=True)
    with pytest.raises(distdeim.InputError, match="include"):
        parse_rows(str(path), Places("row", 6, axis, True), "include")


def test_a_padded_mask_is_read_and_a_faulty_one_names_its_line(tmp_path):
    text = "sep=,\ntown,barred,\nOslo,1,\n,,\nBern,0,\nRome,1,\nPau,0,\n"
    (path := tmp_path / "a.csv").write_text(text)
    towns = Places("row", 4, Axis(("town",), (np.array(["Pau", "Rome", "Bern", "Oslo"]),)))
    assert parse_rows(path, towns, "exclude").tolist() == [1, 3]
    path.write_text(text.replace("Pau,0", "Pau,n/a"))
    with pytest.raises(distdeim.InputError, match="no truth value for 'Pau'"):
        parse_rows(path, towns, "exclude")


@pytest.mark.parametrize("kind", [bool, int])
@pytest.mark.parametrize("index", [None, [0], ["barred"]])
def test_a_mask_along_one_line_keeps_its_header(tmp_path, kind, index):
    barred = pd.DataFrame([np.arange(20) < 3], index, NAMES).astype(kind).iloc[:, ::-1]
    barred.to_csv(tmp_path / "mask.csv", index=bool(index))
    places = Places("row", 20, Axis(("site",), (np.array(NAMES),)))
    assert parse_rows(str(tmp_path / "mask.csv"), places, "x").tolist() == [0, 1, 2]


def test_an_empty_file_names_nothing_and_says_so(tmp_path):
    (tmp_path / "mask.csv").write_text("\n")
    with pytest.warns(distdeim.DistdeimWarning, match="is empty"):
        assert not len(parse_rows(tmp_path / "mask.csv", WELLS, "exclude"))
