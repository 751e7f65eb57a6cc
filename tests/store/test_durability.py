"""What a store points to is on the disk first, and a full disk is reported as one."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import distdeim
from distdeim.convert import convert
from tests.matrices import gaussian, stored
from tests.systems import not_on_windows

A = gaussian(200, 8)


@pytest.fixture
def unsynced(tmp_path, monkeypatch):
    """For each header or checkpoint that is published: its text, and the files not yet synced."""
    synced, found, fsync, replace = set(), [], os.fsync, os.replace

    def identity(status):
        return status.st_ino, status.st_mtime_ns

    def syncing(descriptor):
        fsync(descriptor)
        synced.add(identity(os.fstat(descriptor)))

    def replacing(source, target):
        if Path(target) == tmp_path / "out/zarr.json" or str(target).endswith(".npz"):
            files = [path for path in (tmp_path / "out").rglob("*") if path.is_file()]
            late = [path for path in files if identity(path.stat()) not in synced]
            found.append(
                (Path(target).name, [p for p in late if not {"claims", "scratch"} & {*p.parts}])
            )
        replace(source, target)

    monkeypatch.setattr(os, "fsync", syncing)
    monkeypatch.setattr(os, "replace", replacing)
    return found


@pytest.mark.parametrize("task", ["cur", "convert"])
def test_every_chunk_is_synced_before_anything_says_that_it_is_there(tmp_path, unsynced, task):
    path = stored(tmp_path / "A", A, (50, 8))
    for _ in range(2):
        if task == "cur":
            distdeim.cur(path, 3, out=tmp_path / "out", overwrite=True)
        else:
            convert(path, tmp_path / "out", overwrite=True)
    assert [name for name, _ in unsynced].count("zarr.json") >= 4
    assert [late for _, late in unsynced if late] == []


@not_on_windows("A folder cannot be flushed")
def test_the_arrays_are_in_place_on_disk_before_the_store_is_complete(tmp_path, monkeypatch):
    moved, late, fsync, rename, replace = {}, [], os.fsync, Path.rename, os.replace

    def renaming(source, target):
        moved[target.parent.stat().st_ino] = target
        return rename(source, target)

    def syncing(descriptor):
        fsync(descriptor)
        moved.pop(os.fstat(descriptor).st_ino, None)

    def replacing(source, target):
        late.append(list(moved.values()))
        replace(source, target)

    monkeypatch.setattr(Path, "rename", renaming)
    monkeypatch.setattr(os, "fsync", syncing)
    monkeypatch.setattr(os, "replace", replacing)
    distdeim.cur(A, 3, out=tmp_path / "out")
    assert late[-1] == []


CHILD = """
import os, resource, numpy as np, distdeim
from distdeim.convert import convert
calls = [
    lambda out: distdeim.cur("A.npy", 3, out=out),
    lambda out: convert("A.csv", out),
    lambda out: distdeim.cur("A.npy", 3).save(out),
]
for number, call in enumerate(calls):
    call(f"warm{number}")
    for limit in (0, 100, 600, 2000):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
        try:
            call(f"out{number}-{limit}")
        except Exception as error:
            print(type(error).__name__, "File too large" in str(error))
        resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
        call(f"out{number}-{limit}")
"""


@pytest.mark.slow
@not_on_windows("There is no limit on a file's size")
def test_a_disk_that_fills_at_any_point_is_named_and_the_next_call_succeeds(tmp_path):
    np.save(tmp_path / "A.npy", A), np.savetxt(tmp_path / "A.csv", A, delimiter=",")
    printed = subprocess.check_output([sys.executable, "-c", CHILD], cwd=tmp_path, text=True)
    assert printed.splitlines() == ["StorageError True"] * 12
