"""Sensor placement as a textbook has it, on the whole covariance, and fields to try it on."""

import numpy as np
import xarray as xr

from tests.matrices import gaussian


def snapshots(rows=300, cols=60, seed=0, dtype=np.float64, noise=0.05):
    """Smooth waves of falling size about a mean, stronger at one end, with some noise."""
    rng = np.random.default_rng(seed)
    x, k = np.sort(rng.random(rows))[:, None], np.arange(1, 41)
    waves = (1 + x) * np.cos(np.pi * k * x + rng.uniform(0, 7, 40)) / k
    wide = np.result_type(dtype, np.float64)
    values = waves @ gaussian(40, cols, seed + 1, wide) + noise * gaussian(
        rows, cols, seed + 2, wide
    )
    return (values + 10 + 3 * x).astype(dtype)


def globe(times=50, seed=0):
    """A field on 12 × 24 cells, with a continent."""
    values = snapshots(288, times, seed).T.reshape(times, 12, 24).copy()
    values[:, 4:7, 3:8] = np.nan
    coords = {
        "time": np.datetime64("2001-01-01", "ns") + np.arange(times) * np.timedelta64(1, "D"),
        "lat": np.linspace(-82.5, 82.5, 12),
        "lon": np.arange(24) * 15.0 - 180,
    }
    return xr.DataArray(values, coords, name="sst", attrs={"units": "K"})


def flat(field):
    return field.values.reshape(len(field), -1).T


def kilometres(lat, lon):
    """The haversine formula, between all pairs."""
    lat, lon = np.radians(np.ravel(lat)), np.radians(np.ravel(lon))
    across = np.cos(lat)[:, None] * np.cos(lat) * np.sin((lon[:, None] - lon) / 2) ** 2
    return (
        2 * 6371 * np.arcsin(np.sqrt((np.sin((lat[:, None] - lat) / 2) ** 2 + across).clip(0, 1)))
    )


class Dense:
    """``weights`` is a vector or a mass matrix. Rows of NaN are left out."""

    def __init__(self, X, modes, noise, weights=None, scale=None, power=1, taper=0):
        self.land, self.noise = np.isnan(X).all(axis=1), noise
        X = np.nan_to_num(X.astype(np.result_type(X, float)))
        self.mean = X.mean(axis=1, keepdims=True)
        self.scale = np.ones((len(X), 1)) if scale is None else np.nan_to_num(scale, nan=1)[:, None]
        anomalies = (X - self.mean) / self.scale
        weights = np.ones(len(X)) if weights is None else weights
        self.W = np.diag(weights) if weights.ndim == 1 else weights
        values, V = np.linalg.eigh(anomalies.conj().T @ self.W @ anomalies)
        values, V = values[::-1][:modes], V[:, ::-1][:, :modes]
        shrunk = values**power * values.sum() / (values**power).sum()
        F = anomalies @ V * np.sqrt(shrunk / values / (X.shape[1] - 1))
        self.C = F @ F.conj().T
        sizes = np.where(self.land, 1, self.C.diagonal().real)
        self.tapered = self.C * (1 - taper + taper * abs(self.C) ** 2 / np.outer(sizes, sizes))
        self.total = np.vdot(anomalies, self.W @ anomalies).real / (X.shape[1] - 1)

    def _after(self, C, rows):
        return C - C[:, rows] @ np.linalg.solve(self._readings(C, rows), C[rows])

    def _readings(self, C, rows):
        return C[np.ix_(rows, rows)] + self.noise * np.eye(len(rows))

    def left(self, rows):
        """The total posterior variance."""
        return np.sum(self.W * self._after(self.C, list(rows)).T).real

    def greedy(
        self, count, include=(), exclude=(), cost=None, budget=np.inf, group=None, fits=None
    ):
        """``fits(rows, new)`` says whether the rows ``new`` may join those read so far."""
        group = np.arange(len(self.C)) if group is None else np.ravel(group)
        cost = np.ones(len(self.C)) if cost is None else np.ravel(cost)
        sites = {}
        for row in np.flatnonzero(~self.land):
            sites.setdefault(group[row], []).append(row)
        C, rows, spent = self.C, [], 0
        for number in range(count):
            if number < len(include):
                best = sites[group[include[number]]]
            else:
                reach = C.conj().T @ self.W @ C
                free = [
                    new
                    for new in sites.values()
                    if not {*new} & {*rows, *exclude}
                    and spent + cost[new].max() <= budget
                    and (fits is None or fits(rows, new))
                ]
                if not free:
                    break
                solved = (np.linalg.solve(self._readings(C, x), reach[np.ix_(x, x)]) for x in free)
                gains = np.array([np.trace(each).real for each in solved])
                gains /= [cost[new].max() for new in free]
                best = free[np.argmax(gains >= (1 - 1e-9) * gains.max())]
            C, rows, spent = self._after(C, best), rows + best, spent + cost[best].max()
        return rows

    def predict(self, rows, readings):
        C, rows = self.tapered, list(rows)
        scaled = (readings - self.mean[rows]) / self.scale[rows]
        field = self.mean + self.scale * (
            C[:, rows] @ np.linalg.solve(self._readings(C, rows), scaled)
        )
        return np.where(self.land[:, None], np.nan, field)
