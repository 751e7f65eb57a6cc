"""Chunks are decoded into a thread's last buffer, unless something still refers to it."""

import numpy as np
import zarr

from distdeim.engine.threads import ThreadEngine, recycled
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
