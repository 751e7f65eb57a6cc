import itertools
import json
import os
import shutil

import numpy as np
import pytest

from distdeim.errors import InputError, StorageError
from distdeim.runtime.folder import Folder
from distdeim.store.output import Output
from distdeim.store.result_format import read_raw_header, read_result
from tests.systems import in_memory, symlink

REQUEST = {"k": 3, "include": (1, 2), "input": "abc"}
OTHER = {**REQUEST, "k": 4}


@pytest.fixture(params=["disk", "memory", pytest.param("s3", marks=pytest.mark.slow)])
def out(request, tmp_path):
    path = tmp_path / "out.zarr"
    if request.param == "s3":
        request.getfixturevalue("s3")
        return "s3://bucket/out.zarr"
    return str(path) if request.param == "disk" else in_memory(path)


def finish(out, request=REQUEST, value=1, extra="old", **options):
    with Output(out, "selection", request, **options) as output:
        if not output.finished:
            output.remember("step", {"value": value})
            output.write("indices", np.full(3, value), ["pick"])
            output.write(extra, np.full(2, value), ["two"])
            output.commit({"value": value})


def interrupt(out, request=REQUEST, **options):
    with pytest.raises(KeyboardInterrupt) as caught:  # noqa: PT012, SIM117
        with Output(out, "selection", request, **options) as output:
            output.remember("step", {"value": 7})
            output.write("indices", np.zeros(3), ["pick"])
            Folder(output.scratch_path).put("panel/c.0.0", b"scratch")
            raise KeyboardInterrupt
    return caught.value


def snapshot(path):
    folder = Folder(path)
    return {name: folder.get(name) for name in folder.sizes(".") if folder.local} or {
        name: folder.sizes(name) for name in folder.names()
    }


def test_a_finished_result_is_returned_and_holds_no_working_files(out):
    finish(out)
    assert Folder(out).names() == ["indices", "old", "zarr.json"]
    finish(out, value=2)
    assert read_result(out).attrs == {"value": 1}


def test_a_stopped_job_keeps_checkpoints_drops_scratch_and_says_how_to_resume(out):
    assert "again to resume" in interrupt(out).__notes__[0]
    assert not any("scratch" in name for name in Folder(out).sizes("_distdeim"))
    with pytest.raises(InputError, match="is unfinished"):
        read_result(out)
    for overwrite in (False, True):
        with Output(out, "selection", REQUEST, overwrite=overwrite) as output:
            assert not output.finished
            assert output.recall("step") == {"value": 7}
            assert output.recall("later") is None


def test_checkpoints_keep_types_and_shapes(out):
    arrays = {
        "file": np.array("text"),
        "allow_pickle": np.zeros((0, 4), np.complex64),
        "flags": np.array([True, False]),
        "strided": np.arange(12.0).reshape(3, 4).T[::2],
    }
    with Output(out, "svd", REQUEST) as output:
        output.remember("step", {"replaced": 1})
        output.remember("step", arrays)
        recalled = output.recall("step")
    assert recalled.keys() == arrays.keys()
    for name, value in arrays.items():
        np.testing.assert_array_equal(recalled[name], value, strict=True)


@pytest.mark.parametrize("released", [False, True])
def test_resuming_the_checkpoints_of_another_version_is_logged(tmp_path, caplog, released):
    interrupt(tmp_path / "out")
    if released:  # The releases recorded no version.
        path = tmp_path / "out" / "_distdeim" / "zarr.json"
        document = json.loads(path.read_text())
        del document["attributes"]["checkpoint_version"]
        path.write_text(json.dumps(document))
    finish(tmp_path / "out")
    assert ("from another version of distdeim" in caplog.text) == released


def test_a_damaged_checkpoint_is_not_recalled(tmp_path):
    with Output(tmp_path, "svd", REQUEST) as output:
        output.remember("step", {"value": np.ones(100)})
        (path,) = tmp_path.rglob("step.npz")
        good = path.read_bytes()
        for bad in (b"", good[:500], good[:500] + b"\x07" + good[501:]):
            path.write_bytes(bad)
            assert output.recall("step") is None


def test_arrays_are_recalled_only_with_all_their_chunks(out):
    with Output(out, "svd", REQUEST) as output:
        kept = output.checkpoint_array("basis", (5, 2), (2, 2), "f4")
        made = output.create("U", (5, 2), (2, 2), "f4", ["row", "mode"])
        kept[:4] = made[:4] = 0
        assert output.recall_array("basis") is None
        with pytest.raises(StorageError, match=r"U/c\.2\.0 is missing"):
            output.commit({})
        kept[4:] = made[4:] = 3
    with Output(out, "svd", REQUEST) as output:
        assert output.recall_array("basis")[...].sum() == 6
        output.write("U", output.recall_array("basis")[...], ["row", "mode"])
        output.checkpoint_array("basis", (5, 2), (2, 2), "f4")
        assert output.recall_array("basis") is None
        output.commit({})
    assert read_result(out).read("U").sum() == 6


@pytest.mark.sampled(5)
@pytest.mark.parametrize("leave", [finish, interrupt])
@pytest.mark.parametrize(
    ("kind", "request_", "message"),
    [
        ("selection", OTHER, r"other options \(k=3, not 4\)"),
        ("selection", {**REQUEST, "input": "abd"}, "another input, or one that has since changed"),
        ("svd", REQUEST, r"another kind \(selection, not svd\)"),
    ],
)
def test_the_work_of_another_job_is_refused_and_kept(out, leave, kind, request_, message):
    leave(out)
    before = snapshot(out)
    with pytest.raises(InputError, match=message):
        Output(out, kind, request_).__enter__()
    assert snapshot(out) == before
    with Output(out, kind, request_, overwrite=True) as output:
        assert not output.finished
        assert output.recall("step") is None


def test_an_older_result_survives_a_failed_overwrite_which_can_be_resumed(out):
    finish(out)
    interrupt(out, OTHER, overwrite=True)
    finish(out, value=5)
    assert read_result(out).read("indices").tolist() == [1, 1, 1]
    with Output(out, "selection", OTHER, overwrite=True) as output:
        assert output.recall("step") == {"value": 7}
    finish(out, OTHER, value=2, extra="new", overwrite=True)
    assert read_result(out).read("indices").tolist() == [2, 2, 2]
    assert Folder(out).names() == ["indices", "new", "zarr.json"]


def test_overwriting_keeps_files_that_the_user_added(tmp_path):
    finish(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    finish(tmp_path, OTHER, overwrite=True)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_damaged_result_is_replaced_only_with_overwrite(out):
    finish(out)
    Folder(out).remove_file("indices/c.0")
    with pytest.raises(InputError, match=r"damaged: the chunk indices/c\.0 is missing"):
        finish(out)
    finish(out, value=2, overwrite=True)
    assert read_result(out).read("indices").tolist() == [2, 2, 2]


def test_a_failure_before_any_checkpoint_leaves_nothing(out):
    with pytest.raises(ZeroDivisionError), Output(out, "svd", REQUEST):
        raise ZeroDivisionError
    assert not os.path.exists(out)
    assert Folder(out).names() == []


def test_foreign_files_and_folders_are_never_overwritten(out):
    Folder(out).put("thesis.tex", b"mine")
    for path, message in ((out, "did not write"), (f"{out}/thesis.tex", "is a file")):
        with pytest.raises(InputError, match=message):
            finish(path, overwrite=True)
    assert Folder(out).names() == ["thesis.tex"]


def test_an_output_below_a_file_is_bad_input(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Choose another output"):
        finish(tmp_path / "file" / "out.zarr")


def test_an_input_is_never_the_output_nor_inside_it_nor_around_it(tmp_path):
    source = tmp_path / "svd.zarr"
    finish(source)
    local = tmp_path.as_uri().replace("file://", "file://localhost")
    before = snapshot(source)
    for out, path, message in [
        (source, source, "is the input"),
        (f"{source.as_uri()}/", source, "is the input"),
        (f"{local}/svd.zarr", source, "is the input"),
        (source, f"{local}/svd%2Ezarr", "is the input"),
        (source, source / "indices", "contains the input"),
        (source / "new", source, "lies within the input"),
        ("memory://bucket/a.zarr/b", "memory://bucket/a.zarr/", "lies within the input"),
    ]:
        with pytest.raises(InputError, match=message):
            finish(out, OTHER, overwrite=True, inputs=[str(path)])
    assert snapshot(source) == before
    finish(tmp_path / "svd.zarr2", inputs=[str(source)])


def test_a_link_to_the_input_is_not_the_output_either(tmp_path):
    finish(source := tmp_path / "svd.zarr")
    symlink(tmp_path / "link", source)
    with pytest.raises(InputError, match="is the input"):
        finish(tmp_path / "link", OTHER, overwrite=True, inputs=[str(source)])


class Killed(BaseException):
    pass


@pytest.fixture
def remaining(monkeypatch):
    """After the n-th change to storage no other gets through, as if the process had died."""
    remaining = [np.inf]

    def mortal(method):
        def call(*arguments, **options):
            remaining[0] -= 1
            if remaining[0] < 0:
                raise Killed
            return method(*arguments, **options)

        return call

    for name in ("put", "remove", "remove_file", "publish"):
        monkeypatch.setattr(Folder, name, mortal(getattr(Folder, name)))
    monkeypatch.setattr("distdeim.store.claim._is_alive", lambda *_: False)
    return remaining


@pytest.mark.slow
def test_a_kill_during_the_first_result_leaves_all_of_it_or_nothing_of_it(out, remaining):
    seen = set()
    for survives in itertools.count():
        place, remaining[0] = f"{out}{survives}", survives
        try:
            finish(place)
            break
        except Killed:
            remaining[0] = np.inf
        state = (read_raw_header(Folder(place)) or {}).get("state")
        seen.add(state)
        if state in ("staged", "complete"):
            assert read_result(place).read("old").tolist() == [1, 1]
        else:
            with pytest.raises(InputError):
                read_result(place)
        finish(place, OTHER, value=2, extra="new", overwrite=True)
        assert Folder(place).names() == ["indices", "new", "zarr.json"]
    assert {"running", "complete"} <= seen


@pytest.mark.slow
def test_a_kill_between_any_two_writes_leaves_the_old_result_or_the_new(out, remaining):
    seen = set()
    for survives in itertools.count():
        finish(out, overwrite=True)
        remaining[0] = survives
        try:
            finish(out, OTHER, value=2, extra="new", overwrite=True)
            break
        except Killed:
            remaining[0] = np.inf
        stored = read_result(out)
        value = stored.attrs["value"]
        seen.add(value)
        assert stored.read("indices").tolist() == [value] * 3
        assert stored.read("old" if value == 1 else "new").tolist() == [value] * 2
        finish(out, OTHER, value=2, extra="new", overwrite=value == 1)
        assert Folder(out).names() == ["indices", "new", "zarr.json"]
    assert seen == {1, 2}


def test_a_moved_result_still_opens(tmp_path):
    finish(tmp_path / "a")
    shutil.move(tmp_path / "a", tmp_path / "b")
    assert read_result(tmp_path / "b").read("indices").tolist() == [1, 1, 1]
