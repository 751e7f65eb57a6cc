import json
import warnings

import numpy as np
import pytest
import xarray
import zarr
from scipy import sparse

from distdeim.errors import InputError
from distdeim.runtime.zarr_chunks import ZarrMatrix
from distdeim.store.output import Output
from distdeim.store.result_format import FORMAT, read_result, result_kind
from tests.systems import WINDOWS, in_memory

TALL = np.arange(70.0).reshape(10, 7)
TALL[4:8] = 0
VALUES = {
    "indices": (np.array([3, 1, 2]), ["pick"]),
    "scalar": (np.array(2.5), []),
    "nothing": (np.zeros((0, 3)), ["none", "pick"]),
    "flags": (np.array([False, False, False]), ["pick"]),
    "M": (np.eye(3, dtype=np.complex64) * 1j, ["pick", "other"]),
    "names": (np.array(["", "=1+1", "Zürich"]), ["pick"]),
    "times": (np.array(["2001-01-01", "NaT", "2020-05-06T07"], "datetime64[ns]"), ["pick"]),
}
SPARSE = sparse.random_array((10, 3), density=0.3, rng=0, format="csc")


def write(path):
    with Output(path, "cur", {"k": 3}) as output:
        ZarrMatrix(output.create("U", TALL.shape, (4, 7), "f8", ["row", "mode"]), "U").write(
            0, 0, TALL
        )
        for name, (value, dims) in VALUES.items():
            output.write(name, value, dims)
        output.write("C", SPARSE, ["row", "pick"])
        output.write("R", sparse.csr_array((3, 5)), ["pick", "column"])
        output.commit({"bound": np.inf, "passes": np.int64(4), "shape": (10, 7)})
    return path


@pytest.fixture
def result(tmp_path):
    return write(tmp_path / "result.zarr")


@pytest.mark.parametrize("place", ["disk", "memory"])
def test_every_kind_of_value_comes_back_as_it_was_written(tmp_path, place):
    path = tmp_path / ("a [1].zarr" if WINDOWS else "a [1]*.zarr")
    stored = read_result(write(path if place == "disk" else in_memory(path)))
    assert (stored.kind, stored.request) == ("cur", {"k": 3})
    assert stored.attrs == {"bound": np.inf, "passes": 4, "shape": [10, 7]}
    for name, (value, _) in VALUES.items():
        np.testing.assert_array_equal(stored.read(name), value, strict=True)
    np.testing.assert_array_equal(stored.array("U")[...], TALL)
    assert stored.read("C").format == "csc"
    np.testing.assert_array_equal(stored.read("C").toarray(), SPARSE.toarray())
    assert (stored.read("R").shape, stored.read("R").nnz) == ((3, 5), 0)
    assert "C" in stored
    assert "V" not in stored


@pytest.mark.parametrize("consolidated", [None, False])
def test_plain_zarr_and_xarray_open_a_result_without_warnings(result, consolidated):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        group = zarr.open_group(result, mode="r", use_consolidated=consolidated)
        assert set(group) == {"U", "C", "R", *VALUES}
        np.testing.assert_array_equal(group["C/data"][...], SPARSE.data)
        dataset = xarray.open_zarr(result, consolidated=consolidated).load()
    assert dataset["U"].dims == ("row", "mode")
    np.testing.assert_array_equal(dataset["U"], TALL)
    for name, (value, _) in VALUES.items():
        np.testing.assert_array_equal(dataset[name].values, value)


def test_the_header_is_strict_json(result):
    header = json.loads((result / "zarr.json").read_text(), parse_constant=pytest.fail)
    assert header["attributes"]["distdeim"]["state"] == "complete"


def test_deleting_or_truncating_any_file_is_reported(result):
    files = [path for path in result.rglob("*") if path.is_file() and path.parent != result]
    assert len(files) > 20
    for path in files:
        contents = path.read_bytes()
        for spoil in (path.unlink, lambda: path.write_bytes(contents[:-3])):  # noqa: B023
            spoil()
            with pytest.raises(InputError, match="is damaged"):  # noqa: PT012
                stored = read_result(result)
                stored.read("C"), stored.read("R")
            path.write_bytes(contents)


def test_a_flipped_bit_in_the_indices_is_reported(result):
    chunk = result / "indices" / "c.0"
    chunk.write_bytes(b"\x02" + chunk.read_bytes()[1:])
    with pytest.raises(InputError, match="damaged: a chunk of indices is corrupt"):
        read_result(result).read("indices")


def test_a_truncated_header_is_called_damaged(result):
    header = result / "zarr.json"
    header.write_bytes(header.read_bytes()[:200])
    with pytest.raises(InputError, match="is damaged"):
        read_result(result)


def edit_header(result, **fields):
    document = json.loads((result / "zarr.json").read_text())
    document["attributes"]["distdeim"].update(fields)
    (result / "zarr.json").write_text(json.dumps(document))


def test_a_newer_format_is_neither_read_nor_overwritten(result):
    edit_header(result, format=FORMAT + 1, manifest="changed beyond recognition")
    with pytest.raises(InputError, match=rf"format {FORMAT + 1}, from a newer distdeim.*Upgrade"):
        read_result(result)
    with pytest.raises(InputError, match="newer distdeim"):
        Output(result, "cur", {}, overwrite=True).__enter__()


def test_a_manifest_cannot_point_outside_the_result(result, tmp_path):
    (tmp_path / "thesis").mkdir()
    edit_header(result, manifest={"../thesis": {"chunks": 0, "bytes": 0}})
    with pytest.raises(InputError, match="is damaged"):
        read_result(result)
    with Output(result, "cur", {}, overwrite=True) as output:
        output.commit({})
    assert (tmp_path / "thesis").is_dir()


def test_other_things_are_not_taken_for_results(tmp_path, result):
    zarr.create_group(tmp_path / "group.zarr")
    (tmp_path / "file.npy").write_bytes(b"x")
    (tmp_path / "empty").mkdir()
    for name in ("group.zarr", "file.npy", "empty"):
        assert result_kind(tmp_path / name) is None
        with pytest.raises(InputError, match="is not a distdeim result"):
            read_result(tmp_path / name)
    assert result_kind(tmp_path / "absent") is None
    with pytest.raises(InputError, match="does not exist"):
        read_result(tmp_path / "absent")
    assert result_kind(result) == "cur"
