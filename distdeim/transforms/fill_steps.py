"""One iteration of expectation maximisation for the model that fills gaps.

A pass regresses each row's known values on the modes, which gives its coefficients z. It sums the
normal equations with which each column's known values are regressed on (1, z), and their solutions
are the next offsets and modes. Both regressions have a Gaussian prior, so a row or a column with
few known values is drawn towards the typical one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distdeim.arrays import Array, Indices, random_rows, squared_norms
from distdeim.transforms.fill_errors import (
    FEW_PER_PARAMETER,
    ErrorSums,
    Leverages,
    Regressions,
    error_sums,
    traces,
)
from distdeim.transforms.filling import Filling, spans, triangle, unpacked
from distdeim.transforms.held_out import HeldOut

#: The number of random combinations of the residuals that show how these are correlated.
PROBES = 4
#: The prior of a column counts for no more than so many known values. A stronger one would shrink
#: a weak mode, and thereby its own variance, until the mode vanished.
_MOST_PRIOR_WEIGHT = 5


@dataclass(frozen=True)
class Iterate:
    """The model, with what the last iteration found out about its uncertainty."""

    model: Filling
    #: The leverages of the regression of each column.
    leverages: Leverages
    #: For each column, random combinations of its residuals.
    probes: Array


class ColumnSums(NamedTuple):
    """The normal equations of some columns, which are regressed on y = (1, z)."""

    #: The upper triangle of each Gram matrix.
    grams: Array
    right_sides: Array
    #: The right sides that the probes of the residuals would give.
    probe_sides: Array
    #: The probes' squares, weighted by |y|² since a row with a large y counts for more in a fit.
    probe_squares: Array


class Totals(NamedTuple):
    """Sums over all rows that are fitted."""

    #: The Gram matrix of y.
    gram: Array
    #: For each column, random combinations of its residuals.
    probes: Array
    #: The squared residuals of the fitted values, and their degrees of freedom.
    residuals: Array
    #: The fields of ``ErrorSums``.
    errors: Array


def entries_per_column(rank: int) -> int:
    """Return the size of one column's ``ColumnSums``, for a model of this rank."""
    return (rank + 1) * (rank + 4 + 2 * PROBES) // 2 + 1


def _standard_probes(numbers: Indices, seed: int) -> Array:
    return np.asarray(np.sign(random_rows(numbers, PROBES, seed + 2)))


def _products(vectors: Array, probes: Array) -> Array:
    """Return the conjugate of each row of ``vectors`` times each of that row's probes."""
    return np.asarray(vectors.conj()[:, :, None] * probes[:, None, :]).reshape(len(vectors), -1)


def expectation(
    slab: Array,
    start: int,
    state: Iterate,
    sample: HeldOut,
    holding_out: bool,
    cols: slice,
    largest_unit: float,
) -> tuple[Totals, ColumnSums]:
    """Solve for the coefficients of a slab's rows, and return its share of the sums.

    Parameters
    ----------
    slab : ndarray
        Some rows, with NaN in the gaps. Rows of zero weight are NaN throughout.
    start : int
        The number of the first row.
    state : Iterate
        The model so far.
    sample : HeldOut
        The values to hold out.
    holding_out : bool
        Whether to hold them out. The last iteration learns from them too.
    cols : slice
        The columns whose normal equations are summed.
    largest_unit : float
        The largest of the model's divisors. Errors are summed in multiples of it.
    """
    model, size = state.model, slab.size
    (length, rank), dtype = model.modes.shape, model.modes.dtype
    count, weighted = len(range(length)[cols]), sample.known > 0
    totals = Totals(
        np.zeros((rank + 1,) * 2, dtype),
        np.zeros((length, PROBES), dtype),
        np.zeros(2),
        np.zeros(len(ErrorSums._fields)),
    )
    sums = ColumnSums(
        np.zeros((count, len(triangle(rank + 1)[0])), dtype),
        np.zeros((count, rank + 1), dtype),
        np.zeros((count, (rank + 1) * PROBES), dtype),
        np.zeros(count),
    )
    gram_of_all = model.modes.conj().T @ model.modes
    mode_probes = _products(model.modes, state.probes)
    column_signs = _standard_probes(np.arange(length), sample.seed)
    for span, units, values in model.blocks(slab, slice(start, start + len(slab))):
        present = np.flatnonzero((~np.isnan(values) & weighted).any(axis=1))
        if not len(present):
            continue
        numbers, units, values = start + span.start + present, units[present], values[present]
        given = ~np.isnan(values)
        known = given & weighted
        held = sample.among(known, numbers) if holding_out else np.zeros_like(known)
        fitted = known & ~held
        system, right = model.normal_equations(values, fitted, size)
        inverses = np.linalg.inv(system)
        z = (inverses @ right)[..., 0]
        errors = values - z @ model.modes.T
        residuals, mask = np.where(fitted, errors, 0), fitted.astype(float)
        counts = mask.sum(axis=1)

        grams = system - model.noise * np.eye(rank)
        rows = Regressions(inverses, grams, gram_of_all, counts, int(weighted.sum()))
        probe_sides = (mask @ mode_probes).reshape(len(z), rank, PROBES)
        leverages = rows.leverages(rows.inflation(probe_sides, mask @ squared_norms(state.probes)))
        if len(few := np.flatnonzero((counts < FEW_PER_PARAMETER * rank) & held.any(axis=1))):
            grams = model.grams(held[few], size)
            leverages.of_held[few] = traces(inverses[few], grams) / held[few].sum(axis=1)
        totals.errors[...] += error_sums(
            errors, known, held, units / largest_unit, sample, leverages, state.leverages
        )
        totals.residuals[...] += squared_norms(residuals).sum(), (counts - rows.freedom).sum()
        totals.probes[...] += residuals.T @ _standard_probes(numbers, sample.seed + 1)

        regressors = np.column_stack([np.ones(len(z)), z])
        grams = regressors.conj()[:, :, None] * regressors[:, None, :]
        grams[:, 1:, 1:] += model.noise * inverses.conj()
        totals.gram[...] += grams.sum(axis=0)
        probes = residuals @ column_signs / np.sqrt(counts)[:, None]
        used = (given & ~held)[:, cols]
        mask = used.T.astype(float)
        packed = grams[:, *triangle(rank + 1)]
        for some in spans(count, packed.shape[1], size):
            sums.grams[some] += mask[some] @ packed
        sums.right_sides[...] += np.where(used, values[:, cols], 0).T @ regressors.conj()
        sums.probe_sides[...] += mask @ _products(regressors, probes)
        sums.probe_squares[...] += mask @ (
            squared_norms(probes) * grams.trace(axis1=1, axis2=2).real
        )
    return totals, sums


class Prior(NamedTuple):
    """The distribution of a column's offset and modes, as estimated from all columns."""

    mean: Array
    #: The inverse of the covariance, times the variance of the noise.
    penalty: Array

    @classmethod
    def of(cls, model: Filling, sample: HeldOut) -> Prior:
        """Estimate it from a model. A column counts in proportion to its known values."""
        weighted = sample.known > 0
        parameters = np.column_stack([model.offsets, model.modes])[weighted]
        shares = sample.known[weighted] / sample.known.sum()
        mean = shares @ parameters
        deviations = parameters - mean
        covariance = deviations.T * shares @ deviations.conj()
        # Few columns give a nearly singular covariance, so its diagonal is raised.
        variances = covariance.diagonal().real
        raised = variances * len(mean) * (shares @ shares) + model.noise / _MOST_PRIOR_WEIGHT
        sizes = np.sqrt(variances + raised)
        correlation = (covariance + np.diag(raised)) / np.outer(sizes, sizes)
        ratios = np.sqrt(model.noise) / sizes
        return cls(mean, np.linalg.inv(correlation) * np.outer(ratios, ratios))


def solve_columns(
    sums: ColumnSums, totals: Totals, offsets: Array, prior: Prior
) -> tuple[Array, Array]:
    """Return the offset and modes of some columns, as one row for each, and their leverages.

    The leverages have a row for each field of ``Leverages``.

    Parameters
    ----------
    sums : ColumnSums
        Their normal equations, for values from which ``offsets`` were subtracted.
    totals : Totals
        The sums over all rows.
    offsets : ndarray
        Their offsets so far.
    prior : Prior
        The distribution of the parameters.
    """
    (count, width), rows = sums.right_sides.shape, totals.gram[0, 0].real
    parameters, leverages = (
        np.empty_like(sums.right_sides),
        np.empty((len(Leverages._fields), count)),
    )
    for some in spans(count, width**2, sums.grams.size):
        grams = unpacked(sums.grams[some], width)
        # This keeps a column with few values solvable when there is no noise.
        raised = grams * (1 + 1e-13 * np.eye(width))
        columns = Regressions(
            np.linalg.inv(raised + prior.penalty), grams, totals.gram, grams[:, 0, 0].real, rows
        )
        probe_sides = sums.probe_sides[some].reshape(-1, width, PROBES)
        mean_sizes = grams.trace(axis1=1, axis2=2).real / np.maximum(columns.known, 1)
        probe_squares = sums.probe_squares[some] / np.maximum(mean_sizes, 1)
        inflation = columns.inflation(probe_sides, probe_squares)
        # Values with correlated residuals tell less than their number suggests.
        inverses = np.linalg.inv(raised + inflation[:, None, None] * prior.penalty)
        expected = np.tile(prior.mean, (len(grams), 1))
        expected[:, 0] -= offsets[some]
        surprise = sums.right_sides[some, :, None] - grams @ expected[..., None]
        parameters[some] = prior.mean + (inverses @ surprise)[..., 0]
        leverages[:, some] = columns._replace(inverses=inverses).leverages(inflation)
    return parameters, leverages


def standardized(model: Filling, parameters: Array, totals: Totals, sample: HeldOut) -> Filling:
    """Return the model with new parameters, for z of zero mean and unit covariance.

    Standardizing z again after each iteration saves most of the passes.

    Parameters
    ----------
    model : Filling
        The model so far.
    parameters : ndarray
        A row for each column, with its offset and its modes. It is NaN for a missing column.
    totals : Totals
        The sums of the pass that gave them.
    sample : HeldOut
        It tells which columns have weight.
    """
    moments = totals.gram.conj() / totals.gram[0, 0].real
    mean, weighted = moments[1:, 0], (sample.known > 0)[:, None]
    values, vectors = np.linalg.eigh(moments[1:, 1:] - np.outer(mean, mean.conj()))
    offsets = parameters[:, 0] + parameters[:, 1:] @ mean
    modes = np.nan_to_num(parameters[:, 1:]) @ (vectors * np.sqrt(np.maximum(values, 0)))
    modes = modes @ np.linalg.svd(modes * weighted, full_matrices=False).Vh.conj().T
    unweighted = np.where(weighted, 0, modes)
    return replace(
        model,
        modes=np.where(weighted, modes, 0),
        offsets=offsets,
        unweighted_modes=unweighted if unweighted.any() else None,
    )
