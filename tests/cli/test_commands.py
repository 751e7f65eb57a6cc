import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import distdeim
from distdeim.cli import flags, main, report
from distdeim.convert import convert
from tests import serial
from tests.conftest import AWKWARD
from tests.matrices import gaussian, orthonormal, stored, with_spectrum

A = with_spectrum(60, 20, 0.7 ** np.arange(20))
U = orthonormal(50, 6)


@pytest.fixture(autouse=True)
def inputs(command):
    np.save("A.npy", A)
    np.save("U.npy", U)


@pytest.mark.parametrize("function", [distdeim.select, distdeim.svd, distdeim.cur, convert])
def test_every_option_is_a_flag_of_the_same_name(function):
    parameters = {each.name: each for each in main.commands[function.__name__].params}
    for name in list(inspect.signature(function).parameters)[1:]:
        flag = "--scheduler" if name == "client" else "--" + name.replace("_", "-")
        assert flag in parameters[name].opts or parameters[name].opts == [name] == ["out"]


def test_every_command_takes_workers_and_json():
    assert list(main.commands) == [
        "select",
        "svd",
        "cur",
        "place",
        "predict",
        "score",
        "cubature",
        "info",
        "convert",
        "run",
        "demo",
    ]
    for each in main.commands.values():
        assert {"--workers", "--json"} <= {flag for given in each.params for flag in given.opts}


@pytest.mark.parametrize(
    ("method", "b"), [("deim", 10), ("block-maxvol", 4), ("adaptive-qr", "auto")]
)
def test_select_prints_the_serial_indices(command, method, b):
    expected = serial.select(U, 6, b, method).tolist()
    line = f"select U.npy -b {b} --method {method}"
    assert command.json(line)["indices"] == expected
    lines = command(line).stdout.splitlines()
    assert "50 x 6" in lines[0]
    assert list(map(int, lines[-6:])) == expected


def test_cur_prints_the_errors_of_its_rows_and_columns(command):
    found = command.json("cur A.npy -k 5 --error 2")
    assert found["shape"] == [60, 20]
    for name, norm in (("2", 2), ("fro", "fro")):
        expected = serial.cur_error(A, found["rows"], found["cols"], norm)
        assert found["errors"][name] == pytest.approx(expected)
        assert f"{expected:.4g}" in command("cur A.npy -k 5 --error 2").stdout


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--tol 0.05 -b 2", {"tol": 0.05, "b": 2}),
        ("-k 5 --refine", {"k": 5, "refine": True}),
        ("-k 5 --method pivoted-qr", {"k": 5, "method": "pivoted-qr"}),
        ("-k 5 --no-exact --center rows", {"k": 5, "exact": False, "center": "rows"}),
        (
            "-k 5 --svd streaming --seed 3 --n-iter 0 --n-oversamples 0",
            {"k": 5, "svd": "streaming", "seed": 3, "n_iter": 0, "n_oversamples": 0},
        ),
        (
            "-k 5 --include-rows 0 --include-rows 9,7 --exclude-cols 2:12",
            {"k": 5, "include_rows": [0, 9, 7], "exclude_cols": range(2, 12)},
        ),
    ],
)
def test_flags_do_what_the_options_do(command, flags, options):
    expected, found = distdeim.cur(A, **options), command.json(f"cur A.npy {flags}")
    assert (found["rows"], found["cols"]) == (expected.rows.tolist(), expected.cols.tolist())
    assert found["bound"] == pytest.approx(expected.bound)
    text = command(f"cur A.npy {flags}").stdout
    assert ("bound" in text) == (" eta " in text) == (expected.bound is not None)


def test_rows_are_excluded_by_a_list_a_text_file_or_a_mask(command):
    np.save("mask.npy", (np.arange(50) < 30).reshape(5, 10))
    Path("rows.txt").write_text("0:28\n28, 29\n", encoding="utf-8-sig")
    expected = (30 + serial.select(U[30:], 6, 10, "block-qr")).tolist()
    for given in ("0:30", "rows.txt", "mask.npy"):
        found = command.json(f"select U.npy --exclude {given} --extra 1")["indices"]
        assert (found[:6], len(found)) == (expected, 7)


def test_a_stored_svd_serves_select_cur_and_info(command):
    _, s, Vh = np.linalg.svd(A)
    made = command.json("svd A.npy -k 4 --out svd.zarr")
    assert_allclose(made["s"], s[:4])
    assert command.json("info svd.zarr") == made
    cols = serial.select(Vh.T, 4, 10, "block-qr").tolist()
    assert command.json("select svd.zarr --key V")["indices"] == cols
    assert command.json("cur A.npy -k 4 --svd svd.zarr --out cur.zarr")["cols"] == cols
    assert 0 < command.json("info cur.zarr --error 2 --memory 64MiB")["errors"]["2"] < 1


def test_labels_and_gaps_are_printed_and_survive_conversion(command, ocean):
    ocean.to_netcdf("sst.nc", engine="scipy")
    outcome = command("cur sst.nc -k 3 --row-dims lat,lon --json")
    assert outcome.stderr.startswith("Warning: Left out 6 of 54 rows")
    assert outcome.stderr.count("\n") == 1
    found = json.loads(outcome.stdout)
    cells = [[ocean.lat[row // 9], ocean.lon[row % 9]] for row in found["rows"]]
    assert found["row_labels"] == cells
    assert found["col_labels"] == [f"2001-{col + 1:02}-01" for col in found["cols"]]
    assert found["missing_rows"] == [0, 1, 2, 9, 10, 11]
    assert "54 x 12" in command("convert sst.nc sst.zarr --row-dims 1,2").stdout
    described = command("info sst.zarr").stdout
    assert "lat (6) x lon (9)" in described
    assert " sst.zarr" in described
    assert command.json("info sst.zarr")["shape"] == [54, 12]
    assert all(date in command("cur sst.zarr -k 3").stdout for date in found["col_labels"])


def test_labels_cannot_control_the_terminal(command, awkward):
    awkward.to_parquet("a.parquet")
    for line in ("cur a.parquet -k 8", "cur a.parquet -k 8 --json", "info a.parquet"):
        assert command(line).stdout.replace("\n", "").isprintable()
    table = command("cur a.parquet -k 8").stdout.partition("\n\n")[2]
    assert len(table.splitlines()) == 9
    assert all(text in table for text in (r"\x1b[2Jred", r"a\nb", "東京"))
    assert sorted(command.json("cur a.parquet -k 8")["row_labels"]) == sorted(AWKWARD)


def test_csv_options_settle_an_ambiguous_file(command):
    Path("a.csv").write_text("0,1,2\n5,3,4\n1,1,7\n")
    assert "Set --csv header=true" in command("cur a.csv -k 2", 2).stderr
    assert "3 x 3" in command("cur a.csv -k 2 --csv header=false").stdout
    assert "2 x 2" in command("cur a.csv -k 2 --csv header=true --csv labels=1").stdout


def test_the_export_holds_the_selection_and_replaces_nothing_unasked(command):
    found = command.json("select U.npy --export picks.csv --out picks.zarr")
    assert pd.read_csv("picks.csv")["index"].tolist() == found["indices"]
    before = Path("picks.csv").read_text()
    assert command("info picks.zarr --export -").stdout == before
    assert "--overwrite" in command("select U.npy -k 2 --export picks.csv", 2).stderr
    assert Path("picks.csv").read_text() == before
    command("select U.npy -k 2 --export picks.csv --overwrite")
    assert len(pd.read_csv("picks.csv")) == 2


def test_progress_and_the_log_go_to_stderr_only_when_asked_for(command):
    assert command("cur A.npy -k 3").stderr == ""
    for flag, text in (("--progress", "100%"), ("-v", "Plan for 'A.npy' (60 x 20)")):
        outcome = command(f"cur A.npy -k 3 --json {flag}")
        assert len(json.loads(outcome.stdout)["rows"]) == 3
        assert text in outcome.stderr
        assert "Selecting rows" in outcome.stderr


def test_what_json_lacks_is_null_or_text(capsys):
    report.print_json({"eta": (np.inf, np.float32(2)), "labels": np.array([np.nan]), "z": 1j})
    assert capsys.readouterr().out == '{"eta": [null, 2.0], "labels": [null], "z": "1j"}\n'


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("cur absent.zarr -k 2", "'absent.zarr' does not exist"),
        ("cur 'row_dims\n\x1b[31m' -k 2", r"'row_dims\n\x1b[31m' does not exist"),
        ("cur A.npy", "'-k' or '--tol'"),
        ("svd A.npy", "Missing option '-k'"),
        ("cur", "Missing argument"),
        ("cur A.npy -k", "requires an argument"),
        ("cur A.npy -k 2.5", "'2.5' is not a valid integer"),
        ("cur A.npy -k 21", "k=21 exceeds the 20 columns"),
        ("cur A.npy -k 0", "k=0"),
        ("cur A.npy -k 2 -b wide", "'wide'"),
        ("cur A.npy -k 2 --method qr", "method='qr' is unknown"),
        ("cur A.npy -k 2 --centre rows", "--center"),
        ("cur A.npy -k 2 --memory lots", "'lots'"),
        ("cur A.npy -k 2 --workers 0", "workers=0"),
        ("cur A.npy -k 2 --workers 2 --scheduler tcp://127.0.0.1:1", "only one"),
        ("cur A.npy -k 2 --row-dims lat", "--row-dims names 'lat'"),
        ("cur A.npy -k 2 --csv header", "NAME=VALUE"),
        ("cur A.npy -k 2 --export A.npy --overwrite", "would change"),
        ("cur A.npy -k 2 --out r.zarr --export r.zarr", "would change"),
        ("cur A.npy -k 2 --export absent/a.csv", "folder"),
        ("cur A.npy -k 2 --export - --json", "both print"),
        ("select U.npy --include 1,x", "no labels for 'x'"),
        ("select U.npy --include 5:2", "range 5:2"),
        ("select U.npy --exclude 0:99999999999999", "range"),
        ("select U.npy --exclude -1", "row -1"),
        ("select U.npy --exclude A.npy", "neither row indices nor a mask"),
        ("info A.npy --error 2", "need a result"),
        ("info .", "another grid"),
        ("convert A.npy A.npy", "input"),
        ("demo --size 3", "1MiB or more"),
        ("demo --size 900PB", "free"),
        ("demo -k 1001", "k=1001"),
        ("factor A.npy", "No such command"),
        ("--k 3", "No such option"),
    ],
)
def test_bad_input_exits_2_with_one_line(command, line, cause):
    outcome = command(line, 2)
    assert outcome.stdout == ""
    assert outcome.stderr.count("\n") == 1
    assert cause in outcome.stderr
    assert sorted(path.name for path in Path().iterdir()) == ["A.npy", "U.npy"]


def test_a_damaged_chunk_exits_1_with_one_line(command):
    stored("A.zarr", gaussian(40, 5), (10, 5))
    Path("A.zarr/c/2/0").write_bytes(b"damaged")
    outcome = command("cur A.zarr -k 2", 1)
    assert outcome.stderr.count("\n") == 1
    assert "A.zarr" in outcome.stderr


def test_storage_options_keep_their_types_and_their_secrets(command):
    given = ["anon=True", "port=22", "secret=123", "x=a=b", 'config={"a": 1}', '{"b": null}']
    expected = {"anon": True, "port": 22, "secret": "123", "x": "a=b", "config": {"a": 1}}
    assert flags.storage_options(given) == expected | {"b": None}
    for wrong in ("hunter2", """'{"secret": hunter2}'"""):
        assert "hunter2" not in command(f"cur A.npy -k 2 --storage-options {wrong}", 2).stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "solver"),
    [
        ("--svd exact", "exact"),
        ("--svd streaming", "streaming"),
        pytest.param("--svd dask-ml", "dask-ml", marks=pytest.mark.slow),
        ("", None),
        ("--memory 10MB", None),
    ],
)
def test_jester_in_zarr_is_factored_stored_and_described(command, data, flags, solver):
    ratings = np.load(data / "jester_14116x100.npz")["A"]
    assert ratings.nbytes > 10e6
    stored("jester.zarr", ratings, (1000, 100))
    text = command(f"cur jester.zarr -k 20 -b 5 --center columns --out result.zarr {flags}").stdout
    described = command("info result.zarr").stdout
    assert described.startswith("CUR of rank 20 of a 14116 x 100 matrix")
    assert described.partition("\n\n")[2] == text.partition("\n\n")[2]
    found = command.json("info result.zarr --error 2")
    assert solver in (None, found["info"]["solver"])
    published = pd.read_csv(data / "published.csv").query(
        "matrix == 'jester' and method == 'block-qr' and k == 20"
    )
    close = 1e-6 if found["info"]["solver"] == "exact" else 0.25
    assert found["errors"]["2"] == pytest.approx(published.relative_error.item(), rel=close)


@pytest.mark.parametrize("line", ["cur A.npy -k 2", "select U.npy", "place A.npy -n 2"])
def test_a_flag_in_a_message_keeps_its_two_dashes(command, line):
    Path("taken.csv").write_text("")
    assert "Pass --overwrite to replace it" in command(f"{line} --export taken.csv", 2).stderr


@pytest.mark.parametrize(
    ("flag", "warning"),
    [
        ("--out modes.nc", "'modes.nc' is written as a Zarr folder"),
        ("--export modes.NC", "'modes.NC' is written as CSV text"),
        ("--out modes.csv", "although its name ends in .csv"),
        ("--out modes.zarr --export modes.csv", None),
    ],
)
def test_an_output_whose_name_promises_another_format_gets_a_warning(command, flag, warning):
    stderr = command(f"svd A.npy -k 2 {flag}").stderr
    assert stderr.count(warning) == 1 if warning else not stderr


def test_a_basis_with_a_row_for_each_mode_is_pointed_to_row_dims(command):
    import xarray as xr

    xr.DataArray(U.T, dims=("mode", "x"), name="U").to_netcdf("U.nc")
    remedy = "If each row is a basis vector, --row-dims='x' makes the points the rows"
    assert remedy in command("select U.nc", 2).stderr
    assert remedy in command("select U.nc -k 2").stderr
    turned = command("select U.nc --row-dims='x' --json")
    assert json.loads(turned.stdout)["indices"] == distdeim.select(U).indices.tolist()
    assert not turned.stderr


def test_an_update_says_how_many_files_it_added(command):
    line = "svd 'step*.npy' -k 2 --out modes.zarr --update"
    said = []
    for count in (3, 5, 5):
        for step in range(count):
            if not Path(f"step{step}.npy").exists():
                np.save(f"step{step}.npy", A[:, step])
        said.append(command(line).stderr)
    assert said == ["", "Added 2 files.\n", "No file is new.\n"]
    assert "layout" not in command("info modes.zarr").stdout  # The files are no features.
