"""Snapshots as they come: iterators, ``SVD.update`` and ``distdeim svd --update``."""

import os
import pickle
import shutil
import tarfile
import weakref
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distdeim
from distdeim import DistdeimWarning, InputError
from tests.api.test_counts import watched
from tests.incremental.steps import (
    LAT,
    LON,
    assert_is_nearly_best,
    assert_same_svd,
    by_step,
    labelled,
    product,
    weather,
    write_files,
)
from tests.preprocessing.plain import Plain, mass_matrix
from tests.store import released_results
from tests.store.freezing import FIXTURES

A, K = weather(260), 5
CENTRED = {"center": "rows", "solver": "incremental"}
GRID = {"row_dims": ("lat", "lon")}
UPDATE = f"svd 'run/*.nc' -k {K} --center rows --out modes.zarr --update"


def contents(folder):
    """Return the files of a result, without any checkpoints."""
    files = (path for path in Path(folder).rglob("*") if "_distdeim" not in path.parts)
    return {path: path.read_bytes() for path in files if path.is_file()}


def test_an_iterator_gives_one_answer_however_its_snapshots_are_grouped():
    singly = distdeim.svd(iter(A.T), K, center="rows")
    assert_is_nearly_best(singly, A, center="rows")
    blocks = iter(np.split(A, [0, 1, 4, 4, 100, 101], axis=1))
    assert_same_svd(distdeim.svd(blocks, K, center="rows"), singly)


def test_a_solver_may_overwrite_its_state_and_no_snapshot_is_kept():
    yielded = []

    def solver():
        state = np.empty(len(A))
        for column in A.T:
            state[:] = column
            view = state[:]
            yielded.append(weakref.ref(view))
            assert sum(each() is not None for each in yielded) <= 4
            yield view

    assert_same_svd(distdeim.svd(solver(), K), distdeim.svd(iter(A.T), K))


def test_labelled_snapshots_are_matched_by_label_and_keep_their_times():
    field = labelled(A[:, :70])
    steps = (step if n % 2 else step[::-1].T for n, step in enumerate(field, 1))
    found = distdeim.svd(steps, K, center="rows")
    assert_same_svd(found, distdeim.svd(iter(A[:, :70].T), K, center="rows"))
    xr.testing.assert_equal(found.to_xarray().time, field.time)
    np.testing.assert_array_equal(found.to_xarray().lat, LAT)


def test_row_dims_says_that_each_plain_array_is_one_field():
    found = distdeim.svd(iter(labelled(A).values), K, row_dims=(0, 1))
    assert_same_svd(found, distdeim.svd(iter(A.T), K))


def test_the_svd_of_an_iterator_is_stored_and_places_sensors(tmp_path):
    distdeim.svd(iter(A.T), 20, center="rows", out=tmp_path / "out")
    found = distdeim.load(tmp_path / "out")
    assert_is_nearly_best(found, A, center="rows")
    assert len(distdeim.select(found, K).indices) == K
    with pytest.raises(InputError, match="another input"):
        distdeim.svd(iter(A.T + 1), 20, center="rows", out=tmp_path / "out")


@pytest.mark.parametrize(
    ("items", "options", "message"),
    [
        ([], {}, "The iterator is empty"),
        ([Path("a.npy")], {}, "yields paths. Pass a pattern"),
        ([A[:, 0], A[1:, 1]], {}, "Item 1 of the iterator"),
        ([A[:, 0], A[:, 1] * 1j], {}, "is complex, but the first is real"),
        (A.T, {"scale": "rows"}, "needs all the snapshots beforehand"),
        (A.T, {"solver": "streaming"}, "can be read only once"),
    ],
)
def test_an_iterator_that_cannot_work_is_refused(items, options, message):
    with pytest.raises(InputError, match=message):
        distdeim.svd(iter(items), 1, **options)


def test_an_error_of_the_callers_solver_reaches_the_caller():
    def solver():
        yield from A.T[:50]
        raise ZeroDivisionError("The step is too long")

    with pytest.raises(ZeroDivisionError, match="too long"):
        distdeim.svd(solver(), K)


@pytest.mark.parametrize(
    ("dtype", "transforms"),
    [
        (np.float32, {"center": "rows"}),
        (np.complex128, {"center": "rows", "weights": np.arange(len(A)) % 7}),
        (np.float64, {"center": "columns", "weights": mass_matrix(len(A))}),
        (np.float64, {"scale": "columns"}),
    ],
)
def test_twelve_updates_give_the_modes_of_one_run(dtype, transforms):
    values = weather(260, dtype=dtype)
    first, *later = np.split(values, 13, axis=1)
    found = distdeim.svd(first, K, solver="incremental", **transforms)
    for part in later:
        found = found.update(part)
    assert_is_nearly_best(found, values, **transforms)


def test_an_update_keeps_the_first_scales():
    first = distdeim.svd(A[:, :60], K, scale="rows", **CENTRED)
    found, scale = first.update(A[:, 60:]), A[:, :60].std(axis=1, keepdims=True)
    np.testing.assert_allclose(found.scale, scale.ravel())
    np.testing.assert_allclose(found.s, Plain(A / scale, "rows").s[:K], rtol=0.01)


def test_an_update_keeps_the_tolerance_and_raises_the_rank():
    values = np.hstack([A[:, :100], 1.5 * weather(160, seed=1)[::-1] - 140])
    first = distdeim.svd(values[:, :10], tol=0.1, **CENTRED)
    found = first.update(values[:, 10:])
    assert len(found.s) > len(first.s)
    assert Plain(values, "rows").error(product(found)) <= 0.1


def test_an_update_takes_one_snapshot_an_iterator_and_a_pickled_svd():
    first = distdeim.svd(A[:, :100], K, **CENTRED)
    found = pickle.loads(pickle.dumps(first.update(A[:, 100]))).update(iter(A[:, 101:].T))
    assert_is_nearly_best(found, A, center="rows")
    assert first.V.shape == (100, K)


def test_an_update_reads_each_new_byte_once_and_no_earlier_one(tmp_path):
    old = by_step(tmp_path / "old", A[:, :200], 10)
    distdeim.svd(old, K, out=tmp_path / "first", **CENTRED)
    shutil.rmtree(old)
    before = contents(tmp_path / "first")
    new, reads = watched(tmp_path / "new", A[:, 200:], (len(A), 10))
    distdeim.load(tmp_path / "first").update(new).save(tmp_path / "second")
    assert reads() == 1
    assert contents(tmp_path / "first") == before
    assert_is_nearly_best(distdeim.load(tmp_path / "second"), A, center="rows")


def test_new_snapshots_are_matched_by_label_and_by_mask():
    values = A.copy()
    values[:30] = np.nan
    field = labelled(values)
    with pytest.warns(DistdeimWarning, match="Left out 30 of 240 rows"):
        first = distdeim.svd(field[:100], K, **GRID, **CENTRED)
    assert len(first.update(field[100]).to_xarray().time) == 101
    found = first.update(field[100:, ::-1].transpose("lon", "time", "lat"))
    assert_is_nearly_best(found, values, center="rows")
    xr.testing.assert_equal(found.to_xarray().time, field.time)
    with pytest.raises(InputError, match="2001-04-10"):
        first.update(field[99:])
    with pytest.raises(InputError, match="missing throughout in the earlier snapshots"):
        first.update(labelled(A)[100:])
    with pytest.raises(InputError, match="lon"):
        first.update(field[100:].assign_coords(lon=LON + 5))


def test_new_columns_of_a_table_are_matched_by_their_index():
    table = pd.DataFrame(A, [f"well {row}" for row in range(len(A))])
    found = distdeim.svd(table.iloc[:, :100], K, **CENTRED).update(table.iloc[::-1, 100:])
    assert_is_nearly_best(found, A, center="rows")


def test_the_command_starts_a_store_and_then_reads_only_new_files(command, tmp_path):
    run = tmp_path / "run"
    for first in range(0, 260, 20):
        write_files(run, A[:, first : first + 20], 20, first)
        command(UPDATE)
        for path in run.iterdir():  # A used file that was read again would now be refused.
            stamp = path.stat()
            path.write_bytes(bytes(stamp.st_size))
            os.utime(path, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    before = contents("modes.zarr")
    command(UPDATE)
    assert contents("modes.zarr") == before
    found = distdeim.load("modes.zarr")
    assert_is_nearly_best(found, A, center="rows")
    xr.testing.assert_equal(found.to_xarray().time, labelled(A).time)


def test_a_file_that_comes_late_takes_its_place_in_time(command, tmp_path):
    write_files(tmp_path / "run", A, 65)
    os.rename("run/0065.nc", "late")
    command(UPDATE)
    os.rename("late", "run/0065.nc")
    command(UPDATE)
    assert_is_nearly_best(distdeim.load("modes.zarr"), A, center="rows")


def test_update_sorts_a_late_file_too(tmp_path):
    pattern, late = write_files(tmp_path, A, 65), tmp_path / "0065.nc"
    os.rename(late, tmp_path / "late")
    first = distdeim.svd(pattern, K, **CENTRED)
    os.rename(tmp_path / "late", late)
    assert_is_nearly_best(first.update(pattern), A, center="rows")


def test_no_file_without_times_counts_twice(command):
    os.mkdir("run")
    for number, part in enumerate(np.split(A[:, 20:], 4, axis=1)):
        np.save(f"run/{number}.npy", part)
        os.utime(f"run/{number}.npy", (number, number))
    found = distdeim.svd(A[:, :20], K, **CENTRED).update("run/[01].npy").update("run/*.npy")
    assert_is_nearly_best(found.update("run/*.npy"), A, center="rows")
    found.save("modes.zarr")
    assert "does not list its files" in command(UPDATE.replace(".nc", ".npy"), 2).output
    os.rename("run/0.npy", "run/old.npy")
    with pytest.raises(InputError, match=r"old\.npy' may be a copy of '.*0\.npy'"):
        found.update("run/*.npy")


def test_a_start_from_too_few_snapshots_is_pointed_out(command, tmp_path):
    write_files(tmp_path / "run", A[:, :1], 1)
    assert "holds one snapshot, of which centring leaves nothing" in command(UPDATE, 2).output
    write_files(tmp_path / "run", A[:, 1:8], 7, 1)
    assert "scales rest on only 8" in command(f"{UPDATE} --scale rows").output


def test_a_refused_update_names_the_cause_and_leaves_the_store_whole(command, tmp_path):
    run = tmp_path / "run"
    write_files(run, A[:, :100], 50)
    command(UPDATE)
    before, spoilt = contents("modes.zarr"), A[:, 100:].copy()
    spoilt[7, -1] = np.nan
    write_files(run, spoilt, 80, 100)
    assert "NaN" in command(UPDATE, 2).output
    assert "made with k=5, not 6" in command(UPDATE.replace("-k 5", "-k 6"), 2).output
    assert "center='rows', not" in command(UPDATE.replace("rows", "columns"), 2).output
    assert contents("modes.zarr") == before

    write_files(run, A[:, 100:], 80, 100)
    command(UPDATE)
    assert_is_nearly_best(distdeim.load("modes.zarr"), A, center="rows")
    assert not Path("modes.zarr/_distdeim").exists()
    before = contents("modes.zarr")
    write_files(run, A[:, 50:100] + 1, 50, 50)
    assert "0050.nc' has changed since" in command(UPDATE, 2).output
    assert contents("modes.zarr") == before


@pytest.fixture(params=["f3c1cb7", "d0d5375"])
def release(request, tmp_path, monkeypatch):
    with tarfile.open(FIXTURES / f"results-{request.param}.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)


def test_the_store_of_a_release_is_updated_with_a_warning(release):
    earlier, new = distdeim.load("svd-array.zarr"), released_results.A[::-1, :6]
    with pytest.warns(DistdeimWarning, match="no spare modes"):
        found = earlier.update(new)
    kept = product(earlier) + earlier.mean[:, None]
    np.testing.assert_allclose(found.s, Plain(np.hstack([kept, new]), "rows").s[:3])


@pytest.mark.parametrize("release", ["d0d5375"], indirect=True)
def test_the_command_updates_the_store_of_a_release_only_if_its_fingerprint_fits(release, command):
    times = released_results.TIMES + np.timedelta64(16, "D")
    new = released_results.gridded(released_results.AT_SEA[:, ::-1] ** 2, times)
    new.to_netcdf("in/days/part2.nc", engine="h5netcdf")
    earlier = distdeim.load("svd-joined.zarr")
    expected = Plain(np.hstack([product(earlier), new.values.reshape(16, -1).T])).s[:3]
    with pytest.warns(DistdeimWarning, match="no spare modes"):
        np.testing.assert_allclose(earlier.update("in/days/*.nc").s, expected)
    line = "svd 'in/days/{}.nc' -k 3 --out svd-joined.zarr --update"
    assert "do not give its fingerprint" in command(line.format("part[12]"), 2).output
    assert "no spare modes" in command(line.format("*")).output
    found = distdeim.load("svd-joined.zarr")
    assert len(found.V) == 32
    np.testing.assert_allclose(found.s, expected)
    command(line.format("*"))
    assert len(distdeim.load("svd-joined.zarr").V) == 32
