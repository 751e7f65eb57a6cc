"""Chunks are decoded into a thread's last buffer, unless something still refers to it."""

import errno
import mmap

import numpy as np
import pytest
import zarr

from distdeim.engine.threads import ThreadEngine, recycled
from distdeim.errors import StorageError
from distdeim.matrix.zarr_chunks import ZarrMatrix
from tests.matrices import gaussian, stored


def on_a_jobs_thread(function):
    with ThreadEngine(None, 1) as engine:
        return engine.map_reduce(function, [()], list, name="test")[0]


def test_a_buffer_is_lent_again_only_once_its_last_view_is_gone():
    def second_loans():
        view = recycled(800).view(float).reshape(10, 10)[2:, 3].T
        shared = np.shares_memory(view, recycled(800))
        first = recycled(800).base
        return shared, recycled(800).base.obj is first.obj

    assert on_a_jobs_thread(second_loans) == (False, True)


@pytest.mark.parametrize("mappable", [True, False])
def test_a_large_chunk_is_decoded_or_found_short_on_any_file_system(
    tmp_path, monkeypatch, mappable
):
    def refuse(*arguments, **options):
        raise OSError(errno.ENODEV, "No such device")

    values = gaussian(3000, 100)
    path, window = stored(tmp_path, values, values.shape), np.s_[0:3000, 0:100]
    matrix = ZarrMatrix(zarr.open_array(path), "it")
    if not mappable:
        monkeypatch.setattr(mmap, "mmap", refuse)
    np.testing.assert_array_equal(matrix.read(*window), values)
    chunk = next(tmp_path.rglob("c/0/0"))
    chunk.write_bytes(chunk.read_bytes()[:-100])
    with pytest.raises(StorageError, match="corrupt"):
        matrix.read(*window)


def test_what_was_read_outlasts_later_reads(tmp_path):
    values = gaussian(60, 8)
    matrix = ZarrMatrix(zarr.open_array(stored(tmp_path, values, (10, 8))), "it")

    def every_other_band():
        kept = []
        for low in range(0, 60, 20):
            kept.append(matrix.read(slice(low, low + 10), slice(0, 8))[:, ::2])
            matrix.read(slice(low + 10, low + 20), slice(0, 8))
        return np.array(kept)

    expected = values.reshape(6, 10, 8)[::2, :, ::2]
    np.testing.assert_array_equal(on_a_jobs_thread(every_other_band), expected)
