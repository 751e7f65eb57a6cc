"""What is timed. Each contender imports and loads what it needs, and yields the call to time.

``python -m workflows.benchmarks.contenders NAME OPTIONS`` runs one, once, and prints JSON.
"""

from __future__ import annotations

import importlib
import json
import mmap
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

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


def place_in_memory(path: str, **options: Any) -> Timed:
    from distdeim import place

    snapshots = np.load(path)
    yield lambda: place(snapshots, **options)


def pysensors_tpgr(path: str, count: int, modes: int, noise: float) -> Timed:
    """It is given centred samples, and its noise is a standard deviation."""
    from pysensors import SSPOR
    from pysensors.basis import SVD
    from pysensors.optimizers import TPGR

    samples = np.ascontiguousarray(np.load(path).T)
    samples -= samples.mean(axis=0)
    model = SSPOR(SVD(modes, random_state=0), TPGR(count, noise=noise**0.5), count)
    yield lambda: model.fit(samples, quiet=True)


class Factors(NamedTuple):
    """A peer's CUR of A."""

    A: np.ndarray
    C: np.ndarray
    M: np.ndarray
    R: np.ndarray

    def error(self, norm: str) -> float:
        """Return the relative Frobenius error, computed in double precision."""
        right, squares = self.M.astype(float) @ self.R, np.zeros(2)
        for low in range(0, len(self.A), 1000):
            rows = self.A[low : low + 1000].astype(float)
            squares += np.sum((rows - self.C[low : low + 1000] @ right) ** 2), np.sum(rows**2)
        return float(np.sqrt(squares[0] / squares[1]))


def librla_cur(path: str, k: int) -> Timed:
    """Columns from ``id_sketch``, rows from a pivoted QR of Cᵀ, and M = C⁺ A R⁺."""
    from librla import id_sketch
    from scipy.linalg import qr, solve_triangular

    A = np.load(path)

    def factor() -> Factors:
        C = A.take(id_sketch(A, k, rng=np.random.default_rng(0))[1][:k], axis=1)
        R = A[qr(C.T, mode="r", pivoting=True, check_finite=False)[1][:k]]
        Q, triangle = qr(C, mode="economic", check_finite=False)
        M = solve_triangular(triangle, (Q.T @ A) @ np.linalg.pinv(R), check_finite=False)
        return Factors(A, C, M, R)

    yield factor


def numpy_svd(path: str, k: int) -> Timed:
    A = np.load(path)

    def factor() -> Factors:
        U, values, Vh = np.linalg.svd(A, full_matrices=False)
        return Factors(A, U[:, :k], np.diag(values[:k]), Vh[:k])

    yield factor


def cur_in_memory(path: str, k: int) -> Timed:
    from distdeim import cur

    A = np.load(path)
    yield lambda: cur(A, k)


def pandas_csv(path: str, **options: Any) -> Timed:
    import pandas as pd

    yield lambda: pd.read_csv(path, **options).shape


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

    from distdeim.io import open_source, paths  # noqa: F401
    from distdeim.io.formats import delimited, matrix_market  # noqa: F401

    yield lambda: open_source(path).shape


def floor(path: str, width: int = 0) -> Timed:
    """Decode a store of row chunks on all cores, with bare Zstd into a buffer for each thread.

    With ``width``, it is a plain pass: also Y = A Ω and Aᵀ Y, in single precision.
    """
    import zarr
    from numcodecs import Zstd
    from threadpoolctl import threadpool_limits

    array, own = zarr.open_array(path, mode="r"), threading.local()
    cols = array.shape[1]
    sketch = np.random.default_rng(0).standard_normal((cols, width), np.float32)
    height = max(1, 2**19 // cols)  # Both products find such a slab in the cache.

    def visit(number: int) -> np.ndarray:
        if not hasattr(own, "chunk"):
            own.chunk = np.empty(array.chunks, array.dtype)
        with (
            open(Path(path, "c", str(number), "0"), "rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as encoded,
        ):
            Zstd().decode(encoded, own.chunk)
        image = np.zeros_like(sketch)
        for low in range(0, len(own.chunk) if width else 0, height):
            slab = own.chunk[low : low + height].astype(np.float32, copy=False)
            image += slab.T @ (slab @ sketch)
        return image

    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool, threadpool_limits(1):
        yield lambda: sum(pool.map(visit, range(array.cdata_shape[0])))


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


def _sent_to_workers(dask_worker: Any) -> int:
    """Return the bytes on the wire. Dask's own total guesses at sizes, and includes the client."""
    log = dask_worker.transfer_outgoing_log
    if len(log) == log.maxlen:
        raise SystemExit("A worker has made more transfers than it records.")
    return sum(transfer["compressed"] for transfer in log if transfer["who"])


def job(task: str, path: Any, workers: int = 0, given_as: str = "path", **options: Any) -> Timed:
    """Run a public function on threads or on worker processes. One worker gets one core."""
    import dask.array as da

    import distdeim
    from distdeim.cli.clusters import local_cluster

    _warm_up()
    if options.get("svd") == "dask-ml":
        import dask_ml.decomposition  # noqa: F401
    openers = {"dask": da.from_zarr, "sparse": _sparse_matrix, "path": str}
    data = problems.lazy(*path) if given_as == "generated" else openers[given_as](path)
    with ExitStack() as stack:
        if options.pop("write", False):
            options["out"] = Path(stack.enter_context(tempfile.TemporaryDirectory()), "out.zarr")
        if workers:
            client = stack.enter_context(local_cluster(workers, options.get("memory")))
            client.run(_warm_up, min(os.sched_getaffinity(0)) if workers == 1 else None)
        results: list[Any] = []
        yield lambda: results.append(getattr(distdeim, task)(data, **options)) or results[0]
        if workers:
            results[0].info["bytes_between_workers"] = sum(client.run(_sent_to_workers).values())


def command(arguments: list[str], open_files: int | None = None) -> Timed:
    """Run the command, imports included, and perhaps under a limit of open files."""
    import resource

    def run() -> None:
        from distdeim.cli import main

        main(arguments, standalone_mode=False)

    if open_files:
        resource.setrlimit(resource.RLIMIT_NOFILE, (open_files, open_files))
    yield run


def xeofs_modes(path: str, keys: list[str], k: int, out: str, load: bool) -> Timed:
    """Store area-weighted modes of several variables, imports included."""

    def run() -> None:
        import xarray as xr
        import xeofs

        data = xr.open_mfdataset(f"{path}/*.nc")[keys]
        model = xeofs.single.EOF(k, use_coslat=True, random_state=0)
        model.fit(data.load() if load else data, "time")
        found = model.components().assign(scores=model.scores(), s=model.singular_values())
        found.drop_attrs().to_netcdf(out)

    yield run


def _resident_bytes(field: str) -> int:
    """Read Linux's own figures. ``getrusage`` would inherit the parent's peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(field))


def main(name: str, options: dict[str, Any]) -> dict[str, Any]:
    errors = options.pop("errors", [])
    module, _, name = name.rpartition(".")
    home = vars(importlib.import_module(f"workflows.benchmarks.{module}")) if module else globals()
    with contextmanager(home[name])(**options) as call:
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
