"""What a selection writes to scratch, and how many rounds it takes."""

import numpy as np
import pytest

import distdeim
from tests import serial
from tests.matrices import orthonormal, smooth, stored

NARROW = ["deim", "block-qr", "block-maxvol", "adaptive-qr", "adaptive-maxvol"]


def assert_copies(found, basis, count):
    assert found.info["scratch_bytes"] == count * basis.nbytes
    assert found.info["plan"]["scratch_bytes"] == count * basis.nbytes


@pytest.mark.sampled(7)
@pytest.mark.parametrize("method", NARROW)
@pytest.mark.parametrize("make", [orthonormal, smooth])
def test_scratch_holds_one_copy_of_the_basis_whatever_else_fits(tmp_path, method, make):
    basis = make(12_000, 30)
    path, expected = stored(tmp_path, basis, (500, 30)), serial.select(basis, 30, 10, method)
    for memory, copies in (("900kB", 1), ("3500kB", 1), ("30MB", 0)):
        found = distdeim.select(path, method=method, memory=memory)
        np.testing.assert_array_equal(found, expected)
        assert_copies(found, basis, copies)
        assert (found.info["plan"]["kept_bytes"] == 0) == (memory == "900kB")


@pytest.mark.sampled(3)
@pytest.mark.parametrize("chunks", [(500, 30), (12_000, 2)], ids=["rows", "rechunked"])
@pytest.mark.parametrize(
    ("scale", "options"),
    [
        (1, {}),
        (1, {"include": [5, 7000, 11]}),
        (1, {"exclude": range(0, 12_000, 2)}),
        (2.0**-600, {"method": "block-maxvol"}),
    ],
    ids=["plain", "include", "exclude", "tiny"],
)
def test_no_preparation_of_the_basis_takes_a_second_copy(tmp_path, chunks, scale, options):
    basis = scale * orthonormal(12_000, 30)
    found = distdeim.select(stored(tmp_path, basis, chunks), memory="1500kB", **options)
    assert found.info["plan"]["rechunk"] == (chunks[1] == 2)
    assert_copies(found, basis, 1)
    expected = distdeim.select(basis, **options)
    np.testing.assert_array_equal(found, expected)
    assert found.eta == pytest.approx(expected.eta)


@pytest.mark.parametrize("method", NARROW)
def test_a_basis_in_memory_takes_no_scratch_for_its_blocks(method):
    basis = orthonormal(12_000, 30)
    found = distdeim.select(basis, method=method, memory="900kB")
    np.testing.assert_array_equal(found, serial.select(basis, 30, 10, method))
    assert_copies(found, basis, 0)


@pytest.mark.parametrize("method", ["block-qr", "block-maxvol"])
def test_in_noise_a_block_takes_one_round(tmp_path, method):
    basis = orthonormal(60_000, 32)
    path = stored(tmp_path, basis, (15_000, 32), compressors=None)
    found = distdeim.select(path, b=4, method=method)
    np.testing.assert_array_equal(found, serial.select(basis, 32, 4, method))
    assert found.info["rounds"] == 1 + 32 // 4
