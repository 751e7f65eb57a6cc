"""What is timed. Each contender imports and loads what it needs, and yields the call to time.

``python -m workflows.benchmarks.contenders NAME OPTIONS`` runs one, once, and prints JSON.
"""

from __future__ import annotations

import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from workflows.benchmarks import problems

Timed = Iterator[Callable[[], Any]]


def lapack_lu(path: str) -> Timed:
    from scipy.linalg import lu_factor

    basis = np.load(path)
    yield lambda: lu_factor(basis)


def lapack_qr(path: str) -> Timed:
    from scipy.linalg import qr

    basis = np.load(path)
    yield lambda: qr(basis.T, mode="r", pivoting=True)


def teneva_maxvol(path: str) -> Timed:
    from teneva import maxvol

    basis = np.load(path)
    yield lambda: maxvol(basis, e=1.01, k=10**6)  # The same δ, and no cap on the exchanges.


def pymor_deim(path: str) -> Timed:
    from pymor.algorithms.ei import deim
    from pymor.core.logger import set_log_levels
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "ERROR"})
    basis = NumpyVectorSpace.from_numpy(np.asfortranarray(np.load(path)))
    yield lambda: deim(basis, pod=False)


def select_in_memory(path: str, method: str, kernels: str = "compiled") -> Timed:
    os.environ["DISTDEIM_KERNELS"] = kernels
    from distdeim import select

    basis = np.load(path)
    yield lambda: select(basis, b=10, method=method)


def pandas_csv(path: str, converted: bool = False, **options: Any) -> Timed:
    import pandas as pd

    read = partial(pd.read_csv, path, **options)
    yield (lambda: read().to_numpy().shape) if converted else lambda: read().shape


def mmread(path: str, converted: bool = False) -> Timed:
    import scipy.io
    from scipy.io._fast_matrix_market import _fmm_core  # noqa: F401  Else imported in the call.

    read = partial(scipy.io.mmread, path, spmatrix=False)
    yield (lambda: read().tocsr().shape) if converted else lambda: read().shape


def load_text(path: str) -> Timed:
    """Find the format and the layout, check and parse the text, and make the labels."""
    import fsspec.implementations.local  # noqa: F401
    import pandas  # noqa: F401
    import psutil  # noqa: F401
    import pyarrow.csv  # noqa: F401
    from scipy.io._fast_matrix_market import _fmm_core  # noqa: F401

    from distdeim.readers import delimited, matrix_market, open_source, paths, sparse  # noqa: F401

    yield lambda: open_source(path).shape


def read(path: str, pipeline: str = "zarr") -> Timed:
    """Decode the whole store once, on all cores."""
    import zarr

    if pipeline == "zarrs":
        zarr.config.set({"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"})
    array = zarr.open_array(path, mode="r")
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        blocks = list(np.ndindex(*array.cdata_shape))
        yield lambda: sum(pool.map(lambda block: array.blocks[block].size, blocks))


def own_read(path: str) -> Timed:
    """The same, as distdeim's tasks do it."""
    import zarr

    from distdeim.matrix.zarr_chunks import ZarrMatrix

    matrix = ZarrMatrix(zarr.open_array(path, mode="r"), path)
    (rows, cols), step = matrix.shape, matrix.chunks[0]
    bands = [slice(low, min(low + step, rows)) for low in range(0, rows, step)]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        yield lambda: sum(pool.map(lambda band: matrix.read(band, slice(0, cols)).size, bands))


def dask_ml_svd(path: str, k: int) -> Timed:
    import dask.array as da
    from dask_ml.decomposition import TruncatedSVD

    yield lambda: TruncatedSVD(k, "randomized", n_iter=2, random_state=0).fit(da.from_zarr(path))


def _sparse_matrix(path: str) -> Any:
    import scipy.io
    import scipy.sparse

    matrix = scipy.sparse.load_npz(path) if path.endswith(".npz") else scipy.io.mmread(path)
    return scipy.sparse.csr_array(matrix, dtype=float)


def svds(path: str, k: int) -> Timed:
    from scipy.sparse.linalg import svds

    matrix = _sparse_matrix(path)
    yield lambda: svds(matrix, k, rng=0)


def _warm_up(core: int | None = None) -> None:
    """Import what a job uses. With ``core``, hold every thread of this process to it."""
    import zarr  # noqa: F401

    from distdeim import cur  # noqa: F401

    for thread in os.listdir("/proc/self/task") if core is not None else ():
        os.sched_setaffinity(int(thread), {core})


def job(task: str, path: Any, workers: int = 0, given_as: str = "path", **options: Any) -> Timed:
    """Run ``select`` or ``cur`` on threads or on worker processes. One worker gets one core."""
    import dask.array as da

    import distdeim
    from distdeim.batch.clusters import local_cluster

    _warm_up()
    openers = {"dask": da.from_zarr, "sparse": _sparse_matrix, "path": str}
    data = problems.lazy(*path) if given_as == "generated" else openers[given_as](path)
    with ExitStack() as stack:
        if options.pop("write", False):
            options["out"] = Path(stack.enter_context(tempfile.TemporaryDirectory()), "out.zarr")
        if workers:
            client = stack.enter_context(local_cluster(workers, options.get("memory")))
            client.run(_warm_up, min(os.sched_getaffinity(0)) if workers == 1 else None)
        yield lambda: getattr(distdeim, task)(data, **options)


def _resident_bytes(field: str) -> int:
    """Read Linux's own figures. ``getrusage`` would inherit the parent's peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(field))


def main(name: str, options: dict[str, Any]) -> dict[str, Any]:
    errors = options.pop("errors", [])
    with contextmanager(globals()[name])(**options) as call:
        before, started = _resident_bytes("VmRSS"), time.perf_counter()
        result = call()
        record = {"seconds": time.perf_counter() - started, "before": before}
        record |= {"peak": _resident_bytes("VmHWM"), "info": getattr(result, "info", None)}
        record["errors"] = [result.error(norm) for norm in errors]
    for indices in ("indices", "rows"):
        if record["info"] and hasattr(result, indices):
            record["indices"] = getattr(result, indices).tolist()
    return record


if __name__ == "__main__":
    print(json.dumps(main(sys.argv[1], json.loads(sys.argv[2]))))
