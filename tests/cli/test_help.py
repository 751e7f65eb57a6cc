"""The help is laid out for a terminal, and everything that it offers works."""

import re
import shlex
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from click.testing import CliRunner

import distdeim
from distdeim.cli import main
from distdeim.cli.help import Flag
from distdeim.io.formats.delimited_parser import Options as CsvOptions
from distdeim.linalg.solvers import DEFAULT_ITERATIONS
from distdeim.options import GREEDY, SOLVERS
from distdeim.selection.methods import BASIS_METHODS, METHODS
from tests import meshes
from tests.conftest import Command
from tests.matrices import orthonormal, stored, with_spectrum

PAGE = Path(__file__).parents[2] / "docs/reference/commands.md"
LAT, LON, TIMES = np.arange(-20.0, 40, 10), np.arange(0.0, 90, 10), 40
A = with_spectrum(len(LAT) * len(LON), TIMES, 0.6 ** np.arange(TIMES))
QUOTED = re.compile(r"(?<!\w)'([^']+)'(?!\w)")
each_command = pytest.mark.parametrize("name", main.commands)

#: For each command, a line that works. A flag that is added to it overrides the line's own.
LINES = {
    "select": "select {input} -k 6",
    "svd": "svd {input} -k 6",
    "cur": "cur {input} -k 6",
    "place": "place {input} -n 6",
    "predict": "predict sensors.zarr readings.csv --out field.nc",
    "cubature": "cubature {input} -n 6",
    "info": "info {input}",
    "convert": "convert {input} copy.zarr",
}
FIELD = "sst.nc --row-dims lat,lon"
#: The input and the other flags that a value needs, as its help says. Later entries take priority.
NEEDS = {
    "--key": "monthly/ --row-dims lat,lon",
    "--key V": "modes.zarr",
    "--csv": "ratings.csv",
    "--csv skip_rows=2": "titled.csv",
    "--b auto": f"{FIELD} --method adaptive-qr",
    "--group variable": "monthly/ --key u,v",
    "--group depth": "profiles.nc --row-dims depth,lat,lon",
    "--group node": "node.nc --row-dims node,component",
    "--group cell": "cell.nc --row-dims cell,component",
    "--weights volume": "run.pvd --key T",
    "info --error": "result.zarr",
    "info --export": "result.zarr",
}


def flags_of(name):
    return [flag for flags in main.commands[name].sections.values() for flag in flags]


def flag_of(name, option):
    return next(flag for flag in flags_of(name) if flag.name == option)


def offered(flag):
    """Return the ways to type a flag that its help shows: each choice and each quoted value."""
    if flag.is_flag:
        return [(spelling, None) for spelling in [*flag.opts, *flag.secondary_opts]]
    values = dict.fromkeys([*flag.choices, *QUOTED.findall(flag.description)])
    return [(flag.opts[-1], value) for value in values]


def line_with(name, flag, value):
    needs = [NEEDS.get(key) for key in (f"{name} {flag}", f"{flag} {value}", flag)]
    line = LINES[name].format(input=next(filter(None, needs), FIELD))
    line += " --out growing.zarr" if flag == "--update" else ""
    return f"{line} {flag}" if value is None else f"{line} {flag} {shlex.quote(value)}"


def write_inputs():
    """Write every file that the help names."""
    coords = {"time": pd.date_range("2001", periods=TIMES, freq="MS"), "lat": LAT, "lon": LON}
    sst = xr.DataArray(15 + A.T.reshape(TIMES, len(LAT), -1), coords, name="sst")
    sst.to_netcdf("sst.nc")
    xr.concat([sst, sst**2], pd.Index([0, 50], name="depth")).to_netcdf("profiles.nc")
    for place in ("node", "cell"):
        modes = orthonormal(60, 6).reshape(20, 3, 6)
        xr.DataArray(modes, dims=(place, "component", "mode"), name="U").to_netcdf(f"{place}.nc")
    rng = np.random.default_rng(0)
    meshes.write_series(Path.cwd(), meshes.make_steps(meshes.make_grid("mixed", rng), rng, TIMES))
    Path("monthly").mkdir()
    for start in range(0, TIMES, 10):
        part = sst[start : start + 10]
        xr.Dataset({"sst": part, "u": part**2, "v": 1 / part}).to_netcdf(f"monthly/{start}.nc")

    ones = xr.ones_like(sst[0].drop_vars("time"))
    grid = xr.Dataset({"area": ones * np.cos(np.radians(sst.lat)), "cost": ones + sst.lon})
    grid["coast"] = (grid.lat == 0) & (grid.lon < 20)
    grid["basin"] = (ones * grid.lat).copy(
        data=np.repeat(["south", "tropics", "north"], 18).reshape(6, 9)
    )
    grid.to_netcdf("grid.nc")
    grid[["cost"]].to_dataframe().to_csv("sites.csv")
    Path("stations.csv").write_text("lat,lon\n10,20\n-20,70\n")
    mass = scipy.sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], shape=(len(A), len(A)), format="csr")
    scipy.sparse.save_npz("mass.npz", mass)

    table = pd.DataFrame(A).rename(index="user {}".format, columns="film {}".format)
    table.to_csv("ratings.csv")
    Path("titled.csv").write_text(f"Ratings\nof 2001\n{table.to_csv()}")
    scipy.io.mmwrite("counts.mtx", scipy.sparse.coo_array(np.where(abs(A) > 0.01, A, 0)))
    stored("basis.zarr", orthonormal(100, 20), (50, 20))
    np.save("terms.npy", 1 / (1 + np.arange(200)[:, None] * np.linspace(0, 1, 60)))
    stored("A.zarr", A, (20, TIMES))
    # The lines that the help of `run` quotes are a job file.
    job = QUOTED.findall(" ".join(main.commands["run"].paragraphs))
    Path("job.toml").write_text("\n".join(job[: job.index("[sweep]")]))

    run = Command()
    run(f"svd {FIELD} -k 6 --out modes.zarr")
    run("cur A.zarr -k 6 --out result.zarr")
    run(f"place {FIELD} -n 6 --out sensors.zarr --export readings.csv")
    readings = pd.read_csv("readings.csv")
    for time in range(2):
        readings[f"2005-01-0{time + 1}"] = 15 + A[readings["index"], time]
    readings.to_csv("readings.csv", index=False)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    with chdir(folder):
        write_inputs()
    return folder


@pytest.fixture
def command(command, inputs):
    shutil.copytree(inputs, ".", dirs_exist_ok=True)
    return command


@pytest.mark.parametrize(
    ("name", "flag", "value"),
    [(name, *each) for name in LINES for flag in flags_of(name) for each in offered(flag)],
)
def test_every_value_that_the_help_offers_works(command, name, flag, value):
    readings = Path("readings.csv")
    if (name, value) == ("predict", "skip_rows=2"):
        readings.write_text(f"Readings\nof 2005\n{readings.read_text()}")
    if (name, value) == ("predict", "skip_footer=1"):
        readings.write_text(f"{readings.read_text()}Total,,,,,0,0\n")
    command(line_with(name, flag, value))


@pytest.mark.parametrize(
    "line", [each.line for command in main.commands.values() for each in command.examples]
)
def test_every_example_runs_as_it_is_printed(command, line):
    name = line.split()[1]
    printed = command(f"{name} --help").stdout.replace("\\\n", "")
    assert line in [" ".join(each.split()) for each in printed.splitlines()]
    command(line.removeprefix("distdeim "))


def test_the_first_example_of_svd_gives_area_weighted_eofs(command):
    command(main.commands["svd"].examples[0].line.removeprefix("distdeim "))
    eofs = distdeim.load("eofs.zarr").to_xarray()
    roots = np.sqrt(np.cos(np.radians(LAT))).repeat(len(LON))[:, None]
    U, s, _ = np.linalg.svd(roots * (A - A.mean(axis=1, keepdims=True)))
    assert eofs.U.dims == ("mode", "lat", "lon")
    np.testing.assert_allclose(eofs.s, s[:10])
    np.testing.assert_allclose(abs(eofs.U[0]).values.ravel(), abs(U / roots)[:, 0])


def test_the_help_offers_every_method_solver_and_csv_setting():
    assert list(flag_of("select", "method").choices) == BASIS_METHODS
    assert list(flag_of("cur", "method").choices) == list(METHODS)
    assert list(flag_of("place", "method").choices) == [GREEDY, *BASIS_METHODS]
    assert flag_of("svd", "solver").choices == flag_of("cur", "svd").choices == SOLVERS
    settings = [value.partition("=")[0] for _, value in offered(flag_of("cur", "csv"))]
    assert settings == list(vars(CsvOptions()))
    assert flag_of("svd", "n_iter").shown_default == DEFAULT_ITERATIONS


@pytest.mark.parametrize(
    ("line", "word", "message"),
    [
        (f"place {FIELD} -n 6 --center columns", "columns|rows", "subtracts each row's mean"),
        ("select basis.zarr --method pivoted-qr", "pivoted-qr", "method='pivoted-qr' is unknown"),
        ("convert monthly/ uv.zarr --key u,v", "u,v", "holds one variable"),
    ],
)
def test_what_one_command_refuses_is_not_in_its_help(command, line, word, message):
    assert message in command(line, 2).stderr
    assert word in command("cur --help").stdout
    assert word not in command(f"{line.split()[0]} --help").stdout


def test_the_summary_of_a_network_names_the_default_block_size(command):
    assert "block-qr, b = 10" in command(f"place {FIELD} -n 6 --method block-qr").stdout


def test_place_still_takes_the_centring_that_it_always_applies(command):
    line = f"place {FIELD} -n 6"
    assert command.json(f"{line} --center rows")["indices"] == command.json(line)["indices"]


@each_command
def test_the_help_lists_each_flag_under_a_heading_within_80_columns(name, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = CliRunner().invoke(main, [name, "--help"]).output
    assert max(map(len, text.splitlines())) <= 80
    assert not re.search(r"\w-\n", text)
    assert re.findall(r"^(\w[\w ]*):$", text, re.MULTILINE)[1] == "Job and output"
    options = [each for each in main.commands[name].params if each.param_type_name == "option"]
    assert all(isinstance(each, Flag) for each in options)
    assert all(f"\n  {each.usage}" in text for each in options if not each.hidden)
    assert all(each.description.endswith(".") for each in options)


@each_command
def test_the_help_mentions_only_flags_of_its_command(name):
    command = main.commands[name]
    known = {each for flag in flags_of(name) for each in [*flag.opts, *flag.secondary_opts]}
    # These two describe other commands in their descriptions.
    paragraphs = [] if name in ("predict", "convert") else command.paragraphs
    text = " ".join([*paragraphs, *(flag.description for flag in flags_of(name))])
    assert set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", text)) <= known


@pytest.mark.parametrize(
    ("name", "first"),
    [("select", "-k --out"), ("cur", "-k --tol --out"), ("place", "-n --tol --out")],
)
def test_the_common_flags_come_first(name, first):
    assert " ".join(flag.opts[0] for flag in flags_of(name)).startswith(first)


def test_the_list_of_commands_has_their_whole_summaries():
    text = CliRunner().invoke(main, ["--help"], terminal_width=50).output
    for name, command in main.commands.items():
        assert f" {name} {command.paragraphs[0]} " in " ".join(text.split())


def test_the_reference_has_a_section_for_every_command():
    section = r"^## distdeim (\w+)\n\n```\{command-help\}\ndistdeim \1 --help\n```"
    assert re.findall(section, PAGE.read_text("utf-8"), re.MULTILINE) == list(main.commands)
