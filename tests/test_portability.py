"""What differs on Windows and macOS, imitated on the other systems where that is possible."""

import json
import ntpath
import os
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import click.core
import dask.array as da
import numpy as np
import psutil
import pytest
import scipy.sparse
import zarr

import distdeim
from distdeim.cli import main, terminal
from distdeim.errors import InputError
from distdeim.io import files
from distdeim.runtime import disk, locations
from distdeim.runtime.folder import Folder
from distdeim.runtime.zarr_chunks import ZarrMatrix
from distdeim.store import claim
from tests.matrices import gaussian
from tests.systems import symlink

A = gaussian(60, 8)


def like(module, **changes):
    """Return a stand-in for a module, so that only the code under test sees the changes."""
    return SimpleNamespace(**vars(module) | changes)


@pytest.fixture
def windows_paths(monkeypatch):
    paths = like(ntpath, isdir=lambda path: path in ("data", r"C:\data"))
    for module in (files, locations):
        monkeypatch.setattr(module, "os", like(os, sep="\\", path=paths))


@pytest.mark.usefixtures("windows_paths")
class TestWindowsPaths:
    @pytest.mark.parametrize("folder", ["data", r"C:\data"])
    @pytest.mark.parametrize("slash", "/\\")
    def test_a_pattern_is_matched_within_its_folder(self, folder, slash):
        assert files._split_pattern(f"{folder}{slash}*.nc") == (folder, "*.nc")

    def test_files_are_labelled_as_on_any_other_system(self):
        paths = [r"C:\data\a\1.npy", r"C:\data\b\1.npy"]
        assert files.short_names(paths) == ("C:/data/", ["a/1.npy", "b/1.npy"])
        assert files.file_name("C:\\data\\U.zarr\\") == "U.zarr"

    def test_a_message_shows_each_backslash_once(self):
        assert files.File.at("data\\new\n.npy").name == r"'data\new\n.npy'"

    def test_a_drive_is_no_protocol_and_may_follow_one(self):
        assert not locations.is_url("C://data/U.zarr")
        assert locations.absolute("file:///C:/my%20data/U.zarr") == r"C:\my data\U.zarr"


@pytest.fixture
def names_ignore_case(tmp_path, monkeypatch):
    """As on macOS, DATA is the folder data, and ``realpath`` does not tell."""
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    if not Path("DATA").exists():
        symlink(Path("DATA"), "data")
        monkeypatch.setattr(os.path, "realpath", lambda path, **_: os.path.abspath(path))


@pytest.mark.usefixtures("names_ignore_case")
class TestNamesThatIgnoreCase:
    def test_an_output_cannot_replace_its_input(self):
        distdeim.svd(A, 4, out="data/svd.zarr")
        with pytest.raises(InputError, match="is the input"):
            distdeim.select("data/svd.zarr", out="DATA/svd.zarr", overwrite=True)
        assert distdeim.load("data/svd.zarr").s.shape == (4,)

    def test_a_table_cannot_replace_its_input(self):
        np.savetxt("data/A.csv", A, delimiter=",")
        with pytest.raises(InputError, match="would change"):
            distdeim.cur("data/A.csv", 3).to_csv("DATA/A.csv")

    def test_a_file_cannot_be_joined_to_itself(self):
        np.save("data/A.npy", A)
        with pytest.raises(InputError, match="is the same file"):
            distdeim.svd(["data/A.npy", "DATA/A.npy"], 3)


def test_names_that_differ_in_case_are_two_where_the_disk_says_so(tmp_path):
    np.save(tmp_path / "a.npy", A)
    if (tmp_path / "A.npy").exists():
        pytest.skip("This disk ignores case")
    np.save(tmp_path / "A.npy", A + 1)
    assert distdeim.svd(tmp_path / "*.npy", 3).V.shape == (16, 3)


@pytest.mark.parametrize("dtype", [np.longdouble, np.clongdouble])
@pytest.mark.parametrize("form", [np.asarray, da.from_array, scipy.sparse.csc_array])
def test_long_doubles_are_accepted_whatever_their_size(form, dtype):
    """On x86-64 Linux they are longer than doubles. The other case needs Windows or an Arm Mac."""
    given = form(A.astype(dtype))
    np.testing.assert_array_equal(distdeim.cur(given, 3).rows, distdeim.cur(A, 3).rows)
    np.testing.assert_allclose(distdeim.svd(given, 3).s, np.linalg.svd(A).S[:3])


def test_bytes_that_mean_something_in_text_are_stored_unchanged(tmp_path):
    """Only Windows has a text mode that would change them."""
    Folder(tmp_path).put("chunk", b"\n\r\n\x1a")
    Folder(tmp_path).sync("")
    assert (tmp_path / "chunk").read_bytes() == b"\n\r\n\x1a"


def test_a_folder_that_the_finder_has_shown_is_still_empty(tmp_path):
    (tmp_path / ".DS_Store").write_bytes(b"\0")
    assert len(distdeim.cur(A, 3, out=tmp_path).rows) == len(distdeim.load(tmp_path).rows) == 3


@pytest.fixture
def open_files_are_locked(monkeypatch):
    monkeypatch.setattr(disk, "OPEN_FILES_ARE_LOCKED", True)


@pytest.mark.usefixtures("open_files_are_locked")
class TestOpenFilesThatAreLocked:
    def test_a_header_is_replaced_once_its_reader_has_left(self, tmp_path, monkeypatch):
        refusals, replace = [PermissionError(), PermissionError()], os.replace

        def replacing(source, target):
            if refusals:
                raise refusals.pop()
            replace(source, target)

        monkeypatch.setattr(os, "replace", replacing)
        Folder(tmp_path).put("zarr.json", b"new")
        assert (refusals, Folder(tmp_path).get("zarr.json")) == ([], b"new")

    def test_values_that_were_read_keep_no_chunk_mapped(self, tmp_path):
        array = zarr.create_array(tmp_path / "A", data=A, chunks=A.shape, compressors=None)
        values = ZarrMatrix(array, "A").read(slice(5, 20), slice(0, 8))
        assert values.flags.owndata
        np.testing.assert_array_equal(values, A[5:20])

    def test_a_claim_is_closed_before_it_is_removed(self, tmp_path, monkeypatch):
        held, remove, descriptors = claim.Claim(Folder(tmp_path)), Folder.remove_file, []

        def removing(folder, key):
            descriptors.append(held._descriptor)
            remove(folder, key)

        monkeypatch.setattr(Folder, "remove_file", removing)
        held.release()
        assert descriptors == [None]


@pytest.mark.parametrize(
    ("changes", "alive"),
    [({}, True), ({"started": -1000}, False), ({"host": "other"}, None), ({"booted": 0}, None)],
)
def test_a_holder_is_known_although_each_process_has_its_own_boot_time(
    tmp_path, monkeypatch, changes, alive
):
    monkeypatch.setattr(claim, "_boot_id", lambda: None)
    pid = os.getppid()
    record = {
        "host": socket.gethostname(),
        "booted": psutil.boot_time() - 1,
        "processes": claim._process_table(),
        "pid": pid,
        "started": claim._start_time(pid) + 100,
    }
    assert claim._is_alive(Folder(tmp_path), "absent", record | changes) is alive


@pytest.mark.parametrize(
    "word", ["A.zarr", r"C:\data\A.zarr", "my data\\", 'say "hi\\"', "it's here", "a b\\\\", ""]
)
def test_windows_reads_the_resume_command_as_it_was_typed(monkeypatch, word):
    monkeypatch.setattr(terminal, "sys", like(sys, platform="win32"))
    assert terminal.command_line([word]) == subprocess.list2cmdline(["distdeim", word])


def test_a_pattern_reaches_the_command_unexpanded_on_windows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for step in (2, 10):
        np.save(f"step{step}.npy", A)
    monkeypatch.setattr(click.core, "os", like(os, name="nt"))
    monkeypatch.setattr(sys, "argv", ["distdeim", "info", "step*.npy", "--json"])
    main(standalone_mode=False)
    joined = json.loads(capsys.readouterr().out)["joined"]
    assert joined["order"] == "in natural order"
    assert [Path(file).name for file in joined["files"]] == ["step2.npy", "step10.npy"]


def test_help_with_greek_letters_can_be_piped_in_a_legacy_encoding():
    program = "from distdeim.cli import main; main.help = '\\u03b7'; main(['--help'])"
    legacy = os.environ | {"PYTHONIOENCODING": "cp1252"}
    assert rb"\u03b7" in subprocess.check_output([sys.executable, "-c", program], env=legacy)
