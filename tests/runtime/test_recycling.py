"""Chunks are decoded into a thread's last buffer, unless something still refers to it."""

import errno
import mmap
import threading
import time

import numpy as np
import pytest
import zarr

from distdeim.errors import StorageError
from distdeim.runtime.engine import ThreadEngine, recycled_buffer
from distdeim.runtime.zarr_chunks import ZarrMatrix
from tests.matrices import gaussian, stored


def on_a_jobs_thread(function):
    with ThreadEngine(None, 1) as engine:
        return engine.map_reduce(function, [()], list, name="test")[0]


def test_threads_that_a_later_plan_gives_up_run_no_more_tasks():
    def thread_of_task():
        time.sleep(0.01)
        return {threading.get_ident()}

    def count_threads(engine):
        found, _ = engine.map_reduce(
            thread_of_task, [()] * 8, lambda sets: set().union(*sets), name="test"
        )
        return len(found)

    with ThreadEngine(None, 4) as engine:
        count_threads(engine)
        engine.threads = 1
        assert count_threads(engine) == 1


def test_a_buffer_is_lent_again_only_once_its_last_view_is_gone():
    def second_loans():
        view = recycled_buffer(800).view(float).reshape(10, 10)[2:, 3].T
        shared = np.shares_memory(view, recycled_buffer(800))
        first = recycled_buffer(800).base
        return shared, recycled_buffer(800).base.obj is first.obj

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
