"""The seeded matrices of the benchmarks. Stored ones are written once and then reused."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np


def _cached(path: Path, write: Callable[[Path], object]) -> str:
    if not path.exists():
        unfinished = path.with_name(f"unfinished-{path.name}")
        shutil.rmtree(unfinished, ignore_errors=True)
        write(unfinished)
        unfinished.rename(path)
    return str(path)


def unpacked(folder: Path, archive: Path) -> str:
    return _cached(folder / archive.stem, partial(shutil.unpack_archive, archive))


def snapshots(folder: Path, count: int) -> str:
    """Return a folder of NetCDF files, each with one hour of a 16 × 16 field."""

    def write(path: Path) -> None:
        from scipy.io import netcdf_file

        path.mkdir()
        rng = np.random.default_rng(0)
        modes = rng.standard_normal((16, 16, 30)) / np.arange(1, 31)
        for hour in range(count):
            with netcdf_file(path / f"step{hour}.nc", "w") as file:
                for name, values in {"time": [hour], "lat": range(16), "lon": range(16)}.items():
                    file.createDimension(name, len(values))
                    file.createVariable(name, "f8", [name])[:] = values
                file.variables["time"].units = "hours since 2000-01-01"
                field = file.createVariable("u", "f4", ["time", "lat", "lon"])
                field[0] = modes @ rng.standard_normal(30)

    return _cached(folder / f"snapshots-{count}", write)


def basis(folder: Path, kind: str, rows: int, cols: int) -> str:
    """Return an orthonormal basis as a ``.npy`` file: "random", or "smooth" waves on a plane."""

    def write(path: Path) -> None:
        rng = np.random.default_rng(0)
        if kind == "random":
            values = rng.standard_normal((rows, cols))
        else:
            side = int(np.ceil(np.sqrt(rows)))
            x, y = (np.sort(rng.random(side)) for _ in range(2))
            modes = sorted(np.ndindex(cols, cols), key=lambda ij: np.hypot(*ij))[:cols]
            i, j = np.pi * (np.array(modes).T + 0.3)
            along, across = np.divmod(np.arange(rows), side)
            values = np.cos(np.outer(x, i))[along] * np.cos(np.outer(y, j))[across]
        for _ in range(2):
            values = values @ np.linalg.inv(np.linalg.cholesky(values.T @ values, upper=True))
        np.save(path, values)

    return _cached(folder / f"{kind}-{rows}x{cols}.npy", write)


def dense(folder: Path, rows: int, cols: int, dtype: str) -> str:
    """Return a matrix of full rank, with singular values near 1/j, as a ``.npy`` file."""

    def write(path: Path) -> None:
        rng = np.random.default_rng(0)
        left = rng.standard_normal((rows, cols)) / (rows**0.5 * np.arange(1, cols + 1))
        np.save(path, (left @ np.linalg.qr(rng.standard_normal((cols, cols)))[0]).astype(dtype))

    return _cached(folder / f"dense-{rows}x{cols}-{dtype}.npy", write)


def table(folder: Path, decimals: int | None, labelled: bool) -> str:
    """Return a CSV file as pandas writes it, with a header."""
    import pandas as pd

    def write(path: Path) -> None:
        values = np.random.default_rng(0).standard_normal((100_000, 50))
        frame = pd.DataFrame(values if decimals is None else values.round(decimals))
        frame.add_prefix("c").rename("site {}".format).to_csv(path, index=labelled)

    return _cached(folder / f"table-{decimals}-{labelled}.csv", write)


def market(folder: Path, shuffled: bool) -> str:
    """Return a Matrix Market file as SciPy writes it, with its entries by rows or in no order."""
    import scipy.io
    import scipy.sparse

    def write(path: Path) -> None:
        matrix = scipy.sparse.random_array((200_000, 50_000), density=2e-4, rng=0)
        scipy.io.mmwrite(path, matrix if shuffled else matrix.tocsr())

    return _cached(folder / f"market-{shuffled}.mtx", write)


def _noise(shape: tuple[int, int], place: Any) -> np.ndarray:
    return np.random.default_rng([1, *place]).standard_normal(shape)


def _data_block(block_info: Any = None) -> np.ndarray:
    """A block of a matrix with 100 singular values that fall like 1/j, above noise."""
    (row, col), (rows, cols) = (
        block_info[None][name] for name in ("chunk-location", "chunk-shape")
    )
    left = np.random.default_rng([2, row]).standard_normal((rows, 100)) / np.arange(1, 101)
    block = left @ np.random.default_rng([3, col]).standard_normal((100, cols))
    block += 0.02 * (np.random.default_rng([4, row, col]).random((rows, cols)) - 0.5)
    return block


def _basis_block(scale: float, block_info: Any = None) -> np.ndarray:
    return scale * _noise(block_info[None]["chunk-shape"], block_info[None]["chunk-location"])


def lazy(kind: str, shape: tuple[int, int], chunks: tuple[int, int]) -> Any:
    """Return "data", or a "basis" that is orthonormal to within 1/√m, as a Dask array."""
    import dask.array as da

    make = _data_block if kind == "data" else partial(_basis_block, shape[0] ** -0.5)
    sizes = da.core.normalize_chunks(chunks, shape)
    return da.map_blocks(make, chunks=sizes, dtype=float, meta=np.empty((0, 0)))


def store(
    folder: Path, kind: str, shape: tuple[int, int], chunks: tuple[int, int], dtype: str = "float64"
) -> str:
    """Return that matrix as a Zarr array with the default compression."""

    def write(path: Path) -> None:
        import zarr
        from threadpoolctl import threadpool_limits

        target = zarr.create_array(path, shape=shape, chunks=chunks, dtype=dtype)
        with threadpool_limits(1):
            lazy(kind, shape, chunks).astype(dtype).store(target, lock=False)

    name = "{}-{}x{}-in-{}x{}".format(kind, *shape, *chunks)
    return _cached(folder / f"{name}-{dtype}.zarr".replace("-float64", ""), write)


def sites_at_sea(folder: Path, kind: str) -> tuple[str, str, str]:
    """Return a store of 36 fields on 10 million cells, a table of 10,000 sites, and their rows.

    The cells are a regular grid, a curvilinear grid, or the latter's points in random order. A
    fifth of them is land, and a tenth of the sites is nearest to a cell on land. The sites' rows
    come from one k-d tree of all cells at sea.
    """

    def write(path: Path) -> None:
        import pandas as pd
        import xarray as xr
        from scipy.spatial import KDTree

        rng, (j, i) = np.random.default_rng(0), np.ogrid[:2500, :4000]
        north, east = -75 + 0.06 * j, 0.09 * i
        if kind != "regular":
            north, east = north + 3 * np.sin(np.radians(east)), east + 0.004 * j
        lat, lon = (np.broadcast_to(each, (2500, 4000)).ravel() for each in (north, east))
        land = np.sin(lat / 4) * np.sin(lon / 7) > 0.45
        grid = land.reshape(2500, 4000)
        shore = np.flatnonzero(grid & ~np.roll(grid, 1, axis=1))
        near = np.append(rng.choice(np.flatnonzero(~land), 9000), rng.choice(shore, 1000, False))
        sites = pd.DataFrame({"lat": lat[near], "lon": lon[near]}) + rng.uniform(
            -0.02, 0.02, (10_000, 2)
        )
        if kind == "scattered":
            order = rng.permutation(len(lat))
            lat, lon, land = lat[order], lon[order], land[order]

        def points(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
            y, x = np.radians(lat), np.radians(lon)
            return np.column_stack([np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)])

        sea = np.flatnonzero(~land)
        rows = sea[KDTree(points(lat[sea], lon[sea])).query(points(sites.lat, sites.lon))[1]]
        waves = [np.cos(n * lat / 20 + (n % 5) * lon / 57.3 + n) / n for n in range(1, 21)]
        values = rng.standard_normal((36, 20), np.float32) @ np.array(waves, np.float32)
        values += 290 + 0.05 * rng.standard_normal(values.shape, np.float32)
        values[:, land] = np.nan
        dims, shape, chunks = ("y", "x"), (2500, 4000), (36, 25, 4000)
        coords = {"lat": ("y", north.ravel()), "lon": ("x", east.ravel())}
        if kind == "scattered":
            dims, shape, chunks = ("node",), (len(lat),), (36, 100_000)
        if kind != "regular":
            coords = {"lat": (dims, lat.reshape(shape)), "lon": (dims, lon.reshape(shape))}
        field = xr.Dataset({"sst": (("time", *dims), values.reshape(36, *shape))}, coords)
        path.mkdir()
        field.to_zarr(path / "sst.zarr", encoding={"sst": {"chunks": chunks}}, consolidated=False)
        sites.rename_axis("name").rename("S{}".format).to_csv(path / "sites.csv")
        np.save(path / "rows.npy", rows)

    written = _cached(folder / f"sites-at-sea-{kind}", write)
    return f"{written}/sst.zarr", f"{written}/sites.csv", f"{written}/rows.npy"


def _field_steps(steps: int, side: int) -> Iterator[np.ndarray]:
    """Yield 50 steps at a time of a field near 280: 200 modes that fall like 1/j, above noise."""
    x = np.linspace(0, np.pi, side, dtype=np.float32)
    waves = sorted(np.ndindex(20, 20), key=lambda ij: np.hypot(*ij))[:200]
    patterns = [np.outer(np.cos((i + 1) * x), np.cos((j + 1) * x)).ravel() for i, j in waves]
    patterns, mean = np.array(patterns), np.repeat(270 + 15 * np.sin(x), side)
    for low in range(0, steps, 50):
        rng, count = np.random.default_rng([5, low]), min(50, steps - low)
        weights = 10 * rng.standard_normal((count, 200)) / np.arange(1, 201)
        noise = rng.random((count, side * side), np.float32) - np.float32(0.5)
        block = weights.astype(np.float32) @ patterns + np.float32(0.3) * noise + mean
        yield block.reshape(count, side, side)


def field_store(folder: Path, steps: int, side: int) -> str:
    """Return that field as a Zarr array with a chunk for each step, and the default compression."""

    def write(path: Path) -> None:
        import zarr

        shape, names = (steps, side, side), ("time", "y", "x")
        target = zarr.create_array(
            path, shape=shape, chunks=(1, side, side), dtype="float32", dimension_names=names
        )
        for number, block in enumerate(_field_steps(steps, side)):
            target[50 * number : 50 * number + len(block)] = block

    return _cached(folder / f"field-{steps}x{side}x{side}.zarr", write)


def field_files(folder: Path, steps: int, side: int) -> str:
    """Return the same field as a folder of NetCDF-4 files of 50 steps, shuffled and deflated."""

    def write(path: Path) -> None:
        import netCDF4

        path.mkdir()
        for number, block in enumerate(_field_steps(steps, side)):
            with netCDF4.Dataset(path / f"part{number:03}.nc", "w") as file:
                times = 50 * number + np.arange(len(block))
                for name, values in {"time": times, "y": range(side), "x": range(side)}.items():
                    file.createDimension(name, len(values))
                    file.createVariable(name, "f8", [name])[:] = values
                file["time"].units = "hours since 2000-01-01"
                storage = {"compression": "zlib", "complevel": 1, "chunksizes": (1, side, side)}
                file.createVariable("T", "f4", ["time", "y", "x"], **storage)[:] = block

    return _cached(folder / f"field-{steps}x{side}x{side}", write)


def _element_terms(side: int, height: int) -> Iterator[np.ndarray]:
    """Yield the terms of ``height`` cells at a time, for a square of cells of uneven size.

    The 1000 integrands are 10 sine modes times 100 circular fronts of varying centre and radius.
    """
    rng = np.random.default_rng(0)
    (across, up), radii = rng.random((2, 100)), rng.uniform(0.2, 0.5, 100)
    p, q = np.pi * (np.array(sorted(np.ndindex(4, 4), key=lambda ij: np.hypot(*ij))[:10]).T + 1)
    for low in range(0, side**2, height):
        cells = np.arange(low, min(low + height, side**2))
        x, y = ((each[:, None] + 0.5) / side for each in np.divmod(cells, side))
        modes = np.sin(p * x) * np.sin(q * y) * rng.uniform(0.5, 1.5, x.shape) / side**2
        fronts = np.tanh((np.hypot(x - across, y - up) - radii) / 0.05)
        yield (modes[:, :, None] * fronts[:, None, :]).reshape(len(cells), -1)


def element_terms(folder: Path, side: int) -> str:
    """Return those terms as a ``.npy`` file."""

    def write(path: Path) -> None:
        np.save(path, np.concatenate(list(_element_terms(side, 4000))))

    return _cached(folder / f"terms-{side}x{side}.npy", write)


def element_terms_store(folder: Path, side: int) -> str:
    """Return those terms as a Zarr array with the default compression."""

    def write(path: Path) -> None:
        import zarr

        target = zarr.create_array(path, shape=(side**2, 1000), chunks=(4000, 1000), dtype=float)
        for number, block in enumerate(_element_terms(side, 4000)):
            target[4000 * number : 4000 * number + len(block)] = block

    return _cached(folder / f"terms-{side}x{side}.zarr", write)


def sparse(folder: Path, rows: int, cols: int, entries: int) -> str:
    """Return a sparse matrix with uneven columns as a ``.npz`` file."""

    def write(path: Path) -> None:
        import scipy.sparse

        rng = np.random.default_rng(0)
        matrix = scipy.sparse.random_array((rows, cols), density=entries / rows / cols, rng=rng)
        matrix.data *= (1 + matrix.col) ** -0.5
        scipy.sparse.save_npz(path, matrix.tocsr(), compressed=False)

    return _cached(folder / f"sparse-{rows}x{cols}.npz", write)
