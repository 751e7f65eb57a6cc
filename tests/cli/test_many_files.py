import os

import numpy as np
import pytest

import distdeim
from tests.faults.problem import write_job
from tests.matrices import gaussian

A = gaussian(12, 3)
NAMES = ["d/step1.npz", "d/step2.npz", "d/step10.npz"]


@pytest.fixture(autouse=True)
def files(command):
    os.mkdir("d")
    for name, column in zip(NAMES, A.T, strict=True):
        np.savez(name, u=column[:7], v=column[7:])


@pytest.mark.parametrize("given", ["d", "d/*.npz", " ".join(NAMES)])
def test_every_command_takes_many_files(command, given):
    both = f"{given} --key u,v"
    np.testing.assert_allclose(command.json(f"svd {both} -k 3")["s"], np.linalg.svdvals(A))
    assert command.json(f"cur {both} -k 2")["cols"] == distdeim.cur(A, 2).cols.tolist()
    assert command.json(f"select {both}")["indices"] == distdeim.select(A).indices.tolist()
    assert command.json(f"convert {given} u.zarr --key u")["shape"] == [7, 3]


def test_info_shows_what_was_joined(command):
    open("d/README", "w").close()
    text = " ".join(command("info d --key u,v").stdout.split())
    assert "joined 3 files, in natural order files step1.npz ... step10.npz left out README" in text
    assert "rows u, 7; v, 5" in text
    record = command.json("info d --key u,v")
    assert record["joined"]["files"] == [os.path.abspath(name) for name in NAMES]
    assert (record["key"], record["variables"]) == (["u", "v"], {"u": 7, "v": 5})


@pytest.mark.parametrize(
    ("given", "export"),
    [(" ".join(NAMES), NAMES[1]), ("d", "d/picks.csv"), ("d/step*", "d/step.csv")],
)
def test_an_export_neither_replaces_nor_joins_the_files(command, given, export):
    command(f"svd {given} --key u -k 1 --out out.zarr")
    for line in (f"svd {given} --key u -k 1", "info out.zarr"):
        assert export in command(f"{line} --export {export} --overwrite", status=2).stderr
    assert len(os.listdir("d")) == 3


@pytest.mark.parametrize("given", ["d", "d/*.npz", NAMES])
def test_a_job_file_takes_many_files_and_several_keys(command, tmp_path, monkeypatch, given):
    options = {"k": 3, "key": ["u", "v"]}
    write_job(tmp_path / "job.toml", task="svd", input=given, out="out.zarr", options=options)
    monkeypatch.chdir("d")
    assert "input " in command("run ../job.toml --dry-run").stdout
    np.testing.assert_allclose(command.json("run ../job.toml")["s"], np.linalg.svdvals(A))
