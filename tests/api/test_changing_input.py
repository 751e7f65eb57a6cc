"""A job never returns a stale, mixed or zero-filled result."""

import json
import logging
import os
import pickle
import shutil
from contextlib import contextmanager
from pathlib import Path

import dask
import dask.array as da
import fsspec
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import distdeim
from distdeim import DistdeimWarning, InputError, StorageError, job
from distdeim.convert import convert
from tests.io.reading import dense, open_source
from tests.matrices import gaussian, stored

OLD, NEW = gaussian(40, 6), gaussian(40, 6, 1)


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(A):
    """Write the halves of A where each of the inputs below reads them."""
    Path("in").mkdir(exist_ok=True)
    for part, half in enumerate(np.split(A, 2)):
        np.save(f"in/{part}.npy", half)
        half.tofile(f"in/raw{part}")
        with h5py.File(f"in/{part}.h5", "w") as file:
            file["A"] = half


def virtual(path="virtual.h5", names=("in/0.h5", "in/1.h5")):
    if not os.path.exists(path):
        layout = h5py.VirtualLayout((40, 6), float)
        for part, name in enumerate(names):
            rows = slice(20 * part, 20 * part + 20) if len(names) == 2 else slice(None)
            layout[rows] = h5py.VirtualSource(name, "A", (40 // len(names), 6))
        with h5py.File(path, "w") as file:
            file.create_virtual_dataset("A", layout)
    return path


def linked():
    if not os.path.exists("link.h5"):
        with h5py.File("link.h5", "w") as file:
            file["run"] = h5py.ExternalLink("in/1.h5", "/")
    return "link.h5"


def external():
    if not os.path.exists("external.h5"):
        with h5py.File("external.h5", "w") as file:
            parts = [(f"in/raw{part}", 0, 960) for part in range(2)]
            file.create_dataset("A", (40, 6), float, external=parts)
    return "external.h5"


def load_part(part):
    return np.load(f"in/{part}.npy")


def loaded(load, arguments):
    parts = (dask.delayed(load, pure=True)(each) for each in arguments)
    return da.concatenate([da.from_delayed(part, (20, 6), float) for part in parts])


INPUTS = {
    "virtual": virtual,
    "virtual of virtual": lambda: virtual("outer.h5", [virtual()]),
    "external link": linked,
    "external storage": external,
    "own function": lambda: loaded(load_part, range(2)),
    "named files": lambda: loaded(np.load, ["in/0.npy", "in/1.npy"]),
    "names without a dot": lambda: loaded(
        np.load, [shutil.copy(f"in/{n}.npy", f"part{n}") for n in (0, 1)]
    ),
    "no suffix": lambda: loaded(lambda p: np.fromfile(p).reshape(20, 6), ["in/raw0", "in/raw1"]),
}


@pytest.mark.sampled(3)
@pytest.mark.parametrize("name", INPUTS)
def test_a_result_is_reused_until_the_files_behind_its_input_change(name):
    write(OLD)
    first = distdeim.cur(INPUTS[name](), 3, out="out")
    assert distdeim.cur(INPUTS[name](), 3, out="out").info["seconds"] == first.info["seconds"]
    write(NEW)
    with pytest.raises(InputError, match="another input, or one that has since changed"):
        distdeim.cur(INPUTS[name](), 3, out="out")


def test_a_graph_over_a_virtual_dataset_follows_its_sources():
    write(OLD)
    with xr.open_dataset(virtual(), chunks={}) as dataset:
        distdeim.cur(dataset, 3, out="out")
    write(NEW)
    with (
        xr.open_dataset(virtual(), chunks={}) as dataset,
        pytest.raises(InputError, match="changed"),
    ):
        distdeim.cur(dataset, 3, out="out")


@pytest.mark.parametrize("name", ["virtual", "virtual of virtual", "external link"])
def test_a_missing_source_is_an_error_at_opening_and_later(name):
    write(OLD)
    source = open_source(INPUTS[name]())
    assert_array_equal(dense(source)[-20:], OLD[20:])
    os.remove("in/1.h5")
    with pytest.raises(StorageError, match=r"1\.h5"):
        source.data.read(slice(0, 20), slice(0, 6))
    with pytest.raises(InputError, match=r"in/1\.h5', which is missing"):
        open_source(INPUTS[name]())


def test_a_virtual_dataset_behind_a_url_is_refused_and_not_read_as_zeros():
    write(OLD)
    fsspec.filesystem("memory").put(virtual(), "/virtual.h5")
    with pytest.raises(InputError, match="not on a local disk"):
        open_source("memory://virtual.h5")


@contextmanager
def at_stage(stage, action):
    class Handler(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith(stage):
                action()

    logger, handler = logging.getLogger("distdeim"), Handler()
    level = logger.level
    logger.addHandler(handler), logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler), logger.setLevel(level)


@pytest.mark.sampled(7)
@pytest.mark.parametrize("out", ["out", None])
@pytest.mark.parametrize("form", ["zarr", "dask", "xarray", "virtual", "npy"])
def test_an_input_that_changes_during_a_job_leaves_no_result_and_no_checkpoint(form, out):
    group = xr.Dataset({"A": (("x", "y"), OLD)})
    group.to_zarr("A.zarr", zarr_format=2), write(OLD)
    data = {
        "zarr": lambda: "A.zarr",
        "dask": lambda: da.from_zarr("A.zarr/A"),
        "xarray": lambda: xr.open_dataset("A.zarr", engine="zarr").A,
        "virtual": virtual,
        "npy": lambda: "in/0.npy",
    }[form]

    def change():
        zarr.open_array("A.zarr/A")[:] = NEW
        write(NEW)

    with at_stage("Selecting rows", change), pytest.raises(InputError, match="changed while"):
        distdeim.cur(data(), 3, out=out)
    assert not os.path.exists("out")
    expected = distdeim.cur(NEW[:20] if form == "npy" else NEW, 3)
    assert_array_equal(distdeim.cur(data(), 3, out=out).rows, expected.rows)


@pytest.mark.parametrize("form", ["array", "own function"])
def test_an_input_without_files_is_hashed_again_before_it_is_stored(form):
    write(A := OLD.copy())

    def change():
        A[:] = NEW
        write(NEW)

    with at_stage("Selecting rows", change), pytest.raises(InputError, match="changed while"):
        distdeim.cur(A if form == "array" else INPUTS[form](), 3, out="out")


def test_a_conversion_of_a_changing_input_is_not_marked_complete():
    path = stored("A.zarr", OLD, (10, 6))
    rewriting = at_stage("Converting", lambda: stored(path, NEW, (10, 6)))
    with rewriting, pytest.raises(InputError, match="changed while"):
        convert(path, "out")
    with pytest.raises(InputError, match="incomplete"):
        open_source("out")


def test_a_result_does_not_take_a_later_version_for_its_input():
    result = distdeim.cur(stored("A.zarr", OLD, (10, 6)), 3)
    stored("A.zarr", NEW, (10, 6))
    result.save("saved")
    for found in (result, distdeim.load("saved")):
        with pytest.raises(InputError, match="has changed since"):
            found.error(2)


def test_a_stored_result_of_another_shape_is_not_returned():
    distdeim.cur(OLD, 3, out="out")
    header = json.loads(Path("out/zarr.json").read_text())
    header["attributes"]["distdeim"]["attrs"]["shape"] = [39, 6]
    Path("out/zarr.json").write_text(json.dumps(header))
    with pytest.raises(InputError, match=r"shape \(39, 6\)"):
        distdeim.cur(OLD, 3, out="out")


@pytest.fixture(params=["folder", "memory"])
def place(request, tmp_path):
    return str(tmp_path) if request.param == "folder" else f"memory://{tmp_path.name}"


def lose_a_chunk(url):
    system, root = fsspec.core.url_to_fs(url)
    system.rm(next(name for name in system.find(root) if not name.endswith(".json")))


@pytest.mark.parametrize(
    ("lost", "within", "options"),
    [
        ("X", "", {}),
        ("X", "", {"row_dims": 1}),
        ("X", "/X", {}),
        ("X/data", "", {}),
        ("rows_0", "", {}),
    ],
)
def test_a_lost_chunk_of_a_conversion_is_an_error_on_every_file_system(
    place, lost, within, options
):
    labelled = xr.DataArray(OLD, {"x": np.arange(40) + 1}, ("x", "y"))
    convert(scipy.sparse.csr_array(OLD) if "data" in lost else labelled, f"{place}/A.zarr")
    lose_a_chunk(f"{place}/A.zarr/{lost}")
    with pytest.raises((StorageError, InputError), match=r"chunk .* is missing"):
        distdeim.svd(f"{place}/A.zarr{within}", 2, **options)


def test_a_lost_chunk_of_a_zipped_conversion_is_an_error():
    convert(OLD, "A.zarr"), lose_a_chunk("A.zarr/X")
    with pytest.raises(StorageError, match="is missing"):
        distdeim.svd(shutil.make_archive("A", "zip", "A.zarr"), 2)


def test_a_chunk_that_a_result_loses_after_loading_is_an_error(place, monkeypatch):
    monkeypatch.setattr(job, "SMALL_BYTES", 0)
    distdeim.svd(OLD, 3, out=f"{place}/out")
    lazy = distdeim.load(f"{place}/out").U
    lose_a_chunk(f"{place}/out/U")
    with pytest.raises(StorageError, match="is missing"):
        lazy.compute()
    with pytest.raises(StorageError, match="is missing"):
        distdeim.cur(f"{place}/out", 2, key="U")


def test_a_lazy_factor_does_not_read_the_result_that_replaced_its_own(place, monkeypatch):
    monkeypatch.setattr(job, "SMALL_BYTES", 0)
    distdeim.svd(OLD, 3, out=f"{place}/out")
    first = distdeim.load(f"{place}/out")
    distdeim.svd(NEW, 3, out=f"{place}/out", overwrite=True)
    with pytest.raises(StorageError, match="was replaced"):
        first.U.compute()


def test_an_open_dataset_has_one_fingerprint_however_its_file_was_named():
    write(OLD)
    with h5py.File("in/0.h5") as file:
        assert open_source(file).fingerprint() == open_source("in/0.h5").fingerprint()


AUTO = {"b": "auto", "method": "adaptive-qr"}


@pytest.mark.parametrize(
    ("function", "matrix", "options", "fault"),
    [
        ("svd", scipy.sparse.eye_array(100), {"solver": "exact"}, "repeated singular values"),
        ("select", np.eye(9), AUTO, "too narrow"),
        ("cur", np.diag(np.arange(9.0)), AUTO, "too narrow"),
    ],
)
def test_a_result_stored_before_a_fault_was_mended_gets_a_warning(function, matrix, options, fault):
    def call():
        return getattr(distdeim, function)(matrix, 3, out="out", **options)

    call(), call()
    header = json.loads(Path("out/zarr.json").read_text())
    del header["attributes"]["distdeim"]["attrs"]["revision"]
    Path("out/zarr.json").write_text(json.dumps(header))
    with pytest.warns(distdeim.DistdeimWarning, match=f"{fault}.*overwrite"):
        call()


@pytest.mark.parametrize("suffix", [".npy", ".zarr"])
def test_two_files_of_one_size_and_time_are_two_inputs(suffix):
    for name, A in (("a", OLD), ("b", NEW)):
        if suffix == ".npy":
            np.save(name, A)
        else:
            zarr.create_array(name + suffix, data=A, compressors=None)
    for path in Path().rglob("*"):
        os.utime(path, (1e9, 1e9))
    first = distdeim.cur("a" + suffix, 3, out="out")
    os.rename("a" + suffix, "moved" + suffix)
    assert distdeim.cur("moved" + suffix, 3, out="out").info["seconds"] == first.info["seconds"]
    with pytest.raises(InputError, match="another input"):
        distdeim.cur("b" + suffix, 3, out="out")


@pytest.mark.parametrize("route", ["path", "dataset", "dask"])
def test_writes_that_this_process_has_not_flushed_count_as_a_change(route):
    with h5py.File("a.h5", "w") as file:
        dataset = file.create_dataset("A", data=OLD, chunks=(10, 6))
        file.flush()
        given = {"path": "a.h5", "dataset": dataset, "dask": da.from_array(dataset)}[route]
        first = distdeim.cur(given, 3, out="out")
        assert distdeim.cur(given, 3, out="out").info["seconds"] == first.info["seconds"]
        dataset[:] = NEW
        with pytest.raises(InputError, match="changed"):
            distdeim.cur(given, 3, out="out")


def matlab_graph(A):
    scipy.io.savemat("m.mat", {"A": A})
    return da.from_delayed(dask.delayed(scipy.io.loadmat, pure=True)("m")["A"], A.shape, float)


def named_graph(A):
    return da.map_blocks(np.power, da.from_array(OLD), 1 + (A is NEW), name="mine", dtype=float)


@pytest.mark.parametrize("graph", [matlab_graph, named_graph])
def test_a_graph_whose_name_hides_a_change_is_not_reused(graph):
    distdeim.cur(graph(OLD), 3, out="out")
    with pytest.raises(InputError, match="changed"):
        distdeim.cur(graph(NEW), 3, out="out")


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_missing_source_behind_xarray_is_an_error(chunks):
    write(OLD)
    virtual(), os.remove("in/1.h5")
    with (
        xr.open_dataset("virtual.h5", chunks=chunks) as dataset,
        pytest.raises(InputError, match=r"in/1\.h5', which is missing"),
    ):
        distdeim.cur(dataset, 3)


@pytest.mark.parametrize("stored", [False, True])
def test_an_svd_from_before_its_file_changed_gets_a_warning(stored):
    np.save("A.npy", OLD)
    svd = distdeim.svd("A.npy", 3, out="svd")
    distdeim.cur("A.npy", 3, svd="svd" if stored else svd)
    np.save("A.npy", NEW), os.utime("A.npy", (1e9, 1e9))
    with pytest.warns(DistdeimWarning, match="changed since the SVD was made"):
        distdeim.cur("A.npy", 3, svd="svd" if stored else svd)


def test_a_result_of_part_of_an_xarray_file_neither_rereads_nor_overwrites_it():
    xr.DataArray(OLD, name="A").to_netcdf("a.nc")
    with xr.open_dataarray("a.nc") as array:
        result = distdeim.cur(array[::-1].load(), 3)
        expected = distdeim.cur(OLD[::-1], 3).error(2)
        assert pickle.loads(pickle.dumps(result)).error(2) == pytest.approx(expected)
        with pytest.raises(InputError, match="never written to"):
            result.save("a.nc/result")
        with pytest.raises(InputError, match="never written to"):
            distdeim.cur(array, 3, out="a.nc/result")


def write_step(kind, step):
    """Write a column of OLD as a file, or five of its rows as a part of a table."""
    os.makedirs("steps", exist_ok=True)
    if kind == "parquet":
        pd.DataFrame(OLD[5 * step : 5 * step + 5]).to_parquet(f"steps/{step}.parquet")
    else:
        np.save(f"steps/{step}.npy", OLD[:, step])


GROWING = [("npy", "steps"), ("npy", "steps/*.npy"), ("parquet", "steps")]


@pytest.mark.sampled(5)
@pytest.mark.parametrize("out", ["out", None])
@pytest.mark.parametrize(("kind", "given"), GROWING)
@pytest.mark.parametrize("stage", ["Plan", "Selecting rows"])
def test_a_file_that_appears_during_a_job_is_left_for_the_next_call(kind, given, stage, out):
    for step in range(5):
        write_step(kind, step)
    first, later = (OLD[:25], OLD[:30]) if kind == "parquet" else (OLD[:, :5], OLD)
    with at_stage(stage, lambda: write_step(kind, 5)):
        result = distdeim.cur(given, 3, out=out)
    assert_array_equal(result.C, first[:, result.cols])
    error = np.linalg.norm(first - result.C @ result.M @ result.R, 2) / np.linalg.norm(first, 2)
    assert result.error(2) == pytest.approx(error)
    if out:
        with pytest.raises(InputError, match="made from another input"):
            distdeim.cur(given, 3, out=out)
    again = distdeim.cur(given, 3, out=out, overwrite=True)
    assert_array_equal(again.C, later[:, again.cols])


@pytest.mark.parametrize("out", ["out", None])
@pytest.mark.parametrize(("kind", "given"), GROWING)
@pytest.mark.parametrize("change", [os.remove, lambda path: os.utime(path, (1, 1))])
def test_one_of_many_files_that_changes_or_vanishes_ends_the_job(kind, given, change, out):
    for step in range(5):
        write_step(kind, step)
    once = iter([f"steps/2.{kind}"])
    with (
        at_stage("Selecting rows", lambda: [change(path) for path in once]),
        pytest.raises((InputError, StorageError), match=r"changed while|Cannot read"),
    ):
        distdeim.cur(given, 3, out=out)
    assert not os.path.exists("out/C")


MAPS = {
    "whole": lambda: np.load("A.npy", mmap_mode="r"),
    "view": lambda: np.load("A.npy", mmap_mode="r")[3:, ::2].T,
    "raw": lambda: np.memmap("A.npy", "<f8", "r", offset=128 + 48, shape=(3, 13, 6)),
    "labelled": lambda: xr.DataArray(MAPS["raw"](), {"y": [5, 3, 1]}, ("y", "x", "time")),
}


@pytest.mark.parametrize("name", MAPS)
def test_a_result_finds_its_memory_map_until_that_changes(name):
    np.save("A.npy", OLD)
    mapped = MAPS[name]()
    matrix = np.array(mapped).reshape(-1, mapped.shape[-1])
    result = distdeim.cur(mapped, 2, row_dims=tuple(range(mapped.ndim - 1)), out="out")
    error = np.linalg.norm(matrix - result.C @ result.M @ result.R, 2) / np.linalg.norm(matrix, 2)
    for again in (distdeim.load("out"), pickle.loads(pickle.dumps(result))):
        assert again.error(2) == pytest.approx(error)
    np.load("A.npy", mmap_mode="r+")[20] = 7
    with pytest.raises(InputError, match="has changed since"):
        distdeim.load("out").error(2)
    del mapped
    os.remove("A.npy")
    with pytest.raises(InputError, match="If the input has moved"):
        distdeim.load("out").error(2)
