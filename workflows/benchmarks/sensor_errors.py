"""How well held-out snapshots of real fields are rebuilt, by ``place`` and by its peers.

Every peer gets anomalies from the training mean, and is tuned on the folds that ``place`` uses.
"""

from __future__ import annotations

import itertools
import statistics
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import distdeim
from workflows.benchmarks import problems
from workflows.benchmarks.many_files import CURRENTS
from workflows.benchmarks.report import Ratio, Table

COUNTS = 20, 50
#: The variances of the noise that peers try, over that of an average row.
NOISES = 10.0 ** np.arange(-4, 1.1, 0.5)
Split = tuple[np.ndarray, np.ndarray]
#: Given training and new anomalies, it yields each setting and its squared error.
Trials = Callable[..., Iterator[tuple[Any, float]]]


def _matrix(path: Path, *keys: str) -> np.ndarray:
    import xarray as xr

    with xr.open_dataset(path, decode_times=False) as file:
        return np.vstack([file[key].values.reshape(len(file[key]), -1).T for key in keys])


def _currents(data: Path, folder: Path) -> np.ndarray:
    days = sorted(Path(problems.unpacked(folder, data / "globcurrent_2002.zip")).glob("*.nc"))
    whole = np.hstack([_matrix(path, *CURRENTS) for path in days]).astype(float)
    return whole[~np.isnan(whole[:, 0])]


def splits(data: Path, folder: Path) -> Iterator[tuple[str, list[Split]]]:
    """Yield each field's training and test snapshots, without land."""

    def held_out(whole: np.ndarray, test: np.ndarray) -> Split:
        sea = whole[np.abs(whole[:, 0]) < 1e19].astype(float)
        return sea[:, ~test], sea[:, test]

    runs = (data / f"TREFHT.B06.{run}.atm.1890-1999ANN.nc" for run in (57, 59, 60))
    air = np.hstack([_matrix(path, "TREFHT") for path in runs])
    yield "air temperature", [held_out(air, np.arange(330) >= 220)]
    currents = _currents(data, folder)
    yield "currents", [held_out(currents, np.arange(365) // 7 % 4 == 3)]
    sea = _matrix(data / "sst_ndjfm_anom.nc", "sst")
    yield "sea temperature", [held_out(sea, np.arange(50) // 10 == decade) for decade in range(5)]


def _anomalies(train: np.ndarray, test: np.ndarray) -> Split:
    mean = train.mean(axis=1, keepdims=True)
    return train - mean, test - mean


def _tuned(trials: Trials, train: np.ndarray, test: np.ndarray) -> float:
    """Return the relative test error of the setting that does best in cross-validation."""
    folds, errors = np.arange(train.shape[1]) * 30 // train.shape[1] % 5, defaultdict(float)
    for fold in range(5):
        for setting, error in trials(*_anomalies(train[:, folds != fold], train[:, folds == fold])):
            errors[setting] += error
    train, test = _anomalies(train, test)
    best = min(errors, key=errors.__getitem__)
    return dict(trials(train, test, only=best))[best] ** 0.5 / np.linalg.norm(test)


def _greedy(count: int, train: np.ndarray, new: np.ndarray, only: Any = None) -> Iterator[Any]:
    """The plain greedy method on all modes."""
    U, s, _ = np.linalg.svd(train, full_matrices=False)
    first = U * s / np.sqrt(train.shape[1] - 1)
    for share in NOISES if only is None else [only]:
        F, noise, rows = first.copy(), share * train.var(), []
        for _ in range(count):
            own = np.einsum("ij,ij->i", F, F) + noise
            gains = np.einsum("ij,ij->i", F @ (F.T @ F), F) / own
            gains[rows] = -1
            rows.append(best := int(gains.argmax()))
            F -= np.outer(F @ F[best], F[best]) / (own[best] + np.sqrt(own[best] * noise))
        cross = first @ first[rows].T
        field = cross @ np.linalg.solve(cross[rows] + noise * np.eye(count), new[rows])
        yield share, np.sum((field - new) ** 2)


def _pysensors(count: int, train: np.ndarray, new: np.ndarray, only: Any = None) -> Iterator[Any]:
    """Its pivoted QR, and TPGR at three noises. The estimate has a noise of its own."""
    from pysensors import SSPOR
    from pysensors.basis import SVD
    from pysensors.optimizers import QR, TPGR

    grid = itertools.product((0.5, 1, 2, 99), ("decreasing", "flat"), (None, 1e-2, 1e-1, 1))
    for times, kind, choosing in grid if only is None else [only[:3]]:
        modes = min(int(times * count), train.shape[1] - 1)
        prior = (
            kind if kind != "flat" else np.full(modes, np.sqrt(train.var() * len(train) / modes))
        )
        placer = QR() if choosing is None else TPGR(count, prior, (choosing * train.var()) ** 0.5)
        model = SSPOR(SVD(modes, random_state=0), placer, count).fit(train.T, quiet=True, seed=0)
        for share in NOISES:
            noise = (share * train.var()) ** 0.5
            field = model.predict(new[model.selected_sensors].T, prior=prior, noise=noise).T
            yield (times, kind, choosing, share), np.sum((field - new) ** 2)


def _interpolation(count: int, train: np.ndarray, test: np.ndarray) -> float:
    """``select`` with ``extra``, at the number of modes that does best on the test itself."""
    (train, test), errors = _anomalies(train, test), []
    for share in (0.4, 0.5, 2 / 3, 0.8, 1):
        k = min(round(share * count), train.shape[1] - 1)
        selection = distdeim.select(distdeim.svd(train, k).U, extra=count - k)
        errors.append(np.linalg.norm(selection.interpolate(test[selection]) - test))
    return min(errors) / np.linalg.norm(test)


def _measured(count: int, train: np.ndarray, test: np.ndarray) -> dict[str, float]:
    net = distdeim.place(train, count)
    field, std = net.predict(test[net.indices], return_std=True)
    anomalies = _anomalies(train, test)[1]
    return {
        "`place`": np.linalg.norm(field - test) / np.linalg.norm(anomalies),
        "`refine=False`": distdeim.place(train, count, refine=False).score(test),
        "Plain greedy": _tuned(partial(_greedy, count), train, test),
        "PySensors": _tuned(partial(_pysensors, count), train, test),
        "`interpolate`": _interpolation(count, train, test),
        "`curve`": net.curve.held_out[count],
        "Covered": np.mean(np.abs(field - test) <= 1.96 * std),
    }


def errors(data: Path, folder: Path) -> Iterator[Table]:
    table, lines = Table("The relative error on held-out snapshots", ["Field", "Sensors"]), []
    for (name, pairs), count in itertools.product(list(splits(data, folder)), COUNTS):
        with warnings.catch_warnings(action="ignore"):
            found = [_measured(count, *pair) for pair in pairs]
        lines.append({key: statistics.fmean(each[key] for each in found) for key in found[0]})
        table.add([name, str(count)], {key: f"{value:.3f}" for key, value in lines[-1].items()})
    yield table
    means = Table("The error of `place` over a peer's, on average", ["Peer", "Target"])
    for peer, target in (("`interpolate`", 0.85), ("PySensors", 0.92), ("Plain greedy", 1)):
        ratio = statistics.fmean(line["`place`"] / line[peer] for line in lines)
        means.put([peer, str(target)], "Ratio", Ratio(ratio, 1, target, ""))
    yield means
    yield future(_currents(data, folder))


def future(currents: np.ndarray) -> Table:
    table = Table("50 sensors from 300 days of currents, on the last 65", ["`stretches`"])
    train, test = np.split(currents, [300], axis=1)
    for stretches in (30, 5):
        with warnings.catch_warnings(action="ignore"):
            net = distdeim.place(train, 50, stretches=stretches)
            field, std = net.predict(test[net.indices], return_std=True)
        covered = np.mean(np.abs(field - test) <= 1.96 * std)
        found = {"Error": net.score(test), "`curve`": net.curve.held_out[50], "Covered": covered}
        table.add([str(stretches)], {key: f"{value:.2f}" for key, value in found.items()})
    return table
