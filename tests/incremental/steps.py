"""Fields that are stored by time step, and what their SVD must satisfy by LAPACK."""

import numpy as np
import pandas as pd
import xarray as xr

from tests import fields
from tests.matrices import stored
from tests.preprocessing.plain import Plain

GRID = (12, 20)
LAT, LON = np.linspace(-66, 66, GRID[0]), 18.0 * np.arange(GRID[1])


def weather(steps, grid=GRID, dtype=np.float64, seed=0):
    """A smooth field with a mean near 280 and a trend, with a row for each cell."""
    rng = np.random.default_rng(seed)
    values = fields.smooth(rng, grid, steps)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * fields.smooth(rng, grid, steps)
    trend = np.outer(rng.standard_normal(len(values)), np.linspace(0, 1, steps))
    return (280 + 10 * rng.random((len(values), 1)) + values + trend).astype(dtype)


def by_step(path, values, steps=1):
    """Write a Zarr array whose chunks are whole columns."""
    return stored(path, values, (len(values), steps))


def labelled(values, first=0):
    times = pd.date_range("2001-01-01", periods=first + values.shape[1])[first:]
    coords = {"time": times, "lat": LAT, "lon": LON}
    return xr.DataArray(values.T.reshape(-1, *GRID), coords, name="T")


def write_files(folder, values, steps, first=0):
    """Write NetCDF-4 files of so many steps, from the step ``first`` on. Return their pattern."""
    folder.mkdir(exist_ok=True)
    encoding = {"T": {"zlib": True, "shuffle": True, "chunksizes": (1, *GRID)}}
    for low in range(0, values.shape[1], steps):
        part = labelled(values[:, low : low + steps], first + low)
        part.to_netcdf(folder / f"{first + low:04}.nc", engine="h5netcdf", encoding=encoding)
    return str(folder / "*.nc")


def product(found):
    """Return U Σ Vᴴ, with zeros where rows or columns are masked."""
    U, V = (np.nan_to_num(np.asarray(each)) for each in (found.U, found.V))
    return (U * found.s.astype(float)) @ V.conj().T


def assert_is_nearly_best(found, A, **transforms):
    """The error is within 1.002 of the optimum, and each singular value within 1 %."""
    plain, k = Plain(A, **transforms), len(found.s)
    np.testing.assert_allclose(found.s, plain.s[:k], rtol=0.01)
    assert plain.error(product(found)) <= 1.002 * plain.error(plain.best(k)) + 1e-6
    explained = (found.s.astype(float) / np.linalg.norm(plain.B)) ** 2
    np.testing.assert_allclose(found.explained_variance_ratio, explained, rtol=1e-4)
    if transforms.get("center"):
        mean = np.nan_to_num(np.asarray(found.mean))
        np.testing.assert_allclose(mean, plain.mean.ravel(), rtol=1e-6, atol=1e-12)


def assert_same_svd(found, expected, tolerance=1e-9):
    np.testing.assert_allclose(found.s, expected.s, rtol=tolerance)
    np.testing.assert_allclose(product(found), product(expected), atol=tolerance * expected.s[0])
