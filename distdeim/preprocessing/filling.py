"""The model that fills gaps: each row is ``offsets + modes @ z`` plus noise, for a Gaussian z.

That is probabilistic PCA (Tipping and Bishop, 1999). A row's known values give its z, so filling
needs only the slab itself, and the filled matrix is never stored.

An iteration of expectation maximisation is one pass. It regresses each row's known values on the
modes, which gives z. It also sums the normal equations that regress each column's known values on
(1, z), whose solutions are the next offsets and modes. Both regressions have a Gaussian prior, so a
row or a column with few known values is drawn towards the typical one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from distdeim.arrays import Array, Indices, Slab, Vector, random_rows, squared_norms
from distdeim.preprocessing.fill_errors import ErrorSums, HeldOut, Leverages, Regressions, traces
from distdeim.runtime.layout import summaries_alive
from distdeim.runtime.lazy_arrays import entries
from distdeim.runtime.matrix import Matrix
from distdeim.runtime.slabs import double_dtype
from distdeim.runtime.tasks import add_fields, fieldwise

_BLOCK_ENTRIES = 2**18
#: The number of random combinations of the residuals that show how these are correlated.
PROBES = 4
#: The prior of a column counts for no more than so many known values. A stronger one would shrink
#: a weak mode, and thereby its own variance, until the mode vanished.
_MOST_PRIOR_WEIGHT = 5
#: The share of the held-out values' squared error that counts as noise, whatever their leverages.
_LEAST_NOISE = 0.02


#: Returns the rows and columns of the entries in a packed upper triangle of some order.
_upper_indices = cache(np.triu_indices)


def unpacked(packed: Array, rank: int) -> Array:
    """Return Hermitian matrices, given a row with the upper triangle of each."""
    rows, cols = _upper_indices(rank)
    places = np.empty((rank, rank), np.int64)
    places[cols, rows] = places[rows, cols] = np.arange(len(rows))
    full = packed[:, places]
    if full.dtype.kind == "c":
        full.imag *= np.where(np.tri(rank, k=-1, dtype=bool), -1, 1)
    return full


def spans(length: int, width: int, size: int) -> Iterator[slice]:
    """Cut ``length`` rows into blocks of this width that stay well below a slab's ``size``."""
    step = max(16, min(size // 8, _BLOCK_ENTRIES) // width)
    return (slice(low, min(low + step, length)) for low in range(0, length, step))


@dataclass(frozen=True)
class Filling:
    """The fitted model. Calling it fills the gaps of a slab.

    Its rows and columns are the slabs', which are the input's columns and rows if ``transposed``.
    """

    modes: Array
    #: An offset is NaN for a column that is missing throughout.
    offsets: Array
    #: The variance of the noise.
    noise: float
    transposed: bool
    #: The model is of the values over these divisors, so that no variable outweighs the others.
    divisors: Vector | None = None
    #: Whether there is a divisor for each row, and not for each column.
    of_rows: bool = True
    #: For ``info``: the number of filled values, and the errors on held-out values.
    report: dict[str, Any] = field(default_factory=dict)
    #: The modes of columns of zero weight, which are filled but tell nothing about z. These
    #: columns are zero in ``modes``, and all others are zero here.
    unweighted_modes: Array | None = None
    #: A row with this many known values or more, which are all equal, is filled with that value.
    constant_from: int | None = None

    REPORTED: ClassVar = "filled", "held_out_error", "held_out_mean_error"

    @property
    def all_modes(self) -> Array:
        """The modes of every column, including the columns of zero weight."""
        return self.modes if self.unweighted_modes is None else self.modes + self.unweighted_modes

    def blocks(self, slab: Array, rows: slice | Indices) -> Iterator[tuple[slice, Array, Array]]:
        """Yield the slice of each block of rows, its divisors, and values / divisors − offsets."""
        if self.divisors is None:
            units = np.ones(1)
        elif self.of_rows:
            units = entries(self.divisors, rows)[:, None]
        else:
            units = entries(self.divisors, slice(None))
        units = np.broadcast_to(units, slab.shape)
        for span in spans(len(slab), max(slab.shape[1], self.modes.shape[1] ** 2), slab.size):
            yield span, units[span], slab[span] / units[span] - self.offsets

    def grams(self, known: Array, size: int) -> Array:
        """Return the Gram matrix of the modes at the values that each row of a mask marks."""
        rank = self.modes.shape[1]
        rows, cols = _upper_indices(rank)
        packed = np.zeros((len(known), len(rows)), self.modes.dtype)
        mask = known.astype(float)
        for span in spans(len(self.modes), len(rows), size):
            packed += mask[:, span] @ (self.modes[span, rows].conj() * self.modes[span, cols])
        return unpacked(packed, rank)

    def normal_equations(self, values: Array, known: Array, size: int) -> tuple[Array, Array]:
        """Return the system that gives each row's z. Its inverse is z's covariance / noise."""
        system = self.grams(known, size)
        diagonal = np.arange(self.modes.shape[1])
        # The factor keeps a row with few values solvable when there is no noise.
        system[:, diagonal, diagonal] = system[:, diagonal, diagonal] * (1 + 1e-13) + self.noise
        return system, (np.where(known, values, 0) @ self.modes.conj())[..., None]

    def estimate(self, values: Array, known: Array, size: int) -> Array:
        """Return ``modes @ z`` for each row of ``values``, with z fitted to its known values."""
        z = np.linalg.solve(*self.normal_equations(values, known, size))[..., 0]
        return np.asarray(z @ self.all_modes.T)

    def __call__(self, slab: Slab, rows: slice | Indices, cols: slice) -> Array:
        slab = np.asarray(slab)  # Only dense matrices have gaps.
        filled = slab.copy()
        usable = int(np.isfinite(self.offsets).sum())
        for span, units, values in self.blocks(slab, rows):
            known = ~np.isnan(values)
            counts = known.sum(axis=1)
            if len(some := np.flatnonzero((counts > 0) & (counts < usable))):
                found = self.estimate(values[some], known[some], slab.size) + self.offsets
                at = span.start + some
                filled[at] = np.where(known[some], slab[at], found * units[some])
                if self.constant_from is not None:
                    self._keep_constant(slab, filled, at[counts[some] >= self.constant_from])
        return filled

    def _keep_constant(self, slab: Array, filled: Array, rows: Indices) -> None:
        """Fill each of these rows whose known values are all equal with that value."""
        given = slab[rows]
        gaps = np.isnan(given)
        first = given[np.arange(len(rows)), gaps.argmin(axis=1)][:, None]
        constant = ((given == first) | gaps).all(axis=1)
        filled[rows[constant]] = np.where(np.isnan(self.offsets), np.nan, first[constant])


@dataclass(frozen=True)
class FitState:
    """The model and its uncertainty after an iteration, and the constants of the fit."""

    model: Filling
    #: The leverages of the regression of each column.
    leverages: Leverages
    #: For each column, random combinations of its residuals.
    column_probes: Array
    held_out: HeldOut
    #: The least variance of the noise, which rounding errors cause.
    floor: float
    #: The largest of the model's divisors. Errors are summed in multiples of it.
    largest_unit: float


class ColumnSums(NamedTuple):
    """The normal equations of some columns, which are regressed on y = (1, z)."""

    #: The upper triangle of each Gram matrix.
    grams: Array
    right_sides: Array
    #: The right sides that the probes of the residuals would give.
    probe_sides: Array
    #: The probes' squares, weighted by |y|² since a row with a large y counts for more in a fit.
    probe_squares: Array


class RowTotals(NamedTuple):
    """Sums over all rows that are fitted."""

    #: The Gram matrix of y.
    gram: Array
    #: For each column, random combinations of its residuals.
    column_probes: Array
    #: The squared residuals of the fitted values, and their degrees of freedom.
    residuals: Array
    #: The fields of ``ErrorSums``.
    errors: Array


def _random_signs(indices: Indices, seed: int) -> Array:
    return np.asarray(np.sign(random_rows(indices, PROBES, seed + 2)))


def _products(vectors: Array, probes: Array) -> Array:
    """Return the conjugate of each row of ``vectors`` times each of that row's probes."""
    return np.asarray(vectors.conj()[:, :, None] * probes[:, None, :]).reshape(len(vectors), -1)


def expectation(
    slab: Array, start: int, state: FitState, holding_out: bool, cols: slice
) -> tuple[RowTotals, ColumnSums]:
    """Solve for the coefficients of a slab's rows, and return its share of the sums.

    The slab has NaN in its gaps, and throughout its rows of zero weight. Only the normal equations
    of ``cols`` are summed. The state's held-out values are left out of the fit if ``holding_out``.

    This is the E-step. It also multiplies the residuals by random ±1 vectors, the *probes*. From
    those products ``Regressions.inflation`` estimates how much correlated residuals raise the
    variance of each regression.
    """
    model, held_out = state.model, state.held_out
    n_cols, rank = model.modes.shape
    dtype = model.modes.dtype
    count = len(range(n_cols)[cols])
    # A column that is missing, or has zero weight, counts no known values.
    usable_cols = held_out.known > 0
    totals = RowTotals(
        np.zeros((rank + 1,) * 2, dtype),
        np.zeros((n_cols, PROBES), dtype),
        np.zeros(2),
        np.zeros(len(ErrorSums._fields)),
    )
    sums = ColumnSums(
        np.zeros((count, len(_upper_indices(rank + 1)[0])), dtype),
        np.zeros((count, rank + 1), dtype),
        np.zeros((count, (rank + 1) * PROBES), dtype),
        np.zeros(count),
    )
    gram_of_all = model.modes.conj().T @ model.modes
    mode_probes = _products(model.modes, state.column_probes)
    column_signs = _random_signs(np.arange(n_cols), held_out.seed)
    for span, units, values in model.blocks(slab, slice(start, start + len(slab))):
        present = np.flatnonzero((~np.isnan(values) & usable_cols).any(axis=1))
        if not len(present):
            continue
        indices = start + span.start + present
        units, values = units[present], values[present]
        given = ~np.isnan(values)
        known = given & usable_cols
        held = held_out.among(known, indices) if holding_out else np.zeros_like(known)
        fitted = known & ~held

        # Regress each row on the modes.
        system, right = model.normal_equations(values, fitted, slab.size)
        inverses = np.linalg.inv(system)
        z = (inverses @ right)[..., 0]
        errors = values - z @ model.modes.T
        residuals = np.where(fitted, errors, 0)
        mask = fitted.astype(float)
        counts = mask.sum(axis=1)

        # Measure the errors, and how uncertain these regressions are.
        fitted_grams = system - model.noise * np.eye(rank)
        regressions = Regressions(inverses, fitted_grams, gram_of_all, counts, usable_cols.sum())
        probe_sides = (mask @ mode_probes).reshape(len(z), rank, PROBES)
        inflation = regressions.inflation(probe_sides, mask @ squared_norms(state.column_probes))
        leverages = regressions.leverages(inflation)
        if len(few := np.flatnonzero(regressions.have_few_values(rank) & held.any(axis=1))):
            held_grams = model.grams(held[few], slab.size)
            leverages.of_held[few] = traces(inverses[few], held_grams) / held[few].sum(axis=1)
        units = units / state.largest_unit
        totals.errors[...] += held_out.sums(errors, known, held, units, leverages, state.leverages)
        freedom = (counts - regressions.freedom).sum()
        totals.residuals[...] += squared_norms(residuals).sum(), freedom
        totals.column_probes[...] += residuals.T @ _random_signs(indices, held_out.seed + 1)

        # Add these rows to the normal equations of the columns.
        regressors = np.column_stack([np.ones(len(z)), z])
        moments = regressors.conj()[:, :, None] * regressors[:, None, :]
        moments[:, 1:, 1:] += model.noise * inverses.conj()  # The posterior covariance of z.
        totals.gram[...] += moments.sum(axis=0)
        row_probes = residuals @ column_signs / np.sqrt(counts)[:, None]
        used = (given & ~held)[:, cols]
        mask = used.T.astype(float)
        packed = moments[:, *_upper_indices(rank + 1)]
        for some in spans(count, packed.shape[1], slab.size):
            sums.grams[some] += mask[some] @ packed
        sums.right_sides[...] += np.where(used, values[:, cols], 0).T @ regressors.conj()
        sums.probe_sides[...] += mask @ _products(regressors, row_probes)
        sizes = moments.trace(axis1=1, axis2=2).real
        sums.probe_squares[...] += mask @ (squared_norms(row_probes) * sizes)
    return totals, sums


class ColumnPrior(NamedTuple):
    """The distribution of a column's offset and modes, as estimated from all columns."""

    mean: Array
    #: The inverse of the covariance, times the variance of the noise.
    penalty: Array

    @classmethod
    def of(cls, model: Filling, held_out: HeldOut) -> ColumnPrior:
        """Estimate the prior from a model. A column counts in proportion to its known values."""
        usable_cols = held_out.known > 0
        parameters = np.column_stack([model.offsets, model.modes])[usable_cols]
        shares = held_out.known[usable_cols] / held_out.known.sum()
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
    sums: ColumnSums, totals: RowTotals, offsets: Array, prior: ColumnPrior
) -> tuple[Array, Array]:
    """Return the offset and modes of some columns, as one row for each, and their leverages.

    ``sums`` are of values from which the current ``offsets`` of these columns were subtracted. The
    leverages have a row for each field of ``Leverages``.
    """
    count, width = sums.right_sides.shape
    rows = totals.gram[0, 0].real
    parameters = np.empty_like(sums.right_sides)
    leverages = np.empty((len(Leverages._fields), count))
    for some in spans(count, width**2, sums.grams.size):
        grams = unpacked(sums.grams[some], width)
        # This keeps a column with few values solvable when there is no noise.
        raised = grams * (1 + 1e-13 * np.eye(width))
        inverses = np.linalg.inv(raised + prior.penalty)
        columns = Regressions(inverses, grams, totals.gram, grams[:, 0, 0].real, rows)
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


def standardized(model: Filling, parameters: Array, totals: RowTotals, known: Array) -> Filling:
    """Return the model with new parameters, for z of zero mean and unit covariance.

    Standardizing z again after each iteration saves most of the passes. ``parameters`` has a row
    for each column, with its offset and its modes, or NaN if the column is missing. ``known``
    counts the known values of each column.
    """
    moments = totals.gram.conj() / totals.gram[0, 0].real
    mean = moments[1:, 0]
    usable_cols = (known > 0)[:, None]
    values, vectors = np.linalg.eigh(moments[1:, 1:] - np.outer(mean, mean.conj()))
    offsets = parameters[:, 0] + parameters[:, 1:] @ mean
    modes = np.nan_to_num(parameters[:, 1:]) @ (vectors * np.sqrt(np.maximum(values, 0)))
    modes = modes @ np.linalg.svd(modes * usable_cols, full_matrices=False).Vh.conj().T
    modes, unweighted = np.where(usable_cols, modes, 0), np.where(usable_cols, 0, modes)
    unweighted_modes = unweighted if unweighted.any() else None
    return replace(model, modes=modes, offsets=offsets, unweighted_modes=unweighted_modes)


def _column_groups(matrix: Matrix, rank: int) -> list[slice]:
    """Return the columns whose normal equations each pass sums: all, if these fit in memory.

    Otherwise an iteration takes a pass for each group of columns, and gives the same result.
    """
    layout, cols = matrix.layout, matrix.shape[1]
    free = (matrix.space.engine.memory - layout.working_bytes) // summaries_alive(layout.threads)
    # The plan has left room for the summaries of an SVD, which are about as large as the modes.
    room = cols * (rank + 1) + max(free, 0) // double_dtype(matrix.dtype).itemsize
    per_column = (rank + 1) * (rank + 4 + 2 * PROBES) // 2 + 1  # The entries of ``ColumnSums``.
    step = max(1, room // per_column)
    return [slice(low, low + step) for low in range(0, cols, step)]


def iterate(
    matrix: Matrix, state: FitState, stage: str, *, holding_out: bool
) -> tuple[FitState, ErrorSums]:
    """Make one iteration. Return the next state, and the errors of the given model."""
    model, held_out = state.model, state.held_out
    prior = ColumnPrior.of(model, held_out)
    merge = fieldwise(add_fields, add_fields)
    solved = []
    for cols in _column_groups(matrix, model.modes.shape[1]):
        arguments = state, holding_out, cols
        totals, sums = matrix.reduce(expectation, *arguments, merge=merge, fan_in=2, stage=stage)
        solved.append(solve_columns(sums, totals, model.offsets[cols], prior))
        del sums
    parameters = np.vstack([parameters for parameters, _ in solved])
    leverages = Leverages(*np.hstack([leverages for _, leverages in solved]))
    errors = ErrorSums(*totals.errors)
    residuals, freedom = totals.residuals
    # If the noise fell far below the error on unseen values, spare modes would fit single gaps.
    unseen = model.noise
    if errors.held and held_out.scattered:
        unseen = max(errors.noise, _LEAST_NOISE * errors.squared_errors) / errors.held
    noise = max(residuals / max(freedom, 1e-3 * held_out.rows), unseen, state.floor)
    model = replace(standardized(model, parameters, totals, held_out.known), noise=noise)
    probes = totals.column_probes / np.sqrt(np.maximum(held_out.known, 1))[:, None]
    return replace(state, model=model, leverages=leverages, column_probes=probes), errors
