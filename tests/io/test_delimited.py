import gzip
import logging
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from distdeim.errors import DistdeimWarning, InputError
from distdeim.io.formats import delimited, delimited_parser
from tests.io.reading import dense, labels, matrix, open_source, read, refused

CLEAN = "town,rain,wind speed,load\nZürich,1.5,-2.25,1234.5\nNew York,0.125,4,20000\nOslo,7,8.5,0\n"
VALUES = [[1.5, -2.25, 1234.5], [0.125, 4, 20000], [7, 8.5, 0]]
BARE = "1.5,-2.25,1234.5\n0.125,4,20000\n7,8.5,0\n"
NAN = np.nan


@pytest.fixture
def saved(tmp_path):
    def save(contents):
        path = tmp_path / "a.csv"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return path

    return save


def german(text):
    return text.replace(",", ";").replace(".", ",")


STYLES = {
    "clean": lambda text: text,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "crlf": lambda text: text.replace("\n", "\r\n") + "\x1a",
    "cr": lambda text: text.replace("\n", "\r").rstrip(),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": german,
    "tabs and decimal commas": lambda text: german(text).replace(";", "\t"),
    "quoted decimal commas": lambda text: (
        '"' + german(text).replace(";", '","').replace("\n", '"\n"')[:-1]
    ),
    "grouped": lambda text: text.replace("1234.5", '"1,234.5"').replace("20000", '"20,000"'),
    "grouped by points": lambda text: (
        german(text).replace("1234", "1.234").replace("20000", "20.000")
    ),
    "grouped by spaces": lambda text: german(text).replace("1234", "1\xa0234"),
    "pipes": lambda text: text.replace(",", " | "),
    "hint": lambda text: "sep=:\n" + text.replace(",", ":"),
    "title": lambda text: "Weather, as measured\n\n" + text,
    "padded title": lambda text: "Weather" + "," * text.split("\n")[0].count(",") + "\n,,\n" + text,
    "comments": lambda text: "# one, two\n# three\n" + text + "# end\n",
    "blank rows": lambda text: "\n" + text.replace("\n", "\n\n,,,\n"),
    "trailing delimiters": lambda text: text.replace("\n", ",,\n"),
    "margin": lambda text: "".join(f",{line}\n" for line in text.splitlines()),
    "minus sign": lambda text: text.replace("-", "\u2212"),
    "fortran": lambda text: text.replace("20000", "2.0D+04"),
}


@pytest.mark.parametrize("style", STYLES)
def test_the_way_a_table_was_saved_does_not_matter(saved, style):
    source = open_source(saved(STYLES[style](CLEAN)))
    assert_array_equal(dense(source), VALUES)
    assert source.row_axis.names == ("town",)
    assert labels(source.row_axis) == ["Zürich", "New York", "Oslo"]
    assert labels(source.col_axis) == ["rain", "wind speed", "load"]
    bare = open_source(saved(STYLES[style](BARE)))
    assert_array_equal(dense(bare), VALUES)
    assert (bare.row_axis, bare.col_axis) == (None, None)


@settings(max_examples=150)
@given(
    m=st.integers(2, 6) | st.just(300),
    n=st.integers(1, 5),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", " ."]),
    header=st.booleans(),
    index=st.booleans(),
    seed=st.integers(0, 99),
)
def test_what_pandas_writes_is_read_back_exactly(saved, m, n, marks, header, index, seed):
    frame = pd.DataFrame(
        matrix(m, n, seed), [f"r{i}" for i in range(m)], [f"c{j}" for j in range(n)]
    )
    text = frame.to_csv(sep=marks[0], decimal=marks[1], header=header, index=index)
    lone_commas = n == 1 and not index and marks[1] == ","
    source = open_source(saved(text), csv={"decimal": ","} if lone_commas else None)
    assert_array_equal(dense(source), frame)
    assert labels(source.row_axis) == (list(frame.index) if index else None)
    title = n == 1 and index and marks[0] == " "  # One word above two columns reads as a title.
    assert labels(source.col_axis) == (list(frame.columns) if header and not title else None)


@pytest.mark.parametrize(
    ("text", "values", "rows", "cols"),
    [
        (",0,1\n0,5.5,6\n1,7,8\n", [[5.5, 6], [7, 8]], None, None),
        (",2001,2002\na,5,6\nb,7,8\n", [[5, 6], [7, 8]], ["a", "b"], [2001, 2002]),
        ('"u" "v"\n"a" 5 6\n"b" 7 8\n', [[5, 6], [7, 8]], ["a", "b"], ["u", "v"]),
        ("id,u\n007,5\n12,6\n", [[5], [6]], ["007", "12"], ["u"]),
        ("#,u,v\n1,5,6\n2,7,8\n", [[5, 6], [7, 8]], [1, 2], ["u", "v"]),
        ("n,u\n#1,5\n#2,6\n", [[5], [6]], ["#1", "#2"], ["u"]),
        ("n,u\nNA,5\nDE,6\nFR,7\n", [[5], [6], [7]], ["NA", "DE", "FR"], ["u"]),
        ("u,v,kind\n1,2,oak\n3,4,elm\n", [[1, 2], [3, 4]], ["oak", "elm"], ["u", "v"]),
        ("a,b,u\nx,y,1\nx,z,2\n", [[1], [2]], [("x", "y"), ("x", "z")], ["u"]),
        ('n,u\n"a,\nb",5\n=1+1,6\n', [[5], [6]], ["a,\nb", "=1+1"], ["u"]),
        ("d;u\n31.12.2024;5\n01.01.2025;6\n", [[5], [6]], ["31.12.2024", "01.01.2025"], ["u"]),
        ("# u v\n 1   2\n-3.5 4\n", [[1, 2], [-3.5, 4]], None, ["u", "v"]),
        ("u,v\n1,2\nu,v\n3,4\n", [[1, 2], [3, 4]], None, ["u", "v"]),
        ("u,v,w\n1,,NA\n#N/A,2,3\n", [[1, NAN, NAN], [NAN, 2, 3]], None, ["u", "v", "w"]),
        ("n,u,v\na,,\nb,1,2\nc,3,4\n", [[NAN, NAN], [1, 2], [3, 4]], list("abc"), ["u", "v"]),
        ("TRUE,2\nfalse,inf\n", [[1, 2], [0, np.inf]], None, None),
        ("1,(2+3j)\n4 - 5i,6e-1j\n", [[1, 2 + 3j], [4 - 5j, 0.6j]], None, None),
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]], None, None),
        ("1,2,3", [[1, 2, 3]], None, None),
        ("7", [[7]], None, None),
    ],
)
def test_common_layouts_need_no_option(saved, text, values, rows, cols):
    source = open_source(saved(text))
    assert_array_equal(dense(source), values)
    assert (labels(source.row_axis), labels(source.col_axis)) == (rows, cols)


@pytest.mark.parametrize(
    ("text", "pattern", "options", "values"),
    [
        ("0,1,2\n5,3,4\n", "header=true", {"header": "true"}, [[5, 3, 4]]),
        ("0,1,2\n5,3,4\n", "header=false", {"header": False}, [[0, 1, 2], [5, 3, 4]]),
        ("n,2001,2002,2003\na,1,5,2\n", "header=true", {"header": True}, [[1, 5, 2]]),
        (",2.5,1\n3,4,5\n", "header=false", {"header": "no"}, [[NAN, 2.5, 1], [3, 4, 5]]),
        ("1,2.O,3\n4,5,6\n", "mixes text and numbers", {"skip_rows": "1"}, [[4, 5, 6]]),
        ("u,v\nkg,m\n1,2\n", "header=2", {"header": 2}, [[1, 2]]),
        ("u;v\n1.234;2\n", "decimal=point", {"decimal": "point"}, [[1.234, 2]]),
        ("u\tv\n1,234\t2\n", "decimal=comma", {"decimal": "."}, [[1234, 2]]),
        ("year,u\n2001,5\n2002,6\n2003,4\n", "labels=true", {"labels": "true"}, [[5], [6], [4]]),
        ("u,v\n1,3 kg\n2,4 kg\n", "Line 2.*'3 kg'.*labels=v", {"labels": "v"}, [[1], [2]]),
        ("n,u\na,1\nb,2\nTotal,3\n", "skip_footer=1", {"skip_footer": 1}, [[1], [2]]),
        (
            "1,2\n3,4\n5,6\nSource: me\n",
            "Line 4.*skip_footer",
            {"skip-footer": "1"},
            [[1, 2], [3, 4], [5, 6]],
        ),
        (
            "u,v\n1,2\n3,4\n-,-9.0\n",
            "Line 4.*missing",
            {"missing": "-,-9"},
            [[1, 2], [3, 4], [NAN, NAN]],
        ),
        (
            "My data, 2020\n1.5,2,7\n3,4,1\n",
            "skip_rows=1",
            {"skip_rows": 1},
            [[1.5, 2, 7], [3, 4, 1]],
        ),
        ("u\n1,5\n2,5\n", "not as wide.*decimal", {"decimal": "comma"}, [[1.5], [2.5]]),
        ("1~2\n3~4\n", "delimiter", {"delimiter": "~"}, [[1, 2], [3, 4]]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(saved, text, pattern, options, values):
    refused(saved(text), pattern)
    assert_array_equal(read(saved(text), csv=options), values)


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("1,2,9\n4,5,6\n7,8", "Line 3.*2 cells.*truncated"),
        ("1,2\n" * 300 + "1,2,3\n", "Line 301.*3 cells"),
        ("1,2\n" * 300 + "1_0,2\n", "Line 301.*'1_0'"),
        ("1.5;2\n" * 300 + "1,5;2\n", "Line 301.*decimal"),
        ("u,v\n5%,2\n6%,3\n", "'5%'.*plain numbers"),
        ('u,n\n1,a\n2,"b\n3,c\n', "line 3 opens a quote"),
        ("u,v\n1,5,2,5\n3,5,4,5\n", "not as wide.*decimal"),
        ("u,v\n#DIV/0!,2\n3,4\n5,6\n", "Line 2.*'#DIV/0!'.*formula failed"),
        ("1;2\n3;4\n#WERT!;6\n7;8\n", "Line 3.*'#WERT!'.*formula failed"),
        ("u\n1\n#REF!\n3\n4\n", "Line 3.*'#REF!'"),
        ("1,2\n" * 300 + "#NAME?,#NAME?\n", "Line 301.*formula failed"),
        ("1,2\n3,4\n5,6\n```\n", "Line 4.*only the cell '```'"),
        (CLEAN.replace("Oslo", "Os\0lo"), "Line 4.*NUL byte"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(504), "Save the sheet as CSV"),
        ("u,v\n", "holds no numbers"),
        (" \n\n", "holds no rows"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_a_faulty_file_is_refused_with_the_place(saved, text, pattern):
    refused(saved(text), pattern)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"sep": ";"}, "'sep' is unknown. Choose from header, labels, delimiter"),
        ({"header": "maybe"}, "header='maybe' is invalid"),
        ({"skip_rows": -1}, "skip_rows=-1"),
        ({"encoding": "rot13"}, "encoding='rot13'"),
        ({"delimiter": ";;"}, "delimiter=';;'"),
        ({"labels": "city"}, "'city', which is not in the header"),
        ({"labels": 9}, "no column of numbers"),
        ("header=false", "not a mapping"),
    ],
)
def test_a_bad_option_is_refused_by_name(saved, options, pattern):
    refused(saved(CLEAN), pattern, csv=options)


def test_a_code_page_is_guessed_aloud_and_can_be_set(saved):
    with pytest.warns(DistdeimWarning, match="'Zürich'.*encoding"):
        assert labels(open_source(saved(CLEAN.encode("cp1252"))).row_axis)[0] == "Zürich"
    path = saved(CLEAN.replace("Zürich", "Київ").encode("cp1251"))
    assert labels(open_source(path, csv={"encoding": "cp1251"}).row_axis)[0] == "Київ"


@pytest.mark.parametrize(
    "text",
    ["n,u,v\na,1,2\n# of visits,3,4\nb,5,6\n", "u,v\n1,2\n####,4\n5,6\n", "1,2\n\n#3,4\n5,6\n"],
)
def test_a_row_of_numbers_is_not_skipped_as_a_comment_in_silence(saved, text):
    with pytest.warns(DistdeimWarning, match="Skipped line 3 of"):
        assert_array_equal(read(saved(text)), [[1, 2], [5, 6]])


@pytest.mark.filterwarnings("error")
def test_a_remark_is_skipped_in_silence(saved):
    assert_array_equal(read(saved("u,v\n1,2\n# checked, twice\n#,\n5,6\n")), [[1, 2], [5, 6]])


def test_one_stray_byte_leaves_the_other_labels_intact(saved):
    with pytest.warns(DistdeimWarning):
        source = open_source(saved(CLEAN.encode().replace(b"Oslo", b"Troms\xf8")))
    assert labels(source.row_axis) == ["Zürich", "New York", "Tromsø"]


def test_the_shape_that_was_read_is_logged(saved, caplog):
    with caplog.at_level(logging.INFO, "distdeim"):
        open_source(saved(CLEAN))
    assert "as 3 x 3, with a header and the row labels town" in caplog.text


def test_a_spilled_table_equals_one_in_memory(saved, tmp_path):
    assert_array_equal(read(saved(STYLES["margin"](BARE)), spill=str(tmp_path)), VALUES)


def test_the_fingerprint_covers_the_options(saved):
    path = saved("1.250\t2\n3\t4\n")
    assert open_source(path).fingerprint() != open_source(path, csv={"decimal": ","}).fingerprint()


@settings(max_examples=60)
@given(
    m=st.sampled_from([5, 260]),
    marks=st.sampled_from([",.", ";,", "\t."]),
    index=st.sampled_from([None, "default", "names", "levels"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    route=st.sampled_from(["file", "blocks", "gzip"]),
    seed=st.integers(0, 999),
)
def test_a_frame_with_gaps_is_read_as_pandas_reads_it(
    tmp_path, monkeypatch, m, marks, index, ending, route, seed
):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(matrix(m, 4, seed) * 10.0 ** rng.integers(-30, 30, 4), columns=[*"abcd"])
    frame.iloc[rng.integers(m, size=2)] = NAN
    frame.iloc[rng.integers(m), rng.integers(4)] = NAN
    names = rng.choice(["NA", "null", "a, b", 'say "x"', "two\nlines", "Zürich", "site"], m)
    names = [f"{name}{i if i % 3 else ''}" for i, name in enumerate(names)]
    if index in ("names", "levels"):
        frame.index = [names, [f"r{i}" for i in range(m)]] if index == "levels" else names
    text = frame.to_csv(sep=marks[0], decimal=marks[1], index=bool(index)).replace("\n", ending)
    path = tmp_path / "a.csv"
    path.write_bytes(gzip.compress(text.encode()) if route == "gzip" else text.encode())
    monkeypatch.setattr(delimited, "_SPILLED_BYTES", 900)
    monkeypatch.setattr(delimited_parser, "_FEWEST_ROWS", 8)
    source = open_source(path, spill=str(tmp_path) if route == "blocks" else None)
    assert_array_equal(dense(source), frame)
    assert labels(source.col_axis) == list(frame.columns)
    assert labels(source.row_axis) == (list(frame.index) if index in ("names", "levels") else None)


@pytest.mark.parametrize("spill", [False, True])
def test_plain_rows_go_to_arrow_and_the_others_keep_their_line(saved, monkeypatch, tmp_path, spill):
    options, rows = {"spill": str(tmp_path) if spill else None}, "r,1.5,2.5\n" * 300
    with monkeypatch.context() as patch:
        patch.setattr(delimited._MatrixParser, "_row", None)
        assert read(saved("n,a,b\n" + rows + "s,,\n"), **options).shape == (301, 2)
    refused(saved("n,a,b\n" + rows + '"s,t",1.5\n' + rows), "Line 302 .* 2 cells", **options)
    refused(saved("n,a,b\n" + rows + "s,1.5,1_0\n"), "Line 302 .*'1_0'", **options)
    assert read(saved("\rn,a,b\r" + rows.replace("\n", "\r")), **options).shape == (300, 2)
    with pytest.warns(DistdeimWarning, match="line 302 .* neither a label nor a number"):
        assert read(saved("n,a,b\n" + rows + ",,\n" + rows), **options).shape == (600, 2)


def outcome(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            source = open_source(path, **options)
        except InputError as error:
            return str(error)
    return dense(source).tobytes(), labels(source.row_axis), [str(w.message) for w in caught]


ODD_CELLS = ["", " ", "NA", " na ", "#N/A", "#DIV/0!", "# x", "#7", "+1", "1e400", "-inf", "1_0"]
ODD_CELLS += ["1,5", "1.5", "1.500", "0x1F", "1e", "1D2", "1\0", "TRUE", "2j", "a", "ü", "1 2"]
ODD_CELLS += ['"', '"a', '"1"', '""', ' "a"', '"a"b', 'a"b', '"a\nb"', "1\n", "\n\n1", "1\r2"]


@pytest.mark.slow
@settings(max_examples=300)
@given(
    marks=st.sampled_from([",.", ";,", "\t.", " ."]),
    label=st.sampled_from([None, 0, 3]),
    ending=st.sampled_from(["\n", "\r\n"]),
    padded=st.booleans(),
    route=st.sampled_from(["file", "blocks"]),
    odd=st.lists(
        st.tuples(st.integers(20, 39), st.integers(0, 3), st.sampled_from(ODD_CELLS)), max_size=2
    ),
)
def test_arrow_reads_an_odd_row_as_it_is_read_cell_by_cell(
    tmp_path, monkeypatch, marks, label, ending, padded, route, odd
):
    cells = [[f"{value:.6f}".replace(".", marks[1]) for value in row] for row in matrix(40, 4, 0)]
    for number, row in enumerate(cells if label is not None else ()):
        row[label] = f"s{number}"
    for row, column, cell in odd:
        cells[row][column] = cell
    lines = (marks[0].join(c.rjust(11 * padded) for c in row) for row in [[*"abcd"], *cells])
    path = tmp_path / "a.csv"
    path.write_bytes("".join(f"{line}\n" for line in lines).replace("\n", ending).encode())
    monkeypatch.setattr(delimited_parser, "_SAMPLE_LINES", 15)
    monkeypatch.setattr(delimited_parser, "_FEWEST_ROWS", 10**9)
    expected = outcome(path)
    monkeypatch.setattr(delimited_parser, "_FEWEST_ROWS", 8)
    assert outcome(path, spill=str(tmp_path) if route == "blocks" else None) == expected


@pytest.mark.parametrize("row", ["1.5 -2.5 3\n", "   1.5  -2.5    3  \r\n"])
def test_columns_that_are_aligned_with_spaces_go_to_arrow(saved, monkeypatch, row):
    monkeypatch.setattr(delimited._MatrixParser, "_row", None)
    assert_array_equal(read(saved(row * 600)), [[1.5, -2.5, 3]] * 600)


BODY = "".join(f"s{i},{i}.5,1.25,{9 - i}.5,2.75,0.5,{i * i}.5\n" for i in range(4))


@pytest.mark.parametrize(
    "names",
    ["4000,3998,3996,3994,3992,3990", "400.1,402.3,404.4,406.6,408.9,411.0", "17,1043,5,220,81,9"],
)
def test_a_header_of_falling_uneven_or_coded_numbers_is_asked_about(saved, names):
    refused(saved(f"sample,{names}\n{BODY}"), "looks like column names.*header=true")
    assert read(saved(f"sample,{names}\n{BODY}"), csv={"header": True}).shape == (4, 6)


@pytest.mark.parametrize(
    ("text", "options", "values", "rows"),
    [
        (",id,u\n0,91,5\n1,92,6\n", {}, [[5], [6]], [(0, 91), (1, 92)]),
        ("name,id,u\na,91,5\nb,92,6\n", {}, [[5], [6]], [("a", 91), ("b", 92)]),
        (",p,q\n,r,s\nsite,,\na,1,2\nb,3,4\n", {"header": 2}, [[1, 2], [3, 4]], ["a", "b"]),
        ("u,v\n,\n1,2\n,\n", {}, [[NAN, NAN], [1, 2], [NAN, NAN]], None),
        (",\n1,2\n3,4\n", {}, [[NAN, NAN], [1, 2], [3, 4]], None),
        ('u\n1\n""\n  \n2\n', {}, [[1], [NAN], [2]], None),
        ("0,1\n5,1\n0,1\n", {"header": True}, [[5, 1], [0, 1]], None),
        ('"u\n",v\n1,2\n3,4\n', {}, [[1, 2], [3, 4]], None),
    ],
)
def test_no_row_or_column_changes_its_place_or_its_part(saved, text, options, values, rows):
    source = open_source(saved(text), csv=options)
    assert_array_equal(dense(source), values)
    assert labels(source.row_axis) == rows


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("u,cell_id,v\n1.5,7,2\n2.5,8,1\n", "'cell_id' .* for labels"),
        (",1,2\n,3,4\n", "1 blank col"),
    ],
)
def test_a_column_leaves_the_matrix_with_a_word(saved, text, pattern):
    with pytest.warns(DistdeimWarning, match=pattern):
        assert read(saved(text)).shape == (2, 2)


@pytest.mark.parametrize("first", ["#DIV/0!,2,3", "1,#DIV/0!,3", "#REF!,#REF!,Err:502"])
def test_a_failed_formula_on_the_first_line_is_named(saved, first):
    refused(saved(f"{first}\n4,5.5,6\n7,8,1\n2,1,9\n"), "Line 1 .*formula failed")


def test_labels_in_another_encoding_are_named_even_where_they_break_the_table(saved):
    text = "name|u|v\nポンプ|1|2\n弁|3|4\n管|5|6\n".encode("shift_jis")  # ポ holds a "|".
    refused(saved(text), "not UTF-8.*encoding")
    assert labels(open_source(saved(text), csv={"encoding": "shift_jis"}).row_axis)[0] == "ポンプ"


@pytest.mark.parametrize(
    "body",
    [
        "sparse matrix\n# nnz: 2\n# rows: 5\n# columns: 4\n1 1 2.5\n3 2 1.5\n",
        "matrix\n# rows: 1\n# columns: 2\n 1 2\n\n\n# name: B\n# type: matrix\n 3 4\n",
        "matrix\n# ndims: 3\n 2 1 2\n 1\n 2\n 3\n 4\n",
    ],
)
def test_octaves_text_is_read_only_if_it_is_one_plain_matrix(saved, body):
    head = "# Created by Octave 8.4.0\n# name: A\n# type: "
    refused(saved(head + body), "Octave's text format.*-v7")
    assert_array_equal(read(saved(head + "matrix\n# rows: 2\n 1 2\n 3 4\n")), [[1, 2], [3, 4]])


def test_a_nul_far_down_a_table_does_not_cut_a_number_short(tmp_path):
    (path := tmp_path / "a.csv").write_text("a,b\n" + "1.5,2.5\n" * 5000 + "1.5,2\x005\n")
    refused(path, "Line 5002")


SITES = pd.Index([f"s{i}" for i in range(8)], name="site")
READINGS = matrix(8, 4, 0).round(3)
COUNTS = np.abs(100 * READINGS).astype(int)


@pytest.mark.parametrize("values", [READINGS, COUNTS])
@pytest.mark.parametrize("index", [SITES, SITES.rename(None)])
@pytest.mark.parametrize("names", [None, ["kind", "year"]])
def test_a_second_line_of_names_that_are_numbers_is_no_row(saved, values, index, names):
    columns = pd.MultiIndex.from_product([["u", "v"], [2019, 2020]], names=names)
    path = saved(pd.DataFrame(values, index, columns).to_csv())
    refused(path, "Line 2 .* second line of names.*header=2")
    assert_array_equal(read(path, csv={"header": 2}), values)


@pytest.mark.parametrize("years", [[2000, 2010, 2015, 2020], [2020, 2019]])
def test_uneven_years_above_counts_are_asked_about(saved, years):
    path = saved(pd.DataFrame(COUNTS[:, : len(years)], SITES, years).to_csv())
    refused(path, "looks like column names.*header=true")


@pytest.mark.parametrize(
    ("frame", "written", "pattern", "options"),
    [
        (pd.DataFrame(READINGS, SITES, [0.1, 0.3, 1, 3]), {}, "as data", {"header": True}),
        (pd.DataFrame(COUNTS[:, :2], SITES, [False, True]), {}, "as data", {"header": True}),
        (pd.DataFrame(READINGS[:, :2]), {"index": False}, "as data", {"header": True}),
        (pd.DataFrame(READINGS, [None, *SITES[1:]]), {"header": False}, "names", {"header": False}),
        (
            pd.DataFrame(READINGS, pd.Index(range(0, 80, 10), name="time_s"), [*"abcd"]),
            {},
            "'time_s' .* labels=1 ",
            {"labels": 1},
        ),
        (
            pd.DataFrame(
                READINGS,
                pd.MultiIndex.from_product([[1999, 2000], range(4)], names=["year", "month"]),
                [*"abcd"],
            ),
            {},
            "'year' and 'month' .* labels=2 ",
            {"labels": 2},
        ),
    ],
)
def test_a_doubtful_line_or_column_is_named_with_its_option(
    saved, frame, written, pattern, options
):
    path = saved(frame.to_csv(**written))
    with pytest.warns(DistdeimWarning, match=pattern):
        open_source(path)
    with warnings.catch_warnings(action="error"):
        assert_array_equal(read(path, csv=options), frame)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("frame", "written"),
    [
        (pd.DataFrame(READINGS, [list(SITES), [7, 8] * 4], [*"abcd"]), {}),
        (pd.DataFrame(READINGS, [3, 1, 2, 9, 7, 5, 6, 4], [*"abcd"]), {"index_label": False}),
        (pd.DataFrame(READINGS, SITES, ["10%", "25%", "50%", "90%"]), {}),
        (pd.DataFrame(COUNTS, SITES, [f"day_{n}" for n in range(4)]), {}),
        (pd.DataFrame(READINGS, SITES, [*"aabb"]), {}),
    ],
)
def test_levels_quantiles_and_rs_row_names_need_no_option(saved, frame, written):
    source = open_source(saved(frame.to_csv(**written)))
    assert_array_equal(dense(source), frame)
    assert (labels(source.row_axis), labels(source.col_axis)) == ([*frame.index], [*frame.columns])


def test_an_empty_comment_padded_with_delimiters_is_no_header(saved):
    assert_array_equal(read(saved("#,,\n" + BARE)), VALUES)
