"""The flags of ``distdeim svd --update`` may be left out, but may not differ from the store's."""

import numpy as np
import pandas as pd
import pytest

import distdeim
from tests.incremental.steps import weather, write_files

A = weather(60)
UPDATE = "svd run --out modes.zarr --update"


def refusal(command, flags):
    before = distdeim.load("modes.zarr").s
    message = command(f"{UPDATE} {flags}", 2).stderr
    assert message.count("\n") == 1
    np.testing.assert_array_equal(distdeim.load("modes.zarr").s, before)
    return message


@pytest.mark.parametrize("rank", ["-k 5", "--tol 0.2", "--tol 0.01 -k 4"])
def test_only_the_start_needs_a_rank(command, tmp_path, rank):
    write_files(tmp_path / "run", A[:, :30], 30)
    assert "needs a rank. Pass -k or --tol" in command(UPDATE, 2).stderr
    repeating = f"svd run --out repeated.zarr --update {rank} --center rows"
    command(f"{UPDATE} {rank} --center rows")
    command(repeating)
    write_files(tmp_path / "run", A[:, 30:], 30, 30)
    found = command.json(UPDATE)
    assert found["shape"] == list(A.shape)
    assert found["s"] == command.json(repeating)["s"]
    assert "needs a rank" in refusal(command, "--overwrite")


@pytest.mark.parametrize("first", ["", "--row-dims lat,lon", "--row-dims 1,2"])
def test_row_dims_must_mean_the_dimensions_of_the_store(command, tmp_path, first):
    write_files(tmp_path / "run", A[:, :20], 20)
    command(f"{UPDATE} -k 5 {first}")
    for start, same in ((20, "lat,lon"), (40, "1,-1")):
        write_files(tmp_path / "run", A[:, start : start + 20], 20, start)
        for other in ("lon,lat", "lat", "2,1"):
            assert "--row-dims=['lat', 'lon'], not" in refusal(command, f"--row-dims {other}")
        assert command.json(f"{UPDATE} --row-dims {same}")["shape"] == [len(A), start + 20]


def test_row_dims_cannot_transpose_the_square_files_of_a_store(command, tmp_path):
    (tmp_path / "run").mkdir()
    np.save("run/0.npy", A[:30, :30])
    command(f"{UPDATE} -k 5")
    np.save("run/1.npy", A[:30, 30:])
    assert "--row-dims=[0], not [1]" in refusal(command, "--row-dims 1")
    assert command.json(f"{UPDATE} --row-dims 0")["shape"] == [30, 60]


def test_csv_settings_must_be_those_of_the_store(command, tmp_path):
    (tmp_path / "run").mkdir()
    table = pd.DataFrame(A[:30]).rename(columns="step{}".format)
    table.iloc[:, :30].to_csv("run/0.csv", index=False)
    command(f"{UPDATE} -k 5 --csv header=true --csv delimiter=comma")
    table.iloc[:, 30:].to_csv("run/1.csv", index=False)
    for other in ("header=false", "skip_rows=1"):
        assert "was made with csv=" in refusal(command, f"--csv {other}")
    assert command.json(f"{UPDATE} --csv header=1")["shape"] == [30, 60]


@pytest.mark.parametrize(
    "flag", ["--key u", "--center rows", "--scale rows", "--weights coslat", "--gaps fill"]
)
def test_an_update_cannot_add_preprocessing_or_change_the_variable(command, tmp_path, flag):
    write_files(tmp_path / "run", A[:, :30], 30)
    command(f"{UPDATE} -k 5")
    write_files(tmp_path / "run", A[:, 30:], 30, 30)
    assert "an update cannot change that" in refusal(command, flag)
