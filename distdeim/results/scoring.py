"""The error of a network's estimate on new snapshots, in one pass over them."""

from __future__ import annotations

from typing import Any

import numpy as np

from distdeim.arrays import Array, Indices, Slab, is_dask
from distdeim.errors import InputError, one_at_a_time
from distdeim.job import Job
from distdeim.matrix.layout import Demand, in_memory
from distdeim.matrix.opening import load_if_cheap
from distdeim.matrix.source import changed_meanwhile
from distdeim.matrix.tasks import fieldwise, hypot
from distdeim.readers.snapshots import Snapshots
from distdeim.results.grids import blanked, block_bytes
from distdeim.results.origin import Origin
from distdeim.results.streaming import cut_alike, in_order, open_either_way
from distdeim.sensors.estimate import Estimator
from distdeim.slabs import NonFiniteError, dense, frobenius
from distdeim.transforms import Fitted


def relative_error(
    new: Any,
    key: Any,
    indices: Indices,
    estimator: Estimator,
    covariances: Any,
    fitted: Fitted,
    origin: Origin,
) -> float:
    """Return what ``Network.score`` does."""
    snapshots = Snapshots.open(new, origin, key, origin.settings.storage_options)
    source, order = snapshots.source, snapshots.order
    (rows, count), at = source.shape, indices if order is None else order[indices]
    with one_at_a_time:
        operand = in_order(_operand(covariances, fitted, origin), order, rows)
    width, merge, stage = operand.shape[1], fieldwise(hypot, hypot), "Scoring the snapshots"
    demands = {
        True: Demand(rows, rows, operand.nbytes),
        False: Demand(count, count + width, count * width * operand.dtype.itemsize),
    }
    try:
        with Job(origin.current_settings()) as job:
            matrix, by_columns = open_either_way(job, load_if_cheap(source, job.engine), demands)
            if by_columns:
                known = np.asarray(operand), estimator, at
                error, size = matrix.reduce(_of_columns, *known, merge=merge, stage=stage)
            else:
                found = _coefficients(estimator, dense(matrix.take(at)))
                beside = cut_alike(job, matrix, operand)
                error, size = matrix.reduce(
                    _of_rows, found, merge=merge, beside=beside, stage=stage
                )
    except NonFiniteError:
        raise InputError(f"{source.name} holds infinity. Correct it.") from None
    if not in_memory(source.data) and source.has_changed():
        raise changed_meanwhile(source)
    if not size:
        raise InputError(
            f"{source.name} holds nothing but the mean and missing values, so it has no relative "
            "error. Pass other snapshots."
        )
    return float(error / size)


def _operand(covariances: Any, fitted: Fitted, origin: Origin) -> Any:
    """Return for each row its factor in the norm, its mean, and its covariances."""
    if not is_dask(covariances) and covariances.nbytes > origin.settings.budget // 16:
        import dask.array as da

        height = max(1, block_bytes(origin) // covariances[0].nbytes)
        covariances = da.from_array(covariances, (height, -1), name=False)
    factors = np.ones_like(covariances[:, 0].real)
    if fitted.weights is not None:
        factors = factors * np.sqrt(fitted.weights)
    if fitted.scale is not None:
        factors = factors / fitted.scale
    mean: Any = fitted.mean
    columns = np.concatenate([factors[:, None], mean[:, None], covariances], axis=1)
    return blanked(columns, origin.missing.rows, 0)


def _coefficients(estimator: Estimator, readings: Array) -> Array:
    if np.isinf(readings).any():
        raise NonFiniteError
    return estimator.coefficients(readings)


def _of_rows(slab: Slab, operand: Array, start: int, coefficients: Array) -> tuple[float, float]:
    anomalies, factors = dense(slab) - operand[:, 1:2], operand[:, :1].real
    unknown = np.isnan(anomalies) | (factors == 0)
    if not (np.isfinite(anomalies) | unknown).all():
        raise NonFiniteError
    errors = anomalies - operand[:, 2:] @ coefficients
    errors[unknown] = anomalies[unknown] = 0
    return frobenius(factors * errors), frobenius(factors * anomalies)


def _of_columns(
    slab: Slab, start: int, operand: Array, estimator: Estimator, at: Indices
) -> tuple[float, float]:
    snapshots = dense(slab).T
    return _of_rows(snapshots, operand, 0, _coefficients(estimator, snapshots[at]))
