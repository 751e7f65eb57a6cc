import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import distdeim
from distdeim.cli import main
from distdeim.cli.jobfile import read_job
from distdeim.cli.steps import steps_of
from tests.faults.problem import write_job
from tests.matrices import orthonormal, stored, with_spectrum

EXAMPLES = Path(__file__).parents[2] / "workflows" / "jobs"
A = with_spectrum(300, 40, np.logspace(0, -4, 40))
SLURM = {"kind": "slurm", "cores": 4, "memory": "8GiB"}


@pytest.fixture
def job(tmp_path):
    """Returns a function that writes a job file, given what differs from a small CUR."""
    stored(tmp_path / "A.zarr", A, (100, 40))
    usual = {"task": "cur", "input": "A.zarr", "out": "out", "options": {"k": 8}}
    return lambda **keys: write_job(tmp_path / "job.toml", **usual | keys)


def run(*arguments, status=0):
    outcome = CliRunner().invoke(main, ["run", *map(str, arguments)], catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome


def files(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


@pytest.mark.parametrize(
    "options",
    [
        {"k": 8, "b": "auto", "method": "adaptive-maxvol", "rho": 0.5, "delta": 0, "exact": True},
        {"tol": 0.05, "b": 4},
        {"k": 6, "refine": True},
        {"k": 6, "method": "pivoted-qr"},
        {"k": 6, "include_rows": [3, 7], "exclude_cols": [0, 1], "center": "columns"},
        {"k": 6, "svd": "streaming", "seed": 3, "n_iter": 0, "n_oversamples": 2, "memory": "1GB"},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_job_gives_what_the_function_gives(job, tmp_path, options):
    printed = json.loads(run(job(options=options), "--json").stdout)
    expected = distdeim.cur(A, **options)
    assert (printed["rows"], printed["cols"]) == (expected.rows.tolist(), expected.cols.tolist())
    assert distdeim.load(tmp_path / "out").rows.tolist() == printed["rows"]


def test_a_selection_takes_its_mask_from_a_file_beside_the_job(job, tmp_path):
    basis, mask = orthonormal(200, 10), np.arange(200) % 3 == 0
    np.save(tmp_path / "U.npy", basis)
    np.save(tmp_path / "land.npy", mask)
    options = {"b": 3, "extra": 2, "include": [1]}
    path = job(task="select", input="U.npy", options=options | {"exclude": "land.npy"})
    expected = distdeim.select(basis, exclude=mask, **options)
    assert json.loads(run(path, "--json").stdout)["indices"] == expected.indices.tolist()


def test_a_sweep_makes_one_svd_and_logs_each_stage_with_its_time(job, tmp_path):
    sweep = {"k": [4, 9], "b": [2, 3], "method": ["deim", "block-qr"]}
    path = job(options={"center": "rows"}, sweep=sweep)
    outcome = run(path, "--json")
    steps = {step["name"]: step for step in json.loads(outcome.stdout)["steps"]}
    assert len(steps) == 7
    for k in (4, 9):
        for name, options in [("deim", {"method": "deim"}), ("b3-block-qr", {"b": 3})]:
            expected = distdeim.cur(A, k, center="rows", **options)
            assert steps[f"k{k}-{name}"]["rows"] == expected.rows.tolist()
    lines = outcome.stderr.splitlines()
    assert all(re.match(r"([\d-]+ )?\d\d:\d\d:\d\d ", line) for line in lines)
    assert (outcome.stderr.count("SVD: pass 1"), outcome.stderr.count("Selecting rows")) == (1, 6)

    shutil.rmtree(tmp_path / "out" / "k4-deim.zarr")
    again = run(path)
    assert (again.stderr.count("SVD:"), again.stderr.count("Selecting rows")) == (0, 1)
    assert re.search(r"^k9-b2-block-qr +0\.\d+", again.stdout, re.MULTILINE)


def test_a_sweep_needs_no_svd_of_its_own_if_one_is_given_or_none_is_used(job):
    given = job(options={"svd": "./svd.zarr"}, sweep={"k": [2, 3]})
    assert [step.name for step in steps_of(read_job(given))] == ["k2", "k3"]
    unused = job(options={"method": "pivoted-qr"}, sweep={"k": [2, 3]})
    assert [step.name for step in steps_of(read_job(unused))] == ["k2", "k3"]


def test_a_sweep_may_mix_methods_that_use_the_svd_with_one_that_does_not(job):
    methods = ["qdeim", "pivoted-qr"]
    path = job(options={"k": 5, "svd": "exact", "refine": True}, sweep={"method": methods})
    steps = json.loads(run(path, "--json").stdout)["steps"]
    for step, method in zip(steps[1:], methods, strict=True):
        assert step["cols"] == distdeim.cur(A, 5, method=method, refine=True).cols.tolist()


def test_a_dry_run_writes_nothing_and_foretells_the_passes(job, tmp_path):
    path = job(options={"svd": "streaming", "center": "columns"}, sweep={"k": [4, 9]})
    before = files(tmp_path)
    assert re.search(r"step +passes +working +kept +scratch", run(path, "--dry-run").stdout)
    planned = json.loads(run(path, "--dry-run", "--json").stdout)["steps"]
    assert files(tmp_path) == before
    done = json.loads(run(path, "--json").stdout)["steps"]
    assert [step["plan"]["passes"] for step in planned] == [4, 1, 1]
    assert [step["plan"]["passes"] for step in planned] == [
        step["info"]["plan"]["passes"] for step in done
    ]
    later = json.loads(run(path, "--dry-run", "--json").stdout)["steps"]
    assert [step["output"] for step in planned + later] == ["new"] * 3 + ["finished"] * 3


def test_a_dry_run_plans_for_a_queue_that_it_does_not_have(job):
    path = job(cluster=SLURM | {"jobs": 3, "processes": 2})
    printed = json.loads(run(path, "--dry-run", "--json").stdout)
    plan = printed["steps"][0]["plan"]
    assert (plan["workers"], plan["threads"], plan["memory"]) == (6, 2, 2 * 2**30)
    assert "--nthreads 2 --memory-limit 4.00GiB" in printed["script"]


def test_a_stored_result_is_returned_or_refused_without_starting_the_cluster(job, monkeypatch):
    first = json.loads(run(job(), "--json").stdout)
    monkeypatch.setenv("PATH", "")
    assert json.loads(run(job(cluster=SLURM), "--json").stdout) == first
    other = job(cluster=SLURM, options={"k": 9})
    assert "made with other options (k=8, not 9)" in run(other, status=2).stderr
    assert len(json.loads(run(job(options={"k": 9}), "--overwrite", "--json").stdout)["rows"]) == 9
    assert "holds a single result" in run(job(sweep={"b": [1, 2]}), status=2).stderr


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"outt": "x"}, "unknown key 'outt'. Did you mean 'out'?"),
        ({"task": "CUR"}, "Did you mean 'cur'?"),
        ({"k": 3}, "k is an option. Move it below [options]"),
        ({"overwrite": "no"}, "overwrite must be true or false"),
        ({"input": "${NOT_SET}/A.zarr"}, "${NOT_SET}, which is not set"),
        ({"input": "absent.zarr"}, "absent.zarr"),
        ({"out": "A.zarr"}, "is the input"),
        ({"options": {"k": 8, "metod": "deim"}}, "'options.metod'. Did you mean 'method'?"),
        ({"options": {"k": "8"}}, "options.k must be an integer, not '8'"),
        ({"options": {"k": [4, 8]}}, "Move it below [sweep]"),
        ({"options": {"k": 8, "b": "wide"}}, 'options.b must be an integer or "auto"'),
        ({"options": {"k": 8, "extra": 1}}, "unknown key 'options.extra'"),
        ({"options": {"k": 8, "client": "x"}}, "client is set through [cluster]"),
        ({"options": {"k": 8, "include_rows": [0.5]}}, "include_rows"),
        ({"options": {"k": 8, "include_rows": "job.toml"}}, "neither row indices nor a mask"),
        (
            {"options": {"k": 8, "include_rows": "absent.npy"}},
            "include_rows is neither a label of the rows nor a file",
        ),
        ({"options": {"k": 8, "memory": "1kB"}}, "Raise memory"),
        ({"options": {}, "task": "svd"}, "options.k is missing"),
        ({"sweep": {"k": [2]}}, "k is in both"),
        ({"sweep": {"method": ["deim", "block-qt"]}}, "Did you mean 'block-qr'?"),
        ({"sweep": {"b": [2, "auto"]}}, "b='auto' does not suit"),
        ({"options": {}, "sweep": {"k": [4, 41]}}, "k=41 exceeds"),
        ({"options": {"tol": 0.1}, "sweep": {"b": [1]}}, "tol chooses its own rank"),
        ({"cluster": {"workers": 2}}, "cluster.kind is missing"),
        ({"cluster": {"kind": "local", "workers": 0}}, "cluster.workers must be a positive"),
        ({"cluster": {"kind": "scheduler"}}, "set one of cluster.address"),
        ({"cluster": SLURM | {"queue": "a; b"}}, "cluster.queue must be one word"),
        ({"report": "r.html", "cluster": {"kind": "threads"}}, "report needs a cluster"),
        ({"report": "A.zarr"}, "report must be the path of an .html file"),
        ({"report": "out/r.html"}, "report lies within the output"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_is_named_before_anything_starts(job, tmp_path, monkeypatch, keys, message):
    monkeypatch.setenv("PATH", "")  # Starting the cluster would fail with another message.
    path = job(**{"cluster": SLURM} | keys)
    before = files(tmp_path)
    (line,) = run(path, status=2).stderr.splitlines()
    assert message in line
    assert files(tmp_path) == before


def test_a_malformed_secret_is_not_shown(job):
    assert "hush" not in run(job(storage_options="secret=hush"), status=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize("names", [("svd", "select", "sweep", "place"), ("cur",)])
def test_the_example_jobs_run_as_they_are(tmp_path, names):
    shutil.copytree(EXAMPLES, tmp_path / "jobs", ignore=shutil.ignore_patterns("results"))
    snapshots = np.load(EXAMPLES / "snapshots.npy").astype(float)
    for name in names:
        run(tmp_path / "jobs" / f"{name}.toml")
    results = tmp_path / "jobs" / "results"
    if "cur" in names:
        result = distdeim.load(results / "cur.zarr")
        assert result.info["scheduler"] == "distributed"
        page = (results / "cur.html").read_text("utf-8")
        assert "Dask Performance Report" in page
        assert '<script type="text/javascript" src=' not in page
    else:
        assert len(distdeim.load(results / "sensors.zarr")) == 12
        assert len(distdeim.load(results / "network.zarr")) == 40
        result = distdeim.load(results / "sweep" / "k20-block-qr.zarr")
    residual = snapshots - result.C @ result.M @ result.R
    measured = np.linalg.norm(residual) / np.linalg.norm(snapshots)
    assert result.error("fro") == pytest.approx(measured, rel=1e-3)
