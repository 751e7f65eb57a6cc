"""What a job costs, as counts: reads of the source, tasks, and bytes sent to the client."""

import collections
import logging
import warnings

import dask.array as da
import numpy as np
import pytest
import zarr
from zarr.storage import LocalStore, WrapperStore

import distdeim
from distdeim.runtime.workspace import Workspace
from tests import serial
from tests.allocations import peak_of
from tests.matrices import gaussian, orthonormal, stored, with_spectrum

A = with_spectrum(4000, 120, 1 / np.arange(1, 121))


class Counting(WrapperStore):
    """Counts the reads of each chunk, without relying on the job's own account."""

    def __init__(self, store):
        super().__init__(store)
        self.reads = collections.Counter()

    async def get(self, key, *arguments, **options):
        self.reads[key] += key.startswith("c/")
        return await super().get(key, *arguments, **options)


def watched(path, values, chunks):
    """Return a Zarr array, and a function that says how many times it has been read."""
    store = Counting(LocalStore(stored(path, values, chunks)))
    array = zarr.open_array(store)
    return array, lambda: store.reads.total() / array.nchunks


@pytest.mark.sampled(5)
@pytest.mark.parametrize("memory", [None, "2MB"])
@pytest.mark.parametrize("method", serial.METHODS)
def test_select_reads_its_source_once_whether_or_not_it_fits(tmp_path, method, memory):
    array, reads = watched(tmp_path, orthonormal(8000, 40), (200, 40))
    found = distdeim.select(array, method=method, memory=memory)
    assert reads() == found.info["passes"] == found.info["plan"]["passes"] == 1
    assert (found.info["scratch_bytes"] > 0) == bool(memory)


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    ("options", "passes"),
    [
        ({"svd": "streaming"}, 2),
        ({"svd": "streaming", "n_iter": 2}, 4),
        ({"svd": "streaming", "n_iter": 0}, 2),
        ({"svd": "streaming", "center": "columns"}, 2),
        ({"svd": "streaming", "center": "rows"}, 2),
        ({"svd": "streaming", "center": "columns", "n_iter": 2}, 5),
        ({"svd": "streaming", "refine": True}, 4),
        ({"svd": "exact"}, 3),
    ],
)
def test_cur_makes_the_planned_passes(tmp_path, options, passes):
    array, reads = watched(tmp_path, A, (40, 120))
    found = distdeim.cur(array, 5, **options)
    assert found.info["plan"]["passes"] == passes
    assert passes <= reads() <= passes + 0.1 * found.info["refine"]  # It fetches its first rows.
    assert found.info["passes"] == pytest.approx(reads())


@pytest.mark.slow
def test_tiny_chunks_make_no_more_tasks_than_large_ones(tmp_path):
    basis = orthonormal(1200, 12)
    paths = (stored(tmp_path / str(rows), basis, (rows, 12)) for rows in (1, 150))
    tiny, large = (distdeim.select(path, b=4).info for path in paths)
    assert tiny["plan"]["parts"] <= 4 * tiny["plan"]["threads"]
    assert tiny["tasks"] <= 1.5 * large["tasks"] * tiny["plan"]["parts"] / large["plan"]["parts"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["block-qr", "block-maxvol"])
def test_traffic_to_the_client_does_not_grow_with_the_rows(client, tmp_path, method):
    sent = []
    for rows in (150_000, 1_500_000):
        path = stored(tmp_path / str(rows), gaussian(rows, 8), (rows // 20, 8), compressors=None)
        with warnings.catch_warnings(action="error", category=UserWarning):  # No large graph.
            info = distdeim.select(path, b=4, method=method).info
        sent.append(info["bytes_to_client"])
    assert sent[1] < 1.5 * sent[0]
    assert sent[1] < 1_500_000 * 8 * 8 / 20


@pytest.mark.slow
def test_a_cur_sends_the_client_no_tall_factor(client, tmp_path):
    sent = []
    for rows in (150_000, 600_000):
        path = stored(tmp_path / str(rows), gaussian(rows, 40), (10_000, 40), compressors=None)
        options = {"svd": "streaming", "memory": "64MiB", "out": tmp_path / f"cur-{rows}"}
        sent.append(distdeim.cur(path, 10, **options).info["bytes_to_client"])
    assert sent[1] < 1.5 * sent[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "chunks", "lazy"),
    [
        ((40_000, 200), (1000, 200), False),
        ((200, 40_000), (5, 40_000), False),
        ((2800, 2800), (400, 400), False),
        ((40_000, 200), (1000, 200), True),
    ],
    ids=["tall", "wide", "tiled", "dask"],
)
def test_what_cur_allocates_stays_within_the_budget(tmp_path, shape, chunks, lazy):
    path, budget = stored(tmp_path / "A", gaussian(*shape), chunks, compressors=None), 20 * 2**20
    distdeim.cur(A, 5, out=tmp_path / "imports")
    data = da.from_zarr(path) if lazy else path
    _, peak = peak_of(lambda: distdeim.cur(data, 10, memory=budget, out=tmp_path / "cur"))
    assert peak < budget


@pytest.mark.slow
def test_a_block_larger_than_the_budget_is_not_stored_and_scratch_is_removed(tmp_path):
    basis, scratch = orthonormal(200_000, 20), tmp_path / "scratch"
    path, budget = stored(tmp_path / "U", basis, (2000, 20)), 8 * 2**20
    found, peak = peak_of(lambda: distdeim.select(path, memory=budget, scratch=scratch))
    assert peak < budget < basis[:, :10].nbytes
    assert found.indices.tolist() == serial.select(basis, 20, 10, "block-qr").tolist()
    assert found.info["scratch_bytes"] == basis.nbytes
    assert not list(scratch.glob("*"))


def test_a_job_that_cannot_fit_is_refused_before_any_read(tmp_path):
    array, reads = watched(tmp_path, A, (2000, 120))
    with pytest.raises(distdeim.InputError, match=r"needs [\d.]+ MiB .* but 1.00 MiB is allowed"):
        distdeim.cur(array, 5, memory="1MiB")
    assert reads() == 0


def test_the_plan_is_logged_before_any_pass(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "distdeim"):
        distdeim.cur(stored(tmp_path, A, (500, 120)), 5, svd="streaming")
    assert "(4000 x 120): 2 passes" in caplog.messages[0]


def test_a_matrix_chunked_by_columns_is_copied_to_files_of_several_slabs(tmp_path, monkeypatch):
    values, made, new_scratch = gaussian(2**15, 64, dtype=np.float32), [], Workspace.new_scratch

    def noting(space, *arguments):
        made.append(new_scratch(space, *arguments))
        return made[-1]

    monkeypatch.setattr(Workspace, "new_scratch", noting)
    path = stored(tmp_path / "A", values, (2**15, 1))
    found = distdeim.svd(path, 3, solver="exact", memory="16MB")
    assert found.info["plan"]["rechunk"]
    assert made[0].chunks[0] >= 4 * found.info["plan"]["slab_rows"]
    np.testing.assert_allclose(found.s, np.linalg.svdvals(values)[:3], rtol=1e-5)
