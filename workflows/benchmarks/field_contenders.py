"""The contenders on a field that is stored by time step, as one Zarr array or as NetCDF files."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Timed = Iterator[Callable[[], Any]]
#: The steps that a plain pass or a peer takes at a time.
STEPS = 100
DIMS = ("time", "y", "x")


def _as_xarray(path: str) -> Any:
    """Open the field as users do, in Dask blocks that suit the peers better than single steps."""
    import dask.array as da
    import xarray as xr

    if path.endswith(".zarr"):
        values = da.from_zarr(path, chunks=(STEPS, -1, -1))
        return xr.DataArray(values, list(zip(DIMS, map(np.arange, values.shape), strict=True)))
    return xr.open_mfdataset(f"{path}/*.nc", chunks={"time": STEPS})["T"]


def _batches(path: str) -> Iterator[np.ndarray]:
    """Yield some steps at a time, each as a row."""
    field = _as_xarray(path)
    for low in range(0, len(field), STEPS):
        values = field[low : low + STEPS].values
        yield values.reshape(len(values), -1)


def _mean(path: str) -> np.ndarray:
    return _as_xarray(path).mean("time", dtype=float).values.ravel()


def exact_values(path: str) -> np.ndarray:
    """Return all singular values of the centred field, from its Gram matrix in double precision."""
    cached = Path(f"{path.removesuffix('.zarr')}-values.npy")
    if not cached.exists():
        field, gram = np.concatenate(list(_batches(path))), 0
        for low in range(0, field.shape[1], 10_000):
            block = field[:, low : low + 10_000].astype(float)
            block -= block.mean(axis=0)
            gram += block @ block.T
        np.save(cached, np.sqrt(np.linalg.eigvalsh(gram)[::-1].clip(0)))
    return np.load(cached)


class Modes(NamedTuple):
    """A contender's modes, as columns, and its singular values."""

    path: str
    U: Any
    s: Any
    info: dict[str, Any] | None = None

    def error(self, kind: str) -> float:
        """Return the worst error of the "values", or the "projection" error over the optimum."""
        exact, k = exact_values(self.path), len(self.s)
        if kind == "values":
            return float(np.abs(np.asarray(self.s) / exact[:k] - 1).max())
        basis, mean = np.linalg.qr(np.asarray(self.U, float)).Q, _mean(self.path)
        captured = sum(np.square((batch - mean) @ basis).sum() for batch in _batches(self.path))
        return float(np.sqrt((np.square(exact).sum() - captured) / np.square(exact[k:]).sum()))


def _zstd_steps(path: str) -> tuple[int, int, Callable[[int, np.ndarray], None]]:
    import zarr
    from numcodecs import Zstd

    def decode(step: int, out: np.ndarray) -> None:
        Zstd().decode(Path(path, "c", str(step), "0", "0").read_bytes(), out)

    array = zarr.open_array(path, mode="r")
    return array.shape[0], array.shape[1] * array.shape[2], decode


def _deflated_steps(path: str) -> tuple[int, int, Callable[[int, np.ndarray], None]]:
    """The chunks are located beforehand, so the pass itself does not call HDF5."""
    import deflate
    import h5py

    chunks = []
    for name in sorted(Path(path).glob("*.nc")):
        with h5py.File(name) as file:
            variable = file["T"]
            size = variable[0].size
            found = map(variable.id.get_chunk_info, range(len(variable)))
            chunks += [(name, chunk.byte_offset, chunk.size) for chunk in found]

    def decode(step: int, out: np.ndarray) -> None:
        name, offset, length = chunks[step]
        encoded = np.fromfile(name, np.uint8, length, offset=offset)
        planes = np.frombuffer(deflate.zlib_decompress(encoded, out.nbytes), np.uint8)
        for byte, plane in enumerate(planes.reshape(4, -1)):
            out.view(np.uint8)[byte::4] = plane

    return len(chunks), size, decode


def plain_pass(path: str, width: int) -> Timed:
    """Decode on all cores, and form P = Aᵀ Ω and A P in single precision."""
    from threadpoolctl import threadpool_limits

    steps, size, decode = (_zstd_steps if path.endswith(".zarr") else _deflated_steps)(path)
    sketch = np.random.default_rng(0).standard_normal((size, width), np.float32)
    own, height = threading.local(), 2048  # A block of so many rows is summed in the cache.

    def visit(first: int) -> None:
        if not hasattr(own, "batch"):
            own.batch, own.sums = np.empty((STEPS, size), np.float32), np.zeros_like(sketch)
        batch = own.batch[: steps - first]
        for step, out in enumerate(batch, first):
            decode(step, out)
        product = batch @ sketch
        for low in range(0, size, height):
            own.sums[low : low + height] += batch[:, low : low + height].T @ product

    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool, threadpool_limits(1):
        yield lambda: list(pool.map(visit, range(0, steps, STEPS)))


def distdeim_svd(path: str, **options: Any) -> Timed:
    from workflows.benchmarks.contenders import job

    for call in job("svd", path, **options):
        yield lambda: Modes(path, (found := call()).U, found.s, found.info)  # noqa: B023


def dask_svd(path: str, k: int) -> Timed:
    """It takes as many power steps as distdeim's randomized solvers, and orthonormalises them."""
    import dask
    import dask.array as da

    def run() -> Modes:
        field = _as_xarray(path).data
        A = field.reshape(len(field), -1) - _mean(path).astype(field.dtype)
        options = {"iterator": "QR", "n_power_iter": 2, "seed": 0, "compute": True}
        _, s, Vh = da.linalg.svd_compressed(A, k, **options)
        s, Vh = dask.compute(s, Vh)
        return Modes(path, Vh.T, s)

    import xarray  # noqa: F401

    yield run


def xeofs_svd(path: str, k: int) -> Timed:
    """The field is loaded first, which is several times faster than xeofs on Dask arrays."""
    import xeofs

    def run() -> Modes:
        model = xeofs.single.EOF(k, random_state=0).fit(_as_xarray(path).load(), "time")
        U = model.components().transpose("y", "x", "mode").values.reshape(-1, k)
        return Modes(path, U, model.singular_values().values)

    yield run


def incremental_pca(path: str, k: int) -> Timed:
    import xarray  # noqa: F401
    from sklearn.decomposition import IncrementalPCA

    def run() -> Modes:
        model = IncrementalPCA(k)
        for batch in _batches(path):
            model.partial_fit(batch)
        return Modes(path, model.components_.T, model.singular_values_)

    yield run


def pymor_hapod(path: str, k: int) -> Timed:
    """It takes a tolerance, so it is given that of the best rank k. Centring takes it a pass."""
    from pymor.algorithms.hapod import inc_hapod
    from pymor.core.logger import set_log_levels
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "ERROR"})
    exact = exact_values(path)
    tolerance = np.sqrt(np.square(exact[k:]).sum() / len(exact))

    def run() -> Modes:
        mean = _mean(path)
        batches = (NumpyVectorSpace.from_numpy((batch - mean).T) for batch in _batches(path))
        steps = -(-len(exact) // STEPS)
        modes, values, _ = inc_hapod(steps, batches, tolerance, omega=0.9)
        return Modes(path, modes[:k].to_numpy(), values[:k])

    import xarray  # noqa: F401

    yield run
