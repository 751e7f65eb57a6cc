"""A table means the same however it was saved, or is refused with the cause."""

import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import distdeim
from distdeim import DistdeimWarning, InputError
from distdeim.selection.constraints import parse_rows
from tests.io.reading import open_source
from tests.labels.arguments import aligned
from tests.matrices import gaussian

pytestmark = pytest.mark.filterwarnings("error::distdeim.DistdeimWarning")

TOWNS = ["Zürich", "St. Gallen", "NA", "007", "-5m", "Washington, DC"]
TABLE = pd.DataFrame(gaussian(6, 40), pd.Index(TOWNS, name="town"))
NAMED = open_source(TABLE).places(0)
PLAIN = open_source(TABLE.values).places(0)
FIELD = xr.DataArray(
    15 + gaussian(40, 12).reshape(40, 3, 4),
    {
        "time": pd.date_range("2001-01-11", periods=40),
        "lat": [-3.875, 20, 41.5],
        "lon": [5, 100, 200, 310.0],
    },
    name="sst",
)
GRID = {"row_dims": ("lat", "lon")}
CELLS = open_source(FIELD, **GRID).places(0)
SMALL_MODEL = {"modes": 4, "noise": 0.1}
WEIGHTS = [1.5, 1234.25, 3, 0.125, 5, 6.5]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text, encoding="utf-8"):
    Path("table.csv").write_bytes(text.encode(encoding))
    return "table.csv"


def lines_of(table, **options):
    return table.to_csv(index=False, **options).splitlines()


def edited(edit):
    return lambda table: saved("\n".join(edit(lines_of(table), "," * (table.shape[1] - 1))) + "\n")


def as_parquet(table):
    table.to_parquet("table.parquet")
    return "table.parquet"


SAVERS = {
    "a DataFrame": lambda table: table,
    "an indexed DataFrame": lambda table: table.set_index(table.columns[0]),
    "Parquet": as_parquet,
    "with pandas' index": lambda table: saved(table.to_csv()),
    "semicolons and decimal commas": lambda x: saved(x.to_csv(index=False, sep=";", decimal=",")),
    "tabs in UTF-16": lambda table: saved(table.to_csv(index=False, sep="\t"), "utf-16"),
    "Windows": lambda table: saved("\r\n".join(lines_of(table)), "cp1252"),
    "a Mac's accents": lambda x: saved(unicodedata.normalize("NFD", x.to_csv(index=False))),
    "Excel's hint": lambda table: saved("\ufeffsep=|\n" + table.to_csv(index=False, sep="|")),
    "all in quotes": lambda table: saved(table.to_csv(index=False, quoting=1)),
    "a title": edited(lambda lines, pad: [f"Survey of 2024{pad}", pad, *lines]),
    "comments": edited(lambda lines, _: ["# Made today", *lines[:2], "# Checked", *lines[2:]]),
    "margins": edited(lambda lines, pad: [*(f",{x},," for x in lines), f",{pad},,"]),
    "a repeated header": edited(lambda lines, _: [*lines[:2], lines[0], *lines[2:]]),
    "capitals": edited(lambda lines, _: [lines[0].upper(), *lines[1:]]),
}


@pytest.mark.parametrize("saver", SAVERS)
def test_weights_by_name(saver):
    table = pd.DataFrame({"place": TOWNS, "size": WEIGHTS})[::-1]
    assert_array_equal(aligned(NAMED, SAVERS[saver](table)), WEIGHTS)


@pytest.mark.parametrize("saver", SAVERS)
def test_stations_by_name_and_by_position(saver):
    by_name = pd.DataFrame({"name": [TOWNS[n] for n in (5, 3, 0, 2)]})
    assert parse_rows(SAVERS[saver](by_name), NAMED, "include").tolist() == [5, 3, 0, 2]
    by_position = pd.DataFrame(
        {"name": ["B 1", "A 2"], "lon": [-50, 100], "lat (deg)": [41.5, -3.9]}
    )
    assert parse_rows(SAVERS[saver](by_position), CELLS, "include").tolist() == [11, 1]


@pytest.fixture(scope="module")
def net():
    return distdeim.place(FIELD, 3, **SMALL_MODEL, **GRID)


@pytest.mark.parametrize("saver", SAVERS)
def test_long_readings(saver, net):
    table = FIELD[:3].to_dataframe().reset_index()
    xr.testing.assert_allclose(net.predict(SAVERS[saver](table)), net.predict(FIELD[:3]))


@pytest.mark.parametrize("form", ["%d.%m.%Y", "%d/%m/%Y %H:%M", "%m/%d/%Y", "%Y/%m/%d", "%d %b %Y"])
def test_dates_that_leave_no_doubt_are_dates(form, net):
    path = saved(FIELD[:3].to_dataframe()[::-1].to_csv(date_format=form))
    assert_array_equal(net.predict(path).time, FIELD.time[:3])


def test_dates_that_may_begin_with_the_month_stay_text(net):
    path = saved(FIELD[:2].to_dataframe().to_csv(date_format="%d/%m/%Y"))
    with pytest.warns(DistdeimWarning, match="the day or the month"):
        assert net.predict(path).time.values.tolist() == ["11/01/2001", "12/01/2001"]


def test_readings_may_be_headed_by_sensor_numbers_or_by_two_levels(net):
    values = FIELD.values.reshape(40, 12)[:3, net.indices]
    times, expected = FIELD.indexes["time"][:3], net.predict(values.T)
    for header in (
        [1, 2, 3],
        net.indices,
        pd.MultiIndex.from_tuples(net.labels, names=GRID["row_dims"]),
    ):
        table = pd.DataFrame(values, times, header).iloc[:, [2, 0, 1]]
        for readings in (table, saved(table.to_csv()), as_parquet(table)):
            assert_allclose(net.predict(readings), expected)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("3\n1\n", [3, 1]),
        ("3, 5\n0:2\n", [3, 5, 0, 1]),
        ("4 2 5", [4, 2, 5]),
        ("Washington, DC\nSt. Gallen\n", [5, 1]),
        ("007\n1\nNA\n", [3, 1, 2]),
        ("station\nst. gallen\n", [1]),
        ("index,town\n0,NA\n1,007\n", [2, 3]),
    ],
)
def test_a_list_loses_none_of_its_entries(text, rows):
    assert parse_rows(saved(text), NAMED, "include").tolist() == rows


@pytest.mark.parametrize(
    ("text", "places", "cause"),
    [
        ("Zurich\nNA\n", NAMED, "'Zurich', which labels no row"),
        ("Zurich\n3\n4\n", NAMED, "'Zurich', which labels no row"),
        ("lat,lon\n20,100\n20,\n", CELLS, "has no lon"),
        ("lat,lon\n20 N,100\n", CELLS, "'20 N', which is not a number"),
        ("lat,lon\n21,100\n", CELLS, r"\(21, 100\), which labels no row"),
        ("lat,east\n20,100\n", CELLS, "no column 'lon'"),
        ("north,east\n20,100\n", CELLS, "Head them 'lat', 'lon'"),
        ("lat,lon,open\n20,100,1\n20,200,0\n", CELLS, "no entry for lat, lon"),
        ("town,open,height\nNA,True,5\n007,False,8\n", NAMED, "'open' is false for some"),
        (TABLE[[0]].assign(shut="no").to_csv(), NAMED, "0 of its columns '0', 'shut' hold only"),
    ],
)
def test_stations_that_cannot_be_found_are_refused(text, places, cause):
    with pytest.raises(InputError, match=cause):
        parse_rows(saved(text), places, "include")


@pytest.mark.parametrize(
    "text",
    [
        "area\n1,5\n1234,25\n3\n0,125\n5\n6,5\n",
        "1.5;1234.25;3;0.125;5;6.5",
        "index,w\n5,6.5\n4,5\n3,0.125\n2,3\n1,1234.25\n0,1.5\n",
    ],
)
def test_weights_without_labels(text):
    assert_array_equal(aligned(PLAIN, saved(text)), WEIGHTS)


def test_a_line_of_units_or_of_totals_is_no_value():
    lines = lines_of(pd.DataFrame({"town": TOWNS, "weight": WEIGHTS, "height": 7}))
    text = "\n".join([lines[0], ",kg,m", *lines[1:], "Total,1250.375,42"])
    assert_array_equal(aligned(NAMED, saved(text)), WEIGHTS)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda x: x.assign(other=1), "columns 'size', 'other'.*FILE:NAME"),
        (lambda x: x.assign(size=[1, 2, "#DIV/0!", 4, 5, 6]), "'size' of weights holds '#DIV/0!'"),
        (lambda x: x.assign(size="3 kg"), "holds '3 kg'"),
        (lambda x: x[1:], "no entry for town 'Zürich'"),
        (lambda x: pd.concat([x, x[:1]]), "several entries for town 'Zürich'"),
    ],
)
@pytest.mark.parametrize("saver", ["a DataFrame", "Windows"])
def test_weights_that_are_in_doubt_are_refused(edit, cause, saver):
    with pytest.raises(InputError, match=cause):
        aligned(NAMED, SAVERS[saver](edit(pd.DataFrame({"town": TOWNS, "size": WEIGHTS}))))


def test_regions_that_differ_only_in_spelling_get_a_warning():
    regions = pd.DataFrame({"town": TOWNS, "region": ["Alps", "alps", *"abab"], "height": 1})
    with pytest.warns(DistdeimWarning, match="both 'Alps' and 'alps'"):
        distdeim.place(TABLE, 2, quota=(saved(regions.to_csv()), 1), **SMALL_MODEL)


@pytest.mark.parametrize(
    "read", [saved, lambda text: pd.read_csv(saved(text), keep_default_na=False)]
)
def test_what_is_exported_is_read_back(read):
    picks = distdeim.select(distdeim.svd(TABLE, 6))
    assert_array_equal(parse_rows(read(picks.to_csv()), NAMED, "include"), picks.indices)
    turned = open_source(TABLE[::-1]).places(0)
    assert_array_equal(parse_rows(read(picks.to_csv()), turned, "include"), 5 - picks.indices)
    first = distdeim.cur(FIELD, 3, **GRID)
    table = read(first.to_csv())
    again = distdeim.cur(FIELD[::-1, ::-1], 3, include_rows=table, include_cols=table, **GRID)
    assert (again.row_labels, again.col_labels) == (first.row_labels, first.col_labels)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("name", ["field.csv", "field.nc"])
@pytest.mark.parametrize("data", [FIELD, TABLE, TABLE.values], ids=["grid", "table", "array"])
def test_a_predicted_field_serves_as_readings(command, data, name):
    options = GRID if data is FIELD else {}
    net = distdeim.place(data, 3, modes=4, noise=0, **options, out="net.zarr")
    np.save("readings.npy", readings := net.mean[net.indices, None] + gaussian(3, 2) / 9)
    command(f"predict net.zarr readings.npy --out {name}")
    assert_allclose(net.predict(name), net.predict(readings), atol=1e-6)


def test_an_output_may_not_replace_a_list_of_stations(command):
    TABLE.add_prefix("day ").to_csv("data.csv")
    line = f"place data.csv -n 3 --include {saved('NA')} --export table.csv --overwrite"
    assert "would change" in command(line, 2).stderr


def test_text_is_a_label_before_it_is_a_file():
    Path("NA").write_text("0\n")
    assert parse_rows("NA", NAMED, "include").tolist() == [2]
    assert parse_rows([Path("NA"), "007", saved("4:6")], NAMED, "include").tolist() == [0, 3, 4, 5]


def test_the_heading_says_whether_integers_are_labels_or_positions():
    places = open_source(TABLE.set_axis(pd.Index([5, 4, 3, 2, 1, 0], name="gauge"))).places(0)
    for heading, rows in (("gauge", [4, 5]), ("ID", [4, 5]), ("index", [1, 0])):
        assert parse_rows(saved(f"{heading}\n1\n0\n"), places, "include").tolist() == rows
    with pytest.raises(InputError, match="Head it 'index' or 'gauge'"):
        parse_rows(saved("old\n4\n2\n"), places, "include")


GAUGES = TABLE.set_axis(pd.Index(100 + 7 * np.arange(6), name="gauge"))


@pytest.mark.parametrize("others", [{}, {"no": range(6)}, {"index": range(6)}])
def test_integer_labels_are_found_under_any_heading_and_on_either_side(others):
    table = pd.DataFrame({"weight": WEIGHTS[::-1], **others, "code": GAUGES.index[::-1]})
    assert_array_equal(aligned(open_source(GAUGES).places(0), table), WEIGHTS)


@pytest.mark.parametrize(
    ("places", "text", "doubt"),
    [
        (NAMED, "weight,code\n" + "".join(f"{x},DE-{x}\n" for x in WEIGHTS), "taken in order"),
        (PLAIN, "id,w\n" + "".join(f"{6 - n},{x}\n" for n, x in enumerate(WEIGHTS)), "in order"),
        (PLAIN, pd.Series(WEIGHTS).to_csv(index=False), "one line too many"),
    ],
)
def test_weights_that_are_taken_in_order_despite_a_doubt_get_a_warning(places, text, doubt):
    with pytest.warns(DistdeimWarning, match=doubt):
        assert_array_equal(aligned(places, saved(text)), WEIGHTS)


@pytest.mark.parametrize(
    ("text", "column", "places", "rows"),
    [
        ("lat,lon,depth\n20,100,0\n20,200,0\n", "", CELLS, [5, 6]),
        ("id,lat,lon\n0,20,100\n1,20,200\n", "", CELLS, [5, 6]),
        ("5,6\n", "", CELLS, [5, 6]),
        ("town,open\nNA,False\n007,True\n", ":open", NAMED, [3]),
        ("town,spare\nNA,007\nZürich,-5m\n", ":spare", NAMED, [3, 4]),
        ("time\n13.01.2001\n", "", open_source(FIELD, **GRID).places(1), [2]),
    ],
)
def test_only_a_column_that_is_meant_picks_among_stations(text, column, places, rows):
    assert parse_rows(saved(text) + column, places, "include").tolist() == rows


@pytest.mark.parametrize("names", [["1.1", "1.10", "2"], ["site 1", "site 2", "site 3"]])
def test_names_of_groups_stay_as_they_are_written(names):
    path = saved("\n".join(["group", *names, *names]))
    found = distdeim.place(TABLE.values, 1, group=path, **SMALL_MODEL).indices
    assert found.tolist() == [found[0], found[0] + 3]


def test_a_grid_keeps_its_blank_edge_and_a_header_that_counts():
    cost = np.where(np.arange(12) % 4, np.arange(12.0), np.nan).reshape(3, 4)
    assert_array_equal(
        aligned(CELLS, saved(pd.DataFrame(cost).to_csv(index=False, header=False))), cost.ravel()
    )
    numbered = open_source(FIELD.drop_vars(["lat", "lon"]), **GRID).places(0)
    path = saved(pd.DataFrame(cost).rename_axis("lat")[::-1].to_csv())
    assert_array_equal(aligned(numbered, path), cost.ravel())


def test_a_series_with_unnamed_levels_is_read_back():
    index = pd.MultiIndex.from_product([[*"abc"], [*"xy"]])
    path = saved(pd.Series(WEIGHTS, index)[::-1].to_csv())
    assert_array_equal(aligned(open_source(TABLE.set_axis(index)).places(0), path), WEIGHTS)


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}])
def test_a_long_table_is_read_as_pandas_reads_it(options):
    values = np.where(np.arange(3000) % 700 == 699, np.nan, gaussian(3000, 1).ravel())
    column = pd.Series(values, pd.Index([f"well {n}" for n in range(3000)], name="well"), name="w")
    places, text = open_source(column.to_frame()).places(0), column[::-1].to_csv(**options)
    assert_array_equal(aligned(places, saved(text)), values)
    assert_array_equal(aligned(places, saved(text.replace("well 9,", "# Moved\nwell 9,"))), values)
    with pytest.raises(InputError, match=r"Line 2992 .* has 3 cells"):
        aligned(
            places,
            saved(
                text.replace(
                    "well 9" + options.get("sep", ","), "a,b,".replace(",", options.get("sep", ","))
                )
            ),
        )


def test_dates_that_describe_the_sensors_are_no_times(net):
    values = FIELD.values[0].ravel()[net.indices]
    table = net.to_frame().assign(
        installed=["2001-01-01", "2002-01-01", "2003-01-01"], value=values
    )
    assert_allclose(net.predict(table), net.predict(values))


def test_a_time_without_any_reading_does_not_vanish_in_silence(net):
    table = pd.DataFrame(
        FIELD.values.reshape(40, 12)[:2, net.indices].T, columns=FIELD.time[:2].values
    )
    table.iloc[:, 0] = np.nan
    with pytest.warns(DistdeimWarning, match="1 blank column"):
        net.predict(saved(table.to_csv(index=False, header=False)))
    with pytest.raises(InputError, match="holds '-'"):
        net.predict(saved(table.set_axis(net.indices).to_csv(index_label="index", na_rep="-")))


def test_a_dict_of_readings_goes_by_its_keys():
    net = distdeim.place(TABLE.values, 3, include=[2, 0, 1], **SMALL_MODEL)
    assert_allclose(
        np.ravel(net.predict(dict(enumerate(TABLE[0][:3])))),
        net.predict(TABLE.values[[2, 0, 1], 0]),
    )


def test_integer_labels_of_new_snapshots_are_no_snapshot():
    modes, table = distdeim.svd(GAUGES, 2), GAUGES.add_prefix("day ")[::-1].reset_index()
    for new in (table, saved(table.to_csv(index=False))):
        assert_allclose(modes.transform(new), modes.transform(GAUGES))
    with pytest.raises(InputError, match="Make it the table's index"):
        modes.transform(as_parquet(table))


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_the_dates_of_a_table_are_in_the_calendar_of_the_input(calendar):
    field = FIELD.assign_coords(time=xr.date_range("2001-01-25", periods=40, calendar=calendar))
    net = distdeim.place(field, 3, **SMALL_MODEL, **GRID)
    for readings in (field.to_dataframe(), saved(field.to_dataframe().to_csv())):
        assert (net.predict(readings) - field).shape == field.shape


def test_cells_may_run_over_several_lines():
    path = saved('"lat\n(deg)","lon\n(deg)",note\n20,100,"moved\nin May"\n')
    assert parse_rows(path, CELLS, "include").tolist() == [5]


@pytest.mark.parametrize("options", [{}, {"header": False}, {"sep": ";", "decimal": ","}])
def test_a_long_column_of_numbers_is_read_exactly(options):
    values = np.where(np.arange(3000) % 700 == 699, np.nan, gaussian(3000, 1).ravel())
    path = saved(pd.Series(values, name="area").to_csv(index=False, **options))
    assert_array_equal(aligned(open_source(values[:, None]).places(0), path), values)
