"""The error of a network on new snapshots of the whole field, in one pass over them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from distdeim.arrays import Array, Factor, Indices, Slab, is_dask
from distdeim.errors import InputError, warning_filter_lock
from distdeim.io.snapshots import Snapshots
from distdeim.job import Job
from distdeim.linalg.coefficients import cut_alike, in_order, open_either_way
from distdeim.linalg.expansion import InputDescription, blanked, block_bytes
from distdeim.preprocessing import Inverse, diagonal
from distdeim.runtime.layout import Demand, in_memory
from distdeim.runtime.lazy_arrays import as_dask
from distdeim.runtime.opening import load_if_cheap
from distdeim.runtime.slabs import NonFiniteError, dense, frobenius, row_norms
from distdeim.runtime.source import changed_input_error
from distdeim.sensors.estimate import Estimator


class Score(NamedTuple):
    """The relative error, and each variable's root-mean-square error with and without sensors."""

    error: float
    rms: Array
    rms_no_sensors: Array
    snapshots: int


def score(
    job: Job,
    snapshots: Snapshots,
    sensors: Indices,
    estimator: Estimator,
    covariances: Factor,
    inverse: Inverse,
    origin: InputDescription,
) -> Score:
    """Estimate each snapshot from its rows ``sensors``, and compare. ``inverse`` has its month.

    The pass goes along the rows or along the columns of the snapshots.
    """
    source = snapshots.source
    rows, count = source.shape
    if snapshots.order is not None:
        sensors = snapshots.order[sensors]
    with warning_filter_lock:
        table = in_order(_row_table(covariances, inverse, origin), snapshots.order, rows)
    width, scorer = (
        table.shape[1],
        _Scorer(estimator, sensors, inverse.months, len(origin.places(0).unstacked)),
    )
    demands = {
        True: Demand(rows, rows, int(table.nbytes)),
        False: Demand(count, count + width, count * width * table.dtype.itemsize),
    }
    try:
        matrix, by_columns = open_either_way(job, load_if_cheap(source, job.engine), demands)
        run = partial(matrix.reduce, merge=_merged, stage="Scoring the snapshots")
        if by_columns:
            norms = run(scorer.of_columns, np.asarray(table))
        else:
            coefficients = scorer.coefficients(dense(matrix.take(sensors)), inverse.months)
            norms = run(scorer.of_rows, coefficients, beside=cut_alike(job, matrix, table))
    except NonFiniteError:
        raise InputError(f"{source.name} holds infinity. Correct it.") from None
    if not in_memory(source.data) and source.has_changed():
        raise changed_input_error(source)
    scaled_errors, scaled_anomalies, errors, anomalies, weights = norms.T
    if not scaled_anomalies.any():
        raise InputError(
            f"{source.name} holds nothing but the mean and missing values, so it has no relative "
            "error. Pass other snapshots."
        )
    weights = np.where(weights > 0, weights, np.nan)
    error = frobenius(scaled_errors) / frobenius(scaled_anomalies)
    return Score(float(error), errors / weights, anomalies / weights, count)


def _row_table(covariances: Factor, inverse: Inverse, origin: InputDescription) -> Factor:
    """Return what the pass needs of each row. A row without data holds zeros.

    The columns are the root of the row's weight, the reciprocal of its scale, the number of its
    variable, its mean or its monthly means, and its line of the table of covariances.
    """
    assert inverse.row_means is not None
    table = covariances
    if not is_dask(table) and table.nbytes > origin.settings.budget // 16:
        table = as_dask(table, (max(1, block_bytes(origin) // table[0].nbytes), -1))
    ones, weights = np.ones_like(table[:, 0].real), diagonal(inverse.weights)
    spans = [span for _, span, _ in origin.places(0).variables_or_whole]
    vectors = [
        ones if weights is None else ones * np.sqrt(weights),
        ones if inverse.row_scale is None else ones / inverse.row_scale,
        np.concatenate([ones[span] * number for number, span in enumerate(spans)]),
    ]
    means = inverse.row_means if inverse.has_climatology else inverse.row_means[:, None]
    columns = np.concatenate([*(each[:, None] for each in vectors), means, table], axis=1)
    return blanked(columns, origin.missing.rows, 0)


def _merged(norms: Sequence[Array]) -> Array:
    return np.asarray(np.hypot.reduce(norms, axis=0))


@dataclass(frozen=True)
class _Scorer:
    """The steps of the pass. Each returns a row of five weighted norms for each variable.

    They are the norms of the scaled errors and anomalies, of the unscaled ones, and of a one for
    each known value.
    """

    estimator: Estimator
    sensors: Indices
    months: Indices | None
    variables: int

    def coefficients(self, readings: Array, months: Indices | None) -> Array:
        if np.isinf(readings).any():
            raise NonFiniteError
        return self.estimator.coefficients(self.estimator.anomalies(readings, months))

    def of_rows(self, slab: Slab, table: Array, start: int, coefficients: Array) -> Array:
        return self._norms(dense(slab), table, coefficients, self.months)

    def of_columns(self, slab: Slab, start: int, table: Array) -> Array:
        values = dense(slab).T
        months = None if self.months is None else self.months[start : start + values.shape[1]]
        return self._norms(values, table, self.coefficients(values[self.sensors], months), months)

    def _norms(
        self, values: Array, table: Array, coefficients: Array, months: Indices | None
    ) -> Array:
        root_weights, factors, variables = table[:, :3].real.T
        means, covariances = np.hsplit(table[:, 3:], [-len(coefficients)])
        anomalies = values - (means if months is None else means[:, months])
        unknown = np.isnan(anomalies) | (root_weights == 0)[:, None]
        if not (np.isfinite(anomalies) | unknown).all():
            raise NonFiniteError
        errors = anomalies - covariances @ coefficients
        errors[unknown] = anomalies[unknown] = 0
        sizes = row_norms(errors), row_norms(anomalies)
        known = np.sqrt(values.shape[1] - unknown.sum(axis=1))
        of_rows = np.array([*(factors * each for each in sizes), *sizes, known]) * root_weights
        return np.array([row_norms(of_rows[:, variables == n]) for n in range(self.variables)])
