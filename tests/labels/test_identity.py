"""A place is known by all of its coordinates, and fingerprints stay what they were."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from tests.io.reading import labels, open_source, refused

X, Y = np.repeat([0.5, 1.5, 2.5], 4), np.tile([0.25, 0.5, 0.75, 1], 3)
#: The same x at each position, but another y.
SWAPPED = np.arange(12).reshape(3, 4)[:, ::-1].ravel()
JOINED = {"row_dims": (0, 1), "csv": {"labels": 2}}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def velocity(**coords):
    values = np.random.default_rng(3).standard_normal((6, 12, 2))
    coords = {name: ("node", each) for name, each in (coords or {"x": X, "y": Y}).items()}
    return xr.DataArray(values, coords, ("time", "node", "component"), "velocity")


def write_steps():
    tables = [
        pd.DataFrame({"x": X, "y": Y, "u": u, "v": v}) for u, v in velocity().values.swapaxes(1, 2)
    ]
    for step, table in enumerate(tables):
        table.to_csv(f"step{step}.csv", index=False)
    return tables


def test_the_nodes_of_a_vector_field_are_numbered_and_matched_by_position():
    result = distdeim.svd(velocity(), 3, row_dims="node,component")
    table = distdeim.select(result).to_frame()
    assert_array_equal(table.node, table["index"] // 2)
    assert_array_equal(table[["x", "y"]], np.c_[X, Y][table.node])
    assert_allclose(result.transform(velocity()[:, SWAPPED]), result.transform(velocity()))


def test_distinct_names_still_label_their_dimension():
    field = velocity(site=list("abcdefghijkl"), x=X)
    assert labels(open_source(field, row_dims="node,component").row_axis)[2] == ("b", 0)


def test_joined_tables_keep_and_match_every_label_column():
    tables = write_steps()
    result = distdeim.svd("step*.csv", 3, **JOINED)
    table = distdeim.select(result).to_frame()
    assert_array_equal(table[["x", "y"]], np.c_[X, Y][table["index"] // 2])
    tables[0].iloc[SWAPPED].to_csv("new.csv", index=False)
    assert_allclose(result.transform(["new.csv"]), result.transform(["step0.csv"]))


def test_a_table_of_other_places_is_not_joined():
    tables = write_steps()
    tables[4].iloc[SWAPPED].to_csv("step4.csv", index=False)
    refused("step*.csv", r"step4\.csv.*other values of y", **JOINED)
    tables[4].rename(columns={"x": "r", "y": "z"}).to_csv("step4.csv", index=False)
    refused("step*.csv", r"step4\.csv.*the coordinates r, z", **JOINED)


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("0.5|-2|1e-05", [0.5, -2, 1e-5]),
        ("0,5|-2|1,25", [0.5, -2, 1.25]),
        ("-0|0|1.500000000000000000e+00", [0, 0, 1.5]),
        ("007|1.5|2", None),
        ("1.1|1.10|1.2", None),
        ("1E5|2E5|3E5", None),
        ("1,000|2,500|30", None),
        ("0.5|12345678901234567890|1", None),
    ],
)
def test_decimal_labels_become_numbers_where_that_loses_nothing(written, expected):
    texts = written.split("|")
    lines = [";".join(["site", *texts]), *(f"{text};1;2;3" for text in texts)]
    Path("a.csv").write_text("\n".join(lines))
    options = {"header": True, "labels": 1} | ({} if expected else {"decimal": "point"})
    source = open_source("a.csv", csv=options)
    assert labels(source.row_axis) == labels(source.col_axis) == (expected or texts)


def test_headers_that_are_numbers_in_only_some_files_stay_text():
    Path("a.csv").write_text("site,0.5,1.5\np,1,2\nq,3,4\n")
    Path("b.csv").write_text("site,2.5,last\np,5,6\nq,7,8\n")
    source = open_source("*.csv", csv={"header": True})
    assert labels(source.col_axis) == ["0.5", "1.5", "2.5", "last"]


@pytest.mark.parametrize("row_dims", ["cell", "cell,component"])
def test_a_stacked_dimension_can_be_unstacked_and_saved(row_dims):
    field = velocity().rename(node="cell").set_xindex(["x", "y"])
    field = field.assign_coords(component=["u", "v"])
    field = field if "," in row_dims else field.isel(component=0, drop=True)
    distdeim.svd(field, 6, row_dims=row_dims, out="svd.zarr")
    result = distdeim.load("svd.zarr")
    xr.testing.assert_allclose(result.inverse_transform().unstack(), field.unstack())
    dataset = pickle.loads(pickle.dumps(result.to_xarray()))
    assert dataset.U.unstack("cell").shape[-2:] == (3, 4)
    dataset.to_netcdf("modes.nc")
    assert_array_equal(xr.load_dataset("modes.nc").y, Y)


def test_stacked_snapshots_come_back_from_transform():
    field = velocity()[..., 0].set_xindex(["x", "y"])
    result = distdeim.svd(field, 6, row_dims="time")
    rebuilt = result.inverse_transform(result.transform(field))
    xr.testing.assert_allclose(rebuilt.unstack(), field.unstack())
