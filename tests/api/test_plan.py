"""The plan gives its route and the reason: in ``info``, the log, the summary and a dry run."""

import json
import logging

import numpy as np
import pytest
from click.testing import CliRunner

import distdeim
from distdeim.cli import main
from tests.matrices import with_spectrum

A = with_spectrum(520, 450, 1 / np.arange(1, 61))


@pytest.mark.parametrize(
    ("options", "route", "reason"),
    [
        ({}, "exact SVD, in blocks of rows", "The exact SVD is cheap"),
        ({"memory": "40MB"}, "one sketch, in blocks of rows", "but memory is 38.15 MiB"),
        ({"memory": "700kB"}, "one sketch, in tiles", "Whole rows would need"),
        ({"svd": "streaming", "n_iter": 1}, "randomized SVD, in blocks of rows", "was asked for"),
    ],
)
def test_the_route_and_its_reason_are_in_info_the_log_and_the_summary(
    options, route, reason, caplog
):
    with caplog.at_level(logging.INFO, "distdeim"):
        found = distdeim.cur(A, 6, **options)
    assert found.info["plan"]["route"] == route
    assert reason in found.info["plan"]["reason"]
    for text in (caplog.text, found._repr_html_()):
        assert route in text
        assert reason in text


def test_the_memory_that_the_reason_names_is_where_the_exact_solver_begins():
    reason = distdeim.svd(A, 6, memory="40MB").info["plan"]["reason"]
    assert "98.88 MiB" in reason
    assert distdeim.svd(A, 6, memory="98.89 MiB").info["solver"] == "exact"
    assert distdeim.svd(A, 6, memory="98.87 MiB").info["solver"] == "streaming"


def test_a_dry_run_gives_the_route_that_the_run_takes(tmp_path):
    np.save(tmp_path / "A.npy", A.T)
    job = tmp_path / "job.toml"
    job.write_text(
        'task = "cur"\ninput = "A.npy"\nout = "out"\n[options]\nk = 6\nmemory = "40MB"\n'
    )
    text, as_json = (
        CliRunner()
        .invoke(main, ["run", str(job), "--dry-run", *flags], catch_exceptions=False)
        .stdout
        for flags in ([], ["--json"])
    )
    taken = distdeim.cur(tmp_path / "A.npy", 6, memory="40MB").info["plan"]
    assert json.loads(as_json)["steps"][0]["plan"] == taken
    assert taken["route"] == "one sketch, in blocks of columns"
    assert f"{taken['route']}. {taken['reason']}" in text
